//! A bounded queue in front of the threads that compute.
//!
//! Each request runs on a rayon pool of its own. On a shared one, a thread that waits for part of an
//! urgent request would pick up batch work, and the urgent one would wait for that. A pool's threads
//! are started only as the [`policy`] grants them.

mod policy;
mod threads;
mod turn;

pub use turn::Turn;

use crate::{Caller, Config, lock, status};
use lossfold_api::v1::Priority;
use policy::{Entry, Policy, SLICE};
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::thread::Thread;
use std::time::{Duration, Instant};
use threads::Threads;
use tonic::Status;

/// If it panics or cannot be started, it is dropped, and that is how its owner learns of it.
pub type Work = Box<dyn FnOnce(&Turn) + Send>;

pub struct Queue {
    workers: usize,
    length: usize,
    threads: Arc<Threads>,
    state: Mutex<State>,
}

struct State {
    policy: Policy,
    requests: HashMap<u64, Request>,
    /// The thread that ends slices, for as long as requests compete.
    ticker: Option<Thread>,
    /// A running mean of the workers' time that a request takes.
    usual: Duration,
}

struct Request {
    since: Instant,
    /// Until it starts.
    work: Option<Work>,
    turn: Arc<Turn>,
    unstarted_threads: Vec<rayon::ThreadBuilder>,
}

/// Dropping it cancels the request.
pub struct Ticket {
    queue: Arc<Queue>,
    id: u64,
}

pub fn label(priority: Priority) -> &'static str {
    if priority == Priority::Batch { "batch" } else { "interactive" }
}

impl Queue {
    pub fn new(config: &Config) -> Arc<Self> {
        let workers = config.workers.get();
        let policy = Policy::new(workers, Instant::now());
        let state = State { policy, requests: HashMap::new(), ticker: None, usual: SLICE };
        Arc::new(Self {
            workers,
            length: config.queue_length,
            threads: Threads::new(Duration::from_secs(10)),
            state: Mutex::new(state),
        })
    }

    pub fn submit(
        self: &Arc<Self>,
        caller: Caller,
        priority: Priority,
        turn: Arc<Turn>,
        work: Work,
    ) -> Result<Ticket, Status> {
        let mut state = lock(&self.state);
        let waiting = state.policy.count(priority, |entry| entry.threads == 0);
        if waiting >= self.length {
            // By then about half of the queue has been worked off.
            let delay = state.usual.mul_f64(0.5 * waiting as f64 / self.workers as f64);
            let message = format!(
                "the queue is full at its queue-length of {} {} requests",
                self.length,
                label(priority)
            );
            let delay = delay.clamp(Duration::from_millis(50), Duration::from_secs(30));
            return Err(status::exhausted("queue", message, Some(delay)));
        }
        let since = Instant::now();
        let id = state.policy.add(caller, priority, since);
        state.requests.insert(id, Request { since, work: Some(work), turn, unstarted_threads: Vec::new() });
        self.plan(&mut state);
        Ok(Ticket { queue: self.clone(), id })
    }

    pub fn is_idle(&self) -> bool {
        lock(&self.state).requests.is_empty()
    }

    /// Sets the gauges, also when nothing has happened yet.
    pub fn report(&self) {
        metrics::gauge!("lossfold_workers").set(self.workers as f64);
        self.report_on(&lock(&self.state).policy);
    }

    fn report_on(&self, policy: &Policy) {
        for priority in [Priority::Interactive, Priority::Batch] {
            let set =
                |name, count: usize| metrics::gauge!(name, "priority" => label(priority)).set(count as f64);
            set("lossfold_queue_depth", policy.count(priority, |entry| entry.threads == 0));
            set("lossfold_running_requests", policy.count(priority, |entry| entry.running));
            set(
                "lossfold_held_requests",
                policy.count(priority, |entry| entry.threads > 0 && !entry.running),
            );
        }
        let busy: usize =
            policy.entries.values().filter(|entry| entry.running).map(|entry| entry.threads).sum();
        metrics::gauge!("lossfold_busy_workers").set(busy.min(self.workers) as f64);
    }

    fn plan(self: &Arc<Self>, state: &mut State) {
        state.policy.plan(Instant::now());
        let mut failed = Vec::new();
        for (&id, entry) in state.policy.entries.iter().filter(|entry| entry.1.threads > 0) {
            let request = state.requests.get_mut(&id).expect("each entry has its request");
            request.turn.set_held(!entry.running);
            if request.work.is_some() {
                let waited = request.since.elapsed();
                metrics::histogram!("lossfold_queue_duration_seconds", "priority" => label(entry.priority))
                    .record(waited);
            }
            if let Err(error) = self.start(id, request, entry) {
                tracing::error!(%error, "cannot start a worker thread");
                failed.push(id);
            }
        }
        for id in failed {
            state.policy.remove(id, Instant::now());
            state.requests.remove(&id);
        }
        self.report_on(&state.policy);
        if state.requests.len() > 1 && state.ticker.is_none() {
            let queue = self.clone();
            let ticker = std::thread::Builder::new().name("queue".to_owned()).spawn(move || queue.tick());
            state.ticker = ticker.ok().map(|ticker| ticker.thread().clone());
        }
    }

    /// Brings a request to its number of threads. It fails only if the request has none.
    fn start(self: &Arc<Self>, id: u64, request: &mut Request, entry: &Entry) -> std::io::Result<()> {
        let turn = request.turn.clone();
        let spawn = |thread: rayon::ThreadBuilder| {
            let turn = turn.clone();
            self.threads.run(entry.priority, Box::new(|| turn.enter(|| thread.run())))
        };
        if let Some(work) = request.work.take() {
            let keep = |thread| {
                request.unstarted_threads.insert(0, thread);
                Ok(())
            };
            let pool = rayon::ThreadPoolBuilder::new().num_threads(self.workers).spawn_handler(keep).build();
            let pool = pool.map_err(std::io::Error::other)?;
            request.unstarted_threads.pop().map_or(Ok(()), spawn)?;
            let (queue, turn) = (self.clone(), request.turn.clone());
            pool.spawn(move || {
                if catch_unwind(AssertUnwindSafe(|| work(&turn))).is_err() {
                    metrics::counter!("lossfold_panics_total").increment(1);
                }
                turn.usage.release();
                queue.finish(id);
            });
        }
        let spare = self.workers - entry.threads.min(self.workers);
        while request.unstarted_threads.len() > spare {
            let _ = request.unstarted_threads.pop().map(spawn);
        }
        Ok(())
    }

    fn tick(self: Arc<Self>) {
        loop {
            std::thread::park_timeout(SLICE);
            let mut state = lock(&self.state);
            self.plan(&mut state);
            if state.requests.len() <= 1 {
                state.ticker = None;
                return;
            }
        }
    }

    fn finish(self: &Arc<Self>, id: u64) {
        let mut state = lock(&self.state);
        state.requests.remove(&id);
        if let Some(entry) = state.policy.remove(id, Instant::now()) {
            state.usual = (7 * state.usual + entry.worked) / 8;
            let record = |name, time: Duration| {
                metrics::histogram!(name, "priority" => label(entry.priority)).record(time)
            };
            record("lossfold_compute_duration_seconds", entry.ran);
            record("lossfold_worker_duration_seconds", entry.worked);
        }
        // A thread that a batch worker started would inherit its low priority, and could never leave it.
        match &state.ticker {
            Some(ticker) => ticker.unpark(),
            None => self.plan(&mut state),
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = lock(&self.queue.state);
        let Some(request) = state.requests.get(&self.id) else { return };
        request.turn.cancel();
        if request.work.is_some() {
            let request = state.requests.remove(&self.id);
            state.policy.remove(self.id, Instant::now());
            self.queue.report_on(&state.policy);
            drop((state, request));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::{Memory, Usage};
    use lossfold_run::Monitor;
    use rayon::prelude::*;
    use std::sync::mpsc;

    fn queue(workers: usize, queue_length: usize) -> Arc<Queue> {
        Queue::new(&Config { queue_length, ..Config::private(workers.try_into().ok()) })
    }

    fn submit<T: Send + 'static>(
        queue: &Arc<Queue>,
        priority: Priority,
        work: impl FnOnce(&Turn) -> T + Send + 'static,
    ) -> Result<(Ticket, mpsc::Receiver<T>), Status> {
        let (sender, receiver) = mpsc::channel();
        let work = Box::new(move |turn: &Turn| drop(sender.send(work(turn))));
        let turn = Turn::new(Usage::admit(Memory::new(1 << 30).count(0), 0)?);
        Ok((queue.submit(Caller::default(), priority, turn, work)?, receiver))
    }

    fn until_cancelled(turn: &Turn) -> Duration {
        while !turn.cancelled() {
            std::thread::sleep(Duration::from_micros(200));
        }
        turn.held()
    }

    #[test]
    fn a_panic_on_any_thread_fails_its_own_request_alone() {
        let queue = queue(2, 8);
        let broken =
            submit(&queue, Priority::Batch, |_| (0..64).into_par_iter().for_each(|j| assert_ne!(j, 63)))
                .unwrap();
        let sound = submit(&queue, Priority::Batch, |_| (0..64).into_par_iter().sum::<i32>()).unwrap();
        assert_eq!((broken.1.recv().ok(), sound.1.recv()), (None, Ok(2016)));
    }

    #[test]
    fn batch_work_is_held_for_an_urgent_request_and_a_full_queue_refuses() {
        let queue = queue(1, 1);
        let running = submit(&queue, Priority::Batch, until_cancelled).unwrap();
        let waiting = submit(&queue, Priority::Batch, until_cancelled).unwrap();
        let refusal = submit(&queue, Priority::Batch, until_cancelled).err().unwrap();
        assert!(refusal.code() == tonic::Code::ResourceExhausted && status::retry_delay(&refusal).is_some());

        assert_eq!(submit(&queue, Priority::Interactive, |_| 7).unwrap().1.recv(), Ok(7));
        drop(waiting.0);
        assert!(waiting.1.recv().is_err(), "a request that was cancelled in the queue never starts");
        drop(running.0);
        assert!(running.1.recv().unwrap() > Duration::ZERO);
    }
}
