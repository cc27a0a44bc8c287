//! Compiles the kernels with NVRTC.

use cudarc::nvrtc::{result, sys};
use std::ffi::{CStr, CString};

macro_rules! joined {
    ($($file:literal),*) => {
        concat!($("#line 1 \"", $file, "\"\n", include_str!(concat!("../../kernels/", $file))),*)
    };
}

const SOURCE: &str = joined!(
    "common.cu",
    "pds.cu",
    "transform.cu",
    "recursion.cu",
    "merge.cu",
    "attribution.cu",
    "atoms.cu",
    "multi_state.cu",
    "simulate.cu"
);

/// What to compile for. The number is a compute capability, such as 80.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// Machine code. Unlike PTX, it loads on a driver that is older than NVRTC.
    Cubin(i32),
    /// For a device that is newer than NVRTC. The driver finishes the work.
    Ptx(i32),
}

impl Target {
    /// The best that this NVRTC can make for a device.
    pub(crate) fn for_device(capability: i32) -> Result<Self, String> {
        let mut count = 0;
        // SAFETY: the pointer is to a live integer.
        unsafe { sys::nvrtcGetNumSupportedArchs(&raw mut count) }.result().map_err(refused)?;
        let mut known = vec![0; count as usize];
        // SAFETY: the vector has the length that NVRTC has just asked for.
        unsafe { sys::nvrtcGetSupportedArchs(known.as_mut_ptr()) }.result().map_err(refused)?;
        match known.into_iter().filter(|&known| known <= capability).max() {
            Some(known) if known == capability => Ok(Self::Cubin(known)),
            Some(known) => Ok(Self::Ptx(known)),
            None => Err("the device is too old for this NVRTC".to_owned()),
        }
    }
}

fn refused(error: result::NvrtcError) -> String {
    format!("NVRTC reports {:?}", error.0)
}

struct Program(sys::nvrtcProgram);

impl Drop for Program {
    fn drop(&mut self) {
        // SAFETY: the program is live, and nothing else destroys it.
        let _ = unsafe { result::destroy_program(self.0) };
    }
}

/// An image that the driver can load. PTX ends with a zero byte. NVRTC must be on the library path.
pub fn compile(target: Target) -> Result<Vec<u8>, String> {
    let source = CString::new(SOURCE).expect("the kernels are text");
    let program = Program(result::create_program(&source, Some(c"lossfold")).map_err(refused)?);
    let architecture = match target {
        Target::Cubin(capability) => format!("--gpu-architecture=sm_{capability}"),
        Target::Ptx(capability) => format!("--gpu-architecture=compute_{capability}"),
    };
    // SAFETY: the program is live until this function returns, and each buffer has the size that
    // NVRTC has just asked for. A log ends with a zero byte.
    unsafe {
        if let Err(error) =
            result::compile_program(program.0, &[&*architecture, "--std=c++17", "--fmad=false"])
        {
            let log = result::get_program_log(program.0).map_err(refused)?;
            return Err(format!("{}: {}", refused(error), CStr::from_ptr(log.as_ptr()).to_string_lossy()));
        }
        if let Target::Ptx(_) = target {
            return Ok(bytemuck::cast_slice(&result::get_ptx(program.0).map_err(refused)?).to_vec());
        }
        let mut size = 0;
        sys::nvrtcGetCUBINSize(program.0, &raw mut size).result().map_err(refused)?;
        let mut image = vec![0u8; size];
        sys::nvrtcGetCUBIN(program.0, image.as_mut_ptr().cast()).result().map_err(refused)?;
        Ok(image)
    }
}
