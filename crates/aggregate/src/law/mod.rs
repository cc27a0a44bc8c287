//! The law of one number.
//!
//! Every law answers one question: its probability and its first two moments in each of some intervals.
//! Quantiles, shortfalls, lattices and the tables of a network all follow from that.

mod count;
mod deadline;
mod family;
mod lattice;
mod memory;
mod quantile;
mod recursion;
mod special;
mod table;
mod total;

pub use count::Count;
pub use family::Family;
pub use memory::Memory;
pub use table::{Cell, Table};
pub use total::{Effort, Total, Way};

use crate::line::{Line, net};
use crate::rounding::slack;
use std::sync::Arc;

/// E[(X − c)ᵏ; X in some interval] for k = 0, 1 and 2.
pub type Part = [f64; 3];

pub const EVERYWHERE: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

/// The parts up to and with a point, and beyond it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ends {
    pub below: Part,
    pub above: Part,
}

pub fn plus(a: Part, b: Part) -> Part {
    [a[0] + b[0], a[1] + b[1], a[2] + b[2]]
}

pub fn scaled(part: Part, weight: f64) -> Part {
    if weight == 0.0 { [0.0; 3] } else { part.map(|moment| moment * weight) }
}

/// The moments of `scale`·X + `offset` from those of X.
pub fn moved([mass, first, second]: Part, scale: f64, offset: f64) -> Part {
    let square = scale * scale * second;
    let square =
        if square.is_finite() { square + offset * (2.0 * scale * first + offset * mass) } else { square };
    [mass, scale * first + offset * mass, square]
}

/// The greatest decimal number that both are multiples of. It is infinite for zeros, and zero if there is none.
pub fn common_unit(unit: f64, value: f64) -> f64 {
    let whole = |x: f64| x < 1e14 && x > 0.5 && (x - (x + 0.5).floor()).abs() <= 1e-14 * x;
    let value = value.abs();
    if value == 0.0 || value == f64::INFINITY || unit == 0.0 || whole(value / unit) {
        return unit;
    }
    if unit == f64::INFINITY {
        return value;
    }
    let Some(scale) =
        (0..10).map(|digits| 10f64.powi(digits)).find(|scale| whole(unit * scale) && whole(value * scale))
    else {
        return 0.0;
    };
    let (mut a, mut b) = ((unit * scale).round() as u64, (value * scale).round() as u64);
    while b > 0 {
        (a, b) = (b, a % b);
    }
    a as f64 / scale
}

/// Which moments are wanted.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub about: f64,
    /// Higher moments are left meaningless.
    pub order: usize,
    /// Leaves out all but the values that have a probability of their own.
    pub atoms_only: bool,
}

impl Ask {
    pub const MASS: Self = Self::moments(0, 0.0);

    pub const fn moments(order: usize, about: f64) -> Self {
        Self { about, order, atoms_only: false }
    }
}

/// `slope`·X + `shift`, where X is above `low` and at most `high`. The rest of the probability is missing.
#[derive(Debug)]
pub struct Piece {
    of: Law,
    low: f64,
    high: f64,
    slope: f64,
    shift: f64,
}

#[derive(Clone, Debug)]
pub enum Law {
    Point(f64),
    Family {
        family: Family,
        scale: f64,
        shift: f64,
    },
    Table(Arc<Table>),
    Total(Arc<Total>),
    Piece(Arc<Piece>),
    Mixture(Arc<[(f64, Law)]>),
    /// With an independent uniform number added, whose mean is zero and whose range has this width.
    Smeared(Arc<Law>, f64),
}

/// Hands `each` the part between each two neighbours, taken in the nearer tail so that it keeps its digits.
fn between(edges: &[f64], ends: impl Fn(f64) -> Ends, mut each: impl FnMut(usize, Part)) {
    let mut low = ends(edges[0]);
    for (cell, &edge) in edges[1..].iter().enumerate() {
        let high = ends(edge);
        let part: Part =
            std::array::from_fn(|k| match low.above[0] < high.below[0] && low.above[k].is_finite() {
                true => low.above[k] - high.above[k],
                false => high.below[k] - low.below[k],
            });
        // Where two lattices meet, a cell can come out below zero. The next one then makes up for it.
        if part[0] > 0.0 {
            each(cell, part);
            low = high;
        }
    }
}

impl Law {
    pub fn standard(family: Family) -> Self {
        Self::Family { family, scale: 1.0, shift: 0.0 }
    }

    pub fn of_values(values: Vec<(f64, f64)>) -> Self {
        Self::Table(Arc::new(Table::of_values(values)))
    }

    pub fn mixture(mut parts: Vec<(f64, Self)>) -> Self {
        parts.retain(|part| part.0 > 0.0);
        if let [(1.0, only)] = &parts[..] { only.clone() } else { Self::Mixture(parts.into()) }
    }

    /// Adds `weight` times the part above each edge, up to and with the next, to `out`.
    pub fn add(&self, edges: &[f64], ask: Ask, weight: f64, out: &mut [Part]) {
        let mut put = |cell: usize, part: Part, scale: f64, origin: f64| {
            out[cell] = plus(out[cell], scaled(moved(part, scale, origin - ask.about), weight));
        };
        match self {
            Self::Point(x) => {
                let cell = edges.partition_point(|edge| edge < x);
                if (1..edges.len()).contains(&cell) {
                    put(cell - 1, [1.0, 0.0, 0.0], 1.0, *x);
                }
            }
            &Self::Family { family, scale, shift } if family.is_count() || !ask.atoms_only => {
                let ends = |x: f64| family.ends((x - shift) / scale, ask.order);
                between(edges, ends, |cell, part| put(cell, part, scale, shift));
            }
            Self::Table(table) if table.unit.is_some() || !ask.atoms_only => {
                between(edges, |x| table.ends(x), |cell, part| put(cell, part, 1.0, table.origin));
            }
            Self::Total(total) => {
                between(edges, |x| total.ends(x, ask), |cell, part| put(cell, part, 1.0, total.origin));
            }
            Self::Smeared(of, width) if !ask.atoms_only => {
                between(
                    edges,
                    |x| of.smeared_ends(*width, x, ask),
                    |cell, part| put(cell, part, 1.0, ask.about),
                );
            }
            Self::Piece(piece) => {
                let Piece { of, low, high, slope, shift } = &**piece;
                let back = |y: &f64| (y - shift) / slope;
                let inner: Vec<f64> = match *slope > 0.0 {
                    true => edges.iter().map(|y| back(y).clamp(*low, *high)).collect(),
                    false => edges.iter().rev().map(|y| just_below(back(y)).clamp(*low, *high)).collect(),
                };
                let mut parts = vec![[0.0; 3]; inner.len() - 1];
                of.add_within(&inner, Ask { about: back(&ask.about), ..ask }, 1.0, &mut parts);
                if *slope < 0.0 {
                    parts.reverse();
                }
                parts.into_iter().enumerate().for_each(|(cell, part)| put(cell, part, *slope, ask.about));
            }
            Self::Mixture(parts) => {
                parts.iter().for_each(|(share, law)| law.add_within(edges, ask, weight * share, out));
            }
            Self::Family { .. } | Self::Table(_) | Self::Smeared(..) => {}
        }
    }

    /// The cells between `edges` that the law can reach.
    pub fn reach(&self, edges: &[f64]) -> std::ops::Range<usize> {
        let (low, high) = self.support();
        let (low, high) =
            ((low - slack(low)).max(edges[0]), (high + slack(high)).min(edges[edges.len() - 1]));
        let first = edges.partition_point(|&edge| edge <= low).saturating_sub(1);
        first..edges.partition_point(|&edge| edge < high).min(edges.len() - 1).max(first)
    }

    /// The same as [`Self::add`], and quicker for a narrow law.
    pub fn add_within(&self, edges: &[f64], ask: Ask, weight: f64, out: &mut [Part]) {
        let cells = if edges.len() > 4 { self.reach(edges) } else { 0..edges.len() - 1 };
        if !cells.is_empty() && edges[cells.start] < edges[cells.end] {
            self.add(&edges[cells.start..=cells.end], ask, weight, &mut out[cells]);
        }
    }

    pub fn parts(&self, edges: &[f64], ask: Ask) -> Vec<Part> {
        let mut parts = vec![[0.0; 3]; edges.len() - 1];
        self.add_within(edges, ask, 1.0, &mut parts);
        parts
    }

    pub fn part(&self, (low, high): (f64, f64), ask: Ask) -> Part {
        let mut part = [[0.0; 3]];
        self.add(&[low, high], ask, 1.0, &mut part);
        part[0]
    }

    pub fn mass(&self, low: f64, high: f64) -> f64 {
        self.part((low, high), Ask::MASS)[0]
    }

    /// The mean and the variance. Either may be infinite, and the mean NaN if both tails make it so.
    pub fn moments(&self) -> (f64, f64) {
        let mean = self.part(EVERYWHERE, Ask::moments(1, 0.0))[1];
        if !mean.is_finite() {
            return (mean, f64::INFINITY);
        }
        let [_, rest, square] = self.part(EVERYWHERE, Ask::moments(2, mean));
        (mean + rest, if square.is_nan() { f64::INFINITY } else { (square - rest * rest).max(0.0) })
    }

    fn smeared_ends(&self, width: f64, x: f64, ask: Ask) -> Ends {
        let widened = |part: Part| [part[0], part[1], part[2] + part[0] * width * width / 12.0];
        if x.is_infinite() {
            let (all, none) = (widened(self.part(EVERYWHERE, ask)), [0.0; 3]);
            return if x > 0.0 { Ends { below: all, above: none } } else { Ends { below: none, above: all } };
        }
        let (half, mut parts) = (0.5 * width, [[0.0; 3]; 3]);
        let edges = [f64::NEG_INFINITY, x - half, x + half, f64::INFINITY];
        self.add(&edges, Ask::moments((ask.order + 1).min(2), x), 1.0, &mut parts);
        // What lies within half the width of x falls on both sides. Its skewness is taken as zero.
        let [mass, first, second] = parts[1];
        let mean = if mass > 0.0 { (first / mass).clamp(-half, half) } else { 0.0 };
        let variance = if mass > 0.0 {
            (second / mass - mean * mean).min(half * half - mean * mean).max(0.0)
        } else {
            0.0
        };
        let side = |sign: f64, whole: Part| {
            let reach = half + sign * mean;
            let over =
                [reach, sign * (reach * reach + variance) / 2.0, reach * (reach * reach / 3.0 + variance)];
            moved(plus(widened(whole), scaled(over, mass / width)), 1.0, x - ask.about)
        };
        Ends { below: side(-1.0, parts[0]), above: side(1.0, parts[2]) }
    }

    /// Bounds on the values.
    pub fn support(&self) -> (f64, f64) {
        match self {
            Self::Point(x) => (*x, *x),
            Self::Family { family, scale, shift } => {
                let (low, high) = family.support();
                (shift + scale * low, shift + scale * high)
            }
            Self::Table(table) => table.support(),
            Self::Total(total) => total.support,
            Self::Piece(piece) => {
                let (low, high) = piece.of.support();
                let [a, b] =
                    [low.max(piece.low), high.min(piece.high)].map(|x| piece.slope * x + piece.shift);
                (a.min(b), a.max(b))
            }
            Self::Mixture(parts) => (parts.iter().map(|part| part.1.support()))
                .fold((f64::INFINITY, f64::NEG_INFINITY), |all, one| (all.0.min(one.0), all.1.max(one.1))),
            Self::Smeared(of, width) => {
                let (low, high) = of.support();
                (low - 0.5 * width, high + 0.5 * width)
            }
        }
    }

    /// The probability of x itself, and the density there.
    pub fn at(&self, x: f64) -> (f64, f64) {
        match self {
            Self::Point(value) => (f64::from((x - value).abs() <= slack(x)), 0.0),
            Self::Family { family, .. } if family.is_count() => (self.mass(x - slack(x), x + slack(x)), 0.0),
            Self::Family { family, scale, shift } => (0.0, family.density((x - shift) / scale) / scale),
            Self::Table(table) => table.at(x),
            Self::Total(total) => total.at(x),
            Self::Piece(piece) => {
                let back = net(x, -piece.shift) / piece.slope;
                let (atom, density) =
                    if piece.low < back && back <= piece.high { piece.of.at(back) } else { (0.0, 0.0) };
                (atom, density / piece.slope.abs())
            }
            Self::Mixture(parts) => parts.iter().fold((0.0, 0.0), |sum, (share, law)| {
                let (atom, density) = law.at(x);
                (sum.0 + share * atom, sum.1 + share * density)
            }),
            Self::Smeared(of, width) => (0.0, of.mass(x - 0.5 * width, x + 0.5 * width) / width),
        }
    }

    /// What all atoms are multiples of; see [`common_unit`].
    pub fn unit(&self) -> f64 {
        let moved = |unit: f64, scale: f64, shift: f64| common_unit(unit * scale.abs(), shift);
        match self {
            Self::Point(x) => common_unit(f64::INFINITY, *x),
            Self::Family { family, scale, shift } if family.is_count() => moved(1.0, *scale, *shift),
            Self::Table(table) => table.unit.unwrap_or(f64::INFINITY),
            Self::Total(total) => total.unit(),
            Self::Piece(piece) if piece.of.has_atoms() => moved(piece.of.unit(), piece.slope, piece.shift),
            Self::Mixture(parts) => (parts.iter().map(|part| part.1.unit()))
                .fold(f64::INFINITY, |all, one| if one == 0.0 { 0.0 } else { common_unit(all, one) }),
            Self::Family { .. } | Self::Piece(_) | Self::Smeared(..) => f64::INFINITY,
        }
    }

    pub fn atom_mass(&self) -> f64 {
        self.part(EVERYWHERE, Ask { atoms_only: true, ..Ask::MASS })[0]
    }

    fn has_atoms(&self) -> bool {
        self.atom_mass() > 0.0
    }

    /// The values that have a probability of their own, with it. A value may come more than once.
    pub fn atoms(&self) -> Vec<(f64, f64)> {
        /// Of a count with more likely values than this, none is listed.
        const MOST: f64 = 1e5;
        let listed = |table: &Table| {
            let atoms = table.cells.iter().filter(|cell| cell.low == cell.high);
            atoms.map(|cell| (cell.low, cell.mass)).collect::<Vec<_>>()
        };
        match self {
            Self::Point(x) => vec![(*x, 1.0)],
            &Self::Family { family, scale, shift } if family.is_count() => {
                let count = Self::standard(family);
                let (low, high) = count.span(1e-18);
                let (low, high) = (low.floor(), if high - low > MOST { -1.0 } else { high.ceil() });
                let values = (low as i64..=high as i64).map(|n| n as f64);
                values.map(|n| (shift + scale * n, count.mass(n - 0.5, n + 0.5))).collect()
            }
            Self::Table(table) => listed(table),
            Self::Total(total) => total.atoms(),
            Self::Piece(piece) => (piece.of.atoms().into_iter())
                .filter(|atom| piece.low < atom.0 && atom.0 <= piece.high)
                .map(|(x, mass)| (net(piece.slope * x, piece.shift), mass))
                .collect(),
            Self::Mixture(parts) => (parts.iter())
                .flat_map(|(share, law)| law.atoms().into_iter().map(move |(x, mass)| (x, share * mass)))
                .collect(),
            Self::Family { .. } | Self::Smeared(..) => Vec::new(),
        }
    }

    /// The width of the cell or the lattice's step that x lies in. It is 0 for a closed form.
    pub fn resolution(&self, x: f64) -> f64 {
        match self {
            Self::Total(total) => total.resolution(x),
            Self::Table(table) => table.resolution(x),
            Self::Piece(piece) => match (x - piece.shift) / piece.slope {
                back if piece.low < back && back <= piece.high => {
                    piece.slope.abs() * piece.of.resolution(back)
                }
                _ => 0.0,
            },
            Self::Mixture(parts) => parts.iter().map(|part| part.1.resolution(x)).fold(0.0, f64::max),
            Self::Smeared(of, _) => of.resolution(x),
            Self::Point(_) | Self::Family { .. } => 0.0,
        }
    }

    /// How far a lattice may have moved atoms near x.
    pub fn grain(&self, x: f64) -> f64 {
        match self {
            Self::Total(total) => total.grain(x),
            Self::Piece(piece) => {
                piece.slope.abs()
                    * piece.of.grain(((x - piece.shift) / piece.slope).clamp(piece.low, piece.high))
            }
            Self::Mixture(parts) => parts.iter().map(|part| part.1.grain(x)).fold(0.0, f64::max),
            _ => 0.0,
        }
    }

    /// The probability and the density near x below which a lattice shows only its rounding.
    pub fn noise(&self, x: f64) -> [f64; 2] {
        match self {
            Self::Total(total) => total.noise(x),
            Self::Piece(piece) => {
                let [mass, density] = piece.of.noise((x - piece.shift) / piece.slope);
                [mass, density / piece.slope.abs()]
            }
            Self::Mixture(parts) => parts.iter().fold([0.0; 2], |sum, (share, law)| {
                let own = law.noise(x);
                [sum[0] + share * own[0], sum[1] + share * own[1]]
            }),
            Self::Smeared(of, _) => of.noise(x),
            _ => [0.0; 2],
        }
    }

    /// The law of `slope`·X + `shift`.
    pub fn affine(self, slope: f64, shift: f64) -> Self {
        match self {
            _ if (slope, shift) == (1.0, 0.0) => self,
            _ if slope == 0.0 => Self::Point(shift),
            Self::Point(x) => Self::Point(net(slope * x, shift)),
            Self::Family { family, scale, shift: own } if slope > 0.0 || family == Family::Normal => {
                Self::Family { family, scale: scale * slope.abs(), shift: slope * own + shift }
            }
            _ => self.piece(EVERYWHERE, slope, shift),
        }
    }

    pub fn piece(&self, (low, high): (f64, f64), slope: f64, shift: f64) -> Self {
        Self::Piece(Arc::new(Piece { of: self.clone(), low, high, slope, shift }))
    }

    /// Whether it is a short list of values, or a mixture of such.
    fn is_listed(&self) -> bool {
        match self {
            Self::Point(_) => true,
            Self::Table(table) => table.unit.is_some() && table.cells.len() <= crate::limits::STATES,
            Self::Mixture(parts) => parts.iter().all(|part| part.1.is_listed()),
            _ => false,
        }
    }

    pub fn mapped(self, line: &Line) -> Self {
        // Through pieces of pieces, rounding could lose a value that lies right on a knot.
        if self.is_listed() && !matches!(self, Self::Point(_)) {
            return Self::of_values(self.atoms().into_iter().map(|(x, mass)| (line.at(x), mass)).collect());
        }
        let (least, most) = self.support();
        let first = line.segment(least);
        if most <= first.end {
            return self.affine(first.slope, first.shift);
        }
        let piece = |(start, segment): (f64, crate::line::Segment)| match segment.slope {
            0.0 => (self.mass(start, segment.end), Self::Point(segment.shift)),
            slope => (
                f64::from(start < most && least <= segment.end),
                self.piece((start, segment.end), slope, segment.shift),
            ),
        };
        Self::mixture(line.segments().map(piece).collect())
    }

    pub fn smeared(self, width: f64) -> Self {
        match self {
            _ if width == 0.0 => self,
            Self::Point(x) if width <= slack(x) => self,
            Self::Point(x) => Self::Family { family: Family::Uniform, scale: width, shift: x - 0.5 * width },
            // Normal laws that lie closer than their deviation already add up without a ripple.
            Self::Family { family: Family::Normal, scale, .. } if width <= scale => self,
            Self::Family { family: Family::Normal, scale, .. } => {
                Self::Smeared(Arc::new(self), (width * width - scale * scale).sqrt())
            }
            _ => Self::Smeared(Arc::new(self), width),
        }
    }
}

fn just_below(x: f64) -> f64 {
    if x.is_finite() { x.next_down() } else { x }
}
