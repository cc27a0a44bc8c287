//! What a request's threads meet at each checkpoint. It holds them while others have the workers, counts their memory,
//! and ends them.

use crate::memory::Usage;
use crate::{blocking, lock};
use lossfold_run::{Error, Monitor, supervised, unless_cancelled};
use rustix::time::{ClockId, clock_gettime};
use std::backtrace::Backtrace;
use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use tonic::{Code, Status};

pub struct Turn {
    pub usage: Usage,
    /// When its time limit ends, but for the time that it is held.
    deadline: OnceLock<Instant>,
    /// Whether it is held or cancelled. Otherwise no lock is taken, since this is asked at every node.
    disturbed: AtomicBool,
    state: Mutex<State>,
    changed: Condvar,
    /// Tests count the checkpoints down, and cancel at zero.
    #[cfg(test)]
    pub countdown: std::sync::atomic::AtomicI64,
}

#[derive(Default)]
struct State {
    cancelled: bool,
    held_since: Option<Instant>,
    held: Duration,
}

/// Logs each long stretch of a thread's processor time without a checkpoint. The benchmark of stopping reads these lines.
fn trace_stretch(starts: bool) {
    const LONG_SECONDS: f64 = 0.01;
    thread_local!(static LAST: Cell<f64> = const { Cell::new(0.0) });
    let now = || {
        let time = clock_gettime(ClockId::ThreadCPUTime);
        time.tv_sec as f64 + 1e-9 * time.tv_nsec as f64
    };
    if tracing::enabled!(tracing::Level::TRACE) {
        let seconds = now() - LAST.get();
        if seconds > LONG_SECONDS && !starts {
            tracing::trace!(seconds, until = %Backtrace::capture(), "no checkpoint");
        }
        LAST.set(now());
    }
}

impl Monitor for Turn {
    fn cancelled(&self) -> bool {
        trace_stretch(false);
        #[cfg(test)]
        if self.countdown.fetch_sub(1, Relaxed) == 0 {
            self.cancel();
        }
        if !self.usage.holds() || self.is_late() {
            self.cancel();
        }
        self.disturbed.load(Relaxed) && {
            let held = |state: &mut State| state.held_since.is_some() && !state.cancelled;
            self.changed.wait_while(lock(&self.state), held).unwrap_or_else(PoisonError::into_inner).cancelled
        }
    }

    fn held(&self) -> Duration {
        let state = lock(&self.state);
        state.held + state.held_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    fn foresee(&self, bytes: usize) {
        self.usage.foresee(bytes);
    }

    fn grants(&self, bytes: u64) -> bool {
        self.usage.grants(bytes)
    }
}

impl Turn {
    pub fn new(usage: Usage) -> Arc<Self> {
        Arc::new(Self {
            usage,
            deadline: OnceLock::new(),
            disturbed: false.into(),
            state: Mutex::default(),
            changed: Condvar::new(),
            #[cfg(test)]
            countdown: i64::MAX.into(),
        })
    }

    /// For work that has no answer before its end.
    pub fn limit_time(&self, limit: Duration) {
        self.deadline.get_or_init(|| Instant::now() + limit - self.held());
    }

    fn is_late(&self) -> bool {
        self.deadline.get().map(Instant::elapsed).is_some_and(|late| !late.is_zero() && late > self.held())
    }

    /// Makes this thread one of the request's until `work` returns.
    pub fn enter<T>(self: Arc<Self>, work: impl FnOnce() -> T) -> T {
        Usage::start_thread();
        trace_stretch(true);
        supervised(self, work)
    }

    /// What `work` gives, unless it was cancelled or refused its memory.
    pub fn outcome<T>(&self, work: impl FnOnce() -> Result<T, Status>) -> Result<T, Status> {
        let outcome = unless_cancelled(work);
        trace_stretch(false);
        self.usage.holds();
        let cancelled = || Err(Status::cancelled(Error::Cancelled.to_string()));
        match self.usage.refusal().map_or_else(|| outcome.unwrap_or_else(cancelled), Err) {
            Err(status) if status.code() == Code::Cancelled && self.is_late() => Err(
                Status::deadline_exceeded("the time limit ended before there was an answer; allow more time"),
            ),
            outcome => outcome,
        }
    }

    /// Runs work that needs no place in the queue. Dropping the future cancels it.
    pub async fn run_aside<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        struct Cancel<'a>(&'a Turn);
        impl Drop for Cancel<'_> {
            fn drop(&mut self) {
                self.0.cancel();
            }
        }
        let (_cancel, turn) = (Cancel(self), self.clone());
        blocking(move || turn.clone().enter(|| turn.outcome(work))).await
    }

    pub(super) fn set_held(&self, held: bool) {
        let mut state = lock(&self.state);
        if held == state.held_since.is_some() {
            return;
        }
        if let Some(since) = std::mem::replace(&mut state.held_since, held.then(Instant::now)) {
            state.held += since.elapsed();
            self.changed.notify_all();
        }
        self.disturbed.store(held || state.cancelled, Relaxed);
    }

    pub(super) fn cancel(&self) {
        let mut state = lock(&self.state);
        state.cancelled = true;
        self.disturbed.store(true, Relaxed);
        self.changed.notify_all();
    }
}
