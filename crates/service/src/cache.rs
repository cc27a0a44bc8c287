//! Keeps what is dear to compute, within one budget of bytes.

use crate::{Caller, memory};
use moka::policy::EvictionPolicy;
use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;

/// Entries are weighed in these, since a weight has 32 bits.
const UNIT: u64 = 1024;

/// Names a value of type `T` by a hash of its caller and of all that it depends on.
pub struct Key<T> {
    kind: &'static str,
    pub hash: blake3::Hash,
    value: PhantomData<fn() -> T>,
}

impl<T> Key<T> {
    /// `kind` is its label in the metrics.
    pub fn new(kind: &'static str, caller: &Caller, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in [kind.as_bytes(), caller.0.as_bytes()].iter().chain(parts) {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        Self { kind, hash: hasher.finalize(), value: PhantomData }
    }

    pub fn count(&self, outcome: &'static str) {
        metrics::counter!("lossfold_cache_lookups_total", "kind" => self.kind, "outcome" => outcome)
            .increment(1);
    }
}

type Entry = (Arc<dyn Any + Send + Sync>, u32);

pub struct Cache(Option<moka::sync::Cache<blake3::Hash, Entry>>);

impl Cache {
    pub fn new(bytes: u64) -> Self {
        // The book that was just sent is the one that is asked about next, so the newest entry always stays.
        let builder = || moka::sync::Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self(
            (bytes >= UNIT)
                .then(|| builder().max_capacity(bytes / UNIT).weigher(|_, entry: &Entry| entry.1).build()),
        )
    }

    /// A miss is left for the caller to count.
    pub fn peek<T: Send + Sync + 'static>(&self, key: &Key<T>) -> Option<Arc<T>> {
        let value = self.0.as_ref()?.get(&key.hash)?.0.downcast().ok()?;
        key.count("hit");
        Some(value)
    }

    pub fn get<T: Send + Sync + 'static>(&self, key: &Key<T>) -> Option<Arc<T>> {
        self.peek(key).or_else(|| {
            key.count("miss");
            None
        })
    }

    pub fn insert<T: Send + Sync + 'static>(
        &self,
        key: &Key<T>,
        value: &Arc<T>,
        bytes: impl FnOnce() -> usize,
    ) {
        if let Some(cache) = &self.0 {
            cache.insert(
                key.hash,
                (value.clone(), (bytes() as u64 / UNIT + 1).try_into().unwrap_or(u32::MAX)),
            );
            self.settle();
        }
    }

    /// Evicts what is over the budget now, and not at some later use.
    pub fn settle(&self) {
        if let Some(cache) = &self.0 {
            memory::uncounted(|| cache.run_pending_tasks());
            metrics::gauge!("lossfold_cache_bytes").set((cache.weighted_size() * UNIT) as f64);
        }
    }
}

impl<T> Clone for Key<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Key<T> {}
