//! Splits the change in a risk figure between two books among their names.
//!
//! `names` pairs the two books' rows, and a `RiskFunctional` gives the figure of any mixture of them. Where that is
//! quick, `walk` changes the names one at a time, for Shapley's split and for the ranking of Rotchell, section
//! 9.4.1. Otherwise `path` moves all of them at once, and reads each one's part from Euler's contributions.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod functionals;
mod join;
mod names;
mod parts;
mod path;
mod sides;
mod split;
mod walk;

pub use functionals::Measure;
pub use parts::{Change, Explanation, Figure, Parts, Ranking};
pub use sides::{Detail, Side, of_charge, of_measure};
