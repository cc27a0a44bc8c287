//! In every model, rough contributions and sensitivities lie within their stated errors of far closer ones.

use crate::books::{COPULAS, plain};
use crate::{Case, at, close};
use lossfold_credit::measure::{Measures, Pair};
use lossfold_credit::query::Query;

/// Each position's contribution and its derivatives to the PD and the loss, and then the sum of every other
/// contribution, each with its error.
fn figures(measures: &Measures) -> Vec<[Pair; 2]> {
    let (errors, found) =
        (measures.contribution_errors.as_ref().unwrap(), measures.sensitivities.as_ref().unwrap());
    let both = [found, found.errors.as_ref().unwrap()];
    let of_position = |(row, &share): (usize, &Pair)| {
        [
            [share, errors.of_position(row)],
            both.map(|all| all.pd[row].unwrap_or_default()),
            both.map(|all| all.loss[row]),
        ]
    };
    let (group, mut sum) = (Vec::from_iter((0..measures.contributions.len()).step_by(2)), Pair::default());
    group.iter().for_each(|&row| sum += measures.contributions[row]);
    measures
        .contributions
        .iter()
        .enumerate()
        .flat_map(of_position)
        .chain([[sum, errors.of_sum(&group)]])
        .collect()
}

#[test]
fn errors_hold_for_every_copula_and_kind_of_outcome() {
    let book = |seed: u64| plain(seed, 21, 1, (5000, 0.2));
    let copulas =
        (0..).zip(COPULAS).map(|(seed, (name, parameter))| (name, book(seed).copula(name, parameter)));
    let outcomes: [(&str, Case); 3] = [
        ("migration", book(5).migration()),
        ("terms", book(6).obligors().terms()),
        ("random LGD", book(7).random_lgd(0.2, 0.3, 100)),
    ];
    for (name, case) in copulas.chain(outcomes) {
        let [rough, closer] = [2e-2, 2e-4].map(|tolerance| {
            let query = Query {
                contributions: true,
                sensitivities: true,
                smoothing: Some(0.1),
                ..at(&[0.99], tolerance)
            };
            figures(&case.run(&query).measures[0])
        });
        for (place, ([got, mut error], [want, closer_error])) in rough.into_iter().zip(closer).enumerate() {
            error += closer_error;
            close(got.value_at_risk, want.value_at_risk, error.value_at_risk, (name, place, "VaR"));
            close(
                got.expected_shortfall,
                want.expected_shortfall,
                error.expected_shortfall,
                (name, place, "ES"),
            );
        }
    }
}
