//! Draws of the sum at each node, with the probabilities twisted toward a target (Glasserman and Li, *Importance
//! sampling for portfolio credit risk*).
//!
//! Each atom has a score, and the twist multiplies its odds by e^(θ·score). Each node gets the θ at which the scores
//! add up to the target on average.

use super::chances::exp2;
use super::row::Singles;
use super::{NODES, Row, Variable, entries};
use crate::kernel::random::{Generator, Key, logarithm};
use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use std::f32::consts::LOG2_E;

/// The draws at each node.
pub const DRAWS: usize = 64;

/// Newton's method for θ takes so many steps. None changes any odds by more than e to the second.
const NEWTON: (usize, f32) = (5, 2.5);

/// Some variables, with the loss and the score of each atom.
#[derive(Clone, Copy)]
pub struct Scored<'a> {
    pub variables: &'a [Variable],
    pub losses: &'a [f32],
    pub scores: &'a [f32],
    /// No score is larger in size.
    pub largest_score: f32,
    pub target: f32,
    /// The losses that are wanted.
    pub range: (f32, f32),
}

/// One draw at each node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Draw {
    pub loss: Row,
    /// A bit for each node at which it lies within the range, unless both its loss and its score are 0.
    pub wanted: u16,
    /// Its true probability over the twisted one.
    pub weight: Row,
}

/// Probabilities from 0 to 1 as all the signed words, which every instruction set compares in one step.
type Limits = [i32; NODES];

#[derive(Default)]
pub struct Draws {
    pub all: Vec<Draw>,
    /// For each atom, the twisted probability of it or an earlier one of its variable.
    limits: Vec<Limits>,
    /// Each draw's score so far.
    scores: Vec<Row>,
}

/// The probability that a variable is zero, which the twist leaves as it is.
#[inline(always)]
fn stays<S: Simd>(s: S, chances: &[Row]) -> Singles<S> {
    let mut stays = Singles::splat(s, 1.0);
    for chance in chances {
        stays -= chance.load(s);
    }
    stays.max(0.0)
}

#[inline(always)]
fn twisted<S: Simd>(chance: &Row, rate: Singles<S>, score: f32) -> Singles<S> {
    chance.load(rate.simd) * exp2(rate * (score * LOG2_E))
}

#[inline(always)]
fn solve_rate<S: Simd>(s: S, scored: Scored, chances: &[Row]) -> Singles<S> {
    let (zero, longest) = (Singles::splat(s, 0.0), NEWTON.1 / scored.largest_score);
    let mut rate = zero;
    for _ in 0..NEWTON.0 {
        let (mut mean, mut variance) = (zero, zero);
        for variable in scored.variables {
            let atoms = entries(&variable.atoms);
            let (mut mass, mut first, mut second) = (stays(s, &chances[atoms.clone()]), zero, zero);
            for (chance, &score) in chances[atoms.clone()].iter().zip(&scored.scores[atoms]) {
                let odds = twisted(chance, rate, score);
                (mass, first) = (mass + odds, odds.mul_add(score, first));
                second = odds.mul_add(score * score, second);
            }
            let (inverse, copies) = (Singles::splat(s, 1.0) / mass, variable.copies as f32);
            let (first, second) = (first * inverse, second * inverse);
            mean = first.mul_add(copies, mean);
            // A tiny mean is raised, so that its square stays a normal number.
            let first = first.abs().max(1e-12);
            variance = (second - first * first).mul_add(copies, variance);
        }
        rate += ((Singles::splat(s, scored.target) - mean) / variance.max(1e-20)).max(-longest).min(longest);
    }
    rate
}

/// Sets the limits, and returns ln E[e^(θ·score)].
#[inline(always)]
fn set_limits<S: Simd>(
    rate: Singles<S>,
    scored: Scored,
    chances: &[Row],
    limits: &mut [Limits],
) -> Singles<S> {
    /// The largest single below 2³¹.
    const MOST: f32 = 2_147_483_520.0;
    let (s, mut log) = (rate.simd, Singles::splat(rate.simd, 0.0));
    for variable in scored.variables {
        let atoms = entries(&variable.atoms);
        let mut mass = stays(s, &chances[atoms.clone()]);
        for at in atoms.clone() {
            mass += twisted(&chances[at], rate, scored.scores[at]);
        }
        log = logarithm(mass).mul_add(variable.copies as f32, log);
        let (scale, mut sum) = (Singles::splat(s, 2_147_483_648.0) / mass, Singles::splat(s, 0.0));
        for at in atoms {
            sum += twisted(&chances[at], rate, scored.scores[at]);
            let limit = sum.mul_add(scale, 0.5).min(MOST).to_int::<i32x16<S>>();
            ((limit << 1) ^ i32x16::splat(s, i32::MIN)).store_array(&mut limits[at]);
        }
    }
    log
}

/// Sets [`DRAWS`] draws at each node of the batch with this index. `chances` are by atom.
pub fn set(scored: Scored, chances: &[Row], key: Key, index: u32, out: &mut Draws) {
    out.limits.resize(scored.losses.len(), [0; NODES]);
    out.all.clear();
    out.all.resize(DRAWS, Draw::default());
    out.scores.clear();
    out.scores.resize(DRAWS, Row::ZERO);
    let nodes: [u64; NODES] = std::array::from_fn(|node| u64::from(index) * NODES as u64 + node as u64);
    vectorised!(s => {
        let (zero, rate) = (Singles::splat(s, 0.0), solve_rate(s, scored, chances));
        let log = set_limits(rate, scored, chances, &mut out.limits);
        let mut generator = Generator::new(s, key, &nodes);
        for variable in scored.variables {
            let atoms = entries(&variable.atoms);
            let (limits, losses, scores) =
                (&out.limits[atoms.clone()], &scored.losses[atoms.clone()], &scored.scores[atoms]);
            for _ in 0..variable.copies {
                // Steps of a random length from a random start are independent in pairs, which is all that the
                // variance depends on.
                let mut uniform = generator.bits().bitcast::<i32x16<_>>();
                let stride = generator.bits().bitcast::<i32x16<_>>();
                let sums = out.all.iter_mut().zip(&mut out.scores);
                if let ([limit], &[loss], &[score]) = (limits, losses, scores) {
                    let limit = i32x16::load_array_ref(s, limit);
                    let (loss, score) = (Singles::splat(s, loss), Singles::splat(s, score));
                    for (draw, sum) in sums {
                        let moves = uniform.simd_lt(limit);
                        draw.loss.store(draw.loss.load(s) + moves.select(loss, zero));
                        sum.store(sum.load(s) + moves.select(score, zero));
                        uniform += stride;
                    }
                    continue;
                }
                for (draw, sum) in sums {
                    let mut own = (zero, zero);
                    for ((limit, &loss), &score) in limits.iter().zip(losses).zip(scores).rev() {
                        let moves = uniform.simd_lt(i32x16::load_array_ref(s, limit));
                        own.0 = moves.select(Singles::splat(s, loss), own.0);
                        own.1 = moves.select(Singles::splat(s, score), own.1);
                    }
                    draw.loss.store(draw.loss.load(s) + own.0);
                    sum.store(sum.load(s) + own.1);
                    uniform += stride;
                }
            }
        }
        for (draw, score) in out.all.iter_mut().zip(&out.scores) {
            let (loss, score) = (draw.loss.load(s), score.load(s));
            let is_within = loss.simd_ge(scored.range.0) & loss.simd_lt(scored.range.1);
            draw.wanted = (is_within & (loss.abs() + score.abs()).simd_gt(0.0)).to_bitmask() as u16;
            draw.weight.store(exp2(((log - rate * score) * LOG2_E).max(-100.0).min(100.0)));
        }
    });
}
