//! `lossfold risk`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::live::BookName;
use crate::model::{Accuracy, ModelArguments};
use crate::notes::{self, Notes};
use crate::page::Extras;
use crate::{ask, connection, extracts, output, reading};
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{ComputeLossDistributionRequest, ComputeSensitivitiesRequest, RiskQuery};
use lossfold_files::{Labels, Reader, Use};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Arguments {
    /// A CSV, xlsx or Parquet file with one row per position and the columns loss and pd, or - for standard input
    #[arg(required_unless_present_any = ["book_id", "live_book"])]
    book: Option<PathBuf>,
    /// In place of the file: a book that `lossfold books upload` stored on the server
    #[arg(long, value_name = "ID", conflicts_with = "book", requires = "server")]
    book_id: Option<String>,
    /// In place of the file: a live book on the server, with the model that was stored with it
    #[arg(long = "book", value_name = "[OWNER/]NAME[@VERSION]", conflicts_with_all = ["book", "book_id"], requires = "server")]
    live_book: Option<BookName>,
    /// Answer for the book after the trades in this file, and add the change. With a candidate column, price each alone
    #[arg(long, value_name = "TRADES")]
    what_if: Option<PathBuf>,
    /// The confidences to measure at [default: 0.99,0.999]
    #[arg(long, value_name = "A,...", value_delimiter = ',')]
    confidence: Vec<f64>,
    /// Split VaR and ES among the positions
    #[arg(long)]
    contributions: bool,
    /// Split VaR and ES among the values of this column
    #[arg(long, value_name = "COLUMN")]
    group_by: Option<String>,
    /// Add the derivatives of VaR and ES to each PD, loss and loading
    #[arg(long)]
    sensitivities: bool,
    /// Add the mean of VaR over the confidences A ± S(1 - A), and split that in place of VaR
    #[arg(long, value_name = "S")]
    smoothing: Option<f64>,
    /// Add the distribution function at these losses
    #[arg(long, value_name = "LOSS,...", value_delimiter = ',', allow_hyphen_values = true)]
    cdf_at: Vec<f64>,
    /// Add the expected loss of a tranche, such as 3-6%, 1e6-5e6 or 2nd, and its chance of being hit. --contributions splits it
    #[arg(long, value_name = "POINTS")]
    tranche: Vec<String>,
    /// Add the spread at which the trades earn this return on the economic capital that they add, such as 0.12
    #[arg(long, value_name = "RATE", requires = "what_if")]
    hurdle_rate: Option<f64>,
    /// Add the mean of each factor when the loss is beyond VaR
    #[arg(long)]
    reverse_stress: bool,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    extracts: extracts::Arguments,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    lgd: crate::tape::Lgd,
    #[command(flatten)]
    day: reading::Day,
    #[command(flatten)]
    accuracy: Accuracy,
    #[command(flatten)]
    simulation: Simulation,
    #[command(flatten)]
    output: output::Arguments,
    #[command(flatten)]
    connection: connection::Arguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Simulation")]
struct Simulation {
    /// Also simulate the latent variables, and print both results and whether they agree. Exit with 3 if not
    #[arg(long)]
    validate: bool,
    /// How many paths a simulation or --validate draws [default: a simulation goes on to the tolerance]
    #[arg(long, value_name = "N", value_parser = whole::<u64>)]
    paths: Option<u64>,
    /// For two-level: the paths for each draw of the factors [default: 10]
    #[arg(long, value_name = "N", value_parser = whole::<u32>)]
    inner_paths: Option<u32>,
    /// Add this many random losses from the computed distribution
    #[arg(long, value_name = "N", value_parser = whole::<u32>)]
    draws: Option<u32>,
}

fn whole<T: TryFrom<u64>>(text: &str) -> Result<T, &'static str> {
    let number = text.parse::<f64>().ok().filter(|&number| number >= 1.0 && number == number as u64 as f64);
    number
        .and_then(|number| T::try_from(number as u64).ok())
        .ok_or("give a whole number from 1 up to the limit, such as 5000 or 1e6")
}

impl Arguments {
    fn query(&self, files: &Files, reader: &mut Reader) -> Result<RiskQuery, Failure> {
        let label = self.group_by.as_deref();
        let labels = label.as_slice();
        let model = self.model.read(files, reader)?;
        if self.book.is_none() && self.what_if.is_none() {
            self.extracts.refuse_without_file(false)?;
        }
        self.extracts.read(files, reader)?;
        let book = files.read(self.book.as_deref(), |input| reader.book(input, Labels::Only(labels)))?;
        let what_if = files.read(self.what_if.as_deref(), |input| reader.trades(input, labels))?;
        Ok(RiskQuery {
            source: book
                .map(Source::Book)
                .or(self.book_id.clone().map(Source::BookId))
                .or(self.live_book.as_ref().map(|name| Source::LiveBook(name.on(self.day.as_of)))),
            model: Some(model),
            confidences: self.confidence.clone(),
            tolerance: self.accuracy.tolerance,
            time_limit_seconds: self.accuracy.time_limit,
            method: self.accuracy.method.clone(),
            cubature: self.accuracy.cubature.clone(),
            smoothing: self.smoothing,
            cdf_at: self.cdf_at.clone(),
            pmf: self.output.pmf.is_some(),
            contributions: self.contributions,
            group_by: self.group_by.clone().unwrap_or_default(),
            reverse_stress: self.reverse_stress,
            what_if,
            tranches: self.tranche.clone(),
            hurdle_rate: self.hurdle_rate,
            seed: self.accuracy.seed,
            pass_limit: self.accuracy.pass_limit,
            paths: self.simulation.paths,
            inner_paths: self.simulation.inner_paths,
            validate: self.simulation.validate,
            draws: self.simulation.draws.unwrap_or(0),
        })
    }

    fn work(&self, query: RiskQuery) -> Work {
        let (query, priority) = (Some(query), self.connection.priority());
        match self.sensitivities {
            true => Work::Sensitivities(ComputeSensitivitiesRequest { query, priority }),
            false => Work::LossDistribution(ComputeLossDistributionRequest { query, priority }),
        }
    }

    fn notes(&self) -> Notes {
        let files = [("book", &self.book), ("what_if", &self.what_if)];
        let mut notes = notes::of(
            &[&files[..], &self.model.files(), &self.extracts.files()].concat(),
            self.output.format,
        );
        notes.extend(self.live_book.as_ref().map(|name| ("book".to_owned(), name.to_string())));
        notes.extend(
            self.group_by
                .as_ref()
                .map(|label| (notes::GROUP_BY.to_owned(), label.chars().take(60).collect())),
        );
        notes
    }
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let mut reader = self.extracts.reader(files, self.lgd.with(self.reading.options()))?;
        let of_tranches = (!self.tranche.is_empty()).then_some(Use::Tranche);
        reader.set_uses(&Vec::from_iter(self.model.uses().into_iter().chain(of_tranches)));
        reader.set_calendar(self.day.calendar());
        let (query, notes) = (self.query(files, &mut reader)?, self.notes());
        let extras = Extras::of_query(&query, &notes, files.finish(reader)?);
        Ok(Question { work: self.work(query), notes, extras })
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    ask::run(&arguments.connection, &arguments.output, arguments.question(&Files::Own)?, |_| Ok(()))
}
