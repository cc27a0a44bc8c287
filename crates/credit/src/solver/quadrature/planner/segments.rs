//! Decides which names of a stage are interpolated, and how closely; see [`Interpolation`] and [`Representatives`].

use super::{Need, Planner, Stage};
use crate::model::dependence::DesignPoints;
use crate::query::{Algorithm, MethodChoice, Query};
use crate::solver::quadrature::pass::{Interpolation, Portfolio, Representatives, law};
use lossfold_numerics::normal;

/// With fewer small entries than this, the work at a node goes to its transform and not to them.
const FEWEST: usize = 2048;
/// The share of the allowed error that interpolation may take.
const SHARE: f64 = 0.02;
/// A name is small if it loses no more than this many cells, and this share of the deviation at a node. Nearly all
/// nodes then take it by the series at every live frequency.
const CELLS: f64 = 1.5;
const OF_DEVIATION: f64 = 0.12;
/// With a mixing variable, `steepness` is that of the worst name in the worst place. The sums that are interpolated have
/// about this share of it, and their own series shows where they have more.
const USUAL: f64 = 0.5;
/// The shares of the allowed error that representatives aim at, of VaR and of the deviation, and the most that they
/// may take.
const AIM_OF_VAR: f64 = 0.04;
const AIM_OF_DEVIATION: f64 = 0.15;
const MOST_FOR_REPRESENTATIVES: f64 = 0.1;

/// Representatives for reading the tails from `commonest` to the rarest, if they suit the book and the query.
pub fn representatives<'a>(
    portfolio: &Portfolio<'a>,
    design_points: &DesignPoints,
    query: &Query,
    mean: f64,
    tolerance: f64,
    commonest: f64,
) -> Option<Representatives<'a>> {
    /// The whole distribution is read out to about here.
    const PMF_RADIUS: f64 = 4.0;
    let windowed = matches!(query.method, MethodChoice::Auto | MethodChoice::Forced(Algorithm::Windowed));
    let suits = portfolio.is_gaussian_default_only() && portfolio.names.len() >= FEWEST;
    // A point of the distribution function may lie further out than any radius.
    if !suits || !windowed || query.every_name || !query.cdf_at.is_empty() {
        return None;
    }
    // Nothing better is known yet than a loss that grows evenly out to the main design point.
    let deviation = (design_points.loss - mean).abs() / design_points.radius;
    let (unit, lowest) = (portfolio.names.unit, mean - normal::quantile(commonest) * deviation);
    let passes_zero = unit.loss(lowest) * unit.loss(design_points.loss) <= 0.0;
    let least =
        if passes_zero { 0.0 } else { unit.magnitude(lowest).min(unit.magnitude(design_points.loss)) };
    let drift = tolerance * (AIM_OF_VAR * least.max(deviation / 10.0)).min(AIM_OF_DEVIATION * deviation);
    let radius = design_points.radius.max(if query.pmf { PMF_RADIUS } else { 0.0 });
    Representatives::new(portfolio.names, &portfolio.model, radius, drift)
}

impl Planner<'_> {
    /// `steepness` is one over the narrowest width of a PD along the first axis.
    pub fn interpolation(&self, stage: &Stage, need: &Need, steepness: f64) -> Option<Interpolation> {
        let (portfolio, names) = (self.portfolio, self.portfolio.names);
        let windowed =
            [stage.law, stage.gradient].iter().all(|recipe| recipe.algorithm == Algorithm::Windowed);
        if !windowed
            || steepness == 0.0
            || stage.error_passes.is_some()
            || law::needs_at_zero(portfolio, stage)
        {
            return None;
        }
        let steepness = steepness * if portfolio.model.has_mixing_variable() { USUAL } else { 1.0 };
        let largest = (CELLS * stage.grid.step).min(OF_DEVIATION * self.design_points.all[0].deviation);
        let body = names.len() - stage.law.dominant.max(stage.gradient.dominant);
        let small =
            names.buckets.iter().take_while(|bucket| bucket.largest <= largest && bucket.names.end <= body);
        let (buckets, precision) = (small.count(), SHARE * need.tolerance);
        let scale = need.places.iter().map(|&place| self.scale(place)).fold(f64::INFINITY, f64::min);
        (names.in_buckets(buckets) >= FEWEST.max(portfolio.model.linked / 2)).then_some(Interpolation {
            buckets,
            steepness,
            precision,
            drift: precision * scale,
            representatives: (portfolio
                .representatives
                .as_ref()
                .map(|representatives| representatives.drift))
            .filter(|&drift| drift <= MOST_FOR_REPRESENTATIVES * need.tolerance * scale),
        })
    }
}
