//! One table as a Parquet file, a group of rows at a time.

use super::{Column, Records};
use crate::wide::Cell;
use parquet::basic::{Compression, LogicalType, Repetition, Type as Physical};
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use std::io::{self, Write};

/// The cells of one column in the group of rows that has not been written yet. An empty cell is null.
#[derive(Default)]
struct Pending {
    is_filled: Vec<i16>,
    texts: Vec<ByteArray>,
    numbers: Vec<f64>,
}

pub struct Parquet<'a> {
    /// It holds what has not gone to `out` yet.
    writer: SerializedFileWriter<Vec<u8>>,
    out: Box<dyn Write + Send + 'a>,
    columns: &'a [Column],
    pending: Vec<Pending>,
}

impl<'a> Parquet<'a> {
    const GROUP_ROWS: usize = 1 << 16;

    pub fn new(out: Box<dyn Write + Send + 'a>, columns: &'a [Column]) -> parquet::errors::Result<Self> {
        let field = |Column { name, holds_text }: &Column| {
            let physical = if *holds_text { Physical::BYTE_ARRAY } else { Physical::DOUBLE };
            let field = Type::primitive_type_builder(name, physical).with_repetition(Repetition::OPTIONAL);
            field.with_logical_type(holds_text.then_some(LogicalType::String)).build().map(Into::into)
        };
        let schema = Type::group_type_builder("rows")
            .with_fields(columns.iter().map(field).collect::<Result<_, _>>()?)
            .build()?;
        // No order is claimed for numbers; see `declare_usual_orders`.
        let properties = columns.iter().filter(|own| !own.holds_text).fold(
            WriterProperties::builder().set_compression(Compression::SNAPPY),
            |properties, own| {
                properties.set_column_statistics_enabled(own.name.as_str().into(), EnabledStatistics::None)
            },
        );
        let writer = SerializedFileWriter::new(Vec::new(), schema.into(), properties.build().into())?;
        Ok(Self { writer, out, columns, pending: columns.iter().map(|_| Pending::default()).collect() })
    }

    fn write_group(&mut self) -> parquet::errors::Result<()> {
        let mut group = self.writer.next_row_group()?;
        for (column, pending) in self.columns.iter().zip(&mut self.pending) {
            let Pending { is_filled, texts, numbers } = std::mem::take(pending);
            let mut writer = group.next_column()?.expect("the schema has each column");
            match column.holds_text {
                true => writer.typed::<ByteArrayType>().write_batch(&texts, Some(&is_filled), None)?,
                false => writer.typed::<DoubleType>().write_batch(&numbers, Some(&is_filled), None)?,
            };
            writer.close()?;
        }
        group.close()?;
        self.writer.flush()?;
        Ok(self.out.write_all(&std::mem::take(self.writer.inner_mut()))?)
    }
}

impl Records for Parquet<'_> {
    fn write(&mut self, _: &'static str, cells: &[Cell]) -> io::Result<()> {
        for (Pending { is_filled, texts, numbers }, cell) in self.pending.iter_mut().zip(cells) {
            is_filled.push(i16::from(!matches!(cell, Cell::Text(""))));
            match *cell {
                Cell::Text("") => {}
                // Most columns repeat the cell above, which can then be shared.
                Cell::Text(text) => texts.push(
                    texts
                        .last()
                        .filter(|last| last.data() == text.as_bytes())
                        .cloned()
                        .unwrap_or_else(|| text.into()),
                ),
                Cell::Number(value) => numbers.push(value),
            }
        }
        if self.pending[0].is_filled.len() == Self::GROUP_ROWS {
            self.write_group()?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        if !self.pending[0].is_filled.is_empty() {
            self.write_group()?;
        }
        let mut footer = self.writer.into_inner()?;
        declare_usual_orders(&mut footer, self.columns.len());
        self.out.write_all(&footer)?;
        self.out.flush()
    }
}

/// The library declares the IEEE 754 total order for doubles, with no option to do otherwise, and Polars 1 refuses a
/// file with an order that it does not know. The orders are the footer's last field, in three bytes each.
fn declare_usual_orders(footer: &mut [u8], columns: usize) {
    /// The footer's stop, its length and the magic number.
    const END: usize = 9;
    const TOTAL_ORDER: [u8; 3] = [0x2c, 0, 0];
    const TYPE_ORDER: [u8; 3] = [0x1c, 0, 0];
    let end = footer.len() - END;
    let orders = footer[end - 3 * columns..end].as_chunks_mut().0;
    if orders.iter().all(|order| [TOTAL_ORDER, TYPE_ORDER].contains(order)) {
        orders.fill(TYPE_ORDER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use parquet::basic::ColumnOrder;
    use parquet::file::reader::{FileReader, SerializedFileReader};
    use parquet::record::RowAccessor;

    #[test]
    fn every_row_comes_back_from_a_file_with_the_usual_orders() {
        let columns = [("id", true), ("charge", false)]
            .map(|(name, holds_text)| Column { name: name.to_owned(), holds_text });
        for rows in [0, 1, Parquet::GROUP_ROWS + 5] {
            let file = tempfile::tempfile().unwrap();
            let mut table = Box::new(Parquet::new(Box::new(&file), &columns).unwrap());
            (0..rows).for_each(|row| table.write("", &[Cell::Text("a"), Cell::Number(row as f64)]).unwrap());
            table.finish().unwrap();
            let read = SerializedFileReader::new(file).unwrap();
            let orders = read.metadata().file_metadata().column_orders().unwrap();
            assert!(
                orders.iter().all(|order| matches!(order, ColumnOrder::TYPE_DEFINED_ORDER(_))),
                "{orders:?}"
            );
            let charges = read.into_iter().map(|row| row.unwrap().get_double(1).unwrap());
            assert!(charges.eq((0..rows).map(|row| row as f64)));
        }
    }
}
