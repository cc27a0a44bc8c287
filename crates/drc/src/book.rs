//! A trading book whose rows have each passed the checks of the approach that is asked for.

use crate::input::{Positions, Terms, number, text};
use crate::rows::Rows;
use crate::words::{Approach, Bucket, Rules, Seniority};
use crate::{doubts, limits, rating};
use foldhash::HashMap;
use lossfold_credit::book::input::Model;
use lossfold_credit::book::{Groups, doubts as credit_doubts};
use lossfold_credit::limits::{LOSS, POSITIONS};
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::{Grade, Product, Rating};
use std::borrow::Cow;

pub(crate) const SECURITISATION: &str = "is a securitisation, whose charge (MAR22.27 to MAR22.45) lossfold does not compute; take it out of the book";

#[derive(Debug)]
pub struct Book {
    pub(crate) given: Positions,
    pub(crate) seniorities: Vec<Seniority>,
    pub(crate) buckets: Vec<Option<Bucket>>,
    pub(crate) ratings: Vec<Option<Rating>>,
    /// Empty without the column `instrument`.
    pub(crate) products: Vec<Option<Product>>,
    /// Each position's obligor, and each obligor's first row.
    obligors: Vec<u32>,
    leads: Vec<u32>,
}

/// What a position stands to lose.
#[derive(Clone, Copy)]
pub(crate) enum Stake {
    /// The user's own jump to default.
    Jump(f64),
    Bond {
        notional: f64,
        market_value: f64,
    },
}

/// Market value less the recovery on the notional, which is LGD × notional + P&L (MAR22.11, CRR 325w(1)).
///
/// The difference is rounded to 13 digits of its terms. Decimal amounts then give a decimal loss, which the
/// engine can put on an exact grid.
pub(crate) fn jump(notional: f64, market_value: f64, lgd: f64) -> f64 {
    let (loss, size) = (market_value - (1.0 - lgd) * notional, notional.abs().max(market_value.abs()));
    let digits = 12.0 - size.log10().floor();
    if !(0.0..=22.0).contains(&digits) {
        return loss;
    }
    let per = 10f64.powi(digits as i32);
    (loss * per).round() / per + 0.0
}

impl Book {
    /// Reports the faults of all rows at once. A column that the approach does not use has none.
    pub fn new(given: Positions, terms: &Terms) -> Result<Self, Violations> {
        let len = count_rows(&given)?;
        let mut rows = Rows::new(&given.id);
        check_ids(&given.id, &mut rows);
        let seniorities = read_each(&given.seniority, Seniority::read);
        for row in (0..len).filter(|&row| seniorities[row].is_none()) {
            rows.fault(
                row,
                "seniority",
                no_word(&given.seniority[row], "seniority", "covered, senior, non-senior or equity"),
            );
        }
        // One that is unknown gets the class that needs the fewest other cells, so that no fault follows from it.
        let seniorities = seniorities.into_iter().map(|found| found.unwrap_or(Seniority::Equity)).collect();
        let (mut buckets, mut ratings) =
            (read_each(&given.bucket, Bucket::read), read_each(&given.rating, rating::read));
        buckets.resize(len, None);
        ratings.resize(len, None);
        let products = read_each(&given.instrument, |kinds| {
            kinds.split(';').filter_map(Product::named).min_by_key(|&product| product as usize)
        });
        check_ranges(&given, terms.approach, &mut rows);
        let mut faults = rows.faults;

        let (mut seen, mut leads) = (HashMap::default(), Vec::new());
        let obligor = |row| {
            let mut new = || {
                leads.push(row as u32);
                leads.len() as u32 - 1
            };
            match text(&given.obligor, row) {
                Some(name) => *seen.entry(name).or_insert_with(new),
                None => new(),
            }
        };
        let obligors = (0..len).map(obligor).collect();
        drop(seen);
        let book = Self { given, seniorities, buckets, ratings, products, obligors, leads };
        let mut rows = book.rows();
        rows.faults = std::mem::take(&mut faults);
        for row in 0..len {
            book.check_position(row, &mut rows);
            book.check_classes(row, terms, &mut rows);
        }
        if terms.approach != Approach::Internal {
            for (column, _) in [("bucket", &book.given.bucket), ("rating", &book.given.rating)]
                .iter()
                .filter(|column| column.1.is_empty())
            {
                rows.faults.add(
                    format!("book.{column}"),
                    format!("the standardised approach needs a {column} column; give one"),
                );
            }
            rows.agreed(&book, "bucket", |row| book.buckets[row], |_, bucket| bucket.name().to_owned());
        }
        if len > 1 && book.given.excerpt.is_none() && (0..len).all(|row| book.has_void_amounts(row)) {
            let remedy = "leave the column out, or its cells empty or NaN, to have the jumps computed";
            rows.faults.add(
                "book.jump_to_default",
                format!(
                    "every jump_to_default is 0, which replaces the notionals and values beside it; {remedy}"
                ),
            );
        }
        rows.faults.check().map(|()| book)
    }

    /// Checks only that there are rows, and that every column has one entry for each.
    pub fn check_shape(given: &Positions) -> Result<(), Violations> {
        count_rows(given).map(drop)
    }

    /// Its instrument, bucket and rating. Any of them can show a securitisation, which neither approach takes.
    fn check_classes(&self, row: usize, terms: &Terms, rows: &mut Rows) {
        let (given, is_weighted) = (&self.given, terms.approach != Approach::Internal);
        if self.products.get(row) == Some(&Some(Product::Securitisation)) {
            let kind =
                given.instrument[row].split(';').find(|kind| is_securitisation(kind)).unwrap_or_default();
            rows.fault(row, "instrument", format_args!("{} {SECURITISATION}", Quoted(kind)));
        }
        match given.bucket.get(row).filter(|_| self.buckets[row].is_none()) {
            Some(bucket) if is_weighted || is_securitisation(bucket) => rows.fault(
                row,
                "bucket",
                no_word(bucket, "bucket", "corporates, sovereigns or local-governments"),
            ),
            _ => {}
        }
        match (given.rating.get(row), self.ratings[row]) {
            (Some(name), None) if is_weighted || rating::is_structured(name) => {
                rows.fault(row, "rating", rating::objection(name))
            }
            (Some(name), Some(Rating { grade: Grade::Aa, .. }))
                if is_weighted && terms.rules == Rules::Basel && rating::is_first_step(name) =>
            {
                let problem = "has both AAA and AA, which the Basel rules weigh differently; give the rating";
                rows.fault(row, "rating", format_args!("{} {problem}", Quoted(name)))
            }
            _ => {}
        }
    }

    fn check_position(&self, row: usize, rows: &mut Rows) {
        let given = &self.given;
        let is_debt = self.seniorities[row] != Seniority::Equity;
        match number(&given.maturity, row) {
            None if is_debt && !given.maturity.is_empty() => {
                rows.fault(row, "maturity", "the cell is empty; only equity may have no maturity")
            }
            Some(years) if (-limits::MATURITY..0.0).contains(&years) && !self.is_defaulted(row) => {
                let (days, remedy) = (
                    (-365.0 * years).round().max(1.0),
                    "take it out, or rate it as defaulted if it was not paid",
                );
                let days = if days == 1.0 { "1 day".to_owned() } else { format!("{days} days") };
                rows.fault(
                    row,
                    "maturity",
                    format_args!("it matured {days} before the day of the book; {remedy}"),
                )
            }
            _ => {}
        }
        match (
            number(&given.jump_to_default, row),
            number(&given.notional, row),
            number(&given.market_value, row),
        ) {
            (Some(_), ..) => {}
            (None, Some(notional), Some(value)) if notional * value < 0.0 => {
                let (value, notional) = (Shown(value), Shown(notional));
                let remedy = "make both negative for a short, and give a derivative its bond-equivalent value or its jump_to_default";
                rows.fault(
                    row,
                    "market_value",
                    format_args!("{value} and the notional {notional} differ in sign; {remedy}"),
                );
            }
            (None, _, None) => {
                rows.fault(row, "market_value", "it is missing; give it, or the jump_to_default")
            }
            (None, None, _) if is_debt => {
                rows.fault(row, "notional", "it is missing; give it, or the jump_to_default")
            }
            _ => {}
        }
    }

    pub(crate) fn grade(&self, row: usize) -> Option<Grade> {
        self.ratings[row].map(|rating| rating.grade)
    }

    pub(crate) fn is_defaulted(&self, row: usize) -> bool {
        self.grade(row) == Some(Grade::Defaulted) || number(&self.given.pd, row) == Some(1.0)
    }

    /// Defaulted debt is not repaid when it falls due, so past that day it stays for the whole year.
    pub(crate) fn is_overdue(&self, row: usize) -> bool {
        number(&self.given.maturity, row).is_some_and(|years| years <= 0.0) && self.is_defaulted(row)
    }

    /// Whether a jump of 0 stands beside a notional or a value that is not.
    pub(crate) fn has_void_amounts(&self, row: usize) -> bool {
        let is_given = |column: &[f64]| number(column, row).is_some_and(|amount| amount != 0.0);
        number(&self.given.jump_to_default, row) == Some(0.0)
            && (is_given(&self.given.notional) || is_given(&self.given.market_value))
    }

    pub(crate) fn rows(&self) -> Rows<'_> {
        Rows::new(&self.given.id)
    }

    pub(crate) fn len(&self) -> usize {
        self.seniorities.len()
    }

    /// Equity needs no notional, for it has no recovery.
    pub(crate) fn stake(&self, row: usize) -> Stake {
        number(&self.given.jump_to_default, row).map(Stake::Jump).unwrap_or_else(|| {
            let market_value = self.given.market_value[row];
            Stake::Bond { notional: number(&self.given.notional, row).unwrap_or(market_value), market_value }
        })
    }

    pub fn given(&self) -> &Positions {
        &self.given
    }

    /// A position's id, which is its row number if none was given.
    pub fn id(&self, row: usize) -> Cow<'_, str> {
        self.given.id.get(row).map_or_else(|| (row + 1).to_string().into(), Cow::from)
    }

    pub fn seniority(&self, row: usize) -> Seniority {
        self.seniorities[row]
    }

    pub fn obligor_count(&self) -> usize {
        self.leads.len()
    }

    pub fn obligor_of(&self, row: usize) -> usize {
        self.obligors[row] as usize
    }

    /// Its name, or the id of a position that stands alone.
    pub fn obligor(&self, obligor: usize) -> Cow<'_, str> {
        let row = self.leads[obligor] as usize;
        text(&self.given.obligor, row).map_or_else(|| self.id(row), Cow::from)
    }

    /// That of its first row.
    pub fn bucket(&self, obligor: usize) -> Option<Bucket> {
        self.buckets[self.leads[obligor] as usize]
    }

    /// The warnings about positions that may not mean what they are taken to. A strict model refuses them.
    pub(crate) fn doubts(&self, terms: &Terms, model: &Model) -> Result<Vec<String>, Violations> {
        let names = self.leads.iter().filter_map(|&row| text(&self.given.obligor, row as usize));
        // The internal model finds these as it does for any book.
        let spellings =
            (terms.approach != Approach::Internal).then(|| credit_doubts::about_spellings(names)).flatten();
        let (mut faults, mut warnings) = (Violations::default(), Vec::new());
        for (column, doubt) in
            spellings.map(|doubt| ("obligor", doubt)).into_iter().chain(doubts::all(self, terms.rules))
        {
            credit_doubts::raise(doubt, &format!("book.{column}"), model, &mut faults, &mut warnings);
        }
        faults.check().map(|()| warnings)
    }

    pub(crate) fn groups(&self, label: &str, field: &str) -> Result<Groups, Violations> {
        let given = &self.given;
        let picks = given.loadings.iter().find(|column| label.strip_prefix("factor_") == Some(&column.name));
        let column = match label {
            "obligor" => Some(&given.obligor),
            "rating" => Some(&given.rating),
            _ => picks.map(|column| &column.factor),
        };
        let column =
            given.labels.iter().find(|column| column.name == label).map(|column| &column.values).or(column);
        let is_alike = |column: &&lossfold_credit::book::input::LabelColumn| {
            column.name.to_lowercase() == label.to_lowercase()
        };
        let column = column.or_else(|| Some(&given.labels.iter().find(is_alike)?.values));
        let value = |row: usize| match (label, column) {
            ("seniority", _) => Some(self.seniorities[row].name()),
            ("bucket", _) if !given.bucket.is_empty() => Some(self.buckets[row].map_or("", Bucket::name)),
            (_, column) => column?.get(row).map(String::as_str),
        };
        let (mut labels, mut seen) = (Vec::new(), HashMap::default());
        let group = |row| {
            let value = value(row)?;
            Some(*seen.entry(value).or_insert_with(|| {
                labels.push(value.to_owned());
                labels.len() - 1
            }))
        };
        let of_position = (0..self.len()).map(group).collect::<Option<_>>().ok_or_else(|| {
            Violations::one(field, format!("the book has no column {}; name one that it has", Quoted(label)))
        })?;
        Ok(Groups { labels, of_position })
    }
}

/// Each distinct text is read once.
fn read_each<T: Copy>(column: &[String], read: impl Fn(&str) -> Option<T>) -> Vec<Option<T>> {
    let mut known = HashMap::default();
    column.iter().map(|text| *known.entry(text).or_insert_with(|| read(text))).collect()
}

fn is_securitisation(text: &str) -> bool {
    Product::named(text) == Some(Product::Securitisation)
}

/// Why a text is none of the `names` that its column may hold.
fn no_word(text: &str, column: &str, names: &str) -> String {
    match text {
        "" => format!("the cell is empty; give {names}"),
        _ if is_securitisation(text) => format!("{} {SECURITISATION}", Quoted(text)),
        _ => format!("{} is not a {column}; give {names}", Quoted(text)),
    }
}

fn numbers(given: &Positions) -> [(&'static str, &[f64]); 12] {
    [
        ("notional", &given.notional),
        ("market_value", &given.market_value),
        ("jump_to_default", &given.jump_to_default),
        ("maturity", &given.maturity),
        ("credit_risk_weight", &given.credit_risk_weight),
        ("pd", &given.pd),
        ("cds_spread", &given.cds_spread),
        ("cds_recovery", &given.cds_recovery),
        ("lgd", &given.lgd),
        ("lgd_sd", &given.lgd_sd),
        ("lgd_rho", &given.lgd_rho),
        ("rho", &given.rho),
    ]
}

fn count_rows(given: &Positions) -> Result<usize, Violations> {
    let texts = [
        ("id", &given.id),
        ("obligor", &given.obligor),
        ("seniority", &given.seniority),
        ("bucket", &given.bucket),
        ("rating", &given.rating),
        ("instrument", &given.instrument),
    ];
    let plain = texts.map(|(name, column)| (name, column.len())).into_iter();
    let plain = plain.chain(numbers(given).map(|(name, column)| (name, column.len())));
    let picks = given.loadings.iter().map(|column| ("loadings", column.factor.len()));
    let mut lengths: Vec<_> = plain.chain(picks).filter(|column| column.1 > 0).collect();
    lengths.extend(given.loadings.iter().map(|column| ("loadings", column.beta.len())));
    lengths.extend(given.labels.iter().map(|column| ("labels", column.values.len())));

    let (len, mut faults) = (lengths.iter().map(|column| column.1).max().unwrap_or(0), Violations::default());
    if len == 0 {
        faults.add("book", "the book is empty; give at least one position");
    } else if len > POSITIONS {
        faults.add(
            "book",
            format!("the book has {len} positions and the limit is {POSITIONS}; merge or split it"),
        );
    } else if given.seniority.is_empty() {
        faults.add("book.seniority", "the book has no seniority column; give one");
    }
    for (name, found) in lengths.into_iter().filter(|column| column.1 != len) {
        let problem = format!("a column of {name} has {found} entries and the book has {len} rows");
        faults.add(format!("book.{name}"), format!("{problem}; give one per row"));
    }
    faults.check().map(|()| len)
}

fn check_ids(ids: &[String], rows: &mut Rows) {
    let mut seen = HashMap::default();
    for (row, id) in ids.iter().enumerate() {
        match *seen.entry(id).or_insert(row) {
            _ if id.is_empty() => {
                rows.fault(row, "id", "the id is empty; give every row one, or leave the column out")
            }
            first if first != row => rows.fault(
                row,
                "id",
                format_args!("it is a duplicate of the id in row {}; make it unique", first + 1),
            ),
            _ => {}
        }
    }
}

fn check_ranges(given: &Positions, approach: Approach, rows: &mut Rows) {
    for (name, column) in numbers(given) {
        let (range, remedy) = match name {
            "notional" | "market_value" | "jump_to_default" => {
                ((-LOSS / 2.0, LOSS / 2.0), "give an amount of money")
            }
            "maturity" => {
                ((-limits::MATURITY, limits::MATURITY), "give years from now, and show a date as a date")
            }
            "credit_risk_weight" => ((0.0, 12.5), "give a fraction, such as 0.2 for 20%"),
            _ if approach == Approach::Standardised => continue,
            "cds_spread" => ((0.0, limits::CDS_SPREAD), "give a fraction, such as 0.015 for 150bp"),
            "cds_recovery" => ((0.0, 0.99), "give a fraction, such as 0.4"),
            "lgd_sd" => ((0.0, 0.5), "give a fraction, such as 0.2"),
            _ => ((0.0, 1.0), "give a fraction, such as 0.02 for 2%"),
        };
        rows.within(name, column, range, remedy);
    }
}
