//! The Fourier methods at many nodes at once. The host chooses each node's frequencies and inverts its
//! short series, and kernels do the sums and products over names.

use super::damped::Damped;
use super::{Fourier, Placed};
use crate::backend::{Adjoints, Body, Gradient, Group, Place};
use crate::model::grid::Resolution;
use crate::solver::quadrature::method::enumeration::Enumeration;
use crate::solver::quadrature::method::spectrum::Frame;
use crate::solver::quadrature::method::{Batch, Batched, Site, Work};
use lossfold_numerics::kernel::transform::off_half;
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::Payoff;
use lossfold_run::Stop;
use rayon::prelude::*;

/// A node whose spectrum has been chosen.
struct Pending<'s, 'a> {
    place: Place<'a>,
    placed: Placed<'s>,
    damped: Option<Damped<'s>>,
    /// The PDs of the dominant names.
    dominant: Vec<f64>,
    work: Work,
}

impl<'s> Pending<'s, '_> {
    fn frame(&self) -> Frame<'s> {
        self.damped.as_ref().map_or(self.placed.frame, |damped| damped.frame)
    }
}

impl Fourier<'_> {
    fn outcomes<'a>(&'a self, placed: &Placed, pds: &'a [f64], reversible: bool) -> Enumeration<'a> {
        Enumeration::new(self.setting.dominant(pds, placed.precision), reversible)
    }

    /// Each site with its spectrum, which is empty if no payoff or window can see it.
    fn spectra<'a>(&self, batch: &Batch<'a>, backwards: bool) -> Result<Vec<Pending<'_, 'a>>, Stop> {
        let names = self.setting.names;
        let mut all = batch.each(self.setting.body..names.len(), |_, site, dominant| {
            let (placed, mut work) = (self.place(&site.bucket_moments, site.precision), Work::default());
            let pds = || site.pds(batch.model).into();
            let only_defaults = batch.staged.is_none();
            let mut damped = if only_defaults && !backwards { Damped::new(self, &placed, pds) } else { None };
            if let Some(damped) = &mut damped {
                let given = damped.given();
                work.spectrum
                    .choose(&damped.frame, given.bucket_moments, given.precision, || given.pds.into());
                damped.pds = Vec::new();
            } else if self.needs_spectrum(&placed, &self.outcomes(&placed, dominant, false)) {
                let Placed { frame, precision, .. } = &placed;
                match batch.staged {
                    Some(staged) => {
                        work.spectrum.choose_multi_state(frame, staged, &site.bucket_moments, *precision, pds)
                    }
                    None => work.spectrum.choose(frame, &site.bucket_moments, *precision, pds),
                }
            }
            let tilt = damped.as_ref().map_or(0.0, |damped| damped.theta);
            let place = Place { tilt, off_half: only_defaults && backwards, ..site.place };
            let dominant = if backwards { off_half(dominant, 0).into_owned() } else { dominant.to_vec() };
            Pending { place, placed, damped, dominant, work }
        })?;

        let places: Vec<_> = all.iter().map(|node| node.place).collect();
        let transforms: Vec<_> =
            all.iter().map(|node| node.work.spectrum.transform(&node.frame(), node.place)).collect();
        let cumulants = batch.kernels.cumulants(&places, batch.watch)?;
        let products = batch.kernels.products(self.body(), &transforms, batch.watch)?;
        let mut rest = &products[..];
        let own = transforms
            .iter()
            .map(|own| rest.split_off(..own.groups.len() * Group::LEN).expect("each has a product"));
        let each =
            all.par_iter_mut().zip(own.collect::<Vec<_>>()).zip(cumulants.par_chunks(names.buckets.len()));
        each.for_each(|((node, products), cumulants)| {
            let frame = node.frame();
            node.work.spectrum.complete(&frame, cumulants, products);
        });
        Ok(all)
    }
}

impl Batched for Fourier<'_> {
    fn body(&self) -> Body {
        let rounded = matches!(self.setting.grid.resolution, Resolution::Rounded { .. });
        Body { names: self.setting.body, step: self.setting.grid.step, rounded }
    }

    fn cells(&self, site: &Site) -> usize {
        self.place(&site.bucket_moments, site.precision).frame.len
    }

    fn laws(&self, batch: &Batch) -> Result<Vec<Mixture>, Stop> {
        let invert = |Pending { placed, damped, dominant, mut work, .. }| {
            let mut law = Mixture::empty(&self.setting.grid.windows);
            match damped {
                Some(damped) => damped.add_law(self, &placed, &mut work, &mut law),
                None => {
                    self.add_outcomes(&placed, &self.outcomes(&placed, &dominant, false), &mut work, &mut law)
                }
            }
            law
        };
        Ok(self.spectra(batch, false)?.into_par_iter().map(invert).collect())
    }

    fn gradients<'a>(
        &self,
        batch: &Batch<'a>,
        payoffs: &[Payoff],
    ) -> Result<(Vec<Gradient>, Adjoints<'a>), Stop> {
        let pull = |(index, Pending { place, placed, dominant, mut work, .. })| {
            let (own, shares) =
                self.pull(&placed, &self.outcomes(&placed, &dominant, true), payoffs, &mut work);
            (own, (index, work.spectrum.adjoint(&placed.frame, place, &shares)))
        };
        let (gradients, adjoints) = self.spectra(batch, true)?.into_par_iter().enumerate().map(pull).unzip();
        Ok((gradients, Adjoints::Transforms(adjoints)))
    }
}
