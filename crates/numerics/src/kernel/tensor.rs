//! Polynomial interpolation on a product of Chebyshev points, at eight places and of eight functions at a time.

use super::lanes::{LANES, Lanes, splat};
use crate::chebyshev::Points;
use fearless_simd::prelude::*;

/// One value for each of eight places, or for each of eight functions.
pub type Eight = [f64; LANES];

#[derive(Debug)]
struct Axis {
    middle: f64,
    half: f64,
    /// On −1..1, each with one over the product of its distances to the others.
    points: Vec<(f64, f64)>,
}

/// The points are numbered with the last axis running fastest.
#[derive(Debug)]
pub struct Tensor(Vec<Axis>);

/// Each point's Lagrange polynomial at eight places, as the product of a part for the last axis and one for the rest.
#[derive(Default)]
pub struct Basis {
    outer: Vec<Eight>,
    inner: Vec<Eight>,
    spare: Vec<Eight>,
}

impl Axis {
    fn new((low, high): (f64, f64), count: usize) -> Self {
        let places = Points::new((-1.0, 1.0), count).places;
        let with_scale = |&own: &f64| {
            let others = places.iter().filter(|&&other| other != own);
            (own, others.map(|other| own - other).product::<f64>().recip())
        };
        Self {
            middle: low.midpoint(high),
            half: 0.5 * (high - low),
            points: places.iter().map(with_scale).collect(),
        }
    }

    #[inline(always)]
    fn lagrange<S: Simd>(&self, places: Lanes<S>, out: &mut Vec<Eight>) {
        let s = places.simd;
        let x = (places - self.middle) * self.half.max(f64::MIN_POSITIVE).recip();
        out.resize(self.points.len(), [0.0; LANES]);
        let (mut before, mut after) = (splat(s, 1.0), splat(s, 1.0));
        for (out, &(point, scale)) in out.iter_mut().zip(&self.points) {
            (before * scale).store_slice(out);
            before *= x - point;
        }
        for (out, &(point, _)) in out.iter_mut().zip(&self.points).rev() {
            (Lanes::from_slice(s, out) * after).store_slice(out);
            after *= x - point;
        }
    }
}

impl Tensor {
    /// Each axis has its ends, and its number of points. One whose ends are equal has one point.
    pub fn new(axes: impl IntoIterator<Item = ((f64, f64), usize)>) -> Self {
        Self(axes.into_iter().map(|(ends, count)| Axis::new(ends, count)).collect())
    }

    pub fn point_count(&self) -> usize {
        self.0.iter().map(|axis| axis.points.len()).product()
    }

    /// One coordinate of every point.
    pub fn coordinates(&self, axis: usize) -> impl Iterator<Item = f64> {
        let run: usize = self.0[axis + 1..].iter().map(|axis| axis.points.len()).product();
        let Axis { middle, half, points } = &self.0[axis];
        let once = points.iter().flat_map(move |point| std::iter::repeat_n(middle + half * point.0, run));
        once.cycle().take(self.point_count())
    }

    /// `places` has the coordinates on each axis.
    pub fn locate(&self, places: &[Eight], Basis { outer, inner, spare }: &mut Basis) {
        vectorised!(s => {
            outer.clear();
            outer.push([1.0; LANES]);
            inner.clone_from(outer);
            for (axis, places) in self.0.iter().zip(places).filter(|axis| axis.0.points.len() > 1) {
                spare.clear();
                for outer in outer.iter() {
                    for inner in inner.iter() {
                        spare.push((Lanes::from_slice(s, outer) * Lanes::from_slice(s, inner)).into());
                    }
                }
                std::mem::swap(outer, spare);
                axis.lagrange(Lanes::from_slice(s, places), inner);
            }
        });
    }
}

impl Basis {
    /// From the functions' values at each point, gives each function at the places.
    pub fn interpolate(&self, values: &[Eight]) -> [Eight; LANES] {
        vectorised!(s => {
            let mut sums = [splat(s, 0.0); LANES];
            for (outer, values) in self.outer.iter().zip(values.chunks_exact(self.inner.len())) {
                let outer = Lanes::from_slice(s, outer);
                for (inner, values) in self.inner.iter().zip(values) {
                    let share = outer * Lanes::from_slice(s, inner);
                    for function in 0..LANES {
                        sums[function] = share.mul_add(values[function], sums[function]);
                    }
                }
            }
            let mut out = [[0.0; LANES]; LANES];
            for function in 0..LANES {
                sums[function].store_slice(&mut out[function]);
            }
            out
        })
    }

    /// The transpose of [`Self::interpolate`]: shares out each place's eight weights among the points.
    pub fn share_out(&self, weights: &[Eight; LANES], sums: &mut [Eight]) {
        vectorised!(s => for (outer, sums) in self.outer.iter().zip(sums.chunks_exact_mut(self.inner.len())) {
            let mut scaled = [splat(s, 0.0); LANES];
            for place in 0..LANES {
                scaled[place] = Lanes::from_slice(s, &weights[place]) * outer[place];
            }
            for (inner, sums) in self.inner.iter().zip(sums) {
                let mut sum = Lanes::from_slice(s, sums);
                for place in 0..LANES {
                    sum = scaled[place].mul_add(inner[place], sum);
                }
                sum.store_slice(sums);
            }
        });
    }
}
