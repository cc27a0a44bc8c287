//! One step of the recursion for the law of a sum, and its adjoint.
//!
//! Adding a variable that takes the values `offsets` with the probabilities `weights` turns a law
//! f into Σₜ weightsₜ·f[j − offsetsₜ] (Rotchell, section 4.2).

use super::lanes::{LANES, Part, splat};
use fearless_simd::prelude::*;

/// Replaces `values[j]` by Σₜ `weights[t]`·`values[j − offsets[t]]`. The offsets start at 0 and do not decrease.
/// As many places at the end as the last offset are room to grow into, and count as zero whatever they hold.
pub fn convolve(values: &mut [f64], offsets: &[usize], weights: &[f64]) {
    let (len, span) = (values.len(), offsets[offsets.len() - 1]);
    // From `top` up, the first outcome adds nothing. Of that room, only what the others read is cleared.
    let top = span.max(len - span);
    values[len - span..top.max(len - offsets[1])].fill(0.0);
    // From the top down, so that each place is read before it is written.
    match (offsets, weights) {
        (&[_, a], &[w0, w1]) => {
            blend(values, top..len, [a], [w1]);
            blend(values, a..top, [0, a], [w0, w1]);
            blend(values, 0..a, [0], [w0]);
        }
        (&[_, a, b], &[w0, w1, w2]) => {
            blend(values, top..len, [a, b], [w1, w2]);
            blend(values, b..top, [0, a, b], [w0, w1, w2]);
            blend(values, a..b, [0, a], [w0, w1]);
            blend(values, 0..a, [0], [w0]);
        }
        _ => unreachable!("a step has two or three outcomes"),
    }
}

fn blend<const N: usize>(
    values: &mut [f64],
    range: std::ops::Range<usize>,
    offsets: [usize; N],
    weights: [f64; N],
) {
    const RUN: usize = 4 * LANES;

    #[inline(always)]
    fn step<S: Simd, const N: usize>(
        s: S,
        values: &mut [f64],
        part: Part,
        offsets: [usize; N],
        weights: [f64; N],
    ) {
        let mut sum = part.at(part.at - offsets[0]).load(s, values) * weights[0];
        for tap in 1..N {
            sum = part.at(part.at - offsets[tap]).load(s, values).mul_add(weights[tap], sum);
        }
        part.store(sum, values);
    }
    vectorised!(s => {
        let mut end = range.end;
        // A store that straddles two cache lines takes twice as long, so long runs are aligned.
        let ragged = (values.as_ptr() as usize / size_of::<f64>() + end) % LANES;
        if ragged > 0 && range.len() > 32 * LANES {
            end -= ragged;
            step(s, values, Part { at: end, len: ragged }, offsets, weights);
        }
        // Each run is checked against the bounds once, and all of it is read before any is written.
        while end >= range.start + RUN {
            end -= RUN;
            let mut sums = [splat(s, 0.0); RUN / LANES];
            for tap in 0..N {
                let run = &values[end - offsets[tap]..][..RUN];
                for (vector, sum) in sums.iter_mut().enumerate() {
                    let own = Part::whole(vector * LANES).load(s, run);
                    *sum = if tap == 0 { own * weights[0] } else { own.mul_add(weights[tap], *sum) };
                }
            }
            let run = &mut values[end..][..RUN];
            sums.into_iter().enumerate().for_each(|(vector, sum)| Part::whole(vector * LANES).store(sum, run));
        }
        while end >= range.start + LANES {
            end -= LANES;
            step(s, values, Part::whole(end), offsets, weights);
        }
        if end > range.start {
            step(s, values, Part { at: range.start, len: end - range.start }, offsets, weights);
        }
    });
}

/// The adjoint of [`convolve`]. `law` is the law before the step and `payoff` the value of each
/// place after it. Leaves the value of each place before the step in `payoff[..law.len()]`, and
/// returns Σⱼ `law[j]`·Σₜ `changes[t]`·`payoff[j + offsets[t]]`.
pub fn pull_back(
    payoff: &mut [f64],
    law: &[f64],
    offsets: &[usize],
    weights: &[f64],
    changes: &[f64],
) -> f64 {
    match (offsets, weights, changes) {
        (&[_, a], &[w0, w1], &[c0, c1]) => pull(payoff, law, [0, a], [w0, w1], [c0, c1]),
        (&[_, a, b], &[w0, w1, w2], &[c0, c1, c2]) => {
            pull(payoff, law, [0, a, b], [w0, w1, w2], [c0, c1, c2])
        }
        _ => unreachable!("a step has two or three outcomes"),
    }
}

fn pull<const N: usize>(
    payoff: &mut [f64],
    law: &[f64],
    offsets: [usize; N],
    weights: [f64; N],
    changes: [f64; N],
) -> f64 {
    vectorised!(s => {
        let mut total = splat(s, 0.0);
        for_parts!(law.len(), part => {
            let (mut value, mut change) = (splat(s, 0.0), splat(s, 0.0));
            for tap in 0..N {
                let later = part.at(part.at + offsets[tap]).load(s, payoff);
                value = later.mul_add(weights[tap], value);
                change = later.mul_add(changes[tap], change);
            }
            total = part.load(s, law).mul_add(change, total);
            part.store(value, payoff);
        });
        total.reduce_sum()
    })
}
