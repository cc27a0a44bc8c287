//! The kernels that take most of a run, beside what one core can do at all.

use fearless_simd::prelude::*;
use fearless_simd::{Level, f64x8};
use lossfold_numerics::kernel::tensor::{Basis, Tensor};
use lossfold_numerics::kernel::{LANES, instruction_set, normal, recursion};
use std::hint::black_box;
use std::time::Instant;

/// The least nanoseconds for each of the `count` things that `work` does.
fn time(count: usize, mut work: impl FnMut()) -> f64 {
    let repeats = 1 + 1_000_000 / count;
    let once = |_| {
        let start = Instant::now();
        (0..repeats).for_each(|_| work());
        start.elapsed().as_secs_f64() * 1e9 / (repeats * count) as f64
    };
    (0..300).map(once).fold(f64::INFINITY, f64::min)
}

/// One multiply-add on one value, among enough independent ones to keep every unit busy.
fn multiply_add() -> f64 {
    const STEPS: usize = 10_000;
    #[inline(always)]
    fn chains<S: Simd, const N: usize>(s: S) {
        let mut sums = black_box([1.0; N]).map(|start| f64x8::splat(s, start));
        let (factor, term) = (black_box(0.5), black_box(0.25));
        for _ in 0..STEPS {
            for sum in &mut sums {
                *sum = sum.mul_add(factor, term);
            }
        }
        black_box(sums);
    }
    // Narrower registers hold fewer chains.
    let many = time(12 * STEPS * LANES, || fearless_simd::dispatch!(Level::new(), s => chains::<_, 12>(s)));
    many.min(time(6 * STEPS * LANES, || fearless_simd::dispatch!(Level::new(), s => chains::<_, 6>(s))))
}

fn main() {
    let peak = multiply_add();
    println!("\n| Kernel, on {} | Its time | Limit | The limit's time | Share |", instruction_set());
    println!("| --- | --- | --- | --- | --- |");
    let row = |kernel: &str, own: f64, limit: &str, least: f64| {
        println!("| {kernel} | {own:.3} ns | {limit} | {least:.3} ns | {:.0}% |", 100.0 * least / own);
    };

    let (mut law, mut copy) = (vec![1.0; 100_000], vec![0.0; 100_000]);
    let step = time(law.len(), || {
        law[..10_001].fill(1.0);
        recursion::convolve(black_box(&mut law), &[0, 10_001], &[0.5, 0.5])
    });
    let copying = time(law.len(), || black_box(&mut copy).copy_from_slice(&law));
    row("A cell of the recursion, among 100,000", step, "Copying it", copying);

    let (base, mut pds) = (Vec::from_iter((0..1024).map(|name| f64::from(name) / -300.0)), vec![0.0; 1024]);
    let pd = time(base.len(), || normal::cdf(&base, &base, black_box(0.1), &mut pds));
    row("A conditional PD", pd, "Its 29 multiply-adds and 3 products", 32.0 * peak);

    let (tensor, mut basis) = (Tensor::new([((0.0, 1.0), 14); 2]), Basis::default());
    tensor.locate(&[[0.3; LANES]; 2], &mut basis);
    let values = vec![[1.0; LANES]; tensor.point_count()];
    let share = time(values.len() * LANES, || _ = black_box(basis.interpolate(black_box(&values))));
    row("A name's share in a representative", share, "Its 8 multiply-adds and a product", 9.0 * peak);
}
