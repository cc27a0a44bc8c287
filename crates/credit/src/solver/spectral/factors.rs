//! From independent standard normal coordinates to the factors and the copula's mixing at a batch of nodes.

use crate::book::Book;
use crate::copula::{Chosen, Mixing};
use crate::model::dependence::Latent;
use lossfold_numerics::kernel::batch::Row;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::matrix::{Matrix, Vector};
use std::sync::OnceLock;

/// Beyond this score, which leaves out 1e-19, the mixing stays as it is.
const REACH: f64 = 9.0;
/// α and γ stay within these, so that a certain outcome's threshold stays far beyond every systematic part.
const LEAST_ALPHA: f64 = 1e-18;
const MOST_GAMMA: f64 = 1e6;

pub struct FactorModel {
    /// The factors are `mean` + `axes`·z. A copula's w that is apart from them has the last row.
    pub mean: Vector,
    pub axes: Matrix,
    /// The row that is the copula's w.
    pub mixing_row: Option<usize>,
    copula: Chosen,
    /// α, γ and δ at evenly spaced w. A quantile is dear, so each is found when it is first needed.
    table: Vec<OnceLock<[f64; 3]>>,
    step: f64,
}

impl FactorModel {
    pub fn new(book: &Book, model: &Latent) -> Self {
        let (mean, rank) = (model.factors_at(&[]), model.rank());
        let axis = |axis: usize| {
            model.movement(Vector::from_fn(rank, |at, _| f64::from(u8::from(at == axis))).as_slice())
        };
        let mixing_row = match book.copula.mixing() {
            Mixing::None => None,
            Mixing::Scale => Some(mean.len() - 1),
            Mixing::Frailty => Some(0),
        };
        let step = (0.25 * book.copula.mixing_step()).min(1.0 / 16.0);
        let table = (0..mixing_row.map_or(0, |_| (2.0 * REACH / step) as usize + 5))
            .map(|_| OnceLock::new())
            .collect();
        let columns = Vec::from_iter((0..rank).map(axis));
        let axes = Matrix::from_fn(mean.len(), rank, |row, column| columns[column][row]);
        Self { mean, axes, mixing_row, copula: book.copula.clone(), table, step }
    }

    pub fn rank(&self) -> usize {
        self.axes.ncols()
    }

    /// α, γ and δ at each node, by a cubic.
    pub fn mixing_at(&self, w: Row) -> [Row; 3] {
        let entry = |index: usize| {
            self.table[index].get_or_init(|| {
                let bend = self.copula.mixing_transform((index as f64 - 1.0) * self.step - REACH);
                [bend.offset, bend.linear, bend.shift]
            })
        };
        let mut rows = [Row::ZERO; 3];
        for (node, &w) in w.iter().enumerate() {
            let place = (f64::from(w).clamp(-REACH, REACH) + REACH) / self.step;
            let (first, x) = (place as usize, place - (place as usize) as f64);
            let weights = [
                -x * (x - 1.0) * (x - 2.0) / 6.0,
                (x * x - 1.0) * (x - 2.0) / 2.0,
                -(x + 1.0) * x * (x - 2.0) / 2.0,
                (x * x - 1.0) * x / 6.0,
            ];
            let at = |part: usize| (0..4).map(|knot| weights[knot] * entry(first + knot)[part]).sum::<f64>();
            (rows[0][node], rows[1][node], rows[2][node]) =
                (at(0).max(LEAST_ALPHA) as f32, at(1).clamp(0.0, MOST_GAMMA) as f32, at(2) as f32);
        }
        rows
    }

    /// Sets the factors to their mean plus `axes`·`z`.
    pub fn set(&self, axes: &Matrix, z: &[Row], factors: &mut Factors) {
        factors.values.clear();
        factors.values.extend(self.mean.iter().map(|&mean| Row::splat(mean as f32)));
        for (axis, &z) in axes.as_slice().chunks(self.mean.len().max(1)).zip(z) {
            factors.values.iter_mut().zip(axis).for_each(|(value, &entry)| *value += z * entry as f32);
        }
        factors.mixing = match self.mixing_row {
            Some(row) => self.mixing_at(factors.values[row]),
            None => [1.0, 1.0, 0.0].map(Row::splat),
        };
    }
}
