//! Why a figure moved: as tables, at a terminal and as CSV.

use crate::figures::{decimals_for, error, fixed, percent, printable, signed};
use crate::tables::{LISTED, Table, cut_note, first_groups, group_name};
use crate::terminal::Terminal;
use crate::wide::{Cell, Wide};
use lossfold_api::v1::{ExplainResult, GroupChange, NameChange, StepwiseRanking};
use std::io::{self, Write};

/// The causes of a name's change: their headings, and their columns in CSV.
const CAUSES: [(&str, &str); 6] = [
    ("PD", "pd"),
    ("Loss", "loss"),
    ("Cross", "cross"),
    ("New", "opened"),
    ("Closed", "closed"),
    ("Correlation", "correlation"),
];

fn parts(change: &NameChange) -> [f64; 6] {
    [change.pd, change.loss, change.cross, change.opened, change.closed, change.correlation]
}

/// The standardised approach has risk weights in place of PDs.
fn heading(result: &ExplainResult, cause: usize) -> &'static str {
    if cause == 0 && result.measure == "standardised-charge" { "Weight" } else { CAUSES[cause].0 }
}

/// The figure, in words that can start a sentence.
pub fn figure(result: &ExplainResult) -> String {
    let name = match &*result.measure {
        "internal-charge" => return "Default risk charge of the internal model".to_owned(),
        "standardised-charge" => return "Standardised default risk charge".to_owned(),
        measure => printable(&measure.replace('-', " ")),
    };
    format!("{} {name}", result.confidence.map(percent).unwrap_or_default())
}

/// Enough for six digits of the figures, and three of the largest change.
pub fn decimals(result: &ExplainResult) -> usize {
    let (size, largest) = (
        result.before.abs().max(result.after.abs()),
        result.changes.first().map_or(0.0, |first| first.total),
    );
    decimals_for(size, 6).max(decimals_for(largest, 3).min(decimals_for(size, 9)))
}

/// The change by cause. What is zero is left out, but for the remainder.
pub fn causes(result: &ExplainResult) -> Vec<(&'static str, f64)> {
    let [pd, loss, cross, opened, closed, correlation] =
        result.totals.as_ref().map(parts).unwrap_or_default();
    let is_weight = heading(result, 0) != "PD";
    let all = [
        ("Time", result.time.unwrap_or(0.0)),
        ("Exchange rates", result.exchange_rates.unwrap_or(0.0)),
        ("New positions", opened),
        ("Closed positions", closed),
        (if is_weight { "Risk weights" } else { "PDs" }, pd),
        ("Losses on default", loss),
        ("Cross term", cross),
        ("Names' correlations", correlation),
        ("Factors and model", result.model),
    ];
    all.into_iter().filter(|cause| cause.1 != 0.0).chain([("Remainder", result.remainder)]).collect()
}

pub fn summary(result: &ExplainResult) -> Table {
    let decimals = decimals(result);
    let end = |name: &str, value, stated| {
        vec![name.to_owned(), fixed(value, decimals), format!("± {}", error(stated))]
    };
    let change = |(name, change): (&str, f64)| vec![name.to_owned(), signed(change, decimals), String::new()];
    let rows = [end("Before", result.before, result.before_error)]
        .into_iter()
        .chain(causes(result).into_iter().map(change));
    let last =
        [end("After", result.after, result.after_error), change(("Change", result.after - result.before))];
    Table::new(figure(result), &[], rows.chain(last))
}

/// The first changes, and a row for the rest of them and for `others`. Causes that none has get no column.
fn listing(result: &ExplainResult, title: String, changes: &[NameChange], others: f64) -> Table {
    let decimals = decimals(result);
    let shown: Vec<usize> =
        (0..CAUSES.len()).filter(|&cause| changes.iter().any(|change| parts(change)[cause] != 0.0)).collect();
    let is_sampled = changes.iter().any(|change| change.sampling_error.is_some());
    let mut head = vec!["", "Total"];
    head.extend(
        is_sampled.then_some("±").into_iter().chain(shown.iter().map(|&cause| heading(result, cause))),
    );
    let row = |change: &NameChange| {
        let start = [printable(&change.id), signed(change.total, decimals)].into_iter();
        let start = start.chain(is_sampled.then(|| error(change.sampling_error)));
        start.chain(shown.iter().map(|&cause| signed(parts(change)[cause], decimals))).collect()
    };
    let (listed, rest) = changes.split_at(changes.len().min(LISTED));
    let others = others + rest.iter().map(|change| change.total).sum::<f64>();
    let mut last = vec!["(all others)".to_owned(), signed(others, decimals)];
    last.resize(head.len(), String::new());
    Table::new(title, &head, listed.iter().map(row).chain((others != 0.0).then_some(last)))
}

pub fn by_name(result: &ExplainResult) -> Table {
    listing(result, format!("By name{}", cut_note(result.changes.len())), &result.changes, 0.0)
}

/// Every group, under the one that it lies within. Causes that none has get no column.
pub fn by_group(result: &ExplainResult) -> Table {
    let figures = |group: &GroupChange| {
        [&[group.time, group.exchange_rates][..], &group.parts.as_ref().map(parts).unwrap_or_default()]
            .concat()
    };
    let headings = Vec::from_iter(
        ["Time", "Rates"].into_iter().chain((0..CAUSES.len()).map(|cause| heading(result, cause))),
    );
    let shown = Vec::from_iter(
        (0..headings.len()).filter(|&cause| result.groups.iter().any(|group| figures(group)[cause] != 0.0)),
    );
    let row = |group: &GroupChange| {
        let amounts = [group.total].into_iter().chain(shown.iter().map(|&cause| figures(group)[cause]));
        [group_name(&group.id)]
            .into_iter()
            .chain(amounts.map(|amount| signed(amount, decimals(result))))
            .collect()
    };
    let head = Vec::from_iter(["", "Total"].into_iter().chain(shown.iter().map(|&cause| headings[cause])));
    let (listed, note) = first_groups(&result.groups);
    Table::new(format!("By group{note}"), &head, listed.iter().map(row))
}

pub fn rankings(result: &ExplainResult) -> impl Iterator<Item = Table> {
    let both = [
        ("forward from the earlier book", &result.forward),
        ("backward from the later book", &result.backward),
    ];
    both.into_iter().filter_map(|(way, ranking)| {
        let StepwiseRanking { steps, others } = ranking.as_ref()?;
        Some(listing(result, format!("Step by step, {way}"), steps, *others))
    })
}

pub fn method(result: &ExplainResult) -> Vec<String> {
    let split = match &*result.split {
        "shapley" => "Each name has its mean step over all orders of the names (Shapley).",
        "sampled-shapley" => "Each name has its mean step over sampled orders of the names (Shapley).",
        _ => "All names moved at once, and each has its contributions on the way (Aumann-Shapley).",
    };
    let (met, millis) = (if result.converged { "met" } else { "NOT met" }, 1e3 * result.compute_seconds);
    let (time, source) =
        (fixed(millis, decimals_for(millis, 2)), if result.cached { ", for an earlier request" } else { "" });
    let runs =
        format!("Tolerance {met} in {} runs and {time} ms{source}.", fixed(result.run_count.into(), 0));
    [split.to_owned()].into_iter().chain((result.run_count > 0).then_some(runs)).collect()
}

impl<W: Write> Terminal<W> {
    pub fn explanation(&mut self, result: &ExplainResult) -> io::Result<()> {
        for result in result.approaches() {
            let tables = [summary(result), by_group(result), by_name(result)].into_iter();
            tables.chain(rankings(result)).try_for_each(|table| self.table(&table))?;
        }
        let hints = [
            (result.changes.len() > LISTED, "--format csv gives every list in full."),
            (
                result.changes.len() > 1 && result.forward.is_none(),
                "--stepwise N ranks the N largest step by step, in about N² runs.",
            ),
        ];
        let hints = hints.into_iter().filter(|hint| hint.0).map(|hint| hint.1.to_owned());
        self.paragraph("", &Vec::from_iter(hints.chain(method(result))))
    }
}

/// The rows `time`, `exchange_rates`, `change`, `model` and `remainder` lead from `before` to `after`. A ranking ends with its
/// other names. Beside the internal model, the lists of the standardised charge have names that begin with `standardised_`.
pub fn write_explanation_csv(out: impl Write, whole: &ExplainResult) -> io::Result<()> {
    const COLUMNS: [&str; 12] = [
        "list",
        "id",
        "total",
        "error",
        "pd",
        "loss",
        "cross",
        "opened",
        "closed",
        "correlation",
        "time",
        "exchange_rates",
    ];
    // Only groups have the last two.
    let mut rows = Wide::new(out, &COLUMNS[..if whole.groups.is_empty() { 10 } else { 12 }])?;
    for (prefix, result) in ["", "standardised_"].into_iter().zip(whole.approaches()) {
        let mut write = |list: &str,
                         total: f64,
                         stated: Option<f64>,
                         change: Option<&NameChange>,
                         group: Option<&GroupChange>| {
            let (list, id) = (
                format!("{prefix}{list}"),
                group.map(|own| &*own.id).or(change.map(|own| &*own.id)).unwrap_or_default(),
            );
            let start = [
                ("list", list.as_str().into()),
                ("id", id.into()),
                ("total", total.into()),
                ("error", stated.into()),
            ];
            let causes = CAUSES
                .iter()
                .zip(change.into_iter().flat_map(parts))
                .map(|(cause, part)| (cause.1, Cell::Number(part)));
            let last = group
                .into_iter()
                .flat_map(|own| [("time", own.time.into()), ("exchange_rates", own.exchange_rates.into())]);
            rows.write(start.into_iter().chain(causes).chain(last))
        };
        write("before", result.before, result.before_error, None, None)?;
        for (list, total) in [("time", result.time), ("exchange_rates", result.exchange_rates)] {
            total.map_or(Ok(()), |total| write(list, total, None, None, None))?;
        }
        result.changes.iter().try_for_each(|change| {
            write("change", change.total, change.sampling_error, Some(change), None)
        })?;
        write("model", result.model, None, None, None)?;
        write("remainder", result.remainder, None, None, None)?;
        write("after", result.after, result.after_error, None, None)?;
        for (list, ranking) in [("forward", &result.forward), ("backward", &result.backward)] {
            let Some(StepwiseRanking { steps, others }) = ranking else { continue };
            steps.iter().try_for_each(|step| write(list, step.total, None, Some(step), None))?;
            write(list, *others, None, None, None)?;
        }
        result
            .groups
            .iter()
            .try_for_each(|group| write("group", group.total, None, group.parts.as_ref(), Some(group)))?;
    }
    rows.finish()
}
