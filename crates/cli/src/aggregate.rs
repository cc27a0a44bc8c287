//! `lossfold aggregate`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::output::{self};
use crate::page::Extras;
use crate::{ask, connection, notes, reading};
use lossfold_aggregate::language::{CreditFiles, DataFile, Document};
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{
    AggregateCredit, AggregateData, AggregateQuery, ComputeAggregateRequest, Model, RiskQuery,
};
use lossfold_files::{Labels, Reader, name_of};
use std::path::{Path, PathBuf};

/// A job's annotations are limited, so further books are named by their places.
const NOTED_BOOKS: usize = 3;

#[derive(clap::Args)]
pub struct Arguments {
    /// A TOML file with one expression per node, or - for standard input
    model: PathBuf,
    /// What is known: total=70, regime=calm, total=60..80 or 'total>100'. Every law is then conditional on it
    #[arg(long, value_name = "NODE=VALUE")]
    observe: Vec<String>,
    /// Answer only for these nodes. --pmf and --report show the last node that no other depends on
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    node: Vec<String>,
    /// The confidences to measure at [default: 0.99,0.999]
    #[arg(long, value_name = "A,...", value_delimiter = ',', allow_negative_numbers = true)]
    confidence: Vec<f64>,
    #[command(flatten)]
    reading: reading::Arguments,
    #[command(flatten)]
    accuracy: Accuracy,
    #[command(flatten)]
    output: output::Arguments,
    #[command(flatten)]
    connection: connection::Arguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Accuracy", allow_negative_numbers = true)]
struct Accuracy {
    /// The relative error allowed in VaR and ES [default: 1e-4, or 1e-2 for ddbp]
    #[arg(long, value_name = "T")]
    tolerance: Option<f64>,
    /// Return the best answer so far after this many seconds [default: 300]
    #[arg(long, value_name = "SECONDS")]
    time_limit: Option<f64>,
    /// auto; fft, panjer or bfe for compound sums; junction-tree, or ddbp for a dense network
    #[arg(long, value_name = "M", default_value = "auto")]
    method: String,
    /// End after this many passes of refinement. Given audit.passes, it repeats an answer that was cut short
    #[arg(long, value_name = "N")]
    pass_limit: Option<u32>,
}

fn book(
    files: &Files,
    reader: &mut Reader,
    folder: &Path,
    credit: &CreditFiles,
) -> Result<AggregateCredit, Failure> {
    let CreditFiles { name, book, rho, factors, ratings, copula, dof, theta } = credit;
    let open = |file: &String| files.open(&folder.join(file));
    let (factors, ratings) =
        (factors.as_ref().map(open).transpose()?, ratings.as_ref().map(open).transpose()?);
    let factors = factors.map(|input| reader.factors(&input)).transpose()?;
    let ratings = ratings.map(|input| reader.ratings(&input)).transpose()?.unwrap_or_default();
    let source = Some(Source::Book(reader.book(&open(book)?, Labels::Only(&[]))?));
    let model = Model {
        rho: *rho,
        factors,
        ratings,
        copula: copula.clone().unwrap_or_default(),
        dof: *dof,
        theta: *theta,
        strict: reader.is_strict(),
        ..Model::default()
    };
    Ok(AggregateCredit {
        id: name.clone(),
        query: Some(RiskQuery { source, model: Some(model), ..RiskQuery::default() }),
    })
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let Self { model: path, observe, node, confidence, reading, accuracy, output, connection: place } =
            self;
        let (model, name) = (files.open(path)?.text()?, name_of(path));
        let document = Document::parse(&model).map_err(|faults| {
            let more = (faults.unlisted > 0).then(|| format!("and {} more faults", faults.unlisted));
            Failure::BadInput(
                faults
                    .listed
                    .into_iter()
                    .map(|fault| fault.description)
                    .chain(more)
                    .map(|line| format!("{name}: {line}"))
                    .collect(),
            )
        })?;
        // A file is found from the model's folder, so that the two can move together.
        let (folder, mut reader) = (
            path.parent().filter(|folder| *folder != "").unwrap_or(Path::new(".")),
            files.reader(reading.options()),
        );
        let data = |DataFile { name, file, column }: &DataFile| {
            Ok(AggregateData {
                id: name.clone(),
                values: reader.amounts(&files.open(&folder.join(file))?, column.as_deref())?,
            })
        };
        let data = document.data.iter().map(data).collect::<Result<_, Failure>>()?;
        let credit = document
            .credit
            .iter()
            .map(|credit| book(files, &mut reader, folder, credit))
            .collect::<Result<_, _>>()?;
        let file_notes = files.finish(reader)?;
        let mut notes = notes::of(&[(notes::MODEL, &Some(path.clone()))], output.format);
        for (at, files) in document.credit.iter().enumerate().take(NOTED_BOOKS) {
            notes.extend(notes::of(&[(&format!("credit[{at}]"), &Some(files.book.clone().into()))], None));
        }
        let query = AggregateQuery {
            model: model.clone(),
            data,
            credit,
            observations: observe.clone(),
            nodes: node.clone(),
            confidences: confidence.clone(),
            tolerance: accuracy.tolerance,
            time_limit_seconds: accuracy.time_limit,
            method: accuracy.method.clone(),
            pmf: output.pmf.is_some() || output.report.is_some(),
            pass_limit: accuracy.pass_limit,
        };
        let work =
            Work::Aggregate(ComputeAggregateRequest { query: Some(query), priority: place.priority() });
        let inputs = vec![("Model".to_owned(), name.clone())];
        let extras =
            Extras { subject: name, inputs, notes: file_notes, model: Some(model), ..Extras::default() };
        Ok(Question { work, notes, extras })
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    ask::run(&arguments.connection, &arguments.output, arguments.question(&Files::Own)?, |_| Ok(()))
}
