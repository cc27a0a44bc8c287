//! Convolves pairs of laws by cuFFT, with all pairs of one length in one batch.

use super::blocks;
use super::recursion::Held;
use crate::driver::Fault;
use crate::driver::stream::Stream;
use crate::layout::{MultiplySpectra, Pad, Pair, Settle};
use std::collections::BTreeMap;

/// Shorter transforms would only make more batches.
const SHORTEST: usize = 32;

fn cells(pair: &Pair) -> usize {
    pair.laws[0].len + pair.laws[1].len - 1
}

/// The law of each pair's sum. This finds each pair its room.
pub fn merge(stream: &mut Stream, pairs: &[Pair]) -> Result<Vec<Held>, Fault> {
    let mut by_len = BTreeMap::<usize, Vec<usize>>::new();
    for (index, pair) in pairs.iter().enumerate() {
        by_len.entry(cells(pair).next_power_of_two().max(SHORTEST)).or_default().push(index);
    }
    let mut merged = Vec::with_capacity(pairs.len());
    for (len, indices) in by_len {
        let alike = indices.iter().map(|&index| pairs[index]).collect();
        merged.extend(indices.into_iter().zip(merge_alike(stream, alike, len)?));
    }
    merged.sort_by_key(|entry| entry.0);
    Ok(merged.into_iter().map(|entry| entry.1).collect())
}

fn merge_alike(stream: &mut Stream, mut pairs: Vec<Pair>, len: usize) -> Result<Vec<Held>, Fault> {
    let (count, rows) = (pairs.len(), pairs.len().next_multiple_of(Stream::fft_rows(len)));
    let (room, terms, mut first) = (stream.allocate(pairs.iter().map(cells).sum())?, rows * (len / 2 + 1), 0);
    for pair in &mut pairs {
        pair.room = room.at(first);
        first += cells(pair);
    }
    let (mut padded, mut spectra) = (stream.allocate(2 * rows * len)?, stream.allocate(2 * terms)?);
    let (pairs, laws) = (stream.upload(&pairs)?, stream.allocate(count)?);
    let (pairs, cells) = (pairs.address(), padded.address());
    stream.launch([blocks(padded.len()), 1, 1], Pad { pairs, count, rows, len, cells })?;
    stream.transform(true, 2 * rows, len, &mut padded, &mut spectra)?;
    stream.launch([blocks(terms), 1, 1], MultiplySpectra { spectra: spectra.address(), terms, len })?;
    stream.transform(false, rows, len, &mut padded, &mut spectra)?;
    stream.launch([count, 1, 1], Settle { pairs, cells, len, laws: laws.address() })?;
    Held::download(stream, &laws, room)
}
