//! An upload with its fills, read from the store once and then kept up to date in the cache.

use super::access::{Opened, unknown};
use crate::cache::{Cache, Key};
use crate::lock;
use crate::store::StoreError;
use crate::store::live::Version;
use futures_util::{StreamExt, TryStreamExt, stream};
use lossfold_api::v1::upload_live_book_request::Part;
use lossfold_api::v1::{DrcTerms, ExchangeRate, LiveBookHeader, Model};
use lossfold_live::{History, Table, Trades};
use lossfold_run::checkpoint;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use tonic::Status;

/// Records that are read side by side.
const AT_ONCE: usize = 32;
/// The cache is told the size again after so many fills.
const WEIGHED_EVERY: u32 = 64;

/// The version that each request made, and the fingerprint of its trades.
pub(super) type Requests = HashMap<Vec<u8>, (u32, Vec<u8>)>;

pub struct Loaded {
    pub history: History,
    pub(super) header: LiveBookHeader,
    pub(super) requests: Mutex<Requests>,
    /// Held while a fill is made, so that those of one process take turns and do not race for the next version.
    pub(super) filling: tokio::sync::Mutex<()>,
}

fn damaged(what: &str) -> Status {
    StoreError::Damaged(format!("{what} of a live book")).into()
}

impl Loaded {
    /// What the query gives, and the stored model's for the rest.
    pub fn model(&self, given: Option<Model>) -> Model {
        crate::compute::overlaid(given.unwrap_or_default(), self.header.model.clone().unwrap_or_default())
    }

    /// The same for the terms. A stored choice that the approach has no use for is left out.
    pub fn terms(&self, given: Option<DrcTerms>) -> DrcTerms {
        let (given, stored) = (given.unwrap_or_default(), self.header.terms.clone().unwrap_or_default());
        let approach = if given.approach.is_empty() { stored.approach } else { given.approach };
        let has_rules = !(given.rules.is_empty() && given.rule_set.is_empty());
        let (rules, rule_set) =
            if has_rules { (given.rules, given.rule_set) } else { (stored.rules, stored.rule_set) };
        let has = |lacking: lossfold_drc::Approach| {
            lossfold_drc::Approach::named(&approach).is_ok_and(|own| own != lacking)
        };
        DrcTerms {
            sixty_day_equities: given.sixty_day_equities
                || (stored.sixty_day_equities && has(lossfold_drc::Approach::Standardised)),
            three_month_equities: given.three_month_equities
                || (stored.three_month_equities && has(lossfold_drc::Approach::Internal)),
            constant_positions: given.constant_positions
                || (stored.constant_positions && has(lossfold_drc::Approach::Standardised)),
            rules,
            rule_set,
            approach,
        }
    }

    /// Gives a query the stored exchange rates and currency, unless it has rates of its own or names another currency.
    pub fn complete_rates(&self, rates: &mut Vec<ExchangeRate>, currency: &mut String) {
        let stored = &self.header;
        if rates.is_empty() && (currency.is_empty() || currency.eq_ignore_ascii_case(&stored.currency)) {
            (*rates, *currency) = (stored.exchange_rates.clone(), stored.currency.clone());
        }
    }

    /// Makes a stored fill the next step, unless it is there already.
    pub(super) fn add(&self, fill: Version) -> Result<(), Status> {
        let Version { number, upload, trades, drc_trades, request, fingerprint, .. } = fill;
        let trades = trades.map(Trades::from).or(drc_trades.map(Trades::from));
        // The request is noted first, so that whoever sees the step sees that too.
        lock(&self.requests).extend((!request.is_empty()).then_some((request, (number, fingerprint))));
        let before = lossfold_live::Version { history: &self.history, step: number - upload - 1, days: 0 };
        trades
            .is_some_and(|trades| before.add_fill(&trades))
            .then_some(())
            .ok_or_else(|| damaged("a fill does not fit the version before it"))
    }
}

impl Opened {
    /// It has at least this version. It blocks, and so runs on a request's own thread.
    pub fn load(&self, cache: &Cache) -> Result<Arc<Loaded>, Status> {
        let key = Key::new("history", &self.shelf.owner, &[self.version.rows.as_bytes()]);
        let known = cache.get(&key);
        let (is_new, loaded) = (known.is_none(), known.map_or_else(|| self.read_upload().map(Arc::new), Ok)?);
        let had = loaded.history.last_step();
        if had + 1 == self.step() {
            loaded.add(self.version.clone())?;
        } else {
            self.each_version(self.version.upload + had + 1..self.version.number + 1, |fill| {
                loaded.add(fill)
            })?;
        }
        if is_new || (had < self.step() && had / WEIGHED_EVERY != self.step() / WEIGHED_EVERY) {
            cache.insert(&key, &loaded, || loaded.history.bytes() + 150 * self.step() as usize);
        }
        Ok(loaded)
    }

    pub(super) fn each_version(
        &self,
        numbers: Range<u32>,
        mut take: impl FnMut(Version) -> Result<(), Status>,
    ) -> Result<(), Status> {
        let read = |number: u32| self.shelves.store.version(&self.shelf, number);
        self.runtime.block_on(async {
            let mut versions = stream::iter(numbers).map(read).buffered(AT_ONCE);
            while let Some(version) = versions.try_next().await? {
                checkpoint();
                // Only a deletion takes versions away under a reader.
                take(version.ok_or_else(|| unknown(&self.reference(0)))?)?;
            }
            Ok(())
        })
    }

    fn read_upload(&self) -> Result<Loaded, Status> {
        let (mut header, mut table, mut count) = (None, None::<Table>, None);
        self.runtime.block_on(async {
            let mut parts = self.shelves.store.parts(&self.shelf, &self.version.rows).await?;
            while let Some(part) = parts.try_next().await? {
                checkpoint();
                let rows = match part.part {
                    Some(Part::Header(own)) => header.replace(own).and(None),
                    Some(Part::RowCount(own)) => count.replace(own as usize).and(None),
                    Some(Part::Rows(rows)) => Some(Table::from(rows)),
                    Some(Part::DrcRows(rows)) => Some(Table::from(rows)),
                    None => None,
                };
                if rows.is_some_and(|rows| !super::append(&mut table, rows)) {
                    return Err(damaged("the chunks do not fit together"));
                }
            }
            Ok(())
        })?;
        let table = table.filter(|table| Some(table.row_count()) == count);
        let (header, table) = header.zip(table).ok_or_else(|| unknown(&self.reference(0)))?;
        Ok(Loaded {
            history: History::new(table),
            header,
            requests: Mutex::default(),
            filling: Default::default(),
        })
    }
}
