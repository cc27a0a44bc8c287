//! The entries at one point of the factors, and how they change there. This only steers.

use super::Latent;
use super::curve::Mixer;
use lossfold_numerics::kernel::link::{self, Link, MixingTransform};
use lossfold_numerics::kernel::vector;
use lossfold_numerics::matrix::Vector;
use lossfold_run::checkpoint;

/// A name whose argument lies further out than this does not respond to the mixing transform.
const IN_PLAY: f64 = 6.0;
/// The other links need nodes this much closer than a normal one of the same slope.
const SKEWED_LINK: f64 = 1.5;

pub struct Local<'a> {
    model: &'a Latent,
    deviations: &'a [f64],
    pub pds: Vec<f64>,
    /// The derivative of each entry to its argument.
    pub densities: Vec<f64>,
    linear: f64,
    /// The derivative of each argument to what the mixing transform is a function of, and the gradient of that in z.
    by_mixing: Vec<f64>,
    mixing_gradient: Vector,
}

impl Latent {
    /// With these in place of the names' own deviations.
    pub fn near<'a>(&'a self, z: &[f64], deviations: &'a [f64]) -> Local<'a> {
        checkpoint();
        let mut arguments = Vec::new();
        self.distances(z, &mut arguments);
        vector::divide(&mut arguments, deviations);
        let (mut mixing_transform, mut by_mixing, mut mixing_gradient) =
            (MixingTransform::NONE, Vec::new(), Vector::zeros(self.rank()));
        if let Some(curve) = &self.curve {
            /// The step of a difference.
            const ASIDE: f64 = 1e-3;
            let z = Vector::from_fn(self.rank(), |axis, _| z.get(axis).copied().unwrap_or(0.0));
            let mixing;
            (mixing, mixing_gradient) = match curve.mixer {
                Mixer::Factor(row) => (self.factors_at(z.as_slice())[row], self.axes.row(row).transpose()),
                Mixer::Radius(_) => (z.norm_squared(), z * 2.0),
            };
            let later = curve.mixing_transform(mixing + ASIDE);
            mixing_transform = curve.mixing_transform(mixing);
            for (name, argument) in arguments[..self.linked].iter_mut().enumerate() {
                let offset = curve.offsets[name] * self.own_deviations[name] / deviations[name];
                let change = offset * (later.offset - mixing_transform.offset)
                    + *argument * (later.linear - mixing_transform.linear);
                *argument = offset * mixing_transform.offset
                    + *argument * mixing_transform.linear
                    + mixing_transform.shift;
                by_mixing.push(
                    (if argument.abs() < IN_PLAY { change } else { 0.0 } + later.shift
                        - mixing_transform.shift)
                        / ASIDE,
                );
            }
        }
        checkpoint();
        let (mut pds, mut densities) = (arguments.clone(), arguments);
        checkpoint();
        link::probabilities(self.link(), &mut pds[..self.linked]);
        checkpoint();
        link::densities(self.link(), &mut densities[..self.linked]);
        densities[self.linked..].fill(1.0);
        Local {
            model: self,
            deviations,
            pds,
            densities,
            linear: mixing_transform.linear,
            by_mixing,
            mixing_gradient,
        }
    }
}

impl Local<'_> {
    /// The gradient in z of Σ `weights`ᵢ·argumentᵢ.
    pub fn gradient(&self, mut weights: Vec<f64>) -> Vector {
        let mixed = &self.mixing_gradient * vector::dot(&self.by_mixing, &weights);
        vector::divide(&mut weights, self.deviations);
        weights[..self.by_mixing.len()].iter_mut().for_each(|weight| *weight *= self.linear);
        self.model.gradient(&weights) + mixed
    }

    /// How fast each argument changes along an axis, as the slope of a probit that is as hard to follow.
    pub fn rates(&self, axis: usize) -> Vec<f64> {
        let mut rates = self.model.drifts(axis);
        vector::divide(&mut rates, self.deviations);
        let hardness = if self.model.link() == Link::Normal { 1.0 } else { SKEWED_LINK };
        for (rate, by_mixing) in rates.iter_mut().zip(&self.by_mixing) {
            *rate = hardness * (*rate * self.linear + by_mixing * self.mixing_gradient[axis]);
        }
        rates
    }
}
