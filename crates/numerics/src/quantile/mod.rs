//! Quantiles of the gamma, beta and positive stable laws, far into both tails.
//!
//! Each is found on a logarithmic scale, from the logarithm of the nearer tail, so that a probability of
//! 1e-300 or a shape of 0.01 keeps its digits.

mod beta;
mod family;
mod gamma;
mod stable;

pub use beta::{Beta, logistic};
pub use family::{BetaFamily, Member};
pub use gamma::Gamma;
pub use stable::Stable;

use crate::normal;

/// A probability, by its nearer tail.
#[derive(Clone, Copy, Debug)]
pub struct Rank {
    log_tail: f64,
    upper: bool,
}

impl Rank {
    /// Φ(`score`).
    pub fn of_score(score: f64) -> Self {
        /// Further out, Φ underflows.
        const REACH: f64 = 37.0;
        Self { log_tail: normal::cdf(-score.abs().min(REACH)).ln(), upper: score > 0.0 }
    }

    /// With this much above the quantile.
    pub fn with_above(above: f64) -> Self {
        let tail = above.min(1.0 - above).max(f64::MIN_POSITIVE);
        Self { log_tail: tail.ln(), upper: above < 0.5 }
    }

    /// The inverse of [`Self::of_score`].
    fn score(self) -> f64 {
        normal::quantile(self.log_tail.exp().max(f64::MIN_POSITIVE)) * if self.upper { -1.0 } else { 1.0 }
    }
}

/// A law at one place.
struct Point {
    /// One of the two tails, whichever could be computed directly.
    known: Rank,
    log_density: f64,
    /// The derivative of that.
    slope: f64,
}

impl Point {
    fn log_tail(&self, upper: bool) -> f64 {
        let known = self.known.log_tail.min(0.0);
        if upper == self.known.upper { known } else { (-known.exp_m1()).ln() }
    }

    fn rank(&self) -> Rank {
        let upper = self.known.upper == (self.known.log_tail < -std::f64::consts::LN_2);
        Rank { log_tail: self.log_tail(upper), upper }
    }
}

/// Halley's method on the logarithm of the tail, inside a bracket that it narrows.
fn invert(rank: Rank, guess: f64, law: impl Fn(f64) -> Point) -> f64 {
    /// A step that moves the tail by less than this share leaves an error of about its cube.
    const CLOSE: f64 = 2e-5;
    let (mut x, mut low, mut high, mut stride) = (guess, f64::NEG_INFINITY, f64::INFINITY, 2.0);
    let sign = if rank.upper { -1.0 } else { 1.0 };
    for _ in 0..200 {
        let point = law(x);
        let log_tail = point.log_tail(rank.upper);
        let (miss, rate) = (log_tail - rank.log_tail, sign * (point.log_density - log_tail).exp());
        *(if miss * sign < 0.0 { &mut low } else { &mut high }) = x;
        let step = -miss / rate / (1.0 - 0.5 * miss * (point.slope - rate) / rate).clamp(0.5, 2.0);
        if miss.abs() < CLOSE && step.is_finite() {
            return x + step;
        }
        stride = 2.0 * f64::max(stride, 0.1 * x.abs());
        let next = x + step.clamp(-stride, stride);
        x = match (low.is_finite(), high.is_finite()) {
            _ if low < next && next < high => next,
            (true, true) => low.midpoint(high),
            (true, false) => low + stride,
            (false, _) => high - stride,
        };
    }
    x
}

/// 1/(b₀ + a₁/(b₁ + a₂/(b₂ + …))) by Lentz's method. `term` gives aₙ and bₙ.
fn reciprocal_fraction(first: f64, mut term: impl FnMut(u32) -> (f64, f64)) -> f64 {
    /// The terms needed grow with the root of the shapes.
    const MOST_TERMS: u32 = 100_000;
    let nonzero = |x: f64| if x.abs() < 1e-300 { 1e-300 } else { x };
    let (mut value, mut c, mut d) = (nonzero(first), nonzero(first), 0.0);
    for n in 1..MOST_TERMS {
        let (a, b) = term(n);
        (c, d) = (nonzero(b + a / c), nonzero(b + a * d).recip());
        value *= c * d;
        if (c * d - 1.0).abs() < 4e-16 && n % 2 == 1 {
            break;
        }
    }
    value.recip()
}

#[cfg(test)]
mod tests;
