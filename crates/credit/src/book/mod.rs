//! A checked book: positions, the obligors that they belong to, and the factors that move them.

mod bonds;
mod change;
mod columns;
pub mod doubts;
mod factors;
pub mod input;
mod loadings;
mod migration;
pub(crate) mod names;
mod outcomes;
mod own_factors;
mod pd_scale;
mod ratings;
mod recovery;
pub mod rows;
mod sectors;
mod sizes;
mod states;
mod trades;
mod transitions;

pub use change::Edit;
pub(crate) use loadings::{Column, Correlation, Loadings};
pub use loadings::{INDEPENDENT, Pick};
pub(crate) use migration::Migration;
pub(crate) use outcomes::{Outcome, OutcomeLaw};
pub use pd_scale::PdScale;
pub(crate) use recovery::{LgdLaw, LgdLaws, Recovery, distinct_laws};
pub(crate) use sectors::Sector;
pub use sizes::Sizable;
pub use trades::Trades;

use crate::book::names::Names;
use crate::copula::{Chosen, Family};
use foldhash::HashMap;
use input::{LabelColumn, Model, Positions};
use lossfold_run::{Checkpoints, Quoted, Violations};
use rows::Rows;
use std::borrow::Cow;
use std::sync::OnceLock;

#[derive(Debug, Default)]
pub struct Book {
    ids: Vec<String>,
    labels: Vec<LabelColumn>,
    /// On default, at the mean LGD.
    pub(crate) losses: Vec<f64>,
    /// Empty if they were not given.
    exposures: Vec<f64>,
    /// After scaling by `pd_scale`.
    pub(crate) pds: Vec<f64>,
    pub(crate) pd_scale: f64,
    /// The first row of each position's obligor. Empty if each position is its own.
    leads: Vec<u32>,
    pub(crate) loadings: Loadings,
    pub(crate) copula: Chosen,
    pub(crate) migration: Option<Migration>,
    /// Under CreditRisk+, which has no use for the loadings or the copula.
    pub(crate) sectors: Option<Vec<Sector>>,
    /// These two are empty if they were not given.
    pub(crate) recoveries: Vec<Recovery>,
    terms: Vec<f64>,
    pub(crate) warnings: Vec<String>,
    names: OnceLock<Names>,
    lgd_laws: OnceLock<LgdLaws>,
    folded: OnceLock<Option<Box<Book>>>,
    index: OnceLock<trades::Index>,
}

/// Positions sorted into groups by a label.
#[derive(Debug)]
pub struct Groups {
    /// In the order of their first rows.
    pub labels: Vec<String>,
    /// The index into `labels` of each position.
    pub of_position: Vec<usize>,
}

impl Book {
    pub fn new(mut positions: Positions, model: &Model) -> Result<Self, Violations> {
        let len = columns::count_rows(&positions)?;
        let ids = std::mem::take(&mut positions.id);
        let mut rows = Rows::new(&ids, len);
        columns::check_ids(&mut rows);
        let mut book = Self::of_rows(&mut positions, model, model.chosen_copula()?, &mut rows)?;
        book.leads = columns::obligors(&positions.obligor, &book, &mut rows);
        book.scale_pds(model, &mut rows.faults);
        let leads = positions.obligor.iter().enumerate().filter(|&(row, _)| book.lead(row) == row);
        if let Some(doubt) = doubts::about_spellings(leads.map(|lead| lead.1.as_str())) {
            doubts::raise(doubt, "book.obligor", model, &mut rows.faults, &mut book.warnings);
        }
        rows.faults.check()?;
        // An LGD that is never drawn would only rule out the exact grid.
        let never = book.recoveries.iter_mut().zip(&book.pds).filter(|entry| *entry.1 == 0.0);
        never.for_each(|(recovery, _)| recovery.deviation = 0.0);
        Ok(Self { ids, labels: labels(positions), ..book })
    }

    /// Checks each row by itself.
    fn of_rows(
        positions: &mut Positions,
        model: &Model,
        copula: Chosen,
        rows: &mut Rows,
    ) -> Result<Self, Violations> {
        let mut warnings = Vec::new();
        let recoveries = recovery::read(positions, rows, &mut warnings);
        let exposures = positions.exposure.clone();
        let migration = Migration::new(positions, model, rows, &mut warnings)?;
        let (losses, pds) = match &migration {
            Some(migration) => migration.on_default(),
            None => (
                columns::losses(positions, rows, &mut warnings),
                columns::pds(positions, model, rows, &mut warnings),
            ),
        };
        rows.within(
            &positions.term,
            "term",
            (0.0, 1.0),
            "give the share of the year for which it is exposed",
        );
        let sectors = sectors::read(positions, model, rows, &mut warnings);
        let loadings = match sectors {
            Some(_) => Loadings::default(),
            None => Loadings::new(positions, model, &copula, rows, &mut warnings),
        };
        rows.faults.check()?;
        let follows_nothing = |(row, recovery): (usize, &Recovery)| {
            recovery.is_random()
                && recovery.correlation > 0.0
                && loadings.systematic.get(row).is_none_or(|&share| share == 0.0)
        };
        if recoveries.iter().enumerate().any(follows_nothing) {
            warnings.push(
                "Some names have an lgd_rho but no correlation, so their LGDs do not rise in bad years."
                    .to_owned(),
            );
        }
        let terms = std::mem::take(&mut positions.term);
        Ok(Self {
            losses,
            exposures,
            pds,
            loadings,
            copula,
            migration,
            sectors,
            recoveries,
            terms,
            warnings,
            ..Self::default()
        })
    }

    fn scale_pds(&mut self, model: &Model, faults: &mut Violations) {
        let scale = PdScale::new(model.pd_scale, faults);
        self.warnings.extend(scale.apply(&mut self.pds));
        self.pd_scale = scale.0;
    }

    /// Checks what does not depend on the model.
    pub fn check_alone(positions: &Positions) -> Result<(), Violations> {
        let mut rows = Rows::new(&positions.id, columns::count_rows(positions)?);
        columns::check_ids(&mut rows);
        let Positions { loss, exposure, lgd, pd, .. } = positions;
        let mut amounts = Positions {
            loss: loss.clone(),
            exposure: exposure.clone(),
            lgd: lgd.clone(),
            pd: pd.clone(),
            ..Positions::default()
        };
        if positions.state_losses.is_empty() {
            columns::losses(&mut amounts, &mut rows, &mut Vec::new());
        }
        recovery::read(positions, &mut rows, &mut Vec::new());
        if !pd.is_empty() || positions.rating.is_empty() {
            columns::pds(&mut amounts, &Model::default(), &mut rows, &mut Vec::new());
        }
        rows.faults.check()
    }

    /// About how much memory it holds once it has been computed and traded on.
    pub fn bytes(&self) -> usize {
        let texts = self.labels.iter().flat_map(|column| &column.values).chain(&self.ids);
        let factors = self.factor_names().len();
        let columns = self.loadings.columns.len() + self.sectors.as_ref().map_or(0, Vec::len);
        let states = self.migration.as_ref().map_or(2, |migration| migration.transitions.states.len());
        let outcomes = if self.is_multi_state() { 150 + 100 * states } else { 0 };
        texts.map(|text| 2 * (text.len() + 40)).sum::<usize>()
            + self.position_count() * (48 + 9 * columns + outcomes)
            + 16 * factors * factors
    }

    /// The obligors in whole units, which every computation on this book shares.
    pub(crate) fn names(&self) -> &Names {
        kept(&self.names, || Names::new(self))
    }

    pub(crate) fn lgd_laws(&self) -> &LgdLaws {
        kept(&self.lgd_laws, || LgdLaws::new(&self.recoveries))
    }

    pub fn position_count(&self) -> usize {
        self.losses.len()
    }

    /// On default, at the mean LGD.
    pub fn losses(&self) -> &[f64] {
        &self.losses
    }

    /// A book that gives only its losses has those as its exposures.
    pub fn exposures(&self) -> Result<&[f64], Violations> {
        let mut rows = self.rows();
        rows.within(&self.exposures, "exposure", columns::AMOUNTS, "give the amount at risk");
        rows.faults.check().map(|()| if self.has_exposures() { &self.exposures[..] } else { &self.losses })
    }

    pub fn has_exposures(&self) -> bool {
        !self.exposures.is_empty()
    }

    /// Whether its model lets the obligors depend on each other.
    pub fn has_dependence(&self) -> bool {
        !self.factor_names().is_empty() || self.sectors.is_some() || self.copula.family != Family::Gaussian
    }

    /// The share of each position's variance that normal factors explain. `None` if the model has none.
    pub fn asset_correlations(&self) -> Option<&[f64]> {
        let Loadings { correlation, systematic, .. } = &self.loadings;
        (![Correlation::None, Correlation::Frailty].contains(correlation)).then_some(systematic)
    }

    /// For faults in further columns of its rows.
    pub fn rows(&self) -> Rows<'_> {
        Rows::new(&self.ids, self.position_count())
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// After any scaling.
    pub fn pds(&self) -> &[f64] {
        &self.pds
    }

    /// A position's id, which is its row number if none was given.
    pub fn id(&self, position: usize) -> Cow<'_, str> {
        self.ids.get(position).map_or_else(|| (position + 1).to_string().into(), Cow::from)
    }

    pub fn factor_names(&self) -> &[String] {
        &self.loadings.factors.names
    }

    /// What each of a position's loading sensitivities is taken to: a factor's name, or `rho`.
    pub fn loading_ids(&self, position: usize) -> impl Iterator<Item = &str> {
        let given =
            self.loadings.columns.iter().filter(|_| self.loadings.correlation != Correlation::Frailty);
        given.map(move |column| match self.loadings.correlation {
            Correlation::Loadings => self.factor_names()[column.pick.factor(position)].as_str(),
            _ => "rho",
        })
    }

    pub fn groups(&self, label: &str) -> Result<Groups, Violations> {
        let Some(column) = self.label(label) else {
            let known =
                Vec::from_iter(self.labels.iter().take(12).map(|column| Quoted(&column.name).to_string()));
            let remedy = if known.is_empty() {
                "it has none".to_owned()
            } else {
                format!("name one of {}", known.join(", "))
            };
            return Err(Violations::one(
                "group_by",
                format!("the book has no label column {}; {remedy}", Quoted(label)),
            ));
        };
        let (mut labels, mut seen) = (Vec::new(), HashMap::default());
        let group = |value| {
            *seen.entry(value).or_insert_with(|| {
                labels.push(String::clone(value));
                labels.len() - 1
            })
        };
        let of_position = column.values.iter().map(group).collect();
        Ok(Groups { labels, of_position })
    }

    /// The positions by obligor. One that stands alone has its id as its label.
    pub fn obligor_groups(&self) -> Groups {
        let mut groups =
            Groups { labels: Vec::new(), of_position: Vec::with_capacity(self.position_count()) };
        for row in (0..self.position_count()).with_checkpoints() {
            let group = groups.of_position.get(self.lead(row)).copied().unwrap_or(groups.labels.len());
            groups.labels.extend((self.lead(row) == row).then(|| self.name_of(row).1.into_owned()));
            groups.of_position.push(group);
        }
        groups
    }

    pub fn has_obligors(&self) -> bool {
        !self.leads.is_empty()
    }

    /// Its obligor's name, or its id if it stands alone.
    pub(crate) fn name_of(&self, position: usize) -> (bool, Cow<'_, str>) {
        let obligor = self.obligor(position);
        (obligor.is_empty(), if obligor.is_empty() { self.id(position) } else { obligor.into() })
    }

    /// The first row of a position's obligor.
    pub(crate) fn lead(&self, position: usize) -> usize {
        self.leads.get(position).map_or(position, |&lead| lead as usize)
    }
}

/// A book is shared among requests, and `make` may be held at a checkpoint. So none waits for another to make the value.
fn kept<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    cell.get().unwrap_or_else(|| {
        let made = make();
        cell.get_or_init(|| made)
    })
}

/// The columns that positions can be grouped by.
fn labels(positions: Positions) -> Vec<LabelColumn> {
    let picks =
        positions.loadings.into_iter().map(|column| (format!("factor_{}", column.name), column.factor));
    let texts = [("obligor".to_owned(), positions.obligor), ("rating".to_owned(), positions.rating)];
    let given = texts.into_iter().chain(picks).filter(|text| !text.1.is_empty());
    positions.labels.into_iter().chain(given.map(|(name, values)| LabelColumn { name, values })).collect()
}
