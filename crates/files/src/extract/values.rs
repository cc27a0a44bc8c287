//! The market value of a position that has a swap's own value or a price in its place (MAR22.14).

use crate::heading::Names;
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::{Optional, Sheet};
use lossfold_vocabulary::Product;

pub const MTM: Names = ("mtm", &["marktomarket", "mtmvalue"]);
pub const PRICE: Names = ("price", &["cleanprice", "dirtyprice", "marketprice"]);
pub const QUANTITY: Names = ("quantity", &["qty", "shares"]);
/// Only a swap on a distressed name is worth more than this share of its notional.
const LARGEST_MTM: f64 = 0.5;

pub struct Values {
    mtm: Option<Optional>,
    price: Option<Optional>,
    quantity: Option<Optional>,
    /// Each swap's row and own value, which is added once the notional has its sign.
    own: Vec<(usize, f64)>,
    /// The columns that some row has needed.
    pub used: Vec<usize>,
}

impl Values {
    pub fn find(sheet: &Sheet) -> Self {
        let [mtm, price, quantity] = [MTM, PRICE, QUANTITY].map(|names| sheet.optional(names));
        Self { mtm, price, quantity, own: Vec::new(), used: Vec::new() }
    }

    /// Whether the file can do without a column of market values, with notionals or without.
    pub fn can_value(&self, has_notional: bool) -> bool {
        (has_notional && (self.mtm.is_some() || self.price.is_some()))
            || (self.price.is_some() && self.quantity.is_some())
    }

    /// Of the current row, which has neither a value nor a jump. NaN if it has nothing in their place.
    pub fn of(&mut self, sheet: &mut Sheet, row: usize, notional: f64, product: Option<Product>) -> f64 {
        let Self { mtm, price, quantity, own, used } = self;
        let mut read = |optional: &Option<Optional>, quantity: Quantity, sheet: &mut Sheet| {
            let optional = optional.as_ref().filter(|own| !sheet.cell(own.column).is_empty())?;
            used.extend((!used.contains(&optional.column)).then_some(optional.column));
            let found = sheet
                .optional_number(optional, quantity)
                .map_err(|problem| sheet.cell_fault(optional.column, problem));
            Some((optional.column, found.unwrap_or((f64::NAN, false))))
        };
        if notional.is_nan() {
            let Some((_, (count, _))) = read(quantity, Quantity::Count, sheet) else { return f64::NAN };
            return read(price, Quantity::Money, sheet).map_or(f64::NAN, |(_, (price, _))| count * price);
        }
        // A system that gives every position a value of its own gives a bond its whole value there.
        let is_priced = product != Some(Product::Swap)
            && price.as_ref().is_some_and(|own| !sheet.cell(own.column).is_empty());
        if let Some((column, (value, _))) = read(if is_priced { &None } else { mtm }, Quantity::Money, sheet)
        {
            let most = if product == Some(Product::Swap) { 1.0 } else { LARGEST_MTM };
            if product == Some(Product::Cash) || value.abs() > most * notional.abs() {
                let heading = quoted(&sheet.headings[column].text);
                sheet.cell_fault(column, format!(
                    "{value} beside the notional {notional} would be taken as a swap's own value, and added to it; give a bond its market_value, as with --column market_value={heading}, or a swap the instrument CDS"
                ));
            }
            own.push((row, value));
            return notional;
        }
        read(price, Quantity::Any, sheet)
            .map_or(f64::NAN, |(_, (price, is_rate))| notional * if is_rate { price } else { price / 100.0 })
    }

    /// A swap's own value counts as it stands, whatever its side.
    pub fn finish(&self, values: &mut [f64]) {
        self.own.iter().for_each(|&(row, own)| values[row] += own);
    }
}
