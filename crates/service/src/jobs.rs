//! Jobs that outlive their caller's connection and the process.

use crate::store::{Store, has_ended};
use crate::stream::{self, Responses};
use crate::{Call, paging, status};
use lossfold_api::v1::submission::Outcome;
use lossfold_api::v1::watch_job_response::Kind;
use lossfold_api::v1::{
    Job, JobSpec, JobState, ListJobsRequest, ListJobsResponse, RiskEvent, Submission, WatchJobRequest,
    WatchJobResponse,
};
use prost::Message;
use std::sync::Arc;
use tonic::Status;

pub const MOST_IN_BATCH: usize = 1000;

pub struct Jobs(pub(crate) Arc<dyn Store>);

fn unnumbered(kind: Kind) -> WatchJobResponse {
    WatchJobResponse { chunk: 0, kind: Some(kind) }
}

impl Jobs {
    pub async fn submit(&self, call: &Call, specs: Vec<JobSpec>) -> Result<Vec<Submission>, Status> {
        if !(1..=MOST_IN_BATCH).contains(&specs.len()) {
            let problem =
                format!("the batch has {} jobs; give from 1 to {MOST_IN_BATCH} in one call", specs.len());
            return Err(status::bad_field("jobs", problem));
        }
        // Each job is encoded twice on its way to the store, beside the request that it came in.
        call.account.grow_to(4 * specs.iter().map(Message::encoded_len).sum::<usize>() as u64)?;
        let submission = |outcome: Result<Job, Status>| Submission {
            outcome: Some(
                outcome.map_or_else(|refusal| Outcome::Refusal(status::to_failure(&refusal)), Outcome::Job),
            ),
        };
        Ok(self.0.submit(&call.caller, specs).await?.into_iter().map(submission).collect())
    }

    pub async fn get(&self, call: &Call, id: &str) -> Result<Job, Status> {
        self.0.job(&call.caller, id).await
    }

    pub async fn cancel(&self, call: &Call, id: &str) -> Result<Job, Status> {
        self.0.cancel(&call.caller, id).await
    }

    pub async fn list(&self, call: &Call, request: ListJobsRequest) -> Result<ListJobsResponse, Status> {
        let ListJobsRequest { page_size, page_token, state } = request;
        paging::check_token(&page_token)?;
        let state = JobState::try_from(state).map_err(|_| {
            status::bad_field("state", format!("there is no state {state}; give a JobState, or none"))
        })?;
        self.0.jobs(&call.caller, &page_token, paging::page_size(page_size), state).await
    }

    pub async fn watch(
        &self,
        call: &Call,
        request: WatchJobRequest,
    ) -> Result<Responses<WatchJobResponse>, Status> {
        let (WatchJobRequest { id, after_chunk }, store) = (request, self.0.clone());
        let Call { caller, account, .. } = call.clone();
        let mut job = store.job(&caller, &id).await?;
        Ok(stream::spawn(call.deadline, |outbox| async move {
            if !has_ended(&job) {
                outbox.send(unnumbered(Kind::Job(job))).await?;
                store
                    .follow(&caller, &id, &|news| {
                        outbox.offer(unnumbered(Kind::Event(RiskEvent { kind: Some(news) })))
                    })
                    .await?;
                job = store.job(&caller, &id).await?;
            }
            outbox.send(unnumbered(Kind::Job(job.clone()))).await?;
            match job.state() {
                JobState::Succeeded if after_chunk > job.chunk_count => {
                    let count = job.chunk_count;
                    let problem = format!(
                        "the answer has {count} chunks, not {after_chunk}; give the last chunk that you received"
                    );
                    return Err(status::bad_field("after_chunk", problem));
                }
                JobState::Succeeded => {}
                JobState::Cancelled => return Err(Status::cancelled("the job was cancelled")),
                _ => return Err(job.failure.map_or_else(status::fault, status::of_failure)),
            }
            outbox.pass_on(store.chunks(&caller, &job, after_chunk).await?, &account).await
        }))
    }
}
