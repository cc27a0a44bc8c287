//! The losses of tranches, from the law at their ends, and each position's share in them.
//!
//! A tranche loses max(L − a, 0) − max(L − d, 0). A position's share of its expected loss is in proportion to the
//! position's mean loss in the outcomes that hit the tranche. That mean is its contribution to an ES.

use super::{Problem, answer};
use crate::backend::Backend;
use crate::measure::uncertainty::Uncertainty;
use crate::measure::{Answer, Estimate, Pair, TrancheLoss};
use crate::query::Query;
use lossfold_run::{Error, Watch};

/// The ES is taken over a tail that is wider than the chance of a hit by this share of it, or by the multiple below
/// of its error. Its confidence is then clear of the step that the attachment may lie on.
const WIDENING: f64 = 2e-3;
const WIDENING_IN_ERRORS: f64 = 4.0;
/// Contributions are seldom closer than this, whatever the tolerance.
const SHARES_TOLERANCE: f64 = 1e-3;
/// No shares are sought of a tail that is rarer than this, or that leaves out less.
const RAREST: f64 = 1e-7;

/// Takes the tranches' ends out of the answer, and puts the tranches in.
pub fn read(problem: &Problem, answer: &mut Answer) {
    let (points, excesses) =
        (answer.cdf.split_off(problem.own_points()), std::mem::take(&mut answer.excesses));
    let ends = points.chunks(2).zip(excesses[excesses.len() - points.len()..].chunks(2));
    let tranche = |(points, excesses): (&[crate::measure::CdfPoint], &[Estimate])| {
        let (low, high) = (points[0], points[1]);
        // It loses all of itself if its detachment is passed, and nothing unless it is hit.
        let width = high.loss - low.loss;
        let most = width * (low.exceedance + low.error).min(1.0);
        let least = (width * (high.exceedance - high.error)).clamp(0.0, most);
        let value = (excesses[0].value - excesses[1].value).clamp(least, most);
        let error = (excesses[0].error + excesses[1].error).min(f64::max(value - least, most - value));
        TrancheLoss {
            attachment: low.loss,
            detachment: high.loss,
            expected_loss: Estimate { value, error },
            hit_probability: Estimate { value: low.exceedance, error: low.error },
            ..TrancheLoss::default()
        }
    };
    answer.tranches = ends.map(tranche).collect();
}

pub fn add_shares(
    problem: &Problem,
    whole: &mut Answer,
    watch: Watch,
    backend: &dyn Backend,
) -> Result<(), Error> {
    let tolerance = Some(whole.plan.tolerance.max(SHARES_TOLERANCE));
    let mut left_out = 0;
    for tranche in &mut whole.tranches {
        let hit = tranche.hit_probability;
        if hit.value < RAREST || watch.check().is_err() {
            left_out += 1;
            continue;
        }
        let tail = (hit.value + (WIDENING * hit.value).max(WIDENING_IN_ERRORS * hit.error)).min(1.0 - RAREST);
        let query =
            Query { confidences: vec![1.0 - tail], contributions: true, tolerance, ..problem.query.plain() };
        let found = answer(&Problem::new(problem.book, &query)?, Watch { pieces: None, ..watch }, backend)?;
        split(tranche, tail, found);
    }
    if left_out > 0 {
        whole.warnings.push(format!(
            "{left_out} of the tranches have no shares, since they are hit less than once in ten million or the time limit ended."
        ));
    }
    watch.untimed().check()?;
    watch.clock.inspect(|clock| {
        (whole.passes, whole.cut_short) = (clock.passes(), whole.cut_short || clock.ran_out())
    });
    Ok(())
}

/// `found` has the contributions over a `tail` that is a little wider than the tranche's. What it has too much lies at VaR.
fn split(tranche: &mut TrancheLoss, tail: f64, mut found: Answer) {
    let (measures, hit, loss) = (found.measures.remove(0), tranche.hit_probability, tranche.expected_loss);
    let (surplus, doubt) =
        ((tail - hit.value) / hit.value, (hit.error + (tail - hit.value).abs()) / hit.value);
    let mean = |own: &Pair| own.expected_shortfall + surplus * (own.expected_shortfall - own.value_at_risk);
    let total: f64 = measures.contributions.iter().map(mean).sum();
    let scale = loss.value / total.max(f64::MIN_POSITIVE);
    tranche.shares = measures.contributions.iter().map(|own| scale * mean(own) + 0.0).collect();
    tranche.share_errors = measures.contribution_errors.map(|Uncertainty { modes, bounds }| {
        let mode = |mode: Vec<[f32; 2]>| {
            let own =
                |[var, es]: [f32; 2]| scale * ((1.0 + surplus) * f64::from(es) - surplus * f64::from(var));
            mode.into_iter().map(|errors| [0.0, own(errors) as f32]).collect()
        };
        let of_total = (measures.expected_shortfall_error.unwrap_or(0.0)
            + doubt * (total - measures.value_at_risk).abs())
            * scale;
        let bound = |(row, own): (usize, &Pair)| {
            let known = bounds.get(row).copied().unwrap_or_default();
            let at_var = doubt * ((own.expected_shortfall - own.value_at_risk).abs() + known.value_at_risk);
            let by_total = (mean(own) / total).abs() * (loss.error + of_total);
            Pair {
                value_at_risk: 0.0,
                expected_shortfall: scale * ((1.0 + doubt) * known.expected_shortfall + at_var) + by_total,
            }
        };
        Uncertainty {
            modes: modes.into_iter().map(mode).collect(),
            bounds: measures.contributions.iter().enumerate().map(bound).collect(),
        }
    });
}
