//! Jobs that share a device's streams.

use crate::agreement::{everything, synthetic};
use crate::device;
use lossfold_credit::book::Book;
use lossfold_credit::book::input::Model;
use lossfold_credit::{Observer, compute_on};
use lossfold_run::{Error, Monitor, Unwatched};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Condvar, Mutex};
use std::time::Duration;

fn pool(threads: usize) -> rayon::ThreadPool {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap()
}

#[test]
fn the_bits_do_not_depend_on_the_threads() {
    let (book, query) =
        (Book::new(synthetic(700, 1, 0.1, 1000.0), &Model::default()).unwrap(), everything("auto", 1e-4));
    let on = |threads| pool(threads).install(|| compute_on(&book, &query, &Unwatched, device())).unwrap();
    assert_eq!(on(1), on(7));
}

/// From its nth call on, asks a function whether it is cancelled.
struct At<F>(usize, AtomicUsize, F);

impl<F: Fn() -> bool + Sync> Observer for At<F> {}

impl<F: Fn() -> bool + Sync> Monitor for At<F> {
    fn cancelled(&self) -> bool {
        self.1.fetch_add(1, Ordering::Relaxed) >= self.0 && self.2()
    }
}

#[test]
fn a_job_can_be_cancelled_anywhere() {
    let (book, query) =
        (Book::new(synthetic(40, 1, 0.1, 20.0), &Model::default()).unwrap(), everything("recursion", 1e-2));
    let never = At(0, AtomicUsize::new(0), || false);
    compute_on(&book, &query, &never, device()).unwrap();
    let calls = never.1.into_inner();
    for nth in (1..=8).map(|eighth| calls * eighth / 8 - 2) {
        let outcome = compute_on(&book, &query, &At(nth, AtomicUsize::new(0), || true), device());
        assert!(matches!(outcome, Err(Error::Cancelled)), "at {nth} of {calls}: {outcome:?}");
    }
}

/// The queue holds a batch job inside `cancelled`. With one node and many names, that is in the middle of
/// a call to the kernels.
#[test]
fn more_jobs_than_streams_can_be_held_at_once() {
    const JOBS: usize = 6;
    const DEADLOCK: Duration = Duration::from_secs(100);
    let (book, query) =
        (Book::new(synthetic(400, 0, 0.1, 20.0), &Model::default()).unwrap(), everything("recursion", 1e-2));
    let never = At(0, AtomicUsize::new(0), || false);
    let alone = compute_on(&book, &query, &never, device()).unwrap();
    let (late, held, more) = (never.1.into_inner() - 8, Mutex::new(0), Condvar::new());
    let job = || {
        let arrived = std::sync::Once::new();
        let wait_for_all = || {
            arrived.call_once(|| *held.lock().unwrap() += 1);
            more.notify_all();
            more.wait_timeout_while(held.lock().unwrap(), DEADLOCK, |held| *held < JOBS)
                .unwrap()
                .1
                .timed_out()
        };
        pool(1).install(|| compute_on(&book, &query, &At(late, AtomicUsize::new(0), wait_for_all), device()))
    };
    std::thread::scope(|scope| {
        for job in [(); JOBS].map(|()| scope.spawn(job)) {
            assert_eq!(job.join().unwrap().expect("a held job keeps no stream from the others"), alone);
        }
    });
}
