//! One node's transform on an even grid of frequencies, eight at a time.

use super::cumulants::ORDER;
use crate::fft::Complex64;
use crate::kernel::elementary::{Complex, exp};
use crate::kernel::lanes::{LANES, Lanes, count_from, splat};
use fearless_simd::prelude::*;
use std::f64::consts::TAU;

/// The values at eight neighbouring frequencies.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[repr(align(64))]
pub struct Block {
    pub re: [f64; LANES],
    pub im: [f64; LANES],
}

impl Block {
    #[inline(always)]
    fn load<S: Simd>(&self, s: S) -> Complex<S> {
        Complex { re: Lanes::load_array_ref(s, &self.re), im: Lanes::load_array_ref(s, &self.im) }
    }

    #[inline(always)]
    fn store<S: Simd>(&mut self, value: Complex<S>) {
        value.re.store_array(&mut self.re);
        value.im.store_array(&mut self.im);
    }

    pub fn values(&self) -> impl Iterator<Item = Complex64> {
        self.re.into_iter().zip(self.im).map(|(re, im)| Complex64::new(re, im))
    }

    #[inline(always)]
    fn of(values: &[Complex64; LANES]) -> Self {
        Self { re: values.map(|value| value.re), im: values.map(|value| value.im) }
    }

    /// As [`Self::collect`].
    pub fn of_spectrum(values: &[Complex64]) -> Vec<Self> {
        let ((whole, rest), mut blocks) =
            (values.as_chunks(), Vec::with_capacity(values.len().div_ceil(LANES)));
        blocks.extend(whole.iter().map(Self::of));
        blocks.extend(Self::collect(rest.iter().copied()));
        blocks
    }

    /// The last is filled up with zeros.
    pub fn collect(values: impl IntoIterator<Item = Complex64>) -> Vec<Self> {
        let mut values = values.into_iter().peekable();
        let mut blocks = Vec::with_capacity(values.size_hint().0.div_ceil(LANES));
        while values.peek().is_some() {
            let block: &mut Self = blocks.push_mut(Self::default());
            for (lane, value) in values.by_ref().take(LANES).enumerate() {
                (block.re[lane], block.im[lane]) = (value.re, value.im);
            }
        }
        blocks
    }
}

/// A geometric sequence: the transform of one atom.
#[derive(Clone, Copy, Debug)]
pub struct Spiral {
    pub first: Block,
    /// From one block to the next.
    ratio: Complex64,
}

impl Spiral {
    /// `size`·e^(−2πi·`turns`·k).
    pub fn new(size: f64, turns: f64) -> Self {
        let (turns, mut first, mut step) = (turns - turns.round(), Block::default(), Block::default());
        vectorised!(s => {
            first.store(Complex::clockwise(count_from(s, 0.0) * turns).scaled(splat(s, size)));
            step.store(Complex::clockwise(splat(s, LANES as f64 * turns)));
        });
        Self { first, ratio: Complex64::new(step.re[0], step.im[0]) }
    }

    pub fn write(&self, out: &mut [Block]) {
        vectorised!(s => {
            let (mut value, ratio) = (self.first.load(s), Complex { re: splat(s, self.ratio.re), im: splat(s, self.ratio.im) });
            for block in out {
                block.store(value);
                value = value.times(ratio);
            }
        });
    }
}

/// The logarithm of a transform, less that at frequency 0.
pub struct Logarithm<'a> {
    /// The transform of a histogram, or nothing. Its first value is taken off each.
    pub histogram: &'a [Complex64],
    /// The coefficients of (−ik)¹ to (−ik)⁶ at the k-th frequency.
    pub polynomial: [f64; ORDER],
}

/// Sets `out` to the exponential. Returns how many blocks it takes for all that is above `floor`; the rest of `out`
/// is not set.
pub fn exponentiate(logarithm: &Logarithm, floor: f64, out: &mut [Block]) -> usize {
    let (Logarithm { histogram, polynomial: c }, floor, mut live) = (logarithm, floor.ln(), 0);
    let ((whole, rest), first) = (histogram.as_chunks(), histogram.first().map_or(0.0, |first| first.re));
    // No payoff weighs a frequency beyond the last, but it must stay a number.
    let last =
        std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or(Complex64::new(first + floor, 0.0)));
    vectorised!(s => {
        for (index, block) in out.iter_mut().enumerate() {
            let k = count_from(s, (index * LANES) as f64);
            let square = k * k;
            let mut value = Complex {
                re: square.mul_add(-c[5], c[3]).mul_add(square, -c[1]) * square,
                im: square.mul_add(-c[4], c[2]).mul_add(square, -c[0]) * k,
            };
            if !histogram.is_empty() {
                let own = Block::of(whole.get(index).unwrap_or(&last)).load(s);
                value.re += own.re - first;
                value.im += own.im;
            }
            block.store(value);
            if value.re.simd_gt(floor).any_true() {
                live = index + 1;
            }
        }
        for block in &mut out[..live] {
            let value = block.load(s);
            // No transform is larger than at frequency 0, and a truncated series must not make it so.
            let modulus = exp(value.re.max(-200.0).min(0.0));
            block.store(Complex::clockwise(value.im * (-1.0 / TAU)).scaled(modulus));
        }
    });
    live
}

/// A constant plus a weighted sum of tables.
#[derive(Clone, Copy)]
pub struct Blend<'a> {
    pub constant: f64,
    pub terms: &'a [(f64, &'a [Block])],
}

impl Blend<'_> {
    #[inline(always)]
    fn at<S: Simd>(&self, s: S, block: usize) -> Complex<S> {
        self.at_run::<S, 1>(s, block)[0]
    }

    #[inline(always)]
    fn at_run<S: Simd, const N: usize>(&self, s: S, first: usize) -> [Complex<S>; N] {
        let mut sums = [Complex { re: splat(s, self.constant), im: splat(s, 0.0) }; N];
        for &(weight, table) in self.terms {
            for (sum, block) in sums.iter_mut().zip(&table[first..first + N]) {
                let value = block.load(s);
                *sum = Complex { re: value.re.mul_add(weight, sum.re), im: value.im.mul_add(weight, sum.im) };
            }
        }
        sums
    }
}

#[inline(always)]
fn norm<S: Simd>(value: Complex<S>) -> Lanes<S> {
    value.re.mul_add(value.re, value.im * value.im)
}

/// Multiplies by a power of a factor. Returns how many blocks it then takes for all that is above `floor` of the
/// first value.
pub fn multiply(spectrum: &mut [Block], factor: Blend, copies: u32, floor: f64) -> usize {
    /// So many blocks take each table together. Their sums still fit the registers of AVX2.
    const RUN: usize = 3;
    vectorised!(s => {
        if let (1, &[(weight, table)]) = (copies, factor.terms) {
            for (block, own) in spectrum.iter_mut().zip(table) {
                let own = own.load(s);
                let factor = Complex { re: own.re.mul_add(weight, splat(s, factor.constant)), im: own.im * weight };
                block.store(block.load(s).times(factor));
            }
        } else if copies == 1 {
            let (runs, rest) = spectrum.as_chunks_mut::<RUN>();
            for (index, blocks) in runs.iter_mut().enumerate() {
                for (block, own) in blocks.iter_mut().zip(factor.at_run::<_, RUN>(s, RUN * index)) {
                    block.store(block.load(s).times(own));
                }
            }
            for (index, block) in (RUN * runs.len()..).zip(rest) {
                block.store(block.load(s).times(factor.at(s, index)));
            }
        } else {
            for (index, block) in spectrum.iter_mut().enumerate() {
                let (mut product, mut base, mut rest) = (block.load(s), factor.at(s, index), copies);
                while rest > 0 {
                    if rest % 2 == 1 {
                        product = product.times(base);
                    }
                    // Squaring what is already negligible would soon give slow subnormal numbers.
                    base = base.scaled(norm(base).simd_gt(1e-60).select(splat(s, 1.0), splat(s, 0.0)));
                    (base, rest) = (base.times(base), rest / 2);
                }
                block.store(product);
            }
        }
        let (mut live, floor) = (spectrum.len(), spectrum.first().map_or(0.0, |first| floor * first.re[0]));
        while live > 0 && !norm(spectrum[live - 1].load(s)).simd_gt(floor * floor).any_true() {
            live -= 1;
        }
        live
    })
}

/// One factor that is divided out, and another that is multiplied in. Where the first is zero so is the spectrum.
#[derive(Clone, Copy)]
pub struct Ratio<'a> {
    pub leaving: Blend<'a>,
    pub entering: Blend<'a>,
}

impl Ratio<'_> {
    #[inline(always)]
    fn of<S: Simd>(&self, s: S, index: usize, block: &Block) -> Complex<S> {
        let value = block.load(s).times(self.entering.at(s, index));
        if self.leaving.terms.is_empty() {
            return value;
        }
        let old = self.leaving.at(s, index);
        value.times(Complex { re: old.re, im: -old.im }).scaled(splat(s, 1.0) / norm(old).max(1e-12))
    }

    pub fn apply(&self, spectrum: &mut [Block]) {
        vectorised!(s => for (index, block) in spectrum.iter_mut().enumerate() {
            block.store(self.of(s, index, block));
        });
    }

    /// `sum` += `weight`·the changed `spectrum`.
    pub fn add(&self, sum: &mut [Block], weight: f64, spectrum: &[Block]) {
        vectorised!(s => for (index, (sum, block)) in sum.iter_mut().zip(spectrum).enumerate() {
            let (before, value) = (sum.load(s), self.of(s, index, block));
            sum.store(Complex { re: value.re.mul_add(weight, before.re), im: value.im.mul_add(weight, before.im) });
        });
    }
}

pub fn scale(spectrum: &mut [Block], factor: f64) {
    vectorised!(s => for block in spectrum {
        block.store(block.load(s).scaled(splat(s, factor)));
    });
}

/// Sets `out` to the conjugates times `factor`, in the layout of an FFT.
pub fn set_conjugates(spectrum: &[Block], factor: f64, out: &mut [Complex64]) {
    vectorised!(s => for (block, out) in spectrum.iter().zip(out.as_chunks_mut::<LANES>().0) {
        let value = block.load(s);
        let (low, high) = (value.re * factor).interleave(value.im * -factor);
        for (parts, out) in [low.to_array(), high.to_array()].iter().zip(out.as_chunks_mut::<{ LANES / 2 }>().0) {
            for at in 0..LANES / 2 {
                out[at] = Complex64::new(parts[2 * at], parts[2 * at + 1]);
            }
        }
    });
}

/// `out` = `a`·`b`.
pub fn product(a: &[Block], b: &[Block], out: &mut [Block]) {
    vectorised!(s => for ((a, b), out) in a.iter().zip(b).zip(out) {
        out.store(a.load(s).times(b.load(s)));
    });
}

/// `sum` += `weight`·`values`.
pub fn add_scaled(sum: &mut [Block], weight: f64, values: &[Block]) {
    vectorised!(s => for (sum, value) in sum.iter_mut().zip(values) {
        let (before, value) = (sum.load(s), value.load(s));
        sum.store(Complex { re: value.re.mul_add(weight, before.re), im: value.im.mul_add(weight, before.im) });
    });
}

#[inline(always)]
fn real_dot<S: Simd>(s: S, a: &[Block], b: &[Block]) -> f64 {
    let (mut real, mut imaginary) = (splat(s, 0.0), splat(s, 0.0));
    for (a, b) in a.iter().zip(b) {
        let (a, b) = (a.load(s), b.load(s));
        (real, imaginary) = (a.re.mul_add(b.re, real), a.im.mul_add(b.im, imaginary));
    }
    (real - imaginary).reduce_sum()
}

/// The real part of Σ `a`·`b`.
pub fn dot(a: &[Block], b: &[Block]) -> f64 {
    vectorised!(s => real_dot(s, a, b))
}

/// The real part of Σ `values`·(−ik)ⁿ, for n from 0 to 6.
pub fn power_sums(values: &[Block]) -> [f64; ORDER + 1] {
    vectorised!(s => {
        let mut sums = [splat(s, 0.0); ORDER + 1];
        for (index, block) in values.iter().enumerate() {
            let (value, k) = (block.load(s), count_from(s, (index * LANES) as f64));
            let (mut even, mut odd, step) = (value.re, value.im * k, -(k * k));
            sums[0] += even;
            for n in (1..ORDER).step_by(2) {
                even *= step;
                sums[n] += odd;
                sums[n + 1] += even;
                odd *= step;
            }
        }
        let mut totals = [0.0; ORDER + 1];
        for n in 0..=ORDER {
            totals[n] = sums[n].reduce_sum();
        }
        totals
    })
}

/// `out` = 1/`factor`. Where that is zero so is the spectrum that it was multiplied into, and any number will do.
pub fn set_reciprocal(factor: Blend, out: &mut [Block]) {
    vectorised!(s => for (index, out) in out.iter_mut().enumerate() {
        let value = factor.at(s, index);
        out.store(Complex { re: value.re, im: -value.im }.scaled(splat(s, 1.0) / norm(value).max(1e-200)));
    });
}

/// For each spectrum of `weighted`, the real part of Σ spectrum·`measure`·`reciprocal`. `work` is as long as the last.
pub fn set_effects(
    measure: Blend,
    reciprocal: &[Block],
    weighted: &[Vec<Block>],
    work: &mut [Block],
    effects: &mut [f64],
) {
    vectorised!(s => {
        for (index, (work, reciprocal)) in work.iter_mut().zip(reciprocal).enumerate() {
            work.store(measure.at(s, index).times(reciprocal.load(s)));
        }
        for (effect, weighted) in effects.iter_mut().zip(weighted) {
            *effect = real_dot(s, work, weighted);
        }
    });
}
