//! Variables that are seldom anything but zero enter by the series of a logarithm, through one histogram.
//!
//! With the odds rₐ of each atom against zero and its transform ψₐ, a variable's transform is in proportion to
//! 1 + R, where R = Σ rₐψₐ. Each monomial of ln(1 + R) = R − R²/2 + R³/3 − … is a mass at a sum of atoms, which
//! goes into the [`Histogram`].

use super::chances::Chances;
use super::histogram::{Histogram, Stencil};
use super::row::Singles;
use super::{Row, Variable, entries};
use fearless_simd::mask32x16;
use fearless_simd::prelude::*;
use lossfold_run::Checkpoints;
use std::sync::OnceLock;

/// With more atoms than this, not even the second order has few terms.
pub const MOST_ATOMS: usize = 14;
const MOST_TERMS: usize = 128;
const MOST_ORDERS: usize = 16;
/// Above these odds the series converges too slowly. They also keep what is left out below twice its first term.
const MOST_ODDS: f32 = 0.5;
/// A smaller term counts as zero, so that no product is a slow subnormal number.
const NEGLIGIBLE: f32 = 1e-20;
/// The coefficients of ln(1 + r). A variable with one atom needs no others, and its terms can stay in registers.
const LOGARITHM: [f32; MOST_ORDERS] = {
    let (mut coefficients, mut at) = ([0.0; MOST_ORDERS], 0);
    while at < MOST_ORDERS {
        coefficients[at] = if at % 2 == 0 { 1.0 } else { -1.0 } / (at + 1) as f32;
        at += 1;
    }
    coefficients
};

/// A term is an earlier one times the odds of one atom and a factor. The first term is 1.
#[derive(Clone, Copy, Debug)]
pub struct Monomial {
    pub parent: u8,
    pub atom: u8,
    pub factor: f32,
}

/// The terms of the series in some number of atoms, order by order.
#[derive(Debug)]
pub struct Monomials {
    pub terms: Vec<Monomial>,
    /// How many terms there are up to each order, from order 0.
    pub ends: Vec<usize>,
}

impl Monomials {
    pub fn of(atoms: usize) -> &'static Self {
        static KNOWN: [OnceLock<Monomials>; MOST_ATOMS + 1] = [const { OnceLock::new() }; MOST_ATOMS + 1];
        KNOWN[atoms].get_or_init(|| Self::new(atoms))
    }

    fn new(atoms: usize) -> Self {
        // Each term's atoms come in order, and `degrees` is the power of its last.
        let (mut terms, mut degrees, mut ends) =
            (vec![Monomial { parent: 0, atom: 0, factor: 1.0 }], vec![0], vec![1]);
        let mut parents = 0..1;
        for order in 1..=MOST_ORDERS {
            for parent in parents.clone() {
                for atom in terms[parent].atom..atoms as u8 {
                    let degree = if atom == terms[parent].atom { degrees[parent] + 1 } else { 1 };
                    let factor = if order == 1 { 1.0 } else { -((order - 1) as f32) / degree as f32 };
                    terms.push(Monomial { parent: parent as u8, atom, factor });
                    degrees.push(degree);
                }
            }
            if terms.len() > MOST_TERMS {
                break;
            }
            parents = parents.end..terms.len();
            ends.push(terms.len());
        }
        terms.truncate(parents.end);
        Self { terms, ends }
    }
}

/// How one variable may be expanded on a grid.
#[derive(Clone, Copy, Debug)]
pub struct Expansion {
    /// That of its first term after the 1.
    pub first_stencil: u32,
    /// The most orders that it may take. It may be none.
    pub orders: u32,
    /// The most that an atom's transform can be in size, and at least 1.
    pub growth: f32,
    /// The share of a node's allowance that what is left out of it may take.
    pub share: f32,
}

/// How one variable was expanded at the nodes of a batch.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expanded {
    /// A bit for each node at which the series does not do, and the variable is left out.
    pub left_out: u16,
    /// With the 1.
    pub terms: u16,
    pub orders: u16,
}

impl Expanded {
    pub const LEFT_OUT: Self = Self { left_out: u16::MAX, terms: 1, orders: 0 };
}

/// Some variables that are larger than a cell.
#[derive(Clone, Copy)]
pub struct Large<'a> {
    pub variables: &'a [Variable],
    pub expansions: &'a [Expansion],
    pub stencils: &'a [Stencil],
}

/// One over the probability that the variable is zero, and the odds that it is not.
#[inline(always)]
pub(super) fn odds<S: Simd>(s: S, chances: &[Row]) -> (Singles<S>, Singles<S>) {
    let mut moves = Singles::splat(s, 0.0);
    for chance in chances {
        moves += chance.load(s);
    }
    let inverse = Singles::splat(s, 1.0) / (Singles::splat(s, 1.0) - moves).max(0.1);
    (inverse, moves * inverse)
}

/// The nodes at which the series does for these odds, and the orders that those need. `None` if there are none.
#[inline(always)]
pub(super) fn orders_for<S: Simd>(
    odds: Singles<S>,
    expansion: &Expansion,
    allowance: &Row,
) -> Option<(mask32x16<S>, u32)> {
    let total = odds * expansion.growth;
    let allowed = (allowance.load(odds.simd) * (0.5 * expansion.share)).max(NEGLIGIBLE);
    let mut fits = total.simd_lt(MOST_ODDS);
    while fits.any_true() {
        // Odds too small to matter are raised, so that their powers stay normal numbers.
        let total = fits.select(total, Singles::splat(odds.simd, 0.0)).max(1e-15);
        let (mut order, mut rest) = (1, total * total);
        let short = loop {
            let short = rest.simd_gt(allowed * (order + 1) as f32) & fits;
            if !short.any_true() {
                return Some((fits, order));
            } else if order >= expansion.orders {
                break short;
            }
            (order, rest) = (order + 1, (rest * total).max(NEGLIGIBLE));
        };
        // Without the nodes that no order is enough for, the others may need fewer.
        fits &= !short;
    }
    None
}

/// Adds each variable's series as far as each node's `allowance` of probability needs it.
pub fn add(
    large: Large,
    chances: &Chances,
    allowance: &Row,
    histogram: &mut Histogram,
    expanded: &mut [Expanded],
) {
    let (mut terms, mut ratios) = ([Row::splat(1.0); MOST_TERMS], [Row::ZERO; MOST_ATOMS]);
    vectorised!(s => for ((variable, expansion), expanded) in large.variables.iter().zip(large.expansions).zip(expanded.iter_mut()).with_checkpoints() {
        *expanded = Expanded::LEFT_OUT;
        if expansion.orders == 0 {
            continue;
        }
        let (zero, chances) = (Singles::splat(s, 0.0), &chances.atoms[entries(&variable.atoms)]);
        let (inverse, total) = odds(s, chances);
        let Some((fits, order)) = orders_for(total, expansion, allowance) else { continue };
        let (inverse, left_out) = (fits.select(inverse, zero), !(fits.to_bitmask() as u16));
        let stencils = &large.stencils[expansion.first_stencil as usize..];
        if let [chance] = chances {
            *expanded = Expanded { left_out, terms: order as u16 + 1, orders: order as u16 };
            let ratio = chance.load(s) * inverse;
            let mut power = ratio * variable.copies as f32;
            for (stencil, &coefficient) in stencils[..order as usize].iter().zip(&LOGARITHM) {
                power = flushed(power);
                histogram.spread(power * coefficient, stencil);
                power *= ratio;
            }
            continue;
        }
        let monomials = Monomials::of(chances.len());
        let end = monomials.ends[order as usize];
        *expanded = Expanded { left_out, terms: end as u16, orders: order as u16 };
        for (ratio, chance) in ratios.iter_mut().zip(chances) {
            ratio.store(chance.load(s) * inverse);
        }
        terms[0] = Row::splat(variable.copies as f32);
        for (index, (monomial, stencil)) in (1..).zip(monomials.terms[1..end].iter().zip(stencils)) {
            let term = next_term(s, monomial, &terms, &ratios);
            terms[index].store(term);
            histogram.spread(term, stencil);
        }
    });
}

#[inline(always)]
fn flushed<S: Simd>(term: Singles<S>) -> Singles<S> {
    term.abs().simd_gt(NEGLIGIBLE).select(term, Singles::splat(term.simd, 0.0))
}

#[inline(always)]
fn next_term<S: Simd>(s: S, monomial: &Monomial, terms: &[Row], ratios: &[Row]) -> Singles<S> {
    flushed(
        terms[usize::from(monomial.parent)].load(s)
            * (ratios[usize::from(monomial.atom)].load(s) * monomial.factor),
    )
}

/// Sets the effect of each atom on each payoff, by measure and then by payoff, and zero at the nodes that left its
/// variable out. `shifts` has, for each payoff and each used cell, what adding that cell to the sum adds to the
/// payoff's mean.
pub fn set_effects(
    large: Large,
    chances: &Chances,
    expanded: &[Expanded],
    shifts: &[Vec<Row>],
    effects: &mut [Row],
) {
    let (mut terms, mut ratios) = ([Row::splat(1.0); MOST_TERMS], [Row::ZERO; MOST_ATOMS]);
    let (mut to_terms, mut to_ratios) = ([Row::ZERO; MOST_TERMS], [Row::ZERO; MOST_ATOMS]);
    let (payoffs, mut first) = (shifts.len(), 0);
    vectorised!(s => for ((variable, expansion), expanded) in large.variables.iter().zip(large.expansions).zip(expanded) {
        let effects = &mut effects[first..first + variable.measures.len() * payoffs];
        first += effects.len();
        if expanded.terms == 1 {
            effects.fill(Row::ZERO);
            continue;
        }
        let (zero, chances) = (Singles::splat(s, 0.0), &chances.atoms[entries(&variable.atoms)]);
        let fits = mask32x16::from_bitmask(s, u64::from(!expanded.left_out));
        let inverse = fits.select(odds(s, chances).0, zero);
        let stencils = &large.stencils[expansion.first_stencil as usize..][..usize::from(expanded.terms) - 1];
        if let [chance] = chances {
            // The derivative of ln(1 + r) is 1 − r + r² − …, and that of r to the chance is (1 + r)/(1 − chance).
            let ratio = chance.load(s) * inverse;
            let (scale, negative) = (ratio.mul_add(inverse, inverse), -ratio);
            for (effect, shifts) in effects.iter_mut().zip(shifts) {
                let mut sum = zero;
                for stencil in stencils.iter().rev() {
                    sum = sum.mul_add(negative, stencil.read(s, shifts));
                }
                effect.store(sum * scale);
            }
            continue;
        }
        for (ratio, chance) in ratios.iter_mut().zip(chances) {
            ratio.store(chance.load(s) * inverse);
        }
        let monomials = &Monomials::of(chances.len()).terms[..usize::from(expanded.terms)];
        for (index, monomial) in monomials.iter().enumerate().skip(1) {
            let term = next_term(s, monomial, &terms, &ratios);
            terms[index].store(term);
        }
        for (payoff, shifts) in shifts.iter().enumerate() {
            for (to_term, stencil) in to_terms[1..].iter_mut().zip(stencils) {
                to_term.store(stencil.read(s, shifts));
            }
            to_terms[0] = Row::ZERO;
            to_ratios[..chances.len()].fill(Row::ZERO);
            for (index, monomial) in monomials.iter().enumerate().skip(1).rev() {
                let (parent, atom) = (usize::from(monomial.parent), usize::from(monomial.atom));
                let slope = to_terms[index].load(s) * monomial.factor;
                let to_ratio = slope.mul_add(terms[parent].load(s), to_ratios[atom].load(s));
                to_ratios[atom].store(to_ratio);
                let to_parent = slope.mul_add(ratios[atom].load(s), to_terms[parent].load(s));
                to_terms[parent].store(to_parent);
            }
            // More of one atom is less of zero, which raises the odds of every atom.
            let mut common = zero;
            for (ratio, to_ratio) in ratios.iter().zip(&to_ratios[..chances.len()]) {
                common = ratio.load(s).mul_add(to_ratio.load(s), common);
            }
            for (atom, to_ratio) in to_ratios[..chances.len()].iter().enumerate() {
                effects[atom * payoffs + payoff].store((to_ratio.load(s) + common) * inverse);
            }
        }
    });
}
