//! The back end that runs a job's passes on a CUDA device.
//!
//! The driver, NVRTC and cuFFT are loaded at run time, so the same binary runs without them. `driver`
//! is the edge to those libraries, and `kernels` turns the engine's requests into launches. A device
//! joins the [`Fleet`] only after it has agreed with the CPU, and the [`Scheduler`] gives it jobs.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod backend;
mod book;
mod check;
mod cost;
mod device;
mod driver;
mod fleet;
mod kernels;
mod layout;
mod schedule;
mod simulate;
mod spectral;
mod trial;

pub use check::{AGREEMENT, Check, SPECTRAL_AGREEMENT, disagreement};
pub use cost::{CostModel, Costs};
pub use device::Device;
pub use driver::compile::{Target, compile};
pub use fleet::{Candidate, Fleet, Member};
pub use layout::{KERNELS, THREADS};
pub use schedule::{CPU, Choice, Scheduler};
