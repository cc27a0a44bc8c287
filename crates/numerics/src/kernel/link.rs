//! Probabilities from arguments that a mixing variable transforms along a line.

use super::elementary::exp;
use super::lanes::{Lanes, Part, polynomial, splat};
use super::normal::cdf_and_bell;
use crate::student;
use fearless_simd::prelude::*;

/// A distribution function that turns an argument u into a probability.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Link {
    #[default]
    Normal,
    /// exp(−e^(−u)).
    LogLog,
    /// 1 − exp(−e^u).
    ComplementaryLogLog,
    /// Student's t law with so many degrees of freedom. It is found lane by lane, and no device has it.
    Student(u8),
}

/// An argument is `offset`·k + `linear`·x + `shift`, where k is fixed and x is straight along a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MixingTransform {
    pub offset: f64,
    pub linear: f64,
    pub shift: f64,
}

impl MixingTransform {
    pub const NONE: Self = Self { offset: 1.0, linear: 1.0, shift: 0.0 };
}

/// Each k, and each x as `bases` + t·`slopes`.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub offsets: &'a [f64],
    pub bases: &'a [f64],
    pub slopes: &'a [f64],
}

#[inline(always)]
fn argument<S: Simd>(s: S, part: Part, terms: Terms, mixing_transform: MixingTransform, t: f64) -> Lanes<S> {
    let x = part.load(s, terms.slopes).mul_add(t, part.load(s, terms.bases));
    x.mul_add(
        mixing_transform.linear,
        part.load(s, terms.offsets).mul_add(mixing_transform.offset, mixing_transform.shift),
    )
}

pub fn arguments(terms: Terms, mixing_transform: MixingTransform, t: f64, out: &mut [f64]) {
    vectorised!(s => for_parts!(out.len(), part => { part.store(argument(s, part, terms, mixing_transform, t), out); }));
}

/// The least and the greatest of each argument, for t and the mixing transform anywhere between these.
pub fn argument_ranges(
    terms: Terms,
    mixing_transforms: [MixingTransform; 2],
    ends: (f64, f64),
    low: &mut [f64],
    high: &mut [f64],
) {
    vectorised!(s => for_parts!(low.len(), part => {
        let (offset, base, slope) = (part.load(s, terms.offsets), part.load(s, terms.bases), part.load(s, terms.slopes));
        let (first, last) = (slope.mul_add(ends.0, base), slope.mul_add(ends.1, base));
        let (least, most) = (first.min(last), first.max(last));
        let [a, b] = mixing_transforms;
        let (at_a, at_b) = (offset.mul_add(a.offset, a.shift), offset.mul_add(b.offset, b.shift));
        part.store(least.mul_add(a.linear, at_a).min(least.mul_add(b.linear, at_b)), low);
        part.store(most.mul_add(a.linear, at_a).max(most.mul_add(b.linear, at_b)), high);
    }));
}

/// e^x and exp(−e^x). Either counts as zero below 1e-130, so that its square is a normal number.
#[inline(always)]
fn rate_and_survival<S: Simd>(x: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
    let zero = splat(x.simd, 0.0);
    let rate = x.simd_gt(-300.0).select(exp(x), zero);
    (rate, rate.simd_lt(300.0).select(exp(zero - rate), zero))
}

#[inline(always)]
fn by_lane<S: Simd>(u: Lanes<S>, function: impl Fn(f64) -> f64) -> Lanes<S> {
    Lanes::from_slice(u.simd, &u.to_array().map(function))
}

#[inline(always)]
fn probability<S: Simd>(link: Link, u: Lanes<S>) -> Lanes<S> {
    /// (1 − e^(−r))/r, for r up to 1/16.
    const SERIES: [f64; 9] = [
        1.0,
        -1.0 / 2.0,
        1.0 / 6.0,
        -1.0 / 24.0,
        1.0 / 120.0,
        -1.0 / 720.0,
        1.0 / 5040.0,
        -1.0 / 40320.0,
        1.0 / 362880.0,
    ];
    match link {
        Link::Normal => cdf_and_bell(u).0,
        Link::Student(dof) => by_lane(u, |u| student::cdf(dof, u)),
        Link::LogLog => rate_and_survival(u * -1.0).1,
        Link::ComplementaryLogLog => {
            let (rate, survival) = rate_and_survival(u);
            let small = rate.min(0.0625);
            rate.simd_lt(0.0625).select(small * polynomial(small, SERIES), splat(u.simd, 1.0) - survival)
        }
    }
}

/// Replaces each argument by its probability.
pub fn probabilities(link: Link, values: &mut [f64]) {
    vectorised!(s => for_parts!(values.len(), part => {
        part.store(probability(link, part.load(s, values)), values);
    }));
}

/// The probabilities of [`arguments`].
pub fn probabilities_at(
    link: Link,
    terms: Terms,
    mixing_transform: MixingTransform,
    t: f64,
    out: &mut [f64],
) {
    // The usual link gets a loop of its own, which has no branch.
    vectorised!(s => match link {
        Link::Normal => for_parts!(out.len(), part => {
            part.store(probability(Link::Normal, argument(s, part, terms, mixing_transform, t)), out);
        }),
        _ => for_parts!(out.len(), part => {
            part.store(probability(link, argument(s, part, terms, mixing_transform, t)), out);
        }),
    });
}

/// Replaces each argument by the derivative of its probability.
pub fn densities(link: Link, values: &mut [f64]) {
    vectorised!(s => for_parts!(values.len(), part => {
        let u = part.load(s, values);
        let density = match link {
            Link::Normal => cdf_and_bell(u).1 * crate::normal::PEAK,
            Link::Student(dof) => by_lane(u, |u| student::density(dof, u)),
            Link::LogLog | Link::ComplementaryLogLog => {
                let (rate, survival) = rate_and_survival(if link == Link::LogLog { u * -1.0 } else { u });
                rate * survival
            }
        };
        part.store(density, values);
    }));
}
