//! A simulation's obligors on a device. The host draws each path's factors, and keeps the tally.

use crate::device::Tenancy;
use crate::driver::Fault;
use crate::driver::memory::{Budget, Buffer};
use crate::driver::stream::Stream;
use crate::kernels::{blocks, results};
use crate::layout::{self, Address};
use bytemuck::cast_slice;
use lossfold_credit::backend::Simulator;
use lossfold_numerics::kernel::paths::Variables;
use lossfold_numerics::kernel::random::Key;
use lossfold_run::Stop;
use std::sync::Arc;

pub struct Simulation {
    variables: layout::Variables,
    _arrays: Vec<Buffer<u8>>,
    tenancy: Tenancy,
}

impl Simulation {
    /// The arrays count against `budget` for as long as the job runs.
    pub fn upload(tenancy: Tenancy, variables: &Variables, budget: &Arc<Budget>) -> Result<Self, Stop> {
        let Variables {
            noise,
            counts,
            scales,
            rows,
            loadings,
            thresholds,
            steps,
            marks,
            sizes,
            tables,
            reach,
        } = variables;
        let mut arrays = Vec::new();
        let variables = tenancy.0.run(|lane| {
            let mut place = |bytes: &[u8]| -> Result<Address, Fault> {
                Ok(arrays.push_mut(lane.stream.upload_under(budget, bytes)?).address())
            };
            let layout = layout::Variables {
                count: counts.len(),
                noise: crate::layout::link_code(*noise) as _,
                reach: f64::from(*reach),
                counts: place(cast_slice(counts))?,
                scales: place(cast_slice(scales))?,
                rows: place(cast_slice(rows))?,
                loadings: place(cast_slice(loadings))?,
                thresholds: place(cast_slice(thresholds))?,
                steps: place(cast_slice(steps))?,
                marks: place(cast_slice(marks))?,
                sizes: place(cast_slice(sizes))?,
                tables: place(cast_slice(tables))?,
            };
            // Other streams will read the arrays.
            lane.stream.wait().map(|()| layout)
        })?;
        Ok(Self { variables, _arrays: arrays, tenancy })
    }

    fn launch(
        &self,
        stream: &mut Stream,
        key: Key,
        first: u64,
        common: &[f32],
        paths: usize,
    ) -> Result<Vec<f64>, Fault> {
        let (common, sums) = (stream.upload(common)?, stream.allocate::<f64>(paths)?);
        let job = layout::Simulate {
            variables: self.variables,
            seed: key[0].into(),
            stream: key[1].into(),
            first,
            paths,
            common: common.address(),
            sums: sums.address(),
        };
        stream.launch([blocks(paths), 1, 1], job)?;
        results(stream, &sums)
    }
}

impl Simulator for Simulation {
    fn sums(&self, key: Key, first: u64, common: &[f32], out: &mut [f64]) -> Result<(), Stop> {
        let sums = self.tenancy.0.run(|lane| self.launch(&mut lane.stream, key, first, common, out.len()))?;
        out.copy_from_slice(&sums);
        Ok(())
    }
}
