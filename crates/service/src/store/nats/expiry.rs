//! Removes jobs once their retention time has passed.

use super::jobs::Entry;
use super::link::{PATIENCE, failed};
use super::{Complaints, Replica};
use crate::store::StoreError;
use crate::store::job::RETRY_AFTER;
use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::pull;
use futures_util::StreamExt;
use std::sync::Arc;
use std::time::Duration;

/// An ending is looked at this often, so that a shorter retention takes effect.
const LONGEST_WAIT: u64 = 3600;
/// So many endings wait for their time in the consumer. The later ones wait in the stream.
const AT_ONCE: i64 = 256;
/// A request for an ending waits this long.
const PULL: Duration = Duration::from_secs(5);

impl Replica {
    pub(super) async fn expire_jobs(self: Arc<Self>) {
        let mut complaints = Complaints::default();
        loop {
            if self.link().is_ok() {
                let expired = self.expire_until_quiet().await;
                complaints.note("cannot look for expired jobs", expired);
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    async fn expire_until_quiet(&self) -> Result<(), StoreError> {
        let config = pull::Config {
            durable_name: Some("expiry".to_owned()),
            ack_wait: self.config.claim_time(),
            max_ack_pending: AT_ONCE,
            // Each replica keeps one request waiting, and NATS allows 512 unless it is told otherwise.
            max_waiting: 1 << 16,
            ..Default::default()
        };
        let consumer =
            self.link()?.endings.handle.get_or_create_consumer("expiry", config).await.map_err(failed)?;
        loop {
            let pull = async {
                let mut batch =
                    consumer.batch().max_messages(1).expires(PULL).messages().await.map_err(failed)?;
                batch.next().await.transpose().map_err(failed)
            };
            let Some(message) = tokio::time::timeout(PULL + PATIENCE, pull).await.map_err(failed)?? else {
                return Ok(());
            };
            let Some(entry) = Entry::of(&message).await else { continue };
            let age = crate::now().seconds - entry.job.end_time.unwrap_or_default().seconds;
            let answer = match (self.retention.as_secs() + 1).saturating_sub(age.max(0) as u64) {
                0 if self.remove(&entry.owner(), &entry.job.id).await.is_ok() => AckKind::Ack,
                wait => AckKind::Nak(Some(Duration::from_secs(wait.clamp(1, LONGEST_WAIT)))),
            };
            message.ack_with(answer).await.map_err(failed)?;
        }
    }
}
