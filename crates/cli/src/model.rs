//! The flags of a credit model and of its accuracy, which several commands share.

use crate::failure::Failure;
use crate::files::Files;
use lossfold_api::v1::{FactorValue, Model, SectorVariance};
use lossfold_files::{Reader, Use};
use std::path::PathBuf;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Model")]
pub struct ModelArguments {
    /// One asset correlation for all names, from 0 to 1
    #[arg(long, value_name = "R")]
    pub rho: Option<f64>,
    /// A matrix of the factors' correlations, with labels in its first row and column
    #[arg(long, value_name = "FILE")]
    pub factors: Option<PathBuf>,
    /// Move an impossible correlation matrix to the nearest valid one
    #[arg(long, requires = "factors")]
    repair_factors: bool,
    /// A table with the columns rating and pd, for a book that has ratings and no PDs
    #[arg(long, value_name = "FILE")]
    pub ratings: Option<PathBuf>,
    /// gaussian, t, gaussian-t, double-t, clayton, gumbel or credit-risk-plus [default: gaussian]
    #[arg(long, value_name = "C")]
    copula: Option<String>,
    /// The degrees of freedom of the copulas t, gaussian-t and double-t
    #[arg(long, value_name = "N")]
    dof: Option<f64>,
    /// The parameter of the copulas clayton and gumbel
    #[arg(long, value_name = "T")]
    theta: Option<f64>,
    /// For credit-risk-plus: the variance of one sector's factor, or without a name that of all others
    #[arg(long, value_name = "[SECTOR=]V", value_parser = sector_variance)]
    sector_variance: Vec<SectorVariance>,
    /// Rating migration: a transition matrix, for a book with the columns rating and loss_<state>
    #[arg(long, value_name = "FILE")]
    transitions: Option<PathBuf>,
    /// Scale the rows of that matrix to 100%, as for one that leaves out withdrawn ratings
    #[arg(long, requires = "transitions")]
    rescale_transitions: bool,
    /// Forward zero rates by rating and term, to value bonds from exposure, lgd, coupon and maturity
    #[arg(long, value_name = "FILE", requires = "transitions")]
    curves: Option<PathBuf>,
    /// Stress: hold a factor at so many standard deviations. The factor of a rho is named common
    #[arg(long, value_name = "NAME=VALUE", value_parser = factor_value)]
    fix_factor: Vec<FactorValue>,
    /// Stress: multiply every PD by this
    #[arg(long, value_name = "K")]
    pd_scale: Option<f64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Accuracy")]
pub struct Accuracy {
    /// The relative error allowed in VaR and ES [default: 1e-4, 1e-3 for more than three factors, or 1e-2 if simulated]
    #[arg(long, value_name = "T")]
    pub tolerance: Option<f64>,
    /// Return the best answer so far after this many seconds [default: 300]
    #[arg(long, value_name = "SECONDS")]
    pub time_limit: Option<f64>,
    /// auto, exact, recursion, sparse, fft, combined, inversion, cos, windowed or spectral. To simulate: monte-carlo,
    /// two-level or importance. To approximate: vasicek, lln, clt, exact-lln, exact-clt, simulated-lln or
    /// simulated-clt
    #[arg(long, value_name = "M", default_value = "auto")]
    pub method: String,
    /// auto, trapezoid, gauss-kronrod, clenshaw-curtis or sobol
    #[arg(long, value_name = "RULE", default_value = "auto")]
    pub cubature: String,
    /// Picks the random points of a sampled integral, the paths of a simulation, and the draws
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u32,
    /// End after this many passes of refinement. Given audit.passes, it repeats an answer that was cut short
    #[arg(long, value_name = "N")]
    pub pass_limit: Option<u32>,
}

pub fn factor_value(text: &str) -> Result<FactorValue, &'static str> {
    let parsed = text
        .rsplit_once('=')
        .and_then(|(id, value)| Some(FactorValue { id: id.to_owned(), value: value.parse().ok()? }));
    parsed.ok_or("give a factor and a number, such as common=-2.5")
}

pub fn sector_variance(text: &str) -> Result<SectorVariance, &'static str> {
    let (id, variance) = text.rsplit_once('=').unwrap_or(("", text));
    Ok(SectorVariance {
        id: id.to_owned(),
        variance: variance.parse().map_err(|_| "give a number, or a sector and one, such as Energy=1.5")?,
    })
}

impl ModelArguments {
    /// The further columns that the model reads.
    pub fn uses(&self) -> Option<Use> {
        (self.copula.as_deref() == Some("credit-risk-plus")).then_some(Use::CreditRiskPlus)
    }

    /// Read this before the book.
    pub fn read(&self, files: &Files, reader: &mut Reader) -> Result<Model, Failure> {
        let factors = files.read(self.factors.as_deref(), |input| reader.factors(input))?;
        let ratings = files.read(self.ratings.as_deref(), |input| reader.ratings(input))?;
        let transitions = files.read(self.transitions.as_deref(), |input| reader.transitions(input))?;
        let curves = files.read(self.curves.as_deref(), |input| reader.curves(input))?;
        Ok(Model {
            rho: self.rho,
            factors,
            repair_factors: self.repair_factors,
            ratings: ratings.unwrap_or_default(),
            fixed_factors: self.fix_factor.clone(),
            pd_scale: self.pd_scale,
            copula: self.copula.clone().unwrap_or_default(),
            dof: self.dof,
            theta: self.theta,
            sector_variances: self.sector_variance.clone(),
            transitions,
            rescale_transitions: self.rescale_transitions,
            curves,
            strict: reader.is_strict(),
        })
    }

    pub fn has_bonds(&self) -> bool {
        self.curves.is_some()
    }

    /// Each by its field.
    pub fn files(&self) -> [(&str, &Option<PathBuf>); 4] {
        [
            ("factors", &self.factors),
            ("ratings", &self.ratings),
            ("transitions", &self.transitions),
            ("curves", &self.curves),
        ]
    }

    /// For a command that counts only defaults, each at most once.
    pub fn hide_migration(flag: clap::Arg) -> clap::Arg {
        let migrates = ["transitions", "rescale_transitions", "curves", "sector_variance"]
            .contains(&flag.get_id().as_str());
        if migrates { flag.hide(true) } else { flag }
    }
}
