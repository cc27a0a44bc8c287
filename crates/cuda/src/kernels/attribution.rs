//! The contribution pass. The sums stay on the device from the first batch to the last.

use super::{OnDevice, blocks, in_batches, results};
use crate::device::Lane;
use crate::driver::Fault;
use crate::driver::memory::Buffer;
use crate::layout::{Attribute, Node};
use lossfold_credit::backend::{Adjoints, Attribution};
use lossfold_run::Watch;
use std::ops::Range;

/// The adjoints of a batch of nodes, each with its node's index in the batch.
fn within<'a, T>(adjoints: &'a [(usize, T)], batch: &Range<usize>) -> Vec<(usize, &'a T)> {
    let inside = adjoints.iter().filter(|adjoint| batch.contains(&adjoint.0));
    inside.map(|(node, adjoint)| (node - batch.start, adjoint)).collect()
}

/// The nodes of a batch, with the row of each one's adjoint.
fn nodes<T>(all: &Attribution, batch: &Range<usize>, adjoints: &[(usize, T)]) -> Vec<Node> {
    let mut nodes: Vec<Node> =
        all.nodes[batch.clone()].iter().map(|node| Node { weight: node.1, row: -1 }).collect();
    adjoints.iter().zip(0..).for_each(|(adjoint, row)| nodes[adjoint.0].row = row);
    nodes
}

impl OnDevice {
    /// The length of a weighing payoff's row. No other row is longer.
    fn weighed(&self) -> usize {
        self.multi_state.as_ref().map_or(self.losses.len(), |tables| tables.layout.atoms)
    }

    pub(super) fn sum_over_nodes(
        &self,
        lane: &mut Lane,
        all: &Attribution,
        watch: Watch,
    ) -> Result<Vec<f64>, Fault> {
        let book = self.book.layout;
        let differentiated = (all.payoffs - all.weighing) * (2 + book.columns) * book.names;
        let sums = lane.stream.zeros(all.weighing * self.weighed() + differentiated)?;
        in_batches(lane, all.nodes.len(), watch, |lane, batch| {
            self.add_nodes(lane, all, batch, &sums, watch)
        })?;
        results(&mut lane.stream, &sums)
    }

    fn add_nodes(
        &self,
        lane: &mut Lane,
        all: &Attribution,
        batch: Range<usize>,
        sums: &Buffer<f64>,
        watch: Watch,
    ) -> Result<(), Fault> {
        let (own, mut terms) = (&all.nodes[batch.clone()], Vec::new());
        for (_, _, gradient) in own {
            for payoff in 0..all.payoffs {
                terms.extend([gradient.values[payoff], gradient.straight[payoff]]);
                terms.extend_from_slice(&gradient.listed[payoff]);
            }
        }
        let given = self.given(&mut lane.stream, own.iter().map(|node| node.0))?;
        let terms = lane.stream.upload(&terms)?;
        let (slopes, nodes) = match &all.adjoints {
            Adjoints::Transforms(adjoints) => {
                let adjoints = within(adjoints, &batch);
                let nodes = lane.stream.upload(&nodes(all, &batch, &adjoints))?;
                (self.transform_slopes(&mut lane.stream, all, &given, &nodes, &terms, &adjoints)?, nodes)
            }
            Adjoints::Recursions(tree, adjoints) => {
                let (adjoints, shape) = (within(adjoints, &batch), (all.body, all.payoffs));
                let slopes = self.recursion_slopes(lane, shape, (tree, &given), &adjoints, watch)?;
                (slopes, lane.stream.upload(&nodes(all, &batch, &adjoints))?)
            }
        };
        let launch = Attribute {
            book: self.book.layout,
            lines: given.lines,
            places: given.places.address(),
            nodes: nodes.address(),
            pds: given.pds.address(),
            count: own.len(),
            body: all.body.names,
            payoffs: all.payoffs,
            weighing: all.weighing,
            atoms: self.multi_state.as_ref().map_or(0, |tables| tables.layout.atoms),
            terms: terms.address(),
            slopes: slopes.address(),
            sums: sums.address(),
        };
        lane.stream.launch([blocks(self.weighed()), all.payoffs, 1], launch)
    }
}
