//! The losses and the prices of tranches.

use crate::figures::{amount, printable, rounded};
use crate::tables::{LISTED, Table, cut_note, group_name, stated};
use crate::terminal::Terminal;
use crate::wide::Wide;
use lossfold_api::v1::{TrancheLoss, TrancheResult};
use std::io::{self, Write};

/// A figure and its error, in units of so much.
fn cells(value: Option<f64>, error: Option<f64>, unit: f64) -> [String; 2] {
    let error = error.map(|error| error / unit);
    [value.map(|value| rounded(value / unit, error)).unwrap_or_default(), stated(error)]
}

/// One table of all, and one of each one's shares.
pub fn tables(all: &[TrancheLoss]) -> Vec<Table> {
    let row = |own: &TrancheLoss| {
        let figures = [
            cells(Some(own.expected_loss), Some(own.expected_loss_error), 1.0),
            cells(Some(own.hit_probability), Some(own.hit_probability_error), 0.01),
            cells(own.spread, own.spread_error, 1e-4),
            cells(own.base_correlation, own.base_correlation_error, 1.0),
        ];
        [printable(&own.id), amount(own.attachment), amount(own.detachment)]
            .into_iter()
            .chain(figures.into_iter().flatten())
            .collect()
    };
    let head =
        ["", "From", "To", "Expected loss", "±", "Hit, %", "±", "Spread, bp", "±", "Base correlation", "±"];
    let shares = |own: &TrancheLoss| {
        let mut shares = Vec::from_iter(&own.shares);
        shares.sort_by(|a, b| b.expected_loss.abs().total_cmp(&a.expected_loss.abs()));
        let rows = shares.iter().take(LISTED).map(|own| {
            [group_name(&own.id)]
                .into_iter()
                .chain(cells(Some(own.expected_loss), own.expected_loss_error, 1.0))
                .collect()
        });
        Table::new(
            format!("Shares of tranche {}{}", printable(&own.id), cut_note(shares.len())),
            &["", "Expected loss", "±"],
            rows,
        )
        .without_empty_columns()
    };
    [Table::new("Tranches", &head, all.iter().map(row)).without_empty_columns()]
        .into_iter()
        .chain(all.iter().map(shares))
        .collect()
}

impl<W: Write> Terminal<W> {
    pub fn tranches(&mut self, result: &TrancheResult) -> io::Result<()> {
        tables(&result.tranches).iter().try_for_each(|table| self.table(table))
    }
}

pub fn write_tranches_csv(out: impl Write, result: &TrancheResult) -> io::Result<()> {
    let numbers = |own: &TrancheLoss| {
        [
            ("attachment", Some(own.attachment)),
            ("detachment", Some(own.detachment)),
            ("expected_loss", Some(own.expected_loss)),
            ("expected_loss_error", Some(own.expected_loss_error)),
            ("hit_probability", Some(own.hit_probability)),
            ("hit_probability_error", Some(own.hit_probability_error)),
            ("spread", own.spread),
            ("spread_error", own.spread_error),
            ("annuity", own.annuity),
            ("base_correlation", own.base_correlation),
            ("base_correlation_error", own.base_correlation_error),
        ]
    };
    let mut rows =
        Wide::new(out, &[&["id"][..], &numbers(&TrancheLoss::default()).map(|own| own.0)].concat())?;
    for own in &result.tranches {
        rows.write(
            [("id", own.id.as_str().into())]
                .into_iter()
                .chain(numbers(own).map(|(name, value)| (name, value.into()))),
        )?;
    }
    rows.finish()
}
