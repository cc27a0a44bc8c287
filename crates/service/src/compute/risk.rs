//! The risk of one book.

use super::run::{Run, invalid};
use super::task::{Outcome, Task};
use super::{request, response};
use crate::cache::Key;
use crate::store::Store;
use crate::{Caller, books, status};
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{self, Audit, RiskQuery, StoredBook};
use lossfold_credit::analysis::what_if;
use lossfold_credit::book::{Book, Trades, input};
use lossfold_credit::measure::Answer;
use lossfold_credit::query::Query;
use prost::Message;
use std::sync::Arc;
use tokio::runtime::Handle;
use tonic::Status;

enum Origin {
    Sent(Box<v1::Book>),
    /// With where to read it from, if it is not in the cache.
    Stored(Arc<StoredBook>, Arc<dyn Store>, Handle),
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
        store: Option<&Arc<dyn Store>>,
    ) -> Result<Self, Status> {
        let mut query = query.unwrap_or_default();
        let origin = match query.source.take().unwrap_or(Source::Book(v1::Book::default())) {
            Source::Book(book) => Origin::Sent(book.into()),
            Source::BookId(id) => {
                let store = store.ok_or_else(|| {
                    status::bad_field("query.book_id", "only a server keeps books; name one")
                })?;
                Origin::Stored(store.book(caller, &id).await?, store.clone(), Handle::current())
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

    fn memory(&self, workers: u64) -> u64 {
        let query = &self.query;
        let (rows, bytes) = match &self.origin {
            Origin::Sent(book) => (book.row_count(), book.encoded_len() as u64),
            Origin::Stored(stored, ..) => (stored.row_count as usize, stored.size_bytes),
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

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let Self { origin, query, sensitivities, book_id, input_hash } = *self;
        let model = query.model.as_ref().map(Message::encode_to_vec).unwrap_or_default();
        let book_key = Key::<Book>::new("book", &run.caller, &[book_id.as_bytes(), &model]);
        let request::Request { model, query, group_by, trades } =
            request::resolve(query, sensitivities).map_err(invalid)?;
        let book = match run.cache().get(&book_key) {
            Some(book) => book,
            None => {
                let rows = match origin {
                    Origin::Sent(book) => *book,
                    Origin::Stored(stored, store, runtime) => {
                        runtime.block_on(books::load(&*store, &run.caller, stored))?
                    }
                };
                let book = Arc::new(Book::new(request::positions(rows), &model).map_err(invalid)?);
                run.cache().insert(&book_key, &book, || book.bytes());
                book
            }
        };
        let groups =
            |book: &Book| group_by.as_ref().map(|label| book.groups(label)).transpose().map_err(invalid);
        let mut grouped = groups(&book)?;
        let ((answer, changed), device) = match trades {
            None => run.credit(&book, &query).map(|(answer, device)| ((answer, None), device))?,
            Some(trades) => {
                let plain = format!("{:?}", query.plain());
                let key = Key::new("transforms", &run.caller, &[book_key.hash.as_bytes(), plain.as_bytes()]);
                (what_if(run, &key, (&book, &model), trades, &query)?, lossfold_cuda::CPU)
            }
        };
        if let Some(changed) = &changed {
            grouped = groups(changed)?;
        }

        let (took, converged, cut_short) = (run.took(), answer.converged, answer.cut_short);
        let (positions, method) = (book.position_count(), answer.plan.method);
        tracing::info!(positions, method, device, converged, seconds = took.as_secs_f64(), "computed");
        let audit = Audit {
            input_hash,
            book_id,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            seed: query.seed,
            device: device.to_owned(),
            instruction_set: lossfold_credit::instruction_set().to_owned(),
            passes: answer.passes,
            cut_short,
        };
        let book = changed.as_ref().unwrap_or(&book);
        Ok(Outcome {
            events: response::events(&answer, (book, grouped.as_ref()), audit, took),
            converged,
            cut_short,
        })
    }
}

fn what_if(
    run: &Run,
    key: &Key<what_if::Basis>,
    (book, model): (&Book, &input::Model),
    trades: input::Trades,
    query: &Query,
) -> Result<(Answer, Option<Book>), Status> {
    let trades = Trades::new(book, trades, model).map_err(invalid)?;
    let basis = run.cache().get(key);
    let priced =
        what_if::price(book, &trades, query, basis.as_deref(), run).map_err(|error| run.status(error))?;
    if let Some(basis) = priced.basis.map(Arc::new) {
        run.cache().insert(key, &basis, || basis.bytes());
    }
    Ok((priced.answer, priced.book))
}
