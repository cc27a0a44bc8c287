//! The commands of a portfolio manager, on loan tapes as they come.

use crate::harness::{Folder, Server};
use serde_json::Value;

const LOANS: &str = "examples/loans.csv --rho 0.2 --tolerance 0.01";

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn a_server_and_its_jobs_give_what_this_process_does() {
    let folder = Folder::with_examples();
    let server = Server::start(&folder, "--data-dir store");
    for (command, figure) in [
        ("capital", "/total/returnOnCapital"),
        ("optimise --candidates examples/hedges.csv --budget 1e5", "/after"),
        ("tranche --tranche 1-3% --years 0.6 --rate 0.03", "/tranches/0/spread"),
        ("risk --tranche 1-3% --group-by sector", "/tranches/0/shares/5/expectedLoss"),
    ] {
        let remote = format!("--server {}", server.address);
        let job: Value =
            serde_json::from_str(&folder.out(&format!("{command} {LOANS} {remote} --detach"))).unwrap();
        let waited = folder.json(&format!("jobs wait {} {remote}", job["job"].as_str().unwrap()));
        let figures = [
            folder.json(&format!("{command} {LOANS}")),
            folder.json(&format!("{command} {LOANS} {remote}")),
            waited,
        ];
        let [own, served, waited] = figures.map(|answer| number(answer.pointer(figure).unwrap()));
        assert!(own == served && own == waited && own != 0.0, "{command}");
    }
}

#[test]
fn tapes_with_one_lgd_recoveries_or_pools_give_the_same_figures() {
    let folder = Folder::with(&[
        ("plain.csv", "id,exposure,lgd,pd\na,50,0.45,0.02\nb,50,0.45,0.02\nc,50,0.45,0.02\nd,70,0.45,0.01\n"),
        ("bare.csv", "id,EAD,pd,Loans\np,150,0.02,3\nd,70,0.01,\n"),
        ("rates.csv", "id;EAD;Recovery rate (%);pd;Loans\np;150;55;0,02;3\nd;70;55;0,01;1\n"),
        ("half.csv", "exposure,pd,n\n150,0.02,2.5\n"),
    ]);
    let figures = |book: &str| {
        let answer = folder.json(&format!("capital {book} --rho 0.2"));
        ["/total/economicCapital", "/irb/capital", "/concentration/herfindahl"]
            .map(|path| format!("{:.9}", number(answer.pointer(path).unwrap())))
    };
    for tape in ["bare.csv --lgd 0.45", "bare.csv --recovery 0.55", "rates.csv"] {
        assert_eq!(figures(&format!("{tape} --column pool_size=Loans")), figures("plain.csv"), "{tape}");
    }
    assert!(folder.run("risk bare.csv --lgd 0.45").err.contains("--column pool_size="));
    folder.refuses("risk bare.csv", &["--lgd"]);
    folder.refuses("risk plain.csv --lgd 0.3", &["one LGD for all rows"]);
    folder.refuses("risk bare.csv --lgd 45", &["--lgd", "45"]);
    folder.refuses("risk half.csv --lgd 0.4 --column pool_size=n", &["row 1", "2.5"]);
}

#[test]
fn a_deal_s_spread_pays_for_its_expected_loss_and_its_capital() {
    let folder = Folder::with_examples();
    folder.write("deal.csv", "candidate,exposure,lgd,pd\nnew,20000000,0.5,0.02\n");
    let answer =
        folder.json(&format!("risk {LOANS} --confidence 0.999 --what-if deal.csv --hurdle-rate 0.12"));
    let after = &answer["candidates"][0]["measures"][0];
    let known = (2e5 + 0.12 * (number(&after["change"]["valueAtRisk"]) - 2e5)) / 2e7;
    assert!(
        (number(&after["hurdleSpread"]) / known - 1.0).abs() < 1e-6
            && number(&after["hurdleSpreadError"]) < 0.1 * known
    );
}

#[test]
fn a_stored_book_keeps_its_sector_weights() {
    let folder = Folder::with(&[
        ("book.csv", "loss,pd,Weight_US\n10,0.1,0.5\n20,0.2,\n"),
        ("trade.csv", "loss,pd,weight_US\n10,0.1,0.5\n"),
    ]);
    let server = Server::start(&folder, "--data-dir store");
    let model = format!("--copula credit-risk-plus --sector-variance US=2 --server {}", server.address);
    let stored: Value =
        serde_json::from_str(&folder.out(&format!("books upload book.csv --server {}", server.address)))
            .unwrap();
    for book in ["book.csv".to_owned(), format!("--book-id {}", stored["book"].as_str().unwrap())] {
        for (trades, variance) in [("", 90.5), ("--what-if trade.csv", 102.0)] {
            let found = number(&folder.json(&format!("risk {book} {model} {trades}"))["standardDeviation"]);
            assert!((found * found - variance).abs() < 1e-9, "{book} {trades}");
        }
    }
}

#[test]
fn bad_questions_name_their_flag_or_their_row() {
    let folder = Folder::with_examples();
    folder.write("free.csv", "obligor,loss\nAlder Power,-5\n");
    folder.write("twice.csv", "candidate,id,remove,cost\na,L001,true,1\nb,L001,true,1\n");
    folder.write("curve.csv", "loss,pd,PD 5Y\n1,0.02,0.01\n");
    for (command, words) in [
        (format!("capital {LOANS} --xi 0"), &["--xi"][..]),
        (format!("capital {LOANS} --confidence 99.9"), &["--confidence"]),
        (format!("capital {LOANS} --scenario rho=2"), &["--scenario"]),
        (format!("optimise {LOANS} --candidates free.csv --budget 1"), &["free.csv", "row 1", "cost"]),
        (format!("optimise {LOANS} --candidates twice.csv"), &["twice.csv", "L001"]),
        (
            format!("optimise {LOANS} --candidates examples/hedges.csv --budget -1"),
            &["--budget", "at least 0"],
        ),
        (format!("risk {LOANS} --tranche 6-3%"), &["--tranche", "6-3%"]),
        (format!("risk {LOANS} --tranche 3-6"), &["--tranche", "percent"]),
        (
            format!("tranche {LOANS} --tranche 0.03-0.06 --years 5 --rate 0"),
            &["--tranche", "0.06", "percent"],
        ),
        (format!("risk {LOANS} --tranche 2nd"), &["--tranche", "row 2"]),
        (format!("risk {LOANS} --copula double-t --dof 4.5"), &["--dof", "whole"]),
        (
            format!("tranche {LOANS} --tranche 0-3% --quote 500bp+30% --years 5 --rate 0"),
            &["--quote", "correlation"],
        ),
        (format!("tranche {LOANS} --tranche 0-3% --years 5 --rate 5"), &["--rate"]),
        (
            "tranche curve.csv --tranche 0-3% --years 5 --rate 0".to_owned(),
            &["curve.csv", "pd_5y", "cumulative"],
        ),
        (
            "explain curve.csv examples/loans.csv --copula credit-risk-plus --sector-variance 1".to_owned(),
            &["CreditRisk+"],
        ),
    ] {
        folder.refuses(&command, words);
    }
}

#[test]
fn irb_capital_goes_by_exposure_and_lgd_whatever_a_bond_is_worth() {
    let folder = Folder::with_examples();
    folder.write("bonds.csv", "rating,exposure,lgd,coupon,maturity\nBB,1e6,0.45,0.09,5\nBB,1e6,0.1,0,10");
    folder.write("loans.csv", "pd,exposure,lgd,maturity\n0.0106,1e6,0.45,5\n0.0106,1e6,0.1,10");
    let model = "--transitions examples/migration/transitions.csv --curves examples/migration/curves.csv";
    let [bonds, loans] = [format!("bonds.csv {model}"), "loans.csv".to_owned()]
        .map(|book| folder.json(&format!("capital {book}")));
    for figure in ["/positions/0/irbCapital", "/positions/1/irbCapital", "/granularityAdjustment"] {
        let [own, plain] = [&bonds, &loans].map(|result| number(result.pointer(figure).unwrap()));
        assert!((own / plain - 1.0).abs() < 1e-4, "{figure}: {own} is not {plain}");
    }
}

#[test]
fn a_scenario_may_take_a_copula_without_rho() {
    let folder = Folder::with_examples();
    let found = folder.json(&format!("capital {LOANS} --scenario name=C,copula=clayton,theta=0.3"));
    let alone = folder
        .json("risk examples/loans.csv --copula clayton --theta 0.3 --confidence 0.999 --tolerance 0.01");
    assert_eq!(found["scenarios"][0]["measures"]["valueAtRisk"], alone["measures"][0]["valueAtRisk"]);
    folder.refuses(&format!("capital {LOANS} --scenario name=Wild,rho=2"), &["Wild"]);
}

#[test]
fn a_name_in_default_is_never_taken_in_silence() {
    let folder = Folder::with(&[
        ("book.csv", "id,loss,pd\nA,10,0.3\nB,20,0.01"),
        ("gone.csv", "id,loss,pd\nA,10,1\nB,20,0.01"),
    ]);
    let stressed = folder.json("capital book.csv --rho 0.2 --scenario name=Harsh,pd-scale=4");
    assert!(
        stressed["warnings"].to_string().contains(r#"Harsh\": 1 of the positions are in default"#),
        "{stressed}"
    );
    folder.refuses("risk gone.csv --copula credit-risk-plus --sector-variance 1", &["\"A\" has a PD of 1"]);
}
