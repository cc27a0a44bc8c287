//! Securitisations, correlation trading, funds and subsidiaries, worked by hand.

use crate::{Ask, assert_close, positions, rows_with, rules};
use lossfold_drc::{Adjustment, Approach, Charge, DrcClass};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use std::collections::BTreeMap;

fn basel() -> Ask {
    Ask::new(Approach::Standardised, rules("basel"))
}

fn classes(charge: &Charge) -> [f64; 3] {
    DrcClass::ALL.map(|class| charge.buckets.class_charge(class))
}

fn weights(charge: &Charge) -> Vec<f64> {
    charge.positions.iter().map(|position| position.risk_weight.unwrap()).collect()
}

#[test]
fn only_one_tranche_of_one_pool_nets_and_each_bucket_has_its_own_ratio() {
    let charge = basel().of("
        class bucket      obligor tranche own seniority notional value maturity
        sec   rmbs-europe P       A       1   _         1000     900   5
        sec   rmbs-europe P       a       1   _         -400     -400  0.5
        sec   rmbs-europe P       B       5   _         _        -100  5
        sec   rmbs-europe Q       A       1   _         _        -200  5
        sec   rmbs-asia   R       A       1   _         _        -500  5
    ");
    // The first tranche nets to 900 − 200, so the ratio is 700 / 1000.
    assert_close(classes(&charge), &[0.0, 0.08 * (700.0 - 0.7 * (500.0 + 200.0)), 0.0]);
    assert_eq!(charge.obligors.len(), 4);
}

#[test]
fn correlation_trading_has_one_ratio_and_counts_a_negative_bucket_half() {
    let table = "
        class bucket    obligor tranche own  rating seniority jump
        ctp   CDX~IG    CDX45   0-3     12.5 _      _         300
        ctp   cdx.ig    CDX45   0%-3%   12.5 _      _         -100
        ctp   CDX~IG    Acme    _       _    BBB    _         -100
        ctp   iTraxx    Main44  3-6     5    _      _         -200
        _     corporate Acme    _       _    BBB    senior    100
    ";
    let charge = basel().of(table);
    // The ratio is 200 / 500. The hedge nets with nothing outside the portfolio.
    let buckets = [200.0 - 0.4 * 6.0, -0.4 * 80.0];
    assert_close(charge.buckets.steps().skip(3).map(|step| step.charge), &buckets);
    assert_close(classes(&charge), &[6.0, 0.0, buckets[0] + 0.5 * buckets[1]]);

    let floored = basel().of(&table.replace("12.5", "0.15"));
    assert_eq!((floored.amount, rows_with(&floored, Adjustment::PortfolioFloor)), (6.0, vec![0, 1, 2, 3]));
}

#[test]
fn an_nth_to_default_is_the_tranche_of_its_default() {
    let charge = basel().of("
        class bucket obligor tranche   rating seniority jump
        ctp   Basket Five    2nd~of~5  BBB    _         100
        ctp   Basket Five    20-40     BBB    _         -40
        ctp   Basket Five    5th~of~5  BBB    _         100
    ");
    // 220% less a fifth for its thickness, and the last default is the senior tranche, at 90%.
    assert_close([charge.amount], &[0.08 * (60.0 * 2.2 * 0.8 + 100.0 * 0.9)]);
}

#[test]
fn a_rating_gives_the_weight_of_sec_erba_at_one_year() {
    let cases = [
        ("AAA(sf)", "senior", "_ _", "_", 0.15),
        ("Aaa", "senior", "_ _", "yes", 0.1),
        ("A+sf", "mezzanine", "_ _", "no", 0.6),
        ("BB", "non-senior", "0.05 0.15", "_", 6.2 * 0.9),
        ("BB", "junior", "0 0.8", "yes", 5.35 * 0.5),
        // Neither below the senior weight of its rating, nor below 15%.
        ("AA", "non-senior", "0.1 0.6", "_", 0.25),
        ("AAA", "non-senior", "0.1 0.6", "yes", 0.15),
        ("Baa3/BBB+/A", "_", "0.3 1", "_", 0.75),
        ("CCC-", "senior", "_ _", "_", 4.6),
        ("CC", "senior", "_ _", "_", 12.5),
        ("unrated", "senior", "_ _", "_", 12.5),
        ("A-2", "senior", "_ _", "_", 0.5),
    ];
    let rows = cases.map(|(rating, seniority, points, sts, _)| {
        format!("sec clo-europe {rating} {seniority} {points} {sts} 1")
    });
    let charge = basel().of(&format!("class bucket rating seniority from to sts jump\n{}", rows.join("\n")));
    assert_close(weights(&charge), &cases.map(|case| 0.08 * case.4));
    assert_eq!(rows_with(&charge, Adjustment::UnknownThickness), [2]);
}

#[test]
fn a_cash_securitisation_is_charged_no_more_than_its_value() {
    let charge = basel().of("
        class bucket     own  seniority instrument    value jump
        sec   corporates 12.5 _         CLO~note      40    100
        sec   corporates 2.5  _         CLO~note      40    100
        sec   corporates 12.5 _         Synthetic~CDO 4     100
    ");
    assert_close(charge.positions.iter().map(|own| own.charge.unwrap()), &[40.0, 20.0, 100.0]);
    assert_eq!(rows_with(&charge, Adjustment::FairValueCap), [0]);
}

#[test]
fn a_fund_is_unrated_equity_or_has_the_worst_that_its_mandate_allows() {
    let charge = basel().of("
        obligor mandate                        bucket     rating seniority value
        F       defaulted~10%;CCC~30%;B~100%   _          _      _         100
        G       B~20%;BB~40%                   _          _      _         100
        H       CCC~100%                       _          _      _         -500
        I       investment~grade               _          _      _         100
        J       _                              corporates BB     equity    -100
    ");
    let worst = [0.1 + 0.3 * 0.5 + 0.6 * 0.3, 0.2 * 0.3 + 0.4 * 0.15 + 0.4 * 0.06];
    assert_close(weights(&charge), &[worst[0], worst[1], 0.5, 0.15, 0.15]);
    assert_close([charge.amount], &[100.0 * (worst[0] + worst[1]) + (15.0 - 0.5 * 15.0)]);
}

#[test]
fn of_several_ratings_the_worse_of_the_best_two_counts() {
    let charge = basel().of("
        bucket seniority rating        jump
        corp   senior    A-/Baa1       1
        corp   senior    BB+;Aa3;A     1
        corp   senior    NR|AAA        1
        corp   senior    NR,WR         1
        corp   senior    B+/Stable     1
    ");
    assert_close(weights(&charge), &[0.06, 0.03, 0.005, 0.15, 0.3]);
    assert_eq!(rows_with(&charge, Adjustment::SeveralRatings), [0, 1, 2, 3]);
}

#[test]
fn a_subsidiary_defaults_with_its_parent_and_does_not_net_with_it() {
    let table = "
        obligor entity bucket rating pd_rating seniority jump
        Parent  _      corp   BB     BB        senior    100
        Parent  Child  corp   BB     BB        senior    -60
        Parent  Other  corp   B      BB        senior    10
    ";
    assert_close([basel().of(table).amount], &[15.0 + 3.0 - 110.0 / 170.0 * 9.0]);
    let mut internal = Ask::new(Approach::Internal, rules("basel"));
    internal.model.ratings = vec![("BB".to_owned(), 0.01)];
    assert_eq!(internal.of(table).amount, 50.0);
}

#[test]
fn the_internal_model_leaves_the_other_classes_out_and_says_so() {
    let table = "
        class bucket obligor tranche own seniority jump pd   beta_a beta_b
        ctp   CDX    Acme    _       _   senior    -70  _    _      _
        _     corp   Acme    _       _   senior    70   0.01 0.3    0.3
        sec   other  Pool    A       1   _         500  _    _      _
    ";
    let charge = Ask::new(Approach::Internal, rules("basel")).of(table);
    assert_eq!((charge.amount, rows_with(&charge, Adjustment::OutsideModel)), (70.0, vec![0, 2]));
    assert!(
        charge.warnings.iter().any(|own| own.contains("leaves out 2 positions")),
        "{:?}",
        charge.warnings
    );
    let none =
        Ask::new(Approach::Internal, rules("basel")).of("class bucket own seniority jump\nsec other 1 _ 5");
    assert_eq!(none.amount, 0.0);
}

#[test]
fn a_position_that_cannot_be_weighted_is_refused_with_its_column() {
    for (row, name, words) in [
        ("fund corp P A 1 _ _", "basel", "column drc_class: \"fund\" is no class"),
        ("sec rmbs P A 1 _ _", "basel", "column bucket: \"rmbs\" is no bucket of securitisation"),
        ("sec other P A 1 _ _", "eu", "these rules have no bucket \"other\""),
        ("sec other P _ 1 _ _", "basel", "column tranche: it is missing"),
        ("sec other P A 150 _ _", "basel", "150 is not a number from 0 to 12.5"),
        ("sec other P A _ _ _", "basel", "column securitisation_risk_weight: it is missing"),
        ("sec other P A _ CQS3 _", "basel", "is not a tranche's rating"),
        ("sec other P A _ AA covered", "basel", "is not a tranche's seniority"),
        ("ctp corporates P _ _ A _", "basel", "give the index that it is on"),
        ("_ corp P A 1 A senior", "basel", "is a securitisation, which has a charge of its own"),
    ] {
        let given = positions(&format!("class bucket obligor tranche own rating seniority jump\n{row} 1"));
        let refusal = Ask::new(Approach::Standardised, rules(name)).try_of(given).unwrap_err().to_string();
        assert!(refusal.starts_with("row 1, ") && refusal.contains(words), "{row}: {refusal}");
    }
}

/// Whether it is correlation trading, its bucket and tranche, and its jump.
type Row = (bool, usize, usize, f64);

/// The paragraphs as they stand. A tranche's weight is its number plus one.
fn plain(rows: &[Row]) -> f64 {
    let mut nets = BTreeMap::<_, f64>::new();
    rows.iter().for_each(|row| *nets.entry((row.0, row.1, row.2)).or_default() += row.3);
    let sum = |holds: &dyn Fn(bool, usize) -> bool, sign: f64, is_weighted: bool| -> f64 {
        let own = nets.iter().filter(|(key, net)| holds(key.0, key.1) && sign * **net > 0.0);
        own.map(|(key, net)| net.abs() * if is_weighted { 0.08 * (key.2 + 1) as f64 } else { 1.0 }).sum()
    };
    let (mut pools, mut indices) = (0.0, 0.0);
    for (is_traded, bucket) in (0..3).flat_map(|bucket| [(false, bucket), (true, bucket)]) {
        let own = |traded: bool, other: usize| (traded, other) == (is_traded, bucket);
        let hedged = |traded: bool, other: usize| traded == is_traded && (traded || other == bucket);
        let (long, short) = (sum(&hedged, 1.0, false), sum(&hedged, -1.0, false));
        let charge = sum(&own, 1.0, true) - long / (long + short).max(1e-300) * sum(&own, -1.0, true);
        match is_traded {
            true => indices += charge.max(0.0) + 0.5 * charge.min(0.0),
            false => pools += charge.max(0.0),
        }
    }
    pools + f64::max(indices, 0.0)
}

#[test]
fn seeded_books_have_the_plain_charge_and_shares_that_are_its_slopes() {
    for seed in 0..200 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let least = *[-100.0, -30.0].choose(&mut rng).unwrap();
        let row = |_| {
            (rng.random(), rng.random_range(0..3), rng.random_range(0..4), rng.random_range(least..100.0))
        };
        let rows: Vec<Row> = (0..20).map(row).collect();
        let line = |&(is_traded, bucket, tranche, jump): &Row| {
            let (class, name) = if is_traded {
                ("ctp", ["A", "B", "C"])
            } else {
                ("sec", ["other", "corporates", "sme-asia"])
            };
            format!("{class} {} P{bucket} T{tranche} {} _ {jump}", name[bucket], tranche + 1)
        };
        let lines = Vec::from_iter(rows.iter().map(line)).join("\n");
        let charge = basel().of(&format!("class bucket obligor tranche own seniority jump\n{lines}"));
        assert_close(
            [charge.amount, charge.positions.iter().map(|own| own.charge.unwrap()).sum()],
            &[plain(&rows); 2],
        );
        for (row, position) in charge.positions.iter().enumerate() {
            let [up, down] = [1.0 + 1e-7, 1.0 - 1e-7].map(|scale| {
                let mut rows = rows.clone();
                rows[row].3 *= scale;
                plain(&rows)
            });
            assert!(((up - down) / 2e-7 - position.charge.unwrap()).abs() < 1e-5, "seed {seed}, row {row}");
        }
    }
}
