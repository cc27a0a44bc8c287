//! The largest of everything. docs/limits.md lists these for users.

/// Groups that get a stand-alone charge in the internal model. Each takes a run.
pub const STAND_ALONE_GROUPS: usize = 1000;
/// Labels that groups are split by.
pub const LEVELS: usize = 8;
/// Years. A larger number is most likely a date, which a spreadsheet counts in days from 1900.
pub const MATURITY: f64 = 1000.0;
/// A greater spread is most likely in percent or basis points.
pub const CDS_SPREAD: f64 = 1.0;
/// Positions that are set aside in one run.
pub const REJECTS: usize = 100_000;
/// Stresses beside the supervisor's pack. Each takes a run.
pub const STRESSES: usize = 100;
/// The characters of a reason that a caller gives for a bad row.
pub const REASON: usize = 1000;
