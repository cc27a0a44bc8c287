//! How the names' defaults hang together.

mod gaussian;
mod scenario;

pub use gaussian::Gaussian;
pub use scenario::Scenarios;
