//! The commands of `lossfold books` on live books.

use crate::drc::Terms;
use crate::failure::{Failure, tell};
use crate::live::BookName;
use crate::model::ModelArguments;
use crate::output::Listing;
use crate::remote::Channel;
use crate::{extracts, notes, reading, remote};
use lossfold_api::v1::apply_fill_request::Fill;
use lossfold_api::v1::live_book_service_client::LiveBookServiceClient;
use lossfold_api::v1::upload_live_book_request::Part;
use lossfold_api::v1::*;
use lossfold_files::{AnyBook, Input, Reader, name_of};
use lossfold_live::{Kind, Table};
use std::io::Write;
use std::path::{Path, PathBuf};
use tonic::Code;

const CHUNK_BYTES: usize = 240 << 10;

async fn client(remote: &remote::Arguments) -> Result<LiveBookServiceClient<Channel>, Failure> {
    Ok(LiveBookServiceClient::new(remote.connect().await?).max_decoding_message_size(usize::MAX))
}

#[derive(clap::Args)]
#[group(id = "live")]
pub struct Upload {
    /// Make it the next version of the live book with this name, with the model and the approach that are given here
    #[arg(long)]
    pub name: Option<String>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    pub extracts: extracts::Arguments,
}

impl Upload {
    /// A book that is stored by its content has nothing but its rows.
    pub fn check_unnamed(&self, reader: &mut Reader) -> Result<(), Failure> {
        reader.set_calendar(self.terms.day.calendar());
        let has_model = self.model.read(reader)? != Model { strict: reader.is_strict(), ..Model::default() };
        match has_model || self.terms.approach.is_some() {
            true => Err(Failure::bad_input("only a live book keeps a model or an approach; give --name too")),
            false => self.extracts.read(reader).map(drop),
        }
    }

    pub async fn run(
        &self,
        path: &Path,
        mut reader: Reader,
        remote: &remote::Arguments,
        out: &mut impl Write,
    ) -> Result<(), Failure> {
        reader.set_calendar(self.terms.day.calendar());
        let (model, terms) = (self.model.read(&mut reader)?, self.terms.message()?);
        self.extracts.read(&mut reader)?;
        let table = match reader.live_book(&Input::open(path)?, &terms.clone().unwrap_or_default())? {
            AnyBook::Credit(book) => Table::from(*book),
            AnyBook::Trading(book) => self.extracts.refuse_rates().map(|()| Table::from(*book))?,
        };
        reading::finish(reader)?;
        let as_of = self.terms.day.as_of.map(|day| day.to_string()).unwrap_or_default();
        let header =
            LiveBookHeader { name: self.name.clone().unwrap_or_default(), as_of, model: Some(model), terms };
        let rows = table.chunks(CHUNK_BYTES).map(|rows| match rows.kind {
            Kind::Credit => Part::Rows(rows.into()),
            Kind::Trading => Part::DrcRows(rows.into()),
        });
        let parts =
            [Part::Header(header)].into_iter().chain(rows).chain([Part::RowCount(table.row_count() as u32)]);
        let parts = Vec::from_iter(parts.map(|part| UploadLiveBookRequest { part: Some(part) }));
        let files = notes::of(
            &[
                &[("book", &Some(path.to_owned())), ("rule_set", &self.terms.rule_set)],
                &self.model.files()[..],
            ]
            .concat(),
            None,
        );
        let stored = client(remote).await?.upload_live_book(tokio_stream::iter(parts)).await;
        let origin = |field: &str| notes::origin(&files, field.strip_prefix("header.").unwrap_or(field));
        let book = stored
            .map_err(|status| Failure::of_status(&status, origin))?
            .into_inner()
            .book
            .unwrap_or_default();
        Ok(writeln!(
            out,
            "{{\"name\": {}, \"version\": {}}}",
            serde_json::Value::from(book.name),
            book.version
        )?)
    }
}

#[derive(clap::Args)]
pub struct Apply {
    /// The live book. With a version, the trades are refused unless that is still its latest
    #[arg(value_name = "[OWNER/]NAME[@VERSION]")]
    book: BookName,
    /// A file of trades, as for --what-if
    trades: PathBuf,
    /// Makes a retry safe: the same id is applied once
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    #[command(flatten)]
    remote: remote::Arguments,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    day: reading::Day,
    #[command(flatten)]
    extracts: extracts::Arguments,
}

impl Apply {
    pub async fn run(self, out: &mut impl Write) -> Result<(), Failure> {
        let (mut client, mut reader) =
            (client(&self.remote).await?, self.extracts.reader(self.reading.options())?);
        let latest = LiveBookRef { version: 0, ..self.book.on(None) };
        let book = client
            .get_live_book(GetLiveBookRequest { book: Some(latest) })
            .await?
            .into_inner()
            .book
            .unwrap_or_default();
        reader.set_calendar(self.day.calendar());
        if book.trading {
            self.extracts.refuse_rates()?;
        }
        self.extracts.read(&mut reader)?;
        let (input, labels) =
            (Input::open(&self.trades)?, Vec::from_iter(book.labels.iter().map(String::as_str)));
        let terms = DrcTerms { approach: book.approach, ..DrcTerms::default() };
        let fill = match book.trading {
            true => Fill::DrcTrades(reader.drc_trades(&input, &[], &terms)?),
            false => Fill::Trades(reader.trades(&input, &labels)?),
        };
        reading::finish(reader)?;
        let (book, request_id) = (Some(self.book.on(self.day.as_of)), self.request_id.unwrap_or_default());
        let origin =
            |field: &str| field.split('.').next()?.ends_with("trades").then(|| name_of(&self.trades));
        let applied = client.apply_fill(ApplyFillRequest { book, fill: Some(fill), request_id }).await;
        let ApplyFillResponse { version, repeated, warnings } =
            applied.map_err(|status| Failure::of_status(&status, origin))?.into_inner();
        warnings.iter().for_each(|warning| tell("warning", warning));
        Ok(writeln!(out, "{{\"version\": {version}, \"repeated\": {repeated}}}")?)
    }
}

#[derive(clap::Args)]
pub struct Share {
    /// The name of one of your live books
    name: String,
    /// The other caller, as the server's tokens or certificates name it
    caller: String,
    /// It may download the book, and ask anything about it
    #[arg(long)]
    read: bool,
    /// It may ask for the totals and for its own groups, with and without trades
    #[arg(long)]
    what_if: bool,
    /// It may apply fills
    #[arg(long)]
    apply: bool,
    /// One of its own groups, such as desk=Credit. Its trades can then touch no other
    #[arg(long, value_name = "COLUMN=VALUE", value_parser = group)]
    group: Vec<GroupLabel>,
    #[command(flatten)]
    remote: remote::Arguments,
}

fn group(text: &str) -> Result<GroupLabel, &'static str> {
    let (label, value) = text.split_once('=').ok_or("give a column and a value, such as desk=Credit")?;
    Ok(GroupLabel { label: label.to_owned(), value: value.to_owned() })
}

impl Share {
    pub async fn run(self) -> Result<(), Failure> {
        let Self { name, caller, read, what_if, apply, group: groups, remote } = self;
        if !(groups.is_empty() || what_if || apply) {
            return Err(Failure::bad_input(
                "--group: it holds for what-ifs and fills; give --what-if or --apply too",
            ));
        }
        let grant = Some(Grant { caller, read, what_if, apply, groups });
        client(&remote).await?.share_live_book(ShareLiveBookRequest { name, grant }).await?;
        Ok(())
    }
}

pub async fn show(
    name: &BookName,
    format: Listing,
    remote: &remote::Arguments,
    out: &mut impl Write,
) -> Result<(), Failure> {
    let found = client(remote).await?.get_live_book(GetLiveBookRequest { book: Some(name.on(None)) }).await?;
    let book = found.into_inner().book.unwrap_or_default();
    Ok(match format {
        Listing::Table => lossfold_report::write_live_books(out, &[book]),
        Listing::Json => lossfold_report::write_json(out, &book),
    }?)
}

/// An older server has none.
pub async fn list(remote: &remote::Arguments) -> Result<Vec<LiveBook>, Failure> {
    match client(remote).await?.list_live_books(ListLiveBooksRequest {}).await {
        Err(status) if status.code() == Code::Unimplemented => Ok(Vec::new()),
        found => Ok(found?.into_inner().books),
    }
}

pub async fn download(
    name: &BookName,
    remote: &remote::Arguments,
    out: &mut impl Write,
) -> Result<(), Failure> {
    let request = DownloadLiveBookRequest { book: Some(name.on(None)) };
    let (mut chunks, mut whole) =
        (client(remote).await?.download_live_book(request).await?.into_inner(), None::<Table>);
    while let Some(DownloadLiveBookResponse { rows, drc_rows }) = chunks.message().await? {
        let Some(rows) = rows.map(Table::from).or(drc_rows.map(Table::from)) else { continue };
        match &mut whole {
            None => whole = Some(rows),
            Some(whole) => whole.append(rows).then_some(()).ok_or_else(|| {
                Failure::Other("the server sent chunks that do not fit together".to_owned())
            })?,
        }
    }
    Ok(whole.map_or(Ok(()), |whole| match whole.kind {
        Kind::Credit => lossfold_report::write_book(out, &whole.into()),
        Kind::Trading => lossfold_report::write_drc_book(out, &whole.into()),
    })?)
}

pub async fn delete(name: &BookName, remote: &remote::Arguments) -> Result<(), Failure> {
    let LiveBookRef { name, owner, version, .. } = name.on(None);
    if version != 0 || !owner.is_empty() {
        return Err(Failure::bad_input(
            "only its owner can delete a live book, and only with all its versions; give its name alone",
        ));
    }
    client(remote).await?.delete_live_book(DeleteLiveBookRequest { name }).await?;
    Ok(())
}
