use crate::{Ask, assert_close, positions, rows_with, rules};
use lossfold_drc::{Adjustment, Approach, Charge};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

fn basel() -> Ask {
    Ask::new(Approach::Standardised, rules("basel"))
}

fn jumps(charge: &Charge) -> impl Iterator<Item = f64> {
    charge.positions.iter().map(|position| position.jump_to_default)
}

fn nets(charge: &Charge) -> impl Iterator<Item = f64> {
    charge.obligors.iter().flat_map(|obligor| [obligor.net_long.unwrap(), obligor.net_short.unwrap()])
}

#[test]
fn the_gross_jump_goes_by_seniority_and_keeps_its_sign() {
    let charge = basel().of("
        seniority  notional value jump lgd bucket     rating
        covered    100      98    _    0.9 corporates A
        senior     100      98    _    0.9 corporates A
        non-senior 100      98    _    0.9 corporates A
        equity     _        98    _    0.9 corporates A
        senior     100      20    _    _   corporates A
        senior     -100     -20   _    _   corporates A
        senior     -100     -103  _    _   corporates A
        senior     0        7     _    _   corporates A
        senior     100      98    -12  _   corporates A");
    assert_close(jumps(&charge), &[23.0, 73.0, 98.0, 98.0, 0.0, 0.0, -78.0, 7.0, -12.0]);
    assert_eq!(rows_with(&charge, Adjustment::JumpFloor), [4, 5]);
}

#[test]
fn maturity_scales_each_jump_before_netting_with_a_floor_of_three_months() {
    let table = "
        obligor seniority jump maturity bucket     rating
        A       senior    100  5        corporates BBB
        A       senior    -100 0.5      corporates BBB
        B       senior    100  1        corporates BBB
        B       senior    -100 0.01     corporates BBB
        C       equity    100  _        corporates BBB
        C       equity    -100 0.08     corporates BBB";
    let (mut ask, charge) = (basel(), basel().of(table));
    assert_close(nets(&charge), &[50.0, 0.0, 75.0, 0.0, 75.0, 0.0]);
    assert_close([charge.amount], &[0.06 * 200.0]);
    assert_eq!(
        [Adjustment::MaturityFloor, Adjustment::NoMaturity].map(|kind| rows_with(&charge, kind)),
        [vec![3, 5], vec![4]]
    );
    // Shares at three months and a future at one month offset in full.
    ask.terms.three_month_equities = true;
    assert_close(nets(&ask.of(table)), &[50.0, 0.0, 75.0, 0.0, 0.0, 0.0]);
}

#[test]
fn a_short_offsets_only_longs_that_are_at_least_as_senior() {
    let charge = basel().of("
        obligor seniority  jump bucket     rating
        A       senior     100  corporates BB
        A       equity     -30  corporates BB
        B       equity     100  corporates BB
        B       senior     -30  corporates BB
        C       covered    20   corporates BB
        C       senior     -50  corporates BB
        C       non-senior 40   corporates BB
        C       equity     -15  corporates BB
        _       senior     10   corporates BB
        _       senior     -10  corporates BB");
    assert_close(nets(&charge), &[70.0, 0.0, 100.0, -30.0, 25.0, -30.0, 10.0, 0.0, 0.0, -10.0]);
}

#[test]
fn secured_debt_ranks_above_unsecured_and_tier_two_above_tier_one() {
    let charge = basel().of("
        obligor seniority      jump bucket     rating
        A       SNRFOR         75   corporates BBB
        A       senior-secured -75  corporates BBB
        B       senior-secured 75   corporates BBB
        B       SNRFOR         -75  corporates BBB
        C       AT1            10   corporates BBB
        C       Tier2          -10  corporates BBB");
    assert_close(nets(&charge), &[75.0, -75.0, 0.0, 0.0, 10.0, -10.0]);
}

#[test]
fn an_obligor_nets_within_each_of_its_weights() {
    let charge = Ask::new(Approach::Standardised, rules("eu")).of("
        obligor seniority jump bucket     rating weight
        A       covered   25   corporates AAA    _
        A       senior    75   corporates BBB    _
        A       senior    -50  corporates CQS3   _
        B       senior    75   sovereigns BBB    0
        B       senior    75   sovereigns BBB    0.5");
    assert_close([charge.amount], &[0.005 * 25.0 + 0.06 * 25.0 + 0.06 * 75.0]);
    assert_close(nets(&charge), &[50.0, 0.0, 150.0, 0.0]);
    assert_eq!(
        (charge.obligors[0].risk_weight, rows_with(&charge, Adjustment::SeveralWeights).len()),
        (None, 5)
    );
}

#[test]
fn defaulted_debt_past_its_maturity_counts_for_the_whole_year() {
    let charge =
        basel().of("seniority notional value maturity bucket rating\nsenior 100 40 -0.5 corporates D");
    assert_eq!((charge.amount, rows_with(&charge, Adjustment::Overdue)), (15.0, vec![0]));
}

#[test]
fn two_spellings_of_an_obligor_do_not_net_in_silence() {
    let charge = basel()
        .of("obligor seniority jump bucket rating\nOak senior 9 corporates A\nOAK senior -9 corporates A");
    assert!(charge.amount > 0.0 && charge.warnings[0].starts_with("\"Oak\" and \"OAK\" count as two"));
}

#[test]
fn shorts_hedge_in_part_and_only_within_their_bucket() {
    let charge = basel().of("
        desk seniority jump bucket            rating
        x    senior    300  corporates        BB
        y    senior    -100 corporates        A
        x    senior    100  sovereigns        AAA
        y    senior    -100 sovereigns        CCC
        y    senior    -500 local-governments B");
    assert_close(charge.buckets.steps().map(|step| step.ratio), &[0.75, 0.5, 0.0]);
    assert_close(charge.buckets.steps().map(|step| step.charge), &[45.0 - 0.75 * 3.0, 0.0, 0.0]);
    assert_close([charge.amount], &[42.75]);
    assert_eq!(rows_with(&charge, Adjustment::BucketFloor), [2, 3]);
    assert_close(charge.groups.iter().map(|desk| desk.stand_alone.unwrap()), &[45.5, 0.0]);
    // The long's share is its own 45, less the hedge that it lets in: 3 × 300 × 100 / 400².
    assert_close(charge.groups.iter().map(|desk| desk.charge), &[45.0 - 0.5625, -1.6875]);
}

#[test]
fn the_weights_follow_each_rule_set() {
    let ratings = "AAA Aa3 A+ Baa3 BB- B1 CCC+ Ca NR SD".split(' ');
    let rows: String = ratings.map(|rating| format!("senior 1 sovereigns {rating} _\n")).collect();
    let table = format!("seniority jump bucket rating weight\n{rows}senior 1 sovereigns BBB 0");
    let weights = |rules| {
        let charge = Ask::new(Approach::Standardised, rules).of(&table);
        Vec::from_iter(charge.obligors.iter().map(|obligor| 100.0 * obligor.risk_weight.unwrap()))
    };
    assert_close(weights(rules("basel")), &[0.5, 2.0, 3.0, 6.0, 15.0, 30.0, 50.0, 50.0, 15.0, 100.0, 6.0]);
    assert_close(weights(rules("eu")), &[0.5, 0.5, 3.0, 6.0, 15.0, 30.0, 50.0, 50.0, 15.0, 100.0, 0.0]);
    let unclaimed = Ask::new(Approach::Standardised, rules("eu"))
        .of("seniority jump bucket rating\nsenior 1 sovereigns AA");
    assert!(unclaimed.amount == 0.005 && unclaimed.warnings[0].contains("credit_risk_weight"));
}

/// Rows of obligor, seniority and jump. Each short, the most senior first, is set against the longs one by one.
fn plain_charge(rows: &[(usize, usize, f64)]) -> f64 {
    let mut left = rows.to_vec();
    left.sort_by_key(|row| row.1);
    for (short, long) in (0..left.len()).flat_map(|short| (0..rows.len()).map(move |long| (short, long))) {
        let (a, b) = (left[short], left[long]);
        if a.0 == b.0 && a.2 < 0.0 && b.2 > 0.0 && a.1 >= b.1 {
            let offset = b.2.min(-a.2);
            (left[short].2, left[long].2) = (a.2 + offset, b.2 - offset);
        }
    }
    let of_bucket = |bucket: usize| {
        let sum = |sign: f64, weights: [f64; 4]| -> f64 {
            left.iter()
                .filter(|row| row.0 % 3 == bucket)
                .map(|row| weights[row.0 % 4] * (sign * row.2).max(0.0))
                .sum()
        };
        let (weights, long) = ([0.02, 0.06, 0.15, 0.5], sum(1.0, [1.0; 4]));
        (sum(1.0, weights) - long / (long + sum(-1.0, [1.0; 4])).max(1e-300) * sum(-1.0, weights)).max(0.0)
    };
    (0..3).map(of_bucket).sum()
}

#[test]
fn seeded_books_agree_with_offsetting_one_by_one_and_their_shares_are_derivatives() {
    for seed in 0..200 {
        let mut rng = Pcg64::seed_from_u64(seed);
        let rows = Vec::from_iter(
            (0..30).map(|_| (rng.random_range(0..9), rng.random_range(0..4), rng.random_range(-80.0..100.0))),
        );
        let line = |&(obligor, seniority, jump): &(usize, usize, f64)| {
            let seniority = ["covered", "senior", "non-senior", "equity"][seniority];
            let (bucket, rating) = (
                ["corporates", "sovereigns", "municipalities"][obligor % 3],
                ["AA", "BBB", "BB", "CCC"][obligor % 4],
            );
            format!("{obligor} {seniority} {jump} {bucket} {rating}\n")
        };
        let table =
            "obligor seniority jump bucket rating\n".to_owned() + &String::from_iter(rows.iter().map(line));
        let charge = basel().try_of(positions(&table)).unwrap();
        let shares = Vec::from_iter(charge.positions.iter().map(|position| position.charge.unwrap()));
        let by_obligor = charge.obligors.iter().map(|obligor| obligor.charge.unwrap()).sum();
        assert_close([charge.amount, shares.iter().sum(), by_obligor], &[plain_charge(&rows); 3]);
        for (row, share) in shares.iter().enumerate() {
            let mut more = rows.clone();
            more[row].2 *= 1.0 + 1e-7;
            let slope = (plain_charge(&more) - plain_charge(&rows)) / 1e-7;
            assert!((share - slope).abs() < 1e-4, "seed {seed}, row {row}: {share} is not {slope}");
        }
    }
}
