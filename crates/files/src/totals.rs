//! Keeps total rows out of a list of positions.
//!
//! A name alone proves nothing, for Total and Sumitomo are companies. Nor does a sum alone, for one loan can
//! be as large as all others. A row is left out only if it has both and cannot be a position, is refused if
//! it is in doubt, and gets a note if it has one of them and is kept.

use crate::remarks::quoted;
use crate::sheet::Sheet;
use crate::unit::words;

/// Amounts are often rounded for show, and their total is not.
const ROUNDING: f64 = 1e-3;
const SUMMARIES: [&str; 23] = [
    "total",
    "totals",
    "subtotal",
    "subtotals",
    "grandtotal",
    "totale",
    "totaal",
    "totalt",
    "sum",
    "summe",
    "suma",
    "somme",
    "gesamt",
    "gesamtsumme",
    "average",
    "avg",
    "mean",
    "итого",
    "всего",
    "合计",
    "合計",
    "总计",
    "합계",
];
const QUALIFIERS: [&str; 8] = ["grand", "sub", "weighted", "portfolio", "book", "overall", "net", "général"];

pub struct Totals {
    amount_column: usize,
    /// The columns that hold no numbers of the model, the id first.
    text_columns: Vec<usize>,
    /// A column that only a position fills, where positions may leave numbers out.
    pub telling_column: Option<usize>,
    /// How many amounts have been added up, their sum, and the same since the last total.
    all: (usize, f64),
    group: (usize, f64),
    /// A total that was left out although it had every number of a position, and the positions above it.
    complete: Option<(String, usize)>,
    /// The first position, if it is named like a total.
    head: Option<String>,
    /// How many positions have no name, and the index of the last.
    unnamed: (usize, usize),
}

fn agree(amount: f64, sum: f64) -> bool {
    (amount - sum).abs() <= ROUNDING * amount.abs()
}

/// Whether a text has a word such as "total". Nearly all texts are ruled out by their bytes.
#[inline]
pub fn mentions_summary(text: &str) -> bool {
    let telling = |byte: u8| matches!(byte | 0x20, b't' | b'm' | b'v') || byte > 0xcf;
    text.bytes().any(telling) && has_summary_word(text)
}

fn has_summary_word(text: &str) -> bool {
    if !text.is_ascii() {
        return words(text).iter().any(|word| SUMMARIES.contains(&&**word));
    }
    let starts_well =
        |word: &&[u8]| word.len() > 2 && matches!(word[0] | 0x20, b'a' | b'g' | b'm' | b's' | b't');
    let mut words = text.as_bytes().split(|byte| !byte.is_ascii_alphanumeric()).filter(starts_well);
    words.any(|word| SUMMARIES.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(word)))
}

/// True of "Grand total:", and not of "Total SA".
pub fn is_only_summary(text: &str) -> bool {
    mentions_summary(text)
        && words(text).iter().all(|word| SUMMARIES.contains(&&**word) || QUALIFIERS.contains(&&**word))
}

impl Totals {
    pub fn new(sheet: &Sheet, amount_column: usize) -> Self {
        let numbers: Vec<usize> = sheet.number_columns().collect();
        let others = (sheet.margin..sheet.own_columns)
            .filter(|column| !numbers.contains(column) && Some(*column) != sheet.id_column);
        let text_columns = sheet.id_column.into_iter().chain(others).collect();
        Self {
            amount_column,
            text_columns,
            telling_column: None,
            all: (0, 0.0),
            group: (0, 0.0),
            complete: None,
            head: None,
            unnamed: (0, 0),
        }
    }

    /// Whether the current row is a position. `above` holds the amounts of those before it.
    #[inline]
    pub fn admits(&mut self, sheet: &mut Sheet, above: &[f64]) -> bool {
        if self.text_columns.first().is_some_and(|&column| sheet.cell(column).is_empty()) {
            self.unnamed = (self.unnamed.0 + 1, above.len());
        }
        match self.text_columns.iter().find(|&&column| mentions_summary(sheet.cell(column))) {
            Some(&column) => self.judge(sheet, column, above),
            None => true,
        }
    }

    fn judge(&mut self, sheet: &mut Sheet, column: usize, above: &[f64]) -> bool {
        let Ok(amount) = sheet.try_number(self.amount_column) else { return true };
        let new = &above[self.all.0..];
        let sum: f64 = new.iter().sum();
        for (count, total) in [&mut self.all, &mut self.group] {
            (*count, *total) = (*count + new.len(), *total + sum);
        }
        let names_row =
            self.text_columns.iter().find(|&&column| !sheet.cell(column).is_empty()) == Some(&column);
        let is_filled = |column: usize| column >= sheet.own_columns || !sheet.cell(column).is_empty();
        let is_told = self
            .telling_column
            .is_some_and(|own| own != column && is_filled(own) && !is_only_summary(sheet.cell(column)));
        let complete = is_told || sheet.number_columns().all(is_filled);
        let sums = [self.all, self.group].iter().any(|&(count, sum)| count > 0 && agree(amount, sum));
        let (name, line) = (quoted(sheet.cell(column)), sheet.line());
        let bare = is_only_summary(sheet.cell(column));
        if sums && (!complete || (bare && names_row && above.len() > 1)) {
            sheet
                .notes
                .add(format_args!("line {line} ({name}) is the sum of rows above it, and is left out"));
            if complete {
                self.complete.get_or_insert((sheet.place(), above.len()));
            }
            self.group = (0, 0.0);
            sheet.count -= 1;
            return false;
        }
        // A label such as "total return" may stand beside any name, on any of a run of equal amounts.
        if sums && (names_row || (bare && self.group.0 > 2)) {
            let reason = format!("{name} may be a total, for {amount} is the sum of the rows above");
            sheet.fault_of_cell(self.amount_column, refusal(&sheet.place(), &reason));
        } else if names_row && bare {
            let reason = format!("{name} names a total, but {amount} is not the sum of the rows above");
            sheet.fault_of_cell(self.amount_column, refusal(&sheet.place(), &reason));
        } else if names_row {
            sheet.notes.add(format_args!(
                "line {line} ({name}) is not the sum of the rows above it, and counts as a position"
            ));
            self.head = self.head.take().or(above.is_empty().then(|| sheet.place()));
        }
        true
    }

    /// Looks for the totals that only the whole list shows.
    pub fn finish(self, sheet: &mut Sheet, amounts: &[f64]) {
        if let Some((place, _)) = self.complete.filter(|total| total.1 < amounts.len()) {
            refuse(sheet, &place, "the row is named like a total and is the sum of the rows above");
        }
        let [first, _, .., last] = *amounts else { return };
        let sum: f64 = amounts.iter().sum();
        if let Some(place) = self.head.filter(|_| agree(first, sum - first)) {
            refuse(sheet, &place, &format!("{first} is the sum of the rows below"));
        }
        // Amounts such as 1, 2, 4, 8 come near their sum by themselves.
        if last != 0.0 && (last - (sum - last)).abs() <= 1e-6 * last.abs() {
            let place = format!("row {}", amounts.len());
            if self.unnamed == (1, amounts.len() - 1) {
                refuse(
                    sheet,
                    &place,
                    &format!("the row has no name, and {last} is the sum of the rows above"),
                );
            } else if amounts.len() > 3 {
                sheet.notes.add(format_args!("{place} counts as a position, although {last} is the sum of the rows above; remove it if it is a total"));
            }
        }
    }
}

fn refuse(sheet: &mut Sheet, place: &str, reason: &str) {
    sheet.faults.add(refusal(place, reason));
}

fn refusal(place: &str, reason: &str) -> String {
    format!("{place}: {reason}; remove the row if it is a total, or else give it another name")
}

#[test]
fn the_quick_look_at_the_bytes_misses_no_word() {
    for word in SUMMARIES {
        assert!(
            mentions_summary(word) && mentions_summary(&format!("Desk 1 {}:", word.to_uppercase())),
            "{word}"
        );
    }
}
