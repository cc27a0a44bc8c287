//! Functions on the integers whose expectations give a law's tail: steps, ramps and spikes.

use crate::cells::{Cells, Lump};
use crate::chebyshev::Points;
use crate::fft::{Complex64, Fft};
use crate::filter::{self, REACH};
use crate::kernel::vector;
use std::f64::consts::TAU;
use std::sync::{LazyLock, OnceLock};

/// `jump` + `slope`·(j − `cell`) from `cell` up, and zero below.
#[derive(Clone, Copy, Debug)]
pub struct Hinge {
    pub cell: i64,
    pub jump: f64,
    pub slope: f64,
}

impl Hinge {
    /// The expectation, given the part of the law from `cell` up.
    pub fn expect(self, above: Lump) -> f64 {
        self.jump * above.mass + self.slope * (above.moment - self.cell as f64 * above.mass)
    }
}

/// A sum of hinges, with local corrections where the law is a sampled smooth curve.
#[derive(Clone, Debug, Default)]
pub struct Payoff {
    pub hinges: Vec<Hinge>,
    pub ripples: Vec<Cells>,
}

/// How much of a sampled curve's spectrum a payoff sees.
#[derive(Clone, Copy, Debug)]
pub enum Band {
    Full,
    /// The lower half. Where this and [`Band::Full`] disagree, the grid is too coarse.
    Half,
}

/// The shapes that a smooth payoff comes in. Each is the integral of the one before.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Spike,
    Step,
    Ramp,
}

/// What band-limiting adds to a shape in the cells around it, where it lies so far below a cell.
fn ripples(shape: Shape, band: Band, distances: &[f64]) -> Vec<Vec<f64>> {
    const PERIOD: usize = 128;
    let (period, cut) = (PERIOD as f64, if matches!(band, Band::Full) { 1.0 } else { filter::LAW_CUT / 2.0 });
    let term = |k: usize| {
        let share = k as f64 / period;
        filter::smooth_cut(2.0 * share, cut) / period / Complex64::new(0.0, TAU * share).powi(shape as i32)
    };
    let series: Vec<Complex64> = (1..PERIOD).map(term).collect();
    let at = |&distance: &f64| {
        let (turn, mut phase) = (Complex64::cis(-TAU * (0.5 - distance / period)), Complex64::ONE);
        let mut spectrum = vec![Complex64::ZERO; PERIOD / 2 + 1];
        // The full band reaches past the highest frequency of the grid, so it folds back.
        for (k, at_zero) in (1..).zip(&series) {
            phase *= turn;
            if k <= PERIOD / 2 {
                spectrum[k] += phase * at_zero;
            }
            if k >= PERIOD / 2 {
                spectrum[PERIOD - k] += (phase * at_zero).conj();
            }
        }
        let mut values = Vec::new();
        Fft::default().inverse(&mut spectrum, &mut values);
        // The series sums to the shape less a polynomial. Add that, and take out the sharp hinge.
        let whole = |(j, value): (i64, &f64)| {
            let y = j as f64 + distance;
            value
                + match shape {
                    Shape::Spike => 1.0 / period,
                    Shape::Step => 0.5 + y / period - f64::from(u8::from(j >= 0)),
                    Shape::Ramp => period / 12.0 + 0.5 * y + y * y / (2.0 * period) - y.max(0.0),
                }
        };
        (-REACH..REACH).zip(&values[PERIOD / 2 - REACH as usize..]).map(whole).collect()
    };
    distances.iter().map(at).collect()
}

impl Payoff {
    /// One from `cell` up.
    pub fn step(cell: i64) -> Self {
        Self { hinges: vec![Hinge { cell, jump: 1.0, slope: 0.0 }], ripples: Vec::new() }
    }

    /// The excess over `cell`.
    pub fn ramp(cell: i64) -> Self {
        Self { hinges: vec![Hinge { cell, jump: 0.0, slope: 1.0 }], ripples: Vec::new() }
    }

    /// A shape at the real place `x`, band-limited so that its sum against the samples of a smooth
    /// curve equals its integral against that curve.
    pub fn smooth(shape: Shape, x: f64, band: Band) -> Self {
        /// A ripple is smooth in the distance from `x` to the next cell, and this many points give every digit of it.
        const POINTS: usize = 20;
        static PLACES: LazyLock<Points> = LazyLock::new(|| Points::new((0.0, 1.0), POINTS));
        static RIPPLES: [[OnceLock<Vec<Vec<f64>>>; 3]; 2] = [const { [const { OnceLock::new() }; 3] }; 2];
        let ripples =
            RIPPLES[band as usize][shape as usize].get_or_init(|| ripples(shape, band, &PLACES.places));
        let (cell, mut shares, mut values) = (x.ceil() as i64, Vec::new(), vec![0.0; 2 * REACH as usize]);
        PLACES.share(x.ceil() - x, &mut shares);
        shares
            .into_iter()
            .zip(ripples)
            .for_each(|(share, ripple)| vector::add_scaled(&mut values, share, ripple));
        let hinges = match shape {
            Shape::Spike => vec![],
            Shape::Step => vec![Hinge { cell, jump: 1.0, slope: 0.0 }],
            Shape::Ramp => vec![Hinge { cell, jump: cell as f64 - x, slope: 1.0 }],
        };
        Self { hinges, ripples: vec![Cells { start: cell - REACH, values }] }
    }

    /// This payoff plus `factor` times `other`.
    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        self.hinges.extend(other.hinges.iter().map(|h| Hinge {
            cell: h.cell,
            jump: h.jump * factor,
            slope: h.slope * factor,
        }));
        let scaled = |ripple: &Cells| Cells {
            start: ripple.start,
            values: ripple.values.iter().map(|v| v * factor).collect(),
        };
        self.ripples.extend(other.ripples.iter().map(scaled));
        self
    }

    pub fn times(&self, factor: f64) -> Self {
        Self::default().plus(factor, self)
    }

    pub fn shifted(mut self, by: i64) -> Self {
        self.hinges.iter_mut().for_each(|hinge| hinge.cell += by);
        self.ripples.iter_mut().for_each(|ripple| ripple.start += by);
        self
    }

    /// The value and the slope at `x`, on the straight piece that holds `cell`. Ripples are left out.
    pub fn straight(&self, cell: i64, x: f64) -> (f64, f64) {
        let active = self.hinges.iter().filter(|hinge| hinge.cell <= cell);
        active.fold((0.0, 0.0), |(value, slope), h| {
            (value + h.jump + h.slope * (x - h.cell as f64), slope + h.slope)
        })
    }

    /// Sets `out` to the values from `start` up.
    pub fn sample(&self, start: i64, out: &mut [f64]) {
        out.fill(0.0);
        for hinge in &self.hinges {
            let first = (hinge.cell - start).clamp(0, out.len() as i64);
            let level = hinge.jump + hinge.slope * (start + first - hinge.cell) as f64;
            for (j, value) in (0i32..).zip(&mut out[first as usize..]) {
                *value += level + hinge.slope * f64::from(j);
            }
        }
        for ripple in &self.ripples {
            let inside = ripple.view().within(start..start + out.len() as i64);
            if !inside.values.is_empty() {
                vector::add_scaled(
                    &mut out[(inside.start - start) as usize..][..inside.values.len()],
                    1.0,
                    inside.values,
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::normal;

    #[test]
    fn smooth_payoffs_integrate_a_sampled_normal_density() {
        let deviation = 24.0;
        let samples: Vec<f64> =
            (-300..300).map(|j| normal::density(f64::from(j) / deviation) / deviation).collect();
        let mut values = vec![0.0; samples.len()];
        for (x, band) in [(17.3, Band::Full), (-40.0, Band::Full), (60.75, Band::Half)] {
            let z = x / deviation;
            let ramp = deviation * (normal::density(z) - z * normal::cdf(-z));
            for (shape, want) in [
                (Shape::Spike, normal::density(z) / deviation),
                (Shape::Step, normal::cdf(-z)),
                (Shape::Ramp, ramp),
            ] {
                Payoff::smooth(shape, x, band).sample(-300, &mut values);
                let got = vector::dot(&samples, &values);
                let allowed = if matches!(band, Band::Full) { 1e-11 } else { 1e-4 * want };
                assert!((got - want).abs() < allowed, "{shape:?} at {x}: {got} is not {want}");
            }
        }
    }
}
