//! Hands work to a thread that has just ended its last, or else to a new one.
//!
//! A new thread has a cold stack and heap, which is much of the time of a short request.

use crate::lock;
use lossfold_api::v1::Priority;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

type Work = Box<dyn FnOnce() + Send>;

pub struct Threads {
    /// How long a thread waits for more work before it ends.
    linger: Duration,
    /// The one that worked last is at the end.
    idle: Mutex<Vec<(ThreadId, Sender<Work>)>>,
}

/// Lets the threads that read and answer calls go before this one. Only Linux has priorities per thread.
fn step_back() {
    const NICENESS: i32 = 10;
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(NICENESS);
    }
}

impl Threads {
    pub fn new(linger: Duration) -> Arc<Self> {
        Arc::new(Self { linger, idle: Mutex::default() })
    }

    pub fn run(self: &Arc<Self>, priority: Priority, work: Work) -> std::io::Result<()> {
        // A thread cannot regain its priority, so batch work gets one of its own.
        if priority == Priority::Batch {
            let stepped_back = || {
                step_back();
                work();
            };
            return thread::Builder::new().spawn(stepped_back).map(drop);
        }
        let idle = lock(&self.idle).pop();
        if let Some((_, idle)) = idle {
            idle.send(work).expect("a thread that was taken from the list waits for its work");
            return Ok(());
        }
        let threads = self.clone();
        let serve = move || {
            work();
            std::iter::from_fn(|| threads.next()).for_each(|work| work());
        };
        thread::Builder::new().spawn(serve).map(drop)
    }

    fn next(&self) -> Option<Work> {
        let ((sender, receiver), id) = (channel(), thread::current().id());
        lock(&self.idle).push((id, sender));
        receiver.recv_timeout(self.linger).ok().or_else(|| {
            // This closes the channel, unless work is on its way.
            lock(&self.idle).retain(|idle| idle.0 != id);
            receiver.recv().ok()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs_on(threads: &Arc<Threads>, priority: Priority) -> ThreadId {
        let (sender, receiver) = channel();
        threads.run(priority, Box::new(move || sender.send(thread::current().id()).unwrap())).unwrap();
        receiver.recv().unwrap()
    }

    #[test]
    fn an_idle_thread_takes_the_next_work_unless_that_is_batch_work() {
        let threads = Threads::new(Duration::from_secs(3600));
        let first = runs_on(&threads, Priority::Interactive);
        while lock(&threads.idle).is_empty() {
            thread::yield_now();
        }
        assert_ne!(runs_on(&threads, Priority::Batch), first);
        assert_eq!(runs_on(&threads, Priority::Interactive), first);
    }

    #[test]
    fn no_work_is_lost_to_a_thread_that_is_about_to_end() {
        let threads = Threads::new(Duration::from_micros(1));
        for _ in 0..2000 {
            assert_ne!(runs_on(&threads, Priority::Interactive), thread::current().id());
        }
        while Arc::strong_count(&threads) > 1 {
            thread::yield_now();
        }
        assert!(lock(&threads.idle).is_empty());
    }
}
