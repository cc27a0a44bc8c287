//! A few weighted points that stand for many names.
//!
//! With the threshold c and the slopes b along the axes, a name's PD at z is Φ(c·√(1 + |b|²) + b·z). That is smooth in
//! c and b, and so is each cumulant of a name of size 1. Interpolated on Chebyshev points, a sum over the names becomes
//! a sum over the points, whose weights are the same at every node. Attribution takes the same way back.

mod groups;

use super::attribution::Weighted;
use crate::book::names::Names;
use crate::model::dependence::Latent;
use groups::Places;
use lossfold_numerics::cubature::{Line, Trapezoid};
use lossfold_numerics::kernel::bernoulli::{self, ORDER};
use lossfold_numerics::kernel::tensor::{Basis, Eight, Tensor};
use lossfold_numerics::kernel::{LANES, normal, vector};
use lossfold_numerics::parallel;
use std::array::from_fn;
use std::ops::Range;

/// Where representatives stop paying.
struct Cut {
    rank: usize,
    names_per_point: usize,
    points: usize,
    /// By rank, the most points in one group. Each of its names is shared out among them.
    in_group: [usize; 3],
}

const CUT: Cut =
    Cut { rank: Trapezoid::MAX_DIMENSIONS, names_per_point: 3, points: 1 << 15, in_group: [200, 2500, 8000] };
/// The error of a PD grows with |z| far more slowly than the nodes' weights fall. So what holds this far beyond the
/// tail's radius holds on average in the tail.
const BEYOND: f64 = 0.5;
/// The names of one context.
const RUN: usize = 2048;

/// Names of one bucket in one group.
struct Run {
    group: usize,
    bucket: usize,
    members: Vec<u32>,
}

pub struct Representatives<'a> {
    names: &'a Names,
    places: Places,
    /// With each group's place among the points.
    groups: Vec<(Tensor, Range<usize>)>,
    runs: Vec<Run>,
    /// Each point's argument at z = 0, and then its slope along each axis.
    points: Vec<Vec<f64>>,
    /// For the names of the first 1, 2, … buckets: by power of the loss, each point's share in its sum.
    weights: Vec<Vec<f64>>,
    /// How far the law at a node may move, in units.
    pub drift: f64,
    /// A smaller variance at a node has too few digits.
    pub least_variance: f64,
}

/// The points' PDs on one line.
#[derive(Default)]
pub struct Trace {
    base: Vec<f64>,
    pds: Vec<f64>,
}

/// The argument of Φ at z, from a threshold and the slopes.
fn argument(mut place: impl Iterator<Item = f64> + Clone, z: &[f64]) -> f64 {
    let threshold = place.next().unwrap_or(0.0);
    let steepness = place.clone().map(|slope| slope * slope).sum::<f64>();
    threshold * (1.0 + steepness).sqrt() + place.zip(z).map(|(slope, z)| slope * z).sum::<f64>()
}

impl<'a> Representatives<'a> {
    /// For names that only default, with a probit PD. The law may move by `drift` wherever the factors are within
    /// `radius` of their mean. `None` if that would save little.
    pub fn new(names: &'a Names, model: &Latent, radius: f64, drift: f64) -> Option<Self> {
        let rank = model.rank();
        if !(1..=CUT.rank).contains(&rank) {
            return None;
        }
        let places = Places::new(model)?;
        let gross: f64 = names.buckets.iter().map(|bucket| bucket.total.abs()).sum();
        let (members, most) = (places.groups(names)?, CUT.points.min(names.len() / CUT.names_per_point));
        let fit = |group: &groups::Group| {
            group.fit(&places, radius + BEYOND, drift / gross, most.min(CUT.in_group[rank - 1]))
        };
        let fitted: Vec<(Tensor, f64)> = parallel::each(&members, fit).into_iter().collect::<Option<_>>()?;
        let error = fitted.iter().map(|fitted| fitted.1).fold(1e-12, f64::max);
        let (mut groups, mut count) = (Vec::new(), 0);
        for (tensor, _) in fitted {
            let within = count..count + tensor.point_count();
            count = within.end;
            groups.push((tensor, within));
        }
        if count > most {
            return None;
        }

        let mut runs = Vec::new();
        for (bucket, within) in names.buckets.iter().map(|bucket| &bucket.names).enumerate() {
            for (group, members) in members.iter().map(|group| &group.members).enumerate() {
                let from = |name: usize| members.partition_point(|&member| (member as usize) < name);
                let own = members[from(within.start)..from(within.end)].chunks(RUN);
                runs.extend(own.map(|members| Run { group, bucket, members: members.to_vec() }));
            }
        }
        // Whole vectors keep every run of the weights aligned.
        let padded = count.next_multiple_of(LANES);
        let coordinates = |axis: usize| {
            let all = groups.iter().flat_map(|group| group.0.coordinates(axis));
            Vec::from_iter(all.chain(std::iter::repeat(0.0)).take(padded))
        };
        let mut points: Vec<Vec<f64>> = (0..=rank).map(coordinates).collect();
        points[0] = (0..padded).map(|point| argument(points.iter().map(|axis| axis[point]), &[])).collect();
        let least_variance = 100.0 * error * vector::dot(&names.losses, &names.losses);
        let mut representatives = Self {
            names,
            places,
            groups,
            runs,
            points,
            weights: Vec::new(),
            drift: error * gross,
            least_variance,
        };
        representatives.weights = representatives.weigh();
        Some(representatives)
    }

    pub fn len(&self) -> usize {
        self.points[0].len()
    }

    /// Of up to eight names, and zero in the lanes that are left.
    fn losses(&self, members: &[u32]) -> Eight {
        from_fn(|lane| members.get(lane).map_or(0.0, |&name| self.names.losses[name as usize]))
    }

    fn weigh(&self) -> Vec<Vec<f64>> {
        let of_run = |run: &Run| {
            let (tensor, within) = &self.groups[run.group];
            let (mut basis, mut sums) = (Basis::default(), vec![[0.0; ORDER]; within.len()]);
            for members in run.members.chunks(LANES) {
                self.places.locate(tensor, members, &mut basis);
                let powers = self.losses(members).map(|loss| {
                    let mut power = 1.0;
                    from_fn(|_| {
                        power *= loss;
                        power
                    })
                });
                basis.share_out(&powers, &mut sums);
            }
            sums
        };
        let shares: Vec<Vec<Eight>> = parallel::each(&self.runs, of_run);
        let (mut total, mut weights) = (vec![[0.0; ORDER]; self.len()], Vec::new());
        for bucket in 0..self.names.buckets.len() {
            for (run, shares) in self.runs.iter().zip(&shares).filter(|entry| entry.0.bucket == bucket) {
                let within = self.groups[run.group].1.clone();
                vector::add_scaled(total[within].as_flattened_mut(), 1.0, shares.as_flattened());
            }
            let mut by_power = Vec::with_capacity(ORDER * total.len());
            (0..ORDER).for_each(|power| by_power.extend(total.iter().map(|point| point[power])));
            weights.push(by_power);
        }
        weights
    }

    /// The line runs along the first axis.
    pub fn trace(&self, line: &Line, trace: &mut Trace) {
        trace.base.clone_from(&self.points[0]);
        for (slopes, &z) in self.points[1..].iter().zip(&line.origin) {
            vector::add_scaled(&mut trace.base, z, slopes);
        }
    }

    fn pds<'t>(&self, Trace { base, pds }: &'t mut Trace, t: f64) -> &'t [f64] {
        pds.resize(base.len(), 0.0);
        normal::cdf(base, &self.points[1], t, pds);
        pds
    }

    /// The first `N` cumulants of the whole loss.
    pub fn cumulants<const N: usize>(&self, trace: &mut Trace, t: f64) -> [f64; N] {
        bernoulli::weighted_cumulants(self.pds(trace, t), &self.weights[self.weights.len() - 1])
    }

    /// Appends the mean and variance of each of the first `buckets`. The last has the higher cumulants of them all.
    pub fn push_cumulants(&self, trace: &mut Trace, t: f64, buckets: usize, out: &mut Vec<[f64; ORDER]>) {
        let (pds, mut before) = (self.pds(trace, t), [0.0; 2]);
        for (bucket, weights) in self.weights[..buckets].iter().enumerate() {
            let mut own = [0.0; ORDER];
            match bucket + 1 == buckets {
                true => own = bernoulli::weighted_cumulants(pds, weights),
                false => own[..2].copy_from_slice(&bernoulli::weighted_cumulants::<2>(pds, weights)),
            }
            (own[0], own[1], before) = (own[0] - before[0], (own[1] - before[1]).max(0.0), [own[0], own[1]]);
            out.push(own);
        }
    }

    /// Adds to the points' sums for each payoff, from its mean and its derivatives to the cumulants at `t`.
    pub fn hand_back(&self, trace: &mut Trace, t: f64, by_payoff: &[[f64; ORDER]], sums: &mut [Weighted]) {
        let pds = self.pds(trace, t);
        for (Weighted { by_representative: sums, .. }, weights) in sums.iter_mut().zip(by_payoff) {
            sums.resize(ORDER * pds.len(), 0.0);
            bernoulli::add_unit_cumulants(sums, pds, weights);
        }
    }

    /// From those sums, adds E[1{it defaults}·g] of each name in the first `buckets`, for each payoff g.
    pub fn attribute(&self, buckets: usize, sums: &mut [Weighted]) {
        let by_point = |sums: &mut Weighted| {
            let mut sums = std::mem::take(&mut sums.by_representative);
            sums.resize(ORDER * self.len(), 0.0);
            Vec::from_iter((0..self.len()).map(|point| from_fn(|power| sums[power * self.len() + point])))
        };
        let tables: Vec<Vec<Eight>> = sums.iter_mut().map(by_point).collect();
        let of_run = |run: &Run| {
            let ((tensor, within), mut basis) = (&self.groups[run.group], Basis::default());
            let mut found = Vec::<Eight>::with_capacity(run.members.len().div_ceil(LANES) * tables.len());
            for members in run.members.chunks(LANES) {
                self.places.locate(tensor, members, &mut basis);
                let losses = self.losses(members);
                found.extend(tables.iter().map(|table| {
                    let by_power = basis.interpolate(&table[within.clone()]).into_iter().rev();
                    by_power
                        .fold([0.0; LANES], |sum, own| from_fn(|lane| sum[lane] * losses[lane] + own[lane]))
                }));
            }
            found
        };
        let runs = &self.runs[..self.runs.partition_point(|run| run.bucket < buckets)];
        let found: Vec<Vec<Eight>> = parallel::each(runs, of_run);
        for (run, found) in runs.iter().zip(found) {
            for (members, found) in run.members.chunks(LANES).zip(found.chunks(tables.len())) {
                for (Weighted { defaults, .. }, found) in sums.iter_mut().zip(found) {
                    members.iter().zip(found).for_each(|(&name, found)| defaults[name as usize] += found);
                }
            }
        }
    }
}
