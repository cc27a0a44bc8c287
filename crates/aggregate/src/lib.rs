//! Compound losses, their common causes, and what an observation says about the rest, after Lin,
//! "Performing Bayesian Risk Aggregation using Discrete Approximation Algorithms with Graph Factorization".
//!
//! `language` reads a model, and `graph` turns it into operations on random numbers. For each node, `network`
//! discretises what several others depend on and what is observed. Everything else stays a `law` in closed
//! form or on a lattice. `engine` refines both until the figures settle.
//!
//! This crate is internal to lossfold: its interface may change in any release.

pub mod answer;
mod engine;
mod error;
mod graph;
pub mod language;
mod law;
pub mod limits;
mod line;
mod network;
pub mod query;
mod reading;
mod rounding;

pub use engine::compute;
pub use graph::{Inputs, Listing, Model};
pub use lossfold_run::Error;
