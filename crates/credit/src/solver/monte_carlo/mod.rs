//! Monte Carlo: draws every obligor's latent variable on each path (Han, section 3.3).
//!
//! It starts from the checked book and uses none of the engine's copulas, laws or integrals, so it can check
//! them. Only importance sampling asks the engine where to look. A path depends on the seed and its number
//! alone, and batches are added in order, so the bits are the same on any number of threads.

mod contributions;
mod estimates;
mod factors;
mod obligors;
mod pools;
mod shocks;
mod tally;

use crate::backend::{Backend, Cpu, Estimate, Simulator};
use crate::measure::{Answer, CdfPoint, Measures, Plan, Quantile, Tails};
use crate::query::alternative::{Alternative, Sampling};
use lossfold_numerics::parallel;

use crate::limits;
use crate::query::{MethodChoice, Query};
use crate::solver::{Problem, Solution, Solver};
use estimates::{Estimates, Level};
use factors::Factors;
use lossfold_numerics::kernel::paths::{self, BUNDLE};
use lossfold_numerics::kernel::random::Key;
use lossfold_run::{Error, Stop, Watch};
use obligors::Obligors;
use std::ops::Range;
use tally::{Cutting, Tally};

const DEFAULT_INNER_PATHS: u32 = 10;
/// The paths before the first look at the errors.
const FIRST_LOOK: u64 = 1 << 14;
/// A pass that the time limit cuts short is lost, so it has at most so many paths and nanoseconds.
const PASS: Budget = Budget { paths: 1 << 20, nanoseconds: 1e9 };
/// The first pass cannot be cut short, so it is shorter still.
const FIRST_PASS: Budget = Budget { paths: FIRST_LOOK, nanoseconds: 1e8 };
/// The same for one call of the kernel. Its rows then stay in the cache, and cancelling is quick.
const STRIDE: Budget = Budget { paths: 1 << 10, nanoseconds: 1e6 };
/// Paths in one call of a device.
const DEVICE_STRIDE: u64 = 1 << 16;
/// With fewer independent draws of the factors, their scatter says too little.
const FEWEST_GROUPS: u64 = 30;
/// Unless told otherwise, a validation wants this many paths beyond VaR and at least this many in all, but takes no
/// more than these nanoseconds.
const VALIDATION_TAIL_PATHS: f64 = 1e3;
const VALIDATION_PATHS: f64 = 1e6;
const VALIDATION_WORK: f64 = 2e10;

/// So many paths, as far as they fit in these nanoseconds.
struct Budget {
    paths: u64,
    nanoseconds: f64,
}

/// The source of paths.
struct Paths<'a> {
    obligors: &'a Obligors,
    factors: &'a Factors,
    device: Option<Box<dyn Simulator>>,
    common_key: Key,
    own_key: Key,
    /// The paths in one call of the CPU's kernel, and in a batch, which has whole groups.
    stride: u64,
    batch: u64,
}

/// Fills up the last bundle.
fn padded(paths: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut paths: Vec<u64> = paths.collect();
    paths.resize(paths.len().next_multiple_of(BUNDLE), 0);
    paths
}

impl Paths<'_> {
    /// Each path's loss and weight.
    fn draw(&self, paths: Range<u64>, watch: Watch) -> Result<(Vec<f64>, Vec<f64>), Stop> {
        let stride = if self.device.is_some() { DEVICE_STRIDE } else { self.stride };
        let (mut losses, mut weights) = (Vec::new(), Vec::new());
        for first in paths.clone().step_by(stride as usize) {
            watch.check()?;
            let count = stride.min(paths.end - first) as usize;
            let numbers = padded(first..first + count as u64);
            let common = self.factors.draw(self.common_key, &numbers);
            let mut sums = vec![0.0; numbers.len()];
            match &self.device {
                Some(device) => device.sums(self.own_key, first, &common.values, &mut sums)?,
                None => {
                    paths::sums(&self.obligors.variables, self.own_key, &numbers, &common.values, &mut sums)
                }
            }
            losses.extend_from_slice(&sums[..count]);
            weights.extend_from_slice(&common.weights[..count]);
        }
        Ok((losses, weights))
    }

    /// About the memory of the obligors, of one pass, and of each thread's batch.
    fn bytes(&self) -> usize {
        let variables = &self.obligors.variables;
        let entries = 200 * variables.steps.len() + 8 * variables.rows.len();
        let batch = self.batch as usize * (100 + 8 * self.factors.rows());
        entries + 4 * variables.tables.len() + 48 * PASS.paths as usize + rayon::current_num_threads() * batch
    }
}

pub struct MonteCarlo<'a> {
    problem: &'a Problem<'a>,
    sampling: Sampling,
    /// Whether it checks another answer. It then draws paths of its own, and tells the monitor of no estimates.
    validating: bool,
    tolerance: f64,
    factors: Factors,
    obligors: Obligors,
    warnings: Vec<String>,
    watch: Watch<'a>,
    backend: &'a dyn Backend,
}

impl<'a> MonteCarlo<'a> {
    pub fn new(
        problem: &'a Problem<'a>,
        sampling: Sampling,
        watch: Watch<'a>,
        backend: &'a dyn Backend,
    ) -> Result<Self, Error> {
        let Problem { book, query, tails, .. } = problem;
        let inner =
            (sampling == Sampling::TwoLevel).then(|| query.inner_paths.unwrap_or(DEFAULT_INNER_PATHS));
        let (mut factors, mut warnings) =
            (Factors::new(book, inner.unwrap_or(1).into()), book.warnings.clone());
        if sampling == Sampling::Importance && !factors.lean(book, tails, watch)? {
            warnings.push("No factor moves the names, so importance sampling drew plain paths.".to_owned());
        }
        let obligors = Obligors::new(book, &factors.shocks, watch)?;
        let tolerance = Alternative::Simulation(sampling).tolerance(query, 0);
        Ok(Self {
            problem,
            sampling,
            validating: false,
            tolerance,
            factors,
            obligors,
            warnings,
            watch,
            backend,
        })
    }

    /// A plain simulation on paths that no other draws.
    pub fn second_opinion(
        problem: &'a Problem<'a>,
        watch: Watch<'a>,
        backend: &'a dyn Backend,
    ) -> Result<Self, Error> {
        Ok(Self { validating: true, ..Self::new(problem, Sampling::Plain, watch, backend)? })
    }

    /// With another tolerance than the query's own.
    pub fn aiming_at(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// About the nanoseconds that importance sampling would take to bring each ES within a tolerance, from a short
    /// trial. `None` if it cannot answer the query.
    pub fn foreseen_cost(problem: &Problem, tolerance: f64, watch: Watch) -> Result<Option<f64>, Error> {
        let method = MethodChoice::Alternative(Alternative::Simulation(Sampling::Importance));
        let query = Query { method, paths: Some(FIRST_LOOK), tolerance: None, ..problem.query.clone() };
        let Ok(trial) = Problem::new(problem.book, &query) else { return Ok(None) };
        let simulation = MonteCarlo::new(&trial, Sampling::Importance, watch.untimed(), &Cpu)?;
        let answer = simulation.solve()?.answer();
        let miss = |measures: &Measures| {
            let allowed = tolerance * measures.expected_shortfall.abs().max(answer.standard_deviation / 10.0);
            measures.expected_shortfall_error.map_or(f64::INFINITY, |error| error / allowed)
        };
        let per_path = simulation.obligors.variables.cost() + simulation.factors.cost();
        Ok(Some(per_path * FIRST_LOOK as f64 * answer.measures.iter().map(miss).fold(0.0, f64::max).powi(2)))
    }

    fn reading(&self) -> Reading<'_> {
        let (Problem { query, tails, .. }, method) = (self.problem, Alternative::Simulation(self.sampling));
        let (obligors, factors) = (&self.obligors, &self.factors);
        Reading { query, tails, obligors, factors, method, tolerance: self.tolerance }
    }
}

impl Solver for MonteCarlo<'_> {
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error> {
        let (&Self { validating, watch, backend, .. }, reading) = (self, self.reading());
        let (Reading { query, tails, obligors, factors, .. }, group) = (reading, self.factors.group);
        let (cost, rarest) = (obligors.variables.cost() + factors.cost(), tails.rarest());
        let enough = || {
            (VALIDATION_TAIL_PATHS / rarest)
                .max(VALIDATION_PATHS)
                .min(VALIDATION_WORK / cost)
                .round()
                .max(1e3) as u64
        };
        let given = query.paths.or_else(|| validating.then(enough));
        let most = given.unwrap_or(*limits::PATHS.end()).next_multiple_of(group);
        let foreseen = given.map_or(1.0 / (rarest * reading.tolerance.powi(2)), |paths| paths as f64);
        let estimate = || Estimate { nanoseconds: foreseen * cost, nodes: foreseen as usize };
        let device = backend.simulator(&obligors.variables, &estimate)?;
        let within = |Budget { paths, nanoseconds }, whole: u64| {
            ((nanoseconds / cost) as u64).clamp(1, paths).next_multiple_of(whole)
        };
        let stride = within(STRIDE, BUNDLE as u64);
        let batch = (if device.is_some() { DEVICE_STRIDE } else { stride } / group).max(1) * group;
        let pass = if device.is_some() { PASS.paths.next_multiple_of(batch) } else { within(PASS, batch) };
        let first_pass = within(FIRST_PASS, batch);
        let stream = 2 * u32::from(validating);
        let (common_key, own_key) = ([query.seed, stream], [query.seed, stream + 1]);
        let paths = Paths { obligors, factors, device, common_key, own_key, stride, batch };

        let (mut tally, step) = (reading.tally(), if validating { "validation" } else { "simulation" });
        let (mut goal, mut expected) = (FIRST_LOOK.next_multiple_of(group).min(most), foreseen);
        loop {
            watch.claim(paths.bytes() + tally.bytes())?;
            // Without the first pass there is no answer at all.
            let (watch, pass) = if tally.paths == 0 { (watch.untimed(), first_pass) } else { (watch, pass) };
            let next = tally.paths..goal.min(tally.paths + pass);
            let one = |index: u64| {
                let first = next.start + index * batch;
                let (losses, weights) = paths.draw(first..next.end.min(first + batch), watch)?;
                Ok(tally.batch(&losses, &weights))
            };
            let batches = (next.end - next.start).div_ceil(batch);
            match watch.pass(|| parallel::try_map(batches as usize, 1, |index| one(index as u64))) {
                Err(Stop::OutOfTime) => break,
                batches => batches?.into_iter().for_each(|batch| tally.add(batch)),
            }
            watch.monitor.progress(step, (tally.paths as f64 / expected).min(1.0));
            if tally.paths < goal {
                continue;
            }
            let estimates = Estimates::new(&tally, obligors, factors.heaviest());
            let (answer, _, miss) = reading.answer(&tally, &estimates);
            if tally.paths == most || (miss <= 1.0 && (given.is_none() || query.tolerance.is_some())) {
                break;
            }
            self.problem.tell(&answer);
            // Errors fall with the root of the paths.
            let needed = tally.paths as f64 * 1.1 * miss * miss;
            expected = given.map_or(needed, |paths| paths as f64);
            let wanted = if given.is_some() && query.tolerance.is_none() { f64::INFINITY } else { needed };
            goal = (wanted.clamp(1.2 * tally.paths as f64, 4.0 * tally.paths as f64) as u64)
                .next_multiple_of(group)
                .min(most);
            if let Some(floor) = reading.floor(&estimates) {
                tally.raise_floor(floor);
            }
        }
        Ok(Box::new(Simulated { solver: self, paths, tally }))
    }
}

/// The paths that were drawn.
struct Simulated<'a> {
    solver: &'a MonteCarlo<'a>,
    paths: Paths<'a>,
    tally: Tally,
}

impl Simulated<'_> {
    fn estimates(&self) -> Estimates<'_> {
        Estimates::new(&self.tally, &self.solver.obligors, self.solver.factors.heaviest())
    }
}

impl Solution for Simulated<'_> {
    fn answer(&mut self) -> Answer {
        let (reading, estimates) = (self.solver.reading(), self.estimates());
        let (mut answer, levels, miss) = reading.answer(&self.tally, &estimates);
        answer.converged = miss <= 1.0;
        answer.warnings.clone_from(&self.solver.warnings);
        if !answer.converged {
            answer.warnings.push(reading.shortfall(self.tally.paths, miss));
        }
        if reading.query.pmf {
            let (reported, deviation) = (&levels[..answer.measures.len()], estimates.moments().0.deviation);
            let narrowest = reading.windows(&estimates, reported).into_iter().fold(f64::INFINITY, f64::min);
            let width = if answer.plan.exact_grid { 1.0 } else { (0.25 * narrowest).max(1e-9 * deviation) };
            answer.pmf =
                Some(estimates.pmf(width, reported.iter().map(|level| level.cell).max().unwrap_or(0)));
            answer.plan.grid_step = reading.obligors.unit.amount(width);
        }
        answer
    }

    fn attribute(&self, answer: &mut Answer) -> Result<(), Error> {
        let (reading, estimates) = (self.solver.reading(), self.estimates());
        let levels: Vec<Level> = reading.tails.iter().map(|&tail| estimates.level(tail)).collect();
        let windows = reading.windows(&estimates, &levels[..answer.measures.len()]);
        let cell_of = |loss: f64| self.tally.cutting.cell(loss);
        let tails =
            contributions::TailEstimates { estimates: &estimates, levels: &levels, windows: &windows };
        contributions::add_to(answer, self.solver.problem, &self.paths, &cell_of, tails, self.solver.watch)
    }
}

/// What the query wants read from a tally.
#[derive(Clone, Copy)]
struct Reading<'a> {
    query: &'a Query,
    tails: &'a Tails,
    obligors: &'a Obligors,
    factors: &'a Factors,
    method: Alternative,
    tolerance: f64,
}

impl Reading<'_> {
    /// An empty one. Without the factors the deviation would be least, and that sets the finest cells.
    fn tally(&self) -> Tally {
        let Obligors { chances, variables, unit, ends, .. } = self.obligors;
        let thresholds = || chances.iter().zip(&variables.steps);
        let variance: f64 = thresholds().map(|(chance, step)| chance * (1.0 - chance) * step * step).sum();
        let least_scale = (0.1 * variance.sqrt()).max(1e-9 * (ends.1 - ends.0)).max(1e-9);
        let cutting =
            Cutting::new(unit.units(-unit.loss(0.0)).clamp(ends.0, ends.1), least_scale, self.tolerance);
        Tally::new(cutting, thresholds().map(|(chance, step)| chance * step).sum(), self.factors.group)
    }

    /// The error that the tolerance allows a figure.
    fn allowed(&self, figure: f64, deviation: f64) -> f64 {
        self.tolerance * self.obligors.unit.magnitude(figure).max(0.1 * deviation)
    }

    /// The error that the tolerance allows each of these VaRs.
    fn windows(&self, estimates: &Estimates, levels: &[Level]) -> Vec<f64> {
        let deviation = estimates.moments().0.deviation;
        levels.iter().map(|level| self.allowed(level.values[0], deviation)).collect()
    }

    /// A loss of `cdf_at` in units.
    fn place(&self, loss: f64) -> f64 {
        let unit = self.obligors.unit;
        match self.obligors.variables.marks.is_empty() {
            true => unit.units_up_to(loss),
            false => unit.units(loss - unit.loss(0.0)),
        }
    }

    fn floor(&self, estimates: &Estimates) -> Option<f64> {
        let commonest = self.tails.commonest();
        let mut lowest = self.query.cdf_at.iter().map(|&loss| self.place(loss)).fold(f64::INFINITY, f64::min);
        if self.query.contributions {
            // VaR is split over the paths within the tolerance of it, wherever it may end up.
            let Level { values: [var, ..], errors: [error, ..], .. } = estimates.level(commonest);
            lowest = lowest.min(var - error - 2.0 * self.allowed(var, estimates.moments().0.deviation));
        }
        estimates.floor(commonest, lowest).filter(|_| !self.query.pmf)
    }

    /// With the levels of all tails, and the worst error over what the tolerance allows.
    fn answer(&self, tally: &Tally, estimates: &Estimates) -> (Answer, Vec<Level>, f64) {
        let (query, unit, (moments, mean_error)) = (self.query, self.obligors.unit, estimates.moments());
        let levels: Vec<Level> = self.tails.iter().map(|&tail| estimates.level(tail)).collect();
        let tells = tally.paths / tally.group >= FEWEST_GROUPS;
        let reported = levels[..query.confidences().len()].iter();
        let figures = reported.flat_map(|level| level.values.into_iter().zip(level.errors).take(2));
        let miss = figures
            .filter(|&(_, error)| error > 0.0)
            .map(|(value, error)| error / self.allowed(value, moments.deviation))
            .fold(if tells { 0.0 } else { f64::INFINITY }, f64::max);
        let quantile = |level: &Level| {
            Quantile::from_units(
                unit,
                level.values,
                level.errors.map(|error| tells.then_some(error + unit.rounding)),
            )
        };
        let point = |&loss: &f64| {
            let (exceedance, error) = estimates.exceedance(self.place(loss));
            CdfPoint { loss, exceedance, error }
        };
        let plan = Plan {
            method: self.method.name(),
            cubature: "random",
            tolerance: self.tolerance,
            independent_factors: self.factors.dimensions(),
            exact_grid: self.obligors.variables.marks.is_empty() && estimates.are_exact(),
            paths: tally.paths,
            inner_paths: tally.group as u32,
            ..Plan::default()
        };
        let answer = Answer {
            cdf: query.cdf_at.iter().map(point).collect(),
            expected_loss_error: unit.amount(mean_error),
            ..Answer::new(self.tails, &Vec::from_iter(levels.iter().map(quantile)), moments, unit, plan)
        };
        (answer, levels, miss)
    }

    fn shortfall(&self, paths: u64, miss: f64) -> String {
        let needed = paths as f64 * miss * miss;
        if paths / self.factors.group < FEWEST_GROUPS {
            format!(
                "Fewer than {FEWEST_GROUPS} draws of the factors cannot tell the errors. Give more paths, or fewer inner ones."
            )
        } else if miss < 20.0 {
            format!(
                "The tolerance was not met after {paths} paths, and would take about {needed:.0e}. The stated errors hold at 99.7%."
            )
        } else {
            format!("The tolerance was not met after {paths} paths. The stated errors hold at 99.7%.")
        }
    }
}
