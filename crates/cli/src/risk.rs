//! `lossfold risk`.

use crate::connection::{self, Connection};
use crate::failure::Failure;
use crate::output;
use lossfold_api::v1::{FactorValue, Model, RiskQuery, risk_query::Source};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Arguments {
    /// A CSV file with one row per position, and at least the columns loss and pd
    book: PathBuf,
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
    /// Add the mean of each factor when the loss is beyond VaR
    #[arg(long)]
    reverse_stress: bool,
    #[command(flatten)]
    model: ModelArguments,
    #[command(flatten)]
    accuracy: Accuracy,
    #[command(flatten)]
    output: output::Arguments,
    #[command(flatten)]
    connection: connection::Arguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Model")]
struct ModelArguments {
    /// One asset correlation for all names, from 0 to 1
    #[arg(long, value_name = "R")]
    rho: Option<f64>,
    /// A CSV matrix of the factors' correlations, with labels in its first row and column
    #[arg(long, value_name = "FILE")]
    factors: Option<PathBuf>,
    /// Move an impossible correlation matrix to the nearest valid one
    #[arg(long, requires = "factors")]
    repair_factors: bool,
    /// A CSV table with the columns rating and pd, for a book that has ratings and no PDs
    #[arg(long, value_name = "FILE")]
    ratings: Option<PathBuf>,
    /// Stress: hold a factor at so many standard deviations. The factor of a rho is named common
    #[arg(long, value_name = "NAME=VALUE", value_parser = factor_value)]
    fix_factor: Vec<FactorValue>,
    /// Stress: multiply every PD by this
    #[arg(long, value_name = "K")]
    pd_scale: Option<f64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Accuracy")]
struct Accuracy {
    /// The relative error allowed in VaR and ES [default: 1e-4, or 1e-3 for more than three factors]
    #[arg(long, value_name = "T")]
    tolerance: Option<f64>,
    /// Return the best answer so far after this many seconds [default: 300]
    #[arg(long, value_name = "SECONDS")]
    time_limit: Option<f64>,
    /// auto, exact, recursion, sparse, fft, combined, inversion, cos or windowed
    #[arg(long, value_name = "M", default_value = "auto")]
    method: String,
    /// auto, trapezoid, gauss-kronrod, clenshaw-curtis or sobol
    #[arg(long, value_name = "RULE", default_value = "auto")]
    cubature: String,
}

fn factor_value(text: &str) -> Result<FactorValue, &'static str> {
    let parsed = text
        .rsplit_once('=')
        .and_then(|(id, value)| Some(FactorValue { id: id.to_owned(), value: value.parse().ok()? }));
    parsed.ok_or("give a factor and a number, such as common=-2.5")
}

impl Arguments {
    fn query(&self) -> Result<RiskQuery, Failure> {
        let model = Model {
            rho: self.model.rho,
            factors: self.model.factors.as_deref().map(lossfold_files::read_factors).transpose()?,
            repair_factors: self.model.repair_factors,
            ratings: self
                .model
                .ratings
                .as_deref()
                .map(lossfold_files::read_ratings)
                .transpose()?
                .unwrap_or_default(),
            fixed_factors: self.model.fix_factor.clone(),
            pd_scale: self.model.pd_scale,
        };
        Ok(RiskQuery {
            source: Some(Source::Book(lossfold_files::read_book(&self.book, self.group_by.as_deref())?)),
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
        })
    }

    /// The file or flag behind a field of the request.
    fn origin(&self, field: &str) -> Option<String> {
        let field = field.strip_prefix("query.")?;
        let name = field.strip_prefix("model.").unwrap_or(field).split(['.', '[']).next()?;
        let file = |path: Option<&PathBuf>| path.map(|path| path.display().to_string());
        match name {
            "book" | "model" => file(Some(&self.book)),
            "factors" => file(self.model.factors.as_ref()),
            "ratings" => file(self.model.ratings.as_ref()),
            "confidences" => Some("--confidence".to_owned()),
            "time_limit_seconds" => Some("--time-limit".to_owned()),
            "fixed_factors" => Some("--fix-factor".to_owned()),
            name => Some(format!("--{}", name.replace('_', "-"))),
        }
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    crate::logging::start(None);
    let query = arguments.query()?;
    let answer = connection::block_on(async {
        let connection = Connection::open(&arguments.connection).await?;
        let answer =
            async { output::gather(connection.compute(query, arguments.sensitivities).await?).await };
        answer.await.map_err(|status| Failure::of_status(&status, |field| arguments.origin(field)))
    })?;
    output::print(&answer, &arguments.output)
}
