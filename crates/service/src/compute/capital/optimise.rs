//! The best sizes of some candidates.

use super::{Question, accuracy};
use crate::compute::run::{Run, invalid};
use crate::compute::several::{self, Computed};
use crate::compute::task::Outcome;
use crate::compute::{numbers, request, response};
use lossfold_api::v1;
use lossfold_api::v1::risk_event::Kind;
use lossfold_capital::irb::CONFIDENCE;
use lossfold_capital::optimise::{self, Found, Optimum, Terms};
use lossfold_credit::book::rows::Rows;
use lossfold_credit::book::{Book, Sizable};
use lossfold_live::History;
use std::sync::Arc;
use tonic::Status;

/// The checks of a what-if give their faults its paths.
fn in_candidates(status: Status) -> Status {
    let mut failure = crate::status::to_failure(&status);
    failure
        .faults
        .iter_mut()
        .for_each(|fault| fault.field = fault.field.replacen("query.what_if", "query.candidates", 1));
    crate::status::of_failure(failure)
}

impl Question for v1::OptimiseQuery {
    const KIND: &str = "optimise";
    const ROW_BYTES: u64 = 700;

    fn book(&self) -> Option<&v1::Book> {
        self.book.as_ref()
    }

    fn time_limit(&mut self) -> &mut Option<f64> {
        &mut self.time_limit_seconds
    }

    fn answer(self, run: &Run, input_hash: String) -> Result<Outcome, Status> {
        let Self {
            book,
            model,
            candidates,
            confidence,
            budget,
            frontier,
            tolerance,
            time_limit_seconds,
            seed,
        } = self;
        let (rows, model, mut trades) = (
            book.unwrap_or_default(),
            request::model(model.unwrap_or_default()),
            candidates.unwrap_or_default(),
        );
        let book = Book::new(request::positions(rows.clone()), &model).map_err(invalid)?;
        let traded = trades.positions.get_or_insert_default();
        let (ids, count) = (traded.id.clone(), traded.row_count());
        let [cost, min_size, max_size] =
            numbers::named(traded, "candidates.positions", ["cost", "min_size", "max_size"])
                .map_err(invalid)?;
        if trades.candidate.is_empty() {
            let name = |row: usize| {
                ids.get(row).filter(|id| !id.is_empty()).cloned().unwrap_or_else(|| (row + 1).to_string())
            };
            trades.candidate = (0..count).map(name).collect();
        }
        let trades =
            request::checked_trades(&book, &model, trades, || Ok(Arc::new(History::new(rows.into()))))
                .map_err(in_candidates)?;
        let sizable = Sizable::new(&book, &trades).map_err(invalid).map_err(in_candidates)?;
        let (terms, confidence) = (Terms { cost, min_size, max_size }, confidence.unwrap_or(CONFIDENCE));
        let question = optimise::Question { confidence, budget, frontier };
        let Computed { found, audit, runs, .. } =
            several::compute(run, accuracy(tolerance, time_limit_seconds, seed), input_hash, |engine| {
                optimise::optimise(&book, &sizable, &terms, Rows::new(&ids, count), &question, engine)
            })?;
        let (Found { before, best, costs, frontier, mut warnings, converged }, cut_short) =
            (found, audit.cut_short);
        warnings.extend(trades.warnings());
        let point = |own: &Optimum| v1::FrontierPoint {
            budget: own.budget,
            expected_shortfall: own.shortfall.0,
            expected_shortfall_error: own.shortfall.1,
            optimality_gap: own.gap(),
        };
        let sizes = sizable.candidates.iter().zip(&best.sizes).zip(costs);
        let sizes = Vec::from_iter(sizes.map(|((own, &size), cost)| v1::CandidateSize {
            id: own.id.clone(),
            size,
            cost: size * cost + 0.0,
        }));
        let first = v1::OptimiseResult {
            confidence,
            before: before.0,
            before_error: before.1,
            after: best.shortfall.0,
            after_error: best.shortfall.1,
            optimality_gap: best.gap(),
            cost: sizes.iter().map(|own| own.cost).sum(),
            sizes: Vec::new(),
            frontier: frontier.iter().map(point).collect(),
            run_count: runs,
            warnings,
            converged,
            compute_seconds: run.took().as_secs_f64(),
            audit: Some(audit),
            cached: false,
        };
        let parts =
            response::in_chunks(sizes).map(|sizes| v1::OptimiseResult { sizes, ..Default::default() });
        Ok(Outcome {
            events: [first].into_iter().chain(parts).map(Kind::Optimum).collect(),
            converged,
            cut_short,
        })
    }
}
