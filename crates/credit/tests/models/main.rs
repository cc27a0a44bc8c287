//! Copulas, migration, random LGD and terms, against methods that share no code with the engine.

mod agreement;
mod attribution;
mod books;
mod contribution_errors;
mod narrow_lgds;
mod odd;
mod published;
mod refusals;
mod representatives;
mod segments;
mod simulation;
mod states;
mod steep;

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_run::Unwatched;

/// A book with its model.
#[derive(Clone, Debug, Default)]
struct Case {
    book: Positions,
    model: Model,
}

impl Case {
    /// `RUST_LOG=debug` shows each pass.
    fn run(&self, query: &Query) -> Answer {
        let filter = tracing_subscriber::EnvFilter::from_default_env();
        _ = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).try_init();
        compute(&Book::new(self.book.clone(), &self.model).unwrap(), query, &Unwatched).unwrap()
    }
}

fn at(confidences: &[f64], tolerance: f64) -> Query {
    Query { confidences: confidences.to_vec(), tolerance: Some(tolerance), ..Query::default() }
}

fn texts(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

#[track_caller]
fn close(got: f64, want: f64, allowed: f64, what: impl std::fmt::Debug) {
    assert!((got - want).abs() <= allowed, "{what:?}: {got} is not {want} within {allowed:e}");
}

/// Two answers lie within their stated errors of each other.
#[track_caller]
fn agree(got: &Answer, want: &Answer, what: impl std::fmt::Debug) {
    close(got.expected_loss, want.expected_loss, 1e-5 * want.standard_deviation, (&what, "mean"));
    for (got, want) in got.measures.iter().zip(&want.measures) {
        let (var, es) = (
            got.value_at_risk_error.unwrap() + want.value_at_risk_error.unwrap(),
            got.expected_shortfall_error.unwrap() + want.expected_shortfall_error.unwrap(),
        );
        let rounding = 1e-12 * want.expected_shortfall.abs();
        close(got.value_at_risk, want.value_at_risk, var + rounding, (&what, "VaR", got.confidence));
        close(got.expected_shortfall, want.expected_shortfall, es + rounding, (&what, "ES", got.confidence));
    }
}
