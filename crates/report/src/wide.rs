//! CSV whose rows are of several kinds, each with only some of the columns.

use crate::records::{self, Column, Csv, Records};
use std::io::{self, Write};

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Text(&'a str),
    Number(f64),
}

impl<'a> From<&'a str> for Cell<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text)
    }
}

impl From<f64> for Cell<'_> {
    fn from(value: f64) -> Self {
        Self::Number(value)
    }
}

impl From<Option<f64>> for Cell<'_> {
    fn from(value: Option<f64>) -> Self {
        value.map_or(Self::Text(""), Self::Number)
    }
}

pub struct Wide<W: Write> {
    csv: Box<Csv<W>>,
    columns: Vec<Column>,
}

impl<W: Write> Wide<W> {
    pub fn new(out: W, names: &[&str]) -> io::Result<Self> {
        let columns =
            Vec::from_iter(names.iter().map(|&name| Column { name: name.to_owned(), holds_text: true }));
        Ok(Self { csv: Csv::new(out, &columns)?.into(), columns })
    }

    /// The columns that are left out stay empty.
    pub fn write<'a>(&mut self, cells: impl IntoIterator<Item = (&'a str, Cell<'a>)>) -> io::Result<()> {
        self.csv.write("", &records::placed(&self.columns, cells.into_iter()))
    }

    pub fn finish(self) -> io::Result<()> {
        self.csv.finish()
    }
}
