//! Finds each position's rating among those of a table or a transition matrix.

use foldhash::HashMap;
use lossfold_run::Quoted;
use lossfold_vocabulary::{Fit, Scale};

/// The place in `listed` of each rating. One whose notch is not listed takes its letter grade, with a warning.
pub(super) fn places(ratings: &[String], listed: &[&str], warnings: &mut Vec<String>) -> Vec<Option<usize>> {
    const SHOWN: usize = 6;
    let (scale, mut known, mut rounded) =
        (Scale::new(listed.iter().copied()), HashMap::default(), Vec::new());
    let mut look_up = |rating: &str| {
        let (place, fit) = scale.find(rating)?;
        if fit == Fit::LetterGrade {
            rounded.push(format!("{} as {}", Quoted(rating), Quoted(listed[place])));
        }
        Some(place)
    };
    let places =
        ratings.iter().map(|rating| *known.entry(rating).or_insert_with(|| look_up(rating))).collect();
    if !rounded.is_empty() {
        let more = if rounded.len() > SHOWN { ", and others" } else { "" };
        rounded.truncate(SHOWN);
        warnings.push(format!(
            "Notches that are not listed count as their letter grades: {}{more}.",
            rounded.join(", ")
        ));
    }
    places
}
