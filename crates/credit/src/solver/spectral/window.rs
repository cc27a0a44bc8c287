//! The stretch of losses that one period of the Fourier series covers, and the damping that keeps the rest out.
//!
//! The series inverts E[e^(−(θ + iω)·L)] at ω = 2πk/W. So the distribution function at x also picks up that at x + W,
//! weakened by e^(−θW), and that at x − W, strengthened by as much (Abate and Whitt, *The Fourier-series method for
//! inverting transforms of probability distributions*). The first is nearly 1, and is taken off in closed form. So a
//! long right tail needs no room, and the window is set by how far gains reach. Chernoff's bound limits both.

use super::obligors::Obligors;
use super::proposal::Nodes;
use lossfold_numerics::kernel::batch::{NODES, Row, entries};
use lossfold_numerics::{bracket, parallel};
use lossfold_run::Checkpoints;

/// Chernoff's bound is taken at this many rates on each side, each this many times the one before.
const RATES: usize = 14;
const RATE_RATIO: f64 = 1.9;
/// Above this exponent a term is bounded by itself, so that it stays within single precision.
const LARGE_EXPONENT: f64 = 60.0;
/// The filter's ringing from the body of the law has died out this many cells away, even at half the band.
const CLEARANCE: f64 = 56.0;
/// The first grid has no more cells than this, however far gains reach. Finer ones follow where they are needed.
const MOST_FIRST_CELLS: f64 = 4096.0;
/// θW is at least this, which keeps the closed forms clear of cancellation.
const LEAST_DAMPING: f64 = 1.0;

/// Losses here are in units, from the loss at which every variable is zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub origin: f64,
    /// W and θ.
    pub period: f64,
    pub damping: f64,
    /// Of the first grid.
    pub cells: usize,
    /// Of the grid that has a cell for each unit, if every loss is a whole number of them and it is not too large.
    pub exact_cells: Option<usize>,
}

/// What a window has to serve.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// The losses that will be read lie between these.
    pub lowest: f64,
    pub highest: f64,
    /// The width of the first grid's cells.
    pub step: f64,
    /// The probability that may wrap around from each side.
    pub wrapped: f64,
    /// The most cells that an exact grid may have, or 0.
    pub most_exact_cells: usize,
}

impl Window {
    pub fn top(&self) -> f64 {
        self.origin + self.period
    }
}

/// The next length up from this whose FFT is quick.
pub fn quick_length(least: f64) -> usize {
    let power = (least.ceil().max(64.0) as usize).next_power_of_two() / 8;
    [5, 6, 8]
        .map(|times| times * power)
        .into_iter()
        .find(|&length| length as f64 >= least)
        .expect("the last is long enough")
}

/// Bounds on both tails of the loss.
pub struct Bounds {
    rates: [f64; RATES],
    /// For gains and then losses: at each node its weight, and the log of the mean of e^(rate × that) at each rate.
    nodes: [Vec<(f64, [f64; RATES])>; 2],
    /// The least and the most that can be lost, and the largest single gain.
    ends: (f64, f64),
    largest_gain: f64,
}

impl Bounds {
    /// `scale` is about the distance from the body of the law to its tail.
    pub fn new(obligors: &Obligors, sweep: &[Nodes], scale: f64, ends: (f64, f64)) -> Self {
        let of_variable = |index: usize| {
            (0..obligors.variables[index].atoms.len()).map(move |atom| obligors.ends(index, atom))
        };
        let by_atom = Vec::from_iter((0..obligors.variables.len()).with_checkpoints().flat_map(of_variable));
        let largest_gain = by_atom.iter().map(|ends| -ends.0).fold(0.0, f64::max);
        let first = 0.2 / scale.max(0.25 * largest_gain);
        let rates = std::array::from_fn(|at| first * RATE_RATIO.powi(at as i32));
        let chances: Vec<_> = parallel::each(sweep, |nodes| split_chances(obligors, &by_atom, nodes));
        let side = |sign: f64| {
            let by_rate: Vec<Vec<[f64; NODES]>> =
                parallel::each(&rates, |rate| log_generating(obligors, &by_atom, &chances, sign * rate));
            let node = |at: usize| {
                (
                    sweep[at / NODES].weights[at % NODES],
                    std::array::from_fn(|rate| by_rate[rate][at / NODES][at % NODES]),
                )
            };
            (0..sweep.len() * NODES).map(node).collect()
        };
        Self { rates, nodes: [side(-1.0), side(1.0)], ends, largest_gain }
    }

    /// A bound on the probability beyond an amount of gain or loss, from the rates above `least_rate`.
    fn beyond(&self, side: usize, amount: f64, least_rate: f64) -> f64 {
        let first = self.rates.partition_point(|&rate| rate < least_rate);
        let bound = |logs: &[f64; RATES]| {
            (first..RATES).map(|at| logs[at] - self.rates[at] * amount).fold(0.0, f64::min).exp()
        };
        self.nodes[side].iter().map(|(weight, logs)| weight * bound(logs)).sum()
    }

    fn distance(&self, side: usize, probability: f64, least_rate: f64) -> f64 {
        let (mut near, mut far) = if side == 0 { (-self.ends.1, -self.ends.0) } else { self.ends };
        let excess = |amount: f64| probability.ln() - self.beyond(side, amount, least_rate).max(1e-300).ln();
        if excess(far) <= 0.0 || excess(near) >= 0.0 {
            return far;
        }
        (near, far) = bracket::narrow(excess, (near, far), 1e-3 / self.rates[0]);
        far.max(near)
    }

    /// At most this probability lies below the result.
    pub fn lower(&self, probability: f64) -> f64 {
        -self.distance(0, probability, 0.0)
    }

    pub fn upper(&self, probability: f64) -> f64 {
        self.distance(1, probability, 0.0)
    }

    /// `tail` is the probability above the lowest loss that will be read.
    pub fn window(&self, demand: Demand, tail: f64) -> Window {
        /// Atoms with more probability than this ring far enough to need the clearance.
        const RINGING: f64 = 1e-3;
        let Demand { lowest, highest, wrapped, .. } = demand;
        let (body, mut step) = (self.lower(RINGING), demand.step);
        let mut period = (highest - self.lower(wrapped)).max(highest.max(0.0) + self.largest_gain);
        let mut exponent = LEAST_DAMPING;
        // A longer period needs less damping, and less damping a shorter period, so a few rounds settle both.
        for _ in 0..3 {
            step = step.max(period / MOST_FIRST_CELLS);
            period = period.max(highest - body + CLEARANCE * step);
            exponent = self.exponent(lowest + period, tail, wrapped);
            // Gains must thin out faster than each further period strengthens them.
            let needed =
                highest + self.distance(0, wrapped * (-exponent).exp(), 1.3 * exponent / period) + step;
            if needed <= period {
                break;
            }
            period = needed.min(1.5 * period);
        }
        let damping = exponent / period;
        period = period.max(highest + self.distance(0, wrapped * (-exponent).exp(), 1.3 * damping) + step);
        let exact_cells =
            Some(period + 2.0).filter(|&cells| cells <= demand.most_exact_cells as f64).map(quick_length);
        let (period, top) =
            exact_cells.map_or((period, highest), |cells| (cells as f64, highest.ceil() + 1.0));
        let cells = quick_length((period / step).min(MOST_FIRST_CELLS));
        // An exact grid that is hardly longer than the first is the only one.
        let cells = exact_cells.filter(|&exact| exact <= 2 * cells).unwrap_or(cells);
        Window { origin: top - period, period, damping: exponent / period, cells, exact_cells }
    }

    /// The θW at which so little wraps around from beyond a loss.
    fn exponent(&self, loss: f64, tail: f64, wrapped: f64) -> f64 {
        let beyond = if loss >= self.ends.1 { 0.0 } else { self.beyond(1, loss, 0.0).min(tail) };
        (beyond / wrapped).ln().max(LEAST_DAMPING)
    }
}

/// For each atom, its probability, and the part of that to put at its greatest loss and not at its least so that its
/// mean holds. No law between those two has a greater mean of a convex function.
fn split_chances(obligors: &Obligors, ends: &[(f64, f64)], nodes: &Nodes) -> Vec<[Row; 2]> {
    let (chances, mut split) =
        (obligors.chances_at(&nodes.factors), Vec::with_capacity(obligors.losses.len()));
    for (index, variable) in obligors.variables.iter().enumerate().with_checkpoints() {
        for (atom, &chance) in chances.atoms[entries(&variable.atoms)].iter().enumerate() {
            let ((least, most), size) = (ends[variable.atoms.start as usize + atom], obligors.sizes[index]);
            let share = || {
                (obligors.moment(variable, atom, 1, &chances) - (least / size) as f32)
                    * (size / (most - least)) as f32
            };
            split.push([
                chance,
                if most > least {
                    chance * Row(share().map(|share| share.clamp(0.0, 1.0)))
                } else {
                    Row::ZERO
                },
            ]);
        }
    }
    split
}

/// A bound on ln E[e^(rate·L)] at each node of each batch.
fn log_generating(
    obligors: &Obligors,
    ends: &[(f64, f64)],
    chances: &[Vec<[Row; 2]>],
    rate: f64,
) -> Vec<[f64; NODES]> {
    let (mut sums, mut products) = (vec![Row::ZERO; chances.len()], vec![[1.0f64; NODES]; chances.len()]);
    let (mut logs, mut growths) = (vec![[0.0; NODES]; chances.len()], Vec::new());
    let mut pending = 0.0;
    let mut flush = |products: &mut Vec<[f64; NODES]>, times: f64, plus: f64| {
        for (log, product) in logs.as_flattened_mut().iter_mut().zip(products.as_flattened_mut()) {
            *log += times * (std::mem::replace(product, 1.0).ln() + plus);
        }
    };
    for variable in obligors.variables.iter().with_checkpoints() {
        let (atoms, copies) = (entries(&variable.atoms), f64::from(variable.copies));
        let exponents = |atom: usize| <[f64; 2]>::from(ends[atoms.start + atom]).map(|loss| rate * loss);
        let largest = (0..atoms.len()).flat_map(exponents).fold(0.0, f64::max);
        growths.clear();
        growths.extend((0..atoms.len()).map(|atom| {
            let (growth, [low, high]) =
                (|exponent: f64| (exponent.min(LARGE_EXPONENT) as f32).exp() - 1.0, exponents(atom));
            if low == high { [growth(low); 2] } else { [growth(low), growth(high)] }
        }));
        let excess = |chances: &Vec<[Row; 2]>| {
            let atoms = chances[atoms.clone()].iter().zip(&growths);
            atoms.fold(Row::ZERO, |sum, (&[all, upper], &[low, high])| {
                sum + (all - upper) * low + upper * high
            })
        };
        if largest < 1.0 {
            // ln(1 + x) is at most x, and close to it here.
            sums.iter_mut().zip(chances).for_each(|(sum, chances)| *sum += excess(chances) * copies as f32);
            continue;
        }
        // One logarithm serves as many factors as a product can hold.
        let alone = variable.copies > 1;
        pending += largest.clamp(5.0, LARGE_EXPONENT);
        if alone || pending > 600.0 {
            flush(&mut products, 1.0, 0.0);
            pending = LARGE_EXPONENT;
        }
        for (products, chances) in products.iter_mut().zip(chances) {
            products
                .iter_mut()
                .zip(*excess(chances))
                .for_each(|(product, excess)| *product *= f64::from((1.0 + excess).max(0.01)));
        }
        let rest = (largest - LARGE_EXPONENT).max(0.0);
        if alone {
            flush(&mut products, copies, rest);
        } else {
            sums.iter_mut().for_each(|sum| *sum = *sum + rest as f32);
        }
    }
    flush(&mut products, 1.0, 0.0);
    logs.iter()
        .zip(sums)
        .map(|(logs, sums)| std::array::from_fn(|node| logs[node] + f64::from(sums[node])))
        .collect()
}
