//! The tail probability across the window, with a measure of what the finest grid leaves unresolved.
//!
//! That measure is the upper octave: what the finest grid shows over one of half its frequencies. An atom has the same
//! strength in every octave, so its neighbourhood stands out there, and a smooth law leaves next to nothing.

use super::grid::{Band, KERNEL_CELLS, Shape};
use super::levels::{Levels, Replicates, Term};
use super::residual::Drawn;
use super::window::Window;
use lossfold_numerics::fft::{Complex64, RealFft};
use lossfold_numerics::kernel::batch::spectra::{self, Block};
use lossfold_numerics::kernel::batch::{NODES, histogram};
use lossfold_numerics::parallel;

/// An atom of mass m errs by up to m/2, and moves the upper octave by about m/6.
pub const OCTAVE_FACTOR: f64 = 3.0;
/// The octave is a wave, which shows its crest within this many cells. The filter's ringing changes sign sooner.
const NEIGHBOURS: f64 = 3.0;

/// A tail of so many times a level is surely above it, whatever the curve does before.
const FAR_ABOVE: f64 = 3.0;
/// Under the normal kernel the stencils and the cumulants misplace at most this share of the probability within two
/// deviations.
const STENCIL_ERROR: f64 = 1.5e-4;

pub struct Curve {
    pub origin: f64,
    pub step: f64,
    /// P(L > x) at each point, without the outcome in which every variable is zero.
    tails: Vec<f64>,
    /// The probability of that outcome.
    pub zero: f64,
    /// The greatest size of the upper octave in each run of points and the runs beside it.
    crests: Vec<f64>,
    run: usize,
}

/// A term's part in the probability that every variable is zero, if the window holds that outcome.
fn zero_of(term: &Term) -> f64 {
    if term.grid.window.origin < 0.0 { term.factor * Replicates(term.transforms.zeros).mean() } else { 0.0 }
}

/// The mean of a step at so many even points of the window, without the outcome in which every variable is zero.
fn invert<'a>(terms: impl Iterator<Item = (Term<'a>, Band)>, window: Window, points: usize) -> Vec<f64> {
    let (mut spectrum, mut constant) = (vec![Complex64::ZERO; points / 2 + 1], 0.0);
    for (term, band) in terms {
        let mut mean = vec![Block::default(); term.grid.blocks()];
        for own in &term.transforms.spectra {
            spectra::add_scaled(&mut mean, term.factor / NODES as f64, own);
        }
        term.grid.zero().inspect(|zero| spectra::add_scaled(&mut mean, -zero_of(&term), zero));
        let step =
            spectra::Blend { constant: 0.0, terms: &[(0.5, term.grid.multipliers(Shape::Step, band))] };
        spectra::multiply(&mut mean, step, 1, 0.0);
        for (sums, block) in spectrum.chunks_mut(8).zip(&mean) {
            sums.iter_mut().zip(block.values()).for_each(|(sum, value)| *sum += value);
        }
        if band != Band::UpperOctave {
            let mass = term.factor * Replicates(*term.weights).mean() - zero_of(&term);
            constant += (1.0 + term.grid.later_periods()) * mass;
        }
    }
    spectrum[0] *= 2.0;
    let (mut values, decay) = (vec![0.0; points], window.damping * window.period / points as f64);
    RealFft::new(points).inverse(&mut spectrum, &mut values, &mut Vec::new());
    // A running product would drift by more than a small tail can bear.
    let ratios: Vec<f64> = (0..64).map(|power| (decay * f64::from(power)).exp()).collect();
    for (run, values) in values.chunks_mut(64).enumerate() {
        let growth = (decay * 64.0 * run as f64).exp();
        values
            .iter_mut()
            .zip(&ratios)
            .for_each(|(value, ratio)| *value = *value * (growth * ratio) + constant);
    }
    values
}

impl Curve {
    /// With at least this many points. On the exact grid they lie half way between the whole losses.
    pub fn new(levels: &Levels, least_points: usize) -> Self {
        let (grid, zero) = (&levels.finest().grid, levels.terms().map(|term| zero_of(&term)).sum());
        let (window, terms) = (grid.window, || levels.terms().map(|term| (term, Band::Full)));
        if grid.is_exact() {
            let tails = invert(terms(), window, 2 * grid.cells).into_iter().skip(1).step_by(2).collect();
            return Self { origin: window.origin + 0.5, step: 1.0, tails, zero, crests: Vec::new(), run: 1 };
        }
        let points = 2 * grid.cells * least_points.div_ceil(2 * grid.cells).next_power_of_two();
        let (tails, octave) = parallel::join(
            || invert(terms(), window, points),
            || invert([(levels.finest_term(), Band::UpperOctave)].into_iter(), window, points),
        );
        let step = window.period / points as f64;
        let run = (NEIGHBOURS * grid.step / step).round() as usize;
        let largest: Vec<f64> =
            octave.chunks(run).map(|run| run.iter().fold(0.0, |most, value| value.abs().max(most))).collect();
        let crests = (0..largest.len())
            .map(|at| {
                largest[at.saturating_sub(1)..largest.len().min(at + 2)].iter().copied().fold(0.0, f64::max)
            })
            .collect();
        Self { origin: window.origin, step, tails, zero, crests, run }
    }

    /// At the edges of the bins that the draws hold the whole kernel of.
    pub fn near(levels: &Levels, drawn: &Drawn) -> Self {
        let (grid, zone) = (drawn.grid, drawn.residual.zone);
        let (window, points) = (grid.window, 2 * grid.cells);
        let terms = levels.terms().map(|term| {
            let band = drawn.band_on(term.grid);
            (term, band)
        });
        let (smoothed, taken_off) = parallel::join(
            || invert(terms, window, points),
            || invert([(drawn.term(), Band::Normal)].into_iter(), window, points),
        );
        let at = |values: &[f64], loss: f64| {
            let place = (2.0 * (loss - window.origin) / grid.step).clamp(2.0, (points - 4) as f64);
            let (first, weights) = histogram::lagrange(place);
            weights.iter().zip(&values[first as usize..]).map(|(weight, value)| weight * value).sum::<f64>()
        };
        let mut above = vec![0.0; zone.bins + 1];
        drawn.atoms.iter().for_each(|atom| above[atom.bin] = Replicates(atom.masses).mean());
        (0..zone.bins).rev().for_each(|bin| above[bin] += above[bin + 1]);

        let (core, edge) = (zone.core(grid), |edge: usize| zone.origin + edge as f64 * zone.width);
        let edges =
            ((core.0 - zone.origin) / zone.width) as usize..=((core.1 - zone.origin) / zone.width) as usize;
        let (run, aside) = ((grid.step / zone.width).ceil() as usize, 2.0 * KERNEL_CELLS * grid.step);
        let crest = |loss: f64| {
            STENCIL_ERROR / OCTAVE_FACTOR * (at(&smoothed, loss - aside) - at(&smoothed, loss + aside)).abs()
        };
        Self {
            origin: edge(*edges.start()),
            step: zone.width,
            crests: edges.clone().step_by(run).map(edge).map(crest).collect(),
            tails: edges.map(|k| at(&smoothed, edge(k)) + at(&taken_off, edge(k)) + above[k]).collect(),
            zero: levels.terms().map(|term| zero_of(&term)).sum(),
            run,
        }
    }

    pub fn len(&self) -> usize {
        self.tails.len()
    }

    pub fn loss(&self, point: usize) -> f64 {
        self.origin + point as f64 * self.step
    }

    pub fn point(&self, loss: f64) -> usize {
        (((loss - self.origin) / self.step) as usize).min(self.len() - 1)
    }

    pub fn tail(&self, point: usize) -> f64 {
        self.tails[point] + if self.loss(point) < 0.0 { self.zero } else { 0.0 }
    }

    pub fn tail_without_zero(&self, point: usize) -> f64 {
        self.tails[point]
    }

    /// How far the filter may have moved the tail at a point. So much of the octave is put down to sampling.
    pub fn filter_error(&self, point: usize, noise: f64) -> f64 {
        self.crests.get(point / self.run).map_or(0.0, |crest| OCTAVE_FACTOR * (crest - noise).max(0.0))
    }

    /// The last point before which the true tail is surely above `level`, if sampling errs by at most `error`.
    pub fn surely_above(&self, level: f64, error: f64, noise: f64) -> Option<usize> {
        let may_be_below = |&point: &usize| {
            self.tail(point) - error <= level
                && self.tail(point) - error + self.filter_error(point, noise) <= level
        };
        // Few nodes fall in the body of the law, so noise can take the curve anywhere there.
        let is_far_above = |&point: &usize| {
            self.tail(point) - error > FAR_ABOVE * level
                && self.tail(point) - error - self.filter_error(point, 0.0) > FAR_ABOVE * level
        };
        let start = (0..self.len()).rev().find(is_far_above).unwrap_or(0);
        let end = (start..self.len()).find(may_be_below).unwrap_or(self.len());
        (0..end).rev().find(|&point| self.tail(point) - error - self.filter_error(point, noise) > level)
    }

    /// The first point from which it surely is not.
    pub fn surely_below(&self, level: f64, error: f64, noise: f64) -> Option<usize> {
        let may_be_above = |&point: &usize| {
            self.tail(point) + error > level
                && self.tail(point) + error - self.filter_error(point, noise) > level
        };
        let start = (0..self.len()).rev().find(may_be_above).map_or(0, |point| point + 1);
        (start..self.len()).find(|&point| self.tail(point) + error + self.filter_error(point, noise) <= level)
    }

    /// The point after which the tail falls through `level`. Near a large atom it rings through that level too, but
    /// stays above it for only a moment, so the last fall after a longer stay is the true one.
    pub fn crossing(&self, level: f64) -> Option<usize> {
        let (low, high) = (self.surely_above(level, 0.0, 0.0), self.surely_below(level, 0.0, 0.0));
        let mut falls = (low.unwrap_or(0)..high.unwrap_or(self.len() - 1))
            .rev()
            .filter(|&point| self.tail(point) > level && self.tail(point + 1) <= level);
        let lasts =
            |&point: &usize| (point.saturating_sub(self.run)..point).all(|before| self.tail(before) > level);
        falls.clone().find(lasts).or_else(|| falls.next_back())
    }
}
