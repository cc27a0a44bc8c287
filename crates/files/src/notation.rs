//! How one file writes its numbers: its decimal mark, and the unit of each column.
//!
//! A number that can be read in one way only, such as `0,5` or `1,234.5`, settles the mark for the file.
//! One that can be read in two, such as `1,234`, follows it, and is refused if nothing settles it.

use crate::number::{DecimalMark, Written};
use crate::remarks::quoted;
use crate::source::{Cell, Kind};
use crate::unit::Unit;

/// What the numbers of a column are.
#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    Money,
    Years,
    Fraction,
    Count,
    /// A return, a price or a spread.
    Any,
}

#[derive(Clone)]
pub struct NumberColumn {
    pub quantity: Quantity,
    /// What the heading and the row of units state, and the currency that the cells have shown.
    pub unit: Unit,
}

impl Quantity {
    /// Why numbers of this kind cannot have this unit.
    pub fn objects_to(self, unit: &Unit) -> Option<&'static str> {
        match self {
            Self::Any => None,
            Self::Money => unit.power.map(|_| "is a rate; give an amount of money"),
            Self::Count => (*unit != Unit::default()).then_some("has a unit; give a plain count of events"),
            Self::Years => (*unit != Unit::default()).then_some("is no time; give years or a date"),
            Self::Fraction => {
                unit.currency.or(unit.multiple).map(|_| "is an amount; give a fraction or a percentage")
            }
        }
    }
}

pub struct Notation {
    pub mark: Option<DecimalMark>,
    /// What settled the mark.
    reason: String,
    /// Where commas part the cells, a point needs no proof.
    presumes_point: bool,
    /// Whether a number has been read with a point that a comma would change.
    pub guessed: bool,
    /// The last number read, if it is one that only the mark can settle.
    pub doubt: Option<String>,
    /// Whether any cell has been a percentage or the like.
    pub saw_rate: bool,
}

impl Notation {
    pub fn new(mark: Option<DecimalMark>, presumes_point: bool) -> Self {
        let reason = mark.map(|mark| format!("--decimal {mark}")).unwrap_or_default();
        Self { mark, reason, presumes_point, guessed: false, doubt: None, saw_rate: false }
    }

    /// For reading the file again, now that its mark is known.
    pub fn settled(self) -> Self {
        Self { guessed: false, doubt: None, ..self }
    }

    /// The value of a number that needs no thought, as every number of a clean file is.
    #[inline(always)]
    pub fn read_plain(&self, cell: &Cell, column: &NumberColumn) -> Option<f64> {
        let value: f64 = match (cell.kind, self.mark) {
            (Kind::Number, _) | (Kind::Text, Some(DecimalMark::Point)) => {
                fast_float2::parse(&*cell.text).ok()?
            }
            (Kind::Text, _) if cell.text.bytes().any(|byte| byte == b'.') => return None,
            (Kind::Text, None) => fast_float2::parse(&*cell.text).ok()?,
            (Kind::Text, Some(DecimalMark::Comma)) => {
                let mut buffer = [0; 32];
                let digits = buffer.get_mut(..cell.text.len())?;
                digits
                    .iter_mut()
                    .zip(cell.text.bytes())
                    .for_each(|(to, byte)| *to = if byte == b',' { b'.' } else { byte });
                fast_float2::parse(digits).ok()?
            }
            _ => return None,
        };
        (column.unit.power.is_none() && value.is_finite()).then_some(value)
    }

    pub fn read(&mut self, cell: &Cell, column: &mut NumberColumn) -> Result<f64, String> {
        let text = &*cell.text;
        let refuse = |problem: &str| format!("{} {problem}", quoted(text));
        let no_number = match column.quantity {
            Quantity::Years => "is no maturity; write it like 2.5, 6M or 2027-04-03",
            Quantity::Money | Quantity::Fraction | Quantity::Count | Quantity::Any => {
                "is not a number; write it like 1234.5, 1e-4 or 2.5%"
            }
        };
        if text.is_empty() {
            return Err("the cell is empty; give a number".to_owned());
        } else if cell.kind == Kind::Opaque {
            return Err(format!("the cell holds {text}; give a number"));
        }
        let written = Written::new(text).ok_or_else(|| refuse(no_number))?;
        if let Some(problem) = column.quantity.objects_to(&written.unit) {
            return Err(refuse(problem));
        }
        let unit = column.unit.with(&written.unit).ok_or_else(|| match column.unit.currency {
            Some(currency) => {
                refuse(&format!("is not in {currency}, as the column is; convert all to one currency"))
            }
            None => refuse("is not in the unit that the column states; use one unit"),
        })?;
        column.unit.currency = unit.currency;
        self.saw_rate |= unit.power.is_some() || cell.kind == Kind::Percent;
        let power = unit.power.unwrap_or(0);
        let value = match cell.kind {
            Kind::Percent if column.quantity == Quantity::Years => {
                return Err(refuse("is shown as a percentage; give years or a date"));
            }
            Kind::Percent if column.quantity == Quantity::Money => {
                return Err(refuse("is shown as a percentage; give an amount of money"));
            }
            Kind::Percent if column.quantity == Quantity::Count => {
                return Err(refuse("is shown as a percentage; give a plain count of events"));
            }
            // The spreadsheet has already divided it by 100, whatever the heading says.
            Kind::Percent => written.value(DecimalMark::Point, 0),
            Kind::Number | Kind::Opaque => written.value(DecimalMark::Point, power),
            Kind::Text => self.choose(text, &written, power)?,
        };
        match value {
            Some(value) if value.is_finite() => Ok(value),
            Some(_) => Err(refuse("is too large; check its exponent")),
            None => Err(refuse(no_number)),
        }
    }

    fn choose(&mut self, text: &str, written: &Written, power: i32) -> Result<Option<f64>, String> {
        use DecimalMark::{Comma, Point};
        if let Some(mark) = self.mark {
            let other = if mark == Point { Comma } else { Point };
            return match written.value(mark, power) {
                None if written.value(other, power).is_some() => Err(format!(
                    "{} needs a decimal {other}, but {} says that the file has a decimal {mark}; use one of them throughout",
                    quoted(text),
                    self.reason
                )),
                value => Ok(value),
            };
        }
        let (with_point, with_comma) = (written.value(Point, power), written.value(Comma, power));
        match (with_point, with_comma) {
            (Some(a), Some(b)) if a != b => {
                self.guessed = true;
                self.doubt = (!self.presumes_point || !text.contains('.')).then(|| {
                    format!("{} can be {a} or {b}; give --decimal point for the first or --decimal comma for the second", quoted(text))
                });
            }
            (Some(_), None) => (self.mark, self.reason) = (Some(Point), quoted(text)),
            (None, Some(_)) => (self.mark, self.reason) = (Some(Comma), quoted(text)),
            _ => {}
        }
        Ok(with_point.or(with_comma))
    }
}
