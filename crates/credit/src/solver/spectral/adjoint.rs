//! The way back from some payoffs to the effect that each obligor's outcomes have on them.
//!
//! An outcome's effect is the payoff's mean given that outcome, less its mean given that the obligor's variable is
//! zero. The node's transform is multiplied by the payoff once. The small obligors then need only six derivatives of
//! the payoff's mean, those in the histogram read their few cells of one inverse FFT, and each factor is divided out.

use super::factor::Factor;
use super::grid::Payoff;
use super::layout::Layout;
use super::obligors::Obligors;
use super::transform::{Transforms, Work, nodes_in};
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::batch::convolution;
use lossfold_numerics::kernel::batch::cumulants::{self, ORDER};
use lossfold_numerics::kernel::batch::spectra::{self, Blend, Block};
use lossfold_numerics::kernel::batch::{NODES, Row, entries};
use lossfold_numerics::kernel::batch::{histogram, series};
use std::f64::consts::TAU;
use std::ops::Range;

/// The effects of this many variables are handed on at a time, while they are still in the cache.
const RUN: usize = 32;

/// Working memory, and the weighted mean of each payoff at each node.
#[derive(Default)]
pub struct Adjoint {
    pub values: Vec<Row>,
    /// By node, then by payoff: the transform times the payoff and the node's weight.
    weighted: [Vec<Vec<Block>>; NODES],
    derivatives: Vec<[Row; ORDER]>,
    shifts: Vec<Vec<Row>>,
    /// By payoff: its weighted slope, and its weighted excess where every variable is zero times the chance of that.
    slopes: Vec<Row>,
    zeros: Vec<Row>,
    effects: Vec<Row>,
    reciprocal: Vec<Block>,
    product: Vec<Block>,
}

/// The effects of some neighbouring variables, each for one copy.
pub struct Effects<'a> {
    pub variables: Range<usize>,
    /// By measure, then by payoff. Like the values, they are weighted.
    pub effects: &'a [Row],
    pub values: &'a [Row],
    pub work: &'a Work,
}

impl Effects<'_> {
    /// Those of one measure of a variable, by payoff.
    #[inline]
    pub fn of(&self, obligors: &Obligors, index: usize, measure: usize) -> &[Row] {
        let before = obligors.variables[index].measures.start
            - obligors.variables[self.variables.start].measures.start;
        &self.effects[(before as usize + measure) * self.values.len()..][..self.values.len()]
    }
}

impl Adjoint {
    /// The first payoff must have a weight at every frequency. `transforms` are those of the whole book's loss, and
    /// `work` is as the layout's own part of them left it.
    pub fn prepare(
        &mut self,
        layout: &Layout,
        payoffs: &[Payoff],
        transforms: &Transforms,
        weights: &[f64; NODES],
        work: &mut Work,
    ) {
        let (grid, count) = (&*layout.grid, payoffs.len());
        let by_node = |of: &dyn Fn(&Payoff, usize) -> f64| {
            payoffs
                .iter()
                .map(|payoff| Row::from_fn(|node| (weights[node] * of(payoff, node)) as f32))
                .collect()
        };
        self.slopes = by_node(&|payoff, _| payoff.slope);
        self.zeros = by_node(&|payoff, node| payoff.at_zero * transforms.zeros[node]);
        self.values.resize(count, Row::ZERO);
        self.derivatives.resize(count, [Row::ZERO; ORDER]);
        self.shifts.resize_with(count, Vec::new);
        for (node, spectrum) in transforms.spectra.iter().enumerate() {
            self.weighted[node].resize_with(count, Vec::new);
            for (index, (payoff, weighted)) in payoffs.iter().zip(&mut self.weighted[node]).enumerate() {
                weighted.resize(spectrum.len().min(payoff.weights.len()), Block::default());
                spectra::product(&payoff.weights, spectrum, weighted);
                let mut sums = spectra::power_sums(weighted);
                let rest = payoff.constant
                    + payoff.slope * transforms.means[node]
                    + payoff.at_zero * transforms.zeros[node];
                self.values[index][node] = (weights[node] * (sums[0] + rest)) as f32;
                // A derivative in cells multiplies by −θ·step − 2πik/N.
                let (shift, scale) = (-grid.window.damping * grid.step, TAU / grid.cells as f64);
                for (n, derivative) in self.derivatives[index].iter_mut().enumerate() {
                    (0..ORDER - n).for_each(|k| sums[k] = shift * sums[k] + scale * sums[k + 1]);
                    derivative[node] = (weights[node] * sums[0]) as f32;
                }
            }
        }
        if !work.groups.is_empty() {
            (0..count).for_each(|payoff| self.set_shifts(layout, payoff, weights, work));
        }
    }

    /// Sets what adding each used cell to the loss adds to a payoff's weighted mean at each node.
    fn set_shifts(&mut self, layout: &Layout, payoff: usize, weights: &[f64; NODES], work: &mut Work) {
        let (count, shifts) = (layout.grid.cells, &mut self.shifts[payoff]);
        shifts.resize(shifts.len().max(layout.dampings.len()), Row::ZERO);
        let stride = work.cells.len() / NODES;
        for ((cells, weighted), weight) in
            work.cells.chunks_exact_mut(stride).zip(&self.weighted).zip(weights)
        {
            if weighted[payoff].is_empty() {
                cells.fill(0.0);
                continue;
            }
            work.spectrum.resize(LANES * layout.grid.blocks(), Complex64::ZERO);
            work.spectrum[LANES * weighted[payoff].len()..].fill(Complex64::ZERO);
            spectra::set_conjugates(&weighted[payoff], 0.5 * weight, &mut work.spectrum);
            work.spectrum.truncate(count / 2 + 1);
            work.spectrum[0] *= 2.0;
            work.spectrum[count / 2] *= 2.0;
            layout.grid.fft.inverse(&mut work.spectrum, &mut cells[..count], &mut work.scratch);
        }
        histogram::gather(&work.groups, layout.first_cell, &layout.dampings, count, &work.cells, shifts);
    }

    /// Hands on the effects of all the layout's variables.
    pub fn visit(
        &mut self,
        layout: &Layout,
        atoms_only: bool,
        weights: &[f64; NODES],
        work: &mut Work,
        mut take: impl FnMut(Effects),
    ) {
        let runs = |variables: &Range<usize>| {
            let end = variables.end;
            variables.clone().step_by(RUN).map(move |first| first..end.min(first + RUN))
        };
        let all = &layout.obligors.variables;
        for variables in runs(&layout.small).chain(runs(&layout.large)) {
            let measures = all[variables.end - 1].measures.end - all[variables.start].measures.start;
            self.effects.resize(measures as usize * self.values.len(), Row::ZERO);
            if variables.start < layout.large.start {
                cumulants::set_effects(
                    layout.small_among(variables.clone()),
                    &work.chances,
                    &self.derivatives,
                    &mut self.effects,
                );
            } else {
                let expanded = &work.expanded[variables.start - layout.large.start..][..variables.len()];
                series::set_effects(
                    layout.large_among(variables.clone()),
                    &work.chances,
                    expanded,
                    &self.shifts,
                    &mut self.effects,
                );
                self.divide_convolved(layout, variables.clone(), atoms_only, work);
                self.divide_factors(layout, variables.clone(), atoms_only, weights, work);
            }
            self.add_closed_forms(layout, variables.clone(), work);
            take(Effects { variables, effects: &self.effects, values: &self.values, work });
        }
    }

    fn divide_convolved(
        &mut self,
        layout: &Layout,
        variables: Range<usize>,
        atoms_only: bool,
        work: &mut Work,
    ) {
        let first = layout.obligors.variables[variables.start].measures.start;
        for (index, spread) in layout.spread_among(variables) {
            let expanded = work.expanded[index - layout.large.start];
            if expanded.orders > 0 {
                convolution::set_effects(
                    spread,
                    if atoms_only { None } else { layout.further_measures(index) },
                    &work.chances,
                    expanded,
                    &self.shifts,
                    &mut work.powers,
                    &mut self.effects
                        [(spread.variable.measures.start - first) as usize * self.values.len()..],
                );
            }
        }
    }

    fn divide_factors(
        &mut self,
        layout: &Layout,
        variables: Range<usize>,
        atoms_only: bool,
        weights: &[f64; NODES],
        work: &mut Work,
    ) {
        let (all, count) = (&layout.obligors.variables, self.values.len());
        let (first, mut own) = (all[variables.start].measures.start as usize, vec![0.0; count]);
        for index in variables {
            let length = |node: usize| self.weighted[node][0].len();
            let mask = work.expanded[index - layout.large.start].left_out;
            let Some(blocks) = nodes_in(mask).map(length).max().filter(|&blocks| blocks > 0) else {
                continue;
            };
            let measures = if atoms_only { &all[index].atoms } else { &all[index].measures }.len();
            let factor = Factor::new(layout, index, measures, &work.chances, mask, blocks, &mut work.blocks);
            let mut terms = Vec::with_capacity(4 * all[index].atoms.len());
            self.reciprocal.resize(self.reciprocal.len().max(blocks), Block::default());
            self.product.resize(self.reciprocal.len(), Block::default());
            for node in nodes_in(mask) {
                let (constant, live) = (factor.set_terms(node, &mut terms).0, length(node));
                spectra::set_reciprocal(Blend { constant, terms: &terms }, &mut self.reciprocal[..live]);
                for (measure, at) in entries(&all[index].measures).enumerate().take(measures) {
                    terms.clear();
                    let constant = -factor.add_measure(measure, node, 1.0, &mut terms).0;
                    spectra::set_effects(
                        Blend { constant, terms: &terms },
                        &self.reciprocal,
                        &self.weighted[node],
                        &mut self.product[..live],
                        &mut own,
                    );
                    let effects = &mut self.effects[(at - first) * count..];
                    effects
                        .iter_mut()
                        .zip(&own)
                        .for_each(|(effect, own)| effect[node] = (weights[node] * own) as f32);
                }
            }
        }
    }

    /// The parts of the payoffs that are not in their series.
    fn add_closed_forms(&mut self, layout: &Layout, variables: Range<usize>, work: &Work) {
        let obligors = layout.obligors;
        // What is below the rounding of the payoff's own mean is left out.
        let any =
            |rows: &[Row], least: f32| rows.iter().any(|row| row.iter().any(|value| value.abs() > least));
        let least = 1e-7 * self.values[0].iter().fold(0.0, |most, value| value.abs().max(most));
        let (sloped, at_zero) = (any(&self.slopes, 0.0), any(&self.zeros, least));
        let mut effects = self.effects.chunks_exact_mut(self.values.len());
        for index in variables.filter(|_| sloped || at_zero) {
            let variable = &obligors.variables[index];
            let stays = work.chances.atoms[entries(&variable.atoms)]
                .iter()
                .fold(Row::splat(1.0), |stays, &chance| stays - chance);
            for (measure, effects) in (0..variable.measures.len()).zip(&mut effects) {
                if sloped {
                    let mean =
                        obligors.moment(variable, measure, 1, &work.chances) * obligors.sizes[index] as f32;
                    effects.iter_mut().zip(&self.slopes).for_each(|(effect, &slope)| *effect += slope * mean);
                }
                if at_zero {
                    let mass = obligors.moment(variable, measure, 0, &work.chances);
                    let loses = Row::from_fn(|node| {
                        -mass[node] / if stays[node] > 1e-9 { stays[node] } else { 1e-9 }
                    });
                    effects.iter_mut().zip(&self.zeros).for_each(|(effect, &zero)| *effect += zero * loses);
                }
            }
        }
    }
}
