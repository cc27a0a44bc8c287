//! Live books: versions, fills, sharing and expiry, on both stores.

use crate::harness::{Folder, Server};
use crate::nats::{Nats, on_both_stores};
use crate::pre_trade::{TRADE, TRADED, number, trading_book};
use serde_json::{Value, json};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

on_both_stores!(
    a_fill_makes_the_next_version_and_a_check_follows_it,
    fills_of_several_callers_are_applied_once_however_often_the_server_is_killed,
    a_caller_gets_only_what_was_shared,
    earlier_versions_expire,
);

const UPLOAD: &str = "books upload book.csv --name trading --approach both --as-of 2026-12-18";

fn folder(obligors: usize) -> Folder {
    let (book, callers) = (trading_book(obligors), ["risk", "desk", "other"]);
    let token = |caller: &str| format!("{caller}-token-0123456789");
    let tokens: String = callers.map(|caller| format!("{caller} {}\n", token(caller))).concat();
    let folder = Folder::with(&[
        ("book.csv", &book),
        ("traded.csv", &(book.clone() + TRADED)),
        ("trade.csv", TRADE),
        ("tokens", &tokens),
    ]);
    callers.iter().for_each(|caller| folder.write(caller, token(caller)));
    folder
}

#[track_caller]
fn fails(folder: &Folder, arguments: &str, words: &str) -> String {
    let ran = folder.run(arguments);
    assert!(ran.status != 0 && ran.out.is_empty() && ran.err.contains(words), "{arguments}: {}", ran.err);
    ran.err
}

fn figures(result: &Value) -> Value {
    json!(["charge", "chargeError", "change", "changeError", "groups"].map(|name| &result[name]))
}

async fn a_fill_makes_the_next_version_and_a_check_follows_it(store: &str) {
    let folder = folder(300);
    let server = Server::start(&folder, store);
    let at = format!("--server {}", server.address);
    assert_eq!(folder.out(&format!("{UPLOAD} {at}")), "{\"name\": \"trading\", \"version\": 1}\n");
    folder.write("next.csv", TRADE.replace("T1", "T2").replace("O2", "O5"));
    let check =
        |at: &str| folder.json(&format!("drc --book trading --group-by desk --what-if next.csv {at}"));
    let first = check(&at);

    let apply = |rest: &str| format!("books apply {rest} {at}");
    for repeated in [false, true] {
        let said = folder.out(&apply("trading@1 trade.csv --request-id one"));
        assert_eq!(said, format!("{{\"version\": 2, \"repeated\": {repeated}}}\n"));
    }
    fails(&folder, &apply("trading next.csv --request-id one"), "request id");
    fails(&folder, &apply("trading@1 next.csv"), "version");
    folder.write("unknown.csv", TRADE.to_owned() + "T3,Credit,D1,Nobody,senior,5,5,1\n");
    fails(&folder, &apply("trading unknown.csv"), "no obligor \"Nobody\"");

    let charge = |book: &str| folder.json(&format!("drc {book} --approach both --summary {at}"));
    for (name, file) in [("trading", "traded.csv"), ("trading@1", "book.csv")] {
        let (live, whole) = (charge(&format!("--book {name}")), charge(file));
        assert_eq!(
            (figures(&live), figures(&live["standardised"])),
            (figures(&whole), figures(&whole["standardised"]))
        );
    }
    let (second, whole) = (check(&at), charge("traded.csv"));
    assert_eq!(
        (&first["audit"]["liveBook"]["version"], &second["audit"]["liveBook"]["version"]),
        (&json!(1), &json!(2))
    );
    let off = number(&second["charge"]) - number(&second["change"]) - number(&whole["charge"]);
    assert!(off.abs() <= number(&second["chargeError"]) + number(&whole["chargeError"]));

    // Half a year later the short positions have matured.
    let later = folder.run(&format!("drc --book trading --as-of 2027-07-01 --approach standardised {at}"));
    assert!(later.err.contains("53 of the book's positions have matured"), "{}", later.err);
    let why =
        folder.json(&format!("explain --book trading --book-before trading@1 --approach standardised {at}"));
    assert_eq!((&why["after"], &why["changes"][0]["id"]), (&whole["standardised"]["charge"], &json!("O2")));

    // An empty cache gives the same bits.
    drop(server);
    let server = Server::start(&folder, store);
    assert_eq!(figures(&check(&format!("--server {}", server.address))), figures(&second));
}

async fn fills_of_several_callers_are_applied_once_however_often_the_server_is_killed(store: &str) {
    const CALLERS: usize = 3;
    const FILLS: usize = 12;
    let folder = folder(20);
    let mut server = Server::start(&folder, store);
    folder.out(&format!("{UPLOAD} --server {}", server.address));
    let (address, done) = (Mutex::new(server.address.clone()), AtomicUsize::new(0));
    // Without ids, a fill that was applied twice would be two rows.
    let caller = |caller: usize| {
        let fill = |place: usize| {
            let (name, amount) = (format!("{caller}-{place}.csv"), 700_000 + caller * FILLS + place);
            folder.write(
                &name,
                format!("obligor,seniority,notional,market_value,maturity\nO1,senior,{amount},{amount},2\n"),
            );
            let attempt = |_| {
                let at = address.lock().unwrap().clone();
                let ran =
                    folder.run(&format!("books apply trading {name} --request-id {name} --server {at}"));
                assert_ne!(ran.status, 2, "{}", ran.err);
                serde_json::from_str::<Value>(&ran.out).ok()?["version"].as_u64()
            };
            let version = (0..200).find_map(attempt).expect("a server came back");
            done.fetch_add(1, SeqCst);
            version
        };
        Vec::from_iter((0..FILLS).map(fill))
    };
    let mut versions = std::thread::scope(|scope| {
        let callers = Vec::from_iter((0..CALLERS).map(|own| scope.spawn(move || caller(own))));
        for mark in [5, 13, 21, 29] {
            while done.load(SeqCst) < mark && !callers.iter().all(|own| own.is_finished()) {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            let mut address = address.lock().unwrap();
            server.process.kill().and_then(|()| server.process.wait()).unwrap();
            server = Server::start(&folder, store);
            address.clone_from(&server.address);
        }
        Vec::from_iter(callers.into_iter().flat_map(|own| own.join().unwrap()))
    });
    versions.sort_unstable();
    assert_eq!(versions, Vec::from_iter(2..2 + (CALLERS * FILLS) as u64));
    let rows = folder.out(&format!("books download trading --server {}", server.address));
    assert_eq!(rows.lines().count(), 1 + 60 + CALLERS * FILLS);
    for amount in (700_000..).take(CALLERS * FILLS) {
        assert_eq!(rows.lines().filter(|row| row.contains(&format!(",{amount}"))).count(), 1, "{rows}");
    }
}

#[tokio::test]
async fn replicas_take_turns_in_filling_one_book() {
    let (nats, folder) = (Nats::start(1, ""), folder(20));
    let replicas = [(); 2].map(|()| Server::start(&folder, &nats.arguments()));
    folder.out(&format!("{UPLOAD} --server {}", replicas[0].address));
    folder.write("fill.csv", "obligor,seniority,notional,market_value,maturity\nO1,senior,10,10,2\n");
    std::thread::scope(|scope| {
        for replica in &replicas {
            let apply = format!("books apply trading fill.csv --server {}", replica.address);
            let folder = &folder;
            scope.spawn(move || (0..10).for_each(|_| drop(folder.out(&apply))));
        }
    });
    let [first, second] = replicas.each_ref().map(|replica| {
        folder.json(&format!(
            "drc --book trading --approach standardised --what-if trade.csv --server {}",
            replica.address
        ))
    });
    assert_eq!((figures(&first), &first["audit"]["liveBook"]["version"]), (figures(&second), &json!(21)));
}

async fn a_caller_gets_only_what_was_shared(store: &str) {
    let folder = folder(20);
    let server = Server::start(&folder, &format!("--tokens tokens {store}"));
    let by =
        |caller: &str, command: &str| format!("{command} --server {} --token-file {caller}", server.address);
    let check = "drc --book risk/trading --approach standardised --group-by desk --what-if trade.csv";
    let commands = [
        check,
        "books show risk/trading",
        "books download risk/trading",
        "books apply risk/trading trade.csv",
        "risk --book risk/trading",
        "explain --book risk/trading --book-before risk/trading@1",
    ];
    let refusals = |caller: &str| commands.map(|command| fails(&folder, &by(caller, command), "trading"));
    let unknown = refusals("other");
    folder.out(&by("risk", UPLOAD));
    assert_eq!(refusals("desk"), unknown);

    folder.out(&by("risk", "books share trading desk --what-if --group desk=D1"));
    assert_eq!(refusals("other"), unknown);
    let (seen, all) = (folder.json(&by("desk", check)), folder.json(&by("risk", check)));
    let own = all["groups"].as_array().unwrap().iter().find(|group| group["id"] == "D1").unwrap();
    assert_eq!((&seen["charge"], &seen["groups"]), (&all["charge"], &json!([own])));
    let plain = folder.json(&by("desk", "drc --book risk/trading --group-by desk"));
    for answer in [&seen, &plain].map(Value::to_string) {
        assert!(["\"P1", "\"O1", "\"D0"].iter().all(|secret| !answer.contains(secret)), "{answer}");
    }
    for command in [commands[2], commands[3], commands[5], "drc --book risk/trading --contributions"] {
        fails(&folder, &by("desk", command), "trading");
    }
    folder.write("other.csv", TRADE.replace("D1", "D0"));
    fails(&folder, &by("desk", &check.replace("trade.csv", "other.csv")), "other.csv");

    folder.out(&by("risk", "books share trading desk --read --apply --group desk=D1"));
    fails(&folder, &by("desk", "books apply risk/trading other.csv"), "other.csv");
    folder.out(&by("desk", commands[3]));
    assert_eq!(folder.out(&by("desk", commands[2])).lines().count(), 62);
    folder.out(&by("risk", "books share trading desk"));
    assert_eq!(refusals("desk"), unknown);

    // A new book of the same name has none of the old one's grants or rows.
    folder.out(&by("risk", "books share trading desk --read"));
    folder.out(&by("risk", "books delete trading"));
    folder.out(&by("risk", UPLOAD));
    assert_eq!(refusals("desk"), unknown);
    assert_eq!(folder.out(&by("risk", "books download trading")).lines().count(), 61);
}

async fn earlier_versions_expire(store: &str) {
    let folder = folder(20);
    let server = Server::start(&folder, &format!("--version-retention 1s {store}"));
    let at = format!("--server {}", server.address);
    folder.out(&format!("{UPLOAD} {at}"));
    folder.out(&format!("books apply trading trade.csv {at}"));
    let charge = |name: &str| folder.run(&format!("drc --book {name} --approach standardised {at}"));
    server.until("the first version has expired", async || charge("trading@1").status != 0).await;
    assert!(charge("trading@1").err.contains("expired"));
    assert_eq!(charge("trading@2").status, 0);
}
