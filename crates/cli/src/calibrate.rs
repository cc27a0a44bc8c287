//! `lossfold calibrate`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::model::ModelArguments;
use crate::page::{self, Extras};
use crate::{ask, connection, notes, output, reading};
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{CalibrateRequest, CalibrationQuery};
use lossfold_files::Labels;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true, mut_args = hide_the_unknown)]
pub struct Arguments {
    /// A CSV, xlsx or Parquet file with one row per position, which counts as the book of every period
    book: PathBuf,
    /// A file with one row per period, and what the book lost in the column loss
    #[arg(long, value_name = "FILE")]
    losses: PathBuf,
    /// Return the likeliest rho so far after this many seconds [default: no limit]
    #[arg(long, value_name = "SECONDS")]
    time_limit: Option<f64>,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    output: output::Arguments,
    #[command(flatten)]
    connection: connection::Arguments,
}

/// These flags are refused, each with its reason.
fn hide_the_unknown(flag: clap::Arg) -> clap::Arg {
    match flag.get_id().as_str() {
        "rho" | "factors" | "repair_factors" | "theta" | "fix_factor" | "pmf" => flag.hide(true),
        "copula" => flag.help("gaussian, t or gaussian-t [default: gaussian]"),
        _ => flag,
    }
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let Self { book, losses, model: flags, output, connection, .. } = self;
        if output.pmf.is_some() {
            return Err(Failure::bad_input("--pmf: a calibration has no distribution; leave it out"));
        }
        let own = [("book", &Some(book.clone())), ("losses", &Some(losses.clone()))];
        let notes = notes::of(&[&own[..], &flags.files()].concat(), output.format);
        let mut reader = files.reader(self.reading.options());
        let model = flags.read(files, &mut reader)?;
        let book = reader.book(&files.open(book)?, Labels::Only(&[]))?;
        let losses = reader.losses(&files.open(losses)?)?;
        let named = [
            ("Book", page::counted(&notes, "book", book.row_count(), "position")),
            ("History", page::counted(&notes, "losses", losses.len(), "period")),
        ];
        let extras = Extras {
            subject: page::subject(&notes).unwrap_or_default(),
            inputs: page::given(named).chain(page::model_inputs(model.clone(), &notes)).collect(),
            notes: files.finish(reader)?,
            ..Extras::default()
        };
        let query = Some(CalibrationQuery {
            book: Some(book),
            model: Some(model),
            losses,
            time_limit_seconds: self.time_limit,
        });
        let work = Work::Calibration(CalibrateRequest { query, priority: connection.priority() });
        Ok(Question { work, notes, extras })
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    ask::run(&arguments.connection, &arguments.output, arguments.question(&Files::Own)?, |_| Ok(()))
}
