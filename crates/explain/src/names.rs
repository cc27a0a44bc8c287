//! Pairs the rows of two books by name and id. The later book's rows are numbered on from the earlier one's.

use crate::functionals::RiskFunctional;
use foldhash::HashMap;
use lossfold_drc::Holding;
use std::borrow::Cow;

/// The ways in which a name can differ between the books, as bits. A set of them is also a state of the name:
/// the ways in which it already is as in the later book.
pub const CLOSED: u8 = 1;
pub const PD: u8 = 2;
pub const LOSS: u8 = 4;
pub const CORRELATION: u8 = 8;
pub const OPENED: u8 = 16;

/// The columns of one book that say whose its rows are. Either may be empty.
#[derive(Clone, Copy)]
pub struct Roll<'a> {
    pub ids: &'a [String],
    pub obligors: &'a [String],
    pub len: usize,
}

/// The kinds of a name's rows.
#[derive(Clone, Copy)]
pub enum Kind {
    /// The same in both books.
    Steady,
    /// Changed, as it was and as it is.
    Old,
    New,
    Closed,
    Opened,
}

pub const KINDS: [Kind; 5] = [Kind::Steady, Kind::Old, Kind::New, Kind::Closed, Kind::Opened];

pub struct Name {
    pub id: String,
    pub differences: u8,
    /// A row with its earlier terms, and one with its later ones. They are the same if it is in one book only.
    leads: [usize; 2],
    rows: [Vec<usize>; 5],
}

impl Name {
    /// Its rows of one kind, with the PD and the correlation that it has in `state`.
    pub fn holdings(
        &self,
        kind: Kind,
        state: u8,
        obligor: usize,
        weight: f64,
    ) -> impl Iterator<Item = Holding> {
        let [pd_row, correlation_row] =
            [PD, CORRELATION].map(|way| self.leads[usize::from(state & way != 0)]);
        self.rows[kind as usize].iter().map(move |&row| Holding {
            row,
            weight,
            obligor,
            pd_row,
            correlation_row,
        })
    }

    /// All that it holds in a state.
    pub fn whole(&self, state: u8, obligor: usize) -> impl Iterator<Item = Holding> {
        let kinds = [
            Some(Kind::Steady),
            Some(if state & LOSS == 0 { Kind::Old } else { Kind::New }),
            (state & CLOSED == 0).then_some(Kind::Closed),
            (state & OPENED != 0).then_some(Kind::Opened),
        ];
        kinds.into_iter().flatten().flat_map(move |kind| self.holdings(kind, state, obligor, 1.0))
    }

    /// Its state in the earlier or the later book.
    pub fn state(&self, is_later: bool) -> u8 {
        if is_later { self.differences } else { 0 }
    }

    /// `sides` holds its rows in each book, each with its id if both books have ids.
    fn new(id: String, mut sides: [Vec<(Option<&str>, usize)>; 2], functional: &dyn RiskFunctional) -> Self {
        sides.iter_mut().for_each(|rows| rows.sort_unstable());
        let ([before, after], mut rows) = (&sides, <[Vec<usize>; 5]>::default());
        let mut put = |kind: Kind, row: usize| rows[kind as usize].push(row);
        let mut later = after.iter().peekable();
        for old in before {
            while let Some(new) = later.next_if(|new| new.0 < old.0) {
                put(Kind::Opened, new.1);
            }
            match later.next_if(|new| new.0 == old.0) {
                None => put(Kind::Closed, old.1),
                Some(new) if functional.differences(old.1, new.1) & LOSS == 0 => put(Kind::Steady, old.1),
                Some(new) => {
                    put(Kind::Old, old.1);
                    put(Kind::New, new.1);
                }
            }
        }
        later.for_each(|new| put(Kind::Opened, new.1));
        let lead = |own: &[(_, usize)], other: &[(_, usize)]| own.first().unwrap_or_else(|| &other[0]).1;
        let leads = [lead(before, after), lead(after, before)];
        let has = |kind: Kind, way: u8| if rows[kind as usize].is_empty() { 0 } else { way };
        let differences = (functional.differences(leads[0], leads[1]) & (PD | CORRELATION))
            | has(Kind::Old, LOSS)
            | has(Kind::Closed, CLOSED)
            | has(Kind::Opened, OPENED);
        Self { id, differences, leads, rows }
    }
}

/// Every name of either book. They are sorted, so that nothing depends on the order of the rows.
pub fn pair(rolls: [Roll; 2], functional: &dyn RiskFunctional, warnings: &mut Vec<String>) -> Vec<Name> {
    let have_ids = rolls.iter().all(|roll| !roll.ids.is_empty());
    if !have_ids {
        warnings
            .push("Without ids in both books, positions are matched by the order of their rows.".to_owned());
    }
    // A position that stands alone is not the obligor that happens to have its id.
    let mut found: HashMap<(Cow<str>, bool), [Vec<_>; 2]> = HashMap::default();
    for (side, roll) in rolls.iter().enumerate() {
        for row in 0..roll.len {
            let id = have_ids.then(|| roll.ids[row].as_str());
            let key = match roll.obligors.get(row).filter(|obligor| !obligor.is_empty()) {
                Some(obligor) => (obligor.into(), true),
                None => (id.map_or_else(|| (row + 1).to_string().into(), Cow::from), false),
            };
            found.entry(key).or_default()[side].push((id, side * rolls[0].len + row));
        }
    }
    let mut found = Vec::from_iter(found);
    found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    found.into_iter().map(|((id, _), sides)| Name::new(id.into_owned(), sides, functional)).collect()
}

/// The book in which each name is in its state.
pub fn holdings(names: &[Name], states: impl IntoIterator<Item = u8>) -> Vec<Holding> {
    names
        .iter()
        .zip(states)
        .enumerate()
        .flat_map(|(obligor, (name, state))| name.whole(state, obligor))
        .collect()
}
