//! How an edit moves each group's share of VaR.
//!
//! A transform for each group would cost as much again for each. So scenarios are drawn at the kept nodes, and each
//! keeps its loss by group. A share is a group's mean loss under a kernel about VaR, over that of all groups. The obligor
//! that changes is not drawn but summed over, before and after, so the two means differ only by what it does.
//!
//! An obligor's draws follow from its name. So they can be made again and taken out, and need not be kept.

use super::exchange::Exchange;
use super::nodes::Frame;
use crate::book::{Book, LgdLaw, Outcome};
use crate::solver::spectral::levels::Replicates;
use crate::solver::spectral::obligors::{Obligors, Outcomes};
use crate::solver::spectral::recovery::{draw_of, laws_of};
use foldhash::HashMap;
use lossfold_numerics::kernel::batch::chances::{Chances, Factors};
use lossfold_numerics::kernel::batch::{NODES, Row, entries, smoothing};
use lossfold_numerics::{normal, parallel};
use lossfold_run::{Error, Watch, checkpoint};
use std::hash::BuildHasher;
use std::sync::Arc;

/// The rows of scenarios in all. They are spread over the batches, within the two limits below.
const ROWS: usize = 2048;
const MOST_BATCHES: usize = 256;
const MOST_ROWS_PER_BATCH: usize = 64;
/// The batches are fewer where their obligors would be more than this in all.
const MOST_DRAWS: usize = 1 << 23;
const MOST_GROUPS: usize = 256;
/// The kernel reaches this share of the way from the body of the law to VaR, to each side. One of twice the width
/// shows what its smoothing does.
const WIDTH: f64 = 0.12;
/// Fewer scenarios than this under the kernel say too little.
const FEWEST: usize = 500;
/// An LGD is tabulated at so many scores to each side of 0, this far apart.
const SCORES: i32 = 24;
const SCORE_STEP: f32 = 0.25;
/// The five points of Gauss and Hermite, with their weights.
const RECOVERIES: [(f32, f32); 5] = [
    (-2.85697, 0.01125741),
    (-1.355626, 0.2220759),
    (0.0, 0.5333333),
    (1.355626, 0.2220759),
    (2.85697, 0.01125741),
];

/// How far a share of VaR has moved, as a fraction of VaR. Those of groups add up, and so do their errors' parts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shift {
    narrow: Replicates,
    wide: f64,
}

impl Shift {
    pub fn value(&self) -> f64 {
        self.narrow.mean()
    }

    pub fn error(&self) -> f64 {
        self.narrow.error() + (self.wide - self.value()).abs()
    }
}

impl std::ops::AddAssign<&Self> for Shift {
    fn add_assign(&mut self, other: &Self) {
        *self = Self { narrow: self.narrow.plus(1.0, &other.narrow), wide: self.wide + other.wide };
    }
}

/// What a group loses in one outcome of an obligor: an amount, and an exposure to one law's LGD less its mean.
struct Stake {
    group: usize,
    loss: f32,
    random: Option<(f32, usize)>,
}

/// An obligor, with its losses by group in shares of the frame's reach.
struct Holder {
    key: u64,
    variable: usize,
    /// Each of its atoms, and last the outcome in which it is zero.
    outcomes: Vec<Vec<Stake>>,
    laws: Vec<Arc<[f32]>>,
    /// Of the LGD's draw, given the factors.
    deviation: f32,
}

#[derive(Clone)]
pub struct Scenarios {
    labels: Vec<String>,
    label: String,
    batches: usize,
    /// At each node.
    draws: usize,
    /// By batch, then by draw: the whole loss, and that of each group.
    totals: Vec<Row>,
    groups: Vec<Arc<Vec<Row>>>,
    shifts: Vec<Shift>,
}

/// Stafford's mixer, as SplitMix64 has it.
fn mixed(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ bits >> 31
}

fn uniform(bits: u64) -> f32 {
    ((bits >> 41) as f32 + 0.5) / (1 << 23) as f32
}

fn excess(table: &[f32], score: f32) -> f32 {
    let place = (score / SCORE_STEP + SCORES as f32).clamp(0.0, 2.0 * SCORES as f32 - 1e-3);
    let first = place as usize;
    table[first] + (place - first as f32) * (table[first + 1] - table[first])
}

impl Holder {
    /// `groups` has the group of each of the book's rows.
    fn all(
        frame: &Frame,
        book: &Book,
        members: &[Vec<u32>],
        variables: &[u32],
        groups: &[usize],
    ) -> Vec<Self> {
        let (size, mut tables) = (frame.unit.amount(frame.reach), HashMap::default());
        let holder = |(rows, &variable): (&Vec<u32>, &u32)| {
            checkpoint();
            let (lead, outcomes, laws) = (rows[0] as usize, Outcomes::new(book, rows), laws_of(book, rows));
            let stakes = |outcome: Outcome| {
                let stake = |row: usize| Stake {
                    group: groups[row],
                    loss: (book.loss_in(row, outcome) / size) as f32,
                    random: book.draws_lgd_in(row, outcome).then(|| {
                        let recovery = &book.recoveries[row];
                        ((recovery.exposure / size) as f32, laws.partition_point(|&law| law < recovery.law()))
                    }),
                };
                let stakes = rows.iter().map(|&row| stake(row as usize));
                stakes.filter(|stake| stake.loss != 0.0 || stake.random.is_some()).collect()
            };
            let mut table = |&law: &LgdLaw| {
                let new = || {
                    let lgds = book
                        .lgd_laws()
                        .get(law)
                        .quantiles(SCORE_STEP.into(), (-SCORES).into()..(SCORES + 1).into());
                    lgds.into_iter().map(|lgd| (lgd - law.moments().0) as f32).collect()
                };
                Arc::clone(tables.entry(law).or_insert_with(new))
            };
            Self {
                key: foldhash::quality::FixedState::with_seed(frame.query.seed.into())
                    .hash_one(book.name_of(lead)),
                variable: variable as usize,
                outcomes: outcomes.atoms().chain([outcomes.at_zero()]).map(stakes).collect(),
                deviation: if laws.is_empty() { 0.0 } else { (1.0 - draw_of(book, lead).0).sqrt() as f32 },
                laws: laws.iter().map(&mut table).collect(),
            }
        };
        members.iter().zip(variables).map(holder).collect()
    }

    /// The mean of the LGD's draw at each node.
    fn centres(&self, obligors: &Obligors, factors: &Factors) -> Row {
        let entry = obligors.entry(self.variable);
        let systematic = entry
            .loadings
            .iter()
            .fold(Row::ZERO, |sum, &(factor, by)| sum + factors.values[factor as usize] * by);
        systematic * entry.random.map_or(0.0, |random| random.slope)
    }

    fn amount(&self, stake: &Stake, score: f32) -> f32 {
        stake.loss + stake.random.map_or(0.0, |(exposure, law)| exposure * excess(&self.laws[law], score))
    }

    /// Tells `add` what its draws at a batch lose beyond its zero outcome: the draw, the node, the group and the amount.
    /// A node's draws take evenly spaced uniforms, so one number finds all that move.
    fn draw(
        &self,
        obligors: &Obligors,
        (batch, factors, chances): (usize, &Factors, &Chances),
        draws: usize,
        mut add: impl FnMut(usize, usize, usize, f32),
    ) {
        let atoms = &chances.atoms[entries(&obligors.variables[self.variable].atoms)];
        let (moves, mut centres) = (atoms.iter().fold(Row::ZERO, |sum, &chance| sum + chance), None);
        for node in 0..NODES {
            let bits = mixed(
                self.key.wrapping_add(((batch * NODES + node) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)),
            );
            let ranks = (0..draws).map(|at| (at, (at as f32 + uniform(bits)) / draws as f32));
            for (at, mut rank) in ranks.take_while(|rank| rank.1 < moves[node]) {
                let passes = |chance: &Row| {
                    rank -= chance[node];
                    rank < 0.0
                };
                let (atom, draw) = (
                    atoms.iter().position(passes).unwrap_or(atoms.len() - 1),
                    (bits as usize % draws + at) % draws,
                );
                let mut score = 0.0;
                if !self.laws.is_empty() {
                    let own = normal::quantile(uniform(mixed(bits ^ (at as u64 + 1))).into()) as f32;
                    score = centres.get_or_insert_with(|| self.centres(obligors, factors))[node]
                        + self.deviation * own;
                }
                self.outcomes[atom]
                    .iter()
                    .for_each(|stake| add(draw, node, stake.group, self.amount(stake, score)));
                self.at_zero().iter().for_each(|stake| add(draw, node, stake.group, -stake.loss));
            }
        }
    }

    fn at_zero(&self) -> &[Stake] {
        &self.outcomes[self.outcomes.len() - 1]
    }
}

impl Scenarios {
    /// `None` if the book is too lumpy or the groups too many.
    pub fn draw(frame: &Frame, book: &Book, label: &str, watch: Watch) -> Result<Option<Self>, Error> {
        let groups = book.groups(label)?;
        let count = groups.labels.len();
        if !frame.is_smooth || count > MOST_GROUPS {
            return Ok(None);
        }
        let (obligors, members) = Obligors::of_book(book, &frame.query, frame.accuracy, watch.untimed())?;
        let variables = Vec::from_iter(0..members.rows.len() as u32);
        let holders = Holder::all(frame, book, &members.rows, &variables, &groups.of_position);
        let affordable = (MOST_DRAWS / holders.len()).max(ROWS / MOST_ROWS_PER_BATCH);
        let batches = 1 << frame.batches.len().min(MOST_BATCHES).min(affordable).ilog2();
        let (draws, mut certain) = (ROWS / batches, vec![0.0; count]);
        holders
            .iter()
            .flat_map(Holder::at_zero)
            .for_each(|stake| certain[stake.group] += f64::from(stake.loss));
        let by_batch = parallel::map(batches, 1, |batch| {
            let factors = &frame.batches[batch].factors;
            let (chances, mut losses) = (obligors.chances_at(factors), vec![Row::ZERO; count * draws]);
            for holders in holders.chunks(4096) {
                checkpoint();
                for holder in holders {
                    holder.draw(&obligors, (batch, factors, &chances), draws, |draw, node, group, amount| {
                        losses[group * draws + draw][node] += amount
                    });
                }
            }
            losses
        });
        let column = |(group, certain): (usize, f64)| {
            let rows = by_batch.iter().flat_map(|losses| &losses[group * draws..][..draws]);
            Arc::new(Vec::from_iter(rows.map(|&row| row + certain as f32)))
        };
        let columns = Vec::from_iter(certain.into_iter().enumerate().map(column));
        let totals = Vec::from_iter(
            (0..ROWS).map(|row| columns.iter().fold(Row::ZERO, |sum, column| sum + column[row])),
        );
        let var = frame.original.measures[0].value_at_risk / frame.unit.amount(frame.reach);
        let near =
            totals.iter().flat_map(|row| row.iter()).filter(|&&loss| (f64::from(loss) - var).abs() < WIDTH);
        let is_enough = near.count() >= FEWEST && var > 4.0 * WIDTH;
        let (labels, label, shifts) = (groups.labels, label.to_owned(), vec![Shift::default(); count]);
        Ok(is_enough.then_some(Self { labels, label, batches, draws, totals, groups: columns, shifts }))
    }

    pub fn bytes(&self) -> usize {
        (self.groups.len() + 1) * (ROWS * size_of::<Row>() + 256)
    }

    pub fn shifts(&self) -> Vec<(String, Shift)> {
        self.labels.iter().cloned().zip(self.shifts.iter().copied()).collect()
    }

    /// What one exchange alone does to the shares. `vars` are in money, before and after.
    pub fn shifts_by(&self, frame: &Frame, exchange: &Exchange, vars: (f64, f64)) -> Vec<(String, Shift)> {
        let blank = Self { shifts: vec![Shift::default(); self.shifts.len()], ..self.clone() };
        blank.exchanged(frame, exchange, vars, false).shifts()
    }

    pub fn after(&self, frame: &Frame, exchange: &Exchange, vars: (f64, f64)) -> Self {
        self.clone().exchanged(frame, exchange, vars, true)
    }

    /// The place of each row's group, which is added if it is new.
    fn groups_of(&mut self, book: &Book) -> Vec<usize> {
        let groups = book.groups(&self.label).expect("an edit has the labels of its book");
        let mut place = |label: String| {
            self.labels.iter().position(|known| *known == label).unwrap_or_else(|| {
                self.labels.push(label);
                self.groups.push(Arc::new(vec![Row::ZERO; ROWS]));
                self.shifts.push(Shift::default());
                self.labels.len() - 1
            })
        };
        let places = Vec::from_iter(groups.labels.into_iter().map(&mut place));
        groups.of_position.into_iter().map(|group| places[group]).collect()
    }

    /// One obligor at a time. Unless the result `is_kept`, nothing reads the last one's draws, so they are not made.
    fn exchanged(mut self, frame: &Frame, exchange: &Exchange, vars: (f64, f64), is_kept: bool) -> Self {
        let sides = exchange.sides.each_ref().map(|side| {
            side.as_ref().map(|side| {
                let groups = self.groups_of(side.book);
                let chances = frame.batches[..self.batches]
                    .iter()
                    .map(|batch| side.obligors.chances_at(&batch.factors));
                let holders = Holder::all(frame, side.book, &side.members.rows, &side.variables, &groups);
                (holders, &side.obligors, Vec::from_iter(chances))
            })
        });
        let mut keys =
            Vec::from_iter(sides.iter().flatten().flat_map(|side| &side.0).map(|holder| holder.key));
        keys.sort_unstable();
        keys.dedup();
        let in_reach = |var: f64| (var / frame.unit.amount(frame.reach)) as f32;
        for (place, &key) in keys.iter().enumerate() {
            checkpoint();
            let [leaving, entering] = sides.each_ref().map(|side| {
                let (holders, obligors, chances) = side.as_ref()?;
                Some(Held { holder: holders.iter().find(|holder| holder.key == key)?, obligors, chances })
            });
            leaving.inspect(|held| self.add(frame, held, -1.0));
            let is_last = place + 1 == keys.len();
            let later = if is_last { vars.1 } else { vars.0 };
            let (before, after) = parallel::join(
                || self.shares(frame, leaving, in_reach(vars.0)),
                || self.shares(frame, entering, in_reach(later)),
            );
            for ((shift, before), after) in self.shifts.iter_mut().zip(before).zip(after) {
                *shift += &Shift {
                    narrow: after[0].plus(-1.0, &before[0]),
                    wide: after[1].mean() - before[1].mean(),
                };
            }
            entering.filter(|_| is_kept || !is_last).inspect(|held| self.add(frame, held, 1.0));
        }
        self
    }

    fn add(&mut self, frame: &Frame, Held { holder, obligors, chances }: &Held, sign: f32) {
        let has_stake = |group: usize| holder.outcomes.iter().flatten().any(|stake| stake.group == group);
        let mut groups = Vec::from_iter(self.groups.iter_mut().enumerate().map(|(group, rows)| {
            if has_stake(group) { Arc::make_mut(rows).as_mut_slice() } else { &mut [] }
        }));
        for stake in holder.at_zero() {
            let rows = groups[stake.group].iter_mut().chain(&mut self.totals);
            rows.for_each(|row| *row = *row + sign * stake.loss);
        }
        for (batch, chances) in chances.iter().enumerate() {
            let at = (batch, &frame.batches[batch].factors, chances);
            holder.draw(obligors, at, self.draws, |draw, node, group, amount| {
                groups[group][batch * self.draws + draw][node] += sign * amount;
                self.totals[batch * self.draws + draw][node] += sign * amount;
            });
        }
    }

    /// Each group's share of the loss at `var`, under the kernel and under the wide one, with one more obligor that is
    /// summed over.
    fn shares(&self, frame: &Frame, held: Option<Held>, var: f32) -> Vec<[Replicates; 2]> {
        let mut sums = vec![[Replicates::default(); 2]; self.groups.len()];
        let (mut kernels, mut own) =
            (vec![[Row::ZERO; 2]; self.draws], vec![[Row::ZERO; 2]; self.groups.len()]);
        let mut amounts = Vec::new();
        for (index, batch) in frame.batches[..self.batches].iter().enumerate() {
            let (rows, weights) = (
                index * self.draws..(index + 1) * self.draws,
                Row(batch.weights.map(|weight| weight as f32)),
            );
            kernels.fill([Row::ZERO; 2]);
            own.fill([Row::ZERO; 2]);
            let mut add = |chance: Row, amounts: &[(usize, Row)]| {
                let aside = amounts.iter().fold(Row::splat(-var), |sum, own| sum + own.1);
                let masses = smoothing::add_kernels(
                    &mut kernels,
                    &self.totals[rows.clone()],
                    aside,
                    WIDTH as f32,
                    chance,
                );
                for &(group, amount) in amounts {
                    (0..2).for_each(|wide| own[group][wide] += masses[wide] * amount);
                }
            };
            match held {
                None => add(weights, &[]),
                Some(held) => held.visit(index, &batch.factors, &mut amounts, |chance, amounts| {
                    add(chance * weights, amounts)
                }),
            }
            for ((sums, own), losses) in sums.iter_mut().zip(&mut own).zip(&self.groups) {
                smoothing::add_products(own, &kernels, &losses[rows.clone()]);
                for (sums, own) in sums.iter_mut().zip(own) {
                    sums.0.iter_mut().zip(**own).for_each(|(sum, own)| *sum += f64::from(own));
                }
            }
        }
        let totals = [0, 1]
            .map(|wide| sums.iter().fold(Replicates::default(), |total, own| total.plus(1.0, &own[wide])));
        let share = |own: &Replicates, total: &Replicates| {
            let (share, per) = (own.mean() / total.mean(), total.mean().recip());
            Replicates([share; NODES]).plus(per, own).plus(-share * per, total)
        };
        sums.iter().map(|own| [0, 1].map(|wide| share(&own[wide], &totals[wide]))).collect()
    }
}

/// An obligor of an edit, with its side's chances at each batch.
#[derive(Clone, Copy)]
struct Held<'a> {
    holder: &'a Holder,
    obligors: &'a Obligors,
    chances: &'a [Chances],
}

impl Held<'_> {
    /// Tells `visit` the chance of each outcome and recovery at a batch, and what each group then loses.
    fn visit(
        &self,
        batch: usize,
        factors: &Factors,
        amounts: &mut Vec<(usize, Row)>,
        mut visit: impl FnMut(Row, &[(usize, Row)]),
    ) {
        let Self { holder, obligors, chances } = self;
        let atoms = &chances[batch].atoms[entries(&obligors.variables[holder.variable].atoms)];
        let (stays, centres) = (
            atoms.iter().fold(Row::splat(1.0), |stays, &chance| stays - chance),
            holder.centres(obligors, factors),
        );
        let excesses = RECOVERIES.map(|(score, _)| {
            let at = |table: &Arc<[f32]>| {
                Row(centres.map(|centre| excess(table, centre + holder.deviation * score)))
            };
            Vec::from_iter(holder.laws.iter().map(at))
        });
        for (stakes, &chance) in holder.outcomes.iter().zip(atoms.iter().chain([&stays])) {
            let is_random = stakes.iter().any(|stake| stake.random.is_some());
            for ((_, weight), excesses) in
                RECOVERIES.iter().zip(&excesses).take(if is_random { usize::MAX } else { 1 })
            {
                let amount = |stake: &Stake| {
                    stake.random.map_or(Row::ZERO, |(exposure, law)| excesses[law] * exposure) + stake.loss
                };
                amounts.clear();
                amounts.extend(stakes.iter().map(|stake| (stake.group, amount(stake))));
                visit(if is_random { chance * *weight } else { chance }, amounts);
            }
        }
    }
}
