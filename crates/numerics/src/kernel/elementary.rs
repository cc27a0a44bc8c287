//! The exponential and the unit circle on eight lanes, each to a few units in the last place.
//!
//! The coefficients are Chebyshev fits on the reduced ranges named beside them.

use super::lanes::{Lanes, polynomial};
use fearless_simd::prelude::*;

/// 2ˣ on −½..½.
const EXP2: [f64; 12] = [
    1.0,
    std::f64::consts::LN_2,
    0.24022650695910097,
    0.0555041086648216,
    0.009618129107606888,
    0.0013333558146416936,
    0.0001540353044173605,
    1.525273382983612e-5,
    1.321544258792169e-6,
    1.0178062445845774e-7,
    7.072585949269223e-9,
    4.4549605981865186e-10,
];

/// sin(πx)/x in powers of x², on −½..½.
const SINE: [f64; 9] = [
    std::f64::consts::PI,
    -5.167712780049969,
    2.5501640398773007,
    -0.5992645293189447,
    0.0821458865731029,
    -0.007370430505916944,
    0.0004662998161898394,
    -2.1903497074626018e-5,
    7.697826768224191e-7,
];

/// cos(πx) in powers of x², on −½..½.
const COSINE: [f64; 9] = [
    1.0,
    -4.934802200544679,
    4.058712126416736,
    -1.3352627688518803,
    0.2353306302721577,
    -0.02580689002587539,
    0.001929562652479866,
    -0.00010458286368326585,
    4.166399462726949e-6,
];

/// Adding this rounds to a whole number, and leaves that number in the low bits.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;

/// 2ˣ, for |x| up to 1000.
#[inline(always)]
pub(super) fn exp2<S: Simd>(x: Lanes<S>) -> Lanes<S> {
    let shifted = x + ROUNDER;
    let fraction = x - (shifted - ROUNDER);
    Lanes::from_bits(polynomial(fraction, EXP2).to_bits() + (shifted.to_bits() << 52))
}

/// eˣ, held within 2^±500 so that a product of two results is a normal number.
#[inline(always)]
pub(super) fn exp<S: Simd>(x: Lanes<S>) -> Lanes<S> {
    exp2((x * std::f64::consts::LOG2_E).max(-500.0).min(500.0))
}

/// Eight complex numbers.
#[derive(Clone, Copy)]
pub(super) struct Complex<S: Simd> {
    pub re: Lanes<S>,
    pub im: Lanes<S>,
}

impl<S: Simd> Complex<S> {
    /// e^(−2πi·turns). Counting in turns makes the range reduction exact.
    #[inline(always)]
    pub fn clockwise(turns: Lanes<S>) -> Self {
        let half_turns = turns * -2.0;
        let shifted = half_turns + ROUNDER;
        let rest = half_turns - (shifted - ROUNDER);
        let square = rest * rest;
        let sign = shifted.to_bits() << 63;
        Self {
            re: Lanes::from_bits(polynomial(square, COSINE).to_bits() ^ sign),
            im: Lanes::from_bits((polynomial(square, SINE) * rest).to_bits() ^ sign),
        }
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        Self {
            re: self.re.mul_sub(other.re, self.im * other.im),
            im: self.re.mul_add(other.im, self.im * other.re),
        }
    }

    #[inline(always)]
    pub fn scaled(self, factor: Lanes<S>) -> Self {
        Self { re: self.re * factor, im: self.im * factor }
    }
}
