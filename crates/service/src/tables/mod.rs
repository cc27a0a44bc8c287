//! Users' tables as messages. The command line and `ReadTables` both read with [`reader`].

mod parts;
mod received;

use crate::compute::{drc_positions, drc_terms, positions};
use crate::memory::{Memory, Usage};
use crate::queue::Turn;
use crate::stream::{self, Responses};
use crate::{Call, status};
use lossfold_api::v1::{self, Fault, Priority, ReadTablesRequest, ReadTablesResponse, TableKind};
use lossfold_files::{AnyBook, Calendar, Checks, Error, Input, Labels, Meter, Options, Reader};
use lossfold_run::{Monitor, Violations};
use parts::Read;
use received::Received;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use tokio_stream::Stream;
use tonic::Status;

/// A reader that also checks the values of a book whose cells it cannot all read, so that one run shows every fault.
pub fn reader(options: Options) -> Reader {
    fn faults(outcome: Result<(), Violations>) -> Vec<Fault> {
        let listed = outcome.err().unwrap_or_default().listed.into_iter();
        let in_book = |field: &str| field.strip_prefix("book.").unwrap_or_default().to_owned();
        listed.map(|fault| Fault { field: in_book(&fault.field), description: fault.description }).collect()
    }
    Reader::new(options).with_checks(Checks {
        book: |book| faults(lossfold_credit::book::Book::check_alone(&positions(book.clone()))),
        drc_book: |book, terms| {
            let check = |terms| lossfold_drc::Book::new(drc_positions(book.clone()), &terms).map(drop);
            faults(drc_terms(terms.clone()).map_or(Ok(()), check))
        },
    })
}

pub struct Tables {
    pub(crate) memory: Arc<Memory>,
}

impl Tables {
    /// Runs work on a thread of its own, within the limit on memory. Its turn holds what it has taken.
    async fn metered<T: Send + 'static>(
        &self,
        call: &Call,
        work: impl FnOnce(Meter) -> T + Send + 'static,
    ) -> Result<(T, Arc<Turn>), Status> {
        let turn = Turn::new(Usage::admit(call.account.take(&self.memory, Priority::Interactive), 0)?);
        // The reader says what it is about to unpack, which a library then does in one step.
        let (asked, foreseen) = (turn.clone(), AtomicU64::new(0));
        let meter = Meter::new(move |more| {
            let before = foreseen.update(Relaxed, Relaxed, |before| before.saturating_add(more));
            !asked.cancelled() && asked.grants(before.saturating_add(more))
        });
        Ok((turn.run_aside(move || Ok(work(meter))).await?, turn))
    }

    /// Reads or writes tables for a call, which then holds the memory that is left of that.
    pub async fn aside<T: Send + 'static>(
        &self,
        call: &Call,
        work: impl FnOnce(Meter) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (made, turn) = stream::within(call.deadline, self.metered(call, work)).await?;
        turn.usage.release();
        call.account.grow_to(turn.usage.allocated()).map(|()| made)
    }

    pub async fn read(
        &self,
        call: &Call,
        requests: impl Stream<Item = Result<ReadTablesRequest, Status>> + Unpin,
    ) -> Result<Responses<ReadTablesResponse>, Status> {
        let work = async {
            let Received { options, tables } = Received::of(requests).await?;
            let (read, turn) =
                self.metered(call, move |meter| read_all(reader(options).with_meter(meter), tables)).await?;
            Ok((read?, turn))
        };
        let (((tables, last), turn), deadline) = (stream::within(call.deadline, work).await?, call.deadline);
        Ok(stream::spawn(deadline, |outbox| async move {
            let _held = turn;
            for (table, read) in (0..).zip(&tables) {
                for part in read.parts() {
                    outbox.send(ReadTablesResponse { table, ..part }).await?;
                }
            }
            outbox.send(last).await
        }))
    }
}

/// The tables, and the message with the notes and the warnings.
fn read_all(
    mut reader: Reader,
    tables: Vec<received::Table>,
) -> Result<(Vec<Read>, ReadTablesResponse), Status> {
    let mut all = Vec::new();
    for (place, received::Table { about, calendar, uses, input }) in tables.into_iter().enumerate() {
        reader.set_uses(&uses);
        let read = read_one(&mut reader, about, calendar, &input);
        all.push(read.map_err(|error| refusal(&format!("tables[{place}]"), error))?);
    }
    let remarks = reader.finish().map_err(|error| refusal("options", error))?;
    Ok((all, ReadTablesResponse { notes: remarks.notes, warnings: remarks.warnings, ..Default::default() }))
}

fn read_one(reader: &mut Reader, about: v1::Table, calendar: Calendar, input: &Input) -> Result<Read, Error> {
    let (kind, labels) = (about.kind(), Vec::from_iter(about.labels.iter().map(String::as_str)));
    let (model, none) = (|model| Read::Model(Box::new(model)), v1::Model::default());
    reader.set_calendar(calendar);
    Ok(match kind {
        TableKind::Unspecified => unreachable!("a table of no kind is not received"),
        TableKind::Book => Read::Book(reader.book(input, Labels::Only(&labels))?.into()),
        TableKind::StoredBook => Read::Book(reader.book(input, Labels::Stored(Some(&labels)))?.into()),
        TableKind::Trades => Read::Trades(reader.trades(input, &labels)?.into()),
        TableKind::DrcBook => {
            Read::DrcBook(reader.drc_book(input, &labels, &about.terms.unwrap_or_default())?.into())
        }
        TableKind::DrcTrades => {
            Read::DrcTrades(reader.drc_trades(input, &labels, &about.terms.unwrap_or_default())?.into())
        }
        TableKind::ExchangeRates => Read::Rates(reader.exchange_rates(input)?),
        TableKind::Mapping => reader.mapping(input).map(|()| Read::Kept)?,
        TableKind::Issuers => reader.issuers(input).map(|()| Read::Kept)?,
        TableKind::Constituents => reader.constituents(input).map(|()| Read::Kept)?,
        TableKind::FactorIssuers => Read::Issuers(reader.factor_issuers(input)?),
        TableKind::MarketHistory => Read::Market(reader.market_history(input)?),
        TableKind::Limits => Read::Limits(reader.limits(input)?),
        TableKind::LiveBook => match reader.live_book(input, &about.terms.unwrap_or_default())? {
            AnyBook::Credit(book) => Read::Book(book),
            AnyBook::Trading(book) => Read::DrcBook(book),
        },
        TableKind::Factors => model(v1::Model { factors: Some(reader.factors(input)?), ..none }),
        TableKind::Ratings => model(v1::Model { ratings: reader.ratings(input)?, ..none }),
        TableKind::Transitions => model(v1::Model { transitions: Some(reader.transitions(input)?), ..none }),
        TableKind::Curves => model(v1::Model { curves: Some(reader.curves(input)?), ..none }),
        TableKind::History => Read::Amounts(reader.history(input)?),
        TableKind::Losses => Read::Amounts(reader.losses(input)?),
        TableKind::Counts => Read::Counts(reader.counts(input, &about.labels)?),
    })
}

fn refusal(path: &str, error: Error) -> Status {
    let fault = |(fault, description): (&Fault, String)| Fault {
        field: if fault.field.is_empty() { path.to_owned() } else { format!("{path}.{}", fault.field) },
        description,
    };
    let faults: Vec<Fault> = error.faults.iter().zip(error.lines()).map(fault).collect();
    let message = faults.first().map(|fault| fault.description.clone()).unwrap_or_default();
    status::of_failure(v1::Failure { code: tonic::Code::InvalidArgument as i32, message, faults })
}
