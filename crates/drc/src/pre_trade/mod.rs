//! What trades do to the charges of a book and of its groups, from the obligors that they touch alone.
//!
//! Every rule applies obligor by obligor. So the rows of those obligors are checked and lowered as a small book, before
//! the trades and after. [`Totals`] keeps the standardised sums from that, and a [`Standing`] the internal model's
//! charge of the book or of one group.

mod portfolio;
mod standing;
mod totals;

pub use portfolio::{Exchange, Portfolio, Setting};
pub use standing::{Priced, Standing};
pub use totals::Totals;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figure {
    pub value: f64,
    /// Absent where the method cannot tell.
    pub error: Option<f64>,
}

impl Figure {
    pub const fn exact(value: f64) -> Self {
        Self { value, error: Some(0.0) }
    }
}

/// A figure after some trades, and its change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moved {
    pub after: Figure,
    pub change: Figure,
}

impl Moved {
    pub fn not(figure: Figure) -> Self {
        Self { after: figure, change: Figure::exact(0.0) }
    }

    /// Of two figures whose errors have nothing in common.
    pub fn between(before: Figure, after: Figure) -> Self {
        let error = before.error.zip(after.error).map(|(before, after)| before + after);
        Self { after, change: Figure { value: after.value - before.value, error } }
    }
}
