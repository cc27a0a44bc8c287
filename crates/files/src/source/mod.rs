//! The bytes of a file as rows of cells, whatever its format. The format is told from the content and
//! never from the name.

mod columns;
mod delimited;
mod encoding;
mod guard;
mod packed;
mod parquet;
mod workbook;
mod zones;

pub use encoding::Encoding;
pub use packed::unpacked;

use crate::{Meter, limits};
use bytes::Bytes;
use lossfold_api::v1::TableColumn;
use std::borrow::Cow;

/// How the text of an opaque cell starts if the rest is a date.
pub const STORED_DATE: &str = "a date, ";
/// How it ends if the day is that in UTC, and might be another where the file was written.
pub const NO_ZONE: &str = " UTC";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    /// Text, which may spell a number in any country's way.
    #[default]
    Text,
    /// A stored number, as Rust would print it.
    Number,
    /// A stored fraction that the spreadsheet shows as a percentage.
    Percent,
    /// Neither a number nor text. The cell's text says what it is.
    Opaque,
}

#[derive(Clone, Debug, Default)]
pub struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub kind: Kind,
}

impl<'a> Cell<'a> {
    #[inline]
    fn borrowed(text: &'a str) -> Self {
        Self { text: trimmed(text).into(), kind: Kind::Text }
    }

    fn owned(text: &str) -> Self {
        Self { text: trimmed(text).to_owned().into(), kind: Kind::Text }
    }

    fn stored(value: impl ToString, kind: Kind) -> Self {
        Self { text: value.to_string().into(), kind }
    }
}

/// Without the spaces, padding and invisible marks that exports leave around a value.
#[inline]
fn trimmed(text: &str) -> &str {
    match text.as_bytes() {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        [only] if only.is_ascii_graphic() => text,
        _ => text.trim_matches(|c: char| {
            c.is_whitespace()
                || matches!(c, '\0' | '\u{1a}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        }),
    }
}

#[derive(Clone, Debug, Default)]
pub struct Row<'a> {
    /// Where an editor or a spreadsheet shows the row, counted from 1.
    pub line: usize,
    pub cells: Vec<Cell<'a>>,
}

impl Row<'_> {
    pub fn texts(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator + Clone {
        self.cells.iter().map(|cell| &*cell.text)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.texts().all(str::is_empty)
    }
}

pub trait Rows<'a> {
    /// Overwrites `row` with the next one, and says whether there was one.
    fn next(&mut self, row: &mut Row<'a>) -> Result<bool, String>;

    /// About how many rows of this width are left, or 0 if that is not known.
    fn left(&self, _columns: usize) -> usize {
        0
    }
}

/// Where in a file a table may be.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Separator(u8),
    /// The sheet with this index, or the one table of a Parquet file or of a caller.
    Grid(usize),
}

impl Layout {
    pub const COMMAS: Self = Self::Separator(b',');
}

pub enum Source<'a> {
    Text(Cow<'a, str>),
    Workbook(Box<workbook::Workbook<'a>>),
    Parquet(parquet::Table),
    Columns(&'a [TableColumn]),
}

impl<'a> Source<'a> {
    /// `sheet` is the sheet that was asked for, and `sheet_flag` the way to ask for one.
    pub fn open(
        bytes: &'a Bytes,
        encoding: Option<Encoding>,
        sheet: Option<&str>,
        sheet_flag: &str,
        meter: &Meter,
    ) -> Result<Self, String> {
        match (&bytes[..], sheet) {
            ([b'P', b'K', 3, 4, ..], _) => {
                Ok(Self::Workbook(Box::new(workbook::Workbook::open(bytes, sheet, sheet_flag, meter)?)))
            }
            ([0xd0, 0xcf, 0x11, 0xe0, ..], _) => {
                Err("this is an old Excel file or one with a password; save it as .xlsx with none".to_owned())
            }
            ([0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..], _) => {
                let remedy = "unpack it, or pipe it in and give - as its name";
                Err(format!("the file is compressed twice or with Zstandard; {remedy}"))
            }
            (_, Some(_)) => Err(format!("the file is no workbook and has no sheets; leave out {sheet_flag}")),
            // In text that starts with these letters, no control character follows.
            ([b'P', b'A', b'R', b'1', 0x15, ..], _)
            | ([b'P', b'A', b'R', b'1', .., 0, b'P', b'A', b'R', b'1'], _) => {
                parquet::Table::open(bytes.clone(), meter).map(Self::Parquet)
            }
            _ => Self::text(bytes, encoding, meter),
        }
    }

    fn text(bytes: &'a Bytes, encoding: Option<Encoding>, meter: &Meter) -> Result<Self, String> {
        meter.take(bytes.len() as u64)?;
        let text = encoding::decode(bytes, encoding)?;
        let (start, end) = (text.trim_start(), text.trim_end());
        if start.starts_with("<?xml") || (start.starts_with('<') && end.ends_with('>') && end.contains("</"))
        {
            let remedy = "open it in a spreadsheet and save it as CSV or .xlsx";
            return Err(format!("the file is XML or HTML, whatever its name; {remedy}"));
        }
        Ok(Self::Text(text))
    }

    /// The layouts that the file may have, the likeliest first.
    pub fn layouts(&self) -> Vec<Layout> {
        match self {
            Self::Text(_) => b",;\t|".map(Layout::Separator).to_vec(),
            Self::Workbook(workbook) => (0..workbook.sheets.len()).map(Layout::Grid).collect(),
            Self::Parquet(_) | Self::Columns(_) => vec![Layout::Grid(0)],
        }
    }

    /// The sheets that are still to be chosen from.
    pub fn sheets(&self) -> &[String] {
        if let Self::Workbook(workbook) = self { &workbook.sheets } else { &[] }
    }

    /// All rows from the top, in one of the file's own layouts.
    pub fn rows<'s>(&'s mut self, layout: Layout) -> Result<Box<dyn Rows<'s> + 's>, String> {
        match (self, layout) {
            (Self::Text(text), Layout::Separator(byte)) => Ok(Box::new(delimited::Lines::new(text, byte))),
            (Self::Workbook(workbook), Layout::Grid(sheet)) => workbook.rows(sheet),
            (Self::Parquet(table), Layout::Grid(_)) => Ok(Box::new(table.rows())),
            (Self::Columns(columns), Layout::Grid(_)) => Ok(Box::new(columns::Records::new(columns))),
            _ => unreachable!("the layout is not one of this file's"),
        }
    }
}

/// Counts the text that a packed file gives. One long string that every row shares packs very well.
#[derive(Default)]
struct Unpacked(u64);

impl Unpacked {
    fn count(&mut self, cell: &Cell) -> Result<(), String> {
        self.0 += cell.text.len() as u64 + 1;
        if self.0 > limits::FILE_BYTES {
            return Err(format!(
                "the cells unpack to more than the limit of {} GiB; leave out the columns that are not needed",
                limits::FILE_BYTES >> 30
            ));
        }
        Ok(())
    }
}

fn too_wide(line: usize) -> String {
    format!(
        "line {line} has more than the limit of {} cells; leave out the columns that are not needed",
        limits::COLUMNS
    )
}
