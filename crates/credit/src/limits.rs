//! The largest of everything. docs/limits.md lists these for users.

pub const POSITIONS: usize = 10_000_000;
pub const FACTORS: usize = 200;
/// The size of one loss. Its eighth power, which the cumulant series takes, is far from overflow.
pub const LOSS: f64 = 1e18;
/// The states of a transition matrix, default included.
pub const STATES: usize = 32;
/// Positions times states.
pub const STATE_LOSSES: usize = 50_000_000;
/// Of a bond, in years.
pub const MATURITY: f64 = 200.0;
/// The points of a forward curve.
pub const CURVE_POINTS: usize = 200;
pub const CONFIDENCES: usize = 64;
/// Each of these takes several sums per name.
pub const ATTRIBUTED_CONFIDENCES: usize = 8;
/// Names times confidences times loading columns, for sensitivities.
pub const SENSITIVITIES: usize = 25_000_000;
/// In one what-if.
pub const CANDIDATES: usize = 10_000;
pub const TRANCHES: usize = 32;
pub const CDF_POINTS: usize = 256;
/// Beyond this, 1 − α has fewer than four digits.
pub const CONFIDENCE: f64 = 1.0 - 1e-12;
pub const TOLERANCE: std::ops::RangeInclusive<f64> = 1e-12..=0.5;
pub const TIME_LIMIT_SECONDS: f64 = 86_400.0;
/// Of a simulation, and for each draw of the factors in a two-level one.
pub const PATHS: std::ops::RangeInclusive<u64> = 100..=1_000_000_000_000;
pub const INNER_PATHS: std::ops::RangeInclusive<u64> = 1..=100_000;
/// A name's own draw resolves chances of about 1e-10, which must stay far below the tail.
pub const SIMULATED_CONFIDENCE: f64 = 0.999_999;
/// From a computed law.
pub const DRAWS: u64 = 10_000_000;
/// In a history of losses.
pub const PERIODS: std::ops::RangeInclusive<usize> = 3..=100_000;
/// The cells of the law at one node.
pub const NODE_CELLS: usize = 1 << 25;
/// The cells of all the sums over nodes that are held at once.
pub const MIXTURE_CELLS: usize = 1 << 27;
/// The time limit of a query that gives none.
pub const DEFAULT_TIME_LIMIT_SECONDS: f64 = 300.0;
