//! Why a figure moved between two books.

use super::run::Run;
use super::several::{self, Accuracy, Computed};
use super::task::{Outcome, Task, open_live};
use super::{drc, request, response};
use crate::live::{Opened, Right, Shelves};
use crate::{Caller, books};
use lossfold_api::v1::explain_side::Source;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, ExplainQuery, ExplainSide};
use lossfold_drc::input::Terms;
use lossfold_drc::{Approach, Engine, Hierarchy, Reject, Screened, internal};
use lossfold_explain::{Change, Detail, Explanation, Measure, Parts, Ranking, Side};
use lossfold_live::Table;
use lossfold_run::{Error, Quoted, Violations};
use prost::Message;
use std::collections::HashMap;
use tonic::Status;

const DEFAULT_CONFIDENCE: f64 = 0.999;
/// Of each book. A charge lists them all.
const LISTED_REJECTS: usize = 5;

pub(super) struct Explain {
    query: ExplainQuery,
    /// Of each side.
    live: [Option<Opened>; 2],
    /// Set once it is identified.
    input_hash: String,
}

impl Explain {
    pub async fn open(
        query: Option<ExplainQuery>,
        caller: &Caller,
        shelves: Option<&Shelves>,
    ) -> Result<Self, Status> {
        let (query, mut live) = (query.unwrap_or_default(), [None, None]);
        for ((side, name), live) in
            [(&query.before, "before"), (&query.after, "after")].into_iter().zip(&mut live)
        {
            if let Some(Source::LiveBook(reference)) = side.as_ref().and_then(|side| side.source.clone()) {
                *live = Some(
                    open_live(reference, Right::Read, &format!("query.{name}.live_book"), caller, shelves)
                        .await?,
                );
            }
        }
        Ok(Self { query, live, input_hash: String::new() })
    }

    /// Puts the rows, the model and the terms of each live book into the query. Returns the earlier book's terms if they
    /// are not the later one's.
    fn load(&mut self, run: &Run) -> Result<Option<v1::DrcTerms>, Status> {
        let ExplainQuery { before, after, terms, days, currency, .. } = &mut self.query;
        let (mut given, mut stored) = (terms.clone().unwrap_or_default(), Vec::new());
        let [first, last] = self.live.each_ref().map(|live| live.as_ref()?.day());
        *days = days.or(first
            .zip(last)
            .and_then(|(first, last)| last.days_since(first).try_into().ok())
            .filter(|&days| days > 0));
        // The later book's approach holds for both.
        for (side, live) in [after, before].into_iter().zip(self.live.iter().rev()) {
            let (Some(side), Some(live)) = (side, live) else { continue };
            let loaded = live.load(run.cache())?;
            let rows =
                lossfold_live::Version { history: &loaded.history, step: live.step(), days: live.days }
                    .whole()
                    .table;
            side.model = Some(loaded.model(side.model.take()));
            side.source = Some(if live.version.trading {
                Source::DrcBook(rows.into())
            } else {
                Source::Book(rows.into())
            });
            if live.version.trading {
                let own = loaded.terms(Some(given.clone()));
                given.approach.clone_from(&own.approach);
                stored.push(own);
                loaded.complete_rates(&mut side.exchange_rates, currency);
            }
        }
        let mut stored = stored.into_iter();
        *terms = stored.next().or(terms.take());
        Ok(stored.next().filter(|earlier| Some(earlier) != terms.as_ref()))
    }

    fn rows(&self) -> usize {
        let rows = |side: &ExplainSide| match &side.source {
            Some(Source::Book(book)) => book.row_count(),
            Some(Source::DrcBook(book)) => book.row_count(),
            Some(Source::LiveBook(_)) | None => 0,
        };
        self.query.before.iter().chain(&self.query.after).map(rows).sum()
    }
}

impl Task for Explain {
    fn is_small(&self) -> bool {
        several::is_small(self.rows())
    }

    fn identify(&mut self) -> blake3::Hash {
        several::identify(
            "explain",
            &Vec::from_iter(self.live.iter().flatten().flat_map(Opened::identity)),
            &mut self.query,
            |query| (&mut query.time_limit_seconds, &mut query.pass_limit),
            &mut self.input_hash,
        )
    }

    fn memory(&self, workers: u64) -> u64 {
        /// The figures that a walk keeps of the books that it has seen.
        const WALK_BYTES: u64 = 8 << 20;
        // A book on the path may hold every row of both, in up to four copies.
        let kept: usize = self.live.iter().flatten().map(|live| live.version.row_count as usize).sum();
        let (rows, bytes) = (self.rows() + kept, self.query.encoded_len() as u64);
        WALK_BYTES + 3 * books::memory_of(rows, bytes) + rows as u64 * (800 + 100 * workers)
    }

    fn run(mut self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let earlier_terms = self.load(run)?;
        let (positions, query) = (self.rows(), self.query);
        let ExplainQuery { tolerance, time_limit_seconds, seed, pass_limit, .. } = query;
        let (method, cubature) = (query.method.clone(), query.cubature.clone());
        let accuracy = Accuracy { tolerance, time_limit_seconds, method, cubature, seed, pass_limit };
        let Computed { found: mut results, audit, converged, runs } =
            several::compute(run, accuracy, self.input_hash, |engine| explain(query, earlier_terms, engine))?;
        let (seconds, cut_short, mut chunks) = (run.took().as_secs_f64(), audit.cut_short, Vec::new());
        tracing::info!(positions, split = results[0].split, runs, converged, seconds, "computed");
        for (place, result) in results.iter_mut().enumerate() {
            (result.converged, result.compute_seconds) = (converged || place > 0, seconds);
            let empty = || v1::NameChangeChunk { standardised: place > 0, ..Default::default() };
            let changes = response::in_chunks(std::mem::take(&mut result.changes));
            chunks.extend(changes.map(|changes| v1::NameChangeChunk { changes, ..empty() }));
            let groups = response::in_chunks(std::mem::take(&mut result.groups));
            chunks.extend(groups.map(|groups| v1::NameChangeChunk { groups, ..empty() }));
        }
        let standardised = results.drain(1..).next().map(Box::new);
        let result =
            v1::ExplainResult { run_count: runs, audit: Some(audit), standardised, ..results.swap_remove(0) };
        let events = [Kind::Explanation(result)].into_iter().chain(chunks.into_iter().map(Kind::Changes));
        Ok(Outcome { events: events.collect(), converged, cut_short })
    }
}

/// Takes the bad rows out of both trading books, as a charge of each would, and returns the warnings.
fn set_aside(query: &mut ExplainQuery, terms: Option<&Terms>) -> Result<Vec<String>, Violations> {
    let (Some(most), mut warnings) = (query.max_rejected, Vec::new()) else { return Ok(Vec::new()) };
    for (side, name, day) in [(&mut query.before, "before", "earlier"), (&mut query.after, "after", "later")]
    {
        let (Some(ExplainSide { source: Some(Source::DrcBook(book)), model, exchange_rates }), Some(terms)) =
            (side, terms)
        else {
            return Err(Violations::one(
                "max_rejected",
                "only the rows of a trading book are set aside; leave this out",
            ));
        };
        let model = request::model(model.clone().unwrap_or_default());
        let Screened { rejects, warning, .. } = drc::rates(exchange_rates, &query.currency)
            .and_then(|rates| lossfold_drc::screen(drc::positions(book.clone()), terms, &model, &rates, most))
            .map_err(|mut faults| {
                for fault in &mut faults.listed {
                    match &*fault.field {
                        "max_rejected" => fault.description.insert_str(0, &format!("in the {day} book, ")),
                        field => fault.field = field_of_side(name, field),
                    }
                }
                faults
            })?;
        // Without ids the positions are matched by their order, which must not shift.
        if book.id.is_empty() {
            book.id = (1..=book.row_count()).map(|row| row.to_string()).collect();
        }
        let table = Table::from(std::mem::take(book));
        let is_kept = |row: &usize| rejects.binary_search_by_key(row, |reject| reject.place).is_err();
        *book = table.select(&Vec::from_iter((0..table.row_count()).filter(is_kept))).into();
        warnings.extend(warning.map(|warning| {
            format!("In the {day} book: {warning} Any that the other book has count as opened or closed.")
        }));
        warnings.extend(rejects.iter().take(LISTED_REJECTS).map(|Reject { row, id, reason, .. }| {
            format!("In the {day} book, row {row} (id {}) is set aside: {reason}.", Quoted(id))
        }));
    }
    Ok(warnings)
}

/// Where a field of a `DrcQuery` lies in an `ExplainQuery`.
fn field_of_side(side: &str, field: &str) -> String {
    format!("{side}.{}{field}", if field.starts_with("book") { "drc_" } else { "" })
}

/// The cause of one leg of the way from the earlier book to the later.
#[derive(Clone, Copy, PartialEq)]
enum Leg {
    Time,
    ExchangeRates,
    Names,
}

/// The earlier side as it is, and then after each leg.
fn stops(query: &mut ExplainQuery) -> Result<(ExplainSide, Vec<(Leg, ExplainSide)>), Violations> {
    const MOST_DAYS: u32 = 3660;
    let [before, after] = [&mut query.before, &mut query.after].map(|side| side.take().unwrap_or_default());
    let mut stops = Vec::new();
    if let Some(days) = query.days.filter(|&days| days > 0) {
        if days > MOST_DAYS {
            return Err(Violations::one(
                "days",
                format!("{days} days are more than the limit of {MOST_DAYS}; give those between the books"),
            ));
        }
        let rows = match before.source.clone() {
            Some(Source::Book(book)) => Some(Table::from(book)),
            Some(Source::DrcBook(book)) => Some(Table::from(book)),
            Some(Source::LiveBook(_)) | None => None,
        };
        // A book with uneven columns is refused when it is checked.
        let aged = rows
            .filter(|rows| rows.has_maturities() && rows.uneven_column().is_none())
            .map(|rows| rows.aged(days));
        let source = |rows: Table| {
            if rows.kind == lossfold_live::Kind::Trading {
                Source::DrcBook(rows.into())
            } else {
                Source::Book(rows.into())
            }
        };
        stops.extend(
            aged.filter(|rows| rows.row_count() > 0)
                .map(|rows| (Leg::Time, ExplainSide { source: Some(source(rows)), ..before.clone() })),
        );
    }
    if drc::rates(&before.exchange_rates, &query.currency).ok()
        != drc::rates(&after.exchange_rates, &query.currency).ok()
    {
        if before.exchange_rates.is_empty() || after.exchange_rates.is_empty() {
            return Err(Violations::one(
                "after.exchange_rates",
                "only one book has exchange rates into the reporting currency; give both theirs",
            ));
        }
        // A currency that has gone keeps its earlier rate.
        let has_gone = |old: &&v1::ExchangeRate| {
            after.exchange_rates.iter().all(|new| new.currency.to_uppercase() != old.currency.to_uppercase())
        };
        let exchange_rates = after
            .exchange_rates
            .iter()
            .chain(before.exchange_rates.iter().filter(has_gone))
            .cloned()
            .collect();
        stops.push((
            Leg::ExchangeRates,
            ExplainSide { exchange_rates, ..stops.last().map_or(&before, |stop| &stop.1).clone() },
        ));
    }
    stops.push((Leg::Names, after));
    Ok((before, stops))
}

/// One explanation for each approach that is asked for, the internal model's first.
fn explain(
    mut query: ExplainQuery,
    earlier_terms: Option<v1::DrcTerms>,
    engine: &Engine,
) -> Result<Vec<v1::ExplainResult>, Error> {
    let terms = query.terms.clone().map(drc::terms).transpose()?;
    let warnings = set_aside(&mut query, terms.as_ref())?;
    let (first, stops) = stops(&mut query)?;
    let [each, each_earlier] = [terms, earlier_terms.map(drc::terms).transpose()?].map(|terms| match terms {
        Some(both) if both.approach == Approach::Both => {
            vec![Some(both.only(Approach::Internal)), Some(both.only(Approach::Standardised))]
        }
        terms => vec![terms],
    });
    let explain = |(place, terms): (usize, &Option<Terms>)| {
        let step = |ends: [&ExplainSide; 2], terms: &Option<Terms>, stepwise| {
            let mut sides = ends.map(Clone::clone);
            // Beside the internal model, the standardised charge takes no stress.
            sides.iter_mut().filter(|_| place > 0).for_each(|side| {
                side.model =
                    side.model.as_ref().map(|own| v1::Model { strict: own.strict, ..Default::default() })
            });
            between(sides, terms.as_ref(), &query, Detail { stepwise, labels: &query.group_by }, engine)
        };
        let starts = [&first].into_iter().chain(stops.iter().map(|stop| &stop.1));
        let leg = |(start, (leg, end)): (&ExplainSide, &(Leg, ExplainSide))| {
            let stepwise =
                if *leg == Leg::Names { query.stepwise.map(|steps| steps as usize) } else { Some(0) };
            Ok((*leg, step([start, end], terms, stepwise)?))
        };
        let legs = starts.zip(&stops).map(leg).collect::<Result<Vec<_>, Error>>()?;
        let (measure, confidence) = match terms.as_ref().map(|terms| terms.approach) {
            None => {
                (Measure::named(&query.measure)?.name(), Some(query.confidence.unwrap_or(DEFAULT_CONFIDENCE)))
            }
            Some(Approach::Internal) => (Measure::InternalCharge.name(), Some(internal::CONFIDENCE)),
            Some(Approach::Standardised | Approach::Both) => ("standardised-charge", None),
        };
        let mut result = v1::ExplainResult { measure: measure.to_owned(), confidence, ..joined(legs) };
        result.warnings.extend_from_slice(&warnings);
        if let Some(earlier) = each_earlier.get(place).filter(|earlier| earlier.is_some()) {
            let before = step([&first, &first], earlier, Some(0))?.before;
            result.model += result.before - before.value;
            (result.before, result.before_error) = (before.value, before.error);
            result.warnings.push(
                "The two versions have other rules or flags, whose effect counts as the model's.".to_owned(),
            );
        }
        Ok(result)
    };
    each.iter().enumerate().map(explain).collect()
}

fn between(
    sides: [ExplainSide; 2],
    terms: Option<&Terms>,
    query: &ExplainQuery,
    detail: Detail,
    engine: &Engine,
) -> Result<Explanation, Error> {
    let [(before, earlier, old_rates), (after, later, new_rates)] =
        sides.map(|ExplainSide { source, model, exchange_rates }| {
            (source, request::model(model.unwrap_or_default()), exchange_rates)
        });
    match (before, after, terms) {
        (Some(Source::Book(before)), Some(Source::Book(after)), None) if old_rates.is_empty() && new_rates.is_empty() => {
            let figure = (Measure::named(&query.measure)?, query.confidence.unwrap_or(DEFAULT_CONFIDENCE));
            let sides = [(before, earlier), (after, later)].map(|(book, model)| Side { book: request::positions(book), model });
            lossfold_explain::of_measure(&sides, figure, detail, engine)
        }
        (Some(Source::DrcBook(before)), Some(Source::DrcBook(after)), Some(terms)) => {
            if !query.measure.is_empty() || query.confidence.is_some() {
                let field = if query.measure.is_empty() { "confidence" } else { "measure" };
                return Err(Violations::one(field, "the rules set the measure of a charge; leave this out").into());
            }
            let side = |name: &str, book, model, rates: &[v1::ExchangeRate]| {
                let converted = drc::rates(rates, &query.currency).and_then(|rates| rates.convert(drc::positions(book)));
                converted.map(|book| Side { book, model }).map_err(|mut faults| {
                    faults.listed.iter_mut().for_each(|fault| fault.field = field_of_side(name, &fault.field));
                    faults
                })
            };
            let sides = [side("before", before, earlier, &old_rates)?, side("after", after, later, &new_rates)?];
            lossfold_explain::of_charge(sides, terms, detail, engine)
        }
        _ => Err(Violations::one("after", "give each side a book, or give each a drc_book and the query its terms. Only those have exchange rates").into()),
    }
}

/// The names' leg comes last, and the others count as one cause each.
fn joined(mut legs: Vec<(Leg, Explanation)>) -> v1::ExplainResult {
    let cause =
        |wanted: Leg| legs.iter().find(|leg| leg.0 == wanted).map(|leg| leg.1.totals().total() + leg.1.model);
    let (time, exchange_rates, groups) = (cause(Leg::Time), cause(Leg::ExchangeRates), groups(&legs));
    let (before, remainder) = (legs[0].1.before, legs.iter().map(|leg| leg.1.remainder).sum::<f64>());
    // One book ends a leg and starts the next. A limit may have cut its two runs short in different places.
    let gaps: f64 = legs.windows(2).map(|pair| pair[1].1.before.value - pair[0].1.after.value).sum();
    let found = legs.pop().expect("there is a leg").1;
    v1::ExplainResult {
        before: before.value,
        before_error: before.error,
        after: found.after.value,
        after_error: found.after.error,
        totals: Some(change(Change { id: String::new(), parts: found.totals(), sampling_error: None })),
        model: found.model,
        remainder: remainder + gaps + 0.0,
        split: found.split.to_owned(),
        warnings: found.warnings,
        changes: found.changes.into_iter().map(change).collect(),
        forward: found.forward.map(ranking),
        backward: found.backward.map(ranking),
        time,
        exchange_rates,
        groups,
        ..v1::ExplainResult::default()
    }
}

/// Every group of every level, in the order of their first rows.
fn groups(legs: &[(Leg, Explanation)]) -> Vec<v1::GroupChange> {
    let mut sums = HashMap::<&[String], (Vec<usize>, [Parts; 3])>::new();
    for (leg, (path, parts)) in
        legs.iter().flat_map(|(leg, found)| found.groups.iter().map(move |own| (*leg, own)))
    {
        let mut order = Vec::new();
        for depth in 1..=path.len() {
            order.push(sums.len());
            let own = sums.entry(&path[..depth]).or_insert_with(|| (order.clone(), Default::default()));
            own.1[leg as usize].add(1.0, parts);
            order.clone_from(&own.0);
        }
    }
    let mut sums = Vec::from_iter(sums);
    sums.sort_unstable_by(|a, b| a.1.0.cmp(&b.1.0));
    let group = |(path, (_, [time, rates, parts])): (&[String], (_, [Parts; 3]))| v1::GroupChange {
        id: Hierarchy::id(path),
        depth: path.len() as u32 - 1,
        total: time.total() + rates.total() + parts.total(),
        time: time.total(),
        exchange_rates: rates.total(),
        parts: Some(change(Change { id: String::new(), parts, sampling_error: None })),
    };
    sums.into_iter().map(group).collect()
}

fn change(Change { id, parts, sampling_error }: Change) -> v1::NameChange {
    let Parts { pd, loss, cross, opened, closed, correlation } = parts;
    v1::NameChange { id, total: parts.total(), pd, loss, cross, opened, closed, correlation, sampling_error }
}

fn ranking(Ranking { steps, others }: Ranking) -> v1::StepwiseRanking {
    v1::StepwiseRanking { steps: steps.into_iter().map(change).collect(), others }
}
