//! The credit engine, for work that computes several books under one time limit.

use lossfold_credit::Observer;
use lossfold_credit::book::Book;
use lossfold_credit::limits::TIME_LIMIT_SECONDS;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_run::{Clock, Error, Monitor, Violations, Watch};
use std::cell::Cell;
use std::time::{Duration, Instant};

type Compute<'a> = &'a dyn Fn(&Book, &Query, &dyn Observer) -> Result<Answer, Error>;

/// A run that starts after the time limit still gets its first, rough answer.
const LEAST_SECONDS: f64 = 1e-3;
/// A run may take up to this many times an even share of the time that is left.
const SLACK: f64 = 4.0;

pub struct Engine<'a> {
    compute: Compute<'a>,
    observer: &'a dyn Observer,
    /// The accuracy of every run, and the time limit of all.
    settings: Query,
    started: Instant,
    pub runs: Cell<u32>,
    /// How many runs missed the tolerance.
    pub misses: Cell<u32>,
    /// Whether a limit ended a run early, or left runs out, and whether it did the second.
    pub cut_short: Cell<bool>,
    pub gave_up: Cell<bool>,
}

/// Hides a run's progress and estimates. Nor are its passes shared with other machines, which know them by
/// names that do not tell one book from another.
struct Aside<'a>(&'a dyn Observer);

impl Observer for Aside<'_> {}

impl Monitor for Aside<'_> {
    fn cancelled(&self) -> bool {
        self.0.cancelled()
    }

    fn held(&self) -> Duration {
        self.0.held()
    }

    fn grants(&self, bytes: u64) -> bool {
        self.0.grants(bytes)
    }
}

impl<'a> Engine<'a> {
    /// A request with several runs has one confidence, and no list of them.
    pub fn placed(mut faults: Violations) -> Violations {
        let of_confidence = faults.listed.iter_mut().filter(|fault| fault.field == "confidences[0]");
        of_confidence.for_each(|fault| "confidence".clone_into(&mut fault.field));
        faults
    }

    pub fn new(settings: Query, observer: &'a dyn Observer, compute: Compute<'a>) -> Self {
        let (runs, misses, cut_short, gave_up) = Default::default();
        Self { compute, observer, settings, started: Instant::now(), runs, misses, cut_short, gave_up }
    }

    /// Asks for the measures at one confidence.
    pub fn query(&self, confidence: f64) -> Query {
        Query { confidences: vec![confidence], ..self.settings.clone() }
    }

    fn seconds_left(&self) -> f64 {
        let took = self.started.elapsed().saturating_sub(self.observer.held());
        self.settings.time_limit_seconds.unwrap_or(300.0) - took.as_secs_f64()
    }

    /// Whether the time is up. The caller then leaves something out, so the answer counts as cut short.
    pub fn gives_up(&self) -> bool {
        let is_late = self.seconds_left() <= 0.0;
        self.cut_short.update(|cut| cut || is_late);
        self.gave_up.update(|gave_up| gave_up || is_late);
        is_late
    }

    pub fn progress(&self, step: &'static str, done: f64) -> Result<(), Error> {
        self.observer.progress(step, done);
        if self.observer.cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// The one run that the caller follows.
    pub fn main(&self, book: &Book, query: &Query) -> Result<Answer, Error> {
        self.run(book, query, self.observer)
    }

    /// One of about `runs_left` further runs.
    pub fn aside(&self, book: &Book, query: &Query, runs_left: usize) -> Result<Answer, Error> {
        let share = self.seconds_left() * (SLACK / runs_left as f64).min(1.0);
        // A limit that is out of range is passed on, to be refused.
        let bad =
            query.time_limit_seconds.filter(|&seconds| !(seconds > 0.0 && seconds <= TIME_LIMIT_SECONDS));
        let seconds = Some(bad.unwrap_or(share.max(LEAST_SECONDS)));
        self.run(book, &Query { time_limit_seconds: seconds, ..query.clone() }, &Aside(self.observer))
    }

    /// For other work than a run, in the time that is left.
    pub fn watching<T>(&self, work: impl FnOnce(Watch) -> T) -> T {
        let clock = Clock::new(self.seconds_left().clamp(0.0, TIME_LIMIT_SECONDS), self.settings.pass_limit);
        let found = work(Watch::new(&Aside(self.observer), Some(&clock)));
        self.cut_short.update(|cut| cut || clock.ran_out());
        found
    }

    fn run(&self, book: &Book, query: &Query, observer: &dyn Observer) -> Result<Answer, Error> {
        let answer = (self.compute)(book, query, observer).map_err(|error| match error {
            Error::Invalid(faults) => Self::placed(faults).into(),
            error => error,
        })?;
        self.runs.update(|runs| runs + 1);
        self.misses.update(|misses| misses + u32::from(!answer.converged));
        self.cut_short.update(|cut| cut || answer.cut_short);
        Ok(answer)
    }
}
