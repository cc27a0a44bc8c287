//! One sheet of an xlsx workbook.

use super::guard::{self, guarded};
use super::{Cell, Kind, Row, Rows, Unpacked, too_wide};
use crate::heading::same;
use crate::remarks::{listed, quoted};
use crate::{Meter, limits};
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxCellReader};
use std::io::{self, Cursor, Read};

const FORMAT: &str = "xlsx workbook";

fn damaged(cause: impl ToString) -> String {
    guard::damaged(FORMAT, cause)
}

pub struct Workbook<'a> {
    file: Xlsx<Cursor<&'a [u8]>>,
    /// The sheet that was asked for, or else the visible ones.
    pub sheets: Vec<String>,
}

impl<'a> Workbook<'a> {
    pub fn open(bytes: &'a [u8], wanted: Option<&str>, flag: &str, meter: &Meter) -> Result<Self, String> {
        let file = guarded(FORMAT, || {
            // The texts that cells share are held whole.
            meter.take(check_size(bytes, limits::WORKBOOK_BYTES)?)?;
            Xlsx::new(Cursor::new(bytes)).map_err(damaged)
        })?;
        let all = file.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
        let fitting = all.clone().filter(|sheet| match wanted {
            Some(wanted) => same(wanted.trim(), sheet.name.trim()),
            None => sheet.visible == SheetVisible::Visible,
        });
        let sheets: Vec<String> = fitting.map(|sheet| sheet.name.clone()).collect();
        if sheets.is_empty() {
            let (wanted, names) =
                (wanted.map_or("that is visible".to_owned(), quoted), listed(all.map(|sheet| &*sheet.name)));
            return Err(format!("there is no sheet {wanted}; give {flag} with one of {names}"));
        }
        Ok(Self { file, sheets })
    }

    pub fn rows<'s>(&'s mut self, sheet: usize) -> Result<Box<dyn Rows<'s> + 's>, String> {
        let cells =
            guarded(FORMAT, || self.file.worksheet_cells_reader(&self.sheets[sheet]).map_err(damaged))?;
        let formats = cells.styles().iter().map(|style| style.number_format.as_ref());
        let percent =
            formats.map(|format| format.is_some_and(|format| shows_percent(&format.format_code))).collect();
        Ok(Box::new(Cells { cells, percent, ahead: None, ended: false, unpacked: Unpacked::default() }))
    }
}

/// Unpacks every part, since the sizes that an archive states need not be true, and returns their size.
fn check_size(bytes: &[u8], limit: u64) -> Result<u64, String> {
    let (mut archive, mut left) = (zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?, limit);
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(damaged)?;
        let size = match part.size() {
            stated if stated > left => stated,
            _ => io::copy(&mut part.take(left + 1), &mut io::sink()).map_err(damaged)?,
        };
        left = left.checked_sub(size).ok_or_else(|| {
            format!(
                "the workbook unpacks to more than the limit of {} MiB; save the sheet as CSV",
                limit >> 20
            )
        })?;
    }
    Ok(limit - left)
}

/// Whether a number format multiplies by 100. A quoted or escaped percent sign is only decoration.
fn shows_percent(format: &str) -> bool {
    let (mut quoted, mut chars) = (false, format.chars());
    while let Some(c) = chars.next() {
        match c {
            '"' => quoted = !quoted,
            '\\' | '_' | '*' if !quoted => drop(chars.next()),
            '%' if !quoted => return true,
            _ => {}
        }
    }
    false
}

/// A cell with its line and column.
type Placed<'a> = (usize, usize, Cell<'a>);

struct Cells<'s, 'a> {
    cells: XlsxCellReader<'s, Cursor<&'a [u8]>>,
    /// For each style, whether it shows a percentage.
    percent: Vec<bool>,
    /// The first cell of the next row.
    ahead: Option<Placed<'s>>,
    ended: bool,
    unpacked: Unpacked,
}

impl<'s> Cells<'s, '_> {
    /// The next cell that is not empty.
    fn next_cell(&mut self) -> Result<Option<Placed<'s>>, String> {
        while !self.ended {
            let Some((found, style)) = self.cells.next_cell_with_style_id().map_err(damaged)? else {
                self.ended = true;
                break;
            };
            let kind = if self.percent.get(style) == Some(&true) { Kind::Percent } else { Kind::Number };
            let cell = match found.get_value() {
                DataRef::Empty => continue,
                DataRef::Int(value) => Cell::stored(value, kind),
                DataRef::Float(value) => Cell::stored(value, kind),
                DataRef::SharedString(text) => Cell::borrowed(text),
                DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
                    Cell::owned(text)
                }
                DataRef::Bool(value) => Cell::stored(value, Kind::Text),
                DataRef::Error(error) => Cell::stored(error, Kind::Text),
                DataRef::DateTime(moment) => {
                    let (year, month, day, ..) = moment.to_ymd_hms_milli();
                    Cell::stored(format_args!("{year:04}-{month:02}-{day:02}"), Kind::Text)
                }
            };
            let (row, column) = found.get_position();
            return Ok(Some((row as usize + 1, column as usize, cell)));
        }
        Ok(None)
    }
}

impl<'s> Rows<'s> for Cells<'s, '_> {
    fn next(&mut self, row: &mut Row<'s>) -> Result<bool, String> {
        row.cells.clear();
        guarded(FORMAT, || {
            while let Some((line, column, cell)) =
                self.ahead.take().map_or_else(|| self.next_cell(), |cell| Ok(Some(cell)))?
            {
                if !row.cells.is_empty() && line > row.line {
                    self.ahead = Some((line, column, cell));
                    break;
                } else if !row.cells.is_empty() && (line < row.line || column < row.cells.len()) {
                    return Err(damaged(format_args!("the cells of line {line} are out of order")));
                } else if column >= limits::COLUMNS {
                    return Err(too_wide(line));
                }
                row.line = line;
                row.cells.resize(column, Cell::default());
                row.cells.push(cell);
            }
            row.cells.iter().try_for_each(|cell| self.unpacked.count(cell))?;
            Ok(!row.cells.is_empty())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn the_unpacked_size_is_limited_whatever_the_archive_states() {
        let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for name in ["a.xml", "b.xml"] {
            archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
            archive.write_all(&vec![b' '; 1 << 20]).unwrap();
        }
        let mut bytes = archive.finish().unwrap().into_inner();
        assert_eq!(check_size(&bytes, 2 << 20), Ok(2 << 20));
        assert!(check_size(&bytes, 1 << 20).unwrap_err().contains("limit of 1 MiB"));

        let stated = (1u32 << 20).to_le_bytes();
        while let Some(at) = bytes.windows(4).position(|window| window == stated) {
            bytes[at..at + 4].copy_from_slice(&9u32.to_le_bytes());
        }
        assert!(check_size(&bytes, 1 << 20).is_err());
    }

    #[test]
    fn only_a_bare_percent_sign_scales() {
        assert_eq!(
            ["0.00%", "0%;[Red]-0%", "0.0\"%\"", "0.0\\%", "0.0_%", "General"].map(shows_percent),
            [true, true, false, false, false, false]
        );
    }
}
