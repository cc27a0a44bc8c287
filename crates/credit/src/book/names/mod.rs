//! The obligors as the engine sees them: one net loss each, in whole units, from small to large.
//!
//! Where obligors have several outcomes, each entry is one threshold instead, with the step in the
//! loss that it makes. Such entries have the right mean, and are good enough to steer by. All else must
//! follow their [`Layout`].

mod bucket_moments;
mod layout;
mod unit;

pub use bucket_moments::BucketMoments;
pub use layout::{Block, Layout};
pub use unit::Unit;

use crate::book::Book;
use lossfold_numerics::kernel::vector;
use rayon::prelude::*;
use std::borrow::Cow;
use std::ops::Range;

/// Names whose losses lie within a factor of two, and have one sign unless they are multi-state obligors. Bounds and
/// series work by bucket.
#[derive(Clone, Debug)]
pub struct Bucket {
    pub names: Range<usize>,
    /// The widest range of one name's loss.
    pub largest: f64,
    /// The sum of the losses, or of the multi-state obligors' ranges.
    pub total: f64,
    /// The size of a usual change in one name's loss.
    pub usual: f64,
    /// The least and the most that they can lose together.
    pub ends: (f64, f64),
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
    pub layout: Option<Layout>,
    bounds: bucket_moments::Bounds,
}

/// Sizes within a factor of two share this.
fn magnitude(size: f64) -> usize {
    (size.abs().to_bits() >> 52).saturating_sub(1022) as usize
}

impl Names {
    pub fn new(book: &Book) -> Self {
        /// Two signs for each of 53 binary digits, and zero.
        const KEYS: usize = 2 * 54;
        /// Order within a bucket matters only where single names do.
        const SORTED_UP_TO: usize = 256;
        if book.is_multi_state() {
            return layout::arrange(book);
        }
        let (unit, counts) = Unit::find(&book.losses, &book.pds, book.losses.len(), |row| book.lead(row));
        let key = |count: f64| 2 * magnitude(count) + usize::from(count > 0.0);
        // Neighbouring rows often share their key, and are then moved as one run.
        let key_of = |row: usize| (book.lead(row) == row).then(|| key(counts[row]));
        let (mut members, mut first) = (vec![Vec::<Range<u32>>::new(); KEYS], 0);
        while first < counts.len() {
            let own = key_of(first);
            let end = (first + 1..counts.len()).find(|&row| key_of(row) != own).unwrap_or(counts.len());
            own.into_iter().for_each(|key| members[key].push(first as u32..end as u32));
            first = end;
        }
        let (mut rows, mut losses, mut buckets) =
            (Vec::with_capacity(counts.len()), Vec::with_capacity(counts.len()), Vec::new());
        for runs in members.into_iter().filter(|runs| !runs.is_empty()) {
            let first = rows.len();
            for run in runs {
                losses.extend(counts[run.start as usize..run.end as usize].iter().copied());
                rows.extend(run);
            }
            let names = first..rows.len();
            if names.len() <= SORTED_UP_TO {
                rows[first..].sort_by_key(|&row| counts[row as usize].abs() as u64);
                losses[first..].sort_by_key(|loss: &f64| loss.abs() as u64);
            }
            let (largest, total) = vector::largest_and_sum(&losses[first..]);
            let (usual, ends) = (total.abs() / names.len() as f64, (total.min(0.0), total.max(0.0)));
            buckets.push(Bucket { names, largest, total, usual, ends });
        }
        Self::of(unit, rows, losses, buckets, None)
    }

    fn of(
        unit: Unit,
        rows: Vec<u32>,
        losses: Vec<f64>,
        buckets: Vec<Bucket>,
        layout: Option<Layout>,
    ) -> Self {
        let least = buckets.iter().map(|bucket| bucket.ends.0).sum::<f64>().floor();
        let most = buckets.iter().map(|bucket| bucket.ends.1).sum::<f64>().ceil();
        Self {
            unit,
            rows,
            losses,
            bounds: bucket_moments::Bounds::new(&buckets),
            buckets,
            least,
            most,
            layout,
        }
    }

    /// The PD of each name, or the chance of each threshold. Entries after those hold the centres of LGDs' draws.
    pub fn chances(&self, book: &Book) -> Cow<'_, [f64]> {
        match &self.layout {
            Some(layout) => (&layout.chances).into(),
            None => self
                .rows
                .par_iter()
                .with_min_len(1 << 15)
                .map(|&row| book.pds[row as usize])
                .collect::<Vec<_>>()
                .into(),
        }
    }

    /// The number of obligors.
    pub fn count(&self) -> usize {
        self.layout.as_ref().map_or(self.len(), |layout| layout.obligors)
    }

    pub fn len(&self) -> usize {
        self.losses.len()
    }

    pub fn is_mostly_long(&self) -> bool {
        self.most >= -self.least
    }

    /// How many names the first `buckets` hold.
    pub fn in_buckets(&self, buckets: usize) -> usize {
        buckets.checked_sub(1).map_or(0, |last| self.buckets[last].names.end)
    }
}
