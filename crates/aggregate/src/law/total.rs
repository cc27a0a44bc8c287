//! The law of a sum of independent terms, each of a random number of random sizes.
//!
//! Its mean and variance are exact. The rest comes from lattices that are computed when they are first needed.
//! If the tails are light, one lattice between Chernoff's bounds holds everything. Otherwise there is a ladder
//! of windows, each four times as wide as the one before, and a value is read from the narrowest that holds it.
//! Where the tail has sunk into the rounding noise, one large loss alone makes it.

use super::count::cumulant;
use super::lattice::{Lattice, Share};
use super::memory::{Memory, Outline};
use super::recursion::panjer_class;
use super::{Ask, Cell, Count, EVERYWHERE, Ends, Family, Law, Part, Table, common_unit, moved, plus, scaled};
use crate::error::{Fault, Shown};
use crate::limits;
use crate::rounding::slack;
use lossfold_run::Checkpoints;
use std::sync::{Arc, OnceLock, Weak};

/// The points across a window at the coarsest level, unless the counts are large.
const POINTS: usize = 256;
/// The probability that a bound leaves out.
const NEGLECTED: f64 = 1e-18;
/// The tilt over a whole transform, of which half is read. Wrapping is damped by e⁻²⁰, and noise grows by e¹⁰.
const TILT: f64 = 20.0;
/// Below this, a tail that is 1 less a tilted sum has few digits.
const NOISY_TAIL: f64 = 1e-9;
const WINDOWS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Fft,
    Panjer,
    Bfe,
}

#[derive(Clone, Debug)]
pub struct Effort {
    pub way: Way,
    /// Each level halves the step.
    pub level: u32,
    pub most_points: usize,
    /// The smallest tail that is measured.
    pub tail: f64,
    /// It is weak, for what it holds may hold this in turn.
    pub memory: Weak<Memory>,
}

#[derive(Debug)]
struct Window {
    step: f64,
    /// Whether the atoms lie on the lattice. If not, only that at zero is told from the rest.
    aligned: bool,
    smooth: Table,
    atoms: Table,
}

#[derive(Debug)]
struct Plan {
    /// The values of each size that matter.
    spans: Vec<(f64, f64)>,
    low: f64,
    /// That of the first window.
    width: f64,
    unit: f64,
    /// The probability of all atoms, and that every term is zero.
    atom_mass: f64,
    zero_mass: f64,
    windows: Vec<OnceLock<Box<Window>>>,
    /// Where the chance of one large loss sinks into the noise.
    remote_from: OnceLock<f64>,
    /// Where the windows end, and what lies below.
    noisy_from: OnceLock<(f64, Part)>,
}

#[derive(Debug)]
pub struct Total {
    terms: Vec<(Count, Law)>,
    /// Those of each count and size.
    means: Vec<(f64, f64)>,
    effort: Effort,
    pub(super) points: usize,
    /// The points by which rounding can move the sum.
    margin: usize,
    /// The moments are taken about this.
    pub origin: f64,
    exact: Part,
    pub support: (f64, f64),
    plan: OnceLock<Plan>,
}

/// a·b, where nothing times infinity is nothing.
fn times(a: f64, b: f64) -> f64 {
    if a == 0.0 || b == 0.0 { 0.0 } else { a * b }
}

impl Law {
    /// The sum of independent compound sums. It is in closed form where there is one. Also whether it needs a lattice.
    pub fn sum(terms: Vec<(Count, Self)>, effort: &Effort) -> Result<(Self, bool), Fault> {
        let (mut shift, mut variance, mut rest) = (0.0, 0.0, Vec::new());
        for (count, size) in terms {
            match (&count, &size) {
                (Count::Fixed(0.0), _) | (_, Self::Point(0.0)) => {}
                (Count::Fixed(n), Self::Point(x)) => shift += n * x,
                (_, Self::Point(x)) => rest.push((Count::Fixed(1.0), count.law().affine(*x, 0.0))),
                (Count::Fixed(n), Self::Family { family: Family::Normal, scale, shift: mean }) => {
                    (shift, variance) = (shift + n * mean, variance + n * scale * scale);
                }
                (Count::Fixed(n), &Self::Family { family: Family::Gamma(shape), scale, shift })
                    if effort.way == Way::Fft =>
                {
                    rest.push((
                        Count::Fixed(1.0),
                        Self::Family { family: Family::Gamma(n * shape), scale, shift: n * shift },
                    ));
                }
                (Count::Fixed(1.0), Self::Total(total)) => rest.extend(total.terms.iter().cloned()),
                (Count::Fixed(1.0), Self::Piece(piece))
                    if let Self::Total(total) = &piece.of
                        && (piece.low, piece.high) == EVERYWHERE =>
                {
                    rest.extend(
                        total
                            .terms
                            .iter()
                            .map(|(count, size)| (count.clone(), size.clone().affine(piece.slope, 0.0))),
                    );
                    shift += piece.shift;
                }
                _ => rest.push((count, size)),
            }
        }
        if variance > 0.0 {
            rest.push((Count::Fixed(1.0), Self::standard(Family::Normal).affine(variance.sqrt(), 0.0)));
        }
        let sum = match &rest[..] {
            [] => Self::Point(0.0),
            [(Count::Fixed(1.0), only)] => only.clone(),
            _ => Self::Total(Arc::new(Total::new(rest, effort.clone())?)),
        };
        let on_lattice = matches!(sum, Self::Total(_));
        Ok((sum.affine(1.0, shift), on_lattice))
    }
}

fn outline(size: &Law, neglected: f64) -> Outline {
    let (low, high) = size.span(neglected);
    let (mut edges, mut reach) =
        (Vec::from_iter((0..=16).map(|j| low + (high - low) * f64::from(j) / 16.0)), high - low);
    let above_least = size.mass(low + slack(low), f64::INFINITY);
    while reach > 1e3 * slack(low)
        && edges.len() < 600
        && size.mass(low + reach, f64::INFINITY) < 0.5 * above_least
    {
        reach *= 0.5;
        edges.push(low + reach);
    }
    edges.extend([f64::NEG_INFINITY, low + 0.5 * reach]);
    edges.sort_by(f64::total_cmp);
    edges.dedup();
    let parts = size.parts(&edges, Ask::moments(1, low));
    let mut values: Vec<(f64, f64)> = edges[1..].iter().map(|&x| (x, 0.0)).collect();
    values[0].1 = parts[0][0];
    for (j, &[mass, first, _]) in parts[1..].iter().enumerate() {
        let (from, to) = (values[j].0, values[j + 1].0);
        let upper = ((first - (from - low) * mass) / (to - from)).min(mass).max(0.0);
        values[j].1 += mass - upper;
        values[j + 1].1 += upper;
    }
    let all: f64 = values.iter().map(|value| value.1).sum();
    values.iter_mut().for_each(|value| value.1 /= all);
    Outline { span: (low, high), values, bulk: 2.0 * reach }
}

/// The least value of a function that falls and then rises, between two points.
fn least(function: impl Fn(f64) -> f64, (mut low, mut high): (f64, f64)) -> f64 {
    const GOLDEN: f64 = 0.381966;
    let mut inner = low + GOLDEN * (high - low);
    let mut best = function(inner);
    while high - low > 0.2 {
        let other = low + high - inner;
        let value = function(other);
        // Where both are infinite, the finite values lie further left.
        let (better, worse) =
            if value < best || (value == best && other < inner) { (other, inner) } else { (inner, other) };
        *(if worse < better { &mut low } else { &mut high }) = worse;
        (inner, best) = (better, best.min(value));
    }
    best
}

impl Total {
    fn new(terms: Vec<(Count, Law)>, effort: Effort) -> Result<Self, Fault> {
        let (mut mean, mut variance, mut many, mut support) = (0.0, 0.0, 0.0, (0.0, 0.0));
        let mut means = Vec::new();
        for (count, size) in &terms {
            let (law, (size_mean, size_variance), (low, high)) =
                (count.law(), size.moments(), size.support());
            let ((count_mean, count_variance), (fewest, most)) = (law.moments(), law.support());
            if count_mean > limits::MEAN_COUNT {
                let (mean, most) = (Shown(count_mean), limits::MEAN_COUNT);
                return Err(Fault::Invalid(format!(
                    "the mean count is {mean}, above the limit of {most}; use fewer, larger losses"
                )));
            }
            if effort.way == Way::Panjer && !matches!(count, Count::Fixed(_)) {
                if panjer_class(count).is_none() {
                    return Err(Fault::Invalid("Panjer's recursion needs a poisson, negative_binomial or geometric count, or a binomial with a probability of at most 0.5; use the method fft".to_owned()));
                }
                if size.mass(f64::NEG_INFINITY, -slack(0.0)) > 1e-14 {
                    return Err(Fault::Invalid(
                        "Panjer's recursion needs sizes that are not negative; use the method fft".to_owned(),
                    ));
                }
            }
            means.push((count_mean, size_mean));
            mean += times(count_mean, size_mean);
            variance += times(count_mean, size_variance) + times(count_variance, size_mean * size_mean);
            many += count_mean + 10.0 * count_variance.sqrt();
            support.0 += times(low, if low < 0.0 { most } else { fewest });
            support.1 += times(high, if high > 0.0 { most } else { fewest });
        }
        // By Hoeffding's bound, rounding n sizes moves their sum by less than 5√n steps.
        let coarsest = ((24.0 * many.sqrt()) as usize).next_power_of_two().max(POINTS);
        let points = coarsest << effort.level;
        if points > effort.most_points {
            return Err(Fault::TooLarge(format!("a sum needs a lattice of {points} points")));
        }
        let (origin, first) = if mean.is_finite() { (mean, 0.0) } else { (0.0, mean) };
        let (exact, margin) = ([1.0, first, variance], coarsest / 4);
        let total =
            Self { terms, means, effort, points, margin, origin, exact, support, plan: OnceLock::new() };
        match total.steps() {
            steps if steps > limits::LATTICE_STEPS => {
                Err(Fault::TooLarge(format!("a sum needs {steps:.1e} steps")))
            }
            _ => Ok(total),
        }
    }

    /// About the multiplications for one window.
    fn steps(&self) -> f64 {
        let points = self.points as f64;
        let each = |(at, (count, size)): (usize, &(Count, Law))| {
            let own = match (self.effort.way, count) {
                (_, Count::Fixed(1.0)) => 0.0,
                (Way::Fft, _) => count.steps(),
                (Way::Panjer, _) if panjer_class(count).is_some() => {
                    // It starts from zero, however far up the window lies.
                    let (plan, span) = (self.plan(), self.plan().spans[at]);
                    let width = if plan.windows.len() == 1 { plan.width } else { 16.0 * plan.width };
                    (plan.low / width + 1.0) * points * (span.1 / width).min(1.0) * 4.0
                }
                _ => 200.0 * (count.law().span(NEGLECTED).1 - count.law().span(NEGLECTED).0 + 30.0),
            };
            points * (own + 100.0 * size.breadth() as f64)
        };
        self.terms.iter().enumerate().map(each).sum()
    }

    fn plan(&self) -> &Plan {
        self.plan.get_or_init(|| {
            let means: Vec<f64> = self.means.iter().map(|mean| mean.0).collect();
            let memory = self.effort.memory.upgrade().unwrap_or_default();
            let outline = |((_, size), mean): (&(Count, Law), &f64)| {
                let neglected = NEGLECTED * 1e-3f64.powf(mean.max(1.0).log(1e3).ceil());
                memory.outlines.get(size, &[neglected], 200, || outline(size, neglected))
            };
            let outlines: Vec<Arc<Outline>> = self.terms.iter().zip(&means).map(outline).collect();
            let spans: Vec<_> = outlines.iter().map(|outline| outline.span).collect();
            let bulk = outlines
                .iter()
                .zip(&means)
                .map(|(outline, mean)| outline.bulk * mean.max(1.0).sqrt())
                .fold(0.0, f64::max);
            let extent = spans
                .iter()
                .zip(&means)
                .map(|(span, mean)| span.0.abs().max(span.1.abs()) * (1.0 + mean))
                .sum::<f64>();
            let bulk = bulk.max(1e-9 * extent.min(self.origin.abs())).max(1e-100);
            // P(S > x) ≤ exp(K(θ) − θx) for every θ above zero, and likewise below.
            let bound = |sign: f64| {
                let at = |ln: f64| {
                    let each = |((count, _), outline): (&(Count, Law), &Arc<Outline>)| {
                        count.cumulant(cumulant(&outline.values, sign * ln.exp()))
                    };
                    let bound =
                        (self.terms.iter().zip(&outlines).map(each).sum::<f64>() - NEGLECTED.ln()) / ln.exp();
                    if bound.is_nan() { f64::INFINITY } else { bound }
                };
                sign * least(at, (-(extent.max(bulk)).ln() - 8.0, -bulk.ln() + 8.0))
            };
            let (low, high) = (bound(-1.0).max(self.support.0), bound(1.0).min(self.support.1));
            let light = self.exact[2].is_finite() && high - low <= 100.0 * self.exact[2].sqrt().max(bulk);
            let all = |mass: &dyn Fn(&Law) -> f64| {
                self.terms
                    .iter()
                    .map(|(count, size)| count.cumulant(mass(size).min(1.0).ln()))
                    .sum::<f64>()
                    .exp()
            };
            let discrete = self.terms.iter().all(|term| term.1.atom_mass() > 1.0 - 1e-13);
            let units = self.terms.iter().map(|term| term.1.unit());
            Plan {
                spans,
                low,
                width: if light { (high - low).max(bulk) } else { bulk },
                unit: units
                    .fold(f64::INFINITY, |all, one| if one == 0.0 { 0.0 } else { common_unit(all, one) }),
                atom_mass: if discrete { 1.0 } else { all(&Law::atom_mass) },
                zero_mass: all(&|size| size.at(0.0).0),
                windows: (0..if light { 1 } else { WINDOWS }).map(|_| OnceLock::new()).collect(),
                remote_from: OnceLock::new(),
                noisy_from: OnceLock::new(),
            }
        })
    }

    fn lattice(&self, rung: usize) -> (Lattice, bool) {
        let plan = self.plan();
        let (light, width) = (plan.windows.len() == 1, plan.width * 4f64.powi(rung as i32));
        let has_unit = plan.unit > 0.0 && plan.unit.is_finite();
        // A window that starts far beyond every measure needs fewer points.
        let from = plan.low + 0.25 * width;
        let is_far = rung > 2
            && plan.low == 0.0
            && from > 4.0 * self.origin
            && self.one_large_loss((from, f64::INFINITY), 0)[0] < 1e-2 * self.effort.tail
            && self.margin <= POINTS / 4;
        let points = if is_far { self.points / 4 } else { self.points };
        // A lattice on which the sum is exact is worth many more points.
        let most = if self.effort.way == Way::Fft { 32 * self.points } else { self.points };
        let exact = has_unit
            && plan.atom_mass == 1.0
            && width / plan.unit <= most.min(self.effort.most_points) as f64;
        let (step, len) = if exact {
            (plan.unit, 2 * ((width / plan.unit) as usize + 2).next_power_of_two())
        } else {
            let (base, least) = (
                if has_unit { plan.unit } else { 1.0 },
                width / points as f64 / if light { 1.45 } else { 1.0 },
            );
            (base * (least / base).log2().ceil().exp2(), 2 * points)
        };
        let mut start = (plan.low / step).floor() as i64 - if exact { 0 } else { self.margin as i64 };
        if self.support.0 >= 0.0 {
            start = start.max(0);
        }
        let (tilt, used) = match light {
            true => (0.0, len),
            false => {
                (TILT / len as f64, (((plan.low + width) / step) as i64 - start + 3).min(len as i64) as usize)
            }
        };
        (Lattice { step, start, len, used, tilt }, has_unit && step <= plan.unit)
    }

    fn window(&self, rung: usize) -> &Window {
        let plan = self.plan();
        plan.windows[rung].get_or_init(|| {
            let (lattice @ Lattice { step, start, len, .. }, aligned) = self.lattice(rung);
            let masses = |share| {
                let terms =
                    self.terms.iter().zip(&plan.spans).map(|((count, size), &span)| (count, size, span));
                lattice.masses(
                    terms,
                    share,
                    self.effort.way,
                    &self.effort.memory.upgrade().unwrap_or_default(),
                )
            };
            let place = |j: usize| (start + j as i64) as f64 * step;
            let mut smooth = if aligned && plan.atom_mass == 1.0 { Vec::new() } else { masses(Share::All) };
            let mut atoms: Vec<(usize, f64)> = match aligned && plan.atom_mass - plan.zero_mass > 1e-15 {
                true => masses(Share::Atoms).into_iter().enumerate().filter(|atom| atom.1 > 0.0).collect(),
                false => Vec::from_iter(
                    (start <= 0 && -start < len as i64).then_some((-start as usize, plan.zero_mass)),
                ),
            };
            atoms.retain(|atom| atom.1 > 0.0);
            for &(j, mass) in &atoms {
                smooth.get_mut(j).into_iter().for_each(|all| *all -= mass);
            }
            let (least, most) = self.support;
            let cell = |(j, mass): (usize, &f64)| {
                let [low, high] = [-0.5, 0.5].map(|half| (place(j) + half * step).clamp(least, most));
                Cell::new(low, high, *mass)
            };
            let atoms = atoms.into_iter().map(|(j, mass)| Cell::new(place(j), place(j), mass));
            Box::new(Window {
                step,
                aligned,
                smooth: Table::of_lattice(
                    self.origin,
                    smooth.iter().enumerate().map(cell).with_checkpoints().collect(),
                    place,
                ),
                atoms: Table::of_masses(self.origin, atoms.collect()),
            })
        })
    }

    fn rung(&self, x: f64) -> usize {
        let plan = self.plan();
        // The exponent of the number just below is its logarithm, rounded up, less 1.
        let exponent = (((x - plan.low) / plan.width).max(1.0).next_down().to_bits() >> 52) as usize;
        let rung = (exponent - 1021) / 2;
        rung.min(plan.windows.len() - 1)
    }

    fn window_ends(&self, x: f64) -> Ends {
        let window = self.window(self.rung(x));
        let (smooth, atoms) = (window.smooth.ends(x), window.atoms.ends(x));
        let below = plus(smooth.below, atoms.below);
        if self.plan().windows.len() == 1 {
            return Ends { below, above: plus(smooth.above, atoms.above) };
        }
        Ends { below, above: plus(self.exact, scaled(below, -1.0)) }
    }

    /// The part between two values that one large loss gives, on top of the mean of the others.
    fn one_large_loss(&self, (low, high): (f64, f64), order: usize) -> Part {
        self.terms.iter().zip(&self.means).fold([0.0; 3], |sum, ((count, size), &(count_mean, size_mean))| {
            let others = self.origin
                - if matches!(count, Count::Fixed(_)) && self.exact[1] == 0.0 { size_mean } else { 0.0 };
            let part = size.part((low - others, high - others), Ask::moments(order, 0.0));
            plus(sum, scaled(moved(part, 1.0, others - self.origin), count_mean))
        })
    }

    /// Where one large loss takes over from the windows, if x is beyond that, with what lies below there.
    fn beyond_noise(&self, x: f64) -> Option<(f64, Part)> {
        let plan = self.plan();
        if plan.windows.len() == 1 {
            return None;
        }
        let last = plan.low + plan.width * 4f64.powi(WINDOWS as i32 - 2);
        let steps = || (1..2 * WINDOWS as i32 - 4).map(|step| plan.low + plan.width * 2f64.powi(step));
        let is_remote =
            |&x: &f64| x > self.origin && self.one_large_loss((x, f64::INFINITY), 0)[0] < NOISY_TAIL;
        // This takes no window, and so spares most calls the search below.
        let remote = *plan.remote_from.get_or_init(|| steps().find(is_remote).unwrap_or(last));
        if x <= remote {
            return None;
        }
        let from = plan.noisy_from.get_or_init(|| {
            let from = steps()
                .find(|&x| x >= remote && self.window_ends(x).above[0] < 4.0 * NOISY_TAIL)
                .unwrap_or(last);
            (from, self.window_ends(from).below)
        });
        (x > from.0).then_some(*from)
    }

    pub fn ends(&self, x: f64, ask: Ask) -> Ends {
        if ask.atoms_only && self.plan().atom_mass < 1.0 {
            let below = if x == f64::NEG_INFINITY {
                [0.0; 3]
            } else {
                self.window(self.rung(x).min(8)).atoms.ends(x).below
            };
            return Ends { below, above: [f64::INFINITY; 3] };
        }
        if x < self.support.0 || x == EVERYWHERE.0 {
            return Ends { below: [0.0; 3], above: self.exact };
        }
        if x >= self.support.1 {
            return Ends { below: self.exact, above: [0.0; 3] };
        }
        match self.beyond_noise(x) {
            None => self.window_ends(x),
            Some((from, below)) => Ends {
                below: plus(below, self.one_large_loss((from, x), ask.order)),
                above: self.one_large_loss((x, f64::INFINITY), ask.order),
            },
        }
    }

    /// The probability of x itself, and the density there.
    pub fn at(&self, x: f64) -> (f64, f64) {
        if x < self.support.0 || x > self.support.1 {
            return (0.0, 0.0);
        }
        if self.beyond_noise(x).is_some() {
            let half = 1e-4 * (x - self.origin);
            return (0.0, self.one_large_loss((x - half, x + half), 0)[0] / (2.0 * half));
        }
        let window = self.window(self.rung(x));
        let atom =
            if x == 0.0 && self.support.0 == 0.0 { self.plan().zero_mass } else { window.atoms.at(x).0 };
        (atom, window.smooth.at(x).1)
    }

    /// See [`Law::noise`]. The least value is exact, and so is the far side of a heavy tail.
    pub fn noise(&self, x: f64) -> [f64; 2] {
        let plan = self.plan();
        let mass = match plan.windows.len() {
            _ if x <= self.support.0 => 0.0,
            1 => f64::EPSILON * (2.0 + 0.1 * self.means.iter().map(|mean| mean.0).sum::<f64>()),
            _ if x > plan.low + 4.0 * plan.width && self.ends(x, Ask::MASS).above[0] < 0.5 => 0.0,
            _ => (-TILT).exp(),
        };
        [mass, mass / self.exact[2].sqrt().min(plan.width)]
    }

    pub fn unit(&self) -> f64 {
        self.plan().unit
    }

    pub fn atoms(&self) -> Vec<(f64, f64)> {
        let plan = self.plan();
        let rungs = (0..plan.windows.len().min(12)).take_while(|&rung| rung == 0 || self.lattice(rung).1);
        let cells = rungs.flat_map(|rung| {
            self.window(rung).atoms.cells.iter().filter(move |cell| self.rung(cell.low) == rung)
        });
        cells.map(|cell| (cell.low, cell.mass)).collect()
    }

    pub fn resolution(&self, x: f64) -> f64 {
        let is_outside = x < self.support.0 || x > self.support.1 || self.beyond_noise(x).is_some();
        if is_outside { 0.0 } else { self.window(self.rung(x)).step }
    }

    /// How far the lattice may have moved atoms near x.
    pub fn grain(&self, x: f64) -> f64 {
        let plan = self.plan();
        if plan.atom_mass - plan.zero_mass < 1e-5 || x <= self.support.0 || self.beyond_noise(x).is_some() {
            return 0.0;
        }
        let window = self.window(self.rung(x));
        if window.aligned { 0.0 } else { window.step }
    }
}
