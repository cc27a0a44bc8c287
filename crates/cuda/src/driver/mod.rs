//! The edge to the driver, NVRTC and cuFFT. All of the project's `unsafe` code is in this module.

#![allow(unsafe_code)]

pub mod compile;
pub mod context;
mod fft;
pub mod memory;
pub mod stream;
pub mod toolkit;
mod watchdog;

use cudarc::driver::DriverError;
use cudarc::driver::sys::{self, CUresult};
use lossfold_run::{Cause, Failure, Stop};
use std::sync::OnceLock;

/// The oldest driver that runs what NVRTC 12 makes, as 1000·major + 10·minor.
const OLDEST_DRIVER: i32 = 12_000;

/// Why work on a stream ended early.
#[derive(Debug)]
pub enum Fault {
    /// It needs more than its share of the memory. A smaller batch may fit.
    NoRoom,
    Stopped(Stop),
}

impl Fault {
    pub fn failed(cause: Cause, description: String) -> Self {
        Self::Stopped(Failure { cause, description }.into())
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::NoRoom => {
                write!(f, "the work at one node needs more of the device's memory than a stream may take")
            }
            Self::Stopped(Stop::Failed(failure)) => write!(f, "{failure}"),
            Self::Stopped(_) => write!(f, "the work was stopped"),
        }
    }
}

impl From<DriverError> for Fault {
    fn from(DriverError(code): DriverError) -> Self {
        let cause =
            if code == CUresult::CUDA_ERROR_OUT_OF_MEMORY { Cause::Allocation } else { Cause::Launch };
        Self::failed(cause, format!("the driver reports {code:?}"))
    }
}

/// A quick look for the driver. cudarc tries 34 names, which would slow a short command.
pub fn is_installed() -> bool {
    // SAFETY: loading the driver runs only its own initialisers. It stays loaded, since cudarc may use it next.
    let loads = |name| unsafe { libloading::Library::new(name) }.map(std::mem::forget).is_ok();
    static IS_INSTALLED: OnceLock<bool> = OnceLock::new();
    *IS_INSTALLED.get_or_init(|| ["libcuda.so.1", "libcuda.so"].into_iter().any(loads))
}

/// Such as `12.9`.
pub fn shown(version: i32) -> String {
    format!("{}.{}", version / 1000, version % 1000 / 10)
}

/// The version of CUDA that the driver serves. cudarc panics on a library that is missing, so this comes before any
/// other call.
pub fn version() -> Result<i32, String> {
    if !is_installed() {
        return Err("the NVIDIA driver (libcuda) is not installed".to_owned());
    }
    let mut version = 0;
    // SAFETY: the pointer is to a live integer, and the call needs no `cuInit`.
    unsafe { sys::cuDriverGetVersion(&raw mut version) }
        .result()
        .map_err(|error| Fault::from(error).to_string())?;
    match version >= OLDEST_DRIVER {
        true => Ok(version),
        false => Err(format!("the driver serves CUDA {}, and 12.0 or later is needed", shown(version))),
    }
}

/// At least one, or what is missing.
pub fn device_count() -> Result<usize, String> {
    let count = match cudarc::driver::CudaContext::device_count() {
        Ok(0) | Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE)) => {
            Err("the driver finds no device".to_owned())
        }
        count => count.map_err(|error| Fault::from(error).to_string()),
    }?;
    toolkit::Toolkit::get()?.check().map(|()| count as usize)
}
