//! A book and its model as users give them, not yet checked.

use crate::copula::{CREDIT_RISK_PLUS, Chosen};
use lossfold_run::Violations;

/// One entry per position in each column. An empty column is one that was not given.
#[derive(Clone, Debug, Default)]
pub struct Positions {
    pub id: Vec<String>,
    pub obligor: Vec<String>,
    pub loss: Vec<f64>,
    pub exposure: Vec<f64>,
    pub lgd: Vec<f64>,
    pub pd: Vec<f64>,
    pub rating: Vec<String>,
    pub rho: Vec<f64>,
    pub loadings: Vec<LoadingColumn>,
    pub labels: Vec<LabelColumn>,
    pub lgd_sd: Vec<f64>,
    pub lgd_rho: Vec<f64>,
    pub state_losses: Vec<StateLossColumn>,
    pub coupon: Vec<f64>,
    pub maturity: Vec<f64>,
    /// Added to `exposure` × `lgd` on default.
    pub base_loss: Vec<f64>,
    /// The share of the year for which a position is exposed. It loses if its obligor defaults by then,
    /// which has the probability 1 − (1 − PD)^term.
    pub term: Vec<f64>,
    /// For CreditRisk+. `None` where the caller would not carry them along, so that the model is refused.
    pub sector_weights: Option<Vec<SectorColumn>>,
}

/// The share of each position's default rate that follows one sector.
#[derive(Clone, Debug, Default)]
pub struct SectorColumn {
    pub sector: String,
    pub weights: Vec<f64>,
}

/// What each position loses if its obligor ends the year in `state`.
#[derive(Clone, Debug, Default)]
pub struct StateLossColumn {
    pub state: String,
    pub loss: Vec<f64>,
}

/// Rows to add to a book, or to replace or remove its positions of the same id.
#[derive(Clone, Debug, Default)]
pub struct Trades {
    pub positions: Positions,
    pub remove: Vec<bool>,
    pub candidate: Vec<String>,
}

/// Loadings on the factor `name`, or on each row's `factor` of the kind `name`.
#[derive(Clone, Debug, Default)]
pub struct LoadingColumn {
    pub name: String,
    pub beta: Vec<f64>,
    pub factor: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct LabelColumn {
    pub name: String,
    pub values: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Model {
    pub rho: Option<f64>,
    pub factors: Option<CorrelationMatrix>,
    pub repair_factors: bool,
    /// Each rating with its PD.
    pub ratings: Vec<(String, f64)>,
    /// Factors that are held at a value.
    pub fixed_factors: Vec<(String, f64)>,
    pub pd_scale: Option<f64>,
    /// Empty for the Gaussian one.
    pub copula: String,
    pub dof: Option<f64>,
    pub theta: Option<f64>,
    /// For CreditRisk+: by sector. An empty name stands for all others.
    pub sector_variances: Vec<(String, f64)>,
    pub transitions: Option<TransitionMatrix>,
    pub rescale_transitions: bool,
    pub curves: Option<ForwardCurves>,
    /// Refuses doubtful input, of which there would otherwise be a warning.
    pub strict: bool,
}

#[derive(Clone, Debug, Default)]
pub struct TransitionMatrix {
    /// The rows.
    pub ratings: Vec<String>,
    /// The columns, from best to default.
    pub states: Vec<String>,
    /// Row by row, in fractions or in percent.
    pub values: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct ForwardCurves {
    /// The rows.
    pub ratings: Vec<String>,
    /// The columns: years after the horizon.
    pub years: Vec<f64>,
    /// Row by row.
    pub rates: Vec<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct CorrelationMatrix {
    pub names: Vec<String>,
    /// Row by row.
    pub values: Vec<f64>,
}

impl Model {
    pub(crate) fn chosen_copula(&self) -> Result<Chosen, Violations> {
        if self.is_credit_risk_plus() {
            Ok(Chosen::default())
        } else {
            Chosen::new(&self.copula, self.dof, self.theta)
        }
    }

    pub fn is_credit_risk_plus(&self) -> bool {
        self.copula == CREDIT_RISK_PLUS
    }
}
