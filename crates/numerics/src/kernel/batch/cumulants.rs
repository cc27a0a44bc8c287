//! Variables that are smaller than a cell enter by the Taylor series of ln E[e^(tX)], up to t⁶.
//!
//! With mₙ = E[Xⁿ]/n!, the coefficients cₙ of that series follow from n·cₙ = n·mₙ − Σ k·cₖ·mₙ₋ₖ. An atom's effect on
//! a payoff g is Σ aₙ·E[g⁽ⁿ⁾(sum)], where aₙ are the coefficients of (E[e^(tX) | atom] − 1)/E[e^(tX)].

use super::chances::Chances;
use super::row::Singles;
use super::{NODES, Row, Variable, entries};
use fearless_simd::prelude::*;
use lossfold_run::checkpoint;

pub const ORDER: usize = 6;

/// The mass of a measure, and then ∫ xⁿ/n! with x in units of its variable's size.
pub type Moments = [f32; ORDER + 1];

/// Sums are moved to double precision after so many variables.
const RUN: usize = 128;

/// Some small variables.
#[derive(Clone, Copy)]
pub struct Small<'a> {
    pub variables: &'a [Variable],
    /// For each, the powers of its size in cells.
    pub sizes: &'a [[f32; ORDER]],
    pub moments: &'a [Moments],
}

type Series<S> = [Singles<S>; ORDER];

/// The weight of a knot in the cubic B-spline.
#[inline(always)]
pub(super) fn weight<S: Simd>(place: Singles<S>, knot: usize) -> Singles<S> {
    let distance = (place - knot as f32).abs();
    let (outer, inner) = ((distance - 2.0).min(0.0), (distance - 1.0).min(0.0));
    (inner * inner * inner).mul_add(4.0, -(outer * outer * outer)) * (1.0 / 6.0)
}

/// The [`Moments`] of sixteen measures on the same points.
pub fn power_sums(points: &[f64], weights: &[Row]) -> [[f64; NODES]; ORDER + 1] {
    let mut sums = [[0.0; NODES]; ORDER + 1];
    vectorised!(_s => for (&point, weights) in points.iter().zip(weights) {
        let (weights, mut power) = (weights.map(f64::from), 1.0);
        for (n, sums) in sums.iter_mut().enumerate() {
            (0..NODES).for_each(|lane| sums[lane] += weights[lane] * power);
            power *= point * (1.0 / (n + 1) as f64);
        }
    });
    sums
}

/// The moments of one of a variable's measures at each node, without its mass.
#[inline(always)]
fn moments_of<S: Simd>(
    s: S,
    small: Small,
    variable: &Variable,
    measure: usize,
    chances: &Chances,
) -> Series<S> {
    let mut moments = [Singles::splat(s, 0.0); ORDER];
    match variable.knots.filter(|knots| knots.count > 1) {
        None => {
            let row = &small.moments[variable.moments as usize + measure];
            for n in 0..ORDER {
                moments[n] = Singles::splat(s, row[n + 1]);
            }
        }
        Some(knots) => {
            let place = chances.places[knots.row as usize].load(s);
            let rows = &small.moments[variable.moments as usize + measure * knots.count as usize..];
            let (first, last) = (place.reduce_min() as usize - 1, place.reduce_max() as usize + 2);
            for (knot, row) in (first..).zip(&rows[first..=last]) {
                let weight = weight(place, knot);
                for n in 0..ORDER {
                    moments[n] = weight.mul_add(row[n + 1], moments[n]);
                }
            }
        }
    }
    moments
}

/// One of a measure's [`Moments`] at each node.
pub fn moment(
    moments: &[Moments],
    variable: &Variable,
    measure: usize,
    order: usize,
    chances: &Chances,
) -> Row {
    let mut out = Row::ZERO;
    vectorised!(s => out.store(moment_of(s, moments, variable, measure, order, chances)));
    out
}

#[inline(always)]
pub(super) fn moment_of<S: Simd>(
    s: S,
    moments: &[Moments],
    variable: &Variable,
    measure: usize,
    order: usize,
    chances: &Chances,
) -> Singles<S> {
    let Some(knots) = variable.knots.filter(|knots| knots.count > 1) else {
        return Singles::splat(s, moments[variable.moments as usize + measure][order]);
    };
    let rows = &moments[variable.moments as usize + measure * knots.count as usize..];
    let (place, mut sum) = (chances.places[knots.row as usize].load(s), Singles::splat(s, 0.0));
    let (first, last) = (place.reduce_min() as usize - 1, place.reduce_max() as usize + 2);
    for (knot, row) in (first..).zip(&rows[first..=last]) {
        sum = weight(place, knot).mul_add(row[order], sum);
    }
    sum
}

#[inline(always)]
fn moments_in_all<S: Simd>(s: S, small: Small, variable: &Variable, chances: &Chances) -> Series<S> {
    let mut sums = [Singles::splat(s, 0.0); ORDER];
    for (atom, chance) in chances.atoms[entries(&variable.atoms)].iter().enumerate() {
        let moments = moments_of(s, small, variable, atom, chances);
        for n in 0..ORDER {
            sums[n] = chance.load(s).mul_add(moments[n], sums[n]);
        }
    }
    sums
}

/// Divides a series without a constant term by 1 + `moments`.
#[inline(always)]
fn divided<S: Simd>(mut series: Series<S>, moments: &Series<S>) -> Series<S> {
    for n in 1..ORDER {
        for k in 0..n {
            series[n] = (-series[k]).mul_add(moments[n - 1 - k], series[n]);
        }
    }
    series
}

/// For each n from 1 up, n·cₙ of all the copies of one variable.
#[inline(always)]
fn terms_of<S: Simd>(s: S, small: Small, variable: &Variable, chances: &Chances) -> Series<S> {
    let copies = variable.copies as f32;
    if let ([chance], None) = (&chances.atoms[entries(&variable.atoms)], variable.knots)
        && let sign @ (-1.0 | 1.0) = small.moments[variable.moments as usize][1]
    {
        // One fixed loss has the cumulants of Bernoulli's law, which take half the work.
        let p = chance.load(s);
        let variance = (-p).mul_add(p, p);
        let (second, skew) = (variance * copies, p.mul_add(-sign, 0.5 * sign));
        let third = second * skew;
        return [
            p * (sign * copies),
            second,
            third,
            second * (-variance + 1.0 / 6.0),
            third * (-variance + 1.0 / 12.0),
            second * (variance - 0.25).mul_add(variance, 1.0 / 120.0),
        ];
    }
    let moments = moments_in_all(s, small, variable, chances);
    let mut derivative = moments;
    for (n, term) in derivative.iter_mut().enumerate() {
        *term *= (n + 1) as f32 * copies;
    }
    divided(derivative, &moments)
}

/// For each n from 1 up and each node, the sum's cumulant over n!, in cells.
pub fn sums(small: Small, chances: &Chances) -> [[f64; NODES]; ORDER] {
    let mut totals = [[0.0; NODES]; ORDER];
    vectorised!(s => for (variables, sizes) in small.variables.chunks(RUN).zip(small.sizes.chunks(RUN)) {
        checkpoint();
        let mut sums = [Singles::splat(s, 0.0); ORDER];
        for (variable, sizes) in variables.iter().zip(sizes) {
            let terms = terms_of(s, small, variable, chances);
            for n in 0..ORDER {
                sums[n] = terms[n].mul_add(sizes[n], sums[n]);
            }
        }
        let mut rows = [Row::ZERO; ORDER];
        for n in 0..ORDER {
            rows[n].store(sums[n]);
        }
        for (n, (totals, sums)) in totals.iter_mut().zip(&rows).enumerate() {
            for node in 0..NODES {
                totals[node] += f64::from(sums[node]) / (n + 1) as f64;
            }
        }
    });
    totals
}

/// Sets the effect of each measure on each payoff, by measure and then by payoff. `derivatives` has the means of
/// each payoff's first derivatives, in cells.
pub fn set_effects(small: Small, chances: &Chances, derivatives: &[[Row; ORDER]], effects: &mut [Row]) {
    vectorised!(s => {
        let mut effects = effects.chunks_exact_mut(derivatives.len());
        for (variable, sizes) in small.variables.iter().zip(small.sizes) {
            let moments = moments_in_all(s, small, variable, chances);
            for (measure, effects) in (0..variable.measures.len()).zip(&mut effects) {
                let mut terms = divided(moments_of(s, small, variable, measure, chances), &moments);
                for n in 0..ORDER {
                    terms[n] *= sizes[n];
                }
                for (derivatives, effect) in derivatives.iter().zip(effects) {
                    let mut sum = terms[0] * derivatives[0].load(s);
                    for n in 1..ORDER {
                        sum = terms[n].mul_add(derivatives[n].load(s), sum);
                    }
                    effect.store(sum);
                }
            }
        }
    });
}
