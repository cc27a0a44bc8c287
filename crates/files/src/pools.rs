//! Rows that each stand for a pool of equal loans. The loans share the row's amounts, and default apart from each other.
//!
//! A pool keeps its row for its first loan. Its others follow the last row of the file, so that every row keeps its number.

use crate::limits;
use crate::notation::Quantity;
use crate::remarks::quoted;
use crate::sheet::Sheet;
use lossfold_api::v1::{Book, LabelColumn};
use lossfold_vocabulary::SPLIT_FROM;

/// About the memory of one more row.
const LOAN_BYTES: usize = 250;

pub struct Pools {
    pub column: usize,
    sizes: Vec<usize>,
}

impl Pools {
    pub fn find(sheet: &mut Sheet, are_trades: bool) -> Option<Self> {
        let column = sheet.column(crate::further::POOL_SIZE)?;
        sheet.expect_numbers(column, Quantity::Count);
        if are_trades {
            sheet
                .faults
                .add("trades cannot be pools; give each loan a row, and leave the column of sizes out");
        }
        Some(Self { column, sizes: Vec::new() })
    }

    pub fn push(&mut self, sheet: &mut Sheet) {
        let size = if sheet.cell(self.column).is_empty() { 1.0 } else { sheet.number(self.column) };
        if size < 1.0 || size.fract().abs() > 0.0 {
            let problem = format!(
                "{} is no number of loans; give a whole number from 1 up",
                quoted(sheet.cell(self.column))
            );
            sheet.cell_fault(self.column, problem);
        }
        self.sizes.push((size as usize).clamp(1, limits::ROWS + 1));
    }

    /// So that a trade on a pool's id ends all its loans.
    fn label_parts(&self, Book { id, labels, .. }: &mut Book) {
        let known =
            labels.iter().position(|label| label.name == SPLIT_FROM).map(|at| labels.remove(at).values);
        let mut values = known.unwrap_or_else(|| vec![String::new(); id.len()]);
        for ((whole, id), _) in values.iter_mut().zip(id).zip(&self.sizes).filter(|own| *own.1 > 1) {
            if whole.is_empty() {
                whole.clone_from(id);
            }
        }
        labels.extend((!values.is_empty()).then(|| LabelColumn { name: SPLIT_FROM.to_owned(), values }));
    }

    pub fn split(&self, sheet: &mut Sheet, mut book: Book) -> Book {
        let (rows, loans) = (self.sizes.len(), self.sizes.iter().sum::<usize>());
        if loans > limits::ROWS {
            sheet.faults.add(format_args!("with its pools split, the book passes the limit of {} rows; give the smallest loans fewer and larger ones in their place", limits::ROWS));
        } else if let Err(fault) = sheet.foresee((loans - rows) * LOAN_BYTES) {
            sheet.faults.add(fault);
        }
        if !sheet.faults.is_empty() {
            return book;
        }
        let incomes = book.numbers.iter_mut().filter(|own| own.name == "income").map(|own| &mut own.values);
        for amounts in [&mut book.loss, &mut book.exposure]
            .into_iter()
            .chain(book.state_losses.iter_mut().map(|own| &mut own.loss))
            .chain(incomes)
        {
            amounts.iter_mut().zip(&self.sizes).for_each(|(amount, &size)| *amount /= size as f64);
        }
        self.label_parts(&mut book);
        let others =
            self.sizes.iter().enumerate().flat_map(|(row, &size)| (2..=size).map(move |loan| (row, loan)));
        let all = (0..rows).map(|row| (row, 1)).chain(others);
        let mut split = book.select(all.clone().map(|own| own.0));
        for names in [&mut split.id, &mut split.obligor] {
            let pooled = names
                .iter_mut()
                .zip(all.clone())
                .filter(|(name, own)| self.sizes[own.0] > 1 && !name.is_empty());
            pooled.for_each(|(name, (_, loan))| *name = format!("{name}/{loan}"));
        }
        sheet.notes.add(format_args!(
            "with its pools the book has {loans} loans, and those of a pool share its amounts equally"
        ));
        split
    }
}
