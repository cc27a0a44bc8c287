//! A sum of compound sums on one stretch of a lattice, by the tilted Fourier transform.
//!
//! Each size is split between its two neighbouring points, so that its mean holds. The transform of the sum
//! is the product of the counts' generating functions at the sizes' transforms. What lies beyond the stretch
//! would wrap around, so the point j is first weighted by exp(−`tilt`·j), which damps that.

use super::deadline::Deadline;
use super::recursion::{eliminate, panjer, panjer_class};
use super::{Ask, Count, Law, Memory, Part, Way};
use lossfold_numerics::cells::Cells;
use lossfold_numerics::fft::{Complex64, Fft};
use lossfold_numerics::kernel::vector;
use lossfold_run::{Checkpoints, checkpoint};

/// `len` points from `start`, in steps.
#[derive(Clone, Copy, Debug)]
pub struct Lattice {
    pub step: f64,
    pub start: i64,
    pub len: usize,
    /// The first so many are read.
    pub used: usize,
    pub tilt: f64,
}

/// What is put on the lattice.
#[derive(Clone, Copy, PartialEq)]
pub enum Share {
    All,
    /// They lie on its points.
    Atoms,
}

impl Lattice {
    /// The points that a size from `low` up is put on. If nothing is negative, one beyond those that are read cannot
    /// show.
    fn longest(&self, low: f64) -> usize {
        if self.start == 0 && low >= 0.0 {
            self.used.next_multiple_of(self.len.div_ceil(8))
        } else {
            self.len
        }
    }

    /// A size between two values. What is larger than the stretch is long takes the sum beyond it, and is left out.
    fn place(&self, size: &Law, (low, high): (f64, f64), share: Share, deadline: &Deadline) -> Cells {
        let start = (low / self.step).floor() as i64;
        let most = self.longest(low);
        let len = ((high / self.step - start as f64).ceil().min(most as f64) as usize + 1).min(most);
        let edge = |j: usize, back: f64| ((start + j as i64) as f64 - back) * self.step;
        if share == Share::Atoms {
            let edges: Vec<f64> = (0..=len).map(|j| edge(j, 0.5)).with_checkpoints().collect();
            let parts = parts(size, &edges, Ask { atoms_only: true, ..Ask::MASS }, deadline);
            return Cells { start, values: parts.iter().map(|part| part[0]).collect() };
        }
        let edges: Vec<f64> = [f64::NEG_INFINITY]
            .into_iter()
            .chain((0..=len).map(|j| edge(j, 0.0)))
            .with_checkpoints()
            .collect();
        let parts = parts(size, &edges, Ask::moments(1, edges[1]), deadline);
        let mut values = filled(0.0, len + 1);
        values[0] = parts[0][0];
        for (j, &[mass, first, _]) in parts[1..].iter().enumerate() {
            let upper = (first / self.step - j as f64 * mass).min(mass).max(0.0);
            values[j] += mass - upper;
            values[j + 1] += upper;
        }
        values.truncate(len);
        Cells { start, values }
    }

    /// The transform of masses that are moved down by `origin` points, and tilted from their own start.
    fn transform(&self, fft: &mut Fft, cells: &Cells, origin: i64) -> Vec<Complex64> {
        let (mut folded, mut spectrum) = (filled(0.0, self.len), Vec::new());
        for (j, (mass, weight)) in cells.values.iter().zip(powers(-self.tilt)).enumerate() {
            folded[(cells.start - origin + j as i64) as usize & (self.len - 1)] += mass * weight;
        }
        fft.forward(&mut folded, &mut spectrum);
        checkpoint();
        spectrum
    }

    /// The probability of each point. Each term is a count, a size and the size's span.
    pub fn masses<'a>(
        &self,
        terms: impl Iterator<Item = (&'a Count, &'a Law, (f64, f64))> + Clone,
        share: Share,
        way: Way,
        memory: &Memory,
    ) -> Vec<f64> {
        let (mut fft, half) = (Fft::default(), self.len / 2 + 1);
        let (mut factors, mut exponents) = (filled(Complex64::ONE, half), filled(Complex64::ZERO, half));
        // Gains in other terms can bring any value of a term back into the stretch.
        let last = || {
            let gains = terms
                .clone()
                .filter(|term| term.2.0 < 0.0)
                .map(|(count, _, span)| -span.0 * count.law().span(1e-18).1);
            self.start + self.len as i64 + ((gains.sum::<f64>() / self.step) as i64).min(8 * self.len as i64)
        };
        let mut moved = 0;
        for (count, size, span) in terms.clone() {
            let mut multiply =
                |spectrum: &[Complex64]| factors.iter_mut().zip(spectrum).for_each(|(all, one)| *all *= one);
            if way != Way::Fft && !matches!(count, Count::Fixed(1.0)) {
                let sizes = self.place(size, span, share, &memory.deadline);
                let sum = match panjer_class(count).filter(|_| way == Way::Panjer) {
                    Some(class) => panjer(count, class, &sizes, last()),
                    None => eliminate(count, &sizes, last()),
                };
                moved += sum.start;
                multiply(&self.transform(&mut fft, &sum, sum.start));
                continue;
            }
            // A fixed number of sizes may lie far from zero, where the tilt would underflow.
            let start = (span.0 / self.step).floor() as i64;
            let (origin, times) = if let Count::Fixed(n) = count { (start, *n as i64) } else { (0, 0) };
            moved += times * origin;
            let settings = [
                self.step,
                self.len as f64,
                self.tilt,
                self.longest(span.0) as f64,
                span.0,
                span.1,
                origin as f64,
                f64::from(share == Share::All),
            ];
            let spectrum = memory.spectra.get(size, &settings, self.len, || {
                self.transform(&mut fft, &self.place(size, span, share, &memory.deadline), origin)
            });
            if times == 1 {
                multiply(&spectrum);
            } else {
                let factor = (-self.tilt * (start - origin) as f64).exp();
                exponents
                    .iter_mut()
                    .zip(&*spectrum)
                    .for_each(|(all, one)| *all += count.ln_generating(one * factor));
            }
        }
        checkpoint();
        let (offset, mut values) = (self.start - moved, Vec::new());
        let lift = self.tilt * offset as f64 - (self.len as f64).ln();
        let negligible = exponents[0].re - 60.0;
        for (factor, exponent) in factors.iter_mut().zip(exponents) {
            *factor =
                if exponent.re < negligible { Complex64::ZERO } else { *factor * (exponent + lift).exp() };
        }
        fft.inverse(&mut factors, &mut values);
        checkpoint();
        values.rotate_left(offset as usize & (self.len - 1));
        values.truncate(self.used);
        if self.tilt == 0.0 {
            vector::remove_noise(&mut values);
        } else {
            values.iter_mut().zip(powers(self.tilt)).for_each(|(mass, weight)| *mass *= weight);
        }
        values
    }
}

/// A size's part between each two edges. A mixture of many laws is slow, so it is taken in stretches.
fn parts(size: &Law, edges: &[f64], ask: Ask, deadline: &Deadline) -> Vec<Part> {
    /// Edges times laws that take about ten milliseconds.
    const WORK: usize = 100_000;
    /// Each stretch goes through the whole mixture again.
    const MOST_STRETCHES: usize = 32;
    let cells = edges.len() - 1;
    let stretch = (WORK / size.breadth().max(1)).max(cells.div_ceil(MOST_STRETCHES)).max(1);
    let of_stretch = |first: usize| {
        deadline.check();
        size.parts(&edges[first..=cells.min(first + stretch)], ask)
    };
    let mut parts = Vec::with_capacity(cells);
    (0..cells).step_by(stretch).for_each(|first| parts.extend(of_stretch(first)));
    parts
}

/// The first touch of a fine lattice's memory can take a tenth of a second, so it has checkpoints.
fn filled<T: Copy>(value: T, len: usize) -> Vec<T> {
    const STEP: usize = 1 << 16;
    let mut values = Vec::with_capacity(len);
    while values.len() < len {
        checkpoint();
        values.resize(len.min(values.len() + STEP), value);
    }
    values
}

/// exp(`rate`·j) from j = 0 up. Now and then one is computed afresh, so that the rounding errors do not add up.
fn powers(rate: f64) -> impl Iterator<Item = f64> {
    let (mut power, ratio) = (1.0, rate.exp());
    (0usize..).map(move |j| {
        power = if j % 32 == 0 { (rate * j as f64).exp() } else { power * ratio };
        power
    })
}
