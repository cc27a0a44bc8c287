//! The Clayton copula. Given a gamma variable V of shape 1/θ, P(U ≤ p) = exp(−V·(p^(−θ) − 1)).

use super::{Copula, Family, Kind, Parameter, Threshold};
use lossfold_numerics::kernel::link::{Link, MixingTransform};
use lossfold_numerics::quantile::{Gamma, Rank};
use std::sync::Arc;

pub(super) const KIND: Kind = Kind {
    family: Family::Clayton,
    name: "clayton",
    parameter: Some(Parameter { field: "theta", range: 1e-6..=100.0, usual: 0.5 }),
    new: |theta| Ok(Arc::new(Clayton { theta, frailty: Gamma::new(theta.recip()) })),
};

#[derive(Debug)]
struct Clayton {
    theta: f64,
    frailty: Gamma,
}

impl Copula for Clayton {
    fn link(&self) -> Link {
        Link::LogLog
    }

    fn threshold(&self, chance: f64, _: f64) -> Threshold {
        let power = self.theta * chance.ln();
        let rest = -power.exp_m1();
        Threshold { value: power - rest.ln(), per_chance: self.theta / (chance * rest), per_systematic: 0.0 }
    }

    fn mixing_transform(&self, w: f64) -> MixingTransform {
        MixingTransform { offset: 1.0, linear: 0.0, shift: -self.frailty.log_quantile(Rank::of_score(w)) }
    }

    fn mixing_step(&self) -> f64 {
        0.4 / (1.0 + 6.0 * self.theta)
    }
}
