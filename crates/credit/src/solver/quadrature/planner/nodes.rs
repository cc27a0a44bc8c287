//! Chooses the rule for the integral over the factors, and its first spacing.
//!
//! A rule that is too coarse to see a feature cannot report it as an error. So the first spacing
//! comes from how fast the law is known to change, and refinement only does the rest.

use super::SMALL_BOOK;
use crate::model::dependence::{DesignPoint, DesignPoints};
use crate::model::multi_state::MultiState;
use crate::query::{Cubature, Query};
use crate::solver::quadrature::pass::{Portfolio, moments};
use lossfold_numerics::cubature::{
    ClenshawCurtis, Finite, GaussKronrod, Rule, Sobol, Spacing, Target, Trapezoid,
};
use lossfold_numerics::kernel::vector;
use lossfold_run::{Violations, checkpoint};
use std::f64::consts::PI;
use std::sync::Arc;

/// A PD that changes over less than 1/this of a factor is a step to an evenly spaced rule.
const STEEP: f64 = 25.0;
/// The trapezoid rule at this many times a PD's own width integrates it to 1e-5.
const WIDTHS_PER_STEP: f64 = 1.3;
/// A grid with more nodes than this is slower than sampling.
const CROWDED: usize = 3_000_000;
/// A first rule has no more than about a million nodes on a line. Refinement may go on from there.
const FINEST_STEP: f64 = 2e-5;
/// The first answer should come from no more nodes than this.
const PILOT_NODES: usize = 5_000;
/// A rule that was asked for by name is refused beyond this steepness.
const TOO_STEEP: f64 = 4.0 * STEEP;
/// Up to this steepness a single curved axis can still afford even nodes.
const STEEPEST_CURVE: f64 = 100.0 * STEEP;
/// A standard normal factor has no mass to speak of beyond so many deviations.
const REACH: f64 = 8.0;
/// The first lines of a sampled rule: for a pilot or the moments, for a large book with one design point, and for any other.
/// The lines of a large book differ smoothly, so the scatter of fewer can be trusted.
const PILOT_LINES: usize = 32;
const SMOOTH_LINES: usize = 128;
const LINES: usize = 256;

pub struct Nodes<'a> {
    portfolio: &'a Portfolio<'a>,
    design_points: &'a DesignPoints,
    choice: Option<Cubature>,
    seed: u32,
    /// The stretch of the first axis on which the losses that will be read begin.
    fine: (f64, f64),
    /// For each axis, one over the narrowest width of a single PD, and of the whole law.
    steepest: Vec<f64>,
    collective: Vec<f64>,
    /// How fast the mean loss grows along the first axis.
    speed: f64,
    /// Whether samples are spread as the tail is, and not as the factors are.
    follows_tail: bool,
}

impl<'a> Nodes<'a> {
    /// `commonest` is the largest tail probability that will be read.
    pub fn new(
        portfolio: &'a Portfolio<'a>,
        design_points: &'a DesignPoints,
        query: &Query,
        commonest: f64,
    ) -> Result<Self, Violations> {
        let model = &portfolio.model;
        // From line to line, the place at which a loss is reached scatters by about this much.
        const SCATTER: f64 = 0.25;
        // The step at which a small book's steepness is looked at along the first axis.
        const SCAN: f64 = 0.125;
        // The places on the way to a design point at which it is looked at, as shares of that way.
        const ON_THE_WAY: [f64; 3] = [0.5, 1.0, 1.2];
        let reached = design_points.all[0].z.norm();
        let first = -lossfold_numerics::normal::quantile(commonest) * reached / design_points.radius;
        let fine = (first.min(reached).max(-REACH) - SCATTER, reached + SCATTER);
        let mut nodes = Self {
            portfolio,
            design_points,
            choice: query.cubature,
            seed: query.seed,
            fine,
            steepest: Vec::new(),
            collective: Vec::new(),
            speed: 0.0,
            follows_tail: true,
        };
        if model.rank() == 0 {
            return Ok(nodes);
        }
        let axes = if model.rank() <= Trapezoid::MAX_DIMENSIONS { model.rank() } else { 1 };
        nodes.steepest = nodes.steepness(&[], axes);
        // With a mixing variable, names are steepest somewhere on the way to a design point or just beyond it.
        let ways =
            design_points.likely().flat_map(|design_point| ON_THE_WAY.map(|share| &design_point.z * share));
        let mut places: Vec<Vec<f64>> = ways.map(|z| z.data.into()).collect();
        if portfolio.names.count() <= SMALL_BOOK {
            // A few names may all be settled at those places, and switch in between.
            let last = ((design_points.radius + 1.0) / SCAN) as i32;
            places.extend((-last..=last).map(|step| vec![f64::from(step) * SCAN]));
        }
        for place in places.iter().filter(|_| model.has_mixing_variable()) {
            let there = nodes.steepness(place, axes);
            nodes.steepest.iter_mut().zip(there).for_each(|(most, there)| *most = most.max(there));
        }
        // Other models may saturate towards the design point, and change faster where the commoner tails lie.
        let nearest = (first / reached).clamp(0.0, 1.0);
        let shares = if portfolio.is_gaussian_default_only() || reached == 0.0 {
            vec![1.0]
        } else {
            vec![1.0, nearest.midpoint(1.0), nearest]
        };
        let places = design_points
            .likely()
            .flat_map(|design_point| shares.iter().map(|&share| &design_point.z * share));
        let changes: Vec<(f64, f64)> = places.map(|z| nodes.sharpness(z.as_slice())).collect();
        // By Cauchy and Schwarz, a sum moves at most √n times as fast as one name, each in its own deviations.
        let fastest = 2.0 * nodes.steepest[0] * (portfolio.names.len() as f64).sqrt();
        nodes
            .collective
            .push(changes.iter().map(|change| change.0).fold(0.0, f64::max).min(fastest.max(2.0)));
        let speeds = changes.iter().map(|change| change.1).filter(|_| !portfolio.is_gaussian_default_only());
        nodes.speed = speeds.fold(design_points.all[0].gradient[0].abs(), f64::max);
        for axis in 1..axes {
            let across = design_points.likely().map(|design_point| {
                design_point.gradient[axis].abs() / design_point.deviation.hypot(design_point.gradient[0])
            });
            let narrowing = (design_points.tail_deviations[axis - 1].powi(-2) - 1.0).max(0.0).sqrt();
            nodes.collective.push(across.fold(narrowing, f64::max));
        }
        nodes.check_choice().map(|()| nodes)
    }

    /// For each of the first `axes`, one over the narrowest width of a single entry at z.
    fn steepness(&self, z: &[f64], axes: usize) -> Vec<f64> {
        let Portfolio { model, multi_state, .. } = self.portfolio;
        let local = model.has_mixing_variable().then(|| model.near(z, &model.own_deviations));
        let sharpness = multi_state.as_ref().map_or(0.0, MultiState::sharpness);
        let rates = |axis: usize| {
            let mut rates = local.as_ref().map_or_else(|| model.slopes_on(axis), |local| local.rates(axis));
            rates[model.linked..].iter_mut().for_each(|rate| *rate *= sharpness);
            rates
        };
        let along = rates(0);
        // The integral along the first axis widens what is left for the others.
        let across = |axis: usize| {
            let squares =
                rates(axis).into_iter().zip(&along).map(|(rate, slope)| rate * rate / (1.0 + slope * slope));
            squares.fold(0.0, f64::max).sqrt()
        };
        [along.iter().fold(0.0, |most, slope| slope.abs().max(most))]
            .into_iter()
            .chain((1..axes).map(across))
            .collect()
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
            Some(Cubature::GaussKronrod)
                if self.portfolio.model.has_mixing_variable() && self.steepest[0] > TOO_STEEP =>
            {
                "gauss-kronrod cannot follow this copula where names default so nearly together".to_owned()
            }
            Some(Cubature::Trapezoid | Cubature::ClenshawCurtis)
                if self.steepest.iter().any(|&steepness| steepness > TOO_STEEP) =>
            {
                "a product rule cannot follow correlations this close to 1".to_owned()
            }
            _ => return Ok(()),
        };
        Err(Violations::one("cubature", format!("{problem}; choose auto or sobol")))
    }

    /// How many of its own deviations the loss moves per unit of the first axis. A few large names
    /// can hide the fast movement of the many small ones, so each prefix of buckets is tried.
    /// With that comes how far the loss itself moves.
    fn sharpness(&self, z: &[f64]) -> (f64, f64) {
        let Portfolio { names, model, multi_state, .. } = self.portfolio;
        let local = model.near(z, &model.own_deviations);
        let rates = local.rates(0);
        let times_rates = |factors: &[f64]| {
            checkpoint();
            let mut products = vec![0.0; names.len()];
            vector::add_product(&mut products, 1.0, factors, &rates);
            products
        };
        let speeds = times_rates(&local.densities);
        let mixing_transforms = times_rates(&speeds);
        checkpoint();
        let (bucket_moments, mut speed, mut mixing_transform, mut sharpest) =
            (self.portfolio.bucket_moments(&local.pds), 0.0, 0.0, 0.0_f64);
        for (index, bucket) in names.buckets.iter().enumerate() {
            checkpoint();
            let responses = multi_state
                .iter()
                .flat_map(|multi_state| multi_state.responses(index..index + 1, &local.pds));
            speed += responses.map(|(entry, response)| response * rates[entry]).sum::<f64>().abs();
            speed += vector::dot(&speeds[bucket.names.clone()], &names.losses[bucket.names.clone()]).abs();
            mixing_transform +=
                vector::dot(&mixing_transforms[bucket.names.clone()], &names.losses[bucket.names.clone()])
                    .abs();
            let deviation = bucket_moments.variance(index + 1).sqrt().max(1e-9);
            // Where opposed loadings cancel, the loss has a peak, and the tail is as narrow as that peak is sharp.
            sharpest = sharpest.max(speed / deviation).max(2.0 * (mixing_transform / deviation).sqrt());
        }
        (sharpest, speed)
    }

    /// Whether the law will be sampled whatever the tolerance.
    pub fn is_sampled(&self) -> bool {
        self.portfolio.model.rank() > 0 && self.kind(&vec![1.0; self.steepest.len()], 1.0) == Cubature::Sobol
    }

    /// One over the narrowest width of a single PD along the first axis, or 0 with no factor.
    pub fn steepness_along(&self) -> f64 {
        self.steepest.first().copied().unwrap_or(0.0)
    }

    /// For each axis, the widest step that still follows every single name.
    pub fn widest_steps(&self) -> Vec<f64> {
        self.steepest.iter().map(|steepness| WIDTHS_PER_STEP / steepness.hypot(1.0)).collect()
    }

    /// The rule for the law. `scale` is that of the losses that will be read.
    pub fn for_law(&self, tolerance: f64, scale: f64, outside: f64, pilot: bool) -> Arc<dyn Rule> {
        /// However coarse the tolerance, a rule aims at one part in so many.
        const LEAST_ODDS: f64 = 20.0;
        /// In three dimensions a refinement is dear, so the first steps across the lines are this much finer.
        const CAUTIOUS: f64 = 0.93;
        /// A step is this much wider where a rough answer will do, or where the lines' errors partly cancel.
        const WIDER: f64 = 1.3;
        const WIDEST_PILOT_STEP: f64 = 0.5;
        /// The step along a sampled line, in widths of the law and then in deviations of the factor. Each line meets
        /// a loss at another place, so it can be wider than that of a product rule.
        const LINE_WIDTHS: f64 = 2.5;
        const FINEST_LINE_STEP: f64 = 0.15;
        const WIDEST_LINE_STEP: f64 = 0.7;
        // The stated error is that of twice the step, about e^(−2π²w²/(2h)²). Along the first axis
        // it moves a quantile by that share of the law's width at a node.
        let node_width = (self.design_points.all[0].deviation / scale).min(1.0);
        let step = |axis: usize| {
            let digits = (if axis == 0 { 4.0 * node_width } else { 1.0 } / tolerance).max(LEAST_ODDS).ln();
            let whole = PI / (2.0 * digits).sqrt() / self.collective[axis].hypot(1.0);
            whole.min(self.widest_steps()[axis]).max(FINEST_STEP)
        };
        let mut steps: Vec<f64> = (0..self.steepest.len()).map(step).collect();
        let mut kind = self.kind(&steps, outside);
        if self.choice.is_none() && steps.len() == Trapezoid::MAX_DIMENSIONS {
            // Here the coarsest product rule has more lines than a pilot needs.
            kind = if pilot { Cubature::Sobol } else { kind };
            steps[1..].iter_mut().for_each(|step| *step *= CAUTIOUS);
            // On a curve each line meets a loss at another place, so their errors along it partly cancel.
            if self.portfolio.model.has_mixing_variable() {
                steps[0] = (steps[0] * WIDER).min(self.widest_steps()[0]);
            }
        }
        if pilot && matches!(kind, Cubature::Trapezoid | Cubature::ClenshawCurtis) && !steps.is_empty() {
            // However coarse the nodes, a quantile errs by less than the loss grows from one to the next.
            steps[0] = steps[0].max((tolerance * scale / self.speed).min(WIDEST_PILOT_STEP));
            steps[1..].iter_mut().for_each(|step| *step *= WIDER);
            let crowding = Trapezoid::new(steps.clone(), outside).node_count() as f64 / PILOT_NODES as f64;
            let widening = crowding.max(1.0).powf(1.0 / steps.len() as f64);
            steps.iter_mut().for_each(|step| *step = (*step * widening).min(1.0));
        }
        let line_step = self.collective.first().map_or(1.0, |&sharpness| {
            (LINE_WIDTHS / sharpness.max(self.steepest[0]).hypot(1.0))
                .clamp(FINEST_LINE_STEP, WIDEST_LINE_STEP)
        });
        let lines = if self.portfolio.names.count() > SMALL_BOOK
            && self.design_points.all.len() + self.design_points.outlying.len() == 1
        {
            SMOOTH_LINES
        } else {
            LINES
        };
        self.rule(kind, steps, line_step, if pilot { PILOT_LINES } else { lines }, outside)
    }

    /// The rule for the moments, whose integrands follow single PDs and not the law.
    pub fn for_moments(&self, outside: f64) -> moments::Start {
        /// In three dimensions it pays to start this much coarser, and to leave the rest to refinement.
        const WIDER: f64 = 1.2;
        /// The range of a first step. One curved axis has few nodes, and can afford a far finer one.
        const WIDEST: f64 = 0.8;
        const FINEST: f64 = 0.25;
        const FINEST_ON_A_CURVE: f64 = 0.005;
        let wider = if self.steepest.len() == Trapezoid::MAX_DIMENSIONS { WIDER } else { 1.0 };
        let is_one_curve = self.portfolio.model.rank() == 1 && self.portfolio.model.has_mixing_variable();
        let finest = if is_one_curve { FINEST_ON_A_CURVE } else { FINEST };
        let widths = self.steepest.iter().map(|steepness| steepness.hypot(1.0).recip());
        let steps: Vec<f64> = widths.clone().map(|width| wider * width.clamp(finest, WIDEST)).collect();
        let automatic = Self {
            choice: None,
            fine: (-REACH, REACH),
            follows_tail: false,
            steepest: self.steepest.clone(),
            collective: Vec::new(),
            ..*self
        };
        let line_step = steps.first().copied().unwrap_or(1.0);
        let kind = automatic.kind(&steps, outside);
        // On a curve the steepness is only sampled, and a few names may be steeper in between.
        let is_known =
            !self.portfolio.model.has_mixing_variable() || self.portfolio.names.count() > SMALL_BOOK;
        let follows_names =
            kind == Cubature::GaussKronrod || (is_known && widths.fold(1.0, f64::min) >= FINEST);
        moments::Start { rule: automatic.rule(kind, steps, line_step, PILOT_LINES, outside), follows_names }
    }

    fn kind(&self, steps: &[f64], outside: f64) -> Cubature {
        let steep = self.steepest.iter().any(|&steepness| steepness > STEEP);
        self.choice.unwrap_or(match self.portfolio.model.rank() {
            0 => Cubature::GaussKronrod,
            // Kronrod's panels end where a straight argument says. On a curve, one dimension can afford even nodes.
            1 if self.portfolio.model.has_mixing_variable() && self.steepest[0] < STEEPEST_CURVE => {
                Cubature::Trapezoid
            }
            1 if steep && !self.portfolio.model.has_mixing_variable() => Cubature::GaussKronrod,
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
            Cubature::Sobol => Arc::new(
                Sobol::new(self.targets(), Spacing { step: line_step, fine: self.fine }, lines, outside)
                    .seeded(self.seed),
            ),
        }
    }

    /// Kronrod's panels, which end where a steep PD starts or stops changing. If no PD changes in between, a sum.
    fn between_steps(&self, step: f64, outside: f64) -> Arc<dyn Rule> {
        /// A PD is within 1e-12 of 0 or 1 this many widths from its middle.
        const WIDTHS: f64 = 7.0;
        /// A panel's nodes cover so many steps of an even rule.
        const STEPS: f64 = 8.0;
        /// The range of a panel's width. Breaks already follow the steep PDs, so panels between them can be wider.
        const WIDEST: f64 = 3.0;
        const NARROWEST: f64 = 0.05;
        const NARROWEST_WITH_BREAKS: f64 = 0.4;
        let model = &self.portfolio.model;
        let (base, mut breaks, mut only_jumps) =
            (model.ray_through(&[]).base, Vec::new(), !model.has_mixing_variable());
        for (name, (base, &slope)) in base
            .iter()
            .zip(&model.slopes)
            .enumerate()
            .filter(|name| *name.1.1 != 0.0 && !model.has_mixing_variable())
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
        let narrowest = if breaks.is_empty() { NARROWEST } else { NARROWEST_WITH_BREAKS };
        Arc::new(GaussKronrod::new((STEPS * step).clamp(narrowest, WIDEST), &breaks, outside))
    }

    /// The main design point, each other one that its lines would cross too steeply, and the outlying ones.
    fn targets(&self) -> Vec<Target> {
        /// Lines within this cosine of a design point serve it well enough.
        const NEAR: f64 = 0.8;
        /// Any line passes near a point that lies this close to the origin.
        const CENTRAL: f64 = 0.5;
        /// No design point counts as lighter than this, which bounds the bundles of the heaviest.
        const LIGHTEST: f64 = 0.25;
        let (main, others) = self.design_points.all.split_first().expect("there is a main design point");
        let mut kept = vec![main];
        for design_point in others.iter().filter(|design_point| design_point.z.norm() > CENTRAL) {
            if kept
                .iter()
                .all(|known| known.z.dot(&design_point.z) <= NEAR * known.z.norm() * design_point.z.norm())
            {
                kept.push(design_point);
            }
        }
        kept.extend(&self.design_points.outlying);
        let lightest = kept.iter().map(|design_point| design_point.weight).fold(1.0, f64::min);
        let target = |(index, design_point): (usize, &&DesignPoint)| Target {
            place: design_point.z.as_slice().to_vec(),
            deviations: if index == 0 && self.follows_tail {
                // Samples narrower than the normal law would have weights without bound.
                self.design_points.tail_deviations.iter().map(|deviation| deviation.max(1.0)).collect()
            } else {
                vec![1.0; design_point.z.len() - 1]
            },
            bundles: (design_point.weight / lightest.max(LIGHTEST)).round().max(1.0) as usize,
        };
        kept.iter().enumerate().map(target).collect()
    }
}
