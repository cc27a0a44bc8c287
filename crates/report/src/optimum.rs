//! The best sizes of some candidates.

use crate::figures::{amount, error, fixed, percent, printable, rounded};
use crate::tables::{LISTED, Table, cut_note};
use crate::terminal::Terminal;
use crate::wide::Wide;
use lossfold_api::v1::{FrontierPoint, OptimiseResult};
use std::io::{self, Write};

impl<W: Write> Terminal<W> {
    pub fn optimum(&mut self, result: &OptimiseResult) -> io::Result<()> {
        let figure = |name: &str, value: f64, stated: Option<f64>| {
            vec![name.to_owned(), rounded(value, stated), format!("± {}", error(stated))]
        };
        let rows = [
            figure("As the book is", result.before, result.before_error),
            figure("With these sizes", result.after, result.after_error),
            vec!["The most that other sizes could gain".to_owned(), error(result.optimality_gap)],
            vec!["Cost".to_owned(), amount(result.cost)],
        ];
        self.table(&Table::new(format!("Expected shortfall at {}", percent(result.confidence)), &[], rows))?;
        let mut taken = Vec::from_iter(result.sizes.iter().filter(|own| own.size != 0.0));
        taken.sort_by(|a, b| b.cost.abs().total_cmp(&a.cost.abs()));
        let rows = taken
            .iter()
            .take(LISTED)
            .map(|own| vec![printable(&own.id), fixed(own.size, 3), amount(own.cost)]);
        self.table(&Table::new(
            format!("The candidates that are taken{}", cut_note(taken.len())),
            &["", "Size", "Cost"],
            rows,
        ))?;
        let point = |own: &FrontierPoint| {
            let stated = own.expected_shortfall_error;
            vec![
                amount(own.budget),
                rounded(own.expected_shortfall, stated),
                error(stated),
                error(own.optimality_gap),
            ]
        };
        self.table(&Table::new(
            "The frontier",
            &["Budget", "Expected shortfall", "±", "Could gain"],
            result.frontier.iter().map(point),
        ))?;
        let (millis, hint) = (
            fixed(1e3 * result.compute_seconds, 0),
            if taken.len() > LISTED { " --format csv gives every size." } else { "" },
        );
        self.paragraph(
            "",
            &[format!(
                "{} of {} candidates are taken, after {} runs in {millis} ms.{hint}",
                taken.len(),
                result.sizes.len(),
                result.run_count
            )],
        )
    }
}

pub fn write_optimum_csv(out: impl Write, result: &OptimiseResult) -> io::Result<()> {
    let mut rows = Wide::new(
        out,
        &["level", "id", "size", "cost", "expected_shortfall", "expected_shortfall_error", "optimality_gap"],
    )?;
    let books = [
        ("before", 0.0, result.before, result.before_error, None),
        ("after", result.cost, result.after, result.after_error, result.optimality_gap),
    ];
    let points = result.frontier.iter().map(|own| {
        ("frontier", own.budget, own.expected_shortfall, own.expected_shortfall_error, own.optimality_gap)
    });
    for (level, cost, shortfall, error, gap) in books.into_iter().chain(points) {
        rows.write([
            ("level", level.into()),
            ("cost", cost.into()),
            ("expected_shortfall", shortfall.into()),
            ("expected_shortfall_error", error.into()),
            ("optimality_gap", gap.into()),
        ])?;
    }
    for own in &result.sizes {
        rows.write([
            ("level", "candidate".into()),
            ("id", own.id.as_str().into()),
            ("size", own.size.into()),
            ("cost", own.cost.into()),
        ])?;
    }
    rows.finish()
}
