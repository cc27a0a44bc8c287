//! From request messages to checked domain types. Messages are taken apart field by field, so that a
//! new field cannot be forgotten.

use super::run::invalid;
use lossfold_api::v1;
use lossfold_credit::book::{Book, Trades, input};
use lossfold_credit::query::{Cubature, MethodChoice, Query, Tranche};
use lossfold_live::{History, Scope, Version};
use lossfold_run::Violations;
use lossfold_vocabulary::SPLIT_FROM;
use std::sync::Arc;
use tonic::Status;

pub struct Request {
    pub model: input::Model,
    pub query: Query,
    pub group_by: Option<String>,
}

/// The book and the trades have been taken out of the query before.
pub fn resolve(query: v1::RiskQuery, sensitivities: bool) -> Result<Request, Violations> {
    let v1::RiskQuery {
        source: _,
        model,
        confidences,
        tolerance,
        time_limit_seconds,
        method,
        cubature,
        smoothing,
        cdf_at,
        pmf,
        contributions,
        group_by,
        reverse_stress,
        what_if: _,
        seed,
        pass_limit,
        paths,
        inner_paths,
        validate,
        draws,
        tranches,
        hurdle_rate,
    } = query;
    let query = Query {
        confidences,
        tolerance,
        time_limit_seconds,
        method: MethodChoice::named(&method)?,
        cubature: Cubature::named(&cubature)?,
        smoothing,
        cdf_at,
        pmf,
        contributions: contributions || !group_by.is_empty(),
        sensitivities,
        reverse_stress,
        seed,
        pass_limit,
        paths,
        inner_paths,
        validate,
        draws,
        tranches: Tranche::all_named(&tranches)?,
        hurdle_rate,
        rough_moments: false,
        every_name: false,
    };
    Ok(Request {
        model: self::model(model.unwrap_or_default()),
        query,
        group_by: Some(group_by).filter(|label| !label.is_empty()),
    })
}

pub fn trades(v1::Trades { positions, remove, candidate }: v1::Trades) -> input::Trades {
    input::Trades { positions: self::positions(positions.unwrap_or_default()), remove, candidate }
}

/// Trades on known obligors may lack those obligors' terms. Finding a book's obligors by name takes about as long as
/// checking it, so its `history` is asked for only if some trades need that.
pub fn checked_trades(
    book: &Book,
    model: &input::Model,
    given: v1::Trades,
    history: impl FnOnce() -> Result<Arc<History>, Status>,
) -> Result<Trades, Status> {
    let mut labels = given.positions.iter().flat_map(|own| &own.labels);
    if book.label(SPLIT_FROM).is_some() || labels.any(|label| label.name == SPLIT_FROM) {
        // As they are given, the trades would leave the parts of a position that they replace in the book.
        let (history, mut given) = (history()?, lossfold_live::Trades::from(given));
        let doubts = Version { history: &history, step: 0, days: 0 }.complete(&mut given, Scope::All);
        return doubts
            .map_err(in_trades)
            .and_then(|doubts| Trades::new(book, trades(given.into()), model)?.doubted(&doubts, model))
            .map_err(invalid);
    }
    let as_given = Trades::new(book, trades(given.clone()), model);
    // Trades without lgd_rho pass with a warning, but their obligors' is what they mean.
    let lacks_lgd_rho =
        given.positions.as_ref().is_some_and(|own| own.lgd_rho.is_empty() && !own.lgd_sd.is_empty());
    if as_given.as_ref().is_ok_and(|trades| !lacks_lgd_rho || trades.warnings().next().is_none()) {
        return as_given.map_err(invalid);
    }
    let (history, mut given) = (history()?, lossfold_live::Trades::from(given));
    let has_obligors = given.name_obligors();
    match (Version { history: &history, step: 0, days: 0 }).complete(&mut given, Scope::All) {
        Ok(doubts) => {
            let completed = Trades::new(book, trades(given.into()), model);
            completed
                .or_else(|faults| as_given.map_err(|_| faults))
                .and_then(|own| own.doubted(&doubts, model))
        }
        Err(own) => as_given.map_err(|faults| if has_obligors { in_trades(own) } else { faults }),
    }
    .map_err(invalid)
}

/// Gives faults in trades their paths in a query.
pub fn in_trades(mut faults: Violations) -> Violations {
    faults.listed.iter_mut().for_each(|fault| fault.field.insert_str(0, "what_if."));
    faults
}

pub fn positions(book: v1::Book) -> input::Positions {
    let v1::Book {
        id,
        obligor,
        loss,
        exposure,
        lgd,
        pd,
        rating,
        rho,
        loadings,
        labels,
        lgd_sd,
        lgd_rho,
        state_losses,
        coupon,
        maturity,
        numbers,
    } = book;
    let sector_weights = Some(super::numbers::sector_weights(numbers, &labels));
    let loadings = loadings
        .into_iter()
        .map(|v1::LoadingColumn { name, beta, factor }| input::LoadingColumn { name, beta, factor })
        .collect();
    let labels = labels
        .into_iter()
        .map(|v1::LabelColumn { name, values }| input::LabelColumn { name, values })
        .collect();
    let state_losses = state_losses
        .into_iter()
        .map(|v1::StateLossColumn { state, loss }| input::StateLossColumn { state, loss })
        .collect();
    input::Positions {
        id,
        obligor,
        loss,
        exposure,
        lgd,
        pd,
        rating,
        rho,
        loadings,
        labels,
        lgd_sd,
        lgd_rho,
        state_losses,
        coupon,
        maturity,
        base_loss: Vec::new(),
        term: Vec::new(),
        sector_weights,
    }
}

pub fn model(model: v1::Model) -> input::Model {
    let v1::Model {
        rho,
        factors,
        repair_factors,
        ratings,
        fixed_factors,
        pd_scale,
        copula,
        dof,
        theta,
        transitions,
        rescale_transitions,
        curves,
        strict,
        sector_variances,
    } = model;
    input::Model {
        rho,
        factors: factors
            .map(|v1::CorrelationMatrix { names, values }| input::CorrelationMatrix { names, values }),
        repair_factors,
        ratings: ratings.into_iter().map(|v1::RatingPd { rating, pd }| (rating, pd)).collect(),
        fixed_factors: fixed_factors.into_iter().map(|v1::FactorValue { id, value }| (id, value)).collect(),
        pd_scale,
        copula,
        dof,
        theta,
        transitions: transitions.map(|v1::TransitionMatrix { ratings, states, values }| {
            input::TransitionMatrix { ratings, states, values }
        }),
        rescale_transitions,
        strict,
        sector_variances: sector_variances.into_iter().map(|own| (own.id, own.variance)).collect(),
        curves: curves.map(|v1::ForwardCurves { ratings, years, rates }| input::ForwardCurves {
            ratings,
            years,
            rates,
        }),
    }
}

/// What is given, and the stored model's for the rest. A copula comes with its parameter, and leaves out a stored rho
/// that it cannot take.
pub fn overlaid(given: v1::Model, stored: v1::Model) -> v1::Model {
    let parameters = if given.copula.is_empty() { &stored } else { &given };
    v1::Model {
        dof: given.dof.or(parameters.dof),
        theta: given.theta.or(parameters.theta),
        copula: parameters.copula.clone(),
        sector_variances: if given.sector_variances.is_empty() {
            parameters.sector_variances.clone()
        } else {
            given.sector_variances.clone()
        },
        rho: given.rho.or(stored.rho.filter(|_| lossfold_credit::takes_rho(&given.copula))),
        repair_factors: given.repair_factors || (given.factors.is_none() && stored.repair_factors),
        factors: given.factors.or(stored.factors),
        ratings: if given.ratings.is_empty() { stored.ratings } else { given.ratings },
        fixed_factors: if given.fixed_factors.is_empty() {
            stored.fixed_factors
        } else {
            given.fixed_factors
        },
        pd_scale: given.pd_scale.or(stored.pd_scale),
        rescale_transitions: given.rescale_transitions
            || (given.transitions.is_none() && stored.rescale_transitions),
        transitions: given.transitions.or(stored.transitions),
        curves: given.curves.or(stored.curves),
        strict: given.strict || stored.strict,
    }
}
