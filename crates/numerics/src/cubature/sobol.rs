//! Randomised quasi-Monte Carlo across a direction, and the trapezoid rule along it.
//!
//! Lines come from Owen-scrambled Sobol points in antithetic pairs. Each line's nodes are shifted
//! at random, so the estimate is unbiased whatever their step. Each part is an independent
//! scrambling, and their scatter gives the error.
//!
//! An integrand that matters in several directions is split among them by smooth weights that add
//! up to 1, and each share is integrated on lines of its own direction.

use super::{Carry, Comparison, Line, MAX_NODES, Node, Refinement, Rule, Scope, radius};
use crate::kernel::vector::{add_scaled, dot};
use crate::normal;
use std::sync::Arc;

const SCRAMBLINGS: usize = 16;
/// On fewer pairs of lines than this, a mean says more about the lines than about the integrand.
const FEWEST_SCRAMBLINGS: usize = 2;
/// The two-sided 99.7% point of Student's t with 15 degrees of freedom.
const STUDENT_997: f64 = 3.535;
/// The length of the Sobol sequence.
const MAX_PAIRS: usize = 1 << 16;

/// A place around which the integrand matters. The first lies on the first axis.
#[derive(Clone, Debug)]
pub struct Target {
    pub place: Vec<f64>,
    /// The deviation to draw each coordinate across the lines with.
    pub deviations: Vec<f64>,
    /// How many bundles of lines it gets.
    pub bundles: usize,
}

/// The spacing of the nodes along a line: `step` within `fine`, and growing smoothly outside it.
#[derive(Clone, Copy, Debug)]
pub struct Spacing {
    pub step: f64,
    /// For the first target. For one that lies further out, it moves out as far.
    pub fine: (f64, f64),
}

impl Spacing {
    /// The normal density itself is integrated to 1e-17 at this step.
    const WIDEST: f64 = 0.7;

    /// The places within `radius`, each with its spacing, of an even grid that is shifted by `shift`
    /// of a step and then stretched. A change of variables keeps the estimate unbiased.
    fn places(self, moved_by: f64, shift: f64, radius: f64) -> impl Iterator<Item = (f64, f64)> {
        let (low, high) = ((self.fine.0 + moved_by).max(-radius), (self.fine.1 + moved_by).min(radius));
        let (extra, cells) = ((Self::WIDEST - self.step).max(0.0), (high - low) / self.step);
        // A hinge that is rounded over about a node, and its slope.
        let hinge = |u: f64| (u.max(0.0) + (-u.abs()).exp().ln_1p(), 1.0 / (1.0 + (-u).exp()));
        let reach = |distance: f64| (distance / Self::WIDEST.max(self.step)) as i32 + 5;
        let place = move |j: i32| {
            let u = f64::from(j) + shift;
            let (above, below) = (hinge(u - cells - 2.0), hinge(-u - 2.0));
            (low + self.step * u + extra * (above.0 - below.0), self.step + extra * (above.1 + below.1))
        };
        (-reach(low + radius)..=cells as i32 + reach(radius - high))
            .map(place)
            .filter(move |place| place.0.abs() <= radius)
    }
}

#[derive(Clone, Debug)]
pub struct Sobol {
    targets: Arc<[Target]>,
    /// The target of each bundle.
    bundles: Vec<usize>,
    spacing: Spacing,
    outside: f64,
    radius: f64,
    per_line: usize,
    /// Antithetic pairs in each bundle and scrambling, and how many of them the last refinement kept.
    pairs: usize,
    kept: usize,
    /// Only a thinned rule has fewer than all.
    scramblings: usize,
    seed: u32,
}

impl Sobol {
    pub fn new(targets: Vec<Target>, spacing: Spacing, min_lines: usize, outside: f64) -> Self {
        let bundles: Vec<usize> =
            targets.iter().enumerate().flat_map(|(index, target)| vec![index; target.bundles]).collect();
        let pairs = min_lines.div_ceil(2 * SCRAMBLINGS * bundles.len()).next_power_of_two();
        let radius = radius(1, outside / targets.len() as f64);
        Self {
            targets: targets.into(),
            bundles,
            spacing,
            outside,
            radius,
            per_line: spacing.places(0.0, 0.5, radius).count(),
            pairs,
            kept: 0,
            scramblings: SCRAMBLINGS,
            seed: 0,
        }
    }

    /// The same rule with other scramblings.
    pub fn seeded(self, seed: u32) -> Self {
        Self { seed, ..self }
    }

    /// The mean of very few lines is far from normal, and its scatter is most often too small.
    fn caution(&self) -> f64 {
        1.0 + 2.0 / (self.pairs as f64).powi(2)
    }

    /// Reflects a line along the first axis so that it points at `place`.
    fn aim(line: &mut Line, place: &[f64]) {
        let length = dot(place, place).sqrt();
        line.direction = place.iter().map(|x| x / length).collect();
        let mut mirror = line.direction.clone();
        mirror[0] -= 1.0;
        let factor = -2.0 * dot(&mirror, &line.origin) / dot(&mirror, &mirror).max(f64::MIN_POSITIVE);
        add_scaled(&mut line.origin, factor, &mirror);
    }

    /// A target's share at each point of a line: its part in a mixture of normal laws about the targets.
    fn share_along(&self, target: usize, line: &Line) -> impl Fn(f64) -> f64 + use<> {
        let exponent = |Target { place, .. }: &Target| {
            let slope = if line.direction.is_empty() { place[0] } else { dot(place, &line.direction) };
            (dot(place, &line.origin) - dot(place, place), slope)
        };
        let exponents: Vec<(f64, f64)> = self.targets.iter().map(exponent).collect();
        let own = exponents[target];
        move |t| {
            exponents.iter().map(|other| (other.0 - own.0 + t * (other.1 - own.1)).exp()).sum::<f64>().recip()
        }
    }
}

impl Rule for Sobol {
    fn name(&self) -> &'static str {
        "sobol"
    }

    fn line_count(&self) -> usize {
        2 * self.scramblings * self.pairs * self.bundles.len()
    }

    fn node_count(&self) -> usize {
        self.line_count() * self.per_line
    }

    fn line(&self, index: usize, scope: Scope) -> Line {
        // Old and new pairs alternate in each scrambling, so that threads find equal work.
        let (mirrored, pair, scrambling) = (index % 2 == 1, index / 2 % self.pairs, index / 2 / self.pairs);
        let pair = pair / 2 + pair % 2 * (self.pairs / 2);
        if scope == Scope::Fresh && pair < self.kept {
            return Line::default();
        }
        let (part, aimed_at) =
            (scrambling / self.bundles.len(), self.bundles[scrambling % self.bundles.len()]);
        let target = &self.targets[aimed_at];
        // The points have 23 bits. The middle of each step keeps them off 0.
        let seed = (scrambling as u32).wrapping_add(self.seed.wrapping_mul(0x9E37_79B9));
        let uniform =
            |axis: usize| f64::from(sobol_burley::sample(pair as u32, axis as u32, seed)) + 0.5f64.powi(24);
        let mut line = Line { origin: vec![0.0], ..Line::default() };
        let mut weight = 1.0 / (2 * self.scramblings * self.pairs * target.bundles) as f64;
        for (axis, deviation) in (1..).zip(&target.deviations) {
            let draw = normal::quantile(uniform(axis)) * if mirrored { -1.0 } else { 1.0 };
            line.origin.push(deviation * draw);
            weight *= deviation * (0.5 * draw * draw * (1.0 - deviation * deviation)).exp();
        }
        if aimed_at > 0 {
            Self::aim(&mut line, &target.place);
        }
        let (share, shift) =
            (self.share_along(aimed_at, &line), (uniform(0) + if mirrored { 0.5 } else { 0.0 }).fract());
        let distance = |target: &Target| dot(&target.place, &target.place).sqrt();
        let places = self.spacing.places(distance(target) - distance(&self.targets[0]), shift, self.radius);
        line.nodes = places
            .map(|(t, step)| Node::new(t, weight * step * share(t) * normal::density(t), part))
            .collect();
        line
    }

    fn part_count(&self) -> usize {
        SCRAMBLINGS
    }

    fn is_sampled(&self) -> bool {
        true
    }

    fn outside(&self) -> f64 {
        self.outside
    }

    fn error(&self, parts: &[f64]) -> f64 {
        let count = parts.len() as f64;
        let mean = parts.iter().sum::<f64>() / count;
        self.caution()
            * STUDENT_997
            * (parts.iter().map(|part| (part - mean).powi(2)).sum::<f64>() * count / (count - 1.0)).sqrt()
    }

    fn comparison(&self, most: usize, _along_lines: bool) -> Comparison {
        match self.scramblings {
            SCRAMBLINGS => Comparison::of_replicates(SCRAMBLINGS, most, self.caution()),
            _ => Comparison::default(),
        }
    }

    /// It gives up points first, and then scramblings, without which it tells no error.
    fn thinned(&self, share: f64) -> Option<Arc<dyn Rule>> {
        let pairs = ((self.scramblings * self.pairs) as f64 * share) as usize;
        let scramblings = pairs.clamp(FEWEST_SCRAMBLINGS, SCRAMBLINGS);
        let pairs = 1 << (pairs / SCRAMBLINGS).max(1).ilog2();
        Some(Arc::new(Self { pairs, scramblings, kept: 0, ..self.clone() }))
    }

    fn refine(&self, _parts: &[f64]) -> Option<Refinement> {
        let finer = Self { pairs: 2 * self.pairs, kept: self.pairs, ..self.clone() };
        let carries = (0..SCRAMBLINGS).map(|part| Carry { from: part, to: part, factor: 0.5 }).collect();
        (finer.pairs <= MAX_PAIRS && finer.node_count() <= 2 * MAX_NODES)
            .then(|| Refinement { rule: Arc::new(finer), carries })
    }

    fn reaching(&self, outside: f64) -> Arc<dyn Rule> {
        Arc::new(Self::new(self.targets.to_vec(), self.spacing, self.line_count(), outside).seeded(self.seed))
    }
}
