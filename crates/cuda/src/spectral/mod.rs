//! The spectral solver's transforms on a device.

mod arrays;
mod tables;

use crate::device::{Device, Tenancy};
use crate::driver::Fault;
use crate::driver::stream::Stream;
use crate::kernels::{blocks, in_batches, results};
use crate::layout::{self, Address, SpectralNode};
use arrays::{Arrays, RUN_ROWS};
use lossfold_credit::backend::{
    Effort, GridArrays, SpectralDevice, TransformRequest, Transformer, Transforms,
};
use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::batch::chances::Factors;
use lossfold_numerics::kernel::batch::spectra::Block;
use lossfold_numerics::kernel::batch::{NODES, Row};
use lossfold_run::{Stop, Watch};
use tables::Tables;

/// The most threads that share one node's histogram.
const MOST_PARTS: usize = 512;

struct Loaded {
    arrays: Arrays,
    tables: Tables,
    tenancy: Tenancy,
}

impl SpectralDevice for Device {
    fn load(&self, grid: &GridArrays) -> Result<Box<dyn Transformer>, Stop> {
        Ok(Box::new(Loaded {
            tenancy: self.tenancy(),
            arrays: Arrays::upload(self, grid)?,
            tables: Tables::new(grid),
        }))
    }
}

impl Transformer for Loaded {
    fn transforms(
        &self,
        request: &TransformRequest,
        watch: Watch,
    ) -> Result<Vec<(Transforms, Effort)>, Stop> {
        let (device, mut all) = (&self.tenancy.0, Vec::new());
        let tables = self.tables.addresses(device, request)?;
        device.run(|lane| {
            let tables = lane.stream.upload(&tables)?;
            in_batches(lane, request.batches.len(), watch, |lane, some| {
                all.extend(self.launch(
                    &mut lane.stream,
                    request,
                    &request.batches[some],
                    tables.address(),
                )?);
                Ok(())
            })
        })?;
        Ok(all)
    }
}

impl Loaded {
    fn launch(
        &self,
        stream: &mut Stream,
        request: &TransformRequest,
        batches: &[(&Factors, [f64; NODES])],
        tables: Address,
    ) -> Result<Vec<(Transforms, Effort)>, Fault> {
        let Arrays { grid, atoms, places, terms, .. } = self.arrays;
        let (nodes, frequencies, parts) =
            (NODES * batches.len(), grid.cells / 2 + 1, grid.cells.min(MOST_PARTS));
        let row = |factors: &Factors, row: usize| -> Row {
            if row < 3 { factors.mixing[row] } else { factors.values[row - 3] }
        };
        let rows = 0..3 + batches[0].0.values.len();
        let common =
            Vec::from_iter(rows.flat_map(|at| batches.iter().flat_map(move |batch| row(batch.0, at).0)));
        let (common, allowances) = (
            stream.upload(&common)?,
            stream.upload(&Vec::from_iter(batches.iter().flat_map(|batch| batch.1)))?,
        );
        let singles = |rows: usize| stream.allocate::<f32>(rows * nodes);
        let (chances, places, runs, terms) =
            (singles(atoms)?, singles(places)?, singles(grid.runs * RUN_ROWS)?, singles(terms)?);
        let (orders, expanded) =
            (stream.allocate::<u8>(grid.large * nodes)?, stream.allocate::<u8>(grid.large * nodes)?);
        let (factors, masses) =
            (stream.allocate::<u32>(grid.large * nodes)?, stream.allocate::<f64>(2 * parts * nodes)?);
        let padded = nodes.next_multiple_of(Stream::fft_rows(grid.cells));
        let (mut histograms, mut logarithms) =
            (stream.zeros(padded * grid.cells)?, stream.allocate(padded * frequencies)?);
        let (values, lives) =
            (stream.allocate::<[f64; 2]>(nodes * frequencies)?, stream.allocate::<i32>(nodes * frequencies)?);
        let summaries = stream.allocate::<SpectralNode>(nodes)?;
        let job = layout::Spectral {
            grid,
            nodes,
            parts,
            is_whole: request.is_whole.into(),
            origin: request.origin,
            floor_share: request.floor_share,
            common: common.address(),
            allowances: allowances.address(),
            chances: chances.address(),
            places: places.address(),
            runs: runs.address(),
            terms: terms.address(),
            orders: orders.address(),
            expanded: expanded.address(),
            masses: masses.address(),
            histograms: histograms.address(),
            factors: factors.address(),
            summaries: summaries.address(),
            logarithms: logarithms.address(),
            tables,
            values: values.address(),
            lives: lives.address(),
        };
        let for_each = |count: usize| [blocks(count * nodes), 1, 1];
        stream.launch(for_each(grid.runs), layout::SpectralChances { job })?;
        stream.launch(for_each(grid.large), layout::SpectralSeries { job })?;
        stream.launch(for_each(parts), layout::SpectralHistogram { job })?;
        stream.launch(for_each(1), layout::SpectralSummaries { job })?;
        stream.transform(true, padded, grid.cells, &mut histograms, &mut logarithms)?;
        stream.launch(for_each(frequencies), layout::SpectralProducts { job })?;

        let (summaries, values, lives) =
            (results(stream, &summaries)?, results(stream, &values)?, stream.download(&lives)?);
        // Frequency 0 lives unless the whole node is negligible, so this shows a copy that brought nothing.
        let mut firsts = summaries.iter().zip(lives.iter().step_by(frequencies));
        if firsts.any(|(summary, &life)| summary.floor < 0.5 && life < 0) {
            return Err(crate::kernels::nonsense());
        }
        let mut all = vec![(Transforms::default(), Effort::default()); batches.len()];
        for (node, (values, lives)) in values.chunks(frequencies).zip(lives.chunks(frequencies)).enumerate() {
            let ((transforms, effort), summary, lane) =
                (&mut all[node / NODES], summaries[node], node % NODES);
            let (live, scale) = (count_effort(lives, effort), summary.log.clamp(-500.0, 500.0).exp());
            let values = values.iter().take(live * LANES).map(|&[re, im]| scale * Complex64::new(re, im));
            transforms.spectra[lane] = Block::collect(values);
            (transforms.means[lane], transforms.zeros[lane]) = (summary.mean, summary.zero);
            effort.terms = summary.terms as usize;
        }
        Ok(all)
    }
}

/// Adds the work that the CPU would have had with one node, and returns the blocks that it would have kept. It works on
/// every block up to the last that has a frequency above the floor, and a factor costs it three blocks beside those.
fn count_effort(lives: &[i32], effort: &mut Effort) -> usize {
    let (mut longest, mut live) = (-1, 0);
    for (block, lives) in lives.chunks(LANES).enumerate().rev() {
        longest = lives.iter().copied().fold(longest, i32::max);
        if longest >= 0 {
            effort.blocks += 1;
            effort.factor_terms += longest as usize / 2 * if block == 0 { 4 } else { 1 };
        }
        if live == 0 && lives.iter().any(|life| life % 2 == 1) {
            live = block + 1;
        }
    }
    live
}
