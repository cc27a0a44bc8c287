//! What the law looks like around a VaR, as far as the errors of contributions depend on it.
//!
//! A contribution to VaR is a mean over the losses within the tolerance of the true VaR. The grid blurs those losses,
//! and VaR's own error moves them. The flanks are the losses to either side that may belong to them for these reasons.

use super::smooth::{NEIGHBOURS, at};
use super::{Level, Reader};
use crate::model::grid::Resolution;
use lossfold_numerics::payoff::{Payoff, Shape};

pub struct Surroundings {
    /// The error of the probability beyond VaR that comes from the rule, over the tail probability.
    pub tail_error: f64,
    /// The same for the probability that the grid may have put on the wrong side of VaR.
    pub misplaced: f64,
    /// How many times more probability lies there, with the outcome of no default, which the grid does not move.
    pub dilution: f64,
    /// The relative error of the probability near VaR that comes from the rule.
    pub near_error: f64,
    /// How uneven the density is at the finest scale that the grid shows, relative to itself.
    pub unevenness: f64,
    /// The most that the density changes within VaR's error, relative to itself.
    pub density_change: f64,
    /// How many times more losses [`Level::near`] weighs than lie within the tolerance. It is at least 1.
    pub thinning: f64,
    /// Whether the rule's error alone may move VaR into a flank.
    pub may_leave: bool,
    /// Below and above, with the probability of each. It is zero if there is none.
    pub flanks: [(Payoff, f64); 2],
    /// The losses that may lie on either side of the true VaR.
    pub undecided: Payoff,
    /// The probability that `near` weighs.
    pub near_mass: f64,
}

impl Reader<'_> {
    pub fn surroundings(&self, level: &Level) -> Surroundings {
        match self.grid.resolution {
            Resolution::Exact => self.on_lattice(level, 0),
            Resolution::Rounded { noise } => self.on_lattice(level, noise),
            Resolution::Smooth => self.on_smooth_grid(level),
        }
    }

    /// Half the width of the losses within the tolerance of VaR, in units.
    fn half_width(&self, level: &Level) -> f64 {
        self.tolerance * self.extent.unit.magnitude(level.var)
    }

    fn on_lattice(&self, level: &Level, noise: i64) -> Surroundings {
        let (step, half_width) = (self.grid.step, self.half_width(level));
        let near = level.near.hinges[0].cell..level.near.hinges[1].cell;
        let cell = (near.start + near.end - 1) / 2;
        // Payoffs have to be straight outside the windows.
        let window = self.grid.windows.ranges().iter().find(|window| window.contains(&cell)).unwrap_or(&near);
        let low =
            (((level.span.0 - half_width) / step).ceil() as i64 - noise).max(window.start).min(near.start);
        let high =
            (((level.span.1 + half_width) / step).floor() as i64 + noise + 1).min(window.end).max(near.end);
        let between = |from: i64, to: i64| Payoff::step(from).plus(-1.0, &Payoff::step(to));
        let mass = |from: i64, to: i64| (self.total.from(from).mass - self.total.from(to).mass).max(0.0);
        let near_mass = mass(near.start, near.end).max(f64::MIN_POSITIVE);
        let sides = [(low, near.start), (near.end, high)];
        let changes = sides.map(|(from, to)| match to - from {
            0 => 0.0,
            cells => mass(from, to) / near_mass * (near.end - near.start) as f64 / cells as f64 - 1.0,
        });
        let unmoved =
            if (cell - noise..=cell + noise).contains(&0) { self.total.mixture().at_zero } else { 0.0 };
        let moved = if noise > 0 { (mass(cell - noise, cell + noise + 1) - unmoved).max(0.0) } else { 0.0 };
        let blur = noise as f64 * step;
        let (mut beyond, mut excess) = (self.probe(&level.beyond), self.probe(&level.excess));
        self.share_errors(&mut beyond, &mut excess);
        Surroundings {
            tail_error: self.uncertainty(&beyond) / level.tail,
            misplaced: moved / level.tail,
            dilution: if moved > 0.0 { 1.0 + unmoved / moved } else { 1.0 },
            near_error: self.probe(&level.near).relative(),
            unevenness: (changes[0] + changes[1]).abs(),
            density_change: changes[0].abs().max(changes[1].abs()),
            thinning: ((near.end - near.start) as f64 * step / (2.0 * half_width + 1.0)).max(1.0),
            may_leave: level.span.0 + blur < (near.start as f64 - 0.5) * step
                || level.span.1 - blur > (near.end as f64 - 0.5) * step,
            flanks: sides.map(|(from, to)| (between(from, to), mass(from, to))),
            undecided: between(
                ((level.span.0 / step).floor() as i64).min(cell - noise).max(low),
                ((level.span.1 / step).ceil() as i64).max(cell + noise).min(high - 1) + 1,
            ),
            near_mass,
        }
    }

    fn on_smooth_grid(&self, level: &Level) -> Surroundings {
        let (step, half_width) = (self.grid.step, self.half_width(level));
        let x = level.var / step;
        let ends = [level.span.0 - half_width, level.span.1 + half_width].map(|loss| loss / step);
        let loss_windows = self
            .grid
            .loss_windows
            .iter()
            .find(|loss_windows| level.var <= loss_windows.1)
            .map_or((x, x), |loss_windows| (loss_windows.0 / step, loss_windows.1 / step));
        // The filter spreads a loss over its neighbours, so the flanks take in at least those.
        let ends = [ends[0].max(loss_windows.0).min(x), ends[1].min(loss_windows.1).max(x)];
        let (low, high) = (ends[0].min(x - NEIGHBOURS as f64), ends[1].max(x + NEIGHBOURS as f64));
        let between = |from: f64, to: f64| at(Shape::Step, from).plus(-1.0, &at(Shape::Step, to));
        let flank = |(from, to): (f64, f64)| {
            let payoff = between(from, to);
            let mass = self.total.expect(&payoff).max(0.0);
            (payoff, mass)
        };
        let near_mass = self.total.expect(&level.near).max(f64::MIN_POSITIVE);
        let change = |end: f64| (self.total.expect(&at(Shape::Spike, end)) / near_mass - 1.0).abs();
        let (mut beyond, mut excess) = (self.probe_around(&level.beyond), self.probe(&level.excess));
        self.share_errors(&mut beyond, &mut excess);
        Surroundings {
            tail_error: self.uncertainty(&beyond) / level.tail,
            dilution: 1.0,
            // The filter errs by half of an atom.
            misplaced: 2.0 * self.filter_error(Shape::Step, x) / level.tail,
            near_error: self.probe_around(&level.near).relative(),
            unevenness: self.octave_error(Shape::Spike, x) / near_mass,
            density_change: change(ends[0]).max(change(ends[1])),
            thinning: if self.resolves_units() { 1.0 } else { (step / (2.0 * half_width + 1.0)).max(1.0) },
            may_leave: true,
            flanks: [(low, x - 0.5), (x + 0.5, high)].map(flank),
            undecided: between(
                (level.span.0 / step).clamp(low, x - NEIGHBOURS as f64),
                (level.span.1 / step).clamp(x + NEIGHBOURS as f64, high),
            ),
            near_mass,
        }
    }
}
