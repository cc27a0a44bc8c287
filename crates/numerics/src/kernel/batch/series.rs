//! Variables that are seldom anything but zero enter by the series of a logarithm, through one histogram.
//!
//! With the odds rₐ of each atom against zero and its transform ψₐ, a variable's transform is in proportion to
//! 1 + R, where R = Σ rₐψₐ. Each monomial of ln(1 + R) = R − R²/2 + R³/3 − … is a mass at a sum of atoms. That is
//! spread on six cells by Lagrange's weights, which keep its first five moments. Every node spreads to the same
//! cells, so the nodes lie side by side in the lanes.

use super::chances::Chances;
use super::row::{Singles, power};
use super::{NODES, Row, Variable, entries};
use fearless_simd::mask32x16;
use fearless_simd::prelude::*;
use lossfold_run::Checkpoints;
use std::sync::OnceLock;

/// The cells of a stencil.
pub const WIDTH: usize = 6;
/// Cells are marked as used in groups of this many.
pub const GROUP: usize = 8;
/// With more atoms than this, not even the second order has few terms.
pub const MOST_ATOMS: usize = 14;
const MOST_TERMS: usize = 128;
const MOST_ORDERS: usize = 16;
/// Above these odds the series converges too slowly. They also keep what is left out below twice its first term.
const MOST_ODDS: f32 = 0.5;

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

#[derive(Clone, Copy, Debug)]
pub struct Stencil {
    pub first_cell: u32,
    pub weights: [f32; WIDTH],
}

/// The first of the cells around a place, and Lagrange's weight on each.
#[inline]
pub fn lagrange(place: f64) -> (i64, [f64; WIDTH]) {
    let whole = place as i64 - i64::from(place < (place as i64) as f64);
    let [a, b, c, d, e, f] = [2.0, 1.0, 0.0, -1.0, -2.0, -3.0].map(|by| place - whole as f64 + by);
    let (ab, cd, ef) = (a * b, c * d, e * f);
    let products = [b * cd * ef, a * cd * ef, ab * d * ef, ab * c * ef, ab * cd * f, ab * cd * e];
    const SCALES: [f64; WIDTH] =
        [-1.0 / 120.0, 1.0 / 24.0, -1.0 / 12.0, 1.0 / 12.0, -1.0 / 24.0, 1.0 / 120.0];
    (whole - 2, std::array::from_fn(|cell| products[cell] * SCALES[cell]))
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

#[derive(Debug, Default)]
pub struct Histogram {
    pub cells: Vec<Row>,
    /// By group of cells.
    pub used: Vec<bool>,
}

impl Histogram {
    /// Empties some groups into each node's run of `cells`, damped and wrapped to `count` cells. Returns the sums of the
    /// masses times their damping less 1, and times their cells.
    pub fn drain(
        &mut self,
        groups: &[usize],
        (first_cell, dampings): (i64, &[f64]),
        count: usize,
        cells: &mut [f64],
    ) -> [[f64; NODES]; 2] {
        let (stride, mut logs, mut means) = (cells.len() / NODES, [0.0; NODES], [0.0; NODES]);
        vectorised!(_s => for &group in groups {
            let (first, at) = (first_cell + (group * GROUP) as i64, group * GROUP);
            let mut damped = [[0.0; NODES]; GROUP];
            for (cell, (row, &damping)) in self.cells[at..][..GROUP].iter_mut().zip(&dampings[at..]).enumerate() {
                for node in 0..NODES {
                    let mass = f64::from(row[node]);
                    logs[node] += mass * (damping - 1.0);
                    means[node] += mass * (first + cell as i64) as f64;
                    damped[cell][node] = mass * damping;
                }
                *row = Row::ZERO;
            }
            let start = first.rem_euclid(count as i64) as usize;
            for (node, cells) in cells.chunks_exact_mut(stride).enumerate() {
                match cells[start..count].first_chunk_mut::<GROUP>() {
                    Some(cells) => (0..GROUP).for_each(|cell| cells[cell] += damped[cell][node]),
                    None => (0..GROUP).for_each(|cell| cells[(start + cell) % count] += damped[cell][node]),
                }
            }
        });
        [logs, means]
    }
}

/// The way back from [`Histogram::drain`]: sets each cell of some groups to its damped value in each node's run of `cells`,
/// less the first value there.
pub fn gather(
    groups: &[usize],
    (first_cell, dampings): (i64, &[f64]),
    count: usize,
    cells: &[f64],
    rows: &mut [Row],
) {
    let stride = cells.len() / NODES;
    vectorised!(_s => for &group in groups {
        let start = (first_cell + (group * GROUP) as i64).rem_euclid(count as i64) as usize;
        let (dampings, mut values) = (&dampings[group * GROUP..][..GROUP], [[0.0; GROUP]; NODES]);
        for (values, cells) in values.iter_mut().zip(cells.chunks_exact(stride)) {
            let own = match cells[start..count].first_chunk::<GROUP>() {
                Some(own) => *own,
                None => std::array::from_fn(|cell| cells[(start + cell) % count]),
            };
            (0..GROUP).for_each(|cell| values[cell] = (own[cell] * dampings[cell] - cells[0]) as f32);
        }
        for (cell, row) in rows[group * GROUP..][..GROUP].iter_mut().enumerate() {
            (0..NODES).for_each(|node| row[node] = values[node][cell]);
        }
    });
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
    let (total, allowed) = (odds * expansion.growth, allowance.load(odds.simd) * (0.5 * expansion.share));
    let first_left_out = power(total.min(1.0), expansion.orders + 1, 1e-18);
    let fits = total.simd_lt(MOST_ODDS) & first_left_out.simd_le(allowed * (expansion.orders + 1) as f32);
    if !fits.any_true() {
        return None;
    }
    // Odds too small to matter are raised, so that their powers stay normal numbers.
    let total = fits.select(total, Singles::splat(odds.simd, 0.0)).max(1e-15);
    let (mut order, mut rest) = (1, total * total);
    while order < expansion.orders && rest.simd_gt(allowed * (order + 1) as f32).any_true() {
        (order, rest) = (order + 1, (rest * total).max(1e-20));
    }
    Some((fits, order))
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
        let monomials = Monomials::of(chances.len());
        let end = monomials.ends[order as usize];
        *expanded = Expanded { left_out: !(fits.to_bitmask() as u16), terms: end as u16, orders: order as u16 };

        let inverse = fits.select(inverse, zero);
        for (ratio, chance) in ratios.iter_mut().zip(chances) {
            ratio.store(chance.load(s) * inverse);
        }
        terms[0] = Row::splat(variable.copies as f32);
        let stencils = &large.stencils[expansion.first_stencil as usize..];
        for (index, (monomial, stencil)) in (1..).zip(monomials.terms[1..end].iter().zip(stencils)) {
            let term = next_term(s, monomial, &terms, &ratios);
            terms[index].store(term);
            let first = stencil.first_cell as usize;
            for (cell, &weight) in histogram.cells[first..first + WIDTH].iter_mut().zip(&stencil.weights) {
                cell.store(term.mul_add(weight, cell.load(s)));
            }
            histogram.used[first / GROUP] = true;
            histogram.used[(first + WIDTH - 1) / GROUP] = true;
        }
    });
}

#[inline(always)]
fn next_term<S: Simd>(s: S, monomial: &Monomial, terms: &[Row], ratios: &[Row]) -> Singles<S> {
    let term = terms[usize::from(monomial.parent)].load(s)
        * (ratios[usize::from(monomial.atom)].load(s) * monomial.factor);
    term.abs().simd_gt(1e-20).select(term, Singles::splat(s, 0.0))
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
        for (ratio, chance) in ratios.iter_mut().zip(chances) {
            ratio.store(chance.load(s) * inverse);
        }
        let monomials = &Monomials::of(chances.len()).terms[..usize::from(expanded.terms)];
        for (index, monomial) in monomials.iter().enumerate().skip(1) {
            let term = next_term(s, monomial, &terms, &ratios);
            terms[index].store(term);
        }
        let stencils = &large.stencils[expansion.first_stencil as usize..][..monomials.len() - 1];
        for (payoff, shifts) in shifts.iter().enumerate() {
            for (to_term, stencil) in to_terms[1..].iter_mut().zip(stencils) {
                let mut sum = zero;
                for (cell, &weight) in shifts[stencil.first_cell as usize..][..WIDTH].iter().zip(&stencil.weights) {
                    sum = cell.load(s).mul_add(weight, sum);
                }
                to_term.store(sum);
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
