//! A column that says which positions are short, beside amounts with no sign.
//!
//! Whether the amounts have signs shows only once all are read. If they do, the column changes nothing.

use crate::book::Context;
use crate::heading::{Claim, Names};
use crate::remarks::quoted;
use crate::sheet::Sheet;
use lossfold_vocabulary::{Side, key};

pub const SIDE: Names = ("side", &["direction", "longshort", "ls", "position", "buysell"]);
/// A column with more distinct values is no column of sides.
const MOST_WORDS: usize = u8::MAX as usize;

pub struct Sides {
    pub column: usize,
    /// Whether the user has named it, and whether S may be Sell, which is long for protection and short for a bond.
    is_named: bool,
    has_letters: bool,
    words: Vec<(String, Option<Side>)>,
    /// Each row's place among the words.
    of_row: Vec<u8>,
}

impl Sides {
    pub fn find(sheet: &Sheet) -> Option<Self> {
        let column = sheet.optional(SIDE)?.column;
        let (is_named, has_letters) =
            (sheet.headings[column].claim == Claim::Renamed, key(&sheet.headings[column].text) != "buysell");
        Some(Self { column, is_named, has_letters, words: Vec::new(), of_row: Vec::new() })
    }

    /// For trades, whose book may have had its signs from such a column.
    pub fn doubt_lack(own: Option<&Self>, sheet: &mut Sheet, context: &Context, amounts: &[f64]) {
        let is_blank = |row: usize| {
            own.is_none_or(|own| {
                own.words.get(usize::from(own.of_row[row])).is_some_and(|word| word.0.is_empty())
            })
        };
        let has_signs = amounts.iter().any(|&amount| amount < 0.0);
        let row = (0..amounts.len()).find(|&row| !has_signs && amounts[row] > 0.0 && is_blank(row));
        if let Some((heading, row)) = context.signed_by.as_ref().zip(row) {
            sheet.warnings.add(format_args!(
                "the book's amounts have their signs from column {heading}, and without a side row {} counts as long; give it one",
                sheet.row_number(row)
            ));
        }
    }

    fn read(&self, text: &str) -> Option<Side> {
        Side::read(text).filter(|_| self.has_letters || key(text).len() > 1)
    }

    #[inline]
    pub fn push(&mut self, sheet: &Sheet) {
        let text = sheet.cell(self.column);
        let known = self.words.iter().position(|word| word.0 == text).unwrap_or(self.words.len());
        if known == self.words.len() && known < MOST_WORDS {
            self.words.push((text.to_owned(), self.read(text)));
        }
        self.of_row.push(known as u8);
    }

    /// The rows whose amounts must be made negative, if the column is understood. A row with no amount has NaN or 0.
    pub fn finish(&self, sheet: &mut Sheet, amounts: &[f64], ids: &[String]) -> Option<Vec<usize>> {
        let word = |row: usize| self.words.get(usize::from(self.of_row[row]));
        let side = |row: usize| word(row)?.1;
        let rows = |wanted: Side, sign: f64| {
            (0..amounts.len()).filter(move |&row| side(row) == Some(wanted) && sign * amounts[row] > 0.0)
        };
        let (unsigned, heading) =
            (Vec::from_iter(rows(Side::Short, 1.0)), quoted(&sheet.headings[self.column].text));
        let has = |letter: &str| self.words.iter().any(|word| word.0.eq_ignore_ascii_case(letter));
        let mut fault =
            |row: usize, problem: String| sheet.earlier_cell_fault(row, ids, self.column, problem);
        if unsigned.len() <= rows(Side::Short, -1.0).count() {
            for &row in &unsigned {
                fault(
                    row,
                    format!(
                        "the position is called short, and {} is positive; make its amounts negative, or give --column label={heading} if it loses on default",
                        amounts[row]
                    ),
                );
            }
            let is_understood = self.words.len() < MOST_WORDS
                && self.words.iter().all(|word| word.1.is_some() || word.0.is_empty());
            for (side, what) in [(Side::SoldProtection, "has sold protection"), (Side::Long, "is long")] {
                let Some(row) = rows(side, -1.0).next() else { continue };
                sheet.warnings.add(format_args!(
                    "by column {heading}, row {} {what}, and its amount {} counts as short; make it positive if it loses on default", sheet.row_number(row), amounts[row]
                ));
            }
            if is_understood || !self.is_named {
                return is_understood.then(Vec::new);
            }
        } else if has("s") && (has("b") || has("p")) {
            sheet.faults.add(format_args!(
                "column {heading} holds letters that may stand for buy and sell; map them to Long and Short, or give --column label={heading} if it is only a label"
            ));
            return Some(Vec::new());
        }
        let is_unsigned = unsigned.len() > rows(Side::Short, -1.0).count();
        for (row, &amount) in amounts.iter().enumerate().filter(|own| own.1.abs() > 0.0) {
            let text = || quoted(word(row).map_or("...", |word| &word.0));
            let problem = match side(row) {
                None => format!(
                    "{} is no side; write Long or Short, or Buy protection or Sell protection, or map it to one",
                    text()
                ),
                Some(Side::Long | Side::SoldProtection) if amount < 0.0 && is_unsigned => {
                    format!(
                        "{} stands beside {amount}, and the other amounts have no sign; give it none",
                        text()
                    )
                }
                Some(_) => continue,
            };
            sheet.earlier_cell_fault(row, ids, self.column, problem);
        }
        if is_unsigned {
            sheet.signed_by = Some(heading.clone());
            sheet.notes.add(format_args!("column {heading} makes {} of the positions short", unsigned.len()));
        }
        Some(if is_unsigned { unsigned } else { Vec::new() })
    }
}
