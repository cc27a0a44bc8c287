//! Whether a column that no figure uses would have changed one.

use super::words::*;
use super::{Charge, Column, Unused, Value};
use crate::date::Date;
use crate::heading::{Claim, Heading};
use crate::maturity;
use crate::number::{DecimalMark, Written};
use crate::remarks::{listed, quoted};
use crate::sheet::Sheet;
use crate::unit::currencies;
use lossfold_vocabulary::{Product, Rating, is_same_currency, key, words};

/// A column holds a kind of thing if this share of its distinct values are of that kind.
const MOSTLY: f64 = 0.7;
/// Values that more rows than this share on average are classes, and not names.
const MOST_ROWS_PER_NAME: usize = 8;

fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

fn number(text: &str) -> Option<f64> {
    let written = Written::new(text)?;
    written.value(DecimalMark::Point, 0).or_else(|| written.value(DecimalMark::Comma, 0))
}

struct Case<'a> {
    heading: &'a Heading,
    /// The heading's letters and digits, and its words.
    key: String,
    words: Vec<String>,
    column: &'a Column,
    /// In the order of their first rows.
    values: Vec<(&'a str, &'a Value)>,
    book: &'a Unused,
}

/// What the column seems to hold and what the figure assumes in its place, and the remedy.
struct Finding {
    problem: String,
    remedy: String,
    /// Whether the figure is wrong whatever the user meant.
    is_sure: bool,
}

fn doubt(problem: String, remedy: impl Into<String>) -> Option<Finding> {
    Some(Finding { problem, remedy: remedy.into(), is_sure: false })
}

/// Adds a warning or a fault if the column is more than a label, and says whether it is.
pub(super) fn column(sheet: &mut Sheet, column: &Column, book: &Unused) -> bool {
    let heading = &sheet.headings[column.at];
    let mut values = Vec::from_iter(column.values.iter().map(|(text, value)| (&**text, value)));
    values.sort_unstable_by_key(|value| value.1.row);
    let both_names =
        format!("{} {}", heading.text, if heading.claim == Claim::Renamed { &*heading.name } else { "" });
    let case = Case { heading, key: key(&both_names), words: words(&both_names), column, values, book };
    let judges =
        [Case::products, Case::currencies, Case::directions, Case::dates, Case::numbers, Case::names];
    let Some(Finding { problem, remedy, is_sure }) = judges.iter().find_map(|judge| judge(&case)) else {
        return false;
    };
    let name = quoted(&heading.text);
    let remarks = if is_sure { &mut sheet.faults } else { &mut sheet.warnings };
    remarks.add(format_args!(
        "column {name} {problem}; {remedy}, or give --column label={name} if it is only a label"
    ));
    true
}

impl Case<'_> {
    fn is_headed(&self, parts: &str) -> bool {
        parts.split(' ').any(|part| self.key.contains(part))
    }

    fn has_word(&self, list: &str) -> bool {
        self.words.iter().any(|word| is_among(word, list))
    }

    fn texts(&self) -> impl Iterator<Item = &str> + Clone {
        self.values.iter().map(|value| value.0)
    }

    fn is_mostly(&self, holds: impl Fn(&str) -> bool) -> bool {
        // Most columns are ruled out by their first few values.
        let most_others = ((1.0 - MOSTLY) * self.values.len() as f64) as usize;
        self.texts().take(20).any(&holds)
            && self.texts().filter(|text| !holds(text)).nth(most_others).is_none()
    }

    fn shown(&self) -> String {
        listed(self.texts().take(4))
    }

    fn products(&self) -> Option<Finding> {
        if self.is_mostly(|text| !text.contains(char::is_alphabetic)) {
            return None;
        }
        let products = Vec::from_iter(self.texts().map(Product::named));
        let first = |kind: Product| {
            let (text, value) = self.values[products.iter().position(|&product| product == Some(kind))?];
            Some(format!("has {} in row {}", quoted(text), value.row))
        };
        // A desk may be named after the products that it trades, and hold others too.
        let lists_products = self.is_headed(PRODUCT_HEADINGS)
            || (products.iter().all(Option::is_some)
                && products.contains(&Some(Product::Cash))
                && !self.is_headed(CLASS_HEADINGS));
        if let Some(found) = first(Product::Securitisation) {
            return Some(Finding {
                problem: format!(
                    "{found}, which names a securitisation. It would count as the debt of one obligor"
                ),
                remedy: if self.book.known.charge.is_some() {
                    "give securitisations their drc_class"
                } else {
                    "take securitisations out of the book"
                }
                .to_owned(),
                is_sure: lists_products && self.book.known.charge.is_some() && !self.key.contains("name"),
            });
        }
        let found = first(Product::Index).filter(|_| lists_products)?;
        doubt(format!("{found}, which has many obligors and counts as one"), "give its --constituents")
    }

    fn are_currencies(&self) -> bool {
        let is_currency = |text: &str| {
            currencies().any(|known| known.0 == text)
                || is_among(&text.to_lowercase(), CURRENCIES)
                || words(text).last().is_some_and(|word| is_among(word, CURRENCY_NAMES))
        };
        self.is_mostly(is_currency)
            || (self.is_headed(CURRENCY_HEADINGS) && self.texts().all(|text| number(text).is_none()))
    }

    fn currencies(&self) -> Option<Finding> {
        let first = self.values[0].0;
        let are_several = self.texts().any(|text| !is_same_currency(text, first));
        if self.book.known.currency || !are_several || !self.are_currencies() {
            return None;
        }
        let problem =
            format!("holds more than one currency, {}. The amounts are added as they stand", self.shown());
        doubt(problem, "convert them to one, give their rates with --fx")
    }

    fn are_directions(&self) -> bool {
        let is_direction = |text: &str| {
            let mut words = words(text);
            words.retain(|word| !is_among(word, ABOUT_DIRECTION));
            !words.is_empty() && words.iter().all(|word| is_among(word, BUYING) || is_among(word, SELLING))
        };
        let is_pair = |pair: &[&str; 2]| {
            let has = |mark: &str| self.texts().any(|text| text.eq_ignore_ascii_case(mark));
            self.values.len() == 2 && has(pair[0]) && has(pair[1])
        };
        self.is_mostly(is_direction)
            || DIRECTION_PAIRS.iter().any(is_pair)
            || (self.values.len() == 2 && self.has_word(DIRECTION_HEADINGS))
    }

    fn directions(&self) -> Option<Finding> {
        if !self.are_directions() {
            return None;
        }
        let says = |text: &str, list: &str| words(text).iter().any(|word| is_among(word, list));
        // Bought protection is short. Among signed amounts only the word "short" is plain enough to contradict one.
        let may_be_short = |&&(text, value): &&(&str, &Value)| match self.book.has_negative_amount {
            true => value.has_positive_amount && key(text) == "short",
            false => self.values.len() > 1 || says(text, SELLING) != says(text, "protection prot cds"),
        };
        self.values.iter().find(may_be_short)?;
        let problem = format!("holds directions, {}, and every positive amount counts as long", self.shown());
        doubt(problem, "make the amounts negative where a default is a gain, map the column to side")
    }

    fn are_dates(&self) -> bool {
        self.is_mostly(|text| Date::latest_reading(text).is_some())
    }

    fn dates(&self) -> Option<Finding> {
        let Charge { as_of, .. } = self.book.known.charge.filter(|charge| !charge.has_maturity)?;
        let may_be_maturities = match as_of {
            _ if !self.are_dates() => self.is_mostly(|text| maturity::tenor(text).is_some()),
            Some(as_of) => self.texts().any(|text| Date::latest_reading(text) > Some(as_of)),
            // One date in every row is the day of the book.
            None => self.values.len() > 1 || self.is_headed(MATURITY_HEADINGS),
        };
        let problem =
            "may hold maturities, and without them every position counts for the whole year".to_owned();
        doubt(problem, format!("give --column maturity={}", quoted(&self.heading.text)))
            .filter(|_| may_be_maturities)
    }

    /// Numbers show only what they cannot be, so here the heading decides.
    fn numbers(&self) -> Option<Finding> {
        let (known, words) = (&self.book.known, &self.words);
        let counts = self.has_word(
            "count cnt qty quantity multiplicity copies anzahl loans obligors borrowers accounts \
            names contracts facilities nloans numloans poolsize",
        ) || words.first().is_some_and(|word| is_among(word, "n nb num nbr"))
            || self.is_headed("numberof poolsize");
        let is_count = |text: &str| number(text).is_some_and(|count| count >= 1.0 && count.fract() == 0.0);
        let are_shares = |most: f64| {
            self.is_mostly(|text| number(text).is_some_and(|share| (0.0..=most).contains(&share)))
        };
        if known.charge.is_none()
            && counts
            && self.texts().all(is_count)
            && self.texts().any(|text| number(text) > Some(1.0))
        {
            let problem = "may count the loans of a row, and each row counts as one loan that defaults whole";
            doubt(
                problem.to_owned(),
                format!("give --column pool_size={} if they share its amounts", quoted(&self.heading.text)),
            )
        } else if !known.lgd
            && (self.is_headed(RECOVERY_HEADINGS) || self.has_word("rr rec"))
            && are_shares(100.0)
        {
            doubt(
                "may hold recovery rates, and they are not used".to_owned(),
                "give one less each rate as the column lgd, beside the amount at risk",
            )
        } else if known.charge.is_some()
            && (self.is_headed(WEIGHT_HEADINGS) || self.has_word("rw"))
            && are_shares(1250.0)
        {
            let remedy = format!(
                "give --column credit_risk_weight={} for the EU's zero weight",
                quoted(&self.heading.text)
            );
            doubt("may hold risk weights, and they come from the ratings instead".to_owned(), remedy)
        } else {
            None
        }
    }

    /// An obligor has few rows, and they agree on its PD and its loadings.
    fn names(&self) -> Option<Finding> {
        let &(name, value) =
            self.values.iter().find(|value| value.1.count > 1).filter(|_| !self.book.known.obligor)?;
        let rows: usize = self.values.iter().map(|value| value.1.count).sum();
        let is_class = self.is_headed(CLASS_HEADINGS) || !self.heading.name.is_empty();
        let is_party = self.is_headed(PARTY_HEADINGS) || self.has_word("lei isin cusip");
        let seems_so = self.column.agrees && rows <= MOST_ROWS_PER_NAME * self.values.len() && !is_class;
        let is_other = || {
            let is_word =
                |text: &str| is_among(&key(text), "y n yes no true false") || Product::named(text).is_some();
            self.is_mostly(|text| Rating::read(text).is_some() || number(text).is_some() || is_word(text))
                || self.are_currencies()
                || self.are_directions()
                || self.are_dates()
        };
        if !((is_party && (self.column.agrees || !is_class) && !self.is_headed("desk book country sector"))
            || (seems_so && !is_other()))
        {
            return None;
        }
        let problem =
            format!("has {} in {} rows, which count as so many obligors", quoted(name), value.count);
        doubt(
            problem,
            format!("give --column obligor={} if they default together", quoted(&self.heading.text)),
        )
    }
}
