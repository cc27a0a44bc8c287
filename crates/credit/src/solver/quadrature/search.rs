//! Refines until the tolerance is met.
//!
//! A rough pilot finds where each VaR lies. Later stages keep the law in full only there. After each
//! pass the largest error says what comes next: more nodes, a finer grid, or less truncation.

use super::findings::Findings;
use super::refinement::{Goal, RefinementState, TRIVIAL};
use super::{Context, Cost, fallback};
use crate::backend::Estimate;
use crate::model::grid::Resolution;
use crate::query::MethodChoice;
use crate::solver::quadrature::offload::{self, Pass};
use crate::solver::quadrature::pass::law;
use crate::solver::quadrature::planner::{Need, Stage};
use crate::solver::quadrature::reading::{DiscretisationError, Figure, Level};
use crate::solver::{OUT_OF_TIME, STALLED};
use lossfold_numerics::cubature::{Parts, Rule, Scope};
use lossfold_numerics::mixture::Mixture;
use lossfold_run::{Error, Stop, Violations};
use std::sync::Arc;

const PILOT_TOLERANCE: f64 = 0.03;
/// A pilot only has to point the way, so it gets this many refinements of its rule at most.
const PILOT_REFINEMENTS: usize = 3;
/// A smooth pilot whose grid errs by so many of its tolerances has only seen the ringing of a large atom.
const RINGING_PILOT: f64 = 30.0;
/// Where no grid for the default tolerance fits in memory, these times that tolerance are tried.
const LOOSENINGS: [f64; 2] = [10.0, 100.0];
/// Each stage mends one cause of error by a large factor, so few are ever needed.
const MOST_STAGES: usize = 16;
/// The grid may take this share of the allowed error, and has to leave the rest for the nodes.
const GRID_SHARE: f64 = 0.7;

/// About the share of a pass that is left where representatives stand for the small names.
const REPRESENTATIVES_SHARE: f64 = 0.15;

/// Why a stage ended.
enum Outcome {
    Met,
    /// Another stage should follow, with what this one learnt.
    Again,
    Stalled,
    OutOfTime,
}

struct Search<'a> {
    context: &'a Context<'a>,
    goal: Goal,
    state: RefinementState<'a>,
    best: Option<Findings>,
    /// Whether the clock may end the current stage even if there are no findings yet.
    can_fall_back: bool,
    /// In nanoseconds: the most that a stage may take unless it is smooth, and what the last one planned would take beyond.
    patience: f64,
    too_dear: Option<f64>,
}

pub(super) enum Ending {
    /// The best findings, with the reason if they fall short of the tolerance.
    Found(Box<Findings>, Option<String>),
    /// The time ran out before there were any.
    Nothing,
    /// The next stage would take these nanoseconds.
    GaveWay(f64),
}

/// It gives way where a grid that is not smooth would take more than the nanoseconds of `patience`.
pub(super) fn run(context: &Context, patience: f64) -> Result<Ending, Error> {
    let goal = Goal { tolerance: context.tolerance - context.model_error(), pilot: false };
    let state = RefinementState::new(context);
    let mut search =
        Search { context, goal, state, best: None, can_fall_back: false, patience, too_dear: None };
    let shortfall = search.run()?;
    Ok(match (search.too_dear, search.best) {
        (Some(cost), _) => Ending::GaveWay(cost),
        (None, Some(best)) => Ending::Found(best.into(), shortfall.map(str::to_owned)),
        (None, None) => Ending::Nothing,
    })
}

pub(super) fn cost(context: &Context) -> Option<Cost> {
    let (need, rule) = RefinementState::new(context)
        .narrowed_to(PILOT_TOLERANCE)
        .need(Goal { tolerance: context.tolerance, pilot: false });
    let stage = context.planner.plan(&need, &*rule)?;
    let is_exact = stage.grid.resolution == Resolution::Exact;
    let is_smooth = stage.grid.resolution == Resolution::Smooth;
    // The planner counts every name, though on a smooth grid representatives stand for most.
    let by_representatives = is_smooth && context.portfolio.representatives.is_some();
    let total = context.planner.total_cost(&stage, &need, &*rule)
        * if by_representatives { REPRESENTATIVES_SHARE } else { 1.0 };
    Some(Cost { total, per_node: stage.law.cost, is_exact, is_smooth })
}

/// The work of the last stage that kernels could take, as it looks before any pass.
pub(super) fn estimate(context: &Context) -> Estimate {
    let (need, rule) = RefinementState::new(context)
        .narrowed_to(PILOT_TOLERANCE)
        .need(Goal { tolerance: context.tolerance, pilot: false });
    let stage = context
        .planner
        .plan(&need, &*rule)
        .and_then(|stage| offload::part_for_kernels(context.portfolio, stage));
    let nanoseconds = stage.map_or(0.0, |stage| context.planner.total_cost(&stage, &need, &*rule));
    Estimate { nanoseconds, nodes: rule.node_count() }
}

impl Search<'_> {
    fn run(&mut self) -> Result<Option<&'static str>, Error> {
        let mut pilot = (!self.needs_no_pilot()).then_some(PILOT_TOLERANCE.max(self.goal.tolerance));
        for _ in 0..MOST_STAGES {
            let Some(goal) = pilot.map(|tolerance| Goal { tolerance, pilot: true }) else { break };
            let (need, mut rule) = self.state.need(goal);
            let Some(stage) = self.plan(&need, &*rule) else { break };
            if self.too_dear.is_some() {
                return Ok(None);
            }
            match self.run_stage(&stage, &mut rule, goal)? {
                Outcome::OutOfTime => return Ok(Some(OUT_OF_TIME)),
                Outcome::Again => {}
                Outcome::Met | Outcome::Stalled => pilot = self.finer_pilot(goal.tolerance),
            }
        }

        let mut outcome = self.reach(self.goal)?;
        // If a VaR may lie on either side of a wide step, that and not the tolerance makes the grid large.
        let on_a_step = |best: &Findings| best.levels.iter().any(|level| level.var_figure.miss(1.0) > 0.5);
        let query = self.context.query;
        if outcome.is_none() {
            let takes_less = |best: &Findings| query.tolerance.is_none() || on_a_step(best);
            if query.method != MethodChoice::Auto || !self.best.as_ref().is_some_and(takes_less) {
                return Err(self.refusal().into());
            }
            for times in
                LOOSENINGS.into_iter().filter(|times| times * self.context.tolerance < PILOT_TOLERANCE)
            {
                if outcome.is_none() {
                    outcome = self.reach(Goal { tolerance: times * self.goal.tolerance, pilot: false })?;
                }
            }
            let is_met =
                self.best.as_ref().is_some_and(|best| best.miss(self.context, self.goal.tolerance) <= 1.0);
            outcome = outcome.filter(|outcome| is_met || !matches!(outcome, Outcome::Met));
        }
        Ok(match outcome {
            Some(Outcome::Met) => None,
            Some(Outcome::OutOfTime) => Some(OUT_OF_TIME),
            Some(Outcome::Again | Outcome::Stalled) | None => Some(STALLED),
        })
    }

    /// Runs stages until one ends the search. `None` if not even the first fits in memory.
    fn reach(&mut self, goal: Goal) -> Result<Option<Outcome>, Error> {
        let mut kept: Option<Arc<dyn Rule>> = None;
        for _ in 0..MOST_STAGES {
            let (need, first_rule) = self.state.need(goal);
            let mut rule = kept.as_ref().map_or(first_rule, |rule| rule.reaching(need.truncation_budget));
            let Some(stage) = self.plan(&need, &*rule) else { break };
            if self.too_dear.is_some() {
                return Ok(Some(Outcome::Stalled));
            }
            match self.run_stage(&stage, &mut rule, goal)? {
                Outcome::Again => kept = Some(rule),
                outcome => return Ok(Some(outcome)),
            }
        }
        Ok(kept.and(self.best.as_ref()).map(|_| Outcome::Stalled))
    }

    fn plan(&mut self, need: &Need, rule: &dyn Rule) -> Option<Stage> {
        let Context { planner, nodes, kernels, query, .. } = self.context;
        let stage = planner.plan(need, rule)?;
        let cost = planner.total_cost(&stage, need, rule);
        self.can_fall_back = self.best.is_none() && fallback::is_quicker(self.context, cost);
        self.too_dear = (stage.grid.resolution != Resolution::Smooth && cost > self.patience).then_some(cost);
        // A device has the arithmetic to spare.
        let interpolates = kernels.is_none() && !query.every_name;
        let interpolation =
            planner.interpolation(&stage, need, nodes.steepness_along()).filter(|_| interpolates);
        Some(Stage { interpolation, ..stage })
    }

    /// An exact law needs to know nothing beforehand, and gains little from narrow loss windows if it is quick
    /// or there is only one node.
    fn needs_no_pilot(&self) -> bool {
        let (context, (need, rule)) = (self.context, self.state.need(self.goal));
        let wanted = need.method == MethodChoice::Exact && (need.pmf || rule.node_count() == 1);
        if !wanted && rule.node_count() as f64 * context.portfolio.node_cost() > TRIVIAL / 10.0 {
            return false;
        }
        let need = Need { method: MethodChoice::Exact, ..need };
        let exact = context.planner.plan(&need, &*rule);
        exact.is_some_and(|stage| wanted || context.planner.total_cost(&stage, &need, &*rule) < TRIVIAL)
    }

    /// A tolerance between the last pilot's and the true one, if narrower loss windows would pay for it.
    fn finer_pilot(&self, last: f64) -> Option<f64> {
        let planner = &self.context.planner;
        let tolerance = (last * self.goal.tolerance).sqrt().max(last / 100.0);
        if self.context.query.pmf || last < PILOT_TOLERANCE / 200.0 || tolerance > last / 8.0 {
            return None;
        }
        let plan = |state: &RefinementState, goal: Goal| {
            let (need, rule) = state.need(goal);
            planner
                .plan(&need, &*rule)
                .map(|stage| (planner.total_cost(&stage, &need, &*rule), stage.grid.resolution))
        };
        let now = match plan(&self.state, self.goal) {
            // The work on a smooth grid goes to the names, whatever the loss windows.
            Some((cost, resolution)) if resolution == Resolution::Smooth || cost < 4.0 * TRIVIAL => {
                return None;
            }
            plan => plan.map_or(f64::INFINITY, |plan| plan.0),
        };
        let pilot = plan(&self.state, Goal { tolerance, pilot: true })?.0;
        let after = plan(&self.state.narrowed_to(tolerance), self.goal)?.0;
        (pilot + after < 0.8 * now).then_some(tolerance)
    }

    /// No method fits in memory at the tolerance. Says which tolerance would.
    fn refusal(&self) -> Violations {
        let (asked, exact) = (self.context.tolerance, self.context.query.method == MethodChoice::Exact);
        let fits = |&tolerance: &f64| {
            let (need, rule) = self.state.need(Goal { tolerance, pilot: false });
            let method = if exact { MethodChoice::Auto } else { need.method };
            self.context.planner.plan(&Need { method, ..need }, &*rule).is_some()
        };
        let looser = (1..=12).rev().map(|digits| 1.0 / 10f64.powi(digits)).filter(|&decade| decade > asked);
        let remedy = match exact.then_some(asked).into_iter().chain(looser).find(fits) {
            Some(tolerance) if exact => {
                format!("with the method auto, a tolerance of {tolerance:e} would fit")
            }
            Some(tolerance) => format!("a tolerance of {tolerance:e} would fit"),
            None if self.context.query.method == MethodChoice::Auto && !self.context.query.pmf => {
                "no tolerance would fit; choose the method importance".to_owned()
            }
            None => "no tolerance would fit; choose the method auto, and ask for no pmf".to_owned(),
        };
        let (field, grid) = match exact {
            true => (
                "method",
                format!("the exact grid, in steps of {:e},", self.context.portfolio.names.unit.amount(1.0)),
            ),
            false => ("tolerance", format!("the grid for a tolerance of {asked:e}")),
        };
        Violations::one(field, format!("{grid} would not fit in memory; {remedy}"))
    }

    /// `None` if the time runs out, which it cannot unless there is some other answer.
    fn mix(&self, stage: &Stage, rule: &dyn Rule, scope: Scope) -> Result<Option<Parts<Mixture>>, Error> {
        let is_timed = self.best.is_some() || self.can_fall_back;
        let watch = if is_timed { self.context.watch } else { self.context.watch.untimed() };
        let threads = rayon::current_num_threads().min(rule.node_count());
        let batched = self.context.kernels.as_ref().map_or(0.0, |_| offload::bytes(stage, rule, threads));
        watch.claim((stage.memory.0 + stage.memory.1 * threads as f64 + batched) as usize)?;
        let pass = || {
            if let Some(multi_state) =
                self.context.portfolio.multi_state.as_ref().filter(|_| stage.detail_from.is_none())
            {
                multi_state.prepare_tables(&stage.grid, watch)?;
            }
            match &self.context.kernels {
                None => law::mix(self.context.portfolio, stage, rule, scope, watch),
                Some(kernels) => Pass::new(self.context.portfolio, stage, rule, &**kernels, watch).mix(scope),
            }
        };
        match watch.pass(pass) {
            Err(Stop::OutOfTime) => Ok(None),
            parts => Ok(Some(parts?)),
        }
    }

    /// Measures the detail that a smooth stage misses, at ever finer scales, until what is left is small at each VaR
    /// that it roughly found. `None` if the time runs out.
    fn error_pass(
        &self,
        Findings { stage, levels, .. }: &Findings,
        goal: Goal,
    ) -> Result<Option<Stage>, Error> {
        /// The share of the allowed error that may stay hidden.
        const SHARE: f64 = 0.25;
        let (rule, grid) = (&*stage.error_passes.as_ref().expect("it has error passes").rule, &stage.grid);
        let (mut detail, mut scale) = (DiscretisationError::default(), grid.step);
        while let Some(error_pass) = self.context.planner.error_pass(stage, scale) {
            let Some(parts) = self.mix(&error_pass, rule, Scope::Whole)? else { return Ok(None) };
            detail.add(
                parts.total(rule, Mixture::empty(&error_pass.grid.windows)),
                &error_pass.grid,
                scale,
                grid,
            );
            let excess = |level: &Level| {
                let shift = (detail.hidden_near(level.var / grid.step)
                    / level.density.max(f64::MIN_POSITIVE))
                .min(DiscretisationError::hidden(scale));
                shift / (SHARE * goal.tolerance * level.var_figure.scale)
            };
            let excess = levels.iter().map(excess).fold(0.0, f64::max);
            tracing::debug!(law = ?error_pass.law, step = error_pass.grid.step, excess, "error pass");
            if excess <= 1.0 {
                break;
            }
            scale /= (1.2 * excess).min(DiscretisationError::RATIO);
        }
        Ok(Some(Stage { detail: Some(detail.into()), ..stage.clone() }))
    }

    /// Sums the stage over `rule`, and refines the rule for as long as that is what the errors ask for.
    fn run_stage(&mut self, stage: &Stage, rule: &mut Arc<dyn Rule>, goal: Goal) -> Result<Outcome, Error> {
        let Some(mut parts) = self.mix(stage, &**rule, Scope::Whole)? else { return Ok(Outcome::OutOfTime) };
        let measured =
            match stage.error_passes.as_ref().map(|_| Findings::read(self.context, stage, rule, &parts)) {
                Some(Ok(rough)) => self.error_pass(&rough, goal)?,
                _ => Some(stage.clone()),
            };
        let Some(stage) = &measured else { return Ok(Outcome::OutOfTime) };
        // The next stage cannot reuse a pilot's samples, so it draws few.
        let mut pilot_refinements = 0..if rule.is_sampled() { 1 } else { PILOT_REFINEMENTS };
        loop {
            let findings = match Findings::read(self.context, stage, rule, &parts) {
                // A pilot's even nodes may lie further apart than the law at each is wide, which its error cannot show.
                Ok(findings) if goal.pilot && rule.node_count() > 1 && !rule.is_sampled() => {
                    findings.no_closer_than(goal.tolerance / 3.0)
                }
                Ok(findings) => findings,
                Err(gaps) => {
                    tracing::debug!(?gaps, "missed bracket");
                    self.state.missed_brackets.extend(gaps);
                    return Ok(Outcome::Again);
                }
            };
            let miss = |figure: &Figure| figure.miss(goal.tolerance);
            let failing: Vec<&Figure> =
                findings.figures(self.context).filter(|figure| miss(figure) > 1.0).collect();
            let coarseness = failing
                .iter()
                .map(|figure| figure.resolution / (goal.tolerance * figure.scale))
                .fold(0.0, f64::max);
            let by_nodes = failing
                .iter()
                .filter(|figure| figure.parts.is_some())
                .max_by(|a, b| miss(a).total_cmp(&miss(b)));
            let refinement = by_nodes
                .filter(|_| coarseness <= GRID_SHARE)
                .and_then(|figure| rule.refine(figure.parts.as_deref()?));
            let (met, by_truncation) = (failing.is_empty(), by_nodes.is_none());
            self.keep(findings, met && !goal.pilot);
            let rings =
                goal.pilot && stage.grid.resolution == Resolution::Smooth && coarseness > RINGING_PILOT;
            if rings && self.state.refine_grid(stage, coarseness) {
                return Ok(Outcome::Again);
            }
            if met || (goal.pilot && (refinement.is_none() || pilot_refinements.next().is_none())) {
                return Ok(Outcome::Met);
            }
            let Some(refinement) = refinement else {
                let mended = (coarseness > GRID_SHARE && self.state.refine_grid(stage, coarseness))
                    || (by_truncation && self.state.truncate_less(stage));
                return Ok(if mended { Outcome::Again } else { Outcome::Stalled });
            };
            let Some(fresh) = self.mix(stage, &*refinement.rule, Scope::Fresh)? else {
                return Ok(Outcome::OutOfTime);
            };
            (parts, *rule) = (fresh.with_carried(&parts, &refinement.carries), refinement.rule);
        }
    }

    /// Learns from the findings, and keeps them if they are the best so far.
    fn keep(&mut self, findings: Findings, last: bool) {
        let (context, Findings { stage, rule, .. }) = (self.context, &findings);
        let miss = findings.miss(context, context.tolerance);
        let (grid, step, nodes) = (stage.grid.resolution, stage.grid.step, rule.node_count());
        let Stage { law, truncation_budget, interpolation, .. } = &stage;
        tracing::debug!(
            ?law,
            ?grid,
            step,
            truncation_budget,
            ?interpolation,
            rule = rule.name(),
            nodes,
            miss,
            "pass"
        );
        self.state.learn(&findings);
        if last || self.best.as_ref().is_none_or(|best| miss <= best.miss(context, context.tolerance)) {
            if !last || context.query.needs_attribution() {
                context.problem.tell(&findings.answer(context));
            }
            self.best = Some(findings);
        }
    }
}
