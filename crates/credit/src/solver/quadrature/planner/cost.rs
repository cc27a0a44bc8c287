//! Estimates each method's time per node, and whether it fits in memory.
//!
//! Times are nanoseconds on one core with AVX-512. They are constants and not measured at run
//! time, so that a request gets the same plan, and so the same bits, under any load.

use super::sizes::{self, BULK, CELL_BYTES, FILTER_MARGIN, Frequencies};
use crate::book::names::{BucketMoments, Names};
use crate::limits;
use crate::model::grid::{Grid, Resolution};
use crate::query::Algorithm;
use crate::solver::quadrature::method::{RECURSION_UP_TO, Rare, Recipe};
use lossfold_numerics::cubature::Rule;

/// A name's PD and its share in the bounds.
const PER_NAME: f64 = 1.0;
/// One cell in one step of the recursion, and the step itself.
const PER_CELL: f64 = 0.12;
const PER_STEP: f64 = 40.0;
/// One cell of a real FFT, with the passes around it.
const PER_FFT_CELL: f64 = 3.0;
/// One name at one frequency, and the start of its phase.
const PER_FACTOR: f64 = 0.2;
const PER_PHASE: f64 = 12.0;
/// One atom in one step of an enumeration.
pub(super) const PER_ATOM: f64 = 6.0;
/// Joining one outcome of the dominant names to one window.
const PER_JOIN: f64 = 50.0;
/// Dividing one rare name out of the law.
const PER_DIVISION: f64 = 4000.0;
/// What a node, or one merge of a tree, costs whatever its size.
pub(super) const PER_CALL: f64 = 500.0;
/// One live frequency in an inverse transform, beside the FFT itself.
pub(super) const PER_FREQUENCY: f64 = 4.0;
/// One name's share in the cumulants.
const PER_CUMULANT: f64 = 0.5;
/// A tree that is one leaf is the recursion, and should lose to it.
pub(super) const ONE_LEAF: f64 = 1.01;
/// A pass with its gradient costs this many passes of the law alone, by a transform or a list of atoms.
const WITH_GRADIENT: f64 = 3.0;
/// Going back through the recursion repeats it from checkpoints and carries each payoff, which takes this many of it.
const BACKWARD_RECURSION: f64 = 7.0;
/// A loss that is split between two cells makes a step of the recursion this much dearer.
const SPLIT_STEP: f64 = 1.3;
/// An FFT takes about this many times its own time to plan, which only a single node has to count.
const PLANNING: f64 = 3.0;
/// Beyond this many cells the data leaves the core's own cache, and everything takes longer.
const CACHE: f64 = 100_000.0;
/// From main memory it takes this many times as long.
const FROM_MEMORY: f64 = 3.0;
/// While a bucket is added the law widens as a square root does, so its mean width lies this near the last.
const TOWARDS_LAST: f64 = 0.65;
/// The same within a leaf of a tree, which starts from one cell.
const OF_LEAF: f64 = 0.6;
/// See [`sizes::series_reach`].
const SERIES_RADIUS: f64 = 12.0;

const MOST_DOMINANT: usize = 16;
/// Each outcome of these takes an FFT.
const MOST_DOMINANT_BY_FOURIER: usize = 8;
pub(super) const MOST_ATOMS: f64 = (1 << 22) as f64;

/// What is known of the first names up to some point.
#[derive(Clone, Copy, Default)]
struct Prefix {
    names: usize,
    /// In cells: the width of their law at the main design point, at any node, and of all they can lose.
    width: f64,
    widest: f64,
    range: f64,
    /// The cost of the recursion over them, and the first two widths once it has cut what passes the windows.
    recursion: f64,
    cut_width: f64,
    cut_widest: f64,
    /// How many buckets they fill, if they end with one.
    buckets: Option<usize>,
}

pub trait Costing {
    /// The cheapest form of a method that fits in memory, with so many dominant names or with any number.
    fn law(&self, algorithm: Algorithm, dominant: Option<usize>) -> Option<Recipe>;

    fn gradient(&self, algorithm: Algorithm, dominant: Option<usize>) -> Option<Recipe>;

    /// The memory of the sums over the nodes, and that of the work at one node.
    fn bytes(&self, recipe: Recipe, gradient: bool) -> (f64, f64);
}

pub struct Costs<'a> {
    names: &'a Names,
    grid: &'a Grid,
    bucket_moments: BucketMoments,
    log_odds: f64,
    /// At the end of each bucket, and after each of the last names.
    prefixes: Vec<Prefix>,
    /// The cells in all windows, and how many copies of them are held at once.
    window_cells: f64,
    copies: f64,
    single_node: bool,
    /// If the book suits [`Rare`], the share of the other names.
    common: Option<f64>,
    /// Whether a transform of the rare names would keep the precision.
    transforms: bool,
}

pub(super) fn out_of_cache(cells: f64) -> f64 {
    (cells / CACHE).sqrt().clamp(1.0, FROM_MEMORY)
}

pub(super) fn fft(cells: f64) -> f64 {
    cells * PER_FFT_CELL * out_of_cache(2.0 * cells)
}

/// Two laws of so many cells are transformed, and their product is transformed back, each with room for the sum.
pub(super) fn merge(cells: f64) -> f64 {
    const TRANSFORMS: f64 = 3.0;
    const PADDING: f64 = 3.0;
    TRANSFORMS * fft(PADDING * cells) + PER_CALL
}

impl<'a> Costs<'a> {
    pub fn new(names: &'a Names, pds: &[f64], grid: &'a Grid, rule: &dyn Rule, precision: f64) -> Self {
        let (bucket_moments, log_odds, single_node) =
            (BucketMoments::of(names, pds), (2.0 / precision).ln(), rule.node_count() == 1);
        let rounded = matches!(grid.resolution, Resolution::Rounded { .. });
        let (mut prefixes, mut squares) = (
            vec![Prefix {
                width: 1.0,
                widest: 1.0,
                cut_width: 1.0,
                cut_widest: 1.0,
                range: 1.0,
                buckets: Some(0),
                ..Prefix::default()
            }],
            0.0,
        );
        let (windows, all) =
            (grid.windows.ranges(), bucket_moments.reach(names, names.buckets.len(), precision));
        let room = |(low, high): (f64, f64)| match names.is_mostly_long() {
            true => grid.ceiling() as f64 - low / grid.step,
            false => high / grid.step - windows[0].start as f64,
        };
        let (usual_room, most_room) = (room(all).max(1.0), room((names.least, names.most)));
        for (index, bucket) in names.buckets.iter().enumerate() {
            let (low, high) = bucket_moments.reach(names, index + 1, precision);
            squares += bucket.largest * bucket.total.abs();
            let widest =
                if single_node { high - low } else { sizes::widest(squares, log_odds) } + bucket.largest;
            let singly =
                names.len().saturating_sub(MOST_DOMINANT).clamp(bucket.names.start, bucket.names.end);
            let mut rest = bucket.total.abs();
            let later: Vec<(usize, f64)> =
                (singly..bucket.names.end).map(|name| (name + 1, names.losses[name].abs())).collect();
            rest -= later.iter().map(|name| name.1).sum::<f64>();
            for (end, total) in
                (singly > bucket.names.start).then_some((singly, rest)).into_iter().chain(later)
            {
                let before = prefixes[prefixes.len() - 1];
                let count = (end - before.names) as f64;
                let blur = if rounded { (end as f64 * log_odds).sqrt() } else { 1.0 };
                let range = before.range + total / grid.step + if rounded { count } else { 0.0 };
                let width = range.min((high - low) / grid.step + blur);
                let (span, cut_width) = (bucket.largest / grid.step, width.min(usual_room));
                let cells = if count == 1.0 {
                    width
                } else {
                    (1.0 - TOWARDS_LAST) * before.width + TOWARDS_LAST * width
                }
                .min(usual_room + span);
                let widest = range.min(widest / grid.step + 2.0 * blur);
                let cut_widest = widest.min(most_room + span);
                let recursion = before.recursion
                    + count
                        * (PER_STEP
                            + cells
                                * PER_CELL
                                * out_of_cache(cells)
                                * if rounded { SPLIT_STEP } else { 1.0 });
                let buckets = (end == bucket.names.end).then_some(index + 1);
                prefixes.push(Prefix {
                    names: end,
                    width,
                    widest,
                    range,
                    recursion,
                    cut_width,
                    cut_widest,
                    buckets,
                });
            }
        }
        let whole = prefixes[prefixes.len() - 1];
        let in_windows: f64 =
            grid.windows.ranges().iter().map(|window| (window.end - window.start) as f64).sum();
        let window_cells =
            if single_node { in_windows.min(whole.widest + FILTER_MARGIN) } else { in_windows };
        let copies = sizes::copies(rule);
        Self {
            names,
            grid,
            bucket_moments,
            log_odds,
            prefixes,
            window_cells,
            copies,
            single_node,
            common: None,
            transforms: false,
        }
    }

    /// Prices the recursion as the CPU runs it.
    pub fn with_rare_names(self, pds: &[f64], precision: f64) -> Self {
        /// What the window does to the rounding at a usual node.
        const MAGNIFIED: f64 = 40.0;
        /// About so many names are looked at.
        const SAMPLE: usize = 2048;
        if !Rare::suits(self.names, self.grid) {
            return self;
        }
        // Other nodes have higher PDs than these.
        let sample = pds.iter().step_by((pds.len() / SAMPLE) | 1);
        let (each, rare) = (1.0 / sample.len() as f64, sample.filter(|&&pd| pd <= 0.5 * Rare::PD));
        let (share, mean) = rare.fold((0.0, 0.0), |(share, mean), pd| (share + each, mean + each * pd));
        let count = pds.len() as f64;
        let transforms = share * count >= Rare::FEWEST_TRANSFORMED as f64
            && MAGNIFIED * Rare::rounding(mean * count) <= precision;
        Self { common: Some(f64::max(1.0 - share, 0.0)), transforms, ..self }
    }

    fn whole(&self) -> Prefix {
        self.prefixes[self.prefixes.len() - 1]
    }

    fn cheapest(&self, algorithm: Algorithm, wanted: Option<usize>, gradient: bool) -> Option<Recipe> {
        let recipe = |body: &Prefix| {
            let dominant = self.names.len() - body.names;
            let cost = match algorithm {
                _ if wanted.is_some_and(|wanted| wanted != dominant) => return None,
                Algorithm::Sparse if dominant > 0 => return None,
                Algorithm::Sparse => self.sparse(gradient)?,
                _ if self.window_cells * self.copies > limits::MIXTURE_CELLS as f64 => return None,
                Algorithm::Fft | Algorithm::Combined if gradient => return None,
                Algorithm::Recursion | Algorithm::Fft | Algorithm::Combined => {
                    self.convolution(algorithm, body, dominant, gradient)?
                }
                Algorithm::Inversion | Algorithm::Cos | Algorithm::Windowed => {
                    self.fourier(algorithm, body, dominant)? * if gradient { WITH_GRADIENT } else { 1.0 }
                }
            };
            Some(Recipe { algorithm, dominant, cost: cost + PER_NAME * self.names.len() as f64 + PER_CALL })
        };
        self.prefixes.iter().filter_map(recipe).min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    /// The chance that an outcome of the dominant names brings the body into a window, and the
    /// cells that it then touches.
    fn overlap(&self, body: &Prefix) -> (f64, f64) {
        let windows = self.grid.windows.ranges().len() as f64;
        (
            ((windows * body.width + self.window_cells) / self.whole().width).min(1.0),
            self.window_cells.min(body.width),
        )
    }

    fn convolution(
        &self,
        algorithm: Algorithm,
        body: &Prefix,
        dominant: usize,
        gradient: bool,
    ) -> Option<f64> {
        let body = &if algorithm == Algorithm::Recursion {
            Prefix { width: body.cut_width, widest: body.cut_widest, ..*body }
        } else {
            *body
        };
        // Running backwards keeps 2√n laws, and the payoffs from the least possible loss up.
        let payoffs = if self.common.is_some() {
            body.range.min(self.grid.ceiling() as f64 + body.widest)
        } else {
            body.range
        };
        let held =
            if gradient { 0.5 * (body.names as f64).sqrt() * body.widest + payoffs } else { body.widest };
        if dominant > MOST_DOMINANT
            || held > limits::NODE_CELLS as f64
            || (algorithm == Algorithm::Fft && dominant > 0 && body.names < 2)
        {
            return None;
        }
        let own = match algorithm {
            Algorithm::Recursion => self.recursion(body, gradient),
            _ => self.tree(body, if algorithm == Algorithm::Fft { 1 } else { RECURSION_UP_TO }),
        };
        let (chance, cells) = self.overlap(body);
        let cells_each = if self.grid.resolution == Resolution::Exact { 1.0 } else { 2.0 };
        let join = PER_JOIN * (self.grid.windows.ranges().len() + 1) as f64 * chance
            + chance * cells * PER_CELL * out_of_cache(cells);
        let outcomes = (1u64 << dominant) as f64;
        let mixing = self.window_cells.min(self.whole().width);
        Some(
            own + 2.0 * PER_CELL * (body.width + 2.0 * mixing * out_of_cache(mixing))
                + outcomes * (3.0 * PER_ATOM + cells_each * join),
        )
    }

    fn recursion(&self, body: &Prefix, gradient: bool) -> f64 {
        /// The rare names' transform covers about this many times the end of the last window.
        const FRAME: f64 = 2.5;
        /// Its time in FFTs, and that of the first of a length, which has to be planned.
        const FFTS: f64 = 2.5;
        const FIRST_FFTS: f64 = 6.0;
        let common = self.common.filter(|_| body.names == self.names.len()).unwrap_or(1.0);
        let (rare, by_steps) = ((1.0 - common) * body.names as f64, (1.0 - common) * body.recursion);
        let frame = (FRAME * self.grid.ceiling() as f64).log2().ceil().exp2();
        let transforms = if self.single_node { FIRST_FFTS } else { FFTS };
        let transformed = self.transforms && frame <= Rare::LONGEST_IN_CELLS as f64;
        let law = common * body.recursion
            + if transformed { by_steps.min(transforms * fft(frame)) } else { by_steps };
        law + if gradient {
            BACKWARD_RECURSION * common * body.recursion + rare * PER_DIVISION + 2.0 * body.width
        } else {
            0.0
        }
    }

    fn tree(&self, body: &Prefix, leaf: usize) -> f64 {
        let width = |parts: f64| sizes::part_width(body.range, body.width, parts);
        let (mut parts, mut cost) = (1.0, 0.0);
        while body.names as f64 / parts > leaf as f64 {
            cost += parts * merge(width(2.0 * parts));
            parts *= 2.0;
        }
        cost + if parts == 1.0 {
            ONE_LEAF * body.recursion * body.width / body.cut_width.max(1.0)
        } else {
            body.names as f64 * (PER_STEP + OF_LEAF * width(parts) * PER_CELL)
        }
    }

    fn fourier(&self, algorithm: Algorithm, body: &Prefix, dominant: usize) -> Option<f64> {
        let rounded = matches!(self.grid.resolution, Resolution::Rounded { .. });
        let most_dominant = if algorithm == Algorithm::Cos || rounded { 0 } else { MOST_DOMINANT_BY_FOURIER };
        let buckets = body.buckets.filter(|_| dominant <= most_dominant)?;
        let padded = |cells: f64| sizes::padded(algorithm, cells, body.range);
        let len = padded(body.width);
        if padded(body.widest) > limits::NODE_CELLS as f64 {
            return None;
        }
        // The transform dies out only if many names are in play, at a rate that the bulk of them sets.
        let activity = self.bucket_moments.activity(self.names, buckets);
        let bulk = (0..=buckets)
            .find(|&bulk| self.bucket_moments.activity(self.names, bulk) >= BULK * activity)
            .unwrap_or(buckets);
        let dies_out = algorithm != Algorithm::Cos && activity > self.log_odds;
        let variance = dies_out.then(|| self.bucket_moments.variance(bulk));
        let live = Frequencies::new(len, self.grid.step, variance, self.log_odds);
        let has_series = !rounded && algorithm != Algorithm::Cos;
        let series_reach = if has_series { sizes::series_reach(SERIES_RADIUS, self.log_odds) } else { 0.0 };
        let exact =
            self.names.buckets[..buckets].iter().filter(|bucket| live.phase(bucket.largest) > series_reach);
        let exact: usize = exact.map(|bucket| bucket.names.len()).sum();
        let products = exact as f64
            * (live.count * PER_FACTOR + PER_PHASE * live.restarts())
            * if rounded { 2.0 } else { 1.0 };
        let transforms = 1.0
            + ((1u64 << dominant) - 1) as f64 * self.overlap(body).0
            + f64::from(u8::from(algorithm == Algorithm::Inversion));
        let planning = if self.single_node { PLANNING * fft(len) } else { 0.0 };
        Some(
            products
                + PER_CUMULANT * body.names as f64
                + transforms * (fft(len) + PER_FREQUENCY * live.count)
                + planning
                + PER_JOIN * (1u64 << dominant) as f64,
        )
    }

    fn sparse(&self, gradient: bool) -> Option<f64> {
        /// Running backwards keeps every law, and no real book with more names than this is sparse.
        const MOST_STEPS: f64 = limits::MIXTURE_CELLS as f64;
        /// A step costs as much as so many atoms, whatever its size.
        const STEP_ATOMS: f64 = 10.0;
        let ways = if self.grid.resolution == Resolution::Exact { 1.0 } else { 2.0 };
        let (mut distinct, mut repeats, mut range, mut size, mut work) = (1.0, 0.0, 1.0, 1.0, 0.0);
        for (name, &loss) in self.names.losses.iter().enumerate().filter(|name| *name.1 != 0.0) {
            // m names with the same loss have m + 1 outcomes.
            let repeated = ways == 1.0 && name > 0 && loss == self.names.losses[name - 1];
            (distinct, repeats) = if repeated { (distinct, repeats + 1.0) } else { (size, 1.0) };
            range += (loss.abs() / self.grid.step).ceil();
            size = f64::min(distinct * (1.0 + ways * repeats), range);
            work += size + STEP_ATOMS;
            if size > MOST_ATOMS || work > MOST_STEPS {
                return None;
            }
        }
        let in_windows = size.min(self.window_cells);
        let cost = PER_ATOM * (ways * work * if gradient { WITH_GRADIENT } else { 1.0 } + in_windows);
        (2.0 * in_windows * self.copies <= limits::MIXTURE_CELLS as f64).then_some(cost)
    }
}

impl Costing for Costs<'_> {
    fn law(&self, algorithm: Algorithm, dominant: Option<usize>) -> Option<Recipe> {
        self.cheapest(algorithm, dominant, false)
    }

    fn gradient(&self, algorithm: Algorithm, dominant: Option<usize>) -> Option<Recipe> {
        self.cheapest(algorithm, dominant, true)
    }

    fn bytes(&self, recipe: Recipe, gradient: bool) -> (f64, f64) {
        let body = self.prefixes.iter().find(|body| body.names + recipe.dominant == self.names.len());
        let body = body.expect("a recipe comes from a prefix");
        let atoms = (recipe.cost / PER_ATOM).min(if gradient { f64::INFINITY } else { 2.0 * MOST_ATOMS });
        let (in_windows, cells) = match recipe.algorithm {
            Algorithm::Sparse => (self.window_cells.min(atoms), 2.0 * atoms),
            Algorithm::Recursion if gradient => {
                (self.window_cells, (8.0 + (body.names as f64).sqrt()) * body.cut_widest)
            }
            Algorithm::Recursion => (self.window_cells, 2.0 * body.cut_widest),
            Algorithm::Cos => (self.window_cells, 8.0 * body.range),
            _ => (self.window_cells, 4.0 * body.widest),
        };
        let has_frame = (recipe.algorithm, recipe.dominant) == (Algorithm::Recursion, 0)
            && self.common.is_some()
            && self.names.len() >= Rare::FEWEST_TRANSFORMED
            && 2 * self.grid.ceiling() <= Rare::LONGEST_IN_CELLS as i64;
        let frame = (Rare::LONGEST_IN_CEILINGS as f64 * self.grid.ceiling() as f64)
            .min(Rare::LONGEST_IN_CELLS as f64);
        (
            CELL_BYTES * in_windows * self.copies,
            CELL_BYTES * (cells + in_windows + if has_frame { 4.0 * frame } else { 0.0 }),
        )
    }
}
