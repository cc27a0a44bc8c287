//! One point of a low-discrepancy sequence under sixteen independent randomisations, as normal scores.

use super::row::{Singles, polynomial};
use super::{NODES, Row};
use crate::kernel::random::logarithm;
use fearless_simd::prelude::*;
use fearless_simd::{i32x16, u32x16};
use sobol_burley::parts;

pub const DIMENSIONS: usize = sobol_burley::NUM_DIMENSIONS as usize;
/// The length of the sequence. Further points repeat it under new scramblings.
const LENGTH: u32 = 1 << 16;

/// t + Φ⁻¹(e^(−t²/2)) as a ratio, within 3e-8 for every probability that 32 bits can give.
const NUMERATOR: [f32; 4] = [3.2205577, 9.326631, 2.631392, 0.09688927];
const DENOMINATOR: [f32; 5] = [1.0, 5.630282, 4.6558347, 0.72332984, 0.015772337];

/// A uniform variable at each node, in steps of 2⁻³².
pub type Uniforms = [u32; NODES];

/// The generating vector of a lattice sequence, found component by component for 2⁴ to 2¹⁶ points.
const LATTICE: [u32; 3] = [1, 29401, 41123];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sequence {
    /// With Owen's scrambling.
    Sobol,
    /// The same, but with evenly spaced points in the first coordinate. Those integrate a smooth function that
    /// vanishes at both ends almost exactly.
    SobolAlongLines,
    /// A shifted lattice, which does so in every coordinate. Those beyond its dimensions are Sobol's.
    Lattice,
}

impl Sequence {
    pub const LATTICE_DIMENSIONS: usize = LATTICE.len();
}

/// Sets each coordinate of a point.
pub fn set_point(sequence: Sequence, index: u32, seed: u32, out: &mut [Uniforms]) {
    let (seed, reversed) =
        (parts::hash(parts::hash(seed) ^ (index / LENGTH)), (index % LENGTH).reverse_bits());
    let shifted = match sequence {
        Sequence::Sobol => 0,
        Sequence::SobolAlongLines => 1,
        Sequence::Lattice => LATTICE.len(),
    };
    vectorised!(_s => for (dimension, out) in (0..).zip(out) {
        let (plain, seed) = (parts::sobol_rev(reversed, dimension), parts::hash(seed ^ dimension));
        for (node, out) in (0..).zip(out.iter_mut()) {
            *out = parts::hash(seed.wrapping_add(node));
        }
        match LATTICE[..shifted].get(dimension as usize) {
            Some(&generator) => out.iter_mut().for_each(|shift| *shift = reversed.wrapping_mul(generator).wrapping_add(*shift)),
            None => out.iter_mut().for_each(|scramble| *scramble = parts::owen_scramble_rev(plain, *scramble).reverse_bits()),
        }
    });
}

/// Φ⁻¹ of the middle of each step. None lies beyond 6.4.
pub fn set_scores(uniforms: &[Uniforms], out: &mut [Row]) {
    vectorised!(s => for (uniforms, out) in uniforms.iter().zip(out) {
        out.store(score(u32x16::load_array_ref(s, uniforms).bitcast()));
    });
}

#[inline(always)]
fn score<S: Simd>(bits: i32x16<S>) -> Singles<S> {
    let nearer_tail = (bits ^ (bits >> 31)).to_float::<Singles<S>>();
    let t = (logarithm((nearer_tail + 0.5) * (1.0 / (1u64 << 32) as f32)) * -2.0).sqrt();
    let distance = t - polynomial(t, NUMERATOR) / polynomial(t, DENOMINATOR);
    bits.simd_lt(0).select(distance, -distance)
}
