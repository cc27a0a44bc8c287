//! Measures and their 99.7% confidence intervals from a tally, in units.
//!
//! VaR's interval holds every loss whose tail probability could be the wanted one, by Wilson's score interval.
//! ES is the least of l + E(L − l)⁺/(1 − α) over l, so its error is at most that of this mean at the low end
//! of VaR's interval.

use super::obligors::Obligors;
use super::tally::{Cell, Tally};
use crate::measure::{Moments, Pmf};

/// Standard errors to either side.
const SPREAD: f64 = 3.0;
/// Fewer paths than this say too little about the size of losses, and their mean is far from normal.
const FEW: f64 = 30.0;
/// The mean of n skewed terms needs a wider interval, by about this over √n. Exponential terms need 2.2.
const SKEW: f64 = 4.0;

pub struct Estimates<'a> {
    tally: &'a Tally,
    obligors: &'a Obligors,
    /// From the largest losses down, and the sum of the cells before each place.
    pub cells: Vec<Cell>,
    above: Vec<Cell>,
    paths: f64,
    /// The most that a group can weigh.
    heaviest: f64,
}

#[derive(Clone, Copy)]
pub struct Level {
    pub tail: f64,
    /// The cell of VaR, and the share of it that belongs to the tail.
    pub cell: usize,
    pub share: f64,
    /// VaR, ES and the mean from VaR up.
    pub values: [f64; 3],
    pub errors: [f64; 3],
}

impl<'a> Estimates<'a> {
    pub fn new(tally: &'a Tally, obligors: &'a Obligors, heaviest: f64) -> Self {
        let (cells, mut above) = (tally.cells(), vec![Cell::EMPTY]);
        cells.iter().for_each(|&cell| above.push(above[above.len() - 1] + cell));
        Self { tally, obligors, cells, above, paths: tally.paths as f64, heaviest }
    }

    /// Of a sum over independent groups, over the number of paths.
    fn standard_error(&self, sum: f64, squares: f64) -> f64 {
        (squares - sum * sum * self.tally.group as f64 / self.paths).max(0.0).sqrt() / self.paths
    }

    /// How many independent paths of equal weight the first cells are worth.
    fn worth(&self, cells: usize) -> f64 {
        let Cell { mass, squares, .. } = self.above[cells];
        if cells == 0 { 0.0 } else { mass * mass / squares[2] }
    }

    /// The interval of the probability of the first cells.
    fn chance(&self, cells: usize) -> (f64, f64) {
        let Cell { mass, squares, .. } = self.above[cells];
        let (p, error) = ((mass / self.paths).min(1.0), self.standard_error(mass, squares[2]));
        let seen = p > 0.0 && p < 1.0 && error > 0.0;
        let trials = if seen { p * (1.0 - p) / (error * error) } else { self.paths / self.heaviest };
        let pull = SPREAD * SPREAD / trials;
        let half = (pull * (p * (1.0 - p) + 0.25 * pull)).sqrt();
        ((p + 0.5 * pull - half) / (1.0 + pull), (p + 0.5 * pull + half) / (1.0 + pull))
    }

    /// The error of the mean of L − `from` over the first cells, where other paths count as zero.
    fn excess_error(&self, cells: usize, from: f64) -> f64 {
        let Cell { mass, moment, squares: [constant, linear, square], .. } = self.above[cells];
        let error =
            self.standard_error(moment - from * mass, constant - from * (2.0 * linear - from * square));
        SPREAD * error * (1.0 + SKEW / self.worth(cells).max(1.0).sqrt())
    }

    /// The same for steps beyond `gap` on thresholds so rare that the paths may have missed them.
    fn unseen_error(&self, gap: f64) -> f64 {
        let thresholds = self.obligors.chances.iter().zip(&self.obligors.variables.steps);
        let rare = thresholds
            .map(|(chance, step)| (chance.min(1.0 - chance), step))
            .filter(|threshold| threshold.0 * self.paths < FEW);
        let variance: f64 = rare.map(|(chance, step)| chance * (step.abs() - gap).max(0.0).powi(2)).sum();
        SPREAD * (variance / self.paths).sqrt()
    }

    pub fn level(&self, tail: f64) -> Level {
        let (count, (least, most), wanted) = (self.cells.len(), self.obligors.ends, tail * self.paths);
        let cell = self.above[1..].partition_point(|sum| sum.mass <= wanted * (1.0 + 1e-12)).min(count - 1);
        let (var, beyond) = (self.cells[cell].mean(), self.above[cell]);
        let es = var + (beyond.moment - var * beyond.mass).max(0.0) / wanted;
        let mean_from =
            |cell: usize| if cell == 0 { self.cells[0].mean() } else { self.above[cell + 1].mean() };
        let tce = mean_from(cell);

        let highest = (0..=cell).rev().find(|&cell| self.chance(cell).1 <= tail);
        let lowest = (cell..count).find(|&cell| self.chance(cell + 1).0 > tail);
        let high = highest.map_or(most, |cell| self.cells[cell].most);
        let (low, lowest) = lowest.map_or((least, count - 1), |cell| (self.cells[cell].least, cell));
        let width = self.cells[cell].most - self.cells[cell].least;
        // A cell of equal losses at the low end adds nothing to the excess, and so says nothing of it.
        let exceeding = lowest + usize::from(self.cells[lowest].most > low);
        let mut excess =
            self.excess_error(exceeding, low).hypot(self.unseen_error((var - self.tally.centre).max(0.0)));
        if self.worth(exceeding) < FEW {
            excess = excess.max((most - low) * self.chance(0).1);
        }
        let within = |figure: f64, error: f64| error.min(f64::max(most - figure, figure - low)).max(0.0);
        let moved = highest.map_or(most, mean_from) - mean_from(lowest);
        let sampled = excess.max(self.excess_error(lowest + 1, tce)) * self.paths / self.above[cell + 1].mass;
        Level {
            tail,
            cell,
            share: (wanted - beyond.mass).max(0.0) / self.cells[cell].mass,
            values: [var, es, tce],
            errors: [
                f64::max(high - var, var - low),
                within(es, excess / tail + width),
                within(tce, moved + sampled + width),
            ],
        }
    }

    /// The error of the probability beyond a level's VaR, over its tail probability.
    pub fn tail_error(&self, level: &Level) -> f64 {
        let (low, high) = self.chance(level.cell + 1);
        let relative = 0.5 * (high - low) / (self.above[level.cell + 1].mass / self.paths);
        let (low, high) = self.chance(level.cell);
        relative.max(0.5 * (high - low) / level.tail)
    }

    /// The least loss that later paths need be kept from, if this tail and these losses are to be read.
    pub fn floor(&self, tail: f64, lowest_point: f64) -> Option<f64> {
        let enough = |&cell: &usize| {
            self.cells[cell].least <= lowest_point
                && self.worth(cell + 1) > 3.0 * FEW
                && self.chance(cell + 1).0 > 1.5 * tail
        };
        (0..self.cells.len()).find(enough).map(|cell| self.cells[cell].least)
    }

    /// P(L > `loss`) and its error.
    pub fn exceedance(&self, loss: f64) -> (f64, f64) {
        let (least, most) = self.obligors.ends;
        if !(least..most).contains(&loss) {
            return (f64::from(u8::from(loss < least)), 0.0);
        }
        let [surely, likely, perhaps] = [|cell: &Cell| cell.least, Cell::mean, |cell: &Cell| cell.most]
            .map(|place| self.cells.partition_point(|cell| place(cell) > loss));
        let probability = (self.above[likely].mass / self.paths).min(1.0);
        (probability, f64::max(self.chance(perhaps).1 - probability, probability - self.chance(surely).0))
    }

    /// The moments, and the error of the mean.
    pub fn moments(&self) -> (Moments, f64) {
        let (sums, products) = (self.tally.powers.sums, self.tally.powers.products);
        let [_, mean, second, third, fourth] = sums.map(|sum| sum / sums[0]);
        let variance =
            Some(second - mean * mean).filter(|&variance| variance > 1e-13 * second).unwrap_or(0.0);
        let third_central = third - mean * (3.0 * second - 2.0 * mean * mean);
        let fourth_central = fourth - mean * (4.0 * third - mean * (6.0 * second - 3.0 * mean * mean));
        // Of the weighted mean of a quadratic in the loss whose own mean is zero.
        let error = |terms: [f64; 3]| {
            let pairs = (0..3).flat_map(|i| (0..3).map(move |j| terms[i] * terms[j] * products[i][j]));
            SPREAD * pairs.sum::<f64>().max(0.0).sqrt() / sums[0]
        };
        let (deviation, doubt) = (variance.sqrt(), error([mean * mean - variance, -2.0 * mean, 1.0]));
        let skewness = Some(third_central / variance / deviation).filter(|skewness| skewness.is_finite());
        let widening =
            1.0 + 0.5 * SKEW * skewness.unwrap_or(0.0).abs() * (self.tally.group as f64 / self.paths).sqrt();
        let moments = Moments {
            mean: self.tally.centre + mean,
            deviation,
            deviation_error: (variance + doubt).sqrt() - deviation,
            skewness,
            kurtosis: Some(fourth_central / variance / variance).filter(|kurtosis| kurtosis.is_finite()),
        };
        (moments, (widening * error([-mean, 1.0, 0.0])).hypot(self.unseen_error(0.0)))
    }

    /// Whether no cell holds two different losses.
    pub fn are_exact(&self) -> bool {
        self.cells.iter().all(|cell| cell.least == cell.most)
    }

    /// The whole law in money, in rows of the given width. Weights need not add up to 1, so all but the first
    /// `trusted` cells are scaled to make them.
    pub fn pmf(&self, width: f64, trusted: usize) -> Pmf {
        let (total, tail) = (self.above[self.cells.len()].mass, self.above[trusted].mass);
        let scale = (self.paths - tail).max(0.0) / (total - tail);
        let mut rows: Vec<(f64, f64, f64)> = Vec::new();
        for (index, cell) in self.cells.iter().enumerate().rev() {
            let (mass, row) =
                (cell.mass * if index < trusted { 1.0 } else { scale }, (cell.mean() / width).round());
            match rows.last_mut().filter(|last| last.0 == row) {
                Some(last) => {
                    *last = (row, last.1 + (cell.mean() - last.1) * mass / (last.2 + mass), last.2 + mass)
                }
                None => rows.extend((mass > 0.0).then_some((row, cell.mean(), mass))),
            }
        }
        let (losses, probabilities) =
            rows.iter().map(|row| (self.obligors.unit.loss(row.1), row.2 / self.paths)).unzip();
        Pmf { losses, probabilities }
    }
}
