//! Any input within the limits gets a sound answer or a named refusal: never a panic or a NaN.

use crate::awkward::Budget;
use crate::methods::all_methods;
use crate::{column, plain};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::measure::{Answer, Pair};
use lossfold_credit::query::{Cubature, MethodChoice, Query};
use lossfold_run::{Error, Violation};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

fn some(rng: &mut Pcg64, count: usize, values: &[f64]) -> Vec<f64> {
    let pool: Vec<f64> = values.choose_multiple(rng, 3).copied().collect();
    (0..count).map(|_| *pool.choose(rng).unwrap()).collect()
}

fn draw(rng: &mut Pcg64) -> (Positions, Model, Query) {
    let count = *[1, 2, 3, 9, 40].choose(rng).unwrap();
    let losses = [0.0, 1.0, -1.0, 2.0, 1e-300, 1e-9, 1.0 / 3.0, 7.77, -1e6, 123456.78, 1e18, -1e18];
    let mut book = plain(
        &some(rng, count, &losses),
        &some(rng, count, &[0.0, 1.0, 0.5, 1e-300, 1e-20, 1e-7, 0.01, 0.3, 1.0 - 1e-15]),
    );
    let mut model = Model::default();
    match rng.random_range(0..5) {
        0 => {}
        1 => model.rho = [0.0, 1e-300, 1e-12, 0.3, 1.0 - 1e-13, 1.0].choose(rng).copied(),
        2 => book.rho = some(rng, count, &[0.0, 1e-20, 0.3, 0.9999, 1.0]),
        kind => {
            let factors = if kind == 3 { 2 } else { 4 };
            let most = (1.0 / f64::from(factors)).sqrt();
            book.loadings = (0..factors)
                .map(|factor| {
                    column(&factor.to_string(), some(rng, count, &[0.0, 1e-200, 0.3, -0.4, most, -most]))
                })
                .collect();
            model.fixed_factors.extend(
                rng.random_bool(0.3).then(|| ("0".to_owned(), *[-100.0, -2.0, 0.0].choose(rng).unwrap())),
            );
        }
    }
    let query = Query {
        confidences: some(rng, 2, &[1e-12, 0.01, 0.5, 0.7, 0.99, 0.9999, 1.0 - 1e-12]),
        tolerance: [0.5, 0.05, 1e-2].choose(rng).copied(),
        method: if rng.random_bool(0.6) { MethodChoice::Auto } else { all_methods().choose(rng).unwrap() },
        cubature: [Cubature::GaussKronrod, Cubature::ClenshawCurtis, Cubature::Sobol]
            .choose(rng)
            .copied()
            .filter(|_| rng.random_bool(0.2)),
        smoothing: rng.random_bool(0.2).then_some(0.5),
        cdf_at: if rng.random_bool(0.2) { some(rng, 2, &[-1e300, 0.0, 1.0, 1e300]) } else { Vec::new() },
        pmf: rng.random_bool(0.25),
        contributions: rng.random_bool(0.5),
        sensitivities: rng.random_bool(0.25),
        reverse_stress: rng.random_bool(0.1),
        pass_limit: Some(8),
        ..Query::default()
    };
    (book, model, query)
}

fn numbers(answer: &Answer) -> Vec<f64> {
    let mut numbers = vec![answer.expected_loss, answer.standard_deviation, answer.standard_deviation_error];
    numbers.extend(
        answer
            .skewness
            .into_iter()
            .chain(answer.kurtosis)
            .chain(answer.cdf.iter().flat_map(|point| [point.exceedance, point.error])),
    );
    numbers.extend(answer.pmf.iter().flat_map(|pmf| pmf.losses.iter().chain(&pmf.probabilities)));
    for measures in &answer.measures {
        numbers.extend([
            measures.value_at_risk,
            measures.expected_shortfall,
            measures.tail_conditional_expectation,
        ]);
        numbers.extend(
            [
                measures.value_at_risk_error.unwrap(),
                measures.expected_shortfall_error.unwrap(),
                measures.tail_conditional_expectation_error.unwrap(),
            ]
            .map(f64::sqrt),
        );
        numbers.extend(measures.smoothed_value_at_risk.iter().chain(&measures.tail_factors));
        let mut pairs: Vec<Pair> = measures.contributions.clone();
        for found in measures.sensitivities.iter().cloned() {
            pairs.extend(
                found
                    .pd
                    .into_iter()
                    .chain(found.loadings.concat())
                    .chain([found.correlation])
                    .flatten()
                    .chain(found.loss),
            );
        }
        numbers.extend(pairs.iter().flat_map(|pair| [pair.value_at_risk, pair.expected_shortfall]));
    }
    numbers
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Answered,
    Refused,
    /// The test's own budget cancelled it.
    OutOfWork,
}

/// The refusals that these inputs may meet, each only for a query that asks for what it refuses.
fn is_expected(fault: &Violation, query: &Query) -> bool {
    let is_smoothed = query.smoothing.is_some() || query.sensitivities;
    let (is_forced, rule) = (query.method != MethodChoice::Auto, query.cubature);
    let expected = [
        ("confidences", "reaches below 0", is_smoothed && query.confidences.iter().any(|&level| level < 0.5)),
        ("model", "sensitivities have no finite value", query.sensitivities),
        ("reverse_stress", "the names are independent", query.reverse_stress),
        ("cubature", "gauss-kronrod takes one factor", rule == Some(Cubature::GaussKronrod)),
        ("cubature", "a product rule takes up to", rule == Some(Cubature::ClenshawCurtis)),
        ("cubature", "a product rule cannot follow", rule == Some(Cubature::ClenshawCurtis)),
        ("tolerance", "would not fit in memory", is_forced),
    ];
    expected.iter().any(|(field, words, applies)| {
        *applies && fault.field.starts_with(field) && fault.description.contains(words)
    })
}

#[test]
fn extreme_inputs_give_finite_figures_in_order() {
    let outcomes = crate::for_seeds("EXTREME_SEEDS", 400, |seed| {
        let (positions, model, query) = draw(&mut Pcg64::seed_from_u64(seed));
        let case = format!("seed {seed}: {positions:?} {model:?} {query:?}");
        let book = Book::new(positions, &model).unwrap();
        let outcome = std::panic::catch_unwind(|| compute(&book, &query, &Budget::of(20_000)))
            .unwrap_or_else(|_| panic!("{case}"));
        let answer = match outcome {
            Ok(answer) => answer,
            Err(Error::Cancelled) => return Outcome::OutOfWork,
            Err(Error::Invalid(faults)) => {
                for fault in &faults.listed {
                    assert!(is_expected(fault, &query), "{case}: {fault:?}");
                }
                return Outcome::Refused;
            }
            Err(error) => panic!("{case}: {error}"),
        };
        assert!(numbers(&answer).iter().all(|number| number.is_finite()), "{case}: {answer:?}");
        assert!(
            answer.measures.iter().all(|measures| measures.value_at_risk <= measures.expected_shortfall),
            "{case}"
        );
        assert!(
            answer.pmf.iter().all(|pmf| (pmf.probabilities.iter().sum::<f64>() - 1.0).abs() < 1e-9),
            "{case}"
        );
        Outcome::Answered
    });
    let share = |kind: Outcome| {
        outcomes.iter().filter(|&&outcome| outcome == kind).count() as f64 / outcomes.len() as f64
    };
    assert!(share(Outcome::OutOfWork) < 0.1, "{} of the cases ran out of work", share(Outcome::OutOfWork));
    assert!(share(Outcome::Answered) > 0.6, "only {} of the cases were answered", share(Outcome::Answered));
}
