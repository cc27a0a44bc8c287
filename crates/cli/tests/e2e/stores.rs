//! What earlier versions stored, and a disk that is full.

use crate::books::id;
use crate::harness::{Folder, Server};
use crate::jobs::{answer, list, spec, submit, submit_one, watch};
use crate::nats::{Nats, on_both_stores};
use crate::security::certify;
use crate::server::{on, small, wide};
use lossfold_api::v1::{Book, JobState};
use serde_json::Value;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use tonic::Code;

on_both_stores!(what_a_name_with_a_byte_order_mark_stored_goes_to_the_name_without_it);

/// A later version may add fields.
fn holds(now: &Value, then: &Value, path: &str) {
    match (now, then) {
        (_, Value::Object(fields)) => {
            fields.iter().for_each(|(name, then)| holds(&now[name], then, &format!("{path}.{name}")))
        }
        (Value::Array(now), Value::Array(then)) => {
            assert_eq!(now.len(), then.len(), "{path}");
            now.iter().zip(then).for_each(|(now, then)| holds(now, then, path));
        }
        _ => assert_eq!(now, then, "{path}"),
    }
}

fn gunzip(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(std::fs::File::open(path).unwrap()).read_to_end(&mut bytes).unwrap();
    bytes
}

fn untar(path: &Path, into: &Path) {
    assert!(Command::new("tar").arg("-xzf").arg(path).current_dir(into).status().unwrap().success());
}

/// Those that `scripts/store_fixture.py` made with this file. Each holds books, a job of every kind, and jobs that
/// failed, were cancelled or had yet to run.
fn versions_with(file: &str) -> Vec<PathBuf> {
    let stores = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stores")).unwrap();
    let stores = stores.map(|entry| entry.unwrap().path());
    let stores = Vec::from_iter(stores.filter(|store| store.join(file).exists()));
    assert!(!stores.is_empty());
    stores
}

async fn gives_its_answers(folder: &Folder, store: &str, answers: &Path) {
    let server = Server::start(folder, &format!("{store} --retention 30years --version-retention 30years"));
    server.reaches(&["lossfold_ready"], 1.0).await;
    let answers: Vec<Value> = serde_json::from_slice(&gunzip(answers)).unwrap();
    // The job that had yet to run is waited for last. With two workers it may end, and be listed, at any time.
    let resumed = answers.last().unwrap()["command"].as_str().unwrap().strip_prefix("jobs wait ").unwrap();
    for answer in &answers {
        let command = answer["command"].as_str().unwrap();
        let ran = folder.run(&format!("{command} --server {}", server.address));
        assert_eq!(Value::from(ran.status), answer["status"], "{command}: {}", ran.err);
        let mut out = serde_json::from_str(&ran.out).unwrap_or(Value::String(ran.out));
        if let Some(Value::Array(jobs)) = out.get_mut("jobs") {
            jobs.retain(|job| job["id"] != resumed);
        }
        holds(&out, &answer["out"], command);
    }
}

#[tokio::test]
async fn the_files_of_earlier_versions_open_whole() {
    for version in versions_with("answers.json.gz") {
        let folder = Folder::with_examples();
        folder.write("lossfold.redb", gunzip(&version.join("lossfold.redb.gz")));
        gives_its_answers(&folder, "--data-dir .", &version.join("answers.json.gz")).await;
    }
}

#[tokio::test]
async fn the_streams_of_earlier_versions_open_whole() {
    for version in versions_with("nats-answers.json.gz") {
        let mut nats = Nats::start(1, "");
        nats.wipe(0);
        untar(&version.join("nats.tar.gz"), &nats.store(0));
        nats.revive(0);
        gives_its_answers(&Folder::with_examples(), &nats.arguments(), &version.join("nats-answers.json.gz"))
            .await;
    }
}

/// Unpacks one of the two stores of the first release, and returns what each command must print.
fn unpack(kind: &str, into: &Path) -> serde_json::Map<String, Value> {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stores/0.1.0-both");
    untar(&kept.join(format!("{kind}.tar.gz")), into);
    serde_json::from_slice(&gunzip(&kept.join(format!("{kind}.json.gz")))).unwrap()
}

#[tokio::test]
async fn both_stores_of_the_first_release_give_their_recorded_answers() {
    let (folder, mut nats) = (Folder::with(&[]), Nats::start(1, ""));
    folder.write("rated-1000.csv", include_str!("../stores/0.1.0-both/rated-1000.csv"));
    nats.wipe(0);
    let stores = [
        (unpack("embedded", folder.path()), "--data-dir .".to_owned()),
        (unpack("nats", &nats.store(0)), nats.arguments()),
    ];
    nats.revive(0);
    for (answers, store) in stores {
        let server = Server::start(&folder, &format!("{store} --retention 30years"));
        server.reaches(&["lossfold_ready"], 1.0).await;
        let listed = list(&server, JobState::Unspecified).await;
        assert!(listed.len() == 7 && listed.is_sorted_by_key(|job| &job.id) && answers.len() == 10);
        for (command, then) in &answers {
            let out = folder.out(&format!("{command} --server {}", server.address));
            let now = if then.is_string() { Value::String(out) } else { serde_json::from_str(&out).unwrap() };
            if *then != "" {
                holds(&now, then, command);
            }
        }
    }
}

async fn what_a_name_with_a_byte_order_mark_stored_goes_to_the_name_without_it(store: &str) {
    let token = "t".repeat(24);
    let folder =
        Folder::with(&[("book.csv", "loss,pd\n5,0.1\n"), ("token", &format!("\u{feff}{token}\r\n"))]);
    // Only a certificate can still give such a name.
    certify(&folder, "bank", &["server", "\u{feff}desk"]);
    let mut server = Server::start(
        &folder,
        &format!("{store} --tls-cert server.pem --tls-key server.key --client-ca bank.pem"),
    );
    let at = format!(
        "--server {} --server-ca bank.pem --client-cert \u{feff}desk.pem --client-key \u{feff}desk.key",
        server.address
    );
    let book = id(&folder.out(&format!("books upload book.csv {at}")), "book");
    let submit = format!("risk --book-id {book} --detach --request-id night");
    let job = id(&folder.out(&format!("{submit} {at}")), "job");
    let before = folder.out(&format!("jobs wait {job} --format json {at}"));
    server.terminate();
    server.process.wait().unwrap();

    folder.write("tokens", format!("\u{feff}desk {token}\r\n"));
    let server = Server::start(&folder, &format!("{store} --tokens tokens"));
    let run =
        |command: &str| folder.out(&format!("{command} --server {} --token-file token", server.address));
    server.until("the job is the caller's", async || run("jobs list").contains(&job)).await;
    assert_eq!(run(&format!("jobs wait {job} --format json")), before);
    assert!(run("books list").contains(&book) && run(&format!("books download {book}")).contains("0.1"));
    assert_eq!(id(&run(&submit), "job"), job);
    assert!(!server.log().contains('\u{feff}') && !server.log().contains("feff}"), "{}", server.log());
}

/// Writes a book of 16 bytes a row.
pub fn write_book(folder: &Folder, name: &str, rows: usize, seed: usize) {
    folder.write(
        name,
        format!("loss,pd\n{}", String::from_iter((0..rows).map(|row| format!("{},0.01\n", 1 + row + seed)))),
    );
}

/// A limit on the size of files stands in for the disk, since filling a real one needs privileges.
fn on_a_small_disk(folder: &Folder) -> Server {
    let mut limited = Command::new("bash");
    let serve = "trap '' XFSZ; ulimit -f 9000; exec \"$0\" serve --data-dir data --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0";
    limited.args(["-c", serve, env!("CARGO_BIN_EXE_lossfold")]).current_dir(folder.path());
    Server::spawn(limited)
}

fn bytes_read(server: &Server) -> u64 {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", server.process.id())).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
}

#[tokio::test]
async fn a_full_disk_refuses_writes_only() {
    let folder = Folder::with(&[]);
    let mut server = on_a_small_disk(&folder);
    let run = |server: &Server, command: &str| folder.run(&format!("{command} --server {}", server.address));
    let upload = |server: &Server, seed| {
        write_book(&folder, "book.csv", 40_000, seed);
        run(server, "books upload book.csv")
    };
    let books = Vec::from_iter(
        (0..20)
            .map(|seed| upload(&server, seed))
            .take_while(|ran| ran.status == 0)
            .map(|ran| id(&ran.out, "book")),
    );
    assert!((4..20).contains(&books.len()));
    for _ in 0..3 {
        let before = bytes_read(&server);
        assert!(upload(&server, 99).err.contains("disk of the store is full"));
        assert!(
            bytes_read(&server) - before < 640_000 * books.len() as u64 / 2,
            "the whole file was read again"
        );
        assert_eq!(run(&server, &format!("books download {}", books[0])).out.lines().count(), 40_001);
        assert_eq!(["health", "health --service writes"].map(|health| run(&server, health).status), [0, 1]);
        drop(server);
        server = on_a_small_disk(&folder);
    }
    assert_eq!(std::fs::metadata(folder.path().join("data/lossfold.reserve")).unwrap().len(), 4 << 20);
    books[1..4].iter().for_each(|book| assert_eq!(run(&server, &format!("books delete {book}")).status, 0));
    assert_eq!((upload(&server, 99).status, run(&server, "health --service writes").status), (0, 0));
}

#[tokio::test]
async fn a_full_disk_is_named_and_loses_no_accepted_job() {
    let folder = Folder::with(&[]);
    let server = on_a_small_disk(&folder);
    let early = submit_one(&server, small()).await;
    let before = answer(&server, &early).await.unwrap();
    let huge = on(Book { loss: vec![1.0; 1 << 20], pd: vec![0.1; 1 << 20], ..Book::default() });
    let refusal = submit(&server, vec![spec("huge", huge)]).await.unwrap_err();
    assert!(
        refusal.code() == Code::ResourceExhausted && refusal.message().contains("disk of the store is full"),
        "{refusal}"
    );
    assert_eq!(answer(&server, &early).await.unwrap(), before);

    // This job fits, and its answer does not. That is counted while it waits.
    let errors = server.metric(&["lossfold_store_errors_total"]);
    let late = submit_one(&server, wide()).await;
    server
        .until("storing the answer fails", async || server.metric(&["lossfold_store_errors_total"]) > errors)
        .await;
    assert!(server.metric(&["lossfold_reserved_memory_bytes"]) > 24e6);
    drop(server);
    let server = Server::start(&folder, "--data-dir data");
    assert!(watch(&server, &late, 0).await.unwrap().len() > 50);
    let listed = list(&server, JobState::Unspecified).await;
    assert_eq!(listed.len(), 2);

    write_book(&folder, "book.csv", 600_000, 0);
    folder.out(&format!("books upload book.csv --server {}", server.address));
    let taken = 512 * std::fs::metadata(folder.path().join("data/lossfold.redb")).unwrap().blocks();
    assert!((taken as f64) < 1.25 * (listed[1].size_bytes + 16 * 600_000) as f64, "{taken}");
}
