//! Positions that can be read, but may not mean what they are taken to.

use crate::book::{Book, Stake};
use crate::input::{number, text};
use crate::{Rules, Seniority};
use lossfold_run::{Quoted, Shown};
use lossfold_vocabulary::{DrcClass, Grade, Product};

/// A bond's value over its notional lies between these, unless it is distressed.
const PRICES: (f64, f64) = (0.25, 3.0);
/// Even distressed debt is worth more than this share. So is the bond that a swap on any other stands for.
const LEAST_DISTRESSED_PRICE: f64 = 0.002;
const LEAST_SWAP_PRICE: f64 = 0.5;
/// From this PD on, debt is distressed.
const DISTRESSED_PD: f64 = 0.2;

/// Each doubt with its column. Each names its first row, and counts the others.
pub(crate) fn all(book: &Book, rules: &Rules) -> Vec<(&'static str, String)> {
    let given = &book.given;
    let about = |column: &'static str, doubt: &dyn Fn(usize) -> Option<String>| {
        // Of an excerpt only the trades count, by their own rows.
        let number = |row: usize| {
            given
                .excerpt
                .as_ref()
                .map_or(Some(given.row_number(row) - 1), |trades| Some((*trades.get(row)?)? as usize))
        };
        let mut found = (0..book.len()).filter_map(|row| Some((row, number(row)?, doubt(row)?)));
        let (row, number, doubt) = found.next()?;
        let id = text(&given.id, row).map(|id| format!(" (id {})", Quoted(id))).unwrap_or_default();
        let more = Some(found.count()).filter(|&count| count > 0).map(|count| format!(" and {count} more"));
        Some((
            column,
            format!("Row {}{id}{}, column {column}: {doubt}", number + 1, more.unwrap_or_default()),
        ))
    };
    let weight = |row: usize| {
        let is_unused = !rules.uses_zero_weight() && number(&given.credit_risk_weight, row) == Some(0.0);
        is_unused.then(|| "these rules have no weight of 0, so the position is weighted as any other. Choose the rules eu or basel-zero-weight, or leave the column out.".to_owned())
    };
    let index = |row: usize| {
        let is_whole = book.class(row) == DrcClass::NonSecuritisation && book.mandate(row).is_none();
        (is_whole && book.products.get(row) == Some(&Some(Product::Index))).then(|| {
            let kind = Quoted(&given.instrument[row]);
            format!("{kind} has many obligors, and counts as one. Give its constituents (MAR22.5), or a fund its fund_mandate.")
        })
    };
    let jump = |row: usize| {
        let remedy = "Leave the cell empty, or NaN, to have the jump computed.";
        book.has_void_amounts(row).then(|| {
            format!("0 replaces the notional and the value, so the position loses nothing. {remedy}")
        })
    };
    let doubts = [
        about("market_value", &|row| price(book, row)),
        about("jump_to_default", &jump),
        about("instrument", &index),
        about("credit_risk_weight", &weight),
    ];
    doubts.into_iter().flatten().collect()
}

/// A swap's own value, or a price per 100, would make a position all but vanish.
fn price(book: &Book, row: usize) -> Option<String> {
    let Stake::Bond { notional, market_value } = book.stake(row) else { return None };
    let is_distressed = matches!(book.grade(row), Some(Grade::Ccc | Grade::Defaulted))
        || number(&book.given.pd, row).is_some_and(|pd| pd >= DISTRESSED_PD);
    let least = match book.products.get(row) {
        _ if book.is_defaulted(row) && market_value == 0.0 => 0.0,
        _ if is_distressed => LEAST_DISTRESSED_PRICE,
        Some(Some(Product::Swap)) => LEAST_SWAP_PRICE,
        _ => PRICES.0,
    };
    let is_debt = book.seniorities[row] != Seniority::Equity && notional != 0.0;
    (is_debt && !(least..=PRICES.1).contains(&(market_value / notional))).then(|| {
        let (value, notional) = (Shown(market_value), Shown(notional));
        format!("{value} beside the notional {notional} is taken as the value of the whole bond. If it is a price, multiply it out. If it is a swap's own value, add the notional to it.")
    })
}
