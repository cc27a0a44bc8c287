//! From IRB capital to economic capital, by dropping the formula's assumptions one at a time.

use crate::allocation::{Figure, economic_capital};
use crate::irb::{self, Irb, unexpected_pd};
use lossfold_credit::book::Book;
use lossfold_credit::measure::{Answer, Estimate};
use lossfold_run::Checkpoints;

/// `granular` is the VaR that the book would have if its names were infinitely fine. The steps add up.
pub fn steps(
    book: &Book,
    irb: &Irb,
    answer: &Answer,
    granular: Option<Estimate>,
) -> Vec<(&'static str, Figure)> {
    let confidence = answer.measures[0].confidence;
    let on_one_factor = |correlations: &[f64], with_shorts: bool| {
        let rows = irb.losses.iter().zip(book.pds()).zip(correlations).with_checkpoints();
        let held = rows.filter(|((loss, _), _)| with_shorts || **loss > 0.0);
        (
            held.map(|((loss, &pd), &correlation)| loss * unexpected_pd(pd, correlation, confidence)).sum(),
            Some(0.0),
        )
    };
    let own = book.asset_correlations();
    let has_shorts = irb.losses.iter().any(|&loss| loss < 0.0);
    let levels = [
        Some(("maturity", (irb.one_year.iter().sum(), Some(0.0)))),
        (confidence != irb::CONFIDENCE).then(|| ("confidence", on_one_factor(&irb.correlations, false))),
        own.map(|own| ("correlations", on_one_factor(own, false))),
        has_shorts.then(|| ("shorts", on_one_factor(own.unwrap_or(&irb.correlations), true))),
        granular.map(|var| {
            ("sectors", (var.value - answer.expected_loss, Some(var.error + answer.expected_loss_error)))
        }),
        Some((
            if granular.is_some() { "single-names" } else { "model" },
            economic_capital(answer, &answer.measures[0]),
        )),
    ];
    let mut before: Figure = (irb.capitals.iter().sum(), Some(0.0));
    let step = |(id, level): (&'static str, Figure)| {
        let (value, error) = std::mem::replace(&mut before, level);
        (id, (level.0 - value, level.1.zip(error).map(|errors| errors.0 + errors.1)))
    };
    levels.into_iter().flatten().map(step).collect()
}
