//! `lossfold books`.

use crate::connection::block_on;
use crate::failure::Failure;
use crate::output::{self, Listing};
use crate::{reading, remote};
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::{Book, DeleteBookRequest, DownloadBookRequest, ListBooksRequest, ListBooksResponse};
use lossfold_files::{Input, Labels, name_of};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a book with all its labels, and print its id for `lossfold risk --book-id`
    #[command(after_help = "Example:\n  lossfold books upload book.xlsx --sheet Positions")]
    Upload {
        /// A file with one row per position, as for `lossfold risk`
        book: PathBuf,
        #[command(flatten)]
        remote: remote::Arguments,
        #[command(flatten)]
        reading: reading::Arguments,
        #[command(flatten)]
        day: reading::Day,
    },
    /// Write a stored book to standard output as CSV
    #[command(after_help = "Example:\n  lossfold books download ID > book.csv")]
    Download {
        /// The book's id
        id: String,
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
        /// The book's id
        id: String,
        #[command(flatten)]
        remote: remote::Arguments,
    },
}

pub fn run(command: Command) -> Result<(), Failure> {
    let mut out = output::stdout();
    block_on(async {
        match command {
            Command::Upload { book, remote, reading, day } => {
                let mut reader = reading.reader();
                reader.set_calendar(day.calendar());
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
                let (mut chunks, mut book) =
                    (client.download_book(DownloadBookRequest { id }).await?.into_inner(), Book::default());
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
                match format {
                    Listing::Table => lossfold_report::write_books(&mut out, &all.books)?,
                    Listing::Json => lossfold_report::write_json(&mut out, &all)?,
                }
            }
            Command::Delete { id, remote } => {
                BookServiceClient::new(remote.connect().await?).delete_book(DeleteBookRequest { id }).await?;
            }
        }
        Ok(out.flush()?)
    })
}
