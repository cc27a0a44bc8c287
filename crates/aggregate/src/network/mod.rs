//! A network of discretised variables, and the laws that follow from it.

mod adapt;
mod formula;
mod grid;
pub mod plan;
mod propagate;
mod regions;
mod tables;
mod target;

pub use grid::Aim;
pub use target::Found;

use crate::error::{Fault, Quoted};
use crate::graph::Op;
use crate::law::{Memory, Way};
use crate::limits;
use formula::{Formula, Kind};
use grid::{Atoms, Grid, PASSES};
use lossfold_run::Monitor;
use plan::{NOMINAL, Plan, Variable};
use propagate::{Beliefs, Factor};
use regions::Regions;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tables::{Doubts, Rows};

/// The sums that one table keeps for other rows.
const KEPT_SUMS: usize = 1024;
/// The laws from which a variable's first grid is made.
const SAMPLED: usize = 48;
/// Observations are too unlikely if more than this share of their probability may be rounding noise.
const MOST_NOISE: f64 = 1e-3;

#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub way: Way,
    pub level: u32,
    pub aim: Aim,
    /// The names of the model's nodes.
    pub nodes: &'a [String],
    pub memory: &'a Arc<Memory>,
    pub monitor: &'a dyn Monitor,
    pub started: Instant,
    pub time_limit: Duration,
}

impl Setting<'_> {
    /// The coarsest level always ends, since there is no answer before it.
    pub fn poll(&self) -> Result<(), Fault> {
        if self.monitor.cancelled() {
            return Err(Fault::Cancelled);
        }
        let is_late =
            self.level > 0 && self.started.elapsed().saturating_sub(self.monitor.held()) > self.time_limit;
        if is_late { Err(Fault::OutOfTime) } else { Ok(()) }
    }

    /// For work that computes lattices as it reads a law, and cannot poll.
    pub fn timed(&self, work: impl FnOnce()) -> Result<(), Fault> {
        if self.level == 0 {
            work();
            return Ok(());
        }
        self.memory.deadline.run(self.started + self.monitor.held() + self.time_limit, work)
    }

    /// Puts a node's name to a fault of its formula.
    pub fn blame(&self, node: usize, fault: Fault) -> Fault {
        match fault {
            Fault::Invalid(problem) => Fault::Model(format!("node {}: {problem}", Quoted(&self.nodes[node]))),
            other => other,
        }
    }
}

/// How observed values count in a pass.
#[derive(Clone, Copy, PartialEq)]
enum Sight {
    Blind,
    /// As ranges of this relative width, which lead a grid to a likelihood that is narrower than its cells.
    Blurred(f64),
    Sharp,
}

struct Tables {
    factors: Vec<Factor>,
    doubts: Vec<Doubts>,
    approximate: bool,
}

/// What a pass over a network takes.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    rows: f64,
    entries: f64,
    combinations: f64,
    lattices: f64,
    /// The combinations of the largest cluster or table.
    largest: f64,
}

pub struct Network {
    pub plan: Plan,
    /// What the table of each variable ranges over.
    scopes: Vec<Vec<usize>>,
    regions: Regions,
    /// At the coarsest level: those of the variables, and that of a target which is none.
    grids: Vec<Grid>,
    target_grid: Option<Grid>,
    cells: usize,
    /// That of the coarsest level; see [`Level::noise`].
    noise: f64,
}

/// What one level gives.
pub struct Level {
    pub found: Vec<Found>,
    /// Whether a finer level would give another answer.
    pub approximate: bool,
    /// Whether anything went through intervals.
    pub in_cells: bool,
    /// Whether the messages settled.
    pub settled: bool,
    /// The share of the observations' probability that may be rounding noise.
    pub noise: f64,
}

impl Network {
    pub fn new(plan: Plan, loopy: bool) -> Self {
        let scope = |(at, variable): (usize, &Variable)| {
            Vec::from_iter(
                variable
                    .formula
                    .parents
                    .iter()
                    .copied()
                    .chain(variable.range().point().is_none().then_some(at)),
            )
        };
        let scopes: Vec<Vec<usize>> = plan.variables.iter().enumerate().map(scope).collect();
        let regions = if loopy && !scopes.is_empty() {
            Regions::triplets(
                &scopes,
                &Vec::from_iter(plan.variables.iter().map(|variable| &variable.formula.parents[..])),
            )
        } else {
            let kept = plan
                .targets
                .iter()
                .find(|target| target.as_line().is_none())
                .map_or(&[][..], |target| &target.parents);
            Regions::junction_tree(
                &scopes,
                kept,
                &Vec::from_iter(plan.variables.iter().map(Variable::nominal)),
            )
        };
        let mut network =
            Self { plan, scopes, regions, grids: Vec::new(), target_grid: None, cells: 0, noise: 0.0 };
        network.cells = match network.nominal_load().largest.log(NOMINAL) {
            ..2.9 => 24,
            ..3.9 => 16,
            _ => 8,
        };
        network
    }

    pub fn is_tree(&self) -> bool {
        self.regions.is_tree
    }

    fn load(&self, size: &dyn Fn(usize) -> f64) -> Load {
        /// The cells that a row reaches if the parents give the value.
        const NARROW: f64 = 4.0;
        let (variables, mut load) = (&self.plan.variables, Load::default());
        let product = |scope: &[usize]| scope.iter().map(|&variable| size(variable)).product::<f64>();
        let reach = |at: usize| if variables[at].formula.random { size(at) } else { size(at).min(NARROW) };
        for (at, variable) in variables.iter().enumerate() {
            let rows = product(&variable.formula.parents);
            let is_merged = variable.range().point().is_some() && self.host(at) != at;
            load.rows += rows * (1.0 + reach(at) / 8.0);
            load.entries += if is_merged { 0.0 } else { rows * (1.0 + reach(at)) };
            load.lattices += variable.formula.sums(size);
        }
        for target in self.plan.targets.iter().filter(|target| target.as_line().is_none()) {
            load.rows += product(&target.parents) * if target.random { 4.0 } else { 1.0 };
            load.lattices += target.sums(size);
        }
        load.entries += self.regions.links.iter().map(|link| 2.0 * product(&link.scope)).sum::<f64>();
        for (cluster, scope) in self.regions.clusters.iter().enumerate() {
            let combinations: f64 = scope
                .iter()
                .map(|&at| if self.regions.homes[at] == cluster { reach(at) } else { size(at) })
                .product();
            (load.combinations, load.largest) =
                (load.combinations + combinations, load.largest.max(combinations));
        }
        load
    }

    fn nominal_load(&self) -> Load {
        self.load(&|variable| self.plan.variables[variable].nominal())
    }

    /// About the nanoseconds of one level.
    pub fn cost(&self) -> f64 {
        let load = self.nominal_load();
        400.0 * load.rows + 10.0 * load.combinations + 5e5 * load.lattices
    }

    /// The first observed value with the same parents. It takes in the likelihoods of the others.
    fn host(&self, at: usize) -> usize {
        let is_host = |&other: &usize| {
            self.plan.variables[other].range().point().is_some() && self.scopes[other] == self.scopes[at]
        };
        (0..at).find(is_host).unwrap_or(at)
    }

    fn admit(&self, size: &dyn Fn(usize) -> f64, setting: &Setting) -> Result<(), Fault> {
        let load = self.load(size);
        if load.entries > limits::ENTRIES || load.combinations > limits::COMBINATIONS {
            return Err(Fault::TooLarge(format!(
                "its network needs tables of {:.1e} entries and {:.1e} combinations",
                load.entries, load.combinations
            )));
        }
        // A table is there twice while it is put together, and a point of a lattice takes about 200 bytes.
        let points =
            (load.lattices * f64::from(1024u32 << setting.level.min(20))).min(tables::KEPT_POINTS as f64);
        let bytes = (16.0 * load.entries + 200.0 * points + (64.0 * points).min(4e7)) as u64;
        if setting.monitor.grants(bytes) { Ok(()) } else { Err(Fault::Memory(bytes)) }
    }

    fn aim(&self, variable: &Variable, setting: &Setting) -> Aim {
        // Where cells are dear, fewer go to the far tails.
        let idle = setting.aim.idle * if self.cells < 24 { 100.0 } else { 1.0 };
        Aim { cells: self.cells, idle, range: variable.range(), logarithmic: variable.divides, ..setting.aim }
    }

    /// A first grid for a formula whose rows have these weights, and the probabilities of its cells.
    fn first_grid(
        formula: &Formula,
        rows: &Rows,
        weights: &[f64],
        aim: Aim,
    ) -> Result<(Grid, Vec<f64>), Fault> {
        let shape = formula.shape;
        let grid = match &formula.kind {
            Kind::Op(Op::Joint(joint)) => {
                Grid::listed(joint.law().atoms().iter().map(|atom| atom.0).collect(), shape, aim)
            }
            _ => {
                let needs_atoms = shape.lumpy && !(shape.whole && shape.high - shape.low < 100.0);
                Grid::first(if needs_atoms { rows.atoms(weights)? } else { Atoms::default() }, shape, aim)
            }
        };
        Ok(grid.fit(&rows.sample(weights, SAMPLED)?))
    }

    /// Lists its dependent counts, and gives the relative error that the lists leave.
    pub fn prepare(&self, setting: &Setting) -> Result<f64, Fault> {
        let prepare = |variable: &Variable| match &variable.formula.kind {
            Kind::Op(Op::Joint(joint)) => joint
                .prepare(setting.aim.tail, &|| setting.monitor.cancelled())
                .map_err(|fault| setting.blame(variable.node, fault)),
            _ => Ok(0.0),
        };
        self.plan.variables.iter().map(prepare).sum()
    }

    /// Finds the grids of the coarsest level: first with no observed values, and then with them.
    pub fn start(&mut self, setting: &Setting) -> Result<(), Fault> {
        self.admit(
            &|variable| self.plan.variables[variable].nominal().min(self.cells as f64 + 4.0),
            setting,
        )?;
        let mut marginals: Vec<Vec<f64>> = Vec::new();
        for variable in &self.plan.variables {
            let (formula, aim) = (&variable.formula, self.aim(variable, setting));
            let (grid, mut marginal) = if let Some(value) = aim.range.point() {
                (Grid::listed(vec![value], formula.shape, aim), vec![1.0])
            } else {
                let rows = Rows::new(formula, &self.grids, setting, SAMPLED)?;
                // The parents are taken as independent here.
                let weights = formula.parents.iter().fold(vec![1.0], |weights, &parent| {
                    weights
                        .iter()
                        .flat_map(|weight| marginals[parent].iter().map(move |mass| weight * mass))
                        .collect()
                });
                Self::first_grid(formula, &rows, &weights, aim)?
            };
            let all: f64 = marginal.iter().sum();
            marginal.iter_mut().for_each(|mass| *mass = if all > 0.0 { *mass / all } else { 1.0 });
            marginals.push(marginal);
            self.grids.push(grid);
        }
        let observes = self.plan.variables.iter().any(|variable| variable.range().point().is_some());
        let moves = self.grids.iter().any(Grid::can_move);
        if observes || moves {
            self.adapt(Sight::Blind, setting)?;
        }
        if observes && moves {
            self.adapt(Sight::Sharp, setting)?;
        }
        Ok(())
    }

    /// Moves the grids until they suit the beliefs.
    fn adapt(&mut self, sight: Sight, setting: &Setting) -> Result<(), Fault> {
        let mut blurs = 0;
        for pass in 0..PASSES {
            let blurred = (0..7)
                .map(|step| Sight::Blurred(1e-6 * 30f64.powi(step)))
                .filter(|_| sight == Sight::Sharp && blurs < 8);
            let mut moved = Err(self.impossible());
            for trial in [sight].into_iter().chain(blurred) {
                moved = self.pass(trial, pass + 1 == PASSES, setting);
                if !matches!(moved, Err(Fault::Impossible(_))) {
                    blurs += usize::from(trial != sight);
                    break;
                }
            }
            let moved = moved?;
            if moved.iter().all(Option::is_none) {
                break;
            }
            self.grids.iter_mut().zip(moved).for_each(|(grid, moved)| _ = moved.map(|moved| *grid = moved));
        }
        Ok(())
    }

    /// A better grid for each variable that needs one.
    fn pass(&self, sight: Sight, is_last: bool, setting: &Setting) -> Result<Vec<Option<Grid>>, Fault> {
        let tables = self.tables(&self.grids, sight, setting)?;
        let mut beliefs = self.beliefs(&self.grids, &tables, setting);
        beliefs.calibrate()?;
        let mut moved = Vec::new();
        for (at, grid) in self.grids.iter().enumerate() {
            moved.push(if grid.can_move() { grid.adapted(&self.marginal(&mut beliefs, at)?) } else { None });
        }
        if beliefs.impossible {
            return Err(self.impossible());
        }
        if is_last || moved.iter().all(Option::is_none) {
            self.check(&self.grids, &tables, &mut beliefs, setting)?;
        }
        Ok(moved)
    }

    fn impossible(&self) -> Fault {
        let observed = self.plan.variables.iter().filter_map(|variable| variable.observed.as_ref());
        Fault::Impossible(observed.flat_map(|observed| observed.sources.iter().copied()).collect())
    }

    fn marginal(&self, beliefs: &mut Beliefs, variable: usize) -> Result<Vec<f64>, Fault> {
        Ok(beliefs.over(self.regions.homes[variable], &[&[variable]])?.remove(0))
    }

    fn beliefs<'a>(&'a self, grids: &[Grid], tables: &'a Tables, setting: &'a Setting<'a>) -> Beliefs<'a> {
        Beliefs::new(
            &self.regions,
            &self.scopes,
            &tables.factors,
            grids.iter().map(|grid| grid.cells.len()).collect(),
            setting,
        )
    }

    /// Refuses parameters that are out of range with some probability. It gives the share of the observations'
    /// probability that may be noise.
    fn check(
        &self,
        grids: &[Grid],
        tables: &Tables,
        beliefs: &mut Beliefs,
        setting: &Setting,
    ) -> Result<f64, Fault> {
        let mut noise = 0.0;
        for (at, doubts) in tables.doubts.iter().enumerate().filter(|doubts| !doubts.1.is_empty()) {
            let Variable { formula, node, .. } = &self.plan.variables[at];
            let weights = beliefs.over(self.regions.homes[at], &[&formula.parents])?.remove(0);
            Rows::new(formula, grids, setting, 1)?
                .check(&doubts.invalid, &weights)
                .map_err(|fault| setting.blame(*node, fault))?;
            noise += doubts
                .noisy
                .iter()
                .map(|&(row, share)| weights[row as usize] * f64::from(share))
                .sum::<f64>();
        }
        Ok(noise)
    }

    fn tables(&self, grids: &[Grid], sight: Sight, setting: &Setting) -> Result<Tables, Fault> {
        self.admit(&|variable| grids[variable].cells.len() as f64, setting)?;
        let mut tables = Tables {
            factors: Vec::new(),
            doubts: Vec::new(),
            approximate: !grids.iter().all(Grid::is_fixed),
        };
        for (at, (variable, grid)) in self.plan.variables.iter().zip(grids).enumerate() {
            let rows = Rows::new(&variable.formula, grids, setting, 1)?;
            let (factor, doubts) = match (variable.range().point(), sight) {
                (None, _) => {
                    rows.conditional(grid).map(|(table, doubts)| (Factor::Conditional(table), doubts))?
                }
                (Some(_), Sight::Blind) => (
                    Factor::Nothing,
                    Doubts { invalid: rows.fold(|_| true, || (), |(), _, _, _| {})?.1, noisy: Vec::new() },
                ),
                (Some(value), _) => {
                    let blur =
                        if let Sight::Blurred(width) = sight { width * (1.0 + value.abs()) } else { 0.0 };
                    let (mut values, doubts) = rows
                        .likelihood(value, if variable.formula.shape.whole { blur.max(0.5) } else { blur })?;
                    let host = self.host(at);
                    if let Some(Factor::Likelihood(earlier)) =
                        tables.factors.get_mut(host).map(|host| std::mem::replace(host, Factor::Nothing))
                    {
                        values.iter_mut().zip(earlier).for_each(|(value, earlier)| *value *= earlier);
                    }
                    let most = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
                    values.iter_mut().for_each(|value| *value /= most);
                    match tables.factors.get_mut(host) {
                        Some(host) => (std::mem::replace(host, Factor::Likelihood(values)), doubts),
                        None => (Factor::Likelihood(values), doubts),
                    }
                }
            };
            tables.approximate |= rows.evaluator.approximate.load(Relaxed);
            tables.factors.push(factor);
            tables.doubts.push(doubts);
        }
        Ok(tables)
    }

    /// The laws of the targets at the setting's level. A fault of a target's own formula is that of `node`.
    pub fn level(&mut self, node: usize, setting: &Setting) -> Result<Level, Fault> {
        let grids: Vec<Grid> = self.grids.iter().map(|grid| grid.halved(setting.level)).collect();
        let tables = self.tables(&grids, Sight::Sharp, setting)?;
        let mut target_grid = self.target_grid.take();
        let mut beliefs = self.beliefs(&grids, &tables, setting);
        let checks = setting.level == 0 && !tables.doubts.iter().all(Doubts::is_empty);
        let settled = if checks
            || !self.regions.is_ordered
            || self.plan.targets.iter().any(|target| target.as_line().is_some())
        {
            beliefs.calibrate()?
        } else {
            beliefs.collect().map(|()| true)?
        };
        // The last cluster has heard from all others, so it knows whether the observations can hold.
        let last = self.regions.clusters.len() - 1;
        let kept: &[usize] = if self.regions.is_ordered { &self.regions.clusters[last] } else { &[] };
        let weights = beliefs.over(last, &[kept])?.remove(0);
        if beliefs.impossible {
            return Err(self.impossible());
        }
        let noise = if checks { self.check(&grids, &tables, &mut beliefs, setting)? } else { self.noise };
        if noise > MOST_NOISE {
            return Err(self.impossible());
        }
        let mut level =
            Level { found: Vec::new(), approximate: tables.approximate, in_cells: false, settled, noise };
        for target in &self.plan.targets {
            level.found.push(match target.as_line() {
                Some((variable, lines)) => {
                    Found::of_cells(&grids[variable], &self.marginal(&mut beliefs, variable)?, &lines)
                }
                None => {
                    let moves = target.parents.iter().any(|&parent| !self.grids[parent].is_fixed());
                    let found = Found::of_formula(target, &grids, moves, &weights, &mut target_grid, setting);
                    let (found, approximate) = found.map_err(|fault| setting.blame(node, fault))?;
                    level.approximate |= approximate;
                    found
                }
            });
        }
        if beliefs.impossible {
            return Err(self.impossible());
        }
        level.in_cells =
            !self.grids.iter().all(Grid::is_fixed) || level.found.iter().any(|found| found.in_cells);
        (self.target_grid, self.noise) = (target_grid, noise);
        Ok(level)
    }
}
