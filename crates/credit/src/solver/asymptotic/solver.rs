//! The closed form and the limit laws as a solver.

use crate::query::alternative::{Large, Theorem};

use crate::solver::{Complete, Problem, Solution, Solver};
use lossfold_run::{Error, Watch};

pub struct Asymptotic<'a> {
    problem: &'a Problem<'a>,
    /// `None` for Vasicek's closed form.
    limit: Option<(Large, Theorem)>,
    watch: Watch<'a>,
}

impl<'a> Asymptotic<'a> {
    pub fn vasicek(problem: &'a Problem<'a>, watch: Watch<'a>) -> Self {
        Self { problem, limit: None, watch }
    }

    pub fn limit(problem: &'a Problem<'a>, large: Large, theorem: Theorem, watch: Watch<'a>) -> Self {
        Self { problem, limit: Some((large, theorem)), watch }
    }
}

impl Solver for Asymptotic<'_> {
    fn solve(&self) -> Result<Box<dyn Solution + '_>, Error> {
        let mut answer = match self.limit {
            None => super::vasicek(self.problem, self.watch),
            Some(limit) => super::limit(self.problem, limit, self.watch),
        }?;
        answer.warnings.splice(..0, self.problem.book.warnings.iter().cloned());
        // The closed form's measures are the sums of its contributions, so its answer has those already.
        Ok(Box::new(Complete(answer)))
    }
}
