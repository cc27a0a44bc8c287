//! The log on standard error.

use std::io::{IsTerminal, stderr};
use tracing_subscriber::EnvFilter;

/// Logs at the level in `LOSSFOLD_LOG`, or else at `default`, or else not at all.
pub fn start(default: Option<&str>) {
    if let Some(filter) = EnvFilter::try_from_env("LOSSFOLD_LOG").ok().or(default.map(EnvFilter::new)) {
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_ansi(stderr().is_terminal())
            .with_writer(stderr)
            .init();
    }
}
