//! Offsets the jumps of each obligor or tranche, and splits the charge among them.

use super::{BucketSum, Buckets, Jump};
use crate::{Bucket, Holding, Seniority};
use foldhash::HashMap;

/// The jumps of one obligor that have one risk weight, after offsetting.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Net {
    pub long: f64,
    pub short: f64,
    /// For each seniority, whether its positions end up in the short sum.
    is_short: [bool; Seniority::COUNT],
}

impl Net {
    /// A short offsets only longs of its own or a higher seniority (MAR22.19, CRR 325x(1)). So what is long
    /// is carried down the seniorities, and what is short beyond that stays short.
    fn of(by_seniority: [f64; Seniority::COUNT]) -> Self {
        let (mut net, mut carried_from) = (Self::default(), 0);
        for (seniority, amount) in by_seniority.into_iter().enumerate() {
            net.long += amount;
            if net.long < 0.0 {
                net.short += std::mem::take(&mut net.long);
                net.is_short[carried_from..=seniority].fill(true);
                carried_from = seniority + 1;
            }
        }
        net
    }
}

/// The positions that may offset each other. The rules weigh net jumps, and do not say what weight is left where two
/// would meet, so those of one obligor with different weights stay apart.
struct NettingSet<'a> {
    /// Its first.
    row: usize,
    risk_weight: f64,
    bucket: &'a Bucket,
    by_seniority: [f64; Seniority::COUNT],
}

/// The charge of some holdings, with the steps to it.
pub struct Sums {
    pub buckets: Buckets,
    /// Each with its first row.
    pub(crate) nets: Vec<(usize, Net)>,
    /// Each holding's share of the charge.
    pub shares: Vec<f64>,
    /// Whether each holding ends up in the short sum.
    pub(crate) are_short: Vec<bool>,
}

/// What an amount adds to its bucket, on the side that it ends up on.
pub(crate) fn on_side(amount: f64, is_short: bool, risk_weight: f64) -> BucketSum {
    if is_short { BucketSum::of(0.0, amount, risk_weight) } else { BucketSum::of(amount, 0.0, risk_weight) }
}

impl Sums {
    pub fn new(jumps: &[Jump], holdings: &[Holding]) -> Self {
        let (mut seen, mut sets) = (HashMap::default(), Vec::new());
        let add = |holding: &Holding| {
            let (jump, lead) = (&jumps[holding.row], &jumps[holding.pd_row]);
            let Jump { risk_weight, bucket, .. } =
                if jump.has_own_terms || lead.has_own_terms { jump } else { lead };
            let place =
                *seen.entry((holding.obligor, jump.part, risk_weight.to_bits())).or_insert_with(|| {
                    sets.push(NettingSet {
                        row: holding.row,
                        risk_weight: *risk_weight,
                        bucket,
                        by_seniority: Default::default(),
                    });
                    sets.len() - 1
                });
            sets[place].by_seniority[jump.seniority as usize] += holding.weight * jump.amount;
            place
        };
        let places: Vec<usize> = holdings.iter().map(add).collect();
        let nets = Vec::from_iter(sets.iter().map(|set| (set.row, Net::of(set.by_seniority))));
        let mut buckets = Buckets::usual();
        for (set, (_, net)) in sets.iter().zip(&nets) {
            buckets.entry(set.bucket).add(1.0, &BucketSum::of(net.long, net.short, set.risk_weight));
        }
        let slopes = buckets.slopes();
        let slopes_of = |set: &NettingSet| {
            let slopes = &slopes[buckets.place(set.bucket).expect("it was just added")];
            [false, true].map(|is_short| on_side(1.0, is_short, set.risk_weight).times(slopes))
        };
        let slopes = Vec::from_iter(sets.iter().map(slopes_of));
        let share = |(holding, &place): (&Holding, &usize)| {
            let jump = &jumps[holding.row];
            let is_short = nets[place].1.is_short[jump.seniority as usize];
            (holding.weight * jump.amount * slopes[place][usize::from(is_short)] + 0.0, is_short)
        };
        let (shares, are_short) = holdings.iter().zip(&places).map(share).unzip();
        Self { buckets, nets, shares, are_short }
    }

    pub fn charge(&self) -> f64 {
        self.buckets.charge()
    }
}
