//! Dependent counts: a probability, a sample or a fit.

mod fit;

pub(super) use fit::Fit;

use super::run::Run;
use super::task::{Outcome, Task};
use crate::status;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self};
use lossfold_counts::{Copula, Error, Family, Model, limits};
use lossfold_run::Monitor;
use prost::Message;
use tonic::Status;

/// A request up to this size is hashed in microseconds.
const QUICK_BYTES: usize = 64 << 10;
/// The tables of ten margins with the largest means, and the sets of sides of Gumbel's copula.
const TABLE_BYTES: u64 = 4 << 20;

pub(super) struct Probability(pub v1::CountsProbabilityQuery);
pub(super) struct Sample(pub v1::CountsSampleQuery);

fn hash(kind: &str, query: &impl Message) -> blake3::Hash {
    blake3::Hasher::new_derive_key(kind).update(&query.encode_to_vec()).finalize()
}

/// `model` leads from the query to the fields of the model.
fn refusal(model: &str, error: Error) -> Status {
    match error {
        Error::Invalid { field, description } => {
            status::bad_field(&format!("query.{model}{field}"), description)
        }
        Error::Cancelled => Status::cancelled(error.to_string()),
    }
}

fn family(name: &str) -> Result<Family, Error> {
    if name.is_empty() { Ok(Family::Gaussian) } else { Family::named(name) }
}

/// The checked model, and the warnings about it.
fn model(model: Option<v1::CountsModel>) -> Result<(Model, Vec<String>), Status> {
    let v1::CountsModel { means, copula, theta, rho } = model.unwrap_or_default();
    let model = family(&copula)
        .and_then(|family| Model::new(&means, &Copula::new(family, theta, &rho)?))
        .map_err(|error| refusal("model.", error))?;
    let independent = (theta.is_none() && rho.is_empty())
        .then(|| "No correlation was given, so the counts are independent.".to_owned());
    Ok((model, independent.into_iter().collect()))
}

fn default_id(index: usize) -> String {
    format!("n{}", index + 1)
}

fn whole(events: Vec<Kind>) -> Outcome {
    Outcome { events, converged: true, cut_short: false }
}

impl Task for Probability {
    fn is_small(&self) -> bool {
        self.0.encoded_len() <= QUICK_BYTES
    }

    fn identify(&mut self) -> blake3::Hash {
        hash("counts probability", &self.0)
    }

    fn memory(&self, _workers: u64) -> u64 {
        TABLE_BYTES + 4 * self.0.encoded_len() as u64
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let v1::CountsProbabilityQuery { model: given, at, time_limit_seconds } = self.0;
        run.limit_time(time_limit_seconds)?;
        let (model, mut warnings) = model(given)?;
        let pmf = model.pmf(&at, &|| run.cancelled()).map_err(|error| refusal("", error))?;
        let cdf = model.cdf(&at, &|| run.cancelled()).map_err(|error| refusal("", error))?;
        if pmf.value() < f64::MIN_POSITIVE {
            warnings.push("The probability is too small to hold as a number; use its logarithm.".to_owned());
        }
        Ok(whole(vec![Kind::CountsProbability(v1::CountsProbability {
            probability: pmf.value(),
            probability_error: pmf.error(),
            log_probability: pmf.ln,
            cumulative: cdf.value(),
            cumulative_error: cdf.error(),
            warnings,
            compute_seconds: run.took().as_secs_f64(),
            cached: false,
        })]))
    }
}

impl Task for Sample {
    fn is_small(&self) -> bool {
        self.0.encoded_len() <= QUICK_BYTES
    }

    fn identify(&mut self) -> blake3::Hash {
        hash("counts sample", &self.0)
    }

    fn memory(&self, _workers: u64) -> u64 {
        let dimension = self.0.model.as_ref().map_or(0, |model| model.means.len()).min(limits::DIMENSION);
        // The draws are held twice while they are cut into parts.
        let draws = 2 * size_of::<u32>() * dimension * (self.0.rows as usize).min(limits::ROWS);
        TABLE_BYTES + (draws + 4 * self.0.encoded_len()) as u64
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        /// Ten counts of three bytes make this about 240 KiB.
        const ROWS_IN_PART: usize = 8192;
        let v1::CountsSampleQuery { model: given, rows, seed, time_limit_seconds } = self.0;
        run.limit_time(time_limit_seconds)?;
        let ((model, warnings), rows) = (model(given)?, rows as usize);
        let columns =
            model.sample(rows, seed.into(), &|| run.cancelled()).map_err(|error| refusal("", error))?;
        let compute_seconds = run.took().as_secs_f64();
        let part = |first: usize| {
            let column = |(index, values): (usize, &Vec<u32>)| v1::CountColumn {
                id: default_id(index),
                values: values[first..rows.min(first + ROWS_IN_PART)].to_vec(),
            };
            let columns = columns.iter().enumerate().map(column).collect();
            Kind::CountsSample(v1::CountsSample {
                columns,
                warnings: warnings.clone(),
                compute_seconds,
                cached: false,
            })
        };
        Ok(whole((0..rows).step_by(ROWS_IN_PART).map(part).collect()))
    }
}
