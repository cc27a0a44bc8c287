//! The words that a book and a question are made of, in their usual spellings.

use lossfold_run::{Quoted, Violations};
use lossfold_vocabulary::key;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Approach {
    Internal,
    Standardised,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rules {
    Basel,
    Eu,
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

/// MAR22.22, CRR 325y(3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bucket {
    Corporates,
    Sovereigns,
    LocalGovernments,
}

/// What the words of a text say, if it is made of known ones alone. `known` has each meaning with its words.
fn meanings<T: Copy>(text: &str, known: &[(T, &str)]) -> Option<Vec<T>> {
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

impl Rules {
    pub fn named(name: &str) -> Result<Self, Violations> {
        match name {
            "" | "basel" => Ok(Self::Basel),
            "eu" => Ok(Self::Eu),
            _ => Err(Violations::one(
                "terms.rules",
                format!("there are no rules {}; choose from basel, eu", Quoted(name)),
            )),
        }
    }

    pub fn name(self) -> &'static str {
        ["basel", "eu"][self as usize]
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

    /// MAR22.12, CRR 325w(3).
    pub(crate) fn lgd(self) -> f64 {
        [0.25, 0.75, 0.75, 1.0, 1.0, 1.0][self as usize]
    }

    /// For the internal model, where the bank gives none. The EU's are those of Regulation 2023/1578, article 3(3).
    pub(crate) fn fallback_lgd(self, rules: Rules) -> f64 {
        match rules {
            Rules::Basel => self.lgd(),
            Rules::Eu => [0.1125, 0.25, 0.45, 0.75, 0.75, 1.0][self as usize],
        }
    }
}

impl Bucket {
    pub const ALL: [Self; 3] = [Self::Corporates, Self::Sovereigns, Self::LocalGovernments];

    pub(crate) fn read(text: &str) -> Option<Self> {
        const CORPORATE: &str = "corporate corp financial nonfinancial financialinstitution bank insurer insurance \
            industrial utility utilities";
        const LOCAL: &str = "localgovernment localgovt localauthority localauthorities regionalgovernment municipal \
            municipality municipalities muni subsovereign";
        const KNOWN: [(Option<Bucket>, &str); 4] = [
            (Some(Bucket::Corporates), CORPORATE),
            (Some(Bucket::Sovereigns), "sovereign sov government govt centralgovernment centralbank"),
            (Some(Bucket::LocalGovernments), LOCAL),
            (None, "s and"),
        ];
        let mut found = meanings(text, &KNOWN)?.into_iter().flatten();
        found.next().filter(|&first| found.all(|other| other == first))
    }

    pub fn name(self) -> &'static str {
        ["corporates", "sovereigns", "local-governments"][self as usize]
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
    for (bucket, texts) in [
        (Some(Bucket::Corporates), "Corporates|Financial|Non-financial corporates|Banks"),
        (Some(Bucket::Sovereigns), "sovereigns|Central governments and central banks"),
        (Some(Bucket::LocalGovernments), "Municipal|Local governments and municipalities"),
        (None, "|s|Supranational|Government bank"),
    ] {
        texts.split('|').for_each(|text| assert_eq!(Bucket::read(text), bucket, "{text}"));
    }
}
