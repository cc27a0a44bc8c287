//! Takes a batch of nodes to the transform of the whole book's loss and back, and sums batches on many threads.

use super::adjoint::{Adjoint, Effects};
use super::factors::FactorModel;
use super::grid::{Grid, Payoff};
use super::layout::Layout;
use super::obligors::Obligors;
use super::proposal::{Nodes, Proposal};
use super::sectors::{INNER_NODES, InnerRule, Sectors};
use super::transform::{Request, Transforms, Work};
use crate::backend::Backend;
use crate::solver::shared;
use lossfold_numerics::cubature::Linear;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::draws::Draws;
use lossfold_numerics::kernel::batch::spectra::{self, Block};
use lossfold_numerics::kernel::batch::{NODES, Row};
use lossfold_numerics::parallel;
use lossfold_run::{Monitor, Stop, Watch};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

/// A later level takes the errors of these out again, so they only add a little to its scatter. A stand-in may misplace so
/// many times as much as the book, and its convolutions the second number of times as much again.
const STAND_IN_LENIENCY: (f64, f32) = (1e4, 4.0);
/// The same for the convolutions of the book's own short series. All else stays as it is there, since the error of the
/// grid is read from it.
const ROUGH_LENIENCY: f32 = 2e5;

/// Some obligors on a grid: the book itself or a stand-in, as finely as one level takes it.
#[derive(Clone)]
pub struct Approximation<'a> {
    pub obligors: &'a Obligors,
    pub grid: Arc<Grid>,
    /// One for each sector.
    pub layouts: Arc<[Layout<'a>]>,
    /// Whether a later level takes its errors out again, so that its series may end sooner.
    pub is_rough: bool,
}

impl<'a> Approximation<'a> {
    pub fn new(obligors: &'a Obligors, grid: Arc<Grid>) -> Self {
        let layouts = obligors
            .sectors
            .iter()
            .map(|sector| Layout::new(obligors, sector.clone(), grid.clone()))
            .collect();
        Self { obligors, grid, layouts, is_rough: obligors.is_stand_in }
    }

    /// A device takes no series of a random loss. So it would not make the errors that a later level takes out.
    pub fn suits_a_device(&self) -> bool {
        !self.is_rough || self.layouts.iter().all(|layout| layout.random_cost.is_none())
    }

    fn convolution_leniency(&self) -> f32 {
        match self.is_rough {
            true if self.obligors.is_stand_in => STAND_IN_LENIENCY.1,
            true => ROUGH_LENIENCY,
            false => 1.0,
        }
    }

    pub fn strict(&self) -> Self {
        Self { is_rough: false, ..self.clone() }
    }

    /// The same with shorter series, if it has any that are dear. Each further order of a random loss is a convolution.
    pub fn roughened(&self) -> Option<Self> {
        /// With fewer convolved obligors than this, they are not what takes the time.
        const FEWEST: usize = 64;
        let convolved = self.layouts.iter().flat_map(|layout| layout.spread_among(layout.large.clone()));
        let is_dear = convolved.count() >= FEWEST;
        (is_dear && !self.is_rough).then(|| Self { is_rough: true, ..self.clone() })
    }
}

#[derive(Default)]
pub struct Scratch {
    pub nodes: Nodes,
    pub work: Work,
    /// Of the whole book.
    pub transforms: Transforms,
    pub draws: Draws,
    adjoint: Adjoint,
    inner: Factors,
    part: Transforms,
    by_sector: Vec<Transforms>,
}

pub struct Sampler<'a> {
    pub model: &'a FactorModel,
    /// With sectors it is the law of what they have in common.
    pub proposal: Proposal,
    pub sectors: Option<&'a Sectors>,
    /// The probability that all nodes together may misplace.
    pub allowance: f64,
    pub seed: u32,
    pub monitor: &'a dyn Monitor,
    pub backend: &'a dyn Backend,
    pub idle: &'a Mutex<Vec<Scratch>>,
}

/// What takes the results of the way back.
pub trait Collector {
    /// Whether it wants the effects of the atoms alone, and of no other measure.
    const ATOMS_ONLY: bool;

    /// The weighted mean of each payoff. With sectors a batch's comes in several parts.
    fn add_values(&mut self, values: &[Row], nodes: &Nodes);
    fn add_effects(&mut self, effects: Effects, factors: &Factors);
}

/// Which points of which scrambling.
#[derive(Clone, Debug)]
pub struct Batches {
    pub indices: Range<u32>,
    /// Sums in different streams are independent.
    pub stream: u32,
    /// They are summed in this many parts, which must not depend on the threads.
    pub parts: u32,
}

impl Transforms {
    fn clear(&mut self) {
        self.spectra.iter_mut().for_each(Vec::clear);
        (self.means, self.zeros) = Default::default();
    }

    pub fn bytes(&self) -> usize {
        self.spectra.iter().map(|spectrum| (1 + spectrum.capacity()) * size_of::<Block>()).sum()
    }

    /// Keeps its own memory.
    pub fn copy_from(&mut self, other: &Self) {
        self.spectra.iter_mut().zip(&other.spectra).for_each(|(own, other)| own.clone_from(other));
        (self.means, self.zeros) = (other.means, other.zeros);
    }

    pub fn add(&mut self, weights: &[f64; NODES], other: &Self) {
        for (node, (sum, spectrum)) in self.spectra.iter_mut().zip(&other.spectra).enumerate() {
            sum.resize(sum.len().max(spectrum.len()), Block::default());
            spectra::add_scaled(sum, weights[node], spectrum);
            self.means[node] += weights[node] * other.means[node];
            self.zeros[node] += weights[node] * other.zeros[node];
        }
    }

    /// Adds an independent loss.
    pub fn convolve(&mut self, other: &Self) {
        for (node, (product, factor)) in self.spectra.iter_mut().zip(&other.spectra).enumerate() {
            product.truncate(factor.len());
            spectra::multiply(product, spectra::Blend { constant: 0.0, terms: &[(1.0, factor)] }, 1, 0.0);
            self.means[node] += other.means[node];
            self.zeros[node] *= other.zeros[node];
        }
    }
}

impl Sampler<'_> {
    /// The working memory that no thread is using.
    pub fn idle(&self) -> MutexGuard<'_, Vec<Scratch>> {
        self.idle.lock().expect("nothing panics under this lock")
    }

    pub fn seed(&self, stream: u32) -> u32 {
        self.seed.wrapping_mul(0x9E37_79B9).wrapping_add(stream)
    }

    /// Sets the nodes of a batch.
    pub fn draw(&self, index: u32, stream: u32, scratch: &mut Scratch) {
        self.proposal.set(self.model, index, self.seed(stream), &mut scratch.nodes);
    }

    /// Sets the transforms at the nodes that were drawn.
    pub fn forward(&self, approximation: &Approximation, index: u32, stream: u32, scratch: &mut Scratch) {
        let Some(sectors) = self.sectors else {
            let Scratch { nodes, work, transforms, .. } = scratch;
            let (allowances, origin) =
                (self.allowances(approximation, nodes), approximation.grid.window.origin);
            return approximation.layouts[0].transform(
                &Request {
                    factors: &nodes.factors,
                    allowances,
                    leniency: approximation.convolution_leniency(),
                    origin,
                    is_whole: true,
                    monitor: self.monitor,
                },
                work,
                transforms,
            );
        };
        let rule = sectors.rule(index, self.seed(stream));
        scratch.by_sector.resize_with(approximation.layouts.len(), Transforms::default);
        for sector in 0..approximation.layouts.len() {
            scratch.by_sector[sector].clear();
            let mut total = [0.0; NODES];
            for node in 0..INNER_NODES {
                let weights = self.within(approximation, &rule, sector, node, scratch);
                scratch.by_sector[sector].add(&weights, &scratch.part);
                total.iter_mut().zip(weights).for_each(|(total, weight)| *total += weight);
                // The sums of a cancelled pass are never read.
                if self.monitor.cancelled() {
                    break;
                }
            }
            // The closed forms count on a mass of exactly 1.
            std::mem::swap(&mut scratch.part, &mut scratch.by_sector[sector]);
            scratch.by_sector[sector].clear();
            scratch.by_sector[sector].add(&total.map(f64::recip), &scratch.part);
        }
        scratch.transforms.clone_from(&scratch.by_sector[0]);
        scratch.by_sector[1..].iter().for_each(|sector| scratch.transforms.convolve(sector));
    }

    /// What each node may misplace.
    pub fn allowances(&self, approximation: &Approximation, nodes: &Nodes) -> [f64; NODES] {
        let allowance =
            self.allowance * if approximation.obligors.is_stand_in { STAND_IN_LENIENCY.0 } else { 1.0 };
        nodes.weights.map(|weight| allowance / weight)
    }

    /// What each node may misplace in one of so many sectors, at a node of its rule with these weights.
    pub fn inner_allowances(&self, nodes: &Nodes, weights: &[f64; NODES], sectors: f64) -> [f64; NODES] {
        std::array::from_fn(|at| {
            self.allowance / (nodes.weights[at] * weights[at] * sectors * INNER_NODES as f64)
        })
    }

    /// Sets `part` to a sector's transforms at one node of its rule, and returns that node's weights.
    fn within(
        &self,
        approximation: &Approximation,
        rule: &InnerRule,
        sector: usize,
        node: usize,
        scratch: &mut Scratch,
    ) -> [f64; NODES] {
        let (weights, count) = (
            rule.set(sector, node, &scratch.nodes.factors, &mut scratch.inner),
            scratch.by_sector.len() as f64,
        );
        let allowances = self.inner_allowances(&scratch.nodes, &weights, count);
        let request = Request {
            factors: &scratch.inner,
            allowances,
            leniency: approximation.convolution_leniency(),
            origin: approximation.grid.window.origin / count,
            is_whole: false,
            monitor: self.monitor,
        };
        approximation.layouts[sector].transform(&request, &mut scratch.work, &mut scratch.part);
        weights
    }

    /// Goes there and back at the nodes of a batch, with their weights times `scale`.
    pub fn backward<C: Collector>(
        &self,
        approximation: &Approximation,
        payoffs: &[Payoff],
        (index, stream): (u32, u32),
        scale: f64,
        scratch: &mut Scratch,
        collector: &mut C,
    ) {
        self.draw(index, stream, scratch);
        self.forward(approximation, index, stream, scratch);
        let outer = scratch.nodes.weights.map(|weight| weight * scale);
        let Some(sectors) = self.sectors else {
            let (Scratch { nodes, work, transforms, adjoint, .. }, layout) =
                (scratch, &approximation.layouts[0]);
            adjoint.prepare(layout, payoffs, transforms, &outer, work);
            collector.add_values(&adjoint.values, nodes);
            return adjoint.visit(layout, C::ATOMS_ONLY, &outer, work, |effects| {
                collector.add_effects(effects, &nodes.factors)
            });
        };
        let rule = sectors.rule(index, self.seed(stream));
        for (sector, layout) in approximation.layouts.iter().enumerate() {
            let mut others =
                scratch.by_sector.iter().enumerate().filter(|other| other.0 != sector).map(|other| other.1);
            scratch.transforms.clone_from(others.next().expect("there are two sectors or more"));
            others.for_each(|other| scratch.transforms.convolve(other));
            for node in 0..INNER_NODES {
                let inner = self.within(approximation, &rule, sector, node, scratch);
                let (Scratch { nodes, work, transforms, adjoint, part, inner: factors, .. }, weights) =
                    (&mut *scratch, std::array::from_fn(|at| outer[at] * inner[at]));
                part.convolve(transforms);
                adjoint.prepare(layout, payoffs, part, &weights, work);
                if sector == 0 {
                    collector.add_values(&adjoint.values, nodes);
                }
                adjoint.visit(layout, C::ATOMS_ONLY, &weights, work, |effects| {
                    collector.add_effects(effects, factors)
                });
            }
        }
    }

    /// Sums over some batches in a tree that depends on them alone, so that the bits do not depend on the threads.
    pub fn sum<T: Linear>(
        &self,
        batches: &Batches,
        watch: Watch,
        add: &(impl Fn(u32, &mut Scratch, &mut T) + Sync),
    ) -> Result<T, Stop> {
        if batches.parts > 1 && batches.indices.len() > 1 {
            let [low, high] = batches.halves();
            let (low, high) = parallel::join(|| self.sum(&low, watch, add), || self.sum(&high, watch, add));
            let mut sum: T = low?;
            sum.add(1.0, &high?);
            return Ok(sum);
        }
        let (mut scratch, mut sum) = (self.idle().pop().unwrap_or_default(), T::default());
        for index in batches.indices.clone() {
            watch.check()?;
            scratch.work.spent = 0.0;
            add(index, &mut scratch, &mut sum);
        }
        self.idle().push(scratch);
        // The last batch may have been left unfinished.
        watch.untimed().check().map(|()| sum)
    }

    /// The same sum, with other machines taking pieces of it if it is large. `cost` is the estimated nanoseconds of
    /// one batch, and `what` tells the sum from every other on these nodes.
    pub fn shared_sum<T: Linear + Serialize + DeserializeOwned>(
        &self,
        batches: &Batches,
        cost: f64,
        what: impl Debug,
        watch: Watch,
        add: &(impl Fn(u32, &mut Scratch, &mut T) + Sync),
    ) -> Result<T, Stop> {
        let is_large = batches.parts as usize >= shared::PIECES
            && batches.indices.len() as f64 * cost >= shared::WORTH_SHARING;
        let Some(pieces) = watch.pieces.filter(|_| is_large) else {
            return self.sum(batches, watch, add);
        };
        let piece = |piece: usize| {
            let half = |batches: Batches, depth: u32| batches.halves()[piece >> depth & 1].clone();
            self.sum(&(0..shared::PIECES.ilog2()).rev().fold(batches.clone(), half), watch, add)
        };
        shared::share(&piece, pieces, (batches, what, &self.proposal), watch).map(join)
    }
}

/// Adds up the pieces as one machine would have.
fn join<T: Linear>(mut pieces: Vec<T>) -> T {
    if pieces.len() <= 1 {
        return pieces.pop().unwrap_or_default();
    }
    let later = pieces.split_off(pieces.len() / 2);
    let mut sum = join(pieces);
    sum.add(1.0, &join(later));
    sum
}

impl Batches {
    /// A part should take this many nanoseconds, so that handing it to a thread and adding it up cost little.
    const PART_COST: f64 = 3e5;
    /// Enough to keep a large machine busy.
    pub const MOST_PARTS: u32 = 64;

    /// `cost` is about the nanoseconds that one batch takes, and `sum_cost` those to clear and add up one sum.
    pub fn new(indices: Range<u32>, stream: u32, cost: f64, sum_cost: f64) -> Self {
        let parts = (indices.len() as f64 * cost / Self::PART_COST.max(20.0 * sum_cost)) as u32;
        Self { indices, stream, parts: 1 << parts.clamp(2, Self::MOST_PARTS).ilog2() }
    }

    pub fn halves(&self) -> [Self; 2] {
        let Range { start, end } = self.indices;
        [start..start.midpoint(end), start.midpoint(end)..end].map(|indices| Self {
            indices,
            parts: self.parts / 2,
            ..self.clone()
        })
    }
}
