//! Every method and kind of book gives on a device what it gives on the CPU.

use crate::device;
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::{Algorithm, Cubature, MethodChoice, Query};
use lossfold_credit::sample::{self, Design};
use lossfold_credit::{compute, compute_on};
use lossfold_cuda::{AGREEMENT, disagreement};
use lossfold_run::Unwatched;
use rand::{Rng, SeedableRng};

/// The losses are whole numbers up to about `largest`.
pub fn synthetic(names: usize, factors: usize, shorts: f64, largest: f64) -> Positions {
    let rows: Vec<_> = sample::rows(Design { seed: 5, factors, shorts }).take(names).collect();
    let column = |factor: usize| LoadingColumn {
        name: format!("f{factor}"),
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

pub fn everything(method: &str, tolerance: f64) -> Query {
    Query {
        method: MethodChoice::named(method).unwrap(),
        confidences: vec![0.99],
        tolerance: Some(tolerance),
        contributions: true,
        sensitivities: true,
        ..Query::default()
    }
}

/// Returns the device's answer.
#[track_caller]
pub fn agree(positions: Positions, model: &Model, query: &Query) -> Answer {
    let book = Book::new(positions, model).unwrap();
    let query = &Query { every_name: true, ..query.clone() };
    let (found, expected) =
        (compute_on(&book, query, &Unwatched, device()), compute(&book, query, &Unwatched));
    let (found, expected) = (found.unwrap(), expected.unwrap());
    let gap = disagreement(&found, &expected);
    println!("{gap:.1e} on {} names by {:?}", book.position_count(), found.plan);
    assert!(gap <= AGREEMENT, "they differ by {gap:e}:\n{found:?}\n{expected:?}");
    assert_eq!((found.plan.method, found.plan.nodes), (expected.plan.method, expected.plan.nodes));
    assert_eq!(found.converged, expected.converged);
    let deviation = expected.standard_deviation;
    // A stated error is a difference of sums, and has fewer digits than they have.
    for (found, expected) in found.measures.iter().zip(&expected.measures) {
        let (error, scale) =
            (expected.expected_shortfall_error.unwrap(), expected.expected_shortfall.abs() + deviation);
        assert!((found.expected_shortfall_error.unwrap() - error).abs() <= 1e-3 * error + 1e-9 * scale);
    }
    found
}

#[test]
fn every_method_agrees() {
    for algorithm in Algorithm::all() {
        // On a few small losses a series needs a grid far finer than the unit.
        let series = matches!(algorithm, Algorithm::Cos | Algorithm::Windowed);
        let (positions, point) = if series {
            (synthetic(150, 1, 0.2, 1000.0), 6000.0)
        } else {
            (synthetic(24, 1, 0.2, 30.0), 20.0)
        };
        let query = Query { reverse_stress: true, cdf_at: vec![point], ..everything(algorithm.name(), 1e-2) };
        assert_eq!(agree(positions, &Model::default(), &query).plan.method, algorithm.name());
    }
}

#[test]
fn lattice_methods_agree_on_a_rounded_grid() {
    for method in ["recursion", "fft", "inversion"] {
        let answer = agree(synthetic(40, 1, 0.2, 1_234_567.0), &Model::default(), &everything(method, 3e-2));
        assert!(!answer.plan.exact_grid);
    }
}

#[test]
fn the_combined_tree_agrees_where_it_merges() {
    agree(synthetic(400, 0, 0.1, 100.0), &Model::default(), &everything("combined", 1e-3));
}

#[test]
fn a_recursion_agrees_below_its_floor_and_beyond_shared_memory() {
    agree(synthetic(40, 1, 0.9, 50.0), &Model::default(), &everything("recursion", 1e-3));
    let answer = agree(synthetic(300, 0, 0.3, 1000.0), &Model::default(), &everything("recursion", 1e-6));
    assert!(answer.plan.exact_grid && answer.measures[0].value_at_risk > 3000.0);
}

#[test]
fn a_recursion_agrees_where_a_narrow_law_passes_its_ceiling() {
    let query = Query { confidences: vec![0.7], ..everything("recursion", 1e-3) };
    agree(synthetic(300, 1, 0.0, 4.0), &Model::default(), &query);
}

#[test]
fn a_book_agrees_whose_arrays_take_several_copies_each() {
    let query = Query { sensitivities: false, ..everything("windowed", 1e-3) };
    agree(synthetic(600_000, 0, 0.1, 1000.0), &Model::default(), &query);
}

#[test]
fn a_short_inversion_agrees_under_its_exponential_window() {
    let query = Query { confidences: vec![0.6], contributions: true, ..Query::default() };
    let query = Query { method: MethodChoice::Forced(Algorithm::Inversion), tolerance: Some(1e-2), ..query };
    agree(synthetic(600, 0, 0.0, 5.0), &Model { pd_scale: Some(0.05), ..Model::default() }, &query);
    agree(synthetic(60, 1, 0.0, 20.0), &Model::default(), &query);
}

#[test]
fn the_windowed_method_agrees_on_a_large_book_with_dominant_names() {
    let mut positions = synthetic(9000, 1, 0.1, 1000.0);
    positions.loss[..3].copy_from_slice(&[700_001.0, -650_000.0, 900_000.0]);
    positions.pd[..3].fill(0.01);
    let answer = agree(positions, &Model::default(), &everything("auto", 1e-4));
    assert!(answer.plan.method == "windowed" && answer.plan.dominant_names >= 3, "{:?}", answer.plan);
}

#[test]
fn every_cubature_agrees_on_several_factors() {
    for (cubature, factors) in [
        (Cubature::Trapezoid, 2),
        (Cubature::GaussKronrod, 1),
        (Cubature::ClenshawCurtis, 1),
        (Cubature::Sobol, 5),
    ] {
        let query = Query { cubature: Some(cubature), reverse_stress: true, ..everything("windowed", 2e-2) };
        agree(synthetic(120, factors, 0.3, 1000.0), &Model::default(), &query);
    }
}

#[test]
fn factors_that_rows_pick_and_a_stress_agree() {
    let mut positions = synthetic(200, 1, 0.0, 20.0);
    positions.loadings[0].factor = (0..200).map(|row| ["EU", "US", "JP"][row % 3].to_owned()).collect();
    let names = ["EU", "US", "JP"].map(str::to_owned).to_vec();
    let factors = CorrelationMatrix { names, values: vec![1.0, 0.6, 0.4, 0.6, 1.0, 0.5, 0.4, 0.5, 1.0] };
    let model =
        Model { factors: Some(factors), fixed_factors: vec![("JP".to_owned(), -2.0)], ..Model::default() };
    agree(positions, &model, &everything("auto", 1e-2));
}

#[test]
fn an_exact_pmf_keeps_the_digits_of_its_far_tail() {
    let book = Book::new(synthetic(60, 0, 0.1, 20.0), &Model::default()).unwrap();
    let query = Query { method: MethodChoice::Exact, pmf: true, ..Query::default() };
    let found = compute_on(&book, &query, &Unwatched, device()).unwrap();
    let expected = compute(&book, &query, &Unwatched).unwrap().pmf.unwrap();
    assert_eq!(found.plan.method, "recursion");
    let found = found.pmf.unwrap();
    assert!(found.losses == expected.losses && expected.probabilities[expected.losses.len() - 1] < 1e-100);
    assert!(
        found.probabilities.iter().zip(&expected.probabilities).all(|(a, b)| (a / b - 1.0).abs() < 1e-12)
    );
}

/// `GPU_SEEDS` can give another number of books.
#[test]
fn awkward_small_books_agree() {
    for seed in 0..std::env::var("GPU_SEEDS").map_or(40, |count| count.parse().unwrap()) {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut pick = |choices: &[f64]| choices[rng.random_range(0..choices.len())];
        let names = pick(&[1.0, 2.0, 5.0, 17.0, 33.0]) as usize;
        let positions = Positions {
            loss: (0..names)
                .map(|_| pick(&[0.0, 1.0, 1.0, 2.0, 3.0, 7.0, -1.0, -4.0, 16.0, 250.0]))
                .collect(),
            pd: (0..names)
                .map(|_| pick(&[0.0, 1.0, 0.5, 1e-30, 0.003, 0.02, 0.02, 0.1, 0.3, 0.97]))
                .collect(),
            ..Positions::default()
        };
        let rho = pick(&[0.0, 0.0, 0.2, 0.7, 1.0]);
        let method = ["auto", "exact", "recursion", "sparse", "fft", "inversion"][seed as usize % 6];
        let query = Query { sensitivities: rho < 1.0, confidences: vec![0.9537], ..everything(method, 1e-2) };
        println!("seed {seed}");
        agree(positions, &Model { rho: Some(rho), ..Model::default() }, &query);
    }
}

#[test]
fn disagreement_sees_one_wrong_figure_and_one_that_is_missing() {
    let book = Book::new(synthetic(24, 1, 0.0, 30.0), &Model::default()).unwrap();
    let right = compute(&book, &everything("auto", 1e-2), &Unwatched).unwrap();
    let after = |change: fn(&mut Answer)| {
        let mut wrong = right.clone();
        change(&mut wrong);
        disagreement(&wrong, &right)
    };
    assert_eq!(after(|_| ()), 0.0);
    assert!(after(|answer| answer.measures[0].contributions[3].value_at_risk += 1e-7) > AGREEMENT);
    assert!(after(|answer| answer.measures[0].expected_shortfall = f64::NAN) > AGREEMENT);
    assert!(after(|answer| answer.measures[0].sensitivities.as_mut().unwrap().pd[0] = None) > AGREEMENT);
}
