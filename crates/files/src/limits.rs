//! The largest of everything in a file. docs/limits.md lists these for users.

/// A file, and the text of all cells that a workbook or a Parquet file unpacks to.
pub const FILE_BYTES: u64 = 4 << 30;
/// The parts of a workbook, unpacked. A full sheet of twenty columns takes about this much.
pub const WORKBOOK_BYTES: u64 = 1 << 30;
pub const ROWS: usize = 10_000_000;
/// As many as a sheet of Excel has.
pub const COLUMNS: usize = 16_384;
/// The side of a matrix.
pub const FACTORS: usize = 200;
/// The columns of a transition matrix, or of a table of curves. The service has its own, lower limit on states.
pub const GRID_SIDE: usize = 200;
/// The rows that are searched for the headings, empty ones not counted.
pub const TOP_ROWS: usize = 50;
/// Faults that are listed, and likewise notes. The rest are counted.
pub const LISTED: usize = 20;
/// Indices within indices.
pub const INDEX_DEPTH: usize = 4;
