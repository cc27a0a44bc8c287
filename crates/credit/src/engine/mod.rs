//! From a book and a query to an answer.

mod aims;
mod attribute;
mod findings;
mod search;
mod sensitivities;

pub use crate::pass::{Monitor, Unwatched};
pub(crate) use findings::Findings;

use crate::alternative::Alternative;
use crate::answer::Answer;
use crate::backend::{Backend, Cpu, Kernels};
use crate::book::Book;
use crate::dependence::{Latent, Scenarios};
use crate::error::{Error, Violations};
use crate::ladders::Ladders;
use crate::offload;
use crate::pass::moments::{self, Moments};
use crate::pass::{Clock, Portfolio, Proxies, Stop, Watch};
use crate::planner::{self, Nodes, Planner};
use crate::query::Query;
use lossfold_numerics::cubature::Rule;
use std::sync::Arc;

/// What stays the same through one computation.
pub(crate) struct Task<'a> {
    pub portfolio: &'a Portfolio<'a>,
    pub query: &'a Query,
    pub scenarios: &'a Scenarios,
    nodes: Nodes<'a>,
    pub planner: Planner<'a>,
    pub moments: Moments,
    pub moments_rule: Arc<dyn Rule>,
    pub tolerance: f64,
    /// The tail probabilities to read: one per confidence, and then with smoothing the two ends of
    /// each one's band.
    tails: Vec<f64>,
    /// The losses of `cdf_at`, in units.
    points: Vec<f64>,
    pub watch: Watch<'a>,
    /// `None` on the CPU.
    kernels: Option<Box<dyn Kernels>>,
}

impl Task<'_> {
    /// The share of a figure by which the model that is solved may miss the one that was given.
    fn model_error(&self) -> f64 {
        self.portfolio.ladders.as_ref().map_or(0.0, Ladders::error)
    }
}

impl From<Stop> for Error {
    /// Running out of time is an answer and not an error, so it does not get here.
    fn from(stop: Stop) -> Self {
        if let Stop::Failed(failure) = stop { Self::Backend(failure) } else { Self::Cancelled }
    }
}

/// Runs on the current rayon pool. The result has the same bits on any number of threads, unless the
/// time limit cuts it short.
pub fn compute(book: &Book, query: &Query, monitor: &dyn Monitor) -> Result<Answer, Error> {
    compute_on(book, query, monitor, &Cpu)
}

/// As [`compute`], with the passes over the nodes on `backend` if that takes the job.
pub fn compute_on(
    book: &Book,
    query: &Query,
    monitor: &dyn Monitor,
    backend: &dyn Backend,
) -> Result<Answer, Error> {
    query.check(book)?;
    let clock = Clock::new(query.refining_time(), query.pass_limit);
    let (watch, started) = (Watch { monitor, clock: Some(&clock) }, std::time::Instant::now());
    let mut answer =
        compute_with(book, &Query { pmf: query.pmf || query.draws > 0, ..query.clone() }, watch, backend)?;
    crate::draws::add_to(&mut answer, query);
    if query.validate {
        let seconds = query.time_limit() - started.elapsed().as_secs_f64();
        crate::validation::add_to(&mut answer, (book, query), seconds, monitor, backend)?;
    }
    Ok(answer)
}

pub(crate) fn compute_with(
    book: &Book,
    query: &Query,
    watch: Watch,
    backend: &dyn Backend,
) -> Result<Answer, Error> {
    if let Some(method) = Alternative::of(query) {
        return method.compute(book, query, watch, backend);
    }
    solve(book, query, watch, backend, |task, findings, mut answer| {
        if query.needs_attribution() {
            attribute::add_to(&mut answer, task, &findings)?;
            tracing::debug!(gradient = ?findings.stage.gradient, "attributed");
        }
        Ok(Answer { pmf: findings.pmf, ..answer })
    })
}

/// Finds the measures, and hands them to `finish` with all that led to them.
pub(crate) fn solve<T>(
    book: &Book,
    query: &Query,
    watch: Watch,
    backend: &dyn Backend,
    finish: impl FnOnce(&Task, Findings, Answer) -> Result<T, Error>,
) -> Result<T, Error> {
    tracing::debug!(positions = book.position_count(), "checked");
    let mut tails: Vec<f64> = query.confidences().iter().map(|confidence| 1.0 - confidence).collect();
    if let Some(smoothing) = query.smoothing() {
        tails.extend(
            tails.clone().into_iter().flat_map(|tail| [tail * (1.0 + smoothing), tail * (1.0 - smoothing)]),
        );
    }
    let rarest = tails.iter().copied().fold(1.0, f64::min);

    let names = book.names();
    let model = Latent::new(book, names, query.reverse_stress);
    if query.sensitivities && (0..model.own_deviations.len()).any(|name| model.is_sharp(name)) {
        let problem = "the factors explain all of a name's variance, where sensitivities have no finite value; keep every correlation below 1";
        return Err(Violations::one("model", problem).into());
    }
    let tolerance = query.tolerance(model.rank());
    let (mut portfolio, scenarios) = Portfolio::new(book, model, (tolerance, rarest), watch)?;
    tracing::debug!("scenarios");
    let commonest = if query.pmf || !query.cdf_at.is_empty() {
        1.0 - 1e-4
    } else {
        tails.iter().copied().fold(0.0, f64::max)
    };
    let mean = moments::mean(&portfolio);
    portfolio.proxies = planner::proxies((&portfolio, &scenarios), query, (mean, tolerance, commonest));
    let (portfolio, scenarios) = (&portfolio, &scenarios);
    tracing::debug!(points = portfolio.proxies.as_ref().map(Proxies::len), "proxies");
    let nodes = Nodes::new(portfolio, scenarios, query, commonest)?;

    // What the rule leaves out may lose as much as the whole book, and counts to the fourth power.
    let remoteness = ((scenarios.loss - mean).abs() / (names.most - names.least).max(1.0)).clamp(1e-4, 1.0);
    let (moments, moments_rule) = moments::compute(
        portfolio,
        mean,
        nodes.for_moments(1e-3 * tolerance * remoteness.powi(4)),
        tolerance,
        watch,
    )?;

    tracing::debug!(
        factors = portfolio.model.rank(),
        scenarios = scenarios.all.len(),
        outlying = scenarios.outlying.len(),
        "moments"
    );
    let planner = Planner::new(portfolio, scenarios, moments, rarest);
    let points = query.cdf_at.iter().map(|&loss| names.unit.units_up_to(loss)).collect();
    let mut task = Task {
        portfolio,
        query,
        scenarios,
        nodes,
        planner,
        moments,
        moments_rule,
        tolerance,
        tails,
        points,
        watch,
        kernels: None,
    };
    task.kernels = offload::offer(backend, portfolio, &|| search::estimate(&task))?;
    let (findings, shortfall) = search::run(&task)?;
    let mut answer = findings.answer(&task);
    answer.converged = shortfall.is_none();
    answer.warnings.extend(shortfall);
    answer.warnings.extend(task.kernels.as_ref().and_then(|_| offload::caveat(portfolio, &findings.stage)));
    (answer.passes, answer.cut_short) =
        watch.clock.map_or((0, false), |clock| (clock.passes(), clock.ran_out()));
    finish(&task, findings, answer)
}
