//! A trading book whose rows have each passed the checks of the approach that is asked for.

use crate::input::{Positions, Terms, number, text};
use crate::rows::Rows;
use crate::tranche::{self, TrancheRating};
use crate::words::{Approach, Seniority};
use crate::{Bucket, Rules, checks, doubts, rating};
use foldhash::HashMap;
use foldhash::quality::FixedState;
use lossfold_credit::book::input::Model;
use lossfold_credit::book::{Groups, doubts as credit_doubts};
use lossfold_run::{Quoted, Violations, checkpoint};
use lossfold_vocabulary::{DrcClass, Grade, Mandate, Product, Rating};
use std::borrow::Cow;
use std::hash::{BuildHasher, Hash};

pub(crate) const SECURITISATION: &str = "is a securitisation, which has a charge of its own; give it the drc_class securitisation or correlation-trading";

#[derive(Debug)]
pub struct Book {
    pub(crate) given: Positions,
    pub(crate) seniorities: Vec<Seniority>,
    pub(crate) buckets: Vec<Option<Bucket>>,
    pub(crate) ratings: Vec<Option<Rating>>,
    /// Each of these is empty without its column. `None` is a text that cannot be read.
    pub(crate) classes: Vec<Option<DrcClass>>,
    pub(crate) products: Vec<Option<Product>>,
    pub(crate) mandates: Vec<Option<Mandate>>,
    pub(crate) pd_ratings: Vec<Option<Rating>>,
    pub(crate) has_several_ratings: Vec<bool>,
    pub(crate) tranche_ratings: Vec<Option<TrancheRating>>,
    /// What sets a row apart from others of its obligor, as a hash that is the same in any book. Empty if nothing does.
    part_keys: Vec<u64>,
    pub(crate) obligors: Grouping,
    parts: Option<Grouping>,
}

/// Rows in groups, which are numbered in the order of their first rows.
#[derive(Debug)]
pub(crate) struct Grouping {
    of_row: Vec<u32>,
    leads: Vec<u32>,
}

impl Grouping {
    /// A row with no key stands alone.
    fn new<K: Hash + Eq>(len: usize, key: impl Fn(usize) -> Option<K>) -> Self {
        let (mut seen, mut leads) = (HashMap::default(), Vec::new());
        let group = |row| {
            let mut new = || {
                leads.push(row as u32);
                leads.len() as u32 - 1
            };
            match key(row) {
                Some(key) => *seen.entry(key).or_insert_with(new),
                None => new(),
            }
        };
        checkpoint();
        Self { of_row: (0..len).map(group).collect(), leads }
    }

    pub fn len(&self) -> usize {
        self.leads.len()
    }

    pub fn of(&self, row: usize) -> usize {
        self.of_row[row] as usize
    }

    pub fn lead(&self, group: usize) -> usize {
        self.leads[group] as usize
    }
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
        Self::check_shape(&given)?;
        let book = Self::unchecked(given);
        checks::rows(&book, terms).map(|()| book)
    }

    /// Checks only that there are rows, and that every column has one entry for each.
    pub fn check_shape(given: &Positions) -> Result<(), Violations> {
        checks::shape(given)
    }

    /// Reads the words of a book whose shape has been checked.
    pub(crate) fn unchecked(given: Positions) -> Self {
        let (len, classes) = (given.seniority.len(), read_each(&given.drc_class, DrcClass::read));
        let class = |row: usize| classes.get(row).copied().flatten().unwrap_or_default();
        let mut known = HashMap::default();
        let bucket = |row: usize| {
            let name = given.bucket.get(row)?;
            known.entry((name, class(row))).or_insert_with(|| Bucket::read(name, class(row))).clone()
        };
        let (buckets, mut ratings) = ((0..len).map(bucket).collect(), read_each(&given.rating, rating::read));
        ratings.resize(len, None);
        // One that is unknown gets the class that needs the fewest other cells, so that no fault follows from it.
        let seniorities =
            read_each(&given.seniority, |name| Seniority::read(name).unwrap_or(Seniority::Equity));
        let mut book = Self {
            seniorities,
            buckets,
            ratings,
            products: read_each(&given.instrument, |kinds| {
                kinds.split(';').filter_map(Product::named).min_by_key(|&product| product as usize)
            }),
            mandates: read_each(&given.fund_mandate, Mandate::read),
            pd_ratings: read_each(&given.pd_rating, rating::read),
            has_several_ratings: read_each(&given.rating, rating::are_several),
            tranche_ratings: read_each(
                if classes.is_empty() { &[] } else { &given.rating },
                TrancheRating::read,
            ),
            obligors: Grouping::new(len, |row| text(&given.obligor, row)),
            classes,
            part_keys: Vec::new(),
            parts: None,
            given,
        };
        book.set_apart();
        book
    }

    /// Funds, tranches and their hedges need no seniority, and subsidiaries do not net with their parents.
    fn set_apart(&mut self) {
        if self.classes.is_empty() && self.mandates.is_empty() && self.given.obligor_entity.is_empty() {
            return;
        }
        let (mut identities, mut senior) = (HashMap::default(), HashMap::default());
        for row in 0..self.len() {
            let (class, seniority) = (self.class(row), &self.given.seniority[row]);
            if self.is_tranche(row) {
                let is_senior = senior.entry(seniority).or_insert_with(|| tranche::is_senior(seniority));
                let is_senior =
                    is_senior.unwrap_or_else(|| self.points(row).is_some_and(|points| points.1 == 1.0));
                self.seniorities[row] = if is_senior { Seniority::Senior } else { Seniority::NonSenior };
            } else if class == DrcClass::CorrelationTrading && seniority.is_empty() {
                self.seniorities[row] = Seniority::Senior;
            } else if let Some(mandate) = self.mandate(row) {
                // "Primarily", in MAR22.8.
                let is_high_yield = mandate.0.iter().sum::<f64>() > 0.5;
                self.buckets[row] = Some(if is_high_yield { Bucket::Funds } else { Bucket::Corporates });
                (self.seniorities[row], self.ratings[row]) =
                    (Seniority::Equity, Some(Rating { grade: Grade::Unrated, notch: 0 }));
            }
            let tranche = text(&self.given.tranche, row).filter(|_| self.is_tranche(row));
            let tranche =
                tranche.map(|name| &*identities.entry(name).or_insert_with(|| tranche::identity(name)));
            let bucket =
                self.buckets[row].as_ref().filter(|own| matches!(own, Bucket::Index(_) | Bucket::Funds));
            let key = (class, tranche, bucket, text(&self.given.obligor_entity, row));
            let is_plain = key == (DrcClass::NonSecuritisation, None, None, None);
            self.part_keys.push(if is_plain { 0 } else { FixedState::default().hash_one(key) });
        }
        self.parts = Some(Grouping::new(self.len(), |row| Some((self.obligor_of(row), self.part_keys[row]))));
    }

    pub fn class(&self, row: usize) -> DrcClass {
        self.classes.get(row).copied().flatten().unwrap_or_default()
    }

    /// Whether it is weighted as a securitisation, which a hedge in correlation trading is not (MAR22.43).
    pub(crate) fn is_tranche(&self, row: usize) -> bool {
        match self.class(row) {
            DrcClass::NonSecuritisation => false,
            DrcClass::Securitisation => true,
            DrcClass::CorrelationTrading => {
                text(&self.given.tranche, row).is_some()
                    || number(&self.given.securitisation_risk_weight, row).is_some()
            }
        }
    }

    pub fn tranche(&self, row: usize) -> Option<&str> {
        text(&self.given.tranche, row).filter(|_| self.is_tranche(row))
    }

    /// A tranche's attachment and detachment.
    pub(crate) fn points(&self, row: usize) -> Option<(f64, f64)> {
        let own = number(&self.given.attachment, row).zip(number(&self.given.detachment, row));
        own.or_else(|| tranche::points(text(&self.given.tranche, row)?))
    }

    pub(crate) fn mandate(&self, row: usize) -> Option<Mandate> {
        self.mandates.get(row).copied().flatten().filter(|_| self.class(row) == DrcClass::NonSecuritisation)
    }

    /// The rules have no internal model for securitisations and their hedges.
    pub(crate) fn is_modelled(&self, row: usize, rules: &Rules) -> bool {
        self.class(row) == DrcClass::NonSecuritisation
            && (rules.models_sovereigns || self.buckets[row] != Some(Bucket::Sovereigns))
    }

    pub(crate) fn part_key(&self, row: usize) -> u64 {
        self.part_keys.get(row).copied().unwrap_or(0)
    }

    /// The rows that may net in the standardised approach: those of one obligor, entity, class and tranche.
    pub(crate) fn parts(&self) -> &Grouping {
        self.parts.as_ref().unwrap_or(&self.obligors)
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
        Rows::new(&self.given)
    }

    #[expect(clippy::len_without_is_empty, reason = "a book is never empty")]
    pub fn len(&self) -> usize {
        self.seniorities.len()
    }

    /// Equity needs no notional, for it has no recovery. The other classes lose their value (MAR22.27, 22.36 and 22.37).
    pub(crate) fn stake(&self, row: usize) -> Stake {
        number(&self.given.jump_to_default, row).map(Stake::Jump).unwrap_or_else(|| {
            let market_value = self.given.market_value[row];
            match self.class(row) {
                DrcClass::NonSecuritisation => Stake::Bond {
                    notional: number(&self.given.notional, row).unwrap_or(market_value),
                    market_value,
                },
                DrcClass::Securitisation | DrcClass::CorrelationTrading => Stake::Jump(market_value),
            }
        })
    }

    pub fn given(&self) -> &Positions {
        &self.given
    }

    /// A position's id, which is its row number if none was given.
    pub fn id(&self, row: usize) -> Cow<'_, str> {
        self.given.id.get(row).map_or_else(|| self.given.row_number(row).to_string().into(), Cow::from)
    }

    /// Its class, unless it is a tranche that was given none.
    pub fn seniority(&self, row: usize) -> &'static str {
        if self.is_tranche(row) && self.given.seniority[row].is_empty() {
            ""
        } else {
            self.seniorities[row].name()
        }
    }

    pub fn obligor_count(&self) -> usize {
        self.obligors.len()
    }

    pub fn obligor_of(&self, row: usize) -> usize {
        self.obligors.of(row)
    }

    /// Its name, or the id of a position that stands alone.
    pub fn obligor(&self, obligor: usize) -> Cow<'_, str> {
        let row = self.obligors.lead(obligor);
        text(&self.given.obligor, row).map_or_else(|| self.id(row), Cow::from)
    }

    /// The obligor of a row, or the subsidiary of it that the row is on.
    pub fn entity(&self, row: usize) -> Cow<'_, str> {
        text(&self.given.obligor_entity, row).map_or_else(|| self.obligor(self.obligor_of(row)), Cow::from)
    }

    pub fn bucket(&self, row: usize) -> Option<&Bucket> {
        self.buckets[row].as_ref()
    }

    /// The warnings about positions that may not mean what they are taken to. A strict model refuses them.
    pub(crate) fn doubts(&self, terms: &Terms, model: &Model) -> Result<Vec<String>, Violations> {
        let names = self.obligors.leads.iter().filter_map(|&row| text(&self.given.obligor, row as usize));
        // The internal model finds these as it does for any book.
        let spellings =
            (terms.approach != Approach::Internal).then(|| credit_doubts::about_spellings(names)).flatten();
        let (mut faults, mut warnings) = (Violations::default(), Vec::new());
        for (column, doubt) in
            spellings.map(|doubt| ("obligor", doubt)).into_iter().chain(doubts::all(self, &terms.rules))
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
            "tranche" => Some(&given.tranche),
            "obligor_entity" => Some(&given.obligor_entity),
            _ => picks.map(|column| &column.factor),
        };
        let column =
            given.labels.iter().find(|column| column.name == label).map(|column| &column.values).or(column);
        let is_alike = |column: &&lossfold_credit::book::input::LabelColumn| {
            column.name.to_lowercase() == label.to_lowercase()
        };
        let column = column.or_else(|| Some(&given.labels.iter().find(is_alike)?.values));
        let value = |row: usize| match (label, column) {
            ("seniority", _) => Some(self.seniority(row).into()),
            ("bucket", _) if !given.bucket.is_empty() => {
                Some(self.bucket(row).map(Bucket::name).unwrap_or_default())
            }
            ("drc_class", _) if !self.classes.is_empty() => Some(self.class(row).name().into()),
            (_, column) => column?.get(row).map(Cow::from),
        };
        let (mut labels, mut seen) = (Vec::new(), HashMap::default());
        let group = |row| {
            Some(*seen.entry(value(row)?).or_insert_with_key(|value| {
                labels.push(value.to_string());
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
fn read_each<T: Copy>(column: &[String], read: impl Fn(&str) -> T) -> Vec<T> {
    let mut known = HashMap::default();
    checkpoint();
    column.iter().map(|text| *known.entry(text).or_insert_with(|| read(text))).collect()
}
