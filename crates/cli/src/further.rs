//! What a report needs beyond the printed answer.
//!
//! The printed answer never depends on whether a report is asked for. What the page lacks is asked apart, in
//! the time that the answer has left of the limit.

use crate::connection::Connection;
use crate::page::{Extras, has_model};
use crate::time_left::TimeLeft;
use lossfold_api::Answer;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{
    ComputeDefaultRiskChargeRequest, ComputeLossDistributionRequest, ComputeSensitivitiesRequest, DrcQuery,
    DrcTerms, RiskQuery,
};
use lossfold_credit::query::MethodChoice;
use lossfold_credit::query::alternative::Alternative;
use tonic::Status;

/// A chart cannot show a finer distribution, and a finer one can take a hundred times as long as the figures.
const SKETCH_TOLERANCE: f64 = 1e-2;

struct Further<Q> {
    sketch: Option<Q>,
    positions: Option<Q>,
}

pub fn may_need_more(work: &Work) -> bool {
    matches!(work, Work::LossDistribution(_) | Work::Sensitivities(_) | Work::Drc(_))
}

/// Asks what a page on `work` needs beyond its `answer`.
pub async fn fetch(work: Work, answer: &Answer, open: &Connection, extras: &mut Extras) {
    match (work, &answer.drc) {
        (
            Work::LossDistribution(ComputeLossDistributionRequest { query: Some(query), priority })
            | Work::Sensitivities(ComputeSensitivitiesRequest { query: Some(query), priority }),
            _,
        ) => {
            let within = |query, time_limit_seconds| {
                let query = Some(RiskQuery { time_limit_seconds, ..query });
                Work::LossDistribution(ComputeLossDistributionRequest { query, priority })
            };
            let further = Further { sketch: sketch_query(&query), positions: positions_query(&query) };
            further.ask(within, TimeLeft::after(answer, query.time_limit_seconds), open, extras).await;
        }
        (Work::Drc(ComputeDefaultRiskChargeRequest { query: Some(mut query), priority }), Some(result)) => {
            // The further questions are about the same version, under the approach that the server had stored.
            query.live_book = result.audit.as_ref().and_then(|audit| audit.live_book.clone());
            query.terms.get_or_insert_default().approach.clone_from(&result.approach);
            let within = |query, time_limit_seconds| {
                let query = Some(DrcQuery { time_limit_seconds, ..query });
                Work::Drc(ComputeDefaultRiskChargeRequest { query, priority })
            };
            of_charge(&query)
                .ask(within, TimeLeft::after(answer, query.time_limit_seconds), open, extras)
                .await;
        }
        _ => {}
    }
}

impl<Q> Further<Q> {
    /// `within` gives a query's work the seconds that it may take.
    async fn ask(
        self,
        within: impl Fn(Q, Option<f64>) -> Work,
        mut left: TimeLeft,
        open: &Connection,
        extras: &mut Extras,
    ) {
        if let Some(query) = self.sketch {
            extras.sketch =
                noted("distribution", open.answer(within(query, Some(left.for_sketch()))).await, extras);
            extras.sketch.iter().for_each(|answer| left.spend(answer));
        }
        if let Some(query) = self.positions {
            extras.positions =
                noted("contributions", open.answer(within(query, Some(left.rest()))).await, extras);
        }
    }
}

/// If a further query failed, the page says so and does without it. It also says if one was cut short.
fn noted(what: &str, outcome: Result<Answer, Status>, extras: &mut Extras) -> Option<Answer> {
    let mut note = |note: String| {
        extras.told.push(note.clone());
        extras.notes.push(note);
    };
    let answer =
        outcome.map_err(|status| note(format!("The report has no {what}: {}", status.message()))).ok()?;
    let of_risk = answer.result.as_ref().map(|result| &result.audit);
    let audit = of_risk.or(answer.drc.as_ref().map(|result| &result.audit));
    if audit.and_then(Option::as_ref).is_some_and(|audit| audit.cut_short) {
        note(format!("The time limit left only a rough run for the report's {what}."));
    }
    Some(answer)
}

fn alternative(method: &str) -> Option<Alternative> {
    if let Ok(MethodChoice::Alternative(method)) = MethodChoice::named(method) { Some(method) } else { None }
}

/// A simulation or an approximation has a law of its own. All other methods have the model's, which `auto` finds soonest.
fn sketch_method(method: &str) -> String {
    alternative(method).map_or("", Alternative::name).to_owned()
}

/// The same book and model, with nothing asked about them. The page shows candidates only as measures.
fn bare(query: &RiskQuery) -> RiskQuery {
    RiskQuery {
        what_if: query.what_if.clone().filter(|trades| trades.candidate.is_empty()),
        cdf_at: Vec::new(),
        tranches: Vec::new(),
        hurdle_rate: None,
        pmf: false,
        contributions: false,
        group_by: String::new(),
        reverse_stress: false,
        paths: query.paths.filter(|_| matches!(alternative(&query.method), Some(Alternative::Simulation(_)))),
        validate: false,
        draws: 0,
        ..query.clone()
    }
}

/// Asks for each position's contribution at the highest confidence, unless `query` does.
fn positions_query(query: &RiskQuery) -> Option<RiskQuery> {
    let highest = query.confidences.iter().copied().reduce(f64::max);
    let confidences = highest.into_iter().collect();
    let attributes = !matches!(alternative(&query.method), Some(Alternative::Limit(..)));
    (attributes && (!query.contributions || !query.group_by.is_empty())).then(|| RiskQuery {
        contributions: true,
        confidences,
        ..bare(query)
    })
}

/// Asks for a distribution that is just fine enough to draw, unless `query` asks for one.
fn sketch_query(query: &RiskQuery) -> Option<RiskQuery> {
    (!query.pmf).then(|| RiskQuery {
        pmf: true,
        tolerance: Some(query.tolerance.unwrap_or(0.0).max(SKETCH_TOLERANCE)),
        method: sketch_method(&query.method),
        cubature: String::new(),
        ..bare(query)
    })
}

/// What a report needs of the internal model, unless the query asks for it: the allocation and the distribution.
fn of_charge(query: &DrcQuery) -> Further<DrcQuery> {
    let terms = query.terms.clone().unwrap_or_default();
    if !has_model(&terms) {
        return Further { sketch: None, positions: None };
    }
    let bare = || DrcQuery {
        terms: Some(DrcTerms {
            approach: "internal".to_owned(),
            three_month_equities: false,
            ..terms.clone()
        }),
        contributions: false,
        group_by: String::new(),
        subgroup_by: Vec::new(),
        limits: Vec::new(),
        largest_size: false,
        summary: false,
        stand_alone: false,
        smoothing: None,
        history: Vec::new(),
        stresses: Vec::new(),
        supervisor_pack: None,
        pmf: false,
        ..query.clone()
    };
    let sketch = || DrcQuery {
        pmf: true,
        tolerance: Some(query.tolerance.unwrap_or(0.0).max(SKETCH_TOLERANCE)),
        method: sketch_method(&query.method),
        cubature: String::new(),
        pass_limit: None,
        ..bare()
    };
    let is_allocated =
        query.contributions || (!query.group_by.is_empty() && query.what_if.is_none() && !query.summary);
    Further {
        positions: (!is_allocated).then(|| DrcQuery {
            contributions: true,
            smoothing: query.smoothing,
            ..bare()
        }),
        sketch: (!query.pmf).then(sketch),
    }
}
