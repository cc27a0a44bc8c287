//! Finds the states of the factors in which the book's large losses happen.
//!
//! Given the factors z the loss is roughly μ(z) + σ(z)·e, with e standard normal. The most likely
//! way to a loss of confidence α is where that is largest on the sphere |z|² + e² = Φ⁻¹(α)². A
//! hedged book has several such places, so the search starts from both ends of every axis.
//!
//! Design points steer the axes, the nodes and the samples. They never enter a result.

mod outlying;

use super::Latent;
use crate::book::names::Names;
use crate::model::cumulants;
use crate::model::multi_state::MultiState;
use lossfold_numerics::cubature::Trapezoid;
use lossfold_numerics::matrix::{self, Matrix, Vector};
use lossfold_numerics::{normal, parallel};
use lossfold_run::checkpoint;

/// The search sees every name with at least this own deviation, since a step has no gradient.
const SOFTEST: f64 = 0.3;
/// Two directions whose cosine is above this are the same design point.
const ALIKE: f64 = 0.93;
/// A design point this much further out than the main one is 1e-4 times as likely or less.
const FURTHEST: f64 = 2.5;
/// More design points than this would each get too few samples.
const MOST: usize = 48;

#[derive(Clone, Debug)]
pub struct DesignPoint {
    pub z: Vector,
    /// Its probability over that of the main design point.
    pub weight: f64,
    /// The gradient of the loss in z there, and σ.
    pub gradient: Vector,
    pub deviation: f64,
}

#[derive(Debug)]
pub struct DesignPoints {
    /// The main one first. It lies on the first axis.
    pub all: Vec<DesignPoint>,
    /// Places further out that add to the tail, though the loss on the sphere shows no sign of them.
    pub outlying: Vec<DesignPoint>,
    /// The radius of the sphere, and the rough loss of the main design point on it.
    pub radius: f64,
    pub loss: f64,
    /// For each axis but the first, the deviation of that coordinate in the tail.
    pub tail_deviations: Vec<f64>,
}

/// μ(z) + σ(z)·e. A point is z with e after it.
struct Surface<'a> {
    model: &'a Latent,
    names: &'a Names,
    multi_state: Option<&'a MultiState<'a>>,
    deviations: &'a [f64],
}

#[derive(Clone)]
struct Sample {
    point: Vector,
    loss: f64,
    gradient: Vector,
}

fn unit_vector(rank: usize, axis: usize) -> Vector {
    Vector::from_fn(rank, |i, _| f64::from(u8::from(i == axis)))
}

impl Surface<'_> {
    fn at(&self, point: Vector) -> Sample {
        checkpoint();
        let (rank, losses) = (self.model.rank(), &self.names.losses);
        let mut local = self.model.near(&point.as_slice()[..rank], self.deviations);
        checkpoint();
        let [mean, variance] = cumulants(self.names, self.multi_state, &local.pds);
        checkpoint();
        let (deviation, mut pull) = (variance.sqrt().max(1e-9), std::mem::take(&mut local.densities));
        let spreading = 0.5 * point[rank] / deviation;
        for ((pull, p), loss) in pull.iter_mut().zip(&local.pds).zip(losses) {
            *pull *= loss * (1.0 + spreading * loss * (1.0 - 2.0 * p));
        }
        let responses = self
            .multi_state
            .iter()
            .flat_map(|multi_state| multi_state.responses(0..self.names.buckets.len(), &local.pds));
        responses.for_each(|(entry, response)| pull[entry] = response);
        Sample { loss: mean + deviation * point[rank], gradient: local.gradient(pull).push(deviation), point }
    }

    /// Climbs on the sphere. Gives up on coming near `known`.
    fn climb(&self, start: Vector, known: Option<&Vector>) -> Option<Sample> {
        const STEPS: usize = 24;
        let radius = start.norm();
        let (mut best, mut stride) = (self.at(start), 1.0);
        for _ in 0..STEPS {
            let (here, uphill) = (&best.point / radius, best.gradient.normalize());
            if here.dot(&uphill) > 0.9995 || stride < 0.03 {
                break;
            }
            let next = (&here + (uphill - &here) * stride).try_normalize(1e-9).unwrap_or(here) * radius;
            if known.is_some_and(|known| known.dot(&next) > ALIKE * radius * radius) {
                return None;
            }
            let next = self.at(next);
            if next.loss > best.loss { best = next } else { stride /= 2.0 }
        }
        Some(best)
    }

    /// The first point out along `peak`'s direction that loses as much as `main`.
    fn reaching(&self, peak: &Sample, main: &Sample) -> Option<Sample> {
        let radius = main.point.norm();
        let distances = (1..=5).map(|step| 1.0 + FURTHEST * f64::from(step) / 5.0 / radius);
        let mut inner = peak.clone();
        for outer in distances.map(|scale| self.at(&peak.point * scale)) {
            if outer.loss >= main.loss {
                let share = ((main.loss - inner.loss) / (outer.loss - inner.loss).max(f64::MIN_POSITIVE))
                    .clamp(0.0, 1.0);
                return Some(self.at(inner.point.lerp(&outer.point, share)));
            }
            inner = outer;
        }
        None
    }

    /// The main design point first.
    fn peaks(&self, radius: f64) -> Vec<Sample> {
        let rank = self.model.rank();
        let start = |direction: Vector| direction.push(0.3).normalize() * radius;
        let uphill = self.at(Vector::zeros(rank).push(1.0)).gradient.rows(0, rank).try_normalize(0.0);
        let first =
            self.climb(start(uphill.unwrap_or(Vector::zeros(rank))), None).expect("nothing is known yet");

        // Each factor alone, and each principal axis.
        let mut directions: Vec<Vector> = (0..rank.min(8)).map(|axis| unit_vector(rank, axis)).collect();
        if rank > 3 {
            directions.extend(self.model.factor_directions());
        }
        let starts: Vec<Vector> =
            directions.into_iter().flat_map(|direction| [start(-&direction), start(direction)]).collect();
        let mut peaks: Vec<Sample> =
            parallel::each(&starts, |start| self.climb(start.clone(), Some(&first.point)))
                .into_iter()
                .flatten()
                .collect();
        peaks.push(first);
        peaks.sort_by(|a, b| b.loss.total_cmp(&a.loss));
        let mut distinct: Vec<Sample> = Vec::new();
        for peak in peaks {
            if distinct.len() < MOST
                && distinct.iter().all(|kept| kept.point.dot(&peak.point) < ALIKE * radius * radius)
            {
                distinct.push(peak);
            }
        }
        let others: Vec<Sample> = parallel::each(&distinct[1..], |peak| self.reaching(peak, &distinct[0]))
            .into_iter()
            .flatten()
            .collect();
        distinct.truncate(1);
        distinct.extend(others);
        distinct
    }

    /// How the edge of the tail curves towards the origin, across so many axes after the first. The density in the
    /// tail is about normal, with the identity less this for its inverse covariance.
    fn curvature(&self, main: &Sample, axes: usize) -> Matrix {
        const ASIDE: f64 = 1.5;
        let column = |axis: usize| {
            let [ahead, behind] = [ASIDE, -ASIDE].map(|by| {
                let mut point = main.point.clone();
                point[axis] += by;
                self.at(point).gradient
            });
            (ahead - behind).rows(1, axes) / (2.0 * ASIDE * main.gradient.norm().max(f64::MIN_POSITIVE))
        };
        let columns: Vec<Vector> = parallel::map(axes, 1, |axis| column(axis + 1));
        let (hessian, radius) =
            (Matrix::from_fn(axes, axes, |row, axis| columns[axis][row]), main.point.norm());
        // The mean of a normal tail lies about this far out.
        (&hessian + hessian.transpose()) * (0.5 * (radius + 0.8 / radius))
    }

    /// The axes of that curvature as columns, and the tail's deviation along each but the first. Samples that are
    /// drawn with those all weigh nearly the same in the tail.
    fn axes_of_tail(&self, main: &Sample) -> (Matrix, Vec<f64>) {
        /// The axes are sorted by importance, and those after this many hardly curve the tail's edge.
        const WIDENED_AXES: usize = 64;
        let rank = self.model.rank();
        let widened = WIDENED_AXES.min(rank - 1);
        let curvature =
            self.curvature(main, widened).map(|entry| if entry.is_finite() { entry } else { 0.0 });
        let (values, directions) = matrix::principal_axes(&curvature);
        let mut order: Vec<usize> = (0..widened).collect();
        order.sort_by(|&a, &b| values[b].abs().total_cmp(&values[a].abs()));
        let mut basis = Matrix::identity(rank, rank);
        basis.view_mut((1, 1), (widened, widened)).copy_from(&directions.select_columns(&order));
        let mut deviations: Vec<f64> = order.into_iter().map(|axis| deviation_at(values[axis])).collect();
        deviations.resize(rank - 1, 1.0);
        (basis, deviations)
    }

    /// The deviation of the tail along one axis, from the loss itself to either side.
    fn tail_deviation(&self, main: &Sample, axis: usize) -> f64 {
        const ASIDE: f64 = 1.5;
        let aside = |by: f64| {
            let mut point = main.point.clone();
            point[axis] += by;
            (self.at(point).loss - main.loss) / main.gradient.norm()
        };
        deviation_at(main.point.norm() * (aside(ASIDE) + aside(-ASIDE)) / (ASIDE * ASIDE))
    }
}

/// Where the edge of the tail curves towards the origin, the tail is wider than normal across it, and where it
/// curves away, narrower.
fn deviation_at(curvature: f64) -> f64 {
    (1.0 - curvature).max(0.3).sqrt().recip()
}

impl DesignPoints {
    /// Finds the design points for a tail probability, and turns the model's first axis to the main one.
    pub fn find(model: &mut Latent, names: &Names, multi_state: Option<&MultiState>, tail: f64) -> Self {
        let (rank, radius) = (model.rank(), (-normal::quantile(tail)).max(1.0));
        if rank == 0 {
            let [mean, variance] = cumulants(names, multi_state, &model.pds_at(&[]));
            let all = vec![DesignPoint {
                z: Vector::zeros(0),
                weight: 1.0,
                gradient: Vector::zeros(0),
                deviation: variance.sqrt(),
            }];
            let loss = mean + radius * variance.sqrt();
            return Self { all, outlying: Vec::new(), radius, loss, tail_deviations: Vec::new() };
        }
        let mut deviations = model.own_deviations.clone();
        deviations[..model.linked].iter_mut().for_each(|own| *own = own.max(SOFTEST));
        let peaks = Surface { model, names, multi_state, deviations: &deviations }.peaks(radius);
        let direction =
            peaks[0].point.rows(0, rank).try_normalize(1e-6).unwrap_or_else(|| unit_vector(rank, 0));
        let mut turn = model.turn_to(&direction);
        let turned = |turn: &Matrix, peak: &Sample| Sample {
            point: (turn * peak.point.rows(0, rank)).push(peak.point[rank]),
            gradient: (turn * peak.gradient.rows(0, rank)).push(peak.gradient[rank]),
            loss: peak.loss,
        };

        let (surface, main) =
            (Surface { model, names, multi_state, deviations: &deviations }, turned(&turn, &peaks[0]));
        let tail_deviations: Vec<f64> = if rank <= Trapezoid::MAX_DIMENSIONS {
            (1..rank).map(|axis| surface.tail_deviation(&main, axis)).collect()
        } else {
            let (basis, tail_deviations) = surface.axes_of_tail(&main);
            turn = model.turn(&basis) * turn;
            tail_deviations
        };
        let peaks: Vec<Sample> = peaks.iter().map(|peak| turned(&turn, peak)).collect();
        let outlying =
            Surface { model, names, multi_state, deviations: &deviations }.outlying(&peaks, &tail_deviations);
        let design_point = |peak: &Sample| DesignPoint {
            z: peak.point.rows(0, rank).into(),
            weight: (0.5 * (radius * radius - peak.point.norm_squared())).exp(),
            gradient: peak.gradient.rows(0, rank).into(),
            deviation: peak.gradient[rank],
        };
        let [all, outlying] = [&peaks, &outlying].map(|samples| samples.iter().map(design_point).collect());
        Self { all, outlying, radius, loss: peaks[0].loss, tail_deviations }
    }

    /// The design points that carry a share of the tail worth planning for.
    pub fn likely(&self) -> impl Iterator<Item = &DesignPoint> {
        self.all.iter().filter(|design_point| design_point.weight > 0.01).take(3)
    }
}
