//! Removes what a replica left half done when it died, or when NATS went away under it.

use super::books::Shelved;
use super::link::{Link, Stream};
use super::objects::{decoded, encoded};
use super::records::last_part;
use super::{Complaints, Replica, UPKEEP_EVERY, index};
use crate::store::job::Claim;
use crate::store::{Health, StoreError};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// What was written to within so many claim times may still be in the making. Sweeps are twice that apart.
const GRACE_CLAIMS: u32 = 5;
/// A large store is swept less often, so that sweeping takes no more than one part in so many of the time.
const REST: u32 = 100;

/// A million keys then take 16 MB. Two that share this only keep something that could have gone.
fn digest(text: &str) -> u64 {
    u64::from_le_bytes(*blake3::hash(text.as_bytes()).as_bytes().first_chunk().expect("a hash is longer"))
}

struct Sweep<'a> {
    link: &'a Link,
    /// In seconds since 1970.
    before: i64,
}

impl Replica {
    pub(super) async fn sweep_now_and_then(self: Arc<Self>) {
        let (grace, mut complaints) = (GRACE_CLAIMS * self.config.claim_time(), Complaints::default());
        loop {
            let started = Instant::now();
            if self.link().is_err() {
                tokio::time::sleep(UPKEEP_EVERY).await;
                continue;
            }
            let swept = self.sweep(grace).await;
            let rest = if swept.is_ok() { (2 * grace).max(REST * started.elapsed()) } else { grace };
            complaints.note("cannot sweep the store", swept);
            tokio::time::sleep(rest).await;
        }
    }

    async fn sweep(&self, grace: Duration) -> Result<(), StoreError> {
        let (link, now) = (self.link()?, crate::now().seconds);
        let sweep = Sweep { link, before: now - grace.as_secs() as i64 };
        // One replica is enough. In a full store none can say that it is the one, and then each sweeps.
        let claimed = link.change("swept", |last: Option<&i64>| {
            last.is_none_or(|&last| last < sweep.before).then_some(now)
        });
        if matches!(claimed.await, Ok((_, None))) && *link.health.borrow() != Health::Full {
            return Ok(());
        }
        sweep.objects().await?;
        sweep.request_ids().await?;
        sweep.index().await
    }
}

impl Sweep<'_> {
    async fn is_old(&self, stream: &Stream, key: &str) -> Result<bool, StoreError> {
        Ok(stream.last(key).await?.is_some_and(|last| last.time.unix_timestamp() < self.before))
    }

    /// Objects that no book, live book or job names, and chunks that no object has.
    async fn objects(&self) -> Result<(), StoreError> {
        let (link, mut owned, mut books) = (self.link, HashSet::new(), Vec::new());
        link.state.visit("job.*.*", |key, _| _ = owned.insert(digest(last_part(key)))).await?;
        link.state.visit("book.*.*", |key, _| books.push(key.to_owned())).await?;
        for key in books {
            owned
                .extend(link.get::<Shelved>(&link.state, &key).await?.map(|shelved| digest(&shelved.object)));
        }
        let (mut described, mut unowned) = (HashMap::new(), Vec::new());
        let note = |key: &str, _| {
            let Some(name) = decoded(last_part(key)) else { return };
            let owner =
                if name.starts_with("book.") { &name } else { name.split('.').nth(1).unwrap_or_default() };
            described.insert(digest(last_part(key)), 0u8);
            unowned.extend((!owned.contains(&digest(owner))).then_some(name));
        };
        link.objects.visit("M.*", note).await?;
        for name in unowned {
            // A job is in the queue before it has a record.
            let queued = format!("*.*.*.{}", name.strip_prefix("spec.").unwrap_or("none"));
            if self.is_old(&link.objects, &format!("M.{}", encoded(&name))).await?
                && link.work.last(&queued).await?.is_none()
                && link.has_upload(&name).await? != Some(true)
            {
                link.delete_object(&name).await?;
            }
        }

        // The first set of chunks that bears an object's name is taken for its own, unless there is another.
        let (mut doubtful, mut names) = (HashSet::new(), HashSet::new());
        let note = |key: &str, _| {
            let name = last_part(key).split_once('~').map(|nuid| nuid.0);
            let sets = name.and_then(|name| described.get_mut(&digest(name)));
            if sets.is_none_or(|sets| std::mem::replace(sets, 1) > 0) {
                doubtful.insert(last_part(key).to_owned());
                names.extend(name.and_then(decoded));
            }
        };
        link.objects.visit("C.*", note).await?;
        if !names.is_empty() {
            let shares_a_name = |nuid: &str| {
                nuid.split_once('~')
                    .and_then(|nuid| decoded(nuid.0))
                    .is_some_and(|name| names.contains(&name))
            };
            link.objects
                .visit("C.*", |key, _| {
                    doubtful.extend(Some(last_part(key).to_owned()).filter(|nuid| shares_a_name(nuid)))
                })
                .await?;
        }
        // Version 0.1.0 did not name its chunks, so any object without named ones may have those.
        let mut unnamed = Vec::new();
        if doubtful.iter().any(|nuid| !nuid.contains('~')) {
            let has_none = |encoded: &&str| described.get(&digest(encoded)) != Some(&1);
            link.objects
                .visit("M.*", |key, _| {
                    unnamed.extend(Some(last_part(key)).filter(has_none).and_then(decoded))
                })
                .await?;
        }
        for name in names.iter().chain(&unnamed) {
            link.describe(name).await?.inspect(|object| _ = doubtful.remove(&object.nuid));
        }
        for key in doubtful.iter().map(|nuid| format!("C.{nuid}")) {
            if self.is_old(&link.objects, &key).await? {
                link.objects.purge(&key).await?;
                tracing::info!("removed the chunks of a write that broke off");
            }
        }
        Ok(())
    }

    /// One without a job becomes the oldest when the jobs before it have expired.
    async fn request_ids(&self) -> Result<(), StoreError> {
        let state = &self.link.state;
        while let Some(oldest) =
            state.after("request.*.*", 0).await?.filter(|own| own.time.unix_timestamp() < self.before)
        {
            let key = &oldest.subject[state.prefix.len()..];
            let (claim, owner) =
                (self.link.get::<Claim>(state, key).await?, key.split('.').nth(1).unwrap_or_default());
            if let Some(Claim { job, .. }) = claim
                && (state.last(&format!("job.{owner}.{job}")).await?.is_some()
                    || self.link.work.last(&format!("*.{owner}.*.{job}")).await?.is_some())
            {
                break;
            }
            state.purge(key).await?;
        }
        Ok(())
    }

    /// Version 0.1.0 may run beside this one during an upgrade, and keeps no index.
    async fn index(&self) -> Result<(), StoreError> {
        let (state, mut indexed, mut missing, mut stray) =
            (&self.link.state, HashSet::new(), Vec::new(), Vec::new());
        state.visit("index.>", |key, _| _ = indexed.insert(digest(key))).await?;
        for records in ["book.*.*", "job.*.*"] {
            let note = |key: &str, _| {
                missing.extend((!indexed.remove(&digest(&index::key_of(key)))).then(|| key.to_owned()))
            };
            state.visit(records, note).await?;
        }
        if !indexed.is_empty() {
            state
                .visit("index.>", |key, _| {
                    stray.extend(indexed.contains(&digest(key)).then(|| key.to_owned()))
                })
                .await?;
        }
        for key in stray {
            if self.is_old(state, &key).await? {
                state.purge(&key).await?;
            }
        }
        missing.sort_unstable();
        for record in missing {
            self.link.add_to_index(&record).await?;
        }
        Ok(())
    }
}
