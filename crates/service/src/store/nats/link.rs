//! The streams that hold everything. What is missing is made, and what exists keeps every setting that was not given.

use crate::config::NatsConfig;
use crate::store::{Health, StoreError, note_room};
use async_nats::Client;
use async_nats::jetstream::context::PublishError;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy};
use async_nats::jetstream::{self, Context, ErrorCode};
use serde_json::{Value, json};
use std::error::Error;
use std::time::Duration;
use tokio::sync::watch;

/// How long NATS gets to answer one request.
pub const PATIENCE: Duration = Duration::from_secs(3);
/// Of all callers together.
pub const MOST_UNFINISHED: i64 = 1_000_000;
/// No message is larger than this. NATS allows 1 MiB unless it is told otherwise.
pub const MESSAGE_BYTES: usize = 128 << 10;
/// What the pieces of a job that was cut off leave behind goes after this time.
const PIECES_KEPT: Duration = Duration::from_secs(3600);

pub fn failed(error: impl std::fmt::Display) -> StoreError {
    metrics::counter!("lossfold_store_errors_total").increment(1);
    StoreError::Unusable(format!("NATS failed ({error})"))
}

pub struct Stream {
    pub handle: stream::Stream<()>,
    /// What each of its subjects begins with.
    pub prefix: String,
    /// How it is made if it is missing.
    config: stream::Config,
    /// Its share of `nats-max-bytes`, in hundredths.
    share: u64,
}

pub struct Link {
    pub prefix: String,
    pub client: Client,
    pub context: Context,
    /// These two are key-value buckets, and the next is an object store, as every NATS client knows them.
    pub state: Stream,
    pub pieces: Stream,
    pub objects: Stream,
    pub work: Stream,
    pub endings: Stream,
    pub health: watch::Sender<Health>,
}

impl Link {
    /// It asks NATS nothing.
    pub async fn new(client: Client, prefix: &str) -> Result<Self, StoreError> {
        let mut context = jetstream::new(client.clone());
        context.set_timeout(PATIENCE);
        let stream = async |name: String, prefix: String, share, config: stream::Config| {
            let subjects =
                if config.subjects.is_empty() { vec![">".to_owned()] } else { config.subjects.clone() };
            let subjects = subjects.iter().map(|rest| format!("{prefix}{rest}")).collect();
            let handle = context.get_stream_no_info(&name).await.map_err(failed)?;
            let config = stream::Config { name, subjects, discard: DiscardPolicy::New, ..config };
            Ok::<_, StoreError>(Stream { handle, prefix, config, share })
        };
        let keyed = || stream::Config { allow_rollup: true, allow_direct: true, ..Default::default() };
        let bucket = |name: &str, share, max_age| {
            let config =
                stream::Config { max_messages_per_subject: 1, deny_delete: true, max_age, ..keyed() };
            stream(format!("KV_{prefix}-{name}"), format!("$KV.{prefix}-{name}."), share, config)
        };
        let queue = |name: &str, share, max_messages| {
            let config =
                stream::Config { retention: RetentionPolicy::WorkQueue, max_messages, ..Default::default() };
            stream(format!("{prefix}-{name}"), format!("{prefix}.{name}."), share, config)
        };
        let objects = stream::Config { subjects: vec!["C.>".to_owned(), "M.>".to_owned()], ..keyed() };
        Ok(Self {
            state: bucket("state", 8, Duration::ZERO).await?,
            pieces: bucket("pieces", 5, PIECES_KEPT).await?,
            objects: stream(format!("OBJ_{prefix}-objects"), format!("$O.{prefix}-objects."), 75, objects)
                .await?,
            work: queue("work", 10, MOST_UNFINISHED).await?,
            endings: queue("endings", 2, -1).await?,
            prefix: prefix.to_owned(),
            client,
            context,
            health: watch::Sender::new(Health::Failed),
        })
    }

    /// The answer stays JSON, since a typed one would drop the settings of a newer NATS. `None` if there is no such stream.
    pub async fn ask(&self, verb: &str, stream: &Stream, body: &Value) -> Result<Option<Value>, StoreError> {
        let subject = format!("STREAM.{verb}.{}", stream.config.name);
        match self.context.request(subject, body).await.map_err(failed)? {
            Response::Ok(answer) => Ok(Some(answer)),
            Response::Err { error } if error.error_code() == ErrorCode::STREAM_NOT_FOUND => Ok(None),
            Response::Err { error } if error.error_code() == ErrorCode::STREAM_MAX_BYTES_REQUIRED => {
                Err(StoreError::Unusable(
                    "the NATS account demands a limit on each stream; set nats-max-bytes".to_owned(),
                ))
            }
            Response::Err { error } => Err(failed(format_args!("{}: {error}", stream.config.name))),
        }
    }

    /// Makes a stream if it is missing, and says whether it did. Any number of replicas may do that at once. If it
    /// `updates`, the settings that were given go to a stream that exists too.
    pub async fn mend(&self, stream: &Stream, given: &NatsConfig, updates: bool) -> Result<bool, StoreError> {
        let with_given = |mut config: Value| {
            given.replicas.inspect(|&count| config["num_replicas"] = count.into());
            given.max_bytes.inspect(|bytes| config["max_bytes"] = (bytes / 100 * stream.share).into());
            config
        };
        let Some(info) = self.ask("INFO", stream, &json!({})).await? else {
            self.ask("CREATE", stream, &with_given(json!(stream.config))).await?;
            tracing::info!(stream = stream.config.name, "made a stream in NATS");
            return Ok(true);
        };
        let wanted = with_given(info["config"].clone());
        if updates && wanted != info["config"] {
            self.ask("UPDATE", stream, &wanted).await?;
            tracing::info!(stream = stream.config.name, "changed a stream's replicas or limit");
        }
        Ok(false)
    }

    /// The inner error is a refusal for any reason but room.
    pub async fn publish(
        &self,
        subject: String,
        message: PublishMessage,
    ) -> Result<Result<(), PublishError>, StoreError> {
        const NO_ROOM: [ErrorCode; 3] = [
            ErrorCode::INSUFFICIENT_RESOURCES,
            ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
            ErrorCode::STORAGE_RESOURCES_EXCEEDED,
        ];
        let Err(error) = self.context.send_publish(subject, message).await.map_err(failed)?.await else {
            return Ok(Ok(()));
        };
        // A stream's own limit on bytes shares its code with other failures.
        let is_full = |cause: &&jetstream::Error| {
            NO_ROOM.contains(&cause.error_code()) || cause.to_string().contains("maximum bytes exceeded")
        };
        match error.source().and_then(|cause| cause.downcast_ref()).filter(is_full) {
            Some(cause) => {
                metrics::counter!("lossfold_store_errors_total").increment(1);
                note_room(&self.health, false);
                Err(StoreError::Full(format!("NATS says: {cause}")))
            }
            None => Ok(Err(error)),
        }
    }
}
