//! The cells of one variable. A cell is a single value or an interval.
//!
//! `adapt` moves a coarse grid until it suits the variable's law. Each level then halves every interval, so
//! that the error falls by four and can be measured.

use crate::graph::Shape;
use crate::language::Range;
use crate::law::{Ask, Law};
use crate::rounding::slack;

/// Up to so many whole numbers, or other separate values, each get a cell.
pub(super) const LISTED_WHOLE: f64 = 160.0;
const LISTED_VALUES: usize = 2048;
/// The atoms that get a cell beside intervals.
const MIXED_ATOMS: usize = 24;
pub(super) const FARTHEST: f64 = 1e100;
/// A grid that still moves after this many passes is taken as it is.
pub const PASSES: usize = 40;

/// What a grid is made for.
#[derive(Clone, Copy, Debug)]
pub struct Aim {
    /// Its intervals at the coarsest level.
    pub cells: usize,
    /// The smallest tail that is measured.
    pub tail: f64,
    /// Outer cells with less probability than this are idle.
    pub idle: f64,
    /// Whether each cell will have its own mean, so that the last can stand for all of a tail.
    pub exact_tails: bool,
    pub range: Range,
    /// Whether values near zero matter by their logarithm.
    pub logarithmic: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub low: f64,
    pub high: f64,
    /// It lies beyond all that matters. Only the nearest such cell is halved.
    pub idle: bool,
}

impl Span {
    pub fn middle(self) -> f64 {
        0.5 * (self.low + self.high)
    }
}

/// A scale that is even near a centre and logarithmic far from it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Axis {
    pub centre: f64,
    pub scale: f64,
}

impl Axis {
    pub fn to(self, x: f64) -> f64 {
        ((x - self.centre) / self.scale).asinh()
    }

    pub fn back(self, u: f64) -> f64 {
        (self.centre + self.scale * u.sinh()).clamp(-FARTHEST, FARTHEST)
    }
}

#[derive(Clone, Debug)]
pub struct Grid {
    pub cells: Vec<Span>,
    /// A cell gets the probability above one edge and up to the next. The outer cells get all that lies beyond.
    pub edges: Vec<f64>,
    pub(super) shape: Shape,
    pub(super) aim: Aim,
    pub(super) atoms: Vec<f64>,
    /// Absent if the cells are all the values that there are.
    pub(super) axis: Option<Axis>,
}

/// Adds up the probabilities that some laws give to some cells.
fn masses(laws: &[(f64, Law)], edges: &[f64]) -> Vec<f64> {
    let mut parts = vec![[0.0; 3]; edges.len() - 1];
    laws.iter().for_each(|(weight, law)| law.add_within(edges, Ask::MASS, *weight, &mut parts));
    parts.iter().map(|part| part[0]).collect()
}

/// The atoms of many laws.
#[derive(Default)]
pub struct Atoms {
    found: Vec<(f64, f64)>,
    /// Whether some law has probability elsewhere.
    pub incomplete: bool,
}

impl Atoms {
    pub fn of(law: &Law, weight: f64) -> Self {
        let found = law.atoms();
        let incomplete = found.iter().map(|atom| atom.1).sum::<f64>() < 1.0 - 1e-9;
        Self {
            found: found
                .into_iter()
                .filter(|atom| atom.1 > 0.0)
                .map(|(x, mass)| (x, weight * mass))
                .collect(),
            incomplete,
        }
    }

    fn tidy(&mut self) {
        self.found.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.found.dedup_by(|later, first| {
            let same = later.0 - first.0 <= 4.0 * slack(first.0);
            first.1 += if same { later.1 } else { 0.0 };
            same
        });
    }

    fn keep_likeliest(&mut self, most: usize) {
        if self.found.len() > most {
            self.found.sort_by(|a, b| b.1.total_cmp(&a.1));
            self.found.truncate(most);
            self.incomplete = true;
        }
    }

    pub fn join(mut self, other: Self) -> Self {
        self.incomplete |= other.incomplete;
        self.found.extend(other.found);
        if self.found.len() > 16 * LISTED_VALUES {
            self.tidy();
            self.keep_likeliest(4 * LISTED_VALUES);
        }
        self
    }
}

impl Grid {
    /// A cell for each of these values, which are in order.
    pub fn listed(values: Vec<f64>, shape: Shape, aim: Aim) -> Self {
        let (low, high) = aim.range.edges();
        let middles = values.windows(2).map(|pair| 0.5 * (pair[0] + pair[1]));
        let (low, high) = if shape.whole { (low.floor() + 0.5, high.floor() + 0.5) } else { (low, high) };
        let edges = [low].into_iter().chain(middles).chain([high]).collect();
        let cells = values.iter().map(|&x| Span { low: x, high: x, idle: false }).collect();
        Self { cells, edges, shape, aim, atoms: values, axis: None }
    }

    /// A first grid for a variable with these atoms, to be adapted.
    pub fn first(mut atoms: Atoms, shape: Shape, aim: Aim) -> Self {
        let shape = super::plan::within(shape, aim.range);
        if shape.low >= shape.high || (shape.whole && shape.high - shape.low <= LISTED_WHOLE) {
            return Self::listed(
                (0..=(shape.high - shape.low).max(0.0) as usize).map(|n| shape.low + n as f64).collect(),
                shape,
                aim,
            );
        }
        atoms.found.retain(|atom| aim.range.holds(atom.0));
        atoms.tidy();
        let is_listed = !atoms.incomplete && (1..=LISTED_VALUES).contains(&atoms.found.len());
        if shape.discrete && is_listed && (!shape.whole || (shape.high - shape.low).is_finite()) {
            return Self::listed(atoms.found.iter().map(|atom| atom.0).collect(), shape, aim);
        }
        atoms.keep_likeliest(MIXED_ATOMS);
        atoms.tidy();
        let all: f64 = atoms.found.iter().map(|atom| atom.1).sum();
        let matters = |atom: &&(f64, f64)| {
            atom.1 > 1e-6 * all && (!shape.whole || (atom.1 > 0.2 * all && shape.low == atom.0))
        };
        let atoms = atoms.found.iter().filter(matters).map(|atom| atom.0).collect();
        let centre = 0f64.clamp(shape.low, shape.high);
        let probes = [1e-3, 1e-1, 1e1, 1e3, 1e5, 1e7, 1e9, 1e12].into_iter().flat_map(|x| [-x, x]);
        let knots = probes.map(|x| centre + x * centre.abs().max(1e3) * 1e-3).chain([centre]).collect();
        let axis = Some(Axis { centre, scale: 1e-3 });
        Self { cells: Vec::new(), edges: Vec::new(), shape, aim, atoms, axis }
            .with_knots(knots, (shape.low, shape.high))
    }

    /// A grid that suits a mixture of these laws.
    pub fn fitted(laws: &[(f64, Law)], shape: Shape, aim: Aim) -> Self {
        let lumpy = laws.iter().filter(|_| shape.lumpy);
        let atoms = lumpy.fold(Atoms::default(), |all, (weight, law)| all.join(Atoms::of(law, *weight)));
        Self::first(atoms, shape, aim).fit(laws).0
    }

    /// Adapts it to a mixture of these laws, and gives the probability of each cell under that.
    pub fn fit(mut self, laws: &[(f64, Law)]) -> (Self, Vec<f64>) {
        let mut found = masses(laws, &self.edges);
        for _ in 0..PASSES {
            let Some(moved) = self.adapted(&found) else { break };
            found = masses(laws, &moved.edges);
            self = moved;
        }
        (self, found)
    }

    /// A value in the midst of the law.
    pub fn centre(&self) -> f64 {
        self.axis.map_or(self.cells[self.cells.len() / 2].middle(), |axis| axis.centre)
    }

    pub fn has_heavy_tail(&self) -> bool {
        self.shape.tails.iter().any(|&order| order < 4.0)
    }

    pub fn can_move(&self) -> bool {
        self.axis.is_some()
    }

    /// Whether halving leaves it as it is.
    pub fn is_fixed(&self) -> bool {
        self.cells.iter().all(|cell| cell.idle || cell.low == cell.high)
    }

    /// The same grid with other intervals. Those outside `active` are idle.
    pub(super) fn with_knots(&self, mut knots: Vec<f64>, active: (f64, f64)) -> Self {
        let Self { shape, aim, axis, .. } = *self;
        let half = if shape.whole { 0.5 } else { 0.0 };
        knots.extend(self.atoms.iter().flat_map(|&x| [x - half, x + half]));
        for knot in &mut knots {
            *knot = if shape.whole { knot.floor() + 0.5 } else { *knot }
                .clamp(shape.low - half, shape.high + half);
        }
        knots.sort_by(f64::total_cmp);
        let is_atom = |x: f64| !shape.whole && self.atoms.contains(&x);
        knots.dedup_by(|later, first| {
            let same = *later - *first <= 8.0 * slack(*first) * f64::from(!shape.whole);
            *first = if same && is_atom(*later) { *later } else { *first };
            same
        });
        if knots.len() < 2 {
            return Self::listed(vec![knots[0]], shape, aim);
        }
        let (mut cells, mut edges) = (Vec::new(), Vec::new());
        for (at, &low) in knots.iter().enumerate() {
            if is_atom(low) {
                cells.push(Span { low, high: low, idle: false });
                edges.push(low - slack(low));
            }
            if let Some(&high) = knots.get(at + 1) {
                let (idle, inset) =
                    (high <= active.0 || low >= active.1, if high - low == 2.0 * half { half } else { 0.0 });
                cells.push(Span { low: low + inset, high: high - inset, idle });
                edges.push(if is_atom(low) { low + slack(low) } else { low });
            }
        }
        let (low, high) = aim.range.edges();
        edges[0] = if shape.whole { low.floor() + 0.5 } else { low };
        edges.push(if shape.whole { high.floor() + 0.5 } else { high });
        Self { cells, edges, shape, aim, atoms: self.atoms.clone(), axis }
    }

    /// The intervals, where a whole number counts as one.
    pub(super) fn intervals(&self) -> impl Iterator<Item = (usize, Span)> {
        let widened = |(at, cell): (usize, &Span)| match cell.low == cell.high {
            true if !self.shape.whole => None,
            true => Some((at, Span { low: cell.low - 0.5, high: cell.high + 0.5, ..*cell })),
            false => Some((at, *cell)),
        };
        self.cells.iter().enumerate().filter_map(widened)
    }

    pub fn halved(&self, level: u32) -> Self {
        let Some(axis) = self.axis.filter(|_| level > 0) else { return self.clone() };
        let (mut knots, mut active) = (Vec::new(), (f64::INFINITY, f64::NEG_INFINITY));
        let spans: Vec<Span> = self.intervals().map(|interval| interval.1).collect();
        for (at, &Span { low, high, idle }) in spans.iter().enumerate() {
            knots.extend([low, high]);
            // Where a law ends abruptly, the coarse cell just beyond may have missed its last part.
            let mut beside =
                [at.checked_sub(1), Some(at + 1)].map(|other| spans.get(other?)).into_iter().flatten();
            if !idle || beside.any(|other| !other.idle) {
                active = (active.0.min(low), active.1.max(high));
                let (from, to, parts) = (axis.to(low), axis.to(high), 1u32 << level);
                knots.extend((1..parts).map(|part| {
                    axis.back(from + (to - from) * f64::from(part) / f64::from(parts)).clamp(low, high)
                }));
            }
        }
        self.with_knots(knots, active)
    }
}
