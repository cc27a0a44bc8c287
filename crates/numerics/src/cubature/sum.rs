//! Sums an integrand over a rule's nodes on many threads.
//!
//! The work is cut into a tree whose shape depends on the rule and the integrand alone, so the sum
//! has the same bits on any number of threads.

use super::{Carry, Line, Node, Rule};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A value that can be added up. The default is zero.
pub trait Linear: Default + Send + Sync {
    fn add(&mut self, weight: f64, other: &Self);
}

impl Linear for Vec<f64> {
    fn add(&mut self, weight: f64, other: &Self) {
        self.resize(self.len().max(other.len()), 0.0);
        crate::kernel::vector::add_scaled(&mut self[..other.len()], weight, other);
    }
}

/// Which of a rule's nodes to visit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    Whole,
    /// Those that the last refinement added.
    Fresh,
}

/// A sum for each part of a rule.
#[derive(Debug, Default)]
pub struct Parts<T>(BTreeMap<usize, T>);

impl<T: Linear> Parts<T> {
    pub fn part(&mut self, part: usize) -> &mut T {
        self.0.entry(part).or_default()
    }

    /// Adds the integrand's value at a node.
    pub fn add(&mut self, node: &Node, value: &T) {
        self.part(node.part).add(node.weight, value);
        if node.check_weight != 0.0 {
            self.part(node.part + 1).add(node.check_weight, value);
        }
    }

    fn merge(mut self, other: Self) -> Self {
        for (part, value) in other.0 {
            match self.0.entry(part) {
                Entry::Vacant(slot) => drop(slot.insert(value)),
                Entry::Occupied(slot) => slot.into_mut().add(1.0, &value),
            }
        }
        self
    }

    /// Adds what a refinement keeps of the sums of the rule before it.
    pub fn with_carried(mut self, earlier: &Self, carries: &[Carry]) -> Self {
        for carry in carries {
            if let Some(value) = earlier.0.get(&carry.from) {
                self.part(carry.to).add(carry.factor, value);
            }
        }
        self
    }

    /// The parts that anything was added to.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        self.0.iter().map(|(&part, value)| (part, value))
    }

    /// A number from each part of the rule, as [`Rule::error`] takes them.
    pub fn values(&self, rule: &dyn Rule, value: impl Fn(&T) -> f64) -> Vec<f64> {
        (0..rule.part_count()).map(|part| self.0.get(&part).map_or(0.0, &value)).collect()
    }

    /// The integral, added to a zero of the right shape.
    pub fn total(&self, rule: &dyn Rule, mut zero: T) -> T {
        self.iter().filter(|&(part, _)| rule.adds_to_total(part)).for_each(|(_, value)| zero.add(1.0, value));
        zero
    }
}

/// What is integrated.
pub trait Integrand: Sync {
    type Sum: Linear;
    /// Working memory. Results must not depend on what it held before.
    type Scratch: Default + Send;
    type Error: Send;

    /// About how many nanoseconds a node takes. This sizes the batches.
    fn node_cost(&self) -> f64;

    /// `nodes` are some or all of the line's.
    fn add_line(
        &self,
        line: &Line,
        nodes: &[Node],
        scratch: &mut Self::Scratch,
        sums: &mut Parts<Self::Sum>,
    ) -> Result<(), Self::Error>;

    /// Told the share of the work that is done, from any thread.
    fn progress(&self, _done: f64) {}
}

/// A batch should take this many nanoseconds, so that adding up batches costs little.
const BATCH_COST: f64 = 400_000.0;
/// Enough batches to keep a large machine busy.
const MAX_BATCHES: usize = 512;

struct Job<'a, I: Integrand> {
    rule: &'a dyn Rule,
    scope: Scope,
    integrand: &'a I,
    /// Where there are few lines, each is cut into this many pieces.
    pieces: usize,
    batches: usize,
    done: AtomicUsize,
    idle_scratch: Mutex<Vec<I::Scratch>>,
}

/// Sums over the nodes in `scope`, on the current rayon pool.
pub fn integrate<I: Integrand>(
    rule: &dyn Rule,
    scope: Scope,
    integrand: &I,
) -> Result<Parts<I::Sum>, I::Error> {
    let nodes = rule.node_count().max(1);
    let batches =
        ((nodes as f64 * integrand.node_cost() / BATCH_COST) as usize).clamp(1, MAX_BATCHES.min(nodes));
    let pieces = if rule.line_count() < 8 { batches.div_ceil(rule.line_count()) } else { 1 };
    let batches = batches.min(rule.line_count() * pieces);
    Job { rule, scope, integrand, pieces, batches, done: AtomicUsize::new(0), idle_scratch: Mutex::default() }
        .sum(0..batches)
}

impl<I: Integrand> Job<'_, I> {
    fn sum(&self, batches: Range<usize>) -> Result<Parts<I::Sum>, I::Error> {
        if batches.len() == 1 {
            return self.batch(batches.start);
        }
        let middle = batches.start.midpoint(batches.end);
        let (low, high) = rayon::join(|| self.sum(batches.start..middle), || self.sum(middle..batches.end));
        Ok(low?.merge(high?))
    }

    fn batch(&self, batch: usize) -> Result<Parts<I::Sum>, I::Error> {
        let idle = || self.idle_scratch.lock().expect("nothing panics under this lock");
        let mut scratch = idle().pop().unwrap_or_default();
        let mut sums = Parts::default();
        let share = |total: usize, index: usize, of: usize| total * index / of..total * (index + 1) / of;
        for task in share(self.rule.line_count() * self.pieces, batch, self.batches) {
            let line = self.rule.line(task / self.pieces, self.scope);
            let nodes = &line.nodes[share(line.nodes.len(), task % self.pieces, self.pieces)];
            if !nodes.is_empty() {
                self.integrand.add_line(&line, nodes, &mut scratch, &mut sums)?;
            }
        }
        idle().push(scratch);
        self.integrand.progress((self.done.fetch_add(1, Ordering::Relaxed) + 1) as f64 / self.batches as f64);
        Ok(sums)
    }
}
