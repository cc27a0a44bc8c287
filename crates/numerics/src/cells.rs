//! Values on a stretch of the integers, and their sums from the top down.

use crate::kernel::vector;
use std::ops::{Add, AddAssign, Mul, Range, Sub};

/// A probability and its first moment, standing in for a part of a law whose shape does not matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Lump {
    pub mass: f64,
    pub moment: f64,
}

impl Lump {
    pub fn at(place: f64, mass: f64) -> Self {
        Self { mass, moment: mass * place }
    }

    /// The lump of `values`, the first of which lies at `start`.
    pub fn of(start: i64, values: &[f64]) -> Self {
        let (mass, moment) = vector::mass_and_moment(values);
        Self { mass, moment }.shifted(start as f64)
    }

    pub fn shifted(self, by: f64) -> Self {
        Self { mass: self.mass, moment: self.moment + self.mass * by }
    }
}

impl Add for Lump {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { mass: self.mass + other.mass, moment: self.moment + other.moment }
    }
}

impl AddAssign for Lump {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Lump {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

impl Mul<f64> for Lump {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self { mass: self.mass * factor, moment: self.moment * factor }
    }
}

/// Values on consecutive integers, and zero elsewhere.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Cells {
    pub start: i64,
    pub values: Vec<f64>,
}

impl Cells {
    pub fn view(&self) -> CellsView<'_> {
        CellsView { start: self.start, values: &self.values }
    }

    pub fn clear(&mut self) {
        self.values.clear();
    }

    /// Adds `factor`·`other`, growing as needed.
    pub fn add(&mut self, factor: f64, other: CellsView) {
        if other.values.is_empty() {
            return;
        }
        if self.values.is_empty() {
            self.start = other.start;
        }
        if other.start < self.start {
            self.values.splice(0..0, std::iter::repeat_n(0.0, (self.start - other.start) as usize));
            self.start = other.start;
        }
        let range = (other.start - self.start) as usize..(other.end() - self.start) as usize;
        if range.end > self.values.len() {
            self.values.resize(range.end, 0.0);
        }
        vector::add_scaled(&mut self.values[range], factor, other.values);
    }
}

/// A borrowed [`Cells`].
#[derive(Clone, Copy, Debug)]
pub struct CellsView<'a> {
    pub start: i64,
    pub values: &'a [f64],
}

impl CellsView<'_> {
    pub fn end(self) -> i64 {
        self.start + self.values.len() as i64
    }

    pub fn shifted(self, by: i64) -> Self {
        Self { start: self.start + by, ..self }
    }

    /// The part that lies in `range`.
    pub fn within(self, range: Range<i64>) -> Self {
        let start = range.start.clamp(self.start, self.end());
        let end = range.end.clamp(start, self.end());
        Self { start, values: &self.values[(start - self.start) as usize..(end - self.start) as usize] }
    }

    pub fn lump(self) -> Lump {
        Lump::of(self.start, self.values)
    }

    pub fn dot(self, other: CellsView) -> f64 {
        let mine = self.within(other.start..other.end());
        vector::dot(mine.values, other.within(mine.start..mine.end()).values)
    }

    /// Cuts from each end what adds up to at most `allowance`. Returns the rest and the mass cut.
    pub fn trimmed(self, allowance: f64) -> (Self, f64) {
        /// Ends go in blocks, since one sum of a block costs about as much as a few single steps.
        const BLOCK: usize = 32;
        let mut values = self.values;
        let (mut low, mut high) = (0.0, 0.0);
        for block in [BLOCK, 1] {
            while values.len() > block && values[values.len() - 1] <= allowance {
                let (rest, end) = values.split_at(values.len() - block);
                let mass = if block == 1 { end[0] } else { vector::mass_and_moment(end).0 };
                if high + mass > allowance {
                    break;
                }
                (values, high) = (rest, high + mass);
            }
        }
        let end = self.start + values.len() as i64;
        for block in [BLOCK, 1] {
            while values.len() > block && values[0] <= allowance {
                let (front, rest) = values.split_at(block);
                let mass = if block == 1 { front[0] } else { vector::mass_and_moment(front).0 };
                if low + mass > allowance {
                    break;
                }
                (values, low) = (rest, low + mass);
            }
        }
        (Self { start: end - values.len() as i64, values }, low + high)
    }
}

/// Answers "how much lies at or above this cell?" in constant time. The sums run from the top down,
/// so a far tail keeps its digits.
#[derive(Debug)]
pub struct TopDown<'a> {
    cells: CellsView<'a>,
    /// The cells in a block.
    block: usize,
    /// Mass and moment from the start of each block up.
    blocks: Vec<(f64, f64)>,
}

impl<'a> TopDown<'a> {
    pub fn new(cells: CellsView<'a>) -> Self {
        // Long blocks are quicker to sum, and short ones quicker to ask.
        let block = (cells.values.len() / 512).next_power_of_two().clamp(32, 256);
        let mut blocks = Vec::with_capacity((cells.values.len() / block + 2).next_power_of_two());
        vector::block_sums(cells.values, block, &mut blocks);
        blocks.push((0.0, 0.0));
        for block in (0..blocks.len() - 1).rev() {
            blocks[block] = (blocks[block].0 + blocks[block + 1].0, blocks[block].1 + blocks[block + 1].1);
        }
        Self { cells, block, blocks }
    }

    pub fn cells(&self) -> CellsView<'a> {
        self.cells
    }

    pub fn from(&self, cell: i64) -> Lump {
        let cell = cell.clamp(self.cells.start, self.cells.end());
        let block = ((cell - self.cells.start) as usize).div_ceil(self.block);
        let (mass, moment) = self.blocks[block];
        let mut lump = Lump { mass, moment }.shifted(self.cells.start as f64);
        let rest = self.cells.within(cell..self.cells.start + (block * self.block) as i64);
        if !rest.values.is_empty() {
            lump += rest.lump();
        }
        lump
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adding_grows_both_ways() {
        let mut cells = Cells::default();
        cells.add(2.0, CellsView { start: 3, values: &[1.0, 2.0] });
        cells.add(1.0, CellsView { start: 1, values: &[5.0] });
        cells.add(1.0, CellsView { start: 4, values: &[1.0, 1.0] });
        assert_eq!(cells, Cells { start: 1, values: vec![5.0, 0.0, 2.0, 5.0, 1.0] });
    }

    #[test]
    fn trimming_accounts_for_what_it_cuts() {
        let values: Vec<f64> = (-100..=100).map(|j: i32| 0.5f64.powi(j.abs())).collect();
        let (kept, cut) = CellsView { start: -100, values: &values }.trimmed(0.5f64.powi(10) * 1.01);
        assert_eq!((kept.start, kept.end()), (-10, 11));
        assert!((kept.lump().mass + cut - 3.0).abs() < 1e-15);
    }

    #[test]
    fn top_down_sums_match_plain_ones() {
        for len in [100, 70_001] {
            let values: Vec<f64> = (0..len).map(|cell| cell as f64).collect();
            let (sums, mut above) = (TopDown::new(CellsView { start: -7, values: &values }), Lump::default());
            for cell in (-9..len).rev() {
                above += Lump::at(cell as f64, values.get((cell + 7) as usize).copied().unwrap_or(0.0));
                assert_eq!(sums.from(cell), above);
            }
        }
    }
}
