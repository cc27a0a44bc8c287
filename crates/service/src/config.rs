//! What an operator can set.

use lossfold_cuda::Choice;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Config {
    /// Threads that compute at one time.
    pub workers: NonZeroUsize,
    /// Which jobs go to a GPU.
    pub device: Choice,
    /// Requests of each priority that may wait for a worker.
    pub queue_length: usize,
    /// The memory of all calls, running jobs and unread answers.
    pub memory_bytes: u64,
    pub cache_bytes: u64,
    /// With neither of these, books are kept in memory and there are no jobs.
    pub data_dir: Option<PathBuf>,
    pub nats: Option<NatsConfig>,
    /// For each caller's books and jobs.
    pub stored_bytes: u64,
    /// How long a job is kept after its end.
    pub retention: Duration,
    /// How long a version of a live book can be asked about once the next has been made.
    pub version_retention: Duration,
}

#[derive(Clone, Debug)]
pub struct NatsConfig {
    /// With commas between them.
    pub urls: String,
    pub credentials: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// How many NATS servers keep a copy. Without this or the next, what exists in NATS stays as it is.
    pub replicas: Option<usize>,
    /// For all streams together.
    pub max_bytes: Option<u64>,
    /// Begins every subject and the name of every stream.
    pub prefix: String,
    /// How long a worker may be silent before its job goes to another.
    pub claim_time: Option<Duration>,
}

impl NatsConfig {
    pub(crate) fn claim_time(&self) -> Duration {
        self.claim_time.unwrap_or(Duration::from_secs(30))
    }
}

impl Config {
    /// For a process that asks one question of itself: nothing is kept and nothing limited.
    pub fn private(workers: Option<NonZeroUsize>) -> Self {
        Self {
            workers: workers
                .or_else(|| std::thread::available_parallelism().ok())
                .unwrap_or(NonZeroUsize::MIN),
            device: Choice::Auto,
            queue_length: usize::MAX,
            memory_bytes: u64::MAX,
            cache_bytes: 0,
            data_dir: None,
            nats: None,
            stored_bytes: 0,
            retention: Duration::ZERO,
            version_retention: Duration::ZERO,
        }
    }
}
