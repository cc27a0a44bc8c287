//! Each position's share of VaR and ES, and the factors in the tail.
//!
//! These are means over the paths that end in certain cells. A second pass finds those paths, and draws them
//! once more with a witness to each obligor's fate. It keeps a few batches of paths apart, whose scatter gives the
//! errors.

mod errors;

use super::estimates::{Estimates, Level};
use super::{Paths, padded};
use crate::book::Book;
use crate::measure::uncertainty::{Means, add_up_to, most_classes};
use crate::measure::{Answer, Pair};
use crate::solver::{Problem, in_time};
use errors::Errors;
use lossfold_numerics::cubature::Comparison;
use lossfold_numerics::kernel::paths::{self, FIRST_FACTOR, Witness};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::parallel;
use lossfold_run::{Error, Stop, Watch};
use std::ops::{Range, RangeInclusive};

/// The paths are split into at most this many parts, whose sums are added in a fixed order.
const PARTS: u64 = 64;
/// With fewer paths than this behind them, contributions to VaR are mostly noise.
const FEW: f64 = 1000.0;
/// Drawing a path with a witness takes about this many times as long as drawing it.
const WITNESS_COST: f64 = 5.0;

/// Weights by cell that make a mean: each run of cells with its own.
#[derive(Clone)]
struct Payoff(Vec<(RangeInclusive<i64>, f64)>);

impl Payoff {
    fn at(&self, cell: i64) -> f64 {
        self.0.iter().filter(|run| run.0.contains(&cell)).map(|run| run.1).sum()
    }
}

/// For each threshold, then each mark, then each factor, one sum per payoff. The weights and their squares come last.
struct Sums<'a> {
    payoffs: usize,
    first_mark: usize,
    /// For each path, its weight in each payoff.
    weights: &'a [f64],
    sums: &'a mut [f64],
}

impl Sums<'_> {
    #[inline]
    fn add(&mut self, entry: usize, path: usize, amount: f64) {
        let (sums, weights) = (&mut self.sums[entry * self.payoffs..], &self.weights[path * self.payoffs..]);
        sums[..self.payoffs].iter_mut().zip(weights).for_each(|(sum, weight)| *sum += amount * weight);
    }
}

impl Witness for Sums<'_> {
    fn passed(&mut self, threshold: usize, first: usize, lanes: u64) {
        paths::set_bits(lanes).for_each(|lane| self.add(threshold, first + lane, 1.0));
    }

    fn marked(&mut self, mark: usize, path: usize, amount: f64) {
        self.add(self.first_mark + mark, path, amount);
    }
}

struct Pass<'a> {
    paths: &'a Paths<'a>,
    cell_of: &'a (dyn Fn(f64) -> i64 + Sync),
    payoffs: &'a [Payoff],
    /// No payoff weighs a lower cell.
    lowest: i64,
    total: u64,
    watch: Watch<'a>,
}

impl Pass<'_> {
    /// Where the marks and the factors begin among the entries, and where those end. The weights follow.
    fn edges(&self) -> [usize; 3] {
        let variables = &self.paths.obligors.variables;
        let (thresholds, marks) = (variables.steps.len(), variables.marks.len());
        [thresholds, thresholds + marks, thresholds + marks + self.paths.factors.rows() - FIRST_FACTOR]
    }

    /// The sums over each of `batches` runs of whole groups of paths.
    fn by_batch(&self, batches: usize) -> Result<Vec<Vec<f64>>, Stop> {
        let group = self.paths.factors.group;
        let start = |batch: usize| self.total / group * batch as u64 / batches as u64 * group;
        parallel::try_map(batches, 1, |batch| self.sum(start(batch)..start(batch + 1)))
    }

    fn sum(&self, paths: Range<u64>) -> Result<Vec<f64>, Stop> {
        let batch = self.paths.batch;
        if paths.end - paths.start > (self.total / PARTS).max(16 * batch) {
            let middle = paths.start.midpoint(paths.end);
            let (low, high) =
                parallel::join(|| self.sum(paths.start..middle), || self.sum(middle..paths.end));
            let mut sums = low?;
            vector::add_scaled(&mut sums, 1.0, &high?);
            return Ok(sums);
        }
        let mut sums = vec![0.0; (self.edges()[2] + 2) * self.payoffs.len()];
        let (mut chosen, mut weights) = (Vec::new(), Vec::new());
        for first in paths.clone().step_by(batch as usize) {
            let end = paths.end.min(first + batch);
            let (losses, own_weights) = self.paths.draw(first..end, self.watch)?;
            for ((path, loss), weight) in (first..).zip(losses).zip(own_weights) {
                let cell = (self.cell_of)(loss);
                if cell >= self.lowest {
                    chosen.push(path);
                    weights.extend(self.payoffs.iter().map(|payoff| weight * payoff.at(cell)));
                }
            }
            if chosen.len() as u64 >= self.paths.stride || end == paths.end {
                self.replay(&std::mem::take(&mut chosen), &std::mem::take(&mut weights), &mut sums)?;
            }
        }
        self.watch.monitor.progress("attribution", paths.end as f64 / self.total as f64);
        Ok(sums)
    }

    fn replay(&self, chosen: &[u64], weights: &[f64], sums: &mut [f64]) -> Result<(), Stop> {
        let (stride, payoffs, [first_mark, first_factor, of_weights]) =
            (self.paths.stride as usize, self.payoffs.len(), self.edges());
        for (chosen, weights) in chosen.chunks(stride).zip(weights.chunks(stride * payoffs)) {
            self.watch.check()?;
            let (paths, mut weights) = (padded(chosen.iter().copied()), weights.to_vec());
            weights.resize(paths.len() * payoffs, 0.0);
            let common = self.paths.factors.draw(self.paths.common_key, &paths).values;
            let mut witness = Sums { payoffs, first_mark, weights: &weights, sums };
            paths::replay(&self.paths.obligors.variables, self.paths.own_key, &paths, &common, &mut witness);
            for (factor, row) in common.chunks(paths.len()).skip(FIRST_FACTOR).enumerate() {
                row.iter()
                    .enumerate()
                    .for_each(|(path, &z)| witness.add(first_factor + factor, path, z.into()));
            }
            let (sums, squares) = sums[of_weights * payoffs..].split_at_mut(payoffs);
            for own in weights.chunks(payoffs) {
                vector::add_scaled(sums, 1.0, own);
                vector::add_product(squares, 1.0, own, own);
            }
        }
        Ok(())
    }
}

/// Where one confidence's payoffs stand.
struct Slots {
    tail: usize,
    /// The losses near VaR, or the band of the smoothed VaR.
    at_var: usize,
    /// The losses that may belong to those near VaR, on either side. With smoothing, those around the band's ends.
    beside: [usize; 2],
    /// The share of the mean at VaR that may be over each of those instead. Flanks are weighed by their paths.
    band_doubts: Option<[f64; 2]>,
    /// The same for the tail, whose lower end is at VaR.
    tail_doubt: f64,
    /// The cells at the ends of the tail, and of the band if there is one.
    tail_end: Option<MixedCell>,
    band_ends: Vec<MixedCell>,
}

/// A cell that holds different losses, at the end of a mean. Its paths all count in part, though some truly lie inside.
#[derive(Clone, Copy)]
struct MixedCell {
    payoff: usize,
    /// Its probability over that of all the losses in the mean.
    weight: f64,
}

/// The sums of a pass, read by payoff.
struct Sampled<'a> {
    book: &'a Book,
    paths: &'a Paths<'a>,
    payoffs: usize,
    edges: [usize; 3],
    total: Vec<f64>,
    batches: Vec<Vec<f64>>,
    /// How many paths these are over.
    count: u64,
}

impl Sampled<'_> {
    /// The sum of a payoff's weights, and of their squares.
    fn weights(&self, sums: &[f64], payoff: usize) -> [f64; 2] {
        [0, 1].map(|power| sums[(self.edges[2] + power) * self.payoffs + payoff])
    }

    /// Each entry's mean under a payoff. It is zero if no path has any weight.
    fn entries(&self, sums: &[f64], payoff: usize) -> Vec<f64> {
        let mass = self.weights(sums, payoff)[0];
        let own = sums.iter().skip(payoff).step_by(self.payoffs).take(self.edges[2]);
        own.map(|sum| if mass == 0.0 { 0.0 } else { sum / mass }).collect()
    }

    fn means(&self, sums: &[f64], payoff: usize) -> Means {
        let ([first_mark, first_factor, _], entries) = (self.edges, self.entries(sums, payoff));
        let net = self.paths.obligors.by_position(
            self.book,
            &entries[..first_mark],
            &entries[first_mark..first_factor],
        );
        Means { net, gross: Vec::new() }
    }
}

/// The payoffs of each confidence, and the fewest paths that are near any VaR.
fn payoffs(
    Problem { query, tails, .. }: &Problem,
    cell_of: &(dyn Fn(f64) -> i64 + Sync),
    &TailEstimates { estimates, levels, windows }: &TailEstimates,
    total: u64,
) -> (Vec<Payoff>, Vec<Slots>, f64) {
    let cells = &estimates.cells;
    let key = |cell: usize| cell_of(cells[cell].least);
    let tail = |level: &Level, factor: f64| {
        let (at, weight) = (key(level.cell), factor / (level.tail * total as f64));
        [(at + 1..=i64::MAX, weight), (at..=at, level.share * weight)]
    };
    // The cells that hold the losses within `window` of wherever the true VaR lies.
    let reach = |Level { values: [var, ..], errors: [error, ..], .. }: &Level, window: f64| {
        cell_of(var - error - window)..=cell_of(var + error + window)
    };
    let (mut payoffs, mut slots, mut fewest) = (Vec::new(), Vec::new(), f64::INFINITY);
    for (index, (level, &window)) in levels.iter().zip(windows).enumerate() {
        let mut slot = |runs: Vec<(RangeInclusive<i64>, f64)>| {
            payoffs.push(Payoff(runs));
            payoffs.len() - 1
        };
        let band = Vec::from_iter(
            tails.band(index).into_iter().flatten().map(|(place, weight)| (&levels[place], weight)),
        );
        let near = cells.partition_point(|cell| cell.mean() > level.values[0] + window)
            ..cells.partition_point(|cell| cell.mean() >= level.values[0] - window);
        let (mass, squares) = cells[near.clone()]
            .iter()
            .fold((0.0, 0.0), |sum, cell| (sum.0 + cell.mass, sum.1 + cell.squares[2]));
        fewest = fewest.min(mass * mass / squares);
        let (near, wide) = (key(near.end - 1)..=key(near.start), reach(level, window));
        let (at_var, beside, band_doubts) = match band[..] {
            [first, second] => (
                [first, second].into_iter().flat_map(|(end, factor)| tail(end, factor)).collect(),
                [first, second].map(|(end, _)| reach(end, 0.0)),
                Some([first, second].map(|(end, factor)| factor.abs() * estimates.tail_error(end))),
            ),
            _ => (
                vec![(near.clone(), 1.0)],
                [*wide.start()..=near.start() - 1, near.end() + 1..=*wide.end()],
                None,
            ),
        };
        let mut mixed = |end: &Level, factor: f64| {
            let (cell, at) = (&cells[end.cell], key(end.cell));
            let weight = factor.abs() * cell.mass / (end.tail * total as f64);
            (query.contributions && cell.least < cell.most)
                .then(|| MixedCell { payoff: slot(vec![(at..=at, 1.0)]), weight })
        };
        slots.push(Slots {
            tail_end: mixed(level, 1.0),
            band_ends: band.iter().filter_map(|&(end, factor)| mixed(end, factor)).collect(),
            tail: slot(tail(level, 1.0).into()),
            at_var: slot(at_var),
            beside: beside.map(|cells| slot(Vec::from_iter(query.contributions.then_some((cells, 1.0))))),
            band_doubts,
            tail_doubt: estimates.tail_error(level),
        });
    }
    (payoffs, slots, fewest)
}

/// What the paths have shown of the query's tails.
pub struct TailEstimates<'a> {
    pub estimates: &'a Estimates<'a>,
    pub levels: &'a [Level],
    /// Each VaR is split over the paths that lie this near to it.
    pub windows: &'a [f64],
}

pub fn add_to(
    answer: &mut Answer,
    problem @ Problem { book, query, .. }: &Problem,
    paths: &Paths,
    cell_of: &(dyn Fn(f64) -> i64 + Sync),
    tails: TailEstimates,
    watch: Watch,
) -> Result<(), Error> {
    let (total, group) = (answer.plan.paths, paths.factors.group);
    let (payoffs, slots, fewest) = payoffs(problem, cell_of, &tails, total);
    let lowest =
        payoffs.iter().flat_map(|payoff| &payoff.0).map(|run| *run.0.start()).min().unwrap_or(i64::MAX);
    let whole = Pass { paths, cell_of, payoffs: &payoffs, lowest, total, watch };
    let (edges, sums) = (whole.edges(), whole.edges()[2] * payoffs.len());
    let batches = if query.contributions { most_classes(sums) } else { 1 };
    // Each thread may hold a sum at each level of the tree.
    let held = batches + rayon::current_num_threads() * ((PARTS / batches as u64).ilog2() as usize + 2);
    watch.claim(paths.bytes() + held * 8 * sums)?;

    // Importance sampling aims about half of its paths at the tail.
    let commonest = tails.levels.iter().map(|level| level.tail).fold(0.0, f64::max);
    let cost = 1.0 + WITNESS_COST * if paths.factors.heaviest() > group as f64 { 0.5 } else { commonest };
    let sampled = in_time::run(answer, query, watch, 0, |watch, work| {
        let count =
            ((total as f64 * work / cost) as u64).max(super::FIRST_LOOK).min(total).next_multiple_of(group);
        let batches = Pass { total: count, watch, ..whole }.by_batch(batches)?;
        let mut total = vec![0.0; batches[0].len()];
        batches.iter().for_each(|batch| vector::add_scaled(&mut total, 1.0, batch));
        Ok(Sampled { book, paths, payoffs: payoffs.len(), edges, total, batches, count })
    })?;

    let comparison = Comparison::of_replicates(batches, batches, 1.0);
    for (measures, slots) in answer.measures.iter_mut().zip(&slots) {
        if query.contributions {
            let mut means = [slots.at_var, slots.tail].map(|payoff| sampled.means(&sampled.total, payoff));
            let errors = Errors { sampled: &sampled, slots, comparison: &comparison };
            let sources = measures.errors().and_then(|_| errors.sources(&means));
            // The paths near VaR lose a little more or less than it.
            let var = measures.smoothed_value_at_risk.unwrap_or(measures.value_at_risk);
            let gaps = [
                add_up_to(var, &mut means[0].net),
                add_up_to(measures.expected_shortfall, &mut means[1].net),
            ];
            measures.contribution_errors = sources.map(|sources| errors.join(sources, &gaps));
            let pair =
                |(&value_at_risk, &expected_shortfall)| Pair { value_at_risk, expected_shortfall }.times(1.0);
            measures.contributions = means[0].net.iter().zip(&means[1].net).map(pair).collect();
        }
        if query.reverse_stress {
            measures.tail_factors = sampled.entries(&sampled.total, slots.tail).split_off(edges[1]);
        }
    }
    if sampled.count < total {
        answer.warnings.push(in_time::SHORTENED.to_owned());
    }
    if query.contributions && query.smoothing.is_none() && fewest < FEW {
        answer.warnings.push(format!(
            "About {fewest:.0} paths end near VaR, so its contributions are noisy. Draw more, or with --smoothing 0.1 split the smoothed VaR instead."
        ));
    }
    Ok(())
}
