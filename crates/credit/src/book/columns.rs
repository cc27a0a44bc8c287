//! Checks the columns that give ids, losses, PDs and obligors.

use super::Book;
use super::input::{Model, Positions};
use super::rows::{Heading, Rows};
use crate::limits;
use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};
use lossfold_run::{Quoted, Shown, Violations};
use std::mem::take;

pub(super) fn count_rows(positions: &Positions) -> Result<usize, Violations> {
    let Positions {
        id,
        obligor,
        loss,
        exposure,
        lgd,
        pd,
        rating,
        rho,
        loadings,
        labels,
        lgd_sd,
        lgd_rho,
        state_losses,
        coupon,
        maturity,
        base_loss,
        term,
        sector_weights,
    } = positions;
    let texts =
        [("id", id), ("obligor", obligor), ("rating", rating)].map(|(name, column)| (name, column.len()));
    let numbers = [
        ("loss", loss),
        ("exposure", exposure),
        ("lgd", lgd),
        ("pd", pd),
        ("rho", rho),
        ("lgd_sd", lgd_sd),
        ("lgd_rho", lgd_rho),
        ("coupon", coupon),
        ("maturity", maturity),
        ("base_loss", base_loss),
        ("term", term),
    ];
    let plain = texts.into_iter().chain(numbers.map(|(name, column)| (name, column.len())));
    let mut lengths: Vec<_> =
        plain.filter(|column| column.1 > 0).map(|(name, len)| (name.to_owned(), len)).collect();
    for (index, column) in state_losses.iter().enumerate() {
        lengths.push((format!("state_losses[{index}].loss"), column.loss.len()));
    }
    for column in sector_weights.iter().flatten() {
        lengths.push((format!("weight_{}", column.sector.escape_debug()), column.weights.len()));
    }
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

pub(super) const AMOUNTS: (f64, f64) = (-limits::LOSS, limits::LOSS);

/// Checks `exposure` and `lgd`, and returns whether both are there.
pub(super) fn check_product(positions: &Positions, rows: &mut Rows) -> bool {
    let given = !positions.exposure.is_empty() && !positions.lgd.is_empty();
    if given {
        rows.within(&positions.exposure, "exposure", AMOUNTS, "give the amount at risk");
        rows.within(&positions.lgd, "lgd", (0.0, 1.0), "give the share lost as a fraction, such as 0.45");
    }
    given
}

/// A sum of decimal amounts, without the rounding errors that would hide its unit if they cancel.
fn decimal_sum(a: f64, b: f64) -> f64 {
    let per = 10f64.powi((13 - a.abs().max(b.abs()).log10().clamp(-9.0, 13.0).ceil() as i32).min(22));
    let (sum, tidy) = (a + b, ((a + b) * per).round() / per);
    if (tidy - sum).abs() <= 4.0 * f64::EPSILON * a.abs().max(b.abs()) { tidy } else { sum }
}

pub(super) fn losses(positions: &mut Positions, rows: &mut Rows, warnings: &mut Vec<String>) -> Vec<f64> {
    let has_product = !positions.exposure.is_empty() && !positions.lgd.is_empty();
    if !positions.loss.is_empty() {
        if has_product {
            warnings
                .push("The book has loss as well as exposure and lgd. The loss column was used.".to_owned());
        }
        rows.within(&positions.loss, "loss", AMOUNTS, "give the amount lost on default");
        take(&mut positions.loss)
    } else if check_product(positions, rows) {
        let products = positions.exposure.iter().zip(&positions.lgd).map(|(exposure, lgd)| exposure * lgd);
        let mut losses: Vec<f64> = products.collect();
        rows.within(
            &positions.base_loss,
            "base_loss",
            AMOUNTS,
            "give the amount lost beside exposure times lgd",
        );
        losses
            .iter_mut()
            .zip(&positions.base_loss)
            .for_each(|(loss, &base)| *loss = decimal_sum(*loss, base));
        losses
    } else {
        rows.faults.add("book.loss", "the book has no losses; give a loss column, or both exposure and lgd");
        Vec::new()
    }
}

pub(super) fn pds(
    positions: &mut Positions,
    model: &Model,
    rows: &mut Rows,
    warnings: &mut Vec<String>,
) -> Vec<f64> {
    const REMEDY: &str = "give the probability of default as a fraction, such as 0.02, or for percentages head the column PD (%)";
    match (positions.pd.is_empty(), model.ratings.is_empty()) {
        (false, true) => {
            rows.within(&positions.pd, "pd", (0.0, 1.0), REMEDY);
            return take(&mut positions.pd);
        }
        (false, false) => rows
            .faults
            .add("model.ratings", "the book has a pd column as well as a ratings table; leave one out"),
        (true, false) if !positions.rating.is_empty() => {
            let mut seen = HashSet::new();
            for (index, (rating, pd)) in model.ratings.iter().enumerate() {
                let (field, shown) = (format!("model.ratings[{index}]"), Quoted(rating));
                if !(0.0..=1.0).contains(pd) {
                    rows.faults.add(
                        field,
                        format!("rating {shown} has pd {}, which is not from 0 to 1; {REMEDY}", Shown(*pd)),
                    );
                } else if !seen.insert(rating) {
                    rows.faults.add(field, format!("rating {shown} is listed twice; keep one"));
                }
            }
            if seen.len() < model.ratings.len() {
                return Vec::new();
            }
            let listed = Vec::from_iter(model.ratings.iter().map(|entry| entry.0.as_str()));
            let pd = |(row, place): (usize, Option<usize>)| {
                if place.is_none() {
                    let rating = Quoted(&positions.rating[row]);
                    rows.fault(
                        row,
                        "rating",
                        format_args!("{rating} has no pd in the ratings table; add it there"),
                    );
                }
                place.map_or(0.0, |place| model.ratings[place].1)
            };
            return super::ratings::places(&positions.rating, &listed, warnings)
                .into_iter()
                .enumerate()
                .map(pd)
                .collect();
        }
        (true, _) => rows
            .faults
            .add("book.pd", "the book has no PDs; give a pd column, or a rating column and a ratings table"),
    }
    Vec::new()
}

/// The first row of each position's obligor. A position with an empty obligor stands alone.
pub(super) fn obligors(obligors: &[String], book: &Book, rows: &mut Rows) -> Vec<u32> {
    let mut seen = HashMap::with_capacity(obligors.len());
    let mut leads = Vec::with_capacity(obligors.len());
    for (row, obligor) in obligors.iter().enumerate() {
        let lead = if obligor.is_empty() { row } else { *seen.entry(obligor.as_str()).or_insert(row) };
        check_agreement(book, row, book, lead, obligor, "", rows);
        leads.push(lead as u32);
    }
    leads
}

/// Reports what a row has otherwise than another of its obligor, whose place ends with `whose`.
pub(super) fn check_agreement(
    book: &Book,
    row: usize,
    other: &Book,
    lead: usize,
    obligor: &str,
    whose: &str,
    rows: &mut Rows,
) {
    let mut disagree = |heading: Heading, here: String, there: String| {
        let (obligor, lead) = (Quoted(obligor), lead + 1);
        let problem = format_args!(
            "{here} differs from {there} in row {lead}{whose}; all rows of obligor {obligor} must agree"
        );
        rows.fault(row, heading, problem);
    };
    let shown = |value: f64| Shown(value).to_string();
    let ratings = book.migration.as_ref().zip(other.migration.as_ref());
    match ratings.map(|(here, there)| (here.rating(row), there.rating(lead))) {
        Some((here, there)) if here != there => {
            disagree("rating".into(), Quoted(here).to_string(), Quoted(there).to_string())
        }
        _ if book.pds[row] != other.pds[lead] => {
            disagree("pd".into(), shown(book.pds[row]), shown(other.pds[lead]))
        }
        _ => {}
    }
    if let Some((here, there)) = book.recoveries.get(row).zip(other.recoveries.get(lead))
        && here.correlation != there.correlation
    {
        disagree("lgd_rho".into(), shown(here.correlation), shown(there.correlation));
    }
    for (here, there) in book.sectors.iter().flatten().zip(other.sectors.iter().flatten()) {
        if here.weights[row] != there.weights[lead] {
            disagree(here.heading().as_str().into(), shown(here.weights[row]), shown(there.weights[lead]));
        }
    }
    for (here, there) in book.loadings.columns.iter().zip(&other.loadings.columns) {
        if (here.beta[row], here.pick.factor(row)) != (there.beta[lead], there.pick.factor(lead)) {
            disagree(here.heading(), book.loadings.describe(here, row), other.loadings.describe(there, lead));
        }
    }
}
