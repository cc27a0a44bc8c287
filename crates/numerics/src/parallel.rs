//! Parallel loops on the current rayon pool.
//!
//! Rayon compiles its whole scheduler again for each closure that it is given. These loops hand it trait objects,
//! so it is compiled once. Their results are in order, and do not depend on the number of threads. Each item is a
//! checkpoint.

use lossfold_run::checkpoint;
use rayon::prelude::*;
use std::sync::Mutex;

/// A loop is cut into at most this many runs for each thread, which evens out items of unequal cost.
const RUNS_PER_THREAD: usize = 16;

pub fn threads() -> usize {
    rayon::current_num_threads()
}

/// As `rayon::join`.
pub fn join<A: Send, B: Send>(a: impl FnOnce() -> A + Send, b: impl FnOnce() -> B + Send) -> (A, B) {
    let (mut a, mut b, mut of_a, mut of_b) = (Some(a), Some(b), None, None);
    both(&mut || of_a = a.take().map(|a| a()), &mut || of_b = b.take().map(|b| b()));
    of_a.zip(of_b).expect("both have run")
}

/// A thread may have nothing to do afterwards, and its memory is counted only at a checkpoint.
fn between_checkpoints(work: impl FnOnce()) {
    checkpoint();
    work();
    checkpoint();
}

#[inline(never)]
fn both(a: &mut (dyn FnMut() + Send), b: &mut (dyn FnMut() + Send)) {
    rayon::join(|| between_checkpoints(a), || between_checkpoints(b));
}

#[inline(never)]
fn for_each(count: usize, work: &(dyn Fn(usize) + Sync)) {
    (0..count).into_par_iter().with_max_len(1).for_each(|index| between_checkpoints(|| work(index)));
}

/// `make` at each index below `count`, or the first error. A thread takes at least `least_run` indices at a time.
pub fn try_map<T: Send, E: Send>(
    count: usize,
    least_run: usize,
    make: impl Fn(usize) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    let runs = (count / least_run).clamp(1, RUNS_PER_THREAD * rayon::current_num_threads());
    let made: Vec<_> = (0..runs).map(|_| Mutex::new(Ok(Vec::new()))).collect();
    let work = |run: usize| {
        let indices = count * run / runs..count * (run + 1) / runs;
        let mut items = Vec::with_capacity(indices.len());
        let outcome = indices
            .into_iter()
            .inspect(|_| checkpoint())
            .try_for_each(|index| make(index).map(|item| items.push(item)));
        *made[run].lock().expect("nothing panics under this lock") = outcome.map(|()| items);
    };
    if runs == 1 {
        work(0)
    } else {
        for_each(runs, &work)
    }
    let mut made = made.into_iter().map(|run| run.into_inner().expect("nothing panics under this lock"));
    let mut all = made.next().expect("there is a run")?;
    all.reserve_exact(count - all.len());
    for items in made {
        all.append(&mut items?);
    }
    Ok(all)
}

/// As [`try_map`], for work that cannot fail.
pub fn map<T: Send>(count: usize, least_run: usize, make: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let Ok(all) = try_map(count, least_run, |index| Ok::<_, std::convert::Infallible>(make(index)));
    all
}

/// `make` of each item, where every one is worth a thread.
pub fn each<'a, I: Sync, T: Send>(items: &'a [I], make: impl Fn(&'a I) -> T + Sync) -> Vec<T> {
    map(items.len(), 1, |index| make(&items[index]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_in_order_and_the_first_error_wins() {
        for (count, least_run) in [(0, 1), (1, 1), (7, 1), (7, 100), (1000, 1), (1001, 16)] {
            assert_eq!(map(count, least_run, |index| index), Vec::from_iter(0..count));
            let outcome = try_map(count, least_run, |index| if index % 5 == 4 { Err(index) } else { Ok(()) });
            assert_eq!(outcome.err(), (count > 4).then_some(4));
        }
        assert_eq!(join(|| 1, || "two"), (1, "two"));
    }
}
