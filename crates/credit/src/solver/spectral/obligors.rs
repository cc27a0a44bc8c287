//! The obligors as independent discrete variables given the factors, from small to large.
//!
//! Each is measured from its likeliest outcome with a fixed loss, so it is mostly zero, and its other outcomes are
//! its atoms. One atom is a default. More come from a migration or from positions that end within the year, and cost
//! only the obligors that have them. Obligors that are alike in everything are one variable with several copies.

use super::recovery::{Known, RandomLoss, RandomLosses};
use crate::book::{Book, Outcome, OutcomeLaw};
use crate::copula::{Mixing, Threshold};
use crate::query::Query;
use foldhash::HashMap;
use lossfold_numerics::kernel::batch::chances::{self, Chances, Factors, Model};
use lossfold_numerics::kernel::batch::cumulants::{self, Moments, ORDER};
use lossfold_numerics::kernel::batch::{Knots, Row, Variable, entries};
use lossfold_numerics::kernel::link::Link;
use lossfold_run::{Checkpoints, Stop, Watch, checkpoint};
use std::ops::Range;
use std::sync::Arc;

/// Stands for the infinite threshold of a certain outcome.
const CERTAIN: f64 = 1e30;
/// The own deviation of an obligor that the factors explain in full. No figure can tell this from none.
const SHARP: f64 = 1e-6;
/// A smaller moment counts as zero, so that no product is a slow subnormal number.
const NEGLIGIBLE: f64 = 1e-18;

/// One variable's entries.
#[derive(Clone, Copy, PartialEq)]
pub struct Entry<'a> {
    pub loadings: &'a [(u32, f32)],
    pub thresholds: &'a [f32],
    /// Of each atom, in units and at the mean LGD.
    pub losses: &'a [f64],
    pub better: u32,
    /// From its least loss to its greatest.
    pub size: f64,
    pub random: Option<Random>,
}

/// What makes a variable's losses random.
#[derive(Clone, Copy, PartialEq)]
pub struct Random {
    /// Its place among the [`RandomLosses`].
    pub index: u32,
    /// The mean of the LGD's draw per unit of the systematic part.
    pub slope: f32,
}

pub struct Obligors {
    pub variables: Vec<Variable>,
    pub sizes: Vec<f64>,
    /// By atom.
    pub losses: Vec<f64>,
    pub moments: Vec<Moments>,
    /// Runs of the variables that are independent of each other, given what the sectors have in common.
    pub sectors: Vec<Range<usize>>,
    /// Whether they only stand in for the book, so that a later level takes their errors out again.
    pub is_stand_in: bool,
    link: Link,
    loadings: Vec<(u32, f32)>,
    thresholds: Vec<f32>,
    randoms: Vec<Option<Random>>,
    random_losses: Arc<RandomLosses>,
    places: u32,
}

/// The way back from the variables to a book's positions.
pub struct Members {
    /// The rows of each obligor.
    pub rows: Vec<Vec<u32>>,
    /// The loss in units when every variable is zero.
    pub offset: f64,
}

/// An obligor's outcomes, parted into the one that counts as zero and the others.
pub struct Outcomes {
    pub outcome_law: OutcomeLaw,
    pub zero: usize,
}

impl Outcomes {
    pub fn new(book: &Book, rows: &[u32]) -> Self {
        let outcome_law = book.outcome_law(rows);
        let from = |outcome: usize| {
            outcome.checked_sub(1).map_or(1.0, |at| *outcome_law.chances.get(at).unwrap_or(&0.0))
        };
        let chance = |outcome: usize| match rows
            .iter()
            .any(|&row| book.draws_lgd_in(row as usize, outcome_law.outcomes[outcome]))
        {
            true => -1.0,
            false => from(outcome) - from(outcome + 1),
        };
        let zero = (1..outcome_law.outcomes.len())
            .fold(0, |best, at| if chance(at) > chance(best) { at } else { best });
        Self { outcome_law, zero }
    }

    pub fn atoms(&self) -> impl Iterator<Item = Outcome> + Clone {
        self.outcome_law
            .outcomes
            .iter()
            .enumerate()
            .filter(|entry| entry.0 != self.zero)
            .map(|entry| *entry.1)
    }

    pub fn at_zero(&self) -> Outcome {
        self.outcome_law.outcomes[self.zero]
    }
}

/// Solves for each distinct threshold once. Real books have few distinct PDs.
pub struct Thresholds<'a> {
    book: &'a Book,
    known: HashMap<(u64, u64), Threshold>,
}

impl<'a> Thresholds<'a> {
    pub fn new(book: &'a Book) -> Self {
        Self { book, known: HashMap::default() }
    }

    pub fn get(&mut self, chance: f64, row: usize) -> Threshold {
        let copula = &self.book.copula;
        let share = if copula.thresholds_follow_loadings() { systematic(self.book, row) } else { 0.0 };
        *self.known.entry((chance.to_bits(), share.to_bits())).or_insert_with(|| {
            match chance > 0.0 && chance < 1.0 {
                true => copula.threshold(chance, share),
                false => {
                    Threshold { value: CERTAIN.copysign(chance - 0.5), per_chance: 0.0, per_systematic: 0.0 }
                }
            }
        })
    }
}

/// The share of a row's variance that the factors explain.
pub fn systematic(book: &Book, row: usize) -> f64 {
    book.loadings.systematic.get(row).map_or(0.0, |share| share.max(0.0))
}

pub fn own_deviation(book: &Book, row: usize) -> f64 {
    if book.copula.mixing() == Mixing::Frailty {
        1.0
    } else {
        (1.0 - systematic(book, row)).max(SHARP * SHARP).sqrt()
    }
}

impl Obligors {
    /// In the order of the book, and with no moments.
    pub fn of_book(
        book: &Book,
        query: &Query,
        tolerance: f64,
        watch: Watch,
    ) -> Result<(Self, Members), Stop> {
        let (unit, rows) = (book.names().unit, book.obligors());
        let (mut all, mut random_losses) =
            (Self::empty(book.copula.link(), Arc::default()), RandomLosses::new(query, tolerance));
        let (mut known, mut at_zero) = (Thresholds::new(book), vec![-unit.loss(0.0)]);
        let (mut loadings, mut thresholds, mut losses) = (Vec::new(), Vec::new(), Vec::new());
        let mut added = Known::default();
        for (index, rows) in rows.iter().enumerate() {
            if index % 1024 == 0 {
                watch.check()?;
            }
            let (lead, outcomes) = (rows[0] as usize, Outcomes::new(book, rows));
            let own = own_deviation(book, lead);
            let loading = |column: &crate::book::Column| {
                (column.pick.factor(lead) as u32, (-column.beta[lead] / own) as f32)
            };
            loadings.clear();
            loadings.extend(book.loadings.columns.iter().map(loading).filter(|loading| loading.1 != 0.0));
            thresholds.clear();
            thresholds.extend(
                outcomes
                    .outcome_law
                    .chances
                    .iter()
                    .map(|&chance| (known.get(chance, lead).value / own).clamp(-CERTAIN, CERTAIN) as f32),
            );
            let amounts = |outcome: Outcome| rows.iter().map(move |&row| book.loss_in(row as usize, outcome));
            let beyond_zero =
                |outcome| amounts(outcome).chain(amounts(outcomes.at_zero()).map(|amount| -amount));
            at_zero.extend(amounts(outcomes.at_zero()).filter(|&amount| amount != 0.0));
            losses.clear();
            losses.extend(outcomes.atoms().map(|outcome| unit.units_of_sum(beyond_zero(outcome))));
            let (random, size) = match random_losses.add(&mut added, book, rows, &outcomes, &losses) {
                Some((random, size)) => (Some(random), size),
                None => (
                    None,
                    losses.iter().fold(0.0, |a, &b| b.max(a)) - losses.iter().fold(0.0, |a, &b| b.min(a)),
                ),
            };
            all.append(
                Entry {
                    loadings: &loadings,
                    thresholds: &thresholds,
                    losses: &losses,
                    better: outcomes.zero as u32,
                    size,
                    random,
                },
                1,
            );
        }
        drop(added);
        checkpoint();
        all.random_losses = Arc::new(random_losses);
        let members = Members { rows, offset: unit.units_of_sum(at_zero.into_iter()) };
        Ok((all, members))
    }

    fn empty(link: Link, random_losses: Arc<RandomLosses>) -> Self {
        let (variables, sizes, losses, moments, sectors, loadings, thresholds, randoms) = Default::default();
        Self {
            variables,
            sizes,
            losses,
            moments,
            sectors,
            is_stand_in: false,
            link,
            loadings,
            thresholds,
            randoms,
            random_losses,
            places: 0,
        }
    }

    /// A stand-in with no variables yet, and the same model.
    pub fn blank(&self) -> Self {
        Self { is_stand_in: true, ..Self::empty(self.link, self.random_losses.clone()) }
    }

    pub fn append(&mut self, entry: Entry, copies: u32) {
        let span = |start: usize, len: usize| start as u32..(start + len) as u32;
        self.variables.push(Variable {
            loadings: span(self.loadings.len(), entry.loadings.len()),
            atoms: span(self.losses.len(), entry.losses.len()),
            better: entry.better,
            measures: 0..0,
            copies,
            moments: 0,
            knots: None,
        });
        self.loadings.extend(entry.loadings);
        self.thresholds.extend(entry.thresholds);
        self.losses.extend(entry.losses);
        self.sizes.push(entry.size);
        self.randoms.push(entry.random);
    }

    pub fn entry(&self, index: usize) -> Entry<'_> {
        let variable = &self.variables[index];
        Entry {
            loadings: &self.loadings[entries(&variable.loadings)],
            thresholds: &self.thresholds[entries(&variable.atoms)],
            losses: &self.losses[entries(&variable.atoms)],
            better: variable.better,
            size: self.sizes[index],
            random: self.randoms[index],
        }
    }

    /// Sorted by sector and size, and ready for the kernels. With it comes each variable's new place.
    pub fn arranged(
        &self,
        sector_of: impl Fn(Entry) -> usize,
        merges: bool,
        watch: Watch,
    ) -> Result<(Self, Vec<u32>), Stop> {
        let key = |index: usize| {
            let entry = self.entry(index);
            let first = entry.loadings.first().map_or((0, 0), |loading| (loading.0, loading.1.to_bits()));
            (
                sector_of(entry) as u32,
                entry.size.to_bits(),
                entry.thresholds[0].to_bits(),
                first,
                index as u32,
            )
        };
        let mut keys: Vec<_> = (0..self.variables.len()).map(key).collect();
        checkpoint();
        keys.sort_unstable();
        let (mut sorted, mut places) = (self.blank(), vec![0; keys.len()]);
        sorted.is_stand_in = self.is_stand_in;
        for sector in keys.chunk_by(|a, b| a.0 == b.0) {
            let first = sorted.variables.len();
            for index in sector.iter().map(|key| key.4 as usize).with_checkpoints() {
                let (entry, copies, len) =
                    (self.entry(index), self.variables[index].copies, sorted.variables.len());
                match merges && len > first && sorted.entry(len - 1) == entry {
                    true => sorted.variables[len - 1].copies += copies,
                    false => sorted.append(entry, copies),
                }
                places[index] = sorted.variables.len() as u32 - 1;
            }
            sorted.sectors.push(first..sorted.variables.len());
        }
        sorted.tabulate(watch)?;
        Ok((sorted, places))
    }

    fn tabulate(&mut self, watch: Watch) -> Result<(), Stop> {
        let (rows, starts) = self.random_losses.moments(watch)?;
        let mut measures = 0;
        let fixed = self.variables.iter().zip(&self.randoms).filter(|own| own.1.is_none());
        // To grow would copy hundreds of megabytes between two checkpoints.
        self.moments = Vec::with_capacity(rows.len() + fixed.map(|own| own.0.atoms.len()).sum::<usize>());
        self.moments.extend(rows.iter().copied().with_checkpoints());
        for (index, variable) in self.variables.iter_mut().enumerate().with_checkpoints() {
            let count = match self.randoms[index] {
                Some(random) => {
                    let loss = self.random_losses.get(random.index);
                    variable.moments = starts[random.index as usize];
                    variable.knots = Some(Knots { row: self.places, ..loss.knots(random.slope) });
                    self.places += 1;
                    loss.measure_count()
                }
                None => {
                    variable.moments = self.moments.len() as u32;
                    let size = self.sizes[index].max(f64::MIN_POSITIVE);
                    self.moments.extend(
                        self.losses[entries(&variable.atoms)]
                            .iter()
                            .map(|loss| single(&scaled_powers(loss / size))),
                    );
                    variable.atoms.len()
                }
            };
            variable.measures = measures..measures + count as u32;
            measures = variable.measures.end;
        }
        Ok(())
    }

    pub fn model(&self) -> Model<'_> {
        Model { link: self.link, loadings: &self.loadings, thresholds: &self.thresholds }
    }

    pub fn measure_count(&self) -> usize {
        self.variables.last().map_or(0, |last| last.measures.end as usize)
    }

    pub fn random_loss(&self, index: usize) -> Option<&RandomLoss> {
        self.randoms[index].map(|random| self.random_losses.get(random.index))
    }

    /// About how many plain names its cumulants cost as much as.
    pub fn moments_cost(&self) -> f64 {
        self.variables
            .iter()
            .map(|variable| variable.atoms.len() * if variable.knots.is_some() { 3 } else { 1 })
            .sum::<usize>() as f64
    }

    /// About the memory of the tables of random losses.
    pub fn table_bytes(&self) -> usize {
        self.random_losses.bytes()
    }

    /// The least and the most that an atom can lose.
    pub fn ends(&self, index: usize, atom: usize) -> (f64, f64) {
        let (loss, size) =
            (self.losses[self.variables[index].atoms.start as usize + atom], self.sizes[index]);
        self.random_loss(index)
            .map_or((loss, loss), |random| (size * random.ends(atom).0, size * random.ends(atom).1))
    }

    pub fn set_chances(&self, variables: Range<usize>, factors: &Factors, chances: &mut Chances) {
        /// Memory is slow to touch for the first time, so it is taken in steps of so many rows.
        const STEP: usize = 1 << 16;
        for (rows, len) in
            [(&mut chances.atoms, self.losses.len()), (&mut chances.places, self.places as usize)]
        {
            rows.reserve_exact(len.saturating_sub(rows.len()));
            while rows.len() < len {
                checkpoint();
                rows.resize(len.min(rows.len() + STEP), Row::ZERO);
            }
        }
        chances::set(self.model(), &self.variables[variables], factors, chances);
    }

    pub fn chances_at(&self, factors: &Factors) -> Chances {
        let mut chances = Chances::default();
        self.set_chances(0..self.variables.len(), factors, &mut chances);
        chances
    }

    /// One of a measure's [`Moments`] at each node.
    #[inline]
    pub fn moment(&self, variable: &Variable, measure: usize, order: usize, chances: &Chances) -> Row {
        match variable.knots {
            None => Row::splat(self.moments[variable.moments as usize + measure][order]),
            Some(_) => cumulants::moment(&self.moments, variable, measure, order, chances),
        }
    }

    /// The powers of each variable's size in some unit.
    pub fn size_powers(&self, variables: Range<usize>, unit: f64) -> Vec<[f32; ORDER]> {
        let powers = |size: &f64| {
            let mut power = 1.0;
            [(); ORDER].map(|()| {
                power *= size / unit;
                if power < NEGLIGIBLE { 0.0 } else { power as f32 }
            })
        };
        self.sizes[variables].iter().map(powers).collect()
    }
}

/// The first of the knots around a node's place, and the cubic B-spline's weights from there on.
#[inline]
pub fn cubic(knots: Knots, chances: &Chances, node: usize) -> (usize, [f64; 4]) {
    let place = chances.places[knots.row as usize][node];
    let x = f64::from(place - (place as i32) as f32);
    let (outer, inner) = (|x: f64| x * x * x * (1.0 / 6.0), |x: f64| x * x * (0.5 * x - 1.0) + 2.0 / 3.0);
    match knots.count {
        1 => (0, [1.0, 0.0, 0.0, 0.0]),
        _ => (place as i32 as usize - 1, [outer(1.0 - x), inner(x), inner(1.0 - x), outer(x)]),
    }
}

/// xⁿ/n! from n = 0.
pub fn scaled_powers(x: f64) -> [f64; ORDER + 1] {
    let mut powers = [1.0; ORDER + 1];
    (1..=ORDER).for_each(|n| powers[n] = powers[n - 1] * x * (1.0 / n as f64));
    powers
}

pub fn single(moments: &[f64; ORDER + 1]) -> Moments {
    moments.map(|moment| if moment.abs() < NEGLIGIBLE { 0.0 } else { moment as f32 })
}
