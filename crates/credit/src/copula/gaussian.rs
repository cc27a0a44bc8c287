//! The Gaussian factor copula (Han, section 3.2): the latent variable is βᵀZ + sε.

use super::{Copula, Family, Kind, Threshold};
use lossfold_numerics::kernel::link::MixingTransform;
use lossfold_numerics::normal;
use std::sync::Arc;

pub(super) const KIND: Kind =
    Kind { family: Family::Gaussian, name: "gaussian", parameter: None, new: |_| Ok(Arc::new(Gaussian)) };

#[derive(Debug)]
pub(super) struct Gaussian;

impl Copula for Gaussian {
    fn threshold(&self, chance: f64, _: f64) -> Threshold {
        let value = normal::quantile(chance);
        Threshold { value, per_chance: normal::density(value).recip(), per_systematic: 0.0 }
    }

    fn mixing_transform(&self, _: f64) -> MixingTransform {
        MixingTransform::NONE
    }
}
