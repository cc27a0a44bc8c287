//! Cumulants of a weighted sum of independent Bernoulli variables, Σ sizeᵢ·Bᵢ.
//!
//! With v = p(1 − p) and d = 1 − 2p, the cumulants of one variable are p, v, vd, v(1 − 6v),
//! vd(1 − 12v), v(1 − 30v + 120v²), vd(1 − 60v + 360v²) and v(1 − 126v + 1680v² − 5040v³).

use super::elementary::exp;
use super::lanes::{Lanes, polynomial, splat};
use fearless_simd::prelude::*;

/// How many cumulants the series of the log transform keeps.
pub const ORDER: usize = 8;

/// Cut after [`ORDER`] terms, one variable's series at y = ω·size errs by at most this·v·|y|⁹,
/// for |y| up to [`SERIES_REACH`]. The radius of convergence is π, reached at p = ½.
pub const SERIES_REMAINDER: f64 = 1e-4;
/// See [`SERIES_REMAINDER`].
pub const SERIES_REACH: f64 = 2.0;

/// The mean and the variance.
pub fn mean_and_variance(p: &[f64], size: &[f64]) -> (f64, f64) {
    vectorised!(s => {
        let (mut mean, mut variance) = (splat(s, 0.0), splat(s, 0.0));
        for_parts!(p.len(), part => {
            let (p, size) = (part.load(s, p), part.load(s, size));
            let expected = p * size;
            mean += expected;
            variance = expected.mul_add((splat(s, 1.0) - p) * size, variance);
        });
        (mean.reduce_sum(), variance.reduce_sum())
    })
}

/// Cumulants 2 to 8 of one variable of size 1, divided by v.
#[inline(always)]
fn shapes<S: Simd>(p: Lanes<S>) -> (Lanes<S>, [Lanes<S>; ORDER - 1]) {
    let one = splat(p.simd, 1.0);
    let (v, d) = (p * (one - p), p.mul_add(-2.0, 1.0));
    let shapes = [
        one,
        d,
        polynomial(v, [1.0, -6.0]),
        d * polynomial(v, [1.0, -12.0]),
        polynomial(v, [1.0, -30.0, 120.0]),
        d * polynomial(v, [1.0, -60.0, 360.0]),
        polynomial(v, [1.0, -126.0, 1680.0, -5040.0]),
    ];
    (v, shapes)
}

/// The first `N` cumulants, for `N` up to [`ORDER`].
pub fn cumulants<const N: usize>(p: &[f64], size: &[f64]) -> [f64; N] {
    vectorised!(s => {
        let mut sums = [splat(s, 0.0); N];
        for_parts!(p.len(), part => {
            let (p, size) = (part.load(s, p), part.load(s, size));
            let (v, shapes) = shapes(p);
            sums[0] = p.mul_add(size, sums[0]);
            let mut power = v * size;
            for order in 1..N {
                power *= size;
                sums[order] = power.mul_add(shapes[order - 1], sums[order]);
            }
        });
        let mut totals = [0.0; N];
        for order in 0..N {
            totals[order] = sums[order].reduce_sum();
        }
        totals
    })
}

/// As [`cumulants`], where the m-th run of `powers` stands for the sizes to the power m.
pub fn weighted_cumulants<const N: usize>(p: &[f64], powers: &[f64]) -> [f64; N] {
    let powers: [&[f64]; N] = std::array::from_fn(|order| &powers[order * p.len()..][..p.len()]);
    vectorised!(s => {
        let mut sums = [splat(s, 0.0); N];
        for_parts!(p.len(), part => {
            let p = part.load(s, p);
            let (v, shapes) = shapes(p);
            sums[0] = p.mul_add(part.load(s, powers[0]), sums[0]);
            for order in 1..N {
                sums[order] = (v * shapes[order - 1]).mul_add(part.load(s, powers[order]), sums[order]);
            }
        });
        let mut totals = [0.0; N];
        for order in 0..N {
            totals[order] = sums[order].reduce_sum();
        }
        totals
    })
}

/// Adds to the m-th run of `sums` the m-th cumulant of each variable at the size 1, times the m-th weight.
pub fn add_unit_cumulants(sums: &mut [f64], p: &[f64], weights: &[f64; ORDER]) {
    let len = p.len();
    vectorised!(s => for_parts!(len, part => {
        let p = part.load(s, p);
        let (v, shapes) = shapes(p);
        part.store(p.mul_add(weights[0], part.load(s, sums)), sums);
        for order in 1..ORDER {
            let part = part.at(order * len + part.at);
            part.store((v * shapes[order - 1]).mul_add(weights[order], part.load(s, sums)), sums);
        }
    }));
}

/// v, and what [`add_cumulant_gradient`] adds.
#[inline(always)]
fn cumulant_gradient<S: Simd>(p: Lanes<S>, size: Lanes<S>, w: &[f64; ORDER - 1]) -> (Lanes<S>, Lanes<S>) {
    let (v, d, square) = (p * (splat(p.simd, 1.0) - p), p.mul_add(-2.0, 1.0), size * size);
    let odd = polynomial(v, [w[6], -126.0 * w[6], 1680.0 * w[6], -5040.0 * w[6]])
        .mul_add(square, polynomial(v, [w[4], -30.0 * w[4], 120.0 * w[4]]))
        .mul_add(square, polynomial(v, [w[2], -6.0 * w[2]]))
        .mul_add(square, splat(p.simd, w[0]));
    let even = polynomial(v, [w[5], -60.0 * w[5], 360.0 * w[5]])
        .mul_add(square, polynomial(v, [w[3], -12.0 * w[3]]))
        .mul_add(square, splat(p.simd, w[1]));
    (v, (even * d).mul_add(square, odd * size))
}

/// Adds to `out[i]` the derivative to `p[i]` of Σₘ `weights[m]`·κₘ₊₁, by way of
/// ∂κₘ/∂p = κₘ₊₁/v for a variable of size 1.
pub fn add_cumulant_gradient(p: &[f64], size: &[f64], weights: &[f64; ORDER - 1], out: &mut [f64]) {
    vectorised!(s => for_parts!(p.len(), part => {
        let gradient = cumulant_gradient(part.load(s, p), part.load(s, size), weights).1;
        part.store(part.load(s, out) + gradient, out);
    }));
}

/// `sum[i]` += `weight`·E[Bᵢ·g], from `value` = E[g] and `gradient[i]` = ∂E[g]/∂pᵢ.
pub fn add_joint(sum: &mut [f64], weight: f64, p: &[f64], value: f64, gradient: &[f64]) {
    vectorised!(s => for_parts!(p.len(), part => {
        let p = part.load(s, p);
        let given_one = (splat(s, 1.0) - p).mul_add(part.load(s, gradient), value);
        part.store((p * weight).mul_add(given_one, part.load(s, sum)), sum);
    }));
}

/// As [`add_joint`] at the weight 1, for a gradient that [`add_cumulant_gradient`] would give.
pub fn add_joint_by_cumulants(
    sum: &mut [f64],
    p: &[f64],
    size: &[f64],
    [value, weights @ ..]: &[f64; ORDER],
) {
    vectorised!(s => for_parts!(p.len(), part => {
        let p = part.load(s, p);
        let (v, gradient) = cumulant_gradient(p, part.load(s, size), weights);
        part.store(v.mul_add(gradient, p.mul_add(*value, part.load(s, sum))), sum);
    }));
}

/// The probabilities under the law that is weighted by e^(θ·sum).
pub fn tilt(p: &[f64], size: &[f64], theta: f64, out: &mut [f64]) {
    vectorised!(s => for_parts!(p.len(), part => {
        let p = part.load(s, p);
        let weighted = p * exp(part.load(s, size) * theta);
        part.store(weighted / (weighted + (splat(s, 1.0) - p)), out);
    }));
}

/// The probability that no variable of non-zero size is 1.
pub fn none_occur(p: &[f64], size: &[f64]) -> f64 {
    vectorised!(s => {
        let (zero, one) = (splat(s, 0.0), splat(s, 1.0));
        let mut product = one;
        for_parts!(p.len(), part => {
            product *= part.load(s, size).simd_eq(zero).select(one, one - part.load(s, p));
            // Eight such lanes still multiply to a normal number.
            product = product.simd_lt(1e-35).select(zero, product);
        });
        product.reduce_product()
    })
}

/// One group's share in a Chernoff bound: `reach[j]` += min(`variance`·`growth[j]`, `room`).
pub fn add_reach(reach: &mut [f64], growth: &[f64], variance: f64, room: f64) {
    vectorised!(s => for_parts!(reach.len(), part => {
        part.store(part.load(s, reach) + (part.load(s, growth) * variance).min(room), reach);
    }));
}
