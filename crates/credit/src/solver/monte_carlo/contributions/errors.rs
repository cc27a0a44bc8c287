//! The errors of simulated contributions, at 99.7%.
//!
//! The scatter of the batches gives the error of a mean over given losses. To that come the defaults that were too
//! rare to scatter, and the other losses that the mean may truly be over, since VaR has an error itself.

use super::{MixedCell, Sampled, Slots};
use crate::measure::uncertainty::{Flank, Means, Sources, Uncertainty};
use lossfold_numerics::cubature::Comparison;
use lossfold_run::checkpoint;

/// An event that no path shows is expected on fewer paths than this, at 99.7%: −ln 0.003.
const UNSEEN: f64 = 5.8;

pub(super) struct Errors<'a> {
    pub sampled: &'a Sampled<'a>,
    pub slots: &'a Slots,
    pub comparison: &'a Comparison,
}

impl<'a> Errors<'a> {
    /// For the `means` at VaR and in the tail. `None` if no path is behind one of them.
    pub fn sources(&self, means: &[Means; 2]) -> Option<[Sources<'a>; 2]> {
        let (Self { sampled, slots, .. }, [at_var, in_tail]) = (self, means);
        let (mut var, mut es) =
            (self.of_sampling(slots.at_var, at_var)?, self.of_sampling(slots.tail, in_tail)?);
        es.add_mode(|at| slots.tail_doubt * (in_tail.net[at] - at_var.net[at]));
        let mass = |payoff: usize| sampled.weights(&sampled.total, payoff)[0];
        for (side, &payoff) in slots.beside.iter().enumerate().filter(|side| mass(*side.1) > 0.0) {
            let beside = sampled.means(&sampled.total, payoff);
            // VaR falls on a flank about as often as the paths do, but one flank alone may hold it.
            let by_paths = (2.0 * mass(payoff) / (mass(payoff) + mass(slots.at_var))).min(1.0);
            let weight = slots.band_doubts.map_or(by_paths, |doubts| doubts[side].min(1.0));
            var.add_flank(at_var, &Flank { means: beside, weight }, 1.0);
        }
        let exchange = |sources: &mut Sources, cell: &MixedCell| {
            sources.add_exchange(&sampled.means(&sampled.total, cell.payoff), cell.weight)
        };
        slots.band_ends.iter().for_each(|cell| exchange(&mut var, cell));
        slots.tail_end.iter().for_each(|cell| exchange(&mut es, cell));
        Some([var, es])
    }

    fn of_sampling(&self, payoff: usize, means: &Means) -> Option<Sources<'a>> {
        let sampled = self.sampled;
        let (amounts, [mass, squares]) = (&sampled.book.losses, sampled.weights(&sampled.total, payoff));
        if mass <= 0.0 {
            return None;
        }
        let mut sources = Sources::new(amounts);
        for contrast in &self.comparison.contrasts {
            checkpoint();
            let batch = &sampled.batches[contrast.class];
            let (own, share) = (sampled.means(batch, payoff).net, sampled.weights(batch, payoff)[0] / mass);
            sources.add_mode(|at| contrast.own * share * (own[at] - means.net[at]));
        }
        // The inner paths of a group may all show the same thing.
        let unseen =
            (UNSEEN * (sampled.paths.factors.group as f64).sqrt() * squares / (mass * mass)).min(1.0);
        sources.add_independent(|at| unseen * amounts[at].abs().max(means.gross(at)));
        Some(sources)
    }

    /// `gaps` are what each contribution was given so that they add up.
    pub fn join(&self, [mut var, mut es]: [Sources; 2], gaps: &[Vec<f64>; 2]) -> Uncertainty {
        var.add_bound(|at| gaps[0][at].abs());
        es.add_bound(|at| gaps[1][at].abs());
        Sources::join(var, es, self.sampled.book)
    }
}
