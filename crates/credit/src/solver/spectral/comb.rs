//! A bound on the detail that equal or nearly equal losses put beyond the finest grid.
//!
//! Many equal loans make the law a comb, whose transform dies out and then comes back at the comb's own frequency. No
//! lower octave shows that. With vᵢ = pᵢ(1 − pᵢ), |φ(ω)| ≤ exp(−Σ vᵢ(1 − cos ωlᵢ)), and one FFT gives that sum at
//! every frequency that could matter. A comb of strength A at ω moves a quantile by about Aπ/ω.

use super::obligors::Obligors;
use lossfold_numerics::cosine_sums::Histogram;
use lossfold_numerics::kernel::batch::chances::Chances;
use lossfold_numerics::kernel::batch::{Row, entries};
use lossfold_numerics::parallel;
use lossfold_run::checkpoint;
use std::f64::consts::{PI, TAU};

/// A cubic B-spline's aliases are at most this share of the sum, up to half the highest frequency.
const ALIASES: f64 = 0.013;
/// Some nodes of the tail have fewer defaults than the mean one, so only this share of the sum is counted on.
const CAUTION: f64 = 0.5;
/// A random loss whose deviation is above this share of its mean forms no comb.
const WIDE: f64 = 0.15;
/// A grid shows a comb truly up to this share of its highest frequency.
const TRUSTED: f64 = 0.25;
/// A comb of less strength than e^(−this) moves nothing.
const NEGLIGIBLE: f64 = 12.0;

pub struct Comb {
    /// From the lowest frequency up: one at which a comb may be, and the most that any from there on moves a quantile.
    teeth: Vec<(f64, f64)>,
    /// The most that a comb beyond the frequencies that were looked at can move it.
    pub unseen: f64,
    /// For each wide random loss, its deviation and its probability.
    blurs: Vec<(f64, f64)>,
}

impl Comb {
    /// `samples` are batches with each node's part in the tail. `reach` is the distance from the body of the law to
    /// the tail, and `finest` the least shift of a quantile that matters. The FFT has at most `most_cells`.
    pub fn new(
        obligors: &Obligors,
        samples: &[(&Chances, Row)],
        reach: f64,
        finest: f64,
        most_cells: usize,
    ) -> Self {
        let total: f32 = samples.iter().flat_map(|sample| *sample.1).sum::<f32>().max(f32::MIN_POSITIVE);
        let mean = |of: &dyn Fn(&Chances) -> Row| {
            f64::from(
                samples
                    .iter()
                    .fold(Row::ZERO, |sum, (chances, weights)| sum + of(chances) * *weights)
                    .iter()
                    .sum::<f32>()
                    / total,
            )
        };
        let period = 2.0 * reach;
        let cells = super::window::quick_length((2.0 * period / finest).min(most_cells as f64));
        let step = period / cells as f64;
        // The first has the variances given the factors, and the second those with the factors unknown too.
        let (mut histograms, mut sums, mut blurs) =
            ([Histogram::new(cells), Histogram::new(cells)], [0.0; 2], Vec::new());
        for (index, variable) in obligors.variables.iter().enumerate() {
            checkpoint();
            let (atoms, copies) = (entries(&variable.atoms), f64::from(variable.copies));
            let stays = |chances: &Chances| {
                chances.atoms[atoms.clone()].iter().fold(Row::splat(1.0), |stays, &chance| stays - chance)
            };
            let mean_stays = mean(&stays);
            for (atom, at) in atoms.clone().enumerate() {
                let (loss, chance) = (obligors.losses[at], mean(&|chances| chances.atoms[at]));
                if variable.knots.is_some() {
                    let [first, second] = [1, 2]
                        .map(|order| f64::from(obligors.moment(variable, atom, order, samples[0].0)[0]));
                    let deviation = obligors.sizes[index] * (2.0 * second - first * first).max(0.0).sqrt();
                    if deviation > WIDE * loss.abs() {
                        blurs.push((deviation, copies * chance));
                        continue;
                    }
                }
                let variances = [mean(&|chances| chances.atoms[at] * stays(chances)), chance * mean_stays]
                    .map(|variance| copies * variance.max(0.0));
                let place = (loss / step).rem_euclid(cells as f64);
                let (x, y) = (place.fract(), 1.0 - place.fract());
                let spline = [
                    y * y * y / 6.0,
                    2.0 / 3.0 - x * x * (1.0 - 0.5 * x),
                    2.0 / 3.0 - y * y * (1.0 - 0.5 * y),
                    x * x * x / 6.0,
                ];
                for ((histogram, sum), variance) in histograms.iter_mut().zip(&mut sums).zip(variances) {
                    *sum += variance;
                    (place as usize + cells - 1..)
                        .zip(spline)
                        .for_each(|(cell, weight)| histogram.add(cell % cells, variance * weight));
                }
            }
        }
        let ([given, overall], count) = (histograms, cells / 4 + 1);
        let (given, overall) = parallel::join(|| given.cosine_sums(count), || overall.cosine_sums(count));
        let (mut teeth, mut least) = (Vec::new(), sums[1]);
        for k in 1..=cells / 4 {
            // The spline's own transform, to 1e-4.
            let square = (PI * k as f64 / cells as f64).powi(2);
            let gain = (1.0 - square / 6.0 * (1.0 - square / 20.0 * (1.0 - square / 42.0))).powi(4);
            // Up to its first trough the transform only falls, and the mixing over the factors smooths that part.
            least = least.min(overall[k] / gain);
            let (exponent, rise) =
                (CAUTION * ((1.0 - ALIASES) * sums[0] - given[k] / gain), overall[k] / gain - least);
            if exponent < NEGLIGIBLE && rise > 0.0 {
                let frequency = TAU * k as f64 / period;
                // One or two likely obligors make a ripple, and it takes more to make a comb.
                teeth.push((
                    frequency,
                    (-exponent.max(0.0)).exp() * (0.25 * rise * rise).min(1.0) * PI / frequency,
                ));
            }
        }
        (1..teeth.len()).rev().for_each(|at| teeth[at - 1].1 = teeth[at - 1].1.max(teeth[at].1));
        Self { teeth, unseen: 2.0 * step, blurs }
    }

    /// How far combs that a grid of this step misses can move a quantile: those that were seen, and any others.
    pub fn shifts(&self, step: f64) -> (f64, f64) {
        let lowest = TRUSTED * PI / step;
        let blurred: f64 = self
            .blurs
            .iter()
            .map(|(deviation, chance)| chance * -(-0.5 * (lowest * deviation).powi(2)).exp_m1())
            .sum();
        let seen =
            self.teeth.get(self.teeth.partition_point(|tooth| tooth.0 < lowest)).map_or(0.0, |tooth| tooth.1);
        let left = (-CAUTION * blurred).exp();
        (left * seen, left * self.unseen.min(PI / lowest))
    }
}
