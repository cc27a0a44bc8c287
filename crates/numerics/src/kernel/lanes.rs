//! Run-time dispatch, and loops over slices eight values at a time.

use fearless_simd::prelude::*;
use fearless_simd::{Level, f64x8};

/// Values per vector.
pub const LANES: usize = 8;

pub(super) type Lanes<S> = f64x8<S>;

#[cfg(test)]
thread_local! {
    /// Lets a test run the kernels on each instruction set that the machine has.
    pub(super) static FORCED: std::cell::Cell<Option<Level>> = const { std::cell::Cell::new(None) };
}

#[inline]
pub(super) fn level() -> Level {
    #[cfg(test)]
    if let Some(level) = FORCED.get() {
        return level;
    }
    Level::new()
}

/// The name of the instruction set that the kernels use on this machine.
pub fn instruction_set() -> &'static str {
    match level() {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Level::Avx512(_) => "avx512",
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Level::Avx2(_) => "avx2",
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Level::Sse2(_) | Level::Sse4_2(_) => "sse",
        #[cfg(target_arch = "aarch64")]
        Level::Neon(_) => "neon",
        _ => "portable",
    }
}

/// Compiles the body once per instruction set and runs the best one.
///
/// SSE4.2 gets no copy of its own. Without a fused multiply-add its code is the longest of all to compile, and it
/// would serve only processors that lack AVX2.
#[cfg(target_arch = "x86_64")]
macro_rules! vectorised {
    ($simd:ident => $body:expr) => {{
        let level = $crate::kernel::lanes::level();
        if let Some($simd) = level.as_avx512() {
            fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                || $body,
            )
        } else if let Some($simd) = level.as_avx2() {
            fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                || $body,
            )
        } else {
            let $simd = level.as_sse2().expect("every x86-64 processor has SSE2");
            fearless_simd::Simd::vectorize(
                $simd,
                #[inline(always)]
                || $body,
            )
        }
    }};
}

#[cfg(not(target_arch = "x86_64"))]
macro_rules! vectorised {
    ($simd:ident => $body:expr) => {
        fearless_simd::dispatch!($crate::kernel::lanes::level(), $simd => $body)
    };
}

/// Runs the body on each [`Part`] of `0..len`. The body is expanded twice, so that the copy for
/// whole vectors has no test for a short one.
macro_rules! for_parts {
    ($len:expr, $part:ident => $body:block) => {{
        use $crate::kernel::lanes::{LANES, Part};
        let len: usize = $len;
        for whole in 0..len / LANES {
            let $part = Part { at: whole * LANES, len: LANES };
            $body
        }
        if !len.is_multiple_of(LANES) {
            let $part = Part { at: len - len % LANES, len: len % LANES };
            $body
        }
    }};
}

/// Up to eight neighbouring places of a slice. Lanes beyond `len` read as zero and are not stored.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub at: usize,
    pub len: usize,
}

impl Part {
    #[inline(always)]
    pub fn whole(at: usize) -> Self {
        Self { at, len: LANES }
    }

    #[inline(always)]
    pub fn at(self, at: usize) -> Self {
        Self { at, ..self }
    }

    #[inline(always)]
    pub fn load<S: Simd>(self, simd: S, values: &[f64]) -> Lanes<S> {
        let values = &values[self.at..self.at + self.len];
        if self.len == LANES {
            Lanes::from_slice(simd, values)
        } else {
            Lanes::from_fn(simd, |lane| values.get(lane).copied().unwrap_or(0.0))
        }
    }

    #[inline(always)]
    pub fn store<S: Simd>(self, lanes: Lanes<S>, values: &mut [f64]) {
        let values = &mut values[self.at..self.at + self.len];
        if self.len == LANES {
            lanes.store_slice(values);
        } else {
            values.copy_from_slice(&lanes.as_slice()[..self.len]);
        }
    }
}

#[inline(always)]
pub(super) fn splat<S: Simd>(simd: S, value: f64) -> Lanes<S> {
    Lanes::splat(simd, value)
}

/// `first`, `first + 1`, and so on.
#[inline(always)]
pub(super) fn count_from<S: Simd>(simd: S, first: f64) -> Lanes<S> {
    Lanes::from_slice(simd, &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]) + first
}

/// A polynomial by Horner's rule, with the constant term first.
#[inline(always)]
pub(super) fn polynomial<S: Simd, const N: usize>(x: Lanes<S>, coefficients: [f64; N]) -> Lanes<S> {
    let mut sum = splat(x.simd, coefficients[N - 1]);
    for power in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficients[power]);
    }
    sum
}
