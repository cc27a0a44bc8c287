//! Lets any loop make way and end, without a [`Watch`](crate::Watch) to ask or an error to return.
//!
//! A time limit ends in an answer, so solvers ask their watch. Work that nobody wants any more has no answer to give, so
//! it simply unwinds, as in rust-analyzer.

use crate::Monitor;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

thread_local! {
    static MONITOR: RefCell<Option<Arc<dyn Monitor + Send>>> = const { RefCell::new(None) };
}

/// What a cancelled checkpoint unwinds with.
struct Cancellation;

/// Runs `work` with this thread's checkpoints answering to `monitor`.
pub fn supervised<T>(monitor: Arc<dyn Monitor + Send>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Arc<dyn Monitor + Send>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            MONITOR.set(self.0.take());
        }
    }
    let _restore = Restore(MONITOR.replace(Some(monitor)));
    work()
}

/// Blocks while the thread's work is held, and unwinds if it is cancelled. It takes a few nanoseconds. It must not be
/// called under a lock that another request may wait for.
pub fn checkpoint() {
    if MONITOR.with_borrow(|monitor| monitor.as_ref().is_some_and(|monitor| monitor.cancelled())) {
        resume_unwind(Box::new(Cancellation));
    }
}

/// A checkpoint before one step that takes so much more memory, which would otherwise be counted only after it.
pub fn checkpoint_before(bytes: usize) {
    MONITOR.with_borrow(|monitor| monitor.iter().for_each(|monitor| monitor.foresee(bytes)));
    checkpoint();
}

pub trait Checkpoints: Iterator + Sized {
    /// For a loop whose items are too cheap to have a checkpoint each.
    #[inline(always)]
    fn with_checkpoints(self) -> impl Iterator<Item = Self::Item> {
        const EVERY: usize = 1024;
        #[cold]
        #[inline(never)]
        fn seldom() {
            checkpoint();
        }
        self.enumerate().map(|(index, item)| {
            if index % EVERY == EVERY - 1 {
                seldom();
            }
            item
        })
    }
}

impl<I: Iterator> Checkpoints for I {}

/// `None` if a checkpoint has ended the work. A panic goes on.
pub fn unless_cancelled<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(value) => Some(value),
        Err(payload) if payload.is::<Cancellation>() => None,
        Err(panic) => resume_unwind(panic),
    }
}
