//! What stands behind every RPC: validation, the queue, the cache, and stored books and jobs. The
//! server and the command line both call this.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod books;
mod cache;
mod compute;
mod config;
mod jobs;
mod live;
mod memory;
mod paging;
mod queue;
pub mod status;
mod store;
mod stream;
mod tables;
mod whole;

pub use books::Books;
pub use compute::{Compute, rule_set};
pub use config::{Config, NatsConfig};
pub use jobs::{Jobs, MOST_IN_BATCH};
pub use live::LiveBooks;
pub use memory::Account;
pub use store::{ANNOTATION_BYTES, Health, StoreError};
pub use stream::{Responses, STALL, stalled};
pub use tables::{Tables, reader};
pub use whole::{gather, parts_of_book, parts_of_live_book};

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use store::Store;
use tokio::sync::watch;
use tokio::time::Instant;

/// Whose books, jobs and cached answers a call sees. Without authentication all calls share the default.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Caller(pub Arc<str>);

/// Who asks, until when, and the memory that the call holds.
#[derive(Clone, Default)]
pub struct Call {
    pub caller: Caller,
    pub deadline: Option<Instant>,
    pub account: Account,
}

/// The whole service, with its store.
pub struct Service {
    pub compute: Arc<Compute>,
    pub books: Books,
    pub live_books: LiveBooks,
    pub jobs: Jobs,
    pub tables: Tables,
    store: Arc<dyn Store>,
}

impl Service {
    /// Opens and checks the store. No job runs before [`Self::start`].
    pub async fn open(config: &Config) -> Result<Self, StoreError> {
        let store = store::open(config).await?;
        let compute = Arc::new(Compute::new(config, Some(store.clone())));
        let books = Books {
            store: store.clone(),
            memory: compute.memory().clone(),
            stored_bytes: config.stored_bytes,
        };
        let tables = Tables { memory: compute.memory().clone() };
        let live_books = LiveBooks { compute: compute.clone(), stored_bytes: config.stored_bytes };
        Ok(Self { compute, books, live_books, tables, jobs: Jobs(store.clone()), store })
    }

    /// `callers` are those that are known by name.
    pub fn start(&self, callers: Vec<Caller>) {
        const UPKEEP_EVERY: Duration = Duration::from_secs(1);
        self.store.start(self.compute.clone(), callers);
        let compute = self.compute.clone();
        tokio::spawn(async move {
            loop {
                compute.upkeep();
                tokio::time::sleep(UPKEEP_EVERY).await;
            }
        });
    }

    /// Starts no more jobs, and ends when those that have started have ended.
    pub async fn drain(&self) {
        self.store.drain().await;
    }

    /// For a new call.
    pub fn account(&self) -> Account {
        self.compute.memory().account()
    }

    pub fn store_health(&self) -> watch::Receiver<Health> {
        self.store.health()
    }
}

/// No lock in this crate guards anything that a panic could leave half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs work that takes too long for a tokio thread.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, tonic::Status> + Send + 'static,
) -> Result<T, tonic::Status> {
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(work)).await.unwrap_or_else(|_| Err(status::fault()))
}

fn now() -> pbjson_types::Timestamp {
    let since = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    pbjson_types::Timestamp {
        seconds: since.as_secs() as i64,
        nanos: 1_000_000 * since.subsec_millis() as i32,
    }
}
