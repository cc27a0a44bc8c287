//! Refines until the tolerance is met.
//!
//! A pilot finds each VaR and aims the nodes. Then the largest error says what comes next: a finer level, or more
//! nodes on the level where they gain most for their cost.

use super::comb::Comb;
use super::grid::{Band, Grid, Shape};
use super::levels::Levels;
use super::obligors::Obligors;
use super::proposal::Proposal;
use super::reading::{Figure, Reader, Reading};
use super::residual::{Residual, Zone};
use super::sampler::{Approximation, Batches, Sampler};
use super::step::{self, MOST_CELLS, Step};
use super::window::{Bounds, Demand, Window, quick_length};
use super::{Spectral, aim, pmf};
use lossfold_numerics::kernel::batch::Row;
use lossfold_numerics::parallel;
use lossfold_run::{Error, Stop, Watch};
use std::sync::Arc;

/// The first grid has this many cells from the body of the law to the highest VaR, and a pilot's grid the second.
pub const CELLS_TO_VAR: f64 = 56.0;
const PILOT_CELLS_TO_VAR: f64 = 32.0;
/// At most this probability lies below what counts as the body of the law.
pub const BODY: f64 = 0.3;
/// A window reaches this share of the way from the body to VaR further, since VaR is not yet known well.
const ROOM: f64 = 0.2;
/// A pilot, or a search whose VaR has left its window, starts again at most so often.
const MOST_WINDOWS: usize = 8;
/// From so many cells on, a level adds so little that it starts with the second number of batches.
const LARGE_GRID: usize = 1 << 15;
const LARGE_GRID_BATCHES: u32 = 2;
/// A pilot that misses VaR by this share of the way from the body to there has aimed the nodes wrongly.
const SURPRISE: f64 = 0.3;
/// A focused search aims its nodes from so many batches.
const FOCUS_BATCHES: u32 = 128;
/// Rarer tails keep this weight in its aim.
const RARER_WEIGHT: f64 = 0.1;
/// Its first grid has so many cells from the body of the law to the lowest VaR, up to a limit in all.
const FOCUS_CELLS_TO_VAR: f64 = 20.0;
const MOST_FOCUS_CELLS: f64 = 1024.0;
/// The batches of a tail's first draws.
const FIRST_DRAWS: u32 = 256;
/// The share of the tolerance that a comb may take and not be looked for.
const UNSEEN_COMB: f64 = 0.25;
/// The first batches of a level lie between these, and should take about these nanoseconds.
const FEWEST_FIRST_BATCHES: u32 = 4;
const MOST_FIRST_BATCHES: u32 = 16;
const FIRST_WORK: f64 = 3e6;

/// Each use of the nodes has its own scramblings, so that no choice is made on the nodes that it is judged by.
const PILOT_STREAM: u32 = 1 << 9;
const AIM_STREAM: u32 = 1 << 10;
const COMB_STREAM: u32 = 1 << 11;
const LEVEL_STREAMS: u32 = 32;
const RESIDUAL_STREAMS: u32 = 1 << 13;

/// Why a search ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Met,
    OutOfTime,
    /// Neither more nodes nor a finer grid can be had, or would help.
    Stalled,
    /// Another way promises to be quicker.
    GaveWay,
}

/// Everything that is read from the levels at one time.
pub struct Findings {
    pub readings: Vec<Reading>,
    /// The error of the distribution function, if the pmf is wanted.
    pub body: Option<Figure>,
    reported: usize,
}

impl Findings {
    /// Every error that the tolerance applies to. The ends of a smoothing band count by their ES alone.
    /// With each comes the index of its tail.
    pub fn figures(&self) -> impl Iterator<Item = (Option<usize>, &Figure)> {
        let readings = || self.readings.iter().enumerate();
        let vars = readings().take(self.reported).map(|(tail, reading)| (Some(tail), &reading.var_figure));
        let shortfalls = readings().map(|(tail, reading)| (Some(tail), &reading.es_figure));
        vars.chain(shortfalls).chain(self.body.iter().map(|body| (None, body)))
    }

    pub fn miss(&self) -> f64 {
        self.figures().map(|(_, figure)| figure.miss()).fold(0.0, f64::max)
    }

    pub fn misses_a_measure(&self) -> bool {
        self.figures().any(|(tail, figure)| tail.is_some() && figure.miss() > 1.0)
    }

    /// The width of the rows of a pmf.
    pub fn bin(&self, tolerance: f64) -> f64 {
        let scales = self.readings.iter().map(|reading| reading.var_figure.allowed / tolerance);
        pmf::body_tolerance(tolerance) * scales.fold(f64::INFINITY, f64::min)
    }
}

pub struct Search<'a> {
    pub solver: &'a Spectral<'a>,
    pub sampler: Sampler<'a>,
    /// The book itself, arranged for the sampler, and any quicker one that stands in for it on the first level.
    pub obligors: &'a Obligors,
    stand_in: Option<&'a Obligors>,
    pub bounds: Bounds,
    pub levels: Levels<'a>,
    comb: Option<Comb>,
    /// By tail. Their nodes cover every factor, so with sectors they have a sampler of their own.
    pub residuals: Vec<Option<Residual>>,
    aimed: Option<Sampler<'a>>,
    /// Where the nodes cover the body of the law too, how they were aimed before that.
    at_tail: Option<Proposal>,
    /// The windows and the zones that have been laid, each of which has new nodes.
    windows: usize,
    zones: u32,
    /// The tail that the nodes are mostly aimed at, if any.
    focus: Option<usize>,
    /// The estimated nanoseconds of levels and draws that were given up.
    discarded: f64,
    pub findings: Findings,
}

impl<'a> Search<'a> {
    /// Gets as far as a first answer, which the time limit does not stop. `None` if no window holds VaR.
    pub fn start(
        solver: &'a Spectral<'a>,
        sampler: Sampler<'a>,
        obligors: &'a Obligors,
    ) -> Result<Option<Self>, Error> {
        let [clusters, fixed_lgds] = [&solver.clusters, &solver.fixed_lgds]
            .map(|own| own.as_ref().filter(|_| sampler.sectors.is_none()));
        let (aimed, model) = (&solver.first_proposal, &solver.model);
        let mut sweep = aimed.sweep(model, sampler.seed);
        if let Some(sectors) = sampler.sectors {
            sweep.extend(sectors.sweep(&sampler.proposal.design_point(model)));
        }
        let bounds = Bounds::new(clusters.unwrap_or(obligors), &sweep, solver.rough_reach, solver.scale.ends);
        let findings =
            Findings { readings: Vec::new(), body: None, reported: solver.problem.query.confidences().len() };
        let mut search = Self {
            solver,
            residuals: Vec::new(),
            windows: 0,
            zones: 0,
            focus: None,
            discarded: 0.0,
            aimed: sampler.sectors.map(|_| solver.sampler(aimed.for_pilot(), None)),
            at_tail: None,
            sampler,
            obligors,
            stand_in: fixed_lgds.or(clusters),
            bounds,
            levels: Levels::new(0),
            comb: None,
            findings,
        };
        let watch = solver.watch.untimed();
        let Some(readings) = search.pilot(watch)? else { return Ok(None) };
        search.findings.readings = readings;
        if search.sampler.sectors.is_some() {
            search.cover_body();
        }
        Ok(search.open(search.sampler.sectors.is_none())?.then_some(search))
    }

    /// The sampler whose nodes leave no factor to a sector's rule.
    pub fn in_every_factor(&self) -> &Sampler<'a> {
        self.aimed.as_ref().unwrap_or(&self.sampler)
    }

    /// The sampler that spends no nodes on the body of the law.
    pub fn at_tail(&self) -> Sampler<'a> {
        self.solver
            .sampler(self.at_tail.as_ref().unwrap_or(&self.sampler.proposal).clone(), self.sampler.sectors)
    }

    pub fn can_focus(&self) -> bool {
        self.focus.is_none() && self.sampler.sectors.is_none() && !self.solver.problem.needs_body()
    }

    fn cheapest(&self) -> &'a Obligors {
        self.stand_in.unwrap_or(self.obligors)
    }

    fn first_batches(&self, Approximation { obligors, grid, layouts, .. }: &Approximation) -> u32 {
        let inner = self.sampler.sectors.map_or(1, |_| super::sectors::INNER_NODES);
        let random: f64 = layouts.iter().filter_map(|layout| layout.random_cost).sum();
        let cost =
            inner as f64 * ((30 * obligors.losses.len() + 60 * grid.cells * layouts.len()) as f64 + random);
        let least = if self.sampler.sectors.is_some_and(|sectors| sectors.common_dimensions() == 0) {
            1
        } else {
            FEWEST_FIRST_BATCHES
        };
        1 << ((FIRST_WORK / cost) as u32).clamp(least, MOST_FIRST_BATCHES).ilog2()
    }

    fn read(&self, levels: &Levels) -> Option<Vec<Reading>> {
        let reader = Reader::new(levels, &self.solver.scale, None);
        self.solver.problem.tails.iter().map(|&tail| reader.read(tail)).collect()
    }

    /// Finds each VaR roughly, on windows that close in on the highest.
    fn pilot(&mut self, watch: Watch) -> Result<Option<Vec<Reading>>, Error> {
        let (problem, obligors, body) = (self.solver.problem, self.cheapest(), self.bounds.lower(BODY));
        let mut highest =
            self.bounds.upper(problem.tails.rarest()).max(body + 1.0) + ROOM * self.solver.rough_reach;
        let mut found = None;
        for _ in 0..MOST_WINDOWS {
            let step = (highest - body) / PILOT_CELLS_TO_VAR;
            let demand = Demand {
                lowest: body,
                highest,
                step,
                wrapped: 1e-3 * problem.tails.rarest(),
                most_exact_cells: 0,
            };
            let window = self.bounds.window(demand, 1.0);
            let (grid, mut levels) = (Arc::new(Grid::new(window, window.cells)), Levels::new(PILOT_STREAM));
            levels.claim(obligors, &grid, watch)?;
            let approximation = Approximation::new(obligors, grid.clone());
            let batches = self.first_batches(&approximation).min(8);
            levels.push(&self.sampler, approximation, batches, watch)?;
            let Some(readings) = self.read(&levels) else {
                highest += 2.0 * (highest - body);
                continue;
            };
            let nearer = body + 1.5 * (top_of(&readings) - body) + 4.0 * grid.step;
            let is_settled = readings.iter().all(|reading| reading.is_zero) || grid.step > step;
            tracing::debug!(?window, var = readings[0].var, "pilot");
            found = Some(readings);
            if is_settled || nearer - body > 0.4 * (highest - body) {
                break;
            }
            highest = nearer;
        }
        Ok(found)
    }

    fn window(&self) -> Window {
        let (Spectral { problem, scale, .. }, readings) = (self.solver, &self.findings.readings);
        let (body, lowest) = (
            self.bounds.lower(BODY),
            readings.iter().map(|reading| reading.var).fold(f64::INFINITY, f64::min),
        );
        let shortfall = readings.iter().map(|reading| reading.es - reading.var).fold(0.0, f64::max);
        let reach = (top_of(readings) - body)
            .max(if readings.iter().all(|reading| reading.is_zero) { shortfall } else { 0.0 })
            .max(8.0);
        let (highest, wrapped) = (top_of(readings) + ROOM * reach, 0.25 * scale.misplaced);
        let most_exact_cells = if scale.has_whole_units { MOST_CELLS } else { 0 };
        let demand = Demand { lowest, highest, step: reach / CELLS_TO_VAR, wrapped, most_exact_cells };
        if !problem.needs_body() {
            return self.bounds.window(demand, problem.tails.commonest());
        }
        // Every loss is read, and the ringing at the top must stay clear of the last.
        let highest = highest.max(self.bounds.upper(wrapped) + 0.5 * reach);
        self.bounds.window(Demand { lowest: self.bounds.lower(wrapped), highest, ..demand }, 1.0)
    }

    /// Starts the levels afresh on a window about the last readings, and first aims the nodes if it is to. False if VaR
    /// eludes it.
    fn open(&mut self, mut is_to_aim: bool) -> Result<bool, Error> {
        let (cheapest, watch) = (self.cheapest(), self.solver.watch.untimed());
        let mut may_aim_again = self.windows == 0 && self.sampler.sectors.is_none();
        while self.windows < MOST_WINDOWS {
            let window = self.window();
            let grid = Arc::new(Grid::new(window, self.first_cells(window)));
            let mut levels = Levels::new(LEVEL_STREAMS * self.windows as u32);
            levels.claim(self.obligors, &grid, watch)?;
            let first = Approximation::new(cheapest, grid.clone());
            let batches = self.first_batches(&first);
            if std::mem::take(&mut is_to_aim) {
                self.aim(&first, batches, watch)?;
            }
            levels.push_in_full(&self.sampler, first, batches, watch)?;
            if self.stand_in.is_some() {
                let own = Approximation::new(self.obligors, grid);
                let batches = self.first_batches(&own).min(8);
                levels.push_in_full(&self.sampler, own, batches, watch)?;
            }
            self.windows += 1;
            let (comb, residuals) =
                (self.comb(&levels, watch)?, self.findings.readings.iter().map(|_| None).collect::<Vec<_>>());
            let Some(findings) = self.find(&levels, comb.as_ref(), &residuals) else {
                self.widen(window);
                continue;
            };
            let reach = CELLS_TO_VAR * window.period / window.cells as f64;
            let mut pairs = findings.readings.iter().zip(&self.findings.readings);
            let moved = pairs.any(|(now, before)| (now.var - before.var).abs() > SURPRISE * reach);
            self.discarded = self.spent();
            (self.levels, self.comb, self.residuals, self.findings) = (levels, comb, residuals, findings);
            if !moved || !std::mem::take(&mut may_aim_again) {
                return Ok(true);
            }
            (self.sampler.proposal, is_to_aim) = (self.solver.first_proposal.clone(), true);
        }
        Ok(false)
    }

    /// A VaR that is only a few cells from the body of the law gets the body's noise, so a focused search starts finer.
    fn first_cells(&self, window: Window) -> usize {
        let lowest = self.findings.readings.iter().map(|reading| reading.var).fold(f64::INFINITY, f64::min);
        let wanted = FOCUS_CELLS_TO_VAR * window.period / (lowest - self.bounds.lower(BODY)).max(1.0);
        let cells = quick_length(wanted.min(MOST_FOCUS_CELLS)).max(window.cells);
        self.focus
            .map_or(window.cells, |_| window.exact_cells.filter(|&exact| exact <= 2 * cells).unwrap_or(cells))
    }

    fn aim(&mut self, first: &Approximation, batches: u32, watch: Watch) -> Result<(), Stop> {
        let (batches, stream) =
            self.focus.map_or((batches.max(8), AIM_STREAM), |_| (FOCUS_BATCHES, AIM_STREAM + 1));
        let tails = &self.solver.problem.tails;
        let weight = |tail: usize| {
            if self.focus.is_none_or(|focus| tails[tail] >= tails[focus]) { 1.0 } else { RARER_WEIGHT }
        };
        let readings = Vec::from_iter(
            self.findings.readings.iter().enumerate().map(|(tail, reading)| (weight(tail), reading)),
        );
        let nodes = Batches::new(0..batches, stream, FIRST_WORK / 8.0, 0.0);
        let pilot = self.solver.sampler(self.sampler.proposal.for_pilot(), None);
        self.sampler.proposal = aim::refit(&pilot, first, &readings, &nodes, watch)?;
        tracing::debug!(main = ?self.sampler.proposal.main, others = self.sampler.proposal.others.len(), "aimed");
        self.cover_body();
        Ok(())
    }

    fn cover_body(&mut self) {
        if self.solver.problem.needs_body() {
            let whole = self.sampler.proposal.for_whole_law();
            self.at_tail = Some(std::mem::replace(&mut self.sampler.proposal, whole));
        }
    }

    /// Moves the readings that the next window is laid about beyond this one.
    fn widen(&mut self, window: Window) {
        let beyond = window.top() + (window.top() - self.bounds.lower(BODY)).max(self.solver.rough_reach);
        for reading in &mut self.findings.readings {
            (reading.span.1, reading.es, reading.is_zero) = (beyond, beyond, false);
        }
    }

    fn comb(&self, levels: &Levels, watch: Watch) -> Result<Option<Comb>, Stop> {
        let grid = &levels.all[0].approximation.grid;
        let allowed = self.findings.readings.iter().filter(|reading| !reading.is_zero);
        let finest =
            allowed.map(|reading| UNSEEN_COMB * reading.var_figure.allowed).fold(grid.step, f64::min);
        (!grid.is_exact()).then(|| self.comb_down_to(finest, MOST_CELLS, levels, watch)).transpose()
    }

    /// Looks for combs that could move a VaR by `finest` or more.
    pub fn comb_down_to(
        &self,
        finest: f64,
        most_cells: usize,
        levels: &Levels,
        watch: Watch,
    ) -> Result<Comb, Stop> {
        let (first, readings) = (&levels.all[0].approximation, &self.findings.readings);
        // The commonest tail has the fewest defaults.
        let reading =
            readings.iter().max_by(|a, b| a.tail.total_cmp(&b.tail)).expect("there is a confidence");
        let step = first.grid.payoff(Shape::Step, Band::Full, reading.step_at);
        let sampler = self.in_every_factor();
        let sample = |index: u32| {
            let mut scratch = sampler.idle().pop().unwrap_or_default();
            sampler.draw(index, COMB_STREAM, &mut scratch);
            let mut weights = Row::splat(1.0);
            if self.sampler.sectors.is_none() {
                sampler.forward(first, index, COMB_STREAM, &mut scratch);
                let term = super::levels::Term {
                    level: 0,
                    grid: &first.grid,
                    factor: 1.0,
                    transforms: &scratch.transforms,
                    weights: &[1.0; 16],
                };
                let tails = term.expect(&step).0;
                weights = Row::from_fn(|node| {
                    (scratch.nodes.weights[node] * tails[node].clamp(0.0, 1.0) / reading.tail + 1e-6) as f32
                });
            }
            self.obligors.set_chances(
                0..self.obligors.variables.len(),
                &scratch.nodes.factors,
                &mut scratch.work.chances,
            );
            (scratch, weights)
        };
        watch.check()?;
        let samples: [_; 2] = parallel::join(|| sample(0), || sample(1)).into();
        let chances = samples.each_ref().map(|(scratch, weights)| (&scratch.work.chances, *weights));
        let comb = Comb::new(self.obligors, &chances, CELLS_TO_VAR * first.grid.step, finest, most_cells);
        sampler.idle().extend(samples.map(|sample| sample.0));
        Ok(comb)
    }

    fn find(&self, levels: &Levels, comb: Option<&Comb>, residuals: &[Option<Residual>]) -> Option<Findings> {
        let (problem, reader) = (self.solver.problem, Reader::new(levels, &self.solver.scale, comb));
        let read = |(&tail, residual): (&f64, &Option<Residual>)| {
            let (smoothed, grid) = (reader.read(tail)?, &levels.finest().grid);
            let near = |residual: &Residual| {
                Reader::near(levels, reader.scale, residual.on(grid), smoothed.span).read(tail)
            };
            Some(residual.as_ref().and_then(near).unwrap_or(smoothed))
        };
        let readings = problem.tails.iter().zip(residuals).map(read).collect::<Option<_>>()?;
        let mut findings = Findings { readings, body: None, reported: self.findings.reported };
        findings.body =
            problem.needs_body().then(|| pmf::body_figure(&reader, findings.bin(self.solver.tolerance())));
        Some(findings)
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader::new(&self.levels, &self.solver.scale, self.comb.as_ref())
    }

    /// The estimated nanoseconds so far.
    pub fn spent(&self) -> f64 {
        self.discarded
            + self.levels.spent()
            + self.residuals.iter().flatten().map(Residual::spent).sum::<f64>()
    }

    /// Those of each part of a figure's sampling error.
    pub fn spent_on(&self, tail: Option<usize>) -> impl Iterator<Item = f64> {
        let residual = tail.and_then(|tail| self.residuals[tail].as_ref());
        self.levels.all.iter().map(|level| level.sums.spent).chain(residual.map(Residual::spent))
    }

    /// About the nanoseconds in all that a figure would take to meet the tolerance, if errors fall as in plain sampling.
    pub fn projected_cost_of(&self, tail: usize, figure: &Figure, scale: f64) -> f64 {
        // Each level's nodes are in proportion to its error over the root of its cost.
        let parts = figure.by_level.iter().zip(self.spent_on(Some(tail)));
        (parts.map(|(error, spent)| error * spent.sqrt()).sum::<f64>() / scale).powi(2)
    }

    /// That of the dearest ES.
    pub fn projected_cost(&self) -> f64 {
        let figures = self.findings.readings.iter().map(|reading| &reading.es_figure).enumerate();
        figures.map(|(tail, figure)| self.projected_cost_of(tail, figure, figure.allowed)).fold(0.0, f64::max)
    }

    /// `gives_way` is asked after each pass whether to leave the rest to another.
    pub fn refine(
        &mut self,
        mut gives_way: impl FnMut(&Self) -> Result<bool, Error>,
    ) -> Result<Outcome, Error> {
        let mut best = f64::INFINITY;
        loop {
            let (miss, grid) = (self.findings.miss(), self.levels.finest().grid.clone());
            tracing::debug!(cells = grid.cells, batches = ?Vec::from_iter(self.levels.all.iter().map(|level| level.batches)), draws = ?Vec::from_iter(self.residuals.iter().flatten().map(|residual| residual.batches)), miss, spent = self.spent(), "pass");
            if miss < best && (miss > 1.0 || self.solver.problem.query.needs_attribution()) {
                self.solver.problem.tell(&self.solver.answer_of(self, self.solver.rough_moments));
                best = miss;
            }
            if miss <= 1.0 {
                return Ok(Outcome::Met);
            }
            // A new start says little about the work to come until it has caught up.
            let is_telling = self.levels.spent() >= self.discarded && self.levels.all[0].batches >= 32;
            if is_telling && gives_way(self)? {
                return Ok(Outcome::GaveWay);
            }
            let Some(step) = step::next(self) else { return Ok(Outcome::Stalled) };
            let focuses = matches!(step, Step::Focus(_));
            match self.take(step)? {
                Err(Stop::OutOfTime) => return Ok(Outcome::OutOfTime),
                pass => pass?,
            }
            let known = self.findings.readings.clone();
            if !focuses {
                if let Some(findings) = self.find(&self.levels, self.comb.as_ref(), &self.residuals) {
                    self.findings = findings;
                    continue;
                }
                self.widen(grid.window);
            }
            if !self.open(focuses)? {
                self.findings.readings = known;
                return Ok(Outcome::Stalled);
            }
        }
    }

    /// One pass. The inner error says why it was stopped.
    fn take(&mut self, step: Step) -> Result<Result<(), Stop>, Error> {
        let (watch, sampler) = (self.solver.watch, self.aimed.as_ref().unwrap_or(&self.sampler));
        Ok(match step {
            Step::Finer(cells) => {
                let grid = Arc::new(Grid::new(self.levels.finest().grid.window, cells));
                self.levels.claim(self.obligors, &grid, watch)?;
                watch.pass(|| {
                    let finer = Approximation::new(self.obligors, grid);
                    let batches = self.first_batches(&finer).min(if cells < LARGE_GRID {
                        8
                    } else {
                        LARGE_GRID_BATCHES
                    });
                    self.levels.push_in_full(&self.sampler, finer, batches, watch)
                })
            }
            Step::More(goals) => watch.pass(|| self.levels.extend(&self.sampler, &goals, watch)),
            Step::Draw(tail, zone) => {
                watch.claim(self.bytes_with(zone))?;
                self.zones += 1;
                let mut residual = Residual::new(zone, sampler, self.obligors, RESIDUAL_STREAMS + self.zones);
                watch.pass(|| residual.extend(sampler, self.obligors, FIRST_DRAWS, watch)).map(|()| {
                    self.discarded += self.residuals[tail].replace(residual).map_or(0.0, |old| old.spent());
                })
            }
            Step::DrawMore(tail, batches) => {
                let residual = self.residuals[tail].as_mut().expect("it has draws");
                watch.pass(|| residual.extend(sampler, self.obligors, batches, watch))
            }
            Step::Focus(tail) => watch.pass(|| Ok(())).map(|()| self.focus = Some(tail)),
        })
    }

    fn bytes_with(&self, zone: Zone) -> usize {
        let held: usize = self.residuals.iter().flatten().map(|residual| residual.zone.bytes()).sum();
        let period = self.levels.finest().grid.window.period;
        self.levels.bytes_with(self.obligors, period, 0)
            + held
            + zone.bytes() * (2 + 7 * rayon::current_num_threads())
    }
}

/// About the highest that any VaR can be.
fn top_of(readings: &[Reading]) -> f64 {
    let top = |reading: &Reading| {
        reading.span.1.min(reading.es.max(reading.var) + 4.0 * (reading.es - reading.var)).max(reading.var)
    };
    readings.iter().map(top).fold(f64::NEG_INFINITY, f64::max)
}
