//! A book: one row per position.

use crate::Error;
use crate::sheet::{Sheet, quoted};
use lossfold_api::v1::{Book, LabelColumn, LoadingColumn};
use std::path::Path;

/// Reads the columns of the model, and of the others only `label`.
pub fn read_book(path: &Path, label: Option<&str>) -> Result<Book, Error> {
    let mut sheet = Sheet::open(path)?;
    if sheet.headings.iter().all(String::is_empty) {
        sheet.fault("the file is empty; give a row of headings and at least one position");
        sheet.check()?;
    }
    let [id, obligor, loss, exposure, lgd, pd, rating, rho] =
        ["id", "obligor", "loss", "exposure", "lgd", "pd", "rating", "rho"]
            .map(|heading| sheet.column(heading));
    let product = exposure.zip(lgd);
    if loss.is_none() && product.is_none() {
        sheet.lacks("a loss column, or exposure and lgd columns");
    }
    if pd.is_none() && rating.is_none() {
        sheet.lacks("a pd or a rating column");
    }
    for heading in ["lgd_sd", "lgd_rho"] {
        if sheet.column(heading).is_some() {
            sheet.fault(format_args!("column {heading} asks for a random LGD, which this version cannot compute; remove it to use fixed LGDs"));
        }
    }
    let loading_columns = loading_columns(&mut sheet);
    let label_column = label.and_then(|label| sheet.column(label));
    if let (Some(label), None) = (label, label_column) {
        sheet.lacks(&format!("the column {} to group by", quoted(label)));
    }
    sheet.check()?;

    let mut book = Book {
        loadings: loading_columns
            .iter()
            .map(|column| LoadingColumn { name: column.0.clone(), ..Default::default() })
            .collect(),
        labels: label.iter().map(|&name| LabelColumn { name: name.to_owned(), values: Vec::new() }).collect(),
        ..Book::default()
    };
    let mut numbers = vec![
        (loss, &mut book.loss),
        (product.and(exposure), &mut book.exposure),
        (product.and(lgd), &mut book.lgd),
        (pd, &mut book.pd),
        (rho, &mut book.rho),
    ];
    let mut texts = vec![
        (id, &mut book.id),
        (obligor, &mut book.obligor),
        (rating.filter(|_| pd.is_none()), &mut book.rating),
    ];
    texts.extend(book.labels.iter_mut().map(|label| (label_column, &mut label.values)));
    for (&(_, beta, factor), column) in loading_columns.iter().zip(&mut book.loadings) {
        numbers.push((Some(beta), &mut column.beta));
        texts.push((factor, &mut column.factor));
    }
    let (mut numbers, mut texts) = (present(numbers), present(texts));
    sheet.id_column = id;
    while sheet.advance() {
        numbers.iter_mut().for_each(|(column, values)| values.push(sheet.number(*column)));
        texts.iter_mut().for_each(|(column, values)| values.push(sheet.text(*column).to_owned()));
    }
    refuse_total_row(&book, &mut sheet);
    sheet.check().map(|()| book)
}

/// A last row that is named like a total and holds the sum of the rows above is no position.
fn refuse_total_row(book: &Book, sheet: &mut Sheet) {
    let amounts = if book.loss.is_empty() { &book.exposure } else { &book.loss };
    let (Some(id), Some((last, above))) = (book.id.last(), amounts.split_last()) else { return };
    let named = ["total", "sum"].iter().any(|word| id.to_lowercase().contains(word));
    if named && above.len() > 1 && (last - above.iter().sum::<f64>()).abs() <= 1e-4 * last.abs() {
        sheet.fault(format_args!(
            "row {} (id {}): {last} is the sum of the rows above; remove the total row",
            amounts.len(),
            quoted(id)
        ));
    }
}

fn present<T>(columns: Vec<(Option<usize>, T)>) -> Vec<(usize, T)> {
    columns.into_iter().filter_map(|(column, values)| Some((column?, values))).collect()
}

/// Each `beta_` column's name and place, with the place of the `factor_` column beside it.
fn loading_columns(sheet: &mut Sheet) -> Vec<(String, usize, Option<usize>)> {
    let mut columns = Vec::new();
    for (column, heading) in sheet.headings.clone().iter().enumerate() {
        let (prefix, name) = heading.split_once('_').unwrap_or((heading, ""));
        if prefix.eq_ignore_ascii_case("beta") {
            if name.is_empty() {
                sheet.fault(format_args!(
                    "column {} names no factor; call it beta_market or the like",
                    quoted(heading)
                ));
            }
            columns.push((name.to_owned(), column, sheet.column(&format!("factor_{name}"))));
        } else if prefix.eq_ignore_ascii_case("factor")
            && !name.is_empty()
            && sheet.column(&format!("beta_{name}")).is_none()
        {
            sheet.fault(format_args!("column {} picks a factor but has no beta_ column of its kind beside it; add one, or rename it", quoted(heading)));
        }
    }
    columns
}
