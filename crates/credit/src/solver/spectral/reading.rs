//! Reads the measures off the levels, each with its error and the part of that which a finer grid would lessen.
//!
//! An error in a tail probability becomes an error in VaR by reading the quantile again at 1 − α plus and minus it.

use super::comb::Comb;
use super::curve::Curve;
use super::grid::{Band, Grid, Shape};
use super::levels::{Levels, Replicates};
use super::residual::Drawn;
use crate::book::names::Unit;
use crate::measure::{CdfPoint, Estimate, Quantile};

/// The share of the octave's own sampling error, at 99.7%, that is not held against the grid.
pub const NOISE_SHARE: f64 = 0.7;
/// The relative error of a tail probability from the probabilities in single precision.
const ROUNDING: f64 = 2e-6;
/// With a sampling error above this share of the tail, nothing can be told about the grid.
const WILD: f64 = 0.1;
/// Where the filter errs by less than this share of the sampling error, it is noise that leaves VaR's span wide.
const NEGLIGIBLE_FILTER: f64 = 0.05;
/// Straight lines between this many points, over the root of the tolerance, miss by a thousandth of it.
const CURVE_POINTS: f64 = 64.0;

/// What a reading needs to know of the book. Losses are in units, from that at which every variable is zero.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub unit: Unit,
    pub offset: f64,
    /// The least and the most that can be lost.
    pub ends: (f64, f64),
    pub deviation: f64,
    pub has_whole_units: bool,
    pub tolerance: f64,
    /// The share of a figure by which the model that is solved may miss the one that was given.
    pub model_error: f64,
    /// A bound on the probability that the series and the window misplace.
    pub misplaced: f64,
}

impl Scale {
    /// The error that the tolerance allows at a loss.
    pub fn allowed(&self, loss: f64) -> f64 {
        self.tolerance * self.unit.magnitude(self.offset + loss).max(self.deviation / 10.0)
    }

    pub fn money(&self, loss: f64) -> f64 {
        self.unit.loss(self.offset + loss)
    }

    fn fixed_error(&self, loss: f64) -> f64 {
        self.unit.rounding + self.model_error * self.unit.magnitude(self.offset + loss)
    }
}

/// An error, and what would lessen it.
#[derive(Clone, Debug, Default)]
pub struct Figure {
    pub error: f64,
    pub allowed: f64,
    /// The part that a finer grid would lessen.
    pub by_grid: f64,
    /// Each level's sampling error, and last that of any draws. Empty if more nodes would not help.
    pub by_level: Vec<f64>,
}

impl Figure {
    /// The error over what the tolerance allows.
    pub fn miss(&self) -> f64 {
        if self.error == 0.0 { 0.0 } else { self.error / self.allowed }
    }
}

/// The measures at one tail probability.
#[derive(Clone, Debug)]
pub struct Reading {
    pub tail: f64,
    pub var: f64,
    /// The true VaR lies in here.
    pub span: (f64, f64),
    pub var_figure: Figure,
    pub es: f64,
    pub es_figure: Figure,
    tce: (f64, f64),
    /// Where a step has the mean `tail`, or on an atom just above that.
    pub step_at: f64,
    /// The sampling error of that mean, over the tail.
    pub tail_error: f64,
    /// Whether VaR is the outcome in which every variable is zero.
    pub is_zero: bool,
}

impl Reading {
    pub fn quantile(&self, scale: &Scale) -> Quantile {
        let values = [self.var, self.es, self.tce.0].map(|loss| scale.offset + loss);
        Quantile::from_units(
            scale.unit,
            values,
            [self.var_figure.error, self.es_figure.error, self.tce.1].map(Some),
        )
    }
}

pub struct Reader<'a> {
    pub levels: &'a Levels<'a>,
    pub curve: Curve,
    pub scale: &'a Scale,
    /// How far combs can move a quantile: those that were seen, and any others.
    shifts: (f64, f64),
    /// Where the draws that tell the atoms near one VaR apart are read too.
    drawn: Option<Drawn<'a>>,
    /// VaR lies between these if the curve shows no closer ends.
    ends: (f64, f64),
}

/// Where the tail passes a level.
struct Crossing {
    /// The loss, and the place of a step that has all up to it below.
    loss: f64,
    place: f64,
    is_zero: bool,
}

impl<'a> Reader<'a> {
    pub fn new(levels: &'a Levels<'a>, scale: &'a Scale, comb: Option<&Comb>) -> Self {
        let grid = &levels.finest().grid;
        let shifts = comb.filter(|_| !grid.is_exact()).map_or((0.0, 0.0), |comb| comb.shifts(grid.step));
        Self {
            levels,
            curve: Curve::new(levels, (CURVE_POINTS / scale.tolerance.sqrt()) as usize),
            scale,
            shifts,
            drawn: None,
            ends: scale.ends,
        }
    }

    /// For the one VaR that the draws were made about. Without them it was found to lie within `span`.
    pub fn near(levels: &'a Levels<'a>, scale: &'a Scale, drawn: Drawn<'a>, span: (f64, f64)) -> Self {
        Self {
            levels,
            curve: Curve::near(levels, &drawn),
            scale,
            shifts: (0.0, 0.0),
            drawn: Some(drawn),
            ends: span,
        }
    }

    /// Whether one whole loss lies between each two points of the curve.
    fn is_exact(&self) -> bool {
        self.drawn.as_ref().map_or(self.levels.finest().grid.is_exact(), |drawn| drawn.residual.zone.is_exact)
    }

    fn is_filtered(&self) -> bool {
        self.drawn.is_none() && !self.is_exact()
    }

    /// Each level's part in the mean, and last that of any draws.
    pub fn expect(&self, shape: Shape, loss: f64) -> Vec<Replicates> {
        let band = |grid: &Grid| self.drawn.as_ref().map_or(Band::Full, |drawn| drawn.band_on(grid));
        let mut parts = self.levels.expect(|grid| grid.payoff(shape, band(grid), loss));
        parts.extend(self.drawn.as_ref().map(|drawn| drawn.expect(shape, loss)));
        parts
    }

    /// So much of the upper octave near a loss may be sampling error.
    pub fn octave_noise(&self, loss: f64) -> f64 {
        let term = self.levels.finest_term();
        let error = |aside: f64| {
            term.expect(&term.grid.payoff(Shape::Step, Band::UpperOctave, loss + aside * term.grid.step))
                .error()
        };
        if self.is_filtered() { NOISE_SHARE * error(0.0).midpoint(error(-1.0)) } else { 0.0 }
    }

    fn crossing(&self, tail: f64) -> Option<Crossing> {
        let curve = &self.curve;
        // The draws may be so few that the tail stays on one side of the level. The span is then open at that end.
        let nearest_end =
            || self.drawn.as_ref().map(|_| if curve.tail(0) <= tail { 0 } else { curve.len() - 2 });
        let point = curve.crossing(tail).or_else(nearest_end)?;
        let (left, right) = (curve.loss(point), curve.loss(point + 1));
        if self.is_exact() {
            return Some(Crossing {
                loss: right - 0.5,
                place: right,
                is_zero: self.drawn.is_some() && right == 0.5,
            });
        }
        if let Some(Drawn { atoms, .. }) = &self.drawn {
            let atom =
                atoms.get(atoms.partition_point(|atom| atom.loss < left)).filter(|atom| atom.loss < right);
            let is_zero =
                left < 0.0 && right >= 0.0 && 2.0 * curve.zero > curve.tail(point) - curve.tail(point + 1);
            let loss = if is_zero { 0.0 } else { atom.map_or(left.midpoint(right), |atom| atom.loss) };
            return Some(Crossing { loss, place: right, is_zero });
        }
        let (before, after) = (curve.tail_without_zero(point), curve.tail_without_zero(point + 1));
        let at_zero = before + (after - before) * -left / curve.step;
        let is_zero = left < 0.0 && right >= 0.0 && at_zero <= tail && at_zero + curve.zero > tail;
        let below_zero = right < 0.0 || (left < 0.0 && at_zero <= tail);
        let share = (before + if below_zero { curve.zero } else { 0.0 } - tail) / (before - after);
        let share = if share.is_nan() { 0.5 } else { share.clamp(0.0, 1.0) };
        let place = if is_zero { 0.0 } else { left + curve.step * share };
        Some(Crossing { loss: place, place, is_zero })
    }

    /// Where the true quantile lies if the tail errs by the filter, and by `errors` below and above that quantile.
    fn span(&self, tail: f64, errors: [f64; 2], noise: f64) -> (f64, f64) {
        let (curve, (least, most)) = (&self.curve, self.scale.ends);
        let (low, high) =
            (curve.surely_above(tail, errors[0], noise), curve.surely_below(tail, errors[1], noise));
        // Between two points the bound is passed in proportion, unless an atom that is known exactly lies there.
        let passed = |point: usize, sign: f64| {
            let error = errors[usize::from(sign > 0.0)];
            let over =
                |point: usize| curve.tail(point) + sign * (error + curve.filter_error(point, noise)) - tail;
            let (left, right) = (curve.loss(point), curve.loss(point + 1));
            let further = if sign < 0.0 { left } else { right };
            match over(point) - over(point + 1) {
                _ if self.is_exact() => left + 0.5,
                _ if self.drawn.is_some() => further,
                _ if left < 0.0 && right >= 0.0 && curve.zero > 0.0 => {
                    let (before, after) = (over(point) - curve.zero, over(point + 1));
                    let is_zero = before.max(after) <= 0.0 && before.min(after) + curve.zero > 0.0;
                    if is_zero { 0.0 } else { further }
                }
                fall if fall > 0.0 => left + curve.step * (over(point) / fall).clamp(0.0, 1.0),
                _ => further,
            }
        };
        let low =
            low.map_or(
                self.ends.0,
                |low| if low + 1 < curve.len() { passed(low, -1.0) } else { curve.loss(low) },
            );
        let high = high.map_or(self.ends.1, |high| {
            high.checked_sub(1).map_or(curve.origin, |before| passed(before, 1.0))
        });
        (low.min(high).clamp(least, most), high.max(low).clamp(least, most))
    }

    /// The chance of more than a loss in money, and the expected excess over it. The window must hold the whole law, which
    /// has this `mean`.
    pub fn point(&self, loss: f64, mean: f64) -> (CdfPoint, Estimate) {
        let (Self { curve, scale, .. }, grid) = (self, &self.levels.finest().grid);
        let exact = scale.unit.units(loss - scale.money(0.0));
        let whole = if scale.has_whole_units { scale.unit.units_up_to(loss) - scale.offset } else { exact };
        let (lowest, highest) = (curve.origin + 1.0, curve.loss(curve.len() - 1) - 1.0);
        let beyond_window = scale.unit.amount(scale.misplaced * grid.window.period);
        if whole < scale.ends.0.max(lowest) || whole >= scale.ends.1.min(highest) {
            let is_below = whole < scale.ends.0.max(lowest);
            let point = CdfPoint { loss, exceedance: f64::from(u8::from(is_below)), error: scale.misplaced };
            return (
                point,
                Estimate { value: if is_below { mean - loss } else { 0.0 }, error: beyond_window },
            );
        }
        let place = whole + if scale.has_whole_units { 0.5 } else { 0.0 };
        let (step, ramp) = (self.expect(Shape::Step, place), self.expect(Shape::Ramp, whole));
        let (step, ramp, unresolved) =
            (Replicates::total(&step), Replicates::total(&ramp), curve.filter_error(curve.point(place), 0.0));
        let [before, after] =
            [-grid.step, grid.step].map(|aside| curve.tail_without_zero(curve.point(place + aside)));
        let comb = (self.shifts.0 + self.shifts.1) * (before - after).abs() / grid.step;
        let exceedance = step.mean().clamp(0.0, 1.0);
        let error =
            step.error() + unresolved + comb + scale.misplaced + (ROUNDING + scale.model_error) * exceedance;
        let point = CdfPoint { loss, exceedance, error: error.min(1.0) };
        if exact <= scale.ends.0 {
            return (point, Estimate { value: mean - loss, error: 0.0 });
        }
        let value = (ramp.mean() - (exact - whole) * exceedance).max(0.0);
        let by_grid = (unresolved + comb) * grid.step + (exact - whole).abs() * error;
        let error = ramp.error()
            + by_grid
            + (ROUNDING + scale.model_error) * value
            + scale.fixed_error(whole) * exceedance;
        (point, Estimate { value: scale.unit.amount(value), error: scale.unit.amount(error) + beyond_window })
    }

    /// `None` if VaR lies outside the window.
    pub fn read(&self, tail: f64) -> Option<Reading> {
        let (Self { curve, scale, .. }, Crossing { loss, place, is_zero }) = (self, self.crossing(tail)?);
        let (floor, noise) = (scale.misplaced + ROUNDING * tail, self.octave_noise(place));
        let error_of = |steps: &[Replicates]| Replicates::total(steps).error() + floor;
        let mut steps = self.expect(Shape::Step, place);
        let tail_error = error_of(&steps);
        let mut span = self.span(tail, [tail_error; 2], noise);
        // A fine level's noise is a wave about each atom, and may have a node at VaR itself. So each end of the span
        // is held to the noise there too.
        if self.drawn.is_some()
            || self.levels.finest().grid.cells > self.levels.all[0].approximation.grid.cells
        {
            let aside = if self.is_exact() { 0.5 } else { 0.0 };
            let ends = [span.0 - aside, span.1 + aside]
                .map(|loss| self.expect(Shape::Step, loss.clamp(curve.origin, curve.loss(curve.len() - 1))));
            span = self.span(tail, [0, 1].map(|end| error_of(&ends[end]).max(tail_error)), noise);
            let further = &ends[usize::from(span.1 - loss > loss - span.0)];
            if error_of(further) > tail_error {
                steps.clone_from(further);
            }
        }
        let centre = loss.clamp(span.0, span.1);
        let var = if scale.has_whole_units { centre.round() } else { centre };
        let distance = |span: (f64, f64)| f64::max(var - span.0, span.1 - var).max(0.0);

        let is_certain = span == (0.0, 0.0);
        let (seen, unseen) = if is_certain { (0.0, 0.0) } else { self.shifts };
        let (rounding, bin) = match &self.drawn {
            Some(drawn) if !self.is_exact() => (drawn.residual.rounding, curve.step),
            _ => (0.0, 0.0),
        };
        let fixed = if is_certain { 0.0 } else { scale.fixed_error(var) + rounding };
        let by_level = |parts: &[Replicates], per: f64, helps: bool| {
            parts.iter().map(|part| part.error() / per).filter(|_| helps).collect()
        };
        // Where the tail is flat, any error spans the same gap, and the larger one is to blame.
        let filter_error = |loss: f64| curve.filter_error(curve.point(loss), noise);
        let at_ends = filter_error(span.0).max(filter_error(span.1));
        let is_blameless = match self.drawn {
            Some(_) => at_ends < 0.5 * tail_error,
            None => {
                self.is_exact()
                    || tail_error > WILD * tail
                    || at_ends.max(filter_error(var)) < NEGLIGIBLE_FILTER * tail_error
            }
        };
        let by_grid = if is_blameless { bin } else { distance(self.span(tail, [0.0; 2], noise)) };
        // A comb that is too fine to have been looked at has a phase of its own, unrelated to the other errors.
        let var_figure = Figure {
            error: distance(span).hypot(unseen) + seen + fixed,
            allowed: scale.allowed(var),
            by_grid: by_grid + seen,
            by_level: by_level(&steps, 1.0, error_of(&steps) > 1.3 * floor),
        };

        let density = (curve.tail_without_zero(curve.point(var - curve.step))
            - curve.tail_without_zero(curve.point(var + curve.step)))
        .abs()
            / (2.0 * curve.step);
        let comb = (2.0 * (seen + unseen) * density).min(tail);
        // x + E[(L − x)⁺]/τ is least at the true VaR. Near a large atom it is read with less error just above that.
        let shortfall = |loss: f64, most_slope: f64| {
            let (ramps, grid) = (self.expect(Shape::Ramp, loss), &self.levels.finest().grid);
            let (excess, off_centre) = (Replicates::total(&ramps), f64::max(loss - span.0, span.1 - loss));
            let es = (loss + excess.mean() / tail).clamp(span.0, scale.ends.1);
            // The draws in a bin count as lying at their mean.
            let binning = bin * (2.0 * curve.step * density / tail).min(1.0);
            let by_grid = (filter_error(loss) * grid.step + (seen + unseen) * comb) / tail
                + binning
                + off_centre * (filter_error(loss) / tail).max(most_slope);
            let floor = (floor * (es - loss).max(0.25 * grid.window.period)) / tail;
            let error = excess.error() / tail
                + by_grid
                + floor
                + off_centre * tail_error / tail
                + scale.fixed_error(es)
                + rounding;
            (
                es,
                Figure {
                    error,
                    allowed: scale.allowed(es),
                    by_grid,
                    by_level: by_level(&ramps, tail, excess.error() / tail > 0.3 * floor),
                },
            )
        };
        let clear = (filter_error(var) > tail && span.1 < curve.loss(curve.len() - 1))
            .then(|| shortfall(span.1, 1.0));
        let (es, es_figure) = clear
            .into_iter()
            .chain([shortfall(centre, 0.0)])
            .min_by(|a, b| a.1.error.total_cmp(&b.1.error))?;
        let es = es.max(var);

        // The probability from VaR up lies between the tail and what lies above the low end of VaR's span.
        let below = curve.point(span.0 - if self.is_exact() { 0.0 } else { 0.5 * curve.step });
        let below_error = if curve.tail(below) > tail + 2.0 * tail_error {
            error_of(&self.expect(Shape::Step, curve.loss(below)))
        } else {
            tail_error
        };
        let filter = filter_error(curve.loss(below));
        let most = (curve.tail(below) + below_error + filter + comb).max(tail);
        let is_known = span.0 == span.1 && (self.is_exact() || is_zero);
        let least = if is_known { (curve.tail(below) - below_error - filter).max(tail) } else { tail };
        // A tail that falls by far more than its error within the span has an atom there.
        let likely = if is_known || most > tail + 4.0 * tail_error {
            curve.tail(below).clamp(least, most)
        } else {
            tail
        };
        let [low, tce, high] = [most, likely, least].map(|probability| var + (es - var) * tail / probability);
        let tce =
            (tce, f64::max(high - tce, tce - low) + es_figure.error + var_figure.error * (1.0 - tail / most));
        Some(Reading {
            tail,
            var,
            span,
            var_figure,
            es,
            es_figure,
            tce,
            step_at: place,
            tail_error: tail_error / tail,
            is_zero,
        })
    }
}
