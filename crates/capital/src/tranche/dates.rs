//! Under flat hazards a tranche's expected loss is smooth in the logarithm of time, so most dates need no run of their own.

use lossfold_credit::measure::Estimate;

/// The first so many dates get a run, where the logarithms lie far apart, and then each so many.
const FIRST: usize = 4;
const EVERY: usize = 3;
/// The dates that a value is taken from. Its error is measured against one from two fewer.
const NEIGHBOURS: usize = 6;

/// The dates that always get a run, of so many.
pub fn anchors(count: usize) -> Vec<usize> {
    (0..count).filter(|&date| date < FIRST || (count - 1 - date).is_multiple_of(EVERY)).collect()
}

/// From the times and the losses of other dates, if that is within the share `tolerance` of itself.
pub fn between(time: f64, known: &mut [(f64, Estimate)], tolerance: f64) -> Option<Estimate> {
    known.sort_by(|a, b| (a.0 / time).ln().abs().total_cmp(&(b.0 / time).ln().abs()));
    let near = known.get(..NEIGHBOURS).filter(|near| near.iter().all(|own| own.1.value > own.1.error))?;
    let through = |points: &[(f64, Estimate)]| {
        let weight = |own: f64| {
            points
                .iter()
                .filter(|other| other.0 != own)
                .map(|other| (time / other.0).ln() / (own / other.0).ln())
                .product::<f64>()
        };
        let terms = points.iter().map(|&(own, loss)| {
            (weight(own) * loss.value.ln(), weight(own).abs() * loss.error / (loss.value - loss.error))
        });
        terms.fold((0.0, 0.0), |sum, term| (sum.0 + term.0, sum.1 + term.1))
    };
    let (log, inherited) = through(near);
    let own = (log - through(&near[..NEIGHBOURS - 2]).0).abs();
    (own <= tolerance).then(|| Estimate { value: log.exp(), error: log.exp() * (own + inherited).exp_m1() })
}
