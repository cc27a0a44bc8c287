//! The obligors as the engine sees them: one net loss each, in whole units, from small to large.

mod spread;
mod unit;

pub use spread::Spread;
pub use unit::Unit;

use crate::book::Book;
use std::ops::Range;

/// Names of one sign whose losses lie within a factor of two. Bounds and series work by bucket.
#[derive(Clone, Debug)]
pub struct Bucket {
    pub names: Range<usize>,
    /// The largest size of a loss.
    pub largest: f64,
    /// The sum of the losses.
    pub total: f64,
}

#[derive(Debug)]
pub struct Names {
    pub unit: Unit,
    /// Each name's first row in the book.
    pub rows: Vec<u32>,
    pub losses: Vec<f64>,
    pub buckets: Vec<Bucket>,
    /// The least and the most that the names can lose together.
    pub least: f64,
    pub most: f64,
    bounds: spread::Bounds,
}

impl Names {
    pub fn new(book: &Book) -> Self {
        /// Two signs for each of 53 binary digits, and zero.
        const KEYS: usize = 2 * 54;
        /// Order within a bucket matters only where single names do.
        const SORTED_UP_TO: usize = 256;
        let (unit, counts) = Unit::find(&book.losses, &book.pds, |row| book.lead(row));
        let key = |count: f64| {
            2 * (count.abs().to_bits() >> 52).saturating_sub(1022) as usize + usize::from(count > 0.0)
        };
        let mut members: Vec<Vec<u32>> = vec![Vec::new(); KEYS];
        for (row, &count) in counts.iter().enumerate().filter(|entry| book.lead(entry.0) == entry.0) {
            members[key(count)].push(row as u32);
        }
        let (mut rows, mut losses, mut buckets) =
            (Vec::with_capacity(counts.len()), Vec::with_capacity(counts.len()), Vec::new());
        for mut members in members.into_iter().filter(|members| !members.is_empty()) {
            if members.len() <= SORTED_UP_TO {
                members.sort_by_key(|&row| counts[row as usize].abs() as u64);
            }
            let names = rows.len()..rows.len() + members.len();
            losses.extend(members.iter().map(|&row| counts[row as usize]));
            rows.extend(members);
            let whole = losses[names.clone()].iter().map(|&loss| loss as i64);
            let (largest, total) =
                whole.fold((0, 0), |(largest, total), loss| (loss.abs().max(largest), total + loss));
            buckets.push(Bucket { names, largest: largest as f64, total: total as f64 });
        }
        let least = buckets.iter().map(|bucket| bucket.total.min(0.0)).sum();
        let most = buckets.iter().map(|bucket| bucket.total.max(0.0)).sum();
        Self { unit, rows, losses, bounds: spread::Bounds::new(&buckets), buckets, least, most }
    }

    pub fn len(&self) -> usize {
        self.losses.len()
    }

    pub fn is_mostly_long(&self) -> bool {
        self.most >= -self.least
    }

    /// How many names the first `buckets` hold.
    pub fn in_buckets(&self, buckets: usize) -> usize {
        self.buckets.get(buckets).map_or(self.len(), |bucket| bucket.names.start)
    }
}
