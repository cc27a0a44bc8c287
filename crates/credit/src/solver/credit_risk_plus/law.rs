//! The law of CreditRisk+ on an even grid, by one damped Fourier inversion.
//!
//! With Pₖ(s) = Σᵢ λᵢₖ·(e^(−s·lᵢ) − 1), the logarithm of the transform is Σₖ −ln(1 − σₖ²·Pₖ(s))/σₖ². Unlike Panjer's
//! recursion it never starts from the chance of no loss, which underflows on a large book. A loss between two cells is
//! split between them, so that it keeps its mean.

use super::rates::{Part, Rates};
use crate::measure::Estimate;
use lossfold_numerics::fft::{Complex64, RealFft};
use lossfold_numerics::parallel;
use lossfold_run::{Checkpoints, Stop, Watch};

/// What wraps around from beyond the grid is weakened by e^(−this). Rounding errors are strengthened by as much at its
/// far end, so only its first half is read.
const DAMPING: f64 = 20.0;
/// The relative rounding error of the transform, for each default that is expected.
const ROUNDING: f64 = 1e-15;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grid {
    pub cells: usize,
    /// In units. At 1 it adds no error, if the losses are whole.
    pub step: f64,
}

pub struct Law {
    pub grid: Grid,
    transform: Vec<Complex64>,
    mean: f64,
    /// By cell of the first half: the probability of a greater loss, and the sum of those before it.
    pub tails: Vec<f64>,
    areas: Vec<f64>,
    /// The rounding error of a probability at the first cell.
    noise: f64,
}

impl Grid {
    /// The cell below a loss, and the share of it that goes to the next.
    pub fn place(self, loss: f64) -> (usize, f64) {
        let place = loss / self.step;
        (place as usize, place - (place as usize) as f64)
    }

    /// e^(θ·loss) at each cell of the first half.
    fn growths(self) -> impl Iterator<Item = f64> {
        const RUN: usize = 64;
        let decay = DAMPING / self.cells as f64;
        let ratios: [f64; RUN] = std::array::from_fn(|cell| (decay * cell as f64).exp());
        let runs = (0..).map(move |run| (decay * (RUN * run) as f64).exp());
        runs.flat_map(move |first| ratios.map(|ratio| first * ratio)).take(self.cells / 2)
    }

    /// P(s) at each frequency. A loss beyond the first half adds its rate alone, since it moves no probability within it.
    pub fn exponent(self, fft: &RealFft, losses: &[f64], part: &Part) -> Vec<Complex64> {
        let (mut cells, mut beyond) = (vec![0.0; self.cells], 0.0);
        for (&loss, &rate) in losses.iter().zip(&part.rates).with_checkpoints() {
            match self.place(loss) {
                (cell, _) if cell >= self.cells / 2 => beyond += rate,
                (cell, share) => {
                    cells[cell] += rate * (1.0 - share);
                    cells[cell + 1] += rate * share;
                }
            }
        }
        let total = beyond + std::mem::take(&mut cells[self.cells / 2]) + cells[1..].iter().sum::<f64>();
        cells.iter_mut().zip(self.growths()).for_each(|(cell, growth)| *cell /= growth);
        cells[0] = -total;
        let mut spectrum = Vec::new();
        fft.forward(&mut cells, &mut spectrum, &mut Vec::new());
        spectrum
    }

    /// The probability of a loss greater than each cell of the first half.
    pub fn tails(self, fft: &RealFft, mut transform: Vec<Complex64>) -> Vec<f64> {
        let mut cells = vec![0.0; self.cells];
        fft.inverse(&mut transform, &mut cells, &mut Vec::new());
        let masses = cells.iter().zip(self.growths()).map(|(mass, growth)| mass * growth / self.cells as f64);
        running_sums(masses)[1..].iter().map(|below| 1.0 - below).collect()
    }
}

/// From 0 to the whole sum, by Kahan's method, since a small tail is what is left of a sum over very many cells.
fn running_sums(terms: impl Iterator<Item = f64>) -> Vec<f64> {
    let (mut sum, mut lost) = (0.0, 0.0);
    let add = |term: f64| {
        let term = term - lost;
        (sum, lost) = (sum + term, ((sum + term) - sum) - term);
        sum
    };
    [0.0].into_iter().chain(terms.map(add)).collect()
}

/// Adds a part's term to the logarithm of the transform.
fn add_logarithm(sum: &mut [Complex64], exponent: &[Complex64], variance: f64) {
    for (sum, &own) in sum.iter_mut().zip(exponent).with_checkpoints() {
        let (re, im) = (-variance * own.re, -variance * own.im);
        *sum += match variance {
            0.0 => own,
            // The real part of 1 − σ²·P is at least 1, so the logarithm stays on one branch.
            _ => {
                Complex64::new(0.5 * (re * (2.0 + re) + im * im).ln_1p(), (im / (1.0 + re)).atan())
                    / -variance
            }
        };
    }
}

impl Law {
    /// `mean` is the law's.
    pub fn new(rates: &Rates, mean: f64, grid: Grid, watch: Watch) -> Result<Self, Stop> {
        /// The parts are summed in so many runs, whatever the threads.
        const RUNS: usize = 4;
        let (fft, none) = (RealFft::new(grid.cells), || vec![Complex64::ZERO; grid.cells / 2 + 1]);
        let run = |first: usize| {
            let mut sum = none();
            for part in rates.parts.iter().skip(first).step_by(RUNS) {
                watch.check()?;
                add_logarithm(&mut sum, &grid.exponent(&fft, &rates.losses, part), part.variance);
            }
            Ok::<_, Stop>(sum)
        };
        let mut runs = parallel::try_map(RUNS.min(rates.parts.len()), 1, run)?;
        let mut transform = runs.pop().unwrap_or_else(none);
        for (at, log) in transform.iter_mut().enumerate().with_checkpoints() {
            *log += runs.iter().map(|run| run[at]).sum::<Complex64>();
            *log = if log.re > -200.0 { log.exp() } else { Complex64::ZERO };
        }
        let tails = grid.tails(&fft, transform.clone());
        let areas = running_sums(tails.iter().copied());
        let defaults: f64 = rates.parts.iter().flat_map(|part| &part.rates).sum();
        let noise = ROUNDING * (10.0 + defaults * transform[0].re);
        Ok(Self { grid, transform, mean, tails, areas, noise })
    }

    /// The error of the tail at a cell, from rounding and from what wraps around.
    pub fn tail_error(&self, cell: usize) -> f64 {
        let last = self.tails.len() - 1;
        let rounding = |cell: usize| self.noise * (DAMPING * cell as f64 / self.grid.cells as f64).exp();
        rounding(cell.min(last)) + (-DAMPING).exp() * (self.tails[last].abs() + rounding(last))
    }

    /// The first cell beyond which at most this probability lies. `None` if that is not in the first half.
    pub fn quantile(&self, tail: f64) -> Option<usize> {
        self.tails.iter().position(|&own| own <= tail)
    }

    /// E[max(L − x, 0)] for an x in cells. It is the mean less the area under the tail up to there.
    pub fn excess(&self, x: f64) -> Estimate {
        let cell = (x as usize).min(self.tails.len() - 1);
        let area = self.areas[cell] + (x - cell as f64) * self.tails[cell];
        let error = self.grid.step * x * self.tail_error(cell) + 100.0 * ROUNDING * self.mean;
        Estimate { value: (self.mean - self.grid.step * area).max(0.0), error }
    }

    /// The tails that the law has if one of a part's obligors is known to default, apart from that default. Its gamma
    /// factor then has one more in its shape (Tasche, *Capital allocation with CreditRisk+*).
    pub fn tails_given(&self, fft: &RealFft, losses: &[f64], part: &Part) -> Vec<f64> {
        if part.variance == 0.0 {
            return self.tails.clone();
        }
        let mut transform = self.grid.exponent(fft, losses, part);
        for (own, whole) in transform.iter_mut().zip(&self.transform).with_checkpoints() {
            *own = whole / (1.0 - part.variance * *own);
        }
        self.grid.tails(fft, transform)
    }
}
