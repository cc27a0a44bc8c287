//! The internal model's earlier charges, from which capital is averaged.

use crate::book::{self, Context};
use crate::date::{Date, Dates};
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::totals::Totals;
use std::ops::RangeInclusive;

/// Holidays move a weekly run by a few days.
const WEEK: RangeInclusive<i64> = 3..=11;
/// The charges that enter the average beside the latest.
const COUNTED: usize = 11;

/// The charges of earlier weeks, the oldest first. They are sorted by their dates, if they have any.
pub fn read(sheet: &mut Sheet, context: &Context) -> Vec<f64> {
    let calendar = context.calendar;
    let Some(column) = sheet.column("charge") else {
        sheet.lacks("a charge column", "name another heading with --column charge=HEADING");
        return Vec::new();
    };
    sheet.expect_numbers(column, Quantity::Money);
    let mut dates = sheet.column("date").map(|place| (place, Dates::new(place, calendar.order)));
    let (mut totals, mut charges) = (Totals::new(sheet, column), Vec::new());
    while sheet.advance() {
        if totals.admits(sheet, &charges) {
            if let Some((place, dates)) = &mut dates
                && !dates.take(sheet, charges.len())
            {
                sheet.cell_fault(
                    *place,
                    format!("{} is no date; write it like 2027-04-03", quoted(sheet.cell(*place))),
                );
            }
            charges.push(sheet.number(column));
        }
    }
    book::check_money(sheet, column, context);
    if charges.is_empty() {
        sheet.faults.add("the table has no rows; give one per week");
    }
    let Some((_, dates)) = dates else { return charges };
    let mut days = dates.finish(sheet);
    days.sort_by_key(|day| day.1);
    // A night that is run again finds its own charge there.
    let earlier = days.partition_point(|day| calendar.as_of.is_none_or(|as_of| day.1 < as_of));
    if earlier < days.len() {
        sheet.notes.add(format_args!(
            "the charges from {} on are not before the day of the book, and are left out",
            days[earlier].1
        ));
    }
    let days = &days[..earlier];
    let recent = Vec::from_iter(days[days.len().saturating_sub(COUNTED)..].iter().map(|day| day.1));
    let is_daily = recent.windows(2).any(|pair| pair[1].days_since(pair[0]) < *WEEK.start());
    let weeks = if is_daily {
        weekly(days, calendar.as_of)
    } else {
        check_weeks(&recent, calendar.as_of).map(|()| days.to_vec())
    };
    let weeks = weeks.unwrap_or_else(|problem| {
        sheet.faults.is_empty().then(|| sheet.faults.add(problem));
        Vec::new()
    });
    if is_daily {
        sheet.notes.add(format_args!(
            "the history is daily, and {} of its charges a week apart are taken",
            weeks.len()
        ));
    }
    weeks.into_iter().map(|week| charges[week.0]).collect()
}

fn check_weeks(weeks: &[Date], as_of: Option<Date>) -> Result<(), String> {
    let gaps = weeks.windows(2).map(|pair| (pair[0], pair[1], WEEK));
    // The book may be that of any day in the week after the last.
    let last = weeks.last().zip(as_of).map(|(&last, as_of)| (last, as_of, 1..=*WEEK.end()));
    let odd = gaps.chain(last).find(|(earlier, later, days)| !days.contains(&later.days_since(*earlier)));
    odd.map_or(Ok(()), |(earlier, later, _)| {
        Err(format!(
            "{later} is not in the week after {earlier}; give one charge for each week before this one"
        ))
    })
}

/// Of a daily history: the charge of the book's weekday in each earlier week, or else the last one before that.
fn weekly(days: &[(usize, Date)], as_of: Option<Date>) -> Result<Vec<(usize, Date)>, String> {
    let as_of = as_of.ok_or("a daily history needs the day of the book; give it with --as-of")?;
    if let Some(pair) = days.windows(2).find(|pair| pair[0].1 == pair[1].1) {
        return Err(format!("{} has two charges; keep one", pair[0].1));
    }
    let mut weeks = Vec::new();
    for back in (1..=COUNTED as i64).map(|week| 7 * week) {
        let Some(&day) = days.iter().rfind(|day| as_of.days_since(day.1) >= back) else { break };
        if as_of.days_since(day.1) >= back + 7 {
            return Err(format!(
                "more than a week after {} has no charge; give one for each week before this one",
                day.1
            ));
        }
        weeks.insert(0, day);
    }
    Ok(weeks)
}
