//! Holds all calls together to the limit on memory.

mod usage;

pub use usage::{Usage, bytes_of, uncounted};

use crate::{lock, status};
use bytesize::ByteSize;
use lossfold_api::v1::Priority;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tonic::Status;

pub struct Memory {
    limit: u64,
    used: AtomicU64,
}

/// Gives its bytes back when dropped.
pub struct Reservation {
    memory: Arc<Memory>,
    priority: Priority,
    bytes: u64,
}

/// What a call holds: first its request, and later the part of its answer that waits for the reader. The default counts
/// nothing.
#[derive(Clone, Default)]
pub struct Account(Option<Arc<Mutex<Reservation>>>);

impl Account {
    pub fn grow_to(&self, bytes: u64) -> Result<(), Status> {
        self.0.as_ref().map_or(Ok(()), |held| lock(held).grow_to(bytes))
    }

    /// For memory that may outlast the call, and is not refused.
    pub fn count(&self, bytes: u64) -> Option<Reservation> {
        self.0.as_ref().map(|held| lock(held).memory.count(bytes))
    }

    /// Hands what it holds to the work on the request.
    pub(crate) fn take(&self, memory: &Arc<Memory>, priority: Priority) -> Reservation {
        let bytes = self.0.as_ref().map_or(0, |held| std::mem::take(&mut lock(held).bytes));
        Reservation { memory: memory.clone(), priority, bytes }
    }
}

impl Memory {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0) })
    }

    #[cfg(test)]
    fn reserve(self: &Arc<Self>, priority: Priority, bytes: u64) -> Result<Reservation, Status> {
        let mut reservation = Reservation { memory: self.clone(), priority, bytes: 0 };
        reservation.grow_to(bytes).map(|()| reservation)
    }

    pub fn account(self: &Arc<Self>) -> Account {
        Account(Some(Arc::new(Mutex::new(self.count(0)))))
    }

    /// Whether batch work can expect to be admitted.
    pub fn has_room(&self) -> bool {
        self.used.load(Relaxed) < self.limit / 2
    }

    /// For memory that is already in use. It may pass the limit, and then keeps new work out.
    pub fn count(self: &Arc<Self>, bytes: u64) -> Reservation {
        self.used.fetch_add(bytes, Relaxed);
        metrics::gauge!("lossfold_reserved_memory_bytes").increment(bytes as f64);
        Reservation { memory: self.clone(), priority: Priority::Interactive, bytes }
    }
}

impl Reservation {
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), Status> {
        let (Memory { limit, used }, more) = (&*self.memory, bytes.saturating_sub(self.bytes));
        if more == 0 {
            return Ok(());
        }
        let (needed, allowed) = (ByteSize(bytes), ByteSize(*limit));
        if bytes > *limit {
            let message = format!(
                "the request needs about {needed} and the server's memory-limit is {allowed}; split the book, loosen the tolerance or raise the limit"
            );
            return Err(status::exhausted("memory", message, None));
        }
        // Batch work leaves a quarter for interactive requests, unless it is alone.
        let room = if self.priority == Priority::Batch { limit / 4 * 3 } else { *limit };
        let fits = |used: u64| (used == self.bytes || used.saturating_add(more) <= room).then(|| used + more);
        if used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            let message = format!(
                "the request needs about {needed}, and other work holds too much of the memory-limit of {allowed}"
            );
            return Err(status::exhausted("memory", message, Some(Duration::from_secs(1))));
        }
        self.bytes += more;
        metrics::gauge!("lossfold_reserved_memory_bytes").increment(more as f64);
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.memory.used.fetch_sub(self.bytes, Relaxed);
        metrics::gauge!("lossfold_reserved_memory_bytes").decrement(self.bytes as f64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batch_work_leaves_room_and_only_a_passing_refusal_says_to_retry() {
        let memory = Memory::new(100);
        let retries = |priority, bytes| {
            memory.reserve(priority, bytes).err().map(|status| status::retry_delay(&status).is_some())
        };
        assert_eq!((retries(Priority::Batch, 101), retries(Priority::Batch, 100)), (Some(false), None));
        let held = memory.reserve(Priority::Batch, 70).unwrap();
        assert_eq!((retries(Priority::Batch, 10), retries(Priority::Interactive, 30)), (Some(true), None));
        drop(held);
        assert_eq!(memory.used.load(Relaxed), 0);
    }
}
