//! Turns the amounts of positions into the reporting currency.

use crate::input::Positions;
use crate::rows::Rows;
use foldhash::HashMap;
use lossfold_run::{Quoted, Shown, Violations};

const LABEL: &str = "currency";

/// Units of the reporting currency for one unit of each currency. Without any, amounts stay as they are.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExchangeRates(HashMap<String, f64>);

impl ExchangeRates {
    pub fn new<'a>(rates: impl IntoIterator<Item = (&'a str, f64)>) -> Result<Self, Violations> {
        let (mut known, mut faults) = (HashMap::default(), Violations::default());
        for (row, (currency, rate)) in rates.into_iter().enumerate() {
            let problem = match known.insert(currency.to_uppercase(), rate) {
                _ if !(1e-12..=1e12).contains(&rate) => {
                    format!("{} is not a rate; give a number above 0", Shown(rate))
                }
                Some(_) => "it is listed twice; keep one".to_owned(),
                None => continue,
            };
            faults.add(
                format!("exchange_rates[{row}]"),
                format!("row {} ({}): {problem}", row + 1, Quoted(currency)),
            );
        }
        faults.check().map(|()| Self(known))
    }

    pub fn convert(&self, mut given: Positions) -> Result<Positions, Violations> {
        if self.0.is_empty() {
            return Ok(given);
        }
        let Some(column) = given.labels.iter().find(|column| column.name.eq_ignore_ascii_case(LABEL)) else {
            return Err(Violations::one(
                "exchange_rates",
                "the positions have no currency column; add one, or leave the rates out",
            ));
        };
        let (mut rows, mut spelt) = (Rows::new(&given.id), HashMap::default());
        for (row, currency) in column.values.iter().enumerate() {
            let Some(rate) = *spelt.entry(currency).or_insert_with(|| self.0.get(&currency.to_uppercase()))
            else {
                rows.fault(
                    row,
                    LABEL,
                    format_args!(
                        "{} has no exchange rate; add one, with 1 for the reporting currency",
                        Quoted(currency)
                    ),
                );
                continue;
            };
            let amounts = [&mut given.notional, &mut given.market_value, &mut given.jump_to_default];
            amounts.into_iter().filter_map(|amounts| amounts.get_mut(row)).for_each(|amount| *amount *= rate);
        }
        rows.faults.check()?;
        Ok(given)
    }
}
