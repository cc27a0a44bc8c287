//! Vector kernels, special functions, convolution and quadrature. This crate knows no finance.
//!
//! It is internal to lossfold: its interface may change in any release.

pub mod atoms;
pub mod bracket;
pub mod cells;
pub mod chebyshev;
pub mod compensated;
pub mod cosine_sums;
pub mod cubature;
pub mod fft;
pub mod filter;
pub mod kernel;
pub mod matrix;
pub mod maximise;
pub mod mixture;
pub mod normal;
pub mod parallel;
pub mod payoff;
pub mod quantile;
pub mod student;
pub mod tabulated;
pub mod tail;
