//! A column of ratings for each agency, in place of one.

use crate::heading::{Heading, Names};
use crate::sheet::Sheet;
use crate::source::Kind;
use foldhash::HashMap;
use lossfold_vocabulary::{Rating, second_best};

pub const COLUMNS: [Names; 6] = [
    ("rating_sp", &["sp", "sprating", "snp", "snprating", "ratingsnp", "rating1"]),
    ("rating_moodys", &["moodys", "moodysrating", "moodyrating", "ratingmoody", "rating2"]),
    ("rating_fitch", &["fitch", "fitchrating", "rating3"]),
    ("rating_dbrs", &["dbrs", "dbrsrating"]),
    ("rating_kbra", &["kbra", "kbrarating"]),
    ("rating_scope", &["scoperating"]),
];

pub struct Agencies {
    pub columns: Vec<usize>,
    rating: usize,
    /// The charge chooses among them itself, and records that it did.
    keeps_all: bool,
    chosen: HashMap<String, String>,
}

impl Agencies {
    /// They are labels where the file has ratings or PDs of its own, unless a charge needs them for its weights.
    pub fn new(sheet: &mut Sheet, keeps_all: bool) -> Option<Self> {
        let has = |name: &str| sheet.find(name).is_some();
        if has("rating") || has("credit_quality_step") || (has("pd") && !(keeps_all && has("bucket"))) {
            return None;
        }
        let columns =
            Vec::from_iter(COLUMNS.into_iter().filter_map(|names| Some(sheet.optional(names)?.column)));
        let rating = (!columns.is_empty()).then(|| sheet.add_column(Heading::added("rating")))?;
        Some(Self { columns, rating, keeps_all, chosen: HashMap::default() })
    }

    pub fn complete(&mut self, sheet: &mut Sheet) {
        let given = self.columns.iter().map(|&column| sheet.cell(column));
        let all = Vec::from_iter(
            given.filter(|text| !["", "-", "n/a", "#n/a"].iter().any(|none| none.eq_ignore_ascii_case(text))),
        )
        .join(";");
        let text =
            if self.keeps_all { &all } else { self.chosen.entry(all).or_insert_with_key(|all| choose(all)) };
        sheet.set_cell(self.rating, text, Kind::Text);
    }
}

/// The one that counts of some ratings with semicolons between them. If any cannot be read, all stay, to be refused.
pub fn choose(all: &str) -> String {
    let each: Option<Vec<_>> = all.split(';').map(|text| Some((text, Rating::read(text)?))).collect();
    each.and_then(|each| second_best(each, |own| own.1)).map_or(all, |own| own.0).to_owned()
}
