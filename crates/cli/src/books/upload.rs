//! `lossfold books upload`.

use crate::drc::Terms;
use crate::failure::Failure;
use crate::files::Files;
use crate::model::ModelArguments;
use crate::notes::{self, Notes};
use crate::{extracts, output, reading, remote};
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::upload_live_book_request::Part;
use lossfold_api::v1::{LiveBookHeader, Model, UploadBookRequest, UploadLiveBookRequest};
use lossfold_files::{AnyBook, Labels};
use lossfold_live::{Kind, Table};
use std::io::Write;
use std::path::PathBuf;

const CHUNK_BYTES: usize = 240 << 10;

#[derive(clap::Args)]
pub struct Upload {
    /// A file with one row per position, as for `lossfold risk`, or with --name as for `lossfold drc`
    book: PathBuf,
    /// Make it the next version of the live book with this name, with the model and the approach that are given here
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    extracts: extracts::Arguments,
    #[command(flatten)]
    remote: remote::Arguments,
    #[command(flatten)]
    reading: reading::Arguments,
}

/// The messages of an upload.
pub enum Parts {
    ByContent(Vec<UploadBookRequest>),
    Live(Vec<UploadLiveBookRequest>),
}

impl Upload {
    pub fn read(&self, files: &Files) -> Result<(Parts, Notes), Failure> {
        let mut reader = self.extracts.reader(files, self.reading.options())?;
        reader.set_calendar(self.terms.day.calendar());
        let (model, terms) = (self.model.read(files, &mut reader)?, self.terms.message(files, false)?);
        let has_model = terms.is_some() || model != Model { strict: reader.is_strict(), ..Model::default() };
        if has_model && self.name.is_none() {
            return Err(Failure::bad_input("only a live book keeps a model or an approach; give --name too"));
        }
        let rates = self.extracts.read(files, &mut reader)?;
        let input = files.open(&self.book)?;
        let parts = match self.name.clone() {
            None => Parts::ByContent(reader.book(&input, Labels::Stored(None))?.upload_requests()),
            Some(name) => {
                // The reader has converted any other book.
                let (table, exchange_rates, currency) =
                    match reader.live_book(&input, &terms.clone().unwrap_or_default())? {
                        AnyBook::Credit(book) => (Table::from(*book), Vec::new(), None),
                        AnyBook::Trading(book) => (Table::from(*book), rates, self.extracts.currency.clone()),
                    };
                let as_of = self.terms.day.as_of.map(|day| day.to_string()).unwrap_or_default();
                let header = Part::Header(LiveBookHeader {
                    name,
                    as_of,
                    model: Some(model),
                    terms,
                    exchange_rates,
                    currency: currency.unwrap_or_default(),
                });
                let rows = table.chunks(CHUNK_BYTES).map(|rows| match rows.kind {
                    Kind::Credit => Part::Rows(rows.into()),
                    Kind::Trading => Part::DrcRows(rows.into()),
                });
                let parts =
                    [header].into_iter().chain(rows).chain([Part::RowCount(table.row_count() as u32)]);
                Parts::Live(parts.map(|part| UploadLiveBookRequest { part: Some(part) }).collect())
            }
        };
        files.finish(reader)?;
        let own = [("book", &Some(self.book.clone())), ("rule_set", &self.terms.rule_set)];
        Ok((parts, notes::of(&[&own[..], &self.model.files()].concat(), None)))
    }

    /// The file or the flag behind a field of the upload.
    pub fn origin(notes: &Notes, field: &str) -> Option<String> {
        let book = notes.get("book")?;
        match field.strip_prefix("header.") {
            Some(rest) => notes::origin(notes, rest),
            None if ["model", "terms"].iter().any(|own| field.starts_with(own)) => {
                notes::origin(notes, field)
            }
            None => Some(book.clone()),
        }
    }

    pub async fn run(&self, out: &mut impl Write) -> Result<(), Failure> {
        let (parts, notes) = self.read(&Files::Own)?;
        let failure = |status| Failure::of_status(&status, |field| Self::origin(&notes, field));
        Ok(match parts {
            Parts::ByContent(parts) => {
                let mut client = BookServiceClient::new(self.remote.connect().await?);
                let stored = client.upload_book(tokio_stream::iter(parts)).await.map_err(failure)?;
                output::write_id(out, "book", &stored.into_inner().book.unwrap_or_default().id)
            }
            Parts::Live(parts) => {
                let mut client = super::live::client(&self.remote).await?;
                let stored = client.upload_live_book(tokio_stream::iter(parts)).await.map_err(failure)?;
                let book = stored.into_inner().book.unwrap_or_default();
                writeln!(
                    out,
                    "{{\"name\": {}, \"version\": {}}}",
                    serde_json::Value::from(book.name),
                    book.version
                )
            }
        }?)
    }
}
