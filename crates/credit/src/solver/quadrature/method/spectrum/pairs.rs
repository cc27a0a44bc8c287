//! Bounds the characteristic function at every frequency, by one FFT of a histogram.
//!
//! A law with the probabilities p at the values v has |φ(ω)|² = 1 − 2 Σ pⱼpₖ(1 − cos ω(vⱼ − vₖ)), over the pairs
//! of its outcomes. So any of those pairs, of any of the names, give a lower bound on −ln|φ| of the sum.

use crate::model::grid::split;
use crate::model::multi_state::likeliest;
use lossfold_numerics::cosine_sums::Histogram;
use std::f64::consts::TAU;

pub struct Pairs {
    histogram: Histogram,
    len: usize,
    step: f64,
    on_grid: bool,
}

impl Pairs {
    /// `on_grid` says that the losses are split between cells anyway.
    pub fn new(step: f64, len: usize, on_grid: bool) -> Self {
        Self { histogram: Histogram::new(len), len, step, on_grid }
    }

    fn add(&mut self, weight: f64, distance: f64) {
        let ((cell, share), mask) = (split(distance / self.step), self.len - 1);
        self.histogram.add(cell as usize & mask, weight * (1.0 - share));
        self.histogram.add((cell + 1) as usize & mask, weight * share);
    }

    /// Adds the pairs that a law's likeliest atom is part of. Each atom is its value and its probability.
    pub fn add_law(&mut self, atoms: impl Iterator<Item = (f64, f64)> + Clone) {
        let (value, chance) = likeliest(atoms.clone());
        let cell = (value / self.step).round();
        let (anchor, weight) = match self.on_grid {
            true => (cell * self.step, chance * (1.0 - (value / self.step - cell).abs())),
            false => (value, chance),
        };
        atoms.filter(|atom| atom.0 != value).for_each(|(value, p)| self.add(weight * p, value - anchor));
    }

    /// The bound at the frequencies 2πk/(len·step), for k up to len/2 on the grid. Otherwise only the lower half of those
    /// can be trusted, and is given.
    pub fn decay(self) -> Vec<f64> {
        let mut bounds = self.histogram.cosine_sums(self.len / if self.on_grid { 2 } else { 4 } + 1);
        // Between two cells, a straight line misses the cosine by at most (ω·step)²/8.
        let miss = if self.on_grid { 0.0 } else { (TAU / self.len as f64).powi(2) / 8.0 };
        let total = bounds[0];
        for (bound, k) in bounds.iter_mut().zip(0..) {
            *bound = (total * (1.0 - miss * f64::from(k).powi(2)) - *bound).max(0.0);
        }
        bounds
    }
}

/// [`Pairs::decay`] for names that only default.
pub fn decay(pds: &[f64], losses: &[f64], step: f64, len: usize, on_grid: bool) -> Vec<f64> {
    let mut pairs = Pairs::new(step, len, on_grid);
    pds.iter().zip(losses).for_each(|(p, &loss)| pairs.add(p * (1.0 - p), loss));
    pairs.decay()
}
