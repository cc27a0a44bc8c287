//! Records in a key-value bucket.
//!
//! A bucket's own `get` may be answered by a follower that lags, and its `delete` writes a marker, which needs room and
//! stays for ever. So this reads from the leader and purges, on the stream under the bucket.

use super::link::{Link, Stream, failed};
use crate::store::StoreError;
use crate::store::seal::{seal, unseal};
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{RawMessageError, RawMessageErrorKind};
use futures_util::TryStreamExt;
use prost::Message;

fn found(message: Result<StreamMessage, RawMessageError>) -> Result<Option<StreamMessage>, StoreError> {
    match message {
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        message => message.map(Some).map_err(failed),
    }
}

/// The last part of a subject or a key.
pub fn last_part(subject: &str) -> &str {
    subject.rsplit('.').next().unwrap_or_default()
}

/// A key is a subject without the stream's prefix, and may have wildcards.
impl Stream {
    pub fn subject(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    pub async fn last(&self, key: &str) -> Result<Option<StreamMessage>, StoreError> {
        found(self.handle.get_last_raw_message_by_subject(&self.subject(key)).await)
    }

    /// The first message that was written after the one with this sequence number.
    pub async fn after(&self, key: &str, sequence: u64) -> Result<Option<StreamMessage>, StoreError> {
        found(
            self.handle.get_first_raw_message_by_subject(self.subject(key), sequence.saturating_add(1)).await,
        )
    }

    /// False if there was nothing to remove.
    pub async fn purge(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.handle.purge().filter(self.subject(key)).await.map_err(failed)?.purged > 0)
    }

    /// Visits each key that matches, with its count of messages.
    pub async fn visit(&self, keys: &str, mut visit: impl FnMut(&str, usize)) -> Result<(), StoreError> {
        let mut subjects = self.handle.info_with_subjects(self.subject(keys)).await.map_err(failed)?;
        while let Some((subject, count)) = subjects.try_next().await.map_err(failed)? {
            visit(&subject[self.prefix.len()..], count);
        }
        Ok(())
    }

    /// The last parts of the keys that match, in their order.
    pub async fn ids(&self, keys: &str) -> Result<Vec<String>, StoreError> {
        let mut ids = Vec::new();
        self.visit(keys, |key, _| ids.push(last_part(key).to_owned())).await?;
        ids.sort_unstable();
        Ok(ids)
    }
}

impl Link {
    async fn revision<M: Message + Default>(
        &self,
        bucket: &Stream,
        key: &str,
    ) -> Result<(u64, Option<M>), StoreError> {
        match bucket.last(key).await? {
            Some(last) => Ok((last.sequence, Some(unseal(&[b"NATS", key.as_bytes()], &last.payload)?))),
            None => Ok((0, None)),
        }
    }

    pub async fn get<M: Message + Default>(
        &self,
        bucket: &Stream,
        key: &str,
    ) -> Result<Option<M>, StoreError> {
        Ok(self.revision(bucket, key).await?.1)
    }

    /// Writes a key if it still has this revision, which is 0 for one that does not exist.
    pub async fn swap(
        &self,
        bucket: &Stream,
        key: &str,
        revision: u64,
        message: &impl Message,
    ) -> Result<bool, StoreError> {
        let record = seal(&[b"NATS", key.as_bytes()], message);
        let publish = PublishMessage::build().payload(record.into()).expected_last_subject_sequence(revision);
        match self.publish(bucket.subject(key), publish).await? {
            Ok(_) => Ok(true),
            // While another write of the key is on its way, a cluster says the same with another code.
            Err(error)
                if error.kind() == PublishErrorKind::WrongLastSequence
                    || error.to_string().contains("wrong last sequence") =>
            {
                Ok(false)
            }
            Err(error) => Err(failed(error)),
        }
    }

    /// Replaces a record of the state by what `change` makes of it, unless that is `None`. Returns the
    /// record as it was, and as it is if it changed.
    pub async fn change<M: Message + Default>(
        &self,
        key: &str,
        change: impl Fn(Option<&M>) -> Option<M>,
    ) -> Result<(Option<M>, Option<M>), StoreError> {
        const TRIES: u64 = 20;
        for tries in 0..TRIES {
            let (revision, before) = self.revision(&self.state, key).await?;
            let Some(after) = change(before.as_ref()) else { return Ok((before, None)) };
            if self.swap(&self.state, key, revision, &after).await? {
                return Ok((before, Some(after)));
            }
            tokio::time::sleep(std::time::Duration::from_millis(tries * tries)).await;
        }
        Err(failed("too many replicas write one key"))
    }

    /// Writes a record of the state unless there is one, which is then returned.
    pub async fn create<M: Message + Default + Clone>(
        &self,
        key: &str,
        message: &M,
    ) -> Result<Option<M>, StoreError> {
        if self.swap(&self.state, key, 0, message).await? {
            return Ok(None);
        }
        Ok(self.change(key, |known: Option<&M>| known.is_none().then(|| message.clone())).await?.0)
    }
}
