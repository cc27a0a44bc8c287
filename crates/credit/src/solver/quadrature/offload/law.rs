//! Mixes the nodes' laws, as `pass::law` does on the CPU.

use super::Pass;
use super::on_host::convolves_multi_state;
use crate::model::multi_state::Staged;
use crate::query::Algorithm;
use crate::solver::quadrature::method::{Batch, Method, Recipe, Work};
use crate::solver::quadrature::pass::law;
use crate::solver::quadrature::pass::walk::Walk;
use lossfold_numerics::cells::Lump;
use lossfold_numerics::cubature::{Parts, Scope};
use lossfold_numerics::kernel::bernoulli;
use lossfold_numerics::mixture::Mixture;
use lossfold_run::Stop;
use rayon::prelude::*;

/// Gives the law at each site of a batch.
type Laws<'a> = &'a (dyn Fn(&dyn Method, &Batch) -> Result<Vec<Mixture>, Stop> + Sync);

impl Pass<'_> {
    pub fn mix(mut self, scope: Scope) -> Result<Parts<Mixture>, Stop> {
        self.walk = self.walk.for_means();
        if convolves_multi_state(self.walk.portfolio, self.walk.stage) {
            self.mix_on_host(scope)
        } else {
            self.with_staged(|staged| self.mix_by_kernels(scope, staged))
        }
    }

    fn mix_by_kernels(&self, scope: Scope, staged: Option<Staged>) -> Result<Parts<Mixture>, Stop> {
        let Walk { portfolio, stage, .. } = self.walk;
        self.mix_laws(stage.law, scope, staged, &|method, batch| {
            let mut laws = method.laws(batch)?;
            if law::needs_at_zero(portfolio, stage) {
                laws.par_iter_mut().zip(&batch.sites).for_each(|(law, site)| {
                    let pds = site.pds(batch.model);
                    law.at_zero = match staged {
                        Some(staged) => staged.none_move(&pds),
                        None => bernoulli::none_occur(&pds, &portfolio.names.losses),
                    }
                });
            }
            Ok(laws)
        })
    }

    /// Kernels walk and give the PDs, as they do for `sparse`, so the batches are as large as that method's.
    fn mix_on_host(&self, scope: Scope) -> Result<Parts<Mixture>, Stop> {
        let Walk { portfolio, stage, watch, .. } = self.walk;
        let recipe = Recipe { algorithm: Algorithm::Sparse, ..stage.law };
        law::with_method(portfolio, stage, watch, |add_law| {
            self.mix_laws(recipe, scope, None, &|_, batch| {
                batch.each(0..portfolio.names.len(), |_, site, pds| {
                    let mut law = Mixture::empty(&stage.grid.windows);
                    add_law(site.given(pds), &mut Work::default(), &mut law);
                    law
                })
            })
        })
    }

    fn mix_laws(
        &self,
        recipe: Recipe,
        scope: Scope,
        staged: Option<Staged>,
        laws: Laws,
    ) -> Result<Parts<Mixture>, Stop> {
        self.sum("distribution", recipe, scope, staged, 1, |method, batch, in_gaps, sums| {
            let mut laws = laws(method, batch)?;
            laws.extend(in_gaps.iter().map(|site| {
                let mut law = Mixture::empty(&self.walk.stage.grid.windows);
                law.gaps[site.gap.expect("it lies in a gap")] = Lump::at(site.mean, 1.0);
                Mixture { dropped: 2.0 * site.precision, ..law }
            }));
            for (site, law) in batch.sites.iter().chain(in_gaps).zip(&laws) {
                site.nodes.iter().for_each(|node| sums.add(node, law));
            }
            Ok(())
        })
    }
}
