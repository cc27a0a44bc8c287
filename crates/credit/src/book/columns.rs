//! Checks the columns that give ids, losses, PDs and obligors.

use super::input::{Model, Positions};
use super::loadings::Loadings;
use super::rows::{Heading, Rows};
use crate::error::{Quoted, Shown, Violations};
use crate::limits;
use foldhash::{HashMap, HashMapExt};
use std::mem::take;

pub(super) fn count_rows(positions: &Positions) -> Result<usize, Violations> {
    let Positions { id, obligor, loss, exposure, lgd, pd, rating, rho, loadings, labels } = positions;
    let plain =
        [("id", id.len()), ("obligor", obligor.len()), ("loss", loss.len()), ("exposure", exposure.len())]
            .into_iter()
            .chain([("lgd", lgd.len()), ("pd", pd.len()), ("rating", rating.len()), ("rho", rho.len())]);
    let mut lengths: Vec<_> =
        plain.filter(|column| column.1 > 0).map(|(name, len)| (name.to_owned(), len)).collect();
    for (index, column) in loadings.iter().enumerate() {
        lengths.push((format!("loadings[{index}].beta"), column.beta.len()));
        lengths.extend(
            (!column.factor.is_empty()).then(|| (format!("loadings[{index}].factor"), column.factor.len())),
        );
    }
    lengths.extend(
        labels
            .iter()
            .enumerate()
            .map(|(index, column)| (format!("labels[{index}].values"), column.values.len())),
    );

    let len = lengths.iter().map(|column| column.1).max().unwrap_or(0);
    let mut faults = Violations::default();
    if len == 0 {
        faults.add("book", "the book is empty; give at least one position");
    } else if len > limits::POSITIONS {
        faults.add(
            "book",
            format!("the book has {len} positions and the limit is {}; merge or split it", limits::POSITIONS),
        );
    }
    for (name, found) in lengths.iter().filter(|column| column.1 != len) {
        faults.add(
            format!("book.{name}"),
            format!("column {name} has {found} entries and the book has {len} rows; give one per row"),
        );
    }
    faults.check().map(|()| len)
}

pub(super) fn check_ids(rows: &mut Rows) {
    let mut seen = HashMap::with_capacity(rows.ids.len());
    for (row, id) in rows.ids.iter().enumerate() {
        let first = *seen.entry(id).or_insert(row);
        if id.is_empty() {
            rows.fault(row, "id", "the id is empty; give every row an id, or leave the column out");
        } else if first != row {
            let remedy = "make it unique, and use the obligor column for positions that default together";
            rows.fault(
                row,
                "id",
                format_args!("{} is a duplicate of the id in row {}; {remedy}", Quoted(id), first + 1),
            );
        }
    }
}

pub(super) fn losses(positions: &mut Positions, rows: &mut Rows, warnings: &mut Vec<String>) -> Vec<f64> {
    const AMOUNTS: (f64, f64) = (-limits::LOSS, limits::LOSS);
    let has_product = !positions.exposure.is_empty() && !positions.lgd.is_empty();
    if !positions.loss.is_empty() {
        if has_product {
            warnings
                .push("The book has loss as well as exposure and lgd. The loss column was used.".to_owned());
        }
        rows.within(&positions.loss, "loss", AMOUNTS, "give the amount lost on default");
        take(&mut positions.loss)
    } else if has_product {
        rows.within(&positions.exposure, "exposure", AMOUNTS, "give the amount at risk");
        rows.within(&positions.lgd, "lgd", (0.0, 1.0), "give the share lost as a fraction, such as 0.45");
        positions.exposure.iter().zip(&positions.lgd).map(|(exposure, lgd)| exposure * lgd).collect()
    } else {
        rows.faults.add("book.loss", "the book has no losses; give a loss column, or both exposure and lgd");
        Vec::new()
    }
}

pub(super) fn pds(positions: &mut Positions, model: &Model, rows: &mut Rows) -> Vec<f64> {
    const REMEDY: &str = "give the probability of default as a fraction, such as 0.02";
    match (positions.pd.is_empty(), model.ratings.is_empty()) {
        (false, true) => {
            rows.within(&positions.pd, "pd", (0.0, 1.0), REMEDY);
            return take(&mut positions.pd);
        }
        (false, false) => rows
            .faults
            .add("model.ratings", "the book has a pd column as well as a ratings table; leave one out"),
        (true, false) if !positions.rating.is_empty() => {
            let mut table = HashMap::new();
            for (index, (rating, pd)) in model.ratings.iter().enumerate() {
                let (field, shown) = (format!("model.ratings[{index}]"), Quoted(rating));
                if !(0.0..=1.0).contains(pd) {
                    rows.faults.add(
                        field,
                        format!("rating {shown} has pd {}, which is not from 0 to 1; {REMEDY}", Shown(*pd)),
                    );
                } else if table.insert(rating, *pd).is_some() {
                    rows.faults.add(field, format!("rating {shown} is listed twice; keep one"));
                }
            }
            let look_up = |(row, rating): (usize, &String)| {
                table.get(rating).copied().unwrap_or_else(|| {
                    rows.fault(
                        row,
                        "rating",
                        format_args!("{} has no pd in the ratings table; add it there", Quoted(rating)),
                    );
                    0.0
                })
            };
            return positions.rating.iter().enumerate().map(look_up).collect();
        }
        (true, _) => rows
            .faults
            .add("book.pd", "the book has no PDs; give a pd column, or a rating column and a ratings table"),
    }
    Vec::new()
}

/// The first row of each position's obligor. A position with an empty obligor stands alone.
pub(super) fn obligors(obligors: &[String], pds: &[f64], loadings: &Loadings, rows: &mut Rows) -> Vec<u32> {
    let mut seen = HashMap::with_capacity(obligors.len());
    let mut leads = Vec::with_capacity(obligors.len());
    for (row, obligor) in obligors.iter().enumerate() {
        let lead = if obligor.is_empty() { row } else { *seen.entry(obligor.as_str()).or_insert(row) };
        let mut disagree = |heading: Heading, here: String, there: String| {
            let (obligor, lead) = (Quoted(obligor), lead + 1);
            let problem = format_args!(
                "{here} differs from {there} in row {lead}; all rows of obligor {obligor} must agree"
            );
            rows.fault(row, heading, problem);
        };
        if pds[row] != pds[lead] {
            disagree("pd".into(), Shown(pds[row]).to_string(), Shown(pds[lead]).to_string());
        }
        for column in &loadings.columns {
            if column.beta[row] != column.beta[lead] || column.pick.factor(row) != column.pick.factor(lead) {
                disagree(column.heading(), loadings.describe(column, row), loadings.describe(column, lead));
            }
        }
        leads.push(lead as u32);
    }
    leads
}

pub(super) fn scale_pds(
    pds: &mut [f64],
    scale: Option<f64>,
    faults: &mut Violations,
    warnings: &mut Vec<String>,
) -> f64 {
    let Some(scale) = scale else { return 1.0 };
    if !(scale.is_finite() && scale >= 0.0) {
        faults.add(
            "model.pd_scale",
            format!("{} cannot scale a PD; give a factor of 0 or more, such as 1.5", Shown(scale)),
        );
    }
    let capped = pds.iter().filter(|&&pd| pd * scale > 1.0).count();
    if capped > 0 {
        warnings.push(format!("Scaling took the PD of {capped} positions above 1. They count as 1."));
    }
    pds.iter_mut().for_each(|pd| *pd = (*pd * scale).min(1.0));
    scale
}
