//! A quicker book, in which each random LGD that cannot make the tail by itself is fixed at its mean there.
//!
//! Like the clusters, it only has to follow the true book closely from node to node.

use super::obligors::{Entry, Obligors};
use lossfold_numerics::kernel::batch::chances::{Chances, Factors};
use lossfold_numerics::kernel::batch::{NODES, Row, entries};
use lossfold_run::{Checkpoints, Stop, Watch};

/// With fewer to fix than this, they are not what takes the time.
const FEWEST: usize = 24;
/// An obligor whose losses are within this factor of each other gets their mean as its only one.
const ALIKE: f64 = 2.0;
/// The same for one that keeps its random LGD, as a share of its first loss.
const CLOSE: f64 = 0.08;
/// The loadings are multiplied by a factor between these, since a fit on sixteen nodes can be wild.
const LEAST_STEEPENING: f64 = 0.7;
const MOST_STEEPENING: f64 = 1.5;

/// Obligors that lose no more than `largest` are fixed, at their mean losses over these nodes. A larger gain is cut to
/// that too: it still all but rules the tail out, and is far quicker to add. `None` if they are few.
pub fn of(
    obligors: &Obligors,
    largest: f64,
    nodes: &Factors,
    watch: Watch,
) -> Result<Option<Obligors>, Stop> {
    let is_fixed = |index: usize| {
        let variable = &obligors.variables[index];
        variable.knots.is_some()
            && (0..variable.atoms.len()).all(|atom| obligors.ends(index, atom).1 <= largest)
    };
    let indices = || (0..obligors.variables.len()).with_checkpoints();
    if indices().filter(|&index| is_fixed(index)).take(FEWEST).count() < FEWEST {
        return Ok(None);
    }
    let (chances, mut fixed) = (obligors.chances_at(nodes), obligors.blank());
    for index in indices() {
        match is_fixed(index) {
            true => append_fixed(obligors, index, largest, nodes, &chances, &mut fixed),
            false => append_random(obligors, index, &chances, &mut fixed),
        }
    }
    Ok(Some(fixed.arranged(|_| 0, false, watch)?.0))
}

fn total(row: Row) -> f64 {
    row.iter().map(|&value| f64::from(value)).sum()
}

/// Each atom of a random loss has tables of its own. Atoms that are close become the first, scaled to their mean.
fn append_random(obligors: &Obligors, index: usize, chances: &Chances, out: &mut Obligors) {
    let (variable, entry) = (&obligors.variables[index], obligors.entry(index));
    let is_close = |loss: &f64| (loss / entry.losses[0] - 1.0).abs() <= CLOSE;
    if entry.random.is_none() || entry.better > 0 || !entry.losses.iter().all(is_close) {
        return out.append(entry, variable.copies);
    }
    let masses = || chances.atoms[entries(&variable.atoms)].iter().map(|&chance| total(chance + 1e-12));
    let mean =
        masses().zip(entry.losses).map(|(mass, loss)| mass * loss).sum::<f64>() / masses().sum::<f64>();
    let size = entry.size * mean / entry.losses[0];
    out.append(Entry { thresholds: &entry.thresholds[..1], losses: &[mean], size, ..entry }, variable.copies);
}

/// An LGD that rises in bad years makes the mean loss steeper in the factors. Larger loadings stand in for that.
fn append_fixed(
    obligors: &Obligors,
    index: usize,
    largest: f64,
    nodes: &Factors,
    chances: &Chances,
    out: &mut Obligors,
) {
    let (variable, entry) = (&obligors.variables[index], obligors.entry(index));
    // At each node, in units of the size: the mean of the absolute loss with random LGDs, and with fixed ones.
    let (mut losses, mut random, mut fixed) = (Vec::new(), Row::ZERO, Row::splat(1e-20));
    for (atom, &chance) in chances.atoms[entries(&variable.atoms)].iter().enumerate() {
        let (chance, means) = (chance + 1e-12, obligors.moment(variable, atom, 1, chances));
        let mean = total(chance * means) / total(chance);
        losses.push((mean * entry.size).max(-largest));
        random += chance * means * mean.signum() as f32;
        fixed += chance * mean.abs() as f32;
    }
    let parts =
        entry.loadings.iter().fold(Row::ZERO, |sum, &(factor, by)| sum + nodes.values[factor as usize] * by);
    let centre = total(fixed * parts) / total(fixed);
    let aside = parts - centre as f32;
    let logs = Row::from_fn(|node| (fixed[node] / fixed[NODES / 2]).ln());
    let steepening = 1.0 + total((random - fixed) * aside) / total(fixed * logs * aside);
    let steepening =
        if steepening.is_finite() { steepening.clamp(LEAST_STEEPENING, MOST_STEEPENING) } else { 1.0 };

    let [alpha, gamma, _] = nodes.mixing.map(|row| total(fixed * row));
    let shift = ((steepening - 1.0) * centre * gamma / alpha) as f32;
    let loadings =
        Vec::from_iter(entry.loadings.iter().map(|&(factor, by)| (factor, by * steepening as f32)));
    let mut thresholds = Vec::from_iter(entry.thresholds.iter().map(|threshold| threshold - shift));
    let is_alike = |loss: &f64| (ALIKE.recip()..=ALIKE).contains(&(loss / losses[0]));
    if entry.better == 0 && losses.iter().all(is_alike) {
        let moves = total(
            chances.atoms[entries(&variable.atoms)].iter().fold(Row::splat(1e-12), |sum, &own| sum + own),
        );
        losses = vec![(entry.size * total(fixed) / moves).min(largest).copysign(losses[0])];
        thresholds.truncate(1);
    }
    let size = losses.iter().fold(0.0, |a, &b| b.max(a)) - losses.iter().fold(0.0, |a, &b| b.min(a));
    let entry =
        Entry { loadings: &loadings, thresholds: &thresholds, losses: &losses, size, random: None, ..entry };
    out.append(entry, variable.copies);
}
