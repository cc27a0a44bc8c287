//! Lets idle replicas help with a large job.
//!
//! A helper runs the same job, and so comes to the same passes. Of each large pass, whoever first
//! creates a piece's key computes that piece and stores its sums, and all read the others'. Only the
//! replica that holds the job stores an answer. It computes any piece that does not come in time, so
//! nothing here can fail a job.

use super::Replica;
use super::held::Held;
use super::jobs::{ENTRY, Entry};
use super::link::{Link, MESSAGE_BYTES};
use crate::store::job::{self, Ending, RETRY_AFTER};
use crate::store::seal::{seal, unseal};
use crate::store::{Health, StoreError};
use crate::{Compute, lock};
use futures_util::StreamExt;
use lossfold_api::v1::Priority;
use lossfold_run::{Pieces, checkpoint};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tracing::Instrument;

/// Each helper reads every piece, so more of them would mostly add traffic.
const MOST_HELPERS: usize = 7;
const INVITE_EVERY: Duration = Duration::from_millis(500);
/// Larger sums take longer to send than to compute.
const MOST_PARTS: usize = 256;

#[derive(Clone, PartialEq, prost::Message)]
struct Part {
    #[prost(bytes, tag = "1")]
    bytes: Vec<u8>,
    /// How many parts the piece has, or 0 if it is too large to share.
    #[prost(uint32, tag = "2")]
    count: u32,
}

pub struct SharedPieces {
    replica: Arc<Replica>,
    entry: Arc<Entry>,
    runtime: Handle,
    /// Of the replica that holds the job: when it last asked for help, if it has.
    invited: Option<Mutex<Option<Instant>>>,
    held: Held,
}

/// Only replicas that give the same bits help each other.
fn alike() -> String {
    format!("{}-{}", env!("CARGO_PKG_VERSION").replace(['.', '+'], "-"), lossfold_credit::instruction_set())
}

fn invitations(prefix: &str) -> String {
    format!("{prefix}.help.{}", alike())
}

impl SharedPieces {
    pub(super) fn lead(replica: Arc<Replica>, entry: Arc<Entry>) -> Arc<Self> {
        Arc::new(Self {
            replica,
            entry,
            runtime: Handle::current(),
            invited: Some(Mutex::default()),
            held: Held::until_helped(),
        })
    }

    pub async fn remove(&self) {
        if let (Ok(link), Some(_)) =
            (self.replica.link(), self.invited.as_ref().and_then(|invited| *lock(invited)))
        {
            let _ = link.pieces.purge(&format!("{}.>", self.entry.job.id)).await;
        }
    }

    fn key(&self, piece: &str, part: impl std::fmt::Display) -> String {
        format!("{}.{}.{piece}.{part}", self.entry.job.id, alike())
    }

    /// `None` while NATS fails, and then the pass is simply computed here.
    fn wait_for<T>(&self, step: impl AsyncFnOnce(&Link) -> Result<T, StoreError>) -> Option<T> {
        checkpoint();
        let link =
            self.replica.link().ok().filter(|_| *self.replica.link.health.borrow() == Health::Sound)?;
        self.runtime.block_on(step(link)).ok()
    }

    fn store(&self, piece: &str, sums: &[u8]) {
        self.wait_for(async |link| {
            let count = sums.len().div_ceil(MESSAGE_BYTES);
            if count > MOST_PARTS {
                return link.swap(&link.pieces, &self.key(piece, 0), 0, &Part::default()).await.map(drop);
            }
            // The first part is written last, so whoever finds it finds them all.
            for (index, bytes) in sums.chunks(MESSAGE_BYTES).enumerate().rev() {
                link.swap(
                    &link.pieces,
                    &self.key(piece, index),
                    0,
                    &Part { bytes: bytes.to_vec(), count: count as u32 },
                )
                .await?;
            }
            Ok(())
        });
    }
}

impl Pieces for SharedPieces {
    fn claim(&self, piece: &str) -> bool {
        let invite = self.invited.as_ref().is_some_and(|invited| {
            let mut invited = lock(invited);
            let due = invited.is_none_or(|at| at.elapsed() >= INVITE_EVERY);
            *invited = if due { Some(Instant::now()) } else { *invited };
            due
        });
        let claim = async |link: &Link| {
            if invite {
                let _ =
                    link.client.publish(invitations(&link.prefix), seal(ENTRY, &*self.entry).into()).await;
            }
            link.swap(&link.pieces, &self.key(piece, "claim"), 0, &()).await
        };
        self.wait_for(claim).unwrap_or(true)
    }

    fn give(&self, piece: &str, sums: &[u8]) {
        metrics::counter!("lossfold_shared_pieces_total", "source" => "own").increment(1);
        let helped = || {
            self.wait_for(async |link| link.get::<()>(&link.pieces, &self.key("helper", 0)).await)
                .flatten()
                .is_some()
        };
        if let Some(earlier) = self.held.offer(piece, sums, helped) {
            earlier.iter().for_each(|(piece, sums)| self.store(piece, sums));
            self.store(piece, sums);
        }
    }

    fn take(&self, piece: &str, until: Instant) -> Option<Vec<u8>> {
        const LOOK_EVERY: Duration = Duration::from_millis(5);
        let sums = self.wait_for(async |link| {
            let part = async |index: u32| link.get::<Part>(&link.pieces, &self.key(piece, index)).await;
            let Part { mut bytes, count } = loop {
                match part(0).await? {
                    Some(first) => break first,
                    None if Instant::now() > until => return Ok(None),
                    None => {
                        checkpoint();
                        tokio::time::sleep(LOOK_EVERY).await;
                    }
                }
            };
            for index in 1..count {
                let Some(next) = part(index).await? else { return Ok(None) };
                bytes.extend(next.bytes);
            }
            Ok((count > 0).then_some(bytes))
        })??;
        metrics::counter!("lossfold_shared_pieces_total", "source" => "other").increment(1);
        Some(sums)
    }
}

impl Replica {
    pub(super) async fn help_others(self: Arc<Self>, compute: Arc<Compute>) {
        let mut invitations = loop {
            match self.link.client.subscribe(invitations(&self.config.prefix)).await {
                Ok(invitations) => break invitations,
                Err(_) => tokio::time::sleep(RETRY_AFTER).await,
            }
        };
        let (mut helping, mut last_job) = (tokio::task::JoinSet::new(), String::new());
        while let Some(invitation) = invitations.next().await {
            while helping.try_join_next().is_some() {}
            let idle = helping.is_empty() && compute.is_idle() && !*self.draining.borrow();
            if let Some(entry) = idle.then(|| unseal::<Entry>(ENTRY, &invitation.payload).ok()).flatten()
                && entry.job.id != last_job
            {
                last_job.clone_from(&entry.job.id);
                let span = job::span(&entry.caller(), &entry.job.id);
                helping.spawn(self.clone().help(Arc::new(entry), compute.clone()).instrument(span));
            }
        }
    }

    async fn help(self: Arc<Self>, entry: Arc<Entry>, compute: Arc<Compute>) -> Result<(), StoreError> {
        let (link, caller, owner) = (self.link()?, &entry.caller(), &entry.owner());
        let pieces = Arc::new(SharedPieces {
            replica: self.clone(),
            entry: entry.clone(),
            runtime: Handle::current(),
            invited: None,
            held: Held::default(),
        });
        let mut seats = 0..MOST_HELPERS;
        while let Some(seat) = seats.next().filter(|_| compute.is_idle()) {
            if link.swap(&link.pieces, &pieces.key("helper", seat), 0, &()).await? {
                tracing::info!("helping");
                let mut draining = self.draining.subscribe();
                tokio::select! {
                    _ = Ending::compute(&compute, (caller, Priority::Batch, entry.job.size_bytes), || self.spec(&entry), Some(pieces), drop) => {}
                    _ = self.follow(owner, &entry.job.id, &|_| {}) => {}
                    _ = draining.wait_for(|&draining| draining) => {}
                }
                break;
            }
        }
        Ok(())
    }
}
