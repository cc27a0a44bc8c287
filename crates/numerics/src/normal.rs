//! The standard normal law on single values.

use std::f64::consts::FRAC_1_SQRT_2;

/// The density at zero, 1/√(2π).
pub const PEAK: f64 = 0.3989422804014327;

/// φ(x).
pub fn density(x: f64) -> f64 {
    PEAK * (-0.5 * x * x).exp()
}

/// Φ(x).
pub fn cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
}

/// Φ(high) − Φ(low), taken in the nearer tail so that it keeps its digits.
pub fn mass_between(low: f64, high: f64) -> f64 {
    if low > 0.0 { cdf(-low) - cdf(-high) } else { cdf(high) - cdf(low) }
}

/// Φ⁻¹(p), infinite at 0 and 1.
pub fn quantile(p: f64) -> f64 {
    if p > 0.5 {
        return -quantile(1.0 - p);
    }
    if p < f64::MIN_POSITIVE {
        return f64::NEG_INFINITY;
    }
    // Abramowitz and Stegun 26.2.23 is within 5e-4, and each step of Halley's method triples the digits.
    let t = (-2.0 * p.ln()).sqrt();
    let mut x = (2.515517 + t * (0.802853 + t * 0.010328))
        / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
        - t;
    for _ in 0..2 {
        let step = (cdf(x) - p) / density(x);
        x -= step / (1.0 + 0.5 * x * step);
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantile_inverts_known_values() {
        for (x, p) in
            [(-1.0, 0.15865525393145705), (-3.0, 0.0013498980316300945), (-20.0, 2.7536241186062337e-89)]
        {
            assert!((quantile(p) / x - 1.0).abs() < 1e-15, "{x}");
            assert!((cdf(x) / p - 1.0).abs() < 1e-13, "{x}");
        }
        assert!((quantile(0.975) - 1.959963984540054).abs() < 2e-15);
        assert_eq!((quantile(0.0), quantile(1.0)), (f64::NEG_INFINITY, f64::INFINITY));
    }
}
