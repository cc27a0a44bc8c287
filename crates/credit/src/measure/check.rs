//! The last guard of an answer: a NaN is never passed on as a figure.

use super::{Answer, Measures, Pair, Sensitivities};
use lossfold_run::Error;

impl Answer {
    /// Names the first part of the answer that holds a NaN.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let moments = [
            self.expected_loss,
            self.expected_loss_error,
            self.standard_deviation,
            self.standard_deviation_error,
        ];
        numbers("the moments", moments.into_iter().chain(self.skewness).chain(self.kurtosis))?;
        let points = self.cdf.iter().flat_map(|point| [point.exceedance, point.error]);
        let pmf = self.pmf.iter().flat_map(|pmf| pmf.losses.iter().chain(&pmf.probabilities));
        numbers("the distribution", points.chain(pmf.copied()))?;
        let of_tranches = self.tranches.iter().flat_map(|own| [own.expected_loss, own.hit_probability]);
        let shares = self.tranches.iter().flat_map(|own| own.shares.iter().copied());
        numbers("a tranche", of_tranches.flat_map(|own| [own.value, own.error]).chain(shares))?;
        numbers("a candidate", self.candidates.iter().map(|candidate| candidate.expected_loss))?;
        let of_candidates = self.candidates.iter().flat_map(|candidate| &candidate.measures);
        self.measures.iter().chain(of_candidates).try_for_each(measures)
    }
}

fn measures(measures: &Measures) -> Result<(), Error> {
    numbers("the measures", measures.figures())?;
    let change = measures.change.iter().flat_map(|change| change.error.iter().chain([&change.value]));
    pairs("the change", change)?;
    numbers("the reverse stress", measures.tail_factors.iter().copied())?;
    pairs("the contributions", &measures.contributions)?;
    if let Some(errors) = &measures.contribution_errors {
        const PART: &str = "the errors of the contributions";
        numbers(PART, errors.modes.iter().flat_map(|mode| mode.as_flattened()).map(|&error| error.into()))?;
        pairs(PART, &errors.bounds)?;
    }
    measures.sensitivities.iter().try_for_each(sensitivities)
}

fn sensitivities(found: &Sensitivities) -> Result<(), Error> {
    let optional = found.pd.iter().chain(found.loadings.iter().flatten()).chain([&found.correlation]);
    pairs("the sensitivities", optional.flatten().chain(&found.loss))?;
    found.errors.as_deref().map_or(Ok(()), sensitivities)
}

fn pairs<'a>(part: &'static str, pairs: impl IntoIterator<Item = &'a Pair>) -> Result<(), Error> {
    numbers(part, pairs.into_iter().flat_map(|pair| [pair.value_at_risk, pair.expected_shortfall]))
}

fn numbers(part: &'static str, mut numbers: impl Iterator<Item = f64>) -> Result<(), Error> {
    if numbers.any(f64::is_nan) { Err(Error::NotANumber(part)) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nan_is_found_however_deep_it_lies() {
        let errors = Sensitivities { loss: vec![Pair::default()], ..Sensitivities::default() };
        let found = Sensitivities { errors: Some(Box::new(errors)), ..Sensitivities::default() };
        let measures = Measures { sensitivities: Some(found), ..Measures::default() };
        let mut answer = Answer { measures: vec![measures], ..Answer::default() };
        assert!(answer.check().is_ok());
        let errors = answer.measures[0].sensitivities.as_mut().unwrap().errors.as_mut().unwrap();
        errors.loss[0].expected_shortfall = f64::NAN;
        assert!(matches!(answer.check(), Err(Error::NotANumber("the sensitivities"))));
    }
}
