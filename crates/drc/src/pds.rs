//! Each obligor's one-year PD in the internal model: its source, any stress, and then its floor.

use crate::adjustments::{Adjustment, Applied};
use crate::book::Book;
use crate::input::{number, text};
use crate::rating;
use crate::rows::Rows;
use lossfold_credit::book::PdScale;

use crate::stress::Aimed;
use crate::{Rules, Seniority};
use foldhash::HashMap;
use lossfold_credit::book::input::Model;
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::{Grade, Rating};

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
    let given = &book.given;
    let (column, name, rating) = match text(&given.pd_rating, row) {
        Some(name) => ("pd_rating", Some(name), book.pd_ratings[row]),
        None => ("rating", text(&given.rating, row), book.ratings[row]),
    };
    let is_known = rating.is_some();
    // The first credit quality step has two grades, so only a row of its own name gives its PD.
    let rating =
        rating.filter(|rating| rating.grade != Grade::Aa || !name.is_some_and(rating::is_first_step));
    // Defaulted debt is in the model (MAR33.21(1)).
    if rating.is_some_and(|rating| rating.grade == Grade::Defaulted) {
        return Some(1.0);
    }
    if let Some(pd) = number(&given.pd, row) {
        return Some(pd);
    }
    let listed = name.and_then(|name| table.look_up(name, rating));
    if let Some(name) = name.filter(|_| listed.is_none() && !is_known) {
        rows.fault(row, column, rating::objection(name));
        return None;
    }
    match (listed, number(&given.cds_spread, row), number(&given.cds_recovery, row)) {
        (Some((pd, source)), ..) => {
            applied.note(source, true);
            applied.note(Adjustment::SeveralRatings, is_known && name.is_some_and(rating::are_several));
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
                column,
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

/// The PD of each row. An obligor has one PD, so it gets the highest floor of its positions. One that is wholly outside
/// the model has 0.
pub fn pds(
    book: &Book,
    model: &Model,
    rules: &Rules,
    stress: &Aimed,
    applied: &mut [Applied],
) -> Result<Vec<f64>, Violations> {
    let (given, mut rows) = (&book.given, book.rows());
    let table = Table::new(&model.ratings, &mut rows.faults);
    let modelled = || (0..book.len()).filter(|&row| book.is_modelled(row, rules));
    if modelled().next().is_none() {
        // There is nothing to need PDs.
    } else if given.pd.is_empty()
        && given.cds_spread.is_empty()
        && (model.ratings.is_empty() || (given.rating.is_empty() && given.pd_rating.is_empty()))
    {
        let remedy =
            "give a pd column, a rating column and a ratings table, or cds_spread and cds_recovery columns";
        rows.faults.add("book.pd", format!("the internal model needs PDs; {remedy}"));
    } else if !model.ratings.is_empty()
        && given.excerpt.is_none()
        && given.places.is_empty()
        && modelled().all(|row| number(&given.pd, row).is_some())
    {
        rows.faults.add(
            "model.ratings",
            "every row has a pd, so the ratings table would not be used; leave one out",
        );
    }
    let scale = PdScale::new(model.pd_scale, &mut rows.faults);
    rows.faults.check()?;
    let mut own = vec![None; book.len()];
    modelled().for_each(|row| own[row] = given_pd(book, row, &table, &mut applied[row], &mut rows));
    let pds = rows.agreed(book, &book.obligors, "pd", |row| own[row], |pd| format!("the PD {}", Shown(pd)));
    rows.faults.check()?;

    // For each obligor, whether all its positions have the lower floor (CRR 325bp(5)(a)), and whether all weigh 0.
    let mut reliefs = vec![(rules.lower_pd_floor != rules.pd_floor, true); book.obligor_count()];
    for row in modelled() {
        let (weight, relief) = (number(&given.credit_risk_weight, row), &mut reliefs[book.obligor_of(row)]);
        relief.0 &=
            weight == Some(0.0) || (weight == Some(0.1) && book.seniorities[row] == Seniority::Covered);
        relief.1 &= weight == Some(0.0);
    }
    let floored = |(row, applied): (usize, &mut Applied)| {
        let obligor = book.obligor_of(row);
        let (Some(pd), (is_lower, is_zero)) = (pds[obligor], reliefs[obligor]) else { return 0.0 };
        // No stress brings an obligor back from default.
        let pd = if pd == 1.0 { pd } else { stress.pd(obligor, scale.of(pd)) };
        let floor = if is_lower { rules.lower_pd_floor } else { rules.pd_floor };
        let relief = if is_zero && pd < 1.0 { rules.zero_weight_pd_scale } else { 1.0 };
        applied.note(Adjustment::Defaulted, pd == 1.0);
        applied.note(if is_lower { Adjustment::LowerPdFloor } else { Adjustment::PdFloor }, pd < floor);
        applied.note(Adjustment::ZeroWeightPd, relief != 1.0);
        relief * pd.max(floor)
    };
    Ok(applied.iter_mut().enumerate().map(floored).collect())
}
