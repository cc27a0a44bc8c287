//! Bounds each bucket's mean and variance on a whole stretch of a line.

use super::{MultiState, Tables};
use crate::book::names::{Block, BucketMoments, Layout};
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::multi_state::{self, Ranges};
use lossfold_numerics::parallel;
use lossfold_run::Checkpoints;

/// By threshold, what [`Ranges`] needs to know of its step.
pub(super) struct Steps {
    pub slack: Vec<f64>,
    pub sizes: Vec<f64>,
}

impl Steps {
    pub fn new(layout: &Layout, tables: &Tables) -> Self {
        let of_block = |&block: &Block| {
            let (levels, table, fixed) =
                (&layout.levels[block.outcomes()], tables.of(block), block.fixed() * LANES);
            let value = move |at: usize, point: usize| match table.filter(|_| at >= fixed) {
                Some(table) => table.values[point * block.drawn * LANES + at - fixed],
                None => levels[at],
            };
            (0..block.thresholds * LANES).map(move |at| {
                let step = |point: usize| value(at + LANES, point) - value(at, point);
                let (mut rises, mut falls, mut size) = (0.0, 0.0, step(0).abs());
                for point in 1..table.map_or(1, |table| table.points) {
                    let change = step(point) - step(point - 1);
                    (rises, falls) = (rises + change.max(0.0), falls - change.min(0.0));
                    size = size.max(step(point).abs());
                }
                // A step that only rises with the draw, or only falls, has its extremes at the ends.
                (f64::min(rises, falls), size)
            })
        };
        let (slack, sizes) = parallel::each(&layout.blocks, |block| Vec::from_iter(of_block(block)))
            .into_iter()
            .with_checkpoints()
            .flatten()
            .unzip();
        Self { slack, sizes }
    }
}

impl MultiState<'_> {
    /// For entries anywhere between `low` and `high`, sets each mean to its greatest, or with `sign` −1 its
    /// least, and each variance to its greatest.
    pub fn bound(&self, [low, high]: [&[f64]; 2], sign: f64, bucket_moments: &mut BucketMoments) {
        let (staged, mut levels, mut weights) = (self.coarse(), [Vec::new(), Vec::new()], Vec::new());
        bucket_moments.buckets.clear();
        for blocks in &self.layout.of_bucket {
            let (mut mean, mut variance) = (0.0, 0.0);
            for &block in &self.layout.blocks[blocks.clone()] {
                let (plain, entries) = (&self.layout.levels[block.outcomes()], block.entries());
                let table = self.coarse.of(block);
                for (levels, pds) in levels.iter_mut().zip([low, high]) {
                    let Some(table) = table else { break };
                    let draw = table.window(staged.centres(block, pds)).1;
                    plain.clone_into(levels);
                    multi_state::drawn_means(&draw, &mut weights, &mut levels[block.fixed() * LANES..]);
                }
                let ranges = Ranges {
                    chances: [&low[entries.clone()], &high[entries.clone()]],
                    levels: if table.is_some() { [&levels[0], &levels[1]] } else { [plain; 2] },
                    slack: &self.steps.slack[entries.clone()],
                    sizes: &self.steps.sizes[entries],
                };
                let own = multi_state::bound(&ranges, sign);
                (mean, variance) = (mean + own.0, variance + own.1);
            }
            bucket_moments.buckets.push((sign * mean, variance));
        }
    }
}
