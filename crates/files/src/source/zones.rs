//! The time zones of a Parquet file's columns.
//!
//! Parquet keeps an instant in UTC and no zone, so midnight in Zurich falls on the day before. Arrow's writers add
//! their own schema, which has the zone. Only that one field of it is wanted, so it is read without the Arrow crates.

use base64::Engine;
use chrono::{DateTime, FixedOffset, NaiveDate, Utc};
use parquet::file::metadata::FileMetaData;

/// The places of fields in the tables of Arrow's Message.fbs and Schema.fbs, and the tag of a timestamp.
const MESSAGE_HEADER: usize = 2;
const SCHEMA_FIELDS: usize = 1;
const FIELD_NAME: usize = 0;
const FIELD_TYPE_TAG: usize = 2;
const FIELD_TYPE: usize = 3;
const TIMESTAMP_ZONE: usize = 1;
const TIMESTAMP_TAG: u8 = 10;

#[derive(Clone, Copy)]
pub enum Zone {
    Named(chrono_tz::Tz),
    Fixed(FixedOffset),
}

impl Zone {
    pub fn day_of(self, instant: DateTime<Utc>) -> NaiveDate {
        match self {
            Self::Named(zone) => instant.with_timezone(&zone).date_naive(),
            Self::Fixed(offset) => instant.with_timezone(&offset).date_naive(),
        }
    }
}

/// That of each of the file's columns, where it is known.
pub fn of(file: &FileMetaData) -> Vec<Option<Zone>> {
    let entry = file.key_value_metadata().into_iter().flatten().find(|entry| entry.key == "ARROW:schema");
    let bytes = entry.and_then(|entry| base64::prelude::BASE64_STANDARD.decode(entry.value.as_ref()?).ok());
    let zones = bytes.as_deref().and_then(named).unwrap_or_default();
    let zone = |name: &str| {
        let zone = zones.iter().find(|zone| zone.0 == name)?.1;
        zone.parse().map(Zone::Named).ok().or_else(|| zone.parse().map(Zone::Fixed).ok())
    };
    file.schema_descr().columns().iter().map(|column| zone(column.name())).collect()
}

/// The name of each field that has a zone, and that zone.
fn named(message: &[u8]) -> Option<Vec<(&str, &str)>> {
    let buffer = Flatbuffer(message.strip_prefix(&[0xff; 4]).unwrap_or(message).get(4..)?);
    let schema = buffer.child(buffer.follow(0)?, MESSAGE_HEADER)?;
    let fields = buffer.child(schema, SCHEMA_FIELDS)?;
    let zoned = |index: usize| {
        let field = buffer.follow(fields + 4 + 4 * index)?;
        buffer.0.get(buffer.slot(field, FIELD_TYPE_TAG)?).filter(|&&tag| tag == TIMESTAMP_TAG)?;
        let zone = buffer.child(buffer.child(field, FIELD_TYPE)?, TIMESTAMP_ZONE)?;
        Some((buffer.text(buffer.child(field, FIELD_NAME)?)?, buffer.text(zone)?))
    };
    Some((0..(buffer.word(fields)? as usize).min(crate::limits::COLUMNS)).filter_map(zoned).collect())
}

/// Each method takes and gives places in the bytes, and `None` for one that is outside them.
struct Flatbuffer<'a>(&'a [u8]);

impl<'a> Flatbuffer<'a> {
    fn word(&self, at: usize) -> Option<u32> {
        Some(u32::from_le_bytes(*self.0.get(at..)?.first_chunk()?))
    }

    fn follow(&self, at: usize) -> Option<usize> {
        at.checked_add(self.word(at)? as usize)
    }

    fn slot(&self, table: usize, field: usize) -> Option<usize> {
        let index = table.checked_add_signed(-(self.word(table)?.cast_signed() as isize))?;
        let half =
            |at: usize| Some(usize::from(u16::from_le_bytes(*self.0.get(index + at..)?.first_chunk()?)));
        let entry = Some(4 + 2 * field).filter(|&entry| Some(entry) < half(0))?;
        half(entry).filter(|&offset| offset > 0).map(|offset| table + offset)
    }

    fn child(&self, table: usize, field: usize) -> Option<usize> {
        self.follow(self.slot(table, field)?)
    }

    fn text(&self, at: usize) -> Option<&'a str> {
        /// No name of a column or a zone is longer.
        const LONGEST: usize = 1024;
        str::from_utf8(self.0.get(at + 4..)?.get(..(self.word(at)? as usize).min(LONGEST))?).ok()
    }
}
