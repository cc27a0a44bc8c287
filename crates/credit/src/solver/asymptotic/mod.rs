//! Approximations: given the factors, the loss of many small names is its mean (the law of large numbers) or is
//! normal (the central limit theorem), as in Han's chapter 4. His hybrids of chapter 6 keep the large names apart.
//!
//! The integral over the factors is refined to the tolerance. What the limit itself misses is another matter:
//! only the central limit has a bound, and the others state no errors.

mod mixture;
mod solver;
mod split;
mod vasicek;

pub use solver::Asymptotic;
pub use vasicek::vasicek;

use crate::measure::{Answer, CdfPoint, Moments, Plan, Quantile};
use crate::model::dependence::{Latent, Ray};
use crate::model::multi_state::MultiState;
use crate::query::alternative::{Alternative, Large, Theorem};
use crate::query::{Cubature, Query};
use crate::solver::Problem;
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::pass::moments;
use crate::solver::quadrature::planner::Nodes;
use crate::solver::quadrature::reading::Extent;
use lossfold_numerics::cubature::{Node, Rule, Scope, Trapezoid};
use lossfold_numerics::{bracket, parallel};
use lossfold_run::{Error, Stop, Watch};
use mixture::{Integral, Mixture, Slice};
use rand::SeedableRng;
use rand_pcg::Pcg64;
use rayon::prelude::*;
use split::{Detail, Split};
use std::sync::Arc;

/// About the most normal laws in a mixture.
const COMPONENTS: usize = 1 << 21;
/// A rule is not refined beyond this many nodes, or with large names beyond the second, so that each keeps enough atoms.
const MOST_NODES: [usize; 2] = [1 << 20, 1 << 15];
/// The draws of simulated names at all nodes together: at first, and at most.
const FIRST_DRAWS: usize = 1 << 18;
const MOST_DRAWS: usize = 1 << 25;
const MOST_DRAWS_AT_A_NODE: usize = 1 << 20;
/// A first rule of more nanoseconds than this is preceded by one for the tolerance below, and so can be timed.
const UNTIMED_COST: f64 = 1e8;
const PILOT_TOLERANCE: f64 = 0.1;
/// The losses that may be the model's VaR are cut into so many, each with its own bound on ES.
const STRETCHES: usize = 6;

/// What is said where the errors are absent.
fn cannot_tell(method: Alternative) -> String {
    let name = method.name();
    format!(
        "The method {name} cannot tell how far it lies from the model, so it states no errors. Compare it with auto."
    )
}

/// The model's own moments, in units. An approximation is of the tail alone.
fn model_moments(
    portfolio: &Portfolio,
    nodes: &Nodes,
    tolerance: f64,
    watch: Watch,
) -> Result<Moments, Stop> {
    moments::compute(portfolio, moments::mean(portfolio), nodes.for_moments(1e-14), tolerance, watch)
}

struct Approximation<'a> {
    portfolio: &'a Portfolio<'a>,
    split: Split<'a>,
    extent: Extent,
    tolerance: f64,
    /// The probability that the rule and the large names' laws may each leave out.
    slack: f64,
    seed: u32,
    /// Whether each node's mean is spread to its neighbours', which smooths the steps of the law of large numbers.
    spreads: bool,
}

/// VaR, ES and the mean from VaR up, in units.
type Level = [f64; 3];

pub fn limit(
    Problem { book, query, tails, .. }: &Problem,
    (large, theorem): (Large, Theorem),
    watch: Watch,
) -> Result<Answer, Error> {
    let (method, rarest) = (Alternative::Limit(large, theorem), tails.rarest());
    let (portfolio, design_points) = &Portfolio::new(
        book,
        Latent::new(book, book.names(), false),
        method.tolerance(query, 1),
        rarest,
        watch,
    )?;
    let (rank, unit) = (portfolio.model.rank(), portfolio.names.unit);
    let tolerance = method.tolerance(query, rank);
    let split =
        Split::choose(portfolio, large, theorem, &portfolio.model.pds_at(design_points.all[0].z.as_slice()));

    // A step in the integrand takes very fine nodes, or randomly shifted ones.
    let stepped = theorem == Theorem::LargeNumbers && split.first_large > 0;
    let ruled = Query {
        cubature: (stepped && rank > 1).then_some(Cubature::Sobol),
        seed: query.seed,
        ..Query::default()
    };
    let whole = query.pmf || !query.cdf_at.is_empty();
    let nodes = Nodes::new(
        portfolio,
        design_points,
        &ruled,
        tails.iter().copied().fold(if whole { 0.9999 } else { 0.0 }, f64::max),
    )?;
    let moments = model_moments(portfolio, &nodes, tolerance, watch)?;
    let extent = Extent::new(portfolio.names, moments.deviation);
    let scale = extent.scale(design_points.loss).max(1e-9);
    let leverage = ((extent.most - extent.least) / scale).clamp(1.0, 1e6);
    let slack =
        1e-2 * tolerance * tails.iter().map(|tail| tail.min(1.0 - tail)).fold(1.0, f64::min) / leverage;
    let task = Approximation {
        portfolio,
        split,
        extent,
        tolerance,
        slack,
        seed: query.seed,
        spreads: stepped && rank == 1,
    };
    let count = task.split.count();
    // Spreading over a step h moves a quantile by about 2h² of itself.
    let fine = || {
        Trapezoid::new(vec![(tolerance.sqrt() / if count == 0 { 4.0 } else { 2.0 }).clamp(2e-4, 0.02)], slack)
    };
    let rule = if task.spreads { Arc::new(fine()) } else { nodes.for_law(tolerance, scale, slack, false) };
    let draws =
        (large == Large::Simulated && count > 0).then(|| (FIRST_DRAWS / rule.node_count().max(1)).max(8));

    watch.claim(
        200 * rule.node_count().max(MOST_NODES[0] >> 4) + if count > 0 { 32 * COMPONENTS } else { 0 },
    )?;
    let pilot = (rule.node_count() as f64 * portfolio.node_cost() > UNTIMED_COST)
        .then(|| nodes.for_law(PILOT_TOLERANCE, scale, slack, true))
        .filter(|pilot| 2 * pilot.node_count() < rule.node_count());
    let first = pilot.clone().unwrap_or_else(|| rule.clone());
    let (mut mixture, mut is_pilot) =
        (watch.untimed().pass(|| task.mix(first, draws, watch.untimed()))?, false);
    if pilot.is_some() {
        match watch.pass(|| task.mix(rule, draws, watch)) {
            Err(Stop::OutOfTime) => is_pilot = true,
            finer => mixture = finer?,
        }
    }
    let (levels, settled) = loop {
        let levels: Vec<Level> = tails.iter().map(|&tail| task.level(&mixture, tail)).collect();
        watch.untimed().check()?;
        if is_pilot {
            break (levels, false);
        }
        let misses = tails.iter().zip(&levels).flat_map(|(&tail, level)| task.misses(&mixture, tail, level));
        let (miss, Integral { parts, errors: [by_nodes, by_draws], .. }) =
            misses.max_by(|a, b| a.0.total_cmp(&b.0)).expect("there is a confidence");
        if miss <= 1.0 {
            break (levels, true);
        }
        let Mixture { rule, draws, .. } = &mixture;
        // Noise from the draws also shows as an error of the rule.
        let next = match draws.filter(|_| task.spreads || 2.0 * by_draws >= by_nodes) {
            Some(draws) => Some((rule.clone(), Some(4 * draws))),
            None => rule.refine(&parts).map(|finer| (finer.rule, *draws)),
        };
        let affordable = |(rule, draws): &(Arc<dyn Rule>, Option<usize>)| {
            let (nodes, draws) = (rule.node_count(), draws.unwrap_or(1));
            nodes <= MOST_NODES[usize::from(count > 0)]
                && nodes * draws <= MOST_DRAWS
                && draws <= MOST_DRAWS_AT_A_NODE
        };
        let Some((rule, draws)) = next.filter(affordable) else { break (levels, false) };
        watch.claim(300 * rule.node_count() + if count > 0 { 64 * COMPONENTS } else { 0 })?;
        match watch.pass(|| task.mix(rule, draws, watch)) {
            Err(Stop::OutOfTime) => break (levels, false),
            finer => mixture = finer?,
        }
    };

    // A pilot's nodes may lie further apart than the law at each is wide, so they cannot tell their error.
    let states_errors = method.states_errors() && !is_pilot;
    let (mut quantiles, mut converged) = (Vec::new(), states_errors);
    for (index, level) in levels.iter().enumerate() {
        watch.untimed().check()?;
        let is_stated = states_errors && index < query.confidences().len();
        let errors = is_stated.then(|| task.errors(&mixture, tails[index], level));
        converged &=
            errors.iter().flatten().zip(level).all(|(error, &figure)| *error <= task.allowed(figure));
        let stated = |figure: usize| errors.map(|errors| errors[figure] + unit.rounding);
        quantiles.push(Quantile::from_units(unit, *level, [stated(0), stated(1), None]));
    }
    let plan = Plan {
        method: method.name(),
        cubature: mixture.rule.name(),
        tolerance,
        independent_factors: rank,
        nodes: mixture.slices.len(),
        dominant_names: count,
        dropped_probability: task.dropped(&mixture),
        inner_paths: mixture.draws.unwrap_or(0) as u32,
        berry_esseen_bound: (theorem == Theorem::CentralLimit)
            .then(|| mixture.mean(Slice::berry_esseen).min(1.0)),
        ..Plan::default()
    };
    let point = |&loss: &f64| match task.point(&mixture, loss) {
        point if is_pilot => CdfPoint { error: point.exceedance.max(1.0 - point.exceedance), ..point },
        point => point,
    };
    let cdf = query.cdf_at.iter().map(point).collect();
    let mut answer = Answer { cdf, converged, ..Answer::new(tails, &quantiles, moments, unit, plan) };
    if query.pmf {
        let (mut pmf, step) = mixture.pmf(1e-3 * rarest, task.width(), watch.untimed())?;
        pmf.losses.iter_mut().for_each(|loss| *loss = unit.loss(*loss));
        (answer.pmf, answer.plan.grid_step) = (Some(pmf), unit.amount(step));
    }
    if !method.states_errors() {
        answer.warnings.push(cannot_tell(method));
    } else if states_errors && !answer.converged {
        let note = "The Berry-Esseen bound does not show the tolerance. The stated errors hold, and the true ones are mostly far smaller.";
        answer.warnings.push(note.to_owned());
    }
    if !(settled || states_errors) {
        answer.warnings.push("The approximation itself was not computed to the tolerance.".to_owned());
    }
    Ok(answer)
}

impl Approximation<'_> {
    fn allowed(&self, figure: f64) -> f64 {
        self.tolerance * self.extent.scale(figure)
    }

    /// To which quantiles are found.
    fn width(&self) -> f64 {
        1e-3 * self.tolerance * self.extent.deviation
    }

    fn mix(&self, rule: Arc<dyn Rule>, draws: Option<usize>, watch: Watch) -> Result<Mixture, Stop> {
        let (model, nodes) = (&self.portfolio.model, rule.node_count().max(1));
        // Each of a random LGD's many values multiplies the work.
        let atoms = (COMPONENTS / nodes)
            .clamp(16, if self.portfolio.book.has_random_lgd() { 1 << 11 } else { 1 << 16 });
        // Joining atoms finer than this would gain nothing that the tolerance can show.
        let needed = 0.03 * self.tolerance * self.extent.deviation / self.split.count().max(1) as f64;
        let width = needed.max(self.split.range() / atoms as f64);
        let line = |index: usize| {
            let (line, mut ray) = (rule.line(index, Scope::Whole), Ray::default());
            model.trace(&line, &mut ray);
            let slice = |buffer: &mut Vec<f64>, (place, node): (usize, &Node)| {
                watch.check()?;
                let least = self.slack / (nodes * atoms) as f64 / node.weight.abs().max(self.slack);
                let stream =
                    u64::from(self.seed).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ (index << 32 | place) as u64;
                let detail = Detail { width, least, draws: draws.unwrap_or(1) };
                Ok((
                    *node,
                    self.split.slice(model.pds(&ray, node.t, buffer), detail, Pcg64::seed_from_u64(stream)),
                ))
            };
            let slices =
                line.nodes.par_iter().enumerate().with_min_len(8).map_init(Vec::new, slice).collect();
            watch.monitor.progress("distribution", (index + 1) as f64 / rule.line_count() as f64);
            slices
        };
        let lines: Vec<Vec<(Node, Slice)>> = parallel::try_map::<_, Stop>(rule.line_count(), 1, line)?;
        let mut slices: Vec<(Node, Slice)> = lines.into_iter().flatten().collect();
        for at in (1..slices.len().saturating_sub(1)).filter(|_| self.spreads) {
            // The nearer neighbour counts, so that a true jump stays one.
            let gap = |other: usize| (slices[other].1.mean - slices[at].1.mean).abs();
            slices[at].1.deviation = gap(at - 1).min(gap(at + 1));
        }
        Ok(Mixture { rule, slices, draws })
    }

    fn level(&self, mixture: &Mixture, tail: f64) -> Level {
        let (below, var) = mixture.quantile(tail, self.width());
        let mean_beyond = |loss: f64, mass: f64| loss + mixture.integral(loss, Slice::excess).value / mass;
        let es = mean_beyond(var, tail);
        [var, es, mean_beyond(below, mixture.integral(below, Slice::tail).value).max(var).min(es)]
    }

    /// Each integral that a level rests on, with its error over what the tolerance allows.
    fn misses(&self, mixture: &Mixture, tail: f64, &[var, es, _]: &Level) -> [(f64, Integral); 3] {
        let miss = |integral: Integral, room: f64| {
            let error = integral.errors[1].max(if self.spreads { 0.0 } else { integral.errors[0] });
            (if error > 0.0 { error / room } else { 0.0 }, integral)
        };
        let beside = |side: f64| {
            let integral = mixture.integral(var + side * self.allowed(var), Slice::tail);
            let room = (integral.value - tail).abs();
            miss(integral, room)
        };
        [beside(-1.0), beside(1.0), miss(mixture.integral(var, Slice::excess), tail * self.allowed(es))]
    }

    /// The probability that the mixture lacks.
    fn dropped(&self, mixture: &Mixture) -> f64 {
        let lacking = |slice: &Slice| 1.0 - slice.atoms.iter().map(|atom| atom.1).sum::<f64>();
        mixture.rule.outside() + mixture.mean(lacking).max(0.0)
    }

    /// The least (side 0) or the most (side 1) that the true P(L > `loss`) can be, but for joined atoms.
    fn true_tail(&self, mixture: &Mixture, loss: f64, side: usize, dropped: f64) -> f64 {
        let largest = self.split.largest_of_rest();
        let bound =
            |slice: &Slice, x: f64| slice.tail_between(x + [slice.moved, -slice.moved][side], largest)[side];
        let Integral { value, errors: [error, _], .. } = mixture.integral(loss, bound);
        [value - error, value + error + dropped][side].clamp(0.0, 1.0)
    }

    /// How far the model's VaR and ES can lie from a level's.
    fn errors(&self, mixture: &Mixture, tail: f64, &[var, es, _]: &Level) -> [f64; 2] {
        let (Extent { least, most, .. }, dropped) = (self.extent, self.dropped(mixture));
        let [low, high] = [0, 1].map(|side| {
            let shortage =
                |loss: f64| (tail * (1.0 + 1e-12) / self.true_tail(mixture, loss, side, dropped)).ln();
            <[f64; 2]>::from(bracket::narrow(shortage, (least, most), 30.0 * self.width()))[side]
        });
        // ES is the least of l + E(L − l)⁺/tail. The model has its own at one of these losses.
        let (largest, span) = (self.split.largest_of_rest(), (high - low) / STRETCHES as f64);
        let shortfall = |first: f64, span: f64, side: usize| {
            let gap = |slice: &Slice, x: f64| {
                let distance = (f64::max(x, -x - span) - slice.moved).max(0.0);
                let moves =
                    if slice.moved > 0.0 { slice.tail_between(x - slice.moved, largest)[1] } else { 0.0 };
                slice.excess_gap(distance, largest, side) + slice.moved * moves
            };
            let nearest = var.clamp(first, first + span);
            let (gap, own) = (mixture.integral(first, gap), mixture.integral(nearest, Slice::excess));
            let doubt = gap.value + gap.errors[0] + own.errors[0];
            nearest + (own.value + [-doubt, doubt + dropped * (most - first).max(0.0)][side]) / tail
        };
        let firsts = (0..STRETCHES).map(|stretch| low + span * stretch as f64);
        let lowest = firsts.map(|first| shortfall(first, span, 0).max(first)).fold(f64::INFINITY, f64::min);
        let highest = shortfall(var, 0.0, 1).min(most);
        let tabulated = self.portfolio.multi_state.as_ref().map_or(0.0, MultiState::error);
        let errors = [(f64::max(high - var, var - low), var), (f64::max(highest - es, es - lowest), es)];
        errors.map(|(error, figure)| error + tabulated * self.extent.scale(figure))
    }

    fn point(&self, mixture: &Mixture, loss: f64) -> CdfPoint {
        let unit = self.extent.unit;
        let (place, dropped) = (unit.units(loss - unit.loss(0.0)), self.dropped(mixture));
        // A loss that is a whole number of units must count as one.
        let place =
            if self.portfolio.book.has_random_lgd() { place } else { place.max(unit.units_up_to(loss)) };
        let exceedance = mixture.integral(place, Slice::tail).value.min(1.0);
        let [low, high] = [0, 1].map(|side| self.true_tail(mixture, place, side, dropped));
        CdfPoint { loss, exceedance, error: f64::max(high - exceedance, exceedance - low) }
    }
}
