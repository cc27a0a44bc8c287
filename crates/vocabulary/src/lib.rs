//! How the market spells ratings, products and the names of obligors. The reader of files and the checks of a book
//! both go by it.
//!
//! This crate is internal to lossfold: its interface may change in any release.

mod class;
mod mandate;
mod name;
mod product;
mod rating;
mod scale;
mod side;

pub use class::{DrcClass, TRANCHE_TERMS};
pub use mandate::Mandate;
pub use name::Spellings;
pub use product::Product;
pub use rating::{Grade, Rating, credit_quality_step, second_best};
pub use scale::{Fit, Scale};
pub use side::Side;

/// The label that gives each name of an index, and each loan of a pool, the id of the position that it is part of.
pub const SPLIT_FROM: &str = "split_from";

/// Whether a currency is written as vendors write its hundredth, such as GBp for pence.
pub fn is_minor_unit(code: &str) -> bool {
    matches!(code.as_bytes(), [b'A'..=b'Z', b'A'..=b'Z', b'a'..=b'z'])
}

/// Letter case does not count, unless it tells a currency from its hundredth.
pub fn is_same_currency(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) && is_minor_unit(a) == is_minor_unit(b)
}

/// What is wrong with such a currency.
pub const MINOR_UNIT: &str =
    "stands for hundredths of a currency; give it a code of its own, such as GBX, and that code a rate";

/// An id in capitals and in small letters, where that changes it.
pub fn other_cases(id: &str) -> impl Iterator<Item = String> {
    [id.to_uppercase(), id.to_lowercase()].into_iter().filter(move |other| other != id)
}

/// Of a new id that differs from one of the book's by its letter case alone. Both are quoted.
pub fn doubt_id(own: impl std::fmt::Display, known: impl std::fmt::Display) -> String {
    format!(
        "The id {own} is not the book's {known}, so it adds a position. Spell it as the book does to replace that one."
    )
}

/// A text's letters and digits, in lower case.
pub fn key(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A text's runs of letters and digits, in lower case. A capital after a small letter starts a new one.
pub fn words(text: &str) -> Vec<String> {
    let (mut words, mut before) = (Vec::<String>::new(), ' ');
    for c in text.chars() {
        if c.is_alphanumeric() {
            if !before.is_alphanumeric() || (before.is_lowercase() && c.is_uppercase()) {
                words.push(String::new());
            }
            words.last_mut().into_iter().for_each(|word| word.extend(c.to_lowercase()));
        }
        before = c;
    }
    words
}
