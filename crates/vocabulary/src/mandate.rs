//! What a fund may invest in.

use crate::{Grade, Rating, key};

/// The most that it may hold of each of [`Self::GRADES`], as a share of the fund.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Mandate(pub [f64; 4]);

impl Mandate {
    pub const GRADES: [Grade; 4] = [Grade::Defaulted, Grade::Ccc, Grade::B, Grade::Bb];

    /// A text such as "defaulted 5%; CCC 20%; B 100%", or "investment grade".
    pub fn read(text: &str) -> Option<Self> {
        if ["investmentgrade", "ig"].contains(&&*key(text)) {
            return Some(Self::default());
        }
        let mut shares = [None; 4];
        for part in text.split([';', ',']) {
            let (grade, percent) = part.trim().strip_suffix('%')?.trim_end().rsplit_once([' ', ':', '='])?;
            let rating =
                Rating::plain(grade.trim_end_matches([' ', ':', '='])).filter(|own| own.notch == 0)?;
            let place = Self::GRADES.iter().position(|&own| own == rating.grade)?;
            let percent = percent.parse::<f64>().ok().filter(|own| (0.0..=100.0).contains(own))?;
            if shares[place].replace(percent / 100.0).is_some() {
                return None;
            }
        }
        Some(Self(shares.map(Option::unwrap_or_default)))
    }
}

#[test]
fn a_mandate_has_each_low_grade_once() {
    assert_eq!(Mandate::read("B 100%; defaulted: 5 %, CCC=20%"), Some(Mandate([0.05, 0.2, 1.0, 0.0])));
    assert_eq!(Mandate::read("Investment grade"), Some(Mandate::default()));
    for text in ["", "high yield", "B 20", "B 120%", "B 10%; B 20%", "A 50%", "B- 50%", "B NaN%"] {
        assert_eq!(Mandate::read(text), None, "{text}");
    }
}
