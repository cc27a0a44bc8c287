//! Whether a job ends sooner on a device or on the CPU, from times measured at start-up.

use crate::device::Device;
use crate::trial;
use lossfold_credit::backend::{Arrays, Backend, Cpu, Estimate, Kernels, SpectralDevice};
use lossfold_credit::book::Book;
use lossfold_credit::compute_on;
use lossfold_credit::query::{MethodChoice, Query};
use lossfold_run::{Error, Failure, Unwatched};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

/// The kernels work on many nodes at once. With fewer than this, most of a device would stand idle.
const FEWEST_NODES: usize = 16;
/// The books that are timed. The first shows the fixed cost.
const SIZES: [usize; 5] = [1000, 4000, 16_000, 64_000, 256_000];
/// The passes that the spectral solver is timed with, on a book of so many names.
const PASSES: ([u32; 5], usize) = ([0, 8, 16, 24, 32], 1500);
/// No larger problem is tried once one has taken this many seconds.
const LONG_ENOUGH: f64 = 0.05;

#[derive(Clone, Copy, Debug)]
pub struct CostModel {
    /// The seconds that any job, or any pass of the spectral solver, takes on the device.
    pub fixed: f64,
    /// Seconds per estimated nanosecond, on the device and on one core.
    pub on_device: f64,
    pub on_core: f64,
}

/// The simulation goes by the first.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    pub quadrature: CostModel,
    pub spectral: CostModel,
}

/// Notes each estimate that its back end is given, and when.
struct Timed<'a>(&'a dyn Backend, Mutex<Vec<(Estimate, Instant)>>);

impl Timed<'_> {
    fn note(&self, estimate: Estimate) {
        self.1.lock().unwrap_or_else(PoisonError::into_inner).push((estimate, Instant::now()));
    }
}

impl Backend for Timed<'_> {
    fn accept(
        &self,
        book: &Arrays,
        estimate: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Kernels>>, Failure> {
        self.note(estimate());
        self.0.accept(book, estimate)
    }

    fn spectral(&self, pass: Estimate) -> Result<Option<&dyn SpectralDevice>, Failure> {
        self.note(pass);
        self.0.spectral(pass)
    }
}

struct Timing {
    /// From the first estimate on.
    seconds: f64,
    estimates: usize,
    nanoseconds: f64,
}

fn time(backend: &dyn Backend, (book, query): &(Book, Query)) -> Result<Timing, Error> {
    let timed = Timed(backend, Mutex::default());
    compute_on(book, query, &Unwatched, &timed)?;
    let noted = timed.1.into_inner().unwrap_or_else(PoisonError::into_inner);
    let nanoseconds = noted.iter().map(|noted| noted.0.nanoseconds).sum();
    Ok(Timing { seconds: noted[0].1.elapsed().as_secs_f64(), estimates: noted.len(), nanoseconds })
}

impl Costs {
    /// Runs on one thread.
    pub(crate) fn calibrate(device: &Device) -> Result<Self, Error> {
        let by_quadrature = |names| {
            (trial::book(names, 1000.0), Query { contributions: true, every_name: true, ..Query::default() })
        };
        let by_transforms = |passes| {
            let query = Query {
                method: MethodChoice::SPECTRAL,
                tolerance: Some(1e-7),
                pass_limit: Some(passes),
                ..Query::default()
            };
            (trial::on_many_factors(PASSES.1), query)
        };
        Ok(Self {
            quadrature: CostModel::calibrate(device, SIZES.into_iter().map(by_quadrature))?,
            spectral: CostModel::calibrate(device, PASSES.0.into_iter().map(by_transforms))?,
        })
    }
}

impl CostModel {
    /// The problems grow.
    fn calibrate(device: &Device, mut problems: impl Iterator<Item = (Book, Query)>) -> Result<Self, Error> {
        let mut problem = problems.next().expect("there is one");
        let mut last = time(device, &problem)?;
        let fixed = last.seconds / last.estimates as f64;
        while let Some(larger) = (last.seconds < LONG_ENOUGH).then(|| problems.next()).flatten() {
            (last, problem) = (time(device, &larger)?, larger);
        }
        let on_core = time(&Cpu, &problem)?.seconds / last.nanoseconds;
        Ok(Self { fixed, on_device: last.seconds / last.nanoseconds, on_core })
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
