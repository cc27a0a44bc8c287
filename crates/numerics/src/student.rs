//! Student's t law with a whole number ν of degrees of freedom (Abramowitz and Stegun, 26.7.3 and 26.7.4).
//!
//! With tan θ = x/√ν, the law is a series in cos²θ. Its first ⌊ν/2⌋ terms give the body, and the rest the tails.

use std::f64::consts::{FRAC_1_PI, FRAC_2_PI};

/// From a term this small on, one less the body would lose digits, so the tail is summed instead.
const SMALL_TERM: f64 = 1e-4;
/// A smaller probability counts as zero, so that its square is a normal number.
const NEGLIGIBLE: f64 = 1e-130;

/// The coefficient of a term over that of the one before.
fn ratio(dof: u8, term: u32) -> f64 {
    let above = f64::from(2 * term + u32::from(dof % 2));
    (above - 1.0) / above
}

fn cosine_squared(dof: u8, x: f64) -> f64 {
    f64::from(dof) / (f64::from(dof) + (x * x).min(1e200))
}

/// P(T ≤ x).
pub fn cdf(dof: u8, x: f64) -> f64 {
    let (square, is_odd) = (cosine_squared(dof, x), dof % 2 == 1);
    let tangent = x.abs().min(1e100) / f64::from(dof).sqrt();
    let sine = tangent * square.sqrt();
    let scale = if is_odd { FRAC_2_PI * sine * square.sqrt() } else { sine };
    let (mut body, mut term) = (0.0, 1.0);
    for index in 1..=u32::from(dof / 2) {
        (body, term) = (body + term, term * square * ratio(dof, index));
    }
    let outside = if term > SMALL_TERM {
        (if is_odd { FRAC_2_PI * 1f64.atan2(tangent) } else { 1.0 }) - scale * body
    } else {
        let (mut tail, mut index) = (0.0, u32::from(dof / 2));
        while term > (f64::EPSILON * tail).max(NEGLIGIBLE) {
            index += 1;
            (tail, term) = (tail + term, term * square * ratio(dof, index));
        }
        scale * tail
    };
    if x < 0.0 { 0.5 * outside } else { 1.0 - 0.5 * outside }
}

pub fn density(dof: u8, x: f64) -> f64 {
    let coefficient: f64 = (1..=u32::from(dof / 2)).map(|index| ratio(dof, index)).product();
    let peak = coefficient * f64::from(dof).sqrt() * if dof % 2 == 1 { FRAC_1_PI } else { 0.5 };
    let value = peak * cosine_squared(dof, x).sqrt().powi(i32::from(dof) + 1);
    if value > NEGLIGIBLE { value } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quantile::{Beta, Rank};

    #[test]
    fn it_inverts_the_quantile_of_the_beta_law_far_into_the_tail() {
        for dof in [3, 4, 5, 10, 29, 50] {
            for tail in [0.4, 0.05, 1e-3, 1e-6, 1e-15] {
                let logit = Beta::new(0.5, f64::from(dof) / 2.0).logit_quantile(Rank::with_above(2.0 * tail));
                let x = (f64::from(dof) * logit.exp()).sqrt();
                assert!((cdf(dof, -x) / tail - 1.0).abs() < 1e-9, "{dof} at {tail}");
                let slope = (cdf(dof, -x * (1.0 - 1e-5)) - cdf(dof, -x * (1.0 + 1e-5))) / (2e-5 * x);
                assert!((density(dof, x) / slope - 1.0).abs() < 1e-5, "{dof} at {tail}");
            }
            assert_eq!([-1e300, 0.0, f64::INFINITY].map(|x| cdf(dof, x)), [0.0, 0.5, 1.0]);
        }
    }
}
