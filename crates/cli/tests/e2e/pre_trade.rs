//! What trades do to a charge and its groups, against charges of the whole changed book.

use crate::harness::{Folder, Server};
use serde_json::{Value, json};

pub const HEADINGS: &str =
    "id,division,desk,obligor,bucket,rating,seniority,notional,market_value,maturity,pd,beta_a,beta_b\n";

/// Three positions on each of so many obligors, with amounts in cents, shorts and short maturities.
pub fn trading_book(obligors: usize) -> String {
    let row = |row: usize| {
        let (obligor, desk) = (row % obligors, row * 7 % 11 % 4);
        let (rating, pd) = [("BBB", 0.004), ("BB", 0.012), ("B", 0.04)][obligor % 3];
        let amount = 1000.0
            * (1.3 * (row as f64 * 2.399).sin()).exp()
            * if row.is_multiple_of(5) { -1.0 } else { 1.0 };
        format!(
            "P{row},{},D{desk},O{obligor},corporates,{rating},senior,{amount:.2},{amount:.2},{},{pd},0.4,{}\n",
            ["Credit", "Rates"][desk / 2],
            if row.is_multiple_of(17) { 0.5 } else { 3.0 },
            0.1 + 0.1 * (obligor % 4) as f64,
        )
    };
    HEADINGS.to_owned() + &(0..3 * obligors).map(row).collect::<String>()
}

/// Trades leave out their obligor's terms.
pub const TRADE: &str =
    "id,division,desk,obligor,seniority,notional,market_value,maturity\nT1,Credit,D1,O2,senior,900,900,2\n";
pub const TRADED: &str = "T1,Credit,D1,O2,corporates,B,senior,900,900,2,0.04,0.4,0.30000000000000004\n";
const GROUPS: &str = "--approach both --group-by division --group-by desk --stand-alone --tolerance 2e-3";

fn folder() -> Folder {
    let book = trading_book(300);
    Folder::with(&[("book.csv", &book), ("trade.csv", TRADE), ("traded.csv", &(book.clone() + TRADED))])
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

/// Each figure after the trades and each change lie within their errors of those of the two books.
#[track_caller]
fn agree(got: &Value, before: &Value, after: &Value) {
    let figures = |got: &Value, before: &Value, after: &Value, [own, change]: [&str; 2]| {
        let error =
            |of: &Value, name: &str| number(&of[format!("{name}Error")]) + 1e-9 * number(&of[own]).abs();
        let off = number(&got[own]) - number(&after[own]);
        assert!(off.abs() <= error(got, own) + error(after, own), "{own}: {got} against {after}");
        let off = number(&got[change]) - (number(&after[own]) - number(&before[own]));
        assert!(off.abs() <= error(got, change) + error(before, own) + error(after, own), "{change}: {got}");
    };
    figures(got, before, after, ["charge", "change"]);
    for group in got["groups"].as_array().unwrap() {
        let like = |of: &Value| {
            of["groups"]
                .as_array()
                .unwrap()
                .iter()
                .find(|own| own["id"] == group["id"])
                .cloned()
                .unwrap_or_default()
        };
        figures(group, &like(before), &like(after), ["charge", "change"]);
        figures(group, &like(before), &like(after), ["standAlone", "standAloneChange"]);
    }
}

#[test]
fn a_what_if_gives_the_charges_of_the_changed_book_down_the_hierarchy() {
    let folder = folder();
    let [before, after] = ["book", "traded"].map(|name| folder.json(&format!("drc {name}.csv {GROUPS}")));
    let got = folder.json(&format!("drc book.csv {GROUPS} --what-if trade.csv"));
    agree(&got, &before, &after);
    agree(&got["standardised"], &before["standardised"], &after["standardised"]);
    let ids = Vec::from_iter(got["groups"].as_array().unwrap().iter().map(|own| own["id"].as_str().unwrap()));
    assert_eq!(ids, ["Credit", "Credit > D0", "Credit > D1", "Rates", "Rates > D3", "Rates > D2"]);
    assert!(number(&got["changeError"]) < 0.2 * number(&got["change"]), "{got}");
    assert_eq!((&got["plan"]["fromTransforms"], &got["positions"]), (&json!(true), &json!([])));
    assert_eq!(number(&got["groups"][3]["standAloneChange"]), 0.0);

    // A removal and a replacement, which also moves a position to a new desk.
    folder.write("edit.csv", "id,remove,desk,notional,market_value\nP1,true,,,\nP4,false,D9,50,50\n");
    let edit = |line: &str| {
        let mut cells = Vec::from_iter(line.split(','));
        if cells[0] == "P4" {
            (cells[2], cells[7], cells[8]) = ("D9", "50", "50");
        }
        (cells[0] != "P1").then(|| cells.join(",") + "\n")
    };
    folder.write("edited.csv", folder.read("book.csv").lines().filter_map(edit).collect::<String>());
    let (got, after) = (
        folder.json(&format!("drc book.csv {GROUPS} --what-if edit.csv")),
        folder.json(&format!("drc edited.csv {GROUPS}")),
    );
    agree(&got, &before, &after);
    agree(&got["standardised"], &before["standardised"], &after["standardised"]);
}

#[tokio::test]
async fn limits_give_the_use_a_breach_and_the_largest_size() {
    let folder = folder();
    let server = Server::start(&folder, "");
    let ask = format!("drc book.csv --approach internal --group-by desk --server {}", server.address);
    let once = folder.json(&format!("{ask} --what-if trade.csv"));
    let limit = number(&once["charge"]) + 2.0 * number(&once["change"]);
    folder.write("limits.csv", format!("group,limit\n,{limit}\nD1,1e9\n"));
    let got = folder.json(&format!("{ask} --what-if trade.csv --limits limits.csv --largest-size"));
    assert_eq!((&got["limits"][0]["used"], &got["limits"][0]["breached"]), (&once["charge"], &json!(false)));
    let size = number(&got["largestSize"]);
    assert!((2.5..3.2).contains(&size), "{size}");

    let times = |size: f64| {
        folder.write("sized.csv", TRADE.replace("900,900", &format!("{0},{0}", 900.0 * size)));
        folder.run(&format!("{ask} --what-if sized.csv --limits limits.csv"))
    };
    assert_eq!([times(0.99 * size).status, times(1.5 * size).status], [0, 4]);
    assert!(times(size).err.contains("lies within the stated error of its use"));
    assert_eq!(server.metric(&["lossfold_limit_breaches_total", "book"]), 1.0);
    assert_eq!(server.metric(&["lossfold_checks_total"]), 5.0);

    folder.write("limits.csv", "group,limit\nD7,5\n");
    folder
        .refuses(&format!("{ask} --limits limits.csv"), &["limits.csv", "row 1", "there is no group \"D7\""]);
    folder.write("trade.csv", TRADE.replace("O2", "Nobody"));
    folder.refuses(
        &format!("{ask} --what-if trade.csv"),
        &["trade.csv", "no obligor \"Nobody\"", "give its pd"],
    );
}

#[test]
fn hedges_are_ranked_with_errors_far_below_their_effects() {
    let folder = folder();
    let hedge = |obligor: usize| format!("H{obligor},O{obligor},senior,-1500,-1500,2\n");
    let hedges: String = (0..200).map(hedge).collect();
    folder
        .write("hedges.csv", format!("candidate,obligor,seniority,notional,market_value,maturity\n{hedges}"));
    let got = folder.json("drc book.csv --approach internal --what-if hedges.csv");
    let candidates = got["candidates"].as_array().unwrap();
    let clear = candidates.iter().filter(|own| number(&own["changeError"]) < -0.25 * number(&own["change"]));
    assert_eq!((candidates.len(), clear.count()), (200, 200));
}

#[test]
fn an_explanation_has_time_exchange_rates_and_groups_and_adds_up_to_the_charges() {
    let book = |text: &str| {
        let line = |(row, line): (usize, &str)| {
            let currency = if row == 0 { "currency" } else { ["USD", "EUR"][row % 2] };
            format!("{},{currency}\n", line.replace(",0.5,", ",2027-06-30,").replace(",3,", ",2030-01-15,"))
        };
        text.lines().enumerate().map(line).collect::<String>()
    };
    let folder = Folder::with(&[
        ("before.csv", &book(&trading_book(40))),
        ("after.csv", &book(&(trading_book(40) + &TRADED.replace(",2,", ",3,")))),
        ("old.csv", "currency,rate\nEUR,1\nUSD,0.9\n"),
        ("new.csv", "currency,rate\nEUR,1\nUSD,0.95\n"),
    ]);
    let common = "--approach both --tolerance 1e-2";
    let why = folder.json(&format!(
        "explain before.csv after.csv {common} --group-by division --group-by desk --time \
         --as-of 2027-01-30 --as-of-before 2026-12-30 --fx new.csv --fx-before old.csv"
    ));
    let before = folder.json(&format!("drc before.csv {common} --as-of 2026-12-30 --fx old.csv"));
    let after = folder.json(&format!("drc after.csv {common} --as-of 2027-01-30 --fx new.csv"));
    for pointer in ["", "/standardised"] {
        let [why, before, after] = [&why, &before, &after].map(|own| own.pointer(pointer).unwrap());
        assert_eq!((&why["before"], &why["after"]), (&before["charge"], &after["charge"]));
        let parts =
            [&why["time"], &why["exchangeRates"], &why["totals"]["total"], &why["model"], &why["remainder"]];
        let change = number(&why["after"]) - number(&why["before"]);
        assert!((parts.map(number).iter().sum::<f64>() - change).abs() < 1e-6, "{why}");
        assert!(number(&why["exchangeRates"]) > 0.0 && number(&why["time"]) != 0.0, "{why}");
        let level = |depth: f64, field: &str| {
            let groups =
                why["groups"].as_array().unwrap().iter().filter(|own| number(&own["depth"]) == depth);
            groups.map(|own| number(&own[field])).sum::<f64>()
        };
        assert!((level(0.0, "total") - level(1.0, "total")).abs() < 1e-6);
        assert!((level(1.0, "exchangeRates") - number(&why["exchangeRates"])).abs() < 1e-6, "{why}");
        let opened = |own: &&Value| number(&own["parts"]["opened"]) != 0.0;
        let opened =
            Vec::from_iter(why["groups"].as_array().unwrap().iter().filter(opened).map(|own| &own["id"]));
        assert_eq!(opened, ["Credit", "Credit > D1"]);
    }
}

/// The kept nodes alone leave a third of this change in doubt.
#[test]
fn a_small_trade_on_a_lumpy_book_is_known_closely_though_the_density_at_var_has_peaks() {
    let folder = Folder::with(&[]);
    let book = folder.out("sample --shape bank --names 400 --seed 1 --write-factors factors.csv");
    folder.write("book.csv", &book);
    let headings = book.lines().next().unwrap();
    folder.write("trade.csv", format!("{headings}\nNEW,D9,B,0.03,1000000,region10,0.273,sector7,0.187\n"));
    let asked = "risk book.csv --factors factors.csv --confidence 0.999 --what-if trade.csv";
    let change = |result: &Value| {
        ["change", "changeError"].map(|name| number(&result["measures"][0][name]["valueAtRisk"]))
    };
    let whole = folder.json(&format!("{asked} --seed 2"));
    let (first, second) = (change(&whole), change(&folder.json(&format!("{asked} --seed 3"))));
    assert!(first[1].max(second[1]) < 0.17 * first[0], "{first:?} {second:?}");
    assert!((first[0] - second[0]).abs() <= first[1].hypot(second[1]), "{first:?} {second:?}");

    // A limit that ends the control variate leaves the kept nodes.
    let passes = number(&whole["audit"]["passes"]) - 1.0;
    let cut = folder.run(&format!("{asked} --seed 2 --pass-limit {passes} --format json"));
    let cut = change(&serde_json::from_str(&cut.out).unwrap());
    assert!(
        cut[1] > first[1] && cut[1] < 0.5 * cut[0] && (cut[0] - first[0]).abs() <= cut[1],
        "{cut:?} {first:?}"
    );
}
