//! The fair spreads of tranches, and the base correlations of their quotes (Hull and White, *Valuation of a CDO and an n-th
//! to default CDS without Monte Carlo simulation*).
//!
//! Both legs follow from a tranche's expected loss at each quarter's end. A default counts as lying in the middle of its
//! quarter, and the premium that has accrued by then is paid.

mod curve;
mod dates;

pub use curve::years_in;

use crate::limits;
use curve::Curves;
use lossfold_credit::analysis::compute_with;
use lossfold_credit::book::Book;
use lossfold_credit::book::input::{Model, Positions};
use lossfold_credit::measure::{Answer, Estimate, TrancheLoss};
use lossfold_credit::query::{Layer, Query, Tranche};
use lossfold_numerics::{bracket, parallel};
use lossfold_run::{Error, Shown, Violations, Watch};
use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const PERIOD: f64 = 0.25;
/// A run needs a confidence, and its nodes are aimed at that. This one lies among the tranches.
const CONFIDENCE: f64 = 0.9;
const MOST_CORRELATION: f64 = 0.99;
/// A base correlation is sought to the first, and its error is taken from a step of the second.
const CORRELATION_STEPS: (f64, f64) = (1e-6, 5e-3);

pub struct Quote {
    pub spread: f64,
    pub upfront: f64,
}

pub struct Question {
    pub positions: Positions,
    pub model: Model,
    /// Such as pd_5y, each with its values.
    pub later_pds: Vec<(String, Vec<f64>)>,
    pub tranches: Vec<Tranche>,
    pub quotes: Vec<Quote>,
    pub years: f64,
    pub rate: f64,
}

pub struct Price {
    /// By the maturity.
    pub loss: TrancheLoss,
    pub spread: Option<Estimate>,
    pub annuity: f64,
    pub base_correlation: Option<Estimate>,
}

pub struct Found {
    pub prices: Vec<Price>,
    pub warnings: Vec<String>,
    pub converged: bool,
}

/// The values of the losses and of a spread of 1, in money.
#[derive(Clone, Default)]
struct Legs {
    protection: Estimate,
    annuity: Estimate,
    last: TrancheLoss,
}

fn less(own: Estimate, other: Estimate) -> Estimate {
    Estimate { value: own.value - other.value, error: own.error + other.error }
}

impl Legs {
    /// Of the tranche between a lower one's detachment and this one's. Both start at 0.
    fn above(&self, lower: &Self) -> Self {
        let expected_loss = less(self.last.expected_loss, lower.last.expected_loss);
        Self {
            protection: less(self.protection, lower.protection),
            annuity: less(self.annuity, lower.annuity),
            last: TrancheLoss { expected_loss, ..self.last.clone() },
        }
    }

    /// To the seller of protection.
    fn value(&self, quote: &Quote, notional: f64) -> Estimate {
        let premiums = Estimate {
            value: quote.upfront * notional + quote.spread * self.annuity.value,
            error: quote.spread * self.annuity.error,
        };
        less(premiums, self.protection)
    }

    fn price(self, layer: &Layer, base_correlation: Option<Estimate>) -> Price {
        let (protection, annuity) = (self.protection, self.annuity);
        let spread = (annuity.value > annuity.error).then(|| {
            let value = protection.value / annuity.value;
            Estimate {
                value,
                error: (protection.error + value.abs() * annuity.error) / (annuity.value - annuity.error),
            }
        });
        let loss = TrancheLoss { attachment: layer.attachment, detachment: layer.detachment, ..self.last };
        Price { loss, spread, annuity: annuity.value / layer.notional, base_correlation }
    }
}

struct Pricer<'a> {
    question: &'a Question,
    curves: Curves,
    /// The accuracy of every run.
    query: &'a Query,
    watch: Watch<'a>,
    has_missed: AtomicBool,
}

impl Pricer<'_> {
    fn legs(&self, layers: &[Layer], rho: Option<f64>) -> Result<Vec<Legs>, Error> {
        let Question { positions, model, years, rate, .. } = self.question;
        let model = Model { rho: rho.or(model.rho), ratings: Vec::new(), pd_scale: None, ..model.clone() };
        let tranches = layers.iter().copied().map(Tranche::Checked).collect();
        let query = Query { confidences: vec![CONFIDENCE], tranches, ..self.query.clone() };
        let (count, time) = ((years / PERIOD - 1e-9).ceil().max(1.0) as usize, |date: usize| {
            (date as f64 * PERIOD).min(*years)
        });
        let at = |date: usize| {
            let book =
                Book::new(Positions { pd: self.curves.pds(time(date + 1)), ..positions.clone() }, &model)?;
            let answer = compute_with(&book, &query, self.watch)?;
            self.has_missed.fetch_or(!answer.converged, Relaxed);
            Ok::<_, Error>(answer)
        };
        let anchors =
            if self.question.later_pds.is_empty() { dates::anchors(count) } else { (0..count).collect() };
        let runs = parallel::try_map(anchors.len(), 1, |place| at(anchors[place]))?;
        let losses = |date: usize| {
            let of = |answer: &Answer| Vec::from_iter(answer.tranches.iter().map(|own| own.expected_loss));
            let between = |layer: usize| {
                let known = anchors
                    .iter()
                    .zip(&runs)
                    .map(|(&date, run)| (time(date + 1), run.tranches[layer].expected_loss));
                dates::between(time(date + 1), &mut Vec::from_iter(known), runs[0].plan.tolerance)
            };
            let own = anchors.binary_search(&date).ok().map(|place| of(&runs[place]));
            own.or_else(|| (0..layers.len()).map(between).collect())
                .map_or_else(|| at(date).map(|run| of(&run)), Ok)
        };
        let (dates, discount) = (parallel::try_map(count, 1, losses)?, |time: f64| (-rate * time).exp());
        // The span of each quarter, and the discounts of its middle and its end. After the last they are 0.
        let period = |date: usize| match (time(date), time(date + 1)) {
            _ if date == count => [0.0; 3],
            (start, end) => [end - start, discount(start.midpoint(end)), discount(end)],
        };
        let legs = |(place, layer): (usize, &Layer)| {
            let mut legs = Legs { last: runs[runs.len() - 1].tranches[place].clone(), ..Legs::default() };
            let written_down = layer.notional / (layer.detachment - layer.attachment);
            for (date, found) in dates.iter().enumerate() {
                let ([span, middle, end], [next_span, next_middle, _]) = (period(date), period(date + 1));
                let (loss, accrual) = (found[place], 0.5 * (span * middle - next_span * next_middle));
                legs.annuity.value += layer.notional * span * end;
                for (leg, weight) in [
                    (&mut legs.protection, middle - next_middle),
                    (&mut legs.annuity, written_down * (accrual - span * end)),
                ] {
                    *leg = Estimate {
                        value: leg.value + weight * loss.value,
                        error: leg.error + weight.abs() * loss.error,
                    };
                }
            }
            legs
        };
        Ok(layers.iter().enumerate().map(legs).collect())
    }

    /// Each tranche is the difference of two that start at 0, and the upper one's correlation gives it its quoted price.
    fn bootstrap(&self, layers: &[Layer], warnings: &mut Vec<String>) -> Result<Vec<Price>, Error> {
        let (mut lower, mut rho, mut prices) = (Legs::default(), None, Vec::new());
        for (layer, quote) in layers.iter().zip(&self.question.quotes) {
            let (base, failure) = (
                Layer { attachment: 0.0, detachment: layer.detachment, notional: layer.detachment },
                RefCell::new(None),
            );
            let at = |rho: f64| self.legs(&[base], Some(rho)).map(|mut legs| legs.remove(0));
            let worth = |legs: &Legs| legs.above(&lower).value(quote, layer.notional);
            let value = |rho: f64| {
                at(rho).map(|legs| worth(&legs).value).unwrap_or_else(|error| {
                    failure.replace(Some(error));
                    0.0
                })
            };
            let (low, high) = bracket::narrow(value, (0.0, MOST_CORRELATION), CORRELATION_STEPS.0);
            failure.take().map_or(Ok(()), Err)?;
            let (mut legs, aside) = (at(high)?, at(high + CORRELATION_STEPS.1)?);
            let slope = (worth(&aside).value - worth(&legs).value) / CORRELATION_STEPS.1;
            let error = (worth(&legs).error / slope + CORRELATION_STEPS.0).abs();
            if low == high || slope <= 0.0 || error > 1.0 {
                warnings.push(format!(
                    "No correlation from 0 to {MOST_CORRELATION} sets the price of tranche {} at its quote, so it and those above it are left out.",
                    prices.len() + 1
                ));
                break;
            }
            // A higher correlation would move both legs, so its error is theirs too.
            let ends = [
                (&mut legs.protection, aside.protection),
                (&mut legs.annuity, aside.annuity),
                (&mut legs.last.expected_loss, aside.last.expected_loss),
            ];
            for (own, aside) in ends {
                own.error += (aside.value - own.value).abs() * error / CORRELATION_STEPS.1;
            }
            let mut own = legs.above(&lower);
            if rho.is_some() {
                own.last.hit_probability = self.legs(&[*layer], rho)?.remove(0).last.hit_probability;
            }
            prices.push(own.price(layer, Some(Estimate { value: high, error })));
            (lower, rho) = (legs, Some(high));
        }
        Ok(prices)
    }
}

impl Question {
    fn check(&self, book: &Book, layers: &[Layer]) -> Result<(), Violations> {
        let Self { model, years, rate, quotes, tranches, .. } = self;
        let starts = [0.0].into_iter().chain(layers.iter().map(|layer| layer.detachment));
        let is_ladder = layers.iter().zip(starts).all(|(layer, start)| layer.attachment == start)
            && !tranches.iter().any(|own| matches!(own, Tranche::NthToDefault(_)));
        let is_odd =
            |quote: &&Quote| !((0.0..=10.0).contains(&quote.spread) && (-1.0..=1.0).contains(&quote.upfront));
        let (is_quoted, odd) = (!quotes.is_empty(), quotes.iter().find(is_odd));
        let (spread, upfront) = odd.map_or((0.0, 0.0), |quote| (quote.spread, quote.upfront));
        let faults = [
            ("tranches", layers.is_empty(), "there is none to price; give one, such as 3-6%".to_owned()),
            (
                "years",
                !(*years > 0.0 && *years <= limits::YEARS),
                format!("{} is no maturity; give years above 0 and up to {}", Shown(*years), limits::YEARS),
            ),
            (
                "rate",
                !limits::RATE.contains(rate),
                format!("{} is no rate of interest; give a fraction, such as 0.05", Shown(*rate)),
            ),
            (
                "model.transitions",
                model.transitions.is_some(),
                "a tranche loses on default alone; give PDs and leave this out".to_owned(),
            ),
            (
                "quotes",
                is_quoted && quotes.len() != layers.len(),
                format!("there are {} quotes and {} tranches; give one for each", quotes.len(), layers.len()),
            ),
            (
                "quotes",
                odd.is_some(),
                format!(
                    "a spread of {} with {} upfront is no quote; give fractions of the notional, or write 500bp",
                    Shown(spread),
                    Shown(upfront)
                ),
            ),
            (
                "quotes",
                is_quoted && !book.factor_names().is_empty(),
                "the quotes give the correlation; leave out the book's and the model's own".to_owned(),
            ),
            (
                "tranches",
                is_quoted && !is_ladder,
                "base correlations need tranches that follow each other from 0; give all below the highest"
                    .to_owned(),
            ),
        ];
        let mut found = Violations::default();
        faults.into_iter().filter(|fault| fault.1).for_each(|(field, _, problem)| found.add(field, problem));
        found.check()
    }
}

pub fn price(question: &Question, query: &Query, watch: Watch) -> Result<Found, Error> {
    let book = Book::new(question.positions.clone(), &question.model)?;
    let layers = Tranche::layers(&question.tranches, &book)?;
    question.check(&book, &layers)?;
    let curves = Curves::new(&book, question.model.pd_scale.unwrap_or(1.0), &question.later_pds)?;
    let pricer = Pricer { question, curves, query, watch, has_missed: AtomicBool::new(false) };
    let mut warnings;
    let prices = if question.quotes.is_empty() {
        warnings = book.warnings().to_vec();
        pricer
            .legs(&layers, None)?
            .into_iter()
            .zip(&layers)
            .map(|(legs, layer)| legs.price(layer, None))
            .collect()
    } else {
        warnings =
            Book::new(question.positions.clone(), &Model { rho: Some(0.5), ..question.model.clone() })?
                .warnings()
                .to_vec();
        pricer.bootstrap(&layers, &mut warnings)?
    };
    let has_missed = pricer.has_missed.into_inner();
    warnings.extend(
        has_missed.then(|| "The tolerance was not met at every date. The stated errors hold.".to_owned()),
    );
    Ok(Found { converged: !has_missed && prices.len() == layers.len(), prices, warnings })
}
