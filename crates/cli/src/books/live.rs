//! The commands of `lossfold books` on live books.

use super::rows::Rows;
use crate::failure::{Failure, tell};
use crate::files::Files;
use crate::live::BookName;
use crate::output::Listing;
use crate::remote::Channel;
use crate::{extracts, reading, remote};
use lossfold_api::v1::apply_fill_request::Fill;
use lossfold_api::v1::live_book_service_client::LiveBookServiceClient;
use lossfold_api::v1::*;
use lossfold_files::name_of;
use std::io::Write;
use std::path::PathBuf;
use tonic::Code;

pub async fn client(remote: &remote::Arguments) -> Result<LiveBookServiceClient<Channel>, Failure> {
    Ok(LiveBookServiceClient::new(remote.connect().await?).max_decoding_message_size(usize::MAX))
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
    /// The trades are read for the `book` as it now is.
    pub fn read(&self, book: LiveBook, files: &Files) -> Result<ApplyFillRequest, Failure> {
        let mut reader = self.extracts.reader(files, self.reading.options())?;
        reader.set_calendar(self.day.calendar());
        if book.trading {
            self.extracts.refuse_rates()?;
        }
        self.extracts.read(files, &mut reader)?;
        let (input, labels) =
            (files.open(&self.trades)?, Vec::from_iter(book.labels.iter().map(String::as_str)));
        let terms = DrcTerms { approach: book.approach, ..DrcTerms::default() };
        let fill = match book.trading {
            true => Fill::DrcTrades(reader.drc_trades(&input, &[], &terms)?),
            false => Fill::Trades(reader.trades(&input, &labels)?),
        };
        let strict = reader.is_strict();
        files.finish(reader)?;
        let (book, request_id) =
            (Some(self.book.on(self.day.as_of)), self.request_id.clone().unwrap_or_default());
        Ok(ApplyFillRequest { book, fill: Some(fill), request_id, strict })
    }

    pub async fn run(self, out: &mut impl Write) -> Result<(), Failure> {
        let mut client = client(&self.remote).await?;
        let found = client.get_live_book(GetLiveBookRequest { book: Some(self.book.latest()) }).await?;
        let request = self.read(found.into_inner().book.unwrap_or_default(), &Files::Own)?;
        let origin =
            |field: &str| field.split('.').next()?.ends_with("trades").then(|| name_of(&self.trades));
        let applied = client.apply_fill(request).await;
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
    let (mut chunks, mut rows) =
        (client(remote).await?.download_live_book(request).await?.into_inner(), Rows::default());
    while let Some(chunk) = chunks.message().await? {
        rows.append(chunk)?;
    }
    Ok(rows.write(out)?)
}

pub async fn delete(name: &BookName, remote: &remote::Arguments) -> Result<(), Failure> {
    let name = name.own().map_err(Failure::bad_input)?;
    client(remote).await?.delete_live_book(DeleteLiveBookRequest { name }).await?;
    Ok(())
}
