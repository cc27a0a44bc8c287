//! Shares a large pass with other machines that run the same computation.
//!
//! The pieces are branches of the tree that one machine would sum, so sharing changes no bit.

use lossfold_numerics::cubature::{Integral, Integrand, Parts, Rule, Scope};
use lossfold_numerics::parallel;
use lossfold_run::{Pieces, Stop, Watch};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A pass of fewer estimated nanoseconds would spend more on messages than it saves.
pub const WORTH_SHARING: f64 = 3e8;
/// A pass is shared in this many pieces.
pub const PIECES: usize = 32;
/// A machine works on one piece for every so many threads. More would leave none for the others.
const THREADS_PER_PIECE: usize = 8;
/// Another machine gets this long for its pieces, and this many times the longest one here.
const PATIENCE: Duration = Duration::from_millis(500);
const PATIENCE_IN_PIECES: u32 = 3;

/// `what` is all else that the sums depend on within one computation.
pub fn integrate<I>(
    rule: &dyn Rule,
    scope: Scope,
    integrand: &I,
    watch: Watch,
    what: impl Debug,
) -> Result<Parts<I::Sum>, Stop>
where
    I: Integrand<Error = Stop, Sum: Serialize + DeserializeOwned>,
{
    let integral = Integral::new(rule, scope, integrand);
    let large = rule.node_count() as f64 * integrand.node_cost() >= WORTH_SHARING;
    let Some(pieces) = watch.pieces.filter(|_| large && integral.has_pieces()) else {
        return integral.whole();
    };
    const { assert!(Integral::<I>::PIECES == PIECES) };
    Ok(Integral::<I>::join(share(&|piece| integral.piece(piece), pieces, (rule, scope, what), watch)?))
}

/// The sums over all pieces, in order. `what` tells this pass from every other of one computation.
pub fn share<T: Serialize + DeserializeOwned + Send>(
    sum: &(dyn Fn(usize) -> Result<T, Stop> + Sync),
    pieces: &dyn Pieces,
    what: impl Debug,
    watch: Watch,
) -> Result<Vec<T>, Stop> {
    let mut hasher = DefaultHasher::new();
    format!("{what:?}").hash(&mut hasher);
    let pass = hasher.finish();
    let name = |piece: usize| format!("{pass:016x}-{piece}");
    let untried = Mutex::new(0..PIECES);
    let next = || untried.lock().expect("nothing panics under this lock").next();
    let work = |_| {
        let mut done = Vec::new();
        while let Some(piece) = next() {
            watch.check()?;
            if pieces.claim(&name(piece)) {
                let (start, sums) = (Instant::now(), sum(piece)?);
                pieces.give(&name(piece), &postcard::to_allocvec(&sums).expect("sums are plain data"));
                done.push((piece, sums, start.elapsed()));
            }
        }
        Ok(done)
    };
    let hands = rayon::current_num_threads().div_ceil(THREADS_PER_PIECE);
    let own: Vec<Vec<_>> = parallel::try_map::<_, Stop>(hands, 1, work)?;

    let (mut all, mut longest): (Vec<Option<_>>, _) = ((0..PIECES).map(|_| None).collect(), Duration::ZERO);
    for (piece, sums, took) in own.into_iter().flatten() {
        (all[piece], longest) = (Some(sums), longest.max(took));
    }
    let until = Instant::now() + PATIENCE + PATIENCE_IN_PIECES * longest;
    let gather = |(piece, own): (usize, Option<T>)| {
        watch.check()?;
        let given = || postcard::from_bytes(&pieces.take(&name(piece), until)?).ok();
        own.or_else(given).map_or_else(|| sum(piece), Ok)
    };
    all.into_iter().enumerate().map(gather).collect()
}
