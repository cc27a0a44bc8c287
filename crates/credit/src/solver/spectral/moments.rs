//! The deviation, skewness and kurtosis, from the cumulants at nodes that cover the body and the tail.

use super::levels::Replicates;
use super::obligors::Obligors;
use super::sampler::{Batches, Sampler, Scratch};
use crate::measure::Moments;
use crate::solver::quadrature::pass::moments;
use lossfold_numerics::cubature::Linear;
use lossfold_numerics::kernel::batch::NODES;
use lossfold_numerics::kernel::batch::cumulants::{self, Small};
use lossfold_run::{Stop, Watch};

/// Nanoseconds for a variable at a batch.
const COST: f64 = 25.0;
/// The batches of the first pass: on the clusters or the book, and on the difference between the two.
const FIRST_BATCHES: [u32; 2] = [8, 4];
/// The deviation is not what was asked for, so it aims at this many times the tolerance.
const LOOSENING: f64 = 5.0;
const STREAM: u32 = 1 << 8;

/// `mean` is measured from the loss at which every variable is zero, and `size` is about that of a large loss.
pub struct Central<'a> {
    pub sampler: Sampler<'a>,
    pub obligors: &'a Obligors,
    pub clusters: Option<&'a Obligors>,
    pub mean: f64,
    pub size: f64,
}

/// Sums of the second, third and fourth moment, for the book or its clusters or their difference.
struct Part<'a> {
    terms: Vec<(&'a Obligors, f64)>,
    batches: u32,
    sums: Vec<f64>,
}

impl Part<'_> {
    fn moment(&self, moment: usize) -> Replicates {
        Replicates(std::array::from_fn(|node| self.sums[moment * NODES + node] / f64::from(self.batches)))
    }
}

impl Central<'_> {
    /// Of one batch, in nanoseconds.
    fn cost(&self, part: &Part) -> f64 {
        self.sampler.proposal.cost() + COST * part.terms.iter().map(|term| term.0.moments_cost()).sum::<f64>()
    }

    fn extend(&self, part: &mut Part, stream: u32, batches: u32, watch: Watch) -> Result<(), Stop> {
        let sizes = Vec::from_iter(
            part.terms.iter().map(|term| term.0.size_powers(0..term.0.variables.len(), self.size)),
        );
        let add = |index: u32, scratch: &mut Scratch, sums: &mut Vec<f64>| {
            self.sampler.draw(index, stream, scratch);
            sums.resize(3 * NODES, 0.0);
            for (&(obligors, sign), sizes) in part.terms.iter().zip(&sizes) {
                obligors.set_chances(0..sizes.len(), &scratch.nodes.factors, &mut scratch.work.chances);
                let terms = cumulants::sums(
                    Small { variables: &obligors.variables, sizes, moments: &obligors.moments },
                    &scratch.work.chances,
                );
                for (node, weight) in scratch.nodes.weights.iter().enumerate() {
                    let about = moments::about(
                        self.mean / self.size,
                        [terms[0][node], 2.0 * terms[1][node], 6.0 * terms[2][node], 24.0 * terms[3][node]],
                    );
                    (0..3).for_each(|moment| sums[moment * NODES + node] += sign * weight * about[moment]);
                }
            }
        };
        let fresh = self.sampler.sum(
            &Batches::new(part.batches..batches, stream, self.cost(part), 0.0),
            watch,
            &add,
        )?;
        part.sums.add(1.0, &fresh);
        part.batches = batches;
        Ok(())
    }

    /// Refines for no more than about so many nanoseconds.
    pub fn within(&self, tolerance: f64, budget: f64, watch: Watch) -> Result<Moments, Stop> {
        let terms = match self.clusters {
            None => vec![vec![(self.obligors, 1.0)]],
            Some(clusters) => vec![vec![(clusters, 1.0)], vec![(self.obligors, 1.0), (clusters, -1.0)]],
        };
        let mut parts =
            Vec::from_iter(terms.into_iter().map(|terms| Part { terms, batches: 0, sums: Vec::new() }));
        for ((part, stream), batches) in parts.iter_mut().zip(STREAM..).zip(FIRST_BATCHES) {
            self.extend(part, stream, batches, watch)?;
        }
        loop {
            let (moments, spent) =
                (self.read(&parts), |part: &Part| self.cost(part) * f64::from(part.batches));
            let gain = |&at: &usize| parts[at].moment(0).error().powi(2) / spent(&parts[at]);
            let best = (0..parts.len()).max_by(|a, b| gain(a).total_cmp(&gain(b))).expect("there is a part");
            if moments.deviation_error <= LOOSENING * tolerance * moments.deviation
                || parts.iter().map(spent).sum::<f64>() + spent(&parts[best]) > budget
            {
                return Ok(moments);
            }
            let batches = 2 * parts[best].batches;
            self.extend(&mut parts[best], STREAM + best as u32, batches, watch)?;
        }
    }

    fn read(&self, parts: &[Part]) -> Moments {
        let totals = [0, 1, 2]
            .map(|moment| Replicates::total(&Vec::from_iter(parts.iter().map(|part| part.moment(moment)))));
        let [variance, third, fourth] = totals.map(|total| total.mean());
        // A square is skewed, so few nodes are more often short of its mean than their scatter says.
        let doubt = (1.0 + 2.0 / f64::from(parts[0].batches).sqrt()) * totals[0].error() + 1e-5 * variance;
        let deviation = variance.max(0.0).sqrt();
        Moments {
            mean: self.mean,
            deviation: self.size * deviation,
            deviation_error: self.size
                * f64::max(
                    deviation - (variance - doubt).max(0.0).sqrt(),
                    (variance + doubt).max(0.0).sqrt() - deviation,
                ),
            skewness: Some(third / variance / deviation).filter(|skewness| skewness.is_finite()),
            kurtosis: Some(fourth / variance / variance).filter(|kurtosis| kurtosis.is_finite()),
        }
    }
}
