//! A smaller book in which small obligors that are much alike count as copies of one.
//!
//! It only has to follow the true book closely from node to node. Most nodes are spent on it, and a few on the
//! difference between the two, which takes its bias out again.

use super::obligors::{Entry, Obligors};
use foldhash::HashMap;
use lossfold_numerics::kernel::batch::chances::{Chances, Factors};
use lossfold_numerics::kernel::batch::entries;
use lossfold_numerics::parallel;
use lossfold_run::{Checkpoints, Stop, Watch, checkpoint};
use std::hash::{DefaultHasher, Hash, Hasher};

/// Alike are obligors whose arguments at the design point, and whose slopes, fall in the same steps of these widths.
/// A cluster takes their weighted means, so that what is left is of the second order.
const ARGUMENT_STEP: f32 = 0.6;
const SLOPE_STEP: f32 = 0.4;
/// The clusters must be at most this share of the variables, to pay for the nodes spent on the difference.
const WORTH_IT: f64 = 0.35;
/// With fewer variables than this, they are not what takes the time.
const FEWEST: usize = 600;

/// The mean size of a variable's loss at the first node.
fn activity(obligors: &Obligors, index: usize, chances: &Chances) -> f64 {
    let atoms = entries(&obligors.variables[index].atoms);
    let terms = obligors.losses[atoms.clone()].iter().zip(&chances.atoms[atoms]);
    terms.map(|(loss, chance)| loss.abs() * f64::from(chance[0]).max(1e-12)).sum()
}

fn key(entry: Entry, design_point: &Factors) -> u64 {
    let [alpha, gamma, delta] = design_point.mixing.map(|row| row[0]);
    let mut hasher = DefaultHasher::new();
    let mut x = 0.0;
    for &(factor, slope) in entry.loadings {
        (factor, (slope / SLOPE_STEP) as i32, slope > 0.0).hash(&mut hasher);
        x += slope * design_point.values[factor as usize][0];
    }
    for (threshold, loss) in entry.thresholds.iter().zip(entry.losses) {
        let argument = (alpha * threshold + gamma * x + delta).clamp(-6.0, 6.0);
        (((argument + 6.0) / ARGUMENT_STEP) as u8, *loss > 0.0).hash(&mut hasher);
    }
    (entry.loadings.len(), entry.better, entry.random.is_some()).hash(&mut hasher);
    hasher.finish()
}

/// Obligors up to `largest` in size may be joined. `None` if that saves too little. `chances` is working memory.
pub fn of(
    obligors: &Obligors,
    largest: f64,
    design_point: &Factors,
    chances: &mut Chances,
    watch: Watch,
) -> Result<Option<Obligors>, Stop> {
    let (count, small) = (obligors.variables.len(), obligors.sizes.partition_point(|&size| size <= largest));
    let most = (WORTH_IT * count as f64) as usize;
    if count < FEWEST || count - small > most {
        return Ok(None);
    }
    let (mut known, mut clusters) = (HashMap::default(), Vec::<Vec<usize>>::new());
    for index in (0..small).filter(|&index| obligors.sizes[index] > 0.0).with_checkpoints() {
        let next = clusters.len();
        let cluster = *known.entry(key(obligors.entry(index), design_point)).or_insert(next);
        clusters.resize_with(clusters.len().max(cluster + 1), Vec::new);
        clusters[cluster].push(index);
    }
    if clusters.len() + count - small > most {
        return Ok(None);
    }

    obligors.set_chances(0..count, design_point, chances);
    let weights = parallel::map(small, 1024, |index| {
        f64::from(obligors.variables[index].copies) * activity(obligors, index, chances) + f64::MIN_POSITIVE
    });
    let weight = |index: usize| {
        checkpoint();
        weights[index]
    };
    let mut typical = obligors.blank();
    for members in &clusters {
        let heaviest = obligors.entry(
            members
                .iter()
                .copied()
                .max_by(|&a, &b| weight(a).total_cmp(&weight(b)))
                .expect("it has a member"),
        );
        let (mut loadings, mut thresholds) = (heaviest.loadings.to_vec(), heaviest.thresholds.to_vec());
        let mut total = 0.0;
        for (entry, weight) in members.iter().map(|&index| (obligors.entry(index), weight(index))) {
            total += weight;
            let share = (weight / total) as f32;
            loadings
                .iter_mut()
                .zip(entry.loadings)
                .for_each(|(mean, own)| mean.1 += share * (own.1 - mean.1));
            thresholds
                .iter_mut()
                .zip(entry.thresholds)
                .for_each(|(mean, own)| *mean += share * (own - *mean));
        }
        typical.append(Entry { loadings: &loadings, thresholds: &thresholds, ..heaviest }, 1);
    }

    // The number of copies and their size keep the mean of the loss at the design point, and nearly its variance.
    let (typical_chances, mut joined) = (typical.chances_at(design_point), obligors.blank());
    for (index, members) in clusters.iter().enumerate() {
        let entry = typical.entry(index);
        let total: f64 = members.iter().map(|&member| weight(member)).sum();
        let size = members.iter().map(|&member| weight(member) * obligors.sizes[member]).sum::<f64>() / total;
        let multiple = total / (activity(&typical, index, &typical_chances) + f64::MIN_POSITIVE);
        let copies = (multiple * entry.size / size).round().clamp(1.0, 1e9);
        let scale = (multiple / copies).min(2.0 * largest / entry.size);
        let losses: Vec<f64> = entry.losses.iter().map(|loss| loss * scale).collect();
        joined.append(Entry { losses: &losses, size: entry.size * scale, ..entry }, copies as u32);
    }
    (small..count).for_each(|index| joined.append(obligors.entry(index), obligors.variables[index].copies));
    Ok(Some(joined.arranged(|_| 0, false, watch)?.0))
}
