//! The Gaussian-t copula (Nayak, section 3.2): the latent variable is βᵀZ/W + sε, with W = √(χ²/ν).
//!
//! Given W that is normal with the variance s² + βᵀΣβ/W², so a threshold is solved for under a mixture of
//! normal laws.

use super::student::Student;
use super::{Copula, DOF, Family, Kind, MIXING_REACH, Threshold};
use lossfold_numerics::kernel::link::MixingTransform;
use lossfold_numerics::kernel::{self, vector};
use lossfold_numerics::normal;
use lossfold_numerics::quantile::{Beta, Gamma, Rank};
use std::sync::Arc;

pub(super) const KIND: Kind = Kind {
    family: Family::GaussianT,
    name: "gaussian-t",
    parameter: DOF,
    new: |dof| Ok(Arc::new(GaussianT::new(dof))),
};

#[derive(Debug)]
struct GaussianT {
    student: Student,
    /// An even grid in w, from the top down: each score, its weight, and 1/W² there.
    scores: Vec<f64>,
    weights: Vec<f64>,
    stretches: Vec<f64>,
}

impl GaussianT {
    fn new(dof: f64) -> Self {
        let student = Student::new(dof);
        let step = student.mixing_step();
        let scores = (0..).map(|index| 7.5 - f64::from(index) * step);
        let scores: Vec<f64> = scores.take_while(|&w| w >= -MIXING_REACH).collect();
        Self {
            weights: scores.iter().map(|&w| step * normal::density(w)).collect(),
            stretches: scores.iter().map(|&w| student.scale(w).powi(-2)).collect(),
            scores,
            student,
        }
    }
}

impl Copula for GaussianT {
    fn threshold(&self, chance: f64, systematic: f64) -> Threshold {
        let tail = chance.min(1.0 - chance).max(1e-30);
        let normal_size = -normal::quantile(tail);
        // What lies further out in w is below 1e-12 of the tail.
        let len = self.scores.partition_point(|&w| w > -normal_size.hypot(7.5));
        let (weights, stretches) = (&self.weights[..len], &self.stretches[..len]);
        let inverse = |stretch: &f64| ((1.0 - systematic).max(0.0) + systematic * stretch).sqrt().recip();
        let inverses: Vec<f64> = stretches.iter().map(inverse).collect();
        let (zeros, mut values) = (vec![0.0; len], vec![0.0; len]);
        let (mut size, mut density) = (normal_size, normal::PEAK);
        // Newton's method on the logarithms of both. That curve is nearly straight under a power tail.
        for _ in 0..100 {
            kernel::normal::cdf(&zeros, &inverses, -size, &mut values);
            let below = vector::dot(weights, &values).max(1e-140);
            kernel::normal::density(&zeros, &inverses, -size, &mut values);
            values.iter_mut().zip(&inverses).for_each(|(value, inverse)| *value *= inverse);
            density = vector::dot(weights, &values).max(1e-140);
            if normal_size < 1e-9 {
                size = (0.5 - tail) / density;
                break;
            }
            let step = ((below / tail).ln() * below / (density * size)).clamp(-1.0, 3.0);
            size *= step.exp();
            if step.abs() < 1e-7 {
                break;
            }
        }
        let widening =
            (0..len).map(|at| weights[at] * values[at] * inverses[at].powi(2) * (stretches[at] - 1.0));
        let value = size.copysign(chance - 0.5);
        Threshold {
            value,
            per_chance: density.recip(),
            per_systematic: 0.5 * value * widening.sum::<f64>() / density,
        }
    }

    fn thresholds_follow_loadings(&self) -> bool {
        true
    }

    fn mixing_transform(&self, w: f64) -> MixingTransform {
        MixingTransform { linear: self.student.scale(w).recip(), ..MixingTransform::NONE }
    }

    /// |Z/W|²/ν is the odds of a beta variable, and |Z|²/2 is a gamma variable of the same rank.
    fn radial_mixing_transform(&self, dimensions: usize, square: f64) -> Option<MixingTransform> {
        let (half, dof) = (dimensions as f64 / 2.0, self.student.dof);
        let square = square.clamp(1e-16, MIXING_REACH * MIXING_REACH);
        let rank: Rank = Gamma::new(half).rank_of(square / 2.0);
        let odds = Beta::new(half, dof / 2.0).logit_quantile(rank).exp();
        Some(MixingTransform { linear: (dof * odds / square).sqrt(), ..MixingTransform::NONE })
    }

    fn mixing_step(&self) -> f64 {
        self.student.mixing_step()
    }
}
