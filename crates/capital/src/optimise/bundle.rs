//! What the runs so far say about a convex function: each gives a plane that lies below it (Kiwiel, *Proximity control in
//! bundle methods for convex nondifferentiable minimization*).

use super::region::Region;
use lossfold_numerics::bracket;
use lossfold_run::checkpoint;

/// The most exchanges of weight between two planes in one proposal.
const EXCHANGES: usize = 100;

/// The value and the gradient at some sizes.
#[derive(Clone)]
pub struct Plane {
    pub sizes: Vec<f64>,
    pub value: f64,
    pub slopes: Vec<f64>,
    /// About the second derivative in each size.
    pub curvatures: Vec<f64>,
    /// Of the value and of each slope.
    pub errors: Option<(f64, Vec<f64>)>,
}

impl Plane {
    fn at(&self, sizes: &[f64]) -> f64 {
        self.value
            + self
                .slopes
                .iter()
                .zip(sizes)
                .zip(&self.sizes)
                .map(|((slope, size), own)| slope * (size - own))
                .sum::<f64>()
    }
}

pub struct Proposal {
    pub sizes: Vec<f64>,
    /// That of the highest plane there.
    pub value: f64,
    /// The planes' weights, which add up to 1.
    weights: Vec<f64>,
}

/// The least of the highest plane plus a penalty on the distance from one plane's sizes, found within `precision`.
pub fn propose(planes: &[Plane], centre: usize, stiffness: f64, region: &Region, precision: f64) -> Proposal {
    let curvatures =
        Vec::from_iter(planes[centre].curvatures.iter().map(|own| (stiffness * own).max(1e-200)));
    let (mut weights, mut slopes) = (vec![0.0; planes.len()], planes[centre].slopes.clone());
    weights[centre] = 1.0;
    let mut exchanges = 0..EXCHANGES;
    loop {
        checkpoint();
        let sizes = region.nearest(&planes[centre].sizes, &slopes, &curvatures);
        let values = Vec::from_iter(planes.iter().map(|plane| plane.at(&sizes)));
        let by_value = |a: &usize, b: &usize| values[*a].total_cmp(&values[*b]);
        let high = (0..planes.len()).max_by(by_value).expect("there is a plane");
        let low = (0..planes.len()).filter(|&at| weights[at] > 0.0).min_by(by_value).expect("one has weight");
        if values[high] - values[low] <= precision || exchanges.next().is_none() {
            return Proposal { sizes, value: values[high], weights };
        }
        let moved = |by: f64| {
            let pairs = planes[high].slopes.iter().zip(&planes[low].slopes);
            Vec::from_iter(slopes.iter().zip(pairs).map(|(slope, (high, low))| slope + by * (high - low)))
        };
        let excess = |by: f64| {
            let sizes = region.nearest(&planes[centre].sizes, &moved(by), &curvatures);
            planes[low].at(&sizes) - planes[high].at(&sizes)
        };
        let by = bracket::narrow(excess, (0.0, weights[low]), 1e-5 * weights[low]).1;
        slopes = moved(by);
        (weights[low], weights[high]) = (weights[low] - by, weights[high] + by);
    }
}

/// The highest of some [`lower_bounds`], which are those of steps from `centre` with a penalty and with nearly none.
pub fn best_bounds(
    planes: &[Plane],
    centre: usize,
    stiffness: f64,
    region: &Region,
    precision: f64,
) -> (f64, Option<f64>) {
    let doubt = |plane: &Plane| plane.errors.as_ref().map_or(0.0, |own| own.1.iter().sum());
    let mut doubts = Vec::from_iter(planes.iter().map(doubt));
    doubts.sort_by(f64::total_cmp);
    // Where two outcomes tie at VaR a gradient is either one's, so its error is large, and other planes give a better bound.
    let clear =
        Vec::from_iter(planes.iter().filter(|plane| doubt(plane) <= 2.0 * doubts[doubts.len() / 3]).cloned());
    let lowest = (0..clear.len())
        .min_by(|&a, &b| clear[a].value.total_cmp(&clear[b].value))
        .expect("a third are kept");
    let tries = [(planes, centre, 1.0), (planes, centre, 0.02), (&clear, lowest, 0.02)];
    let bounds = tries.map(|(planes, centre, share)| {
        lower_bounds(planes, &propose(planes, centre, share * stiffness, region, precision).weights, region)
    });
    (
        bounds.iter().fold(f64::NEG_INFINITY, |most, own| own.0.max(most)),
        bounds.iter().filter_map(|own| own.1).reduce(f64::max),
    )
}

/// No sizes in the region have a value below the first. The second also allows for the planes' errors, if they are known.
fn lower_bounds(planes: &[Plane], weights: &[f64], region: &Region) -> (f64, Option<f64>) {
    let held = || planes.iter().zip(weights).filter(|own| *own.1 > 0.0);
    let bound = |doubt: f64| {
        let (mut constant, mut ends) = (0.0, vec![[0.0; 2]; region.bounds.len()]);
        for (plane, weight) in held() {
            constant += weight * (plane.value - doubt * plane.errors.as_ref().map_or(0.0, |own| own.0));
            for (at, (ends, &bounds)) in ends.iter_mut().zip(&region.bounds).enumerate() {
                let error = doubt * plane.errors.as_ref().map_or(0.0, |own| own.1[at]);
                for (end, bound) in ends.iter_mut().zip(<[f64; 2]>::from(bounds)) {
                    *end += weight
                        * (plane.slopes[at] * (bound - plane.sizes[at])
                            - error * (bound - plane.sizes[at]).abs());
                }
            }
        }
        constant + region.least(&ends)
    };
    (bound(0.0), held().all(|own| own.0.errors.is_some()).then(|| bound(1.0)))
}
