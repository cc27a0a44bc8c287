//! Applies a fill exactly once.
//!
//! A fill is checked against the last version, and stored as the next only if no other has been. So it has seen every
//! earlier fill, and with them any that had its request id.

use super::access::{Opened, Right};
use super::loaded::{Loaded, Requests};
use super::{Shelves, check};
use crate::cache::{Cache, Key};
use crate::store::live::Version;
use crate::{Caller, lock, status};
use lossfold_api::v1::apply_fill_request::Fill;
use lossfold_api::v1::{ApplyFillRequest, ApplyFillResponse};
use lossfold_credit::book::doubts;
use lossfold_live::{Scope, Trades};
use lossfold_run::{Quoted, Violations, checkpoint};
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Handle;
use tonic::Status;

/// The trades of one fill, and their bytes once they are complete. NATS takes messages of 1 MiB.
const MOST: (usize, usize) = (2000, 512 << 10);
const MOST_FILLS: u32 = 100_000;
const REQUEST_ID_BYTES: usize = 128;
/// What a fill takes beside its record.
const OVERHEAD_BYTES: u64 = 256;
const TRIES: u32 = 200;

struct Order {
    trades: Trades,
    is_trading: bool,
    /// Both are empty without a request id.
    request: Vec<u8>,
    fingerprint: Vec<u8>,
    expected: u32,
    is_strict: bool,
}

/// Runs on a thread that may block.
pub fn apply(
    shelves: &Shelves,
    cache: &Cache,
    caller: &Caller,
    request: ApplyFillRequest,
) -> Result<ApplyFillResponse, Status> {
    let ApplyFillRequest { book, fill, request_id, strict } = request;
    let (book, runtime) = (book.unwrap_or_default(), Handle::current());
    let open = || runtime.block_on(shelves.open(caller, book.clone(), Right::Apply, "book"));
    let (first, order) = (open()?, Order::new(caller, fill, &request_id, book.version, &book.as_of, strict)?);
    let turns = first.load(cache)?;
    let _turn = turns.filling.blocking_lock();
    for tries in 0..TRIES {
        let opened = open()?;
        if let Some(response) = order.attempt(&opened, &*opened.load(cache)?, cache)? {
            let outcome = if response.repeated { "repeated" } else { "applied" };
            metrics::counter!("lossfold_fills_total", "outcome" => outcome).increment(1);
            return Ok(response);
        }
        std::thread::sleep(Duration::from_micros(
            u64::from(tries) * u64::from(uuid::Uuid::now_v7().as_bytes()[15]),
        ));
        checkpoint();
    }
    Err(status::exhausted(
        "fills",
        "too many callers fill this book at once".to_owned(),
        Some(Duration::from_millis(100)),
    ))
}

impl Order {
    fn new(
        caller: &Caller,
        fill: Option<Fill>,
        request_id: &str,
        expected: u32,
        as_of: &str,
        is_strict: bool,
    ) -> Result<Self, Status> {
        let fill =
            fill.ok_or_else(|| status::bad_field("fill", "there are no trades; give at least one row"))?;
        if request_id.len() > REQUEST_ID_BYTES {
            let problem = format!(
                "the id has {} bytes and the limit is {REQUEST_ID_BYTES}; shorten it",
                request_id.len()
            );
            return Err(status::bad_field("request_id", problem));
        }
        let mut sent = as_of.as_bytes().to_vec();
        fill.encode(&mut sent);
        let hash = |part: &[u8]| {
            let hash = Key::<()>::new("fill", caller, &[part]).hash;
            hash.as_bytes()[..if request_id.is_empty() { 0 } else { 16 }].to_vec()
        };
        let (trades, is_trading): (Trades, _) = match fill {
            Fill::Trades(trades) => (trades.into(), false),
            Fill::DrcTrades(trades) => (trades.into(), true),
        };
        let order = Self {
            trades,
            is_trading,
            request: hash(request_id.as_bytes()),
            fingerprint: hash(&sent),
            expected,
            is_strict,
        };
        let count = order.trades.positions.row_count();
        if !order.trades.candidate.is_empty() {
            return Err(order.invalid(Violations::one(
                "candidate",
                "a fill has no candidates; give only the trades that were made",
            )));
        } else if count > MOST.0 {
            let problem = format!(
                "there are {count} trades and the limit is {}; apply them in several fills, or upload the book",
                MOST.0
            );
            return Err(order.invalid(Violations::one("positions", problem)));
        }
        Ok(order)
    }

    fn invalid(&self, mut faults: Violations) -> Status {
        for fault in &mut faults.listed {
            fault.field = fault.field.strip_prefix("what_if.").unwrap_or(&fault.field).to_owned();
        }
        status::invalid(if self.is_trading { "drc_trades" } else { "trades" }, &faults)
    }

    /// `None` if another fill came first.
    fn attempt(
        &self,
        opened: &Opened,
        loaded: &Loaded,
        cache: &Cache,
    ) -> Result<Option<ApplyFillResponse>, Status> {
        let (last, name) = (&opened.version, Quoted(&opened.shelf.name));
        if let Some((version, fingerprint)) = self.earlier(opened, loaded, cache)? {
            if fingerprint != self.fingerprint {
                return Err(Status::already_exists(format!(
                    "this request id made version {version} of {name}, with other trades; give these a new id"
                )));
            }
            return Ok(Some(ApplyFillResponse { version, repeated: true, warnings: Vec::new() }));
        }
        if ![0, last.number].contains(&self.expected) {
            let (expected, number) = (self.expected, last.number);
            return Err(Status::aborted(format!(
                "the fill expects version {expected} of {name}, which is at {number}; check the trades against that, and send them again"
            )));
        } else if opened.step() >= MOST_FILLS {
            return Err(Status::failed_precondition(format!(
                "{name} has had {MOST_FILLS} fills since its upload, which is the limit; upload it again"
            )));
        }
        opened.expect_trading(self.is_trading, "book")?;
        let (trades, row_count, warnings) =
            self.check(opened, loaded).map_err(|faults| self.invalid(faults))?;
        let mut fill = Version {
            number: last.number + 1,
            time: crate::now(),
            row_count,
            trades: (!self.is_trading).then(|| trades.clone().into()),
            drc_trades: self.is_trading.then(|| trades.into()),
            request: self.request.clone(),
            fingerprint: self.fingerprint.clone(),
            labels: Vec::new(),
            earlier_upload: 0,
            ..last.clone()
        };
        fill.size_bytes = fill.encoded_len() as u64 + OVERHEAD_BYTES;
        if fill.encoded_len() > MOST.1 {
            let problem = format!(
                "with their obligors' terms the trades pass the limit of {} KiB; apply them in several fills",
                MOST.1 >> 10
            );
            return Err(self.invalid(Violations::one("positions", problem)));
        }
        let version = fill.number;
        let is_stored = opened.runtime.block_on(opened.shelves.store.append(&opened.shelf, fill))?;
        Ok(is_stored.then_some(ApplyFillResponse { version, repeated: false, warnings }))
    }

    /// The complete trades, the count of positions after them, and the warnings.
    fn check(&self, opened: &Opened, loaded: &Loaded) -> Result<(Trades, u32, Vec<String>), Violations> {
        let version =
            lossfold_live::Version { history: &loaded.history, step: opened.step(), days: opened.days };
        let groups = opened.grant.as_ref().map(|grant| &grant.groups[..]).filter(|groups| !groups.is_empty());
        let (scope, mut trades, mut model) =
            (groups.map_or(Scope::All, Scope::Groups), self.trades.clone(), loaded.model(None));
        model.strict |= self.is_strict;
        let mut warnings = version.complete(&mut trades, scope)?;
        let change = version
            .changes(&trades, scope, &format!("version {} trade", opened.version.number + 1))?
            .swap_remove(0);
        let count = version.row_count_after(&change);
        if count > lossfold_credit::limits::POSITIONS {
            return Err(Violations::one(
                "positions",
                format!("the book would have {count} positions, which is past the limit; split it"),
            ));
        }
        warnings.extend(doubts::about_pairs(version.lookalikes(&change)));
        let is_converted = check::has_rates(&loaded.header);
        warnings.extend(version.doubt_currency(&change).filter(|_| self.is_trading && !is_converted));
        let labels = version.labels().filter(|label| *label != lossfold_vocabulary::SPLIT_FROM);
        let lacked = Vec::from_iter(labels.filter(|label| change.without_label(label).is_some()).take(12));
        let lacked = Vec::from_iter(lacked.into_iter().map(|label| Quoted(label).to_string())).join(", ");
        let doubt =
            warnings.first().filter(|_| model.strict).map(|doubt| Violations::one("positions", doubt));
        doubt.map_or(Ok(()), Err)?;
        warnings.extend(check::fill(version, &change, &model, &loaded.header)?);
        warnings.extend(
            (!lacked.is_empty())
                .then(|| format!("Some of the trades have no {lacked}, and so belong to the blank group.")),
        );
        Ok((version.as_fill(&change), count as u32, warnings))
    }

    /// What a fill with this request id made, since the last upload or the one before it.
    fn earlier(
        &self,
        opened: &Opened,
        loaded: &Loaded,
        cache: &Cache,
    ) -> Result<Option<(u32, Vec<u8>)>, Status> {
        let since = lock(&loaded.requests).get(&self.request).cloned();
        if since.is_some() || self.request.is_empty() {
            return Ok(since);
        }
        let key = Key::<Requests>::new(
            "history",
            &opened.shelf.owner,
            &[opened.version.rows.as_bytes(), b"requests"],
        );
        if let Some(before) = cache.get(&key) {
            return Ok(before.get(&self.request).cloned());
        }
        let (upload, mut before) = (opened.version.upload, Requests::new());
        let record = opened.runtime.block_on(opened.shelves.store.version(&opened.shelf, upload))?;
        let first = record.map(|record| record.earlier_upload).filter(|&first| first > 0).unwrap_or(upload);
        opened.each_version(first + 1..upload, |fill| {
            before.insert(fill.request, (fill.number, fill.fingerprint));
            Ok(())
        })?;
        let before = Arc::new(before);
        cache.insert(&key, &before, || 150 * before.len());
        Ok(before.get(&self.request).cloned())
    }
}
