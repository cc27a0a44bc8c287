//! Contributions, sensitivities and the factors' means in the tail, for all names in one pass.
//!
//! At a node a method gives V = E[g(L)] and Δᵢ = ∂V/∂pᵢ for a payoff g. Then
//! - E[1{i defaults}·g(L)] = pᵢ(V + (1 − pᵢ)Δᵢ). With g a weight on the losses at or beyond VaR, that
//!   is Euler's contribution per unit of loss (Nayak, section 3.4.5), and the derivative to the loss.
//! - ES is the least over x of x + E[(L − x)⁺]/(1 − α), so its derivative is that of the expected
//!   excess at a fixed x. The chain rule takes Δᵢ on to the PD and the loadings.
//!
//! Both sums are linear in V and in its derivatives to the cumulants. Where small names are interpolated, those are
//! handed back to the panel's points, and the names are visited only there.
//!
//! For ladders a method gives the mean of g given each atom instead, from which both follow.

use super::walk::{Path, Visit, Walk};
use super::{Portfolio, Proxies, Stop, Watch};
use crate::backend::Course;
use crate::book::Pick;
use crate::dependence::Ray;
use crate::ladders::{Expanded, Staged};
use crate::method::{Gradients, LadderFourier, Method, Work};
use crate::planner::Stage;
use lossfold_numerics::cubature::{Integral, Integrand, Line, Linear, Node, Parts, Rule, Scope};
use lossfold_numerics::kernel::bernoulli::{self, ORDER};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::payoff::Payoff;
use std::ops::Range;

/// The sums for a payoff that weighs losses.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Weighted {
    /// E[g], and then E[g·z] for each coordinate of z.
    pub totals: Vec<f64>,
    /// E[1{i defaults}·g] for each name, or for ladders the same of each atom.
    pub defaults: Vec<f64>,
    /// During a pass by proxies, `defaults` leaves out the small names. These are the sums at the proxies, and for the
    /// small names themselves at any node that needed them.
    pub by_proxy: Vec<f64>,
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
            mine.by_proxy.add(weight, &other.by_proxy);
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
    Ladders(Box<LadderFourier<'a>>, Staged<'a>),
}

struct Attribution<'a> {
    walk: Walk<'a>,
    back: Back<'a>,
    /// The weighing payoffs, and then those that are differentiated.
    payoffs: &'a [Payoff],
    weighing: usize,
    /// How many names the proxies stand for.
    apart: usize,
}

#[derive(Default)]
struct Scratch {
    work: Work,
    gradients: Gradients,
    densities: Vec<f64>,
    /// For each differentiated payoff, the sums along the current line of ∂V/∂uᵢ times γ, γ·t and α, where
    /// uᵢ = α·offset + γ·(base + slope·t). The last is left out where nothing bends.
    on_line: Vec<[Vec<f64>; 3]>,
    /// By panel, then by point, then by payoff: the weighted V, and its derivatives to the small names' cumulants.
    handed_back: Vec<Vec<[f64; ORDER]>>,
    /// The same at each node that took the proxies without a panel.
    lone: Vec<(f64, Vec<[f64; ORDER]>)>,
    pds: Vec<f64>,
}

/// The first `weighing` payoffs weigh losses, and the rest are differentiated.
pub fn sum(
    portfolio: &Portfolio,
    stage: &Stage,
    rule: &dyn Rule,
    payoffs: &[Payoff],
    weighing: usize,
    watch: Watch,
) -> Result<Sums, Stop> {
    let abandoned = || watch.check().is_err();
    let (names, tables) =
        (portfolio.names, portfolio.ladders.as_ref().map(|ladders| ladders.tables(&stage.grid)));
    let back = match names
        .layout
        .as_ref()
        .zip(tables.as_deref())
        .map(|(layout, tables)| Staged { layout, tables })
    {
        Some(staged) => Back::Ladders(
            stage.gradient.ladder_adjoint(names, staged, &stage.grid, &abandoned).into(),
            staged,
        ),
        None => Back::Names(stage.gradient.method(names, &stage.grid, &abandoned)),
    };
    let walk = Walk::new(portfolio, stage, rule.node_count(), watch);
    let walk = if names.layout.is_none() { walk.panelled() } else { walk };
    // A derivative needs several sums for each name, and sharing those out would cost what the proxies save.
    let walk = if weighing == payoffs.len() { walk.by_proxies() } else { walk };
    let buckets = walk.proxies.and(walk.panelling).map_or(0, |plan| plan.buckets);
    let attribution = Attribution { walk, back, payoffs, weighing, apart: names.in_buckets(buckets) };
    let mut parts = super::shared::integrate(rule, Scope::Whole, &attribution, watch, (stage, payoffs))?;
    let mut sums = std::mem::take(attribution.sums_in(&mut parts));
    if let Some(proxies) = walk.proxies {
        for Weighted { defaults, of_small, .. } in &mut sums.weighted {
            of_small.reserve_exact(names.len() - of_small.len());
            of_small.resize(attribution.apart, 0.0);
            of_small.append(defaults);
            *defaults = std::mem::take(of_small);
        }
        proxies.attribute(buckets, &mut sums.weighted);
    }
    Ok(sums)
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
            Back::Ladders(_, staged) => staged.tables.atom_count(),
        }
    }

    /// No error is estimated here, so one part takes everything.
    fn sums_in<'s>(&self, parts: &'s mut Parts<Sums>) -> &'s mut Sums {
        let (Portfolio { names, model, .. }, sums) = (self.walk.portfolio, parts.part(0));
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

    fn add_node(&self, visit: &Visit, line: &Line, scratch: &mut Scratch, sums: &mut Sums) {
        let (names, grid) = (self.walk.portfolio.names, &self.walk.stage.grid);
        let (t, weight) = (visit.nodes[0].t, visit.nodes.iter().map(|node| node.weight).sum::<f64>());
        let gradients = &mut scratch.gradients;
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
            (Back::Ladders(method, staged), pieces) => {
                let take = |at: Expanded, payoff: usize, value: f64, given: &[f64]| match sums
                    .weighted
                    .get_mut(payoff)
                {
                    Some(sums) => staged.add_joint(at, given, weight, &mut sums.defaults),
                    None => staged.set_slopes(at, (value, given), pds, &mut gradients.slopes[payoff]),
                };
                gradients.values =
                    method.condition(visit.given, self.payoffs, pieces, &mut scratch.work, take);
            }
        }
        for (sums, &value) in sums.weighted.iter_mut().zip(&gradients.values) {
            add_totals(&mut sums.totals, weight * value, line, t);
        }
        if gradients.first == 0 {
            let pds = visit.given.reaching(0).0;
            return self.add_names((visit.ray, t), weight, (&pds, 0), scratch, sums);
        }
        let (handed_back, shares) = match visit.between {
            Some((panel, shares)) => {
                scratch.handed_back.resize_with(scratch.handed_back.len().max(panel + 1), Vec::new);
                (&mut scratch.handed_back[panel], shares)
            }
            None => (&mut scratch.lone.push_mut((t, Vec::new())).1, &[1.0][..]),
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
        self.add_names((visit.ray, t), weight, (pds, first), scratch, sums);
    }

    /// Adds the part of the names from `first` on at a node, from the gradients in `scratch`.
    fn add_names(
        &self,
        place: (&Ray, f64),
        weight: f64,
        (pds, first): (&[f64], usize),
        scratch: &mut Scratch,
        sums: &mut Sums,
    ) {
        let (names, Gradients { values, slopes, .. }) = (self.walk.portfolio.names, &scratch.gradients);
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
        self.add_to_line(place, weight, first..names.len(), scratch);
    }

    /// The last of the slopes in `scratch` are those of the differentiated payoffs.
    fn add_to_line(&self, (ray, t): (&Ray, f64), weight: f64, within: Range<usize>, scratch: &mut Scratch) {
        let (model, Scratch { gradients, densities, on_line, .. }) = (&self.walk.portfolio.model, scratch);
        let (first, differentiated) = (within.start, gradients.slopes.len() - on_line.len());
        if on_line.is_empty() {
            return;
        }
        let bend = model.bend_at(ray, t);
        // Centres do not bend.
        let of_centre = if bend.linear > 0.0 { bend.linear.recip() } else { 0.0 };
        model.densities(ray, t, (within.clone(), of_centre), densities);
        for (sums, slopes) in on_line.iter_mut().zip(&gradients.slopes[differentiated..]) {
            let factors = [bend.linear, bend.linear * t, bend.offset];
            for (sum, factor) in sums.iter_mut().zip(factors).take(if model.is_curved() { 3 } else { 2 }) {
                vector::add_product(&mut sum[within.clone()], weight * factor, &slopes[first..], densities);
            }
        }
    }

    /// Adds the proxies' part at each point of the line's panels, and at each node without one.
    fn add_proxies(&self, proxies: &Proxies, path: &mut Path, scratch: &mut Scratch, sums: &mut Sums) {
        let panels = path.panels.built.iter().zip(&scratch.handed_back);
        let points =
            panels.flat_map(|(panel, all)| panel.points.places.iter().zip(all.chunks(self.weighing)));
        for (&t, by_payoff) in points.chain(scratch.lone.iter().map(|(t, own)| (t, &own[..]))) {
            proxies.hand_back(&mut path.trace, t, by_payoff, &mut sums.weighted);
        }
    }

    /// Adds the small names' part at each point of the line's panels.
    fn add_small_names(&self, path: &Path, scratch: &mut Scratch, sums: &mut Sums) {
        let (portfolio, payoffs) = (self.walk.portfolio, self.payoffs.len());
        let buckets = self.walk.stage.panelling.map_or(0, |plan| plan.buckets);
        let (small, mut buffer) = (0..portfolio.names.in_buckets(buckets), std::mem::take(&mut scratch.pds));
        for (panel, handed_back) in path.panels.built.iter().zip(std::mem::take(&mut scratch.handed_back)) {
            for (point, at_point) in handed_back.chunks(payoffs).enumerate() {
                let t = panel.points.places[point];
                let pds = panel.pds.get(point).unwrap_or_else(|| {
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
                self.add_to_line((&path.ray, t), 1.0, small.clone(), scratch);
            }
        }
        scratch.pds = buffer;
    }

    /// Along a line, uᵢ and every factor are straight in t.
    fn close_line(&self, line: &Line, ray: &Ray, on_line: &[[Vec<f64>; 3]], sums: &mut Sums) {
        let model = &self.walk.portfolio.model;
        for ([plain, along, scaled], sums) in on_line.iter().zip(&mut sums.differentiated) {
            vector::add_scaled(&mut sums.plain, 1.0, if model.is_curved() { scaled } else { plain });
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
            Back::Ladders(..) if entries > HEAVY => Integral::<Self>::cost_for_pieces(self.walk.node_count),
            Back::Ladders(..) => cost * (LIGHT / entries).min(1.0),
        }
    }

    fn add_line(
        &self,
        line: &Line,
        nodes: &[Node],
        (path, scratch): &mut Self::Scratch,
        parts: &mut Parts<Sums>,
    ) -> Result<(), Stop> {
        scratch.on_line.resize_with(self.payoffs.len() - self.weighing, Default::default);
        let used = if self.walk.portfolio.model.is_curved() { 3 } else { 2 };
        for sum in scratch.on_line.iter_mut().flat_map(|sums| &mut sums[..used]) {
            sum.clear();
            sum.resize(self.walk.portfolio.names.len(), 0.0);
        }
        scratch.handed_back.clear();
        scratch.lone.clear();
        path.panels.keeps_pds = true;
        let mut visited = false;
        self.walk.along(line, nodes, path, |visit| {
            visited = true;
            self.add_node(&visit, line, scratch, self.sums_in(parts));
        })?;
        if let Some(proxies) = self.walk.proxies {
            self.add_proxies(proxies, path, scratch, self.sums_in(parts));
        } else if visited {
            self.add_small_names(path, scratch, self.sums_in(parts));
            self.close_line(line, &path.ray, &scratch.on_line, self.sums_in(parts));
        }
        Ok(())
    }

    fn progress(&self, done: f64) {
        self.walk.watch.monitor.progress("attribution", done);
    }
}
