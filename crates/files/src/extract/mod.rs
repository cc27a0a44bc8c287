//! Completes the rows of a raw extract from the tables that were read before it.
//!
//! What another table brings becomes further columns of the sheet, so the readers of books need no second way to a
//! cell. A position in an index keeps its row for its first name. Its other names follow the last row of the file, so
//! that every row keeps its number.

mod agencies;
mod classes;
mod constituents;
mod issuers;
mod join;
mod mapping;
mod sides;
mod values;

pub use classes::Classes;
pub use constituents::Constituents;
pub use issuers::Issuers;
pub use mapping::{Codes, Mapping};
pub use sides::Sides;
pub use values::Values;

use crate::heading::{Heading, Names};
use crate::limits;
use crate::remarks::quoted;
use crate::sheet::{Saved, Sheet, composed};
use crate::source::Kind;
use agencies::Agencies;
use constituents::Members;
use foldhash::HashMap;
use join::Join;
use lossfold_api::v1::LabelColumn;
use lossfold_vocabulary::{MINOR_UNIT, SPLIT_FROM, is_minor_unit};
use std::collections::VecDeque;
use std::sync::Arc;

const CURRENCY: Names = ("currency", &["ccy"]);
/// Those of this module's columns that `--column` can name.
pub const COLUMNS: [Names; 19] = [
    sides::SIDE,
    values::MTM,
    values::PRICE,
    values::QUANTITY,
    classes::CLASS,
    classes::TRANCHE,
    classes::STS,
    classes::WEIGHT,
    classes::ATTACHMENT,
    classes::DETACHMENT,
    classes::MANDATE,
    classes::ENTITY,
    classes::PD_RATING,
    issuers::PARENT,
    constituents::COLUMNS[0],
    constituents::COLUMNS[2],
    agencies::COLUMNS[0],
    agencies::COLUMNS[1],
    agencies::COLUMNS[2],
];

/// What has been read beside the positions.
#[derive(Clone, Default)]
pub struct Tables {
    pub mapping: Arc<Mapping>,
    pub issuers: Option<Arc<Issuers>>,
    pub constituents: Option<Arc<Constituents>>,
    /// By the currency in capitals.
    pub rates: Arc<HashMap<String, f64>>,
    pub currency: Option<String>,
}

/// What the positions are read for.
#[derive(Clone, Copy)]
pub struct Purpose<'a> {
    pub is_charge: bool,
    pub has_model: bool,
    pub are_trades: bool,
    /// The labels that are wanted, and whether all others are too.
    pub labels: &'a [&'a str],
    pub with_all_labels: bool,
}

pub struct Extract<'a, 't> {
    tables: &'t Tables,
    purpose: Purpose<'t>,
    id: Option<usize>,
    obligor: Option<usize>,
    agencies: Option<Agencies>,
    join: Option<Join<'t>>,
    pub currency: Option<usize>,
    /// The rates of the spellings that have been seen.
    rates: HashMap<String, Option<f64>>,
    /// The positions in indices, each with the names that it has yet to be read for.
    waiting: VecDeque<(Saved<'a>, &'t [(String, f64)])>,
    /// After the file's last row: the name that the current row stands for.
    member: Option<&'t (String, f64)>,
    is_at_end: bool,
    /// Whether the current row is one name of an index.
    pub is_split: bool,
    /// How many rows are the file's own, and how many there are in all.
    pub own_rows: usize,
    rows: usize,
    /// The file's own column of index positions, which a downloaded book has.
    index_column: Option<usize>,
    /// Each row that is one name of an index, with the id of its position.
    wholes: Vec<(usize, String)>,
    /// What the amounts of a row are multiplied by, where that is not 1.
    scales: Vec<(usize, f64)>,
}

impl<'a, 't> Extract<'a, 't> {
    /// Call this before any column is looked for.
    pub fn new(sheet: &mut Sheet, tables: &'t Tables, purpose: Purpose<'t>) -> Self {
        let (obligor, agencies) = (sheet.find("obligor"), Agencies::new(sheet, purpose.is_charge));
        if obligor.is_none()
            && !purpose.are_trades
            && (tables.issuers.is_some() || tables.constituents.is_some())
        {
            sheet.lacks("an obligor column to join by", "name another heading with --column obligor=HEADING");
        }
        // The names of an index need ids of their own. A trade without one gets it from the service.
        let needs_id = tables.constituents.is_some() && !purpose.are_trades;
        let id = sheet.find("id").or_else(|| needs_id.then(|| sheet.add_column(Heading::added("id"))));
        let currency = sheet.optional(CURRENCY).map(|own| own.column);
        if currency.is_none() && !tables.rates.is_empty() && !(purpose.are_trades && purpose.is_charge) {
            sheet.lacks(
                "a currency column for the exchange rates",
                "name another heading with --column currency=HEADING",
            );
        }
        let join = tables
            .issuers
            .as_deref()
            .zip(obligor)
            .map(|(issuers, obligor)| Join::new(sheet, issuers, obligor, purpose));
        Self {
            tables,
            purpose,
            id,
            obligor,
            agencies,
            join,
            currency: currency.filter(|_| !tables.rates.is_empty() || tables.currency.is_some()),
            rates: HashMap::default(),
            waiting: VecDeque::new(),
            member: None,
            is_at_end: false,
            is_split: false,
            own_rows: 0,
            rows: 0,
            index_column: sheet.headings.iter().position(|own| own.label() == SPLIT_FROM),
            wholes: Vec::new(),
            scales: Vec::new(),
        }
    }

    /// Amounts whose heading names a currency have been converted already.
    pub fn check_amounts(&mut self, sheet: &mut Sheet, column: usize) {
        let Heading { text, unit, .. } = &sheet.headings[column];
        let Some(own) = unit.currency else { return };
        let (text, is_code) = (quoted(text), own.len() == 3 && own.is_ascii());
        if !self.tables.rates.is_empty() {
            sheet.faults.add(format_args!(
                "by its heading, column {text} is in {own} already; leave the exchange rates out"
            ));
        } else if let Some(other) =
            self.tables.currency.as_ref().filter(|other| is_code && !other.eq_ignore_ascii_case(own))
        {
            sheet.faults.add(format_args!(
                "by its heading, column {text} is in {own} and not in {}; name that currency",
                quoted(other)
            ));
        }
        self.currency = None;
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.agencies
            .iter()
            .flat_map(|own| own.columns.iter().copied())
            .chain(self.currency)
            .chain(self.index_column)
    }

    /// Puts the label that holds the names of each index position together in the place of the file's own. A trade on
    /// one downloaded name has none, since it would replace them all.
    pub fn label_parts(&mut self, labels: &mut Vec<LabelColumn>) {
        labels.retain(|label| label.name != SPLIT_FROM);
        if !self.wholes.is_empty() {
            let mut values = vec![String::new(); self.rows];
            self.wholes.drain(..).for_each(|(row, id)| values[row] = id);
            labels.push(LabelColumn { name: SPLIT_FROM.to_owned(), values });
        }
    }

    /// The columns that trades have from the issuers alone, and that may differ among an obligor's positions.
    pub fn issuer_columns(&self, sheet: &Sheet) -> Vec<String> {
        self.join
            .iter()
            .filter(|_| self.purpose.are_trades)
            .flat_map(|join| join.added_terms(sheet))
            .collect()
    }

    /// Moves to the file's next row, and after its last to the next name of an index.
    #[inline]
    pub fn advance(&mut self, sheet: &mut Sheet<'a>) -> bool {
        self.is_at_end = self.is_at_end || !sheet.advance();
        if !self.is_at_end {
            return true;
        }
        while self.waiting.pop_front_if(|own| own.1.is_empty()).is_some() {}
        let Some((row, members)) = self.waiting.front_mut() else { return false };
        self.member = members.split_off_first();
        let repeated = match self.rows < limits::ROWS {
            true => sheet.repeat(row, self.rows),
            false => Err(format!(
                "with its indices split, the book passes the limit of {} rows; net them first",
                limits::ROWS
            )),
        };
        repeated.map_err(|fault| sheet.faults.add(fault)).is_ok()
    }

    /// Whether the current row has been read before, for another name.
    pub fn is_repeat(&self) -> bool {
        self.is_at_end
    }

    /// Fills in the current row, once it is known to be a position. `linear` is whether an index may be split, or else
    /// why that is a fault. With `needs_issuer`, an obligor that the issuers lack is one.
    #[inline]
    pub fn complete(&mut self, sheet: &mut Sheet<'a>, linear: Result<bool, &str>, needs_issuer: bool) {
        let id = self.id.filter(|&id| id >= sheet.own_columns && !self.is_at_end);
        id.into_iter().for_each(|id| sheet.set_cell(id, &format!("row {}", sheet.count), Kind::Text));
        let member = self.member.or_else(|| self.first_member(sheet, linear));
        self.is_split = member.is_some();
        let whole =
            if self.is_split { self.id } else { self.index_column.filter(|_| !self.purpose.are_trades) };
        let whole = whole.map(|column| composed(sheet.cell(column))).filter(|id| !id.is_empty());
        self.wholes.extend(whole.map(|id| (self.rows, id)));
        if let Some(((name, _), obligor)) = member.zip(self.obligor) {
            sheet.set_cell(obligor, name, Kind::Text);
            self.id
                .into_iter()
                .for_each(|id| sheet.set_cell(id, &format!("{}/{name}", sheet.cell(id)), Kind::Text));
        }
        self.agencies.iter_mut().for_each(|agencies| agencies.complete(sheet));
        let (is_split, needs_issuer) = (self.is_split, needs_issuer && !self.purpose.are_trades);
        self.join.iter().for_each(|join| join.complete(sheet, needs_issuer, is_split));
        let scale = member.map_or(1.0, |member| member.1) * self.rate(sheet);
        self.scales.extend((scale != 1.0).then_some((self.rows, scale)));
        (self.rows, self.own_rows) = (self.rows + 1, self.own_rows + usize::from(!self.is_at_end));
    }

    fn first_member(
        &mut self,
        sheet: &mut Sheet<'a>,
        linear: Result<bool, &str>,
    ) -> Option<&'t (String, f64)> {
        let (constituents, obligor) = (self.tables.constituents.as_deref()?, self.obligor?);
        let index = sheet.cell(obligor);
        let members: &Members =
            if index.is_ascii() { constituents.of(index) } else { constituents.of(&composed(index)) }?;
        match (members, linear) {
            (_, Ok(false)) => None,
            (Ok(members), Ok(true)) => {
                self.waiting.push_back((sheet.save(), &members[1..]));
                members.first()
            }
            (Err(problem), _) => {
                sheet.cell_fault(obligor, problem);
                None
            }
            (_, Err(problem)) => {
                sheet.cell_fault(obligor, format!("{} is an index, and {problem}", quoted(index)));
                None
            }
        }
    }

    /// The service converts a trading book, so that it can tell what the rates did to a charge.
    fn rate(&mut self, sheet: &mut Sheet) -> f64 {
        let Some(column) = self.currency else { return 1.0 };
        let (name, Tables { rates, currency, .. }) = (sheet.cell(column), self.tables);
        let rate = self.rates.get(name).copied().unwrap_or_else(|| {
            let is_own = currency.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(name));
            *self
                .rates
                .entry(name.to_owned())
                .or_insert(rates.get(&name.to_uppercase()).copied().or(is_own.then_some(1.0)))
        });
        // A removal has no amounts, and the service finds a trade that needs a currency.
        let is_left = name.is_empty()
            && self.purpose.are_trades
            && (self.purpose.is_charge
                || sheet.find("remove").is_some_and(|own| crate::book::is_true(sheet, own)));
        let problem = match rate {
            _ if is_minor_unit(sheet.cell(column)) => Some(MINOR_UNIT),
            None => Some(
                "has no exchange rate; give one with --fx, and name the reporting currency with --currency",
            ),
            Some(_) => None,
        };
        if let Some(problem) = problem.filter(|_| !is_left && !self.is_at_end) {
            sheet.cell_fault(column, format!("{} {problem}", quoted(sheet.cell(column))));
        }
        rate.filter(|_| !self.purpose.is_charge).unwrap_or(1.0)
    }

    /// Gives each name of an index its share, and a credit book its exchange rates.
    pub fn scale(&self, amounts: &mut [f64]) {
        if !amounts.is_empty() {
            self.scales.iter().for_each(|&(row, scale)| amounts[row] *= scale);
        }
    }
}
