//! The law of the sum by halving the book and merging the halves by FFT (Rotchell, section 4.3).
//! With recursion on the small parts it is his combination of section 4.3.6.

use super::recursion::{Bound, Recursion, Steps};
use lossfold_numerics::cells::Cells;
use lossfold_numerics::fft::Fft;

/// A merge by FFT costs about as much per cell as this many steps of the recursion.
pub const RECURSION_UP_TO: usize = 128;

/// The law, and the probability that was cut from its ends. Parts of up to `leaf` names go by recursion.
pub fn law(steps: Steps, leaf: usize) -> (Cells, f64) {
    let count = steps.losses.len();
    let mut recursion = Recursion::default();
    recursion.start();
    if count <= leaf || (steps.abandoned)() {
        recursion.add_all(steps.part(0..count.min(leaf)), Bound::None);
        return (recursion.to_cells(), recursion.dropped);
    }
    // The losses are sorted, so halves of equal range have unequal numbers of names.
    let mut rest = steps.losses.iter().map(|loss| loss.abs() + steps.step).sum::<f64>() / 2.0;
    let middle = steps.losses.iter().position(|loss| {
        rest -= loss.abs() + steps.step;
        rest < 0.0
    });
    let middle = middle.unwrap_or(count).clamp(1, count - 1);
    let (small, large) = (steps.part(0..middle), steps.part(middle..count));
    if count - middle <= leaf / 2 {
        let (small, dropped) = law(small, leaf);
        recursion.start_from(small.view());
        recursion.add_all(large, Bound::None);
        return (recursion.to_cells(), dropped + recursion.dropped);
    }
    let (small, large) = rayon::join(|| law(small, leaf), || law(large, leaf));
    let (merged, noise) = Fft::default().convolve(small.0.view(), large.0.view());
    let (kept, cut) = merged.view().trimmed(steps.allowance);
    (Cells { start: kept.start, values: kept.values.to_vec() }, small.1 + large.1 + noise + cut)
}
