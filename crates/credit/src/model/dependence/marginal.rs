//! What holds of each name before the free factors are known.
//!
//! A name sees the factors only through its own systematic part, which is normal. So any mean of a sum over
//! names is an integral over one normal variable x that all share, and over the copula's w.

use super::Latent;
use crate::book::Book;
use crate::book::names::Names;
use crate::copula::Mixing;
use lossfold_numerics::kernel::link::{self, MixingTransform, Terms};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::{normal, parallel};

/// A name that responds to x faster than this is slowed to it, with its PD held. That moves the mean LGD of
/// its defaults by about one over the square of this.
const STEEPEST: f64 = 200.0;
/// Less than 1e-15 lies further out.
const REACH: f64 = 8.0;
/// The spacing of the nodes, in widths of the narrowest step.
const STEP: f64 = 0.8;

/// Each place with its weight.
fn trapezoid(step: f64) -> impl Iterator<Item = (f64, f64)> {
    let last = (REACH / step) as i32;
    (-last..=last).map(move |index| f64::from(index) * step).map(move |x| (x, step * normal::density(x)))
}

/// The same in t, for x = c·sinh t. The places are `step` apart near 0, and far from it `growth` times their own size.
/// Where the copula's w makes the names steep, their steps all lie near 0, so this needs far fewer places.
fn widening_trapezoid(step: f64, growth: f64) -> impl Iterator<Item = (f64, f64)> {
    let scale = step / growth;
    let is_even = scale >= REACH;
    let last = if is_even { REACH / step } else { (REACH / scale).asinh() / growth } as i32;
    (-last..=last).map(f64::from).map(move |index| {
        let t = index * growth;
        let (x, width) = if is_even { (index * step, step) } else { (scale * t.sinh(), step * t.cosh()) };
        (x, width * normal::density(x))
    })
}

impl Latent {
    /// The mean and the deviation of the straight part of each argument.
    fn straight_parts(&self) -> (Vec<f64>, Vec<f64>) {
        let (mut means, mut variances) = (Vec::new(), vec![0.0; self.own_deviations.len()]);
        for axis in 0..self.rank() {
            let drifts = self.drifts(axis);
            vector::add_product(&mut variances, 1.0, &drifts, &drifts);
        }
        self.distances(&[], &mut means);
        vector::divide(&mut means, &self.own_deviations);
        (
            means,
            variances.iter().zip(&self.own_deviations).map(|(variance, own)| variance.sqrt() / own).collect(),
        )
    }

    /// The mixing transforms of a w that is apart from the factors, each with its weight.
    fn mixing_transforms(&self) -> Vec<(MixingTransform, f64)> {
        let Some(curve) = &self.curve else { return vec![(MixingTransform::NONE, 1.0)] };
        trapezoid(curve.copula.mixing_step()).map(|(w, weight)| (curve.mixing_transform(w), weight)).collect()
    }

    /// The mean of each entry.
    pub fn marginal_pds(&self, book: &Book, names: &Names) -> Vec<f64> {
        if !book.loadings.factors.is_stressed() {
            let mut chances = names.chances(book).into_owned();
            chances.resize(names.len(), 0.0);
            return chances;
        }
        if book.copula.mixing() == Mixing::Frailty {
            return self.pds_at(&[]).into_owned();
        }
        let ((mut means, deviations), linked) = (self.straight_parts(), self.linked);
        let (mut pds, offsets) = (vec![0.0; linked], self.offsets());
        for (mixing_transform, weight) in self.mixing_transforms() {
            let argument = |name: usize| {
                let offset = offsets.map_or(0.0, |offsets| offsets[name] * mixing_transform.offset);
                (offset + mixing_transform.linear * means[name])
                    / (1.0 + (mixing_transform.linear * deviations[name]).powi(2)).sqrt()
            };
            let mut given: Vec<f64> = (0..linked).map(argument).collect();
            link::probabilities(self.link(), &mut given);
            vector::add_scaled(&mut pds, weight, &given);
        }
        means[..linked].iter_mut().zip(pds).for_each(|(mean, pd)| *mean = pd.min(1.0));
        means
    }

    /// The mean of a sum over names of a function of their entries. That changes with a centre no faster than a
    /// probit of the slope `sharpness`.
    pub fn mean_of_sum(&self, sharpness: f64, sum: impl Fn(&[f64]) -> f64 + Sync) -> f64 {
        let ((mut means, mut deviations), linked) = (self.straight_parts(), self.linked);
        let mut offsets = self.offsets().map_or_else(|| vec![0.0; means.len()], <[f64]>::to_vec);
        for name in 0..linked {
            if deviations[name] > STEEPEST {
                let scale = STEEPEST.hypot(1.0) / deviations[name].hypot(1.0);
                (offsets[name], means[name], deviations[name]) =
                    (offsets[name] * scale, means[name] * scale, STEEPEST);
            }
        }
        let steepest = deviations[..linked].iter().copied().fold(0.0, f64::max);
        let step = |linear: f64| STEP / (linear * steepest).min(STEEPEST).hypot(sharpness).hypot(1.0);
        let nodes: Vec<(Option<MixingTransform>, f64, f64)> = match self
            .curve
            .as_ref()
            .filter(|curve| curve.copula.mixing() == Mixing::Frailty)
        {
            Some(curve) => trapezoid(step(0.0).min(curve.copula.mixing_step()))
                .map(|(x, weight)| (None, x, weight))
                .collect(),
            None => {
                let along = |(mixing_transform, outer): (MixingTransform, f64)| {
                    // Each name steps up within so many of its own widths of x = 0.
                    let MixingTransform { offset, linear, shift } = mixing_transform;
                    let place = |name: usize| (offsets[name] * offset + means[name] * linear + shift).abs();
                    let moving = (0..linked).filter(|&name| deviations[name] > 0.0);
                    let furthest = moving.map(place).fold(0.0, f64::max);
                    let widths = (2.0 * furthest + REACH).max(REACH * sharpness.hypot(1.0));
                    widening_trapezoid(step(linear), STEP / widths)
                        .map(move |(x, weight)| (Some(mixing_transform), x, outer * weight))
                };
                self.mixing_transforms().into_iter().flat_map(along).filter(|node| node.2 > 1e-16).collect()
            }
        };
        let term = |(mixing_transform, x, weight): (Option<MixingTransform>, f64, f64)| {
            let frailty = || {
                let curve = self.curve.as_ref().expect("only a frailty leaves the mixing transform open");
                curve.mixing_transform(self.mean[0] - self.axes.row(0).norm() * x)
            };
            let mut entries = means.clone();
            vector::add_scaled(&mut entries[linked..], x, &deviations[linked..]);
            let terms = Terms { offsets: &offsets, bases: &means, slopes: &deviations };
            link::probabilities_at(
                self.link(),
                terms,
                mixing_transform.unwrap_or_else(frailty),
                x,
                &mut entries[..linked],
            );
            weight * sum(&entries)
        };
        parallel::each(&nodes, |&node| term(node)).into_iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_widening_rule_integrates_a_steep_step_on_few_places() {
        for (place, slope) in [(-3.0f64, 200.0f64), (-20.0, 150.0), (15.0, 30.0), (-4.0, 0.5)] {
            let rule = || widening_trapezoid(STEP / slope.hypot(1.0), STEP / (2.0 * place.abs() + REACH));
            let sum: f64 = rule().map(|(x, weight)| weight * normal::cdf(place + slope * x)).sum();
            assert!((sum - normal::cdf(place / slope.hypot(1.0))).abs() < 1e-10, "{place} {slope}: {sum}");
            assert!(rule().count() < 500);
        }
    }
}
