//! The groups of a hierarchy, and what trades do to a charge and its limits, as tables.

use crate::drc::{decimals, is_internal};
use crate::figures::{amount, error, fixed, printable, signed};
use crate::tables::{LISTED, Table, first_groups, group_name};
use lossfold_api::v1::{DrcCandidate, DrcGroup, DrcLimitUse, DrcResult};

/// A figure and its error. The standardised approach has none to show.
fn with_error(result: &DrcResult, figure: String, stated: Option<f64>) -> [String; 2] {
    let stated = if figure.is_empty() || !is_internal(result) { String::new() } else { error(stated) };
    [figure, stated]
}

fn without_empty_columns(mut table: Table) -> Table {
    for column in (1..table.head.len()).rev() {
        if table.rows.iter().all(|row| row[column].is_empty()) {
            table.rows.iter_mut().chain([&mut table.head]).for_each(|row| drop(row.remove(column)));
        }
    }
    table
}

/// Whether the groups are shown in their order with their changes, and not ranked by their shares.
pub fn has_own_table(groups: &[DrcGroup]) -> bool {
    groups.first().is_some_and(|group| group.depth.is_some() || group.change.is_some())
}

fn groups(result: &DrcResult) -> Table {
    let decimals = decimals(result);
    let (money, change) = (
        |value: Option<f64>| value.map(|own| fixed(own, decimals)),
        |value: Option<f64>| value.map(|own| signed(own, decimals)),
    );
    let row = |group: &DrcGroup| {
        let figures = [
            (money(Some(group.charge)), group.charge_error),
            (change(group.change), group.change_error),
            (money(group.stand_alone), group.stand_alone_error),
            (change(group.stand_alone_change), group.stand_alone_change_error),
        ];
        let cells = figures
            .into_iter()
            .flat_map(|(figure, stated)| with_error(result, figure.unwrap_or_default(), stated));
        [group_name(&group.id)].into_iter().chain(cells).collect()
    };
    let (listed, note) = first_groups(if has_own_table(&result.groups) { &result.groups } else { &[] });
    let head = ["", "Share", "±", "Change", "±", "Alone", "±", "Change", "±"];
    without_empty_columns(Table::new(format!("By group{note}"), &head, listed.iter().map(row)))
}

fn verdict(own: &DrcLimitUse) -> &'static str {
    match (own.breached, own.undecided, own.breached_before) {
        (true, true, _) => "BREACHED, within the error",
        (true, false, Some(true)) => "BREACHED, as before",
        (true, false, _) => "BREACHED",
        (false, true, _) => "within the error of it",
        (false, false, _) => "",
    }
}

fn limits(result: &DrcResult) -> Table {
    let decimals = decimals(result);
    let row = |own: &DrcLimitUse| {
        let name = if own.id.is_empty() { "(whole book)".to_owned() } else { printable(&own.id) };
        let [used, stated] = with_error(result, fixed(own.used, decimals), own.used_error);
        let before = own.used_before.map(|used| fixed(used, decimals)).unwrap_or_default();
        vec![
            name,
            fixed(own.limit, decimals),
            before,
            used,
            stated,
            signed(own.headroom, decimals),
            verdict(own).to_owned(),
        ]
    };
    // No breach may be among those that are left out.
    let mut all = Vec::from_iter(&result.limits);
    all.sort_by_key(|own| result.limits.len() > LISTED && !own.breached);
    let (listed, note) = first_groups(&all);
    let head = ["", "Limit", "Before", "Used", "±", "Headroom", ""];
    without_empty_columns(Table::new(format!("Limits{note}"), &head, listed.iter().map(|own| row(own))))
}

fn candidates(result: &DrcResult) -> Table {
    let (decimals, mut ranked) = (decimals(result), Vec::from_iter(&result.candidates));
    ranked.sort_by(|a, b| a.change.total_cmp(&b.change));
    let row = |own: &&DrcCandidate| {
        let [change, stated] = with_error(result, signed(own.change, decimals), own.change_error);
        let breaches = own.limits.iter().filter(|limit| limit.breached).count();
        let breaches = if own.limits.is_empty() { String::new() } else { breaches.to_string() };
        vec![
            printable(&own.id),
            change,
            stated,
            fixed(own.charge, decimals),
            breaches,
            own.largest_size.map(amount).unwrap_or_default(),
        ]
    };
    let (listed, note) = first_groups(&ranked);
    let head = ["", "Change", "±", "Charge", "Breaches", "Largest size"];
    without_empty_columns(Table::new(
        format!("Candidates, from the lowest charge up{note}"),
        &head,
        listed.iter().map(row),
    ))
}

/// Those that have rows.
pub fn tables(result: &DrcResult) -> impl Iterator<Item = Table> {
    [groups(result), limits(result), candidates(result)].into_iter().filter(|table| !table.rows.is_empty())
}
