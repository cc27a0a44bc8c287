//! Methods that convolve on the grid: the body of the book densely, and the few dominant names by
//! listing their outcomes.
//!
//! The two parts are joined only inside the windows. That spares the longest steps of the
//! recursion, and the empty grid between the outcomes of very large names.

use super::grid::split;
use super::recursion::{BodyPayoff, Bound, Steps, Tape};
use super::{Given, Gradients, Method, Setting, Work, fourier_rounding, tree};
use lossfold_numerics::cells::{CellsView, Lump, TopDown};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::{Hinge, Payoff};

pub(super) enum Body {
    Recursion,
    Tree { leaf: usize },
}

pub(super) struct Convolution<'a> {
    setting: Setting<'a>,
    body: Body,
    bound: Bound,
}

impl<'s> Convolution<'s> {
    pub fn new(setting: Setting<'s>, body: Body) -> Self {
        let Setting { names, grid, .. } = setting;
        let (windows, dominant) = (grid.windows.ranges(), &names.losses[setting.body..]);
        let furthest = |sign: f64| {
            (dominant.iter().map(|loss| (sign * loss).max(0.0)).sum::<f64>() / grid.step).ceil() as i64
        };
        let bound = match names.is_mostly_long() {
            true => Bound::Ceiling(windows[windows.len() - 1].end + furthest(-1.0)),
            false => Bound::Floor(windows[0].start - furthest(1.0)),
        };
        Self { setting, body, bound }
    }

    fn body_steps<'a>(&'a self, given: Given<'a>) -> Steps<'a> {
        self.setting.steps(given, 0..self.setting.body, self.setting.grid.step)
    }

    /// The one or two cells that an outcome of the dominant names falls on, each with its share.
    fn cells(&self, units: i64) -> impl Iterator<Item = (i64, f64)> {
        let (cell, share) = split(units as f64 / self.setting.grid.step);
        [(cell, 1.0 - share), (cell + 1, share)].into_iter().filter(|cell| cell.1 > 0.0)
    }

    /// In cells.
    fn dominant_mean(&self, given: Given) -> f64 {
        let Setting { names, grid, body, .. } = self.setting;
        vector::dot(&given.pds[body..], &names.losses[body..]) / grid.step
    }

    /// `over` is the part of the body that lies above every window, whatever the dominant names do.
    fn join(&self, given: Given, body: CellsView, over: Lump, out: &mut Mixture) {
        let windows = &self.setting.grid.windows;
        out.gaps[windows.ranges().len()] += over.shifted(self.dominant_mean(given));
        if self.setting.body == self.setting.names.len() {
            return out.add_cells(windows, 1.0, body);
        }
        let (dominant, body) = (self.setting.dominant(given, false), TopDown::new(body));
        out.dropped += dominant.dropped;
        for &(units, p) in &dominant.law.0 {
            self.cells(units).for_each(|(cell, share)| out.add_shifted(windows, p * share, &body, cell));
        }
    }
}

impl Method for Convolution<'_> {
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture) {
        match self.body {
            Body::Recursion => {
                work.recursion.start();
                work.recursion.add_all(self.body_steps(given), self.bound);
                out.dropped += work.recursion.dropped;
                self.join(given, work.recursion.law(), work.recursion.over, out);
            }
            Body::Tree { leaf } => {
                let (law, dropped) = tree::law(self.body_steps(given), leaf);
                out.dropped += dropped + fourier_rounding(self.setting.body);
                self.join(given, law.view(), Lump::default(), out);
            }
        }
    }

    fn differentiate(&self, given: Given, payoffs: &[Payoff], work: &mut Work, out: &mut Gradients) {
        let (tape, dominant) =
            (Tape::record(self.body_steps(given), self.bound), self.setting.dominant(given, true));
        let body = TopDown::new(tape.end.law());
        let (start, len) = (body.cells().start, body.cells().values.len());
        let (grid, over, bends, mut on_body) =
            (self.setting.grid, tape.end.over, &mut work.cells, Vec::new());
        for (index, payoff) in payoffs.iter().enumerate() {
            // The payoff as the body sees it has a hinge for each outcome. Jumps and bends are
            // marked first and summed in one sweep.
            let mut jumps = Vec::with_capacity(tape.extent);
            jumps.resize(len, 0.0);
            bends.clear();
            bends.resize(len, 0.0);
            let straight = payoff.straight(grid.cell_in_gap(grid.focus.len()), 0.0);
            let mut on_outcomes = Vec::with_capacity(dominant.law.0.len());
            for &(units, p) in &dominant.law.0 {
                let mut value =
                    straight.0 * over.mass + straight.1 * over.shifted(units as f64 / grid.step).moment;
                for (shift, share) in self.cells(units) {
                    for hinge in
                        payoff.hinges.iter().map(|hinge| Hinge { cell: hinge.cell - shift, ..*hinge })
                    {
                        let first = (hinge.cell - start).max(0);
                        if first < len as i64 {
                            value += share * hinge.expect(body.from(hinge.cell));
                            jumps[first as usize] +=
                                p * share * (hinge.jump + hinge.slope * (start + first - hinge.cell) as f64);
                            bends[first as usize] += p * share * hinge.slope;
                        }
                    }
                }
                on_outcomes.push(value);
            }
            let (mut level, mut slope) = (0.0, 0.0);
            for (jump, bend) in jumps.iter_mut().zip(&*bends) {
                level += slope + *jump;
                slope += bend;
                *jump = level;
            }
            on_body.push(BodyPayoff {
                values: jumps,
                straight: (straight.0 + straight.1 * self.dominant_mean(given), straight.1),
            });
            out.values[index] =
                dominant.differentiate(on_outcomes, &mut out.slopes[index][self.setting.body..]);
        }
        tape.differentiate(on_body, &mut out.slopes);
    }
}
