//! Returns, prices or spreads: one row for each date, and one column for each obligor.

use crate::date::{Calendar, Date, Dates};
use crate::heading::without_rate;
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::source::Row;
use lossfold_api::v1::{MarketHistory, MarketSeries};

/// What vendors and libraries write for a gap.
const GAPS: [&str; 10] = ["", "-", ".", "na", "n/a", "#n/a", "#n/a n/a", "nan", "null", "none"];

fn is_date(heading: &str) -> bool {
    ["date", "dates", "day", "asof", "weekending", "timestamp"].contains(&&*lossfold_vocabulary::key(heading))
}

/// The headings are the row above the first date.
pub fn likeness(rows: &[Row]) -> usize {
    let has_date = |row: &Row| row.texts().any(|text| Date::latest_reading(text).is_some());
    match rows {
        [headings, ..] if headings.cells.len() > 1 && headings.texts().any(is_date) => 3,
        [headings, below, ..] if headings.cells.len() > 1 && !has_date(headings) && has_date(below) => 2,
        _ => 0,
    }
}

pub fn read(sheet: &mut Sheet, calendar: Calendar) -> MarketHistory {
    let named =
        sheet.find("date").or_else(|| sheet.headings.iter().position(|heading| is_date(&heading.text)));
    let date = named.unwrap_or(sheet.margin);
    let places = Vec::from_iter(
        (0..sheet.headings.len()).filter(|&own| own != date && !sheet.headings[own].text.is_empty()),
    );
    if places.is_empty() {
        sheet.lacks("a date column and one for each obligor", "give the dates first");
        return MarketHistory::default();
    }
    let mut columns = Vec::new();
    for &column in &places {
        let text = sheet.headings[column].text.clone();
        let (name, unit) = without_rate(&text);
        sheet.headings[column].unit = unit;
        sheet.expect_numbers(column, Quantity::Any);
        columns.push(MarketSeries { obligor: name.to_owned(), values: Vec::new() });
    }
    sheet.id_column = Some(date);
    let mut dates = Dates::new(date, calendar.order);
    while sheet.advance() {
        if !dates.take(sheet, columns[0].values.len()) {
            sheet.cell_fault(
                date,
                format!("{} is no date; write it like 2027-04-03", quoted(sheet.cell(date))),
            );
        }
        for (&column, series) in places.iter().zip(&mut columns) {
            let is_gap = GAPS.iter().any(|gap| gap.eq_ignore_ascii_case(sheet.cell(column)));
            series.values.push(if is_gap { f64::NAN } else { sheet.number(column) });
        }
    }
    let mut days = dates.finish(sheet);
    days.sort_by_key(|day| day.1);
    columns
        .iter_mut()
        .for_each(|series| series.values = days.iter().map(|day| series.values[day.0]).collect());
    MarketHistory { dates: days.iter().map(|day| day.1.to_string()).collect(), columns }
}
