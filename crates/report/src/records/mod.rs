//! Writes one table as CSV, as Parquet or as a workbook.

mod parquet;

use self::parquet::Parquet;
use crate::rows::{inert, io_error};
use crate::wide::Cell;
use rust_xlsxwriter::{Format, XlsxError};
use std::io::{self, Write};

#[derive(Clone, Copy, PartialEq)]
pub enum TableFormat {
    Csv,
    Parquet,
    Workbook,
}

pub struct Column {
    pub name: String,
    /// Or else numbers.
    pub holds_text: bool,
}

pub trait Records {
    /// One cell for each column. Only a workbook has sheets.
    fn write(&mut self, sheet: &'static str, cells: &[Cell]) -> io::Result<()>;

    fn finish(self: Box<Self>) -> io::Result<()>;
}

/// Each cell under its column. It is quickest if they come in that order. One that has no column is left out.
pub fn placed<'a>(columns: &[Column], cells: impl Iterator<Item = (&'a str, Cell<'a>)>) -> Vec<Cell<'a>> {
    let (mut row, mut next) = (vec![Cell::Text(""); columns.len()], 0);
    for (name, cell) in cells.filter(|own| !matches!(own.1, Cell::Text(""))) {
        if let Some(place) = (next..columns.len()).chain(0..next).find(|&place| columns[place].name == name) {
            (row[place], next) = (cell, place + 1);
        }
    }
    row
}

pub fn open<'a>(
    out: impl Write + Send + 'a,
    format: TableFormat,
    columns: &'a [Column],
) -> io::Result<Box<dyn Records + 'a>> {
    Ok(match format {
        TableFormat::Csv => Box::new(Csv::new(out, columns)?),
        TableFormat::Parquet => Box::new(Parquet::new(Box::new(out), columns)?),
        TableFormat::Workbook => Box::new(Workbook {
            out: Box::new(out),
            columns,
            book: rust_xlsxwriter::Workbook::new(),
            sheets: Vec::new(),
        }),
    })
}

pub struct Csv<W: Write>(csv::Writer<W>);

impl<W: Write> Csv<W> {
    pub fn new(out: W, columns: &[Column]) -> io::Result<Self> {
        let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(out);
        writer
            .write_record(columns.iter().map(|column| inert(&column.name).into_owned()))
            .map_err(io_error)?;
        Ok(Self(writer))
    }
}

impl<W: Write> Records for Csv<W> {
    fn write(&mut self, _: &'static str, cells: &[Cell]) -> io::Result<()> {
        let mut digits = zmij::Buffer::new();
        for cell in cells {
            let written = match *cell {
                Cell::Text(text) => self.0.write_field(&*inert(text)),
                Cell::Number(value) => self.0.write_field(digits.format(value)),
            };
            written.map_err(io_error)?;
        }
        self.0.write_record(None::<&[u8]>).map_err(io_error)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.0.flush()
    }
}

struct Workbook<'a> {
    out: Box<dyn Write + Send + 'a>,
    columns: &'a [Column],
    book: rust_xlsxwriter::Workbook,
    /// Each with the rows that it has. A full one is continued on another.
    sheets: Vec<(&'static str, u32)>,
}

impl Workbook<'_> {
    /// Excel's own limits.
    const ROWS: u32 = 1 << 20;
    const CHARACTERS: usize = 32_767;

    fn write_row(&mut self, name: &'static str, cells: &[Cell]) -> Result<(), XlsxError> {
        let place = self
            .sheets
            .iter()
            .position(|own| own.0 == name && own.1 < Self::ROWS)
            .unwrap_or(self.sheets.len());
        if place == self.sheets.len() {
            let earlier = self.sheets.iter().filter(|own| own.0 == name).count();
            let sheet = self.book.add_worksheet_with_constant_memory()?;
            sheet
                .set_name(if earlier == 0 { name.to_owned() } else { format!("{name} {}", earlier + 1) })?
                .set_freeze_panes(1, 0)?;
            for (column, Column { name, .. }) in (0..).zip(self.columns) {
                sheet.set_column_width(column, name.len().clamp(12, 40) as f64 + 2.0)?;
                sheet.write_string_with_format(0, column, name, &Format::new().set_bold())?;
            }
            self.sheets.push((name, 1));
        }
        let (sheet, row) = (self.book.worksheet_from_index(place)?, self.sheets[place].1);
        for (column, cell) in (0..).zip(cells) {
            // A text is stored as one, so that it is never taken for a formula.
            match *cell {
                Cell::Text("") => {}
                Cell::Text(text) => {
                    _ = sheet.write_string(
                        row,
                        column,
                        &text[..text.floor_char_boundary(Self::CHARACTERS)],
                    )?
                }
                Cell::Number(value) => _ = sheet.write_number(row, column, value)?,
            }
        }
        self.sheets[place].1 += 1;
        Ok(())
    }
}

impl Records for Workbook<'_> {
    fn write(&mut self, sheet: &'static str, cells: &[Cell]) -> io::Result<()> {
        self.write_row(sheet, cells).map_err(io::Error::other)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.out.write_all(&self.book.save_to_buffer().map_err(io::Error::other)?)?;
        self.out.flush()
    }
}
