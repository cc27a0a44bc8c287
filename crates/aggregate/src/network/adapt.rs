//! Dynamic discretisation (Lin, section 2.3): moves a grid until every interval adds about as much to the error.
//!
//! A cell's error goes as its share of what is measured times its width squared, so the best density of cells
//! is the cube root of that.

use super::grid::{Axis, FARTHEST, Grid, LISTED_WHOLE, Span};
use lossfold_numerics::normal;

/// An idle cell may hold this many times more of a finite moment than of the probability.
const IDLE_MOMENT: f64 = 1e4;
/// A cell is not cut below this share of its value, where rounding would take over.
const NARROWEST: f64 = 1e-9;

/// What a law says about one interval.
struct Verdict {
    span: Span,
    /// How many times more it holds than an idle cell may.
    weight: f64,
    /// On the new axis.
    width: f64,
    /// The cube root of its error.
    error: f64,
}

/// The sums before each mass, and of all.
fn running<'a>(masses: impl Iterator<Item = &'a f64>) -> Vec<f64> {
    let mut sum = 0.0;
    let next = |mass: &f64| {
        sum += mass;
        sum
    };
    std::iter::once(&0.0).chain(masses).map(next).collect()
}

impl Grid {
    /// The axis that suits a law, and what the law says about each interval.
    fn judge(&self, masses: &[f64]) -> Option<(Axis, Vec<Verdict>)> {
        let (shape, aim, old) = (self.shape, self.aim, self.axis?);
        let (cells, mut masses): (Vec<Span>, Vec<f64>) =
            self.intervals().map(|(at, cell)| (cell, masses[at])).unzip();
        let all: f64 = masses.iter().sum();
        if all.is_nan() || all <= 1e-280 {
            return None;
        }
        masses.iter_mut().for_each(|mass| *mass /= all);
        let (below, mut above) = (running(masses.iter()), running(masses.iter().rev()));
        above.reverse();
        let quantile = |share: f64| {
            let at = below[1..].partition_point(|&sum| sum < share).min(cells.len() - 1);
            let (from, to) = (old.to(cells[at].low), old.to(cells[at].high));
            old.back(from + (to - from) * ((share - below[at]) / masses[at].max(1e-300)).clamp(0.0, 1.0))
        };
        let median = quantile(0.5);
        let spread = (quantile(0.8) - quantile(0.2)).max(NARROWEST * median.abs()).max(1e-100);
        // A divisor's values near zero are its quotient's tails, on whichever sides of zero it has values.
        let at_zero = cells.partition_point(|cell| cell.middle() < 0.0);
        let near_zero = masses[at_zero.saturating_sub(1)..cells.len().min(at_zero + 1)].iter().sum::<f64>();
        let has_pole = aim.logarithmic && !shape.whole && shape.low <= 0.0 && shape.high >= 0.0;
        let has_pole = has_pole
            && (shape.low == 0.0 || old.centre == 0.0 && old.scale < 1e-9 * spread || near_zero > aim.idle);
        let axis = match has_pole {
            true => Axis {
                centre: 0.0,
                scale: (1e-12 * median.abs().max(if shape.low < 0.0 { spread } else { 0.0 })).max(1e-100),
            },
            false => Axis { centre: median, scale: spread },
        };

        let distance = |cell: &Span| (cell.middle() - median).abs();
        let tail_reach = (quantile(1.0 - aim.tail) - quantile(aim.tail)).max(spread);
        let variance =
            cells.iter().zip(&masses).map(|(cell, mass)| mass * distance(cell).powi(2)).sum::<f64>()
                + spread * spread;
        let order = if aim.exact_tails { 0.0 } else { shape.tails[0].min(shape.tails[1]) };
        let score = |edge: usize| match below[edge] < 0.5 {
            true => normal::quantile(below[edge].max(1e-15)),
            false => -normal::quantile(above[edge].max(1e-15)),
        };
        let verdict = |(at, (&span, &mass)): (usize, (&Span, &f64))| {
            // Its shares of the shortfall and of the variance, where those are finite.
            let from_zero = (below[at + usize::from(at >= at_zero)] - below[at_zero]).abs();
            let tail = below[at + 1].min(above[at]).min(if has_pole { from_zero } else { 1.0 }).max(aim.tail);
            let distance = distance(&span);
            let first = if order > 1.0 { distance / tail_reach / tail } else { 0.0 };
            let moments = mass * (first + if order > 2.0 { distance * distance / variance } else { 0.0 });
            // A cell over which the normal score leaps holds a peak, however narrow it is on the axis.
            let width = axis.to(span.high) - axis.to(span.low);
            let felt = width.min(4.0) + 0.5 * (score(at + 1) - score(at)).clamp(0.0, 2.0);
            let error = ((mass * tail.powf(-0.8) + moments) * felt * felt).cbrt();
            Verdict { span, weight: mass.max(moments / IDLE_MOMENT) / aim.idle, width, error }
        };
        Some((axis, cells.iter().zip(&masses).enumerate().map(verdict).collect()))
    }

    /// A better grid for a law that gives the cells these probabilities, unless this one is good.
    pub fn adapted(&self, masses: &[f64]) -> Option<Self> {
        let ((axis, all), shape) = (self.judge(masses)?, self.shape);
        let matters = |cell: &Verdict| cell.weight > 1.0;
        let (first, last) = (all.iter().position(matters)?, all.iter().rposition(matters)?);
        let (cells, half) = (&all[first..=last], if shape.whole { 0.5 } else { 0.0 });
        let (low, high) = (all[first].span.low, all[last].span.high);
        let moved = |knots, active| Some(Self { axis: Some(axis), ..self.clone() }.with_knots(knots, active));
        // Two more cells, the first a step wide on the axis.
        let beyond = |end: f64, step: f64| {
            [1.0, 2.0]
                .map(|steps| axis.back(axis.to(end) + steps * step) + steps * 2.0 * half * step.signum())
        };

        // An outer cell holds all that lies beyond it. If that matters, the law cannot be judged before the grid
        // reaches further.
        let spills = [
            (first == 0 && low > (shape.low - half).max(-FARTHEST)).then_some((low, -1.0)),
            (last + 1 == all.len() && high < (shape.high + half).min(FARTHEST)).then_some((high, 1.0)),
        ];
        if spills != [None; 2] {
            let outer = spills
                .into_iter()
                .flatten()
                .flat_map(|(end, sign)| beyond(end, sign * (0.3 * axis.to(end).abs()).max(1.0)));
            let knots = all.iter().flat_map(|cell| [cell.span.low, cell.span.high]).chain(outer);
            return moved(knots.collect(), (f64::NEG_INFINITY, f64::INFINITY));
        }

        let each = cells.iter().map(|cell| cell.error).sum::<f64>() / self.aim.cells as f64;
        let is_few = shape.whole && high - low <= LISTED_WHOLE;
        let most_parts = |span: Span| {
            (span.high - span.low) / if shape.whole { 1.0 } else { NARROWEST * span.middle().abs() }
        };
        let is_fine = |cell: &Verdict| {
            let is_even = !is_few && (!matters(cell) || (cell.error <= 2.0 * each && cell.width <= 2.0));
            (is_even || most_parts(cell.span) < 2.0) && !(cell.span.idle && cell.weight > 10.0)
        };
        let is_lean = all.iter().filter(|cell| !cell.span.idle).count() <= cells.len() * 5 / 4 + 2;
        if is_lean && cells.iter().all(is_fine) {
            return None;
        }

        // A gap between two peaks stays one cell, so that neither is merged with it.
        let mut knots = Vec::new();
        for peak in cells.split(|cell| !matters(cell)).filter(|peak| !peak.is_empty()) {
            knots.push(peak[0].span.low);
            let (before, mut owed) = (knots.len(), 0.0);
            for &Verdict { span, width, error, .. } in peak {
                let (wanted, mut next) =
                    ((error / each).max(width.min(60.0)).min(most_parts(span)), 1.0 - owed);
                while next < wanted {
                    knots.push(
                        axis.back(axis.to(span.low) + width * next / wanted).clamp(span.low, span.high),
                    );
                    next += 1.0;
                }
                owed = 1.0 - (next - wanted);
            }
            knots.truncate(knots.len() - usize::from(owed < 0.4 && knots.len() > before));
            knots.push(peak[peak.len() - 1].span.high);
        }
        if is_few {
            knots = (0..=(high - low) as usize).map(|n| low + n as f64).collect();
        }
        for (end, inner, sign) in [(low, knots[1], -1.0), (high, knots[knots.len() - 2], 1.0)] {
            knots.extend(beyond(end, sign * (axis.to(end) - axis.to(inner)).abs().clamp(0.01, 0.5)));
        }
        // Many a parameter must be above zero, so no cell lies across it.
        knots.extend(
            (!shape.whole && knots.iter().any(|&x| x < 0.0) && knots.iter().any(|&x| x > 0.0)).then_some(0.0),
        );
        moved(knots, (low, high))
    }
}
