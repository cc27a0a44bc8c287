//! Prices each candidate's trades alone, in their order, until the clock runs out.
//!
//! Starting a candidate, or a batch of exchanges, counts as a pass. So the number of passes says how many were
//! priced, and a pass limit prices the same ones again.

use super::{Basis, compare};
use crate::book::{Book, Trades};
use crate::measure::{Answer, Candidate};
use crate::query::Query;
use crate::solver::compute_with;
use lossfold_numerics::parallel;
use lossfold_run::{Error, Quoted, Stop, Watch};

/// The candidates that are tried on the kept transforms in one pass. It does not depend on the threads, since the
/// count of passes must not.
const BATCH: usize = 64;

/// The first so many of the candidates: all, unless the clock runs out.
pub(super) fn price(
    book: &Book,
    trades: &Trades,
    query: &Query,
    basis: &Basis,
    watch: Watch,
) -> Result<Vec<Candidate>, Error> {
    let (query, count) = (Query { smoothing: query.smoothing, ..query.plain() }, trades.changes.len());
    let exchange = |change: usize| {
        watch.check()?;
        Ok(basis.shown(book, trades, change, watch))
    };
    let mut priced = Vec::with_capacity(count);
    while priced.len() < count {
        let batch = priced.len()..count.min(priced.len() + BATCH);
        let exchanged =
            match watch.pass(|| parallel::try_map(batch.len(), 1, |at| exchange(batch.start + at))) {
                Err(Stop::OutOfTime) => break,
                exchanged => exchanged?,
            };
        // The others are computed one after another, so that the clock counts their passes in a fixed order.
        for exchanged in exchanged {
            let change = priced.len();
            watch.monitor.progress("candidates", change as f64 / count as f64);
            let answer = match exchanged? {
                Some(shown) if basis.suffices(&shown, &query) => shown,
                shown => match watch.pass(|| Ok(trades.apply(book, &trades.changes[change]))) {
                    Err(Stop::OutOfTime) => return Ok(priced),
                    changed => {
                        let mut answer = compute_with(&changed?, &query, watch)?;
                        compare(&mut answer, &basis.original, shown.as_ref());
                        answer
                    }
                },
            };
            priced.push(candidate(&trades.changes[change].candidate, answer));
        }
    }
    Ok(priced)
}

fn candidate(id: &str, answer: Answer) -> Candidate {
    Candidate {
        id: id.to_owned(),
        expected_loss: answer.expected_loss,
        measures: answer.measures,
        converged: answer.converged,
        from_transforms: answer.plan.from_transforms,
    }
}

/// Names the candidates that follow the first `priced`, if there are any.
pub(super) fn unpriced_warning(trades: &Trades, priced: usize) -> Option<String> {
    let (first, count) = (Quoted(&trades.changes.get(priced)?.candidate), trades.changes.len());
    Some(format!(
        "The time limit ended with {priced} of the {count} candidates priced. Those from {first} on are not in the result; allow more time, or a looser tolerance."
    ))
}
