//! Sectors that are independent once a common factor and the copula's mixing are known.
//!
//! Given those, the transform of the loss is a product of one integral in one dimension for each sector. A shifted
//! trapezoid rule gets those all but exactly, so only what is common is left to sample. That serves independent
//! sectors, sectors beside one common factor, and sectors whose matrix has the form aᵢaⱼ off its diagonal.

use super::factors::FactorModel;
use super::obligors::{Entry, Obligors};
use super::proposal::{Nodes, Proposal};
use crate::book::Book;
use crate::copula::Mixing;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::points::{self, DIMENSIONS, Sequence};
use lossfold_numerics::kernel::batch::{NODES, Row};
use lossfold_numerics::matrix::{Matrix, Vector};
use lossfold_numerics::normal;

/// A covariance below this is rounding error.
const ROUNDING: f64 = 1e-9;
/// The rule in each sector's own factor leaves out 2e-10 beyond this, and has this many nodes. It is unbiased however
/// steep a sector is, since its shift is random.
const REACH: f64 = 6.4;
pub const INNER_NODES: usize = 32;

pub struct Sectors {
    /// From the common coordinates to the factors.
    common: Matrix,
    /// Each sector's factor, and the deviation of its own part.
    own: Vec<(usize, f64)>,
}

/// The a for which the entries off the diagonal are aᵢaⱼ, if there is one.
fn common_part(covariance: &Matrix, used: &[usize]) -> Option<Vector> {
    let pairs =
        || used.iter().flat_map(|&i| used.iter().map(move |&j| (i, j))).filter(|pair| pair.0 < pair.1);
    let largest = |pairs: &mut dyn Iterator<Item = (usize, usize)>| {
        pairs.max_by(|&a, &b| covariance[a].abs().total_cmp(&covariance[b].abs()))
    };
    let mut part = Vector::zeros(covariance.nrows());
    if let Some((i, j)) = largest(&mut pairs()).filter(|&pair| covariance[pair].abs() > ROUNDING) {
        let third = largest(&mut used.iter().filter(|&&k| k != i && k != j).map(|&k| (j, k)))
            .filter(|&pair| covariance[pair].abs() > ROUNDING);
        let square = third.map_or(covariance[(i, j)].abs(), |(_, k)| {
            covariance[(i, j)] * covariance[(i, k)] / covariance[(j, k)]
        });
        used.iter().for_each(|&k| part[k] = if k == i { square } else { covariance[(i, k)] } / square.sqrt());
    }
    let fits = pairs().all(|(i, j)| (covariance[(i, j)] - part[i] * part[j]).abs() <= ROUNDING);
    (fits && used.iter().all(|&i| part[i] * part[i] <= covariance[(i, i)] + ROUNDING)).then_some(part)
}

impl Sectors {
    /// `None` if the book does not fall into at least two.
    pub fn find(book: &Book, obligors: &Obligors, model: &FactorModel) -> Option<Self> {
        let (covariance, rows) = (&book.loadings.factors.covariance, model.mean.len());
        let entries = || (0..obligors.variables.len()).map(|index| obligors.entry(index));
        let mut users = vec![0usize; covariance.nrows()];
        entries().flat_map(|entry| entry.loadings).for_each(|loading| users[loading.0 as usize] += 1);
        let used: Vec<usize> = (0..users.len()).filter(|&factor| users[factor] > 0).collect();
        let shared = common_part(covariance, &used)?;
        let own_part =
            |factor: usize| (factor, (covariance[(factor, factor)] - shared[factor].powi(2)).max(0.0).sqrt());
        let mut own: Vec<_> = used.into_iter().map(own_part).filter(|own| own.1 * own.1 > ROUNDING).collect();

        let alone = |factor: usize, deviation: f64| {
            Vector::from_fn(rows, |row, _| if row == factor { deviation } else { 0.0 })
        };
        let mut common = Vec::from_iter((shared.norm() > 0.0).then(|| shared.resize_vertically(rows, 0.0)));
        let apart = |own: &[(usize, f64)]| {
            entries().all(|entry| {
                entry
                    .loadings
                    .iter()
                    .filter(|loading| own.iter().any(|own| own.0 == loading.0 as usize))
                    .count()
                    <= 1
            })
        };
        if !apart(&own) {
            let (factor, deviation) = own.remove((0..own.len()).max_by_key(|&at| users[own[at].0])?);
            common.push(alone(factor, deviation));
        }
        common.extend((book.copula.mixing() == Mixing::Scale).then(|| alone(rows - 1, 1.0)));
        let common = if common.is_empty() { Matrix::zeros(rows, 0) } else { Matrix::from_columns(&common) };
        (own.len() >= 2 && own.len() < DIMENSIONS && apart(&own)).then_some(Self { common, own })
    }

    pub fn common_dimensions(&self) -> usize {
        self.common.ncols()
    }

    pub fn count(&self) -> usize {
        self.own.len()
    }

    /// An obligor that loads on no sector's own factor can go with any.
    pub fn of(&self, entry: Entry) -> usize {
        entry
            .loadings
            .iter()
            .find_map(|loading| self.own.iter().position(|own| own.0 == loading.0 as usize))
            .unwrap_or(0)
    }

    /// The law to draw the common coordinates from, after one that was aimed in all of them.
    pub fn proposal(&self, aimed: &Proposal) -> Proposal {
        if self.common_dimensions() == 0 {
            return Proposal::unaimed(Matrix::zeros(self.common.nrows(), 1));
        }
        let inverse = aimed.axes.clone().pseudo_inverse(ROUNDING).expect("the threshold is positive");
        Proposal::about(&self.common, &((inverse * &self.common).row(0).transpose() * aimed.main.centre))
            .for_pilot()
    }

    /// For each sector's factor, a batch from its best year to its worst at the design point.
    pub fn sweep(&self, center: &Factors) -> impl Iterator<Item = Nodes> {
        let step = 2.0 * REACH / (NODES - 1) as f64;
        self.own.iter().map(move |&(factor, deviation)| {
            let (mut nodes, place) = (Nodes::default(), |node: usize| node as f64 * step - REACH);
            nodes.factors = center.clone();
            nodes.factors.values[factor] += Row::from_fn(|node| (deviation * place(node)) as f32);
            nodes.weights =
                std::array::from_fn(|node| step * normal::density(place(node)) / self.count() as f64);
            nodes
        })
    }

    /// The rules within the sectors at one batch of the common coordinates.
    pub fn rule(&self, index: u32, seed: u32) -> InnerRule<'_> {
        let first = self.common_dimensions().max(1);
        let mut uniforms = vec![[0; NODES]; (first + self.count()).min(DIMENSIONS)];
        points::set_point(Sequence::Sobol, index, seed, &mut uniforms);
        let shifts = uniforms.iter().cycle().skip(first).take(self.count());
        InnerRule {
            sectors: self,
            shifts: shifts.map(|shifts| shifts.map(|shift| f64::from(shift) / 2f64.powi(32))).collect(),
        }
    }
}

pub struct InnerRule<'a> {
    sectors: &'a Sectors,
    shifts: Vec<[f64; NODES]>,
}

impl InnerRule<'_> {
    /// Sets the factors at one node of a sector's rule, and returns its weights.
    pub fn set(&self, sector: usize, node: usize, common: &Factors, factors: &mut Factors) -> [f64; NODES] {
        let (step, (factor, deviation)) = (2.0 * REACH / INNER_NODES as f64, self.sectors.own[sector]);
        let places = self.shifts[sector].map(|shift| (node as f64 + shift) * step - REACH);
        factors.clone_from(common);
        factors.values[factor] += Row(places.map(|place| (deviation * place) as f32));
        places.map(|place| step * normal::density(place))
    }
}
