//! The log on standard error.

use crate::failure::Failure;
use lossfold_server::Traces;
use std::io::stderr;
use tracing::Level;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{FilterExt, filter_fn};
use tracing_subscriber::prelude::*;

const VARIABLE: &str = "LOSSFOLD_LOG";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// A command logs only if it is asked to.
pub fn start() {
    if let Ok(filter) = EnvFilter::try_from_env(VARIABLE) {
        install(filter, Format::Text, None);
    }
}

pub fn start_server(format: Format, traces: Option<&Traces>) -> Result<(), Failure> {
    let level =
        std::env::var(VARIABLE).ok().filter(|level| !level.is_empty()).unwrap_or_else(|| "info".to_owned());
    // A misspelt level would be read as the name of a module, and silence the log.
    let filter = level.parse::<tracing::level_filters::LevelFilter>().map_err(|_| {
        Failure::BadInput(vec![format!(
            "{VARIABLE}: there is no level {level:?}; choose off, error, warn, info or debug"
        )])
    })?;
    install(EnvFilter::default().add_directive(filter.into()), format, traces);
    // A panic's own message may hold figures of a book.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(at = panic.location().map(ToString::to_string), "panicked")
    }));
    Ok(())
}

fn install(filter: EnvFilter, format: Format, traces: Option<&Traces>) {
    // At their finest levels, libraries log headers and frames, which hold tokens and positions. The spans of a call's
    // steps are for traces alone.
    let own = filter_fn(|own| {
        own.target().starts_with("lossfold") && (own.is_event() || *own.level() != Level::INFO)
    });
    let lines = tracing_subscriber::fmt::layer().with_writer(stderr);
    let lines = match format {
        Format::Text => lines.with_ansi(crate::output::is_styled(&stderr())).boxed(),
        Format::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let log = lines.with_filter(own.and(filter)).boxed();
    let layers = Vec::from_iter([log].into_iter().chain(traces.map(|traces| traces.layer().boxed())));
    tracing_subscriber::registry().with(layers).init();
}
