//! The trapezoid rule on a ball, in up to three dimensions.
//!
//! Against the normal density its error falls like e^(−2π²w²/h²) for an integrand that changes over
//! a width w. The parts are the nodes' classes of even and odd indices. They give the rule at twice
//! the step along each axis, whose distance from this one is the stated error. Halving a step
//! keeps every node.

use super::{Carry, Comparison, Contrast, Line, MAX_NODES, Node, Refinement, Rule, Scope, digits, radius};
use crate::normal;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Trapezoid {
    steps: Vec<f64>,
    outside: f64,
    radius: f64,
    /// The axis whose odd nodes the last refinement added.
    halved: Option<usize>,
}

impl Trapezoid {
    pub const MAX_DIMENSIONS: usize = 3;

    pub fn new(steps: Vec<f64>, outside: f64) -> Self {
        Self { radius: radius(steps.len(), outside), steps, outside, halved: None }
    }

    fn points(&self, axis: usize) -> usize {
        2 * (self.radius / self.steps[axis]) as usize + 1
    }

    /// The rule less that at twice the step along the axes whose bits are set in `axes`.
    fn difference(parts: &[f64], axes: usize) -> f64 {
        let signed = parts
            .iter()
            .enumerate()
            .map(|(part, v)| if (part & axes).count_ones().is_multiple_of(2) { *v } else { -v });
        signed.sum::<f64>().abs()
    }
}

impl Rule for Trapezoid {
    fn name(&self) -> &'static str {
        "trapezoid"
    }

    fn line_count(&self) -> usize {
        (1..self.steps.len()).map(|axis| self.points(axis)).product()
    }

    fn node_count(&self) -> usize {
        let ball_share = [1.0, 0.785, 0.524][self.steps.len() - 1];
        (self.line_count() as f64 * self.points(0) as f64 * ball_share) as usize
    }

    fn line(&self, index: usize, scope: Scope) -> Line {
        let axes = 1..self.steps.len();
        let (mut line, mut weight, mut class) =
            (Line { origin: vec![0.0], ..Line::default() }, self.steps[0], 0);
        for (axis, digit) in axes.clone().zip(digits(index, axes.map(|axis| self.points(axis)))) {
            let j = digit as i64 - self.points(axis) as i64 / 2;
            let y = j as f64 * self.steps[axis];
            line.origin.push(y);
            weight *= self.steps[axis] * normal::density(y);
            class |= ((j & 1) as usize) << axis;
        }
        let room = self.radius.powi(2) - line.origin.iter().map(|y| y * y).sum::<f64>();
        if room >= 0.0 {
            let last = (room.sqrt() / self.steps[0]) as i64;
            let wanted =
                |part: usize| scope == Scope::Whole || self.halved.is_none_or(|axis| part >> axis & 1 == 1);
            let places = (-last..=last).map(|j| (j as f64 * self.steps[0], class | (j & 1) as usize));
            line.nodes = places
                .filter(|place| wanted(place.1))
                .map(|(t, part)| Node::new(t, weight * normal::density(t), part))
                .collect();
        }
        line
    }

    fn part_count(&self) -> usize {
        1 << self.steps.len()
    }

    fn outside(&self) -> f64 {
        self.outside
    }

    fn error(&self, parts: &[f64]) -> f64 {
        (1..self.part_count()).map(|axes| Self::difference(parts, axes)).sum()
    }

    /// The one contrast is the rule less that at twice the step along all the axes that are compared.
    fn comparison(&self, _most: usize, along_lines: bool) -> Comparison {
        let axes = (self.part_count() - 1) & !usize::from(!along_lines);
        if axes == 0 {
            return Comparison::default();
        }
        Comparison {
            class_of: (0..self.part_count()).map(|part| usize::from(part & axes != 0)).collect(),
            contrasts: vec![Contrast { class: 0, own: -f64::from(1 << axes.count_ones()), total: 1.0 }],
        }
    }

    fn thinned(&self, share: f64) -> Option<Arc<dyn Rule>> {
        /// Steps that are wider by more than this may pass over the losses that are read.
        const MOST_WIDENING: f64 = 2.0;
        let widening = share.powf(-1.0 / self.steps.len() as f64).min(MOST_WIDENING);
        Some(Arc::new(Self::new(self.steps.iter().map(|step| step * widening).collect(), self.outside)))
    }

    fn refine(&self, parts: &[f64]) -> Option<Refinement> {
        // Among axes that share the blame for a diagonal error, the coarser goes first.
        let blame = |axis: usize| {
            let involved = (1..self.part_count()).filter(|axes| axes >> axis & 1 == 1);
            (involved.map(|axes| Self::difference(parts, axes)).sum::<f64>(), self.steps[axis])
        };
        let axis =
            (0..self.steps.len()).max_by(|&a, &b| blame(a).partial_cmp(&blame(b)).unwrap_or(a.cmp(&b)))?;
        let mut finer = Self { halved: Some(axis), ..self.clone() };
        finer.steps[axis] /= 2.0;
        let carries =
            (0..self.part_count()).map(|from| Carry { from, to: from & !(1 << axis), factor: 0.5 }).collect();
        (finer.node_count() <= MAX_NODES).then(|| Refinement { rule: Arc::new(finer), carries })
    }

    fn coarser(&self, widest: &[f64]) -> Option<Arc<dyn Rule>> {
        let steps = self
            .steps
            .iter()
            .zip(widest)
            .map(|(&step, &widest)| if 2.0 * step <= widest { 2.0 * step } else { step });
        Some(Arc::new(Self::new(steps.collect(), self.outside)))
    }

    fn reaching(&self, outside: f64) -> Arc<dyn Rule> {
        Arc::new(Self::new(self.steps.clone(), outside))
    }
}
