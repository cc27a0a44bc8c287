//! `lossfold tranche`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::model::ModelArguments;
use crate::tape::Tape;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{PriceTranchesRequest, TrancheQuery, TrancheQuote};
use lossfold_files::Use;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true, mut_args(ModelArguments::hide_migration))]
pub struct Arguments {
    /// In percent of the exposure as 3-6%, in money as 1e6-5e6, or 2nd for an n-th-to-default. It may be given more than once
    #[arg(long, value_name = "POINTS", required = true)]
    tranche: Vec<String>,
    /// The time to maturity. Columns such as pd_5y give a curve of PDs, and otherwise the hazard of pd is flat
    #[arg(long, value_name = "YEARS")]
    years: f64,
    /// The rate of interest, compounded continuously
    #[arg(long, value_name = "R")]
    rate: f64,
    /// In place of a correlation: each tranche's price, such as 250bp or 500bp+30% with an upfront. Adds the base correlations
    #[arg(long, value_name = "SPREAD[+UPFRONT]", value_parser = quote)]
    quote: Vec<TrancheQuote>,
    #[command(flatten)]
    tape: Tape,
}

fn quote(text: &str) -> Result<TrancheQuote, &'static str> {
    let fraction = |text: &str| {
        let units = [("bp", 1e4), ("%", 100.0), ("", 1.0)];
        units
            .into_iter()
            .find_map(|(unit, per)| Some(text.trim().strip_suffix(unit)?.trim().parse::<f64>().ok()? / per))
    };
    let with_upfront = || {
        text.match_indices(['+', '-']).find_map(|(at, _)| fraction(&text[..at]).zip(fraction(&text[at..])))
    };
    let (spread, upfront) = fraction(text)
        .map(|spread| (spread, 0.0))
        .or_else(with_upfront)
        .ok_or("give a spread and any upfront, such as 250bp or 500bp+30%")?;
    Ok(TrancheQuote { spread, upfront })
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let Self { tranche, years, rate, quote, tape } = self;
        let (book, model, reader) = tape.read(files, [Use::Tranche], &[])?;
        files.finish(reader)?;
        let query = TrancheQuery {
            book: Some(book),
            model: Some(model),
            tranches: tranche.clone(),
            years: *years,
            rate: *rate,
            quotes: quote.clone(),
            tolerance: tape.tolerance,
            time_limit_seconds: tape.time_limit,
            seed: tape.seed,
        };
        let work =
            Work::Tranches(PriceTranchesRequest { query: Some(query), priority: tape.connection.priority() });
        Ok(Question::bare(work, tape.notes(&[])))
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    arguments.tape.ask(arguments.question(&Files::Own)?, None)
}
