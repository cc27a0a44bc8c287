//! Everything that is read from one mixture, and its form as an answer.

use super::Context;
use crate::measure::{Answer, CdfPoint, Estimate, Plan, Pmf};
use crate::model::grid::Resolution;
use crate::query::Algorithm;
use crate::solver::quadrature::planner::Stage;
use crate::solver::quadrature::reading::{Exceedance, Figure, Level, Reader, Surroundings};
use lossfold_numerics::cubature::{Parts, Rule};
use lossfold_numerics::mixture::Mixture;
use std::sync::Arc;

pub struct Findings {
    pub stage: Stage,
    pub rule: Arc<dyn Rule>,
    /// One for each of the context's tails.
    pub levels: Vec<Level>,
    /// One for each level, if anything is to be attributed.
    pub surroundings: Vec<Surroundings>,
    exceedances: Vec<Exceedance>,
    body: Vec<Figure>,
    pub pmf: Option<Pmf>,
    pub dropped: f64,
}

impl Findings {
    /// Fails with the stretches of loss that turned out to hold a VaR and were in no loss window.
    pub(super) fn read(
        context: &Context,
        stage: &Stage,
        rule: &Arc<dyn Rule>,
        parts: &Parts<Mixture>,
    ) -> Result<Self, Vec<(f64, f64)>> {
        let mut zero = Mixture::default();
        zero.reset(&stage.grid.windows);
        let total = parts.total(&**rule, zero);
        let reader = Reader::new(context.planner.extent(), stage, &**rule, &total, parts, context.tolerance);
        let (mut levels, mut missed) = (Vec::new(), Vec::new());
        for &tail in context.tails.iter() {
            match reader.level(tail) {
                Ok(level) => levels.push(level),
                Err(gap) => missed.push(gap),
            }
        }
        if !missed.is_empty() {
            return Err(missed);
        }
        let bin = levels
            .iter()
            .map(|level| 2.0 * context.tolerance * level.var_figure.scale)
            .fold(f64::INFINITY, f64::min);
        Ok(Self {
            stage: stage.clone(),
            rule: rule.clone(),
            exceedances: context
                .points
                .iter()
                .map(|&loss| reader.exceedance(loss, context.moments.mean))
                .collect(),
            body: if context.query.pmf { reader.body_figures(bin) } else { Vec::new() },
            pmf: context.query.pmf.then(|| reader.pmf(bin)),
            dropped: reader.dropped,
            surroundings: levels
                .iter()
                .filter(|_| context.query.needs_attribution())
                .map(|level| reader.surroundings(level))
                .collect(),
            levels,
        })
    }

    /// With each VaR's error at least this share of its scale.
    pub(super) fn no_closer_than(mut self, share: f64) -> Self {
        for Level { var_figure, tce_error, .. } in &mut self.levels {
            var_figure.error = var_figure.error.max(share * var_figure.scale);
            *tce_error = tce_error.max(share * var_figure.scale);
        }
        self
    }

    /// Every error that the tolerance applies to. The ends of a smoothing band count by their ES alone.
    pub(super) fn figures(&self, context: &Context) -> impl Iterator<Item = &Figure> {
        let reported = self.levels[..context.query.confidences().len()].iter().map(|level| &level.var_figure);
        let exceedances = self.exceedances.iter().flat_map(|exceedance| &exceedance.figures);
        reported.chain(self.levels.iter().map(|level| &level.es_figure)).chain(exceedances).chain(&self.body)
    }

    /// The worst error over what a tolerance allows.
    pub(super) fn miss(&self, context: &Context, tolerance: f64) -> f64 {
        self.figures(context).map(|figure| figure.miss(tolerance)).fold(0.0, f64::max)
    }

    /// The same at the context's tolerance, as far as the nodes may be the cause. Rounding to a grid takes
    /// most of what VaR is allowed, so ES speaks for both there.
    pub(super) fn miss_by_nodes(&self, context: &Context) -> f64 {
        match self.stage.grid.resolution {
            Resolution::Rounded { .. } => {
                self.levels.iter().map(|level| level.es_figure.miss(context.tolerance)).fold(0.0, f64::max)
            }
            _ => self.miss(context, context.tolerance),
        }
    }

    /// The levels at the two ends of a confidence's smoothing band, the larger tail first.
    pub(super) fn band(&self, context: &Context, confidence: usize) -> Option<(&Level, &Level)> {
        context.tails.band(confidence).map(|band| band.map(|(place, _)| &self.levels[place]).into())
    }

    /// The answer without its pmf and attribution.
    pub(super) fn answer(&self, context: &Context) -> Answer {
        let (unit, moments, grid) = (context.portfolio.names.unit, context.moments, &self.stage.grid);
        let quantiles =
            Vec::from_iter(self.levels.iter().map(|level| level.quantile(unit, context.model_error())));
        let point = |(&loss, found): (&f64, &Exceedance)| CdfPoint {
            loss,
            exceedance: found.probability,
            error: found.error + context.model_error() * found.probability,
        };
        let excess = |((&loss, &units), found): ((&f64, &f64), &Exceedance)| {
            // No loss lies between a whole number of units and the next.
            let beside = loss - unit.loss(units);
            let value = (unit.amount(found.excess.value) - beside * found.probability).max(0.0);
            let by_model = context.model_error() * (value + loss.abs() * found.probability);
            Estimate { value, error: unit.amount(found.excess.error) + beside.abs() * found.error + by_model }
        };
        let plan = Plan {
            method: self.stage.law.algorithm.name(),
            cubature: self.rule.name(),
            tolerance: context.tolerance,
            independent_factors: context.portfolio.model.rank(),
            nodes: self.rule.node_count(),
            grid_step: unit.amount(grid.step),
            exact_grid: grid.resolution == Resolution::Exact,
            // The planner takes these two only for such a law.
            is_lumpy: matches!(self.stage.law.algorithm, Algorithm::Recursion | Algorithm::Sparse),
            dominant_names: self.stage.law.dominant,
            dropped_probability: self.dropped,
            ..Plan::default()
        };
        let losses = || context.query.cdf_at.iter();
        Answer {
            cdf: losses().zip(&self.exceedances).map(point).collect(),
            excesses: losses().zip(&context.points).zip(&self.exceedances).map(excess).collect(),
            warnings: context.portfolio.book.warnings.clone(),
            ..Answer::new(context.tails, &quantiles, moments, unit, plan)
        }
    }
}
