//! A position's rating.

use crate::book::SECURITISATION;
use lossfold_run::Quoted;
use lossfold_vocabulary::{Grade, Rating, credit_quality_step, key, second_best};

/// The grade of each credit quality step, as the agencies' ratings are mapped for CRR 325y(1). The first step has
/// AAA too.
const STEPS: [Grade; 6] = [Grade::Aa, Grade::A, Grade::Bbb, Grade::Bb, Grade::B, Grade::Ccc];
const SEPARATORS: [char; 4] = [';', '/', '|', ','];

/// One agency's rating, or the one that counts of several.
pub(crate) fn of_agencies(text: &str) -> Option<Rating> {
    let each = || text.split(SEPARATORS).map(|own| Rating::read(own.trim())).collect::<Option<Vec<_>>>();
    Rating::read(text).or_else(|| second_best(each()?, |own| own))
}

/// Whether a text that can be read holds several ratings.
pub(crate) fn are_several(text: &str) -> bool {
    text.contains(SEPARATORS) && Rating::read(text).is_none()
}

/// The same, or a credit quality step as the middle of its grade.
pub(crate) fn read(text: &str) -> Option<Rating> {
    let of_step = |step: u8| Rating { grade: STEPS[usize::from(step) - 1], notch: 0 };
    of_agencies(text).or_else(|| credit_quality_step(text).map(of_step))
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
