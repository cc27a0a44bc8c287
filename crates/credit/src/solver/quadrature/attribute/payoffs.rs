//! Chooses the payoffs of the attribution pass: those of the figures, and those that show their errors.
//!
//! Each payoff costs a backward pass at every node. Where the law is smooth around VaR, so is each contribution, and
//! its error follows from the figures themselves. Only a lumpy law needs payoffs on the losses next to VaR.

use crate::book::names::BucketMoments;
use crate::solver::quadrature::Context;
use crate::solver::quadrature::findings::Findings;
use crate::solver::quadrature::planner::tilted_to;
use crate::solver::quadrature::reading::{Level, Surroundings};
use lossfold_numerics::payoff::Payoff;

/// With this many names in play, billions of sets of defaults make up the losses near VaR.
const MANY_NAMES: f64 = 30.0;
/// A density that is even to this share of itself has no atoms that count.
const EVEN: f64 = 0.01;
/// If less of a mean than this many times the tolerance is in doubt, it is enough to assume the worst of that part.
const SLIGHT: f64 = 10.0;
/// The same as a share of the mean, whatever the tolerance.
const MOST_SLIGHT: f64 = 1e-3;

/// A part of a mean that may truly be over other losses.
#[derive(Clone, Copy)]
pub struct Doubt {
    /// Its probability over that of all the losses in the mean. An atom at their end can make it more than 1.
    pub weight: f64,
    /// The payoff on those other losses, if they are worth one.
    pub slot: Option<usize>,
}

/// What is measured beside a lumpy law's figures.
#[derive(Default)]
pub struct Lumpy {
    /// Beside the losses near VaR, and at the two ends of the band.
    pub flanks: Vec<Doubt>,
    pub band_ends: Vec<Doubt>,
    /// At the lower end of the tail.
    pub tail_end: Option<Doubt>,
    /// Among the differentiated payoffs, the probabilities beyond the two ends of the band.
    pub exceedances: Option<usize>,
}

/// Where one confidence's payoffs stand among the weighing ones.
pub struct Slots {
    /// Its place among the confidences.
    pub level: usize,
    pub tail: usize,
    pub near: Option<usize>,
    pub band: Option<usize>,
    /// Among the differentiated payoffs, that of the smoothed VaR. That of ES follows it.
    pub derivatives: Option<usize>,
    pub names_in_play: f64,
    pub lumpy: Option<Lumpy>,
}

#[derive(Default)]
pub struct Payoffs {
    pub weighing: Vec<Payoff>,
    pub differentiated: Vec<Payoff>,
    pub slots: Vec<Slots>,
}

fn push(payoffs: &mut Vec<Payoff>, payoff: Payoff) -> usize {
    payoffs.push(payoff);
    payoffs.len() - 1
}

/// The places among the levels of the two ends of a confidence's band, the larger tail first.
pub fn band_ends(context: &Context, level: usize) -> [usize; 2] {
    [0, 1].map(|end| context.query.confidences().len() + 2 * level + end)
}

/// About Σ p(1 − p), given a loss of `var`.
fn names_in_play(context: &Context, var: f64) -> f64 {
    let names = &context.portfolio.names;
    let activity = |pds: &[f64]| {
        BucketMoments::of(names, &tilted_to(names, pds, var)).activity(names, names.buckets.len())
    };
    context.planner.pds_towards(var).next().map_or(f64::INFINITY, |pds| activity(&pds))
}

impl Payoffs {
    pub fn new(context: &Context, findings: &Findings) -> Self {
        let mut payoffs = Self::default();
        for level in 0..context.query.confidences().len() {
            let mut slots = payoffs.add_figures(context, findings, level);
            if slots.near.or(slots.band).is_some()
                && (context.query.contributions || context.query.sensitivities)
            {
                slots.names_in_play = names_in_play(context, findings.levels[level].var);
                let is_dense = slots.names_in_play >= MANY_NAMES || context.portfolio.book.has_random_lgd();
                let ends = slots.band.iter().flat_map(|_| band_ends(context, level));
                let is_even = ends.chain([level]).all(|level| findings.surroundings[level].unevenness < EVEN);
                if !(is_dense && is_even) {
                    // A device keeps no classes apart, so it cannot tell the errors anyway.
                    let measured = context
                        .kernels
                        .is_none()
                        .then(|| payoffs.add_surroundings(context, findings, &slots));
                    slots.lumpy = Some(measured.unwrap_or_default());
                }
            }
            payoffs.slots.push(slots);
        }
        payoffs
    }

    fn add_figures(&mut self, context: &Context, findings: &Findings, index: usize) -> Slots {
        let (query, level, band) = (context.query, &findings.levels[index], findings.band(context, index));
        let cell = context.portfolio.names.unit.amount(findings.stage.grid.step);
        let between =
            |wide: &Payoff, narrow: &Payoff, mass: f64| wide.clone().plus(-1.0, narrow).times(1.0 / mass);
        let mut weigh = |payoff: Payoff| push(&mut self.weighing, payoff);
        let differentiate = |(wide, narrow): (&Level, &Level)| {
            let smoothed = between(&wide.excess, &narrow.excess, (wide.tail - narrow.tail) / cell);
            let slot = push(&mut self.differentiated, smoothed);
            self.differentiated.push(level.excess.times(cell / level.tail));
            slot
        };
        Slots {
            level: index,
            tail: weigh(level.beyond.times(1.0 / level.tail)),
            near: (query.contributions && query.smoothing.is_none()).then(|| weigh(level.near.clone())),
            band: band
                .map(|(wide, narrow)| weigh(between(&wide.beyond, &narrow.beyond, wide.tail - narrow.tail))),
            derivatives: band.filter(|_| query.sensitivities).map(differentiate),
            names_in_play: f64::INFINITY,
            lumpy: None,
        }
    }

    fn add_surroundings(&mut self, context: &Context, findings: &Findings, slots: &Slots) -> Lumpy {
        let slight = (SLIGHT * context.tolerance).min(MOST_SLIGHT);
        let mut doubt = |weight: f64, payoff: &Payoff| Doubt {
            weight,
            slot: (weight > slight).then(|| push(&mut self.weighing, payoff.clone())),
        };
        let in_doubt = |around: &Surroundings| around.tail_error + around.misplaced;
        let (around, mut lumpy) = (&findings.surroundings[slots.level], Lumpy::default());
        for (payoff, mass) in around.flanks.iter().filter(|_| slots.near.is_some()) {
            // Below this a flank holds nothing but the errors of truncation and rounding.
            let is_real = *mass > findings.dropped + f64::EPSILON;
            let may_be_all = is_real && (around.may_leave || around.thinning > 1.0);
            lumpy.flanks.push(doubt(if may_be_all { 1.0 } else { mass / (mass + around.near_mass) }, payoff));
        }
        lumpy.tail_end = Some(doubt(in_doubt(around), &around.undecided));
        let Some((wide, narrow)) = findings.band(context, slots.level) else { return lumpy };
        for (end, level) in band_ends(context, slots.level).into_iter().zip([wide, narrow]) {
            let around = &findings.surroundings[end];
            lumpy
                .band_ends
                .push(doubt(in_doubt(around) * level.tail / (wide.tail - narrow.tail), &around.undecided));
        }
        let may_move =
            [wide, narrow, &findings.levels[slots.level]].iter().any(|level| level.span.0 < level.span.1);
        if slots.derivatives.is_some() && may_move {
            lumpy.exceedances = Some(push(&mut self.differentiated, wide.beyond.clone()));
            self.differentiated.push(narrow.beyond.clone());
        }
        lumpy
    }

    /// How many there are for each one that the planner's cost of a gradient counts on.
    pub fn excess(&self) -> f64 {
        (self.weighing.len() + self.differentiated.len()) as f64 / (2 * self.slots.len()) as f64
    }
}
