//! From an answer to result messages, with everything that grows with the book cut into chunks.

use lossfold_api::v1::risk_event::Kind;
use lossfold_api::v1::{self};
use lossfold_credit::book::{Book, Groups};
use lossfold_credit::measure::uncertainty::Uncertainty;
use lossfold_credit::measure::{
    Answer, Candidate, Comparison, Estimate, Measures, Pair, Plan, Sensitivities, TrancheLoss, Validation,
};
use lossfold_run::{Checkpoints, checkpoint};
use prost::Message;
use std::borrow::Cow;
use std::time::Duration;

/// A chunk ends after this many bytes, far below the 4 MiB that gRPC clients accept by default.
/// With its last row it still fits the 256 KiB that the store would round it up to.
const CHUNK_BYTES: usize = 248 << 10;

/// The result without its long lists.
pub fn result(answer: &Answer, factor_names: &[String], took: Duration) -> v1::RiskResult {
    let Plan {
        method,
        cubature,
        tolerance,
        independent_factors,
        nodes,
        grid_step,
        exact_grid,
        is_lumpy: _,
        dominant_names,
        dropped_probability,
        from_transforms,
        paths,
        inner_paths,
        berry_esseen_bound,
    } = answer.plan;
    let point = |point: &lossfold_credit::measure::CdfPoint| v1::CdfPoint {
        loss: point.loss,
        cumulative: 1.0 - point.exceedance,
        exceedance: point.exceedance,
        error: point.error,
    };
    let mean = Estimate { value: answer.expected_loss, error: answer.expected_loss_error };
    v1::RiskResult {
        expected_loss: answer.expected_loss,
        standard_deviation: answer.standard_deviation,
        standard_deviation_error: answer.standard_deviation_error,
        skewness: answer.skewness,
        kurtosis: answer.kurtosis,
        method: method.to_owned(),
        converged: answer.converged,
        compute_seconds: took.as_secs_f64(),
        warnings: answer.warnings.clone(),
        plan: Some(v1::Plan {
            cubature: cubature.to_owned(),
            tolerance,
            independent_factors: independent_factors as u32,
            nodes: nodes as u32,
            grid_step,
            exact_grid,
            dominant_names: dominant_names as u32,
            dropped_probability,
            from_transforms,
            paths,
            inner_paths,
            berry_esseen_bound,
        }),
        cdf: answer.cdf.iter().map(point).collect(),
        measures: answer.measures.iter().map(|found| measures(found, mean, factor_names)).collect(),
        tranches: Vec::new(),
        candidates: Vec::new(),
        audit: None,
        cached: false,
        expected_loss_error: answer.expected_loss_error,
        validation: answer.validation.as_ref().map(validation),
        draws: Vec::new(),
    }
}

fn validation(Validation { paths, agrees, comparisons }: &Validation) -> v1::Validation {
    let comparison = |&Comparison { figure, at, value, error, simulated, simulated_error, agrees }| {
        v1::Comparison { figure: figure.to_owned(), at, value, error, simulated, simulated_error, agrees }
    };
    v1::Validation {
        paths: *paths,
        agrees: *agrees,
        comparisons: comparisons.iter().map(comparison).collect(),
    }
}

fn measures(found: &Measures, mean: Estimate, factor_names: &[String]) -> v1::Measures {
    v1::Measures {
        confidence: found.confidence,
        value_at_risk: found.value_at_risk,
        value_at_risk_error: found.value_at_risk_error,
        expected_shortfall: found.expected_shortfall,
        expected_shortfall_error: found.expected_shortfall_error,
        tail_conditional_expectation: found.tail_conditional_expectation,
        tail_conditional_expectation_error: found.tail_conditional_expectation_error,
        smoothed_value_at_risk: found.smoothed_value_at_risk,
        tail_factors: factor_names
            .iter()
            .zip(&found.tail_factors)
            .map(|(id, &value)| v1::FactorValue { id: id.clone(), value })
            .collect(),
        correlation_sensitivity: found
            .sensitivities
            .as_ref()
            .and_then(|found| derivative(found, |all| all.correlation)),
        contributions: Vec::new(),
        sensitivities: Vec::new(),
        economic_capital: Some(found.value_at_risk - mean.value),
        economic_capital_error: found.value_at_risk_error.map(|error| error + mean.error),
        hurdle_spread: found.hurdle_spread.map(|own| own.0),
        hurdle_spread_error: found.hurdle_spread.and_then(|own| own.1),
        change: found.change.map(|change| pair(change.value, None)),
        change_error: found.change.and_then(|change| change.error).map(|error| pair(error, None)),
    }
}

fn pair(Pair { value_at_risk, expected_shortfall }: Pair, error: Option<Pair>) -> v1::MeasurePair {
    v1::MeasurePair {
        value_at_risk,
        expected_shortfall,
        value_at_risk_error: error.map(|error| error.value_at_risk),
        expected_shortfall_error: error.map(|error| error.expected_shortfall),
    }
}

fn share(id: impl Into<String>, pair: v1::MeasurePair) -> v1::MeasureShare {
    let v1::MeasurePair { value_at_risk, expected_shortfall, value_at_risk_error, expected_shortfall_error } =
        pair;
    v1::MeasureShare {
        id: id.into(),
        value_at_risk,
        expected_shortfall,
        value_at_risk_error,
        expected_shortfall_error,
    }
}

/// The derivative that `pick` chooses, with the error that stands in the same place.
fn derivative(
    found: &Sensitivities,
    pick: impl Fn(&Sensitivities) -> Option<Pair>,
) -> Option<v1::MeasurePair> {
    Some(pair(pick(found)?, found.errors.as_deref().and_then(pick)))
}

/// The result, its details, its candidates, its pmf and its draws, in the order of the stream.
pub fn events(
    answer: &Answer,
    book: &Book,
    groups: Option<&Groups>,
    tranche_ids: &[String],
    audit: v1::Audit,
    took: Duration,
) -> Vec<Kind> {
    let mut kinds = vec![Kind::Result(v1::RiskResult {
        audit: Some(audit),
        tranches: tranche_ids.iter().zip(&answer.tranches).map(|(id, found)| tranche(id, found)).collect(),
        ..result(answer, book.factor_names(), took)
    })];
    for (measures_index, found) in (0..).zip(&answer.measures) {
        let empty = || v1::DetailChunk { measures_index, ..Default::default() };
        let chunks = in_chunks(contributions(found, |row| book.id(row), groups));
        kinds.extend(chunks.map(|contributions| Kind::Details(v1::DetailChunk { contributions, ..empty() })));
        let chunks = in_chunks(found.sensitivities.iter().flat_map(|found| sensitivities(found, book)));
        kinds.extend(chunks.map(|sensitivities| Kind::Details(v1::DetailChunk { sensitivities, ..empty() })));
    }
    for (tranche_index, found) in (0..).zip(&answer.tranches).filter(|own| !own.1.shares.is_empty()) {
        let chunk = |tranche_shares| {
            Kind::Details(v1::DetailChunk { tranche_index, tranche_shares, ..Default::default() })
        };
        kinds.extend(in_chunks(tranche_shares(found, book, groups)).map(chunk));
    }
    let chunks = in_chunks(answer.candidates.iter().map(|own| candidate(own, answer.expected_loss_error)));
    kinds.extend(chunks.map(|candidates| Kind::Candidates(v1::CandidateChunk { candidates })));
    kinds
        .extend(answer.pmf.iter().flat_map(|pmf| pmf_chunks(&pmf.losses, &pmf.probabilities)).map(Kind::Pmf));
    let draws = answer.draws.chunks(CHUNK_BYTES / size_of::<f64>());
    kinds.extend(draws.map(|losses| Kind::Draws(v1::DrawChunk { losses: losses.to_vec() })));
    kinds
}

fn candidate(
    Candidate { id, expected_loss, measures: found, converged, from_transforms }: &Candidate,
    mean_error: f64,
) -> v1::Candidate {
    v1::Candidate {
        id: id.clone(),
        expected_loss: *expected_loss,
        measures: found
            .iter()
            .map(|found| measures(found, Estimate { value: *expected_loss, error: mean_error }, &[]))
            .collect(),
        converged: *converged,
        from_transforms: *from_transforms,
    }
}

/// Without its shares.
pub fn tranche(id: &str, found: &TrancheLoss) -> v1::TrancheLoss {
    v1::TrancheLoss {
        id: id.to_owned(),
        attachment: found.attachment,
        detachment: found.detachment,
        expected_loss: found.expected_loss.value,
        expected_loss_error: found.expected_loss.error,
        hit_probability: found.hit_probability.value,
        hit_probability_error: found.hit_probability.error,
        ..Default::default()
    }
}

fn tranche_shares(
    found: &TrancheLoss,
    book: &Book,
    groups: Option<&Groups>,
) -> impl Iterator<Item = v1::TrancheShare> + use<> {
    let values = Vec::from_iter(
        found.shares.iter().map(|&expected_shortfall| Pair { expected_shortfall, ..Pair::default() }),
    );
    let share = |own: v1::MeasureShare| v1::TrancheShare {
        id: own.id,
        expected_loss: own.expected_shortfall,
        expected_loss_error: own.expected_shortfall_error,
    };
    shares(&values, found.share_errors.as_ref(), |row| book.id(row), groups).into_iter().map(share)
}

pub fn in_chunks<T: Message>(items: impl IntoIterator<Item = T>) -> impl Iterator<Item = Vec<T>> {
    let mut items = items.into_iter().fuse();
    std::iter::from_fn(move || {
        checkpoint();
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while let Some(item) = (bytes < CHUNK_BYTES).then(|| items.next()).flatten() {
            bytes += item.encoded_len() + 4;
            chunk.push(item);
        }
        (!chunk.is_empty()).then_some(chunk)
    })
}

pub fn contributions<'a>(
    found: &Measures,
    id: impl Fn(usize) -> Cow<'a, str>,
    groups: Option<&Groups>,
) -> Vec<v1::MeasureShare> {
    shares(&found.contributions, found.contribution_errors.as_ref(), id, groups)
}

fn shares<'a>(
    by_position: &[Pair],
    errors: Option<&Uncertainty>,
    id: impl Fn(usize) -> Cow<'a, str>,
    groups: Option<&Groups>,
) -> Vec<v1::MeasureShare> {
    let with_error = |value: Pair, errors: Option<&Uncertainty>, place: usize| {
        pair(value, errors.map(|errors| errors.of_position(place)))
    };
    let Some(groups) = groups else {
        let each = by_position.iter().enumerate().with_checkpoints();
        return each
            .map(|(position, &found)| share(id(position), with_error(found, errors, position)))
            .collect();
    };
    let mut sums = vec![Pair::default(); groups.labels.len()];
    groups.of_position.iter().zip(by_position).for_each(|(&group, &found)| sums[group] += found);
    let errors = errors.map(|errors| errors.summed(sums.len(), |position| groups.of_position[position]));
    let each = groups.labels.iter().zip(sums).enumerate();
    each.map(|(group, (label, sum))| share(label, with_error(sum, errors.as_ref(), group))).collect()
}

fn sensitivities<'a>(found: &'a Sensitivities, book: &'a Book) -> impl Iterator<Item = v1::Sensitivity> + 'a {
    (0..book.position_count()).map(|position| v1::Sensitivity {
        id: book.id(position).into_owned(),
        pd: derivative(found, |all| all.pd[position]),
        loss: derivative(found, |all| Some(all.loss[position])),
        loadings: book
            .loading_ids(position)
            .zip(0..found.loadings.len())
            .filter_map(|(id, column)| {
                Some(share(id, derivative(found, |all| all.loadings[column][position])?))
            })
            .collect(),
    })
}

pub fn pmf_chunks(losses: &[f64], probabilities: &[f64]) -> impl Iterator<Item = v1::PmfChunk> {
    const ROWS: usize = CHUNK_BYTES / (3 * size_of::<f64>());
    let mut before = 0.0;
    losses.chunks(ROWS).zip(probabilities.chunks(ROWS)).map(move |(loss, probability)| {
        checkpoint();
        // Summing within a chunk first keeps the rounding errors of millions of rows small.
        let mut within = 0.0;
        let running = |p: &f64| {
            within += p;
            f64::min(before + within, 1.0)
        };
        let cumulative = probability.iter().map(running).collect();
        before += within;
        v1::PmfChunk { loss: loss.to_vec(), probability: probability.to_vec(), cumulative }
    })
}
