//! What every computation shares, whatever it computes: its limits on time and memory, and its errors.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod checkpoint;
mod error;
mod watch;

pub use checkpoint::{Checkpoints, checkpoint, checkpoint_before, supervised, unless_cancelled};
pub use error::{Cause, Error, Failure, LISTED_VIOLATIONS, Quoted, Shown, Violation, Violations};
pub use watch::{Clock, Monitor, Pieces, Stop, Unwatched, Watch};
