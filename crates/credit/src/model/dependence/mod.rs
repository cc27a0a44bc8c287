//! How the names' defaults hang together.

mod curve;
mod design_point;
mod latent;
mod local;
mod marginal;

pub use design_point::{DesignPoint, DesignPoints};
pub use latent::{Course, Latent, Ray, thresholds};
