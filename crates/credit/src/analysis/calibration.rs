//! The asset correlation that explains a history of losses of one book (Rotchell, appendix B.1.4).
//!
//! The method of moments matches the variance. Maximum likelihood takes each period's probability from the
//! whole computed law. Both hold the PDs and the losses as given, and take the periods as independent.

use crate::book::Book;
use crate::book::input::{Model, Positions};
use crate::copula::{CREDIT_RISK_PLUS, Family, Mixing};
use crate::limits;
use crate::measure::Pmf;
use crate::model::dependence::Latent;
use crate::query::{MethodChoice, Query};
use crate::solver::compute_with;
use crate::solver::quadrature::pass::{Portfolio, moments};
use crate::solver::quadrature::planner::Nodes;
use lossfold_numerics::{bracket, maximise};
use lossfold_run::{Clock, Error, Monitor, Shown, Violations, Watch, unless_cancelled};
use std::cell::{Cell, RefCell};

/// No estimate lies above this.
const MOST: f64 = 0.99;
/// A period's loss stands for those within this share of it, but no less and no more than the two shares of the
/// history's deviation below.
const WINDOW: f64 = 0.04;
const NARROWEST: f64 = 0.02;
const WIDEST: f64 = 0.1;
/// The seconds that one law may take.
const LAW_SECONDS: f64 = 20.0;
/// Stands for the probability of a loss that the law does not reach.
const UNREACHED: f64 = 1e-300;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub rho: f64,
    /// Absent at either end of the range, and where the history says nothing of rho.
    pub standard_error: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    pub moments: Estimate,
    pub likelihood: Estimate,
    /// Of the history.
    pub mean: f64,
    pub deviation: f64,
    /// The book's, at the likeliest rho.
    pub expected_loss: f64,
    /// Whether every law met its tolerance.
    pub converged: bool,
    pub cut_short: bool,
    pub warnings: Vec<String>,
}

struct History<'a> {
    positions: &'a Positions,
    model: &'a Model,
    losses: &'a [f64],
    mean: f64,
    deviation: f64,
    monitor: &'a dyn Monitor,
    /// The searches take plain functions, so the first failure waits here and ends all further work.
    failure: RefCell<Option<Error>>,
    converged: Cell<bool>,
    cut_short: Cell<bool>,
    /// The greatest log-likelihood so far, and its rho.
    likeliest: Cell<Option<(f64, f64)>>,
}

fn check(positions: &Positions, model: &Model, losses: &[f64]) -> Result<(), Violations> {
    let mut faults = Violations::default();
    if !limits::PERIODS.contains(&losses.len()) {
        let (least, most) = limits::PERIODS.into_inner();
        faults
            .add("losses", format!("the history has {} periods; give from {least} to {most}", losses.len()));
    }
    for (row, &loss) in
        losses.iter().enumerate().filter(|entry| !(0.0..=limits::LOSS).contains(&entry.1.abs()))
    {
        let problem = format!(
            "row {}: {} is not a loss; give a number up to {:e} in size",
            row + 1,
            Shown(loss),
            limits::LOSS
        );
        faults.add(format!("losses[{row}]"), problem);
    }
    let refusals = [
        (model.rho.is_some(), "model.rho", "rho is what is estimated; leave it out"),
        (
            model.factors.is_some(),
            "model.factors",
            "one rho for all names is estimated; leave the factors out",
        ),
        (
            !model.fixed_factors.is_empty(),
            "model.fixed_factors",
            "a history spans good and bad years; fix no factor",
        ),
        (
            model.theta.is_some()
                || model.copula == CREDIT_RISK_PLUS
                || Family::named(&model.copula).map(Family::mixing) == Some(Mixing::Frailty),
            "model.copula",
            "only the copulas gaussian, t, gaussian-t and double-t have a correlation; choose one of those",
        ),
    ];
    refusals.iter().filter(|refusal| refusal.0).for_each(|(_, field, problem)| faults.add(field, problem));
    faults.check()?;
    Book::check_alone(positions)
}

/// Runs on the current rayon pool. If it is cancelled in the search for the likeliest rho, it returns what it has.
pub fn calibrate(
    mut positions: Positions,
    model: &Model,
    losses: &[f64],
    monitor: &dyn Monitor,
) -> Result<Calibration, Error> {
    check(&positions, model, losses)?;
    let mut warnings = Vec::new();
    if !(std::mem::take(&mut positions.rho).is_empty() & std::mem::take(&mut positions.loadings).is_empty()) {
        warnings.push(
            "One rho for all names is estimated. The book's own correlations were not used.".to_owned(),
        );
    }
    let count = losses.len() as f64;
    let mean = losses.iter().sum::<f64>() / count;
    let deviation = (losses.iter().map(|loss| (loss - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
    let (failure, converged, cut_short) = (RefCell::default(), Cell::new(true), Cell::new(false));
    let task = History {
        positions: &positions,
        model,
        losses,
        mean,
        deviation,
        monitor,
        failure,
        converged,
        cut_short,
        likeliest: Cell::default(),
    };
    warnings.extend(task.book(0.2)?.warnings);
    if losses.iter().all(|&loss| loss == losses[0]) {
        let problem = format!(
            "every period lost {}, which says nothing of the correlation; give a longer history",
            Shown(losses[0])
        );
        return Err(Violations::one("losses", problem).into());
    }

    let moments = task.by_moments()?;
    let by_moments = task.moments(moments.rho)?;
    let search = || task.by_likelihood(moments).and_then(|found| Ok((found, task.moments(found.rho)?)));
    let found = match unless_cancelled(search) {
        None | Some(Err(Error::Cancelled)) => None,
        Some(found) => Some(found?),
    };
    let so_far =
        Estimate { rho: task.likeliest.get().map_or(moments.rho, |best| best.1), standard_error: None };
    let (likelihood, [expected_loss, spread, _]) = found.unwrap_or((so_far, by_moments));
    for (name, estimate) in
        [("moments", moments)].into_iter().chain(found.map(|_| ("maximum likelihood", likelihood)))
    {
        warnings.extend(estimate.standard_error.is_none().then(|| match estimate.rho {
            0.0 => format!("By {name}, the losses vary no more than with no correlation. So rho is 0, with no standard error."),
            MOST => format!("By {name}, the losses vary more than any correlation explains. So rho is {MOST}, with no standard error. Check the PDs and the unit of money."),
            _ => format!("By {name}, the history says too little of rho for a standard error."),
        }));
    }
    if (mean - expected_loss).abs() > 3.0 * spread / count.sqrt() {
        warnings.push("The history's mean is over three standard errors from the book's expected loss. The PDs are taken as given, so rho makes up for that; correct them, or scale them.".to_owned());
    }
    let (converged, cut_short) = (task.converged.get(), task.cut_short.get());
    warnings.extend(
        (!converged).then(|| "Some laws missed their tolerance, so the likelihood is rough.".to_owned()),
    );
    warnings.extend(found.is_none().then(|| "The time limit ended the search for the likeliest rho. What stands for it is only the best that was tried, or else the estimate by moments, and has no standard error.".to_owned()));
    let (converged, cut_short) = (converged && found.is_some(), cut_short || found.is_none());
    Ok(Calibration { moments, likelihood, mean, deviation, expected_loss, converged, cut_short, warnings })
}

impl History<'_> {
    fn book(&self, rho: f64) -> Result<Book, Violations> {
        Book::new(self.positions.clone(), &Model { rho: Some(rho), ..self.model.clone() })
    }

    /// The value, or zero after any failure.
    fn or_zero(&self, work: impl FnOnce() -> Result<f64, Error>) -> f64 {
        let outcome = if self.failure.borrow().is_some() { Ok(0.0) } else { work() };
        outcome.map_err(|error| self.failure.replace(Some(error))).unwrap_or(0.0)
    }

    fn unless_failed<T>(&self, value: T) -> Result<T, Error> {
        self.failure.take().map_or(Ok(value), Err)
    }

    /// The mean, the deviation and the kurtosis.
    fn moments(&self, rho: f64) -> Result<[f64; 3], Error> {
        const TOLERANCE: f64 = 1e-6;
        let (book, watch) = (self.book(rho)?, Watch::new(self.monitor, None));
        let (portfolio, design_points) =
            &Portfolio::new(&book, Latent::new(&book, book.names(), false), 1e-4, 0.01, watch)?;
        let rule = Nodes::new(portfolio, design_points, &Query::default(), 0.01)?.for_moments(1e-14);
        let (found, unit) = (
            moments::compute(portfolio, moments::mean(portfolio), rule, TOLERANCE, watch)?,
            portfolio.names.unit,
        );
        Ok([unit.loss(found.mean), unit.amount(found.deviation), found.kurtosis.unwrap_or(3.0)])
    }

    /// The standard error follows from the variance of a sample's variance, σ⁴·(κ − (n − 3)/(n − 1))/n.
    fn by_moments(&self) -> Result<Estimate, Error> {
        let variance = |rho: f64| self.or_zero(|| Ok(self.moments(rho)?[1].powi(2)));
        if self.moments(0.0)?[1] == 0.0 {
            return Err(Violations::one(
                "book",
                "the book's loss is certain, so no correlation changes it; check its PDs",
            )
            .into());
        }
        let (low, high) = bracket::narrow(|rho| variance(rho) - self.deviation.powi(2), (0.0, MOST), 1e-7);
        let (rho, count) = (low.midpoint(high), self.losses.len() as f64);
        let (below, above) = ((rho - 1e-3).max(0.0), rho + 1e-3);
        let (slope, [_, deviation, kurtosis]) =
            ((variance(above) - variance(below)) / (above - below), self.moments(rho)?);
        let error = deviation.powi(2) * ((kurtosis - (count - 3.0) / (count - 1.0)) / count).sqrt() / slope;
        self.unless_failed(Estimate {
            rho,
            standard_error: (low < high && error > 0.0 && error < 10.0).then_some(error),
        })
    }

    fn window(&self, loss: f64) -> f64 {
        (WINDOW * loss.abs()).clamp(NARROWEST * self.deviation, WIDEST * self.deviation)
    }

    /// The one loss of all names, if the history counts their defaults.
    /// The likelihood is then exact.
    fn counted_in(&self, book: &Book) -> Option<f64> {
        let unit = book.names().unit.amount(1.0);
        let is_whole = |loss: &f64| (loss / unit - (loss / unit).round()).abs() < 1e-9;
        let is_even = book.names().losses.iter().all(|&loss| loss.abs() <= 1.0);
        (!book.is_multi_state() && is_even && self.losses.iter().all(is_whole)).then_some(unit)
    }

    /// Each period's probability, up to a factor that does not depend on rho.
    fn chances(&self, rho: f64) -> Result<Vec<f64>, Error> {
        // The rows of a law lie about twice the tolerance apart, as a share of its lowest VaR.
        // With a random LGD, a fine one is slow.
        let (book, narrowness) = (self.book(rho)?, (self.deviation / self.mean.abs()).clamp(1e-2, 1.0));
        let tolerance = narrowness * if book.has_random_lgd() { 5e-3 } else { 1e-3 };
        let unit = self.counted_in(&book);
        let query = Query {
            method: if unit.is_some() { MethodChoice::Exact } else { MethodChoice::Auto },
            confidences: vec![0.5, 0.999],
            tolerance: Some(tolerance),
            pmf: true,
            ..Query::default()
        };
        let clock = Clock::new(LAW_SECONDS, None);
        let watch = Watch::new(self.monitor, Some(&clock));
        let answer = compute_with(&book, &query, watch)?;
        self.converged.set(self.converged.get() && answer.converged);
        self.cut_short.set(self.cut_short.get() || answer.cut_short);
        let Pmf { losses, probabilities } = answer.pmf.unwrap_or_default();
        let chance = |&loss: &f64| {
            let window = unit.map_or_else(|| self.window(loss), |unit| 0.5 * unit);
            let near = losses.partition_point(|&row| row <= loss - window)
                ..losses.partition_point(|&row| row < loss + window);
            near.map(|row| probabilities[row] * (1.0 - ((losses[row] - loss) / window).powi(2)).powi(2)).sum()
        };
        Ok(self.losses.iter().map(chance).collect())
    }

    /// A rho at which every period can happen.
    fn start(&self, guess: f64) -> Result<f64, Error> {
        let mut unreached = (0..self.losses.len()).collect::<Vec<_>>();
        for rho in [guess.clamp(0.02, 0.9), 0.2, 0.5, 0.9] {
            let chances = self.chances(rho)?;
            let own: Vec<usize> = (0..chances.len()).filter(|&row| chances[row] <= UNREACHED).collect();
            if own.is_empty() {
                return Ok(rho);
            } else if own.len() <= unreached.len() {
                unreached = own;
            }
        }
        let mut faults = Violations::default();
        for (row, loss) in unreached.into_iter().map(|row| (row, self.losses[row])) {
            let problem = format!(
                "row {}: the book has no real chance of losing {} or within {:.2e} of that; check the unit of money, or give the book an lgd_sd if its recoveries vary",
                row + 1,
                Shown(loss),
                self.window(loss)
            );
            faults.add(format!("losses[{row}]"), problem);
        }
        Err(faults.into())
    }

    /// The standard error follows from the curvature of the log-likelihood.
    fn by_likelihood(&self, moments: Estimate) -> Result<Estimate, Error> {
        let height = |rho: f64| {
            self.or_zero(|| {
                let height = self.chances(rho)?.iter().map(|chance| chance.max(UNREACHED).ln()).sum();
                self.likeliest.update(|best| best.filter(|best| best.0 >= height).or(Some((height, rho))));
                Ok(height)
            })
        };
        // In the root of rho, the peak is about as wide wherever it lies.
        let (start, width) = (self.start(moments.rho)?.sqrt(), 0.25 / (self.losses.len() as f64).sqrt());
        let peak = maximise::maximise(
            &mut |root| height(root * root),
            (0.0, MOST.sqrt()),
            start,
            width,
            0.01 * width,
            0.0,
        );
        let rho = peak.place * peak.place;
        if let Some(end) = [0.0, MOST].into_iter().find(|end| (end.sqrt() - peak.place).abs() < 0.03 * width)
        {
            return self.unless_failed(Estimate { rho: end, standard_error: None });
        }
        // A step of a good part of the standard error keeps the laws' own errors out of the difference.
        let error_at = |step: f64| {
            let middle = rho.clamp(step, MOST - step);
            let curvature = 2.0 * height(middle) - height(middle - step) - height((middle + step).min(MOST));
            (curvature > 1e-6).then(|| step / curvature.sqrt())
        };
        let rough = error_at((0.5 * peak.place * width).min(0.1));
        let standard_error = rough.and_then(|rough| error_at((0.25 * rough).min(0.1)));
        self.unless_failed(Estimate { rho, standard_error })
    }
}
