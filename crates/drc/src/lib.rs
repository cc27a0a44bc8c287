//! The default risk charge of a trading book, from its positions.
//!
//! "MAR" cites the Basel Framework's chapters on market risk, and "CRR" the articles of Regulation (EU)
//! 575/2013 as amended in 2024. A [`Book`] is checked once. `standardised` then follows MAR22 step by step,
//! and `internal` lowers the book to a [`Ledger`] of claims, whose 99.9% VaR the credit engine finds. `pre_trade`
//! keeps both up to date from the obligors that a trade touches.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod adjustments;
mod allocation;
mod book;
mod bucket;
mod capital;
mod charge;
mod checks;
mod currency;
mod doubts;
mod engine;
mod hierarchy;
pub mod input;
pub mod internal;
mod jumps;
mod ledger;
pub mod limits;
mod pds;
pub mod pre_trade;
mod rating;
mod rejects;
mod rows;
mod rules;
pub mod standardised;
mod stress;
mod tranche;
mod words;

pub use adjustments::{Adjustment, Applied};
pub use book::Book;
pub use bucket::Bucket;
pub use capital::Capital;
pub use charge::{Charge, Group, IsWanted, Obligor, Position, Question, compute};
pub use currency::ExchangeRates;
pub use engine::Engine;
pub use hierarchy::Hierarchy;
pub use jumps::Jumps;
pub use ledger::{Claim, Holding, Ledger, Migrating};
pub use lossfold_vocabulary::DrcClass;
pub use rejects::{Reject, Screened, screen};
pub use rules::{Base, Rules};
pub use stress::{Stress, Stressed};
pub use words::{Approach, Seniority};
