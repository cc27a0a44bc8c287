//! `lossfold optimise`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::tape::Tape;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{OptimiseQuery, OptimiseSizesRequest};
use lossfold_files::Use;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Arguments {
    /// Trades as for --what-if, with a cost column. Each candidate is taken from min_size to max_size, or from 0 to 1
    #[arg(long, value_name = "FILE")]
    candidates: PathBuf,
    /// The most that they may cost together [default: no limit]
    #[arg(long, value_name = "AMOUNT")]
    budget: Option<f64>,
    /// That of the expected shortfall [default: 0.999]
    #[arg(long, value_name = "A")]
    confidence: Option<f64>,
    /// Add the least expected shortfall at so many budgets
    #[arg(long, value_name = "N")]
    frontier: Option<u32>,
    #[command(flatten)]
    tape: Tape,
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let Self { candidates, budget, confidence, frontier, tape } = self;
        let (book, model, mut reader) = tape.read(files, [Use::Optimise], &[])?;
        let query = OptimiseQuery {
            book: Some(book),
            model: Some(model),
            candidates: Some(reader.trades(&files.open(candidates)?, &[])?),
            confidence: *confidence,
            budget: *budget,
            frontier: frontier.unwrap_or(0),
            tolerance: tape.tolerance,
            time_limit_seconds: tape.time_limit,
            seed: tape.seed,
        };
        files.finish(reader)?;
        let work =
            Work::Optimum(OptimiseSizesRequest { query: Some(query), priority: tape.connection.priority() });
        let notes = tape.notes(&[("candidates", &Some(candidates.clone()))]);
        Ok(Question::bare(work, notes))
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    arguments.tape.ask(arguments.question(&Files::Own)?, None)
}
