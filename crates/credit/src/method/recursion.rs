//! The law of the sum by adding one name at a time (Rotchell, section 4.2), and its adjoint.
//!
//! Only sums of products of probabilities occur, so the smallest keep their digits. Negligible ends
//! are cut after each name (Han, section 5.1.3), and their mass is counted.

use super::Abandoned;
use super::grid::Outcomes;
use lossfold_numerics::cells::{Cells, CellsView};
use lossfold_numerics::kernel::recursion::{convolve, pull_back};
use std::ops::Range;

/// Names to be added on a grid.
#[derive(Clone, Copy)]
pub struct Steps<'a> {
    pub losses: &'a [f64],
    pub pds: &'a [f64],
    pub step: f64,
    /// The probability that each cut may leave out.
    pub allowance: f64,
    pub abandoned: Abandoned<'a>,
}

impl Steps<'_> {
    pub fn part(self, names: Range<usize>) -> Self {
        Self { losses: &self.losses[names.clone()], pds: &self.pds[names], ..self }
    }

    /// `None` for a name that changes nothing worth keeping.
    pub fn outcomes(&self, name: usize) -> Option<Outcomes> {
        (self.losses[name] != 0.0 && self.pds[name] > self.allowance)
            .then(|| Outcomes::new(self.losses[name], self.step, self.pds[name]))
    }

    /// The probability that leaving out such a name misplaces.
    pub fn neglected(&self, name: usize) -> f64 {
        if self.losses[name] == 0.0 { 0.0 } else { self.pds[name] }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Recursion {
    /// The law is `values[head..]`, and starts at cell `origin + low`.
    values: Vec<f64>,
    head: usize,
    /// The sum of the names' lowest outcomes.
    origin: i64,
    low: usize,
    pub dropped: f64,
}

impl Recursion {
    pub fn start_from(&mut self, law: CellsView) {
        self.values.clear();
        self.values.extend_from_slice(law.values);
        (self.head, self.origin, self.low, self.dropped) = (0, law.start, 0, 0.0);
    }

    pub fn start(&mut self) {
        self.start_from(CellsView { start: 0, values: &[1.0] });
    }

    pub fn law(&self) -> CellsView<'_> {
        CellsView { start: self.origin + self.low as i64, values: &self.values[self.head..] }
    }

    pub fn to_cells(&self) -> Cells {
        Cells { start: self.law().start, values: self.law().values.to_vec() }
    }

    pub fn add_all(&mut self, steps: Steps) {
        /// A step on fewer cells than this is too short to be worth a look at the clock.
        const LONG: usize = 1 << 16;
        for name in 0..steps.losses.len() {
            if (self.values.len() > LONG || name % 1024 == 1023) && (steps.abandoned)() {
                return;
            }
            self.add(&steps, name);
        }
    }

    fn add(&mut self, steps: &Steps, name: usize) {
        let Some(outcomes) = steps.outcomes(name) else {
            self.dropped += steps.neglected(name);
            return;
        };
        if self.head > self.values.len() / 2 {
            self.values.drain(..self.head);
            self.head = 0;
        }
        self.values.resize(self.values.len() + outcomes.span(), 0.0);
        convolve(&mut self.values[self.head..], outcomes.offsets(), outcomes.weights());
        let (kept, cut) = CellsView { start: 0, values: &self.values[self.head..] }.trimmed(steps.allowance);
        let (start, end) = (kept.start as usize, kept.end() as usize);
        self.values.truncate(self.head + end);
        self.head += start;
        self.low += start;
        self.origin += outcomes.base;
        self.dropped += cut;
    }

    /// A copy without the cells that were cut.
    fn snapshot(&self) -> Self {
        Self { values: self.law().values.to_vec(), head: 0, ..*self }
    }
}

/// A recursion that can be run backwards. It keeps a law every √n names and replays between them.
pub struct Tape<'a> {
    steps: Steps<'a>,
    stride: usize,
    marks: Vec<Recursion>,
    /// How far above the origin any step reached.
    extent: usize,
    pub end: Recursion,
}

impl<'a> Tape<'a> {
    pub fn record(steps: Steps<'a>) -> Self {
        let stride = steps.losses.len().isqrt().max(1);
        let (mut end, mut marks, mut extent) = (Recursion::default(), Vec::new(), 1);
        end.start();
        for name in 0..steps.losses.len() {
            if name % stride == 0 {
                if (steps.abandoned)() {
                    break;
                }
                marks.push(end.snapshot());
            }
            let span = steps.outcomes(name).map_or(0, |outcomes| outcomes.span());
            extent = extent.max(end.low + end.law().values.len() + span);
            end.add(&steps, name);
        }
        Self { steps, stride, marks, extent, end }
    }

    /// Given each payoff on the cells of the final law, sets `slopes` for the names.
    pub fn differentiate(&self, payoffs: Vec<Vec<f64>>, slopes: &mut [Vec<f64>]) {
        let place = |payoff: Vec<f64>| {
            let mut placed = vec![0.0; self.extent];
            placed[self.end.low..][..payoff.len()].copy_from_slice(&payoff);
            placed
        };
        let mut payoffs: Vec<Vec<f64>> = payoffs.into_iter().map(place).collect();
        for (segment, mark) in self.marks.iter().enumerate().rev().take_while(|_| !(self.steps.abandoned)()) {
            let names = segment * self.stride..((segment + 1) * self.stride).min(self.steps.losses.len());
            let (mut running, mut laws) = (mark.clone(), vec![mark.clone()]);
            for name in names.start..names.end - 1 {
                running.add(&self.steps, name);
                laws.push(running.snapshot());
            }
            for (name, law) in names.zip(&laws).rev() {
                let Some(outcomes) = self.steps.outcomes(name) else { continue };
                for (payoff, slopes) in payoffs.iter_mut().zip(&mut *slopes) {
                    slopes[name] = pull_back(
                        &mut payoff[law.low..],
                        &law.values,
                        outcomes.offsets(),
                        outcomes.weights(),
                        outcomes.changes(),
                    );
                }
            }
        }
    }
}
