//! Tokens, certificates, and what one caller can learn of another.

use crate::books::id;
use crate::harness::{Folder, Server};
use crate::nats::on_both_stores;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

on_both_stores!(tokens_name_the_caller_and_change_without_a_restart);

const BOOK: &str = "id,loss,pd\nsecret-name,987654,0.1\n";
const DESK: &str = "desk-token-0123456789";
const NIGHT: &str = "night-token-0123456789";

#[track_caller]
fn fails(folder: &Folder, arguments: &str, words: &str) {
    let ran = folder.run(arguments);
    assert!(ran.status != 0 && ran.out.is_empty() && ran.err.contains(words), "{arguments}: {}", ran.err);
}

/// No id of the first caller means anything to the second, and no answer of it is cached for the second.
fn keeps_apart(folder: &Folder, first: &str, second: &str) {
    let book = id(&folder.out(&format!("books upload book.csv {first}")), "book");
    let job = id(&folder.out(&format!("risk book.csv --detach --request-id same {first}")), "job");
    folder.out(&format!("jobs wait {job} {first}"));
    for command in
        [format!("books download {book}"), format!("books delete {book}"), format!("risk --book-id {book}")]
    {
        fails(folder, &format!("{command} {second}"), "you have no book");
    }
    for command in ["wait", "cancel"] {
        fails(folder, &format!("jobs {command} {job} {second}"), "you have no job");
    }
    for (list, known) in [("books", &book), ("jobs", &job)] {
        let has = |caller: &str| folder.out(&format!("{list} list {caller}")).contains(known);
        assert_eq!((has(first), has(second)), (true, false));
    }
    let cached = |caller: &str| folder.json(&format!("risk book.csv {caller}"))["cached"] == true;
    assert_eq!((cached(first), cached(second)), (true, false));
    assert_ne!(id(&folder.out(&format!("risk book.csv --detach --request-id same {second}")), "job"), job);
}

async fn tokens_name_the_caller_and_change_without_a_restart(store: &str) {
    let tokens = format!("# callers\ndesk {DESK}\n\nnight {NIGHT}\n");
    let folder = Folder::with(&[
        ("book.csv", BOOK),
        ("tokens", &tokens),
        ("desk", DESK),
        ("night", NIGHT),
        ("wrong", &DESK[1..]),
    ]);
    let server = Server::start(&folder, &format!("--tokens tokens {store}"));
    let as_ = |caller: &str| format!("--server {} --token-file {caller}", server.address);
    keeps_apart(&folder, &as_("desk"), &as_("night"));
    for command in ["risk book.csv", "books list", "books upload book.csv", "jobs list"] {
        fails(&folder, &format!("{command} {}", as_("wrong")), "Unauthenticated");
        fails(&folder, &format!("{command} --server {}", server.address), "Unauthenticated");
    }
    HealthClient::new(server.channel().await).check(HealthCheckRequest::default()).await.unwrap();

    folder.write("tokens", format!("desk {NIGHT} oops\n"));
    server.reaches(&["lossfold_tokens_stale"], 1.0).await;
    folder.out(&format!("books list {}", as_("desk")));
    folder.write("tokens", format!("desk {}\n", &DESK[1..]));
    server
        .until("the new token works", async || {
            folder.run(&format!("books list {}", as_("wrong"))).status == 0
        })
        .await;
    fails(&folder, &format!("books list {}", as_("desk")), "Unauthenticated");
}

#[tokio::test]
async fn the_finest_log_has_ids_and_callers_but_no_tokens_or_positions() {
    let folder = Folder::with(&[
        ("book.csv", BOOK),
        ("bad.csv", &BOOK.replace("0.1", "7")),
        ("tokens", &format!("desk {DESK}")),
        ("desk", DESK),
    ]);
    let mut command = folder
        .command("serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --tokens tokens --log-format json");
    command.env("LOSSFOLD_LOG", "trace");
    let server = Server::spawn(command);
    let at = format!("--server {} --token-file desk", server.address);
    folder.out(&format!("risk book.csv {at}"));
    fails(&folder, &format!("risk bad.csv {at}"), "secret-name");

    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let mut request = tonic::Request::new(crate::server::request(crate::server::small()));
    for (name, value) in [
        ("authorization", format!("bearer {DESK}")),
        ("traceparent", parent.to_owned()),
        ("x-request-id", "mine-1".to_owned()),
    ] {
        request.metadata_mut().insert(name, value.parse().unwrap());
    }
    let response = server.client().await.compute_loss_distribution(request).await.unwrap();
    assert_eq!(response.metadata().get("x-request-id").unwrap(), "mine-1");
    crate::server::kinds(response.into_inner()).await.unwrap();
    server.until("all calls are logged", async || server.log().matches("\"finished\"").count() == 3).await;

    let lines: Vec<serde_json::Value> =
        server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let computed = lines.iter().rfind(|line| line["message"] == "computed").unwrap();
    assert_eq!(
        [&computed["span"]["request_id"], &computed["span"]["traceparent"], &computed["span"]["caller"]],
        ["mine-1", parent, "desk"]
    );
    assert!([DESK, "secret-name", "987654"].iter().all(|secret| !server.log().contains(secret)));
}

/// Writes an authority `NAME.pem`, and for each holder `HOLDER.pem` and `HOLDER.key`.
pub fn certify(folder: &Folder, name: &str, holders: &[&str]) {
    let named = |name: &str, hosts: Vec<String>| {
        let mut params = CertificateParams::new(hosts).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        params
    };
    let mut params = named(name, Vec::new());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    folder.write(&format!("{name}.pem"), authority.pem());
    for holder in holders {
        let key = KeyPair::generate().unwrap();
        let certificate = named(holder.trim_start_matches("false-"), vec!["127.0.0.1".to_owned()])
            .signed_by(&key, &authority)
            .unwrap();
        folder.write(&format!("{holder}.pem"), certificate.pem());
        folder.write(&format!("{holder}.key"), key.serialize_pem());
    }
}

#[test]
fn certificates_name_the_caller_and_wrong_ones_are_refused() {
    let folder = Folder::with(&[("book.csv", BOOK)]);
    certify(&folder, "bank", &["server", "desk", "night"]);
    certify(&folder, "other", &["false-desk"]);
    let server = Server::start(
        &folder,
        "--tls-cert server.pem --tls-key server.key --client-ca bank.pem --data-dir data",
    );
    let at = format!("--server {}", server.address);
    let as_ = |caller: &str| {
        format!("{at} --server-ca bank.pem --client-cert {caller}.pem --client-key {caller}.key")
    };
    keeps_apart(&folder, &as_("desk"), &as_("night"));
    let distrustful = as_("desk").replace("bank.pem", "other.pem");
    for wrong in [as_("false-desk"), format!("{at} --server-ca bank.pem"), distrustful, at] {
        fails(&folder, &format!("books list {wrong}"), "server");
    }

    let one_sided = Server::start(&folder, "--tls-cert server.pem --tls-key server.key");
    folder.out(&format!("risk book.csv --server https://{} --server-ca bank.pem", one_sided.address));
    folder.refuses("serve --listen 127.0.0.1:0 --tls-cert server.pem --tls-key desk.key", &["tls-key"]);
    folder.refuses(
        "serve --listen 127.0.0.1:0 --tls-cert server.pem --tls-key server.key --client-ca book.csv",
        &["client-ca"],
    );
}

#[tokio::test]
async fn certificates_change_without_a_restart() {
    let folder = Folder::with(&[]);
    certify(&folder, "old", &["server", "desk"]);
    let server = Server::start(&folder, "--tls-cert server.pem --tls-key server.key --client-ca old.pem");
    let works = |authority: &str| {
        let files = format!("--server-ca {authority}.pem --client-cert desk.pem --client-key desk.key");
        folder.run(&format!("books list --server {} {files}", server.address)).status == 0
    };
    folder.write("server.key", "half written");
    server.reaches(&["lossfold_certificates_stale"], 1.0).await;
    assert!(works("old"));
    folder.write("former.pem", folder.read("old.pem"));
    certify(&folder, "new", &["server", "desk"]);
    folder.write("old.pem", folder.read("new.pem"));
    server.until("the new ones are used", async || works("new")).await;
    assert!(!works("former"));
    server.reaches(&["lossfold_certificates_stale"], 0.0).await;
}
