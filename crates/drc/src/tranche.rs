//! A tranche of a securitisation: what its name says, and its weight by SEC-ERBA.

use crate::rating;
use crate::rules::TrancheWeights;
use lossfold_vocabulary::{Grade, Rating, key, words};

/// CRR 263(5): a thickness beyond this lowers the weight no further.
const THICKEST: f64 = 0.5;
const ORDINALS: [&str; 10] =
    ["first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth"];

/// The attachment and the detachment of a name such as "3-7%" or "2nd of 10".
pub(crate) fn points(name: &str) -> Option<(f64, f64)> {
    let in_percent = || {
        let (low, high) = name.trim_matches(['[', ']', '(', ')']).split_once(['-', '\u{2013}'])?;
        let share = |text: &str| {
            text.trim().trim_end_matches('%').trim_end().parse::<f64>().ok().map(|own| own / 100.0)
        };
        Some((share(low)?, share(high)?))
    };
    // The n-th default among m names is the tranche from (n − 1)/m to n/m (MAR22.38, CRR 325ac(3)).
    let of_basket = || {
        let mut words = words(name);
        words.retain(|word| word != "to" && word != "default" && word != "names");
        let [nth, of, names] = &words[..] else { return None };
        let spelt = ORDINALS.iter().position(|own| own == nth).or((nth == "ftd").then_some(0));
        let digits = || nth.trim_end_matches(['s', 't', 'n', 'd', 'r', 'h']).parse::<u32>().ok();
        let (nth, names) = (spelt.map(|place| place as u32 + 1).or_else(digits)?, names.parse::<u32>().ok()?);
        (of == "of").then(|| ((f64::from(nth) - 1.0) / f64::from(names), f64::from(nth) / f64::from(names)))
    };
    in_percent().or_else(of_basket).filter(|&(low, high)| 0.0 <= low && low < high && high <= 1.0)
}

/// The same for all names of one tranche.
pub(crate) fn identity(name: &str) -> String {
    points(name).map_or_else(|| key(name), |(low, high)| format!("{low:.9}-{high:.9}"))
}

/// Whether a tranche has the first claim on its pool, by the word for its seniority.
pub(crate) fn is_senior(text: &str) -> Option<bool> {
    match key(text).trim_end_matches("tranche") {
        "senior" | "supersenior" | "sr" | "snr" => Some(true),
        "nonsenior" | "mezzanine" | "mezz" | "seniormezzanine" | "junior" | "subordinated" | "equity"
        | "firstloss" => Some(false),
        _ => None,
    }
}

pub(crate) fn is_sts(text: &str) -> Option<bool> {
    match &*key(text) {
        "yes" | "y" | "true" | "1" | "sts" | "stc" => Some(true),
        "no" | "n" | "false" | "0" | "nonsts" | "nonstc" => Some(false),
        _ => None,
    }
}

/// Whether the name of its instrument shows a position to be cash, and no derivative.
pub(crate) fn is_cash(instrument: &str) -> bool {
    const DERIVATIVES: &str =
        "cds trs swap swaps synthetic unfunded derivative option cso cdx itraxx abx cmbx ntd ftd protection";
    let words = words(instrument);
    !words.is_empty() && words.iter().all(|word| DERIVATIVES.split(' ').all(|own| own != word))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TrancheRating {
    LongTerm(Rating),
    /// The step, from 0.
    ShortTerm(usize),
}

impl TrancheRating {
    pub fn read(text: &str) -> Option<Self> {
        const SHORT_TERM: [&str; 3] = ["a-1+ a-1 p-1 f1+ f1", "a-2 p-2 f2", "a-3 p-3 f3"];
        let plain = text.to_lowercase().replace("(sf)", "").replace("sf", "");
        let step = SHORT_TERM.iter().position(|names| names.split(' ').any(|name| name == plain.trim()));
        step.map(Self::ShortTerm).or_else(|| rating::of_agencies(plain.trim()).map(Self::LongTerm))
    }

    /// In the banking book at one year (MAR22.34(1), CRR 263 and 264). `thickness` is `None` for a senior tranche.
    pub fn weight(self, table: &TrancheWeights, thickness: Option<f64>) -> f64 {
        let step = match self {
            Self::ShortTerm(step) => return table.short_term[step],
            Self::LongTerm(Rating { grade, notch }) => match grade {
                Grade::Aaa => 0,
                Grade::Aa | Grade::A | Grade::Bbb | Grade::Bb | Grade::B => {
                    (3 * grade as i8 - 1 + notch) as usize
                }
                Grade::Ccc if notch <= 1 => 16,
                Grade::Ccc | Grade::Unrated | Grade::Defaulted => 17,
            },
        };
        let thinned = |thickness: f64| table.non_senior[step] * (1.0 - thickness.min(THICKEST));
        thickness.map_or(table.senior[step], |own| {
            thinned(own).max(table.least_non_senior).max(table.senior[step])
        })
    }
}

#[test]
fn a_name_gives_its_points() {
    for name in ["10-20", "10% - 20%", "[10%-20%[", "2nd of 10", "Second-to-default of 10 names", "2 of 10"] {
        assert_eq!(identity(name), "0.100000000-0.200000000", "{name}");
    }
    for name in ["A-1", "2007-1", "7-3", "0 of 5", "6th of 5", "1 of 0", "B", "nan-5", "0-inf"] {
        assert_eq!(points(name), None, "{name}");
    }
}
