//! A book is an object, and a record that names it.

use super::{Owner, Replica, key};
use crate::store::{book_in_use, unknown_book};
use futures_util::{StreamExt, TryStreamExt, stream};
use lossfold_api::v1::{Book, StoredBook};
use tonic::{Code, Status};

/// Records that are read side by side.
pub const AT_ONCE: usize = 32;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Shelved {
    #[prost(message, required, tag = "1")]
    pub book: StoredBook,
    /// Each upload writes an object of its own, so that two of one book cannot spoil each other.
    #[prost(string, tag = "2")]
    pub object: String,
}

impl Replica {
    async fn find(&self, owner: &Owner, id: &str) -> Result<Option<Shelved>, Status> {
        let (Some(key), link) = (key("book", owner, id), self.link()?) else { return Ok(None) };
        Ok(link.get(&link.state, &key).await?)
    }

    pub(super) async fn shelved(&self, owner: &Owner, id: &str) -> Result<Shelved, Status> {
        self.find(owner, id).await?.ok_or_else(|| unknown_book(id))
    }

    /// Writes a book's record, unless there is one, which is then returned.
    pub(super) async fn shelve(&self, owner: &Owner, shelved: &Shelved) -> Result<Option<Shelved>, Status> {
        let key = key("book", owner, &shelved.book.id).ok_or_else(crate::status::fault)?;
        let link = self.indexed("book", owner).await?;
        link.add_to_index(&key).await?;
        let earlier = link.create(&key, shelved).await?;
        if earlier.is_none() {
            self.count_bytes(owner, 0, shelved.book.size_bytes);
        }
        Ok(earlier)
    }

    pub(super) async fn put_book(
        &self,
        owner: &Owner,
        stored: StoredBook,
        book: Book,
    ) -> Result<StoredBook, Status> {
        let link = self.link()?;
        if let Some(known) = self.find(owner, &stored.id).await? {
            // Sending a book again mends it, if NATS has lost its rows.
            if !link.is_whole(&known.object).await? {
                link.put_object(&known.object, book.chunks()).await?;
            }
            return Ok(known.book);
        }
        self.check_room(owner, stored.size_bytes).await?;
        let shelved = Shelved { book: stored, object: format!("book.{}", uuid::Uuid::now_v7()) };
        link.put_object(&shelved.object, book.chunks()).await?;
        match self.shelve(owner, &shelved).await {
            // After any other failure the record may have been written, so the sweep decides.
            Err(refusal) if refusal.code() != Code::ResourceExhausted => Err(refusal),
            Ok(None) if link.is_whole(&shelved.object).await? => Ok(shelved.book),
            Ok(None) => Ok(link.put_object(&shelved.object, book.chunks()).await.map(|()| shelved.book)?),
            refused_or_late => {
                link.delete_object(&shelved.object).await?;
                Ok(refused_or_late?.unwrap_or(shelved).book)
            }
        }
    }

    pub(super) async fn books(
        &self,
        owner: &Owner,
        after: &str,
        count: usize,
    ) -> Result<Vec<StoredBook>, Status> {
        let (mut books, mut after) = (Vec::new(), after.to_owned());
        // The index may name books that have gone.
        while books.len() < count {
            let mut ids = self.book_ids(owner, &after, count).await?;
            let is_last = ids.len() < count - books.len();
            ids.truncate(count - books.len());
            after = ids.last().cloned().unwrap_or(after);
            let found =
                stream::iter(ids).map(|id| async move { self.find(owner, &id).await }).buffered(AT_ONCE);
            books.extend(
                found.try_collect::<Vec<_>>().await?.into_iter().flatten().map(|shelved| shelved.book),
            );
            if is_last {
                break;
            }
        }
        Ok(books)
    }

    pub(super) async fn delete_book(&self, owner: &Owner, id: &str) -> Result<(), Status> {
        let (shelved, link) = (self.shelved(owner, id).await?, self.link()?);
        if link.work.last(&format!("*.{owner}.{id}.*")).await?.is_some() {
            return Err(book_in_use());
        }
        if link.remove_record(&key("book", owner, id).ok_or_else(|| unknown_book(id))?).await? {
            self.count_bytes(owner, shelved.book.size_bytes, 0);
        }
        Ok(link.delete_object(&shelved.object).await?)
    }
}
