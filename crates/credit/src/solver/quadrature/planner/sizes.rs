//! The sizes that both cost models estimate alike: of a law, of its transform, and of the sums over the nodes.

use crate::query::Algorithm;
use lossfold_numerics::cubature::Rule;
use lossfold_numerics::filter::REACH;
use std::f64::consts::TAU;

/// The bytes of one cell.
pub const CELL_BYTES: f64 = size_of::<f64>() as f64;
/// The filter's reach on both sides of a law, twice over.
pub const FILTER_MARGIN: f64 = 4.0 * REACH as f64;
/// The names with this share of the defaults in play set how fast the transform dies out.
pub const BULK: f64 = 0.8;

/// The width of a law whatever its probabilities are, by Hoeffding's bound. `squares` sums the squared losses.
pub fn widest(squares: f64, log_odds: f64) -> f64 {
    /// A margin, since this width decides whether a method fits in memory.
    const MARGIN: f64 = 1.3;
    MARGIN * (2.0 * squares * log_odds).sqrt()
}

/// The width of the law of one of so many equal parts of a book.
pub fn part_width(range: f64, width: f64, parts: f64) -> f64 {
    /// A normal law would narrow with the power 1/2. Skew and unequal names slow that.
    const NARROWING: f64 = 0.4;
    (range / parts).min(width / parts.powf(NARROWING))
}

/// How many copies of the windows are held at once.
pub fn copies(rule: &dyn Rule) -> f64 {
    const OF_ONE_NODE: f64 = 3.0;
    const MOST_PARTS: usize = 64;
    const PARTIAL_SUMS: usize = 4;
    // Each part is held before and after a refinement.
    if rule.node_count() == 1 {
        OF_ONE_NODE
    } else {
        (2 * rule.part_count().min(MOST_PARTS) + PARTIAL_SUMS) as f64
    }
}

/// The length of the FFT for a law of so many cells. The cosine series covers the whole `range`, and mirrors it.
pub fn padded(algorithm: Algorithm, cells: f64, range: f64) -> f64 {
    const SHORTEST: f64 = 16.0;
    let power = |cells: f64| cells.log2().ceil().exp2();
    match algorithm {
        Algorithm::Cos => 2.0 * power(range + FILTER_MARGIN),
        Algorithm::Windowed => power(cells + 2.0 * REACH as f64),
        _ => power(cells.max(SHORTEST)),
    }
}

/// The frequencies at which a node's transform has to be computed.
pub struct Frequencies {
    pub count: f64,
    spacing: f64,
}

impl Frequencies {
    /// `variance` is that of the bulk, if so many names are in play that the transform dies out.
    pub fn new(len: f64, step: f64, variance: Option<f64>, log_odds: f64) -> Self {
        /// A sum of defaults dies out somewhat later than the normal law of its variance.
        const LATER: f64 = 1.2;
        /// Frequencies are computed a vector at a time.
        const SPARE: f64 = 8.0;
        let spacing = TAU / (len * step);
        let live = |variance: f64| LATER * (2.0 * log_odds / variance).sqrt() / spacing + SPARE;
        Self { count: variance.map_or(len / 2.0, |variance| live(variance).min(len / 2.0)), spacing }
    }

    /// The phase of a loss at the highest of them.
    pub fn phase(&self, loss: f64) -> f64 {
        loss * self.count * self.spacing
    }

    /// How often a phase is computed afresh, so that its rounding errors do not build up.
    pub fn restarts(&self) -> f64 {
        const BLOCK: f64 = 256.0;
        (self.count / BLOCK).ceil()
    }
}

/// The largest phase at which the cumulant series keeps the precision. `radius` scales what it leaves out.
pub fn series_reach(radius: f64, log_odds: f64) -> f64 {
    /// What the series leaves out grows with this power of the phase.
    const ORDER: f64 = 8.0;
    /// It diverges at π for an even chance, so it stays well inside that.
    const LARGEST: f64 = 1.5;
    (radius * (-log_odds / ORDER).exp()).min(LARGEST)
}
