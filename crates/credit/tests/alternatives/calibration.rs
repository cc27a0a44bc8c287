//! Estimates of rho against a plain binomial likelihood, and against the rho that made a history.

use crate::{Case, books, close, seeds};
use lossfold_credit::analysis::calibration::{Calibration, calibrate};
use lossfold_credit::query::Query;
use lossfold_run::Unwatched;

fn fit(case: &Case, losses: &[f64]) -> Result<Calibration, String> {
    calibrate(case.book.clone(), &case.model, losses, &Unwatched).map_err(|error| error.to_string())
}

fn history(case: &Case, rho: f64, draws: u32, seed: u32) -> Vec<f64> {
    let mut known = case.clone();
    known.model.rho = Some(rho);
    known.run(&Query { draws, seed, tolerance: Some(1e-3), ..Query::default() }).draws
}

#[test]
fn counts_of_defaults_match_a_plain_binomial_mixture() {
    const DEFAULTS: [f64; 12] = [1.0, 0.0, 7.0, 3.0, 2.0, 14.0, 0.0, 4.0, 5.0, 1.0, 9.0, 2.0];
    // 200 names with the PD Φ(−2).
    let (phi, names) = (|x: f64| 0.5 * libm::erfc(-x / 2f64.sqrt()), 200.0);
    let mean = |rho: f64, of: &dyn Fn(f64) -> f64| {
        let term = |z: f64| (-0.5 * z * z).exp() * of(phi((-2.0 - rho.sqrt() * z) / (1.0 - rho).sqrt()));
        (-160..=160).map(|j| term(0.05 * f64::from(j))).sum::<f64>() * 0.05 / std::f64::consts::TAU.sqrt()
    };
    let height = |rho| {
        DEFAULTS.iter().map(|&k| mean(rho, &|p| p.powf(k) * (1.0 - p).powf(names - k)).ln()).sum::<f64>()
    };
    let best =
        (1..600).map(|j| 5e-4 * f64::from(j)).max_by(|a, b| height(*a).total_cmp(&height(*b))).unwrap();
    let error = 1e-3 / (2.0 * height(best) - height(best - 1e-3) - height(best + 1e-3)).sqrt();

    let found = fit(&Case::of(&[1.0; 200], &[phi(-2.0); 200], None), &DEFAULTS).unwrap();
    close(found.likelihood.rho, best, 1e-3, "rho");
    close(found.likelihood.standard_error.unwrap(), error, 0.05 * error, "error");
    let second = mean(found.moments.rho, &|p| names * p * (1.0 - p) + (names * p).powi(2));
    close(second - (names * phi(-2.0)).powi(2), 194.0 / 11.0, 1e-3, "variance");
}

#[test]
fn estimates_scatter_about_the_true_rho_by_their_standard_errors() {
    let case = books::plain(1, 150, 0, (50, 0.0));
    let fits: Vec<Calibration> =
        seeds(12).map(|seed| fit(&case, &history(&case, 0.15, 200, seed)).unwrap()).collect();
    for estimates in [
        fits.iter().map(|fit| fit.moments).collect::<Vec<_>>(),
        fits.iter().map(|fit| fit.likelihood).collect(),
    ] {
        let (scores, count) =
            (estimates.iter().map(|one| (one.rho - 0.15) / one.standard_error.unwrap()), fits.len() as f64);
        let (bias, scatter) =
            (scores.clone().sum::<f64>() / count, (scores.map(|x| x * x).sum::<f64>() / count).sqrt());
        println!("in standard errors: bias {bias}, scatter {scatter}");
        assert!(bias.abs() < 0.8 && (0.5..1.6).contains(&scatter));
    }
}

#[test]
fn other_models_give_their_rho_back() {
    let book = || books::plain(2, 40, 0, (50, 0.0));
    for case in [
        books::plain(2, 300, 0, (50, 0.0)).random_lgd(0.1, 0.3, 999),
        book().migration(),
        book().copula("t", 8.0),
    ] {
        let found = fit(&case, &history(&case, 0.3, 2000, 1)).unwrap();
        for estimate in [found.moments, found.likelihood] {
            close(estimate.rho, 0.3, 3.0 * estimate.standard_error.unwrap().min(0.04), &case.model.copula);
        }
    }
}

#[test]
fn a_calm_history_gives_zero_and_an_impossible_one_is_refused() {
    let case = Case::of(&[10.0; 100], &[0.05; 100], None);
    let calm = fit(&case, &[50.0, 40.0, 50.0, 60.0]).unwrap();
    for estimate in [calm.moments, calm.likelihood] {
        assert_eq!((estimate.rho, estimate.standard_error), (0.0, None));
    }
    for (losses, words) in [
        (&[50.0, 20.0, 5000.0][..], "row 3: the book has no real chance of losing 5000"),
        (&[50.0, 20.0], "2 periods"),
        (&[0.0; 5], "every period lost 0"),
        (&[1.0, f64::NAN, 3.0], "row 2: NaN"),
    ] {
        assert!(fit(&case, losses).unwrap_err().contains(words), "{words}");
    }
    assert!(
        fit(&Case::of(&[1.0], &[0.1], Some(0.2)), &[0.0, 1.0, 0.0])
            .unwrap_err()
            .contains("rho is what is estimated")
    );
}
