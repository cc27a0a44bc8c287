//! What lossfold does with JetStream itself: its limits, its settings, its losses and its leftovers.

use crate::books::id;
use crate::harness::{Folder, Server};
use crate::jobs::{answer, list, numbered, spec, submit, submit_one};
use crate::nats::Nats;
use crate::server::{endless, small};
use crate::stores::write_book;
use async_nats::jetstream::{self, Context};
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::job_service_client::JobServiceClient;
use lossfold_api::v1::{Book, JobState, ListBooksRequest, ListJobsRequest, RiskQuery};
use serde_json::{Value, json};
use tokio_stream::StreamExt;
use tonic::Code;

const OBJECTS: &str = "OBJ_lossfold-objects";
const STREAMS: [&str; 5] =
    ["KV_lossfold-state", "KV_lossfold-pieces", OBJECTS, "lossfold-work", "lossfold-endings"];

async fn replica(folder: &Folder, arguments: &str) -> Server {
    let server = Server::start(folder, arguments);
    server.reaches(&["lossfold_ready"], 1.0).await;
    server
}

struct Operator(async_nats::Client, Context);

impl Operator {
    async fn of(nats: &Nats) -> Self {
        let client = async_nats::connect(nats.address()).await.unwrap();
        Self(client.clone(), jetstream::new(client))
    }

    async fn ask(&self, subject: &str, body: &Value) -> Value {
        let answer: Value = self.1.request(subject.to_owned(), body).await.unwrap();
        assert!(answer["error"].is_null(), "{subject}: {answer}");
        answer
    }

    async fn info(&self, stream: &str) -> Value {
        self.ask(&format!("STREAM.INFO.{stream}"), &json!({})).await
    }

    /// The bytes that NATS answers anyone with during `work`.
    async fn traffic(&self, work: impl Future) -> usize {
        let (mut answers, mut bytes) = (self.0.subscribe("_INBOX.>").await.unwrap(), 0);
        self.info(OBJECTS).await;
        work.await;
        self.0.publish("_INBOX.end", "".into()).await.unwrap();
        while let Some(answer) = answers.next().await.filter(|answer| &*answer.subject != "_INBOX.end") {
            bytes += answer.length;
        }
        bytes
    }
}

fn run(folder: &Folder, server: &Server, command: &str) -> crate::harness::Ran {
    folder.run(&format!("{command} --server {}", server.address))
}

/// Uploads until there is no room, and checks that a deletion makes some.
async fn fills_and_recovers(folder: &Folder, server: &Server) {
    let upload = |rows, seed| {
        write_book(folder, "book.csv", rows, seed);
        run(folder, server, "books upload book.csv")
    };
    assert!(upload(600_000, 0).err.contains("is full"));
    let books = Vec::from_iter(
        (0..12)
            .map(|seed| upload(100_000, seed))
            .take_while(|ran| ran.status == 0)
            .map(|ran| id(&ran.out, "book")),
    );
    assert!((3..6).contains(&books.len()), "a failed upload has left its chunks: {}", books.len());
    assert!(upload(200_000, 0).err.contains("is full"));
    // These take all the room that is left.
    assert!((0..400).any(|seed| upload(4000, seed).status != 0));
    assert_eq!(run(folder, server, &format!("books download {}", books[0])).out.lines().count(), 100_001);
    assert_eq!(run(folder, server, "health").status, 0);
    assert_eq!(run(folder, server, &format!("books delete {}", books[0])).status, 0);
    assert_eq!(upload(50_000, 0).status, 0);
    server.reaches(&["lossfold_store_full"], 0.0).await;
    assert!(server.log().contains("the store is full"));
}

#[tokio::test]
async fn a_full_jetstream_refuses_writes_only() {
    let (folder, nats) = (Folder::with(&[]), Nats::with_store(1, "max_file_store: 8MB", ""));
    fills_and_recovers(&folder, &replica(&folder, &nats.arguments()).await).await;
}

#[tokio::test]
async fn an_account_may_demand_a_password_and_limits() {
    let account = "accounts { bank { jetstream { max_file: 64MB, max_bytes_required: true }, users: [{user: me, password: \"a@b,c\"}] } }";
    let (folder, nats) = (Folder::with(&[]), Nats::start(1, account));
    let login = format!("--nats nats://me:a%40b%2Cc@{}", nats.address());
    let unlimited = Server::start(&folder, &login);
    unlimited.until("the log has the remedy", async || unlimited.log().contains("set nats-max-bytes")).await;
    let server = replica(&folder, &format!("{login} --nats-max-bytes 9MiB")).await;
    answer(&server, &submit_one(&server, small()).await).await.unwrap();
    fills_and_recovers(&folder, &server).await;
    assert!(!server.log().contains("a%40b") && !server.log().contains("a@b"));

    let nats = Nats::start(1, "authorization { token: open-sesame }");
    replica(&folder, &format!("--nats open-sesame@{}", nats.address())).await;
    folder.refuses(
        "serve --listen 127.0.0.1:0 --nats a:b@127.0.0.1:1,a:c@127.0.0.1:2",
        &["URL 2 has another login"],
    );
}

#[tokio::test]
async fn a_replica_changes_only_the_settings_that_it_is_given() {
    let (folder, nats) = (Folder::with(&[("book.csv", "loss,pd\n5,0.1\n")]), Nats::start(3, ""));
    let (plain, operator) = (format!("--nats {}", nats.address()), Operator::of(&nats).await);
    let first = replica(&folder, &plain).await;
    let book = id(&run(&folder, &first, "books upload book.csv").out, "book");
    for stream in STREAMS {
        let mut config = operator.info(stream).await["config"].take();
        (config["description"], config["allow_direct"]) = ("the operator's".into(), false.into());
        operator.ask(&format!("STREAM.UPDATE.{stream}"), &config).await;
    }
    for arguments in [nats.arguments(), plain] {
        let server = replica(&folder, &arguments).await;
        for stream in STREAMS {
            let config = operator.info(stream).await["config"].take();
            assert_eq!(
                (&config["num_replicas"], &config["description"]),
                (&3.into(), &"the operator's".into()),
                "{stream}"
            );
        }
        // With direct gets off, only a leader can have answered.
        let reads = async || run(&folder, &server, &format!("books download {book}")).out.contains("0.1");
        server.until("the book is read", reads).await;
    }
}

#[tokio::test]
async fn what_nats_loses_is_made_again_and_a_lost_job_says_so() {
    let (folder, mut nats) = (Folder::with(&[("book.csv", "loss,pd\n5,0.1\n")]), Nats::start(1, ""));
    let (server, operator) =
        (replica(&folder, &format!("{} --workers 1", nats.arguments())).await, Operator::of(&nats).await);
    let book = id(&run(&folder, &server, "books upload book.csv").out, "book");
    let (running, queued) = (submit_one(&server, endless()).await, submit_one(&server, small()).await);
    server.reaches(&["lossfold_running_requests"], 1.0).await;
    for stream in ["lossfold-work", OBJECTS] {
        operator.ask(&format!("STREAM.DELETE.{stream}"), &json!({})).await;
    }
    for job in [running, queued] {
        assert_eq!(answer(&server, &job).await.unwrap_err().code(), Code::DataLoss);
    }
    assert!(run(&folder, &server, &format!("books download {book}")).err.contains("is missing"));
    run(&folder, &server, "books upload book.csv");
    assert_eq!(run(&folder, &server, &format!("books download {book}")).status, 0);

    answer(&server, &submit_one(&server, small()).await).await.unwrap();
    let names = operator.ask("CONSUMER.NAMES.lossfold-work", &json!({})).await;
    operator
        .ask(
            &format!("CONSUMER.DELETE.lossfold-work.{}", names["consumers"][0].as_str().unwrap()),
            &json!({}),
        )
        .await;
    answer(&server, &submit_one(&server, numbered(1)).await).await.unwrap();

    nats.wipe(0);
    nats.revive(0);
    server
        .until("a book is taken", async || run(&folder, &server, "books upload book.csv").status == 0)
        .await;
    answer(&server, &submit_one(&server, numbered(2)).await).await.unwrap();
}

#[tokio::test]
async fn no_caller_waits_behind_another_s_jobs() {
    let (night, desk) = ("n".repeat(16), "d".repeat(16));
    let folder = Folder::with(&[
        ("tokens", &format!("night {night}\ndesk {desk}")),
        ("night", &night),
        ("desk", &desk),
    ]);
    folder.write("book.csv", "loss,pd\n5,0.1\n");
    let nats = Nats::start(1, "");
    let server = replica(&folder, &format!("{} --workers 1 --tokens tokens", nats.arguments())).await;
    for seed in 0..3 {
        run(
            &folder,
            &server,
            &format!(
                "risk book.csv --method monte-carlo --paths 1e12 --seed {seed} --detach --token-file night"
            ),
        );
    }
    let job = id(&run(&folder, &server, "risk book.csv --detach --token-file desk").out, "job");
    server.reaches(&["lossfold_ended_jobs_total", "succeeded"], 1.0).await;
    assert_eq!(run(&folder, &server, &format!("jobs wait {job} --token-file desk")).status, 0);
    server.reaches(&["lossfold_unfinished_jobs"], 3.0).await;
}

#[tokio::test]
async fn a_page_of_a_list_does_not_cost_the_whole_list() {
    const COUNT: u32 = 1000;
    let (folder, nats) = (Folder::with(&[]), Nats::start(1, ""));
    let (server, operator) =
        (replica(&folder, &format!("{} --workers 1", nats.arguments())).await, Operator::of(&nats).await);
    // The first keeps the others waiting.
    submit_one(&server, endless()).await;
    submit(&server, (1..COUNT).map(|_| spec("", RiskQuery::default())).collect()).await.unwrap();
    let (mut books, mut jobs) =
        (BookServiceClient::new(server.channel().await), JobServiceClient::new(server.channel().await));
    for loss in 1..=COUNT {
        let book = Book { loss: vec![loss.into()], pd: vec![0.1], ..Book::default() };
        books.upload_book(tokio_stream::iter(book.upload_requests())).await.unwrap();
    }
    let of_books =
        operator.traffic(books.list_books(ListBooksRequest { page_size: 2, ..Default::default() })).await;
    let of_jobs =
        operator.traffic(jobs.list_jobs(ListJobsRequest { page_size: 2, ..Default::default() })).await;
    // The keys alone have over 90 bytes each.
    assert!(of_books.max(of_jobs) < 60 * COUNT as usize, "{of_books} {of_jobs}");

    let (mut ids, mut page_token) = (Vec::new(), String::new());
    while ids.is_empty() || !page_token.is_empty() {
        let page =
            books.list_books(ListBooksRequest { page_size: 70, page_token }).await.unwrap().into_inner();
        ids.extend(page.books.into_iter().map(|book| book.id));
        page_token = page.next_page_token;
    }
    assert!(ids.len() == COUNT as usize && ids.is_sorted_by(|a, b| a < b));
    let listed = list(&server, JobState::Unspecified).await;
    assert!(listed.len() == COUNT as usize && listed.is_sorted_by(|a, b| a.id < b.id));
}

#[tokio::test]
async fn what_a_dead_replica_left_is_swept_and_an_expired_job_leaves_nothing() {
    let (folder, nats) = (Folder::with(&[("book.csv", "loss,pd\n5,0.1\n")]), Nats::start(1, ""));
    let arguments = format!("{} --retention 1s", nats.arguments().replace("2s", "1s"));
    let (server, operator) = (replica(&folder, &arguments).await, Operator::of(&nats).await);
    let book = id(&run(&folder, &server, "books upload book.csv").out, "book");
    let large = RiskQuery { tolerance: Some(0.5), ..endless() };
    submit(&server, vec![spec("night", large)]).await.unwrap()[0].as_ref().unwrap();
    // Chunks without a description, and an object whose name, book.lost, no record has.
    let description = json!({"nuid": "owned", "size": 1, "chunks": 1}).to_string();
    for (key, content) in [("C.alone", "x"), ("C.owned", "x"), ("M.Ym9vay5sb3N0", &description)] {
        operator
            .1
            .publish(format!("$O.lossfold-objects.{key}"), content.to_owned().into())
            .await
            .unwrap()
            .await
            .unwrap();
    }
    server
        .until("only the book is left", async || operator.info(OBJECTS).await["state"]["messages"] == 2)
        .await;
    let keys = async || {
        operator.ask("STREAM.INFO.KV_lossfold-state", &json!({"subjects_filter": ">"})).await.to_string()
    };
    server.until("no key of the job is left", async || !keys().await.contains("state.index.job.")).await;
    assert!(!keys().await.contains("state.request.") && !keys().await.contains("state.job."));
    assert_eq!(run(&folder, &server, &format!("books download {book}")).status, 0);
}
