//! Keeps a reservation as large as what its threads have really allocated.
//!
//! The binary's allocator counts each thread's bytes, and a thread works for one request at a time. So no method has to
//! report what it takes. Estimates only let a refusal come before the work.

use super::Reservation;
use crate::lock;
use std::cell::Cell;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};
use tonic::Status;

/// A thread reports once it has taken or freed this much, so that checkpoints seldom share anything.
const REPORTED_FROM: usize = 256 << 10;

thread_local! {
    /// The thread's count of bytes when it last reported.
    static REPORTED: Cell<isize> = const { Cell::new(0) };
}

fn thread_bytes() -> isize {
    alloc_metrics::thread_metrics().allocated_bytes
}

/// The memory that a value takes.
pub fn bytes_of(value: &impl Clone) -> u64 {
    let (before, copy) = (thread_bytes(), std::hint::black_box(value.clone()));
    let bytes = thread_bytes() - before;
    drop(copy);
    bytes.max(0) as u64
}

/// For work on memory that is not the request's own.
pub fn uncounted(work: impl FnOnce()) {
    let before = thread_bytes();
    work();
    REPORTED.set(REPORTED.get() + thread_bytes() - before);
}

pub struct Usage {
    /// `None` once the work has ended.
    reservation: Mutex<Option<Reservation>>,
    estimate: u64,
    /// The request as it was received, and all that the threads have taken and freed since.
    allocated: AtomicIsize,
    refusal: OnceLock<Status>,
}

impl Usage {
    /// Admits work on a request that holds `received`.
    pub fn admit(mut received: Reservation, estimate: u64) -> Result<Self, Status> {
        let allocated = AtomicIsize::new(received.bytes as isize);
        received.grow_to(estimate)?;
        Ok(Self { reservation: Mutex::new(Some(received)), estimate, allocated, refusal: OnceLock::new() })
    }

    /// The thread starts to work for a request.
    pub fn start_thread() {
        REPORTED.set(thread_bytes());
    }

    /// Counts what this thread has allocated. False once anything has been refused.
    pub fn holds(&self) -> bool {
        let change = thread_bytes() - REPORTED.get();
        if change.unsigned_abs() >= REPORTED_FROM {
            REPORTED.set(REPORTED.get() + change);
            self.grow_to((self.allocated.fetch_add(change, Relaxed) + change).max(0) as u64);
        }
        self.refusal.get().is_none()
    }

    /// Reserves so much beside the estimate, ahead of its use.
    pub fn grants(&self, bytes: u64) -> bool {
        self.grow_to(self.estimate.saturating_add(bytes));
        self.refusal.get().is_none()
    }

    pub fn allocated(&self) -> u64 {
        self.allocated.load(Relaxed).max(0) as u64
    }

    pub fn foresee(&self, bytes: usize) {
        self.holds();
        self.grow_to(self.allocated() + bytes as u64);
    }

    fn grow_to(&self, bytes: u64) {
        if let Some(Err(refusal)) = lock(&self.reservation).as_mut().map(|held| held.grow_to(bytes)) {
            self.refusal.get_or_init(|| refusal);
        }
    }

    pub fn refusal(&self) -> Option<Status> {
        self.refusal.get().cloned()
    }

    pub fn release(&self) {
        lock(&self.reservation).take();
    }
}
