//! A spectrum whose products and cumulants come from kernels.

use super::{Frame, Shares, Spectrum};
use crate::backend::{Group, Place, Transform, TransformAdjoint};
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::transform;

impl Spectrum {
    /// The products that the chosen frequencies need.
    pub fn transform<'a>(&self, frame: &Frame, place: Place<'a>) -> Transform<'a> {
        let groups = self.bands.iter().flat_map(|band| {
            let first_name = frame.exact_names(band.series).start;
            let firsts = (band.first..band.first + band.len).step_by(Group::LEN);
            firsts.map(move |first_frequency| Group { first_frequency, first_name })
        });
        Transform { place, period: frame.run(0).period, groups: groups.collect() }
    }

    /// Completes a spectrum that was chosen, from each bucket's cumulants and each frequency's product.
    pub fn complete(&mut self, frame: &Frame, cumulants: &[[f64; ORDER]], products: &[Complex64]) {
        self.sum_cumulants(cumulants.iter().copied());
        let (origin, mut products) = (frame.start as f64 * frame.step, products.iter());
        for band in &mut self.bands {
            let (re, im) = (&mut band.re[..band.len], &mut band.im[..band.len]);
            transform::from_cumulants(frame.run(band.first), &self.cumulants[band.series], origin, re, im);
            for ((re, im), product) in re.iter_mut().zip(im).zip(&mut products) {
                Complex64 { re: *re, im: *im } = Complex64::new(*re, *im) * product;
            }
        }
    }

    pub fn adjoint<'a>(&self, frame: &Frame, place: Place<'a>, shares: &[Shares]) -> TransformAdjoint<'a> {
        let pairs = shares.iter().flat_map(|shares| shares.re.iter().zip(&shares.im));
        TransformAdjoint {
            transform: self.transform(frame, place),
            shares: pairs.map(|(&re, &im)| Complex64::new(re, im)).collect(),
            by_cumulant: shares.iter().flat_map(|shares| self.by_cumulant(frame, shares)).collect(),
        }
    }
}
