//! The grid that laws are held on, and the stretches of it that will be read.

use lossfold_numerics::filter::REACH;
use lossfold_numerics::mixture::Windows;

/// How a law on the grid relates to the true one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resolution {
    /// The step is the unit, and nothing is lost.
    Exact,
    /// Each loss is split between its two neighbouring cells so that its mean holds. That moves
    /// the losses in the tail by at most `noise` cells.
    Rounded { noise: i64 },
    /// The cells sample a filtered density.
    Smooth,
}

#[derive(Clone, Debug)]
pub struct Grid {
    /// In units.
    pub step: f64,
    pub resolution: Resolution,
    /// The stretches of loss, in units, that can be read. Each lies inside the window of its index.
    pub loss_windows: Vec<(f64, f64)>,
    pub windows: Windows,
}

impl Grid {
    /// `loss_windows` may reach beyond the `range` of possible losses.
    pub fn new(step: f64, resolution: Resolution, loss_windows: &[(f64, f64)], range: (f64, f64)) -> Self {
        // How many cells a loss can appear away from its place, and how many more a reading looks at.
        let (blur, margin) = match resolution {
            Resolution::Exact => (0.0, 0),
            Resolution::Rounded { noise } => (noise as f64, noise + 1),
            // On a grid finer than the unit, a reading looks half a unit aside.
            Resolution::Smooth => (if step < 1.0 { 4.0 + 0.5 / step } else { 4.0 }, 2 * REACH),
        };
        let widen = |loss: f64, sign: f64| loss.clamp(range.0, range.1) + sign * blur * step;
        let loss_windows: Vec<(f64, f64)> =
            loss_windows.iter().map(|&(low, high)| (widen(low, -1.0), widen(high, 1.0))).collect();
        let cells = |&(low, high): &(f64, f64)| {
            (low / step).floor() as i64 - margin..(high / step).ceil() as i64 + margin + 1
        };
        let windows = Windows::new(loss_windows.iter().map(cells));
        let hull = |window: &std::ops::Range<i64>| {
            let inside = loss_windows.iter().filter(|stretch| window.contains(&cells(stretch).start));
            inside.fold((f64::INFINITY, f64::NEG_INFINITY), |hull, stretch| {
                (hull.0.min(stretch.0), hull.1.max(stretch.1))
            })
        };
        Self { step, resolution, loss_windows: windows.ranges().iter().map(hull).collect(), windows }
    }

    /// The gap that holds all losses from `low` to `high`, if none of them is in a loss window.
    pub fn gap_holding(&self, (low, high): (f64, f64)) -> Option<usize> {
        let gap = self.loss_windows.partition_point(|stretch| stretch.1 < low);
        self.loss_windows.get(gap).is_none_or(|stretch| high < stretch.0).then_some(gap)
    }

    /// The first cell above every window.
    pub fn ceiling(&self) -> i64 {
        self.windows.ranges().last().map_or(0, |window| window.end)
    }

    /// A cell on the straight piece that payoffs have in a gap.
    pub fn cell_in_gap(&self, gap: usize) -> i64 {
        self.windows.gap(gap).start
    }
}

/// What one name adds to the loss, in cells: `base` plus each offset with its weight.
#[derive(Clone, Copy, Debug)]
pub struct Outcomes {
    pub base: i64,
    len: usize,
    offsets: [usize; 3],
    weights: [f64; 3],
    changes: [f64; 3],
}

impl Outcomes {
    pub fn new(loss: f64, step: f64, p: f64) -> Self {
        let (low, share) = split(loss / step);
        // Each is a cell, its probability, and the derivative of that to p.
        let (survive, near, far) =
            ((0, 1.0 - p, -1.0), (low, p * (1.0 - share), 1.0 - share), (low + 1, p * share, share));
        let sorted = match (low >= 0, share == 0.0) {
            (true, _) => [survive, near, far],
            (false, true) => [near, survive, survive],
            (false, false) => [near, far, survive],
        };
        let base = sorted[0].0;
        Self {
            base,
            len: if share == 0.0 { 2 } else { 3 },
            offsets: sorted.map(|outcome| (outcome.0 - base) as usize),
            weights: sorted.map(|outcome| outcome.1),
            changes: sorted.map(|outcome| outcome.2),
        }
    }

    pub fn offsets(&self) -> &[usize] {
        &self.offsets[..self.len]
    }

    pub fn weights(&self) -> &[f64] {
        &self.weights[..self.len]
    }

    /// The derivative of each weight to the name's probability.
    pub fn changes(&self) -> &[f64] {
        &self.changes[..self.len]
    }

    pub fn span(&self) -> usize {
        self.offsets[self.len - 1]
    }

    pub fn cells(&self) -> impl Iterator<Item = i64> {
        self.offsets().iter().map(|&offset| self.base + offset as i64)
    }
}

/// The cell at or below a place, and how far above it the place lies.
pub fn split(place: f64) -> (i64, f64) {
    let cell = place as i64 - i64::from(place < place as i64 as f64);
    (cell, place - cell as f64)
}
