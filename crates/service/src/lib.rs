//! What stands behind every RPC: validation, the job queue and the workers. The server and the
//! command line both call this.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod events;
mod job;
mod queue;
mod request;
mod response;
mod status;

pub use events::Events;

use lossfold_api::v1::{Progress, RiskQuery, risk_event::Kind};
use queue::Queue;
use std::num::NonZeroUsize;
use tonic::Status;

#[derive(Clone, Debug)]
pub struct Config {
    /// Threads that compute.
    pub workers: NonZeroUsize,
    /// Requests that may wait for a worker.
    pub queue_length: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            queue_length: 1024,
        }
    }
}

pub struct Service {
    queue: Queue,
}

impl Service {
    pub fn new(config: &Config) -> Self {
        Self { queue: Queue::new(config) }
    }

    /// Queues a query. Dropping the stream stops the work.
    pub fn compute(&self, query: Option<RiskQuery>, sensitivities: bool) -> Result<Events, Status> {
        let (reporter, events) = events::channel();
        reporter.offer(Kind::Progress(Progress { step: "queued".to_owned(), done: 0.0 }));
        let span = tracing::Span::current();
        self.queue.submit(Box::new(move || {
            span.in_scope(|| job::run(query.unwrap_or_default(), sensitivities, reporter))
        }))?;
        Ok(events)
    }
}
