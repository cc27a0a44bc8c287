//! Quantiles, by doubling and then halving.

use super::Law;
use crate::rounding::slack;

/// No value is looked for beyond this, so that a square stays finite.
const FARTHEST: f64 = 1e150;

/// The two ends of a narrow bracket in which `reached` turns true, as it does just once.
fn bracket(
    reached: impl Fn(f64) -> bool,
    (start, mut step): (f64, f64),
    narrow: impl Fn(f64, f64) -> bool,
) -> (f64, f64) {
    let (mut low, mut high) = (start, start);
    if reached(start) {
        while low > -FARTHEST && (low == start || reached(low)) {
            (high, low, step) = (low, low - step, 2.0 * step);
        }
    } else {
        while high < FARTHEST && (high == start || !reached(high)) {
            (low, high, step) = (high, high + step, 2.0 * step);
        }
    }
    // Halving would never get to zero, where many laws have an atom.
    for point in [0.0, -slack(0.0)] {
        if low < point && point < high {
            *(if reached(point) { &mut high } else { &mut low }) = point;
        }
    }
    for _ in 0..200 {
        let middle = 0.5 * (low + high);
        if narrow(low, high) || high - low <= slack(0.0) || middle <= low || middle >= high {
            break;
        }
        *(if reached(middle) { &mut high } else { &mut low }) = middle;
    }
    (low, high)
}

impl Law {
    /// A value that is not far from the others, and a step that suits a search from it.
    pub fn foothold(&self) -> (f64, f64) {
        let ((mean, variance), (low, high)) = (self.moments(), self.support());
        let start = [mean, low, high].into_iter().find(|x| x.abs() < FARTHEST).unwrap_or(0.0);
        let steps = [variance.sqrt().min(start - low), variance.sqrt(), start.abs()];
        (start, steps.into_iter().find(|&step| step > slack(start) && step < FARTHEST).unwrap_or(1.0))
    }

    /// The smallest value that is exceeded with a probability of at most 1 − `confidence`, searched for
    /// from a foothold. A tail within a relative 1e-12 of that counts as equal to it.
    pub fn quantile(&self, confidence: f64, foothold: (f64, f64)) -> f64 {
        let reached = |x: f64| match confidence < 0.5 {
            true => self.mass(f64::NEG_INFINITY, x) >= confidence * (1.0 - 1e-12),
            false => self.mass(x, f64::INFINITY) <= (1.0 - confidence) * (1.0 + 1e-12),
        };
        let value = bracket(reached, foothold, |_, _| false).1;
        // An atom that went through arithmetic is a few bits off the number that the user wrote.
        let round: f64 = format!("{value:.12e}").parse().unwrap_or(value);
        if self.at(round).0 > 0.0 { round + 0.0 } else { value }
    }

    /// Two values with at most this probability beyond each.
    pub fn span(&self, tail: f64) -> (f64, f64) {
        let (foothold, (least, most)) = (self.foothold(), self.support());
        let narrow = |low: f64, high: f64| high - low < 0.05 * (low - foothold.0).abs().max(foothold.1);
        let low = bracket(|x| self.mass(f64::NEG_INFINITY, x) > tail, foothold, narrow).0.max(least);
        (low, bracket(|x| self.mass(x, f64::INFINITY) <= tail, foothold, narrow).1.min(most).max(low))
    }
}
