//! What is kept of the paths: sums for the moments, and the tail in cells, whose number has a bound.
//!
//! Paths that share their factors form a group, and groups are independent. So a variance needs the square of
//! each group's sum. With a group's losses in falling order, the square of its Σ(L − l)⁺ is a sum of one
//! quadratic in l for each loss above l. Those add up by cell like everything else.

use foldhash::HashMap;
use lossfold_numerics::kernel::vector::dot;
use std::ops::Add;

/// Cuts the losses into cells whose width is a share of their distance from zero, or of `least_scale`.
#[derive(Clone, Copy)]
pub struct Cutting {
    zero: f64,
    least_scale: f64,
    /// The low bits of a number that do not tell its cell.
    dropped: u32,
}

impl Cutting {
    /// `zero` is where the book loses nothing.
    pub fn new(zero: f64, least_scale: f64, tolerance: f64) -> Self {
        let digits = (16.0 / tolerance).log2().ceil().clamp(12.0, 16.0) as u32;
        Self { zero, least_scale, dropped: f64::MANTISSA_DIGITS - 1 - digits }
    }

    /// It rises with the loss.
    #[inline]
    pub fn cell(self, loss: f64) -> i64 {
        let size = (((loss - self.zero).abs() + self.least_scale).to_bits() >> self.dropped) as i64;
        if loss < self.zero { -size } else { size }
    }
}

/// Sums over some paths with the weight w and the loss L.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    /// Σw and ΣwL.
    pub mass: f64,
    pub moment: f64,
    /// Over all cells above l, the squares of the groups' Σw(L − l) add up to s₀ − 2s₁l + s₂l².
    pub squares: [f64; 3],
    pub least: f64,
    pub most: f64,
}

impl Cell {
    pub const EMPTY: Self =
        Self { mass: 0.0, moment: 0.0, squares: [0.0; 3], least: f64::INFINITY, most: f64::NEG_INFINITY };

    pub fn mean(&self) -> f64 {
        (self.moment / self.mass).max(self.least).min(self.most)
    }
}

impl Add for Cell {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            mass: self.mass + other.mass,
            moment: self.moment + other.moment,
            squares: [0, 1, 2].map(|power| self.squares[power] + other.squares[power]),
            least: self.least.min(other.least),
            most: self.most.max(other.most),
        }
    }
}

/// For the powers of each loss's distance d from a centre.
#[derive(Clone, Copy, Default)]
pub struct Powers {
    /// Σwdᵏ.
    pub sums: [f64; 5],
    /// The products of each group's first three sums, added up.
    pub products: [[f64; 3]; 3],
}

/// What one batch of whole groups adds.
pub struct Batch {
    powers: Powers,
    /// Each loss from the floor up with its weight, and the count and the sum of those before it in its group.
    kept: Vec<[f64; 4]>,
    paths: u64,
}

pub struct Tally {
    pub cutting: Cutting,
    pub centre: f64,
    pub group: u64,
    /// Smaller losses count in the moments alone.
    floor: f64,
    cells: HashMap<i64, Cell>,
    pub powers: Powers,
    pub paths: u64,
}

impl Tally {
    pub fn new(cutting: Cutting, centre: f64, group: u64) -> Self {
        let (floor, cells, powers) = (f64::NEG_INFINITY, HashMap::default(), Powers::default());
        Self { cutting, centre, group, floor, cells, powers, paths: 0 }
    }

    /// This changes nothing, so many threads can do it at once.
    pub fn batch(&self, losses: &[f64], weights: &[f64]) -> Batch {
        let (group, mut kept) = (self.group as usize, Vec::new());
        let keep = |(&loss, &weight): (&f64, &f64)| (loss >= self.floor).then_some([loss, weight, 0.0, 0.0]);
        if group == 1 {
            kept.extend(losses.iter().zip(weights).filter_map(keep));
        } else {
            for (losses, weights) in losses.chunks(group).zip(weights.chunks(group)) {
                let first = kept.len();
                kept.extend(losses.iter().zip(weights).filter_map(keep));
                kept[first..].sort_by(|a, b| b[0].total_cmp(&a[0]));
                for at in first + 1..kept.len() {
                    (kept[at][2], kept[at][3]) = (kept[at - 1][2] + 1.0, kept[at - 1][3] + kept[at - 1][0]);
                }
            }
        }

        let distances: Vec<f64> = losses.iter().map(|loss| loss - self.centre).collect();
        let times =
            |values: &[f64]| -> Vec<f64> { values.iter().zip(&distances).map(|(a, b)| a * b).collect() };
        let (first, squares) = (times(weights), times(&distances));
        let (second, ones) = (times(&first), vec![1.0; losses.len()]);
        let sums =
            [(weights, &ones), (&first, &ones), (&second, &ones), (&second, &distances), (&second, &squares)];
        let sums = sums.map(|(a, b)| dot(a, b));
        let by_group =
            |values: &[f64]| -> Vec<f64> { values.chunks(group).map(|own| own.iter().sum()).collect() };
        let products = |rows: [&[f64]; 3]| rows.map(|a| rows.map(|b| dot(a, b)));
        let products = match group {
            1 => products([weights, &first, &second]),
            _ => products([&by_group(weights), &by_group(&first), &by_group(&second)]),
        };
        Batch { powers: Powers { sums, products }, kept, paths: losses.len() as u64 }
    }

    pub fn add(&mut self, Batch { powers, kept, paths }: Batch) {
        for [loss, weight, larger, their_sum] in kept {
            let squares =
                [loss * (loss + 2.0 * their_sum), loss + their_sum + larger * loss, 1.0 + 2.0 * larger];
            let squares = squares.map(|square| weight * weight * square);
            let cell = self.cells.entry(self.cutting.cell(loss)).or_insert(Cell::EMPTY);
            *cell = *cell + Cell { mass: weight, moment: weight * loss, squares, least: loss, most: loss };
        }
        let own = self.powers.sums.iter_mut().chain(self.powers.products.as_flattened_mut());
        own.zip(powers.sums.iter().chain(powers.products.as_flattened()))
            .for_each(|(sum, more)| *sum += more);
        self.paths += paths;
    }

    /// Forgets the cells below the one that has this least loss.
    pub fn raise_floor(&mut self, floor: f64) {
        self.floor = floor;
        self.cells.retain(|_, cell| cell.least >= floor);
    }

    /// From the largest losses down.
    pub fn cells(&self) -> Vec<Cell> {
        let mut cells: Vec<Cell> = self.cells.values().copied().collect();
        cells.sort_unstable_by(|a, b| b.least.total_cmp(&a.least));
        cells
    }

    /// About the most memory that it takes, with a copy of its cells and their running sums.
    pub fn bytes(&self) -> usize {
        5 * size_of::<Cell>() * self.cells.len()
    }
}
