//! Where the loss of independent names can lie, but for a given small probability.
//!
//! Chernoff's bound gives P(L − μ > (K(θ) + ln(1/ε))/θ) ≤ ε for every θ > 0. By Bennett's
//! inequality a bucket with variance v and sizes up to c adds at most v(e^(θc) − 1 − θc)/c² to K,
//! and never more than θ times the room that it has left.

use super::{Bucket, Names};
use lossfold_numerics::kernel::bernoulli;

/// How many values of θ are tried. They are spaced evenly on a log scale.
const TRIALS: usize = 48;

/// The parts of the bound that do not depend on the probabilities.
#[derive(Debug)]
pub(super) struct Bounds {
    inverse_theta: [f64; TRIALS],
    /// For each bucket, its share in K(θ)/θ per unit of variance.
    growth: Vec<[f64; TRIALS]>,
}

impl Bounds {
    pub fn new(buckets: &[Bucket]) -> Self {
        let range = buckets.iter().map(|bucket| bucket.total.abs()).sum::<f64>().max(1.0);
        let smallest = buckets.iter().map(|bucket| bucket.largest).find(|&size| size > 0.0).unwrap_or(1.0);
        let inverse_theta: [f64; TRIALS] =
            std::array::from_fn(|j| range * (smallest / 64.0 / range).powf(j as f64 / (TRIALS - 1) as f64));
        let growth = |bucket: &Bucket| {
            inverse_theta.map(|inverse| {
                let y = bucket.largest / inverse;
                // For small y the exact form has no digits left, and ½·eʸ is an upper bound.
                let shape =
                    if y < 1e-3 { 0.5 * y.exp() } else { (y.min(600.0).exp_m1() - y.min(600.0)) / (y * y) };
                shape / inverse
            })
        };
        Self { inverse_theta, growth: buckets.iter().map(growth).collect() }
    }
}

/// The mean and variance of each bucket's loss at one node.
#[derive(Clone, Debug, Default)]
pub struct BucketMoments {
    pub buckets: Vec<(f64, f64)>,
}

impl BucketMoments {
    pub fn of(names: &Names, pds: &[f64]) -> Self {
        let mut bucket_moments = Self::default();
        bucket_moments.update(names, pds);
        bucket_moments
    }

    pub fn update(&mut self, names: &Names, pds: &[f64]) {
        let of = |bucket: &Bucket| {
            bernoulli::mean_and_variance(&pds[bucket.names.clone()], &names.losses[bucket.names.clone()])
        };
        self.buckets.clear();
        self.buckets.extend(names.buckets.iter().map(of));
    }

    /// The mean loss of the first `buckets`.
    pub fn mean(&self, buckets: usize) -> f64 {
        self.buckets[..buckets].iter().map(|bucket| bucket.0).sum()
    }

    pub fn variance(&self, buckets: usize) -> f64 {
        self.buckets[..buckets].iter().map(|bucket| bucket.1).sum()
    }

    /// About Σ p(1 − p) over the first `buckets`: how many names are in play.
    pub fn activity(&self, names: &Names, buckets: usize) -> f64 {
        let each = self.buckets[..buckets].iter().zip(&names.buckets).filter(|entry| entry.1.largest > 0.0);
        each.map(|(&(_, variance), bucket)| variance / bucket.usual.powi(2)).sum()
    }

    /// The loss of the first `buckets` lies beyond each of these ends with probability at most `chance`.
    pub fn reach(&self, names: &Names, buckets: usize, chance: f64) -> (f64, f64) {
        (-self.end(names, buckets, chance, -1.0), self.end(names, buckets, chance, 1.0))
    }

    /// The upper end of the loss times `sign`.
    pub fn end(&self, names: &Names, buckets: usize, chance: f64, sign: f64) -> f64 {
        let log_odds = (2.0 / chance).ln();
        let mut reach = names.bounds.inverse_theta.map(|inverse| inverse * log_odds);
        let (mut centre, mut limit) = (0.0, 0.0);
        for ((&(mean, variance), bucket), growth) in
            self.buckets[..buckets].iter().zip(&names.buckets).zip(&names.bounds.growth)
        {
            // Half of the chance goes to buckets in which any default at all is too unlikely to count.
            if mean.abs() * (4 * buckets) as f64 > chance * bucket.largest || names.layout.is_some() {
                let end = if sign > 0.0 { bucket.ends.1 } else { -bucket.ends.0 };
                bernoulli::add_reach(&mut reach, growth, variance, (end - sign * mean).max(0.0));
                (centre, limit) = (centre + sign * mean, limit + end);
            }
        }
        // The margin covers the rounding of the mean.
        let reach =
            reach.into_iter().fold(f64::INFINITY, |least, reach| if reach < least { reach } else { least });
        (centre + reach + 1e-13 * centre.abs()).min(limit)
    }
}
