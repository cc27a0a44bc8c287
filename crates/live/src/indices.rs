//! A position in an index is one row for each name, and a trade on its id ends them all.

use crate::change::{Scope, Trades};
use crate::history::Row;
use crate::table::{Cell, Cells, ID, index_position};
use crate::version::Version;
use foldhash::HashSet;

impl Version<'_> {
    /// Adds a removal for each row of a traded index position that no trade of the same candidate replaces.
    pub(crate) fn end_index_positions(&self, trades: &mut Trades, scope: Scope) {
        let (given, history) = (&trades.positions, self.history);
        let candidate = |row: usize| trades.candidate.get(row).map_or("", String::as_str);
        let mut named = HashSet::from_iter(
            (0..given.len).filter_map(|row| Some((candidate(row), given.text(&ID, row)?.to_owned()))),
        );
        let (mut seen, mut renamed, mut added) = (HashSet::default(), Vec::new(), Vec::new());
        for row in 0..given.len {
            lossfold_run::checkpoint();
            let Some(id) = given.text(&index_position(), row).or(given.text(&ID, row)) else { continue };
            if !seen.insert((candidate(row), id)) {
                continue;
            }
            // A position on one name may be booked again as one on an index, and the other way round.
            let whole = history.with_id(self.step, id);
            let rows: Vec<Row> = history.of_index_position(self.step, id).into_iter().chain(whole).collect();
            let old = history.gather(self.step, &rows, None);
            let own = (0..old.len).filter(|&place| scope.holds(&old, place));
            let mut left = own
                .filter_map(|place| old.text(&ID, place).map(str::to_owned))
                .filter(|other| named.insert((candidate(row), other.clone())));
            if trades.removes(row) && whole.is_none() && given.text(&ID, row) == Some(id) {
                renamed.extend(left.next().map(|first| (row, first)));
            }
            added.extend(left.map(|other| (row, other)));
        }
        if renamed.is_empty() && added.is_empty() {
            return;
        }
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
}
