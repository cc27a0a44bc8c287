//! Keys that let a page of a list be read without the rest. They hold nothing, and follow from the records.
//!
//! A job's is written once, so the stream has a caller's jobs in the order of their submission. A book's has the first digits
//! of its id as parts of their own, so a range of ids can be asked for.

use super::link::Link;
use super::records::last_part;
use super::{Owner, Replica};
use crate::store::StoreError;
use serde_json::json;

/// How many digits of a book's id are parts of its key.
const DIGITS: usize = 3;

/// That of a record's key, which is `KIND.OWNER.ID`.
pub fn key_of(record: &str) -> String {
    let (id, start) = (last_part(record), &record[..record.len() - last_part(record).len()]);
    let digits = id.chars().take(if record.starts_with("book.") { DIGITS } else { 0 });
    format!("index.{start}{}{id}", String::from_iter(digits.flat_map(|digit| [digit, '.'])))
}

impl Link {
    pub async fn add_to_index(&self, record: &str) -> Result<(), StoreError> {
        self.swap(&self.state, &key_of(record), 0, &()).await.map(drop)
    }

    /// Removes a record with its key in the index. False if it was not there.
    pub async fn remove_record(&self, record: &str) -> Result<bool, StoreError> {
        let removed = self.state.purge(record).await?;
        self.state.purge(&key_of(record)).await.map(|_| removed)
    }
}

impl Replica {
    /// Version 0.1.0 kept no index, so a caller's is made when it is first needed.
    pub(super) async fn indexed(&self, kind: &str, owner: &Owner) -> Result<&Link, StoreError> {
        let (link, done) = (self.link()?, format!("indexed.{kind}.{owner}"));
        if link.state.last(&done).await?.is_none() {
            for id in link.state.ids(&format!("{kind}.{owner}.*")).await? {
                link.add_to_index(&format!("{kind}.{owner}.{id}")).await?;
            }
            // If there is no room for this, it is only done again.
            let _ = link.swap(&link.state, &done, 0, &()).await;
        }
        Ok(link)
    }

    /// The ids of at least `count` books after this one, or else of all.
    pub(super) async fn book_ids(
        &self,
        owner: &Owner,
        after: &str,
        count: usize,
    ) -> Result<Vec<String>, StoreError> {
        let link = self.indexed("book", owner).await?;
        // With an offset beyond the end, NATS tells how many there are and lists none.
        let all = json!({"subjects_filter": link.state.subject(&format!("index.book.{owner}.>")), "offset": i32::MAX});
        let total =
            link.ask("INFO", &link.state, &all).await?.and_then(|info| info["total"].as_u64()).unwrap_or(0);
        // Ids are spread evenly, so each range of so many digits has about a page at most.
        let digits =
            (0..DIGITS).find(|digits| total as usize >> (4 * digits) <= count.max(16)).unwrap_or(DIGITS);
        let first = after.get(..digits).and_then(|start| usize::from_str_radix(start, 16).ok()).unwrap_or(0);
        let mut ids = Vec::new();
        for range in first..1 << (4 * digits) {
            let start =
                String::from_iter((0..digits).rev().map(|at| format!("{:x}.", range >> (4 * at) & 15)));
            let found = link.state.ids(&format!("index.book.{owner}.{start}>")).await?;
            ids.extend(found.into_iter().filter(|id| id.as_str() > after));
            if ids.len() >= count {
                break;
            }
        }
        Ok(ids)
    }
}
