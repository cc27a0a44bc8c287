//! Chooses the grid and the nodes that changes are read on, and finds the book's transform at each.

use super::moments::Cumulants;
use super::tails::{self, Tail};
use crate::backend::Cpu;
use crate::book::Book;
use crate::book::names::Unit;
use crate::measure::Answer;
use crate::query::Query;
use crate::solver::Problem;
use crate::solver::spectral::grid::{Band, Grid, Payoff, Shape};
use crate::solver::spectral::layout::Layout;
use crate::solver::spectral::levels::Replicates;
use crate::solver::spectral::sampler::{Approximation, Scratch};
use crate::solver::spectral::search::{BODY, CELLS_TO_VAR, Search};
use crate::solver::spectral::transform::Transforms;
use crate::solver::spectral::window::{Demand, Window, quick_length};
use crate::solver::spectral::{FINEST_TOLERANCE, Spectral};
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::spectra::{self, Block};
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
/// The grid is made finer until it moves no VaR by more than this share of what the tolerance allows, up to the
/// second's cells.
const GRID: (f64, usize) = (0.03, 4096);
/// At a tolerance of 1e-3, nodes are added until the effect of a usual obligor is known to the first share of itself.
/// That goes with the root of the tolerance, between the other two.
const PRECISION: (f64, f64, f64) = (0.02, 0.003, 0.05);
/// So many obligors stand for the usual one.
const PROBES: usize = 15;
const FIRST_BATCHES: usize = 32;
/// No more nodes are added past these bytes, or these estimated nanoseconds.
const MOST: (usize, f64) = (32 << 20, 4e9);
/// Combs are looked for down to this share of the way to VaR, on at most so many cells.
const COMBS: (f64, usize) = (2e-6, 1 << 21);
const STREAM: u32 = 1 << 14;

pub struct Batch {
    pub factors: Factors,
    pub weights: [f64; NODES],
}

/// All that stays the same as the book changes. Losses are in its units, from the loss at which every variable is zero.
pub struct Frame {
    pub query: Query,
    pub original: Answer,
    pub original_tails: Vec<Tail>,
    pub grid: Arc<Grid>,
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
    /// Whether the grid shows all of the law near each VaR.
    pub is_smooth: bool,
    /// What the series and the tables were made for, and the share of a change that sampling may miss it by.
    pub accuracy: f64,
    pub precision: f64,
    pub factor_names: Vec<String>,
    /// The part of the factors' covariance that the nodes leave out, since the book does not load on it.
    pub unspanned: Matrix,
}

/// A batch with its transforms.
struct Found {
    batch: Batch,
    transforms: Transforms,
    /// Each node's weighted density at the highest VaR, and each probe's chance of its worst outcome.
    densities: [f64; NODES],
    chances: Vec<Row>,
    spent: f64,
}

impl Frame {
    /// `None` if the book is beyond the spectral solver, or the time runs out.
    pub fn lay(
        book: &Book,
        query: &Query,
        original: &Answer,
        watch: Watch,
    ) -> Result<Option<(Self, Vec<Transforms>, Cumulants)>, Error> {
        Self::with_search(book, query, original, watch, |search, mut frame| {
            let found = match frame.refine(search, watch)? {
                Err(Stop::OutOfTime) => None,
                found => found?,
            };
            let Some(found) = found else { return Ok(None) };
            frame.find_graininess(search)?;
            let transforms;
            (frame.batches, transforms) =
                found.into_iter().map(|found| (found.batch, found.transforms)).unzip();
            (frame.wide_batches, frame.original_cumulants) = Cumulants::of_book(search.solver, &frame);
            let cumulants = frame.original_cumulants.clone();
            Ok(Some((frame, transforms, cumulants)))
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
        let search = Search::start(&solver, sampler, &solver.whole.obligors, solver.clusters.as_ref())?;
        let search = search.filter(|search| search.findings.readings.iter().all(|reading| !reading.is_zero));
        search.map_or(Ok(None), |search| work(&search, Self::about(&search, original)))
    }

    fn find_graininess(&mut self, search: &Search) -> Result<(), Stop> {
        let Spectral { scale, book, watch, .. } = search.solver;
        let unit_step = f64::from(u8::from(scale.has_whole_units));
        let finest =
            (COMBS.0 * self.reach * if book.has_random_lgd() { 8.0 } else { 1.0 }).max(0.5 * unit_step);
        let comb = search.comb_down_to(finest, COMBS.1, &search.levels, watch.untimed())?;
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
        let original_tails = Vec::from_iter(original.measures.iter().zip(&problem.tails).map(place));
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
        let tight = search.bounds.window(demand, (10.0 * problem.commonest_tail()).min(1.0));
        let period = tight.period + room;
        let cells = quick_length(period / step).min(GRID.1);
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
            precision: (PRECISION.0 * (scale.tolerance / 1e-3).sqrt()).clamp(PRECISION.1, PRECISION.2),
            factor_names: book.factor_names().to_vec(),
            unspanned: &book.loadings.factors.covariance - axes * axes.transpose(),
        }
    }

    /// Makes the grid finer, and then the nodes more. The inner error says why a pass was stopped.
    fn refine(&mut self, search: &Search, watch: Watch) -> Result<Result<Option<Vec<Found>>, Stop>, Error> {
        let (obligors, scale) = (search.obligors, &search.solver.scale);
        let (mut approximation, mut found) = (Approximation::new(obligors, self.grid.clone()), Vec::new());
        loop {
            let (done, Window { period, .. }, cells) = (found.len(), self.grid.window, self.grid.cells);
            let (count, batch_bytes) =
                ((2 * done).max(FIRST_BATCHES), NODES * self.grid.blocks() * size_of::<Block>());
            watch.claim(
                obligors.table_bytes() + Layout::bytes(obligors, period, cells) + count * batch_bytes,
            )?;
            match watch.pass(|| self.find(search, &approximation, done..count, watch)) {
                Ok(more) => found.extend(more),
                Err(stop) => return Ok(Err(stop)),
            }
            let mut sum = Transforms::default();
            found.iter().for_each(|found| sum.add(&found.batch.weights, &found.transforms));
            let weights = tails::total_weights(found.iter().map(|found| &found.batch));
            let Some(tails) = tails::read_with(self, &sum, (count, weights), &self.original_tails) else {
                return Ok(Ok(None));
            };
            self.is_smooth = tails.iter().all(|tail| tail.grid_error() <= GRID.0 * scale.allowed(tail.var));
            let fits = |cells: usize| cells <= GRID.1 && Layout::bytes(obligors, period, cells) <= 8 * MOST.0;
            // A grid finer than the units would only show their comb.
            if done == 0 && !self.is_smooth && self.grid.step > 8.0 && fits(2 * cells) {
                self.grid = Arc::new(Grid::new(self.grid.window, 2 * cells));
                (approximation, found) = (Approximation::new(obligors, self.grid.clone()), Vec::new());
                continue;
            }
            let blocks: usize = found.iter().flat_map(|found| &found.transforms.spectra).map(Vec::len).sum();
            let (error, spent) = (usual_error(&found), found.iter().map(|found| found.spent).sum::<f64>());
            tracing::debug!(cells, batches = count, blocks, error, spent, smooth = self.is_smooth, "kept");
            if error <= self.precision || 2 * blocks * size_of::<Block>() > MOST.0 || 2.0 * spent > MOST.1 {
                self.original_tails = tails;
                return Ok(Ok(Some(found)));
            }
        }
    }

    fn find(
        &self,
        search: &Search,
        approximation: &Approximation,
        indices: Range<usize>,
        watch: Watch,
    ) -> Result<Vec<Found>, Stop> {
        let (sampler, variables) = (&search.sampler, &search.obligors.variables);
        let highest = self.original_tails.iter().map(|tail| tail.var).fold(f64::NEG_INFINITY, f64::max);
        let density: Payoff = self.grid.payoff(Shape::Density, Band::Full, highest);
        let probes = (0..PROBES)
            .map(|probe| variables[(2 * probe + 1) * variables.len() / (2 * PROBES)].atoms.end - 1);
        let idle = || sampler.idle.lock().expect("nothing panics under this lock");
        let one = |at: usize| {
            watch.check()?;
            let (index, mut scratch): (_, Scratch) =
                ((indices.start + at) as u32, idle().pop().unwrap_or_default());
            scratch.work.spent = 0.0;
            sampler.draw(index, STREAM, &mut scratch);
            sampler.forward(approximation, index, STREAM, &mut scratch);
            let (weights, transforms) = (scratch.nodes.weights, scratch.transforms.clone());
            let found = Found {
                batch: Batch { factors: scratch.nodes.factors.clone(), weights },
                densities: std::array::from_fn(|node| {
                    let own = spectra::dot(&density.weights, &transforms.spectra[node]);
                    weights[node] * (own + density.at_zero * transforms.zeros[node])
                }),
                transforms,
                chances: probes.clone().map(|atom| scratch.work.chances.atoms[atom as usize]).collect(),
                spent: scratch.work.spent,
            };
            idle().push(scratch);
            watch.monitor.progress("transforms", f64::from(index + 1) / indices.end as f64);
            // A batch that was cancelled is unfinished.
            watch.untimed().check().map(|()| found)
        };
        parallel::try_map(indices.len(), 1, one)
    }

    pub fn bytes(&self) -> usize {
        let batch = size_of::<Batch>() + (self.factor_names.len() + 1) * size_of::<Row>();
        (self.batches.len() + 2 * self.wide_batches.len()) * batch
            + 200 * self.grid.cells
            + 8 * self.unspanned.len()
    }
}

/// A small trade moves VaR by its loss times its obligor's PD at VaR. This is the median of the probes' relative errors
/// in that PD.
fn usual_error(found: &[Found]) -> f64 {
    let sum = |of: &dyn Fn(&Found, usize) -> f64| {
        Replicates(std::array::from_fn(|node| {
            found.iter().map(|found| found.densities[node] * of(found, node)).sum()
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
