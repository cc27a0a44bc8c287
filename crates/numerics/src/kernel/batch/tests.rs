//! The kernels of a batch against plain formulas in double precision.

use super::chances::{self, Chances, Factors, Model};
use super::convolution::{self, CellLaws, Spread};
use super::cumulants::{self, Small};
use super::draws::{self, DRAWS, Draws, Scored};
use super::histogram::{self, GROUP, Histogram, Stencil, lagrange};
use super::points::{self, Sequence};
use super::series::{self, Expanded, Expansion, Large, Monomials};
use super::spectra::{self, Blend, Block, Logarithm, Spiral};
use super::{Knots, NODES, Row, Variable};
use crate::kernel::link::Link;
use crate::kernel::tests::{close, on_each_instruction_set};
use crate::normal;
use num_complex::Complex64;
use rand::Rng;
use std::f64::consts::TAU;

fn variable(atoms: u32, better: u32, copies: u32) -> Variable {
    Variable { loadings: 0..1, atoms: 0..atoms, better, measures: 0..atoms, copies, moments: 0, knots: None }
}

fn chances_of(atoms: Vec<Row>) -> Chances {
    Chances { atoms, ..Chances::default() }
}

#[test]
fn each_link_gives_the_outcomes_between_its_thresholds() {
    on_each_instruction_set(|rng, _| {
        let factors = Factors {
            values: vec![Row::from_fn(|_| rng.random_range(-3.0..3.0))],
            mixing: [1.2, 0.8, -0.3].map(Row::splat),
        };
        for link in [Link::Normal, Link::LogLog, Link::ComplementaryLogLog, Link::Student(4)] {
            let plain = |u: f64| match link {
                Link::Normal => normal::cdf(u),
                Link::Student(dof) => crate::student::cdf(dof, u),
                Link::LogLog => (-(-u).exp()).exp(),
                Link::ComplementaryLogLog => -(-u.exp()).exp_m1(),
            };
            let (model, mut out) = (
                Model { link, loadings: &[(0, 0.5)], thresholds: &[1.5, -0.5, -1.25] },
                chances_of(vec![Row::ZERO; 3]),
            );
            chances::set(model, &[variable(3, 1, 2)], &factors, &mut out);
            for node in 0..NODES {
                let [a, b, c] = [1.5, -0.5, -1.25]
                    .map(|threshold| plain(1.2 * threshold + 0.4 * f64::from(factors.values[0][node]) - 0.3));
                close(out.atoms[0][node].into(), 1.0 - a, 1e-6);
                close(out.atoms[1][node].into(), b - c, 1e-6);
                close(f64::from(out.atoms[2][node]) / c, 1.0, 2e-6 * (1.0 - c.ln()));
                close(out.all_zero[node].into(), (a - b).powi(2), 2e-6);
            }
        }
    });
}

#[test]
fn cumulants_sum_to_the_log_of_the_generating_function() {
    [&[-0.25, 0.75][..], &[1.0], &[-1.0], &[0.6]].into_iter().for_each(check_cumulants);
}

fn check_cumulants(losses: &[f64]) {
    on_each_instruction_set(|rng, _| {
        let (count, t) = (losses.len(), 0.2f64);
        let chances = chances_of((0..count).map(|_| Row::from_fn(|_| rng.random_range(0.0..0.5))).collect());
        let moments = Vec::from_iter(losses.iter().map(|loss| {
            std::array::from_fn(|n| (loss.powi(n as i32) / (1..=n).product::<usize>() as f64) as f32)
        }));
        let small =
            Small { variables: &[variable(count as u32, 1, 3)], sizes: &[[1.0; 6]], moments: &moments };
        let (sums, mut effects) = (cumulants::sums(small, &chances), [Row::ZERO; 2]);
        // The payoff e^(tx), scaled to the mean 1.
        cumulants::set_effects(
            small,
            &chances,
            &[std::array::from_fn(|n| Row::splat(t.powi(n as i32 + 1) as f32))],
            &mut effects,
        );
        for node in 0..NODES {
            let mean = 1.0
                + (0..count)
                    .map(|atom| f64::from(chances.atoms[atom][node]) * (t * losses[atom]).exp_m1())
                    .sum::<f64>();
            close((1..).zip(&sums).map(|(n, sums)| sums[node] * t.powi(n)).sum(), 3.0 * mean.ln(), 1e-6);
            // The highest orders are too small to show there.
            let moment = |n: i32| {
                (0..count)
                    .map(|atom| f64::from(chances.atoms[atom][node]) * losses[atom].powi(n))
                    .sum::<f64>()
            };
            let central = |n: i32| {
                let of = |loss: f64| (loss - moment(1)).powi(n);
                let atoms = (0..count).map(|atom| f64::from(chances.atoms[atom][node]) * of(losses[atom]));
                atoms.sum::<f64>() + (1.0 - moment(0)) * of(0.0)
            };
            let [m2, m3, m4, m5, m6] = [2, 3, 4, 5, 6].map(central);
            close(sums[4][node] * 120.0, 3.0 * (m5 - 10.0 * m3 * m2), 1e-4);
            close(
                sums[5][node] * 720.0,
                3.0 * (m6 - 15.0 * m4 * m2 - 10.0 * m3 * m3 + 30.0 * m2.powi(3)),
                1e-4,
            );
            (0..count)
                .for_each(|atom| close(effects[atom][node].into(), (t * losses[atom]).exp_m1() / mean, 1e-6));
        }
    });
}

#[test]
fn the_histogram_has_the_log_of_the_transform_and_leaves_out_likely_atoms() {
    [&[2.3, 4.9][..], &[2.3]].into_iter().for_each(check_series);
}

fn check_series(losses: &[f64]) {
    on_each_instruction_set(|rng, _| {
        let (count, t, monomials) = (losses.len(), -0.1f64, Monomials::of(losses.len()));
        let mut chances =
            chances_of((0..count).map(|_| Row::from_fn(|_| rng.random_range(0.0..0.05))).collect());
        chances.atoms[0][5] = 0.6;
        let mut places = vec![0.0];
        monomials.terms[1..]
            .iter()
            .for_each(|term| places.push(places[usize::from(term.parent)] + losses[usize::from(term.atom)]));
        let stencil = |&place: &f64| Stencil {
            first_cell: lagrange(place).0 as u32,
            weights: lagrange(place).1.map(|weight| weight as f32),
        };
        let stencils: Vec<Stencil> = places[1..].iter().map(stencil).collect();
        let expansion =
            Expansion { first_stencil: 0, orders: monomials.ends.len() as u32 - 1, growth: 1.0, share: 1.0 };
        let large = Large {
            variables: &[variable(count as u32, 0, 1)],
            expansions: &[expansion],
            stencils: &stencils,
        };
        let (mut histogram, mut expanded) =
            (Histogram { cells: vec![Row::ZERO; 96], used: vec![false; 12] }, [Expanded::default()]);
        series::add(large, &chances, &Row::splat(1e-9), &mut histogram, &mut expanded);
        assert_eq!(expanded[0].left_out, 1 << 5);
        let (shifts, mut effects) =
            ((0..96).map(|cell| Row::splat((t * f64::from(cell)).exp_m1() as f32)).collect(), [Row::ZERO; 2]);
        series::set_effects(large, &chances, &expanded, &[shifts], &mut effects);
        for node in (0..NODES).filter(|&node| node != 5) {
            let mean = 1.0
                + (0..count)
                    .map(|atom| f64::from(chances.atoms[atom][node]) * (t * losses[atom]).exp_m1())
                    .sum::<f64>();
            close(
                (0..)
                    .zip(&histogram.cells)
                    .map(|(cell, row)| f64::from(row[node]) * (t * f64::from(cell)).exp_m1())
                    .sum(),
                mean.ln(),
                1e-7,
            );
            (0..count)
                .for_each(|atom| close(effects[atom][node].into(), (t * losses[atom]).exp_m1() / mean, 1e-6));
        }
    });
}

#[test]
fn a_histogram_is_damped_and_wrapped_for_each_node_and_read_back() {
    on_each_instruction_set(|rng, _| {
        let (count, stride, first, groups) = (20, 28, -11, [0, 1, 3]);
        let masses = Vec::from_iter((0..4 * GROUP).map(|_| Row::from_fn(|_| rng.random_range(-1.0..1.0))));
        let dampings = Vec::from_iter((0..4 * GROUP).map(|_| rng.random_range(0.5..1.5)));
        let (mut histogram, mut cells) =
            (Histogram { cells: masses.clone(), used: Vec::new() }, vec![0.0; NODES * stride]);
        let [logs, means] = histogram.drain(&groups, first, &dampings, count, &mut cells);
        let mut rows = vec![Row::ZERO; 4 * GROUP];
        histogram::gather(&groups, first, &dampings, count, &cells, &mut rows);
        let used = || groups.iter().flat_map(|group| group * GROUP..(group + 1) * GROUP);
        let place = |at: usize| (first + at as i64).rem_euclid(count as i64) as usize;
        for (node, cells) in cells.chunks(stride).enumerate() {
            let sum = |of: &dyn Fn(usize) -> f64| used().map(|at| f64::from(masses[at][node]) * of(at)).sum();
            close(logs[node], sum(&|at| dampings[at] - 1.0), 1e-13);
            close(means[node], sum(&|at| (first + at as i64) as f64), 1e-12);
            for (cell, &value) in cells.iter().enumerate() {
                close(value, sum(&|at| if place(at) == cell { dampings[at] } else { 0.0 }), 1e-13);
            }
            used().for_each(|at| {
                close(rows[at][node].into(), cells[place(at)] * dampings[at] - cells[0], 1e-6)
            });
        }
        assert!(used().all(|at| histogram.cells[at] == Row::ZERO));
    });
}

#[test]
fn convolutions_give_the_log_of_the_transform_and_the_effect_of_each_measure() {
    const ZERO: usize = 160;
    on_each_instruction_set(|rng, _| {
        // Two atoms and one further measure, each with masses on whole cells that are straight lines in the knot.
        let (places, t) = ([[-3.0, 0.0, 5.0], [1.0, 2.0, 7.0], [-1.0, 4.0, 6.0]], Complex64::new(-0.02, 0.7));
        let masses = |measure: usize, knot: f64| {
            [0.2 + 0.01 * knot, 0.5 - 0.01 * knot, if measure < 2 { 0.3 } else { -0.9 }]
        };
        let mut laws = [2, 1].map(|measures| CellLaws::new(CellLaws::cells_for((-3.0, 7.0)), measures, 20));
        for (measure, run) in (0..3).flat_map(|measure| [(measure, 0), (measure, 1)]) {
            let weight =
                |point| Row::from_fn(|lane| masses(measure, (run * NODES + lane) as f64)[point] as f32);
            laws[measure / 2].set(measure % 2, run, &places[measure], &[0, 1, 2].map(weight));
        }
        let mut chances = chances_of(vec![Row::from_fn(|_| rng.random_range(0.0..0.1)), Row::splat(0.03)]);
        (chances.atoms[0][5], chances.places) = (0.4, vec![Row::from_fn(|_| rng.random_range(11.0..17.9))]);
        let variable = Variable {
            knots: Some(Knots { count: 20, row: 0, first: 0.0, slope: 0.0 }),
            ..variable(2, 0, 3)
        };
        let expansion = Expansion { first_stencil: 0, orders: 20, growth: 1.1, share: 1.0 };
        let spread = Spread { variable: &variable, laws: &laws[0], expansion: &expansion, zero: ZERO };
        let mut histogram = Histogram { cells: vec![Row::ZERO; 512], used: vec![false; 512 / GROUP] };
        let (mut powers, mut effects) = (Default::default(), [Row::ZERO; 3]);
        let expanded = convolution::add(spread, &chances, &Row::splat(1e-9), &mut histogram, &mut powers);
        assert_eq!(expanded.left_out, 1 << 5);
        let shift = |cell: usize| (t * (cell as f64 - ZERO as f64)).exp() - 1.0;
        let shifts = [Vec::from_iter((0..512).map(|cell| Row::splat(shift(cell).re as f32)))];
        convolution::set_effects(
            spread,
            Some(&laws[1]),
            &chances,
            expanded,
            &shifts,
            &mut powers,
            &mut effects,
        );
        assert!(effects.iter().chain(&histogram.cells).all(|row| row[5] == 0.0));
        for node in (0..NODES).filter(|&node| node != 5) {
            let excess = |measure: usize| {
                let points = places[measure].into_iter().zip(masses(measure, chances.places[0][node].into()));
                points.map(|(place, mass)| mass * ((t * place).exp() - 1.0)).sum::<Complex64>()
            };
            let transform = 1.0
                + (0..2).map(|atom| f64::from(chances.atoms[atom][node]) * excess(atom)).sum::<Complex64>();
            let used = (0..512).filter(|cell| histogram.used[cell / GROUP]);
            let log: Complex64 = used.map(|cell| f64::from(histogram.cells[cell][node]) * shift(cell)).sum();
            close((log - 3.0 * transform.ln()).norm(), 0.0, 1e-6);
            (0..3).for_each(|measure| {
                close(effects[measure][node].into(), (excess(measure) / transform).re, 3e-6)
            });
        }
    });
}

#[test]
fn a_spectrum_is_the_exponential_times_its_factors() {
    on_each_instruction_set(|rng, _| {
        let (polynomial, turns) = ([0.3, 0.002, 1e-5, -1e-7, 1e-9, 1e-10], rng.random_range(-5.0..5.0));
        let (mut spectrum, mut atom) = ([Block::default(); 3], [Block::default(); 3]);
        assert_eq!(spectra::exponentiate(&Logarithm { histogram: &[], polynomial }, 1e-30, &mut spectrum), 3);
        Spiral::new(0.9, turns).write(&mut atom);
        spectra::multiply(&mut spectrum, Blend { constant: 0.7, terms: &[(0.3, &atom)] }, 5, 0.0);
        let mut sums = [0.0; 7];
        for (k, value) in (0..).zip(spectrum.iter().flat_map(Block::values)) {
            let s = Complex64::new(0.0, -f64::from(k));
            let log: Complex64 = (1..).zip(polynomial).map(|(n, c)| c * s.powu(n)).sum();
            let want = log.exp() * (0.7 + 0.27 * (s * TAU * turns).exp()).powu(5);
            close((value - want).norm(), 0.0, 1e-12);
            (0..).zip(&mut sums).for_each(|(n, sum)| *sum += (want * s.powu(n)).re);
        }
        (0..)
            .zip(spectra::power_sums(&spectrum))
            .for_each(|(n, sum)| close(sum, sums[n as usize], 1e-11 * 24f64.powi(n)));
    });
}

#[test]
fn each_replicate_has_one_point_in_every_stratum_and_its_normal_score() {
    on_each_instruction_set(|_, seed| {
        for sequence in [Sequence::Sobol, Sequence::SobolAlongLines, Sequence::Lattice] {
            let (mut strata, mut uniforms, mut scores) =
                ([[0u32; NODES]; 5], [[0; NODES]; 5], [Row::ZERO; 5]);
            for index in 0..32 {
                points::set_point(sequence, index, seed as u32, &mut uniforms);
                points::set_scores(&uniforms, &mut scores);
                for (axis, node) in (0..5).flat_map(|axis| (0..NODES).map(move |node| (axis, node))) {
                    strata[axis][node] |= 1 << (uniforms[axis][node] >> 27);
                    close(
                        scores[axis][node].into(),
                        normal::quantile((f64::from(uniforms[axis][node]) + 0.5) / 2f64.powi(32)),
                        3e-6,
                    );
                }
            }
            assert_eq!(strata, [[u32::MAX; NODES]; 5]);
            assert_ne!(uniforms[4][0], uniforms[4][1]);
        }
    });
}

#[test]
fn twisted_draws_have_the_law_of_the_sum_once_they_are_weighted() {
    const BATCHES: u32 = 40;
    on_each_instruction_set(|_, seed| {
        // One variable with a gain and a loss, and three copies of one with a loss alone.
        let variables = [variable(2, 1, 1), Variable { atoms: 2..3, ..variable(1, 0, 3) }];
        let (losses, chances) = ([-1.0, 4.0, 3.0], [0.2, 0.01, 0.02]);
        let scores = losses.map(|loss| loss / 7.0);
        let scored = Scored {
            variables: &variables,
            losses: &losses,
            scores: &scores,
            largest_score: scores[1],
            target: 1.0,
            range: (4.5, 9.5),
        };
        let (mut out, mut found) = (Draws::default(), [0.0; 10]);
        for batch in 0..BATCHES {
            draws::set(scored, &chances.map(Row::splat), [seed as u32, 1], batch, &mut out);
            for (draw, node) in out.all.iter().flat_map(|draw| (0..NODES).map(move |node| (draw, node))) {
                assert_eq!(draw.wanted >> node & 1 == 1, (4.5..9.5).contains(&draw.loss[node]));
                if draw.wanted >> node & 1 == 1 {
                    found[draw.loss[node] as usize] += f64::from(draw.weight[node]);
                }
            }
        }
        let [one, two, three] = [3.0 * 0.02 * 0.98 * 0.98, 3.0 * 0.02 * 0.02 * 0.98, 0.02 * 0.02 * 0.02];
        // Plain draws would hit the rarest of these once in four runs.
        for (loss, want) in [(5, 0.2 * two), (6, 0.79 * two), (7, 0.01 * one), (9, 0.79 * three)] {
            close(found[loss] / (f64::from(BATCHES) * (DRAWS * NODES) as f64) / want, 1.0, 0.15);
        }
    });
}
