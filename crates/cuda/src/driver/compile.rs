//! Compiles the kernels with NVRTC, and keeps the result for the next start.

use super::toolkit::{Nvrtc, Toolkit};
use std::ffi::{CStr, CString};
use std::path::PathBuf;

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
    "simulate.cu",
    "spectral.cu"
);
const OPTIONS: [&CStr; 2] = [c"--std=c++17", c"--fmad=false"];

/// What to compile for. The number is a compute capability, such as 80.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// Machine code. Unlike PTX, it loads on a driver that is older than NVRTC.
    Cubin(i32),
    /// For a device that is newer than NVRTC. The driver finishes the work.
    Ptx(i32),
}

/// An image that the driver can load. PTX ends with a zero byte.
pub fn compile(target: Target) -> Result<Vec<u8>, String> {
    let (Target::Cubin(capability) | Target::Ptx(capability)) = target;
    compile_with(Toolkit::get()?.for_device(capability)?.nvrtc, target)
}

fn compile_with(nvrtc: &Nvrtc, target: Target) -> Result<Vec<u8>, String> {
    let (architecture, size, content) = match target {
        Target::Cubin(capability) => (format!("sm_{capability}"), nvrtc.cubin_size, nvrtc.cubin),
        Target::Ptx(capability) => (format!("compute_{capability}"), nvrtc.ptx_size, nvrtc.ptx),
    };
    let [source, architecture] = [SOURCE, &format!("--gpu-architecture={architecture}")]
        .map(|text| CString::new(text).expect("it is text"));
    let (options, mut program) =
        ([&*architecture, OPTIONS[0], OPTIONS[1]].map(CStr::as_ptr), std::ptr::null_mut());
    let refused = |code| if code == 0 { Ok(()) } else { Err(format!("NVRTC reports error {code}")) };
    // SAFETY: the texts outlive the calls, the program lives until it is destroyed at the end, and the buffer has the size
    // that NVRTC has just asked for.
    unsafe {
        let none = std::ptr::null();
        refused((nvrtc.create)(&raw mut program, source.as_ptr(), c"lossfold".as_ptr(), 0, none, none))?;
        let compiled = refused((nvrtc.compile)(program, options.len() as i32, options.as_ptr()));
        let ((size, content), mut len) =
            (if compiled.is_ok() { (size, content) } else { (nvrtc.log_size, nvrtc.log) }, 0);
        let read = refused(size(program, &raw mut len)).and_then(|()| {
            let mut bytes = vec![0; len];
            refused(content(program, bytes.as_mut_ptr())).map(|()| bytes)
        });
        (nvrtc.destroy)(&raw mut program);
        match compiled {
            Ok(()) => read,
            Err(error) => Err(format!("{error}: {}", String::from_utf8_lossy(&read?).trim_end_matches('\0'))),
        }
    }
}

/// Where a user's programs keep what they can make again.
fn cache() -> Option<PathBuf> {
    let folder =
        |variable: &str| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")))?.join("lossfold"))
}

/// A file of the cache is an image behind its hash. One that is damaged, or cannot be written, only costs the time.
pub(crate) fn compile_once(nvrtc: &Nvrtc, target: Target) -> Result<Vec<u8>, String> {
    let key = blake3::hash(format!("{} {target:?} {OPTIONS:?} {SOURCE}", nvrtc.about).as_bytes());
    let Some(folder) = cache() else { return compile_with(nvrtc, target) };
    let path = folder.join(format!("kernels-{}", &key.to_hex()[..32]));
    let kept = std::fs::read(&path).unwrap_or_default();
    if let Some((_, image)) = kept.split_first_chunk().filter(|(hash, image)| blake3::hash(image) == **hash) {
        return Ok(image.to_vec());
    }
    let (image, fresh) = (compile_with(nvrtc, target)?, path.with_extension(std::process::id().to_string()));
    let written = std::fs::create_dir_all(&folder)
        .and_then(|()| std::fs::write(&fresh, [blake3::hash(&image).as_bytes(), &image[..]].concat()))
        .and_then(|()| std::fs::rename(&fresh, &path));
    if let Err(error) = written {
        let _ = std::fs::remove_file(&fresh);
        tracing::warn!(%error, folder = %folder.display(), "cannot keep the compiled kernels");
    }
    Ok(image)
}
