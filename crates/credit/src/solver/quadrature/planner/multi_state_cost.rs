//! Estimates each method's time per node for obligors with several outcomes, in the terms of [`super::cost`].

use super::cost::{
    Costing, MOST_ATOMS, ONE_LEAF, PER_ATOM, PER_CALL, PER_FREQUENCY, fft, merge, out_of_cache,
};
use super::sizes::{self, BULK, CELL_BYTES, FILTER_MARGIN, Frequencies};
use crate::book::names::{Bucket, BucketMoments, Names};
use crate::limits;
use crate::model::grid::{Grid, Resolution};
use crate::model::multi_state::{MANY_ROWS, MultiState};
use crate::query::Algorithm;
use crate::solver::quadrature::method::{RECURSION_UP_TO, Recipe, prefers_fft};
use crate::solver::quadrature::pass::Portfolio;
use lossfold_numerics::cubature::Rule;
use lossfold_numerics::kernel::LANES;

/// A row of eight atoms: in the cumulants, at one frequency, and the start of its phase.
const PER_ROW: f64 = 5.0;
const PER_ROW_AND_FREQUENCY: f64 = 0.9;
const PER_PHASE: f64 = 8.0;
/// One atom put on the grid, one cell for one tap, and one step of the recursion.
const PER_TAP: f64 = 12.0;
const PER_CELL: f64 = 0.08;
const PER_STEP: f64 = 150.0;
/// One quantile of an LGD.
const PER_QUANTILE: f64 = 300.0;
/// The most that all tables are taken to cost, since a large book's names share their beta laws.
const MOST_FOR_TABLES: f64 = 1e8;
/// One cell added to the sums over the nodes.
const PER_MIXED_CELL: f64 = 0.3;
/// The mean width of the law while a bucket is added, as a share of its last.
const OF_LAST_WIDTH: f64 = 0.8;
/// Beside its taps, a step of the recursion goes over the cells so many times.
const FURTHER_PASSES: f64 = 3.0;
/// A pass with its gradient costs this many passes of the law alone.
const WITH_GRADIENT: f64 = 4.0;
/// See [`sizes::series_reach`].
const SERIES_RADIUS: f64 = 11.0;

/// The multi-state obligors near the main design point.
pub struct Profile<'a> {
    names: &'a Names,
    multi_state: &'a MultiState<'a>,
    bucket_moments: BucketMoments,
    activities: Vec<f64>,
    node_cost: f64,
}

impl<'a> Profile<'a> {
    pub fn new(portfolio: &'a Portfolio<'a>, pds: &[f64]) -> Option<Self> {
        let (names, multi_state) = (portfolio.names, portfolio.multi_state.as_ref()?);
        let (bucket_moments, activities) =
            (portfolio.bucket_moments(pds), multi_state.coarse().activities(pds));
        Some(Self { names, multi_state, bucket_moments, activities, node_cost: portfolio.node_cost() })
    }

    pub fn is_continuous(&self) -> bool {
        self.multi_state.error() > 0.0
    }
}

/// One block on the grid.
struct Load {
    bucket: usize,
    names: f64,
    rows: f64,
    /// The cells that one of its names falls on.
    taps: f64,
}

pub struct MultiStateCosts<'a> {
    profile: &'a Profile<'a>,
    grid: &'a Grid,
    log_odds: f64,
    loads: Vec<Load>,
    /// The entries in all tables.
    table_cells: f64,
    /// In cells: the width of the law up to each bucket, and of the whole at any node.
    widths: Vec<f64>,
    widest: f64,
    range: f64,
    /// From the lowest loss to the end of the last window.
    room: f64,
    window_cells: f64,
    copies: f64,
    nodes: f64,
}

impl<'a> MultiStateCosts<'a> {
    /// A pass that only estimates the error has one atom for each outcome.
    pub fn new(
        profile: &'a Profile<'a>,
        grid: &'a Grid,
        is_error_pass: bool,
        rule: &dyn Rule,
        precision: f64,
    ) -> Self {
        let Profile { names, multi_state, bucket_moments, .. } = profile;
        let (layout, log_odds) = (multi_state.layout, (2.0 / precision).ln());
        let ways = if grid.resolution == Resolution::Exact { 1.0 } else { 2.0 };
        let (mut loads, mut table_cells) = (Vec::with_capacity(layout.blocks.len()), 0.0);
        for (bucket, Bucket { largest, .. }) in names.buckets.iter().enumerate() {
            for &block in layout.blocks_of(bucket..bucket + 1) {
                let ((rows, in_table), names) =
                    (multi_state.rows(block, Some(grid).filter(|_| !is_error_pass)), layout.filled(block));
                let atoms = if is_error_pass { (block.thresholds + 1) as f64 } else { rows };
                let taps = if atoms > MANY_ROWS as f64 { f64::INFINITY } else { ways * atoms }
                    .min(largest / grid.step + 2.0);
                loads.push(Load { bucket, names: names as f64, rows, taps });
                table_cells += in_table * LANES as f64;
            }
        }
        let blur =
            if grid.resolution == Resolution::Exact { 1.0 } else { (names.count() as f64 * log_odds).sqrt() };
        let range = (names.most - names.least) / grid.step + blur;
        let width = |buckets: usize| {
            let (low, high) = bucket_moments.reach(names, buckets, precision);
            (high - low) / grid.step + blur
        };
        let widths: Vec<f64> = (1..=names.buckets.len()).map(width).collect();
        let squares: f64 = names.buckets.iter().map(|bucket| bucket.largest * bucket.total).sum();
        let (whole, single) = (widths[widths.len() - 1], rule.node_count() == 1);
        let widest = if single {
            whole
        } else {
            range.min(sizes::widest(squares, log_odds) / grid.step + blur).max(whole)
        };
        let windows = grid.windows.ranges();
        let in_windows: f64 = windows.iter().map(|window| (window.end - window.start) as f64).sum();
        Self {
            profile,
            grid,
            log_odds,
            loads,
            table_cells,
            widths,
            widest,
            range,
            room: (windows[windows.len() - 1].end as f64 - names.least / grid.step).max(1.0),
            window_cells: if single { in_windows.min(widest + FILTER_MARGIN) } else { in_windows },
            copies: sizes::copies(rule),
            nodes: rule.node_count() as f64,
        }
    }

    fn width(&self) -> f64 {
        self.widths[self.widths.len() - 1]
    }

    fn atoms(&self) -> f64 {
        self.loads.iter().map(|load| load.names * load.rows.max(0.5 * load.taps) + load.rows).sum()
    }

    /// The recursion, on laws that are at most `most` wide.
    fn recursion(&self, most: f64) -> f64 {
        let of = |load: &Load| {
            let cells = (OF_LAST_WIDTH * self.widths[load.bucket]).min(most);
            load.names
                * (PER_STEP + (load.taps + FURTHER_PASSES) * cells * PER_CELL * out_of_cache(2.0 * cells))
        };
        self.loads.iter().map(of).sum()
    }

    fn tree(&self, leaf: usize) -> f64 {
        let count = self.profile.names.count() as f64;
        let width = |parts: f64| sizes::part_width(self.range, self.width(), parts).min(self.room);
        let dense: f64 = self.loads.iter().filter(|load| prefers_fft(load.taps)).map(|load| load.names).sum();
        let (mut parts, mut cost) = (1.0, 0.0);
        while count / parts > 1.0 && (count / parts > leaf as f64 || dense > 0.0) {
            cost += f64::min(parts, if count / parts > leaf as f64 { parts } else { dense })
                * merge(width(2.0 * parts));
            parts *= 2.0;
        }
        cost + if count / parts > 1.0 {
            ONE_LEAF * self.recursion(width(parts))
        } else {
            count * (PER_STEP + width(count))
        }
    }

    fn sparse(&self) -> Option<f64> {
        let (mut size, mut work) = (1.0, 0.0);
        for load in &self.loads {
            for _ in 0..load.names as usize {
                size = f64::min(size * load.taps, self.range);
                work += 0.5 * size * load.taps;
            }
            if size > MOST_ATOMS {
                return None;
            }
        }
        (2.0 * size.min(self.window_cells) * self.copies <= limits::MIXTURE_CELLS as f64)
            .then_some(PER_ATOM * work)
    }

    fn padded(&self, algorithm: Algorithm, cells: f64) -> f64 {
        sizes::padded(algorithm, cells, self.range)
    }

    fn fourier(&self, algorithm: Algorithm) -> Option<f64> {
        let Profile { names, bucket_moments, activities, .. } = self.profile;
        let (len, rounded) = (
            self.padded(algorithm, self.width()),
            matches!(self.grid.resolution, Resolution::Rounded { .. }),
        );
        if self.padded(algorithm, self.widest) > limits::NODE_CELLS as f64 {
            return None;
        }
        let activity: f64 = activities.iter().sum();
        let bulk =
            (0..=activities.len()).find(|&bulk| activities[..bulk].iter().sum::<f64>() >= BULK * activity);
        let whole = algorithm == Algorithm::Cos;
        let dies_out = !whole && activity > self.log_odds;
        let variance = dies_out.then(|| bucket_moments.variance(bulk.unwrap_or(activities.len())));
        let live = Frequencies::new(len, self.grid.step, variance, self.log_odds);
        let series_reach =
            if rounded || whole { 0.0 } else { sizes::series_reach(SERIES_RADIUS, self.log_odds) };
        let of = |load: &Load| {
            if live.phase(names.buckets[load.bucket].largest) <= series_reach {
                return load.rows * PER_ROW;
            }
            let rows = load.rows * if rounded { 2.0 } else { 1.0 } + 2.0;
            let summed = rows * (live.count * PER_ROW_AND_FREQUENCY + PER_PHASE * live.restarts());
            if algorithm == Algorithm::Inversion {
                let summed = if load.rows > MANY_ROWS as f64 { f64::INFINITY } else { summed };
                summed.min(load.names * (1.3 * fft(len) + 3.0 * load.rows) + 4.0 * PER_ROW * load.rows)
            } else {
                summed
            }
        };
        Some(self.loads.iter().map(of).sum::<f64>() + 2.0 * (fft(len) + PER_FREQUENCY * live.count))
    }

    fn recipe(&self, algorithm: Algorithm, own: f64) -> Option<Recipe> {
        let in_sums = if algorithm == Algorithm::Sparse { 0.0 } else { self.window_cells * self.copies };
        // The names of a block are taken to share one beta law.
        let tables = (PER_QUANTILE * self.table_cells / LANES as f64).min(MOST_FOR_TABLES) / self.nodes;
        let cost = own
            + self.profile.node_cost
            + tables
            + PER_MIXED_CELL * in_sums.min(self.window_cells).min(self.width())
            + PER_CALL;
        (in_sums.max(self.table_cells) <= limits::MIXTURE_CELLS as f64).then_some(Recipe {
            algorithm,
            dominant: 0,
            cost,
        })
    }
}

impl Costing for MultiStateCosts<'_> {
    fn law(&self, algorithm: Algorithm, _dominant: Option<usize>) -> Option<Recipe> {
        let convolved = |cost: f64| {
            (2.0 * self.widest.min(2.0 * self.room) <= limits::NODE_CELLS as f64)
                .then(|| cost + PER_TAP * self.atoms())
        };
        let own = match algorithm {
            Algorithm::Recursion => convolved(self.recursion(self.room)),
            Algorithm::Fft => convolved(self.tree(1)),
            Algorithm::Combined => convolved(self.tree(RECURSION_UP_TO)),
            Algorithm::Sparse => self.sparse().map(|cost| cost + PER_TAP * self.atoms()),
            Algorithm::Inversion | Algorithm::Cos | Algorithm::Windowed => self.fourier(algorithm),
        };
        self.recipe(algorithm, own?)
    }

    fn gradient(&self, algorithm: Algorithm, _dominant: Option<usize>) -> Option<Recipe> {
        let by_transform = matches!(algorithm, Algorithm::Inversion | Algorithm::Cos | Algorithm::Windowed);
        self.recipe(algorithm, WITH_GRADIENT * self.fourier(algorithm).filter(|_| by_transform)?)
    }

    fn bytes(&self, recipe: Recipe, gradient: bool) -> (f64, f64) {
        /// The payoffs of a usual query, times the partial sums that a thread holds on its way.
        const SUMS: f64 = 24.0;
        let (in_windows, cells) = match recipe.algorithm {
            Algorithm::Sparse => {
                let atoms = (recipe.cost / PER_ATOM).min(2.0 * MOST_ATOMS);
                (self.window_cells.min(atoms), 4.0 * atoms)
            }
            Algorithm::Inversion | Algorithm::Cos | Algorithm::Windowed => {
                (self.window_cells, 10.0 * self.padded(recipe.algorithm, self.widest))
            }
            _ => (self.window_cells, 10.0 * self.widest.min(2.0 * self.room) + 4.0 * self.atoms()),
        };
        let by_atom =
            if gradient { SUMS * (self.table_cells + self.profile.names.len() as f64) } else { 0.0 };
        (
            CELL_BYTES * (in_windows * self.copies + self.table_cells),
            CELL_BYTES * (cells + in_windows + by_atom),
        )
    }
}
