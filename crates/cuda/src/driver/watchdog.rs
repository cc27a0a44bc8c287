//! Notices a kernel that never ends. The driver's own calls would wait for it for ever, so a stream is asked, not waited for.

use super::Fault;
use cudarc::driver::sys::{self, CUresult};
use cudarc::driver::{CudaStream, result};
use lossfold_run::Cause;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Far longer than any batch should take.
const PATIENCE: Duration = Duration::from_secs(60);
/// A wait spins for the first of these, as the driver's does, and then sleeps for a share of its time so far, up to the second.
const NAPS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(10));

pub struct Watchdog {
    patience: Duration,
    has_hung: AtomicBool,
}

impl Watchdog {
    pub fn new() -> Result<Self, Fault> {
        const VARIABLE: &str = "LOSSFOLD_GPU_TIMEOUT_SECONDS";
        let patience = std::env::var(VARIABLE).map_or(Ok(PATIENCE), |text| {
            let seconds = text.parse().ok().filter(|&seconds| seconds > 0).map(Duration::from_secs);
            let problem = || format!("{VARIABLE} cannot be {text:?}; give a whole number above 0");
            seconds.ok_or_else(|| Fault::failed(Cause::Launch, problem()))
        })?;
        Ok(Self { patience, has_hung: AtomicBool::new(false) })
    }

    /// Nothing of such a device may be freed, since that would wait for the kernel.
    pub fn has_hung(&self) -> bool {
        self.has_hung.load(Ordering::Relaxed)
    }

    /// Returns once all that was queued has run. It ignores errors that cudarc has kept from earlier calls.
    pub fn wait(&self, stream: &CudaStream) -> Result<(), Fault> {
        let started = Instant::now();
        // SAFETY: the context lives as long as its stream.
        unsafe { result::ctx::set_current(stream.context().cu_ctx()) }?;
        while !self.has_hung() {
            // SAFETY: the stream is live.
            match (unsafe { sys::cuStreamQuery(stream.cu_stream()) }, started.elapsed()) {
                (CUresult::CUDA_ERROR_NOT_READY, waited) if waited < NAPS.0 => std::thread::yield_now(),
                (CUresult::CUDA_ERROR_NOT_READY, waited) if waited < self.patience => {
                    std::thread::sleep(NAPS.1.min(waited / 20))
                }
                (CUresult::CUDA_ERROR_NOT_READY, _) => self.has_hung.store(true, Ordering::Relaxed),
                (outcome, _) => return Ok(outcome.result()?),
            }
        }
        Err(Fault::failed(
            Cause::Lost,
            format!("a kernel has not ended in {} seconds", self.patience.as_secs()),
        ))
    }
}
