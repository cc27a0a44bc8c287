//! `lossfold books`.

mod live;
mod rows;
mod upload;

pub use live::Apply;
pub use rows::Rows;
pub use upload::{Parts, Upload};

use crate::connection::block_on;
use crate::failure::Failure;
use crate::live::BookName;
use crate::output::{self, Listing};
use crate::remote;
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::{
    DeleteBookRequest, DownloadBookRequest, DownloadLiveBookResponse, ListBooksRequest, ListBooksResponse,
};
use std::io::Write;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a book with all its labels: under its id for `lossfold risk --book-id`, or under a name as a live book
    #[command(
        allow_negative_numbers = true,
        after_help = "Examples:\n  lossfold books upload book.xlsx --sheet Positions\n  lossfold books upload positions.csv --name trading --approach both --factors factors.csv --as-of 2026-12-18"
    )]
    Upload(Box<Upload>),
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
            Command::Upload(upload) => upload.run(&mut out).await?,
            Command::Apply(apply) => apply.run(&mut out).await?,
            Command::Share(share) => share.run().await?,
            Command::Show { book, format, remote } => live::show(&book, format, &remote, &mut out).await?,
            Command::Download { id, remote } if !id.is_id() => live::download(&id, &remote, &mut out).await?,
            Command::Delete { id, remote } if !id.is_id() => live::delete(&id, &remote).await?,
            Command::Download { id, remote } => {
                let mut client = BookServiceClient::new(remote.connect().await?);
                let (mut chunks, mut book) = (
                    client.download_book(DownloadBookRequest { id: id.to_string() }).await?.into_inner(),
                    Rows::default(),
                );
                while let Some(chunk) = chunks.message().await? {
                    book.append(DownloadLiveBookResponse { rows: chunk.rows, drc_rows: None })?;
                }
                book.write(&mut out)?;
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
