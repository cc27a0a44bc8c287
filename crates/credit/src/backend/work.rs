//! What kernels are asked to do, as plain data. Losses are in units.

use super::{Course, Pick};
use lossfold_numerics::cells::{Cells, Lump};
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::link::{Link, MixingTransform};
use std::ops::Range;

/// A book's names, from small to large.
pub struct Arrays<'a> {
    pub losses: &'a [f64],
    pub buckets: Vec<Range<usize>>,
    /// The PDs themselves if there are no loadings.
    pub thresholds: &'a [f64],
    /// Empty if the PDs are the same at every node.
    pub own_deviations: &'a [f64],
    pub loadings: Vec<(&'a [f64], &'a Pick)>,
    pub factors: usize,
    /// What the mixing transform scales in place of the thresholds. Empty without a mixing variable.
    pub offsets: &'a [f64],
    pub link: Link,
    /// The names from this one on are centres of draws, which have no link and no mixing transform.
    pub linked: usize,
}

/// Where the names' PDs are taken.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub course: &'a Course,
    /// Each name is taken at the one of these two t at which it loses more.
    pub ends: (f64, f64),
    /// The copula's mixing transform lies between these on that stretch.
    pub mixing_transforms: [MixingTransform; 2],
    /// Whether multi-state obligors give bounds on the stretch in place of cumulants: on the mean, from above if the ends
    /// rise and else from below, and on the variance.
    pub bounding: bool,
    /// The law is weighted by e^(tilt·loss).
    pub tilt: f64,
    /// Whether PDs are moved just off ½.
    pub off_half: bool,
}

/// The names that kernels sum, and the grid. The host lists the outcomes of the names after them.
#[derive(Clone, Copy)]
pub struct Body {
    pub names: usize,
    pub step: f64,
    /// Whether a transform splits each loss between two cells. A recursion always does.
    pub rounded: bool,
}

/// The live frequencies of the characteristic function at one place.
pub struct Transform<'a> {
    pub place: Place<'a>,
    pub period: f64,
    pub groups: Vec<Group>,
}

/// [`Group::LEN`] neighbouring frequencies.
#[derive(Clone, Copy)]
pub struct Group {
    pub first_frequency: usize,
    /// The names before this one are in the series of cumulants, and are no factors.
    pub first_name: usize,
}

impl Group {
    pub const LEN: usize = lossfold_numerics::kernel::LANES;
}

/// How the body's law is put together.
pub struct Tree {
    /// The names in the order of adding.
    pub order: Vec<usize>,
    /// From this place in the order on, what falls below `kept` is left out, and what rises above it is a lump.
    pub bounded_from: usize,
    pub kept: Range<i64>,
    /// Each comes after those that it uses, and the last is the whole.
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug)]
pub enum Part {
    /// A stretch of the order, added by recursion to another part or to nothing.
    Names { onto: Option<usize>, order: Range<usize> },
    /// The sum of two parts, by FFT.
    Merge([usize; 2]),
}

#[derive(Clone, Copy)]
pub struct Sum<'a> {
    pub place: Place<'a>,
    /// The probability that each cut may leave out.
    pub allowance: f64,
}

pub struct Law {
    pub cells: Cells,
    /// What rose above the cells that are kept.
    pub over: Lump,
    pub dropped: f64,
}

pub struct Attribution<'a> {
    pub body: Body,
    pub payoffs: usize,
    /// The first payoffs weigh losses, and the rest are differentiated.
    pub weighing: usize,
    /// Each with its weight.
    pub nodes: Vec<(Place<'a>, f64, Gradient)>,
    /// The way back through the body, for those nodes that need one. Each names its node by index.
    pub adjoints: Adjoints<'a>,
}

/// What the host knows of a node's gradients. Each field has an entry per payoff.
pub struct Gradient {
    pub values: Vec<f64>,
    /// A part of the derivative to each PD of the body, per unit of that name's loss.
    pub straight: Vec<f64>,
    /// The derivative to each PD after the body.
    pub listed: Vec<Vec<f64>>,
}

impl Gradient {
    pub(crate) fn zero(payoffs: usize, listed: usize) -> Self {
        Self {
            values: vec![0.0; payoffs],
            straight: vec![0.0; payoffs],
            listed: vec![vec![0.0; listed]; payoffs],
        }
    }
}

pub enum Adjoints<'a> {
    Transforms(Vec<(usize, TransformAdjoint<'a>)>),
    /// The tree is a chain of stretches of names.
    Recursions(Tree, Vec<(usize, RecursionAdjoint<'a>)>),
}

pub struct TransformAdjoint<'a> {
    pub transform: Transform<'a>,
    /// Each frequency's share in an expectation: by payoff, then by frequency.
    pub shares: Vec<Complex64>,
    /// The derivative to each cumulant: by payoff, then by bucket of the book.
    pub by_cumulant: Vec<[f64; ORDER - 1]>,
}

pub struct RecursionAdjoint<'a> {
    pub sum: Sum<'a>,
    /// Each payoff on the cells of the law, with its value at cell 0 and its slope above them.
    pub payoffs: Vec<(Vec<f64>, (f64, f64))>,
}
