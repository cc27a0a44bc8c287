//! The method `auto`: the solver that should be quickest, and another where that one turns out not to be.
//!
//! Every choice rests on estimated costs and on errors, and none on the clock. So an answer has the same bits on any
//! machine, and a pass limit repeats it.

use super::spectral::{self, Outcome, Spectral};
use super::{Problem, Solution, Solver};
use crate::backend::Backend;
use crate::copula::Mixing;
use crate::measure::Answer;
use crate::query::alternative::Sampling;
use crate::solver::monte_carlo::MonteCarlo;
use crate::solver::quadrature::{Cost, Quadrature};
use lossfold_numerics::cubature::Trapezoid;
use lossfold_run::{Error, Watch};
use std::cell::OnceCell;

/// About the nanoseconds of the spectral solver on few factors: to start, for each obligor until clusters take
/// over, and to prepare each obligor.
const SPECTRAL_START: f64 = 2e7;
const SPECTRAL_PER_OBLIGOR: f64 = 3e4;
const PREPARING_PER_OBLIGOR: f64 = 2e3;
const CLUSTERED_FROM: usize = 2000;
/// The law of so few obligors has steps.
const STEPPED_OBLIGORS: usize = 100;
/// About the nanoseconds of the spectral solver on a grid that resolves those steps.
const STEPPED_START: f64 = 3e8;
/// Attribution takes the spectral solver about as long again.
const ATTRIBUTION_COST: f64 = 2.0;
/// Beyond these nanoseconds, an exact grid needs a pilot and refinements.
const PILOTED_FROM: f64 = 4e7;
/// With those it takes about this many times its first estimate.
const PILOTED_TIMES: f64 = 2.5;
/// Where its nodes are cheap the quadrature is worth this many times the cost, for its far closer contributions.
/// If a law that it took for smooth turns out lumpy, it gives way once it foresees more than that.
const SMOOTH_PREMIUM: f64 = 3.0;
/// The quadrature lists every outcome of so few names, and so finds the very defaults that make up VaR.
const FEW_OBLIGORS: usize = 12;
/// The pmf on the exact grid of a direct method keeps the digits of its far tail, which is worth these nanoseconds.
const EXACT_PMF_PATIENCE: f64 = 5e8;
/// A simulation is tried once the search has taken these nanoseconds, so that its forecast can be trusted.
const TRIAL_AFTER: f64 = 1e8;
/// A search that foresees fewer nanoseconds is not worth the trial.
const TRIAL_FORECAST: f64 = 2e9;
/// The simulation takes over if it foresees no more than this share of the search's work.
const TAKEOVER_SHARE: f64 = 0.5;
/// A node is cheap if it takes the quadrature at most these nanoseconds for each obligor.
const CHEAP_NODE: f64 = 10.0;

pub struct Automatic<'a> {
    problem: &'a Problem<'a>,
    watch: Watch<'a>,
    backend: &'a dyn Backend,
    quadrature: OnceCell<Quadrature<'a>>,
    spectral: OnceCell<Spectral<'a>>,
    /// Where the quadrature was chosen for a smooth law: the nanoseconds that it may take if the law turns out lumpy.
    patience: f64,
    /// The nanoseconds after which the spectral solver has cost as much as the quadrature would, where that is known.
    break_even: Option<f64>,
    simulation: OnceCell<MonteCarlo<'a>>,
}

impl<'a> Automatic<'a> {
    pub fn new(problem: &'a Problem<'a>, watch: Watch<'a>, backend: &'a dyn Backend) -> Result<Self, Error> {
        let ((quadrature, spectral, simulation), patience) = (Default::default(), f64::INFINITY);
        let mut automatic =
            Self { problem, watch, backend, quadrature, spectral, patience, break_even: None, simulation };
        if problem.query.every_name || spectral::obstacle(problem).is_some() {
            return Ok(automatic);
        }
        let book = problem.book;
        if !book.is_multi_state()
            && book.names().count() <= FEW_OBLIGORS
            && std::ptr::eq(book, book.with_own_factors_folded())
        {
            return Ok(automatic);
        }
        let factors =
            problem.book.factor_names().len() + usize::from(problem.book.copula.mixing() == Mixing::Scale);
        let (few, mut spectral) = (Trapezoid::MAX_DIMENSIONS, None);
        let is_too_large =
            Quadrature::least_cost(book) > EXACT_PMF_PATIENCE.max(SMOOTH_PREMIUM * automatic.spectral_cost());
        if factors > few || is_too_large {
            spectral = Some(Spectral::new(problem, watch, backend)?);
        }
        let has_few = spectral.as_ref().is_none_or(|spectral| {
            spectral.as_ref().is_ok_and(|spectral| spectral.independent_factors() <= few)
        });
        let cost = if has_few && !is_too_large { automatic.quadrature()?.cost()? } else { None };
        if !cost.as_ref().is_some_and(|cost| automatic.is_quick(cost)) {
            automatic.break_even = cost.filter(|cost| !cost.is_smooth).map(|cost| in_all(&cost));
            let new = || Spectral::after(automatic.quadrature.get(), problem, watch, backend);
            automatic.spectral = spectral.map_or_else(new, Ok)?.map(OnceCell::from).unwrap_or_default();
        } else if cost.is_some_and(|cost| cost.is_smooth) {
            automatic.patience = SMOOTH_PREMIUM * automatic.spectral_cost();
        }
        Ok(automatic)
    }

    fn quadrature(&self) -> Result<&Quadrature<'a>, Error> {
        match self.quadrature.get() {
            Some(quadrature) => Ok(quadrature),
            None => Quadrature::new(self.problem, self.watch, self.backend)
                .map(|new| self.quadrature.get_or_init(|| new)),
        }
    }

    fn spectral_cost(&self) -> f64 {
        let obligors = self.problem.book.names().count();
        let start = if obligors <= STEPPED_OBLIGORS && !self.problem.book.is_multi_state() {
            STEPPED_START
        } else {
            SPECTRAL_START
        };
        let tail = start
            + SPECTRAL_PER_OBLIGOR * obligors.min(CLUSTERED_FROM) as f64
            + PREPARING_PER_OBLIGOR * obligors as f64;
        if self.problem.query.needs_attribution() { ATTRIBUTION_COST * tail } else { tail }
    }

    fn is_quick(&self, cost: &Cost) -> bool {
        let spectral = self.spectral_cost();
        tracing::debug!(quadrature = cost.total, spectral, "costs");
        let patience = if !cost.is_exact && self.is_cheap_node(cost.per_node) { SMOOTH_PREMIUM } else { 1.0 };
        in_all(cost) <= patience * spectral
            || (self.problem.query.pmf && cost.is_exact && cost.total <= EXACT_PMF_PATIENCE)
    }

    fn is_cheap_node(&self, nanoseconds: f64) -> bool {
        nanoseconds <= CHEAP_NODE * self.problem.book.names().count().max(CLUSTERED_FROM) as f64
    }
}

impl Solver for Automatic<'_> {
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error> {
        let (&Self { problem, watch, backend, mut break_even, .. }, mut raced) = (self, false);
        let spectral = match self.spectral.get() {
            Some(spectral) => spectral,
            None => {
                break_even = match self.quadrature()?.solve_within(self.patience)? {
                    Ok(solution) => return Ok(solution),
                    Err(cost) => Some(cost),
                };
                match Spectral::after(self.quadrature.get(), problem, watch, backend)? {
                    Ok(spectral) => self.spectral.get_or_init(|| spectral),
                    Err(_) => return self.quadrature()?.solve(),
                }
            }
        };
        let mut broke_even = false;
        let race = |spent: f64, foreseen: f64| {
            broke_even = break_even.is_some_and(|break_even| spent > break_even);
            if broke_even {
                return Ok(true);
            }
            let can_simulate = problem.layers.is_empty();
            if !can_simulate
                || spent < TRIAL_AFTER
                || foreseen < TRIAL_FORECAST
                || std::mem::replace(&mut raced, true)
            {
                return Ok(false);
            }
            let simulated = MonteCarlo::foreseen_cost(problem, spectral.tolerance(), watch)?;
            tracing::debug!(foreseen, simulated, "raced");
            Ok(simulated.is_some_and(|simulated| simulated <= TAKEOVER_SHARE * foreseen))
        };
        let Some(mut mixture) = spectral.solve_unless(race)? else { return self.quadrature()?.solve() };
        match mixture.outcome {
            Outcome::Met | Outcome::OutOfTime => Ok(Box::new(mixture)),
            Outcome::Stalled
                if spectral.independent_factors() > Trapezoid::MAX_DIMENSIONS
                    && spectral.tolerance() >= spectral::FINEST_TOLERANCE =>
            {
                Ok(Box::new(mixture))
            }
            Outcome::Stalled => closer(Answered::new(Box::new(mixture)), self.quadrature()?),
            Outcome::GaveWay => {
                // It is returned only if the other solver is stopped before it has come closer.
                mixture.outcome = Outcome::OutOfTime;
                if broke_even {
                    return closer(Answered::new(Box::new(mixture)), self.quadrature()?);
                }
                let simulation = MonteCarlo::new(problem, Sampling::Importance, watch, backend)?
                    .aiming_at(spectral.tolerance());
                closer(Answered::new(Box::new(mixture)), self.simulation.get_or_init(|| simulation))
            }
        }
    }
}

/// The nanoseconds of the quadrature with its pilot and refinements.
fn in_all(cost: &Cost) -> f64 {
    cost.total * if cost.is_exact && cost.total > PILOTED_FROM { PILOTED_TIMES } else { 1.0 }
}

/// Runs another solver, and keeps its solution unless that misses the tolerance by more than the first.
fn closer<'a>(first: Answered<'a>, other: &'a dyn Solver) -> Result<Box<dyn Solution + 'a>, Error> {
    match other.solve().map(Answered::new) {
        Ok(second)
            if second.answer.converged || (!first.answer.converged && second.error() <= first.error()) =>
        {
            Ok(Box::new(second))
        }
        // The other may refuse a tolerance that the first has come near.
        Ok(_) | Err(Error::Invalid(_)) => Ok(Box::new(first)),
        Err(error) => Err(error),
    }
}

/// A solution whose answer has been looked at.
struct Answered<'a> {
    answer: Answer,
    solution: Box<dyn Solution + 'a>,
}

impl<'a> Answered<'a> {
    fn new(mut solution: Box<dyn Solution + 'a>) -> Self {
        Self { answer: solution.answer(), solution }
    }

    /// The largest error of a VaR or an ES.
    fn error(&self) -> f64 {
        let errors = self.answer.measures.iter().map(|measures| {
            measures
                .errors()
                .map_or(f64::INFINITY, |errors| errors.value_at_risk.max(errors.expected_shortfall))
        });
        errors.fold(0.0, f64::max)
    }
}

impl Solution for Answered<'_> {
    fn answer(&mut self) -> Answer {
        std::mem::take(&mut self.answer)
    }

    fn attribute(&self, answer: &mut Answer) -> Result<(), Error> {
        self.solution.attribute(answer)
    }
}
