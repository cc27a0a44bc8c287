//! Chooses the solver for a problem.

use super::automatic::Automatic;
use super::credit_risk_plus::CreditRiskPlus;
use super::{NAMED, Prepared, Problem};
use crate::backend::Backend;
use crate::query::MethodChoice;
use crate::query::alternative::Alternative;
use crate::solver::asymptotic::Asymptotic;
use crate::solver::monte_carlo::MonteCarlo;
use crate::solver::quadrature::Quadrature;
use lossfold_run::{Violations, Watch};

impl MethodChoice {
    pub fn named(name: &str) -> Result<Self, Violations> {
        Self::among(name, NAMED.iter().map(|solver| solver.0))
    }
}

pub fn select<'a>(problem: &'a Problem<'a>, watch: Watch<'a>, backend: &'a dyn Backend) -> Prepared<'a> {
    Ok(match problem.query.method {
        _ if problem.book.sectors.is_some() => Box::new(CreditRiskPlus::new(problem, watch)?),
        MethodChoice::Auto => Box::new(Automatic::new(problem, watch, backend)?),
        MethodChoice::Exact | MethodChoice::Forced(_) => Box::new(Quadrature::new(problem, watch, backend)?),
        MethodChoice::Named(name) => {
            let (_, prepare) =
                NAMED.iter().find(|solver| solver.0 == name).expect("the name came from this list");
            prepare(problem, watch, backend)?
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
