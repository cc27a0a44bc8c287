//! Gives a walk each spread of the loss when it is asked for, from the cheapest source that is close enough.

use super::panel::Panels;
use super::proxies::Trace;
use super::walk::{Probe, Visit, Walk};
use super::{Panelling, Portfolio, Proxies};
use crate::dependence::Ray;
use crate::method::{Given, Small};
use crate::names::Spread;
use lossfold_numerics::cubature::{Line, Node};
use lossfold_numerics::kernel::normal;

#[derive(Default)]
pub struct Path {
    pub ray: Ray,
    pub trace: Trace,
    pds: Vec<f64>,
    /// Upper bounds on a stretch, where `pds` has the lower ones.
    highest: Vec<f64>,
    spread: Spread,
    pub panels: Panels,
}

pub struct Direct<'a, F> {
    portfolio: &'a Portfolio<'a>,
    line: &'a Line,
    nodes: &'a [Node],
    path: &'a mut Path,
    visit: F,
    monotone: bool,
    panelling: Option<&'a Panelling>,
    proxies: Option<&'a Proxies<'a>>,
    /// The ray holds from this name on.
    traced: usize,
    /// Whether the last spread took the small names by their cumulants, and the panel that gave those.
    lumped: bool,
    panel: Option<usize>,
}

impl<'a, F> Direct<'a, F> {
    pub fn new(walk: &Walk<'a>, (line, nodes): (&'a Line, &'a [Node]), path: &'a mut Path, visit: F) -> Self {
        let (portfolio, panelling) = (walk.portfolio, walk.panelling.filter(|_| line.direction.is_empty()));
        let (mut proxies, mut traced) = (None, 0);
        if let Some((plan, planned)) = panelling.zip(walk.proxies) {
            planned.trace(line, &mut path.trace);
            (proxies, traced) = (Some(planned), portfolio.names.in_buckets(plan.buckets));
        }
        portfolio.model.trace_from(traced, line, &mut path.ray);
        path.panels.clear();
        let monotone = walk.monotone;
        Self {
            portfolio,
            line,
            nodes,
            path,
            visit,
            monotone,
            panelling,
            proxies,
            traced,
            lumped: false,
            panel: None,
        }
    }

    fn trace_all(&mut self) {
        if std::mem::take(&mut self.traced) > 0 {
            self.portfolio.model.trace(self.line, &mut self.path.ray);
        }
    }

    /// Finds the small names' cumulants without their PDs, if it can.
    fn lump(&mut self, t: f64) {
        let Path { trace, panels, .. } = &mut *self.path;
        self.panel = self.panelling.and_then(|plan| panels.interpolate(plan, t));
        self.lumped = self.panel.is_some();
        let Some((plan, proxies)) = self.panelling.zip(self.proxies) else { return };
        if !self.lumped {
            panels.cumulants.clear();
            proxies.push_cumulants(trace, t, plan.buckets, &mut panels.cumulants);
        }
        self.lumped = panels.cumulants.iter().map(|bucket| bucket[1]).sum::<f64>() >= proxies.least_variance;
        self.panel = self.panel.filter(|_| self.lumped);
    }
}

impl<F: FnMut(Visit)> Probe for Direct<'_, F> {
    fn worst(&mut self, ends: (f64, f64)) -> Option<&Spread> {
        if self.monotone && self.proxies.is_some() {
            return self.at(ends.1);
        }
        self.trace_all();
        let (Portfolio { names, model, ladders, .. }, Path { ray, pds, highest, spread, .. }) =
            (self.portfolio, &mut *self.path);
        let sign = if ends.0 <= ends.1 { 1.0 } else { -1.0 };
        if self.portfolio.is_plain() {
            normal::worst_cdf(&ray.base, ray.slopes(model), &names.losses, ends, pds);
        } else {
            model.ranges(ray, ends, pds, highest);
            if let Some(ladders) = ladders {
                ladders.bound([pds, highest], sign, spread);
                return Some(spread);
            }
            for ((pd, &highest), loss) in pds.iter_mut().zip(&*highest).zip(&names.losses) {
                *pd = if sign * loss > 0.0 { highest } else { *pd };
            }
        }
        spread.update(names, pds);
        Some(spread)
    }

    fn at(&mut self, t: f64) -> Option<&Spread> {
        self.lump(t);
        if !self.lumped {
            self.trace_all();
        }
        let (portfolio, Path { ray, pds, spread, panels, .. }) = (self.portfolio, &mut *self.path);
        if !self.lumped {
            portfolio.update(spread, portfolio.model.pds(ray, t, pds));
            return Some(spread);
        }
        let large = panels.cumulants.len()..portfolio.names.buckets.len();
        portfolio.set_pds(ray, t, large.clone(), pds);
        spread.buckets.clear();
        spread.buckets.extend(panels.cumulants.iter().map(|small| (small[0], small[1])));
        spread
            .buckets
            .extend(large.map(|bucket| <(f64, f64)>::from(portfolio.bucket_cumulants(bucket, pds))));
        Some(spread)
    }

    fn is_cheap(&self, t: f64) -> bool {
        self.panel.is_some_and(|panel| self.path.panels.built[panel].holds(t))
    }

    fn expect(&mut self, t: f64) {
        if let Some(plan) = self.panelling {
            let Path { ray, trace, pds, panels, .. } = &mut *self.path;
            let proxies = self.proxies.map(|proxies| (proxies, trace));
            panels.prepare((self.portfolio, plan), (ray, self.nodes), t, (pds, proxies));
        }
    }

    fn visit(&mut self, nodes: &[Node], precision: f64, gap: Option<usize>, mean: f64) {
        let (model, Path { ray, pds, spread, panels, .. }) = (&self.portfolio.model, &*self.path);
        let (origin, traced) = (&self.line.origin, self.traced);
        let all_pds = || {
            let (mut all, whole) = (Vec::new(), (traced > 0).then(|| model.ray_through(origin)));
            model.pds(whole.as_ref().unwrap_or(ray), nodes[0].t, &mut all);
            all
        };
        let small = self.lumped.then_some(Small { cumulants: &panels.cumulants, all_pds: &all_pds });
        let given = Given { pds: model.constant_pds().unwrap_or(pds), spread, precision, small };
        let between = self.panel.map(|panel| (panel, &panels.shares[..]));
        (self.visit)(Visit { nodes, given, ray, gap, mean, between });
    }
}
