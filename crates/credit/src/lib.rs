//! The loss distribution of a credit book, with its risk measures and their errors.
//!
//! ```text
//! Book ─► Problem::new(book, query) ─► select ─► Solver ─► Solution ─► analysis ─► Answer
//! ```
//!
//! Each module imports only those that stand before it in the list below, and a test holds them to that.
//!
//! This crate is internal to lossfold: its interface may change in any release.

pub mod limits;

mod copula;

pub mod book;

mod model;

pub mod measure;

pub mod query;

pub mod backend;

mod solver;

pub mod analysis;

pub mod sample;

pub use analysis::{compute, compute_on};
pub use copula::takes_rho;
pub use lossfold_numerics::kernel::instruction_set;
pub use solver::Observer;
