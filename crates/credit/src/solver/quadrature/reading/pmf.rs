//! Turns a mixture with one window over everything into a list of losses and probabilities.

use super::Extent;
use crate::measure::Pmf;
use crate::model::grid::{Grid, Resolution};
use lossfold_numerics::cells::{Cells, CellsView};
use lossfold_numerics::fft::{Complex64, Fft};
use lossfold_numerics::filter;
use lossfold_numerics::mixture::Mixture;
use std::borrow::Cow;
use std::f64::consts::PI;

/// A smooth law is cut into no more bins than this, unless its grid has more cells.
const MOST_BINS: usize = 1 << 20;

pub fn read(mixture: &Mixture, grid: &Grid, extent: &Extent, bin: f64) -> Pmf {
    // What the grid moved beyond the possible losses goes back to their ends.
    let mut pmf = Pmf::default();
    let mut add = |units: f64, probability: f64| {
        let units = if grid.step == 1.0 { units } else { units.round() }.clamp(extent.least, extent.most);
        match pmf.probabilities.last_mut() {
            Some(last) if pmf.losses.last() == Some(&units) => *last += probability,
            _ if probability == 0.0 => {}
            _ => {
                pmf.losses.push(units);
                pmf.probabilities.push(probability);
            }
        }
    };
    let cells = mixture.shapes[0].view();
    if grid.resolution == Resolution::Smooth {
        let shape = without_lone_atom(mixture);
        let cells = shape.view();
        let len = cells.values.len().next_power_of_two();
        let per_cell =
            ((grid.step / bin.max(1.0)).ceil() as usize).next_power_of_two().min((MOST_BINS / len).max(1));
        let place = |j: i32| (cells.start as f64 + f64::from(j) / per_cell as f64) * grid.step;
        let atom = |j: i32| if place(j) == 0.0 { mixture.at_zero } else { 0.0 };
        (0..).zip(bins(cells, len, per_cell)).for_each(|(j, p)| add(place(j), p + atom(j)));
        level_ringing(&mut pmf);
    } else {
        (cells.start..).zip(cells.values).for_each(|(cell, &p)| add(cell as f64 * grid.step, p));
        mixture.atoms.0.iter().for_each(|&(cell, p)| add(cell as f64 * grid.step, p));
    }
    pmf.losses.iter_mut().for_each(|loss| *loss = extent.unit.loss(*loss));
    // The weights of a rule add up to 1 only within its error.
    let total: f64 = pmf.probabilities.chunks(1024).map(|chunk| chunk.iter().sum::<f64>()).sum();
    if (total - 1.0).abs() > 1e-13 {
        pmf.probabilities.iter_mut().for_each(|probability| *probability /= total);
    }
    pmf
}

/// A smooth law less the filtered image of the mass that is known to lie at zero.
pub fn without_lone_atom(mixture: &Mixture) -> Cow<'_, Cells> {
    const LEN: usize = 256;
    let mut shape = Cow::Borrowed(&mixture.shapes[0]);
    if mixture.at_zero > 0.0 {
        let gain = |k: usize| filter::smooth_cut(2.0 * k as f64 / LEN as f64, filter::LAW_CUT) / LEN as f64;
        let mut spectrum: Vec<Complex64> = (0..=LEN / 2).map(|k| gain(k).into()).collect();
        let mut image = Vec::new();
        Fft::default().inverse(&mut spectrum, &mut image);
        image.rotate_right(LEN / 2);
        let image = CellsView { start: -(LEN as i64) / 2, values: &image };
        shape.to_mut().add(-mixture.at_zero, image.within(-filter::REACH..filter::REACH + 1));
    }
    shape
}

/// The integral of the smooth density over each of `per_cell` bins in a cell.
fn bins(cells: CellsView, len: usize, per_cell: usize) -> Vec<f64> {
    let (mut fft, fine) = (Fft::default(), len * per_cell);
    let mut spectrum = fft.padded(cells.values, len);
    for (k, term) in spectrum.iter_mut().enumerate() {
        let half_turns = PI * k as f64 / fine as f64;
        *term *= if k == 0 { 1.0 } else { half_turns.sin() / half_turns } / fine as f64;
    }
    spectrum.resize(fine / 2 + 1, Complex64::ZERO);
    let mut bins = Vec::new();
    fft.inverse(&mut spectrum, &mut bins);
    bins.truncate(cells.values.len() * per_cell);
    bins
}

/// Where the filter rings, holds the tail level until it has grown again.
fn level_ringing(pmf: &mut Pmf) {
    /// The rounding error of a sum of the bins.
    const NOISE: f64 = 1e-15;
    let mut owed = 0.0;
    for probability in pmf.probabilities.iter_mut().rev() {
        owed += *probability;
        *probability = if owed > NOISE { std::mem::take(&mut owed) } else { 0.0 };
    }
    let rows = pmf.losses.iter().zip(&pmf.probabilities).filter(|row| *row.1 > 0.0);
    (pmf.losses, pmf.probabilities) = rows.unzip();
}
