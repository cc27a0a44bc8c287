//! The laws of atoms whose LGD is random.
//!
//! An obligor's LGDs are beta quantiles at one normal draw y, whose mean m follows the factors and whose deviation σ
//! does not. So an atom's law is a smooth function of m alone. It is found at evenly spaced knots, by the trapezoid
//! rule in y, and a cubic gives it in between. Losses here are in units of their obligor's size, so that obligors
//! that differ only in size share everything.

use super::obligors::{Outcomes, Random, own_deviation, scaled_powers, single, systematic};
use crate::book::{Book, Recovery};
use crate::query::Query;
use foldhash::HashMap;
use lossfold_numerics::kernel::batch::Knots;
use lossfold_numerics::kernel::batch::cumulants::{Moments, ORDER};
use lossfold_numerics::parallel;
use lossfold_numerics::quantile::{Beta, logistic};
use lossfold_run::{Stop, Watch};
use std::f64::consts::{PI, TAU};
use std::sync::{Arc, OnceLock};

/// An LGD that follows the factors more closely than this would need thousands of knots.
pub const MOST_CORRELATION: f64 = 0.98;
/// The furthest that a stress may move the mean of a draw, so that [`SCORES`] still covers it.
pub const MOST_STRESS: f64 = 3.0;
/// The share of the tolerance by which the cubic may move a figure. At the spacing h·σ it changes the fourth cumulant
/// of y by 0.37·h⁴·σ⁴, which matters most where one LGD alone makes the tail.
pub const ERROR_SHARE: f64 = 0.05;
/// The spacing of the knots in σ at a tolerance of 1e-3.
const SPACING: f64 = 0.3;
/// In deviations: how far the knots reach to either side of the mean, and the draws to either side of a knot.
const KNOTS_REACH: f64 = 6.5;
const DRAWS_REACH: f64 = 5.3;
/// Quantiles are tabulated out to this normal score.
const SCORES: f64 = 11.5;
/// The trapezoid rule aims at an error of e^(−this).
const DIGITS: f64 = 13.0;
/// The spacing of the draws is 2^(−level/2), so that obligors share the quantiles of their laws.
const LEVELS: usize = 40;

/// A beta law.
struct Lgd {
    beta: Beta,
    mean: f64,
    /// The greatest slope in y of its logit, and that of the LGD.
    slopes: OnceLock<(f64, f64)>,
    /// By level: the LGD less its mean at each draw.
    excesses: [OnceLock<Box<[f64]>>; LEVELS],
}

fn spacing(level: usize) -> f64 {
    (-0.5 * level as f64).exp2()
}

impl Lgd {
    fn slopes(&self) -> (f64, f64) {
        *self.slopes.get_or_init(|| {
            let logits = [-3.0, 0.0, 3.0, (self.mean / (1.0 - self.mean)).ln().clamp(-3.0, 3.0)];
            logits.map(|logit| self.beta.growth_near(logit, 5.0)).into_iter().fold(
                (0.0, 0.0),
                |most, (logit, growth)| {
                    (growth.max(most.0), (growth * logistic(logit) * logistic(-logit)).max(most.1))
                },
            )
        })
    }

    fn excesses(&self, level: usize) -> &[f64] {
        self.excesses[level].get_or_init(|| {
            let last = (SCORES / spacing(level)) as i32;
            let scores = (-last..=last).map(|draw| f64::from(draw) * spacing(level));
            self.beta.at_scores(scores).map(|lgd| lgd - self.mean).collect()
        })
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

pub struct RandomLoss {
    laws: Vec<Arc<Lgd>>,
    /// For each atom: its loss at the mean LGDs, and then its exposure to each law.
    atoms: Vec<f64>,
    weights: Vec<Weight>,
    deviation: f64,
    first_knot: f64,
    knot_spacing: f64,
    knot_count: usize,
}

/// An obligor's distinct laws, in a fixed order.
pub fn laws_of(book: &Book, rows: &[u32]) -> Vec<(u64, u64)> {
    let recoveries = rows.iter().filter_map(|&row| book.recoveries.get(row as usize));
    let mut laws: Vec<_> = recoveries.filter(|recovery| recovery.is_random()).map(law_of).collect();
    laws.sort_unstable();
    laws.dedup();
    laws
}

pub fn law_of(recovery: &Recovery) -> (u64, u64) {
    (recovery.mean.to_bits(), recovery.deviation.to_bits())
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

    /// The atoms come first.
    pub fn measure_count(&self) -> usize {
        self.atom_count() * self.weights.len()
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

    /// The losses of a measure at a knot, each with its weight. They pass for the continuous law up to `frequency`.
    pub fn points(&self, measure: usize, knot: usize, frequency: f64) -> Vec<(f64, f64)> {
        let ((loss, exposures), sigma) = (self.atom(measure % self.atom_count()), self.deviation);
        // An LGD has poles about π over its logit's slope from the real line, which set the rule's error.
        let steepest = self.laws.iter().map(|law| law.slopes().0).fold(0.0, f64::max);
        let pole = (PI / steepest).min(sigma * (2.0 * DIGITS).sqrt());
        let slope: f64 =
            exposures.iter().zip(&self.laws).map(|(exposure, law)| exposure.abs() * law.slopes().1).sum();
        let needed = DIGITS / pole + 0.5 * pole / (sigma * sigma) + frequency * slope;
        let level = ((2.0 * (needed / TAU).log2()).ceil() as usize).min(LEVELS - 1);

        let (step, centre) = (spacing(level), self.first_knot + knot as f64 * self.knot_spacing);
        let draws = ((centre - DRAWS_REACH * sigma) / step).ceil() as i64
            ..((centre + DRAWS_REACH * sigma) / step).floor() as i64 + 1;
        let (first, stride) = ((draws.start as f64 * step - centre) / sigma, step / sigma);
        let (mut density, mut ratio) =
            ((-0.5 * first * first).exp(), (-stride * (first + 0.5 * stride)).exp());
        let (slowing, mut total) = ((-stride * stride).exp(), 0.0);
        let mut points: Vec<(f64, f64)> = Vec::with_capacity(draws.clone().count());
        for _ in draws.clone() {
            points.push((loss, density));
            (total, density, ratio) = (total + density, density * ratio, ratio * slowing);
        }
        let excesses = |law: usize| {
            let table = self.laws[law].excesses(level);
            draws.clone().map(move |draw| {
                table[(draw + table.len() as i64 / 2).clamp(0, table.len() as i64 - 1) as usize]
            })
        };
        for (law, exposure) in exposures.iter().enumerate() {
            points.iter_mut().zip(excesses(law)).for_each(|(point, excess)| point.0 += exposure * excess);
        }
        points.iter_mut().for_each(|point| point.1 *= total.recip());
        match self.weights[measure / self.atom_count()] {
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

    /// By measure, then by knot.
    fn moments(&self) -> Vec<Moments> {
        let at = |index: usize| {
            let mut sums = [0.0; ORDER + 1];
            for (loss, weight) in self.points(index / self.knot_count, index % self.knot_count, 0.0) {
                sums.iter_mut().zip(scaled_powers(loss)).for_each(|(sum, power)| *sum += weight * power);
            }
            single(&sums)
        };
        (0..self.measure_count() * self.knot_count).map(at).collect()
    }
}

/// The least and the most that a loss can be, given each exposure with its mean LGD.
fn ends(loss: f64, exposures: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
    exposures.fold((loss, loss), |(least, most), (exposure, mean)| {
        let (none, all) = (-exposure * mean, exposure * (1.0 - mean));
        (least + none.min(all), most + none.max(all))
    })
}

/// The distinct random losses of a book.
#[derive(Default)]
pub struct RandomLosses {
    all: Vec<RandomLoss>,
    known: HashMap<Vec<u64>, u32>,
    laws: HashMap<(u64, u64), Arc<Lgd>>,
    excesses: bool,
    scores: bool,
    spacing: f64,
    moments: OnceLock<(Vec<Moments>, Vec<u32>)>,
}

impl RandomLosses {
    pub fn new(query: &Query, tolerance: f64) -> Self {
        let spacing = SPACING * (tolerance / 1e-3).min(16.0).powf(0.25);
        Self {
            excesses: query.contributions || query.sensitivities,
            scores: query.sensitivities,
            spacing,
            ..Self::default()
        }
    }

    pub fn get(&self, index: u32) -> &RandomLoss {
        &self.all[index as usize]
    }

    /// Takes in an obligor whose atoms have these losses at the mean LGDs, and returns its size too. `None` if no
    /// LGD of its is random.
    pub fn add(
        &mut self,
        book: &Book,
        rows: &[u32],
        outcomes: &Outcomes,
        losses: &[f64],
    ) -> Option<(Random, f64)> {
        let (laws, lead) = (Some(laws_of(book, rows)).filter(|laws| !laws.is_empty())?, rows[0] as usize);
        let (mut atoms, mut least, mut most) = (Vec::new(), 0.0, 0.0);
        for (outcome, &loss) in outcomes.atoms().zip(losses) {
            let exposure = |law: &(u64, u64)| {
                let drawn = rows.iter().filter(|&&row| book.draws_lgd_in(row as usize, outcome));
                let recoveries = drawn
                    .map(|&row| &book.recoveries[row as usize])
                    .filter(|recovery| law_of(recovery) == *law);
                book.names().unit.units(recoveries.map(|recovery| recovery.exposure).sum())
            };
            atoms.push(loss);
            atoms.extend(laws.iter().map(exposure));
            let own = ends(
                loss,
                atoms[atoms.len() - laws.len()..]
                    .iter()
                    .zip(&laws)
                    .map(|(&exposure, law)| (exposure, f64::from_bits(law.0))),
            );
            (least, most) = (own.0.min(least), own.1.max(most));
        }
        let size = most - least;
        // Single precision lets multiples of one loss be recognised.
        atoms.iter_mut().for_each(|atom| *atom = f64::from((*atom / size.max(f64::MIN_POSITIVE)) as f32));

        let (correlation, centre) = draw_of(book, lead);
        let (deviation, follows) = ((1.0 - correlation).sqrt(), correlation > 0.0);
        let knot_spacing = self.spacing * deviation;
        let aside =
            if follows { (KNOTS_REACH * correlation.sqrt() / knot_spacing).ceil() + 2.0 } else { 0.0 };
        let first_knot = ((centre / knot_spacing).round() - aside) * knot_spacing;
        let numbers = atoms.iter().chain([&deviation, &first_knot, &aside]).map(|number| number.to_bits());
        let key = [laws.len() as u64]
            .into_iter()
            .chain(laws.iter().flat_map(|law| [law.0, law.1]))
            .chain(numbers)
            .collect();
        let index = *self.known.entry(key).or_insert_with(|| {
            let lgd = |&law: &(u64, u64)| {
                let (mean, deviation) = (f64::from_bits(law.0), f64::from_bits(law.1));
                let new = || Lgd {
                    beta: Beta::with_moments(mean, deviation),
                    mean,
                    slopes: OnceLock::new(),
                    excesses: [const { OnceLock::new() }; LEVELS],
                };
                self.laws.entry(law).or_insert_with(|| new().into()).clone()
            };
            let excesses = (0..laws.len()).filter(|_| self.excesses).map(Weight::Excess);
            let weights = [Weight::One]
                .into_iter()
                .chain(excesses)
                .chain(self.scores.then_some(Weight::Score))
                .collect();
            let (laws, knot_count) = (laws.iter().map(lgd).collect(), 2 * aside as usize + 1);
            self.all.push(RandomLoss {
                laws,
                atoms,
                weights,
                deviation,
                first_knot,
                knot_spacing,
                knot_count,
            });
            self.all.len() as u32 - 1
        });
        let slope = if follows {
            own_deviation(book, lead) * (correlation / systematic(book, lead)).sqrt()
        } else {
            0.0
        };
        Some((Random { index, slope: slope as f32 }, size))
    }

    /// Each set of obligors holds a copy of the moments.
    pub fn bytes(&self) -> usize {
        let rows: usize = self.all.iter().map(|loss| loss.measure_count() * loss.knot_count).sum();
        3 * rows * size_of::<Moments>() + self.laws.len() * (size_of::<Lgd>() + 1024)
    }

    /// The moments of all, and the row at which each one's start.
    pub fn moments(&self, watch: Watch) -> Result<&(Vec<Moments>, Vec<u32>), Stop> {
        if let Some(known) = self.moments.get() {
            return Ok(known);
        }
        let tables =
            parallel::try_map(self.all.len(), 1, |at| watch.check().map(|()| self.all[at].moments()))?;
        let starts =
            tables.iter().scan(0, |start, table| Some(std::mem::replace(start, *start + table.len() as u32)));
        Ok(self.moments.get_or_init(|| (tables.concat(), starts.collect())))
    }
}
