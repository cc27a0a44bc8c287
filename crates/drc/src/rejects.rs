//! Sets aside the positions that would be refused, so that the rest can be computed.

use crate::input::{Positions, Terms, number};
use crate::{Approach, Book, ExchangeRates, checks, internal, limits};
use lossfold_credit::book::input::Model;
use lossfold_credit::limits::LOSS;
use lossfold_run::{Quoted, Shown, Violations};
use lossfold_vocabulary::SPLIT_FROM;
use std::collections::{BTreeMap, HashMap};

#[derive(Clone, Debug, PartialEq)]
pub struct Reject {
    /// Among the given positions.
    pub place: usize,
    /// Counted from 1. The names of an index have the row of the first, which is that of their position in a file.
    pub row: usize,
    pub id: String,
    pub reason: String,
    pub gross: Option<f64>,
}

pub struct Screened {
    pub book: Book,
    /// In the order of their places.
    pub rejects: Vec<Reject>,
    /// The sum of their gross amounts.
    pub gross: f64,
    pub warning: Option<String>,
}

fn gross(given: &Positions, row: usize) -> Option<f64> {
    let amounts = [&given.notional, &given.market_value, &given.jump_to_default];
    let mut known = amounts.into_iter().filter_map(|column| number(column, row)).map(f64::abs);
    known.clone().find(|&amount| amount != 0.0).or(known.next()).filter(|&amount| amount <= LOSS)
}

fn percent(share: f64) -> String {
    format!("{:.*}%", if share < 0.001 { 4 } else { 2 }, 100.0 * share)
}

struct Screen {
    given: Positions,
    rejects: Vec<Reject>,
    count: usize,
    most: f64,
    /// The first row of each position in an index.
    first_rows: HashMap<String, usize>,
}

fn wholes(given: &Positions) -> &[String] {
    given.labels.iter().find(|label| label.name == SPLIT_FROM).map_or(&[], |label| &label.values)
}

impl Screen {
    fn set_aside(&mut self, reasons: BTreeMap<usize, String>) -> Result<(), Violations> {
        let mut gone = vec![false; self.given.places.len()];
        for (row, reason) in reasons {
            let (number, gross) = (self.given.row_number(row), gross(&self.given, row));
            let id = self.given.id.get(row).cloned().unwrap_or_else(|| number.to_string());
            let first = wholes(&self.given).get(row).and_then(|whole| self.first_rows.get(whole));
            self.rejects.push(Reject {
                place: number - 1,
                row: *first.unwrap_or(&number),
                id,
                reason,
                gross,
            });
            gone[row] = true;
        }
        self.given.remove(&gone);
        let (rejected, count) = (self.rejects.len(), self.count);
        if rejected > limits::REJECTS || rejected == count {
            let most = limits::REJECTS.min(count - 1);
            return Err(self.refusal(format!(
                "{rejected} or more of the {count} positions are bad, and at most {most} can be set aside"
            )));
        }
        Ok(())
    }

    /// With the first few reasons, since nothing is written of a run that fails.
    fn refusal(&self, problem: String) -> Violations {
        let mut faults = Violations::one("max_rejected", format!("{problem}; mend the rows, or allow more"));
        for Reject { place, row, id, reason, .. } in &self.rejects {
            faults.add(
                format_args!("book.fault[{place}]"),
                format_args!("row {row} (id {}), {reason}", Quoted(id)),
            );
        }
        faults.shortened()
    }

    /// Sets aside the rows of these faults, unless one of them is of the whole book.
    fn take(&mut self, faults: Violations) -> Result<(), Violations> {
        let mut reasons = BTreeMap::<usize, String>::new();
        let of_book =
            Vec::from_iter(faults.listed.iter().filter(|fault| fault.in_cell_of("book").is_none()).cloned());
        if !of_book.is_empty() {
            return Err(Violations { listed: of_book, unlisted: 0 }.shortened());
        }
        for (row, reason) in faults.listed.iter().filter_map(|fault| fault.in_cell_of("book")) {
            let own = reasons.entry(row).or_default();
            // What else is wrong with a row that could not be read mostly follows from that.
            if own.is_empty() {
                reason.clone_into(own);
            } else if self.given.fault.get(row).is_none_or(String::is_empty) {
                *own += &format!(". Also {reason}");
            }
        }
        self.set_aside(reasons)
    }
}

/// `most` is the share of the positions, and of their gross amount, that may be set aside.
pub fn screen(
    mut given: Positions,
    terms: &Terms,
    model: &Model,
    rates: &ExchangeRates,
    most: f64,
) -> Result<Screened, Violations> {
    if !(0.0..=1.0).contains(&most) {
        let problem = format!("{} is no share; give one from 0 to 1, such as 0.01", Shown(most));
        return Err(Violations::one("max_rejected", problem));
    }
    Book::check_shape(&given)?;
    let count = given.seniority.len();
    given.places = (0..count as u32).collect();
    let wholes = wholes(&given).iter().enumerate().filter(|own| !own.1.is_empty());
    let first_rows = wholes.rev().map(|(place, whole)| (whole.clone(), place + 1)).collect();
    let mut screen = Screen { given, rejects: Vec::new(), count, most, first_rows };
    // A row can have several faults, and is counted once.
    let listing =
        |check: &mut dyn FnMut() -> Result<(), Violations>| Violations::listing(4 * limits::REJECTS, check);
    if let Err(faults) = listing(&mut || rates.convert_known(&mut screen.given)) {
        screen.take(faults)?;
    }
    // Some checks are made only once the earlier ones have passed.
    let book = loop {
        let book = Book::unchecked(std::mem::take(&mut screen.given));
        let outcome = listing(&mut || {
            checks::rows(&book, terms)?;
            if terms.approach == Approach::Standardised {
                Ok(())
            } else {
                internal::lower(&book, model, terms).map(drop)
            }
        });
        let Err(faults) = outcome else { break book };
        screen.given = book.given;
        screen.take(faults)?;
    };
    screen.rejects.sort_by_key(|reject| reject.place);
    let (rejected, unknown) =
        (screen.rejects.len(), screen.rejects.iter().filter(|own| own.gross.is_none()).count());
    let left_out = screen.rejects.iter().filter_map(|reject| reject.gross).sum::<f64>() + 0.0;
    let kept: f64 = (0..book.len()).filter_map(|row| gross(&book.given, row)).sum();
    let shares = [rejected as f64 / count as f64, left_out / (left_out + kept).max(f64::MIN_POSITIVE)];
    let [of_rows, of_gross] = shares.map(percent);
    if shares.iter().any(|&share| share > screen.most) {
        let most = percent(screen.most);
        return Err(screen.refusal(format!("the bad rows are {of_rows} of the positions and {of_gross} of the gross amount, and {most} may be set aside")));
    }
    if unknown > 0 && model.strict && most < 1.0 {
        screen.rejects.retain(|reject| reject.gross.is_none());
        return Err(screen.refusal(format!("{unknown} of the bad rows have no amount that can be read, so their share of the gross amount could be anything up to 1")));
    }
    let unknown =
        if unknown > 0 { format!(", beside {unknown} whose amount is not known") } else { String::new() };
    let warning = (rejected > 0).then(|| {
        format!("The charge leaves out {rejected} of the {count} positions, which were rejected. They have a gross amount of {left_out:.2}, or {of_gross} of the book{unknown}.")
    });
    Ok(Screened { book, rejects: screen.rejects, gross: left_out, warning })
}
