//! What follows from the obligors' conditional means alone: each position's expected loss and its covariance with the
//! book, and the VaR that the book would have if its names were infinitely fine.
//!
//! Given the factors an obligor is independent of the rest. So with M the book's conditional mean and m the obligor's own,
//! E[(L − μ)·1{outcome}] = p·(M − μ − m + the loss in that outcome).

use super::contributions::{mean, scatter};
use super::factors::FactorModel;
use super::levels::Replicates;
use super::obligors::{Members, Obligors, Outcomes};
use super::proposal::{Nodes, Proposal};
use super::recovery::laws_of;
use super::scope;
use crate::book::Book;
use crate::measure::Estimate;
use crate::model::dependence::Latent;
use crate::query::Query;
use crate::solver::quadrature::pass::{Portfolio, moments};
use lossfold_numerics::kernel::batch::chances::Chances;
use lossfold_numerics::kernel::batch::{NODES, Row, entries};
use lossfold_numerics::parallel;
use lossfold_run::{Checkpoints, Error, Stop, Watch};

/// What the tables of random LGDs are made for.
const ACCURACY: f64 = 1e-4;
/// The share of a figure by which those tables and single precision may miss it.
const ROUNDING: f64 = 2e-5;
/// Within these counts, the batches take about the nanoseconds of the budget.
const FEWEST_BATCHES: usize = 32;
const MOST_BATCHES: usize = 4096;
const BUDGET: f64 = 4e8;
/// Nanoseconds for one measure at a batch.
const MEASURE_COST: f64 = 40.0;
/// Up to this many measures the sums are made in eight parts, and beyond in two, whatever the threads.
const FEW_MEASURES: usize = 100_000;
const STREAM: u32 = 1 << 17;

/// A figure with each replicate's part in its error, so that the error of a sum of such figures follows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sampled {
    pub value: f64,
    scatter: [f32; NODES],
    bound: f32,
}

impl Sampled {
    pub fn exact(value: f64) -> Self {
        Self { value, ..Self::default() }
    }

    fn of(replicates: Row, unit: f64) -> Self {
        let value = unit * mean(replicates);
        Self { value, scatter: (scatter(replicates) * unit as f32).0, bound: (ROUNDING * value.abs()) as f32 }
    }

    pub fn plus(self, factor: f64, other: &Self) -> Self {
        Self {
            value: self.value + factor * other.value,
            scatter: std::array::from_fn(|at| self.scatter[at] + factor as f32 * other.scatter[at]),
            bound: self.bound + factor.abs() as f32 * other.bound,
        }
    }

    pub fn error(&self) -> f64 {
        self.scatter.iter().map(|&part| f64::from(part).powi(2)).sum::<f64>().sqrt() + f64::from(self.bound)
    }
}

pub struct Conditional {
    /// By position.
    pub expected_losses: Vec<Sampled>,
    /// By position, in any one unit.
    pub covariances: Vec<Sampled>,
    pub granular_value_at_risk: Option<Estimate>,
}

/// The sums over some batches, in the unit of [`Pass::size`].
#[derive(Default)]
struct Sums {
    /// For each measure: its mean, and its mean times the book's loss less the expected one.
    measures: Vec<[Row; 2]>,
    /// Each node's conditional mean, its weight and its replicate.
    nodes: Vec<(f32, f32, u8)>,
}

struct Pass<'a> {
    obligors: &'a Obligors,
    model: &'a FactorModel,
    /// `None` if no factor moves the names.
    proposal: Option<Proposal>,
    seed: u32,
    /// That of the largest obligor, and in that unit the mean from the loss at which every variable is zero.
    size: f64,
    mean: f32,
}

impl Pass<'_> {
    fn add(&self, batch: usize, (nodes, chances, means): &mut (Nodes, Chances, Vec<Row>), sums: &mut Sums) {
        let obligors = self.obligors;
        match &self.proposal {
            Some(proposal) => proposal.set(self.model, batch as u32, self.seed, nodes),
            None => {
                self.model.set(&self.model.axes, &[], &mut nodes.factors);
                nodes.weights = [1.0; NODES];
            }
        }
        obligors.set_chances(0..obligors.variables.len(), &nodes.factors, chances);
        let loss = |index: usize, measure: usize| {
            obligors.moment(&obligors.variables[index], measure, 1, chances)
                * (obligors.sizes[index] / self.size) as f32
        };
        let mut total = [0.0; NODES];
        means.clear();
        for (index, variable) in obligors.variables.iter().enumerate().with_checkpoints() {
            let atoms = chances.atoms[entries(&variable.atoms)].iter().enumerate();
            let own = *means
                .push_mut(atoms.fold(Row::ZERO, |sum, (atom, &chance)| sum + chance * loss(index, atom)));
            total
                .iter_mut()
                .zip(own.iter())
                .for_each(|(sum, &own)| *sum += f64::from(variable.copies) * f64::from(own));
        }
        let (weights, total) = (Row(nodes.weights.map(|own| own as f32)), Row(total.map(|own| own as f32)));
        sums.nodes.extend((0..NODES).map(|node| (total[node], weights[node], node as u8)));
        sums.measures.resize(obligors.measure_count(), [Row::ZERO; 2]);
        for (index, variable) in obligors.variables.iter().enumerate().with_checkpoints() {
            let (atoms, others) =
                (&chances.atoms[entries(&variable.atoms)], total - self.mean - means[index]);
            for (measure, sums) in sums.measures[entries(&variable.measures)].iter_mut().enumerate() {
                let (chance, mass) =
                    (weights * atoms[measure % atoms.len()], obligors.moment(variable, measure, 0, chances));
                sums[0] += chance * mass;
                sums[1] += chance * (mass * others + loss(index, measure));
            }
        }
    }

    fn run(&self, watch: Watch) -> Result<(Sums, usize), Stop> {
        let measures = self.obligors.measure_count();
        let cost = MEASURE_COST * measures as f64 + self.proposal.as_ref().map_or(0.0, Proposal::cost);
        let wanted = 1 << ((BUDGET / cost) as usize).clamp(FEWEST_BATCHES, MOST_BATCHES).ilog2();
        let batches: usize = if self.proposal.is_some() { wanted } else { 1 };
        let parts = batches.min(if measures <= FEW_MEASURES { 8 } else { 2 });
        let part = |part: usize| {
            let (mut sums, mut scratch) = Default::default();
            for batch in batches * part / parts..batches * (part + 1) / parts {
                watch.check()?;
                self.add(batch, &mut scratch, &mut sums);
            }
            Ok::<Sums, Stop>(sums)
        };
        let mut parts = parallel::try_map(parts, 1, part)?;
        let mut all = parts.remove(0);
        for mut part in parts {
            all.nodes.append(&mut part.nodes);
            all.measures
                .iter_mut()
                .zip(part.measures)
                .for_each(|(sum, own)| *sum = [sum[0] + own[0], sum[1] + own[1]]);
        }
        Ok((all, batches))
    }
}

impl Conditional {
    /// `None` if the book is beyond the spectral solver's variables, or the time runs out.
    pub fn new(book: &Book, tail: f64, seed: u32, watch: Watch) -> Result<Option<Self>, Error> {
        if scope::of_book(book).is_some() {
            return Ok(None);
        }
        let book = book.with_own_factors_folded();
        let latent = Latent::new(book, book.names(), true);
        let (portfolio, design_points) = Portfolio::new(book, latent, 1e-3, tail, watch.untimed())?;
        let model = FactorModel::new(book, &portfolio.model);
        let proposal = (model.rank() > 0).then(|| Proposal::new(&model, &design_points, tail).for_moments());
        match Self::at_nodes(&portfolio, &model, proposal, tail, seed, watch) {
            Err(Stop::OutOfTime) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    fn at_nodes(
        portfolio: &Portfolio,
        model: &FactorModel,
        proposal: Option<Proposal>,
        tail: f64,
        seed: u32,
        watch: Watch,
    ) -> Result<Self, Stop> {
        let (book, unit) = (portfolio.book, portfolio.names.unit);
        let (all, members) =
            Obligors::of_book(book, &Query { contributions: true, ..Query::default() }, ACCURACY, watch)?;
        let (obligors, variables) = all.arranged(|_| 0, true, watch)?;
        let size = obligors.sizes.last().copied().unwrap_or(0.0).max(1.0);
        let pass = Pass {
            obligors: &obligors,
            model,
            proposal,
            seed: seed.wrapping_mul(0x9E37_79B9).wrapping_add(STREAM),
            size,
            mean: ((moments::mean(portfolio) - members.offset) / size) as f32,
        };
        let (mut sums, batches) = pass.run(watch)?;
        let granular_value_at_risk =
            quantile(&mut sums.nodes, tail * batches as f64).map(|Estimate { value, error }| Estimate {
                value: unit.loss(members.offset + size * value),
                error: unit.amount(size * (error + ROUNDING * value.abs())),
            });
        let (expected_losses, covariances) =
            by_position(book, &obligors, &members, &variables, &sums, batches);
        Ok(Self { expected_losses, covariances, granular_value_at_risk })
    }
}

fn by_position(
    book: &Book,
    obligors: &Obligors,
    members: &Members,
    variables: &[u32],
    sums: &Sums,
    batches: usize,
) -> (Vec<Sampled>, Vec<Sampled>) {
    let mut found = vec![(Sampled::default(), Sampled::default()); book.position_count()];
    for (rows, &index) in members.rows.iter().zip(variables) {
        let (outcomes, variable) = (Outcomes::new(book, rows), &obligors.variables[index as usize]);
        let random = obligors.random_loss(index as usize).map(|loss| (loss, laws_of(book, rows)));
        let of = |measure: usize, sum: usize| {
            Sampled::of(
                sums.measures[variable.measures.start as usize + measure][sum],
                (batches as f64).recip(),
            )
        };
        // Unless a stress holds factors, the chances are those that were given.
        let from = |outcome: usize| {
            outcome.checked_sub(1).map_or(1.0, |at| *outcomes.outcome_law.chances.get(at).unwrap_or(&0.0))
        };
        let chance = |atom: usize| match (
            book.loadings.factors.is_stressed(),
            atom + usize::from(atom >= outcomes.zero),
        ) {
            (true, _) => of(atom, 0),
            (false, outcome) => Sampled::exact(from(outcome) - from(outcome + 1)),
        };
        for row in rows.iter().map(|&row| row as usize) {
            let at_zero = book.loss_in(row, outcomes.at_zero());
            let (mut mean, mut covariance) = (Sampled::exact(at_zero), Sampled::default());
            for (atom, outcome) in outcomes.atoms().enumerate() {
                let amount = book.loss_in(row, outcome) - at_zero;
                (mean, covariance) =
                    (mean.plus(amount, &chance(atom)), covariance.plus(amount, &of(atom, 1)));
                if let Some((loss, laws)) = random.as_ref().filter(|_| book.draws_lgd_in(row, outcome)) {
                    let recovery = &book.recoveries[row];
                    let measure =
                        loss.excess_measure(atom, laws.partition_point(|&law| law < recovery.law()));
                    let follows = f64::from(u8::from(recovery.correlation > 0.0));
                    mean = mean.plus(follows * recovery.exposure, &of(measure, 0));
                    covariance = covariance.plus(recovery.exposure, &of(measure, 1));
                }
            }
            found[row] = (mean, covariance);
        }
    }
    found.into_iter().unzip()
}

/// Where each replicate has the weight `above` beyond it, on average. `None` if too few nodes lie there to tell the error.
fn quantile(nodes: &mut [(f32, f32, u8)], above: f64) -> Option<Estimate> {
    nodes.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.2.cmp(&b.2)).then(a.1.total_cmp(&b.1)));
    let place = |level: f64| {
        let mut sum = 0.0;
        nodes.iter().position(|node| {
            sum += f64::from(node.1);
            sum >= level * NODES as f64
        })
    };
    let (at, mut beyond) = (place(above)?, Replicates::default());
    nodes[..at].iter().for_each(|node| beyond.0[usize::from(node.2)] += f64::from(node.1));
    // On a lattice the replicates may agree to the node, and each is then still off by up to one.
    let doubt = beyond.error() + 0.5 * f64::from(nodes[at].1);
    let (value, low) = (nodes[at].0, nodes[place(above + doubt)?].0);
    let high = if doubt < above { nodes[place(above - doubt)?].0 } else { nodes[0].0 };
    (doubt < above || high == low)
        .then(|| Estimate { value: value.into(), error: f32::max(high - value, value - low).into() })
}
