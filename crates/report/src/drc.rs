//! A default risk charge as tables, at a terminal and as CSV.

use crate::figures::{amount, decimals_for, error, fixed, percent, printable, signed};
use crate::pre_trade;
use crate::tables::{self, LISTED, Table, cut_note, stated};
use crate::terminal::Terminal;
use crate::wide::{Cell, Wide};
use lossfold_api::v1::{DrcGroup, DrcLimitUse, DrcObligor, DrcPosition, DrcResult, RiskResult};
use std::io::{self, Write};

pub fn is_internal(result: &DrcResult) -> bool {
    result.approach == "internal"
}

pub fn approach(result: &DrcResult) -> &'static str {
    if is_internal(result) { "Internal model" } else { "Standardised approach" }
}

pub fn rules(result: &DrcResult) -> &'static str {
    if result.rules == "eu" { "the EU rules" } else { "the Basel rules" }
}

/// The decimals with which all of its amounts are shown.
pub fn decimals(result: &DrcResult) -> usize {
    let jumps = result.positions.iter().map(|position| position.jump_to_default.abs());
    decimals_for(if result.charge > 0.0 { result.charge } else { jumps.fold(0.0, f64::max) }, 6)
}

/// The entries that are largest in size, and the rest.
fn largest<T>(all: &[T], size: impl Fn(&T) -> f64) -> (Vec<&T>, Vec<&T>) {
    let mut listed = Vec::from_iter(all);
    listed.sort_by(|a, b| size(b).abs().total_cmp(&size(a).abs()));
    let rest = listed.split_off(listed.len().min(LISTED));
    (listed, rest)
}

fn cited(result: &DrcResult, [basel, eu]: [&'static str; 2]) -> &'static str {
    if result.rules == "eu" { eu } else { basel }
}

pub fn headline(result: &DrcResult) -> Table {
    let decimals = decimals(result);
    let row = |name: &str, value: f64, stated: Option<String>| {
        vec![
            name.to_owned(),
            fixed(value, decimals),
            stated.map(|stated| format!("± {stated}")).unwrap_or_default(),
        ]
    };
    let mut rows = vec![row(
        "Default risk charge",
        result.charge,
        is_internal(result).then(|| error(result.charge_error)),
    )];
    let stated = |stated: Option<f64>| {
        if is_internal(result) { format!("± {}", error(stated)) } else { String::new() }
    };
    rows.extend(result.change.map(|change| {
        vec!["Change by the trades".to_owned(), signed(change, decimals), stated(result.change_error)]
    }));
    rows.extend(result.largest_size.map(|size| {
        vec!["Largest multiple that fits".to_owned(), amount(size), stated(result.largest_size_error)]
    }));
    if let Some(capital) = result.capital {
        rows.push(row(&format!("Average of {} weeks", capital.week_count), capital.average, None));
        rows.push(row("Capital, the greater of the two", capital.amount, None));
    }
    for at in &result.measures {
        let name = format!("{} expected shortfall", percent(at.confidence));
        rows.push(row(&name, at.expected_shortfall, Some(error(at.expected_shortfall_error))));
    }
    rows.extend(result.expected_loss.map(|mean| row("Expected loss", mean, None)));
    Table::new(format!("{} under {}", approach(result), rules(result)), &[], rows)
}

/// The standardised approach's three steps, each with its paragraphs.
pub fn steps(result: &DrcResult) -> Vec<Table> {
    if is_internal(result) {
        return Vec::new();
    }
    let (decimals, cite) = (decimals(result), |rules| cited(result, rules));
    let money = |value: f64| fixed(value, decimals);
    let position = |position: &DrcPosition| {
        let DrcPosition { id, obligor, seniority, lgd, jump_to_default, term, .. } = position;
        let names = [id, obligor, seniority].map(|name| printable(name));
        let figures = [lgd.map_or("given".to_owned(), percent), money(*jump_to_default), fixed(*term, 3)];
        names.into_iter().chain(figures).chain([money(jump_to_default * term)]).collect()
    };
    let nets = |obligor: &DrcObligor| [obligor.net_long, obligor.net_short].map(Option::unwrap_or_default);
    let obligor = |obligor: &DrcObligor| {
        let amounts = [obligor.gross_long, obligor.gross_short].into_iter().chain(nets(obligor)).map(money);
        let names = [printable(&obligor.id), printable(&obligor.bucket)];
        names
            .into_iter()
            .chain(amounts)
            .chain([obligor.risk_weight.map_or("several".to_owned(), percent)])
            .collect()
    };
    let buckets = result.buckets.iter().map(|bucket| {
        let amounts =
            [bucket.net_long, bucket.net_short, bucket.weighted_long, bucket.weighted_short].map(money);
        let last = [fixed(bucket.hedge_benefit_ratio, 4), money(bucket.charge)];
        [printable(&bucket.id)].into_iter().chain(amounts).chain(last).collect()
    });
    let positions = largest(&result.positions, |position| position.jump_to_default * position.term).0;
    let obligors = largest(&result.obligors, |obligor| nets(obligor)[0] - nets(obligor)[1]).0;
    vec![
        Table::new(
            format!(
                "1. Gross jump to default ({}){}",
                cite(["MAR22.11-18", "CRR 325w"]),
                cut_note(result.positions.len())
            ),
            &["Position", "Obligor", "Seniority", "LGD", "Jump", "Years", "Scaled"],
            positions.into_iter().map(position),
        ),
        Table::new(
            format!(
                "2. Netting by seniority ({}){}",
                cite(["MAR22.19-21", "CRR 325x"]),
                cut_note(result.obligors.len())
            ),
            &["Obligor", "Bucket", "Long", "Short", "Net long", "Net short", "Weight"],
            obligors.into_iter().map(obligor),
        ),
        Table::new(
            format!(
                "3. Buckets ({}): weighted long + ratio × weighted short",
                cite(["MAR22.22-26", "CRR 325y"])
            ),
            &["Bucket", "Net long", "Net short", "Weighted long", "Weighted short", "Ratio", "Charge"],
            buckets,
        ),
    ]
}

/// A split of the charge: its table, and the name and share of each entry that is listed.
pub struct Allocation {
    pub table: Table,
    pub bars: Vec<(String, f64)>,
}

/// An entry's part of the charge.
struct Share<'a> {
    id: &'a str,
    charge: Option<f64>,
    error: Option<f64>,
}

/// `kind` names the entries, and `more` gives the further columns of one.
fn allocation<T>(
    result: &DrcResult,
    (kind, all): (&str, &[T]),
    share: impl Fn(&T) -> Share<'_>,
    (head, more): (&[&str], impl Fn(&T) -> Vec<String>),
) -> Option<Allocation> {
    share(all.first()?).charge?;
    let (charge, decimals) = (|entry: &T| share(entry).charge.unwrap_or_default(), decimals(result));
    let name = |entry: &T| {
        if share(entry).id.is_empty() { "(blank)".to_owned() } else { printable(share(entry).id) }
    };
    let row = |name: String, charge: f64, error: Option<f64>, mut more: Vec<String>| {
        let of_total =
            if result.charge > 0.0 { fixed(100.0 * charge / result.charge, 1) + "%" } else { String::new() };
        more.resize(head.len(), String::new());
        [name, fixed(charge, decimals), stated(error.filter(|_| is_internal(result))), of_total]
            .into_iter()
            .chain(more)
            .collect()
    };
    let (listed, rest) = largest(all, charge);
    let others = rest.iter().map(|entry| charge(entry)).reduce(|a, b| a + b);
    let rows = listed.iter().map(|entry| row(name(entry), charge(entry), share(entry).error, more(entry)));
    let rows = rows.chain(others.map(|sum| row("(all others)".to_owned(), sum, None, Vec::new())));
    let table = Table::new(
        format!("By {kind}{}", cut_note(all.len())),
        &[&["", "Charge", "±", "Share"], head].concat(),
        rows,
    )
    .without_unknown_errors();
    Some(Allocation { table, bars: listed.iter().map(|entry| (name(entry), charge(entry))).collect() })
}

pub fn by_group(result: &DrcResult) -> Option<Allocation> {
    let columns =
        match result.groups.first().filter(|_| !pre_trade::has_own_table(&result.groups))?.stand_alone {
            None => 0,
            Some(_) => 1 + usize::from(is_internal(result)),
        };
    let decimals = decimals(result);
    let alone = |group: &DrcGroup| {
        let cells = |alone: f64| vec![fixed(alone, decimals), error(group.stand_alone_error)];
        group.stand_alone.map(cells).unwrap_or_default()
    };
    allocation(
        result,
        ("group", &result.groups),
        |group| Share { id: &group.id, charge: Some(group.charge), error: group.charge_error },
        (&["Alone", "±"][..columns], alone),
    )
}

pub fn by_obligor(result: &DrcResult) -> Option<Allocation> {
    let head = if is_internal(result) { "PD" } else { "Weight" };
    let rate = |obligor: &DrcObligor| {
        vec![
            obligor
                .pd
                .map(|pd| fixed(100.0 * pd, 2) + "%")
                .or(obligor.risk_weight.map(percent))
                .unwrap_or("several".to_owned()),
        ]
    };
    allocation(
        result,
        ("obligor", &result.obligors),
        |obligor| Share { id: &obligor.id, charge: obligor.charge, error: obligor.charge_error },
        (&[head], rate),
    )
}

pub fn by_position(result: &DrcResult) -> Option<Allocation> {
    let decimals = decimals(result);
    let jump = |position: &DrcPosition| vec![fixed(position.jump_to_default, decimals)];
    allocation(
        result,
        ("position", &result.positions),
        |position| Share { id: &position.id, charge: position.charge, error: position.charge_error },
        (&["Jump"], jump),
    )
}

pub fn adjustments(result: &DrcResult) -> Table {
    let rows = result.adjustments.iter().map(|applied| {
        let first = result.positions.iter().find(|position| position.adjustments.contains(&applied.id));
        let (count, first) =
            (fixed(applied.position_count.into(), 0), first.map_or("", |position| &position.id));
        vec![printable(&applied.description), printable(&applied.rule), count, printable(first)]
    });
    Table::new("Floors and defaults", &["", "Rule", "Positions", "First"], rows)
}

/// As much of it as a result of `risk` would hold about the method.
pub fn as_risk(result: &DrcResult) -> RiskResult {
    let DrcResult { converged, compute_seconds, cached, .. } = *result;
    let (method, plan) = (result.method.clone(), result.plan.clone());
    RiskResult { method, plan, converged, compute_seconds, cached, ..RiskResult::default() }
}

impl<W: Write> Terminal<W> {
    /// The standardised charge is split by obligor and position only if `contributions` were asked for.
    pub fn drc(&mut self, whole: &DrcResult, contributions: bool) -> io::Result<()> {
        for result in whole.approaches() {
            self.table(&headline(result))?;
            steps(result).iter().try_for_each(|step| self.table(step))?;
            pre_trade::tables(result).try_for_each(|table| self.table(&table))?;
            let finer = [by_obligor(result), by_position(result)]
                .into_iter()
                .filter(|_| contributions || is_internal(result));
            for split in [by_group(result)].into_iter().chain(finer).flatten() {
                self.table(&split.table)?;
            }
            self.table(&adjustments(result))?;
        }
        let hint = "--format csv gives every position and obligor, with the floors and defaults of each.";
        let hint = (!whole.positions.is_empty()).then(|| hint.to_owned());
        let book = whole.audit.iter().flat_map(|audit| &audit.live_book);
        let book = book.map(|book| format!("This is version {} of {}.", book.version, printable(&book.name)));
        self.paragraph(
            "",
            &Vec::from_iter(hint.into_iter().chain(book).chain(tables::method(&as_risk(whole)))),
        )
    }

    /// Each run of a batch, with its charge or what became of it.
    pub fn drc_batch(&mut self, runs: &[(&str, Result<&DrcResult, &str>)]) -> io::Result<()> {
        let row = |(id, outcome): &(&str, Result<&DrcResult, &str>)| {
            let of = |internal| outcome.ok()?.approaches().find(|result| is_internal(result) == internal);
            let money = |result: Option<&DrcResult>, value: fn(&DrcResult) -> Option<f64>| {
                result.and_then(|result| Some(fixed(value(result)?, decimals(result)))).unwrap_or_default()
            };
            vec![
                printable(id),
                money(of(true), |result| Some(result.charge)),
                of(true).map(|result| error(result.charge_error)).unwrap_or_default(),
                money(of(true), |result| Some(result.capital?.amount)),
                money(of(false), |result| Some(result.charge)),
                outcome
                    .map_or_else(
                        |state| state,
                        |result| match (result.is_breached(), result.converged) {
                            (true, _) => "limit breached",
                            (false, true) => "",
                            (false, false) => "tolerance not met",
                        },
                    )
                    .to_owned(),
            ]
        };
        let mut table =
            Table::new("", &["Run", "Internal", "±", "Capital", "Standardised", ""], runs.iter().map(row));
        for column in (1..table.head.len()).rev() {
            if table.rows.iter().all(|row| row[column].is_empty()) {
                table.rows.iter_mut().chain([&mut table.head]).for_each(|row| drop(row.remove(column)));
            }
        }
        self.table(&table)
    }
}

/// The last ones are there only with trades or limits.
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

/// A row of a what-if or of a limit, with its level, id, charge and further cells.
type Row<'a> = (&'a str, &'a str, f64, Vec<(&'a str, Cell<'a>)>);

fn group_row<'a>(group: &'a DrcGroup, candidate: &'a str, is_wide: bool) -> Row<'a> {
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
    ("group", &group.id, group.charge, cells[..if is_wide { cells.len() } else { 3 }].to_vec())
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

/// One row for the total and for each bucket, group, obligor and position. A run of a batch has a name.
pub fn write_drc_csv<'a>(
    out: impl Write,
    runs: impl IntoIterator<Item = (&'a str, &'a DrcResult)>,
) -> io::Result<()> {
    let runs = Vec::from_iter(runs);
    let is_wide = runs
        .iter()
        .any(|(_, own)| own.change.is_some() || !own.limits.is_empty() || !own.candidates.is_empty());
    let mut rows = Wide::new(out, &COLUMNS[..if is_wide { COLUMNS.len() } else { PLAIN_COLUMNS }])?;
    for (run, result) in
        runs.into_iter().flat_map(|(run, whole)| whole.approaches().map(move |result| (run, result)))
    {
        let mut write = |level: &str, id: &str, charge: Cell, cells: &[(&str, Cell)]| {
            let names = [("run", run), ("approach", &result.approach), ("level", level), ("id", id)];
            let names = names.into_iter().map(|(column, text)| (column, text.into()));
            rows.write(names.chain([("charge", charge)]).chain(cells.iter().copied()))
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
        write("total", "", result.charge.into(), &cells[..if is_wide { cells.len() } else { 1 }])?;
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
            write(
                "bucket",
                &bucket.id,
                bucket.charge.into(),
                &cells.map(|(column, value)| (column, value.into())),
            )?;
        }
        let own = result.groups.iter().map(|group| group_row(group, "", is_wide));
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
            let groups = own.groups.iter().map(|group| group_row(group, &own.id, true));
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
            ];
            write("obligor", &obligor.id, obligor.charge.into(), &cells)?;
        }
        for position in &result.positions {
            let applied = position.adjustments.join(" ");
            let cells = [
                ("charge_error", position.charge_error.into()),
                ("obligor", position.obligor.as_str().into()),
                ("seniority", position.seniority.as_str().into()),
                ("lgd", position.lgd.into()),
                ("jump_to_default", position.jump_to_default.into()),
                ("term", position.term.into()),
                ("adjustments", applied.as_str().into()),
            ];
            write("position", &position.id, position.charge.into(), &cells)?;
        }
    }
    rows.finish()
}
