//! Many replicas on NATS, and the loss of some of each.

use crate::books::id;
use crate::harness::{Folder, Server};
use crate::jobs::{answer, list, numbered, spec, submit, submit_one};
use crate::nats::Nats;
use crate::security::certify;
use crate::server::{endless, result, small};
use base64::Engine;
use lossfold_api::v1::{JobState, RiskQuery, RiskResult};
use nkeys::KeyPair;
use serde_json::json;
use tonic::Code;

async fn replica(folder: &Folder, nats: &Nats) -> Server {
    let server = Server::start(folder, &format!("{} --workers 1", nats.arguments()));
    server.reaches(&["lossfold_ready"], 1.0).await;
    server
}

/// Asks again while the cluster is choosing new leaders.
async fn patient_answer(server: &Server, id: &str) -> RiskResult {
    server.until("the job has its answer", async || answer(server, id).await.is_ok()).await;
    RiskResult { compute_seconds: 0.0, ..answer(server, id).await.unwrap() }
}

async fn alone(query: RiskQuery) -> RiskResult {
    RiskResult {
        compute_seconds: 0.0,
        ..result(&Server::start(&Folder::with(&[]), ""), query).await.unwrap()
    }
}

/// Seconds of work on one core, most of it in passes that are worth sharing.
fn large(method: &str, passes: u32) -> RiskQuery {
    let (method, pass_limit) = (method.to_owned(), Some(passes));
    RiskQuery { method, pass_limit, reverse_stress: true, confidences: vec![0.99], ..endless() }
}

#[tokio::test]
async fn two_hundred_jobs_outlast_a_killed_replica_a_killed_nats_node_and_a_frozen_replica() {
    let (folder, mut nats) = (Folder::with(&[]), Nats::start(3, ""));
    let (killed, frozen, sound) =
        (replica(&folder, &nats).await, replica(&folder, &nats).await, replica(&folder, &nats).await);
    let ended = |server: &Server| server.metric(&["lossfold_ended_jobs_total"]);
    let mut ids = Vec::new();
    let mut send = async |numbers: std::ops::Range<u32>| {
        let specs: Vec<_> =
            numbers.map(|number| spec(&format!("night-{number}"), numbered(number))).collect();
        // NATS may be choosing a new leader during any try, so both submissions are retried, as an orchestrator's would be.
        let answers = std::cell::RefCell::new(Vec::new());
        let accepted = async || {
            let id = |job: Result<lossfold_api::v1::Job, _>| job.ok().map(|job| job.id);
            let jobs = submit(&sound, specs.clone()).await.ok();
            answers
                .borrow_mut()
                .extend(jobs.and_then(|jobs| jobs.into_iter().map(id).collect::<Option<Vec<_>>>()));
            answers.borrow().len() == 2
        };
        sound.until("the batch is accepted twice", accepted).await;
        let [first, second] = <[_; 2]>::try_from(answers.take()).unwrap();
        assert_eq!(first, second);
        ids.extend(first);
    };
    tokio::join!(send(0..70), async {
        killed.until("it has worked", async || ended(&killed) >= 3.0).await;
        killed.signal("KILL");
    });
    let before = ended(&frozen);
    tokio::join!(send(70..140), async {
        frozen.until("it has worked", async || ended(&frozen) >= before + 3.0).await;
        nats.kill(1);
    });
    let before = ended(&frozen);
    tokio::join!(send(140..200), async {
        frozen.until("it has worked", async || ended(&frozen) > before).await;
        frozen.signal("STOP");
    });
    let mut answers = Vec::new();
    for id in &ids {
        answers.push(patient_answer(&sound, id).await);
    }
    frozen.signal("CONT");
    frozen.reaches(&["lossfold_unfinished_jobs"], 0.0).await;
    frozen.reaches(&["lossfold_running_requests"], 0.0).await;

    let single = Server::start(&folder, "");
    for ((number, id), got) in (0..).zip(&ids).zip(answers) {
        assert_eq!(
            got,
            RiskResult {
                compute_seconds: 0.0,
                cached: got.cached,
                ..result(&single, numbered(number)).await.unwrap()
            }
        );
        assert_eq!(patient_answer(&frozen, id).await, got);
    }
    let jobs = list(&frozen, JobState::Unspecified).await;
    assert!(jobs.len() == 200 && jobs.iter().all(|job| job.state() == JobState::Succeeded));
}

#[tokio::test]
async fn a_worker_that_wakes_after_its_claim_has_passed_changes_nothing() {
    let (folder, nats) = (Folder::with(&[]), Nats::start(1, ""));
    let sleeper = replica(&folder, &nats).await;
    let id = submit_one(&sleeper, large("windowed", 8)).await;
    sleeper.reaches(&["lossfold_running_requests"], 1.0).await;
    sleeper.signal("STOP");
    let other = replica(&folder, &nats).await;
    let first = answer(&other, &id).await.unwrap();
    assert_eq!(other.metric(&["lossfold_redelivered_jobs_total"]), 1.0);
    sleeper.signal("CONT");
    sleeper.reaches(&["lossfold_running_requests"], 0.0).await;
    assert_eq!(
        (answer(&sleeper, &id).await.unwrap(), sleeper.metric(&["lossfold_ended_jobs_total"])),
        (first, 0.0)
    );
}

#[tokio::test]
async fn a_live_worker_keeps_its_claim_and_a_job_that_keeps_killing_workers_is_failed() {
    let (folder, nats) = (Folder::with(&[]), Nats::start(1, ""));
    let start = || Server::start(&folder, &nats.arguments().replace("2s", "1s"));
    let mut worker = start();
    let id = submit_one(&worker, endless()).await;
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert_eq!(worker.metric(&["lossfold_redelivered_jobs_total"]), 0.0);
    for _ in 0..5 {
        worker.reaches(&["lossfold_running_requests"], 1.0).await;
        drop(worker);
        worker = start();
    }
    let status = answer(&worker, &id).await.unwrap_err();
    assert!(status.code() == Code::Aborted && status.message().contains("5 workers"), "{status}");
}

#[tokio::test]
async fn with_nats_down_jobs_are_refused_queries_are_answered_and_the_replica_recovers() {
    let (folder, mut nats) = (Folder::with(&[]), Nats::start(1, ""));
    nats.kill(0);
    let server = Server::start(&folder, &format!("{} --health-listen 127.0.0.1:0", nats.arguments()));
    let probes = server
        .log()
        .lines()
        .find_map(|line| Some(line.split_once("health checks address=")?.1.to_owned()))
        .unwrap();
    let health = |flag: &str| folder.run(&format!("health --server {probes} {flag}")).status;
    for _ in 0..2 {
        server.reaches(&["lossfold_ready"], 0.0).await;
        let refusal = submit(&server, vec![spec("", small())]).await.unwrap_err();
        assert!(
            refusal.code() == Code::Unavailable && refusal.message().contains("NATS cannot be reached"),
            "{refusal}"
        );
        assert!(result(&server, small()).await.unwrap().converged);
        assert_eq!(["", "--service live", "--service lossfold.v1.RiskService"].map(health), [1, 0, 0]);
        nats.revive(0);
        server.reaches(&["lossfold_ready"], 1.0).await;
        patient_answer(&server, &submit_one(&server, small()).await).await;
        assert_eq!(health(""), 0);
        nats.kill(0);
    }
}

#[tokio::test]
async fn idle_replicas_share_a_large_job_and_change_no_bit() {
    let (folder, nats) = (Folder::with(&[]), Nats::start(1, ""));
    let replicas = [replica(&folder, &nats).await, replica(&folder, &nats).await];
    // On a busy machine the holder may end a job before its helper has had a turn.
    for seed in 0.. {
        let query = RiskQuery { seed, ..large("spectral", 16) };
        let id = submit_one(&replicas[0], query.clone()).await;
        assert_eq!(patient_answer(&replicas[0], &id).await, alone(query).await);
        let holds =
            |server: &&Server| server.log().lines().any(|line| line.contains(&id) && line.contains("ended"));
        if replicas.iter().find(holds).unwrap().metric(&["lossfold_shared_pieces_total", "other"]) > 0.0 {
            break;
        }
        assert!(seed < 5, "no piece of six jobs came from a helper");
    }

    // A helper that dies with a piece in hand only costs time.
    let query = RiskQuery { seed: 1, ..large("windowed", 14) };
    let id = submit_one(&replicas[0], query.clone()).await;
    let helps =
        |server: &Server| server.log().lines().any(|line| line.contains(&id) && line.contains("helping"));
    replicas[0].until("one helps", async || replicas.iter().any(helps)).await;
    let helper = usize::from(helps(&replicas[1]));
    let own = replicas[helper].metric(&["lossfold_shared_pieces_total", "own"]);
    replicas[helper]
        .until("it has given a piece", async || {
            replicas[helper].metric(&["lossfold_shared_pieces_total", "own"]) > own
        })
        .await;
    replicas[helper].signal("KILL");
    assert_eq!(patient_answer(&replicas[1 - helper], &id).await, alone(query).await);
}

#[tokio::test]
async fn books_priorities_request_ids_and_cancellation_hold_across_replicas() {
    let (folder, nats) = (Folder::with(&[("book.csv", "loss,pd\n5,0.1\n")]), Nats::start(1, ""));
    let replicas = [replica(&folder, &nats).await, replica(&folder, &nats).await];
    let run = |replica: usize, command: &str| {
        folder.out(&format!("{command} --server {}", replicas[replica].address))
    };
    let mut blocking = Vec::new();
    for seed in 0..3 {
        blocking.push(submit_one(&replicas[0], RiskQuery { seed, ..endless() }).await);
    }
    replicas[0]
        .until("each has taken one", async || list(&replicas[0], JobState::Running).await.len() == 2)
        .await;

    let book = id(&run(0, "books upload book.csv"), "book");
    let urgent = format!("risk --book-id {book} --detach --priority interactive --request-id once");
    let job = id(&run(1, &urgent), "job");
    assert_eq!(id(&run(0, &urgent), "job"), job);
    assert_eq!(answer(&replicas[0], &job).await.unwrap().measures[0].value_at_risk, 5.0);
    assert_eq!(list(&replicas[1], JobState::Queued).await[0].id, blocking[2]);

    blocking.iter().rev().for_each(|job| drop(run(0, &format!("jobs cancel {job}"))));
    replicas[1].reaches(&["lossfold_running_requests"], 0.0).await;
    replicas[1].reaches(&["lossfold_unfinished_jobs"], 0.0).await;
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: serde_json::Value) -> String {
    let encode = |bytes: &[u8]| base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes);
    let claims = json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "name": "test", "nats": nats});
    let signed = format!(
        "{}.{}",
        encode(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#),
        encode(claims.to_string().as_bytes())
    );
    format!("{signed}.{}", encode(&issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test]
async fn nats_can_demand_credentials_and_a_certificate() {
    let folder = Folder::with(&[]);
    certify(&folder, "bank", &["nats", "replica"]);
    let (operator, system, account, user) =
        (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account(), KeyPair::new_user());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1});
    let accounts = [(&system, json!({})), (&account, limits)].map(|(account, limits)| {
        format!(
            "{}: {}",
            account.public_key(),
            jwt(&operator, account, json!({"type": "account", "version": 2, "limits": limits}))
        )
    });
    let user_jwt =
        jwt(&account, &user, json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}));
    let block = |name: &str, text: &str| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n");
    folder.write(
        "user.creds",
        block("NATS USER JWT", &user_jwt) + &block("USER NKEY SEED", &user.seed().unwrap()),
    );
    let settings = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload: {{ {} }}\n\
         tls {{ cert_file: \"{at}/nats.pem\", key_file: \"{at}/nats.key\", ca_file: \"{at}/bank.pem\", verify: true }}",
        jwt(&operator, &operator, json!({"type": "operator", "version": 2})),
        system.public_key(),
        accounts.join(", "),
        at = folder.path().display(),
    );
    let nats = Nats::start(1, &settings);
    let (tls, credentials) = (
        "--nats-ca bank.pem --nats-cert replica.pem --nats-key replica.key",
        "--nats-credentials user.creds",
    );
    let start = |more: &str| Server::start(&folder, &format!("{} {more}", nats.arguments()));
    let server = start(&format!("{tls} {credentials}"));
    server.reaches(&["lossfold_ready"], 1.0).await;
    answer(&server, &submit_one(&server, small()).await).await.unwrap();
    for lacking in [tls.to_owned(), format!("--nats-ca bank.pem {credentials}")] {
        assert_eq!(
            submit(&start(&lacking), vec![spec("", small())]).await.unwrap_err().code(),
            Code::Unavailable
        );
    }
    folder.refuses(
        &format!("serve --listen 127.0.0.1:0 {} --nats-credentials bank.pem", nats.arguments()),
        &["nats-credentials"],
    );
    folder
        .refuses(&format!("serve --listen 127.0.0.1:0 {} --data-dir data", nats.arguments()), &["keep one"]);
}
