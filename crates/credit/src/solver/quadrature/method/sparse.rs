//! Truncated sparse convolution (Han, sections 5.1.2 and 5.1.3). Its cost does not depend on how
//! fine the unit is, so it gives the exact law of a few names with any real losses.

use super::enumeration::Enumeration;
use super::recursion::Steps;
use super::{Batch, Batched, Given, Gradients, Method, Setting, Site, Work};
use crate::backend::{Adjoints, Body, Gradient};
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::Payoff;
use lossfold_run::Stop;

pub(super) struct Sparse<'a>(pub Setting<'a>);

impl Sparse<'_> {
    fn steps<'a>(&'a self, given: Given<'a>) -> Steps<'a> {
        self.0.steps(given, 0..self.0.names.len(), self.0.grid.step)
    }
}

impl Method for Sparse<'_> {
    fn add_law(&self, given: Given, _work: &mut Work, out: &mut Mixture) {
        let all = Enumeration::new(self.steps(given), false);
        out.dropped += all.dropped;
        out.add_atoms(&self.0.grid.windows, all.law);
    }

    fn differentiate(&self, given: Given, payoffs: &[Payoff], _work: &mut Work, out: &mut Gradients) {
        let all = Enumeration::new(self.steps(given), true);
        for (index, payoff) in payoffs.iter().enumerate() {
            let values = all.law.0.iter().map(|&(cell, _)| payoff.straight(cell, cell as f64).0).collect();
            out.values[index] = all.differentiate(values, &mut out.slopes[index]);
        }
    }
}

/// Listing outcomes is the host's work, so kernels give only the PDs.
impl Batched for Sparse<'_> {
    fn body(&self) -> Body {
        Body { names: 0, step: self.0.grid.step, rounded: false }
    }

    fn cells(&self, _site: &Site) -> usize {
        self.0.names.len()
    }

    fn laws(&self, batch: &Batch) -> Result<Vec<Mixture>, Stop> {
        batch.each(0..self.0.names.len(), |_, site, pds| {
            let mut law = Mixture::empty(&self.0.grid.windows);
            self.add_law(site.given(pds), &mut Work::default(), &mut law);
            law
        })
    }

    fn gradients<'a>(
        &self,
        batch: &Batch<'a>,
        payoffs: &[Payoff],
    ) -> Result<(Vec<Gradient>, Adjoints<'a>), Stop> {
        let gradients = batch.each(0..self.0.names.len(), |_, site, pds| {
            let mut own = Gradients::default();
            own.reset(payoffs.len(), 0..pds.len());
            self.differentiate(site.given(pds), payoffs, &mut Work::default(), &mut own);
            Gradient { values: own.values, straight: vec![0.0; payoffs.len()], listed: own.slopes }
        })?;
        Ok((gradients, Adjoints::Transforms(Vec::new())))
    }
}
