//! Files as banks' systems write them. Each gets the right figure, a warning or a refusal.

use crate::harness::Folder;
use serde_json::Value;

const STANDARDISED: &str = "--approach standardised --as-of 2026-12-18";

#[track_caller]
fn close(got: &Value, want: f64, what: &str) {
    assert!((got.as_f64().unwrap() - want).abs() <= 1e-9 * want, "{what}: {got} is not {want}");
}

#[test]
fn the_charge_follows_the_rules_on_ordinary_extracts() {
    let folder = Folder::with_samples();
    for (file, flags, charge) in [
        // The secured short ranks above the long, so it only hedges: 6% of 75, less half of that.
        ("secured-short.csv", STANDARDISED, 2.25),
        ("two-ratings.csv", STANDARDISED, 0.005 * 25.0 + 0.06 * 75.0),
        ("two-weights.csv", "--approach standardised --rules eu", 0.06 * 75.0),
        ("quality-step.csv", "--approach standardised --rules eu", 0.06 * 75.0),
        ("defaulted-past-maturity.csv", STANDARDISED, 75.0 + 40.0 - 100.0),
        ("trade-words.csv", STANDARDISED, 3.0 + 3.0 + 6.0 + 6.0 + 2.0 + 15.0),
        ("zoned-date.parquet", STANDARDISED, 29_250.0),
        ("defaulted-long-gains.csv", "--approach internal", 75.0),
        ("eu-fallback-lgd.csv", "--approach internal --rules eu", 100.0 - 45.0),
    ] {
        close(&folder.json(&format!("drc samples/extracts/{file} {flags}"))["charge"], charge, file);
    }
}

#[test]
fn a_column_that_would_change_the_figure_is_warned_of_until_it_is_called_a_label() {
    let folder = Folder::with_samples();
    let charge = |file| format!("drc samples/extracts/{file}.csv {STANDARDISED}");
    for (command, heading) in [
        (charge("obligor-heading"), "Qualifier"),
        (charge("side"), "Buy/Sell"),
        (charge("two-currencies"), "currency"),
        (charge("maturity-heading"), "END_DATE"),
        (charge("zero-weight-unused"), "credit_risk_weight"),
        ("risk samples/odd/two-currencies-book.csv --rho 0.2".to_owned(), "currency"),
    ] {
        let ran = folder.run(&format!("{command} --format json"));
        let warns = |line: &&str| line.starts_with("warning") && line.contains(heading);
        assert_eq!((ran.status, ran.err.lines().filter(warns).count()), (0, 1), "{command}: {}", ran.err);
        folder.refuses(&format!("{command} --strict"), &[heading]);
        let ran = folder.run(&format!("{command} --strict --column label={heading} --format json"));
        assert!(ran.status == 0 && !ran.err.lines().any(|line| warns(&line)), "{command}: {}", ran.err);
    }
}

#[test]
fn values_that_can_hardly_be_meant_are_warned_of_in_the_result() {
    let folder = Folder::with_samples();
    folder.write("book.csv", "obligor,loss,pd\nAcme AG,100,0.02\nBeta,80,0.02\n");
    folder.write("trade.csv", "obligor,loss,pd\nACME  AG,-100,0.02\n");
    for (command, words) in [
        (&*format!("drc samples/extracts/swap-at-its-own-value.csv {STANDARDISED}"), "market_value"),
        (&format!("drc samples/extracts/price-as-value.csv {STANDARDISED}"), "market_value"),
        (&format!("drc samples/extracts/index-as-one-name.csv {STANDARDISED}"), "CDS Index"),
        ("risk samples/odd/obligor-spelt-twice.csv --rho 0.2", "Acme AG"),
        ("risk book.csv --rho 0.2 --what-if trade.csv", "Acme AG"),
    ] {
        let warnings = folder.json(command)["warnings"].to_string();
        assert!(warnings.contains(words), "{command}: {warnings}");
        folder.refuses(&format!("{command} --strict"), &[words]);
    }
}

#[test]
fn what_is_surely_wrong_is_refused_with_all_its_faults() {
    let folder = Folder::with_samples();
    for (file, words) in [
        ("securitisation-1", &["Auto ABS"][..]),
        ("securitisation-2", &["Synthetic CDO"]),
        ("securitisation-3", &["RMBS"]),
        ("all-faults-at-once", &["T-matured", "T-unvalued", "T-unrated"]),
    ] {
        folder.refuses(&format!("drc samples/extracts/{file}.csv {STANDARDISED}"), words);
    }
    folder.refuses("risk samples/odd/damaged.parquet --rho 0.2", &["checksum"]);
    folder.write("book.csv", "exposure,lgd,pd\n100,0.5,0.01\n");
    folder.write("trade.csv", "exposure,lgd,pd,lgd_sd,lgd_rho\n150,0.5,0.05,0.2,0.3\n");
    folder.refuses("risk book.csv --rho 0.2 --what-if trade.csv --method exact", &["random LGD"]);
}

#[test]
fn a_transition_matrix_is_read_as_its_agency_prints_it() {
    let folder = Folder::with_samples();
    let risk =
        |file| format!("risk samples/odd/two-loans.csv --rho 0.2 --transitions samples/transitions/{file}");
    for file in [
        "subheading.csv",
        "lower-case-states.csv",
        "withdrawn-column.csv --rescale-transitions",
        "state-after-default.csv --rescale-transitions",
    ] {
        close(&folder.json(&risk(file))["expectedLoss"], 0.765 + 1.55, file);
    }
    folder.refuses(&risk("state-after-default.csv"), &["N.R.", "--rescale-transitions"]);
}

#[test]
fn a_notch_that_is_not_listed_counts_as_its_letter_grade() {
    let folder = Folder::with(&[
        ("book.csv", "loss,rating\n100,BBB+\n100,Baa2\n100,bb\n"),
        ("pds.csv", "rating,pd\nA,0.001\nBBB,0.003\nBB,0.01\n"),
    ]);
    let result = folder.json("risk book.csv --ratings pds.csv --rho 0.2");
    close(&result["expectedLoss"], 1.6, "notches");
    assert!(result["warnings"].to_string().contains("BBB+"), "{result}");
}
