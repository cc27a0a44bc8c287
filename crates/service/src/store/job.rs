//! The life of a job, whichever store keeps it.

use super::OVERHEAD_BYTES;
use crate::compute::{self, Compute, Finished};
use crate::memory::Reservation;
use crate::{Caller, status};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Job, JobSpec, JobState, Priority, WatchJobResponse, watch_job_response};
use lossfold_run::Pieces;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

const MOST_REQUEST_ID_BYTES: usize = 128;
/// The most that the annotations of a job may hold.
pub const ANNOTATION_BYTES: usize = 2048;

/// After a failure of the store.
pub const RETRY_AFTER: Duration = Duration::from_millis(500);

/// A job that has passed its checks, and is not yet stored.
pub struct Draft {
    pub job: Job,
    /// Only its work.
    pub spec: JobSpec,
    pub claim: Claim,
}

/// What a request id stands for.
#[derive(Clone, PartialEq, Message)]
pub struct Claim {
    #[prost(string, tag = "1")]
    pub job: String,
    /// The hash of the job's work.
    #[prost(bytes, tag = "2")]
    work: Vec<u8>,
}

impl Claim {
    pub fn check(&self, earlier: &Self) -> Result<(), Status> {
        let taken =
            || format!("job {} has this request_id and other work; give new work a new id", earlier.job);
        if self.work == earlier.work { Ok(()) } else { Err(Status::already_exists(taken())) }
    }
}

/// The stored book that a job names.
pub fn book_of(spec: &JobSpec) -> Option<&str> {
    compute::book_of(spec.work.as_ref()?)
}

impl Draft {
    pub fn new(JobSpec { request_id, annotations, work }: JobSpec) -> Result<Self, Status> {
        let notes = annotations.iter().map(|(key, value)| key.len() + value.len()).sum();
        let sizes = [
            ("request_id", request_id.len(), MOST_REQUEST_ID_BYTES),
            ("annotations", notes, ANNOTATION_BYTES),
        ];
        if let Some((field, bytes, most)) = sizes.into_iter().find(|(_, bytes, most)| bytes > most) {
            return Err(status::bad_field(
                field,
                format!("{field} has {bytes} bytes and the limit is {most}; shorten it"),
            ));
        }
        let priority = work.as_ref().map(compute::priority_of).ok_or_else(|| {
            status::bad_field("work", "the job has no work; give one kind, such as loss_distribution")
        })?;
        let spec = JobSpec { work, ..JobSpec::default() };
        let encoded = spec.encode_to_vec();
        let job = Job {
            id: uuid::Uuid::now_v7().to_string(),
            request_id,
            annotations,
            state: JobState::Queued.into(),
            priority: compute::priority(priority, Priority::Batch)?.into(),
            size_bytes: encoded.len() as u64 + OVERHEAD_BYTES,
            create_time: Some(crate::now()),
            ..Job::default()
        };
        Ok(Self {
            claim: Claim { job: job.id.clone(), work: blake3::hash(&encoded).as_bytes().to_vec() },
            job,
            spec,
        })
    }
}

pub fn has_ended(job: &Job) -> bool {
    !matches!(job.state(), JobState::Queued | JobState::Running)
}

pub enum Ending {
    Answer { finished: Arc<Finished>, cached: bool, _until_stored: Reservation },
    Failure(Status),
    Cancelled,
}

impl Ending {
    /// Computes a job, and tries again for as long as it is only refused for now. `tell` gets `None`
    /// while it waits for that.
    pub async fn compute<S: Future<Output = Result<JobSpec, Status>>>(
        compute: &Arc<Compute>,
        (caller, priority, size_bytes): (&Caller, Priority, u64),
        spec: impl Fn() -> S,
        pieces: Option<Arc<dyn Pieces>>,
        tell: impl Fn(Option<Kind>),
    ) -> Self {
        loop {
            let attempt = async {
                // Its work is read, and then unpacked beside that.
                let account = compute.memory().account();
                account.grow_to(4 * size_bytes)?;
                let work = spec().await?.work.ok_or_else(status::fault)?;
                let started = compute.start(caller.clone(), work, &account, priority, pieces.clone()).await?;
                started.finish(|news| tell(Some(news))).await
            };
            let refusal = match attempt.await {
                Ok((finished, cached)) => {
                    let _until_stored = compute.memory().count(finished.bytes as u64);
                    return Self::Answer { finished, cached, _until_stored };
                }
                Err(refusal) => refusal,
            };
            let Some(delay) = status::retry_delay(&refusal) else { return Self::Failure(refusal) };
            tell(None);
            tokio::time::sleep(delay).await;
        }
    }

    pub fn chunks(&self) -> impl Iterator<Item = WatchJobResponse> + use<> {
        let answer = if let Self::Answer { finished, cached, .. } = self {
            Some(finished.clone().events(*cached))
        } else {
            None
        };
        (1..).zip(answer.into_iter().flatten()).map(|(chunk, event)| WatchJobResponse {
            chunk,
            kind: Some(watch_job_response::Kind::Event(event)),
        })
    }

    /// The job as it is once it has ended in this way.
    pub fn of(&self, mut job: Job) -> Job {
        (job.size_bytes, job.end_time) = (OVERHEAD_BYTES, Some(crate::now()));
        match self {
            Self::Answer { finished, .. } => {
                job.set_state(JobState::Succeeded);
                job.chunk_count = finished.count() as u32;
                job.size_bytes += finished.encoded_bytes as u64;
            }
            Self::Failure(status) => {
                job.set_state(JobState::Failed);
                job.failure = Some(status::to_failure(status));
            }
            Self::Cancelled => job.set_state(JobState::Cancelled),
        }
        job
    }
}

/// Logs and counts the end of a job.
pub fn note_end(job: &Job) {
    let state = job.state().as_str_name().trim_start_matches("JOB_STATE_").to_lowercase();
    tracing::info!(job = job.id, state, "ended");
    metrics::counter!("lossfold_ended_jobs_total", "state" => state).increment(1);
}

pub fn span(caller: &Caller, id: &str) -> tracing::Span {
    tracing::error_span!(parent: None, "job", id, caller = &*caller.0)
}

/// Fills a page of a list.
pub struct Page {
    pub jobs: Vec<Job>,
    count: usize,
    state: JobState,
    looks_left: usize,
    bytes: usize,
}

impl Page {
    /// A page ends after `looks` jobs whatever it has found, so that a narrow filter stays quick.
    pub fn new(count: usize, state: JobState, looks: usize) -> Self {
        Self { jobs: Vec::new(), count, state, looks_left: looks, bytes: 0 }
    }

    pub fn is_full(&self) -> bool {
        /// With long failures, a page stays below what clients accept.
        const MOST_BYTES: usize = 2 << 20;
        self.jobs.len() == self.count || self.looks_left == 0 || self.bytes > MOST_BYTES
    }

    pub fn offer(&mut self, job: Job) {
        self.looks_left -= 1;
        if [JobState::Unspecified, job.state()].contains(&self.state) {
            self.bytes += job.encoded_len();
            self.jobs.push(job);
        }
    }
}
