//! Visits the nodes of a line that can matter to the losses in focus.
//!
//! A node whose loss lies wholly below the focus adds nothing to any tail. Each PD is monotone along
//! a line, so one evaluation with every name at its worst end can rule out a whole stretch of nodes.

use super::{Portfolio, Stop, Watch};
use crate::method::Given;
use crate::names::Spread;
use crate::planner::Stage;
use lossfold_numerics::cubature::Node;
use lossfold_numerics::kernel::normal;

/// No node is treated more roughly than this, however little it weighs.
const ROUGHEST: f64 = 1e-5;

/// After a success the next stretch is this many times longer, and after a failure shorter.
const GROWTH: usize = 3;

#[derive(Default)]
pub struct Path {
    /// The current line; see [`crate::dependence::Gaussian::line`].
    pub base: Vec<f64>,
    pds: Vec<f64>,
    spread: Spread,
}

#[derive(Clone, Copy)]
pub struct Walk<'a> {
    pub portfolio: &'a Portfolio<'a>,
    pub stage: &'a Stage,
    pub node_count: usize,
    pub watch: Watch<'a>,
}

/// A node that does not lie wholly below the focus.
pub struct Visit<'a> {
    pub node: &'a Node,
    pub given: Given<'a>,
    pub base: &'a [f64],
    /// The gap that holds the node's whole law, if one does. Then its mean is all that matters.
    pub gap: Option<usize>,
    /// In cells.
    pub mean: f64,
}

impl Walk<'_> {
    /// The stage's slack is shared equally among the nodes, so a light node can be rougher.
    fn precision(&self, nodes: &[Node]) -> f64 {
        let weight = nodes.iter().map(|node| node.weight).sum::<f64>() / nodes.len() as f64;
        (self.stage.slack / (weight * self.node_count as f64)).min(ROUGHEST).min(self.stage.precision)
    }

    pub fn along(
        &self,
        across: &[f64],
        mut nodes: &[Node],
        path: &mut Path,
        mut visit: impl FnMut(Visit),
    ) -> Result<(), Stop> {
        let (Portfolio { names, model, .. }, grid) = (self.portfolio, &self.stage.grid);
        let (buckets, floor) = (names.buckets.len(), grid.focus[0].0);
        model.line(across, &mut path.base);
        let mut stride = 1;
        while let Some((node, before)) = nodes.split_last() {
            if stride > 1 {
                let (rest, stretch) = nodes.split_at(nodes.len().saturating_sub(stride));
                normal::worst_cdf(
                    &path.base,
                    &model.slopes,
                    &names.losses,
                    (stretch[0].t, node.t),
                    &mut path.pds,
                );
                path.spread.update(names, &path.pds);
                if path.spread.end(names, buckets, self.precision(stretch), 1.0) < floor {
                    (nodes, stride) = (rest, stride * GROWTH);
                } else {
                    stride /= GROWTH;
                }
                continue;
            }
            let pds = model.pds(&path.base, node.t, &mut path.pds);
            path.spread.update(names, pds);
            let given =
                Given { pds, spread: &path.spread, precision: self.precision(std::slice::from_ref(node)) };
            match grid.gap_holding(given.spread.reach(names, buckets, given.precision)) {
                Some(0) => stride = GROWTH,
                gap => visit(Visit {
                    node,
                    given,
                    base: &path.base,
                    gap,
                    mean: given.spread.mean(buckets) / grid.step,
                }),
            }
            // This comes last, since a method gives up half way when the watch says so.
            self.watch.check()?;
            nodes = before;
        }
        Ok(())
    }
}
