//! From request messages to checked domain types. Messages are taken apart field by field, so that a
//! new field cannot be forgotten.

use lossfold_api::v1;
use lossfold_credit::book::input;
use lossfold_credit::query::{Cubature, MethodChoice, Query};
use lossfold_run::Violations;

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
    } = book;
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
        curves: curves.map(|v1::ForwardCurves { ratings, years, rates }| input::ForwardCurves {
            ratings,
            years,
            rates,
        }),
    }
}
