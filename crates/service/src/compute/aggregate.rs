//! The laws of the nodes of a model of compound losses.

use super::response::pmf_chunks;
use super::risk::Risk;
use super::run::{Run, invalid};
use super::task::{Outcome, Task};
use crate::{Caller, status};
use lossfold_aggregate::answer::{Figure, Measures, Node};
use lossfold_aggregate::language::Document;
use lossfold_aggregate::query::{Method, Query};
use lossfold_aggregate::{Inputs, Listing, Model, limits};
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::{self, AggregateQuery, RiskQuery};
use lossfold_run::{Quoted, Violations};
use prost::Message;
use std::collections::HashSet;
use tonic::Status;
use tonic_types::StatusExt;

pub(super) struct Aggregate {
    /// Its data and its books have been taken out.
    given: AggregateQuery,
    query: Query,
    inputs: Inputs,
    books: Vec<(String, Risk)>,
    bytes: u64,
    input_hash: String,
}

impl Aggregate {
    pub async fn open(given: Option<AggregateQuery>, caller: &Caller) -> Result<Self, Status> {
        let mut given = given.unwrap_or_default();
        let (bytes, data, credit) =
            (given.encoded_len() as u64, std::mem::take(&mut given.data), std::mem::take(&mut given.credit));
        let AggregateQuery {
            model: _,
            data: _,
            credit: _,
            observations,
            nodes,
            confidences,
            tolerance,
            time_limit_seconds,
            method,
            pmf,
            pass_limit,
        } = given.clone();
        let method = Method::named(&method).map_err(invalid)?;
        let query = Query {
            observations,
            nodes,
            confidences,
            tolerance,
            time_limit_seconds,
            pass_limit,
            method,
            pmf,
        };
        query.check().map_err(invalid)?;
        check_names("data", data.iter().map(|one| &one.id), limits::NODES)?;
        check_names("credit", credit.iter().map(|one| &one.id), limits::BOOKS)?;
        let mut books = Vec::new();
        for (at, v1::AggregateCredit { id, query: book }) in credit.into_iter().enumerate() {
            let book = book_query(book.unwrap_or_default(), &query)
                .map_err(|problem| status::bad_field(&format!("query.credit[{at}].query"), problem))?;
            books.push((id, Risk::open(Some(book), false, caller, None).await?));
        }
        let inputs =
            Inputs { data: data.into_iter().map(|one| (one.id, one.values)).collect(), ..Inputs::default() };
        Ok(Self { given, query, inputs, books, bytes, input_hash: String::new() })
    }
}

fn check_names<'a>(
    field: &str,
    names: impl ExactSizeIterator<Item = &'a String>,
    most: usize,
) -> Result<(), Status> {
    let (count, mut seen) = (names.len(), HashSet::new());
    let problem = match names.take(most).find(|name| !seen.insert(*name)) {
        _ if count > most => {
            format!("{field} has {count} entries, above the limit of {most}; leave some out")
        }
        Some(name) => format!("{field} has the id {} twice; give each its own", Quoted(name)),
        None => return Ok(()),
    };
    Err(status::bad_field(&format!("query.{field}"), problem))
}

/// Asks for a book's distribution, exact enough where the model's figures lie.
fn book_query(book: RiskQuery, query: &Query) -> Result<RiskQuery, &'static str> {
    if matches!(book.source, Some(Source::BookId(_))) {
        return Err("a model cannot use a stored book; send the book itself");
    }
    let lists =
        book.contributions || book.reverse_stress || !book.group_by.is_empty() || !book.cdf_at.is_empty();
    if lists
        || book.what_if.is_some()
        || book.smoothing.is_some()
        || !book.confidences.is_empty()
        || book.time_limit_seconds.is_some()
    {
        return Err(
            "a book in a model gives only its distribution; send the book and its model, and ask nothing about it",
        );
    }
    Ok(RiskQuery {
        confidences: query.confidences().to_vec(),
        tolerance: book.tolerance.or(Some(0.5 * query.tolerance())),
        time_limit_seconds: query.time_limit_seconds,
        pmf: true,
        ..book
    })
}

/// A book's distribution. Its warnings are added to `warnings`.
fn listing(events: Vec<Kind>, id: &str, warnings: &mut Vec<String>) -> Listing {
    let mut listing = Listing::default();
    for event in events {
        match event {
            Kind::Pmf(chunk) => listing.values.extend(chunk.loss.into_iter().zip(chunk.probability)),
            Kind::Result(result) => {
                let floor = (0.1 * result.standard_deviation).max(f64::MIN_POSITIVE);
                let pairs = result.measures.iter().flat_map(|at| {
                    [
                        (at.value_at_risk, at.value_at_risk_error),
                        (at.expected_shortfall, at.expected_shortfall_error),
                    ]
                });
                listing.error = pairs
                    .map(|(value, error)| error.map_or(1.0, |error| error / value.abs().max(floor)))
                    .fold(0.0, f64::max);
                warnings.extend(
                    result.warnings.iter().map(|warning| format!("In the book {}: {warning}", Quoted(id))),
                );
            }
            _ => {}
        }
    }
    listing
}

/// Puts a book's faults at its place in the request.
fn in_book(status: Status, at: usize) -> Status {
    let Some(details) = status.get_details_bad_request() else { return status };
    let mut violations = Violations::default();
    details.field_violations.iter().for_each(|fault| violations.add(&fault.field, &fault.description));
    status::invalid(&format!("query.credit[{at}]"), &violations)
}

fn measures(
    Measures { confidence, value_at_risk, expected_shortfall, tail_conditional_expectation }: Measures,
) -> v1::Measures {
    v1::Measures {
        confidence,
        value_at_risk: value_at_risk.value,
        value_at_risk_error: value_at_risk.error,
        expected_shortfall: expected_shortfall.value,
        expected_shortfall_error: expected_shortfall.error,
        tail_conditional_expectation: tail_conditional_expectation.value,
        tail_conditional_expectation_error: tail_conditional_expectation.error,
        ..v1::Measures::default()
    }
}

fn node(
    Node { id, mean, standard_deviation, measures: all, states, method, converged }: Node,
) -> v1::AggregateNode {
    let state = |(id, Figure { value, error })| v1::StateProbability {
        id,
        probability: value,
        probability_error: error,
    };
    v1::AggregateNode {
        id,
        mean: mean.map(|mean| mean.value),
        mean_error: mean.and_then(|mean| mean.error),
        standard_deviation: standard_deviation.map(|deviation| deviation.value),
        standard_deviation_error: standard_deviation.and_then(|deviation| deviation.error),
        measures: all.into_iter().map(measures).collect(),
        states: states.into_iter().map(state).collect(),
        method: method.to_owned(),
        converged,
    }
}

impl Task for Aggregate {
    fn is_small(&self) -> bool {
        self.bytes <= 64 << 10
    }

    fn identify(&mut self) -> blake3::Hash {
        let (mut hasher, mut of_books) = (blake3::Hasher::new_derive_key("aggregate"), Vec::new());
        let limits = AggregateQuery {
            time_limit_seconds: self.given.time_limit_seconds.take(),
            pass_limit: self.given.pass_limit.take(),
            ..AggregateQuery::default()
        };
        hasher.update(&self.given.encode_length_delimited_to_vec());
        for (id, values) in &self.inputs.data {
            hasher.update(
                &v1::AggregateData { id: id.clone(), values: values.clone() }
                    .encode_length_delimited_to_vec(),
            );
        }
        for (id, book) in &mut self.books {
            of_books.extend(book.identify().as_bytes());
            hasher.update(blake3::hash(id.as_bytes()).as_bytes()).update(book.input_hash().as_bytes());
        }
        self.input_hash = hasher.finalize().to_string();
        hasher.update(&of_books).update(&limits.encode_to_vec()).finalize()
    }

    fn memory(&self, workers: u64) -> u64 {
        // A value takes about 150 bytes in a law, and a byte of the model about 400 as operations and their copies.
        let values: usize = self.inputs.data.values().map(Vec::len).sum();
        let books: u64 = self.books.iter().map(|book| book.1.memory(workers)).sum();
        (1 << 20)
            + 400 * self.given.model.len().min(limits::MODEL_BYTES) as u64
            + 150 * values as u64
            + 2 * self.bytes
            + books
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let Self { given, mut query, mut inputs, books, bytes: _, input_hash } = *self;
        let document = Document::parse(&given.model).map_err(invalid)?;
        // The model is checked with a stand-in for each book, so that a slip in it shows before any is computed.
        let stand_in = Listing { values: vec![(0.0, 0.5), (1.0, 0.5)], error: 0.0 };
        inputs.credit = books.iter().map(|book| (book.0.clone(), stand_in.clone())).collect();
        let mut model = Model::new(&document, &inputs).map_err(invalid)?;
        let (mut warnings, mut cut_short) = (Vec::new(), false);
        if !books.is_empty() {
            for (at, (id, book)) in books.into_iter().enumerate() {
                let outcome = Box::new(book).run(run).map_err(|status| in_book(status, at))?;
                cut_short |= outcome.cut_short;
                inputs.credit.insert(id.clone(), listing(outcome.events, &id, &mut warnings));
            }
            model = Model::new(&document, &inputs).map_err(invalid)?;
            query.time_limit_seconds = Some((query.seconds() - run.took().as_secs_f64()).max(0.0));
        }
        let answer = lossfold_aggregate::compute(&model, &query, run).map_err(|error| run.status(error))?;
        let (converged, cut_short, seconds) =
            (answer.converged, cut_short || answer.cut_short, run.took().as_secs_f64());
        tracing::info!(nodes = answer.nodes.len(), converged, seconds, "computed");
        warnings.extend(answer.warnings);
        let audit = v1::Audit {
            input_hash,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            device: lossfold_cuda::CPU.to_owned(),
            instruction_set: lossfold_credit::instruction_set().to_owned(),
            passes: answer.passes,
            cut_short,
            ..v1::Audit::default()
        };
        let result = Kind::Aggregate(v1::AggregateResult {
            nodes: answer.nodes.into_iter().map(node).collect(),
            main_node: answer.main_node,
            converged,
            tolerance: answer.tolerance,
            compute_seconds: seconds,
            warnings,
            observations: given.observations,
            audit: Some(audit),
            cached: false,
        });
        let events = [result]
            .into_iter()
            .chain(
                answer.pmf.iter().flat_map(|pmf| pmf_chunks(&pmf.losses, &pmf.probabilities)).map(Kind::Pmf),
            )
            .collect();
        Ok(Outcome { events, converged, cut_short })
    }
}
