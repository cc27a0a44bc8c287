//! Han's truncated transform with an exponential window (section 5.2.4).
//!
//! The law is weighted by e^(θj), so that what wraps around a short frame is negligible, and the
//! weight is taken off again up to the last window. That magnifies rounding errors by at most the
//! root of 1/precision, since the frame is twice as long as the part that is kept.

use super::{Form, Fourier, Placed};
use crate::book::names::BucketMoments;
use crate::solver::quadrature::method::spectrum::Frame;
use crate::solver::quadrature::method::{Given, Setting, Work, fourier_rounding};
use lossfold_numerics::cells::{CellsView, Lump};
use lossfold_numerics::kernel::bernoulli;
use lossfold_numerics::mixture::Mixture;
use std::borrow::Cow;

pub(super) struct Damped<'a> {
    pub frame: Frame<'a>,
    pub theta: f64,
    /// The names under the weighted law.
    pub pds: Vec<f64>,
    bucket_moments: BucketMoments,
    precision: f64,
    kept: usize,
    magnified: f64,
    log_scale: f64,
}

impl<'a> Damped<'a> {
    /// `None` unless it is the shorter way.
    pub fn new<'p>(
        method: &Fourier,
        placed: &Placed<'a>,
        pds: impl FnOnce() -> Cow<'p, [f64]>,
    ) -> Option<Self> {
        let (Setting { names, grid, .. }, full) = (method.setting, placed.frame);
        let start = names.least as i64;
        let kept = (grid.windows.ranges().last().map_or(start, |window| window.end) - start).max(8) as usize;
        let len = (2 * kept).next_power_of_two();
        let theta = placed.precision.ln() / len as f64;
        let magnified = (-theta * kept as f64).exp();
        if method.form != Form::Lattice
            || full.rounded
            || method.buckets < names.buckets.len()
            || len >= full.len
            || fourier_rounding(names.len()) * magnified > placed.precision
        {
            return None;
        }
        let (plain, mut pds) = (pds(), vec![0.0; names.len()]);
        bernoulli::tilt(&plain, &names.losses, theta, &mut pds);
        let at_lowest = |(&p, &loss): (&f64, &f64)| {
            ((if loss > 0.0 { p } else { 1.0 - p }) * (theta * loss.abs()).exp_m1()).ln_1p()
        };
        Some(Self {
            frame: Frame { start, len, ..full },
            theta,
            bucket_moments: BucketMoments::of(names, &pds),
            pds,
            precision: placed.precision / magnified,
            kept,
            magnified,
            log_scale: plain.iter().zip(&names.losses).map(at_lowest).sum(),
        })
    }

    pub fn given(&self) -> Given<'_> {
        Given { pds: &self.pds, bucket_moments: &self.bucket_moments, precision: self.precision, small: None }
    }

    /// `work` has the spectrum of the weighted law.
    pub fn add_law(&self, method: &Fourier, placed: &Placed, work: &mut Work, out: &mut Mixture) {
        let Setting { names, grid, .. } = method.setting;
        let noise = method.invert(&self.frame, 0.0, work);
        work.cells.truncate(self.kept);
        let unweigh =
            |(cell, j): (&mut f64, i32)| *cell *= (self.log_scale - self.theta * f64::from(j)).exp();
        work.cells.iter_mut().zip(0..).for_each(unweigh);
        let law = CellsView { start: self.frame.start, values: &work.cells };
        out.add_cells(&grid.windows, 1.0, law);
        out.gaps[grid.loss_windows.len()] += Lump::at(placed.mean, 1.0) - law.lump();
        let rounding = fourier_rounding(names.len()) * self.magnified;
        out.dropped += 2.0 * placed.precision + rounding + noise * self.magnified;
    }
}
