//! The columns of a book that no figure uses. Most are labels, but one that would change the figure must not pass in
//! silence, whatever its heading. So their values are gathered while the rows are read, and judged at the end.

mod judge;
mod words;

use crate::date::Date;
use crate::heading::{Claim, Heading, LABEL};
use crate::remarks::listed;
use crate::sheet::Sheet;
use foldhash::HashMap;
use foldhash::fast::FixedState;
use std::hash::{BuildHasher, Hash, Hasher};

/// A column is judged by the rows up to the one that gives it this many distinct values.
const MOST_VALUES: usize = 4096;

/// What the figure knows without these columns.
#[derive(Default)]
pub struct Known {
    pub obligor: bool,
    pub lgd: bool,
    /// Whether the amounts say which currency they are in.
    pub currency: bool,
    /// For a default risk charge.
    pub charge: Option<Charge>,
}

#[derive(Clone, Copy)]
pub struct Charge {
    pub has_maturity: bool,
    pub as_of: Option<Date>,
}

/// One distinct value of a column.
struct Value {
    /// The first row that has it, and a hash of what that row says about its obligor.
    row: usize,
    terms: u64,
    count: usize,
    has_positive_amount: bool,
}

struct Column {
    at: usize,
    values: HashMap<String, Value>,
    /// Whether all rows with one value say the same about their obligor.
    agrees: bool,
}

pub struct Unused {
    columns: Vec<Column>,
    /// The columns in which the rows of one obligor must agree. Empty if the obligors are known.
    terms: Vec<usize>,
    known: Known,
    has_negative_amount: bool,
}

impl Unused {
    /// `used` are the columns that the figure is read from, and `terms` those of them that belong to an obligor.
    pub fn new(sheet: &Sheet, used: &[usize], terms: Vec<usize>, known: Known) -> Self {
        // A mapping may give a column a name that is misspelt, so only the word "label" vouches for one.
        let is_vouched_for = |at: usize| {
            let Heading { claim, name, .. } = &sheet.headings[at];
            *claim == Claim::Renamed && (name == LABEL || at >= sheet.own_columns)
        };
        let is_unused = |at: &usize| !used.contains(at) && !is_vouched_for(*at);
        let column = |at| Column { at, values: HashMap::default(), agrees: !known.obligor };
        let columns = (0..sheet.headings.len()).filter(is_unused).map(column).collect();
        Self { columns, terms, known, has_negative_amount: false }
    }

    /// Takes in the current row, which has this amount.
    #[inline]
    pub fn note(&mut self, sheet: &Sheet, amount: f64) {
        self.has_negative_amount |= amount < 0.0;
        let mut terms = None;
        for column in self.columns.iter_mut().filter(|column| column.values.len() < MOST_VALUES) {
            let text = sheet.cell(column.at);
            if text.is_empty() {
                continue;
            }
            let terms =
                if column.agrees { *terms.get_or_insert_with(|| hash(sheet, &self.terms)) } else { 0 };
            let value = match column.values.get_mut(text) {
                Some(value) => value,
                None => {
                    let first = Value { row: sheet.count, terms, count: 0, has_positive_amount: false };
                    column.values.entry(text.to_owned()).or_insert(first)
                }
            };
            value.count += 1;
            value.has_positive_amount |= amount > 0.0;
            column.agrees &= value.terms == terms;
        }
    }

    /// For a column that turned out to be used.
    pub fn forget(&mut self, column: usize) {
        self.columns.retain(|own| own.at != column);
    }

    /// Tells which columns are labels, and warns of those that may be more. `asked_for` are those that the user has
    /// named.
    pub fn finish(mut self, sheet: &mut Sheet, amount_column: Option<usize>, asked_for: &[usize]) {
        self.known.currency = amount_column.is_some_and(|column| sheet.unit(column).currency.is_some());
        let mut labels = Vec::new();
        for column in self.columns.iter().filter(|column| !column.values.is_empty()) {
            if !judge::column(sheet, column, &self) && !asked_for.contains(&column.at) {
                labels.push(sheet.headings[column.at].text.clone());
            }
        }
        labels.retain(|label| !label.is_empty());
        if !labels.is_empty() {
            let labels = listed(labels.iter().map(String::as_str));
            sheet
                .notes
                .add(format_args!("these columns are taken as labels, and change no figure: {labels}"));
        }
    }
}

fn hash(sheet: &Sheet, columns: &[usize]) -> u64 {
    let mut hasher = FixedState::default().build_hasher();
    columns.iter().for_each(|&column| sheet.cell(column).hash(&mut hasher));
    hasher.finish()
}
