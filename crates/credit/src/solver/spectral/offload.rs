//! Has a device find the transforms at the nodes of many batches at once. The host draws the nodes and mixes the transforms.

use super::layout::Layout;
use super::proposal::Nodes;
use super::sampler::{Approximation, Sampler};
use super::sectors::{INNER_NODES, Sectors};
use super::transform::{Transforms, within_limits};
use crate::backend::{GridArrays, SpectralDevice, TransformRequest};
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_run::{Stop, Watch};
use std::ops::Range;

/// The limits of one call: its batches, and the cells of all their grids.
const MOST_BATCHES: usize = 128;
const MOST_CELLS: usize = 1 << 21;

/// The batches of one call to a device.
pub fn batches_per_call(cells: usize) -> usize {
    (MOST_CELLS / (NODES * cells)).clamp(1, MOST_BATCHES)
}

impl Approximation<'_> {
    pub fn load(&self, device: &dyn SpectralDevice) -> Result<(), Stop> {
        for layout in self.layouts.iter().filter(|layout| layout.on_device.get().is_none()) {
            let loaded = device.load(&GridArrays {
                model: layout.obligors.model(),
                small: layout.small_among(layout.small.clone()),
                large: layout.large_among(layout.large.clone()),
                losses: &layout.obligors.losses,
                cells: layout.grid.cells,
                period: layout.grid.window.period,
                damping: layout.grid.window.damping,
                first_cell: layout.first_cell,
                dampings: &layout.dampings,
            })?;
            layout.on_device.get_or_init(|| loaded);
        }
        Ok(())
    }

    /// Gives `take` the transforms of each batch of one layout, and returns their estimated nanoseconds on the CPU.
    fn transform_on_device(
        &self,
        layout: &Layout,
        batches: &[(&Factors, [f64; NODES])],
        watch: Watch,
        mut take: impl FnMut(Transforms),
    ) -> Result<f64, Stop> {
        let table = |large: usize, atom: usize, knot: usize| {
            layout.tables(layout.large.start + large, atom, knot..knot + 1).next().expect("one was asked for")
        };
        let (device, mut spent) = (layout.on_device.get().expect("a pass loads it first"), 0.0);
        for batches in batches.chunks(batches_per_call(self.grid.cells)) {
            let request = TransformRequest {
                batches,
                origin: self.grid.window.origin / self.layouts.len() as f64,
                is_whole: self.layouts.len() == 1,
                floor_share: layout.floor_share(),
                table: &table,
            };
            watch.check()?;
            for (transforms, effort) in device.transforms(&request, watch)? {
                spent += layout.cost(effort);
                take(transforms);
            }
        }
        Ok(spent)
    }
}

impl Sampler<'_> {
    pub fn draw_all(&self, indices: Range<u32>, stream: u32) -> Vec<(u32, Nodes)> {
        let draw = |index| {
            let mut nodes = Nodes::default();
            self.proposal.set(self.model, index, self.seed(stream), &mut nodes);
            (index, nodes)
        };
        indices.map(draw).collect()
    }

    /// Adds the weighted transforms at these nodes to `sum`, and returns their estimated nanoseconds on the CPU.
    pub fn add_on_device(
        &self,
        approximation: &Approximation,
        batches: &[(u32, Nodes)],
        stream: u32,
        watch: Watch,
        sum: &mut Transforms,
    ) -> Result<f64, Stop> {
        if let Some(sectors) = self.sectors {
            let add = |(index, nodes): &(u32, Nodes)| {
                let (transforms, spent) =
                    self.by_sector(approximation, sectors, *index, stream, nodes, watch)?;
                sum.add(&nodes.weights, &transforms);
                Ok(spent)
            };
            return batches.iter().map(add).sum();
        }
        let all = || batches.iter().map(|batch| &batch.1);
        let allowances = |nodes: &Nodes| within_limits(self.allowances(approximation, nodes));
        let (asked, mut weights) =
            (Vec::from_iter(all().map(|nodes| (&nodes.factors, allowances(nodes)))), all());
        approximation.transform_on_device(&approximation.layouts[0], &asked, watch, |transforms| {
            sum.add(&weights.next().expect("each batch is answered once").weights, &transforms)
        })
    }

    /// The product of the sectors' transforms, each mixed over its own rule.
    fn by_sector(
        &self,
        approximation: &Approximation,
        sectors: &Sectors,
        index: u32,
        stream: u32,
        nodes: &Nodes,
        watch: Watch,
    ) -> Result<(Transforms, f64), Stop> {
        let (rule, count) = (sectors.rule(index, self.seed(stream)), approximation.layouts.len() as f64);
        let (mut product, mut spent) = (None::<Transforms>, 0.0);
        let mut inner = vec![Factors::default(); INNER_NODES];
        for (sector, layout) in approximation.layouts.iter().enumerate() {
            let weights = Vec::from_iter(
                inner.iter_mut().enumerate().map(|(node, own)| rule.set(sector, node, &nodes.factors, own)),
            );
            let allowances =
                weights.iter().map(|weights| within_limits(self.inner_allowances(nodes, weights, count)));
            // The closed forms count on a mass of exactly 1.
            let totals: [f64; NODES] =
                std::array::from_fn(|at| weights.iter().map(|weights| weights[at]).sum());
            let mut shares = weights.iter().map(|weights| std::array::from_fn(|at| weights[at] / totals[at]));
            let (asked, mut mixed) = (Vec::from_iter(inner.iter().zip(allowances)), Transforms::default());
            spent += approximation.transform_on_device(layout, &asked, watch, |transforms| {
                mixed.add(&shares.next().expect("each batch is answered once"), &transforms)
            })?;
            match &mut product {
                Some(product) => product.convolve(&mixed),
                None => product = Some(mixed),
            }
        }
        Ok((product.unwrap_or_default(), spent))
    }
}
