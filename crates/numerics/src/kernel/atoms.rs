//! Fourier transforms of eight independent laws that are given as atoms, and the way back
//! from a payoff's transform to its mean given each atom.

use super::bernoulli::ORDER;
use super::elementary::Complex;
use super::lanes::{LANES, Lanes, splat};
use super::multi_state::{Laws, row, set_row};
use fearless_simd::prelude::*;

/// As [`super::bernoulli::SERIES_REMAINDER`], for any law, with its range as its size.
pub const SERIES_REMAINDER: f64 = 2e-4;

/// Atoms are turned this many at a time, so that one's products hide the latency of another's.
const TOGETHER: usize = 4;

/// Adds an atom to the moments from the first on.
#[inline(always)]
pub(super) fn add_powers<S: Simd, const N: usize>(
    moments: &mut [Lanes<S>; N],
    mut term: Lanes<S>,
    value: Lanes<S>,
) {
    let square = value * value;
    for pair in 0..N / 2 {
        moments[2 * pair] = term.mul_add(value, moments[2 * pair]);
        moments[2 * pair + 1] = term.mul_add(square, moments[2 * pair + 1]);
        term *= square;
    }
}

/// C(n, k).
const CHOOSE: [[f64; ORDER]; ORDER] = {
    let (mut table, mut n) = ([[0.0; ORDER]; ORDER], 0);
    while n < ORDER {
        table[n][0] = 1.0;
        let mut k = 1;
        while k <= n {
            table[n][k] = table[n - 1][k - 1] + table[n - 1][k];
            k += 1;
        }
        n += 1;
    }
    table
};

/// The cumulants of a law with these moments. Their rounding errors are small beside the powers of its largest value.
#[inline(always)]
pub(super) fn from_moments<S: Simd, const N: usize>(moments: [Lanes<S>; N]) -> [Lanes<S>; N] {
    let mut cumulants = moments;
    for order in 1..N {
        for lower in 0..order {
            let term = cumulants[lower] * moments[order - lower - 1];
            cumulants[order] = term.mul_add(-CHOOSE[order][lower], cumulants[order]);
        }
    }
    cumulants[1] = cumulants[1].max(0.0);
    cumulants
}

/// Neighbouring frequencies, in turns per `period`.
#[derive(Clone, Copy)]
pub struct Frequencies {
    pub first: usize,
    pub period: f64,
}

/// The phase of each of a few atoms at the first frequency, and its step to the next.
#[inline(always)]
fn phases<S: Simd>(s: S, laws: &Laws, first: usize, at: Frequencies) -> [[Complex<S>; TOGETHER]; 2] {
    let one = Complex { re: splat(s, 1.0), im: splat(s, 0.0) };
    let (mut values, mut steps) = ([one; TOGETHER], [one; TOGETHER]);
    for atom in 0..TOGETHER {
        if first + atom < laws.rows() {
            let rate = row(s, &laws.values, first + atom) * at.period.recip();
            let rate = rate - rate.round_ties_even();
            steps[atom] = Complex::clockwise(rate);
            if at.first > 0 {
                values[atom] = Complex::clockwise(rate * at.first as f64);
            }
        }
    }
    [values, steps]
}

#[inline(always)]
fn complex<S: Simd>(s: S, rows: &[f64], frequency: usize) -> Complex<S> {
    Complex { re: row(s, rows, 2 * frequency), im: row(s, rows, 2 * frequency + 1) }
}

#[inline(always)]
fn set_complex<S: Simd>(rows: &mut [f64], frequency: usize, value: Complex<S>) {
    set_row(rows, 2 * frequency, value.re);
    set_row(rows, 2 * frequency + 1, value.im);
}

/// Sets `out` to each law's transform: for each frequency, a row of real and one of imaginary parts.
pub fn transform(laws: &Laws, at: Frequencies, out: &mut [f64]) {
    out.fill(0.0);
    vectorised!(s => for first in (0..laws.rows()).step_by(TOGETHER) {
        let [mut values, steps] = phases(s, laws, first, at);
        for (atom, value) in (first..).zip(&mut values) {
            *value = value.scaled(if atom < laws.rows() { row(s, &laws.probabilities, atom) } else { splat(s, 0.0) });
        }
        for frequency in 0..out.len() / (2 * LANES) {
            let mut sum = complex(s, out, frequency);
            for atom in 0..TOGETHER {
                sum = Complex { re: sum.re + values[atom].re, im: sum.im + values[atom].im };
                values[atom] = values[atom].times(steps[atom]);
            }
            set_complex(out, frequency, sum);
        }
    });
}

/// Moves a transform just off zero, where it could not be divided out again.
#[inline(always)]
fn off_zero<S: Simd>(value: Complex<S>) -> Complex<S> {
    let tiny = (value.re.abs() + value.im.abs()).simd_lt(1e-20);
    Complex { re: tiny.select(splat(value.re.simd, 1e-20), value.re), im: value.im }
}

/// Multiplies `products` by `transforms`, lane by lane. Values too small to matter become zero.
pub fn multiply(products: &mut [f64], transforms: &[f64]) {
    vectorised!(s => for frequency in 0..products.len() / (2 * LANES) {
        let value = complex(s, products, frequency).times(off_zero(complex(s, transforms, frequency)));
        let (keep, zero) = ((value.re.abs() + value.im.abs()).simd_gt(1e-100), splat(s, 0.0));
        set_complex(products, frequency, Complex { re: keep.select(value.re, zero), im: keep.select(value.im, zero) });
    });
}

/// Given each frequency's share in the mean of a payoff, adds to `given` what that mean gains from knowing
/// each atom. `ratios` is working memory.
pub fn add_by_transform(
    laws: &Laws,
    (at, transforms): (Frequencies, &[f64]),
    (re, im): (&[f64], &[f64]),
    ratios: &mut Vec<f64>,
    given: &mut [f64],
) {
    ratios.resize(transforms.len(), 0.0);
    let total: f64 = re.iter().sum();
    vectorised!(s => {
        for frequency in 0..re.len() {
            let own = off_zero(complex(s, transforms, frequency));
            let share = Complex { re: splat(s, re[frequency]), im: splat(s, im[frequency]) };
            let inverse = own.re.mul_add(own.re, own.im * own.im).recip();
            set_complex(ratios, frequency, share.times(Complex { re: own.re, im: own.im * -1.0 }).scaled(inverse));
        }
        for first in (0..laws.rows()).step_by(TOGETHER) {
            let ([mut values, steps], mut sums) = (phases(s, laws, first, at), [splat(s, -total); TOGETHER]);
            for frequency in 0..re.len() {
                let ratio = complex(s, ratios, frequency);
                for atom in 0..TOGETHER {
                    sums[atom] += ratio.re.mul_sub(values[atom].re, ratio.im * values[atom].im);
                    values[atom] = values[atom].times(steps[atom]);
                }
            }
            for (atom, sum) in (first..laws.rows()).zip(sums) {
                let sum = row(s, given, atom) + sum;
                set_row(given, atom, sum);
            }
        }
    });
}

/// The same for laws that enter by their cumulants, for several payoffs. Each has its mean, and the
/// derivative of that to each cumulant. Sets a run of rows in `given` for each.
///
/// Knowing that a law has the value v multiplies the transform by e^(xv)/M(x), where M is its moment generating
/// function. The series of that in x has polynomials in v as its terms.
pub fn set_by_cumulants(laws: &Laws, payoffs: &[[f64; ORDER]], given: &mut [f64]) {
    vectorised!(s => {
        let (mut moments, mut inverse) = ([splat(s, 0.0); ORDER], [splat(s, 0.0); ORDER]);
        for atom in 0..laws.rows() {
            add_powers(&mut moments, row(s, &laws.probabilities, atom), row(s, &laws.values, atom));
        }
        inverse[0] = splat(s, 1.0);
        for order in 1..ORDER {
            for lower in 1..=order {
                inverse[order] = (moments[lower - 1] * inverse[order - lower]).mul_add(-CHOOSE[order][lower], inverse[order]);
            }
        }
        for (weights, given) in payoffs.iter().zip(given.chunks_exact_mut(laws.values.len())) {
            let mut coefficients = [splat(s, 0.0); ORDER];
            for power in 0..ORDER {
                for order in power..ORDER {
                    coefficients[power] = inverse[order - power].mul_add(weights[order] * CHOOSE[order][power], coefficients[power]);
                }
            }
            for atom in 0..laws.rows() {
                let (value, mut sum) = (row(s, &laws.values, atom), coefficients[ORDER - 1]);
                for power in (0..ORDER - 1).rev() {
                    sum = sum.mul_add(value, coefficients[power]);
                }
                set_row(given, atom, sum);
            }
        }
    });
}
