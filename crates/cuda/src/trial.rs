//! The seeded books that a device is checked and timed on.

use lossfold_credit::book::Book;
use lossfold_credit::book::input::{LoadingColumn, Model, Positions};
use lossfold_credit::sample::{self, Design};

/// A book on one factor, with some shorts. Its losses are whole numbers up to about `largest`, and a
/// few are many times that.
pub fn book(names: usize, largest: f64) -> Book {
    valid(positions(names, largest), &Model::default())
}

/// Such a book with random LGDs that rise in bad years, under a Clayton copula.
pub fn with_multi_state(names: usize) -> Book {
    let Positions { loss, pd, .. } = positions(names, 1000.0);
    let [lgd, lgd_sd, lgd_rho] = [0.5, 0.1, 0.2].map(|value| vec![value; names]);
    let model = Model { copula: "clayton".to_owned(), theta: Some(0.4), ..Model::default() };
    valid(Positions { exposure: loss, pd, lgd, lgd_sd, lgd_rho, ..Positions::default() }, &model)
}

fn valid(positions: Positions, model: &Model) -> Book {
    Book::new(positions, model).expect("a sample book is valid")
}

fn positions(names: usize, largest: f64) -> Positions {
    let rows: Vec<_> = sample::rows(Design { seed: 1, factors: 1, shorts: 0.1 }).take(names).collect();
    let beta = rows.iter().map(|row| row.loadings[0]).collect();
    Positions {
        loss: rows.iter().map(|row| (row.loss * largest / 1000.0).round()).collect(),
        pd: rows.iter().map(|row| row.pd).collect(),
        loadings: vec![LoadingColumn { name: "market".to_owned(), beta, factor: Vec::new() }],
        ..Positions::default()
    }
}
