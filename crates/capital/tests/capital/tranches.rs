use super::plain::{self, Law};
use super::*;
use lossfold_capital::tranche::{Price, Question, Quote, price};
use lossfold_credit::query::{Layer, MethodChoice, Tranche};
use lossfold_run::Watch;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

const POINTS: [(f64, f64); 4] = [(0.0, 3.0), (3.0, 6.0), (6.0, 10.0), (10.0, 100.0)];

fn pool(names: usize, model: Model, tranches: Vec<Tranche>) -> Question {
    let positions = Positions {
        exposure: vec![1.0; names],
        lgd: vec![0.6; names],
        pd: vec![-(-0.01f64).exp_m1(); names],
        ..Positions::default()
    };
    Question { positions, model, later_pds: Vec::new(), tranches, quotes: Vec::new(), years: 5.0, rate: 0.05 }
}

fn prices(question: &Question) -> Vec<Price> {
    price(question, &Query::default(), Watch::new(&Unwatched, None)).unwrap().prices
}

fn double_t(rho: f64) -> Model {
    Model { copula: "double-t".to_owned(), dof: Some(5.0), ..with_rho(rho) }
}

#[test]
fn hull_and_white_s_spreads() {
    let tranches = || POINTS.map(|(low, high)| Tranche::Percent(low, high)).to_vec();
    for (question, published) in [
        (pool(100, with_rho(0.3), tranches()), &[1487.0, 472.0, 203.0, 7.0][..]),
        (pool(100, double_t(0.3), tranches()), &[1713.0, 359.0, 136.0, 9.0]),
        (
            pool(10, with_rho(0.3), (1..=5).map(Tranche::NthToDefault).collect()),
            &[440.0, 139.0, 53.0, 21.0, 8.0],
        ),
    ] {
        let found = prices(&question);
        assert_eq!(found.len(), published.len());
        found.iter().zip(published).for_each(|(own, &known)| {
            close(1e4 * own.spread.unwrap().value, known, f64::max(0.025 * known, 1.0))
        });
    }
}

#[test]
fn a_skew_of_base_correlations_is_found_again_from_its_quotes() {
    let base = |detachment: f64, rho: f64| {
        let own = prices(&pool(100, with_rho(rho), vec![Tranche::Percent(0.0, detachment)])).remove(0);
        (own.spread.unwrap().value * own.annuity * detachment, own.annuity * detachment)
    };
    let (low, high) = (base(3.0, 0.2), base(6.0, 0.35));
    let quotes = vec![
        Quote { spread: 0.05, upfront: (low.0 - 0.05 * low.1) / 3.0 },
        Quote { spread: (high.0 - low.0) / (high.1 - low.1), upfront: 0.0 },
        Quote { spread: 5.0, upfront: 0.0 },
    ];
    let tranches = POINTS[..3].iter().map(|own| Tranche::Percent(own.0, own.1)).collect();
    let found = prices(&Question { quotes, ..pool(100, Model::default(), tranches) });
    assert_eq!(found.len(), 2, "no correlation gives the third its price");
    for (own, known) in found.iter().map(|own| own.base_correlation.unwrap()).zip([0.2, 0.35]) {
        close(own.value, known, own.error.min(1e-3));
    }
}

#[test]
fn a_curve_of_pds_sets_the_loss_at_each_of_its_times() {
    let later_pds = vec![("pd_5y".to_owned(), vec![0.2; 10]), ("pd_2y".to_owned(), vec![0.05; 10])];
    let question = |years| Question {
        later_pds: later_pds.clone(),
        years,
        ..pool(10, with_rho(0.3), vec![Tranche::Percent(0.0, 100.0)])
    };
    for (years, pd) in
        [(2.0, 0.05), (5.0, 0.2), (3.5, 1.0 - (0.95f64 * 0.8).sqrt()), (8.0, 1.0 - 0.8 * 0.8 / 0.95)]
    {
        close(prices(&question(years))[0].loss.expected_loss.value, 6.0 * pd, 1e-9);
    }
}

#[test]
fn losses_chances_and_shares_lie_within_their_errors() {
    let (mut checks, mut misses) = (0, 0);
    for seed in 0..24 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let (count, rho) = (rng.random_range(8..60), rng.random_range(0.05..0.5));
        let positions = plain::names(&mut rng, count, 20);
        let (model, nodes) = match seed % 4 {
            3 => (double_t(rho), plain::double_t(&positions.pd, rho)),
            _ => (with_rho(rho), plain::gaussian(&positions.pd, rho)),
        };
        let (law, method) =
            (Law::new(&positions.loss, &nodes, None), ["auto", "spectral", "windowed"][seed as usize % 3]);
        let points = [0.0, law.measures(0.8).0 + 1.5, law.measures(0.99).0 + 2.0, 1e4];
        let layer =
            |pair: &[f64]| Layer { attachment: pair[0], detachment: pair[1], notional: pair[1] - pair[0] };
        let query = Query {
            tranches: points.windows(2).map(layer).map(Tranche::Checked).collect(),
            method: MethodChoice::named(method).unwrap(),
            tolerance: Some(1e-3),
            contributions: method == "auto",
            ..Query::default()
        };
        let mut check = |found: f64, known: f64, error: f64| {
            let is_off = (found - known).abs() > error + 1e-9 * (1.0 + known);
            // Only the spectral solver samples.
            assert!(!is_off || method == "spectral", "seed {seed}: {found} ± {error:e} is not {known}");
            (checks, misses) = (checks + 1, misses + usize::from(is_off));
        };
        let first = Law::new(&positions.loss, &nodes, Some(0));
        for own in run(&positions, &model, &query).tranches {
            let (low, high) = (own.attachment, own.detachment);
            let known = law.mean(|loss| loss.clamp(low, high) - low);
            check(own.expected_loss.value, known, own.expected_loss.error);
            check(own.hit_probability.value, law.beyond(low), own.hit_probability.error);
            assert!(own.expected_loss.error < 0.05 * known, "seed {seed}: {own:?}");
            if let Some(errors) = own.share_errors {
                let share = known * positions.loss[0] * first.beyond(low)
                    / law.mean(|loss| if loss > low { loss } else { 0.0 });
                check(own.shares[0], share, errors.of_position(0).expected_shortfall);
                close(own.shares.iter().sum(), own.expected_loss.value, 0.0);
            }
        }
    }
    assert!(checks >= 24 * 7 && misses <= 1, "{misses} of {checks}");
}

#[test]
fn the_double_t_copula_has_the_plain_law_by_every_solver() {
    let positions = plain::names(&mut Pcg64::seed_from_u64(3), 40, 20);
    let law = Law::new(&positions.loss, &plain::double_t(&positions.pd, 0.3), None);
    for (method, tolerance) in
        [("auto", 1e-4), ("windowed", 1e-3), ("spectral", 1e-3), ("monte-carlo", 2e-2), ("importance", 2e-2)]
    {
        let query = Query {
            method: MethodChoice::named(method).unwrap(),
            tolerance: Some(tolerance),
            pass_limit: Some(12),
            ..Query::default()
        };
        for measures in run(&positions, &double_t(0.3), &query).measures {
            let (var, es) = law.measures(measures.confidence);
            close(measures.value_at_risk, var, measures.value_at_risk_error.unwrap());
            close(measures.expected_shortfall, es, measures.expected_shortfall_error.unwrap() + 1e-7);
        }
    }
}

/// A curve that repeats the flat hazard makes every date get a run.
#[test]
fn dates_between_the_runs_move_no_spread_by_more_than_its_error() {
    for (rho, years) in [(0.0, 5.0), (0.05, 10.0), (0.3, 5.0), (0.8, 7.1)] {
        let flat = || Question {
            years,
            ..pool(50, with_rho(rho), POINTS.map(|(low, high)| Tranche::Percent(low, high)).to_vec())
        };
        let each =
            Question { later_pds: vec![("pd_2y".to_owned(), vec![-(-0.02f64).exp_m1(); 50])], ..flat() };
        for (own, known) in prices(&flat()).iter().zip(prices(&each)) {
            close(own.spread.unwrap().value, known.spread.unwrap().value, own.spread.unwrap().error);
        }
    }
}
