//! The probability of each atom at each node.
//!
//! The chance of an outcome or a worse one is link(α·k + γ·x + δ). Here k is that outcome's threshold, x the
//! variable's systematic part, and (α, γ, δ) what the node's mixing variable makes of them.

use super::row::{Singles, polynomial, power};
use super::{NODES, Row, Variable, entries};
use crate::kernel::link::Link;
use crate::student;
use fearless_simd::prelude::*;
use lossfold_run::Checkpoints;
use std::f32::consts::LOG2_E;

/// 2ˣ on −½..½, within 8e-8.
const EXP2: [f32; 6] = [1.0000001, 0.69314694, 0.24022119, 0.055507135, 0.009675557, 0.001327651];
/// Φ(−a)·e^(a²/2) on 0..8 as a ratio, within 2e-7.
const NUMERATOR: [f32; 4] = [0.49999994, 0.34495386, 0.11001222, 0.014851748];
const DENOMINATOR: [f32; 5] = [1.0, 1.4877851, 0.9071687, 0.27536735, 0.03724059];
/// Beyond this, Φ(−a) < 1e-15 counts as zero. So does exp(−r) beyond the second.
const NORMAL_REACH: f32 = 8.0;
const RATE_REACH: f32 = 35.0;
/// A product of probabilities below this counts as zero. Its square is still a normal number.
const NEGLIGIBLE: f32 = 1e-18;

/// What the probabilities follow from.
#[derive(Clone, Copy)]
pub struct Model<'a> {
    pub link: Link,
    /// A factor, and the slope of the systematic part in it.
    pub loadings: &'a [(u32, f32)],
    /// One for each atom: the thresholds between a variable's outcomes, from best to worst.
    pub thresholds: &'a [f32],
}

/// What all variables have in common at the nodes of a batch.
#[derive(Clone, Debug, Default)]
pub struct Factors {
    pub values: Vec<Row>,
    /// α, γ and δ.
    pub mixing: [Row; 3],
}

#[derive(Debug, Default)]
pub struct Chances {
    pub atoms: Vec<Row>,
    /// For each variable with knots, the place among them.
    pub places: Vec<Row>,
    /// The probability that every variable is zero.
    pub all_zero: Row,
}

/// For |x| up to 120.
#[inline(always)]
pub(super) fn exp2<S: Simd>(x: Singles<S>) -> Singles<S> {
    /// Adding this rounds to a whole number, and leaves that number in the low bits.
    const ROUNDER: f32 = 1.5 * (1 << 23) as f32;
    let shifted = x + ROUNDER;
    Singles::from_bits(polynomial(x - (shifted - ROUNDER), EXP2).to_bits() + (shifted.to_bits() << 23))
}

#[inline(never)]
fn of_student(dof: u8, arguments: [f32; NODES]) -> [[f32; NODES]; 2] {
    let single = |value: f64| if value > f64::from(NEGLIGIBLE) { value as f32 } else { 0.0 };
    [student::cdf, student::density].map(|function| arguments.map(|u| single(function(dof, u.into()))))
}

/// The link and its derivative.
#[inline(always)]
fn linked<S: Simd>(link: Link, u: Singles<S>) -> (Singles<S>, Singles<S>) {
    /// (1 − e^(−r))/r, for r up to ¼.
    const SERIES: [f32; 6] = [1.0, -1.0 / 2.0, 1.0 / 6.0, -1.0 / 24.0, 1.0 / 120.0, -1.0 / 720.0];
    let (zero, one) = (Singles::splat(u.simd, 0.0), Singles::splat(u.simd, 1.0));
    if link == Link::Normal {
        let a = u.abs().min(NORMAL_REACH);
        let bell = a.simd_lt(NORMAL_REACH).select(exp2(a * a * (-0.5 * LOG2_E)), zero);
        let tail = bell * polynomial(a, NUMERATOR) / polynomial(a, DENOMINATOR);
        return (u.simd_lt(zero).select(tail, one - tail), bell * crate::normal::PEAK as f32);
    }
    if let Link::Student(dof) = link {
        let [chances, densities] = of_student(dof, u.to_array());
        return (Singles::from_slice(u.simd, &chances), Singles::from_slice(u.simd, &densities));
    }
    let x = (if link == Link::LogLog { -u } else { u }).max(-RATE_REACH).min(RATE_REACH);
    let rate = x.simd_gt(-RATE_REACH).select(exp2(x * LOG2_E), zero);
    let survival = rate.simd_lt(RATE_REACH).select(exp2(rate.min(RATE_REACH) * -LOG2_E), zero);
    let small = rate.min(0.25);
    let rest = rate.simd_lt(0.25).select(small * polynomial(small, SERIES), one - survival);
    (if link == Link::LogLog { survival } else { rest }, rate * survival)
}

#[inline(always)]
fn systematic<S: Simd>(s: S, model: Model, variable: &Variable, factors: &Factors) -> Singles<S> {
    let mut x = Singles::splat(s, 0.0);
    for &(factor, slope) in &model.loadings[entries(&variable.loadings)] {
        x = factors.values[factor as usize].load(s).mul_add(slope, x);
    }
    x
}

#[inline(always)]
fn fill<S: Simd>(s: S, model: Model, variables: &[Variable], factors: &Factors, out: &mut Chances) {
    let (zero, one) = (Singles::splat(s, 0.0), Singles::splat(s, 1.0));
    let [alpha, gamma, delta] = &factors.mixing;
    let mut all_zero = one;
    for variable in variables.iter().with_checkpoints() {
        let x = systematic(s, model, variable, factors);
        let (common, better) = (x.mul_add(gamma.load(s), delta.load(s)), variable.better as usize);
        let (thresholds, atoms) =
            (&model.thresholds[entries(&variable.atoms)], &mut out.atoms[entries(&variable.atoms)]);
        let (mut before, mut stays) = (one, one);
        if let ([threshold], [atom], 0) = (thresholds, &mut *atoms, better) {
            let chance = linked(model.link, alpha.load(s).mul_add(*threshold, common)).0;
            atom.store(chance);
            stays -= chance;
        } else {
            for outcome in 0..=thresholds.len() {
                let worse = match thresholds.get(outcome) {
                    Some(&threshold) => {
                        linked(model.link, alpha.load(s).mul_add(threshold, common)).0.min(before)
                    }
                    None => zero,
                };
                match outcome == better {
                    true => stays = before - worse,
                    false => atoms[outcome - usize::from(outcome > better)].store(before - worse),
                }
                before = worse;
            }
        }
        all_zero *= if variable.copies == 1 { stays } else { power(stays, variable.copies, NEGLIGIBLE) };
        all_zero = all_zero.simd_gt(NEGLIGIBLE).select(all_zero, zero);
        if let Some(knots) = variable.knots {
            // A cubic needs one knot before the place and two after it.
            let last = (knots.count as f32 - 2.001).max(1.0);
            out.places[knots.row as usize].store(x.mul_add(knots.slope, knots.first).max(1.0).min(last));
        }
    }
    out.all_zero.store(all_zero);
}

/// `out` must have a row for each atom and for each variable with knots.
pub fn set(model: Model, variables: &[Variable], factors: &Factors, out: &mut Chances) {
    // The usual link gets a loop of its own, which has no branch.
    vectorised!(s => match model.link {
        Link::Normal => fill(s, Model { link: Link::Normal, ..model }, variables, factors, out),
        _ => fill(s, model, variables, factors, out),
    });
}

/// Sets the systematic part of each variable, and the derivative of the link at each of their thresholds.
pub fn set_densities(
    model: Model,
    variables: &[Variable],
    factors: &Factors,
    parts: &mut Vec<Row>,
    densities: &mut Vec<Row>,
) {
    parts.resize(variables.len(), Row::ZERO);
    densities.resize(variables.iter().map(|variable| variable.atoms.len()).sum(), Row::ZERO);
    let [alpha, gamma, delta] = &factors.mixing;
    vectorised!(s => {
        let mut densities = densities.iter_mut();
        for (variable, part) in variables.iter().zip(parts.iter_mut()) {
            let x = systematic(s, model, variable, factors);
            part.store(x);
            let common = x.mul_add(gamma.load(s), delta.load(s));
            for (&threshold, density) in model.thresholds[entries(&variable.atoms)].iter().zip(&mut densities) {
                density.store(linked(model.link, alpha.load(s).mul_add(threshold, common)).1);
            }
        }
    });
}
