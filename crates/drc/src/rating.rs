//! A position's rating, and its default risk weight.

use crate::Rules;
use crate::book::SECURITISATION;
use lossfold_run::Quoted;
use lossfold_vocabulary::{Grade, Rating, credit_quality_step, key};

/// The grade of each credit quality step, as the agencies' ratings are mapped for CRR 325y(1). The first step has
/// AAA too.
const STEPS: [Grade; 6] = [Grade::Aa, Grade::A, Grade::Bbb, Grade::Bb, Grade::B, Grade::Ccc];

/// An agency's rating, or a credit quality step as the middle of its grade.
pub(crate) fn read(text: &str) -> Option<Rating> {
    let of_step = |step: u8| Rating { grade: STEPS[usize::from(step) - 1], notch: 0 };
    Rating::read(text).or_else(|| credit_quality_step(text).map(of_step))
}

/// Whether it stands for AAA as well as AA.
pub(crate) fn is_first_step(text: &str) -> bool {
    credit_quality_step(text) == Some(1)
}

/// The agencies mark the ratings of structured finance with "sf".
pub(crate) fn is_structured(text: &str) -> bool {
    let key = key(text);
    key.ends_with("sf") || text.to_lowercase().contains("(sf)")
}

/// Why a text that cannot be read is no rating.
pub(crate) fn objection(text: &str) -> String {
    let remedy =
        "write it as S&P, Fitch or Moody's do, such as BBB- or Baa3, or as CQS3, unrated or defaulted";
    match is_structured(text) {
        true => format!("{} {SECURITISATION}", Quoted(text)),
        false => format!("{} is not a rating; {remedy}", Quoted(text)),
    }
}

/// MAR22.24, table 2, and CRR 325y(1), table 2. The EU's first credit quality step runs down to AA-.
pub(crate) fn risk_weight(grade: Grade, rules: Rules) -> f64 {
    match (grade, rules) {
        (Grade::Aaa, _) | (Grade::Aa, Rules::Eu) => 0.005,
        (Grade::Aa, Rules::Basel) => 0.02,
        (Grade::A, _) => 0.03,
        (Grade::Bbb, _) => 0.06,
        (Grade::Bb | Grade::Unrated, _) => 0.15,
        (Grade::B, _) => 0.3,
        (Grade::Ccc, _) => 0.5,
        (Grade::Defaulted, _) => 1.0,
    }
}
