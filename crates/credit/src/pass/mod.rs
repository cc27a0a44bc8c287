//! The integrals over the factors: the moments, the law, and its attribution to names.

pub mod attribution;
pub mod law;
pub mod moments;
mod walk;

use crate::answer::Answer;
use crate::book::Book;
use crate::dependence::Gaussian;
use crate::names::Names;
use std::time::Instant;

/// Follows a computation from outside. Its methods are called from any worker thread, and often.
pub trait Monitor: Sync {
    /// Once this is true it must stay true.
    fn cancelled(&self) -> bool {
        false
    }

    /// The current pass over the nodes, and the share of it that is done.
    fn progress(&self, _pass: &'static str, _done: f64) {}

    /// An answer on the way that is better than the one before. It has no pmf or attribution.
    fn estimate(&self, _answer: &Answer) {}
}

/// A monitor that does nothing.
pub struct Unwatched;

impl Monitor for Unwatched {}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    Cancelled,
    OutOfTime,
}

#[derive(Clone, Copy)]
pub struct Watch<'a> {
    pub monitor: &'a dyn Monitor,
    pub deadline: Option<Instant>,
}

impl Watch<'_> {
    pub fn check(&self) -> Result<(), Stop> {
        if self.monitor.cancelled() {
            Err(Stop::Cancelled)
        } else if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            Err(Stop::OutOfTime)
        } else {
            Ok(())
        }
    }

    /// For work without which there is no answer at all.
    pub fn untimed(self) -> Self {
        Self { deadline: None, ..self }
    }
}

/// A book in the form that the passes work on.
pub struct Portfolio<'a> {
    pub book: &'a Book,
    pub names: Names,
    pub model: Gaussian,
}
