//! Runs one task on its workers.

use super::flight::{Finished, Pilot};
use super::task::Outcome;
use super::{Compute, Order, response};
use crate::cache::Cache;
use crate::queue::Turn;
use crate::{Caller, status};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Progress, RiskEvent};
use lossfold_credit::Observer;
use lossfold_credit::book::Book;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_run::{Error, Monitor, Pieces, Violations};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tonic::Status;

/// The shortest time between two progress events.
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// What a task has while it runs. It must ask `Monitor::cancelled` often, which is also where it makes way.
pub(super) struct Run<'a> {
    pub caller: Caller,
    compute: &'a Compute,
    turn: &'a Turn,
    pilot: &'a Pilot,
    started: Instant,
    last_progress: Mutex<Instant>,
    pieces: Option<Arc<dyn Pieces>>,
}

impl Monitor for Run<'_> {
    fn cancelled(&self) -> bool {
        self.turn.cancelled()
    }

    fn held(&self) -> Duration {
        self.turn.held()
    }

    fn grants(&self, bytes: u64) -> bool {
        self.turn.grants(bytes)
    }

    fn progress(&self, pass: &'static str, done: f64) {
        if let Some(mut last) =
            self.last_progress.try_lock().ok().filter(|last| last.elapsed() >= PROGRESS_EVERY)
        {
            *last = Instant::now();
            self.pilot.tell(Kind::Progress(Progress { step: pass.to_owned(), done }));
        }
    }
}

impl Observer for Run<'_> {
    fn pieces(&self) -> Option<&dyn Pieces> {
        self.pieces.as_deref()
    }

    fn estimate(&self, answer: &Answer) {
        self.pilot.tell(Kind::Estimate(response::result(answer, &[], self.took())));
    }
}

pub(super) fn invalid(violations: Violations) -> Status {
    status::invalid("query", &violations)
}

impl Run<'_> {
    /// The time that it has had so far.
    pub fn took(&self) -> Duration {
        self.started.elapsed().saturating_sub(self.turn.held())
    }

    /// Ends the work at its next checkpoint after so many seconds.
    pub fn limit_time(&self, seconds: Option<f64>) -> Result<(), Status> {
        let Some(seconds) = seconds else { return Ok(()) };
        let mut faults = Violations::default();
        lossfold_credit::query::check_time_limit(seconds, &mut faults);
        faults.check().map(|()| self.turn.limit_time(Duration::from_secs_f64(seconds))).map_err(invalid)
    }

    pub fn status(&self, error: Error) -> Status {
        match error {
            Error::Invalid(violations) => invalid(violations),
            // The turn knows why memory was refused, and says so in place of this.
            Error::Cancelled | Error::Memory(_) => Status::cancelled(error.to_string()),
            // The scheduler has run such a job again on the CPU, which cannot fail in this way.
            Error::Backend(_) => status::fault(),
            Error::NotANumber(_) => Status::internal(error.to_string()),
        }
    }

    pub fn scheduler(&self) -> &lossfold_cuda::Scheduler {
        &self.compute.scheduler
    }

    pub fn cache(&self) -> &Cache {
        &self.compute.cache
    }

    /// Computes a book on the device that suits it, and names that.
    pub fn credit(&self, book: &Book, query: &Query) -> Result<(Answer, &str), Status> {
        self.compute.scheduler.compute(book, query, self).map_err(|error| self.status(error))
    }
}

pub(super) fn run(compute: &Compute, order: Order, turn: &Turn, pilot: Pilot) {
    let Order { caller, task, key, pieces } = order;
    let run = Run {
        caller,
        compute,
        turn,
        pilot: &pilot,
        started: Instant::now(),
        last_progress: Mutex::new(Instant::now()),
        pieces,
    };
    pilot.tell(Kind::Progress(Progress { step: "checking".to_owned(), done: 0.0 }));
    let is_cached = task.is_cached();
    let outcome = turn.outcome(|| task.run(&run)).map(|Outcome { events, converged, cut_short }| {
        metrics::counter!("lossfold_unconverged_results_total").increment(u64::from(!converged));
        let finished =
            Arc::new(Finished::new(events.into_iter().map(|kind| RiskEvent { kind: Some(kind) }).collect()));
        if is_cached && !cut_short {
            compute.cache.insert(&key, &finished, || finished.bytes);
        }
        finished
    });
    lossfold_numerics::fft::forget_large_plans();
    turn.usage.release();
    pilot.end(outcome);
}
