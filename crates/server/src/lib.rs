//! The gRPC, HTTP and metrics listeners in front of the service.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod admit;
mod bodies;
mod config;
mod http;
mod identity;
mod linger;
mod observe;
mod origins;
mod prometheus;
mod readiness;
mod reloaded;
mod rpc;
mod shape;
mod tls;
mod tokens;
mod traces;

pub use self::http::{Routes, refusal};
pub use config::Config;
pub use traces::Traces;

use futures_util::FutureExt;
use lossfold_api::v1::book_service_server::BookServiceServer;
use lossfold_api::v1::job_service_server::JobServiceServer;
use lossfold_api::v1::live_book_service_server::LiveBookServiceServer;
use lossfold_api::v1::risk_service_server::RiskServiceServer;
use lossfold_api::v1::table_service_server::TableServiceServer;
use lossfold_service::{Service, StoreError};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio_stream::StreamExt;
use tonic::transport::server::TcpIncoming;

/// A client that does not answer a ping is taken to be gone, which stops its computations.
const KEEPALIVE: Duration = Duration::from_secs(20);
/// The largest request for health or reflection. These are not counted against the limit on memory.
const NAME_BYTES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    Store(StoreError),
    #[error("cannot listen on {0}: {1}; choose another address")]
    Listen(SocketAddr, std::io::Error),
    #[error("cannot serve: {0}")]
    Serve(Box<dyn std::error::Error + Send + Sync>),
}

fn failed(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Serve(error.into())
}

async fn bind(address: SocketAddr, what: &str) -> Result<TcpListener, Error> {
    let listener = TcpListener::bind(address).await.map_err(|error| Error::Listen(address, error))?;
    tracing::info!(address = %listener.local_addr().map_err(failed)?, "serving {what}");
    Ok(listener)
}

/// Checks the configuration, the store and the GPUs, serves until `stop` ends, and then drains.
pub async fn serve(
    config: &Config,
    service: &lossfold_service::Config,
    routes: Routes,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let config::Security { tls, identities } = config.check()?;
    let recorder = config.metrics_listen.map(|_| prometheus::record()).transpose().map_err(failed)?;
    let service = Arc::new(Service::open(service).await.map_err(|error| match error {
        StoreError::Setting(problem) => Error::Config(problem),
        error => Error::Store(error),
    })?);
    service.compute.start_devices().map_err(Error::Config)?;
    if let Some((address, recorder)) = config.metrics_listen.zip(recorder) {
        prometheus::serve(bind(address, "metrics").await?, recorder);
    }
    if let Some(tokens) = &identities.tokens {
        tokio::spawn(tokens.clone().keep_fresh());
    }
    if let Some(tls) = &tls {
        tokio::spawn(tls.clone().keep_fresh());
    }
    let callers = identities.tokens.as_ref().map_or_else(Vec::new, |tokens| tokens.get().callers());

    let (health, health_service) = tonic_health::server::health_reporter();
    let health_service = health_service.max_decoding_message_size(NAME_BYTES);
    let first = *service.store_health().borrow();
    readiness::report(&health, Some(first)).await;
    if let Some(address) = config.health_listen {
        let probes = tonic::transport::Server::builder().add_service(health_service.clone());
        tokio::spawn(probes.serve_with_incoming(TcpIncoming::from(bind(address, "health checks").await?)));
    }
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(lossfold_api::v1::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
    };
    let (rpc, most) = (rpc::Rpc(service.clone()), config.message_bytes);
    let admission = admit::AdmitLayer::new(identities, service.clone(), config);
    let router = tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .layer(observe::ObserveLayer::of_grpc())
        .layer(admission.clone())
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(failed)?.max_decoding_message_size(NAME_BYTES))
        .add_service(reflection().build_v1alpha().map_err(failed)?.max_decoding_message_size(NAME_BYTES))
        .add_service(RiskServiceServer::new(rpc.clone()).max_decoding_message_size(most))
        .add_service(LiveBookServiceServer::new(rpc.clone()).max_decoding_message_size(most))
        .add_service(BookServiceServer::new(rpc.clone()).max_decoding_message_size(most))
        .add_service(TableServiceServer::new(rpc.clone()).max_decoding_message_size(most))
        .add_service(JobServiceServer::new(rpc).max_decoding_message_size(most));

    let sockets = |listener| {
        TcpIncoming::from(listener).with_nodelay(Some(true)).map(|socket| socket.map(linger::Lingering::from))
    };
    let http_incoming = match config.http_listen {
        Some(address) => Some(sockets(bind(address, "HTTP").await?)),
        None => None,
    };
    let incoming = sockets(bind(config.listen, "gRPC").await?);
    service.start(callers);
    let (drain, draining) = tokio::sync::watch::channel(false);
    let told = || async { drop(draining.clone().wait_for(|&draining| draining).await) };
    let deadline = async {
        tokio::select! {
            () = stop => tracing::info!("draining"),
            () = readiness::follow(&health, service.store_health(), first) => {}
        }
        readiness::report(&health, None).await;
        drain.send_replace(true);
        tokio::time::sleep(config.drain).await;
    };
    let jobs = async {
        told().await;
        service.drain().await;
        Ok(())
    };
    let requests = async {
        let Some(incoming) = http_incoming else { return Ok(()) };
        let server =
            tonic::transport::Server::builder().accept_http1(true).http2_keepalive_interval(Some(KEEPALIVE));
        let server = server.layer(observe::ObserveLayer(routes.rpc));
        let http = self::http::Http::new(routes, admission, service.clone(), config);
        match tls.clone() {
            Some(tls) => server.serve_with_incoming_shutdown(http, tls::accept(incoming, tls), told()).await,
            None => server.serve_with_incoming_shutdown(http, incoming, told()).await,
        }
    };
    let calls = match tls.clone() {
        Some(tls) => router.serve_with_incoming_shutdown(tls::accept(incoming, tls), told()).left_future(),
        None => router.serve_with_incoming_shutdown(incoming, told()).right_future(),
    };
    tokio::select! {
        drained = async { tokio::try_join!(calls, requests, jobs) } => drained.map(drop).map_err(failed)?,
        () = deadline => tracing::warn!("calls or jobs were still running at the end of the drain"),
    }
    Ok(())
}
