//! The self-check: a device solves small problems with every kernel, and must agree with the CPU.

use crate::device::Device;
use crate::trial;
use lossfold_credit::book::Book;
use lossfold_credit::measure::{Answer, Measures, Pair};
use lossfold_credit::query::{Algorithm, MethodChoice, Query};
use lossfold_credit::{compute, compute_on};
use lossfold_run::Unwatched;

/// The most [`disagreement`] that a device is allowed.
pub const AGREEMENT: f64 = 1e-10;
/// The same for the spectral solver, whose probabilities are in single precision.
pub const SPECTRAL_AGREEMENT: f64 = 1e-6;

/// One problem that a device has solved.
pub struct Check {
    pub name: &'static str,
    /// How far it lay from the CPU, and how far it might have.
    pub gap: f64,
    pub allowed: f64,
}

fn problems() -> [(&'static str, Book, Query); 7] {
    let query = |method, tolerance| Query {
        method,
        confidences: vec![0.99],
        tolerance: Some(tolerance),
        ..Query::default()
    };
    let quadrature = |algorithm, tolerance| Query {
        contributions: true,
        sensitivities: true,
        ..query(MethodChoice::Forced(algorithm), tolerance)
    };
    let plain = |algorithm: Algorithm, names, largest| {
        (algorithm.name(), trial::book(names, largest), quadrature(algorithm, 1e-3))
    };
    let spectral = Query { pass_limit: Some(0), ..query(MethodChoice::SPECTRAL, 1e-2) };
    let method = MethodChoice::named("monte-carlo").expect("it is a method");
    [
        // This one needs teams of several warps, and the laws of the next start in shared memory and outgrow it.
        plain(Algorithm::Windowed, 1200, 1000.0),
        plain(Algorithm::Recursion, 30, 1000.0),
        plain(Algorithm::Fft, 12, 40.0),
        ("random LGD", trial::with_multi_state(60), quadrature(Algorithm::Windowed, 1e-1)),
        // Both draw the same paths, so one wrong default moves the mean beyond what is allowed.
        (
            "monte-carlo",
            trial::book(30, 1000.0),
            Query { method, confidences: vec![1e-9, 0.9], paths: Some(2000), ..Query::default() },
        ),
        ("spectral", trial::on_many_factors(150), spectral.clone()),
        ("spectral with random LGD", trial::with_multi_state(20), spectral),
    ]
}

/// Each problem, or why the device must not be used.
pub(crate) fn run(device: &Device) -> Result<Vec<Check>, String> {
    let solve = |(name, book, query): (&'static str, Book, Query)| {
        let expected = compute(&book, &query, &Unwatched).expect("the problem is valid");
        let found = compute_on(&book, &query, &Unwatched, device)
            .map_err(|error| format!("the self-check of {name} failed: {error}"))?;
        let allowed = if query.method == MethodChoice::SPECTRAL { SPECTRAL_AGREEMENT } else { AGREEMENT };
        match disagreement(&found, &expected) {
            gap if gap <= allowed => Ok(Check { name, gap, allowed }),
            gap => Err(format!("the self-check of {name} differs from the CPU by {gap:.1e}")),
        }
    };
    let checks = problems().into_iter().map(solve).collect::<Result<_, _>>()?;
    match device.launches().find(|kernel| kernel.1 == 0) {
        Some((kernel, _)) => Err(format!("the self-check did not reach the kernel {kernel}")),
        None => Ok(checks),
    }
}

/// The largest difference between two answers, over the largest figure of its kind. It is infinite if
/// one has a figure that the other lacks, or that is not a number.
pub fn disagreement(found: &Answer, expected: &Answer) -> f64 {
    let gap = |(found, expected): (&Vec<f64>, &Vec<f64>)| {
        if found.len() != expected.len() || found.iter().chain(expected).any(|value| !value.is_finite()) {
            return f64::INFINITY;
        }
        let scale = expected.iter().fold(f64::MIN_POSITIVE, |most, value| value.abs().max(most));
        found
            .iter()
            .zip(expected)
            .map(|(found, expected)| (found - expected).abs() / scale)
            .fold(0.0, f64::max)
    };
    let (found, expected) = (kinds(found), kinds(expected));
    match found.len() == expected.len() {
        true => found.iter().zip(&expected).map(gap).fold(0.0, f64::max),
        false => f64::INFINITY,
    }
}

/// All figures of a kind can be zero but for rounding, so each kind also gets the least scale that it can have.
fn kinds(answer: &Answer) -> Vec<Vec<f64>> {
    fn both<'a>(pairs: impl IntoIterator<Item = &'a Pair>, scale: f64) -> Vec<f64> {
        pairs
            .into_iter()
            .flat_map(|pair| [pair.value_at_risk, pair.expected_shortfall])
            .chain([scale])
            .collect()
    }
    let deviation = answer.standard_deviation;
    let mut kinds = vec![answer.cdf.iter().map(|point| point.exceedance).collect()];
    for measures in &answer.measures {
        let &Measures { value_at_risk, expected_shortfall, tail_conditional_expectation, .. } = measures;
        let figures = [value_at_risk, expected_shortfall, tail_conditional_expectation, deviation];
        kinds.push(figures.into_iter().chain(measures.smoothed_value_at_risk).collect());
        kinds.push(measures.tail_factors.iter().copied().chain([1.0]).collect());
        kinds.push(both(&measures.contributions, deviation / measures.contributions.len().max(1) as f64));
        if let Some(to) = &measures.sensitivities {
            let (loadings, share) = (to.loadings.iter().flatten().flatten(), 1.0 / to.loss.len() as f64);
            kinds
                .extend([both(to.pd.iter().flatten(), share * deviation), both(loadings, share * deviation)]);
            kinds.extend([both(&to.loss, share), both(&to.correlation, deviation)]);
        }
    }
    kinds
}
