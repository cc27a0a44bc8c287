//! The laws of atoms whose LGD is random.
//!
//! An obligor's LGDs are beta quantiles at one normal draw y, whose mean m follows the factors and whose deviation σ
//! does not. So an atom's law is a smooth function of m alone. It is found at evenly spaced knots, by the trapezoid
//! rule in y, and a cubic B-spline gives it in between. The spline adds a third of its spacing's square to the variance
//! of y, so the knots have that much less. Losses here are in units of their obligor's size, so that obligors that
//! differ only in size share everything.

use super::obligors::{Outcomes, Random, own_deviation, single, systematic};
use crate::book::{Book, LgdLaw, distinct_laws};
use crate::query::Query;
use foldhash::HashMap;
use foldhash::quality::FixedState;
use lossfold_numerics::kernel::batch::convolution::{self, CellLaws};
use lossfold_numerics::kernel::batch::cumulants::{self, Moments};
use lossfold_numerics::kernel::batch::{Knots, NODES, Row};
use lossfold_numerics::parallel;
use lossfold_numerics::quantile::Member;
use lossfold_run::{Stop, Watch, checkpoint};
use std::f64::consts::{PI, TAU};
use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

/// An LGD that follows the factors more closely than this would need thousands of knots.
pub const MOST_CORRELATION: f64 = 0.98;
/// The furthest that a stress may move the mean of a draw, so that [`SCORES`] still covers it.
pub const MOST_STRESS: f64 = 3.0;
/// The share of the tolerance by which the spline may move a figure. At the spacing h·σ it changes the fourth cumulant
/// of y by h⁴·σ⁴/30, which matters most where one LGD alone makes the tail.
pub const ERROR_SHARE: f64 = 0.05;
/// The spacing of the knots in σ at a tolerance of 1e-3.
const SPACING: f64 = 0.53;
/// In deviations: how far the knots reach to either side of the mean, and the draws to either side of a knot.
const KNOTS_REACH: f64 = 6.5;
const DRAWS_REACH: f64 = 5.3;
/// Quantiles are tabulated out to this normal score.
const SCORES: f64 = 11.5;
/// The trapezoid rule aims at an error of e^(−this).
const DIGITS: f64 = 13.0;
/// The spacing of the draws is 2^(−level/2), so that obligors share the quantiles of their laws.
const LEVELS: usize = 40;

/// The LGD less its mean at each draw of one level.
type Excesses = Box<[f64]>;

type Take<'a> = dyn FnMut(usize, usize, &[f64], &[Row]) + 'a;

/// A beta law.
struct Lgd {
    beta: Member,
    mean: f64,
    deviation: f64,
    /// The greatest slope in y of its logit, and that of the LGD.
    slopes: [f64; 2],
    /// The bits of the highest draw that any loss reads, at least 0. They are in the order of the numbers.
    highest: AtomicU64,
    /// Most laws of a large book are read at one level alone, and room for all levels would outweigh its table.
    first: OnceLock<(usize, Excesses)>,
    later: OnceLock<Box<[OnceLock<Excesses>; LEVELS]>>,
}

fn spacing(level: usize) -> f64 {
    (-0.5 * level as f64).exp2()
}

/// How many draws of a table lie below zero, and at most above it.
fn reach(level: usize) -> i64 {
    (SCORES / spacing(level)) as i64
}

impl Lgd {
    fn excesses(&self, level: usize) -> &[f64] {
        let tabulate = || {
            let last = (f64::from_bits(self.highest.load(Relaxed)) / spacing(level)) as i64;
            let lgds = self.beta.quantiles(spacing(level), -reach(level)..last.min(reach(level)) + 1);
            lgds.into_iter().map(|lgd| lgd - self.mean).collect()
        };
        match self.first.get_or_init(|| (level, tabulate())) {
            (first, table) if *first == level => table,
            _ => self.later.get_or_init(|| Box::new([const { OnceLock::new() }; LEVELS]))[level]
                .get_or_init(tabulate),
        }
    }
}

/// What a measure weighs each draw of an atom by.
#[derive(Clone, Copy)]
enum Weight {
    One,
    /// One law's LGD less its mean, which gives a position's own share of the loss.
    Excess(usize),
    /// The derivative of the draw's log density to its mean.
    Score,
}

/// Which weights there are beside [`Weight::One`].
#[derive(Clone, Copy, Default)]
struct Weights {
    excesses: bool,
    score: bool,
}

pub struct RandomLoss {
    laws: Vec<Arc<Lgd>>,
    /// For each atom: its loss at the mean LGDs, and then its exposure to each law.
    atoms: Vec<f64>,
    weights: Weights,
    /// Of the draw at a knot.
    deviation: f64,
    first_knot: f64,
    knot_spacing: f64,
    knot_count: usize,
}

/// An obligor's distinct laws, in a fixed order.
pub fn laws_of(book: &Book, rows: &[u32]) -> Vec<LgdLaw> {
    distinct_laws(rows.iter().filter_map(|&row| book.recoveries.get(row as usize)))
}

/// The share of the variance of a row's draw that the factors explain, and the draw's mean under any stress.
pub fn draw_of(book: &Book, row: usize) -> (f64, f64) {
    let (share, loadings) = (systematic(book, row), &book.loadings);
    if share == 0.0 {
        return (0.0, 0.0);
    }
    let stress: f64 = loadings
        .columns
        .iter()
        .map(|column| column.beta[row] * loadings.factors.mean[column.pick.factor(row)])
        .sum();
    let correlation = book.recoveries[row].correlation;
    (correlation, -stress * (correlation / share).sqrt())
}

impl RandomLoss {
    fn atom(&self, atom: usize) -> (f64, &[f64]) {
        let row = &self.atoms[atom * (self.laws.len() + 1)..][..=self.laws.len()];
        (row[0], &row[1..])
    }

    fn atom_count(&self) -> usize {
        self.atoms.len() / (self.laws.len() + 1)
    }

    fn weights(&self) -> impl Iterator<Item = Weight> {
        let excesses = 0..if self.weights.excesses { self.laws.len() } else { 0 };
        [Weight::One]
            .into_iter()
            .chain(excesses.map(Weight::Excess))
            .chain(self.weights.score.then_some(Weight::Score))
    }

    /// The atoms come first.
    pub fn measure_count(&self) -> usize {
        self.atom_count() * self.weights().count()
    }

    /// The measure of an atom that is weighted by one law's LGD less its mean.
    pub fn excess_measure(&self, atom: usize, law: usize) -> usize {
        (1 + law) * self.atom_count() + atom
    }

    /// The derivative of an atom's law to the mean of the draw.
    pub fn score_measure(&self, atom: usize) -> usize {
        self.excess_measure(atom, self.laws.len())
    }

    pub fn ends(&self, atom: usize) -> (f64, f64) {
        let (loss, exposures) = self.atom(atom);
        ends(loss, exposures.iter().zip(&self.laws).map(|(&exposure, law)| (exposure, law.mean)))
    }

    pub fn knots(&self, slope: f32) -> Knots {
        let per = self.knot_spacing.recip();
        Knots {
            count: self.knot_count as u32,
            row: 0,
            first: (-self.first_knot * per) as f32,
            slope: slope * per as f32,
        }
    }

    fn centre(&self, knot: usize) -> f64 {
        self.first_knot + knot as f64 * self.knot_spacing
    }

    /// The level of the draws that pass for an atom's continuous law up to `frequency`.
    fn level(&self, atom: usize, frequency: f64) -> usize {
        let (exposures, sigma) = (self.atom(atom).1, self.deviation);
        // An LGD has poles about π over its logit's slope from the real line, which set the rule's error.
        let steepest = self.laws.iter().map(|law| law.slopes[0]).fold(0.0, f64::max);
        let pole = (PI / steepest).min(sigma * (2.0 * DIGITS).sqrt());
        let slope: f64 =
            exposures.iter().zip(&self.laws).map(|(exposure, law)| exposure.abs() * law.slopes[1]).sum();
        let needed = DIGITS / pole + 0.5 * pole / (sigma * sigma) + frequency * slope;
        ((2.0 * (needed / TAU).log2()).ceil() as usize).min(LEVELS - 1)
    }

    /// Those of a level that the knots from the first to the last need.
    fn draws(&self, level: usize, (first, last): (usize, usize)) -> Range<i64> {
        let (step, aside) = (spacing(level), DRAWS_REACH * self.deviation);
        ((self.centre(first) - aside) / step).ceil() as i64
            ..((self.centre(last) + aside) / step).floor() as i64 + 1
    }

    fn excesses(&self, law: usize, level: usize, draws: Range<i64>) -> impl Iterator<Item = f64> {
        let (table, reach) = (self.laws[law].excesses(level), reach(level));
        draws.map(move |draw| table[(draw.clamp(-reach, reach) + reach) as usize])
    }

    fn weight_of(&self, measure: usize) -> Weight {
        self.weights().nth(measure / self.atom_count()).expect("each measure has a weight")
    }

    /// Some measures at every knot, for an obligor that is `size` cells large.
    pub fn on_cells(&self, measures: Range<usize>, cells: Range<i64>, size: f64, frequency: f64) -> CellLaws {
        let (first, mut laws) = (measures.start, CellLaws::new(cells, measures.len(), self.knot_count));
        self.visit(measures, size, frequency, &mut |measure, run, places, weights| {
            laws.set(measure - first, run, places, weights)
        });
        laws
    }

    /// Gives `take` each of some measures at each run of sixteen knots: its losses times `size`, and their weights at
    /// each knot. They pass for the continuous law up to `frequency`.
    fn visit(&self, measures: Range<usize>, size: f64, frequency: f64, take: &mut Take) {
        let sigma = self.deviation;
        for atom in 0..self.atom_count() {
            let ((loss, exposures), level) = (self.atom(atom), self.level(atom, frequency));
            for (run, knot) in (0..self.knot_count).step_by(NODES).enumerate() {
                let last = self.knot_count.min(knot + NODES) - 1;
                let (draws, step) = (self.draws(level, (knot, last)), spacing(level));
                let score =
                    |lane: usize| (draws.start as f64 * step - self.centre(last.min(knot + lane))) / sigma;
                let (first, stride) = (Row::from_fn(|lane| score(lane) as f32), (step / sigma) as f32);
                let densities = convolution::normal_weights(first, stride, draws.clone().count());
                let mut places = vec![loss * size; densities.len()];
                for (law, exposure) in exposures.iter().enumerate() {
                    let excesses = self.excesses(law, level, draws.clone());
                    places
                        .iter_mut()
                        .zip(excesses)
                        .for_each(|(place, excess)| *place += size * exposure * excess);
                }
                for measure in measures.clone().filter(|measure| measure % self.atom_count() == atom) {
                    let weighted: Option<Vec<Row>> = match self.weight_of(measure) {
                        Weight::One => None,
                        Weight::Excess(law) => {
                            let pairs = densities.iter().zip(self.excesses(law, level, draws.clone()));
                            Some(pairs.map(|(&density, excess)| density * excess as f32).collect())
                        }
                        Weight::Score => {
                            let scores = (0..).map(|at| (first + at as f32 * stride) * sigma.recip() as f32);
                            Some(
                                densities
                                    .iter()
                                    .zip(scores)
                                    .map(|(&density, score)| density * score)
                                    .collect(),
                            )
                        }
                    };
                    take(measure, run, &places, weighted.as_ref().unwrap_or(&densities));
                }
            }
        }
    }

    /// The same at one knot, in double precision.
    pub fn points(&self, measure: usize, knot: usize, frequency: f64) -> Vec<(f64, f64)> {
        let (atom, sigma, centre) = (measure % self.atom_count(), self.deviation, self.centre(knot));
        let ((loss, exposures), level) = (self.atom(atom), self.level(atom, frequency));
        let (draws, step) = (self.draws(level, (knot, knot)), spacing(level));
        let (first, stride) = ((draws.start as f64 * step - centre) / sigma, step / sigma);
        let (mut density, mut ratio) =
            ((-0.5 * first * first).exp(), (-stride * (first + 0.5 * stride)).exp());
        let (slowing, mut total) = ((-stride * stride).exp(), 0.0);
        let mut points: Vec<(f64, f64)> = Vec::with_capacity(draws.clone().count());
        for _ in draws.clone() {
            points.push((loss, density));
            (total, density, ratio) = (total + density, density * ratio, ratio * slowing);
        }
        let excesses = |law: usize| self.excesses(law, level, draws.clone());
        for (law, exposure) in exposures.iter().enumerate() {
            points.iter_mut().zip(excesses(law)).for_each(|(point, excess)| point.0 += exposure * excess);
        }
        points.iter_mut().for_each(|point| point.1 *= total.recip());
        match self.weight_of(measure) {
            Weight::One => {}
            Weight::Excess(law) => {
                points.iter_mut().zip(excesses(law)).for_each(|(point, excess)| point.1 *= excess)
            }
            Weight::Score => (0..)
                .zip(&mut points)
                .for_each(|(at, point)| point.1 *= (first + f64::from(at) * stride) / sigma),
        }
        points
    }

    /// All that tells it from another.
    fn key(&self) -> impl Iterator<Item = u64> {
        let laws = self.laws.iter().flat_map(|law| [law.mean, law.deviation]);
        let numbers = laws.chain(self.atoms.iter().copied()).chain([self.deviation, self.first_knot]);
        [self.laws.len() as u64, self.knot_count as u64].into_iter().chain(numbers.map(f64::to_bits))
    }

    fn row_count(&self) -> usize {
        self.measure_count() * self.knot_count
    }

    /// Appends them by measure, then by knot.
    fn add_moments(&self, rows: &mut Vec<Moments>) {
        let first = rows.len();
        rows.resize(first + self.row_count(), Moments::default());
        self.visit(0..self.measure_count(), 1.0, 0.0, &mut |measure, run, losses, weights| {
            let knots = &mut rows[first + measure * self.knot_count..][run * NODES..self.knot_count];
            let sums = cumulants::power_sums(losses, weights);
            for (knot, row) in knots.iter_mut().take(NODES).enumerate() {
                *row = single(&sums.map(|sum| sum[knot]));
            }
        });
    }
}

/// The least and the most that a loss can be, given each exposure with its mean LGD.
fn ends(loss: f64, exposures: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
    exposures.fold((loss, loss), |(least, most), (exposure, mean)| {
        let (none, all) = (-exposure * mean, exposure * (1.0 - mean));
        (least + none.min(all), most + none.max(all))
    })
}

/// Finds the losses and laws that have been added. It is dropped once all are, so that the laws are in the end freed in
/// the order in which they were made, which is several times as quick as in that of a hash.
#[derive(Default)]
pub struct Known {
    /// By the hash of its key.
    losses: HashMap<u64, u32>,
    laws: HashMap<LgdLaw, Arc<Lgd>>,
}

/// The distinct random losses of a book.
#[derive(Default)]
pub struct RandomLosses {
    all: Vec<RandomLoss>,
    law_count: usize,
    weights: Weights,
    spacing: f64,
    moments: OnceLock<(Vec<Moments>, Vec<u32>)>,
}

impl RandomLosses {
    pub fn new(query: &Query, tolerance: f64) -> Self {
        let spacing = SPACING * (tolerance / 1e-3).min(16.0).powf(0.25);
        let weights =
            Weights { excesses: query.contributions || query.sensitivities, score: query.sensitivities };
        Self { weights, spacing, ..Self::default() }
    }

    pub fn get(&self, index: u32) -> &RandomLoss {
        &self.all[index as usize]
    }

    /// Takes in an obligor whose atoms have these losses at the mean LGDs, and returns its size too. `None` if no
    /// LGD of its is random.
    pub fn add(
        &mut self,
        known: &mut Known,
        book: &Book,
        rows: &[u32],
        outcomes: &Outcomes,
        losses: &[f64],
    ) -> Option<(Random, f64)> {
        let (laws, lead) = (Some(laws_of(book, rows)).filter(|laws| !laws.is_empty())?, rows[0] as usize);
        let (mut atoms, mut least, mut most) = (Vec::new(), 0.0, 0.0);
        for (outcome, &loss) in outcomes.atoms().zip(losses) {
            let exposure = |law: &LgdLaw| {
                let drawn = rows.iter().filter(|&&row| book.draws_lgd_in(row as usize, outcome));
                let recoveries = drawn
                    .map(|&row| &book.recoveries[row as usize])
                    .filter(|recovery| recovery.law() == *law);
                book.names().unit.units(recoveries.map(|recovery| recovery.exposure).sum())
            };
            atoms.push(loss);
            atoms.extend(laws.iter().map(exposure));
            let own = ends(
                loss,
                atoms[atoms.len() - laws.len()..]
                    .iter()
                    .zip(&laws)
                    .map(|(&exposure, law)| (exposure, law.moments().0)),
            );
            (least, most) = (own.0.min(least), own.1.max(most));
        }
        let size = most - least;
        // Single precision lets multiples of one loss be recognised.
        atoms.iter_mut().for_each(|atom| *atom = f64::from((*atom / size.max(f64::MIN_POSITIVE)) as f32));

        let (correlation, centre) = draw_of(book, lead);
        let (deviation, follows) = ((1.0 - correlation).sqrt(), correlation > 0.0);
        let knot_spacing = self.spacing * deviation;
        let deviation = if follows {
            (deviation * deviation - knot_spacing * knot_spacing / 3.0).sqrt()
        } else {
            deviation
        };
        let aside =
            if follows { (KNOTS_REACH * correlation.sqrt() / knot_spacing).ceil() + 2.0 } else { 0.0 };
        let first_knot = ((centre / knot_spacing).round() - aside) * knot_spacing;
        let lgd = |&law: &LgdLaw| {
            let new = || {
                let ((mean, deviation), all, (highest, first, later)) =
                    (law.moments(), book.lgd_laws(), Default::default());
                Lgd { beta: all.get(law), mean, deviation, slopes: all.slopes(law), highest, first, later }
                    .into()
            };
            known.laws.entry(law).or_insert_with(new).clone()
        };
        let (laws, knot_count) = (laws.iter().map(lgd).collect(), 2 * aside as usize + 1);
        let loss = RandomLoss {
            laws,
            atoms,
            weights: self.weights,
            deviation,
            first_knot,
            knot_spacing,
            knot_count,
        };
        self.law_count = known.laws.len();
        let index = self.place_of(loss, known);
        let slope = if follows {
            own_deviation(book, lead) * (correlation / systematic(book, lead)).sqrt()
        } else {
            0.0
        };
        Some((Random { index, slope: slope as f32 }, size))
    }

    /// Adds a loss unless an equal one is known.
    fn place_of(&mut self, loss: RandomLoss, known: &mut Known) -> u32 {
        let (mut hasher, next) = (FixedState::default().build_hasher(), self.all.len() as u32);
        loss.key().for_each(|word| hasher.write_u64(word));
        let first = *known.losses.entry(hasher.finish()).or_insert(next);
        if first < next && self.get(first).key().eq(loss.key()) {
            return first;
        }
        let highest = loss.centre(loss.knot_count - 1) + DRAWS_REACH * loss.deviation;
        for law in loss.laws.iter().filter(|_| highest > 0.0) {
            law.highest.fetch_max(highest.to_bits(), Relaxed);
        }
        self.all.push(loss);
        next
    }

    /// Each set of obligors holds a copy of the moments.
    pub fn bytes(&self) -> usize {
        let rows: usize = self.all.iter().map(RandomLoss::row_count).sum();
        3 * rows * size_of::<Moments>() + self.law_count * (size_of::<Lgd>() + 1024)
    }

    /// The moments of all, and the row at which each one's start.
    pub fn moments(&self, watch: Watch) -> Result<&(Vec<Moments>, Vec<u32>), Stop> {
        if let Some(known) = self.moments.get() {
            return Ok(known);
        }
        /// Enough for any threads. A table for each of many losses would take long to join and to free.
        const MOST_PARTS: usize = 1024;
        let parts = Vec::from_iter(self.all.chunks(self.all.len().div_ceil(MOST_PARTS).max(1)));
        let tables = parallel::try_map::<_, Stop>(parts.len(), 1, |at| {
            let mut rows = Vec::with_capacity(parts[at].iter().map(RandomLoss::row_count).sum());
            for loss in parts[at] {
                watch.check()?;
                loss.add_moments(&mut rows);
            }
            Ok(rows)
        })?;
        let mut rows = Vec::with_capacity(tables.iter().map(Vec::len).sum());
        for table in tables {
            checkpoint();
            rows.extend(table);
        }
        let starts = self
            .all
            .iter()
            .scan(0, |start, loss| Some(std::mem::replace(start, *start + loss.row_count() as u32)));
        Ok(self.moments.get_or_init(|| (rows, starts.collect())))
    }
}
