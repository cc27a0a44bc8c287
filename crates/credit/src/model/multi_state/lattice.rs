//! Puts an obligor's atoms on the cells of a lattice, so that its mean holds.

use crate::book::names::Block;
use crate::model::grid::split;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::multi_state::Laws;

/// Only a law with more rows than this can have atoms that are several cells apart where they stand for a
/// continuous loss. It must go through [`on_lattice`].
pub const MANY_ROWS: usize = 1000;

/// The integral up to `x` of the triangle that splits a loss between two cells.
fn ramp(x: f64) -> f64 {
    let x = x.clamp(-1.0, 1.0);
    0.5 + x - 0.5 * x * x.abs()
}

/// Visits each row of a lane, with each cell that it falls on and the share of it that falls there.
pub fn on_lattice(laws: &Laws, block: Block, lane: usize, step: f64, mut visit: impl FnMut(usize, i64, f64)) {
    let (place, rows) = (|row: usize| laws.values[row * LANES + lane] / step, laws.rows());
    for row in 0..rows {
        let has_neighbours =
            rows > MANY_ROWS && row >= block.fixed() + block.drawn && row + block.drawn < rows;
        let width = if has_neighbours {
            0.5 * (place(row + block.drawn) - place(row - block.drawn)).abs()
        } else {
            0.0
        };
        if width < 1.0 {
            let (cell, share) = split(place(row));
            visit(row, cell, 1.0 - share);
            visit(row, cell + 1, share);
            continue;
        }
        let (low, high) = (place(row) - 0.5 * width, place(row) + 0.5 * width);
        let inverse = width.recip();
        for cell in split(low).0..=split(high).0 + 1 {
            visit(row, cell, inverse * (ramp(high - cell as f64) - ramp(low - cell as f64)));
        }
    }
}
