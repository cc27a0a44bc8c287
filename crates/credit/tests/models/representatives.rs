//! Points that stand for many names, against computing every name.

use crate::segments::{alike, both, large};
use crate::{Case, at, close};
use lossfold_credit::measure::Pmf;
use lossfold_credit::query::Query;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

fn changed(mut case: Case, change: impl FnOnce(&mut Case, &mut Pcg64)) -> Case {
    change(&mut case, &mut Pcg64::seed_from_u64(0));
    case
}

#[test]
fn figures_and_contributions_agree() {
    let own_pds = changed(large(3, 4000, 1, 0.0), |case, rng| {
        case.book.pd.iter_mut().for_each(|pd| *pd = 10f64.powf(rng.random_range(-4.0..-0.7)));
        case.book.pd[10..14].copy_from_slice(&[0.0, 1.0, 0.0, 1.0]);
    });
    let opposed = changed(large(4, 4000, 1, 0.0), |case, _| {
        case.book.loadings[0].beta.iter_mut().step_by(4).for_each(|beta| *beta *= -1.0)
    });
    let steep = changed(large(5, 4000, 1, 0.0), |case, _| {
        case.book.loadings[0].beta.iter_mut().for_each(|beta| *beta += 0.28)
    });
    let three = changed(large(6, 6000, 3, 0.0), |case, _| {
        case.book.pd.fill(0.02);
        case.book.loadings[1..].iter_mut().flat_map(|column| &mut column.beta).for_each(|beta| *beta /= 3.0);
    });
    let cases = [large(1, 6000, 2, 0.0), large(2, 6000, 2, 0.3), own_pds, opposed, steep, three];
    for (index, case) in cases.iter().enumerate() {
        let tolerance = if case.book.loadings.len() == 1 { 1e-4 } else { 1e-3 };
        let [quick, direct] = both(case, Query { contributions: true, ..at(&[0.95, 0.999], tolerance) });
        // Nothing but representatives changes the moments.
        assert_ne!(quick.standard_deviation, direct.standard_deviation, "{index}");
        let more = quick.standard_deviation_error - direct.standard_deviation_error;
        close(quick.standard_deviation, direct.standard_deviation, more, index);
        for (quick, direct) in quick.measures.iter().zip(&direct.measures) {
            alike(&quick.contributions, &direct.contributions, tolerance);
        }
    }
}

#[test]
fn a_stressed_book_keeps_its_names() {
    let case =
        changed(large(7, 6000, 2, 0.0), |case, _| case.model.fixed_factors = vec![("f1".to_owned(), -1.5)]);
    let [quick, direct] = both(&case, at(&[0.99], 1e-3));
    assert_eq!(quick.standard_deviation, direct.standard_deviation);
}

/// Two names with the PD ½ and the correlation ρ have the covariance asin(ρ)/2π.
#[test]
fn the_deviation_agrees_with_sheppards_formula() {
    for scale in [1e-3, 1.0] {
        let case = changed(large(8, 2500, 1, 0.0), |case, _| {
            case.book.pd.fill(0.5);
            case.book.lgd.fill(1.0);
            case.book.loadings[0].beta.iter_mut().for_each(|beta| *beta *= scale);
        });
        let names = || case.book.exposure.iter().zip(&case.book.loadings[0].beta).enumerate();
        let pairs = names().flat_map(|(i, a)| {
            names().map(move |(j, b)| a.0 * b.0 * if i == j { 1.0 } else { a.1 * b.1 }.asin())
        });
        let (deviation, answer) =
            ((pairs.sum::<f64>() / std::f64::consts::TAU).sqrt(), case.run(&at(&[0.99], 1e-4)));
        close(
            answer.standard_deviation,
            deviation,
            answer.standard_deviation_error + 1e-10 * deviation,
            scale,
        );
        assert!(answer.standard_deviation_error < 1e-4 * deviation, "{}", answer.standard_deviation_error);
    }
}

#[test]
fn the_whole_distribution_agrees() {
    let [quick, direct] = both(&large(9, 6000, 1, 0.2), Query { pmf: true, ..at(&[0.99], 1e-3) });
    assert_ne!(quick.standard_deviation, direct.standard_deviation);
    let [quick, direct] = [quick, direct].map(|answer| answer.pmf.unwrap());
    let tail = |pmf: &Pmf, loss: f64| {
        pmf.probabilities[pmf.losses.partition_point(|&own| own < loss)..].iter().sum::<f64>()
    };
    for between in direct.losses.windows(2).step_by(7).map(|pair| pair[0].midpoint(pair[1])) {
        let want = tail(&direct, between);
        close(tail(&quick, between), want, 1e-4 * want + 1e-10, between);
    }
}
