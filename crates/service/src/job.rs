//! Runs one query on a worker.

use crate::events::Reporter;
use crate::{request, response, status};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Progress, RiskEvent, RiskQuery};
use lossfold_credit::Monitor;
use lossfold_credit::answer::Answer;
use lossfold_credit::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use tonic::Status;

/// The shortest time between two progress events.
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

struct Job {
    reporter: Reporter,
    started: Instant,
    last_progress: Mutex<Instant>,
}

impl Monitor for Job {
    fn cancelled(&self) -> bool {
        self.reporter.reader_left()
    }

    fn progress(&self, pass: &'static str, done: f64) {
        if let Some(mut last) =
            self.last_progress.try_lock().ok().filter(|last| last.elapsed() >= PROGRESS_EVERY)
        {
            *last = Instant::now();
            self.reporter.offer(Kind::Progress(Progress { step: pass.to_owned(), done }));
        }
    }

    fn estimate(&self, answer: &Answer) {
        self.reporter.offer(Kind::Estimate(response::result(answer, &[], self.started.elapsed())));
    }
}

impl Job {
    fn answer(&self, query: RiskQuery, sensitivities: bool) -> Result<Vec<RiskEvent>, Error> {
        if self.cancelled() {
            return Err(Error::Cancelled);
        }
        self.reporter.offer(Kind::Progress(Progress { step: "checking".to_owned(), done: 0.0 }));
        let request = request::resolve(query, sensitivities)?;
        let answer = lossfold_credit::compute(&request.book, &request.query, self)?;
        let seconds = self.started.elapsed();
        tracing::info!(
            positions = request.book.position_count(),
            method = answer.plan.method,
            answer.converged,
            ?seconds,
            "computed"
        );
        Ok(response::events(&answer, &request, seconds))
    }
}

pub fn run(query: RiskQuery, sensitivities: bool, reporter: Reporter) {
    let job = Job { reporter, started: Instant::now(), last_progress: Mutex::new(Instant::now()) };
    metrics::gauge!("lossfold_running_jobs").increment(1);
    let outcome = match catch_unwind(AssertUnwindSafe(|| job.answer(query, sensitivities))) {
        Ok(outcome) => outcome.map_err(status::of_error),
        Err(_) => Err(Status::internal(
            "the computation failed; this is a fault in lossfold, and the server's log says where",
        )),
    };
    metrics::gauge!("lossfold_running_jobs").decrement(1);
    metrics::histogram!("lossfold_compute_duration_seconds").record(job.started.elapsed());
    job.reporter.finish(outcome);
}
