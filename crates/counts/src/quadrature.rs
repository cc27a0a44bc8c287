//! Integrals of positive functions that are given by their logarithms, by Gauss-Kronrod panels.
//!
//! The stated error is the distance between the 15-point rule and the 7-point rule within it. The
//! 15-point rule, which is used, is much closer than that.

use crate::logs::Probability;
use lossfold_numerics::cubature::HALF_KRONROD_RULE;
use lossfold_numerics::maximise::maximise;

const TOLERANCE: f64 = 1e-9;
/// Enough to halve down to a peak that is 1e-15 of its panel, several times over.
const HALVINGS: usize = 300;
/// A log-concave function holds nothing that counts beyond where it has fallen by e to this power.
const FALL: f64 = 38.0;

/// The place, Kronrod weight and Gauss weight of each node.
pub fn nodes(low: f64, high: f64) -> impl Iterator<Item = (f64, f64, f64)> {
    let half = 0.5 * (high - low);
    let mirrored = HALF_KRONROD_RULE[..7].iter().map(|&(x, kronrod, gauss)| (-x, kronrod, gauss));
    (HALF_KRONROD_RULE.into_iter().chain(mirrored))
        .map(move |(x, kronrod, gauss)| (low.midpoint(high) + half * x, half * kronrod, half * gauss))
}

/// The ends of panels from `from` to `to`. They are `width` wide at the `features`, where the
/// integrand bends, and grow with the distance from them.
pub fn graded(from: f64, to: f64, features: &[f64], width: f64) -> impl Iterator<Item = f64> {
    let direction = (to - from).signum();
    std::iter::successors(Some(from), move |&x| {
        let room = features.iter().map(|feature| {
            let ahead = direction * (feature - x);
            if ahead > 0.0 { 0.5 * ahead } else { -ahead }
        });
        let step = room.fold(f64::INFINITY, f64::min).max(width).max(4.0 * f64::EPSILON * x.abs());
        (x != to).then(|| if step < (to - x).abs() { x + direction * step } else { to })
    })
}

/// Its integral and error are in units of e^`ln_unit`.
struct Panel {
    ends: (f64, f64),
    ln_unit: f64,
    integral: f64,
    error: f64,
}

impl Panel {
    fn new(ln_f: &dyn Fn(f64) -> f64, low: f64, high: f64) -> Self {
        let mut values = [0.0; 15];
        values.iter_mut().zip(nodes(low, high)).for_each(|(value, node)| *value = ln_f(node.0));
        let ln_unit = values.into_iter().fold(f64::MIN, f64::max);
        let (mut integral, mut difference) = (0.0, 0.0);
        for (value, (_, kronrod, gauss)) in values.into_iter().zip(nodes(low, high)) {
            let value = (value - ln_unit).exp();
            integral += kronrod * value;
            difference += (kronrod - gauss) * value;
        }
        Self { ends: (low, high), ln_unit, integral, error: difference.abs() }
    }
}

/// ∫ e^`ln_f` over the panels between the increasing `ends`. The worst is halved until all is well.
pub fn integrate(ln_f: &dyn Fn(f64) -> f64, ends: &[f64]) -> Probability {
    let mut panels: Vec<Panel> = ends.windows(2).map(|ends| Panel::new(ln_f, ends[0], ends[1])).collect();
    let most = panels.len() + HALVINGS;
    loop {
        let ln_unit = panels.iter().map(|panel| panel.ln_unit).fold(f64::MIN, f64::max);
        let (mut integral, mut error, mut worst) = (0.0, 0.0, (0, 0.0));
        for (index, panel) in panels.iter().enumerate() {
            let unit = (panel.ln_unit - ln_unit).exp();
            integral += unit * panel.integral;
            error += unit * panel.error;
            if unit * panel.error > worst.1 {
                worst = (index, unit * panel.error);
            }
        }
        let attainable = TOLERANCE.max(16.0 * f64::EPSILON * ln_unit.abs());
        if error <= attainable * integral || panels.len() >= most {
            let relative_error = if integral > 0.0 { error / integral } else { 0.0 };
            return Probability { ln: ln_unit + integral.ln(), relative_error };
        }
        let (low, high) = panels[worst.0].ends;
        panels[worst.0] = Panel::new(ln_f, low, low.midpoint(high));
        panels.push(Panel::new(ln_f, low.midpoint(high), high));
    }
}

/// ∫ e^`ln_f` over `low..high` for a concave `ln_f` that bends over no less than `scale`, and that
/// sharply only at its peak and at the `features`.
pub fn log_concave(
    ln_f: &dyn Fn(f64) -> f64,
    (low, high): (f64, f64),
    mut features: Vec<f64>,
    scale: f64,
) -> Probability {
    // The 7-point rule integrates this many deviations of a normal density to the tolerance.
    let width = 2.0 * scale;
    if high - low <= 2.0 * width {
        return integrate(ln_f, &[low, high]);
    }
    let peak = maximise(&mut |x| ln_f(x), (low, high), 0.0, scale, 0.25 * scale, 0.0);
    features.retain(|feature| feature.is_finite());
    features.push(peak.place);
    let mut ends = vec![peak.place];
    for limit in [low, high] {
        for end in graded(peak.place, limit, &features, width).skip(1) {
            ends.push(end);
            if ln_f(end) <= peak.height - FALL {
                break;
            }
        }
    }
    ends.sort_by(f64::total_cmp);
    integrate(ln_f, &ends)
}
