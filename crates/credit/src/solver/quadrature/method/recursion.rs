//! The law of the sum by adding one name at a time (Rotchell, section 4.2).
//!
//! Only sums of products of probabilities occur, so the smallest keep their digits. Negligible ends
//! are cut after each name (Han, section 5.1.3), and their mass is counted.

use super::Abandoned;
use crate::model::grid::Outcomes;
use lossfold_numerics::cells::{Cells, CellsView, Lump};
use lossfold_numerics::kernel::recursion::convolve;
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

    /// In cells.
    pub fn mean(&self, name: usize) -> f64 {
        self.pds[name] * self.losses[name] / self.step
    }
}

/// The names in the order of adding, each with the bound that holds after it. Those that are `added`
/// already, which are in increasing order, are left out.
pub fn order(losses: &[f64], bound: Bound, added: &[usize]) -> impl Iterator<Item = (usize, Bound)> {
    let late = move |name: &usize| match bound {
        Bound::None => true,
        Bound::Ceiling(_) => losses[*name] > 0.0,
        Bound::Floor(_) => losses[*name] < 0.0,
    };
    let names = (0..losses.len()).filter(|name| added.binary_search(name).is_err());
    let early = names.clone().filter(move |name| !late(name)).map(|name| (name, Bound::None));
    early.chain(names.filter(late).map(move |name| (name, bound)))
}

/// Once only names of one sign are left, mass that has passed the windows that way cannot come back.
#[derive(Clone, Copy, Debug)]
pub enum Bound {
    None,
    /// The shorts go first. From this cell up, only the mass and its mean are kept.
    Ceiling(i64),
    /// The longs go first. Below this cell nothing is kept.
    Floor(i64),
}

#[derive(Clone, Debug, Default)]
pub struct Recursion {
    /// The law is `values[head..end]`, and starts at cell `origin + low`. What lies beyond is kept as room.
    values: Vec<f64>,
    head: usize,
    end: usize,
    /// The sum of the names' lowest outcomes.
    origin: i64,
    low: usize,
    /// What has gone through the ceiling.
    pub over: Lump,
    pub dropped: f64,
}

impl Recursion {
    pub fn start_from(&mut self, law: CellsView) {
        self.end_at(law.values.len());
        self.values[..self.end].copy_from_slice(law.values);
        (self.head, self.origin, self.low, self.over, self.dropped) = (0, law.start, 0, Lump::default(), 0.0);
    }

    fn end_at(&mut self, end: usize) {
        self.values.resize(self.values.len().max(end), 0.0);
        self.end = end;
    }

    pub fn start(&mut self) {
        self.start_from(CellsView { start: 0, values: &[1.0] });
    }

    /// Makes room for so many cells at once. Growing step by step would touch several times the memory.
    pub fn reserve(&mut self, cells: usize) {
        self.values.reserve_exact(cells.saturating_sub(self.values.len()));
    }

    pub fn law(&self) -> CellsView<'_> {
        CellsView { start: self.origin + self.low as i64, values: &self.values[self.head..self.end] }
    }

    /// How far the law starts above the sum of the names' lowest outcomes.
    pub fn low(&self) -> usize {
        self.low
    }

    pub fn to_cells(&self) -> Cells {
        Cells { start: self.law().start, values: self.law().values.to_vec() }
    }

    pub fn add_all(&mut self, steps: Steps, bound: Bound, added: &[usize]) {
        /// A step on fewer cells than this is too short to be worth a look at the clock.
        const LONG: usize = 1 << 16;
        for (name, bound) in order(steps.losses, bound, added) {
            if (self.end > LONG || name % 1024 == 1023) && (steps.abandoned)() {
                return;
            }
            self.add(&steps, name, bound);
        }
    }

    pub fn add(&mut self, steps: &Steps, name: usize, bound: Bound) {
        self.over = self.over.shifted(steps.mean(name));
        let Some(outcomes) = steps.outcomes(name) else {
            self.dropped += steps.neglected(name);
            return;
        };
        if self.head > self.end / 2 {
            self.values.copy_within(self.head..self.end, 0);
            (self.head, self.end) = (0, self.end - self.head);
        }
        self.end_at(self.end + outcomes.span());
        convolve(&mut self.values[self.head..self.end], outcomes.offsets(), outcomes.weights());
        self.origin += outcomes.base;

        let law = self.law();
        let (inside, over) = match bound {
            Bound::None => (law, Lump::default()),
            Bound::Ceiling(cell) => (law.within(law.start..cell), law.within(cell..law.end()).lump()),
            Bound::Floor(cell) => (law.within(cell..law.end()), Lump::default()),
        };
        let (kept, cut) = inside.trimmed(steps.allowance);
        let (start, end) = ((kept.start - law.start) as usize, (kept.end() - law.start) as usize);
        self.end = self.head + end;
        self.head += start;
        self.low += start;
        self.over += over;
        self.dropped += cut;
    }

    /// A copy without the cells that were cut.
    pub fn snapshot(&self) -> Self {
        Self { values: self.law().values.to_vec(), head: 0, end: self.end - self.head, ..*self }
    }
}
