//! How a copula's mixing variable transforms the names' arguments along a line: u = α·c/s + γ·(base + slope·t) + δ.

use super::{Latent, Ray};
use crate::copula::{Chosen, MIXING_REACH};
use lossfold_numerics::cubature::Line;
use lossfold_numerics::kernel::link::{self, Link, MixingTransform, Terms};
use lossfold_numerics::kernel::{normal, vector};
use std::ops::Range;

/// What the mixing transform is a function of.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mixer {
    /// A row of the factors.
    Factor(usize),
    /// The squared length of z, which has so many dimensions.
    Radius(usize),
}

#[derive(Debug)]
pub struct Curve {
    pub(super) copula: Chosen,
    /// c/s.
    pub(super) offsets: Vec<f64>,
    pub(super) mixer: Mixer,
}

impl Curve {
    pub(super) fn mixing_transform(&self, mixing: f64) -> MixingTransform {
        match self.mixer {
            Mixer::Factor(_) => self.copula.mixing_transform(mixing.clamp(-MIXING_REACH, MIXING_REACH)),
            Mixer::Radius(dimensions) => {
                self.copula.radial_mixing_transform(dimensions, mixing).expect("it was tried")
            }
        }
    }

    /// Of the entries from `first` on.
    pub(super) fn terms<'a>(&'a self, ray: &'a Ray, model: &'a Latent, first: usize) -> Terms<'a> {
        Terms {
            offsets: &self.offsets[first..],
            bases: &ray.base[first..],
            slopes: &ray.slopes(model)[first..],
        }
    }
}

impl Ray {
    fn mixing_at(&self, t: f64) -> f64 {
        self.mixing[0] + t * (self.mixing[1] + t * self.mixing[2])
    }

    /// Its least and greatest between two places.
    fn mixing_between(&self, (first, last): (f64, f64)) -> [f64; 2] {
        let turn = if self.mixing[2] > 0.0 { -0.5 * self.mixing[1] / self.mixing[2] } else { first };
        let [a, b, c] =
            [first, last, turn.clamp(first.min(last), first.max(last))].map(|t| self.mixing_at(t));
        [a.min(b).min(c), a.max(b)]
    }
}

impl Latent {
    /// Whether the copula is not the Gaussian one.
    pub fn has_mixing_variable(&self) -> bool {
        self.curve.is_some()
    }

    pub fn link(&self) -> Link {
        self.curve.as_ref().map_or(Link::Normal, |curve| curve.copula.link())
    }

    /// c/s, where a curve holds the thresholds.
    pub fn offsets(&self) -> Option<&[f64]> {
        self.curve.as_ref().map(|curve| &curve.offsets[..])
    }

    pub(super) fn mixing_along(&self, line: &Line) -> [f64; 3] {
        match self.curve.as_ref().map(|curve| curve.mixer) {
            None => [0.0; 3],
            Some(Mixer::Factor(row)) => {
                let course = self.course(line);
                [course.start[row], course.drift[row], 0.0]
            }
            Some(Mixer::Radius(_)) => {
                let along: f64 = line.origin.iter().enumerate().map(|(axis, z)| z * line.along(axis)).sum();
                [vector::dot(&line.origin, &line.origin), 2.0 * along, 1.0]
            }
        }
    }

    pub fn mixing_transform_at(&self, ray: &Ray, t: f64) -> MixingTransform {
        self.curve.as_ref().map_or(MixingTransform::NONE, |curve| curve.mixing_transform(ray.mixing_at(t)))
    }

    /// For a stretch of a line, the mixing transforms that all its others lie between.
    pub fn mixing_transforms_on(&self, line: &Line) -> impl Fn((f64, f64)) -> [MixingTransform; 2] {
        let mut ray = Ray::default();
        ray.mixing = self.mixing_along(line);
        move |ends| match &self.curve {
            Some(curve) if ends.0 != ends.1 => {
                ray.mixing_between(ends).map(|mixing| curve.mixing_transform(mixing))
            }
            _ => [self.mixing_transform_at(&ray, ends.0); 2],
        }
    }

    /// Sets `out` to the derivative of some entries to their arguments. That of a centre is `of_centre`.
    pub fn densities(&self, ray: &Ray, t: f64, entries: Range<usize>, of_centre: f64, out: &mut Vec<f64>) {
        let (first, linked) = (entries.start, entries.end.min(self.linked) - entries.start);
        out.clear();
        out.resize(linked, 1.0);
        match &self.curve {
            None if self.constant_pds().is_some() => {}
            None => normal::density(&ray.base[first..], &ray.slopes(self)[first..], t, out),
            Some(curve) => {
                link::arguments(curve.terms(ray, self, first), self.mixing_transform_at(ray, t), t, out);
                link::densities(curve.copula.link(), out);
            }
        }
        out.resize(entries.len(), of_centre);
    }

    /// Sets `low` and `high` to bounds on each entry between two places on a ray.
    pub fn ranges(&self, ray: &Ray, ends: (f64, f64), low: &mut Vec<f64>, high: &mut Vec<f64>) {
        let (linked, slopes) = (self.linked, ray.slopes(self));
        low.resize(ray.base.len(), 0.0);
        high.resize(ray.base.len(), 0.0);
        let unmixed = MixingTransform { offset: 0.0, ..MixingTransform::NONE };
        let straight = |from: usize| Terms {
            offsets: &ray.base[from..],
            bases: &ray.base[from..],
            slopes: &slopes[from..],
        };
        let (terms, mixing_transforms) = match &self.curve {
            Some(curve) => (
                curve.terms(ray, self, 0),
                ray.mixing_between(ends).map(|mixing| curve.mixing_transform(mixing)),
            ),
            None => (straight(0), [unmixed; 2]),
        };
        link::argument_ranges(terms, mixing_transforms, ends, &mut low[..linked], &mut high[..linked]);
        link::argument_ranges(straight(linked), [unmixed; 2], ends, &mut low[linked..], &mut high[linked..]);
        link::probabilities(self.link(), &mut low[..linked]);
        link::probabilities(self.link(), &mut high[..linked]);
    }
}
