//! Ways from the names' probabilities at one node to the law of their sum.
//!
//! Each method also runs backwards: for a payoff g it gives ∂E[g(L)]/∂pᵢ for every name at once.
//! Contributions and sensitivities all follow from that one gradient.

mod batch;
mod convolution;
mod enumeration;
mod fourier;
mod multi_state;
mod rare;
mod recursion;
mod sparse;
mod spectrum;
mod tape;
mod tree;

use crate::model::grid::Grid;
pub use batch::{Batch, Batched, Site};
pub use fourier::MultiStateFourier;
pub use multi_state::prefers_fft;
pub use rare::Rare;
pub use spectrum::{Pairs, decay};
pub use tree::RECURSION_UP_TO;

use crate::book::names::{BucketMoments, Names};
use crate::model::multi_state::Staged;
use crate::query::Algorithm;
use lossfold_numerics::fft::{Complex64, Fft};
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::vector;
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::Payoff;
use std::borrow::Cow;
use std::ops::Range;

/// The names at one node.
#[derive(Clone, Copy)]
pub struct Given<'a> {
    /// With `small`, only the entries of the other names hold anything.
    pub pds: &'a [f64],
    pub bucket_moments: &'a BucketMoments,
    /// The probability that each truncation may leave out.
    pub precision: f64,
    /// Only the windowed method is given this.
    pub small: Option<Small<'a>>,
}

/// The first buckets, known by their cumulants alone. Of those above the second, only the sum over the buckets holds.
#[derive(Clone, Copy)]
pub struct Small<'a> {
    pub cumulants: &'a [[f64; ORDER]],
    /// Computes what that was meant to save.
    pub all_pds: &'a (dyn Fn() -> Vec<f64> + Sync),
}

impl<'a> Given<'a> {
    /// PDs that hold from this bucket on at least, and the cumulants of the buckets for which they do not.
    pub fn reaching(&self, bucket: usize) -> (Cow<'a, [f64]>, &'a [[f64; ORDER]]) {
        match self.small {
            Some(small) if bucket < small.cumulants.len() => ((small.all_pds)().into(), &[]),
            small => (self.pds.into(), small.map_or(&[], |small| small.cumulants)),
        }
    }
}

/// E[g(L)] for each payoff g, and its derivative to each name's probability.
#[derive(Debug, Default)]
pub struct Gradients {
    pub values: Vec<f64>,
    /// They hold from the name `first` on.
    pub slopes: Vec<Vec<f64>>,
    pub first: usize,
    /// The derivative to each cumulant of the names before that.
    pub by_cumulant: Vec<[f64; ORDER - 1]>,
}

impl Gradients {
    pub fn reset(&mut self, payoffs: usize, names: Range<usize>) {
        self.values.clear();
        self.values.resize(payoffs, 0.0);
        self.by_cumulant.clear();
        self.by_cumulant.resize(payoffs, [0.0; ORDER - 1]);
        self.slopes.resize_with(payoffs, Vec::new);
        for slopes in &mut self.slopes {
            slopes.resize(names.start, 0.0);
            slopes.resize(names.end, 0.0);
        }
        self.first = names.start;
    }

    /// Adds a payoff that has this slope in the loss of the names before `end`.
    pub fn add_straight(&mut self, payoff: usize, slope: f64, losses: &[f64], end: usize) {
        self.by_cumulant[payoff][0] += slope;
        if slope != 0.0 {
            vector::add_scaled(&mut self.slopes[payoff][self.first..end], slope, &losses[self.first..]);
        }
    }
}

/// Memory that a thread keeps from node to node.
#[derive(Default)]
pub struct Work {
    recursion: recursion::Recursion,
    rare: rare::Memory,
    tape: tape::Memory,
    spectrum: spectrum::Spectrum,
    fft: Fft,
    terms: Vec<Complex64>,
    cells: Vec<f64>,
}

/// Asked now and then during long work at one node. Once it is true the result is not used.
pub type Abandoned<'a> = &'a (dyn Fn() -> bool + Sync);

pub trait Method: Batched + Sync {
    /// Adds the law of the loss, in cells of the grid, to an empty mixture.
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture);

    /// Adds to gradients that were reset.
    fn differentiate(&self, given: Given, payoffs: &[Payoff], work: &mut Work, out: &mut Gradients);
}

/// A method for obligors with several outcomes.
pub trait MultiStateMethod: Sync {
    /// As [`Method::add_law`].
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture);
}

/// A method as plain data.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub algorithm: Algorithm,
    /// How many of the largest names have their outcomes listed one by one.
    pub dominant: usize,
    /// The estimated nanoseconds per node.
    pub cost: f64,
}

/// What every method works on.
#[derive(Clone, Copy)]
struct Setting<'a> {
    names: &'a Names,
    grid: &'a Grid,
    /// The names before this are the body, and the rest are dominant.
    body: usize,
    abandoned: Abandoned<'a>,
}

impl Recipe {
    pub fn method<'a>(
        self,
        names: &'a Names,
        grid: &'a Grid,
        abandoned: Abandoned<'a>,
    ) -> Box<dyn Method + 'a> {
        use convolution::{Body, Convolution};
        use fourier::{Form, Fourier};
        let setting = Setting { names, grid, body: names.len() - self.dominant, abandoned };
        match self.algorithm {
            Algorithm::Recursion => Box::new(Convolution::new(setting, Body::Recursion)),
            Algorithm::Fft => Box::new(Convolution::new(setting, Body::Tree { leaf: 1 })),
            Algorithm::Combined => Box::new(Convolution::new(setting, Body::Tree { leaf: RECURSION_UP_TO })),
            Algorithm::Sparse => Box::new(sparse::Sparse(setting)),
            Algorithm::Inversion => Box::new(Fourier::new(setting, Form::Lattice)),
            Algorithm::Cos => Box::new(Fourier::new(setting, Form::WholeRange)),
            Algorithm::Windowed => Box::new(Fourier::new(setting, Form::Windowed)),
        }
    }

    /// With a frequency, a convolution gives only what can hold detail from there up.
    pub fn multi_state_method<'a>(
        self,
        names: &'a Names,
        staged: Staged<'a>,
        detail_from: Option<f64>,
        grid: &'a Grid,
        abandoned: Abandoned<'a>,
    ) -> Box<dyn MultiStateMethod + 'a> {
        let (setting, algorithm) = (Setting { names, grid, body: names.len(), abandoned }, self.algorithm);
        match algorithm {
            Algorithm::Inversion | Algorithm::Cos | Algorithm::Windowed => {
                Box::new(self.multi_state_adjoint(names, staged, grid, abandoned))
            }
            Algorithm::Recursion | Algorithm::Sparse | Algorithm::Fft | Algorithm::Combined => {
                Box::new(multi_state::Convolution { setting, staged, detail_from, algorithm })
            }
        }
    }

    /// Multi-state obligors run backwards through their transforms alone.
    pub fn multi_state_adjoint<'a>(
        self,
        names: &'a Names,
        staged: Staged<'a>,
        grid: &'a Grid,
        abandoned: Abandoned<'a>,
    ) -> MultiStateFourier<'a> {
        let form = match self.algorithm {
            Algorithm::Cos => fourier::Form::WholeRange,
            Algorithm::Windowed => fourier::Form::Windowed,
            Algorithm::Inversion
            | Algorithm::Recursion
            | Algorithm::Sparse
            | Algorithm::Fft
            | Algorithm::Combined => fourier::Form::Lattice,
        };
        MultiStateFourier::new(Setting { names, grid, body: names.len(), abandoned }, form, staged)
    }
}

impl<'a> Setting<'a> {
    /// The probability that each cut may leave out.
    fn allowance(&self, precision: f64) -> f64 {
        precision / (2 * self.names.len()) as f64
    }

    fn steps(&self, given: Given<'a>, names: std::ops::Range<usize>, step: f64) -> recursion::Steps<'a> {
        recursion::Steps {
            losses: &self.names.losses,
            pds: given.pds,
            step,
            allowance: self.allowance(given.precision),
            abandoned: self.abandoned,
        }
        .part(names)
    }

    /// The dominant names with these PDs, in units.
    fn dominant(&self, pds: &'a [f64], precision: f64) -> recursion::Steps<'a> {
        let (losses, allowance) = (&self.names.losses[self.body..], self.allowance(precision));
        recursion::Steps { losses, pds, step: 1.0, allowance, abandoned: self.abandoned }
    }
}

/// A bound on the probability that rounding in the Fourier transforms of `names` names misplaces.
fn fourier_rounding(names: usize) -> f64 {
    f64::EPSILON * (8.0 + (names as f64).sqrt())
}
