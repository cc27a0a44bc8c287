//! Long-term ratings as S&P, Fitch and Moody's spell them.

use crate::key;

/// From best to worst, but for `Unrated`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Grade {
    Aaa,
    Aa,
    A,
    Bbb,
    Bb,
    B,
    Ccc,
    Unrated,
    Defaulted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rating {
    pub grade: Grade,
    /// Steps below the middle of the grade: -1 for BBB+ or Baa1. CC and C are 2 and 3 below CCC.
    pub notch: i8,
}

/// What agencies and vendors put before a rating that is not final.
const PREFIXES: [&str; 5] = ["(p)", "p.", "preliminary", "prelim", "(exp)"];
/// The words that may follow a rating: watches, outlooks, and marks such as that of an unsolicited one.
const MARKS: &str = "u pi e exp p prelim preliminary watch creditwatch cw rw rwn rwp rwe rur review on outlook \
    neg negative pos positive sta stable dev developing evolving up down dng upg unsolicited hyb";

impl Rating {
    /// A rating with nothing beside it.
    pub fn plain(text: &str) -> Option<Self> {
        let whole = |grade, notch| Some(Self { grade, notch });
        match &*key(text) {
            "unrated" | "notrated" | "nonrated" | "nr" | "wr" | "wd" | "withdrawn" => {
                return whole(Grade::Unrated, 0);
            }
            "defaulted" | "default" | "indefault" | "d" | "sd" | "rd" => return whole(Grade::Defaulted, 0),
            _ => {}
        }
        let text = text.to_lowercase().replace(['\u{2212}', '\u{2013}'], "-").replace(' ', "");
        let (letters, mark) =
            text.split_at(text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(text.len()));
        // Each grade with whether it takes a sign, and whether it takes one of Moody's numbers.
        let (grade, signed, numbered) = match (letters, mark) {
            ("aaa", "") => return whole(Grade::Aaa, 0),
            ("cc" | "ca", "") => return whole(Grade::Ccc, 2),
            ("c", "") => return whole(Grade::Ccc, 3),
            ("aa", _) => (Grade::Aa, true, true),
            ("a", _) => (Grade::A, true, true),
            ("bbb", _) => (Grade::Bbb, true, false),
            ("baa", _) => (Grade::Bbb, false, true),
            ("bb", _) => (Grade::Bb, true, false),
            ("ba", _) => (Grade::Bb, false, true),
            ("b", _) => (Grade::B, true, true),
            ("ccc", _) => (Grade::Ccc, true, false),
            ("caa", _) => (Grade::Ccc, false, true),
            _ => return None,
        };
        match (mark, signed, numbered) {
            ("", ..) | ("2" | "(mid)" | "(middle)", _, true) => whole(grade, 0),
            ("+" | "(high)", true, _) | ("1", _, true) => whole(grade, -1),
            ("-" | "(low)", true, _) | ("3", _, true) => whole(grade, 1),
            _ => None,
        }
    }

    /// A rating with any prefix, watch mark or outlook, such as "(P)Baa1" or "BBB+ *-".
    pub fn read(text: &str) -> Option<Self> {
        /// No rating is longer, with all its marks.
        const LONGEST: usize = 48;
        if let found @ Some(_) = Self::plain(text) {
            return found;
        }
        let lower = Some(text.trim().to_lowercase()).filter(|text| text.len() <= LONGEST)?;
        let text = PREFIXES.iter().find_map(|prefix| lower.strip_prefix(prefix)).unwrap_or(&lower).trim();
        let are_marks = |rest: &str| {
            // A sign right after a rating would be its notch, and after a star or a word it is a direction.
            let mut words = rest.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
            !rest.trim_start().starts_with(['+', '-', '\u{2212}', '\u{2013}'])
                && words.all(|word| MARKS.split(' ').any(|mark| mark == word))
        };
        let mut ends = (1..=text.len()).rev().filter_map(|end| text.split_at_checked(end));
        ends.find_map(|(rating, rest)| Self::plain(rating).filter(|_| are_marks(rest)))
    }

    /// The middle of its grade, unless it is CC or C.
    pub fn letter_grade(self) -> Option<Self> {
        (self.notch.abs() <= 1).then_some(Self { notch: 0, ..self })
    }
}

/// The one that counts among several agencies' ratings: the worse of two, or of more the worse of the best two (the
/// FAQ to MAR22.24). An agency that gives none has no say.
pub fn second_best<T: Copy>(mut rated: Vec<T>, rating: impl Fn(T) -> Rating) -> Option<T> {
    let unrated = rated.first().copied();
    rated.retain(|&own| rating(own).grade != Grade::Unrated);
    rated.sort_by_key(|&own| rating(own));
    rated.get(1).or(rated.first()).copied().or(unrated)
}

/// The number of a credit quality step, written like "CQS3" or "Credit quality step 3".
pub fn credit_quality_step(text: &str) -> Option<u8> {
    let key = key(text);
    let number = ["cqs", "creditqualitystep", "step"].iter().find_map(|prefix| key.strip_prefix(prefix))?;
    number.parse().ok().filter(|step| (1..=6).contains(step))
}

#[test]
fn the_agencies_scales_line_up() {
    let ours = "AAA AA+ AA AA- A+ A A- BBB+ BBB BBB- BB+ BB BB- B+ B B- CCC+ CCC CCC- CC C";
    let moodys = "Aaa Aa1 Aa2 Aa3 A1 A2 A3 Baa1 Baa2 Baa3 Ba1 Ba2 Ba3 B1 B2 B3 Caa1 Caa2 Caa3 Ca C";
    let scale = |names: &str| names.split(' ').map(|name| Rating::read(name).unwrap()).collect::<Vec<_>>();
    assert_eq!(scale(ours), scale(moodys));
    assert!(scale(ours).is_sorted_by(|a, b| a < b));
    for unknown in
        ["", "AAA+", "BBB1", "Baa+", "A4", "A-1", "AAAA", "AA (sf)", "AAAsf", "P-1", "3", "BBX", "A/B"]
    {
        assert_eq!(Rating::read(unknown), None, "{unknown}");
    }
}

#[test]
fn marks_and_prefixes_leave_the_notch_alone() {
    for (marked, plain) in [
        ("bbb \u{2212}", "BBB-"),
        ("BBB+ *-", "BBB+"),
        ("BBB *-", "BBB"),
        ("BB /*+", "BB"),
        ("(P)Baa1", "Baa1"),
        ("AA-u", "AA-"),
        ("BBBpi", "BBB"),
        ("A- (Watch Neg)", "A-"),
        ("B+/Stable", "B+"),
        ("BB-(EXP)", "BB-"),
        ("A (low)", "A-"),
    ] {
        assert_eq!(Rating::read(marked), Some(Rating::plain(plain).unwrap()), "{marked}");
    }
    assert_eq!(["CQS3", "cqs 6", "CQS7", "3"].map(credit_quality_step), [Some(3), Some(6), None, None]);
}
