//! The measures of a book after some trades, and their change.
//!
//! Given the factors, the transform of the loss is a product over the names. So with each node's
//! transform kept, a change only divides out the obligors that leave and multiplies in those that
//! enter. The result is read with its errors like any other. If they miss the tolerance, or the
//! change is beyond what the kept nodes can show, the changed book is computed afresh.

mod candidates;

use crate::backend::Cpu;
use crate::book::{Book, Trades};
use crate::measure::{Answer, Change, Pair};
use crate::query::{Query, alternative};
use crate::solver::{self, Problem, Repricer, compute_with};
use lossfold_run::{Clock, Error, Monitor, Watch};

/// With more obligors moving than this, a fresh run is about as quick.
const MOST_CHANGES: usize = 64;

/// What is kept of a book to price changes of it. It depends on the book and on [`Query::plain`].
pub struct Basis {
    original: Answer,
    /// Those that it took to build, which count against a pass limit whether it is built or reused.
    passes: u32,
    repricer: Option<Box<dyn Repricer>>,
}

impl Basis {
    fn new(book: &Book, query: &Query, watch: Watch) -> Result<Self, Error> {
        let problem = Problem::new(book, query)?;
        let solver = solver::select(&problem, solver::Purpose::Reprice, watch, &Cpu)?;
        let mut solution = solver.solve()?;
        let answer = solver::measures(&mut *solution, watch);
        let kept = if answer.converged { solution.repricer()? } else { None };
        let passes = watch.clock.map_or(0, Clock::passes);
        // Changes are measured from the same sums, so that most of their error cancels.
        Ok(match kept.as_ref().and_then(|kept| kept.reprice(&answer, &[])) {
            Some(original) => Self { original, passes, repricer: kept },
            None => Self { original: answer, passes, repricer: None },
        })
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        4096 + self.repricer.as_ref().map_or(0, |kept| kept.bytes())
    }

    fn exchange(&self, book: &Book, trades: &Trades, change: usize) -> Option<Answer> {
        let repricer = self.repricer.as_ref()?;
        repricer
            .reprice(&self.original, &trades.obligor_changes(book, &trades.changes[change], MOST_CHANGES)?)
    }

    fn compare(&self, changed: &mut Answer) {
        for (after, before) in changed.measures.iter_mut().zip(&self.original.measures) {
            after.change = Some(Change {
                value: Pair {
                    value_at_risk: after.value_at_risk - before.value_at_risk,
                    expected_shortfall: after.expected_shortfall - before.expected_shortfall,
                },
                error: after.errors().zip(before.errors()).map(|(mut sum, other)| {
                    sum += other;
                    sum
                }),
            });
        }
    }
}

pub struct Priced {
    /// Of the changed book, or of the original one if the trades are candidates.
    pub answer: Answer,
    /// The changed book, if the answer has figures for its positions.
    pub book: Option<Book>,
    /// A basis that was built on the way, and may be passed in next time.
    pub basis: Option<Basis>,
}

/// Runs on the current rayon pool. The answer has the same bits with and without a `basis`.
pub fn price(
    book: &Book,
    trades: &Trades,
    query: &Query,
    basis: Option<&Basis>,
    monitor: &dyn Monitor,
) -> Result<Priced, Error> {
    query.check(book)?;
    alternative::check_what_if(query)?;
    let clock = Clock::new(query.refining_time(), query.pass_limit);
    let watch = Watch::new(monitor, Some(&clock));
    let built = basis.is_none().then(|| Basis::new(book, &query.plain(), watch)).transpose()?;
    let complete = !clock.ran_out();
    clock.count(basis.map_or(0, |basis| basis.passes));
    let basis = basis.or(built.as_ref()).expect("a basis was given or built");

    let (mut answer, mut changed, mut unpriced) = (basis.original.clone(), None, None);
    if trades.are_candidates {
        if !query.is_plain() {
            answer = compute_with(book, query, watch)?;
        }
        answer.candidates = candidates::price(book, trades, query, basis, watch)?;
        unpriced = candidates::unpriced_warning(trades, answer.candidates.len());
    } else {
        answer = match query.is_plain().then(|| basis.exchange(book, trades, 0)).flatten() {
            Some(answer) => answer,
            None => compute_with(changed.insert(trades.apply(book, &trades.changes[0])), query, watch)?,
        };
        basis.compare(&mut answer);
    }
    let missed = answer.candidates.iter().filter(|candidate| !candidate.converged).count();
    if missed > 0 {
        answer.warnings.push(format!(
            "The tolerance was not met for {missed} of the candidates. The stated errors hold."
        ));
    } else if answer.converged && !basis.original.converged {
        answer
            .warnings
            .push("The tolerance was not met for the original book. The stated errors hold.".to_owned());
    }
    answer.converged &= missed == 0 && unpriced.is_none() && basis.original.converged;
    answer.warnings.extend(unpriced.into_iter().chain(trades.warnings()));
    (answer.passes, answer.cut_short) = (clock.passes(), clock.ran_out());
    answer.check()?;
    Ok(Priced { answer, book: changed, basis: built.filter(|_| complete) })
}
