//! Measures the detail that a smooth grid cannot see, where too few names are in play for a bound to rule it out.
//!
//! A random loss damps the detail of every sum that it is part of. So in place of each, an error pass takes one atom
//! with only the probability that is left after that. The law of those sums is cheap even on a fine grid, and a
//! coarse rule shows it well enough. The detail is what a running mean takes off its tail. What is finer than even
//! that grid moves no more than those sums, and not far.

use crate::model::grid::{Grid, Resolution};
use lossfold_numerics::cells::Cells;
use lossfold_numerics::filter::LAW_CUT;
use lossfold_numerics::mixture::Mixture;
use std::f64::consts::PI;

/// The width of the running mean, in scales, and how many cells of the smooth grid around a place the detail counts.
const WIDTH: f64 = 3.0;
const AROUND: f64 = 4.0;
/// Allows for the coarse rule.
const CAUTION: f64 = 2.0;

/// What one error pass found.
struct Layer {
    /// Its grid's step, in cells of the smooth grid.
    step: f64,
    /// For each window, how far the tail probability lies from its running mean.
    departures: Vec<Cells>,
}

#[derive(Default)]
pub struct DiscretisationError {
    layers: Vec<Layer>,
    /// The law that the last error pass found, and how many cells of the smooth grid what it hides can move a loss.
    sharp: Vec<Cells>,
    hidden: f64,
}

impl std::fmt::Debug for DiscretisationError {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("DiscretisationError").field("hidden", &self.hidden).finish_non_exhaustive()
    }
}

/// The mean of the `2·half + 1` values around each. The ends stay as they are.
fn running_mean(values: &[f64], half: usize) -> Vec<f64> {
    let (mut means, width) = (values.to_vec(), 2 * half + 1);
    let mut sum: f64 = values.iter().take(width - 1).sum();
    for first in 0..(values.len() + 1).saturating_sub(width) {
        sum += values[first + width - 1];
        means[first + half] = sum / width as f64;
        sum -= values[first];
    }
    means
}

impl Layer {
    /// Some values of this layer's grid near `x`.
    fn near<'a>(&self, windows: &'a [Cells], x: f64) -> impl Iterator<Item = &'a f64> {
        let cells = ((x - AROUND) / self.step) as i64..((x + AROUND) / self.step) as i64 + 1;
        windows.iter().flat_map(move |window| window.view().within(cells.clone()).values)
    }
}

impl DiscretisationError {
    /// One error pass's scale is at most this many times the next one's.
    pub const RATIO: f64 = 8.0;

    /// Where a smooth grid with the step `scale` stops seeing.
    pub fn frequency(scale: f64) -> f64 {
        LAW_CUT * PI / scale
    }

    /// How far the detail that an error pass's own grid hides may move a loss.
    pub fn hidden(scale: f64) -> f64 {
        2.0 * scale / Self::RATIO
    }

    /// The losses that have to be known for a smooth grid's loss windows.
    pub fn loss_windows(smooth: &Grid) -> Vec<(f64, f64)> {
        let margin = (2.0 * WIDTH + AROUND + 2.0) * smooth.step;
        smooth.loss_windows.iter().map(|&(low, high)| (low - margin, high + margin)).collect()
    }

    /// Adds what an error pass found at a scale, on the `fine` grid.
    pub fn add(&mut self, mixture: Mixture, fine: &Grid, scale: f64, smooth: &Grid) {
        let half = ((0.5 * WIDTH * scale / fine.step) as usize).max(1);
        let departure = |shape: &Cells| {
            // Beyond the possible losses the tail is known to be level.
            let margin = 4 * half as i64 + 1;
            let cells = shape.start - margin..shape.view().end() + margin;
            let at = |cell: i64| usize::try_from(cell - shape.start).ok().and_then(|at| shape.values.get(at));
            let falls = cells.clone().rev().map(|cell| at(cell).copied().unwrap_or(0.0));
            let mut values: Vec<f64> =
                falls.scan(0.0, |tail, p| Some(std::mem::replace(tail, *tail + p))).collect();
            values.reverse();
            // Taken twice, this leaves nothing of a tail that is a cubic.
            for _ in 0..2 {
                let means = running_mean(&running_mean(&values, half), half);
                values.iter_mut().zip(means).for_each(|(value, mean)| *value -= mean);
            }
            Cells { start: cells.start, values }
        };
        self.sharp = mixture.shapes.into_iter().filter(|shape| !shape.values.is_empty()).collect();
        self.layers.push(Layer {
            step: fine.step / smooth.step,
            departures: self.sharp.iter().map(departure).collect(),
        });
        self.hidden =
            if fine.resolution == Resolution::Exact { 0.0 } else { Self::hidden(scale) / smooth.step };
    }

    /// How far detail that is finer than every error pass's grid may move a tail probability near `x`, a place in cells
    /// of the smooth grid.
    pub fn hidden_near(&self, x: f64) -> f64 {
        let mass = self.layers.last().map_or(0.0, |last| last.near(&self.sharp, x).sum());
        self.hidden * mass / (2.0 * AROUND)
    }

    /// The same of all detail.
    pub fn near(&self, x: f64) -> f64 {
        let of =
            |layer: &Layer| layer.near(&layer.departures, x).fold(0.0, |most, value| value.abs().max(most));
        CAUTION * self.layers.iter().map(of).fold(0.0, f64::max) + self.hidden_near(x)
    }
}
