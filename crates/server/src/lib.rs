//! The gRPC and metrics listeners in front of the service.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod observe;
mod prometheus;
mod risk;

use lossfold_api::v1::risk_service_server::RiskServiceServer;
use lossfold_service::Service;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;

/// The largest request. It holds a few million positions.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// A client that does not answer a ping is taken to be gone, which stops its computations.
const KEEPALIVE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    /// How long open calls may go on after the signal to stop.
    pub drain: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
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

/// Serves until `stop` ends, and then drains.
pub async fn serve(
    config: &Config,
    service: Arc<Service>,
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    if let Some(address) = config.metrics_listen {
        prometheus::start(bind(address, "metrics").await?).map_err(failed)?;
    }
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<RiskServiceServer<risk::Risk>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(lossfold_api::v1::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
    };
    let router = tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .layer(observe::ObserveLayer)
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(failed)?)
        .add_service(reflection().build_v1alpha().map_err(failed)?)
        .add_service(
            RiskServiceServer::new(risk::Risk(service)).max_decoding_message_size(MAX_MESSAGE_BYTES),
        );

    let incoming = TcpIncoming::from(bind(config.listen, "gRPC").await?).with_nodelay(Some(true));
    let (drain, draining) = tokio::sync::oneshot::channel();
    let deadline = async {
        stop.await;
        tracing::info!("draining");
        health.set_not_serving::<RiskServiceServer<risk::Risk>>().await;
        health.set_service_status("", tonic_health::ServingStatus::NotServing).await;
        let _ = drain.send(());
        tokio::time::sleep(config.drain).await;
    };
    tokio::select! {
        served = router.serve_with_incoming_shutdown(incoming, async { draining.await.unwrap_or(()) }) => served.map_err(failed)?,
        () = deadline => tracing::warn!("calls were still open at the end of the drain"),
    }
    Ok(())
}
