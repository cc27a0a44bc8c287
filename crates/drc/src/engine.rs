//! The credit engine, for work that computes several books under one time limit.

use lossfold_credit::Observer;
use lossfold_credit::book::Book;
use lossfold_credit::limits::TIME_LIMIT_SECONDS;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_numerics::parallel;
use lossfold_run::{Clock, Error, Monitor, Violations, Watch};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

type Compute<'a> = &'a (dyn Fn(&Book, &Query, &dyn Observer) -> Result<Answer, Error> + Sync);

/// A run that starts after the time limit still gets its first, rough answer.
const LEAST_SECONDS: f64 = 1e-3;
/// A run may take up to this many times an even share of the time that is left.
const SLACK: f64 = 4.0;
/// So many runs go side by side at most, since each has memory of its own.
const MOST_AT_ONCE: usize = 8;

pub struct Engine<'a> {
    compute: Compute<'a>,
    observer: &'a dyn Observer,
    /// The accuracy of every run, and the time limit of all.
    settings: Query,
    started: Instant,
    runs: AtomicU32,
    misses: AtomicU32,
    cut_short: AtomicBool,
    gave_up: AtomicBool,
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

    /// Asks for a default risk charge and nothing else.
    pub(crate) fn charge_query(&self) -> Query {
        Query { rough_moments: true, ..self.query(crate::internal::CONFIDENCE) }
    }

    pub fn runs(&self) -> u32 {
        self.runs.load(Relaxed)
    }

    /// How many runs missed the tolerance.
    pub fn misses(&self) -> u32 {
        self.misses.load(Relaxed)
    }

    /// Whether a limit ended a run early, or left runs out.
    pub fn was_cut_short(&self) -> bool {
        self.cut_short.load(Relaxed)
    }

    /// Whether it left runs out.
    pub fn gave_up(&self) -> bool {
        self.gave_up.load(Relaxed)
    }

    fn seconds_left(&self) -> f64 {
        let took = self.started.elapsed().saturating_sub(self.observer.held());
        self.settings.time_limit_seconds.unwrap_or(300.0) - took.as_secs_f64()
    }

    /// Whether the time is up. The caller then leaves something out, so the answer counts as cut short.
    pub fn gives_up(&self) -> bool {
        let is_late = self.seconds_left() <= 0.0;
        self.cut_short.fetch_or(is_late, Relaxed);
        self.gave_up.fetch_or(is_late, Relaxed);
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

    /// The answers of so many books, in their order and as far as there is time. A small book cannot keep all threads
    /// busy, so several run at once. `later_runs` will follow these.
    pub fn side_by_side(
        &self,
        (step, count): (&'static str, usize),
        book_of: impl Fn(usize) -> Result<Book, Violations> + Sync,
        query: &Query,
        later_runs: usize,
    ) -> Result<Vec<Answer>, Error> {
        let (next, lanes) = (AtomicUsize::new(0), parallel::threads().min(MOST_AT_ONCE));
        let lane = |_| {
            let mut found = Vec::new();
            while next.load(Relaxed) < count && !self.gives_up() {
                let index = next.fetch_add(1, Relaxed);
                let run = || {
                    self.progress(step, index as f64 / count as f64)?;
                    self.aside(&book_of(index)?, query, (count - index).div_ceil(lanes) + later_runs)
                };
                found.extend(
                    (index < count).then(|| (index, run().inspect_err(|_| next.store(count, Relaxed)))),
                );
            }
            found
        };
        let mut found = Vec::from_iter(parallel::map(lanes, 1, lane).into_iter().flatten());
        found.sort_by_key(|own| own.0);
        found.into_iter().map(|own| own.1).collect()
    }

    /// For other work than a run, in the time that is left.
    pub fn watching<T>(&self, work: impl FnOnce(Watch) -> T) -> T {
        let clock = Clock::new(self.seconds_left().clamp(0.0, TIME_LIMIT_SECONDS), self.settings.pass_limit);
        let found = work(Watch::new(&Aside(self.observer), Some(&clock)));
        self.cut_short.fetch_or(clock.ran_out(), Relaxed);
        found
    }

    fn run(&self, book: &Book, query: &Query, observer: &dyn Observer) -> Result<Answer, Error> {
        let answer = (self.compute)(book, query, observer).map_err(|error| match error {
            Error::Invalid(faults) => Self::placed(faults).into(),
            error => error,
        })?;
        self.runs.fetch_add(1, Relaxed);
        self.misses.fetch_add(u32::from(!answer.converged), Relaxed);
        self.cut_short.fetch_or(answer.cut_short, Relaxed);
        Ok(answer)
    }
}
