//! What the finest grid smooths away near one VaR, found by simulation.
//!
//! A lumpy book has atoms that only a very fine grid could tell apart, and a node of such a grid costs as much as
//! thousands of draws of the obligors' outcomes. So the last level can be drawn instead. The transforms give the tail
//! under a normal kernel, and each draw adds its exact step less its smoothed one. That is zero unless it falls near VaR.

use super::grid::{Band, Grid, KERNEL_CELLS, Shape};
use super::levels::{Replicates, Term};
use super::obligors::Obligors;
use super::reading::Scale;
use super::sampler::{Batches, Sampler, Scratch};
use super::transform::{Transforms, nodes_in};
use lossfold_numerics::cubature::Linear;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::draws::{self, DRAWS, Scored};
use lossfold_numerics::kernel::batch::histogram;
use lossfold_numerics::kernel::batch::spectra::Block;
use lossfold_run::{Stop, Watch};

/// The kernel reaches this many deviations.
const REACH: f64 = 6.0;
/// A bin is this share of the allowed error wide.
const BIN_OF_ERROR: f64 = 0.2;
/// It is no wider than this share of the kernel's deviation.
const BIN_OF_KERNEL: f64 = 1.0 / 32.0;
const MOST_BINS: usize = 1 << 15;
/// Every outcome scores this much beyond its loss, which tells a draw that nets to 0 from one in which no obligor
/// moves. The transforms read that one exactly.
const MOVE_SCORE: f64 = 1e-4;
/// The share of the largest partial sum by which single precision may move a draw.
const ROUNDING: f64 = 5e-7;
/// Nanoseconds for a batch: for each of its draws, and in each of those for an atom.
const DRAW_COST: f64 = 30.0;
const ATOM_COST: f64 = 0.8;

/// The losses that are told apart, in bins of one width.
#[derive(Clone, Copy, Debug)]
pub struct Zone {
    pub origin: f64,
    pub width: f64,
    pub bins: usize,
    /// The loss that the draws are twisted toward.
    target: f64,
    /// Whether each bin holds one whole loss.
    pub is_exact: bool,
}

impl Zone {
    /// With room about a span that holds VaR.
    pub fn about(span: (f64, f64), var: f64, grid: &Grid, scale: &Scale) -> Self {
        let (deviation, window) = (KERNEL_CELLS * grid.step, grid.window);
        let room = (REACH + 1.0) * deviation + 0.25 * (span.1 - span.0);
        let (low, high) = (
            (span.0 - room).max(window.origin - REACH * deviation),
            (span.1 + room).min(window.top() + REACH * deviation),
        );
        let width = (BIN_OF_ERROR * scale.allowed(var))
            .min(BIN_OF_KERNEL * deviation)
            .max((high - low) / MOST_BINS as f64);
        let is_exact = scale.has_whole_units && width < 1.0 && window.period * ROUNDING < 0.5;
        let (origin, width) = if is_exact { (low.floor() - 0.5, 1.0) } else { (low, width) };
        Self { origin, width, bins: ((high - origin) / width).ceil() as usize, target: var, is_exact }
    }

    fn top(&self) -> f64 {
        self.origin + self.bins as f64 * self.width
    }

    /// Whether its bins are narrow enough for the kernel of a grid with this step.
    pub fn suits(&self, step: f64) -> bool {
        self.is_exact || self.width <= 2.0 * BIN_OF_KERNEL * KERNEL_CELLS * step
    }

    /// The losses at which the whole kernel lies within it.
    pub fn core(&self, grid: &Grid) -> (f64, f64) {
        let reach = REACH * KERNEL_CELLS * grid.step;
        let (low, high) = (self.origin + reach, self.top() - reach);
        (low.max(grid.window.origin + grid.step), high.min(grid.window.top() - 2.0 * grid.step))
    }

    /// Whether its bins leave room for the other errors.
    pub fn is_fine(&self, scale: &Scale) -> bool {
        self.is_exact || self.width <= 2.0 * BIN_OF_ERROR * scale.allowed(self.target)
    }

    pub fn bytes(&self) -> usize {
        self.bins * size_of::<Bin>()
    }
}

/// The weights of the draws in one bin: for each replicate, and in all times their losses.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
struct Bin {
    weights: [f64; NODES],
    moment: f64,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Bins(Vec<Bin>);

impl Linear for Bins {
    fn add(&mut self, weight: f64, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), Bin::default());
        for (sum, bin) in self.0.iter_mut().zip(&other.0) {
            sum.weights.iter_mut().zip(bin.weights).for_each(|(sum, own)| *sum += weight * own);
            sum.moment += weight * bin.moment;
        }
    }
}

pub struct Residual {
    pub zone: Zone,
    pub batches: u32,
    /// The estimated nanoseconds of one batch.
    cost: f64,
    /// How far single precision may have moved a draw.
    pub rounding: f64,
    stream: u32,
    bins: Bins,
}

impl Residual {
    /// The estimated nanoseconds of one batch. `None` if the obligors cannot be drawn, as with random LGDs.
    pub fn cost(sampler: &Sampler, obligors: &Obligors) -> Option<f64> {
        let atoms = obligors.variables.iter().map(|variable| {
            variable.knots.is_none().then(|| f64::from(variable.copies) * variable.atoms.len() as f64)
        });
        Some(sampler.proposal.cost() + DRAWS as f64 * (DRAW_COST + ATOM_COST * atoms.sum::<Option<f64>>()?))
    }

    /// With no draws yet.
    pub fn new(zone: Zone, sampler: &Sampler, obligors: &Obligors, stream: u32) -> Self {
        let cost = Self::cost(sampler, obligors).expect("only what can be drawn gets a zone");
        let largest_gain = obligors.losses.iter().fold(0.0, |most, &loss| f64::max(most, -loss));
        let rounding = if zone.is_exact { 0.0 } else { ROUNDING * (zone.target.abs() + largest_gain) };
        Self { zone, batches: 0, cost, rounding, stream, bins: Bins::default() }
    }

    pub fn spent(&self) -> f64 {
        self.cost * f64::from(self.batches)
    }

    /// Takes it to so many batches. If the pass is stopped, it stays as it was.
    pub fn extend(
        &mut self,
        sampler: &Sampler,
        obligors: &Obligors,
        batches: u32,
        watch: Watch,
    ) -> Result<(), Stop> {
        let (zone, stream, per_width) = (self.zone, self.stream, self.zone.width.recip());
        // A loss beyond the zone would take all of the twist, and bring no draw into it.
        let cap = zone.origin.abs().max(zone.top());
        let losses = Vec::from_iter(obligors.losses.iter().map(|&loss| loss as f32));
        let scores = Vec::from_iter(
            obligors.losses.iter().map(|loss| ((loss / cap).clamp(-1.0, 1.0) + MOVE_SCORE) as f32),
        );
        let scored = Scored {
            variables: &obligors.variables,
            losses: &losses,
            largest_score: scores.iter().fold(MOVE_SCORE as f32, |most, score| score.abs().max(most)),
            scores: &scores,
            target: (zone.target / cap) as f32,
            range: (zone.origin as f32, zone.top() as f32),
        };
        let add = |index: u32, scratch: &mut Scratch, bins: &mut Bins| {
            sampler.draw(index, stream, scratch);
            let Scratch { nodes, work, draws, .. } = scratch;
            obligors.set_chances(0..obligors.variables.len(), &nodes.factors, &mut work.chances);
            draws::set(scored, &work.chances.atoms, [sampler.seed, stream], index, draws);
            bins.0.resize(zone.bins, Bin::default());
            for draw in &draws.all {
                for node in nodes_in(draw.wanted) {
                    let (loss, weight) =
                        (f64::from(draw.loss[node]), nodes.weights[node] * f64::from(draw.weight[node]));
                    let bin = &mut bins.0[(((loss - zone.origin) * per_width) as usize).min(zone.bins - 1)];
                    bin.weights[node] += weight;
                    bin.moment += weight * loss;
                }
            }
            watch.monitor.progress("distribution", f64::from(index + 1) / f64::from(batches));
        };
        let fresh = Batches::new(self.batches..batches, stream, self.cost, 0.2 * zone.bytes() as f64);
        let fresh = sampler.shared_sum(&fresh, self.cost, zone, watch, &add)?;
        self.bins.add(1.0, &fresh);
        self.batches = batches;
        Ok(())
    }

    /// The law of the draws so far, with its transform on a grid.
    pub fn on<'a>(&'a self, grid: &'a Grid) -> Drawn<'a> {
        let (window, share) = (grid.window, (f64::from(self.batches) * DRAWS as f64).recip());
        let atom = |(index, bin): (usize, &Bin)| {
            let mass: f64 = bin.weights.iter().sum();
            let loss = if self.zone.is_exact { (bin.moment / mass).round() } else { bin.moment / mass };
            (mass > 0.0).then(|| Atom { bin: index, loss, masses: bin.weights.map(|weight| weight * share) })
        };
        let atoms: Vec<Atom> = self.bins.0.iter().enumerate().filter_map(atom).collect();
        let (mut transforms, mut weights) = (Transforms::default(), [0.0; NODES]);
        let (mut cells, decay) = (vec![[0.0; NODES]; grid.cells], window.damping * grid.step);
        let ratios = grid.dampings();
        for Atom { loss, masses, .. } in &atoms {
            let (first, stencil) = histogram::lagrange((loss - window.origin) / grid.step);
            let damping = (-decay * first as f64).exp();
            for ((cell, weight), ratio) in (first..).zip(stencil).zip(ratios) {
                let sums = &mut cells[cell.rem_euclid(grid.cells as i64) as usize];
                sums.iter_mut().zip(masses).for_each(|(sum, mass)| *sum += damping * ratio * weight * mass);
            }
            for (node, mass) in masses.iter().enumerate() {
                weights[node] += mass;
                transforms.means[node] += mass * loss;
            }
        }
        let (mut spectrum, mut scratch) = (Vec::new(), Vec::new());
        for (node, blocks) in transforms.spectra.iter_mut().enumerate() {
            grid.fft.forward(
                &mut Vec::from_iter(cells.iter().map(|cell| cell[node])),
                &mut spectrum,
                &mut scratch,
            );
            *blocks = Block::collect(spectrum.iter().copied());
        }
        Drawn { residual: self, grid, atoms, transforms, weights }
    }
}

/// The draws in one bin, at their mean loss, with each replicate's probability of it.
pub struct Atom {
    pub bin: usize,
    pub loss: f64,
    pub masses: [f64; NODES],
}

pub struct Drawn<'a> {
    pub residual: &'a Residual,
    pub grid: &'a Grid,
    pub atoms: Vec<Atom>,
    transforms: Transforms,
    weights: [f64; NODES],
}

impl Drawn<'_> {
    /// What the transforms already have of the draws, to be taken off.
    pub fn term(&self) -> Term<'_> {
        Term { level: 0, grid: self.grid, factor: -1.0, transforms: &self.transforms, weights: &self.weights }
    }

    /// What the levels are read with on each of their grids.
    pub fn band_on(&self, grid: &Grid) -> Band {
        if grid.cells == self.grid.cells { Band::Normal } else { Band::Full }
    }

    /// What the mean of a step or a ramp at a loss has over its mean under the kernel.
    pub fn expect(&self, shape: Shape, loss: f64) -> Replicates {
        let above = &self.atoms[self.atoms.partition_point(|atom| atom.loss <= loss)..];
        above.iter().fold(self.term().expect(&self.grid.payoff(shape, Band::Normal, loss)), |sum, atom| {
            sum.plus(if shape == Shape::Ramp { atom.loss - loss } else { 1.0 }, &Replicates(atom.masses))
        })
    }
}
