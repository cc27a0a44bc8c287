//! The risk of one book.

use super::follow::{self, Next, Track};
use super::run::{Run, invalid};
use super::task::{Outcome, Task, open_live};
use super::{request, response};
use crate::cache::Key;
use crate::live::{Opened, Right, Shelves};
use crate::store::Store;
use crate::{Caller, books, status};
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{self, Audit, RiskQuery, StoredBook};
use lossfold_credit::analysis::what_if::{self, Basis};
use lossfold_credit::book::{Book, Edit, Trades, input};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use lossfold_live::{Excerpt, History, Version};
use lossfold_run::{Clock, Error, Violations, Watch};
use prost::Message;
use std::sync::Arc;
use tokio::runtime::Handle;
use tonic::Status;

enum Origin {
    Sent(Box<v1::Book>),
    /// With where to read it from, if it is not in the cache.
    Stored(Arc<StoredBook>, Arc<dyn Store>, Handle),
    Live(Box<Opened>),
}

pub(super) struct Risk {
    origin: Origin,
    /// Without its book.
    query: RiskQuery,
    sensitivities: bool,
    /// These two are set once it is identified.
    book_id: String,
    input_hash: String,
}

impl Risk {
    pub async fn open(
        query: Option<RiskQuery>,
        sensitivities: bool,
        caller: &Caller,
        shelves: Option<&Shelves>,
    ) -> Result<Self, Status> {
        let mut query = query.unwrap_or_default();
        let origin = match query.source.take().unwrap_or(Source::Book(v1::Book::default())) {
            Source::Book(book) => Origin::Sent(book.into()),
            Source::BookId(id) => {
                let store = shelves.map(|shelves| &shelves.store).ok_or_else(|| {
                    status::bad_field("query.book_id", "only a server keeps books; name one")
                })?;
                Origin::Stored(store.book(caller, &id).await?, store.clone(), Handle::current())
            }
            Source::LiveBook(reference) => {
                let opened = open_live(reference, Right::WhatIf, "query.live_book", caller, shelves).await?;
                opened.expect_trading(false, "query.live_book")?;
                let is_own =
                    |model: &v1::Model| *model != v1::Model { strict: model.strict, ..Default::default() };
                opened.refuse_if_restricted(&[
                    ("contributions", query.contributions || !query.group_by.is_empty()),
                    ("sensitivities", sensitivities || query.reverse_stress),
                    ("the distribution", query.pmf || query.draws > 0 || !query.cdf_at.is_empty()),
                    ("a model of your own", query.model.as_ref().is_some_and(is_own)),
                ])?;
                Origin::Live(opened.into())
            }
        };
        Ok(Self { origin, query, sensitivities, book_id: String::new(), input_hash: String::new() })
    }

    /// That of the audit record, once it is identified.
    pub fn input_hash(&self) -> &str {
        &self.input_hash
    }
}

impl Task for Risk {
    fn is_small(&self) -> bool {
        const QUICK_ROWS: usize = 2000;
        let sent = if let Origin::Sent(book) = &self.origin { book.row_count() } else { 0 };
        let traded = self.query.what_if.as_ref().and_then(|trades| trades.positions.as_ref());
        sent + traded.map_or(0, v1::Book::row_count) <= QUICK_ROWS
    }

    fn identify(&mut self) -> blake3::Hash {
        self.book_id = match &self.origin {
            Origin::Sent(book) => books::id_of(book),
            Origin::Stored(stored, ..) => stored.id.clone(),
            Origin::Live(live) => {
                format!("{} {} {}", blake3::hash(&live.identity()), live.days, live.is_latest)
            }
        };
        let query = &mut self.query;
        let limits = RiskQuery {
            time_limit_seconds: query.time_limit_seconds.take(),
            pass_limit: query.pass_limit.take(),
            ..RiskQuery::default()
        };
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(self.book_id.as_bytes())
            .update(&[self.sensitivities.into()])
            .update(&query.encode_to_vec());
        (query.time_limit_seconds, query.pass_limit) = (limits.time_limit_seconds, limits.pass_limit);
        self.input_hash = hasher.finalize().to_string();
        hasher.update(&limits.encode_to_vec()).finalize()
    }

    fn is_cached(&self) -> bool {
        !(matches!(self.origin, Origin::Live(_)) && self.query.what_if.is_some())
    }

    fn memory(&self, workers: u64) -> u64 {
        let query = &self.query;
        let (rows, bytes) = match &self.origin {
            Origin::Sent(book) => (book.row_count(), book.encoded_len() as u64),
            Origin::Stored(stored, ..) => (stored.row_count as usize, stored.size_bytes),
            // A what-if on a live book mostly needs none of its rows.
            Origin::Live(live) => {
                (if query.what_if.is_some() { 0 } else { live.version.row_count as usize }, 0)
            }
        };
        let confidences = query.confidences.len().clamp(2, 8) as u64;
        let attribution = if self.sensitivities {
            confidences * (rows as u64 * (600 + 150 * workers) + bytes * (20 + 4 * workers))
        } else if query.contributions || query.reverse_stress || !query.group_by.is_empty() {
            confidences * rows as u64 * (300 + 50 * workers)
        } else {
            0
        };
        let books = if query.what_if.is_some() { 2 } else { 1 };
        let threads = workers * 24 * rows as u64;
        (64 << 10)
            + books * books::memory_of(rows, bytes)
            + 8 * query.encoded_len() as u64
            + threads
            + attribution
            + 16 * u64::from(query.draws).min(lossfold_credit::limits::DRAWS)
    }

    fn run(mut self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        self.compute(run).map_err(|failure| match &self.origin {
            Origin::Live(live) => live.discreet(failure),
            Origin::Sent(_) | Origin::Stored(..) => failure,
        })
    }
}

/// An answer, with the book that its lists are of and the device that computed it.
struct Found<'a> {
    answer: Answer,
    book: Arc<Book>,
    device: &'a str,
    /// That of the live book's version.
    step: u32,
}

impl Risk {
    fn compute(&mut self, run: &Run) -> Result<Outcome, Status> {
        let mut query = std::mem::take(&mut self.query);
        let loaded = if let Origin::Live(live) = &self.origin { Some(live.load(run.cache())?) } else { None };
        query.model = loaded.as_ref().map(|loaded| loaded.model(query.model.clone())).or(query.model);
        let (model_bytes, trades) =
            (query.model.as_ref().map(Message::encode_to_vec).unwrap_or_default(), query.what_if.take());
        let tranche_ids = query.tranches.clone();
        let request::Request { model, query, group_by } =
            request::resolve(query, self.sensitivities).map_err(invalid)?;
        let asked = Asked {
            run,
            model: &model,
            model_bytes: &model_bytes,
            query: &query,
            group_by: group_by.as_deref(),
        };
        let Found { mut answer, book, device, step } = match (&self.origin, &loaded) {
            (Origin::Live(live), Some(loaded)) => {
                asked.of_live(live, &loaded.history, trades).map_err(|error| run.status(error))?
            }
            _ => self.of_whole(&asked, trades)?,
        };
        let live = if let Origin::Live(live) = &self.origin { Some(live) } else { None };
        // Warnings may name the book's obligors.
        answer.warnings.retain(|_| live.is_none_or(|live| live.restriction().is_none()));
        let groups = group_by.as_ref().map(|label| book.groups(label)).transpose().map_err(invalid)?;

        let (took, converged, cut_short) = (run.took(), answer.converged, answer.cut_short);
        let (positions, method) = (book.position_count(), answer.plan.method);
        tracing::info!(positions, method, device, converged, seconds = took.as_secs_f64(), "computed");
        let audit = Audit {
            input_hash: std::mem::take(&mut self.input_hash),
            book_id: if live.is_some() { String::new() } else { self.book_id.clone() },
            version: env!("CARGO_PKG_VERSION").to_owned(),
            seed: query.seed,
            device: device.to_owned(),
            instruction_set: lossfold_credit::instruction_set().to_owned(),
            passes: answer.passes,
            cut_short,
            live_book: live.map(|live| live.reference(step)),
        };
        Ok(Outcome {
            events: response::events(&answer, &book, groups.as_ref(), &tranche_ids, audit, took),
            converged,
            cut_short,
        })
    }

    /// Its rows. A book that was sent gives them up, unless it has to `keep` them.
    fn rows(&mut self, run: &Run, keep: bool) -> Result<v1::Book, Status> {
        match &mut self.origin {
            Origin::Sent(book) => Ok(if keep { v1::Book::clone(book) } else { std::mem::take(book) }),
            Origin::Stored(stored, store, runtime) => {
                runtime.block_on(books::load(&**store, &run.caller, stored.clone()))
            }
            Origin::Live(_) => unreachable!("a live book has its history"),
        }
    }

    /// For a book that was sent, or stored under its id.
    fn of_whole<'a>(&mut self, asked: &Asked<'a>, trades: Option<v1::Trades>) -> Result<Found<'a>, Status> {
        let Asked { run, model, query, .. } = *asked;
        let book_key = Key::<Book>::new("book", &run.caller, &[self.book_id.as_bytes(), asked.model_bytes]);
        let book = match run.cache().get(&book_key) {
            Some(book) => book,
            None => {
                let rows = self.rows(run, trades.is_some())?;
                let book = Arc::new(Book::new(request::positions(rows), model).map_err(invalid)?);
                run.cache().insert(&book_key, &book, || book.bytes());
                book
            }
        };
        asked.check_groups(&book).map_err(invalid)?;
        let Some(trades) = trades else {
            return run.credit(&book, query).map(|(answer, device)| Found { answer, book, device, step: 0 });
        };
        let trades = request::checked_trades(&book, model, trades, || self.history(run))?;
        let key =
            Key::new("transforms", &run.caller, &[book_key.hash.as_bytes(), plain_key(query).as_bytes()]);
        let basis = run.cache().get(&key);
        let priced = what_if::price(&book, &trades, query, basis.as_deref(), run)
            .map_err(|error| run.status(error))?;
        if let Some(basis) = priced.basis.map(Arc::new) {
            run.cache().insert(&key, &basis, || basis.bytes());
        }
        Ok(Found {
            answer: priced.answer,
            book: priced.book.map_or(book, Arc::new),
            device: lossfold_cuda::CPU,
            step: 0,
        })
    }

    fn history(&mut self, run: &Run) -> Result<Arc<History>, Status> {
        let key = Key::new("history", &run.caller, &[self.book_id.as_bytes()]);
        if let Some(history) = run.cache().get(&key) {
            return Ok(history);
        }
        let history = Arc::new(History::new(self.rows(run, false)?.into()));
        run.cache().insert(&key, &history, || history.bytes());
        Ok(history)
    }
}

/// All of a query that a basis depends on.
fn plain_key(query: &Query) -> String {
    format!("{:?}", query.plain())
}

struct Asked<'a> {
    run: &'a Run<'a>,
    model: &'a input::Model,
    model_bytes: &'a [u8],
    query: &'a Query,
    group_by: Option<&'a str>,
}

impl<'a> Asked<'a> {
    /// So that a label that the book lacks is refused before any work.
    fn check_groups(&self, book: &Book) -> Result<(), Violations> {
        self.group_by.map_or(Ok(()), |label| book.groups(label).map(drop))
    }

    fn book(&self, rows: Excerpt) -> Result<Book, Violations> {
        Book::new(request::positions(rows.table.into()), self.model)
    }

    fn of_live(
        &self,
        live: &Opened,
        history: &History,
        trades: Option<v1::Trades>,
    ) -> Result<Found<'a>, Error> {
        let Self { run, model, query, .. } = *self;
        let version = Version { history, step: live.step(), days: live.days };
        let Some(trades) = trades.map(lossfold_live::Trades::from) else {
            let book = Arc::new(self.book(version.whole())?);
            self.check_groups(&book)?;
            let (answer, device) = run.scheduler().compute(&book, query, run)?;
            return Ok(Found { answer, book, device, step: version.step });
        };
        let (others, place) =
            (format!("{} {}", live.days, plain_key(query)), (run.cache(), &live.shelf.owner, history));
        let settings = [live.version.rows.as_bytes(), others.as_bytes(), self.model_bytes];
        let clock = Clock::new(
            query.time_limit().clamp(0.0, lossfold_credit::limits::TIME_LIMIT_SECONDS),
            query.pass_limit,
        );
        follow::at_step(place, &settings, (version.step, live.is_latest), |follower| {
            let (version, mut trades) = (version.at(follower.step), trades.clone());
            let basis = follower.follow("risk", &BasisTrack { asked: self, version, clock: &clock })?.state;
            let doubts = version.complete(&mut trades, live.scope()).map_err(request::in_trades)?;
            version.changes(&trades, live.scope(), "trade").map_err(request::in_trades)?;
            version.name(&mut trades, "trade");
            let checked = |rows: Excerpt| {
                let book = self.book(rows)?;
                Trades::new(&book, request::trades(trades.clone().into()), model)
                    .and_then(|trades| trades.doubted(&doubts, model))
                    .map(|trades| (Arc::new(book), trades))
            };
            let found = |answer: Answer, book: Arc<Book>| Found {
                answer,
                book,
                device: lossfold_cuda::CPU,
                step: version.step,
            };
            let (excerpt, own) = checked(version.around(&trades))?;
            if let Some(answer) = what_if::price_from_basis(&excerpt, &own, query, &basis, run)? {
                return Ok(found(answer, excerpt));
            }
            let (book, own) = checked(version.whole())?;
            self.check_groups(&book)?;
            let priced = what_if::price(&book, &own, query, Some(&basis), run)?;
            Ok(found(priced.answer, priced.book.map_or(book, Arc::new)))
        })
    }
}

struct BasisTrack<'a> {
    asked: &'a Asked<'a>,
    version: Version<'a>,
    clock: &'a Clock,
}

impl Track for BasisTrack<'_> {
    type State = Basis;

    fn start(&self, step: u32) -> Result<Basis, Error> {
        let Asked { run, query, .. } = self.asked;
        Basis::new(
            &self.asked.book(self.version.at(step).whole())?,
            &query.plain(),
            Watch::new(*run, Some(self.clock)),
        )
    }

    fn advance(&self, basis: &Basis, _: u32, step: u32) -> Result<Next<Basis>, Error> {
        let sides = self.version.at(step).touched_by_last_fill();
        let sides = sides.map(|rows| (rows.table.row_count() > 0).then(|| self.asked.book(rows)).transpose());
        let ([Ok(before), Ok(after)], Ok(())) = (sides, Watch::new(self.asked.run, Some(self.clock)).check())
        else {
            return Ok(Next::Lost);
        };
        Ok(basis.after(&Edit { before, after }, self.asked.run)?.map_or(Next::Lost, Next::Changed))
    }

    fn bytes(basis: &Basis) -> usize {
        basis.bytes()
    }

    fn is_complete(&self) -> bool {
        !self.clock.ran_out()
    }
}
