//! Variables whose atoms are spread over some cells, and are seldom anything but zero.
//!
//! They take the same series of a logarithm as those of [`series`](super::series), and the same histogram. The odds of
//! each cell against zero make a short polynomial h at each node, and the powers of h are found by convolution.

use super::chances::{Chances, exp2};
use super::cumulants::weight;
use super::histogram::{GROUP, Histogram, WIDTH, lagrange};
use super::row::Singles;
use super::series::{self, Expanded, Expansion};
use super::{NODES, Row, Variable, entries};
use fearless_simd::mask32x16;
use fearless_simd::prelude::*;
use std::f32::consts::LOG2_E;
use std::ops::Range;

/// So many cells of a convolution are summed side by side. Up to as many are read beyond the last of a histogram.
pub const BLOCK: usize = 6;
/// A smaller part of a law counts as zero, so that no product is a slow subnormal number.
const NEGLIGIBLE: f32 = 1e-12;

/// Some measures of one variable at each of its knots, on cells that include that of zero.
pub struct CellLaws {
    cells: Range<i64>,
    /// Sixteen knots share a row.
    runs: usize,
    /// By measure, then by run of knots, then by cell.
    rows: Vec<Row>,
}

#[inline(always)]
fn flushed<S: Simd>(value: Singles<S>) -> Singles<S> {
    value.abs().simd_gt(NEGLIGIBLE).select(value, Singles::splat(value.simd, 0.0))
}

/// For each lane, the weights of the trapezoid rule at so many normal scores from `first` on. They add up to 1.
pub fn normal_weights(first: Row, stride: f32, count: usize) -> Vec<Row> {
    let mut rows = vec![Row::ZERO; count];
    vectorised!(s => {
        let mut total = Singles::splat(s, NEGLIGIBLE);
        for (at, row) in rows.iter_mut().enumerate() {
            let score = first.load(s) + at as f32 * stride;
            let density = flushed(exp2((score * score * (-0.5 * LOG2_E)).max(-50.0)));
            row.store(density);
            total += density;
        }
        let inverse = Singles::splat(s, 1.0) / total;
        for row in &mut rows {
            row.store(row.load(s) * inverse);
        }
    });
    rows
}

impl CellLaws {
    /// The cells that the stencils of places between these two take, with that of zero.
    pub fn cells_for((least, most): (f64, f64)) -> Range<i64> {
        /// Rounding may take a place this far beyond.
        const SLACK: f64 = 1e-6;
        lagrange(least.min(0.0) - SLACK).0..lagrange(most.max(0.0) + SLACK).0 + WIDTH as i64
    }

    pub fn new(cells: Range<i64>, measures: usize, knots: usize) -> Self {
        let runs = knots.div_ceil(NODES);
        Self { rows: vec![Row::ZERO; measures * runs * (cells.end - cells.start) as usize], cells, runs }
    }

    fn width(&self) -> usize {
        (self.cells.end - self.cells.start) as usize
    }

    fn measure_count(&self) -> usize {
        self.rows.len() / (self.runs * self.width())
    }

    /// Sets a measure at a run of knots from its points. Each has a place in cells, and a weight at each knot.
    pub fn set(&mut self, measure: usize, run: usize, places: &[f64], weights: &[Row]) {
        let (width, first_cell) = (self.width(), self.cells.start);
        let cells = &mut self.rows[(measure * self.runs + run) * width..][..width];
        vectorised!(s => {
            for (&place, weight) in places.iter().zip(weights) {
                let (first, stencil) = lagrange(place);
                for (cell, share) in cells[(first - first_cell) as usize..][..WIDTH].iter_mut().zip(stencil) {
                    cell.store(weight.load(s).mul_add(share as f32, cell.load(s)));
                }
            }
            for cell in cells.iter_mut() {
                cell.store(flushed(cell.load(s)));
            }
        });
    }

    /// `out` += `scale` times a measure at each node.
    #[inline(always)]
    fn add_to<S: Simd>(&self, measure: usize, knots: &[(usize, Row)], scale: Singles<S>, out: &mut [Row]) {
        let (whole, rest) = knots.as_chunks::<4>();
        for knots in whole {
            self.add_knots(measure, knots, scale, out);
        }
        match rest {
            [a, b, c] => self.add_knots(measure, &[*a, *b, *c], scale, out),
            [a, b] => self.add_knots(measure, &[*a, *b], scale, out),
            [a] => self.add_knots(measure, &[*a], scale, out),
            _ => {}
        }
    }

    /// A few knots share each load and store of a sum.
    #[inline(always)]
    fn add_knots<S: Simd, const N: usize>(
        &self,
        measure: usize,
        knots: &[(usize, Row); N],
        scale: Singles<S>,
        out: &mut [Row],
    ) {
        let (s, width) = (scale.simd, self.width());
        let (mut weights, mut columns) = ([scale; N], [(&self.rows[..width], 0); N]);
        for (at, (knot, weight)) in knots.iter().enumerate() {
            weights[at] = flushed(weight.load(s) * scale);
            columns[at] = (&self.rows[(measure * self.runs + knot / NODES) * width..][..width], knot % NODES);
        }
        for (cell, out) in out[..width].iter_mut().enumerate() {
            let mut sum = out.load(s);
            for at in 0..N {
                sum = weights[at].mul_add(columns[at].0[cell][columns[at].1], sum);
            }
            out.store(sum);
        }
    }
}

/// One variable, with the laws of its atoms.
#[derive(Clone, Copy)]
pub struct Spread<'a> {
    pub variable: &'a Variable,
    pub laws: &'a CellLaws,
    pub expansion: &'a Expansion,
    /// The place of the cell of zero in the histogram.
    pub zero: usize,
}

/// Working memory.
#[derive(Default)]
pub struct Powers {
    /// The knots that any node is near, with each node's weight.
    knots: Vec<(usize, Row)>,
    /// h over its sum, from the last cell to the first. It is empty until a higher power is needed.
    reversed: Vec<Row>,
    /// A power of that, with `BLOCK` − 1 zeros on each side, and room for the next.
    power: Vec<Row>,
    next: Vec<Row>,
    reciprocal: Vec<Row>,
    gains: Vec<Row>,
}

/// Σⱼ `short`ⱼ·`long`ᵢ₊ⱼ for the first few i.
#[inline(always)]
fn correlate<S: Simd>(s: S, long: &[Row], short: &[Row]) -> [Singles<S>; BLOCK] {
    let mut sums = [Singles::splat(s, 0.0); BLOCK];
    for (own, window) in short.iter().zip(long.array_windows::<BLOCK>()) {
        for at in 0..BLOCK {
            sums[at] = window[at].load(s).mul_add(own.load(s), sums[at]);
        }
    }
    sums
}

impl Powers {
    /// Sets the first power, given that the variable is not zero.
    #[inline(always)]
    fn start<S: Simd>(&mut self, s: S, Spread { variable, laws, .. }: Spread, chances: &Chances) {
        self.knots.clear();
        match variable.knots.filter(|knots| knots.count > 1) {
            None => self.knots.push((0, Row::splat(1.0))),
            Some(knots) => {
                let place = chances.places[knots.row as usize].load(s);
                for knot in place.reduce_min() as usize - 1..=place.reduce_max() as usize + 2 {
                    self.knots.push((knot, Row(weight(place, knot).to_array())));
                }
            }
        }
        let (atoms, mut moves) = (&chances.atoms[entries(&variable.atoms)], Singles::splat(s, 1e-30));
        for chance in atoms {
            moves += chance.load(s);
        }
        self.power.clear();
        self.power.resize(laws.width() + 2 * (BLOCK - 1), Row::ZERO);
        let law = &mut self.power[BLOCK - 1..][..laws.width()];
        for (atom, chance) in atoms.iter().enumerate() {
            laws.add_to(atom, &self.knots, chance.load(s) / moves, law);
        }
        for cell in law.iter_mut() {
            cell.store(flushed(cell.load(s)));
        }
        self.reversed.clear();
    }

    #[inline(always)]
    fn raise<S: Simd>(&mut self, s: S) {
        let is_first = self.reversed.is_empty();
        if is_first {
            self.reversed.extend(self.power[BLOCK - 1..self.power.len() - (BLOCK - 1)].iter().rev());
        }
        let (last, padding) = (self.reversed.len() - 1, BLOCK - 1);
        let len = self.power.len() - 2 * padding + last;
        self.next.resize(len + 2 * padding, Row::ZERO);
        self.next[..padding].fill(Row::ZERO);
        self.next[padding + len..].fill(Row::ZERO);
        for first in (0..len).step_by(BLOCK) {
            let sums = if is_first {
                self.square(s, first)
            } else {
                let skipped = last.saturating_sub(first + padding);
                correlate(s, &self.power[first + skipped + padding - last..], &self.reversed[skipped..])
            };
            for (cell, sum) in self.next[padding + first..][..BLOCK].iter_mut().zip(sums) {
                cell.store(flushed(sum));
            }
        }
        std::mem::swap(&mut self.power, &mut self.next);
    }

    /// A block of the square of the first power, from an even cell on. Each pair of different cells is taken once.
    #[inline(always)]
    fn square<S: Simd>(&self, s: S, first: usize) -> [Singles<S>; BLOCK] {
        let (width, middle, cells) = (self.reversed.len(), first / 2, &self.power[BLOCK - 1..]);
        let mut sums = correlate(s, &cells[middle + 1..], &self.reversed[width - middle..]);
        let near: &[Row; BLOCK] = cells[middle..].first_chunk().expect("zeros follow the last cell");
        for at in 0..BLOCK {
            for low in 0..at.div_ceil(2) {
                sums[at] = near[low].load(s).mul_add(near[at - low].load(s), sums[at]);
            }
            sums[at] += sums[at];
            if at % 2 == 0 {
                sums[at] = near[at / 2].load(s).mul_add(near[at / 2].load(s), sums[at]);
            }
        }
        sums
    }

    fn cells(&self) -> &[Row] {
        &self.power[BLOCK - 1..self.power.len() - (BLOCK - 1)]
    }
}

/// Adds a variable's series as far as each node's `allowance` of probability needs it.
pub fn add(
    spread: Spread,
    chances: &Chances,
    allowance: &Row,
    histogram: &mut Histogram,
    powers: &mut Powers,
) -> Expanded {
    let (Spread { variable, laws, expansion, zero }, mut expanded) = (spread, Expanded::LEFT_OUT);
    vectorised!(s => {
        let odds = series::odds(s, &chances.atoms[entries(&variable.atoms)]).1;
        if let Some((fits, orders)) = series::orders_for(odds, expansion, allowance) {
            (expanded.left_out, expanded.orders) = (!(fits.to_bitmask() as u16), orders as u16);
            let (odds, below) = (fits.select(odds, Singles::splat(s, 0.0)), -laws.cells.start as usize);
            let mut scale = Singles::splat(s, -(variable.copies as f32));
            powers.start(s, spread, chances);
            for order in 1..=orders as usize {
                if order > 1 {
                    powers.raise(s);
                }
                scale *= -odds;
                scale = scale.abs().simd_gt(1e-20).select(scale, Singles::splat(s, 0.0));
                // The last order also takes about the mass of those that are left out, which lies nearest to it.
                let rest = if order == orders as usize { order as f32 / (order + 1) as f32 } else { 0.0 };
                let factor = scale / (odds.mul_add(rest, 1.0) * order as f32);
                for (cell, own) in histogram.cells[zero - order * below..].iter_mut().zip(powers.cells()) {
                    cell.store(own.load(s).mul_add(factor, cell.load(s)));
                }
            }
            let first = zero - orders as usize * below;
            histogram.used[first / GROUP..=(first + powers.cells().len() - 1) / GROUP].fill(true);
        }
    });
    expanded
}

/// As [`series::set_effects`], for the variable's atoms and then the measures of `further`.
pub fn set_effects(
    spread: Spread,
    further: Option<&CellLaws>,
    chances: &Chances,
    expanded: Expanded,
    shifts: &[Vec<Row>],
    powers: &mut Powers,
    effects: &mut [Row],
) {
    let (Spread { variable, laws, zero, .. }, orders) = (spread, usize::from(expanded.orders));
    let (width, below) = (laws.width(), -laws.cells.start as usize);
    vectorised!(s => {
        let (none, fits) = (Singles::splat(s, 0.0), mask32x16::from_bitmask(s, u64::from(!expanded.left_out)));
        let (inverse, odds) = series::odds(s, &chances.atoms[entries(&variable.atoms)]);
        // Dividing the variable out of the transform is a convolution with (1 + Σh)·(1 − h + h² − …).
        let (mut scale, middle) = (fits.select(inverse, none), (orders - 1) * below);
        let mut reciprocal = std::mem::take(&mut powers.reciprocal);
        reciprocal.clear();
        reciprocal.resize((orders - 1) * (width - 1) + 1, Row::ZERO);
        // The last term also takes the mass of those that are left out.
        let last_share = Singles::splat(s, 1.0) / (odds + 1.0);
        reciprocal[middle].store(if orders == 1 { scale * last_share } else { scale });
        powers.start(s, spread, chances);
        for order in 1..orders {
            if order > 1 {
                powers.raise(s);
            }
            scale = flushed(scale * if order + 1 == orders { -odds * last_share } else { -odds });
            for (cell, own) in reciprocal[middle - order * below..].iter_mut().zip(powers.cells()) {
                cell.store(flushed(own.load(s).mul_add(scale, cell.load(s))));
            }
        }
        let stride = width.next_multiple_of(BLOCK);
        powers.gains.resize(shifts.len() * stride, Row::ZERO);
        for (gains, shifts) in powers.gains.chunks_exact_mut(stride).zip(shifts) {
            for (block, gains) in gains.chunks_exact_mut(BLOCK).enumerate() {
                let sums = correlate(s, &shifts[zero - orders * below + block * BLOCK..], &reciprocal);
                for (gain, sum) in gains.iter_mut().zip(sums) {
                    gain.store(sum);
                }
            }
        }
        powers.reciprocal = reciprocal;
        let mut effects = effects.chunks_exact_mut(shifts.len());
        for laws in [laws].into_iter().chain(further) {
            for (measure, effects) in (0..laws.measure_count()).zip(&mut effects) {
                powers.next.clear();
                powers.next.resize(width, Row::ZERO);
                laws.add_to(measure, &powers.knots, Singles::splat(s, 1.0), &mut powers.next);
                for (effect, gains) in effects.iter_mut().zip(powers.gains.chunks_exact(stride)) {
                    let (at_zero, mut sum) = (gains[below].load(s), none);
                    for (mass, gain) in powers.next.iter().zip(gains) {
                        sum = mass.load(s).mul_add(gain.load(s) - at_zero, sum);
                    }
                    effect.store(sum);
                }
            }
        }
    });
}
