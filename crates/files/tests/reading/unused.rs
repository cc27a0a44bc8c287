//! Columns that no figure uses, and that may be more than labels.

use crate::{assert_names, read, reader};
use lossfold_files::{Calendar, Error, Input, Remarks};

/// A book of as many rows as there are cells, with these in a further column.
fn with(heading: &str, cells: &str, (headings, row): (&str, &str)) -> String {
    format!(
        "{headings},{heading}\n{}",
        String::from_iter(cells.split('|').map(|cell| format!("{row},{cell}\n")))
    )
}

const BOOK: (&str, &str) = ("loss,pd", "100,0.01");

fn charge(heading: &str, cells: &str, flags: &str) -> Result<Remarks, Error> {
    let mut reader = reader(flags);
    reader.set_calendar(Calendar { as_of: "2026-12-18".parse().ok(), order: None });
    let text = with(heading, cells, ("seniority,jtd,lgd", "senior,100,0.6"));
    reader.drc_book(&Input::new("", text.into()), &[], &Default::default())?;
    reader.finish()
}

#[test]
fn a_column_is_judged_by_its_content_and_its_heading() {
    for (heading, cells, words) in [
        ("x", "USD|KRW", "more than one currency"),
        ("Denom", "euro|Swiss franc", "more than one currency"),
        ("Ccy", "Eur.|Dlr.", "more than one currency"),
        ("x", "Buy|Sell", "directions"),
        ("x", "Bought protection|Bought protection", "directions"),
        ("x", "L|S", "directions"),
        ("Cpty", "417|417|9", "\"417\" in 2 rows"),
        ("x", "ACME|ACME|Beta", "--column obligor=\"x\""),
        ("SEC_TYP", "Bond|iTraxx Main", "many obligors"),
        ("x", "Auto ABS|other", "securitisation"),
        ("NumLoans", "1|250", "count the loans"),
        ("Number of accounts", "3|4", "count the loans"),
        ("Recovery %", "40|35", "recovery rates"),
    ] {
        let text = with(heading, cells, BOOK);
        let remarks = read(text.clone(), "").unwrap().1;
        assert!(
            remarks.starts_with("warning: book: column") && remarks.contains(words),
            "{heading}: {remarks}"
        );
        assert_names(read(text.clone(), "--strict"), &[words]);
        assert_eq!(read(text, &format!("--strict --column label={heading}")).unwrap().1, "");
    }
}

#[test]
fn ordinary_labels_are_only_listed() {
    for (heading, cells) in [
        ("desk", "rates|rates|credit"),
        ("currency", "EUR|eur"),
        ("country", "DEU|DEU|FRA"),
        ("x", "BBB|BBB|A"),
        ("name", "Acme|Beta"),
        ("Loan number", "17|18"),
        ("x", "2027-01-01|2027-01-01"),
        ("benchmark", "iTraxx|none"),
    ] {
        let listed = format!("book: these columns are taken as labels, and change no figure: [{heading:?}]");
        assert_eq!(read(with(heading, cells, BOOK), "--strict").unwrap().1, listed);
    }
    for text in [
        "Loss (EUR),pd,ccy\n1,0.1,USD\n2,0.1,JPY\n",
        "loss,pd,side\n1,0.1,Buy\n-2,0.1,Sell\n",
        "loss,pd,x\n1,0.1,North\n2,0.2,North\n",
        "obligor,loss,pd,Issuer\na,1,0.1,A\na,2,0.1,A\n",
    ] {
        assert!(read(text, "--strict").is_ok(), "{text}");
    }
}

#[test]
fn a_charge_also_minds_dates_weights_and_securitisations() {
    for (heading, cells, words) in [
        ("END_DATE", "2031-01-01|2027-01-01", "--column maturity=\"END_DATE\""),
        ("x", "15/06/2027|20300615", "maturities"),
        ("x", "6M|5Y", "maturities"),
        ("RW", "0|0.5", "risk weights"),
        ("desk", "ABS|Rates", "securitisation"),
    ] {
        let warnings = charge(heading, cells, "").unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(words), "{heading}: {warnings:?}");
    }
    assert!(charge("traded", "2024-03-01|2026-12-18", "--strict").is_ok());
    assert_names(charge("SECURITY_TYPE", "Bond|RMBS", ""), &["\"RMBS\" in row 2"]);
    assert_names(charge("x", "Bond|Synthetic CDO", ""), &["\"Synthetic CDO\" in row 2"]);
}
