//! The integrals over the factors: the moments, the law, and its attribution to names.

pub mod attribution;
mod direct;
pub mod law;
pub mod moments;
mod representatives;
mod segment;
pub mod walk;

pub use representatives::Representatives;
pub use segment::Interpolation;

use crate::book::Book;
use crate::book::names::{BucketMoments, Names};
use crate::model::cumulants;
use crate::model::dependence::{DesignPoints, Latent, Ray};
use crate::model::multi_state::MultiState;
use lossfold_numerics::kernel::bernoulli;
use lossfold_run::{Error, Watch};
use std::ops::Range;

/// A book in the form that the passes work on.
pub struct Portfolio<'a> {
    pub book: &'a Book,
    pub names: &'a Names,
    pub model: Latent,
    /// Where obligors have several outcomes.
    pub multi_state: Option<MultiState<'a>>,
    pub representatives: Option<Representatives<'a>>,
}

impl<'a> Portfolio<'a> {
    /// Turns the model towards the tail of this probability.
    pub fn new(
        book: &'a Book,
        mut model: Latent,
        tolerance: f64,
        tail: f64,
        watch: Watch,
    ) -> Result<(Self, DesignPoints), Error> {
        let names = book.names();
        let multi_state = MultiState::new(book, || model.pds_at(&[]).into_owned(), tolerance, tail, watch)?;
        watch.untimed().check()?;
        let design_points = DesignPoints::find(&mut model, names, multi_state.as_ref(), tail);
        Ok((Self { book, names, model, multi_state, representatives: None }, design_points))
    }

    /// Whether each name only defaults, with a probit PD.
    pub fn is_gaussian_default_only(&self) -> bool {
        self.multi_state.is_none() && !self.model.has_mixing_variable()
    }

    pub fn update(&self, bucket_moments: &mut BucketMoments, pds: &[f64]) {
        match &self.multi_state {
            Some(multi_state) => multi_state.coarse().update(bucket_moments, pds),
            None => bucket_moments.update(self.names, pds),
        }
    }

    pub fn bucket_moments(&self, pds: &[f64]) -> BucketMoments {
        let mut bucket_moments = BucketMoments::default();
        self.update(&mut bucket_moments, pds);
        bucket_moments
    }

    pub fn cumulants<const N: usize>(&self, pds: &[f64]) -> [f64; N] {
        cumulants(self.names, self.multi_state.as_ref(), pds)
    }

    pub fn bucket_cumulants<const N: usize>(&self, bucket: usize, pds: &[f64]) -> [f64; N] {
        let members = self.names.buckets[bucket].names.clone();
        match &self.multi_state {
            Some(multi_state) => multi_state.coarse().cumulants(bucket..bucket + 1, pds),
            None => bernoulli::cumulants(&pds[members.clone()], &self.names.losses[members]),
        }
    }

    /// Sets the entries of some buckets in `pds`, and leaves the others as they are.
    pub fn set_pds(&self, ray: &Ray, t: f64, buckets: Range<usize>, pds: &mut Vec<f64>) {
        let (names, linked) = (self.names, self.model.linked);
        let centre = |bucket: usize| match names.layout.as_ref().filter(|_| names.len() > linked) {
            Some(layout) => linked + layout.blocks_of(0..bucket).last().map_or(0, |block| block.lanes().end),
            None => linked,
        };
        let own = names.in_buckets(buckets.start)..names.in_buckets(buckets.end);
        self.model.set_pds(ray, t, [own, centre(buckets.start)..centre(buckets.end)], pds);
    }

    /// About the nanoseconds that the entries and their moments take at one node.
    pub fn node_cost(&self) -> f64 {
        let mixing_cost = if self.model.has_mixing_variable() { 2000.0 } else { 0.0 };
        mixing_cost + self.multi_state.as_ref().map_or(self.names.len() as f64, MultiState::cost)
    }
}
