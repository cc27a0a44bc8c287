//! The messages of the lossfold risk service, and a gRPC client for it.
//!
//! Later versions add fields to the messages, and variants to their enums. Code keeps compiling if it builds each
//! message with `..Default::default()` and matches with a wildcard.
//!
//! ```no_run
//! use lossfold_api::v1::risk_service_client::RiskServiceClient;
//! use lossfold_api::v1::{Book, ComputeLossDistributionRequest, Model, RiskQuery, risk_query::Source};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let book = Book { loss: vec![100.0, 250.0], pd: vec![0.01, 0.02], ..Book::default() };
//! let model = Model { rho: Some(0.2), ..Model::default() };
//! let query = RiskQuery { source: Some(Source::Book(book)), model: Some(model), ..RiskQuery::default() };
//!
//! let mut client = RiskServiceClient::connect("http://127.0.0.1:50051").await?;
//! let request = ComputeLossDistributionRequest { query: Some(query), ..Default::default() };
//! let mut stream = client.compute_loss_distribution(request).await?.into_inner();
//! let mut answer = lossfold_api::Answer::default();
//! while let Some(response) = stream.message().await? {
//!     answer.extend(response.event);
//! }
//! println!("{:?}", answer.result.map(|result| result.measures));
//! # Ok(())
//! # }
//! ```

/// The package `lossfold.v1`. With serde, each message has its proto3 JSON form.
#[allow(clippy::all, reason = "generated code")]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/lossfold.v1.rs"));
    include!(concat!(env!("OUT_DIR"), "/lossfold.v1.serde.rs"));

    /// The encoded `FileDescriptorSet` of this package, for reflection.
    pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}

mod book;
mod counts;
mod drc;

pub use counts::Counts;

use v1::risk_event::Kind;

/// A stream of [`v1::RiskEvent`]s put back together.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Answer {
    /// The result with its contributions, sensitivities and candidates, once it has come.
    pub result: Option<v1::RiskResult>,
    /// The whole distribution, if it was asked for.
    pub pmf: v1::PmfChunk,
    /// The answer of `Calibrate`.
    pub calibration: Option<v1::CalibrationResult>,
    /// The answer of `ComputeAggregate`.
    pub aggregate: Option<v1::AggregateResult>,
    /// The answer of a call on counts.
    pub counts: Option<Counts>,
    /// In place of the result: a default risk charge with its lists.
    pub drc: Option<v1::DrcResult>,
    /// In place of the result: why a figure moved.
    pub explanation: Option<v1::ExplainResult>,
    /// The answer of `EstimateFactors`.
    pub factors: Option<v1::FactorsResult>,
    /// The answer of `ComputeCapital`, and its page of HTML if that was asked for.
    pub capital: Option<v1::CapitalResult>,
    pub report: Option<String>,
    /// The answer of `OptimiseSizes`.
    pub optimum: Option<v1::OptimiseResult>,
    /// The answer of `PriceTranches`.
    pub tranches: Option<v1::TrancheResult>,
}

impl Extend<v1::RiskEvent> for Answer {
    fn extend<T: IntoIterator<Item = v1::RiskEvent>>(&mut self, events: T) {
        for event in events {
            match event.kind {
                Some(Kind::Result(result)) => self.result = Some(result),
                Some(Kind::Details(chunk)) => {
                    let tranches = self.result.as_mut().map(|result| &mut result.tranches);
                    if let Some(tranche) = tranches.and_then(|all| all.get_mut(chunk.tranche_index as usize))
                    {
                        tranche.shares.extend(chunk.tranche_shares);
                    }
                    if let Some(measures) = self
                        .result
                        .as_mut()
                        .and_then(|result| result.measures.get_mut(chunk.measures_index as usize))
                    {
                        measures.contributions.extend(chunk.contributions);
                        measures.sensitivities.extend(chunk.sensitivities);
                    }
                }
                Some(Kind::Candidates(chunk)) => {
                    if let Some(result) = &mut self.result {
                        result.candidates.extend(chunk.candidates);
                    }
                }
                Some(Kind::Draws(chunk)) => {
                    if let Some(result) = &mut self.result {
                        result.draws.extend(chunk.losses);
                    }
                }
                Some(Kind::Calibration(answer)) => self.calibration = Some(answer),
                Some(Kind::Drc(result)) => self.drc = Some(result),
                Some(Kind::DrcDetails(chunk)) => {
                    if let Some(result) = &mut self.drc {
                        result.append(chunk);
                    }
                }
                Some(Kind::Explanation(result)) => self.explanation = Some(result),
                Some(Kind::Changes(chunk)) => {
                    let whole = self.explanation.as_mut();
                    let result = if chunk.standardised {
                        whole.and_then(|own| own.standardised.as_deref_mut())
                    } else {
                        whole
                    };
                    if let Some(result) = result {
                        result.changes.extend(chunk.changes);
                        result.groups.extend(chunk.groups);
                    }
                }
                Some(Kind::Pmf(chunk)) => {
                    self.pmf.loss.extend(chunk.loss);
                    self.pmf.probability.extend(chunk.probability);
                    self.pmf.cumulative.extend(chunk.cumulative);
                }
                Some(Kind::Aggregate(result)) => self.aggregate = Some(result),
                Some(Kind::CountsProbability(answer)) => self.counts = Some(Counts::Probability(answer)),
                Some(Kind::CountsSample(part)) => {
                    self.counts = Some(Counts::with_rows(self.counts.take(), part))
                }
                Some(Kind::CountsFit(answer)) => self.counts = Some(Counts::Fit(answer)),
                Some(Kind::Factors(part)) => match &mut self.factors {
                    None => self.factors = Some(part),
                    Some(whole) => {
                        whole.obligors.extend(part.obligors);
                        whole.factor_pairs.extend(part.factor_pairs);
                        whole.pairs.extend(part.pairs);
                    }
                },
                Some(Kind::Capital(part)) => match &mut self.capital {
                    None => self.capital = Some(part),
                    Some(whole) => {
                        whole.groups.extend(part.groups);
                        whole.obligors.extend(part.obligors);
                        whole.positions.extend(part.positions);
                    }
                },
                Some(Kind::Optimum(part)) => match &mut self.optimum {
                    None => self.optimum = Some(part),
                    Some(whole) => whole.sizes.extend(part.sizes),
                },
                Some(Kind::Tranches(result)) => self.tranches = Some(result),
                Some(Kind::Report(page)) => self.report = Some(page),
                Some(Kind::Progress(_) | Kind::Estimate(_)) | None => {}
            }
        }
    }
}
