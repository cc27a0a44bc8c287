//! The moments of a changed book. Given the factors, cumulants add over the obligors.

use super::Drift;
use super::exchange::Exchange;
use super::nodes::{Batch, Frame};
use crate::measure::Answer;
use crate::solver::quadrature::pass::moments::about;
use crate::solver::spectral::Spectral;
use crate::solver::spectral::levels::Replicates;
use crate::solver::spectral::obligors::Obligors;
use crate::solver::spectral::sampler::Scratch;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::cumulants::{self, Small};
use lossfold_numerics::parallel;

const BATCHES: usize = 32;
const STREAM: u32 = 1 << 15;
/// A square is skewed, so few nodes are more often short of its mean than their scatter says.
const CAUTION: f64 = 1.5;

/// The first four at each node of each wide batch, of the loss over the frame's reach.
#[derive(Clone, Default)]
pub struct Cumulants(Vec<[[f64; 4]; NODES]>);

/// `size` is the frame's reach in the obligors' units, and `offset` what they lose for certain, over that.
fn at(obligors: &Obligors, size: f64, offset: f64, batch: &Batch) -> [[f64; 4]; NODES] {
    let sizes = obligors.size_powers(0..obligors.variables.len(), size);
    let small = Small { variables: &obligors.variables, sizes: &sizes, moments: &obligors.moments };
    let terms = cumulants::sums(small, &obligors.chances_at(&batch.factors));
    std::array::from_fn(|node| {
        [offset + terms[0][node], 2.0 * terms[1][node], 6.0 * terms[2][node], 24.0 * terms[3][node]]
    })
}

impl Cumulants {
    pub fn of_book(solver: &Spectral, frame: &Frame) -> (Vec<Batch>, Self) {
        let sampler = solver.sampler(solver.first_proposal.for_moments(), None);
        let found = parallel::map(BATCHES, 1, |index| {
            let mut scratch = Scratch::default();
            sampler.draw(index as u32, STREAM, &mut scratch);
            let batch = Batch { factors: scratch.nodes.factors, weights: scratch.nodes.weights };
            let own = at(
                &solver.whole.obligors,
                frame.reach,
                frame.offset / frame.unit.amount(frame.reach),
                &batch,
            );
            (batch, own)
        });
        let (batches, cumulants) = found.into_iter().unzip();
        (batches, Self(cumulants))
    }

    pub fn after(&self, frame: &Frame, exchange: &Exchange) -> Self {
        let mut changed = self.clone();
        for (side, sign) in
            exchange.sides.iter().zip([-1.0, 1.0]).filter_map(|(side, sign)| Some((side.as_ref()?, sign)))
        {
            let (size, offset) = (frame.reach / side.scale, side.offset / frame.unit.amount(frame.reach));
            for (sums, batch) in changed.0.iter_mut().zip(&frame.wide_batches) {
                let own = at(&side.obligors, size, offset, batch);
                sums.as_flattened_mut()
                    .iter_mut()
                    .zip(own.as_flattened())
                    .for_each(|(sum, own)| *sum += sign * own);
            }
        }
        changed
    }

    /// The second, third and fourth moment about `mean`.
    fn central(&self, frame: &Frame, mean: f64) -> [Replicates; 3] {
        let mut sums = [Replicates::default(); 3];
        for (cumulants, batch) in self.0.iter().zip(&frame.wide_batches) {
            for (node, (&cumulants, weight)) in cumulants.iter().zip(batch.weights).enumerate() {
                let moments = about(mean, cumulants);
                sums.iter_mut()
                    .zip(moments)
                    .for_each(|(sum, own)| sum.0[node] += weight * own / BATCHES as f64);
            }
        }
        sums
    }

    /// Gives an answer the original's moments, and what these nodes show of their change.
    pub fn set(&self, frame: &Frame, drift: Drift, answer: &mut Answer) {
        let (original, size) = (&frame.original, frame.unit.amount(frame.reach));
        answer.expected_loss = original.expected_loss + drift.mean;
        let before = frame.original_cumulants.central(frame, original.expected_loss / size);
        let after = self.central(frame, answer.expected_loss / size);
        let changes = [0, 1, 2].map(|moment| after[moment].plus(-1.0, &before[moment]));
        let old = original.standard_deviation / size;
        let variance = (old * old + changes[0].mean()).max(0.0);
        let doubt = CAUTION * changes[0].error()
            + 1e-3 * changes[0].mean().abs()
            + (2.0 * old + original.standard_deviation_error / size) * original.standard_deviation_error
                / size;
        let deviation = variance.sqrt();
        let shape = |known: Option<f64>, power: i32| {
            let moment = known? * old.powi(power) + changes[power as usize - 2].mean();
            Some(moment / deviation.powi(power)).filter(|shape| shape.is_finite())
        };
        answer.standard_deviation = size * deviation;
        answer.standard_deviation_error = size
            * f64::max(deviation - (variance - doubt).max(0.0).sqrt(), (variance + doubt).sqrt() - deviation);
        (answer.skewness, answer.kurtosis) = (shape(original.skewness, 3), shape(original.kurtosis, 4));
    }
}
