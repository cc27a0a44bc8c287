//! Waits for an answer and prints it.

use crate::failure::{Failure, tell};
use crate::progress::{Progress, REDRAW_EVERY};
use lossfold_api::Answer;
use lossfold_api::v1::RiskEvent;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use tokio_stream::StreamExt;
use tonic::Status;
use tonic::codegen::BoxStream;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
    Csv,
}

#[derive(clap::Args)]
#[group(id = "output")]
#[command(next_help_heading = "Output")]
pub struct Arguments {
    /// How to print the result
    #[arg(long, value_enum, default_value = "table")]
    pub format: Format,
    /// Write the whole distribution to this file, with the columns loss, probability and cumulative
    #[arg(long, value_name = "OUT.csv")]
    pub pmf: Option<PathBuf>,
}

pub fn stdout() -> BufWriter<io::StdoutLock<'static>> {
    BufWriter::with_capacity(1 << 16, io::stdout().lock())
}

pub async fn gather(mut events: BoxStream<RiskEvent>) -> Result<Answer, Status> {
    let (mut answer, mut progress) = (Answer::default(), Progress::default());
    let mut redraw = tokio::time::interval_at(tokio::time::Instant::now() + REDRAW_EVERY, REDRAW_EVERY);
    loop {
        tokio::select! {
            _ = redraw.tick() => progress.draw(),
            event = events.try_next() => {
                let Some(event) = event? else { return Ok(answer) };
                progress.note(&event);
                answer.extend([event]);
            }
        }
    }
}

pub fn print(answer: &Answer, arguments: &Arguments) -> Result<(), Failure> {
    let result = answer
        .result
        .as_ref()
        .ok_or_else(|| Failure::Other("the server ended the stream without a result".to_owned()))?;
    result.warnings.iter().for_each(|warning| tell("warning", warning));
    // The result is printed even if the file cannot be written, and the file written even if nobody reads the result.
    let written = arguments.pmf.as_ref().map_or(Ok(()), |path| {
        let written = File::create(path).and_then(|file| {
            lossfold_report::write_pmf(BufWriter::with_capacity(1 << 16, file), &answer.pmf)
        });
        written.map_err(|error| Failure::Other(format!("cannot write {}: {error}", path.display())))
    });
    let mut out = stdout();
    let printed = match arguments.format {
        Format::Table => lossfold_report::write_table(&mut out, result),
        Format::Json => lossfold_report::write_json(&mut out, result),
        Format::Csv => lossfold_report::write_csv(&mut out, result),
    };
    let printed = printed.and_then(|()| out.flush());
    written?;
    printed?;
    if result.converged { Ok(()) } else { Err(Failure::NotConverged) }
}
