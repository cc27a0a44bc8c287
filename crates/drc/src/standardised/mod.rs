//! The standardised approach: MAR22, and CRR 325v to 325ad.
//!
//! `gross` gives each position its jump and weight, `netting` offsets those of each obligor or tranche, and `buckets`
//! adds up what is left. The charge is homogeneous in the positions, so each one's jump times the derivative to it adds
//! up to the charge: Euler's allocation.

mod buckets;
mod gross;
mod netting;

pub use buckets::{BucketSum, Buckets, Step};
pub(crate) use gross::zero_weight_warning;
pub use gross::{Jump, Lowered, lower};
pub use netting::Sums;
pub(crate) use netting::on_side;
