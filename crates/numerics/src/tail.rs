//! Reads tail probabilities, expected payoffs and quantiles from a [`Mixture`].

use crate::cells::{Lump, TopDown};
use crate::mixture::{Mixture, Windows};
use crate::payoff::Payoff;
use std::ops::Range;

/// A mixture summed from the top down.
#[derive(Debug)]
pub struct Tail<'a> {
    mixture: &'a Mixture,
    windows: &'a Windows,
    shapes: Vec<TopDown<'a>>,
    /// What lies from each atom up.
    atoms: Vec<Lump>,
}

/// Where the tail probability passes a level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crossing {
    /// More than the level lies from this cell up, and no more than it above this cell.
    Cell(i64),
    /// Somewhere in this gap.
    Gap(usize),
}

impl<'a> Tail<'a> {
    pub fn new(mixture: &'a Mixture, windows: &'a Windows) -> Self {
        let mut atoms = vec![Lump::default(); mixture.atoms.0.len() + 1];
        for (i, &(place, p)) in mixture.atoms.0.iter().enumerate().rev() {
            atoms[i] = atoms[i + 1] + Lump::at(place as f64, p);
        }
        Self {
            mixture,
            windows,
            shapes: mixture.shapes.iter().map(|shape| TopDown::new(shape.view())).collect(),
            atoms,
        }
    }

    pub fn mixture(&self) -> &'a Mixture {
        self.mixture
    }

    /// What lies from `cell` up. A gap counts only if all of it does.
    pub fn from(&self, cell: i64) -> Lump {
        let mut lump = self.atoms[self.mixture.atoms.0.partition_point(|atom| atom.0 < cell)];
        for (gap, &mass) in self.mixture.gaps.iter().enumerate().rev() {
            if let Some(shape) = self.shapes.get(gap) {
                lump += shape.from(cell);
            }
            if self.windows.gap(gap).start >= cell {
                lump += mass;
            }
        }
        lump
    }

    /// The expectation of a payoff that is straight in every gap.
    pub fn expect(&self, payoff: &Payoff) -> f64 {
        let hinges: f64 = payoff.hinges.iter().map(|hinge| hinge.expect(self.from(hinge.cell))).sum();
        let ripples = payoff
            .ripples
            .iter()
            .flat_map(|ripple| self.shapes.iter().map(|shape| shape.cells().dot(ripple.view())));
        hinges + ripples.sum::<f64>()
    }

    /// The lowest place above which no more than `level` lies, in a mixture with no negative mass.
    pub fn crossing(&self, level: f64) -> Crossing {
        for (index, window) in self.windows.ranges().iter().enumerate() {
            if self.from(window.start).mass <= level {
                return Crossing::Gap(index);
            }
            if self.from(window.end).mass <= level {
                let (mut low, mut high) = (window.start, window.end);
                while high - low > 1 {
                    let middle = low.midpoint(high);
                    *(if self.from(middle).mass > level { &mut low } else { &mut high }) = middle;
                }
                return Crossing::Cell(low);
            }
        }
        Crossing::Gap(self.windows.ranges().len())
    }

    /// The first and the last crossing of `level` in a mixture that may ring, and so cross it often.
    /// Crossings outside `within` count only if there is no other.
    pub fn outer_crossings(&self, level: f64, within: &Range<i64>) -> (Crossing, Crossing) {
        // Each crossing from the top down, with whether it lies within.
        let (mut crossings, mut above) = (Vec::new(), 0.0);
        let mut pass = |place: Crossing, cells: Range<i64>, mass: f64| {
            if above <= level && above + mass > level {
                crossings.push((place, cells.start < within.end && cells.end > within.start));
            }
            above += mass;
        };
        for (gap, lump) in self.mixture.gaps.iter().enumerate().rev() {
            if let Some(shape) = self.mixture.shapes.get(gap) {
                for (cell, &mass) in (shape.start..shape.view().end()).rev().zip(shape.values.iter().rev()) {
                    pass(Crossing::Cell(cell), cell..cell + 1, mass);
                }
            }
            // The lowest gap has all the rest, though laws that lie wholly in it may have been left out.
            pass(Crossing::Gap(gap), self.windows.gap(gap), if gap == 0 { f64::INFINITY } else { lump.mass });
        }
        let any_within = crossings.iter().any(|crossing| crossing.1);
        crossings.retain(|crossing| crossing.1 || !any_within);
        let top = Crossing::Gap(self.windows.ranges().len());
        (crossings.last().map_or(top, |lowest| lowest.0), crossings.first().map_or(top, |highest| highest.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::atoms::Atoms;
    use crate::cells::CellsView;

    #[test]
    fn windows_keep_the_tail_of_a_die() {
        let windows = Windows::new([5..6, 2..3, 3..4]);
        let sixth = [1.0 / 6.0; 6];
        let die = CellsView { start: 1, values: &sixth };
        let mut mixtures: [Mixture; 3] = Default::default();
        mixtures.iter_mut().for_each(|mixture| mixture.reset(&windows));
        mixtures[0].add_cells(&windows, 1.0, die);
        mixtures[1].add_shifted(&windows, 1.0, &TopDown::new(die.shifted(-9)), 9);
        mixtures[2].add_atoms(&windows, Atoms((1..=6).zip(sixth).collect()));
        for mixture in &mixtures {
            let tail = Tail::new(mixture, &windows);
            assert!((tail.expect(&Payoff::step(3)) - 4.0 / 6.0).abs() < 1e-15);
            assert!((tail.expect(&Payoff::ramp(2)) - 10.0 / 6.0).abs() < 1e-14);
            let crossings = [0.9, 0.6, 0.4, 0.2, 0.1].map(|level| tail.crossing(level));
            assert_eq!(
                crossings,
                [Crossing::Gap(0), Crossing::Cell(3), Crossing::Gap(1), Crossing::Cell(5), Crossing::Gap(2)]
            );
        }
        assert_eq!(
            Tail::new(&mixtures[0], &windows).outer_crossings(0.6, &(0..9)),
            (Crossing::Cell(3), Crossing::Cell(3))
        );
    }
}
