//! Why a figure moved between two books.

use super::run::Run;
use super::several::{self, Accuracy, Computed};
use super::task::{Outcome, Task};
use super::{drc, request, response};
use crate::books;
use lossfold_api::v1::explain_side::Source;
use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self, ExplainQuery, ExplainSide};
use lossfold_drc::{Approach, Engine, internal};
use lossfold_explain::{Change, Explanation, Measure, Parts, Ranking, Side};
use lossfold_run::{Error, Violations};
use prost::Message;
use tonic::Status;

const DEFAULT_CONFIDENCE: f64 = 0.999;

pub(super) struct Explain {
    query: ExplainQuery,
    /// Set once it is identified.
    input_hash: String,
}

impl Explain {
    pub fn new(query: Option<ExplainQuery>) -> Self {
        Self { query: query.unwrap_or_default(), input_hash: String::new() }
    }

    fn rows(&self) -> usize {
        let rows = |side: &ExplainSide| match &side.source {
            Some(Source::Book(book)) => book.row_count(),
            Some(Source::DrcBook(book)) => book.row_count(),
            None => 0,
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
            &mut self.query,
            |query| (&mut query.time_limit_seconds, &mut query.pass_limit),
            &mut self.input_hash,
        )
    }

    fn memory(&self, workers: u64) -> u64 {
        /// The figures that a walk keeps of the books that it has seen.
        const WALK_BYTES: u64 = 8 << 20;
        // A book on the path may hold every row of both, in up to four copies.
        let (rows, bytes) = (self.rows(), self.query.encoded_len() as u64);
        WALK_BYTES + 3 * books::memory_of(rows, bytes) + rows as u64 * (800 + 100 * workers)
    }

    fn run(self: Box<Self>, run: &Run) -> Result<Outcome, Status> {
        let (positions, query) = (self.rows(), self.query);
        let ExplainQuery { tolerance, time_limit_seconds, seed, pass_limit, .. } = query;
        let (method, cubature) = (query.method.clone(), query.cubature.clone());
        let accuracy = Accuracy { tolerance, time_limit_seconds, method, cubature, seed, pass_limit };
        let Computed { found: (found, measure, confidence), audit, converged, runs } =
            several::compute(run, accuracy, self.input_hash, |engine| explain(query, engine))?;
        let (seconds, cut_short) = (run.took().as_secs_f64(), audit.cut_short);
        tracing::info!(positions, split = found.split, runs, converged, seconds, "computed");
        let result = v1::ExplainResult {
            before: found.before.value,
            before_error: found.before.error,
            after: found.after.value,
            after_error: found.after.error,
            measure: measure.to_owned(),
            confidence,
            totals: Some(change(Change { id: String::new(), parts: found.totals(), sampling_error: None })),
            model: found.model,
            remainder: found.remainder,
            split: found.split.to_owned(),
            run_count: runs,
            warnings: found.warnings,
            converged,
            compute_seconds: seconds,
            audit: Some(audit),
            cached: false,
            changes: Vec::new(),
            forward: found.forward.map(ranking),
            backward: found.backward.map(ranking),
        };
        let chunks = response::in_chunks(found.changes.into_iter().map(change));
        let chunks = chunks.map(|changes| Kind::Changes(v1::NameChangeChunk { changes }));
        Ok(Outcome {
            events: [Kind::Explanation(result)].into_iter().chain(chunks).collect(),
            converged,
            cut_short,
        })
    }
}

/// The explanation, with the name and the confidence of its figure.
fn explain(query: ExplainQuery, engine: &Engine) -> Result<(Explanation, &'static str, Option<f64>), Error> {
    let ExplainQuery { before, after, measure, confidence, terms, stepwise, .. } = query;
    let [(before, earlier), (after, later)] = [before, after].map(|side| {
        let ExplainSide { source, model } = side.unwrap_or_default();
        (source, request::model(model.unwrap_or_default()))
    });
    let stepwise = stepwise.map(|steps| steps as usize);
    match (before, after, terms) {
        (Some(Source::Book(before)), Some(Source::Book(after)), None) => {
            let (measure, confidence) = (Measure::named(&measure)?, confidence.unwrap_or(DEFAULT_CONFIDENCE));
            let sides = [(before, earlier), (after, later)]
                .map(|(book, model)| Side { book: request::positions(book), model });
            let found = lossfold_explain::of_measure(&sides, (measure, confidence), stepwise, engine)?;
            Ok((found, measure.name(), Some(confidence)))
        }
        (Some(Source::DrcBook(before)), Some(Source::DrcBook(after)), Some(terms)) => {
            if !measure.is_empty() || confidence.is_some() {
                let field = if measure.is_empty() { "confidence" } else { "measure" };
                return Err(
                    Violations::one(field, "the rules set the measure of a charge; leave this out").into()
                );
            }
            let terms = drc::terms(terms)?;
            let sides = [(before, earlier), (after, later)]
                .map(|(book, model)| Side { book: drc::positions(book), model });
            let found = lossfold_explain::of_charge(sides, &terms, stepwise, engine)?;
            Ok(match terms.approach {
                Approach::Internal => (found, Measure::InternalCharge.name(), Some(internal::CONFIDENCE)),
                Approach::Standardised | Approach::Both => (found, "standardised-charge", None),
            })
        }
        _ => Err(Violations::one(
            "after",
            "give each side a book, or give each a drc_book and the query its terms",
        )
        .into()),
    }
}

fn change(Change { id, parts, sampling_error }: Change) -> v1::NameChange {
    let Parts { pd, loss, cross, opened, closed, correlation } = parts;
    v1::NameChange { id, total: parts.total(), pd, loss, cross, opened, closed, correlation, sampling_error }
}

fn ranking(Ranking { steps, others }: Ranking) -> v1::StepwiseRanking {
    v1::StepwiseRanking { steps: steps.into_iter().map(change).collect(), others }
}
