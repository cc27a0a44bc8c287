//! The law of the sum by halving the book and merging the halves by FFT (Rotchell, section 4.3).
//! With recursion on the small parts it is his combination of section 4.3.6.

use super::recursion::{Bound, Recursion, Steps};
use crate::backend::Part;
use lossfold_numerics::cells::Cells;
use lossfold_numerics::fft::Fft;
use lossfold_numerics::parallel;
use std::ops::Range;

/// A merge by FFT costs about as much per cell as this many steps of the recursion.
pub const RECURSION_UP_TO: usize = 128;

/// Where two or more names are halved. The losses are sorted, so halves of equal range have unequal
/// numbers of names.
fn middle(losses: &[f64], step: f64) -> usize {
    let mut rest = losses.iter().map(|loss| loss.abs() + step).sum::<f64>() / 2.0;
    let middle = losses.iter().position(|loss| {
        rest -= loss.abs() + step;
        rest < 0.0
    });
    middle.unwrap_or(losses.len()).clamp(1, losses.len() - 1)
}

/// Lists the parts that [`law`] puts together for some names, and returns the index of the last.
pub fn list(losses: &[f64], names: Range<usize>, step: f64, leaf: usize, parts: &mut Vec<Part>) -> usize {
    let part = if names.len() <= leaf {
        Part::Names { onto: None, order: names }
    } else {
        let middle = names.start + middle(&losses[names.clone()], step);
        let small = list(losses, names.start..middle, step, leaf, parts);
        match middle..names.end {
            large if large.len() <= leaf / 2 => Part::Names { onto: Some(small), order: large },
            large => Part::Merge([small, list(losses, large, step, leaf, parts)]),
        }
    };
    parts.push(part);
    parts.len() - 1
}

/// The law, and the probability that was cut from its ends. Parts of up to `leaf` names go by recursion.
pub fn law(steps: Steps, leaf: usize) -> (Cells, f64) {
    let count = steps.losses.len();
    let mut recursion = Recursion::default();
    recursion.start();
    if count <= leaf || (steps.abandoned)() {
        recursion.add_all(steps.part(0..count.min(leaf)), Bound::None, &[]);
        return (recursion.to_cells(), recursion.dropped);
    }
    let middle = middle(steps.losses, steps.step);
    let (small, large) = (steps.part(0..middle), steps.part(middle..count));
    if count - middle <= leaf / 2 {
        let (small, dropped) = law(small, leaf);
        recursion.start_from(small.view());
        recursion.add_all(large, Bound::None, &[]);
        return (recursion.to_cells(), dropped + recursion.dropped);
    }
    let (small, large) = parallel::join(|| law(small, leaf), || law(large, leaf));
    let (merged, noise) = Fft::default().convolve(small.0.view(), large.0.view());
    let (kept, cut) = merged.view().trimmed(steps.allowance);
    (Cells { start: kept.start, values: kept.values.to_vec() }, small.1 + large.1 + noise + cut)
}
