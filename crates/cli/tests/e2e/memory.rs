//! What counts against `memory-limit`. The benchmark measures what the process then holds.

use crate::books::id;
use crate::harness::{Folder, Server};
use crate::models::distinct_lgds;
use lossfold_api::v1::DownloadBookRequest;
use lossfold_api::v1::book_service_client::BookServiceClient;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Endpoint;
use tonic::{Code, Request, Status};

const RESERVED: &[&str] = &["lossfold_reserved_memory_bytes"];

/// Any request, as its first field may be sent.
#[derive(prost::Message)]
struct Raw {
    #[prost(bytes, repeated, tag = "1")]
    first: Vec<Vec<u8>>,
}

async fn refusal(server: &Server, rpc: &'static str, first: Vec<Vec<u8>>) -> Status {
    let mut client = tonic::client::Grpc::new(server.channel().await);
    client.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<Raw, ()>::default();
    client.unary(Request::new(Raw { first }), PathAndQuery::from_static(rpc), codec).await.unwrap_err()
}

#[tokio::test]
async fn a_message_is_weighed_before_it_is_unpacked() {
    let server = Server::start(&Folder::with(&[]), "--memory-limit 16MiB --data-dir data");
    let jobs = refusal(&server, "/lossfold.v1.JobService/SubmitJobs", vec![Vec::new(); 500_000]).await;
    assert!(
        jobs.code() == Code::InvalidArgument
            && jobs.message().contains("500000 entries and the limit is 1000"),
        "{jobs}"
    );
    // Empty texts in a list of the first field: observations, copulas, the ids of a book, and sheets.
    for (rpc, key) in [
        ("/lossfold.v1.RiskService/ComputeAggregate", 0x22),
        ("/lossfold.v1.RiskService/FitCounts", 0x12),
        ("/lossfold.v1.BookService/UploadBook", 0x0a),
        ("/lossfold.v1.TableService/ReadTables", 0x0a),
    ] {
        let status = refusal(&server, rpc, vec![[key, 0].repeat(500_000)]).await;
        assert!(
            status.code() == Code::ResourceExhausted && status.message().contains("memory-limit"),
            "{rpc}: {status}"
        );
    }
    let health = refusal(&server, "/grpc.health.v1.Health/Check", vec![vec![b'a'; 10_000]]).await;
    assert_eq!(health.code(), Code::OutOfRange);
    server.reaches(RESERVED, 0.0).await;
}

/// What a law takes must also be freed, after the last checkpoint.
#[test]
fn a_law_of_an_lgd_takes_under_three_kilobytes() {
    let folder = distinct_lgds(20_000);
    let server = Server::start(&folder, "--workers 1 --memory-limit 56MiB");
    let flags = format!("--rho 0.2 --method spectral --pass-limit 0 --server {}", server.address);
    let ran = folder.run(&format!("risk lgds.csv {flags}"));
    assert!(ran.out.contains("Method spectral"), "{}", ran.err);
}

#[tokio::test]
async fn stalled_downloads_are_counted_and_keep_further_ones_out() {
    let folder = Folder::with(&[]);
    folder.write(
        "book.csv",
        format!("id,loss,pd\n{}", String::from_iter((0..60_000).map(|row| format!("{row},1,0.1\n")))),
    );
    let server = Server::start(&folder, "--memory-limit 32MiB");
    let id = id(&folder.out(&format!("books upload book.csv --server {}", server.address)), "book");
    let endpoint = Endpoint::from_shared(format!("http://{}", server.address)).unwrap();
    let channel =
        endpoint.initial_stream_window_size(300_000).initial_connection_window_size(1 << 30).connect().await;
    let (mut client, mut stalled) = (BookServiceClient::new(channel.unwrap()), Vec::new());
    let refusal = loop {
        assert!(stalled.len() < 40, "{} bytes are counted", server.metric(RESERVED));
        let mut rows =
            client.download_book(DownloadBookRequest { id: id.clone() }).await.unwrap().into_inner();
        match rows.message().await {
            Ok(_) => stalled.push(rows),
            Err(refusal) => break refusal,
        }
    };
    assert!(stalled.len() > 8 && refusal.code() == Code::ResourceExhausted, "{} {refusal}", stalled.len());
    drop(stalled);
    server.reaches(RESERVED, 0.0).await;
}

/// Linux would fill the pages that a server has handed back, and its memory would rise all day.
#[test]
fn a_server_asks_for_no_huge_pages() {
    let server = Server::start(&Folder::with(&[]), "");
    let maps = std::fs::read_to_string(format!("/proc/{}/smaps", server.process.id())).unwrap();
    let flags = Vec::from_iter(maps.lines().filter_map(|line| line.strip_prefix("VmFlags:")));
    assert!(!flags.is_empty() && !flags.iter().any(|flags| flags.split(' ').any(|flag| flag == "hg")));
}
