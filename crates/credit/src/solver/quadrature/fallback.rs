//! The answer when the time limit ends before the first pass over the nodes does: a short simulation.
//!
//! The first pass is left untimed where it is about as quick as that simulation. Which of the two holds is decided
//! by estimated costs and not by the clock, so a pass limit ends the work at the same place as the time limit did.

use super::Context;
use crate::book::Book;
use crate::query::alternative::{Alternative, Sampling};
use crate::query::{MethodChoice, Query};
use crate::solver::{Complete, Solution, compute_with};
use lossfold_run::Error;
use std::ops::RangeInclusive;

/// Nanoseconds. A first pass that takes no longer than this beyond the simulation is worth waiting for.
const PATIENCE: f64 = 1e8;
/// The nanoseconds of paths, within these counts. The most put a 99.9% VaR within about a tenth.
const DRAWING: f64 = 2e8;
const PATHS: RangeInclusive<f64> = 256.0..=131_072.0;

const SIMULATED: &str = "The time limit ended before the first pass over the factors, so these figures come from a short simulation.";

/// About the nanoseconds of one path.
fn path_cost(book: &Book) -> f64 {
    300.0 + 4.0 * book.position_count() as f64
}

fn paths(book: &Book) -> f64 {
    (DRAWING / path_cost(book)).round().clamp(*PATHS.start(), *PATHS.end())
}

/// About the nanoseconds of the whole simulation.
fn cost(book: &Book) -> f64 {
    /// To prepare a position, and to tabulate one law of an LGD.
    const POSITION: f64 = 1e3;
    const LGD_LAW: f64 = 1e5;
    POSITION * book.position_count() as f64
        + LGD_LAW * book.lgd_laws().count() as f64
        + paths(book) * path_cost(book)
}

/// The context's question, put to importance sampling.
fn query(context: &Context) -> Query {
    Query {
        method: MethodChoice::Alternative(Alternative::Simulation(Sampling::Importance)),
        tolerance: Some(context.tolerance),
        cubature: None,
        paths: Some(paths(context.portfolio.book) as u64),
        ..context.query.clone()
    }
}

/// Whether a simulation can answer the query, and far sooner than a first pass of so many nanoseconds.
pub(super) fn is_quicker(context: &Context, nanoseconds: f64) -> bool {
    let book = context.portfolio.book;
    nanoseconds > PATIENCE && nanoseconds > PATIENCE + cost(book) && query(context).check(book).is_ok()
}

/// The clock has run out, and a fixed number of paths bounds the work in its place.
pub(super) fn simulate(context: &Context) -> Result<Box<dyn Solution>, Error> {
    let mut answer = compute_with(context.portfolio.book, &query(context), context.watch.untimed())?;
    answer.warnings.push(SIMULATED.to_owned());
    Ok(Box::new(Complete(answer)))
}
