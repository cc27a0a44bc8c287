//! Asks the attribution pass for what the query needs, and turns its sums into each position's figures.

mod derivative_errors;
mod errors;
mod payoffs;
mod sums;

use super::findings::Findings;
use super::{Context, sensitivities};
use crate::book::Correlation;
use crate::measure::uncertainty::{Means, add_up_to};
use crate::measure::{Answer, Measures, Pair};
use crate::solver::in_time;
use crate::solver::quadrature::pass::Portfolio;
use errors::Errors;
use lossfold_run::Error;
use payoffs::{Payoffs, Slots};
use sums::{Attributed, Of};

/// With fewer names than this in play, each set of defaults that adds up to VaR counts.
const FEW_NAMES: f64 = 5.0;

pub(super) fn add_to(answer: &mut Answer, context: &Context, findings: &Findings) -> Result<(), Error> {
    let (query, book) = (context.query, context.portfolio.book);
    let payoffs = Payoffs::new(context, findings);
    context.watch.claim(sums::bytes(context, findings, &payoffs))?;
    let attributed = in_time::run(answer, query, context.watch, context.earlier_passes, |watch, work| {
        Attributed::new(context, findings, &payoffs, work, watch)
    })?;
    for (measures, slots) in answer.measures.iter_mut().zip(&payoffs.slots) {
        fill(measures, &attributed, slots);
    }

    if attributed.is_thinned {
        answer.warnings.push(in_time::SHORTENED.to_owned());
    }
    if query.contributions
        && query.smoothing.is_none()
        && !book.has_random_lgd()
        && payoffs.slots.iter().any(|slots| slots.names_in_play < FEW_NAMES)
    {
        answer.warnings.push(crate::solver::ERRATIC.to_owned());
    }
    if query.sensitivities
        && book.loadings.correlation == Correlation::CommonRho
        && book.loadings.systematic[0] == 0.0
    {
        answer
            .warnings
            .push("The sensitivity to rho is not computed at 0. Give a small rho such as 1e-6.".to_owned());
    }
    Ok(())
}

/// Adds what was asked for at one confidence.
fn fill(measures: &mut Measures, attributed: &Attributed, slots: &Slots) {
    let (query, portfolio) = (attributed.context.query, attributed.context.portfolio);
    let means = |at_var: usize, of: Of| [at_var, slots.tail].map(|slot| attributed.means(slot, of));
    let errors = attributed.tells_errors(slots).then(|| Errors::new(attributed, slots));
    if let Some(at_var) = slots.near.or(slots.band).filter(|_| query.contributions) {
        let mut means = means(at_var, Of::Loss);
        let mut sources = errors.as_ref().map(|errors| errors.of_means(at_var, &means, Of::Loss));
        if attributed.is_thinned {
            // The measures come from a finer rule than these means, which would therefore miss them.
            let smoothed = measures.smoothed_value_at_risk.filter(|_| slots.near.is_none());
            let totals = [smoothed.unwrap_or(measures.value_at_risk), measures.expected_shortfall];
            for (measure, (means, total)) in means.iter_mut().zip(totals).enumerate() {
                let gaps = add_up_to(total, &mut means.net);
                sources
                    .iter_mut()
                    .for_each(|sources| sources[measure].add_bound(|position| gaps[position].abs()));
            }
        }
        measures.contribution_errors = sources.map(|sources| errors::joined(sources, portfolio.book));
        measures.contributions = pairs(&means);
    }
    if let Some((band, derivatives)) = slots.band.zip(slots.derivatives) {
        let means = means(band, Of::Defaults);
        let sums = [0, 1].map(|measure| &attributed.total.differentiated[derivatives + measure]);
        let mut found = sensitivities::of(portfolio, sums, pairs(&means));
        found.errors = errors.as_ref().map(|errors| errors.of_derivatives(&found, &means).into());
        measures.sensitivities = Some(found);
    }
    if query.reverse_stress {
        let (Portfolio { book, model, .. }, totals) =
            (portfolio, &attributed.total.weighted[slots.tail].totals);
        let z: Vec<f64> = totals[1..].iter().map(|total| total / totals[0].max(f64::MIN_POSITIVE)).collect();
        measures.tail_factors = model.factors_at(&z).as_slice()[..book.factor_names().len()].to_vec();
    }
}

fn pairs([at_var, in_tail]: &[Means; 2]) -> Vec<Pair> {
    let pair = |(&value_at_risk, &expected_shortfall)| Pair { value_at_risk, expected_shortfall }.times(1.0);
    at_var.net.iter().zip(&in_tail.net).map(pair).collect()
}
