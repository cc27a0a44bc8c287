//! Masses on the cells of a grid, at each node.
//!
//! A mass is spread on six cells by Lagrange's weights, which keep its first five moments. Every node spreads to the same
//! cells, so the nodes lie side by side in the lanes. An FFT wants each node's cells side by side instead.

use super::row::Singles;
use super::{NODES, Row};
use crate::kernel::lanes::{LANES, Lanes};
use fearless_simd::prelude::*;

/// The cells of a stencil.
pub const WIDTH: usize = 6;
/// Cells are marked as used in groups of this many.
pub const GROUP: usize = LANES;

#[derive(Clone, Copy, Debug)]
pub struct Stencil {
    pub first_cell: u32,
    pub weights: [f32; WIDTH],
}

impl Stencil {
    /// The value at its place, between the cells.
    #[inline(always)]
    pub(super) fn read<S: Simd>(&self, s: S, cells: &[Row]) -> Singles<S> {
        let cells = &cells[self.first_cell as usize..][..WIDTH];
        let mut sum = cells[0].load(s) * self.weights[0];
        for (cell, &weight) in cells[1..].iter().zip(&self.weights[1..]) {
            sum = cell.load(s).mul_add(weight, sum);
        }
        sum
    }
}

/// The first of the cells around a place, and Lagrange's weight on each.
#[inline]
pub fn lagrange(place: f64) -> (i64, [f64; WIDTH]) {
    let whole = place as i64 - i64::from(place < (place as i64) as f64);
    let [a, b, c, d, e, f] = [2.0, 1.0, 0.0, -1.0, -2.0, -3.0].map(|by| place - whole as f64 + by);
    let (ab, cd, ef) = (a * b, c * d, e * f);
    let products = [b * cd * ef, a * cd * ef, ab * d * ef, ab * c * ef, ab * cd * f, ab * cd * e];
    const SCALES: [f64; WIDTH] =
        [-1.0 / 120.0, 1.0 / 24.0, -1.0 / 12.0, 1.0 / 12.0, -1.0 / 24.0, 1.0 / 120.0];
    (whole - 2, std::array::from_fn(|cell| products[cell] * SCALES[cell]))
}

#[derive(Debug, Default)]
pub struct Histogram {
    pub cells: Vec<Row>,
    /// By group of cells.
    pub used: Vec<bool>,
}

impl Histogram {
    #[inline(always)]
    pub(super) fn spread<S: Simd>(&mut self, mass: Singles<S>, stencil: &Stencil) {
        let first = stencil.first_cell as usize;
        for (cell, &weight) in self.cells[first..first + WIDTH].iter_mut().zip(&stencil.weights) {
            cell.store(mass.mul_add(weight, cell.load(mass.simd)));
        }
        self.used[first / GROUP] = true;
        self.used[(first + WIDTH - 1) / GROUP] = true;
    }

    /// Empties some groups into each node's run of `cells`, damped and wrapped to `count` cells. Returns the sums of the
    /// masses times their damping less 1, and times their cells.
    pub fn drain(
        &mut self,
        groups: &[usize],
        first_cell: i64,
        dampings: &[f64],
        count: usize,
        cells: &mut [f64],
    ) -> [[f64; NODES]; 2] {
        let (stride, mut totals) = (cells.len() / NODES, [[0.0; NODES]; 2]);
        vectorised!(s => {
            let mut sums = [[Lanes::splat(s, 0.0); 2]; 2];
            for &group in groups {
                let (first, dampings) = (first_cell + (group * GROUP) as i64, &dampings[group * GROUP..][..GROUP]);
                let mut masses = [Singles::splat(s, 0.0); GROUP];
                for (cell, row) in self.cells[group * GROUP..][..GROUP].iter_mut().enumerate() {
                    masses[cell] = std::mem::take(row).load(s);
                    let (low, high) = masses[cell].widen();
                    for (sums, factor) in sums.iter_mut().zip([dampings[cell] - 1.0, first as f64 + cell as f64]) {
                        *sums = [low.mul_add(factor, sums[0]), high.mul_add(factor, sums[1])];
                    }
                }
                let (start, dampings) = (first.rem_euclid(count as i64) as usize, Lanes::from_slice(s, dampings));
                for (pair, masses) in by_node(masses).into_iter().enumerate() {
                    let (even, odd) = masses.widen();
                    add_wrapped(even * dampings, start, &mut cells[2 * pair * stride..][..count]);
                    add_wrapped(odd * dampings, start, &mut cells[(2 * pair + 1) * stride..][..count]);
                }
            }
            for (totals, [low, high]) in totals.iter_mut().zip(sums) {
                low.store_slice(&mut totals[..LANES]);
                high.store_slice(&mut totals[LANES..]);
            }
        });
        totals
    }
}

/// The way back from [`Histogram::drain`]: sets each cell of some groups to its damped value in each node's run of `cells`,
/// less the first value there.
pub fn gather(
    groups: &[usize],
    first_cell: i64,
    dampings: &[f64],
    count: usize,
    cells: &[f64],
    rows: &mut [Row],
) {
    let stride = cells.len() / NODES;
    vectorised!(s => for &group in groups {
        let start = (first_cell + (group * GROUP) as i64).rem_euclid(count as i64) as usize;
        let dampings = Lanes::from_slice(s, &dampings[group * GROUP..][..GROUP]);
        let mut pairs = [Singles::splat(s, 0.0); GROUP];
        for (pair, values) in pairs.iter_mut().enumerate() {
            let (even, odd) = (&cells[2 * pair * stride..][..count], &cells[(2 * pair + 1) * stride..][..count]);
            *values = (wrapped(s, start, even) * dampings - even[0]).narrow(wrapped(s, start, odd) * dampings - odd[0]);
        }
        for (row, values) in rows[group * GROUP..][..GROUP].iter_mut().zip(by_cell(pairs)) {
            row.store(values);
        }
    });
}

/// From a vector for each cell of a group, to one for each pair of nodes.
#[inline(always)]
fn by_node<S: Simd>(mut vectors: [Singles<S>; GROUP]) -> [Singles<S>; GROUP] {
    for _ in 0..GROUP.ilog2() {
        let before = vectors;
        for at in 0..GROUP / 2 {
            (vectors[2 * at], vectors[2 * at + 1]) = before[at].interleave(before[at + GROUP / 2]);
        }
    }
    vectors
}

/// The inverse of [`by_node`].
#[inline(always)]
fn by_cell<S: Simd>(mut vectors: [Singles<S>; GROUP]) -> [Singles<S>; GROUP] {
    for _ in 0..GROUP.ilog2() {
        let before = vectors;
        for at in 0..GROUP / 2 {
            (vectors[at], vectors[at + GROUP / 2]) = before[2 * at].deinterleave(before[2 * at + 1]);
        }
    }
    vectors
}

/// A group of cells from `start` on, where the first cell follows the last.
#[inline(always)]
fn wrapped<S: Simd>(s: S, start: usize, cells: &[f64]) -> Lanes<S> {
    #[cold]
    fn across_the_end(start: usize, cells: &[f64]) -> [f64; GROUP] {
        std::array::from_fn(|cell| cells[(start + cell) % cells.len()])
    }
    match cells[start..].first_chunk() {
        Some(cells) => Lanes::load_array_ref(s, cells),
        None => Lanes::load_array_ref(s, &across_the_end(start, cells)),
    }
}

#[inline(always)]
fn add_wrapped<S: Simd>(values: Lanes<S>, start: usize, cells: &mut [f64]) {
    #[cold]
    fn across_the_end(values: [f64; GROUP], start: usize, cells: &mut [f64]) {
        (0..GROUP).for_each(|cell| cells[(start + cell) % cells.len()] += values[cell]);
    }
    match cells[start..].first_chunk_mut() {
        Some(cells) => (Lanes::load_array_ref(values.simd, cells) + values).store_array(cells),
        None => across_the_end(values.to_array(), start, cells),
    }
}
