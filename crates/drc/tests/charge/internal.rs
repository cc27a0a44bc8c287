use crate::{Ask, assert_close, rows_with, rules};
use lossfold_drc::{Adjustment, Approach, Charge};
use lossfold_numerics::normal;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

fn basel() -> Ask {
    Ask::new(Approach::Internal, rules("basel"))
}

fn pds(charge: &Charge) -> impl Iterator<Item = f64> {
    charge.obligors.iter().map(|obligor| 1e4 * obligor.pd.unwrap())
}

fn mean(charge: &Charge) -> f64 {
    charge.answer.as_ref().unwrap().expected_loss
}

fn warns(charge: &Charge, words: &str) -> bool {
    charge.warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn an_obligor_s_positions_lose_their_value_less_recovery_together() {
    let charge = basel().of("
        obligor desk seniority notional value jump lgd  pd
        A       x    senior    100      98    _    0.45 0.01
        A       x    covered   100      98    _    _    0.01
        A       x    senior    100      20    _    0.75 0.01
        A       y    equity    50       50    _    0.6  0.01
        A       z    senior    _        _     -12  _    0.01");
    let losses = [43.0, 23.0, -5.0, 50.0, -12.0];
    assert_close(charge.positions.iter().map(|position| position.jump_to_default), &losses);
    assert_close(charge.positions.iter().map(|position| position.charge.unwrap()), &losses);
    assert_eq!((charge.amount, charge.error), (99.0, Some(0.0)));
    assert_close(
        charge.groups.iter().flat_map(|desk| [desk.charge, desk.stand_alone.unwrap()]),
        &[61.0, 61.0, 50.0, 50.0, -12.0, 0.0],
    );
    let kinds = [Adjustment::LgdBySeniority, Adjustment::EquityToZero, Adjustment::FixedLgd];
    assert_eq!(kinds.map(|kind| rows_with(&charge, kind)), [vec![1], vec![3], vec![0, 1, 2, 4]]);
    assert!(warns(&charge, "LGD of 3 positions is fixed") && warns(&charge, "two types"));
    assert!(warns(&charge, "jump_to_default of 1 position is given"));
}

#[test]
fn the_floor_makes_four_safe_names_count() {
    // Each defaults once in 3,333 years, and so one of four in 833.
    let names = |count: usize| basel().of(&format!("seniority jump pd\n{}", "senior 100 0\n".repeat(count)));
    assert_eq!([names(3).amount, names(4).amount], [0.0, 100.0]);
    assert_eq!(rows_with(&names(2), Adjustment::PdFloor), [0, 1]);
}

#[test]
fn the_eu_has_a_lower_floor_where_the_credit_risk_weight_is_low() {
    let table = "
        obligor seniority jump pd     weight
        A       senior    1    0      0
        B       covered   1    0      0.1
        C       senior    1    0      0.1
        D       senior    1    0.0002 0
        E       covered   1    0      0.1
        E       senior    1    0      _";
    let eu = Ask::new(Approach::Internal, rules("eu")).of(table);
    assert_close(pds(&eu), &[1.0, 1.0, 3.0, 2.0, 3.0]);
    assert_eq!(rows_with(&eu, Adjustment::LowerPdFloor), [0, 1]);
    assert_close(pds(&basel().of(table)), &[3.0; 5]);
}

#[test]
fn a_pd_comes_from_its_cell_then_its_rating_then_its_spread_and_is_stressed_before_the_floor() {
    let table = "
        seniority jump pd   rating spread recovery
        senior    1    0.05 BBB    0.01   0.4
        senior    1    _    Baa1   0.01   0.4
        senior    1    _    BBB-   _      _
        senior    1    _    own7   _      _
        senior    1    _    B      0.012  0.4
        senior    1    _    AAA    _      _
        senior    1    0.05 D      _      _";
    let mut ask = basel();
    let ratings = [("BBB+", 0.001), ("Baa2", 0.002), ("own7", 0.07), ("AAA", 0.0001)];
    ask.model.ratings = ratings.map(|(rating, pd)| (rating.to_owned(), pd)).to_vec();
    let (charge, implied) = (ask.of(table), 1e4 * (1.0 - (-0.02f64).exp()));
    assert_close(pds(&charge), &[500.0, 10.0, 20.0, 700.0, implied, 3.0, 1e4]);
    let kinds = [Adjustment::PdFromRating, Adjustment::PdFromGrade, Adjustment::PdFromSpread];
    assert_eq!(kinds.map(|kind| rows_with(&charge, kind)), [vec![1, 3, 5], vec![2], vec![4]]);
    assert!(warns(&charge, "not allowed for the regulatory charge"));
    ask.model.pd_scale = Some(0.5);
    assert_close(pds(&ask.of(table)), &[250.0, 5.0, 10.0, 350.0, implied / 2.0, 3.0, 1e4]);
}

/// Rotchell's table 9.1 has five-year PDs from a dealers' pricer, which counts 360 days to the year.
#[test]
fn implied_pds_are_near_those_of_a_pricer() {
    let quotes =
        [(15.54, 0.4, 0.0132), (176.0, 0.25, 0.11343), (72.8, 0.4, 0.06035), (362.91, 0.25, 0.21986)];
    for (spread, recovery, five_years) in quotes {
        let charge = basel().of(&format!("seniority jump spread recovery\nsenior 1 {spread}e-4 {recovery}"));
        let ours = 1.0 - (1.0 - charge.obligors[0].pd.unwrap()).powi(5);
        assert!((0.97..1.0).contains(&(ours / five_years)), "{ours} is not near {five_years}");
    }
}

#[test]
fn a_hedge_protects_only_until_it_matures() {
    let hedged = |years: f64| {
        basel().of(&format!(
            "obligor seniority jump maturity pd\nA senior 100 5 0.01\nA senior -100 {years} 0.01"
        ))
    };
    assert_eq!(
        [0.0, 0.5, 0.85, 0.95, 1.0].map(|years| hedged(years).amount),
        [100.0, 100.0, 100.0, 0.0, 0.0]
    );
    assert_close([mean(&hedged(0.5))], &[100.0 * (0.99f64.sqrt() - 0.99)]);
    assert_eq!(rows_with(&hedged(0.5), Adjustment::ShortTerm), [1]);
}

#[test]
fn equity_may_be_held_for_sixty_days() {
    let (table, mut ask) = ("seniority value jump pd\nequity 100 _ 0.003\nsenior _ 7 0.003", basel());
    assert_eq!(ask.of(table).amount, 100.0);
    ask.terms.sixty_day_equities = true;
    let charge = ask.of(table);
    assert_close([charge.amount, mean(&charge)], &[7.0, 100.0 * (1.0 - 0.997f64.powf(0.24)) + 0.021]);
    assert_eq!(rows_with(&charge, Adjustment::SixtyDayEquity), [0]);
}

#[test]
fn defaulted_debt_risks_its_recovery() {
    // With this deviation the LGD is uniform, so the 99.9% loss is 40 − 100 × 0.001.
    let debt = |deviation: f64| {
        basel().of(&format!("seniority notional value maturity lgd lgd_sd rating pd\nsenior 100 40 0 0.5 {deviation} defaulted _"))
    };
    let charge = debt((1.0f64 / 12.0).sqrt());
    assert!(
        (charge.amount - 39.9).abs() <= charge.error.unwrap() + 1e-9 && charge.error < Some(0.01),
        "{}",
        charge.amount
    );
    assert_eq!(rows_with(&charge, Adjustment::Defaulted), [0]);
    assert!(debt(0.0).amount == 0.0 && warns(&debt(0.0), "raised to 0"));
}

#[test]
fn capital_is_the_greater_of_the_charge_and_the_twelve_week_average() {
    let capital = |history: &[f64]| {
        let charge = Ask { history: history.to_vec(), ..basel() }.of("seniority jump pd\nsenior 120 0.01");
        (
            charge.capital.map(|capital| (capital.amount, capital.average)),
            warns(&charge, "The rules ask for 12"),
        )
    };
    assert_eq!(capital(&[[1e6].as_slice(), &[240.0; 11]].concat()), (Some((230.0, 230.0)), false));
    assert_eq!(capital(&[0.0; 11]), (Some((120.0, 10.0)), false));
    assert_eq!([capital(&[180.0]), capital(&[])], [(Some((150.0, 150.0)), true), (None, false)]);
}

/// Draws each obligor's time of default and its recovery. The LGD has the density 2x, and so the quantile √u.
#[test]
fn a_maturity_mismatch_agrees_with_a_simulation_of_default_times() {
    const PATHS: usize = 1_000_000;
    let obligors = Vec::from_iter((0..8).map(f64::from).map(|k| {
        // The PD, the loadings, and the notional, value and maturity of a bond and of its hedge.
        (
            0.01 + 0.01 * k,
            [0.3 + 0.03 * k, 0.4 - 0.1 * k],
            [(100.0 + 9.0 * k, 95.0, 1.4 - 0.1 * k), (-90.0, -88.0, 0.15 + 0.1 * k)],
        )
    }));
    for is_random in [false, true] {
        let mut table =
            "obligor seniority notional value maturity lgd lgd_sd lgd_rho pd beta_a beta_b\n".to_owned();
        let (lgd, deviation) = if is_random { (2.0 / 3.0, (1.0f64 / 18.0).sqrt()) } else { (0.7, 0.0) };
        for (name, (pd, [a, b], positions)) in obligors.iter().enumerate() {
            for (notional, value, maturity) in positions {
                table += &format!(
                    "{name} senior {notional} {value} {maturity} {lgd} {deviation} 0.36 {pd} {a} {b}\n"
                );
            }
        }
        let charge = Ask { tolerance: Some(5e-3), ..basel() }.of(&table);
        assert_eq!(warns(&charge, "is fixed"), !is_random);

        let mut rng = Pcg64::seed_from_u64(7);
        let mut draw = || {
            (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt()
                * (std::f64::consts::TAU * rng.random::<f64>()).cos()
        };
        let path = |_| {
            let (factors, mut loss) = ([draw(), draw()], 0.0);
            for (pd, [a, b], positions) in &obligors {
                let (systematic, variance) = (a * factors[0] + b * factors[1], a * a + b * b);
                let time =
                    (1.0 - normal::cdf(systematic + (1.0 - variance).sqrt() * draw())).ln() / (1.0 - pd).ln();
                if time <= 1.0 {
                    let lgd = if is_random {
                        normal::cdf(-0.6 * systematic / variance.sqrt() - 0.8 * draw()).sqrt()
                    } else {
                        lgd
                    };
                    let exposed = positions.iter().filter(|position| time <= position.2);
                    loss += exposed.map(|(notional, value, _)| value - (1.0 - lgd) * notional).sum::<f64>();
                }
            }
            loss
        };
        let losses = Vec::from_iter((0..PATHS).map(path));
        let (error, tail) = (charge.error.unwrap() + 1e-9, 1e-3 * PATHS as f64);
        let beyond = |loss: f64| losses.iter().filter(|&&found| found > loss).count() as f64;
        let (above, from) = (beyond(charge.amount + error), beyond(charge.amount - error));
        assert!(
            above < tail + 4.0 * tail.sqrt() && from > tail - 4.0 * tail.sqrt(),
            "{above} and {from} paths"
        );
        let excess =
            |power: i32| losses.iter().map(|loss| (loss - charge.amount).max(0.0).powi(power)).sum::<f64>();
        let (ours, simulated) =
            (charge.answer.unwrap().measures[0].expected_shortfall, charge.amount + excess(1) / tail);
        assert!(
            (ours - simulated).abs() < 4.0 * excess(2).sqrt() / tail + 5e-3 * ours,
            "{ours} is not {simulated}"
        );
        assert_close(
            [charge.positions.iter().map(|position| position.charge.unwrap()).sum()],
            &[charge.amount],
        );
    }
}

#[test]
fn a_missing_lgd_lets_no_long_gain_and_follows_the_rules() {
    let table = "
        obligor seniority      notional value pd
        A       senior         100      100   0.02
        A       senior         400      40    0.02
        A       senior         -400     -40   0.02
        A       senior-secured 100      100   0.02
        A       subordinated   100      100   0.02
        A       covered        100      100   0.02";
    let jumps = |rules| {
        Ask::new(Approach::Internal, rules)
            .of(table)
            .positions
            .into_iter()
            .map(|position| position.jump_to_default)
    };
    assert_close(jumps(rules("basel")), &[75.0, 0.0, 0.0, 75.0, 100.0, 25.0]);
    assert_close(jumps(rules("eu")), &[45.0, 0.0, 0.0, 25.0, 75.0, 11.25]);
    let random = basel().of("seniority notional value lgd_sd pd\nsenior 400 40 0.1 1");
    assert!(mean(&random).abs() < 1e-9 && random.amount > 0.0, "{}", mean(&random));
}

#[test]
fn a_loading_of_zero_is_no_second_type_of_factor() {
    let with = |beta: f64| {
        basel()
            .of(&format!("seniority jump pd beta_a beta_b\nequity 1 0.01 0.3 0.3\nequity 1 0.01 0.3 {beta}"))
    };
    assert!(warns(&with(0.0), "leaves 1 position with fewer") && !warns(&with(0.1), "A loading of 0"));
}
