//! Randomised quasi-Monte Carlo across the first axis, and the trapezoid rule along it.
//!
//! Lines come from Owen-scrambled Sobol points in antithetic pairs. Each line's nodes are shifted
//! at random, so the estimate is unbiased whatever their step. The lines are drawn from a mixture
//! of normal laws about given centres and weighted back, so that remote regions that matter are
//! seen. Each part is an independent scrambling, and their scatter gives the error.

use super::{Carry, Line, MAX_NODES, Node, Refinement, Rule, Scope, radius};
use crate::normal;
use std::sync::Arc;

const SCRAMBLINGS: usize = 16;
/// The two-sided 99.7% point of Student's t with 15 degrees of freedom.
const STUDENT_997: f64 = 3.535;
/// The length of the Sobol sequence.
const MAX_PAIRS: usize = 1 << 16;

/// One normal law of the mixture that lines are drawn from.
#[derive(Clone, Debug)]
pub struct Centre {
    pub mean: Vec<f64>,
    pub deviations: Vec<f64>,
    /// The share of the lines. The shares add up to 1.
    pub share: f64,
}

#[derive(Clone, Debug)]
pub struct Sobol {
    centres: Arc<[Centre]>,
    step: f64,
    outside: f64,
    radius: f64,
    /// Antithetic pairs in each scrambling, and how many of them the last refinement kept.
    pairs: usize,
    kept: usize,
}

impl Sobol {
    pub fn new(centres: Vec<Centre>, step: f64, min_lines: usize, outside: f64) -> Self {
        let pairs = min_lines.div_ceil(2 * SCRAMBLINGS).next_power_of_two();
        Self { centres: centres.into(), step, outside, radius: radius(1, outside), pairs, kept: 0 }
    }

    /// The mixture's density over the standard normal one.
    fn density_ratio(&self, point: &[f64]) -> f64 {
        let ratio = |centre: &Centre| {
            let axes = point.iter().zip(&centre.mean).zip(&centre.deviations);
            let exponent: f64 =
                axes.map(|((y, mean), deviation)| y * y - ((y - mean) / deviation).powi(2)).sum();
            centre.share * (0.5 * exponent).exp() / centre.deviations.iter().product::<f64>()
        };
        self.centres.iter().map(ratio).sum()
    }
}

impl Rule for Sobol {
    fn name(&self) -> &'static str {
        "sobol"
    }

    fn line_count(&self) -> usize {
        2 * SCRAMBLINGS * self.pairs
    }

    fn node_count(&self) -> usize {
        self.line_count() * (2.0 * self.radius / self.step) as usize
    }

    fn line(&self, index: usize, scope: Scope) -> Line {
        // Old and new pairs alternate in each scrambling, so that threads find equal work.
        let (mirrored, pair, part) = (index % 2 == 1, index / 2 % self.pairs, index / 2 / self.pairs);
        let pair = pair / 2 + pair % 2 * (self.pairs / 2);
        if scope == Scope::Fresh && pair < self.kept {
            return Line::default();
        }
        // The points have 23 bits. The middle of each step keeps them off 0.
        let uniform = |axis: usize| {
            f64::from(sobol_burley::sample(pair as u32, axis as u32, part as u32)) + 0.5f64.powi(24)
        };
        let mut pick = uniform(0);
        let chosen = self.centres.iter().find(|centre| {
            pick -= centre.share;
            pick < 0.0
        });
        let centre = chosen.unwrap_or(&self.centres[0]);
        let sign = if mirrored { -1.0 } else { 1.0 };
        let draw = |axis: usize| {
            centre.mean[axis] + sign * centre.deviations[axis] * normal::quantile(uniform(axis + 2))
        };
        let across: Vec<f64> = (0..centre.mean.len()).map(draw).collect();
        let weight = self.step / self.density_ratio(&across) / self.line_count() as f64;
        let shift = (uniform(1) + if mirrored { 0.5 } else { 0.0 }).fract();
        let last = (self.radius / self.step).ceil() as i64;
        let places =
            (-last - 1..=last).map(|j| (j as f64 + shift) * self.step).filter(|t| t.abs() <= self.radius);
        Line { across, nodes: places.map(|t| Node::new(t, weight * normal::density(t), part)).collect() }
    }

    fn part_count(&self) -> usize {
        SCRAMBLINGS
    }

    fn is_sampled(&self) -> bool {
        true
    }

    fn outside(&self) -> f64 {
        self.outside
    }

    fn error(&self, parts: &[f64]) -> f64 {
        let count = parts.len() as f64;
        let mean = parts.iter().sum::<f64>() / count;
        STUDENT_997
            * (parts.iter().map(|part| (part - mean).powi(2)).sum::<f64>() * count / (count - 1.0)).sqrt()
    }

    fn refine(&self, _parts: &[f64]) -> Option<Refinement> {
        let finer = Self { pairs: 2 * self.pairs, kept: self.pairs, ..self.clone() };
        let carries = (0..SCRAMBLINGS).map(|part| Carry { from: part, to: part, factor: 0.5 }).collect();
        (finer.pairs <= MAX_PAIRS && finer.node_count() <= 2 * MAX_NODES)
            .then(|| Refinement { rule: Arc::new(finer), carries })
    }

    fn reaching(&self, outside: f64) -> Arc<dyn Rule> {
        Arc::new(Self { outside, radius: radius(1, outside), kept: 0, ..self.clone() })
    }
}
