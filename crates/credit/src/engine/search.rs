//! Refines until the tolerance is met.
//!
//! A rough pilot finds where each VaR lies. Later stages keep the law in full only there. After each
//! pass the largest error says what comes next: more nodes, a finer grid, or less truncation.

use super::Task;
use super::findings::Findings;
use crate::error::{Error, Violations};
use crate::method::Resolution;
use crate::pass::{Stop, law};
use crate::planner::{Need, Stage};
use crate::query::MethodChoice;
use crate::reading::Figure;
use lossfold_numerics::cubature::{Rule, Scope};
use std::sync::Arc;

const PILOT_TOLERANCE: f64 = 0.03;
/// A pilot only has to point the way, so it gets this many refinements of its rule at most.
const PILOT_REFINEMENTS: usize = 3;
/// Work of fewer nanoseconds than this is not worth preparing with a pilot.
const TRIVIAL: f64 = 3e5;
/// Less truncation than this cannot show in double precision, even at a tie.
const LEAST_SLACK: f64 = 1e-26;
/// Each stage mends one cause of error by a large factor, so few are ever needed.
const MOST_STAGES: usize = 16;
/// A smooth grid this fine shows each unit apart, and a finer one seldom shows more.
const UNIT_STEP: f64 = 0.005;
const EVERYTHING: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

/// What earlier stages have learnt about one tail probability.
#[derive(Clone, Copy)]
struct Lead {
    var: f64,
    span: (f64, f64),
    es: f64,
    /// If VaR is known to be the outcome of no default: a rounding noise that should do for ES.
    noise_for_es: Option<f64>,
}

/// Why a stage ended.
enum Outcome {
    Met,
    /// Another stage should follow, with what this one learnt.
    Again,
    Stalled,
    OutOfTime,
}

struct Search<'a> {
    task: &'a Task<'a>,
    leads: Vec<Lead>,
    /// Stretches in which a VaR turned up against expectation.
    surprises: Vec<(f64, f64)>,
    /// Bounds that earlier stages at this tolerance have shown to be needed.
    most_noise: f64,
    most_smooth_step: f64,
    most_slack: f64,
    best: Option<Findings>,
}

/// The best findings, with the reason if they fall short of the tolerance.
pub(super) fn run(task: &Task) -> Result<(Findings, Option<String>), Error> {
    let mut search = Search::new(task);
    let shortfall = search.run()?;
    Ok((search.best.expect("the first answer is not timed"), shortfall.map(str::to_owned)))
}

impl<'a> Search<'a> {
    fn new(task: &'a Task<'a>) -> Self {
        let (mean, deviation) = (task.moments.mean, task.moments.deviation);
        let lead = |&tail: &f64| {
            // Cantelli's inequality, with room for the error of the deviation.
            let (odds, spread) =
                (((1.0 - tail) / tail).sqrt(), 1.1 * deviation + task.moments.deviation_error + 1.0);
            let share = -lossfold_numerics::normal::quantile(tail) / task.scenarios.radius;
            let var = (mean + share * (task.scenarios.loss - mean))
                .clamp(task.portfolio.names.least, task.portfolio.names.most);
            Lead { var, span: (mean - spread / odds, mean + spread * odds), es: var, noise_for_es: None }
        };
        let leads = task.tails.iter().map(lead).collect();
        Self {
            task,
            leads,
            surprises: Vec::new(),
            most_noise: f64::INFINITY,
            most_smooth_step: f64::INFINITY,
            most_slack: 1.0,
            best: None,
        }
    }

    fn run(&mut self) -> Result<Option<&'static str>, Error> {
        const OUT_OF_TIME: &str =
            "The time limit ended before the tolerance was met. The stated errors hold.";
        const STALLED: &str = "The tolerance could not be met: a confidence may sit on a step of the distribution, or the tolerance is finer than this method can show. The stated errors hold.";
        let task = self.task;
        let mut pilot = (!self.needs_no_pilot()).then_some(PILOT_TOLERANCE.max(task.tolerance));
        while let Some(tolerance) = pilot {
            let (need, rule) = self.prepare(tolerance, true, &self.leads);
            let Some(stage) = task.planner.plan(&need, &*rule) else { break };
            if let Outcome::OutOfTime = self.run_stage(&stage, &mut rule.clone(), tolerance, true)? {
                return Ok(Some(OUT_OF_TIME));
            }
            pilot = if self.best.is_none() && self.surprises.len() < MOST_STAGES * task.tails.len() {
                pilot
            } else {
                self.second_pilot(tolerance)
            };
        }

        let mut kept: Option<Arc<dyn Rule>> = None;
        for _ in 0..MOST_STAGES {
            let (need, first_rule) = self.prepare(task.tolerance, false, &self.leads);
            let mut rule = kept.as_ref().map_or(first_rule, |rule| rule.reaching(need.slack));
            let Some(stage) = task.planner.plan(&need, &*rule) else {
                if kept.is_some() && self.best.is_some() {
                    break;
                }
                return self.give_up();
            };
            match self.run_stage(&stage, &mut rule, task.tolerance, false)? {
                Outcome::Met => return Ok(None),
                Outcome::OutOfTime => return Ok(Some(OUT_OF_TIME)),
                Outcome::Stalled => break,
                Outcome::Again => kept = Some(rule),
            }
        }
        if self.best.is_none() { self.give_up() } else { Ok(Some(STALLED)) }
    }

    fn cost(&self, tolerance: f64, pilot: bool, leads: &[Lead]) -> Option<(f64, Stage)> {
        let (need, rule) = self.prepare(tolerance, pilot, leads);
        self.task
            .planner
            .plan(&need, &*rule)
            .map(|stage| (self.task.planner.total_cost(&stage, &need, &*rule), stage))
    }

    /// An exact law needs to know nothing beforehand, and gains little from a focus if it is quick
    /// or there is only one node.
    fn needs_no_pilot(&self) -> bool {
        let task = self.task;
        let (need, rule) = self.prepare(task.tolerance, false, &self.leads);
        let wanted = task.query.method == MethodChoice::Exact && (task.query.pmf || rule.node_count() == 1);
        if !wanted && (rule.node_count() * task.portfolio.names.len()) as f64 > TRIVIAL / 10.0 {
            return false;
        }
        let exact = task.planner.plan(&Need { method: MethodChoice::Exact, ..need.clone() }, &*rule);
        exact.is_some_and(|stage| wanted || task.planner.total_cost(&stage, &need, &*rule) < TRIVIAL)
    }

    /// A tolerance between the pilot's and the true one, if the narrower focus would pay for it.
    fn second_pilot(&self, first: f64) -> Option<f64> {
        let task = self.task;

        let tolerance = (first * task.tolerance).sqrt().max(first / 100.0);
        if self.best.is_none() || task.query.pmf || first < PILOT_TOLERANCE / 200.0 || tolerance > first / 8.0
        {
            return None;
        }
        let narrowed = |lead: &Lead| {
            let room = 0.5 * tolerance * task.planner.scale(lead.var);
            Lead { span: (lead.span.0.max(lead.var - room), lead.span.1.min(lead.var + room)), ..*lead }
        };
        let now = self.cost(task.tolerance, false, &self.leads);
        // The work on a smooth grid goes to the names, whatever the focus.
        let smooth = now.as_ref().is_some_and(|plan| plan.1.grid.resolution == Resolution::Smooth);
        let now = now.map_or(f64::INFINITY, |plan| plan.0);
        if smooth || now < 4.0 * TRIVIAL {
            return None;
        }
        let after = self.cost(task.tolerance, false, &self.leads.iter().map(narrowed).collect::<Vec<_>>())?.0;
        (self.cost(tolerance, true, &self.leads)?.0 + after < 0.8 * now).then_some(tolerance)
    }

    /// No method fits in memory at the tolerance.
    fn give_up(&self) -> Result<Option<&'static str>, Error> {
        let task = self.task;
        let step_in_doubt =
            |best: &Findings| best.levels.iter().any(|level| level.var_figure.miss(1.0) > 0.5);
        if task.query.method == MethodChoice::Auto && self.best.as_ref().is_some_and(step_in_doubt) {
            return Ok(Some(
                "A confidence sits on a wide step of the distribution, and the side could not be told. The stated errors span the step.",
            ));
        }
        let automatic = task.query.method == MethodChoice::Exact;
        let fits = |&tolerance: &f64| {
            let (need, rule) = self.prepare(tolerance, false, &self.leads);
            task.planner
                .plan(
                    &Need { method: if automatic { MethodChoice::Auto } else { need.method }, ..need },
                    &*rule,
                )
                .is_some()
        };
        let decades = (1..=12).rev().map(|digits| 1.0 / 10f64.powi(digits));
        let fitting = automatic
            .then_some(task.tolerance)
            .into_iter()
            .chain(decades.filter(|&decade| decade > task.tolerance))
            .find(fits);
        let (field, grid) = match automatic {
            true => (
                "method",
                format!("the exact grid, in steps of {:e},", task.portfolio.names.unit.amount(1.0)),
            ),
            false => ("tolerance", format!("the grid for a tolerance of {:e}", task.tolerance)),
        };
        let remedy = match fitting {
            Some(tolerance) if automatic => {
                format!("with the method auto, a tolerance of {tolerance:e} would fit")
            }
            Some(tolerance) => format!("a tolerance of {tolerance:e} would fit"),
            None => "no tolerance would fit; choose the method auto, and ask for no pmf".to_owned(),
        };
        Err(Violations::one(field, format!("{grid} would not fit in memory; {remedy}")).into())
    }

    fn prepare(&self, tolerance: f64, pilot: bool, leads: &[Lead]) -> (Need, Arc<dyn Rule>) {
        let (task, query, names) = (self.task, self.task.query, &self.task.portfolio.names);
        // Before any pass, a rough VaR near zero must not ask for a fine grid.
        let scale = |loss: f64| {
            task.planner.scale(loss).max(if self.best.is_none() && pilot {
                task.moments.deviation
            } else {
                0.0
            })
        };
        let points = || task.points.iter().copied().filter(|point| (names.least..names.most).contains(point));
        let (sampled, small) = (task.nodes.is_sampled(), names.len() <= 500);

        // Sampling error is the dearest to lessen, so it gets the most room. Truncation is cheap,
        // and on a small book all but free.
        let grid_share = if sampled { 0.3 } else { 0.6 };
        let truncation_share = if sampled || pilot || !small { 1e-2 } else { 1e-3 };
        let slack_at = |(&tail, lead): (&f64, &Lead)| {
            f64::min(tail, 1.0 - tail) * (scale(lead.es) / (names.most - lead.var).max(1.0)).clamp(1e-9, 1.0)
        };
        let mut slack =
            tolerance * truncation_share * task.tails.iter().zip(leads).map(slack_at).fold(1.0, f64::min);
        if !pilot {
            slack = slack.min(self.most_slack).min(if query.pmf && small { 1e-12 } else { 1.0 });
        }
        if query.sensitivities {
            // A derivative to a small PD weighs states that are as rare as that PD.
            let rarest = task
                .portfolio
                .book
                .pds
                .iter()
                .map(|pd| pd.min(1.0 - pd))
                .filter(|&pd| pd > 0.0)
                .fold(1.0, f64::min);
            slack = slack.min(1e-3 * task.tails[0] * rarest);
        }
        let slack = slack.max(LEAST_SLACK);

        let around = |lead: &Lead| {
            let margin = (2.0 * tolerance * scale(lead.var))
                .max(if sampled { 0.5 } else { 0.1 } * (lead.span.1 - lead.span.0));
            let rise = lead.var - task.moments.mean;
            match self.best {
                Some(_) => (lead.span.0 - margin, lead.span.1 + margin),
                // Where many names share the loss the scenario's guess is good, and a surprise only costs a pass.
                None if pilot && rise > task.moments.deviation && task.planner.is_granular() => {
                    (lead.var - 0.25 * rise, lead.var + 0.25 * rise)
                }
                None => lead.span,
            }
        };
        let focus = leads
            .iter()
            .map(around)
            .chain(self.surprises.iter().copied())
            .chain(points().map(|point| (point, point + 1.0)));
        let mut places: Vec<f64> = leads
            .iter()
            .map(|lead| lead.var)
            .chain(points())
            .chain(query.pmf.then_some(task.moments.mean))
            .collect();
        places.sort_by(f64::total_cmp);
        let noise_at = |lead: &Lead| {
            lead.noise_for_es.map_or(grid_share * tolerance * scale(lead.var), |noise| {
                noise.max(grid_share * tolerance * scale(lead.es))
            })
        };
        let noise =
            leads.iter().map(noise_at).chain(points().map(|point| grid_share * tolerance * scale(point)));
        let need = Need {
            method: if pilot { MethodChoice::Auto } else { query.method },
            tolerance,
            focus: if query.pmf { vec![EVERYTHING] } else { focus.collect() },
            places,
            noise: noise.fold(self.most_noise, f64::min),
            smooth_step: self.most_smooth_step,
            slack,
            pmf: query.pmf,
            gradient: query.needs_attribution() && (!pilot || self.best.is_none()),
            patience: match (pilot, query.pmf || !task.points.is_empty()) {
                (true, _) => TRIVIAL,
                (false, false) => 10.0 * TRIVIAL,
                (false, true) => 1000.0 * TRIVIAL,
            },
        };
        let least_scale = leads.iter().map(|lead| scale(lead.var)).fold(f64::INFINITY, f64::min);
        (need, task.nodes.for_law(tolerance, least_scale, slack, pilot))
    }

    /// Sums the stage over `rule`, and refines the rule for as long as that is what the errors ask for.
    fn run_stage(
        &mut self,
        stage: &Stage,
        rule: &mut Arc<dyn Rule>,
        tolerance: f64,
        pilot: bool,
    ) -> Result<Outcome, Error> {
        let task = self.task;
        let mix = |search: &Self, rule: &dyn Rule, scope| {
            let watch = if search.best.is_some() { task.watch } else { task.watch.untimed() };
            match law::mix(task.portfolio, stage, rule, scope, watch) {
                Err(Stop::OutOfTime) => Ok(None),
                parts => parts.map(Some),
            }
        };
        let Some(mut parts) = mix(self, &**rule, Scope::Whole)? else { return Ok(Outcome::OutOfTime) };
        for refinements in 0.. {
            let findings = match Findings::read(task, stage, rule, &parts) {
                Ok(findings) => findings,
                Err(gaps) => {
                    self.surprises.extend(gaps);
                    break;
                }
            };
            let failing: Vec<&Figure> =
                findings.figures(task).filter(|figure| figure.miss(tolerance) > 1.0).collect();
            let worst = failing.iter().max_by(|a, b| a.miss(tolerance).total_cmp(&b.miss(tolerance)));
            let coarseness = failing
                .iter()
                .map(|figure| figure.resolution / (tolerance * figure.scale))
                .fold(0.0, f64::max);
            // The grid may take most of the allowed error, but has to leave some for the nodes.
            let too_coarse = coarseness > 0.7;
            let by_nodes = failing
                .iter()
                .filter(|figure| figure.parts.is_some())
                .max_by(|a, b| a.miss(tolerance).total_cmp(&b.miss(tolerance)));
            let refinement =
                by_nodes.filter(|_| !too_coarse).and_then(|figure| rule.refine(figure.parts.as_deref()?));
            let (met, by_truncation) = (worst.is_none(), by_nodes.is_none());
            self.keep(findings, met && !pilot);
            if met
                || (pilot
                    && (refinement.is_none()
                        || refinements == if rule.is_sampled() { 1 } else { PILOT_REFINEMENTS }))
            {
                return Ok(Outcome::Met);
            }
            let Some(refinement) = refinement else {
                return Ok(self.mend(stage, coarseness, too_coarse, by_truncation));
            };
            let Some(fresh) = mix(self, &*refinement.rule, Scope::Fresh)? else {
                return Ok(Outcome::OutOfTime);
            };
            (parts, *rule) = (fresh.with_carried(&parts, &refinement.carries), refinement.rule);
        }
        Ok(Outcome::Again)
    }

    /// Tightens the bound for the next stage that addresses the cause of the error.
    fn mend(&mut self, stage: &Stage, coarseness: f64, too_coarse: bool, by_truncation: bool) -> Outcome {
        match stage.grid.resolution {
            Resolution::Rounded { noise } if too_coarse => {
                self.most_noise = noise as f64 * stage.grid.step * (0.4 / coarseness).max(0.01)
            }
            // A smooth law gains many digits from one halving. If that was not enough, it has atoms.
            Resolution::Smooth
                if too_coarse && self.most_smooth_step.is_infinite() && stage.grid.step > 1.0 =>
            {
                self.most_smooth_step = stage.grid.step / 2.0
            }
            Resolution::Smooth if too_coarse => {
                let finer = stage.grid.step * (0.4 / coarseness).clamp(1.0 / 16.0, 0.5);
                self.most_smooth_step =
                    if stage.grid.step > UNIT_STEP { finer.max(UNIT_STEP) } else { finer };
            }
            _ if by_truncation && stage.slack > LEAST_SLACK => self.most_slack = stage.slack * 1e-6,
            _ => return Outcome::Stalled,
        }
        Outcome::Again
    }

    /// Learns from the findings, and keeps them if they are the best so far.
    fn keep(&mut self, findings: Findings, last: bool) {
        let task = self.task;
        let noise = match findings.stage.grid.resolution {
            Resolution::Rounded { noise } => noise as f64 * findings.stage.grid.step,
            _ => 0.0,
        };
        for (lead, level) in self.leads.iter_mut().zip(&findings.levels) {
            let spare = 0.3 * task.tolerance * level.es_figure.scale
                / level.es_figure.resolution.max(f64::MIN_POSITIVE);
            let noise_for_es = (level.span == (0.0, 0.0)).then_some(noise * spare.min(1.0));
            // A span that runs out of the focus says less than the one that the focus came from.
            let span =
                (level.span.0.max(lead.span.0.min(level.var)), level.span.1.min(lead.span.1.max(level.var)));
            *lead = Lead { var: level.var, span, es: level.es, noise_for_es };
        }
        self.surprises.clear();
        let miss = findings.miss(task, task.tolerance);
        let Findings { stage, rule, .. } = &findings;
        tracing::debug!(law = ?stage.law, grid = ?stage.grid.resolution, step = stage.grid.step, slack = stage.slack, rule = rule.name(), nodes = rule.node_count(), miss, "pass");
        if last || self.best.as_ref().is_none_or(|best| miss <= best.miss(task, task.tolerance)) {
            if !last || task.query.needs_attribution() {
                task.watch.monitor.estimate(&findings.answer(task));
            }
            self.best = Some(findings);
        }
    }
}
