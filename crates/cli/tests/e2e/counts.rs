//! `lossfold counts`, in its own process and on a server.

use crate::harness::{Folder, Server};
use serde_json::Value;

const INCIDENTS: &str = include_str!("../../../../examples/incidents.csv");
const POINT: &str = "counts probability --copula clayton --theta 2 --means 2,3,1 --at 1,2,0";
const SAMPLE: &str = "counts sample --means 2,3 --rho -0.5 --rows 20000 --seed 4";

#[track_caller]
fn assert_near(got: &Value, want: f64, relative: f64) {
    assert!((got.as_f64().unwrap() / want - 1.0).abs() < relative, "{got} is not {want}");
}

#[test]
fn the_reference_figures_hold_in_every_format() {
    let folder = Folder::with(&[("rows.csv", &INCIDENTS.replace("fraud", "=fraud"))]);
    assert_near(&folder.json(POINT)["probability"], 0.061961635316012745, 1e-12);
    assert!(folder.out(POINT).contains("0.0619616353"));
    assert!(folder.out(&format!("{POINT} --format csv")).contains("\nprobability,0.0619616353"));
    let fit = folder.json("counts fit rows.csv");
    assert_eq!((&fit["copula"], fit["fits"].as_array().unwrap().len()), (&"clayton".into(), 4));
    assert_near(&fit["theta"], 2.0571472060653773, 1e-5);
    assert_near(&fit["logLikelihood"], -6002.9901552795145, 1e-10);
    assert!(folder.out("counts fit rows.csv --copula gaussian --pairwise").contains("outage, damage"));
    assert!(folder.out("counts fit rows.csv --format csv").contains("\nrho,gaussian,'=fraud,outage,0."));
    let held = folder.json("counts fit rows.csv --copula clayton --theta 2.0571472");
    assert_near(&held["fits"][0]["aic"], 6.0 + 2.0 * 6002.9901552795145, 1e-10);
}

#[test]
fn a_sample_can_be_fitted() {
    let folder = Folder::with(&[]);
    folder.write("drawn.csv", folder.out(&format!("{SAMPLE} --format csv")));
    let fit = folder.json("counts fit drawn.csv --copula gaussian,frank");
    assert_eq!((&fit["rowCount"], &fit["copula"]), (&20000.into(), &"gaussian".into()));
    assert_near(&fit["theta"], -0.5, 0.04);
}

#[test]
fn a_server_and_its_jobs_give_the_same_answers() {
    let folder = Folder::with(&[("rows.csv", INCIDENTS), ("flat.csv", "a,b\n1,0\n2,0\n")]);
    let server = Server::start(&folder, "--data-dir data");
    let remote = format!("--server {}", server.address);
    let wait = |command: &str| {
        let job: Value = serde_json::from_str(&folder.out(&format!("{command} {remote} --detach"))).unwrap();
        format!("jobs wait {} {remote}", job["job"].as_str().unwrap())
    };
    for command in [POINT, SAMPLE, "counts fit rows.csv --copula clayton,frank"] {
        let (local, asked) = (folder.json(&format!("{command} --threads 1")), format!("{command} {remote}"));
        assert_eq!(folder.json(&asked), local);
        assert_eq!(folder.json(&asked)["cached"], true);
        let as_csv = format!("{command} --format csv");
        assert_eq!(folder.out(&wait(&as_csv)), folder.out(&as_csv));
    }
    folder.refuses(&wait("counts fit flat.csv"), &["flat.csv: column \"b\" is 0 in every row"]);
    folder.refuses(&format!("{} --report out.html", wait(POINT)), &["--report"]);
}

#[test]
fn bad_input_names_its_flag() {
    let folder = Folder::with(&[("rows.csv", INCIDENTS), ("wild.csv", &"a,b\n0,1\n30,2\n1,0\n".repeat(9))]);
    for (command, words) in [
        ("probability --means 2,-3 --at 1,1", "--means: mean 2 is -3.0"),
        ("probability --means 2,3 --at 1", "--at: there are 2 means"),
        ("probability --means 2,3 --at 1,-1", "whole number"),
        ("probability --means 2,3 --at 1,1 --theta 2", "--theta: the Gaussian copula takes no theta"),
        ("probability --means 2,3 --at 1,1 --copula gumbel", "--theta: the Gumbel copula needs theta"),
        ("sample --means 2,3 --copula joe", "--copula: there is no copula \"joe\""),
        ("sample --means 2,3 --rows 0", "--rows: rows is 0"),
        ("fit rows.csv --theta 2", "--copula: a given theta"),
        ("fit rows.csv --copula frank --pairwise", "--pairwise: "),
    ] {
        folder.refuses(&format!("counts {command}"), &[words]);
    }
    assert!(folder.run("counts sample --means 2,3").err.contains("independent"));
    assert!(folder.run("counts fit wild.csv --copula frank").err.contains("no Poisson count"));
}

#[test]
fn counts_and_calibrations_take_a_time_limit() {
    let folder = Folder::with_examples();
    let calibrate = "calibrate examples/sovereigns.csv --losses examples/sovereigns-losses.csv";
    for command in [
        "counts sample --means 2,3",
        "counts probability --means 2,3 --at 1,1",
        "counts fit examples/incidents.csv",
        calibrate,
    ] {
        let ran = folder.run(&format!("{command} --time-limit 1e-9"));
        assert!(
            ran.status == 1 && ran.err.contains("the time limit ended before there was an answer"),
            "{}",
            ran.err
        );
        folder.refuses(&format!("{command} --time-limit 0"), &["0 is not a time limit"]);
        folder.out(&format!("{command} --time-limit 1000"));
    }
}
