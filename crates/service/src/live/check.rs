//! Checks positions as far as the model and the terms that are stored with them allow.

use crate::compute::{drc_excerpt, drc_rates, drc_terms, model, positions};
use lossfold_api::v1::{DrcTerms, LiveBookHeader, Model};
use lossfold_credit::book::Book;
use lossfold_drc::pre_trade::{Portfolio, Setting};
use lossfold_live::{Change, Excerpt, Kind, Table, Version};
use lossfold_run::{Quoted, Violations};

/// A book may be stored without its model. Whatever its rows do hold is checked all the same.
fn has_any(model: &Model) -> bool {
    *model != Model { strict: model.strict, ..Model::default() }
}

fn trading(
    excerpt: Excerpt,
    is_whole: bool,
    given: &Model,
    stored: &LiveBookHeader,
) -> Result<Vec<String>, Violations> {
    let (terms, rates) =
        (stored.terms.clone().unwrap_or_default(), drc_rates(&stored.exchange_rates, &stored.currency)?);
    let mut positions = drc_excerpt(excerpt, is_whole);
    let has_pds = !positions.pd.is_empty() || !given.ratings.is_empty();
    let needs_factors =
        given.factors.is_none() && positions.loadings.iter().any(|column| !column.factor.is_empty());
    let approach = match (
        has_pds,
        !(positions.bucket.is_empty() || (positions.rating.is_empty() && positions.drc_class.is_empty())),
    ) {
        _ if !terms.approach.is_empty() => &terms.approach,
        (true, true) => "both",
        (false, true) => "standardised",
        (_, false) => "internal",
    };
    // Without its terms and its factors, the internal model can check all but the loadings.
    if terms.approach.is_empty() && needs_factors {
        positions.loadings.clear();
    }
    if terms.approach.is_empty() && !has_pds && approach == "internal" {
        (positions.pd, positions.cds_spread) = (vec![0.01; positions.seniority.len()], Vec::new());
    }
    let terms = drc_terms(DrcTerms { approach: approach.to_owned(), ..terms.clone() })?;
    let model = model(given.clone());
    terms.check().and_then(|()| terms.check_model(&model))?;
    let portfolio =
        Portfolio::new(positions, Setting { terms: &terms, model: &model, rates: &rates, labels: &[] })?;
    Ok(portfolio.map(|portfolio| portfolio.warnings[0].clone()).unwrap_or_default())
}

fn credit(table: Table, given: &Model) -> Result<(), Violations> {
    let positions = positions(table.into());
    if has_any(given) {
        Book::new(positions, &model(given.clone())).map(drop)
    } else {
        Book::check_alone(&positions)
    }
}

/// The fields of its faults begin with `book`, or with a field of the header.
pub fn upload(table: Table, header: &LiveBookHeader) -> Result<(), Violations> {
    let (model, terms) =
        (&header.model.clone().unwrap_or_default(), &header.terms.clone().unwrap_or_default());
    match table.kind {
        Kind::Trading => {
            trading(Excerpt { table, trades: Vec::new(), matured: 0 }, true, model, header).map(drop)
        }
        Kind::Credit if *terms != DrcTerms::default() => Err(Violations::one(
            "terms",
            "only a trading book has a default risk charge; give it a seniority column, or leave this out",
        )),
        Kind::Credit if has_rates(header) => Err(Violations::one(
            "exchange_rates",
            "only a trading book keeps each position's currency; convert the amounts, and leave this out",
        )),
        Kind::Credit => credit(table, model),
    }
}

/// The warnings about a fill's own rows. The fields of its faults begin with `what_if`.
pub fn fill(
    version: Version,
    change: &Change,
    model: &Model,
    stored: &LiveBookHeader,
) -> Result<Vec<String>, Violations> {
    let [_, after] = version.touched_by(change);
    if version.kind() == Kind::Trading {
        return trading(after, false, model, stored);
    } else if after.table.row_count() == 0 {
        return Ok(Vec::new());
    }
    let ids = lossfold_api::v1::Book::from(after.table.clone()).id;
    credit(after.table, model).map(|()| Vec::new()).map_err(|mut faults| {
        for fault in &mut faults.listed {
            let field =
                |own: &str| format!("what_if.positions{}", own.strip_prefix("book").unwrap_or_default());
            match fault.row().and_then(|(row, column)| Some((row, (*after.trades.get(row)?)?, field(column))))
            {
                Some((row, trade, column)) => fault.move_to(
                    format!("{column}[{trade}]"),
                    &format!("row {} (id {})", trade + 1, Quoted(&ids[row])),
                ),
                None => fault.move_to(field(""), "a position of the same obligor in the book"),
            }
        }
        faults
    })
}

pub fn has_rates(header: &LiveBookHeader) -> bool {
    !(header.exchange_rates.is_empty() && header.currency.is_empty())
}
