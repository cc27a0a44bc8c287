//! The atoms of a book's multi-state obligors on a device. They follow a pass's grid, so they do not stay after it.

use crate::book::Shelf;
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::driver::stream::Stream;
use crate::layout::{Block, MultiState};
use lossfold_credit::backend::{DrawTable, MultiStateArrays, MultiStateBlock};
use lossfold_numerics::kernel::LANES;

/// The values of this many blocks are gathered for one copy.
const BLOCKS_PER_COPY: usize = 256;

pub struct Tables {
    pub layout: MultiState,
    first_thresholds: Vec<usize>,
    _arrays: (Buffer<Block>, Buffer<f64>),
}

impl Tables {
    pub fn upload(arrays: &MultiStateArrays, shelf: &Shelf, stream: &mut Stream) -> Result<Self, Fault> {
        let (mut blocks, mut atoms, thresholds) = (Vec::new(), 0, arrays.sizes.len());
        for block in &arrays.blocks {
            blocks.push(lay_out(block, atoms));
            atoms += block.levels.len() + block.table.values.len();
        }
        let (len, for_blocks) = (atoms + 2 * thresholds, size_of_val(&blocks[..]));
        let (mut records, mut numbers) = shelf.lend(for_blocks + len * size_of::<f64>(), |budget| {
            Ok((stream.allocate_under(budget, blocks.len())?, stream.allocate_under(budget, len)?))
        })?;
        stream.write(&mut records, 0, &blocks)?;
        for (some, first) in arrays.blocks.chunks(BLOCKS_PER_COPY).zip(blocks.iter().step_by(BLOCKS_PER_COPY))
        {
            let values: Vec<_> = some.iter().flat_map(|block| [block.levels, block.table.values]).collect();
            stream.write(&mut numbers, first.first_atom, &values.concat())?;
        }
        stream.write(&mut numbers, atoms, arrays.slack)?;
        stream.write(&mut numbers, atoms + thresholds, arrays.sizes)?;
        // Other streams will read them.
        stream.wait()?;
        let layout = MultiState {
            blocks: records.address(),
            atoms,
            values: numbers.at(0),
            slack: numbers.at(atoms),
            sizes: numbers.at(atoms + thresholds),
        };
        let first_thresholds = blocks.iter().map(|block| block.first_threshold).collect();
        Ok(Self { layout, first_thresholds, _arrays: (records, numbers) })
    }

    /// How many obligors have their thresholds before a name at which a block starts, with the empty lanes.
    pub fn obligors_before(&self, name: usize) -> usize {
        LANES * self.first_thresholds.partition_point(|&first| first < name)
    }
}

fn lay_out(MultiStateBlock { entries, levels, table }: &MultiStateBlock, first_atom: usize) -> Block {
    let (thresholds, &DrawTable { first, spacing, points, inverse_deviations, random, reach, .. }) =
        (entries.len() / LANES, table);
    Block {
        first_threshold: entries.start,
        first_atom,
        thresholds,
        drawn: thresholds + 1 - levels.len() / LANES,
        first_point: first,
        points,
        spacing,
        random: (0..LANES).map(|lane| usize::from(random[lane]) << lane).sum(),
        reach,
        inverse_deviations,
    }
}
