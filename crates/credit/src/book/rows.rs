//! Collects faults in a book's rows, each with its row, id and column.

use lossfold_run::{Quoted, Shown, Violations, checkpoint};
use std::fmt::{self, Display};

pub struct Rows<'a> {
    pub ids: &'a [String],
    pub len: usize,
    pub faults: Violations,
    /// Rows whose values are not used, and so may be anything.
    pub ignored: &'a [bool],
}

/// A column, by its path in the input and by its heading in a file.
#[derive(Clone, Copy)]
pub struct Heading<'a> {
    pub path: &'a str,
    pub name: &'a str,
}

impl<'a> From<&'a str> for Heading<'a> {
    fn from(name: &'a str) -> Self {
        Self { path: name, name }
    }
}

impl<'a> Rows<'a> {
    pub fn new(ids: &'a [String], len: usize) -> Self {
        Self { ids, len, faults: Violations::default(), ignored: &[] }
    }

    pub fn fault<'h>(&mut self, row: usize, column: impl Into<Heading<'h>>, problem: impl Display) {
        if self.ignored.get(row) == Some(&true) {
            return;
        }
        let Heading { path, name } = column.into();
        let id = self.ids.get(row);
        let id = fmt::from_fn(|f| id.map_or(Ok(()), |id| write!(f, " (id {})", Quoted(id))));
        let name =
            fmt::from_fn(|f| name.chars().take(80).try_for_each(|c| write!(f, "{}", c.escape_debug())));
        self.faults.add_at(
            format_args!("book.{path}[{row}]"),
            format_args!("row {}{id}, column {name}: ", row + 1),
            problem,
        );
    }

    /// Reports each value that is not a number in `range`.
    pub fn within<'h>(
        &mut self,
        values: &[f64],
        column: impl Into<Heading<'h>>,
        range: (f64, f64),
        remedy: &str,
    ) {
        checkpoint();
        let (column, holds) = (column.into(), |value: f64| (range.0 <= value) & (value <= range.1));
        // With no branch, this goes at the speed of memory.
        if values.iter().fold(true, |all, &value| all & holds(value)) {
            return;
        }
        for (row, &value) in values.iter().enumerate() {
            if !holds(value) {
                let (value, low, high) = (Shown(value), Shown(range.0), Shown(range.1));
                self.fault(
                    row,
                    column,
                    format_args!("{value} is not a number from {low} to {high}; {remedy}"),
                );
            }
        }
    }
}
