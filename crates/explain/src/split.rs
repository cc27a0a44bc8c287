//! Chooses how to split the change, by the number of runs that the books afford.

use crate::functionals::RiskFunctional;
use crate::names::Name;
use crate::parts::{Change, Explanation, Figure, Parts};
use crate::path::{self, Lines};
use crate::walk::{Walk, step_runs};
use lossfold_drc::Engine;
use lossfold_run::Error;

/// Names in a stepwise ranking.
pub const MOST_STEPS: usize = 100;
/// Pairs of sampled orders. Fewer tell too little of their error.
const PAIRS: std::ops::RangeInclusive<usize> = 4..=256;
/// The path cannot follow a lumpy book, so there the fewest pairs may take this many times the usual runs.
const PATIENCE: usize = 6;
/// Kept transforms take the place of runs where not even all orders are afforded. Their pairs get about these nanoseconds.
const KEPT_WORK: f64 = 5e7;
/// The nodes on each leg of the path, from rough to fine.
const NODES: [usize; 3] = [2, 8, 32];
/// The path is fine enough once the remainder is within the figures' errors and this share of what was assigned.
const UNASSIGNED: f64 = 0.02;

/// The groups that the change is also split among.
#[derive(Default)]
pub struct Grouping {
    /// Of each group of the last level.
    pub paths: Vec<Vec<String>>,
    /// The group of each row of both books.
    pub of_row: Vec<usize>,
}

impl Grouping {
    pub fn add(&mut self, paths: impl Iterator<Item = Vec<String>>) {
        let mut known: foldhash::HashMap<Vec<String>, usize> = self.paths.iter().cloned().zip(0..).collect();
        for path in paths.filter(|path| !path.is_empty()) {
            self.of_row.push(*known.entry(path).or_insert_with_key(|path| {
                self.paths.push(path.clone());
                self.paths.len() - 1
            }));
        }
    }
}

/// One change for each name that changed, the parts of each group, and the name of the method.
type Split = (Vec<Change>, Vec<Parts>, &'static str);

pub struct Explainer<'a> {
    pub functional: &'a dyn RiskFunctional,
    pub engine: &'a Engine<'a>,
    pub names: Vec<Name>,
    /// The figures of the two books, each under its own model.
    pub figures: [Figure; 2],
    /// The same under the functional's model.
    pub ends: [f64; 2],
    /// How many runs take no longer than a user would wait. It does not depend on a clock.
    pub affordable: usize,
    /// Whether the figure moves in jumps.
    pub is_lumpy: bool,
    pub stepwise: Option<usize>,
    pub seed: u32,
    pub grouping: Grouping,
}

impl Explainer<'_> {
    pub fn explain(&self, mut warnings: Vec<String>) -> Result<Explanation, Error> {
        let changed_names: Vec<usize> =
            (0..self.names.len()).filter(|&name| self.names[name].differences != 0).collect();
        let (changes, groups, split) = self.split(&changed_names)?;
        let groups = self.grouping.paths.iter().cloned().zip(groups).collect();
        let mut ranked: Vec<(usize, Change)> = changed_names.into_iter().zip(changes).collect();
        ranked.sort_by(|a, b| b.1.parts.total().abs().total_cmp(&a.1.parts.total().abs()));
        let (mut changed_names, changes): (Vec<usize>, Vec<Change>) = ranked.into_iter().unzip();
        let remainder = self.remainder(&changes);
        if !self.is_close(&changes) {
            warnings.push("Much of the change was not assigned: the figure moves in jumps, which contributions cannot follow. A stepwise ranking leaves no remainder.".to_owned());
        }

        let is_quick =
            changed_names.len() <= MOST_STEPS && 2 * self.ranking_runs(&changed_names) <= self.affordable;
        changed_names.truncate(self.stepwise.unwrap_or(if is_quick { MOST_STEPS } else { 0 }));
        changed_names.sort_unstable();
        let rank = |is_backward| {
            Walk::new(self, &changed_names, is_backward, self.ranking_runs(&changed_names)).ranking()
        };
        let [forward, backward] =
            if changed_names.is_empty() { [None, None] } else { [Some(rank(false)?), Some(rank(true)?)] };
        let (runs, misses) = (self.engine.runs(), self.engine.misses());
        if misses > 0 {
            warnings
                .push(format!("{misses} of the {runs} runs missed the tolerance, so the parts are rougher."));
        }
        if self.engine.gave_up() {
            warnings.push("The time limit left out some orders, steps or nodes.".to_owned());
        }
        let [before, after] = self.figures;
        let model = (self.ends[0] - before.value) + (after.value - self.ends[1]);
        Ok(Explanation {
            before,
            after,
            changes,
            split,
            groups,
            model,
            remainder,
            forward,
            backward,
            warnings,
        })
    }

    fn order_runs(&self, changed_names: &[usize]) -> usize {
        changed_names.iter().map(|&name| step_runs(&self.names[name])).sum()
    }

    fn ranking_runs(&self, changed_names: &[usize]) -> usize {
        changed_names.len() * changed_names.len().saturating_sub(1) / 2 + self.order_runs(changed_names)
    }

    /// What the sums lose to rounding is no remainder.
    fn remainder(&self, changes: &[Change]) -> f64 {
        let (change, totals) =
            (self.ends[1] - self.ends[0], changes.iter().map(|change| change.parts.total()));
        let size = self.ends[0].abs() + self.ends[1].abs() + totals.clone().map(f64::abs).sum::<f64>();
        Some(change - totals.sum::<f64>()).filter(|left| left.abs() > 1e-12 * size).unwrap_or(0.0)
    }

    fn is_close(&self, changes: &[Change]) -> bool {
        let assigned: f64 = changes.iter().map(|change| change.parts.total().abs()).sum();
        let errors: f64 = self.figures.iter().filter_map(|figure| figure.error).sum();
        self.remainder(changes).abs() <= errors + UNASSIGNED * assigned
    }

    fn split(&self, changed_names: &[usize]) -> Result<Split, Error> {
        // Only the path follows single positions, and a name's may lie in many groups.
        if !self.grouping.paths.is_empty() {
            return self.along_path(changed_names);
        }
        let (count, order_runs) = (changed_names.len() as f64, self.order_runs(changed_names));
        let all_orders = count.exp2() * (1.0 + (order_runs as f64 - count) / 2.0) - 2.0;
        let pairs = (self.affordable / (2 * order_runs).max(1)).clamp(*PAIRS.start(), *PAIRS.end());
        let runs = self.affordable * if self.is_lumpy { PATIENCE } else { 1 };
        if all_orders <= self.affordable.max(runs.min(2 * pairs * order_runs)) as f64
            && let Some(changes) = Walk::new(self, changed_names, false, all_orders as usize + 2).shapley()?
        {
            return Ok((changes, Vec::new(), "shapley"));
        }
        if let Some(changes) = self.on_kept(changed_names)? {
            return Ok((changes, Vec::new(), "sampled-shapley"));
        }
        // A method that the time limit ends gives way to the next, which then does the least that it can.
        if 2 * pairs * order_runs <= runs
            && let Some(changes) =
                Walk::new(self, changed_names, false, 2 * pairs * order_runs).sampled_shapley(pairs)?
        {
            return Ok((changes, Vec::new(), "sampled-shapley"));
        }
        self.along_path(changed_names)
    }

    /// Sampled orders, with every figure from the earlier book's transforms.
    fn on_kept(&self, changed_names: &[usize]) -> Result<Option<Vec<Change>>, Error> {
        let mut found = Ok(None);
        if !self.engine.gives_up() {
            self.functional.with_kept(&self.names, changed_names, self.ends[1], &mut |kept, cost| {
                // A figure is mostly that of a step there and back.
                let pair = 3.0 * cost * self.order_runs(changed_names) as f64;
                let pairs = ((KEPT_WORK / pair) as usize).clamp(*PAIRS.start(), *PAIRS.end());
                found = Walk::on_kept(self, changed_names, kept).sampled_shapley(pairs);
            })?;
        }
        Ok(found?.filter(|changes| changes.iter().all(|change| change.parts.total().is_finite())))
    }

    fn along_path(&self, changed_names: &[usize]) -> Result<Split, Error> {
        // A run with contributions takes several plain ones, and there are two legs.
        let first =
            NODES.iter().rposition(|nodes| !self.is_lumpy && 16 * nodes <= self.affordable).unwrap_or(0);
        let lines = Lines::new(&self.names, &self.grouping.of_row);
        let split_of = |by_line: Vec<Parts>| {
            let [mut names, mut groups] = [self.names.len(), self.grouping.paths.len().max(1)]
                .map(|count| vec![Parts::default(); count]);
            for (&(name, group), parts) in lines.all.iter().zip(&by_line) {
                names[name].add(1.0, parts);
                groups[group].add(1.0, parts);
            }
            let change = |&name: &usize| Change {
                id: self.names[name].id.clone(),
                parts: names[name],
                sampling_error: None,
            };
            (Vec::from_iter(changed_names.iter().map(change)), groups, "aumann-shapley")
        };
        let (mut finest, mut before) = (None, f64::INFINITY);
        for &nodes in &NODES[first..] {
            let gives_up = || nodes > NODES[0] && self.engine.gives_up();
            let Some(parts) =
                path::integrate(&self.names, &lines, self.functional, self.engine, nodes, &gives_up)?
            else {
                break;
            };
            let (changes, ..) = finest.insert(split_of(parts));
            let left = self.remainder(changes).abs();
            if self.is_close(changes) || left > 0.5 * before || self.engine.gives_up() {
                break;
            }
            before = left;
        }
        if let Some(split) = finest {
            return Ok(split);
        }
        let roughest =
            path::integrate(&self.names, &lines, self.functional, self.engine, NODES[0], &|| false)?;
        Ok(split_of(roughest.expect("it never gives up")))
    }
}
