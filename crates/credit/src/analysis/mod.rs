//! From a book and a query to an answer, and what is built on one answer or on many.

pub mod calibration;
mod draws;
mod validation;
pub mod what_if;

use crate::backend::{Backend, Cpu};
use crate::book::Book;
use crate::measure::Answer;
use crate::query::Query;
use crate::solver::{self, Observer, Problem};
use lossfold_run::{Clock, Error, Watch};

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
    let problem = Problem::new(book, query)?.observed_by(observer);
    let clock = Clock::new(query.refining_time(), query.pass_limit);
    let watch = Watch { monitor: observer, clock: Some(&clock), pieces: observer.pieces() };
    let started = std::time::Instant::now();
    let mut answer = solver::answer(&problem, watch, backend)?;
    draws::add_to(&mut answer, query);
    if query.validate {
        let seconds = query.time_limit() - started.elapsed().as_secs_f64();
        validation::add_to(&mut answer, (book, query), seconds, observer, backend)?;
    }
    Ok(answer)
}
