//! Answers a request: from the cache, by joining the same request in flight, or through the queue.

mod aggregate;
mod calibration;
mod capital;
mod counts;
mod drc;
mod explain;
mod factors;
mod flight;
mod follow;
mod numbers;
mod request;
mod response;
mod risk;
mod run;
mod several;
mod task;
#[cfg(test)]
mod tests;

pub use drc::rule_set;
pub(crate) use drc::{
    excerpt as drc_excerpt, positions as drc_positions, rates as drc_rates, terms as drc_terms,
};
pub(crate) use flight::Finished;
pub(crate) use request::{model, overlaid, positions};
pub(crate) use task::{book_of, priority_of};

use crate::cache::{Cache, Key};
use crate::live::Shelves;
use crate::memory::{Account, Memory, Reservation, Usage};
use crate::queue::{Queue, Turn};
use crate::store::Store;
use crate::stream::{self, Responses};
use crate::{Call, Caller, Config, blocking, status};
use flight::{Flights, Follower, News};
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, Priority, RiskEvent};
use lossfold_cuda::Scheduler;
use lossfold_run::{Pieces, step_span};
use std::sync::Arc;
use task::Task;
use tonic::Status;

pub(crate) fn priority(given: i32, default: Priority) -> Result<Priority, Status> {
    match Priority::try_from(given) {
        Ok(Priority::Unspecified) => Ok(default),
        Ok(priority) => Ok(priority),
        Err(_) => Err(status::bad_field(
            "priority",
            format!("there is no priority {given}; choose interactive or batch"),
        )),
    }
}

/// A task with its caller, and the key of its answer.
struct Order {
    caller: Caller,
    task: Box<dyn Task>,
    key: Key<Finished>,
    pieces: Option<Arc<dyn Pieces>>,
}

pub struct Compute {
    workers: usize,
    queue: Arc<Queue>,
    scheduler: Scheduler,
    memory: Arc<Memory>,
    cache: Cache,
    flights: Flights,
    shelves: Option<Shelves>,
}

pub(crate) enum Started {
    Cached(Arc<Finished>),
    Flying(Follower),
}

impl Compute {
    pub fn new(config: &Config, store: Option<Arc<dyn Store>>) -> Self {
        Self {
            workers: config.workers.get(),
            queue: Queue::new(config),
            scheduler: Scheduler::new(config.device, config.workers.get()),
            memory: Memory::new(config.memory_bytes),
            cache: Cache::new(config.cache_bytes),
            flights: Flights::default(),
            shelves: store.map(|store| Shelves { store, retention: config.version_retention }),
        }
    }

    /// Finds and checks the GPUs, which takes seconds. It fails if one is demanded and none works.
    pub fn start_devices(&self) -> Result<(), String> {
        self.scheduler.start()
    }

    pub(crate) fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    pub(crate) fn shelves(&self) -> Option<&Shelves> {
        self.shelves.as_ref()
    }

    pub(crate) fn cache(&self) -> &Cache {
        &self.cache
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.queue.is_idle()
    }

    pub(crate) fn upkeep(&self) {
        self.queue.report();
        self.cache.settle();
        self.flights.sweep();
    }

    pub async fn answer(self: &Arc<Self>, call: &Call, work: Work) -> Result<Responses<RiskEvent>, Status> {
        /// An answer up to this size goes out at once, and cannot keep memory for a slow reader.
        const SMALL_BYTES: usize = 16 << 10;
        let asked = std::time::Instant::now();
        let (started, memory) = (
            self.start(call.caller.clone(), work, &call.account, Priority::Interactive, None).await?,
            self.memory.clone(),
        );
        if let Started::Cached(finished) = &started
            && finished.bytes <= SMALL_BYTES
        {
            drc::count_check(finished.first(), asked);
            return Ok(Box::pin(tokio_stream::iter(
                finished.clone().events(true).map(Ok).collect::<Vec<_>>(),
            )));
        }
        Ok(stream::spawn(call.deadline, |outbox| async move {
            let (finished, cached) =
                started.finish(|news| outbox.offer(RiskEvent { kind: Some(news) })).await?;
            drc::count_check(finished.first(), asked);
            let _unread = memory.count(finished.bytes as u64);
            for event in finished.events(cached) {
                outbox.send(event).await?;
            }
            Ok(())
        }))
    }

    pub(crate) async fn start(
        self: &Arc<Self>,
        caller: Caller,
        work: Work,
        account: &Account,
        default: Priority,
        pieces: Option<Arc<dyn Pieces>>,
    ) -> Result<Started, Status> {
        let priority = priority(priority_of(&work), default)?;
        let (mut task, compute) = (task::open(work, &caller, self.shelves()).await?, self.clone());
        let (quick, received) = (task.is_small(), account.take(&self.memory, priority));
        let admit = move || {
            let key = Key::new("result", &caller, &[task.identify().as_bytes()]);
            compute.admit(Order { caller, task, key, pieces }, priority, received)
        };
        if quick { admit() } else { blocking(admit).await }
    }

    fn admit(
        self: &Arc<Self>,
        order: Order,
        priority: Priority,
        received: Reservation,
    ) -> Result<Started, Status> {
        let key = order.key;
        if let Some(finished) = self.cache.peek(&key) {
            return Ok(Started::Cached(finished));
        }
        let (caller, bytes, mut outcome) =
            (order.caller.clone(), order.task.memory(self.workers as u64), "shared");
        let follower = self.flights.join_or((key.hash, priority), |pilot| {
            let (turn, compute, span) =
                (Turn::new(Usage::admit(received, bytes)?), self.clone(), tracing::Span::current());
            outcome = "miss";
            let waiting = step_span!("queue");
            let work = move |turn: &_| {
                drop(waiting);
                span.in_scope(|| step_span!("compute").in_scope(|| run::run(&compute, order, turn, pilot)))
            };
            self.queue.submit(caller, priority, turn, Box::new(work))
        })?;
        key.count(outcome);
        Ok(Started::Flying(follower))
    }
}

impl Started {
    /// The answer, and whether it came from the cache.
    pub async fn finish(self, mut tell: impl FnMut(Kind)) -> Result<(Arc<Finished>, bool), Status> {
        let mut follower = match self {
            Self::Cached(finished) => return Ok((finished, true)),
            Self::Flying(follower) => follower,
        };
        tell(Kind::Progress(v1::Progress { step: "queued".to_owned(), done: 0.0 }));
        loop {
            match follower.next().await {
                News::Going(kind) => tell(*kind),
                News::Ended(outcome) => return outcome.map(|finished| (finished, false)),
            }
        }
    }
}
