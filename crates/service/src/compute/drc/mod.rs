//! The default risk charge of one trading book, as it is or after some trades.

mod answer;
mod input;
mod limits;
mod pre_trade;

pub use input::rule_set;
pub(crate) use input::{excerpt, positions, rates, terms};

use super::run::{Run, invalid};
use super::several::{self, Accuracy, Computed};
use super::task::{Outcome, Task, open_live};
use super::{follow, request, response};
use crate::cache::Key;
use crate::live::{Opened, Right, Shelves};
use crate::{Caller, books, status};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, DrcChunk, DrcLimit, DrcQuery, DrcResult};
use lossfold_credit::book::input::Model;
use lossfold_drc::input::{Positions, Terms};
use lossfold_drc::{Base, Book, Engine, ExchangeRates, Hierarchy, IsWanted, Question, Screened};
use lossfold_live::{History, Scope, Table, Version};
use lossfold_run::{Error, Violations};
use pre_trade::PreTrade;
use prost::Message;
use std::sync::Arc;
use std::time::Instant;
use tonic::Status;

const UNCHECKED_RULES: &str =
    "The rules uk rest on no primary text. Check them against the PRA's rulebook before you file.";

pub(super) struct Drc {
    query: DrcQuery,
    live: Option<Opened>,
    /// These two are set once it is identified. The second is that of a book that was sent with trades.
    input_hash: String,
    book_hash: String,
}

/// What is asked, checked as far as it can be without the book.
struct Asked<'a> {
    terms: Terms,
    model: Model,
    rates: &'a ExchangeRates,
    labels: &'a [String],
    stand_alone: bool,
    limits: &'a [DrcLimit],
    largest_size: bool,
    /// What the caller's trades may touch, which groups it may see, and whether that is all that it may.
    scope: Scope<'a>,
    is_visible: IsWanted<'a>,
    is_restricted: bool,
}

/// The answer before it is cut into events.
#[derive(Default)]
struct Found {
    results: Vec<DrcResult>,
    /// The lists of rows of each approach, and then the distribution.
    rows: Vec<Vec<DrcChunk>>,
    pmf: Vec<v1::PmfChunk>,
    passes: u32,
    /// That of the live book's version.
    step: u32,
}

impl Drc {
    pub async fn open(
        query: Option<DrcQuery>,
        caller: &Caller,
        shelves: Option<&Shelves>,
    ) -> Result<Self, Status> {
        let (query, mut live) = (query.unwrap_or_default(), None);
        if let Some(reference) = query.live_book.clone() {
            if query.book.is_some() {
                return Err(status::bad_field(
                    "query.live_book",
                    "the query has a book too; give one of the two",
                ));
            }
            let opened =
                live.insert(open_live(reference, Right::WhatIf, "query.live_book", caller, shelves).await?);
            opened.expect_trading(true, "query.live_book")?;
            let own_model = query
                .model
                .as_ref()
                .is_some_and(|model| *model != v1::Model { strict: model.strict, ..Default::default() });
            opened.refuse_if_restricted(&[
                ("contributions", query.contributions),
                ("pmf", query.pmf),
                ("a model of your own", own_model),
                ("exchange rates", !query.exchange_rates.is_empty()),
                ("stresses", !query.stresses.is_empty() || query.supervisor_pack.is_some()),
                (
                    "a rule set of your own",
                    query.terms.as_ref().is_some_and(|terms| !terms.rule_set.is_empty()),
                ),
            ])?;
        }
        Ok(Self { query, live, input_hash: String::new(), book_hash: String::new() })
    }

    fn sent_rows(&self) -> usize {
        let books =
            self.query.book.iter().chain(self.query.what_if.iter().flat_map(|trades| &trades.positions));
        books.map(v1::DrcBook::row_count).sum()
    }

    /// A book that is sent with trades is kept, since the next trades are likely to come with it again.
    fn history(&mut self, run: &Run) -> Result<Arc<History>, Status> {
        let key = Key::new("history", &run.caller, &[self.book_hash.as_bytes()]);
        if let Some(history) = run.cache().get(&key) {
            return Ok(history);
        }
        let book = self.query.book.take().unwrap_or_default();
        Book::check_shape(&positions(book.clone())).map_err(invalid)?;
        let history = Arc::new(History::new(Table::from(book)));
        run.cache().insert(&key, &history, || history.bytes());
        Ok(history)
    }

    fn compute(&mut self, run: &Run) -> Result<Outcome, Status> {
        let loaded = self.live.as_ref().map(|live| live.load(run.cache())).transpose()?;
        let sent =
            (loaded.is_none() && self.query.what_if.is_some()).then(|| self.history(run)).transpose()?;
        let (query, live) = (&mut self.query, self.live.as_ref());
        let (model, terms) = match &loaded {
            Some(loaded) => (loaded.model(query.model.take()), loaded.terms(query.terms.take())),
            None => (query.model.take().unwrap_or_default(), query.terms.take().unwrap_or_default()),
        };
        loaded
            .iter()
            .for_each(|loaded| loaded.complete_rates(&mut query.exchange_rates, &mut query.currency));
        let accuracy = Accuracy {
            tolerance: query.tolerance,
            time_limit_seconds: query.time_limit_seconds,
            method: query.method.clone(),
            cubature: query.cubature.clone(),
            seed: query.seed,
            pass_limit: query.pass_limit,
        };
        let (days, book_key) = live.map_or((0, &self.book_hash), |live| (live.days, &live.version.rows));
        let settings = [
            book_key.clone(),
            format!(
                "{days} {terms:?} {:?} {:?} {}",
                query.exchange_rates,
                query.currency,
                accuracy.without_time_limit()
            ),
        ];
        let model_bytes = model.encode_to_vec();
        let labels = Vec::from_iter(
            [&query.group_by]
                .into_iter()
                .filter(|label| !label.is_empty())
                .chain(&query.subgroup_by)
                .cloned(),
        );
        let (book, trades, query) = (query.book.take_if(|_| sent.is_none()), query.what_if.take(), &*query);
        let own_groups = live.and_then(Opened::restriction).map(|grant| &grant.groups);
        let is_own = |group: &v1::GroupLabel, path: &[String]| {
            labels.iter().zip(path).any(|(label, value)| {
                label.to_lowercase() == group.label.to_lowercase() && *value == group.value
            })
        };
        let asked = Asked {
            terms: input::terms(terms).map_err(invalid)?,
            model: request::model(model),
            rates: &rates(&query.exchange_rates, &query.currency).map_err(invalid)?,
            labels: &labels,
            stand_alone: query.stand_alone,
            limits: &query.limits,
            largest_size: query.largest_size,
            scope: live.map_or(Scope::All, Opened::scope),
            is_visible: &|path| {
                own_groups.is_none_or(|groups| groups.iter().any(|group| is_own(group, path)))
            },
            is_restricted: own_groups.is_some(),
        };
        asked.check(query, trades.is_some()).map_err(invalid)?;
        let day = crate::live::day(&query.as_of, "query.as_of")?;
        let history = loaded.as_ref().map(|loaded| &loaded.history).or(sent.as_deref());
        let version = history.map(|history| Version { history, step: live.map_or(0, Opened::step), days });

        let work = |engine: &Engine| match (version, trades) {
            (Some(version), Some(trades)) => {
                let (trades, owner) =
                    (lossfold_live::Trades::from(trades), live.map_or(&run.caller, |live| &live.shelf.owner));
                let settings = [settings[0].as_bytes(), settings[1].as_bytes(), &model_bytes];
                let at = (version.step, live.is_some_and(|live| live.is_latest));
                follow::at_step((run.cache(), owner, version.history), &settings, at, |follower| {
                    let (results, change) =
                        PreTrade::new(&asked, version, follower, engine).answer(trades.clone())?;
                    asked.with_details(
                        results,
                        version.at(follower.step),
                        change.as_ref(),
                        query,
                        run,
                        engine,
                    )
                })
            }
            (Some(version), None) => {
                let whole = version.whole();
                let matured = matured_warning(whole.matured).filter(|_| !asked.is_restricted);
                let mut found = asked.afresh(excerpt(whole, true), query, run, engine)?;
                found.results[0].warnings.extend(matured);
                Ok(Found { step: version.step, ..found })
            }
            (None, _) => asked.afresh(positions(book.unwrap_or_default()), query, run, engine),
        };
        let Computed { mut found, mut audit, converged, .. } =
            several::compute(run, accuracy, self.input_hash.clone(), work)?;
        (audit.passes, audit.live_book) = (found.passes, live.map(|live| live.reference(found.step)));
        let as_of = day.or(live.and_then(Opened::day)).map(|day| day.to_string()).unwrap_or_default();
        for result in &mut found.results {
            let rules = &asked.terms.rules;
            (result.rules, result.rule_set, result.rule_set_hash) =
                (rules.base.name().to_owned(), rules.name.clone(), rules.hash.clone());
            (result.as_of, result.currency, result.group_by) =
                (as_of.clone(), query.currency.to_uppercase(), labels.clone());
            result.warnings.extend((rules.base == Base::Uk).then(|| UNCHECKED_RULES.to_owned()));
        }
        asked.outcome(found, audit, converged, run)
    }
}

fn matured_warning(count: usize) -> Option<String> {
    (count > 0)
        .then(|| format!("{count} of the book's positions have matured since its day, and are left out."))
}

impl Asked<'_> {
    fn check(&self, query: &DrcQuery, has_trades: bool) -> Result<(), Violations> {
        self.terms.check()?;
        self.terms.check_model(&self.model)?;
        let faults = [
            (
                "subgroup_by",
                query.group_by.is_empty() && !query.subgroup_by.is_empty(),
                "there are no groups to split; give group_by too",
            ),
            (
                "largest_size",
                self.largest_size && !has_trades,
                "there are no trades to find the size of; give some as a what-if",
            ),
            (
                "largest_size",
                self.largest_size && self.limits.is_empty(),
                "there are no limits for the trades to fit; give some",
            ),
            (
                "history",
                has_trades && !query.history.is_empty(),
                "the capital does not go with a what-if; ask for it apart",
            ),
            (
                if query.stresses.is_empty() { "supervisor_pack" } else { "stresses" },
                has_trades && (!query.stresses.is_empty() || query.supervisor_pack.is_some()),
                "stresses do not go with a what-if; ask for them apart",
            ),
            (
                "max_rejected",
                query.max_rejected.is_some() && (has_trades || query.live_book.is_some()),
                "a what-if or a live book sets no rows aside; mend them, or leave this out",
            ),
            (
                "smoothing",
                has_trades && query.smoothing.is_some(),
                "a what-if splits the charge itself, and not the smoothed VaR; leave this out",
            ),
        ];
        faults
            .into_iter()
            .find(|fault| fault.1)
            .map_or(Ok(()), |(field, _, problem)| Err(Violations::one(field, problem)))
    }

    /// The charges of a whole book.
    fn afresh(
        &self,
        positions: Positions,
        query: &DrcQuery,
        run: &Run,
        engine: &Engine,
    ) -> Result<Found, Error> {
        let Screened { book, rejects, gross, warning } = match query.max_rejected {
            Some(most) => lossfold_drc::screen(positions, &self.terms, &self.model, self.rates, most)?,
            None => {
                let book = Book::new(self.rates.convert(positions)?, &self.terms)?;
                Screened { book, rejects: Vec::new(), gross: 0.0, warning: None }
            }
        };
        let (stresses, pack) = (
            Vec::from_iter(query.stresses.iter().map(input::stress)),
            query.supervisor_pack.as_ref().map(input::stress),
        );
        let hierarchy = Hierarchy::new(&book, self.labels)?;
        limits::check(
            self.limits,
            hierarchy.paths.iter().filter(|path| (self.is_visible)(path)).map(|path| Hierarchy::id(path)),
        )?;
        let question = Question {
            terms: self.terms.clone(),
            stresses: &stresses,
            supervisor_pack: pack.as_ref(),
            model: &self.model,
            contributions: query.contributions,
            hierarchy: &hierarchy,
            stand_alone: self.stand_alone.then_some(self.is_visible),
            smoothing: query.smoothing,
            history: &query.history,
            pmf: query.pmf,
        };
        let (charges, mut found) = (lossfold_drc::compute(&book, &question, engine)?, Found::default());
        for (place, charge) in charges.iter().enumerate() {
            let mut result = answer::summary(charge, &self.terms.rules, run);
            (result.rejected_positions, result.rejected_gross_amount) = (rejects.len() as u32, gross);
            result.warnings.extend(warning.clone());
            result.groups = answer::groups(charge, &hierarchy, self.is_visible);
            let lacks_time = || {
                Violations::one(
                    "time_limit_seconds",
                    "it ended before every group with a limit had its stand-alone charge; allow more time",
                )
            };
            result.limits = limits::uses(self.limits, &result, self.stand_alone).ok_or_else(lacks_time)?;
            result.warnings.retain(|_| !self.is_restricted);
            result.warnings.extend(limits::warning(result.limits.iter()));
            found.results.push(result);
            let has_rows = !(query.summary || self.is_restricted);
            found.rows.push(if has_rows {
                answer::lists(charge, &book, &hierarchy, place > 0)
            } else {
                Vec::new()
            });
        }
        found.results[0].rejects = rejects.into_iter().map(answer::reject).collect();
        let answer = charges[0].answer.as_ref();
        found.pmf.extend(
            answer
                .iter()
                .flat_map(|own| &own.pmf)
                .flat_map(|pmf| response::pmf_chunks(&pmf.losses, &pmf.probabilities)),
        );
        Ok(Found { passes: answer.map_or(0, |answer| answer.passes), ..found })
    }

    /// Adds the rows and the distribution of the changed book to a what-if, if they are asked for. They take a fresh run,
    /// whose charge then stands, so that the shares add up to it.
    fn with_details(
        &self,
        results: Vec<DrcResult>,
        version: Version,
        change: Option<&lossfold_live::Change>,
        query: &DrcQuery,
        run: &Run,
        engine: &Engine,
    ) -> Result<Found, Error> {
        let mut found = Found { results, step: version.step, ..Found::default() };
        if !(query.contributions || query.pmf) {
            return Ok(found);
        }
        let whole = change.map_or_else(|| version.whole(), |change| version.whole_after(change));
        let bare = Asked {
            terms: self.terms.clone(),
            model: self.model.clone(),
            stand_alone: false,
            limits: &[],
            ..*self
        };
        let query = DrcQuery {
            contributions: query.contributions,
            pmf: query.pmf,
            summary: query.summary || !query.contributions,
            ..DrcQuery::default()
        };
        let fresh = bare.afresh(excerpt(whole, true), &query, run, engine)?;
        for (result, fresh) in found.results.iter_mut().zip(fresh.results) {
            (result.charge, result.charge_error, result.adjustments) =
                (fresh.charge, fresh.charge_error, fresh.adjustments);
            for (own, fresh) in result.measures.iter_mut().zip(fresh.measures) {
                *own = v1::Measures { change: own.change, change_error: own.change_error, ..fresh };
            }
            let shares = std::collections::HashMap::<_, _>::from_iter(
                fresh.groups.iter().map(|group| (&group.id, group)),
            );
            for (group, fresh) in
                result.groups.iter_mut().filter_map(|group| shares.get(&group.id).map(|fresh| (group, fresh)))
            {
                (group.charge, group.charge_error) = (fresh.charge, fresh.charge_error);
            }
            result.limits = limits::uses(self.limits, result, self.stand_alone)
                .expect("a group with a limit is never left out");
        }
        Ok(Found { rows: fresh.rows, pmf: fresh.pmf, ..found })
    }

    fn outcome(&self, found: Found, audit: v1::Audit, converged: bool, run: &Run) -> Result<Outcome, Status> {
        let (Found { mut results, rows, pmf, .. }, seconds, mut details) =
            (found, run.took().as_secs_f64(), Vec::new());
        let (converged, mut rows) =
            (converged && results.iter().all(|result| result.converged), rows.into_iter());
        for (place, result) in results.iter_mut().enumerate() {
            if self.is_restricted {
                (result.buckets, result.classes, result.adjustments, result.plan) = Default::default();
            }
            result.compute_seconds = seconds;
            details
                .extend(answer::chunks(result, place > 0).into_iter().chain(rows.next().unwrap_or_default()));
        }
        tracing::info!(approach = self.terms.approach.name(), converged, seconds, "computed");
        let (mut results, cut_short) = (results.into_iter(), audit.cut_short);
        let first = results.next().expect("every approach has a charge");
        let result =
            DrcResult { standardised: results.next().map(Box::new), audit: Some(audit), converged, ..first };
        let events = [Kind::Drc(result)]
            .into_iter()
            .chain(details.into_iter().map(Kind::DrcDetails))
            .chain(pmf.into_iter().map(Kind::Pmf));
        Ok(Outcome { events: events.collect(), converged, cut_short })
    }
}

impl Task for Drc {
    fn is_small(&self) -> bool {
        several::is_small(self.sent_rows())
    }

    fn identify(&mut self) -> blake3::Hash {
        if let (Some(book), Some(_)) = (&self.query.book, &self.query.what_if) {
            self.book_hash = blake3::hash(&book.encode_to_vec()).to_string();
        }
        // It changes no figure, so a filed charge has the same input hash with its lists and without them.
        let summary = std::mem::take(&mut self.query.summary);
        let hash = several::identify(
            "drc",
            &self.live.as_ref().map(Opened::identity).unwrap_or_default(),
            &mut self.query,
            |query| (&mut query.time_limit_seconds, &mut query.pass_limit),
            &mut self.input_hash,
        );
        self.query.summary = summary;
        blake3::Hasher::new().update(hash.as_bytes()).update(&[summary.into()]).finalize()
    }

    fn is_cached(&self) -> bool {
        !(self.live.is_some() && self.query.what_if.is_some())
    }

    fn memory(&self, workers: u64) -> u64 {
        // The book is held as it came and as the engine takes it, and each approach lists every position. A what-if on a
        // live book mostly needs none of that.
        let kept = self
            .live
            .as_ref()
            .filter(|_| self.query.what_if.is_none())
            .map_or(0, |live| live.version.row_count);
        let (rows, bytes) = (self.sent_rows() + kept as usize, self.query.encoded_len() as u64);
        (64 << 10) + 2 * books::memory_of(rows, bytes) + rows as u64 * (1300 + 100 * workers)
    }

    fn run(mut self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        self.compute(run).map_err(|failure| match &self.live {
            Some(live) => live.discreet(failure),
            None => failure,
        })
    }
}

/// Counts a call that has priced trades on a charge, or held one to limits. `first` is the start of its answer.
pub(super) fn count_check(first: Option<&Kind>, asked: Instant) {
    let Some(Kind::Drc(result)) = first else { return };
    let uses = || result.approaches().flat_map(|result| &result.limits);
    let Some(outcome) = result.limit_outcome().or(result.change.map(|_| "unlimited")) else { return };
    metrics::counter!("lossfold_checks_total", "outcome" => outcome).increment(1);
    metrics::histogram!("lossfold_check_duration_seconds").record(asked.elapsed());
    for breach in uses().filter(|own| own.breached) {
        let level = if breach.id.is_empty() { "book" } else { "group" };
        metrics::counter!("lossfold_limit_breaches_total", "level" => level).increment(1);
    }
}
