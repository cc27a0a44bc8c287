//! The adjoint of the recursion.
//!
//! Running backwards needs the law before each name. They are all kept if they are small. Otherwise
//! the names are cut into segments, of which all but the last are replayed from their first law.

use super::rare::{self, Rare};
use super::recursion::{Bound, Recursion, Steps, order};
use lossfold_numerics::cells::CellsView;
use lossfold_numerics::kernel::recursion::pull_back;
use lossfold_numerics::kernel::vector;
use lossfold_numerics::payoff::Hinge;
use std::ops::Range;

/// A segment holds this many cells, or √n laws if that is more.
const SEGMENT_CELLS: usize = 1 << 20;

/// The law before one name.
struct Checkpoint {
    /// Where its values are among the segment's.
    values: Range<usize>,
    start: i64,
    /// How far `start` lies above the sum of the lowest outcomes so far.
    low: usize,
    over: f64,
}

/// What a thread keeps from node to node.
#[derive(Default)]
pub struct Memory {
    running: Recursion,
    end: Recursion,
    frames: Vec<Checkpoint>,
    values: Vec<f64>,
    payoffs: Vec<Vec<f64>>,
}

/// A payoff of the sum of a recursion's names.
pub struct BodyPayoff {
    pub hinges: Vec<Hinge>,
    /// Above the ceiling it is straight: its value at cell 0, and its slope.
    pub straight: (f64, f64),
}

pub struct Tape<'a> {
    steps: Steps<'a>,
    order: Vec<(usize, Bound)>,
    /// The first step of each segment, and the law before it.
    segments: Vec<(usize, Recursion)>,
    /// How far above the origin any step reached.
    extent: usize,
    memory: &'a mut Memory,
}

impl Memory {
    fn clear(&mut self) {
        self.frames.clear();
        self.values.clear();
    }

    /// Keeps the running law, and then adds a name to it.
    fn advance(&mut self, steps: &Steps, (name, bound): (usize, Bound)) {
        let (law, first) = (self.running.law(), self.values.len());
        self.values.extend_from_slice(law.values);
        self.frames.push(Checkpoint {
            values: first..self.values.len(),
            start: law.start,
            low: self.running.low(),
            over: self.running.over.mass,
        });
        self.running.add(steps, name, bound);
    }
}

impl<'a> Tape<'a> {
    /// The rare names go first, and are not recorded.
    pub fn record(
        steps: Steps<'a>,
        bound: Bound,
        rare: &Rare,
        room: &mut rare::Memory,
        memory: &'a mut Memory,
    ) -> Self {
        let order: Vec<_> = order(steps.losses, bound, &rare.names).collect();
        memory.clear();
        let added = rare.start(room, &mut memory.running).len();
        for &name in rare.names[added..].iter().take_while(|_| !(steps.abandoned)()) {
            memory.running.add(&steps, name, bound);
        }
        let (mut segments, least) = (vec![(0, memory.running.snapshot())], order.len().isqrt());
        let mut extent = memory.running.low() + memory.running.law().values.len();
        for (index, &step) in order.iter().enumerate() {
            if memory.values.len() > SEGMENT_CELLS && memory.frames.len() >= least {
                if (steps.abandoned)() {
                    break;
                }
                memory.clear();
                segments.push((index, memory.running.snapshot()));
            }
            let span = steps.outcomes(step.0).map_or(0, |outcomes| outcomes.span());
            extent = extent.max(memory.running.low() + memory.running.law().values.len() + span);
            memory.advance(&steps, step);
        }
        std::mem::swap(&mut memory.end, &mut memory.running);
        Self { steps, order, segments, extent, memory }
    }

    /// The recursion after the last name.
    pub fn end(&self) -> &Recursion {
        &self.memory.end
    }

    /// Sets each payoff's `slopes` for the names.
    pub fn differentiate(mut self, payoffs: &mut [BodyPayoff], slopes: &mut [Vec<f64>]) {
        let Memory { end, payoffs: buffers, .. } = &mut *self.memory;
        buffers.resize_with(buffers.len().max(payoffs.len()), Vec::new);
        for (payoff, buffer) in payoffs.iter_mut().zip(buffers) {
            buffer.resize(self.extent, 0.0);
            let (below, rest) = buffer.split_at_mut(end.low());
            let (within, above) = rest.split_at_mut(end.law().values.len());
            below.fill(0.0);
            sample(&mut payoff.hinges, end.law().start, within);
            above.fill(0.0);
        }
        // The mean of the names after the current one.
        let (mut later, mut until) = (0.0, self.order.len());
        while let Some((first, law)) = self.segments.pop().filter(|_| !(self.steps.abandoned)()) {
            if until < self.order.len() {
                self.memory.clear();
                self.memory.running = law;
                self.order[first..until].iter().for_each(|&step| self.memory.advance(&self.steps, step));
            }
            for index in (first..until).rev() {
                self.step_back(self.order[index], index - first, later, payoffs, slopes);
                later += self.steps.mean(self.order[index].0);
            }
            until = first;
        }
    }

    fn step_back(
        &mut self,
        (name, bound): (usize, Bound),
        frame: usize,
        later: f64,
        payoffs: &[BodyPayoff],
        slopes: &mut [Vec<f64>],
    ) {
        let Some(outcomes) = self.steps.outcomes(name) else { return };
        let Memory { frames, values, payoffs: buffers, .. } = &mut *self.memory;
        let frame = &frames[frame];
        let law = CellsView { start: frame.start + outcomes.base, values: &values[frame.values.clone()] };
        let len = law.values.len() + outcomes.span();
        let index = |cell: i64| (cell - law.start).clamp(0, len as i64) as usize;
        for ((payoff, buffer), slopes) in payoffs.iter().zip(buffers).zip(slopes) {
            let (values, (level, slope)) = (&mut buffer[frame.low..frame.low + len], payoff.straight);
            match bound {
                Bound::None => {}
                Bound::Floor(cell) => values[..index(cell)].fill(0.0),
                Bound::Ceiling(cell) => {
                    let first = level + slope * ((law.start + index(cell) as i64) as f64 + later);
                    vector::fill_straight(&mut values[index(cell)..], first, slope);
                }
            }
            slopes[name] = frame.over * slope * self.steps.losses[name] / self.steps.step
                + pull_back(values, law.values, outcomes.offsets(), outcomes.weights(), outcomes.changes());
        }
    }
}

/// Sets `out` to the sum of many hinges from the cell `start` up, one straight piece at a time.
pub fn sample(hinges: &mut [Hinge], start: i64, out: &mut [f64]) {
    hinges.sort_by_key(|hinge| hinge.cell);
    let (mut at, mut level, mut slope) = (0, 0.0, 0.0);
    for hinge in hinges {
        let first = (hinge.cell - start).clamp(0, out.len() as i64) as usize;
        if first > at {
            vector::fill_straight(&mut out[at..first], level, slope);
        }
        level += slope * (first - at) as f64
            + hinge.jump
            + hinge.slope * (start + first as i64 - hinge.cell) as f64;
        (at, slope) = (first, slope + hinge.slope);
    }
    vector::fill_straight(&mut out[at..], level, slope);
}
