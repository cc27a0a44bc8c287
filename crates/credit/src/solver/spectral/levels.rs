//! The mixed transform as a sum of levels (Giles, *Multilevel Monte Carlo path simulation*).
//!
//! The first level is a cheap approximation on many nodes. Each further one is the difference between a better
//! approximation and the one before, on the same few nodes. Fine detail is small, so it needs few. Every level has the
//! same sixteen replicates, whose scatter is the error of the whole sum.

use super::grid::{Grid, Payoff};
use super::layout::Layout;
use super::obligors::Obligors;
use super::offload::batches_per_call;
use super::sampler::{Approximation, Batches, Sampler, Scratch};
use super::transform::Transforms;
use crate::backend::Estimate;
use lossfold_numerics::cubature::Linear;
use lossfold_numerics::kernel::batch::{NODES, spectra};
use lossfold_numerics::parallel;
use lossfold_run::{Error, Stop, Watch};
use std::ops::Range;
use std::sync::Arc;

/// The two-sided 99.7% point of Student's t with 15 degrees of freedom.
const STUDENT_997: f64 = 3.535;
/// A level that only completes the series adds so little that it starts with one node for each replicate.
pub const COMPLETING_BATCHES: u32 = 1;

/// One estimate from each replicate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replicates(pub [f64; NODES]);

/// The error of a sum of levels, each of which has nodes of its own.
pub fn combined_error(by_level: &[f64]) -> f64 {
    by_level.iter().map(|error| error * error).sum::<f64>().sqrt()
}

impl Replicates {
    /// A replicate's distance from the mean, times this, is its part in the error.
    pub fn error_factor() -> f64 {
        STUDENT_997 / ((NODES * (NODES - 1)) as f64).sqrt()
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / NODES as f64
    }

    /// Of the mean, at 99.7%.
    pub fn error(&self) -> f64 {
        let mean = self.mean();
        Self::error_factor() * self.0.iter().map(|value| (value - mean).powi(2)).sum::<f64>().sqrt()
    }

    pub fn plus(self, factor: f64, other: &Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] + factor * other.0[at]))
    }

    pub fn total(parts: &[Self]) -> Self {
        parts.iter().fold(Self::default(), |sum, part| sum.plus(1.0, part))
    }
}

/// Weighted sums over a level's nodes, for each replicate.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Sums {
    /// Of its own approximation, and of the one before.
    pub transforms: [Transforms; 2],
    pub weights: [f64; NODES],
    /// Estimated nanoseconds.
    pub spent: f64,
}

impl Linear for Sums {
    fn add(&mut self, weight: f64, other: &Self) {
        self.transforms
            .iter_mut()
            .zip(&other.transforms)
            .for_each(|(sum, other)| sum.add(&[weight; NODES], other));
        self.weights.iter_mut().zip(other.weights).for_each(|(sum, other)| *sum += weight * other);
        self.spent += other.spent;
    }
}

pub struct Level<'a> {
    pub approximation: Approximation<'a>,
    pub batches: u32,
    pub sums: Sums,
    /// Whether it differs from the level before only by its longer series.
    pub completes_series: bool,
}

/// One approximation's part in the sum.
pub struct Term<'a> {
    pub level: usize,
    pub grid: &'a Grid,
    /// Its sign over the number of batches.
    pub factor: f64,
    pub transforms: &'a Transforms,
    pub weights: &'a [f64; NODES],
}

impl Term<'_> {
    pub fn expect(&self, payoff: &Payoff) -> Replicates {
        let Transforms { spectra, means, zeros } = self.transforms;
        Replicates(std::array::from_fn(|at| {
            let closed =
                payoff.constant * self.weights[at] + payoff.slope * means[at] + payoff.at_zero * zeros[at];
            self.factor * (closed + spectra::dot(&payoff.weights, &spectra[at]))
        }))
    }
}

impl Level<'_> {
    /// The estimated nanoseconds of one batch.
    pub fn cost(&self) -> f64 {
        self.sums.spent / f64::from(self.batches)
    }
}

pub struct Levels<'a> {
    pub all: Vec<Level<'a>>,
    /// That of the first level. Each has the next.
    stream: u32,
}

impl<'a> Levels<'a> {
    pub fn new(stream: u32) -> Self {
        Self { all: Vec::new(), stream }
    }

    pub fn finest(&self) -> &Approximation<'a> {
        &self.all.last().expect("there is a level").approximation
    }

    pub fn spent(&self) -> f64 {
        self.all.iter().map(|level| level.sums.spent).sum()
    }

    pub fn node_count(&self) -> usize {
        self.all.iter().map(|level| level.batches as usize * NODES).sum()
    }

    /// About the memory with one more level of this many cells.
    pub fn bytes_with(&self, obligors: &Obligors, period: f64, cells: usize) -> usize {
        /// For each cell and node: in a sum, and in a thread's histogram, spectra and partial sums.
        const SUM_BYTES: usize = 10;
        const THREAD_BYTES: usize = 60;
        let of = |obligors: &Obligors, cells: usize| {
            Layout::bytes(obligors, period, cells) + cells * (NODES * SUM_BYTES + 100)
        };
        let held: usize = self
            .all
            .iter()
            .filter(|level| !level.completes_series)
            .map(|level| of(level.approximation.obligors, level.approximation.grid.cells))
            .sum();
        let sectors = obligors.sectors.len() - 1;
        let per_thread = cells * NODES * (THREAD_BYTES + 8 * sectors) + obligors.losses.len() * 4 * NODES;
        held + of(obligors, cells) + rayon::current_num_threads() * per_thread
    }

    /// Adds a level. If the pass is stopped, the levels stay as they were.
    pub fn push(
        &mut self,
        sampler: &Sampler,
        approximation: Approximation<'a>,
        batches: u32,
        watch: Watch,
    ) -> Result<(), Stop> {
        self.all.push(Level { approximation, batches: 0, sums: Sums::default(), completes_series: false });
        self.extend(sampler, &[(self.all.len() - 1, batches)], watch).inspect_err(|_| drop(self.all.pop()))
    }

    /// As [`Self::push`]. Where short series are far quicker, the level takes those, and one more takes their error out.
    /// That replaces any such level before it.
    pub fn push_in_full(
        &mut self,
        sampler: &Sampler,
        approximation: Approximation<'a>,
        batches: u32,
        watch: Watch,
    ) -> Result<(), Stop> {
        let Some(rough) = approximation.roughened() else {
            return self.push(sampler, approximation, batches, watch);
        };
        let (replaced, kept) = (self.all.pop_if(|last| last.completes_series), self.all.len());
        let pushed = self.push(sampler, rough, batches, watch);
        let pushed = pushed.and_then(|()| self.push(sampler, approximation, COMPLETING_BATCHES, watch));
        match pushed {
            Ok(()) => self.all[kept + 1].completes_series = true,
            Err(_) => drop(self.all.splice(kept.., replaced)),
        }
        pushed
    }

    pub fn claim(&self, obligors: &Obligors, grid: &Arc<Grid>, watch: Watch) -> Result<(), Error> {
        watch.claim(obligors.table_bytes() + self.bytes_with(obligors, grid.window.period, grid.cells))
    }

    /// Takes some levels to so many batches each. If the pass is stopped, none changes.
    pub fn extend(&mut self, sampler: &Sampler, goals: &[(usize, u32)], watch: Watch) -> Result<(), Stop> {
        let fresh: Vec<Sums> = goals
            .iter()
            .map(|&(level, batches)| self.fresh(sampler, level, batches, watch))
            .collect::<Result<_, _>>()?;
        for (&(level, batches), sums) in goals.iter().zip(fresh) {
            let own = &mut self.all[level];
            if own.batches == 0 {
                own.sums = sums
            } else {
                own.sums.add(1.0, &sums)
            }
            own.batches = batches;
        }
        Ok(())
    }

    /// The sums over the batches that a level lacks of so many.
    fn fresh(&self, sampler: &Sampler, level: usize, batches: u32, watch: Watch) -> Result<Sums, Stop> {
        let (own, stream) = (&self.all[level], self.stream + level as u32);
        let pair = [Some(own), level.checked_sub(1).map(|before| &self.all[before])]
            .map(|level| level.map(|level| &level.approximation));
        let add = |index: u32, scratch: &mut Scratch, sums: &mut Sums| {
            sampler.draw(index, stream, scratch);
            for (approximation, sum) in pair.into_iter().flatten().zip(&mut sums.transforms) {
                sampler.forward(approximation, index, stream, scratch);
                sum.add(&scratch.nodes.weights, &scratch.transforms);
            }
            sums.weights.iter_mut().zip(scratch.nodes.weights).for_each(|(sum, weight)| *sum += weight);
            sums.spent += scratch.work.spent + sampler.proposal.cost();
            watch.monitor.progress("distribution", f64::from(index + 1) / f64::from(batches));
        };
        let (grid, variables) = (&own.approximation.grid, own.approximation.obligors.variables.len());
        let cost =
            if own.batches == 0 { (NODES * (2 * variables + 3 * grid.cells)) as f64 } else { own.cost() };
        let count = (batches - own.batches) as usize;
        if pair.into_iter().flatten().all(Approximation::suits_a_device)
            && let Some(device) = sampler
                .backend
                .spectral(Estimate { nanoseconds: cost * count as f64, nodes: NODES * count })?
        {
            pair.into_iter().flatten().try_for_each(|approximation| approximation.load(device))?;
            return sum_on_device(sampler, pair, own.batches..batches, stream, watch);
        }
        let fresh = Batches::new(own.batches..batches, stream, cost, (NODES * grid.cells) as f64);
        sampler.shared_sum(&fresh, cost, (grid.window, grid.cells), watch, &add)
    }

    pub fn terms(&self) -> impl Iterator<Item = Term<'_>> {
        (0..self.all.len()).flat_map(move |level| {
            let Level { batches, sums, .. } = &self.all[level];
            (0..2).filter(move |&back| back <= level).map(move |back| Term {
                level,
                grid: &self.all[level - back].approximation.grid,
                factor: [1.0, -1.0][back] / f64::from(*batches),
                transforms: &sums.transforms[back],
                weights: &sums.weights,
            })
        })
    }

    /// The finest grid's approximation, on the nodes of the level that brought it.
    pub fn finest_term(&self) -> Term<'_> {
        let level = self.all.iter().rposition(|level| !level.completes_series);
        self.terms().find(|term| Some(term.level) == level).expect("there is a level")
    }

    /// Each level's part in the mean of a payoff.
    pub fn expect(&self, payoff: impl Fn(&Grid) -> Payoff) -> Vec<Replicates> {
        let payoffs: Vec<_> = self
            .all
            .iter()
            .map(|level| (level.approximation.grid.cells, payoff(&level.approximation.grid)))
            .collect();
        let mut parts = vec![Replicates::default(); self.all.len()];
        for term in self.terms() {
            let payoff =
                payoffs.iter().find(|payoff| payoff.0 == term.grid.cells).expect("it is a level's grid");
            parts[term.level] = parts[term.level].plus(1.0, &term.expect(&payoff.1));
        }
        parts
    }
}

/// The sums of a level's two approximations over some batches. Several threads each drive a stream of the device.
fn sum_on_device(
    sampler: &Sampler,
    pair: [Option<&Approximation>; 2],
    indices: Range<u32>,
    stream: u32,
    watch: Watch,
) -> Result<Sums, Stop> {
    /// The sums are made in so many parts, whatever the threads.
    const PARTS: usize = 8;
    let per_call = batches_per_call(pair[0].map_or(1, |own| own.grid.cells));
    let (calls, first) = (indices.len().div_ceil(per_call), indices.start as usize);
    let parts = calls.min(PARTS);
    let part = |part: usize| {
        let mut sums = Sums::default();
        for call in calls * part / parts..calls * (part + 1) / parts {
            let end = indices.end.min((first + (call + 1) * per_call) as u32);
            let batches = sampler.draw_all((first + call * per_call) as u32..end, stream);
            for (approximation, sum) in pair.into_iter().flatten().zip(&mut sums.transforms) {
                sums.spent += sampler.add_on_device(approximation, &batches, stream, watch, sum)?;
            }
            for (_, nodes) in &batches {
                sums.weights.iter_mut().zip(nodes.weights).for_each(|(sum, weight)| *sum += weight);
                sums.spent += sampler.proposal.cost();
            }
            watch.monitor.progress("distribution", f64::from(end) / f64::from(indices.end));
        }
        Ok::<_, Stop>(sums)
    };
    let mut all = Sums::default();
    parallel::try_map(parts, 1, part)?.iter().for_each(|part| all.add(1.0, part));
    Ok(all)
}
