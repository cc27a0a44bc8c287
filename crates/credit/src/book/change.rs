//! What a change does: the whole changed book, or only the obligors that leave and enter.

use super::input::LabelColumn;
use super::trades::{Change, Trade, Trades};
use super::{Book, Column, Loadings, Migration, Pick, Recovery, Sector};
use foldhash::{HashMap, HashSet};
use lossfold_run::Violations;

/// The obligors that a change touches, each with all its positions: as they were, and as they are. Either may have
/// none. Both have the model of the book that is changed.
#[derive(Debug, Default)]
pub struct Edit {
    pub before: Option<Book>,
    pub after: Option<Book>,
}

/// Where a row of the changed book comes from.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Kept(usize),
    Traded(&'a Trade),
}

/// A column that only some rows have, with `otherwise` in the rest. It is empty if none has it.
fn filled<T: Copy>(values: Vec<Option<T>>, otherwise: T) -> Vec<T> {
    let any = values.iter().any(Option::is_some);
    values.into_iter().take_while(|_| any).map(|value| value.unwrap_or(otherwise)).collect()
}

impl Trades {
    pub(crate) fn edit(&self, book: &Book, change: &Change) -> Edit {
        let obligors = change.gone.iter().map(|&row| book.obligor(row));
        let obligors = obligors.chain(change.trades.iter().map(|trade| trade.obligor.as_str()));
        let obligors: HashSet<&str> = obligors.collect();
        let touched = obligors.into_iter().flat_map(|obligor| book.rows_of(obligor)).chain(&change.gone);
        let mut rows: Vec<usize> = touched.copied().collect();
        rows.sort_unstable();
        rows.dedup();
        let staying = rows.iter().filter(|row| !change.gone.contains(row)).map(|&row| Source::Kept(row));
        let after = Vec::from_iter(staying.chain(change.trades.iter().map(Source::Traded)));
        let before = Vec::from_iter(rows.into_iter().map(Source::Kept));
        let [before, after] =
            [before, after].map(|rows| (!rows.is_empty()).then(|| self.assemble(book, &rows)));
        Edit { before, after }
    }

    /// What a change adds to the exposure. The trades' own stand in for those of a book that gives only its losses.
    pub(crate) fn added_exposure(&self, book: &Book, change: &Change) -> Result<f64, Violations> {
        let (traded, kept) =
            (self.rows.exposures()?, if change.gone.is_empty() { &[] } else { book.exposures()? });
        let mut gone = Vec::from_iter(change.gone.iter().copied());
        gone.sort_unstable();
        let added: f64 = change.trades.iter().map(|trade| traded[trade.row]).sum();
        Ok(added - gone.into_iter().map(|row| kept[row]).sum::<f64>())
    }

    /// A trade takes the place of the position that it replaces. The others come last.
    pub(crate) fn apply(&self, book: &Book, change: &Change) -> Book {
        let replacing: HashMap<usize, &Trade> =
            change.trades.iter().filter_map(|trade| Some((trade.replaces?, trade))).collect();
        let in_place = (0..book.position_count()).filter_map(|row| match change.gone.contains(&row) {
            true => replacing.get(&row).map(|trade| Source::Traded(trade)),
            false => Some(Source::Kept(row)),
        });
        let added = change.trades.iter().filter(|trade| trade.replaces.is_none());
        self.assemble(book, &Vec::from_iter(in_place.chain(added.map(Source::Traded))))
    }

    pub(super) fn assemble(&self, book: &Book, sources: &[Source]) -> Book {
        let places = || {
            sources.iter().map(|source| match source {
                Source::Kept(row) => (book, *row),
                Source::Traded(trade) => (&self.rows, trade.row),
            })
        };
        let column = |(index, column): (usize, &Column)| {
            let cells = || places().map(|(book, row)| (&book.loadings.columns[index], row));
            let pick = match column.pick {
                Pick::Fixed(factor) => Pick::Fixed(factor),
                Pick::PerRow(_) => {
                    Pick::PerRow(cells().map(|(column, row)| column.pick.factor(row) as u8).collect())
                }
            };
            column.with(cells().map(|(column, row)| column.beta[row]).collect(), pick)
        };
        let loadings = Loadings {
            correlation: book.loadings.correlation,
            factors: book.loadings.factors.clone(),
            columns: book.loadings.columns.iter().enumerate().map(column).collect(),
            systematic: places()
                .filter_map(|(book, row)| book.loadings.systematic.get(row).copied())
                .collect(),
        };

        let obligor = |source: &Source| match source {
            Source::Kept(row) => book.obligor(*row).to_owned(),
            Source::Traded(trade) => trade.obligor.clone(),
        };
        let obligors: Vec<String> = sources.iter().map(obligor).collect();
        let mut seen = HashMap::default();
        let lead = |(obligor, row): (&String, u32)| match obligor.is_empty() {
            true => row,
            false => *seen.entry(obligor.clone()).or_insert(row),
        };
        let leads = obligors.iter().zip(0..).map(lead).collect();
        let others = book.labels.iter().filter(|column| column.name != "obligor");
        let mut labels: Vec<LabelColumn> = others.map(|column| self.label(column, sources)).collect();
        labels.push(LabelColumn { name: "obligor".to_owned(), values: obligors });
        let migration = book.migration.as_ref().map(|kept| {
            let rows =
                || places().map(|(book, row)| (book.migration.as_ref().expect("both have the model"), row));
            Migration {
                transitions: kept.transitions.clone(),
                homes: rows().map(|(migration, row)| migration.homes[row]).collect(),
                losses: rows().flat_map(|(migration, row)| migration.losses_of(row)).copied().collect(),
            }
        });
        let sector = |(index, sector): (usize, &Sector)| {
            let weight = |(book, row): (&Book, usize)| {
                book.sectors.as_ref().expect("both have the model")[index].weights[row]
            };
            Sector {
                name: sector.name.clone(),
                variance: sector.variance,
                weights: places().map(weight).collect(),
            }
        };
        let recoveries = places().map(|(book, row)| book.recoveries.get(row).copied());
        let terms = places().map(|(book, row)| book.terms.get(row).copied());
        let mut changed = Book {
            copula: book.copula.clone(),
            migration,
            sectors: book.sectors.as_ref().map(|sectors| sectors.iter().enumerate().map(sector).collect()),
            recoveries: filled(recoveries.collect(), Recovery::default()),
            terms: filled(terms.collect(), 1.0),
            ids: sources.iter().map(|&source| self.id(book, source)).collect(),
            labels,
            losses: places().map(|(book, row)| book.losses[row]).collect(),
            pds: places().map(|(book, row)| book.pds[row]).collect(),
            pd_scale: book.pd_scale,
            leads,
            loadings,
            warnings: book.warnings.clone(),
            ..Book::default()
        };
        // An obligor's LGDs follow the factors as its first row says, which may have come without the column.
        for row in 0..changed.recoveries.len() {
            let (lead, correlation) = (changed.lead(row), changed.recoveries[row].correlation);
            changed.recoveries[lead].correlation = changed.recoveries[lead].correlation.max(correlation);
        }
        changed
    }

    /// A trade with no id, or with one that a book without ids uses as a row number, is named by its row.
    fn id(&self, book: &Book, source: Source) -> String {
        let taken = |id: &str| id.is_empty() || (book.ids.is_empty() && id.parse::<usize>().is_ok());
        match source {
            Source::Kept(row) => book.id(row).into_owned(),
            Source::Traded(Trade { row, .. }) => {
                let own = self.rows.ids.get(*row).filter(|id| !taken(id));
                own.cloned().unwrap_or_else(|| format!("trade {}", row + 1))
            }
        }
    }

    /// If the trades lack the column, one that replaces a position keeps its label.
    fn label(&self, column: &LabelColumn, sources: &[Source]) -> LabelColumn {
        let traded = self.rows.label(&column.name);
        let value = |source: &Source| match (source, traded) {
            (Source::Kept(row), _) => column.values[*row].clone(),
            (Source::Traded(trade), Some(traded)) => traded.values[trade.row].clone(),
            (Source::Traded(trade), None) => {
                trade.replaces.map_or_else(String::new, |row| column.values[row].clone())
            }
        };
        LabelColumn { name: column.name.clone(), values: sources.iter().map(value).collect() }
    }
}
