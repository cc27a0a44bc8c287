//! What the solver cannot take. Each reason follows "the method spectral" in a refusal.

use super::recovery::{self, draw_of};
use crate::book::Book;
use crate::copula::Mixing;
use crate::model::dependence::Latent;
use crate::solver::Problem;
use lossfold_numerics::cubature::Trapezoid;

/// Probabilities in single precision leave little room for a finer tolerance. On many factors no other solver gets
/// further, so there it is still aimed at, with the series and the tables as they are for this one.
pub const FINEST_TOLERANCE: f64 = 1e-5;
/// The tolerance times the smallest tail must stay above what the filter and the damping let through.
const FINEST_PROBABILITY: f64 = 1e-10;
/// Nodes that are aimed at a tail say little about more of the law than this.
const COMMONEST_TAIL: f64 = 0.5;
/// With a greater θ, a frailty's thresholds are too large for single precision.
const MOST_THETA: f64 = 10.0;
/// No obligor may be more than this many times the distance from the mean to VaR, or its moments would overflow.
pub const WIDEST: f64 = 1e5;

/// What the query and the book show without any work.
pub fn obstacle(problem: &Problem) -> Option<&'static str> {
    let Problem { book, query, .. } = problem;
    let obstacles = [
        (query.cubature.is_some(), "chooses its own values of the factors, and takes no cubature"),
        (problem.own_points() > 0, "gives no distribution function at single losses"),
        (problem.tails.commonest() > COMMONEST_TAIL, "takes confidences from 0.5 up"),
    ];
    obstacles.into_iter().find(|obstacle| obstacle.0).map(|obstacle| obstacle.1).or_else(|| of_book(book))
}

pub fn of_book(book: &Book) -> Option<&'static str> {
    let is_steep = book.copula.mixing() == Mixing::Frailty && book.copula.parameter > MOST_THETA;
    is_steep.then_some("takes a theta up to 10").or_else(|| of_recoveries(book))
}

pub fn of_recoveries(book: &Book) -> Option<&'static str> {
    let random = || {
        (0..book.recoveries.len())
            .filter(|&row| book.recoveries[row].is_random())
            .map(|row| draw_of(book, book.lead(row)))
    };
    let obstacles = [
        (random().any(|draw| draw.0 > recovery::MOST_CORRELATION), "takes an lgd_rho up to 0.98"),
        (
            random().any(|draw| draw.1.abs() > recovery::MOST_STRESS),
            "takes no stress that moves an LGD by over three deviations",
        ),
    ];
    obstacles.into_iter().find(|obstacle| obstacle.0).map(|obstacle| obstacle.1)
}

pub fn of_model(problem: &Problem, latent: &Latent, tolerance: f64) -> Option<&'static str> {
    let is_sharp = || (0..latent.own_deviations.len()).any(|entry| latent.is_sharp(entry));
    let obstacles = [
        (latent.rank() == 0, "needs a factor that moves the names"),
        (
            tolerance < FINEST_TOLERANCE && latent.rank() <= Trapezoid::MAX_DIMENSIONS,
            "takes a tolerance of 1e-5 or more on up to three factors",
        ),
        (
            tolerance.max(FINEST_TOLERANCE) * problem.tails.rarest() < FINEST_PROBABILITY,
            "needs the tolerance times 1 less the confidence to be 1e-10 or more",
        ),
        (
            problem.query.sensitivities && is_sharp(),
            "gives no sensitivities where the factors explain all of a name's variance",
        ),
    ];
    obstacles.into_iter().find(|obstacle| obstacle.0).map(|obstacle| obstacle.1)
}
