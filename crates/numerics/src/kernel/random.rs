//! Random numbers for sixteen paths side by side, in single precision.
//!
//! Each path has a xoshiro128++ generator of its own. Threefry (Salmon, Moraes, Dror and Shaw, *Parallel Random
//! Numbers: As Easy as 1, 2, 3*) makes its first state from a key and the path's number, so any path can be
//! drawn alone. Every operation is correctly rounded, so `kernels/simulate.cu` gets the same bits.

use super::link::Link;
use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i32x16, u32x16};
use std::f32::consts::{LN_2, PI};

/// Paths in one vector.
pub(super) const WIDTH: usize = 16;

pub(super) type Singles<S> = f32x16<S>;

/// A seed, and which of its independent streams.
pub type Key = [u32; 2];

/// ln(1 + x)/x on √½ − 1..√2 − 1, and sin(πx)/x and cos(πx) in powers of x² on −½..½. Each is within 3e-7.
const LOGARITHM: [f32; 8] =
    [0.99999994, -0.50000376, 0.33334607, -0.24968907, 0.19913349, -0.17278206, 0.16126248, -0.09895351];
const SINE: [f32; 5] = [PI, -5.1677103, 2.5500774, -0.5982904, 0.07765591];
const COSINE: [f32; 5] = [0.99999994, -4.934793, 4.0584106, -1.3318729, 0.21968243];

/// 2⁻³².
const STEP: f32 = 1.0 / 4_294_967_296.0;

#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: Singles<S>, coefficients: [f32; N]) -> Singles<S> {
    let mut sum = Singles::splat(x.simd, coefficients[N - 1]);
    for power in (0..N - 1).rev() {
        sum = sum.mul_add_precise(x, coefficients[power]);
    }
    sum
}

/// For positive normal numbers.
#[inline(always)]
pub(super) fn logarithm<S: Simd>(x: Singles<S>) -> Singles<S> {
    const ROOT_OF_HALF: i32 = 0x3f35_04f3;
    let bits: i32x16<S> = x.bitcast();
    let exponent = (bits - ROOT_OF_HALF) >> 23;
    let rest = (bits - (exponent << 23)).bitcast::<Singles<S>>() - 1.0;
    exponent.to_float::<Singles<S>>().mul_add_precise(LN_2, rest * polynomial(rest, LOGARITHM))
}

#[inline(always)]
fn rotated<S: Simd>(x: u32x16<S>, by: u32) -> u32x16<S> {
    (x << by) | (x >> (32 - by))
}

/// Threefry-4x32 with 13 rounds.
#[inline(always)]
fn threefry<S: Simd>([mut a, mut b, mut c, mut d]: [u32x16<S>; 4], key: Key) -> [u32x16<S>; 4] {
    let keys = [key[0], key[1], 0, 0, 0x1bd1_1bda ^ key[0] ^ key[1]];
    macro_rules! rounds {
        ($($first:literal $second:literal),*) => {$(
            a += b;
            c += d;
            (b, d) = (rotated(d, $second) ^ c, rotated(b, $first) ^ a);
        )*};
    }
    macro_rules! inject {
        ($count:literal) => {
            (a, b, c) = (a + keys[$count], b + keys[($count + 1) % 5], c + keys[($count + 2) % 5]);
            d += keys[($count + 3) % 5].wrapping_add($count);
        };
    }
    inject!(0);
    rounds!(10 26, 11 21, 13 27, 23 5);
    inject!(1);
    rounds!(6 20, 17 11, 25 10, 18 20);
    inject!(2);
    rounds!(10 26, 11 21, 13 27, 23 5);
    inject!(3);
    rounds!(6 20);
    [a, d, c, b]
}

#[derive(Clone, Copy)]
pub(super) struct Generator<S: Simd>([u32x16<S>; 4]);

impl<S: Simd> Generator<S> {
    #[inline(always)]
    pub fn new(simd: S, key: Key, paths: &[u64]) -> Self {
        let (mut low, mut high) = ([0; WIDTH], [0; WIDTH]);
        for (lane, &path) in paths[..WIDTH].iter().enumerate() {
            (low[lane], high[lane]) = (path as u32, (path >> 32) as u32);
        }
        let zero = u32x16::splat(simd, 0);
        Self(threefry([u32x16::from_slice(simd, &low), u32x16::from_slice(simd, &high), zero, zero], key))
    }

    #[inline(always)]
    pub fn bits(&mut self) -> u32x16<S> {
        let [a, b, c, d] = self.0;
        let (c, d) = (c ^ a, d ^ b);
        self.0 = [a ^ d, b ^ c, c ^ (b << 9), rotated(d, 11)];
        rotated(a + (d ^ b), 7) + a
    }

    /// From 2⁻³² to 1. Small values keep all 31 bits.
    #[inline(always)]
    fn uniform(&mut self) -> Singles<S> {
        (self.bits() >> 1).bitcast::<i32x16<S>>().to_float::<Singles<S>>().mul_add_precise(2.0 * STEP, STEP)
    }

    /// Two independent normal variables, by Box and Muller. None lies beyond 6.7.
    #[inline(always)]
    pub fn normals(&mut self) -> [Singles<S>; 2] {
        let (radius, bits) = ((logarithm(self.uniform()) * -2.0).sqrt(), self.bits());
        // The lowest bit picks the half of the circle.
        let radius = Singles::from_bits(radius.to_bits() ^ (bits << 31));
        let turn = bits.bitcast::<i32x16<S>>().to_float::<Singles<S>>() * STEP;
        let square = turn * turn;
        [radius * polynomial(square, COSINE), radius * turn * polynomial(square, SINE)]
    }

    /// A variable whose distribution function is a link other than the normal one. Its low values come from small
    /// uniform ones.
    #[inline(always)]
    pub fn linked(&mut self, link: Link) -> Singles<S> {
        let (uniform, one) = (self.uniform(), Singles::splat(self.0[0].simd, 1.0));
        if let Link::Student(dof) = link {
            // Bailey's polar method, in *Polar generation of random variates with the t-distribution*.
            let (dof, [along, across]) = (f32::from(dof), self.normals());
            let radius = uniform.to_array().map(|u| (dof * (u.powf(-2.0 / dof) - 1.0)).max(0.0).sqrt());
            let length = (along * along + across * across).sqrt().max(1e-20);
            return Singles::from_slice(one.simd, &radius) * along / length;
        }
        if link == Link::LogLog {
            return -logarithm((-logarithm(uniform)).max(STEP));
        }
        let series = uniform * polynomial(-uniform.min(0.25), LOGARITHM);
        logarithm(uniform.simd_lt(0.25).select(series, -logarithm((one - uniform).max(STEP))))
    }
}

/// Fills each row of `out` with one normal variable for each path. The paths come in sixteens.
pub fn normals(key: Key, paths: &[u64], out: &mut [f32]) {
    let (count, rows) = (paths.len(), out.len() / paths.len());
    vectorised!(s => for first in (0..count).step_by(WIDTH) {
        let mut generator = Generator::new(s, key, &paths[first..]);
        for row in (0..rows).step_by(2) {
            let pair = generator.normals();
            pair[0].store_slice(&mut out[row * count + first..][..WIDTH]);
            if row + 1 < rows {
                pair[1].store_slice(&mut out[(row + 1) * count + first..][..WIDTH]);
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generators_give_their_published_values() {
        vectorised!(s => {
            let first = Generator::new(s, [0, 0], &[0; WIDTH]).0.map(|word| word[0]);
            assert_eq!(first, [0x531c_7e4f, 0x3949_1ee5, 0x2c85_5a92, 0x3d6a_bf9a]);
            let mut generator = Generator([1, 2, 3, 4].map(|word| u32x16::splat(s, word)));
            assert_eq!([(); 4].map(|()| generator.bits()[0]), [641, 1_573_767, 3_222_811_527, 3_517_856_514]);
        });
    }

    #[test]
    fn each_law_has_its_distribution_function() {
        const ROUNDS: usize = 40_000;
        let paths: Vec<u64> = (0..WIDTH as u64).collect();
        for link in [Link::Normal, Link::LogLog, Link::ComplementaryLogLog, Link::Student(5)] {
            let mut values = Vec::new();
            vectorised!(s => {
                let mut generator = Generator::new(s, [7, 1], &paths);
                for _ in 0..ROUNDS {
                    let pair = match link {
                        Link::Normal => generator.normals(),
                        _ => [generator.linked(link), generator.linked(link)],
                    };
                    values.extend(pair.iter().flat_map(|lanes| lanes.to_array()));
                }
            });
            for x in [-8.0, -3.5, -2.0, -1.0, -0.2, 0.0, 0.7, 2.0, 3.5] {
                let want = match link {
                    Link::Normal => crate::normal::cdf(x),
                    Link::Student(dof) => crate::student::cdf(dof, x),
                    Link::LogLog => (-(-x).exp()).exp(),
                    Link::ComplementaryLogLog => -(-x.exp()).exp_m1(),
                };
                let count = values.len() as f64;
                let got = values.iter().filter(|&&value| f64::from(value) < x).count() as f64 / count;
                assert!((got - want).abs() <= 4.0 * (want * (1.0 - want) / count).sqrt(), "{link:?} at {x}");
            }
        }
    }
}
