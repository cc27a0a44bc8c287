//! Books that change by trades, row by row and as users gave them.
//!
//! A [`History`] holds an upload and the fills since, and a [`Version`] of it gives the whole book or only the obligors
//! that a [`Change`] touches. So a trade costs what its own obligors do, however large the book. What the values may be
//! is left to `credit` and `drc`.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod change;
mod history;
mod inherit;
mod parts;
mod table;
mod version;

pub use change::{Change, Scope, Trades};
pub use history::History;
pub use table::{Kind, Table};
pub use version::{Excerpt, Version};
