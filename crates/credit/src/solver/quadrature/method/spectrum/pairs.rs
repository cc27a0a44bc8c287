//! Bounds the characteristic function at every frequency, by one FFT of a histogram.
//!
//! A law with the probabilities p at the values v has |φ(ω)|² = 1 − 2 Σ pⱼpₖ(1 − cos ω(vⱼ − vₖ)), over the pairs
//! of its outcomes. So any of those pairs, of any of the names, give a lower bound on −ln|φ| of the sum.

use crate::model::grid::split;
use crate::model::multi_state::likeliest;
use lossfold_numerics::fft::Fft;
use std::f64::consts::TAU;

pub struct Pairs {
    histogram: Vec<f64>,
    step: f64,
    on_grid: bool,
}

impl Pairs {
    /// `on_grid` says that the losses are split between cells anyway.
    pub fn new(step: f64, len: usize, on_grid: bool) -> Self {
        Self { histogram: vec![0.0; len], step, on_grid }
    }

    fn add(&mut self, weight: f64, distance: f64) {
        let ((cell, share), mask) = (split(distance / self.step), self.histogram.len() - 1);
        self.histogram[cell as usize & mask] += weight * (1.0 - share);
        self.histogram[(cell + 1) as usize & mask] += weight * share;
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

    /// The bound at the frequencies 2πk/(len·step), for k up to len/2.
    pub fn decay(mut self) -> Vec<f64> {
        let mut cosines = Vec::new();
        Fft::default().forward(&mut self.histogram, &mut cosines);
        // Between two cells, a straight line misses the cosine by at most (ω·step)²/8.
        let miss = if self.on_grid { 0.0 } else { (TAU / self.histogram.len() as f64).powi(2) / 8.0 };
        let total = cosines[0].re;
        let bounds = cosines
            .iter()
            .zip(0..)
            .map(|(cosine, k)| total * (1.0 - miss * f64::from(k).powi(2)) - cosine.re);
        bounds.map(|bound| bound.max(0.0)).collect()
    }
}

/// [`Pairs::decay`] for names that only default.
pub fn decay(pds: &[f64], losses: &[f64], step: f64, len: usize, on_grid: bool) -> Vec<f64> {
    let mut pairs = Pairs::new(step, len, on_grid);
    pds.iter().zip(losses).for_each(|(p, &loss)| pairs.add(p * (1.0 - p), loss));
    pairs.decay()
}
