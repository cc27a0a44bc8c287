//! A device as a back end of `credit`.

use crate::book::Shelf;
use crate::device::Device;
use crate::kernels::OnDevice;
use crate::simulate::Simulation;
use lossfold_credit::backend::{Arrays, Backend, Estimate, Kernels, Simulator, SpectralDevice};
use lossfold_numerics::kernel::paths::Variables;
use lossfold_run::{Failure, Stop};

/// Takes every job.
impl Backend for Device {
    fn simulator(
        &self,
        variables: &Variables,
        _: &dyn Fn() -> Estimate,
    ) -> Result<Option<Box<dyn Simulator>>, Failure> {
        match Simulation::upload(self.tenancy(), variables, self.book_budget()) {
            Ok(simulation) => Ok(Some(Box::new(simulation))),
            Err(Stop::Failed(failure)) => Err(failure),
            Err(stop) => unreachable!("nothing watches an upload, and it ended with {stop:?}"),
        }
    }

    fn spectral(&self, _: Estimate) -> Result<Option<&dyn SpectralDevice>, Failure> {
        Ok(Some(self))
    }

    fn accept(&self, book: &Arrays, _: &dyn Fn() -> Estimate) -> Result<Option<Box<dyn Kernels>>, Failure> {
        let (tenancy, key) = (self.tenancy(), Shelf::key(book));
        let resident = self.upload(|shelf, stream| shelf.fetch(key, book, stream))?;
        Ok(Some(Box::new(OnDevice::new(tenancy, resident, book))))
    }
}
