//! Interpolating the small names along a line, against computing every name at every node.

use crate::books::{COPULAS, plain};
use crate::{Case, agree, at, close};
use lossfold_credit::measure::{Answer, Pair};
use lossfold_credit::query::Query;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const TOLERANCE: f64 = 1e-3;

/// Real amounts, with three concentrations. Whole numbers would get the exact grid, on which nothing is interpolated.
pub fn large(seed: u64, names: usize, factors: usize, shorts: f64) -> Case {
    let (mut case, mut rng) = (plain(seed, names, factors, (1000, shorts)), Pcg64::seed_from_u64(seed));
    case.book
        .exposure
        .iter_mut()
        .for_each(|exposure| *exposure += f64::from(rng.random_range(0..100)) / 100.0);
    case.book.exposure[..3].iter_mut().for_each(|exposure| *exposure *= 30.0);
    case
}

pub fn both(case: &Case, query: Query) -> [Answer; 2] {
    let [quick, direct] = [false, true].map(|every_name| case.run(&Query { every_name, ..query.clone() }));
    assert!(quick.converged && direct.converged, "{:?}", quick.plan);
    assert_ne!(
        quick.measures[0].expected_shortfall, direct.measures[0].expected_shortfall,
        "{:?}",
        quick.plan
    );
    agree(&quick, &direct, &case.model.copula);
    for (quick, direct) in quick.measures.iter().zip(&direct.measures) {
        let allowed = 0.05 * query.tolerance.unwrap() * direct.expected_shortfall.abs();
        close(quick.value_at_risk, direct.value_at_risk, allowed, "VaR");
        close(quick.expected_shortfall, direct.expected_shortfall, allowed, "ES");
    }
    [quick, direct]
}

/// Each entry is right to a share of the tolerance of itself, or of the usual entry.
#[track_caller]
pub fn alike(quick: &[Pair], direct: &[Pair], tolerance: f64) {
    assert!(quick.len() == direct.len() && direct.len() >= 4000);
    for of in [|pair: &Pair| pair.value_at_risk, |pair: &Pair| pair.expected_shortfall] {
        let usual = direct.iter().map(|pair| of(pair).abs()).sum::<f64>() / direct.len() as f64;
        for (row, (quick, direct)) in quick.iter().zip(direct).enumerate() {
            close(of(quick), of(direct), tolerance * usual.max(of(direct).abs()), row);
        }
    }
}

#[test]
fn figures_contributions_and_sensitivities_agree() {
    let mut opposed = large(3, 4000, 1, 0.0);
    opposed.book.loadings[0].beta.iter_mut().step_by(3).for_each(|beta| *beta *= -1.0);
    let bent =
        COPULAS[1..].iter().map(|&(copula, parameter)| large(4, 4000, 1, 0.0).copula(copula, parameter));
    for case in [large(1, 4000, 2, 0.0), large(2, 4000, 1, 0.3), opposed].into_iter().chain(bent) {
        let query = Query { contributions: true, sensitivities: true, ..at(&[0.995], TOLERANCE) };
        let [quick, direct] = both(&case, query).map(|mut answer| answer.measures.remove(0));
        alike(&quick.contributions, &direct.contributions, TOLERANCE);
        let [quick, direct] = [quick, direct].map(|measures| measures.sensitivities.unwrap());
        let [quick_pd, direct_pd] =
            [&quick, &direct].map(|all| Vec::from_iter(all.pd.iter().map(|pair| pair.unwrap())));
        alike(&quick_pd, &direct_pd, TOLERANCE);
        alike(&quick.loss, &direct.loss, TOLERANCE);
    }
}

#[test]
fn several_outcomes_agree() {
    for case in [
        large(5, 4000, 1, 0.2).migration(),
        large(6, 4000, 1, 0.0).random_lgd(0.2, 0.4, 7),
        large(7, 4000, 1, 0.0).terms(),
    ] {
        both(&case, at(&[0.9, 0.999], TOLERANCE));
    }
}

#[test]
fn the_whole_distribution_agrees() {
    let query = Query { pmf: true, cdf_at: vec![30_000.0, 150_000.0], ..at(&[0.99], TOLERANCE) };
    let [quick, direct] = both(&large(8, 4000, 1, 0.0), query);
    for (quick, direct) in quick.cdf.iter().zip(&direct.cdf) {
        close(quick.exceedance, direct.exceedance, quick.error, quick.loss);
    }
}

/// Its transform never dies out in the good years, when a handful of loans default.
#[test]
fn the_whole_distribution_of_a_few_hundred_real_amounts_meets_its_tolerance() {
    let mut case = plain(9, 600, 1, (1_000_000, 0.0));
    case.book
        .exposure
        .iter_mut()
        .for_each(|exposure| *exposure = (*exposure * *exposure / 1e4).round() / 100.0);
    case.book.pd.iter_mut().for_each(|pd| *pd /= 4.0);
    let answer = case.run(&Query { pmf: true, pass_limit: Some(12), ..at(&[0.999], 1e-4) });
    assert!(answer.converged, "{:?}", answer.plan);
}
