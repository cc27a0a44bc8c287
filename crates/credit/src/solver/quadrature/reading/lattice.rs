//! Reading a law whose cells are probabilities. `noise` is how many cells rounding may have moved a
//! loss, and zero on the exact grid.

use super::{Level, Probe, Reader, TIE};
use lossfold_numerics::cells::Lump;
use lossfold_numerics::payoff::Payoff;
use lossfold_numerics::tail::Crossing;

impl Reader<'_> {
    /// The probability of no default at all, if that outcome lies in `cells`. Rounding does not move it.
    fn unmoved(&self, cells: std::ops::RangeInclusive<i64>) -> f64 {
        if cells.contains(&0) { self.total.mixture().at_zero } else { 0.0 }
    }

    pub(super) fn lattice_level(&self, tail: f64, noise: i64) -> Result<Level, (f64, f64)> {
        let (step, tie, total) = (self.grid.step, tail * (1.0 + TIE), &self.total);
        let mut cell = self.cell_of(total.crossing(tie))?;
        self.in_windows(cell as f64 * step)?;
        let (at, mut above, mut excess) = (
            self.probe(&Payoff::step(cell)),
            self.probe(&Payoff::step(cell + 1)),
            self.probe(&Payoff::ramp(cell)),
        );
        self.share_errors(&mut above, &mut excess);
        let (at_error, above_error) =
            (self.uncertainty(&at).max(self.uncertainty(&above)), self.uncertainty(&above));

        let end = |level: f64, side: fn((f64, f64)) -> f64| match total.crossing(level) {
            Crossing::Cell(cell) => cell as f64 * step,
            Crossing::Gap(gap) => side(self.gap_span(gap)),
        };
        let (low, high) = (end(tie + at_error, |span| span.0), end(tie - above_error, |span| span.1));
        let blur = noise as f64 * step;
        let mut span = self.possible((low - blur, high + blur));
        // VaR is often the outcome of no default. That is certain if the rounded losses around it
        // cannot change the side, whichever way they were moved.
        let unmoved = self.unmoved(cell - noise..=cell + noise);
        let pinned = unmoved > 0.0
            && total.from(-noise).mass - unmoved + above_error <= tie
            && total.from(noise + 1).mass + unmoved - at_error > tie;
        if pinned {
            (cell, span, excess) = (0, (0.0, 0.0), self.probe(&Payoff::ramp(0)));
        }
        let var = (cell as f64 * step).clamp(span.0, span.1);
        let (from, beyond) = (total.from(cell), total.from(cell + 1));

        // Rounding keeps the mean, so it changes the expected excess only through the losses near VaR.
        let moved = (total.from(cell - noise).mass - total.from(cell + noise + 1).mass - unmoved).max(0.0);
        let resolution = blur * (0.25 * moved / tail).min(1.0);
        // Only where the side of VaR is in doubt does the tail lie within its error of 1 − α.
        let doubt = if low < cell as f64 * step { at_error } else { above_error };
        let (es, es_figure) = self.shortfall(tail, cell as f64, span, excess, doubt, resolution);

        let mean =
            |lump: Lump| if lump.mass > 0.0 { step * lump.moment / lump.mass } else { self.extent.most };
        let tce = mean(total.from(cell - noise)).clamp(var, es.max(var));
        let least = mean(total.from((span.0 / step).floor() as i64 - noise)) - blur;
        let surely_above = total.from((span.1 / step).ceil() as i64 + noise + i64::from(pinned));
        let most = mean(surely_above + Lump::at(0.0, if pinned { unmoved } else { 0.0 })) + blur;
        let least = if low < self.grid.loss_windows[0].0 { span.0 } else { least.max(span.0) };
        let tce_error = (tce - least).max(most.min(es) - tce).max(0.0)
            + es_figure.error
            + (tce - var) * at_error / from.mass.max(tail);

        let inside =
            ((tail - beyond.mass) / (from.mass - beyond.mass).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        let band = if pinned {
            0
        } else {
            ((self.tolerance * self.extent.unit.magnitude(var) / step) as i64).max(noise)
        };
        let band = if noise > 0 && !pinned { (band - noise).max(noise) } else { band };
        let cause = if low < cell as f64 * step { at.worse(above) } else { above };
        Ok(Level {
            tail,
            var,
            span,
            var_figure: self.var_figure(var, span, blur, cause),
            es: es.max(var),
            es_figure,
            tce,
            tce_error,
            density: 0.0,
            beyond: Payoff::step(cell).times(inside).plus(1.0 - inside, &Payoff::step(cell + 1)),
            excess: Payoff::ramp(cell),
            near: Payoff::step(cell - band).plus(-1.0, &Payoff::step(cell + band + 1)),
        })
    }

    /// P(L > `loss`), how much the grid may have changed it, and how far the grid may move a loss.
    pub(super) fn lattice_exceedance(&self, loss: f64, noise: i64) -> (Probe, f64, f64) {
        let cell = (loss / self.grid.step).floor() as i64;
        let probe = self.probe(&Payoff::step(cell + 1));
        let most =
            self.total.from(cell + 1 - noise).mass - probe.value - self.unmoved(cell + 1 - noise..=cell);
        let least =
            probe.value - self.total.from(cell + 1 + noise).mass - self.unmoved(cell + 1..=cell + noise);
        (probe, most.max(least).max(0.0), noise as f64 * self.grid.step)
    }
}
