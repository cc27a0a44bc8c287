//! Draws latent variables on many paths, and adds up the steps of the thresholds that each falls below.
//!
//! On a path with the common values Z, α, γ and δ, a variable s·e + γ·βᵀZ passes the threshold c if it is
//! below α·c + δ. Here e is the variable's own noise. `kernels/simulate.cu` does the same, bit for bit.
//!
//! Variables that differ only in their one step can form a pool. Its chance is then found once on each path, and
//! each member costs one uniform number.

use super::lanes::{Lanes, splat};
use super::link::Link;
use super::random::{Generator, Key, Singles, WIDTH};
use crate::tabulated;
use fearless_simd::prelude::*;
use fearless_simd::u32x16;

/// Vectors that are worked on together, so that one's arithmetic runs while another's waits.
const TOGETHER: usize = 4;

/// Paths come in multiples of this.
pub const BUNDLE: usize = TOGETHER * WIDTH;

/// The rows of common values that come before Z.
pub const OFFSET: usize = 0;
pub const LINEAR: usize = 1;
pub const SHIFT: usize = 2;
pub const FIRST_FACTOR: usize = 3;

/// The variables. Each list holds the entries of one variable after those of the one before.
#[derive(Debug, Default)]
pub struct Variables {
    /// The law of e.
    pub noise: Link,
    /// How many terms, thresholds and marks each variable has. The last count is 0, or for a pool the length of the
    /// first table, which is the distribution function of e. A pool has a threshold for each member.
    pub counts: Vec<[u32; 4]>,
    /// Each one's s. Then what its score takes of βᵀZ, and of a second noise that is normal.
    pub scales: Vec<[f32; 3]>,
    /// By term: a row of the common values, and its β.
    pub rows: Vec<u32>,
    pub loadings: Vec<f32>,
    /// By threshold.
    pub thresholds: Vec<f32>,
    pub steps: Vec<f64>,
    /// A mark adds its size times a function of the score, where the variable passes one of its thresholds. It has
    /// that threshold among the variable's own, and the start and the length of the function's table.
    pub marks: Vec<[u32; 3]>,
    pub sizes: Vec<f64>,
    /// In the form of [`tabulated`], all with this reach.
    pub tables: Vec<f32>,
    pub reach: f32,
}

impl Variables {
    /// About the nanoseconds that a path takes.
    pub fn cost(&self) -> f64 {
        let entries = 5 * self.counts.len() + self.rows.len() + 2 * self.steps.len() + 8 * self.marks.len();
        5.0 + 0.07 * entries as f64
    }
}

/// Is told what the sums are made of. Paths are counted from the first of the call.
pub trait Witness {
    /// Bit j of `lanes` is set if the path `first` + j has passed the threshold.
    fn passed(&mut self, threshold: usize, first: usize, lanes: u64);

    fn marked(&mut self, mark: usize, path: usize, amount: f64);
}

/// Sets each path's sum. `common` has a row of one value per path for α, γ, δ and each factor.
pub fn sums(variables: &Variables, key: Key, paths: &[u64], common: &[f32], out: &mut [f64]) {
    vectorised!(s => for first in (0..paths.len()).step_by(BUNDLE) {
        bundle(s, variables, (key, paths, common), first, None, out);
    });
}

/// Draws the same paths as [`sums`] does, for a witness.
pub fn replay(variables: &Variables, key: Key, paths: &[u64], common: &[f32], witness: &mut dyn Witness) {
    let out = &mut vec![0.0; paths.len()];
    vectorised!(s => for first in (0..paths.len()).step_by(BUNDLE) {
        bundle(s, variables, (key, paths, common), first, Some(&mut *witness), out);
    });
}

type Bundle<S> = [Singles<S>; TOGETHER];

#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f32]) -> Bundle<S> {
    let (values, mut bundle) = (&values[..BUNDLE], [Singles::splat(simd, 0.0); TOGETHER]);
    for (at, lanes) in bundle.iter_mut().enumerate() {
        *lanes = Singles::from_slice(simd, &values[at * WIDTH..][..WIDTH]);
    }
    bundle
}

#[inline(always)]
fn bundle<S: Simd>(
    simd: S,
    variables: &Variables,
    (key, paths, common): (Key, &[u64], &[f32]),
    first: usize,
    mut witness: Option<&mut dyn Witness>,
    out: &mut [f64],
) {
    let row = |row: usize| &common[row * paths.len() + first..];
    let (offset, linear, shift) = (load(simd, row(OFFSET)), load(simd, row(LINEAR)), load(simd, row(SHIFT)));
    let mut generators = [Generator::new(simd, key, &paths[first..]); TOGETHER];
    for (at, generator) in generators.iter_mut().enumerate().skip(1) {
        *generator = Generator::new(simd, key, &paths[first + at * WIDTH..]);
    }
    let zeros = [Singles::splat(simd, 0.0); TOGETHER];
    // Normal variables come in pairs, and the second waits for its turn.
    let (mut spare, mut has_spare) = (zeros, false);
    macro_rules! normals {
        () => {{
            let mut next = spare;
            if !has_spare {
                for at in 0..TOGETHER {
                    [next[at], spare[at]] = generators[at].normals();
                }
            }
            has_spare = !has_spare;
            next
        }};
    }
    let (mut sums, mut marked) = ([[splat(simd, 0.0); 2]; TOGETHER], [0.0; BUNDLE]);
    let (mut term, mut threshold, mut mark) = (0, 0, 0);
    for (counts, &[own, follows, apart]) in variables.counts.iter().zip(&variables.scales) {
        let (terms, thresholds, marks) = (counts[0] as usize, counts[1] as usize, counts[2] as usize);
        let (mut latent, mut systematic) = (zeros, zeros);
        for term in term..term + terms {
            let factor = load(simd, row(variables.rows[term] as usize));
            for at in 0..TOGETHER {
                systematic[at] = factor[at].mul_add_precise(variables.loadings[term], systematic[at]);
            }
        }
        macro_rules! add_steps {
            (|$threshold:ident, $at:ident| $below:expr) => {
                for ($threshold, &step) in
                    (threshold..).zip(&variables.steps[threshold..threshold + thresholds])
                {
                    for $at in 0..TOGETHER {
                        let below = $below;
                        let (halves, sum) = (below.widen(), &mut sums[$at]);
                        *sum =
                            [halves.0.select(sum[0] + step, sum[0]), halves.1.select(sum[1] + step, sum[1])];
                        if let Some(witness) = &mut witness {
                            witness.passed($threshold, first + $at * WIDTH, below.to_bitmask());
                        }
                    }
                }
            };
        }
        if counts[3] > 0 {
            let (table, mut limits) =
                (&variables.tables[..counts[3] as usize], [u32x16::splat(simd, 0); TOGETHER]);
            for at in 0..TOGETHER {
                let edge = offset[at].mul_add_precise(variables.thresholds[threshold], shift[at]);
                limits[at] = u32x16::from_slice(
                    simd,
                    &passing(table, variables.reach, ((edge - systematic[at] * linear[at]) / own).to_array()),
                );
            }
            add_steps!(|member, at| generators[at].bits().simd_lt(limits[at]));
        } else {
            if variables.noise == Link::Normal {
                latent = normals!();
            } else {
                for at in 0..TOGETHER {
                    latent[at] = generators[at].linked(variables.noise);
                }
            }
            for at in 0..TOGETHER {
                latent[at] = systematic[at].mul_add_precise(linear[at], latent[at] * own);
            }
            add_steps!(|each, at| latent[at]
                .simd_lt(offset[at].mul_add_precise(variables.thresholds[each], shift[at])));
        }
        if marks > 0 {
            let (noise, mut scores) = (normals!(), [0.0; BUNDLE]);
            for at in 0..TOGETHER {
                let score = systematic[at].mul_add_precise(follows, noise[at] * apart);
                score.store_slice(&mut scores[at * WIDTH..][..WIDTH]);
            }
            for mark in mark..mark + marks {
                let [own_threshold, start, len] = variables.marks[mark].map(|entry| entry as usize);
                let (level, mut lanes) = (variables.thresholds[threshold + own_threshold], 0);
                for at in 0..TOGETHER {
                    let below = latent[at].simd_lt(offset[at].mul_add_precise(level, shift[at]));
                    lanes |= below.to_bitmask() << (at * WIDTH);
                }
                for lane in set_bits(lanes) {
                    let value =
                        tabulated::read(&variables.tables[start..][..len], variables.reach, scores[lane]);
                    let amount = variables.sizes[mark] * f64::from(value);
                    marked[lane] += amount;
                    if let Some(witness) = &mut witness {
                        witness.marked(mark, first + lane, amount);
                    }
                }
            }
        }
        (term, threshold, mark) = (term + terms, threshold + thresholds, mark + marks);
    }
    let outputs = out[first..][..BUNDLE].chunks_exact_mut(WIDTH / 2).zip(marked.chunks_exact(WIDTH / 2));
    for ((out, marked), &sum) in outputs.zip(sums.as_flattened()) {
        (sum + Lanes::from_slice(simd, marked)).store_slice(out);
    }
}

/// How many of the 2³² random words pass at each score.
fn passing(table: &[f32], reach: f32, scores: [f32; WIDTH]) -> [u32; WIDTH] {
    scores.map(|score| (tabulated::read(table, reach, score) * 4_294_967_296.0 + 0.5) as u32)
}

/// The places of a word's ones, from the lowest.
#[inline]
pub fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}
