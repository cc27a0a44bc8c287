//! The seeded books that a device is checked and timed on.

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{LoadingColumn, Model, Positions};
use lossfold_credit::sample::{self, Design};

/// A book on one factor, with some shorts. Its losses are whole numbers up to about `largest`, and a
/// few are many times that.
pub fn book(names: usize, largest: f64) -> Book {
    valid(positions(names, largest, 1), &Model::default())
}

pub fn on_many_factors(names: usize) -> Book {
    valid(positions(names, 1000.0, 6), &Model::default())
}

/// A book with random LGDs that rise in bad years, under a Clayton copula.
pub fn with_multi_state(names: usize) -> Book {
    let Positions { loss, pd, .. } = positions(names, 1000.0, 1);
    let [lgd, lgd_sd, lgd_rho] = [0.5, 0.1, 0.2].map(|value| vec![value; names]);
    let model = Model { copula: "clayton".to_owned(), theta: Some(0.4), ..Model::default() };
    valid(Positions { exposure: loss, pd, lgd, lgd_sd, lgd_rho, ..Positions::default() }, &model)
}

fn valid(positions: Positions, model: &Model) -> Book {
    Book::new(positions, model).expect("a sample book is valid")
}

fn positions(names: usize, largest: f64, factors: usize) -> Positions {
    let rows: Vec<_> = sample::rows(Design { seed: 1, factors, shorts: 0.1 }).take(names).collect();
    let column = |factor: usize| LoadingColumn {
        name: factor.to_string(),
        beta: rows.iter().map(|row| row.loadings[factor]).collect(),
        factor: Vec::new(),
    };
    Positions {
        loss: rows.iter().map(|row| (row.loss * largest / 1000.0).round()).collect(),
        pd: rows.iter().map(|row| row.pd).collect(),
        loadings: (0..factors).map(column).collect(),
        ..Positions::default()
    }
}
