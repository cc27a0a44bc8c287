//! `lossfold books`.

mod live;

use crate::connection::block_on;
use crate::failure::Failure;
use crate::live::BookName;
use crate::output::{self, Listing};
use crate::{reading, remote};
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::{Book, DeleteBookRequest, DownloadBookRequest, ListBooksRequest, ListBooksResponse};
use lossfold_files::{Input, Labels, name_of};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a book with all its labels: under its id for `lossfold risk --book-id`, or under a name as a live book
    #[command(
        allow_negative_numbers = true,
        after_help = "Examples:\n  lossfold books upload book.xlsx --sheet Positions\n  lossfold books upload positions.csv --name trading --approach both --factors factors.csv --as-of 2026-12-18"
    )]
    Upload {
        /// A file with one row per position, as for `lossfold risk`, or with --name as for `lossfold drc`
        book: PathBuf,
        #[command(flatten)]
        live: Box<live::Upload>,
        #[command(flatten)]
        remote: remote::Arguments,
        #[command(flatten)]
        reading: reading::Arguments,
    },
    /// Apply the trades that were made to a live book, all or none, and print its new version
    #[command(after_help = "Example:\n  lossfold books apply trading fill.csv --request-id ticket-4711")]
    Apply(Box<live::Apply>),
    /// Say what another caller may do with a live book. With no right given, end the sharing
    #[command(
        after_help = "Example:\n  lossfold books share trading credit-desk --what-if --apply --group desk=Credit"
    )]
    Share(live::Share),
    /// Describe a live book, or one of its versions
    #[command(after_help = "Example:\n  lossfold books show risk/trading --format json")]
    Show {
        /// The live book
        #[arg(value_name = "[OWNER/]NAME[@VERSION]")]
        book: BookName,
        /// How to print it
        #[arg(long, value_enum, default_value = "table")]
        format: Listing,
        #[command(flatten)]
        remote: remote::Arguments,
    },
    /// Write a stored book to standard output as CSV
    #[command(after_help = "Example:\n  lossfold books download ID > book.csv")]
    Download {
        /// The book's id, or a live book as [OWNER/]NAME[@VERSION]
        id: BookName,
        #[command(flatten)]
        remote: remote::Arguments,
    },
    /// List your stored books
    #[command(after_help = "Example:\n  lossfold books list --format json")]
    List {
        /// How to print the list
        #[arg(long, value_enum, default_value = "table")]
        format: Listing,
        #[command(flatten)]
        remote: remote::Arguments,
    },
    /// Delete a stored book
    #[command(after_help = "Example:\n  lossfold books delete ID")]
    Delete {
        /// The book's id, or the name of a live book, which goes with all its versions
        id: BookName,
        #[command(flatten)]
        remote: remote::Arguments,
    },
}

pub fn run(command: Command) -> Result<(), Failure> {
    let mut out = output::stdout();
    block_on(async {
        match command {
            Command::Upload { book, live, remote, reading } if live.name.is_some() => {
                live.run(&book, live.extracts.reader(reading.options())?, &remote, &mut out).await?
            }
            Command::Apply(apply) => apply.run(&mut out).await?,
            Command::Share(share) => share.run().await?,
            Command::Show { book, format, remote } => live::show(&book, format, &remote, &mut out).await?,
            Command::Download { id, remote } if !id.is_id() => live::download(&id, &remote, &mut out).await?,
            Command::Delete { id, remote } if !id.is_id() => live::delete(&id, &remote).await?,
            Command::Upload { book, live, remote, reading } => {
                let mut reader = live.extracts.reader(reading.options())?;
                live.check_unnamed(&mut reader)?;
                let parts = reader.book(&Input::open(&book)?, Labels::Stored(None))?.upload_requests();
                reading::finish(reader)?;
                let stored = BookServiceClient::new(remote.connect().await?)
                    .upload_book(tokio_stream::iter(parts))
                    .await;
                let stored =
                    stored.map_err(|status| Failure::of_status(&status, |_| Some(name_of(&book))))?;
                output::write_id(&mut out, "book", &stored.into_inner().book.unwrap_or_default().id)?;
            }
            Command::Download { id, remote } => {
                let mut client = BookServiceClient::new(remote.connect().await?);
                let (mut chunks, mut book) = (
                    client.download_book(DownloadBookRequest { id: id.to_string() }).await?.into_inner(),
                    Book::default(),
                );
                while let Some(chunk) = chunks.message().await? {
                    if !book.append(chunk.rows.unwrap_or_default()) {
                        return Err(Failure::Other(
                            "the server sent chunks that do not fit together".to_owned(),
                        ));
                    }
                }
                lossfold_report::write_book(&mut out, &book)?;
            }
            Command::List { format, remote } => {
                let (mut client, mut all) =
                    (BookServiceClient::new(remote.connect().await?), ListBooksResponse::default());
                loop {
                    let request = ListBooksRequest { page_size: u32::MAX, page_token: all.next_page_token };
                    let page = client.list_books(request).await?.into_inner();
                    all.books.extend(page.books);
                    all.next_page_token = page.next_page_token;
                    if all.next_page_token.is_empty() {
                        break;
                    }
                }
                let named = live::list(&remote).await?;
                match format {
                    Listing::Table => {
                        lossfold_report::write_books(&mut out, &all.books)?;
                        if !named.is_empty() {
                            writeln!(out)?;
                            lossfold_report::write_live_books(&mut out, &named)?;
                        }
                    }
                    Listing::Json if named.is_empty() => lossfold_report::write_json(&mut out, &all)?,
                    Listing::Json => {
                        let both =
                            serde_json::json!({"books": all.books, "nextPageToken": "", "liveBooks": named});
                        lossfold_report::write_json(&mut out, &both)?
                    }
                }
            }
            Command::Delete { id, remote } => {
                BookServiceClient::new(remote.connect().await?)
                    .delete_book(DeleteBookRequest { id: id.to_string() })
                    .await?;
            }
        }
        Ok(out.flush()?)
    })
}
