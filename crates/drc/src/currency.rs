//! Turns the amounts of positions into the reporting currency.

use crate::input::Positions;
use crate::rows::Rows;
use foldhash::HashMap;
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::{MINOR_UNIT, is_minor_unit};

const LABEL: &str = "currency";

/// Units of the reporting currency for one unit of each currency. Without any, amounts stay as they are.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExchangeRates {
    known: HashMap<String, f64>,
    /// Whether there is more than the reporting currency's own rate.
    needs_column: bool,
}

impl ExchangeRates {
    /// `reporting` may be empty.
    pub fn new<'a>(
        rates: impl IntoIterator<Item = (&'a str, f64)>,
        reporting: &str,
    ) -> Result<Self, Violations> {
        let (mut known, mut faults) = (HashMap::default(), Violations::default());
        for (row, (currency, rate)) in rates.into_iter().enumerate() {
            let problem = match known.insert(currency.to_uppercase(), rate) {
                _ if is_minor_unit(currency) => format!("it {MINOR_UNIT}"),
                _ if !(1e-12..=1e12).contains(&rate) => {
                    format!("{} is not a rate; give a number above 0", Shown(rate))
                }
                _ if currency.eq_ignore_ascii_case(reporting) && rate != 1.0 => {
                    format!(
                        "the reporting currency has the rate {}; give rates in units of it, or name another",
                        Shown(rate)
                    )
                }
                Some(_) => "it is listed twice; keep one".to_owned(),
                None => continue,
            };
            faults.add(
                format!("exchange_rates[{row}]"),
                format!("row {} ({}): {problem}", row + 1, Quoted(currency)),
            );
        }
        if !(reporting.is_empty()
            || (reporting.len() == 3 && reporting.bytes().all(|c| c.is_ascii_alphabetic())))
        {
            faults.add(
                "currency",
                format_args!("{} is no currency; give its three letters, such as EUR", Quoted(reporting)),
            );
        }
        let needs_column = !known.is_empty();
        known.extend((!reporting.is_empty()).then(|| (reporting.to_uppercase(), 1.0)));
        faults.check().map(|()| Self { known, needs_column })
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn convert(&self, mut given: Positions) -> Result<Positions, Violations> {
        self.convert_known(&mut given).map(|()| given)
    }

    /// The rows that it finds faults in are left with no amounts, and the others are converted all the same.
    pub(crate) fn convert_known(&self, given: &mut Positions) -> Result<(), Violations> {
        let column = given.labels.iter().find(|column| column.name.eq_ignore_ascii_case(LABEL));
        let Some(column) = column.filter(|_| !self.known.is_empty()) else {
            let problem = "the positions have no currency column; add one, or leave the rates out";
            return if self.needs_column { Err(Violations::one("exchange_rates", problem)) } else { Ok(()) };
        };
        let (mut rows, mut spelt) = (Rows::new(given), HashMap::default());
        let rate = |(row, currency): (usize, &'_ String)| {
            let known =
                || self.known.get(&currency.to_uppercase()).copied().filter(|_| !is_minor_unit(currency));
            spelt.entry(column.values[row].as_str()).or_insert_with(known).unwrap_or_else(|| {
                let lacks_rate = "has no exchange rate; add one, with 1 for the reporting currency";
                let problem = match currency.as_str() {
                    "" => "is no currency; give the row one in the column currency",
                    own if is_minor_unit(own) => MINOR_UNIT,
                    _ => lacks_rate,
                };
                rows.fault(row, LABEL, format_args!("{} {problem}", Quoted(currency)));
                f64::NAN
            })
        };
        let rates = Vec::from_iter(column.values.iter().enumerate().map(rate));
        let outcome = rows.faults.check();
        for amounts in [&mut given.notional, &mut given.market_value, &mut given.jump_to_default] {
            amounts.iter_mut().zip(&rates).for_each(|(amount, rate)| *amount *= rate);
        }
        outcome
    }
}
