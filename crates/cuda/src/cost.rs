//! Whether a job ends sooner on a device or on the CPU, from times measured at start-up.

use crate::device::Device;
use crate::trial;
use lossfold_credit::backend::{Arrays, Backend, Cpu, Estimate, Kernels};
use lossfold_credit::compute_on;
use lossfold_credit::query::Query;
use lossfold_run::{Error, Failure, Unwatched};
use std::sync::OnceLock;
use std::time::Instant;

/// The kernels work on many nodes at once. With fewer than this, most of a device would stand idle.
const FEWEST_NODES: usize = 16;
/// The books that are timed. The first shows the fixed cost.
const SIZES: [usize; 5] = [1000, 4000, 16_000, 64_000, 256_000];
/// No larger book is tried once one has taken this many seconds.
const LONG_ENOUGH: f64 = 0.05;

#[derive(Clone, Copy, Debug)]
pub struct CostModel {
    /// The seconds that any job takes on the device.
    pub fixed: f64,
    /// Seconds per estimated nanosecond, on the device and on one core.
    pub on_device: f64,
    pub on_core: f64,
}

/// Notes a job's estimate, and when its passes began.
struct Timed<'a>(&'a dyn Backend, OnceLock<(Estimate, Instant)>);

impl Backend for Timed<'_> {
    fn accept(
        &self,
        book: &Arrays,
        estimate: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Kernels>>, Failure> {
        self.1.get_or_init(|| (estimate(), Instant::now()));
        self.0.accept(book, estimate)
    }
}

/// The seconds that the passes take, and the nanoseconds that were estimated.
fn time(backend: &dyn Backend, names: usize) -> Result<(f64, f64), Error> {
    let timed = Timed(backend, OnceLock::new());
    compute_on(
        &trial::book(names, 1000.0),
        &Query { contributions: true, ..Query::default() },
        &Unwatched,
        &timed,
    )?;
    let (estimate, started) = timed.1.into_inner().expect("every job asks its back end");
    Ok((started.elapsed().as_secs_f64(), estimate.nanoseconds))
}

impl CostModel {
    /// Runs on one thread.
    pub(crate) fn calibrate(device: &Device) -> Result<Self, Error> {
        let (mut names, mut last) = (SIZES[0], time(device, SIZES[0])?);
        let fixed = last.0;
        for size in &SIZES[1..] {
            if last.0 < LONG_ENOUGH {
                (names, last) = (*size, time(device, *size)?);
            }
        }
        Ok(Self { fixed, on_device: last.0 / last.1, on_core: time(&Cpu, names)?.0 / last.1 })
    }

    /// Whether the device, shared with this many other jobs, beats this many cores.
    pub fn favours_device(&self, job: Estimate, other_jobs: usize, cores: usize) -> bool {
        let on_device = (self.fixed + self.on_device * job.nanoseconds) * (1 + other_jobs) as f64;
        job.nodes >= FEWEST_NODES && on_device < self.on_core * job.nanoseconds / cores as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_jobs_with_many_nodes_go_to_an_idle_device() {
        let model = CostModel { fixed: 2e-3, on_device: 5e-11, on_core: 1e-9 };
        let job = |nanoseconds, nodes| Estimate { nanoseconds, nodes };
        assert!(model.favours_device(job(1e9, 200), 0, 8));
        assert!(!model.favours_device(job(1e7, 200), 0, 8), "1.25 ms on the cores, and 2.5 ms on the device");
        assert!(!model.favours_device(job(1e9, 1), 0, 8));
        assert!(!model.favours_device(job(1e9, 200), 2, 8));
        assert!(!model.favours_device(job(1e9, 200), 0, 32));
    }
}
