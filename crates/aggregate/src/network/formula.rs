//! The law of a variable, given a value of each of its parents.

use super::grid::{Grid, Span};
use super::{Aim, Setting};
use crate::error::{Fault, Shown};
use crate::graph::signature::lognormal;
use crate::graph::{Op, Operator, Shape, check_weights};
use crate::law::{Count, EVERYWHERE, Effort, Family, Law};
use crate::limits;
use crate::line::{Line, net};
use crate::rounding::slack;
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug)]
pub enum Kind {
    /// A variable of the network.
    Parent(usize),
    /// A draw inside one loss, by its number, and the integral over it. That has the draw and the body as operands.
    Bound(usize),
    Over(usize),
    Op(Op),
}

#[derive(Debug)]
pub struct Formula {
    pub kind: Kind,
    pub operands: Vec<Arc<Formula>>,
    /// Whether it draws anything itself. If not, its parents give it one value.
    pub random: bool,
    /// In increasing order.
    pub parents: Vec<usize>,
    pub shape: Shape,
    /// The operations in it, and how deep they lie.
    pub size: usize,
    pub depth: usize,
}

impl Formula {
    pub fn new(kind: Kind, operands: Vec<Arc<Self>>, shape: Shape) -> Arc<Self> {
        let mut parents: Vec<usize> =
            operands.iter().flat_map(|operand| operand.parents.iter().copied()).collect();
        parents.extend(if let Kind::Parent(variable) = kind { Some(variable) } else { None });
        parents.sort_unstable();
        parents.dedup();
        let draws = matches!(
            kind,
            Kind::Over(_)
                | Kind::Op(
                    Op::Normal
                        | Op::Listed(_)
                        | Op::Joint(_)
                        | Op::Draw(_)
                        | Op::Mixture
                        | Op::Compound(_)
                        | Op::Truncate(_)
                )
        );
        let draws = draws || matches!(&kind, Kind::Op(Op::Member(joint, axis)) if joint.is_last(*axis));
        Arc::new(Self {
            kind,
            random: draws || operands.iter().any(|operand| operand.random),
            parents,
            shape,
            size: operands.iter().fold(1, |size, operand| operand.size.saturating_add(size)),
            depth: 1 + operands.iter().map(|operand| operand.depth).max().unwrap_or(0),
            operands,
        })
    }

    pub fn of(op: Op, operands: Vec<Arc<Self>>) -> Arc<Self> {
        let shape = Shape::of(&op, &Vec::from_iter(operands.iter().map(|operand| operand.shape)));
        Self::new(Kind::Op(op), operands, shape)
    }

    /// Whether it may need a lattice.
    fn is_sum(&self) -> bool {
        let several = || self.operands.iter().filter(|operand| operand.random).count() > 1;
        matches!(self.kind, Kind::Op(Op::Compound(_)))
            || (matches!(self.kind, Kind::Op(Op::Sum(..))) && several())
    }

    /// How many lattices it takes for all values of its parents, where each variable has `count` values.
    pub fn sums(&self, count: &dyn Fn(usize) -> f64) -> f64 {
        match self.is_sum() {
            true => self.parents.iter().map(|&parent| count(parent)).product(),
            false => self.operands.iter().map(|operand| operand.sums(count)).sum(),
        }
    }

    /// The variable that it is a line of.
    pub fn as_line(&self) -> Option<(usize, Vec<Line>)> {
        let line = match (&self.kind, &self.operands[..]) {
            (Kind::Parent(variable), _) => return Some((*variable, Vec::new())),
            (Kind::Op(Op::Map(line)), _) => Line::clone(line),
            (Kind::Op(Op::Sum(shift, slopes)), [_]) => Line::straight(slopes[0], *shift),
            _ => return None,
        };
        let (variable, mut lines) = self.operands[0].as_line()?;
        lines.push(line);
        Some((variable, lines))
    }
}

/// The parents whose cells are told apart as sources of spread. Further ones share these.
const PARENT_AXES: usize = 3;
const AXES: usize = PARENT_AXES + limits::JOINED_DRAWS;

/// A value at the middle of its parents' cells, and how much it changes across each of them.
#[derive(Clone, Copy, Default)]
struct Number {
    at: f64,
    spread: [f64; AXES],
}

impl Number {
    fn fixed(at: f64) -> Self {
        Self { at, ..Self::default() }
    }

    fn of(span: Span, axis: usize) -> Self {
        let mut number = Self::fixed(span.middle());
        number.spread[axis] = span.high - span.low;
        number
    }

    /// The value `at`, which has these derivatives to two others.
    fn chained(at: f64, (to_a, a): (f64, Self), (to_b, b): (f64, Self)) -> Self {
        Self { at, spread: std::array::from_fn(|axis| net(to_a * a.spread[axis], to_b * b.spread[axis])) }
    }

    /// Adds it to a law. The axes before `from` are common causes, which stay at their middles.
    fn shift(self, law: Law, from: usize) -> Law {
        let widths = self.spread[from..].iter().map(|spread| spread.abs());
        let (widest, rest) = widths.fold((0.0f64, 0.0f64), |(widest, rest), width| {
            (widest.max(width), rest + widest.min(width).powi(2))
        });
        law.affine(1.0, self.at).smeared(widest).smeared(rest.sqrt())
    }

    fn law(self, from: usize) -> Law {
        self.shift(Law::Point(0.0), from)
    }
}

type Key = (usize, Vec<u64>);

/// Evaluates one formula for many values of its parents.
pub struct Evaluator<'a> {
    formula: &'a Formula,
    setting: &'a Setting<'a>,
    effort: Effort,
    /// Sums that depend on fewer parents than the whole.
    sums: Mutex<HashMap<Key, Law>>,
    /// Whether a finer level would give another answer.
    pub approximate: AtomicBool,
}

#[derive(Clone, Copy)]
struct Place<'a> {
    parents: &'a [Number],
    /// The draws that are being integrated over, the innermost last.
    bound: &'a [(usize, Number)],
    /// The first axis whose spread counts.
    from: usize,
}

fn quotient(a: f64, b: f64) -> Result<f64, Fault> {
    if (a / b).abs() < 1e150 {
        Ok(a / b)
    } else {
        Err(Fault::Invalid(format!("a divisor is {}; keep it away from zero with max or truncate", Shown(b))))
    }
}

impl<'a> Evaluator<'a> {
    /// No lattice may have more than `most_points`.
    pub fn new(formula: &'a Formula, setting: &'a Setting<'a>, most_points: usize) -> Self {
        let effort = Effort {
            way: setting.way,
            level: setting.level,
            most_points: most_points.min(limits::POINTS),
            tail: setting.aim.tail,
            memory: Arc::downgrade(setting.memory),
        };
        Self { formula, setting, effort, sums: Mutex::default(), approximate: AtomicBool::new(false) }
    }

    /// The rows count the parents' cells with the last parent fastest. Also whether one of those cells is idle.
    pub fn row(&self, grids: &[Grid], mut row: usize) -> (Result<Law, Fault>, bool) {
        let (mut parents, mut axis, mut idle) =
            (vec![Number::default(); self.formula.parents.len()], 0, false);
        for (number, &parent) in parents.iter_mut().zip(&self.formula.parents).rev() {
            let cells = &grids[parent].cells;
            let span = cells[row % cells.len()];
            (*number, row, idle) =
                (Number::of(span, axis % PARENT_AXES), row / cells.len(), idle || span.idle);
            axis += usize::from(span.high > span.low);
        }
        (self.law(self.formula, Place { parents: &parents, bound: &[], from: 0 }), idle)
    }

    fn parent(&self, variable: usize, place: Place) -> Number {
        place.parents[self.formula.parents.partition_point(|&parent| parent < variable)]
    }

    fn number(&self, formula: &Formula, place: Place) -> Result<Number, Fault> {
        let operand = |at: usize| self.number(&formula.operands[at], place);
        let none = (0.0, Number::default());
        let op = match &formula.kind {
            Kind::Parent(variable) => return Ok(self.parent(*variable, place)),
            Kind::Bound(draw) => {
                return Ok(place
                    .bound
                    .iter()
                    .find(|bound| bound.0 == *draw)
                    .expect("it lies in its integral")
                    .1);
            }
            Kind::Over(_) => unreachable!("an integral is random"),
            Kind::Op(op) => op,
        };
        Ok(match op {
            Op::Constant(value) => Number::fixed(*value),
            Op::Shared => operand(0)?,
            Op::Exp => {
                let of = operand(0)?;
                lognormal(of.at, 0.0).map_err(Fault::Invalid)?;
                Number::chained(of.at.exp(), (of.at.exp(), of), none)
            }
            Op::Member(joint, axis) => Number::fixed(joint.count(operand(0)?.at as usize, *axis)),
            Op::Sum(constant, factors) => self.known_part(formula, *constant, factors, place)?,
            Op::Map(line) => {
                let of = operand(0)?;
                Number::chained(line.at(of.at), (line.segment(of.at).slope, of), none)
            }
            Op::Binary(operator) => match (operator, operand(0)?, operand(1)?) {
                (Operator::Times, a, b) => Number::chained(a.at * b.at, (b.at, a), (a.at, b)),
                (Operator::Over, a, b) => {
                    Number::chained(quotient(a.at, b.at)?, (1.0 / b.at, a), (-a.at / b.at / b.at, b))
                }
                (_, a, b) if (a.at < b.at) == (*operator == Operator::Min) => a,
                (_, _, b) => b,
            },
            Op::Match => operand(1 + operand(0)?.at as usize)?,
            _ => unreachable!("a draw is random"),
        })
    }

    /// The terms of a sum that are not random.
    fn known_part(
        &self,
        sum: &Formula,
        constant: f64,
        factors: &[f64],
        place: Place,
    ) -> Result<Number, Fault> {
        let mut known = sum.operands.iter().zip(factors).filter(|term| !term.0.random);
        known.try_fold(Number::fixed(constant), |sum, (term, &factor)| {
            let term = self.number(term, place)?;
            Ok(Number::chained(net(sum.at, factor * term.at), (1.0, sum), (factor, term)))
        })
    }

    fn law(&self, formula: &Formula, place: Place) -> Result<Law, Fault> {
        if !(formula.is_sum() || matches!(formula.kind, Kind::Over(_)))
            || formula.parents.len() == self.formula.parents.len()
            || !place.bound.is_empty()
        {
            return self.fresh_law(formula, place);
        }
        let values = formula.parents.iter().map(|&parent| self.parent(parent, place).at.to_bits());
        let key = (std::ptr::from_ref(formula).addr(), values.collect());
        let sums = || self.sums.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if let Some(law) = sums().get(&key) {
            return Ok(law.clone());
        }
        let (law, mut sums) = (self.fresh_law(formula, place)?, sums());
        Ok(if sums.len() < super::KEPT_SUMS { sums.entry(key).or_insert(law).clone() } else { law })
    }

    fn sum(&self, terms: Vec<(Count, Law)>) -> Result<Law, Fault> {
        let (sum, on_lattice) = Law::sum(terms, &self.effort)?;
        if on_lattice {
            self.setting.poll()?;
            self.approximate.store(true, Relaxed);
        }
        Ok(sum)
    }

    fn fresh_law(&self, formula: &Formula, place: Place) -> Result<Law, Fault> {
        let (operands, again) = (&formula.operands, Place { from: PARENT_AXES + place.bound.len(), ..place });
        let (law, number) =
            (|at: usize| self.law(&operands[at], place), |at: usize| self.number(&operands[at], place));
        let op = match &formula.kind {
            Kind::Over(draw) => {
                return self.integral(*draw, &law(0)?, operands[0].shape, &operands[1], place);
            }
            Kind::Op(op) => op,
            _ => return Ok(self.number(formula, place)?.law(place.from)),
        };
        Ok(match op {
            // The law of a number is mapped whole, so that a cell can lie on both sides of a limit.
            Op::Map(line) => law(0)?.mapped(line),
            Op::Match => law(1 + number(0)?.at as usize)?,
            Op::Binary(operator @ (Operator::Min | Operator::Max))
                if operands[0].random || operands[0].parents != operands[1].parents =>
            {
                let (of, bound) = (law(0)?, number(1)?);
                let (below, above) = ((EVERYWHERE.0, bound.at), (bound.at, EVERYWHERE.1));
                let (kept, cut) = if *operator == Operator::Min { (below, above) } else { (above, below) };
                let kept = (f64::from(of.mass(kept.0, kept.1) > 0.0), of.piece(kept, 1.0, 0.0));
                Law::mixture(vec![kept, (of.mass(cut.0, cut.1), bound.law(place.from))])
            }
            _ if !formula.random => self.number(formula, place)?.law(place.from),
            Op::Normal => Law::standard(Family::Normal),
            Op::Listed(law) => law.clone(),
            Op::Joint(joint) => joint.law(),
            Op::Member(joint, _) => joint.last(number(0)?.at as usize),
            Op::Draw(signature) => {
                let mut values = [0.0; 2];
                (0..operands.len()).try_for_each(|at| number(at).map(|value| values[at] = value.at))?;
                signature
                    .law(&values[..operands.len()])
                    .map_err(|problem| Fault::Invalid(format!("in {}, {problem}", signature.name)))?
            }
            Op::Sum(constant, factors) => {
                let random = (0..operands.len()).filter(|&at| operands[at].random);
                let mut terms = random.map(|at| Ok(law(at)?.affine(factors[at], 0.0)));
                let sum = match formula.is_sum() {
                    true => self.sum(
                        terms
                            .map(|term: Result<_, Fault>| Ok((Count::Fixed(1.0), term?)))
                            .collect::<Result<_, Fault>>()?,
                    )?,
                    false => terms.next().expect("a random sum has a random term")?,
                };
                self.known_part(formula, *constant, factors, place)?.shift(sum, place.from)
            }
            Op::Binary(operator) => {
                let (of, by) = (law(0)?, number(1)?);
                let factor = match operator {
                    Operator::Over => {
                        Number::chained(quotient(1.0, by.at)?, (-1.0 / by.at / by.at, by), (0.0, by))
                    }
                    _ => by,
                };
                scale(of, factor, place.from)
            }
            Op::Mixture => {
                let weights: Vec<f64> =
                    (0..operands.len() / 2).map(|at| Ok(number(2 * at)?.at)).collect::<Result<_, _>>()?;
                let sum = check_weights(&weights).map_err(Fault::Invalid)?;
                let branches = weights.iter().enumerate().filter(|branch| *branch.1 > 0.0);
                Law::mixture(
                    branches
                        .map(|(at, weight)| Ok((weight / sum, law(2 * at + 1)?)))
                        .collect::<Result<_, _>>()?,
                )
            }
            Op::Compound(_) => {
                let (count, size) =
                    (self.law(&operands[0], Place { from: AXES, ..place })?, self.law(&operands[1], again)?);
                match Count::of(&count)? {
                    // Each of these may have a closed form.
                    Count::Mixed(neighbours) if matches!(count, Law::Point(_)) => {
                        let sum = |(share, count): (f64, Count)| {
                            Ok((share, self.sum(vec![(count, size.clone())])?))
                        };
                        Law::mixture(neighbours.into_iter().map(sum).collect::<Result<_, _>>()?)
                    }
                    count => self.sum(vec![(count, size)])?,
                }
            }
            Op::Truncate(_) => {
                let (of, low, high) = (self.law(&operands[0], again)?, number(1)?.at, number(2)?.at);
                let nudge = |x: f64| if operands[0].shape.lumpy { slack(x) } else { 0.0 };
                let kept = (low - nudge(low), high + nudge(high));
                match if low <= high { of.mass(kept.0, kept.1) } else { 0.0 } {
                    mass if mass > 1e-100 => Law::mixture(vec![(1.0 / mass, of.piece(kept, 1.0, 0.0))]),
                    _ => {
                        return Err(Fault::Invalid(format!(
                            "truncate keeps nothing from {} to {}; widen that",
                            Shown(low),
                            Shown(high)
                        )));
                    }
                }
            }
            Op::Constant(_) | Op::Shared | Op::Exp => unreachable!("it is not random"),
        })
    }

    /// The law of `body`, mixed over the cells of a draw in it.
    fn integral(
        &self,
        draw: usize,
        law: &Law,
        shape: Shape,
        body: &Formula,
        place: Place,
    ) -> Result<Law, Fault> {
        /// The cells of one draw, which several multiply.
        const MOST_CELLS: [usize; limits::JOINED_DRAWS] = [4096, 128, 32];
        let depth = place.bound.len() + body.integrals();
        let aim = Aim { cells: [24, 12, 8][depth], logarithmic: body.divides_by(draw), ..self.setting.aim };
        let grid = Grid::fitted(&[(1.0, law.clone())], shape, aim).halved(self.setting.level);
        if aim.cells << self.setting.level > MOST_CELLS[depth] && !grid.is_fixed() {
            return Err(Fault::TooLarge(format!("a draw within a loss needs {} cells", grid.cells.len())));
        }
        self.approximate.fetch_or(!grid.is_fixed(), Relaxed);
        self.setting.poll()?;
        let mut parts = Vec::new();
        for (span, [mass, ..]) in grid.cells.iter().zip(law.parts(&grid.edges, crate::law::Ask::MASS)) {
            let bound = [place.bound, &[(draw, Number::of(*span, PARENT_AXES + place.bound.len()))]].concat();
            match self.law(body, Place { bound: &bound, ..place }) {
                Ok(law) => parts.push((mass, law)),
                Err(Fault::Invalid(_)) if mass < 1e-12 => {}
                Err(fault) => return Err(fault),
            }
        }
        Ok(Law::mixture(parts))
    }
}

impl Formula {
    fn uses(&self, draw: usize) -> bool {
        matches!(self.kind, Kind::Bound(own) if own == draw)
            || self.operands.iter().any(|operand| operand.uses(draw))
    }

    fn divides_by(&self, draw: usize) -> bool {
        (matches!(self.kind, Kind::Op(Op::Binary(Operator::Over))) && self.operands[1].uses(draw))
            || self.operands.iter().any(|operand| operand.divides_by(draw))
    }

    /// How many integrals lie inside each other in it.
    pub fn integrals(&self) -> usize {
        let inner = self.operands.iter().map(|operand| operand.integrals()).max().unwrap_or(0);
        inner + usize::from(matches!(self.kind, Kind::Over(_)))
    }
}

/// A law times a number. A few atoms are each spread over the number's cell.
fn scale(law: Law, factor: Number, from: usize) -> Law {
    match &law {
        Law::Table(table) if table.cells.len() <= 64 => {
            let product = |x: f64| Number::chained(x * factor.at, (x, factor), (0.0, factor)).law(from);
            Law::mixture(table.cells.iter().map(|cell| (cell.mass, product(cell.low))).collect())
        }
        _ => law.affine(factor.at, 0.0),
    }
}
