//! From the mean of a payoff given each atom, to each position's share and each entry's derivative.

use super::Staged;
use super::tables::random_positions;
use crate::book::Book;
use crate::book::names::Block;
use lossfold_numerics::kernel::multi_state::Laws;
use lossfold_numerics::kernel::{LANES, vector};
use lossfold_run::checkpoint;

/// Means of a payoff g times something of one position.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    /// E[g·1{it defaults}].
    pub defaults: f64,
    /// E[g·its loss], in money.
    pub loss: f64,
    /// The same with gains counted as losses.
    pub gross: f64,
}

/// A block at one node.
#[derive(Clone, Copy)]
pub struct Expanded<'a> {
    pub block: Block,
    pub laws: &'a Laws,
    /// What [`Staged::expand`] returned.
    pub first_point: usize,
}

impl Staged<'_> {
    /// Adds `weight`·E[g·1{atom}] to an array with an entry for every atom.
    pub fn add_joint(&self, at: Expanded, given: &[f64], weight: f64, sums: &mut [f64]) {
        let (Expanded { block, laws, first_point }, fixed) = (at, at.block.fixed() * LANES);
        let (of_fixed, of_drawn) = sums[self.tables.atoms(block)].split_at_mut(fixed);
        vector::add_product(of_fixed, weight, &laws.probabilities, given);
        let of_drawn = &mut of_drawn[first_point * block.drawn * LANES..][..given.len() - fixed];
        vector::add_product(of_drawn, weight, &laws.probabilities[fixed..], &given[fixed..]);
    }

    /// Sets the derivative of E[g], which is `value`, to each of a block's entries.
    pub fn set_slopes(&self, at: Expanded, value: f64, given: &[f64], pds: &[f64], slopes: &mut [f64]) {
        let (Expanded { block, laws, first_point }, fixed) = (at, at.block.fixed() * LANES);
        let width = block.drawn * LANES;
        let given_outcome = |at: usize| match at.checked_sub(fixed) {
            None => given[at],
            Some(_) => {
                let weights = laws.weights[at % LANES..].iter().step_by(LANES);
                weights.zip(given[at..].iter().step_by(width)).map(|(weight, given)| weight * given).sum()
            }
        };
        for (at, slope) in slopes[block.entries()].iter_mut().enumerate() {
            *slope = given_outcome(at + LANES) - given_outcome(at);
        }
        let to_centres = slopes[self.layout.chances.len()..].get_mut(block.lanes());
        let Some((table, to_centres)) = self.tables.of(block).zip(to_centres) else { return };
        to_centres.fill(0.0);
        let centres = self.centres(block, pds);
        for (at, (p, given)) in laws.probabilities[fixed..].iter().zip(&given[fixed..]).enumerate() {
            let (lane, draw) = (at % LANES, table.draw(first_point + at / width));
            to_centres[lane] +=
                p * (given - value) * (draw - centres[lane]) * table.inverse_deviations[lane].powi(2);
        }
    }

    /// Each position's share, from the sums of [`Self::add_joint`].
    pub fn shares(&self, book: &Book, sums: &[f64]) -> Vec<Share> {
        let mut shares = vec![Share::default(); book.position_count()];
        for &block in &self.layout.blocks {
            checkpoint();
            let (sums, fixed, width) =
                (&sums[self.tables.atoms(block)], block.fixed() * LANES, block.drawn * LANES);
            let outcomes = &self.layout.outcomes[block.outcomes()];
            let by_point = |at: usize| sums[at..].iter().step_by(width);
            for (at, &outcome) in outcomes.iter().enumerate() {
                let sum = if at < fixed { sums[at] } else { by_point(at).sum() };
                for row in self.layout.members[block.lanes()][at % LANES].iter().map(|&row| row as usize) {
                    let loss = book.loss_in(row, outcome);
                    shares[row].loss += sum * loss;
                    shares[row].gross += sum * loss.abs();
                    shares[row].defaults += if book.defaults_in(row, outcome) { sum } else { 0.0 };
                }
            }
            let lgds = self.tables.of(block).into_iter().flat_map(|table| table.lgds());
            for ((lane, row, recovery), lgds) in random_positions(book, self.layout, block).zip(lgds) {
                for at in (fixed + lane..outcomes.len())
                    .step_by(LANES)
                    .filter(|&at| book.defaults_in(row, outcomes[at]))
                {
                    let excess: f64 =
                        by_point(at).zip(lgds).map(|(sum, lgd)| sum * (lgd - recovery.mean)).sum();
                    shares[row].loss += recovery.exposure * excess;
                    shares[row].gross += (recovery.exposure * excess).abs();
                }
            }
        }
        shares
    }
}
