//! Sums over scenarios under the triweight kernel, and under one of twice its width.

use super::Row;
use super::row::Singles;
use fearless_simd::prelude::*;

/// Adds `weight` times both kernels at each of the `losses` plus `shift`. `width` is that of the first. Returns the sums of what it adds.
pub fn add_kernels(
    kernels: &mut [[Row; 2]],
    losses: &[Row],
    shift: Row,
    width: f32,
    weight: Row,
) -> [Row; 2] {
    let mut masses = [Row::ZERO; 2];
    vectorised!(s => for (kernels, loss) in kernels.iter_mut().zip(losses) {
        let distance = (loss.load(s) + shift.load(s)) * width.recip();
        for (wide, narrowing) in [1.0, 0.25].into_iter().enumerate() {
            let base = (Singles::splat(s, 1.0) - distance * distance * narrowing).max(0.0);
            let kernel = base * base * base * weight.load(s);
            kernels[wide].store(kernels[wide].load(s) + kernel);
            masses[wide].store(masses[wide].load(s) + kernel);
        }
    });
    masses
}

/// Adds the sum of the `losses` under each kernel.
pub fn add_products(sums: &mut [Row; 2], kernels: &[[Row; 2]], losses: &[Row]) {
    vectorised!(s => {
        let mut own = [sums[0].load(s), sums[1].load(s)];
        for (kernels, loss) in kernels.iter().zip(losses) {
            for wide in 0..2 {
                own[wide] += kernels[wide].load(s) * loss.load(s);
            }
        }
        for wide in 0..2 {
            sums[wide].store(own[wide]);
        }
    });
}
