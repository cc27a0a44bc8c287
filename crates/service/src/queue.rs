//! A bounded queue in front of the threads that compute.

use crate::Config;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tonic::Status;

pub type Work = Box<dyn FnOnce() + Send>;

pub struct Queue {
    workers: usize,
    length: usize,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(Instant, Work)>,
    pool: Option<Arc<rayon::ThreadPool>>,
    running: bool,
}

impl Queue {
    pub fn new(config: &Config) -> Self {
        Self { workers: config.workers.get(), length: config.queue_length, state: Arc::default() }
    }

    pub fn submit(&self, work: Work) -> Result<(), Status> {
        let mut state = self.state.lock().expect("nothing panics under this lock");
        if state.waiting.len() >= self.length {
            return Err(crate::status::busy(
                format!("the queue is full at {} requests", self.length),
                Duration::from_secs(1),
            ));
        }
        let pool = match &state.pool {
            Some(pool) => pool.clone(),
            None => {
                let pool = rayon::ThreadPoolBuilder::new().num_threads(self.workers).build();
                state
                    .pool
                    .insert(Arc::new(
                        pool.map_err(|error| Status::internal(format!("cannot start workers: {error}")))?,
                    ))
                    .clone()
            }
        };
        state.waiting.push_back((Instant::now(), work));
        metrics::gauge!("lossfold_queue_depth").set(state.waiting.len() as f64);
        if !std::mem::replace(&mut state.running, true) {
            let state = self.state.clone();
            pool.spawn(move || drain(&state));
        }
        Ok(())
    }
}

fn drain(state: &Mutex<State>) {
    loop {
        let mut state = state.lock().expect("nothing panics under this lock");
        let Some((since, work)) = state.waiting.pop_front() else {
            state.running = false;
            return;
        };
        metrics::gauge!("lossfold_queue_depth").set(state.waiting.len() as f64);
        drop(state);
        metrics::histogram!("lossfold_queue_duration_seconds").record(since.elapsed());
        work();
    }
}
