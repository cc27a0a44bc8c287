//! The methods at many nodes at once, with the work on the names left to a back end's kernels.

use super::Given;
use crate::backend::{Adjoints, Body, Gradient, Kernels, Place};
use crate::book::names::BucketMoments;
use crate::model::dependence::{Latent, Ray};
use crate::model::multi_state::Staged;
use lossfold_numerics::cubature::{Line, Node};
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::parallel;
use lossfold_numerics::payoff::Payoff;
use lossfold_run::{Stop, Watch};
use std::ops::Range;

/// A place that a walk has visited. Its PDs are with the back end.
pub struct Site<'a> {
    pub line: &'a Line,
    pub place: Place<'a>,
    pub nodes: Vec<Node>,
    pub bucket_moments: BucketMoments,
    pub precision: f64,
    /// The gap that holds the whole law, if one does.
    pub gap: Option<usize>,
    /// In cells.
    pub mean: f64,
}

impl Site<'_> {
    /// Computes the PDs on the host. That is for nodes at which kernels have many times as much to do.
    pub fn pds(&self, model: &Latent) -> Vec<f64> {
        let mut ray = Ray::default();
        model.trace(self.line, &mut ray);
        model.pds(&ray, self.nodes[0].t, &mut Vec::new()).to_vec()
    }

    pub fn given<'a>(&'a self, pds: &'a [f64]) -> Given<'a> {
        Given { pds, bucket_moments: &self.bucket_moments, precision: self.precision, small: None }
    }
}

/// Sites whose laws lie in a loss window.
pub struct Batch<'a> {
    pub sites: Vec<&'a Site<'a>>,
    pub model: &'a Latent,
    /// The multi-state obligors that `kernels` work on.
    pub staged: Option<Staged<'a>>,
    pub kernels: &'a dyn Kernels,
    pub watch: Watch<'a>,
}

impl<'a> Batch<'a> {
    /// Does the host's work at each site in parallel, given its index and the PDs of some names there.
    pub fn each<T: Send>(
        &self,
        names: Range<usize>,
        work: impl Fn(usize, &'a Site<'a>, &[f64]) -> T + Sync,
    ) -> Result<Vec<T>, Stop> {
        let (places, len): (Vec<Place>, _) =
            (self.sites.iter().map(|site| site.place).collect(), names.len());
        let pds = if len == 0 { Vec::new() } else { self.kernels.pds(&places, names, self.watch)? };
        Ok(parallel::map(self.sites.len(), 1, |index| {
            work(index, self.sites[index], &pds[index * len..][..len])
        }))
    }
}

pub trait Batched {
    fn body(&self) -> Body;

    /// About how many cells the host holds for the body at a site.
    fn cells(&self, site: &Site) -> usize;

    /// The law at each site, in cells of the grid.
    fn laws(&self, batch: &Batch) -> Result<Vec<Mixture>, Stop>;

    /// What the host can tell of each site's gradients, and what kernels need for the rest.
    fn gradients<'a>(
        &self,
        batch: &Batch<'a>,
        payoffs: &[Payoff],
    ) -> Result<(Vec<Gradient>, Adjoints<'a>), Stop>;
}
