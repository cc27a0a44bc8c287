//! The `/metrics` endpoint.

use axum::http::header::CONTENT_TYPE;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder};
use std::time::Duration;
use tokio::net::TcpListener;

/// From a cached answer to the default time limit.
const SECONDS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 15.0, 60.0, 300.0];

/// Samples pile up until they are folded into their buckets, whether or not anyone scrapes.
const UPKEEP_EVERY: Duration = Duration::from_secs(5);

/// Starts recording this process's metrics, and serves them in the background.
pub fn start(listener: TcpListener) -> Result<(), BuildError> {
    let handle = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
    let scraped = handle.clone();
    let page = move || std::future::ready(([(CONTENT_TYPE, "text/plain; version=0.0.4")], scraped.render()));
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(page))).into_future(),
    );
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_EVERY).await;
            handle.run_upkeep();
        }
    });
    Ok(())
}
