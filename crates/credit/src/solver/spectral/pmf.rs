//! The whole distribution, and the errors of its body.

use super::curve::Curve;
use super::grid::Shape;
use super::levels::Replicates;
use super::reading::{Figure, Reader};
use crate::measure::Pmf;

/// The sampling error of the distribution function is looked at in this many steps of probability.
const STEPS: u32 = 8;
/// The pmf has no more rows than this, unless its grid has more cells.
const MOST_ROWS: f64 = (1 << 20) as f64;
/// The rounding error of a difference of tails.
const NOISE: f64 = 1e-15;

/// The error allowed in the distribution function, and over VaR the width of a row. The body of a lumpy law has far
/// more detail than its tail, so it is held to twenty times a fine tolerance.
pub fn body_tolerance(tolerance: f64) -> f64 {
    (20.0 * tolerance).min(2e-3).max(2.0 * tolerance)
}

/// The worst error of the distribution function. Detail within `bin` need not show.
pub fn body_figure(reader: &Reader, bin: f64) -> Figure {
    let (curve, grid, tolerance) = (&reader.curve, &reader.levels.finest().grid, reader.scale.tolerance);
    let weights = reader.levels.expect(|_| super::grid::Payoff { constant: 1.0, ..Default::default() });
    let at = |step: u32| {
        let level = f64::from(step) / f64::from(STEPS);
        let loss = curve.loss((0..curve.len()).rev().find(|&point| curve.tail(point) > level).unwrap_or(0));
        let tails = reader.expect(Shape::Step, loss);
        let share = Replicates::total(&tails).mean() / Replicates::total(&weights).mean();
        // The weights are scaled to add up to 1, which takes out what they have in common with the tail.
        (loss, Vec::from_iter(tails.iter().zip(&weights).map(|(tail, weight)| tail.plus(-share, weight))))
    };
    let error = |parts: &[Replicates]| Replicates::total(parts).error();
    let (loss, worst) =
        (1..STEPS).map(at).max_by(|a, b| error(&a.1).total_cmp(&error(&b.1))).expect("there are steps");
    let noise = reader.octave_noise(loss);
    let by_grid = if grid.step <= bin {
        0.0
    } else {
        (0..curve.len()).map(|point| curve.filter_error(point, noise)).fold(0.0, f64::max)
    };
    Figure {
        error: error(&worst).max(by_grid),
        allowed: body_tolerance(tolerance),
        by_grid,
        by_level: worst.iter().map(Replicates::error).collect(),
    }
}

/// With rows no wider than `bin`. The probabilities above `tail_from` stand as they are, and the others are scaled to
/// make up the rest.
pub fn read(reader: &Reader, bin: f64, tail_from: f64) -> (Pmf, f64) {
    let (scale, grid) = (reader.scale, &reader.levels.finest().grid);
    let curve = Curve::new(reader.levels, (grid.window.period / bin).min(MOST_ROWS) as usize);
    let stride = if grid.is_exact() { 1 } else { ((bin.min(grid.step) / curve.step) as usize).max(1) };
    let points: Vec<usize> = (0..curve.len()).step_by(stride).collect();
    // Where the filter rings, the tail is taken half way between the nearest falling curves above and below it.
    let (mut tails, mut least, mut most) = (Vec::with_capacity(points.len()), f64::INFINITY, 0.0);
    for &point in &points {
        least = curve.tail_without_zero(point).max(0.0).min(least);
        tails.push(least);
    }
    for (tail, &point) in tails.iter_mut().zip(&points).rev() {
        most = curve.tail_without_zero(point).max(most);
        *tail = tail.midpoint(most);
    }
    let width = stride as f64 * curve.step;
    let falls = tails.iter().zip(tails[1..].iter().chain([&0.0])).map(|(tail, next)| tail - next);
    let mut rows: Vec<(f64, f64)> =
        points.iter().map(|&point| curve.loss(point) + 0.5 * width).zip(falls).collect();
    rows.insert(rows.partition_point(|row| row.0 < 0.0), (0.0, curve.zero));
    rows.retain(|row| row.1 > NOISE);

    let above: f64 = rows.iter().filter(|row| row.0 > tail_from).map(|row| row.1).sum();
    let below: f64 = rows.iter().filter(|row| row.0 <= tail_from).map(|row| row.1).sum();
    let mut pmf = Pmf::default();
    for (loss, probability) in rows {
        let probability = probability * if loss > tail_from { 1.0 } else { (1.0 - above) / below };
        // What the filter moved beyond the possible losses goes back to their ends.
        let loss = scale.money(
            (if scale.has_whole_units { loss.round() } else { loss }).clamp(scale.ends.0, scale.ends.1),
        );
        match pmf.probabilities.last_mut() {
            Some(last) if pmf.losses.last() == Some(&loss) => *last += probability,
            _ => {
                pmf.losses.push(loss);
                pmf.probabilities.push(probability);
            }
        }
    }
    (pmf, width)
}
