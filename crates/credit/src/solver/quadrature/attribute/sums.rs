//! Chooses the rule of the attribution pass, runs it, and reads each position's means from its sums.

use super::payoffs::{Payoffs, Slots};
use crate::measure::uncertainty::{Means, most_classes};
use crate::model::multi_state::{Share, Staged};
use crate::solver::quadrature::Context;
use crate::solver::quadrature::findings::Findings;
use crate::solver::quadrature::offload::Pass;
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::pass::attribution::{self, Request, Sums, Weighted};
use lossfold_numerics::cubature::{Comparison, Contrast, Linear, Rule};
use lossfold_run::{Stop, Watch};
use std::sync::Arc;

/// Contributions miss their total by up to the errors of VaR and ES together, so each may take this
/// share of the tolerance.
const ROOMY: f64 = 0.35;
/// Even nodes that miss the probability near VaR by this share are too far apart to say anything of its split.
const UNRESOLVED: f64 = 0.5;

/// What a position's mean is taken of.
#[derive(Clone, Copy, PartialEq)]
pub enum Of {
    Loss,
    /// One if it defaults, whose mean is the derivative to its loss on default.
    Defaults,
}

pub struct Attributed<'a> {
    pub context: &'a Context<'a>,
    pub findings: &'a Findings,
    pub total: Sums,
    /// Each contrast, with the sums of its class.
    pub contrasts: Vec<(Contrast, Sums)>,
    /// Whether the time limit made the rule rougher than the law's.
    pub is_thinned: bool,
    /// Whether some of the error of even nodes is not in the contrasts, and has to be taken from the law's.
    pub is_inferred: bool,
}

/// How many numbers each class of nodes keeps.
fn sums_per_class(context: &Context, findings: &Findings, payoffs: &Payoffs) -> usize {
    let Portfolio { names, model, multi_state, .. } = context.portfolio;
    let atoms = multi_state
        .as_ref()
        .map_or(names.len(), |multi_state| multi_state.tables(&findings.stage.grid).atom_count());
    atoms * payoffs.weighing.len() + names.len() * (2 + model.columns.len()) * payoffs.differentiated.len()
}

/// About the memory of the pass.
pub fn bytes(context: &Context, findings: &Findings, payoffs: &Payoffs) -> usize {
    let sums = sums_per_class(context, findings, payoffs);
    let classes = findings.rule.comparison(most_classes(sums), true).class_count();
    let threads = rayon::current_num_threads().min(findings.rule.node_count());
    findings.stage.memory.1 as usize * threads + classes * sums * size_of::<f64>()
}

/// The stated errors are those of a coarser rule, which will do here if they leave room to spare. Only the step along
/// the lines grows, so that the error across them can still be measured.
fn coarser(context: &Context, findings: &Findings, payoffs: &Payoffs) -> Option<Arc<dyn Rule>> {
    let mut widest = context.nodes.widest_steps();
    widest.iter_mut().skip(1).for_each(|across| *across = 0.0);
    // Where single names count, their derivatives change faster than the law does, and its error says too little.
    let is_sharp = payoffs.slots.iter().any(|slots| slots.lumpy.is_some() && slots.derivatives.is_some());
    let suits = !is_sharp && findings.miss_by_nodes(context) < ROOMY;
    findings.rule.coarser(&widest).filter(|rule| suits && rule.node_count() < findings.rule.node_count())
}

/// A rule with about this share of the nodes, unless the whole one will do. With `truncation_budget` it may have a
/// few times more, if its error is then known.
fn thinned(rule: &dyn Rule, share: f64, truncation_budget: bool) -> Option<Arc<dyn Rule>> {
    /// The last pass is only a part of the refinement, so this much more still takes about the time limit.
    const MULTIPLES: [f64; 3] = [1.0, 2.0, 4.0];
    for share in MULTIPLES[..if truncation_budget { MULTIPLES.len() } else { 1 }]
        .iter()
        .map(|multiple| multiple * share)
    {
        let thinned = (share < 1.0).then(|| rule.thinned(share)).flatten()?;
        if thinned.is_sampled() && !thinned.comparison(usize::MAX, true).contrasts.is_empty() {
            return Some(thinned);
        }
    }
    rule.thinned(share)
}

impl<'a> Attributed<'a> {
    /// `work` is the most that it may cost, as a multiple of the pass that gave the findings.
    pub fn new(
        context: &'a Context<'a>,
        findings: &'a Findings,
        payoffs: &Payoffs,
        work: f64,
        watch: Watch,
    ) -> Result<Self, Stop> {
        /// Work of fewer nanoseconds than this is not worth making rougher.
        const BRIEF: f64 = 2e7;
        let (stage, coarser) = (&findings.stage, coarser(context, findings, payoffs));
        // The law changes much faster along such lines than any name does, so its own error there speaks for theirs.
        let along_lines = coarser.is_none() && stage.interpolation.is_none();
        let full = coarser.unwrap_or_else(|| findings.rule.clone());
        let allowed = (work * stage.law.cost * findings.rule.node_count() as f64).max(BRIEF);
        let share = allowed / (stage.gradient.cost * payoffs.excess() * full.node_count() as f64);
        let thinned = thinned(&*full, share, work >= 1.0);
        let (is_thinned, rule) = (thinned.is_some(), thinned.unwrap_or(full));

        let (all, weighing) =
            ([&payoffs.weighing[..], &payoffs.differentiated].concat(), payoffs.weighing.len());
        let is_inferred = !along_lines && !rule.is_sampled();
        let mut attributed = Self {
            context,
            findings,
            total: Sums::default(),
            contrasts: Vec::new(),
            is_inferred,
            is_thinned,
        };
        if let Some(kernels) = &context.kernels {
            attributed.total =
                Pass::new(context.portfolio, stage, &*rule, &**kernels, watch).attribute(&all, weighing)?;
            return Ok(attributed);
        }
        // Even nodes that are too far apart to see a feature cannot report it as an error. And with representatives,
        // most of the time goes to handing each class back to the names, which are as smooth as the law is.
        let by_representatives = stage.interpolation.is_some_and(|plan| plan.representatives.is_some());
        let comparison = match (is_thinned || by_representatives) && !rule.is_sampled() {
            true => Comparison::default(),
            false => rule.comparison(most_classes(sums_per_class(context, findings, payoffs)), along_lines),
        };
        let request = Request { payoffs: &all, weighing, comparison: &comparison };
        let classes = attribution::sum(context.portfolio, stage, &*rule, request, watch)?;
        for (class, sums) in classes.into_iter().enumerate().rev() {
            let contrast = comparison.contrasts.iter().find(|contrast| contrast.class == class);
            if contrast.is_none() && attributed.total.weighted.is_empty() {
                attributed.total = sums;
                continue;
            }
            if rule.adds_to_total(class) {
                attributed.total.add(1.0, &sums);
            }
            attributed.contrasts.extend(contrast.map(|&contrast| (contrast, sums)));
        }
        Ok(attributed)
    }

    /// Whether the errors at a confidence are known.
    pub fn tells_errors(&self, slots: &Slots) -> bool {
        let (Self { context, findings, .. }, around) = (self, &self.findings.surroundings[slots.level]);
        let is_resolved = findings.rule.is_sampled() || around.near_error < UNRESOLVED;
        let mut weighed = [Some(slots.tail), slots.near, slots.band].into_iter().flatten();
        context.kernels.is_none()
            && is_resolved
            && !(self.is_thinned && self.contrasts.is_empty())
            && weighed.all(|slot| self.total.weighted[slot].totals[0] > 0.0)
    }

    /// Each position's mean, given that the loss is where a payoff weighs it.
    pub fn means(&self, slot: usize, of: Of) -> Means {
        let sums = &self.total.weighted[slot];
        self.by_position(sums, sums.totals[0], of)
    }

    /// Each position's sum over `mass`, or zero if that is.
    pub fn by_position(&self, sums: &Weighted, mass: f64, of: Of) -> Means {
        let Portfolio { book, names, multi_state, .. } = self.context.portfolio;
        let given = |sum: f64| if mass == 0.0 { 0.0 } else { sum / mass };
        if let Some(multi_state) = multi_state {
            let shares =
                Staged { layout: multi_state.layout, tables: &multi_state.tables(&self.findings.stage.grid) }
                    .shares(book, &sums.defaults);
            let each = |part: fn(&Share) -> f64| shares.iter().map(|share| given(part(share))).collect();
            return match of {
                Of::Loss => Means { net: each(|share| share.loss), gross: each(|share| share.gross) },
                Of::Defaults => Means { net: each(|share| share.defaults), gross: Vec::new() },
            };
        }
        let mut by_row = vec![0.0; book.position_count()];
        names.rows.iter().zip(&sums.defaults).for_each(|(&row, &sum)| by_row[row as usize] = given(sum));
        let mean = |(position, &loss): (usize, &f64)| {
            by_row[book.lead(position)] * if of == Of::Loss { loss } else { 1.0 }
        };
        Means { net: book.losses.iter().enumerate().map(mean).collect(), gross: Vec::new() }
    }
}
