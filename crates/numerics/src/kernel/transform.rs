//! The Fourier transform of a weighted sum of Bernoulli variables, on a run of frequencies.
//!
//! At frequency k the transform is Πᵢ (1 − pᵢ + pᵢ·e^(−2πi·k·sizeᵢ/period)).

use super::bernoulli::ORDER;
use super::elementary::{Complex, exp};
use super::lanes::{LANES, Lanes, Part, count_from, polynomial, splat};
use crate::fft::Complex64;
use fearless_simd::prelude::*;
use std::borrow::Cow;
use std::f64::consts::TAU;

/// The most frequencies in a run. A phase advances by repeated multiplication along a run, which
/// costs one rounding error per eight frequencies.
pub const RUN: usize = 32 * LANES;

/// Where a run of frequencies starts, and what the sizes are measured against.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// The first frequency. The run's length is that of the slices, a multiple of [`LANES`].
    pub first: usize,
    /// The period, in the unit of the sizes.
    pub period: f64,
    /// A grid step. Each size is split between its two neighbouring grid points so that its mean holds.
    pub split: Option<f64>,
}

/// Sets the transform to that of a variable with these cumulants, measured from `origin`.
pub fn from_cumulants(run: Run, cumulants: &[f64; ORDER], origin: f64, re: &mut [f64], im: &mut [f64]) {
    let [mean, k2, k3, k4, k5, k6, k7, k8] = *cumulants;
    let even = [-k2 / 2.0, k4 / 24.0, -k6 / 720.0, k8 / 40320.0];
    let odd = [-k3 / 6.0 / TAU, k5 / 120.0 / TAU, -k7 / 5040.0 / TAU];
    let shift = ((mean - origin) / run.period).fract();
    vectorised!(s => for_parts!(re.len(), part => {
        let k = count_from(s, (run.first + part.at) as f64);
        let omega = k * (TAU / run.period);
        let square = omega * omega;
        let turns = k.mul_add(shift, square * omega * polynomial(square, odd));
        let value = Complex::clockwise(turns).scaled(exp(square * polynomial(square, even)));
        part.store(value.re, re);
        part.store(value.im, im);
    }));
}

/// Replaces each term z by `factor`·e^(z + `shift`).
pub fn exponentiate(terms: &mut [Complex64], shift: f64, factor: f64) {
    vectorised!(s => for terms in terms.chunks_mut(LANES) {
        let term = |lane: usize| terms.get(lane).copied().unwrap_or_default();
        let (re, im) = (Lanes::from_fn(s, |lane| term(lane).re), Lanes::from_fn(s, |lane| term(lane).im));
        let value = Complex::clockwise(im * (-1.0 / TAU)).scaled(exp(re + shift) * factor);
        for ((term, &re), &im) in terms.iter_mut().zip(value.re.as_slice()).zip(value.im.as_slice()) {
            *term = Complex64::new(re, im);
        }
    });
}

/// One variable's phase factor, advancing along a run.
struct Phase<S: Simd, const N: usize> {
    values: [Complex<S>; N],
    steps: [Complex<S>; N],
}

impl<S: Simd, const N: usize> Phase<S, N> {
    /// With N = 2 the size is split between two grid points.
    #[inline(always)]
    fn new(s: S, run: Run, size: f64) -> Self {
        let step = run.split.unwrap_or(1.0);
        let (low, share) =
            if N == 2 { ((size / step).floor() * step, (size / step).rem_euclid(1.0)) } else { (size, 0.0) };
        let blank = Complex { re: splat(s, 0.0), im: splat(s, 0.0) };
        let mut phase = Self { values: [blank; N], steps: [blank; N] };
        for point in 0..N {
            let rate = (low + point as f64 * step) / run.period;
            let rate = rate - rate.round_ties_even();
            let weight = if point == 0 { 1.0 - share } else { share };
            phase.values[point] =
                Complex::clockwise(count_from(s, run.first as f64) * rate).scaled(splat(s, weight));
            phase.steps[point] = Complex::clockwise(splat(s, LANES as f64 * rate));
        }
        phase
    }

    #[inline(always)]
    fn advance(&mut self) -> Complex<S> {
        let mut sum = self.values[0];
        for point in 0..N {
            if point > 0 {
                sum = Complex { re: sum.re + self.values[point].re, im: sum.im + self.values[point].im };
            }
            self.values[point] = self.values[point].times(self.steps[point]);
        }
        sum
    }
}

#[inline(always)]
fn factor<S: Simd>(phase: Complex<S>, p: f64) -> Complex<S> {
    Complex { re: phase.re.mul_add(p, 1.0 - p), im: phase.im * p }
}

#[inline(always)]
fn load<S: Simd>(s: S, part: Part, re: &[f64], im: &[f64]) -> Complex<S> {
    Complex { re: part.load(s, re), im: part.load(s, im) }
}

/// Multiplies the transform by each variable's factor.
pub fn multiply(run: Run, p: &[f64], size: &[f64], re: &mut [f64], im: &mut [f64]) {
    /// Values too small to matter are zeroed after this many factors, before they turn subnormal.
    const FLUSH_EVERY: usize = 16;

    #[inline(always)]
    fn all<S: Simd, const N: usize>(s: S, run: Run, p: &[f64], size: &[f64], re: &mut [f64], im: &mut [f64]) {
        for (p, size) in p.chunks(FLUSH_EVERY).zip(size.chunks(FLUSH_EVERY)) {
            for (&p, &size) in p.iter().zip(size) {
                // Such a factor rounds to 1.
                if p < 1e-18 {
                    continue;
                }
                let mut phase = Phase::<S, N>::new(s, run, size);
                for group in 0..re.len() / LANES {
                    let part = Part::whole(group * LANES);
                    let product = load(s, part, re, im).times(factor(phase.advance(), p));
                    part.store(product.re, re);
                    part.store(product.im, im);
                }
            }
            for group in 0..re.len() / LANES {
                let part = Part::whole(group * LANES);
                let value = load(s, part, re, im);
                let keep = (value.re.abs() + value.im.abs()).simd_gt(1e-100);
                part.store(keep.select(value.re, splat(s, 0.0)), re);
                part.store(keep.select(value.im, splat(s, 0.0)), im);
            }
        }
    }
    vectorised!(s => match run.split {
        None => all::<_, 1>(s, run, p, size, re, im),
        Some(_) => all::<_, 2>(s, run, p, size, re, im),
    });
}

/// Moves probabilities just off ½, where a factor vanishes at half a turn and could not be divided
/// out again by [`log_gradient`]. Those before `first` do not matter.
pub fn off_half(p: &[f64], first: usize) -> Cow<'_, [f64]> {
    const GAP: f64 = 1e-9;
    let rest = &p[first..];
    let nearest = vectorised!(s => {
        let mut nearest = splat(s, 1.0);
        for_parts!(rest.len(), part => { nearest = nearest.min((part.load(s, rest) - 0.5).abs()); });
        nearest.reduce_min()
    });
    if nearest < GAP {
        p.iter().map(|&p| if (p - 0.5).abs() < GAP { 0.5 - GAP } else { p }).collect()
    } else {
        p.into()
    }
}

/// The derivative to `p` of the logarithm of one variable's factor, at each frequency.
pub fn log_gradient(run: Run, p: f64, size: f64, re: &mut [f64], im: &mut [f64]) {
    #[inline(always)]
    fn all<S: Simd, const N: usize>(s: S, run: Run, p: f64, size: f64, re: &mut [f64], im: &mut [f64]) {
        let mut phase = Phase::<S, N>::new(s, run, size);
        for group in 0..re.len() / LANES {
            let part = Part::whole(group * LANES);
            let phase = phase.advance();
            let factor = factor(phase, p);
            let inverse: Lanes<S> = factor.re.mul_add(factor.re, factor.im * factor.im).max(1e-200).recip();
            let ratio =
                Complex { re: phase.re - 1.0, im: phase.im }.times(Complex { re: factor.re, im: -factor.im });
            part.store(ratio.re * inverse, re);
            part.store(ratio.im * inverse, im);
        }
    }
    vectorised!(s => match run.split {
        None => all::<_, 1>(s, run, p, size, re, im),
        Some(_) => all::<_, 2>(s, run, p, size, re, im),
    });
}
