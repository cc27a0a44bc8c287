//! A loan tape with its model, as the commands of a portfolio manager take it.

use crate::ask::Question;
use crate::failure::Failure;
use crate::files::Files;
use crate::model::ModelArguments;
use crate::notes::{self, Notes};
use crate::output::{self, Format};
use crate::{ask, connection, extracts, reading};
use lossfold_api::v1::{Book, Model};
use lossfold_files::{Labels, Options, Reader, Use};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading files")]
pub struct Lgd {
    /// One LGD for all rows of a book that has exposures alone
    #[arg(long, value_name = "SHARE")]
    lgd: Option<f64>,
    /// In its place: one recovery rate for all rows
    #[arg(long, value_name = "SHARE", conflicts_with = "lgd")]
    recovery: Option<f64>,
}

impl Lgd {
    pub fn with(&self, options: Options) -> Options {
        Options { lgd: self.lgd, recovery: self.recovery, ..options }
    }
}

#[derive(clap::Args)]
pub struct Tape {
    /// A CSV, xlsx or Parquet file with one row per position and the columns exposure, lgd and pd, or - for standard input
    book: PathBuf,
    /// How to print the result [default: table]
    #[arg(long, value_enum)]
    format: Option<Format>,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    pub extracts: extracts::Arguments,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    lgd: Lgd,
    #[command(flatten)]
    pub day: reading::Day,
    /// The relative error allowed in each run's VaR and ES [default: 1e-4, or 1e-3 for more than three factors]
    #[arg(long, value_name = "T", help_heading = "Accuracy")]
    pub tolerance: Option<f64>,
    /// Return the best answer so far after this many seconds [default: 300]
    #[arg(long, value_name = "SECONDS", help_heading = "Accuracy")]
    pub time_limit: Option<f64>,
    /// Picks the random points of a sampled integral
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Accuracy")]
    pub seed: u32,
    #[command(flatten)]
    pub connection: connection::Arguments,
}

impl Tape {
    /// The reader may go on to further files.
    pub fn read(
        &self,
        files: &Files,
        uses: impl IntoIterator<Item = Use>,
        labels: &[&str],
    ) -> Result<(Book, Model, Reader), Failure> {
        let mut reader = self.extracts.reader(files, self.lgd.with(self.reading.options()))?;
        reader.set_calendar(self.day.calendar());
        reader.set_uses(&Vec::from_iter(uses.into_iter().chain(self.model.uses())));
        let model = self.model.read(files, &mut reader)?;
        self.extracts.read(files, &mut reader)?;
        Ok((reader.book(&files.open(&self.book)?, Labels::Only(labels))?, model, reader))
    }

    /// `more` are the command's own files, each by its field.
    pub fn notes(&self, more: &[(&str, &Option<PathBuf>)]) -> Notes {
        notes::of(
            &[&[("book", &Some(self.book.clone()))][..], more, &self.model.files(), &self.extracts.files()]
                .concat(),
            self.format,
        )
    }

    /// Sends the question, and prints its answer.
    pub fn ask(&self, question: Question, report: Option<PathBuf>) -> Result<(), Failure> {
        let output = output::Arguments { format: self.format, pmf: None, report };
        ask::run(&self.connection, &output, question, |_| Ok(()))
    }
}
