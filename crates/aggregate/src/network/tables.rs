//! Turns a variable's formula into its table, for the present cells of the variable and its parents.

use super::formula::{Evaluator, Formula};
use super::grid::{Atoms, Grid};
use super::propagate::Conditional;
use super::{KEPT_SUMS, Setting};
use crate::error::Fault;
use crate::law::{Ask, Law};
use crate::limits;
use rayon::prelude::*;

/// The points of all lattices that are in memory at once.
pub const KEPT_POINTS: usize = 1 << 22;

/// The rows at which a formula has no law.
pub type Invalid = Vec<u32>;

/// The rows of a table that must turn out to have next to no probability.
#[derive(Default)]
pub struct Doubts {
    pub invalid: Invalid,
    /// Each with the share of an observation's probability that stands for the rounding noise of a lattice.
    pub noisy: Vec<(u32, f32)>,
}

impl Doubts {
    fn note(&mut self, row: usize, noise: f64, all: f64) {
        self.noisy.extend((noise > 1e-9 * all).then_some((row as u32, (noise / all) as f32)));
    }

    pub fn is_empty(&self) -> bool {
        self.invalid.is_empty() && self.noisy.is_empty()
    }
}

pub struct Rows<'a> {
    pub evaluator: Evaluator<'a>,
    grids: &'a [Grid],
    setting: &'a Setting<'a>,
    pub count: usize,
    /// The rows that one thread takes at a time. It does not depend on the threads, and so no sum does.
    chunk: usize,
}

impl<'a> Rows<'a> {
    /// `kept` laws stay in memory together.
    pub fn new(
        formula: &'a Formula,
        grids: &'a [Grid],
        setting: &'a Setting<'a>,
        kept: usize,
    ) -> Result<Self, Fault> {
        let size = |variable: usize| grids[variable].cells.len() as f64;
        let (count, sums) =
            (formula.parents.iter().map(|&parent| size(parent)).product::<f64>(), formula.sums(&size));
        if count > limits::ENTRIES / 4.0 {
            return Err(Fault::TooLarge(format!("a table needs {count:.1e} rows")));
        }
        let kept = if sums < count { kept.max((sums as usize).min(KEPT_SUMS)) } else { kept };
        let most_points = ((limits::ALL_POINTS / sums.max(1.0)) as usize).min(KEPT_POINTS / kept.max(1));
        let chunk = (count as usize).div_ceil(256).max(if sums > 0.0 { 2 } else { 64 });
        Ok(Self {
            evaluator: Evaluator::new(formula, setting, most_points),
            grids,
            setting,
            count: count as usize,
            chunk,
        })
    }

    /// Folds the laws of the wanted rows, a chunk at a time. A row comes with its law, if it has one, and whether it
    /// is idle.
    pub fn fold<T: Send>(
        &self,
        wanted: impl Fn(usize) -> bool + Sync,
        start: impl Fn() -> T + Sync,
        step: impl Fn(&mut T, usize, Option<&Law>, bool) + Sync,
    ) -> Result<(Vec<T>, Invalid), Fault> {
        let chunk = |index: usize| {
            let (mut sum, mut invalid) = (start(), Vec::new());
            for row in
                (index * self.chunk..self.count.min((index + 1) * self.chunk)).filter(|&row| wanted(row))
            {
                if row % 512 == 0 {
                    self.setting.poll()?;
                }
                match self.evaluator.row(self.grids, row) {
                    (Ok(law), idle) => step(&mut sum, row, Some(&law), idle),
                    (Err(Fault::Invalid(_)), idle) => {
                        step(&mut sum, row, None, idle);
                        invalid.push(row as u32);
                    }
                    (Err(fault), _) => return Err(fault),
                }
            }
            Ok((sum, invalid))
        };
        let chunks: Vec<Result<_, Fault>> =
            (0..self.count.div_ceil(self.chunk)).into_par_iter().map(chunk).collect();
        let (sums, invalid): (Vec<T>, Vec<Invalid>) = chunks.into_iter().collect::<Result<_, _>>()?;
        Ok((sums, invalid.concat()))
    }

    pub fn idle(&self) -> f64 {
        self.setting.aim.idle
    }

    pub fn is_coarsest(&self) -> bool {
        self.setting.level == 0
    }

    /// Refuses the formula if its invalid rows have a probability.
    pub fn check(&self, invalid: &[u32], weights: &[f64]) -> Result<(), Fault> {
        /// Less than this is left out in silence, so that a normal law far from zero can be a scale.
        const IGNORED: f64 = 1e-9;
        let share: f64 = invalid.iter().map(|&row| weights[row as usize]).sum();
        let likeliest = invalid.iter().max_by(|&&a, &&b| weights[a as usize].total_cmp(&weights[b as usize]));
        match likeliest.filter(|_| share > IGNORED).map(|&row| self.evaluator.row(self.grids, row as usize).0)
        {
            Some(Err(Fault::Invalid(problem))) if share < 0.999 => Err(Fault::Invalid(format!(
                "{problem}. That has a probability of about {share:.1e}; rule it out with truncate, min or max"
            ))),
            Some(Err(fault)) => Err(fault),
            _ => Ok(()),
        }
    }

    /// Up to `most` laws that stand for all rows, with their weights.
    pub fn sample(&self, weights: &[f64], most: usize) -> Result<Vec<(f64, Law)>, Fault> {
        let (all, mut passed) = (weights.iter().sum::<f64>(), 0.0);
        let mut hits = |weight: &f64| {
            let before: f64 = passed;
            passed += weight / all * most as f64;
            (passed + 0.5).floor() - (before + 0.5).floor()
        };
        let weights: Vec<f64> =
            if self.count <= most { weights.to_vec() } else { weights.iter().map(&mut hits).collect() };
        Ok(self.laws(&weights)?.0)
    }

    pub fn laws(&self, weights: &[f64]) -> Result<(Vec<(f64, Law)>, Invalid), Fault> {
        let keep = |laws: &mut Vec<_>, row: usize, law: Option<&Law>, _| {
            laws.extend(law.map(|law| (weights[row], law.clone())))
        };
        self.fold(|row| weights[row] > 0.0, Vec::new, keep).map(|(laws, invalid)| (laws.concat(), invalid))
    }

    pub fn atoms(&self, weights: &[f64]) -> Result<Atoms, Fault> {
        let add = |all: &mut Atoms, row: usize, law: Option<&Law>, _| {
            *all = std::mem::take(all).join(law.map(|law| Atoms::of(law, weights[row])).unwrap_or_default());
        };
        Ok(self.fold(|_| true, Atoms::default, add)?.0.into_iter().fold(Atoms::default(), Atoms::join))
    }

    /// An invalid row puts all in the first cell, so that its weight can be found.
    pub fn conditional(&self, grid: &Grid) -> Result<(Conditional, Doubts), Fault> {
        let start = || (Conditional::default(), Vec::new(), Doubts::default());
        let (from, to) = (grid.edges[0], grid.edges[grid.cells.len()]);
        let add =
            |(table, parts, doubts): &mut (Conditional, Vec<[f64; 3]>, Doubts), row, law: Option<&Law>, _| {
                let cells = law.map_or(0..1, |law| law.reach(&grid.edges));
                parts.clear();
                parts.resize(cells.len(), [f64::from(law.is_none()), 0.0, 0.0]);
                if let Some(law) = law.filter(|_| !cells.is_empty()) {
                    law.add(&grid.edges[cells.start..=cells.end], Ask::MASS, 1.0, parts);
                    // An observed range may lie wholly in a far tail.
                    if from.is_finite() || to.is_finite() {
                        let (nearest, end) = if from > law.moments().0 || to.is_infinite() {
                            (0, from)
                        } else {
                            (parts.len() - 1, to)
                        };
                        let noise = law.noise(end)[0];
                        parts[nearest][0] += noise;
                        doubts.note(row, noise, parts.iter().map(|part| part[0]).sum());
                    }
                }
                let first = parts.iter().position(|part| part[0] > 0.0).unwrap_or(0);
                let end = parts.iter().rposition(|part| part[0] > 0.0).map_or(0, |last| last + 1);
                table.values.extend(parts[first..end].iter().map(|part| part[0]));
                table.rows.push(((cells.start + first) as u32, table.values.len() as u32));
            };
        let (chunks, invalid) = self.fold(|_| true, start, add)?;
        let (mut table, mut noisy) = (Conditional::default(), Vec::new());
        for (chunk, _, doubts) in chunks {
            noisy.extend(doubts.noisy);
            let before = table.values.len() as u32;
            table.rows.extend(chunk.rows.iter().map(|row| (row.0, before + row.1)));
            table.values.extend(chunk.values);
        }
        Ok((table, Doubts { invalid, noisy }))
    }

    /// The probability of a value in each row, or of the values within `blur` of it.
    pub fn likelihood(&self, value: f64, blur: f64) -> Result<(Vec<f64>, Doubts), Fault> {
        /// An observed number stands for those within this share of it. So an atom there outweighs a density,
        /// unless it is next to impossible.
        const DIGITS: f64 = 1e-7;
        let at = |law: &Law| {
            let (low, high) = law.support();
            let noise = if (low..=high).contains(&value) { law.noise(value) } else { [0.0; 2] };
            if blur > 0.0 {
                ((law.mass(value - blur, value + blur), 0.0), noise[0])
            } else {
                (law.at(value), noise[1])
            }
        };
        let (chunks, invalid) =
            self.fold(|_| true, Vec::new, |found, _, law, _| found.push(law.map(at).unwrap_or_default()))?;
        let width = match value {
            _ if blur > 0.0 => 1.0,
            0.0 => f64::from(chunks.iter().flatten().all(|found| found.0.0 == 0.0)),
            _ => DIGITS * value.abs(),
        };
        let mut doubts = Doubts { invalid, noisy: Vec::new() };
        let each = |(row, &((atom, density), noise)): (usize, &((f64, f64), f64))| {
            let all = atom + width * (density + noise);
            doubts.note(row, width * noise, all);
            all
        };
        let values = chunks.iter().flatten().enumerate().map(each).collect();
        Ok((values, doubts))
    }
}
