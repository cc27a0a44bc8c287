//! From a checked problem to its answer, by whichever solver suits it.
//!
//! ```text
//! Problem::new(book, query) ─► select ─► Solver ─► Solution ─► Answer
//! ```

mod asymptotic;
mod automatic;
mod credit_risk_plus;
mod in_time;
pub mod monte_carlo;
mod problem;
pub mod quadrature;
mod select;
mod shared;
mod spectral;
mod tranches;

pub use credit_risk_plus::covariances as sector_covariances;
pub use problem::{Observer, Problem};
use select::select;
pub use spectral::conditional::{Conditional, Sampled};
pub use spectral::repricing::{Ends, Repriced, Repricer, Shift, Variants, Walker};

use crate::backend::{Backend, Cpu};
use crate::book::Book;
use crate::measure::Answer;
use crate::query::Query;
use lossfold_run::{Error, Watch, step_span};

/// The solvers that `--method` can name, beside the methods that [`crate::query`] has rules for.
const NAMED: &[(&str, Prepare)] = &[(spectral::NAME, spectral::prepare)];

/// Prepares a solver, or refuses a problem that is beyond it.
type Prepare = for<'a> fn(&'a Problem<'a>, Watch<'a>, &'a dyn Backend) -> Prepared<'a>;
type Prepared<'a> = Result<Box<dyn Solver + 'a>, Error>;

const OUT_OF_TIME: &str = "The time limit ended before the tolerance was met. The stated errors hold.";
const ERRATIC: &str = "Few names make up the loss at VaR, so its contributions are erratic. With --smoothing 0.1 they split the smoothed VaR instead.";
const STALLED: &str = "The tolerance could not be met: a confidence may sit on a step of the distribution, \
    or the tolerance is finer than this method can show. The stated errors hold.";

/// One way to the law of the loss, prepared for one problem.
pub trait Solver {
    /// Refines until the tolerance is met or the clock runs out.
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error>;
}

/// The law of the loss, with all that its solver needs to say more about it.
pub trait Solution {
    /// The measures with their errors, and the pmf if it was asked for. It is called once.
    fn answer(&mut self) -> Answer;

    /// Adds the contributions, sensitivities and reverse stress that were asked for.
    fn attribute(&self, answer: &mut Answer) -> Result<(), Error>;
}

/// An answer that already has all that its query asks for.
pub struct Complete(pub Answer);

impl Solution for Complete {
    fn answer(&mut self) -> Answer {
        std::mem::take(&mut self.0)
    }

    fn attribute(&self, _: &mut Answer) -> Result<(), Error> {
        Ok(())
    }
}

/// Solves a problem, and answers all that its query asks of the law.
pub fn answer(problem: &Problem, watch: Watch, backend: &dyn Backend) -> Result<Answer, Error> {
    let backend = crate::backend::for_book(problem.book, backend);
    let solver = step_span!("prepare").in_scope(|| select(problem, watch, backend))?;
    let mut solution = step_span!("solve").in_scope(|| solver.solve())?;
    let mut answer = measures(&mut *solution, watch);
    if problem.query.needs_attribution() {
        step_span!("attribute").in_scope(|| solution.attribute(&mut answer))?;
    }
    drop(solution);
    drop(solver);
    tranches::read(problem, &mut answer);
    if problem.query.contributions && !answer.tranches.is_empty() {
        tranches::add_shares(problem, &mut answer, watch, backend)?;
    }
    answer.check()?;
    Ok(answer)
}

/// One of several books that share a clock, on the CPU.
pub fn compute_with(book: &Book, query: &Query, watch: Watch) -> Result<Answer, Error> {
    answer(&Problem::new(book, query)?, watch, &Cpu)
}

/// A solution's answer, with the passes that it took.
fn measures(solution: &mut dyn Solution, watch: Watch) -> Answer {
    let (passes, cut_short) = watch.clock.map_or((0, false), |clock| (clock.passes(), clock.ran_out()));
    Answer { passes, cut_short, ..solution.answer() }
}
