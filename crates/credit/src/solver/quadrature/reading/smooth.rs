//! Reading a law whose cells sample a filtered density.
//!
//! What the filter took out is judged by filtering again at half the frequency. An atom has the
//! same strength in every octave, so its neighbourhood shows in that difference. A comb does not,
//! and the planner bounds it instead.

use super::{Level, Probe, Reader, TIE, pmf};
use lossfold_numerics::filter::REACH;
use lossfold_numerics::mixture::Windows;
use lossfold_numerics::payoff::{Band, Payoff, Shape};
use lossfold_numerics::tail::Crossing;
use std::ops::Range;

/// An atom of mass m errs by up to m/2, and moves the difference of the bands by about m/5.
const OCTAVE_FACTOR: f64 = 2.5;
/// The difference of the bands is a wave. Over this many cells on each side it shows its crest.
pub(super) const NEIGHBOURS: i64 = 4;

pub(super) fn at(shape: Shape, x: f64) -> Payoff {
    Payoff::smooth(shape, x, Band::Full)
}

fn upper_octave(shape: Shape, x: f64) -> Payoff {
    let difference = at(shape, x).plus(-1.0, &Payoff::smooth(shape, x, Band::Half));
    Payoff { hinges: Vec::new(), ..difference }
}

impl Reader<'_> {
    /// Whether the grid is so fine that neighbouring units do not ring into each other.
    pub(super) fn resolves_units(&self) -> bool {
        (2 * REACH) as f64 * self.grid.step <= 0.5
    }

    /// A bound on what the filter changed in the expectation of a shape at `x`.
    pub(super) fn filter_error(&self, shape: Shape, x: f64) -> f64 {
        self.stage.detail.as_ref().map_or(0.0, |detail| detail.near(x)) + self.octave_error(shape, x)
    }

    /// The part of that which the grid itself shows.
    pub(super) fn octave_error(&self, shape: Shape, x: f64) -> f64 {
        let octave = upper_octave(shape, x);
        OCTAVE_FACTOR
            * (-NEIGHBOURS..=NEIGHBOURS)
                .map(|by| self.total.expect(&octave.clone().shifted(by)).abs())
                .fold(0.0, f64::max)
    }

    /// The place near `cell` at which the tail probability is `level`.
    fn solve(&self, cell: i64, level: f64) -> f64 {
        let over = |x: f64| self.total.expect(&at(Shape::Step, x)) - level;
        let (mut low, mut high) = (cell as f64 - 0.5, cell as f64 + 0.5);
        let (mut over_low, mut over_high) = (over(low), over(high));
        // The cells' own sums are close to the integral, so this seldom has to move.
        for _ in 0..NEIGHBOURS {
            if over_low <= 0.0 {
                (high, over_high, low) = (low, over_low, low - 1.0);
                over_low = over(low);
            } else if over_high > 0.0 {
                (low, over_low, high) = (high, over_high, high + 1.0);
                over_high = over(high);
            }
        }
        if over_low <= 0.0 || over_high > 0.0 {
            return cell as f64;
        }
        // The Illinois form of regula falsi.
        let (mut x, mut kept_low) = (low, None);
        for _ in 0..40 {
            let next = low + (high - low) * over_low / (over_low - over_high);
            if (std::mem::replace(&mut x, next) - next).abs() < 1e-9 {
                break;
            }
            let value = over(x);
            let keeps_low = value <= 0.0;
            if keeps_low {
                (high, over_high) = (x, value)
            } else {
                (low, over_low) = (x, value)
            }
            if kept_low.replace(keeps_low) == Some(keeps_low) {
                *(if keeps_low { &mut over_low } else { &mut over_high }) /= 2.0;
            }
        }
        x
    }

    /// The ringing of a large atom can cross `level` far from where the true tail does. A quiet place
    /// between two crossings shows on which side the true one is. Returns the cells that remain.
    fn true_crossing(&self, level: f64, error: impl Fn(&Probe) -> f64) -> Range<i64> {
        let mut within = -Windows::FAR..Windows::FAR;
        while let (Crossing::Cell(first), Crossing::Cell(last)) = self.total.outer_crossings(level, &within) {
            let side = |cell: i64| {
                let loss = cell as f64 * self.grid.step;
                let probe = self.probe(&at(Shape::Step, cell as f64));
                let doubt = error(&probe) + self.filter_error(Shape::Step, cell as f64);
                (self.in_windows(loss).is_ok() && (probe.value - level).abs() > 2.0 * doubt)
                    .then_some((cell, probe.value > level))
            };
            let places = [8, 4, 12, 2, 14, 1, 15].map(|sixteenths| first + (last - first) * sixteenths / 16);
            let clear = |cell: &i64| {
                cell - first > NEIGHBOURS
                    && last - cell > NEIGHBOURS
                    && within.start < *cell
                    && *cell < within.end
            };
            match places.into_iter().filter(clear).find_map(side) {
                Some((cell, true)) => within.start = cell,
                Some((cell, false)) => within.end = cell,
                None => break,
            }
        }
        within
    }

    /// In units, the lowest loss with a tail of `level` + `error` and the highest with `level` − `error`.
    fn bracket(&self, level: f64, error: f64, within: &Range<i64>) -> (f64, f64) {
        let low = match self.total.outer_crossings(level + error, within).0 {
            Crossing::Cell(cell) => self.solve(cell, level + error) * self.grid.step,
            Crossing::Gap(gap) => self.gap_span(gap).0,
        };
        let high = match self.total.outer_crossings(level - error, within).1 {
            Crossing::Cell(cell) => self.solve(cell, level - error) * self.grid.step,
            Crossing::Gap(gap) => self.gap_span(gap).1,
        };
        (low, high)
    }

    /// Where the true quantile lies if tail probabilities err by `error` and by the filter.
    fn span(
        &self,
        level: f64,
        error: f64,
        filter_error: f64,
        roughness: f64,
        within: &Range<i64>,
    ) -> (f64, f64) {
        // However large an atom is, the filter moves no probability further than its reach.
        let (reach, plain, filtered) = (
            REACH as f64 * self.grid.step,
            self.bracket(level, error, within),
            self.bracket(level, error + filter_error, within),
        );
        self.possible((
            filtered.0.max(plain.0 - reach) - roughness,
            filtered.1.min(plain.1 + reach) + roughness,
        ))
    }

    /// The worst error of the cubature on a step at `x` and on either side of it.
    pub(super) fn probe_around(&self, step: &Payoff) -> Probe {
        let aside = [-3, 3].map(|by| self.probe(&step.clone().shifted(by)));
        let mut probe = self.probe(step);
        for aside in aside.into_iter().filter(|_| !self.rule.is_sampled()) {
            if aside.relative() > probe.relative() {
                (probe.error, probe.parts) = (aside.relative() * probe.value, aside.parts);
            }
        }
        probe
    }

    /// How far interpolation may have moved the law.
    fn drift(&self) -> f64 {
        self.stage.interpolation.map_or(0.0, |plan| plan.drift + plan.representatives.unwrap_or(0.0))
    }

    pub(super) fn smooth_level(&self, tail: f64) -> Result<Level, (f64, f64)> {
        let (step, tie) = (self.grid.step, tail * (1.0 + TIE));
        let (likely, possible) =
            (&self.true_crossing(tie, |_| 0.0), &self.true_crossing(tie, |probe| self.uncertainty(probe)));
        let x = self.solve(self.cell_of(self.total.outer_crossings(tie, likely).0)?, tie);
        self.in_windows(x * step)?;
        let (beyond, excess) = (at(Shape::Step, x), at(Shape::Ramp, x));
        let (mut probability, mut expected) = (self.probe_around(&beyond), self.probe(&excess));
        self.share_errors(&mut probability, &mut expected);

        let roughness = self.stage.roughness * self.extent.scale(x * step) + self.drift();
        let (tail_error, filter_error) = (self.uncertainty(&probability), self.filter_error(Shape::Step, x));
        let (span, by_grid) = (
            self.span(tie, tail_error, filter_error, roughness, possible),
            self.span(tie, 0.0, filter_error, roughness, likely),
        );
        let var = (x * step).round().clamp(span.0, span.1);
        let near = at(Shape::Spike, var / step);

        // The most probability that detail finer than the grid can hold at VaR.
        let density = self.total.expect(&near).abs() / step;
        let comb = 2.0 * roughness * density;
        let resolution = step * self.filter_error(Shape::Ramp, x) / tail
            + roughness * (comb / tail).min(1.0)
            + self.drift();
        let (es, es_figure) = if by_grid == (var, var) && self.resolves_units() {
            // Half way to the next unit no atom rings, so the excess over VaR is taken from there.
            let clear = (var + 0.5) / step;
            let excess = self.probe(&at(Shape::Ramp, clear).plus(0.5 / step, &at(Shape::Step, clear)));
            let excess = Probe { error: excess.error.max(expected.error), ..excess };
            self.shortfall(tail, var / step, span, excess, tail_error, 0.0)
        } else {
            self.shortfall(tail, x, span, expected, tail_error, resolution)
        };
        let (es, atom) = (es.max(var), 3.0 * filter_error + comb);
        let tce_error = es_figure.error + (es - span.0) * atom / (tail + atom);
        let var_figure = self.var_figure(var, span, (var - by_grid.0).max(by_grid.1 - var), probability);
        Ok(Level {
            tail,
            var,
            span,
            var_figure,
            es,
            es_figure,
            tce: es,
            tce_error,
            density,
            beyond,
            excess,
            near,
        })
    }

    /// P(L > `loss`), how much the grid may have changed it, and how far the grid may move a loss.
    pub(super) fn smooth_exceedance(&self, loss: f64) -> (Probe, f64, f64) {
        // Half way to the next unit, the smooth tail equals the stepped one.
        let x = (loss + 0.5) / self.grid.step;
        let reach = REACH as f64 * self.grid.step;
        let roughness = self.stage.roughness * self.extent.scale(loss) + self.drift();
        let comb = roughness * self.total.expect(&at(Shape::Spike, x)).abs() / self.grid.step;
        (
            self.probe_around(&at(Shape::Step, x)),
            self.filter_error(Shape::Step, x) + comb,
            if self.resolves_units() { 0.0 } else { reach },
        )
    }

    /// The ramp that the excess over `loss` is read with, its place, and how much the grid may have changed its mean.
    pub(super) fn smooth_excess(&self, loss: f64, beyond: f64) -> (Payoff, f64, f64) {
        let x = (loss + 0.5) / self.grid.step;
        let by_grid = self.grid.step * self.filter_error(Shape::Ramp, x) + self.drift() * beyond.abs();
        (at(Shape::Ramp, x), loss + 0.5, by_grid)
    }

    /// The most that the filter changed the distribution function anywhere.
    pub(super) fn smooth_body_error(&self) -> f64 {
        if self.resolves_units() {
            return 0.0;
        }
        let (octave, shape) = (upper_octave(Shape::Step, 0.0), pmf::without_lone_atom(self.total.mixture()));
        let cells = shape.view();
        let at = |cell: i64| {
            octave.ripples.iter().map(|ripple| cells.dot(ripple.view().shifted(cell))).sum::<f64>().abs()
        };
        OCTAVE_FACTOR * (cells.start..cells.end()).map(at).fold(0.0, f64::max)
    }
}
