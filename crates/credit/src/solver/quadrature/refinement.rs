//! What the stages so far have learnt, and what the next one must therefore deliver.

use super::Context;
use super::findings::Findings;
use crate::model::grid::Resolution;
use crate::query::MethodChoice;
use crate::solver::quadrature::planner::{Need, SMALL_BOOK, Stage};
use lossfold_numerics::cubature::Rule;
use lossfold_numerics::normal;
use std::sync::Arc;

/// Work of fewer nanoseconds than this is not worth preparing with a pilot.
pub const TRIVIAL: f64 = 3e5;
/// Less truncation than this cannot show in double precision, even at a tie.
const LEAST_TRUNCATION: f64 = 1e-26;
/// A smooth grid this fine shows each unit apart, and a finer one seldom shows more.
const UNIT_STEP: f64 = 0.005;
/// Fine detail is measured on the rule of a pilot at this tolerance.
const ERROR_PASS_TOLERANCE: f64 = 0.03;

/// The accuracy that a stage aims at.
#[derive(Clone, Copy)]
pub struct Goal {
    pub tolerance: f64,
    /// A pilot only points the way, and may use any method.
    pub pilot: bool,
}

/// What is known of the measures at one tail probability, in units.
#[derive(Clone, Copy)]
struct QuantileBracket {
    var: f64,
    span: (f64, f64),
    es: f64,
    /// If VaR is known to be the outcome of no default: a rounding noise that should do for ES.
    noise_for_es: Option<f64>,
}

#[derive(Clone)]
pub(super) struct RefinementState<'a> {
    context: &'a Context<'a>,
    brackets: Vec<QuantileBracket>,
    /// Whether the brackets come from a pass, and are not just guesses.
    informed: bool,
    /// Stretches in which a VaR turned up against expectation.
    pub missed_brackets: Vec<(f64, f64)>,
    /// Bounds that earlier stages have shown to be needed.
    most_noise: f64,
    most_smooth_step: f64,
    most_truncation: f64,
}

impl<'a> RefinementState<'a> {
    pub fn new(context: &'a Context<'a>) -> Self {
        let (names, moments) = (&context.portfolio.names, context.moments);
        let bracket = |&tail: &f64| {
            // Cantelli's inequality, with room for the error of the deviation.
            let odds = ((1.0 - tail) / tail).sqrt();
            let reach = 1.1 * moments.deviation + moments.deviation_error + 1.0;
            let span = (moments.mean - reach / odds, moments.mean + reach * odds);
            let var = context.planner.rough_loss(-normal::quantile(tail)).clamp(names.least, names.most);
            QuantileBracket { var, span, es: var, noise_for_es: None }
        };
        let brackets = context.tails.iter().map(bracket).collect();
        Self {
            context,
            brackets,
            informed: false,
            missed_brackets: Vec::new(),
            most_noise: f64::INFINITY,
            most_smooth_step: f64::INFINITY,
            most_truncation: 1.0,
        }
    }

    /// What these would be after a pilot at `tolerance`.
    pub fn narrowed_to(&self, tolerance: f64) -> Self {
        let mut narrowed = self.clone();
        for QuantileBracket { var, span, .. } in &mut narrowed.brackets {
            let room = 0.5 * tolerance * self.context.planner.scale(*var);
            // A first guess of VaR can lie outside the span that must hold it.
            let centre = var.max(span.0).min(span.1);
            *span = (span.0.max(centre - room), span.1.min(centre + room));
        }
        narrowed
    }

    pub fn learn(&mut self, findings: &Findings) {
        let noise = match findings.stage.grid.resolution {
            Resolution::Rounded { noise } => noise as f64 * findings.stage.grid.step,
            _ => 0.0,
        };
        for (bracket, level) in self.brackets.iter_mut().zip(&findings.levels) {
            let figure = &level.es_figure;
            let spare =
                0.3 * self.context.tolerance * figure.scale / figure.resolution.max(f64::MIN_POSITIVE);
            let noise_for_es = (level.span == (0.0, 0.0)).then_some(noise * spare.min(1.0));
            // A span that runs out of the loss window says less than the one that the window came from.
            let before = (bracket.span.0.min(level.var), bracket.span.1.max(level.var));
            let span = (level.span.0.max(before.0), level.span.1.min(before.1));
            *bracket = QuantileBracket { var: level.var, span, es: level.es, noise_for_es };
        }
        self.informed = true;
        self.missed_brackets.clear();
    }

    /// Asks for a finer grid than a stage had, whose error was `coarseness` times the allowed one.
    /// False if there is none.
    pub fn refine_grid(&mut self, stage: &Stage, coarseness: f64) -> bool {
        let (step, shrink) = (stage.grid.step, 0.4 / coarseness);
        match stage.grid.resolution {
            Resolution::Exact => return false,
            Resolution::Rounded { noise } => self.most_noise = noise as f64 * step * shrink.max(0.01),
            // A smooth law gains many digits from one halving. If that was not enough, it has atoms.
            Resolution::Smooth if self.most_smooth_step.is_infinite() && step > 1.0 => {
                self.most_smooth_step = step / 2.0
            }
            Resolution::Smooth => {
                let finer = step * shrink.clamp(1.0 / 16.0, 0.5);
                self.most_smooth_step = if step > UNIT_STEP { finer.max(UNIT_STEP) } else { finer };
            }
        }
        true
    }

    /// Asks for less truncation than a stage had. False if that could not help.
    pub fn truncate_less(&mut self, stage: &Stage) -> bool {
        self.most_truncation = stage.truncation_budget * 1e-6;
        stage.truncation_budget > LEAST_TRUNCATION
    }

    /// What a stage has to deliver, and the rule to start it with.
    pub fn need(&self, goal: Goal) -> (Need, Arc<dyn Rule>) {
        let (context, query) = (self.context, self.context.query);
        let vars = self.brackets.iter().map(|bracket| bracket.var);
        let mut places: Vec<f64> =
            vars.clone().chain(self.points()).chain(query.pmf.then_some(context.moments.mean)).collect();
        places.sort_by(f64::total_cmp);
        let (truncation_budget, least_scale) = (
            self.truncation_budget(goal),
            vars.map(|var| self.scale(var, goal)).fold(f64::INFINITY, f64::min),
        );
        let has_error_passes = context.portfolio.multi_state.is_some();
        let need = Need {
            method: if goal.pilot { MethodChoice::Auto } else { query.method },
            tolerance: goal.tolerance,
            loss_windows: if query.pmf {
                vec![(f64::NEG_INFINITY, f64::INFINITY)]
            } else {
                self.loss_windows(goal)
            },
            places,
            noise: self.noise(goal),
            smooth_step: self.most_smooth_step,
            truncation_budget,
            tail: context.tails.rarest(),
            error_passes: has_error_passes
                .then(|| context.nodes.for_law(ERROR_PASS_TOLERANCE, least_scale, truncation_budget, true)),
            pmf: query.pmf,
            gradient: query.needs_attribution() && !(goal.pilot && self.informed),
            every_name: context.kernels.is_some() || query.every_name,
            patience: match (goal.pilot, query.pmf || !context.points.is_empty()) {
                (true, _) => TRIVIAL,
                (false, false) => 10.0 * TRIVIAL,
                (false, true) => 1000.0 * TRIVIAL,
            },
        };
        let rule = context.nodes.for_law(goal.tolerance, least_scale, need.truncation_budget, goal.pilot);
        (need, rule)
    }

    /// Before any pass, a rough VaR near zero must not ask a pilot for a fine grid.
    fn scale(&self, loss: f64, goal: Goal) -> f64 {
        let least = if goal.pilot && !self.informed { self.context.moments.deviation } else { 0.0 };
        self.context.planner.scale(loss).max(least)
    }

    /// The losses of `cdf_at` whose probabilities are not plain.
    fn points(&self) -> impl Iterator<Item = f64> {
        let names = &self.context.portfolio.names;
        self.context.points.iter().copied().filter(|point| (names.least..names.most).contains(point))
    }

    fn loss_windows(&self, goal: Goal) -> Vec<(f64, f64)> {
        let context = self.context;
        let around = |&QuantileBracket { var, span, .. }: &QuantileBracket| {
            let rise = var - context.moments.mean;
            if self.informed {
                let doubt = if context.nodes.is_sampled() { 0.5 } else { 0.1 } * (span.1 - span.0);
                let margin = doubt.max(2.0 * goal.tolerance * self.scale(var, goal));
                (span.0 - margin, span.1 + margin)
            } else if goal.pilot && rise > context.moments.deviation && context.planner.is_granular() {
                // Where many names share the loss the guess is good, and a missed bracket only costs a pass.
                (var - 0.25 * rise, var + 0.25 * rise)
            } else {
                span
            }
        };
        let points = self.points().map(|point| (point, point + 1.0));
        self.brackets.iter().map(around).chain(self.missed_brackets.iter().copied()).chain(points).collect()
    }

    /// How far rounding to a grid may move a loss.
    fn noise(&self, goal: Goal) -> f64 {
        // Sampling error is the dearest to lessen, so it is left the most room.
        let share = if self.context.nodes.is_sampled() { 0.3 } else { 0.6 };
        let at = |loss: f64| share * goal.tolerance * self.scale(loss, goal);
        let for_bracket = |bracket: &QuantileBracket| {
            bracket.noise_for_es.map_or(at(bracket.var), |noise| noise.max(at(bracket.es)))
        };
        self.brackets.iter().map(for_bracket).chain(self.points().map(at)).fold(self.most_noise, f64::min)
    }

    /// The probability that truncation may leave out.
    fn truncation_budget(&self, goal: Goal) -> f64 {
        let (context, names) = (self.context, &self.context.portfolio.names);
        let small = names.count() <= SMALL_BOOK && !goal.pilot;
        let share = if small && !context.nodes.is_sampled() { 1e-3 } else { 1e-2 };
        // What is left out may lose as much as the whole book, and so counts for more in ES.
        let for_bracket = |(&tail, bracket): (&f64, &QuantileBracket)| {
            let leverage = (names.most - bracket.var).max(1.0) / self.scale(bracket.es, goal);
            f64::min(tail, 1.0 - tail) / leverage.clamp(1.0, 1e9)
        };
        let mut truncation_budget = goal.tolerance
            * share
            * context.tails.iter().zip(&self.brackets).map(for_bracket).fold(1.0, f64::min);
        if context.query.pmf && small {
            truncation_budget = truncation_budget.min(1e-12);
        }
        if context.query.sensitivities {
            // A derivative to a small PD weighs states that are as rare as that PD.
            let chances = context.portfolio.book.pds.iter().map(|pd| pd.min(1.0 - pd));
            truncation_budget = truncation_budget
                .min(1e-3 * context.tails[0] * chances.filter(|&chance| chance > 0.0).fold(1.0, f64::min));
        }
        truncation_budget.min(self.most_truncation).max(LEAST_TRUNCATION)
    }
}
