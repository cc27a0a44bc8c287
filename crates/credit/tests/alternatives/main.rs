//! Simulations, approximations, validation, draws and calibration.

mod approximations;
#[path = "../models/books.rs"]
mod books;
mod calibration;
mod simulations;

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::measure::Answer;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_run::{Error, Unwatched};

#[derive(Clone, Debug, Default)]
struct Case {
    book: Positions,
    model: Model,
}

impl Case {
    fn of(loss: &[f64], pd: &[f64], rho: Option<f64>) -> Self {
        let book = Positions { loss: loss.to_vec(), pd: pd.to_vec(), ..Positions::default() };
        Self { book, model: Model { rho, ..Model::default() } }
    }

    fn try_run(&self, query: &Query) -> Result<Answer, Error> {
        compute(&Book::new(self.book.clone(), &self.model)?, query, &Unwatched)
    }

    #[track_caller]
    fn run(&self, query: &Query) -> Answer {
        self.try_run(query).unwrap()
    }

    #[track_caller]
    fn refuses(&self, query: &Query, words: &str) {
        let message = self.try_run(query).unwrap_err().to_string();
        assert!(message.contains(words), "{words:?} is not in {message:?}");
    }
}

fn by(method: &str, confidences: &[f64]) -> Query {
    Query {
        method: MethodChoice::named(method).unwrap(),
        confidences: confidences.to_vec(),
        ..Query::default()
    }
}

fn texts(texts: &[&str]) -> Vec<String> {
    Vec::from_iter(texts.iter().map(ToString::to_string))
}

#[track_caller]
fn close(got: f64, want: f64, allowed: f64, what: impl std::fmt::Debug) {
    assert!((got - want).abs() <= allowed, "{what:?}: {got} is not {want} within {allowed:e}");
}

/// How far apart the VaRs and the shortfalls are, each over its two errors together.
fn misses(got: &Answer, want: &Answer) -> Vec<f64> {
    let both = got.measures.iter().zip(&want.measures).flat_map(|(got, want)| {
        let (own, other) = (got.errors().unwrap(), want.errors().unwrap());
        [
            (got.value_at_risk - want.value_at_risk, own.value_at_risk + other.value_at_risk),
            (
                got.expected_shortfall - want.expected_shortfall,
                own.expected_shortfall + other.expected_shortfall,
            ),
        ]
    });
    both.map(|(gap, allowed)| gap.abs() / (allowed + 1e-9)).collect()
}

/// Each copula, and each other feature under one of them.
fn every_model(names: usize) -> Vec<(String, Case)> {
    let book = |factors| books::plain(3, names, factors, (100, 0.1));
    let mut cases = Vec::from_iter(
        books::COPULAS.map(|(name, parameter)| (name.to_owned(), book(1).copula(name, parameter))),
    );
    let mut stressed = book(2).random_lgd(0.2, 0.4, 5);
    stressed.model.fixed_factors.push(("f0".to_owned(), -1.5));
    let others = [
        ("independent", book(0)),
        ("six factors", book(6)),
        ("migration", book(2).obligors().migration()),
        ("terms", book(1).obligors().terms().random_lgd(0.1, 0.3, 4)),
        ("frailty and LGD", book(1).random_lgd(0.12, 0.5, 7).copula("clayton", 0.5)),
        ("stress", stressed),
    ];
    cases.extend(others.map(|(name, case)| (name.to_owned(), case)));
    cases
}

/// `ALTERNATIVE_SEEDS=2000` tries more.
fn seeds(usual: u32) -> std::ops::Range<u32> {
    0..std::env::var("ALTERNATIVE_SEEDS").map_or(usual, |count| count.parse().unwrap())
}
