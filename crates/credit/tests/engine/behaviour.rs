//! Edge cases of the definitions, and how a computation runs.

use crate::reference::{self, Law, Name, phi, phi_inverse};
use crate::{at, close, column, plain, run, synthetic, with_rho};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, Model, Positions};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_credit::{Observer, compute};
use lossfold_run::{Error, Monitor};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

#[test]
fn a_confidence_on_a_step_takes_the_lower_side() {
    for model in [Model::default(), with_rho(0.3), with_rho(0.99), with_rho(1.0)] {
        let answer = run(&plain(&[100.0], &[0.001]), &model, &at(&[0.999], 1e-4));
        assert_eq!(
            (
                answer.measures[0].value_at_risk,
                answer.measures[0].value_at_risk_error.unwrap(),
                answer.converged
            ),
            (0.0, 0.0, true),
            "{model:?}"
        );
        close(answer.measures[0].expected_shortfall, 100.0, 1e-9);
    }
}

#[test]
fn a_tail_below_the_ringing_of_a_series_is_within_its_error() {
    for method in crate::methods::all_methods() {
        let query = Query { method, ..at(&[1.0 - 1e-12, 0.7], 1e-2) };
        for book in [plain(&[7.77], &[0.01]), plain(&[7.77, 2.0], &[0.01, 1e-11])] {
            let measures = run(&book, &Model::default(), &query).measures.remove(0);
            close(measures.value_at_risk, 7.77, measures.value_at_risk_error.unwrap() + 1e-12);
        }
    }
}

#[test]
fn a_certain_loss_has_no_spread() {
    for method in crate::methods::all_methods() {
        let query = Query { method, pmf: true, contributions: true, sensitivities: true, ..Query::default() };
        let answer = run(&plain(&[2.5, 7.0, 0.0], &[1.0, 0.0, 0.5]), &with_rho(0.2), &query);
        assert_eq!(
            (answer.expected_loss, answer.standard_deviation, answer.skewness, answer.converged),
            (2.5, 0.0, None, true),
            "{method:?}"
        );
        assert_eq!((answer.measures[0].value_at_risk, answer.measures[0].expected_shortfall), (2.5, 2.5));
        close(answer.measures[0].contributions[0].expected_shortfall, 2.5, 1e-12);
        assert_eq!(answer.measures[0].sensitivities.as_ref().unwrap().pd[..2], [None, None]);
        assert_eq!(answer.pmf.unwrap().losses, [2.5]);
    }
}

#[test]
fn at_correlation_one_the_integral_is_a_sum() {
    let answer = run(&plain(&[1.0, 2.0, 4.0], &[0.1, 0.2, 0.3]), &with_rho(1.0), &at(&[0.75, 0.95], 1e-9));
    assert_eq!(
        (answer.plan.cubature, answer.measures[0].value_at_risk, answer.measures[1].value_at_risk),
        ("finite", 4.0, 7.0)
    );
    close(answer.measures[0].expected_shortfall, 6.0, 1e-12);
}

#[test]
fn steep_and_gentle_names_mix() {
    // The first name defaults exactly when Z is below its threshold, so both default with the
    // probability of a bivariate normal corner, here by Simpson's rule.
    let (c1, c2) = (phi_inverse(0.02), phi_inverse(0.1));
    let integrand =
        |z: f64| (-z * z / 2.0).exp() / std::f64::consts::TAU.sqrt() * phi((c2 - 0.5 * z) / 0.75f64.sqrt());
    let both: f64 = (0..4000)
        .map(|j| c1 - f64::from(j) * 0.002)
        .map(|z| (integrand(z) + 4.0 * integrand(z - 0.001) + integrand(z - 0.002)) * 0.002 / 6.0)
        .sum();
    for (rho, allowed) in [(1.0, 1e-9), (1.0 - 1e-10, 1e-7)] {
        let answer = run(
            &Positions { rho: vec![rho, 0.25], ..plain(&[10.0, 1.0], &[0.02, 0.1]) },
            &Model::default(),
            &at(&[0.985], 1e-9),
        );
        assert_eq!((answer.plan.cubature, answer.measures[0].value_at_risk), ("gauss-kronrod", 10.0));
        close(answer.measures[0].expected_shortfall, 10.0 + both / 0.015, allowed);
    }
}

#[test]
fn factors_are_reduced_to_their_true_rank() {
    let loadings =
        vec![column("a", [0.5, 0.0, 0.0]), column("b", [0.0, 0.5, 0.0]), column("c", [0.0, 0.0, 0.5])];
    let factors =
        CorrelationMatrix { names: ["a", "b", "c"].map(str::to_owned).to_vec(), values: vec![1.0; 9] };
    let (book, query) = (plain(&[3.0, 4.0, 5.0], &[0.05; 3]), at(&[0.99], 1e-9));
    let answer = run(
        &Positions { loadings, ..book.clone() },
        &Model { factors: Some(factors), ..Model::default() },
        &query,
    );
    assert_eq!(answer.plan.independent_factors, 1);
    close(
        answer.measures[0].expected_shortfall,
        run(&book, &with_rho(0.25), &query).measures[0].expected_shortfall,
        1e-8,
    );
}

/// Each sector alone can cause the loss, half of them when their factor is high.
#[test]
fn a_book_that_loses_in_many_directions_is_right() {
    for sectors in [2, 8, 20] {
        let name = |index: usize| Name {
            loss: 1.0 + (index % 3) as f64,
            pd: 0.002,
            common: 0.0,
            sector: index / 60,
            beta: if (index / 60).is_multiple_of(2) { 0.8 } else { -0.8 },
        };
        let names: Vec<Name> = (0..60 * sectors).map(name).collect();
        let (law, answer) = (
            Law::on_lattice(&names, 1.0),
            run(&reference::positions(&names), &Model::default(), &at(&[0.999], 4e-2)),
        );
        let ([var, es, _], measures) = (law.measures(0.999), &answer.measures[0]);
        assert!(answer.converged && answer.plan.independent_factors == sectors);
        close(measures.value_at_risk, var, measures.value_at_risk_error.unwrap());
        close(measures.expected_shortfall, es, measures.expected_shortfall_error.unwrap());
    }
}

#[test]
fn two_hundred_factors_agree_with_the_one_that_they_stand_for() {
    // Each name has a factor to itself, which is no different from its own draw.
    let book = synthetic(199, 0, 0.3);
    let own = (0..199).map(|factor| {
        column(&format!("own{factor}"), (0..199).map(|name| if name == factor { 0.3 } else { 0.0 }))
    });
    let many = Positions { loadings: own.chain([column("all", [0.5; 199])]).collect(), ..book.clone() };
    let (got, want) = (
        run(&many, &Model::default(), &at(&[0.999], 1e-2)),
        run(&book, &with_rho(0.25), &at(&[0.999], 1e-6)),
    );
    assert!(got.converged && got.plan.independent_factors == 199);
    close(
        got.measures[0].value_at_risk,
        want.measures[0].value_at_risk,
        got.measures[0].value_at_risk_error.unwrap(),
    );
    close(
        got.measures[0].expected_shortfall,
        want.measures[0].expected_shortfall,
        got.measures[0].expected_shortfall_error.unwrap(),
    );
}

#[test]
fn a_few_giants_do_not_slow_or_spoil_a_large_book() {
    let mut book = synthetic(2000, 1, 0.0);
    book.loss[..3].copy_from_slice(&[4.0e9, 2.5e9, 1.0e7]);
    book.pd[..3].copy_from_slice(&[2e-4, 1e-4, 0.004]);
    let by = |method| run(&book, &Model::default(), &Query { method, ..at(&[0.99, 0.999], 1e-4) });
    let (planned, exact) = (by(MethodChoice::Auto), by(MethodChoice::Exact));
    assert!(planned.converged && planned.plan.dominant_names >= 2 && exact.plan.exact_grid);
    for (got, want) in planned.measures.iter().zip(exact.measures) {
        close(
            got.value_at_risk,
            want.value_at_risk,
            got.value_at_risk_error.unwrap() + want.value_at_risk_error.unwrap(),
        );
        close(
            got.expected_shortfall,
            want.expected_shortfall,
            got.expected_shortfall_error.unwrap() + want.expected_shortfall_error.unwrap(),
        );
    }
}

#[test]
fn any_number_of_threads_gives_the_same_bits() {
    for (names, factors, pmf) in [(30, 1, true), (2000, 2, false), (1000, 6, false), (20_000, 0, true)] {
        let (book, query) = (
            synthetic(names, factors, 0.1),
            Query { contributions: true, sensitivities: !pmf, pmf, ..at(&[0.999], 2e-3) },
        );
        let on = |threads| {
            rayon::ThreadPoolBuilder::new()
                .num_threads(threads)
                .build()
                .unwrap()
                .install(|| run(&book, &Model::default(), &query))
        };
        let one = on(1);
        assert!(one == on(2) && one == on(5), "{names} names on {factors} factors");
    }
}

#[derive(Default)]
struct Recorder {
    estimates: Mutex<Vec<Answer>>,
    polls: AtomicUsize,
    cancel_after: Option<usize>,
}

impl Monitor for Recorder {
    fn cancelled(&self) -> bool {
        let polls = self.polls.fetch_add(1, Ordering::Relaxed);
        self.cancel_after.is_some_and(|limit| polls >= limit)
    }
}

impl Observer for Recorder {
    fn estimate(&self, answer: &Answer) {
        self.estimates.lock().unwrap().push(answer.clone());
    }
}

#[test]
fn rough_answers_come_first_and_hold_the_final_one() {
    let (book, observer) =
        (Book::new(synthetic(2000, 6, 0.2), &Model::default()).unwrap(), Recorder::default());
    let last = compute(&book, &at(&[0.999], 5e-4), &observer).unwrap().measures.remove(0);
    let estimates = observer.estimates.into_inner().unwrap();
    assert!(
        estimates.len() >= 2
            && estimates[0].measures[0].value_at_risk_error.unwrap() > last.value_at_risk_error.unwrap()
    );
    for estimate in estimates.iter().map(|estimate| &estimate.measures[0]) {
        close(
            estimate.value_at_risk,
            last.value_at_risk,
            estimate.value_at_risk_error.unwrap() + last.value_at_risk_error.unwrap(),
        );
    }
}

#[test]
fn a_time_limit_gives_the_best_answer_so_far() {
    let (book, query) = (synthetic(2000, 6, 0.2), Query { contributions: true, ..at(&[0.999], 1e-3) });
    let (cut, full) = (
        run(&book, &Model::default(), &Query { time_limit_seconds: Some(1e-9), ..query.clone() }),
        run(&book, &Model::default(), &query),
    );
    assert!(!cut.converged && cut.warnings.iter().any(|warning| warning.contains("time limit")));
    let (cut, full) = (&cut.measures[0], &full.measures[0]);
    close(
        cut.expected_shortfall,
        full.expected_shortfall,
        cut.expected_shortfall_error.unwrap() + full.expected_shortfall_error.unwrap(),
    );
    assert_eq!(cut.contributions.len(), 2000);
}

#[test]
fn cancelling_stops_the_work() {
    let (book, observer) = (
        Book::new(synthetic(2000, 6, 0.2), &Model::default()).unwrap(),
        Recorder { cancel_after: Some(3000), ..Recorder::default() },
    );
    assert!(matches!(compute(&book, &at(&[0.999], 1e-5), &observer), Err(Error::Cancelled)));
    assert!(observer.polls.into_inner() < 4000);
}
