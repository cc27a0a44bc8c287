//! Collects faults in a book's rows, each with its row, id and column.

use crate::Book;
use crate::book::Grouping;
use crate::input::{Positions, text};
use lossfold_run::{Quoted, Shown, Violations};
use std::fmt::Display;

pub struct Rows<'a> {
    given: &'a Positions,
    pub faults: Violations,
}

impl<'a> Rows<'a> {
    pub fn new(given: &'a Positions) -> Self {
        Self { given, faults: Violations::default() }
    }

    pub fn fault(&mut self, row: usize, column: &str, problem: impl Display) {
        self.add(row, column, format_args!(", column {column}: "), problem);
    }

    /// One whose problem names its own column.
    pub fn fault_of_row(&mut self, row: usize, field: &str, problem: impl Display) {
        self.add(row, field, ", ", problem);
    }

    fn add(&mut self, row: usize, field: &str, column: impl Display, problem: impl Display) {
        let id = text(&self.given.id, row);
        let id = std::fmt::from_fn(|f| id.map_or(Ok(()), |id| write!(f, " (id {})", Quoted(id))));
        let number = self.given.row_number(row);
        self.faults.add_at(
            format_args!("book.{field}[{row}]"),
            format_args!("row {number}{id}{column}"),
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

    /// The one value that each of some groups of an obligor's rows has in those that have any. A row with another is
    /// a fault. Where rows are set aside all of that group are, since the first may as well be the wrong one.
    pub fn agreed<T: Copy + PartialEq>(
        &mut self,
        book: &Book,
        groups: &Grouping,
        column: &str,
        value: impl Fn(usize) -> Option<T>,
        show: impl Fn(T) -> String,
    ) -> Vec<Option<T>> {
        let (mut firsts, mut rivals) = (vec![None; groups.len()], foldhash::HashMap::default());
        let mut differs = |row: usize, here: T, (other, there): (usize, T)| {
            let (here, there, name) = (show(here), show(there), book.obligor(book.obligor_of(row)));
            let other = match book.given.excerpt {
                Some(_) => "another row".to_owned(),
                None => format!("row {}", book.given.row_number(other)),
            };
            let name = Quoted(&name);
            self.fault(
                row,
                column,
                format_args!("{here} differs from {there} in {other}; all rows of obligor {name} must agree"),
            );
        };
        let valued = || (0..book.len()).filter_map(|row| Some((row, groups.of(row), value(row)?)));
        for (row, group, here) in valued() {
            let first = *firsts[group].get_or_insert((row, here));
            if here != first.1 {
                differs(row, here, first);
                rivals.entry(group).or_insert((row, here));
            }
        }
        if !(rivals.is_empty() || book.given.places.is_empty()) {
            for (row, group, here) in
                valued().filter(|own| firsts[own.1].is_some_and(|first| first.1 == own.2))
            {
                rivals.get(&group).into_iter().for_each(|&rival| differs(row, here, rival));
            }
        }
        firsts.into_iter().map(|first| Some(first?.1)).collect()
    }
}
