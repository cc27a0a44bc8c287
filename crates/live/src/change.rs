//! Trades checked against a version: the rows that each candidate ends, and those that it brings.

use crate::history::Row;
use crate::table::{Cells, Column, ID, Kind, MATURITY, OBLIGOR, Table, split_from};
use crate::version::Version;
use foldhash::HashMap;
use lossfold_api::v1;
use lossfold_run::{Quoted, Violations};
use std::fmt::Display;

/// Faults in them have the fields `positions`, `remove` and `candidate`.
#[derive(Clone)]
pub struct Trades {
    pub positions: Table,
    pub remove: Vec<bool>,
    pub candidate: Vec<String>,
    /// Those whose cells are the obligor's, and give way to the position that a trade replaces.
    pub issuer_columns: Vec<String>,
}

/// The positions that a caller's trades may touch.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    All,
    /// Those of these groups. With none, positions can only be added.
    Groups(&'a [v1::GroupLabel]),
}

/// What one candidate or one fill does.
#[derive(Clone)]
pub struct Change {
    pub candidate: String,
    /// Complete, and with maturities from the day of the upload.
    pub(crate) rows: Table,
    /// For each of those: its place among the trades, and the row that it replaces.
    pub(crate) trades: Vec<u32>,
    pub(crate) replaced: Vec<Option<Row>>,
    /// Those that are replaced or removed.
    pub(crate) gone: Vec<Row>,
}

impl From<v1::Trades> for Trades {
    fn from(v1::Trades { positions, remove, candidate }: v1::Trades) -> Self {
        Self {
            positions: positions.unwrap_or_default().into(),
            remove,
            candidate,
            issuer_columns: Vec::new(),
        }
    }
}

impl From<v1::DrcTrades> for Trades {
    fn from(v1::DrcTrades { positions, remove, candidate, issuer_columns }: v1::DrcTrades) -> Self {
        Self { positions: positions.unwrap_or_default().into(), remove, candidate, issuer_columns }
    }
}

impl From<Trades> for v1::Trades {
    fn from(Trades { positions, remove, candidate, .. }: Trades) -> Self {
        Self { positions: Some(positions.into()), remove, candidate }
    }
}

impl From<Trades> for v1::DrcTrades {
    fn from(Trades { positions, remove, candidate, issuer_columns }: Trades) -> Self {
        Self { positions: Some(positions.into()), remove, candidate, issuer_columns }
    }
}

impl Trades {
    pub fn name_obligors(&self) -> bool {
        self.positions.cells(&OBLIGOR).is_some()
    }

    pub(crate) fn removes(&self, row: usize) -> bool {
        self.remove.get(row) == Some(&true)
    }

    pub(crate) fn fault(&self, row: usize, column: &Column, problem: impl Display, faults: &mut Violations) {
        let id = self.positions.text(&ID, row).map(|id| format!(" (id {})", Quoted(id))).unwrap_or_default();
        let field = match column.field() {
            own @ ("remove" | "candidate") => own.to_owned(),
            field => format!("positions.{field}"),
        };
        faults.add_at(
            format_args!("{field}[{row}]"),
            format_args!("row {}{id}, column {column}: ", row + 1),
            problem,
        );
    }

    pub(crate) fn check_shape(&self) -> Result<(), Violations> {
        let (len, mut faults) = (self.positions.len, Violations::default());
        if len == 0 {
            return Err(Violations::one("positions", "there are no trades; give at least one row"));
        }
        let own = [("remove", self.remove.len()), ("candidate", self.candidate.len())];
        let own = own
            .into_iter()
            .filter(|own| ![0, len].contains(&own.1))
            .map(|own| (own.0, own.0.to_owned(), own.1));
        for (field, name, found) in
            own.chain(self.positions.uneven_column().map(|own| ("positions", own.0, own.1)))
        {
            faults.add(
                field,
                format!("column {name} has {found} entries and there are {len} trades; give one per row"),
            );
        }
        faults.check()
    }

    /// The rows of each candidate, in the order of their first trades.
    fn by_candidate(&self, faults: &mut Violations) -> Vec<(&str, Vec<usize>)> {
        let (mut all, mut places) = (Vec::<(&str, Vec<usize>)>::new(), HashMap::default());
        for row in 0..self.positions.len {
            let name = self.candidate.get(row).map_or("", String::as_str);
            if name.is_empty() && !self.candidate.is_empty() {
                let problem = "the cell is empty; name the candidate that this trade is part of";
                self.fault(row, &Column::Plain("candidate"), problem, faults);
            }
            let place = *places.entry(name).or_insert(all.len());
            all.resize(all.len().max(place + 1), (name, Vec::new()));
            all[place].1.push(row);
        }
        all
    }
}

impl Scope<'_> {
    pub(crate) fn holds(self, table: &Table, row: usize) -> bool {
        let Self::Groups(groups) = self else { return true };
        groups.iter().any(|group| table.text(&Column::Label(group.label.clone()), row) == Some(&group.value))
    }
}

impl Change {
    /// Whether it only adds positions.
    pub fn only_adds(&self) -> bool {
        self.gone.is_empty()
    }

    /// So many times the trades.
    pub fn times(&self, factor: f64) -> Self {
        let mut scaled = self.clone();
        scaled.rows.scale(factor);
        scaled
    }

    /// A trade that opens a position with no value of this label, by its place among the trades.
    pub fn without_label(&self, label: &str) -> Option<u32> {
        let column = Column::Label(label.to_owned());
        (0..self.rows.len)
            .find(|&row| self.replaced[row].is_none() && self.rows.cell(&column, row).is_none())
            .map(|row| self.trades[row])
    }

    /// Its rows, which are complete.
    pub fn rows(&self) -> &Table {
        &self.rows
    }

    /// For each of them, its place among the trades.
    pub fn trade_rows(&self) -> &[u32] {
        &self.trades
    }
}

impl Version<'_> {
    /// The trades must have been [completed](Self::complete). One without an id is called `unnamed` and its row.
    pub fn changes(&self, trades: &Trades, scope: Scope, unnamed: &str) -> Result<Vec<Change>, Violations> {
        let (given, mut faults) = (&trades.positions, Violations::default());
        let rows = self.fitted(trades, unnamed, &mut faults);
        let by_candidate = trades.by_candidate(&mut faults);
        let change = |(name, members): (&str, Vec<usize>)| {
            let (mut seen, mut places, mut replaced, mut gone) =
                (HashMap::default(), Vec::new(), Vec::new(), Vec::new());
            for &row in &members {
                let mut fault = |column: &'static str, problem: &dyn Display| {
                    trades.fault(row, &Column::Plain(column), problem, &mut faults)
                };
                let id = rows.text(&ID, row).expect("each trade has been given an id");
                let first = *seen.entry(id).or_insert(row);
                let old = self.history.with_id(self.step, id);
                let is_own = |old: &Row| scope.holds(&self.history.gather(self.step, &[*old], None), 0);
                let is_foreign = !matches!(scope, Scope::All) && old.is_some_and(|old| !is_own(&old));
                if first != row {
                    fault("id", &format_args!("row {} has the same id; keep one", first + 1));
                } else if trades.removes(row) && (old.is_none() || is_foreign) {
                    let whose = if matches!(scope, Scope::All) { "the book has" } else { "your groups have" };
                    fault(
                        "remove",
                        &format_args!(
                            "{whose} no position with this id; give the id of one, since row numbers never match"
                        ),
                    );
                } else if is_foreign || (old.is_some() && given.text(&ID, row) != Some(id)) {
                    fault("id", &format_args!("the id {} is taken; give the trade another", Quoted(id)));
                } else if let (Scope::Groups([group, ..]), false) =
                    (scope, trades.removes(row) || scope.holds(&rows, row))
                {
                    let problem = format_args!(
                        "the trade is in none of your groups; give it one, such as {}",
                        Quoted(&group.value)
                    );
                    trades.fault(row, &Column::Label(group.label.clone()), problem, &mut faults);
                }
                gone.extend(old.filter(|_| first == row));
                if !trades.removes(row) {
                    places.push(row);
                    replaced.push(old);
                }
            }
            if self.row_count() + places.len() == gone.len() {
                trades.fault(
                    members[0],
                    &ID,
                    "the trades leave the book with 0 positions; keep at least one",
                    &mut faults,
                );
            }
            let trades = places.iter().map(|&row| row as u32).collect();
            Change { candidate: name.to_owned(), rows: rows.select(&places), trades, replaced, gone }
        };
        let changes = by_candidate.into_iter().map(change).collect();
        faults.check().map(|()| changes)
    }

    /// For the standardised approach, which has no use for loadings that the book lacks.
    pub fn drop_unknown_loadings(&self, Trades { positions, .. }: &mut Trades) {
        positions
            .columns
            .retain(|own| !own.0.is_correlation() || self.history.upload.cells(&own.0).is_some());
    }

    /// Gives an id to each trade that has none, or one that the book uses as a row number.
    pub fn name(&self, Trades { positions, .. }: &mut Trades, unnamed: &str) {
        let is_usable = |id: &&str| self.history.has_ids || id.parse::<usize>().is_err();
        let id = |row: usize| {
            positions
                .text(&ID, row)
                .filter(is_usable)
                .map_or_else(|| format!("{unnamed} {}", row + 1), str::to_owned)
        };
        let ids = (0..positions.len).map(id).collect();
        positions.set(&ID, Cells::Texts(ids));
    }

    /// The trades with ids, with maturities from the day of the upload, and with no column that the book cannot take.
    fn fitted(&self, trades: &Trades, unnamed: &str, faults: &mut Violations) -> Table {
        let (mut named, upload) = (trades.clone(), &self.history.upload);
        self.name(&mut named, unnamed);
        let mut rows = named.positions;
        rows.age(-self.days);
        let is_known = |label: &Column| upload.cells(label).is_some() || *label == split_from();
        rows.columns.retain(|own| !matches!(own.0, Column::Label(_)) || is_known(&own.0));
        if (0..rows.len).all(|row| trades.removes(row)) {
            rows.columns.retain(|own| own.0 == ID);
            return rows;
        }
        // A trading book may have empty cells, so it can gain a column. Only these cannot be empty.
        let must_match = |column: &&Column| match upload.kind {
            Kind::Trading => column.is_correlation() || **column == MATURITY,
            Kind::Credit if **column == Column::Plain("rating") => {
                upload.cells(&Column::Plain("pd")).is_none()
            }
            Kind::Credit => !matches!(column, Column::Label(_)) && **column != OBLIGOR,
        };
        let lacks = |table: &Table, column: &&Column| table.cells(column).is_none();
        for column in
            rows.columns.iter().map(|own| &own.0).filter(must_match).filter(|own| lacks(upload, own))
        {
            let problem = format!(
                "the trades have the column {column} and the book does not; give both the same columns"
            );
            faults.add(format_args!("positions.{}", column.field()), problem);
        }
        let is_needed = |column: &&Column| upload.kind == Kind::Credit && must_match(column);
        for column in
            upload.columns.iter().map(|own| &own.0).filter(is_needed).filter(|own| lacks(&rows, own))
        {
            let problem = format!("the book has the column {column} and the trades do not; add it");
            faults.add(format_args!("positions.{}", column.field()), problem);
        }
        rows
    }

    /// The trades that make this change when they are applied on the day of the upload, as a store keeps them.
    pub fn as_fill(&self, change: &Change) -> Trades {
        let removed =
            Vec::from_iter(change.gone.iter().copied().filter(|&row| !change.replaced.contains(&Some(row))));
        let (removed, mut positions) = (self.history.gather(self.step, &removed, None), change.rows.clone());
        for (column, cells) in &mut positions.columns {
            let ids = (0..removed.len).map(|row| removed.cell(column, row).filter(|_| *column == ID));
            *cells = cells.with((0..change.rows.len).map(|row| change.rows.cell(column, row)).chain(ids));
        }
        positions.len += removed.len;
        let remove = (0..positions.len).map(|row| row >= change.rows.len).collect();
        Trades { positions, remove, candidate: Vec::new(), issuer_columns: Vec::new() }
    }

    /// Makes a stored fill the next step, unless that is there already. False if it does not fit this one.
    #[must_use]
    pub fn add_fill(&self, fill: &Trades) -> bool {
        let on_its_day = Self { days: 0, ..*self };
        let changes = fill.check_shape().and_then(|()| on_its_day.changes(fill, Scope::All, ""));
        changes.map(|mut changes| self.history.add(self.step + 1, changes.swap_remove(0))).is_ok()
    }
}
