//! The spectral solver against the quadrature, with which it shares neither nodes nor transforms.

use crate::{at, column, run, with_rho};
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_credit::compute;
use lossfold_credit::measure::{Answer, Pair};
use lossfold_credit::query::{Algorithm, MethodChoice, Query};
use lossfold_numerics::normal;
use lossfold_run::Unwatched;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

/// Heavy-tailed whole amounts of high grade, a fifth of them short, on one factor.
fn book(names: usize, seed: u64) -> Positions {
    let rng = &mut Pcg64::seed_from_u64(seed);
    let loss = (0..names)
        .map(|_| {
            (8.0 * rng.random_range(0.002..1.0f64).powf(-0.7)).round()
                * if rng.random_bool(0.2) { -1.0 } else { 1.0 }
        })
        .collect();
    let pd = (0..names).map(|_| *[0.0005, 0.002, 0.004, 0.01, 0.06, 0.6].choose(rng).unwrap()).collect();
    Positions {
        loss,
        pd,
        loadings: vec![column("market", (0..names).map(|_| rng.random_range(0.3..0.6)))],
        ..Positions::default()
    }
}

fn query(method: MethodChoice) -> Query {
    Query { method, confidences: vec![0.995], tolerance: Some(1e-3), ..Query::default() }
}

#[track_caller]
fn agree(a: Pair, b: Pair, errors: [Pair; 2]) {
    let within = |of: fn(Pair) -> f64| (of(a) - of(b)).abs() <= of(errors[0]) + of(errors[1]) + 1e-9;
    assert!(
        within(|pair| pair.value_at_risk) && within(|pair| pair.expected_shortfall),
        "{a:?} is not {b:?} within {errors:?}"
    );
}

#[track_caller]
fn same_measures(a: &Answer, b: &Answer) {
    assert!(a.converged && b.converged);
    let pair = |answer: &Answer| Pair {
        value_at_risk: answer.measures[0].value_at_risk,
        expected_shortfall: answer.measures[0].expected_shortfall,
    };
    agree(pair(a), pair(b), [a, b].map(|answer| answer.measures[0].errors().unwrap()));
    assert!(
        (a.standard_deviation - b.standard_deviation).abs()
            <= a.standard_deviation_error + b.standard_deviation_error
    );
    assert!((a.expected_loss - b.expected_loss).abs() <= 1e-6 * a.standard_deviation);
}

#[test]
fn sensitivities_and_the_factors_in_the_tail_are_those_of_the_quadrature() {
    let plain = book(60, 1);
    let with_terms = Positions { term: (0..60).map(|row| [1.0, 0.5][row % 2]).collect(), ..plain.clone() };
    let random = Positions {
        exposure: plain.loss.clone(),
        loss: Vec::new(),
        lgd: vec![0.55; 60],
        lgd_sd: vec![0.2; 60],
        lgd_rho: vec![0.4; 60],
        ..plain.clone()
    };
    let t = Model { copula: "t".to_owned(), dof: Some(6.0), ..Model::default() };
    for (positions, model) in [(&plain, &t), (&with_terms, &Model::default()), (&random, &Model::default())] {
        let plain_method = if positions.lgd_sd.is_empty() {
            MethodChoice::Exact
        } else {
            MethodChoice::Forced(Algorithm::Windowed)
        };
        let [fast, plain] = [MethodChoice::SPECTRAL, plain_method].map(|method| {
            run(positions, model, &Query { sensitivities: true, reverse_stress: true, ..query(method) })
        });
        same_measures(&fast, &plain);
        assert!((fast.measures[0].tail_factors[0] - plain.measures[0].tail_factors[0]).abs() < 0.01);
        let [fast, plain] = [&fast, &plain].map(|answer| answer.measures[0].sensitivities.clone().unwrap());
        let errors = fast.errors.as_ref().unwrap();
        for (fast, plain, errors) in
            [(&fast.pd, &plain.pd, &errors.pd), (&fast.loadings[0], &plain.loadings[0], &errors.loadings[0])]
        {
            let (mut stated, mut size) = (0.0, 0.0);
            for row in 0..60 {
                let (want, error) = (plain[row].unwrap(), errors[row].unwrap());
                // The quadrature's own error, which is larger for the smoothed VaR.
                let own = Pair {
                    value_at_risk: 0.02 * want.value_at_risk.abs(),
                    expected_shortfall: 0.003 * want.expected_shortfall.abs(),
                };
                agree(fast[row].unwrap(), want, [error, own]);
                (stated, size) = (stated + error.expected_shortfall, size + want.expected_shortfall.abs());
            }
            assert!(stated < 0.02 * size, "errors of {stated} on {size} say too little");
        }
    }
}

#[test]
fn the_pmf_has_the_distribution_function_of_the_exact_one() {
    let positions = book(80, 2);
    let [fast, exact] = [MethodChoice::SPECTRAL, MethodChoice::Exact]
        .map(|method| run(&positions, &Model::default(), &Query { pmf: true, ..query(method) }));
    same_measures(&fast, &exact);
    let (width, [fast, exact]) = (fast.plan.grid_step, [fast.pmf.unwrap(), exact.pmf.unwrap()]);
    assert!(
        fast.probabilities.iter().all(|&p| p > 0.0)
            && (fast.probabilities.iter().sum::<f64>() - 1.0).abs() < 1e-12
    );
    let up_to = |pmf: &lossfold_credit::measure::Pmf, loss: f64| {
        pmf.probabilities[..pmf.losses.partition_point(|&row| row <= loss)].iter().sum::<f64>()
    };
    for &loss in fast.losses.iter().step_by(7) {
        assert!(
            (up_to(&exact, loss - width) - 2e-3..=up_to(&exact, loss + width) + 2e-3)
                .contains(&up_to(&fast, loss)),
            "at {loss}"
        );
    }
}

/// One correlation throughout is one common factor, however the matrix is given.
#[test]
fn a_matrix_of_sectors_or_of_issuers_gives_the_law_of_its_one_factor() {
    let (base, rho) = (book(40, 3), 0.25f64);
    let matrix = |count: usize, correlation: f64| CorrelationMatrix {
        names: (0..count).map(|at| at.to_string()).collect(),
        values: (0..count * count)
            .map(|at| if at / count == at % count { 1.0 } else { correlation })
            .collect(),
    };
    let picks = |count: usize, beta: f64| {
        vec![LoadingColumn {
            name: "own".to_owned(),
            beta: vec![beta; 40],
            factor: (0..40).map(|row| (row % count).to_string()).collect(),
        }]
    };
    let one_factor = Positions { loadings: vec![column("market", [rho.sqrt(); 40])], ..base.clone() };
    let issuers = Positions { loadings: picks(40, 1.0), ..base.clone() };
    let fast = run(
        &issuers,
        &Model { factors: Some(matrix(40, rho)), ..Model::default() },
        &query(MethodChoice::Auto),
    );
    assert!(fast.plan.method == "spectral" && fast.plan.nodes < 50_000, "{:?}", fast.plan);
    same_measures(&fast, &run(&one_factor, &Model::default(), &query(MethodChoice::Exact)));

    let (sectors, model) = (
        Positions { loadings: picks(3, 0.5), ..base },
        Model { factors: Some(matrix(3, 0.0)), ..Model::default() },
    );
    let fast = run(&sectors, &model, &query(MethodChoice::SPECTRAL));
    assert!(fast.plan.nodes <= 4096, "{:?}", fast.plan);
    same_measures(&fast, &run(&sectors, &model, &query(MethodChoice::Forced(Algorithm::Recursion))));
}

#[test]
fn a_var_at_no_default_is_exact() {
    let positions = Positions { pd: vec![1e-4; 12], ..book(12, 4) };
    let positions =
        Positions { loss: positions.loss.iter().map(|loss| loss * 1000.37).collect(), ..positions };
    let [fast, exact] = [MethodChoice::SPECTRAL, MethodChoice::Exact]
        .map(|method| run(&positions, &Model::default(), &Query { contributions: true, ..query(method) }));
    same_measures(&fast, &exact);
    assert_eq!((fast.measures[0].value_at_risk, fast.measures[0].value_at_risk_error), (0.0, Some(0.0)));
    let (fast, exact) = (&fast.measures[0], &exact.measures[0]);
    for row in 0..12 {
        agree(
            fast.contributions[row],
            exact.contributions[row],
            [fast, exact].map(|measures| measures.contribution_errors.as_ref().unwrap().of_position(row)),
        );
    }
}

#[test]
fn the_bits_depend_on_neither_the_threads_nor_what_stopped_the_passes() {
    let mut positions = book(1500, 5);
    positions.loadings.extend((0..4).map(|sector| {
        column(&format!("s{sector}"), (0..1500).map(|row| if row % 4 == sector { 0.3 } else { 0.0 }))
    }));
    let book = Book::new(positions, &Model::default()).unwrap();
    let on = |threads: usize, query: &Query| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(|| compute(&book, query, &Unwatched).unwrap())
    };
    let query = Query { contributions: true, ..query(MethodChoice::Auto) };
    let answer = on(1, &query);
    assert_eq!((answer.plan.method, answer.converged), ("spectral", true));
    assert_eq!(answer, on(3, &query));
    let late = on(2, &Query { time_limit_seconds: Some(1e-9), ..query.clone() });
    assert!(late.cut_short && !late.converged);
    assert_eq!(late, on(1, &Query { pass_limit: Some(late.passes), ..query }));
}

#[test]
fn what_it_cannot_take_is_refused_by_name_and_left_to_another_by_auto() {
    let book = Book::new(book(20, 6), &Model::default()).unwrap();
    let with = |method| compute(&book, &Query { tolerance: Some(1e-7), ..query(method) }, &Unwatched);
    let refusal = with(MethodChoice::SPECTRAL).unwrap_err().to_string();
    assert_eq!(
        refusal,
        "the method spectral takes a tolerance of 1e-5 or more on up to three factors; choose auto"
    );
    assert!(with(MethodChoice::Auto).unwrap().converged);
}

#[test]
fn an_obligor_s_positions_need_not_be_multiples_of_the_unit_that_their_sum_is() {
    let mut whole = book(60, 9);
    whole.pd[0] = 1.0;
    whole.loss[0] += 0.3;
    let thrice = |cells: &[f64]| cells.repeat(3);
    let parts = [0.4, 0.35, 0.25].iter().flat_map(|part| whole.loss.iter().map(move |loss| part * loss));
    let split = Positions {
        obligor: (0..180).map(|row| format!("O{}", row % 60)).collect(),
        loss: parts.collect(),
        pd: thrice(&whole.pd),
        loadings: vec![column("market", thrice(&whole.loadings[0].beta))],
        ..Positions::default()
    };
    let spectral = run(&split, &Model::default(), &query(MethodChoice::SPECTRAL));
    same_measures(&spectral, &run(&whole, &Model::default(), &query(MethodChoice::Exact)));
}

/// So many random LGDs take short series on most nodes, and more cells for a pmf.
#[test]
fn many_random_lgds_have_the_measures_and_contributions_of_the_quadrature() {
    let (names, plain) = (300, book(300, 4));
    let positions = Positions {
        exposure: plain.loss.clone(),
        loss: Vec::new(),
        lgd: vec![0.55; names],
        lgd_sd: vec![0.2; names],
        lgd_rho: vec![0.4; names],
        ..plain
    };
    let asked = |method, pmf| {
        run(&positions, &Model::default(), &Query { contributions: true, pmf, ..query(method) })
    };
    let want = asked(MethodChoice::Forced(Algorithm::Windowed), false);
    for pmf in [false, true] {
        let got = asked(MethodChoice::SPECTRAL, pmf);
        same_measures(&got, &want);
        let pairs = got.measures[0].contributions.iter().zip(&want.measures[0].contributions);
        let gap: f64 =
            pairs.map(|(got, want)| (got.expected_shortfall - want.expected_shortfall).abs()).sum();
        assert!(gap < 5e-3 * want.measures[0].expected_shortfall, "the contributions differ by {gap}");
    }
}

/// The quadrature expects a smooth law of so many names, but a few defaults reach VaR.
#[test]
fn auto_leaves_the_quadrature_when_a_large_book_of_high_grade_turns_out_lumpy() {
    let rng = &mut Pcg64::seed_from_u64(14);
    let cents = |_| (100.0 * (13.0 + normal::quantile(rng.random())).exp()).round();
    let loss = (0..3000).map(cents).map(|cents| cents / 100.0).collect();
    let positions = Positions { loss, pd: [1e-4, 2e-4, 3e-4].repeat(1000), ..Positions::default() };
    let [chosen, recursion] = [MethodChoice::Auto, MethodChoice::Forced(Algorithm::Recursion)]
        .map(|method| run(&positions, &with_rho(0.15), &Query { method, ..at(&[0.99, 0.999], 1e-4) }));
    assert_eq!(chosen.plan.method, "spectral");
    same_measures(&chosen, &recursion);
}
