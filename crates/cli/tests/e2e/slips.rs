//! Ordinary slips in extracts and trades, none of which may change a charge in silence.

use crate::harness::{Folder, Server};
use crate::pre_trade::number;

const BONDS: &str = "id,desk,obligor,bucket,rating,seniority,notional,market_value,maturity,currency\n\
    P1,Credit,Alder,corporates,BB+,senior,1000,1000,3,EUR\nP2,Rates,Birch,corporates,A,senior,2000,2000,3,USD\n";
const TRADES: &str = "id,desk,obligor,rating,seniority,notional,market_value,maturity,currency\n";
const RATES: &str = "currency,rate\nUSD,0.5\nJPY,0.01\nGBP,2\n";
const CHARGE: &str = "drc book.csv --approach standardised";
const IN_EUR: &str = "--currency EUR --fx fx.csv";

#[track_caller]
fn doubts(folder: &Folder, command: &str, words: &str) {
    let ran = folder.run(command);
    assert!(ran.status == 0 && ran.err.contains("warning") && ran.err.contains(words), "{}", ran.err);
    folder.refuses(&format!("{command} --strict"), &[words]);
}

#[test]
fn a_column_that_a_mapping_gives_no_known_name_is_judged_all_the_same() {
    let book = "obligor,bucket,rating,seniority,notional,market_value,LS,END,CUR,L2\n\
        Alder,corporates,A,senior,1000,1000,L,2027-03-01,EUR,Credit\n\
        Birch,corporates,A,senior,1000,1000,S,2030-03-01,USD,Rates\n";
    let folder = Folder::with(&[("book.csv", book)]);
    let command = format!("{CHARGE} --as-of 2026-12-18 --mapping mapping.csv");
    let map = |[side, maturity, currency]: [&str; 3]| {
        let rows =
            format!("heading,LS,{side}\nheading,END,{maturity}\nheading,CUR,{currency}\nheading,L2,desk\n");
        folder.write("mapping.csv", format!("column,from,to\n{rows}"));
    };
    map(["side", "maturity", "label"]);
    folder.out(&format!("{command} --strict"));
    map(["sied", "maturity", "label"]);
    doubts(&folder, &command, "holds directions");
    map(["side", "maturity", "currency"]);
    doubts(&folder, &command, "more than one currency");
    map(["side", "maturty", "label"]);
    let ran = folder.run(&command);
    assert!(ran.err.contains("maturit"), "{}", ran.err);
    assert_eq!(folder.run(&format!("{command} --strict")).status, 2);
}

#[test]
fn pence_are_not_pounds() {
    let folder = Folder::with(&[("book.csv", &BONDS.replace("USD", "GBp")), ("fx.csv", RATES)]);
    folder.refuses(&format!("{CHARGE} {IN_EUR}"), &["\"GBp\" stands for hundredths"]);
    folder.write("book.csv", BONDS.replace("USD", "GBp").replace("EUR", "GBP"));
    doubts(&folder, CHARGE, "more than one currency");
    folder.write("book.csv", BONDS.replace("USD", "gbp"));
    assert_eq!(folder.json(&format!("{CHARGE} {IN_EUR}"))["charge"], 750.0 * 0.15 + 3000.0 * 0.03);
}

#[test]
fn a_strict_run_sets_no_row_aside_whose_amount_it_cannot_weigh() {
    let folder = Folder::with(&[("book.csv", &BONDS.replace("USD", "CHF")), ("fx.csv", RATES)]);
    let command = format!("{CHARGE} {IN_EUR} --max-rejected 0.6");
    assert!(folder.run(&command).err.contains("1 whose amount is not known"));
    folder.refuses(&format!("{command} --strict"), &["no amount that can be read", "CHF"]);
}

#[test]
fn parents_under_another_heading_are_doubted_and_an_issuers_deviation_spares_a_total_loss() {
    let book = "obligor,seniority,notional,market_value,maturity\nAlder,non-senior,1000,1000,3\nBirch,senior,9,9,3\n";
    let issuers =
        "obligor,pd,rho,lgd_sd,lgd_rho,TOP_CO\nAlder,0.01,0.2,0.15,0.3,\nBirch,0.01,0.2,0.15,0.3,Alder\n";
    let folder = Folder::with(&[("book.csv", book), ("issuers.csv", issuers)]);
    let command = "drc book.csv --approach internal --issuers issuers.csv --tolerance 0.01";
    doubts(&folder, command, "--column parent=\"TOP_CO\"");
    let charge = number(&folder.json(&format!("{command} --column parent=TOP_CO"))["charge"]);
    assert!((1000.0..1020.0).contains(&charge), "{charge}");
}

#[test]
fn a_night_is_the_same_from_any_folder_and_a_failed_one_leaves_its_files() {
    let folder = Folder::with(&[(
        "book.csv",
        "obligor,seniority,notional,market_value,maturity\nAlder,senior,9,9,3\nElm,senior,1,1,3\n",
    )]);
    folder.write("issuers.csv", "obligor,bucket,rating\nAlder,corporates,A\n");
    let keys = "approach = 'standardised'\nissuers = 'issuers.csv'\nmax-rejected = 0.6\noutput = 'out.csv'";
    folder.write("night.toml", format!("{keys}\n[books.bank]\npositions = 'book.csv'\n"));
    let hash = |path: &str| {
        let night: serde_json::Value =
            serde_json::from_str(&folder.out(&format!("drc --manifest {path} --format json"))).unwrap();
        night["runs"][0]["result"]["audit"]["inputHash"].clone()
    };
    assert!(hash("night.toml").is_string());
    assert_eq!(hash("night.toml"), hash(&folder.path().join("night.toml").display().to_string()));
    let filed = || folder.read("out.csv");
    let good = filed();
    folder.write("book.csv", "nothing\n");
    assert_eq!((folder.run("drc --manifest night.toml").status, filed()), (2, good));
}

#[test]
fn a_trade_that_may_be_mistyped_is_doubted() {
    let folder = Folder::with(&[("book.csv", &BONDS.replace("USD", "EUR"))]);
    let server = Server::start(&folder, "");
    let at = format!("--server {}", server.address);
    folder.out(&format!("books upload book.csv --name bank --approach standardised {at}"));
    let (check, fill) = (
        format!("drc --book bank --group-by desk --what-if trade.csv {at}"),
        format!("books apply bank trade.csv {at} --strict"),
    );
    for (trade, words) in [
        ("T,Credit,Alder,AAA,senior,50,50,3,EUR", "rated \"AAA\", as no other position on \"Alder\" is"),
        ("P2,Credit,Alder,,senior,50,50,3,EUR", "replaces the position \"P2\", which is on \"Birch\""),
        ("T,Credit,Alder,,senior,50,50,3,JPY", "A trade is in \"JPY\""),
        ("T,Credit,Alder,,senior,50000,98.5,3,EUR", "price"),
        ("T,credit,Alder,,senior,50,50,3,EUR", "count as two groups"),
    ] {
        folder.write("trade.csv", format!("{TRADES}{trade}\n"));
        doubts(&folder, &check, words);
        if !words.contains("groups") {
            folder.refuses(&fill, &[words]);
        }
    }
    for trade in ["T,Credit,Alder,Ba1,senior,50,50,3,EUR", "P1,Credit,Alder,B,senior,50,50,3,EUR"] {
        folder.write("trade.csv", format!("{TRADES}{trade}\n"));
        folder.out(&format!("{check} --strict"));
    }
}

#[test]
fn a_live_book_keeps_its_exchange_rates() {
    let trade = format!("{TRADES}T,Credit,Alder,,senior,50000,50000,3,JPY\n");
    let folder = Folder::with(&[("book.csv", BONDS), ("fx.csv", RATES), ("trade.csv", &trade)]);
    let server = Server::start(&folder, "");
    let run = |command: &str| format!("{command} --server {} --strict", server.address);
    folder.out(&run(&format!("books upload book.csv --name bank --approach standardised {IN_EUR}")));
    let (before, change) = (750.0 * 0.15 + 750.0 * 0.03, 375.0 * 0.15);
    let check = folder.json(&run("drc --book bank --what-if trade.csv"));
    assert_eq!((number(&check["charge"]), number(&check["change"])), (before + change, change));
    assert_eq!(check["currency"], "EUR");
    assert_eq!(folder.json(&run("drc --book bank --what-if trade.csv"))["cached"], false);
    folder.write("other.csv", trade.replace("JPY", "EUT"));
    folder.refuses(&run("books apply bank other.csv"), &["\"EUT\" has no exchange rate"]);
    folder.out(&run("books apply bank trade.csv"));
    let why = folder.json(&run("explain --book bank --book-before bank@1"));
    assert_eq!((number(&why["before"]), number(&why["after"])), (before, before + change));
    folder.write("fx.csv", RATES.replace("0.01", "0.02"));
    assert_eq!(folder.json(&run(&format!("drc --book bank {IN_EUR}")))["charge"], before + 2.0 * change);
}

#[test]
fn a_trade_without_lgd_rho_takes_its_obligors_or_is_doubted() {
    let book = "id,exposure,lgd,pd,lgd_sd,lgd_rho\nA,100,0.5,0.02,0.2,0.3\nB,70,0.5,0.02,0.2,0.3\n";
    let folder = Folder::with(&[("book.csv", book)]);
    let command = "risk book.csv --rho 0.2 --what-if trade.csv --tolerance 0.01";
    folder.write("trade.csv", "id,exposure,lgd,pd,lgd_sd\nA,100,0.5,0.02,0.2\n");
    let result = folder.json(command);
    assert!(number(&result["measures"][1]["change"]["expectedShortfall"]).abs() < 1e-3, "{result}");
    assert!(result["measures"][1]["change"].is_object() && result["warnings"] == serde_json::json!([]));
    folder.write("trade.csv", "id,exposure,lgd,pd,lgd_sd\nC,100,0.5,0.02,0.2\n");
    doubts(&folder, command, "The book has lgd_rho and the trades do not");
}

#[test]
fn pence_are_not_taken_for_the_pounds_of_a_live_book() {
    let row = "Credit,Alder,corporates,A,senior,1000,1000,3";
    let heading = BONDS.lines().next().unwrap();
    let folder = Folder::with(&[
        ("book.csv", &format!("{heading}\nA,{row},GBP\n")),
        ("trade.csv", &format!("{heading}\nT,{row},GBp\n")),
    ]);
    let server = Server::start(&folder, "");
    folder.out(&format!(
        "books upload book.csv --name bank --approach standardised --server {}",
        server.address
    ));
    doubts(&folder, &format!("drc --book bank --what-if trade.csv --server {}", server.address), "\"GBp\"");
}

#[test]
fn an_id_in_another_letter_case_is_doubted() {
    let heading = BONDS.lines().next().unwrap();
    let row = "Credit,Alder,corporates,A,senior,1000,1000,3,EUR";
    let folder = Folder::with(&[
        ("book.csv", &format!("{heading}\nP1,{row}\n")),
        ("trade.csv", &format!("{heading}\np1,{row}\n")),
        ("loans.csv", "id,loss,pd\nP1,5,0.01\nP2,7,0.02\n"),
        ("loan.csv", "id,loss,pd\np1,6,0.01\n"),
    ]);
    for command in [&format!("{CHARGE} --what-if trade.csv"), "risk loans.csv --rho 0.2 --what-if loan.csv"] {
        doubts(&folder, command, "The id \"p1\" is not the book's \"P1\"");
    }
}

#[test]
fn a_new_rating_beside_the_old_pd_is_doubted() {
    let book = "id,obligor,bucket,rating,seniority,notional,market_value,maturity,pd\n\
        P1,Alder,corporates,A,senior,1000,1000,3,0.001\nP2,Birch,corporates,BB,senior,700,700,3,0.02\n";
    let trade = "id,obligor,rating,seniority,notional,market_value,maturity\nP1,Alder,B,senior,1000,1000,3\n";
    let folder = Folder::with(&[("book.csv", book), ("trade.csv", trade)]);
    doubts(&folder, "drc book.csv --approach internal --rho 0.2 --what-if trade.csv", "keeps the pd 0.001");
}
