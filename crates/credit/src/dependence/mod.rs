//! How the names' defaults hang together.

mod gaussian;
mod scenario;

pub use gaussian::{Gaussian, Ray};
pub use scenario::{Scenario, Scenarios};
