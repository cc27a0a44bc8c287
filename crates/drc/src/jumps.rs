//! The internal model's jumps to default, summed as a supervisor asks (Regulation 2024/1085, article 46(1)).

use crate::input::text;
use crate::{Adjustment, Book, Position};
use lossfold_vocabulary::Grade;
use std::borrow::Cow;
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Jumps {
    pub by: &'static str,
    pub id: String,
    pub long: f64,
    pub short: f64,
    pub count: usize,
}

/// By rating from the best down, then by bucket, then by factor. A position counts for each factor that it loads on.
pub(crate) fn sums(book: &Book, positions: &[Position]) -> Vec<Jumps> {
    const BY: [&str; 3] = ["rating", "bucket", "factor"];
    const GRADES: [&str; 9] = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "unrated", "defaulted"];
    let (given, mut sums) = (&book.given, BTreeMap::<(usize, Option<Grade>, Cow<str>), Jumps>::new());
    for (row, position) in
        positions.iter().enumerate().filter(|own| !own.1.applied.has(Adjustment::OutsideModel))
    {
        let grade = book.grade(row);
        let rating =
            grade.map(|grade| GRADES[grade as usize]).or(text(&given.rating, row)).unwrap_or("unrated");
        let factors = given.loadings.iter().filter(|column| column.beta[row] != 0.0);
        let factors = factors.map(|column| (2, None, column.factor.get(row).unwrap_or(&column.name).into()));
        let grade = grade.or((rating == "unrated").then_some(Grade::Unrated));
        let bucket = book.bucket(row).map(|bucket| (1, None, bucket.name()));
        for key in [(0, grade, rating.into())].into_iter().chain(bucket).chain(factors) {
            let sum = sums.entry(key).or_default();
            sum.long += position.jump_to_default.max(0.0);
            sum.short += position.jump_to_default.min(0.0);
            sum.count += 1;
        }
    }
    sums.into_iter().map(|((by, _, id), sum)| Jumps { by: BY[by], id: id.into_owned(), ..sum }).collect()
}
