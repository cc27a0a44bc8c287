//! Results as CSV.

use crate::tables::pair_of;
use lossfold_api::v1::{MeasurePair, Measures, PmfChunk, RiskResult};
use std::borrow::Cow;
use std::io::{self, Write};

/// A user's text that a spreadsheet will not run as a formula.
pub fn inert(text: &str) -> Cow<'_, str> {
    let starts_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if starts_formula || text.starts_with(['\t', '\r', '\n']) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}

pub fn io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

struct Rows<W: Write> {
    writer: csv::Writer<W>,
    confidence: String,
}

impl<W: Write> Rows<W> {
    fn write(
        &mut self,
        figure: &str,
        (id, factor): (&str, &str),
        value: f64,
        error: Option<f64>,
    ) -> io::Result<()> {
        let (mut value_text, mut error_text) = (zmij::Buffer::new(), zmij::Buffer::new());
        let error = error.map_or("", |error| error_text.format(error));
        self.writer
            .write_record([
                figure,
                &self.confidence,
                &inert(id),
                &inert(factor),
                value_text.format(value),
                error,
            ])
            .map_err(io_error)
    }

    fn whole(&mut self, figure: &str, value: Option<f64>, error: Option<f64>) -> io::Result<()> {
        value.map_or(Ok(()), |value| self.write(figure, ("", ""), value, error))
    }

    fn change(&mut self, id: &str, measures: &Measures) -> io::Result<()> {
        if let Some(spread) = measures.hurdle_spread {
            self.write("hurdle_spread", (id, ""), spread, measures.hurdle_spread_error)?;
        }
        let (Some(change), error) = (measures.change, measures.change_error) else { return Ok(()) };
        self.write(
            "value_at_risk_change",
            (id, ""),
            change.value_at_risk,
            error.map(|error| error.value_at_risk),
        )?;
        self.write(
            "expected_shortfall_change",
            (id, ""),
            change.expected_shortfall,
            error.map(|error| error.expected_shortfall),
        )
    }

    fn pair(&mut self, kind: &str, place: (&str, &str), pair: Option<MeasurePair>) -> io::Result<()> {
        let Some(pair) = pair else { return Ok(()) };
        self.write(&format!("value_at_risk_{kind}"), place, pair.value_at_risk, pair.value_at_risk_error)?;
        self.write(
            &format!("expected_shortfall_{kind}"),
            place,
            pair.expected_shortfall,
            pair.expected_shortfall_error,
        )
    }
}

/// One row per figure, so that one set of columns holds everything and suits a pivot table.
pub fn write_csv(out: impl Write, result: &RiskResult) -> io::Result<()> {
    let mut rows = Rows { writer: csv::Writer::from_writer(out), confidence: String::new() };
    rows.writer.write_record(["figure", "confidence", "id", "factor", "value", "error"]).map_err(io_error)?;
    rows.whole(
        "expected_loss",
        Some(result.expected_loss),
        Some(result.expected_loss_error).filter(|&error| error > 0.0),
    )?;
    rows.whole("standard_deviation", Some(result.standard_deviation), Some(result.standard_deviation_error))?;
    rows.whole("skewness", result.skewness, None)?;
    rows.whole("kurtosis", result.kurtosis, None)?;
    for point in &result.cdf {
        let (loss, value, error) =
            (point.loss.to_string(), point.cumulative.to_string(), point.error.to_string());
        rows.writer.write_record(["cumulative", "", &loss, "", &value, &error]).map_err(io_error)?;
    }
    for measures in &result.measures {
        rows.confidence = measures.confidence.to_string();
        rows.whole("value_at_risk", Some(measures.value_at_risk), measures.value_at_risk_error)?;
        rows.whole(
            "expected_shortfall",
            Some(measures.expected_shortfall),
            measures.expected_shortfall_error,
        )?;
        rows.whole(
            "tail_conditional_expectation",
            Some(measures.tail_conditional_expectation),
            measures.tail_conditional_expectation_error,
        )?;
        rows.whole("economic_capital", measures.economic_capital, measures.economic_capital_error)?;
        rows.whole("smoothed_value_at_risk", measures.smoothed_value_at_risk, None)?;
        measures
            .tail_factors
            .iter()
            .try_for_each(|factor| rows.write("tail_factor", ("", &factor.id), factor.value, None))?;
        measures
            .contributions
            .iter()
            .try_for_each(|share| rows.pair("contribution", (&share.id, ""), Some(pair_of(share))))?;
        rows.change("", measures)?;
        rows.pair("correlation_sensitivity", ("", ""), measures.correlation_sensitivity)?;
        for position in &measures.sensitivities {
            rows.pair("pd_sensitivity", (&position.id, ""), position.pd)?;
            rows.pair("loss_sensitivity", (&position.id, ""), position.loss)?;
            position.loadings.iter().try_for_each(|to| {
                rows.pair("loading_sensitivity", (&position.id, &to.id), Some(pair_of(to)))
            })?;
        }
    }
    for candidate in &result.candidates {
        rows.confidence.clear();
        rows.write("expected_loss", (&candidate.id, ""), candidate.expected_loss, None)?;
        for measures in &candidate.measures {
            rows.confidence = measures.confidence.to_string();
            rows.write(
                "value_at_risk",
                (&candidate.id, ""),
                measures.value_at_risk,
                measures.value_at_risk_error,
            )?;
            rows.write(
                "expected_shortfall",
                (&candidate.id, ""),
                measures.expected_shortfall,
                measures.expected_shortfall_error,
            )?;
            rows.change(&candidate.id, measures)?;
        }
    }
    for comparison in result.validation.iter().flat_map(|validation| &validation.comparisons) {
        let at = comparison.at.map(|at| at.to_string()).unwrap_or_default();
        // A loss stands where the rows of the distribution function have it.
        let (confidence, loss) = if comparison.figure == "exceedance" { ("", &*at) } else { (&*at, "") };
        confidence.clone_into(&mut rows.confidence);
        let (figure, place) = (inert(&comparison.figure), (loss, ""));
        rows.write(
            &format!("{figure}_simulated"),
            place,
            comparison.simulated,
            Some(comparison.simulated_error),
        )?;
        rows.write(&format!("{figure}_agrees"), place, u8::from(comparison.agrees).into(), None)?;
    }
    rows.confidence.clear();
    for own in &result.tranches {
        rows.write("tranche_expected_loss", (&own.id, ""), own.expected_loss, Some(own.expected_loss_error))?;
        rows.write(
            "tranche_hit_probability",
            (&own.id, ""),
            own.hit_probability,
            Some(own.hit_probability_error),
        )?;
        own.shares.iter().try_for_each(|share| {
            rows.write("tranche_share", (&share.id, &own.id), share.expected_loss, share.expected_loss_error)
        })?;
    }
    for (number, &loss) in (1u32..).zip(&result.draws) {
        rows.write("draw", (&number.to_string(), ""), loss, None)?;
    }
    rows.writer.flush()
}

pub fn write_pmf(mut out: impl Write, pmf: &PmfChunk) -> io::Result<()> {
    writeln!(out, "loss,probability,cumulative")?;
    let mut text = zmij::Buffer::new();
    for ((&loss, &probability), &cumulative) in pmf.loss.iter().zip(&pmf.probability).zip(&pmf.cumulative) {
        for (value, end) in [(loss, b","), (probability, b","), (cumulative, b"\n")] {
            out.write_all(text.format(value).as_bytes())?;
            out.write_all(end)?;
        }
    }
    out.flush()
}
