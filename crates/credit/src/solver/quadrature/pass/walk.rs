//! Visits the nodes of a line that can matter to the losses in a window.
//!
//! Each PD is monotone along a line, so one evaluation with every name at its worst end can settle a
//! whole stretch of nodes. A stretch wholly below the loss windows adds nothing to any tail. One wholly
//! above it adds only its mean, which is smooth and needs few nodes.

use super::direct::Direct;
pub use super::direct::Path;
use super::{Interpolation, Portfolio, Representatives};
use crate::book::names::BucketMoments;
use crate::model::dependence::Ray;
use crate::solver::quadrature::method::{Given, Recipe};
use crate::solver::quadrature::planner::Stage;
use lossfold_numerics::chebyshev;
use lossfold_numerics::cubature::{self, Line, Node, Trapezoid};
use lossfold_run::{Stop, Watch};

/// No node is treated more roughly than this, however little it weighs.
const ROUGHEST: f64 = 1e-3;

/// After a success the next stretch is this many times longer, and after a failure shorter.
const GROWTH: usize = 3;

/// A mean under a mixing variable is first tried on this many points.
const FIRST_POINTS: usize = 12;

/// The walk starts here, near where tails begin, and goes up and then down.
const START: f64 = 2.5;

#[derive(Clone, Copy)]
pub struct Walk<'a> {
    pub portfolio: &'a Portfolio<'a>,
    pub stage: &'a Stage,
    pub watch: Watch<'a>,
    pub node_count: usize,
    /// The largest slope of a PD along the first axis.
    steepest: f64,
    /// Whether every name's loss grows along the first axis.
    pub(super) monotone: bool,
    /// Whether a visit above the loss windows may leave out the PDs.
    means_only: bool,
    pub(super) interpolation: Option<&'a Interpolation>,
    pub(super) representatives: Option<&'a Representatives<'a>>,
}

/// A place on a line whose law does not lie wholly below the loss windows.
pub struct Visit<'a> {
    /// One or more nodes at that place.
    pub nodes: &'a [Node],
    pub given: Given<'a>,
    pub ray: &'a Ray,
    /// The gap that holds the whole law, if one does. Then its mean is all that matters.
    pub gap: Option<usize>,
    /// In cells.
    pub mean: f64,
    /// If the small names were interpolated: the segment's index, and the share of each of its points.
    pub between: Option<(usize, &'a [f64])>,
}

/// Where a walk gets the bucket moments on its line. A source that does not know them yet gives
/// `None`. The walk then goes on by a guess, and has to be made again.
pub trait Probe {
    /// With each name at the one of these two t at which it loses more.
    fn worst(&mut self, ends: (f64, f64)) -> Option<&BucketMoments>;

    fn at(&mut self, t: f64) -> Option<&BucketMoments>;

    /// The node at `t` is asked for next, and its neighbours are likely to be.
    fn expect(&mut self, _t: f64) {}

    /// Whether the bucket moments at `t` cost far less than a bound.
    fn is_cheap(&self, _t: f64) -> bool {
        false
    }

    /// The place of the last call to [`Self::at`] does not lie wholly below the loss windows.
    fn visit(&mut self, nodes: &[Node], precision: f64, gap: Option<usize>, mean: f64);
}

impl<'a> Walk<'a> {
    pub fn new(portfolio: &'a Portfolio<'a>, stage: &'a Stage, node_count: usize, watch: Watch<'a>) -> Self {
        let slopes = &portfolio.model.slopes;
        let monotone = portfolio.is_gaussian_default_only()
            && slopes.iter().zip(&portfolio.names.losses).all(|(slope, loss)| slope * loss >= 0.0);
        Self {
            portfolio,
            stage,
            watch,
            node_count,
            steepest: slopes.iter().fold(0.0, |most, slope| slope.abs().max(most)),
            monotone,
            means_only: false,
            interpolation: None,
            representatives: None,
        }
    }

    /// For visitors that take only the mean of a law in a gap.
    pub fn for_means(self) -> Self {
        Self { means_only: true, ..self }
    }

    /// For visitors that can do without the PDs of the small names.
    pub fn interpolated(self) -> Self {
        Self { interpolation: self.stage.interpolation.as_ref(), ..self }
    }

    /// For visitors that can do without their part of the ray too.
    pub fn by_representatives(self) -> Self {
        let planned = self.interpolation.is_some_and(|plan| plan.representatives.is_some());
        Self { representatives: self.portfolio.representatives.as_ref().filter(|_| planned), ..self }
    }

    /// About the nanoseconds that a method takes at a node. Batches of that size cut no line too short for a segment.
    pub fn cost(&self, recipe: Recipe) -> f64 {
        const BY_SEGMENTS: f64 = 0.15;
        let has_segments =
            self.interpolation.is_some() && self.portfolio.model.rank() <= Trapezoid::MAX_DIMENSIONS;
        recipe.cost * if has_segments { BY_SEGMENTS } else { 1.0 }
    }

    /// The stage's truncation budget is shared equally among the nodes, so a light node can be rougher.
    fn precision(&self, nodes: &[Node]) -> f64 {
        let weight = nodes.iter().map(|node| node.weight).sum::<f64>() / nodes.len() as f64;
        (self.stage.truncation_budget / (weight * self.node_count as f64))
            .min(ROUGHEST)
            .min(self.stage.precision)
    }

    /// The highest loss on a stretch, or with `sign` −1 the lowest.
    fn extreme(&self, stretch: &[Node], sign: f64, probe: &mut impl Probe) -> Option<f64> {
        let (names, low, high) = (&self.portfolio.names, stretch[0].t, stretch[stretch.len() - 1].t);
        let bucket_moments = probe.worst(if sign > 0.0 { (low, high) } else { (high, low) })?;
        Some(sign * bucket_moments.end(names, names.buckets.len(), self.precision(stretch), sign))
    }

    /// Evaluates one place, and returns the gap that holds its law. `settled` gives that gap and the
    /// precision if they are known already.
    fn step(
        &self,
        nodes: &[Node],
        settled: Option<(usize, f64)>,
        probe: &mut impl Probe,
    ) -> Result<Option<usize>, Stop> {
        let (names, grid) = (&self.portfolio.names, &self.stage.grid);
        if settled.is_none() {
            probe.expect(nodes[0].t);
        }
        let Some(bucket_moments) = probe.at(nodes[0].t) else { return Ok(None) };
        let precision = settled.map_or_else(|| self.precision(nodes), |settled| settled.1);
        let gap = settled
            .map(|settled| settled.0)
            .or_else(|| grid.gap_holding(bucket_moments.reach(names, names.buckets.len(), precision)));
        if gap != Some(0) {
            let mean = bucket_moments.mean(names.buckets.len()) / grid.step;
            probe.visit(nodes, precision, gap, mean);
        }
        // This comes last, since a method gives up half way when the watch says so.
        self.watch.check().map(|()| gap)
    }

    pub fn along(
        &self,
        line: &Line,
        nodes: &[Node],
        path: &mut Path,
        visit: impl FnMut(Visit),
    ) -> Result<(), Stop> {
        self.probe(line, nodes, &mut Direct::new(self, line, nodes, path, visit))
    }

    pub fn probe(&self, line: &Line, nodes: &[Node], probe: &mut impl Probe) -> Result<(), Stop> {
        // Otherwise every batch that is left would still compute one node.
        self.watch.check()?;
        let (lower, upper) = nodes.split_at(self.start(nodes, probe));
        self.upwards(upper, line.direction.is_empty(), probe)?;
        self.downwards(lower, line.direction.is_empty(), probe)
    }

    /// Where to start. Under a mixing variable a line meets the loss windows anywhere, so if it has many nodes that
    /// is looked for.
    fn start(&self, nodes: &[Node], probe: &mut impl Probe) -> usize {
        const NEAR: usize = 24;
        let (names, loss_windows) = (self.portfolio.names, &self.stage.grid.loss_windows);
        if !self.portfolio.model.has_mixing_variable() || nodes.len() < 4 * NEAR {
            return nodes.partition_point(|node| node.t < START);
        }
        let (mut low, mut high) = (0, nodes.len());
        while high - low > NEAR {
            let middle = low.midpoint(high);
            let mean =
                probe.at(nodes[middle].t).map(|bucket_moments| bucket_moments.mean(names.buckets.len()));
            *(if mean.is_none_or(|mean| mean < loss_windows[0].1) { &mut low } else { &mut high }) = middle;
        }
        low.midpoint(high)
    }

    fn upwards(&self, mut nodes: &[Node], on_axis: bool, probe: &mut impl Probe) -> Result<(), Stop> {
        let loss_windows = &self.stage.grid.loss_windows;
        let (top, mut wait, mut patience) = (loss_windows.len(), 0, 1);
        while let Some((node, rest)) = nodes.split_first() {
            nodes = rest;
            if self.step(std::slice::from_ref(node), None, probe)? != Some(top) || !on_axis || rest.is_empty()
            {
                continue;
            }
            // Plain names have a bound that seldom fails, and costs no more than a few such nodes.
            if !self.monotone && probe.is_cheap(rest[0].t) {
                continue;
            }
            if wait > 0 {
                wait -= 1;
                continue;
            }
            let precision = self.precision(rest);
            let (length, most) = (rest[rest.len() - 1].t - rest[0].t, (rest.len() * 2 / 3).min(40));
            let points = match self.portfolio.is_gaussian_default_only() {
                true => chebyshev::points_for_probit(self.steepest, length, precision, most),
                false => (FIRST_POINTS < most).then_some(FIRST_POINTS),
            };
            let Some(points) = points else { continue };
            if self.extreme(rest, -1.0, probe).is_none_or(|lowest| lowest > loss_windows[top - 1].1) {
                return match self.portfolio.is_gaussian_default_only() {
                    true => self.settled(&cubature::condense(rest, points), precision, probe),
                    false => self.condensed_by_trial(rest, precision.max(self.stage.above), probe),
                };
            }
            (wait, patience) = (patience, patience * GROWTH);
        }
        Ok(())
    }

    /// Visits places that lie above the loss windows.
    fn settled(&self, places: &[Vec<Node>], precision: f64, probe: &mut impl Probe) -> Result<(), Stop> {
        let top = self.stage.grid.loss_windows.len();
        places.iter().try_for_each(|nodes| self.step(nodes, Some((top, precision)), probe).map(drop))
    }

    /// Where no bound says how many points follow the mean loss, its Chebyshev series does.
    fn condensed_by_trial(&self, nodes: &[Node], precision: f64, probe: &mut impl Probe) -> Result<(), Stop> {
        let (names, grid) = (self.portfolio.names, &self.stage.grid);
        let (allowed, mut points) = (precision * (names.most - names.least), FIRST_POINTS);
        while 3 * points <= 2 * nodes.len() && points <= 8 * FIRST_POINTS {
            let places = cubature::condense(nodes, points);
            let mean_at = |nodes: &Vec<Node>| {
                probe.at(nodes[0].t).map(|bucket_moments| bucket_moments.mean(names.buckets.len()))
            };
            let means: Vec<Option<f64>> = places.iter().map(mean_at).collect();
            self.watch.check()?;
            let Some(means) = means.into_iter().collect::<Option<Vec<f64>>>() else { return Ok(()) };
            if chebyshev::interpolation_error(&means) > allowed {
                points *= 2;
            } else if self.means_only {
                let each = places.iter().zip(means);
                each.for_each(|(nodes, mean)| {
                    probe.visit(nodes, precision, Some(grid.loss_windows.len()), mean / grid.step)
                });
                return Ok(());
            } else {
                // Single names change faster than their sum.
                return self.settled(&cubature::condense(nodes, points + points / 2), precision, probe);
            }
        }
        self.settled(&nodes.iter().map(|&node| vec![node]).collect::<Vec<_>>(), precision, probe)
    }

    fn downwards(&self, mut nodes: &[Node], on_axis: bool, probe: &mut impl Probe) -> Result<(), Stop> {
        // How many nodes in a row were found to lie below the loss windows.
        let (mut stride, mut run) = (1, 0);
        while !nodes.is_empty() {
            let (rest, stretch) = nodes.split_at(nodes.len().saturating_sub(stride));
            if stride == 1 {
                run = if self.step(stretch, None, probe)? == Some(0) { run + 1 } else { 0 };
                if run > 0 && self.monotone && on_axis {
                    stride = rest.len().max(1);
                } else if run > 0 && !rest.last().is_some_and(|next| probe.is_cheap(next.t)) {
                    stride = GROWTH * std::mem::take(&mut run);
                }
                nodes = rest;
            } else if self
                .extreme(stretch, 1.0, probe)
                .is_none_or(|highest| highest < self.stage.grid.loss_windows[0].0)
            {
                (nodes, stride) = (rest, stride * GROWTH);
            } else {
                stride = if self.monotone && on_axis { 1 } else { (stretch.len() / GROWTH).max(1) };
            }
        }
        Ok(())
    }
}
