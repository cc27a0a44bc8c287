//! The largest of everything. docs/limits.md lists these for users.

pub const LABELS: usize = 16;
pub const SCENARIOS: usize = 16;
pub const XI: std::ops::RangeInclusive<f64> = 0.01..=100.0;
/// Of a candidate.
pub const SIZE: f64 = 1e6;
pub const FRONTIER_POINTS: u32 = 100;
/// To a tranche's maturity, or to a point of a curve of PDs.
pub const YEARS: f64 = 50.0;
pub const RATE: std::ops::RangeInclusive<f64> = -0.2..=1.0;
