//! The ES of many books that differ from one only in which variant some of its obligors have.
//!
//! Hundreds of such books take turns on one set of transforms, so that has as few nodes as will do: a single replicate of
//! the lattice. It states no error. It is made finer until it gives the ES of two books whose figures are known.

use super::exchange::{self, Side, SideOnGrid};
use super::nodes::{Batch, Frame};
use super::tails;
use crate::book::Book;
use crate::measure::Answer;
use crate::query::Query;
use crate::solver::spectral::grid::Grid;
use crate::solver::spectral::obligors::Outcomes;
use crate::solver::spectral::proposal::Nodes;
use crate::solver::spectral::sampler::{Approximation, Scratch};
use crate::solver::spectral::search::Search;
use crate::solver::spectral::transform::Transforms;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::chances::Chances;
use lossfold_numerics::kernel::batch::points::Sequence;
use lossfold_numerics::kernel::batch::spectra::{self, Block};
use lossfold_run::{Error, Watch, checkpoint};
use std::sync::Arc;

/// The batches and the times the first grid's cells that are tried, in order.
const TRIES: [(usize, usize); 7] = [(2, 2), (2, 4), (4, 4), (4, 8), (16, 4), (16, 8), (64, 4)];
const STREAM: u32 = 1 << 16;

pub struct Variants<'a> {
    frame: Frame,
    side: Side<'a>,
    transforms: Vec<Transforms>,
    /// The variant that each of the obligors has in the book itself. `None` is no position at all.
    first: &'a [Option<usize>],
}

pub struct Walker<'a> {
    variants: &'a Variants<'a>,
    side: SideOnGrid<'a>,
    chances: Vec<Chances>,
    transforms: Vec<Transforms>,
    now: Vec<Option<usize>>,
    atoms: [Vec<Block>; 2],
}

/// The first replicate of so many batches, side by side.
fn nodes(search: &Search, batch: usize) -> Nodes {
    let (mut all, mut scratch) = (Nodes::default(), Scratch::default());
    for node in 0..NODES {
        search.sampler.draw((batch * NODES + node) as u32, STREAM, &mut scratch);
        let Nodes { factors, weights, .. } = &scratch.nodes;
        all.factors.values.resize(factors.values.len(), Default::default());
        let rows = all.factors.values.iter_mut().chain(&mut all.factors.mixing);
        rows.zip(factors.values.iter().chain(&factors.mixing)).for_each(|(row, own)| row[node] = own[0]);
        all.weights[node] = weights[0];
    }
    all
}

/// Two choices of variants whose ES is known, and which the transforms are checked against.
pub struct Ends<'a, 'b> {
    /// Those of the book itself.
    pub first: &'a [Option<usize>],
    pub last: &'b [Option<usize>],
    pub last_shortfall: f64,
}

impl<'a> Variants<'a> {
    /// Each obligor of `variants` is one. `original` answers the `query`, of one confidence, for the book. `None` if the
    /// transforms cannot give the ES of both ends within the tolerance.
    pub fn new(
        book: &Book,
        original: &Answer,
        variants: &'a Book,
        Ends { first, last, last_shortfall }: Ends<'a, '_>,
        query: &Query,
        watch: Watch,
    ) -> Result<Option<Self>, Error> {
        if original.plan.independent_factors > Sequence::LATTICE_DIMENSIONS {
            return Ok(None);
        }
        Frame::with_search(book, query, original, watch, |search, frame| {
            let Some(side) = Side::new(&frame, variants, watch.untimed())? else { return Ok(None) };
            let loses_nothing = |rows: &Vec<u32>| {
                let at_zero = Outcomes::new(variants, rows).at_zero();
                rows.iter().all(|&row| variants.loss_in(row as usize, at_zero) == 0.0)
            };
            if !side.members.rows.iter().all(loses_nothing) || side.largest_gain() > frame.room {
                return Ok(None);
            }
            let (window, first_shortfall) = (frame.grid.window, original.measures[0].expected_shortfall);
            let mut kept = Self { frame, side, transforms: Vec::new(), first };
            for (batches, times) in TRIES {
                kept.lay(search, batches, Grid::new(window, times * window.cells));
                let mut walker = kept.walker();
                let misses = [(first, first_shortfall), (last, last_shortfall)].map(|(own, known)| {
                    walker
                        .shortfall(own)
                        .map_or(f64::INFINITY, |found| (found / known - 1.0).abs() / original.plan.tolerance)
                });
                tracing::debug!(batches, cells = times * window.cells, ?misses, "variants");
                if misses.iter().all(|&miss| miss <= 1.0) {
                    drop(walker);
                    return Ok(Some(kept));
                }
            }
            Ok(None)
        })
    }

    fn lay(&mut self, search: &Search, batches: usize, grid: Grid) {
        self.frame.grid = Arc::new(grid);
        let (approximation, mut scratch) =
            (Approximation::new(search.obligors, self.frame.grid.clone()), Scratch::default());
        let find = |batch: usize| {
            checkpoint();
            scratch.nodes = nodes(search, batch);
            search.sampler.forward(&approximation, 0, STREAM, &mut scratch);
            (
                Batch { factors: scratch.nodes.factors.clone(), weights: scratch.nodes.weights },
                scratch.transforms.clone(),
            )
        };
        (self.frame.batches, self.transforms) = (0..batches).map(find).unzip();
    }

    /// About the nanoseconds that it takes to change one obligor and read the ES.
    pub fn cost(&self) -> f64 {
        let blocks: usize = self.transforms.iter().flat_map(|batch| &batch.spectra).map(Vec::len).sum();
        2e4 + 15.0 * blocks as f64
    }

    pub fn walker(&self) -> Walker<'_> {
        Walker {
            variants: self,
            side: self.side.on_grid(&self.frame.grid),
            chances: self
                .frame
                .batches
                .iter()
                .map(|batch| self.side.obligors.chances_at(&batch.factors))
                .collect(),
            transforms: self.transforms.clone(),
            now: self.first.to_vec(),
            atoms: Default::default(),
        }
    }
}

impl Walker<'_> {
    /// Of the book with these variants. It costs as much as they differ from the last. `None` if its VaR is too far from
    /// the first book's.
    pub fn shortfall(&mut self, variants: &[Option<usize>]) -> Option<f64> {
        let Variants { frame, side, transforms, first } = self.variants;
        let distance =
            |from: &[Option<usize>]| from.iter().zip(variants).filter(|(old, new)| old != new).count();
        // That also keeps the rounding of many divisions from adding up.
        if distance(first) < distance(&self.now) {
            self.transforms.iter_mut().zip(transforms).for_each(|(own, first)| own.copy_from(first));
            self.now.copy_from_slice(first);
        }
        for (old, &new) in self.now.iter_mut().zip(variants).filter(|(old, new)| **old != **new) {
            checkpoint();
            for (transforms, chances) in self.transforms.iter_mut().zip(&self.chances) {
                let member =
                    |variant: Option<usize>| Some((&self.side, side.variables[variant?] as usize, chances));
                exchange::exchange([*old, new].map(member), transforms, &mut self.atoms);
            }
            *old = new;
        }
        // All nodes go into the first replicate, so the mean of the sixteen is theirs.
        let (mut sum, mut weights) = (Transforms::default(), [0.0; NODES]);
        sum.spectra[0].resize(frame.grid.blocks(), Block::default());
        for (batch, transforms) in frame.batches.iter().zip(&self.transforms) {
            for (node, &weight) in batch.weights.iter().enumerate() {
                spectra::add_scaled(&mut sum.spectra[0], weight, &transforms.spectra[node]);
                sum.means[0] += weight * transforms.means[node];
                sum.zeros[0] += weight * transforms.zeros[node];
                weights[0] += weight;
            }
        }
        let tails = tails::read_with(frame, &sum, frame.batches.len(), weights, &frame.original_tails)?;
        Some(frame.offset + frame.unit.amount(tails[0].es))
    }
}
