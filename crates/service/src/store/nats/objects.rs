//! Series of records in the object store, each record behind its length.
//!
//! The layout is that of every NATS client: chunks on one subject, and then a description. async-nats's own calls leave the
//! chunks of a failed write, need room to delete, and read from followers and far ahead. So this works on the stream.

use super::link::{Link, MESSAGE_BYTES, failed};
use crate::store::seal::{seal, unseal};
use crate::store::{StoreError, note_room};
use crate::stream::Responses;
use async_nats::jetstream::message::PublishMessage;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use futures_util::stream;
use prost::Message;
use serde_json::{Value, json};
use std::sync::Arc;

/// What an object's description says.
pub struct Object {
    /// The last part of its chunks' subject.
    pub nuid: String,
    size: usize,
    chunks: usize,
}

/// The last part of the subject of an object's description. That of its chunks begins with this and a tilde.
pub fn encoded(name: &str) -> String {
    URL_SAFE.encode(name)
}

pub fn decoded(encoded: &str) -> Option<String> {
    String::from_utf8(URL_SAFE.decode(encoded).ok()?).ok()
}

fn damaged(problem: &str) -> StoreError {
    StoreError::Damaged(format!("an object in NATS {problem}"))
}

impl Link {
    pub async fn describe(&self, name: &str) -> Result<Option<Object>, StoreError> {
        let Some(message) = self.objects.last(&format!("M.{}", encoded(name))).await? else {
            return Ok(None);
        };
        let info: Value = serde_json::from_slice(&message.payload).unwrap_or_default();
        let count = |name: &str| info[name].as_u64().unwrap_or(0) as usize;
        let nuid = info["nuid"].as_str().filter(|nuid| !nuid.is_empty() && !nuid.contains(['*', '>']));
        let nuid = nuid.ok_or_else(|| damaged("has a description that cannot be read"))?.to_owned();
        Ok(Some(Object { nuid, size: count("size"), chunks: count("chunks") }))
    }

    /// A writer that was frozen for long may have had its chunks swept away.
    pub async fn is_whole(&self, name: &str) -> Result<bool, StoreError> {
        let (Some(object), mut found) = (self.describe(name).await?, 0) else { return Ok(false) };
        self.objects.visit(&format!("C.{}", object.nuid), |_, count| found += count).await?;
        Ok(found == object.chunks && found > 0)
    }

    /// If it fails, it leaves nothing behind but for what a NATS that is away keeps until the next sweep.
    pub async fn put_object<M: Message>(
        &self,
        name: &str,
        messages: impl Iterator<Item = M>,
    ) -> Result<(), StoreError> {
        let (earlier, nuid) =
            (self.describe(name).await?, format!("{}~{}", encoded(name), uuid::Uuid::now_v7().simple()));
        let written = async {
            let (size, chunks) = self.put_chunks(name, &nuid, messages).await?;
            let bucket = format!("{}-objects", self.prefix);
            let info = json!({"name": name, "bucket": bucket, "nuid": nuid, "size": size, "chunks": chunks});
            let description =
                PublishMessage::build().payload(info.to_string().into()).header("Nats-Rollup", "sub");
            self.publish(self.objects.subject(&format!("M.{}", encoded(name))), description)
                .await?
                .map_err(failed)?;
            if self.is_whole(name).await? { Ok(()) } else { Err(failed("a write lost some of its chunks")) }
        };
        if let Err(error) = written.await {
            let _ = self.objects.purge(&format!("C.{nuid}")).await;
            return Err(error);
        }
        if let Some(earlier) = earlier {
            self.objects.purge(&format!("C.{}", earlier.nuid)).await?;
        }
        note_room(&self.health, true);
        Ok(())
    }

    /// Returns the counts of bytes and of chunks.
    async fn put_chunks<M: Message>(
        &self,
        name: &str,
        nuid: &str,
        messages: impl Iterator<Item = M>,
    ) -> Result<(usize, usize), StoreError> {
        let (mut size, mut chunks) = (0, 0);
        for (place, message) in (0u32..).zip(messages) {
            let mut record = seal(&[b"NATS", name.as_bytes(), &place.to_le_bytes()], &message);
            record.splice(..0, (record.len() as u32).to_le_bytes());
            for chunk in record.chunks(MESSAGE_BYTES) {
                let publish = PublishMessage::build().payload(chunk.to_vec().into());
                self.publish(self.objects.subject(&format!("C.{nuid}")), publish).await?.map_err(failed)?;
                (size, chunks) = (size + chunk.len(), chunks + 1);
            }
        }
        Ok((size, chunks))
    }

    pub async fn object<M: Message + Default + 'static>(
        self: &Arc<Self>,
        name: String,
    ) -> Result<Responses<M>, StoreError> {
        let Object { nuid, size, .. } = self.describe(&name).await?.ok_or_else(|| damaged("is missing"))?;
        let reader = Reader {
            link: self.clone(),
            key: format!("C.{nuid}"),
            sequence: 0,
            read: Vec::new(),
            left: size,
        };
        let next = |(mut reader, name, place): (Reader, String, u32)| async move {
            if reader.left == 0 {
                return Ok(None);
            }
            let len = u32::from_le_bytes(reader.take(4).await?.try_into().expect("four were taken"));
            let record = reader.take(len as usize).await?;
            let message = unseal(&[b"NATS", name.as_bytes(), &place.to_le_bytes()], &record)?;
            Ok(Some((message, (reader, name, place + 1))))
        };
        Ok(Box::pin(stream::try_unfold((reader, name, 0), next)))
    }

    /// It writes nothing, so it works in a store that is full.
    pub async fn delete_object(&self, name: &str) -> Result<(), StoreError> {
        if let Some(object) = self.describe(name).await? {
            self.objects.purge(&format!("C.{}", object.nuid)).await?;
            self.objects.purge(&format!("M.{}", encoded(name))).await?;
            note_room(&self.health, true);
        }
        Ok(())
    }
}

/// Fetches chunks only as they are needed, so a slow client costs no memory.
struct Reader {
    link: Arc<Link>,
    key: String,
    /// Of the last chunk.
    sequence: u64,
    read: Vec<u8>,
    /// The bytes that have not been taken.
    left: usize,
}

impl Reader {
    async fn take(&mut self, len: usize) -> Result<Vec<u8>, StoreError> {
        self.left = self.left.checked_sub(len).ok_or_else(|| damaged("is cut short"))?;
        while self.read.len() < len {
            let chunk = self.link.objects.after(&self.key, self.sequence).await?;
            let chunk = chunk.ok_or_else(|| damaged("is cut short, unless it has just been deleted"))?;
            self.sequence = chunk.sequence;
            self.read.extend_from_slice(&chunk.payload);
        }
        let rest = self.read.split_off(len);
        Ok(std::mem::replace(&mut self.read, rest))
    }
}
