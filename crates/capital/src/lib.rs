//! What the owner of a loan book does with its loss distribution.
//!
//! This crate is internal to lossfold: its interface may change in any release.

pub mod allocation;
pub mod bridge;
pub mod concentration;
pub mod irb;
pub mod limits;
pub mod optimise;
pub mod tranche;
