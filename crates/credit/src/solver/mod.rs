//! From a checked problem to its answer, by whichever solver suits it.
//!
//! ```text
//! Problem::new(book, query) ─► select ─► Solver ─► Solution ─► Answer
//! ```

mod automatic;
mod problem;
mod select;
mod spectral;

pub use problem::Problem;
pub use select::{Purpose, select};

use crate::answer::Answer;
use crate::backend::Backend;
use crate::error::Error;
use crate::pass::Watch;
use crate::what_if::Transforms;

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

    /// What prices changes of the book without solving again. `None` means that they are solved afresh.
    fn repricer(&self) -> Result<Option<Transforms>, Error> {
        Ok(None)
    }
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
    let solver = select(problem, Purpose::Answer, watch, backend)?;
    let mut solution = solver.solve()?;
    let mut answer = measures(&mut *solution, watch);
    if problem.query.needs_attribution() {
        solution.attribute(&mut answer)?;
    }
    answer.check()?;
    Ok(answer)
}

/// A solution's answer, with the passes that it took.
pub fn measures(solution: &mut dyn Solution, watch: Watch) -> Answer {
    let (passes, cut_short) = watch.clock.map_or((0, false), |clock| (clock.passes(), clock.ran_out()));
    Answer { passes, cut_short, ..solution.answer() }
}
