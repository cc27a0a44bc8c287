//! Each derivative against a finite difference.

use crate::books::{COPULAS, plain};
use crate::{Case, at, close};
use lossfold_credit::measure::Pair;
use lossfold_credit::query::Query;

/// The tolerance, and the share of the usual step to take. On a lattice the smoothed VaR has kinks, which a short
/// step stays between.
fn fineness(case: &Case) -> (f64, f64) {
    if case.book.lgd_sd.is_empty() { (1e-9, 0.005) } else { (1e-5, 1.0) }
}

#[track_caller]
fn matches_difference(
    got: Pair,
    case: &Case,
    step: f64,
    change: impl Fn(&mut Case, f64),
    what: impl std::fmt::Debug,
) {
    let step = step * fineness(case).1;
    let moved = |by: f64| {
        let mut case = case.clone();
        change(&mut case, by);
        let found =
            case.run(&Query { smoothing: Some(0.1), ..at(&[0.97], fineness(&case).0) }).measures.remove(0);
        (found.smoothed_value_at_risk.unwrap(), found.expected_shortfall)
    };
    let (up, down) = (moved(step), moved(-step));
    let want = ((up.0 - down.0) / (2.0 * step), (up.1 - down.1) / (2.0 * step));
    let allowed = 0.01 * want.0.abs().max(want.1.abs());
    close(got.expected_shortfall, want.1, allowed, (&what, "ES"));
    close(got.value_at_risk, want.0, 2.0 * allowed, (&what, "VaR"));
}

/// For the position with the most at stake among the first few.
fn check(case: &Case, what: impl std::fmt::Debug) {
    let found = case
        .run(&Query { sensitivities: true, ..at(&[0.97], fineness(case).0) })
        .measures
        .remove(0)
        .sensitivities
        .unwrap();
    let row = (0..5).max_by(|&a, &b| case.book.exposure[a].total_cmp(&case.book.exposure[b])).unwrap();
    let obligor: Vec<usize> =
        if case.book.obligor.is_empty() { vec![row] } else { (row / 3 * 3..row / 3 * 3 + 3).collect() };
    if case.book.pd.is_empty() {
        // Scaling all PDs moves each by its own size.
        let (matrix, mut total) = (case.model.transitions.as_ref().unwrap(), Pair::default());
        for (pair, rating) in found.pd.iter().zip(&case.book.rating) {
            let home = matrix.ratings.iter().position(|known| known == rating).unwrap();
            total += pair.unwrap().times(matrix.values[5 * home + 4] / 100.0);
        }
        matches_difference(
            total,
            case,
            0.005,
            |case, by| case.model.pd_scale = Some(1.0 + by),
            (&what, "pd"),
        );
    } else {
        let change = |case: &mut Case, by| obligor.iter().for_each(|&row| case.book.pd[row] += by);
        matches_difference(found.pd[row].unwrap(), case, 0.02 * case.book.pd[row], change, (&what, "pd"));
    }
    assert_eq!(found.loadings.len(), case.book.loadings.len());
    for (column, found) in found.loadings.iter().enumerate() {
        let change =
            |case: &mut Case, by| obligor.iter().for_each(|&row| case.book.loadings[column].beta[row] += by);
        matches_difference(found[row].unwrap(), case, 0.01, change, (&what, "loading", column));
    }
    if !case.book.lgd_sd.is_empty() {
        let change = |case: &mut Case, by| {
            case.book.base_loss.resize(case.len(), 0.0);
            case.book.base_loss[row] += by;
        };
        matches_difference(found.loss[row], case, 0.3, change, (&what, "loss"));
    }
}

#[test]
fn under_each_copula() {
    for (copula, parameter) in COPULAS {
        check(&plain(1, 16, 1, (100, 0.1)).copula(copula, parameter), copula);
        check(&plain(2, 14, 1, (100, 0.1)).migration().copula(copula, parameter), (copula, "migration"));
    }
}

#[test]
fn with_terms_and_random_lgd() {
    check(&plain(3, 18, 0, (100, 0.1)).obligors().terms(), "independent terms");
    check(&plain(3, 18, 1, (100, 0.1)).obligors().terms(), "terms");
    check(&plain(4, 250, 2, (100, 0.0)).random_lgd(0.15, 0.6, 99), "random LGD on two factors");
    check(
        &plain(4, 250, 1, (100, 0.0)).random_lgd(0.15, 0.6, 99).copula("clayton", 0.3),
        "random LGD under a frailty",
    );
}
