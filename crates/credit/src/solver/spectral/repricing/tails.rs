//! Reads VaR and ES off the kept nodes, and the difference between two books with its error.
//!
//! A replicate moves VaR by its error in the tail probability over the density, and ES by its error in the expected
//! excess over that probability. The sampling error of a change is the scatter of the differences of those.

use super::nodes::Frame;
use crate::measure::{Difference, Pair};
use crate::solver::spectral::curve::OCTAVE_FACTOR;
use crate::solver::spectral::grid::{Band, Shape};
use crate::solver::spectral::levels::{Replicates, Term};
use crate::solver::spectral::reading::NOISE_SHARE;
use crate::solver::spectral::transform::Transforms;
use lossfold_numerics::bracket;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::spectra::{self, Block};

/// The upper octave is a wave of about four cells, so these places around VaR show its crest.
const ASIDE: [f64; 4] = [-1.5, -0.5, 0.5, 1.5];
/// The share of a change by which single precision, the series and the tables of random LGDs may miss it.
const MODEL_SHARE: f64 = 5e-4;
/// The share of the way to VaR by which rounding and the truncation of the spectra may move a change.
const ROUNDING: f64 = 1e-9;

/// The measures at one tail probability, in the frame's units.
#[derive(Clone, Default)]
pub struct Tail {
    probability: f64,
    pub var: f64,
    pub es: f64,
    /// What each replicate adds to the two, but for a constant.
    by_replicate: [Replicates; 2],
    /// How far the upper octave would move VaR, at each place of [`ASIDE`].
    octave: [Replicates; 4],
    /// The density over the probability.
    hazard: f64,
    /// The sampling error of the density, over that.
    pub density_error: f64,
}

fn crest(octave: &[Replicates; 4]) -> f64 {
    octave.iter().map(|wave| wave.mean().abs() - NOISE_SHARE * wave.error()).fold(0.0, f64::max)
}

impl Tail {
    /// Only a place to start reading from.
    pub fn near(probability: f64, var: f64) -> Self {
        Self { probability, var, ..Self::default() }
    }

    pub fn grid_error(&self) -> f64 {
        OCTAVE_FACTOR * crest(&self.octave)
    }
}

/// From the mixture over the frame's first batches. `None` if a VaR has gone too far from the original's.
pub fn read(frame: &Frame, mixture: &Transforms, batches: usize, near: &[Tail]) -> Option<Vec<Tail>> {
    let weight = |node: usize| frame.batches[..batches].iter().map(|batch| batch.weights[node]).sum::<f64>();
    read_with(frame, mixture, 1, std::array::from_fn(|node| weight(node) / batches as f64), near)
}

/// From the weighted sum over some batches, with the sum of their weights.
pub fn read_with(
    frame: &Frame,
    transforms: &Transforms,
    batches: usize,
    weights: [f64; NODES],
    near: &[Tail],
) -> Option<Vec<Tail>> {
    let grid = &*frame.grid;
    let term = Term { level: 0, grid, factor: (batches as f64).recip(), transforms, weights: &weights };
    let expect = |shape: Shape, band: Band, loss: f64| term.expect(&grid.payoff(shape, band, loss));
    // The search for VaR needs only the mean of the replicates.
    let (mut pooled, mut total) = (Transforms::default(), [0.0; NODES]);
    pooled.spectra[0].resize(transforms.spectra.iter().map(Vec::len).max().unwrap_or(0), Block::default());
    transforms.spectra.iter().for_each(|own| spectra::add_scaled(&mut pooled.spectra[0], 1.0, own));
    (pooled.zeros[0], total[0]) = (transforms.zeros.iter().sum(), weights.iter().sum());
    let pooled = Term { transforms: &pooled, weights: &total, ..term };
    let read = |(&Tail { probability, var, .. }, first): (&Tail, &Tail)| {
        let room =
            |loss: f64| probability - pooled.expect(&grid.payoff(Shape::Step, Band::Full, loss)).mean();
        let way = if room(var) < 0.0 { 1.0 } else { -1.0 };
        let (end, mut near, mut step) = (first.var + way * frame.leeway, var, 0.5 * grid.step);
        let far = loop {
            let place = near + way * step.min(way * (end - near));
            if (room(place) < 0.0) != (way > 0.0) {
                break place;
            } else if step >= way * (end - near) {
                return None;
            }
            (near, step) = (place, 1.5 * step);
        };
        let (low, high) = bracket::narrow(room, (far.min(near), far.max(near)), 0.1 * ROUNDING * frame.reach);
        let var = low.midpoint(high);
        let densities = expect(Shape::Density, Band::Full, var);
        let density = densities.mean();
        let over = |values: Replicates, by: f64| Replicates::default().plus(by.recip(), &values);
        let excess = over(expect(Shape::Ramp, Band::Full, var), probability);
        (density > 0.0).then(|| Tail {
            probability,
            var,
            es: var + excess.mean(),
            by_replicate: [over(expect(Shape::Step, Band::Full, var), density), excess],
            octave: ASIDE
                .map(|cells| over(expect(Shape::Step, Band::UpperOctave, var + cells * grid.step), density)),
            hazard: density / probability,
            density_error: densities.error() / density,
        })
    };
    near.iter().zip(&frame.original_tails).map(read).collect()
}

impl Difference {
    /// `offset` is what the change adds to the loss for certain.
    pub(super) fn new(frame: &Frame, before: &Tail, after: &Tail, offset: f64) -> Self {
        let money = |[var, es]: [f64; 2]| Pair {
            value_at_risk: frame.unit.amount(var),
            expected_shortfall: frame.unit.amount(es),
        };
        let moves = [after.var - before.var, after.es - before.es];
        // Among atoms, a book's detail falls from octave to octave with the root of the frequency, and that of a small
        // change rises as fast. The change's is greatest where the two meet, at their geometric mean.
        let own = crest(&std::array::from_fn(|at| after.octave[at].plus(-1.0, &before.octave[at])));
        let of_books = crest(&before.octave) + crest(&after.octave);
        let by_grid = OCTAVE_FACTOR * (own * own.max(0.5 * of_books)).sqrt();
        let (by_grain, hazard) = (2.0 * frame.graininess, before.hazard.max(after.hazard));
        let unseen = [by_grid + by_grain, hazard * (by_grid * frame.grid.step + 0.25 * by_grain * by_grain)];
        let mut value = money(moves);
        value += Pair { value_at_risk: offset, expected_shortfall: offset };
        Self {
            value,
            sampling: money(
                [0, 1].map(|at| after.by_replicate[at].plus(-1.0, &before.by_replicate[at]).error()),
            ),
            rest: money([0, 1].map(|at| unseen[at] + MODEL_SHARE * moves[at].abs() + ROUNDING * frame.reach)),
        }
    }

    /// Whether more nodes would add little: sampling misses by less than this share, or than all else does.
    pub(super) fn is_within(&self, share: f64) -> bool {
        let Self { value, sampling, rest } = self;
        sampling.value_at_risk <= (share * value.value_at_risk.abs()).max(0.5 * rest.value_at_risk)
            && sampling.expected_shortfall
                <= (share * value.expected_shortfall.abs()).max(0.5 * rest.expected_shortfall)
    }
}
