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
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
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

/// A rule's lines, cut into pieces and dealt into batches.
pub struct Batches<'a> {
    rule: &'a dyn Rule,
    scope: Scope,
    /// Where there are few lines, each is cut into this many pieces.
    pieces: usize,
    count: usize,
}

impl<'a> Batches<'a> {
    /// `node_cost` is in nanoseconds.
    pub fn new(rule: &'a dyn Rule, scope: Scope, node_cost: f64) -> Self {
        let nodes = rule.node_count().max(1);
        let count = ((nodes as f64 * node_cost / BATCH_COST) as usize).clamp(1, MAX_BATCHES.min(nodes));
        let pieces = if rule.line_count() < 8 { count.div_ceil(rule.line_count()) } else { 1 };
        Self { rule, scope, pieces, count }.dealt_into(count)
    }

    /// The same pieces in this many batches, or in one each if they are fewer.
    pub fn dealt_into(self, count: usize) -> Self {
        Self { count: count.min(self.rule.line_count() * self.pieces), ..self }
    }

    /// Each line of a batch, with its pieces there as ranges of its nodes. None is empty.
    pub fn lines(&self, batch: usize) -> impl Iterator<Item = (Line, Vec<Range<usize>>)> {
        let share = |total: usize, index: usize, of: usize| total * index / of..total * (index + 1) / of;
        let pieces = share(self.rule.line_count() * self.pieces, batch, self.count);
        (pieces.start / self.pieces..pieces.end.div_ceil(self.pieces)).map(move |index| {
            let (line, first) = (self.rule.line(index, self.scope), index * self.pieces);
            let own = pieces.start.saturating_sub(first)..(pieces.end - first).min(self.pieces);
            let ranges = own.map(|piece| share(line.nodes.len(), piece, self.pieces));
            let ranges = ranges.filter(|range| !range.is_empty()).collect();
            (line, ranges)
        })
    }

    /// Adds up the batches on the current rayon pool. `progress` is told the share that is done.
    pub fn sum<T: Linear, E: Send>(
        &self,
        batch: impl Fn(usize) -> Result<Parts<T>, E> + Sync,
        progress: impl Fn(f64) + Sync,
    ) -> Result<Parts<T>, E> {
        let done = AtomicUsize::new(0);
        let count = |_: &_| progress((done.fetch_add(1, Ordering::Relaxed) + 1) as f64 / self.count as f64);
        sum_tree(0..self.count, &|index| batch(index).inspect(count))
    }
}

fn sum_tree<T: Linear, E: Send>(
    batches: Range<usize>,
    batch: &(impl Fn(usize) -> Result<Parts<T>, E> + Sync),
) -> Result<Parts<T>, E> {
    if batches.len() == 1 {
        return batch(batches.start);
    }
    let middle = batches.start.midpoint(batches.end);
    let (low, high) = crate::parallel::join(
        || sum_tree(batches.start..middle, batch),
        || sum_tree(middle..batches.end, batch),
    );
    Ok(low?.merge(high?))
}

/// Sums over the nodes in `scope`, on the current rayon pool.
pub fn integrate<I: Integrand>(
    rule: &dyn Rule,
    scope: Scope,
    integrand: &I,
) -> Result<Parts<I::Sum>, I::Error> {
    Integral::new(rule, scope, integrand).whole()
}

/// A sum that can also be taken piece by piece, with the same bits.
pub struct Integral<'a, I: Integrand> {
    batches: Batches<'a>,
    integrand: &'a I,
    idle_scratch: Mutex<Vec<I::Scratch>>,
}

impl<'a, I: Integrand> Integral<'a, I> {
    /// The branches at this depth of the tree are the pieces.
    const DEPTH: u32 = 5;
    pub const PIECES: usize = 1 << Self::DEPTH;

    /// The cost of a node that gives so many nodes just one batch for each piece.
    pub fn cost_for_pieces(nodes: usize) -> f64 {
        BATCH_COST * (Self::PIECES as f64 + 0.5) / nodes as f64
    }

    pub fn new(rule: &'a dyn Rule, scope: Scope, integrand: &'a I) -> Self {
        Self {
            batches: Batches::new(rule, scope, integrand.node_cost()),
            integrand,
            idle_scratch: Mutex::default(),
        }
    }

    fn batch(&self, batch: usize) -> Result<Parts<I::Sum>, I::Error> {
        let idle = || self.idle_scratch.lock().expect("nothing panics under this lock");
        let (mut scratch, mut sums) = (idle().pop().unwrap_or_default(), Parts::default());
        for (line, pieces) in self.batches.lines(batch) {
            for piece in pieces {
                self.integrand.add_line(&line, &line.nodes[piece], &mut scratch, &mut sums)?;
            }
        }
        idle().push(scratch);
        Ok(sums)
    }

    pub fn whole(&self) -> Result<Parts<I::Sum>, I::Error> {
        self.batches.sum(|batch| self.batch(batch), |done| self.integrand.progress(done))
    }

    pub fn has_pieces(&self) -> bool {
        self.batches.count >= Self::PIECES
    }

    pub fn piece(&self, piece: usize) -> Result<Parts<I::Sum>, I::Error> {
        let branch = |batches: Range<usize>, level: u32| {
            let middle = batches.start.midpoint(batches.end);
            if piece >> level & 1 == 0 { batches.start..middle } else { middle..batches.end }
        };
        self.integrand.progress(piece as f64 / Self::PIECES as f64);
        sum_tree((0..Self::DEPTH).rev().fold(0..self.batches.count, branch), &|batch| self.batch(batch))
    }

    /// Adds up all the pieces.
    pub fn join(mut pieces: Vec<Parts<I::Sum>>) -> Parts<I::Sum> {
        if pieces.len() <= 1 {
            return pieces.pop().unwrap_or_default();
        }
        let later = pieces.split_off(pieces.len() / 2);
        Self::join(pieces).merge(Self::join(later))
    }
}
