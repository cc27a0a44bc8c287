//! Where books and jobs are kept: in one file, or in NATS JetStream for many replicas.
//!
//! docs/storage.md describes both formats.

mod embedded;
mod error;
mod job;
pub mod live;
mod nats;
mod seal;
mod traced;

pub use error::StoreError;
pub use job::ANNOTATION_BYTES;

use crate::stream::Responses;
use crate::{Caller, Compute, Config, status};
use bytesize::ByteSize;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Book, Job, JobSpec, JobState, ListJobsResponse, StoredBook, WatchJobResponse};
use std::sync::Arc;
use tokio::sync::watch;
use tonic::Status;

const FORMAT_VERSION: u32 = 1;

/// What a book or job takes beside its content. It also bounds their number.
pub const OVERHEAD_BYTES: u64 = 4096;

/// Version 0.1.0 took a token file's byte-order mark for the start of a caller's name. What it stored under such a name
/// goes to the caller without the mark.
const MARK: char = '\u{feff}';

/// From worst to best.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Health {
    Failed,
    /// A write has found no room, and no book or job has been written or deleted since.
    Full,
    Sound,
}

/// Notes whether a write that was meant to add to the store, or a deletion, found room.
fn note_room(health: &watch::Sender<Health>, found: bool) {
    let (from, to) = if found { (Health::Full, Health::Sound) } else { (Health::Sound, Health::Full) };
    if health.send_if_modified(|now| *now == from && std::mem::replace(now, to) == from) && !found {
        tracing::error!("the store is full, and refuses writes");
    }
}

#[tonic::async_trait]
pub trait Store: live::LiveStore {
    /// From now on runs the unfinished jobs, removes expired ones, and mends what fails.
    fn start(&self, compute: Arc<Compute>, callers: Vec<Caller>);

    /// Starts no more jobs, and ends when those that have started here have ended.
    async fn drain(&self);

    fn health(&self) -> watch::Receiver<Health>;

    /// Returns the book as it was first stored.
    async fn put_book(&self, caller: &Caller, stored: StoredBook, book: Book) -> Result<StoredBook, Status>;

    /// The embedded store does not delete the book while the result is held.
    async fn book(&self, caller: &Caller, id: &str) -> Result<Arc<StoredBook>, Status>;

    /// Up to `count` books, in the order of their ids.
    async fn books(&self, caller: &Caller, after: &str, count: usize) -> Result<Vec<StoredBook>, Status>;

    async fn rows(&self, caller: &Caller, stored: Arc<StoredBook>) -> Result<Responses<Book>, Status>;

    async fn delete_book(&self, caller: &Caller, id: &str) -> Result<(), Status>;

    /// Each item is accepted or refused alone. Jobs of one priority start in this order.
    async fn submit(&self, caller: &Caller, specs: Vec<JobSpec>) -> Result<Vec<Result<Job, Status>>, Status>;

    async fn job(&self, caller: &Caller, id: &str) -> Result<Job, Status>;

    /// Up to `count` jobs, the oldest first.
    async fn jobs(
        &self,
        caller: &Caller,
        after: &str,
        count: usize,
        state: JobState,
    ) -> Result<ListJobsResponse, Status>;

    async fn cancel(&self, caller: &Caller, id: &str) -> Result<Job, Status>;

    /// Passes a job's progress on until it has ended.
    async fn follow(&self, caller: &Caller, id: &str, tell: &(dyn Fn(Kind) + Sync)) -> Result<(), Status>;

    /// The chunks of a job that has succeeded, after the given one.
    async fn chunks(
        &self,
        caller: &Caller,
        job: &Job,
        after: u32,
    ) -> Result<Responses<WatchJobResponse>, Status>;
}

pub async fn open(config: &Config) -> Result<Arc<dyn Store>, StoreError> {
    Ok(match &config.nats {
        Some(nats) => Arc::new(traced::Traced(nats::Nats::open(config, nats).await?)),
        None => Arc::new(traced::Traced(embedded::Embedded::open(config)?)),
    })
}

pub use job::has_ended;

/// Refuses `bytes` more for a caller that has `used` of its `limit`.
pub fn check_room(limit: u64, used: u64, bytes: u64) -> Result<(), Status> {
    if used.saturating_add(bytes) <= limit {
        return Ok(());
    }
    let (used, bytes, limit) = (ByteSize(used), ByteSize(bytes), ByteSize(limit));
    let message = format!(
        "you have {used} stored, and {bytes} more would pass the storage-limit of {limit}; delete books, or wait for jobs to expire"
    );
    Err(status::exhausted("storage", message, None))
}

fn unknown_book(id: &str) -> Status {
    status::not_found("book", id, "upload it first")
}

fn unknown_job(id: &str) -> Status {
    status::not_found(
        "job",
        id,
        "check that it is the id of a job and not of its request; a job is kept only for the retention time",
    )
}

fn book_in_use() -> Status {
    Status::failed_precondition("an unfinished job or a call needs this book; wait for that, or cancel it")
}
