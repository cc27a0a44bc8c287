//! A table with one row for each obligor.
//!
//! A fault in one of its rows is a fault only of the positions that need it, since such a table lists many obligors
//! that a book does not hold.

use super::agencies::Agencies;
use crate::drc::FRACTIONS;
use crate::heading::{Claim, Heading, Names};
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::{Sheet, composed};
use crate::unit::Unit;
use foldhash::HashMap;
use lossfold_api::v1::LabelColumn;
use lossfold_vocabulary::Spellings;

pub const PARENT: Names =
    ("parent", &["parentid", "parentname", "parentobligor", "parentissuer", "ultimateparent"]);

pub struct Column {
    /// It has no unit, for numbers are kept as plain fractions.
    pub heading: Heading,
    pub holds_numbers: bool,
    pub cells: Vec<String>,
    /// What is wrong with a cell, by its row.
    pub faults: HashMap<usize, String>,
}

#[derive(Default)]
pub struct Issuers {
    /// What messages call the file.
    pub origin: String,
    pub names: Vec<String>,
    pub places: HashMap<String, usize>,
    pub spellings: Spellings,
    pub columns: Vec<Column>,
    /// Each obligor's topmost parent, or itself. Empty if none has a parent.
    pub heads: Vec<usize>,
    /// What is wrong with an obligor as a whole.
    pub faults: HashMap<usize, String>,
}

fn holds_numbers(heading: &Heading) -> bool {
    FRACTIONS.contains(&&*heading.name) || heading.name == "rho" || heading.member_of("beta").is_some()
}

impl Issuers {
    pub fn read(sheet: &mut Sheet, origin: &str) -> Self {
        let mut issuers = Self { origin: origin.to_owned(), ..Self::default() };
        let Some(obligor) = sheet.column("obligor") else {
            sheet.lacks("an obligor column", "name another heading with --column obligor=HEADING");
            return issuers;
        };
        let (mut agencies, parent) =
            (Agencies::new(sheet, true), sheet.optional(PARENT).map(|own| own.column));
        let mut kept = Vec::new();
        for (column, heading) in sheet.headings.clone().into_iter().enumerate() {
            let is_outranked = heading.claim != Claim::None
                && heading.name != crate::heading::LABEL
                && sheet.column(&heading.name) != Some(column);
            if column == obligor || heading.text.is_empty() {
                continue;
            }
            let heading =
                if is_outranked { Heading { text: heading.text, ..Heading::default() } } else { heading };
            let holds_numbers = holds_numbers(&heading);
            holds_numbers.then(|| sheet.expect_numbers(column, Quantity::Fraction));
            let heading = Heading { unit: Unit::default(), ..heading };
            issuers.columns.push(Column {
                heading,
                holds_numbers,
                cells: Vec::new(),
                faults: HashMap::default(),
            });
            kept.push(column);
        }
        sheet.id_column = Some(obligor);
        while sheet.advance() {
            agencies.iter_mut().for_each(|agencies| agencies.complete(sheet));
            let name = composed(sheet.cell(obligor));
            if name.is_empty() || sheet.is_ruined {
                sheet.warnings.add(format_args!(
                    "{} has no obligor or the wrong number of cells, and is left out; mend it",
                    sheet.place()
                ));
            } else {
                issuers.add(sheet, name, &kept);
            }
        }
        if issuers.names.is_empty() {
            sheet.faults.add("the table has no rows; give one per obligor");
        }
        match parent.and_then(|parent| kept.iter().position(|&own| own == parent)) {
            Some(column) => issuers.find_heads(column),
            None => issuers.doubt_parents(sheet),
        }
        issuers
    }

    /// Warns of a column under an unknown heading that names other obligors of the table.
    fn doubt_parents(&self, sheet: &mut Sheet) {
        for Column { heading, cells, .. } in
            self.columns.iter().filter(|own| own.heading.claim == Claim::None)
        {
            let others = || cells.iter().zip(&self.names).filter(|own| !own.0.is_empty() && own.0 != own.1);
            // Where the obligors have numbers for names, any count could be one of them.
            let names =
                others().filter(|own| self.places.contains_key(own.0) && own.0.parse::<u16>().is_err());
            if 2 * names.count() > others().count() {
                let name = quoted(&heading.text);
                sheet.warnings.add(format_args!(
                    "column {name} names other obligors, and each obligor defaults by itself; give --column parent={name} if they are its parents, or give --column label={name} if it is only a label"
                ));
            }
        }
    }

    fn add(&mut self, sheet: &mut Sheet, name: String, kept: &[usize]) {
        let row = self.names.len();
        let first = *self.places.entry(name.clone()).or_insert(row);
        for (own, &column) in self.columns.iter_mut().zip(kept) {
            let number =
                (own.holds_numbers && !sheet.cell(column).is_empty()).then(|| sheet.try_number(column));
            let text = number
                .as_ref()
                .and_then(|own| own.as_ref().ok())
                .map_or_else(|| composed(sheet.cell(column)), f64::to_string);
            if first == row {
                let fault = number.and_then(Result::err);
                own.faults.extend(
                    fault.map(|fault| (row, format!("in {}, {}", self.origin, sheet.at_cell(column, fault)))),
                );
                own.cells.push(text);
            } else if text != own.cells[first] {
                let problem = format!(
                    "{} differs from {} in an earlier row; keep one row",
                    quoted(&text),
                    quoted(&own.cells[first])
                );
                self.faults.entry(first).or_insert(format!(
                    "in {}, {}",
                    self.origin,
                    sheet.at_cell(column, problem)
                ));
            }
        }
        if first == row {
            self.spellings.add(&name, row);
            self.names.push(name);
        }
    }

    fn find_heads(&mut self, column: usize) {
        /// No group of companies has more levels, so a longer chain is a circle.
        const LEVELS: usize = 64;
        let (parents, origin) = (&self.columns[column].cells, &self.origin);
        let head = |row: usize| {
            let mut at = row;
            for _ in 0..LEVELS {
                let (name, parent) = (quoted(&self.names[at]), &parents[at]);
                match self.places.get(parent) {
                    _ if parent.is_empty() || *parent == self.names[at] => return Ok(at),
                    Some(&above) => at = above,
                    None => {
                        return Err(format!(
                            "in {origin}, the parent {} of {name} has no row; add one",
                            quoted(parent)
                        ));
                    }
                }
            }
            Err(format!(
                "in {origin}, the parents of {} run in a circle; leave the topmost without one",
                quoted(&self.names[row])
            ))
        };
        let heads = Vec::from_iter((0..parents.len()).map(head));
        for (row, head) in heads.into_iter().enumerate() {
            self.heads.push(*head.as_ref().unwrap_or(&row));
            self.faults.extend(head.err().map(|fault| (row, fault)));
        }
        if self.heads.iter().enumerate().all(|(row, &head)| row == head) {
            self.heads.clear();
        }
    }

    /// Every column as text, under the name that it is read by. All its obligors are needed, so all their faults count.
    pub fn into_columns(self, sheet: &mut Sheet) -> Vec<LabelColumn> {
        let mut faults = Vec::from_iter(self.faults);
        faults.sort();
        faults.into_iter().for_each(|fault| sheet.faults.add(fault.1));
        if self.columns.iter().all(|column| column.heading.member_of("factor").is_none()) {
            sheet.lacks(
                "a factor_<kind> column for each kind of factor",
                "name another heading with --column factor_sector=HEADING",
            );
        }
        let column = |Column { heading, cells, .. }: Column| {
            let is_known = heading.claim != Claim::None && heading.name != crate::heading::LABEL;
            LabelColumn { name: if is_known { heading.name } else { heading.text }, values: cells }
        };
        let obligors = LabelColumn { name: "obligor".to_owned(), values: self.names };
        // A rating that was chosen among the agencies' would win over any later change of theirs.
        let is_own = |own: &Column| {
            sheet.headings[..sheet.own_columns].iter().any(|heading| heading.text == own.heading.text)
        };
        [obligors].into_iter().chain(self.columns.into_iter().filter(is_own).map(column)).collect()
    }
}
