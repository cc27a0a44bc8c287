//! An estimated factor model: its fit at a terminal and as CSV, and the files that a model reads.

use crate::figures::{fixed, percent, printable};
use crate::records::{Column, Csv, Records};
use crate::tables::{LISTED, Table, cut_note};
use crate::terminal::Terminal;
use crate::wide::{Cell, Wide};
use lossfold_api::v1::{FactorsResult, LabelColumn, ObligorLoadings, PairCorrelation};
use std::io::{self, Write};

fn fit(result: &FactorsResult) -> Table {
    let count = |count: usize| fixed(count as f64, 0);
    let with_history = result.obligors.iter().filter(|own| own.return_count > 0).count();
    let rows = [
        (
            "Obligors with a history",
            Some(format!("{} of {}", count(with_history), count(result.obligors.len()))),
        ),
        ("Periods", Some(count(result.period_count as usize))),
        ("Years", Some(fixed(result.years, 1))),
        ("Variance that the factors explain", Some(percent((result.mean_explained * 1e3).round() / 1e3))),
        (
            "Pairwise correlations, observed less model",
            result.pair_difference.map(|own| fixed(own, 3) + " RMS"),
        ),
        ("The same from noise alone", result.pair_noise.map(|own| fixed(own, 3) + " RMS")),
    ];
    Table::new(
        "The fit",
        &[],
        rows.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?])),
    )
}

fn factors(result: &FactorsResult) -> Table {
    let row = |name: &String| {
        let kind = |own: &ObligorLoadings| own.factors.iter().position(|own| own == name);
        let members = Vec::from_iter(
            result.obligors.iter().filter_map(|own| Some((kind(own)?, own.betas.get(kind(own)?)?))),
        );
        let mean = members.iter().map(|own| own.1).sum::<f64>() / members.len() as f64;
        let within = result.factor_pairs.iter().find(|own| own.first == *name && own.second == *name);
        let within = within.map(|own| [own.observed, own.model].map(|own| fixed(own, 3))).unwrap_or_default();
        let kind = printable(result.kinds.get(members.first()?.0)?);
        Some(
            [printable(name), kind, fixed(members.len() as f64, 0), fixed(mean, 3)]
                .into_iter()
                .chain(within)
                .collect(),
        )
    };
    let rows = result.matrix.iter().flat_map(|matrix| &matrix.names).filter_map(row);
    Table::new(
        "The factors, and the mean correlation among their obligors",
        &["", "Kind", "Obligors", "Mean loading", "Observed", "Model"],
        rows,
    )
}

fn differences(result: &FactorsResult) -> Table {
    let mut pairs = Vec::from_iter(result.factor_pairs.iter().filter(|own| own.first != own.second));
    pairs.sort_by(|a, b| (b.observed - b.model).abs().total_cmp(&(a.observed - a.model).abs()));
    let row = |own: &&PairCorrelation| {
        vec![printable(&own.first), printable(&own.second), fixed(own.observed, 3), fixed(own.model, 3)]
    };
    let title =
        format!("The mean correlation between two factors' obligors, by its misfit{}", cut_note(pairs.len()));
    Table::new(title, &["", "", "Observed", "Model"], pairs.iter().take(LISTED).map(row))
}

impl<W: Write> Terminal<W> {
    pub fn factors(&mut self, result: &FactorsResult) -> io::Result<()> {
        [fit(result), factors(result), differences(result)].iter().try_for_each(|table| self.table(table))?;
        self.paragraph("", &["--format csv gives every loading, and pairs of obligors.".to_owned()])
    }
}

pub fn write_factors_csv(out: impl Write, result: &FactorsResult) -> io::Result<()> {
    let mut rows =
        Wide::new(out, &["level", "first", "second", "model", "observed", "explained", "return_count"])?;
    let mut write = |level: &str, first: &str, second: &str, model: f64, more: &[(&str, Cell)]| {
        let cells = [
            ("level", level.into()),
            ("first", first.into()),
            ("second", second.into()),
            ("model", model.into()),
        ];
        rows.write(cells.into_iter().chain(more.iter().copied()))
    };
    for matrix in result.matrix.iter() {
        let pairs =
            matrix.names.iter().flat_map(|first| matrix.names.iter().map(move |second| (first, second)));
        pairs
            .zip(&matrix.values)
            .try_for_each(|((first, second), &value)| write("matrix", first, second, value, &[]))?;
    }
    for own in &result.obligors {
        let more =
            [("explained", own.explained.into()), ("return_count", f64::from(own.return_count).into())];
        own.factors
            .iter()
            .zip(&own.betas)
            .try_for_each(|(factor, &beta)| write("loading", &own.id, factor, beta, &more))?;
    }
    for (level, pairs) in [("factor-pair", &result.factor_pairs), ("pair", &result.pairs)] {
        pairs.iter().try_for_each(|own| {
            write(level, &own.first, &own.second, own.model, &[("observed", own.observed.into())])
        })?;
    }
    rows.finish()
}

fn start<W: Write>(out: W, names: impl Iterator<Item = String>) -> io::Result<Box<Csv<W>>> {
    Ok(Csv::new(out, &Vec::from_iter(names.map(|name| Column { name, holds_text: true })))?.into())
}

/// As `--factors` reads it.
pub fn write_matrix(out: impl Write, result: &FactorsResult) -> io::Result<()> {
    let matrix = result.matrix.clone().unwrap_or_default();
    let mut csv = start(out, [String::new()].into_iter().chain(matrix.names.iter().cloned()))?;
    for (name, values) in matrix.names.iter().zip(matrix.values.chunks(matrix.names.len().max(1))) {
        csv.write(
            "",
            &Vec::from_iter([name.as_str().into()].into_iter().chain(values.iter().map(|&own| own.into()))),
        )?;
    }
    csv.finish()
}

/// As `--issuers` reads it. The `issuers` keep all their columns but those of any earlier model.
pub fn write_loadings(out: impl Write, result: &FactorsResult, issuers: &[LabelColumn]) -> io::Result<()> {
    let is_of_model = |name: &str| {
        ["obligor", "rho"].contains(&name) || name.starts_with("factor_") || name.starts_with("beta_")
    };
    let kept = Vec::from_iter(issuers.iter().filter(|column| !is_of_model(&column.name)));
    let own = result.kinds.iter().flat_map(|kind| [format!("factor_{kind}"), format!("beta_{kind}")]);
    let mut csv = start(
        out,
        ["obligor".to_owned()].into_iter().chain(kept.iter().map(|own| own.name.clone())).chain(own),
    )?;
    for (row, own) in result.obligors.iter().enumerate() {
        let kept = kept.iter().map(|column| column.values.get(row).map_or("", String::as_str).into());
        let loadings = own
            .factors
            .iter()
            .zip(&own.betas)
            .flat_map(|(factor, &beta)| [factor.as_str().into(), beta.into()]);
        csv.write("", &Vec::from_iter([own.id.as_str().into()].into_iter().chain(kept).chain(loadings)))?;
    }
    csv.finish()
}
