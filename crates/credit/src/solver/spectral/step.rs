//! What a search does next. The largest error says so: a finer level or draws if it comes from the grid, and else more
//! nodes where they gain most for their cost.

use super::layout::Layout;
use super::levels::Level;
use super::levels::combined_error;
use super::reading::Figure;
use super::residual::{Residual, Zone};
use super::search::Search;
use super::window::quick_length;

/// Each level has between these times the cells of the one before.
const LEAST_RATIO: f64 = 2.0;
const MOST_RATIO: f64 = 5.0;
pub const MOST_CELLS: usize = 1 << 18;
/// The rows of a pmf follow VaR, which may still fall by this factor.
const ROW_MARGIN: f64 = 1.03;
/// No level is added whose stencils and tables would take more than this.
const MOST_BYTES: usize = 1 << 30;
/// No level grows past this many batches.
const MOST_BATCHES: u32 = 1 << 24;
/// A finer level is added once the grid has this share of an error.
const GRID_SHARE: f64 = 0.35;
/// The same where such a level would be dear.
const DEAR_GRID_SHARE: f64 = 0.6;
/// Draws take the place of a finer level whose batch would cost as much as so many of theirs.
const DRAWS_PER_BATCH: f64 = 40.0;
/// A finer level narrows the kernel and so lessens the scatter of the draws. It is added once they have cost as much as
/// so many of its batches.
const BATCHES_FOR_KERNEL: f64 = 64.0;
/// At an error of over so many tolerances, every level that gains at least this share of the best is doubled.
const FAR: f64 = 1.5;
const FAR_GAIN_SHARE: f64 = 0.3;
/// Over so many, the best is doubled twice if it has taken less than these nanoseconds.
const VERY_FAR: f64 = 6.0;
const CHEAP_LEVEL: f64 = 3e6;
/// At an error of under so many tolerances, a level of at least so many batches grows by half, which mostly
/// suffices.
const NEAR: f64 = 1.25;
const MANY_BATCHES: u32 = 256;
/// The nodes are aimed again, at one tail alone, if the search foresees more than these nanoseconds.
const LONG_SEARCH: f64 = 2e9;
/// With less work done than this its forecast is unsure, and with more a new start would waste too much.
const WORK_BEFORE_FOCUS: std::ops::Range<f64> = 1.5e7..1e8;

pub enum Step {
    Finer(usize),
    /// Each level that gets more batches, and how many it will have.
    More(Vec<(usize, u32)>),
    /// First draws for a tail, in place of any that it has.
    Draw(usize, Zone),
    /// The batches that a tail's draws will have.
    DrawMore(usize, u32),
    /// A new start, on nodes that are aimed at this tail.
    Focus(usize),
}

/// `None` if nothing would help.
pub fn next(search: &Search) -> Option<Step> {
    let failing = Vec::from_iter(search.findings.figures().filter(|(_, figure)| figure.miss() > 1.0));
    let last_cost = search.levels.all.last().map_or(0.0, Level::cost);
    let share = if 32.0 * last_cost < search.spent() { GRID_SHARE } else { DEAR_GRID_SHARE };
    let choice = Choice { search, failing, last_cost, share };
    let mut drawn =
        choice.failing.iter().filter_map(|&(tail, _)| tail.filter(|&tail| search.residuals[tail].is_some()));
    if let Some(step) = drawn.find_map(|tail| choice.new_zone(tail, false)) {
        Some(step)
    } else if choice.failing.iter().any(|(_, figure)| choice.is_coarse(figure)) {
        choice.resolve().or_else(|| choice.sample())
    } else {
        choice.sample().or_else(|| choice.resolve())
    }
}

struct Choice<'a> {
    search: &'a Search<'a>,
    /// The figures that miss the tolerance, each with its tail.
    failing: Vec<(Option<usize>, &'a Figure)>,
    /// The nanoseconds of a batch on the finest level.
    last_cost: f64,
    /// The share of an error from which the grid is to blame.
    share: f64,
}

impl Choice<'_> {
    fn is_coarse(&self, figure: &Figure) -> bool {
        figure.by_grid > self.share * figure.error
    }

    /// The cells of a level with about so many times those of the finest, and the nanoseconds of a batch on it.
    fn finer(&self, times: f64) -> Option<(usize, f64)> {
        let grid = &self.search.levels.finest().grid;
        let wanted = quick_length(times.clamp(LEAST_RATIO, MOST_RATIO) * grid.cells as f64).min(MOST_CELLS);
        let cells = grid.window.exact_cells.filter(|&exact| exact <= 4 * wanted).unwrap_or(wanted);
        let fits = Layout::bytes(self.search.obligors, grid.window.period, cells) <= MOST_BYTES;
        (cells > grid.cells && fits).then(|| (cells, self.last_cost * cells as f64 / grid.cells as f64))
    }

    /// Lessens the error of the grid.
    fn resolve(&self) -> Option<Step> {
        let (search, grid) = (self.search, &self.search.levels.finest().grid);
        // Near an atom the error falls in proportion to the cells.
        let excess = |(tail, figure): &(Option<usize>, &Figure)| {
            let times = figure.by_grid / (GRID_SHARE * figure.allowed);
            // The body of the law needs no cells that are narrower than the rows of its pmf.
            let to_rows = || ROW_MARGIN * grid.step / search.findings.bin(search.solver.tolerance());
            if tail.is_some() { times } else { times.min(to_rows()) }
        };
        let finer = self.finer(self.failing.iter().map(excess).fold(0.0, f64::max));
        // On the first grid the kernel would reach beyond the window.
        let can_draw = !grid.is_exact() && grid.cells > grid.window.cells;
        let are_draws_quicker = Residual::cost(search.in_every_factor(), search.obligors)
            .is_some_and(|cost| finer.is_none_or(|finer| finer.1 > DRAWS_PER_BATCH * cost));
        let mut coarse =
            self.failing.iter().filter(|(_, figure)| can_draw && are_draws_quicker && self.is_coarse(figure));
        let draw = coarse.find_map(|&(tail, _)| self.new_zone(tail?, finer.is_none()));
        draw.or(finer.map(|finer| Step::Finer(finer.0)))
    }

    /// If a tail has no draws, or they lie in the wrong place or in bins that are too wide.
    fn new_zone(&self, tail: usize, is_last_resort: bool) -> Option<Step> {
        let (search, scale) = (self.search, &self.search.solver.scale);
        let (grid, reading) = (&search.levels.finest().grid, &search.findings.readings[tail]);
        let zone = Zone::about(reading.span, reading.var, grid, scale);
        let is_better = |old: &Residual| {
            let (core, new) = (old.zone.core(grid), zone.core(grid));
            reading.span.0.max(new.0) < core.0 - grid.step
                || reading.span.1.min(new.1) > core.1 + grid.step
                || (!old.zone.is_fine(scale) && 2.0 * zone.width <= old.zone.width)
        };
        let narrowest = Zone::about((reading.var, reading.var), reading.var, grid, scale);
        let is_wanted = search.residuals[tail].as_ref().is_none_or(is_better);
        (is_wanted && (is_last_resort || narrowest.is_fine(scale))).then_some(Step::Draw(tail, zone))
    }

    /// Lessens the largest sampling error.
    fn sample(&self) -> Option<Step> {
        let (search, levels) = (self.search, &self.search.levels.all);
        let is_sampling = |(_, figure): &&(_, &Figure)| {
            let by_grid = figure.by_grid * if figure.by_grid < figure.allowed { 1.0 } else { 2.0 };
            !figure.by_level.is_empty() && figure.error > by_grid
        };
        let &(tail, worst) =
            self.failing.iter().filter(is_sampling).max_by(|a, b| a.1.miss().total_cmp(&b.1.miss()))?;
        let parts = worst.by_level.iter().zip(search.spent_on(tail));
        let gains = Vec::from_iter(parts.map(|(error, spent)| error * error / spent));
        let best = gains.iter().copied().fold(0.0, f64::max);
        let times = |gain: f64, spent: f64| {
            if gain == best && worst.miss() > VERY_FAR && spent < CHEAP_LEVEL { 4 } else { 2 }
        };

        if let Some(tail) = tail.filter(|_| gains.get(levels.len()) == Some(&best)) {
            let residual = search.residuals[tail].as_ref()?;
            let narrows = |&(cells, cost): &(usize, f64)| {
                residual.spent() > BATCHES_FOR_KERNEL * cost
                    && residual.zone.suits(search.levels.finest().grid.window.period / cells as f64)
            };
            if let Some((cells, _)) = self.finer(4.0).filter(narrows) {
                return Some(Step::Finer(cells));
            }
            let batches = residual.batches * times(best, residual.spent());
            return (batches <= MOST_BATCHES).then_some(Step::DrawMore(tail, batches));
        }
        let is_long = |&tail: &usize| {
            let sampling = combined_error(&worst.by_level);
            WORK_BEFORE_FOCUS.contains(&search.levels.spent())
                && search.projected_cost_of(tail, worst, sampling / worst.miss()) > LONG_SEARCH
        };
        if let Some(tail) = tail.filter(|tail| search.can_focus() && is_long(tail)) {
            return Some(Step::Focus(tail));
        }
        // Far from the tolerance, reading after every doubling would take longer than the passes.
        let least = best * if worst.miss() > FAR { FAR_GAIN_SHARE } else { 1.0 };
        let goal = |(level, own): (usize, &Level)| {
            let batches = match own.batches {
                uneven if !uneven.is_power_of_two() => uneven.next_power_of_two(),
                many if many >= MANY_BATCHES && worst.miss() < NEAR => many + many / 2,
                batches => batches * times(gains[level], own.sums.spent),
            };
            (gains[level] >= least && batches <= MOST_BATCHES).then_some((level, batches))
        };
        let goals = Vec::from_iter(levels.iter().enumerate().filter_map(goal));
        (!goals.is_empty()).then_some(Step::More(goals))
    }
}
