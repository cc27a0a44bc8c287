//! The positions that were set aside, as CSV.

use crate::records::{Column, Csv, Records};
use crate::wide::Cell;
use lossfold_api::v1::DrcReject;
use std::io::{self, Write};

/// Those of one run, with the headings of its file and the cells of each row there.
pub struct Rejected<'a> {
    pub run: &'a str,
    pub rejects: &'a [DrcReject],
    pub headings: Vec<String>,
    pub cells: Vec<Vec<String>>,
}

/// Why each was rejected, and then the row as it came. Files with other headings add further columns.
pub fn write_rejects(out: impl Write, runs: &[Rejected]) -> io::Result<()> {
    let mut names =
        ["rejected_run", "rejected_row", "rejected_id", "rejected_reason", "rejected_gross_amount"]
            .map(str::to_owned)
            .to_vec();
    let own = names.len();
    let mut places_of = |run: &Rejected| {
        let mut places = Vec::new();
        for heading in &run.headings {
            let known = (own..names.len()).find(|place| names[*place] == *heading && !places.contains(place));
            places.push(known.unwrap_or(names.len()));
            names.extend(known.is_none().then(|| heading.clone()));
        }
        places
    };
    let places = Vec::from_iter(runs.iter().map(&mut places_of));
    let columns = Vec::from_iter(names.into_iter().map(|name| Column { name, holds_text: true }));
    let mut csv = Box::new(Csv::new(out, &columns)?);
    for (run, places) in runs.iter().zip(places) {
        for (reject, cells) in run.rejects.iter().zip(&run.cells) {
            let number = reject.row.to_string();
            let mut row = vec![
                run.run.into(),
                number.as_str().into(),
                reject.id.as_str().into(),
                reject.reason.as_str().into(),
                reject.gross_amount.into(),
            ];
            row.resize(columns.len(), Cell::Text(""));
            // The cells that a row has too many stay with its last.
            let last = cells.get(places.len().saturating_sub(1)..).unwrap_or_default().join(",");
            for (index, (&place, cell)) in places.iter().zip(cells).enumerate() {
                let text = if index + 1 == places.len() { &last } else { cell };
                // A negative amount is no formula, and must not be marked as text.
                row[place] = text
                    .parse()
                    .ok()
                    .filter(|own: &f64| text.starts_with('-') && own.is_finite())
                    .map_or(Cell::Text(text), Cell::Number);
            }
            csv.write("", &row)?;
        }
    }
    csv.finish()
}
