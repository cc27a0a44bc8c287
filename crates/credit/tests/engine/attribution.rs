//! Contributions against enumeration, sensitivities against finite differences, and stress.

use crate::methods::{all_methods, small_book};
use crate::reference::{self, Law, phi, phi_inverse};
use crate::{at, close, column, plain, run, synthetic, with_rho};
use lossfold_credit::book::input::{CorrelationMatrix, LoadingColumn, Model, Positions};
use lossfold_credit::measure::Pair;
use lossfold_credit::query::{Algorithm, MethodChoice, Query};

#[test]
fn every_method_gives_the_enumerated_contributions() {
    for (seed, cents, tolerance) in
        [(60, 30, 1e-4), (61, 30, 1e-4), (62, 30, 1e-4), (64, 100_000_000_000, 1e-3)]
    {
        let names = small_book(seed, cents, seed as usize % 3);
        let (outcomes, law, confidence) = (reference::outcomes(&names), Law::enumerated(&names), 0.98);
        let [var, es, _] = law.measures(confidence);
        // E[Lᵢ·weight(L)] over all sets of defaults.
        let weighed = |name: usize, weight: &dyn Fn(f64) -> f64| -> f64 {
            let defaults = outcomes.iter().enumerate().filter(|(mask, _)| mask >> name & 1 == 1);
            defaults.map(|(mask, p)| names[name].loss * p * weight(reference::loss_of(&names, mask))).sum()
        };
        let (above, at_var) = (law.exceedance(var), law.0.iter().find(|atom| atom.0 == var).unwrap().1);
        let on_var = |loss: f64| f64::from(u8::from(loss == var)) / at_var;
        let in_tail = |loss: f64| {
            (f64::from(u8::from(loss > var)) + (1.0 - confidence - above) * on_var(loss)) / (1.0 - confidence)
        };
        for method in all_methods() {
            let answer = run(
                &reference::positions(&names),
                &Model::default(),
                &Query { method, contributions: true, ..at(&[confidence], tolerance) },
            );
            for (name, got) in answer.measures[0].contributions.iter().enumerate() {
                close(got.value_at_risk, weighed(name, &on_var), 2.0 * tolerance * es);
                close(got.expected_shortfall, weighed(name, &in_tail), 2.0 * tolerance * es);
            }
            assert!(answer.warnings.iter().any(|warning| warning.contains("--smoothing")));
        }
    }
}

fn total(parts: &[Pair]) -> Pair {
    let mut total = Pair::default();
    parts.iter().for_each(|&part| total += part);
    total
}

#[test]
fn contributions_add_up_on_large_books() {
    for (factors, smoothing, tolerance) in
        [(0, None, 1e-4), (2, None, 1e-4), (2, Some(0.2), 1e-4), (9, None, 3e-3)]
    {
        let answer = run(
            &synthetic(3000, factors, 0.2),
            &Model::default(),
            &Query { contributions: true, smoothing, ..at(&[0.99, 0.9995], tolerance) },
        );
        for measures in answer.measures {
            let (total, var) = (
                total(&measures.contributions),
                measures.smoothed_value_at_risk.unwrap_or(measures.value_at_risk),
            );
            close(total.value_at_risk, var, 1e-4 * var);
            close(total.expected_shortfall, measures.expected_shortfall, 1e-4 * var);
        }
    }
}

#[test]
fn the_series_gives_the_contributions_of_the_recursion() {
    let mut positions = synthetic(1500, 1, 0.2);
    positions.loss.iter_mut().for_each(|loss| *loss = (*loss / 20.0).round());
    let by = |algorithm| {
        run(
            &positions,
            &Model::default(),
            &Query { method: MethodChoice::Forced(algorithm), contributions: true, ..at(&[0.999], 1e-3) },
        )
    };
    let plain = by(Algorithm::Recursion);
    for algorithm in [Algorithm::Windowed, Algorithm::Inversion] {
        for (got, want) in
            by(algorithm).measures[0].contributions.iter().zip(&plain.measures[0].contributions)
        {
            close(got.expected_shortfall, want.expected_shortfall, 1e-4 * want.expected_shortfall.abs());
            close(got.value_at_risk, want.value_at_risk, 2e-3 * want.value_at_risk.abs());
        }
    }
}

/// A factor of the transform vanishes at p = ½ and half a turn.
#[test]
fn an_even_chance_does_not_break_the_division() {
    let query =
        Query { method: MethodChoice::Forced(Algorithm::Inversion), contributions: true, ..at(&[0.8], 1e-4) };
    let answer = run(&plain(&[1.0, 2.0, 4.0], &[0.5; 3]), &Model::default(), &query);
    for (got, want) in answer.measures[0].contributions.iter().zip([0.625, 2.0, 4.0]) {
        close(got.expected_shortfall, want, 1e-6);
    }
}

#[test]
fn an_obligor_s_positions_default_together_and_keep_their_own_shares() {
    let obligor = ["a", "", "a", "b", "b", "c"].map(str::to_owned).to_vec();
    let split =
        Positions { obligor, ..plain(&[10.0, 4.0, -3.0, 5.0, -5.0, 2.0], &[0.1, 0.2, 0.1, 0.3, 0.3, 1.0]) };
    let query = Query { contributions: true, ..at(&[0.95], 1e-8) };
    let (split, netted) =
        (run(&split, &with_rho(0.4), &query), run(&plain(&[7.0, 4.0], &[0.1, 0.2]), &with_rho(0.4), &query));
    close(split.measures[0].expected_shortfall, netted.measures[0].expected_shortfall + 2.0, 1e-6);
    let shares: Vec<f64> =
        split.measures[0].contributions.iter().map(|share| share.expected_shortfall).collect();
    close(shares[0], netted.measures[0].contributions[0].expected_shortfall * 10.0 / 7.0, 1e-6);
    close(shares[3], -shares[4], 1e-12);
    assert!(shares[3] > 5.0 * 0.4, "a hedged obligor still defaults more often in bad years");
    close(shares[5], 2.0, 1e-12);
}

/// Checks one derivative against a central difference of the smoothed VaR and of ES.
#[track_caller]
fn matches_difference(
    got: Pair,
    (positions, model, query): (&Positions, &Model, &Query),
    step: f64,
    change: impl Fn(&mut Positions, &mut Model, f64),
) {
    let moved = |by: f64| {
        let (mut positions, mut model) = (positions.clone(), model.clone());
        change(&mut positions, &mut model, by);
        let query = Query { smoothing: Some(0.1), sensitivities: false, ..query.clone() };
        let measures = run(&positions, &model, &query).measures.remove(0);
        (measures.smoothed_value_at_risk.unwrap(), measures.expected_shortfall)
    };
    let (up, down) = (moved(step), moved(-step));
    let want = ((up.0 - down.0) / (2.0 * step), (up.1 - down.1) / (2.0 * step));
    let allowed = 3e-3 * want.0.abs().max(want.1.abs());
    close(got.value_at_risk, want.0, allowed);
    close(got.expected_shortfall, want.1, allowed);
}

fn check_sensitivities(positions: &Positions, model: &Model, tolerance: f64, names: &[usize], step: f64) {
    let query = Query { sensitivities: true, ..at(&[0.99], tolerance) };
    let (case, found) =
        ((positions, model, &query), run(positions, model, &query).measures.remove(0).sensitivities.unwrap());
    for &i in names {
        matches_difference(found.pd[i].unwrap(), case, step * positions.pd[i], |book, _, by| {
            book.pd[i] += by
        });
        matches_difference(found.loss[i], case, step * positions.loss[i].abs(), |book, _, by| {
            book.loss[i] += by
        });
        for column in 0..positions.loadings.len() {
            matches_difference(found.loadings[column][i].unwrap(), case, step, |book, _, by| {
                book.loadings[column].beta[i] += by
            });
        }
        if !positions.rho.is_empty() {
            matches_difference(found.loadings[0][i].unwrap(), case, step, |book, _, by| book.rho[i] += by);
        }
    }
    assert_eq!(found.correlation.is_some(), model.rho.is_some());
    found.correlation.into_iter().for_each(|got| {
        matches_difference(got, case, step, |_, model, by| model.rho = model.rho.map(|rho| rho + by))
    });
}

fn lumpy() -> Positions {
    plain(
        &[913.7, -402.3, 251.9, 1677.1, 88.3, 530.9, -129.7, 761.3],
        &[0.02, 0.05, 0.11, 0.004, 0.3, 0.07, 0.15, 0.0003],
    )
}

#[test]
fn sensitivities_of_a_small_book_match_finite_differences() {
    check_sensitivities(&lumpy(), &Model::default(), 1e-10, &[0, 1, 7], 1e-4);
    check_sensitivities(
        &lumpy(),
        &Model { pd_scale: Some(1.5), ..with_rho(0.3) },
        1e-10,
        &[0, 1, 3, 7],
        1e-4,
    );
    check_sensitivities(
        &Positions { rho: vec![0.1, 0.5, 0.2, 0.7, 0.05, 0.3, 0.4, 0.2], ..lumpy() },
        &Model::default(),
        1e-10,
        &[1, 3],
        1e-4,
    );
}

#[test]
fn sensitivities_to_correlated_and_fixed_factors_match_finite_differences() {
    let picks = ["x", "y", "x", "y", "y", "x", "x", "y"].map(str::to_owned).to_vec();
    let loadings = vec![
        column("all", [0.3, 0.5, 0.0, 0.4, 0.2, 0.1, 0.3, 0.4]),
        LoadingColumn { factor: picks, ..column("kind", [0.4, -0.2, 0.5, 0.3, 0.1, 0.6, 0.2, 0.3]) },
    ];
    let factors = CorrelationMatrix {
        names: ["all", "x", "y"].map(str::to_owned).to_vec(),
        values: vec![1.0, 0.4, 0.2, 0.4, 1.0, -0.3, 0.2, -0.3, 1.0],
    };
    let model =
        Model { factors: Some(factors), fixed_factors: vec![("y".to_owned(), -1.0)], ..Model::default() };
    check_sensitivities(&Positions { loadings, ..lumpy() }, &model, 1e-10, &[0, 1, 2], 1e-4);
}

#[test]
fn a_zero_loading_on_a_fixed_factor_has_a_sensitivity() {
    let model = Model { fixed_factors: vec![("x".to_owned(), -2.0)], ..Model::default() };
    check_sensitivities(
        &Positions { loadings: vec![column("x", [0.0; 8])], ..lumpy() },
        &model,
        1e-10,
        &[0],
        1e-4,
    );
}

#[test]
fn sensitivities_of_a_large_book_match_finite_differences() {
    let positions = synthetic(4000, 2, 0.2);
    let risky = (0..4000).filter(|&i| positions.pd[i] > 0.03 && positions.loss[i].abs() > 800.0);
    let largest = (0..4000).max_by(|&a, &b| {
        (positions.loss[a] * positions.pd[a]).total_cmp(&(positions.loss[b] * positions.pd[b]))
    });
    check_sensitivities(
        &positions,
        &Model::default(),
        2e-5,
        &risky.take(2).chain(largest).collect::<Vec<_>>(),
        0.01,
    );
}

#[test]
fn a_fixed_factor_gives_the_book_of_conditional_pds() {
    let (rho, value, query) = (0.3_f64, -2.0, at(&[0.9, 0.999], 1e-8));
    let stressed =
        run(&lumpy(), &Model { fixed_factors: vec![("common".to_owned(), value)], ..with_rho(rho) }, &query);
    let pd: Vec<f64> = lumpy()
        .pd
        .iter()
        .map(|&pd| phi((phi_inverse(pd) - rho.sqrt() * value) / (1.0 - rho).sqrt()))
        .collect();
    let conditional = run(&plain(&lumpy().loss, &pd), &Model::default(), &query);
    close(stressed.expected_loss, conditional.expected_loss, 1e-9);
    for (got, want) in stressed.measures.iter().zip(conditional.measures) {
        assert_eq!(got.value_at_risk, want.value_at_risk);
        close(got.expected_shortfall, want.expected_shortfall, 1e-6);
    }
}

#[test]
fn fixing_a_correlated_factor_moves_the_other() {
    // Given y = −2, x has mean −1.2 and deviation 0.8.
    let factors =
        CorrelationMatrix { names: vec!["x".to_owned(), "y".to_owned()], values: vec![1.0, 0.6, 0.6, 1.0] };
    let model =
        Model { factors: Some(factors), fixed_factors: vec![("y".to_owned(), -2.0)], ..Model::default() };
    let stressed =
        run(&Positions { loadings: vec![column("x", [0.5; 8])], ..lumpy() }, &model, &at(&[0.99], 1e-8));
    let variance: f64 = 0.75 + 0.16;
    let pd: Vec<f64> = lumpy().pd.iter().map(|&pd| phi((phi_inverse(pd) + 0.6) / variance.sqrt())).collect();
    let conditional = run(&plain(&lumpy().loss, &pd), &with_rho(0.16 / variance), &at(&[0.99], 1e-8));
    close(stressed.expected_loss, conditional.expected_loss, 1e-9);
    close(stressed.measures[0].expected_shortfall, conditional.measures[0].expected_shortfall, 1e-4);
}

/// With one loan and 1 − α equal to its PD, the tail is its default, where E[Z] = −β·φ(c)/PD.
#[test]
fn reverse_stress_matches_the_truncated_normal_mean() {
    let loadings = vec![column("a", [0.6]), column("b", [-0.3])];
    let answer = run(
        &Positions { loadings, ..plain(&[5.0], &[0.01]) },
        &Model::default(),
        &Query { reverse_stress: true, ..at(&[0.99], 1e-6) },
    );
    let mills = (-phi_inverse(0.01).powi(2) / 2.0).exp() / std::f64::consts::TAU.sqrt() / 0.01;
    close(answer.measures[0].tail_factors[0], -0.6 * mills, 1e-6);
    close(answer.measures[0].tail_factors[1], 0.3 * mills, 1e-6);
}

/// Rare names are divided out of a wide law, and the others are run backwards.
#[test]
fn a_high_grade_book_gives_the_contributions_of_a_law_without_each_name() {
    let pd = |row: usize| [3e-4, 0.002, 0.02, 0.1, 0.01, if row < 30 { 0.4 } else { 1e-7 }][row % 6];
    let (losses, pds): (Vec<f64>, Vec<f64>) = (0..90)
        .map(|row| ((500 + row * row * 7919 % 12_000 + if row == 36 { 300_000 } else { 0 }) as f64, pd(row)))
        .unzip();
    let law_without = |left_out: Option<usize>| {
        let mut law = vec![1.0];
        for name in (0..losses.len()).filter(|&name| Some(name) != left_out) {
            let mut next = vec![0.0; law.len() + losses[name] as usize];
            for (loss, chance) in law.iter().enumerate() {
                next[loss] += chance * (1.0 - pds[name]);
                next[loss + losses[name] as usize] += chance * pds[name];
            }
            law = next;
        }
        law
    };
    let by = |method, tolerance| {
        let query = Query { method, contributions: true, ..at(&[0.999], tolerance) };
        run(&plain(&losses, &pds), &Model::default(), &query).measures.remove(0)
    };
    let (exact, law) = (by(MethodChoice::Exact, 1e-9), law_without(None));
    let var = exact.value_at_risk as usize;
    assert!(var > 1 << 15, "the law is too narrow to be divided at {var}");
    let inside = (0.001 - law[var + 1..].iter().sum::<f64>()) / law[var];
    for name in [0, 1, 2, 3, 4, 5, 35, 36, 86, 87, 89] {
        let (rest, got) = (law_without(Some(name)), exact.contributions[name]);
        let (on_var, above) = match var.checked_sub(losses[name] as usize) {
            Some(short) => (rest[short], rest[short + 1..].iter().sum()),
            None => (0.0, 1.0),
        };
        let mean = losses[name] * pds[name];
        close(got.value_at_risk, mean * on_var / law[var], 1e-6 * mean);
        close(got.expected_shortfall, mean * (above + inside * on_var) / 0.001, 1e-6 * mean);
    }
}

#[test]
fn dividing_out_a_loss_between_two_cells_agrees_with_the_transform() {
    let losses: Vec<f64> =
        (0..80).map(|row| f64::from(row * row * 7919 % 1000 + 50) * 1234.57 + 0.01).collect();
    let pds: Vec<f64> = (0..80).map(|row| [3e-4, 0.002, 0.02, 0.09, 0.01][row % 5]).collect();
    let [divided, transformed] = [Algorithm::Recursion, Algorithm::Inversion].map(|algorithm| {
        let query =
            Query { method: MethodChoice::Forced(algorithm), contributions: true, ..at(&[0.999], 1e-4) };
        run(&plain(&losses, &pds), &Model::default(), &query).measures.remove(0).contributions
    });
    for (got, want) in divided.iter().zip(transformed) {
        close(got.expected_shortfall, want.expected_shortfall, 1e-4 * want.expected_shortfall);
        close(got.value_at_risk, want.value_at_risk, 1e-2 * want.value_at_risk);
    }
}

/// On a split grid, the law and its gradient have to round an atom in the same way.
#[test]
fn contributions_add_up_where_atoms_of_the_largest_names_lie_at_var() {
    for (count, power) in [(150, 1), (150, 2), (400, 1)] {
        let loss = |row: i32| (1e11 / (f64::from(row * 7919 % count) + 1.37).powi(power)).round();
        let (losses, pds): (Vec<f64>, Vec<f64>) =
            (0..count).map(|row| (loss(row), [1e-4, 3e-4, 0.002][row as usize % 3])).unzip();
        let query = Query { contributions: true, smoothing: Some(0.1), ..at(&[0.9999], 1e-4) };
        let measures = run(&plain(&losses, &pds), &Model::default(), &query).measures.remove(0);
        let (total, var) = (total(&measures.contributions), measures.smoothed_value_at_risk.unwrap());
        close(total.value_at_risk, var, 5e-5 * var);
        close(total.expected_shortfall, measures.expected_shortfall, 5e-5 * var);
    }
}
