//! Durable jobs, and the store under them.

use crate::books::id;
use crate::harness::{Folder, SOVEREIGNS, Server};
use crate::nats::on_both_stores;
use crate::server::{endless, on, result, small, wide};
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::job_service_client::JobServiceClient;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::submission::Outcome;
use lossfold_api::v1::*;
use std::process::Stdio;
use tokio_stream::StreamExt;
use tonic::{Code, Status};

on_both_stores!(
    after_a_kill_each_of_a_hundred_jobs_has_its_one_right_result,
    one_bad_item_fails_alone,
    a_stream_resumes_at_any_chunk,
    cancelling_stops_the_work_and_frees_its_book,
    an_ended_job_expires_with_its_request_id,
    wait_prints_what_the_command_would_have,
    a_drain_ends_at_its_deadline_and_a_waiting_client_outlasts_the_restart
);

pub fn spec(request_id: &str, query: RiskQuery) -> JobSpec {
    let work =
        Work::LossDistribution(ComputeLossDistributionRequest { query: Some(query), ..Default::default() });
    JobSpec { request_id: request_id.to_owned(), work: Some(work), ..JobSpec::default() }
}

pub async fn submit(server: &Server, jobs: Vec<JobSpec>) -> Result<Vec<Result<Job, Failure>>, Status> {
    let response =
        JobServiceClient::new(server.channel().await).submit_jobs(SubmitJobsRequest { jobs }).await?;
    let outcome = |submission: Submission| match submission.outcome.unwrap() {
        Outcome::Job(job) => Ok(job),
        Outcome::Refusal(refusal) => Err(refusal),
    };
    Ok(response.into_inner().submissions.into_iter().map(outcome).collect())
}

pub async fn submit_one(server: &Server, query: RiskQuery) -> String {
    submit(server, vec![spec("", query)]).await.unwrap().remove(0).unwrap().id
}

/// The chunks of the answer after the given one.
pub async fn watch(server: &Server, id: &str, after_chunk: u32) -> Result<Vec<WatchJobResponse>, Status> {
    let request = WatchJobRequest { id: id.to_owned(), after_chunk };
    let stream = JobServiceClient::new(server.channel().await).watch_job(request).await?.into_inner();
    stream.filter(|response| !response.as_ref().is_ok_and(|response| response.chunk == 0)).collect().await
}

pub async fn answer(server: &Server, id: &str) -> Result<RiskResult, Status> {
    match &watch(server, id, 0).await?[..] {
        [
            WatchJobResponse {
                kind: Some(watch_job_response::Kind::Event(RiskEvent { kind: Some(Kind::Result(result)) })),
                ..
            },
        ] => Ok(result.clone()),
        other => panic!("{other:?} is not one result"),
    }
}

pub async fn list(server: &Server, state: JobState) -> Vec<Job> {
    let (mut client, mut jobs, mut page_token) =
        (JobServiceClient::new(server.channel().await), Vec::new(), String::new());
    loop {
        let page = client
            .list_jobs(ListJobsRequest { page_size: 7, page_token, state: state.into() })
            .await
            .unwrap()
            .into_inner();
        jobs.extend(page.jobs);
        page_token = page.next_page_token;
        if page_token.is_empty() {
            return jobs;
        }
    }
}

/// Each number gives other measures.
pub fn numbered(number: u32) -> RiskQuery {
    let book = Book {
        loss: (0..400).map(|row| f64::from(1 + (row * row + number) % 97 + number)).collect(),
        pd: vec![0.05; 400],
        ..Book::default()
    };
    RiskQuery { model: small().model, ..on(book) }
}

async fn after_a_kill_each_of_a_hundred_jobs_has_its_one_right_result(store: &str) {
    let folder = Folder::with(&[]);
    let specs = || (0..100).map(|number| spec(&format!("night-{number}"), numbered(number))).collect();
    let mut server = Server::start(&folder, &format!("{store} --workers 1"));
    // These fill the caller's places in the queue, so that the kill surely comes in the middle.
    let mut batch: Vec<JobSpec> = specs();
    batch.splice(30..30, [1, 2].map(|seed| spec("", RiskQuery { seed, ..endless() })));
    let mut jobs: Vec<Job> = submit(&server, batch).await.unwrap().into_iter().map(Result::unwrap).collect();
    let blocking: Vec<Job> = jobs.drain(30..32).collect();
    let early = answer(&server, &jobs[10].id).await.unwrap();
    assert!(list(&server, JobState::Queued).await.len() > 50);
    drop(server);

    server = Server::start(&folder, &format!("{store} --workers 1"));
    for job in blocking {
        JobServiceClient::new(server.channel().await)
            .cancel_job(CancelJobRequest { id: job.id })
            .await
            .unwrap();
    }
    answer(&server, &jobs[50].id).await.unwrap();
    drop(server);

    server = Server::start(&folder, store);
    let again = submit(&server, specs()).await.unwrap();
    let reference = Server::start(&folder, "");
    for ((number, job), again) in (0..).zip(&jobs).zip(again) {
        let (got, want) =
            (answer(&server, &job.id).await.unwrap(), result(&reference, numbered(number)).await.unwrap());
        assert_eq!(
            (again.unwrap().id, RiskResult { compute_seconds: want.compute_seconds, ..got }),
            (job.id.clone(), want)
        );
    }
    assert_eq!(answer(&server, &jobs[10].id).await.unwrap(), early, "a job that had ended is not run again");
    let ids = |jobs: &[Job]| jobs.iter().map(|job| job.id.clone()).collect::<Vec<_>>();
    assert_eq!(ids(&list(&server, JobState::Succeeded).await), ids(&jobs));
    assert_eq!(list(&server, JobState::Unspecified).await.len(), 102);
}

async fn one_bad_item_fails_alone(store: &str) {
    let server = Server::start(&Folder::with(&[]), store);
    let unknown_book = RiskQuery { source: Some(Source::BookId("none".to_owned())), ..small() };
    let batch = vec![
        spec("a", small()),
        spec("b", RiskQuery { confidences: vec![2.0], ..small() }),
        spec("a", small()),
        spec("a", numbered(1)),
        spec("c", unknown_book),
        spec(&"d".repeat(129), small()),
        JobSpec::default(),
    ];
    let outcomes = submit(&server, batch).await.unwrap();
    let codes: Vec<Code> = outcomes
        .iter()
        .map(|outcome| outcome.as_ref().map_or_else(|refusal| refusal.code.into(), |_| Code::Ok))
        .collect();
    assert_eq!(
        codes,
        [
            Code::Ok,
            Code::Ok,
            Code::Ok,
            Code::AlreadyExists,
            Code::NotFound,
            Code::InvalidArgument,
            Code::InvalidArgument
        ]
    );
    let id = |index: usize| outcomes[index].clone().unwrap().id;
    assert!(id(0) == id(2) && answer(&server, &id(0)).await.unwrap().converged);
    assert_eq!(answer(&server, &id(1)).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(
        list(&server, JobState::Failed).await[0].failure.as_ref().unwrap().faults[0].field,
        "query.confidences[0]"
    );
    assert!(submit(&server, vec![JobSpec::default(); 1001]).await.unwrap_err().message().contains("1000"));
}

async fn a_stream_resumes_at_any_chunk(store: &str) {
    let server = Server::start(&Folder::with(&[]), store);
    let id = submit_one(&server, wide()).await;
    let whole = watch(&server, &id, 0).await.unwrap();
    assert!(whole.len() > 50 && whole.iter().map(|chunk| chunk.chunk).eq(1..=whole.len() as u32));
    for after in [40, whole.len()] {
        assert!(watch(&server, &id, after as u32).await.unwrap() == whole[after..]);
    }
    assert_eq!(watch(&server, &id, 9999).await.unwrap_err().code(), Code::InvalidArgument);
}

async fn cancelling_stops_the_work_and_frees_its_book(store: &str) {
    let server = Server::start(&Folder::with(&[]), store);
    let (mut books, Some(Source::Book(book))) =
        (BookServiceClient::new(server.channel().await), endless().source)
    else {
        panic!()
    };
    let book = books
        .upload_book(tokio_stream::iter(book.upload_requests()))
        .await
        .unwrap()
        .into_inner()
        .book
        .unwrap()
        .id;
    let id = submit_one(&server, RiskQuery { source: Some(Source::BookId(book.clone())), ..endless() }).await;
    server.reaches(&["lossfold_running_requests", "batch"], 1.0).await;
    let delete = DeleteBookRequest { id: book };
    assert_eq!(books.delete_book(delete.clone()).await.unwrap_err().code(), Code::FailedPrecondition);
    let mut client = JobServiceClient::new(server.channel().await);
    for _ in 0..2 {
        let job =
            client.cancel_job(CancelJobRequest { id: id.clone() }).await.unwrap().into_inner().job.unwrap();
        assert_eq!(job.state(), JobState::Cancelled);
    }
    assert_eq!(watch(&server, &id, 0).await.unwrap_err().code(), Code::Cancelled);
    server.reaches(&["lossfold_running_requests"], 0.0).await;
    books.delete_book(delete).await.unwrap();
}

async fn an_ended_job_expires_with_its_request_id(store: &str) {
    let server = Server::start(&Folder::with(&[]), &format!("{store} --retention 1s --storage-limit 8KiB"));
    let first = submit(&server, vec![spec("a", small()), spec("b", small())]).await.unwrap();
    assert!(first[1].as_ref().unwrap_err().message.contains("storage-limit"));
    let id = first[0].clone().unwrap().id;
    server
        .until("the job expires", async || {
            watch(&server, &id, 0).await.is_err_and(|status| status.code() == Code::NotFound)
        })
        .await;
    server
        .until("its bytes are free", async || {
            submit(&server, vec![spec("a", numbered(0))]).await.unwrap()[0]
                .as_ref()
                .is_err_and(|refusal| refusal.message.contains("you have 0 B"))
        })
        .await;
    assert_ne!(submit(&server, vec![spec("a", small())]).await.unwrap()[0].as_ref().unwrap().id, id);
}

async fn wait_prints_what_the_command_would_have(store: &str) {
    let folder = Folder::with(&[("book.csv", SOVEREIGNS), ("bad.csv", "loss,pd\n1,2\n")]);
    let server = Server::start(&folder, store);
    let at = format!("--server {}", server.address);
    let detach = |arguments: &str| id(&folder.out(&format!("risk {arguments} --detach {at}")), "job");
    let asked = "book.csv --rho 0.3 --sensitivities --format csv --pmf";
    let job = detach(&format!("{asked} unused.csv --request-id first"));
    assert_eq!(detach(&format!("{asked} unused.csv --request-id first")), job);
    assert_eq!(
        folder.out(&format!("jobs wait {job} --pmf waited.csv {at}")),
        folder.out(&format!("risk {asked} direct.csv"))
    );
    assert_eq!(folder.read("waited.csv"), folder.read("direct.csv"));
    assert!(folder.out(&format!("jobs wait {job} --format table {at}")).starts_with("Confidence"));
    folder.refuses(&format!("jobs wait {} {at}", detach("bad.csv")), &["bad.csv", "row 1", "pd"]);
    folder.refuses(&format!("jobs cancel nothing {at}"), &["no job"]);
    let failed = folder.out(&format!("jobs list --state failed {at}"));
    assert!(failed.contains("bad.csv") && !failed.contains(&job));

    let forgetful = Server::start(&folder, "");
    let refused = folder.run(&format!("risk book.csv --detach --server {}", forgetful.address));
    assert!(refused.status == 1 && refused.err.contains("--data-dir"));
}

async fn a_drain_ends_at_its_deadline_and_a_waiting_client_outlasts_the_restart(store: &str) {
    let folder = Folder::with(&[]);
    let mut server = Server::start(&folder, &format!("{store} --drain-time 200ms"));
    let id = submit_one(&server, endless()).await;
    let waiting = folder
        .command(&format!("jobs wait {id} --server {}", server.address))
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    server.reaches(&["lossfold_requests_total", "GetJob"], 1.0).await;
    server.terminate();
    assert!(server.process.wait().unwrap().success());

    let server = Server::spawn(
        folder.command(&format!("serve {store} --metrics-listen 127.0.0.1:0 --listen {}", server.address)),
    );
    server.reaches(&["lossfold_running_requests", "batch"], 1.0).await;
    folder.out(&format!("jobs cancel {id} --server {}", server.address));
    let ended = waiting.wait_with_output().unwrap();
    assert!(
        ended.status.code() == Some(1)
            && String::from_utf8_lossy(&ended.stderr).contains("the job was cancelled")
    );
}

#[tokio::test]
async fn a_damaged_store_gives_a_clear_error_and_never_a_wrong_answer() {
    let folder = Folder::with(&[]);
    let mut server = Server::start(&folder, "--data-dir data");
    let id = submit_one(&server, numbered(0)).await;
    let right = answer(&server, &id).await.unwrap();
    server.terminate();
    server.process.wait().unwrap();
    let path = folder.path().join("data/lossfold.redb");
    let sound = std::fs::read(&path).unwrap();

    let figure = right.measures[0].expected_shortfall.to_le_bytes();
    let mut altered = sound.clone();
    (0..sound.len()).filter(|&at| sound[at..].starts_with(&figure)).for_each(|at| altered[at + 5] ^= 1);
    for damaged in [altered, sound[..sound.len() / 2].to_vec(), Vec::new(), vec![7; sound.len()]] {
        std::fs::write(&path, damaged).unwrap();
        let ran = folder.run("serve --listen 127.0.0.1:0 --data-dir data");
        assert!(
            ran.status == 1 && ran.err.contains("the store is damaged") && !ran.err.contains("serving"),
            "{}",
            ran.err
        );
    }

    // Damage under a running server is found by the record's own checksum.
    std::fs::write(&path, &sound).unwrap();
    let server = Server::start(&folder, "--data-dir data");
    let long = submit_one(&server, wide()).await;
    watch(&server, &long, 0).await.unwrap();
    let file = std::fs::OpenOptions::new().write(true).open(&path).unwrap();
    for at in (sound.len() as u64 + 2000..file.metadata().unwrap().len() - 8).step_by(1 << 16) {
        std::os::unix::fs::FileExt::write_at(&file, &[0x55; 8], at).unwrap();
    }
    let status = watch(&server, &long, 0).await.map(drop).unwrap_err();
    assert!(status.code() == Code::DataLoss && status.message().contains("damaged"), "{status}");
    server.reaches(&["lossfold_ready"], 0.0).await;
    result(&server, small()).await.unwrap();
}
