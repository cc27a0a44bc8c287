//! `lossfold drc` and `lossfold explain`: in this process, through a server, as jobs and as a batch.

use crate::harness::{Folder, Server};
use serde_json::{Value, json};

const TODAY: &str = "\
id,desk,obligor,bucket,rating,seniority,notional,market_value,maturity,pd,beta_region,beta_sector
B1,credit,Alder,corporates,BB,senior,100,95,2031-01-01,0.02,0.3,0.3
C1,credit,Alder,corporates,BB,senior,-100,-99,2027-05-13,0.02,0.3,0.3
E1,=equities,Birch,corporates,A,equity,,40,,0.0001,0.4,0.2
";

fn folder() -> Folder {
    let yesterday = TODAY.replace(",40,", ",30,").replace(",BB,", ",BBB,").replace("0.02", "0.0005");
    Folder::with(&[
        ("today.csv", TODAY),
        ("yesterday.csv", &yesterday),
        ("bad.csv", &TODAY.replace(",A,", ",Z,")),
    ])
}

const CHARGE: &str = "drc today.csv --approach both --as-of 2026-12-18 --group-by desk --stand-alone";
const CHANGE: &str =
    "explain yesterday.csv today.csv --approach standardised --as-of 2026-12-18 --as-of-before 2026-12-18";

fn timeless(mut result: Value) -> Value {
    result["computeSeconds"].take();
    result["cached"].take();
    result.pointer_mut("/standardised/computeSeconds").map(Value::take);
    result
}

#[test]
fn both_charges_come_in_one_call_and_in_every_format() {
    let folder = folder();
    let result = folder.json(CHARGE);
    let standardised = 0.15 * (70.0 - 0.4 * 74.0) + 0.03 * 40.0;
    assert_eq!((&result["charge"], &result["groups"][0]["standAlone"]), (&json!(70.0), &json!(70.0)));
    assert_eq!(result["measures"][0]["contributions"][1]["id"], "=equities");
    assert!((result["standardised"]["buckets"][0]["charge"].as_f64().unwrap() - standardised).abs() < 1e-12);
    assert_eq!(result["positions"][2]["adjustments"], json!(["no-maturity", "pd-floor"]));

    let table = folder.out(CHARGE);
    for words in
        ["Default risk charge   7.26000", "PD raised to 0.03%", "MAR33.24(2)", "2. Netting by seniority"]
    {
        assert!(table.contains(words), "{words:?} is not in {table}");
    }
    let csv = folder.out(&format!("{CHARGE} --format csv --pmf pmf.csv"));
    assert!(
        csv.contains("\n,internal,total,,70.0,0.0,")
            && csv.contains("\n,standardised,group,'=equities,1.2,0.0,1.2,0.0,"),
        "{csv}"
    );
    assert!(csv.lines().count() == 1 + 8 + 11 && folder.read("pmf.csv").contains("\n70.0,"));

    let csv = folder.out(&format!("{CHANGE} --format csv"));
    let lists = Vec::from_iter(csv.lines().map(|line| line.split(',').take(2).collect::<String>()));
    assert_eq!(
        lists[1..8],
        ["before", "changeAlder", "changeBirch", "model", "remainder", "after", "forwardAlder"]
    );
    assert!(folder.out(CHANGE).contains("Risk weights        +3.63600"));
}

#[test]
fn a_summary_has_the_same_input_hash_and_its_own_place_in_the_cache() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let [summary, whole] =
        ["--summary", ""].map(|flag| folder.json(&format!("{CHARGE} {flag} --server {}", server.address)));
    assert_eq!(summary["audit"]["inputHash"], whole["audit"]["inputHash"]);
    assert!(summary["positions"][0].is_null() && whole["positions"][0]["id"] == "B1");
}

#[test]
fn the_table_of_a_large_book_has_its_first_steps_only_on_request() {
    let rows = "Alder,corporates,BB,senior,1\n".repeat(100_001);
    let folder = Folder::with(&[("large.csv", &format!("obligor,bucket,rating,seniority,jtd\n{rows}"))]);
    let run = |flags: &str| folder.run(&format!("drc large.csv --approach standardised {flags}"));
    let (plain, filed) = (run(""), run("--output rows.csv"));
    assert!(plain.err.contains("left out of so large a book") && !filed.err.contains("left out"));
    assert!(plain.out.contains("15,000.") && plain.out.contains("3. Buckets"), "{}", plain.out);
    assert!(!plain.out.contains("1. Gross jump") && filed.out.contains("1. Gross jump"));
    let hashes = [&plain, &filed].map(|ran| ran.out.split_once("Input hash").unwrap().1);
    assert_eq!(hashes[0], hashes[1]);
    assert!(run("--contributions").out.contains("2. Netting"));
    for rows in [folder.read("rows.csv"), run("--format csv").out, run("--format json").out] {
        assert!(rows.matches("Alder").count() > 100_001);
    }
}

#[test]
fn a_server_and_a_job_give_what_this_process_does() {
    let folder = folder();
    let server = Server::start(&folder, "--data-dir data");
    let at = format!("--server {}", server.address);
    for command in [CHARGE, CHANGE, &CHANGE.replace("standardised", "internal")] {
        let own = timeless(folder.json(command));
        assert_eq!(timeless(folder.json(&format!("{command} {at}"))), own);
        assert_eq!(folder.json(&format!("{command} {at}"))["cached"], true);
        let job: Value =
            serde_json::from_str(&folder.out(&format!("{command} {at} --detach --format csv"))).unwrap();
        let wait = format!("jobs wait {} {at}", job["job"].as_str().unwrap());
        assert_eq!(timeless(folder.json(&wait)), own);
        assert_eq!(
            folder.out(&format!("{wait} --report page.html")),
            folder.out(&format!("{command} --format csv"))
        );
        assert!(folder.read("page.html").contains("today.csv</h1>"));
    }
}

#[test]
fn a_refusal_names_the_file_or_the_flag() {
    let folder = folder();
    folder.write("plain.csv", "id,loss,pd\nA,1,0.1\n");
    folder.write("factors.csv", ",region,sector\nregion,1,2\nsector,2,1\n");
    let cases: [(&str, &[&str]); 12] = [
        ("drc today.csv", &["--approach"]),
        ("drc today.csv --approach internal", &["today.csv: row 1", "--as-of"]),
        (&CHARGE.replace("today", "bad"), &["bad.csv: row 3 (id \"E1\"), column rating: \"Z\""]),
        (&CHARGE.replace("both", "simple"), &["--approach: ", "\"simple\""]),
        (&format!("{CHARGE} --rules us"), &["--rules: "]),
        (&format!("{CHARGE} --tolerance 7"), &["--tolerance: 7"]),
        (&format!("{CHANGE} --pd-scale 2"), &["--pd-scale: ", "no use"]),
        (&CHANGE.replace("yesterday", "bad"), &["bad.csv: row 3"]),
        (
            &(CHANGE.replace("standardised", "internal") + " --factors-before factors.csv"),
            &["factors.csv: row"],
        ),
        ("explain plain.csv plain.csv --confidence 99", &["--confidence: 99"]),
        ("explain plain.csv plain.csv --time-limit 0", &["--time-limit: 0"]),
        ("explain plain.csv plain.csv --stepwise 101", &["--stepwise: ", "limit of 100"]),
    ];
    cases.into_iter().for_each(|(command, words)| folder.refuses(command, words));
}

#[test]
fn a_manifest_outlives_its_server_and_is_stored_once() {
    const MANIFEST: &str = "approach = 'both'\nas-of = 2026-12-18\n[books.a]\npositions = '../today.csv'\n\
        [books.b]\npositions = '../bad.csv'\n[scenarios.base]\n[scenarios.calm]\npd-scale = 0.01\nrules = 'eu'\n";
    let folder = folder();
    std::fs::create_dir(folder.path().join("night")).unwrap();
    folder.write("night/batch.toml", MANIFEST);
    let batch = |server: &Server, more: &str| {
        let ran = folder.run(&format!(
            "drc --manifest night/batch.toml --request-id n1 --server {} {more}",
            server.address
        ));
        (serde_json::from_str::<Value>(&ran.out).unwrap()["runs"].as_array().unwrap().clone(), ran)
    };
    let (stored, ran) = batch(&Server::start(&folder, "--data-dir data"), "--detach");
    assert_eq!((stored.len(), ran.status), (4, 0));

    let server = Server::start(&folder, "--data-dir data");
    let (runs, ran) = batch(&server, "--format json");
    let each = |runs: &[Value], path: &str| {
        Vec::from_iter(runs.iter().map(|run| run.pointer(path).cloned().unwrap_or_default()))
    };
    assert_eq!(each(&runs, "/id"), ["a/base", "a/calm", "b/base", "b/calm"]);
    assert_eq!(each(&runs, "/job"), each(&stored, "/job"));
    assert_eq!(each(&runs, "/result/charge"), [json!(70.0), json!(0.0), Value::Null, Value::Null]);
    assert!(ran.status == 2 && ran.err.contains("b/calm: night/../bad.csv: row 3"), "{}", ran.err);

    let local = folder.run("drc --manifest night/batch.toml");
    assert!(local.out.contains("7.26000") && local.out.contains("failed"), "{}", local.out);
    folder.refuses("drc --manifest night/batch.toml --rules eu", &["--rules"]);
    for (from, to, words) in
        [("pd-scale", "pd-scal", "a/calm: there is no key"), ("0.01", "'x'", "a/calm: invalid value")]
    {
        folder.write("night/batch.toml", MANIFEST.replace(from, to));
        folder.refuses("drc --manifest night/batch.toml", &[words]);
    }
    folder.write("night/batch.toml", MANIFEST.replace("../bad", "gone"));
    let ran = folder.run("drc --manifest night/batch.toml");
    assert!(
        ran.status == 2 && ran.out.contains("7.26000") && ran.err.contains("b/base: night/gone.csv"),
        "{}",
        ran.err
    );
}

#[test]
fn a_report_draws_the_law_of_the_method_that_was_asked_for() {
    let folder = folder();
    let chart = |flags: &str| {
        folder
            .out(&format!("drc today.csv --approach internal --as-of 2026-12-18 --report page.html {flags}"));
        let page = folder.read("page.html");
        page[page.find("<svg").unwrap()..page.find("</svg>").unwrap()].to_owned()
    };
    assert_eq!(chart("--method recursion"), chart(""));
    assert_ne!(chart("--method monte-carlo --tolerance 0.1"), chart("--tolerance 0.1"));
}
