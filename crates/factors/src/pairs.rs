//! The model's correlations between obligors beside the observed ones (Regulation 2024/1085, article 50(2)).

use crate::fit::Model;
use crate::scores::{Scores, dot};
use crate::structure::Structure;
use lossfold_run::checkpoint;

const MOST_PAIRS: usize = 5000;
/// Two obligors with fewer returns in common have no correlation worth the name.
const LEAST_IN_COMMON: usize = 24;

pub struct Pair {
    pub names: [String; 2],
    pub observed: f64,
    pub model: f64,
}

/// Their correlation over the periods that both have, and how many those are.
fn observed(scores: &Scores, pair: [usize; 2]) -> (f64, usize) {
    let mut is_gap = vec![false; scores.periods];
    pair.iter().flat_map(|&own| &scores.gaps[own]).for_each(|&period| is_gap[period as usize] = true);
    let [a, b] = pair.map(|own| {
        Vec::from_iter(scores.values[own].iter().zip(&is_gap).filter(|own| !own.1).map(|own| *own.0))
    });
    let (count, sums) = (a.len() as f64, [&a, &b].map(|own| own.iter().sum::<f64>()));
    let spread = |own: &[f64], sum: f64| dot(own, own) - sum * sum / count;
    ((dot(&a, &b) - sums[0] * sums[1] / count) / (spread(&a, sums[0]) * spread(&b, sums[1])).sqrt(), a.len())
}

/// All pairs or an even sample of them, and the root mean square of their differences with that of noise alone.
pub fn of_obligors(
    scores: &Scores,
    structure: &Structure,
    model: &Model,
    obligors: &[usize],
    names: &[String],
) -> (Vec<Pair>, Option<(f64, f64)>) {
    let (all, mut pairs, mut noise) = (obligors.len() * (obligors.len() - 1) / 2, Vec::new(), 0.0);
    for step in 0..all.min(MOST_PAIRS) {
        checkpoint();
        // The pairs are counted row by row through the lower triangle.
        let place = step * all / all.min(MOST_PAIRS);
        let row = (1 + 8 * place).isqrt().div_ceil(2);
        let pair = [obligors[place - row * (row - 1) / 2], obligors[row]];
        let ((observed, count), model) =
            (observed(scores, pair), model.covariance(structure, pair[0], pair[1]));
        if count >= LEAST_IN_COMMON && observed.is_finite() {
            noise += (1.0 - model * model).powi(2) / count as f64;
            pairs.push(Pair { names: pair.map(|own| names[own].clone()), observed, model });
        }
    }
    let squares: f64 = pairs.iter().map(|pair| (pair.observed - pair.model).powi(2)).sum();
    let root = |sum: f64| (sum / pairs.len() as f64).sqrt();
    let difference = (!pairs.is_empty()).then(|| (root(squares), root(noise)));
    (pairs, difference)
}

/// For each two factors of one kind, the mean over all pairs of their obligors. Sums by factor give it in linear time.
pub fn of_factors(scores: &Scores, structure: &Structure, model: &Model) -> Vec<Pair> {
    #[derive(Clone)]
    struct Sums {
        /// For each period, of the scores and of how many there are.
        scores: Vec<f64>,
        counts: Vec<f64>,
        /// Of the loadings on each factor, of how many obligors there are, and of what each explains of itself.
        betas: Vec<f64>,
        members: f64,
        explained: f64,
    }
    let (count, periods) = (structure.names.len(), vec![0.0; scores.periods]);
    let mut all = vec![
        Sums {
            scores: periods.clone(),
            counts: periods,
            betas: vec![0.0; count],
            members: 0.0,
            explained: 0.0
        };
        count
    ];
    for obligor in (0..structure.len()).filter(|&own| scores.count(own) > 0) {
        checkpoint();
        for &factor in structure.picks(obligor) {
            let sums = &mut all[factor];
            sums.scores.iter_mut().zip(&scores.values[obligor]).for_each(|(sum, score)| *sum += score);
            sums.counts.iter_mut().for_each(|count| *count += 1.0);
            scores.gaps[obligor].iter().for_each(|&period| sums.counts[period as usize] -= 1.0);
            structure
                .picks(obligor)
                .iter()
                .zip(model.betas(obligor))
                .for_each(|(&own, beta)| sums.betas[own] += beta);
            (sums.members, sums.explained) =
                (sums.members + 1.0, sums.explained + model.covariance(structure, obligor, obligor));
        }
    }
    let mut pairs = Vec::new();
    for (first, a) in all.iter().enumerate() {
        checkpoint();
        let covariances =
            Vec::from_iter(model.correlations.as_slice().chunks(count).map(|column| dot(column, &a.betas)));
        for (second, b) in all
            .iter()
            .enumerate()
            .skip(first)
            .filter(|own| structure.kind_of[own.0] == structure.kind_of[first])
        {
            // An obligor makes no pair with itself. The squares of its scores add up to their count.
            let (own, members, explained) = if first == second {
                (a.counts.iter().sum(), a.members, a.explained)
            } else {
                (0.0, 0.0, 0.0)
            };
            let products = dot(&a.counts, &b.counts) - own;
            pairs.extend((products >= LEAST_IN_COMMON as f64).then(|| Pair {
                names: [first, second].map(|factor| structure.names[factor].clone()),
                observed: (dot(&a.scores, &b.scores) - own) / products,
                model: (dot(&covariances, &b.betas) - explained) / (a.members * b.members - members),
            }));
        }
    }
    pairs
}
