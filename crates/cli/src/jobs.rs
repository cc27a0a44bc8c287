//! `lossfold jobs`, and `--detach`.

use crate::connection::block_on;
use crate::failure::{Failure, tell};
use crate::notes;
use crate::output::{self, Format, Listing};
use crate::remote::{self, Channel};
use clap::ValueEnum;
use lossfold_api::Answer;
use lossfold_api::v1::job_service_client::JobServiceClient;
use lossfold_api::v1::submission::Outcome;
use lossfold_api::v1::watch_job_response::Kind;
use lossfold_api::v1::{
    CancelJobRequest, GetJobRequest, Job, JobSpec, JobState, ListJobsRequest, ListJobsResponse, Submission,
    SubmitJobsRequest, WatchJobRequest, WatchJobResponse,
};
use lossfold_service::status;
use std::io::Write;
use std::time::{Duration, Instant};
use tokio_stream::StreamExt;
use tonic::{Code, Status};

/// How long `wait` tries to get a server back that has gone away.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, ValueEnum)]
pub enum State {
    Queued,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Wait for a job, and print what its command would have printed. It outlasts a restart of the server
    #[command(after_help = "Example:\n  lossfold jobs wait ID --report risk.html")]
    Wait {
        /// The job's id
        id: String,
        #[command(flatten)]
        output: output::Arguments,
        #[command(flatten)]
        remote: remote::Arguments,
    },
    /// List your jobs, the oldest first
    #[command(after_help = "Example:\n  lossfold jobs list --state failed")]
    List {
        /// List only the jobs in this state
        #[arg(long, value_enum)]
        state: Option<State>,
        /// How to print the list
        #[arg(long, value_enum, default_value = "table")]
        format: Listing,
        #[command(flatten)]
        remote: remote::Arguments,
    },
    /// Stop a job
    #[command(after_help = "Example:\n  lossfold jobs cancel ID")]
    Cancel {
        /// The job's id
        id: String,
        #[command(flatten)]
        remote: remote::Arguments,
    },
}

pub async fn submit(channel: Channel, job: JobSpec) -> Result<(), Failure> {
    let response = JobServiceClient::new(channel).submit_jobs(SubmitJobsRequest { jobs: vec![job] }).await?;
    let (job, mut out) = (accepted(response.into_inner().submissions)?, output::stdout());
    Ok(output::write_id(&mut out, "job", &job.id).and_then(|()| out.flush())?)
}

/// The job of a batch of one.
pub fn accepted(mut submissions: Vec<Submission>) -> Result<Job, Status> {
    match submissions.pop().and_then(|submission| submission.outcome) {
        Some(Outcome::Job(job)) => Ok(job),
        Some(Outcome::Refusal(refusal)) => Err(status::of_failure(refusal)),
        None => Err(Status::internal("the server gave no answer for the job")),
    }
}

/// Follows a job to its end, and takes a broken stream up again where it broke.
pub async fn gather(client: &mut JobServiceClient<Channel>, id: &str) -> Result<Answer, Status> {
    let (mut answer, mut after_chunk, mut heard) = (Answer::default(), 0, Instant::now());
    loop {
        let mut failed = false;
        let watched = async {
            let stream =
                client.watch_job(WatchJobRequest { id: id.to_owned(), after_chunk }).await?.into_inner();
            let event = |response: Result<WatchJobResponse, Status>| {
                heard = Instant::now();
                response.map(|WatchJobResponse { chunk, kind }| {
                    after_chunk = after_chunk.max(chunk);
                    match kind? {
                        Kind::Event(event) => return Some(event),
                        Kind::Job(job) => {
                            failed = matches!(job.state(), JobState::Failed | JobState::Cancelled)
                        }
                    }
                    None
                })
            };
            output::gather(stream.map(event).filter_map(Result::transpose), &mut answer).await
        };
        let Err(status) = watched.await else { return Ok(answer) };
        // A status with a source was made on this side, by a connection that broke.
        let passing = status.code() == Code::Unavailable
            || std::error::Error::source(&status).is_some()
            || status::retry_delay(&status).is_some();
        if failed || !passing || heard.elapsed() > PATIENCE {
            return Err(status);
        }
        tokio::time::sleep(status::retry_delay(&status).unwrap_or(Duration::from_millis(250))).await;
    }
}

fn wait(id: String, mut output: output::Arguments, remote: &remote::Arguments) -> Result<(), Failure> {
    let (answer, notes) = block_on(async {
        let mut client = JobServiceClient::new(remote.connect().await?);
        let job = client.get_job(GetJobRequest { id: id.clone() }).await?.into_inner().job;
        let notes = job.unwrap_or_default().annotations;
        output.format = output.format.or_else(|| Format::from_str(notes.get(notes::FORMAT)?, false).ok());
        let answer = gather(&mut client, &id).await;
        let answer = answer.map_err(|status| notes::failure(&notes, &status))?;
        Ok((answer, notes))
    })?;
    crate::print::answer(&answer, &output, &crate::page::Extras::of_job(&id, &notes))
}

async fn list(state: Option<State>, format: Listing, remote: &remote::Arguments) -> Result<(), Failure> {
    let state = state.map_or(JobState::Unspecified, |state| match state {
        State::Queued => JobState::Queued,
        State::Running => JobState::Running,
        State::Succeeded => JobState::Succeeded,
        State::Failed => JobState::Failed,
        State::Cancelled => JobState::Cancelled,
    });
    let (mut client, mut all) = (JobServiceClient::new(remote.connect().await?), ListJobsResponse::default());
    loop {
        let request =
            ListJobsRequest { page_size: u32::MAX, page_token: all.next_page_token, state: state.into() };
        let page = client.list_jobs(request).await?.into_inner();
        all.jobs.extend(page.jobs);
        all.next_page_token = page.next_page_token;
        if all.next_page_token.is_empty() {
            break;
        }
    }
    let mut out = output::stdout();
    match format {
        Listing::Table => lossfold_report::write_jobs(&mut out, &all.jobs)?,
        Listing::Json => lossfold_report::write_json(&mut out, &all)?,
    }
    Ok(out.flush()?)
}

pub fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Wait { id, output, remote } => wait(id, output, &remote),
        Command::List { state, format, remote } => block_on(list(state, format, &remote)),
        Command::Cancel { id, remote } => block_on(async {
            let ended =
                JobServiceClient::new(remote.connect().await?).cancel_job(CancelJobRequest { id }).await?;
            if ended.into_inner().job.is_some_and(|job| job.state() != JobState::Cancelled) {
                tell("warning", "The job had already ended, and stays as it is.");
            }
            Ok(())
        }),
    }
}
