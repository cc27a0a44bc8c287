//! From the effects of a variable's atoms on a payoff g, to the mean of g times each of its measures.
//!
//! An atom with the probability p and the effect Δ has E[g·1{atom}] = p·(E[g] − ΣpΔ + Δ).

use super::chances::Chances;
use super::cumulants::{Moments, moment_of};
use super::row::Singles;
use super::{Row, Variable, entries};
use fearless_simd::prelude::*;

/// The most payoffs that one call weighs.
pub const MOST_PAYOFFS: usize = 12;

/// Some neighbouring variables, with the effects of their measures.
#[derive(Clone, Copy)]
pub struct Effects<'a> {
    pub variables: &'a [Variable],
    pub moments: &'a [Moments],
    /// By measure, and then by payoff.
    pub effects: &'a [Row],
    /// The mean of each payoff.
    pub values: &'a [Row],
}

/// Adds to `sums` for the first so many payoffs: by measure among all variables, and then by payoff.
pub fn add(
    Effects { variables, moments, effects, values }: Effects,
    chances: &Chances,
    payoffs: usize,
    sums: &mut [Row],
) {
    let (mut at_zero, mut rest) = ([Row::ZERO; MOST_PAYOFFS], effects);
    vectorised!(s => for variable in variables {
        let atoms = &chances.atoms[entries(&variable.atoms)];
        let effects = rest.split_off(..variable.measures.len() * values.len()).expect("each measure has effects");
        for (payoff, at_zero) in at_zero[..payoffs].iter_mut().enumerate() {
            let mut value = values[payoff].load(s);
            for (atom, chance) in atoms.iter().enumerate() {
                value -= chance.load(s) * effects[atom * values.len() + payoff].load(s);
            }
            at_zero.store(value);
        }
        for (measure, place) in entries(&variable.measures).enumerate() {
            let (chance, mass) = match atoms.get(measure) {
                Some(chance) => (chance, Singles::splat(s, 1.0)),
                None => (&atoms[measure % atoms.len()], moment_of(s, moments, variable, measure, 0, chances)),
            };
            let own = effects[measure * values.len()..].iter().zip(&at_zero);
            for (sum, (effect, value)) in sums[place * payoffs..][..payoffs].iter_mut().zip(own) {
                sum.store(sum.load(s) + chance.load(s) * (value.load(s) * mass + effect.load(s)));
            }
        }
    });
}
