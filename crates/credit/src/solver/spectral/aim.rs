//! Fits the proposal to the tail that its own nodes have shown.
//!
//! The gradient of the expected excess points across the edge of the tail, and unlike that of a probability it is no
//! spike on a steep book. By Stein's identity its mean is the direction of the tail's mean, and it has far less noise
//! than the nodes' own mean has in many dimensions. How it turns from node to node gives the curvature of the edge.

use super::adjoint::Effects;
use super::grid::{Band, Payoff, Shape};
use super::obligors::Obligors;
use super::proposal::{Main, Nodes, Proposal};
use super::reading::Reading;
use super::sampler::{Approximation, Batches, Collector, Sampler, Scratch};
use super::slopes::Slopes;
use lossfold_numerics::cubature::Linear;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::{NODES, Row};
use lossfold_numerics::matrix::{self, Matrix, Vector};
use lossfold_run::{Stop, Watch};

/// The scale along the main axis is the tail's own deviation times the first, and at least the second.
const WIDENING: f64 = 1.25;
const LEAST_SCALE: f64 = 0.35;
/// The centre lies this many of the tail's deviations nearer the good years, where the weights are largest.
const SETBACK: f64 = 0.12;
/// Narrower widths across would give weights of unbounded variance, and wider ones waste nodes.
const LEAST_WIDTH: f64 = 0.95;
const MOST_WIDTH: f64 = 1.6;
/// The widths are raised to this power, since a proposal that is too narrow loses far more than one that is too wide.
const WIDTH_POWER: f64 = 1.2;
/// Nodes that are worth fewer equal ones than this say too little about the tail's shape.
const FEWEST: f64 = 12.0;
/// The step of a difference in the copula's w.
const ASIDE: f32 = 0.02;

/// A node, with its weighted part in the tails and the gradient of its part in their expected excesses.
#[derive(Clone)]
struct Point {
    z: Vector,
    mass: f64,
    gradient: Vector,
    /// Each component's part in it.
    parts: Vec<f64>,
}

#[derive(Default)]
struct Points(Vec<Point>);

impl Linear for Points {
    fn add(&mut self, _: f64, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }
}

struct Gradient<'a> {
    obligors: &'a Obligors,
    slopes: Slopes,
    values: Vec<Row>,
    /// To each factor without γ, and to α, γ and δ.
    to_factors: Vec<Row>,
    to_mixing: [Row; 3],
}

impl Collector for Gradient<'_> {
    const ATOMS_ONLY: bool = true;

    fn add_values(&mut self, values: &[Row], _: &Nodes) {
        self.values = values.to_vec();
    }

    fn add_effects(&mut self, effects: Effects, factors: &Factors) {
        self.slopes.prepare(self.obligors, &effects, factors);
        for (index, &part) in effects.variables.clone().zip(&self.slopes.parts) {
            let (entry, copies, mut sum) =
                (self.obligors.entry(index), self.obligors.variables[index].copies as f32, Row::ZERO);
            for (slope, &threshold) in self.slopes.of(self.obligors, &effects, index, 0).zip(entry.thresholds)
            {
                sum += slope * copies;
                self.to_mixing[0] += slope * copies * threshold;
            }
            self.to_mixing[1] += sum * part;
            self.to_mixing[2] += sum;
            entry
                .loadings
                .iter()
                .for_each(|&(factor, slope)| self.to_factors[factor as usize] += sum * slope);
        }
    }
}

/// The proposal as it should be for these tails, each with its weight.
pub fn refit(
    sampler: &Sampler,
    approximation: &Approximation,
    readings: &[(f64, &Reading)],
    batches: &Batches,
    watch: Watch,
) -> Result<Proposal, Stop> {
    let (grid, model, proposal) = (&approximation.grid, sampler.model, &sampler.proposal);
    let sum = |of: &dyn Fn(&Reading) -> Payoff| {
        readings
            .iter()
            .fold(Payoff::default(), |sum, (weight, reading)| sum.plus(weight / reading.tail, &of(reading)))
    };
    let excess = sum(&|reading| {
        grid.payoff(Shape::Ramp, Band::Full, reading.var)
            .times((reading.es - reading.var).max(grid.step).recip())
    });
    let step = sum(&|reading| grid.payoff(Shape::Step, Band::Full, reading.step_at));
    let payoffs = [excess, step];
    let add = |index: u32, scratch: &mut Scratch, points: &mut Points| {
        let to_factors = vec![Row::ZERO; model.mean.len()];
        let mut gradient = Gradient {
            obligors: approximation.obligors,
            slopes: Slopes::default(),
            values: Vec::new(),
            to_factors,
            to_mixing: Default::default(),
        };
        sampler.backward(approximation, &payoffs, (index, batches.stream), 1.0, scratch, &mut gradient);
        let (Gradient { mut to_factors, to_mixing, values, .. }, nodes) = (gradient, &scratch.nodes);
        to_factors.iter_mut().for_each(|slope| *slope = *slope * nodes.factors.mixing[1]);
        if let Some(row) = model.mixing_row {
            let [ahead, behind] = [ASIDE, -ASIDE].map(|by| model.mixing_at(nodes.factors.values[row] + by));
            (0..3).for_each(|part| {
                to_factors[row] += to_mixing[part] * (ahead[part] - behind[part]) * (0.5 / ASIDE)
            });
        }
        let at = |rows: &[Row], node: usize| {
            Vector::from_iterator(rows.len(), rows.iter().map(|row| f64::from(row[node])))
        };
        let point = |node: usize| Point {
            z: at(&nodes.z, node),
            // The filter rings near the body of the law, and that scatters as much where it is negative.
            mass: f64::from(values[0][node].abs() + values[1][node].abs()),
            gradient: proposal.axes.tr_mul(&at(&to_factors, node)),
            parts: nodes.parts.iter().map(|parts| parts[node]).collect(),
        };
        points.0.extend(
            (0..NODES).map(point).filter(|point| point.mass > 0.0 && point.gradient.norm().is_finite()),
        );
    };
    let Points(points) = sampler.sum(batches, watch, &add)?;
    Ok(fit(proposal.clone(), points))
}

fn fit(mut proposal: Proposal, mut points: Vec<Point>) -> Proposal {
    let (rank, parts) = (proposal.axes.ncols(), 0..1 + proposal.others.len());
    let parts: Vec<f64> =
        parts.map(|part| points.iter().map(|point| point.mass * point.parts[part]).sum()).collect();
    for (part, other) in (1..).zip(&mut proposal.others).filter(|(part, _)| parts[*part] > 0.0) {
        let share = |point: &Point| point.mass * point.parts[part] / parts[part];
        let mean = points.iter().fold(Vector::zeros(rank), |sum, point| sum + &point.z * share(point));
        // The mean of few nodes in many dimensions is mostly noise.
        let noise = rank as f64 * points.iter().map(|point| share(point).powi(2)).sum::<f64>();
        other.centre = other.centre.lerp(&mean, (1.0 + noise).recip());
    }
    points.iter_mut().for_each(|point| point.mass *= point.parts[0] / parts[0]);
    if !(parts[0] > 0.0 && points.iter().map(|point| point.mass * point.mass).sum::<f64>() < FEWEST.recip()) {
        return proposal;
    }
    proposal.share_out(&parts);

    let mean_gradient =
        points.iter().fold(Vector::zeros(rank), |sum, point| sum + &point.gradient * point.parts[0]);
    let first_axis = Vector::from_fn(rank, |axis, _| f64::from(u8::from(axis == 0)));
    let direction = mean_gradient.try_normalize(0.0).unwrap_or(first_axis);
    // Across that, the axes are those along which the gradient turns most.
    let normals = Vec::from_iter(
        points.iter().map(|point| point.gradient.try_normalize(0.0).unwrap_or_else(|| direction.clone())),
    );
    let mut turning = &direction * direction.transpose() * 2.0;
    for (point, normal) in points.iter().zip(&normals) {
        let across = normal - &direction * direction.dot(normal);
        turning.ger(point.mass, &across, &across, 1.0);
    }
    let mut basis: Matrix = matrix::principal_axes(&turning).1;
    basis.set_column(0, &direction);
    proposal.turn(&basis);
    let turned: Vec<_> = points
        .iter()
        .zip(&normals)
        .map(|(point, normal)| (point.mass, basis.tr_mul(&point.z), basis.tr_mul(normal)))
        .collect();
    let mean = |of: &dyn Fn(&Vector, &Vector) -> f64| {
        turned.iter().map(|(mass, z, normal)| mass * of(z, normal)).sum::<f64>()
    };

    // The edge is t = t₀ − ½Σκz², which makes each z in the tail normal with the variance 1/(1 − tκ).
    let reach = mean(&|z, _| z[0]).max(1.0);
    let width = |axis: usize| {
        let curvature = mean(&|z, normal| z[axis] * normal[axis])
            / mean(&|z, normal| z[axis] * z[axis] * normal[0].max(0.5));
        (1.0 - reach * curvature).clamp(MOST_WIDTH.powi(-2), 2.0).sqrt().recip()
    };
    let widths: Vec<f64> = (1..rank).map(width).collect();
    let curvatures: Vec<f64> = widths.iter().map(|width| (1.0 - width.powi(-2)) / reach).collect();
    let bend = |z: &Vector| {
        z.iter().skip(1).zip(&curvatures).map(|(z, curvature)| -0.5 * curvature * z * z).sum::<f64>()
    };
    let moments = |follows: f64| {
        let centre = mean(&|z, _| z[0] - follows * bend(z));
        (centre, mean(&|z, _| (z[0] - follows * bend(z) - centre).powi(2)))
    };
    // The softer the edge, the less the tail's centre follows it.
    let follows = (1.0 - moments(1.0).1).clamp(0.0, 1.0).sqrt();
    let (centre, variance) = moments(follows);
    proposal.set_main(Main {
        centre: centre - SETBACK * variance.sqrt(),
        scale: (WIDENING * variance.sqrt()).max(LEAST_SCALE),
        widths: widths.iter().map(|width| width.max(LEAST_WIDTH).powf(WIDTH_POWER)).collect(),
        shears: curvatures.iter().map(|curvature| -0.5 * follows * curvature).collect(),
    });
    proposal
}
