//! A model as a list of operations on random numbers, each after its operands.

mod algebra;
mod calls;
mod compile;
mod flatten;
mod joint;
mod repeats;
pub mod shape;
pub mod signature;

pub use calls::check_weights;
pub use compile::{Inputs, Listing, Model};
pub use joint::Joint;
pub use shape::Shape;

use crate::language::Range;
use crate::law::Law;
use crate::line::Line;
use signature::Signature;
use std::collections::HashMap;
use std::sync::Arc;

pub type Id = usize;

/// 0 for what is drawn once. Each compound sum and truncation has another for what it draws again and again.
pub type Scope = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Times,
    Over,
    Min,
    Max,
}

#[derive(Clone, Debug)]
pub enum Op {
    Constant(f64),
    /// A standard normal draw. It stands only in sums.
    Normal,
    /// A draw from a list of values.
    Listed(Law),
    /// A draw of one combination of dependent counts, and one count of its operand.
    Joint(Arc<Joint>),
    Member(Arc<Joint>, usize),
    /// The operands are the parameters.
    Draw(&'static Signature),
    /// A constant, and a factor for each operand.
    Sum(f64, Vec<f64>),
    Map(Arc<Line>),
    Binary(Operator),
    Exp,
    /// The state that selects, and a branch for each state.
    Match,
    /// Weights and branches in turn.
    Mixture,
    /// The count and the size.
    Compound(Scope),
    /// What is drawn, and the least and greatest value that is kept.
    Truncate(Scope),
    /// Its operand, which is drawn once whatever the scope.
    Shared,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub op: Op,
    pub operands: Vec<Id>,
    pub scope: Scope,
    pub shape: Shape,
    /// The node that it was written in.
    pub node: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub operations: Vec<Operation>,
    /// What new operations belong to.
    scope: Scope,
    node: usize,
}

impl std::ops::Index<Id> for Graph {
    type Output = Operation;

    fn index(&self, id: Id) -> &Operation {
        &self.operations[id]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Evidence {
    pub id: Id,
    pub range: Range,
    /// The observations of the query that it stands for.
    pub sources: Vec<usize>,
}

impl Graph {
    fn push(&mut self, op: Op, operands: Vec<Id>) -> Id {
        let shapes: Vec<Shape> = operands.iter().map(|&id| self[id].shape).collect();
        let (mut shape, scope, node) = (Shape::of(&op, &shapes), self.scope, self.node);
        let combines = matches!(op, Op::Sum(..) | Op::Binary(_)) && shapes.len() > 1;
        if combines && shapes.iter().any(Shape::has_power_tail) && self.share_a_heavy_draw(&operands) {
            shape = shape.of_dependent(&op, &shapes);
        }
        self.operations.push(Operation { op, operands, scope, shape, node });
        self.operations.len() - 1
    }

    /// In a graph too large to search each time, they are taken to.
    fn share_a_heavy_draw(&self, operands: &[Id]) -> bool {
        const MOST_SEARCHED: usize = 4096;
        let mut reached_from = HashMap::new();
        for (place, &operand) in operands.iter().enumerate() {
            let mut pending = vec![operand];
            while let Some(id) = pending.pop() {
                let shape = &self[id].shape;
                match reached_from.insert(id, place) {
                    Some(earlier) if earlier == place => {}
                    Some(_) if shape.has_power_tail() || shape.near_zero < shape::HEAVY => return true,
                    _ if reached_from.len() > MOST_SEARCHED => return true,
                    _ => pending.extend(&self[id].operands),
                }
            }
        }
        false
    }

    pub fn constant(&self, id: Id) -> Option<f64> {
        if let Op::Constant(value) = self[id].op { Some(value) } else { None }
    }

    /// The operations that some others are made of, and those themselves, in order.
    pub fn ancestors(&self, of: impl IntoIterator<Item = Id>) -> Vec<Id> {
        let (mut seen, mut pending) = (vec![false; self.operations.len()], Vec::from_iter(of));
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut seen[id], true) {
                pending.extend(&self[id].operands);
            }
        }
        (0..seen.len()).filter(|&id| seen[id]).collect()
    }

    /// Moves observations of a deductible, a limit or a multiple to what it is taken of, and joins those of
    /// one operation. An observation that cannot hold is returned alone.
    pub fn settle(&self, evidence: Vec<Evidence>) -> Result<Vec<Evidence>, Evidence> {
        let mut settled: Vec<Evidence> = Vec::new();
        for mut one in evidence {
            let (of, line) = self.as_line(one.id);
            if let Some(range) = line.preimage(one.range).filter(|_| of != one.id) {
                (one.id, one.range) = (of, range);
            }
            if let Some(at) = settled.iter().position(|other| other.id == one.id) {
                let other = settled.remove(at);
                one = Evidence {
                    id: one.id,
                    range: one.range.within(other.range),
                    sources: [other.sources, one.sources].concat(),
                };
            }
            let (shape, (low, high)) = (self[one.id].shape, one.range.edges());
            let no_whole = shape.whole && low.floor() == high.floor();
            if one.range.is_empty() || high < shape.low || low >= shape.high || no_whole {
                return Err(one);
            }
            if shape.whole {
                one.range = Range::closed((low.floor() + 1.0).max(shape.low), high.floor().min(shape.high));
            } else if shape.lumpy && (one.range.high == shape.low || one.range.low == shape.high) {
                let end = if one.range.high == shape.low { shape.low } else { shape.high };
                one.range = Range::closed(end, end);
            }
            settled.push(one);
        }
        settled.retain(|one| self.constant(one.id).is_none());
        Ok(settled)
    }
}
