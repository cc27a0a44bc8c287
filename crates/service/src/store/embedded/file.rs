//! The redb file: its transactions, its failures and its format version.
//!
//! After a failed write redb refuses all work until it is opened again. Each commit saves what makes that quick, so a write
//! that finds no room opens the file again at once, and reads wait for that.

use super::records::{self, Read, Table, Writer};
use super::reserve::Reserve;
use crate::lock;
use crate::store::{FORMAT_VERSION, Health, StoreError, note_room};
use redb::{Database, ReadableDatabase};
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError, RwLock};
use tokio::sync::watch;

const FILE_NAME: &str = "lossfold.redb";
/// The operating system caches the file too.
const PAGE_CACHE_BYTES: usize = 16 << 20;

impl StoreError {
    pub(super) fn of(error: impl Into<redb::Error>) -> Self {
        match error.into() {
            redb::Error::Io(error) => match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                    Self::Full(error.to_string())
                }
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Self::Damaged(error.to_string()),
                _ => Self::Unusable(error.to_string()),
            },
            redb::Error::Corrupted(problem) => Self::Damaged(problem),
            redb::Error::DatabaseAlreadyOpen => Self::Unusable(
                "another process has it open; give each server a data directory of its own".to_owned(),
            ),
            error => Self::Unusable(error.to_string()),
        }
    }
}

pub struct File {
    /// `None` for a store in memory.
    path: Option<PathBuf>,
    /// If opening it again has failed, this is why.
    database: RwLock<Result<Database, StoreError>>,
    /// The failure that has not yet been mended.
    failure: Mutex<Option<StoreError>>,
    /// Held from the start of a write until the file is fit for use again.
    writing: Mutex<()>,
    health: watch::Sender<Health>,
}

/// redb may panic on a damaged page.
fn guarded<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::Damaged("a page cannot be read".to_owned())))
}

/// The check reads the whole file.
fn builder(checks: bool) -> redb::Builder {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(PAGE_CACHE_BYTES).set_check_integrity_on_open(checks);
    builder
}

/// Tries `work` again with the room of the reserve, if it finds none.
fn with_reserve<T>(path: Option<&Path>, work: impl Fn() -> Result<T, StoreError>) -> Result<T, StoreError> {
    match (work(), path.map(Reserve::of)) {
        (Err(StoreError::Full(_)), Some(reserve)) => {
            reserve.release();
            let outcome = work();
            reserve.hold();
            outcome
        }
        (outcome, _) => outcome,
    }
}

impl File {
    pub fn open(folder: Option<&Path>) -> Result<Self, StoreError> {
        let path = folder.map(|folder| folder.join(FILE_NAME));
        let database = guarded(|| match &path {
            None => builder(false)
                .create_with_backend(redb::backends::InMemoryBackend::new())
                .map_err(StoreError::of),
            Some(path) => with_reserve(Some(path), || Self::open_file(path)),
        })?;
        let store = Self {
            path,
            database: RwLock::new(Ok(database)),
            failure: Mutex::default(),
            writing: Mutex::default(),
            health: watch::Sender::new(Health::Sound),
        };
        store.stamp()?;
        store.path.as_deref().map(|path| Reserve::of(path).hold());
        Ok(store)
    }

    /// A new file gets its name only once it is whole, so an empty one has lost its content.
    fn open_file(path: &Path) -> Result<Database, StoreError> {
        use std::os::unix::fs::DirBuilderExt;
        let folder = path.parent().expect("the file is in a folder");
        if !path.try_exists().map_err(StoreError::of)? {
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(StoreError::of)?;
            let fresh = path.with_extension(format!("{}.new", uuid::Uuid::now_v7()));
            let created = builder(false).create(&fresh).map(drop).map_err(StoreError::of);
            // A link fails where a rename would replace the file of a server that was quicker.
            let linked = created.and_then(|()| std::fs::hard_link(&fresh, path).map_err(StoreError::of));
            let _ = std::fs::remove_file(&fresh);
            linked?;
            std::fs::File::open(folder).and_then(|folder| folder.sync_all()).map_err(StoreError::of)?;
        }
        builder(true).open(path).map_err(StoreError::of)
    }

    /// Checks the format version, and writes it. That also shows whether the store can be written.
    fn stamp(&self) -> Result<(), StoreError> {
        const KEY: records::Key = ("", "format_version", 0);
        let stamped =
            self.free(|writer| match writer.get::<u32>(Table::Meta, KEY)?.unwrap_or(FORMAT_VERSION) {
                FORMAT_VERSION => {
                    writer.create_tables().and_then(|()| writer.put(Table::Meta, KEY, &FORMAT_VERSION))
                }
                other => Err(StoreError::Version(other)),
            });
        // A store that is full can still be read.
        match (stamped, self.read(|reader| reader.get::<u32>(Table::Meta, KEY))) {
            (Err(StoreError::Full(_)), Ok(Some(FORMAT_VERSION))) => Ok(()),
            (stamped, _) => stamped,
        }
    }

    pub fn is_durable(&self) -> bool {
        self.path.is_some()
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    /// `work` may be tried twice.
    pub fn read<T>(
        &self,
        mut work: impl FnMut(&redb::ReadTransaction) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut read = || self.with(|database| work(&database.begin_read().map_err(StoreError::of)?));
        // A write beside it may have found no room, and then this waits for the file to be opened again.
        let outcome = read().or_else(|_| {
            let _writing = lock(&self.writing);
            read()
        });
        outcome.map_err(|error| self.note(error))
    }

    /// All of `work` is on disk when this returns, or none of it.
    pub fn write<T>(&self, work: impl FnOnce(&Writer) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let _writing = lock(&self.writing);
        self.noted(self.commit(work))
    }

    /// As [`Self::write`], for work that makes room or needs next to none. It may use the reserve.
    pub fn free<T>(&self, work: impl Fn(&Writer) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let _writing = lock(&self.writing);
        self.noted(with_reserve(self.path.as_deref(), || self.commit(&work)))
    }

    fn commit<T>(&self, work: impl FnOnce(&Writer) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let outcome = self.with(|database| {
            let mut transaction = database.begin_write().map_err(StoreError::of)?;
            // With one phase, damage to the last commit would pass for a crash and undo it in silence.
            transaction.set_two_phase_commit(true);
            transaction.set_quick_repair(self.is_durable());
            let writer = Writer(transaction);
            let value = work(&writer)?;
            writer.0.commit().map_err(StoreError::of).map(|()| value)
        });
        if let Err(StoreError::Full(_)) = outcome {
            self.reopen(false);
        }
        outcome
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let database = self.database.read().unwrap_or_else(PoisonError::into_inner);
        guarded(|| work(database.as_ref().map_err(Clone::clone)?))
    }

    fn reopen(&self, checks: bool) {
        let Some(path) = &self.path else { return };
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        let failed =
            std::mem::replace(&mut *database, Err(StoreError::Unusable("it is being opened".to_owned())));
        *database = guarded(|| {
            drop(failed);
            // redb would go on to choose pages at the file's end, which have no room on the disk, before those that a
            // deletion has freed. Closing the file cuts that end off.
            let _ = with_reserve(Some(path), || {
                builder(false).open(path).and_then(Database::close).map_err(StoreError::of)
            });
            with_reserve(Some(path), || builder(checks).open(path).map_err(StoreError::of))
        });
    }

    fn noted<T>(&self, written: Result<T, StoreError>) -> Result<T, StoreError> {
        written.inspect(|_| note_room(&self.health, true)).map_err(|error| self.note(error))
    }

    /// Counts a failure, and returns its cause.
    fn note(&self, error: StoreError) -> StoreError {
        metrics::counter!("lossfold_store_errors_total").increment(1);
        if matches!(error, StoreError::Full(_)) && self.with(|_| Ok(())).is_ok() {
            note_room(&self.health, false);
            return error;
        }
        let mut failure = lock(&self.failure);
        if self.health.send_replace(Health::Failed) != Health::Failed {
            tracing::error!(%error, "the store has failed");
        }
        // Later errors only say that there was an earlier one.
        let follows = matches!(error, StoreError::Unusable(_));
        let cause = failure.take().filter(|_| follows).unwrap_or(error);
        failure.insert(cause).clone()
    }

    /// Fills the reserve. Opens and checks a store that has failed, and tries a write.
    pub fn upkeep(&self) {
        let Some(path) = &self.path else { return };
        metrics::gauge!("lossfold_store_bytes").set(path.metadata().map_or(0.0, |file| file.len() as f64));
        let writing = lock(&self.writing);
        Reserve::of(path).hold();
        if *self.health.borrow() != Health::Failed {
            return;
        }
        self.reopen(true);
        drop(writing);
        if self.stamp().is_ok() {
            let mut failure = lock(&self.failure);
            *failure = None;
            self.health.send_replace(Health::Sound);
            tracing::info!("the store works again");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_finds_no_room_gets_that_of_the_reserve() {
        let folder = tempfile::tempdir().unwrap();
        let (store, reserve) =
            (File::open(Some(folder.path())).unwrap(), folder.path().join("lossfold.reserve"));
        let work = |_: &Writer| match reserve.metadata().unwrap().len() {
            0 => Ok(()),
            _ => Err(StoreError::Full(String::new())),
        };
        assert!(
            matches!(store.write(work), Err(StoreError::Full(_))) && *store.health().borrow() == Health::Full
        );
        assert!(store.free(work).is_ok() && *store.health().borrow() == Health::Sound);
        assert!(store.write(work).is_err(), "the reserve is held again");
    }

    #[test]
    fn a_later_format_and_a_second_server_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let store = File::open(Some(folder.path())).unwrap();
        assert!(File::open(Some(folder.path())).err().unwrap().to_string().contains("another process"));
        store
            .write(|writer| writer.put(Table::Meta, ("", "format_version", 0), &(FORMAT_VERSION + 1)))
            .unwrap();
        drop(store);
        assert!(matches!(File::open(Some(folder.path())), Err(StoreError::Version(2))));
    }
}
