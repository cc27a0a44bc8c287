//! Obligors with several outcomes as plain data, which a back end takes. Losses are in units.
//!
//! Eight obligors form a block, and each array is a run of rows with one entry for each of them. The book's
//! names are the thresholds of all blocks, and then the centres of the obligors' draws if those move.

use super::tables::Table;
use super::{MultiState, Tables};
use crate::book::names::Block;
use lossfold_numerics::kernel::LANES;
use std::ops::Range;

pub struct MultiStateArrays<'a> {
    pub blocks: Vec<MultiStateBlock<'a>>,
    /// The blocks of each bucket.
    pub of_bucket: &'a [Range<usize>],
    /// By threshold: how far the mean of its step can leave what it is at both ends of a stretch, and the step's
    /// greatest size.
    pub slack: &'a [f64],
    pub sizes: &'a [f64],
}

/// Its atoms are its fixed outcomes, and then the values of its table.
pub struct MultiStateBlock<'a> {
    /// Its thresholds, among the names.
    pub entries: Range<usize>,
    /// The loss in each outcome that does not depend on the LGD's draw.
    pub levels: &'a [f64],
    pub table: DrawTable<'a>,
}

/// The loss in the other outcomes, on an even grid of the draw. It is empty if there are none.
#[derive(Default)]
pub struct DrawTable<'a> {
    /// The first point lies at this many spacings.
    pub first: i64,
    pub spacing: f64,
    pub points: usize,
    /// By point, then by outcome.
    pub values: &'a [f64],
    pub inverse_deviations: [f64; LANES],
    /// A point has weight if it lies within `reach` of the span of these obligors' centres.
    pub random: [bool; LANES],
    pub reach: f64,
}

impl MultiState<'_> {
    pub fn arrays<'a>(&'a self, tables: &'a Tables) -> MultiStateArrays<'a> {
        let block = |&block: &Block| MultiStateBlock {
            entries: block.entries(),
            levels: &self.layout.levels[block.outcomes()][..block.fixed() * LANES],
            table: tables.of(block).map_or_else(DrawTable::default, draws),
        };
        MultiStateArrays {
            blocks: self.layout.blocks.iter().map(block).collect(),
            of_bucket: &self.layout.of_bucket,
            slack: &self.steps.slack,
            sizes: &self.steps.sizes,
        }
    }
}

fn draws(table: &Table) -> DrawTable<'_> {
    let &Table { first, spacing, points, ref values, inverse_deviations, idle, reach, .. } = table;
    let random = idle.map(f64::is_finite);
    DrawTable { first, spacing, points, values, inverse_deviations, random, reach }
}
