//! The `/metrics` endpoint, and what each metric means.

use axum::http::header::CONTENT_TYPE;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use std::time::Duration;
use tokio::net::TcpListener;

/// From a cached answer to the default time limit.
const SECONDS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 15.0, 60.0, 300.0];

/// Samples pile up until they are folded into their buckets, whether or not anyone scrapes.
const UPKEEP_EVERY: Duration = Duration::from_secs(5);

/// The kind of each follows from the end of its name.
const METRICS: &[(&str, &str)] = &[
    ("lossfold_requests_total", "Finished calls."),
    ("lossfold_request_duration_seconds", "From a call's start to the end of its stream."),
    ("lossfold_rejections_total", "Requests that a limit or authentication refused."),
    ("lossfold_queue_depth", "Requests that wait for their first worker."),
    ("lossfold_queue_duration_seconds", "How long a request waited for its first worker."),
    ("lossfold_running_requests", "Requests that have workers."),
    ("lossfold_held_requests", "Requests that have started and are making way for others."),
    ("lossfold_compute_duration_seconds", "How long a request had workers."),
    ("lossfold_worker_duration_seconds", "That time, multiplied by its workers."),
    ("lossfold_workers", "Threads that may compute at one time."),
    ("lossfold_busy_workers", "Those of them that a request has."),
    ("lossfold_gpu_up", "1 while a device takes jobs."),
    ("lossfold_gpu_batch_duration_seconds", "How long a batch had one of a device's streams."),
    ("lossfold_gpu_memory_bytes", "The memory that books and batches hold on a device."),
    ("lossfold_gpu_memory_limit_bytes", "The most that they may hold."),
    ("lossfold_gpu_fallbacks_total", "Requests that ran on the CPU because a device failed."),
    ("lossfold_reserved_memory_bytes", "The memory that calls, jobs and unread answers hold of the limit."),
    ("lossfold_resident_memory_bytes", "The memory that the process holds."),
    ("lossfold_cache_lookups_total", "Lookups in the cache."),
    ("lossfold_cache_bytes", "The estimated size of the cache."),
    ("lossfold_unconverged_results_total", "Results that missed their tolerance."),
    (
        "lossfold_checks_total",
        "Calls that priced trades on a charge or held one to limits, by their outcome.",
    ),
    ("lossfold_check_duration_seconds", "From such a call's start to its answer."),
    ("lossfold_limit_breaches_total", "Limits that those calls found breached."),
    ("lossfold_fills_total", "Fills that were applied to live books, or found to have been."),
    ("lossfold_panics_total", "Requests that failed by a fault in lossfold."),
    ("lossfold_unfinished_jobs", "Stored jobs that are queued or running, in the whole cluster."),
    ("lossfold_redelivered_jobs_total", "Jobs that were started again after a worker left them."),
    ("lossfold_shared_pieces_total", "Pieces of large jobs, by the replica that computed them."),
    ("lossfold_ended_jobs_total", "Stored jobs that have ended."),
    ("lossfold_store_bytes", "The size of the store's file."),
    ("lossfold_store_full", "1 from a write that found no room until a write or a deletion succeeds."),
    ("lossfold_store_errors_total", "Reads and writes of the store that failed."),
    ("lossfold_tokens_stale", "1 while the token file cannot be read, and earlier tokens are in force."),
    ("lossfold_certificates_stale", "1 while the TLS files cannot be used, and earlier ones are in force."),
    ("lossfold_ready", "1 while the health check answers SERVING."),
];

/// Starts recording this process's metrics.
pub fn record() -> Result<PrometheusHandle, BuildError> {
    let handle = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
    for &(name, help) in METRICS {
        match name.rsplit('_').next() {
            Some("total") => metrics::describe_counter!(name, help),
            Some("seconds") => metrics::describe_histogram!(name, help),
            _ => metrics::describe_gauge!(name, help),
        }
    }
    // An alert on an increase needs the zero before it.
    for name in ["lossfold_unconverged_results_total", "lossfold_panics_total", "lossfold_store_errors_total"]
    {
        metrics::counter!(name).increment(0);
    }
    Ok(handle)
}

/// Only Linux tells.
fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<f64>().ok());
    Some(1024.0 * kibibytes?)
}

/// Serves the metrics in the background.
pub fn serve(listener: TcpListener, handle: PrometheusHandle) {
    let scraped = handle.clone();
    let page = move || {
        resident_bytes().inspect(|&bytes| metrics::gauge!("lossfold_resident_memory_bytes").set(bytes));
        std::future::ready(([(CONTENT_TYPE, "text/plain; version=0.0.4")], scraped.render()))
    };
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(page))).into_future(),
    );
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_EVERY).await;
            handle.run_upkeep();
        }
    });
}
