//! Adds stretches of names to laws on the device, and runs that backwards.

use super::pds::Given;
use super::{OnDevice, nonsense};
use crate::device::Lane;
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::driver::stream::Stream;
use crate::layout::{self, Law, PullBack, Recursion, Run, Steps};
use lossfold_credit::backend::{Body, Part, RecursionAdjoint, Tree};
use lossfold_run::Watch;
use std::ops::Range;
use std::rc::Rc;

/// A law on the device, with the memory that it lies in.
#[derive(Clone)]
pub struct Held {
    pub law: Law,
    _room: Rc<Buffer<f64>>,
}

impl Held {
    /// Downloads what a kernel says of the laws that it left in `room`. Later launches are sized by
    /// that, so it is checked.
    pub fn download(stream: &mut Stream, laws: &Buffer<Law>, room: Buffer<f64>) -> Result<Vec<Self>, Fault> {
        let room = Rc::new(room);
        let hold = |law: Law| {
            let inside = (room.address()..=room.at(room.len())).contains(&law.values)
                && law.len <= (room.at(room.len()) - law.values) as usize / size_of::<f64>();
            let finite = (law.over_mass + law.over_moment + law.dropped).is_finite();
            (inside && finite).then(|| Self { law, _room: room.clone() }).ok_or_else(nonsense)
        };
        stream.download(laws)?.into_iter().map(hold).collect()
    }
}

/// A stretch of the order that is to be added to a law.
pub struct Stretch {
    pub onto: Held,
    pub place: usize,
    pub order: Range<usize>,
    pub allowance: f64,
}

/// What all recursions on some places share.
pub struct Adder {
    steps: Steps,
    /// How many cells the names before each place in the order can span together.
    spans: Vec<usize>,
    /// The law of no names.
    pub nothing: Held,
    _order: Buffer<usize>,
}

/// Runs that have been queued.
struct Queued {
    runs: Buffer<Run>,
    laws: Buffer<Law>,
    room: Buffer<f64>,
    _tapes: Buffer<Law>,
}

impl Adder {
    fn capacity(&self, law: &Law, order: &Range<usize>) -> usize {
        law.len + self.spans[order.end] - self.spans[order.start]
    }

    fn queue(&self, stream: &mut Stream, stretches: &[Stretch], taped: bool) -> Result<Queued, Fault> {
        let capacity = |stretch: &Stretch| self.capacity(&stretch.onto.law, &stretch.order);
        let frames = |stretch: &Stretch| if taped { stretch.order.len() } else { 0 };
        let cells = |stretch: &Stretch| capacity(stretch).saturating_mul((frames(stretch) + 1).max(2));
        let room = stream.allocate(stretches.iter().map(cells).fold(0, usize::saturating_add))?;
        let (tapes, laws) =
            (stream.allocate(stretches.iter().map(frames).sum())?, stream.allocate(stretches.len())?);
        let (mut runs, mut first_cell, mut first_frame) = (Vec::with_capacity(stretches.len()), 0, 0);
        for stretch in stretches {
            runs.push(Run {
                from: stretch.onto.law,
                place: stretch.place,
                first: stretch.order.start,
                end: stretch.order.end,
                allowance: stretch.allowance,
                room: room.at(first_cell),
                capacity: capacity(stretch),
                tape: if taped { tapes.at(first_frame) } else { 0 },
            });
            (first_cell, first_frame) = (first_cell + cells(stretch), first_frame + frames(stretch));
        }
        let runs = stream.upload(&runs)?;
        stream.launch(
            [runs.len(), 1, 1],
            Recursion { steps: self.steps, runs: runs.address(), laws: laws.address() },
        )?;
        Ok(Queued { runs, laws, room, _tapes: tapes })
    }

    pub fn add(&self, stream: &mut Stream, stretches: &[Stretch]) -> Result<Vec<Held>, Fault> {
        if stretches.is_empty() {
            return Ok(Vec::new());
        }
        let Queued { laws, room, .. } = self.queue(stream, stretches, false)?;
        Held::download(stream, &laws, room)
    }
}

impl OnDevice {
    pub(super) fn adder(
        &self,
        stream: &mut Stream,
        body: Body,
        tree: &Tree,
        given: &Given,
    ) -> Result<Adder, Fault> {
        let (order, one) = (stream.upload(&tree.order)?, stream.upload(&[1.0])?);
        let mut spans = vec![0];
        for &name in &tree.order {
            spans.push(spans[spans.len() - 1] + (self.losses[name] / body.step).abs().ceil() as usize);
        }
        let steps = Steps {
            book: self.book.layout,
            pds: given.pds.address(),
            order: order.address(),
            step: body.step,
            bounded_from: tree.bounded_from,
            floor: tree.kept.start,
            ceiling: tree.kept.end,
        };
        let nothing =
            Held { law: Law { values: one.address(), len: 1, ..Law::default() }, _room: Rc::new(one) };
        Ok(Adder { steps, spans, nothing, _order: order })
    }

    /// By adjoint, then by payoff, then by name of the body. Each adjoint comes with its row of the PDs.
    ///
    /// The way forward keeps the law before each part. The way back replays one part at a time, onto a tape.
    pub(super) fn recursion_slopes(
        &self,
        lane: &mut Lane,
        (body, payoffs): (Body, usize),
        (tree, given): (&Tree, &Given),
        adjoints: &[(usize, &RecursionAdjoint)],
        watch: Watch,
    ) -> Result<Buffer<f64>, Fault> {
        let slopes = lane.stream.allocate(adjoints.len() * payoffs * body.names)?;
        let adder = self.adder(&mut lane.stream, body, tree, given)?;
        let (mut laws, mut marks) = (vec![adder.nothing.clone(); adjoints.len()], Vec::new());
        let mut extents = vec![1; adjoints.len()];
        for part in &tree.parts {
            let Part::Names { order, .. } = part else { unreachable!("a recursion has no merges") };
            for (extent, held) in extents.iter_mut().zip(&laws) {
                *extent = (held.law.low + adder.capacity(&held.law, order)).max(*extent);
            }
            let stretch = |(onto, &(place, adjoint)): (Held, &(usize, &RecursionAdjoint))| Stretch {
                onto,
                place,
                order: order.clone(),
                allowance: adjoint.sum.allowance,
            };
            let stretches: Vec<Stretch> = laws.into_iter().zip(adjoints).map(stretch).collect();
            laws = adder.add(&mut lane.stream, &stretches)?;
            marks.push(stretches);
            lane.check(watch)?;
        }

        let stream = &mut lane.stream;
        let (mut values, mut states, mut first) =
            (stream.zeros(payoffs * extents.iter().sum::<usize>())?, Vec::new(), 0);
        for (((_, adjoint), Held { law, .. }), extent) in adjoints.iter().zip(&laws).zip(extents) {
            for &(ref on_cells, (level, slope)) in &adjoint.payoffs {
                // The host has made the payoff for the law that this same recursion gave before.
                if on_cells.len() != law.len {
                    return Err(nonsense());
                }
                stream.write(&mut values, first + law.low, on_cells)?;
                states.push(layout::Payoff { values: values.at(first), level, slope, later: 0.0 });
                first += extent;
            }
        }
        let states = stream.upload(&states)?;
        while let Some(stretches) = marks.pop() {
            let queued = adder.queue(&mut lane.stream, &stretches, true)?;
            let launch = PullBack {
                steps: adder.steps,
                runs: queued.runs.address(),
                payoffs: states.address(),
                body: body.names,
                slopes: slopes.address(),
            };
            lane.stream.launch([adjoints.len(), payoffs, 1], launch)?;
            lane.check(watch)?;
        }
        Ok(slopes)
    }
}
