//! Reads a node's figures from its law at each level, and their errors from how they move between levels.

use crate::answer::{Figure, Measures, Node, Pmf};
use crate::graph::Shape;
use crate::law::{Ask, Law};
use crate::network::Found;
use crate::rounding::slack;

/// What closed forms are good to, relative to the figure.
const ROUNDING: f64 = 1e-11;

/// A jump that is smeared over a cell misplaces at most about this share of the third difference that it leaves.
const ROUGHNESS: f64 = 0.25;

/// The figure that some levels point to. Each level halves a step whose square the error goes as.
///
/// A lattice keeps to that law closely. Cells may seem to by chance, so they must show it twice.
fn settle(values: &[f64], in_cells: bool) -> Figure {
    let (value, steps) =
        (values[values.len() - 1], Vec::from_iter(values.windows(2).map(|pair| pair[1] - pair[0])));
    let is_square = |before: f64, last: f64| (2.8..=6.0).contains(&(before / last));
    let (value, error) = match steps[..] {
        _ if !value.is_finite() => (value, Some(0.0)),
        // Richardson's extrapolation. It is never trusted to gain more than a factor of five.
        [ref earlier @ .., before, last] if is_square(before, last) => {
            let least = match earlier.last() {
                _ if !in_cells => 1.0 / 15.0,
                Some(&earliest) if is_square(earliest, before) => 0.1,
                Some(_) => 1.0,
                None => 0.4,
            };
            (value + last / 3.0, Some((0.5 * (4.0 * last - before).abs()).max(least * last.abs())))
        }
        [ref earlier @ .., before, last] => {
            // The sum of the steps to come, if they shrink as slowly as the last one did, and no less than
            // what the steps before lead one to expect.
            let to_come = if before / last > 1.0 { 1.0 / (before / last - 1.0).clamp(0.1, 1.0) } else { 1.5 };
            let expected = before.abs().max(earlier.last().map_or(0.0, |step| step.abs() / 8.0))
                / if in_cells { 2.0 } else { 5.0 };
            (value, Some((2.0 * to_come * last.abs()).max(expected)))
        }
        // Two levels prove nothing, unless they are the same.
        [last] => (value, (last.abs() <= 1e-13 * value.abs()).then_some(0.0)),
        [] => (value, None),
    };
    Figure { value, error: error.filter(|error| error.is_finite()) }
}

/// The figures of one node, level by level.
#[derive(Clone)]
pub struct Reading {
    pub node: Node,
    shape: Shape,
    /// Whether an observation may have made its tails lighter.
    informed: bool,
    /// Whether anything in its network went through intervals.
    pub in_cells: bool,
    /// The relative error of what it was computed from.
    inherited: f64,
    /// At each level: the states' probabilities, or the mean, the deviation and three figures for each confidence.
    history: Vec<Vec<f64>>,
    /// At each level, how many times the tolerance the worst error was.
    excess: Vec<f64>,
    pub law: Option<Law>,
    /// Whether the mean and the deviation meet the tolerance too.
    pub moments_settled: bool,
}

/// E[X | X > from] and E[(X − about)⁺] beyond `from`.
fn beyond(law: &Law, from: f64, about: f64) -> [f64; 2] {
    let [mass, excess, _] = law.part((from, f64::INFINITY), Ask::moments(1, about));
    let excess = if excess.is_nan() { f64::INFINITY } else { excess.max(0.0) };
    [about + if mass > 0.0 { excess / mass } else { 0.0 }, excess]
}

impl Reading {
    pub fn new(node: Node, shape: Shape, informed: bool, inherited: f64) -> Self {
        Self {
            node,
            shape,
            informed,
            in_cells: false,
            inherited,
            history: Vec::new(),
            excess: Vec::new(),
            law: None,
            moments_settled: true,
        }
    }

    pub fn levels(&self) -> u32 {
        self.history.len() as u32
    }

    fn note(&mut self, excess: f64) {
        self.excess.push(excess);
        self.node.converged = excess <= 1.0;
    }

    /// Whether three more levels have not even halved its error.
    pub fn has_stalled(&self) -> bool {
        matches!(self.excess[..], [_, _, _, .., before, _, _, last] if last > 1.0 && last > 0.5 * before)
    }

    fn figure(&self, index: usize, exact: bool) -> Figure {
        let values: Vec<f64> = self.history.iter().map(|level| level[index]).collect();
        if exact {
            Figure { value: values[values.len() - 1], error: Some(0.0) }
        } else {
            settle(&values, self.in_cells)
        }
    }

    /// Takes in the next level. It is `exact` if a finer one would give the same, and `noise` is a relative error
    /// that no level would lessen.
    pub fn add(&mut self, found: Found, exact: bool, noise: f64, confidences: &[f64], tolerance: f64) {
        let inherited = if found.variance == 0.0 && self.informed { 0.0 } else { self.inherited + noise };
        // How many times the tolerance an error is.
        let times = |figure: &Figure, floor: f64| match figure.error {
            Some(0.0) => 0.0,
            error => error.map_or(f64::INFINITY, |error| error / (tolerance * figure.value.abs().max(floor))),
        };
        let law = &found.law;
        if !self.node.states.is_empty() {
            self.history.push(
                (0..self.node.states.len())
                    .map(|state| law.mass(state as f64 - 0.5, state as f64 + 0.5))
                    .collect(),
            );
            for state in 0..self.node.states.len() {
                let Figure { value, error } = self.figure(state, exact);
                let value = value.clamp(0.0, 1.0);
                self.node.states[state].1 =
                    Figure { value, error: error.map(|error| error + (inherited + ROUNDING) * value) };
            }
            let deviation = |state: &Figure| (state.value * (1.0 - state.value)).sqrt().max(1e-3);
            let worst = self
                .node
                .states
                .iter()
                .map(|state| times(&state.1, 0.1 * deviation(&state.1)))
                .fold(0.0, f64::max);
            return self.note(worst);
        }

        // Cells have every moment. Where the model's tail has not, the outermost of them hold a good share of it.
        let lacks = |side: usize, order: usize| {
            let whole = if order == 1 {
                found.variance.sqrt().min(found.mean.abs() + found.remote[0])
            } else {
                found.variance
            };
            found.in_cells
                && self.shape.tails[side] <= order as f64
                && (!(self.informed || self.shape.doubtful) || found.remote[order - 1] > 0.03 * whole)
        };
        let mean = found.mean + if lacks(1, 1) { f64::INFINITY } else { 0.0 }
            - if lacks(0, 1) { f64::INFINITY } else { 0.0 };
        let deviation = if lacks(0, 2) || lacks(1, 2) || !mean.is_finite() {
            f64::INFINITY
        } else {
            found.variance.sqrt()
        };
        let mut level = vec![mean, deviation];
        for (at, &confidence) in confidences.iter().enumerate() {
            let before = self.history.last().map(|level| level[2 + 3 * at]).filter(|&before| before != 0.0);
            let var = law.quantile(
                confidence,
                before.map_or_else(
                    || law.foothold(),
                    |before| (before, 0.01 * before.abs().min(deviation).max(slack(before))),
                ),
            );
            let from = if self.shape.whole { (var - 0.5).ceil() - 0.5 } else { var - slack(var) };
            let endless = if lacks(1, 1) { f64::INFINITY } else { 0.0 };
            level.extend([
                var,
                var + beyond(law, var, var)[1] / (1.0 - confidence) + endless,
                beyond(law, from, from)[0].max(var) + endless,
            ]);
        }
        self.history.push(level);

        let floor = 0.1
            * if deviation.is_finite() {
                deviation
            } else {
                law.quantile(0.75, law.foothold()) - law.quantile(0.25, law.foothold())
            };
        let widened = |figure: Figure, by: f64| match figure.value.is_finite() {
            true => Figure {
                error: figure
                    .error
                    .map(|error| error + by + (inherited + ROUNDING) * figure.value.abs().max(floor)),
                ..figure
            },
            false => figure,
        };
        let [mean, deviation] = [0, 1].map(|index| self.figure(index, exact));
        self.moments_settled = times(&mean, floor) <= 1.0 && times(&deviation, 0.0) <= 1.0;
        // A cell is taken at its middle. Of a power tail that it cuts off, far more may lie beyond that.
        let order = self.shape.tails[0].min(self.shape.tails[1]);
        let remote = [0, 1].map(|at| match (found.remote[at], order - (at + 1) as f64) {
            (remote, _) if !remote.is_finite() => 0.0,
            (remote, spare) if spare > 0.0 => remote * (1.0 + 1.5 / spare.max(0.01)),
            (remote, _) => remote,
        });
        let mut measures = Vec::new();
        for (at, &confidence) in confidences.iter().enumerate() {
            let [mut var, shortfall, mut conditional] =
                [2, 3, 4].map(|index| self.figure(index + 3 * at, exact));
            let last = self.history[self.history.len() - 1][2 + 3 * at];
            if law.at(last).0 > 0.0 {
                let step = if exact {
                    Some(0.0)
                } else {
                    self.law
                        .as_ref()
                        .filter(|_| shortfall.error.is_some())
                        .map(|before| step_error(law, before, last, confidence))
                };
                var = Figure { value: last, error: step.map(|step| step + inherited * last.abs()) };
                conditional.error = conditional.error.map(|error| {
                    if step == Some(0.0) {
                        error
                    } else {
                        error + step.unwrap_or(0.0) + (shortfall.value - conditional.value).abs()
                    }
                });
            } else if self.shape.whole {
                // An interval of whole numbers is read as a smooth law, which is good to a small part of one.
                let (whole, reach) =
                    (|x: f64| (x - 0.5).ceil() + 0.0, var.error.map(|error| error + 0.1 + law.grain(last)));
                let value = whole(var.value);
                var = Figure {
                    value,
                    error: reach.map(|reach| {
                        (whole(var.value + reach) - value).max(value - whole(var.value - reach))
                            + inherited * value.abs()
                    }),
                };
                conditional.error = conditional.error.zip(var.error).map(|(own, step)| own + step);
            } else {
                // An extrapolation takes in a third of what the level before has misread.
                let before = self.law.as_ref().map_or(0.0, |before| roughness(before, last) / 3.0);
                var = widened(var, law.grain(last) + if exact { 0.0 } else { roughness(law, last) + before });
            }
            let unchecked = remote[0] / (1.0 - confidence);
            let [expected_shortfall, tail_conditional_expectation] =
                [shortfall, conditional].map(|figure| widened(figure, unchecked));
            measures.push(Measures {
                confidence,
                value_at_risk: var,
                expected_shortfall,
                tail_conditional_expectation,
            });
        }
        let each = measures.iter().flat_map(|at| [&at.value_at_risk, &at.expected_shortfall]);
        self.note(each.map(|figure| times(figure, floor)).fold(0.0, f64::max));
        self.node.mean = Some(widened(mean, remote[0])).filter(|mean| !mean.value.is_nan());
        self.node.standard_deviation =
            Some(widened(deviation, (remote[1] / deviation.value).min(remote[1].sqrt())));
        (self.node.measures, self.law) = (measures, Some(found.law));
    }
}

/// How far a quantile at x can be off because the density is taken as straight within a cell.
///
/// Where it is smooth that is far less than the levels show. But a jump or an atom within two cells is smeared over them,
/// and by chance several levels may then agree.
fn roughness(law: &Law, x: f64) -> f64 {
    let width = law.resolution(x);
    if width <= slack(x) {
        return 0.0;
    }
    let edges = [-2.5, -1.5, -0.5, 0.5, 1.5, 2.5].map(|cells| x + cells * width);
    let masses = Vec::from_iter(law.parts(&edges, Ask::MASS).iter().map(|part| part[0]));
    let bend = masses
        .windows(4)
        .map(|four| (four[3] - 3.0 * (four[2] - four[1]) - four[0]).abs())
        .fold(0.0, f64::max);
    width * (ROUGHNESS * bend / masses[2].max(f64::MIN_POSITIVE)).min(2.0)
}

/// How far a VaR that lies on an atom can move, if the tail beside it is as unsure as it has changed since the level
/// before.
fn step_error(law: &Law, before: &Law, var: f64, confidence: f64) -> f64 {
    let change = |x: f64| (law.mass(x, f64::INFINITY) - before.mass(x, f64::INFINITY)).abs();
    let doubt = 2.0 * change(var + slack(var)).max(change(var - slack(var)));
    // Less than this is the allowance within which a tail counts as equal.
    if doubt < 1e-13 * (1.0 - confidence) {
        return 0.0;
    }
    let others =
        [(confidence - doubt).max(0.5 * confidence), (confidence + doubt).min(0.5 + 0.5 * confidence)];
    others.into_iter().map(|other| (law.quantile(other, law.foothold()) - var).abs()).fold(0.0, f64::max)
}

/// The atoms of a law, and the rest in narrow bins, each at its mean. The bins are even up to this tail.
pub fn pmf(law: &Law, tail: f64) -> Pmf {
    /// The even bins across the bulk. Beyond it each is a tenth wider than the one before.
    const BINS: usize = 8000;
    const MOST_ATOMS: usize = 1 << 20;
    let mut atoms: Vec<f64> =
        law.atoms().into_iter().filter(|atom| atom.1 > 0.0).map(|atom| atom.0).take(MOST_ATOMS).collect();
    atoms.sort_by(f64::total_cmp);
    let [least, low, high, most] =
        [1e-10, 1e-3, 1.0 - tail, 1.0 - 1e-10].map(|share| law.quantile(share, law.foothold()));
    let step = (high - low) / BINS as f64;
    let mut edges: Vec<f64> = (0..=BINS).map(|bin| low + step * bin as f64).collect();
    let beyond = (1..1000).map(|bin| {
        step * (bin as f64).max(10.0 * (1.1f64.powi(bin - 200) - 1.0) + 200.0 * f64::from(bin > 200))
    });
    edges.extend(
        beyond.flat_map(|distance| [low - distance, high + distance]).filter(|x| (least..most).contains(x)),
    );
    edges.retain(|x| {
        atoms
            .get(atoms.partition_point(|atom| atom + 2.0 * slack(*atom) < *x))
            .is_none_or(|atom| atom - 2.0 * slack(*atom) > *x)
    });
    edges.extend(
        atoms.iter().flat_map(|&x| [x - slack(x), x + slack(x)]).chain([f64::NEG_INFINITY, f64::INFINITY]),
    );
    edges.sort_by(f64::total_cmp);
    edges.dedup();
    let mut pmf = Pmf::default();
    for (ends, [mass, first, _]) in
        edges.windows(2).zip(law.parts(&edges, Ask::moments(1, low))).filter(|bin| bin.1[0] > 0.0)
    {
        let atom = atoms.get(atoms.partition_point(|&atom| atom <= ends[0])).filter(|&&atom| atom <= ends[1]);
        let places = [atom.copied().unwrap_or(f64::NAN), low + first / mass, ends[0], ends[1]];
        let loss = places.into_iter().find(|x| x.is_finite()).unwrap_or(low).clamp(ends[0], ends[1]);
        match pmf.probabilities.last_mut() {
            Some(last) if pmf.losses.last() == Some(&loss) => *last += mass,
            _ => {
                pmf.losses.push(loss);
                pmf.probabilities.push(mass);
            }
        }
    }
    let all: f64 = pmf.probabilities.iter().sum();
    pmf.probabilities.iter_mut().for_each(|mass| *mass /= all);
    pmf
}
