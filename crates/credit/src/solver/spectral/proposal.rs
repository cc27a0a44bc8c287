//! The law that the nodes are drawn from, aimed at the tail, and the weights that undo the aim.
//!
//! Its main component lies about the likeliest way to the tail. Along that way a node's place is
//! `centre` + `scale`·sinh(b·s)/b for a normal score s. That is narrow where the tail begins, yet has heavier ends
//! than the factors' own law, so no weight is unbounded. Across it each axis has a width of its own, and moves the
//! centre as the edge of the tail curves. A steep edge is then a step in one coordinate alone, which Sobol points
//! integrate almost exactly. Other ways to the tail get a standard normal law about their design point.
//!
//! The sixteen nodes of a batch are one Sobol point under sixteen scramblings, so each lane is an independent
//! replicate of the whole integral.

use super::factors::FactorModel;
use crate::model::dependence::DesignPoints;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::points::{self, Sequence, Uniforms};
use lossfold_numerics::kernel::batch::{NODES, Row};
use lossfold_numerics::matrix::{Matrix, Vector};

/// b.
const HEAVINESS: f64 = 0.3;
/// On few factors every width is this many times larger, and the scale has a floor. The weighted integrand then
/// vanishes at the ends of each coordinate, and a lattice converges far faster than Sobol points.
const LATTICE_WIDENING: f64 = 1.5;
const LEAST_LATTICE_SCALE: f64 = 1.0;
/// The scale for the moments, whose integrands reach from the good years to the bad.
const MOMENTS_SCALE: f64 = 1.4;
/// The scale before any node has shown the tail. It is wide, since the design point is only roughly known.
const FIRST_SCALE: f64 = 0.9;
/// A pilot keeps this share of the centre's distance from the origin.
const PILOT_CENTRE: f64 = 0.75;
/// It adds this share of that distance to its scale.
const PILOT_WIDENING: f64 = 0.5;
/// Together, the other components get at most this share of the nodes, and each at least the second.
const MOST_ASIDE: f64 = 0.75;
const LEAST_SHARE: f64 = 1.0 / 64.0;
/// For the whole distribution, this share of the nodes is drawn from the factors' own law.
const BODY_SHARE: f64 = 0.5;
/// 2³².
const UNIFORMS: f64 = 4_294_967_296.0;

#[derive(Clone, Debug)]
pub struct Main {
    pub centre: f64,
    pub scale: f64,
    /// For each axis but the first: its deviation, and how far its square moves the centre.
    pub widths: Vec<f64>,
    pub shears: Vec<f64>,
}

#[derive(Clone, Debug)]
pub struct Component {
    pub share: f64,
    pub centre: Vector,
}

#[derive(Clone, Debug)]
pub struct Proposal {
    /// From its own coordinates to the factors.
    pub axes: Matrix,
    pub main: Main,
    pub others: Vec<Component>,
    sequence: Sequence,
}

/// A batch of nodes.
#[derive(Default)]
pub struct Nodes {
    pub factors: Factors,
    pub weights: [f64; NODES],
    /// In the proposal's coordinates.
    pub z: Vec<Row>,
    /// Each component's part in the density at each node, the main one first.
    pub parts: Vec<[f64; NODES]>,
    uniforms: Vec<Uniforms>,
}

impl Main {
    fn centre_at(&self, z: &[Row]) -> Row {
        z[1..]
            .iter()
            .zip(&self.shears)
            .fold(Row::splat(self.centre as f32), |sum, (&z, &shear)| sum + z * z * shear as f32)
    }

    /// Its density over the standard normal one.
    fn likelihood_ratios(&self, z: &[Row]) -> [f64; NODES] {
        let (centre, narrowing) = (self.centre_at(z), |width: f64| (0.5 - 0.5 / (width * width)) as f32);
        let across = z[1..]
            .iter()
            .zip(&self.widths)
            .fold(Row::ZERO, |sum, (&z, &width)| sum + z * z * narrowing(width));
        let volume = self.scale * self.widths.iter().product::<f64>();
        std::array::from_fn(|node| {
            let t = f64::from(z[0][node]);
            let sinh = HEAVINESS * (t - f64::from(centre[node])) / self.scale;
            let cosh = (1.0 + sinh * sinh).sqrt();
            let score = (sinh.abs() + cosh).ln() / HEAVINESS;
            (f64::from(across[node]) + 0.5 * (t * t - score * score)).exp() / (volume * cosh)
        })
    }
}

impl Proposal {
    /// About the design points, which are in the model's coordinates with the main one on the first axis.
    pub fn new(model: &FactorModel, design_points: &DesignPoints, commonest: f64) -> Self {
        let (rank, main) = (model.rank(), &design_points.all[0]);
        let nearest =
            (-lossfold_numerics::normal::quantile(commonest) / design_points.radius).clamp(0.0, 1.0);
        let widths =
            design_points.tail_deviations.iter().map(|deviation| deviation.clamp(1.0, 1.3)).collect();
        let reach = main.z.norm();
        let main = Main {
            centre: reach * nearest.midpoint(1.0),
            scale: FIRST_SCALE.hypot(0.5 * reach * (1.0 - nearest)),
            widths,
            shears: vec![0.0; rank - 1],
        };
        let others = design_points.all[1..].iter().chain(&design_points.outlying);
        let others =
            others.map(|design_point| Component { share: 0.0, centre: design_point.z.clone() }).collect();
        let mut proposal = Self::of(model.axes.clone(), main, others);
        proposal.share_out(&Vec::from_iter(
            design_points.all.iter().chain(&design_points.outlying).map(|design_point| design_point.weight),
        ));
        proposal
    }

    fn of(axes: Matrix, main: Main, others: Vec<Component>) -> Self {
        let sequence =
            if axes.ncols() <= Sequence::LATTICE_DIMENSIONS { Sequence::Lattice } else { Sequence::Sobol };
        let mut proposal = Self { axes, main: main.clone(), others, sequence };
        proposal.set_main(main);
        proposal
    }

    /// What every width is multiplied by.
    fn widening(&self) -> f64 {
        if self.is_lattice() { LATTICE_WIDENING } else { 1.0 }
    }

    /// `main` is as wide as the tail itself.
    pub fn set_main(&mut self, mut main: Main) {
        if self.is_lattice() {
            main.widths.iter_mut().for_each(|width| *width = width.max(1.0) * LATTICE_WIDENING);
            main.scale = main.scale.max(LEAST_LATTICE_SCALE);
        }
        self.main = main;
    }

    pub fn is_lattice(&self) -> bool {
        self.sequence == Sequence::Lattice
    }

    pub fn name(&self) -> &'static str {
        if self.is_lattice() { "lattice" } else { "sobol" }
    }

    /// For integrands that are powers of the loss.
    pub fn for_moments(&self) -> Self {
        let (across, is_lattice) = (self.main.widths.len(), self.is_lattice());
        let main = Main {
            centre: 0.4 * self.main.centre,
            scale: MOMENTS_SCALE,
            widths: vec![self.widening(); across],
            shears: vec![0.0; across],
        };
        let others = self
            .others
            .iter()
            .map(|other| Component { share: 0.5 * other.share, centre: &other.centre * 0.6 })
            .collect();
        Self {
            axes: self.axes.clone(),
            main,
            others,
            sequence: if is_lattice { self.sequence } else { Sequence::SobolAlongLines },
        }
    }

    /// Reaching back to the good years, in which a lumpy book can have a part of its tail too.
    pub fn for_pilot(&self) -> Self {
        let Main { centre, scale, .. } = self.main;
        let main = Main {
            centre: PILOT_CENTRE * centre,
            scale: scale.hypot(PILOT_WIDENING * centre),
            ..self.main.clone()
        };
        Self { main, ..self.clone() }
    }

    /// For axes that move nothing, so that every weight is 1.
    pub fn unaimed(axes: Matrix) -> Self {
        Self { sequence: Sequence::Sobol, ..Self::about(&axes, &Vector::zeros(axes.ncols())) }.with_body(1.0)
    }

    /// About a point of which little else is known.
    pub fn about(axes: &Matrix, point: &Vector) -> Self {
        let (rank, reach) = (axes.ncols(), point.norm());
        let mut basis = lossfold_numerics::matrix::principal_axes(&(point * point.transpose())).1;
        if basis.column(0).dot(point) < 0.0 {
            basis.column_mut(0).neg_mut();
        }
        let main = Main {
            centre: reach,
            scale: FIRST_SCALE,
            widths: vec![1.1; rank - 1],
            shears: vec![0.0; rank - 1],
        };
        Self::of(axes * basis, main, Vec::new())
    }

    /// About the nanoseconds that it takes to draw a batch.
    pub fn cost(&self) -> f64 {
        (1000 + 400 * self.others.len() + self.axes.ncols() * (40 + 2 * self.axes.nrows())) as f64
    }

    /// Gives each component nodes by its part in the tail, the main one first. A small part gets more than its
    /// share, since its weights would otherwise be rare and large.
    pub fn share_out(&mut self, parts: &[f64]) {
        let total: f64 = parts.iter().map(|part| part.powf(0.75)).sum::<f64>() + f64::MIN_POSITIVE;
        let shares: Vec<f64> =
            parts[1..].iter().map(|part| (part.powf(0.75) / total).max(LEAST_SHARE)).collect();
        let scale = (MOST_ASIDE / shares.iter().sum::<f64>()).min(1.0);
        self.others.iter_mut().zip(shares).for_each(|(other, share)| other.share = share * scale);
    }

    /// Wide enough for the body of the distribution too.
    pub fn for_whole_law(&self) -> Self {
        if !self.is_lattice() {
            return self.with_body(BODY_SHARE);
        }
        // A second component would cut the first coordinate in two, and cost the lattice its speed.
        let main = Main {
            centre: 0.5 * self.main.centre,
            scale: self.main.scale.hypot(0.5 * self.main.centre),
            ..self.main.clone()
        };
        Self { main, ..self.clone() }
    }

    /// With this share of the nodes drawn from the factors' own law, for the body of the distribution.
    fn with_body(&self, share: f64) -> Self {
        let others =
            self.others.iter().map(|other| Component { share: other.share * (1.0 - share), ..other.clone() });
        let body = Component { share, centre: Vector::zeros(self.axes.ncols()) };
        Self { others: others.chain([body]).collect(), ..self.clone() }
    }

    /// Makes the columns of an orthogonal matrix the axes.
    pub fn turn(&mut self, basis: &Matrix) {
        self.axes = &self.axes * basis;
        self.others.iter_mut().for_each(|other| other.centre = basis.tr_mul(&other.centre));
    }

    fn main_share(&self) -> f64 {
        1.0 - self.others.iter().map(|other| other.share).sum::<f64>()
    }

    /// The first coordinate picks each node's component, and is then stretched to be uniform again.
    fn pick(&self, first: &mut Uniforms) -> [Option<&Component>; NODES] {
        let main = self.main_share();
        std::array::from_fn(|node| {
            let (mut rest, mut share, mut picked) = ((f64::from(first[node]) + 0.5) / UNIFORMS, main, None);
            for other in &self.others {
                if rest < share {
                    break;
                }
                (rest, share, picked) = (rest - share, other.share, Some(other));
            }
            first[node] = (rest / share * UNIFORMS) as u32;
            picked
        })
    }

    /// Sets the standard normal scores of a batch, before any aim.
    fn set_scores(&self, index: u32, seed: u32, nodes: &mut Nodes) -> [Option<&Component>; NODES] {
        nodes.uniforms.resize(self.axes.ncols(), [0; NODES]);
        nodes.z.resize(self.axes.ncols(), Row::ZERO);
        points::set_point(self.sequence, index, seed, &mut nodes.uniforms);
        let picks = self.pick(&mut nodes.uniforms[0]);
        points::set_scores(&nodes.uniforms, &mut nodes.z);
        picks
    }

    pub fn set(&self, model: &FactorModel, index: u32, seed: u32, nodes: &mut Nodes) {
        let (picks, z, main) = (self.set_scores(index, seed, nodes), &mut nodes.z, &self.main);
        let is_main = Row::from_fn(|node| f32::from(u8::from(picks[node].is_none())));
        z[1..]
            .iter_mut()
            .zip(&main.widths)
            .for_each(|(z, &width)| *z = *z * (is_main * (width as f32 - 1.0) + 1.0));
        let centre = main.centre_at(z);
        for (node, pick) in picks.iter().enumerate() {
            match pick {
                None => {
                    let growth = (HEAVINESS * f64::from(z[0][node])).exp();
                    z[0][node] =
                        centre[node] + (main.scale * 0.5 / HEAVINESS * (growth - growth.recip())) as f32;
                }
                Some(other) => other.place(z, node, self.widening()),
            }
        }
        let share = self.main_share();
        nodes.parts.clear();
        nodes.parts.push(main.likelihood_ratios(z).map(|ratio| share * ratio));
        let (width, squares) = (self.widening(), z.iter().fold(Row::ZERO, |sum, &z| sum + z * z));
        for Component { share, centre } in &self.others {
            let along = z
                .iter()
                .zip(centre)
                .fold(Row::splat(-0.5 * centre.norm_squared() as f32), |sum, (&z, &entry)| {
                    sum + z * entry as f32
                });
            let exponents = along * width.powi(-2) as f32 + squares * (0.5 - 0.5 * width.powi(-2)) as f32;
            nodes.parts.push(
                exponents.map(|exponent| share * f64::from(exponent).exp() / width.powi(z.len() as i32)),
            );
        }
        for (node, weight) in nodes.weights.iter_mut().enumerate() {
            *weight = nodes.parts.iter().map(|parts| parts[node]).sum::<f64>().recip();
            nodes.parts.iter_mut().for_each(|parts| parts[node] = (parts[node] * *weight).min(1.0));
        }
        model.set(&self.axes, z, &mut nodes.factors);
    }

    /// Batches that reach from the best years to the worst along the first axis, and then some of its own. Their
    /// weights add up to about 2.
    pub fn sweep(&self, model: &FactorModel, seed: u32) -> Vec<Nodes> {
        /// No node lies much further out along the axis.
        const REACH: f64 = 6.5;
        const BATCHES: u32 = 3;
        let step = 2.0 * REACH / f64::from(BATCHES * NODES as u32 - 1);
        let even = |index: u32| {
            let mut nodes = Nodes::default();
            self.set_scores(index, seed, &mut nodes);
            nodes.z[0] =
                Row::from_fn(|node| (f64::from(BATCHES * node as u32 + index) * step - REACH) as f32);
            nodes.weights = nodes.z[0].map(|t| step * lossfold_numerics::normal::density(t.into()));
            model.set(&self.axes, &nodes.z, &mut nodes.factors);
            nodes
        };
        let count = BATCHES + self.others.len().min(8) as u32;
        let own = |index: u32| {
            let mut nodes = Nodes::default();
            self.set(model, index, !seed, &mut nodes);
            nodes.weights = nodes.weights.map(|weight| (weight / f64::from(count * NODES as u32)).min(1.0));
            nodes
        };
        (0..BATCHES).map(even).chain((0..count).map(own)).collect()
    }

    /// The main component's centre, at every node.
    pub fn design_point(&self, model: &FactorModel) -> Factors {
        let mut factors = Factors::default();
        model.set(&self.axes, &[Row::splat(self.main.centre as f32)], &mut factors);
        factors
    }
}

impl Component {
    /// Reflects a node's scores so that the first points at the centre, and moves them there.
    fn place(&self, z: &mut [Row], node: usize, width: f64) {
        let length = self.centre.norm();
        let mirror = |axis: usize| self.centre[axis] - if axis == 0 { length } else { 0.0 };
        let (along, square) = z.iter().enumerate().fold((0.0, 0.0), |(along, square), (axis, z)| {
            (along + mirror(axis) * f64::from(z[node]), square + mirror(axis).powi(2))
        });
        let factor = if square > 1e-12 { -2.0 * along / square } else { 0.0 };
        z.iter_mut().enumerate().for_each(|(axis, z)| {
            z[node] = (width * (f64::from(z[node]) + factor * mirror(axis)) + self.centre[axis]) as f32
        });
    }
}
