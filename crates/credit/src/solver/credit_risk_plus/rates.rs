//! The obligors of CreditRisk+ as Poisson rates by sector, and the moments that follow from those.

use crate::book::names::Unit;
use crate::book::{Book, Sector};
use crate::measure::Moments;
use lossfold_run::{Checkpoints, Quoted, Shown, Violations};

/// The defaults that follow one gamma factor. Those that follow none have a variance of 0.
pub struct Part {
    pub variance: f64,
    /// By obligor.
    pub rates: Vec<f64>,
}

pub struct Rates {
    pub unit: Unit,
    /// In units, by obligor.
    pub losses: Vec<f64>,
    pub parts: Vec<Part>,
    /// By position.
    pub obligors: Vec<u32>,
}

impl Rates {
    pub fn new(book: &Book, sectors: &[Sector]) -> Result<Self, Violations> {
        let (mut leads, mut obligors) = (Vec::new(), Vec::with_capacity(book.position_count()));
        for row in (0..book.position_count()).with_checkpoints() {
            obligors.push(obligors.get(book.lead(row)).copied().unwrap_or(leads.len() as u32));
            leads.extend((book.lead(row) == row).then_some(row));
        }
        // A rate of 1 is no certain default. It is taken only where a stress has led to it.
        if let Some(&row) = leads.iter().find(|&&row| book.pds[row] == 1.0 && book.pd_scale <= 1.0) {
            let problem = format!(
                "{} has a PD of 1, and CreditRisk+ has no certain default; leave it out and add its loss to the figures, or choose another copula",
                Quoted(&book.name_of(row).1)
            );
            return Err(Violations::one("model.copula", problem));
        }
        let possible = Vec::from_iter(book.pds.iter().map(|pd| pd.min(0.5)));
        let (unit, losses) = Unit::find(&book.losses, &possible, leads.len(), |row| obligors[row] as usize);
        if let Some(short) = losses.iter().position(|&loss| loss < 0.0) {
            let (name, gain) = (book.name_of(leads[short]).1, Shown(-unit.amount(losses[short])));
            let problem = format!(
                "the book gains {gain} if {} defaults, and CreditRisk+ has no shorts; choose another copula",
                Quoted(&name)
            );
            return Err(Violations::one("model.copula", problem));
        }
        let part = |variance: f64, weight: &dyn Fn(usize) -> f64| Part {
            variance,
            rates: leads.iter().with_checkpoints().map(|&row| book.pds[row] * weight(row)).collect(),
        };
        let fixed =
            part(0.0, &|row| (1.0 - sectors.iter().map(|sector| sector.weights[row]).sum::<f64>()).max(0.0));
        let moving = sectors.iter().map(|sector| part(sector.variance, &|row| sector.weights[row]));
        let parts = [fixed]
            .into_iter()
            .chain(moving)
            .filter(|part| part.rates.iter().any(|&rate| rate > 0.0))
            .collect();
        Ok(Self { unit, losses, parts, obligors })
    }

    /// The probability that nothing is lost.
    pub fn chance_of_none(&self) -> f64 {
        let log = |part: &Part| {
            let rate: f64 =
                part.rates.iter().zip(&self.losses).filter(|own| *own.1 > 0.0).map(|own| own.0).sum();
            if part.variance > 0.0 { -(part.variance * rate).ln_1p() / part.variance } else { -rate }
        };
        self.parts.iter().map(log).sum::<f64>().exp()
    }

    /// From the cumulants of each part's compound negative binomial law.
    pub fn moments(&self) -> Moments {
        let mut cumulants = [0.0; 4];
        for Part { variance: v, rates } in &self.parts {
            let mut sums = [0.0; 4];
            for (&rate, &loss) in rates.iter().zip(&self.losses).with_checkpoints() {
                let (first, square) = (rate * loss, loss * loss);
                sums = [
                    sums[0] + first,
                    sums[1] + first * loss,
                    sums[2] + first * square,
                    sums[3] + first * square * loss,
                ];
            }
            let [a, b, c, d] = sums;
            let own = [
                a,
                b + v * a * a,
                c + v * a * (3.0 * b + 2.0 * v * a * a),
                d + v * (4.0 * a * c + 3.0 * b * b) + v * v * a * a * (12.0 * b + 6.0 * v * a * a),
            ];
            cumulants.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
        }
        let ([mean, variance, third, fourth], is_uncertain) = (cumulants, cumulants[1] > 0.0);
        Moments {
            mean,
            deviation: variance.sqrt(),
            deviation_error: 0.0,
            skewness: is_uncertain.then(|| third / variance / variance.sqrt()),
            kurtosis: is_uncertain.then(|| 3.0 + fourth / variance / variance),
        }
    }
}

/// Each position's covariance with the book, over the size of the book's largest loss.
pub fn covariances(book: &Book, sectors: &[Sector]) -> Vec<f64> {
    let (rows, mut nets) = (0..book.position_count(), vec![0.0; book.position_count()]);
    rows.clone().for_each(|row| nets[book.lead(row)] += book.losses[row]);
    let mean = |sector: &Sector| {
        rows.clone()
            .with_checkpoints()
            .map(|row| sector.weights[row] * book.pds[row] * book.losses[row])
            .sum::<f64>()
    };
    let means = Vec::from_iter(sectors.iter().map(|sector| sector.variance * mean(sector)));
    let largest = nets.iter().fold(f64::MIN_POSITIVE, |most, net| net.abs().max(most));
    let covariance = |row: usize| {
        let common: f64 = sectors.iter().zip(&means).map(|(sector, mean)| sector.weights[row] * mean).sum();
        book.losses[row] * book.pds[row] * (nets[book.lead(row)] + common) / largest
    };
    rows.with_checkpoints().map(covariance).collect()
}
