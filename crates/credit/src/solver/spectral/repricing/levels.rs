//! The kept transforms as one mixture: a coarse grid on many nodes, and ever finer ones on ever fewer.
//!
//! Every level takes its nodes from the start of one sequence. The finest gives the law. Each coarser one lessens the
//! scatter of that, by adding its mean over all its nodes less its mean over those of the next.

use crate::solver::spectral::grid::Grid;
use crate::solver::spectral::levels::Term;
use crate::solver::spectral::transform::Transforms;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::spectra::{self, Blend, Block};
use lossfold_numerics::parallel;
use std::ops::Range;
use std::sync::Arc;

/// A thread takes at most so many batches at a time. That does not depend on the threads, so neither do the bits.
const RUN: usize = 16;

#[derive(Clone)]
pub struct Level {
    pub grid: Arc<Grid>,
    pub batches: usize,
    filter: Vec<Block>,
}

impl Level {
    /// With no batches yet.
    pub fn new(grid: Arc<Grid>) -> Self {
        Self { filter: grid.filter(), grid, batches: 0 }
    }
}

/// Adds the weighted transforms of some batches of a level to a sum.
pub type Add<'a> = &'a (dyn Fn(usize, Range<usize>, &mut Transforms) + Sync);

pub fn runs(batches: Range<usize>) -> Vec<Range<usize>> {
    let run = batches.len().div_ceil(2).clamp(1, RUN);
    batches.clone().step_by(run).map(|first| first..batches.end.min(first + run)).collect()
}

/// A sum of levels.
#[derive(Clone, Default)]
struct Terms {
    transforms: Transforms,
    /// The probability that every variable is zero, as far as the spectra lack it. No filter may touch that outcome.
    missing: [f64; NODES],
}

impl Terms {
    fn add(&mut self, levels: &[Level], level: usize, weight: f64, sum: &Transforms) {
        if level + 1 == levels.len() {
            return self.transforms.add(&[weight; _], sum);
        }
        let (Level { grid, filter, .. }, mut filtered) = (&levels[level], sum.clone());
        let missing = add_zero(grid, &sum.zeros.map(|zero| -zero), &mut filtered);
        self.missing.iter_mut().zip(missing).for_each(|(sum, own)| *sum -= weight * own);
        for spectrum in &mut filtered.spectra {
            spectra::multiply(spectrum, Blend { constant: 0.0, terms: &[(1.0, filter)] }, 1, 0.0);
        }
        self.transforms.add(&[weight; _], &filtered);
    }

    /// On the finest grid.
    fn mixture(mut self, levels: &[Level]) -> Transforms {
        add_zero(&levels[levels.len() - 1].grid, &self.missing, &mut self.transforms);
        self.transforms
    }
}

/// The mixture that the terms of a sum on the same grids make.
pub fn mixture_of<'a>(levels: &[Level], terms: impl Iterator<Item = Term<'a>>) -> Transforms {
    let mut sum = Terms::default();
    for term in terms {
        let level = levels.iter().position(|level| level.grid.cells == term.grid.cells);
        sum.add(levels, level.expect("it is a level's grid"), term.factor, term.transforms);
    }
    sum.mixture(levels)
}

/// The mixture, as ever more batches of the first level show it.
pub struct Mixer<'a> {
    levels: &'a [Level],
    add: Add<'a>,
    /// All but the first level's mean over its own nodes, and the sum for that so far.
    rest: Terms,
    first: Transforms,
    done: usize,
}

impl<'a> Mixer<'a> {
    pub fn new(levels: &'a [Level], add: Add<'a>) -> Self {
        let mut mixer = Self { levels, add, rest: Terms::default(), first: Transforms::default(), done: 0 };
        let mut rest = Terms::default();
        for (index, level) in levels.iter().enumerate().rev() {
            let (shared, mut sum) =
                (levels.get(index + 1).map_or(0, |next| next.batches), Transforms::default());
            if shared > 0 {
                mixer.sum(index, 0..shared, &mut sum);
                rest.add(levels, index, -(shared as f64).recip(), &sum);
            }
            if index == 0 {
                (mixer.first, mixer.done) = (sum, shared);
            } else {
                mixer.sum(index, shared..level.batches, &mut sum);
                rest.add(levels, index, (level.batches as f64).recip(), &sum);
            }
        }
        Self { rest, ..mixer }
    }

    fn sum(&self, level: usize, batches: Range<usize>, sum: &mut Transforms) {
        let parts = parallel::each(&runs(batches), |run| {
            let mut part = Transforms::default();
            (self.add)(level, run.clone(), &mut part);
            part
        });
        parts.iter().for_each(|part| sum.add(&[1.0; _], part));
    }

    /// The mean transform of each replicate on the finest grid. `batches` must not fall from call to call, nor be below
    /// those of the second level.
    pub fn mixture(&mut self, batches: usize) -> Transforms {
        let (mut first, mut terms) = (std::mem::take(&mut self.first), self.rest.clone());
        self.sum(0, self.done..batches, &mut first);
        terms.add(self.levels, 0, (batches as f64).recip(), &first);
        (self.first, self.done) = (first, batches);
        terms.mixture(self.levels)
    }
}

/// Adds the transform of the outcome in which every variable is zero to each spectrum. Returns how much of it they took.
fn add_zero(grid: &Grid, amounts: &[f64; NODES], transforms: &mut Transforms) -> [f64; NODES] {
    let Some(zero) = amounts.iter().any(|&amount| amount != 0.0).then(|| grid.zero()).flatten() else {
        return [0.0; NODES];
    };
    for (spectrum, &amount) in transforms.spectra.iter_mut().zip(amounts) {
        spectrum.resize(zero.len(), Block::default());
        spectra::add_scaled(spectrum, amount, &zero);
    }
    *amounts
}
