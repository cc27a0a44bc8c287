//! Plans the passes that measure what a smooth grid cannot see; see [`Detail`].
//!
//! Each looks at one scale of detail, on a grid somewhat finer than that. The next one takes over where this one's
//! rounding hides a comb, and by then less is left of each random loss.

use super::cost::Costing;
use super::ladder_cost::LadderCosts;
use super::{Need, Planner, Stage};
use crate::method::{Grid, Resolution};
use crate::query::Algorithm;
use crate::reading::Detail;
use lossfold_numerics::cubature::Rule;
use lossfold_numerics::filter::REACH;
use std::sync::Arc;

/// The atom at zero then lies beyond the filter's reach.
const CELLS_TO_VAR: f64 = 50.0;
/// The share of the scouts down to the tolerance that a book with random LGDs is taken to need.
const NEEDED: f64 = 0.2;

#[derive(Clone, Debug)]
pub struct Scouting {
    pub rule: Arc<dyn Rule>,
    /// The estimated nanoseconds of all scouts at one node.
    pub cost: f64,
}

impl Planner<'_> {
    /// A smooth grid that is as coarse as the bulk of the law allows, with scouts for what it misses.
    pub(super) fn scouted(&self, need: &Need, rule: &dyn Rule, algorithms: &[Algorithm]) -> Option<Stage> {
        let (scouting, profile) = (need.scouting.clone()?, self.profile.as_ref()?);
        // Many names in play smooth each other, which the bound on the texture shows far more cheaply.
        if self.granular {
            return None;
        }
        let least = need.places.iter().map(|&place| self.scale(place)).fold(f64::INFINITY, f64::min);
        let step =
            Self::usable(need, need.smooth_step.min(self.moments.deviation / 4.0).min(least / CELLS_TO_VAR));
        // The outcome of no default is a large atom, and only a lattice can tell that VaR lies on it.
        if !need.pmf && need.places.iter().any(|place| place.abs() < REACH as f64 * step) {
            return None;
        }
        let mut stage = self
            .cheapest(need, rule, step, Resolution::Smooth, algorithms, 1.0)
            .filter(|_| step >= Detail::RATIO)?;
        stage.scouting = Some(Scouting { rule: scouting.clone(), cost: 0.0 });
        let (mut scale, mut cost, last) = (step, 0.0, need.tolerance * least);
        loop {
            let scout = self.scout(&stage, scale)?;
            cost += scout.law.cost * if profile.is_continuous() && scale < step { NEEDED } else { 1.0 };
            if scale <= last || scout.grid.resolution == Resolution::Exact {
                return Some(Stage { scouting: Some(Scouting { rule: scouting, cost }), ..stage });
            }
            scale = last.max(scale / Detail::RATIO);
        }
    }

    /// The pass that sees the detail which a smooth grid with the step `scale` would miss. `None` if it does not
    /// fit in memory.
    pub fn scout(&self, stage: &Stage, scale: f64) -> Option<Stage> {
        /// Rounding k losses hides a comb only if its teeth lie within 2√k cells. That is this many times the bound
        /// on the rounding itself.
        const HIDDEN: f64 = 1.2;
        let (names, profile, rule) =
            (self.portfolio.names, self.profile.as_ref()?, &stage.scouting.as_ref()?.rule);
        let step =
            (2.0 * Detail::hidden(scale) / (HIDDEN * self.noise_cells as f64).max(4.0)).floor().max(1.0);
        let resolution = match step > 1.0 || profile.is_continuous() {
            true => Resolution::Rounded { noise: self.noise_cells },
            false => Resolution::Exact,
        };
        let grid = Grid::new(step, resolution, &Detail::focus(&stage.grid), (names.least, names.most));
        let scouts_at = Some(Detail::frequency(scale));
        let costs = LadderCosts::new(profile, (&grid, true), &**rule, stage.slack);
        let laws = [Algorithm::Recursion, Algorithm::Combined]
            .into_iter()
            .filter_map(|algorithm| costs.law(algorithm, None));
        let law = laws.min_by(|a, b| a.cost.total_cmp(&b.cost))?;
        Some(Stage { memory: costs.bytes(law, false), grid, law, scouts_at, scouting: None, ..stage.clone() })
    }
}
