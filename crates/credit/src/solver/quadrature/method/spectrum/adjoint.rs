//! A payoff's expectation under a spectrum, and its derivative to each name's probability.

use super::{Frame, Spectrum};
use crate::solver::quadrature::method::Gradients;
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::bernoulli::{self, ORDER};
use lossfold_numerics::kernel::transform::{self, RUN};
use lossfold_numerics::kernel::vector;

/// Each live frequency's share in the expectation of a payoff, band after band.
#[derive(Clone)]
pub struct Shares {
    pub(super) re: Vec<f64>,
    pub(super) im: Vec<f64>,
}

impl Spectrum {
    pub fn no_shares(&self) -> Shares {
        let zeros = vec![0.0; self.bands.iter().map(|band| band.len).sum()];
        Shares { re: zeros.clone(), im: zeros }
    }

    /// From a payoff's transform on the frame, returns its expectation, and adds `weight` times each
    /// live frequency's share in that to `shares`.
    pub fn expect(
        &self,
        frame: &Frame,
        shift: f64,
        payoff: &[Complex64],
        weight: f64,
        shares: &mut Shares,
    ) -> f64 {
        let (mut total, mut offset) = (0.0, 0);
        for band in &self.bands {
            for (at, (frequency, value)) in (offset..).zip(Self::terms(band, frame, shift)) {
                // Each frequency but the two ends stands for its mirror image as well.
                let share = payoff[frequency].conj()
                    * value
                    * if frequency % (frame.len / 2) == 0 { 1.0 } else { 2.0 };
                total += share.re;
                shares.re[at] += weight * share.re;
                shares.im[at] += weight * share.im;
            }
            offset += band.len;
        }
        total
    }

    /// The derivative of a payoff's shares to each cumulant of each of the book's buckets.
    pub fn by_cumulant(&self, frame: &Frame, shares: &Shares) -> Vec<[f64; ORDER - 1]> {
        let (mut by_cumulant, mut offset) = (vec![[0.0; ORDER - 1]; frame.names.buckets.len()], 0);
        for band in &self.bands {
            let mut sums = [0.0; ORDER - 1];
            for (frequency, at) in (band.first..).zip(offset..offset + band.len).filter(|_| band.series > 0) {
                let (mut term, omega) =
                    (Complex64::new(shares.re[at], shares.im[at]), frame.omega(frequency));
                for sum in &mut sums {
                    term = Complex64::new(term.im * omega, -term.re * omega);
                    *sum += term.re;
                }
            }
            let mut factorial = 1.0;
            for (order, sum) in sums.into_iter().enumerate() {
                factorial *= (order + 1) as f64;
                by_cumulant[..band.series].iter_mut().for_each(|bucket| bucket[order] += sum / factorial);
            }
            offset += band.len;
        }
        by_cumulant
    }

    /// Adds to `out` the derivatives of each payoff's shares.
    pub fn differentiate(&self, frame: &Frame, pds: &[f64], shares: &[Shares], out: &mut Gradients) {
        let Gradients { slopes, first, by_cumulant: of_small, .. } = out;
        let (names, mut offset) = (frame.names, 0);
        let (mut re, mut im) = ([0.0; RUN], [0.0; RUN]);
        for band in self.bands.iter().take_while(|band| band.first == 0 || !(frame.abandoned)()) {
            let within = offset..offset + band.len;
            offset += band.len;
            let (re, im) = (&mut re[..band.len], &mut im[..band.len]);
            for name in frame.exact_names(band.series).filter(|&name| pds[name] > 0.0) {
                transform::log_gradient(frame.run(band.first), pds[name], names.losses[name], re, im);
                for (shares, slopes) in shares.iter().zip(&mut *slopes) {
                    slopes[name] += vector::dot(&shares.re[within.clone()], re)
                        - vector::dot(&shares.im[within.clone()], im);
                }
            }
        }
        for ((shares, slopes), of_small) in shares.iter().zip(slopes).zip(of_small) {
            let by_cumulant = self.by_cumulant(frame, shares);
            // The names before the first go by the series at every frequency, so one bucket speaks for all.
            by_cumulant.iter().take(1).for_each(|weights| vector::add_scaled(of_small, 1.0, weights));
            let in_series = names.buckets.iter().zip(&by_cumulant).take(self.cumulants.len() - 1);
            for (bucket, weights) in in_series.filter(|entry| entry.0.names.start >= *first) {
                let members = bucket.names.clone();
                bernoulli::add_cumulant_gradient(
                    &pds[members.clone()],
                    &names.losses[members.clone()],
                    weights,
                    &mut slopes[members],
                );
            }
        }
    }
}
