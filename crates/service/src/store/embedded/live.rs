//! Live books in the file. Each change is one transaction.

use super::Embedded;
use super::file::File;
use super::quota::Quota;
use super::records::{Read, Table, has_table};
use crate::store::StoreError;
use crate::store::live::{LiveStore, Shelf, Version};
use crate::stream::Responses;
use crate::{Caller, blocking};
use futures_util::stream;
use lossfold_api::v1::{Grant, UploadLiveBookRequest};
use tonic::Status;

/// No name has a slash.
fn grant_id(name: &str, caller: &str) -> String {
    format!("{name}/{caller}")
}

fn read<T: Default>(
    file: &File,
    work: impl Fn(&redb::ReadTransaction) -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    file.read(|reader| if has_table(reader, Table::LiveVersions) { work(reader) } else { Ok(T::default()) })
}

pub fn count_bytes(file: &File, quota: &Quota) -> Result<(), StoreError> {
    read(file, |reader| {
        reader.scan(Table::LiveVersions, ("", "", 0), |(owner, ..), version: Version| {
            quota.replace(&Caller(owner.into()), 0, version.size_bytes);
            true
        })
    })
}

impl Embedded {
    async fn read<T: Default + Send + 'static>(
        &self,
        shelf: &Shelf,
        work: impl Fn(&redb::ReadTransaction, &str, &str) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Status> {
        let (file, Shelf { owner, name }) = (self.file.clone(), shelf.clone());
        blocking(move || Ok(read(&file, |reader| work(reader, &owner.0, &name))?)).await
    }

    /// Writes the version that `next` makes of the last one, if it makes any.
    async fn add(
        &self,
        shelf: &Shelf,
        version: Version,
        parts: Vec<UploadLiveBookRequest>,
        next: fn(Version, Option<Version>) -> Option<Version>,
    ) -> Result<Option<Version>, Status> {
        let (file, quota, Shelf { owner, name }) = (self.file.clone(), self.quota.clone(), shelf.clone());
        blocking(move || {
            let bytes = version.size_bytes;
            quota.take(&owner, bytes)?;
            let written = file.write(|writer| {
                writer.create_tables()?;
                let Some(next) = next(version, writer.last(Table::LiveVersions, &owner.0, &name)?) else {
                    return Ok(None);
                };
                (0..).zip(&parts).try_for_each(|(place, part)| {
                    writer.put(Table::LiveRows, (&owner.0, &next.rows, place), part)
                })?;
                writer.put(Table::LiveVersions, (&owner.0, &name, next.number), &next).map(|()| Some(next))
            });
            quota.replace(&owner, if matches!(written, Ok(Some(_))) { 0 } else { bytes }, 0);
            Ok(written?)
        })
        .await
    }
}

#[tonic::async_trait]
impl LiveStore for Embedded {
    async fn names(&self, owner: &Caller) -> Result<Vec<String>, Status> {
        self.read(&Shelf { owner: owner.clone(), name: String::new() }, |reader, owner, _| {
            let mut names = Vec::<String>::new();
            loop {
                let (after, mut next) = (names.last().map_or("", String::as_str), None);
                reader.scan(Table::LiveVersions, (owner, after, u32::MAX), |(own, name, _), (): ()| {
                    next = (own == owner).then(|| name.to_owned());
                    false
                })?;
                let Some(next) = next else { return Ok(names) };
                names.push(next);
            }
        })
        .await
    }

    async fn last(&self, shelf: &Shelf) -> Result<Option<Version>, Status> {
        self.read(shelf, |reader, owner, name| reader.last(Table::LiveVersions, owner, name)).await
    }

    async fn version(&self, shelf: &Shelf, number: u32) -> Result<Option<Version>, Status> {
        self.read(shelf, move |reader, owner, name| reader.get(Table::LiveVersions, (owner, name, number)))
            .await
    }

    async fn upload(
        &self,
        shelf: &Shelf,
        upload: Version,
        parts: Vec<UploadLiveBookRequest>,
    ) -> Result<Version, Status> {
        let written =
            self.add(shelf, upload, parts, |upload, last| Some(upload.following(last.as_ref()))).await?;
        Ok(written.expect("an upload can follow any version"))
    }

    async fn append(&self, shelf: &Shelf, fill: Version) -> Result<bool, Status> {
        let next = |fill: Version, last: Option<Version>| {
            last.is_some_and(|last| last.number + 1 == fill.number && last.rows == fill.rows).then_some(fill)
        };
        Ok(self.add(shelf, fill, Vec::new(), next).await?.is_some())
    }

    async fn parts(&self, shelf: &Shelf, rows: &str) -> Result<Responses<UploadLiveBookRequest>, Status> {
        let (file, owner, rows) = (self.file.clone(), shelf.owner.clone(), rows.to_owned());
        let next = move |place: u32| {
            let (file, owner, rows) = (file.clone(), owner.clone(), rows.clone());
            blocking(move || {
                Ok(read(&file, |reader| reader.get(Table::LiveRows, (&owner.0, &rows, place)))?
                    .map(|part| (part, place + 1)))
            })
        };
        Ok(Box::pin(stream::try_unfold(0, next)))
    }

    async fn remove_before(&self, shelf: &Shelf, number: u32) -> Result<(), Status> {
        let (file, quota, Shelf { owner, name }) = (self.file.clone(), self.quota.clone(), shelf.clone());
        blocking(move || {
            let freed = file.free(|writer| {
                let (mut bytes, mut uploads) = (0, Vec::new());
                writer.scan(Table::LiveVersions, (&owner.0, &name, 0), |key, version: Version| {
                    let goes = (key.0, key.1) == (&*owner.0, &*name) && key.2 < number;
                    bytes += if goes { version.size_bytes } else { 0 };
                    uploads.extend((goes && version.upload == version.number).then_some(version.rows));
                    goes
                })?;
                uploads.iter().try_for_each(|rows| writer.remove(Table::LiveRows, &owner.0, rows))?;
                writer.remove_up_to(Table::LiveVersions, (&owner.0, &name, number - 1)).map(|()| bytes)
            })?;
            quota.replace(&owner, freed, 0);
            Ok(())
        })
        .await
    }

    async fn grant(&self, shelf: &Shelf, caller: &Caller) -> Result<Option<Grant>, Status> {
        let id = grant_id(&shelf.name, &caller.0);
        self.read(shelf, move |reader, owner, _| reader.get(Table::LiveGrants, (owner, &id, 0))).await
    }

    async fn grants(&self, shelf: &Shelf) -> Result<Vec<Grant>, Status> {
        self.read(shelf, |reader, owner, name| {
            let (first, mut grants) = (grant_id(name, ""), Vec::new());
            reader.scan(Table::LiveGrants, (owner, &first, 0), |(own, id, _), grant: Grant| {
                let is_own = own == owner && id.starts_with(&first);
                grants.extend(is_own.then_some(grant));
                is_own
            })?;
            Ok(grants)
        })
        .await
    }

    async fn set_grant(&self, shelf: &Shelf, caller: &str, grant: Option<Grant>) -> Result<(), Status> {
        let (file, owner, id) = (self.file.clone(), shelf.owner.clone(), grant_id(&shelf.name, caller));
        // A grant can be taken back on a full disk too.
        blocking(move || {
            Ok(match &grant {
                Some(grant) => file.write(|writer| writer.put(Table::LiveGrants, (&owner.0, &id, 0), grant)),
                None => file.free(|writer| writer.remove(Table::LiveGrants, &owner.0, &id)),
            }?)
        })
        .await
    }
}
