//! A job is a message in the work queue, and a record of where it stands.
//!
//! The message is written first, and holds all of the job. Whoever sees it first writes the record,
//! so no job can be seen that no worker will get.

use super::books::AT_ONCE;
use super::link::{Link, MESSAGE_BYTES, MOST_UNFINISHED, failed};
use super::records::last_part;
use super::{Owner, Replica, key, token};
use crate::queue::label;
use crate::store::job::{Claim, Draft, Ending, Page, book_of, has_ended, note_end};
use crate::store::seal::{seal, unseal};
use crate::store::{StoreError, note_room, unknown_job};
use crate::{Caller, blocking, status};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, AckKind};
use futures_util::{StreamExt, TryStreamExt, stream};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Job, JobSpec, JobState, ListJobsResponse, RiskEvent};
use prost::Message;
use std::time::Duration;
use tonic::{Code, Status};

/// News can be lost, so whoever waits for the end of a job also reads its record this often.
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// A message of the work queue, or of the endings.
#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(string, tag = "1")]
    pub caller: String,
    #[prost(message, required, tag = "2")]
    pub job: Job,
    /// Absent if it is too large for a message, and then an object.
    #[prost(message, optional, tag = "3")]
    pub spec: Option<JobSpec>,
    /// Stands for the caller where its name is not known.
    #[prost(string, tag = "4")]
    token: String,
}

impl Entry {
    fn new(owner: &Owner, job: Job, spec: Option<JobSpec>) -> Self {
        let token = if owner.caller.is_some() { String::new() } else { owner.to_string() };
        Self { caller: owner.caller.clone().unwrap_or_default().0.to_string(), job, spec, token }
    }

    /// A message that cannot be read stays in its stream.
    pub async fn of(message: &jetstream::Message) -> Option<Self> {
        let entry = unseal(ENTRY, &message.payload);
        if let Err(error) = &entry {
            tracing::error!(%error, subject = message.subject.as_str(), "a message cannot be read, and stays in its stream");
            let _ = message.ack_with(AckKind::Nak(Some(Duration::from_secs(3600)))).await;
        }
        entry.ok()
    }

    pub fn caller(&self) -> Caller {
        Caller(self.caller.as_str().into())
    }

    pub(super) fn owner(&self) -> Owner {
        if self.token.is_empty() {
            Owner::of(&self.caller())
        } else {
            Owner { token: self.token.clone(), caller: None }
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(message, required, tag = "1")]
    pub job: Job,
    /// How often a worker has started on it.
    #[prost(uint32, tag = "2")]
    pub starts: u32,
    /// How many of those have not been heard to stop for a reason of their own.
    #[prost(uint32, tag = "3")]
    pub unexplained: u32,
    /// The start whose answer counts.
    #[prost(uint32, tag = "4")]
    pub answer: u32,
}

pub const ENTRY: &[&[u8]] = &[b"NATS"];

pub fn answer_name(id: &str, start: u32) -> String {
    format!("answer.{id}.{start}")
}

pub fn spec_name(id: &str) -> String {
    format!("spec.{id}")
}

pub(super) fn job_key(owner: &Owner, id: &str) -> Result<String, Status> {
    key("job", owner, id).ok_or_else(|| unknown_job(id))
}

pub(super) fn request_key(owner: &Owner, request_id: &str) -> String {
    format!("request.{owner}.{}", token(request_id))
}

impl Link {
    pub fn news_subject(&self, id: &str) -> String {
        format!("{}.news.{id}", self.prefix)
    }

    /// The id only spares duplicates within NATS's window of two minutes. Later ones do no harm.
    async fn enqueue(&self, subject: String, entry: &Entry) -> Result<(), Status> {
        let publish = PublishMessage::build().payload(seal(ENTRY, entry).into()).message_id(format!(
            "{}{}",
            entry.job.id,
            entry.owner()
        ));
        match self.publish(subject, publish).await? {
            Err(error) if error.to_string().contains("maximum messages exceeded") => {
                let message =
                    format!("the cluster has {MOST_UNFINISHED} unfinished jobs, which is the limit");
                Err(status::exhausted("jobs", message, Some(Duration::from_secs(30))))
            }
            stored => Ok(stored.map(|()| note_room(&self.health, true)).map_err(failed)?),
        }
    }
}

impl Replica {
    async fn find_job(&self, owner: &Owner, id: &str) -> Result<Option<Record>, Status> {
        let link = self.link()?;
        Ok(link.get(&link.state, &job_key(owner, id)?).await?)
    }

    pub(super) async fn record(&self, owner: &Owner, id: &str) -> Result<Record, Status> {
        self.find_job(owner, id).await?.ok_or_else(|| unknown_job(id))
    }

    pub(super) async fn submit(
        &self,
        owner: &Owner,
        specs: Vec<JobSpec>,
    ) -> Result<Vec<Result<Job, Status>>, Status> {
        let drafts: Vec<_> = blocking(|| Ok(specs.into_iter().map(Draft::new).collect())).await?;
        let (mut outcomes, mut outage) = (Vec::new(), None);
        for draft in drafts {
            let outcome = match (draft, &outage) {
                (Ok(draft), None) => self.enter(owner, draft).await,
                (Ok(_), Some(outage)) => Err(Status::clone(outage)),
                (Err(refusal), _) => Err(refusal),
            };
            outage = outage.or_else(|| {
                outcome.as_ref().err().filter(|refusal| refusal.code() == Code::Unavailable).cloned()
            });
            outcomes.push(outcome);
        }
        outage.filter(|_| outcomes.iter().all(Result::is_err)).map_or(Ok(outcomes), Err)
    }

    async fn enter(&self, owner: &Owner, Draft { mut job, spec, claim }: Draft) -> Result<Job, Status> {
        let (link, request) =
            (self.link()?, (!job.request_id.is_empty()).then(|| request_key(owner, &job.request_id)));
        // A claim without a job is that of a submission that broke off, and this one takes its place.
        let known = async |earlier: Option<Claim>, job: &mut Job| {
            let Some(earlier) = earlier else { return Ok(None) };
            claim.check(&earlier)?;
            job.id = earlier.job;
            self.find_job(owner, &job.id).await
        };
        if let Some(request) = &request
            && let Some(record) = known(link.get(&link.state, request).await?, &mut job).await?
        {
            return Ok(record.job);
        }
        let book = book_of(&spec).map(str::to_owned);
        if let Some(id) = &book {
            self.shelved(owner, id).await?;
        }
        self.check_room(owner, job.size_bytes).await?;
        if let Some(request) = &request
            && let Some(record) = known(link.create(request, &claim).await?, &mut job).await?
        {
            return Ok(record.job);
        }

        let (mut spec, name) = (Some(spec), spec_name(&job.id));
        if let Some(large) = spec.take_if(|_| job.size_bytes > MESSAGE_BYTES as u64) {
            link.put_object(&name, std::iter::once(large)).await?;
        }
        let (priority, book) = (label(job.priority()), book.as_deref().unwrap_or("sent"));
        let subject = link.work.subject(&format!("{priority}.{owner}.{book}.{}", job.id));
        if let Err(refusal) = link.enqueue(subject, &Entry::new(owner, job.clone(), spec)).await {
            // After any other failure the job may be in the queue, so the sweep decides.
            if refusal.code() == Code::ResourceExhausted {
                link.delete_object(&name).await?;
            }
            return Err(refusal);
        }
        tracing::info!(job = job.id, "accepted");
        let record = Record { job, ..Record::default() };
        let recorded = self.record_job(owner, &record).await;
        self.announce_job(format!("{priority}-{owner}")).await;
        Ok(recorded?.unwrap_or(record).job)
    }

    /// Writes a job's record, unless there is one, which is then returned.
    pub(super) async fn record_job(&self, owner: &Owner, record: &Record) -> Result<Option<Record>, Status> {
        let (link, key) = (self.indexed("job", owner).await?, job_key(owner, &record.job.id)?);
        link.add_to_index(&key).await?;
        let earlier = link.create(&key, record).await?;
        if earlier.is_none() {
            self.count_bytes(owner, 0, record.job.size_bytes);
        }
        Ok(earlier)
    }

    /// A page token is a place in the index. Version 0.1.0 gave the id of a job.
    pub(super) async fn jobs(
        &self,
        owner: &Owner,
        after: &str,
        count: usize,
        state: JobState,
    ) -> Result<ListJobsResponse, Status> {
        const MOST_LOOKS: usize = 2000;
        let (link, keys) = (self.indexed("job", owner).await?, &format!("index.job.{owner}.*"));
        let (place, after) = u64::from_str_radix(after, 16).map_or((0, after), |place| (place, ""));
        let next = |place| async move {
            let key = link.state.after(keys, place).await?;
            Ok::<_, Status>(key.map(|key| ((key.sequence, last_part(&key.subject).to_owned()), key.sequence)))
        };
        let record = |(place, id): (u64, String)| async move {
            Ok((place, if id.as_str() > after { self.find_job(owner, &id).await? } else { None }))
        };
        let mut records = stream::try_unfold(place, next).map_ok(record).try_buffered(AT_ONCE).boxed();
        let (mut page, mut last) = (Page::new(count, state, MOST_LOOKS), place);
        while let Some((place, record)) = records.try_next().await? {
            if page.is_full() {
                return Ok(ListJobsResponse { jobs: page.jobs, next_page_token: format!("{last:064x}") });
            }
            record.into_iter().for_each(|record| page.offer(record.job));
            last = place;
        }
        Ok(ListJobsResponse { jobs: page.jobs, next_page_token: String::new() })
    }

    /// Ends a job, unless it has ended already. Returns its record as it then stands.
    pub(super) async fn end(
        &self,
        owner: &Owner,
        id: &str,
        ending: &Ending,
        start: u32,
    ) -> Result<Record, Status> {
        let end = |record: Option<&Record>| {
            let record = record.filter(|record| !has_ended(&record.job))?;
            Some(Record { job: ending.of(record.job.clone()), answer: start, ..*record })
        };
        let (before, after) = self.link()?.change(&job_key(owner, id)?, end).await?;
        if let Some((before, after)) = before.as_ref().zip(after.as_ref()) {
            self.count_bytes(owner, before.job.size_bytes, after.job.size_bytes);
            note_end(&after.job);
        }
        after.or(before).ok_or_else(|| unknown_job(id))
    }

    /// Tells those who wait that a job has ended, removes its work, and starts its retention time.
    pub(super) async fn announce_end(&self, owner: &Owner, job: &Job) -> Result<(), Status> {
        let link = self.link()?;
        link.client.publish(link.news_subject(&job.id), Vec::new().into()).await.map_err(failed)?;
        link.delete_object(&spec_name(&job.id)).await?;
        let job = Job { id: job.id.clone(), end_time: job.end_time, ..Job::default() };
        link.enqueue(link.endings.subject("job"), &Entry::new(owner, job, None)).await
    }

    pub(super) async fn cancel(&self, owner: &Owner, id: &str) -> Result<Job, Status> {
        let (job, link) = (self.end(owner, id, &Ending::Cancelled, 0).await?.job, self.link()?);
        self.announce_end(owner, &job).await?;
        link.work.purge(&format!("*.{owner}.*.{id}")).await?;
        Ok(job)
    }

    pub(super) async fn follow(
        &self,
        owner: &Owner,
        id: &str,
        tell: &(dyn Fn(Kind) + Sync),
    ) -> Result<(), Status> {
        job_key(owner, id)?;
        let mut news = self.link.client.subscribe(self.link()?.news_subject(id)).await.map_err(failed)?;
        while !has_ended(&self.record(owner, id).await?.job) {
            let listen = async {
                while let Some(message) = news.next().await.filter(|message| !message.payload.is_empty()) {
                    RiskEvent::decode(message.payload)
                        .ok()
                        .and_then(|event| event.kind)
                        .into_iter()
                        .for_each(tell);
                }
            };
            let _ = tokio::time::timeout(LOOK_EVERY, listen).await;
        }
        Ok(())
    }

    /// The record goes last, so that a removal that broke off is taken up again.
    pub(super) async fn remove(&self, owner: &Owner, id: &str) -> Result<(), Status> {
        let (Some(record), link) = (self.find_job(owner, id).await?, self.link()?) else { return Ok(()) };
        let request = request_key(owner, &record.job.request_id);
        if link.get::<Claim>(&link.state, &request).await?.is_some_and(|claim| claim.job == id) {
            link.state.purge(&request).await?;
        }
        for name in (1..=record.starts).map(|start| answer_name(id, start)).chain([spec_name(id)]) {
            link.delete_object(&name).await?;
        }
        if link.remove_record(&job_key(owner, id)?).await? {
            self.count_bytes(owner, record.job.size_bytes, 0);
        }
        Ok(())
    }

    /// After the loss of a queue: fails the jobs whose work is gone, and starts the retention time of the ended ones again.
    pub(super) async fn account_for_jobs(&self) -> Result<(), Status> {
        let (link, mut keys) = (self.link()?, Vec::new());
        link.state.visit("job.*.*", |key, _| keys.push(key.to_owned())).await?;
        let lost = Ending::Failure(Status::data_loss(
            "NATS has lost the queue that held this job; submit it again with a new request id",
        ));
        for (token, id) in keys.iter().filter_map(|key| key.strip_prefix("job.")?.split_once('.')) {
            let owner = &Owner { token: token.to_owned(), caller: None };
            if link.work.last(&format!("*.{owner}.*.{id}")).await?.is_none() {
                match self.end(owner, id, &lost, 0).await {
                    Err(expired) if expired.code() == Code::NotFound => {}
                    ended => self.announce_end(owner, &ended?.job).await?,
                }
            }
        }
        Ok(())
    }

    pub(super) async fn spec(&self, entry: &Entry) -> Result<JobSpec, Status> {
        if let Some(spec) = &entry.spec {
            return Ok(spec.clone());
        }
        let spec = self.link()?.object(spec_name(&entry.job.id)).await?.try_next().await?;
        Ok(spec.ok_or_else(|| StoreError::Damaged("a job's work is missing".to_owned()))?)
    }
}
