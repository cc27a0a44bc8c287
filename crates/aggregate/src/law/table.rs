//! A law that is given cell by cell. A cell is one value, or an interval in which the density is linear.

use super::{Ends, Part, common_unit, moved, plus};
use crate::rounding::slack;
use lossfold_run::Checkpoints;

#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub low: f64,
    pub high: f64,
    pub mass: f64,
    /// The density at the top over that in the middle, less 1.
    tilt: f64,
}

impl Cell {
    pub fn new(low: f64, high: f64, mass: f64) -> Self {
        Self { low, high, mass, tilt: 0.0 }
    }

    /// The moments about `origin` between two shares of the way through the cell.
    fn part(&self, from: f64, to: f64, origin: f64) -> Part {
        let (middle, share, width) = (0.5 * (from + to), to - from, self.high - self.low);
        let mass = self.mass * share * (1.0 + self.tilt * (2.0 * middle - 1.0));
        let own = [mass, self.mass * self.tilt * share.powi(3) / 6.0, mass * share * share / 12.0];
        moved(own, width, self.low - origin + middle * width)
    }
}

#[derive(Debug)]
pub struct Table {
    /// The moments are taken about this.
    pub origin: f64,
    pub cells: Vec<Cell>,
    /// The sums over the cells before each cell, and over it and those after it.
    below: Vec<Part>,
    above: Vec<Part>,
    /// What all values are multiples of, if the table has no intervals; see [`common_unit`].
    pub unit: Option<f64>,
}

/// From zero on.
fn running_sums<'a>(parts: impl Iterator<Item = &'a Part>) -> Vec<Part> {
    let mut sum = [0.0; 3];
    let add = |part: &Part| {
        sum = plus(sum, *part);
        sum
    };
    [&[0.0; 3]].into_iter().chain(parts).map(add).with_checkpoints().collect()
}

impl Table {
    fn summed(origin: f64, cells: Vec<Cell>, parts: &[Part]) -> Self {
        let (below, mut above) = (running_sums(parts.iter()), running_sums(parts.iter().rev()));
        above.reverse();
        let unit = cells.iter().all(|cell| cell.low == cell.high);
        let unit = unit.then(|| cells.iter().fold(f64::INFINITY, |unit, cell| common_unit(unit, cell.low)));
        Self { origin, cells, below, above, unit }
    }

    /// Values with their probabilities, in any order.
    pub fn of_values(mut values: Vec<(f64, f64)>) -> Self {
        values.retain(|value| value.1 > 0.0);
        values.sort_by(|a, b| a.0.total_cmp(&b.0));
        let same = values.chunk_by(|a, b| a.0 == b.0);
        let cells = same.map(|same| Cell::new(same[0].0, same[0].0, same.iter().map(|one| one.1).sum()));
        let mean = values.iter().map(|value| value.0 * value.1).sum();
        Self::of_masses(mean, cells.collect())
    }

    pub fn of_masses(origin: f64, mut cells: Vec<Cell>) -> Self {
        Self::slope(&mut cells);
        let parts: Vec<Part> =
            cells.iter().map(|cell| cell.part(0.0, 1.0, origin)).with_checkpoints().collect();
        Self::summed(origin, cells, &parts)
    }

    /// Cells around the points of a lattice. Whole cells keep the moments of their points.
    pub fn of_lattice(origin: f64, mut cells: Vec<Cell>, point: impl Fn(usize) -> f64) -> Self {
        Self::slope(&mut cells);
        let part = |(at, cell): (usize, &Cell)| moved([cell.mass, 0.0, 0.0], 1.0, point(at) - origin);
        let parts: Vec<Part> = cells.iter().enumerate().map(part).with_checkpoints().collect();
        Self::summed(origin, cells, &parts)
    }

    /// Each interval takes its slope from its neighbours, limited so that no new peak arises.
    fn slope(cells: &mut [Cell]) {
        for at in (0..cells.len()).with_checkpoints() {
            let cell = cells[at];
            let density = |cell: &Cell| cell.mass / (cell.high - cell.low);
            let slope_to = |other: Option<&Cell>| {
                let other = other.filter(|other| other.high > other.low)?;
                let gap = 0.5 * ((other.low - cell.low) + (other.high - cell.high));
                Some(((density(other) - density(&cell)) / gap, gap.abs()))
            };
            if cell.high > cell.low && cell.mass > 0.0 {
                let slope = match (slope_to(cells.get(at.wrapping_sub(1))), slope_to(cells.get(at + 1))) {
                    (Some((a, near)), Some((b, far))) if a * b > 0.0 => {
                        let most = 3.0 * a.abs().min(b.abs());
                        ((a * far + b * near) / (near + far)).clamp(-most, most)
                    }
                    (Some((slope, _)), None) | (None, Some((slope, _))) => slope,
                    _ => 0.0,
                };
                let tilt = 0.5 * slope * (cell.high - cell.low) / density(&cell);
                cells[at].tilt = if tilt.is_nan() { 0.0 } else { tilt.clamp(-1.0, 1.0) };
            }
        }
    }

    /// Each cell comes with its own moments about `origin`, which give it its slope.
    pub fn of_parts(origin: f64, bounds: impl Iterator<Item = (f64, f64)>, parts: &[Part]) -> Self {
        let cell = |((low, high), part): ((f64, f64), &Part)| {
            let tilt = 6.0 * ((part[1] / part[0] + origin - low) / (high - low) - 0.5);
            Cell {
                low,
                high,
                mass: part[0],
                tilt: if tilt.is_finite() { tilt.clamp(-1.0, 1.0) } else { 0.0 },
            }
        };
        Self::summed(origin, bounds.zip(parts).map(cell).collect(), parts)
    }

    pub fn support(&self) -> (f64, f64) {
        let mut held = self.cells.iter().filter(|cell| cell.mass > 0.0);
        let first = held.next().copied().unwrap_or(Cell::new(self.origin, self.origin, 0.0));
        (first.low, held.next_back().unwrap_or(&first).high)
    }

    pub fn resolution(&self, x: f64) -> f64 {
        let cell = self.cells.get(self.cells.partition_point(|cell| cell.high < x));
        cell.filter(|cell| cell.low <= x).map_or(0.0, |cell| cell.high - cell.low)
    }

    pub fn ends(&self, x: f64) -> Ends {
        let at = self.cells.partition_point(|cell| cell.high <= x);
        match self.cells.get(at).filter(|cell| cell.low < x) {
            None => Ends { below: self.below[at], above: self.above[at] },
            Some(cell) => {
                let share = (x - cell.low) / (cell.high - cell.low);
                Ends {
                    below: plus(self.below[at], cell.part(0.0, share, self.origin)),
                    above: plus(self.above[at + 1], cell.part(share, 1.0, self.origin)),
                }
            }
        }
    }

    /// The probability of x itself, and the density there.
    pub fn at(&self, x: f64) -> (f64, f64) {
        let near = &self.cells[self.cells.partition_point(|cell| cell.high < x - slack(x))..];
        near.iter().take_while(|cell| cell.low <= x + slack(x)).fold((0.0, 0.0), |(atom, density), cell| {
            let width = cell.high - cell.low;
            match width > 0.0 {
                true => (
                    atom,
                    cell.mass / width * (1.0 + cell.tilt * (2.0 * (x - cell.low) / width - 1.0)).max(0.0),
                ),
                false => (atom + cell.mass, density),
            }
        })
    }
}
