//! A table that a caller holds as columns, such as a data frame, as rows with its headings as the first.

use super::{Cell, Kind, Row, Rows};
use lossfold_api::v1::TableColumn;

pub struct Records<'a> {
    columns: &'a [TableColumn],
    count: usize,
    line: usize,
}

impl<'a> Records<'a> {
    pub fn new(columns: &'a [TableColumn]) -> Self {
        let count =
            columns.iter().map(|column| column.numbers.len().max(column.texts.len())).max().unwrap_or(0);
        Self { columns, count, line: 0 }
    }
}

impl<'a> Rows<'a> for Records<'a> {
    fn left(&self, _: usize) -> usize {
        self.count + 1 - self.line
    }

    fn next(&mut self, row: &mut Row<'a>) -> Result<bool, String> {
        if self.line > self.count {
            return Ok(false);
        }
        let cell = |column: &'a TableColumn| match self.line.checked_sub(1) {
            None => Cell::borrowed(&column.heading),
            Some(at) => match (column.numbers.get(at), column.texts.get(at)) {
                (Some(number), _) if !number.is_nan() => Cell::stored(number, Kind::Number),
                (_, text) => text.map(|text| Cell::borrowed(text)).unwrap_or_default(),
            },
        };
        row.cells.clear();
        row.cells.extend(self.columns.iter().map(cell));
        self.line += 1;
        row.line = self.line;
        Ok(true)
    }
}
