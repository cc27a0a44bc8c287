//! The built-in rule sets, and changed copies of them.

use crate::{Ask, assert_close, rows_with, rules};
use lossfold_drc::{Adjustment, Approach, Rules};

const BOOK: &str = "
    obligor bucket    rating weight seniority notional value maturity pd
    Realm   sovereign AA     0      senior    1000     1000  5        0.002
    Acme    corporate AA     1      senior    100      100   0.1      0.002
";

#[test]
fn each_set_has_its_own_weights() {
    let charge = |name| Ask::new(Approach::Standardised, rules(name)).of(BOOK).amount;
    let acme = 75.0 * 0.25;
    assert_close(
        ["basel", "basel-zero-weight", "eu", "uk"].map(charge),
        &[0.02 * (750.0 + acme), 0.02 * acme, 0.005 * acme, 0.02 * acme],
    );
}

#[test]
fn a_copy_changes_what_it_gives_and_is_named_as_changed() {
    let text = Rules::text("eu").unwrap().replace("least-maturity = 0.25", "least-maturity = 0");
    let (copy, short) = (
        Rules::read(&text).unwrap(),
        Rules::read("base = 'eu'\nname = 'mine'\nstandardised.least-maturity = 0.0").unwrap(),
    );
    assert_eq!((&*copy.name, &*short.name, &copy.hash), ("eu (changed)", "mine", &short.hash));
    assert_ne!(copy.hash, rules("eu").hash);
    assert_close([Ask::new(Approach::Standardised, copy).of(BOOK).amount], &[0.005 * 7.5]);
}

#[test]
fn a_copy_can_take_sovereigns_out_of_the_internal_model() {
    let charge = |change: &str| {
        Ask::new(Approach::Internal, Rules::read(&format!("base = 'basel'\n{change}")).unwrap()).of(BOOK)
    };
    assert_eq!(charge("").amount, 750.0);
    let (scaled, without) =
        (charge("internal.zero-weight-pd-scale = 0"), charge("internal.sovereigns = false"));
    assert_eq!((scaled.amount, rows_with(&scaled, Adjustment::ZeroWeightPd)), (0.0, vec![0]));
    assert_eq!((without.amount, rows_with(&without, Adjustment::OutsideModel)), (0.0, vec![0]));
}

#[test]
fn a_constant_position_outlives_its_maturity() {
    let (table, mut ask) = (
        "obligor seniority jump maturity pd\nA senior 100 5 0.01\nA senior -100 0.5 0.01",
        Ask::new(Approach::Internal, rules("eu")),
    );
    assert_eq!(ask.of(table).amount, 100.0);
    ask.terms.constant_positions = true;
    assert_eq!(
        (ask.of(table).amount, rows_with(&ask.of(table), Adjustment::ConstantPosition)),
        (0.0, vec![1])
    );
}

#[test]
fn a_bad_copy_is_refused_by_its_key() {
    for (text, words) in [
        ("name = 'x'", "give base = "),
        ("base = 'eu'\nname = ", "line 2"),
        (
            "base = 'eu'\nstandardised.risk-weight.BBB = 6",
            "\"standardised.risk-weight.BBB\" does not fit; give a number from 0 to 1",
        ),
        ("base = 'eu'\nstandardised.risk-weight.BBB = nan", "does not fit"),
        ("base = 'eu'\ninternal.pd-flor = 0.1", "there is no key \"internal.pd-flor\"; choose from"),
        ("base = 'eu'\nsecuritisation.risk-weight.senior = [1]", "a list of 18 numbers from 0 to 12.5"),
        ("base = 'eu'\ninternal = 1", "give a table"),
    ] {
        let refusal = Rules::read(text).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
}
