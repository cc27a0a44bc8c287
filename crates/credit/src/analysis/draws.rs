//! Seeded draws from a computed law, by inverting its distribution function.

use crate::measure::{Answer, Pmf};
use crate::query::Query;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

/// The answer keeps its pmf only if that was asked for too.
pub fn add_to(answer: &mut Answer, query: &Query) {
    if let Some(pmf) = answer.pmf.as_ref().filter(|_| query.draws > 0) {
        answer.draws = from(pmf, query.draws, query.seed);
        answer.pmf.take_if(|_| !query.pmf);
    }
}

/// More draws with the same seed begin with the same ones.
fn from(pmf: &Pmf, count: u32, seed: u32) -> Vec<f64> {
    // Summing from the top keeps the digits of the tail.
    let mut sum = 0.0;
    let running = |probability: &f64| {
        sum += probability;
        sum
    };
    let tails: Vec<f64> = pmf.probabilities.iter().rev().map(running).collect();
    let mut rng = Pcg64::seed_from_u64(seed.into());
    let draw = |_| {
        let level = rng.random::<f64>() * sum;
        pmf.losses[(tails.len() - 1).saturating_sub(tails.partition_point(|&tail| tail <= level))]
    };
    (0..count).map(draw).collect()
}
