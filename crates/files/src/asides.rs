//! Rows that stand in a table and hold no data: footnotes, subheadings, and dashes in place of units.

use crate::maturity::Maturities;
use crate::number::Written;
use crate::source::Row;
use crate::unit::Unit;

/// A lone text of so many words is a sentence, and no name.
const SENTENCE: usize = 6;

pub enum Aside {
    Footnote,
    /// It could also be a position that has lost its numbers.
    Subheading,
}

/// What a row is, if it is no row of a table with so many columns. `is_apart` says that an empty row stands above it.
#[inline]
pub fn kind(row: &Row, columns: usize, is_apart: bool) -> Option<Aside> {
    let mut filled = row.texts().filter(|text| !text.is_empty());
    let (first, is_lone) = (filled.next()?, filled.next().is_none());
    // A sentence with commas and no quotes falls into any number of cells.
    if !(is_lone || row.cells.len() != columns) || row.texts().any(|text| Written::new(text).is_some()) {
        return None;
    }
    let words: usize = row.texts().map(|text| text.split_whitespace().count()).sum();
    let is_marked = first.starts_with(['*', '(', '[', '†', '‡', '©', '¹', '²', '³'])
        || first.contains(": ")
        || first.ends_with(':');
    if words >= SENTENCE || (is_marked && words > 1) || (is_apart && words > 2) {
        Some(Aside::Footnote)
    } else {
        (is_lone && columns > 1).then_some(Aside::Subheading)
    }
}

/// Whether a row has dashes, and beside them nothing but units.
pub fn is_rule(row: &Row) -> bool {
    let is_unit = |text: &str| Unit::of(text).is_some() && text != "000" || Maturities::is_unit(text);
    row.texts().all(is_unit) && row.texts().any(|text| text.contains(['-', '\u{2013}', '\u{2014}', '=']))
}
