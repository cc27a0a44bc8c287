//! The night of `examples/drc`, from raw files to filed figures.

use crate::harness::{Folder, Server};
use crate::pre_trade::number;
use serde_json::{Value, json};
use std::path::Path;

pub const JOINS: &str = "--mapping mapping.csv --constituents constituents.csv --issuers loadings.csv";
pub const RATES: &str = "--currency EUR --fx fx.csv";
const TERMS: &str = "--rules eu --as-of 2026-12-18";
const MODEL: &str = "--factors correlations.csv --ratings ratings.csv";
const FACTORS: &str = "factors prices.csv --prices --issuers issuers.csv";

/// The positions and all that goes with them, where the example's files lie in `folder`.
pub fn extract(folder: &str) -> String {
    let all = format!("extract.csv {JOINS} {TERMS} {MODEL} {RATES} --tolerance 0.01 --max-rejected 0.05");
    let place = |word: &str| format!("{}{word}", if word.ends_with(".csv") { folder } else { "" });
    Vec::from_iter(all.split(' ').map(place)).join(" ")
}

/// A copy, since the night writes beside its manifest. `clean.csv` lacks the bad row.
pub fn folder() -> Folder {
    let folder = Folder::with(&[]);
    for file in Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/drc").read_dir().unwrap() {
        let file = file.unwrap();
        std::fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    folder.write("clean.csv", lines(&folder.read("extract.csv"), |line| !line.starts_with("B8,")));
    folder
}

pub fn lines(text: &str, is_kept: impl Fn(&str) -> bool) -> String {
    text.split_inclusive('\n').filter(|line| is_kept(line)).collect()
}

#[track_caller]
pub fn assert_near(got: &Value, want: f64) {
    assert!((number(got) - want).abs() <= 1e-9 * want.abs(), "{got} is not {want}");
}

#[test]
fn the_day_of_the_command_wins_over_that_of_the_manifest() {
    let folder = folder();
    let manifest = "as-of = 2026-12-18\napproach = 'standardised'\n[books.bank]\npositions = 'today.csv'";
    folder.write("day.toml", manifest);
    let day = |flag: &str| {
        let printed = folder.out(&format!("drc --manifest day.toml --format json {flag}"));
        serde_json::from_str::<Value>(&printed).unwrap()["runs"][0]["result"]["asOf"].take()
    };
    assert_eq!([day(""), day("--as-of 2026-12-21")], ["2026-12-18", "2026-12-21"]);
}

#[test]
fn the_night_runs_as_jobs_and_files_its_figures_once() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let history = folder.read("charges.csv");
    let night = |more: &str| -> Value {
        serde_json::from_str(&folder.out(&format!("drc --manifest nightly.toml --format json {more}")))
            .unwrap()
    };
    let first = night(&format!("--server {} --request-id night", server.address));
    let (filed, pack) = (&first["runs"][0]["result"], &first["runs"][1]["result"]);

    // The senior RMBS is AAA, the mezzanine BBB and 5% thick, and the CLO has the bank's own weight.
    let securitisations = 0.08 * (0.15 * 2_994_000.0 + 2.2 * 0.95 * 679_000.0 + 0.85 * 1_180_800.0 * 0.92);
    let (long, shorts) = (2_035_000.0, [3_008_000.0, 503_100.0]);
    let ratio = long / (long + shorts[0] + shorts[1]);
    let classes = &filed["standardised"]["classes"];
    assert_near(&classes[1]["charge"], securitisations);
    assert_near(
        &classes[2]["charge"],
        0.08 * 3.3 * long - ratio * (0.08 * 0.6 * shorts[0] + 0.06 * shorts[1]),
    );
    assert_near(
        &filed["standardised"]["charge"],
        (0..3).map(|class| number(&classes[class]["charge"])).sum(),
    );
    assert_eq!((&filed["rejectedPositions"], &filed["rejectedGrossAmount"]), (&json!(1), &json!(828_000.0)));
    assert_eq!(pack["stresses"].as_array().unwrap().len(), 11);

    assert!(folder.read("rejects.csv").contains("bank/filed,10,B8,"));
    let page = folder.read("night.html");
    for words in ["bank/supervisor", "2026-12-18", "EUR", filed["ruleSetHash"].as_str().unwrap()] {
        assert!(page.contains(words), "{words:?} is not in the report");
    }
    let appended = format!("{history}2026-12-18,{}\n", filed["charge"]);
    assert_eq!(folder.read("charges.csv"), appended);

    // A second run of the day leaves the history and the capital as they were.
    assert_eq!(night("")["runs"][0]["result"]["capital"], filed["capital"]);
    assert_eq!(folder.read("charges.csv"), appended);
}

#[test]
fn the_example_has_the_loadings_that_its_prices_give() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let own = folder.json(&format!("{FACTORS} --loadings new-loadings.csv --matrix new-correlations.csv"));
    for name in ["loadings.csv", "correlations.csv"] {
        let [kept, new] = [name, &format!("new-{name}")].map(|name| folder.read(name).replace('\n', ","));
        assert_eq!(kept.split(',').count(), new.split(',').count());
        for (kept, new) in kept.split(',').zip(new.split(',')) {
            let is_near = kept
                .parse()
                .ok()
                .zip(new.parse().ok())
                .is_some_and(|(a, b): (f64, f64)| (a - b).abs() < 1e-3);
            assert!(kept == new || is_near, "{name}: {kept} against {new}");
        }
    }
    let at = format!("--server {}", server.address);
    assert_eq!(folder.json(&format!("{FACTORS} {at}")), own);
    let job: Value =
        serde_json::from_str(&folder.out(&format!("{FACTORS} {at} --detach --format json"))).unwrap();
    assert_eq!(
        folder.json(&format!("jobs wait {} {at}", job["job"].as_str().unwrap()))["matrix"],
        own["matrix"]
    );
}

#[test]
fn a_rejected_row_counts_as_if_it_were_not_there_up_to_the_cap() {
    let (folder, command) =
        (folder(), format!("drc {} --approach standardised", extract("")).replace(MODEL, ""));
    let clean = folder.json(&command.replace("extract.csv", "clean.csv"));
    assert_eq!(folder.json(&command)["buckets"], clean["buckets"]);
    folder.refuses(&command.replace("0.05", "0.02"), &["--max-rejected", "3.23% of the positions", "\"B8\""]);
    folder.refuses(&command.replace("--max-rejected 0.05", ""), &["row 10", "Maple Motors"]);
}

#[test]
fn what_ifs_limits_live_books_and_explanations_cover_the_three_classes() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let (before, is_traded) =
        (folder.read("clean.csv"), |line: &str| ["B1", "S2", "K1"].contains(&&line[..2]));
    let trades = lines(&before, is_traded).replace("B1,", "T1,").replace("S2,", "T2,").replace("K1,", "T3,");
    folder.write("trades.csv", lines(&before, |line| line.starts_with("TRADE_REF")) + &trades);
    folder.write("after.csv", before + &trades);
    folder.write("limits.csv", "group,limit\nStructured,1000000\n");
    let (terms, at) =
        (format!("{JOINS} {TERMS} --approach standardised"), format!("--server {}", server.address));
    let flags = format!("{terms} {RATES} --group-by desk");
    let [before, after] = ["clean", "after"].map(|name| folder.json(&format!("drc {name}.csv {flags}")));
    let change = number(&after["charge"]) - number(&before["charge"]);

    let ran =
        folder.run(&format!("drc clean.csv {flags} --what-if trades.csv --limits limits.csv --format json"));
    let what_if: Value = serde_json::from_str(&ran.out).unwrap();
    assert_near(&what_if["change"], change);
    assert_eq!((ran.status, &what_if["limits"][0]["breached"]), (4, &json!(true)));

    let explained = folder.json(&format!("explain clean.csv after.csv {flags} --as-of-before 2026-12-18"));
    let changes = explained["changes"].as_array().unwrap();
    assert_eq!(changes.len(), 3);
    assert_near(
        &json!(
            changes.iter().map(|own| number(&own["total"])).sum::<f64>() + number(&explained["remainder"])
        ),
        change,
    );

    folder.out(&format!("books upload clean.csv --name bank {JOINS} {TERMS} {MODEL} --approach both {at}"));
    let live = format!("drc --book bank --approach standardised {RATES} --as-of 2026-12-18 {at}");
    assert_near(&folder.json(&live)["charge"], number(&before["charge"]));
    folder.refuses(&format!("books apply bank trades.csv {JOINS} {RATES} {at}"), &["leave out --fx"]);
    folder.out(&format!("books apply bank trades.csv {JOINS} --as-of 2026-12-18 {at}"));
    assert_near(&folder.json(&live)["charge"], number(&after["charge"]));
}

#[test]
fn a_fill_on_a_standardised_book_leaves_out_the_loadings_of_its_issuers() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let (at, whole) = (format!("--server {}", server.address), folder.read("clean.csv"));
    folder.write("before.csv", lines(&whole, |line| !line.starts_with("B1,")));
    folder.write("fill.csv", lines(&whole, |line| line.starts_with("B1,") || line.starts_with("TRADE_REF")));
    let terms = format!("{JOINS} {TERMS} --approach standardised");
    folder.out(&format!("books upload before.csv --name bank {terms} {at}"));
    folder.out(&format!("books apply bank fill.csv {JOINS} --as-of 2026-12-18 {at}"));
    assert_near(
        &folder.json(&format!("drc --book bank {RATES} --as-of 2026-12-18 {at}"))["charge"],
        number(&folder.json(&format!("drc clean.csv {terms} {RATES}"))["charge"]),
    );
}

#[test]
fn a_printed_rule_set_can_be_changed_and_given_back() {
    let (folder, command) =
        (folder(), format!("drc {} --approach standardised", extract("")).replace(MODEL, ""));
    let (rules, own) = (folder.out("rules eu"), folder.json(&command));
    let under = |text: String| {
        folder.write("rules.toml", text);
        folder.json(&command.replace("--rules eu", "--rule-set rules.toml"))
    };
    let same = under(rules.clone());
    assert_eq!([&same["charge"], &same["ruleSetHash"]], [&own["charge"], &own["ruleSetHash"]]);
    let changed = under(rules.replace("capital-ratio = 0.08", "capital-ratio = 0.04"));
    assert_near(&changed["classes"][1]["charge"], number(&own["classes"][1]["charge"]) / 2.0);
    assert!(changed["ruleSet"] == "eu (changed)" && changed["ruleSetHash"] != own["ruleSetHash"]);
}

#[test]
fn an_explanation_sets_aside_the_rows_that_the_charge_does() {
    let folder = folder();
    folder.write("earlier.csv", lines(&folder.read("extract.csv"), |line| !line.starts_with("B1,")));
    let flags = format!("{JOINS} {TERMS} {MODEL} {RATES} --tolerance 0.01 --approach both");
    let explain = format!("explain earlier.csv extract.csv --as-of-before 2026-12-18 {flags}");
    let explained = folder.json(&format!("{explain} --max-rejected 0.1"));
    for (side, file) in [("before", "earlier.csv"), ("after", "extract.csv")] {
        let charge = folder.json(&format!("drc {file} {flags} --max-rejected 0.1"));
        assert_near(&explained[side], number(&charge["charge"]));
        assert_near(&explained["standardised"][side], number(&charge["standardised"]["charge"]));
    }
    assert_ne!(explained["standardised"]["before"], explained["standardised"]["after"]);
    assert_eq!(explained["warnings"].to_string().matches("The charge leaves out 1 of").count(), 2);
    folder.refuses(&explain, &["B8"]);
    folder.refuses(&format!("{explain} --max-rejected 0.001"), &["in the earlier book", "B8"]);
    folder.refuses("explain yesterday.csv today.csv", &["give --approach"]);
    folder.refuses("explain yesterday.csv today.csv --rules eu", &["--rules", "give --approach"]);
}

#[test]
fn a_live_book_keeps_its_approach_under_other_rules() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let (day, remote) = ("--as-of 2026-12-18", format!("--server {}", server.address));
    folder.out(&format!("books upload today.csv --name bank --approach standardised {day} {remote}"));
    let live = folder.json(&format!("drc --book bank --rules eu {remote}"));
    let whole = folder.json(&format!("drc today.csv --approach standardised --rules eu {day}"));
    assert_eq!((&live["rules"], &live["charge"]), (&json!("eu"), &whole["charge"]));
}
