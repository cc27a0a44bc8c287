//! The small files beside a book: the factors' correlations and the ratings' PDs.

use crate::Error;
use crate::sheet::{Sheet, quoted};
use lossfold_api::v1::{CorrelationMatrix, RatingPd};
use std::path::Path;

/// A matrix with labels in its first row and column. The rows may come in any order.
pub fn read_factors(path: &Path) -> Result<CorrelationMatrix, Error> {
    let mut sheet = Sheet::open(path)?;
    let names = sheet.headings.get(1..).unwrap_or_default().to_vec();
    if names.is_empty() {
        sheet.lacks("a corner cell and then the name of each factor");
    }
    sheet.check()?;
    sheet.id_column = Some(0);
    let mut rows: Vec<Option<Vec<f64>>> = vec![None; names.len()];
    while sheet.advance() {
        match (0..names.len()).find(|&row| names[row] == sheet.text(0) && rows[row].is_none()) {
            Some(row) => rows[row] = Some((1..=names.len()).map(|column| sheet.number(column)).collect()),
            None => sheet.fault(format!(
                "the row {} is there twice or has no column; give each factor one row and one column",
                quoted(sheet.text(0))
            )),
        }
    }
    sheet.check()?;
    for (name, _) in names.iter().zip(&rows).filter(|entry| entry.1.is_none()) {
        sheet.fault(format_args!(
            "the column {} has no row; give each factor one row and one column",
            quoted(name)
        ));
    }
    sheet
        .check()
        .map(|()| CorrelationMatrix { names, values: rows.into_iter().flatten().flatten().collect() })
}

/// A table with the columns `rating` and `pd`.
pub fn read_ratings(path: &Path) -> Result<Vec<RatingPd>, Error> {
    let (mut sheet, mut ratings) = (Sheet::open(path)?, Vec::new());
    match sheet.column("rating").zip(sheet.column("pd")) {
        Some((rating, pd)) => {
            sheet.id_column = Some(rating);
            while sheet.advance() {
                ratings.push(RatingPd { rating: sheet.text(rating).to_owned(), pd: sheet.number(pd) });
            }
            if ratings.is_empty() {
                sheet.fault("the table has no rows; give one per rating");
            }
        }
        None => sheet.lacks("a rating and a pd column"),
    }
    sheet.check().map(|()| ratings)
}
