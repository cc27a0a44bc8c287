//! `lossfold capital`.

use crate::ask::{Asks, Question};
use crate::failure::Failure;
use crate::files::Files;
use crate::model;
use crate::page;
use crate::tape::Tape;
use lossfold_api::v1::job_spec::Work;
use lossfold_api::v1::{CapitalQuery, CapitalReport, ComputeCapitalRequest, Model, ReportInput, Scenario};
use lossfold_files::Use;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Arguments {
    /// That of economic capital [default: 0.999]
    #[arg(long, value_name = "A")]
    confidence: Option<f64>,
    /// The precision of the factor in the granularity adjustment [default: 0.25]
    #[arg(long, value_name = "X")]
    xi: Option<f64>,
    /// Also sum the capital and measure the concentration by this column. It may be given more than once
    #[arg(long, value_name = "COLUMN")]
    group_by: Vec<String>,
    /// Set a changed model beside this one, such as name=Downturn,pd-scale=2. Its keys are name, pd-scale, rho, copula, dof,
    /// theta, sector-variance and fix-factor, as in fix-factor=common=-2
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = scenario)]
    scenario: Vec<Scenario>,
    /// Write a report for a committee to this file, as one page that needs no network
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
    /// The report's heading
    #[arg(long, value_name = "TEXT", requires = "report")]
    title: Option<String>,
    #[command(flatten)]
    tape: Tape,
}

fn scenario(text: &str) -> Result<Scenario, String> {
    let (mut id, mut changed) = (text, Model::default());
    for part in text.split(',') {
        let (key, value) =
            part.split_once('=').ok_or("give keys with their values, such as name=Downturn,pd-scale=2")?;
        let number = || value.trim().parse().map(Some).map_err(|_| format!("{key} needs a number"));
        match key.trim() {
            "name" => id = value,
            "pd-scale" => changed.pd_scale = number()?,
            "rho" => changed.rho = number()?,
            "dof" => changed.dof = number()?,
            "theta" => changed.theta = number()?,
            "copula" => value.clone_into(&mut changed.copula),
            "sector-variance" => changed.sector_variances.push(model::sector_variance(value)?),
            "fix-factor" => changed.fixed_factors.push(model::factor_value(value)?),
            _ => {
                return Err(
                    "the keys are name, pd-scale, rho, copula, dof, theta, sector-variance and fix-factor"
                        .to_owned(),
                );
            }
        }
    }
    Ok(Scenario { id: id.to_owned(), model: Some(changed) })
}

impl Asks for Arguments {
    fn question(&self, files: &Files) -> Result<Question, Failure> {
        let Self { confidence, xi, group_by, scenario, report, title, tape } = self;
        let has_sectors =
            scenario.iter().flat_map(|own| &own.model).any(|own| !own.sector_variances.is_empty());
        let uses = [Use::Capital].into_iter().chain(has_sectors.then_some(Use::CreditRiskPlus));
        let (book, model, reader) =
            tape.read(files, uses, &Vec::from_iter(group_by.iter().map(String::as_str)))?;
        let (notes, remarks) = (tape.notes(&[]), files.finish(reader)?);
        let inputs = page::given([("Book", page::counted(&notes, "book", book.row_count(), "position"))])
            .chain(page::extract_inputs(&notes))
            .chain(page::model_inputs(model.clone(), &notes))
            .chain(remarks.into_iter().map(|remark| ("Note".to_owned(), remark)));
        let about = CapitalReport {
            title: title.clone().unwrap_or_default(),
            as_of: tape.day.as_of.map(|day| day.to_string()).unwrap_or_default(),
            currency: tape.extracts.currency.clone().unwrap_or_default().to_uppercase(),
            inputs: inputs.map(|(name, value)| ReportInput { name, value }).collect(),
        };
        let query = CapitalQuery {
            book: Some(book),
            model: Some(model),
            confidence: *confidence,
            xi: *xi,
            group_by: group_by.clone(),
            scenarios: scenario.clone(),
            // `jobs wait` may be asked for the report of a job.
            report: (report.is_some() || tape.connection.detach).then_some(about),
            tolerance: tape.tolerance,
            time_limit_seconds: tape.time_limit,
            seed: tape.seed,
        };
        let work =
            Work::Capital(ComputeCapitalRequest { query: Some(query), priority: tape.connection.priority() });
        Ok(Question::bare(work, notes))
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    arguments.tape.ask(arguments.question(&Files::Own)?, arguments.report.clone())
}
