//! From a book and a query to an answer, and what is built on one answer or on many.

pub mod allocation;
pub mod calibration;
mod draws;
mod validation;
pub mod what_if;

pub use crate::solver::compute_with;

use crate::backend::{Backend, Cpu};
use crate::book::Book;
use crate::measure::Answer;
use crate::query::Query;
use crate::solver::{self, Observer, Problem};
use lossfold_run::{Clock, Error, Violations, Watch};

/// Runs on the current rayon pool. The result has the same bits on any number of threads, unless the
/// time limit cuts it short.
pub fn compute(book: &Book, query: &Query, observer: &dyn Observer) -> Result<Answer, Error> {
    compute_on(book, query, observer, &Cpu)
}

/// As [`compute`], with the passes over the nodes on `backend` if that takes the job.
pub fn compute_on(
    book: &Book,
    query: &Query,
    observer: &dyn Observer,
    backend: &dyn Backend,
) -> Result<Answer, Error> {
    if query.hurdle_rate.is_some() {
        return Err(
            Violations::one("hurdle_rate", "there are no trades to price; give some as a what-if").into()
        );
    }
    let problem = Problem::new(book, query)?.observed_by(observer);
    let clock = Clock::new(query.refining_time(), query.pass_limit);
    let watch = Watch { monitor: observer, clock: Some(&clock), pieces: observer.pieces() };
    let started = std::time::Instant::now();
    let mut answer = solver::answer(&problem, watch, backend)?;
    draws::add_to(&mut answer, query);
    if query.validate {
        let seconds = query.time_limit() - started.elapsed().as_secs_f64();
        validation::add_to(&mut answer, book, query, seconds, observer, backend)?;
    }
    Ok(answer)
}

/// Refuses what [`compute`] would, without any work.
pub fn check(book: &Book, query: &Query) -> Result<(), Violations> {
    Problem::new(book, query).map(drop)
}
