//! The spectral solver takes the same steps on a device as on the CPU, and comes to the same figures.

use crate::agreement::synthetic;
use crate::device;
use crate::simulation::migrating;
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_credit::{compute, compute_on};
use lossfold_cuda::{SPECTRAL_AGREEMENT, disagreement};
use lossfold_run::Unwatched;

/// Amounts in cents that span three orders of magnitude, with shorts and with some names that are alike in everything.
fn lumpy(names: usize, factors: usize) -> Positions {
    let mut book = synthetic(names, factors, 0.15, 1000.0);
    let size = |row: usize| 1000f64.powf((row * 37 % 101) as f64 / 100.0);
    book.loss.iter_mut().enumerate().for_each(|(row, loss)| *loss = (*loss * size(row)).round() / 100.0);
    book.loss[..6].fill(1234.56);
    book.pd[..6].fill(0.2);
    book.loadings.iter_mut().for_each(|column| column.beta[..6].fill(0.2));
    book
}

fn query(passes: u32) -> Query {
    Query {
        method: MethodChoice::SPECTRAL,
        confidences: vec![0.99],
        pass_limit: Some(passes),
        ..Query::default()
    }
}

#[track_caller]
fn agree(name: &str, book: &Book, query: &Query) -> Answer {
    let found = compute_on(book, query, &Unwatched, device()).unwrap();
    let expected = compute(book, query, &Unwatched).unwrap();
    let gap = disagreement(&found, &expected);
    println!("{name}: {gap:.1e} on {} nodes in {} passes", found.plan.nodes, found.passes);
    assert!(gap <= SPECTRAL_AGREEMENT, "{name} differs by {gap:e}");
    assert!(found.measures != expected.measures, "{name} has the CPU's very bits, so no kernel has run");
    assert_eq!((found.plan.nodes, found.passes), (expected.plan.nodes, expected.passes), "{name}");
    found
}

#[test]
fn every_model_agrees() {
    let copulas = [
        ("gaussian", None, None),
        ("t", Some(4.0), None),
        ("clayton", None, Some(0.7)),
        ("gumbel", None, Some(1.5)),
    ];
    for ((copula, dof, theta), migrates) in
        copulas.into_iter().flat_map(|copula| [(copula, false), (copula, true)])
    {
        let mut model = Model { copula: copula.to_owned(), dof, theta, ..Model::default() };
        let book = if migrates { migrating(lumpy(40, 5), &mut model) } else { lumpy(300, 5) };
        let query = Query { contributions: copula == "t", pmf: copula == "gumbel", ..query(2) };
        agree(&format!("{copula} {migrates}"), &Book::new(book, &model).unwrap(), &query);
    }
}

#[test]
fn clusters_sectors_and_exact_grids_agree() {
    let book = |positions| Book::new(positions, &Model::default()).unwrap();
    agree("clusters", &book(synthetic(4000, 4, 0.0, 1000.0)), &query(1));
    assert!(agree("whole losses", &book(synthetic(30, 4, 0.1, 6.0)), &query(4)).plan.exact_grid);
    let factor = (0..60).map(|row| format!("sector {}", row % 4)).collect();
    let loadings = vec![LoadingColumn { name: "sector".to_owned(), beta: vec![0.5; 60], factor }];
    let names = (0..4).map(|sector| format!("sector {sector}")).collect();
    let values = (0..16).map(|at| f64::from(u8::from(at % 5 == 0))).collect();
    let model = Model { factors: Some(CorrelationMatrix { names, values }), ..Model::default() };
    let by_sector =
        agree("sectors", &Book::new(Positions { loadings, ..lumpy(60, 1) }, &model).unwrap(), &query(1));
    assert_eq!(by_sector.plan.nodes % 512, 0);
}

#[test]
fn the_bits_do_not_depend_on_the_threads() {
    let book = Book::new(lumpy(40, 6), &Model::default()).unwrap();
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| compute_on(&book, &query(6), &Unwatched, device()).unwrap().measures)
    });
    assert_eq!(one, three);
}

#[test]
fn many_random_lgds_agree_though_their_short_series_stay_on_the_cpu() {
    // No name can make the tail alone, so the first level has fixed LGDs and runs on the device.
    let (names, plain) = (300, synthetic(300, 5, 0.1, 1000.0));
    let [lgd, lgd_sd, lgd_rho] = [0.5, 0.2, 0.3].map(|value| vec![value; names]);
    let exposure = (0..names).map(|row| (500 + row * 37 % 101) as f64).collect();
    let book = Positions { exposure, loss: Vec::new(), lgd, lgd_sd, lgd_rho, ..plain };
    agree("random LGDs", &Book::new(book, &Model::default()).unwrap(), &query(2));
}
