//! Small books worked by hand, and seeded ones against plain methods.

mod allocation;
mod classes;
mod doubts;
mod internal;
mod refusals;
mod rejects;
mod rule_sets;
mod standardised;
mod stresses;

use lossfold_credit::book::input::{LabelColumn, LoadingColumn, Model};
use lossfold_credit::compute;
use lossfold_credit::query::Query;
use lossfold_drc::input::{Positions, Terms};
use lossfold_drc::{Adjustment, Approach, Book, Charge, Engine, Hierarchy, Question, Rules, Stress};
use lossfold_run::{Error, Unwatched};

/// A table with a line of headings, and spaces between the cells. `_` is an empty one, and `~` a space.
fn positions(table: &str) -> Positions {
    let mut lines = table.trim().lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let (headings, rows) = (lines.next().unwrap(), Vec::from_iter(lines));
    let texts = |name: &str| -> Vec<String> {
        let column = headings.iter().position(|&heading| heading == name);
        rows.iter().filter_map(|row| Some(row[column?].replace('_', "").replace('~', " "))).collect()
    };
    let numbers = |name: &str| texts(name).iter().map(|cell| cell.parse().unwrap_or(f64::NAN)).collect();
    let loading = |heading: &&str| {
        Some(LoadingColumn {
            name: heading.strip_prefix("beta_")?.to_owned(),
            beta: numbers(heading),
            factor: Vec::new(),
        })
    };
    let desks =
        headings.contains(&"desk").then(|| LabelColumn { name: "desk".to_owned(), values: texts("desk") });
    Positions {
        id: texts("id"),
        obligor: texts("obligor"),
        seniority: texts("seniority"),
        notional: numbers("notional"),
        market_value: numbers("value"),
        jump_to_default: numbers("jump"),
        maturity: numbers("maturity"),
        bucket: texts("bucket"),
        rating: texts("rating"),
        credit_risk_weight: numbers("weight"),
        pd: numbers("pd"),
        cds_spread: numbers("spread"),
        cds_recovery: numbers("recovery"),
        lgd: numbers("lgd"),
        lgd_sd: numbers("lgd_sd"),
        lgd_rho: numbers("lgd_rho"),
        rho: numbers("rho"),
        loadings: headings.iter().filter_map(loading).collect(),
        instrument: texts("instrument"),
        labels: desks.into_iter().collect(),
        drc_class: texts("class"),
        tranche: texts("tranche"),
        securitisation_risk_weight: numbers("own"),
        sts: texts("sts"),
        attachment: numbers("from"),
        detachment: numbers("to"),
        fund_mandate: texts("mandate"),
        obligor_entity: texts("entity"),
        pd_rating: texts("pd_rating"),
        ..Positions::default()
    }
}

fn rules(name: &str) -> Rules {
    Rules::named(name).unwrap()
}

/// What is asked, beside the allocation and any desks' stand-alone charges.
#[derive(Clone)]
struct Ask {
    terms: Terms,
    model: Model,
    history: Vec<f64>,
    stresses: Vec<Stress>,
    pack: Option<Stress>,
    tolerance: Option<f64>,
    smoothing: Option<f64>,
    time_limit_seconds: Option<f64>,
}

impl Ask {
    fn new(approach: Approach, rules: Rules) -> Self {
        let terms = Terms::new(approach, rules);
        Self {
            terms,
            model: Model::default(),
            history: Vec::new(),
            stresses: Vec::new(),
            pack: None,
            tolerance: None,
            smoothing: None,
            time_limit_seconds: None,
        }
    }

    fn try_of(&self, given: Positions) -> Result<Charge, Error> {
        let book = Book::new(given, &self.terms)?;
        let hierarchy = Hierarchy::new(&book, &["desk".to_owned()]).unwrap_or_default();
        let question = Question {
            terms: self.terms.clone(),
            stresses: &self.stresses,
            supervisor_pack: self.pack.as_ref(),
            model: &self.model,
            contributions: true,
            hierarchy: &hierarchy,
            stand_alone: (!hierarchy.is_empty()).then_some(&|_| true),
            smoothing: self.smoothing,
            history: &self.history,
            pmf: false,
        };
        let engine = Engine::new(
            Query {
                tolerance: self.tolerance,
                time_limit_seconds: self.time_limit_seconds,
                ..Query::default()
            },
            &Unwatched,
            &compute,
        );
        Ok(lossfold_drc::compute(&book, &question, &engine)?.remove(0))
    }

    #[track_caller]
    fn of(&self, table: &str) -> Charge {
        self.try_of(positions(table)).unwrap()
    }
}

/// The rows to which an adjustment was applied.
fn rows_with(charge: &Charge, adjustment: Adjustment) -> Vec<usize> {
    (0..charge.positions.len()).filter(|&row| charge.positions[row].applied.has(adjustment)).collect()
}

#[track_caller]
fn assert_close(found: impl IntoIterator<Item = f64>, wanted: &[f64]) {
    let found = Vec::from_iter(found);
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-9 * b.abs().max(1.0);
    assert!(
        found.len() == wanted.len() && found.iter().zip(wanted).all(is_close),
        "{found:?} is not {wanted:?}"
    );
}
