//! Each caller has a consumer of its own for each priority, so that none waits behind another's jobs.
//!
//! A consumer is made when it is needed, and NATS removes it once it has been idle. A submission tells the replicas at once.
//! A survey of all consumers each second finds what that has missed.

use super::link::{PATIENCE, failed};
use super::{Complaints, Replica, UPKEEP_EVERY};
use crate::lock;
use crate::store::StoreError;
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use futures_util::{StreamExt, TryStreamExt};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// A consumer is removed after so many claim times without a request or an acknowledgement.
const IDLE_CLAIMS: u32 = 4;
/// Version 0.1.0 had these for all callers. A work queue lets no two consumers overlap.
const SHARED: [&str; 2] = ["interactive", "batch"];

struct Lane {
    consumer: PullConsumer,
    claim_time: Duration,
    /// Its jobs that this replica has taken.
    running: usize,
    last_taken: Instant,
    /// Whether it may have a job, and whether that has outlasted a survey, so that no replica was idle.
    waiting: bool,
    overdue: bool,
}

/// By name, which is the priority, a hyphen and the owner.
#[derive(Default)]
pub struct Lanes {
    all: Mutex<BTreeMap<String, Lane>>,
    pub changed: Notify,
}

/// A job's place among those of this replica.
pub struct Place {
    replica: Arc<Replica>,
    lane: String,
    pub claim_time: Duration,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.replica.lanes.change(&self.lane, |lane| lane.running = lane.running.saturating_sub(1));
    }
}

impl Lanes {
    fn change(&self, name: &str, change: impl FnOnce(&mut Lane)) {
        lock(&self.all).get_mut(name).map(change);
        self.changed.notify_one();
    }

    /// A replica takes a job of each priority for each worker, and beyond that one of each caller who would have none
    /// running here. Its own queue then shares the workers among the callers.
    fn choose(&self, workers: usize) -> Option<(String, PullConsumer, Duration)> {
        let mut all = lock(&self.all);
        let is_batch = |name: &str| name.starts_with("batch");
        let mut running = [0; 2];
        all.iter().for_each(|(name, lane)| running[usize::from(is_batch(name))] += lane.running);
        let open = all.iter_mut().filter(|(name, lane)| {
            lane.waiting
                && (running[usize::from(is_batch(name))] < workers || (lane.overdue && lane.running == 0))
        });
        let (name, lane) = open.min_by_key(|(name, lane)| (is_batch(name), lane.running, lane.last_taken))?;
        // News that comes while the request is on its way sets this again.
        (lane.waiting, lane.last_taken) = (false, Instant::now());
        Some((name.clone(), lane.consumer.clone(), lane.claim_time))
    }
}

impl Replica {
    fn news_of_lanes(&self) -> String {
        format!("{}.submitted", self.config.prefix)
    }

    async fn open_lane(&self, name: &str) -> Result<(), StoreError> {
        let (link, (priority, owner)) = (self.link()?, name.split_once('-').unwrap_or_default());
        let is_plain = SHARED.contains(&priority) && owner.bytes().all(|byte| byte.is_ascii_hexdigit());
        if !is_plain || lock(&self.lanes.all).contains_key(name) {
            return Ok(());
        }
        let config = pull::Config {
            durable_name: Some(name.to_owned()),
            filter_subject: link.work.subject(&format!("{priority}.{owner}.>")),
            ack_wait: self.config.claim_time(),
            inactive_threshold: IDLE_CLAIMS * self.config.claim_time(),
            max_ack_pending: -1,
            ..Default::default()
        };
        let mut consumer = link.work.handle.get_or_create_consumer(name, config).await.map_err(failed)?;
        let mut config = consumer.cached_info().config.clone();
        if let Some(given) = self.config.claim_time.filter(|&given| given != config.ack_wait) {
            (config.ack_wait, config.inactive_threshold) = (given, IDLE_CLAIMS * given);
            link.work.handle.create_consumer(config).await.map_err(failed)?;
            consumer.info().await.map_err(failed)?;
        }
        let (claim_time, last_taken) = (consumer.cached_info().config.ack_wait, Instant::now());
        let lane = Lane { consumer, claim_time, running: 0, last_taken, waiting: true, overdue: false };
        lock(&self.lanes.all).entry(name.to_owned()).or_insert(lane);
        self.lanes.changed.notify_one();
        Ok(())
    }

    /// If this fails, a survey finds the job.
    pub(super) async fn announce_job(&self, lane: String) {
        let _ = self.open_lane(&lane).await;
        let _ = self.link.client.publish(self.news_of_lanes(), lane.into()).await;
    }

    pub(super) async fn hear_of_jobs(self: Arc<Self>) {
        let Ok(mut news) = self.link.client.subscribe(self.news_of_lanes()).await else { return };
        while let Some(message) = news.next().await {
            let name = String::from_utf8_lossy(&message.payload);
            let _ = self.open_lane(&name).await;
            self.lanes.change(&name, |lane| lane.waiting = true);
        }
    }

    pub(super) async fn keep_lanes(self: Arc<Self>) {
        let (mut complaints, mut unaccounted) = (Complaints::default(), true);
        loop {
            let surveyed = self.survey(&mut unaccounted).await;
            if surveyed.is_err() {
                lock(&self.lanes.all).values_mut().for_each(|lane| lane.waiting = true);
            }
            self.lanes.changed.notify_one();
            complaints.note("cannot look for jobs", surveyed);
            tokio::time::sleep(UPKEEP_EVERY).await;
        }
    }

    /// `unaccounted` says whether the last survey found more jobs than the consumers knew of.
    async fn survey(&self, unaccounted: &mut bool) -> Result<(), StoreError> {
        let Ok(link) = self.link() else { return Ok(()) };
        let (mut consumers, mut names, mut known) = (link.work.handle.consumers(), BTreeSet::new(), 0);
        while let Some(info) = consumers.try_next().await.map_err(failed)? {
            if SHARED.contains(&&*info.name) {
                link.work.handle.delete_consumer(&info.name).await.map_err(failed)?;
                continue;
            }
            let jobs = info.num_pending + info.num_ack_pending as u64;
            if jobs > 0 {
                self.open_lane(&info.name).await?;
            }
            self.lanes.change(&info.name, |lane| {
                lane.waiting |= jobs > 0;
                (lane.overdue, lane.claim_time) = (jobs > 0, info.config.ack_wait);
            });
            known += jobs;
            names.insert(info.name);
        }
        // One with running jobs is kept for its count. It is dropped here once they have ended, and then made again.
        lock(&self.lanes.all).retain(|name, lane| names.contains(name) || lane.running > 0);
        let stored = link.work.handle.get_info().await.map_err(failed)?.state.messages;
        metrics::gauge!("lossfold_unfinished_jobs").set(stored as f64);
        // Jobs come and go between the two counts, and listing them is dear, so once is not enough.
        if std::mem::replace(unaccounted, stored > known) && stored > known {
            let mut wanted = BTreeSet::new();
            link.work
                .visit(">", |key, _| _ = wanted.insert(Vec::from_iter(key.split('.').take(2)).join("-")))
                .await?;
            for name in wanted.difference(&names) {
                let running = lock(&self.lanes.all).remove(name).map_or(0, |lost| lost.running);
                self.open_lane(name).await?;
                self.lanes.change(name, |lane| lane.running = running);
            }
        }
        Ok(())
    }

    /// The next job that this replica should take, if there is one now.
    pub(super) async fn next_job(self: &Arc<Self>) -> Result<Option<(Message, Place)>, StoreError> {
        while let Some((name, consumer, claim_time)) =
            self.link().ok().and_then(|_| self.lanes.choose(self.workers))
        {
            let fetch = async {
                let mut batch = consumer.fetch().max_messages(1).messages().await.map_err(failed)?;
                batch.next().await.transpose().map_err(failed)
            };
            let message = tokio::time::timeout(PATIENCE, fetch).await.map_err(failed)??;
            self.lanes.change(&name, |lane| match message {
                Some(_) => (lane.running, lane.waiting) = (lane.running + 1, true),
                None => lane.overdue = false,
            });
            if let Some(message) = message {
                return Ok(Some((message, Place { replica: self.clone(), lane: name, claim_time })));
            }
        }
        Ok(None)
    }
}
