//! What a trade leaves out, it takes from the position that it replaces or from its obligor.

use crate::change::{Scope, Trades};
use crate::table::{Cell, Cells, Column, ID, Kind, OBLIGOR, Table, split_from};
use crate::version::Version;
use foldhash::HashMap;
use lossfold_run::{Quoted, Violations, checkpoint};
use lossfold_vocabulary::{DrcClass, Rating, Side, TRANCHE_TERMS, doubt_id, key, other_cases};
use std::borrow::Cow;

/// Where one trade's cells can come from.
struct Sources<'a> {
    replaced: Option<Table>,
    obligor: Option<String>,
    /// The obligor's positions in the same part of it.
    known: Option<Cow<'a, Table>>,
    class: DrcClass,
}

/// The class, the tranche and the entity of a position. An obligor's terms hold within one such part of it.
fn part_of<'a>(text: impl Fn(&'static str) -> Option<&'a str>) -> (DrcClass, String, Option<&'a str>) {
    let class = text("drc_class").and_then(DrcClass::read).unwrap_or_default();
    (class, text("tranche").map(key).unwrap_or_default(), text("obligor_entity"))
}

/// The one value that the rows have in a column, or else two that differ.
fn agreed<'a>(rows: &'a Table, column: &Column) -> Result<Option<Cell<'a>>, (Cell<'a>, Cell<'a>)> {
    let mut cells =
        rows.cells(column).into_iter().flat_map(|cells| (0..rows.len).filter_map(|row| cells.get(row)));
    let Some(first) = cells.next() else { return Ok(None) };
    cells.find(|&cell| cell != first).map_or(Ok(Some(first)), |other| Err((first, other)))
}

fn is_same_rating(a: &str, b: &str) -> bool {
    a == b || Rating::read(a).is_some_and(|read| Some(read) == Rating::read(b))
}

/// Whether a position outlasts the candidate of a trade. Trades that replace all of an obligor's may change its terms.
fn is_staying(known: &Table, place: usize, trades: &Trades, row: usize) -> bool {
    let mut own =
        (0..trades.positions.len).filter(|&other| trades.candidate.get(other) == trades.candidate.get(row));
    own.all(|other| trades.positions.text(&ID, other) != known.text(&ID, place))
}

impl Version<'_> {
    /// Fills in what the trades leave out, and appends the removals that they imply. Returns warnings about what they
    /// lack still.
    pub fn complete(&self, trades: &mut Trades, scope: Scope) -> Result<Vec<String>, Violations> {
        trades.check_shape()?;
        self.end_parts(trades, scope)?;
        self.keep_own_terms(trades, scope);
        let (given, history, mut faults) = (trades.clone(), self.history, Violations::default());
        let rows = &given.positions;
        let named = |row: usize| {
            checkpoint();
            let replaced = self.replaced(rows, row, scope);
            let kept = replaced
                .as_ref()
                .filter(|_| rows.cells(&OBLIGOR).is_none())
                .and_then(|old| old.text(&OBLIGOR, 0));
            let obligor = rows.text(&OBLIGOR, row).or(kept).map(str::to_owned);
            (replaced, obligor)
        };
        let named = Vec::from_iter((0..rows.len).map(named));
        let mut obligors = HashMap::default();
        for name in named.iter().filter_map(|own| own.1.clone()) {
            checkpoint();
            obligors.entry(name).or_insert_with_key(|name| {
                history.gather(self.step, &history.of_obligor(self.step, name), None)
            });
        }
        let source = |(row, (replaced, obligor)): (usize, (Option<Table>, Option<String>))| {
            let part = part_of(|name| match rows.cells(&Column::Plain(name)) {
                Some(_) => rows.text(&Column::Plain(name), row),
                None => replaced.as_ref()?.text(&Column::Plain(name), 0),
            });
            let known = obligor.as_ref().map(|name| {
                let all = &obligors[name];
                let is_alike = |&place: &usize| part_of(|name| all.text(&Column::Plain(name), place)) == part;
                let alike = Vec::from_iter((0..all.len).filter(is_alike));
                if alike.len() == all.len { Cow::Borrowed(all) } else { Cow::Owned(all.select(&alike)) }
            });
            Sources { class: part.0, known: known.filter(|known| known.len > 0), replaced, obligor }
        };
        let sources = Vec::from_iter(named.into_iter().enumerate().map(source));
        let traded = || (0..rows.len).filter(|&row| !given.removes(row));

        for (column, kind) in
            history.columns(self.step).iter().filter(|own| !own.0.is_amount() && own.0 != ID)
        {
            let is_given = rows.cells(column).is_some();
            if is_given && !column.is_of_obligor() && *column != split_from() {
                continue;
            }
            // A column that is grouped by is a label too.
            let twin = trades
                .positions
                .columns
                .iter()
                .find(|own| own.0 != *column && own.0.to_string() == column.to_string());
            if let (Column::Label(_), Some((_, cells @ Cells::Texts(_)))) = (column, twin) {
                trades.positions.set(column, cells.clone());
                continue;
            }
            let cell = |row: usize| match rows.cell(column, row) {
                own if own.is_some() || given.removes(row) => own,
                _ => sources[row].inherited(column, scope).unwrap_or_else(|(first, other)| {
                    let name = Quoted(sources[row].obligor.as_deref().unwrap_or_default());
                    given.fault(
                        row,
                        column,
                        format_args!("obligor {name} has both {first} and {other}; give the trade's own"),
                        &mut faults,
                    );
                    None
                }),
            };
            let cells = kind.with((0..rows.len).map(cell));
            if is_given || traded().any(|row| cells.get(row).is_some()) {
                trades.positions.set(column, cells);
            }
        }
        for row in traded() {
            sources[row].check_side(&given, row, &mut faults);
            sources[row].check_class(&given, row, &mut faults);
        }
        std::mem::take(&mut faults).check()?;
        let modelled = || traded().filter(|&row| sources[row].class == DrcClass::NonSecuritisation);
        modelled().for_each(|row| self.check_terms(trades, row, &sources[row], &mut faults));
        faults.check()?;
        let is_lacked = |column: &Column| {
            let is_lacked = rows.cells(column).is_none() && history.upload.cells(column).is_some();
            rows.kind == Kind::Trading
                && is_lacked
                && modelled().any(|row| trades.positions.cell(column, row).is_none())
        };
        let lacked = [("lgd", "those of their seniorities"), ("lgd_sd", "fixed")].into_iter();
        let warning = |(column, taken)| {
            format!("The book has the column {column} and the trades do not, so their LGDs are {taken}.")
        };
        let mut doubts = Vec::from_iter(lacked.filter(|own| is_lacked(&Column::Plain(own.0))).map(warning));
        if rows.kind == Kind::Trading {
            doubts.extend(modelled().find_map(|row| sources[row].doubt_rating(&given, row)));
            doubts.extend(traded().find_map(|row| sources[row].doubt_obligor(&given, row)));
            doubts.extend(traded().find_map(|row| {
                self.doubt_id(rows.text(&split_from(), row).or(rows.text(&ID, row))?, scope)
            }));
        }
        doubts.extend(modelled().find_map(|row| sources[row].doubt_pd(&given, row)));
        Ok(doubts)
    }

    fn replaced(&self, trades: &Table, row: usize, scope: Scope) -> Option<Table> {
        let old = self.history.with_id(self.step, trades.text(&ID, row)?)?;
        let mut old = self.history.gather(self.step, &[old], None);
        old.age(self.days);
        // Another's position gives nothing away. The trade is refused later.
        scope.holds(&old, 0).then_some(old)
    }

    /// A position may have a rating or a bucket of its own, which a table of issuers must not undo.
    fn keep_own_terms(&self, Trades { positions, issuer_columns, .. }: &mut Trades, scope: Scope) {
        let names = std::mem::take(issuer_columns);
        if names.is_empty() {
            return;
        }
        let kept = |row: usize| {
            checkpoint();
            let whose = [OBLIGOR, Column::Plain("obligor_entity")];
            let old = self.replaced(positions, row, scope)?;
            whose.iter().all(|column| old.text(column, 0) == positions.text(column, row)).then_some(old)
        };
        let kept = Vec::from_iter((0..positions.len).map(kept));
        for (column, cells) in positions.columns.iter_mut().filter(|own| names.contains(&own.0.to_string())) {
            let own = kept.iter().map(|old| old.as_ref()?.cell(column, 0));
            *cells = cells.with(own.enumerate().map(|(row, own)| own.or(cells.get(row))));
        }
    }

    /// An id in another letter case is more likely a slip than a new position.
    fn doubt_id(&self, id: &str, scope: Scope) -> Option<String> {
        let (history, step) = (self.history, self.step);
        let find = |id: &str| history.with_id(step, id).or_else(|| history.parts_of(step, id).pop());
        let is_seen = |row| scope.holds(&self.history.gather(self.step, &[row], None), 0);
        let known = other_cases(id).find(|other| find(other).is_some_and(is_seen));
        known.filter(|_| find(id).is_none()).map(|known| doubt_id(Quoted(id), Quoted(&known)))
    }

    /// A new obligor must bring its terms, and a trade on a known one must not contradict them.
    fn check_terms(&self, trades: &Trades, row: usize, sources: &Sources, faults: &mut Violations) {
        let (rows, upload) = (&trades.positions, &self.history.upload);
        let of_book = || upload.columns.iter().map(|own| &own.0);
        let pds = ["pd", "rating", "cds_spread", "fund_mandate"].map(Column::Plain);
        let mut lacked = Vec::from_iter(
            of_book().filter(|column| column.is_correlation() && rows.cell(column, row).is_none()),
        );
        if pds.iter().all(|column| rows.cell(column, row).is_none()) {
            lacked.splice(..0, pds.iter().find(|column| upload.cells(column).is_some()));
        }
        if let Some(first) = lacked.first() {
            let terms = Vec::from_iter(lacked.iter().take(8).map(ToString::to_string)).join(", ");
            let problem = match sources
                .obligor
                .as_deref()
                .map(|name| (Quoted(name), self.history.spelt_like(name)))
            {
                Some((name, Some(like))) => format!(
                    "the book has no obligor {name}; spell it as {}, or give its {terms}",
                    Quoted(like)
                ),
                Some((name, None)) if sources.known.is_some() => {
                    format!("the book's positions on {name} do not have its {terms}; give that")
                }
                Some((name, None)) if upload.cells(&Column::Plain("obligor_entity")).is_some() => format!(
                    "the book has no obligor {name}; give its {terms}, or for a subsidiary the parent as obligor and its own name as obligor_entity"
                ),
                Some((name, None)) => {
                    format!("the book has no obligor {name}, so it has no terms to take; give its {terms}")
                }
                None => format!(
                    "the trade has no obligor to take its terms from; give one that the book has, or its {terms}"
                ),
            };
            return trades.fault(row, first, problem, faults);
        }
        let Some(known) = sources.known.as_deref() else { return };
        for column in of_book().filter(|column| column.is_correlation() || **column == pds[0]) {
            let differs = |&place: &usize| {
                rows.cell(column, row)
                    .zip(known.cell(column, place))
                    .is_some_and(|(own, theirs)| own != theirs)
            };
            if let Some(place) =
                (0..known.len).filter(differs).find(|&place| is_staying(known, place, trades, row))
            {
                let cells = rows.cell(column, row).zip(known.cell(column, place)).expect("they differ");
                let name = Quoted(sources.obligor.as_deref().unwrap_or_default());
                let problem = format_args!(
                    "{} differs from the {} of obligor {name} in the book; leave it out to take that",
                    cells.0, cells.1
                );
                trades.fault(row, column, problem, faults);
            }
        }
    }
}

impl Sources<'_> {
    /// A file without classes has a tranche's terms as labels, so they would amend nothing.
    fn check_class(&self, trades: &Trades, row: usize, faults: &mut Violations) {
        let (rows, class) = (&trades.positions, Column::Plain("drc_class"));
        if self.class == DrcClass::NonSecuritisation || rows.cells(&class).is_some() {
            return;
        }
        let is_term = |label: &&str| {
            let label = key(label);
            TRANCHE_TERMS.iter().any(|(name, others)| key(name) == label || others.contains(&&*label))
        };
        if let Some(label) = rows.labels().find(is_term) {
            let problem =
                format_args!("without it {} is only a label; add this column to amend that", Quoted(label));
            trades.fault(row, &class, problem, faults);
        }
    }

    /// Where a book's amounts had their signs from a column of sides, a trade without it would turn a short into a long.
    fn check_side(&self, trades: &Trades, row: usize, faults: &mut Violations) {
        let Some(old) = &self.replaced else { return };
        let Some((was_short, is_short)) = old.is_short(0).zip(trades.positions.is_short(row)) else { return };
        let labels = old.labels().map(|label| Column::Label(label.to_owned()));
        for label in
            labels.filter(|label| was_short != is_short && trades.positions.cell(label, row).is_none())
        {
            let is_old_side =
                |text: &&str| Side::read(text).is_some_and(|side| (side == Side::Short) == was_short);
            if let Some(side) = old.text(&label, 0).filter(is_old_side) {
                let sign = if is_short { "negative" } else { "positive" };
                let problem = format_args!(
                    "the position that it replaces is {}, and the trade's amount is {sign}; give the trade its side",
                    Quoted(side)
                );
                trades.fault(row, &label, problem, faults);
            }
        }
    }

    /// One issue may be rated apart from its obligor's others, but a slip would lower the charge as well.
    fn doubt_rating(&self, trades: &Trades, row: usize) -> Option<String> {
        let (column, known) = (Column::Plain("rating"), self.known.as_deref()?);
        let own = trades.positions.text(&column, row)?;
        let theirs = || (0..known.len).filter_map(|place| Some((place, known.text(&column, place)?)));
        let is_apart = !theirs().any(|other| is_same_rating(other.1, own))
            && theirs().any(|other| is_staying(known, other.0, trades, row));
        let name = Quoted(self.obligor.as_deref()?);
        is_apart.then(|| {
            format!(
                "Row {} is rated {}, as no other position on {name} is. Leave its rating out to take theirs.",
                row + 1,
                Quoted(own)
            )
        })
    }

    /// A given PD wins over a rating, so a downgrade that keeps the old PD does not show in the model.
    fn doubt_pd(&self, trades: &Trades, row: usize) -> Option<String> {
        let ([rating, pd], old) = (["rating", "pd"].map(Column::Plain), self.replaced.as_ref()?);
        let (own, kept) = (trades.positions.text(&rating, row)?, old.cell(&pd, 0)?);
        let is_stale = trades.positions.cell(&pd, row).is_none()
            && old.text(&OBLIGOR, 0) == self.obligor.as_deref()
            && !is_same_rating(own, old.text(&rating, 0)?);
        is_stale.then(|| {
            format!(
                "Row {} changes the rating to {} and keeps the pd {kept}, which is what the model uses. Give it its new pd too.",
                row + 1,
                Quoted(own)
            )
        })
    }

    /// An id that is used again by mistake takes a position out of the book.
    fn doubt_obligor(&self, trades: &Trades, row: usize) -> Option<String> {
        let (old, id) = (self.replaced.as_ref()?.text(&OBLIGOR, 0)?, trades.positions.text(&ID, row)?);
        (Some(old) != self.obligor.as_deref()).then(|| {
            format!(
                "Row {} replaces the position {}, which is on {}. Give it another id if it is a new one.",
                row + 1,
                Quoted(id),
                Quoted(old)
            )
        })
    }

    fn inherited<'a>(
        &'a self,
        column: &Column,
        scope: Scope<'a>,
    ) -> Result<Option<Cell<'a>>, (Cell<'a>, Cell<'a>)> {
        // A position that moves to another obligor takes that one's terms.
        let keeps =
            |old: &&Table| !column.is_of_obligor() || old.text(&OBLIGOR, 0) == self.obligor.as_deref();
        match (self.replaced.as_ref().filter(keeps), column, scope) {
            (Some(old), ..) => Ok(old.cell(column, 0)),
            (None, Column::Label(label), Scope::Groups([only]))
                if only.label.to_lowercase() == label.to_lowercase() =>
            {
                Ok(Some(Cell::Text(&only.value)))
            }
            (None, ..) => self
                .known
                .as_deref()
                .filter(|_| column.is_of_obligor())
                .map_or(Ok(None), |known| agreed(known, column)),
        }
    }
}
