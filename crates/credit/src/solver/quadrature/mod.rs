//! The solver that finds the law of the loss at each node of a rule, on a grid of losses, and mixes those laws.

mod attribute;
mod fallback;
mod findings;
mod method;
mod offload;
pub mod pass;
pub mod planner;
pub mod reading;
mod refinement;
mod search;
mod sensitivities;

pub(crate) use findings::Findings;

use crate::backend::{Backend, Kernels};
use crate::book::Book;
use crate::measure::{Answer, Moments, Tails};
use crate::model::dependence::{DesignPoints, Latent};
use crate::model::multi_state::MultiState;
use crate::query::Query;
use crate::solver::quadrature::pass::moments;
use crate::solver::quadrature::pass::{Portfolio, Representatives};
use crate::solver::quadrature::planner::{Nodes, Planner};
use crate::solver::{Problem, Solution, Solver};
use lossfold_run::{Error, Violations, Watch};

/// What stays the same through one computation.
pub(crate) struct Context<'a> {
    pub portfolio: &'a Portfolio<'a>,
    problem: &'a Problem<'a>,
    pub query: &'a Query,
    nodes: Nodes<'a>,
    pub planner: Planner<'a>,
    pub moments: Moments,
    pub tolerance: f64,
    tails: &'a Tails,
    /// The losses of `cdf_at`, in units.
    points: Vec<f64>,
    pub watch: Watch<'a>,
    /// The passes that had ended before the first one over the law.
    earlier_passes: u32,
    /// `None` on the CPU.
    kernels: Option<Box<dyn Kernels>>,
}

impl Context<'_> {
    /// The share of a figure by which the model that is solved may miss the one that was given.
    fn model_error(&self) -> f64 {
        self.portfolio.multi_state.as_ref().map_or(0.0, MultiState::error)
    }
}

pub struct Quadrature<'a> {
    problem: &'a Problem<'a>,
    portfolio: Portfolio<'a>,
    design_points: DesignPoints,
    mean: f64,
    moments: Moments,
    tolerance: f64,
    watch: Watch<'a>,
    backend: &'a dyn Backend,
}

/// The work of the last stage as it looks before any pass, in nanoseconds.
pub struct Cost {
    pub total: f64,
    pub per_node: f64,
    /// Whether it is on the exact grid.
    pub is_exact: bool,
    /// Whether it is on a smooth grid, which may turn out to need many more cells.
    pub is_smooth: bool,
}

/// The largest tail probability that will be read.
fn commonest(problem: &Problem) -> f64 {
    if problem.needs_body() { 1.0 - 1e-4 } else { problem.tails.commonest() }
}

impl<'a> Quadrature<'a> {
    pub fn new(problem: &'a Problem<'a>, watch: Watch<'a>, backend: &'a dyn Backend) -> Result<Self, Error> {
        let (book, query) = (problem.book, &problem.query);
        tracing::debug!(positions = book.position_count(), "checked");
        let names = book.names();
        let model = Latent::new(book, names, query.reverse_stress);
        if query.sensitivities && (0..model.own_deviations.len()).any(|name| model.is_sharp(name)) {
            let problem = "the factors explain all of a name's variance, where sensitivities have no finite value; keep every correlation below 1";
            return Err(Violations::one("model", problem).into());
        }
        let tolerance = query.tolerance(model.rank());
        let (mut portfolio, design_points) =
            Portfolio::new(book, model, tolerance, problem.tails.rarest(), watch)?;
        tracing::debug!("design_points");
        let (mean, commonest) = (moments::mean(&portfolio), commonest(problem));
        portfolio.representatives =
            planner::representatives(&portfolio, &design_points, query, mean, tolerance, commonest);
        tracing::debug!(
            points = portfolio.representatives.as_ref().map(Representatives::len),
            "representatives"
        );

        // What the rule leaves out may lose as much as the whole book, and counts to the fourth power.
        let remoteness =
            ((design_points.loss - mean).abs() / (names.most - names.least).max(1.0)).clamp(1e-4, 1.0);
        let start = Nodes::new(&portfolio, &design_points, query, commonest)?
            .for_moments(1e-3 * tolerance * remoteness.powi(4));
        let moments = moments::compute(&portfolio, mean, start, tolerance, watch)?;
        tracing::debug!(
            factors = portfolio.model.rank(),
            design_points = design_points.all.len(),
            outlying = design_points.outlying.len(),
            "moments"
        );
        Ok(Self { problem, portfolio, design_points, mean, moments, tolerance, watch, backend })
    }

    /// The mean, the turned model and the design points, if they are to the bit those of `book` at this tolerance with
    /// its factors kept. With many laws of LGDs they take seconds.
    pub(super) fn design(&self, book: &Book, tolerance: f64) -> Option<(f64, &Latent, &DesignPoints)> {
        let Portfolio { book: own, model, .. } = &self.portfolio;
        (std::ptr::eq(*own, book) && self.tolerance == tolerance && !model.is_radial()).then_some((
            self.mean,
            model,
            &self.design_points,
        ))
    }

    /// Nanoseconds that it seldom stays below, from the size of the book alone. With several outcomes for each of many
    /// obligors, to prepare for [`Self::cost`] takes seconds itself.
    pub fn least_cost(book: &Book) -> f64 {
        const PER_THRESHOLD: f64 = 2e3;
        const PER_RANDOM_LGD: f64 = 2e4;
        if !book.is_multi_state() {
            return 0.0;
        }
        let lgds = book.recoveries.iter().filter(|recovery| recovery.is_random()).count();
        PER_THRESHOLD * book.names().len() as f64 + PER_RANDOM_LGD * lgds as f64
    }

    /// `None` if no method would fit in memory.
    pub fn cost(&self) -> Result<Option<Cost>, Violations> {
        Ok(search::cost(&self.context()?))
    }

    /// On the CPU.
    fn context(&self) -> Result<Context<'_>, Violations> {
        let Self { problem, portfolio, design_points, moments, .. } = self;
        let query = &problem.query;
        Ok(Context {
            portfolio,
            problem,
            query,
            nodes: Nodes::new(portfolio, design_points, query, commonest(problem))?,
            planner: Planner::new(portfolio, design_points, *moments, problem.tails.rarest()),
            moments: *moments,
            tolerance: self.tolerance,
            tails: &problem.tails,
            points: query.cdf_at.iter().map(|&loss| portfolio.names.unit.units_up_to(loss)).collect(),
            watch: self.watch,
            earlier_passes: self.watch.clock.map_or(0, |clock| clock.passes()),
            kernels: None,
        })
    }
}

impl Quadrature<'_> {
    /// In place of a solution, it gives the nanoseconds of a grid that is not smooth if those are beyond `patience`.
    pub fn solve_within(&self, patience: f64) -> Result<Result<Box<dyn Solution + '_>, f64>, Error> {
        let mut context = self.context()?;
        context.kernels = offload::offer(self.backend, context.portfolio, &|| search::estimate(&context))?;
        Ok(match search::run(&context, patience)? {
            search::Ending::Found(findings, shortfall) => {
                Ok(Box::new(Mixed { context, findings: *findings, shortfall }))
            }
            search::Ending::Nothing => Ok(fallback::simulate(&context)?),
            search::Ending::GaveWay(cost) => Err(cost),
        })
    }
}

impl Solver for Quadrature<'_> {
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error> {
        Ok(self.solve_within(f64::INFINITY)?.expect("no cost is beyond that"))
    }
}

/// The mixture of the laws at the nodes.
struct Mixed<'a> {
    context: Context<'a>,
    findings: Findings,
    /// Why it misses the tolerance, if it does.
    shortfall: Option<String>,
}

impl Solution for Mixed<'_> {
    fn answer(&mut self) -> Answer {
        let Self { context, findings, shortfall } = self;
        let mut answer = findings.answer(context);
        answer.converged = shortfall.is_none();
        answer.warnings.extend(shortfall.take());
        answer.warnings.extend(
            context.kernels.as_ref().and_then(|_| offload::caveat(context.portfolio, &findings.stage)),
        );
        Answer { pmf: findings.pmf.take(), ..answer }
    }

    fn attribute(&self, answer: &mut Answer) -> Result<(), Error> {
        attribute::add_to(answer, &self.context, &self.findings)?;
        tracing::debug!(gradient = ?self.findings.stage.gradient, "attributed");
        Ok(())
    }
}
