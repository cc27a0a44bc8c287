//! From the net jumps of each bucket to the charge.
//!
//! A bucket's sum is B = W⁺ + h·W⁻, where N⁺ and N⁻ are the sums of the net long and short jumps to default, W⁺ and W⁻
//! the same with risk weights, and h = N⁺ / (N⁺ − N⁻). In correlation trading N⁺ and N⁻ are those of all its buckets.

use crate::Bucket;
use lossfold_vocabulary::DrcClass;

/// What a negative bucket of correlation trading counts for (MAR22.45, CRR 325ad(4)).
const ACROSS_INDICES: f64 = 0.5;

/// The steps of one bucket. Short amounts are negative.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BucketSum {
    pub net_long: f64,
    pub net_short: f64,
    pub weighted_long: f64,
    pub weighted_short: f64,
}

impl BucketSum {
    pub(crate) fn of(long: f64, short: f64, risk_weight: f64) -> Self {
        Self {
            net_long: long,
            net_short: short,
            weighted_long: risk_weight * long,
            weighted_short: risk_weight * short,
        }
    }

    /// MAR22.23, and WtS in CRR 325y(4). The jumps in it are not weighted.
    fn ratio(&self) -> f64 {
        if self.net_long == 0.0 { 0.0 } else { self.net_long / (self.net_long - self.net_short) }
    }

    pub(crate) fn add(&mut self, sign: f64, other: &Self) {
        self.net_long += sign * other.net_long;
        self.net_short += sign * other.net_short;
        self.weighted_long += sign * other.weighted_long;
        self.weighted_short += sign * other.weighted_short;
    }

    /// With the derivatives of the charge to each of the four sums, the share of the charge that these make up.
    pub(crate) fn times(&self, slopes: &Self) -> f64 {
        self.net_long * slopes.net_long
            + self.net_short * slopes.net_short
            + self.weighted_long * slopes.weighted_long
            + self.weighted_short * slopes.weighted_short
    }
}

/// Something for each bucket that has had positions, in the order of the buckets.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Buckets(Vec<(Bucket, BucketSum)>);

/// A bucket with its hedge benefit ratio and its charge.
pub struct Step<'a> {
    pub bucket: &'a Bucket,
    pub sum: &'a BucketSum,
    pub ratio: f64,
    pub charge: f64,
    /// Whether that was raised to zero.
    pub is_floored: bool,
}

impl Buckets {
    pub(crate) fn usual() -> Self {
        Self(Bucket::USUAL.map(|bucket| (bucket, BucketSum::default())).into())
    }

    pub(crate) fn place(&self, bucket: &Bucket) -> Result<usize, usize> {
        self.0.binary_search_by(|own| own.0.cmp(bucket))
    }

    pub(crate) fn entry(&mut self, bucket: &Bucket) -> &mut BucketSum {
        let place = self.place(bucket).unwrap_or_else(|place| {
            self.0.insert(place, (bucket.clone(), BucketSum::default()));
            place
        });
        &mut self.0[place].1
    }

    pub(crate) fn sums(&self) -> &[(Bucket, BucketSum)] {
        &self.0
    }

    fn correlation_trading(&self) -> BucketSum {
        let mut all = BucketSum::default();
        self.0
            .iter()
            .filter(|own| own.0.class() == DrcClass::CorrelationTrading)
            .for_each(|own| all.add(1.0, &own.1));
        all
    }

    /// MAR22.25, 22.33 and 22.44, and CRR 325y(4), 325aa(6) and 325ad(3).
    pub fn steps(&self) -> impl Iterator<Item = Step<'_>> {
        let of_indices = self.correlation_trading().ratio();
        self.0.iter().map(move |(bucket, sum)| {
            let is_index = bucket.class() == DrcClass::CorrelationTrading;
            let ratio = match bucket {
                Bucket::Funds => 0.0,
                _ if is_index => of_indices,
                _ => sum.ratio(),
            };
            let charge = sum.weighted_long + ratio * sum.weighted_short;
            let is_floored = charge < 0.0 && !is_index;
            Step { bucket, sum, ratio, charge: if is_floored { 0.0 } else { charge }, is_floored }
        })
    }

    /// Before its floor, which only correlation trading can reach.
    pub(crate) fn class_sum(&self, class: DrcClass) -> f64 {
        let steps = self.steps().filter(|step| step.bucket.class() == class);
        steps.map(|step| counted(step.charge) * step.charge).sum::<f64>() + 0.0
    }

    /// No bucket hedges another, but in correlation trading (MAR22.26, 22.35 and 22.45).
    pub fn class_charge(&self, class: DrcClass) -> f64 {
        self.class_sum(class).max(0.0)
    }

    /// MAR22.4, CRR 325ab(1).
    pub fn charge(&self) -> f64 {
        DrcClass::ALL.map(|class| self.class_charge(class)).iter().sum()
    }

    /// For each bucket, the derivatives of the charge to its four sums.
    pub(crate) fn slopes(&self) -> Vec<BucketSum> {
        let indices = self.steps().filter(|step| step.bucket.class() == DrcClass::CorrelationTrading);
        let of_indices = BucketSum {
            weighted_short: indices.map(|step| counted(step.charge) * step.sum.weighted_short).sum(),
            ..self.correlation_trading()
        };
        let indices_count = self.class_charge(DrcClass::CorrelationTrading) > 0.0;
        let slopes = |Step { bucket, sum, ratio, charge, .. }: Step| {
            // The sums that the ratio is made of and multiplies.
            let (counts, hedged) = match bucket.class() {
                DrcClass::CorrelationTrading => (indices_count, &of_indices),
                DrcClass::NonSecuritisation | DrcClass::Securitisation => (charge > 0.0, sum),
            };
            if !counts {
                return BucketSum::default();
            }
            let per_gross = match bucket {
                Bucket::Funds => 0.0,
                _ => hedged.weighted_short / (hedged.net_long - hedged.net_short),
            };
            BucketSum {
                net_long: (1.0 - ratio) * per_gross,
                net_short: ratio * per_gross,
                weighted_long: counted(charge),
                weighted_short: counted(charge) * ratio,
            }
        };
        self.steps().map(slopes).collect()
    }
}

fn counted(charge: f64) -> f64 {
    if charge < 0.0 { ACROSS_INDICES } else { 1.0 }
}
