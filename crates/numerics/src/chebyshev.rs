//! Interpolation at Chebyshev points, in the barycentric form.

use num_complex::Complex64;
use std::f64::consts::PI;

#[derive(Debug)]
pub struct Points {
    /// In increasing order.
    pub places: Vec<f64>,
    weights: Vec<f64>,
}

impl Points {
    pub fn new((low, high): (f64, f64), count: usize) -> Self {
        let angle = |point: usize| PI * (point as f64 + 0.5) / count as f64;
        let place = |point: usize| low.midpoint(high) - 0.5 * (high - low) * angle(point).cos();
        let weight = |point: usize| angle(point).sin() * if point.is_multiple_of(2) { 1.0 } else { -1.0 };
        Self { places: (0..count).map(place).collect(), weights: (0..count).map(weight).collect() }
    }

    /// Sets `shares` to each point's Lagrange polynomial at `t`.
    pub fn share(&self, t: f64, shares: &mut Vec<f64>) {
        // A place that falls on a point gives it everything.
        let pull = |(place, weight): (&f64, &f64)| weight / if t == *place { 1e-200 } else { t - place };
        shares.clear();
        shares.extend(self.places.iter().zip(&self.weights).map(pull));
        let scale = shares.iter().sum::<f64>().recip();
        shares.iter_mut().for_each(|share| *share *= scale);
    }
}

/// How many points interpolate Φ(a + b·t) on a stretch to within `error`, for any a and |b| up to
/// `slope`, if that is fewer than `most`. The m-th derivative of Φ is below 0.44·√((m − 1)!).
pub fn points_for_probit(slope: f64, length: f64, error: f64, most: usize) -> Option<usize> {
    let quarter = slope * length / 4.0;
    let mut bound = 0.88 * quarter;
    (2..most).find(|&points| {
        bound *= quarter * ((points - 1) as f64).sqrt() / points as f64;
        bound <= error
    })
}

/// How far the interpolant through values at the [`Points`] may miss a smooth function, going by the last terms
/// of its Chebyshev series and how fast they fall.
pub fn interpolation_error(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    // At a point with the angle θ, the polynomial of order `count` − m is ±sin mθ.
    let (mut point, mut terms) = (Complex64::cis(0.5 * PI / count), [0.0; 4]);
    let turn = point * point;
    for (value, sign) in values.iter().zip([1.0, -1.0].iter().cycle()) {
        let mut power = point;
        for term in &mut terms {
            *term += sign * value * power.im;
            power *= point;
        }
        point *= turn;
    }
    let [last, before] = [0, 2].map(|back| 2.0 * (terms[back].abs() + terms[back + 1].abs()) / count);
    last * (3.0 * last / before.max(f64::MIN_POSITIVE)).min(1.0)
}

#[test]
fn the_error_goes_by_the_last_terms_of_the_series() {
    let places = Points::new((-1.0, 1.0), 9).places;
    let series = |x: &f64| {
        let terms = [(0, 5.0), (4, 1.0), (5, -0.3), (6, 0.1), (7, 0.03), (8, -0.01)];
        terms.iter().map(|&(order, term)| term * (f64::from(order) * x.acos()).cos()).sum()
    };
    let error = interpolation_error(&places.iter().map(series).collect::<Vec<f64>>());
    assert!((error - 0.04 * 3.0 * 0.04 / 0.4).abs() < 1e-14, "{error}");
}
