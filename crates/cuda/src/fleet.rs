//! Finds the machine's devices, and admits those that agree with the CPU.

use crate::check::Check;
use crate::cost::{CostModel, Costs};
use crate::device::Device;
use crate::driver::compile::{Target, compile_once};
use crate::driver::context::{Context, Facts};
use crate::driver::toolkit::{Libraries, Toolkit};
use crate::{check, driver};
use lossfold_credit::backend::Estimate;
use std::collections::BTreeMap;

/// The share of a device's free memory that is taken. The rest is for the driver, cuFFT's tables and
/// the gaps in the pool.
const MEMORY_SHARE: f64 = 0.8;

/// What start-up has found.
pub struct Fleet {
    /// The version of CUDA that the driver serves, or why there is none.
    pub driver: Result<String, String>,
    /// Each NVRTC and cuFFT on the library path, in words.
    pub libraries: Vec<String>,
    /// Every device, or why none can be tried.
    pub devices: Result<Vec<Candidate>, String>,
}

pub struct Candidate {
    /// Such as `cuda:0`.
    pub label: String,
    /// The model, compute capability and memory, in words.
    pub description: String,
    pub member: Result<Member, String>,
}

/// A device that has passed its self-check.
pub struct Member {
    pub device: Device,
    /// The versions that it runs with.
    pub libraries: String,
    pub checks: Vec<Check>,
    pub cost: Option<Costs>,
}

/// Runs on a pool of one thread, and survives a panic: cudarc answers a missing symbol with one.
fn isolated<T: Send>(work: impl FnOnce() -> Result<T, String> + Send) -> Result<T, String> {
    let alone = || {
        rayon::ThreadPoolBuilder::new()
            .num_threads(1)
            .build()
            .map_err(|error| error.to_string())?
            .install(work)
    };
    std::thread::scope(|scope| scope.spawn(alone).join()).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(format!("start-up failed: {}", text.unwrap_or("no reason was given")))
    })
}

impl Fleet {
    /// Takes some seconds where there is a device. Without `calibrate`, [`Self::faster`] finds none.
    pub fn start(calibrate: bool) -> Self {
        let driver = isolated(driver::version);
        let libraries = isolated(|| Ok(Toolkit::get()?.describe())).unwrap_or_default();
        let mut images = BTreeMap::new();
        let mut candidate = |ordinal: usize| {
            let (label, mut description) = (format!("cuda:{ordinal}"), "unknown".to_owned());
            let member = isolated(|| {
                let (context, facts) = Context::open(ordinal).map_err(|fault| fault.to_string())?;
                let Facts { model, capability, total_bytes, .. } = &facts;
                let (major, minor, size) = (capability / 10, capability % 10, total_bytes >> 20);
                description = format!("{model}, compute capability {major}.{minor}, {size} MiB");
                Member::admit(context, &facts, &mut images, calibrate)
            });
            metrics::gauge!("lossfold_gpu_up", "device" => label.clone()).set(u8::from(member.is_ok()));
            Candidate { label, description, member }
        };
        let count = driver.clone().and_then(|_| isolated(driver::device_count));
        Self {
            driver: driver.map(driver::shown),
            libraries,
            devices: count.map(|count| (0..count).map(&mut candidate).collect()),
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.devices.iter().flatten().flat_map(|candidate| &candidate.member)
    }

    /// Why no device was admitted, if none was.
    pub fn absence(&self) -> Option<String> {
        let refusal = |candidate: &Candidate| {
            Some(format!("{}: {}", candidate.label, candidate.member.as_ref().err()?))
        };
        match &self.devices {
            Err(reason) => Some(reason.clone()),
            Ok(devices) => Some(devices.iter().map(refusal).collect::<Option<Vec<_>>>()?.join("; ")),
        }
    }

    pub(crate) fn log(&self) {
        match &self.devices {
            Err(reason) if self.driver.is_ok() => tracing::warn!(reason, "no GPU is used"),
            Err(reason) => tracing::info!(reason, "no GPU is used"),
            Ok(_) => {}
        }
        for Candidate { label: device, description, member } in self.devices.iter().flatten() {
            match member {
                Ok(_) => tracing::info!(device, description, "a GPU has passed its self-check"),
                Err(reason) => tracing::warn!(device, description, reason, "a GPU is not used"),
            }
        }
    }

    fn working(&self) -> impl Iterator<Item = &Member> {
        self.members().filter(|member| !member.device.is_lost())
    }

    /// The working device with the fewest jobs.
    pub fn least_busy(&self) -> Option<&Device> {
        self.working().map(|member| &member.device).min_by_key(|device| device.jobs())
    }

    /// The least busy of the devices that should end a job sooner than this many cores.
    pub fn faster(&self, job: Estimate, cores: usize, model: fn(Costs) -> CostModel) -> Option<&Device> {
        let wins = |member: &&Member| {
            member.cost.is_some_and(|cost| model(cost).favours_device(job, member.device.jobs(), cores))
        };
        self.working().filter(wins).map(|member| &member.device).min_by_key(|device| device.jobs())
    }
}

impl Member {
    /// `images` holds what has been compiled for the devices before.
    fn admit(
        mut context: Context,
        facts: &Facts,
        images: &mut BTreeMap<Target, Result<Vec<u8>, String>>,
        calibrate: bool,
    ) -> Result<Self, String> {
        let Libraries { nvrtc, target, cufft } = Toolkit::get()?.for_device(facts.capability)?;
        let image = images.entry(target).or_insert_with(|| compile_once(nvrtc, target)).as_ref()?;
        let budget = (facts.free_bytes as f64 * MEMORY_SHARE) as usize;
        let device = context
            .load(image, cufft)
            .and_then(|()| Device::new(context, budget))
            .map_err(|fault| fault.to_string())?;
        let checks = check::run(&device)?;
        let cost = calibrate.then(|| Costs::calibrate(&device)).transpose();
        let cost = cost.map_err(|error| format!("the calibration failed: {error}"))?;
        metrics::gauge!("lossfold_gpu_memory_limit_bytes", "device" => device.label().to_owned())
            .set(budget as f64);
        Ok(Self { device, libraries: format!("{} and {}", nvrtc.about, cufft.about), checks, cost })
    }
}
