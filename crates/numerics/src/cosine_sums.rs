//! The real part of the Fourier transform of a long histogram, which is often nearly empty.
//!
//! A long FFT that is run once spends nearly all its time on its plan and its memory. So for a nearly empty histogram of
//! n cells, the frequencies are taken in R classes by their remainder r. Those of a class are one short FFT: of the weights,
//! turned by e^(−2πi·jr/n) at cell j and wrapped to the length n/R.

use crate::fft::{self, Complex64, RealFft};
use lossfold_run::checkpoint;
use std::f64::consts::TAU;

/// Shorter transforms would save nothing more.
const SHORTEST: usize = 1024;
/// With fewer classes, one long FFT is as quick.
const FEWEST_CLASSES: usize = 8;

/// A histogram that repeats after an even number of cells.
pub struct Histogram {
    len: usize,
    weights: Weights,
}

enum Weights {
    /// Each with its cell, which others may have too.
    Listed(Vec<(usize, f64)>),
    ByCell(Vec<f64>),
}

impl Histogram {
    pub fn new(len: usize) -> Self {
        let is_short = len < FEWEST_CLASSES * SHORTEST;
        Self {
            len,
            weights: if is_short { Weights::ByCell(vec![0.0; len]) } else { Weights::Listed(Vec::new()) },
        }
    }

    /// `cell` is below the length.
    #[inline]
    pub fn add(&mut self, cell: usize, weight: f64) {
        match &mut self.weights {
            Weights::ByCell(cells) => cells[cell] += weight,
            Weights::Listed(listed) => {
                listed.push((cell, weight));
                if listed.len() * FEWEST_CLASSES > self.len {
                    let mut cells = vec![0.0; self.len];
                    listed.iter().for_each(|&(cell, weight)| cells[cell] += weight);
                    self.weights = Weights::ByCell(cells);
                }
            }
        }
    }

    /// Σⱼ wⱼ·cos(2π·jk/n) for each k below `count`, which is at most n/2 + 1.
    pub fn cosine_sums(self, count: usize) -> Vec<f64> {
        match self.weights {
            Weights::Listed(listed) => by_classes(&listed, self.len, count),
            Weights::ByCell(mut cells) => {
                let mut spectrum = Vec::new();
                RealFft::new(self.len).forward(&mut cells, &mut spectrum, &mut Vec::new());
                cells.truncate(count);
                cells.iter_mut().zip(spectrum).for_each(|(sum, own)| *sum = own.re);
                cells
            }
        }
    }
}

fn by_classes(listed: &[(usize, f64)], n: usize, count: usize) -> Vec<f64> {
    let classes = 1 << (n / listed.len().max(SHORTEST)).ilog2().min(n.trailing_zeros());
    let (len, mut sums) = (n / classes, vec![0.0; count]);
    let term = |&(cell, weight): &(usize, f64)| {
        (cell % len, Complex64::from(weight), Complex64::cis(-TAU * cell as f64 / n as f64))
    };
    let (mut terms, plan) = (Vec::from_iter(listed.iter().map(term)), fft::complex(len));
    let mut wrapped = vec![Complex64::ZERO; len];
    let mut scratch = vec![Complex64::ZERO; plan.get_inplace_scratch_len()];
    for class in 0..=classes / 2 {
        checkpoint();
        wrapped.fill(Complex64::ZERO);
        for (place, weight, turn) in &mut terms {
            wrapped[*place] += *weight;
            *weight *= *turn;
        }
        plan.process_with_scratch(&mut wrapped, &mut scratch);
        sums.iter_mut().skip(class).step_by(classes).zip(&wrapped).for_each(|(sum, own)| *sum = own.re);
        // The sum at k is that at n − k, which gives the other half of the classes.
        let mirrored = sums.iter_mut().skip(classes - class).step_by(classes);
        mirrored.zip(wrapped.iter().rev()).for_each(|(sum, own)| *sum = own.re);
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sums_match_their_definition() {
        for (n, filled) in
            [(64, 9), (8192, 0), (8192, 1024), (8192, 1025), (5 << 13, 40), (3 << 15, 3000), (1 << 18, 3)]
        {
            let weights = Vec::from_iter((1..=filled).map(|at| (at * at * 7919 % n, (at as f64).sin())));
            let mut histogram = Histogram::new(n);
            weights.iter().for_each(|&(cell, weight)| histogram.add(cell, weight));
            let sums = histogram.cosine_sums(n / 2 + 1);
            for k in (0..=n / 2).step_by(1 + 2 * (filled / 100)) {
                let term =
                    |&(cell, weight): &(usize, f64)| weight * (TAU * (cell * k % n) as f64 / n as f64).cos();
                assert!((sums[k] - weights.iter().map(term).sum::<f64>()).abs() < 1e-10, "{k} of {n}");
            }
        }
    }
}
