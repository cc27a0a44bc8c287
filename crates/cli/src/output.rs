//! Where output goes and in which format, and the wait for an answer.

use crate::failure::Failure;
use crate::progress::{Progress, REDRAW_EVERY};
use lossfold_api::Answer;
use lossfold_api::v1::RiskEvent;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use tokio_stream::{Stream, StreamExt};
use tonic::Status;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
    Csv,
}

/// The formats of a list.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Listing {
    Table,
    Json,
}

#[derive(clap::Args)]
#[group(id = "output")]
#[command(next_help_heading = "Output")]
pub struct Arguments {
    /// How to print the result [default: table, or for a job that of its command]
    #[arg(long, value_enum)]
    pub format: Option<Format>,
    /// Write the whole distribution to this file, with the columns loss, probability and cumulative
    #[arg(long, value_name = "OUT.csv")]
    pub pmf: Option<PathBuf>,
    /// Write the figures and their charts to this file, as one page that needs no network
    #[arg(long, value_name = "OUT.html")]
    pub report: Option<PathBuf>,
}

pub fn stdout() -> BufWriter<io::StdoutLock<'static>> {
    // With room in the pipe, a long answer is written while its reader works. Anything but a pipe refuses this.
    #[cfg(target_os = "linux")]
    let _ = rustix::pipe::fcntl_setpipe_size(io::stdout(), 1 << 20);
    BufWriter::with_capacity(1 << 16, io::stdout().lock())
}

/// Whether a stream is a terminal that takes styles, going by NO_COLOR and its like.
pub fn is_styled(stream: &impl anstream::stream::RawStream) -> bool {
    anstream::AutoStream::choice(stream) != anstream::ColorChoice::Never
}

pub fn write_file(path: &Path, write: impl FnOnce(BufWriter<File>) -> io::Result<()>) -> Result<(), Failure> {
    let written = File::create(path).and_then(|file| write(BufWriter::with_capacity(1 << 16, file)));
    written.map_err(|error| Failure::Other(format!("cannot write {}: {error}", path.display())))
}

/// One line of JSON. The server's ids need no escapes, and get them all the same.
pub fn write_id(out: &mut impl Write, kind: &str, id: &str) -> io::Result<()> {
    write!(out, "{{\"{kind}\": ")?;
    serde_json::to_writer(&mut *out, id)?;
    writeln!(out, "}}")
}

pub async fn gather(
    mut events: impl Stream<Item = Result<RiskEvent, Status>> + Unpin,
    answer: &mut Answer,
) -> Result<(), Status> {
    let mut progress = Progress::default();
    let mut redraw = tokio::time::interval_at(tokio::time::Instant::now() + REDRAW_EVERY, REDRAW_EVERY);
    loop {
        tokio::select! {
            _ = redraw.tick() => progress.draw(),
            event = events.try_next() => {
                let Some(event) = event? else { return Ok(()) };
                progress.note(&event);
                answer.extend([event]);
            }
        }
    }
}

pub fn no_result() -> Failure {
    Failure::Other("the server ended the stream without a result".to_owned())
}
