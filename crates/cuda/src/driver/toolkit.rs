//! Finds NVRTC and cuFFT, of a version of CUDA that the driver serves.
//!
//! cudarc would take the first library that it finds, which is the one without a version in its name. That may be of CUDA 13
//! beside a driver for 12. So each library is asked for its version here, and called through these few entry points.

use super::compile::Target;
use libloading::Library;
use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

/// The major versions of CUDA whose entry points these are.
const KNOWN: std::ops::RangeInclusive<i32> = 12..=13;

pub type Program = *mut c_void;

/// Which library it is.
#[derive(Default)]
pub struct About {
    name: &'static str,
    file: &'static str,
    version: (i32, i32),
    /// The major version of CUDA that it belongs to.
    cuda: i32,
}

impl std::fmt::Display for About {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} {}.{}", self.name, self.version.0, self.version.1)
    }
}

macro_rules! library {
    ($name:ident { $($field:ident = $symbol:ident($($argument:ty),*);)* }) => {
        /// Every entry point returns 0 or the code of an error.
        pub struct $name {
            pub about: About,
            $(pub $field: unsafe extern "C" fn($($argument),*) -> c_int,)*
        }

        impl $name {
            fn open(file: &'static str) -> Option<Self> {
                // SAFETY: loading runs only the library's own initialisers, and it is never unloaded. The types are those
                // of NVIDIA's headers for CUDA 12 and 13, and no other version is called but to ask which it is.
                unsafe {
                    let library = std::mem::ManuallyDrop::new(Library::new(file).ok()?);
                    let about = About { file, ..About::default() };
                    Some(Self { about, $($field: *library.get(stringify!($symbol)).ok()?,)* })
                }
            }
        }
    };
}

library!(Nvrtc {
    version = nvrtcVersion(*mut c_int, *mut c_int);
    architecture_count = nvrtcGetNumSupportedArchs(*mut c_int);
    architectures = nvrtcGetSupportedArchs(*mut c_int);
    create = nvrtcCreateProgram(*mut Program, *const c_char, *const c_char, c_int, *const c_void, *const c_void);
    destroy = nvrtcDestroyProgram(*mut Program);
    compile = nvrtcCompileProgram(Program, c_int, *const *const c_char);
    log_size = nvrtcGetProgramLogSize(Program, *mut usize);
    log = nvrtcGetProgramLog(Program, *mut u8);
    ptx_size = nvrtcGetPTXSize(Program, *mut usize);
    ptx = nvrtcGetPTX(Program, *mut u8);
    cubin_size = nvrtcGetCUBINSize(Program, *mut usize);
    cubin = nvrtcGetCUBIN(Program, *mut u8);
});

library!(Cufft {
    version = cufftGetVersion(*mut c_int);
    create = cufftCreate(*mut c_int);
    destroy = cufftDestroy(c_int);
    set_auto_allocation = cufftSetAutoAllocation(c_int, c_int);
    make_plan = cufftMakePlan1d(c_int, c_int, c_int, c_int, *mut usize);
    set_stream = cufftSetStream(c_int, *mut c_void);
    set_work_area = cufftSetWorkArea(c_int, *mut c_void);
    forward = cufftExecD2Z(c_int, *mut c_void, *mut c_void);
    backward = cufftExecZ2D(c_int, *mut c_void, *mut c_void);
});

impl Nvrtc {
    fn find(file: &'static str) -> Option<Self> {
        let (own, mut version) = (Self::open(file)?, (0, 0));
        // SAFETY: the pointers are to live integers.
        let known = unsafe { (own.version)(&raw mut version.0, &raw mut version.1) } == 0;
        known.then_some(Self { about: About { name: "NVRTC", file, version, cuda: version.0 }, ..own })
    }

    /// The best that it can make for a device, if anything.
    fn target(&self, capability: i32) -> Option<Target> {
        let mut count = 0;
        // SAFETY: the pointer is to a live integer, and the vector has the length that NVRTC has just asked for.
        let known = unsafe {
            (self.architecture_count)(&raw mut count);
            let mut known = vec![0; count as usize];
            ((self.architectures)(known.as_mut_ptr()) == 0).then_some(known)?
        };
        let best = known.into_iter().filter(|&known| known <= capability).max()?;
        Some(if best == capability { Target::Cubin(best) } else { Target::Ptx(best) })
    }
}

impl Cufft {
    fn find(file: &'static str) -> Option<Self> {
        let (own, mut number) = (Self::open(file)?, 0);
        // SAFETY: the pointer is to a live integer.
        let known = unsafe { (own.version)(&raw mut number) } == 0;
        // cuFFT's major version is one behind CUDA's.
        let version = (number / 1000, number % 1000 / 100);
        known.then_some(Self { about: About { name: "cuFFT", file, version, cuda: version.0 + 1 }, ..own })
    }
}

/// All that are on the library path, the newest first.
pub struct Toolkit {
    /// The major version of CUDA that the driver serves.
    driver: i32,
    nvrtcs: Vec<Nvrtc>,
    cuffts: Vec<Cufft>,
}

/// What one device runs with.
pub struct Libraries {
    pub nvrtc: &'static Nvrtc,
    pub target: Target,
    pub cufft: &'static Cufft,
}

impl Toolkit {
    pub fn get() -> Result<&'static Self, String> {
        static FOUND: OnceLock<Toolkit> = OnceLock::new();
        let driver = super::version()? / 1000;
        Ok(FOUND.get_or_init(|| {
            let mut nvrtcs = Vec::from_iter(
                ["libnvrtc.so.13", "libnvrtc.so.12", "libnvrtc.so"].into_iter().filter_map(Nvrtc::find),
            );
            let mut cuffts = Vec::from_iter(
                ["libcufft.so.12", "libcufft.so.11", "libcufft.so"].into_iter().filter_map(Cufft::find),
            );
            nvrtcs.sort_by_key(|own| -own.about.cuda);
            cuffts.sort_by_key(|own| -own.about.cuda);
            Self { driver, nvrtcs, cuffts }
        }))
    }

    fn suits(&self, about: &About) -> bool {
        KNOWN.contains(&about.cuda) && about.cuda <= self.driver
    }

    pub fn describe(&self) -> Vec<String> {
        let all = self.nvrtcs.iter().map(|own| &own.about).chain(self.cuffts.iter().map(|own| &own.about));
        let describe = |about: &About| match self.suits(about) {
            true => format!("{about} in {}", about.file),
            false if about.cuda > self.driver => {
                format!("{about} in {} is newer than the driver, and not used", about.file)
            }
            false => format!("{about} in {} is not of CUDA 12 or 13, and not used", about.file),
        };
        all.map(describe).collect()
    }

    /// Fails unless there is one of each that the driver can run.
    pub fn check(&self) -> Result<(), String> {
        let cuda = self.driver.min(*KNOWN.end());
        let missing = if !self.nvrtcs.iter().any(|own| self.suits(&own.about)) {
            format!("NVRTC (libnvrtc.so.{cuda})")
        } else if !self.cuffts.iter().any(|own| self.suits(&own.about)) {
            format!("cuFFT (libcufft.so.{})", cuda - 1)
        } else {
            return Ok(());
        };
        Err(format!("{missing} of CUDA {cuda} is not on the library path"))
    }

    /// A device that is too old for the NVRTC of some CUDA is too old for its cuFFT too.
    pub fn for_device(&'static self, capability: i32) -> Result<Libraries, String> {
        let mut usable = self.nvrtcs.iter().filter(|own| self.suits(&own.about));
        let found = usable.find_map(|nvrtc| Some((nvrtc, nvrtc.target(capability)?)));
        let (nvrtc, target) = found.ok_or("the device is too old for this NVRTC")?;
        let usable = self.cuffts.iter().filter(|own| self.suits(&own.about));
        let cufft = usable.min_by_key(|own| own.about.cuda != nvrtc.about.cuda).ok_or("there is no cuFFT")?;
        Ok(Libraries { nvrtc, target, cufft })
    }
}
