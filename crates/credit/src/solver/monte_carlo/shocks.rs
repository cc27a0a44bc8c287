//! The copulas, written again from their definitions so that a simulation can check the engine's.
//!
//! An obligor passes the threshold c when s·e + γ·βᵀZ < α·c + δ. With W = √(χ²/ν), V the frailty and E an
//! exponential variable:
//!
//! | Copula     | e      | α | γ   | δ     | c                |
//! |------------|--------|---|-----|-------|------------------|
//! | gaussian   | normal | 1 | 1   | 0     | Φ⁻¹(p)           |
//! | t          | normal | W | 1   | 0     | solved for       |
//! | gaussian-t | normal | 1 | 1/W | 0     | solved for       |
//! | double-t   | t      | 1 | 1/W | 0     | solved for       |
//! | clayton    | −ln E  | 1 | 0   | −ln V | −ln(p^(−θ) − 1)  |
//! | gumbel     | ln E   | 1 | 0   | ln V  | θ·ln(−ln(1 − p)) |
//!
//! W or V is the quantile at a normal score w, which importance sampling can move and an LGD can follow.

use crate::copula::{Chosen, Family, Mixing};
use lossfold_numerics::kernel::link::Link;
use lossfold_numerics::kernel::{self, vector};
use lossfold_numerics::quantile::{Gamma, Rank, Stable};
use lossfold_numerics::{bracket, normal, parallel, tabulated};

/// Beyond this score the shock stays as it is.
const REACH: f32 = 12.0;
/// With this many cells, reading the table errs by less than single precision does.
const CELLS: usize = 768;

pub struct Shocks {
    family: Family,
    parameter: f64,
    /// ln W, or δ, by score.
    table: Vec<f32>,
    /// The trapezoid rule over w: the weights, and W.
    weights: Vec<f64>,
    scales: Vec<f64>,
}

impl Shocks {
    pub fn new(copula: &Chosen) -> Self {
        let Chosen { family, parameter, .. } = *copula;
        let stable = (family == Family::Gumbel && parameter > 1.0).then(|| Stable::new(1.0 / parameter));
        let shock = |w: f64| match family {
            Family::Gaussian => 0.0,
            Family::Student | Family::GaussianT | Family::DoubleT => {
                0.5 * (Gamma::new(0.5 * parameter).log_quantile(Rank::of_score(w)) - (0.5 * parameter).ln())
            }
            Family::Clayton => -Gamma::new(1.0 / parameter).log_quantile(Rank::of_score(w)),
            Family::Gumbel => stable.as_ref().map_or(0.0, |law| law.log_quantile(Rank::of_score(-w))),
        };
        let scores: Vec<f64> = tabulated::scores(REACH, CELLS).collect();
        let logs: Vec<f64> = parallel::map(scores.len(), 100, |at| shock(scores[at]));
        let mut shocks =
            Self { family, parameter, table: Vec::new(), weights: Vec::new(), scales: Vec::new() };
        if shocks.has_scale() {
            // A few degrees of freedom make W steep in w.
            let every = (parameter.sqrt() as usize).clamp(1, 8);
            let step = every as f64 * (scores[1] - scores[0]);
            let nodes = scores.iter().zip(&logs).step_by(every).filter(|node| *node.0 < 7.0);
            (shocks.weights, shocks.scales) =
                nodes.map(|(&w, log)| (step * normal::density(w), log.exp())).unzip();
        }
        // Only differences of c and δ count. Taking both from the median keeps their digits.
        Self { table: logs.iter().map(|log| (log - shocks.median()) as f32).collect(), ..shocks }
    }

    /// About that of δ.
    fn median(&self) -> f64 {
        if self.family == Family::Clayton { self.parameter.ln().min(0.0) } else { 0.0 }
    }

    /// Whether w is a variable apart from the factors.
    pub fn has_scale(&self) -> bool {
        self.family.mixing() == Mixing::Scale
    }

    /// Whether w is the book's one factor.
    pub fn has_frailty(&self) -> bool {
        self.family.mixing() == Mixing::Frailty
    }

    pub fn noise(&self) -> Link {
        match self.family {
            Family::Clayton => Link::LogLog,
            Family::Gumbel => Link::ComplementaryLogLog,
            Family::DoubleT => Link::Student(self.parameter as u8),
            Family::Gaussian | Family::Student | Family::GaussianT => Link::Normal,
        }
    }

    /// α, γ and δ.
    #[inline]
    pub fn at(&self, w: f32) -> [f32; 3] {
        let shock = || tabulated::read(&self.table, REACH, w);
        match self.family {
            Family::Gaussian => [1.0, 1.0, 0.0],
            Family::Student => [shock().exp(), 1.0, 0.0],
            Family::GaussianT | Family::DoubleT => [1.0, (-shock()).exp(), 0.0],
            Family::Clayton | Family::Gumbel => [1.0, 0.0, shock()],
        }
    }

    /// What a threshold depends on of βᵀΣβ.
    pub fn share_for_threshold(&self, share: f64) -> f64 {
        if matches!(self.family, Family::GaussianT | Family::DoubleT) { share } else { 0.0 }
    }

    /// c for a probability. `share` is βᵀΣβ.
    pub fn threshold(&self, chance: f64, share: f64) -> f64 {
        let theta = self.parameter;
        match self.family {
            _ if chance <= 0.0 => f64::NEG_INFINITY,
            _ if chance >= 1.0 => f64::INFINITY,
            Family::Gaussian => normal::quantile(chance),
            Family::Clayton => theta * chance.ln() - (-(theta * chance.ln()).exp_m1()).ln() + self.median(),
            Family::Gumbel => theta * (-(-chance).ln_1p()).ln(),
            Family::Student | Family::GaussianT | Family::DoubleT => {
                self.distance(chance.min(1.0 - chance), share).copysign(chance - 0.5)
            }
        }
    }

    /// How far out the latent variable has this tail. Given W, and the like scale of a t variable e, it is normal.
    fn distance(&self, tail: f64, share: f64) -> f64 {
        let precision = |scale: f64, own: f64| match self.family {
            Family::Student => scale,
            Family::GaussianT | Family::DoubleT => {
                ((1.0 - share).max(0.0) / (own * own) + share / (scale * scale)).sqrt().recip()
            }
            Family::Gaussian | Family::Clayton | Family::Gumbel => unreachable!("they have no scale"),
        };
        let common = || self.weights.iter().copied().zip(self.scales.iter().copied());
        // Every other node is still close, and keeps the square of their number small.
        let every = if self.family == Family::DoubleT { 2 } else { 1 };
        let own = match self.family {
            Family::DoubleT => Vec::from_iter(common().step_by(every).map(|node| (4.0 * node.0, node.1))),
            _ => vec![(1.0, 1.0)],
        };
        let pairs = common().step_by(every).flat_map(|common| own.iter().map(move |own| (common, own)));
        let (weights, precisions): (Vec<f64>, Vec<f64>) =
            pairs.map(|(common, own)| (common.0 * own.0, precision(common.1, own.1))).unzip();
        let zeros = vec![0.0; precisions.len()];
        let shortage = |log: f64| {
            let mut given = zeros.clone();
            kernel::normal::cdf(&zeros, &precisions, -log.exp(), &mut given);
            (tail / vector::dot(&weights, &given)).ln()
        };
        // It lies between about the normal law's distance and Cauchy's.
        let least = (-0.5 * normal::quantile(tail)).max(1e-12);
        let (low, high) = bracket::narrow(shortage, (least.ln(), (1.0 / tail).ln().min(80.0)), 1e-8);
        low.midpoint(high).exp()
    }
}
