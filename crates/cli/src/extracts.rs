//! The flags of the tables that complete a raw extract.

use crate::failure::Failure;
use crate::files::Files;
use lossfold_api::v1::ExchangeRate;
use lossfold_files::{Options, Reader};
use std::path::PathBuf;

#[derive(Clone, clap::Args)]
#[group(id = "extracts")]
#[command(next_help_heading = "Raw extracts")]
pub struct Arguments {
    /// A table with one row per obligor, whose columns are joined to the positions. A parent defaults with its children
    #[arg(long, value_name = "FILE")]
    pub issuers: Option<PathBuf>,
    /// A table with the columns index, obligor and weight, by which positions in an index are split
    #[arg(long, value_name = "FILE")]
    pub constituents: Option<PathBuf>,
    /// The reporting currency, such as EUR
    #[arg(long, value_name = "CODE")]
    pub currency: Option<String>,
    /// For positions with a currency column: a table of each currency and its rate in the reporting currency
    #[arg(long, value_name = "FILE")]
    pub fx: Option<PathBuf>,
    /// A table with the columns column, from and to, which maps the bank's own headings and codes to ours
    #[arg(long, value_name = "FILE")]
    pub mapping: Option<PathBuf>,
}

impl Arguments {
    /// It has read the mapping, which holds for every file.
    pub fn reader(&self, files: &Files, options: Options) -> Result<Reader, Failure> {
        let mut reader = files.reader(Options { currency: self.currency.clone(), ..options });
        files.read(self.mapping.as_deref(), |input| reader.mapping(input))?;
        Ok(reader)
    }

    /// Read these before the positions.
    pub fn read(&self, files: &Files, reader: &mut Reader) -> Result<Vec<ExchangeRate>, Failure> {
        files.read(self.issuers.as_deref(), |input| reader.issuers(input))?;
        files.read(self.constituents.as_deref(), |input| reader.constituents(input))?;
        Ok(files.read(self.fx.as_deref(), |input| reader.exchange_rates(input))?.unwrap_or_default())
    }

    /// For a command that reads no positions. Only a trading book is converted after it has been stored.
    pub fn refuse_without_file(&self, is_charge: bool) -> Result<(), Failure> {
        let given = [("issuers", &self.issuers), ("constituents", &self.constituents), ("fx", &self.fx)];
        let flag = given.iter().find(|own| own.1.is_some() && !(is_charge && own.0 == "fx"));
        flag.map_or(Ok(()), |(flag, _)| {
            Err(Failure::bad_input(format!(
                "--{flag}: it is joined to a file of positions, and there is none; give it to the upload"
            )))
        })
    }

    /// For a fill of a trading book.
    pub fn refuse_rates(&self) -> Result<(), Failure> {
        let problem = "a fill keeps each trade's currency, and takes the rates of its book; leave out --fx and --currency";
        if self.fx.is_some() || self.currency.is_some() { Err(Failure::bad_input(problem)) } else { Ok(()) }
    }

    /// Each by its field, or by the name that a report lists it under.
    pub fn files(&self) -> [(&str, &Option<PathBuf>); 4] {
        [
            ("issuers", &self.issuers),
            ("constituents", &self.constituents),
            ("exchange_rates", &self.fx),
            ("mapping", &self.mapping),
        ]
    }
}
