//! The store that many replicas share: NATS JetStream.
//!
//! There are no transactions here. Each step can be repeated, and a job ends by one compare-and-swap
//! of its record, so it has one result however often it is delivered.

mod books;
mod held;
mod jobs;
mod link;
mod pieces;
mod records;
mod worker;

use super::{FORMAT_VERSION, Store, StoreError, check_room};
use crate::config::NatsConfig;
use crate::stream::Responses;
use crate::{Caller, Compute, Config, lock};
use async_nats::Client;
use async_nats::connection::State;
use link::{Link, PATIENCE, failed};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Book, Job, JobSpec, JobState, ListJobsResponse, StoredBook, WatchJobResponse};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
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
    client: Client,
    link: OnceLock<Link>,
    /// Changes to each caller's stored bytes that are not yet in NATS.
    unreported: Mutex<HashMap<Caller, i64>>,
    healthy: watch::Sender<bool>,
    draining: watch::Sender<bool>,
    /// It has a receiver for each job that is being worked on here.
    active: watch::Sender<()>,
}

/// Stands for users' text in a key or subject.
fn token(text: &str) -> String {
    blake3::hash(text.as_bytes()).to_hex()[..32].to_owned()
}

/// `None` for an id that this store cannot have given.
fn key(kind: &str, caller: &Caller, id: &str) -> Option<String> {
    crate::paging::is_id(id).then(|| format!("{kind}.{}.{id}", token(&caller.0)))
}

impl Nats {
    /// A replica starts even if NATS is down, since queries that carry their books need no store.
    pub async fn open(config: &Config, nats: &NatsConfig) -> Result<Self, StoreError> {
        let replica = Replica {
            config: nats.clone(),
            workers: config.workers.get(),
            stored_bytes: config.stored_bytes,
            retention: config.retention,
            client: link::connect(nats).await?,
            link: OnceLock::new(),
            unreported: Mutex::default(),
            healthy: watch::Sender::new(false),
            draining: watch::Sender::new(false),
            active: watch::Sender::new(()),
        };
        let _ = tokio::time::timeout(PATIENCE / 2, replica.client.flush()).await;
        match replica.check().await {
            Err(error @ StoreError::Version(_)) => return Err(error),
            Err(error) => tracing::error!(%error, "the store does not work yet"),
            Ok(()) => drop(replica.healthy.send_replace(true)),
        }
        Ok(Self(Arc::new(replica)))
    }
}

impl Replica {
    /// Fails at once while NATS is known to be away.
    fn link(&self) -> Result<&Link, StoreError> {
        let link = self.link.get().filter(|_| self.client.connection_state() == State::Connected);
        link.ok_or_else(|| {
            StoreError::Unusable("NATS cannot be reached; try again when it is back".to_owned())
        })
    }

    async fn check(&self) -> Result<(), StoreError> {
        if self.link.get().is_none() && self.client.connection_state() == State::Connected {
            let link = Link::set_up(&self.client, &self.config).await?;
            match link.create("format_version", &FORMAT_VERSION).await? {
                None | Some(FORMAT_VERSION) => drop(self.link.set(link)),
                Some(other) => return Err(StoreError::Version(other)),
            }
        }
        let link = self.link()?;
        // Only a leader answers this, so it fails if the cluster has lost its quorum.
        link.get::<u32>(&link.state, "format_version").await?;
        metrics::gauge!("lossfold_unfinished_jobs")
            .set(link.work.get_info().await.map_err(failed)?.state.messages as f64);
        self.report_bytes().await
    }

    async fn keep_up(self: Arc<Self>) {
        loop {
            let checked = self.check().await;
            match (self.healthy.send_replace(checked.is_ok()), checked) {
                (true, Err(error)) => tracing::error!(%error, "the store has failed"),
                (false, Ok(())) => tracing::info!("the store works"),
                _ => {}
            }
            tokio::time::sleep(UPKEEP_EVERY).await;
        }
    }

    fn count_bytes(&self, caller: &Caller, old: u64, new: u64) {
        *lock(&self.unreported).entry(caller.clone()).or_default() += new as i64 - old as i64;
    }

    /// One write a second for each caller, where one for each job would have all replicas fight over a key.
    async fn report_bytes(&self) -> Result<(), StoreError> {
        let changes: Vec<_> =
            lock(&self.unreported).clone().into_iter().filter(|change| change.1 != 0).collect();
        for (caller, change) in changes {
            let add = |used: Option<&u64>| Some(used.copied().unwrap_or(0).saturating_add_signed(change));
            self.link()?.change(&format!("bytes.{}", token(&caller.0)), add).await?;
            *lock(&self.unreported).entry(caller).or_default() -= change;
        }
        Ok(())
    }

    async fn check_room(&self, caller: &Caller, bytes: u64) -> Result<(), Status> {
        let link = self.link()?;
        let used: u64 = link.get(&link.state, &format!("bytes.{}", token(&caller.0))).await?.unwrap_or(0);
        let unreported = lock(&self.unreported).get(caller).copied().unwrap_or(0);
        check_room(self.stored_bytes, used.saturating_add_signed(unreported), bytes)
    }

    /// Runs several steps to their end, even if the caller leaves.
    async fn whole<T: Send + 'static, F>(
        self: &Arc<Self>,
        caller: &Caller,
        steps: impl FnOnce(Arc<Self>, Caller) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<T, Status>> + Send + 'static,
    {
        let task = tokio::spawn(tracing::Instrument::in_current_span(steps(self.clone(), caller.clone())));
        task.await.unwrap_or_else(|_| Err(crate::status::fault()))
    }
}

#[tonic::async_trait]
impl Store for Nats {
    fn start(&self, compute: Arc<Compute>) {
        tokio::spawn(self.0.clone().keep_up());
        tokio::spawn(self.0.clone().expire_jobs());
        tokio::spawn(self.0.clone().help_others(compute.clone()));
        for queue in 0..2 {
            tokio::spawn(self.0.clone().take_jobs(queue, compute.clone()));
        }
    }

    async fn drain(&self) {
        self.0.draining.send_replace(true);
        self.0.active.closed().await;
        let _ = self.0.report_bytes().await;
    }

    fn health(&self) -> watch::Receiver<bool> {
        self.0.healthy.subscribe()
    }

    async fn put_book(&self, caller: &Caller, stored: StoredBook, book: Book) -> Result<StoredBook, Status> {
        self.0
            .whole(caller, |replica, caller| async move { replica.put_book(&caller, stored, book).await })
            .await
    }

    async fn book(&self, caller: &Caller, id: &str) -> Result<Arc<StoredBook>, Status> {
        Ok(Arc::new(self.0.shelved(caller, id).await?.book))
    }

    async fn books(&self, caller: &Caller, after: &str, count: usize) -> Result<Vec<StoredBook>, Status> {
        self.0.books(caller, after, count).await
    }

    async fn rows(&self, caller: &Caller, stored: Arc<StoredBook>) -> Result<Responses<Book>, Status> {
        Ok(self.0.link()?.object(self.0.shelved(caller, &stored.id).await?.object).await?)
    }

    async fn delete_book(&self, caller: &Caller, id: &str) -> Result<(), Status> {
        let id = id.to_owned();
        self.0.whole(caller, |replica, caller| async move { replica.delete_book(&caller, &id).await }).await
    }

    async fn submit(&self, caller: &Caller, specs: Vec<JobSpec>) -> Result<Vec<Result<Job, Status>>, Status> {
        self.0.whole(caller, |replica, caller| async move { replica.submit(&caller, specs).await }).await
    }

    async fn job(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        Ok(self.0.record(caller, id).await?.job)
    }

    async fn jobs(
        &self,
        caller: &Caller,
        after: &str,
        count: usize,
        state: JobState,
    ) -> Result<ListJobsResponse, Status> {
        self.0.jobs(caller, after, count, state).await
    }

    async fn cancel(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        let id = id.to_owned();
        self.0.whole(caller, |replica, caller| async move { replica.cancel(&caller, &id).await }).await
    }

    async fn follow(&self, caller: &Caller, id: &str, tell: &(dyn Fn(Kind) + Sync)) -> Result<(), Status> {
        let mut draining = self.0.draining.subscribe();
        tokio::select! {
            ended = self.0.follow(caller, id, tell) => ended,
            _ = draining.wait_for(|&draining| draining) => Err(crate::status::draining()),
        }
    }

    async fn chunks(
        &self,
        caller: &Caller,
        job: &Job,
        after: u32,
    ) -> Result<Responses<WatchJobResponse>, Status> {
        let name = jobs::answer_name(&job.id, self.0.record(caller, &job.id).await?.answer);
        let later = move |chunk: &Result<WatchJobResponse, Status>| {
            !chunk.as_ref().is_ok_and(|chunk| chunk.chunk <= after)
        };
        Ok(Box::pin(tokio_stream::StreamExt::filter(self.0.link()?.object(name).await?, later)))
    }
}
