//! Each obligor's one-year PD in the internal model: its source, any stress, and then its floor.

use crate::adjustments::{Adjustment, Applied};
use crate::book::Book;
use crate::input::{number, text};
use crate::rating;
use crate::rows::Rows;
use lossfold_credit::book::PdScale;

use crate::words::{Rules, Seniority};
use foldhash::HashMap;
use lossfold_credit::book::input::Model;
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::{Grade, Rating};

/// MAR33.24(2), CRR 325bp(5)(a).
const FLOOR: f64 = 0.0003;
/// CRR 325bp(5)(a), for what has a credit risk weight of 0, and covered bonds that have one of 10%.
const LOWER_FLOOR: f64 = 0.0001;

/// The PD within a year at the constant rate of default that makes a CDS with this spread fair.
fn implied(spread: f64, recovery: f64) -> f64 {
    -(-spread / (1.0 - recovery)).exp_m1()
}

/// A table of PDs, whose ratings may be the bank's own or spelt as by another agency than the book's.
#[derive(Default)]
struct Table<'a> {
    by_name: HashMap<&'a str, f64>,
    by_rating: HashMap<Rating, f64>,
}

impl<'a> Table<'a> {
    fn new(ratings: &'a [(String, f64)], faults: &mut Violations) -> Self {
        let mut table = Self::default();
        for (index, (name, pd)) in ratings.iter().enumerate() {
            let alike = Rating::plain(name).map(|rating| *table.by_rating.entry(rating).or_insert(*pd));
            let problem = if !(0.0..=1.0).contains(pd) {
                format!("has pd {}, which is not from 0 to 1; give a fraction, such as 0.02", Shown(*pd))
            } else if table.by_name.insert(name, *pd).is_some() || alike.is_some_and(|alike| alike != *pd) {
                "is listed twice, in this or another spelling; keep one".to_owned()
            } else {
                continue;
            };
            faults.add(format!("model.ratings[{index}]"), format!("rating {} {problem}", Quoted(name)));
        }
        table
    }

    fn look_up(&self, name: &str, rating: Option<Rating>) -> Option<(f64, Adjustment)> {
        let exact = self.by_name.get(name).or_else(|| self.by_rating.get(&rating?));
        let grade = rating.and_then(Rating::letter_grade);
        let near = || Some((*self.by_rating.get(&grade?)?, Adjustment::PdFromGrade));
        exact.map(|&pd| (pd, Adjustment::PdFromRating)).or_else(near)
    }
}

/// A row's PD as it was given: in its own cell, by its rating, or by its spread.
fn given_pd(book: &Book, row: usize, table: &Table, applied: &mut Applied, rows: &mut Rows) -> Option<f64> {
    let (given, name) = (&book.given, text(&book.given.rating, row));
    // The first credit quality step has two grades, so only a row of its own name gives its PD.
    let rating = book.ratings[row]
        .filter(|rating| rating.grade != Grade::Aa || !name.is_some_and(rating::is_first_step));
    // Defaulted debt is in the model (MAR33.21(1)).
    if rating.is_some_and(|rating| rating.grade == Grade::Defaulted) {
        return Some(1.0);
    }
    if let Some(pd) = number(&given.pd, row) {
        return Some(pd);
    }
    let listed = name.and_then(|name| table.look_up(name, rating));
    if let Some(name) = name.filter(|_| listed.is_none() && book.ratings[row].is_none()) {
        rows.fault(row, "rating", rating::objection(name));
        return None;
    }
    match (listed, number(&given.cds_spread, row), number(&given.cds_recovery, row)) {
        (Some((pd, source)), ..) => {
            applied.note(source, true);
            return Some(pd);
        }
        (None, Some(spread), Some(recovery)) => {
            applied.note(Adjustment::PdFromSpread, true);
            return Some(implied(spread, recovery));
        }
        (None, Some(_), None) => {
            rows.fault(row, "cds_recovery", "a spread needs its recovery rate; give one, such as 0.4")
        }
        _ => match name.filter(|_| !table.by_name.is_empty()) {
            Some(name) => rows.fault(
                row,
                "rating",
                format_args!("{} has no pd in the ratings table; add it there", Quoted(name)),
            ),
            None => rows.fault(
                row,
                "pd",
                "it is missing; give a pd, a rating with a ratings table, or a cds_spread",
            ),
        },
    }
    None
}

/// The PD of each row. An obligor has one PD, so it gets the highest floor of its positions.
pub fn pds(
    book: &Book,
    model: &Model,
    rules: Rules,
    applied: &mut [Applied],
) -> Result<Vec<f64>, Violations> {
    let (given, mut rows) = (&book.given, book.rows());
    let table = Table::new(&model.ratings, &mut rows.faults);
    if given.pd.is_empty()
        && given.cds_spread.is_empty()
        && (model.ratings.is_empty() || given.rating.is_empty())
    {
        let remedy =
            "give a pd column, a rating column and a ratings table, or cds_spread and cds_recovery columns";
        rows.faults.add("book.pd", format!("the internal model needs PDs; {remedy}"));
    } else if !model.ratings.is_empty()
        && given.excerpt.is_none()
        && (0..book.len()).all(|row| number(&given.pd, row).is_some())
    {
        rows.faults.add(
            "model.ratings",
            "every row has a pd, so the ratings table would not be used; leave one out",
        );
    }
    let scale = PdScale::new(model.pd_scale, &mut rows.faults);
    rows.faults.check()?;
    let own: Vec<Option<f64>> = applied
        .iter_mut()
        .enumerate()
        .map(|(row, applied)| given_pd(book, row, &table, applied, &mut rows))
        .collect();
    rows.agreed(book, "pd", |row| own[row], |_, pd| format!("the PD {}", Shown(pd)));
    rows.faults.check()?;

    let mut floors = vec![LOWER_FLOOR; book.obligor_count()];
    for row in 0..book.len() {
        let weight = number(&given.credit_risk_weight, row).filter(|_| rules == Rules::Eu);
        if weight != Some(0.0) && (weight != Some(0.1) || book.seniorities[row] != Seniority::Covered) {
            floors[book.obligor_of(row)] = FLOOR;
        }
    }
    let floored = |(row, (pd, applied)): (usize, (f64, &mut Applied))| {
        // No stress brings an obligor back from default.
        let (pd, floor) = (if pd == 1.0 { pd } else { scale.of(pd) }, floors[book.obligor_of(row)]);
        applied.note(Adjustment::Defaulted, pd == 1.0);
        applied.note(if floor == FLOOR { Adjustment::PdFloor } else { Adjustment::LowerPdFloor }, pd < floor);
        pd.max(floor)
    };
    Ok(own.into_iter().flatten().zip(applied).enumerate().map(floored).collect())
}
