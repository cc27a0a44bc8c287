//! Takes jobs from the work queue as there is room for them, and sees each to its end.

use super::jobs::{Entry, Record, answer_name, job_key};
use super::lanes::Place;
use super::pieces::SharedPieces;
use super::{Complaints, Owner, Replica};
use crate::store::job::{self, Ending, RETRY_AFTER, has_ended, note_end};
use crate::{Compute, status};
use async_nats::jetstream::{self, AckKind};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{JobState, RiskEvent};
use prost::Message;
use std::sync::Arc;
use tokio::sync::mpsc;
use tonic::{Code, Status};
use tracing::Instrument;

/// A job is failed once so many workers have gone silent on it.
const MOST_UNEXPLAINED: u32 = 5;

/// Tries for as long as it is only NATS that fails, or has no room.
async fn insist<T, F: Future<Output = Result<T, Status>>>(step: impl Fn() -> F) -> Result<T, Status> {
    loop {
        let outcome = step().await;
        let Some(delay) = outcome.as_ref().err().and_then(status::retry_delay) else { return outcome };
        tokio::time::sleep(delay).await;
    }
}

impl Replica {
    pub(super) async fn take_jobs(self: Arc<Self>, compute: Arc<Compute>) {
        let mut complaints = Complaints::default();
        loop {
            while !compute.memory().has_room() {
                tokio::time::sleep(RETRY_AFTER).await;
            }
            let active = self.active.subscribe();
            if *self.draining.borrow() {
                return;
            }
            let Some((message, place)) =
                complaints.note("cannot take a job", self.next_job().await).flatten()
            else {
                drop(active);
                self.lanes.changed.notified().await;
                continue;
            };
            let Some(entry) = Entry::of(&message).await else { continue };
            let (replica, compute, span) =
                (self.clone(), compute.clone(), job::span(&entry.caller(), &entry.job.id));
            let work = async move {
                replica.hold_claim(&message, Arc::new(entry), &compute, place).await;
                drop(active);
            };
            tokio::spawn(work.instrument(span));
        }
    }

    async fn hold_claim(
        self: &Arc<Self>,
        message: &jetstream::Message,
        entry: Arc<Entry>,
        compute: &Arc<Compute>,
        place: Place,
    ) {
        if *self.draining.borrow() {
            return drop(message.double_ack_with(AckKind::Nak(None)).await);
        }
        let claim_time = place.claim_time;
        let keep_alive = async {
            loop {
                tokio::time::sleep(claim_time / 4).await;
                let _ = message.ack_with(AckKind::Progress).await;
            }
        };
        tokio::select! {
            () = keep_alive => {}
            outcome = self.work_on(&entry, compute, place) => match outcome {
                Err(status) if status.code() != Code::NotFound => tracing::error!(error = status.message(), "the job is left for another worker"),
                // If this is lost, the next worker finds that the job has ended.
                _ => drop(message.double_ack().await),
            },
        }
    }

    /// Counts a start, or fails a job that has had too many.
    async fn begin(&self, owner: &Owner, entry: &Entry) -> Result<Record, Status> {
        let fresh = Record { job: entry.job.clone(), ..Record::default() };
        let begin = |record: Option<&Record>| {
            let mut record =
                Some(record.unwrap_or(&fresh).clone()).filter(|record| !has_ended(&record.job))?;
            if record.unexplained >= MOST_UNEXPLAINED {
                let why = format!(
                    "{MOST_UNEXPLAINED} workers went silent while they computed this job; look at their logs and memory, and submit it again"
                );
                record.job = Ending::Failure(Status::aborted(why)).of(record.job);
            } else {
                record.job.set_state(JobState::Running);
                (record.starts, record.unexplained) = (record.starts + 1, record.unexplained + 1);
            }
            Some(record)
        };
        let (link, key) = (self.link()?, job_key(owner, &entry.job.id)?);
        let (before, after) = link.change(&key, begin).await?;
        if before.is_none() {
            // The submitter does this too, and else the sweep.
            let _ = async { self.indexed("job", owner).await?.add_to_index(&key).await }.await;
        }
        if let Some(after) = &after {
            self.count_bytes(
                owner,
                before.as_ref().map_or(0, |before| before.job.size_bytes),
                after.job.size_bytes,
            );
            metrics::counter!("lossfold_redelivered_jobs_total").increment(u64::from(after.starts > 1));
            if has_ended(&after.job) {
                note_end(&after.job);
            }
        }
        Ok(after.or(before).unwrap_or(fresh))
    }

    async fn work_on(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        compute: &Arc<Compute>,
        place: Place,
    ) -> Result<(), Status> {
        let (owner, id) = (&entry.owner(), entry.job.id.as_str());
        let mut record = insist(|| self.begin(owner, entry)).await?;
        if !has_ended(&record.job) {
            let pieces = SharedPieces::lead(self.clone(), entry.clone());
            let ending = tokio::select! {
                ending = self.compute(entry, compute, pieces.clone()) => Some(Arc::new(ending)),
                ended = insist(|| self.follow(owner, id, &|_| {})) => ended.map(|()| None)?,
                () = self.explain_drain(owner, id) => None,
            };
            // The next job computes while this one is stored.
            drop(place);
            record = match ending {
                Some(ending) => insist(|| self.store_end(owner, id, ending.clone(), record.starts)).await?,
                None => insist(|| self.record(owner, id)).await?,
            };
            pieces.remove().await;
        }
        insist(|| self.announce_end(owner, &record.job)).await
    }

    /// A drain that cuts a job off is no fault of the job's. This never ends.
    async fn explain_drain(&self, owner: &Owner, id: &str) {
        let _ = self.draining.subscribe().wait_for(|&draining| draining).await;
        if let (Ok(link), Ok(key)) = (self.link(), job_key(owner, id)) {
            let explain = |record: Option<&Record>| {
                record.map(|record| Record {
                    unexplained: record.unexplained.saturating_sub(1),
                    ..record.clone()
                })
            };
            let _ = link.change(&key, explain).await;
        }
        std::future::pending().await
    }

    async fn compute(&self, entry: &Entry, compute: &Arc<Compute>, pieces: Arc<SharedPieces>) -> Ending {
        let (teller, mut told) = mpsc::channel::<Kind>(4);
        let pass_on = async {
            while let (Some(news), link) = (told.recv().await, self.link()) {
                if let Ok(link) = link {
                    let event = RiskEvent { kind: Some(news) }.encode_to_vec();
                    let _ = link.client.publish(link.news_subject(&entry.job.id), event.into()).await;
                }
            }
            std::future::pending().await
        };
        let tell = |news: Option<Kind>| {
            if let Some(news) = news {
                let _ = teller.try_send(news);
            }
        };
        let job = (&entry.caller(), entry.job.priority(), entry.job.size_bytes);
        tokio::select! {
            ending = Ending::compute(compute, job, || self.spec(entry), Some(pieces), tell) => ending,
            never = pass_on => never,
        }
    }

    /// Each start writes an answer of its own, and the record says which one counts.
    async fn store_end(
        &self,
        owner: &Owner,
        id: &str,
        ending: Arc<Ending>,
        start: u32,
    ) -> Result<Record, Status> {
        let (link, name) = (self.link()?, answer_name(id, start));
        // An earlier try may have ended the job unheard, and its answer must not be written over.
        let mut record = self.record(owner, id).await?;
        if !has_ended(&record.job) {
            if let Ending::Answer { .. } = *ending {
                link.put_object(&name, ending.chunks()).await?;
            }
            record = self.end(owner, id, &ending, start).await?;
        }
        if record.answer != start {
            link.delete_object(&name).await?;
        }
        Ok(record)
    }
}
