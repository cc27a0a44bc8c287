//! Reads the measures off a mixture, each with a bound on its error and the cause of that error.
//!
//! An error in a tail probability becomes an error in VaR by reading the quantile again at 1 − α
//! plus and minus it. Where the law has a step, the two readings span the step.

mod detail;
mod extent;
mod lattice;
mod pmf;
mod smooth;
mod surroundings;

pub use detail::DiscretisationError;
pub use extent::Extent;
pub use surroundings::Surroundings;

use crate::book::names::Unit;
use crate::measure::{Estimate, Pmf, Quantile};
use crate::model::grid::{Grid, Resolution};
use crate::solver::quadrature::planner::Stage;
use lossfold_numerics::cubature::{Parts, Rule};
use lossfold_numerics::filter;
use lossfold_numerics::mixture::Mixture;
use lossfold_numerics::payoff::Payoff;
use lossfold_numerics::tail::{Crossing, Tail};

/// A tail probability within this relative distance of 1 − α counts as equal to it.
const TIE: f64 = 1e-12;
/// The relative rounding error of a tail probability.
const ROUNDING: f64 = 1e-13;

/// An error, and what would lessen it.
#[derive(Clone, Debug, Default)]
pub struct Figure {
    pub error: f64,
    /// What the tolerance is relative to.
    pub scale: f64,
    /// The part of the error that a finer grid would lessen.
    pub resolution: f64,
    /// If the cubature is the larger cause of the rest: the integral by part, to refine it by.
    /// Otherwise truncation is.
    pub parts: Option<Vec<f64>>,
}

impl Figure {
    /// The error over what the tolerance allows.
    pub fn miss(&self, tolerance: f64) -> f64 {
        if self.error == 0.0 { 0.0 } else { self.error / (tolerance * self.scale) }
    }
}

/// The measures at one tail probability, in units.
#[derive(Clone, Debug)]
pub struct Level {
    pub tail: f64,
    pub var: f64,
    /// The true VaR lies in here.
    pub span: (f64, f64),
    pub var_figure: Figure,
    pub es: f64,
    pub es_figure: Figure,
    pub tce: f64,
    pub tce_error: f64,
    /// On a smooth grid, the probability per unit near VaR.
    pub density: f64,
    /// The weight of each loss in the tail, with expectation `tail`.
    pub beyond: Payoff,
    /// The excess over VaR, in cells.
    pub excess: Payoff,
    /// The weight of each loss near VaR.
    pub near: Payoff,
}

impl Level {
    /// Each error grows by `share` of its figure.
    pub fn quantile(&self, unit: Unit, share: f64) -> Quantile {
        let (values, errors) =
            ([self.var, self.es, self.tce], [self.var_figure.error, self.es_figure.error, self.tce_error]);
        Quantile::from_units(
            unit,
            values,
            [0, 1, 2].map(|at| Some(errors[at] + share * unit.magnitude(values[at]))),
        )
    }
}

/// P(L > loss).
#[derive(Clone, Debug)]
pub struct Exceedance {
    pub probability: f64,
    pub error: f64,
    /// The expected excess over that loss, in units.
    pub excess: Estimate,
    pub figures: [Figure; 2],
}

/// The integral of a payoff, with the error of the cubature.
#[derive(Clone, Debug, Default)]
struct Probe {
    value: f64,
    error: f64,
    parts: Vec<f64>,
}

impl Probe {
    fn relative(&self) -> f64 {
        if self.value > 0.0 { (self.error / self.value).min(1.0) } else { 0.0 }
    }

    fn worse(self, other: Self) -> Self {
        if other.error > self.error { other } else { self }
    }
}

pub struct Reader<'a> {
    extent: Extent,
    stage: &'a Stage,
    grid: &'a Grid,
    rule: &'a dyn Rule,
    total: Tail<'a>,
    parts: Vec<(usize, Tail<'a>)>,
    /// A bound on the probability that is left out or misplaced.
    pub dropped: f64,
    tolerance: f64,
}

impl<'a> Reader<'a> {
    pub fn new(
        extent: Extent,
        stage: &'a Stage,
        rule: &'a dyn Rule,
        total: &'a Mixture,
        parts: &'a Parts<Mixture>,
        tolerance: f64,
    ) -> Self {
        let grid = &stage.grid;
        let skipped = if grid.loss_windows[0].0 > extent.least {
            stage.truncation_budget.min(stage.precision)
        } else {
            0.0
        };
        let parts = parts
            .iter()
            .filter(|_| rule.part_count() > 1)
            .map(|(part, sum)| (part, Tail::new(sum, &grid.windows)))
            .collect();
        let ringing = match grid.resolution {
            Resolution::Smooth => {
                filter::RINGING * total.shapes.iter().map(|shape| shape.view().lump().mass.abs()).sum::<f64>()
            }
            _ => 0.0,
        };
        let dropped = total.dropped + skipped + ringing + rule.outside();
        Self { extent, stage, grid, rule, total: Tail::new(total, &grid.windows), parts, dropped, tolerance }
    }

    /// The measures at a tail probability, or the gap that VaR turns out to lie in.
    pub fn level(&self, tail: f64) -> Result<Level, (f64, f64)> {
        match self.grid.resolution {
            Resolution::Exact => self.lattice_level(tail, 0),
            Resolution::Rounded { noise } => self.lattice_level(tail, noise),
            Resolution::Smooth => self.smooth_level(tail),
        }
    }

    /// `loss` is a whole number of units, and `mean` the law's.
    pub fn exceedance(&self, loss: f64, mean: f64) -> Exceedance {
        if loss < self.extent.least || loss >= self.extent.most {
            return Exceedance {
                probability: f64::from(u8::from(loss < self.extent.least)),
                error: 0.0,
                excess: Estimate {
                    value: if loss < self.extent.least { mean - loss } else { 0.0 },
                    error: 0.0,
                },
                figures: Default::default(),
            };
        }
        let (probe, blur, shift) = match self.grid.resolution {
            Resolution::Exact => self.lattice_exceedance(loss, 0),
            Resolution::Rounded { noise } => self.lattice_exceedance(loss, noise),
            Resolution::Smooth => self.smooth_exceedance(loss),
        };
        let (probability, error) = (probe.value.clamp(0.0, 1.0), self.uncertainty(&probe));
        let excess = match loss > self.extent.least {
            true => self.excess(loss, &probe, blur, shift),
            false => Estimate { value: mean - loss, error: ROUNDING * mean.abs() },
        };
        // Far smaller probabilities than the smallest tail that can be asked for are noise.
        let scale = probability.max(1e-9);
        // At an atom no grid gives the probability, and the loss being right to the tolerance has to do.
        let resolution = (blur / scale).min(shift / self.extent.scale(loss));
        let figures = [
            self.figure(error, scale, 0.0, probe, 1.0),
            Figure { error: resolution, scale: 1.0, resolution, parts: None },
        ];
        Exceedance { probability, error: (error + blur).min(1.0), excess, figures }
    }

    /// `beyond` is the probability of a greater loss. The grid may have changed that by `blur`, and moved a loss by `shift`.
    fn excess(&self, loss: f64, beyond: &Probe, blur: f64, shift: f64) -> Estimate {
        let step = self.grid.step;
        let (ramp, place, by_grid) = match self.grid.resolution {
            Resolution::Smooth => self.smooth_excess(loss, beyond.value),
            Resolution::Exact | Resolution::Rounded { .. } => {
                let cell = (loss / step).floor();
                (Payoff::ramp(cell as i64), cell * step, 0.0)
            }
        };
        let (mut beyond, mut ramp) = (beyond.clone(), self.probe(&ramp));
        self.share_errors(&mut beyond, &mut ramp);
        let by_nodes =
            step * (ramp.error + ROUNDING * ramp.value.abs()) + (place - loss).abs() * (beyond.error + blur);
        let dropped = self.dropped * (self.extent.most - loss);
        Estimate {
            value: (step * ramp.value + (place - loss) * beyond.value).max(0.0),
            error: by_nodes + dropped + by_grid + blur * shift + self.extent.unit.rounding * beyond.value,
        }
    }

    /// The errors of the distribution function across the whole law. Detail within `bin` need not show.
    pub fn body_figures(&self, bin: f64) -> Vec<Figure> {
        const THRESHOLDS: u32 = 32;
        let threshold =
            |threshold: u32| match self.total.crossing(f64::from(threshold) / f64::from(THRESHOLDS)) {
                Crossing::Cell(cell) => Some(self.probe(&Payoff::step(cell + 1))),
                Crossing::Gap(_) => None,
            };
        let worst = (1..THRESHOLDS).filter_map(threshold).fold(Probe::default(), Probe::worse);
        // Where few names default the law has atoms, which no smooth grid resolves.
        let resolution = match self.grid.resolution {
            Resolution::Smooth => self.smooth_body_error().min(self.tolerance * self.grid.step / bin),
            _ => 0.0,
        };
        vec![
            self.figure(self.uncertainty(&worst), 1.0, 0.0, worst, 1.0),
            Figure { error: resolution, scale: 1.0, resolution, parts: None },
        ]
    }

    /// `bin` is the widest, in units, that a smooth law's bins may be.
    pub fn pmf(&self, bin: f64) -> Pmf {
        pmf::read(self.total.mixture(), self.grid, &self.extent, bin)
    }

    fn probe(&self, payoff: &Payoff) -> Probe {
        let mut parts = vec![0.0; self.rule.part_count()];
        self.parts.iter().for_each(|(part, tail)| parts[*part] = tail.expect(payoff));
        Probe { value: self.total.expect(payoff), error: self.rule.error(&parts), parts }
    }

    /// Two rules can agree on one integral by chance. They hardly agree on a probability and on the
    /// expected excess at once, since the errors of those are a quarter of a wave apart.
    fn share_errors(&self, probability: &mut Probe, excess: &mut Probe) {
        if !self.rule.is_sampled() {
            let (worse, better) = if excess.relative() > probability.relative() {
                (excess, probability)
            } else {
                (probability, excess)
            };
            better.error = better.error.max(worse.relative() * better.value);
            better.parts.clone_from(&worse.parts);
        }
    }

    /// The whole error of a probability on this grid.
    fn uncertainty(&self, probe: &Probe) -> f64 {
        probe.error + self.dropped + ROUNDING * probe.value.abs()
    }

    /// `lever` is the most that a unit of dropped probability adds to the probed integral.
    fn figure(&self, error: f64, scale: f64, resolution: f64, probe: Probe, lever: f64) -> Figure {
        let by_cubature = probe.error > (self.dropped * lever).max(0.1 * ROUNDING * probe.value.abs());
        Figure { error, scale, resolution, parts: by_cubature.then_some(probe.parts) }
    }

    /// The losses that a gap stands for.
    fn gap_span(&self, gap: usize) -> (f64, f64) {
        let low = gap.checked_sub(1).map_or(self.extent.least, |below| self.grid.loss_windows[below].1);
        self.possible((low, self.grid.loss_windows.get(gap).map_or(self.extent.most, |above| above.0)))
    }

    /// Cuts a span down to the losses that can occur.
    fn possible(&self, (low, high): (f64, f64)) -> (f64, f64) {
        // Where a tail is lost in rounding noise, its crossings come in any order.
        let (low, high) = (low.min(high), low.max(high));
        let clamp = |loss: f64| loss.clamp(self.extent.least, self.extent.most);
        let holds_a_unit = low.ceil() <= high;
        if holds_a_unit {
            (clamp(low.ceil()), clamp(high.floor()))
        } else {
            (clamp(low.round()), clamp(high.round()))
        }
    }

    /// Checks that the estimate of VaR lies in a loss window.
    fn in_windows(&self, loss: f64) -> Result<(), (f64, f64)> {
        let loss = loss.clamp(self.extent.least, self.extent.most);
        self.grid.gap_holding((loss, loss)).map_or(Ok(()), |gap| Err(self.gap_span(gap)))
    }

    /// The cell of the estimate of VaR. A gap beyond the end of the possible losses is that end.
    fn cell_of(&self, crossing: Crossing) -> Result<i64, (f64, f64)> {
        match crossing {
            Crossing::Cell(cell) => Ok(cell),
            Crossing::Gap(0) if self.grid.loss_windows[0].0 <= self.extent.least => {
                Ok((self.extent.least / self.grid.step).floor() as i64)
            }
            Crossing::Gap(gap) => Err(self.gap_span(gap)),
        }
    }

    /// ES and its error, from the expected excess over `at`, a place in cells.
    fn shortfall(
        &self,
        tail: f64,
        at: f64,
        span: (f64, f64),
        excess: Probe,
        tail_error: f64,
        resolution: f64,
    ) -> (f64, Figure) {
        let (step, x) = (self.grid.step, at * self.grid.step);
        let es = (x + step * excess.value / tail).clamp(span.0, self.extent.most);
        let lever = (self.extent.most - x).max(0.0) / step;
        // x + E[(L − x)⁺]/τ is least at the true VaR, and its slope on the way there is within this.
        let off_centre = (x - span.0).max(span.1 - x).max(0.0) * (tail_error / tail).min(1.0 / tail);
        let error = step * (excess.error + self.dropped * lever + ROUNDING * excess.value.abs()) / tail
            + off_centre
            + resolution;
        let error = error.min(self.extent.most - span.0) + self.extent.unit.rounding;
        (es, self.figure(error, self.extent.scale(es), resolution.min(error), excess, lever))
    }

    fn var_figure(&self, var: f64, span: (f64, f64), resolution: f64, probe: Probe) -> Figure {
        let error = (var - span.0).max(span.1 - var) + self.extent.unit.rounding;
        self.figure(error, self.extent.scale(var), resolution.min(error), probe, 1.0)
    }
}
