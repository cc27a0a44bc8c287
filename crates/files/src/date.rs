//! Dates as people write them: `2027-04-03`, `3 Apr 2027`, `20270403` or `03/04/2027`.
//!
//! A date such as 13/04/2027 settles the order of day and month for its column. One such as 03/04/2027 follows
//! that, and is refused if nothing settles it.

use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::source::{NO_ZONE, STORED_DATE};
use chrono::{Datelike, Month, NaiveDate};
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

impl FromStr for DateOrder {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        [Self::DayFirst, Self::MonthFirst]
            .into_iter()
            .find(|order| order.name() == name)
            .ok_or("give day-first or month-first")
    }
}

impl DateOrder {
    fn name(self) -> &'static str {
        ["day-first", "month-first"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(NaiveDate);

impl FromStr for Date {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match Written::new(text) {
            Some(Written::Plain(Some(date))) => Ok(date),
            _ => Err("give year, month and day, such as 2027-04-03"),
        }
    }
}

impl std::fmt::Display for Date {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl Date {
    /// The latest day that a cell can stand for, if it is a likely date.
    pub(crate) fn latest_reading(text: &str) -> Option<Self> {
        /// Eight digits that give a year outside these are some other number.
        const YEARS: std::ops::Range<i32> = 1970..2200;
        let latest = match Written::new(
            text.strip_prefix(STORED_DATE).map_or(text, |date| date.trim_end_matches(NO_ZONE)),
        )? {
            Written::Plain(date) => date,
            Written::Ordered { readings: [a, b], .. } => a.max(b),
        };
        latest.filter(|date| YEARS.contains(&date.0.year()) || date.0.year() == 9999)
    }

    pub fn days_since(self, earlier: Self) -> i64 {
        (self.0 - earlier.0).num_days()
    }
}

/// What the user has said about dates.
#[derive(Clone, Copy, Debug, Default)]
pub struct Calendar {
    /// The day of the book.
    pub as_of: Option<Date>,
    pub order: Option<DateOrder>,
}

/// A text in the shape of a date. A reading is absent if there is no such day.
#[derive(Clone, Copy)]
enum Written {
    Plain(Option<Date>),
    /// With the day first and with the month first. If the year is short, that may as well stand first.
    Ordered {
        readings: [Option<Date>; 2],
        has_short_year: bool,
    },
}

impl Written {
    fn new(text: &str) -> Option<Self> {
        // A time of day may follow.
        let clock = text.find(':').and_then(|colon| text[..colon].rfind([' ', 'T']));
        let text = &text[..clock.unwrap_or(text.len())];
        let mut parts: Vec<&str> = Vec::new();
        for word in text.split(['-', '/', '.', ' ', ',']).filter(|word| !word.is_empty()).take(4) {
            // As in 03APR2027.
            match word.find(char::is_alphabetic).zip(word.rfind(|c: char| c.is_ascii_alphabetic())) {
                Some((start, end)) if 0 < start && start < end && end + 1 < word.len() => {
                    parts.extend([&word[..start], &word[start..=end], &word[end + 1..]])
                }
                _ => parts.push(word),
            }
        }
        let number =
            |part: &str| part.parse::<u32>().ok().filter(|_| part.len() <= 4 && !part.starts_with('+'));
        let year = |part: &str| {
            number(part)
                .filter(|_| part.len().is_multiple_of(2))
                .map(|year| if part.len() == 2 { 2000 + year } else { year })
        };
        let named = |part: &str| part.parse::<Month>().ok().map(|month| month.number_from_month());
        let date = |year: u32, month, day| NaiveDate::from_ymd_opt(year as i32, month, day).map(Date);
        let plain = |year, month, day| Some(Self::Plain(date(year, month, day)));
        match parts[..] {
            [packed] if text.len() == 8 && packed.len() == 8 && packed.is_ascii() => {
                plain(number(&packed[..4])?, number(&packed[4..6])?, number(&packed[6..])?)
            }
            [first, month, day] if first.len() == 4 && number(first).is_some() && day.len() <= 2 => {
                plain(number(first)?, number(month).or(named(month))?, number(day)?)
            }
            [day, month, last] if named(month).is_some() => plain(year(last)?, named(month)?, number(day)?),
            [month, day, last] if named(month).is_some() => plain(year(last)?, named(month)?, number(day)?),
            [a, b, last] if a.len() <= 2 && b.len() <= 2 => {
                let (a, b, year) = (number(a)?, number(b)?, year(last)?);
                Some(Self::Ordered {
                    readings: [date(year, b, a), date(year, a, b)],
                    has_short_year: last.len() == 2,
                })
            }
            _ => None,
        }
    }
}

/// The dates of one column, each with the index of its row.
pub struct Dates {
    column: usize,
    is_told: bool,
    /// With what settled it.
    order: Option<(DateOrder, String)>,
    found: Vec<(usize, [Date; 2])>,
    /// The first date that only the order can settle.
    doubt: Option<String>,
    /// The latest day of the month among the dates that need no order, and whether any other needs one.
    latest_plain_day: Option<u32>,
    has_ordered: bool,
    lacks_zone: bool,
}

impl Dates {
    pub fn new(column: usize, order: Option<DateOrder>) -> Self {
        let order = order.map(|order| (order, format!("--date-order {}", order.name())));
        Self {
            column,
            is_told: order.is_some(),
            order,
            found: Vec::new(),
            doubt: None,
            latest_plain_day: None,
            has_ordered: false,
            lacks_zone: false,
        }
    }

    /// Takes the current row's cell, and says whether it has the shape of a date.
    pub fn take(&mut self, sheet: &mut Sheet, index: usize) -> bool {
        let text = sheet.cell(self.column);
        let text = text.strip_prefix(STORED_DATE).filter(|_| sheet.is_opaque(self.column)).unwrap_or(text);
        let in_utc = text.strip_suffix(NO_ZONE).filter(|_| sheet.is_opaque(self.column));
        self.lacks_zone |= in_utc.is_some();
        let text = in_utc.unwrap_or(text);
        let (Some(written), shown) = (Written::new(text), quoted(text)) else { return false };
        self.has_ordered |= matches!(written, Written::Ordered { .. });
        let (date, order) = match written {
            Written::Plain(Some(date)) => {
                self.latest_plain_day = self.latest_plain_day.max(Some(date.0.day()));
                (date, None)
            }
            Written::Ordered { has_short_year: true, .. } if !self.is_told => {
                let remedy = "write the year in full, or give --date-order day-first or month-first";
                sheet.cell_fault(self.column, format!("{shown} can be several days; {remedy}"));
                return true;
            }
            Written::Ordered { readings: [Some(a), Some(b)], .. } => {
                self.found.push((index, [a, b]));
                if a != b && self.order.is_none() && self.doubt.is_none() {
                    let remedy = "give --date-order day-first for the first or --date-order month-first for the second";
                    self.doubt =
                        Some(sheet.at_cell(self.column, format!("{shown} can be {a} or {b}; {remedy}")));
                }
                return true;
            }
            Written::Ordered { readings: [Some(date), None], .. } => (date, Some(DateOrder::DayFirst)),
            Written::Ordered { readings: [None, Some(date)], .. } => (date, Some(DateOrder::MonthFirst)),
            _ => {
                sheet.cell_fault(
                    self.column,
                    format!("{shown} is no day of the calendar; write it like 2027-04-03"),
                );
                return true;
            }
        };
        self.found.push((index, [date; 2]));
        if let Some(order) = order {
            let (known, reason) = self.order.get_or_insert_with(|| (order, shown.clone()));
            if *known != order {
                let (own, known) = (order.name(), known.name());
                let problem =
                    format!("{shown} is {own}, but {reason} says that the dates are {known}; use one order");
                sheet.cell_fault(self.column, problem);
            }
        }
        true
    }

    pub fn finish(self, sheet: &mut Sheet) -> Vec<(usize, Date)> {
        self.doubt.into_iter().filter(|_| self.order.is_none()).for_each(|doubt| sheet.faults.add(doubt));
        if self.lacks_zone {
            let heading = quoted(&sheet.headings[self.column].text);
            sheet.warnings.add(format_args!("column {heading} holds times with no zone, which count on their days in UTC and so may be a day off; store dates in their place"));
        }
        // A spreadsheet that expects the other order takes what it can for dates, and leaves the rest as text.
        if sheet.is_saved_grid() && self.has_ordered && self.latest_plain_day.is_some_and(|day| day <= 12) {
            let heading = quoted(&sheet.headings[self.column].text);
            sheet.faults.add(format_args!(
                "column {heading} holds both dates and text, so the spreadsheet may have swapped days and months; import the column again in its own order"
            ));
        }
        let reading = self.order.map_or(0, |order| order.0 as usize);
        self.found.into_iter().map(|(index, readings)| (index, readings[reading])).collect()
    }
}
