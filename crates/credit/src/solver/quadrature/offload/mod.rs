//! The passes over the nodes on a back end's kernels.
//!
//! They cut the lines into the same pieces as on the CPU and walk them the same way, but they take
//! many pieces at a time, so that each launch has hundreds of nodes to work on.

mod attribution;
mod law;
mod on_host;
mod survey;

pub use on_host::{caveat, part_for_kernels};

use crate::backend::{Arrays, Backend, Estimate, Kernels};
use crate::model::multi_state::Staged;
use crate::solver::quadrature::method::{Batch, Method, Recipe, Site};
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::pass::walk::Walk;
use crate::solver::quadrature::planner::Stage;
use lossfold_numerics::cubature::{Batches, Linear, Parts, Rule, Scope};
use lossfold_run::{Failure, Stop, Watch};

/// The nodes in a batch. A small rule is still cut into a few batches, so that their streams overlap.
const BATCH_NODES: usize = 512;
const FEWEST_BATCHES: usize = 4;
const FEWEST_NODES: usize = 48;
/// The cells that the host holds for the sites of one call to the kernels.
const HELD_CELLS: usize = 1 << 23;

/// The kernels, if the back end takes the job. For multi-state obligors they have the coarse tables, which walks go by.
pub fn offer(
    backend: &dyn Backend,
    portfolio: &Portfolio,
    estimate: &dyn Fn() -> Estimate,
) -> Result<Option<Box<dyn Kernels>>, Failure> {
    match (backend.accept(&arrays(portfolio), estimate)?, &portfolio.multi_state) {
        (Some(kernels), Some(multi_state)) => {
            kernels.with_multi_state(&multi_state.arrays(multi_state.coarse().tables)).map(Some)
        }
        (kernels, _) => Ok(kernels),
    }
}

fn arrays<'a>(Portfolio { names, model, .. }: &'a Portfolio) -> Arrays<'a> {
    Arrays {
        losses: &names.losses,
        buckets: names.buckets.iter().map(|bucket| bucket.names.clone()).collect(),
        thresholds: model.constant_pds().unwrap_or(&model.thresholds),
        own_deviations: &model.own_deviations,
        loadings: model.columns.iter().map(|column| (&column.beta[..], &column.pick)).collect(),
        factors: model.factors_at(&[]).len(),
        offsets: model.offsets().unwrap_or_default(),
        link: model.link(),
        linked: model.linked,
    }
}

/// About the host's memory for the batches that this many threads hold, beside the stage's own.
pub fn bytes(stage: &Stage, rule: &dyn Rule, threads: usize) -> f64 {
    let (at_node, batches) = (stage.memory.1, batch_count(rule));
    let of_batch = at_node * rule.node_count().div_ceil(batches) as f64;
    of_batch.min((2 * HELD_CELLS * size_of::<f64>()) as f64) * batches.min(threads) as f64
}

fn batch_count(rule: &dyn Rule) -> usize {
    rule.node_count().div_ceil(BATCH_NODES).max((rule.node_count() / FEWEST_NODES).clamp(1, FEWEST_BATCHES))
}

pub struct Pass<'a> {
    walk: Walk<'a>,
    rule: &'a dyn Rule,
    kernels: &'a dyn Kernels,
}

impl<'a> Pass<'a> {
    pub fn new(
        portfolio: &'a Portfolio<'a>,
        stage: &'a Stage,
        rule: &'a dyn Rule,
        kernels: &'a dyn Kernels,
        watch: Watch<'a>,
    ) -> Self {
        Self { walk: Walk::new(portfolio, stage, rule.node_count(), watch), rule, kernels }
    }

    /// Calls `work` with the multi-state obligors, if there are any, on the tables for the stage's grid.
    fn with_staged<T>(&self, work: impl FnOnce(Option<Staged>) -> T) -> T {
        match &self.walk.portfolio.multi_state {
            Some(multi_state) => work(Some(Staged {
                layout: multi_state.layout,
                tables: &multi_state.tables(&self.walk.stage.grid),
            })),
            None => work(None),
        }
    }

    /// Sums over the sites in `scope`. `add` gets some at a time: those in a loss window as a batch, and the rest
    /// beside it. It may hold `copies` arrays as large as each site's law. With `staged`, the batches' kernels work
    /// on those tables.
    fn sum<T: Linear>(
        &self,
        name: &'static str,
        recipe: Recipe,
        scope: Scope,
        staged: Option<Staged>,
        copies: usize,
        add: impl Fn(&dyn Method, &Batch, &[&Site], &mut Parts<T>) -> Result<(), Stop> + Sync,
    ) -> Result<Parts<T>, Stop> {
        let Walk { portfolio: Portfolio { names, model, multi_state, .. }, stage, watch, .. } = self.walk;
        let arrays =
            multi_state.as_ref().zip(staged).map(|(multi_state, staged)| multi_state.arrays(staged.tables));
        let with_tables = arrays.map(|arrays| self.kernels.with_multi_state(&arrays)).transpose()?;
        let kernels = with_tables.as_deref().unwrap_or(self.kernels);
        let abandoned = || watch.check().is_err();
        let method = recipe.method(names, &stage.grid, &abandoned);
        let batches = Batches::new(self.rule, scope, recipe.cost).dealt_into(batch_count(self.rule));
        let in_windows: i64 =
            stage.grid.windows.ranges().iter().map(|window| window.end - window.start).sum();
        let held = |site: &Site| {
            let (low, high) = site.bucket_moments.reach(names, names.buckets.len(), site.precision);
            copies * method.cells(site) + ((high - low) / stage.grid.step).min(in_windows as f64) as usize
        };
        let batch = |index: usize| {
            let lines: Vec<_> =
                batches.lines(index).map(|(line, pieces)| (model.course(&line), line, pieces)).collect();
            let (sites, mut sums) = (survey::sites(&self.walk, self.kernels, &lines)?, Parts::default());
            let mut rest = sites.iter().peekable();
            while rest.peek().is_some() {
                let (mut sites, mut in_gaps, mut cells) = (Vec::new(), Vec::new(), 0);
                while let Some(site) = rest.next_if(|_| cells < HELD_CELLS) {
                    cells += copies * (names.len() - method.body().names);
                    if site.gap.is_some() {
                        in_gaps.push(site);
                    } else {
                        cells += held(site);
                        sites.push(site);
                    }
                }
                add(&*method, &Batch { sites, model, staged, kernels, watch }, &in_gaps, &mut sums)?;
                // This comes last, since a method gives up half way when the watch says so.
                watch.check()?;
            }
            Ok(sums)
        };
        batches.sum(batch, |done| watch.monitor.progress(name, done))
    }
}
