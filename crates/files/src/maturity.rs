//! A column of maturities, as years from the day of the book.

use crate::date::{Calendar, Dates};
use crate::heading::Heading;
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::unit::{Unit, words};

const DAYS: f64 = 365.0;
/// What stands for never, as 9999-12-31 often does.
const LONGEST: f64 = 1000.0;

/// How many of a unit of time make a year.
fn per_year(word: &str) -> Option<f64> {
    match word {
        "y" | "yr" | "yrs" | "year" | "years" => Some(1.0),
        "m" | "mo" | "mth" | "mths" | "month" | "months" => Some(12.0),
        "w" | "week" | "weeks" => Some(DAYS / 7.0),
        "d" | "day" | "days" => Some(DAYS),
        _ => None,
    }
}

/// The unit of time that a heading or a row of units states.
fn unit_in(text: &str) -> Option<f64> {
    words(text).iter().find_map(|word| per_year(word))
}

/// A heading without its unit of time, as "maturity" for "Maturity (in months)".
pub fn stem(heading: &str) -> String {
    let mut words = words(heading);
    words.retain(|word| per_year(word).is_none() && word != "in");
    words.join(" ")
}

pub struct Maturities {
    column: usize,
    calendar: Calendar,
    per_year: f64,
    years: Vec<f64>,
    dates: Dates,
    first_date: Option<String>,
}

impl Maturities {
    /// Call this once the row of units has been passed, which knows no units of time.
    pub fn new(sheet: &mut Sheet, column: usize, calendar: Calendar) -> Self {
        let Heading { text, unit, .. } = sheet.headings[column].clone();
        let below = sheet.units.get(column).cloned().unwrap_or_default();
        let units = [unit_in(&text), unit_in(&below)];
        let is_other = Unit::of(&below).is_some_and(|unit| unit != Unit::default()) && units[1].is_none();
        if unit != Unit::default()
            || is_other
            || units[0].zip(units[1]).is_some_and(|(above, below)| above != below)
        {
            sheet.faults.add(format_args!(
                "column {} is not in one unit of time; give years or dates",
                quoted(&text)
            ));
        }
        sheet.headings[column].unit = Unit::default();
        sheet.expect_numbers(column, Quantity::Years);
        let (per_year, dates) = (units[0].or(units[1]).unwrap_or(1.0), Dates::new(column, calendar.order));
        Self { column, calendar, per_year, years: Vec::new(), dates, first_date: None }
    }

    /// Whether a cell holds nothing but a unit of time.
    pub fn is_unit(cell: &str) -> bool {
        unit_in(cell).is_some() && stem(cell).is_empty()
    }

    pub fn push(&mut self, sheet: &mut Sheet) {
        let text = sheet.cell(self.column);
        let years = if text.is_empty() {
            f64::NAN
        } else if let Some(years) = tenor(text) {
            years
        } else if self.dates.take(sheet, self.years.len()) {
            if self.calendar.as_of.is_none() && self.first_date.is_none() {
                let problem =
                    "a date needs the day of the book; give it with --as-of, such as --as-of 2026-12-31";
                self.first_date = Some(sheet.at_cell(self.column, problem));
            }
            f64::NAN
        } else {
            let years = sheet.try_number(self.column).unwrap_or_else(|problem| {
                sheet.cell_fault(self.column, problem);
                f64::NAN
            });
            years / self.per_year
        };
        self.years.push(years);
    }

    /// A date before the day of the book gives years below 0, which the service judges.
    pub fn finish(mut self, sheet: &mut Sheet) -> Vec<f64> {
        self.first_date.into_iter().for_each(|fault| sheet.faults.add(fault));
        let dates = self.dates.finish(sheet);
        let Some(as_of) = self.calendar.as_of else { return self.years };
        for (row, date) in dates {
            self.years[row] = (date.days_since(as_of) as f64 / DAYS).clamp(-LONGEST, LONGEST);
        }
        self.years
    }
}

/// The years of a text such as 6M, 5Y or perpetual.
pub fn tenor(text: &str) -> Option<f64> {
    if !text.ends_with(|c: char| c.is_ascii_alphabetic()) {
        return None;
    }
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    match &*unit.trim().to_lowercase() {
        "perp" | "perpetual" if count.is_empty() => Some(LONGEST),
        unit => Some(f64::from(count.parse::<u32>().ok()?) / per_year(unit)?),
    }
}
