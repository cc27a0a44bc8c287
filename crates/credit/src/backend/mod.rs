//! Where the passes over the nodes run.
//!
//! The host checks the book, takes its moments and plans. Then a [`Backend`] either leaves the job to
//! the CPU's own methods, or gives [`Kernels`] that do all the work that grows with the names, for
//! many nodes at once. Both follow the same plan and truncate at the same places.

mod spectral;
mod work;

pub use crate::book::Pick;
pub use crate::model::dependence::Course;
pub use crate::model::multi_state::{DrawTable, MultiStateArrays, MultiStateBlock};
pub use spectral::*;
pub use work::*;

use lossfold_numerics::fft::Complex64;
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::paths::Variables;
use lossfold_numerics::kernel::random::Key;
use lossfold_run::{Failure, Stop, Watch};
use std::ops::Range;

pub trait Backend: Sync {
    /// Asked once in a job. `None` leaves it to the CPU. An estimate takes some time to make.
    fn accept(
        &self,
        book: &Arrays,
        estimate: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Kernels>>, Failure>;

    /// Asked for each pass of the spectral solver, whose cost in all is not known before. It gives one job one device.
    fn spectral(&self, _pass: Estimate) -> Result<Option<&dyn SpectralDevice>, Failure> {
        Ok(None)
    }

    /// The same as [`Self::accept`] for a simulation.
    fn simulator(
        &self,
        _: &Variables,
        _: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Simulator>>, Failure> {
        Ok(None)
    }
}

pub trait Simulator: Sync {
    /// As `kernel::paths::sums`, for the paths that are numbered from `first` on.
    fn sums(&self, key: Key, first: u64, common: &[f32], out: &mut [f64]) -> Result<(), Stop>;
}

/// The back end that takes nothing off the CPU.
pub struct Cpu;

impl Backend for Cpu {
    fn accept(&self, _: &Arrays, _: &dyn Fn() -> Estimate) -> Result<Option<Box<dyn Kernels>>, Failure> {
        Ok(None)
    }
}

/// The work on one book's names. Each call may come from any thread, and answers in the order asked.
pub trait Kernels: Sync {
    /// The kernels for a book whose names are the thresholds of these multi-state obligors. Their cumulants, products
    /// and sums are those of the obligors' atoms, and they have no [`Self::laws`].
    fn with_multi_state(&self, multi_state: &MultiStateArrays) -> Result<Box<dyn Kernels>, Failure>;

    /// For each place, the cumulants of each bucket's loss.
    fn cumulants(&self, places: &[Place], watch: Watch) -> Result<Vec<[f64; ORDER]>, Stop>;

    /// For each place, the PDs of some names.
    fn pds(&self, places: &[Place], names: Range<usize>, watch: Watch) -> Result<Vec<f64>, Stop>;

    /// For each transform, the product of the names' factors at each of its frequencies.
    fn products(&self, body: Body, transforms: &[Transform], watch: Watch) -> Result<Vec<Complex64>, Stop>;

    /// The law of each sum.
    fn laws(&self, body: Body, tree: &Tree, sums: &[Sum], watch: Watch) -> Result<Vec<Law>, Stop>;

    /// Sums over the nodes, as rows with one entry per name. A weighing payoff has one row, which for multi-state
    /// obligors has one entry per atom. Each other has the rows `plain` and `argument`, and then one per loading
    /// column.
    fn attribute(&self, attribution: &Attribution, watch: Watch) -> Result<Vec<f64>, Stop>;
}

/// The work that a job's first plan foresees.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    /// On one core, in the planner's own terms.
    pub nanoseconds: f64,
    pub nodes: usize,
}

/// No device has the link of the double-t copula, so such a book stays on the CPU.
pub(crate) fn for_book<'a>(book: &crate::book::Book, offered: &'a dyn Backend) -> &'a dyn Backend {
    if matches!(book.copula.link(), lossfold_numerics::kernel::link::Link::Student(_)) {
        &Cpu
    } else {
        offered
    }
}
