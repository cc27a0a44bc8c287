//! How a computation is followed, held and ended from outside.

use crate::error::{Error, Failure};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

/// Follows a computation from outside. Its methods are called from any worker thread, and often.
pub trait Monitor: Sync {
    /// Once this is true it must stay true. It is asked at every node, and may block to make way
    /// for other work.
    fn cancelled(&self) -> bool {
        false
    }

    /// How long the work has been held in all. The time limit does not count that.
    fn held(&self) -> Duration {
        Duration::ZERO
    }

    /// Asked before a stage with about the memory that it will take, so that a refusal comes before the work and ends it.
    /// What is really allocated is counted whether or not it was asked for.
    fn grants(&self, _bytes: u64) -> bool {
        true
    }

    /// The thread is about to take so much beside what it has. If that is too much, the work is cancelled.
    fn foresee(&self, _bytes: usize) {}

    /// The current pass over the nodes, and the share of it that is done.
    fn progress(&self, _pass: &'static str, _done: f64) {}
}

/// The sums over pieces of passes, by names that are the same on every machine.
pub trait Pieces: Send + Sync {
    /// True if nobody else is known to compute the piece.
    fn claim(&self, piece: &str) -> bool;

    fn give(&self, piece: &str, sums: &[u8]);

    /// Waits for what another has claimed.
    fn take(&self, piece: &str, until: Instant) -> Option<Vec<u8>>;
}

/// A monitor that does nothing.
pub struct Unwatched;

impl Monitor for Unwatched {}

#[derive(Clone, Debug, PartialEq)]
pub enum Stop {
    Cancelled,
    OutOfTime,
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Stop> for Error {
    /// Running out of time is an answer and not an error, so it does not get here.
    fn from(stop: Stop) -> Self {
        if let Stop::Failed(failure) = stop { Self::Backend(failure) } else { Self::Cancelled }
    }
}

/// Ends the refinement at a time, or after a number of passes.
///
/// A pass that is cut short is thrown away, and none follows it. So the number of passes that ended
/// says all about where the time ran out, and the same answer can be had again from that number.
pub struct Clock {
    deadline: Instant,
    most_passes: u32,
    passes: AtomicU32,
    ran_out: AtomicBool,
}

impl Clock {
    pub fn new(seconds: f64, most_passes: Option<u32>) -> Self {
        Self {
            deadline: Instant::now() + Duration::from_secs_f64(seconds),
            most_passes: most_passes.unwrap_or(u32::MAX),
            passes: AtomicU32::new(0),
            ran_out: AtomicBool::new(false),
        }
    }

    pub fn passes(&self) -> u32 {
        self.passes.load(Relaxed)
    }

    pub fn count(&self, passes: u32) {
        self.passes.fetch_add(passes, Relaxed);
    }

    /// The same limits, with the deadline so much later.
    pub fn extended(&self, seconds: f64) -> Self {
        Self {
            deadline: self.deadline + Duration::from_secs_f64(seconds),
            most_passes: self.most_passes,
            passes: AtomicU32::new(self.passes()),
            ran_out: AtomicBool::new(self.ran_out()),
        }
    }

    /// No pass follows.
    pub fn run_out(&self) {
        self.ran_out.store(true, Relaxed);
    }

    pub fn ran_out(&self) -> bool {
        self.ran_out.load(Relaxed)
    }
}

/// What a running computation asks whether it may go on.
#[derive(Clone, Copy)]
pub struct Watch<'a> {
    pub monitor: &'a dyn Monitor,
    pub clock: Option<&'a Clock>,
    /// Where large passes are shared with other machines. Their names do not tell one book from another, so only
    /// a computation of a single book has these.
    pub pieces: Option<&'a dyn Pieces>,
}

impl<'a> Watch<'a> {
    pub fn new(monitor: &'a dyn Monitor, clock: Option<&'a Clock>) -> Self {
        Self { monitor, clock, pieces: None }
    }

    pub fn check(&self) -> Result<(), Stop> {
        if self.monitor.cancelled() {
            return Err(Stop::Cancelled);
        }
        let Some(clock) = self.clock else { return Ok(()) };
        let late = Instant::now().saturating_duration_since(clock.deadline);
        if clock.passes() >= clock.most_passes || (!late.is_zero() && late > self.monitor.held()) {
            clock.ran_out.store(true, Relaxed);
        }
        if clock.ran_out() { Err(Stop::OutOfTime) } else { Ok(()) }
    }

    /// Asks for this much memory in all.
    pub fn claim(&self, bytes: usize) -> Result<(), Error> {
        if self.monitor.grants(bytes as u64) { Ok(()) } else { Err(Error::Memory(bytes as u64)) }
    }

    /// Runs one pass, and counts it if it ends.
    pub fn pass<T>(&self, pass: impl FnOnce() -> Result<T, Stop>) -> Result<T, Stop> {
        self.check()?;
        let sums = crate::step_span!("pass").in_scope(pass)?;
        self.clock.inspect(|clock| clock.count(1));
        Ok(sums)
    }

    /// For work without which there is no answer at all.
    pub fn untimed(self) -> Self {
        Self { clock: None, ..self }
    }
}
