//! `lossfold serve`, as gRPC clients see it.

use crate::harness::{Folder, Server};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{
    Book, ComputeLossDistributionRequest, ComputeLossDistributionResponse, LoadingColumn, Model, RiskQuery,
    RiskResult,
};
use prost::Message;
use tonic::{Code, Status, Streaming};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_types::StatusExt;

pub fn on(book: Book) -> RiskQuery {
    RiskQuery { source: Some(Source::Book(book)), ..RiskQuery::default() }
}

pub fn small() -> RiskQuery {
    RiskQuery {
        model: Some(Model { rho: Some(0.2), ..Model::default() }),
        ..on(Book { loss: vec![1.0, 2.0], pd: vec![0.1, 0.2], ..Book::default() })
    }
}

/// Its pmf has a million rows.
pub fn wide() -> RiskQuery {
    RiskQuery {
        pmf: true,
        method: "exact".to_owned(),
        ..on(Book {
            loss: (0..20).map(|j| f64::from(1 << j)).collect(),
            pd: vec![0.4; 20],
            ..Book::default()
        })
    }
}

/// Sampling cannot reach its tolerance within its time limit.
pub fn endless() -> RiskQuery {
    let column = |factor: u32| LoadingColumn {
        name: factor.to_string(),
        beta: (0..5000).map(|row| f64::from((row * row + factor * row) % 31) / 100.0).collect(),
        factor: vec![],
    };
    let book = Book {
        loss: (0..5000).map(|row| f64::from(1000 + row * 7 % 991)).collect(),
        pd: vec![0.1; 5000],
        loadings: (0..8).map(column).collect(),
        ..Book::default()
    };
    RiskQuery { tolerance: Some(1e-7), ..on(book) }
}

pub fn request(query: RiskQuery) -> ComputeLossDistributionRequest {
    ComputeLossDistributionRequest { query: Some(query), ..Default::default() }
}

pub async fn result(server: &Server, query: RiskQuery) -> Result<RiskResult, Status> {
    let result = |kind| if let Kind::Result(result) = kind { Some(result) } else { None };
    Ok(kinds(call(server, query).await?).await?.into_iter().find_map(result).unwrap())
}

pub async fn call(
    server: &Server,
    query: RiskQuery,
) -> Result<Streaming<ComputeLossDistributionResponse>, Status> {
    Ok(server.client().await.compute_loss_distribution(request(query)).await?.into_inner())
}

pub async fn kinds(mut stream: Streaming<ComputeLossDistributionResponse>) -> Result<Vec<Kind>, Status> {
    let mut kinds = Vec::new();
    while let Some(response) = stream.message().await? {
        assert!(response.encoded_len() < 1 << 20);
        kinds.push(response.event.unwrap().kind.unwrap());
    }
    Ok(kinds)
}

#[tokio::test]
async fn progress_comes_first_then_the_measures_then_the_chunks() {
    let server = Server::start(&Folder::with(&[]), "");
    let kinds =
        kinds(call(&server, RiskQuery { contributions: true, ..wide() }).await.unwrap()).await.unwrap();
    let rank = |kind: &Kind| match kind {
        Kind::Progress(_) | Kind::Estimate(_) => 0,
        Kind::Result(_) => 1,
        Kind::Details(_) | Kind::Candidates(_) => 2,
        Kind::Pmf(_) => 3,
        other => panic!("{other:?} is no part of this answer"),
    };
    let mut ranks: Vec<_> = kinds.iter().map(rank).collect();
    ranks.dedup();
    assert_eq!(ranks, [0, 1, 2, 3]);
    assert_eq!(
        kinds
            .iter()
            .map(|kind| if let Kind::Pmf(chunk) = kind { chunk.loss.len() } else { 0 })
            .sum::<usize>(),
        1 << 20
    );
}

#[tokio::test]
async fn hanging_up_stops_the_computation() {
    let server = Server::start(&Folder::with(&[]), "");
    let mut stream = call(&server, endless()).await.unwrap();
    while !matches!(stream.message().await.unwrap().unwrap().event.unwrap().kind, Some(Kind::Estimate(_))) {}
    assert_eq!(server.metric(&["lossfold_running_requests"]), 1.0);
    drop(stream);
    server.reaches(&["lossfold_running_requests"], 0.0).await;
    server.reaches(&["lossfold_requests_total", "ComputeLossDistribution", "Cancelled"], 1.0).await;
}

#[tokio::test]
async fn a_stalled_reader_holds_no_worker() {
    let server = Server::start(&Folder::with(&[]), "--workers 1");
    let stalled = call(&server, wide()).await.unwrap();
    kinds(call(&server, small()).await.unwrap()).await.unwrap();
    server.reaches(&["lossfold_running_requests"], 0.0).await;
    server.reaches(&["lossfold_requests_total", "ComputeLossDistribution"], 1.0).await;
    assert!(kinds(stalled).await.unwrap().len() > 50);
    server.reaches(&["lossfold_requests_total", "ComputeLossDistribution", "Ok"], 2.0).await;
}

#[tokio::test]
async fn bad_input_names_its_fields_and_fits_in_a_header() {
    let server = Server::start(&Folder::with(&[]), "");
    let book = Book {
        id: (0..5000).map(|row| format!("{}{row}", "\u{7}".repeat(300))).collect(),
        loss: vec![1.0; 5000],
        pd: vec![f64::NAN; 5000],
        ..Book::default()
    };
    let status = async { kinds(call(&server, on(book)).await?).await }.await.unwrap_err();
    let faults = status.get_details_bad_request().unwrap().field_violations;
    assert_eq!(
        (status.code(), faults[1].field.as_str(), faults[10].description.as_str()),
        (Code::InvalidArgument, "query.book.pd[1]", "and 4990 more faults")
    );
    let empty = async { kinds(call(&server, RiskQuery::default()).await?).await }.await.unwrap_err();
    assert!(empty.code() == Code::InvalidArgument && empty.message().contains("empty"));
}

#[tokio::test]
async fn health_turns_when_the_server_drains() {
    let mut server = Server::start(&Folder::with(&[]), "");
    let request = HealthCheckRequest { service: "lossfold.v1.RiskService".to_owned() };
    let mut health = HealthClient::new(server.channel().await).watch(request).await.unwrap().into_inner();
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    let open = call(&server, wide()).await.unwrap();
    server.terminate();
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    drop(health);
    assert!(matches!(kinds(open).await.unwrap().last(), Some(Kind::Pmf(_))));
    assert!(tokio::task::spawn_blocking(move || server.process.wait().unwrap().success()).await.unwrap());
}

#[test]
fn a_foreign_client_gets_an_answer_through_reflection() {
    let server = Server::start(&Folder::with(&[]), "");
    let path =
        format!("{}/../../.tools/linters/bin:{}", env!("CARGO_MANIFEST_DIR"), std::env::var("PATH").unwrap());
    for version in ["grpc-v1", "grpc-v1alpha"] {
        let output = std::process::Command::new("buf")
            .env("PATH", &path)
            .args(["curl", "--protocol", "grpc", "--http2-prior-knowledge", "--reflect-protocol", version])
            .args(["-d", r#"{"query": {"book": {"loss": [100, 250], "pd": [0.01, 0.02]}, "model": {"rho": 0.2}, "confidences": [0.99]}}"#])
            .arg(format!("http://{}/lossfold.v1.RiskService/ComputeLossDistribution", server.address))
            .output()
            .expect("this test needs buf, which scripts/test installs");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let events: Vec<serde_json::Value> =
            serde_json::Deserializer::from_slice(&output.stdout).into_iter().map(Result::unwrap).collect();
        assert_eq!(events.last().unwrap()["event"]["result"]["measures"][0]["valueAtRisk"], 250);
    }
}
