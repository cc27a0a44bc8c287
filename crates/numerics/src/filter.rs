//! Spectral filters. A Fourier series that is cut off sharply rings without end; one that fades out
//! rings only nearby.
//!
//! Frequencies are fractions η of the highest one that the grid can hold.

/// This many cells from a jump, a filter's ringing is below [`RINGING`] of it.
pub const REACH: i64 = 40;
/// See [`REACH`].
pub const RINGING: f64 = 1e-11;

/// The width in η of the fade of [`smooth_cut`]. It sets [`REACH`].
const FADE: f64 = 0.085;

/// Where laws are cut. The fade is complete, to 1e-11, at η = 1.
pub const LAW_CUT: f64 = 0.6;

/// A box on ±`cut`, blurred by a Gaussian. In space that is a sinc under a Gaussian envelope.
pub fn smooth_cut(eta: f64, cut: f64) -> f64 {
    let blurred = |eta: f64| libm::erfc((eta - cut) / FADE) - libm::erfc((eta + cut) / FADE);
    blurred(eta) / blurred(0.0)
}

/// The exponential filter of order 8, which reaches the rounding error at η = 1 (Nayak, section 3.4.3).
pub fn exponential(eta: f64) -> f64 {
    (f64::EPSILON.ln() * eta.powi(8)).exp()
}
