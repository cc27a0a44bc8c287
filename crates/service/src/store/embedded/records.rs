//! The tables, and their records.
//!
//! redb checks its own checksums only when it opens a file, so each read checks the record's seal.

use crate::store::StoreError;
use crate::store::seal::{reseal, seal, unseal};
use prost::Message;
use redb::{ReadableTable, TableDefinition};

/// A caller, an id and a place among that id's chunks.
pub type Key<'a> = (&'a str, &'a str, u32);

#[derive(Clone, Copy)]
pub enum Table {
    Meta,
    Books,
    BookRows,
    Jobs,
    JobSpecs,
    JobChunks,
    RequestIds,
    Endings,
    LiveVersions,
    LiveRows,
    LiveGrants,
}

const NAMES: [&str; 11] = [
    "meta",
    "books",
    "book_rows",
    "jobs",
    "job_specs",
    "job_chunks",
    "request_ids",
    "endings",
    "live_versions",
    "live_rows",
    "live_grants",
];

fn definition(name: &str) -> TableDefinition<'_, Key<'static>, &'static [u8]> {
    TableDefinition::new(name)
}

fn decode<M: Message + Default>(
    table: Table,
    (caller, id, place): Key,
    record: &[u8],
) -> Result<M, StoreError> {
    unseal(
        &[NAMES[table as usize].as_bytes(), caller.as_bytes(), id.as_bytes(), &place.to_le_bytes()],
        record,
    )
}

pub trait Read {
    fn table(&self, table: Table) -> Result<impl ReadableTable<Key<'static>, &'static [u8]>, StoreError>;

    fn get<M: Message + Default>(&self, table: Table, key: Key) -> Result<Option<M>, StoreError> {
        let records = self.table(table)?;
        let record = records.get(key).map_err(StoreError::of)?;
        record.map(|record| decode(table, key, record.value())).transpose()
    }

    /// For a record that another one says is there.
    fn expect<M: Message + Default>(&self, table: Table, key: Key) -> Result<M, StoreError> {
        self.get(table, key)?
            .ok_or_else(|| StoreError::Damaged(format!("a record in {} is missing", NAMES[table as usize])))
    }

    /// The record of an id that has the highest place.
    fn last<M: Message + Default>(
        &self,
        table: Table,
        caller: &str,
        id: &str,
    ) -> Result<Option<M>, StoreError> {
        let records = self.table(table)?;
        let last =
            records.range((caller, id, 0)..=(caller, id, u32::MAX)).map_err(StoreError::of)?.next_back();
        let last = last.transpose().map_err(StoreError::of)?;
        last.map(|(key, record)| decode(table, key.value(), record.value())).transpose()
    }

    /// Visits the records from `first` on, for as long as `visit` returns true.
    fn scan<M: Message + Default>(
        &self,
        table: Table,
        first: Key,
        mut visit: impl FnMut(Key, M) -> bool,
    ) -> Result<(), StoreError> {
        let records = self.table(table)?;
        for entry in records.range(first..).map_err(StoreError::of)? {
            let (key, record) = entry.map_err(StoreError::of)?;
            if !visit(key.value(), decode(table, key.value(), record.value())?) {
                break;
            }
        }
        Ok(())
    }
}

/// False for a store that was full when a later version first opened it, and so lacks that version's tables.
pub fn has_table(reader: &redb::ReadTransaction, table: Table) -> bool {
    !matches!(
        reader.open_table(definition(NAMES[table as usize])),
        Err(redb::TableError::TableDoesNotExist(_))
    )
}

impl Read for redb::ReadTransaction {
    fn table(&self, table: Table) -> Result<impl ReadableTable<Key<'static>, &'static [u8]>, StoreError> {
        self.open_table(definition(NAMES[table as usize])).map_err(StoreError::of)
    }
}

pub struct Writer(pub(super) redb::WriteTransaction);

impl Read for Writer {
    fn table(&self, table: Table) -> Result<impl ReadableTable<Key<'static>, &'static [u8]>, StoreError> {
        self.open(NAMES[table as usize])
    }
}

impl Writer {
    fn open(&self, name: &str) -> Result<redb::Table<'_, Key<'static>, &'static [u8]>, StoreError> {
        self.0.open_table(definition(name)).map_err(StoreError::of)
    }

    pub(super) fn create_tables(&self) -> Result<(), StoreError> {
        NAMES.iter().try_for_each(|name| self.open(name).map(drop))
    }

    pub fn put(&self, table: Table, key: Key, message: &impl Message) -> Result<(), StoreError> {
        let record = seal(
            &[NAMES[table as usize].as_bytes(), key.0.as_bytes(), key.1.as_bytes(), &key.2.to_le_bytes()],
            message,
        );
        self.open(NAMES[table as usize])?.insert(key, &record[..]).map(drop).map_err(StoreError::of)
    }

    /// Moves a record to another key, or else drops it.
    pub fn rename(&self, table: Table, from: Key, to: Option<Key>) -> Result<(), StoreError> {
        let (name, mut records) = (NAMES[table as usize].as_bytes(), self.open(NAMES[table as usize])?);
        let record = records.remove(from).map_err(StoreError::of)?.map(|record| record.value().to_vec());
        let Some((mut record, to)) = record.zip(to) else { return Ok(()) };
        reseal(&[name, to.0.as_bytes(), to.1.as_bytes(), &to.2.to_le_bytes()], &mut record);
        records.insert(to, &record[..]).map(drop).map_err(StoreError::of)
    }

    /// Removes every chunk of an id.
    pub fn remove(&self, table: Table, caller: &str, id: &str) -> Result<(), StoreError> {
        self.remove_up_to(table, (caller, id, u32::MAX))
    }

    /// Removes the chunks of an id up to this one.
    pub fn remove_up_to(&self, table: Table, (caller, id, last): Key) -> Result<(), StoreError> {
        let mut records = self.open(NAMES[table as usize])?;
        records.retain_in((caller, id, 0)..=(caller, id, last), |_, _| false).map_err(StoreError::of)
    }
}
