//! The back end inside this process, against the CPU. It runs on the stand-in driver, or on the
//! machine's own devices if `LOSSFOLD_TEST_GPU` is set.

mod agreement;
mod models;
mod resources;
mod schedule;
mod simulation;
mod spectral;
mod streams;

use lossfold_cuda::{Device, Fleet};
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

/// The folder with NVRTC, ptxas and the stand-in.
static TOOLS: LazyLock<PathBuf> = LazyLock::new(|| {
    let built =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/stand-in")).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    String::from_utf8(built.stdout).unwrap().trim().into()
});

/// Once a library is loaded, its name finds it without a search.
#[allow(unsafe_code)]
static FLEET: LazyLock<Fleet> = LazyLock::new(|| {
    if std::env::var_os("LOSSFOLD_TEST_GPU").is_none() {
        for library in ["libcuda.so.1", "libcufft.so.11", "libnvrtc-builtins.so.12.9", "libnvrtc.so.12"] {
            // SAFETY: these libraries' initialisers touch only their own state.
            std::mem::forget(unsafe { libloading::Library::new(TOOLS.join(library)) }.unwrap());
        }
    }
    Fleet::start(false)
});

fn device() -> &'static Device {
    FLEET.least_busy().unwrap_or_else(|| panic!("there is no device: {:?}", FLEET.absence()))
}
