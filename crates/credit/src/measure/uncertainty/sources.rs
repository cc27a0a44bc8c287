//! Collects the causes of error in one measure's contributions, and joins two measures' in an [`Uncertainty`].

use super::Uncertainty;
use crate::book::Book;
use crate::measure::Pair;
use lossfold_numerics::cubature::Comparison;
use lossfold_run::checkpoint;

/// Sums of all classes together hold about this many numbers at most, which is 128 MiB.
const MOST_SUMS: usize = 1 << 24;
/// Independent errors are spread over at least this many modes, so that those of two obligors seldom cancel in all.
const FEWEST_MODES: usize = 8;
/// The mean over a flank lies half way to its far end, and VaR may lie at that end.
const TO_FAR_END: f64 = 2.0;
/// An exchange moves the few names of a set together, and errors that count as independent would understate that.
const IN_GROUPS: f64 = 2.0;
/// Standard deviations to either side for 99.7% of any law, by Chebyshev's inequality.
const ANY_MOMENTS: f64 = 18.3;
/// The same for a normal law.
const SPREAD: f64 = 3.0;

/// Into how many classes a sample may be split, if each keeps so many sums.
pub fn most_classes(sums: usize) -> usize {
    Comparison::replicates_within(MOST_SUMS / sums.max(1))
}

/// Spreads by size what the contributions miss of their total, and returns what each was given.
pub fn add_up_to(total: f64, shares: &mut [f64]) -> Vec<f64> {
    let (sum, size) =
        shares.iter().fold((0.0, f64::MIN_POSITIVE), |(sum, size), share| (sum + share, size + share.abs()));
    let add = |share: &mut f64| {
        let gap = (total - sum) * (share.abs() / size);
        *share += gap;
        gap
    };
    shares.iter_mut().map(add).collect()
}

/// Each position's mean loss, given that the book's loss is where some payoff weighs it.
#[derive(Clone, Default)]
pub struct Means {
    pub net: Vec<f64>,
    /// With gains counted as losses. It is empty where a position's loss has only one sign.
    pub gross: Vec<f64>,
}

impl Means {
    pub fn gross(&self, position: usize) -> f64 {
        self.gross.get(position).unwrap_or(&self.net[position]).abs()
    }
}

/// The losses just below or above those that a contribution to VaR is a mean over.
pub struct Flank {
    pub means: Means,
    /// How much of the true mean may be over these losses instead, from 0 to 1.
    pub weight: f64,
}

pub struct Sources<'a> {
    /// Each position's loss on default.
    amounts: &'a [f64],
    modes: Vec<Vec<f32>>,
    bounds: Vec<f64>,
    /// The squares of errors that are independent from obligor to obligor. It is empty if there are none.
    independent: Vec<f64>,
}

impl<'a> Sources<'a> {
    pub fn new(amounts: &'a [f64]) -> Self {
        Self { amounts, modes: Vec::new(), bounds: vec![0.0; amounts.len()], independent: Vec::new() }
    }

    /// A signed error of each position, all from one cause.
    pub fn add_mode(&mut self, error: impl Fn(usize) -> f64) {
        checkpoint();
        self.modes.push((0..self.amounts.len()).map(|position| error(position) as f32).collect());
    }

    pub fn add_bound(&mut self, size: impl Fn(usize) -> f64) {
        self.bounds.iter_mut().enumerate().for_each(|(position, bound)| *bound += size(position));
    }

    pub fn add_independent(&mut self, size: impl Fn(usize) -> f64) {
        self.independent.resize(self.amounts.len(), 0.0);
        self.independent.iter_mut().enumerate().for_each(|(position, sum)| *sum += size(position).powi(2));
    }

    /// The variance of a position's loss, if it loses its amount or nothing and has this gross mean.
    pub fn variance(&self, position: usize, gross: f64) -> f64 {
        gross * (self.amounts[position].abs() - gross).abs()
    }

    /// Sets of defaults with these `means`, and `weight` times the probability of all that a mean is over, may count in
    /// the wrong order. A position's sum then changes by no more than the sets in which it does the rarer thing.
    pub fn add_exchange(&mut self, means: &Means, weight: f64) {
        let amounts = self.amounts;
        self.add_independent(|position| {
            let (gross, amount) = (means.gross(position), amounts[position].abs());
            (IN_GROUPS * weight * gross.min((amount - gross).abs())).min(amount.max(gross))
        });
    }

    /// The true mean may be over other sets of defaults than `centre` is: those of a flank, or only one in `thinning`
    /// of them. A mean over n sets scatters with 1/n of a single set's variance. The distance between the two means,
    /// pooled over the positions, tells that 1/n, which then also covers a position whose means agree by chance.
    pub fn add_flank(&mut self, centre: &Means, flank: &Flank, thinning: f64) {
        let distance = |position: usize| flank.means.net[position] - centre.net[position];
        let pooled = |position: usize| {
            self.variance(position, centre.gross(position).midpoint(flank.means.gross(position)))
        };
        let variances: Vec<f64> = (0..self.amounts.len()).map(pooled).collect();
        let squares: f64 = (0..self.amounts.len()).map(|position| distance(position).powi(2)).sum();
        let scatter = (thinning * squares / variances.iter().sum::<f64>().max(f64::MIN_POSITIVE)).min(1.0);
        let amounts = self.amounts;
        self.add_mode(|position| TO_FAR_END * flank.weight * distance(position));
        self.add_independent(|position| {
            flank.weight * (SPREAD * (scatter * variances[position]).sqrt()).min(amounts[position].abs())
        });
    }

    /// The true mean may be over any one of the sets of defaults that these are means over.
    pub fn add_single_set(&mut self, means: &Means) {
        let size = |position: usize| {
            (ANY_MOMENTS * self.variance(position, means.gross(position)).sqrt())
                .min(self.amounts[position].abs())
        };
        let sizes: Vec<f64> = (0..self.amounts.len()).map(size).collect();
        self.add_independent(|position| sizes[position]);
    }

    /// Each position's mean may be off by so many standard deviations of its loss.
    pub fn add_deviations(&mut self, means: &Means, count: f64) {
        for position in 0..self.amounts.len() {
            self.bounds[position] += count * self.variance(position, means.gross(position)).sqrt();
        }
    }

    /// Adds the independent errors to the modes, with signs that look random. Their squares then add up in a sum.
    fn spread_independent(&mut self, book: &Book) {
        if self.independent.is_empty() {
            return;
        }
        self.modes.resize(self.modes.len().max(FEWEST_MODES), vec![0.0; self.amounts.len()]);
        let count = self.modes.len() as f64;
        for (position, (square, amount)) in self.independent.iter().zip(self.amounts).enumerate() {
            checkpoint();
            let (signs, size) =
                (signs_of(book.lead(position)), (square / count).sqrt().copysign(*amount) as f32);
            for (mode, bit) in self.modes.iter_mut().zip((0..u64::BITS).cycle()) {
                mode[position] += if signs >> bit & 1 == 1 { size } else { -size };
            }
        }
    }

    /// The errors of a pair of contributions, from those of each.
    pub fn join(mut var: Self, mut es: Self, book: &Book) -> Uncertainty {
        var.spread_independent(book);
        es.spread_independent(book);
        let (modes, zeros) = (var.modes.len().max(es.modes.len()), || vec![0.0; book.position_count()]);
        let (mut of_var, mut of_es) = (var.modes.into_iter(), es.modes.into_iter());
        let mode = |_| {
            checkpoint();
            let (var, es) = (of_var.next().unwrap_or_else(zeros), of_es.next().unwrap_or_else(zeros));
            var.into_iter().zip(es).map(<[f32; 2]>::from).collect()
        };
        let pair = |(value_at_risk, expected_shortfall)| Pair { value_at_risk, expected_shortfall };
        Uncertainty {
            modes: (0..modes).map(mode).collect(),
            bounds: var.bounds.into_iter().zip(es.bounds).map(pair).collect(),
        }
    }
}

/// The finaliser of SplitMix64.
fn signs_of(obligor: usize) -> u64 {
    let mut bits = (obligor as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ bits >> 31
}
