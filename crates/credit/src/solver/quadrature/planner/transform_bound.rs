//! How much fine detail the law has near a loss, which a smooth grid cannot see for itself.
//!
//! A book of equal loans has a law like a comb. Its transform dies out and then comes back at the
//! comb's frequency, so a truncated series looks converged and is not. Detail of amplitude |φ| at
//! frequency ω moves a quantile by up to π|φ|/ω. This bounds |φ| at every frequency that matters to
//! the tolerance, for the law tilted to the loss in question.

use crate::book::names::{BucketMoments, Names};
use crate::model::multi_state::MultiState;
use crate::solver::quadrature::method::{Pairs, decay};
use crate::solver::quadrature::pass::Portfolio;
use lossfold_numerics::kernel::bernoulli;
use std::f64::consts::{PI, TAU};

/// The share of the allowed error that detail may take.
const SHARE: f64 = 0.1;
/// The share that it may take if that spares a far finer grid.
const GENEROUS_SHARE: f64 = 0.45;
/// With fewer names in play than this, φ never dies out and there is nothing to look for.
const FEW: f64 = 2.0;
/// The range of the histogram's length.
const SHORTEST: usize = 64;
const LONGEST: f64 = (1 << 22) as f64;
/// The smallest buckets with this share of the defaults in play make nearly all of the bound.
const ENOUGH: f64 = 0.95;
/// An amplitude whose logarithm is below minus this is below any tolerance.
const NEGLIGIBLE: f64 = 40.0;
/// Over this many deviations of the law, no peak of |φ| can hide between two frequencies.
const PERIOD: f64 = 6.0;

pub struct TransformBound {
    /// The most that detail at or beyond each multiple of `spacing` can move a quantile.
    effects: Vec<f64>,
    spacing: f64,
    /// What detail beyond all of those frequencies adds.
    beyond: f64,
    allowed: f64,
}

/// The PDs under the exponential tilt whose mean loss is `loss`.
pub fn tilted_to(names: &Names, pds: &[f64], loss: f64) -> Vec<f64> {
    const MOST_STEPS: usize = 64;
    /// A mean within a third of a deviation is near enough. This is the square of that.
    const NEAR: f64 = 0.1;
    let mut tilted = pds.to_vec();
    let first_stride = 2.0 / names.buckets.iter().map(|bucket| bucket.largest).fold(1.0, f64::max);
    let (mut theta, mut low, mut high) = (0.0, f64::NEG_INFINITY, f64::INFINITY);
    for _ in 0..MOST_STEPS {
        let (mean, variance) = bernoulli::mean_and_variance(&tilted, &names.losses);
        if (loss - mean).powi(2) <= NEAR * variance || variance == 0.0 {
            break;
        }
        *(if mean < loss { &mut low } else { &mut high }) = theta;
        let stride = first_stride + f64::abs(theta);
        let newton = theta + ((loss - mean) / variance).clamp(-stride, stride);
        theta = if low < newton && newton < high { newton } else { low.midpoint(high) };
        bernoulli::tilt(pds, &names.losses, theta, &mut tilted);
    }
    tilted
}

impl TransformBound {
    /// The cell of the histogram that reaches the frequency beyond which no detail matters.
    fn cell(allowed: f64) -> f64 {
        (0.5 * SHARE * allowed).max(1.0)
    }

    /// Estimated nanoseconds.
    pub fn cost(names: usize, deviation: f64, allowed: f64) -> f64 {
        const PER_CALL: f64 = 20_000.0;
        const PER_NAME: f64 = 8.0;
        const PER_CELL: f64 = 15.0;
        PER_CALL
            + PER_NAME * names as f64
            + PER_CELL * (PERIOD * deviation / Self::cell(allowed)).min(LONGEST)
    }

    pub fn new(portfolio: &Portfolio, pds: &[f64], loss: f64, allowed: f64) -> Self {
        /// The logarithm of the most that the tilt may change an outcome's weight, and of a change too small to matter.
        const MOST_TILT: f64 = 4.0;
        const LEAST_TILT: f64 = 0.2;
        let (names, all) = (portfolio.names, portfolio.names.buckets.len());
        let Some(staged) = portfolio.multi_state.as_ref().map(MultiState::coarse) else {
            let pds = tilted_to(names, pds, loss);
            let bucket_moments = BucketMoments::of(names, &pds);
            let activities: Vec<f64> =
                (0..=all).map(|buckets| bucket_moments.activity(names, buckets)).collect();
            return Self::of(&activities, &bucket_moments, allowed, |buckets, cell, len, on_grid| {
                let count = names.in_buckets(buckets);
                decay(&pds[..count], &names.losses[..count], cell, len, on_grid)
            });
        };
        // One step of Newton's method is tilt enough, and matters only to the large names.
        let (bucket_moments, most) =
            (portfolio.bucket_moments(pds), MOST_TILT / names.buckets[all - 1].largest.max(1.0));
        let theta = ((loss - bucket_moments.mean(all)) / bucket_moments.variance(all).max(f64::MIN_POSITIVE))
            .clamp(-most, most);
        let sums = staged
            .activities(pds)
            .into_iter()
            .scan(0.0, |sum, own| Some(std::mem::replace(sum, *sum + own) + own));
        let activities: Vec<f64> = [0.0].into_iter().chain(sums).collect();
        Self::of(&activities, &bucket_moments, allowed, |buckets, cell, len, on_grid| {
            let mut pairs = Pairs::new(cell, len, on_grid);
            let untilted =
                names.buckets[..buckets].partition_point(|bucket| theta.abs() * bucket.largest < LEAST_TILT);
            staged.each(0..untilted, pds, |_, lane, laws| pairs.add_law(laws.of(lane)));
            staged.each(untilted..buckets, pds, |_, lane, laws| {
                let tilted: Vec<(f64, f64)> =
                    laws.of(lane).map(|(value, p)| (value, p * (theta * value).exp())).collect();
                let total: f64 = tilted.iter().map(|atom| atom.1).sum();
                pairs.add_law(tilted.iter().map(|&(value, weight)| (value, weight / total)));
            });
            pairs.decay()
        })
    }

    /// `activities` are those of the first 0, 1, 2, … buckets, and `decay` bounds the transform of so many.
    fn of(
        activities: &[f64],
        bucket_moments: &BucketMoments,
        allowed: f64,
        decay: impl FnOnce(usize, f64, usize, bool) -> Vec<f64>,
    ) -> Self {
        let all = activities.len() - 1;
        if activities[all] < FEW {
            return Self { effects: Vec::new(), spacing: 1.0, beyond: 0.0, allowed };
        }
        // Leaving names out only weakens the bound, and leaving out the largest shortens the FFT most.
        let buckets =
            (1..all).find(|&buckets| activities[buckets] >= ENOUGH * activities[all]).unwrap_or(all);
        let period = PERIOD * bucket_moments.variance(buckets).sqrt();
        let cell = Self::cell(allowed).max(period / LONGEST);
        let len = ((period / cell) as usize).next_power_of_two().max(SHORTEST);
        // On the unit's own grid the transform is exact and repeats.
        let on_grid = cell == 1.0;
        let mut effects = decay(buckets, cell, len, on_grid);
        effects.pop();
        let spacing = TAU / (len as f64 * cell);
        // The unit's own comb rounds a quantile to a whole number, up to the curvature of the law.
        let (beyond, mut worst) = (if on_grid { 0.5 + 1.0 / period.max(10.0) } else { 2.0 * cell }, 0.0);
        for (k, effect) in effects.iter_mut().enumerate().rev() {
            if *effect < NEGLIGIBLE {
                worst = f64::max(worst, PI * (-*effect).exp() / (spacing * k as f64));
            }
            *effect = worst;
        }
        Self { effects, spacing, beyond, allowed }
    }

    fn effect_beyond(&self, omega: f64) -> f64 {
        let index = (omega / self.spacing) as usize;
        // No amplitude is above 1, and nothing is finer than the unit.
        self.effects
            .get(index)
            .or(self.effects.last())
            .map_or(PI / omega, |effect| (effect + self.beyond).min(PI / omega))
    }

    /// How far detail that a grid of this step filters out can move a quantile.
    pub fn roughness(&self, step: f64) -> f64 {
        self.effect_beyond(0.5 * PI / step)
    }

    /// A step at which the law should prove smooth, or failing that, too fine for detail to matter.
    pub fn step(&self) -> f64 {
        /// The check on a smooth grid sees everything above this share of its highest frequency.
        const CHECKED: f64 = 0.2;
        /// The generous share is taken if its grid is so many times coarser, and then with a margin.
        const WORTH_IT: f64 = 8.0;
        const MARGIN: f64 = 0.75;
        // A quantile is a whole number of units, so a small part of one seldom matters.
        let allowed = self.allowed.max(0.5);
        let within = |share: f64| {
            let smooth = self.effects.iter().position(|&effect| effect <= share * allowed);
            smooth.map_or(0.0, |k| CHECKED * PI / (self.spacing * k as f64)).max(0.5 * share * allowed)
        };
        let (strict, generous) = (within(SHARE), within(GENEROUS_SHARE));
        if generous > WORTH_IT * strict { MARGIN * generous } else { strict }
    }
}
