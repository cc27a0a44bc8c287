//! Methods that invert the characteristic function.
//!
//! - `inversion` takes the losses on the grid, where the inverse transform is the exact law
//!   (Rotchell, appendix A.1.2).
//! - `cos` takes the real losses, and sums a filtered cosine series over the book's whole range
//!   (Nayak, section 3.4).
//! - `windowed` does that on each node's own narrow window, after listing the outcomes of any
//!   dominant names.

mod batched;
mod damped;
mod multi_state;

pub use multi_state::MultiStateFourier;

use super::enumeration::Enumeration;
use super::spectrum::{Frame, Shares};
use super::{Given, Gradients, Method, Setting, Work, fourier_rounding};
use crate::backend::Gradient;
use crate::book::names::BucketMoments;
use crate::model::grid::{Resolution, split};
use damped::Damped;
use lossfold_numerics::cells::{CellsView, Lump};
use lossfold_numerics::filter::{self, LAW_CUT, REACH};
use lossfold_numerics::kernel::{transform, vector};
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

/// Where the body's loss lies at one node. Losses are in units.
struct Placed<'a> {
    frame: Frame<'a>,
    reach: (f64, f64),
    mean: f64,
    precision: f64,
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

    fn place(&self, bucket_moments: &BucketMoments, precision: f64) -> Placed<'_> {
        let precision = precision.max(FINEST);
        let reach = bucket_moments.reach(self.setting.names, self.buckets, precision);
        Placed {
            frame: self.frame(reach, precision),
            reach,
            mean: bucket_moments.mean(self.buckets),
            precision,
        }
    }

    /// The gap that holds the whole law, if one does, when the dominant names lose this many units.
    fn gap(&self, placed: &Placed, units: i64) -> Option<usize> {
        self.setting.grid.gap_holding((placed.reach.0 + units as f64, placed.reach.1 + units as f64))
    }

    fn needs_spectrum(&self, placed: &Placed, dominant: &Enumeration) -> bool {
        dominant.law.0.iter().any(|&(units, _)| self.gap(placed, units).is_none())
    }

    /// Adds the body's law at each outcome of the dominant names. `work` has the spectrum, if that is needed.
    fn add_outcomes(&self, placed: &Placed, dominant: &Enumeration, work: &mut Work, out: &mut Mixture) {
        let (Setting { grid, body, .. }, frame) = (self.setting, &placed.frame);
        // Each end of the frame, the dead frequencies and the series may each misplace the precision.
        out.dropped += dominant.dropped + 4.0 * placed.precision + fourier_rounding(body);
        for &(units, p) in dominant.law.0.iter().take_while(|_| !(frame.abandoned)()) {
            if let Some(gap) = self.gap(placed, units) {
                out.gaps[gap] += Lump::at((placed.mean + units as f64) / grid.step, p);
                continue;
            }
            let (cell, shift) = split(units as f64 / grid.step);
            out.dropped += p * self.invert(frame, shift, work);
            out.add_cells(&grid.windows, p, CellsView { start: frame.start + cell, values: &work.cells });
        }
    }

    /// All of the gradients but what comes through the spectrum, and each payoff's shares in that.
    fn pull(
        &self,
        placed: &Placed,
        dominant: &Enumeration,
        payoffs: &[Payoff],
        work: &mut Work,
    ) -> (Gradient, Vec<Shares>) {
        let (Setting { names, grid, body, .. }, frame) = (self.setting, &placed.frame);
        let mut own = Gradient::zero(payoffs.len(), names.len() - body);
        let mut shares = vec![work.spectrum.no_shares(); payoffs.len()];
        for (index, payoff) in payoffs.iter().enumerate() {
            let (mut straight_slope, mut on_outcomes) = (0.0, Vec::with_capacity(dominant.law.0.len()));
            for &(units, p) in &dominant.law.0 {
                on_outcomes.push(if let Some(gap) = self.gap(placed, units) {
                    let (value, slope) =
                        payoff.straight(grid.cell_in_gap(gap), (placed.mean + units as f64) / grid.step);
                    straight_slope += p * slope;
                    value
                } else {
                    let (cell, shift) = split(units as f64 / grid.step);
                    work.cells.resize(frame.len, 0.0);
                    payoff.sample(frame.start + cell, &mut work.cells);
                    work.fft.forward(&mut work.cells, &mut work.terms);
                    work.spectrum.expect(frame, shift, &work.terms, p, &mut shares[index])
                });
            }
            own.values[index] = dominant.differentiate(on_outcomes, &mut own.listed[index]);
            own.straight[index] = straight_slope / grid.step;
        }
        (own, shares)
    }
}

impl Method for Fourier<'_> {
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture) {
        let placed = self.place(given.bucket_moments, given.precision);
        if let Some(damped) = Damped::new(self, &placed, || given.pds.into()) {
            work.spectrum.compute(&damped.frame, damped.given());
            return damped.add_law(self, &placed, work, out);
        }
        let dominant = self.setting.dominant(&given.pds[self.setting.body..], placed.precision);
        let dominant = Enumeration::new(dominant, false);
        if self.needs_spectrum(&placed, &dominant) {
            work.spectrum.compute(&placed.frame, Given { precision: placed.precision, ..given });
        }
        self.add_outcomes(&placed, &dominant, work, out);
    }

    fn differentiate(&self, given: Given, payoffs: &[Payoff], work: &mut Work, out: &mut Gradients) {
        let Setting { names, body, .. } = self.setting;
        let placed = self.place(given.bucket_moments, given.precision);
        let (pds, known) =
            work.spectrum.choose_for(&placed.frame, Given { precision: placed.precision, ..given });
        if known.is_empty() && out.first > 0 {
            out.reset(payoffs.len(), 0..names.len());
        }
        let pds = transform::off_half(&pds, out.first);
        let dominant = Enumeration::new(self.setting.dominant(&pds[body..], placed.precision), true);
        work.spectrum.fill(&placed.frame, &pds, known);
        let (own, shares) = self.pull(&placed, &dominant, payoffs, work);
        for (payoff, (straight, listed)) in own.straight.into_iter().zip(own.listed).enumerate() {
            out.slopes[payoff][body..].copy_from_slice(&listed);
            out.add_straight(payoff, straight, &names.losses, body);
        }
        out.values = own.values;
        work.spectrum.differentiate(&placed.frame, &pds, &shares, out);
    }
}
