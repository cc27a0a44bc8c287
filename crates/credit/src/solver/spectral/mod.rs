//! The solver that mixes transforms and not laws, on nodes that are aimed at the tail.
//!
//! It suits books as banks hold them: lumpy, of high grade, long and short, on many factors and under any model.
//!
//! | Step                         | Modules                                        |
//! |------------------------------|------------------------------------------------|
//! | The book as random variables | `obligors`, `recovery`, `clusters`, `fixed_lgds` |
//! | The nodes                    | `factors`, `proposal`, `aim`, `sectors`        |
//! | The transform at a node      | `window`, `grid`, `layout`, `transform`        |
//! | The sum over the nodes       | `sampler`, `levels`, `residual`, `offload`     |
//! | What to refine next          | `search`, `step`                               |
//! | The measures                 | `curve`, `comb`, `reading`, `pmf`, `moments`   |
//! | The way back                 | `adjoint`, `slopes`, `attribution`, `contributions`, `sensitivities` |
//! | Means and covariances        | `conditional`                                  |
//! | Changes of the book          | `repricing`                                    |

mod adjoint;
mod aim;
mod attribution;
mod clusters;
mod comb;
pub mod conditional;
mod contributions;
mod curve;
mod factor;
mod factors;
mod fixed_lgds;
mod grid;
mod layout;
mod levels;
mod moments;
mod obligors;
mod offload;
mod pmf;
mod proposal;
mod reading;
mod recovery;
pub mod repricing;
mod residual;
mod sampler;
mod scope;
mod search;
mod sectors;
mod sensitivities;
mod slopes;
mod step;
mod transform;
mod window;

pub use scope::{FINEST_TOLERANCE, obstacle};
pub use search::Outcome;

use super::{OUT_OF_TIME, Prepared, Problem, STALLED, Solution, Solver};
use crate::backend::Backend;
use crate::book::Book;
use crate::measure::{Answer, Moments, Plan};
use crate::model::dependence::Latent;
use crate::query::MethodChoice;
use crate::solver::quadrature::Quadrature;
use crate::solver::quadrature::pass::Portfolio;
use factors::FactorModel;
use lossfold_numerics::parallel;
use lossfold_run::{Error, Violations, Watch};
use moments::Central;
use obligors::{Members, Obligors};
use proposal::Proposal;
use reading::{Figure, Scale};
use sampler::{Sampler, Scratch};
use search::Search;
use sectors::{INNER_NODES, Sectors};
use std::sync::{Mutex, OnceLock};

pub const NAME: &str = "spectral";

/// The share of the tolerance, of the smallest tail, that the series may misplace. The window may wrap half as much.
const SERIES_SHARE: f64 = 0.01;
/// Obligors below this share of the way from the mean to VaR may be clustered.
const SMALL_SHARE: f64 = 1.0 / 64.0;
/// Those that lose less than this share of it may have their LGDs fixed on the first level.
const FIXED_SHARE: f64 = 0.7;
/// In the end the moments may take these nanoseconds, or this share of the work.
const MOMENTS_WORK: f64 = 8e6;
const MOMENTS_SHARE: f64 = 0.2;
/// About how many batches the sectors need with one common dimension. Each further one takes four times as many.
const SECTOR_BATCHES: f64 = 16.0;

/// The obligors in one order, with the variable of each of the book's own.
struct Arranged {
    obligors: Obligors,
    variables: Vec<u32>,
}

pub struct Spectral<'a> {
    problem: &'a Problem<'a>,
    /// The problem's own, or one with the same law and less in its factors.
    book: &'a Book,
    model: FactorModel,
    members: Members,
    whole: Arranged,
    clusters: Option<Obligors>,
    /// Of the clusters, if there are any.
    fixed_lgds: Option<Obligors>,
    sectors: Option<Sectors>,
    by_sector: OnceLock<Arranged>,
    first_proposal: Proposal,
    /// About the distance from the mean to the highest VaR.
    rough_reach: f64,
    rough_moments: Moments,
    independent_factors: usize,
    scale: Scale,
    idle: Mutex<Vec<Scratch>>,
    watch: Watch<'a>,
    backend: &'a dyn Backend,
}

impl<'a> Spectral<'a> {
    /// The inner error says why the problem is beyond it.
    pub fn new(
        problem: &'a Problem<'a>,
        watch: Watch<'a>,
        backend: &'a dyn Backend,
    ) -> Result<Result<Self, &'static str>, Error> {
        Self::after(None, problem, watch, backend)
    }

    /// As [`Self::new`], without finding again what the quadrature of the same problem has found.
    pub fn after(
        quadrature: Option<&Quadrature>,
        problem: &'a Problem<'a>,
        watch: Watch<'a>,
        backend: &'a dyn Backend,
    ) -> Result<Result<Self, &'static str>, Error> {
        let needs_factors = problem.query.sensitivities || problem.query.reverse_stress;
        let book = if needs_factors { problem.book } else { problem.book.with_own_factors_folded() };
        Self::of_book(problem, book, quadrature, watch, backend)
    }

    fn of_book(
        problem: &'a Problem<'a>,
        book: &'a Book,
        quadrature: Option<&Quadrature>,
        watch: Watch<'a>,
        backend: &'a dyn Backend,
    ) -> Result<Result<Self, &'static str>, Error> {
        let (query, untimed) = (&problem.query, watch.untimed());
        let names = book.names();
        let latent = Latent::new(book, names, true);
        let independent_factors = latent.rank_when_folded(book, query.reverse_stress);
        let tolerance = query.tolerance(independent_factors);
        if let Some(obstacle) = obstacle(problem).or_else(|| scope::of_model(problem, &latent, tolerance)) {
            return Ok(Err(obstacle));
        }
        let accuracy = tolerance.max(FINEST_TOLERANCE);
        let known = quadrature.and_then(|quadrature| quadrature.design(book, accuracy));
        let find_design = || -> Result<_, Error> {
            let (portfolio, design_points) =
                Portfolio::new(book, latent, accuracy, problem.tails.rarest(), untimed)?;
            Ok((crate::solver::quadrature::pass::moments::mean(&portfolio), portfolio.model, design_points))
        };
        let (design, variables) = parallel::join(
            || known.is_none().then(find_design).transpose(),
            || -> Result<_, Error> {
                let (all, members) = Obligors::of_book(book, query, accuracy, untimed)?;
                watch.claim(all.table_bytes())?;
                let (obligors, variables) = all.arranged(|_| 0, !query.sensitivities, untimed)?;
                Ok((Arranged { obligors, variables }, members))
            },
        );
        let (design, (whole, members)) = (design?, variables?);
        let (mean, latent, design_points) =
            known.or(design.as_ref().map(|own| (own.0, &own.1, &own.2))).expect("it was known or found");
        tracing::debug!(
            variables = whole.obligors.variables.len(),
            design_points = design_points.all.len() + design_points.outlying.len(),
            "prepared"
        );
        let model = FactorModel::new(book, latent);
        let first_proposal = Proposal::new(&model, design_points, problem.tails.commonest());
        let rough_reach = (design_points.loss - mean).abs().max(design_points.all[0].deviation).max(1.0);
        let largest = whole.obligors.sizes.last().copied().unwrap_or(0.0);
        if largest == 0.0 || largest > scope::WIDEST * rough_reach {
            return Ok(Err("needs a loss that is uncertain, and none that dwarfs the tail"));
        }
        // The chances of a large book take long to allocate, so the passes take these over.
        let mut scratch = Scratch::default();
        let clusters = clusters::of(
            &whole.obligors,
            SMALL_SHARE * rough_reach,
            &first_proposal.design_point(&model),
            &mut scratch.work.chances,
            untimed,
        )?;
        let mut nodes = proposal::Nodes::default();
        first_proposal.set(&model, 0, query.seed, &mut nodes);
        let largest = FIXED_SHARE * rough_reach;
        let fixed_lgds =
            fixed_lgds::of(clusters.as_ref().unwrap_or(&whole.obligors), largest, &nodes.factors, untimed)?;
        let sectors = Sectors::find(book, &whole.obligors, &model)
            .filter(|_| !(query.sensitivities || query.reverse_stress));
        let scale = Scale {
            unit: names.unit,
            offset: members.offset,
            ends: (names.least - members.offset, names.most - members.offset),
            deviation: 0.0,
            has_whole_units: book.has_whole_units(),
            tolerance,
            model_error: if book.has_random_lgd() { recovery::ERROR_SHARE * accuracy } else { 0.0 },
            misplaced: 2.0 * SERIES_SHARE * accuracy * problem.tails.rarest(),
        };
        let rough_moments =
            Moments { mean, deviation: 0.0, deviation_error: 0.0, skewness: None, kurtosis: None };
        let (by_sector, idle) = (OnceLock::new(), Mutex::new(vec![scratch]));
        let mut solver = Self {
            problem,
            book,
            model,
            members,
            whole,
            clusters,
            fixed_lgds,
            sectors,
            by_sector,
            first_proposal,
            rough_reach,
            rough_moments,
            independent_factors,
            scale,
            idle,
            watch,
            backend,
        };
        solver.rough_moments = solver.moments(0.0)?;
        solver.scale.deviation = (solver.rough_moments.deviation - solver.rough_moments.deviation_error)
            .max(0.5 * solver.rough_moments.deviation);
        tracing::debug!(
            clusters = solver.clusters.as_ref().map(|clusters| clusters.variables.len()),
            sectors = solver.sectors.as_ref().map(Sectors::count),
            "moments"
        );
        Ok(Ok(solver))
    }

    pub fn tolerance(&self) -> f64 {
        self.scale.tolerance
    }

    pub fn independent_factors(&self) -> usize {
        self.independent_factors
    }

    fn sampler(&'a self, proposal: Proposal, sectors: Option<&'a Sectors>) -> Sampler<'a> {
        Sampler {
            model: &self.model,
            proposal,
            sectors,
            allowance: 0.5 * self.scale.misplaced,
            seed: self.problem.query.seed,
            monitor: self.watch.monitor,
            backend: self.backend,
            idle: &self.idle,
        }
    }

    fn moments(&self, budget: f64) -> Result<Moments, Error> {
        let (obligors, mean, sampler) = (
            &self.whole.obligors,
            self.rough_moments.mean,
            self.sampler(self.first_proposal.for_moments(), None),
        );
        let central = Central {
            sampler,
            obligors,
            clusters: self.clusters.as_ref(),
            mean: mean - self.members.offset,
            size: self.rough_reach,
        };
        Ok(Moments { mean, ..central.within(self.scale.tolerance, budget, self.watch.untimed())? })
    }

    /// Without the pmf and attribution.
    fn answer_of(&self, search: &Search, moments: Moments) -> Answer {
        let (scale, readings, grid) = (&self.scale, &search.findings.readings, &search.levels.finest().grid);
        let quantiles = Vec::from_iter(readings.iter().map(|reading| reading.quantile(scale)));
        let plan = Plan {
            method: NAME,
            cubature: search.sampler.proposal.name(),
            tolerance: scale.tolerance,
            independent_factors: self.independent_factors,
            nodes: search.levels.node_count() * search.sampler.sectors.map_or(1, |_| INNER_NODES),
            grid_step: scale.unit.amount(grid.step),
            exact_grid: grid.is_exact(),
            dropped_probability: scale.misplaced,
            ..Plan::default()
        };
        let mut answer = Answer::new(&self.problem.tails, &quantiles, moments, scale.unit, plan);
        answer.warnings.clone_from(&self.problem.book.warnings);
        answer.standard_deviation_error += scale.model_error * answer.standard_deviation;
        answer
    }

    fn search_by_sector(
        &'a self,
        sectors: &'a Sectors,
        aimed: &Proposal,
    ) -> Result<Option<Search<'a>>, Error> {
        let (obligors, places) =
            self.whole.obligors.arranged(|entry| sectors.of(entry), false, self.watch.untimed())?;
        let variables = self.whole.variables.iter().map(|&variable| places[variable as usize]).collect();
        let arranged = self.by_sector.get_or_init(|| Arranged { obligors, variables });
        Search::start(self, self.sampler(sectors.proposal(aimed), Some(sectors)), &arranged.obligors)
    }

    /// `gives_way` is told the estimated nanoseconds so far and in all after each pass, and may end the search.
    /// `None` if no window holds VaR.
    pub fn solve_unless(
        &'a self,
        mut gives_way: impl FnMut(f64, f64) -> Result<bool, Error>,
    ) -> Result<Option<Mixture<'a>>, Error> {
        let mut by_sector = None;
        if let Some(sectors) = self.sectors.as_ref().filter(|sectors| sectors.common_dimensions() == 0) {
            by_sector = self.search_by_sector(sectors, &self.first_proposal)?;
        }
        let mut rival = |search: &Search| gives_way(search.spent(), search.projected_cost());
        if by_sector.is_none() {
            let sampler = self.sampler(self.first_proposal.clone(), None);
            let Some(mut search) = Search::start(self, sampler, &self.whole.obligors)? else {
                return Ok(None);
            };
            // Each node of the sectors' rules takes every obligor once, and a transform for each sector.
            let are_quicker = |search: &Search, sectors: &Sectors| {
                let cells = (search.levels.finest().grid.cells * sectors.count()) as f64;
                let batch =
                    INNER_NODES as f64 * (40.0 * self.whole.obligors.losses.len() as f64 + 50.0 * cells);
                let cost = batch * SECTOR_BATCHES * 4f64.powi(sectors.common_dimensions() as i32 - 1);
                search.levels.spent() > 0.1 * cost && search.projected_cost() > 4.0 * cost
            };
            let quicker =
                |search: &Search| self.sectors.as_ref().filter(|sectors| are_quicker(search, sectors));
            let outcome = search.refine(|search| Ok(quicker(search).is_some() || rival(search)?))?;
            if let Some(sectors) = quicker(&search).filter(|_| outcome == Outcome::GaveWay) {
                by_sector = self.search_by_sector(sectors, &search.sampler.proposal)?;
            }
            if by_sector.is_none() {
                return Mixture::new(search, outcome, &self.whole).map(Some);
            }
        }
        let mut search = by_sector.expect("it was started");
        let outcome = search.refine(rival)?;
        Mixture::new(search, outcome, self.by_sector.get().expect("it was arranged")).map(Some)
    }
}

impl Solver for Spectral<'_> {
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error> {
        match self.solve_unless(|_, _| Ok(false))? {
            Some(mixture) => Ok(Box::new(mixture)),
            None => Err(refusal("finds no window of losses that holds VaR").into()),
        }
    }
}

impl MethodChoice {
    pub const SPECTRAL: Self = Self::Named(NAME);
}

/// For a query that names this method.
pub fn prepare<'a>(problem: &'a Problem<'a>, watch: Watch<'a>, backend: &'a dyn Backend) -> Prepared<'a> {
    Ok(Box::new(Spectral::new(problem, watch, backend)?.map_err(refusal)?))
}

fn refusal(obstacle: &str) -> Violations {
    Violations::one("method", format!("the method {NAME} {obstacle}; choose auto"))
}

/// The mixture of the transforms at the nodes.
pub struct Mixture<'a> {
    search: Search<'a>,
    pub outcome: Outcome,
    arranged: &'a Arranged,
    moments: Moments,
}

impl<'a> Mixture<'a> {
    fn new(search: Search<'a>, outcome: Outcome, arranged: &'a Arranged) -> Result<Self, Error> {
        let moments = match search.solver.problem.query.rough_moments {
            true => search.solver.rough_moments,
            false => search.solver.moments((MOMENTS_SHARE * search.spent()).max(MOMENTS_WORK))?,
        };
        Ok(Self { search, outcome, arranged, moments })
    }
}

impl Solution for Mixture<'_> {
    fn answer(&mut self) -> Answer {
        let (search, solver) = (&self.search, self.search.solver);
        let mut answer = solver.answer_of(search, self.moments);
        answer.converged = self.outcome == Outcome::Met;
        answer.warnings.extend(match self.outcome {
            Outcome::Met => None,
            Outcome::OutOfTime => Some(OUT_OF_TIME.to_owned()),
            Outcome::Stalled | Outcome::GaveWay => {
                search.findings.misses_a_measure().then(|| STALLED.to_owned())
            }
        });
        if let Some(Figure { error, allowed, .. }) =
            search.findings.body.as_ref().filter(|body| body.miss() > 1.0)
        {
            answer.warnings.push(format!(
                "In the body of the law the distribution function may be off by {error:.1e}, where {allowed:.1e} was aimed at."
            ));
        }
        if !solver.problem.layers.is_empty() {
            let reader = search.reader();
            let point = |&loss: &f64| reader.point(loss, answer.expected_loss);
            (answer.cdf, answer.excesses) = solver.problem.query.cdf_at.iter().map(point).unzip();
        }
        if solver.problem.query.pmf {
            let lowest =
                search.findings.readings.iter().map(|reading| reading.step_at).fold(f64::INFINITY, f64::min);
            let (pmf, width) = pmf::read(&search.reader(), search.findings.bin(solver.tolerance()), lowest);
            (answer.pmf, answer.plan.grid_step) = (Some(pmf), solver.scale.unit.amount(width));
        }
        answer
    }

    fn attribute(&self, answer: &mut Answer) -> Result<(), Error> {
        attribution::add_to(answer, &self.search, &self.search.solver.members, &self.arranged.variables)
    }
}
