//! A device draws the very paths that the CPU does.

use crate::agreement::synthetic;
use crate::device;
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions, StateLossColumn, TransitionMatrix};
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_credit::{compute, compute_on};
use lossfold_cuda::{AGREEMENT, disagreement};
use lossfold_run::Unwatched;

/// Three states, and a random LGD on every other name.
pub fn migrating(mut book: Positions, model: &mut Model) -> Positions {
    let (len, texts) =
        (book.loss.len(), |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect());
    let column = |state: &str, share: f64| StateLossColumn {
        state: state.to_owned(),
        loss: book.loss.iter().map(|loss| share * loss).collect(),
    };
    (book.state_losses, book.rating) = (vec![column("A", -0.1), column("B", 0.0)], vec!["B".to_owned(); len]);
    (book.exposure, book.lgd, book.pd) = (std::mem::take(&mut book.loss), vec![0.4; len], Vec::new());
    (book.lgd_sd, book.lgd_rho) = ([0.0, 0.25].repeat(len / 2), vec![0.3; len]);
    let (ratings, states) = (texts(&["B"]), texts(&["A", "B", "D"]));
    model.transitions = Some(TransitionMatrix { ratings, states, values: vec![0.1, 0.8, 0.1] });
    book
}

#[test]
fn every_model_and_way_of_sampling_gives_the_same_losses() {
    let copulas = [
        ("gaussian", None, None),
        ("t", Some(4.0), None),
        ("gaussian-t", Some(4.0), None),
        ("clayton", None, Some(0.7)),
        ("gumbel", None, Some(1.5)),
    ];
    let methods = ["monte-carlo", "two-level", "importance"].into_iter().cycle();
    let cases = [false, true].into_iter().flat_map(|migrates| copulas.map(|copula| (migrates, copula)));
    for ((migrates, (copula, dof, theta)), method) in cases.zip(methods) {
        let mut model = Model { copula: copula.to_owned(), dof, theta, ..Model::default() };
        let mut book = synthetic(54, 3, 0.1, 1000.0);
        // These form a pool where the model allows one.
        book.pd[11..].fill(0.03);
        book.loadings.iter_mut().for_each(|column| column.beta[11..].fill(0.3));
        let book = Book::new(if migrates { migrating(book, &mut model) } else { book }, &model).unwrap();
        let query = Query {
            method: MethodChoice::named(method).unwrap(),
            confidences: vec![0.9],
            paths: Some(if copula == "t" { 70_000 } else { 5000 }),
            seed: 0x8000_0005,
            pmf: true,
            contributions: true,
            ..Query::default()
        };
        let (found, expected) = (
            compute_on(&book, &query, &Unwatched, device()).unwrap(),
            compute(&book, &query, &Unwatched).unwrap(),
        );
        assert!(
            found.pmf == expected.pmf && disagreement(&found, &expected) <= AGREEMENT,
            "{copula} {method}"
        );
    }
}
