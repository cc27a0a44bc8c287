//! A bank's own headings and codes.

use crate::heading::{Claim, Heading, Names, Renaming, same};
use crate::remarks::quoted;
use crate::sheet::Sheet;
use foldhash::HashMap;
use std::sync::Arc;

const COLUMNS: [Names; 3] = [("column", &["field"]), ("from", &["theirs", "code"]), ("to", &["ours"])];
/// In place of a column, it says that the row maps a heading.
const HEADING: &str = "heading";
const MOST_HEADINGS: usize = 1024;

/// What each code of one column stands for.
pub type Codes = HashMap<String, String>;

#[derive(Default)]
pub struct Mapping {
    pub headings: Vec<Renaming>,
    /// By the column's name.
    codes: Vec<(String, Arc<Codes>)>,
}

impl Mapping {
    pub fn heading(text: &str, _: &[Renaming]) -> Heading {
        Heading::among(text, &[], &COLUMNS)
    }

    pub fn read(sheet: &mut Sheet) -> Self {
        let [Some(column), Some(from), Some(to)] = COLUMNS.map(|own| sheet.column(own.0)) else {
            sheet.lacks(
                "the columns column, from and to",
                "give rows such as heading,TRD_NOM,notional and seniority,SU,senior",
            );
            return Self::default();
        };
        let (mut headings, mut codes) = (Vec::<Renaming>::new(), Vec::<(String, Codes)>::new());
        while sheet.advance() {
            let [name, theirs, ours] = [column, from, to].map(|column| sheet.text(column));
            let earlier =
                if name.is_empty() || (same(&name, HEADING) && (theirs.is_empty() || ours.is_empty())) {
                    sheet.cell_fault(
                        column,
                        "a cell is empty; give heading or a column's name, the bank's text and ours",
                    );
                    continue;
                } else if headings.len() + codes.len() > MOST_HEADINGS {
                    sheet.faults.add(format_args!(
                        "it maps more than the limit of {MOST_HEADINGS} columns; leave some out"
                    ));
                    break;
                } else if same(&name, HEADING) {
                    // A name that is not the model's makes a label.
                    let name = format!("{ours}=").parse().map_or(ours, |known: Renaming| known.name);
                    let earlier = headings
                        .iter()
                        .find(|own| own.fits(&theirs) && own.name != name)
                        .map(|own| own.name.clone());
                    headings.push(Renaming { name, heading: theirs.clone() });
                    earlier
                } else {
                    let place = codes.iter().position(|own| same(&own.0, &name)).unwrap_or(codes.len());
                    codes.resize(codes.len().max(place + 1), (name, Codes::default()));
                    codes[place].1.insert(theirs.clone(), ours.clone()).filter(|earlier| *earlier != ours)
                };
            if let Some(earlier) = earlier {
                sheet.cell_fault(
                    from,
                    format!("an earlier row maps {} to {}; keep one", quoted(&theirs), quoted(&earlier)),
                );
            }
        }
        Self { headings, codes: codes.into_iter().map(|(name, codes)| (name, Arc::new(codes))).collect() }
    }

    /// A column is known by our name for it, or by its own heading.
    pub fn apply(&self, sheet: &mut Sheet) {
        for (column, heading) in sheet.headings.iter().enumerate() {
            let fits = |name: &str| {
                same(name, &heading.text) || (heading.claim != Claim::None && same(name, &heading.name))
            };
            sheet.codes.extend(self.codes.iter().find(|own| fits(&own.0)).map(|own| (column, own.1.clone())));
        }
    }
}
