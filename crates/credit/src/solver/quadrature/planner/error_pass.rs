//! Plans the passes that measure what a smooth grid cannot see; see [`DiscretisationError`].
//!
//! Each looks at one scale of detail, on a grid somewhat finer than that. The next one takes over where this one's
//! rounding hides a comb, and by then less is left of each random loss.

use super::cost::Costing;
use super::multi_state_cost::MultiStateCosts;
use super::{CELLS_PER_DEVIATION, Need, Planner, Stage};
use crate::model::grid::{Grid, Resolution};
use crate::query::Algorithm;
use crate::solver::quadrature::reading::DiscretisationError;
use lossfold_numerics::cubature::Rule;
use lossfold_numerics::filter::REACH;
use std::sync::Arc;

/// The atom at zero then lies beyond the filter's reach.
const CELLS_TO_VAR: f64 = 50.0;
/// The share of the error passes down to the tolerance that a book with random LGDs is taken to need.
const NEEDED: f64 = 0.2;

#[derive(Clone, Debug)]
pub struct ErrorPasses {
    pub rule: Arc<dyn Rule>,
    /// The estimated nanoseconds of all error passes at one node.
    pub cost: f64,
}

impl Planner<'_> {
    /// A smooth grid that is as coarse as the bulk of the law allows, with error passes for what it misses.
    pub(super) fn measured(&self, need: &Need, rule: &dyn Rule, algorithms: &[Algorithm]) -> Option<Stage> {
        let (error_passes, profile) = (need.error_passes.clone()?, self.profile.as_ref()?);
        // Many names in play smooth each other, which the bound on the transform shows far more cheaply.
        if self.granular {
            return None;
        }
        let least = need.places.iter().map(|&place| self.scale(place)).fold(f64::INFINITY, f64::min);
        let step = Self::usable(
            need,
            need.smooth_step.min(self.moments.deviation / CELLS_PER_DEVIATION).min(least / CELLS_TO_VAR),
        );
        // The outcome of no default is a large atom, and only a lattice can tell that VaR lies on it.
        if !need.pmf && need.places.iter().any(|place| place.abs() < REACH as f64 * step) {
            return None;
        }
        let mut stage = self
            .cheapest(need, rule, step, Resolution::Smooth, algorithms, 1.0)
            .filter(|_| step >= DiscretisationError::RATIO)?;
        stage.error_passes = Some(ErrorPasses { rule: error_passes.clone(), cost: 0.0 });
        let (mut scale, mut cost, last) = (step, 0.0, need.tolerance * least);
        loop {
            let error_pass = self.error_pass(&stage, scale)?;
            cost += error_pass.law.cost * if profile.is_continuous() && scale < step { NEEDED } else { 1.0 };
            if scale <= last || error_pass.grid.resolution == Resolution::Exact {
                return Some(Stage { error_passes: Some(ErrorPasses { rule: error_passes, cost }), ..stage });
            }
            scale = last.max(scale / DiscretisationError::RATIO);
        }
    }

    /// The pass that sees the detail which a smooth grid with the step `scale` would miss. `None` if it does not
    /// fit in memory.
    pub fn error_pass(&self, stage: &Stage, scale: f64) -> Option<Stage> {
        /// Rounding k losses hides a comb only if its teeth lie within 2√k cells. That is this many times the bound
        /// on the rounding itself.
        const HIDDEN: f64 = 1.2;
        /// However few losses are rounded, the detail gets at least so many cells.
        const FEWEST_CELLS: f64 = 4.0;
        let (names, profile, rule) =
            (self.portfolio.names, self.profile.as_ref()?, &stage.error_passes.as_ref()?.rule);
        let step = (2.0 * DiscretisationError::hidden(scale)
            / (HIDDEN * self.noise_cells as f64).max(FEWEST_CELLS))
        .floor()
        .max(1.0);
        let resolution = match step > 1.0 || profile.is_continuous() {
            true => Resolution::Rounded { noise: self.noise_cells },
            false => Resolution::Exact,
        };
        let grid = Grid::new(
            step,
            resolution,
            &DiscretisationError::loss_windows(&stage.grid),
            (names.least, names.most),
        );
        let detail_from = Some(DiscretisationError::frequency(scale));
        let costs = MultiStateCosts::new(profile, &grid, true, &**rule, stage.truncation_budget);
        let laws = [Algorithm::Recursion, Algorithm::Combined]
            .into_iter()
            .filter_map(|algorithm| costs.law(algorithm, None));
        let law = laws.min_by(|a, b| a.cost.total_cmp(&b.cost))?;
        Some(Stage {
            memory: costs.bytes(law, false),
            grid,
            law,
            detail_from,
            error_passes: None,
            ..stage.clone()
        })
    }
}
