//! Chooses the grid, the method and the nodes for a tolerance, by estimated cost.
//!
//! The choices rest on estimates and only steer the work. Whether the tolerance was met is
//! decided afterwards, from the result.

mod cost;
mod error_pass;
mod multi_state_cost;
mod nodes;
mod segments;
mod sizes;
mod transform_bound;

pub use error_pass::ErrorPasses;
pub use nodes::Nodes;
pub use segments::representatives;
pub use transform_bound::tilted_to;

use crate::measure::Moments;
use crate::model::dependence::DesignPoints;
use crate::model::grid::{Grid, Resolution};
use crate::query::{Algorithm, MethodChoice};
use crate::solver::quadrature::method::Recipe;
use crate::solver::quadrature::pass::{Interpolation, Portfolio};
use crate::solver::quadrature::reading::{DiscretisationError, Extent};
use cost::{Costing, Costs};
use lossfold_numerics::cubature::Rule;
use lossfold_numerics::kernel::vector;
use lossfold_numerics::normal;
use multi_state_cost::{MultiStateCosts, Profile};
use std::borrow::Cow;
use std::sync::Arc;
use transform_bound::TransformBound;

/// One pass over the nodes, as plain data.
#[derive(Clone, Debug)]
pub struct Stage {
    pub grid: Grid,
    pub law: Recipe,
    pub gradient: Recipe,
    /// The probability that truncation may leave out over all nodes, and the most at any one.
    pub truncation_budget: f64,
    pub precision: f64,
    /// The same at a node above the loss windows. Such nodes hold no more than the smallest tail together.
    pub above: f64,
    /// On a smooth grid, how far detail finer than the grid can move a quantile, over its scale.
    pub roughness: f64,
    /// Estimated bytes: of the sums over the nodes, and of each thread's work at a node.
    pub memory: (f64, f64),
    /// Where no bound rules out detail finer than a smooth grid: how to measure it, and what that found.
    pub error_passes: Option<ErrorPasses>,
    pub detail: Option<Arc<DiscretisationError>>,
    /// In a pass that measures it, the lowest frequency that is looked at.
    pub detail_from: Option<f64>,
    pub interpolation: Option<Interpolation>,
}

/// What a stage has to deliver. Losses are in units.
#[derive(Clone, Debug)]
pub struct Need {
    pub method: MethodChoice,
    pub tolerance: f64,
    pub loss_windows: Vec<(f64, f64)>,
    /// Roughly the losses that will be read.
    pub places: Vec<f64>,
    /// How far rounding to a grid may move a loss.
    pub noise: f64,
    /// The coarsest smooth grid that has not yet failed.
    pub smooth_step: f64,
    pub truncation_budget: f64,
    /// The smallest tail probability that will be read.
    pub tail: f64,
    /// A coarse rule on which fine detail may be measured.
    pub error_passes: Option<Arc<dyn Rule>>,
    pub pmf: bool,
    pub gradient: bool,
    /// Whether to plan for a step for each name, as a device takes.
    pub every_name: bool,
    /// An exact law is taken over a cheaper one if it needs no more nanoseconds than this.
    pub patience: f64,
}

pub struct Planner<'a> {
    portfolio: &'a Portfolio<'a>,
    design_points: &'a DesignPoints,
    moments: Moments,
    /// The PDs that costs are estimated for: nearly those of the main design point.
    pds: Cow<'a, [f64]>,
    /// How many cells rounding to a grid can move a loss in the tail.
    noise_cells: i64,
    granular: bool,
    profile: Option<Profile<'a>>,
}

/// On a book of up to this many names single ones count, and truncating less is all but free.
pub const SMALL_BOOK: usize = 500;

const LATTICE: [Algorithm; 4] =
    [Algorithm::Recursion, Algorithm::Sparse, Algorithm::Combined, Algorithm::Inversion];
/// These only add and multiply probabilities, so they keep the digits of small ones.
const DIRECT: [Algorithm; 2] = [Algorithm::Recursion, Algorithm::Sparse];

/// What `exact` may leave out at a node: less than the rounding of the total.
const EXACT: f64 = 1e-17;
/// The same for the pmf of a small book: the least that stays clear of subnormal numbers.
const EVERY_DIGIT: f64 = 1e-280;
/// The nanoseconds that a direct method may take where it is the more accurate.
const DIRECT_PATIENCE: f64 = 3e8;
/// A truncation budget below this is below the rounding errors of an FFT.
const FFT_ROUNDING: f64 = 1e-15;
/// A name that is settled at the design point is in play at other nodes, so its PD moves this far towards its mean.
const TOWARDS_MARGINAL: f64 = 0.1;
/// A smooth grid has at least so many cells in one deviation, or it could not show the shape of the law.
const CELLS_PER_DEVIATION: f64 = 4.0;
/// An exact law is worth this many times the cost of an approximate one.
const EXACT_PREMIUM: f64 = 3.0;

impl<'a> Planner<'a> {
    /// `tail` is the smallest tail probability that will be read.
    pub fn new(
        portfolio: &'a Portfolio<'a>,
        design_points: &'a DesignPoints,
        moments: Moments,
        tail: f64,
    ) -> Self {
        let Portfolio { book, names, model, .. } = portfolio;
        let mut pds = model.pds_at(design_points.all[0].z.as_slice());
        if model.rank() > 0 {
            pds.to_mut()
                .iter_mut()
                .zip(model.marginal_pds(book, names))
                .for_each(|(pd, marginal)| *pd += TOWARDS_MARGINAL * (marginal - *pd));
        }
        let [_, variance, _, fourth] = portfolio.cumulants(&pds);
        Self {
            portfolio,
            design_points,
            moments,
            noise_cells: noise_cells(portfolio, design_points, tail),
            granular: fourth.abs() < variance * variance && names.count() > SMALL_BOOK,
            profile: Profile::new(portfolio, &pds),
            pds,
        }
    }

    /// What an error at this loss is measured against.
    pub fn scale(&self, loss: f64) -> f64 {
        self.extent().scale(loss)
    }

    pub fn extent(&self) -> Extent {
        Extent::new(self.portfolio.names, self.moments.deviation)
    }

    /// Whether the loss at the main design point is nearly normal.
    pub fn is_granular(&self) -> bool {
        self.granular
    }

    /// Roughly the loss that is so many deviations of a normal law into the tail, on the way to the main design point.
    pub fn rough_loss(&self, deviations: f64) -> f64 {
        /// Nearer the mean, or at the design point itself, a straight line serves every model.
        const CURVED: std::ops::Range<f64> = 0.5..0.99;
        let (DesignPoints { all, radius, loss, .. }, mean) = (self.design_points, self.moments.mean);
        let share = deviations / radius;
        if self.portfolio.is_gaussian_default_only() || !CURVED.contains(&share) {
            return mean + share * (loss - mean);
        }
        // Other models are too convex for a straight line.
        let own = (radius * radius - all[0].z.norm_squared()).max(0.0).sqrt();
        let [mean, variance] =
            self.portfolio.cumulants(&self.portfolio.model.pds_at((&all[0].z * share).as_slice()));
        mean + share * own * variance.sqrt()
    }

    /// The PDs at each design point that is likely to lead to this loss.
    pub fn pds_towards(&self, loss: f64) -> impl Iterator<Item = Cow<'a, [f64]>> {
        let share =
            (loss - self.moments.mean) / (self.design_points.loss - self.moments.mean).max(f64::MIN_POSITIVE);
        self.design_points.likely().map(move |design_point| {
            self.portfolio.model.pds_at((&design_point.z * share.clamp(0.0, 1.0)).as_slice())
        })
    }

    /// `None` if no allowed method fits in memory.
    pub fn plan(&self, need: &Need, rule: &dyn Rule) -> Option<Stage> {
        let total = |stage: &Stage| self.total_cost(stage, need, rule);
        let on = |step, resolution, algorithms: &[Algorithm], precision| {
            self.cheapest(need, rule, step, resolution, algorithms, precision)
        };
        let exact_on =
            |algorithms: &[Algorithm], precision| on(1.0, Resolution::Exact, algorithms, precision);
        let quick = |stage: &Stage| total(stage) <= DIRECT_PATIENCE;
        let (lattice, smooth): (&[Algorithm], &[Algorithm]) = match &need.method {
            MethodChoice::Exact => {
                let direct = exact_on(&DIRECT, if need.pmf { EVERY_DIGIT } else { EXACT });
                return direct.filter(quick).or_else(|| exact_on(&LATTICE, EXACT));
            }
            MethodChoice::Auto if need.truncation_budget < FFT_ROUNDING => {
                if let Some(direct) = exact_on(&DIRECT, 1.0).filter(quick) {
                    return Some(direct);
                }
                (&LATTICE, &[Algorithm::Windowed])
            }
            MethodChoice::Auto => (&LATTICE, &[Algorithm::Windowed]),
            MethodChoice::Forced(algorithm @ (Algorithm::Cos | Algorithm::Windowed)) => {
                (&[], std::slice::from_ref(algorithm))
            }
            MethodChoice::Forced(algorithm) => (std::slice::from_ref(algorithm), &[]),
            MethodChoice::Named(_) | MethodChoice::Alternative(_) => return None,
        };
        let price = |stage: &Stage| {
            total(stage) / if stage.grid.resolution == Resolution::Exact { EXACT_PREMIUM } else { 1.0 }
        };
        let cheaper = |a: Option<Stage>, b: Option<Stage>| {
            a.into_iter().chain(b).min_by(|a, b| price(a).total_cmp(&price(b)))
        };

        let mut best = exact_on(lattice, 1.0);
        if best.as_ref().is_some_and(|exact| total(exact) <= need.patience) {
            return best;
        }
        let step = Self::usable(need, (need.noise / self.noise_cells as f64).floor());
        if step >= 2.0 {
            best = cheaper(best, on(step, Resolution::Rounded { noise: self.noise_cells }, lattice, 1.0));
        }
        best = cheaper(best, self.measured(need, rule, smooth));
        if !smooth.is_empty()
            && best.as_ref().is_none_or(|best| price(best) > self.transform_bound_cost(need))
        {
            let (step, roughness) = self.smooth_grid(need);
            best = cheaper(
                best,
                on(step, Resolution::Smooth, smooth, 1.0).map(|stage| Stage { roughness, ..stage }),
            );
        }
        best
    }

    /// Estimated nanoseconds of work.
    pub fn total_cost(&self, stage: &Stage, need: &Need, rule: &dyn Rule) -> f64 {
        /// About this share of the nodes has losses in a window.
        const LIVE: f64 = 0.4;
        let per_node = stage.law.cost + if need.gradient { stage.gradient.cost } else { 0.0 };
        let live = |rule: &dyn Rule| (rule.node_count() as f64 * if need.pmf { 1.0 } else { LIVE }).max(1.0);
        per_node * live(rule)
            + stage
                .error_passes
                .as_ref()
                .map_or(0.0, |error_passes| error_passes.cost * live(&*error_passes.rule))
    }

    fn cheapest(
        &self,
        need: &Need,
        rule: &dyn Rule,
        step: f64,
        resolution: Resolution,
        algorithms: &[Algorithm],
        precision: f64,
    ) -> Option<Stage> {
        /// Cells are counted in 64 bits and placed in double precision.
        const FINEST: f64 = (1u64 << 53) as f64;
        let names = &self.portfolio.names;
        let continuous =
            resolution == Resolution::Exact && self.profile.as_ref().is_some_and(Profile::is_continuous);
        if algorithms.is_empty() || continuous || (names.most - names.least) / step > FINEST {
            return None;
        }
        let grid = Grid::new(step, resolution, &need.loss_windows, (names.least, names.most));
        let costs: Box<dyn Costing> = match &self.profile {
            Some(profile) => Box::new(MultiStateCosts::new(
                profile,
                &grid,
                false,
                rule,
                precision.min(need.truncation_budget),
            )),
            None => {
                let precision = precision.min(need.truncation_budget);
                let costs = Costs::new(names, &self.pds, &grid, rule, precision);
                Box::new(if need.every_name { costs } else { costs.with_rare_names(&self.pds, precision) })
            }
        };
        let law = cheapest_of(algorithms, |algorithm| costs.law(algorithm, None))?;
        let (law, gradient) = if need.gradient {
            self.with_gradient(&*costs, algorithms, law, resolution)?
        } else {
            (law, law)
        };
        let (sums, at_node) = costs.bytes(law, false);
        let memory = (sums, if need.gradient { at_node.max(costs.bytes(gradient, true).1) } else { at_node });
        drop(costs);
        let (truncation_budget, above) =
            (need.truncation_budget, (need.truncation_budget / need.tail).min(precision));
        Some(Stage {
            grid,
            law,
            gradient,
            truncation_budget,
            precision,
            above,
            roughness: 0.0,
            memory,
            error_passes: None,
            detail: None,
            detail_from: None,
            interpolation: None,
        })
    }

    /// The recipes for the law and its gradient, given the cheapest for the law alone.
    fn with_gradient(
        &self,
        costs: &dyn Costing,
        algorithms: &[Algorithm],
        law: Recipe,
        resolution: Resolution,
    ) -> Option<(Recipe, Recipe)> {
        // The trees have no adjoint of their own, and any method on the same grid gives the same gradient.
        let adjoints = match law.algorithm {
            Algorithm::Fft | Algorithm::Combined => &[Algorithm::Recursion, Algorithm::Inversion][..],
            Algorithm::Recursion | Algorithm::Sparse if self.profile.is_some() => &[Algorithm::Inversion],
            _ if algorithms.len() > 1 => algorithms,
            _ => std::slice::from_ref(&law.algorithm),
        };
        let gradient_with = |dominant| cheapest_of(adjoints, |algorithm| costs.gradient(algorithm, dominant));
        let gradient = gradient_with(None)?;
        if !matches!(resolution, Resolution::Rounded { .. }) {
            return Some((law, gradient));
        }
        // The dominant names' sum is rounded once, and each other name by itself. With another number of them, the
        // gradient would find a different part of an atom on each side of VaR than the law did.
        let other_law = cheapest_of(algorithms, |algorithm| costs.law(algorithm, Some(gradient.dominant)));
        let pairs = [Some(law).zip(gradient_with(Some(law.dominant))), other_law.zip(Some(gradient))];
        pairs.into_iter().flatten().min_by(|a, b| (a.0.cost + a.1.cost).total_cmp(&(b.0.cost + b.1.cost)))
    }

    /// A pmf gets a round step, so that its losses are easy to read.
    fn usable(need: &Need, step: f64) -> f64 {
        let decade = 10f64.powf(step.log10().floor());
        let round =
            [8.0, 5.0, 4.0, 2.0, 1.0].map(|digit| digit * decade).into_iter().find(|&round| round <= step);
        round.filter(|_| need.pmf).unwrap_or(step)
    }

    /// A few of the places, with the first and the last.
    fn samples(need: &Need) -> impl Iterator<Item = f64> {
        const MOST: usize = 4;
        let count = need.places.len().min(MOST);
        (0..count).map(move |j| need.places[j * (need.places.len() - 1) / (count - 1).max(1)])
    }

    fn transform_bound_cost(&self, need: &Need) -> f64 {
        let deviation = self.design_points.all[0].deviation;
        let cost = |place: f64| {
            TransformBound::cost(self.portfolio.names.len(), deviation, need.tolerance * self.scale(place))
        };
        Self::samples(need).map(cost).sum()
    }

    /// The step of a smooth grid, and its [`Stage::roughness`].
    fn smooth_grid(&self, need: &Need) -> (f64, f64) {
        let transform_bound = |(place, pds): (f64, Cow<[f64]>)| {
            let scale = self.scale(place).max(f64::MIN_POSITIVE);
            (TransformBound::new(self.portfolio, &pds, place, need.tolerance * scale), scale)
        };
        let cases =
            Self::samples(need).flat_map(|place| self.pds_towards(place).map(move |pds| (place, pds)));
        let transform_bounds: Vec<(TransformBound, f64)> = cases.map(transform_bound).collect();
        let coarsest = need.smooth_step.min(self.moments.deviation.max(1.0) / CELLS_PER_DEVIATION);
        let step =
            transform_bounds.iter().map(|transform_bound| transform_bound.0.step()).fold(coarsest, f64::min);
        let step = Self::usable(need, step);
        (
            step,
            transform_bounds
                .iter()
                .map(|(transform_bound, scale)| transform_bound.roughness(step) / scale)
                .fold(0.0, f64::max),
        )
    }
}

fn cheapest_of(algorithms: &[Algorithm], recipe: impl Fn(Algorithm) -> Option<Recipe>) -> Option<Recipe> {
    algorithms.iter().filter_map(|&algorithm| recipe(algorithm)).min_by(|a, b| a.cost.total_cmp(&b.cost))
}

/// Each default moves by less than a cell and by nothing on average. By Hoeffding's inequality k of
/// them move by more than z·√k/2 with probability e^(−z²/2) at most. For k, each name is taken at
/// its own worst factors on the sphere of the design points.
fn noise_cells(portfolio: &Portfolio, design_points: &DesignPoints, tail: f64) -> i64 {
    /// The bound has to fail far less often than the tail itself occurs, so it lies this many deviations further out.
    const FURTHER: f64 = 0.4;
    /// A commoner tail is planned for as this one.
    const COMMONEST: f64 = 0.01;
    let Portfolio { names, model, book, .. } = portfolio;
    let in_play = |pds: &[f64]| {
        let losing = names.buckets.iter().find(|bucket| bucket.largest > 0.0);
        match names.layout {
            Some(_) => {
                pds.iter().zip(&names.losses).filter(|entry| *entry.1 != 0.0).map(|entry| entry.0).sum()
            }
            None => losing.map_or(0.0, |bucket| vector::largest_and_sum(&pds[bucket.names.start..]).1),
        }
    };
    let expected: f64 = match model.constant_pds() {
        _ if book.migration.is_some() => names.count() as f64,
        Some(pds) => in_play(pds),
        // Under fat tails whole books default together, and the design points do not bound that.
        None if model.has_mixing_variable() => names.count() as f64,
        None => {
            let mut distances = Vec::new();
            model.distances(&[], &mut distances);
            let loading = |&row: &u32| book.loadings.systematic[row as usize].sqrt();
            vector::add_scaled(
                &mut distances,
                design_points.radius,
                &names.rows.iter().map(loading).collect::<Vec<_>>(),
            );
            vector::divide(&mut distances, &model.own_deviations);
            let mut pds = vec![0.0; model.linked];
            lossfold_numerics::kernel::normal::cdf(&distances, &distances, 0.0, &mut pds);
            in_play(&pds)
        }
    };
    // A random LGD is moved twice: to an atom, and from there to a cell.
    let moves = if book.has_random_lgd() { 2.0 } else { 1.0 };
    let defaults = moves * (expected + expected.sqrt() + 2.0).min(names.count() as f64);
    let deviations = FURTHER - normal::quantile(tail.min(COMMONEST));
    (0.5 * deviations * defaults.sqrt()).min(defaults).ceil() as i64
}
