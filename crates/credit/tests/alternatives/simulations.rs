//! Monte Carlo against the engine, with which it shares no mathematics.

use crate::{Case, books, by, close, every_model, misses, seeds};
use lossfold_credit::analysis::what_if;
use lossfold_credit::book::input::Trades as Rows;
use lossfold_credit::book::{Book, Trades};
use lossfold_credit::measure::{Answer, Pair};
use lossfold_credit::query::Query;
use lossfold_run::Unwatched;

const METHODS: [&str; 3] = ["monte-carlo", "two-level", "importance"];

fn on(method: &str, confidences: &[f64], paths: u64) -> Query {
    Query {
        paths: Some(paths),
        inner_paths: (method == "two-level").then_some(10),
        ..by(method, confidences)
    }
}

#[test]
fn every_model_agrees_with_the_engine_in_all_that_is_asked() {
    for (name, case) in every_model(36) {
        let full = |query: Query| Query {
            contributions: true,
            smoothing: Some(0.5),
            cdf_at: vec![10.3, 60.3],
            reverse_stress: name != "independent",
            ..query
        };
        let want = case.run(&full(Query { tolerance: Some(1e-2), ..by("auto", &[0.98]) }));
        for method in METHODS {
            let (got, what) = (case.run(&full(on(method, &[0.98], 400_000))), (&name, method));
            assert!(
                misses(&got, &want).iter().all(|&miss| miss < 1.3),
                "{what:?}: {:?}",
                misses(&got, &want)
            );
            close(got.expected_loss, want.expected_loss, 1.3 * got.expected_loss_error, what);
            close(
                got.standard_deviation,
                want.standard_deviation,
                1.3 * got.standard_deviation_error + want.standard_deviation_error,
                what,
            );
            for (got, want) in got.cdf.iter().zip(&want.cdf) {
                close(got.exceedance, want.exceedance, 1.3 * got.error + want.error, what);
            }
            let (got, want) = (&got.measures[0], &want.measures[0]);
            let es = want.expected_shortfall;
            let errors = got.tail_conditional_expectation_error.unwrap()
                + want.tail_conditional_expectation_error.unwrap();
            close(got.tail_conditional_expectation, want.tail_conditional_expectation, errors, what);
            close(got.smoothed_value_at_risk.unwrap(), want.smoothed_value_at_risk.unwrap(), 0.03 * es, what);
            assert!(got.errors().unwrap().expected_shortfall < 0.06 * es, "{what:?}");
            let mut sum = Pair::default();
            for (got, want) in got.contributions.iter().zip(&want.contributions) {
                close(got.expected_shortfall, want.expected_shortfall, 0.01 * es, what);
                close(got.value_at_risk, want.value_at_risk, 0.01 * es, what);
                sum += *got;
            }
            close(sum.expected_shortfall, got.expected_shortfall, 1e-9 * es, what);
            close(sum.value_at_risk, got.smoothed_value_at_risk.unwrap(), 1e-9 * es, what);
            assert_eq!(got.tail_factors.len(), want.tail_factors.len());
            got.tail_factors
                .iter()
                .zip(&want.tail_factors)
                .for_each(|(got, want)| close(*got, *want, 0.1, what));
        }
    }
}

#[test]
fn the_intervals_hold_as_often_as_they_say_and_are_not_far_wider() {
    let hedged = {
        let mut case = books::plain(5, 40, 2, (1000, 0.5));
        case.book.pd.fill(0.04);
        case
    };
    for (name, case) in [("long", books::plain(4, 40, 1, (1000, 0.0))), ("hedged", hedged)] {
        let want = case.run(&by("auto", &[0.9, 0.995]));
        for method in METHODS {
            let one = |seed| misses(&case.run(&Query { seed, ..on(method, &[0.9, 0.995], 20_000) }), &want);
            let all: Vec<f64> = seeds(100).flat_map(one).collect();
            let share =
                |limit: f64| all.iter().filter(|&&miss| miss > limit).count() as f64 / all.len() as f64;
            println!("{name} {method}: {} outside, {} beyond a third", share(1.0), share(1.0 / 3.0));
            assert!(share(1.0) <= 0.0076 && share(1.0 / 3.0) > 0.05, "{name} {method}");
        }
    }
}

#[test]
fn names_of_one_grade_are_drawn_together_with_the_same_law() {
    for (copula, parameter) in &books::COPULAS[..3] {
        let mut case = books::plain(9, 200, 1, (100, 0.2)).copula(copula, *parameter);
        case.book.loadings[0].beta[10..].fill(0.45);
        let query = |query: Query| Query { contributions: true, ..query };
        let want = case.run(&query(Query { tolerance: Some(3e-3), ..by("auto", &[0.99]) }));
        let got = case.run(&query(on("importance", &[0.99], 300_000)));
        assert!(misses(&got, &want).iter().all(|&miss| miss < 1.3), "{copula}: {:?}", misses(&got, &want));
        for (got, want) in got.measures[0].contributions.iter().zip(&want.measures[0].contributions) {
            close(got.expected_shortfall, want.expected_shortfall, 0.6, copula);
        }
    }
}

#[test]
fn a_loss_too_rare_to_be_drawn_still_counts_in_the_error() {
    let mut case = books::plain(1, 30, 1, (100, 0.0));
    (case.book.exposure[0], case.book.pd[0]) = (1e8, 1e-8);
    let (got, want) = (case.run(&on("monte-carlo", &[0.99], 100_000)), case.run(&by("auto", &[0.99])));
    assert!(want.measures[0].expected_shortfall > got.measures[0].expected_shortfall + 10.0);
    assert!(misses(&got, &want)[1] < 1.0 && !got.converged);
}

#[test]
fn a_seed_gives_the_same_bits_on_any_number_of_threads() {
    let case = books::plain(2, 50, 3, (100, 0.1)).random_lgd(0.2, 0.3, 3).copula("t", 5.0);
    for method in METHODS.into_iter().chain(["simulated-clt"]) {
        let query = Query {
            tolerance: Some(0.03),
            pmf: true,
            contributions: METHODS.contains(&method),
            ..by(method, &[0.95])
        };
        let with = |threads: usize, seed: u32| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| case.run(&Query { seed, ..query.clone() }))
        };
        let first = with(1, 7);
        assert!(first == with(5, 7) && first.measures != with(2, 8).measures, "{method}");
    }
}

#[test]
fn it_ends_at_the_tolerance_the_paths_or_the_limit() {
    let case = books::plain(4, 40, 1, (1000, 0.0));
    let [plain, leaning] = ["monte-carlo", "importance"].map(|method| case.run(&by(method, &[0.999])));
    for answer in [&plain, &leaning] {
        let at = &answer.measures[0];
        assert!(answer.converged && at.errors().unwrap().value_at_risk <= 0.01 * at.value_at_risk);
    }
    assert!(5 * leaning.plan.paths < plain.plan.paths, "{} {}", leaning.plan.paths, plain.plan.paths);
    let few = case.run(&on("monte-carlo", &[0.999], 1234));
    assert!(few.plan.paths == 1234 && !few.converged && !few.cut_short);
    let strict = Query { tolerance: Some(1e-9), ..by("monte-carlo", &[0.99]) };
    let cut = case.run(&Query { time_limit_seconds: Some(0.02), ..strict.clone() });
    assert!(cut.cut_short && !cut.converged && cut.warnings[0].contains("not met"));
    assert_eq!(case.run(&Query { pass_limit: Some(cut.passes), ..strict }), cut);
    let lone = case.run(&Query { inner_paths: Some(500), ..on("two-level", &[0.9], 1000) });
    assert!(lone.measures[0].errors().is_none() && !lone.converged);
}

#[test]
fn atoms_and_certain_losses_come_out_exactly() {
    let case = Case::of(&[0.1, 0.2, 0.3, 7.0, 9.0], &[0.3, 0.3, 0.3, 1.0, 0.0], Some(0.2));
    let want = case.run(&Query { pmf: true, contributions: true, ..by("exact", &[0.7]) });
    for method in METHODS {
        let got = case.run(&Query { pmf: true, contributions: true, ..on(method, &[0.7], 200_000) });
        let (at, pmf, exact) = (&got.measures[0], got.pmf.as_ref().unwrap(), want.pmf.as_ref().unwrap());
        assert_eq!((at.value_at_risk, at.value_at_risk_error, &pmf.losses), (7.3, Some(0.0), &exact.losses));
        pmf.probabilities
            .iter()
            .zip(&exact.probabilities)
            .for_each(|(got, want)| close(*got, *want, 0.01, method));
        close(pmf.probabilities.iter().sum(), 1.0, 1e-12, method);
        for (got, want) in at.contributions.iter().zip(&want.measures[0].contributions) {
            close(got.value_at_risk, want.value_at_risk, 0.005, method);
        }
        let certain = Case::of(&[5.0, 3.0], &[1.0, 0.0], Some(1.0)).run(&by(method, &[0.99]));
        let at = &certain.measures[0];
        assert_eq!((at.value_at_risk, at.expected_shortfall, certain.standard_deviation), (5.0, 5.0, 0.0));
        assert!(certain.converged && certain.skewness.is_none());
    }
}

#[test]
fn the_ends_of_each_copula_s_range_keep_the_pds() {
    let ends = [
        ("t", 1.0),
        ("t", 1e6),
        ("gaussian-t", 1.0),
        ("clayton", 1e-6),
        ("clayton", 100.0),
        ("gumbel", 1.0),
        ("gumbel", 1.001),
        ("gumbel", 100.0),
    ];
    for (name, parameter) in ends {
        let mut case = books::plain(6, 8, 1, (100, 0.0)).copula(name, parameter);
        case.book.pd = vec![0.5, 0.97, 0.002, 0.2, 1.0, 0.0, 1e-15, 0.05];
        let got = case.run(&on("monte-carlo", &[0.9], 500_000));
        let want: f64 =
            (0..8).map(|row| case.book.pd[row] * case.book.exposure[row] * case.book.lgd[row]).sum();
        close(got.expected_loss, want, 1.3 * got.expected_loss_error, (name, parameter));
    }
}

#[test]
fn a_what_if_is_simulated_on_the_same_paths() {
    let case = Case::of(&[10.0; 30], &[0.05; 30], Some(0.2));
    let book = Book::new(case.book.clone(), &case.model).unwrap();
    let rows = Rows { positions: Case::of(&[3.0], &[1.0], None).book, ..Rows::default() };
    let trades = Trades::new(&book, rows, &case.model).unwrap();
    let price =
        |query: &Query| what_if::price(&book, &trades, query, None, &Unwatched).map(|priced| priced.answer);
    let change = price(&on("monte-carlo", &[0.99], 20_000)).unwrap().measures[0].change.unwrap();
    close(change.value.expected_shortfall, 3.0, 1e-9, "simulated");
    let change = price(&by("lln", &[0.99])).unwrap().measures[0].change.unwrap();
    assert!((change.value.value_at_risk - 3.0).abs() < 0.01 && change.error.is_none());
    assert!(
        price(&Query { validate: true, ..Query::default() }).unwrap_err().to_string().contains("what-if")
    );
}

#[test]
fn validation_accepts_the_engine_and_rejects_a_poor_approximation() {
    let case = books::plain(4, 40, 1, (1000, 0.0));
    let check = |method| -> Answer {
        case.run(&Query { validate: true, paths: Some(200_000), ..by(method, &[0.99]) })
    };
    let (sound, poor) = (check("auto"), check("vasicek"));
    let validation = sound.validation.unwrap();
    assert!(validation.agrees && validation.paths == 200_000 && validation.comparisons.len() == 3);
    assert_eq!(sound.measures, case.run(&by("auto", &[0.99])).measures);
    let agreeing = poor.validation.unwrap().comparisons.iter().map(|one| one.agrees).collect::<Vec<_>>();
    assert!(agreeing == [true, false, false] && poor.warnings.concat().contains("disagrees on 2 of 3"));
    let own = check("monte-carlo").validation.unwrap().comparisons[2];
    assert!(own.agrees && own.value != own.simulated);
}

#[test]
fn draws_follow_the_law_and_the_seed() {
    let case = Case::of(&[1.0, 2.0], &[0.1, 0.25], None);
    let draw = |draws, seed| case.run(&Query { draws, seed, ..Query::default() });
    let many = draw(100_000, 1);
    for (loss, chance) in [(0.0, 0.675), (1.0, 0.075), (2.0, 0.225), (3.0, 0.025)] {
        close(many.draws.iter().filter(|&&draw| draw == loss).count() as f64 / 1e5, chance, 0.005, loss);
    }
    assert!(
        many.pmf.is_none() && draw(50, 1).draws == many.draws[..50] && draw(50, 2).draws != many.draws[..50]
    );
}

#[test]
fn what_cannot_be_done_is_refused_by_name() {
    let case = Case::of(&[1.0, 2.0], &[0.1, 0.25], Some(0.2));
    let plain = || by("monte-carlo", &[0.9]);
    case.refuses(&Query { sensitivities: true, ..plain() }, "monte-carlo gives no sensitivities");
    case.refuses(&Query { paths: Some(99), ..plain() }, "99 is out of range");
    case.refuses(&Query { inner_paths: Some(5), ..plain() }, "only the method two-level");
    case.refuses(&Query { draws: u32::MAX, ..plain() }, "from 1 to 10000000");
    case.refuses(&Query { paths: Some(1000), ..Query::default() }, "nothing here draws paths");
    case.refuses(&by("importance", &[1.0 - 1e-9]), "reaches the confidence 0.999999");
    case.refuses(&Query { contributions: true, ..by("clt", &[0.9]) }, "clt gives no contributions");
    case.refuses(&Query { cdf_at: vec![1.0], ..by("lln", &[0.9]) }, "lln cannot state the error");
}
