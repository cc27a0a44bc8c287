//! Real Fourier transforms, and convolution through them.

use crate::cells::{Cells, CellsView};
use crate::kernel::vector;
use lossfold_run::{checkpoint, checkpoint_before};
pub use num_complex::Complex64;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::FftPlanner;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

// Planning a length costs more than running it, and a plan never changes, so a process makes each once.
/// Plans up to this length are kept for good. Together they take a few megabytes.
const SMALL: usize = 1 << 14;
/// For each cell: about the bytes of a plan, and those of a spectrum with its scratch.
const BYTES: (usize, usize) = (24, 16);

struct Plans<P: ?Sized> {
    /// By the power of two. These are found without a lock.
    small: [OnceLock<Arc<P>>; SMALL.ilog2() as usize + 1],
    others: Mutex<BTreeMap<usize, Arc<P>>>,
    make: fn(usize) -> Arc<P>,
}

// A planner builds on the plans that it has made before. Each has its own, so that no bit depends on earlier requests.
static FORWARD: Plans<dyn RealToComplex<f64>> = Plans::new(|len| RealFftPlanner::new().plan_fft_forward(len));
static INVERSE: Plans<dyn ComplexToReal<f64>> = Plans::new(|len| RealFftPlanner::new().plan_fft_inverse(len));
static COMPLEX: Plans<dyn rustfft::Fft<f64>> = Plans::new(|len| FftPlanner::new().plan_fft_forward(len));

impl<P: ?Sized> Plans<P> {
    const fn new(make: fn(usize) -> Arc<P>) -> Self {
        Self { small: [const { OnceLock::new() }; _], others: Mutex::new(BTreeMap::new()), make }
    }

    fn others(&self) -> MutexGuard<'_, BTreeMap<usize, Arc<P>>> {
        self.others.lock().expect("nothing panics under this lock")
    }

    /// It is a checkpoint. `is_first` says that the buffers of this length have yet to be allocated.
    fn get(&self, len: usize, is_first: bool) -> Cow<'_, Arc<P>> {
        if len <= SMALL && len.is_power_of_two() {
            checkpoint();
            return Cow::Borrowed(self.small[len.ilog2() as usize].get_or_init(|| (self.make)(len)));
        }
        let known = self.others().get(&len).cloned();
        checkpoint_before(len * (BYTES.0 * usize::from(known.is_none()) + BYTES.1 * usize::from(is_first)));
        Cow::Owned(known.unwrap_or_else(|| {
            let plan = (self.make)(len);
            checkpoint();
            self.others().entry(len).or_insert(plan).clone()
        }))
    }
}

/// A large plan counts against the request that made it, so it must not outlast that.
pub fn forget_large_plans() {
    FORWARD.others().split_off(&(SMALL + 1));
    INVERSE.others().split_off(&(SMALL + 1));
    COMPLEX.others().split_off(&(SMALL + 1));
}

/// Working memory for transforms whose length is a power of two.
#[derive(Debug, Default)]
pub struct Fft {
    scratch: Vec<Complex64>,
}

impl Fft {
    /// Sets `spectrum[k]` = Σⱼ `values[j]`·e^(−2πi·jk/n) for k up to n/2, and spoils `values`.
    pub fn forward(&mut self, values: &mut [f64], spectrum: &mut Vec<Complex64>) {
        let n = values.len();
        let plan = FORWARD.get(n, spectrum.capacity() <= n / 2);
        spectrum.resize(n / 2 + 1, Complex64::ZERO);
        self.scratch.resize(plan.get_scratch_len(), Complex64::ZERO);
        plan.process_with_scratch(values, spectrum, &mut self.scratch).expect("the length is a power of two");
    }

    /// n times the inverse of [`Self::forward`]. Spoils `spectrum`.
    pub fn inverse(&mut self, spectrum: &mut [Complex64], values: &mut Vec<f64>) {
        let n = 2 * (spectrum.len() - 1);
        let plan = INVERSE.get(n, values.capacity() < n);
        (spectrum[0].im, spectrum[n / 2].im) = (0.0, 0.0);
        values.resize(n, 0.0);
        self.scratch.resize(plan.get_scratch_len(), Complex64::ZERO);
        plan.process_with_scratch(spectrum, values, &mut self.scratch).expect("the length is a power of two");
    }

    /// The spectrum of `values` padded with zeros to length `n`.
    pub fn padded(&mut self, values: &[f64], n: usize) -> Vec<Complex64> {
        let mut padded = Vec::with_capacity(n);
        padded.extend_from_slice(values);
        padded.resize(n, 0.0);
        let mut spectrum = Vec::new();
        self.forward(&mut padded, &mut spectrum);
        spectrum
    }

    /// The law of the sum of two independent variables, and the mass lost in rounding noise.
    pub fn convolve(&mut self, a: CellsView, b: CellsView) -> (Cells, f64) {
        let len = a.values.len() + b.values.len() - 1;
        let n = len.next_power_of_two().max(2);
        let mut product = self.padded(a.values, n);
        for (x, y) in product.iter_mut().zip(self.padded(b.values, n)) {
            *x *= y / n as f64;
        }
        let mut values = Vec::new();
        self.inverse(&mut product, &mut values);
        values.truncate(len);
        let lost = vector::remove_noise(&mut values);
        (Cells { start: a.start + b.start, values }, lost)
    }
}

/// Transforms of one even length, which need not be a power of two.
pub struct RealFft {
    len: usize,
    forward: OnceLock<Arc<dyn RealToComplex<f64>>>,
    inverse: OnceLock<Arc<dyn ComplexToReal<f64>>>,
}

impl RealFft {
    pub fn new(len: usize) -> Self {
        Self { len, forward: OnceLock::new(), inverse: OnceLock::new() }
    }

    /// As [`Fft::forward`].
    pub fn forward(&self, values: &mut [f64], spectrum: &mut Vec<Complex64>, scratch: &mut Vec<Complex64>) {
        let plan = self.forward.get_or_init(|| FORWARD.get(self.len, true).into_owned());
        spectrum.resize(self.len / 2 + 1, Complex64::ZERO);
        scratch.resize(scratch.len().max(plan.get_scratch_len()), Complex64::ZERO);
        plan.process_with_scratch(values, spectrum, scratch).expect("the lengths agree");
    }

    /// As [`Fft::inverse`].
    pub fn inverse(&self, spectrum: &mut [Complex64], values: &mut [f64], scratch: &mut Vec<Complex64>) {
        let plan = self.inverse.get_or_init(|| INVERSE.get(self.len, true).into_owned());
        (spectrum[0].im, spectrum[self.len / 2].im) = (0.0, 0.0);
        scratch.resize(scratch.len().max(plan.get_scratch_len()), Complex64::ZERO);
        plan.process_with_scratch(spectrum, values, scratch).expect("the lengths agree");
    }
}

/// The plan of a complex transform of this length.
pub(crate) fn complex(len: usize) -> Arc<dyn rustfft::Fft<f64>> {
    COMPLEX.get(len, true).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn convolution_matches_the_schoolbook_product() {
        let (a, b) = ([0.5, 0.0, 0.0, 0.5], [0.25, 0.75]);
        let (sum, _) =
            Fft::default().convolve(CellsView { start: -1, values: &a }, CellsView { start: 4, values: &b });
        assert_eq!((sum.start, sum.values.len(), sum.values[2]), (3, 5, 0.0));
        assert!(sum.values.iter().zip([0.125, 0.375, 0.0, 0.125, 0.375]).all(|(x, y)| (x - y).abs() < 1e-16));
    }
}
