//! The Gaussian-t copula (Nayak, section 3.2): the latent variable is βᵀZ/W + sε, with W = √(χ²/ν). In the double-t copula
//! (Hull and White, *Valuation of a CDO and an n-th to default CDS without Monte Carlo simulation*) ε is a t variable too.
//!
//! Given W, and ε's own such scale V, that is normal with the variance s²/V² + βᵀΣβ/W². So a threshold is solved for under
//! a mixture of normal laws.

use super::student::Student;
use super::{Copula, DOF, Family, Kind, MIXING_REACH, Parameter, Threshold};
use lossfold_numerics::kernel::link::{Link, MixingTransform};
use lossfold_numerics::kernel::{self, vector};
use lossfold_numerics::normal;
use lossfold_numerics::quantile::{Beta, Gamma, Rank};
use std::sync::Arc;

/// What lies this many deviations further out than a tail is below 1e-12 of it.
const REACH: f64 = 7.5;

pub(super) const KIND: Kind = Kind {
    family: Family::GaussianT,
    name: "gaussian-t",
    parameter: DOF,
    new: |dof| Ok(Arc::new(GaussianT::new(dof, Link::Normal))),
};

pub(super) const DOUBLE_T: Kind = Kind {
    family: Family::DoubleT,
    name: "double-t",
    parameter: Some(Parameter { field: "dof", range: 3.0..=50.0, usual: 5.0 }),
    new: |dof| match dof.fract() {
        0.0 => Ok(Arc::new(GaussianT::new(dof, Link::Student(dof as u8)))),
        _ => Err("give a whole number"),
    },
};

#[derive(Debug)]
struct GaussianT {
    student: Student,
    link: Link,
    /// An even grid in the scores of W and V, from the likeliest out.
    nodes: Vec<Node>,
}

#[derive(Debug)]
struct Node {
    /// How far it lies toward small scales, in deviations.
    distance: f64,
    weight: f64,
    /// 1/W² and 1/V².
    stretches: [f64; 2],
}

impl GaussianT {
    fn new(dof: f64, link: Link) -> Self {
        let student = Student::new(dof);
        let step = student.mixing_step();
        let scores = (0..).map(|index| REACH - f64::from(index) * step).take_while(|&w| w >= -MIXING_REACH);
        let line = Vec::from_iter(scores.map(|w| (w, step * normal::density(w), student.scale(w).powi(-2))));
        let own = if link == Link::Normal { &[(0.0, 1.0, 1.0)][..] } else { &line };
        let pairs = line.iter().flat_map(|common| own.iter().map(move |own| (common, own)));
        let mut nodes = Vec::from_iter(pairs.map(|(common, own)| Node {
            distance: if link == Link::Normal { -common.0 } else { common.0.hypot(own.0) },
            weight: common.1 * own.1,
            stretches: [common.2, own.2],
        }));
        nodes.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        Self { student, link, nodes }
    }
}

impl Copula for GaussianT {
    fn link(&self) -> Link {
        self.link
    }

    fn threshold(&self, chance: f64, systematic: f64) -> Threshold {
        let tail = chance.min(1.0 - chance).max(1e-30);
        let normal_size = -normal::quantile(tail);
        let len = self.nodes.partition_point(|node| node.distance < normal_size.hypot(REACH));
        let (nodes, shares) = (&self.nodes[..len], [systematic, (1.0 - systematic).max(0.0)]);
        let weights = &Vec::from_iter(nodes.iter().map(|node| node.weight));
        let inverse = |Node { stretches, .. }: &Node| {
            (shares[1] * stretches[1] + shares[0] * stretches[0]).sqrt().recip()
        };
        let inverses: Vec<f64> = nodes.iter().map(inverse).collect();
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
        let widening = nodes.iter().zip(values.iter().zip(&inverses)).map(|(node, (value, inverse))| {
            node.weight * value * inverse.powi(2) * (node.stretches[0] - node.stretches[1])
        });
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
