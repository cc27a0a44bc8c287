//! A default risk charge as one long table, for CSV, Parquet and xlsx.

use crate::drc;
use crate::records::{self, Column, Records, TableFormat};
use crate::wide::Cell;
use lossfold_api::v1::{DrcGroup, DrcLimitUse, DrcResult};
use std::io::{self, Write};

/// The last ones are there only with trades, limits or stresses.
const COLUMNS: [&str; 35] = [
    "run",
    "approach",
    "level",
    "id",
    "charge",
    "charge_error",
    "stand_alone",
    "stand_alone_error",
    "obligor",
    "bucket",
    "seniority",
    "lgd",
    "jump_to_default",
    "term",
    "pd",
    "risk_weight",
    "gross_long",
    "gross_short",
    "net_long",
    "net_short",
    "weighted_long",
    "weighted_short",
    "hedge_benefit_ratio",
    "adjustments",
    "candidate",
    "change",
    "change_error",
    "stand_alone_change",
    "stand_alone_change_error",
    "largest_size",
    "largest_size_error",
    "limit",
    "headroom",
    "breached",
    "undecided",
];
const PLAIN_COLUMNS: usize = 24;

/// They follow those, and then comes one for each level of the hierarchy.
const FILED_COLUMNS: [&str; 9] = [
    "drc_class",
    "tranche",
    "rejected_positions",
    "rejected_gross_amount",
    "as_of",
    "currency",
    "rule_set",
    "rule_set_hash",
    "input_hash",
];
const TEXTS: &str = "run approach level id obligor bucket seniority adjustments candidate breached undecided drc_class tranche \
    as_of currency rule_set rule_set_hash input_hash";

/// A row of a what-if or of a limit, with its level, id, charge and further cells.
type Row<'a> = (&'a str, &'a str, f64, Vec<(&'a str, Cell<'a>)>);

fn group_row<'a>(group: &'a DrcGroup, candidate: &'a str) -> Row<'a> {
    let cells = [
        ("charge_error", group.charge_error.into()),
        ("stand_alone", group.stand_alone.into()),
        ("stand_alone_error", group.stand_alone_error.into()),
        ("candidate", candidate.into()),
        ("change", group.change.into()),
        ("change_error", group.change_error.into()),
        ("stand_alone_change", group.stand_alone_change.into()),
        ("stand_alone_change_error", group.stand_alone_change_error.into()),
    ];
    ("group", &group.id, group.charge, cells.to_vec())
}

fn limit_row<'a>(own: &'a DrcLimitUse, candidate: &'a str) -> Row<'a> {
    let truth = |is: bool| Cell::Text(if is { "true" } else { "false" });
    let cells = vec![
        ("charge_error", own.used_error.into()),
        ("candidate", candidate.into()),
        ("change", own.used_before.map(|before| own.used - before).into()),
        ("limit", own.limit.into()),
        ("headroom", own.headroom.into()),
        ("breached", truth(own.breached)),
        ("undecided", truth(own.undecided)),
    ];
    ("limit", &own.id, own.used, cells)
}

/// Of a charge or a candidate: its error, its change with that one's error, and its largest size with that one's.
fn total_cells(candidate: &str, figures: [Option<f64>; 5]) -> Vec<(&str, Cell<'_>)> {
    let names = ["charge_error", "change", "change_error", "largest_size", "largest_size_error"];
    let mut cells = Vec::from_iter(names.into_iter().zip(figures.map(Cell::from)));
    cells.insert(1, ("candidate", candidate.into()));
    cells
}

fn level_columns(result: &DrcResult) -> impl Iterator<Item = String> {
    result.group_by.iter().map(|label| format!("group_{label}"))
}

fn columns(runs: &[(&str, &DrcResult)]) -> Vec<Column> {
    let is_wide = runs.iter().any(|(_, own)| {
        own.change.is_some()
            || !(own.limits.is_empty() && own.candidates.is_empty() && own.stresses.is_empty())
    });
    let names = COLUMNS[..if is_wide { COLUMNS.len() } else { PLAIN_COLUMNS }].iter().chain(&FILED_COLUMNS);
    let column =
        |&name: &&str| Column { name: name.to_owned(), holds_text: TEXTS.split(' ').any(|own| own == name) };
    let mut columns = Vec::from_iter(names.map(column));
    for name in runs.iter().flat_map(|run| level_columns(run.1)) {
        columns
            .extend(columns.iter().all(|own| own.name != name).then_some(Column { name, holds_text: true }));
    }
    columns
}

pub fn write_drc_csv<'a>(
    out: impl Write,
    runs: impl IntoIterator<Item = (&'a str, &'a DrcResult)>,
) -> io::Result<()> {
    let runs = Vec::from_iter(runs);
    let columns = columns(&runs);
    write(Box::new(records::Csv::new(out, &columns)?), &columns, &runs)
}

pub fn write_drc_table(
    out: impl Write + Send,
    format: TableFormat,
    runs: &[(&str, &DrcResult)],
) -> io::Result<()> {
    let columns = columns(runs);
    write(records::open(out, format, &columns)?, &columns, runs)
}

/// One row for the total and for each class, bucket, group, obligor and position. A run of a batch has a name.
fn write(
    mut records: Box<dyn Records + '_>,
    columns: &[Column],
    runs: &[(&str, &DrcResult)],
) -> io::Result<()> {
    for (run, whole, result) in
        runs.iter().flat_map(|&(run, whole)| whole.approaches().map(move |result| (run, whole, result)))
    {
        let (levels, input_hash) =
            (Vec::from_iter(level_columns(result)), whole.audit.as_ref().map_or("", |own| &own.input_hash));
        let stamp = [
            ("as_of", &*result.as_of),
            ("currency", &result.currency),
            ("rule_set", &result.rule_set),
            ("input_hash", input_hash),
        ];
        let mut write = |level: &str, id: &str, charge: Cell, cells: &[(&str, Cell)]| {
            let names = [("run", run), ("approach", &result.approach), ("level", level), ("id", id)];
            let texts = |(column, text)| (column, Cell::Text(text));
            let cells = names.into_iter().map(texts).chain([("charge", charge)]).chain(cells.iter().copied());
            let sheet = match level {
                "obligor" => "Obligors",
                "position" => "Positions",
                _ => "Charge",
            };
            records.write(sheet, &records::placed(columns, cells.chain(stamp.into_iter().map(texts))))
        };
        let cells = total_cells(
            "",
            [
                result.charge_error,
                result.change,
                result.change_error,
                result.largest_size,
                result.largest_size_error,
            ],
        );
        let rejected = [
            ("rejected_positions", f64::from(result.rejected_positions).into()),
            ("rejected_gross_amount", result.rejected_gross_amount.into()),
        ];
        write(
            "total",
            "",
            result.charge.into(),
            &[&cells[..], &rejected, &[("rule_set_hash", result.rule_set_hash.as_str().into())]].concat(),
        )?;
        for class in result.classes.iter().filter(|_| drc::has_classes(result)) {
            write("class", &class.id, class.charge.into(), &[])?;
        }
        for own in &result.stresses {
            let figures = [own.charge_error, Some(own.change), own.change_error, None, None];
            write("stress", &own.id, own.charge.into(), &total_cells("", figures))?;
        }
        for own in &result.jumps {
            let cells = [("gross_long", own.gross_long.into()), ("gross_short", own.gross_short.into())];
            write(&format!("jumps-by-{}", own.by), &own.id, "".into(), &cells)?;
        }
        if let Some(capital) = result.capital {
            write("average", "", capital.average.into(), &[])?;
            write("capital", "", capital.amount.into(), &[])?;
        }
        for bucket in &result.buckets {
            let cells = [
                ("net_long", bucket.net_long),
                ("net_short", bucket.net_short),
                ("weighted_long", bucket.weighted_long),
                ("weighted_short", bucket.weighted_short),
                ("hedge_benefit_ratio", bucket.hedge_benefit_ratio),
            ];
            let cells = cells.map(|(column, value)| (column, value.into()));
            write(
                "bucket",
                &bucket.id,
                bucket.charge.into(),
                &[&cells[..], &[("drc_class", bucket.drc_class().into())]].concat(),
            )?;
        }
        let own = result.groups.iter().map(|group| group_row(group, ""));
        let candidates = result.candidates.iter().flat_map(|own| {
            let cells = total_cells(
                &own.id,
                [
                    own.charge_error,
                    Some(own.change),
                    own.change_error,
                    own.largest_size,
                    own.largest_size_error,
                ],
            );
            let groups = own.groups.iter().map(|group| group_row(group, &own.id));
            [("total", "", own.charge, cells)]
                .into_iter()
                .chain(groups)
                .chain(own.limits.iter().map(|limit| limit_row(limit, &own.id)))
        });
        for (level, id, charge, cells) in
            own.chain(result.limits.iter().map(|limit| limit_row(limit, ""))).chain(candidates)
        {
            write(level, id, charge.into(), &cells)?;
        }
        for obligor in &result.obligors {
            let cells = [
                ("charge_error", obligor.charge_error.into()),
                ("bucket", obligor.bucket.as_str().into()),
                ("pd", obligor.pd.into()),
                ("risk_weight", obligor.risk_weight.into()),
                ("gross_long", obligor.gross_long.into()),
                ("gross_short", obligor.gross_short.into()),
                ("net_long", obligor.net_long.into()),
                ("net_short", obligor.net_short.into()),
                ("drc_class", obligor.drc_class().into()),
                ("tranche", obligor.tranche().into()),
            ];
            write("obligor", &obligor.id, obligor.charge.into(), &cells)?;
        }
        for position in &result.positions {
            let applied = position.adjustments.join(" ");
            let mut cells = vec![
                ("charge_error", position.charge_error.into()),
                ("obligor", position.obligor.as_str().into()),
                ("seniority", position.seniority.as_str().into()),
                ("lgd", position.lgd.into()),
                ("jump_to_default", position.jump_to_default.into()),
                ("term", position.term.into()),
                ("risk_weight", position.risk_weight.into()),
                ("adjustments", applied.as_str().into()),
                ("drc_class", position.drc_class().into()),
                ("tranche", position.tranche().into()),
            ];
            cells.extend(
                levels.iter().zip(&position.groups).map(|(level, own)| (level.as_str(), own.as_str().into())),
            );
            write("position", &position.id, position.charge.into(), &cells)?;
        }
    }
    records.finish()
}
