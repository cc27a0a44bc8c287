//! Splits the internal model's charge among the positions, and gives the error of any sum of their shares.
//!
//! Euler's contributions cᵢ miss VaR by its error, or split the smoothed VaR. So the charge C is split in proportion
//! to them: a sum c of some of them gets C·w, where w = c/T and T is the sum of them all. If c and T err by δc and δT,
//! then w errs by (δc − w·δT) over the true T. An error that moves every contribution alike thus cancels.

use crate::Hierarchy;
use lossfold_credit::measure::uncertainty::Uncertainty;
use lossfold_credit::measure::{Measures, Pair};

/// Contributions that add up to less than this share of the charge nearly cancel, so scaling them up would give
/// shares of any size. The smoothed VaR of a book without gains is at least half of its VaR.
const LEAST_TOTAL: f64 = 0.25;

/// The contributions that the shares are in proportion to.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    ValueAtRisk,
    ExpectedShortfall,
    /// Each position gets the same share.
    Even,
}

pub struct Allocation<'a> {
    charge: f64,
    measures: &'a Measures,
    basis: Basis,
    /// The sum over the positions of what their shares are in proportion to.
    total: f64,
}

impl Basis {
    fn of(self, contribution: Pair) -> f64 {
        match self {
            Self::ValueAtRisk => contribution.value_at_risk,
            Self::ExpectedShortfall => contribution.expected_shortfall,
            Self::Even => 1.0,
        }
    }
}

impl<'a> Allocation<'a> {
    pub fn new(charge: f64, measures: &'a Measures) -> Self {
        let total = |basis: Basis| measures.contributions.iter().map(|&own| basis.of(own)).sum::<f64>();
        // ES is at least VaR, so its contributions add up to enough unless they could not be computed.
        let mut bases = [Basis::ValueAtRisk, Basis::ExpectedShortfall].into_iter();
        let basis = bases.find(|&basis| total(basis) > LEAST_TOTAL * charge).unwrap_or(Basis::Even);
        Self { charge, measures, basis, total: total(basis) }
    }

    /// One per position. They add up to the charge.
    pub fn shares(&self) -> impl Iterator<Item = f64> {
        let scale = self.charge / self.total;
        // Adding zero turns −0 into 0.
        self.measures.contributions.iter().map(move |&own| scale * self.basis.of(own) + 0.0)
    }

    /// Why the shares are not the usual ones, if they are not.
    pub fn warning(&self) -> Option<&'static str> {
        match self.basis {
            _ if self.charge == 0.0 => Some("The charge is 0, so every share of it is 0."),
            Basis::ValueAtRisk => None,
            Basis::ExpectedShortfall => Some(
                "The contributions to VaR add up to far less than the charge, so it is split by the contributions to expected shortfall instead.",
            ),
            Basis::Even => Some(
                "The contributions could not be told from zero, so the charge is split evenly among the positions. Allow more time, or choose another method.",
            ),
        }
    }

    /// The errors of `count` sums of shares. `sum_of` gives the sum that a position belongs to.
    pub fn errors(&self, count: usize, sum_of: impl Fn(usize) -> usize) -> Vec<Option<f64>> {
        let Measures { contributions, contribution_errors, value_at_risk, value_at_risk_error, .. } =
            self.measures;
        let (Some(errors), &Some(charge_error)) = (contribution_errors, value_at_risk_error) else {
            return vec![None; count];
        };
        if value_at_risk + charge_error <= 0.0 {
            return vec![Some(0.0); count];
        }
        let whole = errors.summed(1, |_| 0);
        let Some(least_total) = self.least_total(&whole) else { return vec![None; count] };
        let total_error =
            self.measure().map_or(f64::INFINITY, |(own, error)| (self.total - own).abs() + error);
        let (mut weights, sums) = (vec![0.0; count], errors.summed(count, &sum_of));
        for (position, &own) in contributions.iter().enumerate() {
            weights[sum_of(position)] += self.basis.of(own) / self.total;
        }
        let in_mode = |[var, es]: [f32; 2]| {
            self.basis.of(Pair { value_at_risk: var.into(), expected_shortfall: es.into() })
        };
        let error = |(place, weight): (usize, f64)| {
            let modes = sums.modes.iter().zip(&whole.modes);
            let squares = modes.map(|(own, all)| (in_mode(own[place]) - weight * in_mode(all[0])).powi(2));
            let (own, all) = (self.basis.of(sums.bounds[place]), self.basis.of(whole.bounds[0]));
            let bound = (1.0 - weight).abs() * own + weight.abs() * (all - own).max(0.0);
            // In a lumpy book the bounds of all positions add up to far more than their total can err by.
            let alone = self.basis.of(sums.of_position(place)) + weight.abs() * total_error;
            let of_weight = alone.min(squares.sum::<f64>().sqrt() + bound) / least_total;
            Some((self.charge + charge_error) * of_weight + weight.abs() * charge_error)
        };
        weights.into_iter().enumerate().map(error).collect()
    }

    pub fn errors_by_group(&self, hierarchy: &Hierarchy) -> Vec<Option<f64>> {
        let levels = hierarchy.levels().iter();
        let by_level =
            Vec::from_iter(levels.map(|level| self.errors(hierarchy.paths.len(), |row| level[row])));
        hierarchy.paths.iter().enumerate().map(|(group, path)| by_level[path.len() - 1][group]).collect()
    }

    /// What the true contributions add up to, with its error, where that is known.
    fn measure(&self) -> Option<(f64, f64)> {
        let (measures, errors) = (self.measures, self.measures.errors()?);
        match self.basis {
            Basis::ValueAtRisk if measures.smoothed_value_at_risk.is_some() => None,
            Basis::ValueAtRisk => Some((measures.value_at_risk, errors.value_at_risk)),
            Basis::ExpectedShortfall => Some((measures.expected_shortfall, errors.expected_shortfall)),
            Basis::Even => None,
        }
    }

    /// The least that the true contributions can add up to, if that is surely above zero.
    fn least_total(&self, whole: &Uncertainty) -> Option<f64> {
        let by_measure = self.measure().map_or(0.0, |(own, error)| own - error);
        let least = by_measure.max(self.total - self.basis.of(whole.of_position(0)));
        (least > 0.0 && self.basis != Basis::Even && self.measures.errors().is_some()).then_some(least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measures(var: [f64; 2], es: [f64; 2], mode: [f32; 2]) -> Measures {
        let pair = |at: usize| Pair { value_at_risk: var[at], expected_shortfall: es[at] };
        Measures {
            value_at_risk: 100.0,
            value_at_risk_error: Some(0.0),
            expected_shortfall: 200.0,
            expected_shortfall_error: Some(0.0),
            contributions: vec![pair(0), pair(1)],
            contribution_errors: Some(Uncertainty {
                modes: vec![mode.map(|own| [own; 2]).into()],
                bounds: Vec::new(),
            }),
            ..Measures::default()
        }
    }

    #[test]
    fn an_error_that_scales_every_contribution_moves_no_share() {
        let alike = measures([75.0, 25.0], [150.0, 50.0], [3.0, 1.0]);
        assert_eq!(Allocation::new(100.0, &alike).errors(2, |row| row), [Some(0.0); 2]);
        let uncertain = Measures { value_at_risk_error: Some(4.0), ..alike };
        assert_eq!(Allocation::new(100.0, &uncertain).errors(2, |row| row), [Some(3.0), Some(1.0)]);
    }

    #[test]
    fn opposite_errors_cancel_in_a_group() {
        let opposed = measures([75.0, 25.0], [150.0, 50.0], [25.0, -25.0]);
        let allocation = Allocation::new(100.0, &opposed);
        assert_eq!(allocation.errors(2, |row| row), [Some(25.0); 2]);
        assert_eq!(allocation.errors(1, |_| 0), [Some(0.0)]);
    }

    #[test]
    fn a_known_total_keeps_one_position_s_bound_from_the_others() {
        let mut lumpy = measures([75.0, 25.0], [150.0, 50.0], [0.0; 2]);
        let bound = |size: f64| Pair { value_at_risk: size, expected_shortfall: 0.0 };
        lumpy.contribution_errors.as_mut().unwrap().bounds = vec![bound(10.0), bound(400.0)];
        assert_eq!(Allocation::new(100.0, &lumpy).errors(2, |row| row)[0], Some(10.0));
    }

    #[test]
    fn contributions_of_zero_give_even_shares_with_a_warning_and_no_error() {
        let empty = measures([0.0; 2], [0.0; 2], [0.0; 2]);
        let allocation = Allocation::new(100.0, &empty);
        assert_eq!(Vec::from_iter(allocation.shares()), [50.0; 2]);
        assert!(allocation.warning().is_some_and(|warning| warning.contains("evenly")));
        assert_eq!(allocation.errors(2, |row| row), [None; 2]);
    }
}
