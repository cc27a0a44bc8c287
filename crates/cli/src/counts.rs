//! `lossfold counts`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::output::{self, Format};
use crate::{ask, connection, notes, reading};
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{
    ComputeCountsProbabilityRequest, CountsFitQuery, CountsModel, CountsProbabilityQuery, CountsSampleQuery,
    FitCountsRequest, SampleCountsRequest,
};
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compute the probability that the counts equal some values, and that none is above them
    #[command(
        allow_negative_numbers = true,
        after_help = "Example:\n  lossfold counts probability --means 2,3,1 --copula clayton --theta 2 --at 1,2,0"
    )]
    Probability(Probability),
    /// Draw random rows of counts
    #[command(
        allow_negative_numbers = true,
        after_help = "Example:\n  lossfold counts sample --means 2,3,1 --rho 0.5 --rows 1400 --format csv > counts.csv"
    )]
    Sample(Sample),
    /// Fit the means and then the copulas to rows of counts, and compare the copulas
    #[command(
        allow_negative_numbers = true,
        after_help = "Examples:\n  lossfold counts fit examples/incidents.csv\n  lossfold counts fit events.xlsx --only fraud,outage,damage --copula gaussian --pairwise"
    )]
    Fit(Fit),
}

#[derive(clap::Args)]
pub struct Probability {
    /// One count for each mean
    #[arg(long, value_name = "K,...", value_delimiter = ',', value_parser = count, allow_hyphen_values = true, required = true)]
    at: Vec<u32>,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Sample {
    /// How many rows to draw
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 1000)]
    rows: u32,
    /// The same seed gives the same rows
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u32,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Fit {
    /// A CSV, xlsx or Parquet file with one column per count and one row per period, or - for standard input
    file: PathBuf,
    /// The headings of the counts to fit [default: every column of numbers but dates, ids and totals]
    #[arg(long, value_name = "HEADING,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Any of gaussian, clayton, gumbel and frank [default: all]
    #[arg(long, value_name = "C,...", value_delimiter = ',')]
    copula: Vec<String>,
    /// Give the Gaussian copula a correlation for each pair, and not one for all
    #[arg(long)]
    pairwise: bool,
    /// Hold the copula's parameter at this value, and fit only the means
    #[arg(long, value_name = "T")]
    theta: Option<f64>,
    /// Hold the Gaussian copula's correlations at these values, and fit only the means
    #[arg(long, value_name = "R,...", value_delimiter = ',', allow_hyphen_values = true)]
    rho: Vec<f64>,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Model")]
pub struct Model {
    /// The Poisson mean of each count
    #[arg(long, value_name = "M,...", value_delimiter = ',', allow_hyphen_values = true, required = true)]
    means: Vec<f64>,
    /// gaussian, clayton, gumbel or frank
    #[arg(long, value_name = "C", default_value = "gaussian")]
    copula: String,
    /// The parameter of the Clayton, Gumbel or Frank copula
    #[arg(long, value_name = "T")]
    theta: Option<f64>,
    /// The Gaussian copula's correlation: one for all pairs, or one each for 1-2, 1-3, ..., 2-3, ...
    #[arg(long, value_name = "R,...", value_delimiter = ',', allow_hyphen_values = true)]
    rho: Vec<f64>,
}

impl Model {
    fn message(self) -> Option<CountsModel> {
        let Self { means, copula, theta, rho } = self;
        Some(CountsModel { means, copula, theta, rho })
    }
}

#[derive(clap::Args)]
pub struct Common {
    /// Give up after this many seconds [default: no limit]
    #[arg(long, value_name = "SECONDS")]
    time_limit: Option<f64>,
    /// How to print the result [default: table]
    #[arg(long, value_enum, help_heading = "Output")]
    format: Option<Format>,
    #[command(flatten)]
    connection: connection::Arguments,
}

fn count(text: &str) -> Result<u32, &'static str> {
    text.trim().parse().map_err(|_| "give a whole number from 0 up to the limit, such as 3")
}

impl Common {
    fn question(&self, work: Work, file: Option<PathBuf>) -> Question {
        Question::bare(work, notes::of(&[("columns", &file)], self.format))
    }
}

impl Asks for Probability {
    fn question(&self, _: &Files) -> Result<Question, Failure> {
        let Self { at, model, common } = self;
        let query = CountsProbabilityQuery {
            model: model.clone().message(),
            at: at.clone(),
            time_limit_seconds: common.time_limit,
        };
        let request =
            ComputeCountsProbabilityRequest { query: Some(query), priority: common.connection.priority() };
        Ok(common.question(Work::CountsProbability(request), None))
    }
}

impl Asks for Sample {
    fn question(&self, _: &Files) -> Result<Question, Failure> {
        let Self { rows, seed, ref model, ref common } = *self;
        let query = CountsSampleQuery {
            model: model.clone().message(),
            rows,
            seed,
            time_limit_seconds: common.time_limit,
        };
        let request = SampleCountsRequest { query: Some(query), priority: common.connection.priority() };
        Ok(common.question(Work::CountsSample(request), None))
    }
}

impl Asks for Fit {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let Self { file, only, copula, pairwise, theta, rho, reading, common } = self;
        let mut reader = files.reader(reading.options());
        let query = CountsFitQuery {
            columns: reader.counts(&files.open(file)?, only)?,
            copulas: copula.clone(),
            pairwise: *pairwise,
            theta: *theta,
            rho: rho.clone(),
            time_limit_seconds: common.time_limit,
        };
        files.finish(reader)?;
        let request = FitCountsRequest { query: Some(query), priority: common.connection.priority() };
        Ok(common.question(Work::CountsFit(request), Some(file.clone())))
    }
}

pub fn run(command: &Command) -> Result<(), Failure> {
    let (question, Common { format, connection, .. }) = match command {
        Command::Probability(own) => (own.question(&Files::Own)?, &own.common),
        Command::Sample(own) => (own.question(&Files::Own)?, &own.common),
        Command::Fit(own) => (own.question(&Files::Own)?, &own.common),
    };
    ask::run(
        connection,
        &output::Arguments { format: *format, pmf: None, report: None },
        question,
        |_| Ok(()),
    )
}
