//! The laws of obligors with several outcomes, given the factors.
//!
//! A node gives the chance of each threshold, and the centre of each LGD's draw. From those each block's eight
//! laws are written out as atoms, which every method starts from. A random LGD becomes atoms by the trapezoid
//! rule over its normal draw. Their values are the same at every node, and only their weights move.

mod arrays;
mod bound;
mod lattice;
mod shares;
mod tables;

pub use arrays::{DrawTable, MultiStateArrays, MultiStateBlock};
pub use lattice::{MANY_ROWS, on_lattice};
pub use shares::{Expanded, Share};
pub use tables::Tables;

use crate::book::Book;
use crate::book::names::{Block, BucketMoments, Layout, Names};
use crate::model::grid::Grid;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::multi_state::{self, Laws};
use lossfold_run::{Error, Stop, Unwatched, Watch, checkpoint};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use tables::{Fineness, Quadrature};

pub struct MultiState<'a> {
    pub layout: &'a Layout,
    quadrature: Quadrature<'a>,
    /// Fine enough for moments.
    coarse: Arc<Tables>,
    steps: bound::Steps,
    /// Those of the last grid.
    latest: Mutex<Option<(Fineness, Arc<Tables>)>>,
}

/// The multi-state obligors with one set of tables of LGDs.
#[derive(Clone, Copy)]
pub struct Staged<'a> {
    pub layout: &'a Layout,
    pub tables: &'a Tables,
}

impl<'a> MultiState<'a> {
    /// `None` for plain names. `at_mean` are the entries at the mean of the factors, and `tail` is the smallest
    /// tail probability that will be read.
    pub fn new(
        book: &'a Book,
        at_mean: impl FnOnce() -> Vec<f64>,
        tolerance: f64,
        tail: f64,
        watch: Watch,
    ) -> Result<Option<Self>, Error> {
        let names: &Names = book.names();
        let Some(layout) = &names.layout else { return Ok(None) };
        let centres =
            if layout.has_centres() { at_mean().split_off(layout.chances.len()) } else { Vec::new() };
        let quadrature = Quadrature::new(book, layout, &centres, tolerance, tail);
        let rows = |&block: &Block| quadrature.points(block, Fineness::default()).1 * block.drawn as f64;
        watch.claim(layout.blocks.iter().map(rows).sum::<f64>() as usize * size_of::<[f64; LANES]>())?;
        let coarse = Arc::new(quadrature.tables(Fineness::default(), None, watch.untimed())?);
        let steps = bound::Steps::new(layout, &coarse);
        Ok(Some(Self { layout, quadrature, coarse, steps, latest: Mutex::default() }))
    }

    pub fn coarse(&self) -> Staged<'_> {
        Staged { layout: self.layout, tables: &self.coarse }
    }

    /// Tables whose atoms lie so close that the grid cannot tell them from the continuous law.
    pub fn tables(&self, grid: &Grid) -> Arc<Tables> {
        self.prepare_tables(grid, Watch::new(&Unwatched, None)).expect("nothing can stop it")
    }

    /// As [`Self::tables`], which then finds them ready. Those of a fine grid can take seconds, so a pass starts
    /// with this.
    pub fn prepare_tables(&self, grid: &Grid, watch: Watch) -> Result<Arc<Tables>, Stop> {
        let (fineness, latest) =
            (self.quadrature.fineness(grid), || self.latest.lock().expect("nothing panics under this lock"));
        if let Some((_, tables)) = latest().as_ref().filter(|latest| latest.0 == fineness) {
            return Ok(tables.clone());
        }
        let tables = Arc::new(self.quadrature.tables(fineness, Some(&self.coarse), watch)?);
        *latest() = Some((fineness, tables.clone()));
        Ok(tables)
    }

    /// For a block on a grid, or in the coarse tables: about the rows of atoms at one node, and the rows in all.
    pub fn rows(&self, block: Block, grid: Option<&Grid>) -> (f64, f64) {
        let (in_window, in_all) = self
            .quadrature
            .points(block, grid.map(|grid| self.quadrature.fineness(grid)).unwrap_or_default());
        (block.fixed() as f64 + in_window * block.drawn as f64, in_all * block.drawn as f64)
    }

    /// The share of a figure by which the atoms may miss the continuous LGD.
    pub fn error(&self) -> f64 {
        self.quadrature.error()
    }

    /// One over the narrowest width, in its centre, over which a mean LGD changes.
    pub fn sharpness(&self) -> f64 {
        self.quadrature.sharpness()
    }

    /// About how a bucket's mean loss grows with the centre of each of its draws: the entry, and that rate.
    pub fn responses<'p>(
        &'p self,
        buckets: Range<usize>,
        pds: &'p [f64],
    ) -> impl Iterator<Item = (usize, f64)> {
        let (layout, first) = (self.layout, self.layout.chances.len());
        let blocks = layout.blocks_of(buckets).iter().filter(move |_| pds.len() > first);
        blocks.flat_map(move |block| {
            let defaults = &pds[block.entries().end - LANES..];
            block.lanes().zip(defaults).map(move |(lane, pd)| (first + lane, pd * layout.responses[lane]))
        })
    }

    /// About the nanoseconds that the moments take at one node.
    pub fn cost(&self) -> f64 {
        self.layout
            .blocks
            .iter()
            .map(|block| 20.0 + 9.0 * block.thresholds as f64 + 25.0 * block.drawn as f64)
            .sum()
    }
}

impl Staged<'_> {
    /// A block at a node, and the first point of its table that has weight there.
    #[inline(always)]
    fn at<'p>(&'p self, block: Block, pds: &'p [f64]) -> (usize, multi_state::MultiState<'p>) {
        let levels = &self.layout.levels[block.outcomes()][..block.fixed() * LANES];
        let (first, draw) = self.tables.of(block).map(|table| table.window(self.centres(block, pds))).unzip();
        (first.unwrap_or(0), multi_state::MultiState { chances: &pds[block.entries()], levels, draw })
    }

    /// Writes out a block's laws. Returns the first point of its table that they use.
    pub fn expand(&self, block: Block, pds: &[f64], laws: &mut Laws) -> usize {
        let (first, multi_state) = self.at(block, pds);
        laws.set(multi_state);
        first
    }

    /// How many rows of atoms [`Self::expand`] writes.
    pub fn rows(&self, block: Block, pds: &[f64]) -> usize {
        let points = self.tables.of(block).map_or(0, |table| table.window(self.centres(block, pds)).1.points);
        block.fixed() + points * block.drawn
    }

    pub fn centres<'p>(&self, block: Block, pds: &'p [f64]) -> &'p [f64] {
        pds[self.layout.chances.len()..].get(block.lanes()).unwrap_or(&[0.0; LANES])
    }

    /// The first `N` cumulants of some buckets' loss.
    pub fn cumulants<const N: usize>(&self, buckets: Range<usize>, pds: &[f64]) -> [f64; N] {
        multi_state::cumulants(self.layout.blocks_of(buckets).iter().map(|&block| self.at(block, pds).1))
    }

    pub fn update(&self, bucket_moments: &mut BucketMoments, pds: &[f64]) {
        let of = |bucket: usize| <(f64, f64)>::from(self.cumulants::<2>(bucket..bucket + 1, pds));
        bucket_moments.buckets.clear();
        bucket_moments.buckets.extend((0..self.layout.of_bucket.len()).map(of));
    }

    /// Visits each obligor of some buckets, with its lane among `laws`.
    pub fn each(&self, buckets: Range<usize>, pds: &[f64], mut visit: impl FnMut(Block, usize, &Laws)) {
        let mut laws = Laws::default();
        for &block in self.layout.blocks_of(buckets) {
            checkpoint();
            self.expand(block, pds, &mut laws);
            (0..self.layout.filled(block)).for_each(|lane| visit(block, lane, &laws));
        }
    }

    /// The probability that no obligor's loss changes at all.
    pub fn none_move(&self, pds: &[f64]) -> f64 {
        let (layout, mut product) = (self.layout, 1.0);
        for (&block, lane) in layout.blocks.iter().flat_map(|block| (0..LANES).map(move |lane| (block, lane)))
        {
            let (chances, first) = (&pds[block.entries()], block.outcomes().start);
            let from = |at: usize| {
                at.checked_sub(LANES).map_or(1.0, |threshold| chances.get(threshold).copied().unwrap_or(0.0))
            };
            let still = |at: &usize| layout.levels[first + at] == 0.0 && layout.blurs[first + at].is_none();
            let outcomes = (lane..block.outcomes().len()).step_by(LANES).filter(still);
            product *= outcomes.map(|at| (from(at) - from(at + LANES)).max(0.0)).sum::<f64>();
            if product < 1e-200 {
                return 0.0;
            }
        }
        product
    }

    /// For each bucket, about how many obligors are in play: Σ m(1 − m) over their likeliest atoms.
    pub fn activities(&self, pds: &[f64]) -> Vec<f64> {
        let of = |bucket: usize| {
            let mut activity = 0.0;
            self.each(bucket..bucket + 1, pds, |_, lane, laws| {
                let (value, likeliest) = likeliest(laws.of(lane));
                activity +=
                    likeliest * laws.of(lane).filter(|atom| atom.0 != value).map(|atom| atom.1).sum::<f64>();
            });
            activity
        };
        (0..self.layout.of_bucket.len()).map(of).collect()
    }
}

/// The atom with the most probability.
pub fn likeliest(atoms: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
    atoms.fold((0.0, 0.0), |best, atom| if atom.1 > best.1 { atom } else { best })
}
