//! The second step of the fit: one parameter by maximum likelihood, with the means held.
//!
//! Its standard error is the sandwich of Joe and Xu's inference functions for margins. A row moves
//! the estimate by (its score + Σⱼ Gⱼ·(xⱼ − λⱼ)/n) / H, where H = −∂²ℓ/∂θ² and Gⱼ = ∂²ℓ/∂θ∂λⱼ. The second
//! term is the row's pull through the means. The variance is the sum of the squared moves.

use super::{Estimate, Observations, too_unlikely};
use crate::boxes::boxes;
use crate::copula::gaussian::pairs;
use crate::copula::{Copula, Family, Side};
use crate::logs::Probability;
use crate::poisson::{self, Interval};
use crate::{Cancelled, Error};
use lossfold_numerics::maximise::maximise;
use std::f64::consts::FRAC_2_PI;

/// On the search scale, where a standard error is about 1/√rows.
const TOLERANCE: f64 = 1e-6;
/// The step of the differences. Their truncation and their rounding are both near 1e-4 of the result or less.
const STEP: f64 = 2e-3;

pub struct Likelihood<'a> {
    data: &'a Observations,
    /// For each column, the interval of each count that occurs.
    intervals: Vec<Vec<Interval>>,
    cancelled: Cancelled<'a>,
}

fn intervals(mean: f64, values: &[u32]) -> Vec<Interval> {
    values.iter().map(|&count| poisson::exactly(mean, count)).collect()
}

/// The parameter at a place on the search scale, on which the likelihood is nearly a parabola.
fn parameter(family: Family, place: f64) -> f64 {
    match family {
        Family::Gaussian => place.tanh(),
        Family::Clayton => place.exp_m1(),
        Family::Gumbel => place.exp(),
        Family::Frank => 4.0 * place.sinh(),
    }
}

fn place(family: Family, parameter: f64) -> f64 {
    match family {
        Family::Gaussian => parameter.atanh(),
        Family::Clayton => parameter.ln_1p(),
        Family::Gumbel => parameter.ln(),
        Family::Frank => (parameter / 4.0).asinh(),
    }
}

impl<'a> Likelihood<'a> {
    pub fn new(data: &'a Observations, cancelled: Cancelled<'a>) -> Self {
        let intervals = data.columns.iter().map(|column| intervals(column.mean, &column.values)).collect();
        Self { data, intervals, cancelled }
    }

    /// The probability of each distinct row.
    pub fn cells(&self, copula: &Copula) -> Result<Vec<Probability>, Error> {
        let columns = &self.data.columns;
        let dependence = copula.resolve(columns.len());
        let sides: Vec<Vec<Side>> = (self.intervals.iter().enumerate())
            .map(|(axis, intervals)| {
                intervals.iter().map(|&interval| dependence.side(axis, interval)).collect()
            })
            .collect();
        boxes(&dependence, &sides, &self.data.places, self.cancelled)
    }

    /// The log-likelihood, and its error.
    pub fn total(&self, cells: &[Probability]) -> (f64, f64) {
        (cells.iter().zip(&self.data.weights)).fold((0.0, 0.0), |(sum, error), (cell, weight)| {
            (sum + weight * cell.ln, error + weight * cell.relative_error)
        })
    }

    /// A first guess, from the Kendall's tau that normal data of this correlation would have.
    fn guess(&self, family: Family) -> f64 {
        let correlations: Vec<f64> =
            pairs(self.data.columns.len()).map(|(i, j)| self.data.correlation(i, j)).collect();
        let rho = (correlations.iter().sum::<f64>() / correlations.len() as f64).clamp(-0.99, 0.99);
        let tau = FRAC_2_PI * rho.asin();
        match family {
            Family::Gaussian => rho,
            Family::Clayton => 2.0 * tau / (1.0 - tau),
            Family::Gumbel => 1.0 / (1.0 - tau),
            Family::Frank => 9.0 * tau / (1.0 - tau * tau),
        }
    }

    /// The estimate, and the probability of each distinct row under it.
    pub fn estimate(&mut self, family: Family) -> Result<(Estimate, Vec<Probability>), Error> {
        let (least, most) = family.range(self.data.columns.len());
        let (low, high) = (place(family, least), place(family, most));
        let value_at = |at: f64| match at {
            _ if at <= low => least,
            _ if at >= high => most,
            _ => parameter(family, at),
        };
        let mut best = (f64::NEG_INFINITY, 0.0, Vec::new());
        let mut height = |at: f64| {
            // A cancelled search sees a flat floor, and ends at once.
            let Ok(cells) = self.cells(&family.with(value_at(at))) else { return f64::NEG_INFINITY };
            let total = self.total(&cells).0;
            if total > best.0 {
                best = (total, at, cells);
            }
            total
        };
        let start = place(family, self.guess(family).clamp(least, most));
        maximise(&mut height, (low, high), start, 0.1, TOLERANCE, 1.0);
        if (self.cancelled)() {
            return Err(Error::Cancelled);
        }
        let (total, at, cells) = best;
        if !total.is_finite() {
            return Err(too_unlikely(family));
        }
        let step = STEP.min(0.5 * (at - low)).min(0.5 * (high - at));
        let error =
            if step > 10.0 * TOLERANCE { self.standard_error(family, at, step, &cells)? } else { None };
        let slope =
            (parameter(family, at + TOLERANCE) - parameter(family, at - TOLERANCE)) / (2.0 * TOLERANCE);
        Ok((Estimate { value: value_at(at), standard_error: error.map(|error| error * slope) }, cells))
    }

    /// On the search scale. There is none where the likelihood is flat to within its own error.
    fn standard_error(
        &mut self,
        family: Family,
        at: f64,
        step: f64,
        cells: &[Probability],
    ) -> Result<Option<f64>, Error> {
        let (data, copulas) =
            (self.data, [at - step, at + step].map(|at| family.with(parameter(family, at))));
        let (below, above) = (self.cells(&copulas[0])?, self.cells(&copulas[1])?);
        let (lower, middle, upper) = (self.total(&below).0, self.total(cells).0, self.total(&above).0);
        let bend = 2.0 * middle - lower - upper;
        if bend <= 64.0 * f64::EPSILON * middle.abs() {
            return Ok(None);
        }
        let mut moves: Vec<f64> =
            above.iter().zip(&below).map(|(up, down)| (up.ln - down.ln) / (2.0 * step)).collect();
        for (axis, column) in data.columns.iter().enumerate() {
            let shift = 0.1 * STEP * column.mean.min(column.mean.sqrt());
            let held =
                std::mem::replace(&mut self.intervals[axis], intervals(column.mean + shift, &column.values));
            let rise = self.total(&self.cells(&copulas[1])?).0 - self.total(&self.cells(&copulas[0])?).0;
            self.intervals[axis] = held;
            let pull = (rise - (upper - lower)) / (2.0 * step * shift * data.rows as f64);
            moves.iter_mut().enumerate().for_each(|(cell, moved)| *moved += pull * column.deviation(cell));
        }
        let squares: f64 =
            moves.iter().zip(&data.weights).map(|(moved, weight)| weight * moved * moved).sum();
        Ok(Some(squares.sqrt() * step * step / bend).filter(|error| error.is_finite()))
    }
}
