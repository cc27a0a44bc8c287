//! The largest and the least of everything. docs/limits.md lists these for users.

pub const OBLIGORS: usize = 200_000;
pub const KINDS: usize = 8;
/// Of all kinds together, as many as a model takes.
pub const FACTORS: usize = 200;
pub const DATES: usize = 20_000;
/// Dates times columns.
pub const CELLS: usize = 50_000_000;
/// An obligor with fewer counts as having no history.
pub const LEAST_RETURNS: usize = 8;
/// Those with a history.
pub const LEAST_OBLIGORS: usize = 3;
/// The bytes of a name.
pub const NAME: usize = 1000;
