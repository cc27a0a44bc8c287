//! The spread at which a deal pays for its expected loss, and earns a hurdle rate on the economic capital that it adds.

use crate::book::{Book, Trades};
use crate::measure::{Answer, Measures};
use lossfold_run::Violations;

pub(super) fn add_spreads(
    answer: &mut Answer,
    original: &Answer,
    book: &Book,
    trades: &Trades,
    rate: Option<f64>,
) -> Result<(), Violations> {
    let Some(rate) = rate else { return Ok(()) };
    let mean_error = answer.expected_loss_error + original.expected_loss_error;
    let books: Vec<(f64, &mut Vec<Measures>)> = match trades.are_candidates {
        true => answer.candidates.iter_mut().map(|own| (own.expected_loss, &mut own.measures)).collect(),
        false => vec![(answer.expected_loss, &mut answer.measures)],
    };
    let mut are_all_priced = true;
    for ((mean, all), change) in books.into_iter().zip(&trades.changes) {
        let (exposure, added_mean) = (trades.added_exposure(book, change)?, mean - original.expected_loss);
        are_all_priced &= exposure != 0.0;
        for measures in all {
            measures.hurdle_spread = measures.change.filter(|_| exposure != 0.0).map(|change| {
                let cost = added_mean + rate * (change.value.value_at_risk - added_mean);
                (
                    cost / exposure,
                    change
                        .error
                        .map(|error| (rate * error.value_at_risk + 2.0 * mean_error) / exposure.abs()),
                )
            });
        }
    }
    if !trades.have_exposures() {
        answer.warnings.push(
            "The trades have no exposure column, so their spreads are per unit of their loss on default."
                .to_owned(),
        );
    }
    answer
        .warnings
        .extend((!are_all_priced).then(|| "Trades that add no exposure in all have no spread.".to_owned()));
    Ok(())
}
