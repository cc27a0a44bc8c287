//! Each position's gross jump to default, its share of the year and its risk weight.

use crate::adjustments::{Adjustment, Applied};
use crate::book::{Book, Stake, jump};
use crate::charge::Position;
use crate::input::{Terms, number, text};
use crate::{Approach, Base, Bucket, Rules, Seniority, tranche};
use lossfold_credit::book::input::Model;
use lossfold_run::{Violations, checkpoint};
use lossfold_vocabulary::{DrcClass, Grade, Mandate};

/// MAR22.16, CRR 325x(4).
const THREE_MONTHS: f64 = 0.25;

/// What the netting and weighting need to know of a position.
#[derive(Clone, Debug, PartialEq)]
pub struct Jump {
    /// The gross jump to default, scaled by maturity.
    pub amount: f64,
    pub seniority: Seniority,
    pub risk_weight: f64,
    pub bucket: Bucket,
    /// Positions of one obligor net only if they agree in this. It stands for the class, the tranche and the entity.
    pub part: u64,
    /// Whether its obligor has positions with another weight or bucket too.
    pub has_own_terms: bool,
}

/// A book's jumps, with the steps to each.
pub struct Lowered {
    pub jumps: Vec<Jump>,
    pub(crate) positions: Vec<Position>,
    pub warnings: Vec<String>,
}

/// The book must have been checked for this approach.
pub fn lower(book: &Book, model: &Model, terms: &Terms) -> Result<Lowered, Violations> {
    let mut warnings = book.doubts(&terms.only(Approach::Standardised), model)?;
    warnings.extend(zero_weight_warning(book, &terms.rules));
    let mut positions: Vec<Position> = (0..book.len()).map(|row| position(book, row, terms)).collect();
    checkpoint();
    let (parts, weight) = (book.parts(), |position: &Position| position.risk_weight.unwrap_or_default());
    let (mut has_several, mut has_own_terms) = (vec![false; parts.len()], vec![false; book.obligor_count()]);
    for (row, position) in positions.iter().enumerate() {
        let (part, obligor) = (parts.of(row), book.obligor_of(row));
        let (first, lead) = (parts.lead(part), book.obligors.lead(obligor));
        has_several[part] |= weight(position) != weight(&positions[first]);
        has_own_terms[obligor] |=
            (weight(position), book.bucket(row)) != (weight(&positions[lead]), book.bucket(lead));
    }
    let jump = |(row, position): (usize, &mut Position)| {
        position.applied.note(Adjustment::SeveralWeights, has_several[parts.of(row)]);
        Jump {
            amount: position.jump_to_default * position.term,
            // A tranche nets with itself, whatever its rows call it.
            seniority: if book.is_tranche(row) { Seniority::Senior } else { book.seniorities[row] },
            risk_weight: weight(position),
            bucket: book.buckets[row].clone().expect("a row with no bucket was refused"),
            part: book.part_key(row),
            has_own_terms: has_own_terms[book.obligor_of(row)],
        }
    };
    let jumps = positions.iter_mut().enumerate().map(jump).collect();
    Ok(Lowered { jumps, positions, warnings })
}

/// The relief hangs on the credit risk weight, which a rating alone does not settle.
pub(crate) fn zero_weight_warning(book: &Book, rules: &Rules) -> Option<String> {
    let may_be_zero = |row: usize| {
        book.buckets[row] == Some(Bucket::Sovereigns)
            && matches!(book.grade(row), None | Some(Grade::Aaa | Grade::Aa))
    };
    let relief = match rules.base {
        Base::Eu => {
            "CRR 325y(2) or the lower PD floor of CRR 325bp(5)(a). Give a credit_risk_weight column to claim them"
        }
        Base::Basel | Base::Uk => "MAR22.7. Give a credit_risk_weight column to claim it",
    };
    (rules.has_zero_weight && book.given.credit_risk_weight.is_empty() && (0..book.len()).any(may_be_zero))
        .then(|| format!("No sovereign got the zero weight of {relief}."))
}

fn position(book: &Book, row: usize, terms: &Terms) -> Position {
    let (seniority, rules, mut applied) = (book.seniorities[row], &terms.rules, Applied::default());
    let (lgd, mut jump_to_default) = match book.stake(row) {
        Stake::Jump(amount) => (None, amount),
        Stake::Bond { notional, market_value } => {
            // A long cannot gain, nor a short lose (MAR22.11, CRR 325w(1) and (2)). A bought call has no
            // notional, and goes by its value (MAR22.14).
            let lgd = rules.lgds.of(seniority);
            let amount = jump(notional, market_value, lgd);
            let is_floored = amount * notional < 0.0;
            applied.note(Adjustment::JumpFloor, is_floored);
            (Some(lgd), if is_floored { 0.0 } else { amount })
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
    // Each gross jump is scaled before any is offset (MAR22.15, 22.18, 22.30 and 22.39, CRR 325x(2) and (3)).
    applied.note(Adjustment::MaturityFloor, maturity < rules.least_maturity);
    let (term, risk_weight) =
        (maturity.clamp(rules.least_maturity, 1.0), risk_weight(book, row, rules, &mut applied));
    // MAR22.34(3), CRR 325aa(3). No weight is above 1, so only a jump that was given can pass the value.
    let fair_value = number(&book.given.market_value, row).filter(|&value| {
        (0.0..risk_weight * term * jump_to_default).contains(&value)
            && rules.has_fair_value_cap
            && book.class(row) == DrcClass::Securitisation
            && text(&book.given.instrument, row).is_some_and(tranche::is_cash)
    });
    if let Some(value) = fair_value {
        applied.note(Adjustment::FairValueCap, true);
        jump_to_default = value / (risk_weight * term);
    }
    Position {
        lgd,
        jump_to_default,
        term,
        risk_weight: Some(risk_weight),
        charge: None,
        charge_error: Some(0.0),
        applied,
    }
}

fn risk_weight(book: &Book, row: usize, rules: &Rules, applied: &mut Applied) -> f64 {
    let given = &book.given;
    let own = number(&given.securitisation_risk_weight, row).filter(|_| book.is_tranche(row));
    if let Some(weight) = own {
        return rules.capital_ratio * weight;
    } else if let Some(mandate) = book.mandate(row) {
        let is_high_yield = book.buckets[row] == Some(Bucket::Funds);
        applied.note(if is_high_yield { Adjustment::HighYieldFund } else { Adjustment::Fund }, true);
        return if is_high_yield {
            highest_weight(mandate, rules)
        } else {
            rules.risk_weight(Grade::Unrated)
        };
    }
    applied.note(Adjustment::SeveralRatings, book.has_several_ratings[row]);
    if book.is_tranche(row) {
        let (is_senior, points) = (book.seniorities[row] == Seniority::Senior, book.points(row));
        applied.note(Adjustment::WeightFromRating, true);
        applied.note(Adjustment::UnknownThickness, !is_senior && points.is_none());
        let is_sts = text(&given.sts, row).and_then(tranche::is_sts) == Some(true);
        let thickness = (!is_senior).then(|| points.map_or(0.0, |(low, high)| high - low));
        let rating = book.tranche_ratings[row].expect("a tranche with no rating was refused");
        return rules.capital_ratio * rating.weight(&rules.tranche_weights[usize::from(is_sts)], thickness);
    }
    // MAR22.7, CRR 325y(2).
    let is_zero = rules.has_zero_weight && number(&given.credit_risk_weight, row) == Some(0.0);
    applied.note(Adjustment::ZeroRiskWeight, is_zero);
    if is_zero { 0.0 } else { rules.risk_weight(book.grade(row).expect("a row with no rating was refused")) }
}

/// The fund holds all that it may of each grade, from the worst up (MAR22.8). The rest is the worst investment grade.
fn highest_weight(mandate: Mandate, rules: &Rules) -> f64 {
    let (mut left, mut weight) = (1.0_f64, 0.0);
    for (grade, most) in Mandate::GRADES.into_iter().zip(mandate.0).chain([(Grade::Bbb, 1.0)]) {
        weight += left.min(most) * rules.risk_weight(grade);
        left -= left.min(most);
    }
    weight
}
