//! From the messages of a charge to what `drc` takes.

use crate::compute::request;
use lossfold_api::v1;
use lossfold_drc::input::{Positions, Terms};
use lossfold_drc::{Approach, ExchangeRates, Rules};
use lossfold_live::Excerpt;
use lossfold_run::Violations;

pub(crate) fn terms(terms: v1::DrcTerms) -> Result<Terms, Violations> {
    let v1::DrcTerms { approach, rules, sixty_day_equities, three_month_equities } = terms;
    Ok(Terms {
        approach: Approach::named(&approach)?,
        rules: Rules::named(&rules)?,
        sixty_day_equities,
        three_month_equities,
    })
}

pub(crate) fn positions(book: v1::DrcBook) -> Positions {
    let v1::DrcBook {
        id,
        obligor,
        seniority,
        notional,
        market_value,
        jump_to_default,
        maturity,
        bucket,
        rating,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        loadings,
        instrument,
        labels,
    } = book;
    let shared = request::positions(v1::Book { loadings, labels, ..v1::Book::default() });
    Positions {
        id,
        obligor,
        seniority,
        notional,
        market_value,
        jump_to_default,
        maturity,
        bucket,
        rating,
        credit_risk_weight,
        pd,
        cds_spread,
        cds_recovery,
        lgd,
        lgd_sd,
        lgd_rho,
        rho,
        loadings: shared.loadings,
        instrument,
        labels: shared.labels,
        excerpt: None,
    }
}

/// `is_whole` if the rows are a whole book that no trade has changed, so that a fault can have the number of its row.
pub(crate) fn excerpt(Excerpt { table, trades, .. }: Excerpt, is_whole: bool) -> Positions {
    Positions { excerpt: (!is_whole).then_some(trades), ..positions(table.into()) }
}

pub(crate) fn rates(rates: &[v1::ExchangeRate]) -> Result<ExchangeRates, Violations> {
    ExchangeRates::new(rates.iter().map(|own| (own.currency.as_str(), own.rate)))
}
