//! A table of counts, with one column per kind of event and one row per period.
//!
//! Its headings are the user's own, so they are told by the numbers below them, and a column that is no count
//! is told by its heading or its cells.

use crate::heading::{Claim, Heading, same};
use crate::notation::Quantity;
use crate::number::{DecimalMark, Written};
use crate::remarks::{listed, quoted};
use crate::sheet::{Sheet, composed};
use crate::source::{Kind, Row};
use crate::totals::{is_only_summary, mentions_summary};
use crate::unit::{Unit, words};
use lossfold_api::v1::CountColumn;
use std::collections::HashMap;

/// A heading made of these words, or of these and digits, names the rows.
const ROW_NAMES: &str =
    "date day week month quarter year period time hour id index level unnamed row obs observation";
/// What a row of units says below the heading of a count, or of the rows' names.
const UNIT_WORDS: &str = "count counts number no n of event events case cases claims incidents occurrences \
    unit units qty quantity integer int per a day week month quarter year period date text yyyy mm dd";
const MISSING: [&str; 5] = ["n/a", "na", "nan", "null", "none"];
/// Fewer rows can rise throughout, and smaller counts can add up to the last row, by chance.
const BEYOND_CHANCE: usize = 8;
const LEAVE_OUT: &str = "name the columns of counts with --only";

fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

fn is_number(text: &str) -> bool {
    let marks = [DecimalMark::Point, DecimalMark::Comma];
    Written::new(text).is_some_and(|written| marks.iter().any(|&mark| written.value(mark, 0).is_some()))
}

fn is_missing(text: &str) -> bool {
    MISSING.iter().any(|missing| same(missing, text))
}

fn states_units(row: &Row) -> bool {
    let is_unit = |text: &str| {
        let known = words(text).iter().all(|word| is_among(word, UNIT_WORDS) || Unit::of(word).is_some());
        known && !is_number(text) && !is_missing(text)
    };
    row.texts().all(is_unit) && row.texts().any(|text| text == "#" || !words(text).is_empty())
}

/// How many columns have a name in the first row, and a number below that or below a row of units.
pub fn likeness(rows: &[Row]) -> usize {
    let (headings, first) = match rows {
        [headings, units, first, ..] if states_units(units) && units.cells.len() <= headings.cells.len() => {
            (headings, first)
        }
        [headings, first, ..] => (headings, first),
        _ => return 0,
    };
    let is_name = |text: &str| text.contains(char::is_alphanumeric) && !is_number(text) && !is_missing(text);
    // Under the wrong separator a row is one cell, which may look like a number with a decimal comma.
    if headings.cells.len() < 2 {
        return 0;
    }
    headings
        .texts()
        .zip(first.texts())
        .filter(|&(heading, cell)| is_name(heading) && (is_number(cell) || is_missing(cell)))
        .count()
}

/// Why a column with this heading holds no counts.
fn objection(heading: &Heading) -> Option<&'static str> {
    let words = words(&heading.text);
    let names_rows = |word: &String| is_among(word, ROW_NAMES);
    let beside =
        |word: &String| word.bytes().all(|byte| byte.is_ascii_digit()) || is_among(word, "no nr number of");
    if heading.name == "id"
        || words.is_empty()
        || (words.iter().any(names_rows) && words.iter().all(|word| names_rows(word) || beside(word)))
    {
        Some("names the rows")
    } else {
        is_only_summary(&heading.text).then_some("is named like a total")
    }
}

fn choose(sheet: &mut Sheet, only: &[String]) -> Vec<usize> {
    let mut chosen = Vec::new();
    for wanted in only {
        match sheet.headings.iter().position(|heading| same(&heading.text, &composed(wanted.trim()))) {
            Some(column) if chosen.contains(&column) => {
                sheet.faults.add(format_args!("--only names {} twice; name it once", quoted(wanted)));
            }
            Some(column) => chosen.push(column),
            None => sheet.lacks(&format!("the column {}", quoted(wanted)), "check the spelling in --only"),
        }
    }
    for (column, heading) in sheet.headings.iter().enumerate().filter(|_| only.is_empty()) {
        match objection(heading) {
            _ if heading.text.is_empty() || heading.claim == Claim::Renamed => {}
            Some(reason) => {
                sheet.notes.add(format_args!("column {} {reason}, and is left out", quoted(&heading.text)))
            }
            None => chosen.push(column),
        }
    }
    let mut uses = HashMap::<String, usize>::new();
    sheet.headings.iter().for_each(|heading| *uses.entry(heading.text.to_lowercase()).or_default() += 1);
    for &column in &chosen {
        let text = sheet.headings[column].text.clone();
        if uses.remove(&text.to_lowercase()).is_some_and(|uses| uses > 1) {
            sheet
                .faults
                .add(format_args!("column {} is there twice; give each its own heading", quoted(&text)));
        }
        let bracketed = text.rfind(['(', '[']).and_then(|at| Unit::of(&text[at..]));
        sheet.headings[column].unit = bracketed.unwrap_or_default();
        sheet.expect_numbers(column, Quantity::Count);
    }
    chosen
}

struct Column {
    at: usize,
    values: Vec<u32>,
    /// Whether it is known to hold numbers. Until then it may be one of text, and its first fault waits.
    numeric: bool,
    waiting: Option<String>,
    /// The sum of all rows, and of those since the last total.
    sums: [u64; 2],
}

impl Column {
    /// A cell that is at fault reads as 0, and the file is then refused.
    fn read(&mut self, sheet: &mut Sheet) -> u32 {
        let cell = &sheet.row().cells[self.at];
        let plain = cell.text.parse::<u32>().ok().filter(|_| cell.kind != Kind::Percent);
        if plain.is_none() && !self.numeric && !is_number(&cell.text) {
            self.waiting.get_or_insert_with(|| sheet.at_cell(self.at, no_count(&cell.text)));
            return 0;
        }
        self.numeric = true;
        self.waiting.take().into_iter().for_each(|fault| sheet.faults.add(fault));
        plain.unwrap_or_else(|| {
            let problem = match sheet.try_number(self.at) {
                Ok(value) if f64::from(value as u32) == value => return value as u32,
                Err(problem) if is_number(sheet.cell(self.at)) => problem,
                _ => no_count(sheet.cell(self.at)),
            };
            sheet.cell_fault(self.at, problem);
            0
        })
    }
}

fn no_count(text: &str) -> String {
    match text {
        "" => "the cell is empty; give the count, which may be 0".to_owned(),
        _ => format!(
            "{} is not a count; give a whole number from 0 to 1,000,000,000, or {LEAVE_OUT}",
            quoted(text)
        ),
    }
}

pub fn read(sheet: &mut Sheet, only: &[String]) -> Vec<CountColumn> {
    let column =
        |at| Column { at, values: Vec::new(), numeric: !only.is_empty(), waiting: None, sums: [0; 2] };
    let mut columns: Vec<Column> = choose(sheet, only).into_iter().map(column).collect();
    sheet.paths.extend(
        columns.iter().enumerate().map(|(place, column)| (column.at, format!("columns[{place}].values"))),
    );
    let headless = |sheet: &Sheet, columns: &[Column]| {
        only.is_empty()
            && !columns.is_empty()
            && columns.iter().all(|column| is_number(&sheet.headings[column.at].text))
    };
    let mut row = Vec::new();
    while sheet.advance() {
        if sheet.count == 1 && states_units(sheet.row()) {
            let line = sheet.line();
            sheet.notes.add(format_args!("line {line} states units, and is left out"));
            sheet.count = 0;
            continue;
        }
        row.clear();
        row.extend(columns.iter_mut().map(|column| column.read(sheet)));
        if is_total(sheet, &mut columns, &row) {
            continue;
        }
        for (column, &count) in columns.iter_mut().zip(&row).filter(|(column, _)| column.numeric) {
            column.values.push(count);
            column.sums = column.sums.map(|sum| sum + u64::from(count));
        }
    }
    for column in columns.iter().filter(|column| !column.numeric) {
        sheet.notes.add(format_args!(
            "column {} has no numbers, and is left out",
            quoted(&sheet.headings[column.at].text)
        ));
    }
    columns.retain(|column| column.numeric);
    if sheet.faults.is_empty() {
        if sheet.count == 0 {
            sheet
                .faults
                .add("the table has no rows; give a row of headings, and below it one row per period");
        } else if headless(sheet, &columns) {
            sheet.faults.add(format_args!("the first row holds numbers; put a row of headings above it, or if those are the headings, {LEAVE_OUT}"));
        } else if columns.len() < 2 {
            let found = listed(sheet.headings.iter().map(|heading| &*heading.text));
            sheet.faults.add(format_args!("the file needs two or more columns of counts, and has {} among the headings {found}; add one, or {LEAVE_OUT}", columns.len()));
        } else {
            check_whole(sheet, &columns, only.is_empty());
        }
    }
    let message =
        |column: Column| CountColumn { id: sheet.headings[column.at].text.clone(), values: column.values };
    columns.into_iter().map(message).collect()
}

/// Whether the current row is named like a total and holds the sums of rows above it.
fn is_total(sheet: &mut Sheet, columns: &mut [Column], row: &[u32]) -> bool {
    let Some(name) = sheet.row().texts().find(|text| mentions_summary(text)) else { return false };
    let (bare, name, line) = (is_only_summary(name), quoted(name), sheet.line());
    let holds =
        |kind: usize| columns.iter().zip(row).all(|(column, &count)| column.sums[kind] == u64::from(count));
    if sheet.count > 1 && (holds(0) || holds(1)) {
        sheet.notes.add(format_args!("line {line} ({name}) is the sum of rows above it, and is left out"));
        columns.iter_mut().for_each(|column| column.sums[1] = 0);
        sheet.count -= 1;
        return true;
    } else if bare {
        let place = sheet.place();
        sheet.faults.add(format_args!("{place}: {name} names a total, but the row is not the sum of those above; remove it, or give it another name"));
    } else {
        sheet.notes.add(format_args!(
            "line {line} ({name}) is not the sum of the rows above it, and counts as a row"
        ));
    }
    false
}

/// Looks for row numbers and for a total without a name, which only the whole table shows.
fn check_whole(sheet: &mut Sheet, columns: &[Column], guessed: bool) {
    for Column { at, values, .. } in columns.iter().filter(|_| guessed) {
        if values.len() >= BEYOND_CHANCE && values.windows(2).all(|pair| pair[0] < pair[1]) {
            let heading = quoted(&sheet.headings[*at].text);
            sheet.faults.add(format_args!("column {heading} rises in every row, as row numbers, dates and running totals do; {LEAVE_OUT}"));
        }
    }
    let last = |column: &Column| column.values.last().map_or(0, |&last| u64::from(last));
    let sums = columns.iter().all(|column| 2 * last(column) == column.sums[0]);
    if sums && sheet.count > 2 && columns.iter().map(last).sum::<u64>() >= BEYOND_CHANCE as u64 {
        let rows = sheet.count;
        sheet.faults.add(format_args!(
            "row {rows} is the sum of the rows above; remove it if it is a total, or else move it up"
        ));
    }
}
