//! Each obligor's outcomes, and their probabilities once the factors are known.

pub mod dependence;
pub mod grid;
pub mod multi_state;

use crate::book::names::Names;
use lossfold_numerics::kernel::bernoulli;
use multi_state::MultiState;

/// The first `N` cumulants of the loss at a node. `N` is even.
pub fn cumulants<const N: usize>(names: &Names, multi_state: Option<&MultiState>, pds: &[f64]) -> [f64; N] {
    match multi_state {
        Some(multi_state) => multi_state.coarse().cumulants(0..names.buckets.len(), pds),
        None => bernoulli::cumulants(pds, &names.losses),
    }
}
