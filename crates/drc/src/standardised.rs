//! The standardised approach for non-securitisations: MAR22.9 to MAR22.26, and CRR 325w to 325y.
//!
//! A bucket's charge is max(W⁺ + h·W⁻, 0), where N⁺ and N⁻ are the sums of the obligors' net long and short
//! jumps to default, W⁺ and W⁻ the same with risk weights, and h = N⁺ / (N⁺ − N⁻). That is homogeneous in the
//! positions, so each one's jump times the derivative to it adds up to the charge: Euler's allocation.

use crate::adjustments::{Adjustment, Applied};
use crate::book::{Book, Stake, jump};
use crate::charge::Position;
use crate::input::{Terms, number};
use crate::ledger::Holding;
use crate::rating;
use crate::words::{Approach, Bucket, Rules, Seniority};
use foldhash::HashMap;
use lossfold_credit::book::input::Model;
use lossfold_run::Violations;
use lossfold_vocabulary::Grade;

/// MAR22.18, CRR 325x(3).
const THREE_MONTHS: f64 = 0.25;

/// What the netting and weighting need to know of a position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Jump {
    /// The gross jump to default, scaled by maturity.
    pub amount: f64,
    pub seniority: Seniority,
    pub risk_weight: f64,
    /// Whether its obligor has positions with other weights too.
    pub has_own_weight: bool,
    pub bucket: Bucket,
}

/// The steps of one bucket. Short amounts are negative.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BucketSum {
    pub net_long: f64,
    pub net_short: f64,
    pub weighted_long: f64,
    pub weighted_short: f64,
}

impl BucketSum {
    /// MAR22.23, and WtS in CRR 325y(4). The jumps in it are not weighted.
    pub fn hedge_benefit_ratio(&self) -> f64 {
        if self.net_long == 0.0 { 0.0 } else { self.net_long / (self.net_long - self.net_short) }
    }

    fn unfloored(&self) -> f64 {
        self.weighted_long + self.hedge_benefit_ratio() * self.weighted_short
    }

    /// MAR22.25, CRR 325y(4).
    pub fn charge(&self) -> f64 {
        self.unfloored().max(0.0)
    }

    /// The derivative of the charge to a net jump, long or short, with this risk weight.
    fn slope(&self, risk_weight: f64, is_short: bool) -> f64 {
        if self.charge() == 0.0 {
            return 0.0;
        }
        let (ratio, gross) = (self.hedge_benefit_ratio(), self.net_long - self.net_short);
        match is_short {
            false => risk_weight + (1.0 - ratio) * self.weighted_short / gross,
            true => ratio * (risk_weight + self.weighted_short / gross),
        }
    }

    /// The share of the charge of some of its positions, whose jumps are summed by the side that they end up on.
    pub(crate) fn share_of(&self, part: &Self) -> f64 {
        let side = |net: f64, weighted: f64, is_short: bool| {
            net * self.slope(0.0, is_short)
                + weighted * (self.slope(1.0, is_short) - self.slope(0.0, is_short))
        };
        side(part.net_long, part.weighted_long, false) + side(part.net_short, part.weighted_short, true)
    }

    pub(crate) fn add(&mut self, sign: f64, other: &Self) {
        self.net_long += sign * other.net_long;
        self.net_short += sign * other.net_short;
        self.weighted_long += sign * other.weighted_long;
        self.weighted_short += sign * other.weighted_short;
    }
}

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
struct NettingSet {
    obligor: usize,
    risk_weight: f64,
    bucket: Bucket,
    by_seniority: [f64; Seniority::COUNT],
}

/// The charge of some holdings, with the steps to it.
pub struct Sums {
    /// In the order of [`Bucket::ALL`].
    pub buckets: [BucketSum; 3],
    /// Each with its obligor.
    pub(crate) nets: Vec<(usize, Net)>,
    /// Each holding's share of the charge.
    pub shares: Vec<f64>,
    /// Each holding's risk weight, and whether it ends up in the short sum.
    pub(crate) sides: Vec<(f64, bool)>,
}

impl Sums {
    pub fn new(jumps: &[Jump], holdings: &[Holding]) -> Self {
        let (mut seen, mut sets) = (HashMap::default(), Vec::new());
        let add = |holding: &Holding| {
            let (jump, lead) = (&jumps[holding.row], &jumps[holding.pd_row]);
            let risk_weight =
                if jump.has_own_weight || lead.has_own_weight { jump.risk_weight } else { lead.risk_weight };
            let place = *seen.entry((holding.obligor, risk_weight.to_bits())).or_insert_with(|| {
                sets.push(NettingSet {
                    obligor: holding.obligor,
                    risk_weight,
                    bucket: lead.bucket,
                    by_seniority: Default::default(),
                });
                sets.len() - 1
            });
            sets[place].by_seniority[jump.seniority as usize] += holding.weight * jump.amount;
            place
        };
        let places: Vec<usize> = holdings.iter().map(add).collect();
        let nets = Vec::from_iter(sets.iter().map(|set| (set.obligor, Net::of(set.by_seniority))));
        let mut buckets = [BucketSum::default(); 3];
        for (NettingSet { risk_weight, bucket, .. }, (_, net)) in sets.iter().zip(&nets) {
            let sum = &mut buckets[*bucket as usize];
            sum.net_long += net.long;
            sum.net_short += net.short;
            sum.weighted_long += risk_weight * net.long;
            sum.weighted_short += risk_weight * net.short;
        }
        let side = |(holding, &place): (&Holding, &usize)| {
            (sets[place].risk_weight, nets[place].1.is_short[jumps[holding.row].seniority as usize])
        };
        let sides = Vec::from_iter(holdings.iter().zip(&places).map(side));
        let share = |((holding, &place), &(risk_weight, is_short)): ((&Holding, &usize), &(f64, bool))| {
            let slope = buckets[sets[place].bucket as usize].slope(risk_weight, is_short);
            holding.weight * jumps[holding.row].amount * slope + 0.0
        };
        Self { shares: holdings.iter().zip(&places).zip(&sides).map(share).collect(), buckets, nets, sides }
    }

    /// No bucket hedges another (MAR22.26, CRR 325y(5)).
    pub fn charge(&self) -> f64 {
        self.buckets.iter().map(BucketSum::charge).sum()
    }

    pub(crate) fn is_floored(&self, bucket: Bucket) -> bool {
        self.buckets[bucket as usize].unfloored() < 0.0
    }
}

/// A book's jumps, with the steps to each.
pub struct Lowered {
    pub jumps: Vec<Jump>,
    pub(crate) positions: Vec<Position>,
    pub warnings: Vec<String>,
}

/// The book must have been checked for this approach.
pub fn lower(book: &Book, model: &Model, terms: &Terms) -> Result<Lowered, Violations> {
    let mut warnings = book.doubts(&Terms { approach: Approach::Standardised, ..*terms }, model)?;
    warnings.extend(zero_weight_warning(book, terms.rules));
    let mut positions: Vec<Position> = (0..book.len()).map(|row| gross(book, row, terms)).collect();
    let weigh = |(row, position): (usize, &mut Position)| {
        // CRR 325y(2).
        let is_zero = terms.rules == Rules::Eu && number(&book.given.credit_risk_weight, row) == Some(0.0);
        position.applied.note(Adjustment::ZeroRiskWeight, is_zero);
        let grade = book.grade(row).expect("a row with no rating was refused");
        if is_zero { 0.0 } else { rating::risk_weight(grade, terms.rules) }
    };
    let weights: Vec<f64> = positions.iter_mut().enumerate().map(weigh).collect();
    let (mut firsts, mut has_several) = (vec![None; book.obligor_count()], vec![false; book.obligor_count()]);
    for (row, &weight) in weights.iter().enumerate() {
        has_several[book.obligor_of(row)] |= *firsts[book.obligor_of(row)].get_or_insert(weight) != weight;
    }
    let jump = |(row, position): (usize, &mut Position)| {
        let has_own_weight = has_several[book.obligor_of(row)];
        position.applied.note(Adjustment::SeveralWeights, has_own_weight);
        Jump {
            amount: position.jump_to_default * position.term,
            seniority: book.seniorities[row],
            risk_weight: weights[row],
            has_own_weight,
            bucket: book.buckets[row].expect("a row with no bucket was refused"),
        }
    };
    let jumps = positions.iter_mut().enumerate().map(jump).collect();
    Ok(Lowered { jumps, positions, warnings })
}

/// The EU's relief hangs on the credit risk weight, which a rating alone does not settle.
pub(crate) fn zero_weight_warning(book: &Book, rules: Rules) -> Option<String> {
    let may_be_zero = |row: usize| {
        book.buckets[row] == Some(Bucket::Sovereigns)
            && matches!(book.grade(row), None | Some(Grade::Aaa | Grade::Aa))
    };
    (rules == Rules::Eu && book.given.credit_risk_weight.is_empty() && (0..book.len()).any(may_be_zero)).then(|| {
        "No sovereign got the zero weight of CRR 325y(2) or the lower PD floor of CRR 325bp(5)(a). Give a credit_risk_weight column to claim them.".to_owned()
    })
}

fn gross(book: &Book, row: usize, terms: &Terms) -> Position {
    let (seniority, mut applied) = (book.seniorities[row], Applied::default());
    let (lgd, jump_to_default) = match book.stake(row) {
        Stake::Jump(amount) => (None, amount),
        Stake::Bond { notional, market_value } => {
            // A long cannot gain, nor a short lose (MAR22.11, CRR 325w(1) and (2)). A bought call has no
            // notional, and goes by its value (MAR22.14).
            let amount = jump(notional, market_value, seniority.lgd());
            let is_floored = amount * notional < 0.0;
            applied.note(Adjustment::JumpFloor, is_floored);
            (Some(seniority.lgd()), if is_floored { 0.0 } else { amount })
        }
    };
    // Cash equity gets three months or a year, at the bank's choice (MAR22.16, CRR 325x(4)).
    let maturity = number(&book.given.maturity, row).unwrap_or_else(|| {
        let is_short = terms.three_month_equities && seniority == Seniority::Equity;
        applied.note(if is_short { Adjustment::ThreeMonthEquity } else { Adjustment::NoMaturity }, true);
        if is_short { THREE_MONTHS } else { 1.0 }
    });
    applied.note(Adjustment::Overdue, book.is_overdue(row));
    let maturity = if book.is_overdue(row) { 1.0 } else { maturity };
    // Each gross jump is scaled before any is offset (MAR22.15 and MAR22.18, CRR 325x(2) and (3)).
    applied.note(Adjustment::MaturityFloor, maturity < THREE_MONTHS);
    Position {
        lgd,
        jump_to_default,
        term: maturity.clamp(THREE_MONTHS, 1.0),
        charge: None,
        charge_error: Some(0.0),
        applied,
    }
}
