//! Methods that invert the characteristic function.
//!
//! - `inversion` takes the losses on the grid, where the inverse transform is the exact law
//!   (Rotchell, appendix A.1.2).
//! - `cos` takes the real losses, and sums a filtered cosine series over the book's whole range
//!   (Nayak, section 3.4).
//! - `windowed` does that on each node's own narrow window, after listing the outcomes of any
//!   dominant names.

use super::grid::split;
use super::spectrum::Frame;
use super::{Given, Gradients, Method, Resolution, Setting, Work, fourier_rounding};
use crate::names::Spread;
use lossfold_numerics::cells::{CellsView, Lump};
use lossfold_numerics::filter::{self, LAW_CUT, REACH};
use lossfold_numerics::kernel::{bernoulli, transform, vector};
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::Payoff;
use std::sync::OnceLock;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Lattice,
    WholeRange,
    Windowed,
}

/// Below this, a transform's own rounding errors are the larger.
const FINEST: f64 = 1e-17;

pub(super) struct Fourier<'a> {
    setting: Setting<'a>,
    form: Form,
    /// How many buckets the body has.
    buckets: usize,
    /// The filter for each power of two.
    gains: [OnceLock<Vec<f64>>; 64],
}

impl<'a> Fourier<'a> {
    pub fn new(setting: Setting<'a>, form: Form) -> Self {
        let buckets = setting.names.buckets.partition_point(|bucket| bucket.names.end <= setting.body);
        Self { setting, form, buckets, gains: [const { OnceLock::new() }; 64] }
    }

    /// The frame for a body whose loss lies within `reach`.
    fn frame(&self, reach: (f64, f64), precision: f64) -> Frame<'_> {
        let Setting { names, grid, body, abandoned } = self.setting;
        let rounded = matches!(grid.resolution, Resolution::Rounded { .. });
        let ((low, high), margin) = match self.form {
            // Hoeffding's bound on how far the rounding of all names can move their sum.
            Form::Lattice if rounded => {
                (reach, (0.5 * body as f64 * -precision.ln()).sqrt().min(body as f64) as i64 + 1)
            }
            Form::Lattice => (reach, 0),
            Form::Windowed => (reach, REACH + 1),
            // The exponential filter rings for longer.
            Form::WholeRange => ((names.least, names.most), 2 * REACH),
        };
        let start = (low / grid.step).floor() as i64 - margin;
        let cells = ((high / grid.step).ceil() as i64 + margin + 1 - start).max(16) as usize;
        // A cosine series is the Fourier series of the law and its mirror image.
        let len = cells.next_power_of_two() << usize::from(self.form == Form::WholeRange);
        let filter = |filter: fn(f64) -> f64| -> &[f64] {
            self.gains[len.ilog2() as usize]
                .get_or_init(|| (0..=len / 2).map(|k| filter(2.0 * k as f64 / len as f64)).collect())
        };
        let gains = match self.form {
            Form::Lattice => &[],
            Form::Windowed => filter(|eta| filter::smooth_cut(eta, LAW_CUT)),
            Form::WholeRange => filter(filter::exponential),
        };
        Frame {
            names,
            buckets: self.buckets,
            step: grid.step,
            start,
            len,
            rounded,
            plain: self.form == Form::WholeRange,
            gains,
            abandoned,
        }
    }

    /// Leaves in `work.cells` the law on the frame, moved up by `shift` cells. Returns the mass
    /// lost in rounding noise.
    fn invert(&self, frame: &Frame, shift: f64, work: &mut Work) -> f64 {
        work.spectrum.write(frame, shift, &mut work.terms);
        if self.form == Form::WholeRange {
            work.terms.iter_mut().for_each(|term| *term = (2.0 * term.re).into());
        }
        work.fft.inverse(&mut work.terms, &mut work.cells);
        match self.form {
            Form::Lattice => return vector::remove_noise(&mut work.cells),
            Form::WholeRange => work.cells.truncate(frame.len / 2),
            Form::Windowed => {}
        }
        0.0
    }

    /// Han's truncated transform with an exponential window (section 5.2.4), if it is the shorter.
    ///
    /// The law is weighted by e^(θj), so that what wraps around a short frame is negligible, and the
    /// weight is taken off again up to the last window. That magnifies rounding errors by at most the
    /// root of 1/precision, since the frame is twice as long as the part that is kept.
    fn add_damped_law(&self, full: &Frame, given: Given, work: &mut Work, out: &mut Mixture) -> bool {
        let Setting { names, grid, .. } = self.setting;
        let start = names.least as i64;
        let kept = (grid.windows.ranges().last().map_or(start, |window| window.end) - start).max(8) as usize;
        let len = (2 * kept).next_power_of_two();
        let theta = given.precision.ln() / len as f64;
        let magnified = (-theta * kept as f64).exp();
        let rounding = fourier_rounding(names.len()) * magnified;
        if self.form != Form::Lattice
            || full.rounded
            || self.buckets < names.buckets.len()
            || len >= full.len
            || rounding > given.precision
        {
            return false;
        }
        let mut pds = vec![0.0; names.len()];
        bernoulli::tilt(given.pds, &names.losses, theta, &mut pds);
        let at_lowest = |(&p, &loss): (&f64, &f64)| {
            ((if loss > 0.0 { p } else { 1.0 - p }) * (theta * loss.abs()).exp_m1()).ln_1p()
        };
        let log_scale: f64 = given.pds.iter().zip(&names.losses).map(at_lowest).sum();
        let frame = Frame { start, len, ..*full };
        work.spectrum.compute(
            &frame,
            Given { pds: &pds, spread: &Spread::of(names, &pds), precision: given.precision / magnified },
        );
        let noise = self.invert(&frame, 0.0, work);
        work.cells.truncate(kept);
        work.cells
            .iter_mut()
            .zip(0..)
            .for_each(|(cell, j)| *cell *= (log_scale - theta * f64::from(j)).exp());
        let law = CellsView { start, values: &work.cells };
        out.add_cells(&grid.windows, 1.0, law);
        let beyond = Lump::at(given.spread.mean(self.buckets), 1.0) - law.lump();
        out.gaps[grid.focus.len()] += beyond;
        out.dropped += 2.0 * given.precision + rounding + noise * magnified;
        true
    }
}

impl Method for Fourier<'_> {
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture) {
        let (Setting { names, grid, body, .. }, given) =
            (self.setting, Given { precision: given.precision.max(FINEST), ..given });
        let reach = given.spread.reach(names, self.buckets, given.precision);
        let frame = self.frame(reach, given.precision);
        if self.add_damped_law(&frame, given, work, out) {
            return;
        }
        let (dominant, mut computed) = (self.setting.dominant(given, false), false);
        // Each end of the frame, the dead frequencies and the series may each misplace the precision.
        out.dropped += dominant.dropped + 4.0 * given.precision + fourier_rounding(body);
        for &(units, p) in dominant.law.0.iter().take_while(|_| !(frame.abandoned)()) {
            let units = units as f64;
            if let Some(gap) = grid.gap_holding((reach.0 + units, reach.1 + units)) {
                out.gaps[gap] += Lump::at((given.spread.mean(self.buckets) + units) / grid.step, p);
                continue;
            }
            if !std::mem::replace(&mut computed, true) {
                work.spectrum.compute(&frame, given);
            }
            let (cell, shift) = split(units / grid.step);
            out.dropped += p * self.invert(&frame, shift, work);
            out.add_cells(&grid.windows, p, CellsView { start: frame.start + cell, values: &work.cells });
        }
    }

    fn differentiate(&self, given: Given, payoffs: &[Payoff], work: &mut Work, out: &mut Gradients) {
        let Setting { names, grid, body, .. } = self.setting;
        let pds = transform::off_half(given.pds);
        let given = Given { pds: &pds, precision: given.precision.max(FINEST), ..given };
        let reach = given.spread.reach(names, self.buckets, given.precision);
        let (frame, dominant) = (self.frame(reach, given.precision), self.setting.dominant(given, true));
        work.spectrum.compute(&frame, given);

        let mut shares = vec![work.spectrum.no_shares(); payoffs.len()];
        for (index, payoff) in payoffs.iter().enumerate() {
            let (mut straight_slope, mut on_outcomes) = (0.0, Vec::with_capacity(dominant.law.0.len()));
            for &(units, p) in &dominant.law.0 {
                let units = units as f64;
                on_outcomes.push(if let Some(gap) = grid.gap_holding((reach.0 + units, reach.1 + units)) {
                    let (value, slope) = payoff.straight(
                        grid.cell_in_gap(gap),
                        (given.spread.mean(self.buckets) + units) / grid.step,
                    );
                    straight_slope += p * slope;
                    value
                } else {
                    let (cell, shift) = split(units / grid.step);
                    work.cells.resize(frame.len, 0.0);
                    payoff.sample(frame.start + cell, &mut work.cells);
                    work.fft.forward(&mut work.cells, &mut work.terms);
                    work.spectrum.expect(&frame, shift, &work.terms, p, &mut shares[index])
                });
            }
            let (of_body, of_dominant) = out.slopes[index].split_at_mut(body);
            out.values[index] = dominant.differentiate(on_outcomes, of_dominant);
            if straight_slope != 0.0 {
                vector::add_scaled(of_body, straight_slope / grid.step, &names.losses[..body]);
            }
        }
        work.spectrum.differentiate(&frame, &pds, &shares, &mut out.slopes);
    }
}
