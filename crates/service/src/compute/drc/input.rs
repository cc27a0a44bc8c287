//! From the messages of a charge to what `drc` takes.

use crate::compute::request;
use crate::status;
use lossfold_api::v1;
use lossfold_drc::input::{Positions, Terms};
use lossfold_drc::{Approach, ExchangeRates, Rules, Stress};
use lossfold_live::Excerpt;
use lossfold_run::Violations;
use tonic::Status;

pub(crate) fn terms(terms: v1::DrcTerms) -> Result<Terms, Violations> {
    let v1::DrcTerms {
        approach,
        rules,
        rule_set,
        sixty_day_equities,
        three_month_equities,
        constant_positions,
    } = terms;
    let approach = Approach::named(&approach)?;
    let rules = match (rules.is_empty(), rule_set.is_empty()) {
        (_, true) => Rules::named(&rules)?,
        (true, false) => Rules::read(&rule_set)?,
        (false, false) => {
            return Err(Violations::one(
                "terms.rules",
                "the rule set names its own base; give one of the two",
            ));
        }
    };
    Ok(Terms { approach, rules, sixty_day_equities, three_month_equities, constant_positions })
}

/// The answer of `GetRuleSet`.
pub fn rule_set(name: &str) -> Result<v1::GetRuleSetResponse, Status> {
    let found = Rules::named(name).and_then(|rules| Ok((Rules::text(name)?.to_owned(), rules.hash.clone())));
    let (text, hash) = found.map_err(|faults| status::bad_field("name", faults.to_string()))?;
    Ok(v1::GetRuleSetResponse { text, hash })
}

pub fn stress(stress: &v1::DrcStress) -> Stress {
    let v1::DrcStress {
        id,
        label,
        value,
        pd_scale,
        pd_shift,
        correlation_shift,
        recovery_shift,
        copula,
        dof,
        theta,
        constant_positions,
    } = stress.clone();
    let aim = (!(label.is_empty() && value.is_empty())).then_some((label, value));
    Stress {
        id,
        aim,
        pd_scale,
        pd_shift,
        correlation_shift,
        recovery_shift,
        copula,
        dof,
        theta,
        constant_positions,
    }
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
        drc_class,
        tranche,
        securitisation_risk_weight,
        attachment,
        detachment,
        sts,
        fund_mandate,
        obligor_entity,
        pd_rating,
        fault,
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
        drc_class,
        tranche,
        securitisation_risk_weight,
        attachment,
        detachment,
        sts,
        fund_mandate,
        obligor_entity,
        pd_rating,
        fault,
        places: Vec::new(),
        excerpt: None,
    }
}

/// `is_whole` if the rows are a whole book that no trade has changed, so that a fault can have the number of its row.
pub(crate) fn excerpt(Excerpt { table, trades, .. }: Excerpt, is_whole: bool) -> Positions {
    Positions { excerpt: (!is_whole).then_some(trades), ..positions(table.into()) }
}

pub(crate) fn rates(rates: &[v1::ExchangeRate], reporting: &str) -> Result<ExchangeRates, Violations> {
    ExchangeRates::new(rates.iter().map(|own| (own.currency.as_str(), own.rate)), reporting)
}
