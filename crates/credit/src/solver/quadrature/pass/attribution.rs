//! Contributions, sensitivities and the factors' means in the tail, for all names in one pass.
//!
//! At a node a method gives V = E[g(L)] and Δᵢ = ∂V/∂pᵢ for a payoff g. Then
//! - E[1{i defaults}·g(L)] = pᵢ(V + (1 − pᵢ)Δᵢ). With g a weight on the losses at or beyond VaR, that
//!   is Euler's contribution per unit of loss (Nayak, section 3.4.5), and the derivative to the loss.
//! - ES is the least over x of x + E[(L − x)⁺]/(1 − α), so its derivative is that of the expected
//!   excess at a fixed x. The chain rule takes Δᵢ on to the PD and the loadings.
//!
//! Both sums are linear in V and in its derivatives to the cumulants. Where small names are interpolated, those are
//! handed back to the segment's points, and the names are visited only there.
//!
//! The sums are kept apart for each class of the rule's nodes, and comparing those gives the error of the rule.
//!
//! For multi-state obligors a method gives the mean of g given each atom instead, from which both follow.

use super::walk::{Path, Visit, Walk};
use super::{Portfolio, Representatives};
use crate::backend::Course;
use crate::book::Pick;
use crate::model::dependence::Ray;
use crate::model::multi_state::{Expanded, Staged};
use crate::solver::quadrature::method::{Gradients, Method, MultiStateFourier, Work};
use crate::solver::quadrature::planner::Stage;
use crate::solver::shared;
use lossfold_numerics::cubature::{Comparison, Integral, Integrand, Line, Linear, Node, Parts, Rule, Scope};
use lossfold_numerics::kernel::bernoulli::{self, ORDER};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::payoff::Payoff;
use lossfold_run::{Stop, Watch};
use std::ops::Range;

/// The sums for a payoff that weighs losses.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Weighted {
    /// E[g], and then E[g·z] for each coordinate of z.
    pub totals: Vec<f64>,
    /// E[1{i defaults}·g] for each name, or for multi-state obligors the same of each atom.
    pub defaults: Vec<f64>,
    /// During a pass by representatives, `defaults` leaves out the small names. These are the sums at the
    /// representatives, and for the small names themselves at any node that needed them.
    pub by_representative: Vec<f64>,
    pub of_small: Vec<f64>,
}

/// The sums for a payoff that is differentiated. With uᵢ the argument of Φ in name i's PD, each is
/// an expectation of ∂V/∂uᵢ times something.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Differentiated {
    /// Times what the copula scales the threshold by. For names without factors it is ∂V/∂pᵢ instead.
    pub plain: Vec<f64>,
    /// Times uᵢ.
    pub argument: Vec<f64>,
    /// Times the factor that each loading column picks, as the copula scales it.
    pub factors: Vec<Vec<f64>>,
}

#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Sums {
    pub weighted: Vec<Weighted>,
    pub differentiated: Vec<Differentiated>,
}

impl Linear for Sums {
    fn add(&mut self, weight: f64, other: &Self) {
        self.weighted.resize_with(self.weighted.len().max(other.weighted.len()), Default::default);
        for (mine, other) in self.weighted.iter_mut().zip(&other.weighted) {
            mine.totals.add(weight, &other.totals);
            mine.defaults.add(weight, &other.defaults);
            mine.by_representative.add(weight, &other.by_representative);
            mine.of_small.add(weight, &other.of_small);
        }
        self.differentiated
            .resize_with(self.differentiated.len().max(other.differentiated.len()), Default::default);
        for (mine, other) in self.differentiated.iter_mut().zip(&other.differentiated) {
            mine.plain.add(weight, &other.plain);
            mine.argument.add(weight, &other.argument);
            mine.factors.resize_with(other.factors.len(), Vec::new);
            mine.factors.iter_mut().zip(&other.factors).for_each(|(mine, other)| mine.add(weight, other));
        }
    }
}

/// The way from a payoff back to the names.
enum Back<'a> {
    Names(Box<dyn Method + 'a>),
    MultiState(Box<MultiStateFourier<'a>>, Staged<'a>),
}

struct Attribution<'a> {
    walk: Walk<'a>,
    back: Back<'a>,
    /// The weighing payoffs, and then those that are differentiated.
    payoffs: &'a [Payoff],
    weighing: usize,
    comparison: &'a Comparison,
    /// How many names the representatives stand for.
    apart: usize,
}

#[derive(Default)]
struct Scratch {
    work: Work,
    gradients: Gradients,
    densities: Vec<f64>,
    pds: Vec<f64>,
    /// The current node's weight in each class.
    weights: Vec<(usize, f64)>,
    /// The first `classes` of these belong to the current line. The rest only keep their memory.
    lines: Vec<LineSums>,
    classes: usize,
}

/// What the nodes of one class have added up to on the current line.
#[derive(Default)]
struct LineSums {
    class: usize,
    /// For each differentiated payoff, the sums of ∂V/∂uᵢ times γ, γ·t and α, where
    /// uᵢ = α·offset + γ·(base + slope·t). The last is left out without a mixing variable.
    slopes: Vec<[Vec<f64>; 3]>,
    /// By segment, then by point, then by payoff: the weighted V, and its derivatives to the small names' cumulants.
    handed_back: Vec<Vec<[f64; ORDER]>>,
    /// The same at each node that took the representatives without a segment.
    lone: Vec<(f64, Vec<[f64; ORDER]>)>,
}

/// What a pass is asked to sum.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The first `weighing` of these weigh losses, and the rest are differentiated.
    pub payoffs: &'a [Payoff],
    pub weighing: usize,
    pub comparison: &'a Comparison,
}

/// The sums over each class of the comparison.
pub fn sum(
    portfolio: &Portfolio,
    stage: &Stage,
    rule: &dyn Rule,
    request: Request,
    watch: Watch,
) -> Result<Vec<Sums>, Stop> {
    let Request { payoffs, weighing, comparison } = request;
    let abandoned = || watch.check().is_err();
    let (names, tables) =
        (portfolio.names, portfolio.multi_state.as_ref().map(|multi_state| multi_state.tables(&stage.grid)));
    let back = match names
        .layout
        .as_ref()
        .zip(tables.as_deref())
        .map(|(layout, tables)| Staged { layout, tables })
    {
        Some(staged) => Back::MultiState(
            stage.gradient.multi_state_adjoint(names, staged, &stage.grid, &abandoned).into(),
            staged,
        ),
        None => Back::Names(stage.gradient.method(names, &stage.grid, &abandoned)),
    };
    let walk = Walk::new(portfolio, stage, rule.node_count(), watch);
    let walk = if names.layout.is_none() { walk.interpolated() } else { walk };
    // A derivative needs several sums for each name, and sharing those out would cost what the representatives save.
    let walk = if weighing == payoffs.len() { walk.by_representatives() } else { walk };
    let buckets = walk.representatives.and(walk.interpolation).map_or(0, |plan| plan.buckets);
    let attribution =
        Attribution { walk, back, payoffs, weighing, comparison, apart: names.in_buckets(buckets) };
    let mut parts = shared::integrate(rule, Scope::Whole, &attribution, watch, (stage, request))?;
    let take = |class: usize| std::mem::take(attribution.sums_in(&mut parts, class));
    let mut classes: Vec<Sums> = (0..comparison.class_count()).map(take).collect();
    if let Some(representatives) = walk.representatives {
        // All classes go together, so that each name is located among the representatives only once.
        let mut all: Vec<Weighted> = classes.iter_mut().flat_map(|sums| sums.weighted.drain(..)).collect();
        for Weighted { defaults, of_small, .. } in &mut all {
            of_small.reserve_exact(names.len() - of_small.len());
            of_small.resize(attribution.apart, 0.0);
            of_small.append(defaults);
            *defaults = std::mem::take(of_small);
        }
        representatives.attribute(buckets, &mut all);
        classes.iter_mut().for_each(|sums| sums.weighted.extend(all.drain(..weighing)));
    }
    Ok(classes)
}

/// Adds a weighted value at a place to [`Weighted::totals`].
pub fn add_totals(totals: &mut [f64], value: f64, line: &Line, t: f64) {
    let z = (0..).map(|axis| line.origin.get(axis).unwrap_or(&0.0) + t * line.along(axis));
    totals.iter_mut().zip([1.0].into_iter().chain(z)).for_each(|(total, z)| *total += value * z);
}

impl Attribution<'_> {
    fn atoms(&self) -> usize {
        match &self.back {
            Back::Names(_) => self.walk.portfolio.names.len(),
            Back::MultiState(_, staged) => staged.tables.atom_count(),
        }
    }

    fn sums_in<'s>(&self, parts: &'s mut Parts<Sums>, class: usize) -> &'s mut Sums {
        let (Portfolio { names, model, .. }, sums) = (self.walk.portfolio, parts.part(class));
        let zeros = || vec![0.0; names.len()];
        sums.weighted.resize_with(self.weighing, || Weighted {
            totals: vec![0.0; 1 + model.rank()],
            defaults: vec![0.0; self.atoms() - self.apart],
            ..Weighted::default()
        });
        let differentiated = || Differentiated {
            plain: zeros(),
            argument: zeros(),
            factors: model.columns.iter().map(|_| zeros()).collect(),
        };
        sums.differentiated.resize_with(self.payoffs.len() - self.weighing, differentiated);
        sums
    }

    /// The sums of a class on the current line, which start from zero if this is its first node there.
    fn line_sums<'s>(
        &self,
        class: usize,
        lines: &'s mut Vec<LineSums>,
        classes: &mut usize,
    ) -> &'s mut LineSums {
        if let Some(known) = lines[..*classes].iter().position(|sums| sums.class == class) {
            return &mut lines[known];
        }
        *classes += 1;
        lines.resize_with(lines.len().max(*classes), LineSums::default);
        let (Portfolio { names, model, .. }, sums) = (self.walk.portfolio, &mut lines[*classes - 1]);
        sums.class = class;
        sums.slopes.resize_with(self.payoffs.len() - self.weighing, Default::default);
        for sum in sums
            .slopes
            .iter_mut()
            .flat_map(|sums| &mut sums[..if model.has_mixing_variable() { 3 } else { 2 }])
        {
            sum.clear();
            sum.resize(names.len(), 0.0);
        }
        sums.handed_back.clear();
        sums.lone.clear();
        sums
    }

    /// Sets the gradients in `scratch`. Multi-state obligors add to the weighted sums on the way.
    fn differentiate(&self, visit: &Visit, scratch: &mut Scratch, parts: &mut Parts<Sums>) {
        let (names, grid) = (self.walk.portfolio.names, &self.walk.stage.grid);
        let (gradients, weights) = (&mut scratch.gradients, &scratch.weights);
        let first = visit.given.small.map_or(0, |small| names.in_buckets(small.cumulants.len()));
        gradients.reset(self.payoffs.len(), first..names.len());
        let straight = visit.gap.map(|gap| {
            let pieces = self.payoffs.iter().map(|payoff| payoff.straight(grid.cell_in_gap(gap), visit.mean));
            pieces.map(|(value, slope)| (value, slope / grid.step)).collect::<Vec<_>>()
        });
        let pds = visit.given.pds;
        match (&self.back, straight) {
            (Back::Names(method), None) => {
                method.differentiate(visit.given, self.payoffs, &mut scratch.work, gradients)
            }
            (Back::Names(_), Some(pieces)) => {
                for (index, (value, slope)) in pieces.into_iter().enumerate() {
                    gradients.values[index] = value;
                    gradients.add_straight(index, slope, &names.losses, names.len());
                }
            }
            (Back::MultiState(method, staged), pieces) => {
                let take = |at: Expanded, payoff: usize, value: f64, given: &[f64]| {
                    if payoff >= self.weighing {
                        return staged.set_slopes(at, value, given, pds, &mut gradients.slopes[payoff]);
                    }
                    for &(class, weight) in weights {
                        staged.add_joint(
                            at,
                            given,
                            weight,
                            &mut self.sums_in(parts, class).weighted[payoff].defaults,
                        );
                    }
                };
                gradients.values =
                    method.condition(visit.given, self.payoffs, pieces, &mut scratch.work, take);
            }
        }
    }

    fn add_node(&self, visit: &Visit, line: &Line, scratch: &mut Scratch, parts: &mut Parts<Sums>) {
        self.comparison.weigh(visit.nodes, &mut scratch.weights);
        self.differentiate(visit, scratch, parts);
        let Scratch { gradients, densities, weights, lines, classes, .. } = scratch;
        let (t, names) = (visit.nodes[0].t, gradients.first..self.walk.portfolio.names.len());
        let pds = if gradients.first == 0 { visit.given.reaching(0).0 } else { visit.given.pds.into() };
        for &(class, weight) in weights.iter() {
            let (sums, on_line) = (self.sums_in(parts, class), self.line_sums(class, lines, classes));
            for (sums, &value) in sums.weighted.iter_mut().zip(&gradients.values) {
                add_totals(&mut sums.totals, weight * value, line, t);
            }
            if gradients.first > 0 {
                self.hand_back(visit, weight, gradients, on_line);
            }
            self.add_names(weight, &pds, gradients, sums);
            self.add_to_line((visit.ray, t), weight, names.clone(), gradients, densities, on_line);
        }
    }

    /// Leaves the small names' part of a node at the points of its segment.
    fn hand_back(&self, visit: &Visit, weight: f64, gradients: &Gradients, on_line: &mut LineSums) {
        let (handed_back, shares) = match visit.between {
            Some((segment, shares)) => {
                on_line.handed_back.resize_with(on_line.handed_back.len().max(segment + 1), Vec::new);
                (&mut on_line.handed_back[segment], shares)
            }
            None => (&mut on_line.lone.push_mut((visit.nodes[0].t, Vec::new())).1, &[1.0][..]),
        };
        handed_back.resize(shares.len() * self.payoffs.len(), [0.0; ORDER]);
        for (at_point, share) in handed_back.chunks_mut(self.payoffs.len()).zip(shares) {
            for ((sum, value), by_cumulant) in
                at_point.iter_mut().zip(&gradients.values).zip(&gradients.by_cumulant)
            {
                let own = std::iter::once(value).chain(by_cumulant);
                sum.iter_mut().zip(own).for_each(|(sum, own)| *sum += weight * share * own);
            }
        }
    }

    /// Adds the part of the names that have gradients of their own at a node.
    fn add_names(&self, weight: f64, pds: &[f64], gradients: &Gradients, sums: &mut Sums) {
        let (names, &Gradients { ref values, ref slopes, first, .. }) =
            (self.walk.portfolio.names, gradients);
        let weighing = sums.weighted.iter_mut().zip(values).zip(slopes);
        for ((sums, &value), slopes) in weighing.filter(|_| names.layout.is_none()) {
            let (apart, from) = (self.apart, first.max(self.apart));
            if first < apart {
                sums.of_small.resize(apart, 0.0);
                bernoulli::add_joint(&mut sums.of_small, weight, &pds[..apart], value, slopes);
            }
            bernoulli::add_joint(
                &mut sums.defaults[from - apart..],
                weight,
                &pds[from..],
                value,
                &slopes[from..],
            );
        }
    }

    /// The last of the gradients' slopes are those of the differentiated payoffs.
    fn add_to_line(
        &self,
        (ray, t): (&Ray, f64),
        weight: f64,
        within: Range<usize>,
        gradients: &Gradients,
        densities: &mut Vec<f64>,
        LineSums { slopes: on_line, .. }: &mut LineSums,
    ) {
        let model = &self.walk.portfolio.model;
        let (first, differentiated) = (within.start, gradients.slopes.len() - on_line.len());
        if on_line.is_empty() {
            return;
        }
        let mixing_transform = model.mixing_transform_at(ray, t);
        // The mixing variable does not move the mean of an LGD's draw.
        let of_centre = if mixing_transform.linear > 0.0 { mixing_transform.linear.recip() } else { 0.0 };
        model.densities(ray, t, within.clone(), of_centre, densities);
        for (sums, slopes) in on_line.iter_mut().zip(&gradients.slopes[differentiated..]) {
            let factors = [mixing_transform.linear, mixing_transform.linear * t, mixing_transform.offset];
            for (sum, factor) in
                sums.iter_mut().zip(factors).take(if model.has_mixing_variable() { 3 } else { 2 })
            {
                vector::add_product(&mut sum[within.clone()], weight * factor, &slopes[first..], densities);
            }
        }
    }

    /// Adds the representatives' part at each point of the line's segments, and at each node without one.
    fn add_representatives(
        &self,
        representatives: &Representatives,
        path: &mut Path,
        on_line: &LineSums,
        sums: &mut Sums,
    ) {
        let segments = path.segments.built.iter().zip(&on_line.handed_back);
        let points =
            segments.flat_map(|(segment, all)| segment.points.places.iter().zip(all.chunks(self.weighing)));
        for (&t, by_payoff) in points.chain(on_line.lone.iter().map(|(t, own)| (t, &own[..]))) {
            representatives.hand_back(&mut path.trace, t, by_payoff, &mut sums.weighted);
        }
    }

    /// Adds the small names' part at each point of the line's segments.
    fn add_small_names(&self, path: &Path, scratch: &mut Scratch, on_line: &mut LineSums, sums: &mut Sums) {
        let (portfolio, payoffs) = (self.walk.portfolio, self.payoffs.len());
        let buckets = self.walk.stage.interpolation.map_or(0, |plan| plan.buckets);
        let (small, mut buffer) = (0..portfolio.names.in_buckets(buckets), std::mem::take(&mut scratch.pds));
        for (segment, handed_back) in path.segments.built.iter().zip(std::mem::take(&mut on_line.handed_back))
        {
            for (point, at_point) in handed_back.chunks(payoffs).enumerate() {
                let t = segment.points.places[point];
                let pds = segment.pds.get(point).unwrap_or_else(|| {
                    portfolio.set_pds(&path.ray, t, 0..buckets, &mut buffer);
                    &buffer
                });
                let (pds, losses) = (&pds[small.clone()], &portfolio.names.losses);
                for (sums, weights) in sums.weighted.iter_mut().zip(at_point) {
                    bernoulli::add_joint_by_cumulants(&mut sums.defaults, pds, losses, weights);
                }
                scratch.gradients.reset(payoffs - self.weighing, small.clone());
                for (slopes, [_, by_cumulant @ ..]) in
                    scratch.gradients.slopes.iter_mut().zip(&at_point[self.weighing..])
                {
                    bernoulli::add_cumulant_gradient(pds, losses, by_cumulant, slopes);
                }
                self.add_to_line(
                    (&path.ray, t),
                    1.0,
                    small.clone(),
                    &scratch.gradients,
                    &mut scratch.densities,
                    on_line,
                );
            }
        }
        scratch.pds = buffer;
    }

    /// Along a line, uᵢ and every factor are straight in t.
    fn close_line(&self, line: &Line, ray: &Ray, on_line: &[[Vec<f64>; 3]], sums: &mut Sums) {
        let model = &self.walk.portfolio.model;
        for ([plain, along, scaled], sums) in on_line.iter().zip(&mut sums.differentiated) {
            vector::add_scaled(
                &mut sums.plain,
                1.0,
                if model.has_mixing_variable() { scaled } else { plain },
            );
            if let Some(offsets) = model.offsets() {
                vector::add_product(&mut sums.argument, 1.0, offsets, scaled);
            }
            if model.constant_pds().is_some() {
                continue;
            }
            vector::add_product(&mut sums.argument, 1.0, &ray.base, plain);
            vector::add_product(&mut sums.argument, 1.0, ray.slopes(model), along);
            let Course { start, drift } = model.course(line);
            for (column, sums) in model.columns.iter().zip(&mut sums.factors) {
                match &column.pick {
                    &Pick::Fixed(factor) => {
                        vector::add_scaled(sums, start[factor], plain);
                        vector::add_scaled(sums, drift[factor], along);
                    }
                    Pick::PerRow(picks) => {
                        let factors = picks.iter().map(|&pick| usize::from(pick));
                        factors.enumerate().for_each(|(i, factor)| {
                            sums[i] += start[factor] * plain[i] + drift[factor] * along[i]
                        });
                    }
                }
            }
        }
    }
}

impl Integrand for Attribution<'_> {
    type Sum = Sums;
    type Scratch = (Path, Scratch);
    type Error = Stop;

    fn node_cost(&self) -> f64 {
        /// Each batch clears and adds up sums of its own. This many entries take a tenth of a usual batch.
        const LIGHT: f64 = 20_000.0;
        /// Sums beyond the processor's caches cost as much as a node does.
        const HEAVY: f64 = 1e6;
        let (cost, entries) =
            (self.walk.cost(self.walk.stage.gradient), (self.atoms() * self.weighing) as f64);
        match self.back {
            Back::Names(_) => cost,
            Back::MultiState(..) if entries > HEAVY => {
                Integral::<Self>::cost_for_pieces(self.walk.node_count)
            }
            Back::MultiState(..) => cost * (LIGHT / entries).min(1.0),
        }
    }

    fn add_line(
        &self,
        line: &Line,
        nodes: &[Node],
        (path, scratch): &mut Self::Scratch,
        parts: &mut Parts<Sums>,
    ) -> Result<(), Stop> {
        scratch.classes = 0;
        path.segments.keeps_pds = true;
        self.walk.along(line, nodes, path, |visit| self.add_node(&visit, line, scratch, parts))?;
        let mut lines = std::mem::take(&mut scratch.lines);
        for on_line in &mut lines[..scratch.classes] {
            let sums = self.sums_in(parts, on_line.class);
            if let Some(representatives) = self.walk.representatives {
                self.add_representatives(representatives, path, on_line, sums);
            } else {
                self.add_small_names(path, scratch, on_line, sums);
                self.close_line(line, &path.ray, &on_line.slopes, sums);
            }
        }
        scratch.lines = lines;
        Ok(())
    }

    fn progress(&self, done: f64) {
        self.walk.watch.monitor.progress("attribution", done);
    }
}
