//! The internal model: MAR33.18 to MAR33.39, and CRR 325bl to 325bp.
//!
//! The rules become each position's [`Claim`] and PD. Longs and shorts then meet only in the distribution of
//! the loss, which is how MAR33.25 and MAR33.26, and CRR 325bo(2), want hedges recognised.

use crate::adjustments::{Adjustment, Applied};
use crate::book::{Book, Stake, jump};
use crate::charge::Position;
use crate::input::{Terms, number};
use crate::ledger::{Claim, Holding, Ledger};
use crate::stress::Aimed;
use crate::{Approach, Rules, Seniority, pds, standardised};
use lossfold_credit::book::input::{LoadingColumn, Model, Positions};
use lossfold_run::{Quoted, Shown, Violations};

/// MAR33.20(5), CRR 325bn(1)(a).
pub const CONFIDENCE: f64 = 0.999;
/// In years of 250 business days (MAR33.20(4), CRR 325bn(3)).
const SIXTY_DAYS: f64 = 60.0 / 250.0;

/// A book as the credit engine takes it, with the steps to each claim.
pub struct Lowered {
    pub ledger: Ledger,
    /// Without the ratings and the scale, which the ledger's PDs already hold.
    pub model: Model,
    /// The whole book, checked.
    pub whole: lossfold_credit::book::Book,
    pub(crate) positions: Vec<Position>,
    pub warnings: Vec<String>,
}

pub fn lower(book: &Book, model: &Model, terms: &Terms) -> Result<Lowered, Violations> {
    lower_under(book, model, terms, &Aimed::default())
}

/// A row that is outside the model keeps its place, with a claim of nothing.
pub(crate) fn lower_under(
    book: &Book,
    model: &Model,
    terms: &Terms,
    stress: &Aimed,
) -> Result<Lowered, Violations> {
    let (given, rules, mut applied) = (&book.given, &terms.rules, vec![Applied::default(); book.len()]);
    let (pd, is_modelled) =
        (pds::pds(book, model, rules, stress, &mut applied)?, |row| book.is_modelled(row, rules));
    let mut rows = book.rows();
    // An obligor's positions share one draw of the recovery, so a row that has none need not repeat this.
    let own = |row: usize| number(&given.lgd_rho, row).filter(|_| is_modelled(row));
    let lgd_rho = rows.agreed(book, &book.obligors, "lgd_rho", own, |rho| Shown(rho).to_string());
    rows.faults.check()?;
    let lgd_rho: Vec<f64> = (0..book.len()).map(|row| lgd_rho[book.obligor_of(row)].unwrap_or(0.0)).collect();
    let lower_row = |(row, mut applied): (usize, Applied)| {
        let (lgd, jump_to_default, claim) = if is_modelled(row) {
            let (lgd, jump_to_default, claim) = claim(book, row, rules, stress, &mut applied);
            let is_debt = book.seniorities[row] != Seniority::Equity;
            applied.note(Adjustment::FixedLgd, is_debt && (claim.lgd_sd == 0.0 || lgd_rho[row] == 0.0));
            applied.note(Adjustment::Overdue, book.is_overdue(row));
            let term = if pd[row] == 1.0 { 1.0 } else { term(book, row, terms, stress, &mut applied) };
            (lgd, jump_to_default, Claim { term, ..claim })
        } else {
            applied = Applied::default();
            applied.note(Adjustment::OutsideModel, true);
            (None, 0.0, Claim::fixed(0.0))
        };
        let term = claim.term;
        (
            claim,
            Position {
                lgd,
                jump_to_default,
                term,
                risk_weight: None,
                charge: None,
                charge_error: None,
                applied,
            },
        )
    };
    let (claims, positions): (Vec<_>, Vec<_>) = applied.into_iter().enumerate().map(lower_row).unzip();

    let (rho, loadings) = correlations(book, model, rules)?;
    let mut ledger = Ledger { claims, pd, lgd_rho, rho, loadings, migration: None };
    let mut warnings = shortcomings(book, model, rules, &positions);
    warnings.extend(book.doubts(&terms.only(Approach::Internal), model)?);
    let mut model = Model { ratings: Vec::new(), pd_scale: None, ..model.clone() };
    stress.change_dependence(book, &mut ledger, &mut model);
    let holdings: Vec<Holding> = (0..book.len()).map(|row| Holding::whole(row, 0)).collect();
    // With the user's own names, so that a fault in the loadings has them.
    let id = if given.places.is_empty() {
        given.id.clone()
    } else {
        (0..book.len()).map(|row| book.id(row).into()).collect()
    };
    let named = Positions { id, obligor: given.obligor.clone(), ..ledger.positions(&holdings) };
    Ok(Lowered {
        whole: lossfold_credit::book::Book::new(named, &model)?,
        ledger,
        model,
        positions,
        warnings,
    })
}

/// The rho and the loadings of each row. One that is outside the model has its obligor's, or else none.
fn correlations(
    book: &Book,
    model: &Model,
    rules: &Rules,
) -> Result<(Vec<f64>, Vec<LoadingColumn>), Violations> {
    let (given, mut leads) = (&book.given, vec![None; book.obligor_count()]);
    let is_modelled = |row: &usize| book.is_modelled(*row, rules);
    // The engine checks this too, but blames only the later rows, and numbers them after those that were set aside.
    if !given.places.is_empty() {
        let mut rows = book.rows();
        let betas = given.loadings.iter().map(|column| (format!("beta_{}", column.name), &column.beta));
        for (name, cells) in betas.chain([("rho".to_owned(), &given.rho)]) {
            rows.agreed(
                book,
                &book.obligors,
                &name,
                |row| number(cells, row).filter(|_| is_modelled(&row)),
                |own| Shown(own).to_string(),
            );
        }
        for LoadingColumn { name, factor, .. } in &given.loadings {
            let pick = |row: usize| factor.get(row).filter(|_| is_modelled(&row));
            rows.agreed(book, &book.obligors, &format!("factor_{name}"), pick, |own| Quoted(own).to_string());
        }
        rows.faults.check()?;
    }
    (0..book.len()).filter(is_modelled).for_each(|row| _ = leads[book.obligor_of(row)].get_or_insert(row));
    let (mut rho, mut loadings) = (given.rho.clone(), given.loadings.clone());
    // With no loading any factor will do, but the engine wants each to be of one kind.
    let (first, mut names) =
        ((0..book.len()).find(is_modelled), model.factors.iter().flat_map(|matrix| &matrix.names));
    let any_factor = |column: &LoadingColumn| {
        first.and_then(|row| column.factor.get(row)).or_else(|| names.next()).cloned()
    };
    let any_factors = Vec::from_iter(given.loadings.iter().map(any_factor).map(Option::unwrap_or_default));
    for row in (0..book.len()).filter(|row| !is_modelled(row)) {
        let lead = leads[book.obligor_of(row)];
        for cells in
            loadings.iter_mut().map(|column| &mut column.beta).chain([&mut rho]).filter(|own| !own.is_empty())
        {
            cells[row] = lead.map_or(0.0, |lead| cells[lead]);
        }
        for (LoadingColumn { factor, .. }, any) in
            loadings.iter_mut().zip(&any_factors).filter(|own| !own.0.factor.is_empty())
        {
            factor[row] = lead.map_or(any, |lead| &factor[lead]).clone();
        }
    }
    Ok((rho, loadings))
}

/// The mean LGD if one is used, the loss at that mean, and the claim for the whole year.
fn claim(
    book: &Book,
    row: usize,
    rules: &Rules,
    stress: &Aimed,
    applied: &mut Applied,
) -> (Option<f64>, f64, Claim) {
    let (lgd, deviation) = (number(&book.given.lgd, row), number(&book.given.lgd_sd, row).unwrap_or(0.0));
    let (notional, market_value) = match book.stake(row) {
        Stake::Jump(amount) => {
            applied.note(Adjustment::FixedLgd, deviation > 0.0);
            return (None, amount, Claim::fixed(amount));
        }
        Stake::Bond { notional, market_value } => (notional, market_value),
    };
    // MAR33.21(2), CRR 325bn(1)(b).
    if book.seniorities[row] == Seniority::Equity {
        applied.note(Adjustment::EquityToZero, lgd.is_some_and(|lgd| lgd != 1.0) || deviation > 0.0);
        return (Some(1.0), market_value, Claim::fixed(market_value));
    }
    applied.note(Adjustment::LgdBySeniority, lgd.is_none());
    let (is_given, lgd) = (lgd.is_some(), lgd.unwrap_or(rules.fallback_lgds.of(book.seniorities[row])));
    // An obligor's lgd_sd reaches all its positions, also those for which the rules leave nothing to recover.
    let deviation = if !is_given && lgd == 1.0 { 0.0 } else { deviation };
    let (lgd, deviation) = stress.lgd(row, lgd, deviation);
    // The loss is counted from today's value (MAR33.30, CRR 325bn(1)(b)), so by the bank's own LGD a cheap bond can
    // gain. A fallback knows nothing of the price, and must not make it gain, nor the same short lose.
    let unfloored = jump(notional, market_value, lgd);
    let is_floored = !is_given && unfloored * notional < 0.0;
    applied.note(Adjustment::JumpFloor, is_floored);
    let loss = if is_floored { 0.0 } else { unfloored };
    if deviation == 0.0 {
        return (Some(lgd), loss, Claim::fixed(loss));
    }
    // Recovery follows the factors (MAR33.31, CRR 325bp(2)).
    let base_loss = if is_floored { -lgd * notional } else { jump(notional, market_value, 0.0) };
    (Some(lgd), loss, Claim { base_loss, exposure: notional, lgd, lgd_sd: deviation, term: 1.0 })
}

/// The share of the year for which a position is exposed. A hedge that matures is not rolled over
/// (MAR33.28, CRR 325bo(3)), unless positions are held constant (CRR 325bn(1)(d)).
fn term(book: &Book, row: usize, terms: &Terms, stress: &Aimed, applied: &mut Applied) -> f64 {
    let is_brief = terms.sixty_day_equities && book.seniorities[row] == Seniority::Equity;
    let horizon = if is_brief { SIXTY_DAYS } else { 1.0 };
    let maturity = number(&book.given.maturity, row);
    let is_short = maturity.is_some_and(|maturity| maturity < horizon);
    let is_held = is_short && (terms.constant_positions || stress.holds_constant(row));
    let (is_short, maturity) = if is_held { (false, Some(horizon)) } else { (is_short, maturity) };
    applied.note(Adjustment::ConstantPosition, is_held);
    applied.note(Adjustment::ShortTerm, is_short);
    applied.note(Adjustment::SixtyDayEquity, is_brief && !is_short);
    applied.note(Adjustment::NoMaturity, maturity.is_none() && !is_brief);
    maturity.map_or(horizon, |maturity| maturity.min(horizon))
}

/// Where the model falls short of what the rules ask.
fn shortcomings(book: &Book, model: &Model, rules: &Rules, positions: &[Position]) -> Vec<String> {
    let counted =
        |count: usize| (count > 0).then(|| format!("{count} position{}", if count == 1 { "" } else { "s" }));
    let count_where = |adjustment: Adjustment, holds: fn(&Position) -> bool| {
        let count =
            positions.iter().filter(|position| position.applied.has(adjustment) && holds(position)).count();
        counted(count).map(|count| (count, adjustment.rule(rules)))
    };
    let (factors, loadings) = (rules.base.cite("MAR33.20(1)", "CRR 325bp(1)"), &book.given.loadings);
    let lacks_a_type = |&row: &usize| {
        book.is_modelled(row, rules) && loadings.iter().filter(|column| column.beta[row] != 0.0).count() < 2
    };
    let all = [
        (loadings.len() < 2).then(|| {
            format!("The rules ask for two types of systematic factor ({factors}). Give a beta_ column for each.")
        }),
        counted((0..book.len()).filter(lacks_a_type).count()).filter(|_| loadings.len() >= 2).map(|count| {
            format!("A loading of 0 leaves {count} with fewer than the two types of systematic factor that the rules ask of each obligor ({factors}).")
        }),
        count_where(Adjustment::FixedLgd, |position| position.lgd.is_some()).map(|(count, rule)| {
            format!("The LGD of {count} is fixed, or does not depend on the factors. The rules ask that it does ({rule}): give lgd_sd and lgd_rho.")
        }),
        count_where(Adjustment::FixedLgd, |position| position.lgd.is_none()).map(|(count, rule)| {
            format!("The jump_to_default of {count} is given, so the LGD in it is fixed. The rules ask that it depends on the factors ({rule}): give notional, market_value, lgd_sd and lgd_rho in its place.")
        }),
        count_where(Adjustment::PdFromSpread, |_| true).map(|(count, rule)| {
            format!("The PD of {count} is implied by CDS spreads. That is not allowed for the regulatory charge ({rule}).")
        }),
        count_where(Adjustment::OutsideModel, |_| true).map(|(count, _)| {
            format!("The internal model leaves out {count}, for which the rules have only the standardised approach. That charge comes on top of this one.")
        }),
        standardised::zero_weight_warning(book, rules),
        (model.pd_scale.is_some() || !model.fixed_factors.is_empty())
            .then(|| "This is the charge under a stress, and not the regulatory one.".to_owned()),
    ];
    all.into_iter().flatten().collect()
}
