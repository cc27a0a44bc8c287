//! `lossfold books` as requests.

use super::reply::{self, Reply};
use super::request::Received;
use super::route::Format;
use crate::books::{Apply, Parts, Rows, Upload};
use crate::live::BookName;
use crate::notes::{self, Notes};
use clap::FromArgMatches;
use lossfold_api::v1::*;
use lossfold_files::Remarks;
use lossfold_run::Quoted;
use lossfold_service::status;
use prost::Message;
use serde_json::json;
use tokio_stream::StreamExt;
use tonic::Status;

fn name_of(received: &Received) -> Result<BookName, Status> {
    let refuse = |remedy| {
        status::bad_field("name", format!("no book is called {}; {remedy}", Quoted(&received.subject)))
    };
    received.subject.parse().map_err(refuse)
}

fn stream_of<T>(parts: Vec<T>) -> impl tokio_stream::Stream<Item = Result<T, Status>> {
    tokio_stream::iter(parts.into_iter().map(Ok))
}

/// A body need not repeat what the path says.
fn check_same(field: &str, given: &str, in_path: &str) -> Result<(), Status> {
    let problem =
        format!("{field} is {} and the request has {}; leave it out", Quoted(given), Quoted(in_path));
    if given.is_empty() || given == in_path { Ok(()) } else { Err(status::bad_field(field, problem)) }
}

pub async fn store(mut received: Received) -> Reply {
    let name = Some(received.subject.clone()).filter(|name| !name.is_empty());
    let ((parts, notes), remarks) = match (received.is_json(), name) {
        (true, None) => {
            let request = StoreBookRequest { book: Some(received.message().await?) };
            ((Parts::ByContent(lossfold_service::parts_of_book(request)), Notes::new()), Remarks::default())
        }
        (true, Some(name)) => {
            let mut request: StoreLiveBookRequest = received.message().await?;
            let header = request.header.get_or_insert_default();
            check_same("header.name", &std::mem::replace(&mut header.name, name.clone()), &name)?;
            ((Parts::Live(lossfold_service::parts_of_live_book(request)), Notes::new()), Remarks::default())
        }
        (false, name) => {
            let implied = Vec::from_iter(name.map(|name| format!("--name={name}")));
            received
                .read(implied, None, |matches, files| Upload::from_arg_matches(matches)?.read(files))
                .await?
        }
    };
    let Received { service, call, .. } = received;
    let stored = match parts {
        Parts::ByContent(parts) => {
            service.books.upload(&call, stream_of(parts)).await.map(|book| json!({ "book": book.id }))
        }
        Parts::Live(parts) => {
            let book = service.live_books.upload(&call, stream_of(parts)).await;
            book.map(|book| json!({ "name": book.name, "version": book.version }))
        }
    };
    let stored = stored.map_err(|own| notes::placed_by(own, |field| Upload::origin(&notes, field)))?;
    Ok(reply::with_remarks(reply::json(&stored), &remarks))
}

pub async fn apply(mut received: Received) -> Reply {
    let (name, request_id) = (name_of(&received)?, received.parameter("request-id").map(str::to_owned));
    let (mut request, mut remarks) = if received.is_json() {
        let mut request: ApplyFillRequest = received.message().await?;
        let (given, named) = (request.book.take().unwrap_or_default(), name.on(None));
        check_same("book.name", &given.name, &named.name)?;
        check_same("book.owner", &given.owner, &named.owner)?;
        let version = if named.version == 0 { given.version } else { named.version };
        (given.version > 0)
            .then(|| check_same("book.version", &given.version.to_string(), &version.to_string()))
            .transpose()?;
        request.book = Some(LiveBookRef { version, as_of: given.as_of, ..named });
        (request, Remarks::default())
    } else {
        let book = received.service.live_books.get(&received.call, name.latest()).await?;
        let read = move |matches: &_, files: &_| Apply::from_arg_matches(matches)?.read(book, files);
        received.read(Vec::new(), Some(name.to_string()), read).await?
    };
    if let Some(id) = request_id {
        check_same("request_id", &std::mem::replace(&mut request.request_id, id.clone()), &id)?;
    }
    let mut applied = received.service.live_books.apply(&received.call, request).await?;
    applied.warnings.splice(..0, std::mem::take(&mut remarks.warnings));
    remarks.warnings.clone_from(&applied.warnings);
    Ok(reply::with_remarks(reply::json(&applied), &remarks))
}

pub async fn share(mut received: Received) -> Reply {
    let request = ShareLiveBookRequest { grant: Some(received.message().await?), name: received.subject };
    received.service.live_books.share(&received.call, request).await?;
    Ok(reply::json(&json!({})))
}

pub async fn list(received: Received) -> Reply {
    let (service, call) = (&received.service, &received.call);
    let page_token = received.parameter("page-token").unwrap_or_default().to_owned();
    let named = if page_token.is_empty() { service.live_books.list(call).await? } else { Vec::new() };
    let page = service.books.list(call, ListBooksRequest { page_size: u32::MAX, page_token }).await?;
    Ok(reply::json(&json!({"books": page.books, "nextPageToken": page.next_page_token, "liveBooks": named})))
}

pub async fn describe(received: Received) -> Reply {
    let (name, Received { service, call, subject, .. }) = (name_of(&received)?, received);
    Ok(match name.is_id() {
        true => reply::json(&service.books.get(&call, &subject).await?),
        false => reply::json(&service.live_books.get(&call, name.on(None)).await?),
    })
}

pub async fn delete(received: Received) -> Reply {
    let (name, Received { service, call, subject, .. }) = (name_of(&received)?, received);
    match name.is_id() {
        true => service.books.delete(&call, &subject).await?,
        false => service.live_books.delete(&call, name.own().map_err(Status::invalid_argument)?).await?,
    }
    Ok(reply::json(&json!({})))
}

pub async fn download(received: Received) -> Reply {
    /// Texts take several times their encoded size.
    const UNPACKED: u64 = 6;
    let (name, Received { service, call, subject, .. }) = (name_of(&received)?, received);
    let mut chunks: lossfold_service::Responses<_> = match name.is_id() {
        true => {
            let chunks = service.books.download(&call, &subject).await?;
            Box::pin(chunks.map(|rows| Ok(DownloadLiveBookResponse { rows: Some(rows?), drc_rows: None })))
        }
        false => service.live_books.download(&call, name.on(None)).await?,
    };
    let (mut rows, mut bytes) = (Rows::default(), 0);
    while let Some(chunk) = chunks.try_next().await? {
        bytes += chunk.encoded_len() as u64;
        call.account.grow_to(UNPACKED * bytes)?;
        rows.append(chunk).map_err(|failure| failure.into_status(&[]))?;
    }
    let written = service.tables.aside(&call, |_| reply::written(Format::Csv, |out| rows.write(out))).await?;
    Ok(written.map_err(|failure| failure.into_status(&[]))?)
}
