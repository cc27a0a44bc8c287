//! A book at one step and on one day: whole, or only the obligors that a change touches.

use crate::change::{Change, Trades};
use crate::history::{History, Row};
use crate::table::{Cell, Column, ID, Kind, MATURITY, OBLIGOR, Table};
use foldhash::HashSet;
use lossfold_run::Quoted;
use lossfold_vocabulary::{Grade, Rating, is_same_currency, other_cases};

#[derive(Clone, Copy)]
pub struct Version<'a> {
    pub history: &'a History,
    pub step: u32,
    /// From the day of the upload to that of the question.
    pub days: i64,
}

/// Some of a book's rows, or all.
pub struct Excerpt {
    pub table: Table,
    /// For each row that a change brings: its place among the trades. Empty if there is no change.
    pub trades: Vec<Option<u32>>,
    /// How many rows were left out since they have matured.
    pub matured: usize,
}

impl Version<'_> {
    pub fn at(self, step: u32) -> Self {
        Self { step, ..self }
    }

    pub fn kind(&self) -> Kind {
        self.history.upload.kind
    }

    pub fn row_count(&self) -> usize {
        self.history.count(self.step)
    }

    pub fn row_count_after(&self, change: &Change) -> usize {
        self.row_count() + change.rows.len - change.gone.len()
    }

    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.history.upload.labels()
    }

    /// Each obligor of a change that the book lacks, after one that it spells nearly alike.
    pub fn lookalikes<'c>(&'c self, change: &'c Change) -> impl Iterator<Item = (&'c str, &'c str)> {
        let named = (0..change.rows.len).filter_map(|place| change.rows.text(&OBLIGOR, place));
        let new = named.filter(|name| self.history.of_obligor(self.step, name).is_empty());
        new.filter_map(|name| Some((self.history.spelt_like(name)?, name)))
    }

    /// For a book without exchange rates: whether a change brings another currency than its first position has.
    pub fn doubt_currency(&self, change: &Change) -> Option<String> {
        let column =
            Column::Label(self.labels().find(|label| label.eq_ignore_ascii_case("currency"))?.to_owned());
        let usual = self.history.upload.text(&column, 0)?;
        let mut own = (0..change.rows.len).filter_map(|row| change.rows.text(&column, row));
        let other = own.find(|own| !is_same_currency(own, usual))?;
        Some(format!(
            "A trade is in {} and the book has {}, and without exchange rates the amounts are added as they stand. Give the book its rates.",
            Quoted(other),
            Quoted(usual)
        ))
    }

    pub fn whole(&self) -> Excerpt {
        self.excerpt(self.history.rows(self.step), None)
    }

    /// A trade takes the place of the position that it replaces. The others come last.
    pub fn whole_after(&self, change: &Change) -> Excerpt {
        self.excerpt(self.changed(self.history.rows(self.step), change), Some(change))
    }

    /// The obligors that a change touches, each with all its positions: before it, and after.
    pub fn touched_by(&self, change: &Change) -> [Excerpt; 2] {
        let named = (0..change.rows.len).filter_map(|place| change.rows.text(&OBLIGOR, place));
        let rows = self.with_their_obligors(&change.gone, named);
        [self.excerpt(rows.clone(), None), self.excerpt(self.changed(rows, change), Some(change))]
    }

    /// The same for the fill that made this step.
    pub fn touched_by_last_fill(&self) -> [Excerpt; 2] {
        self.at(self.step - 1).touched_by(&self.history.fill(self.step))
    }

    /// Enough of the book to check some trades as the whole book would: the obligors that they touch or may mean, and
    /// one more.
    pub fn around(&self, Trades { positions, .. }: &Trades) -> Excerpt {
        let column = |column: Column| (0..positions.len).filter_map(move |row| positions.text(&column, row));
        let ids = column(ID).flat_map(|id| other_cases(id).chain([id.to_owned()]));
        let named = Vec::from_iter(ids.filter_map(|id| self.history.with_id(self.step, &id)));
        let alike = column(OBLIGOR).filter_map(|name| self.history.spelt_like(name));
        let mut rows = self.with_their_obligors(&named, column(OBLIGOR).chain(alike));
        let taken = HashSet::from_iter(rows.iter().copied());
        let first = (0..self.history.upload.len.min(64) as u32).map(|place| Row { step: 0, place });
        let mut others = first.filter(|&row| self.history.is_held(self.step, row) && !taken.contains(&row));
        let Some(another) = others.next() else { return self.whole() };
        rows.extend(self.with_their_obligors(&[another], std::iter::empty()));
        rows.sort_unstable();
        rows.dedup();
        self.excerpt(rows, None)
    }

    /// These rows, and all those of their obligors and of the `others`.
    fn with_their_obligors<'n>(&self, rows: &[Row], others: impl Iterator<Item = &'n str>) -> Vec<Row> {
        let table = self.history.gather(self.step, rows, None);
        let mut obligors = HashSet::from_iter((0..table.len).filter_map(|place| table.text(&OBLIGOR, place)));
        others.for_each(|other| _ = obligors.insert(other));
        let mut all =
            Vec::from_iter(obligors.into_iter().flat_map(|name| self.history.of_obligor(self.step, name)));
        all.extend(rows);
        all.sort_unstable();
        all.dedup();
        all
    }

    fn changed(&self, rows: Vec<Row>, change: &Change) -> Vec<Row> {
        let new = (0..).map(|place| Row { step: self.step + 1, place }).zip(&change.replaced);
        let mut successors = foldhash::HashMap::from_iter(change.gone.iter().map(|&row| (row, None)));
        successors.extend(new.clone().filter_map(|(row, old)| Some(((*old)?, Some(row)))));
        let staying = rows.into_iter().filter_map(|row| successors.get(&row).copied().unwrap_or(Some(row)));
        staying.chain(new.filter(|own| own.1.is_none()).map(|own| own.0)).collect()
    }

    fn excerpt(&self, rows: Vec<Row>, change: Option<&Change>) -> Excerpt {
        let mut table = self.history.gather(self.step, &rows, change);
        table.age(self.days);
        let trade = |row: Row| {
            change.filter(|_| row.step > self.step).map(|change| change.trades[row.place as usize])
        };
        // A trade that has matured is a fault, and is left to be found.
        let stays =
            |&place: &usize| self.days == 0 || trade(rows[place]).is_some() || !has_matured(&table, place);
        let staying = Vec::from_iter((0..rows.len()).filter(stays));
        let trades = staying.iter().filter(|_| change.is_some()).map(|&place| trade(rows[place])).collect();
        let matured = rows.len() - staying.len();
        Excerpt { table: if matured == 0 { table } else { table.select(&staying) }, trades, matured }
    }
}

impl Table {
    /// So many days later, without what has matured by then.
    pub fn aged(mut self, days: u32) -> Self {
        self.age(days.into());
        self.select(&Vec::from_iter((0..self.len).filter(|&row| !has_matured(&self, row))))
    }

    pub fn has_maturities(&self) -> bool {
        self.cells(&MATURITY).is_some()
    }
}

/// Defaulted debt is not repaid when it falls due.
fn has_matured(table: &Table, row: usize) -> bool {
    let Some(Cell::Number(years)) = table.cell(&MATURITY, row) else { return false };
    let is_defaulted = || {
        let rating = table.text(&Column::Plain("rating"), row).and_then(Rating::read);
        rating.is_some_and(|rating| rating.grade == Grade::Defaulted)
            || table.cell(&Column::Plain("pd"), row) == Some(Cell::Number(1.0))
    };
    match table.kind {
        Kind::Credit => years <= 0.0,
        Kind::Trading => years < 0.0 && !is_defaulted(),
    }
}
