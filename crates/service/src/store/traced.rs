//! A span for each read and write of either store.

use super::live::{LiveStore, Shelf, Version};
use super::{Health, Store};
use crate::stream::Responses;
use crate::{Caller, Compute};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{
    Book, Grant, Job, JobSpec, JobState, ListJobsResponse, StoredBook, UploadLiveBookRequest,
    WatchJobResponse,
};
use std::sync::Arc;
use tokio::sync::watch;
use tonic::Status;

pub struct Traced<S>(pub S);

/// Implements a trait by the items in braces, and by passing each method after them on within a span.
macro_rules! traced {
    ($trait:ident { $($own:tt)* } $($method:ident($($name:ident: $type:ty),*) -> $result:ty;)*) => {
        #[tonic::async_trait]
        impl<S: Store> $trait for Traced<S> {
            $($own)*

            $(async fn $method(&self, $($name: $type),*) -> Result<$result, Status> {
                let _span = lossfold_run::step_span!("store", operation = stringify!($method));
                self.0.$method($($name),*).await
            })*
        }
    };
}

traced! {
    Store {
        fn start(&self, compute: Arc<Compute>, callers: Vec<Caller>) {
            self.0.start(compute, callers);
        }

        async fn drain(&self) {
            self.0.drain().await;
        }

        fn health(&self) -> watch::Receiver<Health> {
            self.0.health()
        }
    }
    put_book(caller: &Caller, stored: StoredBook, book: Book) -> StoredBook;
    book(caller: &Caller, id: &str) -> Arc<StoredBook>;
    books(caller: &Caller, after: &str, count: usize) -> Vec<StoredBook>;
    rows(caller: &Caller, stored: Arc<StoredBook>) -> Responses<Book>;
    delete_book(caller: &Caller, id: &str) -> ();
    submit(caller: &Caller, specs: Vec<JobSpec>) -> Vec<Result<Job, Status>>;
    job(caller: &Caller, id: &str) -> Job;
    jobs(caller: &Caller, after: &str, count: usize, state: JobState) -> ListJobsResponse;
    cancel(caller: &Caller, id: &str) -> Job;
    follow(caller: &Caller, id: &str, tell: &(dyn Fn(Kind) + Sync)) -> ();
    chunks(caller: &Caller, job: &Job, after: u32) -> Responses<WatchJobResponse>;
}

traced! {
    LiveStore {}
    names(owner: &Caller) -> Vec<String>;
    last(shelf: &Shelf) -> Option<Version>;
    version(shelf: &Shelf, number: u32) -> Option<Version>;
    upload(shelf: &Shelf, upload: Version, parts: Vec<UploadLiveBookRequest>) -> Version;
    append(shelf: &Shelf, fill: Version) -> bool;
    parts(shelf: &Shelf, rows: &str) -> Responses<UploadLiveBookRequest>;
    remove_before(shelf: &Shelf, number: u32) -> ();
    grant(shelf: &Shelf, caller: &Caller) -> Option<Grant>;
    grants(shelf: &Shelf) -> Vec<Grant>;
    set_grant(shelf: &Shelf, caller: &str, grant: Option<Grant>) -> ();
}
