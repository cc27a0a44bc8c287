//! A CSV file as headings and rows of cells, with the faults found in them.

use crate::Error;
use csv::{ErrorKind, StringRecord};
use std::fmt::Display;
use std::fs::File;
use std::path::{Path, PathBuf};

/// Faults that are listed. The rest are counted.
const LISTED: usize = 10;

pub struct Sheet {
    path: PathBuf,
    reader: csv::Reader<File>,
    pub headings: Vec<String>,
    /// The column whose cell names a row in messages.
    pub id_column: Option<usize>,
    record: StringRecord,
    /// The current row, counted from 1 below the headings.
    row: usize,
    faults: Vec<String>,
    unlisted: usize,
}

/// A user's text inside a message: quoted, escaped and cut short.
pub fn quoted(text: &str) -> String {
    text.char_indices()
        .nth(48)
        .map_or_else(|| format!("{text:?}"), |(cut, _)| format!("{:?}...", &text[..cut]))
}

impl Sheet {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let refuse = |fault: String| Error { path: path.to_owned(), faults: vec![fault] };
        let file = File::open(path)
            .map_err(|error| refuse(format!("cannot open the file: {error}; check its path")))?;
        let mut reader = csv::ReaderBuilder::new().flexible(true).buffer_capacity(1 << 16).from_reader(file);
        let headings = reader
            .headers()
            .map_err(|error| refuse(unreadable(&error)))?
            .iter()
            .map(|heading| heading.trim().to_owned())
            .collect();
        Ok(Self {
            path: path.to_owned(),
            reader,
            headings,
            id_column: None,
            record: StringRecord::new(),
            row: 0,
            faults: Vec::new(),
            unlisted: 0,
        })
    }

    /// The column with this heading, in any letter case.
    pub fn column(&mut self, heading: &str) -> Option<usize> {
        let matching: Vec<usize> = (0..self.headings.len())
            .filter(|&column| self.headings[column].eq_ignore_ascii_case(heading))
            .collect();
        if matching.len() > 1 {
            self.fault(format_args!("column {} is there twice; keep one", quoted(heading)));
        }
        matching.first().copied()
    }

    /// Reports that a column is missing, with those that there are.
    pub fn lacks(&mut self, what: &str) {
        let found: Vec<String> = self.headings.iter().take(12).map(|heading| quoted(heading)).collect();
        self.fault(format_args!(
            "the file needs {what}, separated by commas; its first row has [{}]",
            found.join(", ")
        ));
    }

    /// Moves to the next row that has a cell for every heading. Rows of empty cells do not count.
    pub fn advance(&mut self) -> bool {
        loop {
            match self.reader.read_record(&mut self.record) {
                Ok(true) if self.record.as_slice().trim_ascii().is_empty() => {}
                Ok(true) => {
                    self.row += 1;
                    let (row, cells, columns) = (self.row, self.record.len(), self.headings.len());
                    if cells == columns {
                        return true;
                    }
                    self.fault(format_args!("row {row} has {cells} cells and there are {columns} headings; give one cell per heading, and quote cells that hold a comma"));
                }
                Ok(false) => return false,
                Err(error) => {
                    self.fault(unreadable(&error));
                    return false;
                }
            }
        }
    }

    pub fn text(&self, column: usize) -> &str {
        self.record[column].trim_ascii()
    }

    /// A cell that is no number is a fault, and reads as NaN.
    pub fn number(&mut self, column: usize) -> f64 {
        self.text(column).parse().unwrap_or_else(|_| {
            let problem = match self.text(column) {
                "" => "the cell is empty; give a number".to_owned(),
                text => format!("{} is not a number; write it like 1234.5 or 1e-4", quoted(text)),
            };
            self.cell_fault(column, problem);
            f64::NAN
        })
    }

    pub fn cell_fault(&mut self, column: usize, problem: impl Display) {
        let id = self.id_column.map_or_else(String::new, |id| format!(" (id {})", quoted(self.text(id))));
        self.fault(format!(
            "row {}{id}, column {}: {problem}",
            self.row,
            self.headings[column].escape_debug()
        ));
    }

    pub fn fault(&mut self, fault: impl Display) {
        if self.faults.len() < LISTED { self.faults.push(fault.to_string()) } else { self.unlisted += 1 }
    }

    /// Stops here if anything is wrong.
    pub fn check(&mut self) -> Result<(), Error> {
        if self.unlisted > 0 {
            self.faults.push(format!("and {} more faults", self.unlisted));
        }
        if self.faults.is_empty() {
            Ok(())
        } else {
            Err(Error { path: self.path.clone(), faults: std::mem::take(&mut self.faults) })
        }
    }
}

fn unreadable(error: &csv::Error) -> String {
    match error.kind() {
        ErrorKind::Utf8 { pos, .. } => format!(
            "line {} is not UTF-8 text; save the file as CSV in UTF-8",
            pos.as_ref().map_or(1, csv::Position::line)
        ),
        _ => format!("cannot read the file: {error}"),
    }
}
