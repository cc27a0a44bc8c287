//! Chooses the rule for the integral over the factors, and its first spacing.
//!
//! A rule that is too coarse to see a feature cannot report it as an error. So the first spacing
//! comes from how fast the law is known to change, and refinement only does the rest.

use crate::dependence::Scenarios;
use crate::error::Violations;
use crate::names::Spread;
use crate::pass::Portfolio;
use crate::query::Cubature;
use lossfold_numerics::cubature::{Centre, ClenshawCurtis, Finite, GaussKronrod, Rule, Sobol, Trapezoid};
use lossfold_numerics::kernel::{normal, vector};
use std::f64::consts::PI;
use std::sync::Arc;

/// A PD that changes over less than 1/this of a factor is a step to an evenly spaced rule.
const STEEP: f64 = 25.0;
/// The trapezoid rule at this many times a PD's own width integrates it to 1e-5.
const WIDTHS_PER_STEP: f64 = 1.3;
/// A grid with more nodes than this is slower than sampling.
const CROWDED: usize = 3_000_000;
/// The first answer should come from no more nodes than this.
const PILOT_NODES: usize = 5_000;

pub struct Nodes<'a> {
    portfolio: &'a Portfolio<'a>,
    scenarios: &'a Scenarios,
    choice: Option<Cubature>,
    /// For each axis, one over the narrowest width of a single PD, and of the whole law.
    steepest: Vec<f64>,
    collective: Vec<f64>,
}

impl<'a> Nodes<'a> {
    pub fn new(
        portfolio: &'a Portfolio<'a>,
        scenarios: &'a Scenarios,
        choice: Option<Cubature>,
    ) -> Result<Self, Violations> {
        let model = &portfolio.model;
        let mut nodes = Self { portfolio, scenarios, choice, steepest: Vec::new(), collective: Vec::new() };
        if model.rank() == 0 {
            return Ok(nodes);
        }
        nodes.steepest.push(model.slopes.iter().fold(0.0, |most, slope| slope.abs().max(most)));
        nodes.collective.push(
            scenarios.likely().map(|scenario| nodes.sharpness(scenario.z.as_slice())).fold(0.0, f64::max),
        );
        for axis in (1..model.rank()).filter(|_| model.rank() <= Trapezoid::MAX_DIMENSIONS) {
            // The integral along the first axis widens what is left for the others.
            let names = model
                .drifts(axis)
                .into_iter()
                .zip(&model.own_deviations)
                .zip(&model.slopes)
                .zip(&model.thresholds);
            let squares = names
                .filter(|name| name.1.abs() < 1e6)
                .map(|(((drift, own), slope), _)| (drift / own).powi(2) / (1.0 + slope * slope));
            nodes.steepest.push(squares.fold(0.0, f64::max).sqrt());
            let across = scenarios.likely().map(|scenario| {
                scenario.gradient[axis].abs() / scenario.deviation.hypot(scenario.gradient[0])
            });
            nodes.collective.push(across.fold(0.0, f64::max));
        }
        nodes.check_choice().map(|()| nodes)
    }

    fn check_choice(&self) -> Result<(), Violations> {
        let rank = self.portfolio.model.rank();
        let problem = match self.choice {
            Some(Cubature::GaussKronrod) if rank > 1 => {
                format!("gauss-kronrod takes one factor, and this book has {rank} independent ones")
            }
            Some(Cubature::Trapezoid | Cubature::ClenshawCurtis) if rank > Trapezoid::MAX_DIMENSIONS => {
                format!(
                    "a product rule takes up to {} factors, and this book has {rank} independent ones",
                    Trapezoid::MAX_DIMENSIONS
                )
            }
            Some(Cubature::Trapezoid | Cubature::ClenshawCurtis)
                if self.steepest.iter().any(|&steepness| steepness > 4.0 * STEEP) =>
            {
                "a product rule cannot follow correlations this close to 1".to_owned()
            }
            _ => return Ok(()),
        };
        Err(Violations::one("cubature", format!("{problem}; choose auto or sobol")))
    }

    /// How many of its own deviations the loss moves per unit of the first axis. A few large names
    /// can hide the fast movement of the many small ones, so each prefix of buckets is tried.
    fn sharpness(&self, z: &[f64]) -> f64 {
        let Portfolio { names, model, .. } = self.portfolio;
        let (mut base, mut pds, mut densities) = (Vec::new(), vec![0.0; names.len()], vec![0.0; names.len()]);
        model.line(&z[1..], &mut base);
        normal::cdf_and_density(&base, &model.slopes, z[0], &mut pds, &mut densities);
        let mut speeds = vec![0.0; names.len()];
        vector::add_product(&mut speeds, 1.0, &densities, &model.slopes);
        let (spread, mut speed, mut sharpest) = (Spread::of(names, &pds), 0.0, 0.0);
        for (index, bucket) in names.buckets.iter().enumerate() {
            speed += vector::dot(&speeds[bucket.names.clone()], &names.losses[bucket.names.clone()]).abs();
            sharpest = f64::max(sharpest, speed / spread.variance(index + 1).sqrt().max(1e-9));
        }
        sharpest
    }

    /// Whether the law will be sampled whatever the tolerance.
    pub fn is_sampled(&self) -> bool {
        self.portfolio.model.rank() > 0 && self.kind(&vec![1.0; self.steepest.len()], 1.0) == Cubature::Sobol
    }

    /// The rule for the law. `scale` is that of the losses that will be read.
    pub fn for_law(&self, tolerance: f64, scale: f64, outside: f64, pilot: bool) -> Arc<dyn Rule> {
        // The stated error is that of twice the step, about e^(−2π²w²/(2h)²). Along the first axis
        // it moves a quantile by that share of the law's width at a node.
        let node_width = (self.scenarios.all[0].deviation / scale).min(1.0);
        let step = |axis: usize| {
            let digits = (if axis == 0 { 4.0 * node_width } else { 1.0 } / tolerance).max(20.0).ln();
            let whole = PI / (2.0 * digits).sqrt() / self.collective[axis].hypot(1.0);
            whole.min(WIDTHS_PER_STEP / self.steepest[axis].hypot(1.0))
        };
        let mut steps: Vec<f64> = (0..self.steepest.len()).map(step).collect();
        let kind = self.kind(&steps, outside);
        if pilot && matches!(kind, Cubature::Trapezoid | Cubature::ClenshawCurtis) && !steps.is_empty() {
            let crowding = Trapezoid::new(steps.clone(), outside).node_count() as f64 / PILOT_NODES as f64;
            let widening = crowding.max(1.0).powf(1.0 / steps.len() as f64);
            steps.iter_mut().for_each(|step| *step = (*step * widening).min(1.0));
        }
        let line_step = self
            .collective
            .first()
            .map_or(1.0, |&sharpness| (2.5 / sharpness.max(self.steepest[0]).hypot(1.0)).clamp(0.15, 0.7));
        self.rule(kind, steps, line_step, if pilot { 32 } else { 256 }, outside)
    }

    /// The rule for the moments, whose integrands follow single PDs and not the law.
    pub fn for_moments(&self, outside: f64) -> Arc<dyn Rule> {
        let steps: Vec<f64> =
            self.steepest.iter().map(|steepness| (1.0 / steepness.hypot(1.0)).clamp(0.25, 0.8)).collect();
        let automatic =
            Self { choice: None, steepest: self.steepest.clone(), collective: Vec::new(), ..*self };
        let line_step = steps.first().copied().unwrap_or(1.0);
        automatic.rule(automatic.kind(&steps, outside), steps, line_step, 32, outside)
    }

    fn kind(&self, steps: &[f64], outside: f64) -> Cubature {
        let steep = self.steepest.iter().any(|&steepness| steepness > STEEP);
        self.choice.unwrap_or(match self.portfolio.model.rank() {
            0 => Cubature::GaussKronrod,
            1 if steep => Cubature::GaussKronrod,
            rank if rank > Trapezoid::MAX_DIMENSIONS
                || steep
                || Trapezoid::new(steps.to_vec(), outside).node_count() > CROWDED =>
            {
                Cubature::Sobol
            }
            _ => Cubature::Trapezoid,
        })
    }

    fn rule(
        &self,
        kind: Cubature,
        steps: Vec<f64>,
        line_step: f64,
        lines: usize,
        outside: f64,
    ) -> Arc<dyn Rule> {
        match kind {
            _ if steps.is_empty() => Arc::new(Finite::new(&[])),
            Cubature::Trapezoid => Arc::new(Trapezoid::new(steps, outside)),
            Cubature::ClenshawCurtis => {
                Arc::new(ClenshawCurtis::new(steps.len(), steps.iter().copied().fold(1.0, f64::min), outside))
            }
            Cubature::GaussKronrod => self.between_steps(steps[0], outside),
            Cubature::Sobol => {
                let centres = self.centres();
                Arc::new(Sobol::new(centres.clone(), line_step, lines * centres.len().min(4), outside))
            }
        }
    }

    /// Panels that end where a steep PD starts or stops changing. If no PD changes in between, a sum.
    fn between_steps(&self, step: f64, outside: f64) -> Arc<dyn Rule> {
        /// A PD is within 1e-12 of 0 or 1 this many widths from its middle.
        const WIDTHS: f64 = 7.0;
        let model = &self.portfolio.model;
        let (mut base, mut breaks, mut only_jumps) = (Vec::new(), Vec::new(), true);
        model.line(&[], &mut base);
        for (name, (base, &slope)) in
            base.iter().zip(&model.slopes).enumerate().filter(|name| *name.1.1 != 0.0)
        {
            only_jumps &= model.is_sharp(name);
            if model.is_sharp(name) {
                breaks.push((-base / slope, 0.0));
            } else if slope.abs() > STEEP {
                breaks.extend([-WIDTHS, WIDTHS].map(|widths| ((widths - base) / slope, 1.0 / slope.abs())));
            }
        }
        breaks.sort_by(|a, b| a.0.total_cmp(&b.0));
        breaks.dedup_by(|next, kept| next.0 - kept.0 <= next.1.min(kept.1));
        let breaks: Vec<f64> = breaks.into_iter().map(|place| place.0).collect();
        if only_jumps {
            return Arc::new(Finite::new(&breaks));
        }
        let narrowest = if breaks.is_empty() { 0.05 } else { 0.4 };
        Arc::new(GaussKronrod::new((8.0 * step).clamp(narrowest, 3.0), &breaks, outside))
    }

    /// Lines are drawn about the main scenario, and about each other one that lies off its line.
    fn centres(&self) -> Vec<Centre> {
        let across = self.portfolio.model.rank() - 1;
        let main = Centre {
            mean: vec![0.0; across],
            deviations: self.scenarios.tail_deviations.clone(),
            share: 1.0,
        };
        let apart = self.scenarios.all[1..].iter().filter(|scenario| scenario.z.rows(1, across).norm() > 1.0);
        // Unlikely scenarios get more than their share, so that their part is measured and not missed.
        let others = apart.map(|scenario| Centre {
            mean: scenario.z.as_slice()[1..].to_vec(),
            deviations: vec![1.0; across],
            share: 0.7 * scenario.weight.sqrt() + 0.02,
        });
        let mut centres: Vec<Centre> = std::iter::once(main).chain(others).collect();
        let others: f64 = centres[1..].iter().map(|centre| centre.share).sum();
        centres[0].share = f64::max(1.0, others / 3.0);
        let total = centres[0].share + others;
        centres.iter_mut().for_each(|centre| centre.share /= total);
        centres
    }
}
