//! Convolution at many nodes at once. Kernels give the body's laws, and the host joins the dominant names.

use super::{Body, Convolution};
use crate::backend::{self, Adjoints, Gradient, Law, Part, RecursionAdjoint, Sum, Tree};
use crate::solver::quadrature::method::recursion::{Bound, order};
use crate::solver::quadrature::method::tape::{BodyPayoff, sample};
use crate::solver::quadrature::method::{Batch, Batched, Setting, Site, fourier_rounding, tree};
use lossfold_numerics::mixture::{Mixture, Windows};
use lossfold_numerics::payoff::Payoff;
use lossfold_run::Stop;

/// A launch adds at least this many names, or √n if that is more. The way back keeps a law for each
/// launch, and for each name of one.
const SHORTEST_RUN: usize = 16;

impl Convolution<'_> {
    fn chain(&self) -> Tree {
        let body = self.setting.body;
        let order: Vec<(usize, Bound)> = order(&self.setting.names.losses[..body], self.bound, &[]).collect();
        let run = body.isqrt().max(SHORTEST_RUN);
        let part = |index: usize| Part::Names {
            onto: index.checked_sub(1),
            order: index * run..body.min((index + 1) * run),
        };
        Tree {
            bounded_from: order.partition_point(|name| matches!(name.1, Bound::None)),
            order: order.into_iter().map(|name| name.0).collect(),
            kept: match self.bound {
                Bound::None => -Windows::FAR..Windows::FAR,
                Bound::Ceiling(cell) => -Windows::FAR..cell,
                Bound::Floor(cell) => cell..Windows::FAR,
            },
            parts: (0..body.div_ceil(run).max(1)).map(part).collect(),
        }
    }

    fn halves(&self, leaf: usize) -> Tree {
        let (Setting { names, grid, body, .. }, mut parts) = (self.setting, Vec::new());
        tree::list(&names.losses, 0..body, grid.step, leaf, &mut parts);
        Tree { order: (0..body).collect(), bounded_from: body, kept: -Windows::FAR..Windows::FAR, parts }
    }

    fn sum<'a>(&self, site: &Site<'a>) -> Sum<'a> {
        Sum { place: site.place, allowance: self.setting.allowance(site.precision) }
    }

    fn bodies(&self, batch: &Batch, tree: &Tree) -> Result<Vec<Law>, Stop> {
        let sums: Vec<Sum> = batch.sites.iter().map(|site| self.sum(site)).collect();
        batch.kernels.laws(self.body(), tree, &sums, batch.watch)
    }
}

impl Batched for Convolution<'_> {
    fn body(&self) -> backend::Body {
        backend::Body { names: self.setting.body, step: self.setting.grid.step, rounded: false }
    }

    fn cells(&self, site: &Site) -> usize {
        /// What the host keeps about one part of a tree is as large as this many cells.
        const PER_PART: usize = 32;
        let Setting { names, grid, body, .. } = self.setting;
        let buckets = names.buckets.partition_point(|bucket| bucket.names.start < body);
        let (low, high) = site.bucket_moments.reach(names, buckets, site.precision);
        let parts = if let Body::Tree { leaf } = self.body { body / leaf } else { body.isqrt() };
        ((high - low) / grid.step) as usize + PER_PART * parts
    }

    fn laws(&self, batch: &Batch) -> Result<Vec<Mixture>, Stop> {
        let Setting { names, grid, body, .. } = self.setting;
        let (bodies, rounding) = match self.body {
            Body::Recursion => (self.bodies(batch, &self.chain())?, 0.0),
            Body::Tree { leaf } => (self.bodies(batch, &self.halves(leaf))?, fourier_rounding(body)),
        };
        batch.each(body..names.len(), |index, site, dominant| {
            let (Law { cells, over, dropped }, mut law) = (&bodies[index], Mixture::empty(&grid.windows));
            law.dropped = dropped + rounding;
            self.join(self.setting.dominant(dominant, site.precision), cells.view(), *over, &mut law);
            law
        })
    }

    fn gradients<'a>(
        &self,
        batch: &Batch<'a>,
        payoffs: &[Payoff],
    ) -> Result<(Vec<Gradient>, Adjoints<'a>), Stop> {
        let (Setting { names, body, .. }, chain) = (self.setting, self.chain());
        let bodies = self.bodies(batch, &chain)?;
        let each = batch.each(body..names.len(), |index, site, dominant| {
            let (Law { cells, over, .. }, dominant) =
                (&bodies[index], self.setting.dominant(dominant, site.precision));
            let (on_body, own) = self.pull(dominant, cells.view(), *over, payoffs);
            let on_cells = |BodyPayoff { mut hinges, straight }| {
                let mut values = vec![0.0; cells.values.len()];
                sample(&mut hinges, cells.start, &mut values);
                (values, straight)
            };
            (
                own,
                (
                    index,
                    RecursionAdjoint {
                        sum: self.sum(site),
                        payoffs: on_body.into_iter().map(on_cells).collect(),
                    },
                ),
            )
        })?;
        let (gradients, adjoints) = each.into_iter().unzip();
        Ok((gradients, Adjoints::Recursions(chain, adjoints)))
    }
}
