//! Books that are kept under the hash of their content.

use crate::compute::positions;
use crate::memory::{Memory, Usage};
use crate::queue::Turn;
use crate::store::{self, OVERHEAD_BYTES, Store, StoreError};
use crate::stream::{self, Responses};
use crate::{Call, Caller, paging, status};
use lossfold_api::v1::upload_book_request::Part;
use lossfold_api::v1::{Book, ListBooksRequest, ListBooksResponse, Priority, StoredBook, UploadBookRequest};
use lossfold_credit::limits;
use lossfold_run::checkpoint;
use prost::Message;
use std::sync::Arc;
use tokio_stream::{Stream, StreamExt};
use tonic::Status;

pub struct Books {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) memory: Arc<Memory>,
    pub(crate) stored_bytes: u64,
}

pub fn id_of(book: &Book) -> String {
    blake3::hash(&book.encode_to_vec()).to_string()
}

/// About the memory of a book in all its forms on the way through a request.
pub fn memory_of(rows: usize, encoded_bytes: u64) -> u64 {
    4 * encoded_bytes + 200 * rows as u64
}

/// Runs on a request's own thread.
pub async fn load(store: &dyn Store, caller: &Caller, stored: Arc<StoredBook>) -> Result<Book, Status> {
    let (count, mut book, mut fits) = (stored.row_count as usize, Book::default(), true);
    let mut chunks = store.rows(caller, stored).await?;
    while let Some(rows) = chunks.try_next().await? {
        checkpoint();
        fits &= book.append(rows);
    }
    let damaged = || StoreError::Damaged("a book's chunks do not fit together".to_owned()).into();
    (fits && book.row_count() == count).then_some(book).ok_or_else(damaged)
}

impl Books {
    pub async fn get(&self, call: &Call, id: &str) -> Result<StoredBook, Status> {
        Ok((*self.store.book(&call.caller, id).await?).clone())
    }

    pub async fn list(&self, call: &Call, request: ListBooksRequest) -> Result<ListBooksResponse, Status> {
        paging::check_token(&request.page_token)?;
        let size = paging::page_size(request.page_size);
        let mut books = self.store.books(&call.caller, &request.page_token, size + 1).await?;
        let next_page_token = if books.len() > size { books[size - 1].id.clone() } else { String::new() };
        books.truncate(size);
        Ok(ListBooksResponse { books, next_page_token })
    }

    pub async fn upload(
        &self,
        call: &Call,
        parts: impl Stream<Item = Result<UploadBookRequest, Status>> + Unpin,
    ) -> Result<StoredBook, Status> {
        let (book, bytes) = stream::within(call.deadline, self.receive(parts)).await?;
        let received = call.account.take(&self.memory, Priority::Interactive);
        let turn = Turn::new(Usage::admit(received, memory_of(book.row_count(), bytes))?);
        let describe = move || {
            lossfold_credit::book::Book::check_alone(&positions(book.clone()))
                .map_err(|faults| status::invalid("", &faults))?;
            let stored = StoredBook {
                id: id_of(&book),
                row_count: book.row_count() as u32,
                size_bytes: book.encoded_len() as u64 + OVERHEAD_BYTES,
                create_time: Some(crate::now()),
            };
            Ok((stored, book))
        };
        let (stored, book) = stream::within(call.deadline, turn.run_aside(describe)).await?;
        self.store.put_book(&call.caller, stored, book).await
    }

    /// The book, and its encoded size.
    async fn receive(
        &self,
        mut parts: impl Stream<Item = Result<UploadBookRequest, Status>> + Unpin,
    ) -> Result<(Book, u64), Status> {
        let (mut book, mut bytes, mut stated) = (Book::default(), 0, None);
        while let Some(request) = parts.try_next().await? {
            match (request.part, stated) {
                (Some(Part::RowCount(count)), None) => stated = Some(count as usize),
                (Some(Part::Rows(rows)), None) => {
                    let (before, count) = (book.row_count(), book.row_count() + rows.row_count());
                    if count > limits::POSITIONS {
                        let problem = format!(
                            "the book has passed the limit of {} positions; merge or split it",
                            limits::POSITIONS
                        );
                        return Err(status::bad_field("rows", problem));
                    }
                    bytes += rows.encoded_len() as u64;
                    // A book that is stored already takes nothing, so only the whole limit is sure to be too little.
                    store::check_room(self.stored_bytes, 0, bytes)?;
                    if !book.append(rows) {
                        let problem = format!(
                            "the chunk after row {before} has columns of unequal length, or other columns than the first; give every chunk the same columns, with one entry per row"
                        );
                        return Err(status::bad_field("rows", problem));
                    }
                }
                _ => {
                    return Err(status::bad_field(
                        "part",
                        "a message is empty or follows row_count; send rows, and row_count last",
                    ));
                }
            }
        }
        let count = book.row_count();
        match stated {
            Some(stated) if stated == count => Ok((book, bytes)),
            Some(stated) => Err(status::bad_field(
                "row_count",
                format!("{stated} rows were stated and {count} came; send the book again"),
            )),
            None => Err(status::bad_field(
                "row_count",
                format!("the upload broke off after {count} rows; end it with row_count"),
            )),
        }
    }

    pub async fn download(&self, call: &Call, id: &str) -> Result<Responses<Book>, Status> {
        let chunks = self.store.rows(&call.caller, self.store.book(&call.caller, id).await?).await?;
        let account = call.account.clone();
        Ok(stream::spawn(call.deadline, |outbox| async move { outbox.pass_on(chunks, &account).await }))
    }

    pub async fn delete(&self, call: &Call, id: &str) -> Result<(), Status> {
        self.store.delete_book(&call.caller, id).await
    }
}
