//! A position in an index is one row for each name, and a pool one for each loan. A trade on its id ends all those parts.

use crate::change::{Scope, Trades};
use crate::table::{Cell, Cells, Column, ID, OBLIGOR, Table, split_from};
use crate::version::Version;
use foldhash::HashSet;
use lossfold_run::{Quoted, Violations};
use lossfold_vocabulary::DrcClass;

const CLASS: Column = Column::Plain("drc_class");
const TRANCHE: Column = Column::Plain("tranche");

/// What a trade must say itself, since the rows that it ends have other ids and so pass nothing on.
fn lacked(trades: &Table, row: usize, old: &Table) -> Option<(Column, &'static str)> {
    let class =
        |table: &Table, row: usize| table.text(&CLASS, row).and_then(DrcClass::read).unwrap_or_default();
    let lacks = |column: &Column| trades.cells(column).is_none();
    if trades.text(&OBLIGOR, row).is_none() && old.text(&OBLIGOR, 0).is_some() {
        Some((
            OBLIGOR,
            "the position that it replaces has been split among several obligors; name its index or its obligor",
        ))
    } else if lacks(&CLASS) && class(old, 0) != DrcClass::NonSecuritisation {
        Some((
            CLASS,
            "the position that it replaces is of another class, and a trade on an index needs its own; add the columns drc_class and tranche",
        ))
    } else if lacks(&TRANCHE) && class(trades, row) == class(old, 0) && old.text(&TRANCHE, 0).is_some() {
        Some((
            TRANCHE,
            "the position that it replaces is a tranche, and without one it is split among the index's names; add this column",
        ))
    } else {
        None
    }
}

impl Version<'_> {
    /// Adds a removal for each part of a traded position that no trade of the same candidate replaces.
    pub(crate) fn end_parts(&self, trades: &mut Trades, scope: Scope) -> Result<(), Violations> {
        let (given, history, mut faults) = (&trades.positions, self.history, Violations::default());
        let candidate = |row: usize| trades.candidate.get(row).map_or("", String::as_str);
        let mut named = HashSet::from_iter(
            (0..given.len).filter_map(|row| Some((candidate(row), given.text(&ID, row)?.to_owned()))),
        );
        let (mut seen, mut renamed, mut added) = (HashSet::default(), Vec::new(), Vec::new());
        for row in 0..given.len {
            lossfold_run::checkpoint();
            let whole = given.text(&split_from(), row);
            let Some(id) = whole.or(given.text(&ID, row)).filter(|id| seen.insert((candidate(row), *id)))
            else {
                continue;
            };
            // A position on one name may be booked again as one on an index, and the other way round.
            let mut rows = history.parts_of(self.step, id);
            rows.extend(whole.and_then(|id| history.with_id(self.step, id)));
            if rows.is_empty() {
                continue;
            }
            let old = history.gather(self.step, &rows, None);
            let held = (0..old.len).filter(|&place| scope.holds(&old, place)).count();
            if held < old.len {
                // A removal of what the caller cannot see is refused later, as that of an unknown id is.
                if held > 0 || !trades.removes(row) {
                    let problem = format_args!("the id {} is taken; give the trade another", Quoted(id));
                    trades.fault(row, &ID, problem, &mut faults);
                }
                continue;
            }
            if let Some((column, problem)) = lacked(given, row, &old).filter(|_| !trades.removes(row)) {
                trades.fault(row, &column, problem, &mut faults);
            }
            let mut left = (0..old.len)
                .filter_map(|place| old.text(&ID, place).map(str::to_owned))
                .filter(|other| named.insert((candidate(row), other.clone())));
            if trades.removes(row) && whole.is_none() && history.with_id(self.step, id).is_none() {
                renamed.extend(left.next().map(|first| (row, first)));
            }
            added.extend(left.map(|other| (row, other)));
        }
        faults.check()?;
        if !(renamed.is_empty() && added.is_empty()) {
            add_removals(trades, &renamed, &added);
        }
        Ok(())
    }
}

/// Each of the lists has a trade's row and an id: that which the row gets, or that of a further removal in its candidate.
fn add_removals(trades: &mut Trades, renamed: &[(usize, String)], added: &[(usize, String)]) {
    let Trades { positions, remove, candidate, .. } = trades;
    let len = positions.len;
    for (column, cells) in &mut positions.columns {
        let ids = added.iter().map(|own| (*column == ID).then_some(Cell::Text(&own.1)));
        *cells = cells.with((0..len).map(|row| cells.get(row)).chain(ids));
        if let (true, Cells::Texts(ids)) = (*column == ID, cells) {
            renamed.iter().for_each(|(row, id)| ids[*row].clone_from(id));
        }
    }
    positions.len += added.len();
    remove.resize(len, false);
    remove.resize(positions.len, true);
    let candidates = Vec::from_iter(added.iter().filter_map(|own| candidate.get(own.0).cloned()));
    candidate.extend(candidates);
}
