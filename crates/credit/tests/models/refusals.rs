//! Bad models are refused by name.

use crate::books::plain;
use crate::{Case, at, close, texts};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::ForwardCurves;
use lossfold_credit::compute;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_run::{Error, Unwatched};

#[track_caller]
fn refused(mut case: Case, change: impl Fn(&mut Case), field: &str, words: &[&str]) {
    change(&mut case);
    let fault = Book::new(case.book, &case.model).expect_err("it was taken").listed.remove(0);
    assert_eq!(fault.field, field, "{fault:?}");
    words.iter().for_each(|word| assert!(fault.description.contains(word), "{word:?} is not in {fault:?}"));
}

fn small() -> Case {
    plain(1, 6, 1, (50, 0.0))
}

#[test]
fn bad_copulas() {
    refused(small().copula("frank", 0.0), |_| {}, "model.copula", &["\"frank\"", "gumbel"]);
    refused(small().copula("t", 0.0), |_| {}, "model.dof", &["dof 0", "from 1"]);
    refused(small().copula("t", f64::NAN), |_| {}, "model.dof", &["NaN"]);
    refused(small().copula("t", 4.0), |case| case.model.dof = None, "model.dof", &["needs dof"]);
    refused(small(), |case| case.model.dof = Some(4.0), "model.dof", &["gaussian has no dof"]);
    refused(small().copula("clayton", -0.5), |_| {}, "model.theta", &["clayton", "-0.5"]);
    refused(small().copula("gumbel", 0.5), |_| {}, "model.theta", &["gumbel", "0.5", "from 1"]);
    refused(small().copula("gumbel", 1.0001), |_| {}, "model.theta", &["1.001"]);
    refused(small().copula("gumbel", 2.0), |case| case.model.rho = Some(0.2), "model.rho", &["theta alone"]);
}

#[test]
fn bad_migrations() {
    let case = || small().migration();
    let matrix = |change: fn(&mut lossfold_credit::book::input::TransitionMatrix)| {
        move |case: &mut Case| change(case.model.transitions.as_mut().unwrap())
    };
    refused(
        case(),
        matrix(|matrix| matrix.values[18] = 45.0),
        "model.transitions.values[15]",
        &["\"CCC\"", "80%", "--rescale-transitions"],
    );
    refused(
        case(),
        matrix(|matrix| matrix.values[1] = -8.0),
        "model.transitions.values[1]",
        &["\"A\"", "\"BBB\"", "-8"],
    );
    refused(
        case(),
        matrix(|matrix| matrix.states[4] = "NR".to_owned()),
        "model.transitions.states[4]",
        &["withdrawn"],
    );
    refused(
        case(),
        matrix(|matrix| matrix.ratings[3] = "D".to_owned()),
        "model.transitions.values[15]",
        &["best to default"],
    );
    refused(case(), matrix(|matrix| matrix.values.truncate(7)), "model.transitions", &["20 entries"]);
    refused(case(), |case| case.book.rating[2] = "Z9".to_owned(), "book.rating[2]", &["row 3", "\"Z9\""]);
    refused(case(), |case| drop(case.book.state_losses.remove(1)), "book.state_losses", &["loss_BBB"]);
    refused(
        case(),
        |case| case.book.state_losses[0].loss[1] = f64::NAN,
        "book.state_losses[0].loss[1]",
        &["loss_A", "NaN"],
    );
    refused(case(), |case| case.model.transitions = None, "book.state_losses", &["--transitions"]);
    let apart =
        |case: &mut Case| (case.book.rating[0], case.book.rating[1]) = ("A".to_owned(), "BB".to_owned());
    refused(small().obligors().migration(), apart, "book.rating[1]", &["\"BB\"", "must agree"]);
    let bonds = |case: &mut Case| {
        (case.book.state_losses, case.book.coupon, case.book.maturity) =
            (Vec::new(), vec![0.05; 6], vec![3.0; 6]);
        case.model.curves = Some(ForwardCurves {
            ratings: texts(&["A", "BBB", "BB", "CCC"]),
            years: vec![1.0],
            rates: vec![3.6; 4],
        });
    };
    refused(case(), bonds, "model.curves.rates[0]", &["3.6", "0.036"]);
}

#[test]
fn a_row_is_rescaled_if_it_misses_by_rounding_or_on_request() {
    let (case, query) = (small().migration(), at(&[0.99], 1e-4));
    let want = case.run(&query);
    for (share, asked) in [(1.0002, false), (0.8, true)] {
        let mut scaled = case.clone();
        scaled.model.rescale_transitions = asked;
        scaled
            .model
            .transitions
            .as_mut()
            .unwrap()
            .values
            .iter_mut()
            .for_each(|value| *value *= share / 100.0);
        let got = scaled.run(&query);
        close(got.expected_loss, want.expected_loss, 1e-12, share);
        assert_eq!(got.warnings.iter().any(|warning| warning.contains("\"BB\" (80%)")), asked);
    }
}

#[test]
fn bad_recoveries() {
    let case = || small().random_lgd(0.2, 0.3, 99);
    refused(
        case(),
        |case| (case.book.lgd[1], case.book.lgd_sd[1]) = (0.9, 0.35),
        "book.lgd_sd[1]",
        &["row 2", "0.9", "0.35", "0.298"],
    );
    refused(case(), |case| case.book.lgd_sd[0] = -0.1, "book.lgd_sd[0]", &["-0.1"]);
    refused(case(), |case| case.book.lgd_rho[3] = 1.5, "book.lgd_rho[3]", &["1.5"]);
    refused(case(), |case| case.book.lgd_sd.clear(), "book.lgd_sd", &["no lgd_sd"]);
    refused(case().obligors(), |case| case.book.lgd_rho[1] = 0.5, "book.lgd_rho[1]", &["must agree"]);
    let exact = Query { method: MethodChoice::Exact, ..Query::default() };
    let outcome = compute(&Book::new(case().book, &case().model).unwrap(), &exact, &Unwatched);
    assert!(matches!(outcome, Err(Error::Invalid(faults)) if faults.to_string().contains("random LGD")));
}
