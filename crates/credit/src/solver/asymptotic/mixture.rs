//! An approximate law as a mixture of normal ones, and how far the true law can lie from it.
//!
//! Given the factors and the large names, the rest is a sum of independent terms with the deviation σ and the
//! third absolute moments ρ. Its distribution function is within 0.56·ρ/σ³ of the normal one (Berry and Esseen,
//! as in Han's section 4.2.2, with Shevtsova's constant), and its mean excess over any loss within ρ/σ²
//! (Goldstein). Those bounds are the same at every loss and would drown a tail, so far from the mean the
//! inequalities of Bennett and Cantelli take over.

use super::split::Atoms;
use crate::measure::Pmf;
use lossfold_numerics::cubature::{Node, Rule};
use lossfold_numerics::{bracket, normal, parallel};
use lossfold_run::{Stop, Watch};
use std::sync::Arc;

const BERRY_ESSEEN: f64 = 0.56;
/// Less than 1e-18 lies beyond this many deviations.
const REACH: f64 = 8.8;

/// The law at one node: the large names' atoms plus a normal variable.
pub struct Slice {
    pub mean: f64,
    pub deviation: f64,
    pub third: f64,
    pub atoms: Atoms,
    /// How far joining atoms can have moved a loss.
    pub moved: f64,
}

/// Functions of a loss's distance x above the mean of the rest.
impl Slice {
    /// P(X > x).
    pub fn tail(&self, x: f64) -> f64 {
        if x.abs() >= REACH * self.deviation {
            f64::from(u8::from(x < 0.0))
        } else {
            normal::cdf(-x / self.deviation)
        }
    }

    /// E(X − x)⁺.
    pub fn excess(&self, x: f64) -> f64 {
        let near = x.abs() < REACH * self.deviation;
        (if near { self.deviation * normal::density(x / self.deviation) } else { 0.0 }) - x * self.tail(x)
    }

    pub fn berry_esseen(&self) -> f64 {
        if self.deviation > 0.0 { (BERRY_ESSEEN * self.third / self.deviation.powi(3)).min(1.0) } else { 0.0 }
    }

    /// Bounds on the true tail and the true mean excess beyond a distance, on either side of the mean. No term
    /// has a wider range than `largest`.
    fn far_out(&self, distance: f64, largest: f64) -> (f64, f64) {
        let variance = self.deviation * self.deviation;
        let tilt = (largest * distance / variance).ln_1p() / largest;
        let bennett = (distance / largest - (variance / largest + distance) * tilt).exp();
        let cantelli = (
            variance / (variance + distance * distance),
            0.5 * variance / (self.deviation.hypot(distance) + distance),
        );
        (cantelli.0.min(bennett), cantelli.1.min(bennett / (std::f64::consts::E * tilt)))
    }

    /// The least and the most that the true tail can be.
    pub fn tail_between(&self, x: f64, largest: f64) -> [f64; 2] {
        let (tail, gap) = (self.tail(x), self.berry_esseen());
        if gap == 0.0 {
            return [tail; 2];
        }
        let (far, low, high) =
            (self.far_out(x.abs(), largest).0, (tail - gap).max(0.0), (tail + gap).min(1.0));
        if x > 0.0 { [low, high.min(far)] } else { [low.max(1.0 - far), high] }
    }

    /// How far the true mean excess can lie below (side 0) or above (side 1) [`Self::excess`], at this distance or
    /// further from the mean. No law has less of it than its mean alone has.
    pub fn excess_gap(&self, distance: f64, largest: f64, side: usize) -> f64 {
        if self.berry_esseen() == 0.0 {
            return 0.0;
        }
        let far = if side == 0 { self.excess(distance) } else { self.far_out(distance, largest).1 };
        far.min(self.third / self.deviation.powi(2))
    }
}

pub struct Mixture {
    pub rule: Arc<dyn Rule>,
    pub slices: Vec<(Node, Slice)>,
    /// How often each slice's large names were drawn, if they were.
    pub draws: Option<usize>,
}

/// An integral with what is known of its error.
pub struct Integral {
    pub value: f64,
    /// As the rule takes them.
    pub parts: Vec<f64>,
    /// From the rule, and from drawing the large names.
    pub errors: [f64; 2],
}

impl Mixture {
    /// The mean of a function of a slice and of how far `loss` lies above the mean of each of its normal laws.
    pub fn integral(&self, loss: f64, function: impl Fn(&Slice, f64) -> f64 + Sync) -> Integral {
        let of_slice = |(_, slice): &(Node, Slice)| {
            let terms = slice.atoms.iter().map(|&(atom, p)| (p, function(slice, loss - atom - slice.mean)));
            terms.fold([0.0; 2], |sums, (p, value)| [sums[0] + p * value, sums[1] + p * value * value])
        };
        let at_once = if self.slices.last().is_some_and(|last| last.1.atoms.len() > 1) { 16 } else { 2048 };
        let means: Vec<[f64; 2]> =
            parallel::map(self.slices.len(), at_once.max(1), |at| of_slice(&self.slices[at]));
        let (mut value, mut parts, mut variance) = (0.0, vec![0.0; self.rule.part_count()], 0.0);
        for ((node, _), [mean, square]) in self.slices.iter().zip(means) {
            value += node.weight * mean;
            variance += node.weight * node.weight * (square - mean * mean).max(0.0);
            parts[node.part] += node.weight * mean;
            if node.check_weight != 0.0 {
                parts[node.part + 1] += node.check_weight * mean;
            }
        }
        let drawn = self.draws.map_or(0.0, |draws| 3.0 * (variance / draws as f64).sqrt());
        Integral { value, errors: [self.rule.error(&parts), drawn], parts }
    }

    /// The mean of something that is known of each slice.
    pub fn mean(&self, of: impl Fn(&Slice) -> f64) -> f64 {
        self.slices.iter().map(|(node, slice)| node.weight * of(slice)).sum()
    }

    pub fn components(&self) -> usize {
        self.slices.iter().map(|slice| slice.1.atoms.len()).sum()
    }

    /// All of the law lies within these.
    fn ends(&self) -> (f64, f64) {
        self.slices.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), (_, slice)| {
            let Some((first, last)) = slice.atoms.first().zip(slice.atoms.last()) else { return (low, high) };
            let reach = 1.0 + REACH * slice.deviation;
            (low.min(slice.mean + first.0 - reach), high.max(slice.mean + last.0 + reach))
        })
    }

    /// A loss just below the quantile with this tail, and the quantile.
    pub fn quantile(&self, tail: f64, width: f64) -> (f64, f64) {
        let shortage = |loss: f64| (tail * (1.0 + 1e-12) / self.integral(loss, Slice::tail).value).ln();
        let (low, high) = bracket::narrow(shortage, self.ends(), width);
        let points = self.slices.iter().map(|slice| &slice.1).filter(|slice| slice.deviation == 0.0);
        let inside = points.flat_map(|slice| slice.atoms.iter().map(|atom| atom.0 + slice.mean));
        (low, inside.filter(|&loss| low < loss && loss <= high).reduce(f64::max).unwrap_or(high))
    }

    /// In units, down to the tail `faintest` on either side. Each row stands at the mean of its losses.
    pub fn pmf(&self, faintest: f64, width: f64, watch: Watch) -> Result<(Pmf, f64), Stop> {
        let total = self.mean(|slice| slice.atoms.iter().map(|atom| atom.1).sum());
        let (low, high) =
            (self.quantile(total * (1.0 - faintest), width).0, self.quantile(faintest, width).1);
        let rows = ((1 << 27) / self.components()).clamp(256, 8192);
        let step = (high - low) / rows as f64;
        let edge = |index: usize| {
            watch.check()?;
            let loss = low + step * index as f64;
            let tail = self.integral(loss, Slice::tail).value;
            Ok((loss, tail, self.integral(loss, Slice::excess).value + (loss - low) * tail))
        };
        let mut edges: Vec<(f64, f64, f64)> = parallel::try_map::<_, Stop>(rows + 1, 1, edge)?;
        (edges[0].1, edges[rows]) = (total, (high, 0.0, 0.0));
        let row = |ends: &[(f64, f64, f64)]| {
            let mass = ends[0].1 - ends[1].1;
            let mean = (low + (ends[0].2 - ends[1].2) / mass).max(ends[0].0 + 1e-6 * step).min(ends[1].0);
            (mass > 1e-15 * ends[0].1).then_some((mean, mass / total))
        };
        let (losses, probabilities) = edges.windows(2).filter_map(row).unzip();
        Ok((Pmf { losses, probabilities }, step))
    }
}
