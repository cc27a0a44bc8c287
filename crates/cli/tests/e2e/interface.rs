//! Holds the interface still. `UPDATE_EXPECT=1` rewrites the snapshots, which may then only have gained lines.

use crate::harness::Folder;
use expect_test::expect_file;
use serde_json::Value;
use std::collections::BTreeSet;
use std::fmt::Write;

#[test]
fn the_help_is_as_it_was() {
    let (folder, mut commands, mut all) = (Folder::with(&[]), vec![String::new()], String::new());
    while let Some(command) = commands.pop() {
        let help = folder.out(&format!("{command} --help"));
        let listed =
            help.lines().skip_while(|&line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
        let below = names.filter(|name| !["", "help"].contains(name)).map(|name| format!("{command} {name}"));
        commands.extend(Vec::from_iter(below).into_iter().rev());
        writeln!(all, "$ lossfold{command} --help\n{help}").unwrap();
    }
    expect_file!["../snapshots/help.txt"].assert_eq(&all);
}

/// Each path to a value, with its type.
fn shape(value: &Value, path: &str, paths: &mut BTreeSet<String>) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, field)| shape(field, &format!("{path}.{name}"), paths))
        }
        Value::Array(items) if items.is_empty() => _ = paths.insert(format!("{path}[]")),
        Value::Array(items) => items.iter().for_each(|item| shape(item, &format!("{path}[]"), paths)),
        Value::String(_) => _ = paths.insert(format!("{path}: text")),
        Value::Number(_) => _ = paths.insert(format!("{path}: number")),
        Value::Bool(_) => _ = paths.insert(format!("{path}: truth")),
        Value::Null => _ = paths.insert(format!("{path}: null")),
    }
}

#[test]
fn json_and_csv_keep_their_names() {
    let (folder, mut all) = (Folder::with_examples(), String::new());
    folder.write("trades.csv", "candidate,loss,pd\na,5000,0.01\n");
    let (risk, drc) = (
        "risk examples/sovereigns.csv --rho 0.3",
        "--factors examples/drc/factors.csv --ratings examples/drc/ratings.csv --as-of 2026-12-18 --tolerance 0.05",
    );
    for command in [
        &format!(
            "{risk} --contributions --sensitivities --reverse-stress --cdf-at 1e5 --validate --paths 1e4 --draws 2"
        ),
        &format!("{risk} --what-if trades.csv"),
        &format!(
            "drc examples/drc/today.csv --approach both {drc} --group-by desk --history examples/drc/history.csv"
        ),
        "explain examples/sovereigns-previous.csv examples/sovereigns.csv --stepwise 2",
        "calibrate examples/sovereigns.csv --losses examples/sovereigns-losses.csv",
        "aggregate examples/operational.toml --tolerance 0.01",
        "counts probability --means 2,3 --at 1,2 --rho 0.5",
        "counts sample --means 2,3 --rows 2 --rho 0.5",
        "counts fit examples/incidents.csv",
        "capital examples/loans.csv --rho 0.2 --group-by sector --scenario pd-scale=2 --tolerance 0.05",
        "optimise examples/loans.csv --rho 0.2 --candidates examples/hedges.csv --frontier 2 --tolerance 0.05",
        "tranche examples/loans.csv --tranche 0-3% --quote 15% --years 0.5 --rate 0.03 --tolerance 0.05",
        &format!("{risk} --tranche 3-6% --contributions"),
        &format!("{risk} --what-if trades.csv --hurdle-rate 0.1"),
        "factors examples/drc/prices.csv --prices --issuers examples/drc/issuers.csv",
        &format!(
            "drc {} --approach both --contributions --supervisor-pack",
            crate::night::extract("examples/drc/")
        ),
    ] {
        let mut lines = BTreeSet::new();
        shape(
            &serde_json::from_str(&folder.out(&format!("{command} --format json"))).unwrap(),
            "",
            &mut lines,
        );
        let csv = folder.out(&format!("{command} --format csv"));
        let headings = csv.lines().next().unwrap();
        if let Some(column) = headings.split(',').position(|heading| heading == "figure") {
            lines.extend(
                csv.lines().skip(1).map(|row| format!("figure {}", row.split(',').nth(column).unwrap())),
            );
        }
        writeln!(all, "$ lossfold {command}\ncolumns {headings}\n{}\n", Vec::from_iter(lines).join("\n"))
            .unwrap();
    }
    expect_file!["../snapshots/output.txt"].assert_eq(&all);
}

#[test]
fn every_command_has_examples_that_parse() {
    use clap::{CommandFactory, Parser};
    let mut root = lossfold::Arguments::command();
    root.build();
    let mut commands: Vec<_> = root.get_subcommands().collect();
    while let Some(command) = commands.pop() {
        if command.get_name() == "help" {
            continue;
        }
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(help.starts_with("Example") && help.lines().count() > 1, "{command}");
        for example in help.lines().skip(1) {
            let words = example.split_whitespace().take_while(|&word| word != ">");
            assert!(
                words.clone().any(|word| word == command.get_name())
                    && lossfold::Arguments::try_parse_from(words).is_ok(),
                "{example}"
            );
        }
        commands.extend(command.get_subcommands());
    }
}
