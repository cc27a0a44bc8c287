//! Gives a walk the bucket moments when they are asked for, from the cheapest source that is close enough.

use super::representatives::Trace;
use super::segment::Segments;
use super::walk::{Probe, Visit, Walk};
use super::{Interpolation, Portfolio, Representatives};
use crate::book::names::BucketMoments;
use crate::model::dependence::Ray;
use crate::solver::quadrature::method::{Given, Small};
use lossfold_numerics::cubature::{Line, Node};
use lossfold_numerics::kernel::normal;

#[derive(Default)]
pub struct Path {
    pub ray: Ray,
    pub trace: Trace,
    pds: Vec<f64>,
    /// Upper bounds on a stretch, where `pds` has the lower ones.
    highest: Vec<f64>,
    bucket_moments: BucketMoments,
    pub segments: Segments,
}

pub struct Direct<'a, F> {
    portfolio: &'a Portfolio<'a>,
    line: &'a Line,
    nodes: &'a [Node],
    path: &'a mut Path,
    visit: F,
    monotone: bool,
    interpolation: Option<&'a Interpolation>,
    representatives: Option<&'a Representatives<'a>>,
    /// The ray holds from this name on.
    traced: usize,
    /// Whether the last bucket moments took the small names by their cumulants, and the segment that gave those.
    lumped: bool,
    segment: Option<usize>,
}

impl<'a, F> Direct<'a, F> {
    pub fn new(walk: &Walk<'a>, line: &'a Line, nodes: &'a [Node], path: &'a mut Path, visit: F) -> Self {
        let (portfolio, interpolation) =
            (walk.portfolio, walk.interpolation.filter(|_| line.direction.is_empty()));
        let (mut representatives, mut traced) = (None, 0);
        if let Some((plan, planned)) = interpolation.zip(walk.representatives) {
            planned.trace(line, &mut path.trace);
            (representatives, traced) = (Some(planned), portfolio.names.in_buckets(plan.buckets));
        }
        portfolio.model.trace_from(traced, line, &mut path.ray);
        path.segments.clear();
        let monotone = walk.monotone;
        Self {
            portfolio,
            line,
            nodes,
            path,
            visit,
            monotone,
            interpolation,
            representatives,
            traced,
            lumped: false,
            segment: None,
        }
    }

    fn trace_all(&mut self) {
        if std::mem::take(&mut self.traced) > 0 {
            self.portfolio.model.trace(self.line, &mut self.path.ray);
        }
    }

    /// Finds the small names' cumulants without their PDs, if it can.
    fn lump(&mut self, t: f64) {
        let Path { trace, segments, .. } = &mut *self.path;
        self.segment = self.interpolation.and_then(|plan| segments.interpolate(plan, t));
        self.lumped = self.segment.is_some();
        let Some((plan, representatives)) = self.interpolation.zip(self.representatives) else { return };
        if !self.lumped {
            segments.cumulants.clear();
            representatives.push_cumulants(trace, t, plan.buckets, &mut segments.cumulants);
        }
        self.lumped =
            segments.cumulants.iter().map(|bucket| bucket[1]).sum::<f64>() >= representatives.least_variance;
        self.segment = self.segment.filter(|_| self.lumped);
    }
}

impl<F: FnMut(Visit)> Probe for Direct<'_, F> {
    fn worst(&mut self, ends: (f64, f64)) -> Option<&BucketMoments> {
        if self.monotone && self.representatives.is_some() {
            return self.at(ends.1);
        }
        self.trace_all();
        let (Portfolio { names, model, multi_state, .. }, Path { ray, pds, highest, bucket_moments, .. }) =
            (self.portfolio, &mut *self.path);
        let sign = if ends.0 <= ends.1 { 1.0 } else { -1.0 };
        if self.portfolio.is_gaussian_default_only() {
            normal::worst_cdf(&ray.base, ray.slopes(model), &names.losses, ends, pds);
        } else {
            model.ranges(ray, ends, pds, highest);
            if let Some(multi_state) = multi_state {
                multi_state.bound([pds, highest], sign, bucket_moments);
                return Some(bucket_moments);
            }
            for ((pd, &highest), loss) in pds.iter_mut().zip(&*highest).zip(&names.losses) {
                *pd = if sign * loss > 0.0 { highest } else { *pd };
            }
        }
        bucket_moments.update(names, pds);
        Some(bucket_moments)
    }

    fn at(&mut self, t: f64) -> Option<&BucketMoments> {
        self.lump(t);
        if !self.lumped {
            self.trace_all();
        }
        let (portfolio, Path { ray, pds, bucket_moments, segments, .. }) = (self.portfolio, &mut *self.path);
        if !self.lumped {
            portfolio.update(bucket_moments, portfolio.model.pds(ray, t, pds));
            return Some(bucket_moments);
        }
        let large = segments.cumulants.len()..portfolio.names.buckets.len();
        portfolio.set_pds(ray, t, large.clone(), pds);
        bucket_moments.buckets.clear();
        bucket_moments.buckets.extend(segments.cumulants.iter().map(|small| (small[0], small[1])));
        bucket_moments
            .buckets
            .extend(large.map(|bucket| <(f64, f64)>::from(portfolio.bucket_cumulants(bucket, pds))));
        Some(bucket_moments)
    }

    fn is_cheap(&self, t: f64) -> bool {
        self.segment.is_some_and(|segment| self.path.segments.built[segment].holds(t))
    }

    fn expect(&mut self, t: f64) {
        if let Some(plan) = self.interpolation {
            let Path { ray, trace, pds, segments, .. } = &mut *self.path;
            let representatives = self.representatives.map(|representatives| (representatives, trace));
            segments.prepare(self.portfolio, plan, ray, self.nodes, t, (pds, representatives));
        }
    }

    fn visit(&mut self, nodes: &[Node], precision: f64, gap: Option<usize>, mean: f64) {
        let (model, Path { ray, pds, bucket_moments, segments, .. }) = (&self.portfolio.model, &*self.path);
        let (origin, traced) = (&self.line.origin, self.traced);
        let all_pds = || {
            let (mut all, whole) = (Vec::new(), (traced > 0).then(|| model.ray_through(origin)));
            model.pds(whole.as_ref().unwrap_or(ray), nodes[0].t, &mut all);
            all
        };
        let small = self.lumped.then_some(Small { cumulants: &segments.cumulants, all_pds: &all_pds });
        let given = Given { pds: model.constant_pds().unwrap_or(pds), bucket_moments, precision, small };
        let between = self.segment.map(|segment| (segment, &segments.shares[..]));
        (self.visit)(Visit { nodes, given, ray, gap, mean, between });
    }
}
