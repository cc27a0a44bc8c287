//! A table as headings and rows of cells, with the faults found in them. Every kind of file is read
//! through it.

mod faults;

use crate::asides::{self, Aside};
use crate::bad_rows::BadRows;
use crate::extract::Codes;
use crate::heading::{Claim, Heading, Names, Renaming, same};
use crate::notation::{Notation, NumberColumn, Quantity};
use crate::remarks::{Listing, listed, quoted};
use crate::source::{Cell, Kind, Layout, Row, Rows};
use crate::top::Top;
use crate::unit::Unit;
use crate::{Meter, limits};
use std::collections::HashMap;
use std::sync::Arc;
use unicode_normalization::UnicodeNormalization;

pub struct Sheet<'a> {
    rows: Box<dyn Rows<'a> + 'a>,
    layout: Layout,
    is_in_memory: bool,
    renamings: Vec<Renaming>,
    meter: Meter,
    /// The memory of the rows that the meter has not been told of.
    unmetered: usize,
    titles: Vec<Row<'a>>,
    pub headings: Vec<Heading>,
    /// How many of those the file has. The rest were added, and their cells come from other tables.
    pub own_columns: usize,
    /// The columns whose codes stand for other texts.
    pub codes: Vec<(usize, Arc<Codes>)>,
    /// The row of units, if there is one.
    pub units: Vec<String>,
    /// The empty columns to the left of the table.
    pub margin: usize,
    /// The columns up to the last one that has a heading.
    width: usize,
    /// For each column, what it holds if that is numbers.
    numbers: Vec<Option<NumberColumn>>,
    /// The column whose cell names a row in messages.
    pub id_column: Option<usize>,
    row: Row<'a>,
    /// The current row, counted from 1 as the service counts: only rows of data.
    pub count: usize,
    /// If the current row is one that is read again: its place in the message.
    repeat: Option<usize>,
    /// For each row that was read again: its place in the message, and its number in the file.
    repeats: Vec<(usize, usize)>,
    /// The quoted heading of the column that gave the amounts their signs.
    pub signed_by: Option<String>,
    /// With this, the faults of single rows go here and refuse nothing.
    pub bad_rows: Option<BadRows>,
    /// Whether the current row has a fault that all its others would follow from.
    pub is_ruined: bool,
    pub notation: Notation,
    /// The first number that only the decimal mark can settle.
    /// With the path of its cell.
    doubt: Option<(String, String)>,
    /// Whether a row with one text and nothing else is a subheading.
    pub is_subheading: fn(&Sheet, &str) -> bool,
    /// The paths in the message of those columns that have another name there.
    pub paths: HashMap<usize, String>,
    pub faults: Listing,
    /// What would have changed the figure, had it been meant so.
    pub warnings: Listing,
    pub notes: Listing,
}

/// A row that can be read again.
pub struct Saved<'a>(Row<'a>, usize);

/// A column that is a label unless a row has a use for it. So nothing in it is a fault until it is read.
pub struct Optional {
    pub column: usize,
    unit: Unit,
}

impl<'a> Sheet<'a> {
    pub fn new(
        mut rows: Box<dyn Rows<'a> + 'a>,
        top: &Top,
        renamings: &[Renaming],
        notation: Notation,
        meter: &Meter,
    ) -> Result<Self, String> {
        let (mut titles, mut row) = (Vec::new(), Row::default());
        while titles.len() <= top.titles && rows.next(&mut row)? {
            titles.extend((top.is_in_memory || !row.is_empty()).then(|| row.clone()));
        }
        let header = titles.pop().unwrap_or_default();
        Ok(Self {
            rows,
            layout: top.layout,
            is_in_memory: top.is_in_memory,
            renamings: renamings.to_vec(),
            meter: meter.clone(),
            unmetered: 0,
            titles,
            units: Vec::new(),
            margin: top.margin,
            headings: header.texts().map(|text| Heading::new(&composed(text), renamings)).collect(),
            width: header.texts().rposition(|text| !text.is_empty()).map_or(0, |last| last + 1),
            numbers: vec![None; header.cells.len()],
            own_columns: header.cells.len(),
            codes: Vec::new(),
            repeat: None,
            repeats: Vec::new(),
            signed_by: None,
            bad_rows: None,
            is_ruined: false,
            id_column: None,
            row,
            count: 0,
            notation,
            doubt: None,
            is_subheading: |_, _| false,
            paths: HashMap::new(),
            faults: Listing::default(),
            warnings: Listing::default(),
            notes: Listing::default(),
        })
    }

    /// The column that has the best claim to this name.
    pub fn column(&mut self, name: &str) -> Option<usize> {
        let named = self.headings.iter().enumerate().filter(|(_, heading)| same(&heading.name, name));
        let best = named.clone().map(|(_, heading)| heading.claim).max()?;
        let mut claimants = named.filter(|(_, heading)| heading.claim == best);
        let (column, heading) = claimants.next()?;
        if let Some((_, rival)) = claimants.next() {
            self.faults.add(format_args!(
                "column {} is there twice, as {} and {}; keep one, or choose with --column {0}=HEADING",
                name.escape_debug(),
                quoted(&heading.text),
                quoted(&rival.text)
            ));
        } else if best == Claim::Alias {
            self.notes.add(format_args!("column {} is read as {name}", quoted(&heading.text)));
        } else if let (Claim::Renamed, Some(power @ ..0)) = (best, heading.unit.power) {
            self.notes.add(format_args!(
                "by its heading, column {} is in units of 1e{power}",
                quoted(&heading.text)
            ));
        }
        Some(column)
    }

    /// The same column, with no remark on it.
    pub fn find(&self, name: &str) -> Option<usize> {
        let named = self.headings.iter().enumerate().filter(|(_, heading)| same(&heading.name, name));
        named.rev().max_by_key(|(_, heading)| heading.claim).map(|own| own.0)
    }

    /// The column that the user has given this name, or else one that has it and no other.
    pub fn optional(&self, names: Names) -> Option<Optional> {
        let own = |(column, heading): (usize, &Heading)| {
            let heading = match heading.claim {
                Claim::None => Heading::among(&heading.text, &[], &[names]),
                _ => heading.clone(),
            };
            (heading.name == names.0).then_some((heading.claim, Optional { column, unit: heading.unit }))
        };
        self.headings.iter().enumerate().rev().filter_map(own).max_by_key(|own| own.0).map(|own| own.1)
    }

    /// A cell of such a column, and whether it was written as a percentage or the like.
    pub fn optional_number(
        &mut self,
        optional: &Optional,
        quantity: Quantity,
    ) -> Result<(f64, bool), String> {
        let (cell, mut numbers) =
            (&self.row.cells[optional.column], NumberColumn { quantity, unit: optional.unit.clone() });
        if let Some(problem) = quantity.objects_to(&numbers.unit) {
            return Err(format!("by its heading, the column {problem}"));
        } else if let Some(value) = self.notation.read_plain(cell, &numbers) {
            return Ok((value, false));
        }
        let is_rate = numbers.unit.power.is_some() || cell.kind == Kind::Percent || cell.text.ends_with('%');
        let value = self.notation.read(cell, &mut numbers);
        self.keep_doubt(optional.column);
        Ok((value?, is_rate))
    }

    /// Adds a column whose cells are empty until they are [set](Self::set_cell).
    pub fn add_column(&mut self, heading: Heading) -> usize {
        self.headings.push(heading);
        self.numbers.push(None);
        self.headings.len() - 1
    }

    #[inline]
    pub fn set_cell(&mut self, column: usize, text: &str, kind: Kind) {
        self.row.cells[column] = Cell { text: text.to_owned().into(), kind };
    }

    /// Whether the numbers of a column are in percent or the like.
    pub fn is_in_rates(&self, column: usize) -> bool {
        self.numbers[column].as_ref().is_some_and(|numbers| numbers.unit.power.is_some())
    }

    pub fn save(&self) -> Saved<'a> {
        Saved(self.row.clone(), self.count)
    }

    /// After the last row: makes an earlier one the current row, which has this place in the message.
    pub fn repeat(&mut self, Saved(row, count): &Saved<'a>, place: usize) -> Result<(), String> {
        self.row.clone_from(row);
        (self.count, self.repeat, self.is_ruined) = (*count, Some(place), false);
        self.repeats.push((place, *count));
        if let Some(bad) = &mut self.bad_rows {
            bad.note_line(place, row.line);
        }
        self.meter_row()
    }

    /// Reports that something is missing, with the headings that there are.
    pub fn lacks(&mut self, what: &str, remedy: &str) {
        let (line, found) =
            (self.row.line, listed(self.headings[..self.own_columns].iter().map(|heading| &*heading.text)));
        // The flag that the remedy asks for may have been given, with a heading that the file lacks.
        let is_in_vain = |renaming: &&Renaming| {
            remedy.contains(&format!("--column {}=", renaming.name))
                && !self.headings.iter().any(|heading| renaming.fits(&heading.text))
        };
        let remedy = self.renamings.iter().find(is_in_vain).map_or(remedy.to_owned(), |renaming| {
            format!("none is spelt {}, which was given for {}", quoted(&renaming.heading), renaming.name)
        });
        self.faults
            .add(format_args!("the file needs {what}, and line {line} has the headings {found}; {remedy}"));
    }

    /// Declares that a column holds numbers. All are declared before the first row is read.
    pub fn expect_numbers(&mut self, column: usize, quantity: Quantity) {
        let Heading { text, unit, .. } = &self.headings[column];
        if let Some(problem) = quantity.objects_to(unit) {
            self.faults.add(format_args!("by its heading, column {} {problem}", quoted(text)));
        }
        self.numbers[column] = Some(NumberColumn { quantity, unit: unit.clone() });
    }

    pub fn number_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.numbers.len()).filter(|&column| self.numbers[column].is_some())
    }

    /// The unit of a column of numbers, as far as the file has shown it.
    pub fn unit(&self, column: usize) -> Unit {
        self.numbers[column].as_ref().map(|numbers| numbers.unit.clone()).unwrap_or_default()
    }

    /// About how many rows are left, or 0 if that is not known.
    pub fn rows_left(&self) -> usize {
        self.rows.left(self.width).min(limits::ROWS)
    }

    /// Moves to the next row of data. Empty rows, a row of units, repeated headings and asides are passed over.
    pub fn advance(&mut self) -> bool {
        let (mut is_apart, mut line) = (false, self.row.line);
        loop {
            let more = self.rows.next(&mut self.row).and_then(|more| self.meter_row().map(|()| more));
            // A workbook has no rows where a text file has empty ones.
            is_apart |=
                self.is_saved_grid() && self.row.line > std::mem::replace(&mut line, self.row.line) + 1;
            match more {
                Ok(true) if self.row.is_empty() => {
                    is_apart = true;
                    if self.is_in_memory {
                        self.warnings.add(format_args!(
                            "the row after row {} is empty, and is neither read nor counted",
                            self.count
                        ));
                    }
                }
                Ok(true) if self.repeats_headings() || self.is_aside(is_apart) => {}
                Ok(true) if self.count == limits::ROWS => {
                    self.faults.add(format_args!(
                        "the file has more than the limit of {} rows; split it",
                        self.count
                    ));
                    return false;
                }
                Ok(true) => {
                    (self.count, self.is_ruined) = (self.count + 1, false);
                    if let Some(bad) = &mut self.bad_rows {
                        bad.unfit = None;
                        bad.note_line(self.count - 1, self.row.line);
                    }
                    if self.fit_row() {
                        self.row.cells.resize(self.headings.len(), Cell::default());
                        if self.count > 1 || !self.take_units() {
                            self.translate_codes();
                            return true;
                        }
                        self.count = 0;
                    }
                }
                end => {
                    end.err().into_iter().for_each(|fault| self.faults.add(fault));
                    return false;
                }
            }
        }
    }

    #[inline]
    fn translate_codes(&mut self) {
        for (column, codes) in &self.codes {
            let cell = &mut self.row.cells[*column];
            if let Some(text) = codes.get(&*cell.text) {
                *cell = Cell { text: text.clone().into(), kind: Kind::Text };
            }
        }
    }

    #[inline]
    fn meter_row(&mut self) -> Result<(), String> {
        /// What a cell takes beside its text, and the memory of which the meter is told at once.
        const CELL_BYTES: usize = 48;
        const STEP: usize = 1 << 18;
        if self.meter.is_on() {
            self.unmetered += self.row.texts().map(|text| text.len() + CELL_BYTES).sum::<usize>();
            if self.unmetered >= STEP {
                return self.meter.take(std::mem::take(&mut self.unmetered) as u64);
            }
        }
        Ok(())
    }

    /// Tells the meter of memory that is about to be taken for other than rows.
    pub fn foresee(&self, bytes: usize) -> Result<(), String> {
        self.meter.take(bytes as u64)
    }

    /// Whether the row is a footnote or a subheading. The user is then told that it is left out.
    #[inline]
    fn is_aside(&mut self, is_apart: bool) -> bool {
        let Some(aside) = asides::kind(&self.row, self.own_columns, is_apart) else { return false };
        let text = self.row.texts().find(|text| !text.is_empty()).unwrap_or_default();
        let (line, shown) = (self.row.line, quoted(text));
        match aside {
            Aside::Footnote => self.notes.add(format_args!("line {line} ({shown}) has no numbers, and is left out")),
            Aside::Subheading if (self.is_subheading)(self, text) => self.warnings.add(format_args!(
                "line {line} holds nothing but {shown}, and is left out as a subheading; give it its numbers if it is a row of the table"
            )),
            Aside::Subheading => return false,
        }
        true
    }

    #[inline]
    fn repeats_headings(&self) -> bool {
        self.row.cells.len() >= self.width
            && self.row.texts().zip(&self.headings).all(|(text, heading)| text == heading.text)
    }

    /// Gives the row one cell per heading. Among commas, a cell too many is most likely half a number.
    #[inline]
    fn fit_row(&mut self) -> bool {
        let (cells, columns) = (self.row.cells.len(), self.own_columns);
        if cells == columns && cells == self.width {
            return true;
        }
        let spare_are_empty = self.row.texts().skip(self.width).all(str::is_empty);
        let fits = match self.layout {
            Layout::Grid(_) => true,
            Layout::COMMAS => (cells == columns || cells == self.width) && spare_are_empty,
            Layout::Separator(_) => cells == columns || (cells >= self.width && spare_are_empty),
        };
        if !fits {
            let remedy = if cells < self.width {
                "remove any notes below the table"
            } else {
                "quote cells that hold the separator"
            };
            let (place, width) = (self.place(), self.width);
            let problem = format!(
                "has {cells} cells and there are {width} headings; give one cell per heading, and {remedy}"
            );
            if let Some(bad) = &mut self.bad_rows {
                bad.add(self.count - 1, &format!("the row {problem}"));
                bad.unfit = Some(self.row.texts().map(str::to_owned).collect());
                self.is_ruined = true;
                // Any cell may be under the wrong heading. The id only helps to find the row.
                let others =
                    self.row.cells.iter_mut().enumerate().filter(|own| Some(own.0) != self.id_column);
                others.for_each(|own| *own.1 = Cell::default());
                return true;
            }
            self.faults.add(format_args!("{place} {problem}"));
        }
        self.row.cells.resize(columns, Cell::default());
        fits
    }

    /// Takes the row as one of units, if it states some and has nothing else where numbers belong.
    fn take_units(&mut self) -> bool {
        let unit_in = |column| Unit::of(self.cell(column)).filter(|_| self.cell(column) != "000");
        let units = self.number_columns().map(|column| Some((column, unit_in(column)?)));
        let Some(units) = units.collect::<Option<Vec<_>>>() else { return false };
        if units.iter().all(|(_, unit)| *unit == Unit::default()) && !asides::is_rule(&self.row) {
            return false;
        }
        for (column, unit) in units {
            let Some(numbers) = &mut self.numbers[column] else { continue };
            let problem = numbers.quantity.objects_to(&unit);
            match numbers.unit.with(&unit).filter(|_| problem.is_none()) {
                Some(both) => numbers.unit = both,
                None => self.faults.add(format_args!(
                    "line {}, column {}: the unit {} {}",
                    self.row.line,
                    quoted(&self.headings[column].text),
                    quoted(&self.row.cells[column].text),
                    problem.unwrap_or("is not that of the heading; state one")
                )),
            }
        }
        self.keep_units();
        true
    }

    /// Notes the current row as the row of units.
    pub fn keep_units(&mut self) {
        self.units = self.row.texts().map(str::to_owned).collect();
    }

    #[inline]
    pub fn cell(&self, column: usize) -> &str {
        &self.row.cells[column].text
    }

    /// Whether it is in a workbook or a Parquet file.
    pub fn is_saved_grid(&self) -> bool {
        matches!(self.layout, Layout::Grid(_)) && !self.is_in_memory
    }

    pub fn row(&self) -> &Row<'a> {
        &self.row
    }

    pub fn is_opaque(&self, column: usize) -> bool {
        self.row.cells[column].kind == Kind::Opaque
    }

    /// A cell that is kept as text. An accent is one character and a space is a space, however they were stored.
    #[inline]
    pub fn text(&mut self, column: usize) -> String {
        if self.is_opaque(column) {
            self.cell_fault(column, format!("the cell holds {}; give text", self.cell(column)));
        }
        composed(self.cell(column))
    }

    /// A cell of a column that was declared to hold numbers.
    pub fn try_number(&mut self, column: usize) -> Result<f64, String> {
        let numbers = self.numbers[column].as_mut().expect("the column was declared to hold numbers");
        let value = self.notation.read(&self.row.cells[column], numbers);
        self.keep_doubt(column);
        value
    }

    fn keep_doubt(&mut self, column: usize) {
        if self.notation.doubt.is_some() && self.doubt.is_none() {
            self.doubt =
                self.notation.doubt.take().map(|doubt| (self.path_of(column), self.at_cell(column, doubt)));
        }
    }

    /// A cell that is no number is a fault, and reads as NaN.
    #[inline(always)]
    pub fn number(&mut self, column: usize) -> f64 {
        let plain = self.numbers[column]
            .as_ref()
            .and_then(|numbers| self.notation.read_plain(&self.row.cells[column], numbers));
        plain.unwrap_or_else(|| self.dressed_number(column))
    }

    /// For a column that no figure needs: a cell that is no number reads as NaN, and is no fault.
    pub fn any_number(&mut self, column: usize) -> f64 {
        let numbers = self.numbers[column].as_mut().expect("the column was declared to hold numbers");
        let cell = &self.row.cells[column];
        let value =
            self.notation.read_plain(cell, numbers).or_else(|| self.notation.read(cell, numbers).ok());
        self.notation.doubt = None;
        value.unwrap_or(f64::NAN)
    }

    #[cold]
    fn dressed_number(&mut self, column: usize) -> f64 {
        self.try_number(column).unwrap_or_else(|problem| {
            self.cell_fault(column, problem);
            f64::NAN
        })
    }
}

#[inline]
pub fn composed(text: &str) -> String {
    const NO_BREAK: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];
    if text.is_ascii() {
        text.to_owned()
    } else {
        text.nfc().map(|c| if NO_BREAK.contains(&c) { ' ' } else { c }).collect()
    }
}
