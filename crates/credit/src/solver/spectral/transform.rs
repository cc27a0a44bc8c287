//! The transform of the loss at each node of a batch.
//!
//! Its logarithm is a polynomial for the small obligors, plus the FFT of one histogram for the others. An obligor
//! that is too likely to move at a node, or too large, is multiplied in as a factor there.

use super::factor::Factor;
use super::layout::Layout;
use crate::backend::Effort;
pub use crate::backend::Transforms;
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::batch::chances::{Chances, Factors};
use lossfold_numerics::kernel::batch::convolution::{self, Powers};
use lossfold_numerics::kernel::batch::cumulants::{self, ORDER};
use lossfold_numerics::kernel::batch::histogram::{GROUP, Histogram};
use lossfold_numerics::kernel::batch::series::{self, Expanded};
use lossfold_numerics::kernel::batch::spectra::{self, Blend, Block, Logarithm};
use lossfold_numerics::kernel::batch::{NODES, Row, entries};
use lossfold_run::{Monitor, checkpoint};
use std::f64::consts::TAU;

/// Of the probability that a node may misplace, the share for the frequencies that it leaves out.
const FLOOR_SHARE: f64 = 0.1;
/// What a node may misplace stays within these. Single precision can tell no less.
const LEAST_ALLOWANCE: f64 = 1e-13;
const MOST_ALLOWANCE: f64 = 1e-2;
/// On a grid of this many cells, one node takes long enough to ask the monitor.
const LONG_GRID: usize = 2048;
/// Keeps the nodes' histograms out of each other's cache sets.
const PADDING: usize = 8;

/// Nanoseconds at each node: for an atom's probability, a small variable, a term of a series, a cell, a block of the
/// exponential, and a term of a factor in one block.
const COSTS: [f64; 6] = [0.6, 0.9, 0.5, 1.5, 25.0, 1.2];

/// Working memory, and what the way back needs of the way there.
#[derive(Default)]
pub struct Work {
    pub chances: Chances,
    pub expanded: Vec<Expanded>,
    /// The groups of the histogram's cells that were used.
    pub groups: Vec<usize>,
    /// Estimated nanoseconds so far.
    pub spent: f64,
    histogram: Histogram,
    pub powers: Powers,
    pub cells: Vec<f64>,
    pub spectrum: Vec<Complex64>,
    pub scratch: Vec<Complex64>,
    pub blocks: Vec<Block>,
}

/// What a batch asks of its transforms.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub factors: &'a Factors,
    /// The probability that each node may misplace.
    pub allowances: [f64; NODES],
    /// The series that are convolved may misplace so many times as much.
    pub leniency: f32,
    /// The loss that the transforms are measured from.
    pub origin: f64,
    /// Whether these are all the obligors. A part cannot tell how large the whole transform is.
    pub is_whole: bool,
    /// A batch on a fine grid is long, so it is left unfinished once this cancels.
    pub monitor: &'a dyn Monitor,
}

pub fn within_limits(allowances: [f64; NODES]) -> [f64; NODES] {
    allowances.map(|allowance| allowance.clamp(LEAST_ALLOWANCE, MOST_ALLOWANCE))
}

/// The nodes whose bits are set.
pub fn nodes_in(mask: u16) -> impl Iterator<Item = usize> {
    lossfold_numerics::kernel::paths::set_bits(mask.into())
}

/// The coefficients of p(`shift` + `scale`·u) in u, where p has no constant term. The constant comes first.
fn substituted(coefficients: [f64; ORDER], shift: f64, scale: f64) -> (f64, [f64; ORDER]) {
    let mut all = [0.0; ORDER + 1];
    all[1..].copy_from_slice(&coefficients);
    for first in 0..ORDER {
        (first..ORDER).rev().for_each(|n| all[n] += shift * all[n + 1]);
    }
    (all[0], std::array::from_fn(|n| all[n + 1] * scale.powi(n as i32 + 1)))
}

impl Layout<'_> {
    pub fn transform(&self, request: &Request, work: &mut Work, out: &mut Transforms) {
        let (grid, window) = (&*self.grid, self.grid.window);
        let allowances = within_limits(request.allowances);
        self.obligors.set_chances(self.small.start..self.large.end, request.factors, &mut work.chances);
        out.zeros = work.chances.all_zero.map(f64::from);
        let cumulants = cumulants::sums(self.small_among(self.small.clone()), &work.chances);
        out.means = cumulants[0].map(|mean| mean * grid.step);
        let singles = Row(allowances.map(|allowance| allowance as f32));
        let mut logs = self.spread(&singles, request.leniency, work, &mut out.means);
        let growths = self.growths(work);

        let weakening = self.floor_share();
        let (stride, mut floors, mut blocks) = (grid.cells + PADDING, [0.0; NODES], 0);
        for (node, spectrum) in out.spectra.iter_mut().enumerate() {
            let mut own = cumulants.map(|cumulants| cumulants[node]);
            own[0] -= request.origin / grid.step;
            let (log, polynomial) = substituted(own, -window.damping * grid.step, TAU / grid.cells as f64);
            logs[node] += log;
            // The whole loss lies above the origin, so its transform is at most 1.
            let most = if request.is_whole { (logs[node] + f64::from(growths[node])).min(0.0) } else { 0.0 };
            floors[node] = allowances[node] * weakening * (-most).min(100.0).exp();
            work.spectrum.clear();
            spectrum.clear();
            if floors[node] < 1.0 && !(grid.cells >= LONG_GRID && request.monitor.cancelled()) {
                if !work.groups.is_empty() {
                    grid.fft.forward(
                        &mut work.cells[node * stride..][..grid.cells],
                        &mut work.spectrum,
                        &mut work.scratch,
                    );
                }
                work.blocks.resize(grid.blocks(), Block::default());
                let live = spectra::exponentiate(
                    &Logarithm { histogram: &work.spectrum, polynomial },
                    floors[node],
                    &mut work.blocks,
                );
                spectrum.extend_from_slice(&work.blocks[..live]);
                blocks += live;
            }
        }
        let factor_terms = self.multiply_factors(request.monitor, work, &floors, &mut logs, out);
        out.spectra
            .iter_mut()
            .zip(logs)
            .for_each(|(spectrum, log)| spectra::scale(spectrum, log.clamp(-500.0, 500.0).exp()));
        let terms = work.expanded.iter().map(|expanded| usize::from(expanded.terms)).sum();
        work.spent += self.cost(Effort { terms, blocks, factor_terms });
    }

    /// Reading a loss at the top of the window strengthens the transform by e^(θW).
    pub fn floor_share(&self) -> f64 {
        FLOOR_SHARE * (-self.grid.window.damping * self.grid.window.period).exp()
    }

    /// The estimated nanoseconds of a batch on the CPU.
    pub fn cost(&self, Effort { terms, blocks, factor_terms }: Effort) -> f64 {
        let variables = &self.obligors.variables[self.small.start..self.large.end];
        let atoms = variables
            .first()
            .zip(variables.last())
            .map_or(0, |(first, last)| last.atoms.end - first.atoms.start) as usize;
        // A device takes every random loss as a factor, so what it counts of those says nothing about the CPU.
        let (blocks, factor_terms) =
            if self.random_cost.is_some() { (NODES * self.grid.blocks(), 0) } else { (blocks, factor_terms) };
        let counts = [
            atoms * NODES,
            self.small.len() * NODES,
            terms * NODES,
            self.grid.cells * NODES,
            blocks,
            factor_terms,
        ];
        counts.iter().zip(COSTS).map(|(&count, cost)| count as f64 * cost).sum::<f64>()
            + self.random_cost.unwrap_or(0.0)
    }

    /// Sets each node's damped histogram, and adds to its mean. Returns the log of their transforms at frequency 0.
    fn spread(
        &self,
        allowances: &Row,
        leniency: f32,
        work: &mut Work,
        means: &mut [f64; NODES],
    ) -> [f64; NODES] {
        let (Work { histogram, cells, groups, expanded, chances, powers, .. }, count) =
            (work, self.grid.cells);
        histogram.cells.resize(histogram.cells.len().max(self.dampings.len()), Row::ZERO);
        histogram.used.resize(self.dampings.len() / GROUP, false);
        expanded.resize(self.large.len(), Expanded::default());
        series::add(self.large_among(self.large.clone()), chances, allowances, histogram, expanded);
        let lenient = *allowances * leniency;
        for (index, spread) in self.spread_among(self.large.clone()) {
            checkpoint();
            expanded[index - self.large.start] =
                convolution::add(spread, chances, &lenient, histogram, powers);
        }
        groups.clear();
        groups.extend(
            histogram
                .used
                .iter_mut()
                .enumerate()
                .filter_map(|(group, used)| std::mem::take(used).then_some(group)),
        );
        if groups.is_empty() {
            return [0.0; NODES];
        }
        cells.clear();
        cells.resize(NODES * (count + PADDING), 0.0);
        let [logs, cells] = histogram.drain(groups, self.first_cell, &self.dampings, count, cells);
        means.iter_mut().zip(cells).for_each(|(mean, cells)| *mean += cells * self.grid.step);
        logs
    }

    /// The variables that are factors at some nodes, with a bit for each of those.
    pub fn factors<'w>(&self, expanded: &'w [Expanded]) -> impl Iterator<Item = (usize, u16)> + use<'w> {
        self.large
            .clone()
            .zip(expanded)
            .map(|(index, expanded)| (index, expanded.left_out))
            .filter(|factor| factor.1 != 0)
    }

    /// A bound on the log of the factors' product at frequency 0. Only gains make it positive.
    fn growths(&self, work: &Work) -> Row {
        let gaining =
            self.factors(&work.expanded).map(|factor| factor.0).filter(|&index| self.growth(index) > 1.0);
        gaining.fold(Row::ZERO, |sum, index| {
            let variable = &self.obligors.variables[index];
            let moves = work.chances.atoms[entries(&variable.atoms)]
                .iter()
                .fold(Row::ZERO, |sum, &chance| sum + chance);
            sum + moves * ((self.growth(index) - 1.0) * variable.copies as f32)
        })
    }

    /// The spectra stay near 1 at frequency 0, and `logs` take what they are divided by. Returns the terms summed.
    fn multiply_factors(
        &self,
        monitor: &dyn Monitor,
        work: &mut Work,
        floors: &[f64; NODES],
        logs: &mut [f64; NODES],
        out: &mut Transforms,
    ) -> usize {
        let mut count = 0;
        for (index, mask) in self.factors(&work.expanded) {
            let (variable, blocks) = (
                &self.obligors.variables[index],
                nodes_in(mask).map(|node| out.spectra[node].len()).max().unwrap_or(0),
            );
            if blocks * LANES * 2 >= LONG_GRID && monitor.cancelled() {
                break;
            }
            let factor =
                Factor::new(self, index, variable.atoms.len(), &work.chances, mask, blocks, &mut work.blocks);
            let mut terms = Vec::with_capacity(4 * variable.atoms.len());
            for node in nodes_in(mask) {
                let ((mut constant, mean), copies) =
                    (factor.set_terms(node, &mut terms), f64::from(variable.copies));
                out.means[node] += copies * mean;
                let spectrum = &mut out.spectra[node];
                let Some(first) = spectrum.first().map(|block| block.re[0]) else { continue };
                if variable.copies > 1 {
                    let size = terms
                        .iter()
                        .fold(constant, |size, (weight, table)| size + weight * table[0].re[0])
                        .max(1e-50);
                    terms.iter_mut().for_each(|term| term.0 /= size);
                    (constant, logs[node]) = (constant / size, logs[node] + copies * size.ln());
                }
                if !(1e-50..1e50).contains(&first) && first > 0.0 {
                    spectra::scale(spectrum, first.recip());
                    logs[node] += first.ln();
                }
                count += (spectrum.len() + 3) * (terms.len() + 2);
                let live = spectra::multiply(
                    spectrum,
                    Blend { constant, terms: &terms },
                    variable.copies,
                    floors[node],
                );
                spectrum.truncate(live);
            }
        }
        count
    }
}
