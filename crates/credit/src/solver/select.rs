//! Chooses the solver for a problem.

use super::automatic::Automatic;
use super::credit_risk_plus::CreditRiskPlus;
use super::spectral::{self, Spectral};
use super::{Problem, Solver};
use crate::backend::Backend;
use crate::query::MethodChoice;
use crate::query::alternative::Alternative;
use crate::solver::asymptotic::Asymptotic;
use crate::solver::monte_carlo::MonteCarlo;
use crate::solver::quadrature::Quadrature;
use lossfold_run::{Error, Watch};

pub fn select<'a>(
    problem: &'a Problem<'a>,
    watch: Watch<'a>,
    backend: &'a dyn Backend,
) -> Result<Box<dyn Solver + 'a>, Error> {
    Ok(match problem.query.method {
        _ if problem.book.sectors.is_some() => Box::new(CreditRiskPlus::new(problem, watch)?),
        MethodChoice::Auto => Box::new(Automatic::new(problem, watch, backend)?),
        MethodChoice::Exact | MethodChoice::Forced(_) => Box::new(Quadrature::new(problem, watch, backend)?),
        MethodChoice::Spectral => {
            Box::new(Spectral::new(problem, watch, backend)?.map_err(spectral::refusal)?)
        }
        MethodChoice::Alternative(Alternative::Simulation(sampling)) => {
            Box::new(MonteCarlo::new(problem, sampling, watch, backend)?)
        }
        MethodChoice::Alternative(Alternative::Vasicek) => Box::new(Asymptotic::vasicek(problem, watch)),
        MethodChoice::Alternative(Alternative::Limit(large, theorem)) => {
            Box::new(Asymptotic::limit(problem, large, theorem, watch))
        }
    })
}
