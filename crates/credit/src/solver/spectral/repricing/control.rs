//! A control variate for the kept nodes of a lumpy book.
//!
//! A small trade moves VaR by the probability that it takes past VaR, over the density there. In a lumpy book that density
//! has narrow peaks, which take far more nodes than can be kept. But it is the original book's own. So further nodes are
//! summed once and not kept, and what they show over the kept ones is added to the book before and after each change.
//! That has the mean zero, so it moves no figure on average, and the replicates still give the error.

use super::levels::mixture_of;
use super::nodes::{Frame, USUAL_CHANGE};
use super::tails::{self, Tail};
use crate::solver::spectral::grid::{Band, Grid, Shape};
use crate::solver::spectral::levels::{Levels, Replicates, combined_error};
use crate::solver::spectral::sampler::Approximation;
use crate::solver::spectral::search::Search;
use crate::solver::spectral::transform::Transforms;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_run::{Stop, Watch};

/// No more nodes are added past these estimated nanoseconds.
pub const MOST_WORK: f64 = 3e9;
/// The density is looked at in these places about VaR, in usual changes.
const ASIDE: [f64; 5] = [-1.0, -0.5, 0.0, 0.5, 1.0];
const STREAM: u32 = 1 << 18;

pub struct Control {
    /// The mixture over the further nodes, less that over the kept ones.
    transforms: Transforms,
    /// The mean weight of the further nodes.
    weights: [f64; NODES],
}

/// The share of a usual change by which each level's sampling may miss it, through the density or through where VaR lies.
fn errors(frame: &Frame, levels: &Levels) -> Vec<f64> {
    let (var, usual) = (frame.highest_var(), USUAL_CHANGE * frame.reach);
    let payoff =
        |grid: &Grid, shape: Shape, changes: f64| grid.payoff(shape, Band::Full, var + changes * usual);
    let passed =
        levels.expect(|grid| payoff(grid, Shape::Step, 0.0).plus(-1.0, &payoff(grid, Shape::Step, 1.0)));
    let mass = Replicates::total(&passed).mean().abs().max(f64::MIN_POSITIVE);
    let masses = ASIDE.map(|aside| {
        usual * Replicates::total(&levels.expect(|grid| payoff(grid, Shape::Density, aside))).mean()
    });
    let [least, most] = [f64::min, f64::max].map(|pick| masses.into_iter().fold(masses[0], pick));
    let tails = levels.expect(|grid| payoff(grid, Shape::Step, 0.0));
    let error = |(passed, tail): (&Replicates, Replicates)| {
        passed.error().hypot((most - least) / mass * tail.error()) / mass
    };
    passed.iter().zip(tails).map(error).collect()
}

impl Control {
    /// `kept` is the mixture over all kept nodes.
    pub fn new(frame: &Frame, search: &Search, kept: &Transforms, watch: Watch) -> Result<Self, Stop> {
        let mut levels = Levels::new(STREAM);
        for level in &frame.levels {
            let approximation = Approximation::new(search.obligors, level.grid.clone());
            watch.pass(|| levels.push(&search.sampler, approximation, level.batches as u32, watch))?;
        }
        loop {
            let errors = errors(frame, &levels);
            tracing::debug!(batches = ?Vec::from_iter(levels.all.iter().map(|level| level.batches)), ?errors, spent = levels.spent(), "control");
            let gain = |&level: &usize| errors[level].powi(2) / levels.all[level].sums.spent;
            let best =
                (0..errors.len()).max_by(|a, b| gain(a).total_cmp(&gain(b))).expect("there is a level");
            if combined_error(&errors) <= frame.precision
                || levels.spent() + levels.all[best].sums.spent > MOST_WORK
            {
                break;
            }
            let goal = (best, 2 * levels.all[best].batches);
            watch.pass(|| levels.extend(&search.sampler, &[goal], watch))?;
        }
        let mut transforms = mixture_of(&frame.levels, levels.terms());
        transforms.add(&[-1.0; _], kept);
        let first = &levels.all[0];
        Ok(Self { transforms, weights: first.sums.weights.map(|weight| weight / f64::from(first.batches)) })
    }

    /// As [`tails::read`], from the mixture over all kept nodes.
    pub fn read(&self, frame: &Frame, mut mixture: Transforms, near: &[Tail]) -> Option<Vec<Tail>> {
        mixture.add(&[1.0; _], &self.transforms);
        tails::read_with(frame, &mixture, 1, self.weights, near)
    }

    pub fn bytes(&self) -> usize {
        self.transforms.bytes()
    }
}
