//! The sums behind contributions and sensitivities, as `pass::attribution` takes them on the CPU.

use super::Pass;
use super::on_host::spreads_atoms;
use crate::backend::{Attribution, Gradient};
use crate::model::multi_state::Staged;
use crate::solver::quadrature::method::Site;
use crate::solver::quadrature::pass::Portfolio;
use crate::solver::quadrature::pass::attribution::{
    self, Differentiated, Request, Sums, Weighted, add_totals,
};
use crate::solver::quadrature::pass::walk::Walk;
use lossfold_numerics::cubature::{Comparison, Linear, Scope};
use lossfold_numerics::payoff::Payoff;
use lossfold_run::Stop;

impl Pass<'_> {
    /// The first `weighing` payoffs weigh losses, and the rest are differentiated.
    pub fn attribute(&self, payoffs: &[Payoff], weighing: usize) -> Result<Sums, Stop> {
        let Walk { portfolio, stage, watch, .. } = self.walk;
        if spreads_atoms(portfolio, stage) {
            let request = Request { payoffs, weighing, comparison: &Comparison::default() };
            return Ok(attribution::sum(portfolio, stage, self.rule, request, watch)?.remove(0));
        }
        self.with_staged(|staged| self.attribute_on(staged, payoffs, weighing))
    }

    fn attribute_on(
        &self,
        staged: Option<Staged>,
        payoffs: &[Payoff],
        weighing: usize,
    ) -> Result<Sums, Stop> {
        let (Portfolio { names, model, .. }, stage) = (self.walk.portfolio, self.walk.stage);
        let shape = (payoffs.len(), staged.map_or(names.len(), |staged| staged.tables.atom_count()));
        let mut parts = self.sum::<Sums>(
            "attribution",
            stage.gradient,
            Scope::Whole,
            staged,
            1 + payoffs.len(),
            |method, batch, in_gaps, parts| {
                let (body, (mut gradients, adjoints)) = (method.body(), method.gradients(batch, payoffs)?);
                gradients.extend(in_gaps.iter().map(|site| self.straight(site, payoffs, body.names)));
                let (mut totals, mut nodes) = (vec![vec![0.0; 1 + model.rank()]; weighing], Vec::new());
                for (site, gradient) in batch.sites.iter().chain(in_gaps).zip(gradients) {
                    let weight = site.nodes.iter().map(|node| node.weight).sum::<f64>();
                    for (totals, value) in totals.iter_mut().zip(&gradient.values) {
                        add_totals(totals, weight * value, site.line, site.nodes[0].t);
                    }
                    nodes.push((site.place, weight, gradient));
                }
                // A method that gave up half way has left nothing that kernels could use.
                batch.watch.check()?;
                let attribution = Attribution { body, payoffs: payoffs.len(), weighing, nodes, adjoints };
                let mut rows = &batch.kernels.attribute(&attribution, batch.watch)?[..];
                let row = |len| rows.split_off(..len).expect("each sum has a row").to_vec();
                parts.part(0).add(1.0, &self.sums(totals, shape, row));
                Ok(())
            },
        )?;
        // If no node matters, the sums still have their shape.
        let mut sums = self.sums(vec![vec![0.0; 1 + model.rank()]; weighing], shape, |len| vec![0.0; len]);
        sums.add(1.0, parts.part(0));
        Ok(sums)
    }

    /// In a gap every payoff is straight.
    fn straight(&self, site: &Site, payoffs: &[Payoff], body: usize) -> Gradient {
        let (grid, listed) = (&self.walk.stage.grid, &self.walk.portfolio.names.losses[body..]);
        let cell = grid.cell_in_gap(site.gap.expect("it lies in a gap"));
        let pieces = payoffs.iter().map(|payoff| payoff.straight(cell, site.mean));
        let (values, straight): (_, Vec<f64>) =
            pieces.map(|(value, slope)| (value, slope / grid.step)).unzip();
        let listed = straight.iter().map(|slope| listed.iter().map(|loss| slope * loss).collect()).collect();
        Gradient { values, straight, listed }
    }

    /// `row` gives the rows of these lengths in the order of [`crate::backend::Kernels::attribute`].
    fn sums(
        &self,
        totals: Vec<Vec<f64>>,
        (payoffs, atoms): (usize, usize),
        mut row: impl FnMut(usize) -> Vec<f64>,
    ) -> Sums {
        let Portfolio { names, model, .. } = self.walk.portfolio;
        let weighted: Vec<_> = totals
            .into_iter()
            .map(|totals| Weighted { totals, defaults: row(atoms), ..Weighted::default() })
            .collect();
        let differentiated = (weighted.len()..payoffs).map(|_| Differentiated {
            plain: row(names.len()),
            argument: row(names.len()),
            factors: model.columns.iter().map(|_| row(names.len())).collect(),
        });
        Sums { differentiated: differentiated.collect(), weighted }
    }
}
