//! The large names and the rest, and the law of each at a node (Han, sections 6.1 and 6.2).

use super::mixture::Slice;
use crate::query::alternative::{Large, Theorem};
use crate::solver::quadrature::pass::Portfolio;
use lossfold_numerics::kernel::bernoulli;
use rand::Rng;
use rand_pcg::Pcg64;
use std::ops::Range;

/// The most large names that are convolved, and that are simulated.
const MOST_EXACT: usize = 64;
const MOST_SIMULATED: usize = 256;
/// About how many atoms a node can keep with one factor, and with more or a random LGD. Beyond that, each name moves
/// them.
const USUAL_ATOMS: [f64; 2] = [8192.0, 512.0];
/// More names count as large only while that cuts what the rest is missed by to less than this share.
const WORTH_IT: f64 = 0.7;

/// Values with their probabilities.
pub type Atoms = Vec<(f64, f64)>;

pub struct Split<'a> {
    portfolio: &'a Portfolio<'a>,
    large: Large,
    theorem: Theorem,
    /// The buckets before this are the rest.
    pub first_large: usize,
}

/// How finely the large names' law is kept.
#[derive(Clone, Copy)]
pub struct Detail {
    /// Atoms within this of each other become one.
    pub width: f64,
    /// Less likely atoms are dropped.
    pub least: f64,
    /// How often simulated names are drawn at each node.
    pub draws: usize,
}

impl<'a> Split<'a> {
    /// Takes the fewest names as large that leave the rest about as close to its limit as it can get, where
    /// the entries are `pds`. Names whose losses lie within a factor of two stay together.
    pub fn choose(portfolio: &'a Portfolio<'a>, large: Large, theorem: Theorem, pds: &[f64]) -> Self {
        let most = match large {
            Large::None => 0,
            Large::Exact => MOST_EXACT,
            Large::Simulated => MOST_SIMULATED,
        };
        let splits = (0..=portfolio.names.buckets.len()).rev().map(|first_large| Self {
            portfolio,
            large,
            theorem,
            first_large,
        });
        let with_distance = |split: Self| {
            let [_, variance, third] = split.rest(pds);
            // Each bounds the mean distance between the rest's loss and its limit.
            let distance = if theorem == Theorem::CentralLimit { third / variance } else { variance.sqrt() };
            let (count, atoms) = (
                split.count(),
                USUAL_ATOMS[usize::from(portfolio.model.rank() > 1 || portfolio.book.has_random_lgd())],
            );
            let joins = if large == Large::Exact { (count as f64 - atoms.log2()).max(0.0) } else { 0.0 };
            let moved = joins * split.range() / atoms;
            (split, moved + if variance > 0.0 { distance } else { 0.0 })
        };
        let mut splits: Vec<_> =
            splits.take_while(|split| split.count() <= most).map(with_distance).collect();
        let best = splits.iter().map(|split| split.1).fold(f64::INFINITY, f64::min);
        splits.swap_remove(splits.iter().position(|split| WORTH_IT * split.1 <= best).unwrap_or(0)).0
    }

    fn buckets(&self) -> Range<usize> {
        self.first_large..self.portfolio.names.buckets.len()
    }

    /// Of the large names.
    pub fn count(&self) -> usize {
        let names = self.portfolio.names;
        match &names.layout {
            Some(layout) => layout.blocks_of(self.buckets()).iter().map(|&block| layout.filled(block)).sum(),
            None => names.len() - names.in_buckets(self.first_large),
        }
    }

    /// The range of the large names' loss.
    pub fn range(&self) -> f64 {
        self.portfolio.names.buckets[self.buckets()].iter().map(|bucket| bucket.ends.1 - bucket.ends.0).sum()
    }

    /// The widest range of one name among the rest.
    pub fn largest_of_rest(&self) -> f64 {
        self.portfolio.names.buckets[..self.first_large]
            .iter()
            .map(|bucket| bucket.largest)
            .fold(0.0, f64::max)
    }

    /// The rest's mean and variance, and for the central limit the sum of its third absolute moments.
    fn rest(&self, pds: &[f64]) -> [f64; 3] {
        let (Portfolio { names, multi_state, .. }, bounded) =
            (self.portfolio, self.theorem == Theorem::CentralLimit);
        let Some(multi_state) = multi_state else {
            let len = names.in_buckets(self.first_large);
            let [mean, variance] = bernoulli::cumulants(&pds[..len], &names.losses[..len]);
            let third =
                |(p, loss): (&f64, &f64)| p * (1.0 - p) * (1.0 - 2.0 * p * (1.0 - p)) * loss.abs().powi(3);
            return [
                mean,
                variance,
                if bounded { pds.iter().zip(&names.losses[..len]).map(third).sum() } else { 0.0 },
            ];
        };
        let [mean, variance] = multi_state.coarse().cumulants(0..self.first_large, pds);
        let mut third = 0.0;
        if bounded {
            multi_state.coarse().each(0..self.first_large, pds, |_, lane, laws| {
                let mean: f64 = laws.of(lane).map(|(value, p)| p * value).sum();
                third += laws.of(lane).map(|(value, p)| p * (value - mean).abs().powi(3)).sum::<f64>();
            });
        }
        [mean, variance, third]
    }

    fn each_large(&self, pds: &[f64], mut visit: impl FnMut(&[(f64, f64)])) {
        let Portfolio { names, multi_state, .. } = self.portfolio;
        match multi_state {
            Some(multi_state) => multi_state.coarse().each(self.buckets(), pds, |_, lane, laws| {
                visit(&Atoms::from_iter(laws.of(lane).filter(|atom| atom.1 > 0.0)));
            }),
            None => (names.in_buckets(self.first_large)..names.len())
                .for_each(|name| visit(&[(0.0, 1.0 - pds[name]), (names.losses[name], pds[name])])),
        }
    }

    /// The law of the loss where the entries are `pds`.
    pub fn slice(&self, pds: &[f64], detail: Detail, mut rng: Pcg64) -> Slice {
        let ([mean, variance, third], mut atoms, mut moved) = (self.rest(pds), vec![(0.0, 1.0)], 0.0);
        if self.large == Large::Simulated && self.count() > 0 {
            atoms = vec![(0.0, 1.0 / detail.draws as f64); detail.draws];
            self.each_large(pds, |law| {
                for atom in &mut atoms {
                    let mut left = rng.random::<f64>();
                    let passes = |outcome: &&(f64, f64)| {
                        left -= outcome.1;
                        left < 0.0
                    };
                    atom.0 += law.iter().find(passes).unwrap_or(&law[0]).0;
                }
            });
            moved = merge(&mut atoms, detail.width);
        } else {
            self.each_large(pds, |law| {
                let sums = law
                    .iter()
                    .flat_map(|&(loss, p)| atoms.iter().map(move |atom| (atom.0 + loss, atom.1 * p)));
                atoms = sums.filter(|atom| atom.1 > detail.least).collect();
                moved += merge(&mut atoms, detail.width);
            });
        }
        atoms.shrink_to_fit();
        let deviation = if self.theorem == Theorem::CentralLimit { variance.max(0.0).sqrt() } else { 0.0 };
        Slice { mean, deviation, third, atoms, moved }
    }
}

/// Sorts the atoms, and joins each run within `width` at its mean. Returns the furthest that any can have moved.
fn merge(atoms: &mut Atoms, width: f64) -> f64 {
    atoms.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut start, mut moved) = (atoms.first().map_or(0.0, |atom| atom.0), 0.0);
    atoms.dedup_by(|next, run| {
        let joins = next.0 - start <= width;
        if joins {
            *run = (run.0 + (next.0 - run.0) * next.1 / (run.1 + next.1), run.1 + next.1);
            moved = f64::max(moved, next.0 - start);
        } else {
            start = next.0;
        }
        joins
    });
    moved
}
