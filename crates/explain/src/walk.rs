//! Changes the names one at a time, and computes the figure after each.
//!
//! Whatever the order, the steps add up to the change. Shapley's split is each name's mean step over all
//! orders. Rotchell, section 9.4.1, takes the name with the largest step each time.

use crate::functionals::Kept;
use crate::names::{self, CLOSED, CORRELATION, LOSS, Name, OPENED, PD};
use crate::parts::{Change, Parts, Ranking};
use crate::split::Explainer;
use foldhash::HashMap;
use lossfold_run::Error;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;

/// A walk with no more runs left than this is finished after the time limit. The roughest path, which would take
/// its place, costs about as much.
const FINISHING_RUNS: usize = 32;

/// The runs that one name's step takes.
pub fn step_runs(name: &Name) -> usize {
    name.differences.count_ones() as usize + usize::from(name.differences & (PD | LOSS) == PD | LOSS)
}

pub struct Walk<'a, 'k> {
    task: &'a Explainer<'a>,
    /// The names that move, by their places. The others stay as in the book that the walk starts from.
    changed_names: &'a [usize],
    is_backward: bool,
    /// The figure for each state of the names that changed.
    known: HashMap<Vec<u8>, f64>,
    planned_runs: usize,
    /// In place of runs.
    kept: Option<Kept<'k>>,
}

impl<'a, 'k> Walk<'a, 'k> {
    pub fn new(
        task: &'a Explainer<'a>,
        changed_names: &'a [usize],
        is_backward: bool,
        planned_runs: usize,
    ) -> Self {
        let mut walk =
            Self { task, changed_names, is_backward, known: HashMap::default(), planned_runs, kept: None };
        let all_move = task.names.iter().filter(|name| name.differences != 0).count() == changed_names.len();
        for is_later in [false, true].into_iter().filter(|&is_later| all_move || is_later == is_backward) {
            walk.known.insert(walk.side(is_later), task.ends[usize::from(is_later)]);
        }
        walk
    }

    /// Every figure comes from `kept`, those of the two books too, so that its errors cancel in each step.
    pub fn on_kept(task: &'a Explainer<'a>, changed_names: &'a [usize], kept: Kept<'k>) -> Self {
        Self {
            task,
            changed_names,
            is_backward: false,
            known: HashMap::default(),
            planned_runs: 0,
            kept: Some(kept),
        }
    }

    fn name(&self, changed_name: usize) -> &'a Name {
        &self.task.names[self.changed_names[changed_name]]
    }

    fn side(&self, is_later: bool) -> Vec<u8> {
        (0..self.changed_names.len()).map(|changed_name| self.name(changed_name).state(is_later)).collect()
    }

    fn value(&mut self, state: &[u8]) -> Result<f64, Error> {
        if let Some(&value) = self.known.get(state) {
            return Ok(value);
        }
        if let Some(kept) = &mut self.kept {
            return Ok(*self.known.entry(state.to_vec()).or_insert_with(|| kept(state)));
        }
        let Explainer { functional, engine, names, .. } = self.task;
        engine.progress("steps", (self.known.len() as f64 / self.planned_runs as f64).min(1.0))?;
        let mut states: Vec<u8> = names.iter().map(|name| name.state(self.is_backward)).collect();
        self.changed_names.iter().zip(state).for_each(|(&name, &own)| states[name] = own);
        let runs_left = self.planned_runs.saturating_sub(self.known.len()).max(1);
        let value = functional.value(&names::holdings(names, states), runs_left)?;
        self.known.insert(state.to_vec(), value);
        Ok(value)
    }

    /// What it does to the figure to change one name in these ways. The state is left as it was.
    fn effect(&mut self, state: &mut [u8], changed_name: usize, ways: u8) -> Result<f64, Error> {
        let (start, ways) = (self.value(state)?, ways & self.name(changed_name).differences);
        state[changed_name] ^= ways;
        let end = self.value(state)?;
        state[changed_name] ^= ways;
        Ok(if self.is_backward { start - end } else { end - start })
    }

    /// Moves one name to the other book. Its closed positions count at its earlier terms, and its new ones at
    /// its later terms.
    fn step(&mut self, state: &mut [u8], changed_name: usize) -> Result<Parts, Error> {
        let (mut parts, mut stages) = (Parts::default(), [CLOSED, PD | LOSS, CORRELATION, OPENED]);
        if self.is_backward {
            stages.reverse();
        }
        for ways in stages {
            let effect = self.effect(state, changed_name, ways)?;
            match ways {
                CLOSED => parts.closed = effect,
                CORRELATION => parts.correlation = effect,
                OPENED => parts.opened = effect,
                _ => {
                    (parts.pd, parts.loss) =
                        (self.effect(state, changed_name, PD)?, self.effect(state, changed_name, LOSS)?);
                    parts.cross = effect - parts.pd - parts.loss;
                }
            }
            state[changed_name] ^= ways & self.name(changed_name).differences;
        }
        Ok(parts)
    }

    /// Whether the time is up with too many runs left to finish them.
    fn gives_up(&self, runs_left: usize) -> bool {
        runs_left > FINISHING_RUNS && self.task.engine.gives_up()
    }

    fn change(&self, changed_name: usize, parts: Parts, sampling_error: Option<f64>) -> Change {
        Change { id: self.name(changed_name).id.clone(), parts, sampling_error }
    }

    /// A name's step after some others weighs as much as the share of all orders in which just those precede it.
    /// `None` if the time runs out.
    pub fn shapley(mut self) -> Result<Option<Vec<Change>>, Error> {
        let count = self.changed_names.len();
        let mut sums = vec![Parts::default(); count];
        for moved in 0..(1usize << count) - 1 {
            let is_moved = |changed_name: usize| moved >> changed_name & 1 == 1;
            let ratios = (1..=moved.count_ones() as usize).map(|k| k as f64 / (count - k) as f64);
            let weight = ratios.product::<f64>() / count as f64;
            let state: Vec<u8> = (0..count)
                .map(|changed_name| self.name(changed_name).state(is_moved(changed_name)))
                .collect();
            for changed_name in (0..count).filter(|&changed_name| !is_moved(changed_name)) {
                if self.gives_up(self.planned_runs.saturating_sub(self.known.len())) {
                    return Ok(None);
                }
                sums[changed_name].add(weight, &self.step(&mut state.clone(), changed_name)?);
            }
        }
        Ok(Some(
            sums.into_iter()
                .enumerate()
                .map(|(changed_name, parts)| self.change(changed_name, parts, None))
                .collect(),
        ))
    }

    /// The mean over random orders, each with its reverse. Such a pair is exact where names act on the figure
    /// in twos at most. `None` if the time runs out before the first pair ends.
    pub fn sampled_shapley(mut self, pairs: usize) -> Result<Option<Vec<Change>>, Error> {
        let (mut rng, count) = (Pcg64::seed_from_u64(self.task.seed.into()), self.changed_names.len());
        let (mut order, mut samples): (Vec<usize>, Vec<Vec<Parts>>) = ((0..count).collect(), Vec::new());
        while samples.len() < pairs && (samples.is_empty() || !self.task.engine.gives_up()) {
            order.shuffle(&mut rng);
            let Some(sample) = self.there_and_back(&mut order)? else { break };
            samples.push(sample);
        }
        if samples.is_empty() {
            return Ok(None);
        }
        let size = samples.len() as f64;
        let change = |changed_name: usize| {
            let mut mean = Parts::default();
            samples.iter().for_each(|sample| mean.add(1.0 / size, &sample[changed_name]));
            let squares: f64 =
                samples.iter().map(|sample| (sample[changed_name].total() - mean.total()).powi(2)).sum();
            let error = (size > 3.0).then(|| student(size - 1.0) * (squares / (size * (size - 1.0))).sqrt());
            self.change(changed_name, mean, error)
        };
        Ok(Some((0..count).map(change).collect()))
    }

    /// Each changed name's mean step over an order and its reverse. `None` if the time runs out.
    fn there_and_back(&mut self, order: &mut [usize]) -> Result<Option<Vec<Parts>>, Error> {
        let mut sample = vec![Parts::default(); order.len()];
        let mut runs_left: usize =
            order.iter().map(|&changed_name| 2 * step_runs(self.name(changed_name))).sum();
        for _ in 0..2 {
            let mut state = self.side(false);
            for &changed_name in &*order {
                if self.gives_up(runs_left) {
                    return Ok(None);
                }
                sample[changed_name].add(0.5, &self.step(&mut state, changed_name)?);
                runs_left -= step_runs(self.name(changed_name));
            }
            order.reverse();
        }
        Ok(Some(sample))
    }

    pub fn ranking(mut self) -> Result<Ranking, Error> {
        let (mut state, mut left) =
            (self.side(self.is_backward), Vec::from_iter(0..self.changed_names.len()));
        let mut steps = Vec::new();
        'steps: while !left.is_empty() {
            let mut largest = (0, -1.0);
            for (place, &changed_name) in left.iter().enumerate() {
                if self.task.engine.gives_up() {
                    break 'steps;
                }
                let size = self.effect(&mut state, changed_name, u8::MAX)?.abs();
                if size > largest.1 {
                    largest = (place, size);
                }
            }
            let changed_name = left.remove(largest.0);
            let parts = self.step(&mut state, changed_name)?;
            steps.push(self.change(changed_name, parts, None));
        }
        let (reached, [before, after]) = (self.value(&state)?, self.task.ends);
        Ok(Ranking { steps, others: if self.is_backward { reached - before } else { after - reached } })
    }
}

/// Student's two-sided 99.7% quantile, by the first terms of its series about the normal one.
fn student(freedom: f64) -> f64 {
    3.0 + 7.5 / freedom + 17.25 / freedom.powi(2) + 31.9 / freedom.powi(3) + 45.0 / freedom.powi(4)
}
