//! The inner loops. Each is written once over eight lanes and dispatched at run time to AVX-512,
//! AVX2, SSE or NEON.
//!
//! Sums run over the same eight lanes in the same order wherever the data lies in memory, so a
//! kernel gives the same bits on every call.

#[macro_use]
mod lanes;

pub mod atoms;
pub mod batch;
pub mod bernoulli;
mod elementary;
pub mod link;
pub mod multi_state;
pub mod normal;
pub mod paths;
pub mod random;
pub mod recursion;
pub mod tensor;
pub mod transform;
pub mod vector;

pub use lanes::{LANES, instruction_set};

#[cfg(test)]
mod tests;
