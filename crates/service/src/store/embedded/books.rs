//! The books in the file, with an index of them in memory.

use super::file::File;
use super::quota::Quota;
use super::records::{Read, Table};
use crate::store::{StoreError, book_in_use, unknown_book};
use crate::{Caller, lock};
use lossfold_api::v1::{Book, StoredBook};
use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Arc, Mutex};
use tonic::Status;

pub struct Books {
    file: Arc<File>,
    quota: Arc<Quota>,
    /// Every stored book. One is in use for as long as anything else holds its `Arc`.
    index: Mutex<BTreeMap<(Caller, String), Arc<StoredBook>>>,
    /// Held while the file and the index change together.
    changing: Mutex<()>,
}

impl Books {
    pub fn open(file: Arc<File>, quota: Arc<Quota>) -> Result<Self, StoreError> {
        let mut index = BTreeMap::new();
        file.read(|reader| {
            reader.scan(Table::Books, ("", "", 0), |(caller, id, _), book: StoredBook| {
                let caller = Caller(caller.into());
                quota.replace(&caller, 0, book.size_bytes);
                index.insert((caller, id.to_owned()), Arc::new(book));
                true
            })
        })?;
        Ok(Self { file, quota, index: Mutex::new(index), changing: Mutex::default() })
    }

    pub fn hold(&self, caller: &Caller, id: &str) -> Result<Arc<StoredBook>, Status> {
        lock(&self.index).get(&(caller.clone(), id.to_owned())).cloned().ok_or_else(|| unknown_book(id))
    }

    pub fn list(&self, caller: &Caller, after: &str, count: usize) -> Vec<StoredBook> {
        let index = lock(&self.index);
        let later = index.range((Bound::Excluded((caller.clone(), after.to_owned())), Bound::Unbounded));
        later.take_while(|entry| entry.0.0 == *caller).take(count).map(|entry| (**entry.1).clone()).collect()
    }

    pub fn put(&self, caller: Caller, stored: StoredBook, book: &Book) -> Result<StoredBook, Status> {
        let _changing = lock(&self.changing);
        if let Ok(known) = self.hold(&caller, &stored.id) {
            return Ok((*known).clone());
        }
        self.quota.take(&caller, stored.size_bytes)?;
        let written = self.file.write(|writer| {
            (0..).zip(book.chunks()).try_for_each(|(place, rows)| {
                writer.put(Table::BookRows, (&caller.0, &stored.id, place), &rows)
            })?;
            writer.put(Table::Books, (&caller.0, &stored.id, 0), &stored)
        });
        written.inspect_err(|_| self.quota.replace(&caller, stored.size_bytes, 0))?;
        lock(&self.index).insert((caller, stored.id.clone()), Arc::new(stored.clone()));
        Ok(stored)
    }

    pub fn chunk(&self, caller: &Caller, id: &str, place: u32) -> Result<Book, Status> {
        Ok(self.file.read(|reader| reader.expect(Table::BookRows, (&caller.0, id, place)))?)
    }

    pub fn delete(&self, key: (Caller, String)) -> Result<(), Status> {
        let (_changing, mut index, (caller, id)) = (lock(&self.changing), lock(&self.index), &key);
        if Arc::strong_count(index.get(&key).ok_or_else(|| unknown_book(id))?) > 1 {
            return Err(book_in_use());
        }
        let stored = index.remove(&key).expect("it was just found");
        drop(index);
        let removed = self.file.free(|writer| {
            [Table::Books, Table::BookRows]
                .into_iter()
                .try_for_each(|table| writer.remove(table, &caller.0, id))
        });
        removed.inspect_err(|_| drop(lock(&self.index).insert(key.clone(), stored.clone())))?;
        self.quota.replace(caller, stored.size_bytes, 0);
        Ok(())
    }
}
