//! A default risk charge as tables, at a terminal.

use crate::figures::{amount, decimals_for, error, fixed, percent, printable, signed};
use crate::pre_trade;
use crate::tables::{self, LISTED, Table, cut_note, stated};
use crate::terminal::Terminal;
use lossfold_api::v1::{DrcBucket, DrcGroup, DrcObligor, DrcPosition, DrcResult, RiskResult};
use std::io::{self, Write};

pub fn is_internal(result: &DrcResult) -> bool {
    result.approach == "internal"
}

pub fn approach(result: &DrcResult) -> &'static str {
    if is_internal(result) { "Internal model" } else { "Standardised approach" }
}

pub fn rules(result: &DrcResult) -> String {
    match (&*result.rule_set, &*result.rules) {
        ("eu", _) | ("", "eu") => "the EU rules".to_owned(),
        ("basel" | "", _) => "the Basel rules".to_owned(),
        (name, _) => format!("the rule set {}", printable(name)),
    }
}

/// What a filed figure must carry, by name.
pub fn stamp(result: &DrcResult) -> Vec<(String, String)> {
    let rule_set = if result.rule_set.is_empty() {
        String::new()
    } else {
        format!("{}, hash {}", result.rule_set, result.rule_set_hash)
    };
    let all =
        [("As of", result.as_of.clone()), ("Currency", result.currency.clone()), ("Rule set", rule_set)];
    all.into_iter()
        .filter(|own| !own.1.is_empty())
        .map(|(name, value)| (name.to_owned(), printable(&value)))
        .collect()
}

/// Whether it has securitisations or correlation trading.
pub fn has_classes(result: &DrcResult) -> bool {
    result.buckets.iter().any(|bucket| bucket.drc_class.is_some())
}

/// With its tranche, if it is a pool.
fn obligor_name(name: &str, tranche: &Option<String>) -> String {
    printable(&tranche.as_ref().map_or(name.to_owned(), |tranche| format!("{name} {tranche}")))
}

/// The decimals with which all of its amounts are shown.
pub fn decimals(result: &DrcResult) -> usize {
    let jumps = result.positions.iter().map(|position| position.jump_to_default.abs());
    decimals_for(if result.charge > 0.0 { result.charge } else { jumps.fold(0.0, f64::max) }, 6)
}

/// The entries that are largest in size, and the rest.
fn largest<'a, T>(
    all: impl IntoIterator<Item = &'a T>,
    size: impl Fn(&T) -> f64,
) -> (Vec<&'a T>, Vec<&'a T>) {
    let mut listed =
        Vec::from_iter(all.into_iter().enumerate().map(|(place, own)| (size(own).abs(), place, own)));
    let order = |a: &(f64, usize, &T), b: &(f64, usize, &T)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
    if listed.len() > LISTED {
        listed.select_nth_unstable_by(LISTED, order);
    }
    let rest = listed.split_off(listed.len().min(LISTED));
    listed.sort_unstable_by(order);
    [listed, rest].map(|part| part.into_iter().map(|own| own.2).collect()).into()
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
    let classes = result.classes.iter().filter(|_| has_classes(result));
    rows.extend(classes.map(|class| row(&format!("Of which {}", printable(&class.id)), class.charge, None)));
    if result.rejected_positions > 0 {
        let name = format!("Gross amount of {} rejected", fixed(result.rejected_positions.into(), 0));
        rows.push(row(&name, result.rejected_gross_amount, None));
    }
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

/// How the steps of one class are headed: its id, the words before each step, and each step's paragraphs.
struct Class {
    id: Option<&'static str>,
    lead: &'static str,
    netting: &'static str,
    sum: &'static str,
    paragraphs: [[&'static str; 2]; 3],
}

const CLASSES: [Class; 3] = [
    Class {
        id: None,
        lead: "",
        netting: "by seniority",
        sum: "weighted long + ratio × weighted short",
        paragraphs: [["MAR22.11-18", "CRR 325w"], ["MAR22.19-21", "CRR 325x"], ["MAR22.22-26", "CRR 325y"]],
    },
    Class {
        id: Some("securitisation"),
        lead: "Securitisations ",
        netting: "by tranche",
        sum: "weighted long + ratio × weighted short",
        paragraphs: [
            ["MAR22.27", "CRR 325z(1)"],
            ["MAR22.29-30, 34", "CRR 325z, 325aa"],
            ["MAR22.31-35", "CRR 325aa"],
        ],
    },
    Class {
        id: Some("correlation-trading"),
        lead: "Correlation trading ",
        netting: "by series and tranche",
        sum: "one ratio for all, and a negative bucket counts half",
        paragraphs: [
            ["MAR22.36-38", "CRR 325ac(2)"],
            ["MAR22.39, 42-43", "CRR 325ac(4), 325ad(1)"],
            ["MAR22.40-45", "CRR 325ad"],
        ],
    },
];

/// The standardised approach's three steps for each class that it has, each with its paragraphs.
pub fn steps(result: &DrcResult) -> Vec<Table> {
    let has = |class: &&Class| result.buckets.iter().any(|bucket| bucket.drc_class.as_deref() == class.id);
    CLASSES.iter().filter(has).flat_map(|class| class_steps(result, class)).collect()
}

fn class_steps(result: &DrcResult, class: &Class) -> [Table; 3] {
    let (decimals, is_own) = (decimals(result), |own: &Option<String>| own.as_deref() == class.id);
    let money = |value: f64| fixed(value, decimals);
    let position = |position: &DrcPosition| {
        let DrcPosition { id, obligor, seniority, lgd, jump_to_default, term, tranche, .. } = position;
        let names = [printable(id), obligor_name(obligor, tranche), printable(seniority)];
        let lgd = lgd.map_or(if class.id.is_none() { "given" } else { "none" }.to_owned(), percent);
        names
            .into_iter()
            .chain([lgd, money(*jump_to_default), fixed(*term, 3), money(jump_to_default * term)])
            .collect()
    };
    let nets = |obligor: &DrcObligor| [obligor.net_long, obligor.net_short].map(Option::unwrap_or_default);
    let obligor = |obligor: &DrcObligor| {
        let amounts = [obligor.gross_long, obligor.gross_short].into_iter().chain(nets(obligor)).map(money);
        let names = [obligor_name(&obligor.id, &obligor.tranche), printable(&obligor.bucket)];
        names
            .into_iter()
            .chain(amounts)
            .chain([obligor.risk_weight.map_or("several".to_owned(), percent)])
            .collect()
    };
    let bucket = |bucket: &DrcBucket| {
        let amounts =
            [bucket.net_long, bucket.net_short, bucket.weighted_long, bucket.weighted_short].map(money);
        let last = [fixed(bucket.hedge_benefit_ratio, 4), money(bucket.charge)];
        [printable(&bucket.id)].into_iter().chain(amounts).chain(last).collect()
    };
    let positions = result.positions.iter().filter(|own| is_own(&own.drc_class));
    let positions = largest(positions, |position| position.jump_to_default * position.term);
    let obligors = result.obligors.iter().filter(|own| is_own(&own.drc_class));
    let obligors = largest(obligors, |obligor| nets(obligor)[0] - nets(obligor)[1]);
    let (Class { lead, netting, sum, .. }, [first, second, third]) =
        (class, class.paragraphs.map(|own| cited(result, own)));
    [
        Table::new(
            format!(
                "{lead}1. Gross jump to default ({first}){}",
                cut_note(positions.0.len() + positions.1.len())
            ),
            &["Position", "Obligor", "Seniority", "LGD", "Jump", "Years", "Scaled"],
            positions.0.into_iter().map(position),
        ),
        Table::new(
            format!("{lead}2. Netting {netting} ({second}){}", cut_note(obligors.0.len() + obligors.1.len())),
            &["Obligor", "Bucket", "Long", "Short", "Net long", "Net short", "Weight"],
            obligors.0.into_iter().map(obligor),
        ),
        Table::new(
            format!("{lead}3. Buckets ({third}): {sum}"),
            &["Bucket", "Net long", "Net short", "Weighted long", "Weighted short", "Ratio", "Charge"],
            result.buckets.iter().filter(|own| is_own(&own.drc_class)).map(bucket),
        ),
    ]
}

/// The stresses and the sums of jumps, where there are any.
pub fn supervision(result: &DrcResult) -> Vec<Table> {
    let decimals = decimals(result);
    let stresses = result.stresses.iter().map(|own| {
        let share = if result.charge > 0.0 {
            signed(100.0 * own.change / result.charge, 1) + "%"
        } else {
            String::new()
        };
        let figures = [
            fixed(own.charge, decimals),
            error(own.charge_error),
            signed(own.change, decimals),
            error(own.change_error),
            share,
        ];
        [printable(&own.id)].into_iter().chain(figures).collect()
    });
    let jumps = result.jumps.chunk_by(|a, b| a.by == b.by).map(|all| {
        let rows = all.iter().map(|own| {
            let amounts = [own.gross_long, own.gross_short, own.gross_long + own.gross_short]
                .map(|own| fixed(own, decimals));
            [printable(&own.id), fixed(own.position_count.into(), 0)].into_iter().chain(amounts).collect()
        });
        Table::new(
            format!("Jumps to default by {}", printable(&all[0].by)),
            &["", "Positions", "Long", "Short", "Net"],
            rows,
        )
    });
    let stresses = Table::new("Stresses", &["", "Charge", "±", "Change", "±", ""], stresses);
    [stresses].into_iter().chain(jumps).filter(|table| !table.rows.is_empty()).collect()
}

/// The largest positions that were set aside, each with its reason.
pub fn rejects(result: &DrcResult) -> (String, Vec<String>) {
    let listed = largest(&result.rejects, |own| own.gross_amount.unwrap_or(f64::INFINITY)).0;
    let lines =
        listed.into_iter().map(|own| printable(&format!("Row {} ({}), {}", own.row, own.id, own.reason)));
    (format!("Rejected positions{}", cut_note(result.rejects.len())), lines.collect())
}

/// A split of the charge: its table, and the name and share of each entry that is listed.
pub struct Allocation {
    pub table: Table,
    pub bars: Vec<(String, f64)>,
}

/// An entry's part of the charge.
struct Share<'a> {
    id: &'a str,
    tranche: &'a Option<String>,
    charge: Option<f64>,
    error: Option<f64>,
}

/// `kind` names the entries, and `more` gives the further columns of one.
fn allocation<T>(
    result: &DrcResult,
    kind: &str,
    all: &[T],
    share: impl Fn(&T) -> Share<'_>,
    head: &[&str],
    more: impl Fn(&T) -> Vec<String>,
) -> Option<Allocation> {
    share(all.first()?).charge?;
    let (charge, decimals) = (|entry: &T| share(entry).charge.unwrap_or_default(), decimals(result));
    let name = |entry: &T| {
        let Share { id, tranche, .. } = share(entry);
        if id.is_empty() { "(blank)".to_owned() } else { obligor_name(id, tranche) }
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
    .without_empty_columns();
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
        "group",
        &result.groups,
        |group| Share {
            id: &group.id,
            tranche: &None,
            charge: Some(group.charge),
            error: group.charge_error,
        },
        &["Alone", "±"][..columns],
        alone,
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
                .unwrap_or(if is_internal(result) { "" } else { "several" }.to_owned()),
        ]
    };
    allocation(
        result,
        "obligor",
        &result.obligors,
        |obligor| Share {
            id: &obligor.id,
            tranche: &obligor.tranche,
            charge: obligor.charge,
            error: obligor.charge_error,
        },
        &[head],
        rate,
    )
}

pub fn by_position(result: &DrcResult) -> Option<Allocation> {
    let decimals = decimals(result);
    let jump = |position: &DrcPosition| vec![fixed(position.jump_to_default, decimals)];
    allocation(
        result,
        "position",
        &result.positions,
        |position| Share {
            id: &position.id,
            tranche: &None,
            charge: position.charge,
            error: position.charge_error,
        },
        &["Jump"],
        jump,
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
            pre_trade::tables(result).chain(supervision(result)).try_for_each(|table| self.table(&table))?;
            let finer = [by_obligor(result), by_position(result)]
                .into_iter()
                .filter(|_| contributions || is_internal(result));
            for split in [by_group(result)].into_iter().chain(finer).flatten() {
                self.table(&split.table)?;
            }
            self.table(&adjustments(result))?;
        }
        let (title, lines) = rejects(whole);
        self.paragraph(&title, &lines)?;
        let hint = "--format csv gives every position and obligor, with the floors and defaults of each.";
        let hint = (!whole.positions.is_empty()).then(|| hint.to_owned());
        let book = whole.audit.iter().flat_map(|audit| &audit.live_book);
        let book = book.map(|book| format!("This is version {} of {}.", book.version, printable(&book.name)));
        self.paragraph(
            "",
            &Vec::from_iter(hint.into_iter().chain(book).chain(tables::method(&as_risk(whole)))),
        )?;
        let hash = whole.audit.iter().map(|audit| ("Input hash".to_owned(), printable(&audit.input_hash)));
        self.paragraph(
            "",
            &Vec::from_iter(
                stamp(whole).into_iter().chain(hash).map(|(name, value)| format!("{name}: {value}")),
            ),
        )
    }

    pub fn drc_batch(&mut self, runs: &[(&str, Result<&DrcResult, &str>)]) -> io::Result<()> {
        self.table(&batch(runs))
    }
}

/// Each run of a batch, with its charge or what became of it.
pub fn batch(runs: &[(&str, Result<&DrcResult, &str>)]) -> Table {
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
                .ok()
                .map(|own| own.rejected_positions)
                .filter(|&count| count > 0)
                .map(|count| fixed(count.into(), 0))
                .unwrap_or_default(),
            outcome.map(|own| printable(&own.as_of)).unwrap_or_default(),
            outcome.map(|own| printable(&own.currency)).unwrap_or_default(),
            outcome.map(|own| printable(&own.rule_set)).unwrap_or_default(),
            outcome
                .ok()
                .and_then(|own| own.audit.as_ref())
                .map(|own| printable(&own.input_hash).chars().take(8).collect())
                .unwrap_or_default(),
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
    let mut table = Table::new(
        "",
        &["Run", "Internal", "±", "Capital", "Standardised", "Rejected", "As of", "In", "Rules", "Input", ""],
        runs.iter().map(row),
    );
    for column in (1..table.head.len()).rev() {
        if table.rows.iter().all(|row| row[column].is_empty()) {
            table.rows.iter_mut().chain([&mut table.head]).for_each(|row| drop(row.remove(column)));
        }
    }
    table
}
