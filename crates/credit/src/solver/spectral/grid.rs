//! The frequencies of one level, and the payoffs whose means can be read from a transform on them.

use super::window::Window;
use lossfold_numerics::fft::{Complex64, RealFft};
use lossfold_numerics::kernel::LANES;
use lossfold_numerics::kernel::batch::histogram::WIDTH;
use lossfold_numerics::kernel::batch::spectra::{self, Block};
use std::f64::consts::{PI, TAU};
use std::sync::OnceLock;

/// The filter is e^(−this·η⁶) at the share η of the highest frequency. It is taken at the complex frequency, so it
/// smooths the law with one kernel whatever the damping. That kernel keeps five moments, as the stencils and the
/// cumulants do, and it distorts a smooth law far more than they do. So the upper octave bounds all three.
const FILTER: f64 = 30.0;

/// The deviation in cells of the normal kernel. It is so wide that the stencils and the cumulants distort next to
/// nothing.
pub const KERNEL_CELLS: f64 = 3.0;

/// One exponential gives the damping of so many neighbouring cells.
pub const DAMPED_RUN: usize = 32;

pub struct Grid {
    pub window: Window,
    pub cells: usize,
    pub step: f64,
    pub fft: RealFft,
    dampings: OnceLock<[f64; DAMPED_RUN + WIDTH]>,
    /// By band, then by shape: what the transform is multiplied by.
    multipliers: [[OnceLock<Vec<Block>>; 3]; 3],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// The density at a loss. On the exact grid it is the probability of that loss, which must be whole.
    Density,
    /// 1 above a loss. On the exact grid that must lie half way between two whole ones.
    Step,
    /// The excess over a loss, which must be whole on the exact grid.
    Ramp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Band {
    Full,
    /// What the full band has over one of half the frequencies.
    UpperOctave,
    /// The law under a normal kernel, where a simulation gives the rest.
    Normal,
}

/// A function of the loss. Its mean is `constant` + `slope`·E[L] + `at_zero`·P(every variable is zero) + the real
/// part of Σ `weights`·transform.
#[derive(Clone, Debug, Default)]
pub struct Payoff {
    pub constant: f64,
    pub slope: f64,
    pub at_zero: f64,
    pub weights: Vec<Block>,
}

impl Payoff {
    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        self.weights.resize(self.weights.len().max(other.weights.len()), Block::default());
        spectra::add_scaled(&mut self.weights, factor, &other.weights);
        self.constant += factor * other.constant;
        self.slope += factor * other.slope;
        self.at_zero += factor * other.at_zero;
        self
    }

    pub fn times(&self, factor: f64) -> Self {
        Self::default().plus(factor, self)
    }

    /// 1 where every variable is zero.
    pub fn of_zero() -> Self {
        Self { at_zero: 1.0, ..Self::default() }
    }
}

impl Grid {
    pub fn new(window: Window, cells: usize) -> Self {
        Self {
            window,
            cells,
            step: window.period / cells as f64,
            fft: RealFft::new(cells),
            dampings: OnceLock::new(),
            multipliers: Default::default(),
        }
    }

    /// Whether it has a cell for each unit, so that it adds no error.
    pub fn is_exact(&self) -> bool {
        self.window.exact_cells == Some(self.cells)
    }

    /// e^(−θ·loss) at the first cells.
    pub fn dampings(&self) -> &[f64] {
        self.dampings.get_or_init(|| {
            std::array::from_fn(|cell| (-self.window.damping * self.step * cell as f64).exp())
        })
    }

    /// Of a transform.
    pub fn blocks(&self) -> usize {
        self.cells / 2 / LANES + 1
    }

    fn frequencies(&self) -> impl Iterator<Item = Complex64> {
        (0..=self.cells / 2).map(|k| Complex64::new(self.window.damping, TAU * k as f64 / self.window.period))
    }

    /// The transform of an atom, without the shift to the window's origin.
    pub fn atom(&self, loss: f64) -> spectra::Spiral {
        spectra::Spiral::new((-self.window.damping * loss).max(-100.0).exp(), loss / self.window.period)
    }

    fn atom_blocks(&self, loss: f64) -> Vec<Block> {
        let mut blocks = vec![Block::default(); self.blocks()];
        self.atom(loss).write(&mut blocks);
        blocks
    }

    /// The transform of the outcome in which every variable is zero. It is an atom that would ring for a long way,
    /// so it is taken out of each transform and read exactly. `None` if it lies too far below to count.
    pub fn zero(&self) -> Option<Vec<Block>> {
        (self.window.origin < 0.0).then(|| self.atom_blocks(-self.window.origin))
    }

    /// That of the filter which keeps this share of the frequencies.
    fn gain(&self, s: Complex64, share: f64) -> Complex64 {
        let exponent = FILTER * (s * (self.step / (PI * share))).powu(6);
        if exponent.re < -60.0 { Complex64::ZERO } else { exponent.exp() }
    }

    pub fn filter(&self) -> Vec<Block> {
        Block::collect(self.frequencies().map(|s| self.gain(s, 1.0)))
    }

    pub fn multipliers(&self, shape: Shape, band: Band) -> &[Block] {
        self.multipliers[band as usize][shape as usize].get_or_init(|| {
            let filter = |s: Complex64, share: f64| self.gain(s, share);
            let at = |(k, s): (usize, Complex64)| {
                let (gain, divisor) = match (self.is_exact(), band) {
                    (true, Band::Full) => (Complex64::ONE, 2.0 * (0.5 * s).sinh()),
                    (true, Band::UpperOctave) => (Complex64::ZERO, s),
                    (_, Band::Normal) => ((0.5 * (s * KERNEL_CELLS * self.step).powu(2)).exp(), s),
                    (false, Band::Full) => (filter(s, 1.0), s),
                    (false, Band::UpperOctave) => (filter(s, 1.0) - filter(s, 0.5), s),
                };
                // Each frequency but the first and the last stands for its negative too.
                let gain =
                    gain * (if k == 0 || 2 * k == self.cells { 1.0 } else { 2.0 } / self.window.period);
                match shape {
                    Shape::Density => gain,
                    Shape::Step => -gain / divisor,
                    Shape::Ramp => gain / (divisor * divisor),
                }
            };
            Block::collect(self.frequencies().enumerate().map(at))
        })
    }

    /// e^(−θW)/(1 − e^(−θW)): the weight of all later periods.
    pub fn later_periods(&self) -> f64 {
        (self.window.damping * self.window.period).exp_m1().recip()
    }

    pub fn payoff(&self, shape: Shape, band: Band, loss: f64) -> Payoff {
        self.weighted(self.multipliers(shape, band), shape, band, loss)
    }

    /// The density under a normal kernel of this deviation, without the outcome in which every variable is zero.
    pub fn smoothed_density(&self, loss: f64, deviation: f64) -> Payoff {
        let kernel = |s: Complex64| {
            if s.im * deviation > 10.0 { Complex64::ZERO } else { (0.5 * (s * deviation).powu(2)).exp() }
        };
        let mut multipliers = vec![Block::default(); self.blocks()];
        spectra::product(
            self.multipliers(Shape::Density, Band::Full),
            &Block::collect(self.frequencies().map(kernel)),
            &mut multipliers,
        );
        self.weighted(&multipliers, Shape::Density, Band::Full, loss)
    }

    fn weighted(&self, multipliers: &[Block], shape: Shape, band: Band, loss: f64) -> Payoff {
        let mut weights = vec![Block::default(); self.blocks()];
        spectra::product(multipliers, &self.atom_blocks(self.window.origin - loss), &mut weights);
        let (later, period) = (self.later_periods(), self.window.period);
        let (constant, slope, at_zero) = match (shape, band) {
            (_, Band::UpperOctave) | (Shape::Density, _) => (0.0, 0.0, 0.0),
            (Shape::Step, _) => (1.0 + later, 0.0, f64::from(u8::from(loss < 0.0))),
            (Shape::Ramp, _) => (-(1.0 + later) * (loss + later * period), 1.0 + later, (-loss).max(0.0)),
        };
        let at_zero = self.zero().map_or(0.0, |zero| at_zero - constant - spectra::dot(&weights, &zero));
        Payoff { constant, slope, at_zero, weights }
    }
}
