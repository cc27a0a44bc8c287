//! A book with any size of each of some candidates.

use super::change::Source;
use super::rows::Rows;
use super::trades::{Change, Trade};
use super::{Book, Migration, Recovery, Trades};
use foldhash::HashMap;
use lossfold_run::{Quoted, Violations};

/// A position that is to have no size keeps this share of it, so that its contribution still tells its effect.
const LEAST_WEIGHT: f64 = 1e-7;

pub struct Sizable {
    /// With all of its own positions, and all of every candidate's.
    whole: Book,
    pub candidates: Vec<Members>,
}

pub struct Members {
    pub id: String,
    /// Those of its trades.
    pub rows: Vec<usize>,
    /// The rows of `whole` that it adds, and those that it removes.
    added: Vec<usize>,
    removed: Vec<usize>,
}

impl Members {
    /// Each position that it moves, with its weight at this size and the slope of that weight in the size.
    pub fn weights(&self, size: f64) -> impl Iterator<Item = (usize, f64, f64)> {
        let floored = |weight: f64| if weight.abs() < LEAST_WEIGHT { LEAST_WEIGHT } else { weight };
        let added = self.added.iter().map(move |&row| (row, floored(size), 1.0));
        added.chain(self.removed.iter().map(move |&row| (row, floored(1.0 - size), -1.0)))
    }
}

impl Sizable {
    pub fn new(book: &Book, trades: &Trades) -> Result<Self, Violations> {
        let (mut all, mut candidates, mut sellers) = (Change::default(), Vec::new(), HashMap::default());
        let mut rows = Rows::new(&trades.rows.ids, trades.rows.position_count());
        for change in &trades.changes {
            let mut removed = Vec::from_iter(change.gone.iter().copied());
            removed.sort_unstable();
            for &row in &removed {
                if let Some(other) = sellers.insert(row, &change.candidate) {
                    let (first, second, id) = (Quoted(other), Quoted(&change.candidate), book.id(row));
                    let problem = format!(
                        "the candidates {first} and {second} both take out the position {}; keep one",
                        Quoted(&id)
                    );
                    rows.faults.add("book.id", problem);
                }
            }
            let first = book.position_count() + all.trades.len();
            candidates.push(Members {
                id: change.candidate.clone(),
                rows: change.rows.clone(),
                added: (first..first + change.trades.len()).collect(),
                removed,
            });
            all.trades.extend(change.trades.iter().map(|trade| Trade { replaces: None, ..trade.clone() }));
        }
        // Parts of the old position and of all candidates are held at once, so they must agree on their obligors.
        all.check_obligors(book, &trades.rows, &mut rows);
        rows.faults
            .listed
            .iter_mut()
            .for_each(|fault| fault.field = fault.field.replacen("book", "what_if.positions", 1));
        rows.faults.check()?;
        let sources =
            (0..book.position_count()).map(Source::Kept).chain(all.trades.iter().map(Source::Traded));
        Ok(Self { whole: trades.assemble(book, &Vec::from_iter(sources)), candidates })
    }

    /// The loss on default of a position at its full size.
    pub fn loss(&self, position: usize) -> f64 {
        self.whole.losses[position]
    }

    /// It has no ids or labels.
    pub fn at(&self, sizes: &[f64]) -> Book {
        let (book, mut weights) = (&self.whole, vec![1.0; self.whole.position_count()]);
        for (candidate, &size) in self.candidates.iter().zip(sizes) {
            candidate.weights(size).for_each(|(row, weight, _)| weights[row] = weight);
        }
        let scaled = |amounts: &[f64]| {
            let rows = amounts.chunks(amounts.len() / weights.len()).zip(&weights);
            rows.flat_map(|(amounts, weight)| amounts.iter().map(move |amount| amount * weight)).collect()
        };
        let recovery =
            |(own, weight): (&Recovery, &f64)| Recovery { exposure: own.exposure * weight, ..*own };
        Book {
            losses: scaled(&book.losses),
            pds: book.pds.clone(),
            pd_scale: book.pd_scale,
            leads: book.leads.clone(),
            loadings: book.loadings.clone(),
            copula: book.copula.clone(),
            migration: book.migration.as_ref().map(|own| Migration {
                transitions: own.transitions.clone(),
                homes: own.homes.clone(),
                losses: scaled(&own.losses),
            }),
            sectors: book.sectors.clone(),
            recoveries: book.recoveries.iter().zip(&weights).map(recovery).collect(),
            terms: book.terms.clone(),
            ..Book::default()
        }
    }
}
