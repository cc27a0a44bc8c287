//! Finds two spellings of one obligor's name, which would neither net nor default together.

use foldhash::HashMap;
use foldhash::fast::FixedState;
use std::hash::{BuildHasher, Hash, Hasher};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// The legal forms that may end a name, each in all its spellings.
const FORMS: [&[&str]; 14] = [
    &["inc", "incorporated"],
    &["corp", "corporation"],
    &["ltd", "limited"],
    &["co", "company"],
    &["ag", "aktiengesellschaft"],
    &["plc"],
    &["llc"],
    &["sa"],
    &["se"],
    &["nv"],
    &["bv"],
    &["spa"],
    &["gmbh"],
    &["asa"],
];

/// The names that have been seen, each under a number of the caller's.
#[derive(Debug, Default)]
pub struct Spellings {
    /// By the hash of what is left without the legal form.
    seen: HashMap<u64, (Option<u8>, u32)>,
}

impl Spellings {
    pub fn with_capacity(names: usize) -> Self {
        Self { seen: HashMap::with_capacity_and_hasher(names, Default::default()) }
    }

    /// The number of an earlier name that this may be another spelling of.
    pub fn find(&self, name: &str) -> Option<usize> {
        let (stem, form) = split(name)?;
        self.seen.get(&stem).and_then(|&known| alike(known, form))
    }

    /// As [`Self::find`], and remembers the name.
    pub fn add(&mut self, name: &str, number: usize) -> Option<usize> {
        let (stem, form) = split(name)?;
        alike(self.seen.insert(stem, (form, number as u32))?, form)
    }
}

/// Acme AG and Acme SA are two companies.
fn alike((known, number): (Option<u8>, u32), form: Option<u8>) -> Option<usize> {
    known.zip(form).is_none_or(|(a, b)| a == b).then_some(number as usize)
}

/// The hash of a name without its case, accents, punctuation and legal form, and that form.
fn split(name: &str) -> Option<(u64, Option<u8>)> {
    let form_of = |word: &str| {
        let is_spelt = |form: &&str| {
            word.bytes().filter(|&c| c != b'.').map(|c| c.to_ascii_lowercase()).eq(form.bytes())
        };
        FORMS.iter().position(|spellings| spellings.iter().any(is_spelt))
    };
    let formed = name
        .trim_end()
        .rsplit_once([' ', ','])
        .and_then(|(stem, last)| Some((stem, Some(form_of(last)? as u8))));
    let (stem, form) = formed.unwrap_or((name, None));
    // A spreadsheet drops the zeros that lead a number.
    let stem = if stem.bytes().all(|c| c.is_ascii_digit()) { stem.trim_start_matches('0') } else { stem };
    let hash = match stem.is_ascii() {
        true => hash_of(stem.bytes().map(|c| char::from(c.to_ascii_lowercase()))),
        false => hash_of(stem.nfkd().filter(|&c| !is_combining_mark(c)).flat_map(char::to_lowercase)),
    };
    Some((hash?, form))
}

/// `None` if there is no letter or digit.
fn hash_of(chars: impl Iterator<Item = char>) -> Option<u64> {
    let (mut hasher, mut last, mut is_parted) = (FixedState::default().build_hasher(), None::<char>, false);
    for c in chars {
        match c {
            '&' => "and".chars().for_each(|c| c.hash(&mut hasher)),
            _ if c.is_alphanumeric() => {
                // 1-10 is not 11-0.
                if is_parted && c.is_ascii_digit() && last.is_some_and(|last| last.is_ascii_digit()) {
                    ' '.hash(&mut hasher);
                }
                c.hash(&mut hasher);
                last = Some(c);
            }
            _ => {}
        }
        is_parted = !c.is_alphanumeric();
    }
    last.map(|_| hasher.finish())
}

#[test]
fn only_likely_spellings_of_one_name_are_alike() {
    let are_alike = |(a, b): (&str, &str)| {
        let mut spellings = Spellings::default();
        assert_eq!(spellings.add(a, 7), None);
        spellings.find(b) == Some(7)
    };
    let alike = [
        ("Acme AG", "ACME  ag"),
        ("Acme, Inc.", "Acme Incorporated"),
        ("Société Générale S.A.", "Societe Generale"),
        ("Marks & Spencer", "Marks and Spencer plc"),
        ("J.P. Morgan", "JPMorgan"),
        ("00417", "417"),
    ];
    alike.into_iter().for_each(|pair| assert!(are_alike(pair), "{pair:?}"));
    let apart = [("Acme AG", "Acme SA"), ("1-10", "11-0"), ("N1", "N10"), ("Bank A", "Bank B"), ("-", "?")];
    apart.into_iter().for_each(|pair| assert!(!are_alike(pair), "{pair:?}"));
}
