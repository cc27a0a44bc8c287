//! The spectrum of obligors with several outcomes, and the way back from it to each of their atoms.
//!
//! A block that is no part of the series is an exact factor: a sum over its atoms at each live frequency, or on
//! a lattice one FFT per name where that is quicker.

use super::{Band, Frame, Pairs, Shares, Spectrum};
use crate::book::names::{Block, BucketMoments};
use crate::model::grid::split;
use crate::model::multi_state::{Expanded, MANY_ROWS, Staged, on_lattice};
use crate::solver::quadrature::method::Given;
use lossfold_numerics::fft::{Complex64, Fft};
use lossfold_numerics::kernel::atoms::{self, Frequencies};
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::multi_state::Laws;
use lossfold_numerics::kernel::{LANES, transform};
use rayon::prelude::*;
use std::borrow::Cow;

/// The products of this many bands stay in the core's own cache.
const BANDS_AT_ONCE: usize = 8;
/// A cell of one name's FFT costs as much as this many rows of atoms at one frequency.
const FFT_COST: usize = 4;
/// A factor nearer to zero than this is moved off it, so that it can be divided out again.
const OFF_ZERO: f64 = 1e-20;

/// What a method knows of some payoffs at a node.
pub struct Pulled<'a> {
    /// By bucket, then by payoff: its mean, and the derivative of that to each cumulant.
    pub by_bucket: &'a [Vec<[f64; ORDER]>],
    /// By payoff. It is empty if the spectrum plays no part.
    pub shares: &'a [Shares],
}

/// One block's laws at a node.
#[derive(Default)]
struct Factor {
    laws: Laws,
    /// On a rounded grid: each row of atoms at the cells below, and then each at the cells above.
    split: Laws,
    /// Each law's transform on a band.
    on_band: Vec<f64>,
    fft: Fft,
    cells: Vec<f64>,
    /// One law's transform at every frequency.
    whole: Vec<Complex64>,
}

impl Factor {
    fn round(&mut self, frame: &Frame) {
        let Self { laws, split: out, .. } = self;
        let len = laws.values.len() * usize::from(frame.rounded);
        out.values.resize(2 * len, 0.0);
        out.probabilities.resize(2 * len, 0.0);
        for at in 0..len {
            let ((cell, share), p) = (split(laws.values[at] / frame.step), laws.probabilities[at]);
            (out.values[at], out.values[len + at]) =
                (cell as f64 * frame.step, (cell + 1) as f64 * frame.step);
            (out.probabilities[at], out.probabilities[len + at]) = (p * (1.0 - share), p * share);
        }
    }

    /// Sets `on_band`, after [`Self::round`].
    fn transform(&mut self, frame: &Frame, band: &Band) -> Frequencies {
        let at = Frequencies { first: band.first, period: frame.run(0).period };
        self.on_band.resize(2 * LANES * band.len, 0.0);
        atoms::transform(if frame.rounded { &self.split } else { &self.laws }, at, &mut self.on_band);
        at
    }

    /// Sets `whole`.
    fn transform_lane(&mut self, frame: &Frame, block: Block, lane: usize) {
        self.cells.clear();
        self.cells.resize(frame.len, 0.0);
        on_lattice(&self.laws, block, lane, frame.step, |row, cell, share| {
            self.cells[cell as usize & (frame.len - 1)] +=
                share * self.laws.probabilities[row * LANES + lane];
        });
        self.fft.forward(&mut self.cells, &mut self.whole);
        self.whole
            .iter_mut()
            .filter(|value| value.l1_norm() < OFF_ZERO)
            .for_each(|value| value.re = OFF_ZERO);
    }
}

impl Band {
    fn multiply(&mut self, at: usize, by: Complex64) {
        let value = Complex64::new(self.re[at], self.im[at]) * by;
        (self.re[at], self.im[at]) = if value.l1_norm() > 1e-100 { (value.re, value.im) } else { (0.0, 0.0) };
    }
}

/// Each block from a bucket on, with its bucket.
fn blocks(staged: Staged<'_>, first: usize) -> impl Iterator<Item = (usize, Block)> {
    let of = move |bucket: usize| {
        staged.layout.blocks_of(bucket..bucket + 1).iter().map(move |&block| (bucket, block))
    };
    (first..staged.layout.of_bucket.len()).flat_map(of)
}

impl Spectrum {
    /// For each bucket, the live frequencies at which its names are exact factors.
    fn exact_frequencies(&self, frame: &Frame) -> Vec<usize> {
        let of =
            |bucket: usize| self.bands.iter().filter(|band| band.series <= bucket).map(|band| band.len).sum();
        (0..frame.buckets).map(of).collect()
    }

    /// As [`Self::choose`].
    pub fn choose_multi_state<'a>(
        &mut self,
        frame: &Frame,
        staged: Staged,
        bucket_moments: &BucketMoments,
        precision: f64,
        pds: impl FnOnce() -> Cow<'a, [f64]>,
    ) {
        self.find_stretches(frame, bucket_moments, precision);
        self.form_bands(frame, bucket_moments, precision, |step, len, on_grid| {
            let mut pairs = Pairs::new(step, len, on_grid);
            staged.each(0..frame.buckets, &pds(), |_, lane, laws| pairs.add_law(laws.of(lane)));
            pairs.decay()
        });
    }

    pub fn compute_multi_state(&mut self, frame: &Frame, staged: Staged, given: Given) {
        /// Rows of atoms times frequencies that are worth sharing between threads.
        const HEAVY: usize = 1 << 20;
        self.choose_multi_state(frame, staged, given.bucket_moments, given.precision, || given.reaching(0).0);
        let ((pds, known), mut factor) = (given.reaching(self.first_exact_bucket(frame)), Factor::default());
        let pds = &pds[..];
        let others = (known.len()..frame.buckets).map(|bucket| staged.cumulants(bucket..bucket + 1, pds));
        self.sum_cumulants(known.iter().copied().chain(others));
        for band in &mut self.bands {
            let (run, origin) = (frame.run(band.first), frame.start as f64 * frame.step);
            transform::from_cumulants(
                run,
                &self.cumulants[band.series],
                origin,
                &mut band.re[..band.len],
                &mut band.im[..band.len],
            );
        }

        let exact = self.exact_frequencies(frame);
        let (mut summed, mut work) = (Vec::new(), 0);
        for (bucket, block) in blocks(staged, exact.partition_point(|&count| count == 0)) {
            let rows = staged.rows(block, pds);
            if !by_fft(frame, rows, exact[bucket], staged.layout.filled(block)) {
                summed.push((bucket, block));
                work += rows * exact[bucket];
                continue;
            }
            staged.expand(block, pds, &mut factor.laws);
            for lane in (0..staged.layout.filled(block)).take_while(|_| !(frame.abandoned)()) {
                factor.transform_lane(frame, block, lane);
                for band in self.bands.iter_mut().filter(|band| band.series <= bucket) {
                    let values = factor.whole[band.first..].iter().take(band.len);
                    values.enumerate().for_each(|(at, &value)| band.multiply(at, value));
                }
            }
        }
        if work > HEAVY {
            let groups = self.bands.par_chunks_mut(BANDS_AT_ONCE).filter(|_| !(frame.abandoned)());
            groups.for_each(|bands| multiply(bands, frame, staged, pds, &summed, &mut Factor::default()));
        } else if work > 0 {
            self.bands
                .chunks_mut(BANDS_AT_ONCE)
                .for_each(|bands| multiply(bands, frame, staged, pds, &summed, &mut factor));
        }
    }

    /// For each block and payoff, hands `take` the payoff's mean, and its mean given each atom, unless all are zero.
    pub fn condition(
        &self,
        frame: &Frame,
        staged: Staged,
        pds: &[f64],
        Pulled { by_bucket, shares }: Pulled,
        mut take: impl FnMut(Expanded, usize, f64, &[f64]),
    ) {
        let exact = if shares.is_empty() { vec![0; frame.buckets] } else { self.exact_frequencies(frame) };
        let (mut factor, mut given) = (Factor::default(), Vec::new());
        for (bucket, block) in blocks(staged, 0) {
            let (first_point, weights) = (staged.expand(block, pds, &mut factor.laws), &by_bucket[bucket]);
            let len = factor.laws.values.len();
            let counts = |payoff: usize| exact[bucket] > 0 || weights[payoff] != [0.0; ORDER];
            given.resize(weights.len() * len, 0.0);
            if weights.iter().any(|weights| weights[1..].iter().any(|&weight| weight != 0.0)) {
                atoms::set_by_cumulants(&factor.laws, weights, &mut given);
            } else {
                let each = given.chunks_mut(len).enumerate().filter(|entry| counts(entry.0));
                each.for_each(|(payoff, given)| given.fill(weights[payoff][0]));
            }
            if exact[bucket] * len > 1 << 20 && (frame.abandoned)() {
                return;
            }
            let (bands, filled) = (self.exact_bands(bucket), staged.layout.filled(block));
            if by_fft(frame, factor.laws.rows(), exact[bucket], filled) {
                (0..filled).for_each(|lane| {
                    add_by_fft(&mut factor, block, lane, frame, bands.clone(), shares, &mut given)
                });
            } else if exact[bucket] > 0 {
                add_by_sums(&mut factor, frame, bands, shares, &mut given);
            }
            for (payoff, given) in given.chunks(len).enumerate().filter(|entry| counts(entry.0)) {
                take(Expanded { block, laws: &factor.laws, first_point }, payoff, weights[payoff][0], given);
            }
        }
    }

    /// The bands at which a bucket's names are exact factors, each with its place among the shares.
    fn exact_bands(&self, bucket: usize) -> impl Iterator<Item = (usize, &Band)> + Clone {
        let placed =
            self.bands.iter().scan(0, |end, band| Some((std::mem::replace(end, *end + band.len), band)));
        placed.filter(move |(_, band)| band.series <= bucket)
    }
}

fn by_fft(frame: &Frame, rows: usize, frequencies: usize, names: usize) -> bool {
    let quicker = rows * frequencies * (1 + usize::from(frame.rounded)) > FFT_COST * names * frame.len;
    frame.gains.is_empty() && (quicker || (rows > MANY_ROWS && frequencies > 0))
}

/// Multiplies some bands by the blocks that are exact factors there.
fn multiply(
    bands: &mut [Band],
    frame: &Frame,
    staged: Staged,
    pds: &[f64],
    blocks: &[(usize, Block)],
    factor: &mut Factor,
) {
    let one = [[1.0; LANES], [0.0; LANES]];
    let mut products: Vec<Vec<f64>> = bands.iter().map(|band| one.as_flattened().repeat(band.len)).collect();
    for &(bucket, block) in
        blocks.iter().filter(|(bucket, _)| bands.iter().any(|band| band.series <= *bucket))
    {
        staged.expand(block, pds, &mut factor.laws);
        factor.round(frame);
        for (band, products) in bands.iter().zip(&mut products).filter(|(band, _)| band.series <= bucket) {
            factor.transform(frame, band);
            atoms::multiply(products, &factor.on_band);
        }
    }
    for (band, products) in bands.iter_mut().zip(products) {
        for (at, lanes) in products.chunks(2 * LANES).enumerate() {
            let half = |first: usize| {
                (first..first + LANES / 2)
                    .map(|lane| Complex64::new(lanes[lane], lanes[LANES + lane]))
                    .product()
            };
            band.multiply(at, half(0));
            band.multiply(at, half(LANES / 2));
        }
    }
}

fn add_by_sums<'a>(
    factor: &mut Factor,
    frame: &Frame,
    bands: impl Iterator<Item = (usize, &'a Band)>,
    shares: &[Shares],
    given: &mut [f64],
) {
    factor.round(frame);
    let (len, mut ratios) = (factor.laws.values.len(), Vec::new());
    let mut of_cells = vec![0.0; factor.split.values.len() * shares.len()];
    for (offset, band) in bands {
        let (at, within) = (factor.transform(frame, band), offset..offset + band.len);
        let (laws, sums) =
            if frame.rounded { (&factor.split, &mut of_cells[..]) } else { (&factor.laws, &mut *given) };
        for (shares, sums) in shares.iter().zip(sums.chunks_mut(laws.values.len())) {
            let shares = (&shares.re[within.clone()], &shares.im[within.clone()]);
            atoms::add_by_transform(laws, (at, &factor.on_band), shares, &mut ratios, sums);
        }
    }
    for (given, of_cells) in given.chunks_mut(len).zip(of_cells.chunks(2 * len)) {
        for (at, given) in given.iter_mut().enumerate() {
            let share = split(factor.laws.values[at] / frame.step).1;
            *given += (1.0 - share) * of_cells[at] + share * of_cells[len + at];
        }
    }
}

fn add_by_fft<'a>(
    factor: &mut Factor,
    block: Block,
    lane: usize,
    frame: &Frame,
    bands: impl Iterator<Item = (usize, &'a Band)> + Clone,
    shares: &[Shares],
    given: &mut [f64],
) {
    factor.transform_lane(frame, block, lane);
    let (len, mut terms) = (factor.laws.values.len(), Vec::new());
    for (shares, given) in shares.iter().zip(given.chunks_mut(len)) {
        terms.clear();
        terms.resize(factor.whole.len(), Complex64::ZERO);
        let mut total = 0.0;
        for (offset, band) in bands.clone() {
            for (at, frequency) in (offset..).zip(band.first..(band.first + band.len).min(terms.len())) {
                // The inverse transform adds each frequency's mirror image, which its share already holds.
                let half = if frequency % (frame.len / 2) == 0 { 1.0 } else { 0.5 };
                terms[frequency] =
                    (Complex64::new(shares.re[at], shares.im[at]) / factor.whole[frequency]).conj() * half;
                total += shares.re[at];
            }
        }
        factor.fft.inverse(&mut terms, &mut factor.cells);
        on_lattice(&factor.laws, block, lane, frame.step, |row, cell, share| {
            given[row * LANES + lane] += share * (factor.cells[cell as usize & (frame.len - 1)] - total);
        });
    }
}
