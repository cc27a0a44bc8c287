//! Gives what is stored under a name with a byte-order mark to the caller of that name without it.

use super::books::Shelved;
use super::jobs::{Record, request_key};
use super::{Owner, Replica, UPKEEP_EVERY};
use crate::Caller;
use crate::store::MARK;
use crate::store::job::Claim;
use std::sync::Arc;
use tonic::Status;

impl Replica {
    /// NATS has only hashes of names, so the callers must be known.
    pub(super) async fn adopt_marked(self: Arc<Self>, mut callers: Vec<Caller>) {
        while let Some(caller) = callers.pop() {
            let marked = Owner::of(&Caller(format!("{MARK}{}", caller.0).into()));
            if !self.adopt(&marked, &Owner::of(&caller)).await.unwrap_or(false) {
                callers.insert(0, caller);
                tokio::time::sleep(UPKEEP_EVERY).await;
            }
        }
    }

    /// Each step can be repeated. False while jobs under the marked name are unfinished.
    async fn adopt(&self, from: &Owner, to: &Owner) -> Result<bool, Status> {
        let link = self.link()?;
        if link.work.last(&format!("*.{from}.>")).await?.is_some() {
            return Ok(false);
        }
        for id in link.state.ids(&format!("book.{from}.*")).await? {
            let old = format!("book.{from}.{id}");
            if let Some(shelved) = link.get::<Shelved>(&link.state, &old).await? {
                // A book that both have leaves an object, which the sweep removes.
                self.shelve(to, &shelved).await?;
            }
            link.remove_record(&old).await?;
        }
        for id in link.state.ids(&format!("job.{from}.*")).await? {
            let old = format!("job.{from}.{id}");
            if let Some(record) = link.get::<Record>(&link.state, &old).await? {
                self.record_job(to, &record).await?;
                let request = request_key(from, &record.job.request_id);
                if let Some(claim) = link.get::<Claim>(&link.state, &request).await? {
                    link.create(&request_key(to, &record.job.request_id), &claim).await?;
                    link.state.purge(&request).await?;
                }
                self.announce_end(to, &record.job).await?;
            }
            link.remove_record(&old).await?;
        }
        link.state.purge(&format!("bytes.{from}")).await?;
        Ok(true)
    }
}
