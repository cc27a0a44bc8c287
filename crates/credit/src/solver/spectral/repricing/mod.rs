//! Prices changes of a book from its transform at each of some thousand nodes.
//!
//! Given the factors, the transform is a product over the obligors. So a change divides out those that leave and
//! multiplies in those that enter. Both books are then read on the same nodes and the same grid, where nearly all of
//! their errors cancel, and the difference is added to the answer that any solver gave for the original book.
//!
//! | Module     | Job                                                      |
//! |------------|----------------------------------------------------------|
//! | `nodes`    | Chooses the grid and the nodes, and finds the transforms |
//! | `levels`   | Mixes the transforms on grids of several sizes           |
//! | `control`  | Lessens the scatter of a lumpy book's density at VaR     |
//! | `exchange` | The obligors of an edit as factors at those nodes        |
//! | `tails`    | The change of VaR and ES, with its error                 |
//! | `moments`  | The changed deviation, skewness and kurtosis             |
//! | `shares`   | The change of each group's share of VaR                  |
//! | `variants` | ES of many mixtures of some obligors' versions           |

mod control;
mod exchange;
mod levels;
mod moments;
mod nodes;
mod shares;
mod tails;
mod variants;

pub use shares::Shift;
pub use variants::{Ends, Variants, Walker};

use super::transform::Transforms;
use crate::book::{Book, Edit};
use crate::measure::{Answer, Difference};
use crate::query::Query;
use control::Control;
use exchange::Exchange;
use levels::{Mixer, runs};
use lossfold_numerics::parallel;
use lossfold_run::{Error, Watch};
use moments::Cumulants;
use nodes::{Frame, Kept, Laid};
use shares::Scenarios;
use std::ops::Range;
use std::sync::Arc;
use tails::Tail;

/// A change is first read from one in so many of the batches, but from no fewer than can tell its error.
const FIRST_READING_DIVISOR: usize = 8;
const FEWEST_BATCHES_READ: usize = 32;
/// So many times the gains that new obligors bring on average must fit the room below the window, with the largest.
const GAINS_MARGIN: f64 = 3.0;

pub struct Repricer {
    frame: Arc<Frame>,
    /// Of the book as it now is.
    answer: Answer,
    transforms: Kept,
    readings: Readings,
    cumulants: Cumulants,
    scenarios: Option<Scenarios>,
    drift: Drift,
}

/// What the kept nodes show of the book as it now is.
struct Readings {
    /// For ever more of the batches: how many, and each tail as they show it.
    by_count: Vec<(usize, Vec<Tail>)>,
    /// The control variate that those were read with, for as long as it lessens their scatter.
    control: Option<Arc<Control>>,
    /// As all batches show the tails, without a control variate.
    plain: Vec<Tail>,
}

/// What edits have done since the nodes were laid.
#[derive(Clone, Copy, Default)]
struct Drift {
    edits: u32,
    /// In money: to the loss at which every variable is zero, and to the mean.
    offset: f64,
    mean: f64,
    /// In units: how much further gains can reach, by the largest obligor and on average by all.
    gains: (f64, f64),
}

pub struct Repriced {
    /// Its measures have their changes.
    pub answer: Answer,
    /// By group, if the book is smooth enough to tell.
    pub shifts: Option<Vec<(String, Shift)>>,
}

impl Repricer {
    /// `original` answers the plain `query`. `label` names the groups whose shares of the first VaR are followed.
    /// `None` if the book is beyond the spectral solver, or the time runs out.
    pub fn new(
        book: &Book,
        query: &Query,
        original: &Answer,
        label: Option<&str>,
        watch: Watch,
    ) -> Result<Option<Self>, Error> {
        let Some(Laid { frame, transforms, control }) = Frame::lay(book, query, original, watch)? else {
            return Ok(None);
        };
        let scenarios = label.map(|label| Scenarios::draw(&frame, book, label, watch)).transpose()?.flatten();
        let Some(readings) = Readings::new(&frame, &transforms, control.map(Arc::new), &frame.original_tails)
        else {
            return Ok(None);
        };
        let (cumulants, frame, answer) =
            (frame.original_cumulants.clone(), Arc::new(frame), original.clone());
        Ok(Some(Self { frame, answer, transforms, readings, cumulants, scenarios, drift: Drift::default() }))
    }

    pub fn answer(&self) -> &Answer {
        &self.answer
    }

    /// How far each group's share has moved since the nodes were laid.
    pub fn shifts(&self) -> Option<Vec<(String, Shift)>> {
        self.scenarios.as_ref().map(Scenarios::shifts)
    }

    pub fn bytes(&self) -> usize {
        self.transforms.iter().flatten().map(Transforms::bytes).sum::<usize>()
            + self.readings.control.as_deref().map_or(0, Control::bytes)
            + self.frame.bytes()
            + self.scenarios.as_ref().map_or(0, Scenarios::bytes)
    }

    /// `None` if the window or the nodes might not serve the changed book.
    fn drift_with(&self, exchange: &Exchange) -> Option<Drift> {
        let Drift { edits, offset, mean, gains } = self.drift;
        let gains = (gains.0.max(exchange.gains.0), gains.1 + exchange.gains.1);
        (gains.0 + GAINS_MARGIN * gains.1 <= self.frame.room).then_some(Drift {
            edits: edits + 1,
            offset: offset + exchange.offset,
            mean: mean + exchange.mean,
            gains,
        })
    }

    /// `None` if the kept nodes cannot show the change. Its errors may be of any size.
    pub fn price(&self, edit: &Edit, watch: Watch) -> Result<Option<Repriced>, Error> {
        let frame = &*self.frame;
        let Some(exchange) = Exchange::new(frame, edit, watch)? else { return Ok(None) };
        let Some(drift) = self.drift_with(&exchange) else { return Ok(None) };
        let factors = Vec::from_iter(frame.levels.iter().map(|level| exchange.factors(&level.grid)));
        let add = |level: usize, batches: Range<usize>, sum: &mut Transforms| {
            let mut scratch = Default::default();
            for batch in batches {
                factors[level].add(&frame.batches[batch], &self.transforms[level][batch], sum, &mut scratch);
            }
        };
        let (mut mixer, mut found) = (Mixer::new(&frame.levels, &add), None);
        for &(batches, ref before) in &self.readings.by_count {
            let after = match (&self.readings.control, mixer.mixture(batches)) {
                (Some(control), mixture) => control.read(frame, mixture, before),
                (None, mixture) => tails::read(frame, &mixture, batches, before),
            };
            let Some(after) = after else { return Ok(None) };
            let differences = Vec::from_iter(
                before.iter().zip(&after).map(|(before, after)| exchange.difference(frame, before, after)),
            );
            let is_close = differences.iter().all(|difference| difference.is_within(frame.precision));
            let answer = self.changed(&differences);
            let is_settled = is_close && answer.converged;
            found = Some((answer, differences));
            if is_settled {
                break;
            }
        }
        let (mut answer, differences) = found.expect("there is a reading");
        self.cumulants.after(frame, &exchange).set(frame, drift, &mut answer);
        let shifts = self.scenarios.as_ref().map(|scenarios| {
            let var = self.answer.measures[0].value_at_risk;
            scenarios.shifts_by(frame, &exchange, (var, var + differences[0].value.value_at_risk))
        });
        Ok(Some(Repriced { answer, shifts }))
    }

    /// The same for the changed book. `None` if the nodes cannot show all the changes so far within the tolerance.
    pub fn after(&self, edit: &Edit, watch: Watch) -> Result<Option<Self>, Error> {
        let frame = &*self.frame;
        let Some(exchange) = Exchange::new(frame, edit, watch)? else { return Ok(None) };
        let Some(drift) = self.drift_with(&exchange) else { return Ok(None) };
        let change = |(level, kept): (&levels::Level, &Vec<Transforms>)| {
            let factors = exchange.factors(&level.grid);
            let changed = parallel::each(&runs(0..kept.len()), |run| {
                let (mut batches, mut scratch) = (kept[run.clone()].to_vec(), Default::default());
                for (batch, nodes) in batches.iter_mut().zip(&frame.batches[run.clone()]) {
                    factors.apply(&nodes.factors, batch, &mut scratch);
                }
                batches
            });
            changed.into_iter().flatten().collect()
        };
        let transforms = Vec::from_iter(frame.levels.iter().zip(&self.transforms).map(change));
        let control = self.readings.control.clone();
        let Some(readings) = Readings::new(frame, &transforms, control, &self.readings.plain) else {
            return Ok(None);
        };
        let pairs = frame.original_tails.iter().zip(&readings.plain);
        let differences =
            Vec::from_iter(pairs.map(|(first, now)| Difference::new(frame, first, now, drift.offset)));
        let mut answer = moved(&frame.original, &differences, true);
        if !answer.meets_tolerance_in_changes() {
            return Ok(None);
        }
        answer.measures.iter_mut().for_each(|measures| measures.change = None);
        answer.converged = frame.original.converged;
        let cumulants = self.cumulants.after(frame, &exchange);
        cumulants.set(frame, drift, &mut answer);
        let vars = (self.answer.measures[0].value_at_risk, answer.measures[0].value_at_risk);
        let scenarios = self.scenarios.as_ref().map(|scenarios| scenarios.after(frame, &exchange, vars));
        Ok(Some(Self {
            frame: self.frame.clone(),
            answer,
            transforms,
            readings,
            cumulants,
            scenarios,
            drift,
        }))
    }

    fn changed(&self, differences: &[Difference]) -> Answer {
        moved(&self.answer, differences, self.drift.edits == 0)
    }
}

impl Readings {
    /// `near` is about where the tails lie.
    fn new(
        frame: &Frame,
        transforms: &[Vec<Transforms>],
        control: Option<Arc<Control>>,
        near: &[Tail],
    ) -> Option<Self> {
        let (all, shared) = (transforms[0].len(), transforms.get(1).map_or(0, Vec::len));
        let first = (all / FIRST_READING_DIVISOR).max(FEWEST_BATCHES_READ).max(shared).min(all);
        let counts = std::iter::successors(Some(first), |count| Some(2 * count).filter(|&next| next <= all));
        // The sums are made as those of a changed book are, so that no rounding tells the two apart.
        let add = frame.sum_of(transforms);
        let mut mixer = Mixer::new(&frame.levels, &add);
        let Some(control) = control else {
            let read = |count: usize| Some((count, tails::read(frame, &mixer.mixture(count), count, near)?));
            let by_count: Vec<_> = counts.map(read).collect::<Option<_>>()?;
            return Some(Self { plain: by_count.last()?.1.clone(), by_count, control: None });
        };
        // A control variate is for all batches, so no fewer are read.
        let mixture = mixer.mixture(all);
        let plain = tails::read(frame, &mixture, all, near)?;
        let scatter = |tails: &[Tail]| tails.iter().map(|tail| tail.density_error).sum::<f64>();
        let controlled = control.read(frame, mixture, near).filter(|own| scatter(own) < scatter(&plain));
        let control = controlled.is_some().then_some(control);
        Some(Self { by_count: vec![(all, controlled.unwrap_or_else(|| plain.clone()))], control, plain })
    }
}

/// An answer with its measures moved. `is_independent` if it owes nothing to the kept nodes.
fn moved(answer: &Answer, differences: &[Difference], is_independent: bool) -> Answer {
    let mut moved = answer.clone();
    for (measures, difference) in moved.measures.iter_mut().zip(differences) {
        measures.add(difference, is_independent);
    }
    moved.plan.from_transforms = true;
    moved.converged &= moved.meets_tolerance_after_change();
    moved
}
