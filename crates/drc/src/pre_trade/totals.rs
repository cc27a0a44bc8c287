//! The groups of a book, and the sums behind their standardised charges and shares.

use super::{Exchange, Portfolio};
use crate::Holding;
use crate::standardised::{BucketSum, Sums};
use foldhash::HashMap;

#[derive(Clone, Default)]
struct Group {
    /// The places at which its ancestors and it first came.
    order: Vec<usize>,
    positions: isize,
    /// Its jumps by the side that they end up on in the whole book, and the sums that it would have alone.
    shared: [BucketSum; 3],
    alone: [BucketSum; 3],
}

/// The whole book has the empty path.
#[derive(Clone, Default)]
pub struct Totals(HashMap<Vec<String>, Group>);

impl Totals {
    pub fn new(portfolio: &Portfolio) -> Self {
        let mut totals = Self::default();
        totals.add(portfolio, 1);
        totals
    }

    pub fn after(&self, Exchange(sides): &Exchange) -> Self {
        let mut totals = self.clone();
        sides
            .iter()
            .zip([-1, 1])
            .for_each(|(side, sign)| side.iter().for_each(|side| totals.add(side, sign)));
        totals
    }

    fn add(&mut self, Portfolio { book, hierarchy, jumps, .. }: &Portfolio, sign: isize) {
        let holdings = |rows: &[usize]| {
            Vec::from_iter(rows.iter().map(|&row| Holding::whole(row, book.obligor_of(row))))
        };
        let all = Vec::from_iter(0..book.len());
        let whole = jumps.as_ref().map(|jumps| (jumps, Sums::new(jumps, &holdings(&all))));
        let groups = hierarchy.paths.iter().map(Vec::as_slice).zip(hierarchy.members());
        for (path, rows) in [(&[][..], all)].into_iter().chain(groups) {
            if !self.0.contains_key(path) {
                let above =
                    path.split_last().map(|(_, parent)| self.0[parent].order.clone()).unwrap_or_default();
                self.0.insert(
                    path.to_vec(),
                    Group { order: [above, vec![self.0.len()]].concat(), ..Group::default() },
                );
            }
            let group = self.0.get_mut(path).expect("it was just added");
            group.positions += sign * rows.len() as isize;
            let Some((jumps, sums)) = &whole else { continue };
            for &row in &rows {
                let ((risk_weight, is_short), amount) = (sums.sides[row], jumps[row].amount);
                let part = match is_short {
                    true => BucketSum {
                        net_short: amount,
                        weighted_short: risk_weight * amount,
                        ..BucketSum::default()
                    },
                    false => BucketSum {
                        net_long: amount,
                        weighted_long: risk_weight * amount,
                        ..BucketSum::default()
                    },
                };
                group.shared[jumps[row].bucket as usize].add(sign as f64, &part);
            }
            for (sum, own) in group.alone.iter_mut().zip(Sums::new(jumps, &holdings(&rows)).buckets) {
                let size = sum.net_long - sum.net_short;
                sum.add(sign as f64, &own);
                // What rounding leaves of a side that has been closed would pass for a hedge, or for something to hedge.
                let is_closed = |net: f64| sign < 0 && net.abs() <= 1e-13 * size;
                if is_closed(sum.net_long) {
                    (sum.net_long, sum.weighted_long) = (0.0, 0.0);
                }
                if is_closed(sum.net_short) {
                    (sum.net_short, sum.weighted_short) = (0.0, 0.0);
                }
            }
            if group.positions == 0 {
                (group.shared, group.alone) = Default::default();
            }
        }
    }

    /// The groups that have or have had positions, each before those within it.
    pub fn paths(&self) -> Vec<&[String]> {
        let mut groups = Vec::from_iter(self.0.iter().filter(|group| !group.0.is_empty()));
        groups.sort_unstable_by_key(|group| &group.1.order);
        groups.into_iter().map(|group| group.0.as_slice()).collect()
    }

    pub fn has_positions(&self, path: &[String]) -> bool {
        self.0.get(path).is_some_and(|group| group.positions > 0)
    }

    pub fn buckets(&self) -> [BucketSum; 3] {
        self.0[&[][..]].alone
    }

    /// The standardised charge that a group would have alone.
    pub fn charge(&self, path: &[String]) -> f64 {
        self.0.get(path).map_or(0.0, |group| group.alone.iter().map(BucketSum::charge).sum())
    }

    /// Its share of that of the book.
    pub fn share(&self, path: &[String]) -> f64 {
        let share = |group: &Group| {
            self.buckets().iter().zip(&group.shared).map(|(all, own)| all.share_of(own)).sum()
        };
        self.0.get(path).map_or(0.0, share) + 0.0
    }

    pub fn bytes(&self) -> usize {
        self.0
            .keys()
            .map(|path| 100 + size_of::<Group>() + path.iter().map(|value| 40 + value.len()).sum::<usize>())
            .sum()
    }
}
