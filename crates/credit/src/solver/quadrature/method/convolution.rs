//! Methods that convolve on the grid: the body of the book densely, and the few dominant names by
//! listing their outcomes.
//!
//! The two parts are joined only inside the windows. That spares the longest steps of the
//! recursion, and the empty grid between the outcomes of very large names.

mod batched;

use super::enumeration::Enumeration;
use super::recursion::{Bound, Steps};
use super::tape::{BodyPayoff, Tape};
use super::{Given, Gradients, Method, Rare, Setting, Work, fourier_rounding, tree};
use crate::backend::Gradient;
use crate::model::grid::split;
use lossfold_numerics::cells::{CellsView, Lump, TopDown};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::{Hinge, Payoff};

const MOST_SET_ASIDE: usize = 1 << 19;

pub(super) enum Body {
    Recursion,
    Tree { leaf: usize },
}

pub(super) struct Convolution<'a> {
    setting: Setting<'a>,
    body: Body,
    bound: Bound,
    /// The cells that the body's law can fill, if they are not too many to set aside.
    room: usize,
}

impl<'s> Convolution<'s> {
    pub fn new(setting: Setting<'s>, body: Body) -> Self {
        let Setting { names, grid, .. } = setting;
        let (windows, dominant) = (grid.windows.ranges(), &names.losses[setting.body..]);
        let furthest = |sign: f64| {
            (dominant.iter().map(|loss| (sign * loss).max(0.0)).sum::<f64>() / grid.step).ceil() as i64
        };
        let bound = match names.is_mostly_long() {
            true => Bound::Ceiling(grid.ceiling() + furthest(-1.0)),
            false => Bound::Floor(windows[0].start - furthest(1.0)),
        };
        let range = names.most - names.least - dominant.iter().map(|loss| loss.abs()).sum::<f64>();
        let room = Some(((range / grid.step) as usize).saturating_add(setting.body + 1))
            .filter(|&cells| cells <= MOST_SET_ASIDE);
        Self { setting, body, bound, room: room.unwrap_or(0) }
    }

    fn body_steps<'a>(&'a self, given: Given<'a>) -> Steps<'a> {
        self.setting.steps(given, 0..self.setting.body, self.setting.grid.step)
    }

    /// The one or two cells that an outcome of the dominant names falls on, each with its share.
    fn cells(&self, units: i64) -> impl Iterator<Item = (i64, f64)> {
        let (cell, share) = split(units as f64 / self.setting.grid.step);
        [(cell, 1.0 - share), (cell + 1, share)].into_iter().filter(|cell| cell.1 > 0.0)
    }

    fn dominant<'a>(&'a self, given: Given<'a>) -> Steps<'a> {
        self.setting.dominant(&given.pds[self.setting.body..], given.precision)
    }

    /// In cells.
    fn mean(&self, dominant: Steps) -> f64 {
        vector::dot(dominant.pds, dominant.losses) / self.setting.grid.step
    }

    /// `over` is the part of the body that lies above every window, whatever the dominant names do.
    fn join(&self, dominant: Steps, body: CellsView, over: Lump, out: &mut Mixture) {
        let windows = &self.setting.grid.windows;
        out.gaps[windows.ranges().len()] += over.shifted(self.mean(dominant));
        if self.setting.body == self.setting.names.len() {
            return out.add_cells(windows, 1.0, body);
        }
        let (dominant, body) = (Enumeration::new(dominant, false), TopDown::new(body));
        out.dropped += dominant.dropped;
        for &(units, p) in &dominant.law.0 {
            self.cells(units).for_each(|(cell, share)| out.add_shifted(windows, p * share, &body, cell));
        }
    }

    /// Each payoff as the body sees it, with its expectation and its derivatives to the dominant names.
    fn pull(
        &self,
        dominant: Steps,
        body: CellsView,
        over: Lump,
        payoffs: &[Payoff],
    ) -> (Vec<BodyPayoff>, Gradient) {
        let (mean, mut own) = (self.mean(dominant), Gradient::zero(payoffs.len(), dominant.losses.len()));
        let (dominant, body) = (Enumeration::new(dominant, true), TopDown::new(body));
        let (grid, mut on_body) = (self.setting.grid, Vec::new());
        let (start, end) = (body.cells().start, body.cells().end());
        for (index, payoff) in payoffs.iter().enumerate() {
            let straight = payoff.straight(grid.cell_in_gap(grid.loss_windows.len()), 0.0);
            let of_over = |&(units, _): &(i64, f64)| {
                straight.0 * over.mass + straight.1 * over.shifted(units as f64 / grid.step).moment
            };
            let mut on_outcomes: Vec<f64> = dominant.law.0.iter().map(of_over).collect();
            // The payoff as the body sees it has a hinge for each outcome. Those below the body join into one.
            let (mut hinges, mut lowest) = (Vec::new(), Hinge { cell: start, jump: 0.0, slope: 0.0 });
            for hinge in payoff.hinges.iter().filter(|hinge| hinge.jump != 0.0 || hinge.slope != 0.0) {
                for (&(units, p), value) in dominant.law.0.iter().zip(&mut on_outcomes).rev() {
                    for (shift, share) in self.cells(units) {
                        let cell = hinge.cell - shift;
                        if cell >= end {
                            continue;
                        }
                        *value += share * Hinge { cell, ..*hinge }.expect(body.from(cell));
                        let (jump, slope) = (p * share * hinge.jump, p * share * hinge.slope);
                        if cell > start {
                            hinges.push(Hinge { cell, jump, slope });
                        } else {
                            lowest.jump += jump + slope * (start - cell) as f64;
                            lowest.slope += slope;
                        }
                    }
                }
            }
            hinges.push(lowest);
            on_body.push(BodyPayoff { hinges, straight: (straight.0 + straight.1 * mean, straight.1) });
            own.values[index] = dominant.differentiate(on_outcomes, &mut own.listed[index]);
        }
        (on_body, own)
    }
}

impl Method for Convolution<'_> {
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture) {
        match self.body {
            Body::Recursion => {
                let rare = Rare::at(self.setting, given);
                work.recursion.reserve(self.room);
                let added = rare.start(&mut work.rare, &mut work.recursion);
                work.recursion.add_all(self.body_steps(given), self.bound, added);
                out.dropped += work.recursion.dropped;
                self.join(self.dominant(given), work.recursion.law(), work.recursion.over, out);
            }
            Body::Tree { leaf } => {
                let (law, dropped) = tree::law(self.body_steps(given), leaf);
                out.dropped += dropped + fourier_rounding(self.setting.body);
                self.join(self.dominant(given), law.view(), Lump::default(), out);
            }
        }
    }

    fn differentiate(&self, given: Given, payoffs: &[Payoff], work: &mut Work, out: &mut Gradients) {
        let rare = Rare::at(self.setting, given);
        let tape = Tape::record(self.body_steps(given), self.bound, &rare, &mut work.rare, &mut work.tape);
        let end = tape.end();
        rare.differentiate(end, payoffs, &mut out.slopes);
        let (mut on_body, own) = self.pull(self.dominant(given), end.law(), end.over, payoffs);
        out.values = own.values;
        for (slopes, listed) in out.slopes.iter_mut().zip(own.listed) {
            slopes[self.setting.body..].copy_from_slice(&listed);
        }
        tape.differentiate(&mut on_body, &mut out.slopes);
    }
}
