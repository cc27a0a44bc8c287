//! The unfinished jobs of the embedded store.
//!
//! The file is the truth: a job is unfinished until one transaction writes its end. Memory holds
//! only what can be lost, which is its place in the line and its progress.

use super::books::Books;
use super::ledger::{Entered, Ledger};
use crate::store::job::{Ending, book_of, note_end};
use crate::store::{StoreError, unknown_job};
use crate::{Caller, Compute, Config, blocking, lock, status};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Job, JobSpec, JobState, Priority, StoredBook};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use tokio::sync::{Semaphore, watch as signal};
use tonic::Status;

const MOST_UNFINISHED: usize = 100_000;

pub struct Jobs {
    pub ledger: Ledger,
    books: Arc<Books>,
    pub compute: OnceLock<Arc<Compute>>,
    retention: Duration,
    /// How many of a caller's jobs of one priority are in the queue at a time. The rest wait on disk.
    lane_width: usize,
    unfinished: Mutex<HashMap<Caller, Unfinished>>,
    /// Held while the file and `unfinished` change together.
    changing: Mutex<()>,
    pub draining: signal::Sender<bool>,
    /// It has a receiver for each job that is being worked on.
    pub active: signal::Sender<()>,
}

#[derive(Default)]
struct Unfinished {
    jobs: BTreeMap<String, Arc<Live>>,
    lanes: HashMap<Priority, Arc<Semaphore>>,
}

pub struct Live {
    pub caller: Caller,
    pub id: String,
    pub priority: Priority,
    pub size_bytes: u64,
    pub lane: Arc<Semaphore>,
    /// Keeps its stored book from being deleted.
    book: Mutex<Option<Arc<StoredBook>>>,
    pub phase: signal::Sender<Phase>,
}

#[derive(Clone, Default)]
pub struct Phase {
    pub running: bool,
    pub ended: bool,
    pub progress: Option<Arc<Kind>>,
    pub estimate: Option<Arc<Kind>>,
}

impl Jobs {
    pub fn open(config: &Config, ledger: Ledger, books: Arc<Books>) -> Result<Self, StoreError> {
        let jobs = Self {
            ledger,
            books,
            compute: OnceLock::new(),
            retention: config.retention,
            lane_width: config.workers.get() + 1,
            unfinished: Mutex::default(),
            changing: Mutex::default(),
            draining: signal::Sender::new(false),
            active: signal::Sender::new(()),
        };
        jobs.ledger.open(|caller, job, spec| {
            let book = book_of(&spec).and_then(|id| jobs.books.hold(&caller, id).ok());
            jobs.enlist(caller, &job, book);
        })?;
        Ok(jobs)
    }

    fn enlist(&self, caller: Caller, job: &Job, book: Option<Arc<StoredBook>>) -> Arc<Live> {
        let mut all = lock(&self.unfinished);
        let own = all.entry(caller.clone()).or_default();
        let lane = own
            .lanes
            .entry(job.priority())
            .or_insert_with(|| Arc::new(Semaphore::new(self.lane_width)))
            .clone();
        if *self.draining.borrow() {
            lane.close();
        }
        let phase = signal::Sender::default();
        let live = Arc::new(Live {
            caller,
            id: job.id.clone(),
            priority: job.priority(),
            size_bytes: job.size_bytes,
            lane,
            book: Mutex::new(book),
            phase,
        });
        own.jobs.insert(job.id.clone(), live.clone());
        report(&all);
        live
    }

    pub fn resume(self: &Arc<Self>, compute: Arc<Compute>) {
        self.compute.get_or_init(|| compute);
        let all = lock(&self.unfinished);
        report(&all);
        all.values().flat_map(|own| own.jobs.values()).for_each(|live| self.spawn(live.clone()));
    }

    pub fn live(&self, caller: &Caller, id: &str) -> Option<Arc<Live>> {
        lock(&self.unfinished).get(caller)?.jobs.get(id).cloned()
    }

    /// The store does not know which jobs are running.
    pub fn current(&self, caller: &Caller, mut job: Job) -> Job {
        if job.state() == JobState::Queued
            && self.live(caller, &job.id).is_some_and(|live| live.phase.borrow().running)
        {
            job.set_state(JobState::Running);
        }
        job
    }

    /// Runs work on the store, which goes on to its end even if the caller leaves.
    pub async fn with_store<T: Send + 'static>(
        self: &Arc<Self>,
        caller: &Caller,
        work: impl FnOnce(&Arc<Self>, &Caller) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        if !self.ledger.file.is_durable() {
            return Err(Status::failed_precondition(
                "this server keeps no jobs; start it with --data-dir or --nats",
            ));
        }
        let (jobs, caller) = (self.clone(), caller.clone());
        blocking(move || work(&jobs, &caller)).await
    }

    pub fn enter(
        self: &Arc<Self>,
        caller: &Caller,
        specs: Vec<JobSpec>,
    ) -> Result<Vec<Result<Job, Status>>, Status> {
        let _changing = lock(&self.changing);
        let mut unfinished = lock(&self.unfinished).get(caller).map_or(0, |own| own.jobs.len());
        let mut books = vec![None; specs.len()];
        let entered = self.ledger.enter(caller, specs, |index, spec| {
            if unfinished >= MOST_UNFINISHED {
                let message = format!("you have {MOST_UNFINISHED} unfinished jobs, which is the limit");
                return Err(status::exhausted("jobs", message, Some(Duration::from_secs(30))));
            }
            books[index] = book_of(spec).map(|id| self.books.hold(caller, id)).transpose()?;
            unfinished += 1;
            Ok(())
        })?;
        let outcome = |(entered, book)| match entered? {
            Entered::New(job) => {
                tracing::info!(job = job.id, "accepted");
                self.spawn(self.enlist(caller.clone(), &job, book));
                Ok(job)
            }
            Entered::Known(job) => Ok(self.current(caller, job)),
        };
        Ok(entered.into_iter().zip(books).map(outcome).collect())
    }

    pub async fn end(
        self: &Arc<Self>,
        caller: &Caller,
        id: &str,
        ending: Arc<Ending>,
    ) -> Result<Job, Status> {
        let id = id.to_owned();
        self.with_store(caller, move |jobs, caller| {
            let _changing = lock(&jobs.changing);
            let Some(live) = jobs.live(caller, &id) else { return jobs.ledger.job(caller, &id) };
            let job = jobs.ledger.end(caller, &id, &ending)?.ok_or_else(|| unknown_job(&id))?;
            let mut all = lock(&jobs.unfinished);
            all.get_mut(caller).and_then(|own| own.jobs.remove(&id));
            report(&all);
            lock(&live.book).take();
            live.phase.send_modify(|phase| phase.ended = true);
            note_end(&job);
            Ok(job)
        })
        .await
    }

    pub fn remove_expired(&self) -> Result<(), StoreError> {
        self.ledger.remove_expired(self.retention)
    }

    /// Starts no more jobs, and ends when those that have started have ended.
    pub async fn drain(&self) {
        self.draining.send_replace(true);
        lock(&self.unfinished).values().flat_map(|own| own.lanes.values()).for_each(|lane| lane.close());
        self.active.closed().await;
    }
}

fn report(all: &HashMap<Caller, Unfinished>) {
    metrics::gauge!("lossfold_unfinished_jobs")
        .set(all.values().map(|own| own.jobs.len()).sum::<usize>() as f64);
}
