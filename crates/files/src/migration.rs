//! What a migration is read from: a transition matrix, forward curves, and a book's columns by state.

use crate::heading::{Claim, same, without_rate};
use crate::limits;
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::source::Row;
use crate::unit::Unit;
use lossfold_api::v1::{ForwardCurves, TransitionMatrix};
use lossfold_vocabulary::Scale;

/// Numbers with a label for each row and a heading for each column.
#[derive(Default)]
struct Grid {
    rows: Vec<String>,
    columns: Vec<String>,
    values: Vec<f64>,
}

/// `wanted` says what the first row should hold.
fn read_grid(sheet: &mut Sheet, wanted: &str) -> Grid {
    let texts: Vec<String> = sheet.headings.iter().map(|heading| heading.text.clone()).collect();
    // pandas writes the labels to Parquet as the last column.
    let labels = texts.iter().position(|text| text == "__index_level_0__").unwrap_or(sheet.margin);
    // A column of row sums is no state.
    let is_sum = |text: &str| ["total", "sum"].iter().any(|word| same(word, without_rate(text).0));
    let places: Vec<usize> =
        (0..texts.len()).filter(|&at| at != labels && !texts[at].is_empty() && !is_sum(&texts[at])).collect();
    let mut grid = Grid::default();
    if !(1..=limits::GRID_SIDE).contains(&places.len()) {
        sheet.lacks(
            &format!("a corner cell and then up to {} {wanted}", limits::GRID_SIDE),
            "give each rating a row below that",
        );
        return grid;
    }
    for &column in &places {
        let (name, unit) = without_rate(&texts[column]);
        sheet.headings[column].unit = unit;
        sheet.expect_numbers(column, Quantity::Fraction);
        grid.columns.push(name.to_owned());
    }
    sheet.id_column = Some(labels);
    sheet.is_subheading = |sheet, text| {
        Scale::rating_of(text).is_none() && !sheet.headings.iter().any(|heading| same(&heading.text, text))
    };
    while sheet.advance() {
        if grid.rows.len() == limits::GRID_SIDE {
            sheet
                .faults
                .add(format_args!("the table has more than {} rows; give one per rating", limits::GRID_SIDE));
            break;
        }
        grid.rows.push(sheet.text(labels));
        grid.values.extend(places.iter().map(|&column| sheet.number(column)));
    }
    if grid.rows.is_empty() {
        sheet.faults.add("the table has no rows; give one per rating");
    }
    grid
}

/// A matrix with the states in its first row, and the rating that each row starts from in its first column.
pub fn read_transitions(sheet: &mut Sheet) -> TransitionMatrix {
    let Grid { rows, columns, values } = read_grid(sheet, "states, from best to default");
    let spelt = |row: String| {
        columns.iter().find(|state| !columns.contains(&row) && same(state, &row)).cloned().unwrap_or(row)
    };
    TransitionMatrix { ratings: rows.into_iter().map(spelt).collect(), states: columns, values }
}

/// The years in a heading such as 2, 0.5, 2y, 6M or Year 2.
fn years_in(heading: &str) -> Option<f64> {
    let lower = without_rate(heading).0.to_lowercase();
    if let Some(months) = ["months", "month", "mo", "m"].iter().find_map(|word| lower.strip_suffix(word)) {
        return months.trim().parse::<u16>().ok().map(|months| f64::from(months) / 12.0);
    }
    let words = ["years", "year", "yrs", "yr", "y"];
    let bare =
        words.iter().find_map(|word| lower.strip_suffix(word).or(lower.strip_prefix(word))).unwrap_or(&lower);
    bare.trim().replace(',', ".").parse().ok().filter(|years: &f64| years.is_finite())
}

/// The headings of curves are the first row that has a term in every cell after its corner, or that has no term and
/// stands right above one.
pub fn curves_likeness(rows: &[Row]) -> usize {
    let mut texts = rows[0]
        .texts()
        .skip_while(|text| years_in(text).is_none())
        .filter(|text| !text.is_empty())
        .peekable();
    let has_terms =
        texts.peek().is_some() && texts.all(|text| years_in(text).is_some() || text == "__index_level_0__");
    let starts_term =
        |row: &Row| row.texts().find(|text| !text.is_empty()).is_some_and(|text| years_in(text).is_some());
    let names = rows[0].texts().filter(|text| !text.is_empty() && years_in(text).is_none()).count();
    let below = rows
        .get(1)
        .filter(|row| starts_term(row))
        .map(|row| row.texts().filter(|text| !text.is_empty()).count());
    // Below a title, a row of terms is followed by a row that starts with a rating.
    let is_turned = below.is_some_and(|below| (below - 1..=below).contains(&names) && below > 1)
        && rows.get(2).is_none_or(starts_term);
    if (has_terms || is_turned) && rows.len() > 1 && rows[0].cells.len() > 1 { 2 } else { 0 }
}

/// A table with the terms in its first row, and a rating in the first cell of each other, or the other way round.
pub fn read_curves(sheet: &mut Sheet, states: &[String]) -> ForwardCurves {
    let mut grid = read_grid(sheet, "terms in years");
    let are_terms = |texts: &[String]| texts.iter().all(|text| years_in(text).is_some());
    if !are_terms(&grid.columns) && are_terms(&grid.rows) {
        let width = grid.columns.len();
        let values =
            (0..width).flat_map(|column| grid.values.iter().skip(column).step_by(width).copied()).collect();
        grid = Grid { rows: grid.columns, columns: grid.rows, values };
    }
    let Grid { rows, columns, values } = grid;
    let term = |heading: &String| {
        years_in(heading).unwrap_or_else(|| {
            sheet
                .faults
                .add(format_args!("the heading {} is no term; give years, such as 2 or 2y", quoted(heading)));
            0.0
        })
    };
    let spelt = |row: String| {
        states.iter().find(|state| !states.contains(&row) && same(state, &row)).cloned().unwrap_or(row)
    };
    ForwardCurves {
        years: columns.iter().map(term).collect(),
        ratings: rows.into_iter().map(spelt).collect(),
        rates: values,
    }
}

/// What follows `loss_`, however the two are parted.
pub fn state_in(heading: &str) -> Option<&str> {
    let (word, state) = heading.split_once(['_', ' ', '.', ':'])?;
    Some(state.trim()).filter(|state| word.eq_ignore_ascii_case("loss") && !state.is_empty())
}

/// The columns `loss_<state>`, each with its state. Without the `states` of a matrix, they are taken to be such
/// in a book that has ratings, several of them, and neither PDs nor a plain loss.
pub fn state_columns(sheet: &mut Sheet, states: &[String]) -> Vec<(String, usize)> {
    let mut found = Vec::new();
    for (column, heading) in sheet.headings.iter().enumerate() {
        let text = if heading.claim == Claim::Renamed { &heading.name } else { &heading.text };
        let Some(state) = state_in(text) else { continue };
        let known = states
            .iter()
            .find(|known| *known == state)
            .or_else(|| states.iter().find(|known| same(known, state)));
        match known {
            Some(state) => found.push((state.clone(), column)),
            None if states.is_empty() && heading.claim != Claim::Alias && text.contains('_') => {
                found.push((state.to_owned(), column))
            }
            None => {}
        }
    }
    let has = |name: &str| {
        sheet.headings.iter().any(|heading| heading.name == name && heading.claim != Claim::NameAndUnit)
    };
    if states.is_empty() && (found.len() < 2 || !has("rating") || has("pd") || has("loss")) {
        return Vec::new();
    }
    for (state, column) in &found {
        // "loss_B" must not pass for a loss in billions.
        let heading = &mut sheet.headings[*column];
        (heading.name, heading.claim, heading.unit) = (format!("loss_{state}"), Claim::Name, Unit::default());
    }
    found
}
