//! An upload and the fills since. No row is ever changed: a fill adds its own, and ends those that it replaces.
//!
//! Versions are counted in steps from the upload, which is step 0.

use crate::change::Change;
use crate::table::{Cells, Column, ID, OBLIGOR, Table, split_from};
use foldhash::HashMap;
use lossfold_run::Checkpoints;
use lossfold_vocabulary::Spellings;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

/// The step that brought a row, and its place among that step's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Row {
    pub step: u32,
    pub place: u32,
}

#[derive(Default)]
struct Index {
    ids: HashMap<String, Vec<Row>>,
    obligors: HashMap<String, Vec<Row>>,
    wholes: HashMap<String, Vec<Row>>,
}

impl Index {
    fn add(&mut self, table: &Table, step: u32, places: impl Iterator<Item = usize>, has_ids: bool) {
        let (ids, obligors) = (table.cells(&ID).filter(|_| has_ids), table.cells(&OBLIGOR));
        let wholes = table.cells(&split_from());
        for place in places {
            let indices = [&mut self.ids, &mut self.obligors, &mut self.wholes];
            for (cells, index) in [ids, obligors, wholes].into_iter().zip(indices) {
                let Some(Cells::Texts(cells)) = cells else { continue };
                let (text, row) = (&cells[place], Row { step, place: place as u32 });
                match index.get_mut(text) {
                    _ if text.is_empty() => {}
                    Some(rows) => rows.push(row),
                    None => _ = index.insert(text.clone(), vec![row]),
                }
            }
        }
    }
}

#[derive(Default)]
struct Fills {
    /// Each with the count of positions after it.
    all: Vec<(Arc<Change>, usize)>,
    index: Index,
    /// The step at which each row was removed or replaced.
    ended: HashMap<Row, u32>,
    /// Those that the upload lacks, each with the first step that has it.
    columns: Vec<(u32, Column, Cells)>,
    bytes: usize,
}

pub struct History {
    pub(crate) upload: Table,
    /// Without ids of its own, the upload's rows have their numbers, which no trade can name.
    pub(crate) has_ids: bool,
    index: Index,
    spellings: Spellings,
    fills: RwLock<Fills>,
}

impl History {
    /// The columns must all have one length.
    pub fn new(mut upload: Table) -> Self {
        let (has_ids, mut index) = (upload.cells(&ID).is_some(), Index::default());
        if !has_ids {
            upload.set(&ID, Cells::Texts((1..=upload.len).map(|number| number.to_string()).collect()));
        }
        index.add(&upload, 0, (0..upload.len).with_checkpoints(), has_ids);
        let mut leads = Vec::from_iter(index.obligors.iter().map(|(name, rows)| (rows[0].place, name)));
        leads.sort_unstable();
        let mut spellings = Spellings::with_capacity(leads.len());
        leads
            .into_iter()
            .with_checkpoints()
            .for_each(|(place, name)| _ = spellings.add(name, place as usize));
        Self { upload, has_ids, index, spellings, fills: RwLock::default() }
    }

    fn fills(&self) -> RwLockReadGuard<'_, Fills> {
        self.fills.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn last_step(&self) -> u32 {
        self.fills().all.len() as u32
    }

    pub fn bytes(&self) -> usize {
        let Index { ids, obligors, wholes } = &self.index;
        self.upload.bytes() + 150 * (ids.len() + obligors.len() + wholes.len()) + self.fills().bytes
    }

    /// Adds the fill of this step, unless it has it already. It must have those before.
    pub(crate) fn add(&self, step: u32, change: Change) {
        let fills = &mut *self.fills.write().unwrap_or_else(PoisonError::into_inner);
        if step as usize != fills.all.len() + 1 {
            return;
        }
        fills.index.add(&change.rows, step, 0..change.rows.len, true);
        fills.ended.extend(change.gone.iter().map(|&row| (row, step)));
        for (column, cells) in &change.rows.columns {
            if self.upload.cells(column).is_none() && fills.columns.iter().all(|known| known.1 != *column) {
                fills.columns.push((step, column.clone(), cells.with(std::iter::empty())));
            }
        }
        let before = fills.all.last().map_or(self.upload.len, |last| last.1);
        let count = before + change.rows.len - change.gone.len();
        fills.bytes += change.rows.bytes() + 400 * (change.rows.len + 1);
        fills.all.push((Arc::new(change), count));
    }

    pub(crate) fn fill(&self, step: u32) -> Arc<Change> {
        self.fills().all[step as usize - 1].0.clone()
    }

    pub(crate) fn count(&self, step: u32) -> usize {
        step.checked_sub(1).map_or(self.upload.len, |at| self.fills().all[at as usize].1)
    }

    /// Each with cells of its type, but no rows.
    pub(crate) fn columns(&self, step: u32) -> Vec<(Column, Cells)> {
        let (fills, none) = (self.fills(), |cells: &Cells| cells.with(std::iter::empty()));
        let later =
            fills.columns.iter().filter(|own| own.0 <= step).map(|own| (own.1.clone(), own.2.clone()));
        self.upload.columns.iter().map(|own| (own.0.clone(), none(&own.1))).chain(later).collect()
    }

    fn look_up(&self, step: u32, rows: impl for<'a> Fn(&'a Index) -> Option<&'a Vec<Row>>) -> Vec<Row> {
        let fills = self.fills();
        let all = rows(&self.index).into_iter().chain(rows(&fills.index)).flatten().copied();
        all.filter(|row| row.step <= step && fills.ended.get(row).is_none_or(|&end| end > step)).collect()
    }

    pub(crate) fn is_held(&self, step: u32, row: Row) -> bool {
        self.fills().ended.get(&row).is_none_or(|&end| end > step)
    }

    pub(crate) fn with_id(&self, step: u32, id: &str) -> Option<Row> {
        self.look_up(step, |index| index.ids.get(id)).pop()
    }

    pub(crate) fn of_obligor(&self, step: u32, obligor: &str) -> Vec<Row> {
        self.look_up(step, |index| index.obligors.get(obligor))
    }

    pub(crate) fn parts_of(&self, step: u32, id: &str) -> Vec<Row> {
        self.look_up(step, |index| index.wholes.get(id))
    }

    /// An obligor of the upload that is spelt nearly like this.
    pub(crate) fn spelt_like(&self, obligor: &str) -> Option<&str> {
        self.upload.text(&OBLIGOR, self.spellings.find(obligor)?).filter(|&known| known != obligor)
    }

    /// In the order of the book, in which a row has the place of the one that it replaced.
    pub(crate) fn rows(&self, step: u32) -> Vec<Row> {
        let fills = Vec::from_iter(self.fills().all[..step as usize].iter().map(|own| own.0.clone()));
        let mut rows = Vec::from_iter((0..self.upload.len as u32).map(|place| Some(Row { step: 0, place })));
        let mut places = HashMap::default();
        for (step, fill) in (1..).zip(&fills).with_checkpoints() {
            let place_of = |row: &Row| if row.step == 0 { row.place as usize } else { places[row] };
            let replaced = Vec::from_iter(fill.replaced.iter().map(|old| old.as_ref().map(place_of)));
            fill.gone.iter().for_each(|row| rows[place_of(row)] = None);
            for (place, replaced) in (0..).zip(replaced) {
                let (row, at) = (Row { step, place }, replaced.unwrap_or(rows.len()));
                rows.resize(rows.len().max(at + 1), None);
                rows[at] = Some(row);
                places.insert(row, at);
            }
        }
        rows.into_iter().flatten().collect()
    }

    /// The columns of a step at these rows. Those of the step after it are `next`'s.
    pub(crate) fn gather(&self, step: u32, rows: &[Row], next: Option<&Change>) -> Table {
        let mut steps =
            Vec::from_iter(rows.iter().map(|row| row.step).filter(|own| (1..=step).contains(own)));
        steps.sort_unstable();
        steps.dedup();
        let (fills, mut columns) =
            (Vec::from_iter(steps.iter().map(|&step| self.fill(step))), self.columns(step));
        for (column, cells) in next.iter().flat_map(|next| &next.rows.columns) {
            if columns.iter().all(|known| known.0 != *column) {
                columns.push((column.clone(), cells.with(std::iter::empty())));
            }
        }
        let tables = [&self.upload]
            .into_iter()
            .chain(fills.iter().map(|fill| &fill.rows))
            .chain(next.map(|next| &next.rows));
        let tables = Vec::from_iter(tables);
        let source =
            |row: &Row| if row.step == 0 { 0 } else { 1 + steps.partition_point(|&own| own < row.step) };
        let places = Vec::from_iter(rows.iter().map(|row| (source(row), row.place as usize)));
        for (column, cells) in &mut columns {
            lossfold_run::checkpoint();
            let sources = Vec::from_iter(tables.iter().map(|table| table.cells(column)));
            *cells = cells.with(places.iter().map(|&(source, place)| sources[source]?.get(place)));
        }
        Table { kind: self.upload.kind, len: rows.len(), columns }
    }
}
