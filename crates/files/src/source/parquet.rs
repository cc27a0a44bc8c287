//! A Parquet file as rows, with the names of its columns as the first.

use super::guard::{self, guarded};
use super::zones::{self, Zone};
use super::{Cell, Kind, NO_ZONE, Row, Rows, STORED_DATE, Unpacked, too_wide};
use crate::{Meter, limits};
use bytes::Bytes;
use parquet::basic::{Compression, ConvertedType, LogicalType, TimeUnit};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::DataType;
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

const FORMAT: &str = "Parquet file";
/// Cells that are decoded at once.
const BATCH: usize = 1 << 14;

fn damaged(cause: impl ToString) -> String {
    guard::damaged(FORMAT, cause)
}

pub struct Table(SerializedFileReader<Bytes>);

impl Table {
    pub fn open(bytes: Bytes, meter: &Meter) -> Result<Self, String> {
        let file = guarded(FORMAT, || SerializedFileReader::new(bytes).map_err(damaged))?;
        let mut chunks = file.metadata().row_groups().iter().flat_map(|group| group.columns());
        if chunks.any(|chunk| matches!(chunk.compression(), Compression::BROTLI(_) | Compression::LZO)) {
            return Err("the Parquet file is packed with Brotli or LZO; use Snappy, Zstandard, gzip or LZ4"
                .to_owned());
        }
        if file.metadata().file_metadata().schema_descr().num_columns() > limits::COLUMNS {
            return Err(too_wide(1));
        }
        let sizes = file.metadata().row_groups().iter().map(|group| group.total_byte_size().unsigned_abs());
        meter.take(sizes.max().unwrap_or(0))?;
        Ok(Self(file))
    }

    pub fn rows<'a>(&'a self) -> impl Rows<'a> {
        Records {
            file: &self.0,
            groups: 0..self.0.num_row_groups(),
            zones: zones::of(self.0.metadata().file_metadata()),
            readers: Vec::new(),
            batch: Vec::new(),
            in_batch: 0,
            in_group: 0,
            line: 0,
            unpacked: Unpacked::default(),
        }
    }
}

struct Records<'a> {
    file: &'a SerializedFileReader<Bytes>,
    groups: std::ops::Range<usize>,
    zones: Vec<Option<Zone>>,
    readers: Vec<ColumnReader>,
    /// Each column's decoded cells.
    batch: Vec<std::vec::IntoIter<Cell<'a>>>,
    /// The rows that are left in the batch, and in the row group beyond it.
    in_batch: usize,
    in_group: usize,
    line: usize,
    unpacked: Unpacked,
}

impl Records<'_> {
    fn decode_batch(&mut self) -> Result<(), String> {
        let columns = self.file.metadata().file_metadata().schema_descr().columns();
        while self.in_group == 0 {
            let Some(index) = self.groups.next() else { return Ok(()) };
            let group = self.file.get_row_group(index).map_err(damaged)?;
            self.in_group = group.metadata().num_rows().try_into().map_err(damaged)?;
            self.readers.clear();
            for (index, column) in columns.iter().enumerate() {
                let pages = Pages(group.get_column_page_reader(index).map_err(damaged)?);
                self.readers.push(get_column_reader(column.clone(), Box::new(pages)));
            }
        }
        self.in_batch = self.in_group.min(BATCH / columns.len().max(1));
        self.in_group -= self.in_batch;
        self.batch.clear();
        for ((reader, column), &zone) in self.readers.iter_mut().zip(columns).zip(&self.zones) {
            self.batch.push(decode(reader, column, zone, self.in_batch, &mut self.unpacked)?.into_iter());
        }
        Ok(())
    }
}

impl<'a> Rows<'a> for Records<'a> {
    fn next(&mut self, row: &mut Row<'a>) -> Result<bool, String> {
        let columns = self.file.metadata().file_metadata().schema_descr().columns();
        self.line += 1;
        row.line = self.line;
        row.cells.clear();
        if self.line == 1 {
            row.cells.extend(columns.iter().map(|column| Cell::owned(&column.path().parts()[0])));
            return Ok(true);
        }
        if self.in_batch == 0 {
            guarded(FORMAT, || self.decode_batch())?;
        }
        self.in_batch = self.in_batch.saturating_sub(1);
        row.cells.extend(self.batch.iter_mut().filter_map(Iterator::next));
        Ok(!row.cells.is_empty())
    }
}

/// The next `count` cells of a column. A null is an empty cell.
fn decode(
    reader: &mut ColumnReader,
    column: &ColumnDescriptor,
    zone: Option<Zone>,
    count: usize,
    unpacked: &mut Unpacked,
) -> Result<Vec<Cell<'static>>, String> {
    use ConvertedType::{
        DECIMAL, ENUM, INT_8, INT_16, INT_32, INT_64, NONE, UINT_8, UINT_16, UINT_32, UINT_64, UTF8,
    };
    let batch = Batch { count, defined: column.max_def_level(), unpacked };
    let decimal =
        |digits: i128| Cell::stored(format_args!("{digits}e-{}", column.type_scale()), Kind::Number);
    let whole = |signed: i64, unsigned: u64| match column.converted_type() {
        DECIMAL if column.type_scale() > 0 => decimal(signed.into()),
        UINT_8 | UINT_16 | UINT_32 | UINT_64 => Cell::stored(unsigned, Kind::Number),
        _ => Cell::stored(signed, Kind::Number),
    };
    let bytes = |bytes: &[u8]| match (column.converted_type(), bytes) {
        (DECIMAL, [first, ..]) if bytes.len() <= 16 => {
            let digits =
                bytes[1..].iter().fold(i128::from(*first as i8), |sum, &byte| sum << 8 | i128::from(byte));
            if column.type_scale() > 0 { decimal(digits) } else { Cell::stored(digits, Kind::Number) }
        }
        (DECIMAL, _) => opaque("a decimal of more than 38 digits"),
        _ => str::from_utf8(bytes).map_or_else(|_| opaque("bytes that are not UTF-8"), Cell::owned),
    };
    let plain = match column.converted_type() {
        NONE => matches!(column.logical_type_ref(), None | Some(LogicalType::Unknown)),
        DECIMAL | UTF8 | ENUM | INT_8 | INT_16 | INT_32 | INT_64 | UINT_8 | UINT_16 | UINT_32 | UINT_64 => {
            true
        }
        _ => false,
    };
    let flat = column.max_rep_level() == 0 && column.path().parts().len() == 1;
    match reader {
        ColumnReader::BoolColumnReader(reader) if flat => {
            batch.read(reader, |value| Cell::stored(value, Kind::Text))
        }
        ColumnReader::Int32ColumnReader(reader) if flat && plain => {
            batch.read(reader, |&value| whole(value.into(), value.cast_unsigned().into()))
        }
        ColumnReader::Int64ColumnReader(reader) if flat && plain => {
            batch.read(reader, |&value| whole(value, value.cast_unsigned()))
        }
        ColumnReader::Int32ColumnReader(reader) if flat && column.converted_type() == ConvertedType::DATE => {
            batch.read(reader, |&days| date(i64::from(days) * 86_400, false, None))
        }
        ColumnReader::Int64ColumnReader(reader) if flat && let Some((per_second, is_utc)) = ticks(column) => {
            batch.read(reader, |&ticks| date(ticks.div_euclid(per_second), is_utc, zone))
        }
        ColumnReader::Int96ColumnReader(reader) if flat => {
            batch.read(reader, |instant| date(instant.to_seconds(), true, zone))
        }
        ColumnReader::FixedLenByteArrayColumnReader(reader)
            if flat && column.logical_type_ref() == Some(&LogicalType::Uuid) =>
        {
            batch.read(reader, |value| {
                uuid::Uuid::from_slice(value.data())
                    .map_or(opaque("a damaged UUID"), |id| Cell::stored(id, Kind::Text))
            })
        }
        // Printed, a single-precision 0.01 is 0.01 again, and not 0.009999999776.
        ColumnReader::FloatColumnReader(reader) if flat => {
            batch.read(reader, |value| Cell::stored(value, Kind::Number))
        }
        ColumnReader::DoubleColumnReader(reader) if flat => {
            batch.read(reader, |value| Cell::stored(value, Kind::Number))
        }
        ColumnReader::ByteArrayColumnReader(reader) if flat && plain => {
            batch.read(reader, |value| bytes(value.data()))
        }
        ColumnReader::FixedLenByteArrayColumnReader(reader) if flat && plain => {
            batch.read(reader, |value| bytes(value.data()))
        }
        _ => {
            let cells = vec![opaque("a date, a list or another such value"); count];
            cells.iter().try_for_each(|cell| batch.unpacked.count(cell)).map(|()| cells)
        }
    }
}

/// The ticks of a timestamp in a second, and whether they count in UTC and not by the writer's own clock.
fn ticks(column: &ColumnDescriptor) -> Option<(i64, bool)> {
    let LogicalType::Timestamp(stamp) = column.logical_type_ref()? else { return None };
    let per_second = match stamp.unit {
        TimeUnit::MILLIS => 1_000,
        TimeUnit::MICROS => 1_000_000,
        TimeUnit::NANOS => 1_000_000_000,
    };
    Some((per_second, stamp.is_adjusted_to_u_t_c))
}

/// `seconds` count from 1970.
fn date(seconds: i64, is_utc: bool, zone: Option<Zone>) -> Cell<'static> {
    /// About 100,000 years. No zone can move such a day out of the calendar.
    const FURTHEST: u64 = 3_000_000_000_000;
    let Some(instant) =
        chrono::DateTime::from_timestamp(seconds, 0).filter(|_| seconds.unsigned_abs() < FURTHEST)
    else {
        return opaque("a date");
    };
    let (day, doubt) = match zone.filter(|_| is_utc) {
        Some(zone) => (zone.day_of(instant), ""),
        None => (instant.date_naive(), if is_utc && seconds % 86_400 != 0 { NO_ZONE } else { "" }),
    };
    Cell::stored(format_args!("{STORED_DATE}{day}{doubt}"), Kind::Opaque)
}

fn opaque(what: &'static str) -> Cell<'static> {
    Cell { text: what.into(), kind: Kind::Opaque }
}

struct Batch<'a> {
    count: usize,
    /// The definition level of a value that is not null.
    defined: i16,
    unpacked: &'a mut Unpacked,
}

impl Batch<'_> {
    fn read<T: DataType>(
        self,
        reader: &mut ColumnReaderImpl<T>,
        cell_of: impl Fn(&T::T) -> Cell<'static>,
    ) -> Result<Vec<Cell<'static>>, String> {
        let (mut levels, mut values) = (Vec::new(), Vec::new());
        let (found, ..) =
            reader.read_records(self.count, Some(&mut levels), None, &mut values).map_err(damaged)?;
        if found != self.count {
            return Err(damaged("a column is shorter than the others"));
        }
        levels.resize(found, self.defined);
        let mut values = values.iter();
        let cell = |&level: &i16| {
            let cell =
                (level == self.defined).then(|| values.next()).flatten().map(&cell_of).unwrap_or_default();
            self.unpacked.count(&cell).map(|()| cell)
        };
        levels.iter().map(cell).collect()
    }
}

/// Refuses a page that claims more values than it can have, for the decoder would make room for all.
struct Pages(Box<dyn PageReader>);

impl Iterator for Pages {
    type Item = ParquetResult<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> ParquetResult<Option<Page>> {
        let most = |page: &Page| if page.is_dictionary_page() { page.buffer().len() } else { limits::ROWS };
        match self.0.get_next_page()? {
            Some(page) if page.num_values() as usize > most(&page) => {
                Err(ParquetError::General(format!("a page claims {} values", page.num_values())))
            }
            page => Ok(page),
        }
    }

    fn peek_next_page(&mut self) -> ParquetResult<Option<PageMetadata>> {
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> ParquetResult<()> {
        self.0.skip_next_page()
    }
}
