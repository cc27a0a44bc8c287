//! The beta law, on the scale of the logit.

use super::{Point, Rank, invert, reciprocal_fraction};
use crate::normal;

/// With both shapes above this the logit is normal to 1e-9, and closer than the fraction would come.
const NEARLY_NORMAL: f64 = 1e7;

#[derive(Clone, Copy, Debug)]
pub struct Beta {
    a: f64,
    b: f64,
    log_norm: f64,
}

/// The inverse of the logit.
pub fn logistic(logit: f64) -> f64 {
    1.0 / (1.0 + (-logit).exp())
}

impl Beta {
    pub fn new(a: f64, b: f64) -> Self {
        Self { a, b, log_norm: libm::lgamma(a) + libm::lgamma(b) - libm::lgamma(a + b) }
    }

    /// The variance must be below `mean`·(1 − `mean`).
    pub fn with_moments(mean: f64, deviation: f64) -> Self {
        let [a, b] = Self::shapes_for(mean, deviation);
        Self::new(a, b)
    }

    pub fn shapes_for(mean: f64, deviation: f64) -> [f64; 2] {
        let total = (mean * (1.0 - mean) / (deviation * deviation) - 1.0).min(1e40);
        [mean * total, (1.0 - mean) * total]
    }

    pub fn shapes(self) -> (f64, f64) {
        (self.a, self.b)
    }

    /// The logarithm of the logit's density.
    pub fn log_density(self, logit: f64) -> f64 {
        let soft = (-logit.abs()).exp().ln_1p();
        self.a * (logit.min(0.0) - soft) - self.b * (logit.max(0.0) + soft) - self.log_norm
    }

    fn at(self, logit: f64) -> Point {
        let (x, rest) = (logistic(logit), logistic(-logit));
        let upper = x * (self.b + 1.0) > rest * (self.a + 1.0);
        let (a, b, near) = if upper { (self.b, self.a, rest) } else { (self.a, self.b, x) };
        let ratio = reciprocal_fraction(1.0, |n| {
            let m = f64::from(n / 2);
            let share = if n % 2 == 1 { -(a + m) * (a + b + m) } else { m * (b - m) };
            (share * near / ((a + f64::from(n) - 1.0) * (a + f64::from(n))), 1.0)
        });
        let log_density = self.log_density(logit);
        let known = Rank { log_tail: log_density + (ratio / a).ln(), upper };
        Point { known, log_density, slope: self.a * rest - self.b * x }
    }

    fn roughly(self, score: f64) -> f64 {
        let (a, b) = (self.a, self.b);
        let skew = if a.min(b) > 1.0 { (1.0 / b - 1.0 / a) * (score * score + 2.0) / 6.0 } else { 0.0 };
        (a / b).ln() + score * (1.0 / a + 1.0 / b).sqrt() + skew
    }

    pub fn logit_quantile(self, rank: Rank) -> f64 {
        let guess = self.roughly(rank.score());
        if self.a.min(self.b) > NEARLY_NORMAL { guess } else { invert(rank, guess, |logit| self.at(logit)) }
    }

    /// How fast the logit grows with the normal score, where it has this value.
    fn growth(self, score: f64, logit: f64) -> f64 {
        match self.a.min(self.b) > NEARLY_NORMAL {
            true => (1.0 / self.a + 1.0 / self.b).sqrt(),
            false => normal::PEAK * (-0.5 * score * score - self.log_density(logit)).exp(),
        }
    }

    /// As [`Self::growth`], at the score of this logit, or at the nearest one within ±`reach`.
    fn growth_near(self, logit: f64, reach: f64) -> (f64, f64) {
        let score = match self.a.min(self.b) > NEARLY_NORMAL {
            true => (logit - self.roughly(0.0)) / self.growth(0.0, 0.0),
            false => self.at(logit).rank().score(),
        };
        let within = score.clamp(-reach, reach);
        let logit = if within == score { logit } else { self.logit_quantile(Rank::of_score(within)) };
        (logit, self.growth(within, logit))
    }

    /// About the greatest slope in the normal score of the logit, and that of the quantile itself.
    pub fn slopes(self) -> [f64; 2] {
        let logits = [-3.0, 0.0, 3.0, (self.a / self.b).ln().clamp(-3.0, 3.0)];
        logits.map(|logit| self.growth_near(logit, 5.0)).into_iter().fold(
            [0.0; 2],
            |most, (logit, growth)| {
                [growth.max(most[0]), (growth * logistic(logit) * logistic(-logit)).max(most[1])]
            },
        )
    }

    /// The quantiles at neighbouring normal scores. Each starts from the one before.
    pub fn at_scores(self, scores: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
        let mut before: Option<(f64, f64)> = None;
        scores.map(move |score| {
            let rank = Rank::of_score(score);
            let logit = match before.filter(|_| self.a.min(self.b) <= NEARLY_NORMAL) {
                None => self.logit_quantile(rank),
                Some((earlier, logit)) => {
                    let (growth, by) = (self.growth(earlier, logit), score - earlier);
                    let slope = self.a * logistic(-logit) - self.b * logistic(logit);
                    let bend = (-0.5 * by * (earlier + slope * growth)).clamp(-0.5, 0.5);
                    let guess = Some(logit + by * growth * (1.0 + bend)).filter(|guess| guess.is_finite());
                    invert(rank, guess.unwrap_or(logit), |logit| self.at(logit))
                }
            };
            before = Some((score, logit));
            logistic(logit)
        })
    }
}
