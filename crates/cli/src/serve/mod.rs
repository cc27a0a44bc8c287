//! `lossfold serve`.

mod settings;

pub use settings::{Settings, read_table};

use crate::failure::Failure;
use std::os::unix::process::CommandExt;
use std::process::Command;
use tokio::signal::unix::{SignalKind, signal};

/// mimalloc reads its options before `main`, so the process starts afresh with those that the environment does not set. If that
/// fails, it goes on as it is.
fn hand_back_freed_memory_soon() {
    const OPTIONS: [(&str, &str); 2] = [
        // By default freed memory is kept for a second, in which refused requests can leave as much again as the limit allows.
        // With no delay at all, a short request would spend half its time taking back what it has just freed.
        ("MIMALLOC_PURGE_DELAY", "100"),
        // Linux would slowly fill what has been handed back again, in order to make huge pages.
        ("MIMALLOC_ALLOW_THP", "0"),
    ];
    let unset = Vec::from_iter(OPTIONS.into_iter().filter(|option| std::env::var_os(option.0).is_none()));
    let mut arguments = std::env::args_os();
    if let (false, Ok(program), Some(name)) = (unset.is_empty(), std::env::current_exe(), arguments.next()) {
        let _ = Command::new(program).arg0(name).args(arguments).envs(unset).exec();
    }
}

pub fn run(settings: Settings) -> Result<(), Failure> {
    hand_back_freed_memory_soon();
    let settings = settings.with_file()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let start = |endpoint| runtime.block_on(async { lossfold_server::Traces::start(endpoint) });
    let traces = settings.otlp_endpoint.as_deref().map(start).transpose().map_err(Failure::bad_input)?;
    crate::logging::start_server(settings.log_format, traces.as_ref())?;
    let (server, service) = settings.configs()?;
    let served = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let stop = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        };
        lossfold_server::serve(&server, &service, crate::http::ROUTES, stop).await.map_err(
            |error| match error {
                lossfold_server::Error::Config(problem) => Failure::BadInput(vec![problem]),
                error => Failure::Other(error.to_string()),
            },
        )
    });
    drop(traces);
    // A write to the store gets a moment to end. One that is cut off is undone at the next start.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    served
}
