//! `lossfold factors`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::output::{self, Format, write_file};
use crate::{ask, connection, notes, reading};
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{EstimateFactorsRequest, FactorsQuery, LabelColumn};
use lossfold_files::{Calendar, DateOrder};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A CSV, xlsx or Parquet file with a date column and one column of returns per obligor. An empty cell is a gap
    returns: PathBuf,
    /// A table with one row per obligor, and a factor_<kind> column for each kind of factor
    #[arg(long, value_name = "FILE")]
    issuers: PathBuf,
    /// The columns hold prices
    #[arg(long, conflicts_with = "spreads")]
    prices: bool,
    /// The columns hold credit spreads
    #[arg(long)]
    spreads: bool,
    /// Join so many periods into one, as 5 makes weeks of business days
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    every: u32,
    /// Write the issuers with each beta_<kind> added, for --issuers
    #[arg(long, value_name = "OUT.csv", conflicts_with = "detach")]
    loadings: Option<PathBuf>,
    /// Write the factors' correlations, for --factors
    #[arg(long, value_name = "OUT.csv", conflicts_with = "detach")]
    matrix: Option<PathBuf>,
    /// How to print the fit [default: table]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Return the best fit so far after this many seconds [default: 300]
    #[arg(long, value_name = "SECONDS")]
    time_limit: Option<f64>,
    /// A table with the columns column, from and to, which maps the bank's own headings and codes to ours
    #[arg(long, value_name = "FILE")]
    mapping: Option<PathBuf>,
    /// day-first or month-first, for dates such as 03/04/2027
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    connection: connection::Arguments,
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        self.read(files).map(|read| read.0)
    }
}

impl Arguments {
    /// With all columns of the issuers.
    fn read(&self, files: &Files) -> Result<(Question, Vec<LabelColumn>), Failure> {
        let Self { returns, format, connection, .. } = self;
        let notes = notes::of(
            &[("history", &Some(returns.clone())), ("issuers", &Some(self.issuers.clone()))],
            *format,
        );
        let mut reader = files.reader(self.reading.options());
        reader.set_calendar(Calendar { as_of: None, order: self.date_order });
        files.read(self.mapping.as_deref(), |input| reader.mapping(input))?;
        let issuers = reader.factor_issuers(&files.open(&self.issuers)?)?;
        let series = [(self.prices, "prices"), (self.spreads, "spreads")].into_iter().find(|own| own.0);
        let query = FactorsQuery {
            history: Some(reader.market_history(&files.open(returns)?)?),
            series: series.map_or("returns", |own| own.1).to_owned(),
            issuers: issuers
                .iter()
                .filter(|own| own.name == "obligor" || own.name.starts_with("factor_"))
                .cloned()
                .collect(),
            every: self.every,
            time_limit_seconds: self.time_limit,
        };
        files.finish(reader)?;
        let work =
            Work::Factors(EstimateFactorsRequest { query: Some(query), priority: connection.priority() });
        Ok((Question::bare(work, notes), issuers))
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let Arguments { loadings, matrix, format, connection, .. } = arguments;
    let (question, issuers) = arguments.read(&Files::Own)?;
    ask::run(
        connection,
        &output::Arguments { format: *format, pmf: None, report: None },
        question,
        |answer| {
            let Some(result) = &answer.factors else { return Ok(()) };
            let first = loadings.iter().try_for_each(|path| {
                write_file(path, |out| lossfold_report::write_loadings(out, result, &issuers))
            });
            first.and(
                matrix
                    .iter()
                    .try_for_each(|path| write_file(path, |out| lossfold_report::write_matrix(out, result))),
            )
        },
    )
}
