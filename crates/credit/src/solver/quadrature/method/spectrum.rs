//! The characteristic function of the loss at one node, computed only where it is not negligible.
//!
//! Two facts save nearly all the work of the plain product over names and frequencies:
//! - |φ(ω)| ≤ exp(−Σ pᵢqᵢ(1 − cos ωlᵢ)), which shows most frequencies to be dead.
//! - Where ωl is small, a bucket's factors multiply to a short series in its cumulants, with a
//!   known remainder. Only the larger names remain as exact factors. That is Han's hybrid of
//!   section 6.2, with eight cumulants for his two.

mod adjoint;
mod batched;
mod multi_state;
mod pairs;

pub use adjoint::Shares;
pub use multi_state::Pulled;
pub use pairs::{Pairs, decay};

use super::{Abandoned, Given};
use crate::book::names::{Bucket, BucketMoments, Names};
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::bernoulli::{self, ORDER, SERIES_REACH, SERIES_REMAINDER};
use lossfold_numerics::kernel::transform::{self, RUN, Run};
use lossfold_numerics::kernel::{LANES, atoms};
use rayon::prelude::*;
use std::borrow::Cow;
use std::f64::consts::TAU;

/// The stretch of the grid that a transform is taken on. The loss is taken to repeat beyond it.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub names: &'a Names,
    /// How many buckets are in the sum.
    pub buckets: usize,
    pub step: f64,
    pub start: i64,
    /// A power of two.
    pub len: usize,
    /// Whether losses are split between cells.
    pub rounded: bool,
    /// Whether the plain product is wanted, with no series and no frequency left out.
    pub plain: bool,
    /// The filter at each frequency. Empty if the losses lie on the grid and need none.
    pub gains: &'a [f64],
    pub abandoned: Abandoned<'a>,
}

impl Frame<'_> {
    fn omega(&self, frequency: usize) -> f64 {
        TAU * frequency as f64 / (self.len as f64 * self.step)
    }

    fn run(&self, first: usize) -> Run {
        Run { first, period: self.len as f64 * self.step, split: self.rounded.then_some(self.step) }
    }

    /// The names that are exact factors if the first `series` buckets are not.
    fn exact_names(&self, series: usize) -> std::ops::Range<usize> {
        self.names.in_buckets(series)..self.names.in_buckets(self.buckets)
    }
}

/// Neighbouring live frequencies.
struct Band {
    first: usize,
    len: usize,
    /// How many buckets go by the series.
    series: usize,
    re: [f64; RUN],
    im: [f64; RUN],
}

/// Frequencies that a bound could not rule out, with the number of buckets that the series can take.
struct Stretch {
    frequencies: std::ops::Range<usize>,
    series: usize,
}

#[derive(Default)]
pub struct Spectrum {
    bands: Vec<Band>,
    stretches: Vec<Stretch>,
    /// The cumulants of the first 0, 1, 2, … buckets.
    cumulants: Vec<[f64; ORDER]>,
}

impl Spectrum {
    pub fn compute(&mut self, frame: &Frame, given: Given) {
        let (pds, known) = self.choose_for(frame, given);
        self.fill(frame, &pds, known);
    }

    /// As [`Self::choose`]. Returns what [`Self::fill`] needs.
    pub fn choose_for<'a>(
        &mut self,
        frame: &Frame,
        given: Given<'a>,
    ) -> (Cow<'a, [f64]>, &'a [[f64; ORDER]]) {
        self.choose(frame, given.bucket_moments, given.precision, || given.reaching(0).0);
        given.reaching(self.first_exact_bucket(frame))
    }

    fn first_exact_bucket(&self, frame: &Frame) -> usize {
        self.bands.iter().map(|band| band.series).min().unwrap_or(frame.buckets)
    }

    /// Computes the chosen frequencies. The first buckets have the `known` cumulants.
    pub fn fill(&mut self, frame: &Frame, pds: &[f64], known: &[[f64; ORDER]]) {
        /// Products that are worth sharing between threads.
        const HEAVY: usize = 1 << 22;
        let names = frame.names;
        let of = |bucket: &Bucket| {
            bernoulli::cumulants(&pds[bucket.names.clone()], &names.losses[bucket.names.clone()])
        };
        self.sum_cumulants(known.iter().copied().chain(names.buckets[known.len()..].iter().map(of)));
        let fill = |band: &mut Band| {
            let (run, exact) = (frame.run(band.first), frame.exact_names(band.series));
            let (re, im) = (&mut band.re[..band.len], &mut band.im[..band.len]);
            transform::from_cumulants(
                run,
                &self.cumulants[band.series],
                frame.start as f64 * frame.step,
                re,
                im,
            );
            transform::multiply(run, &pds[exact.clone()], &names.losses[exact], re, im);
        };
        if self.bands.iter().map(|band| band.len * frame.exact_names(band.series).len()).sum::<usize>()
            > HEAVY
        {
            self.bands.par_iter_mut().filter(|_| !(frame.abandoned)()).for_each(fill);
        } else {
            self.bands.iter_mut().for_each(fill);
        }
    }

    /// Finds the live frequencies, and which buckets go by the series at each. Few frames need the PDs for that.
    pub fn choose<'a>(
        &mut self,
        frame: &Frame,
        bucket_moments: &BucketMoments,
        precision: f64,
        pds: impl FnOnce() -> Cow<'a, [f64]>,
    ) {
        self.find_stretches(frame, bucket_moments, precision);
        let all = frame.exact_names(0);
        self.form_bands(frame, bucket_moments, precision, |step, len, on_grid| {
            decay(&pds()[all.clone()], &frame.names.losses[all], step, len, on_grid)
        });
    }

    /// Takes the cumulants of as many buckets as any band needs.
    fn sum_cumulants(&mut self, buckets: impl Iterator<Item = [f64; ORDER]>) {
        self.cumulants.clear();
        self.cumulants.push([0.0; ORDER]);
        for own in buckets.take(self.bands.iter().map(|band| band.series).max().unwrap_or(0)) {
            let before = self.cumulants[self.cumulants.len() - 1];
            self.cumulants.push(std::array::from_fn(|order| before[order] + own[order]));
        }
    }

    /// Bounds φ bucket by bucket on stretches that grow with the frequency.
    fn find_stretches(&mut self, frame: &Frame, bucket_moments: &BucketMoments, precision: f64) {
        let buckets = || {
            frame.names.buckets[..frame.buckets]
                .iter()
                .zip(&bucket_moments.buckets)
                .map(|(bucket, bucket_moments)| (bucket.largest, bucket_moments.1))
        };
        let (end, widening) = (frame.len / 2 + 1, if frame.rounded { frame.step } else { 0.0 });
        self.stretches.clear();
        if frame.plain {
            return self.stretches.push(Stretch { frequencies: 0..end.next_multiple_of(LANES), series: 0 });
        }
        let most_remainder =
            if frame.names.layout.is_some() { atoms::SERIES_REMAINDER } else { SERIES_REMAINDER };
        let mut first = 0;
        while first < end {
            let next =
                (first + (first / 8).next_multiple_of(LANES).max(LANES)).min(end.next_multiple_of(LANES));
            let (low, high) = (frame.omega(first), frame.omega(next.min(end) - 1));
            // 1 − cos y ≥ ½y²(1 − y²/4π²)⁴ for y up to 2π.
            let flattening = |size: f64| (1.0 - (high * (size + widening) / TAU).powi(2)).max(0.0).powi(4);
            let damping = buckets().map(|(size, variance)| variance * flattening(size)).sum::<f64>();
            let bound =
                |omega: f64| (-0.5 * omega * omega * damping).exp() * frame.gains.get(first).unwrap_or(&1.0);
            if bound(low) > precision / 4.0 {
                // An error at frequency k moves a tail probability by 1/(πk) of itself. The remainder grows as
                // ω⁹, so it matters most here.
                let worst = (ORDER as f64 / damping).sqrt().clamp(low, high);
                let allowed = 0.15 * (worst / frame.omega(1) + 2.0) * precision / bound(worst);
                let (mut remainder, allowed) =
                    (0.0, allowed.min(0.1 * (worst / high).powi(ORDER as i32 + 1)));
                let series = buckets().take_while(|&(size, variance)| {
                    remainder +=
                        most_remainder * variance * worst * worst * (worst * size).powi(ORDER as i32 - 1);
                    size == 0.0 || (!frame.rounded && high * size <= SERIES_REACH && remainder <= allowed)
                });
                self.stretches.push(Stretch { frequencies: first..next, series: series.count() });
            }
            first = next;
        }
    }

    /// Joins the live frequencies into bands. If their products would cost more than an FFT, the
    /// sharper bound of [`decay`] thins them out first.
    fn form_bands(
        &mut self,
        frame: &Frame,
        bucket_moments: &BucketMoments,
        precision: f64,
        decay: impl FnOnce(f64, usize, bool) -> Vec<f64>,
    ) {
        /// A cell of an FFT costs about as much as this many factors of a product.
        const FFT_COST: usize = 16;
        let products: usize = self
            .stretches
            .iter()
            .map(|stretch| stretch.frequencies.len() * frame.exact_names(stretch.series).len())
            .sum();
        let (all, dead) = (frame.exact_names(0), (4.0 / precision).ln());
        let finer = if frame.gains.is_empty() { 1 } else { 2 };
        let worth_it = !frame.plain
            && products > FFT_COST * (finer * frame.len + all.len())
            && bucket_moments.activity(frame.names, frame.buckets) > 0.7 * dead;
        let decay = worth_it.then(|| decay(frame.step / finer as f64, finer * frame.len, finer == 1));
        let live = |&first: &usize| {
            decay.as_ref().is_none_or(|decay| decay[first..].iter().take(LANES).any(|&decay| decay < dead))
        };
        self.bands.clear();
        for stretch in &self.stretches {
            for first in stretch.frequencies.clone().step_by(LANES).filter(live) {
                match self.bands.last_mut() {
                    Some(band) if band.first + band.len == first && band.len < RUN => {
                        band.len += LANES;
                        band.series = band.series.min(stretch.series);
                    }
                    _ => self.bands.push(Band {
                        first,
                        len: LANES,
                        series: stretch.series,
                        re: [0.0; RUN],
                        im: [0.0; RUN],
                    }),
                }
            }
        }
    }

    /// Each live frequency up to the highest of the frame, with the filtered φ over the frame's
    /// length, for a loss that is moved up by `shift` cells.
    fn terms<'a>(
        band: &'a Band,
        frame: &'a Frame,
        shift: f64,
    ) -> impl Iterator<Item = (usize, Complex64)> + 'a {
        let turn = |frequency: usize| {
            if shift == 0.0 {
                Complex64::ONE
            } else {
                Complex64::cis(-frame.omega(frequency) * shift * frame.step)
            }
        };
        let (mut phase, step) = (turn(band.first) / frame.len as f64, turn(1));
        (band.first..(band.first + band.len).min(frame.len / 2 + 1)).map(move |frequency| {
            let value =
                Complex64::new(band.re[frequency - band.first], band.im[frequency - band.first]) * phase;
            phase *= step;
            (frequency, value * frame.gains.get(frequency).unwrap_or(&1.0))
        })
    }

    /// Sets `out` to the spectrum whose inverse transform is the law on the frame.
    pub fn write(&self, frame: &Frame, shift: f64, out: &mut Vec<Complex64>) {
        out.clear();
        out.resize(frame.len / 2 + 1, Complex64::ZERO);
        self.bands
            .iter()
            .flat_map(|band| Self::terms(band, frame, shift))
            .for_each(|(frequency, value)| out[frequency] = value);
    }
}
