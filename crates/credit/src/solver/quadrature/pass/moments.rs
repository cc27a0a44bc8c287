//! The first four moments of the loss.
//!
//! The mean is a plain sum. Given the factors the cumulants add over names, so the other moments are
//! integrals of smooth functions that need no grid and few nodes.

use super::representatives::Trace;
use super::{Portfolio, Representatives};
use crate::book::names::BucketMoments;
use crate::measure::Moments;
use crate::model::dependence::Ray;
use crate::model::multi_state::MultiState;
use crate::solver::quadrature::planner::SMALL_BOOK;
use lossfold_numerics::cubature::{self, Integrand, Line, Node, Parts, Rule, Scope};
use lossfold_numerics::kernel::{LANES, vector};
use lossfold_run::{Stop, Watch};
use std::borrow::Cow;
use std::sync::Arc;

/// The first rule for the moments.
pub struct Start {
    pub rule: Arc<dyn Rule>,
    /// Whether its nodes are known to lie closer than any PD is wide.
    pub follows_names: bool,
}

impl Moments {
    /// From the integrals of [`about`]. With them come the relative errors of the second and fourth moment.
    pub fn read(
        mean: f64,
        rule: &dyn Rule,
        follows_names: bool,
        parts: &Parts<Vec<f64>>,
    ) -> (Self, [f64; 2]) {
        let total = parts.total(rule, vec![0.0; 3]);
        // The rules state the error of a coarser rule. A smooth integrand has twice the digits.
        let power = if follows_names && !rule.is_sampled() { 2 } else { 1 };
        let errors = [0, 2].map(|moment| {
            let error = rule.error(&parts.values(rule, |sum| sum[moment]));
            (error / total[moment].max(f64::MIN_POSITIVE)).min(1.0).powi(power)
        });
        let moments = Self {
            mean,
            deviation: total[0].sqrt(),
            deviation_error: 0.5 * errors[0] * total[0].sqrt(),
            skewness: Some(total[1] / total[0] / total[0].sqrt()).filter(|skewness| skewness.is_finite()),
            kurtosis: Some(total[2] / total[0] / total[0]).filter(|kurtosis| kurtosis.is_finite()),
        };
        (moments, errors)
    }
}

/// The second, third and fourth moment about `centre` of a law with these cumulants.
pub fn about(centre: f64, [mean, k2, k3, k4]: [f64; 4]) -> [f64; 3] {
    let d = mean - centre;
    [k2 + d * d, k3 + d * (3.0 * k2 + d * d), k4 + 3.0 * k2 * k2 + d * (4.0 * k3 + d * (6.0 * k2 + d * d))]
}

#[derive(Clone, Copy)]
struct Central<'a> {
    portfolio: &'a Portfolio<'a>,
    representatives: Option<&'a Representatives<'a>>,
    mean: f64,
    watch: Watch<'a>,
}

impl Integrand for Central<'_> {
    /// The second, third and fourth moment.
    type Sum = Vec<f64>;
    type Scratch = (Ray, Vec<f64>, Trace);
    type Error = Stop;

    fn node_cost(&self) -> f64 {
        100.0
            + self.representatives.map_or_else(
                || self.portfolio.node_cost(),
                |representatives| 2.0 * representatives.len() as f64,
            )
    }

    fn add_line(
        &self,
        line: &Line,
        nodes: &[Node],
        (ray, pds, trace): &mut Self::Scratch,
        sums: &mut Parts<Vec<f64>>,
    ) -> Result<(), Stop> {
        let model = &self.portfolio.model;
        let representatives = self.representatives.filter(|_| line.direction.is_empty());
        representatives
            .map_or_else(|| model.trace(line, ray), |representatives| representatives.trace(line, trace));
        for node in nodes {
            let cumulants = match representatives {
                Some(representatives) => representatives.cumulants(trace, node.t),
                None => self.portfolio.cumulants(model.pds(ray, node.t, pds)),
            };
            sums.add(
                node,
                &about(if model.rank() == 0 { cumulants[0] } else { self.mean }, cumulants).to_vec(),
            );
            self.watch.check()?;
        }
        Ok(())
    }

    fn progress(&self, done: f64) {
        self.watch.monitor.progress("moments", done);
    }
}

pub fn mean(portfolio: &Portfolio) -> f64 {
    let Portfolio { book, names, model, multi_state, .. } = portfolio;
    let marginal = || model.constant_pds().map_or_else(|| model.marginal_pds(book, names).into(), Cow::from);
    match multi_state {
        None => BucketMoments::of(names, &marginal()).mean(names.buckets.len()),
        Some(multi_state) if multi_state.layout.has_centres() => {
            model.mean_of_sum(multi_state.sharpness(), |pds| portfolio.cumulants::<2>(pds)[0])
        }
        Some(MultiState { layout, .. }) => {
            let best = layout.blocks.iter().flat_map(|block| &layout.levels[block.outcomes()][..LANES]);
            best.sum::<f64>() + vector::dot(&marginal(), &names.losses)
        }
    }
}

/// Refines `rule` until the deviation is within the tolerance, or within five times that where a large
/// book is sampled. The moments are not what was asked for, so they get a bounded share of the work.
pub fn compute(
    portfolio: &Portfolio,
    mean: f64,
    start: Start,
    tolerance: f64,
    watch: Watch,
) -> Result<Moments, Stop> {
    /// The share of the tolerance that representatives may take.
    const SHARE: f64 = 0.4;
    let central = Central { portfolio, representatives: portfolio.representatives.as_ref(), mean, watch };
    if let Some(representatives) = central.representatives {
        let mut moments = refine(central, &start, tolerance)?;
        moments.deviation_error += representatives.drift;
        if representatives.drift <= SHARE * tolerance * moments.deviation {
            return Ok(moments);
        }
    }
    refine(Central { representatives: None, ..central }, &start, tolerance)
}

fn refine(central: Central, start: &Start, tolerance: f64) -> Result<Moments, Stop> {
    /// The most nanoseconds, unless the first rule alone needs more.
    const WORK: f64 = 2e8;
    let (Central { portfolio, mean, watch, .. }, mut rule) = (central, start.rule.clone());
    let mut parts =
        cubature::integrate(&*rule, Scope::Whole, &Central { watch: watch.untimed(), ..central })?;
    loop {
        let (mut moments, [variance, fourth]) = Moments::read(mean, &*rule, start.follows_names, &parts);
        let beyond = rule.outside() * (portfolio.names.most - portfolio.names.least).powi(2);
        moments.deviation_error += (0.5 * beyond / moments.deviation).min(beyond.sqrt())
            + portfolio.multi_state.as_ref().map_or(0.0, MultiState::error) * moments.deviation;
        let allowed =
            tolerance * if rule.is_sampled() && portfolio.names.count() > SMALL_BOOK { 10.0 } else { 1.0 };
        let worst =
            [(0, variance > allowed), (2, fourth > 10.0 * allowed)].into_iter().find(|moment| moment.1);
        let finer = worst.and_then(|(moment, _)| rule.refine(&parts.values(&*rule, |sum| sum[moment])));
        let Some(finer) = finer.filter(|finer| finer.rule.node_count() as f64 * central.node_cost() <= WORK)
        else {
            return Ok(moments);
        };
        match watch.pass(|| cubature::integrate(&*finer.rule, Scope::Fresh, &central)) {
            Err(Stop::OutOfTime) => return Ok(moments),
            fresh => (parts, rule) = (fresh?.with_carried(&parts, &finer.carries), finer.rule),
        }
    }
}
