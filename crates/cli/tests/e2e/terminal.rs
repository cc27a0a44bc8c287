//! Files as people save them, and what a person at a terminal sees.

use crate::harness::{Folder, SOVEREIGNS, Server};
use std::fs::File;
use std::process::Stdio;

const GERMAN: &[u8] =
    b"Kreditbuch\nName;EAD;LGD (%);Risiko\nM\xfcller;1.000;45;0,02\nB;(250);60;0,1\nSumme;750;;\n";
const FLAGS: &str = "--encoding windows-1252 --column pd=Risiko --column id=Name";

#[test]
fn a_saved_file_gives_the_clean_result_from_a_path_or_a_pipe() {
    let folder =
        Folder::with(&[("clean.csv", "id,exposure,lgd,pd\nMüller,1000,0.45,0.02\nB,-250,0.6,0.1\n")]);
    folder.write("saved.csv", GERMAN);
    let ask = "--rho 0.2 --contributions --format csv";
    let (clean, saved) =
        (folder.out(&format!("risk clean.csv {ask}")), folder.run(&format!("risk saved.csv {FLAGS} {ask}")));
    assert!(saved.out == clean && saved.err.contains("note: saved.csv: line 5 (\"Summe\")"), "{}", saved.err);
    let piped = |flags: &str| {
        let file = File::open(folder.path().join("saved.csv")).unwrap();
        folder.command(&format!("risk - {flags} {ask}")).stdin(file).output().unwrap()
    };
    assert_eq!(piped(FLAGS).stdout, clean.as_bytes());
    assert!(piped("").stderr.starts_with(b"error: standard input: line 3"));
    folder.refuses("risk clean.csv --column odds=pd", &["--column", "must be id"]);
    folder.refuses("risk clean.csv --encoding klingon", &["--encoding", "windows-1252"]);
}

#[test]
fn a_server_takes_saved_files_and_its_jobs_make_reports() {
    let folder = Folder::with(&[]);
    folder.write("saved.csv", GERMAN);
    let server = Server::start(&folder, "--data-dir data");
    let at = format!("--server {}", server.address);
    let id = |printed: String| printed.split('"').nth(3).unwrap().to_owned();
    let book = id(folder.out(&format!("books upload saved.csv {FLAGS} {at}")));
    let job =
        id(folder
            .out(&format!("risk --book-id {book} --rho 0.2 --contributions --pmf law.csv --detach {at}")));
    folder.out(&format!("jobs wait {job} --report job.html {at}"));
    folder.out(&format!("risk --book-id {book} --rho 0.2 --report call.html {at}"));
    for page in ["job.html", "call.html"].map(|name| folder.read(name)) {
        assert!(page.matches("<svg").count() == 3 && page.contains("Müller"));
    }
    folder.refuses(&format!("risk --book-id {book} --report r.html --detach {at}"), &["jobs wait"]);
}

#[test]
fn a_report_changes_nothing_that_is_printed() {
    let folder = Folder::with(&[("book.csv", SOVEREIGNS)]);
    assert_eq!(
        folder.json("risk book.csv --rho 0.3"),
        folder.json("risk book.csv --rho 0.3 --report page.html")
    );
    assert!(folder.read("page.html").len() < 200_000);
    let ran = folder.run("risk book.csv --report missing/page.html");
    assert!(ran.status == 1 && ran.err.contains("missing/page.html") && ran.out.contains("VaR"));
}

#[test]
fn the_table_is_aligned_and_pictures_the_tail() {
    let folder = Folder::with(&[
        ("book.csv", "id,loss,pd\n中国,4200,0.05\nB,1400,0.5\n"),
        ("trades.csv", "loss,pd\n1400,1\n"),
    ]);
    let out = folder.out("risk book.csv --confidence 0.9 --contributions");
    // VaR is 1,400 and ES 3,150, so 25 of the 56 cells lie below VaR.
    assert!(out.contains(&format!("90%  │{}{}\n", "█".repeat(25), "░".repeat(31))), "{out}");
    let row =
        |start: &str| out.lines().find(|line| line.starts_with(start)).unwrap_or_else(|| panic!("{out}"));
    let (wide, narrow) = (row("中国       0.00 "), row("B      1,400.00 "));
    assert!(wide.contains(" 2,100.00 ") && wide.ends_with(" 66.7%  ████████████████████"), "{out}");
    assert!(narrow.contains(" 1,050.00 ") && narrow.ends_with(" 33.3%  ██████████"), "{out}");
    assert_eq!(
        Vec::from_iter(row("            VaR").split_whitespace()),
        ["VaR", "±", "ES", "±", "of", "ES"]
    );
    let out = folder.out("risk book.csv --confidence 0.9 --what-if trades.csv");
    assert!(out.contains("All trades          90%   2,800.00   +1,400.00   4,550.00   +1,400.00"), "{out}");
}

#[test]
fn styles_give_way_to_a_pipe_and_to_no_color() {
    let folder = Folder::with(&[("book.csv", SOVEREIGNS)]);
    let styled = |variables: &[&str]| {
        let mut command = folder.command("risk book.csv");
        command
            .env_remove("NO_COLOR")
            .env_remove("CLICOLOR_FORCE")
            .envs(variables.iter().map(|name| (name, "1")));
        let output = command.output().unwrap();
        [output.stdout, output.stderr].map(|text| text.contains(&0x1b))
    };
    assert_eq!(
        [styled(&[]), styled(&["CLICOLOR_FORCE"]), styled(&["CLICOLOR_FORCE", "NO_COLOR"])],
        [[false; 2], [true; 2], [false; 2]]
    );
}

#[test]
fn a_closed_pipe_ends_every_output_quietly() {
    let folder = Folder::with(&[("book.csv", SOVEREIGNS)]);
    let risk = |format| format!("risk book.csv --rho 0.3 --column label=rating --format {format}");
    for arguments in [risk("table"), risk("json"), risk("csv"), "completions bash".to_owned()] {
        let closed = std::io::pipe().unwrap().1;
        let output = folder.command(&arguments).stdout(closed).stderr(Stdio::piped()).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{arguments}: {output:?}");
    }
}

#[test]
fn bash_completes_a_flag() {
    let folder = Folder::with(&[]);
    let ask =
        "COMP_WORDS=(lossfold risk --repo); COMP_CWORD=2; _lossfold lossfold --repo risk; echo $COMPREPLY";
    folder.write("try.sh", folder.out("completions bash") + ask);
    let output = std::process::Command::new("bash").arg(folder.path().join("try.sh")).output().unwrap();
    assert_eq!(output.stdout, b"--report\n");
}
