//! Turns the engine's requests into launches, in batches that fit a stream's share of the memory.
//!
//! No result depends on how a request is cut into batches.

mod attribution;
mod merge;
mod multi_state;
mod pds;
mod recursion;
mod transform;
mod tree;

use crate::book::Resident;
use crate::device::{Lane, Tenancy};
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::driver::stream::Stream;
use crate::layout::THREADS;
use bytemuck::Pod;
use lossfold_credit::backend::{
    Arrays, Attribution, Body, Kernels, Law, MultiStateArrays, Place, Sum, Transform, Tree,
};
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_run::{Cause, Failure, Stop, Watch};
use std::ops::Range;
use std::sync::Arc;

/// The most places in one batch. A grid may have 65,535 rows.
const MOST_PLACES: usize = 4096;
/// A thread of a team should have at least this many names, so that joining the team costs little.
const NAMES_PER_THREAD: usize = 32;
/// The same for multi-state obligors, each of which is several times the work.
const OBLIGORS_PER_THREAD: usize = 8;

/// A book on a device, for the length of one job.
pub struct OnDevice {
    book: Arc<Resident>,
    losses: Arc<[f64]>,
    multi_state: Option<multi_state::Tables>,
    segments: pds::Segments,
    /// How many threads share a sum or a product over names.
    team: usize,
    tenancy: Arc<Tenancy>,
}

impl OnDevice {
    pub fn new(tenancy: Tenancy, book: Arc<Resident>, arrays: &Arrays) -> Self {
        let (team, segments) = teams(&arrays.buckets, NAMES_PER_THREAD);
        Self {
            book,
            losses: arrays.losses.into(),
            multi_state: None,
            segments,
            team,
            tenancy: tenancy.into(),
        }
    }

    /// Joins what `work` gives for each batch of `items`.
    fn map<I, T>(
        &self,
        items: &[I],
        watch: Watch,
        mut work: impl FnMut(&mut Lane, &[I]) -> Result<Vec<T>, Fault>,
    ) -> Result<Vec<T>, Stop> {
        let mut all = Vec::new();
        if !items.is_empty() {
            self.tenancy.0.run(|lane| {
                in_batches(lane, items.len(), watch, |lane, batch| {
                    all.extend(work(lane, &items[batch])?);
                    Ok(())
                })
            })?;
        }
        Ok(all)
    }
}

/// The size of a team whose threads have at least about `per_thread` members of the buckets, and its segments.
fn teams(buckets: &[Range<usize>], per_thread: usize) -> (usize, pds::Segments) {
    let members = buckets.last().map_or(0, |bucket| bucket.end);
    let team = (members / per_thread).next_power_of_two().min(THREADS);
    (team, pds::Segments::new(buckets, team * per_thread))
}

/// Covers `0..count` in order. A batch that finds no room must have changed nothing, and is halved.
pub fn in_batches(
    lane: &mut Lane,
    count: usize,
    watch: Watch,
    mut work: impl FnMut(&mut Lane, Range<usize>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let (mut first, mut size) = (0, MOST_PLACES);
    while first < count {
        size = size.min(count - first);
        match work(lane, first..first + size) {
            Err(Fault::NoRoom) if size > 1 => size = size.div_ceil(2),
            outcome => first += outcome.map(|()| size)?,
        }
        if first < count {
            lane.check(watch)?;
        }
    }
    Ok(())
}

/// The blocks that hold this many threads.
pub fn blocks(threads: usize) -> usize {
    threads.div_ceil(THREADS)
}

/// Downloads values that must all be numbers.
pub fn results<T: Pod>(stream: &mut Stream, buffer: &Buffer<T>) -> Result<Vec<T>, Fault> {
    let values = stream.download(buffer)?;
    match bytemuck::cast_slice::<T, f64>(&values).iter().all(|value| value.is_finite()) {
        true => Ok(values),
        false => Err(nonsense()),
    }
}

pub fn nonsense() -> Fault {
    Fault::failed(Cause::Launch, "a kernel gave a value that cannot be right".to_owned())
}

impl Kernels for OnDevice {
    fn with_multi_state(&self, arrays: &MultiStateArrays) -> Result<Box<dyn Kernels>, Failure> {
        let tables =
            self.tenancy.0.upload(|shelf, stream| multi_state::Tables::upload(arrays, shelf, stream))?;
        let obligors = |blocks: &Range<usize>| blocks.start * LANES..blocks.end * LANES;
        let buckets: Vec<_> = arrays.of_bucket.iter().map(obligors).collect();
        let (team, segments) = teams(&buckets, OBLIGORS_PER_THREAD);
        let (book, losses, tenancy) = (self.book.clone(), self.losses.clone(), self.tenancy.clone());
        Ok(Box::new(Self { book, losses, multi_state: Some(tables), segments, team, tenancy }))
    }

    fn cumulants(&self, places: &[Place], watch: Watch) -> Result<Vec<[f64; ORDER]>, Stop> {
        self.map(places, watch, |lane, places| self.sum_cumulants(&mut lane.stream, places))
    }

    fn pds(&self, places: &[Place], names: Range<usize>, watch: Watch) -> Result<Vec<f64>, Stop> {
        self.map(places, watch, |lane, places| {
            let given = self.given_some(&mut lane.stream, places.iter().copied(), names.clone())?;
            results(&mut lane.stream, &given.pds)
        })
    }

    fn products(&self, body: Body, transforms: &[Transform], watch: Watch) -> Result<Vec<Complex64>, Stop> {
        self.map(transforms, watch, |lane, transforms| self.multiply(&mut lane.stream, body, transforms))
    }

    fn laws(&self, body: Body, tree: &Tree, sums: &[Sum], watch: Watch) -> Result<Vec<Law>, Stop> {
        self.map(sums, watch, |lane, sums| self.convolve(lane, body, tree, sums, watch))
    }

    fn attribute(&self, attribution: &Attribution, watch: Watch) -> Result<Vec<f64>, Stop> {
        self.tenancy.0.run(|lane| self.sum_over_nodes(lane, attribution, watch))
    }
}
