//! `lossfold risk` and `lossfold sample`.

use crate::harness::{Folder, SOVEREIGNS, Server};
use serde_json::Value;
use std::process::Stdio;

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn the_readme_shows_what_its_command_prints() {
    let readme = include_str!("../../../../README.md");
    let arguments = readme
        .lines()
        .find_map(|line| line.strip_prefix("cargo run --release -- "))
        .unwrap()
        .replace("examples/", "");
    let out = Folder::with(&[("sovereigns.csv", SOVEREIGNS)]).out(&arguments);
    // The errors and the time may differ between machines.
    for figure in ["193,515", "243,103", "331,350", "383,148", "15,290.4"] {
        assert!(out.contains(figure) && readme.contains(figure), "{figure}");
    }
}

#[test]
fn json_prints_zeros_and_warns_of_independence() {
    let folder = Folder::with(&[("one.csv", "loss,pd\n100,0.001\n")]);
    let result = folder.json("risk one.csv --confidence 0.999 --contributions --cdf-at -1,0");
    assert_eq!(
        (number(&result["measures"][0]["valueAtRisk"]), number(&result["measures"][0]["valueAtRiskError"])),
        (0.0, 0.0)
    );
    assert_eq!(result["measures"][0]["contributions"][0]["id"], "1");
    assert_eq!([0, 1].map(|point| number(&result["cdf"][point]["cumulative"])), [0.0, 0.999]);
    assert!(
        result["warnings"][0].as_str().unwrap().contains("independently")
            && folder.run("risk one.csv").err.contains("independently")
    );
}

#[test]
fn the_server_gives_the_same_bits_as_the_command() {
    let folder = Folder::with(&[]);
    folder.write("book.csv", folder.out("sample --names 9000 --shorts 0.1"));
    let server = Server::start(&folder, "--workers 3");
    let arguments = "risk book.csv --tolerance 1e-3 --contributions --sensitivities --reverse-stress --fix-factor sector1=-1 --pd-scale 1.2";
    let local = folder.json(&format!("{arguments} --threads 1 --pmf local.csv"));
    assert!(local == folder.json(&format!("{arguments} --server {} --pmf remote.csv", server.address)));
    assert!(folder.read("local.csv") == folder.read("remote.csv"));
    let measures = &local["measures"][1];
    assert_eq!(
        [&measures["contributions"], &measures["sensitivities"]].map(|list| list.as_array().unwrap().len()),
        [9000; 2]
    );
    assert_eq!(
        (&measures["sensitivities"][8999]["loadings"][1]["id"], &measures["tailFactors"][1]["value"]),
        (&"sector1".into(), &(-1.0).into())
    );
    folder.refuses(
        &format!("risk book.csv --confidence 99 --server {}", server.address),
        &["--confidence: 99 is not"],
    );
}

#[test]
fn groups_add_up_their_positions() {
    let folder = Folder::with(&[("book.csv", SOVEREIGNS)]);
    let shares = |option: &str| {
        folder.json(&format!("risk book.csv --rho 0.3 --confidence 0.99 {option}"))["measures"][0]["contributions"].take()
    };
    let (positions, groups) = (shares("--contributions"), shares("--group-by rating"));
    let rated_aaa = SOVEREIGNS.lines().skip(1).enumerate().filter(|row| row.1.contains(",AAA,"));
    let sum: f64 = rated_aaa.map(|(row, _)| number(&positions[row]["expectedShortfall"])).sum();
    assert_eq!((&groups[0]["id"], number(&groups[0]["expectedShortfall"])), (&"AAA".into(), sum));
    folder.refuses("risk book.csv --group-by desk", &["\"desk\"", "\"rating\""]);
}

#[test]
fn a_group_s_error_is_taken_after_its_sum_and_is_the_same_in_every_format() {
    let folder = Folder::with(&[("book.csv", SOVEREIGNS)]);
    let ask = "risk book.csv --rho 0.3 --confidence 0.99 --method monte-carlo --paths 1e5 --tolerance 0.2";
    let shares =
        |option: &str| folder.json(&format!("{ask} {option}"))["measures"][0]["contributions"].take();
    let (positions, groups) = (shares("--contributions"), shares("--group-by rating"));
    let rated_aaa = SOVEREIGNS.lines().skip(1).enumerate().filter(|row| row.1.contains(",AAA,"));
    let added: f64 = rated_aaa.map(|(row, _)| number(&positions[row]["expectedShortfallError"])).sum();
    let stated = number(&groups[0]["expectedShortfallError"]);
    assert!(stated > 0.0 && stated < 0.9 * added, "{stated} against {added}");
    let csv = folder.out(&format!("{ask} --group-by rating --format csv"));
    let row = csv.lines().find(|row| row.starts_with("expected_shortfall_contribution,0.99,AAA,")).unwrap();
    assert_eq!(row.rsplit(',').next().unwrap().parse(), Ok(stated));
}

#[test]
fn the_ways_to_write_a_book_agree() {
    let folder = Folder::with(&[
        ("plain.csv", "loss,pd,rho\n6,0.01,0.25\n9,0.05,0.25\n"),
        (
            "dressed.csv",
            "\u{feff}Rating, Exposure ,LGD,note,beta_Kind,factor_Kind\r\nA,10,0.6,\"a, b\",0.5,x\r\n\r\n,,,,,\r\nB, 20 ,0.45,,0.5,y\r\n",
        ),
        ("ratings.csv", "rating,pd\nB,0.05\nA,0.01\n"),
        ("factors.csv", ",x,y\ny,1,1\nx,1,1\n"),
    ]);
    let [plain, dressed] = ["plain.csv", "dressed.csv --ratings ratings.csv --factors factors.csv"]
        .map(|book| folder.json(&format!("risk {book} --tolerance 1e-9")));
    let difference = number(&plain["measures"][0]["expectedShortfall"])
        - number(&dressed["measures"][0]["expectedShortfall"]);
    assert!(difference.abs() < 1e-7, "{difference}");
}

#[test]
fn the_pmf_file_holds_the_whole_law() {
    let folder = Folder::with(&[("book.csv", "loss,pd\n1.5,0.5\n-0.25,0.25\n")]);
    folder.out("risk book.csv --pmf law.csv");
    assert_eq!(
        folder.read("law.csv"),
        "loss,probability,cumulative\n-0.25,0.125,0.125\n0.0,0.375,0.5\n1.25,0.125,0.625\n1.5,0.375,1.0\n"
    );
    let ran = folder.run("risk book.csv --pmf missing/law.csv");
    assert!(ran.status == 1 && ran.err.contains("missing/law.csv") && ran.out.contains("VaR"));
}

#[test]
fn ids_stay_text() {
    let folder = Folder::with(&[("book.csv", "id,loss,pd\n=1+1,5,0.5\n\"a\u{1b}[2J,b\",3,0.5\n")]);
    let csv = folder.out("risk book.csv --confidence 0.9 --contributions --format csv");
    assert!(
        csv.contains("expected_shortfall_contribution,0.9,'=1+1,,5.0,")
            && csv.contains("\nvalue_at_risk,0.9,,,8.0,0.0\n"),
        "{csv}"
    );
    let table = folder.out("risk book.csv --contributions --sensitivities");
    assert!(table.contains("a\\u{1b}[2J,b") && !table.contains('\u{1b}'));
}

#[test]
fn a_refusal_names_the_file_row_id_column_and_value() {
    let folder = Folder::with(&[
        ("good.csv", "loss,pd,beta_x\n1,0.1,0.3\n"),
        ("matrix.csv", ",x,y\nx,1,2\ny,2,1\n"),
        ("short.csv", ",x,y\nx,1,0\n"),
    ]);
    for (book, words) in [
        ("id,loss,pd\nA,1,0.1\nB,2,-0.02\n", &["row 2 (id \"B\"), column pd: -0.02"][..]),
        ("id,loss,pd\nA,NaN,0.1\n", &["row 1 (id \"A\"), column loss: \"NaN\" is not"]),
        (
            "id,loss,pd\nA,1,low\nB,,0.1\n",
            &["column pd: \"low\" is not a number", "row 2 (id \"B\"), column loss: the cell is empty"],
        ),
        ("id,loss,pd\nA,1,000,0.1\n", &["row 1 (id \"A\") has 4 cells"]),
        ("id,loss,pd\nA,1,0.1\nA,1,0.1\n", &["duplicate"]),
        ("id;amount;pd\nA;1;0.1\n", &["a loss column", "\"amount\"", "--column loss="]),
        ("loss,pd,PD\n1,0.1,0.2\n", &["twice"]),
        ("loss,pd,lgd_sd\n1,0.1,0.2\n", &["random LGD"]),
        ("loss,pd,beta\n1,0.1,0.2\n", &["looks like beta_<factor>"]),
        ("id,loss,pd\nA,1,0.1\nB,2,0.2\nTotal,4,0.3\n", &["row 3 (id \"Total\"): \"Total\" names a total"]),
        ("loss,rating\n1,AA\n", &["ratings table"]),
        ("loss,pd\n", &["empty"]),
        ("", &["empty"]),
    ] {
        folder.write("book.csv", book);
        folder.refuses("risk book.csv", &[&["error: book.csv: "], words].concat());
    }
    folder.write("book.csv", b"id,loss,pd\nCura\xe7ao,1,0.1\n");
    folder.refuses("risk book.csv", &["line 2", "UTF-8"]);
    folder.refuses("risk absent.csv", &["absent.csv: cannot open"]);
    folder.refuses("risk good.csv --factors matrix.csv", &["matrix.csv: row \"x\", column \"y\": 2"]);
    folder.refuses("risk good.csv --factors short.csv", &["short.csv: the column \"y\" has no row"]);
    folder.refuses("risk good.csv --method quick", &["--method: ", "\"quick\""]);
    folder.refuses("risk good.csv --time-limit 0", &["--time-limit: 0"]);
}

#[test]
fn a_missed_tolerance_still_prints_its_result() {
    let folder = Folder::with(&[]);
    folder.write("book.csv", folder.out("sample --factor-count 8"));
    let ran = folder.run("risk book.csv --tolerance 1e-5 --time-limit 0.001");
    assert!(ran.status == 3 && ran.out.contains("NOT met") && ran.err.contains("time limit"), "{}", ran.err);
}

#[test]
fn an_absent_server_is_a_failure() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let ran = Folder::with(&[("book.csv", SOVEREIGNS)]).run(&format!("risk book.csv --server {closed}"));
    assert!(ran.status == 1 && ran.err.contains("cannot reach the server"), "{}", ran.err);
}

#[test]
fn samples_follow_their_seed_and_stop_at_a_closed_pipe() {
    let folder = Folder::with(&[]);
    assert!(folder.out("sample --names 50").starts_with(&folder.out("sample --names 20")));
    assert_ne!(folder.out("sample --seed 1"), folder.out("sample --seed 2"));
    let mut endless = folder.command("sample --names 100000000000").stdout(Stdio::piped()).spawn().unwrap();
    drop(endless.stdout.take());
    assert!(endless.wait().unwrap().success());
}

#[test]
fn the_default_sample_stays_as_it_was_released() {
    let released = "\
id,desk,rating,loss,pd,beta_economy,beta_sector1
N1,bonds,AAA,676,0.0001,0.528,0.096
N2,bonds,AAA,283,0.0001,0.288,0.103
N3,emerging,BB,246,0.0061,0.522,0.283
";
    assert_eq!(Folder::with(&[]).out("sample --names 3"), released);
}

#[test]
fn each_shape_is_read_with_its_factors() {
    let folder = Folder::with(&[]);
    let shapes = [
        ("bank", 3000, 30),
        ("bank-lgd", 3000, 30),
        ("desk", 150, 10),
        ("fund", 800, 2),
        ("loans", 20_000, 15),
        ("trading", 6000, 13),
    ];
    for (shape, positions, factors) in shapes {
        let book = folder.out(&format!("sample --shape {shape} --write-factors factors.csv"));
        assert_eq!(
            (book.lines().count() - 1, folder.read("factors.csv").lines().count() - 1),
            (positions, factors)
        );
        folder.write("book.csv", book);
        let command = if shape == "trading" { "drc --approach both" } else { "risk" };
        let ran = folder
            .run(&format!("{command} book.csv --factors factors.csv --method monte-carlo --pass-limit 0"));
        assert!(ran.status == 3 && ran.err.contains("paths"), "{shape}: {}", ran.err);
    }
}

#[test]
fn a_shape_is_mostly_investment_grade_with_heavy_tailed_amounts() {
    let folder = Folder::with(&[]);
    let column = |flags: &str, index: usize| -> Vec<f64> {
        let book = folder.out(&format!("sample --shape bank {flags}"));
        book.lines().skip(1).map(|line| line.split(',').nth(index).unwrap().parse().unwrap()).collect()
    };
    let share =
        |values: Vec<f64>, below: f64| values.iter().filter(|&&value| value < below).count() as f64 / 3000.0;
    assert!((0.68..0.78).contains(&share(column("", 3), 0.003)));
    assert!((0.3..0.4).contains(&share(column("", 4), 0.0)));
    let mut amounts = column("--shorts 0 --names 1000", 4);
    amounts.sort_by(f64::total_cmp);
    assert!(amounts.len() == 1000 && amounts[0] > 0.0 && amounts[999] > 50.0 * amounts[500]);
    assert_ne!(column("--seed 2", 4), column("", 4));
    assert!(folder.run("sample --shape desk").err.contains("--write-factors"));
    assert_eq!(folder.run("sample --shape desk --factor-count 3").status, 2);
}

#[test]
fn a_report_says_what_the_time_limit_left_rough() {
    let folder = Folder::with(&[]);
    folder.write("book.csv", folder.out("sample --factor-count 8"));
    assert_eq!(folder.run("risk book.csv --tolerance 1e-6 --time-limit 0.001 --report page.html").status, 3);
    let page = folder.read("page.html");
    assert!(page.contains("only a rough run for the report") && page.contains("Largest contributors"));
}

/// At 99.9% alone its law is smooth enough for the quadrature, which at 99% would need a far dearer grid.
#[test]
fn a_fund_that_turns_out_lumpy_goes_to_the_spectral_solver() {
    let folder = Folder::with(&[]);
    folder.write("fund.csv", folder.out("sample --shape fund"));
    let result = folder.json("risk fund.csv");
    assert_eq!((&result["method"], &result["converged"]), (&"spectral".into(), &true.into()));
    // From the recursion on a rounded grid, whose errors are 360 and 740.
    for (measures, shortfall) in
        result["measures"].as_array().unwrap().iter().zip([75_447_905.0, 167_979_402.0])
    {
        let [got, error] =
            ["expectedShortfall", "expectedShortfallError"].map(|name| measures[name].as_f64().unwrap());
        assert!((got - shortfall).abs() <= error + 740.0, "{measures}");
    }
}
