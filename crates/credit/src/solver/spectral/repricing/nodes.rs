//! Chooses the grids and the nodes that changes are read on, and finds the book's transform at each.

use super::control::{self, Control};
use super::levels::{Level, Mixer};
use super::moments::Cumulants;
use super::tails::{self, Tail};
use crate::backend::Cpu;
use crate::book::Book;
use crate::book::names::Unit;
use crate::measure::Answer;
use crate::query::Query;
use crate::solver::Problem;
use crate::solver::spectral::grid::{Band, Grid, Shape};
use crate::solver::spectral::layout::Layout;
use crate::solver::spectral::levels::{Replicates, combined_error};
use crate::solver::spectral::sampler::{Approximation, Scratch};
use crate::solver::spectral::search::{BODY, CELLS_TO_VAR, Search};
use crate::solver::spectral::transform::Transforms;
use crate::solver::spectral::window::{Demand, Window, quick_length};
use crate::solver::spectral::{FINEST_TOLERANCE, Spectral};
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::spectra;
use lossfold_numerics::kernel::batch::{NODES, Row};
use lossfold_numerics::matrix::Matrix;
use lossfold_numerics::parallel;
use lossfold_run::{Error, Stop, Watch};
use std::ops::Range;
use std::sync::Arc;

/// As shares of the way from the body of the law to the highest VaR: how far a VaR may move, and how much further
/// gains may reach.
const LEEWAY: f64 = 0.15;
const ROOM: f64 = 0.3;
/// A law is smooth if a coarse grid moves no VaR by more than this share of what the tolerance allows.
const SMOOTH_SHARE: f64 = 0.03;
const MOST_COARSE_CELLS: usize = 5120;
/// Each level has so many times the cells of the one before.
const LEVEL_RATIO: usize = 4;
const MOST_FIRST_CELLS: usize = 4096;
const MOST_CELLS: usize = 1 << 16;
/// A usual trade moves VaR by about this share of the way there.
pub const USUAL_CHANGE: f64 = 2.5e-4;
/// At a tolerance of 1e-3, levels and nodes are added until the effect of a usual trade is known to this share of
/// itself. The share follows the root of the tolerance, within the two bounds below.
const PRECISION: f64 = 0.02;
const FINEST_PRECISION: f64 = 0.003;
const ROUGHEST_PRECISION: f64 = 0.05;
/// So many obligors stand for the usual one.
const PROBES: usize = 15;
/// The batches that the first level starts with, and those of any other.
const FIRST_BATCHES: usize = 32;
const FIRST_FINE_BATCHES: usize = 4;
/// A level beyond the limit on bytes gets so many. It is tried if the last misses a usual change by less than the second share.
const LAST_BATCHES: usize = 2;
const NEARLY_RESOLVED: f64 = 0.5;
/// A control variate is worth its work if the grid misses by no more than so many times the precision.
const RESOLVED_TIMES: f64 = 3.0;
/// A control variate must be able to do so many times the work of the kept nodes.
const CONTROL_TIMES: f64 = 4.0;
/// No more nodes are added past these bytes, or these estimated nanoseconds.
const MOST_BYTES: usize = 32 << 20;
const MOST_WORK: f64 = 4e9;
/// The bytes grow as the tolerance falls below 1e-3, up to so many times.
const FINER_BYTES: f64 = 8.0;
/// Combs are looked for down to this share of the way to VaR, on at most so many cells.
const FINEST_COMB: f64 = 2e-6;
const MOST_COMB_CELLS: usize = 1 << 21;
const STREAM: u32 = 1 << 14;

/// A book's transforms: by level, and then by batch.
pub type Kept = Vec<Vec<Transforms>>;

/// All that is found for the original book.
pub struct Laid {
    pub frame: Frame,
    pub transforms: Kept,
    pub control: Option<Control>,
}

pub struct Batch {
    pub factors: Factors,
    pub weights: [f64; NODES],
}

/// All that stays the same as the book changes. Losses are in its units, from the loss at which every variable is zero.
pub struct Frame {
    pub query: Query,
    pub original: Answer,
    pub original_tails: Vec<Tail>,
    /// That of the last level.
    pub grid: Arc<Grid>,
    pub levels: Vec<Level>,
    pub batches: Vec<Batch>,
    /// Nodes that cover the body of the law too, and the original book's cumulants there.
    pub wide_batches: Vec<Batch>,
    pub original_cumulants: Cumulants,
    pub unit: Unit,
    /// In money, the loss at which every variable is zero.
    pub offset: f64,
    /// From the body of the law to the highest VaR.
    pub reach: f64,
    pub leeway: f64,
    pub room: f64,
    /// How far equal amounts and whole units can keep a VaR from that of the smoothed law.
    pub graininess: f64,
    /// Whether a coarse grid shows all of the law near each VaR.
    pub is_smooth: bool,
    /// What the series and the tables were made for, and the share of a change that sampling may miss it by.
    pub accuracy: f64,
    pub precision: f64,
    pub factor_names: Vec<String>,
    /// The part of the factors' covariance that the nodes leave out, since the book does not load on it.
    pub unspanned: Matrix,
}

/// What the nodes of a batch say about a usual trade.
struct Probe {
    /// Each node's weighted probability of the losses that such a trade takes past the highest VaR.
    masses: [f64; NODES],
    /// Some obligors' chances of their worst outcomes.
    chances: Vec<Row>,
    spent: f64,
}

/// What the kept nodes show of the original book.
struct Seen {
    mixture: Transforms,
    tails: Vec<Tail>,
    /// The share of a usual change that the finest grid may miss.
    by_grid: f64,
}

/// The levels while they are chosen: by level, and then by batch.
#[derive(Default)]
struct Found<'a> {
    approximations: Vec<Approximation<'a>>,
    transforms: Vec<Vec<Transforms>>,
    probes: Vec<Vec<Probe>>,
}

/// Why no nodes are kept.
enum Ended {
    /// They put a VaR too far from the original answer's.
    VarLost,
    Stopped(Stop),
    Refused(Error),
}

impl Frame {
    /// `None` if the book is beyond the spectral solver, or the time runs out.
    pub fn lay(book: &Book, query: &Query, original: &Answer, watch: Watch) -> Result<Option<Laid>, Error> {
        Self::with_search(book, query, original, watch, |search, mut frame| {
            let mut found = Found::default();
            let control = match frame.refine(search, &mut found, watch) {
                Ok(control) => control,
                Err(Ended::VarLost | Ended::Stopped(Stop::OutOfTime)) => return Ok(None),
                Err(Ended::Stopped(stop)) => return Err(stop.into()),
                Err(Ended::Refused(error)) => return Err(error),
            };
            frame.find_graininess(search)?;
            (frame.wide_batches, frame.original_cumulants) = Cumulants::of_book(search.solver, &frame);
            Ok(Some(Laid { frame, transforms: found.transforms, control }))
        })
    }

    /// Gives `work` nodes that are aimed at the book's tails, and a frame with a first grid and none of them yet.
    pub fn with_search<T>(
        book: &Book,
        query: &Query,
        original: &Answer,
        watch: Watch,
        work: impl FnOnce(&Search, Self) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let problem =
            Problem::new(book, &Query { tolerance: Some(original.plan.tolerance), ..query.clone() })?;
        let Ok(solver) = Spectral::of_book(&problem, book, None, watch, &Cpu)? else { return Ok(None) };
        let sampler = solver.sampler(solver.first_proposal.clone(), None);
        let search = Search::start(&solver, sampler, &solver.whole.obligors)?;
        let search = search.filter(|search| search.findings.readings.iter().all(|reading| !reading.is_zero));
        search.map_or(Ok(None), |search| work(&search, Self::about(&search, original)))
    }

    fn find_graininess(&mut self, search: &Search) -> Result<(), Stop> {
        let Spectral { scale, book, watch, .. } = search.solver;
        let unit_step = f64::from(u8::from(scale.has_whole_units));
        let finest =
            (FINEST_COMB * self.reach * if book.has_random_lgd() { 8.0 } else { 1.0 }).max(0.5 * unit_step);
        let comb = search.comb_down_to(finest, MOST_COMB_CELLS, &search.levels, watch.untimed())?;
        let (seen, unseen) = comb.shifts(self.grid.step);
        self.graininess = (seen + 0.5 * unseen).max(0.5 * unit_step) + self.unit.rounding;
        Ok(())
    }

    fn about(search: &Search, original: &Answer) -> Self {
        let Spectral { scale, problem, book, model, .. } = search.solver;
        let (unit, offset) = (scale.unit, scale.money(0.0));
        let place = |(measures, &tail): (&crate::measure::Measures, &f64)| {
            Tail::near(tail, unit.units(measures.value_at_risk - offset))
        };
        let original_tails = Vec::from_iter(original.measures.iter().zip(problem.tails.iter()).map(place));
        let vars = || original_tails.iter().map(|tail| tail.var);
        let (lowest, highest) =
            (vars().fold(f64::INFINITY, f64::min), vars().fold(f64::NEG_INFINITY, f64::max));
        let reach = (highest - search.bounds.lower(BODY)).max(8.0);
        let (leeway, room, step) = (LEEWAY * reach, ROOM * reach, reach / CELLS_TO_VAR);
        let demand = Demand {
            lowest: lowest - leeway,
            highest: highest + 2.0 * leeway,
            step,
            wrapped: 0.25 * scale.misplaced,
            most_exact_cells: 0,
        };
        let tight = search.bounds.window(demand, (10.0 * problem.tails.commonest()).min(1.0));
        let period = tight.period + room;
        let cells = quick_length(period / step).min(MOST_FIRST_CELLS);
        let window = Window {
            origin: tight.origin - room,
            period,
            damping: tight.damping * tight.period / period,
            cells,
            ..tight
        };

        let (count, accuracy) = (book.factor_names().len(), scale.tolerance.max(FINEST_TOLERANCE));
        let axes = model.axes.rows(0, count);
        Self {
            query: problem.query.clone(),
            original: original.clone(),
            original_tails,
            grid: Arc::new(Grid::new(window, cells)),
            levels: Vec::new(),
            batches: Vec::new(),
            wide_batches: Vec::new(),
            original_cumulants: Cumulants::default(),
            unit,
            offset,
            reach,
            leeway,
            room,
            graininess: 0.0,
            is_smooth: false,
            accuracy,
            precision: (PRECISION * (scale.tolerance / 1e-3).sqrt())
                .clamp(FINEST_PRECISION, ROUGHEST_PRECISION),
            factor_names: book.factor_names().to_vec(),
            unspanned: &book.loadings.factors.covariance - axes * axes.transpose(),
        }
    }

    /// What adds up kept transforms.
    pub fn sum_of(&self, kept: &[Vec<Transforms>]) -> impl Fn(usize, Range<usize>, &mut Transforms) + Sync {
        move |level, batches, sum| {
            batches.for_each(|batch| sum.add(&self.batches[batch].weights, &kept[level][batch]))
        }
    }

    pub fn highest_var(&self) -> f64 {
        self.original_tails.iter().map(|tail| tail.var).fold(f64::NEG_INFINITY, f64::max)
    }

    /// Adds levels and nodes where they gain most for their memory. If that leaves the density at VaR in doubt, and a grid
    /// can show it, it finds a control variate too. The kept nodes serve without that if the time ends first.
    fn refine<'a>(
        &mut self,
        search: &Search<'a>,
        found: &mut Found<'a>,
        watch: Watch,
    ) -> Result<Option<Control>, Ended> {
        let mut seen = self.grow(0, FIRST_BATCHES, search, found, watch)?;
        while let Some(level) = self.next_level(found, seen.by_grid) {
            let batches = self.levels.get(level).map_or(FIRST_FINE_BATCHES, |own| 2 * own.batches);
            seen = self.grow(level, batches, search, found, watch)?;
        }
        let (is_affordable, resolved) =
            (CONTROL_TIMES * found.spent() <= control::MOST_WORK, RESOLVED_TIMES * self.precision);
        // On few nodes the grid's error is hard to tell from noise, but a level that is noisy has detail too.
        let unresolved = found.errors()[1..].last().map_or(seen.by_grid, |&error| seen.by_grid.max(error));
        if is_affordable
            && (self.precision..NEARLY_RESOLVED).contains(&unresolved)
            && self.can_be_finer(found)
        {
            match self.grow(self.levels.len(), LAST_BATCHES, search, found, watch) {
                Ok(finer) if finer.by_grid <= resolved => seen = finer,
                Ok(_) | Err(Ended::VarLost | Ended::Stopped(Stop::OutOfTime)) => self.drop_finest(found),
                Err(ended) => return Err(ended),
            }
        }
        self.original_tails = seen.tails;
        let by_fine_levels = combined_error(&found.errors()[1..]);
        if !is_affordable || seen.by_grid > resolved || by_fine_levels <= self.precision {
            return Ok(None);
        }
        self.claim(search, found, watch)?;
        match Control::new(self, search, &seen.mixture, watch) {
            Err(Stop::OutOfTime) => Ok(None),
            control => control.map(Some).map_err(Ended::Stopped),
        }
    }

    fn claim(&self, search: &Search, found: &Found, watch: Watch) -> Result<(), Ended> {
        let (obligors, Grid { window, cells, .. }) = (search.obligors, &*self.grid);
        let tables = obligors.table_bytes() + 2 * Layout::bytes(obligors, window.period, *cells);
        watch.claim(tables + 2 * found.bytes() + FIRST_BATCHES * NODES * 8 * cells).map_err(Ended::Refused)
    }

    /// Takes a level to so many batches, and reads the result. The level after the last is a new one.
    fn grow<'a>(
        &mut self,
        level: usize,
        batches: usize,
        search: &Search<'a>,
        found: &mut Found<'a>,
        watch: Watch,
    ) -> Result<Seen, Ended> {
        let is_new = level == self.levels.len();
        if is_new && level > 0 {
            self.grid = Arc::new(Grid::new(self.grid.window, LEVEL_RATIO * self.grid.cells));
        }
        self.claim(search, found, watch)?;
        if is_new {
            self.levels.push(Level::new(self.grid.clone()));
            found.approximations.push(Approximation::new(search.obligors, self.grid.clone()));
            found.transforms.push(Vec::new());
            found.probes.push(Vec::new());
        }
        watch.pass(|| self.extend(level, batches, search, found, watch)).map_err(Ended::Stopped)?;
        let count = self.batches.len();
        let mixture = Mixer::new(&self.levels, &self.sum_of(&found.transforms)).mixture(count);
        let tails = tails::read(self, &mixture, count, &self.original_tails).ok_or(Ended::VarLost)?;
        self.is_smooth |= self.grid.cells <= MOST_COARSE_CELLS
            && tails
                .iter()
                .all(|tail| tail.grid_error() <= SMOOTH_SHARE * search.solver.scale.allowed(tail.var));
        let by_grid = tails.iter().map(Tail::grid_error).fold(0.0, f64::max) / (USUAL_CHANGE * self.reach);
        Ok(Seen { mixture, tails, by_grid })
    }

    fn drop_finest(&mut self, found: &mut Found) {
        let count = self.levels.len() - 1;
        self.levels.truncate(count);
        self.grid = self.levels[count - 1].grid.clone();
        found.approximations.truncate(count);
        found.transforms.truncate(count);
        found.probes.truncate(count);
    }

    fn can_be_finer(&self, found: &Found) -> bool {
        let (obligors, cells) = (found.approximations[0].obligors, LEVEL_RATIO * self.grid.cells);
        // A grid finer than the units would only show their comb.
        self.grid.step > 4.0 * LEVEL_RATIO as f64
            && cells <= MOST_CELLS
            && Layout::bytes(obligors, self.grid.window.period, cells) <= 8 * MOST_BYTES
    }

    /// The level to double, or the one after the last. `by_grid` is the share of a usual change that the last may miss.
    fn next_level(&self, found: &Found, by_grid: f64) -> Option<usize> {
        let (count, errors) = (self.levels.len(), found.errors());
        let costs = Vec::from_iter(found.transforms.iter().zip(&found.probes).map(|(transforms, probes)| {
            (bytes_of(transforms) as f64, probes.iter().map(|probe| probe.spent).sum::<f64>())
        }));
        tracing::debug!(cells = self.grid.cells, batches = ?Vec::from_iter(self.levels.iter().map(|level| level.batches)), ?errors, by_grid, bytes = found.bytes(), "kept");
        let mut choices = Vec::new();
        if combined_error(&errors) > self.precision {
            let worth = errors.iter().copied().fold(0.0, f64::max) / 3.0;
            for (level, &error) in errors.iter().enumerate().filter(|own| *own.1 >= worth) {
                // A level has no nodes that the one before lacks.
                let same = self.levels[..level]
                    .iter()
                    .rev()
                    .take_while(|own| own.batches == self.levels[level].batches);
                let first = level - same.count();
                choices.push((first, error, costs[first]));
            }
        }
        if by_grid > self.precision && self.can_be_finer(found) {
            let times = (LEVEL_RATIO * FIRST_FINE_BATCHES) as f64 / self.levels[count - 1].batches as f64;
            choices.push((count, by_grid, (times * costs[count - 1].0, times * costs[count - 1].1)));
        }
        let used = costs.iter().fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        let most_bytes = MOST_BYTES as f64 * (1e-3 / self.accuracy).clamp(1.0, FINER_BYTES);
        choices.retain(|(_, _, cost)| used.0 + cost.0 <= most_bytes && used.1 + cost.1 <= MOST_WORK);
        let gain = |(_, error, cost): &(usize, f64, (f64, f64))| error * error / cost.0;
        choices.iter().max_by(|a, b| gain(a).total_cmp(&gain(b))).map(|choice| choice.0)
    }

    /// Takes a level to so many batches.
    fn extend(
        &mut self,
        level: usize,
        count: usize,
        search: &Search,
        found: &mut Found,
        watch: Watch,
    ) -> Result<(), Stop> {
        let (sampler, variables) = (&search.sampler, &search.obligors.variables);
        let (approximation, done) = (&found.approximations[level], self.levels[level].batches);
        let highest = self.highest_var();
        let step = |loss: f64| approximation.grid.payoff(Shape::Step, Band::Full, loss);
        let passed = step(highest - USUAL_CHANGE * self.reach).plus(-1.0, &step(highest));
        let probes = (0..PROBES)
            .map(|probe| variables[(2 * probe + 1) * variables.len() / (2 * PROBES)].atoms.end - 1);
        let one = |at: usize| {
            watch.check()?;
            let (index, mut scratch): (_, Scratch) =
                ((done + at) as u32, sampler.idle().pop().unwrap_or_default());
            scratch.work.spent = 0.0;
            sampler.draw(index, STREAM, &mut scratch);
            sampler.forward(approximation, index, STREAM, &mut scratch);
            let (weights, transforms) = (scratch.nodes.weights, scratch.transforms.clone());
            let probe = Probe {
                masses: std::array::from_fn(|node| {
                    let own = spectra::dot(&passed.weights, &transforms.spectra[node]);
                    weights[node] * (own + passed.at_zero * transforms.zeros[node])
                }),
                chances: probes.clone().map(|atom| scratch.work.chances.atoms[atom as usize]).collect(),
                spent: scratch.work.spent,
            };
            let batch = Batch { factors: scratch.nodes.factors.clone(), weights };
            sampler.idle().push(scratch);
            watch.monitor.progress("transforms", f64::from(index + 1) / count as f64);
            // A batch that was cancelled is unfinished.
            watch.untimed().check().map(|()| (batch, transforms, probe))
        };
        for (batch, transforms, probe) in parallel::try_map(count - done, 1, one)? {
            self.batches.extend((level == 0).then_some(batch));
            found.transforms[level].push(transforms);
            found.probes[level].push(probe);
        }
        self.levels[level].batches = count;
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        let batch = size_of::<Batch>() + (self.factor_names.len() + 1) * size_of::<Row>();
        (self.batches.len() + 2 * self.wide_batches.len()) * batch
            + 200 * self.grid.cells
            + 8 * self.unspanned.len()
    }
}

fn bytes_of(batches: &[Transforms]) -> usize {
    batches.iter().map(Transforms::bytes).sum()
}

impl Found<'_> {
    fn bytes(&self) -> usize {
        self.transforms.iter().map(|level| bytes_of(level)).sum()
    }

    fn spent(&self) -> f64 {
        self.probes.iter().flatten().map(|probe| probe.spent).sum()
    }

    /// The share of a usual change by which each level's sampling may miss it.
    fn errors(&self) -> Vec<f64> {
        let mean = |probes: &[Probe]| {
            let sum = |node: usize| probes.iter().map(|probe| probe.masses[node]).sum::<f64>();
            Replicates(std::array::from_fn(|node| sum(node) / probes.len() as f64))
        };
        let mass = mean(&self.probes[0]).mean().abs().max(f64::MIN_POSITIVE);
        let added =
            |pair: &[Vec<Probe>]| mean(&pair[1]).plus(-1.0, &mean(&pair[0][..pair[1].len()])).error() / mass;
        [usual_error(&self.probes[0])].into_iter().chain(self.probes.windows(2).map(added)).collect()
    }
}

/// A small trade moves VaR by its loss times its obligor's PD at VaR. This is the median of the probes' relative errors
/// in that PD.
fn usual_error(found: &[Probe]) -> f64 {
    let sum = |of: &dyn Fn(&Probe, usize) -> f64| {
        Replicates(std::array::from_fn(|node| {
            found.iter().map(|found| found.masses[node] * of(found, node)).sum()
        }))
    };
    let density = sum(&|_, _| 1.0);
    let error = |probe: usize| {
        let joint = sum(&|found, node| found.chances[probe][node].into());
        joint.plus(-joint.mean() / density.mean(), &density).error()
            / joint.mean().abs().max(f64::MIN_POSITIVE)
    };
    let mut errors = Vec::from_iter((0..PROBES).map(error));
    errors.sort_by(f64::total_cmp);
    errors[PROBES / 2]
}
