//! The server's configuration and limits.

use crate::harness::{Folder, Server};
use crate::server::{call, endless, kinds, on, request, result, small, wide};
use lossfold_api::v1::{Book, ComputeLossDistributionRequest, Priority, RiskQuery};
use std::io::{Read, Write};
use std::time::Duration;
use tonic::{Code, Status};
use tonic_types::StatusExt;

#[track_caller]
fn exhausted(status: Status, limit: &str, retry: bool) {
    assert!(status.code() == Code::ResourceExhausted && status.message().contains(limit), "{status}");
    assert_eq!(status.get_details_retry_info().is_some(), retry);
}

#[tokio::test]
async fn a_flag_goes_before_the_environment_and_that_before_the_file() {
    let folder = Folder::with(&[(
        "server.toml",
        "workers = 3\nlisten = \"127.0.0.1:0\"\nmetrics-listen = \"127.0.0.1:0\"\nallow-unauthenticated = false\n",
    )]);
    for (variable, flag, workers) in [(None, "", 3.0), (Some("5"), "", 5.0), (Some("5"), "--workers 7", 7.0)]
    {
        let mut command = folder.command(&format!("serve {flag}"));
        command.env("LOSSFOLD_CONFIG", "server.toml").envs(variable.map(|value| ("LOSSFOLD_WORKERS", value)));
        Server::spawn(command).reaches(&["lossfold_workers"], workers).await;
    }
}

#[test]
fn bad_settings_are_refused_before_a_port_is_bound() {
    let folder = Folder::with(&[("short", "desk abc\n")]);
    let files = [
        ("wokers = 2", &["server.toml", "wokers"][..]),
        ("workers = 0", &["server.toml", "workers", "from 1"]),
        ("retention = 7", &["retention", "unit"]),
        ("memory-limit = \"4\"", &["memory-limit", "unit"]),
        ("\nlisten = 127.0.0.1", &["line 2"]),
        ("tls-cert = \"none.pem\"", &["tls-key"]),
        ("tokens = \"short\"", &["short", "line 1", "16"]),
        ("tokens = \"none\"", &["cannot read"]),
    ];
    for (text, words) in files {
        folder.write("server.toml", text);
        folder.refuses("serve --listen 127.0.0.1:0 --config server.toml", words);
    }
    // This address is set aside for documentation, so no machine can bind it.
    folder.refuses("serve --listen 192.0.2.1:50051", &["allow-unauthenticated"]);
    let allowed = folder.run("serve --listen 192.0.2.1:50051 --allow-unauthenticated");
    assert!(allowed.status == 1 && allowed.err.contains("cannot listen"), "{}", allowed.err);
}

#[tokio::test]
async fn a_full_batch_queue_refuses_batch_work_and_still_answers_a_desk() {
    let server = Server::start(&Folder::with(&[]), "--workers 1 --queue-length 2");
    let mut client = server.client().await;
    let mut batch = async |seed| {
        let priority = Priority::Batch.into();
        client
            .compute_loss_distribution(ComputeLossDistributionRequest {
                priority,
                ..request(RiskQuery { seed, ..endless() })
            })
            .await
    };
    let open = [batch(0).await.unwrap(), batch(1).await.unwrap(), batch(2).await.unwrap()];
    exhausted(batch(3).await.unwrap_err(), "queue-length of 2", true);
    assert!(result(&server, small()).await.unwrap().converged);
    assert_eq!(
        [
            server.metric(&["lossfold_queue_depth", "batch"]),
            server.metric(&["lossfold_rejections_total", "queue"])
        ],
        [2.0, 1.0]
    );
    drop(open);
    for gauge in ["lossfold_queue_depth", "lossfold_running_requests", "lossfold_reserved_memory_bytes"] {
        server.reaches(&[gauge], 0.0).await;
    }
}

#[tokio::test]
async fn a_deadline_stops_the_work_even_if_the_client_stays() {
    let server = Server::start(&Folder::with(&[]), "");
    let mut hurried = tonic::Request::new(request(endless()));
    hurried.set_timeout(Duration::from_secs(2));
    let stream = server.client().await.compute_loss_distribution(hurried).await.unwrap().into_inner();
    server.reaches(&["lossfold_compute_duration_seconds_count"], 1.0).await;
    assert_eq!(kinds(stream).await.unwrap_err().code(), Code::DeadlineExceeded);
}

#[tokio::test]
async fn stalled_readers_hold_bounded_memory() {
    let server = Server::start(&Folder::with(&[]), "--memory-limit 150MiB --cache-limit 0B");
    let mut stalled = Vec::new();
    let refusal = loop {
        let mut stream = call(&server, wide()).await.unwrap();
        let begun = async {
            while !matches!(
                stream.message().await?.unwrap().event.unwrap().kind,
                Some(lossfold_api::v1::risk_event::Kind::Result(_))
            ) {}
            Ok(())
        };
        match begun.await {
            Ok(()) => stalled.push(stream),
            Err(status) => break status,
        }
        assert!(stalled.len() <= 6, "each of these answers has 24 MiB");
    };
    exhausted(refusal, "memory-limit of 150.0 MiB", true);
    assert!(server.metric(&["lossfold_reserved_memory_bytes"]) <= f64::from(150 << 20));
    drop(stalled);
    server.reaches(&["lossfold_reserved_memory_bytes"], 0.0).await;
    assert!(kinds(call(&server, wide()).await.unwrap()).await.unwrap().len() > 50);
}

#[tokio::test]
async fn each_limit_is_named_by_its_refusal() {
    let folder = Folder::with(&[]);
    let server = Server::start(&folder, "--calls-per-caller 1 --message-limit 1MiB --memory-limit 12MiB");
    let long = |rows| on(Book { loss: vec![1.0; rows], pd: vec![0.1; rows], ..Book::default() });
    let idle =
        async || server.until("the call has ended", async || result(&server, small()).await.is_ok()).await;
    exhausted(result(&server, long(60_000)).await.unwrap_err(), "memory-limit is 12.0 MiB", false);
    idle().await;
    folder.write("book.csv", folder.out("sample --names 40000"));
    folder.refuses(&format!("risk book.csv --server {}", server.address), &["message-limit", "1048576"]);
    idle().await;
    let _open = call(&server, endless()).await.unwrap();
    exhausted(call(&server, small()).await.unwrap_err(), "calls-per-caller", true);
}

/// An HTTP/2 frame.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A client library sends a request's message too soon after its headers to show this every time.
#[tokio::test]
async fn messages_that_follow_their_refusals_do_not_end_the_connection() {
    const DATA: u8 = 0;
    const HEADERS: u8 = 1;
    const SETTINGS: u8 = 4;
    const PING: u8 = 6;
    const GO_AWAY: u8 = 7;
    let folder = Folder::with(&[]);
    let server = Server::start(&folder, "--calls-per-caller 1 --workers 1");
    let _open = call(&server, endless()).await.unwrap();
    let mut socket = std::net::TcpStream::connect(&server.address).unwrap();
    let mut exchange = |frames: Vec<u8>, awaited: u8, mut count: usize| {
        socket.write_all(&frames).unwrap();
        while count > 0 {
            let mut head = [0; 9];
            socket.read_exact(&mut head).unwrap();
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            socket.read_exact(&mut payload).unwrap();
            assert_ne!(head[3], GO_AWAY, "{}", String::from_utf8_lossy(&payload));
            count -= usize::from(head[3] == awaited);
        }
    };
    exchange([&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, &[])].concat(), SETTINGS, 1);
    // POST, http and the path /, from the static table.
    let (headers, end_headers, end_stream) = ([0x83, 0x86, 0x84], 4, 1);
    for round in 0..30 {
        let streams = || (0..200).map(|call| 2 * (200 * round + call) + 1);
        exchange(streams().flat_map(|id| frame(HEADERS, end_headers, id, &headers)).collect(), HEADERS, 200);
        let message = |id| [frame(DATA, 0, id, &[0; 5]), frame(DATA, end_stream, id, &[])].concat();
        exchange(streams().flat_map(message).chain(frame(PING, 0, 0, &[0; 8])).collect(), PING, 1);
    }
}

#[test]
fn the_load_client_runs_its_four_measurements() {
    let report = Folder::with(&[]).out("bench --names 1000 --seconds 1");
    for words in ["of a health check", "of a fresh run", "the p99 rose", " 0 other failures", " MB"] {
        assert!(report.contains(words), "{words:?} is not in {report}");
    }
}

#[test]
fn the_load_client_replays_a_trading_day() {
    let report = Folder::with(&[]).out("bench --trading-day 1000 --names 1000 --seconds 1");
    for words in ["10 fills", "of the fresh charge", " MB", "uploaded whole by 0.00,"] {
        assert!(report.contains(words), "{words:?} is not in {report}");
    }
}
