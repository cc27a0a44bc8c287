//! The sectors of CreditRisk+, and each position's weights on them.

use super::input::{Model, Positions, SectorColumn};
use super::rows::Rows;
use crate::limits;
use lossfold_run::{Quoted, Shown};

/// The one sector of a book that has no weights.
const COMMON_SECTOR: &str = "common";
const VARIANCES: std::ops::RangeInclusive<f64> = 0.0..=100.0;
/// Weights with a few decimals add up to 1 only within this.
const ROUNDING: f64 = 1e-9;

/// A gamma factor with the mean 1.
#[derive(Clone, Debug)]
pub struct Sector {
    pub name: String,
    pub variance: f64,
    /// By position.
    pub weights: Vec<f64>,
}

impl Sector {
    pub(super) fn heading(&self) -> String {
        format!("weight_{}", self.name)
    }
}

/// `None` under any other model. Faults go to `rows`.
pub(super) fn read(
    positions: &mut Positions,
    model: &Model,
    rows: &mut Rows,
    warnings: &mut Vec<String>,
) -> Option<Vec<Sector>> {
    if !model.is_credit_risk_plus() {
        if !model.sector_variances.is_empty() {
            rows.faults.add(
                "model.sector_variances",
                "only CreditRisk+ has these; choose the copula credit-risk-plus",
            );
        }
        return None;
    }
    refuse_others(positions, model, rows);
    if !positions.rho.is_empty() || !positions.loadings.is_empty() {
        warnings.push(
            "CreditRisk+ takes its dependence from the sectors alone. The book's correlations were not used."
                .to_owned(),
        );
    }
    let mut columns = positions.sector_weights.take().unwrap_or_default();
    if columns.is_empty() {
        warnings.push(
            "The book has no weight_ columns, so all of every default rate follows one sector.".to_owned(),
        );
        columns.push(SectorColumn { sector: COMMON_SECTOR.to_owned(), weights: vec![1.0; rows.len] });
    } else if columns.len() > limits::FACTORS {
        let problem = format!(
            "the book has {} sectors and the limit is {}; merge some",
            columns.len(),
            limits::FACTORS
        );
        rows.faults.add("book", problem);
    }
    let is_named = |name: &str, column: &SectorColumn| name.to_lowercase() == column.sector.to_lowercase();
    for (place, (name, variance)) in model.sector_variances.iter().enumerate() {
        let problem = if !VARIANCES.contains(variance) {
            format!("{} is not a variance from 0 to {}; 1 is usual", Shown(*variance), VARIANCES.end())
        } else if !name.is_empty() && !columns.iter().any(|column| is_named(name, column)) {
            format!("the book has no weights on the sector {}; name one that it has", Quoted(name))
        } else if model.sector_variances[..place]
            .iter()
            .any(|other| other.0.to_lowercase() == name.to_lowercase())
        {
            "a sector has two variances; keep one".to_owned()
        } else {
            continue;
        };
        rows.faults.add(format!("model.sector_variances[{place}]"), problem);
    }
    let sector = |column: SectorColumn| {
        let find = |fits: &dyn Fn(&str) -> bool| model.sector_variances.iter().find(|own| fits(&own.0));
        let variance =
            find(&|name| is_named(name, &column)).or_else(|| find(&str::is_empty)).map(|own| own.1);
        if variance.is_none() {
            let problem =
                format!("the sector {} has no variance; give one, such as 1", Quoted(&column.sector));
            rows.faults.add("model.sector_variances", problem);
        }
        let sector =
            Sector { name: column.sector, variance: variance.unwrap_or(0.0), weights: column.weights };
        let remedy = "give the share of the default rate that follows this sector";
        rows.within(&sector.weights, sector.heading().as_str(), (0.0, 1.0), remedy);
        sector
    };
    let sectors = Vec::from_iter(columns.into_iter().map(sector));
    for row in 0..rows.len {
        let sum: f64 = sectors.iter().map(|sector| sector.weights[row]).sum();
        if sum > 1.0 + ROUNDING {
            let problem =
                format_args!("the row's weights add up to {sum:.6}; lower them until that is at most 1");
            rows.fault(row, sectors[0].heading().as_str(), problem);
        }
    }
    Some(sectors)
}

fn refuse_others(positions: &Positions, model: &Model, rows: &mut Rows) {
    if positions.sector_weights.is_none() {
        rows.faults.add(
            "model.copula",
            "CreditRisk+ gives only the risk and the capital of a book; choose another copula",
        );
    }
    let others = [
        ("model.rho", model.rho.is_some(), "correlation"),
        ("model.factors", model.factors.is_some(), "factor matrix"),
        ("model.fixed_factors", !model.fixed_factors.is_empty(), "factors to hold"),
        ("model.dof", model.dof.is_some(), "dof"),
        ("model.theta", model.theta.is_some(), "theta"),
        ("model.transitions", model.transitions.is_some(), "migration"),
        ("book.lgd_sd", positions.lgd_sd.iter().any(|&deviation| deviation != 0.0), "random LGD"),
    ];
    for (field, _, what) in others.into_iter().filter(|other| other.1) {
        rows.faults.add(field, format!("CreditRisk+ has no {what}; leave it out, or choose another copula"));
    }
}
