//! The capital of a book and of any part of it.
//!
//! Economic capital is VaR less the expected loss. It is split in proportion to the contributions to ES less the expected
//! losses, since those to VaR itself are erratic on a lumpy book, and are often below the expected loss.

use lossfold_credit::analysis::allocation::{Conditional, Sampled};
use lossfold_credit::book::{Book, Groups};
use lossfold_credit::measure::{Answer, Measures};
use lossfold_run::Checkpoints;

/// A value, and its error if that is known.
pub type Figure = (f64, Option<f64>);

#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    pub exposure: f64,
    pub expected_loss: (f64, f64),
    pub irb_capital: f64,
    pub standard_deviation: Option<Figure>,
    pub economic_capital: Option<Figure>,
    pub income: Option<f64>,
    pub return_on_capital: Option<Figure>,
}

pub struct Allocation<'a> {
    pub book: &'a Book,
    pub exposures: &'a [f64],
    pub irb_capitals: &'a [f64],
    /// Empty if there is none.
    pub incomes: &'a [f64],
    /// Without it, an expected loss is the PD times the loss on default.
    pub conditional: Option<&'a Conditional>,
    /// With contributions at one confidence, if there is a model.
    pub answer: Option<&'a Answer>,
}

pub fn economic_capital(answer: &Answer, measures: &Measures) -> Figure {
    (
        measures.value_at_risk - answer.expected_loss,
        measures.value_at_risk_error.map(|error| error + answer.expected_loss_error),
    )
}

#[derive(Clone, Copy, Default)]
struct Sums {
    exposure: f64,
    irb_capital: f64,
    income: f64,
    expected_loss: Sampled,
    covariance: Sampled,
    shortfall: f64,
}

impl Allocation<'_> {
    fn add(&self, row: usize, sums: &mut Sums) {
        let plain = || Sampled::exact(self.book.losses()[row] * self.book.pds()[row]);
        sums.exposure += self.exposures[row];
        sums.irb_capital += self.irb_capitals[row];
        sums.income += self.incomes.get(row).unwrap_or(&0.0);
        sums.expected_loss = sums
            .expected_loss
            .plus(1.0, &self.conditional.map_or_else(plain, |own| own.expected_losses[row]));
        self.conditional.inspect(|own| sums.covariance = sums.covariance.plus(1.0, &own.covariances[row]));
        self.answer.inspect(|own| sums.shortfall += own.measures[0].contributions[row].expected_shortfall);
    }

    fn whole(&self) -> Sums {
        let mut sums = Sums::default();
        (0..self.exposures.len()).with_checkpoints().for_each(|row| self.add(row, &mut sums));
        sums
    }

    pub fn total(&self) -> Share {
        let (whole, answer) = (self.whole(), self.answer);
        let mut share = self.share(&whole, &whole, None);
        if let Some(answer) = answer {
            share.expected_loss = (answer.expected_loss, answer.expected_loss_error);
            share.standard_deviation =
                Some((answer.standard_deviation, Some(answer.standard_deviation_error)));
            share.economic_capital = Some(economic_capital(answer, &answer.measures[0]));
        }
        share.with_return()
    }

    pub fn by_position(&self) -> impl Iterator<Item = Share> {
        let (whole, errors) =
            (self.whole(), self.answer.and_then(|own| own.measures[0].contribution_errors.as_ref()));
        (0..self.exposures.len()).with_checkpoints().map(move |row| {
            let mut sums = Sums::default();
            self.add(row, &mut sums);
            self.share(&sums, &whole, errors.map(|own| own.of_position(row).expected_shortfall)).with_return()
        })
    }

    pub fn by_group(&self, groups: &Groups) -> Vec<Share> {
        let (whole, mut all) = (self.whole(), vec![Sums::default(); groups.labels.len()]);
        groups
            .of_position
            .iter()
            .enumerate()
            .with_checkpoints()
            .for_each(|(row, &group)| self.add(row, &mut all[group]));
        let errors = self.answer.and_then(|own| own.measures[0].contribution_errors.as_ref());
        let errors = errors.map(|own| own.summed(all.len(), |row| groups.of_position[row]));
        let error = |group: usize| errors.as_ref().map(|own| own.of_position(group).expected_shortfall);
        all.iter()
            .enumerate()
            .with_checkpoints()
            .map(|(group, sums)| self.share(sums, &whole, error(group)).with_return())
            .collect()
    }

    fn share(&self, own: &Sums, whole: &Sums, shortfall_error: Option<f64>) -> Share {
        let deviation = |answer: &Answer| {
            let (variance, part) = (whole.covariance.value, own.covariance.value / whole.covariance.value);
            let error = own.covariance.plus(-part, &whole.covariance).error() / variance;
            let figure = (
                part * answer.standard_deviation,
                Some(error * answer.standard_deviation + part.abs() * answer.standard_deviation_error),
            );
            self.conditional
                .map(|_| if variance > 0.0 { figure } else { (0.0, Some(answer.standard_deviation)) })
        };
        let capital = |answer: &Answer| {
            let ((capital, error), beyond_mean) =
                (economic_capital(answer, &answer.measures[0]), whole.shortfall - whole.expected_loss.value);
            if beyond_mean <= 0.0 {
                return (0.0, error.map(|error| error + capital.abs()));
            }
            let part = (own.shortfall - own.expected_loss.value) / beyond_mean;
            let errors = shortfall_error.zip(error).zip(answer.measures[0].expected_shortfall_error);
            let error = errors.map(|((of_own, of_capital), of_whole)| {
                let of_part = of_own
                    + own.expected_loss.error()
                    + part.abs() * (of_whole + whole.expected_loss.error());
                part.abs() * of_capital + capital.abs() * of_part / beyond_mean
            });
            (part * capital, error)
        };
        Share {
            exposure: own.exposure,
            expected_loss: (own.expected_loss.value, own.expected_loss.error()),
            irb_capital: own.irb_capital,
            standard_deviation: self.answer.and_then(deviation),
            economic_capital: self.answer.map(capital),
            income: (!self.incomes.is_empty()).then_some(own.income),
            return_on_capital: None,
        }
    }
}

impl Share {
    fn with_return(self) -> Self {
        let (capital, error) = self.economic_capital.unwrap_or((self.irb_capital, Some(0.0)));
        let rate = self.income.filter(|_| capital > error.unwrap_or(0.0)).map(|income| {
            let rate = (income - self.expected_loss.0) / capital;
            (rate, error.map(|error| (rate.abs() * error + self.expected_loss.1) / (capital - error)))
        });
        Self { return_on_capital: rate, ..self }
    }
}
