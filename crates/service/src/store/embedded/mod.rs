//! The store of a single server: one redb file, or memory if there is no data directory.

mod books;
mod drive;
mod file;
mod jobs;
mod ledger;
mod live;
mod marked;
mod quota;
mod records;
mod reserve;

use super::job::Ending;
use super::{Health, Store, StoreError};
use crate::stream::Responses;
use crate::{Caller, Compute, Config, blocking};
use futures_util::stream::{self, StreamExt};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{Book, Job, JobSpec, JobState, ListJobsResponse, StoredBook, WatchJobResponse};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tonic::Status;

pub struct Embedded {
    file: Arc<file::File>,
    quota: Arc<quota::Quota>,
    books: Arc<books::Books>,
    jobs: Arc<jobs::Jobs>,
}

impl Embedded {
    pub fn open(config: &Config) -> Result<Self, StoreError> {
        let file = Arc::new(file::File::open(config.data_dir.as_deref())?);
        marked::adopt(&file)?;
        let quota = Arc::new(quota::Quota::new(config.stored_bytes));
        live::count_bytes(&file, &quota)?;
        let books = Arc::new(books::Books::open(file.clone(), quota.clone())?);
        let jobs = Arc::new(jobs::Jobs::open(
            config,
            ledger::Ledger { file: file.clone(), quota: quota.clone() },
            books.clone(),
        )?);
        Ok(Self { file, quota, books, jobs })
    }
}

#[tonic::async_trait]
impl Store for Embedded {
    fn start(&self, compute: Arc<Compute>, _: Vec<Caller>) {
        const UPKEEP_EVERY: Duration = Duration::from_secs(1);
        self.jobs.resume(compute);
        let (file, jobs) = (self.file.clone(), self.jobs.clone());
        tokio::spawn(async move {
            loop {
                let (file, jobs) = (file.clone(), jobs.clone());
                let _ = tokio::task::spawn_blocking(move || {
                    file.upkeep();
                    jobs.remove_expired()
                })
                .await;
                tokio::time::sleep(UPKEEP_EVERY).await;
            }
        });
    }

    async fn drain(&self) {
        self.jobs.drain().await;
    }

    fn health(&self) -> watch::Receiver<Health> {
        self.file.health()
    }

    async fn put_book(&self, caller: &Caller, stored: StoredBook, book: Book) -> Result<StoredBook, Status> {
        let (books, caller) = (self.books.clone(), caller.clone());
        blocking(move || books.put(caller, stored, &book)).await
    }

    async fn book(&self, caller: &Caller, id: &str) -> Result<Arc<StoredBook>, Status> {
        self.books.hold(caller, id)
    }

    async fn books(&self, caller: &Caller, after: &str, count: usize) -> Result<Vec<StoredBook>, Status> {
        Ok(self.books.list(caller, after, count))
    }

    async fn rows(&self, caller: &Caller, stored: Arc<StoredBook>) -> Result<Responses<Book>, Status> {
        let (books, caller) = (self.books.clone(), caller.clone());
        let next = move |(place, read): (u32, usize)| {
            let (books, caller, stored) = (books.clone(), caller.clone(), stored.clone());
            async move {
                if read >= stored.row_count as usize {
                    return Ok(None);
                }
                let rows = blocking(move || books.chunk(&caller, &stored.id, place)).await?;
                let read = read + rows.row_count();
                Ok(Some((rows, (place + 1, read))))
            }
        };
        Ok(Box::pin(stream::try_unfold((0, 0), next)))
    }

    async fn delete_book(&self, caller: &Caller, id: &str) -> Result<(), Status> {
        let (books, key) = (self.books.clone(), (caller.clone(), id.to_owned()));
        blocking(move || books.delete(key)).await
    }

    async fn submit(&self, caller: &Caller, specs: Vec<JobSpec>) -> Result<Vec<Result<Job, Status>>, Status> {
        self.jobs.with_store(caller, |jobs, caller| jobs.enter(caller, specs)).await
    }

    async fn job(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        let id = id.to_owned();
        self.jobs
            .with_store(caller, move |jobs, caller| Ok(jobs.current(caller, jobs.ledger.job(caller, &id)?)))
            .await
    }

    async fn jobs(
        &self,
        caller: &Caller,
        after: &str,
        count: usize,
        state: JobState,
    ) -> Result<ListJobsResponse, Status> {
        let after = after.to_owned();
        let list = move |jobs: &Arc<jobs::Jobs>, caller: &Caller| {
            Ok(jobs.ledger.page(caller, &after, count, state, |job| jobs.current(caller, job))?)
        };
        self.jobs.with_store(caller, list).await
    }

    async fn cancel(&self, caller: &Caller, id: &str) -> Result<Job, Status> {
        self.jobs.end(caller, id, Arc::new(Ending::Cancelled)).await
    }

    async fn follow(&self, caller: &Caller, id: &str, tell: &(dyn Fn(Kind) + Sync)) -> Result<(), Status> {
        self.jobs.follow(caller, id, tell).await
    }

    async fn chunks(
        &self,
        caller: &Caller,
        job: &Job,
        after: u32,
    ) -> Result<Responses<WatchJobResponse>, Status> {
        let (jobs, caller, id) = (self.jobs.clone(), caller.clone(), job.id.clone());
        let chunk = move |before: u32| {
            let (jobs, caller, id) = (jobs.clone(), caller.clone(), id.clone());
            blocking(move || jobs.ledger.chunk(&caller, &id, before + 1))
        };
        Ok(Box::pin(stream::iter(after..job.chunk_count).then(chunk)))
    }
}
