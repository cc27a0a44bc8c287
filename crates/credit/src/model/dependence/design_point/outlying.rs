//! Finds parts of the tail that samples about the design points would all miss.
//!
//! A sector with small PDs and a high correlation loses next to nothing on the sphere of the design points, and most of
//! itself a deviation further out. No line comes near that place, so neither the sum nor its scatter shows it. This
//! looks far to the side of the main design point along each factor. Where the tail is much likelier there than the
//! samples take it to be, its likeliest such place gets lines of its own.

use super::{ALIKE, MOST, Sample, Surface, unit_vector};
use lossfold_numerics::matrix::Vector;
use lossfold_numerics::{bracket, parallel};

/// How far aside each factor is first looked at. Beyond it lies 2e-8.
const FAR: f64 = 5.5;
/// Nearer than this, the main design point's own lines come often enough.
const NEAR: f64 = 2.5;
const STEP: f64 = 0.5;
/// A sample that would weigh e^this times the usual one is too rare to be counted on.
const SURPRISE: f64 = 1.5;
/// A place that is e^this times as likely as the main design point moves no figure by a millionth.
const NEGLIGIBLE: f64 = -14.0;

impl Surface<'_> {
    /// `peaks` has the main design point first, on the first axis.
    pub(super) fn outlying(&self, peaks: &[Sample], tail_deviations: &[f64]) -> Vec<Sample> {
        let (rank, main) = (self.model.rank(), &peaks[0]);
        let mut directions: Vec<Vector> = self.model.factor_directions().collect();
        directions.extend((1..rank.min(3)).map(|axis| unit_vector(rank, axis)));
        let sides: Vec<Vector> =
            directions.into_iter().filter_map(across).flat_map(|side| [side.clone(), -side]).collect();
        let mut found: Vec<Sample> =
            parallel::each(&sides, |side| self.look(main, side.clone(), tail_deviations))
                .into_iter()
                .flatten()
                .collect();
        found.sort_by(|a, b| a.point.norm().total_cmp(&b.point.norm()));
        let mut kept: Vec<Sample> = Vec::new();
        for place in found {
            let is_apart = |known: &Sample| known.point.normalize().dot(&place.point.normalize()) < ALIKE;
            if kept.len() < MOST && peaks.iter().chain(&kept).all(is_apart) {
                kept.push(place);
            }
        }
        kept
    }

    fn look(&self, main: &Sample, side: Vector, tail_deviations: &[f64]) -> Option<Sample> {
        let (rank, radius) = (self.model.rank(), main.point.norm());
        let place = |side: &Vector, aside: f64, share: f64| &main.point * share + side.push(0.0) * aside;
        // The logarithm of the weight of a line so far aside, on which the tail begins at this share of the radius.
        let surprise = |side: &Vector, aside: f64, share: f64| {
            let drawn = side
                .iter()
                .skip(1)
                .zip(tail_deviations)
                .map(|(y, deviation)| (y / deviation.max(1.0)).powi(2));
            0.5 * (radius * radius * (1.0 - share * share) - aside * aside * (1.0 - drawn.sum::<f64>()))
        };
        let far = self.at(place(&side, FAR, 1.0));
        let share = 1.0 - (far.loss - main.loss) / (radius * main.gradient.norm());
        if share.is_nan() || surprise(&side, FAR, share.clamp(0.0, 1.0)) < SURPRISE {
            return None;
        }
        // The names that lose there may load on several factors.
        let uphill = across(far.gradient.rows(0, rank).into());
        let side = uphill.filter(|uphill| self.at(place(uphill, FAR, 1.0)).loss > far.loss).unwrap_or(side);
        let edge = |aside: f64| {
            let excess = |share: f64| self.at(place(&side, aside, share)).loss - main.loss;
            let share = if excess(0.0) >= 0.0 { 0.0 } else { bracket::narrow(excess, (0.0, 1.0), 0.03).1 };
            (surprise(&side, aside, share) > SURPRISE).then(|| place(&side, aside, share))
        };
        let asides = (0..).map(|step| NEAR + STEP * f64::from(step)).take_while(|&aside| aside <= FAR);
        let likeliest = asides.filter_map(edge).min_by(|a, b| a.norm().total_cmp(&b.norm()))?;
        (0.5 * (radius * radius - likeliest.norm_squared()) > NEGLIGIBLE).then(|| self.at(likeliest))
    }
}

/// The part of a direction that lies across the first axis, at length 1.
fn across(mut direction: Vector) -> Option<Vector> {
    let length = direction.norm();
    direction[0] = 0.0;
    direction.try_normalize(0.1 * length)
}
