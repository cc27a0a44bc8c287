//! An answer beside a plain simulation of the same book.

use crate::backend::Backend;
use crate::book::Book;
use crate::measure::{Answer, Comparison, Validation};
use crate::query::alternative::{Alternative, Sampling};
use crate::query::{MethodChoice, Query};
use crate::solver::monte_carlo::MonteCarlo;
use crate::solver::{Problem, Solver};
use lossfold_run::{Clock, Error, Monitor, Watch};

/// Two sums of the same amounts may differ by this share.
const ROUNDING: f64 = 1e-12;

/// Adds the comparison. `seconds` is what is left of the time limit.
pub fn add_to(
    answer: &mut Answer,
    book: &Book,
    query: &Query,
    seconds: f64,
    monitor: &dyn Monitor,
    backend: &dyn Backend,
) -> Result<(), Error> {
    let plain = Query {
        method: MethodChoice::Alternative(Alternative::Simulation(Sampling::Plain)),
        confidences: query.confidences.clone(),
        cdf_at: query.cdf_at.clone(),
        paths: query.paths,
        seed: query.seed,
        ..Query::default()
    };
    let clock = Clock::new(seconds.max(0.0), None);
    let (problem, watch) = (Problem::new(book, &plain)?, Watch::new(monitor, Some(&clock)));
    let backend = crate::backend::for_book(book, backend);
    let simulated = MonteCarlo::second_opinion(&problem, watch, backend)?.solve()?.answer();
    let comparisons = compare(answer, &simulated);
    let missed = comparisons.iter().filter(|comparison| !comparison.agrees).count();
    if missed > 0 {
        answer.warnings.push(format!(
            "The simulation disagrees on {missed} of {} figures. Chance alone does that to one figure in 370, and then not again with another seed.",
            comparisons.len()
        ));
    }
    if matches!(Alternative::of(query), Some(Alternative::Simulation(_))) {
        let note = "A simulation was validated by the same code on other paths. Validate the method auto for an independent check.";
        answer.warnings.push(note.to_owned());
    }
    if clock.ran_out() {
        answer.warnings.push("The time limit ended the validation's paths early.".to_owned());
        answer.cut_short = true;
    }
    answer.validation = Some(Validation { paths: simulated.plan.paths, agrees: missed == 0, comparisons });
    Ok(())
}

fn compare(answer: &Answer, simulated: &Answer) -> Vec<Comparison> {
    /// A figure's name, the confidence or loss that it is read at, its value and its error.
    type Figure = (&'static str, Option<f64>, f64, Option<f64>);
    let figures = |answer: &Answer| -> Vec<Figure> {
        let mean = ("expected_loss", None, answer.expected_loss, Some(answer.expected_loss_error));
        let measures = answer.measures.iter().flat_map(|at| {
            [
                ("value_at_risk", Some(at.confidence), at.value_at_risk, at.value_at_risk_error),
                (
                    "expected_shortfall",
                    Some(at.confidence),
                    at.expected_shortfall,
                    at.expected_shortfall_error,
                ),
            ]
        });
        let points = answer
            .cdf
            .iter()
            .map(|point| ("exceedance", Some(point.loss), point.exceedance, Some(point.error)));
        [mean].into_iter().chain(measures).chain(points).collect()
    };
    let pair = |((figure, at, value, error), (.., simulated, simulated_error)): (Figure, Figure)| {
        let simulated_error = simulated_error.expect("a plain simulation states its errors");
        let allowed = error.unwrap_or(0.0) + simulated_error + ROUNDING * value.abs();
        let agrees = (value - simulated).abs() <= allowed;
        Comparison { figure, at, value, error, simulated, simulated_error, agrees }
    };
    figures(answer).into_iter().zip(figures(simulated)).map(pair).collect()
}
