//! A result for a person at a terminal.

use crate::figures::{decimals_for, fixed, percent};
use crate::simulation;
use crate::tables::{self, Table};
use anstyle::Style;
use lossfold_api::v1::{Measures, RiskResult};
use std::io::{self, Write};
use unicode_width::UnicodeWidthStr;

/// The characters across the picture of the tail, which then fits in 80 columns.
const TAIL_WIDTH: usize = 56;
const SHARE_WIDTH: usize = 20;

pub struct Terminal<W> {
    out: W,
    heading: Style,
    started: bool,
}

impl<W: Write> Terminal<W> {
    /// Headings are bold if `styled`.
    pub fn new(out: W, styled: bool) -> Self {
        Self { out, heading: if styled { Style::new().bold() } else { Style::new() }, started: false }
    }

    pub fn result(&mut self, result: &RiskResult) -> io::Result<()> {
        self.table(&tables::measures(&result.measures))?;
        let whole = [("All trades", &result.measures)].into_iter();
        let books =
            whole.chain(result.candidates.iter().map(|candidate| (&*candidate.id, &candidate.measures)));
        self.table(&tables::changes(books.flat_map(|(id, all)| all.iter().map(move |at| (id, at)))))?;
        self.paragraph("The tail: █ up to VaR, ░ on to expected shortfall", &tail_picture(result))?;
        self.table(&tables::moments(result))?;
        self.table(&tables::economic_capital(&result.measures))?;
        self.table(&tables::cdf(result))?;
        crate::tranches::tables(&result.tranches).iter().try_for_each(|table| self.table(table))?;
        self.table(&simulation::validation(result))?;
        self.table(&simulation::draws(result))?;
        for measures in &result.measures {
            self.table_with(&tables::contributions(measures), &share_bars(measures))?;
            self.table(&tables::sensitivities(measures))?;
            self.table(&tables::tail_factors(measures))?;
        }
        let cut = |at: &Measures| {
            at.contributions.len().max(at.sensitivities.len()).max(at.tail_factors.len()) > tables::LISTED
        };
        let hint = (result.measures.iter().any(cut) || result.draws.len() > tables::LISTED)
            .then(|| "--format csv gives every list in full.".to_owned());
        self.paragraph("", &Vec::from_iter(hint.into_iter().chain(tables::method(result))))
    }

    pub(crate) fn paragraph(&mut self, title: &str, lines: &[String]) -> io::Result<()> {
        if lines.is_empty() {
            return Ok(());
        }
        if std::mem::replace(&mut self.started, true) {
            writeln!(self.out)?;
        }
        if !title.is_empty() {
            writeln!(self.out, "{0}{title}{0:#}", self.heading)?;
        }
        lines.iter().try_for_each(|line| writeln!(self.out, "{}", line.trim_end()))
    }

    pub(crate) fn table(&mut self, table: &Table) -> io::Result<()> {
        self.table_with(table, &[])
    }

    /// The first column is aligned left and the others right. `bars` stand beside the first rows.
    fn table_with(&mut self, table: &Table, bars: &[String]) -> io::Result<()> {
        let all = || [&table.head].into_iter().chain(&table.rows);
        let width = |column| all().filter_map(|row| row.get(column)).map(|cell: &String| cell.width()).max();
        let widths: Vec<usize> = (0..).map_while(width).collect();
        let line = |row: &Vec<String>| {
            let pad = |(column, cell): (usize, &String)| {
                let space = " ".repeat(widths[column] - cell.width());
                if column == 0 { format!("{cell}{space}") } else { format!("{space}{cell}") }
            };
            row.iter().enumerate().map(pad).collect::<Vec<_>>().join("   ")
        };
        let mut lines: Vec<String> = table.rows.iter().map(line).collect();
        lines.iter_mut().zip(bars).for_each(|(line, bar)| *line = format!("{line}  {bar}"));
        if !lines.is_empty() && !table.head.is_empty() {
            lines.insert(0, format!("{0}{1}{0:#}", self.heading, line(&table.head)));
        }
        self.paragraph(&table.title, &lines)
    }
}

/// A bar for the mean and for each confidence. It needs only the measures, so it costs no computing.
fn tail_picture(result: &RiskResult) -> Vec<String> {
    let mut all: Vec<_> = result.measures.iter().collect();
    all.sort_by(|a, b| a.confidence.total_cmp(&b.confidence));
    let measured = all.iter().map(|at| (percent(at.confidence), at.value_at_risk, at.expected_shortfall));
    let mean = ("Mean".to_owned(), result.expected_loss, result.expected_loss);
    let bars: Vec<_> = [mean].into_iter().chain(measured).collect();
    let (low, high) = bars.iter().fold((0.0, f64::MIN), |(low, high), bar| (bar.1.min(low), bar.2.max(high)));
    if high <= low {
        return Vec::new();
    }
    let length = |loss: f64| ((loss - low) / (high - low) * TAIL_WIDTH as f64).round() as usize;
    let margin = bars.iter().map(|bar| bar.0.len()).max().unwrap_or(0);
    let draw = |(name, var, es): &(String, f64, f64)| {
        let beyond = length(*es).saturating_sub(length(*var));
        format!("{name:margin$} │{}{}", "█".repeat(length(*var)), "░".repeat(beyond))
    };
    let [left, right] =
        [low, high].map(|end| fixed(end, if end == 0.0 { 0 } else { decimals_for(high - low, 3) }));
    let room = TAIL_WIDTH.saturating_sub(left.len());
    bars.iter().map(draw).chain([format!("{:margin$} {left} {right:>room$}", "")]).collect()
}

/// Each listed contribution to ES beside the largest. A hedge's bar is light.
fn share_bars(measures: &Measures) -> Vec<String> {
    let shares = tables::largest_shares(measures).0;
    let largest = shares.first().map_or(0.0, |share| share.expected_shortfall.abs()).max(f64::MIN_POSITIVE);
    let bar = |es: f64| {
        if es < 0.0 { "░" } else { "█" }.repeat((es.abs() / largest * SHARE_WIDTH as f64).round() as usize)
    };
    shares.iter().map(|share| bar(share.expected_shortfall)).collect()
}
