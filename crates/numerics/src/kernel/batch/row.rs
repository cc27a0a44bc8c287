//! One value for each node of a batch.

use fearless_simd::f32x16;
use fearless_simd::prelude::*;
use std::ops::{Add, AddAssign, Deref, DerefMut, Mul, Sub};

/// The nodes in a batch.
pub const NODES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[repr(align(64))]
pub struct Row(pub [f32; NODES]);

pub(super) type Singles<S> = f32x16<S>;

impl Row {
    pub const ZERO: Self = Self([0.0; NODES]);

    #[inline(always)]
    pub fn splat(value: f32) -> Self {
        Self([value; NODES])
    }

    #[inline(always)]
    pub fn from_fn(value: impl FnMut(usize) -> f32) -> Self {
        Self(std::array::from_fn(value))
    }

    #[inline(always)]
    pub(super) fn load<S: Simd>(&self, simd: S) -> Singles<S> {
        Singles::load_array_ref(simd, &self.0)
    }

    #[inline(always)]
    pub(super) fn store<S: Simd>(&mut self, values: Singles<S>) {
        values.store_array(&mut self.0);
    }
}

impl Deref for Row {
    type Target = [f32; NODES];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Row {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

macro_rules! by_node {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Row {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::from_fn(|node| self[node].$method(other[node]))
            }
        }

        impl $operator<f32> for Row {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: f32) -> Self {
                Self::from_fn(|node| self[node].$method(other))
            }
        }
    )*};
}
by_node!(Add add, Sub sub, Mul mul);

impl AddAssign for Row {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// A polynomial by Horner's rule, with the constant term first.
#[inline(always)]
pub(super) fn polynomial<S: Simd, const N: usize>(x: Singles<S>, coefficients: [f32; N]) -> Singles<S> {
    let mut sum = Singles::splat(x.simd, coefficients[N - 1]);
    for power in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficients[power]);
    }
    sum
}

/// By repeated squaring. A result below `floor` counts as zero, so that it is never a slow subnormal number.
#[inline(always)]
pub(super) fn power<S: Simd>(mut base: Singles<S>, mut exponent: u32, floor: f32) -> Singles<S> {
    let (zero, mut product) = (Singles::splat(base.simd, 0.0), Singles::splat(base.simd, 1.0));
    loop {
        base = base.simd_gt(floor).select(base, zero);
        if exponent % 2 == 1 {
            product *= base;
            product = product.simd_gt(floor).select(product, zero);
        }
        exponent /= 2;
        if exponent == 0 {
            return product;
        }
        base *= base;
    }
}
