//! Reads users' files into request messages. It checks that cells can be read in one way only, and leaves
//! what their values may be to the service.
//!
//! `source` makes rows of cells from any format, `top` finds the headings among them, and `sheet` hands out
//! the cells below as text and numbers. Each kind of file is a function from a sheet to a message. `extract`
//! completes a sheet of raw positions from the tables that were read before it.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod amounts;
mod asides;
mod bad_rows;
mod book;
mod counts;
mod date;
mod drc;
mod extract;
mod further;
mod heading;
mod history;
mod input;
pub mod limits;
mod losses;
mod market;
mod maturity;
mod meter;
mod migration;
mod notation;
mod number;
mod places;
mod pools;
mod reader;
mod remarks;
mod sheet;
mod source;
mod tables;
mod top;
mod totals;
mod unit;
mod unused;

pub use date::{Calendar, Date, DateOrder};
pub use further::Use;
pub use heading::Renaming;
pub use input::{Input, name_of};
pub use meter::Meter;
pub use number::DecimalMark;
pub use places::Labels;
pub use reader::{AnyBook, Checks, Options, Origin, Reader, Remarks, SheetChoice};
pub use source::Encoding;

use lossfold_api::v1::Fault;

/// What is wrong with a file. Each fault names its place, the value and the remedy. That of a cell has the cell's path
/// in the message as its field, such as `pd[3]`.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.lines().collect::<Vec<_>>().join("; "))]
pub struct Error {
    /// The file, or the flag.
    pub origin: String,
    pub faults: Vec<Fault>,
}

impl Error {
    fn one(origin: &str, description: String) -> Self {
        Self { origin: origin.to_owned(), faults: vec![Fault { field: String::new(), description }] }
    }

    /// Each fault after its origin.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.faults.iter().map(|fault| remarks::about(&self.origin, &fault.description))
    }
}
