//! Books on which a pilot misreads VaR. Each figure agrees with a long simulation.

use crate::harness::Folder;
use crate::pre_trade::number;
use serde_json::Value;

#[track_caller]
fn assert_var(result: &Value, want: f64, most_error: f64) {
    let [var, error] = ["valueAtRisk", "valueAtRiskError"].map(|name| number(&result["measures"][0][name]));
    assert!(error <= most_error && (var - want).abs() <= error + most_error, "{var} ± {error} is not {want}");
}

#[test]
fn a_window_below_var_is_widened_whatever_the_seed() {
    let folder = Folder::with(&[
        ("book.csv", include_str!("../books/one-large-short.csv")),
        ("factors.csv", ",f0,f1,f2\nf0,1,0.3,0.3\nf1,0.3,1,0.3\nf2,0.3,0.3,1"),
    ]);
    for seed in 0..3 {
        let flags = format!("--method spectral --confidence 0.999 --tolerance 3e-3 --seed {seed}");
        assert_var(&folder.json(&format!("risk book.csv --factors factors.csv {flags}")), 63.81e6, 0.2e6);
    }
}

#[test]
fn a_default_tolerance_whose_grid_does_not_fit_gets_the_next_best() {
    let folder = Folder::with(&[("book.csv", include_str!("../books/few-random-lgds.csv"))]);
    for (model, var) in [("", 70_771.0), ("--rho 0.2 --fix-factor common=-1", 148_250.0)] {
        let ran = folder.run(&format!("risk book.csv {model} --confidence 0.95,0.99 --format json"));
        assert_var(&serde_json::from_str(&ran.out).expect(&ran.err), var, 1e-3 * var);
    }
    folder.refuses("risk book.csv --confidence 0.95,0.99 --tolerance 1e-7", &["would not fit"]);
}
