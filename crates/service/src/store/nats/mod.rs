//! The store that many replicas share: NATS JetStream.
//!
//! There are no transactions here. Each step can be repeated, and a job ends by one compare-and-swap
//! of its record, so it has one result however often it is delivered.

mod books;
mod connection;
mod expiry;
mod held;
mod index;
mod jobs;
mod lanes;
mod link;
mod live;
mod marked;
mod objects;
mod pieces;
mod records;
mod sweep;
mod worker;

use super::{FORMAT_VERSION, Health, Store, StoreError, check_room};
use crate::config::NatsConfig;
use crate::stream::Responses;
use crate::{Caller, Compute, Config, lock};
use async_nats::connection::State;
use link::{Link, PATIENCE};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Book, Job, JobSpec, JobState, ListJobsResponse, StoredBook, WatchJobResponse};
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::watch;
use tonic::Status;

const UPKEEP_EVERY: Duration = Duration::from_secs(1);

pub struct Nats(Arc<Replica>);

struct Replica {
    config: NatsConfig,
    workers: usize,
    stored_bytes: u64,
    retention: Duration,
    link: Arc<Link>,
    /// Whether the streams have been seen to be there, and of this format.
    is_set_up: AtomicBool,
    /// Whether a queue was made while the records were there, so that jobs may have been lost.
    has_lost_queue: AtomicBool,
    lanes: lanes::Lanes,
    /// Changes to each owner's stored bytes that are not yet in NATS.
    unreported: Mutex<HashMap<String, i64>>,
    draining: watch::Sender<bool>,
    /// It has a receiver for each job that is being worked on here.
    active: watch::Sender<()>,
}

/// Stands for users' text in a key or subject.
fn token(text: &str) -> String {
    blake3::hash(text.as_bytes()).to_hex()[..32].to_owned()
}

/// A caller as keys and subjects show it.
struct Owner {
    token: String,
    /// A key does not tell it.
    caller: Option<Caller>,
}

impl Owner {
    fn of(caller: &Caller) -> Self {
        Self { token: token(&caller.0), caller: Some(caller.clone()) }
    }
}

impl std::fmt::Display for Owner {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.token)
    }
}

/// `None` for an id that this store cannot have given.
fn key(kind: &str, owner: &Owner, id: &str) -> Option<String> {
    crate::paging::is_id(id).then(|| format!("{kind}.{owner}.{id}"))
}

/// Logs the failures of a loop, but not the same one again and again.
#[derive(Default)]
struct Complaints(Option<String>);

impl Complaints {
    fn note<T>(&mut self, what: &str, outcome: Result<T, impl ToString>) -> Option<T> {
        let error = outcome.as_ref().err().map(ToString::to_string);
        if error.is_some() && error != self.0 {
            tracing::error!(error, "{what}");
        }
        self.0 = error;
        outcome.ok()
    }
}

impl Nats {
    /// A replica starts even if NATS is down, since queries that carry their books need no store.
    pub async fn open(config: &Config, nats: &NatsConfig) -> Result<Self, StoreError> {
        let replica = Replica {
            config: nats.clone(),
            workers: config.workers.get(),
            stored_bytes: config.stored_bytes,
            retention: config.retention,
            link: Arc::new(Link::new(connection::connect(nats).await?, &nats.prefix).await?),
            is_set_up: false.into(),
            has_lost_queue: false.into(),
            lanes: Default::default(),
            unreported: Mutex::default(),
            draining: watch::Sender::new(false),
            active: watch::Sender::new(()),
        };
        let _ = tokio::time::timeout(PATIENCE / 2, replica.link.client.flush()).await;
        match replica.check().await {
            Err(error @ StoreError::Version(_)) => return Err(error),
            Err(error) => tracing::error!(%error, "the store does not work yet"),
            Ok(()) => _ = replica.link.health.send_replace(Health::Sound),
        }
        Ok(Self(Arc::new(replica)))
    }
}

impl Replica {
    /// Fails at once while NATS is known to be away.
    fn link(&self) -> Result<&Arc<Link>, StoreError> {
        self.connected().and_then(|link| match self.is_set_up.load(Relaxed) {
            true => Ok(link),
            false => {
                Err(StoreError::Unusable("NATS is not set up yet; the server's log says why".to_owned()))
            }
        })
    }

    fn connected(&self) -> Result<&Arc<Link>, StoreError> {
        match self.link.client.connection_state() {
            State::Connected => Ok(&self.link),
            _ => Err(StoreError::Unusable("NATS cannot be reached; try again when it is back".to_owned())),
        }
    }

    /// Only leaders answer these requests, so it fails if the cluster has lost its quorum.
    async fn check(&self) -> Result<(), StoreError> {
        let (link, updates) = (self.connected()?, !self.is_set_up.load(Relaxed));
        link.mend(&link.state, &self.config, updates).await?;
        match link.get(&link.state, "format_version").await? {
            None => _ = link.create("format_version", &FORMAT_VERSION).await?,
            Some(FORMAT_VERSION) => {}
            Some(other) => {
                self.is_set_up.store(false, Relaxed);
                return Err(StoreError::Version(other));
            }
        }
        for (stream, is_queue) in
            [(&link.objects, false), (&link.pieces, false), (&link.work, true), (&link.endings, true)]
        {
            let made = link.mend(stream, &self.config, updates).await?;
            self.has_lost_queue.fetch_or(made && is_queue, Relaxed);
        }
        self.is_set_up.store(true, Relaxed);
        // The counts wait here until there is room for them.
        self.report_bytes()
            .await
            .or_else(|error| if let StoreError::Full(_) = error { Ok(()) } else { Err(error) })
    }

    async fn keep_up(self: Arc<Self>) {
        let (health, mut complaints) = (&self.link.health, Complaints::default());
        loop {
            if complaints.note("the store has failed", self.check().await).is_none() {
                health.send_replace(Health::Failed);
            } else if *health.borrow() == Health::Failed {
                health.send_replace(Health::Sound);
                tracing::info!("the store works");
            }
            if self.has_lost_queue.swap(false, Relaxed) && self.account_for_jobs().await.is_err() {
                self.has_lost_queue.store(true, Relaxed);
            }
            tokio::time::sleep(UPKEEP_EVERY).await;
        }
    }

    fn count_bytes(&self, owner: &Owner, old: u64, new: u64) {
        *lock(&self.unreported).entry(owner.to_string()).or_default() += new as i64 - old as i64;
    }

    /// One write a second for each caller, where one for each job would have all replicas fight over a key.
    async fn report_bytes(&self) -> Result<(), StoreError> {
        lock(&self.unreported).retain(|_, change| *change != 0);
        let changes = lock(&self.unreported).clone();
        for (owner, change) in changes {
            let add = |used: Option<&u64>| Some(used.copied().unwrap_or(0).saturating_add_signed(change));
            self.link()?.change(&format!("bytes.{owner}"), add).await?;
            *lock(&self.unreported).entry(owner).or_default() -= change;
        }
        Ok(())
    }

    async fn check_room(&self, owner: &Owner, bytes: u64) -> Result<(), Status> {
        let link = self.link()?;
        let used: u64 = link.get(&link.state, &format!("bytes.{owner}")).await?.unwrap_or(0);
        let unreported = lock(&self.unreported).get(&owner.token).copied().unwrap_or(0);
        check_room(self.stored_bytes, used.saturating_add_signed(unreported), bytes)
    }

    /// Runs several steps to their end, even if the caller leaves.
    async fn whole<T: Send + 'static, F>(
        self: &Arc<Self>,
        caller: &Caller,
        steps: impl FnOnce(Arc<Self>, Owner) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<T, Status>> + Send + 'static,
    {
        let task = tokio::spawn(tracing::Instrument::in_current_span(steps(self.clone(), Owner::of(caller))));
        task.await.unwrap_or_else(|_| Err(crate::status::fault()))
    }
}

#[tonic::async_trait]
impl Store for Nats {
    fn start(&self, compute: Arc<Compute>, callers: Vec<Caller>) {
        let replica = || self.0.clone();
        tokio::spawn(replica().keep_up());
        tokio::spawn(replica().keep_lanes());
        tokio::spawn(replica().hear_of_jobs());
        tokio::spawn(replica().take_jobs(compute.clone()));
        tokio::spawn(replica().help_others(compute));
        tokio::spawn(replica().expire_jobs());
        tokio::spawn(replica().sweep_now_and_then());
        tokio::spawn(replica().adopt_marked(callers));
    }

    async fn drain(&self) {
        self.0.draining.send_replace(true);
        self.0.active.closed().await;
        let _ = self.0.report_bytes().await;
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.0.link.health.subscribe()
    }

    async fn put_book(&self, caller: &Caller, stored: StoredBook, book: Book) -> Result<StoredBook, Status> {
        self.0
            .whole(caller, |replica, owner| async move { replica.put_book(&owner, stored, book).await })
            .await
    }

    async fn book(&self, caller: &Caller, id: &str) -> Result<Arc<StoredBook>, Status> {
        Ok(Arc::new(self.0.shelved(&Owner::of(caller), id).await?.book))
    }

    async fn books(&self, caller: &Caller, after: &str, count: usize) -> Result<Vec<StoredBook>, Status> {
        self.0.books(&Owner::of(caller), after, count).await
    }

    async fn rows(&self, caller: &Caller, stored: Arc<StoredBook>) -> Result<Responses<Book>, Status> {
        Ok(self.0.link()?.object(self.0.shelved(&Owner::of(caller), &stored.id).await?.object).await?)
    }

    async fn delete_book(&self, caller: &Caller, id: &str) -> Result<(), Status> {
        let id = id.to_owned();
        self.0.whole(caller, |replica, owner| async move { replica.delete_book(&owner, &id).await }).await
    }

    async fn submit(&self, caller: &Caller, specs: Vec<JobSpec>) -> Result<Vec<Result<Job, Status>>, Status> {
        self.0.whole(caller, |replica, owner| async move { replica.submit(&owner, specs).await }).await
    }

    async fn job(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        Ok(self.0.record(&Owner::of(caller), id).await?.job)
    }

    async fn jobs(
        &self,
        caller: &Caller,
        after: &str,
        count: usize,
        state: JobState,
    ) -> Result<ListJobsResponse, Status> {
        self.0.jobs(&Owner::of(caller), after, count, state).await
    }

    async fn cancel(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        let id = id.to_owned();
        self.0.whole(caller, |replica, owner| async move { replica.cancel(&owner, &id).await }).await
    }

    async fn follow(&self, caller: &Caller, id: &str, tell: &(dyn Fn(Kind) + Sync)) -> Result<(), Status> {
        let mut draining = self.0.draining.subscribe();
        let owner = Owner::of(caller);
        tokio::select! {
            ended = self.0.follow(&owner, id, tell) => ended,
            _ = draining.wait_for(|&draining| draining) => Err(crate::status::draining()),
        }
    }

    async fn chunks(
        &self,
        caller: &Caller,
        job: &Job,
        after: u32,
    ) -> Result<Responses<WatchJobResponse>, Status> {
        let name = jobs::answer_name(&job.id, self.0.record(&Owner::of(caller), &job.id).await?.answer);
        let later = move |chunk: &Result<WatchJobResponse, Status>| {
            !chunk.as_ref().is_ok_and(|chunk| chunk.chunk <= after)
        };
        Ok(Box::pin(tokio_stream::StreamExt::filter(self.0.link()?.object(name).await?, later)))
    }
}
