//! The columns of a book that only some questions read. In any other they are labels.

use crate::heading::{Claim, Heading, Names, without_rate};
use crate::maturity::Maturities;
use crate::notation::Quantity;
use crate::sheet::Sheet;
use crate::unit::words;
use lossfold_api::v1::NumberColumn;

const INCOME: Names = ("income", &["netincome", "annualincome"]);
const SALES: Names = ("annual_sales", &["turnover", "annualturnover"]);
const COST: Names = ("cost", &[]);
const MIN_SIZE: Names = ("min_size", &[]);
const MAX_SIZE: Names = ("max_size", &[]);
pub const CLASS: Names = ("irb_class", &[]);
pub const RECOVERY: Names = ("recovery", &["recoveryrate"]);
/// It is read only where the user names it, since nothing in a file says whether the amounts are the pool's.
pub const POOL_SIZE: &str = "pool_size";
/// Those that `--column` can name.
pub const COLUMNS: [Names; 8] = [INCOME, SALES, COST, MIN_SIZE, MAX_SIZE, CLASS, RECOVERY, (POOL_SIZE, &[])];

/// What a query reads beside the model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Use {
    Capital,
    Optimise,
    Tranche,
    CreditRiskPlus,
}

impl Use {
    pub const ALL: [(&str, Self); 4] = [
        ("capital", Self::Capital),
        ("optimise", Self::Optimise),
        ("tranche", Self::Tranche),
        ("credit-risk-plus", Self::CreditRiskPlus),
    ];
}

/// Gives a column this name, if it has no other.
pub fn claim(sheet: &mut Sheet, names: Names) -> Option<usize> {
    let column = sheet.optional(names)?.column;
    if sheet.headings[column].claim == Claim::None {
        sheet.headings[column] = Heading::among(&sheet.headings[column].text, &[], &[names]);
    }
    sheet.column(names.0)
}

/// `weight_Europe` for "Weight Europe (%)", and `pd_5y` for "PD 5Y".
fn member(text: &str, uses: &[Use]) -> Option<String> {
    let (family, member) = text.split_once(['_', ' '])?;
    let is_time = || member.strip_suffix(['y', 'Y']).is_some_and(|years| years.parse::<f64>().is_ok());
    match &*family.to_lowercase() {
        "weight" if uses.contains(&Use::CreditRiskPlus) && !words(member).is_empty() => {
            Some(format!("weight_{}", member.trim()))
        }
        "pd" if uses.contains(&Use::Tranche) && is_time() => Some(format!("pd_{}", member.to_lowercase())),
        _ => None,
    }
}

struct Column {
    at: usize,
    quantity: Quantity,
    /// What an empty cell stands for.
    empty: f64,
    values: Vec<f64>,
}

#[derive(Default)]
pub struct Further {
    columns: Vec<Column>,
    /// For IRB capital, where it may be empty.
    maturity: Option<(usize, Option<Maturities>)>,
}

impl Further {
    /// `has_maturity` is whether the model reads that column already.
    pub fn find(sheet: &mut Sheet, uses: &[Use], are_trades: bool, has_maturity: bool) -> Self {
        let (is_capital, are_candidates) =
            (uses.contains(&Use::Capital), uses.contains(&Use::Optimise) && are_trades);
        let named = [
            (INCOME, is_capital, Quantity::Money, 0.0),
            (SALES, is_capital, Quantity::Any, f64::NAN),
            (COST, are_candidates, Quantity::Money, f64::NAN),
            (MIN_SIZE, are_candidates, Quantity::Fraction, f64::NAN),
            (MAX_SIZE, are_candidates, Quantity::Fraction, f64::NAN),
        ];
        let column =
            |at: usize, quantity: Quantity, empty: f64| Column { at, quantity, empty, values: Vec::new() };
        let mut columns = Vec::new();
        for (names, _, quantity, empty) in named.into_iter().filter(|own| own.1) {
            columns.extend(claim(sheet, names).map(|at| column(at, quantity, empty)));
        }
        for (at, heading) in sheet.headings.iter_mut().enumerate().filter(|own| own.1.claim == Claim::None) {
            let (stem, unit) = without_rate(&heading.text);
            if let Some(name) = member(stem, uses) {
                columns.push(column(
                    at,
                    Quantity::Fraction,
                    if name.starts_with("pd") { f64::NAN } else { 0.0 },
                ));
                (heading.name, heading.claim, heading.unit) = (name, Claim::Name, unit);
            }
        }
        columns.iter().for_each(|own| sheet.expect_numbers(own.at, own.quantity));
        let is_maturity = |heading: &Heading| {
            heading.name == "maturity" || crate::maturity::stem(&heading.text) == "maturity"
        };
        let maturity = sheet.find("maturity").or_else(|| sheet.headings.iter().position(is_maturity));
        Self { columns, maturity: maturity.filter(|_| is_capital && !has_maturity).map(|at| (at, None)) }
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().map(|own| own.at).chain(self.maturity.as_ref().map(|own| own.0))
    }

    /// Those that are amounts of money.
    pub fn money(&mut self) -> impl Iterator<Item = (usize, &mut Vec<f64>)> {
        self.columns
            .iter_mut()
            .filter(|own| matches!(own.quantity, Quantity::Money))
            .map(|own| (own.at, &mut own.values))
    }

    #[inline]
    pub fn push(&mut self, sheet: &mut Sheet, calendar: crate::Calendar) {
        for own in &mut self.columns {
            own.values.push(if sheet.cell(own.at).is_empty() { own.empty } else { sheet.number(own.at) });
        }
        if let Some((at, maturities)) = &mut self.maturity {
            maturities.get_or_insert_with(|| Maturities::new(sheet, *at, calendar)).push(sheet);
        }
    }

    /// The columns, and the maturities.
    pub fn finish(self, sheet: &mut Sheet) -> (Vec<NumberColumn>, Option<Vec<f64>>) {
        let column =
            |own: Column| NumberColumn { name: sheet.headings[own.at].name.clone(), values: own.values };
        let columns = self.columns.into_iter().map(column).collect();
        (columns, self.maturity.and_then(|own| own.1).map(|own| own.finish(sheet)))
    }
}
