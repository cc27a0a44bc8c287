//! A device's context, with the kernels loaded.

use super::Fault;
use super::toolkit::Cufft;
use super::watchdog::Watchdog;
use crate::layout::KERNELS;
use cudarc::driver::sys::CUmemPool_attribute;
use cudarc::driver::{CudaContext, CudaFunction, DriverError, result};
use cudarc::nvrtc::Ptx;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub struct Context {
    pub(super) inner: Arc<CudaContext>,
    /// The device's label in metrics, such as `cuda:0`.
    pub label: Arc<str>,
    pub(super) watchdog: Arc<Watchdog>,
    /// It is set when the kernels are loaded.
    pub(super) cufft: Option<&'static Cufft>,
    /// In the order of [`KERNELS`], each with the count of its launches.
    functions: Vec<(CudaFunction, AtomicU64)>,
}

/// What the driver says of a device.
#[derive(Clone, Debug)]
pub struct Facts {
    pub model: String,
    /// As in 80 for 8.0.
    pub capability: i32,
    pub free_bytes: usize,
    pub total_bytes: usize,
}

impl Context {
    pub fn open(ordinal: usize) -> Result<(Self, Facts), Fault> {
        let inner = CudaContext::new(ordinal)?;
        // SAFETY: cudarc's events would order streams that share a buffer. Here a buffer serves one
        // stream, but for a book's arrays. Those are complete before they are shared, never written
        // again, and freed only after every stream that read them has been synchronised.
        unsafe { inner.disable_event_tracking() };
        let ((major, minor), (free_bytes, total_bytes)) =
            (inner.compute_capability()?, inner.mem_get_info()?);
        let facts = Facts { model: inner.name()?, capability: 10 * major + minor, free_bytes, total_bytes };
        Ok((
            Self {
                inner,
                label: format!("cuda:{ordinal}").into(),
                watchdog: Arc::new(Watchdog::new()?),
                cufft: None,
                functions: Vec::new(),
            },
            facts,
        ))
    }

    pub fn load(&mut self, image: &[u8], cufft: &'static Cufft) -> Result<(), Fault> {
        self.cufft = Some(cufft);
        let module = self.inner.load_module(Ptx::from_binary(image.to_vec()))?;
        let load = |name: &&str| Ok((module.load_function(name)?, AtomicU64::new(0)));
        self.functions = KERNELS.iter().map(load).collect::<Result<_, DriverError>>()?;
        Ok(())
    }

    /// Lets the driver's pool keep this much freed memory. By default it gives all back at every
    /// synchronisation, and each batch would pay for mapping it again.
    pub fn retain(&self, bytes: usize) -> Result<(), Fault> {
        if self.inner.has_async_alloc() {
            let (mut bytes, threshold) =
                (bytes as u64, CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD);
            // SAFETY: the device is live and has pools, and this attribute is an integer of 64 bits.
            unsafe {
                let pool = result::device::get_default_mem_pool(self.inner.cu_device())?;
                result::mem_pool::set_attribute(pool, threshold, (&raw mut bytes).cast())?;
            }
        }
        Ok(())
    }

    pub fn has_hung(&self) -> bool {
        self.watchdog.has_hung()
    }

    /// Counts a launch.
    pub(super) fn function(&self, kernel: &'static str) -> &CudaFunction {
        let index = KERNELS.iter().position(|&name| name == kernel).expect("one macro lists both");
        self.functions[index].1.fetch_add(1, Ordering::Relaxed);
        &self.functions[index].0
    }

    /// Each kernel with how often it was launched.
    pub fn launches(&self) -> impl Iterator<Item = (&'static str, u64)> {
        KERNELS
            .iter()
            .zip(&self.functions)
            .map(|(&name, function)| (name, function.1.load(Ordering::Relaxed)))
    }
}
