//! Books that are kept under names and change fill by fill, whichever store keeps them.

mod access;
mod check;
mod fill;
mod loaded;

pub(crate) use access::{Opened, Right, day};

use crate::memory::Usage;
use crate::queue::Turn;
use crate::store::live::{Shelf, Version};
use crate::store::{self, OVERHEAD_BYTES, Store};
use crate::stream::{self, Responses};
use crate::{Call, Compute, books, status};
use lossfold_api::v1::upload_live_book_request::Part;
use lossfold_api::v1::*;
use lossfold_credit::limits;
use lossfold_live::{Kind, Table};
use lossfold_run::Quoted;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tokio_stream::{Stream, StreamExt};
use tonic::Status;

/// A caller's live books, and the grants on one.
const MOST_BOOKS: usize = 1000;
const MOST_GRANTS: usize = 1000;
const GRANT_BYTES: usize = 16 << 10;
/// The names of a book's labels together.
const LABEL_BYTES: usize = 64 << 10;
/// With its last row a chunk still fits the 256 KiB that the store would round it up to.
const CHUNK_BYTES: usize = 240 << 10;

/// Where live books are kept, and for how long their earlier versions are.
#[derive(Clone)]
pub(crate) struct Shelves {
    pub store: Arc<dyn Store>,
    pub retention: Duration,
}

pub struct LiveBooks {
    pub(crate) compute: Arc<Compute>,
    pub(crate) stored_bytes: u64,
}

/// False if the rows do not fit those so far.
fn append(table: &mut Option<Table>, rows: Table) -> bool {
    match table {
        Some(table) => table.append(rows),
        None => table.insert(rows).uneven_column().is_none(),
    }
}

fn part_of(rows: Table) -> Part {
    match rows.kind {
        Kind::Credit => Part::Rows(rows.into()),
        Kind::Trading => Part::DrcRows(rows.into()),
    }
}

impl LiveBooks {
    fn shelves(&self) -> &Shelves {
        self.compute.shelves().expect("a server has a store")
    }

    /// For work on a thread of its own that counts against the limit on memory.
    fn turn(&self, call: &Call, estimate: u64) -> Result<Arc<Turn>, Status> {
        Ok(Turn::new(Usage::admit(
            call.account.take(self.compute.memory(), Priority::Interactive),
            estimate,
        )?))
    }

    pub async fn upload(
        &self,
        call: &Call,
        parts: impl Stream<Item = Result<UploadLiveBookRequest, Status>> + Unpin,
    ) -> Result<LiveBook, Status> {
        let (header, table, bytes) = stream::within(call.deadline, self.receive(parts)).await?;
        let (store, shelf) =
            (&self.shelves().store, Shelf { owner: call.caller.clone(), name: header.name.clone() });
        if store.last(&shelf).await?.is_none() && store.names(&call.caller).await?.len() >= MOST_BOOKS {
            return Err(status::exhausted(
                "storage",
                format!("you have {MOST_BOOKS} live books, which is the limit; delete one"),
                None,
            ));
        }
        let turn = self.turn(call, 2 * books::memory_of(table.row_count(), bytes))?;
        let (upload, parts) =
            stream::within(call.deadline, turn.run_aside(move || prepare(header, table))).await?;
        let upload = store.upload(&shelf, upload, parts).await?;
        if let Err(error) = self.remove_expired(&shelf, &upload).await {
            tracing::warn!(%error, "cannot remove a live book's expired versions");
        }
        self.describe(&shelf, upload, None).await
    }

    /// The header, the rows, and their encoded size.
    async fn receive(
        &self,
        mut parts: impl Stream<Item = Result<UploadLiveBookRequest, Status>> + Unpin,
    ) -> Result<(LiveBookHeader, Table, u64), Status> {
        const ORDER: &str = "send the header, then rows of one kind with the same columns and one entry per row, and row_count last";
        let Some(Part::Header(header)) = parts.try_next().await?.and_then(|request| request.part) else {
            return Err(status::bad_field("header", format!("the first message is no header; {ORDER}")));
        };
        access::check_name(&header.name, "header.name")?;
        access::day(&header.as_of, "header.as_of")?;
        let (mut table, mut bytes, mut stated) = (None::<Table>, header.encoded_len() as u64, None);
        while let Some(request) = parts.try_next().await? {
            bytes += request.encoded_len() as u64;
            store::check_room(self.stored_bytes, 0, bytes)?;
            let before = table.as_ref().map_or(0, Table::row_count);
            let fits = match (request.part, stated) {
                (Some(Part::RowCount(count)), None) => stated.replace(count as usize).is_none(),
                (Some(Part::Rows(rows)), None) => append(&mut table, rows.into()),
                (Some(Part::DrcRows(rows)), None) => append(&mut table, rows.into()),
                _ => false,
            };
            if !fits {
                return Err(status::bad_field(
                    "part",
                    format!("the message after row {before} does not fit; {ORDER}"),
                ));
            } else if table.as_ref().is_some_and(|table| table.row_count() > limits::POSITIONS) {
                let problem = format!(
                    "the book has passed the limit of {} positions; merge or split it",
                    limits::POSITIONS
                );
                return Err(status::bad_field("rows", problem));
            }
        }
        let count = table.as_ref().map_or(0, Table::row_count);
        let problem = match (table, stated) {
            (Some(table), Some(stated)) if stated == count && count > 0 => return Ok((header, table, bytes)),
            (_, Some(0)) if count == 0 => "the book is empty; give at least one position".to_owned(),
            (_, Some(stated)) => format!("{stated} rows were stated and {count} came; send the book again"),
            (_, None) => format!("the upload broke off after {count} rows; end it with row_count"),
        };
        Err(status::bad_field("row_count", problem))
    }

    /// The upload before this one stays, since its fills' request ids are still known.
    async fn remove_expired(&self, shelf: &Shelf, upload: &Version) -> Result<(), Status> {
        let (shelves, mut number) = (self.shelves(), upload.earlier_upload);
        while let Some(earlier) =
            shelves.store.version(shelf, number).await?.filter(|own| own.earlier_upload > 0)
        {
            if shelves.has_expired(&earlier) {
                return shelves.store.remove_before(shelf, earlier.number).await;
            }
            number = earlier.earlier_upload;
        }
        Ok(())
    }

    /// `grant` is that of a caller who is not the owner.
    async fn describe(
        &self,
        shelf: &Shelf,
        version: Version,
        grant: Option<&Grant>,
    ) -> Result<LiveBook, Status> {
        let store = &self.shelves().store;
        let Version { labels, approach, .. } =
            store.version(shelf, version.upload).await?.unwrap_or_default();
        let mut grants = if grant.is_none() { store.grants(shelf).await? } else { Vec::new() };
        grants.sort_by(|a, b| a.caller.cmp(&b.caller));
        let Version { number, name, time, row_count, trading, as_of, .. } = version;
        let row_count = grant.is_none_or(|grant| grant.read).then_some(row_count);
        Ok(LiveBook {
            name,
            version: number,
            trading,
            as_of,
            create_time: Some(time),
            row_count,
            labels,
            grants,
            approach,
        })
    }

    pub async fn apply(&self, call: &Call, request: ApplyFillRequest) -> Result<ApplyFillResponse, Status> {
        let (turn, compute, caller) = (self.turn(call, 0)?, self.compute.clone(), call.caller.clone());
        let shelves = self.shelves().clone();
        stream::within(
            call.deadline,
            turn.run_aside(move || fill::apply(&shelves, compute.cache(), &caller, request)),
        )
        .await
    }

    pub async fn get(&self, call: &Call, book: LiveBookRef) -> Result<LiveBook, Status> {
        let Opened { shelf, version, grant, .. } =
            self.shelves().open(&call.caller, book, Right::Describe, "book").await?;
        self.describe(&shelf, version, grant.as_ref()).await
    }

    pub async fn list(&self, call: &Call) -> Result<Vec<LiveBook>, Status> {
        let (store, mut books) = (&self.shelves().store, Vec::new());
        let mut names = store.names(&call.caller).await?;
        names.sort_unstable();
        for shelf in names.into_iter().map(|name| Shelf { owner: call.caller.clone(), name }) {
            if let Some(last) = store.last(&shelf).await? {
                books.push(self.describe(&shelf, last, None).await?);
            }
        }
        Ok(books)
    }

    pub async fn download(
        &self,
        call: &Call,
        book: LiveBookRef,
    ) -> Result<Responses<DownloadLiveBookResponse>, Status> {
        let opened = self.shelves().open(&call.caller, book, Right::Read, "book").await?;
        let (turn, compute) = (self.turn(call, 0)?, self.compute.clone());
        let read = move || {
            let loaded = opened.load(compute.cache())?;
            Ok(lossfold_live::Version { history: &loaded.history, step: opened.step(), days: opened.days }
                .whole()
                .table)
        };
        let table = stream::within(call.deadline, turn.run_aside(read)).await?;
        Ok(stream::spawn(call.deadline, |outbox| async move {
            let _held = turn;
            for rows in table.chunks(CHUNK_BYTES) {
                let chunk = match rows.kind {
                    Kind::Credit => DownloadLiveBookResponse { rows: Some(rows.into()), drc_rows: None },
                    Kind::Trading => DownloadLiveBookResponse { rows: None, drc_rows: Some(rows.into()) },
                };
                outbox.send(chunk).await?;
            }
            Ok(())
        }))
    }

    async fn own(&self, call: &Call, name: String) -> Result<Opened, Status> {
        access::check_name(&name, "name")?;
        self.shelves()
            .open(&call.caller, LiveBookRef { name, ..LiveBookRef::default() }, Right::Describe, "name")
            .await
    }

    pub async fn share(
        &self,
        call: &Call,
        ShareLiveBookRequest { name, grant }: ShareLiveBookRequest,
    ) -> Result<(), Status> {
        let (Opened { shelf, version, .. }, grant) = (self.own(call, name).await?, grant.unwrap_or_default());
        let (book, is_given) =
            (self.describe(&shelf, version, None).await?, grant.read || grant.what_if || grant.apply);
        let is_label = |group: &&GroupLabel| {
            book.labels.iter().any(|label| label.to_lowercase() == group.label.to_lowercase())
        };
        let fault = if grant.caller.is_empty() || grant.caller == *call.caller.0 {
            Some((
                "grant.caller",
                "this is nobody, or yourself; give another caller's name as the server knows it".to_owned(),
            ))
        } else if grant.encoded_len() > GRANT_BYTES {
            Some((
                "grant",
                format!("the grant is larger than the limit of {} KiB; give fewer groups", GRANT_BYTES >> 10),
            ))
        } else if let Some(group) =
            grant.groups.iter().find(|group| !is_label(group) || group.value.is_empty())
        {
            let problem = format!(
                "the book has no label {} with the value {}; name a label that it has, and a value",
                Quoted(&group.label),
                Quoted(&group.value)
            );
            Some(("grant.groups", problem))
        } else if is_given
            && book.grants.len() >= MOST_GRANTS
            && book.grants.iter().all(|own| own.caller != grant.caller)
        {
            Some(("grant", format!("the book has {MOST_GRANTS} grants, which is the limit; end one")))
        } else {
            None
        };
        if let Some((field, problem)) = fault {
            return Err(status::bad_field(field, problem));
        }
        self.shelves().store.set_grant(&shelf, &grant.caller.clone(), is_given.then_some(grant)).await
    }

    pub async fn delete(&self, call: &Call, name: String) -> Result<(), Status> {
        let (Opened { shelf, .. }, store) = (self.own(call, name).await?, &self.shelves().store);
        // The grants go first, so that none is left over for a later book of this name.
        for grant in store.grants(&shelf).await? {
            store.set_grant(&shelf, &grant.caller, None).await?;
        }
        store.remove_before(&shelf, u32::MAX).await
    }
}

/// Checks an upload, and makes its record and its parts as a store keeps them.
fn prepare(header: LiveBookHeader, table: Table) -> Result<(Version, Vec<UploadLiveBookRequest>), Status> {
    let terms = header.terms.clone().unwrap_or_default();
    check::upload(table.clone(), &header).map_err(|faults| status::invalid("", &faults))?;
    let labels = Vec::from_iter(table.labels().map(str::to_owned));
    if labels.iter().map(|label| label.len() + 4).sum::<usize>() > LABEL_BYTES {
        let problem =
            format!("the labels' names pass the limit of {} KiB; leave some columns out", LABEL_BYTES >> 10);
        return Err(status::bad_field("book.labels", problem));
    }
    let (name, as_of, row_count) = (header.name.clone(), header.as_of.clone(), table.row_count() as u32);
    let parts = [Part::Header(header)]
        .into_iter()
        .chain(table.chunks(CHUNK_BYTES).map(part_of))
        .chain([Part::RowCount(row_count)]);
    let parts = Vec::from_iter(parts.map(|part| UploadLiveBookRequest { part: Some(part) }));
    let upload = Version {
        name,
        rows: uuid::Uuid::now_v7().simple().to_string(),
        time: crate::now(),
        row_count,
        trading: table.kind == Kind::Trading,
        as_of,
        size_bytes: parts.iter().map(|part| part.encoded_len() as u64).sum::<u64>() + OVERHEAD_BYTES,
        labels,
        approach: terms.approach,
        ..Version::default()
    };
    Ok((upload, parts))
}
