//! The prices of tranches.

use super::{Question, accuracy};
use crate::compute::run::{Run, invalid};
use crate::compute::several::{self, Computed};
use crate::compute::task::Outcome;
use crate::compute::{numbers, request, response};
use lossfold_api::v1;
use lossfold_api::v1::risk_event::Kind;
use lossfold_capital::tranche::{self, Price, Quote};
use lossfold_credit::book::input::Positions;
use lossfold_credit::query::Tranche;
use tonic::Status;

impl Question for v1::TrancheQuery {
    const KIND: &str = "tranche";
    const ROW_BYTES: u64 = 600;

    fn book(&self) -> Option<&v1::Book> {
        self.book.as_ref()
    }

    fn time_limit(&mut self) -> &mut Option<f64> {
        &mut self.time_limit_seconds
    }

    fn answer(self, run: &Run, input_hash: String) -> Result<Outcome, Status> {
        let Self { book, model, tranches: ids, years, rate, quotes, tolerance, time_limit_seconds, seed } =
            self;
        let mut book = book.unwrap_or_default();
        let question = tranche::Question {
            later_pds: numbers::take(&mut book, "book", |name| tranche::years_in(name).is_some())
                .map_err(invalid)?,
            // A Poisson rate is no chance of default by some time.
            positions: Positions { sector_weights: None, ..request::positions(book) },
            model: request::model(model.unwrap_or_default()),
            tranches: Tranche::all_named(&ids).map_err(invalid)?,
            quotes: quotes
                .into_iter()
                .map(|v1::TrancheQuote { spread, upfront }| Quote { spread, upfront })
                .collect(),
            years,
            rate,
        };
        let Computed { found, audit, .. } =
            several::compute(run, accuracy(tolerance, time_limit_seconds, seed), input_hash, |engine| {
                engine.watching(|watch| tranche::price(&question, &engine.query(0.5), watch))
            })?;
        let price =
            |(id, Price { loss, spread, annuity, base_correlation }): (&String, Price)| v1::TrancheLoss {
                spread: spread.map(|own| own.value),
                spread_error: spread.map(|own| own.error),
                annuity: Some(annuity),
                base_correlation: base_correlation.map(|own| own.value),
                base_correlation_error: base_correlation.map(|own| own.error),
                ..response::tranche(id, &loss)
            };
        let (converged, cut_short) = (found.converged, audit.cut_short);
        let result = v1::TrancheResult {
            tranches: ids.iter().zip(found.prices).map(price).collect(),
            warnings: found.warnings,
            converged,
            compute_seconds: run.took().as_secs_f64(),
            audit: Some(audit),
            cached: false,
        };
        Ok(Outcome { events: vec![Kind::Tranches(result)], converged, cut_short })
    }
}
