//! Finds a table's separator and its row of headings, below whatever titles it has.

use crate::limits;
use crate::remarks::listed;
use crate::source::{Layout, Row, Source};
use std::cmp::Reverse;

/// How much the first of some rows looks like the headings that are wanted. The rest are those below it.
pub type Likeness<'a> = &'a dyn Fn(&[Row]) -> usize;

/// One known word can be chance, in a title or in a line that the wrong separator has left whole.
const CONVINCING: usize = 2;

pub struct Top {
    pub layout: Layout,
    /// The rows above the headings, empty ones not counted.
    pub titles: usize,
    /// The empty columns to the left of the table.
    pub margin: usize,
    /// Whether it is the table of a caller, and no file.
    pub is_in_memory: bool,
}

/// Of several sheets, only one may convince. If nothing does, this is the nearest thing, so that the refusal
/// can show what was found. `sheet_flag` is the way to choose a sheet.
pub fn find(source: &mut Source, likeness: Likeness, sheet_flag: &str) -> Result<Top, String> {
    if let Source::Columns(_) = source {
        return Ok(Top { layout: Layout::Grid(0), titles: 0, margin: 0, is_in_memory: true });
    }
    let (mut candidates, mut first_fault) = (Vec::new(), None);
    for layout in source.layouts() {
        let (mut rows, mut row, mut top) = (source.rows(layout)?, Row::default(), Vec::new());
        while top.len() < limits::TOP_ROWS {
            match rows.next(&mut row) {
                Ok(true) => top.extend((!row.is_empty()).then(|| row.clone())),
                Err(fault) if matches!(layout, Layout::Grid(_)) => return Err(fault),
                // A quote can be stray under one separator and right under another.
                end => {
                    first_fault = first_fault.or(end.err());
                    break;
                }
            }
        }
        match best_row(&top, layout, likeness) {
            Some((rank, top)) if rank.0 >= CONVINCING && !matches!(layout, Layout::Grid(_)) => {
                return Ok(top);
            }
            best => candidates.extend(best),
        }
    }
    if candidates.iter().any(|(rank, _)| rank.0 >= CONVINCING) {
        candidates.retain(|(rank, _)| rank.0 >= CONVINCING);
    }
    if candidates.len() > 1 && !source.sheets().is_empty() {
        let names = listed(source.sheets().iter().map(String::as_str));
        return Err(format!("the workbook has the sheets {names}; choose one with {sheet_flag}"));
    }
    match (candidates.into_iter().min_by_key(|(rank, _)| Reverse(*rank)), first_fault) {
        (Some(((1.., _), top)), _) | (Some((_, top)), None) => Ok(top),
        (_, Some(fault)) => Err(fault),
        (None, None) => {
            Err("the file is empty; give a row of headings and at least one row below it".to_owned())
        }
    }
}

/// The first row that convinces, or else the best. It is ranked by its likeness and then by its cells.
fn best_row(rows: &[Row], layout: Layout, likeness: Likeness) -> Option<((usize, usize), Top)> {
    let filled = |row: &Row| row.texts().filter(|text| !text.is_empty()).count();
    let rank = |at: usize| rows.get(at).map_or((0, 0), |row| (likeness(&rows[at..]), filled(row)));
    // A row of group names can have known words too, but fewer than the row below it.
    let convincing = (0..rows.len()).find(|&at| rank(at).0 >= CONVINCING && rank(at + 1).0 <= rank(at).0);
    let titles = convincing.or_else(|| (0..rows.len()).min_by_key(|&at| Reverse(rank(at))))?;
    let margin =
        rows[titles..].iter().filter_map(|row| row.texts().position(|text| !text.is_empty())).min()?;
    Some((rank(titles), Top { layout, titles, margin, is_in_memory: false }))
}
