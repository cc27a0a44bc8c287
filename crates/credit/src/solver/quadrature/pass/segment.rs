//! The many small names of a book, interpolated along a line.
//!
//! The law of a large book moves by its own width from one node to the next, while each name's PD hardly moves at
//! all. A windowed transform takes the small names through their cumulants alone. So those are summed at a few
//! Chebyshev points of a segment, and interpolated at the many nodes in between.
//!
//! An error e in the k-th cumulant moves a law of deviation σ by about e·(c/σ)^(k − 1)/k!, where c/σ is a frequency
//! at which its transform still counts. A node at which that exceeds the allowed drift is computed directly.

use super::Portfolio;
use super::representatives::{Representatives, Trace};
use crate::model::dependence::Ray;
use lossfold_numerics::chebyshev::{self, Points};
use lossfold_numerics::cubature::Node;
use lossfold_numerics::kernel::bernoulli::ORDER;
use lossfold_numerics::kernel::vector;

/// A segment spans this many widths of the steepest PD. A wider one needs fewer points per node, and wastes more of them.
const WIDTHS: f64 = 3.6;
const WIDEST: f64 = 6.0;
/// The share of the first segment that lies below the node at which a walk starts.
const BELOW: f64 = 0.2;
/// The error cannot be estimated from fewer points.
const FEWEST_POINTS: usize = 6;
const MOST_POINTS: usize = 32;
/// No bound says how many points follow a copula with a mixing variable, and it gets this many more.
const FOR_MIXING: usize = 2;
/// Beyond this many entries, computing them again is as quick as fetching them from memory.
const MOST_KEPT: usize = 1 << 17;
/// c.
const FREQUENCY: f64 = 2.0;

/// How a stage interpolates.
#[derive(Clone, Copy, Debug)]
pub struct Interpolation {
    /// How many buckets count as small.
    pub buckets: usize,
    /// One over the narrowest width of a PD along the first axis.
    pub steepness: f64,
    /// The error allowed in each PD.
    pub precision: f64,
    /// How far the law at a node may move, in units. The stated errors include it.
    pub drift: f64,
    /// If [`Representatives`] stand for the small names, how much further it may move.
    pub representatives: Option<f64>,
}

pub struct Segment {
    span: (f64, f64),
    pub points: Points,
    /// By point, then by bucket.
    cumulants: Vec<[f64; ORDER]>,
    /// Of their sums over the buckets.
    errors: [f64; ORDER],
    /// The entries at each point, if they were kept.
    pub pds: Vec<Vec<f64>>,
}

impl Segment {
    pub fn holds(&self, t: f64) -> bool {
        (self.span.0..=self.span.1).contains(&t)
    }
}

/// The segments of one line. Each is built when the first node in it is stepped on.
#[derive(Default)]
pub struct Segments {
    /// Where the first segment begins.
    origin: Option<f64>,
    tried: Vec<i32>,
    /// Whether the entries at the points are needed again.
    pub keeps_pds: bool,
    pub built: Vec<Segment>,
    /// At the last place that was interpolated: each point's share, and each small bucket's cumulants.
    pub shares: Vec<f64>,
    pub cumulants: Vec<[f64; ORDER]>,
}

impl Segments {
    pub fn clear(&mut self) {
        self.origin = None;
        self.tried.clear();
        self.built.clear();
    }

    /// Builds the segment around `t`, if it holds enough of the line's `nodes` to pay. `pds` is scratch.
    pub fn prepare(
        &mut self,
        portfolio: &Portfolio,
        plan: &Interpolation,
        ray: &Ray,
        nodes: &[Node],
        t: f64,
        (pds, mut representatives): (&mut Vec<f64>, Option<(&Representatives, &mut Trace)>),
    ) {
        let width = (WIDTHS / plan.steepness).min(WIDEST);
        let origin = *self.origin.get_or_insert(t - BELOW * width);
        let index_of = |t: f64| ((t - origin) / width).floor() as i32;
        let index = index_of(t);
        if self.tried.contains(&index) {
            return;
        }
        self.tried.push(index);
        let from = |index: i32| nodes.partition_point(|node| index_of(node.t) < index);
        let within @ [first, .., last] = &nodes[from(index)..from(index + 1)] else { return };
        let extra = if portfolio.model.has_mixing_variable() { FOR_MIXING } else { 0 };
        let count =
            chebyshev::points_for_probit(plan.steepness, last.t - first.t, plan.precision, MOST_POINTS)
                .map(|count| (count + extra).max(FEWEST_POINTS));
        let Some(count) = count.filter(|count| 2 * count <= within.len()) else { return };

        let (span, mut cumulants) = ((first.t, last.t), Vec::with_capacity(count * plan.buckets));
        let points = Points::new(span, count);
        let mut kept = Vec::new();
        for &t in &points.places {
            if let Some((representatives, trace)) = &mut representatives {
                representatives.push_cumulants(trace, t, plan.buckets, &mut cumulants);
                continue;
            }
            portfolio.set_pds(ray, t, 0..plan.buckets, pds);
            cumulants
                .extend((0..plan.buckets).map(|bucket| portfolio.bucket_cumulants::<ORDER>(bucket, pds)));
            if self.keeps_pds && pds.len() <= MOST_KEPT {
                kept.push(std::mem::take(pds));
            }
        }
        let errors = std::array::from_fn(|order| {
            let total = |buckets: &[[f64; ORDER]]| buckets.iter().map(|bucket| bucket[order]).sum();
            chebyshev::interpolation_error(&cumulants.chunks(plan.buckets).map(total).collect::<Vec<f64>>())
        });
        self.built.push(Segment { span, points, cumulants, errors, pds: kept });
    }

    /// Sets `shares` and `cumulants`, and returns the segment's index. `None` if no segment is close enough at `t`.
    pub fn interpolate(&mut self, plan: &Interpolation, t: f64) -> Option<usize> {
        let index = self.built.iter().position(|segment| segment.holds(t))?;
        let segment = &self.built[index];
        segment.points.share(t, &mut self.shares);
        self.cumulants.clear();
        self.cumulants.resize(plan.buckets, [0.0; ORDER]);
        for (&share, at_point) in self.shares.iter().zip(segment.cumulants.chunks(plan.buckets)) {
            vector::add_scaled(self.cumulants.as_flattened_mut(), share, at_point.as_flattened());
        }
        self.cumulants.iter_mut().for_each(|bucket| bucket[1] = bucket[1].max(0.0));
        let frequency = FREQUENCY / self.cumulants.iter().map(|bucket| bucket[1]).sum::<f64>().sqrt();
        let orders = segment.errors.iter().enumerate().rev();
        let drift =
            orders.fold(0.0, |higher, (order, error)| (error + frequency * higher) / (order + 1) as f64);
        (drift <= plan.drift).then_some(index)
    }
}
