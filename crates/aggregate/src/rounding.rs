//! When two numbers count as equal.

/// Two values nearer than this are the same but for rounding.
pub fn slack(x: f64) -> f64 {
    if x.is_finite() { 1e-12 * x.abs() + 1e-200 } else { 0.0 }
}
