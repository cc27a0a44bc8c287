//! The shares of the internal model's charge: their errors, and what becomes of them where Euler's split fails.

use crate::{Ask, assert_close, rules};
use lossfold_drc::{Approach, Charge};

fn basel() -> Ask {
    Ask::new(Approach::Internal, rules("basel"))
}

fn warns(charge: &Charge, words: &str) -> bool {
    charge.warnings.iter().any(|warning| warning.contains(words))
}

const DESKS: &str = "
    obligor desk seniority jump pd    beta_a beta_b beta_c beta_d
    A       x    senior    70   0.02  0.6    0      0      0
    A       y    senior    -20  0.02  0.6    0      0      0
    B       x    senior    40   0.03  0.3    0.5    0      0
    C       y    senior    30   0.05  0      0.3    0.5    0
    D       y    senior    20   0.08  0      0      0.4    0.5
    E       x    senior    10   0.1   0.3    0      0      0.4";

#[test]
fn every_share_lies_within_its_error_of_a_closer_one() {
    let shares = |tolerance: f64| {
        let charge = Ask { tolerance: Some(tolerance), ..basel() }.of(DESKS);
        let positions = charge.positions.iter().map(|own| (own.charge.unwrap(), own.charge_error.unwrap()));
        let obligors = charge.obligors.iter().map(|own| (own.charge.unwrap(), own.charge_error.unwrap()));
        let groups = charge.groups.iter().map(|own| (own.charge, own.charge_error.unwrap()));
        positions.chain(obligors).chain(groups).collect::<Vec<_>>()
    };
    let (rough, close) = (shares(5e-3), shares(2e-4));
    for ((share, error), (closer, closer_error)) in rough.iter().zip(close) {
        assert!((share - closer).abs() <= error + closer_error, "{share} ± {error} is not {closer}");
        assert!(closer_error < 0.5, "{closer} ± {closer_error}");
    }
    // A's long and short default together, so their errors partly cancel.
    assert!(rough[6].1 > 0.0 && rough[6].1 < 0.7 * (rough[0].1 + rough[1].1));
}

#[test]
fn a_charge_whose_smoothed_var_is_a_gain_is_split_by_expected_shortfall() {
    // The hedge has defaulted. The loan's loss is a little likelier than 0.1%, and below it lies only the gain.
    let charge = Ask { smoothing: Some(0.5), ..basel() }.of("
        seniority jump pd
        senior    110  0.00101
        senior    -100 1");
    assert!(charge.answer.as_ref().unwrap().measures[0].smoothed_value_at_risk.unwrap() < 0.0);
    assert_eq!(charge.amount, 10.0);
    assert_close(charge.positions.iter().map(|position| position.charge.unwrap()), &[110.0, -100.0]);
    assert!(warns(&charge, "split by the contributions to expected shortfall"));
}

#[test]
fn a_charge_of_zero_says_why_its_shares_are() {
    assert!(warns(&basel().of("seniority jump pd\nsenior 100 0"), "every share of it is 0"));
    assert!(!warns(&basel().of("seniority jump pd\nsenior 100 0.01"), "every share of it is 0"));
}

#[test]
fn stand_alone_charges_that_the_time_limit_does_not_reach_are_left_out() {
    let charge = Ask { time_limit_seconds: Some(1e-9), ..basel() }.of(DESKS);
    assert!(charge.amount > 0.0 && charge.groups.iter().all(|group| group.stand_alone.is_none()));
    assert!(warns(&charge, "before 2 of the stand-alone charges"));
}
