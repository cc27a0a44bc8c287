//! The measures of a book after some trades, and their change.
//!
//! A change is priced from the original book's kept transforms. If they cannot show it, or the result misses the
//! tolerance, the changed book is computed afresh.

mod candidates;
mod hurdle;

pub use crate::solver::{Ends, Repriced, Repricer, Shift, Variants, Walker};

use crate::book::{Book, Edit, Trades};
use crate::measure::{Answer, Change, Pair};
use crate::query::{MethodChoice, Query, alternative};
use crate::solver::compute_with;
use lossfold_run::{Clock, Error, Monitor, Watch};

/// What is kept of a book to price changes of it. It depends on the book and on [`Query::plain`].
pub struct Basis {
    original: Answer,
    /// Those that it took to build, which count against a pass limit whether it is built or reused.
    passes: u32,
    repricer: Option<Repricer>,
}

/// `None` for a query that names a way to the law, since each changed book must then go that way too.
pub fn repricer(
    book: &Book,
    query: &Query,
    original: &Answer,
    label: Option<&str>,
    watch: Watch,
) -> Result<Option<Repricer>, Error> {
    let may_reprice =
        book.sectors.is_none() && [MethodChoice::Auto, MethodChoice::SPECTRAL].contains(&query.method);
    if may_reprice && watch.check().is_ok() {
        Repricer::new(book, query, original, label, watch)
    } else {
        Ok(None)
    }
}

/// Gives a changed book's own answer its changes. Where the transforms have `shown` one more closely than the two
/// answers do, it is taken from there.
pub fn compare(changed: &mut Answer, original: &Answer, shown: Option<&Answer>) {
    for (place, (after, before)) in changed.measures.iter_mut().zip(&original.measures).enumerate() {
        let mut value = Pair {
            value_at_risk: after.value_at_risk - before.value_at_risk,
            expected_shortfall: after.expected_shortfall - before.expected_shortfall,
        };
        let mut error = after.errors().zip(before.errors()).map(|(mut sum, other)| {
            sum += other;
            sum
        });
        if let (Some(error), Some(Change { value: other, error: Some(closer) })) =
            (&mut error, shown.and_then(|shown| shown.measures[place].change))
        {
            if closer.value_at_risk < error.value_at_risk {
                (value.value_at_risk, error.value_at_risk) = (other.value_at_risk, closer.value_at_risk);
            }
            if closer.expected_shortfall < error.expected_shortfall {
                (value.expected_shortfall, error.expected_shortfall) =
                    (other.expected_shortfall, closer.expected_shortfall);
            }
        }
        after.change = Some(Change { value, error });
    }
}

impl Basis {
    pub fn new(book: &Book, query: &Query, watch: Watch) -> Result<Self, Error> {
        let original = compute_with(book, query, watch)?;
        let repricer = repricer(book, query, &original, None, watch)?;
        Ok(Self { original, passes: watch.clock.map_or(0, Clock::passes), repricer })
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        4096 + self.repricer.as_ref().map_or(0, Repricer::bytes)
    }

    /// The same for the book after an edit. `None` if that has to be computed afresh.
    pub fn after(&self, edit: &Edit, monitor: &dyn Monitor) -> Result<Option<Self>, Error> {
        let changed =
            self.repricer.as_ref().map(|kept| kept.after(edit, Watch::new(monitor, None))).transpose()?;
        let basis = |kept: Repricer| Self {
            original: kept.answer().clone(),
            passes: self.passes,
            repricer: Some(kept),
        };
        Ok(changed.flatten().filter(|kept| kept.answer().meets_tolerance_after_change()).map(basis))
    }

    /// What the kept transforms show of one change.
    fn shown(
        &self,
        book: &Book,
        trades: &Trades,
        change: usize,
        watch: Watch,
    ) -> Result<Option<Answer>, Error> {
        let Some(repricer) = &self.repricer else { return Ok(None) };
        Ok(repricer.price(&trades.edit(book, &trades.changes[change]), watch)?.map(|priced| priced.answer))
    }

    /// Whether a fresh run would add nothing to it.
    fn suffices(&self, shown: &Answer, query: &Query) -> bool {
        query.is_plain()
            && (shown.converged || (!self.original.converged && shown.meets_tolerance_in_changes()))
    }
}

/// Prices trades from a basis alone. `excerpt` needs to hold only the obligors that they touch. `None` if that takes the
/// whole book. Otherwise the answer is that of [`price`].
pub fn price_from_basis(
    excerpt: &Book,
    trades: &Trades,
    query: &Query,
    basis: &Basis,
    monitor: &dyn Monitor,
) -> Result<Option<Answer>, Error> {
    // Candidates count against the limits on time and passes.
    if trades.are_candidates || !query.is_plain() {
        return Ok(None);
    }
    query.check(excerpt)?;
    alternative::check_what_if(query)?;
    let shown = basis.shown(excerpt, trades, 0, Watch::new(monitor, None))?;
    let Some(mut answer) = shown.filter(|shown| basis.suffices(shown, query)) else { return Ok(None) };
    answer.warnings.extend(trades.warnings());
    hurdle::add_spreads(&mut answer, &basis.original, excerpt, trades, query.hurdle_rate)?;
    (answer.passes, answer.cut_short) = (basis.passes, false);
    answer.check().map(|()| Some(answer))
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
        answer = match basis.shown(book, trades, 0, watch)? {
            Some(shown) if basis.suffices(&shown, query) => shown,
            shown => {
                let mut answer =
                    compute_with(changed.insert(trades.apply(book, &trades.changes[0])), query, watch)?;
                compare(&mut answer, &basis.original, shown.as_ref());
                answer
            }
        };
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
    hurdle::add_spreads(&mut answer, &basis.original, book, trades, query.hurdle_rate)?;
    (answer.passes, answer.cut_short) = (clock.passes(), clock.ran_out());
    answer.check()?;
    Ok(Priced { answer, book: changed, basis: built.filter(|_| complete) })
}
