//! Each position's expected loss and covariance with its book, under any model.

pub use crate::solver::{Conditional, Sampled};

use crate::book::Book;
use crate::solver::sector_covariances;
use lossfold_run::{Error, Watch};

/// `None` if the model is too steep for single precision, or the time runs out.
pub fn conditional(
    book: &Book,
    confidence: f64,
    seed: u32,
    watch: Watch,
) -> Result<Option<Conditional>, Error> {
    let Some(sectors) = &book.sectors else { return Conditional::new(book, 1.0 - confidence, seed, watch) };
    Ok(Some(Conditional {
        expected_losses: book
            .losses
            .iter()
            .zip(&book.pds)
            .map(|(loss, pd)| Sampled::exact(loss * pd))
            .collect(),
        covariances: sector_covariances(book, sectors).into_iter().map(Sampled::exact).collect(),
        granular_value_at_risk: None,
    }))
}
