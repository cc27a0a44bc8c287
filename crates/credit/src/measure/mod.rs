//! What a computation returns. Amounts are in the book's money.

mod check;
mod tail;
pub mod uncertainty;

pub use tail::Measures;
pub(crate) use tail::{Difference, Quantile, Tails};

use crate::book::names::Unit;
use uncertainty::Uncertainty;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answer {
    pub expected_loss: f64,
    /// Zero unless it was simulated.
    pub expected_loss_error: f64,
    pub standard_deviation: f64,
    pub standard_deviation_error: f64,
    /// Absent if the loss is certain.
    pub skewness: Option<f64>,
    pub kurtosis: Option<f64>,
    pub measures: Vec<Measures>,
    pub cdf: Vec<CdfPoint>,
    /// E[max(L − x, 0)] at each loss of `cdf`, from a solver that takes tranches. They are taken out with their points.
    pub excesses: Vec<Estimate>,
    pub tranches: Vec<TrancheLoss>,
    pub pmf: Option<Pmf>,
    pub plan: Plan,
    pub converged: bool,
    pub warnings: Vec<String>,
    pub candidates: Vec<Candidate>,
    pub validation: Option<Validation>,
    pub draws: Vec<f64>,
    /// The passes of refinement that ended, and whether a limit on time or passes stopped the next.
    pub passes: u32,
    pub cut_short: bool,
}

/// In units, without the losses that are certain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moments {
    pub mean: f64,
    pub deviation: f64,
    pub deviation_error: f64,
    pub skewness: Option<f64>,
    pub kurtosis: Option<f64>,
}

impl Answer {
    /// Every solver's answer starts here. `quantiles` has one for each of the tails.
    pub(crate) fn new(
        tails: &Tails,
        quantiles: &[Quantile],
        moments: Moments,
        unit: Unit,
        plan: Plan,
    ) -> Self {
        Self {
            expected_loss: unit.loss(moments.mean),
            standard_deviation: unit.amount(moments.deviation),
            standard_deviation_error: unit.amount(moments.deviation_error),
            skewness: moments.skewness,
            kurtosis: moments.kurtosis,
            measures: tails.measures(quantiles),
            plan,
            ..Self::default()
        }
    }

    /// The error that the tolerance allows in a figure.
    fn allowed(&self, figure: f64) -> f64 {
        self.plan.tolerance * figure.abs().max(self.standard_deviation / 10.0)
    }

    fn errs_within(&self, times: f64, errors: impl Fn(&Measures) -> Option<Pair>) -> bool {
        self.measures.iter().all(|measures| {
            errors(measures).is_some_and(|errors| {
                errors.value_at_risk <= times * self.allowed(measures.value_at_risk)
                    && errors.expected_shortfall <= times * self.allowed(measures.expected_shortfall)
            })
        })
    }

    /// Whether the error of each change is within what the tolerance allows the figure itself.
    pub fn meets_tolerance_in_changes(&self) -> bool {
        self.errs_within(1.0, |measures| measures.change?.error)
    }

    /// The original book may have used all of the tolerance, so a change may add a little to it.
    pub(crate) fn meets_tolerance_after_change(&self) -> bool {
        const MARGIN: f64 = 1.04;
        self.errs_within(MARGIN, Measures::errors)
    }
}

/// A figure, and how far it may lie from the model's true value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub error: f64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TrancheLoss {
    pub attachment: f64,
    pub detachment: f64,
    pub expected_loss: Estimate,
    /// That of a loss beyond the attachment.
    pub hit_probability: Estimate,
    /// Each position's share of the expected loss, if contributions were asked for.
    pub shares: Vec<f64>,
    /// Their errors are those of its figures for ES.
    pub share_errors: Option<Uncertainty>,
}

/// The answer beside a plain simulation.
#[derive(Clone, Debug, PartialEq)]
pub struct Validation {
    pub paths: u64,
    pub agrees: bool,
    pub comparisons: Vec<Comparison>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    pub figure: &'static str,
    /// The confidence or the loss that it is read at.
    pub at: Option<f64>,
    pub value: f64,
    pub error: Option<f64>,
    pub simulated: f64,
    pub simulated_error: f64,
    /// Whether the two lie within their errors of each other.
    pub agrees: bool,
}

/// The book after one candidate's trades.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub id: String,
    pub expected_loss: f64,
    pub measures: Vec<Measures>,
    pub converged: bool,
    pub from_transforms: bool,
}

/// The changed book's measures less the original's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Change {
    pub value: Pair,
    pub error: Option<Pair>,
}

/// How the answer was reached.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Plan {
    pub method: &'static str,
    pub cubature: &'static str,
    pub tolerance: f64,
    pub independent_factors: usize,
    pub nodes: usize,
    pub grid_step: f64,
    /// Whether every loss is a multiple of the grid step.
    pub exact_grid: bool,
    /// Whether the law was found to have gaps between its losses, so that VaR moves in jumps.
    pub is_lumpy: bool,
    /// The largest names, whose outcomes were listed one by one.
    pub dominant_names: usize,
    /// A bound on the probability that truncation left out. The stated errors include it.
    pub dropped_probability: f64,
    /// Whether a what-if was answered from the original book's transforms.
    pub from_transforms: bool,
    /// Those of a simulation, and how many were drawn for each value of the factors.
    pub paths: u64,
    pub inner_paths: u32,
    /// How far the central limit can move the distribution function at any loss.
    pub berry_esseen_bound: Option<f64>,
}

/// Something that is known of both measures.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pair {
    pub value_at_risk: f64,
    pub expected_shortfall: f64,
}

impl Pair {
    pub fn times(self, factor: f64) -> Self {
        // Adding zero turns −0 into 0.
        Self {
            value_at_risk: self.value_at_risk * factor + 0.0,
            expected_shortfall: self.expected_shortfall * factor + 0.0,
        }
    }
}

impl std::ops::AddAssign for Pair {
    fn add_assign(&mut self, other: Self) {
        self.value_at_risk += other.value_at_risk;
        self.expected_shortfall += other.expected_shortfall;
    }
}

/// Derivatives, one per position. Those to a PD or a loading move all of the position's obligor.
/// They are absent at the edge of an input's range, where there is no derivative.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sensitivities {
    pub pd: Vec<Option<Pair>>,
    pub loss: Vec<Pair>,
    /// By loading column, then by position.
    pub loadings: Vec<Vec<Option<Pair>>>,
    pub correlation: Option<Pair>,
    /// The error of each derivative, in the same shape. Absent where the method cannot tell.
    pub errors: Option<Box<Sensitivities>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CdfPoint {
    pub loss: f64,
    /// P(L > loss).
    pub exceedance: f64,
    pub error: f64,
}

/// The losses that have probability, in increasing order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pmf {
    pub losses: Vec<f64>,
    pub probabilities: Vec<f64>,
}
