//! Each kernel against a plain scalar version, on every instruction set that this machine has.

use super::lanes::FORCED;
use super::transform::Run;
use super::*;
use fearless_simd::{Level, Simd};
use num_complex::Complex64;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use std::f64::consts::TAU;

pub(super) fn on_each_instruction_set(test: impl Fn(&mut Pcg64, usize)) {
    let best = Level::new();
    let mut levels = vec![best, Level::baseline()];
    #[cfg(target_arch = "x86_64")]
    levels.extend(best.as_avx2().map(Simd::level));
    for level in levels {
        FORCED.set(Some(level));
        for len in [0, 1, 7, 8, 9, 31, 64, 333] {
            test(&mut Pcg64::seed_from_u64(len as u64), len);
        }
    }
}

fn draws(rng: &mut Pcg64, len: usize, low: f64, high: f64) -> Vec<f64> {
    (0..len).map(|_| rng.random_range(low..high)).collect()
}

#[track_caller]
pub(super) fn close(got: f64, want: f64, allowed: f64) {
    assert!((got - want).abs() <= allowed, "{got} is not {want} on {}", instruction_set());
}

#[test]
fn normal_cdf_keeps_its_digits_in_the_tail() {
    on_each_instruction_set(|rng, len| {
        let (base, slope) = (draws(rng, len, -20.0, 8.0), draws(rng, len, -2.0, 2.0));
        let size = draws(rng, len, -1.0, 1.0);
        let [mut cdf, mut density, mut worst] = [(); 3].map(|()| vec![0.0; len]);
        normal::cdf(&base, &slope, 2.0, &mut cdf);
        normal::density(&base, &slope, 2.0, &mut density);
        normal::worst_cdf(&base, &slope, &size, (-1.0, 2.0), &mut worst);

        let plain = |x: f64| 0.5 * libm::erfc(-x / 2f64.sqrt());
        for i in 0..len {
            let x = base[i] + 2.0 * slope[i];
            close(cdf[i] / plain(x), 1.0, 2e-15 * (1.0 + x * x));
            close(density[i] * TAU.sqrt() / (-x * x / 2.0).exp(), 1.0, 2e-15 * (1.0 + x * x));
            let ends = [plain(x) * size[i], plain(base[i] - slope[i]) * size[i]];
            close(worst[i] * size[i], ends[0].max(ends[1]), 1e-14);
        }
    });
}

#[test]
fn normal_cdf_is_exact_far_out() {
    let mut out = [f64::NAN; 3];
    normal::cdf(&[-1e15, 0.0, 1e15], &[0.0; 3], 0.0, &mut out);
    assert_eq!(out, [0.0, 0.5, 1.0]);
}

#[test]
fn vector_sums() {
    on_each_instruction_set(|rng, len| {
        let (a, b) = (draws(rng, len, -1.0, 1.0), draws(rng, len, -1.0, 1.0));
        close(vector::dot(&a, &b), a.iter().zip(&b).map(|(a, b)| a * b).sum(), 1e-12);
        let moment: f64 = a.iter().enumerate().map(|(j, a)| j as f64 * a).sum();
        close(vector::mass_and_moment(&a).0, a.iter().sum(), 1e-12);
        close(vector::mass_and_moment(&a).1, moment, 1e-10);
        let mut blocks = Vec::new();
        vector::block_sums(&a, 16, &mut blocks);
        close(blocks.iter().map(|block| block.1).sum(), moment, 1e-10);
        let mut sum = a.clone();
        vector::add_scaled(&mut sum, 3.0, &b);
        vector::add_product(&mut sum, 2.0, &a, &b);
        (0..len).for_each(|j| close(sum[j], a[j] + 3.0 * b[j] + 2.0 * a[j] * b[j], 1e-14));
        let mut ratio = a.clone();
        vector::divide(&mut ratio, &b);
        (0..len).for_each(|j| close(ratio[j], a[j] / b[j], 0.0));
    });
}

#[test]
fn noise_is_removed_and_signal_kept() {
    let mut values = [1e-17, -2e-17, 0.5, 1e-12, 3e-17];
    vector::remove_noise(&mut values);
    assert_eq!(values, [0.0, 0.0, 0.5, 1e-12, 0.0]);
}

#[test]
fn recursion_step_and_its_adjoint() {
    on_each_instruction_set(|rng, len| {
        for offsets in [&[0, 1][..], &[0, 0, 1], &[0, 40], &[0, 1, 12], &[0, 300, 301]] {
            let law = draws(rng, len, 0.0, 1.0);
            let (weights, changes) =
                (draws(rng, offsets.len(), 0.0, 1.0), draws(rng, offsets.len(), -1.0, 1.0));
            let longer = len + offsets[offsets.len() - 1];
            let payoff = draws(rng, longer, -1.0, 1.0);
            let (mut want, mut before, mut change) = (vec![0.0; longer], vec![0.0; len], 0.0);
            for j in 0..len {
                for (tap, offset) in offsets.iter().enumerate() {
                    want[j + offset] += weights[tap] * law[j];
                    before[j] += weights[tap] * payoff[j + offset];
                    change += changes[tap] * law[j] * payoff[j + offset];
                }
            }
            let mut got = law.clone();
            got.resize(longer, f64::NAN);
            recursion::convolve(&mut got, offsets, &weights);
            (0..longer).for_each(|j| close(got[j], want[j], 1e-15));
            let mut pulled = payoff.clone();
            close(recursion::pull_back(&mut pulled, &law, offsets, &weights, &changes), change, 1e-12);
            (0..len).for_each(|j| close(pulled[j], before[j], 1e-15));
        }
    });
}

#[test]
fn exponentials_match_plain_ones() {
    on_each_instruction_set(|rng, len| {
        let parts = draws(rng, len, -20.0, 2.0).into_iter().zip(draws(rng, len, -9.0, 9.0));
        let terms: Vec<Complex64> = parts.map(|(re, im)| Complex64::new(re, im)).collect();
        let mut got = terms.clone();
        transform::exponentiate(&mut got, -1.5, 0.25);
        for (got, term) in got.iter().zip(terms) {
            close((got / (0.25 * (term - 1.5).exp()) - 1.0).norm(), 0.0, 2e-14);
        }
    });
}

fn plain_factor(p: f64, angle: f64) -> Complex64 {
    1.0 - p + p * Complex64::cis(-angle)
}

#[test]
fn cumulant_series_stays_within_its_remainder() {
    on_each_instruction_set(|rng, len| {
        let (p, size) = (draws(rng, len, 0.0, 1.0), draws(rng, len, -1.0, 1.0));
        let run = Run { first: 0, period: TAU * 15.0 / bernoulli::SERIES_REACH, split: None };
        for i in 0..len {
            let (mut re, mut im) = ([0.0; 16], [0.0; 16]);
            transform::from_cumulants(
                run,
                &bernoulli::cumulants(&p[i..=i], &size[i..=i]),
                0.0,
                &mut re,
                &mut im,
            );
            for k in 0..16 {
                let y = TAU * k as f64 * size[i] / run.period;
                let error = (Complex64::new(re[k], im[k]) / plain_factor(p[i], y)).ln().norm();
                close(
                    error,
                    0.0,
                    bernoulli::SERIES_REMAINDER * p[i] * (1.0 - p[i]) * y.abs().powi(9) + 2e-15,
                );
            }
        }
        let together: [f64; 8] = bernoulli::cumulants(&p, &size);
        for (order, total) in together.into_iter().enumerate() {
            close(
                total,
                (0..len).map(|i| bernoulli::cumulants::<8>(&p[i..=i], &size[i..=i])[order]).sum(),
                1e-11,
            );
        }
        let (mean, variance) = bernoulli::mean_and_variance(&p, &size);
        close(mean, together[0], 1e-12);
        close(variance, together[1], 1e-12);
    });
}

#[test]
fn cumulant_gradient_matches_differences() {
    on_each_instruction_set(|rng, len| {
        let (p, size) = (draws(rng, len, 0.01, 0.99), draws(rng, len, -1.0, 1.0));
        let weights = [0.3, -1.0, 0.5, 2.0, -0.7, 0.1, 0.9];
        let mut gradient = vec![0.0; len];
        bernoulli::add_cumulant_gradient(&p, &size, &weights, &mut gradient);
        for i in 0..len {
            let value = |p: f64| vector::dot(&bernoulli::cumulants::<7>(&[p], &[size[i]]), &weights);
            close(gradient[i], (value(p[i] + 1e-6) - value(p[i] - 1e-6)) / 2e-6, 1e-7);
        }
    });
}

#[test]
fn tilt_joint_and_reach() {
    on_each_instruction_set(|rng, len| {
        let (p, size) = (draws(rng, len, 0.0, 0.1), draws(rng, len, -9.0, 9.0));
        let mut tilted = vec![0.0; len];
        bernoulli::tilt(&p, &size, 0.7, &mut tilted);
        for i in 0..len {
            let weighted = p[i] * (0.7 * size[i]).exp();
            close(tilted[i], weighted / (1.0 - p[i] + weighted), 1e-14);
        }
        close(bernoulli::none_occur(&p, &size) / p.iter().map(|p| 1.0 - p).product::<f64>(), 1.0, 1e-13);
        let mut joint = tilted.clone();
        bernoulli::add_joint(&mut joint, 2.0, &p, 0.3, &size);
        (0..len)
            .for_each(|i| close(joint[i], tilted[i] + 2.0 * p[i] * (0.3 + (1.0 - p[i]) * size[i]), 1e-14));
        let mut reach = p.clone();
        bernoulli::add_reach(&mut reach, &size, 2.0, 5.0);
        (0..len).for_each(|i| close(reach[i], p[i] + (2.0 * size[i]).min(5.0), 0.0));
    });
}

#[test]
fn product_of_factors_and_its_gradient() {
    on_each_instruction_set(|rng, len| {
        let (p, size) = (draws(rng, len, 0.0, 0.01), draws(rng, len, -900.0, 900.0));
        for split in [None, Some(8.0)] {
            let run = Run { first: 40, period: 4096.0, split };
            let phase = |size: f64, k: usize| {
                let turn = |size: f64| Complex64::cis(-TAU * (run.first + k) as f64 * size / run.period);
                split.map_or(turn(size), |step| {
                    let low = (size / step).floor() * step;
                    turn(low) + (turn(low + step) - turn(low)) * (size - low) / step
                })
            };
            let (mut re, mut im) = ([1.0; transform::RUN], [0.0; transform::RUN]);
            transform::multiply(run, &p, &size, &mut re, &mut im);
            for k in 0..transform::RUN {
                let want: Complex64 = (0..len).map(|i| 1.0 - p[i] + p[i] * phase(size[i], k)).product();
                close((Complex64::new(re[k], im[k]) - want).norm(), 0.0, 1e-12);
            }
            transform::log_gradient(run, 0.3, 123.4, &mut re, &mut im);
            for k in 0..transform::RUN {
                let want = (phase(123.4, k) - 1.0) / (0.7 + 0.3 * phase(123.4, k));
                close((Complex64::new(re[k], im[k]) - want).norm(), 0.0, 1e-11);
            }
        }
    });
}

/// Eight seeded laws on 0..1 with four outcomes each, and the same as atoms.
fn multi_state(seed: u32) -> (Vec<f64>, Vec<f64>, multi_state::Laws) {
    let uniform = |index: usize| f64::from(sobol_burley::sample(seed, index as u32, 7));
    let mut chances: Vec<f64> = (0..3 * LANES).map(|at| uniform(at).powi(1 + seed as i32 % 3)).collect();
    (LANES..3 * LANES).for_each(|at| chances[at] *= chances[at - LANES]);
    let levels: Vec<f64> = (0..4 * LANES).map(|at| (2.0 * uniform(32 + at) - 0.5).clamp(0.0, 1.0)).collect();
    let mut laws = multi_state::Laws::default();
    laws.set(multi_state::MultiState { chances: &chances, levels: &levels, draw: None });
    (chances, levels, laws)
}

#[test]
fn the_series_of_any_law_keeps_within_its_remainder() {
    use num_complex::Complex64;
    for (seed, size) in (0..300).zip([0.3, 1.0, bernoulli::SERIES_REACH].into_iter().cycle()) {
        let (chances, levels, laws) = multi_state(seed);
        let at = |lane: usize| {
            laws.of(lane).map(|(value, p)| p * Complex64::cis(-size * value)).sum::<Complex64>()
        };
        let mut on_band = [0.0; 2 * LANES];
        atoms::transform(
            &laws,
            atoms::Frequencies { first: 1, period: std::f64::consts::TAU / size },
            &mut on_band,
        );
        for lane in 0..LANES {
            assert!((Complex64::new(on_band[lane], on_band[LANES + lane]) - at(lane)).norm() < 1e-14);
            let alone = |rows: &[f64]| {
                rows.iter()
                    .enumerate()
                    .map(|(at, &x)| if at % LANES == lane { x } else { 0.0 })
                    .collect::<Vec<_>>()
            };
            let block = multi_state::MultiState { chances: &chances, levels: &alone(&levels), draw: None };
            let cumulants: [f64; 8] = multi_state::cumulants([block].into_iter());
            let terms = (1..).zip(cumulants).scan(Complex64::ONE, |power, (order, cumulant)| {
                *power *= Complex64::new(0.0, -size / f64::from(order));
                Some(*power * cumulant)
            });
            let miss = (terms.sum::<Complex64>() - at(lane).ln()).norm();
            assert!(
                miss <= atoms::SERIES_REMAINDER * cumulants[1] * size.powi(9) + 1e-14,
                "seed {seed}: {miss}"
            );
        }
    }
}

#[test]
fn skewed_links_keep_the_digits_of_small_probabilities() {
    let arguments: Vec<f64> = (-200..40).map(|j| f64::from(j) * 0.137).collect();
    for (link, sign) in [(link::Link::ComplementaryLogLog, 1.0), (link::Link::LogLog, -1.0)] {
        let mut probabilities: Vec<f64> = arguments.iter().map(|u| sign * u).collect();
        let mut densities = probabilities.clone();
        link::probabilities(link, &mut probabilities);
        link::densities(link, &mut densities);
        for ((u, p), density) in arguments.iter().zip(probabilities).zip(densities) {
            let want = if sign > 0.0 { -(-u.exp()).exp_m1() } else { (-u.exp()).exp() };
            assert!(
                (p / want - 1.0).abs() < 1e-12 && (density / (u - u.exp()).exp() - 1.0).abs() < 1e-12,
                "{link:?} at {u}"
            );
        }
    }
}

#[test]
fn a_tensor_reproduces_polynomials_both_ways() {
    on_each_instruction_set(|rng, _| {
        let axes = [((-1.0, 2.0), 8), ((0.7, 0.7), 1), ((0.1, 0.2), 3), ((3.0, 5.0), 2)];
        let tensor = tensor::Tensor::new(axes);
        let functions = |x: [f64; 4]| -> tensor::Eight {
            std::array::from_fn(|k| x[0].powi(k as i32) * x[1] * x[2].powi(k as i32 % 3) * (1.0 + x[3]))
        };
        let points = [0, 1, 2, 3].map(|axis| Vec::from_iter(tensor.coordinates(axis)));
        let values =
            Vec::from_iter((0..48).map(|point| functions(points.each_ref().map(|axis| axis[point]))));
        let places: [tensor::Eight; 4] =
            axes.map(|((low, high), _)| std::array::from_fn(|_| rng.random_range(low..=high)));
        let weights: [tensor::Eight; 8] =
            std::array::from_fn(|_| draws(rng, 8, -1.0, 1.0).try_into().unwrap());

        let (mut basis, mut shares) = (tensor::Basis::default(), vec![[0.0; 8]; 48]);
        tensor.locate(&places, &mut basis);
        basis.share_out(&weights, &mut shares);
        for (k, found) in basis.interpolate(&values).into_iter().enumerate() {
            let want = (0..8).map(|place| functions(places.map(|axis| axis[place]))[k]);
            found.into_iter().zip(want.clone()).for_each(|(found, want)| close(found, want, 1e-11));
            let by_points = shares.iter().zip(&values).map(|(share, value)| share[k] * value[k]).sum();
            close(by_points, want.zip(&weights).map(|(want, weights)| want * weights[k]).sum(), 1e-11);
        }
    });
}

#[test]
fn powers_of_the_sizes_can_stand_for_them() {
    on_each_instruction_set(|rng, len| {
        let (p, size) = (draws(rng, len, 0.0, 1.0), draws(rng, len, -1.5, 1.5));
        let powers = Vec::from_iter((1..=8).flat_map(|power| size.iter().map(move |size| size.powi(power))));
        let (want, mut units) = (bernoulli::cumulants::<8>(&p, &size), vec![0.0; 8 * len]);
        bernoulli::add_unit_cumulants(&mut units, &p, &[2.0; 8]);
        for (order, got) in bernoulli::weighted_cumulants::<8>(&p, &powers).into_iter().enumerate() {
            close(got, want[order], 1e-10);
            let run = order * len..(order + 1) * len;
            close(vector::dot(&units[run.clone()], &powers[run]), 2.0 * want[order], 1e-10);
        }
    });
}
