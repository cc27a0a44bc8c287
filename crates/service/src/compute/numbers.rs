//! A book's further columns of numbers. A stored book keeps those as labels, so a label may stand in for one.

use lossfold_api::v1::{Book, LabelColumn, NumberColumn};
use lossfold_credit::book::input::SectorColumn;
use lossfold_run::{Quoted, Violations};

/// A text that is no number reads as NaN, which is then refused as a weight.
pub fn sector_weights(numbers: Vec<NumberColumn>, labels: &[LabelColumn]) -> Vec<SectorColumn> {
    let sector = |name: &str| {
        let (start, sector) = name.split_at_checked("weight_".len())?;
        start.eq_ignore_ascii_case("weight_").then(|| sector.to_owned())
    };
    let given = numbers
        .into_iter()
        .filter_map(|own| Some(SectorColumn { sector: sector(&own.name)?, weights: own.values }));
    let mut columns = Vec::from_iter(given);
    let weight = |text: &String| if text.is_empty() { 0.0 } else { text.parse().unwrap_or(f64::NAN) };
    for label in labels {
        let sector = sector(&label.name).filter(|sector| columns.iter().all(|own| own.sector != *sector));
        columns.extend(
            sector.map(|sector| SectorColumn { sector, weights: label.values.iter().map(weight).collect() }),
        );
    }
    columns
}

/// Takes out the columns whose names are wanted. `field` is the book's path.
pub fn take(
    book: &mut Book,
    field: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> Result<Vec<(String, Vec<f64>)>, Violations> {
    let (count, mut faults) = (book.row_count(), Violations::default());
    let mut columns = Vec::from_iter(
        book.numbers.extract_if(.., |own| is_wanted(&own.name)).map(|own| (own.name, own.values)),
    );
    for label in book.labels.iter().filter(|own| is_wanted(&own.name)) {
        let number = |(row, text): (usize, &String)| match text.parse() {
            Ok(number) => number,
            Err(_) if text.is_empty() => f64::NAN,
            Err(_) => {
                faults.add(
                    format!("{field}.labels"),
                    format!(
                        "row {}, column {}: {} is no number; give one",
                        row + 1,
                        Quoted(&label.name),
                        Quoted(text)
                    ),
                );
                f64::NAN
            }
        };
        if columns.iter().all(|own| own.0 != label.name) {
            columns.push((label.name.clone(), label.values.iter().enumerate().map(number).collect()));
        }
    }
    for (place, (name, values)) in columns.iter().enumerate() {
        if values.len() != count || columns[..place].iter().any(|own| own.0 == *name) {
            let problem = format!(
                "column {} is there twice, or has {} entries for {count} rows; give one per row",
                Quoted(name),
                values.len()
            );
            faults.add(format!("{field}.numbers"), problem);
        }
    }
    faults.check().map(|()| columns)
}

/// Each of these, which is empty if the book lacks it.
pub fn named<const N: usize>(
    book: &mut Book,
    field: &str,
    names: [&str; N],
) -> Result<[Vec<f64>; N], Violations> {
    let mut columns = take(book, field, |name| names.contains(&name))?;
    Ok(names.map(|name| {
        columns.iter_mut().find(|own| own.0 == name).map(|own| std::mem::take(&mut own.1)).unwrap_or_default()
    }))
}
