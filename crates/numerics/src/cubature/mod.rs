//! Integration against the standard normal law in several dimensions.
//!
//! A rule lays its nodes on lines along the first axis, where the integrand changes fastest. Each
//! node adds into one of the rule's parts. Comparing the parts gives the error, and tells the rule
//! how to refine itself.

mod clenshaw_curtis;
mod comparison;
mod condense;
mod finite;
mod gauss_kronrod;
mod sobol;
mod sum;
mod trapezoid;

pub use clenshaw_curtis::ClenshawCurtis;
pub use comparison::{Comparison, Contrast};
pub use condense::condense;
pub use finite::Finite;
pub use gauss_kronrod::{GaussKronrod, HALF_RULE as HALF_KRONROD_RULE};
pub use sobol::{Sobol, Spacing, Target};
pub use sum::{Batches, Integral, Integrand, Linear, Parts, Scope, integrate};
pub use trapezoid::Trapezoid;

use crate::normal;
use std::sync::Arc;

/// A point on a line.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    /// The place along the line.
    pub t: f64,
    pub weight: f64,
    pub part: usize,
    /// For a rule with a coarser one embedded: the difference of their weights, added into `part + 1`.
    pub check_weight: f64,
}

impl Node {
    fn new(t: f64, weight: f64, part: usize) -> Self {
        Self { t, weight, part, check_weight: 0.0 }
    }
}

/// Nodes at `origin` + t·`direction`, in increasing order of t.
#[derive(Clone, Debug, Default)]
pub struct Line {
    /// Coordinates that it leaves out are zero.
    pub origin: Vec<f64>,
    /// Empty for the first axis.
    pub direction: Vec<f64>,
    pub nodes: Vec<Node>,
}

impl Line {
    /// One coordinate of the direction.
    pub fn along(&self, axis: usize) -> f64 {
        self.direction.get(axis).copied().unwrap_or(f64::from(u8::from(axis == 0)))
    }
}

/// A part of a rule that lives on in its refinement.
#[derive(Clone, Copy, Debug)]
pub struct Carry {
    pub from: usize,
    pub to: usize,
    pub factor: f64,
}

/// A finer rule, and what it keeps of the sums so far.
pub struct Refinement {
    pub rule: Arc<dyn Rule>,
    pub carries: Vec<Carry>,
}

/// A set of nodes and weights. A rule never changes: refining it makes a new one.
pub trait Rule: Send + Sync + std::fmt::Debug {
    fn name(&self) -> &'static str;

    fn line_count(&self) -> usize;

    /// About how many nodes the whole rule has.
    fn node_count(&self) -> usize;

    fn line(&self, index: usize, scope: Scope) -> Line;

    fn part_count(&self) -> usize;

    /// Whether a part belongs to the integral, and not only to its error estimate.
    fn adds_to_total(&self, _part: usize) -> bool {
        true
    }

    /// Whether the error is that of a random sample.
    fn is_sampled(&self) -> bool {
        false
    }

    /// A bound on the probability beyond the outermost nodes.
    fn outside(&self) -> f64;

    /// The error of an integral, from its value in each part.
    fn error(&self, parts: &[f64]) -> f64;

    /// How to tell the errors of many integrals from about `most` sums of each. Without `along_lines` all nodes of a
    /// line are of one class, which is cheaper, and the error of even nodes along the lines is left out.
    fn comparison(&self, _most: usize, _along_lines: bool) -> Comparison {
        Comparison::default()
    }

    /// A rougher rule with about this share of the nodes, or as near to it as the rule can go.
    fn thinned(&self, _share: f64) -> Option<Arc<dyn Rule>> {
        None
    }

    /// A rule with a smaller error for that integral, unless this one is as fine as it gets.
    fn refine(&self, parts: &[f64]) -> Option<Refinement>;

    /// A rule with fewer nodes whose true error is about this one's stated error, if there is one
    /// whose step along each axis is within `widest`.
    fn coarser(&self, _widest: &[f64]) -> Option<Arc<dyn Rule>> {
        None
    }

    /// A rule as fine as this one that leaves at most `outside` beyond its nodes.
    fn reaching(&self, outside: f64) -> Arc<dyn Rule>;
}

/// No rule grows past this many nodes.
const MAX_NODES: usize = 1 << 26;

/// The radius of a ball in up to three dimensions that leaves out at most `outside`.
fn radius(dimensions: usize, outside: f64) -> f64 {
    /// The weights of a grid's nodes beyond a radius can add up to this many times the mass there.
    const GRID_EXCESS: f64 = 6.0;
    let beyond = |r: f64| match dimensions {
        1 => 2.0 * normal::cdf(-r),
        2 => (-0.5 * r * r).exp(),
        _ => 2.0 * normal::cdf(-r) + 2.0 * r * normal::density(r),
    };
    (30..300)
        .map(|tenths| f64::from(tenths) / 10.0)
        .find(|&r| GRID_EXCESS * beyond(r) <= outside)
        .unwrap_or(30.0)
}

/// The digits of `index` in a mixed radix, lowest first.
fn digits(mut index: usize, radices: impl IntoIterator<Item = usize>) -> impl Iterator<Item = usize> {
    radices.into_iter().map(move |radix| {
        let digit = index % radix;
        index /= radix;
        digit
    })
}

#[cfg(test)]
mod tests;
