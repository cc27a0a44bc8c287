//! Ends the reading of a law at the time limit.
//!
//! The lattices of a sum are computed when a figure first needs them, deep inside searches that cannot fail. At a
//! fine level that is nearly all of the work. So a lattice that finds the time up unwinds to [`Deadline::run`],
//! which runs no panic hook and prints nothing.

use crate::error::Fault;
use lossfold_run::checkpoint;
use std::panic::{self, AssertUnwindSafe};
use std::sync::OnceLock;
use std::time::Instant;

/// It has no time until [`Self::run`] gives it one.
#[derive(Debug, Default)]
pub struct Deadline(OnceLock<Instant>);

struct Passed;

impl Deadline {
    /// Whatever `work` changes is to be thrown away if it fails.
    pub fn run<T>(&self, until: Instant, work: impl FnOnce() -> T) -> Result<T, Fault> {
        self.0.get_or_init(|| until);
        panic::catch_unwind(AssertUnwindSafe(work)).map_err(|cause| match cause.is::<Passed>() {
            true => Fault::OutOfTime,
            false => panic::resume_unwind(cause),
        })
    }

    /// Does not return if the time is up.
    pub fn check(&self) {
        checkpoint();
        if self.0.get().is_some_and(|&until| Instant::now() >= until) {
            panic::resume_unwind(Box::new(Passed));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::law::{Count, Effort, Family, Law, Memory, Way};
    use std::sync::Arc;
    use std::time::Duration;

    fn median_of_a_sum(until: Instant) -> Result<f64, Fault> {
        let memory = Arc::new(Memory::default());
        let effort = Effort {
            way: Way::Fft,
            level: 2,
            most_points: 1 << 20,
            tail: 0.01,
            memory: Arc::downgrade(&memory),
        };
        let terms = vec![(Count::Fixed(3.0), Law::standard(Family::Lognormal(0.5)))];
        let sum = Law::sum(terms, &effort)?.0;
        memory.deadline.run(until, || sum.quantile(0.5, sum.foothold()))
    }

    #[test]
    fn no_lattice_is_computed_after_the_deadline() {
        assert_eq!(median_of_a_sum(Instant::now()), Err(Fault::OutOfTime));
        let median = median_of_a_sum(Instant::now() + Duration::from_secs(86_400)).unwrap();
        assert!((3.0..3.4).contains(&median), "{median}");
    }

    #[test]
    #[should_panic(expected = "a defect")]
    fn a_panic_is_not_taken_for_the_deadline() {
        _ = Deadline::default().run(Instant::now(), || panic!("a defect"));
    }
}
