//! The exact rule for an integrand that is constant between known jumps.

use super::{Line, Node, Refinement, Rule, Scope};
use crate::normal;
use std::sync::Arc;

/// One node between each two neighbouring jumps.
#[derive(Clone, Debug)]
pub struct Finite {
    nodes: Vec<Node>,
}

impl Finite {
    /// `jumps` is in increasing order, without repeats.
    pub fn new(jumps: &[f64]) -> Self {
        let ends = [&[f64::NEG_INFINITY], jumps, &[f64::INFINITY]].concat();
        let node = |ends: &[f64]| {
            let t = match (ends[0].is_finite(), ends[1].is_finite()) {
                (true, true) => ends[0].midpoint(ends[1]),
                (true, false) => ends[0] + 1.0,
                (false, true) => ends[1] - 1.0,
                (false, false) => 0.0,
            };
            Node::new(t, normal::mass_between(ends[0], ends[1]), 0)
        };
        Self { nodes: ends.windows(2).map(node).collect() }
    }
}

impl Rule for Finite {
    fn name(&self) -> &'static str {
        "finite"
    }

    fn line_count(&self) -> usize {
        1
    }

    fn node_count(&self) -> usize {
        self.nodes.len()
    }

    fn line(&self, _index: usize, _scope: Scope) -> Line {
        Line { nodes: self.nodes.clone(), ..Line::default() }
    }

    fn part_count(&self) -> usize {
        1
    }

    fn outside(&self) -> f64 {
        0.0
    }

    fn error(&self, _parts: &[f64]) -> f64 {
        0.0
    }

    fn refine(&self, _parts: &[f64]) -> Option<Refinement> {
        None
    }

    fn reaching(&self, _outside: f64) -> Arc<dyn Rule> {
        Arc::new(self.clone())
    }
}
