//! The Laplace transform of a sum of independent discrete variables at sixteen nodes, and its adjoint.
//!
//! A variable is zero unless it takes one of its atoms, whose probabilities differ from node to node. It enters the
//! transform in one of four ways:
//!
//! | Module          | For a variable that is                  | The lanes hold |
//! |-----------------|-----------------------------------------|----------------|
//! | [`cumulants`]   | smaller than a cell                     | nodes          |
//! | [`series`]      | seldom anything but zero                | nodes          |
//! | [`convolution`] | that, with atoms spread over some cells | nodes          |
//! | [`spectra`]     | none of these                           | frequencies    |
//!
//! The second and the third share one [`histogram`].
//!
//! Each way back gives the *effect* of an atom on a payoff: the payoff's mean given that atom, less its mean given
//! that the variable is zero. That is also the derivative of the mean to the atom's probability. [`joint`] turns
//! effects into contributions.
//!
//! [`draws`] simulates the same sum, for detail that no grid of frequencies could afford, and [`smoothing`] weighs
//! scenarios by how near they lie to a loss.
//!
//! Probabilities are in single precision. Rounding them only gives a slightly different law, and all that
//! transforms that law is in double precision.

pub mod chances;
pub mod convolution;
pub mod cumulants;
pub mod draws;
pub mod histogram;
pub mod joint;
pub mod points;
mod row;
pub mod series;
pub mod smoothing;
pub mod spectra;

pub use row::{NODES, Row};

use std::ops::Range;

/// Where one variable's entries lie in the arrays that all share.
#[derive(Clone, Debug, PartialEq)]
pub struct Variable {
    pub loadings: Range<u32>,
    /// Its outcomes from best to worst, without the one in which it is zero.
    pub atoms: Range<u32>,
    /// How many of the atoms are better than that one.
    pub better: u32,
    /// Its atoms, and then any signed measures whose effects are wanted too.
    pub measures: Range<u32>,
    /// So many independent copies of it are in the sum.
    pub copies: u32,
    /// The first row of its moments. Each measure has one row for each knot.
    pub moments: u32,
    pub knots: Option<Knots>,
}

/// The laws of a variable's atoms follow its systematic part, and are interpolated between knots.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Knots {
    pub count: u32,
    /// The row that holds each node's place among them, which is `first` + `slope` × the systematic part.
    pub row: u32,
    pub first: f32,
    pub slope: f32,
}

/// A range of a variable's entries, as an index.
#[inline(always)]
pub fn entries(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

#[cfg(test)]
mod tests;
