//! The Fourier methods for obligors with several outcomes.

use super::{Form, Fourier};
use crate::model::multi_state::{Expanded, Staged};
use crate::solver::quadrature::method::enumeration::Enumeration;
use crate::solver::quadrature::method::spectrum::Pulled;
use crate::solver::quadrature::method::{Given, MultiStateMethod, Setting, Work};
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::Payoff;

pub struct MultiStateFourier<'a> {
    method: Fourier<'a>,
    staged: Staged<'a>,
}

impl<'a> MultiStateFourier<'a> {
    pub(in crate::solver::quadrature::method) fn new(
        setting: Setting<'a>,
        form: Form,
        staged: Staged<'a>,
    ) -> Self {
        Self { method: Fourier::new(setting, form), staged }
    }

    /// No name is listed apart from the rest.
    fn nothing_listed(&self) -> Enumeration<'a> {
        Enumeration::new(self.method.setting.dominant(&[], 0.0), true)
    }

    /// Returns the mean of each payoff. For each block and payoff, `take` gets that mean and the mean given each
    /// atom. If the law lies in a gap, `straight` has each payoff's mean and its slope in the loss.
    pub fn condition(
        &self,
        given: Given,
        payoffs: &[Payoff],
        straight: Option<Vec<(f64, f64)>>,
        work: &mut Work,
        take: impl FnMut(Expanded, usize, f64, &[f64]),
    ) -> Vec<f64> {
        let (placed, buckets) =
            (self.method.place(given.bucket_moments, given.precision), self.method.buckets);
        let (pieces, shares) = match straight {
            Some(pieces) => (pieces, Vec::new()),
            None => {
                work.spectrum.compute_multi_state(
                    &placed.frame,
                    self.staged,
                    Given { precision: placed.precision, ..given },
                );
                let (own, shares) = self.method.pull(&placed, &self.nothing_listed(), payoffs, work);
                (own.values.into_iter().zip(own.straight).collect(), shares)
            }
        };
        let mut by_bucket = vec![vec![[0.0; ORDER]; pieces.len()]; buckets];
        for (payoff, &(value, slope)) in pieces.iter().enumerate() {
            let by_cumulant =
                shares.get(payoff).map(|shares| work.spectrum.by_cumulant(&placed.frame, shares));
            for (bucket, weights) in by_bucket.iter_mut().map(|weights| &mut weights[payoff]).enumerate() {
                weights[1..]
                    .copy_from_slice(&by_cumulant.as_ref().map_or([0.0; ORDER - 1], |all| all[bucket]));
                (weights[0], weights[1]) = (value, weights[1] + slope);
            }
        }
        work.spectrum.condition(
            &placed.frame,
            self.staged,
            given.pds,
            Pulled { by_bucket: &by_bucket, shares: &shares },
            take,
        );
        pieces.into_iter().map(|piece| piece.0).collect()
    }
}

impl MultiStateMethod for MultiStateFourier<'_> {
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture) {
        let (placed, listed) =
            (self.method.place(given.bucket_moments, given.precision), self.nothing_listed());
        if self.method.needs_spectrum(&placed, &listed) {
            work.spectrum.compute_multi_state(
                &placed.frame,
                self.staged,
                Given { precision: placed.precision, ..given },
            );
        }
        self.method.add_outcomes(&placed, &listed, work, out);
    }
}
