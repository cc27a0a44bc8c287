//! Collects faults in a book's rows, each with its row, id and column.

use crate::Book;
use crate::input::text;
use lossfold_run::{Quoted, Shown, Violations};
use std::fmt::Display;

pub struct Rows<'a> {
    ids: &'a [String],
    pub faults: Violations,
}

impl<'a> Rows<'a> {
    pub fn new(ids: &'a [String]) -> Self {
        Self { ids, faults: Violations::default() }
    }

    pub fn fault(&mut self, row: usize, column: &str, problem: impl Display) {
        let id = text(self.ids, row).map(|id| format!(" (id {})", Quoted(id))).unwrap_or_default();
        self.faults.add_at(
            format_args!("book.{column}[{row}]"),
            format_args!("row {}{id}, column {column}: ", row + 1),
            problem,
        );
    }

    /// Reports each cell that is neither empty nor a number in `range`.
    pub fn within(&mut self, column: &str, values: &[f64], (low, high): (f64, f64), remedy: &str) {
        for (row, &value) in values.iter().enumerate().filter(|entry| *entry.1 < low || *entry.1 > high) {
            let (value, low, high) = (Shown(value), Shown(low), Shown(high));
            self.fault(row, column, format_args!("{value} is not a number from {low} to {high}; {remedy}"));
        }
    }

    /// The one value that each obligor has in those of its rows that have any. A row with another is a fault.
    pub fn agreed<T: Copy + PartialEq>(
        &mut self,
        book: &Book,
        column: &str,
        value: impl Fn(usize) -> Option<T>,
        show: impl Fn(usize, T) -> String,
    ) -> Vec<Option<T>> {
        let mut firsts = vec![None; book.obligor_count()];
        for (row, here) in (0..book.len()).filter_map(|row| Some((row, value(row)?))) {
            let obligor = book.obligor_of(row);
            let (first, there) = *firsts[obligor].get_or_insert((row, here));
            if here != there {
                let (here, there, name) = (show(row, here), show(first, there), book.obligor(obligor));
                let other = if book.given.excerpt.is_some() {
                    "another row".to_owned()
                } else {
                    format!("row {}", first + 1)
                };
                let problem = format_args!(
                    "{here} differs from {there} in {other}; all rows of obligor {} must agree",
                    Quoted(&name)
                );
                self.fault(row, column, problem);
            }
        }
        firsts.into_iter().map(|first| Some(first?.1)).collect()
    }
}
