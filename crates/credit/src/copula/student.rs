//! The Student t copula: the latent variable is (βᵀZ + sε)/W, with one W = √(χ²/ν) for all names.

use super::{Copula, DOF, Family, Kind, Threshold};
use lossfold_numerics::kernel::link::MixingTransform;
use lossfold_numerics::quantile::{Beta, Gamma, Rank};
use std::sync::Arc;

pub(super) const KIND: Kind =
    Kind { family: Family::Student, name: "t", parameter: DOF, new: |dof| Ok(Arc::new(Student::new(dof))) };

#[derive(Debug)]
pub(super) struct Student {
    pub dof: f64,
    half_chi_square: Gamma,
    /// The law of T²/(ν + T²).
    square: Beta,
}

impl Student {
    pub fn new(dof: f64) -> Self {
        Self { dof, half_chi_square: Gamma::new(dof / 2.0), square: Beta::new(0.5, dof / 2.0) }
    }

    /// W at a normal score.
    pub fn scale(&self, w: f64) -> f64 {
        (0.5 * (self.half_chi_square.log_quantile(Rank::of_score(w)) - (self.dof / 2.0).ln())).exp()
    }
}

impl Copula for Student {
    fn threshold(&self, chance: f64, _: f64) -> Threshold {
        let logit = self.square.logit_quantile(Rank::with_above(2.0 * chance.min(1.0 - chance)));
        let size = self.dof.sqrt() * (0.5 * logit).exp();
        // The density of T is that of the logit over |T|.
        let per_chance = (0.5 * (self.dof.ln() + logit) - self.square.log_density(logit)).exp();
        Threshold { value: size.copysign(chance - 0.5), per_chance, per_systematic: 0.0 }
    }

    fn mixing_transform(&self, w: f64) -> MixingTransform {
        MixingTransform { offset: self.scale(w), ..MixingTransform::NONE }
    }

    fn mixing_step(&self) -> f64 {
        0.6 / (1.0 + 12.0 / self.dof)
    }
}
