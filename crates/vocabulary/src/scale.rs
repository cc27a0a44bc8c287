//! The ratings that a table lists, and which of them a book's rating stands for.

use crate::{Grade, Rating};
use foldhash::HashMap;
use std::hash::Hash;

/// How a rating was found in a scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fit {
    /// As it is, in another letter case, or in another agency's spelling.
    Same,
    /// The scale lacks its notch.
    LetterGrade,
}

/// An entry is `None` where two of the names would both fit.
#[derive(Default)]
pub struct Scale {
    exact: HashMap<String, Option<usize>>,
    lower_case: HashMap<String, Option<usize>>,
    by_rating: HashMap<Rating, Option<usize>>,
    /// The entry for all from CCC down, such as "CCC/C".
    lowest: Option<usize>,
}

fn enter<K: Eq + Hash>(places: &mut HashMap<K, Option<usize>>, key: K, place: usize) {
    places.entry(key).and_modify(|known| *known = None).or_insert(Some(place));
}

impl Scale {
    pub fn new<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut scale = Self::default();
        for (place, name) in names.into_iter().enumerate() {
            enter(&mut scale.exact, name.to_owned(), place);
            enter(&mut scale.lower_case, name.to_lowercase(), place);
            match (Rating::plain(name), Self::rating_of(name)) {
                (Some(rating), _) => enter(&mut scale.by_rating, rating, place),
                (None, Some(_)) => scale.lowest = Some(place),
                (None, None) => {}
            }
        }
        scale
    }

    /// That of an entry, or the best of a range such as "CCC/C" or "Caa-C".
    pub fn rating_of(name: &str) -> Option<Rating> {
        Rating::plain(name).or_else(|| {
            let (first, last) =
                name.split_once(" to ").or_else(|| name.split_once(['/', '-', '_', '\u{2013}']))?;
            let [first, last] = [Rating::plain(first)?, Rating::plain(last)?];
            (first.grade == Grade::Ccc && last.grade == Grade::Ccc).then_some(first)
        })
    }

    /// The place of the entry with this very name, in any letter case.
    pub fn place(&self, name: &str) -> Option<usize> {
        *self.exact.get(name).or_else(|| self.lower_case.get(&name.to_lowercase()))?
    }

    pub fn find(&self, name: &str) -> Option<(usize, Fit)> {
        if let Some(place) = self.place(name) {
            return Some((place, Fit::Same));
        }
        let rating = Rating::read(name)?;
        if let Some(&place) = self.by_rating.get(&rating) {
            return Some((place?, Fit::Same));
        }
        let grade = rating.letter_grade().and_then(|grade| *self.by_rating.get(&grade)?);
        Some((grade.or(self.lowest.filter(|_| rating.grade == Grade::Ccc))?, Fit::LetterGrade))
    }
}

#[test]
fn a_rating_is_found_as_closely_as_the_scale_allows() {
    let scale = Scale::new(["A", "BBB+", "BBB", "own7", "CCC/C", "Bb", "BB"]);
    let found =
        ["A", "OWN7", "Baa1", "BBB- *-", "Caa2", "C", "BB", "bb", "B", "x"].map(|name| scale.find(name));
    let (same, near) = (|place| Some((place, Fit::Same)), |place| Some((place, Fit::LetterGrade)));
    assert_eq!(found, [same(0), same(3), same(1), near(2), near(4), near(4), same(6), None, None, None]);
}
