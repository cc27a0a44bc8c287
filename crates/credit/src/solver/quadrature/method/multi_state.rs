//! Convolves obligors with several outcomes on the grid (Han, sections 5.1 and 5.2).
//!
//! `recursion` adds one at a time, `sparse` does so on a list of atoms, and `fft` merges them pair by pair.
//! `combined` merges groups that it has added directly. What can no longer come back into a window from above
//! is kept as its mass and mean.

use super::{Given, MultiStateMethod, RECURSION_UP_TO, Setting, Work, fourier_rounding};
use crate::book::names::Block;
use crate::model::grid::split;
use crate::model::multi_state::{Staged, on_lattice};
use crate::query::Algorithm;
use lossfold_numerics::atoms::Atoms;
use lossfold_numerics::cells::{Cells, CellsView, Lump};
use lossfold_numerics::fft::Fft;
use lossfold_numerics::kernel::multi_state::Laws;
use lossfold_numerics::kernel::{LANES, vector};
use lossfold_numerics::mixture::Mixture;

/// Whether a name with so many cells is added faster by FFT.
pub fn prefers_fft(taps: f64) -> bool {
    taps > 100.0
}

pub(super) struct Convolution<'a> {
    pub setting: Setting<'a>,
    pub staged: Staged<'a>,
    /// If set, a random loss becomes one atom at its mean, with only the share of its probability that is left
    /// of detail at this frequency.
    pub detail_from: Option<f64>,
    pub algorithm: Algorithm,
}

/// One obligor's cells in increasing order, each with its probability.
type Taps = Vec<(i64, f64)>;

/// The sum of some names.
struct Part {
    cells: Cells,
    over: Lump,
    /// The sum of their lowest cells below zero.
    lowest: i64,
    dropped: f64,
}

/// What all parts of one node's sum share.
struct Merger<'a> {
    /// From here up, a part lies above the windows, less what its own names can gain.
    ceiling: i64,
    allowance: f64,
    algorithm: Algorithm,
    setting: Setting<'a>,
    fft: &'a mut Fft,
}

fn lowest(taps: &[(i64, f64)]) -> i64 {
    taps.first().map_or(0, |tap| tap.0.min(0))
}

/// The mass and moment of the sum of two independent parts.
fn product(a: Lump, b: Lump) -> Lump {
    Lump { mass: a.mass * b.mass, moment: a.moment * b.mass + a.mass * b.moment }
}

fn lump(taps: &[(i64, f64)]) -> Lump {
    taps.iter().fold(Lump::default(), |sum, &(cell, p)| sum + Lump::at(cell as f64, p))
}

impl Convolution<'_> {
    /// Each name's taps, and the probability of those that are too small to keep.
    fn taps(&self, pds: &[f64], allowance: f64) -> (Vec<Taps>, f64) {
        let layout = self.staged.layout;
        let (mut all, mut dropped) = (Vec::with_capacity(layout.obligors), 0.0);
        self.staged.each(0..layout.of_bucket.len(), pds, |block, lane, laws| {
            let mut taps = match self.detail_from {
                Some(frequency) => self.damped(laws, block, lane, frequency),
                None => self.bucket_moments(laws, block, lane),
            };
            taps.sort_by_key(|tap| tap.0);
            taps.dedup_by(join);
            let floor = allowance / taps.len() as f64;
            dropped += taps.iter().map(|tap| tap.1).filter(|&p| p <= floor).sum::<f64>();
            taps.retain(|tap| tap.1 > floor);
            all.push(taps);
        });
        (all, dropped)
    }

    /// In no order.
    fn bucket_moments(&self, laws: &Laws, block: Block, lane: usize) -> Taps {
        // One outcome's atoms move steadily, so a cell that comes again is among the last of that outcome.
        const RECENT: usize = 4;
        let mut by_outcome = vec![Taps::new(); block.drawn.max(1)];
        on_lattice(laws, block, lane, self.setting.grid.step, |row, cell, share| {
            let (taps, p) =
                (&mut by_outcome[row % block.drawn.max(1)], share * laws.probabilities[row * LANES + lane]);
            match taps.iter_mut().rev().take(RECENT).find(|tap| tap.0 == cell) {
                Some(tap) => tap.1 += p,
                None => taps.push((cell, p)),
            }
        });
        by_outcome.concat()
    }

    /// In no order.
    fn damped(&self, laws: &Laws, block: Block, lane: usize, frequency: f64) -> Taps {
        let blurs = &self.staged.layout.blurs[block.outcomes()];
        let of = |outcome: usize| {
            let stride = if outcome < block.fixed() { laws.rows() } else { block.drawn };
            let own = laws.of(lane).skip(outcome).step_by(stride);
            let Lump { mass, moment } = own.fold(Lump::default(), |sum, (value, p)| sum + Lump::at(value, p));
            let left = mass * blurs[outcome * LANES + lane].map_or(1.0, |blur| blur.damping(frequency));
            let (cell, share) = split(moment / mass.max(f64::MIN_POSITIVE) / self.setting.grid.step);
            [(cell, left * (1.0 - share)), (cell + 1, left * share)]
        };
        (0..=block.thresholds).flat_map(of).collect()
    }
}

/// Adds a tap to the one before it if they share their cell.
fn join(next: &mut (i64, f64), kept: &mut (i64, f64)) -> bool {
    kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
    next.0 == kept.0
}

impl MultiStateMethod for Convolution<'_> {
    fn add_law(&self, given: Given, work: &mut Work, out: &mut Mixture) {
        let (setting, windows) = (self.setting, &self.setting.grid.windows);
        let allowance = given.precision / (3 * self.staged.layout.obligors) as f64;
        let (mut names, dropped) = self.taps(given.pds, allowance);
        out.dropped += dropped;
        if self.algorithm == Algorithm::Sparse {
            let mut law = Atoms::certain(0);
            for taps in names.into_iter().take_while(|_| !(setting.abandoned)()) {
                let dropped;
                (law, dropped) = law.convolved(taps, allowance);
                out.dropped += dropped;
            }
            return out.add_atoms(windows, law);
        }
        // With the names that can gain out of the way, the rest only move mass up.
        names.sort_by_key(|taps| lowest(taps) == 0);
        let top = windows.ranges().len();
        let ceiling = windows.ranges()[top - 1].end - names.iter().map(|taps| lowest(taps)).sum::<i64>();
        let whole =
            Merger { ceiling, allowance, algorithm: self.algorithm, setting, fft: &mut work.fft }.sum(&names);
        out.add_cells(windows, 1.0, whole.cells.view());
        out.gaps[top] += whole.over;
        out.dropped += whole.dropped
            + if self.algorithm == Algorithm::Recursion { 0.0 } else { fourier_rounding(names.len()) };
    }
}

impl Merger<'_> {
    fn sum(&mut self, names: &[Taps]) -> Part {
        let direct = match self.algorithm {
            Algorithm::Recursion => true,
            Algorithm::Fft => false,
            _ => names.len() <= RECURSION_UP_TO && !names.iter().any(|taps| prefers_fft(taps.len() as f64)),
        };
        if direct || names.len() == 1 {
            let (cells, mut spare) = (Cells { start: 0, values: vec![1.0] }, Vec::new());
            let mut part = Part { cells, over: Lump::default(), lowest: 0, dropped: 0.0 };
            for taps in names {
                if part.cells.values.len() * taps.len() > 1 << 16 && (self.setting.abandoned)() {
                    break;
                }
                self.add(&mut part, taps, &mut spare);
            }
            return part;
        }
        let (earlier, later) = names.split_at(names.len() / 2);
        let (a, b) = (self.sum(earlier), self.sum(later));
        let (inside_a, inside_b) = (a.cells.view().lump(), b.cells.view().lump());
        let (cells, lost) =
            match a.cells.values.is_empty() || b.cells.values.is_empty() || (self.setting.abandoned)() {
                true => (Cells::default(), 0.0),
                false => self.fft.convolve(a.cells.view(), b.cells.view()),
            };
        let over = product(a.over, inside_b + b.over) + product(inside_a, b.over);
        let mut part =
            Part { cells, over, lowest: a.lowest + b.lowest, dropped: a.dropped + b.dropped + lost };
        self.cut(&mut part);
        part
    }

    fn add(&self, part: &mut Part, taps: &[(i64, f64)], spare: &mut Vec<f64>) {
        part.lowest += lowest(taps);
        let Cells { start, values } = &mut part.cells;
        let (inside, beyond) =
            taps.split_at(taps.partition_point(|tap| *start + tap.0 < self.ceiling + part.lowest));
        part.over = product(part.over, lump(taps));
        if !beyond.is_empty() {
            part.over += product(CellsView { start: *start, values }.lump(), lump(beyond));
        }
        spare.clear();
        if let Some((first, last)) = inside.first().zip(inside.last()).filter(|_| !values.is_empty()) {
            spare.resize(values.len() + (last.0 - first.0) as usize, 0.0);
            for &(cell, p) in inside {
                vector::add_scaled(&mut spare[(cell - first.0) as usize..][..values.len()], p, values);
            }
            *start += first.0;
        }
        std::mem::swap(values, spare);
        self.cut(part);
    }

    fn cut(&self, part: &mut Part) {
        let (law, ceiling) = (part.cells.view(), self.ceiling + part.lowest);
        part.over += law.within(ceiling..law.end()).lump();
        let (kept, cut) = law.within(law.start..ceiling).trimmed(self.allowance);
        let (start, skipped, len) = (kept.start, (kept.start - law.start) as usize, kept.values.len());
        part.cells.values.truncate(skipped + len);
        part.cells.values.drain(..skipped);
        (part.cells.start, part.dropped) = (start, part.dropped + cut);
    }
}
