//! A table that has been read, in messages of a size that suits a stream.

use lossfold_api::v1::{
    Book, CountColumn, DrcBook, DrcLimit, DrcTrades, ExchangeRate, LabelColumn, MarketHistory, MarketSeries,
    Model, ReadTablesResponse, Trades,
};
use prost::Message;
use std::ops::Range;

/// About the size of a message, far below the 4 MiB that gRPC peers accept by default.
const PART_BYTES: usize = 256 << 10;

pub enum Read {
    Book(Box<Book>),
    Trades(Box<Trades>),
    DrcBook(Box<DrcBook>),
    DrcTrades(Box<DrcTrades>),
    Limits(Vec<DrcLimit>),
    Rates(Vec<ExchangeRate>),
    Model(Box<Model>),
    Amounts(Vec<f64>),
    Counts(Vec<CountColumn>),
    Issuers(Vec<LabelColumn>),
    Market(MarketHistory),
    /// The reader keeps it for the tables after it.
    Kept,
}

fn cut<T: Clone>(column: &[T], rows: &Range<usize>) -> Vec<T> {
    column[rows.start.min(column.len())..rows.end.min(column.len())].to_vec()
}

impl Read {
    fn row_count(&self) -> usize {
        match self {
            Self::Book(book) => book.row_count(),
            Self::Trades(trades) => {
                trades.positions.as_ref().map_or(0, Book::row_count).max(trades.remove.len())
            }
            Self::DrcBook(book) => book.row_count(),
            Self::DrcTrades(trades) => {
                trades.positions.as_ref().map_or(0, DrcBook::row_count).max(trades.remove.len())
            }
            Self::Limits(limits) => limits.len(),
            Self::Rates(rates) => rates.len(),
            Self::Model(model) => model.ratings.len(),
            Self::Amounts(amounts) => amounts.len(),
            Self::Issuers(columns) => columns.first().map_or(0, |column| column.values.len()),
            Self::Market(history) => history.dates.len(),
            Self::Kept => 0,
            Self::Counts(columns) => columns.first().map_or(0, |column| column.values.len()),
        }
    }

    fn rows(&self, rows: Range<usize>) -> ReadTablesResponse {
        let mut part = ReadTablesResponse::default();
        match self {
            Self::Book(book) => part.book = Some(book.rows(rows)),
            Self::Trades(trades) => {
                part.trades = Some(Trades {
                    remove: cut(&trades.remove, &rows),
                    candidate: cut(&trades.candidate, &rows),
                    positions: trades.positions.as_ref().map(|book| book.rows(rows)),
                })
            }
            Self::DrcBook(book) => part.drc_book = Some(book.rows(rows)),
            Self::DrcTrades(trades) => {
                part.drc_trades = Some(DrcTrades {
                    issuer_columns: if rows.start == 0 { trades.issuer_columns.clone() } else { Vec::new() },
                    remove: cut(&trades.remove, &rows),
                    candidate: cut(&trades.candidate, &rows),
                    positions: trades.positions.as_ref().map(|book| book.rows(rows)),
                })
            }
            Self::Limits(limits) => part.limits = cut(limits, &rows),
            Self::Rates(rates) => part.exchange_rates = cut(rates, &rows),
            // A matrix is small, and comes whole.
            Self::Model(model) if model.ratings.is_empty() => part.model = Some(Model::clone(model)),
            Self::Model(model) => {
                part.model = Some(Model { ratings: cut(&model.ratings, &rows), ..Model::default() })
            }
            Self::Issuers(columns) => {
                let column = |own: &LabelColumn| LabelColumn {
                    name: own.name.clone(),
                    values: cut(&own.values, &rows),
                };
                part.issuers = columns.iter().map(column).collect();
            }
            Self::Market(MarketHistory { dates, columns }) => {
                let column = |own: &MarketSeries| MarketSeries {
                    obligor: own.obligor.clone(),
                    values: cut(&own.values, &rows),
                };
                part.market_history = Some(MarketHistory {
                    dates: cut(dates, &rows),
                    columns: columns.iter().map(column).collect(),
                });
            }
            Self::Kept => {}
            Self::Amounts(amounts) => part.amounts = cut(amounts, &rows),
            Self::Counts(columns) => {
                let column = |column: &CountColumn| CountColumn {
                    id: column.id.clone(),
                    values: cut(&column.values, &rows),
                };
                part.counts = columns.iter().map(column).collect();
            }
        }
        part
    }

    /// At least one. Each takes as many rows as would have filled the one before, or fewer if they are longer.
    pub fn parts(&self) -> impl Iterator<Item = ReadTablesResponse> {
        let (count, mut next, mut rows) = (self.row_count(), Some(0), 256);
        std::iter::from_fn(move || {
            let start = next?;
            loop {
                let part = self.rows(start..start + rows);
                let (end, bytes) = (start + rows, part.encoded_len().max(1));
                let fits = bytes <= 2 * PART_BYTES || rows == 1;
                rows = (rows * PART_BYTES / bytes).clamp(1, PART_BYTES);
                if fits {
                    next = (end < count).then_some(end);
                    return Some(part);
                }
            }
        })
    }
}
