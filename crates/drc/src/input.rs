//! A trading book as users give it, not yet checked.

use crate::{Approach, Rules};
use lossfold_credit::book::input::{LabelColumn, LoadingColumn, Model};
use lossfold_run::Violations;

/// One entry per position in each column. An empty column was not given, and NaN is an empty cell.
#[derive(Clone, Debug, Default)]
pub struct Positions {
    pub id: Vec<String>,
    pub obligor: Vec<String>,
    pub seniority: Vec<String>,
    pub notional: Vec<f64>,
    pub market_value: Vec<f64>,
    pub jump_to_default: Vec<f64>,
    pub maturity: Vec<f64>,
    pub bucket: Vec<String>,
    pub rating: Vec<String>,
    pub credit_risk_weight: Vec<f64>,
    pub pd: Vec<f64>,
    pub cds_spread: Vec<f64>,
    pub cds_recovery: Vec<f64>,
    pub lgd: Vec<f64>,
    pub lgd_sd: Vec<f64>,
    pub lgd_rho: Vec<f64>,
    pub rho: Vec<f64>,
    pub loadings: Vec<LoadingColumn>,
    pub instrument: Vec<String>,
    pub labels: Vec<LabelColumn>,
    /// Given if these are only some of a book's obligors. For each row that is a trade, it has the place among the
    /// trades. It may be empty if none is.
    pub excerpt: Option<Vec<Option<u32>>>,
}

/// Which charge is wanted, and the choices that the rules leave to the bank.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    pub approach: Approach,
    pub rules: Rules,
    pub sixty_day_equities: bool,
    pub three_month_equities: bool,
}

impl Terms {
    pub fn check(&self) -> Result<(), Violations> {
        self.refuse_in(Approach::Standardised, &[("terms.sixty_day_equities", self.sixty_day_equities)])?;
        self.refuse_in(Approach::Internal, &[("terms.three_month_equities", self.three_month_equities)])
    }

    /// A stress that did nothing would pass for one that the book withstands, so it is refused.
    pub fn check_model(&self, model: &Model) -> Result<(), Violations> {
        if model.transitions.is_some() || model.curves.is_some() {
            let problem = "the default risk charge counts defaults and no migrations; leave this out";
            return Err(Violations::one("model.transitions", problem));
        }
        let stresses = [
            ("model.pd_scale", model.pd_scale.is_some()),
            ("model.fixed_factors", !model.fixed_factors.is_empty()),
        ];
        self.refuse_in(Approach::Standardised, &stresses)
    }

    /// `count` is that of the groups whose stand-alone charges are wanted, if any are.
    pub fn check_stand_alone(&self, count: Option<usize>, has_groups: bool) -> Result<(), Violations> {
        let most = crate::limits::STAND_ALONE_GROUPS;
        match count {
            Some(_) if !has_groups => {
                Err(Violations::one("stand_alone", "there are no groups; name a column to group by"))
            }
            Some(count) if count > most && self.approach != Approach::Standardised => Err(Violations::one(
                "stand_alone",
                format!("there are {count} groups and the limit is {most}; merge some"),
            )),
            _ => Ok(()),
        }
    }

    /// Refuses each field that is given, if the approach is one that has no use for it.
    pub(crate) fn refuse_in(&self, approach: Approach, fields: &[(&str, bool)]) -> Result<(), Violations> {
        let mut faults = Violations::default();
        for (field, _) in fields.iter().filter(|field| field.1 && self.approach == approach) {
            faults.add(field, format!("the {} approach has no use for this; leave it out", approach.name()));
        }
        faults.check()
    }
}

/// A cell that is not empty.
pub(crate) fn number(column: &[f64], row: usize) -> Option<f64> {
    column.get(row).copied().filter(|value| !value.is_nan())
}

pub(crate) fn text(column: &[String], row: usize) -> Option<&str> {
    column.get(row).map(String::as_str).filter(|text| !text.is_empty())
}
