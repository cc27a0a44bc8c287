//! Contributions, sensitivities and the factors' means in the tail, from passes back through every level.
//!
//! They give E[g·1{outcome}] for each outcome of each obligor and each payoff g.
//! With g a step at VaR that is Euler's contribution to ES, and with g a narrow kernel there it is that to VaR.

use super::adjoint::Effects;
use super::contributions::Joint;
use super::curve::OCTAVE_FACTOR;
use super::grid::{Band, Grid, Payoff, Shape};
use super::levels::{COMPLETING_BATCHES, Level, Replicates};
use super::obligors::{Members, Obligors};
use super::proposal::Nodes;
use super::reading::{NOISE_SHARE, Reading};
use super::sampler::{Approximation, Batches, Collector, Scratch};
use super::search::Search;
use super::sensitivities::{self, Chain, Derivatives};
use super::slopes::Slopes;
use crate::measure::Answer;
use lossfold_numerics::cubature::Linear;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::{NODES, Row, joint};
use lossfold_numerics::normal;
use lossfold_run::Error;

/// The passes back take about this share of the work that the measures took.
const WORK_SHARE: f64 = 0.25;
/// Of the work for a whole distribution, about this share would have given the measures.
const MEASURES_SHARE: f64 = 0.125;
/// The first level gets at least this, since fewer batches would leave most shares rough.
const FIRST_LEVEL: Budget = Budget { batches: 64, nanoseconds: 3e7 };
/// A small book's shares are the noisiest, and its nodes the cheapest. So any level gets this.
const ANY_LEVEL: Budget = Budget { batches: 512, nanoseconds: 8e6 };
/// A lattice converges so fast that a level needs no more of those than this many times the batches of the measures.
const LATTICE_TIMES: u32 = 2;
const FEWEST_BATCHES: u32 = 4;
/// VaR on a step can take far more nodes than its shares need, so a level gets no more nanoseconds than this at a
/// tolerance of 1e-3.
const MOST_WORK: f64 = 3e7;
/// A finer level is gone through if its fewest batches take no more than this share of the work, or these
/// nanoseconds. What the others would add counts as error.
const FINE_LEVEL_SHARE: f64 = 0.03;
const FINE_LEVEL_WORK: f64 = 1.5e6;
/// VaR is split with the kernel of the finest level on which the density there is known to this share.
const DENSITY_ERROR: f64 = 0.25;
/// The partial sums of one pass take no more than about this many bytes on each thread.
const PARTIAL_BYTES: usize = 64 << 20;
const STREAM: u32 = 1 << 12;

/// The payoffs at each tail, in this order. The last two are what a coarser look would change in the first two.
pub const STEP: usize = 0;
pub const NEAR: usize = 1;
pub const STEP_CHECK: usize = 2;
pub const NEAR_CHECK: usize = 3;
pub const PER_TAIL: usize = 4;
// A confidence has its own tail, and the two ends of a smoothing band.
const _: () = assert!(3 * PER_TAIL <= joint::MOST_PAYOFFS);

/// So many batches, as far as they fit in these nanoseconds.
struct Budget {
    batches: u32,
    nanoseconds: f64,
}

/// One level of the way back: an approximation less the one before it, on nodes of its own.
struct Difference<'a> {
    own: Approximation<'a>,
    before: Option<Approximation<'a>>,
    batches: u32,
    /// About the nanoseconds of a batch on the way there.
    cost: f64,
}

/// Sums over the nodes, for each replicate.
#[derive(Default)]
pub struct Sums {
    /// E[g] for each payoff.
    pub values: Vec<Row>,
    /// E[g·1{atom}] for each measure, then each payoff that weighs.
    pub joint: Vec<Row>,
    /// For each factor, its mean times the first payoff.
    factors: Vec<Row>,
    pub derivatives: Derivatives,
}

impl Linear for Sums {
    fn add(&mut self, weight: f64, other: &Self) {
        let sums = [&mut self.values, &mut self.joint, &mut self.factors, &mut self.derivatives.rows];
        for (sum, other) in
            sums.into_iter().zip([&other.values, &other.joint, &other.factors, &other.derivatives.rows])
        {
            sum.resize(other.len().max(sum.len()), Row::ZERO);
            sum.iter_mut().zip(other).for_each(|(sum, &other)| *sum += other * weight as f32);
        }
        let (checks, others) = (&mut self.derivatives.checks, &other.derivatives.checks);
        checks.resize(others.len().max(checks.len()), 0.0);
        checks.iter_mut().zip(others).for_each(|(sum, &other)| *sum += other * weight as f32);
    }
}

struct Pass<'a> {
    obligors: &'a Obligors,
    /// The first so many payoffs weigh outcomes, and the rest are differentiated.
    weighing: usize,
    chain: Option<&'a Chain<'a>>,
    slopes: Slopes,
    sums: &'a mut Sums,
}

impl Collector for Pass<'_> {
    const ATOMS_ONLY: bool = false;

    fn add_values(&mut self, values: &[Row], nodes: &Nodes) {
        self.sums.values.resize(values.len(), Row::ZERO);
        self.sums.values.iter_mut().zip(values).for_each(|(sum, &value)| *sum += value);
        self.sums.factors.resize(nodes.factors.values.len(), Row::ZERO);
        self.sums
            .factors
            .iter_mut()
            .zip(&nodes.factors.values)
            .for_each(|(sum, &factor)| *sum += factor * values[STEP]);
    }

    fn add_effects(&mut self, effects: Effects, factors: &Factors) {
        let (obligors, weighing, chances) = (self.obligors, self.weighing, &effects.work.chances);
        self.sums.joint.resize(obligors.measure_count() * weighing, Row::ZERO);
        let (variables, moments) = (&obligors.variables[effects.variables.clone()], &obligors.moments);
        let own = joint::Effects { variables, moments, effects: effects.effects, values: effects.values };
        joint::add(own, chances, weighing, &mut self.sums.joint);
        if let Some(chain) = self.chain {
            self.slopes.prepare(obligors, &effects, factors);
            chain.add(&self.slopes, &effects, factors, weighing, &mut self.sums.derivatives);
        }
    }
}

/// The kernel that VaR is split with.
#[derive(Clone, Copy)]
enum Kernel {
    /// VaR is the outcome in which every variable is zero.
    Zero,
    /// The exact grid has the probability of VaR itself.
    Exact,
    Normal {
        deviation: f64,
    },
}

impl Kernel {
    fn payoff(self, grid: &Grid, loss: f64, widening: f64) -> Payoff {
        match self {
            Self::Zero => Payoff::of_zero(),
            Self::Exact if loss == 0.0 => {
                grid.payoff(Shape::Density, Band::Full, loss).plus(1.0, &Payoff::of_zero())
            }
            Self::Exact => grid.payoff(Shape::Density, Band::Full, loss),
            Self::Normal { deviation } => grid.smoothed_density(loss, widening * deviation),
        }
    }

    /// That of the finest of the first so many levels that shows the density well.
    fn choose(search: &Search, levels: usize, reading: &Reading) -> Neighbourhood {
        let mut found =
            Neighbourhood { kernel: Self::Zero, density: 1.0, unresolved: 0.0, atoms: 0.0, width: 0.0 };
        for term in search
            .levels
            .terms()
            .filter(|term| term.level < levels && term.factor > 0.0)
            .collect::<Vec<_>>()
            .iter()
            .rev()
        {
            let kernel = match term.grid.is_exact() {
                _ if reading.is_zero => Self::Zero,
                true => Self::Exact,
                false => Self::Normal { deviation: term.grid.step },
            };
            let density =
                Replicates::total(&search.levels.expect(|grid| kernel.payoff(grid, reading.var, 1.0)));
            found = Neighbourhood {
                kernel,
                density: density.mean().max(f64::MIN_POSITIVE),
                unresolved: 0.0,
                atoms: 0.0,
                width: 0.0,
            };
            if let Self::Normal { deviation } = kernel {
                let crest = |cells: f64| {
                    let octave = term.expect(&term.grid.payoff(
                        Shape::Step,
                        Band::UpperOctave,
                        reading.var + cells * deviation,
                    ));
                    octave.mean().abs() - NOISE_SHARE * octave.error()
                };
                let mass = 2.0
                    * OCTAVE_FACTOR
                    * [-2.0, -1.0, 0.0, 1.0, 2.0].map(crest).into_iter().fold(0.0, f64::max);
                let held = found.density * deviation / normal::PEAK;
                found = Neighbourhood {
                    unresolved: mass / reading.tail,
                    atoms: (mass / held).min(1.0),
                    width: deviation,
                    ..found
                };
            }
            if density.error() <= DENSITY_ERROR * density.mean() {
                break;
            }
        }
        found
    }
}

/// The losses about one VaR, as the pass back sees them.
#[derive(Clone, Copy)]
pub struct Neighbourhood {
    kernel: Kernel,
    /// The mean of the kernel.
    density: f64,
    /// The probability in atoms whose order the grid cannot tell: over the tail, and over all that the kernel holds.
    pub unresolved: f64,
    pub atoms: f64,
    pub width: f64,
}

pub fn add_to(
    answer: &mut Answer,
    search: &Search,
    members: &Members,
    variables: &[u32],
) -> Result<(), Error> {
    let (solver, readings) = (search.solver, &search.findings.readings);
    let query = &solver.problem.query;
    let chain = query.sensitivities.then(|| Chain::new(solver.book, search.obligors, members, variables));
    let mut is_erratic = false;
    for (index, measures) in answer.measures.iter_mut().enumerate() {
        let band = solver.problem.tails.band(index).into_iter().flatten().map(|(place, _)| &readings[place]);
        let tails: Vec<&Reading> = [&readings[index]].into_iter().chain(band).collect();
        let (sums, neighbourhoods) = sum(search, &tails, chain.as_ref())?;
        let joint = Joint {
            solver,
            members,
            variables,
            obligors: search.obligors,
            tails: &tails,
            neighbourhoods: &neighbourhoods,
            sums: &sums,
        };
        if query.contributions {
            is_erratic |= joint.add_contributions(measures, query.smoothing.is_some());
        }
        if let Some(chain) = &chain {
            measures.sensitivities = Some(sensitivities::of(chain, &joint, &tails, &sums, search));
        }
        if query.reverse_stress {
            let mean = |row: &Row| row.iter().map(|&value| f64::from(value)).sum::<f64>();
            let factors = &sums.factors[..solver.book.factor_names().len()];
            measures.tail_factors = factors
                .iter()
                .map(|sum| mean(sum) / mean(&sums.values[STEP]).max(f64::MIN_POSITIVE))
                .collect();
        }
    }
    answer.warnings.extend(is_erratic.then(|| crate::solver::ERRATIC.to_owned()));
    Ok(())
}

/// `tails` are one confidence's own, and then the ends of its smoothing band.
fn sum(
    search: &Search,
    tails: &[&Reading],
    chain: Option<&Chain>,
) -> Result<(Sums, Vec<Neighbourhood>), Error> {
    let (Search { levels, obligors, solver, .. }, watch) = (search, search.solver.watch.untimed());
    let (sampler, share) = (search.at_tail(), if solver.problem.needs_body() { MEASURES_SHARE } else { 1.0 });
    // A stand-in has no positions, so the sum starts from the first level that has the book itself.
    let first = levels
        .all
        .iter()
        .position(|level| !level.approximation.obligors.is_stand_in)
        .expect("the last has the book");
    let is_worth_it = |level: &&Level| {
        f64::from(FEWEST_BATCHES) * level.cost()
            <= (FINE_LEVEL_SHARE * share * levels.spent()).max(FINE_LEVEL_WORK)
            || level.approximation.grid.is_exact()
    };
    let used = &levels.all[..first + 1 + levels.all[first + 1..].iter().take_while(is_worth_it).count()];
    let finest = &used[used.len() - 1].approximation.grid;
    let kernels: Vec<_> = tails.iter().map(|reading| Kernel::choose(search, used.len(), reading)).collect();
    let payoffs = |grid: &Grid| {
        let mut payoffs = Vec::new();
        for (reading, &Neighbourhood { kernel, density: mean, .. }) in tails.iter().zip(&kernels) {
            let (step, near) = (
                |band: Band| grid.payoff(Shape::Step, band, reading.step_at).times(reading.tail.recip()),
                kernel.payoff(grid, reading.var, 1.0),
            );
            // A check that would be zero is left empty, which spares it its transforms.
            let is_filtered = grid.cells == finest.cells && !grid.is_exact();
            let octave = if is_filtered { step(Band::UpperOctave) } else { Payoff::default() };
            let near_check = match kernel {
                Kernel::Normal { .. } => {
                    kernel.payoff(grid, reading.var, 2.0).plus(-1.0, &near).times(mean.recip())
                }
                Kernel::Zero | Kernel::Exact => Payoff::default(),
            };
            payoffs.extend([step(Band::Full), near.times(mean.recip()), octave, near_check]);
        }
        if chain.is_some() {
            payoffs.extend(sensitivities::payoffs(grid, tails, &kernels, finest.is_exact()));
        }
        payoffs
    };

    let weighing = tails.len() * PER_TAIL;
    let bytes = size_of::<Row>() * (obligors.measure_count() * weighing + chain.map_or(0, Chain::rows));
    let grid = finest;
    let per_thread = 3 * bytes.max(PARTIAL_BYTES.min(2 * bytes)) + (weighing + 2) * grid.cells * NODES * 20;
    let held = levels.bytes_with(obligors, grid.window.period, 0)
        + obligors.table_bytes()
        + 200 * solver.book.position_count();
    watch.claim(held + bytes + per_thread * rayon::current_num_threads())?;

    let most_work = MOST_WORK * (1e-3 / solver.scale.tolerance).max(1.0);
    let batches_of = |index: usize, level: &Level| {
        let work = WORK_SHARE
            * share
            * if index == first {
                levels.all[..=first].iter().map(|level| level.sums.spent).sum()
            } else {
                level.sums.spent
            };
        let within = |Budget { batches, nanoseconds }| batches.min((nanoseconds / level.cost()) as u32);
        let enough = if sampler.proposal.is_lattice() { LATTICE_TIMES * level.batches } else { u32::MAX };
        let least = within(ANY_LEVEL).min(enough).max(if index == first { within(FIRST_LEVEL) } else { 0 });
        let exact = if search.sampler.sectors.is_some() { level.batches } else { u32::MAX };
        1 << ((work.min(most_work) / level.cost()) as u32).max(least).max(FEWEST_BATCHES).min(exact).ilog2()
    };
    let mut differences = Vec::new();
    for (index, level) in used.iter().enumerate().skip(first).filter(|own| !own.1.completes_series) {
        let before = (index > first).then(|| used[index - 1].approximation.clone());
        differences.push(Difference {
            own: level.approximation.clone(),
            before,
            batches: batches_of(index, level),
            cost: level.cost(),
        });
    }
    // The series are completed on the finest grid that is used, which need not be that of the measures.
    if let Some(last) = differences.last().filter(|last| last.own.is_rough) {
        let (own, before) = (last.own.strict(), Some(last.own.clone()));
        differences.push(Difference { own, before, batches: COMPLETING_BATCHES, cost: last.cost });
    }

    let mut total = Sums::default();
    for (index, Difference { own, before, batches: count, cost }) in (first..).zip(&differences) {
        let (stream, count) = (STREAM + index as u32, *count);
        let mut batches = Batches::new(0..count, stream, 4.0 * cost, 0.3 * bytes as f64);
        batches.parts = batches.parts.min((PARTIAL_BYTES / bytes).max(1).next_power_of_two() as u32 * 2);
        let terms = [(own, 1.0)].into_iter().chain(before.iter().map(|before| (before, -1.0)));
        let terms = Vec::from_iter(
            terms.map(|(approximation, sign)| (payoffs(&approximation.grid), approximation, sign)),
        );
        let add = |batch: u32, scratch: &mut Scratch, sums: &mut Sums| {
            let mut pass = Pass { obligors, weighing, chain, slopes: Slopes::default(), sums };
            for (payoffs, approximation, sign) in &terms {
                sampler.backward(
                    approximation,
                    payoffs,
                    (batch, stream),
                    sign / f64::from(count),
                    scratch,
                    &mut pass,
                );
            }
            watch.monitor.progress(
                "attribution",
                (index as f64 + f64::from(batch) / f64::from(count)) / (first + differences.len()) as f64,
            );
        };
        let sums = sampler.sum(&batches, watch, &add)?;
        tracing::debug!(level = index, batches = count, "attributed");
        if index == first { total = sums } else { total.add(1.0, &sums) }
    }
    Ok((total, kernels))
}
