//! Each model against the simulation, and each method against the others.

use crate::books::{COPULAS, plain};
use crate::simulation::{self, BetaTable, mean};
use crate::{Case, agree, at, close};
use lossfold_credit::analysis::what_if;
use lossfold_credit::book::input::{self, Positions};
use lossfold_credit::book::{Book, Trades};
use lossfold_credit::query::{Algorithm, MethodChoice, Query};
use lossfold_run::Unwatched;

/// The mean, the variance, the probability beyond VaR, ES and each position's share of it.
#[track_caller]
fn matches_simulation(case: &Case, paths: usize, what: impl std::fmt::Debug) {
    const ERRORS: f64 = 4.5;
    const TOLERANCE: f64 = 1e-2;
    let answer = case.run(&Query { contributions: true, ..at(&[0.95], TOLERANCE) });
    assert!(answer.converged, "{what:?}: {:?}", answer.warnings);
    let (found, paths) = (&answer.measures[0], simulation::paths(case, paths));
    let losses: Vec<f64> = paths.iter().map(|path| path.iter().sum()).collect();
    let check = |got: f64, of: &dyn Fn(usize) -> f64, slack: f64, name: &str| {
        let (want, error) = mean((0..losses.len()).map(of));
        close(got, want, ERRORS * error + slack, (&what, name));
    };
    let (centre, deviation) = (answer.expected_loss, answer.standard_deviation);
    check(centre, &|path| losses[path], 1e-9, "mean");
    check(
        deviation.powi(2),
        &|path| (losses[path] - centre).powi(2),
        2.0 * deviation * answer.standard_deviation_error,
        "variance",
    );
    let (var, doubt) = (found.value_at_risk, found.value_at_risk_error.unwrap() + 1e-7);
    let shortfall = |path: usize| var + (losses[path] - var).max(0.0) / 0.05;
    check(found.expected_shortfall, &shortfall, found.expected_shortfall_error.unwrap(), "ES");
    let share_above =
        |loss: f64| losses.iter().filter(|&&other| other > loss).count() as f64 / losses.len() as f64;
    let (above, from, noise) =
        (share_above(var + doubt), share_above(var - doubt), ERRORS * (0.05 / losses.len() as f64).sqrt());
    assert!(
        above <= 0.05 + noise && from >= 0.05 - noise,
        "{what:?}: the tail at {var} lies from {above} to {from}"
    );

    let at_var = ((0.05 - above) / (from - above).max(1e-12)).clamp(0.0, 1.0);
    let weight = |loss: f64| if loss > var + doubt { 1.0 } else if loss > var - doubt { at_var } else { 0.0 } / (above + at_var * (from - above));
    for (row, share) in found.contributions.iter().enumerate().take(12) {
        let rare = 10.0 * case.book.exposure[row].abs() / (0.05 * losses.len() as f64);
        check(
            share.expected_shortfall,
            &|path| weight(losses[path]) * paths[path][row],
            rare + 0.01 * share.expected_shortfall.abs(),
            "share",
        );
    }
    let (total, scale): (f64, _) = (
        found.contributions.iter().map(|share| share.expected_shortfall).sum(),
        found.expected_shortfall.abs(),
    );
    close(total, found.expected_shortfall, TOLERANCE * scale, (&what, "sum of ES shares"));
    let total: f64 = found.contributions.iter().map(|share| share.value_at_risk).sum();
    close(total, var, TOLERANCE * var.abs().max(0.1 * deviation), (&what, "sum of VaR shares"));
}

#[test]
fn each_copula_matches_simulation_with_each_kind_of_outcome() {
    for (seed, (copula, parameter)) in (0..).zip(COPULAS) {
        let case = || plain(seed, 24, 1, (100, 0.15));
        let cases = [
            ("default", case()),
            ("migration", case().migration()),
            ("random LGD", case().random_lgd(0.2, 0.5, 99)),
            ("terms", case().obligors().terms().random_lgd(0.25, 0.3, 4)),
        ];
        for (kind, case) in cases {
            matches_simulation(&case.copula(copula, parameter), 50_000, (copula, kind));
        }
    }
}

#[test]
fn many_factors_match_simulation() {
    let case = |factors| plain(7, 90, factors, (50, 0.2));
    matches_simulation(&case(5).copula("t", 5.0), 30_000, "t");
    matches_simulation(&case(2).copula("gaussian-t", 4.0), 30_000, "gaussian-t on a radius");
    matches_simulation(&case(5).copula("gaussian-t", 4.0), 30_000, "gaussian-t");
    matches_simulation(&case(5).obligors().migration(), 30_000, "migration");
    matches_simulation(&case(4).migration().random_lgd(0.2, 0.6, 5), 30_000, "migration with random LGD");
    matches_simulation(
        &plain(7, 240, 6, (50, 0.2)).obligors().terms().random_lgd(0.2, 0.4, 5),
        15_000,
        "terms",
    );
}

#[test]
fn large_books_match_simulation() {
    let case = || plain(3, 1500, 1, (1000, 0.1));
    matches_simulation(&case().random_lgd(0.25, 0.5, 7), 4000, "random LGD");
    matches_simulation(&case().migration().copula("clayton", 0.3), 4000, "migration");
}

#[test]
fn edges_match_simulation() {
    let case = |factors| plain(11, 15, factors, (100, 0.0));
    matches_simulation(&case(0).copula("t", 3.0), 50_000, "t with no correlation");
    matches_simulation(&case(0).migration(), 50_000, "independent migration");
    matches_simulation(&case(0).random_lgd(0.3, 0.5, 99), 50_000, "LGD with no factor to follow");
    matches_simulation(&case(1).random_lgd(0.2, 1.0, 99), 50_000, "LGD that the factor sets");
    let mut certain = case(1).random_lgd(0.2, 0.6, 99);
    certain.book.pd[..10].fill(1.0);
    certain.book.pd[10..].fill(0.0);
    matches_simulation(&certain, 50_000, "defaulted debt");
    for (copula, parameter) in [("gaussian", 0.0), ("t", 4.0), ("gaussian-t", 6.0)] {
        let mut stressed = case(2).copula(copula, parameter);
        stressed.model.fixed_factors = vec![("f0".to_owned(), -1.5)];
        matches_simulation(&stressed.clone().migration(), 30_000, (copula, "stressed migration"));
        matches_simulation(&stressed.random_lgd(0.2, 0.5, 99), 30_000, (copula, "stressed LGD"));
    }
}

/// Without factors the law is a plain convolution.
#[test]
fn independent_migration_has_the_law_of_its_convolution() {
    let case = plain(5, 12, 0, (50, 0.3)).migration();
    let (matrix, mut law) =
        (case.model.transitions.as_ref().unwrap(), std::collections::BTreeMap::from([(0, 1.0)]));
    for row in 0..case.len() {
        let home = matrix.ratings.iter().position(|rating| *rating == case.book.rating[row]).unwrap();
        let loss = |state: usize| {
            case.book
                .state_losses
                .get(state)
                .map_or(case.book.exposure[row] * case.book.lgd[row], |column| column.loss[row])
        };
        let mut next = std::collections::BTreeMap::new();
        for (state, (total, p)) in (0..5).flat_map(|state| law.iter().map(move |atom| (state, atom))) {
            *next.entry(total + loss(state).round() as i64).or_insert(0.0) +=
                p * matrix.values[5 * home + state] / 100.0;
        }
        law = next;
    }
    law.retain(|_, p| *p > 0.0);
    let pmf = case.run(&Query { method: MethodChoice::Exact, pmf: true, ..at(&[0.99], 1e-6) }).pmf.unwrap();
    assert_eq!(pmf.losses, law.keys().map(|&loss| loss as f64).collect::<Vec<_>>());
    pmf.probabilities.iter().zip(law).for_each(|(&got, (loss, want))| close(got, want, 1e-11 * want, loss));
}

/// One name's VaR is a quantile of its LGD.
#[test]
fn one_name_s_tail_is_that_of_its_beta_law() {
    for (lgd, deviation) in [(0.45, 0.2), (0.75, 0.25), (0.1, 0.15), (0.5, 0.4), (0.6, 0.01)] {
        let book = Positions {
            exposure: vec![100.0],
            lgd: vec![lgd],
            lgd_sd: vec![deviation],
            pd: vec![0.1],
            ..Positions::default()
        };
        let (answer, table) =
            (Case { book, ..Case::default() }.run(&at(&[0.95, 0.98], 1e-4)), BetaTable::new(lgd, deviation));
        close(
            answer.standard_deviation,
            100.0 * (0.1 * (lgd * lgd + deviation * deviation) - 0.01 * lgd * lgd).sqrt(),
            1e-4,
            lgd,
        );
        for found in &answer.measures {
            let beyond = (1.0 - found.confidence) / 0.1;
            close(
                found.value_at_risk,
                100.0 * table.quantile(1.0 - beyond),
                found.value_at_risk_error.unwrap() + 1e-4,
                (lgd, "VaR"),
            );
            let tail =
                mean((0..100_000).map(|j| 100.0 * table.quantile(1.0 - beyond * (f64::from(j) + 0.5) / 1e5)))
                    .0;
            close(
                found.expected_shortfall,
                tail,
                found.expected_shortfall_error.unwrap() + 1e-4,
                (lgd, "ES"),
            );
        }
        assert!(answer.converged);
    }
}

#[test]
fn every_method_gives_the_same_measures_and_shares() {
    let case = || plain(9, 21, 1, (40, 0.2));
    let cases =
        [case().migration(), case().obligors().terms().copula("gumbel", 1.5), case().random_lgd(0.2, 0.4, 5)];
    for (index, case) in cases.into_iter().enumerate() {
        let query = Query {
            contributions: true,
            smoothing: Some(0.1),
            ..at(&[0.99], if index < 2 { 1e-3 } else { 1e-2 })
        };
        let want = case.run(&Query { tolerance: Some(1e-4), ..query.clone() });
        for algorithm in Algorithm::all().filter(|&algorithm| index < 2 || algorithm != Algorithm::Sparse) {
            let got = case.run(&Query { method: MethodChoice::Forced(algorithm), ..query.clone() });
            assert!(got.converged && got.plan.method == algorithm.name(), "{index}: {:?}", got.plan);
            agree(&got, &want, (index, algorithm));
            let allowed = query.tolerance.unwrap() * want.measures[0].expected_shortfall;
            for (got, want) in got.measures[0].contributions.iter().zip(&want.measures[0].contributions) {
                close(
                    got.expected_shortfall,
                    want.expected_shortfall,
                    allowed,
                    (index, algorithm, "ES share"),
                );
                close(got.value_at_risk, want.value_at_risk, 2.0 * allowed, (index, algorithm, "VaR share"));
            }
        }
    }
}

#[test]
fn the_pmf_of_a_continuous_loss_keeps_its_atom_at_zero() {
    let case = plain(2, 12, 0, (100, 0.0)).random_lgd(0.12, 0.0, 99);
    let answer = case.run(&Query { pmf: true, ..at(&[0.99], 1e-3) });
    let (pmf, none): (_, f64) = (answer.pmf.unwrap(), case.book.pd.iter().map(|pd| 1.0 - pd).product());
    assert!(answer.converged && pmf.losses[0] == 0.0);
    close(pmf.probabilities[0], none, 2e-3, "no default");
    close(
        pmf.losses.iter().zip(&pmf.probabilities).map(|(loss, p)| loss * p).sum(),
        answer.expected_loss,
        1e-3 * answer.expected_loss,
        "mean",
    );
}

#[test]
fn any_number_of_threads_gives_the_same_bits() {
    let case = plain(4, 300, 1, (200, 0.2)).migration().random_lgd(0.2, 0.4, 6).copula("t", 6.0);
    let query = Query { sensitivities: true, contributions: true, ..at(&[0.99], 1e-2) };
    let on = |threads| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| case.run(&query))
    };
    assert_eq!(on(1), on(3));
}

#[test]
fn a_what_if_is_the_changed_book() {
    let features: [fn(Case) -> Case; 3] = [
        Case::migration,
        |case| case.random_lgd(0.2, 0.4, 5).copula("t", 5.0),
        |case| case.copula("clayton", 0.4),
    ];
    for (index, add) in features.into_iter().enumerate() {
        let (mut before, after) = (add(plain(6, 20, 1, (60, 0.1))), add(plain(8, 20, 1, (60, 0.1))));
        before.book.id = (0..20).map(|row| row.to_string()).collect();
        let book = Book::new(before.book.clone(), &before.model).unwrap();
        let trades = input::Trades {
            positions: Positions { id: before.book.id.clone(), ..after.book.clone() },
            ..Default::default()
        };
        let (trades, query) = (Trades::new(&book, trades, &before.model).unwrap(), at(&[0.99], 1e-3));
        let (got, want) =
            (what_if::price(&book, &trades, &query, None, &Unwatched).unwrap().answer, after.run(&query));
        agree(&got, &want, index);
        let change = want.measures[0].expected_shortfall - before.run(&query).measures[0].expected_shortfall;
        let (found, allowed) =
            (got.measures[0].change.unwrap(), 2e-3 * want.measures[0].expected_shortfall.abs());
        close(
            found.value.expected_shortfall,
            change,
            found.error.unwrap().expected_shortfall + allowed,
            index,
        );
    }
}
