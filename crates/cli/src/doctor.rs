//! `lossfold doctor`.

use crate::failure::Failure;
use lossfold_cuda::{Candidate, Check, CostModel, Fleet, Member};
use std::io::{self, Write};

/// Having no GPU is no fault. Having a driver that lossfold cannot use is one.
pub fn run() -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    let mut line = |name: &str, text: &str| writeln!(out, "{name:<17}{text}");
    line("version", env!("CARGO_PKG_VERSION"))?;
    line("instruction set", lossfold_credit::instruction_set())?;
    line("cores", &std::thread::available_parallelism().map_or(1, usize::from).to_string())?;

    let Fleet { driver, libraries, devices } = Fleet::start(true);
    let devices = match (driver, devices) {
        (Err(reason), _) => return Ok(line("driver", &format!("none: {reason}"))?),
        (Ok(version), devices) => {
            line("driver", &format!("CUDA {version}"))?;
            libraries.iter().try_for_each(|library| line("library", library))?;
            devices.map_err(|reason| Failure::Other(format!("no GPU can be used, because {reason}")))?
        }
    };
    for Candidate { label, description, member } in &devices {
        line(label, description)?;
        let Member { device, libraries, checks, cost } = match member {
            Ok(member) => member,
            Err(reason) => {
                line("  not used", reason)?;
                continue;
            }
        };
        line("  runs with", libraries)?;
        for Check { name, gap, allowed } in checks {
            line(
                "  self-check",
                &format!("{name} passed: {gap:.1e} from the CPU, where {allowed:e} is allowed"),
            )?;
        }
        line("  memory limit", &format!("{} MiB", device.memory_limit() >> 20))?;
        let models =
            cost.iter().flat_map(|cost| [("job", cost.quadrature), ("spectral pass", cost.spectral)]);
        for (unit, CostModel { fixed, on_device, on_core }) in models {
            let (fixed, cores) = (1e3 * fixed, on_core / on_device);
            line(
                "  cost model",
                &format!("{fixed:.1} ms a {unit}, and then {cores:.2} times the speed of a core"),
            )?;
        }
    }
    match devices.iter().filter(|candidate| candidate.member.is_err()).count() {
        0 => Ok(()),
        unused => Err(Failure::Other(format!("{unused} of {} devices cannot be used", devices.len()))),
    }
}
