//! Obligors that differ only in what they lose, as those of one grade and sector do.

use crate::book::{Book, OutcomeLaw};
use lossfold_run::checkpoint;
use rayon::prelude::*;

/// Finding a pool's chance takes as long as drawing about half this many names one by one.
const FEWEST: usize = 32;

/// Moves the members of each pool together, and to the front. Returns the sizes of the pools.
pub fn gather(book: &Book, obligors: &mut Vec<(Vec<u32>, OutcomeLaw)>) -> Vec<usize> {
    let suits = |&index: &usize| {
        let (rows, outcome_law) = &obligors[index];
        let random =
            |&row: &u32| book.recoveries.get(row as usize).is_some_and(|recovery| recovery.is_random());
        let has_noise = book.loadings.systematic.get(rows[0] as usize).is_none_or(|&share| share < 0.999);
        // A random word is too coarse for the others.
        matches!(outcome_law.chances[..], [1e-6..=0.5]) && has_noise && !rows.iter().any(random)
    };
    let traits = |index: usize| {
        checkpoint();
        let (rows, outcome_law) = &obligors[index];
        let lead = rows[0] as usize;
        let loadings = book
            .loadings
            .columns
            .iter()
            .map(move |column| (column.beta[lead].to_bits(), column.pick.factor(lead)));
        [(outcome_law.chances[0].to_bits(), 0)].into_iter().chain(loadings)
    };
    let mut sorted: Vec<usize> = (0..obligors.len()).filter(suits).collect();
    sorted.par_sort_by(|&a, &b| traits(a).cmp(traits(b)));
    let (mut pool_of, mut sizes) = (vec![usize::MAX; obligors.len()], Vec::new());
    for members in sorted.chunk_by(|&a, &b| traits(a).eq(traits(b))).filter(|members| members.len() >= FEWEST)
    {
        members.iter().for_each(|&member| pool_of[member] = sizes.len());
        sizes.push(members.len());
    }
    let mut placed: Vec<_> = pool_of.into_iter().zip(obligors.drain(..)).collect();
    placed.sort_by_key(|entry| entry.0);
    obligors.extend(placed.into_iter().map(|entry| entry.1));
    sizes
}
