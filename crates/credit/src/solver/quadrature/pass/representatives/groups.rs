//! Sorts the names into groups, and gives each as many points as interpolate its PDs well enough.

use super::{CUT, argument};
use crate::book::names::Names;
use crate::model::dependence::Latent;
use foldhash::HashMap;
use lossfold_numerics::chebyshev;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::link::{self, Link};
use lossfold_numerics::kernel::tensor::{Basis, Eight, Tensor};
use std::array::from_fn;

/// With more distinct PDs than this, the threshold is interpolated too.
const MOST_GRADES: usize = 32;
/// A threshold beyond this stands for a PD of 0 or 1.
const CERTAIN: f64 = 40.0;
const MOST_POINTS_ON_AXIS: usize = 40;
/// So many names of a group are compared with their interpolants.
const CHECKED: usize = 64;

/// Each name's threshold, and then its slope along each axis.
pub struct Places(pub Vec<Vec<f64>>);

pub struct Group {
    /// In increasing order.
    pub members: Vec<u32>,
    ends: Vec<(f64, f64)>,
}

impl Places {
    /// `None` if they do not settle the PDs, as under a stress.
    pub fn new(model: &Latent) -> Option<Self> {
        let slopes = (0..model.rank()).map(|axis| model.slopes_on(axis));
        let places = Self(std::iter::once(model.thresholds.clone()).chain(slopes).collect());
        let fits = |(name, base): (usize, &f64)| {
            (argument(places.0.iter().map(|axis| axis[name]), &[]) - base).abs() <= 1e-11 * (1.0 + base.abs())
        };
        model.ray_through(&[]).base.iter().enumerate().all(fits).then_some(places)
    }

    pub fn groups(&self, names: &Names) -> Option<Vec<Group>> {
        let by = |grade: fn(f64) -> f64| {
            let (mut known, mut groups) = (HashMap::default(), Vec::<Vec<u32>>::new());
            for (name, &threshold) in (0..).zip(&self.0[0]) {
                let group = *known.entry(grade(threshold).to_bits()).or_insert_with(|| {
                    groups.push(Vec::with_capacity(names.len() / 8));
                    groups.len() - 1
                });
                groups[group].push(name);
                if groups.len() > MOST_GRADES {
                    return None;
                }
            }
            Some(groups)
        };
        let groups = by(|threshold| threshold)
            .or_else(|| by(|threshold| if threshold.abs() > CERTAIN { threshold } else { 0.0 }));
        let with_ends = |members: Vec<u32>| {
            let ends = self.0.iter().map(|axis| {
                let values = members.iter().map(|&name| axis[name as usize]);
                values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
                    (if value < low { value } else { low }, if value > high { value } else { high })
                })
            });
            Group { ends: ends.collect(), members }
        };
        Some(groups?.into_iter().map(with_ends).collect())
    }

    /// Sets `basis` to up to eight names. The last one fills the lanes that are left.
    pub fn locate(&self, tensor: &Tensor, members: &[u32], basis: &mut Basis) {
        let mut places = [[0.0; LANES]; 1 + CUT.rank];
        for (places, axis) in places.iter_mut().zip(&self.0) {
            *places = from_fn(|lane| axis[members[lane.min(members.len() - 1)] as usize]);
        }
        tensor.locate(&places, basis);
    }
}

/// Places on the sphere at which the PDs are checked, eight at a time.
fn probes(rank: usize, radius: f64) -> Vec<[Vec<f64>; LANES]> {
    // On a line, they are spread between its ends.
    if rank == 1 {
        return vec![from_fn(|probe| vec![radius * (2.0 * probe as f64 / (LANES - 1) as f64 - 1.0)])];
    }
    let corner =
        |index: u32| Vec::from_iter((0..rank as u32).map(|axis| f64::from(index / 3u32.pow(axis) % 3) - 1.0));
    let on_sphere = |corner: Vec<f64>| {
        let norm = corner.iter().map(|z| z * z).sum::<f64>().sqrt();
        (norm > 0.0).then(|| Vec::from_iter(corner.iter().map(|z| z * radius / norm)))
    };
    let all: Vec<Vec<f64>> = (0..3u32.pow(rank as u32)).map(corner).filter_map(on_sphere).collect();
    all.chunks(LANES).map(|some| from_fn(|probe| some[probe % some.len()].clone())).collect()
}

/// The PDs of some places at eight probes.
fn pds(places: impl Iterator<Item = Vec<f64>>, probes: &[Vec<f64>; LANES]) -> Vec<Eight> {
    let mut pds: Vec<Eight> =
        places.map(|place| from_fn(|probe| argument(place.iter().copied(), &probes[probe]))).collect();
    link::probabilities(Link::Normal, pds.as_flattened_mut());
    pds
}

impl Group {
    /// The points that keep each PD within `allowed` where the factors are `radius` from their mean, with the error that
    /// was found. `None` if that takes more than `most`.
    pub fn fit(&self, places: &Places, radius: f64, allowed: f64, most: usize) -> Option<(Tensor, f64)> {
        let steepest = self.ends[1..].iter().map(|ends| (ends.0 * ends.0).max(ends.1 * ends.1)).sum::<f64>();
        let probes = probes(self.ends.len() - 1, radius);
        let checked: Vec<u32> =
            self.members.iter().copied().step_by(self.members.len().div_ceil(CHECKED)).collect();
        let place = |&name: &u32| Vec::from_iter(places.0.iter().map(|axis| axis[name as usize]));
        let exact: Vec<Vec<Eight>> =
            probes.iter().map(|probes| pds(checked.iter().map(place), probes)).collect();

        // The bound is only a guide to how the points are best shared among the axes.
        let mut aim = allowed;
        for _ in 0..6 {
            let axis = |(axis, &(low, high)): (usize, &(f64, f64))| {
                let slope = if axis == 0 { (1.0 + steepest).sqrt() } else { radius };
                let count = chebyshev::points_for_probit(slope, high - low, aim, MOST_POINTS_ON_AXIS);
                Some(((low, high), if low == high { 1 } else { count? }))
            };
            let tensor = Tensor::new(self.ends.iter().enumerate().map(axis).collect::<Option<Vec<_>>>()?);
            if tensor.point_count() > most {
                return None;
            }
            let axes: Vec<Vec<f64>> =
                (0..self.ends.len()).map(|axis| tensor.coordinates(axis).collect()).collect();
            let points =
                || (0..axes[0].len()).map(|point| Vec::from_iter(axes.iter().map(|axis| axis[point])));
            let (mut basis, mut error) = (Basis::default(), 0.0_f64);
            for (probes, exact) in probes.iter().zip(&exact) {
                let at_points = pds(points(), probes);
                for (members, exact) in checked.chunks(LANES).zip(exact.chunks(LANES)) {
                    places.locate(&tensor, members, &mut basis);
                    let found = basis.interpolate(&at_points);
                    for (lane, exact) in exact.iter().enumerate() {
                        error = found
                            .iter()
                            .zip(exact)
                            .fold(error, |most, (found, exact)| most.max((found[lane] - exact).abs()));
                    }
                }
            }
            if error <= allowed {
                return Some((tensor, error));
            }
            aim *= (0.5 * allowed / error).max(1e-3);
        }
        None
    }
}
