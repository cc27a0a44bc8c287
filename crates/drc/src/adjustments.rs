//! The floors and defaults that can be applied to a position. The result lists each one that was.

use crate::Rules;
use lossfold_run::Shown;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Adjustment {
    NoMaturity,
    ThreeMonthEquity,
    MaturityFloor,
    JumpFloor,
    ZeroRiskWeight,
    BucketFloor,
    PdFromRating,
    PdFromGrade,
    PdFromSpread,
    PdFloor,
    LowerPdFloor,
    Defaulted,
    LgdBySeniority,
    EquityToZero,
    FixedLgd,
    ShortTerm,
    SixtyDayEquity,
    Overdue,
    SeveralWeights,
    SeveralRatings,
    Fund,
    HighYieldFund,
    WeightFromRating,
    UnknownThickness,
    FairValueCap,
    PortfolioFloor,
    OutsideModel,
    ConstantPosition,
    ZeroWeightPd,
}

/// Each with its id, what it does, and its paragraph under the Basel and the EU rules.
#[rustfmt::skip]
const ALL: [(Adjustment, &str, &str, [&str; 2]); 29] = [
    (Adjustment::NoMaturity, "no-maturity", "No maturity: it counts for the whole year", ["", ""]),
    (Adjustment::ThreeMonthEquity, "three-month-equity", "Cash equity counts for three months", ["MAR22.16", "CRR 325x(4)"]),
    (Adjustment::MaturityFloor, "maturity-floor", "Maturity raised to ", ["MAR22.18", "CRR 325x(3)"]),
    (Adjustment::JumpFloor, "jump-floor", "Jump to default of the wrong sign set to zero", ["MAR22.11", "CRR 325w(1), (2)"]),
    (Adjustment::ZeroRiskWeight, "zero-risk-weight", "Risk weight of zero, as for credit risk", ["MAR22.7", "CRR 325y(2)"]),
    (Adjustment::BucketFloor, "bucket-floor", "The charge of its bucket raised to zero", ["MAR22.25", "CRR 325y(4)"]),
    (Adjustment::PdFromRating, "pd-from-rating", "PD taken from the ratings table", ["", ""]),
    (Adjustment::PdFromGrade, "pd-from-grade", "PD of its letter grade: the table lacks its notch", ["", ""]),
    (Adjustment::PdFromSpread, "pd-from-spread", "PD implied by a CDS spread, against the rules", ["MAR33.24(1)", "CRR 325bp(5)(c)"]),
    (Adjustment::PdFloor, "pd-floor", "PD raised to ", ["MAR33.24(2)", "CRR 325bp(5)(a)"]),
    (Adjustment::LowerPdFloor, "lower-pd-floor", "PD raised to ", ["", "CRR 325bp(5)(a)"]),
    (Adjustment::Defaulted, "defaulted", "In default: PD of 1, and only recovery is at risk", ["MAR33.21(1)", ""]),
    (Adjustment::LgdBySeniority, "lgd-by-seniority", "No LGD: that of its seniority is used", ["MAR22.12", "Regulation 2023/1578, article 3(3)"]),
    (Adjustment::EquityToZero, "equity-to-zero", "Equity goes to zero, whatever LGD was given", ["MAR33.21(2)", "CRR 325bn(1)(b)"]),
    (Adjustment::FixedLgd, "fixed-lgd", "Recovery does not depend on the factors", ["MAR33.31", "CRR 325bp(2)"]),
    (Adjustment::ShortTerm, "short-term", "Exposed only until it matures", ["MAR33.28", "CRR 325bo(3)"]),
    (Adjustment::SixtyDayEquity, "sixty-day-equity", "Equity is held for 60 business days", ["MAR33.20(4)", "CRR 325bn(3)"]),
    (Adjustment::Overdue, "overdue", "In default and past its maturity: it counts for the whole year", ["", ""]),
    (Adjustment::SeveralWeights, "several-weights", "Its obligor has several risk weights, and nets within each", ["", ""]),
    (Adjustment::SeveralRatings, "several-ratings", "Of several ratings, the worse of the best two", ["FAQ to MAR22.24", ""]),
    (Adjustment::Fund, "fund", "A fund counts as unrated equity", ["MAR22.8", "CRR 325j(1a)(a)"]),
    (Adjustment::HighYieldFund, "high-yield-fund", "A fund has the highest weight that its mandate allows", ["MAR22.8", "MAR22.8"]),
    (Adjustment::WeightFromRating, "weight-from-rating", "Tranche weighted by its rating (SEC-ERBA)", ["MAR22.34(1)", "CRR 325aa(1), 263"]),
    (Adjustment::UnknownThickness, "unknown-thickness", "Tranche with no points: no relief for its thickness", ["", "CRR 263(5)"]),
    (Adjustment::FairValueCap, "fair-value-cap", "Jump lowered, so that its charge is its fair value", ["MAR22.34(3)", "CRR 325aa(3)"]),
    (Adjustment::PortfolioFloor, "portfolio-floor", "The charge of correlation trading raised to zero", ["MAR22.45", "CRR 325ad(4)"]),
    (Adjustment::OutsideModel, "outside-model", "Left to the standardised approach", ["", ""]),
    (Adjustment::ConstantPosition, "constant-position", "Held for the whole horizon, though it matures", ["MAR33.23", "CRR 325bn(1)(d)"]),
    (Adjustment::ZeroWeightPd, "zero-weight-pd", "PD scaled, since its risk weight is zero", ["", ""]),
];

impl Adjustment {
    pub fn all() -> impl Iterator<Item = Self> {
        ALL.iter().map(|entry| entry.0)
    }

    pub fn id(self) -> &'static str {
        ALL[self as usize].1
    }

    /// A floor's ends with its size.
    pub fn description(self, rules: &Rules) -> String {
        let percent = |share: f64| format!("{}%", Shown((share * 1e12).round() / 1e10));
        let size = match self {
            Self::MaturityFloor if rules.least_maturity == 0.25 => "three months".to_owned(),
            Self::MaturityFloor => format!("{} years", Shown(rules.least_maturity)),
            Self::PdFloor => percent(rules.pd_floor),
            Self::LowerPdFloor => percent(rules.lower_pd_floor),
            _ => String::new(),
        };
        ALL[self as usize].2.to_owned() + &size
    }

    /// Empty if it is our own default.
    pub fn rule(self, rules: &Rules) -> &'static str {
        let [basel, eu] = ALL[self as usize].3;
        rules.base.cite(basel, eu)
    }
}

/// Those that were applied to one position.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Applied(u32);

impl Applied {
    pub(crate) fn note(&mut self, adjustment: Adjustment, applies: bool) {
        self.0 |= u32::from(applies) << adjustment as u32;
    }

    pub fn has(self, adjustment: Adjustment) -> bool {
        self.0 >> adjustment as u32 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Adjustment> {
        Adjustment::all().filter(move |&adjustment| self.has(adjustment))
    }
}

#[test]
fn the_table_is_in_the_order_of_the_enum() {
    assert!(Adjustment::all().enumerate().all(|(place, adjustment)| adjustment as usize == place));
}
