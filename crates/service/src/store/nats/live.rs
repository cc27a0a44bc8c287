//! Live books in NATS. Each version is a key that can be written only once, so two replicas cannot both make it.

use super::link::{Link, failed};
use super::{Nats, Owner, token};
use crate::Caller;
use crate::store::StoreError;
use crate::store::live::{LiveStore, Shelf, Version};
use crate::store::seal::unseal;
use crate::stream::Responses;
use futures_util::{StreamExt, TryStreamExt, stream};
use lossfold_api::v1::{Grant, UploadLiveBookRequest};
use std::sync::Arc;
use tonic::Status;

/// The middle of all its keys.
fn place(shelf: &Shelf) -> String {
    format!("{}.{}", Owner::of(&shelf.owner), token(&shelf.name))
}

fn version_key(place: &str, number: impl std::fmt::Display) -> String {
    format!("version.{place}.{number}")
}

fn grant_key(shelf: &Shelf, caller: &str) -> String {
    format!("grant.{}.{}", place(shelf), token(caller))
}

fn object_name(place: &str, rows: &str) -> String {
    format!("live.{place}.{rows}")
}

impl Link {
    async fn last_version(&self, place: &str) -> Result<Option<Version>, StoreError> {
        let last = self.state.last(&version_key(place, "*")).await?;
        last.map(|last| {
            unseal(&[b"NATS", &last.subject.as_bytes()[self.state.prefix.len()..]], &last.payload)
        })
        .transpose()
    }

    async fn live_version(&self, place: &str, number: u32) -> Result<Option<Version>, StoreError> {
        self.get(&self.state, &version_key(place, number)).await
    }

    /// Whether an upload of its book has the object of this name. `None` if the name is not that of a live book's.
    pub(super) async fn has_upload(&self, object: &str) -> Result<Option<bool>, StoreError> {
        let Some((place, rows)) = object.strip_prefix("live.").and_then(|rest| rest.rsplit_once('.')) else {
            return Ok(None);
        };
        let mut number = self.last_version(place).await?.map_or(0, |last| last.upload);
        while let Some(upload) = self.live_version(place, number).await? {
            if upload.rows == rows {
                return Ok(Some(true));
            }
            number = upload.earlier_upload;
        }
        Ok(Some(false))
    }
}

impl Nats {
    fn link(&self) -> Result<&Arc<Link>, StoreError> {
        self.0.link()
    }
}

#[tonic::async_trait]
impl LiveStore for Nats {
    async fn names(&self, owner: &Caller) -> Result<Vec<String>, Status> {
        let (link, owner) = (self.link()?, Owner::of(owner));
        let places = link
            .state
            .ids(&format!("named.{owner}.*"))
            .await?
            .into_iter()
            .map(|name| format!("{owner}.{name}"));
        let lasts = stream::iter(places).map(|place| async move { link.last_version(&place).await });
        let lasts: Vec<_> = lasts.buffered(super::books::AT_ONCE).try_collect().await?;
        Ok(lasts.into_iter().flatten().map(|last| last.name).collect())
    }

    async fn last(&self, shelf: &Shelf) -> Result<Option<Version>, Status> {
        Ok(self.link()?.last_version(&place(shelf)).await?)
    }

    async fn version(&self, shelf: &Shelf, number: u32) -> Result<Option<Version>, Status> {
        Ok(self.link()?.live_version(&place(shelf), number).await?)
    }

    async fn upload(
        &self,
        shelf: &Shelf,
        upload: Version,
        parts: Vec<UploadLiveBookRequest>,
    ) -> Result<Version, Status> {
        const TRIES: usize = 1000;
        let place = place(shelf);
        self.0
            .whole(&shelf.owner, |replica, owner| async move {
                let link = replica.link()?;
                replica.check_room(&owner, upload.size_bytes).await?;
                link.swap(&link.state, &format!("named.{place}"), 0, &()).await?;
                // If no record follows, the sweep takes the object away.
                link.put_object(&object_name(&place, &upload.rows), parts.into_iter()).await?;
                for _ in 0..TRIES {
                    let next = upload.following(link.last_version(&place).await?.as_ref());
                    if link.swap(&link.state, &version_key(&place, next.number), 0, &next).await? {
                        replica.count_bytes(&owner, 0, next.size_bytes);
                        return Ok(next);
                    }
                }
                Err(failed("too many replicas write one book").into())
            })
            .await
    }

    async fn append(&self, shelf: &Shelf, fill: Version) -> Result<bool, Status> {
        let place = place(shelf);
        self.0
            .whole(&shelf.owner, |replica, owner| async move {
                let (link, key) = (replica.link()?, version_key(&place, fill.number));
                replica.check_room(&owner, fill.size_bytes).await?;
                if !link.swap(&link.state, &key, 0, &fill).await? {
                    return Ok(false);
                }
                // The key is also free if the book has been deleted since the last version was read.
                if link
                    .live_version(&place, fill.number - 1)
                    .await?
                    .is_none_or(|before| before.rows != fill.rows)
                {
                    return Ok(link.state.purge(&key).await.map(|_| false)?);
                }
                replica.count_bytes(&owner, 0, fill.size_bytes);
                Ok(true)
            })
            .await
    }

    async fn parts(&self, shelf: &Shelf, rows: &str) -> Result<Responses<UploadLiveBookRequest>, Status> {
        Ok(self.link()?.object(object_name(&place(shelf), rows)).await?)
    }

    async fn remove_before(&self, shelf: &Shelf, number: u32) -> Result<(), Status> {
        let place = place(shelf);
        self.0
            .whole(&shelf.owner, |replica, owner| async move {
                let link = replica.link()?;
                let numbers = link.state.ids(&version_key(&place, "*")).await?;
                let mut numbers = Vec::from_iter(
                    numbers.iter().filter_map(|own| own.parse().ok()).filter(|&own: &u32| own < number),
                );
                numbers.sort_unstable();
                // The oldest go first, so that a removal that breaks off leaves a book that can be deleted again.
                for number in numbers {
                    let Some(version) = link.live_version(&place, number).await? else { continue };
                    if link.state.purge(&version_key(&place, number)).await? {
                        replica.count_bytes(&owner, version.size_bytes, 0);
                    }
                    if version.upload == number {
                        link.delete_object(&object_name(&place, &version.rows)).await?;
                    }
                }
                if link.last_version(&place).await?.is_none() {
                    link.state.purge(&format!("named.{place}")).await?;
                }
                Ok(())
            })
            .await
    }

    async fn grant(&self, shelf: &Shelf, caller: &Caller) -> Result<Option<Grant>, Status> {
        let link = self.link()?;
        Ok(link.get(&link.state, &grant_key(shelf, &caller.0)).await?)
    }

    async fn grants(&self, shelf: &Shelf) -> Result<Vec<Grant>, Status> {
        let (link, start) = (self.link()?, format!("grant.{}", place(shelf)));
        let keys = link
            .state
            .ids(&format!("{start}.*"))
            .await?
            .into_iter()
            .map(|caller| format!("{start}.{caller}"));
        let found = stream::iter(keys).map(|key| async move { link.get::<Grant>(&link.state, &key).await });
        let found: Vec<_> = found.buffered(super::books::AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    async fn set_grant(&self, shelf: &Shelf, caller: &str, grant: Option<Grant>) -> Result<(), Status> {
        let (link, key) = (self.link()?, grant_key(shelf, caller));
        match grant {
            Some(grant) => _ = link.change(&key, |_| Some(grant.clone())).await?,
            None => _ = link.state.purge(&key).await?,
        }
        Ok(())
    }
}
