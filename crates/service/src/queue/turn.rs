//! Holds a request's threads while others have the workers.

use crate::lock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Turn {
    /// Whether it is held or cancelled. Otherwise no lock is taken, since this is asked at every node.
    disturbed: AtomicBool,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    cancelled: bool,
    held_since: Option<Instant>,
    held: Duration,
}

impl Turn {
    /// Blocks for as long as the request is held.
    pub fn cancelled(&self) -> bool {
        self.disturbed.load(Relaxed) && {
            let held = |state: &mut State| state.held_since.is_some() && !state.cancelled;
            self.changed.wait_while(lock(&self.state), held).unwrap_or_else(PoisonError::into_inner).cancelled
        }
    }

    /// How long it has been held in all.
    pub fn held(&self) -> Duration {
        let state = lock(&self.state);
        state.held + state.held_since.map_or(Duration::ZERO, |since| since.elapsed())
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
