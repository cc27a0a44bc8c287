//! Methods that convolve on the grid: the body of the book densely, and the few dominant names by
//! listing their outcomes.
//!
//! The two parts are joined only inside the windows. That spares the longest steps of the
//! recursion, and the empty grid between the outcomes of very large names.

use super::grid::split;
use super::recursion::{Steps, Tape};
use super::{Given, Gradients, Method, Setting, Work, fourier_rounding, tree};
use lossfold_numerics::cells::{CellsView, TopDown};
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::{Hinge, Payoff};

pub(super) enum Body {
    Recursion,
    Tree { leaf: usize },
}

pub(super) struct Convolution<'a> {
    pub setting: Setting<'a>,
    pub body: Body,
}

impl Convolution<'_> {
    fn body_steps<'a>(&'a self, given: Given<'a>) -> Steps<'a> {
        self.setting.steps(given, 0..self.setting.body, self.setting.grid.step)
    }

    /// The one or two cells that an outcome of the dominant names falls on, each with its share.
    fn cells(&self, units: i64) -> impl Iterator<Item = (i64, f64)> {
        let (cell, share) = split(units as f64 / self.setting.grid.step);
        [(cell, 1.0 - share), (cell + 1, share)].into_iter().filter(|cell| cell.1 > 0.0)
    }

    fn join(&self, given: Given, body: CellsView, out: &mut Mixture) {
        let windows = &self.setting.grid.windows;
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
                work.recursion.add_all(self.body_steps(given));
                out.dropped += work.recursion.dropped;
                self.join(given, work.recursion.law(), out);
            }
            Body::Tree { leaf } => {
                let (law, dropped) = tree::law(self.body_steps(given), leaf);
                out.dropped += dropped + fourier_rounding(self.setting.body);
                self.join(given, law.view(), out);
            }
        }
    }

    fn differentiate(&self, given: Given, payoffs: &[Payoff], _work: &mut Work, out: &mut Gradients) {
        let (tape, dominant) = (Tape::record(self.body_steps(given)), self.setting.dominant(given, true));
        let body = TopDown::new(tape.end.law());
        let (start, len) = (body.cells().start, body.cells().values.len());
        let mut on_body = Vec::new();
        for (index, payoff) in payoffs.iter().enumerate() {
            // The payoff as the body sees it has a hinge for each outcome. Jumps and bends are
            // marked first and summed in one sweep.
            let (mut jumps, mut bends) = (vec![0.0; len], vec![0.0; len]);
            let mut on_outcomes = Vec::with_capacity(dominant.law.0.len());
            for &(units, p) in &dominant.law.0 {
                let mut value = 0.0;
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
            for (jump, bend) in jumps.iter_mut().zip(bends) {
                level += slope + *jump;
                slope += bend;
                *jump = level;
            }
            on_body.push(jumps);
            out.values[index] =
                dominant.differentiate(on_outcomes, &mut out.slopes[index][self.setting.body..]);
        }
        tape.differentiate(on_body, &mut out.slopes);
    }
}
