//! Eight variables side by side, each of which takes one value between each two neighbours in a list of
//! nested chances. The last outcomes may also depend on a normal draw, which is held on an even grid.
//!
//! Every slice is a run of rows with one entry per variable.

use super::atoms::{add_powers, from_moments};
use super::elementary::exp;
use super::lanes::{LANES, Lanes, Part, splat};
use fearless_simd::prelude::*;
use std::ops::Range;

/// The points of the draw's grid that have weight, and the draw's law.
#[derive(Clone, Copy)]
pub struct Draw<'a> {
    pub first: f64,
    pub spacing: f64,
    pub points: usize,
    pub centres: &'a [f64],
    pub inverse_deviations: &'a [f64],
    /// exp(−(spacing/deviation)²), and how many points span [`Self::RUN`] in the narrowest lane.
    pub slowings: &'a [f64],
    pub run: usize,
    /// By point, then by outcome.
    pub values: &'a [f64],
}

/// Eight multi-state obligors at one node.
#[derive(Clone, Copy)]
pub struct MultiState<'a> {
    /// They decrease.
    pub chances: &'a [f64],
    /// The values of the outcomes that do not depend on the draw.
    pub levels: &'a [f64],
    pub draw: Option<Draw<'a>>,
}

#[inline(always)]
pub(super) fn row<S: Simd>(s: S, rows: &[f64], index: usize) -> Lanes<S> {
    Part::whole(index * LANES).load(s, rows)
}

#[inline(always)]
pub(super) fn set_row<S: Simd>(rows: &mut [f64], index: usize, value: Lanes<S>) {
    Part::whole(index * LANES).store(value, rows);
}

/// The normal density at the points of a draw, up to a factor. Each weight follows from the one before.
#[derive(Clone, Copy)]
struct Weights<S: Simd> {
    weight: Lanes<S>,
    ratio: Lanes<S>,
    slowing: Lanes<S>,
}

impl<S: Simd> Weights<S> {
    #[inline(always)]
    fn from(s: S, draw: &Draw, point: usize) -> Self {
        let (inverse, last) =
            (row(s, draw.inverse_deviations, 0), draw.first + (draw.points - 1) as f64 * draw.spacing);
        let (centre, step) = (row(s, draw.centres, 0).max(draw.first).min(last), inverse * draw.spacing);
        let place = (splat(s, draw.first + point as f64 * draw.spacing) - centre) * inverse;
        // From outside this stretch no weight grows to matter within a run.
        let (near, zero) = ((place + 7.0).abs().simd_lt(19.0), splat(s, 0.0));
        let place = near.select(place, zero);
        Self {
            weight: near.select(exp(place * place * -0.5), zero),
            ratio: exp(step.mul_add(0.5, place) * step * -1.0),
            slowing: row(s, draw.slowings, 0),
        }
    }

    #[inline(always)]
    fn next(&mut self) -> Lanes<S> {
        let weight = self.weight;
        (self.weight, self.ratio) = (weight * self.ratio, self.ratio * self.slowing);
        weight
    }
}

impl Draw<'_> {
    /// A run of weights may span this many deviations.
    pub const RUN: f64 = 18.0;

    #[inline(always)]
    fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        (0..self.points).step_by(self.run).map(|start| start..self.points.min(start + self.run))
    }
}

/// Sets `weights` to the normal density at each point, and returns one over their sum.
#[inline(always)]
fn weigh<S: Simd>(s: S, draw: &Draw, weights: &mut [f64]) -> Lanes<S> {
    let mut total = splat(s, 0.0);
    for run in draw.runs() {
        let mut along = Weights::from(s, draw, run.start);
        for point in run {
            let weight = along.next();
            set_row(weights, point, weight);
            total += weight;
        }
    }
    total.recip()
}

/// The chance of the outcome below threshold `outcome` and above the next.
#[inline(always)]
fn between<S: Simd>(s: S, chances: &[f64], outcome: usize) -> Lanes<S> {
    let above = if outcome == 0 { splat(s, 1.0) } else { row(s, chances, outcome - 1) };
    if outcome * LANES == chances.len() { above } else { (above - row(s, chances, outcome)).max(0.0) }
}

/// Eight laws as atoms: first the fixed outcomes, and then the others by point of the draw.
#[derive(Default)]
pub struct Laws {
    pub probabilities: Vec<f64>,
    pub values: Vec<f64>,
    /// Of each point of the draw.
    pub weights: Vec<f64>,
}

impl Laws {
    pub fn set(&mut self, MultiState { chances, levels, draw }: MultiState) {
        let (fixed, outcomes) = (levels.len() / LANES, chances.len() / LANES + 1);
        self.values.clear();
        self.values.extend_from_slice(levels);
        self.values.extend_from_slice(draw.map_or(&[], |draw| draw.values));
        self.probabilities.resize(self.values.len(), 0.0);
        self.weights.resize(draw.map_or(0, |draw| draw.points * LANES), 0.0);
        let (probabilities, weights) = (&mut self.probabilities[..], &mut self.weights[..]);
        vectorised!(s => {
            for outcome in 0..fixed {
                set_row(probabilities, outcome, between(s, chances, outcome));
            }
            if let Some(draw) = &draw {
                let scale = weigh(s, draw, weights);
                for point in 0..draw.points {
                    let weight = row(s, weights, point) * scale;
                    set_row(weights, point, weight.simd_gt(1e-100).select(weight, splat(s, 0.0)));
                }
                for outcome in fixed..outcomes {
                    let chance = between(s, chances, outcome);
                    for point in 0..draw.points {
                        let atom = point * (outcomes - fixed) + outcome;
                        set_row(probabilities, atom, chance * row(s, weights, point));
                    }
                }
            }
        });
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.values.len() / LANES
    }

    /// One variable's atoms, each as its value and its probability.
    pub fn of(&self, lane: usize) -> impl Iterator<Item = (f64, f64)> + Clone {
        (lane..self.values.len()).step_by(LANES).map(|at| (self.values[at], self.probabilities[at]))
    }
}

/// The first `N` cumulants of the sum of all the multi-state obligors. `N` is even and at most 8.
pub fn cumulants<'a, const N: usize>(blocks: impl Iterator<Item = MultiState<'a>>) -> [f64; N] {
    vectorised!(s => {
        let mut sums = [splat(s, 0.0); N];
        for MultiState { chances, levels, draw } in blocks {
            let (fixed, drawn) = (levels.len() / LANES, (chances.len() + LANES - levels.len()) / LANES);
            let mut moments = [splat(s, 0.0); N];
            for outcome in 0..fixed {
                add_powers(&mut moments, between(s, chances, outcome), row(s, levels, outcome));
            }
            if let Some(draw) = &draw {
                let first = Weights::from(s, draw, 0);
                for outcome in 0..drawn {
                    let (mut own, mut total) = ([splat(s, 0.0); N], splat(s, 0.0));
                    for run in draw.runs() {
                        let mut along = if run.start == 0 { first } else { Weights::from(s, draw, run.start) };
                        for values in draw.values[run.start * drawn * LANES..run.end * drawn * LANES].chunks_exact(drawn * LANES) {
                            let weight = along.next();
                            total += weight;
                            add_powers(&mut own, weight, row(s, values, outcome));
                        }
                    }
                    let scale = between(s, chances, fixed + outcome) / total;
                    for order in 0..N {
                        moments[order] = own[order].mul_add(scale, moments[order]);
                    }
                }
            }
            let cumulants = from_moments(moments);
            for order in 0..N {
                sums[order] += cumulants[order];
            }
        }
        let mut totals = [0.0; N];
        for order in 0..N {
            totals[order] = sums[order].reduce_sum();
        }
        totals
    })
}

/// Sets `means` to the mean of each outcome that depends on the draw.
pub fn drawn_means(draw: &Draw, weights: &mut Vec<f64>, means: &mut [f64]) {
    weights.resize(draw.points * LANES, 0.0);
    let outcomes = means.len() / LANES;
    vectorised!(s => {
        let scale = weigh(s, draw, weights);
        for outcome in 0..outcomes {
            let mut mean = splat(s, 0.0);
            for point in 0..draw.points {
                mean = row(s, weights, point).mul_add(row(s, draw.values, point * outcomes + outcome), mean);
            }
            set_row(means, outcome, mean * scale);
        }
    });
}

/// What is known of eight multi-state obligors whose chances and mean values move.
pub struct Ranges<'a> {
    pub chances: [&'a [f64]; 2],
    /// The mean of each outcome, at both ends of its movement.
    pub levels: [&'a [f64]; 2],
    /// For each threshold: how far the mean of its step can leave what it is at those ends, and its greatest size.
    pub slack: &'a [f64],
    pub sizes: &'a [f64],
}

/// Bounds on `sign` times the mean of the eight variables' sum, and on its variance. Each variable is a sum
/// of steps, and the deviation of a sum is at most the sum of the deviations.
pub fn bound(ranges: &Ranges, sign: f64) -> (f64, f64) {
    vectorised!(s => {
        let [first, second] = ranges.levels;
        let (mut mean, mut deviation) = ((row(s, first, 0) * sign).max(row(s, second, 0) * sign), splat(s, 0.0));
        for threshold in 0..ranges.sizes.len() / LANES {
            let (low, high) = (row(s, ranges.chances[0], threshold), row(s, ranges.chances[1], threshold));
            let steps = [
                row(s, first, threshold + 1) - row(s, first, threshold),
                row(s, second, threshold + 1) - row(s, second, threshold),
            ];
            let step = (steps[0] * sign).max(steps[1] * sign) + row(s, ranges.slack, threshold);
            mean += (step * low).max(step * high);
            let size = row(s, ranges.sizes, threshold);
            // A step of a fixed size has the variance of a coin, and any other at most its second moment.
            let coin = (high * (splat(s, 1.0) - low)).min(0.25);
            deviation = steps[0].abs().simd_eq(size).select(coin, high).sqrt().mul_add(size, deviation);
        }
        (mean.reduce_sum(), (deviation * deviation).reduce_sum())
    })
}
