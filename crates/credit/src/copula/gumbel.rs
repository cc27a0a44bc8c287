//! The Gumbel copula, with defaults in its upper tail. Given a positive stable variable V of index 1/θ,
//! P(U ≥ 1 − p) = 1 − exp(−V·(−ln(1 − p))^θ).

use super::{Copula, Family, Kind, Parameter, Threshold};
use lossfold_numerics::kernel::link::{Link, MixingTransform};
use lossfold_numerics::quantile::{Rank, Stable};
use std::sync::Arc;

/// The stable law's table grows as 1/(θ − 1).
const LEAST_ABOVE_ONE: f64 = 1.001;

pub(super) const KIND: Kind = Kind {
    family: Family::Gumbel,
    name: "gumbel",
    parameter: Some(Parameter { field: "theta", range: 1.0..=100.0, usual: 2.0 }),
    new: |theta| match theta > 1.0 && theta < LEAST_ABOVE_ONE {
        true => Err("give 1 for independent names, or at least 1.001"),
        false => Ok(Arc::new(Gumbel { theta, frailty: (theta > 1.0).then(|| Stable::new(theta.recip())) })),
    },
};

#[derive(Debug)]
struct Gumbel {
    theta: f64,
    /// At θ = 1, V is 1.
    frailty: Option<Stable>,
}

impl Copula for Gumbel {
    fn link(&self) -> Link {
        Link::ComplementaryLogLog
    }

    fn threshold(&self, chance: f64, _: f64) -> Threshold {
        let hazard = -(-chance).ln_1p();
        let per_chance = self.theta / (hazard * (1.0 - chance));
        Threshold { value: self.theta * hazard.ln(), per_chance, per_systematic: 0.0 }
    }

    fn mixing_transform(&self, w: f64) -> MixingTransform {
        let shift = self.frailty.as_ref().map_or(0.0, |frailty| frailty.log_quantile(Rank::of_score(-w)));
        MixingTransform { offset: 1.0, linear: 0.0, shift }
    }

    fn mixing_step(&self) -> f64 {
        0.06 / self.theta
    }
}
