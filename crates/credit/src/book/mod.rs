//! A checked book: positions, the obligors that they belong to, and the factors that move them.

mod columns;
mod factors;
pub mod input;
mod loadings;
mod rows;

pub(crate) use loadings::{Column, Correlation, Loadings, Pick};

use crate::error::{Quoted, Violations};
use foldhash::HashMap;
use input::{LabelColumn, Model, Positions};
use rows::Rows;
use std::borrow::Cow;

#[derive(Debug)]
pub struct Book {
    ids: Vec<String>,
    labels: Vec<LabelColumn>,
    pub(crate) losses: Vec<f64>,
    /// After scaling by `pd_scale`.
    pub(crate) pds: Vec<f64>,
    pub(crate) pd_scale: f64,
    /// The first row of each position's obligor. Empty if each position is its own.
    leads: Vec<u32>,
    pub(crate) loadings: Loadings,
    pub(crate) warnings: Vec<String>,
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
        let (mut rows, mut warnings) = (Rows::new(&ids, len), Vec::new());
        columns::check_ids(&mut rows);
        let losses = columns::losses(&mut positions, &mut rows, &mut warnings);
        let mut pds = columns::pds(&mut positions, model, &mut rows);
        let loadings = Loadings::new(&mut positions, model, &mut rows, &mut warnings);
        rows.faults.check()?;
        let leads = columns::obligors(&positions.obligor, &pds, &loadings, &mut rows);
        let pd_scale = columns::scale_pds(&mut pds, model.pd_scale, &mut rows.faults, &mut warnings);
        rows.faults.check()?;

        let mut labels = positions.labels;
        let picks =
            positions.loadings.into_iter().map(|column| (format!("factor_{}", column.name), column.factor));
        let texts = [("obligor".to_owned(), positions.obligor), ("rating".to_owned(), positions.rating)]
            .into_iter()
            .chain(picks);
        labels.extend(
            texts.filter(|text| !text.1.is_empty()).map(|(name, values)| LabelColumn { name, values }),
        );
        Ok(Self { ids, labels, losses, pds, pd_scale, leads, loadings, warnings })
    }

    pub fn position_count(&self) -> usize {
        self.losses.len()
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
        self.loadings.columns.iter().map(move |column| match self.loadings.correlation {
            Correlation::Loadings => self.factor_names()[column.pick.factor(position)].as_str(),
            _ => "rho",
        })
    }

    pub fn groups(&self, label: &str) -> Result<Groups, Violations> {
        let Some(column) = self.labels.iter().find(|column| column.name == label) else {
            return Err(Violations::one(
                "group_by",
                format!("the book has no label column {}; name one that it has", Quoted(label)),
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

    /// The first row of a position's obligor.
    pub(crate) fn lead(&self, position: usize) -> usize {
        self.leads.get(position).map_or(position, |&lead| lead as usize)
    }
}
