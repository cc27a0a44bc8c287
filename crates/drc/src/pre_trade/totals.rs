//! The groups of a book, and the sums behind their standardised charges and shares.

use super::{Exchange, Portfolio};
use crate::standardised::{BucketSum, Buckets, Sums, on_side};
use crate::{Bucket, Holding};
use foldhash::HashMap;

#[derive(Clone, Default)]
struct Group {
    /// The places at which its ancestors and it first came.
    order: Vec<usize>,
    positions: isize,
    /// Its jumps by the side that they end up on in the whole book, and the sums that it would have alone.
    shared: Buckets,
    alone: Buckets,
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
                let jump = &jumps[row];
                group
                    .shared
                    .entry(&jump.bucket)
                    .add(sign as f64, &on_side(jump.amount, sums.are_short[row], jump.risk_weight));
            }
            for (bucket, own) in Sums::new(jumps, &holdings(&rows)).buckets.sums() {
                let sum = group.alone.entry(bucket);
                let size = sum.net_long - sum.net_short;
                sum.add(sign as f64, own);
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
                (group.shared, group.alone) = (Buckets::default(), Buckets::usual());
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

    pub fn buckets(&self) -> &Buckets {
        &self.0[&[][..]].alone
    }

    /// The standardised charge that a group would have alone.
    pub fn charge(&self, path: &[String]) -> f64 {
        self.0.get(path).map_or(0.0, |group| group.alone.charge())
    }

    /// Its share of that of the book.
    pub fn share(&self, path: &[String]) -> f64 {
        let (all, slopes) = (self.buckets(), self.buckets().slopes());
        let share = |group: &Group| {
            let sums = group.shared.sums().iter();
            sums.filter_map(|(bucket, own)| Some(own.times(&slopes[all.place(bucket).ok()?]))).sum()
        };
        self.0.get(path).map_or(0.0, share) + 0.0
    }

    pub fn bytes(&self) -> usize {
        let bytes = |(path, group): (&Vec<String>, &Group)| {
            let buckets =
                (group.shared.sums().len() + group.alone.sums().len()) * size_of::<(Bucket, BucketSum)>();
            100 + size_of::<Group>() + buckets + path.iter().map(|value| 40 + value.len()).sum::<usize>()
        };
        self.0.iter().map(bytes).sum()
    }
}
