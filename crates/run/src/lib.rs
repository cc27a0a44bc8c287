//! What every computation shares, whatever it computes: its limits on time and memory, and its errors.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod checkpoint;
mod error;
mod watch;

pub use checkpoint::{Checkpoints, checkpoint, checkpoint_before, supervised, unless_cancelled};
pub use error::{Cause, Error, Failure, LISTED_VIOLATIONS, Quoted, Shown, Violation, Violations};
pub use watch::{Clock, Monitor, Pieces, Stop, Unwatched, Watch};

#[doc(hidden)]
pub use tracing;

/// The span of one step of a call, for its trace. Work that belongs to no call has none.
#[macro_export]
macro_rules! step_span {
    ($($what:tt)*) => {
        match $crate::tracing::Span::current().is_none() {
            true => $crate::tracing::Span::none(),
            false => $crate::tracing::info_span!($($what)*),
        }
    };
}
