//! Copulas, migration and random LGD from files, in the process and through a server.

use crate::books::id;
use crate::harness::{Folder, SOVEREIGNS, Server};
use serde_json::Value;

const TRANSITIONS: &str = include_str!("../../../../examples/migration/transitions.csv");
const LOANS: &str = include_str!("../../../../examples/migration/loans.csv");
const BONDS: &str = include_str!("../../../../examples/migration/bonds.csv");

fn folder() -> Folder {
    Folder::with(&[
        ("sovereigns.csv", SOVEREIGNS),
        ("transitions.csv", TRANSITIONS),
        ("loans.csv", LOANS),
        ("bonds.csv", BONDS),
        ("curves.csv", include_str!("../../../../examples/migration/curves.csv")),
        ("lgd.csv", include_str!("../../../../examples/random-lgd.csv")),
    ])
}

/// Each position has a law of its own.
pub fn distinct_lgds(count: u32) -> Folder {
    let row = |row: u32| {
        format!(
            "{},0.01,{},0.2\n",
            1000 + 1_000_000_000 / (1 + row) / (1 + row % 7),
            0.3 + 0.4 * f64::from(row) / f64::from(count)
        )
    };
    Folder::with(&[(
        "lgds.csv",
        &format!("exposure,pd,lgd,lgd_sd\n{}", String::from_iter((0..count).map(row))),
    )])
}

#[test]
fn auto_tabulates_the_lgds_once_and_gives_the_bits_of_the_solver_that_it_takes() {
    let (folder, command) = (distinct_lgds(20_000), "risk lgds.csv --rho 0.2 --pass-limit 0 --format json");
    let ran = folder.command(command).env("LOSSFOLD_LOG", "debug").output().unwrap();
    let log = String::from_utf8(ran.stderr).unwrap();
    assert!(log.contains("costs") && log.matches("tabulated LGDs").count() == 1, "{log}");
    let auto: Value = serde_json::from_slice(&ran.stdout).unwrap();
    let forced: Value =
        serde_json::from_str(&folder.run(&format!("{command} --method spectral")).out).unwrap();
    assert!(auto["method"] == "spectral" && figures(&auto) == figures(&forced), "{auto} {forced}");
}

fn figures(result: &Value) -> [&Value; 2] {
    [&result["expectedLoss"], &result["measures"]]
}

#[test]
fn a_stored_book_answers_as_its_file_does_under_each_model() {
    let folder = folder();
    let server = Server::start(&folder, "");
    let at = format!("--server {}", server.address);
    for (file, flags) in [
        ("sovereigns.csv", "--copula clayton --theta 0.4"),
        ("loans.csv", "--transitions transitions.csv --copula t --dof 6 --group-by rating"),
        ("bonds.csv", "--transitions transitions.csv --curves curves.csv --rho 0.2 --sensitivities"),
        ("lgd.csv", "--rho 0.3 --contributions"),
    ] {
        let (book, flags) = (
            id(&folder.out(&format!("books upload {file} {at}")), "book"),
            format!("{flags} --tolerance 1e-2"),
        );
        let (stored, local) = (
            folder.json(&format!("risk --book-id {book} {flags} {at}")),
            folder.json(&format!("risk {file} {flags}")),
        );
        assert_eq!(figures(&stored), figures(&local), "{file}");
        assert_eq!(folder.json(&format!("risk --book-id {book} {flags} {at}"))["cached"], true);
        folder.write("back.csv", folder.out(&format!("books download {book} {at}")));
        assert_eq!(id(&folder.out(&format!("books upload back.csv {at}")), "book"), book, "{file}");
    }
    let under = |dof: u32| {
        folder.json(&format!("risk lgd.csv --rho 0.3 --copula t --dof {dof} --tolerance 1e-2 {at}"))
    };
    assert_ne!(figures(&under(4)), figures(&under(40)), "the cache must tell models apart");
}

#[test]
fn a_migration_is_read_as_people_write_it() {
    let folder = folder();
    let risk = |book: &str, matrix: &str, more: &str| {
        folder.json(&format!("risk {book} --transitions {matrix} --tolerance 1e-3 {more}"))
    };
    let want = risk("loans.csv", "transitions.csv", "");
    let with_totals: String = TRANSITIONS
        .lines()
        .zip(["Total"].into_iter().chain(["100"; 7]))
        .map(|(line, sum)| format!("{line},{sum}\n"))
        .collect();
    folder.write(
        "titled.csv",
        format!("One-year transition rates\nFrom/to{}", with_totals.replace(',', ";").replace('.', ",")),
    );
    folder.write("shouted.csv", LOANS.replacen("loss_B,", "Loss b,", 1).replacen("loss_AAA", "LOSS_aaa", 1));
    assert_eq!(figures(&risk("shouted.csv", "titled.csv", "")), figures(&want));

    folder.write("dated.csv", BONDS.replace(",5\n", ",2032-01-01\n").replace(",3\n", ",36M\n"));
    let bonds = |book: &str, more: &str| {
        risk(book, "transitions.csv", &format!("--curves curves.csv --rho 0.2 {more}"))
    };
    assert_eq!(figures(&bonds("dated.csv", "--as-of 2027-01-02")), figures(&bonds("bonds.csv", "")));
    folder.refuses("risk dated.csv --transitions transitions.csv --curves curves.csv", &["row 1", "--as-of"]);

    folder.write("trade.csv", LOANS.lines().take(2).collect::<Vec<_>>().join("\n").replace("N1,CCC", "N1,B"));
    let change = &risk("loans.csv", "transitions.csv", "--what-if trade.csv")["measures"][0]["change"];
    assert!(change["expectedShortfall"].as_f64().unwrap() < 0.0, "an upgrade lowers the risk");
}

#[test]
fn a_bad_model_is_refused_with_its_file_or_flag() {
    let folder = folder();
    folder.write("short.csv", TRANSITIONS.replace("64.86", "44.86"));
    folder.write("misspelt.csv", "exposure,lgd,lgd_vol,pd\n10,0.4,0.2,0.1\n");
    folder.write("wide.csv", "exposure,lgd,lgd_sd,pd\n10,0.4,0.6,0.1\n");
    for (arguments, words) in [
        (
            "loans.csv --transitions short.csv",
            &["short.csv", "\"CCC\"", "80.01%", "--rescale-transitions"][..],
        ),
        ("loans.csv", &["loans.csv", "--transitions"]),
        ("sovereigns.csv --transitions transitions.csv", &["loss_<state>"]),
        ("bonds.csv --transitions transitions.csv", &["loss_<state>", "--curves"]),
        ("sovereigns.csv --copula t", &["--dof", "needs dof"]),
        ("sovereigns.csv --copula gumbel --theta 0.5", &["--theta", "0.5"]),
        ("sovereigns.csv --copula student", &["--copula", "gaussian-t"]),
        ("misspelt.csv", &["looks like lgd_sd"]),
        ("wide.csv", &["row 1", "lgd_sd", "0.6"]),
        ("lgd.csv --method exact", &["--method", "continuous"]),
    ] {
        folder.refuses(&format!("risk {arguments}"), words);
    }
    assert!(
        folder
            .run("risk loans.csv --transitions short.csv --rescale-transitions")
            .err
            .contains("scaled to 100%")
    );
}
