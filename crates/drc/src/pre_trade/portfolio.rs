//! A book or some of its obligors, checked and lowered for the approaches that are asked for.

use crate::input::{Positions, Terms, text};
use crate::standardised::{self, Jump};
use crate::{Approach, Book, ExchangeRates, Hierarchy, Holding, Ledger, Rules, internal};
use foldhash::HashMap;
use lossfold_credit::book::input::{LabelColumn, Model};
use lossfold_credit::book::{self as credit, Edit};
use lossfold_run::{Quoted, Violations};
use std::borrow::Cow;

/// The label that holds each position's [`key`] in the engine's books.
pub(super) const GROUP: &str = "group";

/// A text for a path that begins with that of each group above it, and with no other.
pub(super) fn key(path: &[String]) -> String {
    path.iter().map(|value| format!("{}:{value}", value.len())).collect()
}

/// All that a book is lowered under.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub terms: &'a Terms,
    pub model: &'a Model,
    pub rates: &'a ExchangeRates,
    /// Those that it is grouped by.
    pub labels: &'a [String],
}

pub struct Portfolio {
    pub(super) book: Book,
    pub(super) hierarchy: Hierarchy,
    internal: Option<(Ledger, Model)>,
    rules: Rules,
    pub(super) jumps: Option<Vec<Jump>>,
    /// Those of the internal model, and those of the standardised approach.
    pub warnings: [Vec<String>; 2],
}

impl Portfolio {
    /// `None` if it has no rows. The faults of an excerpt have the places of the trades.
    pub fn new(positions: Positions, setting: Setting) -> Result<Option<Self>, Violations> {
        if positions.excerpt.is_some() && positions.id.is_empty() {
            return Ok(None);
        }
        let places = positions.excerpt.clone().map(|trades| (trades, positions.id.clone()));
        Self::lower(positions, setting).map(Some).map_err(|mut faults| {
            let Some((trades, ids)) = &places else { return faults };
            for fault in faults.listed.iter_mut().filter(|fault| fault.field.starts_with("book")) {
                let field = |rest: &str| format!("what_if.positions{}", &rest["book".len()..]);
                match fault
                    .row()
                    .map(|(row, column)| (row, trades.get(row).copied().flatten(), field(column)))
                {
                    Some((row, Some(trade), column)) => fault.move_to(
                        format!("{column}[{trade}]"),
                        &format!("row {} (id {})", trade + 1, Quoted(&ids[row])),
                    ),
                    Some((_, None, column)) => {
                        fault.move_to(column, "a position of the same obligor in the book")
                    }
                    None => fault.field = field(&fault.field),
                }
            }
            faults
        })
    }

    fn lower(positions: Positions, setting: Setting) -> Result<Self, Violations> {
        let Setting { terms, model, rates, labels } = setting;
        let book = Book::new(rates.convert(positions)?, terms)?;
        let hierarchy = Hierarchy::new(&book, labels)?;
        let (mut warnings, is_asked) =
            (<[Vec<String>; 2]>::default(), |other: Approach| terms.approach != other);
        let standardised =
            is_asked(Approach::Internal).then(|| standardised::lower(&book, model, terms)).transpose()?;
        let internal =
            is_asked(Approach::Standardised).then(|| internal::lower(&book, model, terms)).transpose()?;
        let jumps = standardised.map(|lowered| {
            warnings[1] = lowered.warnings;
            lowered.jumps
        });
        let internal = internal.map(|lowered| {
            warnings[0] = lowered.warnings;
            (lowered.ledger, lowered.model)
        });
        if book.given.excerpt.is_some() {
            // What a few obligors show of the book has been said of the whole.
            warnings = [(); 2].map(|()| book.doubts(terms, model).unwrap_or_default());
        }
        Ok(Self { book, hierarchy, internal, rules: terms.rules.clone(), jumps, warnings })
    }

    /// The rows of a group, or with no path all.
    pub(super) fn rows(&self, path: &[String]) -> Vec<usize> {
        (0..self.book.len()).filter(|&row| self.hierarchy.path_of(row).starts_with(path)).collect()
    }

    /// Some rows as the engine takes them. `None` if there are none.
    pub(super) fn credit(&self, rows: &[usize]) -> Result<Option<credit::Book>, Violations> {
        let (ledger, model) = self.internal.as_ref().expect("the internal model was asked for");
        let mut positions = ledger.positions(&Vec::from_iter(rows.iter().map(|&row| Holding::whole(row, 0))));
        let each = |of: &dyn Fn(usize) -> String| Vec::from_iter(rows.iter().map(|&row| of(row)));
        positions.id = each(&|row| self.book.id(row).into_owned());
        positions.obligor = each(&|row| text(&self.book.given.obligor, row).unwrap_or_default().to_owned());
        positions.labels = vec![LabelColumn {
            name: GROUP.to_owned(),
            values: each(&|row| key(self.hierarchy.path_of(row))),
        }];
        (!rows.is_empty()).then(|| credit::Book::new(positions, model)).transpose()
    }

    /// The rows of each obligor within a group, of those that the internal model takes.
    fn by_obligor(&self, path: &[String]) -> HashMap<(bool, Cow<'_, str>), Vec<usize>> {
        let mut obligors = HashMap::<_, Vec<usize>>::default();
        for row in self.rows(path).into_iter().filter(|&row| self.book.is_modelled(row, &self.rules)) {
            let is_named = text(&self.book.given.obligor, row).is_some();
            obligors.entry((is_named, self.book.obligor(self.book.obligor_of(row)))).or_default().push(row);
        }
        obligors
    }

    /// Whether the internal model cannot tell one of its rows from one of another's.
    fn is_same(&self, row: usize, other: &Self, other_row: usize) -> bool {
        let terms = |own: &'_ Self, row: usize| {
            let (Ledger { claims, pd, lgd_rho, rho, loadings, migration: _ }, _) =
                own.internal.as_ref().expect("it was asked for");
            let loadings = loadings.iter().map(|column| (column.beta[row], column.factor.get(row).cloned()));
            (claims[row], pd[row], lgd_rho[row], rho.get(row).copied(), Vec::from_iter(loadings))
        };
        terms(self, row) == terms(other, other_row)
            && self.hierarchy.path_of(row) == other.hierarchy.path_of(other_row)
    }
}

/// The obligors that some trades touch, before them and after.
pub struct Exchange(pub [Option<Portfolio>; 2]);

impl Exchange {
    /// What it does to a group in the internal model. `None` if nothing.
    pub fn edit(&self, path: &[String]) -> Result<Option<Edit>, Violations> {
        let obligors =
            self.0.each_ref().map(|side| side.as_ref().map(|side| side.by_obligor(path)).unwrap_or_default());
        let is_same = |name: &(bool, Cow<str>)| match (&self.0, obligors[0].get(name), obligors[1].get(name))
        {
            ([Some(before), Some(after)], Some(old), Some(new)) => {
                old.len() == new.len()
                    && old.iter().zip(new).all(|(&old, &new)| before.is_same(old, after, new))
            }
            _ => false,
        };
        let changed = |side: usize| {
            let mut rows = Vec::from_iter(
                obligors[side].iter().filter(|own| !is_same(own.0)).flat_map(|own| own.1).copied(),
            );
            rows.sort_unstable();
            self.0[side].as_ref().filter(|_| !rows.is_empty()).map_or(Ok(None), |side| side.credit(&rows))
        };
        let edit = Edit { before: changed(0)?, after: changed(1)? };
        Ok((edit.before.is_some() || edit.after.is_some()).then_some(edit))
    }
}
