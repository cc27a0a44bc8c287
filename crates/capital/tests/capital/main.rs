//! Each figure against a published one, or against a plain method that shares no code with the engine.

mod allocation;
mod credit_risk_plus;
mod irb;
mod optimise;
mod plain;
mod tranches;

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_run::Unwatched;

fn with_rho(rho: f64) -> Model {
    Model { rho: Some(rho), ..Model::default() }
}

fn run(positions: &Positions, model: &Model, query: &Query) -> Answer {
    lossfold_credit::compute(&Book::new(positions.clone(), model).unwrap(), query, &Unwatched).unwrap()
}

#[track_caller]
fn close(found: f64, known: f64, error: f64) {
    assert!((found - known).abs() <= error + 1e-11 * known.abs(), "{found} ± {error:e} is not {known}");
}
