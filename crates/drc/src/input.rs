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
    pub drc_class: Vec<String>,
    pub tranche: Vec<String>,
    pub securitisation_risk_weight: Vec<f64>,
    pub attachment: Vec<f64>,
    pub detachment: Vec<f64>,
    pub sts: Vec<String>,
    pub fund_mandate: Vec<String>,
    pub obligor_entity: Vec<String>,
    pub pd_rating: Vec<String>,
    pub fault: Vec<String>,
    /// Given only where bad rows are set aside: the place that each row had before any was.
    pub places: Vec<u32>,
    /// Given if these are only some of a book's obligors. For each row that is a trade, it has the place among the
    /// trades. It may be empty if none is.
    pub excerpt: Option<Vec<Option<u32>>>,
}

/// The plain columns of texts and those of numbers, each with its name, by shared or by mutable reference.
macro_rules! columns {
    ($positions:expr) => {
        columns!(
            $positions,
            [id obligor seniority bucket rating instrument drc_class tranche sts fund_mandate obligor_entity pd_rating fault],
            [notional market_value jump_to_default maturity credit_risk_weight securitisation_risk_weight attachment
                detachment pd cds_spread cds_recovery lgd lgd_sd lgd_rho rho]
        )
    };
    ($positions:expr, [$($text:ident)*], [$($number:ident)*]) => {{
        let Positions { $($text,)* $($number,)* loadings: _, labels: _, places: _, excerpt: _ } = $positions;
        (vec![$((stringify!($text), $text)),*], vec![$((stringify!($number), $number)),*])
    }};
}

type Named<'a, T> = Vec<(&'static str, &'a Vec<T>)>;

impl Positions {
    pub(crate) fn columns(&self) -> (Named<'_, String>, Named<'_, f64>) {
        columns!(self)
    }

    /// Keeps the rows that are not `gone`.
    pub(crate) fn remove(&mut self, gone: &[bool]) {
        fn remove<T>(column: &mut Vec<T>, gone: &[bool]) {
            let mut gone = gone.iter();
            column.retain(|_| gone.next() != Some(&true));
            lossfold_run::checkpoint();
        }
        let (texts, numbers) = columns!(&mut *self);
        texts.into_iter().for_each(|column| remove(column.1, gone));
        numbers.into_iter().for_each(|column| remove(column.1, gone));
        for LoadingColumn { name: _, beta, factor } in &mut self.loadings {
            remove(beta, gone);
            remove(factor, gone);
        }
        self.labels.iter_mut().for_each(|column| remove(&mut column.values, gone));
        remove(&mut self.places, gone);
    }

    /// What messages call a row, counted from 1.
    pub(crate) fn row_number(&self, row: usize) -> usize {
        self.places.get(row).map_or(row, |&place| place as usize) + 1
    }
}

/// Which charge is wanted, and the choices that the rules leave to the bank.
#[derive(Clone, Debug)]
pub struct Terms {
    pub approach: Approach,
    pub rules: Rules,
    pub sixty_day_equities: bool,
    pub three_month_equities: bool,
    pub constant_positions: bool,
}

impl Terms {
    /// With none of the choices.
    pub fn new(approach: Approach, rules: Rules) -> Self {
        Self {
            approach,
            rules,
            sixty_day_equities: false,
            three_month_equities: false,
            constant_positions: false,
        }
    }

    /// One of the approaches, with the choices that it has a use for.
    pub fn only(&self, approach: Approach) -> Self {
        let is_internal = approach == Approach::Internal;
        Self {
            sixty_day_equities: self.sixty_day_equities && is_internal,
            constant_positions: self.constant_positions && is_internal,
            three_month_equities: self.three_month_equities && !is_internal,
            ..Self::new(approach, self.rules.clone())
        }
    }

    pub fn check(&self) -> Result<(), Violations> {
        self.refuse_in(
            Approach::Standardised,
            &[
                ("terms.sixty_day_equities", self.sixty_day_equities),
                ("terms.constant_positions", self.constant_positions),
            ],
        )?;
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
