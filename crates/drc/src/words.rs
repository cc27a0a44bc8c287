//! The words that a book and a question are made of, in their usual spellings.

use lossfold_run::{Quoted, Violations};
use lossfold_vocabulary::key;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Approach {
    Internal,
    Standardised,
    Both,
}

/// From the first to be paid to the last. The rules have four classes for the LGD, and net by the rank (MAR22.19).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seniority {
    Covered,
    Secured,
    Senior,
    NonSenior,
    /// Below other subordinated debt, as additional tier 1 capital is.
    JuniorSubordinated,
    Equity,
}

/// What the words of a text say, if it is made of known ones alone. `known` has each meaning with its words.
pub(crate) fn meanings<T: Copy>(text: &str, known: &[(T, &str)]) -> Option<Vec<T>> {
    let (key, mut found) = (key(text), Vec::new());
    let mut rest = &*key;
    while !rest.is_empty() {
        let words =
            known.iter().flat_map(|&(meaning, words)| words.split(' ').map(move |word| (meaning, word)));
        let (meaning, word) =
            words.filter(|word| rest.starts_with(word.1)).max_by_key(|word| word.1.len())?;
        found.push(meaning);
        rest = &rest[word.len()..];
    }
    Some(found)
}

impl Approach {
    pub fn named(name: &str) -> Result<Self, Violations> {
        match name {
            "internal" => Ok(Self::Internal),
            "standardised" | "standardized" => Ok(Self::Standardised),
            "both" => Ok(Self::Both),
            _ => Err(Violations::one(
                "terms.approach",
                format!("there is no approach {}; choose from internal, standardised, both", Quoted(name)),
            )),
        }
    }

    pub fn name(self) -> &'static str {
        ["internal", "standardised", "both"][self as usize]
    }
}

impl Seniority {
    pub(crate) const COUNT: usize = 6;

    /// The words of bond terms and of credit default swaps' tiers. Senior non-preferred debt and second liens are not
    /// among them, since their class is the bank's to judge.
    pub(crate) fn read(text: &str) -> Option<Self> {
        const JUNIOR: &str = "juniorsubordinated juniorsubordinate juniorsub jrsubordinated jrsub jrsubut2 at1 additionaltier1 \
            tier1 t1 uppertier2 ut2 preft1 coco";
        const KNOWN: [(Option<Seniority>, &str); 7] = [
            (Some(Seniority::Covered), "covered pfandbrief pfandbriefe"),
            (Some(Seniority::Secured), "secured sec secdom firstlien 1stlien"),
            (Some(Seniority::Senior), "senior sr snr snrfor seniorpreferred srpreferred unsubordinated"),
            (
                Some(Seniority::NonSenior),
                "nonsenior subordinated subordinate subord sub sublt2 junior jr tier2 lowertier2 t2 lt2",
            ),
            (Some(Seniority::JuniorSubordinated), JUNIOR),
            (Some(Seniority::Equity), "equity equities share shares stock commonstock ordinaryshares"),
            (None, "debt bond bonds note notes loan capital unsecured unsec"),
        ];
        let found: Vec<Self> = meanings(text, &KNOWN)?.into_iter().flatten().collect();
        let lowest = found.iter().copied().max_by_key(|&seniority| seniority as usize);
        match lowest {
            // "Senior" only says that secured debt is not subordinated, whereas "senior subordinated" is.
            Some(Self::Senior) => found.into_iter().min_by_key(|&seniority| seniority as usize),
            None if key(text).starts_with("unsec") => Some(Self::Senior),
            lowest => lowest,
        }
    }

    /// That of its class.
    pub fn name(self) -> &'static str {
        ["covered", "senior", "senior", "non-senior", "non-senior", "equity"][self as usize]
    }
}

#[test]
fn the_words_of_the_trade_are_known_in_any_combination() {
    use Seniority::*;
    for (seniority, texts) in [
        (Some(Covered), "Covered bonds|Senior covered"),
        (Some(Secured), "senior secured|SECDOM|Sr. Sec.|1st lien loan"),
        (Some(Senior), "Senior debt|SNRFOR|Sr Unsecured|Unsecured|Senior preferred"),
        (Some(NonSenior), "non-senior|junior|Tier 2|SUBLT2|Senior subordinated notes"),
        (Some(JuniorSubordinated), "AT1|Junior Subordinated|Additional Tier 1 capital"),
        (Some(Equity), "Equities|Common stock"),
        (None, "|bond|Senior non-preferred|2nd lien|senior tranche|mezzanine|securitised"),
    ] {
        texts.split('|').for_each(|text| assert_eq!(Seniority::read(text), seniority, "{text}"));
    }
}
