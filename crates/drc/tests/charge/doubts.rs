//! Positions that can be read, and may not mean what they are taken to.

use crate::{Ask, positions, rules};
use lossfold_drc::Approach;
use lossfold_run::Error;

const HEADINGS: &str = "seniority notional value jump bucket rating weight instrument";

#[test]
fn each_is_a_warning_and_under_a_strict_model_a_fault() {
    for (row, words) in [
        ("senior 10000 25 _ corporates BB _ CDS", "column market_value: 25 beside the notional 10000"),
        ("senior 1000 400 _ corporates BB _ swap", "swap's own value"),
        ("senior 1e7 98.5 _ corporates CCC _ bond", "If it is a price"),
        ("senior 10 98.5 _ corporates A _ bond", "If it is a price"),
        ("senior 100 100 0 corporates A _ bond", "column jump_to_default: 0 replaces"),
        ("senior 100 100 _ corporates NR _ CDS-Index", "\"CDS-Index\" has many obligors"),
        ("senior 100 100 _ sovereigns BBB 0 bond", "column credit_risk_weight"),
    ] {
        let (table, mut ask) =
            (format!("{HEADINGS}\n{row}"), Ask::new(Approach::Standardised, rules("basel")));
        let warnings = ask.of(&table).warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(words), "{warnings:?}");
        ask.model.strict = true;
        assert_eq!(ask.try_of(positions(&table)).unwrap_err().to_string(), warnings[0]);
    }
    let plain = "senior 100 10 _ corporates CCC 1 bond\nsenior 100 0 _ corporates D 1 bond\nsenior 0 7 _ corporates A 1 call";
    assert_eq!(
        Ask::new(Approach::Standardised, rules("basel")).of(&format!("{HEADINGS}\n{plain}")).warnings,
        [""; 0]
    );
}

#[test]
fn an_array_of_zeros_for_the_jumps_is_refused() {
    let table = format!("{HEADINGS}{}", "\nsenior 100 100 0 corporates A _ bond".repeat(2));
    let refusal = Ask::new(Approach::Standardised, rules("basel")).try_of(positions(&table)).unwrap_err();
    assert!(refusal.to_string().starts_with("every jump_to_default is 0"), "{refusal}");
}

#[test]
fn all_rows_faults_come_at_once_and_unused_columns_have_none() {
    let table = "
        id seniority notional value maturity bucket     rating pd
        a  senior    100      100   -0.1     corporates BB     7
        b  senior    100      _     2        corporates BB     0.1
        c  senior    100      100   2        retail     Q9     0.1";
    let fields = |approach| {
        let Err(Error::Invalid(faults)) = Ask::new(approach, rules("basel")).try_of(positions(table)) else {
            panic!("it is taken")
        };
        Vec::from_iter(faults.listed.into_iter().map(|fault| fault.field.replace("book.", ""))).join(" ")
    };
    assert_eq!(fields(Approach::Standardised), "maturity[0] market_value[1] bucket[2] rating[2]");
    assert_eq!(fields(Approach::Internal), "pd[0] maturity[0] market_value[1]");
}
