//! The measures of the tail. A solver reads the law at each of the [`Tails`], and every measure follows from that here.

use super::uncertainty::Uncertainty;
use super::{Change, Pair, Sensitivities};
use crate::book::names::Unit;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Measures {
    pub confidence: f64,
    pub value_at_risk: f64,
    /// The errors are absent where an approximation cannot tell them.
    pub value_at_risk_error: Option<f64>,
    pub expected_shortfall: f64,
    pub expected_shortfall_error: Option<f64>,
    pub tail_conditional_expectation: f64,
    pub tail_conditional_expectation_error: Option<f64>,
    pub smoothed_value_at_risk: Option<f64>,
    /// One per position, if asked for.
    pub contributions: Vec<Pair>,
    /// Absent where the method cannot tell.
    pub contribution_errors: Option<Uncertainty>,
    pub sensitivities: Option<Sensitivities>,
    /// The mean of each factor in the tail beyond VaR, if asked for.
    pub tail_factors: Vec<f64>,
    pub change: Option<Change>,
    /// In a what-if with a hurdle rate: the yearly spread on the added exposure that earns it.
    pub hurdle_spread: Option<(f64, Option<f64>)>,
}

/// What a solver reads of the law at one tail probability, in money.
#[derive(Clone, Copy)]
pub(crate) struct Quantile {
    /// VaR, ES and the mean from VaR up.
    pub values: [f64; 3],
    pub errors: [Option<f64>; 3],
}

impl Quantile {
    pub fn from_units(unit: Unit, values: [f64; 3], errors: [Option<f64>; 3]) -> Self {
        Self {
            values: values.map(|value| unit.loss(value)),
            errors: errors.map(|error| error.map(|error| unit.amount(error))),
        }
    }
}

/// The tail probabilities that the measures need. The first are those of the confidences themselves, in their order.
#[derive(Clone)]
pub(crate) struct Tails {
    confidences: Vec<f64>,
    smoothing: Option<f64>,
    probabilities: Vec<f64>,
}

impl std::ops::Deref for Tails {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.probabilities
    }
}

impl Tails {
    pub fn new(confidences: &[f64], smoothing: Option<f64>) -> Self {
        let own = confidences.iter().map(|confidence| 1.0 - confidence);
        let band =
            |tail: f64| smoothing.into_iter().flat_map(move |by| [tail * (1.0 + by), tail * (1.0 - by)]);
        let probabilities = own.clone().chain(own.flat_map(band)).collect();
        Self { confidences: confidences.to_vec(), smoothing, probabilities }
    }

    pub fn rarest(&self) -> f64 {
        self.iter().copied().fold(1.0, f64::min)
    }

    pub fn commonest(&self) -> f64 {
        self.iter().copied().fold(0.0, f64::max)
    }

    /// The places of the two ends of a confidence's smoothing band, the larger tail first. The smoothed VaR is the sum
    /// of the ES at each end times the weight that comes with it.
    pub fn band(&self, confidence: usize) -> Option<[(usize, f64); 2]> {
        let (by, wide) = (self.smoothing?, self.confidences.len() + 2 * confidence);
        Some([(wide, (1.0 + by) / (2.0 * by)), (wide + 1, (by - 1.0) / (2.0 * by))])
    }

    /// The mean of VaR over a confidence's smoothing band, from the ES at each place.
    pub fn smoothed(&self, confidence: usize, shortfall: impl Fn(usize) -> f64) -> Option<f64> {
        Some(self.band(confidence)?.iter().map(|&(place, weight)| weight * shortfall(place)).sum())
    }

    pub(super) fn measures(&self, quantiles: &[Quantile]) -> Vec<Measures> {
        let smoothed = |confidence: usize| {
            let mean = self.smoothed(confidence, |place| quantiles[place].values[1])?;
            // The weights magnify the errors of ES, but a mean of VaRs lies between those at the band's ends.
            let [wide, narrow] = self.band(confidence)?.map(|(place, _)| quantiles[place]);
            let error = |end: Quantile| end.errors[0].unwrap_or(f64::INFINITY);
            Some(mean.min(narrow.values[0] + error(narrow)).max(wide.values[0] - error(wide)))
        };
        let measures =
            |(index, (&confidence, Quantile { values, errors })): (usize, (&f64, &Quantile))| Measures {
                confidence,
                value_at_risk: values[0],
                value_at_risk_error: errors[0],
                expected_shortfall: values[1],
                expected_shortfall_error: errors[1],
                tail_conditional_expectation: values[2],
                tail_conditional_expectation_error: errors[2],
                smoothed_value_at_risk: smoothed(index),
                ..Measures::default()
            };
        self.confidences.iter().zip(quantiles).enumerate().map(measures).collect()
    }
}

/// A change of VaR and ES in money, with its sampling error and the rest of its error.
#[derive(Clone, Copy, Default)]
pub(crate) struct Difference {
    pub value: Pair,
    pub sampling: Pair,
    pub rest: Pair,
}

impl Measures {
    /// The errors of VaR and ES, if both are known.
    pub fn errors(&self) -> Option<Pair> {
        Some(Pair {
            value_at_risk: self.value_at_risk_error?,
            expected_shortfall: self.expected_shortfall_error?,
        })
    }

    /// Every measure and every error that it has.
    pub(super) fn figures(&self) -> impl Iterator<Item = f64> {
        let optional = [
            self.value_at_risk_error,
            self.expected_shortfall_error,
            self.tail_conditional_expectation_error,
            self.smoothed_value_at_risk,
        ];
        let values = [self.value_at_risk, self.expected_shortfall, self.tail_conditional_expectation];
        values.into_iter().chain(optional.into_iter().flatten())
    }

    /// Makes these the measures of a changed book. Errors of sampling add in squares if they owe nothing to the nodes
    /// that the change was found on.
    pub(crate) fn add(&mut self, &Difference { value, sampling, rest }: &Difference, is_independent: bool) {
        let add = |error: f64, sampling: f64, rest: f64| {
            rest + if is_independent { error.hypot(sampling) } else { error + sampling }
        };
        let mut error = sampling;
        error += rest;
        // The mean from VaR up differs from ES only by an atom at VaR, which the change may move or split.
        let gap = self.expected_shortfall - self.tail_conditional_expectation;
        let tce = &mut self.tail_conditional_expectation_error;
        *tce = tce.map(|tce| tce + error.expected_shortfall + 2.0 * gap.abs() + rest.value_at_risk);
        self.tail_conditional_expectation += value.expected_shortfall;
        self.value_at_risk += value.value_at_risk;
        self.expected_shortfall += value.expected_shortfall;
        let (var, es) = (&mut self.value_at_risk_error, &mut self.expected_shortfall_error);
        *var = var.map(|own| add(own, sampling.value_at_risk, rest.value_at_risk));
        *es = es.map(|own| add(own, sampling.expected_shortfall, rest.expected_shortfall));
        self.change = Some(Change { value, error: Some(error) });
    }
}
