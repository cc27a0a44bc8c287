//! Names that seldom default, on a wide grid. Neither their law nor its gradient then needs a step for each name.
//!
//! A name's factor is q(1 + rψ), where r = p/q and ψ moves the law up by its loss.
//! - Its logarithm is ln q − Σₖ (−rψ)ᵏ/k. Those series add up to one histogram, whose transform is the logarithm of the
//!   law's. An exponential window keeps what lies beyond the frame from wrapping around (Han, section 5.2.4).
//! - Dividing it out is a series too. With Aₖ the expected payoff after k moves, the derivative to p is
//!   Σₖ (−r)ᵏ(Aₖ₊₁ − Aₖ)/q, and each Aₖ takes a few tails of the finished law.

use super::recursion::{Recursion, Steps};
use super::{Given, Setting};
use crate::book::names::Names;
use crate::model::grid::{Grid, split};
use lossfold_numerics::cells::{CellsView, Lump, TopDown};
use lossfold_numerics::compensated;
use lossfold_numerics::fft::{Complex64, Fft};
use lossfold_numerics::kernel::{transform, vector};
use lossfold_numerics::payoff::{Hinge, Payoff};

/// On fewer cells, a step for each name is as quick.
const FEWEST_CELLS: i64 = 1 << 15;
/// Fewer names gain more from listing the outcomes of the largest.
const FEWEST_NAMES: usize = 64;
/// A term with a smaller weight is lost in the rounding of the first.
const NEGLIGIBLE: f64 = 1e-17;
/// A cell of the frame costs as much as this many cells of a step.
const FRAME_COST: f64 = 100.0;

#[derive(Default)]
pub struct Memory {
    fft: Fft,
    cells: Vec<f64>,
    lost: Vec<f64>,
    terms: Vec<Complex64>,
}

/// The rare names at one node.
pub struct Rare<'a> {
    steps: Steps<'a>,
    /// In increasing order.
    pub(super) names: Vec<usize>,
    ceiling: i64,
    precision: f64,
    /// The cells below the ceiling that the law can reach.
    width: f64,
}

/// A frame and its window.
struct DampedFrame {
    len: usize,
    /// Cell j is weighted by e^(−`rate`·j).
    rate: f64,
    /// What taking the weight off again does to an error, and the probability that may be misplaced.
    magnified: f64,
    misplaced: f64,
}

impl<'a> Rare<'a> {
    /// Up to this PD a series has fewer than 20 terms.
    pub const PD: f64 = 0.1;
    /// Fewer rare names are added one by one, which keeps the digits of the smallest probabilities.
    pub const FEWEST_TRANSFORMED: usize = 512;
    /// The longest frame, in ceilings and in cells.
    pub const LONGEST_IN_CEILINGS: usize = 8;
    pub const LONGEST_IN_CELLS: usize = 1 << 23;

    /// A short would move the law down, and of its top only the mass and mean are kept.
    pub fn suits(names: &Names, grid: &Grid) -> bool {
        grid.ceiling() >= FEWEST_CELLS && names.len() >= FEWEST_NAMES && names.least >= 0.0
    }

    /// A bound on the probability that rounding misplaces before the window is taken off, with so many expected defaults.
    pub fn rounding(defaults: f64) -> f64 {
        8.0 * f64::EPSILON * (1.0 + defaults)
    }

    /// Some of the names, until the work is abandoned.
    fn while_wanted(&self, names: impl Iterator<Item = usize>) -> impl Iterator<Item = usize> {
        let wanted = |&(count, _): &(usize, usize)| count % 1024 != 0 || !(self.steps.abandoned)();
        names.enumerate().take_while(wanted).map(|entry| entry.1)
    }

    /// There are none unless the book suits, and has no dominant names.
    pub(super) fn at(setting: Setting<'a>, given: Given<'a>) -> Self {
        let Setting { names, grid, body, .. } = setting;
        let (steps, ceiling) = (setting.steps(given, 0..body, grid.step), grid.ceiling());
        let mut rare = Self { steps, names: Vec::new(), ceiling, precision: given.precision, width: 0.0 };
        if body == names.len() && Self::suits(names, grid) {
            let (low, high) = given.bucket_moments.reach(names, names.buckets.len(), given.precision);
            rare.names.extend((0..body).filter(|&name| steps.pds[name] <= Self::PD));
            rare.width = (high / grid.step).min(ceiling as f64) - low / grid.step;
        }
        rare
    }

    /// For k = 1, 2, …, hands `each` k, (−r)ᵏ⁻¹, and the law of k moves by the name's loss.
    fn series(&self, name: usize, chances: &mut Vec<f64>, mut each: impl FnMut(i64, f64, CellsView)) {
        let (p, (cell, share)) = (self.steps.pds[name], split(self.steps.losses[name] / self.steps.step));
        let weights = std::iter::successors(Some(1.0_f64), |weight| Some(weight * -p / (1.0 - p)));
        chances.clear();
        chances.push(1.0);
        for (moves, weight) in (1..).zip(weights.take_while(|weight| weight.abs() > NEGLIGIBLE)) {
            if share > 0.0 {
                chances.push(0.0);
                for further in (1..chances.len()).rev() {
                    chances[further] += share * (chances[further - 1] - chances[further]);
                }
                chances[0] *= 1.0 - share;
            }
            each(moves, weight, CellsView { start: moves * cell, values: chances });
        }
    }

    /// The others take the law through the ceiling by themselves.
    fn low_names(&self) -> impl Iterator<Item = usize> {
        self.names
            .iter()
            .copied()
            .filter(|&name| self.steps.losses[name] / self.steps.step < self.ceiling as f64)
    }

    /// The shortest frame that keeps the precision, if that is quicker than a step for each name.
    fn frame(&self) -> Option<DampedFrame> {
        let (Steps { pds, losses, step, .. }, ceiling) = (self.steps, self.ceiling as f64);
        let longest = (Self::LONGEST_IN_CEILINGS as f64 * ceiling)
            .min(self.names.len() as f64 * self.width / FRAME_COST);
        if self.names.len() < Self::FEWEST_TRANSFORMED || longest < 2.0 * ceiling {
            return None;
        }
        // Chernoff's bound: P(L ≥ x) ≤ exp(Σ p(e^(sl) − 1) − sx) for every s.
        let growths = [1.0, 2.0, 4.0, 8.0, 12.0, 16.0].map(|rate| {
            let own = |name: usize| pds[name] * (rate * (losses[name] / step + 1.0) / ceiling).exp_m1();
            (rate / ceiling, self.low_names().map(own).sum::<f64>())
        });
        let (defaults, wrapped) =
            (self.names.iter().map(|&name| pds[name]).sum::<f64>(), 0.25 * self.precision);
        let frame = |len: usize| {
            let beyond = growths.iter().map(|(rate, growth)| growth - rate * len as f64).fold(0.0, f64::min);
            let rate = (beyond - wrapped.ln()).max(0.0) / len as f64;
            let magnified = (rate * ceiling).exp();
            DampedFrame { len, rate, magnified, misplaced: wrapped + Self::rounding(defaults) * magnified }
        };
        let lengths =
            std::iter::successors(Some((2 * self.ceiling as usize).next_power_of_two()), |len| Some(2 * len));
        let lengths = lengths.take_while(|&len| len as f64 <= longest && len <= Self::LONGEST_IN_CELLS);
        lengths.map(frame).find(|frame| frame.misplaced <= self.precision)
    }

    /// Starts a recursion with all of these names if a transform is the quicker way, or else with none. Returns which.
    pub(super) fn start(&self, memory: &mut Memory, recursion: &mut Recursion) -> &[usize] {
        let Some(frame) = self.frame() else {
            recursion.start();
            return &[];
        };
        self.transform(&frame, memory, recursion);
        &self.names
    }

    fn transform(
        &self,
        frame: &DampedFrame,
        Memory { fft, cells, lost, terms }: &mut Memory,
        recursion: &mut Recursion,
    ) {
        let (pds, mut chances) = (self.steps.pds, Vec::new());
        for sums in [&mut *cells, lost] {
            sums.clear();
            sums.resize(frame.len, 0.0);
        }
        for name in self.while_wanted(self.low_names()) {
            self.series(name, &mut chances, |moves, weight, law| {
                let term = weight * pds[name] / (1.0 - pds[name]) / moves as f64;
                for (cell, chance) in (law.start..).zip(law.values) {
                    let (at, weight) = (cell as usize & (frame.len - 1), (-frame.rate * cell as f64).exp());
                    compensated::add(&mut cells[at], &mut lost[at], term * chance * weight);
                }
            });
        }
        vector::add_scaled(cells, 1.0, lost);
        fft.forward(cells, terms);
        let survival = compensated::total(self.names.iter().map(|&name| (-pds[name]).ln_1p()));
        transform::exponentiate(terms, survival, 1.0 / frame.len as f64);
        fft.inverse(terms, cells);
        cells.truncate(self.ceiling as usize);
        // The outcome of no default would be taken for the scale of the noise.
        let noise = vector::remove_noise(&mut cells[1..]);
        cells[0] = cells[0].max(0.0);
        let within: [f64; 256] = std::array::from_fn(|cell| (frame.rate * cell as f64).exp());
        let unweigh = |(start, cells): (usize, &mut [f64])| {
            let first = (frame.rate * start as f64).exp();
            cells.iter_mut().zip(within).for_each(|(cell, weight)| *cell *= first * weight);
            Lump::of(start as i64, cells)
        };
        let runs: Vec<Lump> =
            (0..).step_by(within.len()).zip(cells.chunks_mut(within.len())).map(unweigh).collect();
        let means = self.names.iter().map(|&name| self.steps.mean(name));
        recursion.start_from(CellsView { start: 0, values: cells });
        recursion.over = Lump {
            mass: compensated::total(runs.iter().map(|run| -run.mass).chain([1.0])),
            moment: compensated::total(runs.iter().map(|run| -run.moment).chain(means)),
        };
        recursion.dropped = frame.misplaced + noise * frame.magnified;
    }

    /// Sets each payoff's `slopes` for these names. `end` is the recursion after all names.
    pub(super) fn differentiate(&self, end: &Recursion, payoffs: &[Payoff], slopes: &mut [Vec<f64>]) {
        if self.names.is_empty() {
            return;
        }
        let (law, mut chances) = (TopDown::new(end.law()), Vec::new());
        let moved_up = |payoff: &Payoff, by: i64| {
            let hinges = payoff.hinges.iter().map(|hinge| Hinge { cell: hinge.cell - by, ..*hinge });
            hinges.map(|hinge| hinge.expect(law.from(hinge.cell) + end.over)).sum::<f64>()
        };
        for (payoff, slopes) in payoffs.iter().zip(slopes) {
            let unmoved = moved_up(payoff, 0);
            let in_law = self.names.iter().copied().filter(|&name| self.steps.outcomes(name).is_some());
            for name in self.while_wanted(in_law) {
                let (mut before, mut slope) = (unmoved, 0.0);
                self.series(name, &mut chances, |_, weight, moves| {
                    let each = (moves.start..).zip(moves.values);
                    let after: f64 = each.map(|(by, chance)| chance * moved_up(payoff, by)).sum();
                    slope += weight * (after - std::mem::replace(&mut before, after));
                });
                slopes[name] = slope / (1.0 - self.steps.pds[name]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng};
    use rand_pcg::Pcg64;

    const CEILING: usize = 4000;

    /// Up to the ceiling.
    fn plain_law(losses: &[f64], pds: &[f64]) -> Vec<f64> {
        let mut law = vec![0.0; CEILING];
        law[0] = 1.0;
        for (loss, p) in losses.iter().zip(pds) {
            let before = |cell: usize, by: usize| cell.checked_sub(by).map_or(0.0, |cell| law[cell]);
            let (near, share) = (*loss as usize, loss.fract());
            let moved = |cell| (1.0 - share) * before(cell, near) + share * before(cell, near + 1);
            law = (0..CEILING).map(|cell| (1.0 - p) * law[cell] + p * moved(cell)).collect();
        }
        law
    }

    #[test]
    fn the_transformed_law_misplaces_no_more_than_it_says() {
        let (mut transformed, mut damped) = (0, 0);
        for seed in 0..48 {
            let rng = &mut Pcg64::seed_from_u64(seed);
            let (most, largest) =
                ([1e-6, 1e-3, 0.02, Rare::PD][seed as usize % 4], [100.0, 2000.0, 9000.0][seed as usize % 3]);
            let mut losses: Vec<f64> = (0..900).map(|_| largest * rng.random::<f64>().powi(3)).collect();
            losses.iter_mut().take(if seed < 24 { 900 } else { 9 }).for_each(|loss| *loss = loss.floor());
            let pds: Vec<f64> =
                (0..900).map(|name| if name == 7 { 0.0 } else { most * rng.random::<f64>() }).collect();
            let precision = [1e-5, 1e-8, 1e-11][rng.random_range(0..3)];
            let steps = Steps { losses: &losses, pds: &pds, step: 1.0, allowance: 0.0, abandoned: &|| false };
            let rare = Rare {
                steps,
                names: (0..900).collect(),
                ceiling: CEILING as i64,
                precision,
                width: CEILING as f64,
            };
            let Some(frame) = rare.frame() else { continue };
            (transformed, damped) = (transformed + 1, damped + usize::from(frame.magnified > 5.0));
            let (mut got, want) = (Recursion::default(), plain_law(&losses, &pds));
            assert_eq!(rare.start(&mut Memory::default(), &mut got).len(), 900);

            let misplaced: f64 =
                got.law().values.iter().zip(&want).map(|(got, want)| (got - want).abs()).sum();
            assert!(
                misplaced <= got.dropped && got.dropped <= 2.0 * precision,
                "seed {seed}: {misplaced}, {}",
                got.dropped
            );
            assert!(got.law().values.iter().all(|&chance| chance >= 0.0));
            let over = Lump::at(vector::dot(&losses, &pds), 1.0) - Lump::of(0, &want);
            assert!((got.over.mass - over.mass).abs() <= got.dropped + 1e-14);
            assert!((got.over.moment - over.moment).abs() <= (got.dropped + 1e-13) * CEILING as f64);
        }
        assert!(transformed >= 40 && damped >= 12, "{transformed} were transformed, {damped} with a window");
    }

    #[test]
    fn the_roundings_of_many_equal_names_do_not_add_up() {
        for (count, p) in [(100_000, 0.002), (40_000, 1e-4), (20_000, 1e-6)] {
            let (losses, pds) = (vec![16.0; count], vec![p; count]);
            let steps = Steps { losses: &losses, pds: &pds, step: 1.0, allowance: 0.0, abandoned: &|| false };
            let rare =
                Rare { steps, names: (0..count).collect(), ceiling: 8000, precision: 1e-12, width: 8000.0 };
            let mut got = Recursion::default();
            assert_eq!(rare.start(&mut Memory::default(), &mut got).len(), count);
            // The binomial law, from the ratios of its terms.
            let ratios = (1..500).map(|k| (count + 1 - k) as f64 / k as f64 * p / (1.0 - p));
            let mut want = vec![1.0];
            ratios.for_each(|ratio| want.push(want[want.len() - 1] * ratio));
            let all: f64 = want.iter().sum();
            let at = |cell: usize| if cell.is_multiple_of(16) { want[cell / 16] / all } else { 0.0 };
            let misplaced: f64 =
                got.law().values.iter().enumerate().map(|(cell, got)| (got - at(cell)).abs()).sum();
            assert!(
                misplaced.max(got.over.mass.abs()) <= got.dropped,
                "{misplaced} and {:?} at {p}",
                got.over
            );
            assert!(got.dropped <= 2e-12, "{} at {p}", got.dropped);
        }
    }
}
